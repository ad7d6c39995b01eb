"""From a plan's mean powers to what chargers can be told: 0, or a minimum plus whole steps."""

from dataclasses import dataclass

import numpy as np

from evopt.arrays import Bools, Floats

_DUST = 1e-9


@dataclass(frozen=True, eq=False)
class Wishes:
    """By vehicle, in kW while it is plugged in during this slot.

    Attributes:
        finishing: What would complete its need in this slot.
        later: How many times longer than in this slot it stays after it.
        may_go_on: It was charging, and a kWh now costs no more than its last one planned.
    """

    planned: Floats
    least: Floats
    most: Floats
    finishing: Floats
    later: Floats
    may_go_on: Bools


class _Dial:
    """Setpoints that move only to allowed levels, and never so that `rows @ kw` passes `room` further."""

    def __init__(self, rows: Floats, room: Floats, min_kw: float, step_kw: float) -> None:
        self.kw, self._rows, self.room = np.zeros(rows.shape[1]), rows, room.copy()
        self._min, self._step = min_kw, step_kw

    def under(self, kw: float) -> float:
        if kw < self._min - _DUST:
            return 0.0
        return (
            self._min + self._step * np.floor((kw - self._min) / self._step + _DUST)
            if self._step and kw < np.inf
            else max(kw, self._min)
        )

    def over(self, kw: float) -> float:
        if kw <= self._min:
            return self._min * (kw > _DUST)
        return self._min + self._step * np.ceil((kw - self._min) / self._step - _DUST) if self._step else kw

    def move(self, vehicle: int, level: float, sign: float = 1.0) -> None:
        """Raise a vehicle's charging, or with a negative `sign` its discharging, as far towards `level` as will go."""
        weights, now = sign * self._rows[:, vehicle], sign * self.kw[vehicle]
        fits = np.min(np.maximum(self.room[weights > 0], 0.0) / weights[weights > 0], initial=np.inf)
        if (reached := min(level, self.under(now + fits))) > now >= 0:
            self.kw[vehicle] = sign * reached
            self.room -= weights * (reached - now)


def setpoints(wishes: Wishes, rows: Floats, room: Floats, peak_kw: float, min_kw: float, step_kw: float) -> Floats:
    """Follow the plan within `rows @ kw <= room`. Only a need that could not wait takes the total above `peak_kw`.

    What rounding leaves over or short shows in the meters, and the next plan makes up for it.
    """
    dial, planned = _Dial(rows, room, min_kw, step_kw), wishes.planned
    top = np.array([dial.under(most) for most in wishes.most])
    with np.errstate(invalid="ignore"):
        urgent = wishes.finishing - np.where(wishes.later > 0, top * wishes.later, 0.0)
    useful = [
        min(level, dial.over(max(finishing, own)))
        for level, finishing, own in zip(top, wishes.finishing, planned, strict=True)
    ]
    by_laxity = np.argsort(wishes.later - wishes.finishing / np.maximum(top, _DUST), kind="stable").tolist()
    charging = [v for v in by_laxity if planned[v] > _DUST]

    for v in np.flatnonzero(planned < 0).tolist():
        relied_on = (dial.room[rows[:, v] > 0] < -dial.under(-planned[v])).any()
        wanted = dial.over(-planned[v]) if relied_on else dial.under(-planned[v])
        dial.move(v, min(wanted, dial.under(-wishes.least[v])), -1.0)
    for v in charging:
        dial.move(v, min(useful[v], dial.over(min(urgent[v], dial.over(planned[v])))))
    by_laxity = [v for v in by_laxity if planned[v] >= 0]
    for v in by_laxity:
        if wishes.may_go_on[v] and dial.kw.sum() + min_kw <= peak_kw + _DUST:
            dial.move(v, min(useful[v], min_kw))
    for v in charging:
        dial.move(v, min(useful[v], dial.under(min(planned[v], dial.kw[v] + peak_kw - dial.kw.sum()))))

    # What rounding down left unused goes first to those furthest below their plan, then to anyone who can use it.
    behind = sorted(charging, key=lambda v: (dial.kw[v] == 0, dial.kw[v] - planned[v]))
    for candidates, whole in ((behind, False), (by_laxity, True)):
        for v in candidates:
            unused = planned.sum() - dial.kw.sum()
            lacking = unused if whole else min(unused, planned[v] - dial.kw[v])
            if (
                unused > _DUST
                and (dial.kw[v] > 0 or planned[v] > _DUST or unused >= min_kw)
                and (not whole or _is_congested(rows, room, planned))
            ):
                wanted = dial.over(dial.kw[v] + lacking)
                halfway = wanted - dial.kw[v] <= 2 * unused and dial.kw.sum() + wanted - dial.kw[v] <= peak_kw + _DUST
                dial.move(
                    v,
                    min(
                        useful[v],
                        wanted
                        if halfway or (dial.room[rows[:, v] < 0] < 0).any()
                        else dial.under(dial.kw[v] + lacking),
                    ),
                )
    return dial.kw


def _is_congested(rows: Floats, room: Floats, planned: Floats) -> bool:
    return bool((rows @ planned >= room - 1e-6 * (1 + np.abs(room))).any())
