"""Which steps are faults, and a fault's depth and phases."""

from typing import NamedTuple

import numpy as np

from phasord.grid._core.mistakes import PHASES_FROM_SEQUENCES
from phasord.grid._incidents._excerpt import Excerpt
from phasord.grid._incidents._metered import DEAD_PU
from phasord.grid._incidents._steps import Step
from phasord.grid._topology import zones
from phasord.kernels._jit import Floats

LONGEST_FAULT_S = 1.5
MAIN_PROTECTION_S = 0.25
"""No breaker recloses this soon, so a briefer dip is a fault however shallow."""
_LEAST_DIP, _LEAST_LONG_DIP = 0.015, 0.12
_RECOVERED_SHARE = 0.6
_BALANCED, _GROUNDED, _BETWEEN_PHASES = 0.2, 0.05, 0.6
_BY_SIXTH_OF_A_TURN = "AG", "AB", "BG", "BC", "CG", "CA"
_HIGHEST_DELTA_KV = 70.0


class Dip(NamedTuple):
    first: int
    last: int | None
    """The step that ends it, or None if it lasts to the end of the excerpt."""


def dips(excerpt: Excerpt, step: Step) -> Floats:
    """Per probe: the share by which its voltage fell; 0 for any other."""
    count = len(excerpt.pmu)
    before, after = np.abs(step.before[:count]), np.abs(step.after[:count])
    is_clear = excerpt.is_voltage & (before > DEAD_PU) & (before - after > 4 * step.sigma[:count])
    return np.where(is_clear, 1 - after / np.maximum(before, DEAD_PU), 0.0)


def find_dip(excerpt: Excerpt, steps: list[Step], first: int) -> Dip | None:
    """The fault that begins with this step, if one does. The voltages fall, and most of them come back."""
    start, fell = steps[first], dips(excerpt, steps[first])
    deepest = np.flatnonzero((fell >= _LEAST_DIP) & (fell > fell.max() / 4))
    if not len(deepest):
        return None
    # A bus that the clearing has left dead says nothing of it.
    risen_pu, fallen_pu = np.zeros(len(deepest)), fell[deepest] * np.abs(start.before[deepest])
    for last, step in enumerate(steps[first + 1 :], first + 1):
        duration_s = step.time_s - start.time_s
        if duration_s > (LONGEST_FAULT_S if fell.max() >= _LEAST_LONG_DIP else MAIN_PROTECTION_S):
            return None
        risen_pu += np.nan_to_num(np.abs(step.after[deepest]) - np.abs(step.before[deepest]))
        is_live = np.abs(step.after[deepest]) > DEAD_PU
        if is_live.any() and risen_pu[is_live].sum() > _RECOVERED_SHARE * fallen_pu[is_live].sum():
            return Dip(first, last)
    is_young = excerpt.times_s[-1] - start.time_s < LONGEST_FAULT_S
    is_sagging = (fell >= _LEAST_LONG_DIP) & (np.abs(start.after[: len(fell)]) > DEAD_PU / 3)
    return Dip(first, None) if is_young and is_sagging.any() else None


def lowest_voltages_pu(excerpt: Excerpt, start: Step) -> Floats:
    """Per probe: of its lowest phase during the fault, or of the positive sequence if it has no phases."""
    count = len(excerpt.pmu)
    lowest_pu = np.abs(start.midway[:count])
    zero, negative = start.midway[count:].reshape(-1, 2).T
    phases_pu = np.column_stack([zero, start.midway[excerpt.phased], negative]) @ PHASES_FROM_SEQUENCES.T
    lowest_pu[excerpt.phased] = np.fmin(lowest_pu[excerpt.phased], np.abs(phases_pu).min(axis=1))
    return lowest_pu


def faulted_phases(excerpt: Excerpt, start: Step, bus: int | None) -> str | None:
    """From the negative sequence's change over the positive's, at the three-phase voltage that moved most.

    Its angle is that of the odd phase. A delta winding turns it, so only voltages on the fault's side of any count.
    """
    change, count = start.midway - start.before, len(excerpt.pmu)
    moved = np.where(dips(excerpt, start)[excerpt.phased] > _LEAST_DIP, np.abs(change[excerpt.phased]), 0)
    if excerpt.placement and bus is not None:
        network, buses = excerpt.placement.network, excerpt.placement.meters.bus_position[excerpt.phased]
        zone, kv = zones(network), network.buses.base_kv
        moved *= (zone[buses] == zone[bus]) | (np.minimum(kv[buses], kv[bus]) > _HIGHEST_DELTA_KV)
    if not (moved > 0).any():
        return None
    witness = int(np.nanargmax(moved))
    zero, negative = change[count:].reshape(-1, 2)[witness] / change[excerpt.phased[witness]]
    if not np.isfinite(negative):
        return None
    if abs(negative) < _BALANCED:
        return "ABC"
    phases = _BY_SIXTH_OF_A_TURN[round(np.angle(negative) * 3 / np.pi) % 6]
    is_grounded = abs(zero) > _GROUNDED or abs(negative) < _BETWEEN_PHASES
    return phases + "G" if is_grounded and "G" not in phases else phases
