"""Built-in terms on the site's total load."""

from dataclasses import dataclass

import numpy as np

from evopt.arrays import Floats, Numbers, as_floats, as_number, as_profile
from evopt.errors import InputError
from evopt.models.plan import OUT_OF_REACH, Plan, Term
from evopt.problem.term_view import TermView
from evopt.results.verification import Audit


@dataclass(frozen=True, eq=False)
class SiteLimit(Term):
    """Keep the total load at most `import_kw`, and at least `-export_kw`. Either may vary by slot.

    Its duals are `"import_limit"` and `"export_limit"`: by slot, what one more kW would save.
    """

    import_kw: Numbers
    export_kw: "Numbers | None" = None

    def __post_init__(self) -> None:
        for name in ("import_kw", "export_kw")[: 1 if self.export_kw is None else 2]:
            object.__setattr__(self, name, as_profile(getattr(self, name), name))
            if (as_floats(getattr(self, name), name) < 0).any():
                raise InputError(f"{name} of a SiteLimit must not be negative")

    def _sides(self, context: TermView) -> list[tuple[str, int, Floats]]:
        sides = [("import", 1, self.import_kw), ("export", -1, self.export_kw)]
        return [(side, sign, context.per_slot(kw, f"{side}_kw")) for side, sign, kw in sides if kw is not None]

    def apply(self, plan: Plan) -> None:
        for side, sign, limit in self._sides(plan):
            excess = sign * plan.base_load - limit
            give = plan.concede(f"the base load alone breaks the site's {side} limit", np.maximum(excess, 0))
            # An expected arrival may never come, so it cannot be what absorbs an export.
            load = plan.total_load if side == "import" else plan.expected_load - plan.total_load
            near = excess >= -OUT_OF_REACH * plan.unit_kw * len(plan.slot)
            plan.add_constraint(f"{side}_limit", load <= np.where(near, limit, 0) + give, near)

    def check(self, audit: Audit) -> None:
        for side, sign, limit in self._sides(audit):
            load = sign * audit.total_load
            audit.require(f"{side} limit", load - np.maximum(limit, sign * audit.base_load), audit.kw)
            if side == "export" and audit.sessions["expected"].any():
                audit.duals = None  # real and expected vehicles then see different prices
            if audit.duals is not None and f"{side}_limit" in audit.duals:
                congestion = audit.duals[f"{side}_limit"] / audit.slot_hours
                audit.surcharge += sign * congestion
                _require_complementary(audit, f"{side} limit price", congestion, np.minimum(limit - load, audit.kw))


@dataclass(frozen=True)
class DemandCharge(Term):
    """Pay `price_per_kw` on the highest total load of the run, if the site imports at all.

    Its dual `"demand_charge"` is the part of that price which each slot bears.
    """

    price_per_kw: float

    def __post_init__(self) -> None:
        as_number(self.price_per_kw, "price_per_kw")

    def apply(self, plan: Plan) -> None:
        if self.price_per_kw:
            peak = plan.variable()
            plan.add_constraint("demand_charge", plan.total_load <= peak)
            plan.add_constraint("settled_peak", max(plan.settled_peak_kw, 0.0) <= peak)
            plan.add_cost(self.price_per_kw * peak)

    def check(self, audit: Audit) -> None:
        settled = max(audit.settled_peak_kw, 0.0)
        peak = audit.total_load.max(initial=settled)
        audit.cost += self.price_per_kw * peak
        if audit.duals is not None and "demand_charge" in audit.duals:
            shares = audit.duals["demand_charge"] / audit.slot_hours
            audit.surcharge += shares
            shares = np.append(shares, self.price_per_kw / audit.slot_hours - shares.sum())
            _require_complementary(audit, "demand charge", shares, peak - np.append(audit.total_load, settled))


def _require_complementary(audit: Audit, name: str, price: Floats, slack_kw: Floats) -> None:
    """A row's price is never negative, and is zero where the row has slack."""
    size = max(audit.price, float(np.abs(price).max(initial=0.0)))
    audit.require(name, np.maximum(-price, price * slack_kw / audit.kw), size)
