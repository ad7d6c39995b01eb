"""The best peaks under demand charges, by the method of multipliers.

The cost is minimised under soft caps. The shares found there become the expected ones, the caps grow steeper, and so
on until no load passes its peak. Each *stretch* of segments that no stay or period links to another is solved alone.

The figures here were tuned on real calendars. They change how long a search takes, and not where it ends.
"""

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.explicit.sites.decomposition import Flow
from evopt.explicit.sites.descent import aim, excess_of, minimise, move
from evopt.explicit.sites.newton import FIELDS, Model
from evopt.explicit.sites.site import SiteFlow
from evopt.explicit.sites.soft_caps import Soft, Window, lay_caps, measure, open_window
from evopt.explicit.sites.tiers import SegmentCosts
from evopt.jit import kernel, lean_kernel

_ROUNDING = 1e-14  # of the load
_STEEPEST = 1e13
_MOST_SOLVES = 2_000  # of a whole stretch; the hardest real ones take 200

# How far a load may at first pass its soft cap, as a part of the charging load. Nearly hard caps are quickest for a few
# peaks. Many meet their kinks one at a time under those, and do better from gentle caps that steepen slowly.
_ONE_PEAK, _FEW_PEAKS, _GOOD_GUESS, _MANY_PEAKS = 1e-6, 1e-4, 1e-2, 1e-1
_SLOWLY, _QUICKLY = 2.5, 20.0


def new_soft(site: SiteFlow, kw: Floats, expected: Floats, unit: float) -> Soft:
    """`kw` and `expected` are first guesses, which the search overwrites. `unit` is the price that counts as one kW."""
    (peak, price, settled), costs = site.charges, site.costs
    share, caps = np.empty((2, *peak.shape))
    block, nodes = np.empty((2, len(site.net.load)), np.int64)
    return Soft(
        costs=SegmentCosts(*costs[:4], costs.buy.copy(), costs.sell.copy(), False),
        price=price / unit,
        settled=settled,
        kw=kw,
        radius=np.empty(len(price)),
        span=np.zeros((len(price), 2), np.int64),
        place=np.empty(len(price), np.int64),
        peak=peak,
        expected=expected,
        share=share,
        caps=caps,
        capped=np.empty(peak.shape, dtype=bool),
        load=np.empty(site.count),
        block=block,
        nodes=nodes,
        effort=np.zeros(1, np.int64),
    )


def work_for(peaks: int) -> tuple[Model, Ints]:
    """A model and a stack of windows, for stretches of at most so many peaks."""
    free, reach, touched = np.empty((3, peaks + 1), np.int64)
    model = Model(free, reach, np.zeros((peaks, FIELDS)), np.empty((peaks, peaks)), touched)
    return model, np.empty((2 * peaks + 2, 2), np.int64)


@kernel
def find_stretches(soft: Soft, arrival: Floats, departure: Floats, wanted: Floats) -> Ints:
    """The start, stop and number of peaks of each stretch that holds a peak whose `wanted` is not 0."""
    segments, linked = len(soft.load), soft.block  # by segment, the end of the stays that begin in it
    for k in range(len(soft.span)):
        soft.span[k, 0] = segments
    for s in range(segments):
        linked[s] = s + 1
        for k in soft.peak[s]:
            if k >= 0:
                soft.span[k, 0], soft.span[k, 1] = min(soft.span[k, 0], s), s + 1
    for v in range(len(arrival)):
        linked[int(arrival[v])] = max(linked[int(arrival[v])], int(np.ceil(departure[v])))
    stretches, count, start, stop, peaks, is_wanted = np.empty((len(wanted), 3), np.int64), 0, 0, 0, 0, False
    for s in range(segments):
        stop = max(stop, linked[s])
        for k in soft.peak[s]:
            if k >= 0 and soft.span[k, 0] == s:
                stop, peaks, is_wanted = max(stop, soft.span[k, 1]), peaks + 1, is_wanted or wanted[k] != 0.0
        if stop == s + 1:
            if is_wanted:
                stretches[count, 0], stretches[count, 1], stretches[count, 2] = start, stop, peaks
                count += 1
            start, peaks, is_wanted = stop, 0, False
    return stretches[:count]


@lean_kernel
def search_peaks(
    flow: Flow, soft: Soft, model: Model, pending: Ints, stretches: Ints, bill_weight: float, warm: bool
) -> None:
    """Set `soft.kw` in the `stretches`, starting from the present flow. If `warm`, it and the shares are good guesses.

    With a `bill_weight` the cost is a plain bill, and a slot's even share of the charges counts for so many loads.
    """
    costs = soft.costs
    for start, stop, count in stretches:
        stretch, scale, top, slots, price = open_window(soft, model, flow.node_of, start, stop), 0.0, 0.0, 0.0, 0.0
        for s in range(start, stop):
            load, base = flow.net.load[s] / costs.size[s], costs.base[s]
            scale, top, slots = max(scale, abs(load - base)), max(top, abs(load), abs(base)), slots + costs.size[s]
        scale = scale or top or 1.0
        for k in model.free[:count]:
            price, soft.radius[k] = price + soft.price[k], 0.3 * scale
        weight, rounding = price / (slots * scale), _ROUNDING * max(top, scale)
        factor = bill_weight / weight if bill_weight else 1.0
        few = count <= (12 if warm else 3) or slots > 500 * count  # long periods are only loosely linked
        width = _ONE_PEAK if count == 1 else _GOOD_GUESS if warm else _FEW_PEAKS if few else _MANY_PEAKS
        steep, soft.effort[0] = max(weight * factor, 1.0) / width, _MOST_SOLVES * (stop - start)
        _reweigh(soft, model, stretch, factor)
        loose, change = 1.9 if few else 0.7, np.inf
        for stage in range(100):
            excess, moved = minimise(flow, soft, model, stretch, pending, steep, rounding, loose)
            # Loose minima save solves but can cycle, so they tighten once the shares stop settling.
            if (few or stage > 30) and excess * steep > 0.5 * change:
                loose *= 0.1
            change = excess * steep
            _expect(soft, stretch)
            if excess <= rounding or soft.effort[0] < 0:
                break
            settling = few or not moved
            steep = max(steep, min(steep * (_QUICKLY if settling else _SLOWLY), _STEEPEST))
            # The next minimum is predicted from this one's blocks, and those after it too if the blocks seem final.
            left = excess
            for turn in range(6):
                lay_caps(soft, stretch, steep)
                measure(soft, model, stretch, steep, flow.work.real, flow.work.whole)
                aim(soft, model, count)
                move(soft, model, count, 1.0, 2 * excess)
                if not settling or turn == 5 or left <= max(rounding, 1e-11 * scale):
                    break
                lay_caps(soft, stretch, steep)
                measure(soft, model, stretch, steep, flow.work.real, flow.work.whole)
                left = excess_of(soft, stretch, steep)[0]
                _expect(soft, stretch)
            if excess <= max(10 * rounding, few * 1e-11 * scale):
                break
        _reweigh(soft, model, stretch, 1.0 / factor)


@lean_kernel
def _expect(soft: Soft, window: Window) -> None:
    for s in range(window.start, window.stop):
        for c in range(soft.peak.shape[1]):
            soft.expected[s, c] = max(soft.share[s, c], 0.0)


@lean_kernel
def _reweigh(soft: Soft, model: Model, window: Window, factor: float) -> None:
    for k in model.free[: window.peaks]:
        soft.price[k] *= factor
    for s in range(window.start, window.stop):
        soft.costs.buy[s] *= factor
        soft.costs.sell[s] *= factor
        for c in range(soft.peak.shape[1]):
            soft.expected[s, c] *= factor
