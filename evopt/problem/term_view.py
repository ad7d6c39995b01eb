"""What a term may read, whether it is building a model or checking a result."""

from functools import cached_property

import pandas as pd

from evopt.arrays import Floats, Ints, as_floats
from evopt.problem.scenario import session_table
from evopt.problem.slots import Profile
from evopt.problem.task import EXPECTED, Task


class TermView:
    """The slots and sessions of one problem. An *entry* is one session in one of its plugged-in slots.

    Attributes:
        slots: The clock time, or the number, of each slot being planned.
        slot_hours: The length of a slot.
        base_load: kW by slot.
        past_load: The total load already drawn in each earlier slot.
        later_load: The base load in each slot after the last one planned.
        settled_peak_kw: The peak so far, or a higher base load known to come; -inf if there is none.
        session: For each entry, its row in `sessions`. Entries run session by session, in order of time.
        slot: For each entry, its position in `slots`.
        presence: For each entry, the fraction of the slot spent plugged in.
        min_kw, max_kw: For each entry, the bounds on its power. A term may change them.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self.slot_hours = task.slot_hours
        self.base_load: Floats = task.base.copy()
        self.past_load: Floats = task.past_load.copy()
        self.later_load: Floats = task.site.base[task.stop : task.site.grid.size].copy()
        self.settled_peak_kw = task.settled_peak()
        self.session: Ints = task.layout.session
        self.slot: Ints = task.layout.slot
        self.presence: Floats = task.layout.presence
        self.max_kw: Floats = task.power_limits()
        self.min_kw: Floats = 0.0 * self.presence

    @property
    def slots(self) -> pd.Index:
        return self._task.slots

    @cached_property
    def sessions(self) -> pd.DataFrame:
        """The sessions' columns, with `delivered_kwh` so far and whether each is only `expected`."""
        fleet = self._task.fleet
        return session_table(self._task).assign(delivered_kwh=fleet.delivered, expected=fleet.rank == EXPECTED)

    def column(self, name: str) -> Floats:
        """A numeric column of `sessions` for each entry; NaN where it is not given."""
        values = self.sessions[name] if name in self.sessions else self._task.fleet.column(name)
        return as_floats(pd.Series(values), name)[self.session]

    def per_slot(self, values: Profile, name: str = "a term's series") -> Floats:
        """A number, one value per slot of the whole run, or a time series, on `slots`."""
        return self._task.per_slot(values, name, finite=False)
