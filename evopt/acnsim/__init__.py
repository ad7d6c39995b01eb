"""evopt as a scheduling algorithm of ACN-Sim. It needs the `acnsim` extra."""

from evopt.acnsim.scheduler import Scheduler

__all__ = ["Scheduler"]
