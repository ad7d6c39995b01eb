"""The format of saved scenarios, schedules and operators.

A file is a NumPy .npz archive. Its `manifest` is JSON, whose objects are tagged values that refer to the other
arrays by name. Nothing is pickled, and only the types listed here are ever built.
"""

import datetime as dt
import json
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evopt.errors import InputError
from evopt.files import write_atomically
from evopt.problem.costs import ConvexCost, Exponential, Quadratic, QuadraticCurve, SmoothCurve
from evopt.problem.counted_slots import RevisedDuring
from evopt.problem.slots import Grid
from evopt.problem.task import Fleet, Outcome, Site, Stray, Task
from evopt.problem.terms import V2G, DemandCharge, GroupLimit, SiteLimit, Term
from evopt.problem.time_of_use import TimeOfUse

FORMAT = 2

# The format's own names. Each record is built from these fields, in this order. Those after a `*` came with a
# later format: they are passed by name, and take their defaults where an older file lacks them.
RECORDS: dict[str, tuple[type, str]] = {
    "grid": (Grid, "size slot_hours start first_label"),
    "site": (Site, "grid base source open_ended revised"),
    "fleet": (Fleet, "labels arrival departure max_kw energy need delivered rank columns"),
    "task": (Task, "site fleet start stop allow_shortfall past_load disrupted"),
    "outcome": (
        Outcome,
        "solver power load served low high slot_prices cost gain duals limit_prices notes caveats proven "
        "solver_seconds error stray carried_cost overtaken quoted",
    ),
    "stray": (Stray, "session slot kw"),
    "time_of_use": (TimeOfUse, "weekdays weekends"),
    "quadratic": (Quadratic, "a b sell"),
    "exponential": (Exponential, "scale_kw price"),
    "quadratic_curve": (QuadraticCurve, "a b sell dearer"),
    "smooth_curve": (SmoothCurve, "cost"),
    "site_limit": (SiteLimit, "import_kw export_kw"),
    "group_limit": (GroupLimit, "column kw"),
    "demand_charge": (DemandCharge, "price_per_kw period peak_so_far_kw * during minimum_kw"),
    "revised_during": (RevisedDuring, "past ahead"),
    "v2g": (V2G, "efficiency wear_per_kwh"),
}
Records = dict[str, tuple[type, str]]


class Unsaved(Term):
    """Stands for a term or a cost of the user's own, whose code no file holds."""

    def __init__(self, name: str) -> None:
        self.name = name

    def apply(self, plan: Any) -> None:
        raise InputError(
            f"{self.name} is code, which is not saved; pass it again, as in load(path, terms=[...], cost=...)"
        )

    def check(self, audit: Any) -> None:
        audit.skip(f"{self.name}, which was not saved; pass load(path, terms=[...])")
        audit.cost, audit.duals, audit.gain, audit.min_kw = np.nan, None, audit.gain * np.nan, audit.min_kw - np.inf

    value = derivative = expression = apply


def write_archive(path: str | PathLike[str], kind: str, content: dict[str, Any], records: Records = RECORDS) -> None:
    writer = _Writer(records)
    manifest = {"evopt_format": FORMAT, "kind": kind, "content": writer.encoded(content)}
    arrays: dict[str, Any] = writer.arrays | {"manifest": np.frombuffer(json.dumps(manifest).encode(), np.uint8)}

    def write(draft: Path) -> None:
        with draft.open("wb") as file:  # given a name, NumPy would add a suffix of its own
            np.savez_compressed(file, **arrays)

    write_atomically(Path(path), write)


def read_archive(path: str | PathLike[str], records: Records) -> tuple[str, dict[str, Any]]:
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            manifest = json.loads(arrays["manifest"].tobytes())
            if (found := manifest["evopt_format"]) not in range(1, FORMAT + 1):
                raise InputError(f"{path} has format {found}, and this evopt reads up to {FORMAT}; upgrade evopt")
            return manifest["kind"], _decoded(manifest["content"], arrays, records)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); check the path") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged, or was not written by save(); read_sessions reads exports") from error


class _Writer:
    def __init__(self, records: Records) -> None:
        self.arrays: dict[str, Any] = {}
        self._names = {kind: (name, fields.replace("*", "").split()) for name, (kind, fields) in records.items()}

    def encoded(self, value: Any) -> Any:
        if value is pd.NA or value is pd.NaT:
            return {"missing": "NA" if value is pd.NA else "NaT"}
        if isinstance(value, np.datetime64 | dt.datetime):
            return {"time": self._index(pd.DatetimeIndex([value]))}
        if isinstance(value, np.timedelta64 | dt.timedelta):
            return {"duration": pd.Timedelta(value).value}
        if isinstance(value, np.generic):
            return self.encoded(value.item())
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, dt.date):
            return {"date": value.isoformat()}
        if type(value) in self._names:
            name, fields = self._names[type(value)]
            return {name: {field: self.encoded(getattr(value, field)) for field in fields}}
        if isinstance(value, Term | ConvexCost):
            return {"unsaved": value.name if isinstance(value, Unsaved) else type(value).__name__}
        if isinstance(value, list | tuple):
            items = [self.encoded(item) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, dict):
            return {"mapping": [[self.encoded(key), self.encoded(item)] for key, item in value.items()]}
        if isinstance(value, pd.Series):
            return {"series": [self.encoded(value.to_numpy()), self._index(value.index)]}
        if isinstance(value, pd.Index):
            return self._index(value)
        if isinstance(value, np.ndarray) and value.dtype.hasobject:
            return {"objects": self.encoded(value.tolist())}
        if isinstance(value, np.ndarray):
            self.arrays[name := f"array_{len(self.arrays)}"] = value
            return {"array": name}
        raise InputError(
            f"cannot save {value!r}, a {type(value).__name__}; make labels and columns text, numbers or times"
        )

    def _index(self, index: pd.Index) -> Any:
        if isinstance(index, pd.MultiIndex):
            return {"levels": [self._index(index.get_level_values(level)) for level in range(index.nlevels)]}
        name = self.encoded(index.name)
        if not isinstance(index, pd.DatetimeIndex):
            return {"index": [self.encoded(index.to_numpy()), name]}
        instants = index if index.tz is None else index.tz_convert(None)
        return {"times": [self.encoded(instants.to_numpy()), name, _zone(index.tz), index.freqstr]}


def _zone(zone: Any) -> str | float | None:
    """Its name, or else its fixed offset in seconds."""
    if zone is None or (name := getattr(zone, "key", None) or getattr(zone, "zone", None)):
        return None if zone is None else str(name)
    if (offset := zone.utcoffset(None)) is None:
        raise InputError(
            f"cannot save the time zone {zone!r}; convert the times to a named one, such as 'Europe/Paris'"
        )
    return float(offset.total_seconds())


def _decoded(value: Any, arrays: Any, records: Records) -> Any:
    if isinstance(value, list):
        return [_decoded(item, arrays, records) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, held),) = value.items()
    if tag in records:
        kind, fields = records[tag]
        first, _, later = fields.partition("*")
        named = {field: _decoded(held[field], arrays, records) for field in later.split() if field in held}
        return kind(*(_decoded(held[field], arrays, records) for field in first.split()), **named)
    return arrays[held] if tag == "array" else _BUILDERS[tag](_decoded(held, arrays, records))


def _times(instants: Any, name: Any, zone: str | float | None, step: str | None) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(instants, name=name)
    if zone is not None:
        index = index.tz_localize("UTC").tz_convert(
            zone if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))
        )
    return pd.DatetimeIndex(index, freq=step) if step else index


_BUILDERS: dict[str, Any] = {
    "missing": {"NA": pd.NA, "NaT": pd.NaT}.__getitem__,
    "time": lambda index: index[0],
    "duration": pd.Timedelta,
    "date": dt.date.fromisoformat,
    "unsaved": Unsaved,
    "tuple": tuple,
    "mapping": dict,
    "series": lambda parts: pd.Series(*parts),
    "objects": lambda items: np.fromiter(items, object, len(items)),
    "levels": pd.MultiIndex.from_arrays,
    "index": lambda parts: pd.Index(parts[0], name=parts[1], tupleize_cols=False),
    "times": lambda parts: _times(*parts),
}
