"""A sweep's saved rows: one JSON object per line, appended as each case ends."""

import json
import os
from pathlib import Path
from typing import Any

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
