"""Ctrl-C at random moments of the solves and of `Operator`. A fault is a crash, so this needs its own process."""

import signal
import warnings
from collections import Counter
from time import perf_counter

import numpy as np

import evopt

RNG = np.random.default_rng(0)
ARRIVAL, BASE, TARIFF = RNG.uniform(0, 40, 60), RNG.uniform(0, 9, 48), evopt.Quadratic(0, RNG.choice([0.1, 0.3], 48))
TERMS = [evopt.SiteLimit(40), evopt.DemandCharge(2)]


def scenario():
    return evopt.Scenario.from_arrays(ARRIVAL, ARRIVAL + 8, 12, BASE, max_kw=7)


def operate():
    operator = evopt.Operator(BASE, "1h", shortfall="allow", cost=TARIFF, terms=TERMS)
    for slot in range(4):
        operator.arrive(slot, slot + 8, 12, max_kw=7)
        operator.advance(operator.setpoints(1.4, 0.2))


CALLS = [
    lambda: evopt.solve_offline(scenario()),
    lambda: evopt.solve_online(scenario()),
    lambda: evopt.solve_offline(scenario(), TARIFF, terms=TERMS[:1]),
    lambda: evopt.solve_offline(scenario(), TARIFF, terms=TERMS).duals,
    lambda: evopt.solve_online(scenario(), TARIFF, terms=TERMS),
    operate,
]


def endings(count):
    """How the interrupted calls ended. A timer stands in for the key, as it needs no thread to get the GIL."""
    warnings.simplefilter("ignore")
    seconds, found, modules = [], Counter(), []

    def interrupt(_, frame):
        modules.append(frame.f_globals.get("__name__", ""))
        raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, interrupt)
    for call in CALLS:
        call()
        started = perf_counter()
        call()
        seconds.append(perf_counter() - started)
    while (k := found.total()) < count:
        modules.clear()
        try:
            signal.setitimer(signal.ITIMER_REAL, RNG.uniform(1e-5, seconds[k % len(CALLS)]))
            while signal.getitimer(signal.ITIMER_REAL)[0]:
                CALLS[k % len(CALLS)]()
            # Python ignores an exception in tqdm's `__del__`, and SciPy has a bare `except`. Those draws do not count.
            found.update("swallowed" for module in modules if not module.startswith(("tqdm", "scipy")))
        except BaseException as error:
            found[type(error).__name__] += 1
    return found
