"""Decoding a whole aligned set of C37.118 data frames, and turning it into per-unit measurements.

`data` is the frames of all sources, end to end, with their sizes checked. Places in it count 16-bit words.
"""

import math

import numpy as np

from phasord.kernels._jit import Bools, Bytes, Complexes, Floats, Indices, Ints, kernel, vector_kernel

_ONE = np.uint64(1)
_ABSENT = 0x8000
_NO_PHASOR = complex(math.nan, math.nan)
_MOST_RAD = 1e4
_TURN = complex(-0.5, math.sqrt(0.75))
# Taylor's coefficients, highest first; on a quarter turn either way the error is under 1e-11.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))


@kernel
def _word(data: Bytes, word: int) -> int:
    at = np.uint64(2 * np.int64(word))
    return np.int64(data[at]) << 8 | data[at + _ONE]  # type: ignore[no-any-return]


@kernel
def _number(data: Bytes, word: int, is_float: bool) -> float:
    """A big-endian float or signed 16-bit integer; NaN if it is marked absent or is not finite."""
    high = _word(data, word)
    if is_float:
        value = np.float64(np.uint32(high << 16 | _word(data, word + 1)).view(np.float32))
        return value + (value - value)  # an infinity becomes NaN
    return math.nan if high == _ABSENT else float((high ^ 0x8000) - 0x8000)


@vector_kernel
def _from_polar(is_polar: Bools, phasors: Complexes) -> None:
    """A polynomial, because it vectorises; the C library's sine and cosine took most of a decode."""
    for index in range(len(phasors)):
        first, second = phasors[index].real, phasors[index].imag
        half = 0.5 * second - math.pi * np.rint(second / (2 * math.pi))
        sine = cosine = 0.0
        for term in _SINE:
            sine = sine * half * half + term
        for term in _COSINE:
            cosine = cosine * half * half + term
        sine *= half
        # A NaN in either rectangular part spoils both.
        real = first * (cosine * cosine - sine * sine) if is_polar[index] else first + 0 * second
        imaginary = first * 2 * sine * cosine if is_polar[index] else second + 0 * first
        phasors[index] = complex(real, imaginary)


@kernel
def decode_phasors(
    data: Bytes,
    words: Indices,
    is_float: Bools,
    is_polar: Bools,
    scaled: Indices,
    factors: Complexes,
    phasors: Complexes,
) -> None:
    """Only the `scaled` phasors have a factor other than 1."""
    for index in range(len(phasors)):
        word = words[index]
        if is_float[index]:
            first, second = _number(data, word, True), _number(data, word + 2, True)
            if abs(second) > _MOST_RAD and is_polar[index]:  # an angle that its device never wraps
                second = math.atan2(math.sin(second), math.cos(second))
        elif is_polar[index]:  # an integer magnitude is unsigned
            first, second = float(_word(data, word)), _number(data, word + 1, False) * 1e-4
        else:
            first, second = _number(data, word, False), _number(data, word + 1, False)
        phasors[index] = complex(first, second)
    _from_polar(is_polar, phasors)
    for index in scaled:
        phasors[index] *= factors[index]


@kernel
def decode_pmus(
    data: Bytes,
    quality_words: Indices,
    stat_words: Indices,
    frequency_words: Indices,
    is_float: Bools,
    frequency_origin_hz: Floats,
    time_quality: Ints,
    stat: Ints,
    frequency_hz: Floats,
    rocof_hz_s: Floats,
) -> None:
    for pmu in range(len(stat)):
        time_quality[pmu], stat[pmu] = _word(data, quality_words[pmu]) >> 8, _word(data, stat_words[pmu])
        word = frequency_words[pmu]
        if is_float[pmu]:
            deviation, rocof = _number(data, word, True), _number(data, word + 2, True)
        else:
            deviation, rocof = _number(data, word, False) / 1000, _number(data, word + 1, False) / 100
        frequency_hz[pmu], rocof_hz_s[pmu] = frequency_origin_hz[pmu] + deviation, rocof


@kernel
def decode_signals(
    data: Bytes,
    analog_words: Indices,
    is_float: Bools,
    analog_factors: Floats,
    digital_words: Indices,
    analogs: Floats,
    digitals: Ints,
) -> None:
    for index in range(len(analogs)):
        scale, offset = analog_factors[index, 0], analog_factors[index, 1]
        analogs[index] = _number(data, analog_words[index], is_float[index]) * scale + offset
    for index in range(len(digitals)):
        digitals[index] = _word(data, digital_words[index])


@kernel
def judge_quality(
    stat: Ints,
    time_quality: Ints,
    max_time_error_s: float,
    trusted: Bools,
    synchronised: Bools,
    time_error_s: Floats,
) -> None:
    """What STAT and the time-quality byte allow (C37.118.2-2011, tables 3, 6 and 7)."""
    for pmu in range(len(stat)):
        message_code, pmu_code = time_quality[pmu] & 0xF, stat[pmu] >> 6 & 7
        if pmu_code:  # the PMU's own word; the frame's may be that of a concentrator's clock
            error_s = 10.0 ** (pmu_code - 8) if pmu_code < 7 else math.inf
        elif message_code:
            error_s = 10.0 ** (message_code - 10) if message_code <= 11 else math.inf
        else:
            error_s = math.inf if stat[pmu] & 0x30 else 0.0  # unlocked for 10 s or more, with no bound given
        time_error_s[pmu] = error_s
        trusted[pmu] = stat[pmu] & 0xC000 == 0
        synchronised[pmu] = stat[pmu] & 0xF000 == 0 and error_s <= max_time_error_s


@kernel
def gather_points(
    phasors: Complexes,
    usable: Bools,
    due: Bools,
    point_pmus: Ints,
    phase_starts: Indices,
    indices: Indices,
    factors: Complexes,
    phasor_pu: Complexes,
    phases_pu: Complexes,
    point_due: Bools,
) -> None:
    """Point p reads `phasors[indices[k]] * factors[k]` for its one or three k from `phase_starts[p]`.

    A point whose channels no stream has is of PMU -1.
    """
    for point in range(len(point_pmus)):
        pmu, start = point_pmus[point], phase_starts[point]
        is_usable = pmu >= 0 and usable[pmu]
        point_due[point] = pmu < 0 or due[pmu]
        if phase_starts[point + 1] - start == 1:
            phasor_pu[point] = phasors[indices[start]] * factors[start] if is_usable else _NO_PHASOR
            continue
        for phase in range(3):
            phases_pu[point, phase] = (
                phasors[indices[start + phase]] * factors[start + phase] if is_usable else _NO_PHASOR
            )
        phasor_pu[point] = (
            phases_pu[point, 0] + _TURN * (phases_pu[point, 1] + _TURN * phases_pu[point, 2])
        ) * (1 / 3)


@kernel
def gather_pmus(
    frequency_hz: Floats,
    nominal_hz: Floats,
    time_error_s: Floats,
    trusted: Bools,
    pmus: Ints,
    plausible_deviation_hz: float,
    mapped_frequency_hz: Floats,
    mapped_time_error_s: Floats,
) -> None:
    for position in range(len(pmus)):
        pmu = pmus[position]
        is_usable = pmu >= 0 and trusted[pmu]
        is_plausible = is_usable and abs(frequency_hz[pmu] - nominal_hz[pmu]) < plausible_deviation_hz
        mapped_frequency_hz[position] = frequency_hz[pmu] if is_plausible else math.nan
        mapped_time_error_s[position] = time_error_s[pmu] if is_usable else 0.0


@kernel
def gather_signals(
    analogs: Floats,
    digitals: Ints,
    trusted: Bools,
    rows: Ints,
    row_pmus: Ints,
    indices: Ints,
    gains: Floats,
    are_bits: bool,
    values: Floats,
) -> None:
    """Analogs times their gain; or bits, which a negative gain inverts."""
    for signal in range(len(rows)):
        row = rows[signal]
        index = indices[row]
        if row_pmus[row] < 0 or not trusted[row_pmus[row]]:
            values[signal] = math.nan
        elif are_bits:
            values[signal] = (digitals[index // 16] >> index % 16 & 1) != (gains[row] < 0)
        else:
            values[signal] = analogs[index] * gains[row]
