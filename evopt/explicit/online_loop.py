"""The paper's two-step procedure over a whole run, compiled."""

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.explicit.ordering import classes, sort_by
from evopt.explicit.planning import class_margins, copy_share, leaders, plan_classes, row_pointer
from evopt.jit import kernel, lean_kernel, zero


@lean_kernel
def _merge_in(present: Ints, count: int, arriving: Ints, start: int, stop: int) -> int:
    """Merge newcomers into the sorted list of classes present, from the back."""
    old, out = count - 1, count + stop - start - 1
    for k in range(stop - 1, start - 1, -1):
        while old >= 0 and present[old] > arriving[k]:
            present[out] = present[old]
            old, out = old - 1, out - 1
        present[out] = arriving[k]
        out -= 1
    return count + stop - start


@kernel
def run_online(
    arrival: Floats,
    departure: Floats,
    max_kw: Floats,
    need: Floats,
    slot_hours: float,
    base: Floats,
    tariff: Floats,
    power: Floats,
    space: Floats,
) -> tuple[Floats, Floats]:
    """Write `power` by row, and return the load drawn and the low and high level of each row at its arrival."""
    order, starts = classes(arrival, departure, max_kw, need)
    leader, size = leaders(order, starts)
    total = len(leader)
    work = np.empty((3, total), np.int64)
    arriving, present, members = work[0], work[1], work[2]
    arrival_slot, sizes = np.empty(total), np.empty(total)
    for c in range(total):
        arriving[c], arrival_slot[c] = c, np.floor(arrival[leader[c]])
    sort_by(arrival_slot, arriving, 0, total, present)

    pointer = row_pointer(zero(), arrival, departure)
    levels = np.empty((2, len(arrival)))
    load, left = base.copy(), need.copy()
    count = admitted = 0
    while admitted < total:
        now, start = int(arrival_slot[arriving[admitted]]), admitted
        while admitted < total and arrival_slot[arriving[admitted]] == now:
            admitted += 1
        until = int(arrival_slot[arriving[admitted]]) if admitted < total else len(base)
        count = _merge_in(present, count, arriving, start, admitted)
        for k in range(count):
            members[k], sizes[k] = leader[present[k]], size[present[k]]
        stop = int(np.ceil(departure[members[count - 1]]))
        prices = tariff[now:stop]
        plan = plan_classes(
            now, members[:count], sizes, arrival, departure, max_kw, left, slot_hours, base[now:stop], prices, space
        )
        for slot in range(now, min(until, stop)):
            load[slot] = plan.load[slot - now]

        staying = 0
        for k in range(count):
            c, row = present[k], members[k]
            if arrival_slot[c] == now:
                low, high = class_margins(plan, k, size[c] * need[row] / slot_hours, prices)
                for twin in range(starts[c], starts[c + 1]):
                    levels[0, order[twin]], levels[1, order[twin]] = low, high
            planned = plan.pointer[k + 1] - plan.pointer[k]
            drawn, elapsed = min(planned, until - now), now - int(arrival_slot[c])
            for twin in range(starts[c], starts[c + 1]):
                copy_share(plan.power, plan.pointer[k], power, pointer[order[twin]] + elapsed, drawn, size[c])
            if drawn < planned:
                for entry in range(pointer[row] + elapsed, pointer[row] + elapsed + drawn):
                    left[row] = max(left[row] - power[entry] * slot_hours, 0.0)
                present[staying] = c
                staying += 1
        count = staying
    return load, levels
