"""Tables, text and figures, each written whole or not at all."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evopt.files import write_atomically

_LONG = 1_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_text(text: str, path: Path) -> None:
    write_atomically(path, lambda draft: draft.write_text(text, encoding="utf-8"))


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV in which a spreadsheet will run no text as a formula. A named index becomes columns."""
    table = table.reset_index(drop=not any(table.index.names))
    for name in table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        table[name] = table[name].map(_inert)
    for name in table.select_dtypes(include=["datetime", "datetimetz", "float64"]) if len(table) > _LONG else ():
        # Formatting is the slow part, and most times and powers repeat.
        codes, distinct = pd.factorize(table[name])
        texts = list(map(repr, distinct.tolist())) if distinct.dtype.kind == "f" else distinct.astype(str).tolist()
        table[name] = pd.Series(np.array([*texts, ""], dtype=object)[codes], dtype=object)
    write_atomically(path, lambda draft: table.rename(columns=_inert).to_csv(draft, index=False))


def write_figure(figure: Any, path: Path) -> None:
    write_atomically(path, lambda draft: figure.savefig(draft, dpi=130))


def _inert(cell: object) -> object:
    live = isinstance(cell, str) and (cell.startswith(_FORMULA_STARTS) or cell.lstrip().startswith(_FORMULA_STARTS))
    return f"'{cell}" if live else cell
