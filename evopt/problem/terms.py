"""The one extension point, and the built-in terms. These say what they are; each route says what that means."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import pandas as pd

from evopt.arrays import as_floats, check_numbers
from evopt.errors import InputError
from evopt.problem.counted_slots import as_during, during_key
from evopt.problem.slots import Profile, as_profile
from evopt.problem.time_of_use import TimeOfUse
from evopt.problem.timetable.rows import Rows, checked_table, rows_of


class Term:
    """Subclass this and write `apply` to add cost or constraints, or to change vehicles' power bounds."""

    def apply(self, plan: Any) -> None:
        """Write this term into a `Plan`."""
        raise InputError(f"term {type(self).__name__} must define apply(self, plan)")

    def check(self, audit: Any) -> None:
        """This term's part of `Schedule.verify`, recorded in an `Audit`.

        By default it evaluates whatever `apply` writes without variables of its own, and reports the rest.
        """
        audit.check_as_applied(self)


class BuiltIn(Term):
    def apply(self, plan: Any) -> None:
        plan.add_built_in(self)

    def check(self, audit: Any) -> None:
        audit.check_built_in(self)


@dataclass(frozen=True, eq=False)
class SiteLimit(BuiltIn):
    """Keep the total load at most `import_kw`, and at least `-export_kw`. Either may vary by slot.

    Its duals are `"import_limit"` and `"export_limit"`, by slot.
    """

    import_kw: Profile
    export_kw: "Profile | None" = None

    def __post_init__(self) -> None:
        for name in ("import_kw", "export_kw")[: 1 if self.export_kw is None else 2]:
            object.__setattr__(self, name, _as_limit(getattr(self, name), f"{name} of a SiteLimit"))


@dataclass(frozen=True, eq=False)
class GroupLimit(BuiltIn):
    """Keep each group's power within its limit, in both directions. A limit may vary by slot.

    `kw` maps values of the session column `column`, such as feeders' names, to limits. Other sessions are free.
    """

    column: str
    kw: Mapping[Hashable, Profile]

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise InputError(f"column of a GroupLimit must be the name of a session column, not {self.column!r}")
        if not isinstance(self.kw, Mapping | pd.Series):
            raise InputError(f"kw of a GroupLimit must map groups to kW, as in {{'A': 22}}, not be {self.kw!r}")
        limits = {group: _as_limit(kw, f"the limit of {self.column} {group}") for group, kw in self.kw.items()}
        object.__setattr__(self, "kw", limits)


@dataclass(frozen=True)
class DemandCharge(BuiltIn):
    """Pay `price_per_kw` on the highest total load of each `period`, if the site imports at all.

    `period` is "month" or "day" on the sessions' clock, or None for the whole run. `peak_so_far_kw` was
    reached in the first period before the run began. Only the slots where `during` is true or nonzero count
    towards a peak, and every period is billed for at least `minimum_kw`. The dual `"demand_charge"` is the part
    of the price which each slot bears.
    """

    price_per_kw: float
    period: str | None = None
    peak_so_far_kw: float = 0.0
    _: KW_ONLY
    during: "Profile | None" = None
    minimum_kw: float = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.price_per_kw, TimeOfUse) or isinstance(self.peak_so_far_kw, TimeOfUse):
            raise InputError("a demand charge has one price; give its hours as during=, and a charge for each price")
        check_numbers(self, "price_per_kw", "peak_so_far_kw", "minimum_kw")
        if self.period not in (None, "month", "day"):
            raise InputError(f"period must be 'month', 'day' or None for the whole run, not {self.period!r}")
        object.__setattr__(self, "during", as_during(self.during))

    def __eq__(self, other: Any) -> bool:
        return self._key() == other._key() if type(other) is type(self) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Hashable, ...]:
        return self.price_per_kw, self.period, self.peak_so_far_kw, during_key(self.during), self.minimum_kw


@dataclass(frozen=True)
class V2G(BuiltIn):
    """Let each vehicle discharge up to its `max_discharge_kw`, keeping its battery between floor and capacity.

    `efficiency` applies each way: a battery gains that part of what is drawn, and gives up 1/efficiency of
    what is returned. `energy_kwh` is then its net gain. `wear_per_kwh` is paid on energy returned.
    """

    efficiency: float = 1.0
    wear_per_kwh: float = 0.0

    def __post_init__(self) -> None:
        check_numbers(self, "efficiency", positive=True)
        if self.efficiency > 1:
            raise InputError(f"efficiency must be at most 1, not {self.efficiency}; write 90% as 0.9")
        check_numbers(self, "wear_per_kwh")


@dataclass(frozen=True, eq=False)
class Timetable(BuiltIn):
    """What vehicles do and need within their stays: trips, targets and changing power limits.

    Each row of `table` has a `session` (its label), a `start` and an `end` (times as the scenario takes them), and any
    of these rules. NaN means no rule.

    - `max_kw`, `min_kw`: bounds on the session's power from `start` to `end`. With `max_kw` 0 it is away, and does not
      discharge either.
    - `used_kwh`: leaves the battery evenly from `start` to `end`. The session's `energy_kwh` stays its battery's net
      gain, so what trips use is charged on top.
    - `target_kwh`: the least that the battery holds at `end`.

    Without `initial_kwh`, a battery counts from 0.
    """

    table: pd.DataFrame
    _rows: Rows | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "table", table := checked_table(self.table))
        object.__setattr__(self, "_rows", rows_of(table) if len(table) else None)


def rows_in(timetables: Sequence[Timetable]) -> Rows | None:
    """Of all together, or None if they have none."""
    rows = [own for timetable in timetables if (own := timetable._rows)]  # noqa: SLF001 (the one way in)
    return rows_of(checked_table(pd.concat([own.table for own in rows]))) if len(rows) > 1 else next(iter(rows), None)


def _as_limit(kw: Any, name: str) -> Profile:
    profile = as_profile(kw, name)
    if (as_floats(profile.values() if isinstance(profile, TimeOfUse) else profile, name) < 0).any():
        raise InputError(f"{name} must not be negative")
    return profile
