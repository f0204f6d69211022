"""Weighted least squares on complex equations z = H x.

H is stored by rows: row i holds `values[starts[i]:starts[i + 1]]` at the ascending `columns`. The
gain matrix G = H^H W H lies on the pattern of `kernels._ldl`. `slots` lists, row after row, where in
that pattern each pair of a row's columns falls, so that no kernel has to search.

Most rows have one or two entries. So the kernels that run on every set take the `rows` of the entries
and make one flat loop, as a jump that the processor cannot foresee costs more than the arithmetic.
"""

import numpy as np

from phasord.kernels._jit import Bools, Complexes, Floats, Indices, Ints, kernel, vector_kernel

_ONE = np.uint32(1)


@kernel
def pair_slots(
    starts: Indices, columns: Indices, lower_starts: Ints, lower_rows: Ints, slots: Indices
) -> None:
    pair = 0
    for row in range(len(starts) - 1):
        for first in range(starts[row], starts[row + 1]):
            slot = lower_starts[columns[first]]
            for second in range(first + 1, starts[row + 1]):
                while lower_rows[slot] != columns[second]:
                    slot += 1
                slots[pair] = slot
                pair += 1


@vector_kernel
def survey(
    phasors: Complexes,
    usable: Bools,
    relative_variance: Floats,
    light_load: Floats,
    rating: Floats,
    floor: Floats,
    least_size: Floats,
    own_variance: Floats,
    readings: Complexes,
    valid: Bools,
    variance: Floats,
) -> None:
    """Copy the finite `phasors` to `readings`, and add to `own_variance` what the instrument's law gives.

    The rows after the phasors' read zero.
    """
    for row in range(len(phasors)):
        value = phasors[row]
        size = value.real * value.real + value.imag * value.imag
        is_valid = valid[row] = usable[row] & (size < 1e100)
        readings[row] = value if is_valid else 0
        size = max(np.sqrt(size), least_size[row])
        shortfall = max(rating[row] - size, 0.0)
        growing = (relative_variance[row] * size + light_load[row] * shortfall) * size + floor[row]
        variance[row] = own_variance[row] + (growing if is_valid else 0.0)
    for row in range(len(phasors), len(readings)):
        readings[row], valid[row], variance[row] = 0, True, own_variance[row]


@kernel
def follow_sizes(
    held: Floats,
    unknowns: Complexes,
    unknown_variance: Floats,
    columns: Ints,
    units: Floats,
    tolerance: float,
    least: float,
    most: float,
    may_fall: bool,
) -> Floats:
    """`held`, or a copy that has the size of each unknown which differs by `tolerance` and by two sigmas."""
    sizes, is_copy = held, False
    for index in range(len(held)):
        column = np.uint64(columns[index])
        value, unit = unknowns[column], units[index]
        size = min(max(unit * np.sqrt(value.real * value.real + value.imag * value.imag), least), most)
        change = size - held[index]
        excess = change * change - (tolerance * held[index]) ** 2
        if excess > 0 and excess > 4 * unit * unit * unknown_variance[column] and (may_fall or change > 0):
            if not is_copy:
                sizes, is_copy = held.copy(), True
            sizes[index] = size
    return sizes


@kernel
def find_larger(readings: Complexes, rows: Indices, limit: float) -> Ints:
    found, count = np.empty(len(rows), np.int64), 0
    for row in rows:
        if readings[row].real ** 2 + readings[row].imag ** 2 > limit * limit:
            found[count] = row
            count += 1
    return found[:count]


@kernel
def _is_stale(ratio: float, is_active: bool, tolerance: float) -> bool:
    return (is_active & (ratio < 1.0 / tolerance)) | (ratio > (tolerance if is_active else 0.0))


@kernel
def find_stale(weights: Floats, variance: Floats, active: Bools, tolerance: float, stale: Ints) -> int:
    """List the rows whose weight is off by more than a factor of `tolerance`, until `stale` is full."""
    total = count = 0
    for row in range(len(active)):  # usually there is none, and counting vectorises
        total += _is_stale(weights[row] * variance[row], active[row], tolerance)
    for row in range(len(active)):
        if count == min(total, len(stale)):
            break
        stale[count] = row
        count += _is_stale(weights[row] * variance[row], active[row], tolerance)
    return count


@kernel
def assemble(
    starts: Indices,
    columns: Indices,
    values: Complexes,
    slots: Indices,
    weights: Floats,
    lower: Complexes,
    diagonal: Floats,
) -> None:
    """Add H^H W H to `lower` and `diagonal`."""
    pair = np.uint64(0)
    for row in range(len(weights)):
        end = np.uint64(starts[row + 1])
        for first in range(np.uint64(starts[row]), end):
            value = values[first]
            weighted = complex(value.real * weights[row], value.imag * weights[row])
            diagonal[columns[first]] += weighted.real * value.real + weighted.imag * value.imag
            for second in range(first + _ONE, end):
                lower[slots[pair]] += np.conj(values[second]) * weighted
                pair += _ONE


@kernel
def propagate(
    starts: Indices,
    columns: Indices,
    values: Complexes,
    slots: Indices,
    inverse_lower: Complexes,
    inverse_diagonal: Floats,
    variance: Floats,
) -> None:
    """The variance h G^-1 h^H of each row's estimate, from the selected inverse."""
    pair = np.uint64(0)
    for row in range(len(variance)):
        total, end = 0.0, np.uint64(starts[row + 1])
        for first in range(np.uint64(starts[row]), end):
            value = values[first]
            total += (value.real * value.real + value.imag * value.imag) * inverse_diagonal[columns[first]]
            for second in range(first + _ONE, end):
                total += 2 * (values[second] * inverse_lower[slots[pair]] * np.conj(value)).real
                pair += _ONE
        variance[row] = max(total, 0.0)


@kernel
def shift_variances(
    starts: Indices,
    columns: Indices,
    values: Complexes,
    vector: Complexes,
    scale: float,
    before: Floats,
    after: Floats,
) -> None:
    """Follow a change of G^-1 by `scale` v v^H in the variances of `propagate`."""
    for row in range(len(before)):
        total = 0j
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += values[entry] * vector[columns[entry]]
        after[row] = max(before[row] + scale * (total.real * total.real + total.imag * total.imag), 0.0)


@vector_kernel
def multiply(
    rows: Indices, columns: Indices, values: Complexes, unknowns: Complexes, result: Complexes
) -> None:
    """Add the matrix times `unknowns` to `result`."""
    for entry in range(len(rows)):
        result[rows[entry]] += values[entry] * unknowns[columns[entry]]


@vector_kernel
def gradient(
    rows: Indices,
    columns: Indices,
    values: Complexes,
    weights: Floats,
    readings: Complexes,
    predicted: Complexes,
    result: Complexes,
) -> None:
    """Add H^H W (z - H x) to `result`, where H x is `predicted`."""
    for entry in range(len(rows)):
        row = rows[entry]
        residual, weight = readings[row] - predicted[row], weights[row]
        result[columns[entry]] += np.conj(values[entry]) * complex(
            residual.real * weight, residual.imag * weight
        )


@vector_kernel
def take_step(start: Complexes, step: Complexes, short_pu: float) -> bool:
    """Add `start` to `step`, and say whether every part of the step was short."""
    long_parts = 0
    for index in range(len(step)):
        part = step[index]
        long_parts += not part.real * part.real + part.imag * part.imag < short_pu * short_pu
        step[index] = start[index] + part
    return long_parts == 0


@vector_kernel
def judge(
    weights: Floats, estimate_variance: Floats, readings: Complexes, predicted: Complexes, scores: Floats
) -> float:
    """Each row's squared normalised residual, which is 0 at weight 0. Returns r^H W r."""
    objective = 0.0
    for row in range(len(weights)):
        residual = readings[row] - predicted[row]
        weighted = weights[row] * (residual.real * residual.real + residual.imag * residual.imag)
        objective += weighted
        # The share of a critical row's error that shows in its residual is 0, give or take rounding.
        scores[row] = weighted / max(1.0 - weights[row] * estimate_variance[row], 1e-8)
    return objective


@vector_kernel
def find_magnitudes(sigma_pu: Floats, voltage_pu: Complexes, magnitude_pu: Floats) -> None:
    """A voltage without a sigma becomes NaN too."""
    for bus in range(len(sigma_pu)):
        voltage = voltage_pu[bus] = voltage_pu[bus] if sigma_pu[bus] == sigma_pu[bus] else np.nan
        magnitude_pu[bus] = np.sqrt(voltage.real * voltage.real + voltage.imag * voltage.imag)


@kernel
def find_seen(weights: Floats, near: Ints, far: Ints, measured: Bools, adjacent: Bools) -> None:
    """Mark the buses with a voltage in use, and those that a current in use links to one of them.

    A voltage has its bus as both `near` and `far`; a row that is neither has -1 as `far`.
    """
    for row in range(len(far)):
        if weights[row] > 0 and far[row] == near[row]:
            measured[near[row]] = True
    for row in range(len(far)):
        if weights[row] > 0 and far[row] >= 0 and (measured[near[row]] or measured[far[row]]):
            adjacent[near[row]] = adjacent[far[row]] = True
