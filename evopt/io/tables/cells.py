"""Rows of text cells: what every format is turned into before its header is looked for."""

import datetime as dt
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from evopt.io.times.fields import has_date

# Layout is judged from this many rows at the top of a file.
SAMPLE_ROWS = 300
EXCEL_EPOCH = dt.datetime(1899, 12, 30)

Row = Sequence[str]


@dataclass
class Cells:
    """`rows` maps a line number to its cells. `headers` is set by formats that name their columns.

    A text file has its `source` lines, and the `last_lines` of rows that take up several.
    """

    rows: dict[int, Row]
    headers: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    # How many days later than usual a workbook starts to count its dates.
    epoch_days: int = 0
    separator: str = ","
    source: list[str] = field(default_factory=list)
    last_lines: dict[int, int] = field(default_factory=dict)

    def text(self, line: int) -> str:
        written = "".join(self.source[line - 1 : self.last_lines.get(line, line)])
        return written.rstrip("\n") or ",".join(self.rows[line]).rstrip(",")


def is_dated(row: Row) -> bool:
    """Whether a row looks like data: a date, and something beside it."""
    return sum(map(bool, row)) > 1 and any(map(has_date, row))


def as_cells(values: Iterable[object]) -> Row:
    return tuple(map(_as_text, values))


def _as_text(value: object) -> str:
    if isinstance(value, str):
        # JSON can escape half a surrogate pair, which pandas cannot store.
        return (value if value.isascii() else value.encode(errors="replace").decode()).replace("\0", " ").strip()
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    text = str(value)
    # A typed 1.234 must not be open to being read as a thousand and more.
    return text + "0" if text[-4:-3] == "." else text
