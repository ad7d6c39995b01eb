"""A sweep's saved rows: one JSON object per line, appended as each case ends."""

import hashlib
import inspect
import json
import os
from dataclasses import is_dataclass
from functools import partial
from pathlib import Path
from types import MethodType
from typing import Any, cast

import numpy as np
import pandas as pd

from evopt.display import Summarised
from evopt.errors import InputError

FORMAT = 1
_OPENING = b'{"evopt_sweep"'


class Journal:
    """Rows are kept under a fingerprint of all that went into them, so changed inputs are never mistaken."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.rows: dict[str, dict[str, Any]] = {}
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab+") as file:
                file.seek(0)
                content = file.read()
                for number, line in enumerate(content.splitlines(), 1):
                    self._read(line, number)
                if content and not content.endswith(b"\n"):
                    file.write(b"\n")
        except OSError as error:
            raise InputError(f"cannot keep a sweep's rows in {path} ({error.strerror}); choose another file") from error

    def _read(self, line: bytes, number: int) -> None:
        if not _OPENING.startswith(line[: len(_OPENING)]):
            raise InputError(f"{self._path}, line {number}, is not a row of a sweep; save to another file")
        try:
            entry = json.loads(line)
        except ValueError:
            return  # cut short by a kill, so its case is run again
        if entry["evopt_sweep"] != FORMAT:
            raise InputError(f"{self._path} has format {entry['evopt_sweep']}, not {FORMAT}; upgrade evopt")
        self.rows[entry["key"]] = entry["row"]

    def add(self, key: str, row: dict[str, Any]) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"evopt_sweep": FORMAT, "key": key, "row": row}) + "\n")
            file.flush()
            os.fsync(file.fileno())


def fingerprint(*things: Any) -> str:
    """A digest of values, the same in every process."""
    return _digest(things, ())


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
    opaque = isinstance(thing, Summarised) or is_dataclass(thing) or type(thing).__repr__ is cast(Any, object).__repr__
    if opaque and not isinstance(thing, type) and hasattr(thing, "__dict__"):
        return [
            type(thing).__qualname__,
            _own_code(type(thing)),
            vars(thing),
        ]
    return None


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
