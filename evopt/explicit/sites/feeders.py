"""Limits on groups of vehicles as a tree."""

from dataclasses import dataclass

import numpy as np

from evopt.arrays import Bools, Floats, Ints
from evopt.errors import NeedsSolver
from evopt.problem.limits import EXPORT, Limit
from evopt.problem.task import EXPECTED, Task


@dataclass(frozen=True, eq=False)
class Branch:
    """Its members' power stays between `least` and `most`. `upper` and `lower` name the limits that say so."""

    members: Bools
    least: Floats
    most: Floats
    upper: str | None
    lower: str | None


@dataclass(frozen=True, eq=False)
class Tree:
    """Group 0 is the site and group g + 1 is `branches[g]`, which comes after its `parent[g]`."""

    branches: list[Branch]
    parent: Ints
    group: Ints  # by session: the smallest that holds it

    def group_limited_by(self, lower: str) -> int:
        return next((g + 1 for g, branch in enumerate(self.branches) if branch.lower == lower), 0)


def tree_of(task: Task, limits: dict[str, Limit], discharge_kw: Floats) -> Tree:
    """An expected arrival may never come, so a limit on what flows out counts only the real vehicles."""
    real, branches = task.fleet.rank != EXPECTED, []
    for name, limit in limits.items():
        members, kw = limit.members, limit.kw
        if members is None:
            if name == EXPORT and not real.all() and (task.base - discharge_kw.sum() <= -kw).any():
                branches.append(Branch(real, -kw - task.base, np.full(len(kw), np.inf), None, EXPORT))
        elif members.any():
            most_out = discharge_kw[members].sum()
            if real[members].all() or not most_out or most_out < kw.min():
                branches.append(Branch(members, -kw, kw, name, name))
            else:
                open_ = np.full(len(kw), np.inf)
                branches.append(Branch(members, -open_, kw, name, None))
                branches.append(Branch(members & real, -kw, open_, None, name))
    branches.sort(key=lambda branch: -np.count_nonzero(branch.members))
    group, parent = np.zeros(len(real), np.int64), np.zeros(len(branches), np.int64)
    for g, branch in enumerate(branches):
        holders = group[branch.members]
        parent[g] = holders.max(initial=0)
        if (holders != parent[g]).any():
            raise NeedsSolver(_crossing(branch, branches[parent[g] - 1]))
        group[branch.members] = g + 1
    return Tree(branches, parent, group)


def _crossing(one: Branch, other: Branch) -> str:
    if one.upper and other.upper:
        return f"groups that cross, as {other.upper} and {one.upper} do"
    return "a forecast where a limit on export or discharge covers several groups"
