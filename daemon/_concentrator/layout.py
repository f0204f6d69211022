"""A decoded set: every PMU of every source, side by side in flat arrays."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from phasord.grid import Points
from phasord.kernels._jit import Bools, Complexes, Floats, Indices, Ints
from phasord.protocol import Configuration, Format, PmuConfiguration
from phasord.protocol._envelope import HEAD
from phasord.protocol._places import BlockLayout, Places

_HEAD_WORDS = HEAD.size // 2
_TIME_QUALITY_WORD = 5


class SourceLayout(BlockLayout):
    """What one source's data frames hold, as arrays.

    It is made once per configuration, so that one source's change costs nothing for the others.
    """

    def __init__(self, name: str, configuration: Configuration, frequency_is_deviation: bool = False) -> None:
        super().__init__(configuration.pmus, frequency_is_deviation)
        self.name = name
        self.configuration = configuration
        self.first_words: Ints = _HEAD_WORDS + np.cumsum(self.words) - self.words
        """Per PMU: where its block starts."""

    def described_as(self, configuration: Configuration) -> "SourceLayout":
        """The same blocks, at another rate or TIME_BASE."""
        other = copy(self)
        other.configuration = configuration
        return other

    @cached_property
    def absent_frame(self) -> bytes:
        """What is decoded in place of a frame that has not come: invalid PMUs, with every number absent."""
        places = Places(self.formats, self.counts, self.first_words)
        words = np.zeros(self.configuration.data_frame_bytes // 2, ">u2")
        numbers, is_float = places.numbers()
        words[numbers], words[places.stat] = np.where(is_float, 0x7FC0, 0x8000), 0x8000
        return words.tobytes()


class Pmu(NamedTuple):
    source: str
    configuration: PmuConfiguration


class Layout:
    """The PMUs of the sources whose configuration is known. A new one is made when any changes.

    PMU `p` owns `phasors[phasor_starts[p]:phasor_starts[p + 1]]`, and likewise analogs and digitals.
    """

    def __init__(self, sources: Sequence[SourceLayout]) -> None:
        self.sources = tuple(sources)
        self.pmu_starts: Ints = np.cumsum([0, *(len(source.formats) for source in sources)])
        """Source `s` owns the PMUs from `pmu_starts[s]` up to `pmu_starts[s + 1]`."""
        counts = np.concatenate([np.zeros((1, 3), np.int64), *(source.counts for source in sources)])
        self.counts: Ints = counts[1:]
        self.phasor_starts, self.analog_starts, self.digital_starts = np.cumsum(counts, axis=0).T.copy()
        self.phasor_pmu: Ints = np.repeat(np.arange(len(counts) - 1), counts[1:, 0])
        self.formats = np.concatenate([np.zeros(0, np.int64), *(source.formats for source in sources)])
        self.is_polar: Bools = (self.formats & Format.POLAR > 0)[self.phasor_pmu]
        self.nominal_hz = np.concatenate([[], *(source.nominal_hz for source in sources)])
        self.frequency_origin_hz = np.concatenate([[], *(source.frequency_origin_hz for source in sources)])
        self.is_current = np.concatenate([np.zeros(0, np.bool_), *(source.is_current for source in sources)])
        self.phasor_factors = np.concatenate(
            [np.zeros(0, complex), *(source.phasor_factors for source in sources)]
        )
        self.analog_factors = np.concatenate(
            [np.zeros((0, 2)), *(source.analog_factors for source in sources)]
        )
        self.scaled_phasors: Indices = np.flatnonzero(self.phasor_factors != 1).astype(np.uint32)
        frame_words = np.cumsum([0, *(source.configuration.data_frame_bytes // 2 for source in sources)])
        origins = np.repeat(frame_words[:-1], np.diff(self.pmu_starts))
        first_words = np.concatenate([np.zeros(0, np.int64), *(source.first_words for source in sources)])
        self.places = Places(self.formats, self.counts, origins + first_words)
        """In the sources' frames, put end to end."""
        self.quality_words: Indices = (origins + _TIME_QUALITY_WORD).astype(np.uint32)

    @cached_property
    def pmus(self) -> list[Pmu]:
        return [Pmu(source.name, pmu) for source in self.sources for pmu in source.configuration.pmus]

    @cached_property
    def phasor_names(self) -> list[str]:
        return [channel.name for pmu in self.pmus for channel in pmu.configuration.phasors]

    def phasor_subject(self, phasor: int) -> str:
        """As alarms name it: `channel:7/VA`."""
        return (
            f"channel:{self.pmus[self.phasor_pmu[phasor]].configuration.idcode}/{self.phasor_names[phasor]}"
        )


@dataclass(frozen=True, eq=False)
class FrameSet:
    """The values of one aligned set as the PMUs sent them, in volts and amperes. Absent values are NaN."""

    layout: Layout
    present: Bools
    """Per PMU: its frame arrived, whatever its flags say."""
    due: Bools
    """Per PMU: False between the reporting times of a source slower than the sets."""
    stat: Ints
    time_quality: Ints
    """Per PMU: its frame's time-quality byte."""
    trusted: Bools
    """Per PMU: present, neither idle nor frozen, and STAT allows its magnitudes and frequency to be used."""
    synchronised: Bools
    """Per PMU: trusted, and its clock is good enough to compare its angles with others'."""
    time_error_s: Floats
    """Per PMU: the bound that it reports on its clock's error; 0 when simply locked."""
    frequency_hz: Floats
    rocof_hz_s: Floats
    phasors: Complexes
    analogs: Floats
    digitals: Ints
    nominal_volts: Floats
    """Per phasor: a voltage's line-to-neutral nominal, from the network or the settings; else NaN."""
    phasor_row: Ints
    """Per phasor: its row in the channel map, or -1."""

    def pmu_buses(self, points: Points) -> Ints:
        """Per PMU: the position of a bus at which it measures, or -1 if none of its phasors is mapped."""
        point, phase = np.nonzero(points.channel_rows >= 0)
        bus_of_row = np.full(max(points.channel_rows.max(initial=0), self.phasor_row.max(initial=0)) + 2, -1)
        bus_of_row[points.channel_rows[point, phase]] = points.bus_position[point]
        mapped = np.flatnonzero(bus_of_row[self.phasor_row] >= 0)[::-1]
        buses = np.full(len(self.present), -1)
        buses[self.layout.phasor_pmu[mapped]] = bus_of_row[self.phasor_row[mapped]]
        return buses
