"""Which problems are run at which sizes on which routes."""

from collections.abc import Iterator

from benchmarks.families import EVERYDAY, HOSTILE, Size
from benchmarks.timing import Job

SLSQP = ("SLSQP", "SLSQP-estimated")


def jobs(scope: str, solvers: list[str], files: list[str]) -> list[Job]:
    """In order of size within each series, so that a route which runs out of time can skip the rest."""
    lean = [f"lean {solver}" for solver in solvers]
    every = ["explicit", *lean, *(f"{kind} {solver}" for solver in solvers for kind in ("evopt", "matched"))]
    listed = _quick(lean, every) if scope == "quick" else _usual(lean, every, scope == "full")
    own = [
        Job(problem, Size(file), route)
        for file in files
        for problem in ("P", "online")
        for route in ["explicit", *lean]
    ]
    return list(dict.fromkeys([*listed, *own]))


def _each(problem: str, size: Size, routes: list[str]) -> Iterator[Job]:
    return (Job(problem, size, route) for route in routes)


def _quick(lean: list[str], every: list[str]) -> Iterator[Job]:
    for family in EVERYDAY + HOSTILE:
        yield from _each("P", Size(family, 10, 24), every)
    for problem in ("S", "P(L_a)", "online"):
        yield from _each(problem, Size("mixed", 10, 24), ["explicit", *lean])
    yield from _each("P", Size("paper"), ["explicit", "SLSQP"])
    yield from _each("online", Size("paper"), ["explicit"])
    yield from _each("P", Size("real"), ["explicit"])


def _usual(lean: list[str], every: list[str], full: bool) -> Iterator[Job]:
    both = ["explicit", *lean]
    if not full:
        every = [route for route in every if route not in ("evopt OSQP", "matched OSQP")]  # minutes on their own
    yield from _each("P", Size("paper"), [*both, *SLSQP])
    yield from _each("online", Size("paper"), both)
    for slots in (24, 96, 1440):
        yield from _each("S", Size("mixed", 10, slots), both + ["SLSQP"] * (slots < 1000))
    for family in EVERYDAY:
        yield from _each("P", Size(family, 10, 24), [*both, "SLSQP"])
        for vehicles in (10, 100, 1_000, 10_000, 100_000):
            size = Size(family, vehicles, 96)
            solved = vehicles <= 1_000 or (full and vehicles == 10_000)
            yield from _each("P", size, ["explicit"] if not solved else every if vehicles >= 1_000 else both)
            yield from _each("P(L_a)", size, both if vehicles <= (1_000 if full else 100) else ["explicit"])
            if vehicles < 100_000 or full:
                yield from _each("online", size, both if vehicles == 100 or (full and vehicles < 100) else ["explicit"])
        yield from _each("P", Size(family, 100, 1440), both if full else ["explicit"])
        for days in (10, 100):
            for problem in ("P", "online"):
                yield from _each(problem, Size(family, 100, 96, days), ["explicit"])
        if full:
            yield from _each("P", Size(family, 10_000, 1440), ["explicit"])
    yield from _each("P", Size("chain", 1440, 1440), both)
    for family in ("ties", "unequal"):
        yield from _each("P", Size(family, 1_000, 96), both)
    yield from _each("P", Size("real"), both)
    yield from _each("online", Size("real"), both if full else ["explicit"])
