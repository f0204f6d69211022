"""The normal equations of laws whose errors wander from block to block.

A law has one complex residual in each block. Its error is white noise plus two wanderers, each of unit
variance and with a memory of its own: a complex *drift*, and a real *warmth* whose mean over the blocks is
zero. A Kalman filter turns the residuals, and each column of the Jacobian alike, into independent values of
unit variance. That costs one pass over the blocks, where a dense covariance would cost their cube.
"""

from typing import NamedTuple

import numpy as np

from phasord.kernels._jit import Complexes, Floats, Ints, kernel, vector_kernel

_STATES = 4
"""The two parts of the drift, the warmth, and the running sum of the warmth."""


class LawErrors(NamedTuple):
    """Each is of shape (laws, blocks), but for `kept`."""

    variance: Floats
    """Of either part of the white noise. NaN leaves the block out."""
    drift: Complexes
    """What a drift of 1 adds to the residual."""
    warmth: Complexes
    kept: Floats
    """Shape (blocks, 2): the share of the drift and of the warmth that is left from the block before."""


class JacobianColumns(NamedTuple):
    """The derivative of a law by an unknown is `factor` times a row of slopes times a row of shapes."""

    starts: Ints
    """Per law, and one more."""
    unknown: Ints
    slope: Ints
    shape: Ints
    factor: Complexes


@vector_kernel
def _observe(
    row: Floats, loading: Floats, variance: float, means: Floats, covariance: Floats, gain: Floats
) -> float:
    """Replace `row` by its innovation over that's sigma, and return the variance of the innovation."""
    for state in range(_STATES):
        gain[state] = 0.0
        for other in range(_STATES):
            gain[state] += covariance[state, other] * loading[other]
        variance += gain[state] * loading[state]
    scale = 1 / np.sqrt(variance)
    for state in range(_STATES):
        for column in range(len(row)):
            row[column] -= loading[state] * means[state, column]
    for state in range(_STATES):
        for column in range(len(row)):
            means[state, column] += gain[state] / variance * row[column]
        for other in range(_STATES):
            covariance[state, other] -= gain[state] * gain[other] / variance
    for column in range(len(row)):
        row[column] *= scale
    return variance


@kernel
def _whiten(rows: Floats, errors: LawErrors, law: int) -> float:
    """In place. There are two rows for each block, and a last one of zeros. Returns the log determinant."""
    means, covariance = np.zeros((_STATES, rows.shape[1])), np.zeros((_STATES, _STATES))
    loading, gain = np.zeros(_STATES), np.zeros(_STATES)
    determinant = 0.0
    for block in range(len(errors.kept)):
        for state in range(3):
            kept = errors.kept[block, state // 2]
            for column in range(rows.shape[1]):
                means[state, column] *= kept
            for other in range(_STATES):
                covariance[state, other] *= kept
                covariance[other, state] *= kept
            covariance[state, state] += 1 - kept**2
        variance, drift, warmth = (
            errors.variance[law, block],
            errors.drift[law, block],
            errors.warmth[law, block],
        )
        if np.isnan(variance):
            rows[2 * block : 2 * block + 2] = 0.0
            continue
        for column in range(rows.shape[1]):
            means[3, column] += means[2, column]
        for other in range(_STATES):
            covariance[3, other] += covariance[2, other]
        for other in range(_STATES):
            covariance[other, 3] += covariance[other, 2]
        loading[0], loading[1], loading[2] = drift.real, -drift.imag, warmth.real
        both = _observe(rows[2 * block], loading, variance, means, covariance, gain)
        loading[0], loading[1], loading[2] = drift.imag, drift.real, warmth.imag
        both *= _observe(rows[2 * block + 1], loading, variance, means, covariance, gain)
        determinant += np.log(both)
    loading[:3], loading[3] = 0.0, 1.0
    return determinant + float(np.log(_observe(rows[-1], loading, 1e-6, means, covariance, gain)))


@kernel
def judge_laws(residual: Complexes, errors: LawErrors, squares: Floats, determinants: Floats) -> None:
    """Per law: the sum of its squared whitened residuals, and the log determinant of their covariance."""
    for law in range(len(residual)):
        rows = np.zeros((2 * residual.shape[1] + 1, 1))
        for block in range(residual.shape[1]):
            rows[2 * block, 0], rows[2 * block + 1, 0] = residual[law, block].real, residual[law, block].imag
        determinants[law] = _whiten(rows, errors, law)
        squares[law] = np.sum(rows * rows)


@kernel
def add_laws(
    residual: Complexes,
    errors: LawErrors,
    weight: Floats,
    columns: JacobianColumns,
    slopes: Complexes,
    shapes: Floats,
    pattern: tuple[Ints, Ints],
    lower: Floats,
    diagonal: Floats,
    gradient: Floats,
) -> None:
    """Add J'J and J'e to a matrix on the `pattern` of `_ldl`. A law's unknowns ascend, and may repeat."""
    starts, pattern_rows = pattern
    for law in range(len(residual)):
        first = columns.starts[law]
        width = columns.starts[law + 1] - first
        rows = np.zeros((2 * residual.shape[1] + 1, width + 1))
        for column in range(width):
            slope, shape = slopes[columns.slope[first + column]], shapes[columns.shape[first + column]]
            for block in range(residual.shape[1]):
                value = columns.factor[first + column] * slope[block] * shape[block]
                rows[2 * block, column], rows[2 * block + 1, column] = value.real, value.imag
        for block in range(residual.shape[1]):
            rows[2 * block, width] = residual[law, block].real
            rows[2 * block + 1, width] = residual[law, block].imag
        _whiten(rows, errors, law)
        products = np.dot(rows.T, rows)
        for column in range(width):
            unknown = columns.unknown[first + column]
            gradient[unknown] += weight[law] * products[column, width]
            diagonal[unknown] += weight[law] * products[column, column]
            entry = starts[unknown]
            for other in range(column + 1, width):
                later = columns.unknown[first + other]
                if later == unknown:
                    diagonal[unknown] += 2 * weight[law] * products[column, other]
                    continue
                while pattern_rows[entry] != later:
                    entry += 1
                lower[entry] += weight[law] * products[column, other]
