"""Running many cases on local processes or on Dask, so that one that kills its worker costs only itself."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from typing import Any, TypeVar

import joblib

from evopt.errors import InputError

Case = TypeVar("Case")
Row = TypeVar("Row")
Run = Callable[[int, Case], tuple[int, Row]]


def on_processes(run: Run[Case, Row], cases: Mapping[int, Case], jobs: int) -> Iterator[tuple[int, Row | None]]:
    """Each case's number and row as it ends, or None if its worker died."""
    left = dict(cases)
    # Arrays shared through files would be read-only, for which every kernel is compiled anew.
    parallel = joblib.Parallel(jobs, return_as="generator_unordered", max_nbytes=None)
    while left:
        try:
            for number, row in parallel(joblib.delayed(run)(*pair) for pair in list(left.items())):
                del left[number]
                yield number, row
        except BrokenExecutor:
            # A worker died, and nothing says on which case. Those it may have held are run one by one.
            for number in list(left)[: 2 * joblib.effective_n_jobs(parallel.n_jobs)]:
                try:
                    yield from parallel([joblib.delayed(run)(number, left.pop(number))])
                except BrokenExecutor:
                    yield number, None


def on_dask(run: Run[Case, Row], cases: Mapping[int, Case], dask: Any) -> Iterator[tuple[int, Row | None]]:
    with ExitStack() as stack:
        try:
            from distributed import Client, KilledWorker, as_completed

            client = dask if isinstance(dask, Client) else stack.enter_context(Client(dask, set_as_default=False))
        except ImportError:
            raise InputError("dask= needs Dask; install evopt's `dask` extra") from None
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler {dask!r} ({error}); check its address") from error
        futures = {client.submit(run, number, case, pure=False): number for number, case in cases.items()}
        stack.callback(client.cancel, list(futures))
        suspects = []
        for future in as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except KilledWorker:
                suspects.append(futures[future])
        for number in suspects:  # Dask blames every case that a dying worker held
            try:
                yield client.submit(run, number, cases[number], pure=False).result()
            except KilledWorker:
                yield number, None
