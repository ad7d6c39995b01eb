"""One task as a network that can be solved again and again under different caps on its peaks."""

import numpy as np

from evopt.arrays import Floats
from evopt.errors import NeedsSolver
from evopt.explicit.ordering import classes
from evopt.explicit.sites import tiers
from evopt.explicit.sites.decomposition import new_search, optimise
from evopt.explicit.sites.feeders import tree_of
from evopt.explicit.sites.first_flow import charge_greedily
from evopt.explicit.sites.network import Vehicles, complete, copy_to_rows, new_network
from evopt.explicit.sites.residual import Order, price_order
from evopt.jit import LENGTHY, interruptibly
from evopt.problem.batteries import Batteries
from evopt.problem.costs import Curve, QuadraticCurve
from evopt.problem.limits import EXPORT, IMPORT, Limit
from evopt.problem.task import PROMISED, Task

_NOISE = 4e-14  # of the sum of all loads: what rounding can pile up in one place
_NONE = np.empty(0)


class SiteFlow:
    """Holds a flow that `solve` makes optimal. Identical vehicles are one class, and share its power equally."""

    def __init__(self, task: Task, curve: Curve, limits: dict[str, Limit], batteries: Batteries) -> None:
        self.task, self.curve, self.base, self.slots = task, curve, task.base, task.stop - task.start
        self.tree = tree = tree_of(task, limits, batteries.discharge_kw)
        self.real_group = tree.group_limited_by(EXPORT)
        open_ = np.full(self.slots, np.inf)
        self.most = limits[IMPORT].kw if IMPORT in limits else open_
        self.least = -limits[EXPORT].kw if EXPORT in limits and not self.real_group else -open_
        self.costs = self.slot_costs(curve)
        self._merge_twins(batteries)
        least, most = np.empty((2, len(tree.branches), self.slots))
        for g, branch in enumerate(tree.branches):
            least[g], most[g] = branch.least, branch.most
        self.net = new_network(self.vehicles, tree.group[self.leader], tree.parent, least, most)
        self.group_nodes = least.size
        if (
            curve.is_linear
            and batteries.discharge_kw.max(initial=0.0) == np.inf
            and np.isinf(self.net.low[: self.net.pointer[len(self.size)]]).any()
        ):
            raise NeedsSolver("a plain bill with a vehicle whose charging, discharging and battery are all unlimited")
        self._search = new_search(self.net)
        self._ranks = _NONE
        self._size, self.noise = float(np.abs(self.vehicles.need).sum()), 0.0

    def slot_costs(self, curve: Curve) -> tiers.SlotCosts:
        buy = sell = np.zeros(self.slots)
        if isinstance(curve, QuadraticCurve):
            unit = 2 * curve.a or 1.0
            buy = sell = buy + curve.b / unit
            if curve.sell is not None:
                sell = curve.sell / unit
        return tiers.SlotCosts(self.base, self.least, self.most, buy, sell, curve.is_linear)

    def _merge_twins(self, batteries: Batteries) -> None:
        task, fleet = self.task, self.task.fleet
        self._precedence = fleet.precedence()
        stays = np.maximum(fleet.arrival - task.start, 0.0), fleet.departure - task.start
        amounts = fleet.need, fleet.max_kw, batteries.discharge_kw, batteries.floor_kwh, batteries.ceiling_kwh
        order, starts = classes(
            (stays[1], stays[0], *amounts, self.tree.group.astype(float), self._precedence.astype(float))
        )
        counts = starts[1:] - starts[:-1]
        self.leader, self.size, self.class_of = order[starts[:-1]], counts * 1.0, np.empty(len(order), np.int64)
        self.class_of[order] = np.arange(len(counts)).repeat(counts)
        kw, slots = self.size, self.size / task.slot_hours
        scaled = (
            values[self.leader] * unit for values, unit in zip(amounts, (slots, kw, kw, slots, slots), strict=True)
        )
        self.vehicles = Vehicles(stays[0][self.leader], stays[1][self.leader], *scaled)

    def start(self, heed_tariff: bool) -> None:
        extra = self.costs.buy - self.costs.buy.min()
        if self.costs.linear and extra.any():
            extra *= 10 * self._size / self.slots / extra.max()
        charge_greedily(self.net, self.vehicles, self.base + heed_tariff * extra)
        complete(self.net, self.vehicles, self.base)

    def solve(self, cap: Floats, costs: tiers.SlotCosts | None = None, steep: float = np.inf) -> None:
        """Limits come first, then needs, then `cap`, then cost."""
        while True:
            own = tiers.new_tiers(costs or self.costs, cap, steep, self.group_nodes, self._ranks, self.vehicles.need)
            interruptibly(optimise, self.net, self._search, own, self.base, lengthy=len(self.net.node) > LENGTHY)
            self.noise = _NOISE * float((np.abs(self.load) + np.abs(self.base)).sum() + self._size)
            if (
                len(self._ranks)
                or not len(self.size)
                or max((self.load - self.most).max(), self.unplaced()) <= self.noise
            ):
                return
            self._let_vehicles_go_without()

    def unplaced(self) -> float:
        """The most that a feeder fails to carry."""
        return float(np.abs(self.net.load[self.slots :][: self.group_nodes]).max()) if self.group_nodes else 0.0

    def _let_vehicles_go_without(self) -> None:
        fleet, net = self.task.fleet, self.net
        firm = (fleet.rank[self.leader] == PROMISED) & (not self.task.disrupted)
        yielding = tiers.GOING_WITHOUT + tiers.PRECEDENCE * self._precedence[self.leader]
        self._ranks = np.where(firm, tiers.BREAKING_A_PROMISE, yielding)
        net.high[net.pointer[1 : len(firm) + 1] - 1] = np.maximum(self.vehicles.need, 0.0)
        self._search = new_search(net)

    @property
    def load(self) -> Floats:
        return self.net.load[: self.slots]

    def missing_kwh(self) -> Floats | None:
        """By session, with rounding taken as none. None if every need was met outright."""
        if not len(self._ranks):
            return None
        missing, need = self.net.load[self.slots + self.group_nodes :], self.vehicles.need
        share = np.divide(
            missing,
            need,
            out=np.zeros(len(need)),
            where=missing > np.minimum(self.noise, 0.5 * np.abs(need)) + 1e-12 * need,
        )
        share[(share > 0.5) & (need - missing <= self.noise)] = 1.0
        return np.asarray(share[self.class_of] * self.task.fleet.need)

    def power(self) -> Floats:
        power = np.empty(self.task.pointer[-1])
        copy_to_rows(self.net, self.class_of, self.size, self.task.pointer, power)
        return power

    def price_order(self) -> Order:
        return price_order(self.net, len(self.size), self.noise)
