"""A task as a normalised CVXPY model, with the inverse of that normalisation beside it.

Power is counted in units of `unit_kw` and price in units of `unit_price`, so a solver sees numbers near 1
whatever the user's are.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.constraints import Equality, Inequality
from cvxpy.reductions.canonicalization import Canonicalization
from cvxpy.reductions.eliminate_pwl.canonicalizers import CANON_METHODS as PIECEWISE_LINEAR

from evopt.arrays import Floats
from evopt.errors import InputError
from evopt.models.affine import Reader, values
from evopt.models.drafting import apply_terms, new_plan
from evopt.models.plan import OUT_OF_REACH, Named, comparison
from evopt.models.system import Objective, System, dual
from evopt.problem.costs import Curve, QuadraticCurve, SmoothCurve
from evopt.problem.incidence import summing
from evopt.problem.limits import refuse_dearer_export
from evopt.problem.task import Task
from evopt.problem.terms import Term


def units(task: Task, curve: Curve) -> tuple[float, float]:
    """A typical vehicle's power, and the largest price to expect."""
    layout = task.layout
    hours = task.slot_hours * np.diff(layout.pointer)
    even = task.fleet.need / hours
    # A re-plan may have only rounding left to deliver, which says nothing about the size of the problem.
    sizes = np.clip(even, 1e-2 * task.fleet.energy / hours, task.fleet.energy / hours)
    unit_kw = float(np.sqrt(np.mean(sizes**2))) if len(sizes) else 0.0
    discharge = np.nan_to_num(task.fleet.column("max_discharge_kw").astype(float), posinf=0).max(initial=0.0)
    spread = np.abs(task.base).max(initial=0.0)
    unit_kw = max(unit_kw, 0.1 * min(discharge, spread)) or float(spread) or 1.0
    loads = (task.base, task.total_load(even[layout.session]), task.base + unit_kw)
    if isinstance(curve, SmoothCurve):
        # A steep f would be far too dear at the even spread, so take it at the mean.
        loads = (task.base, np.array([loads[1].mean()]), task.base)
    unit_price = max(float(np.abs(curve.slope(load)).max(initial=0.0)) for load in loads)
    return unit_kw, unit_price or 1.0


class _Epigraphs(Canonicalization):
    """Also writes out the domain of a function such as x³, whose hidden x ≥ 0 would take over a bound's dual."""

    def canonicalize_expr(self, expr: Any, args: list[Any], canonicalize_params: bool = True) -> Any:
        if (
            isinstance(expr, Power)
            and expr.is_atom_convex()
            and expr.is_incr(0)
            and expr._domain()  # noqa: SLF001 (the public `domain` also holds the argument's)
            and not expr.is_constant()
        ):
            above = cp.Variable(args[0].shape, nonneg=True)
            domain = [args[0] >= 0] if args[0].is_affine() else []
            return expr.copy([above]), [args[0] <= above, *domain]
        return super().canonicalize_expr(expr, args, canonicalize_params)


class Program:
    """One variable per plugged-in slot, and one per slot for their sum.

    A `lean` program keeps the power bounds on the variable, which is faster but hides their duals.
    """

    def __init__(self, task: Task, curve: Curve, terms: Sequence[Term], *, lean: bool = False) -> None:
        self.task, self.curve, self.terms = task, curve, terms
        self.unit_kw, self.unit_price = units(task, curve)
        layout, slots = task.layout, len(task.base)
        bounds = [0, self._scaled_bound(task.power_limits())] if lean and len(layout.slot) else None
        self.share = cp.Variable(len(layout.slot), name="power", bounds=bounds)
        self.charging = cp.Variable(slots, name="charging")
        self.need, self.base = cp.Parameter(len(task.fleet), name="need"), cp.Parameter(slots, name="base")
        self._slope, self._fixed_cost = cp.Parameter(slots, name="slope"), cp.Parameter(name="fixed_cost")
        self._bend, self._spread = cp.Parameter(name="a", nonneg=True), cp.Parameter(slots, name="spread")
        self.in_kw = [self.share, self.charging]
        self.load(task)
        self.power, self.total_load = self.unit_kw * self.share, self.base + self.unit_kw * self.charging

        self.plan, self.draft = new_plan(task, self.power, self.total_load, self.unit_kw)
        apply_terms(terms, self.plan, self.draft, task)
        refuse_dearer_export(curve, task, lambda: task.total_load(self.plan.min_kw), self.draft.limits)
        self._sells = (
            np.zeros(slots, dtype=bool)
            if not isinstance(curve, QuadraticCurve) or curve.spread is None
            else curve.spread > 0
        )
        self.gain = self.share
        for loss in self.draft.losses:
            self.gain = self.gain - loss / self.unit_kw
        self.received = summing(layout.session, len(task.fleet)) @ self.gain
        self.energy = self.received == self.need
        self.balance = summing(layout.slot, slots) @ self.share == self.charging
        self.rules: list[cp.Constraint] = [self.balance]
        if not lean:
            self._add_bounds()
        self.named = {name: self._add_named(named) for name, named in self.draft.constraints.items()}
        self._costs = [self._made_linear(cost) for cost in self.draft.costs]
        self.term_cost: Any = sum(self._costs)
        self.given = [cp.Parameter(slots, value=np.zeros(slots)) for _ in self.draft.concessions]
        self.holds = [c.give == given for c, given in zip(self.draft.concessions, self.given, strict=True)]
        self._site_slope, self.site_bend = self._site_cost()
        self.variable_cost = self._site_slope + self.site_bend + self.term_cost
        self._add_sign_rules()
        self.objective = self.variable_cost + self._fixed_cost
        self.unit_cost = self.unit_kw * self.unit_price * task.slot_hours
        self._system: tuple[tuple[Any, ...], System] | None = None

    @cached_property
    def problem(self) -> cp.Problem:
        return cp.Problem(cp.Minimize(self.variable_cost / self.unit_cost), self.constraints)

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [self.energy, *self.holds, *self.rules]

    def load(self, task: Task) -> None:
        """Set the needs and base load, for the stays this program was built on."""
        self.task, curve = task, self.curve
        need = task.fleet.need / task.slot_hours
        refuse_dearer_export(curve, task, lambda: task.base, {})
        if not self.terms:
            # Rounding in an earlier plan may leave a vehicle at full power a trace more than it can take.
            need = np.minimum(need, task.per_session(task.power_limits()))
        self.need.value = need / self.unit_kw
        self.base.value = task.base
        self._fixed_cost.value, self._slope.value = 0.0, np.zeros(len(task.base))
        if isinstance(curve, QuadraticCurve):
            smooth = QuadraticCurve(curve.a, curve.b)
            self._fixed_cost.value = task.slot_hours * smooth.total(task.base)
            self._slope.value, self._bend.value = smooth.slope(task.base), curve.a
            self._spread.value = np.zeros(len(task.base)) if curve.spread is None else curve.spread

    def takes(self, curve: Curve) -> bool:
        """Whether a cost differs from the present one only in numbers that are parameters."""
        old = self.curve
        if (
            not isinstance(old, QuadraticCurve)
            or not isinstance(curve, QuadraticCurve)
            or old.is_linear != curve.is_linear
        ):
            return False
        return curve.spread is None or bool(self._sells[curve.spread > 0].all())

    def constant_cost(self) -> float:
        return float(values(self._fixed_cost)[0] + Reader().form(cp.Constant(0.0) + self.term_cost).offset[0])

    def reach_kwh(self) -> Floats:
        """The most that each session could gain if it were alone."""
        return self.task.per_session(self.plan.max_kw) * (self.draft.efficiency * self.task.slot_hours)

    def system(self, repairs: Sequence[cp.Constraint] = ()) -> System:
        """The constraints as matrices, at the present needs. Columns keep their places whatever the `repairs`."""
        if self._system is None or self._system[0] != tuple(rule.id for rule in repairs):
            reader = Reader()
            for variable in (self.share, self.charging, *self.variable_cost.variables()):
                reader.columns(variable)
            self._system = tuple(rule.id for rule in repairs), System.of([*self.constraints, *repairs], reader)
            self._read_at = {parameter.id: values(parameter) for parameter in (self.need, *self.given)}
        system = self._system[1]
        rhs = system.rhs.copy()
        for constraint, parameter in zip([self.energy, *self.holds], [self.need, *self.given], strict=True):
            rhs[system.rows_of(constraint)] += values(parameter) - self._read_at[parameter.id]
        return replace(system, rhs=rhs)

    def goal(self, system: System) -> Objective:
        """The normalised cost on the system's columns. A site's cost that is not quadratic is left out."""
        reader, curvature = Reader(), np.zeros(system.width)
        for variable, _ in system.variables.values():
            reader.columns(variable)
        straight = reader.form(self._site_slope + sum(cost for cost in self._costs if cost.is_affine()))
        if isinstance(self.curve, QuadraticCurve):
            curvature[system.columns_of(self.charging)] = 2 * self.curve.a * self.unit_kw / self.unit_price
        curved = [cost for cost in self._costs if not cost.is_affine()]
        slope = np.bincount(straight.column, straight.weight, system.width) / self.unit_cost
        return Objective(curvature, slope, sum(curved) / self.unit_cost if curved else None)

    def forget_matrices(self) -> None:
        """A term's own parameters may have changed."""
        self._system = None

    def read_power(self) -> Floats:
        """The solver's power in kW, with its rounding about 0 and past the bounds removed."""
        share = values(self.share)
        return np.clip(self.unit_kw * np.where(np.abs(share) < 1e-12, 0.0, share), self.plan.min_kw, self.plan.max_kw)

    def read_duals(self, unit_cost: float) -> dict[str, Floats]:
        """Duals in the user's units, from a solve whose objective was divided by `unit_cost`."""
        per_kw = unit_cost / self.unit_kw
        duals = {
            "energy": -dual(self.energy) * per_kw / self.task.slot_hours,
            "load": dual(self.balance) * per_kw / self.task.slot_hours,
        }
        for name, named in self.named.items():
            if isinstance(named.constraint, Equality | Inequality):
                duals[name] = np.asarray(named.constraint.dual_value, dtype=float) * per_kw
            else:
                parts = [np.ravel(variable.value) for variable in named.constraint.dual_variables]
                duals[name] = np.concatenate(parts) * unit_cost
            if named.where is not None:
                duals[name], kept = np.zeros(len(named.where)), duals[name]
                duals[name][named.where] = kept
        return duals

    def _site_cost(self) -> tuple[Any, Any]:
        """Its affine part, and the rest."""
        curve, hours = self.curve, self.task.slot_hours
        if isinstance(curve, SmoothCurve):
            cost = cp.sum(curve.cost.expression(self.total_load))
            if not cost.is_convex():
                raise InputError("the cost's expression is non-convex by CVXPY's DCP rules; rewrite it")
            return cp.Constant(0.0), hours * cost
        # Expanded about the base load, whose own cost would otherwise swamp the solver's relative gap.
        cost = (hours * self.unit_kw) * (self._slope @ self.charging)
        if curve.spread is not None:
            dearer = np.flatnonzero(curve.spread)
            if len(dearer):
                export = cp.Variable(len(dearer), name="export")
                self.rules += [export >= 0, export >= -self.total_load[dearer] / self.unit_kw]
                cost += (hours * self.unit_kw) * (self._spread[dearer] @ export)
                self.in_kw.append(export)
        return cost, (hours * self.unit_kw**2 * self._bend) * cp.sum_squares(self.charging) if curve.a else 0.0

    def _scaled_bound(self, kw: Floats) -> Floats:
        """A huge number that stands for "no limit" becomes infinite, as it would wreck a solver's scaling."""
        scaled = kw / self.unit_kw
        return np.where(np.abs(scaled) > OUT_OF_REACH * len(kw), np.copysign(np.inf, scaled), scaled)

    def _add_bounds(self) -> None:
        for sign, bound in ((-1, self._scaled_bound(self.plan.min_kw)), (1, self._scaled_bound(self.plan.max_kw))):
            finite = np.isfinite(bound)
            if finite.any():
                share = self.share if finite.all() else self.share[np.flatnonzero(finite)]
                self.rules.append(sign * share <= sign * bound[finite])

    def _add_named(self, named: Named) -> Named:
        constraint = named.kept()
        if isinstance(constraint, Equality | Inequality):
            rows = self._made_linear(constraint.expr) / self.unit_kw
            constraint = rows == 0 if isinstance(constraint, Equality) else rows <= 0
        self.rules.append(constraint)
        return Named(constraint, named.where)

    def _made_linear(self, expression: Any) -> Any:
        """Write out abs, max and their kin as constraints, so that the duals of their kinks can be read."""
        if expression.is_affine():
            return expression
        linear, rules = _Epigraphs(PIECEWISE_LINEAR).canonicalize_tree(expression)
        self.rules += [comparison(rule, rule.expr / self.unit_kw) for rule in rules]
        return linear

    def _add_sign_rules(self) -> None:
        """Repeat as constraints the bounds that terms put on their own variables, for the same reason."""
        pieces = [*self.rules, self.variable_cost] if self.terms else []
        for variable in {v.id: v for piece in pieces for v in piece.variables()}.values():
            lower, upper = variable.attributes["bounds"] or (-np.inf, np.inf)
            lower = 0.0 if variable.attributes["nonneg"] else lower
            upper = 0.0 if variable.attributes["nonpos"] else upper
            for sign, bound in ((-1, lower), (1, upper)):
                if isinstance(bound, cp.Expression) or np.isfinite(bound).all():
                    self.rules.append(sign * (variable - bound) <= 0)
