"""What a reader decided, doubted and left out."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from evopt.display import progress
from evopt.errors import EvoptWarning, InputError, listing

# pandas deep-copies `attrs` in most operations, so they hold only a sample of the skipped rows.
SKIPPED_ROWS_IN_ATTRS = 100

Row = TypeVar("Row")


@dataclass
class ReadReport:
    """The choices made in reading one file, the doubts about it, and its unusable rows.

    `problems` are what the user has to settle. Reading goes on past them where it can, so that one error lists all.
    """

    file: str
    flag_prefixes: tuple[str, ...] = ("--",)
    row_word: str = "line"
    choices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skips: list[tuple[int, str, str]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    _percents: Iterator[int] = field(default=iter(()), repr=False, compare=False)
    _percent: int = 0

    def lines(self) -> list[str]:
        """Say which format, columns, units, date order and zone were used."""
        return list(dict.fromkeys(self.choices))

    @property
    def skipped(self) -> pd.DataFrame:
        """The unusable rows: `line`, `reason` and original `text`."""
        return pd.DataFrame(sorted(self.skips), columns=["line", "reason", "text"])

    def note(self, choice: str) -> None:
        self.choices.append(choice)

    def setting(self, name: str, value: str | bool | None = None) -> str:
        """How to give an argument, in Python and on the command line."""
        flags = " / ".join(prefix + name.replace("_", "-") for prefix in self.flag_prefixes)
        if value is None:
            return f"{name}= ({flags})"
        return f"{name}={value!r} ({flags} {value if isinstance(value, str) else 'yes' if value else 'no'})"

    def check_choice(self, name: str, value: object, *choices: object) -> None:
        if value not in (None, *choices):
            self.problems.append(f"{self.setting(name)} must be {' or '.join(map(repr, choices))}, not {quoted(value)}")

    @contextmanager
    def collecting(self, unless_asked: bool = False) -> Iterator[None]:
        """Add an error to the problems, and go on. `unless_asked` drops one that an earlier problem may have caused."""
        try:
            yield
        except InputError as error:
            if not (unless_asked and self.problems):
                self.problems.append(str(error))

    def require_settled(self) -> None:
        if self.problems:
            raise InputError(self.problems[0])

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        self._percents = iter(progress(range(100), f"Reading {Path(self.file).name}"))
        try:
            yield
        finally:
            self.reach(101)  # Running past its end clears the bar.
            self._percents = iter(())

    def reach(self, percent: int) -> None:
        """Move the progress bar on."""
        if percent > self._percent:
            list(islice(self._percents, percent - self._percent))
            self._percent = percent

    def pace(self, rows: Iterable[Row], total: int) -> Iterator[Row]:
        """Move the bar through its first half as a file's rows are split into cells."""
        for count, row in enumerate(rows):
            if not count % 4096:
                self.reach(min(50, 50 * count // max(total, 1)))
            yield row

    def warn_of_rows(self, lines: Iterable[int], doubt: str) -> None:
        if numbers := list(lines):
            self.warnings.append(f"{doubt}: {self.name_rows(numbers)}")

    def name_rows(self, lines: list[int]) -> str:
        return f"{self.row_word}{'s' if len(lines) > 1 else ''} {listing(lines)}"

    def describe_skips(self) -> str:
        by_reason: dict[str, list[int]] = {}
        for line, reason, _ in sorted(self.skips):
            by_reason.setdefault(reason, []).append(line)
        return "; ".join(f"{reason} ({self.name_rows(lines)})" for reason, lines in by_reason.items())

    def to_dict(self) -> dict[str, Any]:
        return {
            "file": self.file,
            "lines": self.lines(),
            "warnings": list(self.warnings),
            "skipped": len(self.skips),
            "skipped_rows": self.skipped.head(SKIPPED_ROWS_IN_ATTRS).to_dict("records"),
        }

    def publish(self, result: pd.DataFrame | pd.Series) -> None:
        """Attach the report to a public reader's result, and warn its caller once."""
        result.attrs["report"] = self.to_dict()
        doubts = [f"{len(self.skips):,} skipped: {self.describe_skips()}"] if self.skips else []
        if doubts := doubts + self.warnings:
            warnings.warn(f"{self.file}: {'; '.join(doubts)}", EvoptWarning, stacklevel=3)


@contextmanager
def reporting(path: object, *flag_prefixes: str) -> Iterator[ReadReport]:
    """Start a file's report, and put the file's name on any error, in one printable line."""
    report = ReadReport(str(path), flag_prefixes)
    try:
        with report.showing_progress():
            yield report
        report.require_settled()
    except InputError as error:
        # An error that follows a problem may be only its consequence.
        problems = list(dict.fromkeys(report.problems)) or [str(error)]
        listed = " ".join(f"({number}) {problem}." for number, problem in enumerate(problems, 1))
        cause = f"{len(problems)} things need settling. {listed}" if len(problems) > 1 else problems[0]
        message = "".join(char if char.isprintable() else " " for char in f"{report.file}: {cause}")
        raise InputError(message) from error.__cause__


def quoted(text: object, most: int = 60) -> str:
    """Quote a file's own text in a message, cut short if it is long."""
    shown = str(text)
    return repr(shown if len(shown) <= most else shown[:most] + "...")
