"""The per-set work of noticing a disturbance, over every phasor at once."""

import math

import numpy as np
from numpy.typing import NDArray

from phasord.kernels._jit import Bools, Complexes, Floats, Ints, kernel, vector_kernel

Singles = NDArray[np.float32]

REAL, IMAGINARY, VARIANCE, PEAK, FLOOR = range(5)
"""The rows of the state: a phasor's running mean, that of its squared change, the largest squared change of
late over its threshold, and the least squared change that counts."""
_MEAN_S, _VARIANCE_S, _PEAK_S = 0.1, 2.0, 1.0
_THRESHOLD = 20.0
"""Times the variance. Gaussian noise exceeds it twice in a thousand million readings."""
_LEAST_SHARE = 0.004
_FIRST_NOISE = 0.002
_THIRD = complex(-0.5, math.sqrt(3) / 2)


@kernel
def common_turn(phasors: Complexes, guides: Ints, previous: Complexes) -> complex:
    """The median turn of the `guides` since the last set, whose readings `previous` holds."""
    angles, count = np.empty(len(guides)), 0
    for index in range(len(guides)):
        product = phasors[guides[index]] * np.conj(previous[index])
        previous[index] = phasors[guides[index]]
        if abs(product.real) > 0:
            angles[count] = math.atan2(product.imag, product.real)
            count += 1
    angle = np.median(angles[:count]) if count else 0.0
    return complex(math.cos(angle), math.sin(angle))


@vector_kernel
def keep_and_compare(parts: Floats, turn: complex, period_s: float, state: Singles, row: Singles) -> int:
    """Copy the phasors into `row`, and count those that have left their running means.

    `parts` and `row` hold real and imaginary parts in turn. All is in single precision and without branches,
    so that the loop vectorises.
    """
    real, imaginary, variances, peaks, floors = state[0], state[1], state[2], state[3], state[4]
    cosine, sine = np.float32(turn.real), np.float32(turn.imag)
    follow, learn = (
        np.float32(period_s / (period_s + _MEAN_S)),
        np.float32(period_s / (period_s + _VARIANCE_S)),
    )
    fade, zero, one = np.float32(_PEAK_S / (period_s + _PEAK_S)), np.float32(0), np.float32(1)
    least, first, times = np.float32(_LEAST_SHARE**2), np.float32(_FIRST_NOISE**2), np.float32(_THRESHOLD)
    tiny, count = np.float32(1e-12), 0
    for index in range(len(real)):
        x, y = np.float32(parts[2 * index]), np.float32(parts[2 * index + 1])
        row[2 * index], row[2 * index + 1] = x, y
        mean_x = real[index] * cosine - imaginary[index] * sine
        mean_y = real[index] * sine + imaginary[index] * cosine
        size, is_new = x * x + y * y, mean_x != mean_x
        is_compared = (size == size) & (not is_new)
        change_x, change_y = (x - mean_x if is_compared else zero), (y - mean_y if is_compared else zero)
        change, variance = change_x * change_x + change_y * change_y, variances[index]
        threshold = times * variance + least * size + floors[index] if is_compared else one
        score = change / threshold
        count += 1 if score > one else 0
        faded = fade * peaks[index] + tiny  # never a denormal number, which is slow
        peaks[index] = score if score > faded else faded
        learnt = variance + learn * ((change if score < one else threshold) + tiny - variance)
        variances[index] = learnt if is_compared else (first * size if is_new else variance)
        real[index] = x if is_new else mean_x + follow * change_x
        imaginary[index] = y if is_new else mean_y + follow * change_y
    return count


@kernel
def keep_unbalance(phases: Complexes, probes: Ints, row: NDArray[np.complex64]) -> None:
    """The zero and the negative sequence of each of `probes`, in turn."""
    for index in range(len(probes)):
        a, b, c = phases[probes[index], 0], phases[probes[index], 1], phases[probes[index], 2]
        row[2 * index] = (a + b + c) * (1 / 3)
        row[2 * index + 1] = (a + np.conj(_THIRD) * b + _THIRD * c) * (1 / 3)


@kernel
def gather_phasors(
    source: Complexes, rows: Ints, scales: Floats, phasors: Complexes, phases: Complexes
) -> None:
    """Each of `rows` has three phases, or one phasor and then -1, or nothing but -1."""
    for index in range(len(rows)):
        if rows[index, 1] >= 0:
            for phase in range(3):
                phases[index, phase] = source[rows[index, phase]] * scales[index]
            a, b, c = phases[index, 0], phases[index, 1], phases[index, 2]
            phasors[index] = (a + _THIRD * b + np.conj(_THIRD) * c) * (1 / 3)
        elif rows[index, 0] >= 0:
            phasors[index] = source[rows[index, 0]] * scales[index]


@kernel
def weighted_frequency(
    frequency_hz: Floats, weights: Floats, trusted: Bools, median_hz: float, within_hz: float
) -> float:
    """The mean of the PMUs that are near the median, or the median if none of them has any weight."""
    total = weight = 0.0
    for pmu in range(len(weights)):
        if trusted[pmu] and abs(frequency_hz[pmu] - median_hz) < within_hz:
            total += weights[pmu] * frequency_hz[pmu]
            weight += weights[pmu]
    return total / weight if weight > 0 else median_hz
