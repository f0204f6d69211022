"""Sparse least squares, real or complex, on the pattern of `kernels._ldl`. See `grid._core.projection`."""

from typing import NamedTuple

import numpy as np

from phasord.kernels._jit import Floats, Ints, kernel
from phasord.kernels._ldl import Scalars

_index = np.uint64  # an unsigned index spares the test for a negative one
_ONE = np.uint64(1)
_SEARCH_COST = 10
"""Of finding an entry in a long column, in entries passed over."""


class PlacedRows(NamedTuple):
    """A matrix by compressed rows, and where its parts stand in L."""

    starts: Ints
    columns: Ints
    values: Scalars
    position: Ints
    """Per column."""
    multiplier: Ints
    """Per row: the place of its multiplier, or -1."""
    squares_all: bool
    """False if a row that has a multiplier enters the gain matrix through that alone."""


@kernel
def widen_pattern(starts: Ints, rows: Ints, firsts: Ints) -> tuple[Ints, Ints]:
    """The pattern of L when node k of a pattern stands for the unknowns from `firsts[k]` to `firsts[k + 1]`."""
    wide_starts = np.zeros(firsts[-1] + 1, np.int64)
    for node in range(len(starts) - 1):
        below = 0
        for entry in range(starts[node], starts[node + 1]):
            below += firsts[rows[entry] + 1] - firsts[rows[entry]]
        for own in range(firsts[node], firsts[node + 1]):
            wide_starts[own + 1] = wide_starts[own] + below + firsts[node + 1] - own - 1
    wide_rows, cursor = np.empty(wide_starts[-1], np.int64), 0
    for node in range(len(starts) - 1):
        for own in range(firsts[node] + 1, firsts[node + 1]):
            wide_rows[_index(cursor)] = own
            cursor += 1
        for entry in range(starts[node], starts[node + 1]):
            for other in range(firsts[rows[entry]], firsts[rows[entry] + 1]):
                wide_rows[_index(cursor)] = other
                cursor += 1
        for own in range(firsts[node] + 1, firsts[node + 1]):  # each is the one before, less its first entry
            for entry in range(wide_starts[own - 1] + 1, wide_starts[own]):
                wide_rows[_index(cursor)] = wide_rows[_index(entry)]
                cursor += 1
    return wide_starts, wide_rows


@kernel
def _find(rows: Ints, begin: np.uint64, end: np.uint64, row: int) -> np.uint64:
    """The last entry of a stretch of ascending `rows` that is not beyond `row`; or else its first."""
    count = (end - begin) * _index(rows[begin] != row)
    while count > _ONE:
        half = count >> _ONE
        begin += half * _index(rows[begin + half] <= row)
        count -= half
    return begin


@kernel
def add_squares(
    matrix: PlacedRows, lanes: tuple[int, ...], starts: Ints, rows: Ints, lower: Scalars, diagonal: Floats
) -> None:
    """Add A^H A to `lower` and `diagonal`.

    `lanes` is (0, 1) if the entries of A and of L come in pairs, or else (0,). As a tuple its length is known to
    the compiler. Successive rows mostly have the same columns, as a branch's P and Q do, and share their searches.
    """
    row_starts, columns, values, position, multiplier, squares_all = matrix
    height, width, longest = len(multiplier), len(lanes), np.diff(row_starts).max()
    places, offsets = np.empty(longest, np.int64), np.empty(longest, np.int64)
    last = 0
    while last < height:
        begin, is_squared = row_starts[last], squares_all or multiplier[last] < 0
        length, last = row_starts[last + 1] - begin, last + 1
        count, is_same = is_squared * length // width, is_squared
        while is_same and last < height and row_starts[last + 1] - row_starts[last] == length:
            is_same = squares_all or multiplier[last] < 0
            for k in range(0, length, width):
                is_same &= columns[_index(begin + k)] == columns[_index(row_starts[last] + k)]
            last += is_same
        for k in range(count):  # an insertion sort by place
            place, at = position[_index(columns[_index(begin + k * width)])], _index(k)
            while at > 0 and places[at - _ONE] > place:
                places[at], offsets[at] = places[at - _ONE], offsets[at - _ONE]
                at -= _ONE
            places[at], offsets[at] = place, k * width
        for k in range(count):
            column, own = places[_index(k)], offsets[_index(k)]
            target, end = _index(starts[_index(column)]), _index(starts[_index(column + 1)])
            row, next_column = begin, end - target - _ONE
            while row < row_starts[_index(last)]:
                for lane in range(width):
                    value = values[_index(row + own + lane)]
                    diagonal[_index(column + lane)] += (np.conj(value) * value).real
                if width == 2:
                    lower[target] += np.conj(values[_index(row + own + 1)]) * values[_index(row + own)]
                row += length
            target += _index(width - 1)
            for below in range(k + 1, count):
                target = _find(rows, target, end, places[_index(below)])
                row, other = begin, offsets[_index(below)]
                while row < row_starts[_index(last)]:
                    for lane in range(width):
                        for half in range(width):
                            product = (
                                np.conj(values[_index(row + other + half)]) * values[_index(row + own + lane)]
                            )
                            lower[target + _index(lane) * next_column + _index(half)] += product
                    row += length
                target += _index(width)


@kernel
def add_borders(matrix: PlacedRows, starts: Ints, rows: Ints, lower: Scalars) -> None:
    """Put each row that has a multiplier into that multiplier's row of the gain matrix."""
    row_starts, columns, values, position, multiplier, _ = matrix
    for row in np.flatnonzero(multiplier >= 0):
        for entry in range(row_starts[row], row_starts[row + 1]):
            own, other, value = multiplier[row], position[columns[entry]], values[entry]
            if own < other:
                own, other, value = other, own, np.conj(value)
            lower[_find(rows, _index(starts[other]), _index(starts[other + 1]), own)] += value


@kernel
def factorise_in_pairs(starts: Ints, rows: Ints, lower: Floats, diagonal: Floats, least: float) -> None:
    """What `_ldl.factorise` does, for a real pattern of width 2: one search serves eight products.

    A pivot that is nearer to zero than `least` is raised to that.
    """
    for pivot in range(0, len(diagonal), 2):
        first, second = starts[pivot] + 1, starts[pivot + 1]
        count = second - first
        if abs(diagonal[pivot]) < least:
            diagonal[pivot] = least
        link = lower[first - 1] / diagonal[pivot]
        diagonal[pivot + 1] -= link * lower[first - 1]
        if abs(diagonal[pivot + 1]) < least:
            diagonal[pivot + 1] = least
        lower[first - 1] = link
        for k in range(count):
            lower[second + k] -= link * lower[first + k]
        inverse, next_inverse = 1 / diagonal[pivot], 1 / diagonal[pivot + 1]
        for k in range(0, count, 2):
            column = rows[first + k]
            a, b = lower[first + k] * inverse, lower[second + k] * next_inverse
            c, d = lower[first + k + 1] * inverse, lower[second + k + 1] * next_inverse
            diagonal[column] -= a * lower[first + k] + b * lower[second + k]
            diagonal[column + 1] -= c * lower[first + k + 1] + d * lower[second + k + 1]
            lower[starts[column]] -= a * lower[first + k + 1] + b * lower[second + k + 1]
            target = starts[column] + 1
            offset = starts[column + 1] - target
            for below in range(k + 2, count, 2):
                row = rows[_index(first + below)]
                while rows[_index(target)] != row:
                    target += 2
                for half in range(2):
                    u, v = lower[_index(first + below + half)], lower[_index(second + below + half)]
                    lower[_index(target + half)] -= a * u + b * v
                    lower[_index(target + offset + half)] -= c * u + d * v
                target += 2
            lower[first + k], lower[second + k], lower[first + k + 1], lower[second + k + 1] = a, b, c, d


@kernel
def invert_in_pairs(
    starts: Ints, rows: Ints, lower: Floats, diagonal: Floats, inverse_lower: Floats, inverse_diagonal: Floats
) -> None:
    """What `_ldl.invert_selected` does, for a real pattern of width 2. `inverse_lower` comes in as zeros."""
    for pivot in range(len(diagonal) - 2, -1, -2):
        first, second = starts[pivot] + 1, starts[pivot + 1]
        count = second - first
        for k in range(0, count, 2):
            column = rows[first + k]
            a, b, c, d = lower[first + k], lower[second + k], lower[first + k + 1], lower[second + k + 1]
            upper, mixed = inverse_diagonal[column], inverse_lower[starts[column]]
            sum_a, sum_b = upper * a + mixed * c, upper * b + mixed * d
            sum_c = mixed * a + inverse_diagonal[column + 1] * c
            sum_d = mixed * b + inverse_diagonal[column + 1] * d
            target = starts[column] + 1
            offset = starts[column + 1] - target
            for below in range(k + 2, count, 2):
                row = rows[_index(first + below)]
                while rows[_index(target)] != row:
                    target += 2
                for half in range(2):
                    of_first, of_second = _index(first + below + half), _index(second + below + half)
                    u, v = inverse_lower[_index(target + half)], inverse_lower[_index(target + offset + half)]
                    inverse_lower[of_first] -= u * a + v * c
                    inverse_lower[of_second] -= u * b + v * d
                    sum_a, sum_b = sum_a + u * lower[of_first], sum_b + u * lower[of_second]
                    sum_c, sum_d = sum_c + v * lower[of_first], sum_d + v * lower[of_second]
                target += 2
            inverse_lower[first + k] -= sum_a
            inverse_lower[second + k] -= sum_b
            inverse_lower[first + k + 1] -= sum_c
            inverse_lower[second + k + 1] -= sum_d
        link, of_second = lower[first - 1], 1 / diagonal[pivot + 1]
        of_first, between = 1 / diagonal[pivot], 0.0
        for k in range(count):
            inverse_lower[first + k] -= link * inverse_lower[second + k]
            of_second -= lower[second + k] * inverse_lower[second + k]
            between -= lower[first + k] * inverse_lower[second + k]
            of_first -= lower[first + k] * inverse_lower[first + k]
        between -= link * of_second
        inverse_lower[first - 1] = between
        inverse_diagonal[pivot], inverse_diagonal[pivot + 1] = of_first - link * between, of_second


@kernel
def unexplained_squares(
    vectors: tuple[Ints, Ints, Scalars],
    matrix: PlacedRows,
    starts: Ints,
    rows: Ints,
    inverse_lower: Scalars,
    inverse_diagonal: Floats,
) -> tuple[Floats, Floats]:
    """For each sparse column b: b^H S b, from a selected inverse Z of the gain matrix; and b^H b.

    Entries of Z outside the pattern count as zero, so the pattern must hold all that are not.
    """
    vector_starts, vector_rows, vector_values = vectors
    row_starts, columns, values, position, multiplier, squares_all = matrix
    count, size = len(vector_starts) - 1, len(inverse_diagonal)
    unexplained, whole = np.zeros(count), np.zeros(count)
    work = np.zeros(size, inverse_lower.dtype)
    owner, touched = np.full(size, -1, np.int64), np.zeros(size, np.int64)
    for vector in range(count):
        used, last = 0, 0
        for entry in range(vector_starts[vector], vector_starts[vector + 1]):
            row, value = vector_rows[entry], vector_values[entry]
            square = (np.conj(value) * value).real
            whole[vector] += square
            if multiplier[row] >= 0:
                work[multiplier[row]], touched[used] = value, multiplier[row]
                used, last = used + 1, max(last, multiplier[row])
                if not squares_all:
                    continue
            unexplained[vector] += square
            for other in range(row_starts[row], row_starts[row + 1]):
                column = position[columns[other]]
                work[column] += np.conj(values[other]) * value
                if owner[column] != vector:
                    owner[column], touched[used] = vector, column
                    used, last = used + 1, max(last, column)
        explained = 0.0
        for index in range(used):
            column = touched[index]
            total = 0.5 * inverse_diagonal[column] * np.conj(work[column])
            begin, end = _index(starts[column]), _index(starts[column + 1])
            if starts[column + 1] - starts[column] > _SEARCH_COST * used:
                for row in touched[:used]:
                    if row > column:
                        found = _find(rows, begin, end, row)
                        total += (rows[found] == row) * np.conj(work[row]) * inverse_lower[found]
            else:
                for at in range(begin, end):
                    if rows[at] > last:
                        break
                    total += np.conj(work[_index(rows[at])]) * inverse_lower[at]
            explained += 2 * (total * work[column]).real
        for index in range(used):
            work[touched[index]] = 0
        unexplained[vector] -= explained
    return unexplained, whole
