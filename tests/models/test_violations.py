"""A broken constraint is seen, whichever sign CVXPY gives its residual."""

import cvxpy as cp
import pytest

import evopt

pytestmark = pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")


class FirstSlot(evopt.Term):
    def __init__(self, rule):
        self.rule = rule

    def apply(self, plan):
        plan.add_constraint("first", self.rule(plan.total_load[0]))


class SoftLimit(evopt.Term):
    def apply(self, plan):
        give = plan.concede("the base load breaks the soft limit", (plan.base_load - 3).clip(0))
        plan.add_constraint("soft", plan.total_load <= 3 + give)


def two_slots(base=(0, 0)):
    return evopt.Scenario.from_arrays([0], [2], [2], base, max_kw=2, shortfall="allow")


@pytest.mark.parametrize("rule", [lambda kw: kw <= 1, lambda kw: kw >= 3, lambda kw: kw == 1, lambda kw: kw == 3])
def test_by_verify(rule):
    at_once = evopt.plug_and_charge(two_slots(), terms=[FirstSlot(rule)])  # 2 kW in the first slot
    assert at_once.verify().residuals["first"] == pytest.approx(0.5)


class Barrier(evopt.Term):
    def apply(self, plan):
        plan.add_cost(cp.sum(cp.inv_pos(1.5 - plan.total_load)))


@pytest.mark.parametrize("term", [Barrier(), FirstSlot(lambda kw: cp.inv_pos(1.5 - kw) <= 4)])
def test_outside_the_domain_of_a_function(term):
    residuals = evopt.plug_and_charge(two_slots(), terms=[term]).verify().residuals
    assert residuals[f"domain of {type(term).__name__}"] == pytest.approx(0.25)  # 0.5 kW of 2
    assert evopt.solve_offline(two_slots(), terms=[term]).verify().ok


def test_where_a_users_own_limit_gave_way():
    notes = evopt.solve_online(two_slots([5, 0]), terms=[SoftLimit()]).notes
    assert any("breaks the soft limit" in note and "2 kW" in note for note in notes), notes


def test_in_a_problem_that_left_it_out():
    model = evopt.OfflineModel(two_slots(), terms=[FirstSlot(lambda kw: kw <= 0.5)])
    model.solve("CLARABEL")
    kept = [rule for rule in model.constraints if not (isinstance(rule, cp.constraints.Inequality) and rule.size == 1)]
    cp.Problem(cp.Minimize(model.objective), kept).solve("CLARABEL")
    with pytest.raises(evopt.SolverError, match="breaks the model's constraints"):
        model.schedule()
