"""Whether a step is the grid's or the instruments'.

A glitch moves the channels of one place. A clock that steps turns all phasors of its PMUs by one angle, and a
concentrator's slip may scale them by one factor. The grid moves several places, each by another amount.
"""

from typing import NamedTuple

import numpy as np

from phasord.grid._arithmetic import known_median
from phasord.grid._incidents._excerpt import Excerpt
from phasord.grid._incidents._metered import DEAD_PU
from phasord.grid._incidents._steps import Step

_ALIKE_SIGMAS = 3.5
_LEAST_MOVE, _GONE_SHARE = 0.002, 0.05
_ALIKE_SHARE = 0.1
"""Of a move: filters of different classes make this much difference to the same one."""


class Movement(NamedTuple):
    """Of the voltage that moved most, beyond the turn that most of them share."""

    probe: int
    magnitude: float
    angle_rad: float
    size: float
    """Of that, or of the angle between the two voltages that moved furthest apart."""


def is_only_wiring(excerpt: Excerpt, step: Step) -> bool:
    """All that has moved is one probe, or currents of one PMU that have fallen to nothing."""
    moved = np.flatnonzero(step.has_moved[: len(excerpt.pmu)])
    have_gone = np.abs(step.after[moved]) < _GONE_SHARE * np.abs(step.before[moved])
    return len(moved) < 2 or bool(have_gone.all() and np.ptp(excerpt.pmu[moved]) == 0)


def is_of_the_grid(excerpt: Excerpt, step: Step) -> bool:
    count = len(excerpt.pmu)
    known = np.flatnonzero(np.abs(step.before[:count]) > 10 * step.sigma[:count])
    ratio, sigma = step.after[known] / step.before[known], step.sigma[known] / np.abs(step.before[known])
    has_moved = step.has_moved[known] & (np.abs(ratio - 1) > _LEAST_MOVE)
    if len({excerpt.places[probe] for probe in known[has_moved]}) < 2:
        return False
    ratio, sigma, moved = ratio[has_moved], sigma[has_moved], known[has_moved]
    shared = complex(known_median(ratio.real), known_median(ratio.imag))
    tolerance = _ALIKE_SIGMAS * sigma + _ALIKE_SHARE * abs(shared - 1)
    if np.count_nonzero(np.abs(ratio - shared) > tolerance) > len(moved) // 20:
        return True
    # All have moved alike. With no current among them to say otherwise, a like fall of the voltages is real.
    return bool(excerpt.is_voltage[moved].all() and abs(abs(shared) - 1) > np.median(tolerance))


def largest_movement(excerpt: Excerpt, step: Step) -> Movement | None:
    voltages = np.flatnonzero(excerpt.is_voltage & (np.abs(step.before[: len(excerpt.pmu)]) > DEAD_PU))
    if not len(voltages):
        return None
    ratio = np.where(step.has_moved[voltages], step.after[voltages] / step.before[voltages], 1)
    angles_rad = np.where(np.abs(ratio) > DEAD_PU, np.angle(ratio), np.nan)
    if np.count_nonzero(angles_rad == angles_rad) > 1:
        angles_rad -= known_median(angles_rad)
    magnitudes, angles_rad = np.abs(ratio) - 1, np.nan_to_num(angles_rad)
    most = int(np.hypot(magnitudes, angles_rad).argmax())
    size = max(np.hypot(magnitudes[most], angles_rad[most]), np.ptp(angles_rad))
    return Movement(int(voltages[most]), float(magnitudes[most]), float(angles_rad[most]), float(size))
