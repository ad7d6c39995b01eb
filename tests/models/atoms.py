"""Seeded terms made of CVXPY's atoms, constraint kinds and variable attributes, and the same models written directly.

Each piece takes a vector `x` of the model, a point `at` where `x` is feasible, and a generator. So the pieces of one
term leave that point feasible together.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import partial_optimize

import evopt
from tests.helpers import Case, random_case


def _square(x):
    return cp.reshape(cp.hstack([x, x, x, x])[:4], (2, 2), order="F")


def _symmetric(x):
    return (_square(x) + _square(x).T) / 2


def _spd(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T / size


def _least_over(x, _):
    shift = cp.Variable()
    return partial_optimize(cp.Problem(cp.Minimize(cp.norm1(x - shift))), opt_vars=[shift])


# Convex scalars of a vector. Those with a domain get 40 added, which keeps every load well inside it.
ATOMS = {
    "abs": lambda x, rng: cp.sum(cp.abs(x - 1)),
    "pos": lambda x, rng: cp.sum(cp.pos(x - 2)),
    "neg": lambda x, rng: cp.sum(cp.neg(x - 2)),
    "max": lambda x, rng: cp.max(x),
    "min": lambda x, rng: -cp.min(x),
    "maximum": lambda x, rng: cp.sum(cp.maximum(x, 2 * x - 3, 1)),
    "minimum": lambda x, rng: -cp.sum(cp.minimum(x, 2)),
    "norm1": lambda x, rng: cp.norm1(x - rng.normal(size=x.size)),
    "norm_inf": lambda x, rng: cp.norm_inf(x - 1),
    "sum_largest": lambda x, rng: cp.sum_largest(x, min(2, x.size)),
    "sum_smallest": lambda x, rng: -cp.sum_smallest(x, min(2, x.size)),
    "dotsort": lambda x, rng: cp.dotsort(x, rng.uniform(0, 1, x.size)),
    "cvar": lambda x, rng: cp.cvar(x, 0.4),
    "ptp": lambda x, rng: cp.ptp(x),
    "tv": lambda x, rng: cp.tv(cp.hstack([0, x])),
    "cummax": lambda x, rng: cp.sum(cp.cummax(x)),
    "scalene": lambda x, rng: cp.sum(cp.scalene(x - 1, 2, 0.5)),
    "partial_optimize": _least_over,
    "power_1": lambda x, rng: cp.sum(x**1),
    "cumsum": lambda x, rng: rng.normal(size=x.size) @ cp.cumsum(x),
    "convolve": lambda x, rng: cp.max(cp.convolve(np.array([0.5, 0.5]), x)),
    "kron": lambda x, rng: cp.max(cp.kron(rng.normal(size=(2, 1)), _square(x))),
    "mean": lambda x, rng: cp.max(cp.mean(_square(x), axis=0)) + cp.trace(_square(x)),
    "square": lambda x, rng: cp.sum(cp.square(x - 1)) / 4,
    "sum_squares": lambda x, rng: cp.sum_squares(rng.normal(size=(2, x.size)) @ x) / 8,
    "quad_form": lambda x, rng: cp.quad_form(x, _spd(rng, x.size)) / 4,
    "var": lambda x, rng: cp.var(x),
    "huber": lambda x, rng: cp.sum(cp.huber(x - 1, 1.5)),
    "norm2": lambda x, rng: cp.norm2(x - rng.normal(size=x.size)),
    "pnorm": lambda x, rng: cp.pnorm(x - rng.normal(size=x.size), 3),
    "mixed_norm": lambda x, rng: cp.mixed_norm(_square(x) + 0.3, 2, 1),
    "power_1.5": lambda x, rng: cp.sum(cp.power(cp.abs(x), 1.5)) / 2,
    "power_3": lambda x, rng: cp.sum(cp.power(cp.pos(x), 3)) / 30,
    "power_cone": lambda x, rng: cp.sum(cp.power(x + 40, 1.3, approx=False)) / 4,
    "sqrt": lambda x, rng: -9 * cp.sum(cp.sqrt(x + 40)),
    "inv_pos": lambda x, rng: 30 * cp.sum(cp.inv_pos(x / 40 + 1)),
    "quad_over_lin": lambda x, rng: cp.quad_over_lin(x, 40 + x[0]),
    "geo_mean": lambda x, rng: -cp.geo_mean(_square(x)[:, 0] + 40),
    "harmonic_mean": lambda x, rng: -cp.harmonic_mean(x + 40),
    "exp": lambda x, rng: 5 * cp.sum(cp.exp(x / 10)),
    "log": lambda x, rng: -30 * cp.sum(cp.log(x / 40 + 1)),
    "log1p": lambda x, rng: -30 * cp.sum(cp.log1p(x / 40)),
    "entr": lambda x, rng: -30 * cp.sum(cp.entr(x / 40 + 1)),
    "kl_div": lambda x, rng: cp.sum(cp.kl_div(x + 40, 30)),
    "rel_entr": lambda x, rng: cp.sum(cp.rel_entr(x + 40, 50)),
    "logistic": lambda x, rng: cp.sum(cp.logistic(x / 2)),
    "log_sum_exp": lambda x, rng: cp.log_sum_exp(x / 2),
    "xexp": lambda x, rng: cp.sum(cp.xexp(cp.pos(x) / 20)),
    "lambda_max": lambda x, rng: cp.lambda_max(_symmetric(x) + _spd(rng, 2)),
    "sigma_max": lambda x, rng: cp.sigma_max(_square(x) + _spd(rng, 2)),
    "normNuc": lambda x, rng: cp.normNuc(_square(x) + _spd(rng, 2)),
    "log_det": lambda x, rng: -30 * cp.log_det(_symmetric(x) / 80 + np.eye(2)),
    "matrix_frac": lambda x, rng: 30 * cp.matrix_frac(np.ones(2), _symmetric(x) / 80 + np.eye(2)),
    "complex": lambda x, rng: cp.sum(cp.abs((1 + 2j) * x + 1j)) / 2,
}


def _as_limit(atom):
    def piece(x, at, rng):
        seed = rng.integers(2**32)
        there = cp.Variable(len(at))
        reached = cp.Problem(cp.Minimize(atom(there, np.random.default_rng(seed))), [there == at]).solve("CLARABEL")
        return 0, [atom(x, np.random.default_rng(seed)) <= reached + rng.uniform(0.05, 1)]

    return piece


def _as_cost(atom):
    return lambda x, at, rng: (rng.uniform(0.2, 2) * atom(x, rng), [])


def _with_slack(sign=1, shape=None, **attributes):
    """The load may pass a level by a variable that has a price."""

    def piece(x, at, rng):
        own = cp.Variable(shape or x.size, **attributes)
        slack = sign * (cp.sum(cp.real(own) if own.is_complex() else own) if shape else own)
        price = rng.uniform(0.5, 3) * cp.sum(slack)
        signed = any(attributes.get(name) for name in ("pos", "neg", "nonneg", "nonpos", "bounds", "boolean"))
        spread = 0 if signed else 0.3 * cp.sum(cp.abs(own - rng.normal(size=own.shape))) + 3 * cp.sum(cp.abs(own))
        return price + spread, [x <= at + rng.uniform(-0.9, 1, x.size) + slack]

    return piece


def _parametric(x, at, rng):
    weight, most = cp.Parameter(nonneg=True, value=rng.uniform(0.5, 1.5)), cp.Parameter(x.size, value=np.ones(x.size))
    slack = cp.Variable(x.size, bounds=[0, most])
    return weight * weight * cp.sum(slack), [x <= at + slack]


def _switched(x, at, rng):
    one, other = cp.Variable(boolean=True), cp.Variable(boolean=True)
    return one + 2 * other, [x[0] <= at[0] - 0.5 + 50 * cp.logic.Or(one, other)]


def _stepped(x, at, rng):
    return 0, [cp.FiniteSet(x[:1], at[0] + np.array([-1.5, 0, 1]), ineq_form=bool(rng.integers(2)))]


def _above(cone):
    def piece(x, at, rng):
        top = cp.Variable(x.size)
        return cp.sum(top), [cone(x, top, np.ones(x.size))]

    return piece


PIECES = {f"cost {name}": _as_cost(atom) for name, atom in ATOMS.items()}
PIECES |= {f"limit {name}": _as_limit(atom) for name, atom in ATOMS.items()}
PIECES |= {
    "==": lambda x, at, rng: (0, [x[0] == at[0]]),
    ">=": lambda x, at, rng: (0, [x >= at - 1]),
    "infinite": lambda x, at, rng: (0, [x <= np.where(rng.random(x.size) < 0.5, np.inf, at + 0.5)]),
    "in watts": lambda x, at, rng: (0, [1e3 * x <= 1e3 * (at + 0.5)]),
    "matrix": lambda x, at, rng: (0, [_square(x) <= _square(at).value + 0.5]),
    "constant": lambda x, at, rng: (2.5, [cp.Constant(1) <= 2]),
    "NonNeg": lambda x, at, rng: (0, [cp.NonNeg(at + 0.5 - x)]),
    "Zero": lambda x, at, rng: (0, [cp.Zero(x[-1] - at[-1])]),
    "SOC": lambda x, at, rng: (0, [cp.SOC(cp.Constant(1.5), x - at)]),
    "SOC by row": lambda x, at, rng: (0, [cp.SOC(np.ones(2), _square(x - at), axis=1)]),
    "PSD": lambda x, at, rng: (0, [_symmetric(x - at) << np.eye(2)]),
    "ExpCone": _above(lambda x, top, one: cp.ExpCone(x / 8, one, top / 5)),
    "PowCone3D": _above(lambda x, top, one: cp.PowCone3D(top, 4 * one, x, 0.6)),
    "PowConeND": _above(
        lambda x, top, one: cp.PowConeND(cp.vstack([top, one, 3 * one]), x, np.outer([0.5, 0.3, 0.2], one))
    ),
    "FiniteSet": _stepped,
    "logic": _switched,
    "parameters": _parametric,
    "pos": _with_slack(pos=True),
    "neg": _with_slack(-1, neg=True),
    "nonneg": _with_slack(nonneg=True),
    "nonpos": _with_slack(-1, nonpos=True),
    "bounds": _with_slack(bounds=[0, 2]),
    "boolean": _with_slack(boolean=True),
    "integer": _with_slack(integer=True, bounds=[0, 3]),
    "partly integer": _with_slack(integer=[(0,)], bounds=[0, 3]),
    "symmetric": _with_slack(shape=(2, 2), symmetric=True),
    "diag": _with_slack(shape=(2, 2), diag=True),
    "sparsity": _with_slack(shape=(2, 2), sparsity=([0, 1], [1, 1])),
    "PSD variable": _with_slack(shape=(2, 2), PSD=True),
    "NSD variable": _with_slack(-1, shape=(2, 2), NSD=True),
    "complex variable": _with_slack(shape=(2,), complex=True),
    "hermitian": _with_slack(shape=(2, 2), hermitian=True),
}
WITH_INTEGERS = ("FiniteSet", "logic", "boolean", "integer", "partly integer")
_NOT_WITH_CONES = (*WITH_INTEGERS, "infinite")  # the direct model's solver would fail
_PIECEWISE_LINEAR = [f"cost {name}" for name in list(ATOMS)[:23]]


@dataclass
class Drawn(evopt.Term):
    """A small site with a bill or a quadratic cost, and this term of one or two pieces."""

    seed: int
    names: list
    case: Case
    a: float
    tariff: np.ndarray

    @classmethod
    def from_seed(cls, seed):
        rng, first = np.random.default_rng([seed, 18]), list(PIECES)[seed % len(PIECES)]
        case = random_case(seed, rng.choice(["smooth", "degenerate"]), 4, 6)
        case.max_kw, case.energy = np.minimum(case.max_kw, 7), case.energy * np.minimum(1, 7 / case.max_kw)
        case.base = np.clip(case.base, -9, 9)
        others = _PIECEWISE_LINEAR if first in _NOT_WITH_CONES else [n for n in PIECES if n not in _NOT_WITH_CONES]
        names = [first, *rng.choice(others, rng.integers(2)).tolist()]
        return cls(seed, names, case, (0.0, 0.2)[seed // len(PIECES) % 2], rng.integers(1, 5, len(case.base)) * 1.0)

    def cost(self):
        return evopt.Quadratic(self.a, self.tariff)

    def pieces(self, power, load, charged_kwh):
        rng, case = np.random.default_rng([self.seed, 19]), self.case
        presence = case.presence()
        even = presence * (case.energy / case.hours / presence.sum(axis=1))[:, None]
        vectors = [
            (power, even[presence > 0]),
            (load, case.base + even.sum(axis=0)),
            (charged_kwh, case.hours * even.cumsum(axis=1)[presence > 0]),
        ]
        return [PIECES[name](*vectors[rng.choice([0, 1, 1, 2])], rng) for name in self.names]

    def apply(self, plan):
        for number, (cost, rules) in enumerate(self.pieces(plan.power, plan.total_load, plan.charged_kwh)):
            plan.add_cost(cost)
            for rule in rules:
                plan.add_constraint(f"rule {number}", rule)

    def written_directly(self, energy_kwh):
        """Dense and unscaled, with nothing borrowed from evopt."""
        case, presence = self.case, self.case.presence()
        power, plugged_in = cp.Variable(presence.shape, nonneg=True), np.nonzero(presence)
        load, charged = case.base + cp.sum(power, axis=0), case.hours * power @ np.tri(len(case.base)).T
        cost = case.hours * (self.tariff @ load + (self.a * cp.sum_squares(load) if self.a else 0))
        rules = [case.hours * cp.sum(power, axis=1) == energy_kwh, power <= case.max_kw[:, None] * presence]
        for more, own in self.pieces(power[plugged_in], load, charged[plugged_in]):
            cost, rules = cost + more, rules + own
        return cp.Problem(cp.Minimize(cost), rules)
