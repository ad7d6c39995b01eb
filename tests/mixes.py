"""Seeded mixes of every term that the explicit route takes, and the same problems in plain CVXPY."""

from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import pandas as pd

import evopt
from evopt.problem.scenario import scenario_of, task_of
from tests.helpers import KINDS, Case, random_case

SLOTS_A_DAY = 4


@dataclass
class Mix:
    """`limits` maps the columns of `limit_prices` to kW by slot. `demand` is price, period and peak so far.

    `more_charges` holds the arguments of further demand charges, and `rows` is a timetable in slots.
    """

    case: Case
    a: float
    b: np.ndarray
    sell: np.ndarray | None = None
    limits: dict = field(default_factory=dict)
    demand: tuple | None = None
    v2g: bool = False
    more_charges: list = field(default_factory=list)
    rows: pd.DataFrame | None = None

    def scenario(self):
        task = task_of(self.case.scenario("allow"))
        if not any(charge.period for charge in self.charges()):
            return scenario_of(task.site, task.fleet, True)
        on_the_clock = replace(task.site.grid, start=pd.Timestamp("2025-01-01"))
        return scenario_of(replace(task.site, grid=on_the_clock), task.fleet, True)

    def cost(self):
        return evopt.Quadratic(self.a, self.b, self.sell)

    def charges(self):
        first = [evopt.DemandCharge(*self.demand)] if self.demand else []
        return first + [evopt.DemandCharge(**arguments) for arguments in self.more_charges]

    def timetables(self):
        if self.rows is None:
            return []
        grid = task_of(self.scenario()).site.grid
        if grid.start is None:
            return [evopt.Timetable(self.rows)]
        on_the_clock = {name: grid.start + self.rows[name].astype(float) * grid.step for name in ("start", "end")}
        return [evopt.Timetable(self.rows.assign(**on_the_clock))]

    def terms(self):
        terms = [evopt.V2G()] * self.v2g + self.charges() + self.timetables()
        if "import_limit" in self.limits:
            terms.append(evopt.SiteLimit(self.limits["import_limit"], self.limits.get("export_limit")))
        groups = [(*name.split(":"), kw) for name, kw in self.limits.items() if ":" in name]
        return terms + [evopt.GroupLimit(column, {group: kw}) for column, group, kw in groups]

    def solve(self, solver="explicit", solve=evopt.solve_offline, **more):
        return solve(self.scenario(), self.cost(), solver, self.terms(), **more)

    def as_served(self, schedule):
        """With needs cut and limits given way as in `schedule`, so that the mix is feasible."""
        load, limits = schedule.total_load.to_numpy(), dict(self.limits)
        for name, sign in (("import_limit", 1), ("export_limit", -1)):
            if name in limits:
                limits[name] = np.maximum(limits[name], sign * load)
        return replace(
            self, case=replace(self.case, energy=self.case.energy - schedule.shortfall.to_numpy()), limits=limits
        )


def random_site(seed, kind="smooth", most_vehicles=8, most_slots=12):
    case, rng = random_case(seed, kind, most_vehicles, most_slots), np.random.default_rng([seed, KINDS.index(kind), 7])
    count, slots, whole = len(case.energy), len(case.base), kind in ("degenerate", "unlimited")
    unit, offset = {"tiny": 1e-6, "huge": 1e8}.get(kind, 1.0), 1e7 * (kind == "offset")

    def draw(low, high, size=None):
        return (rng.integers(low, high + 1, size) if whole else rng.uniform(low, high, size)) * unit

    def limit(typical):
        kw = typical * rng.uniform(0.3, 1.5, slots if rng.random() < 0.4 else None) * np.ones(slots)
        return np.where(rng.random(slots) < 0.05, np.inf, np.round(kw) if whole else kw)

    b = draw(-1, 6, slots) if rng.random() < 0.6 else draw(0, 4, 2)[rng.integers(0, 2, slots)]
    mix = Mix(case, rng.choice([0.0, 0.0, 0.1, 1.0]), b)
    if rng.random() < 0.3:
        mix.sell = b - draw(0, 3, slots)
    if rng.random() < 0.5:
        mix.demand = (draw(1, 12) * rng.choice([1, 4]), rng.choice([None, "day"]), draw(0, 9) * (rng.random() < 0.3))
        if mix.demand[1]:
            case.energy, case.hours = case.energy * (24 / SLOTS_A_DAY / case.hours), 24 / SLOTS_A_DAY
            mix.demand = (mix.demand[0] * case.hours, *mix.demand[1:])
    if rng.random() < 0.4:
        mix.v2g = True
        case.columns["max_discharge_kw"] = np.minimum(case.max_kw, 22 * unit) * rng.choice([0, 0.5, 1, 1], count)
        if rng.random() < 0.7:
            initial = draw(0, 6, count) * case.hours
            capacity = initial + case.energy + draw(0, 3, count) * case.hours
            floor = np.minimum(2 * unit * case.hours, capacity)
            case.columns |= {"initial_kwh": initial, "capacity_kwh": capacity, "min_kwh": floor}
    charging = case.energy.sum() / case.hours / slots
    if rng.random() < 0.6:
        mix.limits["import_limit"] = offset + limit(1.5 * charging + max((case.base - offset).mean(), unit))
        if rng.random() < 0.4:
            mix.limits["export_limit"] = limit(rng.choice([0.1, 3]) * unit)
    if rng.random() < 0.4:
        circuit = rng.integers(0, 4, count)
        case.columns |= {"circuit": circuit.astype(str), "feeder": np.array(list("AABB"))[circuit]}
        for name in ("feeder:A", "feeder:B", "circuit:0", "circuit:2", "circuit:3"):
            if rng.random() < 0.5:
                mix.limits[name] = limit(1.3 * charging + unit)
    if rng.random() < 0.3:
        case.columns["priority"] = rng.integers(0, 3, count)
    return mix


def random_bill(seed, kind="smooth", most_vehicles=8, most_slots=20):
    """A site with up to three demand charges, and with idle slots and runs of equal ones."""
    mix, rng = random_site(seed, kind, most_vehicles, most_slots), np.random.default_rng([seed, KINDS.index(kind), 11])
    case, unit = mix.case, {"tiny": 1e-6, "huge": 1e8}.get(kind, 1.0)
    slots, longer = len(case.base), 24 / SLOTS_A_DAY / case.hours
    case.energy, case.hours = case.energy * longer, 24 / SLOTS_A_DAY
    case.columns |= {name: values * longer for name, values in case.columns.items() if name.endswith("_kwh")}
    if rng.random() < 0.7:
        first = np.maximum.accumulate(np.arange(slots) * (rng.random(slots) < 0.2))
        case.base, mix.b, mix.sell = case.base[first], mix.b[first], None if mix.sell is None else mix.sell[first]
        mix.limits = {name: kw[first] for name, kw in mix.limits.items()}
    if rng.random() < 0.5:
        case.departure = np.minimum(case.departure, case.arrival + rng.integers(1, 6, len(case.energy)))
        case.energy = np.minimum(case.energy, case.max_kw * (case.departure - case.arrival) * case.hours)
    for _ in range(rng.integers(1, 3)):
        pattern = np.resize(rng.random(rng.choice([SLOTS_A_DAY, slots])) < 0.6, slots)
        mix.more_charges.append(
            {
                "price_per_kw": rng.integers(1, 12) * rng.choice([0.5, 2, 8]) * case.hours * unit,
                "period": rng.choice([None, "day", "day"]),
                "during": pattern if rng.random() < 0.6 else None,
                "minimum_kw": rng.integers(1, 9) * unit * (rng.random() < 0.3),
            }
        )
    return mix


def random_usual(seed, kind="smooth", most_vehicles=8, most_slots=20):
    """A site of the kind that is solved in one call, mostly with room for every need."""
    mix = random_bill(seed, kind, most_vehicles, most_slots)
    mix.case.columns.pop("priority", None)
    kept = {name: kw for name, kw in mix.limits.items() if name == "import_limit" or name.startswith("circuit")}
    limits = {name: np.full(len(kw), kw.max()) for name, kw in kept.items()}
    b, charges = mix.b if seed % 3 else np.full(len(mix.b), mix.b[0]), mix.more_charges * (seed % 4 > 1)
    return Usual(mix.case, mix.a, b, None, limits, v2g=mix.v2g, more_charges=charges)


def random_depot(seed, kind="smooth", most_vehicles=6, most_slots=16):
    """A site where most vehicles have trips, targets and changing power limits. Some of those cannot be met."""
    mix = (random_bill if seed % 3 == 2 else random_site)(seed, kind, most_vehicles, most_slots)
    case, rng, rows = mix.case, np.random.default_rng([seed, KINDS.index(kind), 13]), []
    whole, unit = kind in ("degenerate", "unlimited"), {"tiny": 1e-6, "huge": 1e8}.get(kind, 1.0)
    case.energy = case.energy * rng.choice([0, 0.25, 0.5], len(case.energy))
    if "initial_kwh" not in case.columns and rng.random() < 0.7:
        initial = rng.integers(0, 7, len(case.energy)) * unit * case.hours
        capacity = initial + case.energy + rng.integers(0, 9, len(initial)) * unit * case.hours
        case.columns |= {"initial_kwh": initial, "capacity_kwh": capacity, "min_kwh": initial * rng.choice([0, 0.5])}
    for v, (arrival, departure) in enumerate(zip(case.arrival, case.departure, strict=True)):
        kw, steps = min(case.max_kw[v], 22 * unit if not whole else 3), 1 if whole or seed % 2 else 4
        times = np.arange(np.ceil(arrival * steps), np.floor(departure * steps) + 1) / steps
        free_from, held = arrival, case.columns.get("initial_kwh", 0 * case.energy)[v]
        for _ in range(rng.integers(0, 5) * (len(times) > 1)):
            first = rng.integers(0, len(times) - 1)
            start, end = times[first], times[min(first + rng.integers(1, 3 * steps + 1), len(times) - 1)]
            row, part = {"session": v, "start": start, "end": end}, rng.integers(1, 5) / 4 if whole else rng.random()
            rule = rng.choice(["trip", "trip", "target", "throttle", "use", "least"])
            if rule == "trip" and start >= free_from:
                row, free_from = row | {"max_kw": 0, "used_kwh": part * kw * case.hours}, end
            elif rule == "target":
                row["target_kwh"] = held + part * (case.energy[v] + (rng.random() < 0.2) * kw * case.hours)
            elif rule == "least":
                row["min_kw"] = kw * part * rng.choice([-0.5, 0, 0.125])
            else:
                row |= {"used_kwh": part * kw * case.hours / 2} if rule == "use" else {"max_kw": part * kw}
            crossed = [o for o in rows if o["session"] == v and o["start"] < end and start < o["end"]]
            if not any(a.get("min_kw", 0) > b.get("max_kw", np.inf) for o in crossed for a, b in ((o, row), (row, o))):
                rows.append(row)
    mix.rows = pd.DataFrame(rows, columns=["session", "start", "end", "max_kw", "min_kw", "used_kwh", "target_kwh"])
    return mix


class Usual(Mix):
    def cost(self):
        return evopt.Quadratic(self.a, self.b if np.ptp(self.b) else self.b[0])

    def terms(self):
        terms = [evopt.V2G()] * self.v2g + [
            evopt.SiteLimit(kw[0]) for name, kw in self.limits.items() if ":" not in name
        ]
        circuits = {name[-1]: kw[0] for name, kw in self.limits.items() if ":" in name}
        return terms + [evopt.GroupLimit("circuit", circuits)] * bool(circuits) + self.charges()


def plain_model(mix, energy):
    """Dense, unscaled and as obvious as possible."""
    case, presence = mix.case, mix.case.presence()
    power = cp.Variable(presence.shape)
    load, most = case.base + cp.sum(power, axis=0), case.columns["max_discharge_kw"][:, None] if mix.v2g else 0
    rows = pd.DataFrame({"session": [], "used_kwh": []}) if mix.rows is None else mix.rows
    used = np.bincount(rows["session"].astype(int), rows["used_kwh"].astype(float).fillna(0), len(presence))
    rules = [case.hours * cp.sum(power, axis=1) == energy + used, power >= -most * presence]
    rules.append(power <= np.minimum(case.max_kw, 1e3)[:, None] * presence)
    if "initial_kwh" in case.columns:
        initial, floor, capacity = (case.columns[n][:, None] for n in ("initial_kwh", "min_kwh", "capacity_kwh"))
        held = initial + case.hours * cp.cumsum(power, axis=1)
        others = np.setdiff1d(np.arange(len(presence)), rows["session"])
        rules += [(held - np.minimum(floor, initial))[others] >= 0, (held - capacity)[others] <= 0] * bool(len(others))
    for v, own in rows.groupby("session"):
        rules += _timetable_rules(mix, v, own.astype(float), power[v])
    for name, kw in mix.limits.items():
        column, _, group = name.partition(":")
        limited = cp.abs((case.columns[column] == group) @ power) if group else load if name[0] == "i" else -load
        rules.append(limited <= np.minimum(kw, 1e4))
    return load, rules


def _timetable_rules(mix, v, rows, power):
    """In continuous time: one variable for each stretch in which nothing changes."""
    case, columns, slots = mix.case, mix.case.columns, np.arange(len(mix.case.base))
    times = np.unique(np.clip([*slots, len(slots), *rows["start"], *rows["end"]], case.arrival[v], case.departure[v]))
    lengths, middles, kw = np.diff(times), (times[1:] + times[:-1]) / 2, cp.Variable(len(times) - 1)
    discharge_kw, used = columns["max_discharge_kw"][v] if mix.v2g else 0, 0 * lengths
    rules = [power == ((middles.astype(int) == slots[:, None]) * lengths) @ kw]
    rules += [kw <= min(case.max_kw[v], 1e3), kw >= -discharge_kw]
    for row in rows.itertuples():
        within = np.flatnonzero((row.start < middles) & (middles < row.end))
        rules += [kw[within] <= row.max_kw] if row.max_kw >= 0 else []
        rules += [kw[within] >= 0] if row.max_kw == 0 else []
        rules += [kw[within] >= row.min_kw] if np.isfinite(row.min_kw) else []
        used[within] += np.nan_to_num(row.used_kwh) * lengths[within] / (row.end - row.start)
    initial = columns["initial_kwh"][v] if "initial_kwh" in columns else 0
    held = initial + cp.cumsum(case.hours * cp.multiply(lengths, kw) - used)
    rules += [held[times[1:] == row.end] >= row.target_kwh for row in rows.itertuples() if row.target_kwh >= 0]
    if "initial_kwh" in columns:
        return [*rules, held >= min(columns["min_kwh"][v], initial), held <= columns["capacity_kwh"][v]]
    return [*rules, held >= 0] if used.any() else rules


def solved_plainly(objective, rules):
    problem = cp.Problem(cp.Minimize(objective), rules)
    if problem.is_lp():
        problem.solve("HIGHS", primal_feasibility_tolerance=1e-10, dual_feasibility_tolerance=1e-10)
    else:
        problem.solve("CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-11)
    return None if "infeasible" in problem.status else problem.value


def plain_optimum(mix, flatten=False):
    """The cost and the load, or None twice. With `flatten`, a bill's load is the flattest of the cheapest."""
    if (mix.case.energy < 0).any() and not mix.v2g and mix.rows is None:
        return None, None
    load, rules = plain_model(mix, mix.case.energy)
    if solved_plainly(cp.Constant(0), rules) is None:
        return None, None
    bill = cp.multiply(mix.b, load)
    cost = mix.case.hours * cp.sum(bill if mix.sell is None else cp.maximum(bill, cp.multiply(mix.sell, load)))
    for charge in mix.charges():
        length = SLOTS_A_DAY if charge.period else load.size
        counted = np.ones(load.size, dtype=bool) if charge.during is None else np.asarray(charge.during) != 0
        for start in range(0, load.size, length):
            floor = max(charge.minimum_kw, charge.peak_so_far_kw * (start == 0))
            slots = start + np.flatnonzero(counted[start : start + length])
            cost += charge.price_per_kw * (cp.maximum(cp.max(load[slots]), floor) if len(slots) else floor)
    least = solved_plainly(cost + mix.case.hours * mix.a * cp.sum_squares(load) if mix.a else cost, rules)
    if flatten and not mix.a:
        solved_plainly(cp.sum_squares(load), [*rules, cost <= least + 1e-11 * (1 + abs(least))])
    return least, load.value


def plain_shortfall(mix):
    """By priority: the most energy, and then the least Σ missing²/need."""
    need, missing = mix.case.energy, cp.Variable(len(mix.case.energy))
    rules = [*plain_model(mix, need - missing)[1], missing >= 0, missing <= need]
    priority = mix.case.columns.get("priority", 0 * need)
    for level in np.unique(priority)[::-1]:
        total = (priority == level) @ missing
        rules.append(total <= solved_plainly(total, rules) + 1e-9)
    solved_plainly(cp.sum_squares(cp.multiply(missing, 1 / np.sqrt(np.maximum(need, 1e-9)))), rules)
    return missing.value
