"""A state's voltages as JSON arrays. On a large grid, numpy and orjson took longer than the solve."""

import math

import numpy as np

from phasord.kernels._jit import Bytes, Complexes, Floats, kernel, vector_kernel

MOST_BYTES_PER_NUMBER = 18
_LARGEST = 1e8  # which, with six decimals, a sign, a point and a comma, fits into that
_NULL = tuple(b"null")
_MINUS, _COMMA, _OPEN, _CLOSE = b"-,[]"
_GROUPS = np.frombuffer("".join(f".{number:03}" for number in range(1000)).encode(), np.uint8)
_DIGIT_COUNTS = np.array([len(str(number)) for number in range(1000)], np.uint8)
# Taylor's coefficients, highest first; up to an eighth of a half turn the error is about 1e-15.
_TERMS = 17
_ARCTANGENT = np.array([(-1) ** k / (2 * k + 1) for k in reversed(range(_TERMS))])
_ONE, _TWO, _THREE, _FOUR, _THOUSAND = map(np.uint64, (1, 2, 3, 4, 1000))


@vector_kernel
def to_polar(phasors: Complexes, magnitudes: Floats, angles_deg: Floats, highest_wrapped_deg: float) -> None:
    """Angles up to `highest_wrapped_deg`, which would be written as -180, become 180."""
    for index in range(len(phasors)):
        real, imaginary = phasors[index].real, phasors[index].imag
        magnitude = magnitudes[index] = math.sqrt(real * real + imaginary * imaginary)
        low, high = min(abs(real), abs(imaginary)), max(abs(real), abs(imaginary))
        tangent = low / (high + magnitude + 1e-300)  # of half the angle within its octant
        series = 0.0
        for term in range(_TERMS):  # a loop over the terms themselves would keep this one from vectorising
            series = series * tangent * tangent + _ARCTANGENT[term]
        angle_deg = series * tangent * (360 / math.pi)
        angle_deg = 90 - angle_deg if abs(imaginary) > abs(real) else angle_deg
        angle_deg = math.copysign(180 - angle_deg if real < 0 else angle_deg, imaginary)
        angles_deg[index] = 180.0 if angle_deg <= highest_wrapped_deg else angle_deg


@kernel
def _write_three(text: Bytes, end: np.uint64, number: np.uint64) -> None:
    """Four bytes, as that is one instruction: the digits before `end`, and a point before them."""
    start, source = end - _FOUR, _FOUR * number
    group = _GROUPS[source], _GROUPS[source + _ONE], _GROUPS[source + _TWO], _GROUPS[source + _THREE]
    text[start], text[start + _ONE], text[start + _TWO], text[start + _THREE] = group


@kernel
def write_decimals(values: Floats, text: Bytes) -> int:
    """Write the array to six decimals at the end of `text`, last digit first, and return where it starts."""
    at = np.uint64(len(text) - 1)
    text[at] = _CLOSE
    for index in range(len(values) - 1, -1, -1):
        value = values[index]
        if abs(value) < _LARGEST:
            rest = np.uint64(np.int64(abs(value) * 1e6 + 0.5))
            _write_three(text, at, rest % _THOUSAND)
            _write_three(text, at - _THREE, rest // _THOUSAND % _THOUSAND)
            at, rest = at - _THREE - _FOUR, rest // (_THOUSAND * _THOUSAND)
            while rest >= _THOUSAND:
                _write_three(text, at, rest % _THOUSAND)
                at, rest = at - _THREE, rest // _THOUSAND
            _write_three(text, at, rest)
            at -= _DIGIT_COUNTS[rest]
            text[at - _ONE] = _MINUS
            at -= np.uint64(value < 0)
        else:
            at -= np.uint64(len(_NULL))
            for offset in range(len(_NULL)):
                text[at + np.uint64(offset)] = _NULL[offset]
        at -= _ONE
        text[at] = _COMMA
    at -= np.uint64(not len(values))
    text[at] = _OPEN
    return np.int64(at)  # type: ignore[return-value]
