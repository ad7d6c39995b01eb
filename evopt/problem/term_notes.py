"""Whether built-in terms fit a whole scenario, and what a user should know if they fit oddly."""

from collections.abc import Sequence

from evopt.errors import InputError, listing
from evopt.problem.limits import group_name, limits_of
from evopt.problem.peaks import peaks_of
from evopt.problem.task import Task
from evopt.problem.terms import V2G, DemandCharge, GroupLimit, Term


def notes_on(terms: Sequence[Term], task: Task) -> tuple[str, ...]:
    fleet, grid, notes = task.fleet, task.site.grid, []
    for term in terms:
        if isinstance(term, DemandCharge) and term.during is not None and not peaks_of(term, task).counted.any():
            notes.append(
                f"no slot counts towards the demand charge of {term.price_per_kw:g} per kW, "
                "as the whole run lies outside its during (--demand-during)"
            )
        if isinstance(term, DemandCharge) and term.period is None and term.price_per_kw and grid.start is not None:
            first, last = grid.start, grid.start + (grid.size - 1) * grid.step
            if (months := 12 * (last.year - first.year) + last.month - first.month + 1) > 1:
                notes.append(
                    f"the demand charge bills one peak for a run that touches {months} months; "
                    "period='month' (--demand-period month) bills each"
                )
        elif isinstance(term, V2G) and len(fleet) and "max_discharge_kw" not in fleet.columns:
            notes.append("V2G is on, but the sessions have no max_discharge_kw, so none discharges")
        elif isinstance(term, GroupLimit) and len(fleet):
            limits = limits_of(terms, task)
            if term.column not in fleet.columns:
                notes.append(f"no session has the column {term.column!r}, so its GroupLimit binds none")
            elif empty := [name for group in term.kw if not limits[name := group_name(term, group)].size]:
                notes.append(f"no session belongs to {listing(empty)}; check the spelling and type of the group")
    if terms and "priority" in fleet.columns and fleet.priorities() is None:
        notes.append("the column priority does not hold numbers, so it does not decide who falls short")
    return tuple(notes)


def require_columns(terms: Sequence[Term], task: Task) -> None:
    for term in terms:
        if isinstance(term, GroupLimit) and len(task.fleet) and term.column not in task.fleet.columns:
            raise InputError(
                f"a GroupLimit needs the session column {term.column!r}; "
                f"the sessions' own are {listing(task.fleet.columns) or 'none'}"
            )
