"""Figures. Each function draws on `ax`, or on a new figure if none is given, and returns the axes."""

from evopt.plots.loads import daily, load, power
from evopt.plots.pricing import fairness, prices

__all__ = ["daily", "fairness", "load", "power", "prices"]
