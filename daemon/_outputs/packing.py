"""Writing many PMU blocks into a data frame at once (C37.118.2-2011, tables 5 and 6)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasord.daemon._concentrator.layout import Layout, SourceLayout
from phasord.daemon._concentrator.places import Places, spans
from phasord.kernels._jit import Bools, Complexes, Floats, Ints
from phasord.protocol import Configuration, PmuConfiguration

_ABSENT = -0x8000
_COUNTS_PER_RADIAN = 10_000


class Values(NamedTuple):
    """Those of some PMUs, side by side as in a `FrameSet`. Absent values are NaN."""

    stat: Ints
    frequency_hz: Floats
    rocof_hz_s: Floats
    phasors: Complexes
    analogs: Floats
    digitals: Ints


class Packer:
    """`first_words` is where each block starts in the frame's body, which is counted in 16-bit words."""

    def __init__(self, pmus: Sequence[PmuConfiguration], first_words: Ints) -> None:
        self.layout = layout = Layout([SourceLayout("", Configuration(tuple(pmus), 1))])
        self._places = places = Places(layout.formats, layout.counts, first_words)
        self._words, self._is_float = places.numbers()
        self._float_words = spans(
            self._words[self._is_float].astype(np.int64), np.full(self._is_float.sum(), 2)
        )
        self._is_integer_phasor: Bools = ~places.is_float_phasor
        self._counts_per_radian = np.where(self._is_integer_phasor, _COUNTS_PER_RADIAN, 1)
        self._counts_per_hz, self._counts_per_hz_s = (
            np.where(places.is_float_frequency, 1, n) for n in (1000, 100)
        )

    def pack(self, values: Values, body: NDArray[np.uint16]) -> None:
        """What 16 bits cannot hold is sent as absent: a clipped value would pass for a true one."""
        layout = self.layout
        with np.errstate(invalid="ignore", over="ignore"):
            first, second = self._parts(values.phasors / layout.phasor_factors)
            deviation = (values.frequency_hz - layout.frequency_origin_hz) * self._counts_per_hz
            rocof = values.rocof_hz_s * self._counts_per_hz_s
            numbers = np.concatenate([first, second, deviation, rocof, values.analogs])
            counts = np.where(np.abs(numbers) < 32767.5, np.rint(numbers), _ABSENT).astype(np.int64)
            counts[: len(first)] = np.where(
                layout.is_polar, np.rint(np.nan_to_num(first)), counts[: len(first)]
            )
            body[self._words] = counts
            body[self._float_words] = numbers[self._is_float].astype(">f4").view(">u2")
        body[self._places.stat] = values.stat
        body[self._places.digitals] = values.digitals

    def _parts(self, sent: Complexes) -> tuple[Floats, Floats]:
        is_polar = self.layout.is_polar
        first = np.where(is_polar, np.abs(sent), sent.real)
        second = np.where(is_polar, np.angle(sent) * self._counts_per_radian, sent.imag)
        fits = np.where(is_polar, first < 65535.5, np.maximum(np.abs(first), np.abs(second)) < 32767.5)
        is_absent = np.isnan(sent) | (self._is_integer_phasor & ~fits)
        first[is_absent] = second[is_absent] = np.nan
        return first, second
