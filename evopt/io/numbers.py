"""Numbers with either decimal mark, thousands separators, and perhaps a unit."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from evopt.errors import InputError
from evopt.io.report import quoted
from evopt.io.units import Unit, find_unit

BLANKS = frozenset({"", "-", "--", "na", "n/a", "n/e", "#n/a", "nan", "nat", "null", "none"})
SPELLINGS = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("\u00a0\u202f\u2009’'", " "))
NUMBER = re.compile(
    r"=?\"? ?(?P<sign>[-+]?)[€$£]? ?(?P<digits>[-+]?[.,]?[0-9](?:[0-9.,]| (?=[0-9]{3}))*(?:e[-+]?[0-9]+)?)\"?"
    r" ?(?P<unit>(?:[a-z€$£¢]{0,5} ?/ ?)?[kmg]?wh?)?(?:[€$£]|eur)?",
    re.IGNORECASE,
)
WRITTEN_WITH = {
    ".": re.compile(r"[-+]?([0-9]*|[1-9][0-9]{0,2}([, ][0-9]{3})+)(\.[0-9]*)?([eE][-+]?[0-9]+)?"),
    ",": re.compile(r"[-+]?([0-9]*|[1-9][0-9]{0,2}([. ][0-9]{3})+)(,[0-9]*)?([eE][-+]?[0-9]+)?"),
}


def is_blank(cell: str) -> bool:
    return cell.lower() in BLANKS


def is_number(cell: str) -> bool:
    return bool(_readings(cell)[0])


def unit_in_cells(cells: Iterable[str]) -> Unit | None:
    """The unit written after most of the numbers, as in "12.5 kWh"."""
    written = Counter(unit for _, unit in map(_readings, cells) if unit)
    return find_unit(written.most_common(1)[0][0]) if written else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks proved by cells that can be read in only one way."""
    return {next(iter(values)) for values, _ in map(_readings, cells) if len(values) == 1}


def parse_numbers(cells: pd.Series, fallback_mark: str | None, unit: Unit | None = None) -> pd.Series:
    """Floats, NaN where a cell is no finite number or is written in another unit than `unit`.

    A cell such as 1,234 follows the rest of its column, and failing that `fallback_mark`.
    """
    readings = {cell: _readings(cell) for cell in cells.unique()}
    proved = {next(iter(values)) for values, _ in readings.values() if len(values) == 1}
    mark = proved.pop() if len(proved) == 1 else fallback_mark
    foreign = {text for text in {text for _, text in readings.values()} if text and find_unit(text) != unit}
    numbers = {}
    for cell, (values, written_unit) in readings.items():
        distinct = set(values.values())
        if len(distinct) > 1 and mark is None:
            raise InputError(
                f"{quoted(cell)} in {quoted(cells.name)} may be {values['.']:g} or {values[',']:g}; "
                "give the decimal mark with decimal= (--decimal)"
            )
        if distinct and written_unit not in foreign:
            numbers[cell] = values[mark] if mark in values else distinct.pop()
    return pd.Series([numbers.get(cell, np.nan) for cell in cells.tolist()], index=cells.index, dtype=float)


def _readings(cell: str) -> tuple[dict[str, float], str]:
    """A cell's value under each decimal mark that can read it, and the unit written after it."""
    found = NUMBER.fullmatch(cell.translate(SPELLINGS)) if len(cell) < 60 else None
    if not found:
        return {}, ""
    digits = found["sign"] + found["digits"]
    values = {}
    for mark, grouping in (".,", ",."):
        if WRITTEN_WITH[mark].fullmatch(digits):
            value = float(digits.replace(grouping, "").replace(" ", "").replace(mark, "."))
            if abs(value) < 1e30:  # Instruments write larger values to mean "no reading".
                values[mark] = value
    return values, found["unit"] or ""
