"""A source's data frame for an instant at which it sent none.

The numbers stay in the units and formats in which they were sent: a channel's scale and angle offset
are the same in both frames, so they pass through the interpolation.
"""

import math

import numpy as np

from phasord.kernels._decode import _number, _word
from phasord.kernels._jit import Bools, Bytes, Floats, Indices, Ints, kernel
from phasord.kernels._scalars import wrapped

_ABSENT = 0x8000
_MODIFIED = 0x0200
_STAT_FLAGS, _STAT_TIME_QUALITY, _STAT_UNLOCKED, _STAT_TRIGGER_REASON = 0xFE00, 0x01C0, 0x0030, 0x000F
_PLAUSIBLE_DEVIATION_HZ = 5.0


@kernel
def _put_word(data: Bytes, word: int, value: int) -> None:
    data[2 * word], data[2 * word + 1] = value >> 8 & 0xFF, value & 0xFF


@kernel
def _put_number(data: Bytes, word: int, is_float: bool, value: float) -> None:
    if is_float:
        bits = int(np.float32(value).view(np.uint32))
        _put_word(data, word, bits >> 16)
        _put_word(data, word + 1, bits)
    else:
        _put_word(data, word, round(value) if abs(value) < 32767.5 else _ABSENT)


@kernel
def _phasor(data: Bytes, word: int, is_float: bool, is_polar: bool) -> tuple[float, float]:
    """Magnitude and angle."""
    first, second = _number(data, word, is_float), _number(data, word + 1 + is_float, is_float)
    if not is_polar:
        return math.hypot(first, second), math.atan2(second, first)
    return (first, second) if is_float else (float(_word(data, word)), second * 1e-4)


@kernel
def _put_phasor(
    data: Bytes, word: int, is_float: bool, is_polar: bool, magnitude: float, angle_rad: float
) -> None:
    if not is_polar:
        _put_number(data, word, is_float, magnitude * math.cos(angle_rad))
        _put_number(data, word + 1 + is_float, is_float, magnitude * math.sin(angle_rad))
    elif is_float:
        _put_number(data, word, True, magnitude)
        _put_number(data, word + 2, True, angle_rad)
    else:
        _put_word(data, word, round(magnitude))
        _put_number(data, word + 1, False, angle_rad * 1e4)


@kernel
def resample(
    near: Bytes,
    far: Bytes,
    weight: float,
    turn_s: float,
    stat_words: Indices,
    frequency_words: Indices,
    is_float_frequency: Bools,
    sent_nominal_hz: Floats,
    phasor_counts: Ints,
    is_polar: Bools,
    phasor_words: Indices,
    is_float_phasor: Bools,
    out: Bytes,
) -> None:
    """Go the share `weight` of the way from `near` to `far`, then turn each PMU's angles as its own
    frequency does in `turn_s`. `out` starts as a copy of `near`, whose analogs and digitals it keeps.

    `sent_nominal_hz` is what FREQ reads at the nominal frequency. STAT gets the worse of each field.
    """
    phasor = 0
    for pmu in range(len(stat_words)):
        one, other = _word(near, stat_words[pmu]), _word(far, stat_words[pmu])
        stat = (one | other) & _STAT_FLAGS | _MODIFIED
        for field in (_STAT_TIME_QUALITY, _STAT_UNLOCKED, _STAT_TRIGGER_REASON):
            stat |= max(one & field, other & field)
        _put_word(out, int(stat_words[pmu]), stat)
        first_word, is_float = int(frequency_words[pmu]), is_float_frequency[pmu]
        for word in range(first_word, first_word + 2 + 2 * is_float, 1 + is_float):
            value = _number(near, word, is_float)
            _put_number(out, word, is_float, value + weight * (_number(far, word, is_float) - value))
        deviation_hz = _number(near, first_word, is_float) / (1 if is_float else 1000) - sent_nominal_hz[pmu]
        turn_rad = 2 * math.pi * deviation_hz * turn_s if abs(deviation_hz) < _PLAUSIBLE_DEVIATION_HZ else 0.0
        for _ in range(phasor_counts[pmu]):
            word, is_float = int(phasor_words[phasor]), is_float_phasor[phasor]
            magnitude, angle_rad = _phasor(near, word, is_float, is_polar[pmu])
            far_magnitude, far_rad = _phasor(far, word, is_float, is_polar[pmu])
            magnitude += weight * (far_magnitude - magnitude)
            angle_rad = wrapped(angle_rad + weight * wrapped(far_rad - angle_rad) + turn_rad)
            _put_phasor(out, word, is_float, is_polar[pmu], magnitude, angle_rad)
            phasor += 1
