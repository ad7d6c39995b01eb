"""The cost as a function of the peaks, once each cap is softened into a steep cost. It is convex and has no kinks.

Prices are counted in kW here, as the load at which the quadratic part of the cost would be as dear. A slot's share of a
charge is `steep` times its load above a soft cap. That cap lies below the peak by the share that the slot is expected
to bear, over `steep`, so the load stops exactly at the peak if the expectation is right.
"""

from typing import NamedTuple

import numpy as np

from evopt.arrays import Bools, Floats, Ints
from evopt.explicit.sites.decomposition import Flow, optimise
from evopt.explicit.sites.newton import PULL, SLOPE, Model, add_curvature
from evopt.explicit.sites.tiers import SegmentCosts, set_tiers
from evopt.jit import lean_kernel


class Soft(NamedTuple):
    """The state of the search for the peaks."""

    costs: SegmentCosts
    # By peak:
    price: Floats
    settled: Floats
    kw: Floats
    radius: Floats  # how far one step may move it
    span: Ints  # its first segment, and the one after its last
    place: Ints  # its row in the `Model`, or -1 while it is held still
    # By segment and charge:
    peak: Ints  # that it counts towards, or -1
    expected: Floats
    share: Floats
    caps: Floats
    capped: Bools
    # By segment or node:
    load: Floats
    block: Ints  # as `optimise` sets it
    nodes: Ints  # those of the `Window`
    effort: Ints  # how many more segments may be solved


class Window(NamedTuple):
    """The segments `start` to `stop`, and how many `peaks` and `nodes` lie wholly within them."""

    start: int
    stop: int
    peaks: int
    nodes: int


@lean_kernel
def open_window(soft: Soft, model: Model, node_of: Ints, start: int, stop: int) -> Window:
    peaks = nodes = 0
    for s in range(start, stop):
        for k in soft.peak[s]:
            if k >= 0:
                soft.place[k] = -1
                if soft.span[k, 0] >= start and soft.span[k, 1] == s + 1:
                    model.free[peaks], soft.place[k] = k, peaks
                    peaks += 1
    for g in range(len(node_of)):
        for s in range(start, stop):
            if not nodes or node_of[g, s] > soft.nodes[nodes - 1]:
                soft.nodes[nodes] = node_of[g, s]
                nodes += 1
    return Window(start, stop, peaks, nodes)


@lean_kernel
def lay_caps(soft: Soft, window: Window, steep: float) -> None:
    for s in range(window.start, window.stop):
        for c in range(soft.peak.shape[1]):
            k = soft.peak[s, c]
            soft.caps[s, c] = soft.kw[k] - soft.expected[s, c] / steep if k >= 0 else np.inf


@lean_kernel
def solve_under(flow: Flow, soft: Soft, window: Window, steep: float, rounding: float) -> None:
    """Solve the flow within a window, and see which segments are capped and which cannot move."""
    costs = soft.costs
    lay_caps(soft, window, steep)
    set_tiers(flow.tiers, costs, window.start, window.stop, soft.caps, steep)
    optimise(flow, costs, soft.nodes[: window.nodes], soft.block)
    for s in range(window.start, window.stop):
        load = soft.load[s] = flow.net.load[s] / costs.size[s]
        at_kink = costs.sell[s] < costs.buy[s] and abs(load) <= rounding
        if at_kink or not costs.least[s] + rounding < load < costs.most[s] - rounding:
            soft.block[s] = -1
        for c in range(soft.peak.shape[1]):
            soft.capped[s, c] = load >= soft.caps[s, c] - rounding


@lean_kernel
def measure(soft: Soft, model: Model, window: Window, steep: float, real: Floats, whole: Ints) -> float:
    """Set the shares and the `model`, and return the cost, taking the blocks and capped segments to stay as they are.

    Each block is first brought to one level. After a solve that only removes rounding, which `steep` would magnify.
    Under caps that have moved since, it predicts the next solve. `real` and `whole` are scratch arrays by node.
    """
    costs, load, size, charges = soft.costs, soft.load, soft.costs.size, soft.peak.shape[1]
    level, give, block_level, block_give, last_capped, earlier = real[0], real[1], real[2], real[3], whole[0], whole[1]
    for s in range(window.start, window.stop):
        block_level[s], block_give[s], last_capped[s] = 0.0, 0.0, -1  # a block is named by its first segment
        stiffness, level[s], b = 1.0, load[s] + (costs.sell[s] if load[s] < 0.0 else costs.buy[s]), soft.block[s]
        for c in range(charges):
            if soft.capped[s, c]:
                stiffness, level[s] = stiffness + steep, level[s] + steep * (load[s] - soft.caps[s, c])
        give[s] = 1.0 / stiffness if b >= 0 else 0.0
        if b >= 0:
            block_give[b] += size[s] * give[s]
            block_level[b] += size[s] * give[s] * level[s]
            if stiffness > 1.0:
                earlier[s], last_capped[b] = last_capped[b], s
    cost = 0.0
    for i in range(window.peaks):
        k = model.free[i]
        model.by_peak[i, SLOPE], model.reach[i], model.curvature[i, i] = soft.price[k], i, 0.0
        cost += soft.price[k] * soft.kw[k]
    for s in range(window.start, window.stop):
        b = soft.block[s]
        change = give[s] * (block_level[b] / block_give[b] - level[s]) if b >= 0 else 0.0
        for c in range(charges):
            share = soft.share[s, c] = steep * (load[s] - soft.caps[s, c] + change) if soft.capped[s, c] else 0.0
            cost += size[s] * share * share / (2.0 * steep)
            i, others = soft.place[soft.peak[s, c]] if soft.capped[s, c] else -1, 0.0
            if i >= 0:
                for other in range(charges):
                    if other != c and soft.capped[s, other]:
                        others += steep
                        add_curvature(model, i, soft.place[soft.peak[s, other]], -size[s] * steep * steep * give[s])
                model.by_peak[i, SLOPE] -= size[s] * share
                model.curvature[i, i] += size[s] * steep * ((1.0 + others) * give[s] if b >= 0 else 1.0)
        load[s] += change
        cost += size[s] * load[s] * (0.5 * load[s] + (costs.sell[s] if load[s] < 0.0 else costs.buy[s]))

    # What the capped segments of a block gain, its others lose, which couples the peaks that it touches.
    pull, touched = model.by_peak[:, PULL], model.touched
    for b in range(window.start, window.stop):
        member, found = last_capped[b], 0
        while member >= 0:
            for c in range(charges):
                i = soft.place[soft.peak[member, c]] if soft.capped[member, c] else -1
                if i >= 0:
                    touched[found] = i
                    found += not pull[i]
                    pull[i] += size[member] * steep * give[member]
            member = earlier[member]
        for row in range(found):
            for column in range(found):
                add_curvature(
                    model, touched[row], touched[column], pull[touched[row]] * pull[touched[column]] / block_give[b]
                )
        for row in range(found):
            pull[touched[row]] = 0.0
    return cost
