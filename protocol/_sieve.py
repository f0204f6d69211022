"""Checking every candidate frame of a stream at once, so that a flood of false headers costs little.

A CRC is linear. Take bytes as polynomials, modulo the CRC's own. The span from `s` to `e` is a good
frame if the register ends at zero, and dividing the register by x^(8e) turns that into

    0xFFFF * x^(-8s) + the sum over s <= p < e of byte[p] * x^(8 - 8p) = 0.

Each byte's term depends on its position alone. So with Q(p) the running sum of the terms before `p`, a
candidate is good if Q(e) = Q(s) + 0xFFFF * x^(-8s). The right side is its *key*, known as soon as its
header is. Each byte is looked at once, however many candidates span it.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from phasord.protocol._envelope import ENVELOPE_BYTES, SIZE_KNOWN_BYTES, SYNC, TYPE_BYTES
from phasord.protocol._places import Ints

_POLYNOMIAL = 0x11021
_ORDER = 32767  # x to this power is 1
_IS_TYPE = np.isin(np.arange(256), list(TYPE_BYTES))


class Sieve:
    """Positions count from the start of the stream, and the first byte fed is at `position`."""

    def __init__(self, position: int) -> None:
        self.searched_to = position
        self._unsearched = b""  # too few bytes to show a size
        self._sum = 0  # Q at `searched_to`
        self._waiting: Ints = np.zeros((3, 0), np.int64)  # starts in order, ends and keys

    def feed(self, more: bytes) -> list[tuple[int, int]]:
        """The start and end of each good frame that these bytes complete."""
        origin, data = self.searched_to, np.frombuffer(self._unsearched + more, np.uint8)
        terms = _terms(data, np.arange(origin, origin + len(data)))
        sums = np.bitwise_xor.accumulate(np.concatenate([np.array([self._sum], np.uint16), terms]))
        searched = max(0, len(data) - SIZE_KNOWN_BYTES + 1)
        at = np.flatnonzero((data[:searched] == SYNC) & _IS_TYPE[data[1 : searched + 1]])
        sizes = data[at + 2].astype(np.int64) << 8 | data[at + 3]
        at, sizes = at[sizes >= ENVELOPE_BYTES], sizes[sizes >= ENVELOPE_BYTES]
        keys = sums[at] ^ _terms(0xFF, origin + at) ^ _terms(0xFF, origin + at + 1)
        candidates = np.hstack([self._waiting, [origin + at, origin + at + sizes, keys]])
        is_complete = candidates[1] <= origin + len(data)
        self._waiting = candidates.compress(~is_complete, axis=1)
        self.searched_to, self._sum = origin + searched, sums[searched]
        self._unsearched = data[searched:].tobytes()
        starts, ends, keys = candidates.compress(is_complete, axis=1)
        is_good = sums[ends - origin] == keys
        return list(zip(starts[is_good].tolist(), ends[is_good].tolist(), strict=True))

    def first_waiting(self, position: int) -> int | None:
        """Give up the candidates that start before `position`, and return the start of the next."""
        self._waiting = self._waiting[:, np.searchsorted(self._waiting[0], position) :]
        return int(self._waiting[0, 0]) if self._waiting.size else None


def _terms(data: NDArray[np.uint8] | int, positions: Ints) -> NDArray[np.uint16]:
    rows, products = (8 - 8 * positions) % _ORDER * 16, _nibble_products()
    return np.asarray(products[rows + (data & 0xF)] ^ products[rows + 4 * 16 + (data >> 4)])


@cache
def _nibble_products() -> NDArray[np.uint16]:
    """At 16 * k + n, the four bits n times x^k."""
    powers = [1]
    for _ in range(_ORDER + 6):
        powers.append(powers[-1] << 1 ^ _POLYNOMIAL * (powers[-1] >> 15))
    products = np.zeros((_ORDER + 4, 16), np.uint16)
    for bit in range(4):
        products[:, np.arange(16) >> bit & 1 > 0] ^= np.array(powers[bit:][: _ORDER + 4], np.uint16)[:, None]
    return products.ravel()
