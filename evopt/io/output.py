"""Writing files whole or not at all."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any
from uuid import uuid4

import pandas as pd

from evopt.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    draft = path.with_name(f".{path.stem}-{uuid4().hex[:8]}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            write(draft)
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}); choose another place") from error


def write_text(text: str, path: Path) -> None:
    write_atomically(path, lambda draft: draft.write_text(text, encoding="utf-8"))


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV in which a spreadsheet will run no text as a formula. A named index becomes columns."""
    table = table.reset_index(drop=not any(table.index.names))
    for name in table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        table[name] = table[name].map(_inert)
    write_atomically(path, lambda draft: table.rename(columns=_inert).to_csv(draft, index=False))


def write_figure(figure: Any, path: Path) -> None:
    write_atomically(path, lambda draft: figure.savefig(draft, dpi=130))


def _inert(cell: object) -> object:
    live = isinstance(cell, str) and (cell.startswith(_FORMULA_STARTS) or cell.lstrip().startswith(_FORMULA_STARTS))
    return f"'{cell}" if live else cell
