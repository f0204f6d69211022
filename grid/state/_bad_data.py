"""Finding the readings that disagree with the rest.

The tests are those of Abur and Gomez Exposito, "Power System State Estimation" (2004), chapter 5,
on complex residuals.
"""

from collections.abc import Callable
from functools import lru_cache
from math import log, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from phasord.grid._core.incremental import Factorisation, LinearFit
from phasord.grid._core.weights import DEAD_PU, RowReadings
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_FALSE_ALARMS_PER_SET = 1e-3
READMIT_SCORE = 5.0
"""Well under the score that rejects, so that a channel near the limit does not come and go."""
TIE_SCORE = 3.0
"""Explanations whose scores are closer than this are within 20 times as likely as each other."""
_MOST_EXCESS = 3.0
"""The square of an error at the edge of its class, over the variance that the class gives it."""
_LARGEST_GROUP = 8
_JUMP_SCORE = 10.0
_ABNORMAL_PU = 0.2


def score_limit(factor: Factorisation) -> float:
    """The score that the worst row of a healthy set exceeds once in a thousand sets."""
    return log(max(factor.rows_in_use, 50) / _FALSE_ALARMS_PER_SET)


def passes_chi_square(fit: LinearFit) -> bool:
    return fit.misfit <= _misfit_limit(max(fit.factor.redundancy, 1))


def find_worst(fit: LinearFit) -> int | None:
    """The row to remove next, if any.

    One bad channel among thousands hardly moves the chi-square sum, so passing that test does not end
    the search. Failing it lowers the limit on the normalised residuals.
    """
    row = fit.worst_row
    limit = score_limit(fit.factor)
    if fit.scores[row] < limit - log(10):
        return None
    if (excess := _general_excess(fit)) > 1:
        # A channel's own steady error is bounded by its class. The sum of its neighbours' is not.
        others_share = fit.factor.weights * fit.factor.estimate_variance[: len(fit.scores)]
        scores = fit.scores / (1 + (excess - 1) * np.minimum(1.5 * others_share, 1))
        row = int(scores.argmax())
        return row if scores[row] > limit else None
    return row if fit.scores[row] > limit or not passes_chi_square(fit) else None


def _general_excess(fit: LinearFit) -> float:
    """By what factor, at least, the scores are high all round, as when instruments lie at the edge of their class."""
    scores = fit.scores[:: len(fit.scores) // 2000 + 1]
    scores = np.sort(scores[scores > 1e-3])
    lower_median = scores[max(int(len(scores) / 2 - sqrt(len(scores)) / 2), 0)] if len(scores) else 0.0
    return min(float(lower_median) / log(2), _MOST_EXCESS)


@lru_cache(maxsize=64)
def _misfit_limit(redundancy: int) -> float:
    return float(gammainccinv(redundancy, _FALSE_ALARMS_PER_SET))


class Removal(NamedTuple):
    row: int
    rivals: tuple[int, ...] = ()
    """Rows whose removal would have done as well."""
    doubt_pu: Floats | None = None
    """Per bus: how far its voltage is off if the fault is a rival's."""


def remove_bad_rows(
    fit: LinearFit, readings: RowReadings, most: int, jumped: Callable[[Ints], Bools] | None = None
) -> tuple[LinearFit, list[Removal]]:
    """Remove the row with the largest normalised residual, one at a time, until the rest agree.

    `jumped` tells which rows have just changed their reading, and settles ties.
    """
    removals: list[Removal] = []
    for _ in range(most):
        if (row := find_worst(fit)) is None:
            break
        if len(rows := _rows_of_idle_branches(fit, readings)):
            weights = fit.factor.weights.copy()
            weights[rows] = 0
            fit = Factorisation.build(fit.factor.model, weights).fit(readings.value, fit)
            removals += map(Removal, rows.tolist())
            continue
        after, removal = _without(fit, row, readings), Removal(row)
        if len(rivals := _rivals(fit, after, row)):
            removal = _settle_tie(fit, np.append(row, rivals), jumped)
        fit = after if removal.row == row else _without(fit, removal.row, readings)
        removals.append(removal)
    return _readmit_cleared(fit, readings, removals, 2 * most) if len(removals) > 1 else (fit, removals)


def agree(fit: LinearFit, readings: RowReadings, rows: Ints) -> Bools:
    """Whether each of `rows`, which are not in use, reads what the others expect."""
    variance = readings.variance[rows] + fit.factor.estimate_variance[rows]
    return np.abs(fit.residuals(rows)) ** 2 < READMIT_SCORE * variance


def _rows_of_idle_branches(fit: LinearFit, readings: RowReadings) -> Ints:
    """All rows in use that involve a branch whose current reads nothing and is in doubt, those last.

    Such a branch may have opened. Its zeros weigh much and agree with each other, so that the largest
    residuals would be those of healthy channels.
    """
    structure = fit.factor.model.structure
    failing = np.flatnonzero(fit.scores > score_limit(fit.factor))
    dead = failing[structure.is_voltage[failing] & (np.abs(readings.value[failing]) < DEAD_PU)]
    if len(dead):
        failing = np.append(failing, np.flatnonzero(np.isin(structure.bus, structure.bus[dead])))
    if not len(idle := failing[readings.read_nothing(failing)]):
        return idle
    rows = np.flatnonzero(structure.rows.involving(structure.branch[idle]) & (fit.factor.weights > 0))
    return rows[np.argsort(readings.read_nothing(rows), kind="stable")]


def _readmit_cleared(
    fit: LinearFit, readings: RowReadings, removals: list[Removal], most: int
) -> tuple[LinearFit, list[Removal]]:
    """Take back, one at a time, the rows that were blamed for the fault of another."""
    for _ in range(most):
        rows = np.array([removal.row for removal in removals], np.int64)
        if not (innocent := agree(fit, readings, rows)).any():
            break
        row = removals.pop(int(innocent.argmax())).row
        fit = fit.factor.reweighed(row, 1 / readings.variance[row]).fit(readings.value, fit)
    return fit, removals


def _without(fit: LinearFit, row: int, readings: RowReadings) -> LinearFit:
    return fit.factor.reweighed(row, 0.0).fit(readings.value, fit)


def _rivals(before: LinearFit, after: LinearFit, row: int) -> Ints:
    """The rows that scored as high as `row`, and are in the clear now that it has gone."""
    score = before.scores[row]
    close = np.flatnonzero(before.scores > score * (1 - 1e-4) - TIE_SCORE)
    close = close[(close != row) & (after.scores[close] < TIE_SCORE + score * 1e-4)]
    rivals: Ints = close[np.argsort(-before.scores[close], kind="stable")]
    return rivals[:_LARGEST_GROUP]


def _settle_tie(fit: LinearFit, group: Ints, jumped: Callable[[Ints], Bools] | None) -> Removal:
    """Choose among rows that the residuals cannot tell apart.

    A channel that jumps alone is wrong. If all jump, the grid did, perhaps by a fault at a bus of zero
    injection. If none does, the fault is old, and cannot be one that leaves a voltage far from normal.
    """
    is_channel = group < len(fit.factor.model.structure.points)
    channels, zero_injections = group[is_channel], group[~is_channel]
    moved = jumped(channels) if jumped else np.zeros(len(channels), np.bool_)
    if moved.any() and not moved.all():
        group = channels[moved]
    else:
        group = (
            np.append(zero_injections, channels) if moved.sum() > 1 else np.append(channels, zero_injections)
        )
    if len(group) == 1:
        return Removal(int(group[0]))
    voltages = np.array([_voltages_without(fit, row) for row in group])
    disputed = np.abs(voltages - voltages[0]).max(axis=0) > _ABNORMAL_PU / 2
    is_normal = np.abs(np.abs(voltages[:, disputed]) - 1).max(axis=1, initial=0) < _ABNORMAL_PU
    if is_normal.any() and not moved.any():
        group, voltages = group[is_normal], voltages[is_normal]
    row, *rivals = group.tolist()
    return Removal(row, tuple(rivals), np.abs(voltages - voltages[0]).max(axis=0) if rivals else None)


def _voltages_without(fit: LinearFit, row: int) -> Complexes:
    factor, weight = fit.factor, fit.factor.weights[row]
    pull = weight * fit.residuals(row) / max(1 - weight * factor.estimate_variance[row], 1e-8)
    return factor.model.structure.voltages(fit.unknowns - pull * factor.influence(row))


def have_jumped(now: RowReadings, before: RowReadings, rows: Ints) -> Bools:
    """Whether each of `rows` has changed since `before`, beyond the turn that all phasors share."""
    products = now.value * before.value.conj()
    sample = products[:: len(products) // 200 + 1]
    turn = np.exp(1j * np.angle(np.sum(sample / np.maximum(np.abs(sample), 1e-300))))
    change = np.abs(now.value[rows] - turn * before.value[rows]) ** 2
    variance = np.minimum(now.variance[rows], before.variance[rows])
    jumped: Bools = before.valid[rows] & (change > _JUMP_SCORE * variance)
    return jumped
