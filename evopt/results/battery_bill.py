"""The least that vehicles which may discharge could pay at given slot prices."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from evopt.arrays import Floats
from evopt.problem.batteries import battery_bounds
from evopt.problem.incidence import differences, summing
from evopt.problem.terms import V2G
from evopt.results.audit import Audit


def cheapest_bill(term: V2G, audit: Audit, slot_prices: Floats, most: Floats) -> float:
    """The least the vehicles could pay, wear included: a linear program that shares nothing with the model."""
    count, hours, unit = len(most), audit.slot_hours, max(np.abs(audit.power).max(), 1e-3 * audit.kw)
    tracked, floor, ceiling = battery_bounds(audit, most)
    one = sparse.eye_array(count, format="csr")
    gain = sparse.hstack([term.efficiency * one, -one / term.efficiency], format="csr")
    by_session = summing(audit.session, audit.session.max() + 1)
    equations = sparse.block_array([[by_session @ gain, None], [gain[tracked], -differences(audit.session[tracked])]])
    totals = np.append(by_session @ audit.gain, np.zeros(len(tracked))) / unit
    # An infinite limit would turn rounding in the prices into an infinite profit.
    far = 100 * max(audit.kw, unit)
    charge_kw, discharge_kw = np.minimum(audit.max_kw, far), np.minimum(most, far)
    both = np.flatnonzero((charge_kw > 0) & (discharge_kw > 0))
    shares = [sparse.diags_array(unit / kw[both]) @ one[both] for kw in (charge_kw, discharge_kw)]
    prices = slot_prices[audit.slot]
    answer = linprog(
        np.concatenate([prices, term.wear_per_kwh - prices, np.zeros(len(tracked))]) / audit.price,
        A_ub=sparse.hstack([*shares, sparse.csr_array((len(both), len(tracked)))]),
        b_ub=np.ones(len(both)),
        A_eq=equations,
        b_eq=totals,
        bounds=np.column_stack(
            [
                np.append(np.zeros(2 * count), floor / hours),
                np.concatenate([charge_kw, discharge_kw, ceiling / hours]),
            ]
        )
        / unit,
        options={"dual_feasibility_tolerance": 1e-9, "primal_feasibility_tolerance": 1e-6},
    )
    return float(answer.fun) * audit.price * unit * hours if answer.status == 0 else np.nan
