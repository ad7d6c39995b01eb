"""Kernels release the GIL, so they can run on threads."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from typing import Any, TypeVar

from numba import config

Result = TypeVar("Result")

LENGTHY = 100_000  # entries, from which one kernel may take a good part of a second


def interruptibly(function: Callable[..., Result], *arguments: Any, lengthy: bool) -> Result:
    """Kernels never look at signals, so a `lengthy` one runs on a thread that Ctrl-C leaves to finish unheard."""
    if not lengthy or threading.current_thread() is not threading.main_thread():
        return function(*arguments)
    return _awaited(_started(function, arguments))


def side_by_side(function: Callable[..., Result], *calls: tuple[Any, ...]) -> list[Result]:
    """The function's results for each tuple of arguments, on threads if there are cores for them."""
    if cores() == 1:
        return [function(*arguments) for arguments in calls]
    return [_awaited(future) for future in [_started(function, arguments) for arguments in calls]]


def _started(function: Callable[..., Result], arguments: tuple[Any, ...]) -> "Future[Result]":
    future: Future[Result] = Future()
    threading.Thread(target=copy_context().run, args=(_fulfil, future, function, arguments), daemon=True).start()
    return future


def _awaited(future: "Future[Result]") -> Result:
    while not wait([future], timeout=0.2).done:
        pass
    return future.result()


def _fulfil(future: "Future[Result]", function: Callable[..., Result], arguments: tuple[Any, ...]) -> None:
    try:
        future.set_result(function(*arguments))
    except BaseException as error:
        future.set_exception(error)


def cores() -> int:
    """How many this process may use. Numba reads that from `NUMBA_NUM_THREADS`, or else from the machine."""
    return int(config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
