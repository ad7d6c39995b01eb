"""The one extension point, and the built-in terms. These say what they are; each route says what that means."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from evopt.arrays import Numbers, as_floats, as_number, as_profile
from evopt.errors import InputError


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

    import_kw: Numbers
    export_kw: "Numbers | None" = None

    def __post_init__(self) -> None:
        for name in ("import_kw", "export_kw")[: 1 if self.export_kw is None else 2]:
            object.__setattr__(self, name, as_profile(getattr(self, name), name))
            if (as_floats(getattr(self, name), name) < 0).any():
                raise InputError(f"{name} of a SiteLimit must not be negative")


@dataclass(frozen=True)
class DemandCharge(BuiltIn):
    """Pay `price_per_kw` on the highest total load of the run, if the site imports at all.

    Its dual `"demand_charge"` is the part of that price which each slot bears.
    """

    price_per_kw: float

    def __post_init__(self) -> None:
        as_number(self.price_per_kw, "price_per_kw")


@dataclass(frozen=True)
class V2G(BuiltIn):
    """Let each vehicle discharge up to its `max_discharge_kw`, keeping its battery between floor and capacity.

    `efficiency` applies each way: a battery gains that part of what is drawn, and gives up 1/efficiency of
    what is returned. `energy_kwh` is then its net gain. `wear_per_kwh` is paid on energy returned.
    """

    efficiency: float = 1.0
    wear_per_kwh: float = 0.0

    def __post_init__(self) -> None:
        if as_number(self.efficiency, "efficiency", positive=True) > 1:
            raise InputError(f"efficiency must be at most 1, not {self.efficiency}; write 90% as 0.9")
        as_number(self.wear_per_kwh, "wear_per_kwh")


def limit_sides(term: SiteLimit) -> list[tuple[str, int, Numbers]]:
    """The name, sign and kW of each side that is limited."""
    sides = [("import", 1, term.import_kw), ("export", -1, term.export_kw)]
    return [(side, sign, kw) for side, sign, kw in sides if kw is not None]


def checked_terms(terms: Any) -> tuple[Term, ...]:
    if isinstance(terms, tuple | list) and not terms:
        return ()
    listed = tuple(terms) if isinstance(terms, Iterable) else (None,)
    if not all(isinstance(term, Term) for term in listed):
        raise InputError(f"terms must be a list of Term objects, such as [SiteLimit(50)], not {terms!r}")
    return listed
