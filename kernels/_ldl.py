"""Sparse L D L^H of a Hermitian matrix, real or complex: factorise, solve, update, invert in part.

The matrix is already permuted to reduce fill. L is unit lower triangular, stored by columns without
its diagonal: column j holds `lower[starts[j]:starts[j + 1]]` at the ascending `rows`, the first of
which is j's parent in the elimination tree. There is no pivoting, so the matrix must be definite or
quasi-definite. See Davis, "Direct Methods for Sparse Linear Systems" (2006), chapter 4.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from phasord.kernels._jit import Floats, Indices, Ints, kernel, vector_kernel

Scalars: TypeAlias = NDArray[Any]
"""float64 or complex128, the same throughout a call."""

# An unsigned index spares numba a check for a negative one at every access, which is half the time here.
_index = np.uint64
_ONE = np.uint64(1)


@kernel
def analyse(upper_starts: Ints, upper_rows: Ints) -> tuple[Ints, Ints]:
    """The pattern (`starts`, `rows`) of L, from the columns of the matrix's upper triangle."""
    size = len(upper_starts) - 1
    parent = np.full(size, -1, np.int64)
    visited = np.full(size, -1, np.int64)
    starts = np.zeros(size + 1, np.int64)
    cursor = np.zeros(size, np.int64)
    rows = np.zeros(0, np.int64)
    for filling in range(2):  # count, then fill
        for row in range(size):
            visited[row] = row
            for entry in range(upper_starts[row], upper_starts[row + 1]):
                column = upper_rows[entry]
                while column < row and visited[column] != row:
                    visited[column] = row
                    if parent[column] < 0:
                        parent[column] = row
                    if filling:
                        rows[starts[column] + cursor[column]] = row
                    cursor[column] += 1
                    column = parent[column]
        if not filling:
            for column in range(size):
                starts[column + 1] = starts[column] + cursor[column]
                cursor[column] = 0
                visited[column] = -1
            rows = np.zeros(starts[size], np.int64)
    return starts, rows


@kernel
def factorise(starts: Ints, rows: Ints, lower: Scalars, diagonal: Floats) -> None:
    """In place: `lower` and `diagonal` come in holding the matrix, and leave holding L and D."""
    for pivot in range(len(diagonal)):
        inverse = 1.0 / diagonal[pivot]
        end = _index(starts[pivot + 1])
        for entry in range(_index(starts[pivot]), end):
            column = _index(rows[entry])
            multiplier = lower[entry] * inverse
            factor = np.conj(multiplier)
            diagonal[column] -= (lower[entry] * factor).real
            target = _index(starts[column])
            for below in range(entry + _ONE, end):
                while rows[target] != rows[below]:
                    target += _ONE
                lower[target] -= lower[below] * factor
            lower[entry] = multiplier


@vector_kernel
def solve(starts: Ints, rows: Ints, lower: Scalars, diagonal: Floats, vector: Scalars) -> None:
    """In place: `vector` comes in as the right-hand side and leaves as the solution."""
    size = len(diagonal)
    for column in range(size):
        value = vector[column]
        for entry in range(_index(starts[column]), _index(starts[column + 1])):
            vector[_index(rows[entry])] -= lower[entry] * value
    for column in range(size - 1, -1, -1):
        value = vector[column] * (1.0 / diagonal[column])
        for entry in range(_index(starts[column]), _index(starts[column + 1])):
            value -= np.conj(lower[entry]) * vector[_index(rows[entry])]
        vector[column] = value


@vector_kernel
def solve_by_entries(
    rows: Indices, columns: Indices, lower: Scalars, diagonal: Floats, vector: Scalars
) -> None:
    """`solve`, given each entry's column. Where columns are short and uneven, their ends cost more than this."""
    for entry in range(len(rows)):
        vector[rows[entry]] -= lower[entry] * vector[columns[entry]]
    for column in range(len(diagonal)):
        vector[column] *= 1.0 / diagonal[column]
    for count in range(len(rows)):
        last = _index(len(rows) - 1 - count)
        vector[columns[last]] -= np.conj(lower[last]) * vector[rows[last]]


@kernel
def update(
    starts: Ints, rows: Ints, lower: Scalars, diagonal: Floats, vector: Scalars, first: int, weight: float
) -> None:
    """Turn the factors of A into those of A + weight v v^H (Gill, Golub, Murray and Saunders, C1).

    `vector` is dense, is zero before `first`, and is left all zero. Its nonzeros must be a clique of
    the pattern. The cost is one path of the elimination tree.
    """
    column = first
    while column >= 0:
        head = vector[column]
        vector[column] = 0
        pivot = diagonal[column] + weight * (head * np.conj(head)).real
        gain = np.conj(head) * (weight / pivot)
        weight *= diagonal[column] / pivot
        diagonal[column] = pivot
        for entry in range(starts[column], starts[column + 1]):
            vector[rows[entry]] -= head * lower[entry]
            lower[entry] += gain * vector[rows[entry]]
        column = rows[starts[column]] if starts[column] < starts[column + 1] else -1


@kernel
def invert_selected(
    starts: Ints,
    rows: Ints,
    lower: Scalars,
    diagonal: Floats,
    inverse_lower: Scalars,
    inverse_diagonal: Floats,
) -> None:
    """The entries of the inverse that lie on L's pattern, by Takahashi's recurrence."""
    for pivot in range(len(diagonal) - 1, -1, -1):
        begin, end = _index(starts[pivot]), _index(starts[pivot + 1])
        for entry in range(begin, end):
            inverse_lower[entry] = -inverse_diagonal[_index(rows[entry])] * lower[entry]
        for entry in range(begin, end):
            target = _index(starts[_index(rows[entry])])
            own, mirrored = lower[entry], inverse_lower[entry]
            for below in range(entry + _ONE, end):
                while rows[target] != rows[below]:
                    target += _ONE
                known = inverse_lower[target]
                inverse_lower[below] -= known * own
                mirrored -= np.conj(known) * lower[below]
            inverse_lower[entry] = mirrored
        total = 1.0 / diagonal[pivot]
        for entry in range(begin, end):
            total -= (np.conj(lower[entry]) * inverse_lower[entry]).real
        inverse_diagonal[pivot] = total
