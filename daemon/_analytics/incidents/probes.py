"""The phasors that are watched: the channel map's points, or without a map a voltage and a current of each PMU."""

import numpy as np

from phasord.daemon._analytic import Sample
from phasord.daemon._concentrator.layout import FrameSet
from phasord.grid import ChannelMap, Network, PointKind
from phasord.grid._core.mistakes import sequences
from phasord.grid._incidents._recent import Probes
from phasord.kernels._incidents import gather_phasors
from phasord.kernels._jit import Bools, Complexes, Ints

_OF_PHASES = " pos"
"""After the name of phase a, for the positive sequence of all three."""
_LEAST_CHANGE_A = 15.0
_BALANCED = 0.2
"""The most negative and zero sequence, over the positive, of three channels that are taken for three phases."""
_LEAST_VOLTS, _LIVE_SHARE = 0.1, 0.5
_LOOK_EVERY_NS = 250_000_000


class MappedProbes:
    def __init__(self, network: Network, channels: ChannelMap) -> None:
        self._network, self._channels, points = network, channels, channels.points
        is_voltage = points.kind == PointKind.VOLTAGE
        least_pu = _LEAST_CHANGE_A / network.base_amperes()[points.bus_position] * ~is_voltage
        self.probes = Probes(points.pmu_position, is_voltage, points.channel_rows[:, 1] >= 0, least_pu)

    def read(self, sample: Sample) -> tuple[Complexes, Complexes]:
        """The positive sequences and the phases, per unit."""
        assert sample.measurements
        return sample.measurements.phasor_pu, sample.measurements.phases_pu

    def places(self, probes: Ints) -> tuple[str, ...]:
        numbers = self._network.buses.number[self._channels.points.bus_position[probes]]
        return tuple(f"bus:{number}" for number in numbers.tolist())

    def measuring(self, subjects: list[str]) -> Ints:
        """A current of each of these branches and generators that has one."""
        network, points, probes = self._network, self._channels.points, []
        for sort, _, name in (subject.partition(":") for subject in subjects):
            if sort == "branch":
                probes += np.flatnonzero(points.branch_position == network.find_named_branch(name))[
                    :1
                ].tolist()
            elif sort == "generator":
                probes += np.flatnonzero(points.generator_position == network.find_named_generator(name))[
                    :1
                ].tolist()
        return np.array(probes, np.int64)

    def describe(self, probe: int) -> tuple[str, str, float]:
        """Its channel, the subject that it measures, and the volts or amperes of 1 pu."""
        network, points = self._network, self._channels.points
        row, bus = self._channels.channels[points.channel_rows[probe, 0]], points.bus_position[probe]
        subject = f"bus:{row.bus}"
        if points.kind[probe] == PointKind.CURRENT:
            subject = f"branch:{network.branch_names[points.branch_position[probe]]}"
        elif points.kind[probe] == PointKind.GENERATOR:
            subject = f"generator:{network.generator_names[points.generator_position[probe]]}"
        bases = network.base_volts() if self.probes.is_voltage[probe] else network.base_amperes()
        channel = f"channel:{row.pmu}/{row.channel}" + _OF_PHASES * bool(self.probes.has_phases[probe])
        return channel, subject, float(bases[bus])


class UnmappedProbes:
    """Probe 2p is PMU p's voltage, and 2p + 1 its current. Which channels those are shows once it is live.

    A voltage is per unit of its nominal, or else of what it first read. A current stays in amperes, and asks
    for no examination, since nothing says what is much.
    """

    def __init__(self, frames: FrameSet) -> None:
        self._layout, count = frames.layout, len(frames.present)
        self._names = frames.layout.pmu_subjects
        is_voltage = np.arange(2 * count) % 2 == 0
        self.probes = Probes(np.arange(2 * count) // 2, is_voltage, is_voltage, np.where(is_voltage, 0, 1e9))
        self._rows, self._scales = np.full((2 * count, 3), -1), np.ones(2 * count)
        self._phasors = np.full(2 * count, complex(np.nan, np.nan))
        self._phases = np.full((2 * count, 3), complex(np.nan, np.nan))
        self._looked_ns = 0

    def read(self, sample: Sample) -> tuple[Complexes, Complexes]:
        frames = sample.frames
        if sample.time_ns - self._looked_ns >= _LOOK_EVERY_NS:
            self._looked_ns = sample.time_ns
            self._choose(frames)
        gather_phasors(frames.phasors, self._rows, self._scales, self._phasors, self._phases)
        self._phasors[np.repeat(~frames.synchronised, 2)] = np.nan
        return self._phasors, self._phases

    def places(self, probes: Ints) -> tuple[str, ...]:
        return tuple(self._names[probe // 2] for probe in probes.tolist())

    def describe(self, probe: int) -> tuple[str, str, float]:
        channel = self._layout.phasor_subject(self._rows[probe, 0]) + _OF_PHASES * bool(
            self._rows[probe, 1] >= 0
        )
        return channel, self._names[probe // 2], float(1 / self._scales[probe])

    def _choose(self, frames: FrameSet) -> None:
        layout, is_new = self._layout, frames.trusted & (self._rows[::2, 0] < 0)
        if not (is_new & (layout.counts[:, 0] > 0)).any():
            return
        sizes, pmu = np.nan_to_num(np.abs(frames.phasors)), layout.phasor_pmu
        for is_current in (False, True):
            is_kind = is_new[pmu] & (layout.is_current == is_current)
            greatest = np.zeros(len(is_new))
            np.maximum.at(greatest, pmu[is_kind], sizes[is_kind])
            live = np.flatnonzero(is_kind & (sizes > np.maximum(_LIVE_SHARE * greatest[pmu], _LEAST_VOLTS)))
            # Of several assignments to one PMU the last holds, so three phases outrank a single channel.
            self._rows[2 * pmu[live[::-1]] + is_current] = live[::-1, None] * [1, 0, 0] - [0, 1, 1]
            triples = live[:, None] + np.arange(3)
            triples = triples[np.isin(triples, live).all(axis=1)]
            triples = triples[
                (pmu[triples[:, 0]] == pmu[triples[:, 2]]) & _are_balanced(frames.phasors[triples])
            ]
            self._rows[2 * pmu[triples[::-1, 0]] + is_current] = triples[::-1]
        found = 2 * np.flatnonzero(is_new & (self._rows[::2, 0] >= 0))
        nominal_volts = frames.nominal_volts[self._rows[found, 0]]
        self._scales[found] = 1 / np.where(nominal_volts > 0, nominal_volts, sizes[self._rows[found, 0]])


def _are_balanced(phases: Complexes) -> Bools:
    zero, positive, negative = np.abs(sequences(phases)).T
    return np.asarray(np.maximum(zero, negative) < _BALANCED * positive)
