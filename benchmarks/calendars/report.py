"""The slices' rows as Markdown."""

import pandas as pd

from benchmarks.calendars.slices import CHARGES, THINNINGS
from evopt.studies.benchmark.tables import duration, table, times

_SLOW_SECONDS, _WORST = 0.1, 5


def summary(rows: pd.DataFrame) -> str:
    rows = rows.assign(slow=(rows["evopt_s"] > _SLOW_SECONDS) & (rows["lead"] < 0.5))
    header = ["Charge", "Slices", "Median lead", "Worst lead", "Handed over", "At worst, against naming the solver"]
    charges = [_by_charge(name, part) for name in CHARGES if len(part := rows[rows["charge"] == name])]
    thinnings = [
        [name, str(len(part)), times(part["lead"].median())]
        for name in THINNINGS
        if len(part := rows[rows["thinning"] == name])
    ]
    # Slices that are slow in seconds too come first, as a poor lead on a millisecond hurts nobody.
    worst = rows.dropna(subset="lead").sort_values(["slow", "lead"], ascending=[False, True]).head(_WORST)
    tables = [
        table([*header, f"Over {_SLOW_SECONDS} s and twice the solver"], charges),
        table(["Thinned to", "Slices", "Median lead"], thinnings),
        table(["Worst slices", "Result"], ([row["description"], outcome(row)] for _, row in worst.iterrows())),
    ]
    if len(faulty := rows[rows["fault"] != ""]):
        tables.append(table(["Faulty slices", "Fault"], faulty[["description", "fault"]].to_numpy()))
    return "\n\n".join(tables)


def outcome(row: pd.Series) -> str:
    if row["fault"]:
        return str(row["fault"])
    own, other = duration(row["evopt_s"]), duration(row["baseline_s"])
    return f"{times(row['lead'])}: {own} on {row['solver']}, {other} on {row['baseline']} directly"


def _by_charge(name: str, rows: pd.DataFrame) -> list[str]:
    lead, handed, slow = rows["lead"], rows["handed_over"], rows["slow"]
    return [
        name,
        str(len(rows)),
        times(lead.median()),
        times(lead.min()),
        f"{handed.mean():.1%}",
        times(rows["against_named"].max()) if handed.any() else "",
        f"{slow.sum()}" + (f" ({(slow & handed).sum()} handed over)" if (slow & handed).any() else ""),
    ]
