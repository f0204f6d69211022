"""The implicit trapezoidal rule for a grid's DAE, and the projection onto g = 0, for many points at once.

Sigma points lie close together, so one factorisation of the Newton matrix serves them all. It is
renewed whenever it stops giving short steps that shrink quickly: g has several solutions, and a long
step with a stale matrix could land on another.
"""

import numpy as np

from phasord.kernels._dae import DaeArrays, evaluate
from phasord.kernels._jit import Floats, Ints, kernel, vector_kernel

_TOLERANCE = 1e-10
_MOST_ITERATIONS = 60
_LONGEST_STEP = 0.3
_LONGEST_STALE_STEP = 0.1
_SLOWEST_CONTRACTION = 0.2


@kernel
def _factor(model: DaeArrays, point: Floats, step_s: float, matrix: Floats, order: Ints) -> None:
    """LU of the Newton matrix [I - A h/2, -B h/2; E, F], or of its last block if h = 0, with row pivots."""
    size, first = len(point), len(point) - len(order)
    jacobian = np.zeros((size, size))
    evaluate(model, point, np.zeros(size), jacobian)
    for i in range(first, size):
        is_state = i < model.state_count
        order[i - first] = i
        for j in range(first, size):
            matrix[i - first, j - first] = (
                (i == j) - step_s / 2 * jacobian[i, j] if is_state else jacobian[i, j]
            )
    size -= first
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                pivot = i
        order[k], order[pivot] = order[pivot], order[k]
        for j in range(size):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        for i in range(k + 1, size):
            if matrix[i, k] != 0:
                matrix[i, k] = factor = matrix[i, k] / matrix[k, k]
                for j in range(k + 1, size):
                    matrix[i, j] -= factor * matrix[k, j]


@vector_kernel
def _solve(matrix: Floats, order: Ints, residual: Floats, step: Floats) -> float:
    """Fill `step` and return its largest size, which is NaN if the matrix was singular."""
    size, longest, check = len(order), 0.0, 0.0
    for i in range(size):
        total = residual[order[i]]
        for j in range(i):
            total -= matrix[i, j] * step[j]
        step[i] = total
    for i in range(size - 1, -1, -1):
        total, coefficients, known = step[i], matrix[i, i + 1 :], step[i + 1 :]
        for j in range(len(known)):
            total -= coefficients[j] * known[j]
        step[i] = total / matrix[i, i]
        longest, check = max(longest, abs(step[i])), check + step[i]
    return longest if np.isfinite(check) else np.nan


@kernel
def advance(model: DaeArrays, points: Floats, step_s: float, steps: int) -> bool:
    """Move each row of `points`, which must satisfy g = 0, on by `steps` steps. False if Newton fails.

    One step of no length is the projection: it solves g = 0 for z from the z given, and leaves x alone.
    """
    size, states = points.shape[1], model.state_count
    first = 0 if step_s > 0 else states
    matrix, order = np.empty((size - first, size - first)), np.empty(size - first, np.int64)
    step, residual, anchor = np.empty(size - first), np.empty(size), np.empty(states)
    no_jacobian = np.empty((0, 0))
    _factor(model, points[0], step_s, matrix, order)
    for task in range(len(points) * steps):
        point, last = points[task // steps], _LONGEST_STALE_STEP / _SLOWEST_CONTRACTION
        for iteration in range(_MOST_ITERATIONS):
            for i in range(size):
                residual[i] = 0.0
            evaluate(model, point, residual, no_jacobian)
            for i in range(states):
                if iteration == 0:
                    anchor[i] = point[i] + step_s / 2 * residual[i]
                residual[i] = point[i] - anchor[i] - step_s / 2 * residual[i]
            length = _solve(matrix, order, residual, step)
            if not length <= _SLOWEST_CONTRACTION * last:
                _factor(model, point, step_s, matrix, order)
                length = _solve(matrix, order, residual, step)
            if np.isnan(length):
                return False
            for i in range(first, size):
                point[i] -= step[i - first] * min(1.0, _LONGEST_STEP / length)
            last = length
            if length < _TOLERANCE:
                break
        if last >= _TOLERANCE:
            return False
    return True
