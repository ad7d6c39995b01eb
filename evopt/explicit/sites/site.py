"""One task as a network that can be solved again and again under different caps on its peaks."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.errors import NeedsSolver
from evopt.explicit.planning import count_entries
from evopt.explicit.sites import network, tiers
from evopt.explicit.sites.decomposition import Flow, new_flow, optimise
from evopt.explicit.sites.feeders import tree_of
from evopt.explicit.sites.first_flow import charge_greedily
from evopt.explicit.sites.network import Network, Vehicles, add_up
from evopt.explicit.sites.segments import Charges, segments_of, spread
from evopt.explicit.sites.tiers import SegmentCosts, set_tiers
from evopt.explicit.sites.twins import merge_twins
from evopt.jit import LENGTHY, interruptibly, kernel, lean_kernel, zero
from evopt.problem.batteries import Batteries
from evopt.problem.costs import Curve, QuadraticCurve
from evopt.problem.limits import EXPORT, IMPORT, Limit
from evopt.problem.peaks import Peaks
from evopt.problem.task import PROMISED, Task

Result = TypeVar("Result")

_NOISE = 4e-14  # of the sum of all loads: what rounding can pile up in one place
_NONE = np.empty(0)


class SiteFlow:
    """Holds a flow that `solve` makes optimal. Identical vehicles are one class, and share its power equally.

    Its arrays are by segment. Unless it may `merge` slots, each segment is one slot.

    Attributes:
        load, peaks: The kW in each segment, and the peaks that they reach.
        noise: How far rounding may have moved them.
        unplaced: The most that a feeder fails to carry.
    """

    def __init__(
        self,
        task: Task,
        curve: Curve,
        limits: dict[str, Limit],
        batteries: Batteries,
        charges: Sequence[Peaks] = (),
        *,
        merge: bool,
    ) -> None:
        fleet, base, hours = task.fleet, task.base, task.slot_hours
        self.task, self.limits, self.merged = task, limits, merge
        if merge:
            prices = [curve.b, curve.sell] if isinstance(curve, QuadraticCurve) else []
            segments = segments_of(task, charges, [base, *prices, *[limit.kw for limit in limits.values()]])
        else:  # a load that cannot fall is priced by its next kWh, which takes a node
            segments = segments_of(task, charges, None, base <= -limits[EXPORT].kw if EXPORT in limits else None)
        self.first, self.length, self.count = first, length, count = segments.first, segments.size, len(segments.first)
        self.curve, self.charges = _at(curve, first), segments.charges
        self.tree = tree = tree_of(task, limits, batteries.discharge_kw, first)
        self.real_group = tree.group_limited_by(EXPORT)
        open_ = np.full(count, np.inf)
        most = limits[IMPORT].kw[first] if IMPORT in limits else open_
        least = -(limits[EXPORT].kw[first] if EXPORT in limits and not self.real_group else open_)
        self.costs = SegmentCosts(length, base[first], least, most, *_tariffs(self.curve, count), curve.is_linear)

        self._precedence = fleet.precedence()
        own = segments.arrival, segments.departure, fleet.need, fleet.max_kw
        fields, self.size, self.leader, self.class_of = merge_twins(
            (*own, batteries.discharge_kw, batteries.floor_kwh, batteries.ceiling_kwh),
            tree.group,
            self._precedence,
            hours,
        )
        self.vehicles = Vehicles(*fields)
        wiring = tree.group[self.leader], tree.parent, tree.least, tree.most
        self.node_of = network.group_nodes(self.vehicles, *wiring)
        self.net = Network(*network.new_network(self.vehicles, length, self.node_of, *wiring))
        self.group_nodes = len(self.net.load) - count - len(self.size)
        if (
            curve.is_linear
            and batteries.discharge_kw.max(initial=0.0) == np.inf
            and np.isinf(self.net.low[: self.net.pointer[len(self.size)]]).any()
        ):
            raise NeedsSolver("a plain bill with a vehicle whose charging, discharging and battery are all unlimited")
        self.load, self.peaks, self._ranks = np.empty(count), np.empty(len(self.charges.price)), _NONE

    def start(self, heed_tariff: bool) -> None:
        charge_greedily(self.net, self.vehicles, self.costs, heed_tariff)
        self._prepare()

    def _prepare(self) -> None:
        self.flow = new_flow(self.net, self.node_of, self.charges.peak.shape[1], self._ranks, self.vehicles.need)

    def adopt(self, power: Floats, noise: float) -> "SiteFlow":
        """Take the sessions' `power` as the flow, where no slots are merged."""
        network.copy_from_rows(self.net, self.leader, self.size, self.task.pointer, power)
        network.complete(self.net, self.vehicles, self.costs)
        _read(self.net, self.costs, self.charges, self.vehicles.need, self.load, self.peaks)
        self.noise = noise
        return self

    def solve(self, peaks: Floats) -> None:
        """Limits come first, then needs, then staying under `peaks`, then cost."""
        self.noise, self.unplaced, passed = self.run(
            _solve, self.flow, self.costs, self.charges, peaks, self.vehicles.need, self.load, self.peaks
        )
        if passed > self.noise and len(self.size) and not len(self._ranks):
            self._let_vehicles_go_without()
            self.solve(peaks)

    def run(self, function: Callable[..., Result], *arguments: Any, solves: int = 1) -> Result:
        return interruptibly(function, *arguments, lengthy=solves * len(self.net.node) > LENGTHY)

    def _let_vehicles_go_without(self) -> None:
        fleet, net = self.task.fleet, self.net
        firm = (fleet.rank[self.leader] == PROMISED) & (not self.task.disrupted)
        yielding = tiers.GOING_WITHOUT + tiers.PRECEDENCE * self._precedence[self.leader]
        self._ranks = np.where(firm, tiers.BREAKING_A_PROMISE, yielding)
        net.high[net.pointer[1 : len(firm) + 1] - 1] = np.maximum(self.vehicles.need, 0.0)
        self._prepare()

    def missing_kwh(self) -> Floats | None:
        """By session, with rounding taken as none. None if every need was met outright."""
        if not len(self._ranks):
            return None
        missing, need = self.net.load[self.count + self.group_nodes :], self.vehicles.need
        share = np.divide(
            missing,
            need,
            out=np.zeros(len(need)),
            where=missing > np.minimum(self.noise, 0.5 * np.abs(need)) + 1e-12 * need,
        )
        share[(share > 0.5) & (need - missing <= self.noise)] = 1.0
        return np.asarray(share[self.class_of] * self.task.fleet.need)

    def power(self) -> Floats:
        fleet = self.task.fleet
        power = np.empty(count_entries(self.task.start, fleet.arrival, fleet.departure))
        network.copy_to_rows(self.net, self.length, self.vehicles.arrival, self.class_of, self.size, power)
        return power

    def by_slot(self, by_segment: Floats, elsewhere: Floats | None = None) -> Floats:
        """Slots outside the segments keep their values in `elsewhere`, which is written to, or else are 0."""
        values = np.zeros(len(self.task.base)) if elsewhere is None else elsewhere
        spread(self.first, self.length, by_segment, values)
        return values


@kernel
def _solve(
    flow: Flow, costs: SegmentCosts, charges: Charges, under: Floats, need: Floats, load: Floats, peaks: Floats
) -> tuple[float, float, float]:
    peak = charges.peak
    caps, nodes = np.empty(peak.shape), np.empty((2, len(flow.tiers.start)), np.int64)
    for s in range(len(peak)):
        for c in range(peak.shape[1]):
            caps[s, c] = under[peak[s, c]] if peak[s, c] >= 0 else np.inf
    for n in range(nodes.shape[1]):
        nodes[0, n] = n
    set_tiers(flow.tiers, costs, zero(), len(peak), caps, np.inf)
    optimise(flow, costs, nodes[0], nodes[1])
    return _read(flow.net, costs, charges, need, load, peaks)


@lean_kernel
def _read(
    net: Network, costs: SegmentCosts, charges: Charges, need: Floats, load: Floats, peaks: Floats
) -> tuple[float, float, float]:
    """Set `load` and `peaks`. Returns the noise, the load unplaced, and by how much any limit is passed."""
    add_up(net, len(net.stores), costs)
    total = unplaced = passed = 0.0
    for k in range(len(peaks)):
        peaks[k] = charges.settled[k]
    for s in range(len(load)):
        load[s] = net.load[s] / costs.size[s]
        total, passed = (
            total + abs(net.load[s]) + abs(costs.base[s]) * costs.size[s],
            max(passed, load[s] - costs.most[s]),
        )
        for k in charges.peak[s]:
            if k >= 0:
                peaks[k] = max(peaks[k], load[s])
    for n in range(len(load), len(net.load) - len(need)):
        unplaced = max(unplaced, abs(net.load[n]))
    for own in need:
        total += abs(own)
    return _NOISE * total, unplaced, max(passed, unplaced)


def _at(curve: Curve, slots: Ints) -> Curve:
    if not isinstance(curve, QuadraticCurve):
        return curve
    b = curve.b if isinstance(curve.b, float) else curve.b[slots]
    return QuadraticCurve(curve.a, b, None if curve.sell is None else curve.sell[slots])


def _tariffs(curve: Curve, count: int) -> tuple[Floats, Floats]:
    """To buy and to sell, as `SegmentCosts` holds them."""
    if not isinstance(curve, QuadraticCurve):
        return np.zeros(count), np.zeros(count)
    unit = 2 * curve.a or 1.0
    buy = np.full(count, curve.b / unit) if isinstance(curve.b, float) else curve.b / unit
    return buy, buy if curve.sell is None else curve.sell / unit
