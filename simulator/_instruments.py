"""From the truth to what the PMUs read: volts and amperes, with steady errors and noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from phasord.grid import ChannelMap, Network, PointKind
from phasord.kernels._jit import Bools, Complexes, Floats, Ints
from phasord.simulator._plant import Phasors, Plant, Truth

_PHASE_TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
_FREQUENCY_NOISE_HZ = 5e-4
_ROCOF_NOISE_HZ_S = 5e-3


@dataclass(frozen=True, eq=False)
class Readings:
    """What is about to be sent. A `DataFault` changes these arrays in place."""

    channels: ChannelMap
    values: Complexes
    """Per row of the channel map. Analogs and breaker bits use the real part."""
    stat: Ints
    """Per PMU of the map, like the arrays that follow."""
    frequency_hz: Floats
    rocof_hz_s: Floats
    present: Bools
    """A PMU that is not present is sent as filler; a stream with none present sends no frame."""


DataFault: TypeAlias = Callable[[float, Readings], None]
"""Called with the time in seconds, before each set of frames is encoded."""


class Instruments:
    """Each phasor channel has the noise of its `sigma`, and a steady error drawn evenly within its class."""

    def __init__(
        self, network: Network, channels: ChannelMap, random: np.random.Generator, noisy: bool = True
    ) -> None:
        self._channels = channels
        self._random = random
        self._noisy = noisy
        points = channels.points
        self._point, self._phase = np.nonzero(points.channel_rows >= 0)
        self._rows = points.channel_rows[self._point, self._phase]
        rows = [channels.channels[row] for row in self._rows.tolist()]
        bound = np.array([row.class_percent for row in rows]) / 100
        self.steady_errors = np.ones(len(channels.channels), np.complex128)
        """Per row: the factor by which the channel reads wrong."""
        self.steady_errors[self._rows] = (1 + random.uniform(-bound, bound)) * np.exp(
            1j * random.uniform(-bound, bound)
        )
        self.scales: Floats | None = None
        """Per row, if phasors are sent in 16 bits: the volts or amperes of one count."""
        self._sigma = np.array([row.sigma for row in rows])
        is_voltage = points.kind == PointKind.VOLTAGE
        self._base = np.where(
            is_voltage, network.base_volts()[points.bus_position], network.base_amperes()[points.bus_position]
        )
        # Where each point lies among the voltages, injections, from, to and generator currents, end to end.
        buses, branches = len(network.buses), len(network.branches)
        self._index = np.select(
            [is_voltage, points.kind == PointKind.INJECTION, points.kind == PointKind.CURRENT],
            [
                points.bus_position,
                buses + points.bus_position,
                2 * buses + points.branch_position + branches * ~points.at_from_end,
            ],
            2 * (buses + branches) + points.generator_position,
        )
        self._offsets = {"voltage": 0, "from": 2 * buses, "to": 2 * buses + branches}
        bus_of = {(row.source, row.pmu): row.bus for row in reversed(channels.channels)}
        self._pmu_bus = np.array([network.find_bus(bus_of[pmu]) for pmu in channels.pmus], np.int64)

    def observe(self, plant: Plant, time_s: float) -> tuple[Truth, Readings]:
        """The grid at a frame's time, and what is read of it."""
        truth = plant.advance(time_s)
        return truth, self.read(truth)

    def read(self, truth: Truth) -> Readings:
        error = self._random.standard_normal((2, len(self._rows))) * (self._sigma * self._noisy)
        phasors = self._true_pu(truth) * self._base[self._point] * (1 + error[0]) * np.exp(1j * error[1])
        phasors *= self.steady_errors[self._rows]
        return self._readings(
            truth, phasors, truth.frequency_hz[self._pmu_bus], truth.rocof_hz_s[self._pmu_bus]
        )

    def _readings(
        self, truth: Truth, phasors: Complexes, frequency_hz: Floats, rocof_hz_s: Floats
    ) -> Readings:
        channels = self._channels
        values = np.zeros(len(channels.channels), np.complex128)
        values[self._rows] = phasors
        values[channels.breakers.channel_row] = truth.network.branches.in_service[channels.breakers.position]
        known = {"tap": truth.network.branches.tap, **truth.signals}
        for name, signals in (
            ("tap", channels.taps),
            ("field_voltage", channels.field_voltages),
            ("mechanical_power", channels.mechanical_powers),
        ):
            values[signals.channel_row] = known[name][signals.position] if name in known else np.nan
        count = len(channels.pmus)
        noise = self._random.standard_normal((2, count)) * self._noisy
        frequency_hz = frequency_hz + _FREQUENCY_NOISE_HZ * noise[0]
        rocof_hz_s = rocof_hz_s + _ROCOF_NOISE_HZ_S * noise[1]
        return Readings(
            channels, values, np.zeros(count, np.int64), frequency_hz, rocof_hz_s, np.ones(count, np.bool_)
        )

    def _true_pu(self, truth: Truth) -> Complexes:
        index = self._index[self._point]
        positive = Phasors(
            truth.voltage_pu, truth.from_current_pu, truth.to_current_pu, truth.generator_current_pu
        )
        true_pu: Complexes = _end_to_end(truth.network, positive)[index] * _PHASE_TURNS[self._phase]
        has_phases = self._channels.points.channel_rows[self._point, 1] >= 0
        for sequence, turns in zip(truth.other_sequences, (np.ones(3), _PHASE_TURNS.conj()), strict=False):
            true_pu += has_phases * _end_to_end(truth.network, sequence)[index] * turns[self._phase]
        for (where, position), phases in truth.unbalance.items():
            chosen = (index == self._offsets[where] + position) & has_phases
            true_pu[chosen] = phases[self._phase[chosen]]
        return true_pu


def _end_to_end(network: Network, phasors: Phasors) -> Complexes:
    injection = network.buses.shunt_pu * phasors.voltage_pu
    np.add.at(injection, network.branches.from_position, phasors.from_current_pu)
    np.add.at(injection, network.branches.to_position, phasors.to_current_pu)
    return np.concatenate([phasors.voltage_pu, injection, *phasors[1:]])
