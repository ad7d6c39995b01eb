"""What an operator remembers of events, so that the schedule of a whole run stays true to its past."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from evopt.arrays import Floats
from evopt.online.procedure import Procedure
from evopt.online.revised_charges import carried_charges
from evopt.online.setting import Key, Setting, joined_limits, placed_limits
from evopt.problem.resolved import Terms, is_charge, is_limit
from evopt.problem.task import Fleet, Task
from evopt.routes import Route


@dataclass(eq=False)
class History:
    """`eras` holds the length and the limits of each stretch up to the slot `revised_at`."""

    off_plan: dict[int, None] = field(default_factory=dict)  # tickets that may not get what they were quoted for
    overtaken: bool = False
    carried_cost: float = 0.0
    revised_at: int = 0
    eras: list[tuple[int, dict[Key, Floats]]] = field(default_factory=list)

    def after_revision(
        self, procedure: Procedure, fleet: Callable[[], Fleet], setting: Setting, route: Route
    ) -> "History":
        now, site, before = procedure.now, procedure.site, procedure.route
        after, past = replace(self, revised_at=now), procedure.load[:now]
        if now > self.revised_at:
            era = Task(site, procedure.register.fleet(procedure.register.tickets()), self.revised_at, now, True)
            after.eras = [*self.eras, (now - self.revised_at, placed_limits(before.terms, era))]
        costs = [curve.window(0, now).total(past) for curve in (procedure.curve, setting.curve)]
        after.carried_cost += site.grid.slot_hours * (costs[0] - costs[1])
        if now and before.terms.without(is_limit) != route.terms.without(is_limit):
            so_far = Task(
                replace(site, base=np.where(np.arange(len(site.base)) < now, site.base, 0.0)),
                fleet(),
                0,
                site.grid.size,
                True,
            )
            power = procedure.drawn(so_far, np.arange(len(so_far.fleet)))
            old, new = (replace(each, terms=each.terms.without(is_charge)) for each in (before, route))
            after.carried_cost += old.term_cost(so_far, power) - new.term_cost(so_far, power)
            after.carried_cost += carried_charges(before.terms, site, route.terms, setting.site, past, so_far.fleet)
            after.overtaken = True
        return after

    def whole_route(self, procedure: Procedure, nobody: Fleet) -> Route:
        """With each limit as it stood in each slot."""
        route, size = procedure.route, procedure.site.grid.size
        if not self.eras:
            return route
        rest = placed_limits(route.terms, Task(procedure.site, nobody, self.revised_at, size, True))
        limits = joined_limits([*self.eras, (size - self.revised_at, rest)])
        return replace(route, terms=Terms([*limits, *route.terms.without(is_limit)]))
