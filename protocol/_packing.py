"""Writing many PMU blocks into a data frame at once (C37.118.2-2011, tables 5 and 6).

This is the array form of `_data.encode_blocks`, and is tested against it. Output streams, table
recordings and the simulator all write their frames here.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from phasord.protocol._configuration import Format, PmuConfiguration
from phasord.protocol._data import ABSENT, COUNTS_PER_HZ, COUNTS_PER_HZ_S, COUNTS_PER_RADIAN
from phasord.protocol._places import BlockLayout, Ints, Places, spans

Floats: TypeAlias = NDArray[np.float64]
Words: TypeAlias = NDArray[np.uint16]


class Values(NamedTuple):
    """Those of some PMUs, side by side, in volts, amperes and hertz. Absent values are NaN."""

    stat: Ints
    frequency_hz: Floats
    rocof_hz_s: Floats
    phasors: NDArray[np.complex128]
    analogs: Floats
    digitals: Ints


class Packer:
    """Writes into a frame's body, which is an array of big-endian 16-bit words.

    `first_words` is where each block starts in the body; by default they follow each other.
    """

    def __init__(self, pmus: Sequence[PmuConfiguration], first_words: Ints | None = None) -> None:
        self._blocks = blocks = BlockLayout(pmus)
        if first_words is None:
            first_words = np.cumsum(blocks.words) - blocks.words
        self._places = places = Places(blocks.formats, blocks.counts, first_words)
        self._is_polar = np.repeat(blocks.formats & Format.POLAR > 0, blocks.counts[:, 0])
        self._scaled = np.flatnonzero(blocks.phasor_factors != 1)
        self._counts_per_radian = np.where(places.is_float_phasor, 1, COUNTS_PER_RADIAN)
        self._counts_per_hz = np.where(places.is_float_frequency, 1, COUNTS_PER_HZ)
        self._counts_per_hz_s = np.where(places.is_float_frequency, 1, COUNTS_PER_HZ_S)
        words, self._is_float = places.numbers()
        self._float_words = spans(words[self._is_float].astype(np.int64), np.full(self._is_float.sum(), 2))
        self._integer_words = words[~self._is_float]
        is_magnitude = np.pad(self._is_polar, (0, len(words) - len(self._is_polar)))
        self._is_unsigned = is_magnitude[~self._is_float]

    def new_body(self, *frames: int) -> Words:
        """Room for the blocks end to end: of one frame, or with a row for each of so many."""
        return np.zeros((*frames, self._blocks.words.sum()), ">u2")

    def pack(self, values: Values, body: Words) -> None:
        """What 16 bits cannot hold is sent as absent: a clipped value would pass for a true one."""
        blocks = self._blocks
        analog_scales, analog_offsets = blocks.analog_factors.T
        with np.errstate(invalid="ignore", over="ignore"):
            numbers = [
                *self._parts(values.phasors),
                (values.frequency_hz - blocks.frequency_origin_hz) * self._counts_per_hz,
                values.rocof_hz_s * self._counts_per_hz_s,
                (values.analogs - analog_offsets) / analog_scales,
            ]
        self.pack_numbers(values.stat, np.concatenate(numbers), values.digitals, body)

    def pack_numbers(self, stat: Ints, numbers: Floats, digitals: Ints, body: Words) -> None:
        """Write numbers that are already as they are sent, in the order of `Places.numbers`.

        Each argument may have a row for each of many frames.
        """
        integers = numbers[..., ~self._is_float]
        counts = np.where(np.abs(integers) < 32767.5, integers, ABSENT)
        counts = np.where(self._is_unsigned, np.nan_to_num(integers), counts)
        body[..., self._integer_words] = np.rint(counts).astype(np.int64)
        with np.errstate(over="ignore"):  # too large for a float of 32 bits: infinite, and so absent
            floats = np.ascontiguousarray(numbers[..., self._is_float], ">f4")
        body[..., self._float_words] = floats.view(">u2")
        body[..., self._places.stat] = stat
        body[..., self._places.digitals] = digitals

    def _parts(self, phasors: NDArray[np.complex128]) -> tuple[Floats, Floats]:
        sent, is_polar = phasors.astype(np.complex128), self._is_polar
        sent[self._scaled] /= self._blocks.phasor_factors[self._scaled]
        first = np.where(is_polar, np.abs(sent), sent.real)
        second = np.where(is_polar, np.angle(sent) * self._counts_per_radian, sent.imag)
        fits = np.where(is_polar, first < 65535.5, np.maximum(np.abs(first), np.abs(second)) < 32767.5)
        is_absent = np.isnan(sent) | ~(self._places.is_float_phasor | fits)
        first[is_absent] = second[is_absent] = np.nan
        return first, second
