"""A sweep's saved rows: one JSON object per line, appended as each case ends."""

import hashlib
import inspect
import json
import os
from dataclasses import is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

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
    """A digest of values, the same in every process. A function counts by its name and its constants."""
    digest = hashlib.sha256()
    for thing in things:
        digest.update(_content(thing).encode() + b"\0")
    return digest.hexdigest()[:32]


def _content(thing: Any) -> str:
    if isinstance(thing, pd.Series):
        return fingerprint(pd.util.hash_pandas_object(thing).to_numpy())
    if isinstance(thing, np.ndarray) and thing.dtype != object:
        return hashlib.sha256(np.ascontiguousarray(thing).tobytes()).hexdigest()
    if isinstance(thing, dict):
        return fingerprint(*sorted(thing.items(), key=lambda item: str(item[0])))
    if isinstance(thing, list | tuple | np.ndarray):
        return fingerprint(*thing)
    if isinstance(thing, pd.DataFrame):
        return fingerprint(dict(thing.items()))
    if isinstance(thing, partial):
        return fingerprint(thing.func, thing.args, thing.keywords)
    if inspect.isfunction(thing):
        cells = [cell.cell_contents for cell in thing.__closure__ or () if not callable(cell.cell_contents)]
        constants = [value for value in thing.__code__.co_consts if not inspect.iscode(value)]
        return fingerprint(thing.__qualname__, thing.__code__.co_names, constants, thing.__defaults__, cells)
    own = type(thing).__repr__ is object.__repr__ or is_dataclass(thing) or isinstance(thing, Summarised)
    return fingerprint(type(thing).__qualname__, vars(thing)) if own and hasattr(thing, "__dict__") else repr(thing)
