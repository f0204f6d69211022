"""Finding the readings that disagree with the rest.

The tests are those of Abur and Gomez Exposito, "Power System State Estimation" (2004), chapter 5,
on complex residuals. A zero injection and a branch's law are tested, and removed, as a reading is.
"""

from functools import lru_cache
from math import log

import numpy as np
from scipy.special import gammainccinv

from phasord.grid._core.incremental import Factorisation, LinearFit
from phasord.grid._core.weights import DEAD_PU, RowReadings
from phasord.grid.state._ties import TIE_SCORE, Hints, Removal, settle_tie
from phasord.kernels._jit import Bools, Ints

_FALSE_ALARMS_PER_SET = 1e-3
READMIT_SCORE = 7.5
"""Well under the score that rejects, so that a channel near the limit does not come and go; and not
so low that a sound channel which a transient has put out stays there."""
_LARGEST_GROUP = 12
_REMOVAL_ROWS = 400_000
_SUSPECT_SCORE = 8.0
"""No row that scores less is rejected by any test. It is above the score that readmits."""
_CLASS_MARGIN = 1.5
"""An instrument in service may be somewhat outside its class and still be of use."""


def most_removals(rows: int) -> int:
    """How many fit into a frame period. The next set takes up the rest."""
    return int(np.clip(_REMOVAL_ROWS // max(rows, 1), 6, 100))


def score_limit(factor: Factorisation) -> float:
    """The score that the worst row of a healthy set exceeds once in a thousand sets."""
    return log(max(factor.rows_in_use, 50) / _FALSE_ALARMS_PER_SET)


def passes_chi_square(fit: LinearFit) -> bool:
    return fit.misfit <= _misfit_limit(max(fit.factor.redundancy, 1))


@lru_cache(maxsize=1)  # each set asks several times
def find_worst(fit: LinearFit) -> int | None:
    """The row to remove next, if any."""
    if fit.scores[fit.worst_row] < _SUSPECT_SCORE:
        return None
    row = _find_largest_residual(fit)
    return _find_out_of_class(fit) if row is None else row


def _find_out_of_class(fit: LinearFit) -> int | None:
    """A class is a bound. Where the other channels fix a voltage well, that is a sharper test than its variance."""
    structure = fit.factor.model.structure
    rows = structure.voltage_rows[fit.scores[structure.voltage_rows] > _SUSPECT_SCORE]
    if not len(rows):
        return None
    errors, variances = fit.errors(rows)
    size = np.abs(fit.readings[rows])
    instruments = structure.meters.errors.select(rows)
    excess = (
        np.abs(size - np.abs(fit.readings[rows] - errors))
        - _CLASS_MARGIN * instruments.accuracy_class / 100 * size
    )
    others = variances - 1 / fit.factor.weights[rows]
    scores = np.maximum(excess, 0) ** 2 / (others + 2 * (instruments.noise * size) ** 2 + 1e-12)
    return int(rows[scores.argmax()]) if scores.max() > score_limit(fit.factor) else None


def _find_largest_residual(fit: LinearFit) -> int | None:
    """One bad channel among thousands hardly moves the chi-square sum, so passing that test does not end
    the search. Failing it lowers the limit on the normalised residuals.
    """
    row = fit.worst_row
    limit = score_limit(fit.factor)
    if fit.scores[row] < limit - log(10):
        return None
    return row if fit.scores[row] > limit or not passes_chi_square(fit) else None


@lru_cache(maxsize=64)
def _misfit_limit(redundancy: int) -> float:
    return float(gammainccinv(redundancy, _FALSE_ALARMS_PER_SET))


def remove_bad_rows(
    fit: LinearFit, readings: RowReadings, most: int, hints: Hints
) -> tuple[LinearFit, list[Removal]]:
    """Remove the row with the largest normalised residual, one at a time, until the rest agree."""
    removals: list[Removal] = []
    for _ in range(most):
        if (row := find_worst(fit)) is None:
            break
        if len(laws := _laws_of_dead_buses(fit, readings)):
            weights = fit.factor.weights.copy()
            weights[laws] = 0
            fit = Factorisation.build(fit.factor.model, weights).fit(readings.value, fit)
            removals += map(Removal, laws.tolist())
            continue
        after, removal = _without(fit, row, readings), Removal(row)
        if len(rivals := _rivals(fit, after, row)):
            removal = settle_tie(fit, readings, np.append(row, rivals), hints)
        fit = after if removal.row == row else _without(fit, removal.row, readings)
        removals.append(removal)
    return fit, removals


def agree(fit: LinearFit, readings: RowReadings, rows: Ints) -> Bools:
    """Whether each of `rows`, which are not in use, reads what the others expect."""
    variance = readings.variance[rows] + fit.factor.estimate_variance[rows]
    return np.abs(fit.residuals(rows)) ** 2 < READMIT_SCORE * variance


def _laws_of_dead_buses(fit: LinearFit, readings: RowReadings) -> Ints:
    """Of the branches at each bus whose voltage fails by reading nothing, while no current reaches it.

    Such a bus has been cut off. To reject its voltage would explain more than to reject any one of its
    laws, and would give it the voltage of a neighbour.
    """
    structure, branches = fit.factor.model.structure, fit.factor.model.network.branches
    failing = np.flatnonzero(fit.scores > score_limit(fit.factor))
    laws = []
    for bus in structure.bus[
        failing[structure.is_voltage[failing] & (np.abs(readings.value[failing]) < DEAD_PU)]
    ]:
        own = np.flatnonzero(
            ((branches.from_position == bus) | (branches.to_position == bus)) & branches.in_service
        )
        currents = np.flatnonzero(np.isin(structure.branch, own) & readings.valid)
        if len(currents) and readings.read_nothing(currents).all():
            laws += (structure.first_law + own).tolist()
    rows = np.unique(np.array(laws, np.int64))
    return rows[fit.factor.weights[rows] > 0]


def _without(fit: LinearFit, row: int, readings: RowReadings) -> LinearFit:
    return fit.factor.reweighed(row, 0.0).fit(readings.value, fit)


def _rivals(before: LinearFit, after: LinearFit, row: int) -> Ints:
    """The rows that scored as high as `row`, and are in the clear now that it has gone."""
    score = before.scores[row]
    close = np.flatnonzero(before.scores > score * (1 - 1e-4) - TIE_SCORE)
    close = close[(close != row) & (after.scores[close] < TIE_SCORE + score * 1e-4)]
    rivals: Ints = close[np.argsort(-before.scores[close], kind="stable")]
    return rivals[:_LARGEST_GROUP]
