"""A model as matrices in kW and currency, and as an MPS file."""

from dataclasses import dataclass
from pathlib import Path

import highspy
import numpy as np
from scipy import sparse

from evopt.arrays import Bools, Floats
from evopt.errors import InputError
from evopt.files import write_atomically
from evopt.models.highs import new_program
from evopt.models.program import Program
from evopt.problem.costs import SmoothCurve


@dataclass(frozen=True, eq=False)
class Matrices:
    """Minimise ½·xᵀPx + qᵀx + constant with row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper.

    `columns` and `rows` give the slice of each name. x starts with `"power"`, laid out as the model's, and then
    `"charging"`, their sum by slot. The rows `"energy"` are in kWh, and `integer` marks columns.
    """

    P: sparse.csc_array
    q: Floats
    constant: float
    A: sparse.csc_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    columns: dict[str, slice]
    rows: dict[str, slice]


def matrices_of(program: Program) -> Matrices:
    system = program.system()
    goal = program.goal(system)
    if system.curved or system.special or goal.curved is not None or isinstance(program.curve, SmoothCurve):
        raise InputError(
            "only a Quadratic cost with linear or piecewise linear terms is matrices; use `problem` for others"
        )
    unit, columns = np.ones(system.width), {}
    scaled = {
        variable.id
        for variable in (*program.in_kw, *program.draft.in_kw, *(each.give for each in program.draft.concessions))
    }
    for number, (variable, place) in enumerate(system.variables.values()):
        unit[place] = program.unit_kw if variable.id in scaled else 1.0
        columns[variable.name() if variable.id in {own.id for own in program.in_kw} else f"extra{number}"] = place

    # The needs and the balance stay rows even where they have one entry; other rows of one entry are bounds.
    named = {"energy": program.energy, "load": program.balance} | {
        name: own.constraint for name, own in program.named.items()
    }
    kept, size = np.diff(system.rows.indptr) > 1, np.full(len(system.rhs), program.unit_kw)
    for name in ("energy", "load"):
        kept[system.rows_of(named[name])] = True
    size[system.rows_of(program.energy)] *= program.task.slot_hours
    ends, rhs = np.append(0, kept.cumsum()), (size * system.rhs)[kept]
    places = {name: system.rows_of(rule) for name, rule in named.items()}
    rows = {
        name: slice(int(ends[p.start]), int(ends[p.stop])) for name, p in places.items() if ends[p.stop] > ends[p.start]
    }
    bent = np.flatnonzero(goal.curvature)
    return Matrices(
        sparse.csc_array(
            (goal.curvature[bent] * program.unit_cost / unit[bent] ** 2, (bent, bent)), shape=(system.width,) * 2
        ),
        goal.slope * program.unit_cost / unit,
        program.constant_cost(),
        sparse.csc_array(sparse.diags_array(size[kept]) @ system.rows[kept] @ sparse.diags_array(1 / unit)),
        np.where(system.equal[kept], rhs, -np.inf),
        rhs,
        system.box.low * unit,
        system.box.high * unit,
        np.isin(np.arange(system.width), system.integers),
        columns,
        rows,
    )


def write_mps(model: Matrices, path: Path) -> None:
    if path.suffix != ".mps":
        raise InputError(f"export writes MPS, so name a file that ends in .mps, not {path.name!r}")
    program = new_program(sparse.csr_array(model.A), model.row_lower, model.row_upper, model.lower, model.upper)
    width = len(model.q)
    program.changeColsCost(width, np.arange(width, dtype=np.int32), model.q)
    program.changeObjectiveOffset(model.constant)
    if model.P.nnz:
        program.passHessian(
            width, model.P.nnz, int(highspy.HessianFormat.kTriangular), model.P.indptr, model.P.indices, model.P.data
        )
    for column in np.flatnonzero(model.integer):
        program.changeColIntegrality(int(column), highspy.HighsVarType.kInteger)
    for names, count, name_one in (
        (model.columns, width, program.passColName),
        (model.rows, len(model.row_upper), program.passRowName),
    ):
        labels = [f"other{number}" for number in range(count)]
        for name, place in names.items():
            labels[place] = [f"{'_'.join(name.split())}[{k}]" for k in range(place.stop - place.start)]
        for number, label in enumerate(labels):
            name_one(number, label)

    def write(draft: Path) -> None:
        if program.writeModel(str(draft)) == highspy.HighsStatus.kError:
            raise OSError(0, "HiGHS could not write it")

    write_atomically(path, write)
