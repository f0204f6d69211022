"""Choosing among rows that the residuals cannot tell apart.

Where one equation checks several rows, an error in any of them gives the same residuals, so the choice must
come from elsewhere. Each member of the group is left out in turn, which shows the error that it would have
to have, and the state that would follow. Then, in order:

1. Of several channels, one that has just jumped alone is the wrong one. Otherwise, a branch that the audit
   doubts is.
2. The members whose error has the likeliest shape are kept: see `Likeness`.
3. If nothing jumped, the fault is old, and cannot be one that leaves a voltage far from normal.

Whatever remains is reported as a group, and the buses on which its members disagree are in doubt.
"""

from collections.abc import Callable
from enum import IntEnum
from math import sqrt
from typing import NamedTuple

import numpy as np

from phasord.grid._core.incremental import LinearFit
from phasord.grid._core.mistakes import fitting_mistake
from phasord.grid._core.rows import impedance_pu
from phasord.grid._core.weights import DEAD_PU, RowReadings
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

TIE_SCORE = 3.0
"""Explanations whose scores are closer than this are within 20 times as likely as each other."""
_ABNORMAL_PU = 0.2
_BLIND_PU = 0.05
_FITS_SIGMAS = 2.0
"""A shape fits if the error is within this many of its complex sigmas, which is 2.8 of either part's."""
_TELLING_SHARE = 0.4
"""A fit says something only if that allowance is less than this share of the error."""
_MOST_IMPEDANCE_ERROR, MOST_RATIO_ERROR = 1.5, 0.1
"""Beyond these shares, no wrong impedance or tap explains a law's error as well as another row can."""


class Likeness(IntEnum):
    """How much the error that a row would have to have looks like a fault that occurs."""

    FAR_FETCHED = 0
    POSSIBLE = 1
    COMMON = 2
    """A wrong ratio, a shunt in another state, a wrong reactance or tap, or no current at all."""
    UNMISTAKABLE = 3
    """A reversed or rotated channel, a factor of 1000, an open branch with a large voltage across it, or a
    wrong tap that the currents show too."""


class Removal(NamedTuple):
    row: int
    rivals: tuple[int, ...] = ()
    """Rows whose removal would have done as well."""
    doubt_pu: Floats | None = None
    """Per bus: how far its voltage is off if the fault is a rival's."""


class Hints(NamedTuple):
    """What is known besides the residuals."""

    jumped: Callable[[Ints], Bools] | None = None
    """Tells which of some rows have just changed their reading."""
    doubted_laws: frozenset[int] = frozenset()
    """The rows of the branches whose parameters another analytic has found to be wrong."""


class _Member(NamedTuple):
    """A row, with the state that the others give."""

    row: int
    error: complex
    sigma: float
    unknowns: Complexes
    current_sigma_pu: float
    """For a law: of its branch's current."""


def settle_tie(fit: LinearFit, readings: RowReadings, group: Ints, hints: Hints) -> Removal:
    structure = fit.factor.model.structure
    channels = group[group < len(structure.points)]
    moved = hints.jumped(channels) if hints.jumped else np.zeros(len(channels), np.bool_)
    if moved.any() and not moved.all():
        group = channels[moved]
    elif doubted := hints.doubted_laws.intersection(group.tolist()):
        group = np.array(sorted(doubted))
    if len(group) == 1:
        return Removal(int(group[0]))
    members = [_left_out(fit, row) for row in group.tolist()]
    likeness = [_likeness(fit, readings, member) for member in members]
    members = [member for member, own in zip(members, likeness, strict=True) if own == max(likeness)]
    members.sort(key=lambda member: _precedence(fit, readings, member, max(likeness), moved.sum() > 1))
    rows = np.array([member.row for member in members])
    voltages = np.array([structure.voltages(member.unknowns) for member in members])
    is_seen = fit.factor.unknown_variance[structure.bus_column] < _BLIND_PU**2
    disputed = is_seen & (np.abs(voltages - voltages[0]).max(axis=0) > _ABNORMAL_PU / 2)
    is_normal = np.abs(np.abs(voltages[:, disputed]) - 1).max(axis=1, initial=0) < _ABNORMAL_PU
    if is_normal.any() and not moved.any():
        rows, voltages = rows[is_normal], voltages[is_normal]
    row, *rivals = rows.tolist()
    return Removal(row, tuple(rivals), np.abs(voltages - voltages[0]).max(axis=0) if rivals else None)


def lies_along(error: complex, direction: complex, sigma: float) -> bool:
    """The error is a real multiple of `direction`, and is large enough for that to be no accident."""
    return _FITS_SIGMAS * sigma < _TELLING_SHARE * abs(error) and may_lie_along(error, direction, sigma)


def may_lie_along(error: complex, direction: complex, sigma: float) -> bool:
    return bool(direction) and abs((error / direction).imag * direction) < _FITS_SIGMAS * sigma


def _left_out(fit: LinearFit, row: int) -> _Member:
    factor, structure = fit.factor, fit.factor.model.structure
    (error,), (variance,) = fit.errors(np.array([row]))
    gain = factor.weights[row] * factor.influence(row)
    current_sigma_pu = 0.0
    if (branch := row - structure.first_law) >= 0:
        column = structure.branch_column[branch]
        current_variance = abs(factor.unknown_variance[column]) + abs(gain[column]) ** 2 * variance
        current_sigma_pu = factor.model.current_unit_pu[branch] * sqrt(current_variance)
    return _Member(row, complex(error), sqrt(variance), fit.unknowns - error * gain, current_sigma_pu)


def _likeness(fit: LinearFit, readings: RowReadings, member: _Member) -> Likeness:
    structure, row = fit.factor.model.structure, member.row
    if row >= structure.first_law:
        return _likeness_of_law(fit, member)
    if row >= len(structure.points):
        voltage = complex(member.unknowns[structure.bus_column[structure.bus[row]]])
        return Likeness.COMMON if lies_along(member.error, 1j * voltage, member.sigma) else Likeness.POSSIBLE
    reading = complex(readings.value[row])
    if (expected := reading - member.error) and _FITS_SIGMAS * member.sigma < _TELLING_SHARE * abs(
        member.error
    ):
        # The reading's own error shrinks and grows with it, so that part of the sigma scales with the reading.
        spread = sqrt(max(member.sigma**2 - readings.variance[row], 0)) / abs(expected) + 0.02
        mistake = fitting_mistake(
            reading / expected, min(_FITS_SIGMAS * spread, 0.45), structure.is_voltage[row]
        )
        if mistake and (mistake.cause != "scale" or not 0.1 < abs(mistake.ratio) < 10):
            return Likeness.UNMISTAKABLE
        if mistake or lies_along(member.error, expected, member.sigma):
            return Likeness.COMMON
    return Likeness.POSSIBLE


def _likeness_of_law(fit: LinearFit, member: _Member) -> Likeness:
    model, error = fit.factor.model, member.error
    branch, branches = member.row - model.structure.first_law, model.network.branches
    current = complex(model.series_currents(member.unknowns)[branch])
    impedance = abs(impedance_pu(model.network)[branch])
    ends = [branches.from_position[branch], branches.to_position[branch]]
    voltages = member.unknowns[model.structure.bus_column[ends]]
    is_ratio = np.abs(voltages).min() > DEAD_PU and lies_along(error, complex(voltages[1]), member.sigma)
    is_known = _FITS_SIGMAS * member.current_sigma_pu < _TELLING_SHARE * abs(error) / impedance
    if (
        is_known
        and not is_ratio
        and abs(current) < _FITS_SIGMAS * member.current_sigma_pu + model.structure.branch_pickup_pu[branch]
    ):
        return Likeness.UNMISTAKABLE if abs(error) > _ABNORMAL_PU else Likeness.COMMON
    by_impedance = abs(error) < _MOST_IMPEDANCE_ERROR * impedance * abs(current)
    by_ratio = bool(branches.is_transformer[branch]) and abs(error) < MOST_RATIO_ERROR
    if by_ratio and may_lie_along(error, complex(voltages[1]), member.sigma):
        support = _support_of_tap(fit, branch, current, (error / voltages[1]).real)
        if support > TIE_SCORE:
            return Likeness.UNMISTAKABLE
        if is_ratio and support > -TIE_SCORE:
            return Likeness.COMMON
    if by_impedance and lies_along(error, 1j * current, member.sigma):
        return Likeness.COMMON
    return Likeness.POSSIBLE if by_impedance or by_ratio else Likeness.FAR_FETCHED


def _support_of_tap(fit: LinearFit, branch: int, current_pu: complex, share: float) -> float:
    """The log of how much likelier the currents are if the file's tap is too large by this `share`.

    A wrong tap fails the current at its end by the same share as it does the law. A bad voltage does not.
    """
    model, structure = fit.factor.model, fit.factor.model.structure
    holds_current = structure.rows.ends[:, [2 * branch]].nonzero()[0]
    errors, variances = fit.errors(holds_current[fit.factor.weights[holds_current] > 0])
    effect = share * current_pu * model.ends.by_current[branch, 0]
    supports = (np.abs(errors) ** 2 - np.abs(errors - effect) ** 2) / variances
    return float(supports[variances.argmin()]) if len(supports) else 0.0


def _precedence(
    fit: LinearFit, readings: RowReadings, member: _Member, likeness: Likeness, has_grid_moved: bool
) -> int:
    """Lowest first. Files are wrong more often than current transformers, and grids move all at once."""
    structure, row = fit.factor.model.structure, member.row
    if row >= len(structure.points):
        voltage = complex(member.unknowns[structure.bus_column[structure.bus[row]]])
        may_be_shunt = row < structure.first_law and may_lie_along(member.error, 1j * voltage, member.sigma)
        return 0 if has_grid_moved else 2 if likeness == Likeness.COMMON or may_be_shunt else 4
    if structure.is_voltage[row] or likeness == Likeness.UNMISTAKABLE:
        return 1
    reading = complex(readings.value[row])
    expected = reading - member.error
    return 1 if expected and fitting_mistake(reading / expected, 0.05, is_voltage=False) else 3
