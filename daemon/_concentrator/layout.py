"""A decoded set: every PMU of every source, side by side in flat arrays.

When one source changes its configuration, every reader of the sets takes up a new `Layout` within one set. So
whatever takes Python for each PMU or channel is worked out in the `SourceLayout`, once, and a `Layout` only joins
the sources' arrays. A reader should take its names and keys from here, and not loop over `Layout.pmus`.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasord.daemon._names import Names
from phasord.grid import Points
from phasord.grid._core.learnt import fingerprints, matching
from phasord.kernels._jit import Bools, Complexes, Floats, Indices, Ints
from phasord.protocol import Configuration, Format, PmuConfiguration
from phasord.protocol._envelope import HEAD
from phasord.protocol._places import BlockLayout, Places

_HEAD_WORDS = HEAD.size // 2
_TIME_QUALITY_WORD = 5
_ZERO_AND_NEGATIVE_SEQUENCE = (0, 2)


class Pmu(NamedTuple):
    source: str
    configuration: PmuConfiguration


class Naming(NamedTuple):
    """How messages and alarms know the parts of some PMU blocks. Devices may give a name twice."""

    idcodes: Names
    stations: Names
    pmus: Names
    """As subjects: `pmu:7`."""
    phasors: Names
    """As subjects: `channel:7/VA`. Likewise the analogs and the digital words."""
    analogs: Names
    digitals: Names

    @classmethod
    def of(cls, pmus: Sequence[PmuConfiguration]) -> "Naming":
        lists = (
            [str(pmu.idcode) for pmu in pmus],
            [pmu.station.strip() for pmu in pmus],
            [f"pmu:{pmu.idcode}" for pmu in pmus],
            [f"channel:{pmu.idcode}/{each.name}" for pmu in pmus for each in pmu.phasors],
            [f"channel:{pmu.idcode}/{each.name}" for pmu in pmus for each in pmu.analogs],
            [f"channel:{pmu.idcode}/DIGITAL {k + 1}" for pmu in pmus for k in range(len(pmu.digitals))],
        )
        return cls(*map(Names.of, lists))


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
        pmus = configuration.pmus
        self.pmus = [Pmu(name, pmu) for pmu in pmus]
        self.naming = Naming.of(pmus)
        self.pmu_keys = fingerprints((name, pmu.idcode, pmu.station) for pmu in pmus)
        components = [channel.component for pmu in pmus for channel in pmu.phasors]
        is_other_sequence = np.array([each in _ZERO_AND_NEGATIVE_SEQUENCE for each in components], np.bool_)
        self.is_voltage: Bools = ~(self.is_current | is_other_sequence)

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
        self._staying: tuple[Ints, Ints, Ints] | None = None

    @cached_property
    def pmus(self) -> list[Pmu]:
        return list(chain.from_iterable(source.pmus for source in self.sources))

    @cached_property
    def pmu_keys(self) -> Ints:
        """Equal, in any process, for as long as a PMU keeps its source, IDCODE and station."""
        return np.concatenate([np.zeros(0, np.int64), *(source.pmu_keys for source in self.sources)])

    @cached_property
    def periods_s(self) -> Floats:
        """Per PMU: between its reports."""
        rates_hz = (source.configuration.rate_hz for source in self.sources)
        return np.repeat([rate.denominator / rate.numerator for rate in rates_hz], np.diff(self.pmu_starts))

    @cached_property
    def naming(self) -> Naming:
        parts = zip(Naming.of(()), *(source.naming for source in self.sources), strict=True)
        return Naming(*map(Names.joined, parts))

    @cached_property
    def pmu_labels(self) -> list[str]:
        """The IDCODEs. Where two PMUs share one, the second gets ` #2`."""
        return self.naming.idcodes.distinct()

    @cached_property
    def pmu_subjects(self) -> list[str]:
        return self.naming.pmus.distinct()

    @cached_property
    def stations(self) -> dict[str, str]:
        """By IDCODE."""
        return dict(zip(self.naming.idcodes.texts.tolist(), self.naming.stations.texts.tolist(), strict=True))

    @cached_property
    def voltages(self) -> Ints:
        """The phase and positive-sequence voltages, as far as the configurations tell them apart."""
        return np.flatnonzero(np.concatenate([[], *(source.is_voltage for source in self.sources)]))

    def carry_over(self, earlier: "Layout", *pairs: tuple[NDArray[Any], NDArray[Any]]) -> None:
        """Keep what is known of the PMUs that stay. Each pair has a row per PMU: now, and in `earlier`."""
        if self._staying is None or self._staying[0] is not earlier.pmu_keys:
            self._staying = earlier.pmu_keys, *matching(self.pmu_keys, earlier.pmu_keys)
        _, now, before = self._staying
        for new, old in pairs:
            whole = np.dtype((np.void, new.itemsize))  # numpy would copy a record field by field
            new.view(whole)[now] = old.view(whole)[before]

    def phasor_name(self, phasor: int) -> str:
        return self.phasor_subject(phasor).partition("/")[2]

    def phasor_subject(self, phasor: int) -> str:
        """As alarms name it: `channel:7/VA`."""
        return str(self.naming.phasors.texts[phasor])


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
        bus_of_row = np.full(max(points.channel_rows.max(initial=0), self.phasor_row.max(initial=0)) + 2, -1)
        for rows in points.channel_rows.T:
            bus_of_row[rows] = points.bus_position
        bus_of_row[-1] = -1
        mapped = np.flatnonzero(bus_of_row[self.phasor_row] >= 0)[::-1]
        buses = np.full(len(self.present), -1)
        buses[self.layout.phasor_pmu[mapped]] = bus_of_row[self.phasor_row[mapped]]
        return buses
