"""Where the values of PMU blocks lie in a data frame (C37.118.2-2011, tables 5 and 6), in 16-bit words."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from phasord.protocol._configuration import Format, PmuConfiguration

Bools: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.uint32]
Ints: TypeAlias = NDArray[np.int64]


def spans(starts: Ints, counts: Ints, steps: Ints | int = 1) -> Ints:
    """`range(start, start + count * step, step)` for each start, end to end."""
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.asarray(np.repeat(starts, counts) + within * np.repeat(steps * np.ones_like(counts), counts))


class BlockLayout:
    """The configurations of some PMUs, as arrays."""

    def __init__(self, pmus: Sequence[PmuConfiguration], frequency_is_deviation: bool = False) -> None:
        counts = [(len(pmu.phasors), len(pmu.analogs), len(pmu.digitals)) for pmu in pmus]
        self.counts: Ints = np.array(counts, np.int64).reshape(-1, 3)
        """A row per PMU: its phasors, analogs and digital words."""
        self.words: Ints = np.array([pmu.block_bytes // 2 for pmu in pmus], np.int64)
        self.formats = np.array([int(pmu.format) for pmu in pmus], np.int64)
        self.nominal_hz = np.array([pmu.nominal_hz for pmu in pmus], np.float64)
        is_absolute = (self.formats & Format.FLOAT_FREQUENCY > 0) & (not frequency_is_deviation)
        self.frequency_origin_hz = np.where(is_absolute, 0.0, self.nominal_hz)
        phasors = [channel for pmu in pmus for channel in pmu.phasors]
        self.is_current = np.array([channel.is_current for channel in phasors], np.bool_)
        scales = np.array([channel.scale or np.nan for channel in phasors])
        offsets_rad = np.array([channel.offset_rad for channel in phasors])
        self.phasor_factors: NDArray[np.complex128] = scales * np.exp(-1j * offsets_rad)
        analogs = [(channel.scale or np.nan, channel.offset) for pmu in pmus for channel in pmu.analogs]
        self.analog_factors = np.array(analogs, np.float64).reshape(-1, 2)


class Places:
    """The first word of each value, for blocks that start at `first_words`. A float takes two words."""

    def __init__(self, formats: Ints, counts: Ints, first_words: Ints) -> None:
        phasors, analogs, digitals = counts.T
        phasor_width, frequency_width, analog_width = _widths(formats)
        frequency_words = first_words + 1 + 2 * phasor_width * phasors
        analog_words = frequency_words + 2 * frequency_width
        self.stat: Indices = first_words.astype(np.uint32)
        self.phasors: Indices = spans(first_words + 1, phasors, 2 * phasor_width).astype(np.uint32)
        """The second part follows the first."""
        self.frequency: Indices = frequency_words.astype(np.uint32)
        """Its rate of change follows."""
        self.analogs: Indices = spans(analog_words, analogs, analog_width).astype(np.uint32)
        self.digitals: Indices = spans(analog_words + analog_width * analogs, digitals).astype(np.uint32)
        self.is_float_phasor: Bools = np.repeat(phasor_width == 2, phasors)
        self.is_float_frequency: Bools = frequency_width == 2
        self.is_float_analog: Bools = np.repeat(analog_width == 2, analogs)

    def numbers(self) -> tuple[Indices, Bools]:
        """Each number's word, and whether it is a float: phasors' first and second parts, FREQ, DFREQ, analogs."""
        words = [self.phasors, self.phasors + 1 + self.is_float_phasor]
        words += [self.frequency, self.frequency + 1 + self.is_float_frequency, self.analogs]
        is_float = [self.is_float_phasor] * 2 + [self.is_float_frequency] * 2 + [self.is_float_analog]
        return np.concatenate(words), np.concatenate(is_float)


def _widths(formats: Ints) -> list[Ints]:
    flags = Format.FLOAT_PHASORS, Format.FLOAT_FREQUENCY, Format.FLOAT_ANALOGS
    return [1 + (formats & int(flag) > 0) for flag in flags]
