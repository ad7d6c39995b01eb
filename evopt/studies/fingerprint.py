"""The key of a saved row: a digest of all that went into it."""

import hashlib
import inspect
from datetime import date, time, timedelta, tzinfo
from enum import Enum
from functools import partial
from numbers import Number
from pathlib import PurePath
from types import BuiltinFunctionType, MethodType, ModuleType
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from evopt.online.forecast import Forecast, Sample, expectation_of
from evopt.problem.slots import Grid
from evopt.problem.terms import DemandCharge

# Saved keys depend on these names and fields, so they are part of the format whatever the classes become.
_FORMAT_1 = {
    Grid: ("Grid", ("size", "slot_hours", "start", "first_label")),
    Sample: ("Sample", ("start", "stay", "need", "max_kw", "weight")),
}
_LATER_DEFAULTS = {"period": None, "peak_so_far_kw": 0.0, "during": None, "minimum_kw": 0.0}
_WRITTEN_IN_PYTHON = 1 << 9  # Py_TPFLAGS_HEAPTYPE
_SAID_BY_REPR = (
    *(
        str,
        bytes,
        Number,
        np.generic,
        range,
        slice,
        type(None),
        type(...),
        date,
        time,
        timedelta,
        tzinfo,
        Enum,
        PurePath,
    ),
    *(type, np.dtype, np.ufunc, ModuleType),
)


def fingerprint(*things: Any) -> str:
    """A digest of values, the same in every process. It matches no other if some value cannot be read."""
    try:
        return _digest(things, ())
    except (_Unreadable, RecursionError, ValueError):
        return uuid4().hex


class _Unreadable(Exception):
    pass


def _digest(thing: Any, within: tuple[int, ...]) -> str:
    parts = [] if id(thing) in within else _parts(thing)
    if parts is None:
        content = thing.tobytes() if isinstance(thing, np.ndarray) else repr(thing).encode()
    else:
        content = " ".join(_digest(part, (*within, id(thing))) for part in parts).encode()
    return hashlib.sha256(content).hexdigest()[:32]


def _parts(thing: Any) -> list[Any] | None:
    """What a thing is made of, or None if its bytes or its repr say it all."""
    if isinstance(thing, pd.Series | pd.DataFrame):
        return [str(getattr(thing, "columns", "")), _hashed_rows(thing)]
    if isinstance(thing, pd.Index):
        return [str(thing.dtype), _hashed_rows(thing)]
    if isinstance(thing, np.ndarray):
        return [thing.shape, thing.tolist()] if thing.dtype == object or thing.ndim > 1 else None
    if isinstance(thing, set | frozenset):
        return None if all(isinstance(member, _SAID_BY_REPR) for member in thing) else sorted(map(fingerprint, thing))
    if isinstance(thing, _SAID_BY_REPR) or (
        isinstance(thing, BuiltinFunctionType) and isinstance(thing.__self__, ModuleType)
    ):
        return None
    if type(thing).__module__.startswith("scipy.sparse") and hasattr(thing, "tocoo"):
        entries = thing.tocoo()
        return [thing.shape, entries.coords, entries.data]
    if type(thing).__module__.startswith("cvxpy"):
        if type(thing).__name__ not in ("Parameter", "Constant"):
            raise _Unreadable
        return [thing.shape, thing.value]
    if isinstance(thing, dict):
        return sorted(thing.items(), key=lambda item: str(item[0]))
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if inspect.isfunction(thing):
        return [
            thing.__code__,
            thing.__defaults__,
            thing.__kwdefaults__,
            [cell.cell_contents for cell in thing.__closure__ or ()],
        ]
    if isinstance(thing, property | staticmethod | classmethod | MethodType):
        return [getattr(thing, name, None) for name in ("fget", "__func__", "__self__")]
    if inspect.iscode(thing):
        return [thing.co_code, thing.co_names, thing.co_consts]
    if type(thing) in _FORMAT_1:
        name, fields = _FORMAT_1[type(thing)]
        return [name, [], {field: getattr(thing, field) for field in fields}]
    if isinstance(thing, Forecast):
        held = expectation_of(thing)
        return [
            "Forecast",
            [],
            {"_kind": held.kind, "_days": held.days, "_rescale": held.rescale, "_detail": held.detail},
        ]
    # Only a class written in Python, without slots, keeps all that it knows where it can be seen.
    hidden = any(
        not base.__flags__ & _WRITTEN_IN_PYTHON or vars(base).get("__slots__") for base in type(thing).__mro__[:-1]
    )
    if hidden or not hasattr(thing, "__dict__"):
        raise _Unreadable
    return [type(thing).__qualname__, _own_code(type(thing)), _without_later_defaults(thing)]


def _without_later_defaults(thing: Any) -> dict[str, Any]:
    later = _LATER_DEFAULTS if isinstance(thing, DemandCharge) else {}
    return {
        name: value
        for name, value in vars(thing).items()
        if name not in later or (value is not None if later[name] is None else value != later[name])
    }


def _hashed_rows(table: Any) -> Any:
    try:
        return pd.util.hash_pandas_object(table).to_numpy()
    except TypeError:  # a cell holds a list
        return pd.util.hash_pandas_object(table.astype(str)).to_numpy()


def _own_code(kind: type) -> list[Any]:
    """The methods and attributes of a user's class, which may be edited between runs."""
    return [
        {name: value for name, value in vars(base).items() if not name.startswith(("__", "_abc"))}
        for base in kind.__mro__
        if not base.__module__.startswith(("evopt.", "builtins"))
    ]
