"""Minutes of a swinging grid in a fraction of a second, from linear models that ANDES gave.

A model is a sum over poles, and its answer is worked out in the frequency domain. Its inputs are each load's
active and then reactive power, as shares of their sizes; each generator's mechanical power; and each exciter's
set point. Its outputs are the buses' angles, their magnitudes, and the generators' active and reactive powers.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from phasord.grid import PointKind, map_channels, meter_buses, read_network
from phasord.grid.oscillations._recorder import Recorded
from phasord.grid.oscillations._sources import locate_in_network
from phasord.grid.oscillations._survey import Sizes, Survey, run_survey
from phasord.simulator import Truth
from tests.support.data import ROOT

FOLDER = ROOT / "tests/data/andes-linear"
ALARM_SIZES = Sizes(0.01, 0.005, 10.0, 10.0)
_LEAD_S = 120
_NOISE_AT_30_FRAMES = 1e-3


class Force(NamedTuple):
    """`wave(time_s)` is in megawatts at a governor or a load, and in per unit of voltage at an exciter."""

    kind: str
    position: int
    wave: object


def sine(amplitude, frequency_hz, start_s=-np.inf, end_s=np.inf):
    return lambda t: amplitude * np.sin(2 * np.pi * frequency_hz * t) * (t >= start_s) * (t < end_s)


def wandering(random, count, memories_s, rate_hz):
    """The spectra of first-order noise of unit variance, a column for each memory."""
    omega = 2 * np.pi * fft.rfftfreq(count, 1 / rate_hz)[:, None]
    white = random.standard_normal((len(omega), 2 * len(memories_s)), np.float32).view(np.complex64)
    return white * np.sqrt(count * rate_hz * memories_s / (1 + (omega * memories_s) ** 2)).astype(np.float32)


class LinearGrid:
    def __init__(self, name, network_path, load_noise):
        self.path, self.network, self.load_noise = network_path, read_network(network_path), load_noise
        self._model = dict(np.load(FOLDER / f"{name}.npz"))
        poles = self._model["true_poles"]
        self.frequencies_hz, self.dampings_percent = poles.imag / (2 * np.pi), -100 * poles.real / abs(poles)
        self._loads = self._model["direct"].shape[1]
        self.loaded = np.flatnonzero(self.network.buses.load_pu.real > 1.01)
        """The buses whose loads wander."""

    def nearest(self, frequency_hz, damping_percent):
        """The frequency and the damping of the true mode whose pole is nearest to this one."""
        misses = np.hypot(
            self.frequencies_hz / frequency_hz - 1, (self.dampings_percent - damping_percent) / 100
        )
        return self.frequencies_hz[misses.argmin()], self.dampings_percent[misses.argmin()]

    def sized(self, kind, generator, frequency_hz, swing_mva):
        """The force, for `cycle`, that makes its own machine's power swing so far."""
        small = 1e-4
        voltage_pu, generator_pu = self.cycle(Force(kind, generator, small), frequency_hz)
        power_pu = (
            voltage_pu[:, self.network.generators.bus_position[generator]] * generator_pu[:, generator].conj()
        )
        swing_pu = np.linalg.norm(power_pu[:2] - power_pu[2:]) / 2
        return Force(kind, generator, small * swing_mva / self.network.base_mva / swing_pu)

    def swing(self, seed, duration_s, forces=(), rate_hz=5, memory_s=1.0):
        """The buses' voltages and the generators' currents, a row per frame."""
        count = fft.next_fast_len(round((duration_s + _LEAD_S) * rate_hz), real=True)
        time_s = (np.arange(count) - count) / rate_hz + duration_s
        generators = len(self.network.generators)
        inputs = np.zeros((count // 2 + 1, self._loads + 2 * generators), np.complex64)
        noise = wandering(np.random.default_rng(seed), count, np.full(self._loads, memory_s), rate_hz)
        inputs[:, : self._loads] = self.load_noise * noise
        for force in forces:
            column, base = self._input(force)
            # The series is periodic, and the seconds at which it joins up are cut off.
            inputs[:, column] += fft.rfft(force.wave(time_s) / base)
        outputs = np.zeros((len(inputs), len(self._model["outputs"])), np.complex64)
        outputs[1:] = self._answer(inputs[1:], fft.rfftfreq(count, 1 / rate_hz)[1:])
        kept = slice(count - round(duration_s * rate_hz) - 2 * rate_hz, count - 2 * rate_hz)
        return self._phasors(fft.irfft(outputs, count, axis=0)[kept])

    def kicked(self, force, duration_s, rate_hz):
        """The changes of the buses' angles and magnitudes after an impulse, whose `wave` is its size."""
        column, base = self._input(force)
        time_s, count = np.arange(round(duration_s * rate_hz)) / rate_hz, len(self.network.buses)
        states = np.exp(np.outer(time_s, self._model["poles"])) * self._model["inputs"][:, column]
        return np.hsplit((states @ self._model["outputs"][: 2 * count].T).real * force.wave / base, 2)

    def cycle(self, force, frequency_hz):
        """Like `swing`, at four instants of one cycle, with no ambient noise. The force's `wave` is its size."""
        column, base = self._input(force)
        inputs = np.eye(self._model["inputs"].shape[1])[[column]] * force.wave / base
        return self._phasors(
            (1j ** np.arange(4)[:, None] * self._answer(inputs, np.array([frequency_hz]))).real
        )

    def _phasors(self, outputs):
        sizes = np.cumsum([len(self.network.buses)] * 2 + [len(self.network.generators)])
        angle, magnitude, active, reactive = np.split(outputs, sizes, axis=1)
        steady = self._model["voltage_pu"]
        voltage_pu = (np.abs(steady) + magnitude) * np.exp(1j * (np.angle(steady) + angle))
        power_pu = self._model["power_pu"] + active + 1j * reactive
        return voltage_pu, np.conj(power_pu / voltage_pu[:, self.network.generators.bus_position])

    def _input(self, force):
        """Its column, and what is 1 there."""
        if force.kind == "load":
            return force.position, self.network.buses.load_pu.real[
                self.loaded[force.position]
            ] * self.network.base_mva
        if force.kind == "governor":
            return self._loads + force.position, self.network.base_mva
        return self._loads + len(self.network.generators) + force.position, 1.0

    def _answer(self, inputs, frequencies_hz):
        """The model holds one pole of each conjugate pair, at twice its weight."""
        poles, into, out = (self._model[name] for name in ("poles", "inputs", "outputs"))
        turning = 2j * np.pi * frequencies_hz[:, None]
        upper = (inputs @ into.T / (turning - poles)).astype(np.complex64) @ out.T
        lower = (inputs @ into.T.conj() / (turning - poles.conj())).astype(np.complex64) @ out.T.conj()
        return (upper + lower) / 2 + inputs[:, : self._loads] @ self._model["direct"].T


@cache
def two_area():
    return LinearGrid("two-area", ROOT / "config/two-area.m", 0.005)


@cache
def wecc():
    return LinearGrid("wecc179", FOLDER / "wecc179.m", 0.01)


class Metered:
    """A grid with PMUs, as the recorder would hold it at five samples a second.

    The PMUs report 30 frames a second with 0.1 % and 1 mrad of noise, half as much again of slow noise, and the
    steady errors of class 1. `currents` is False for voltages alone.
    """

    def __init__(self, grid, buses, generators=True, currents=True):
        self.grid, network = grid, grid.network
        self.channels = map_channels(meter_buses(network, buses, generators=generators), network)
        points = self.channels.points
        voltages = np.flatnonzero(points.kind == PointKind.VOLTAGE)
        self.currents = np.flatnonzero(points.kind != PointKind.VOLTAGE) if currents else voltages * 0 - 1
        beside = dict(zip(points.bus_position[voltages], voltages, strict=True))
        self.voltages = (
            np.array([beside[bus] for bus in points.bus_position[self.currents]]) if currents else voltages
        )

    def signals(self, seed, duration_s, forces=(), memory_s=1.0):
        network, points, random = self.grid.network, self.channels.points, np.random.default_rng([seed, 1])
        voltage_pu, generator_pu = self.grid.swing(seed, duration_s + 0.2, forces, memory_s=memory_s)
        used = np.unique([self.voltages, np.where(self.currents < 0, self.voltages, self.currents)])
        true = np.column_stack([_reading(network, points, at, voltage_pu, generator_pu) for at in used])
        shape = len(true), 2 * len(used)
        memories_s = np.exp(random.uniform(np.log(0.3), np.log(30), shape[1]))
        slow = fft.irfft(wandering(random, shape[0], memories_s, 5), shape[0], axis=0)
        noise = _NOISE_AT_30_FRAMES * (random.standard_normal(shape, np.float32) / np.sqrt(6) + 0.5 * slow)
        errors = np.ascontiguousarray(noise + random.uniform(-0.01, 0.01, shape[1])).view(np.complex128)
        read = np.full((len(true), len(points) + 1), np.nan, np.complex128)
        read[:, used] = true * (1 + errors)
        voltage, current = read[:, self.voltages], read[1:, self.currents]
        power_mva = network.base_mva * voltage[1:] * current.conj()
        deviation_hz = np.angle(voltage[1:] * voltage[:-1].conj()) * 5 / (2 * np.pi)
        return np.stack(
            [deviation_hz, np.abs(voltage[1:]), power_mva.real, power_mva.imag], 1, dtype=np.float32
        )

    def forced_amplitudes(self, ambient, force, frequency_hz):
        """The amplitudes of an unforced run, with those added that `force` causes; its `wave` is its size.

        The model is linear, so one run serves for thousands of trials.
        """
        network, points = self.grid.network, self.channels.points
        voltage_pu, generator_pu = self.grid.cycle(force, frequency_hz)
        true = np.column_stack(
            [_reading(network, points, at, voltage_pu, generator_pu) for at in range(len(points))]
        )
        voltage = true[:, self.voltages] / true[:, self.voltages].mean(axis=0)
        power_mva = network.base_mva * true[:, self.voltages] * true[:, self.currents].conj()
        parts = np.stack([np.angle(voltage), np.abs(voltage), power_mva.real, power_mva.imag], axis=1)
        added = fft.fft(parts, axis=0)[1] * 2 / len(parts)
        added[0] *= (1 - np.exp(-2j * np.pi * frequency_hz / 5)) * 5 / (2 * np.pi)
        return ambient._replace(at_line=ambient.at_line + added)

    def survey(self, signals, is_thorough=True):
        band_hz = (0.1, 2.0) if is_thorough else None
        return run_survey(Survey(Recorded(signals, 5.0), None, 0.2, self.voltages, ALARM_SIZES, band_hz))

    def verdict(self, forcing):
        points = self.channels.points
        return locate_in_network(self.grid.network, points, self.currents, forcing.amplitudes, forcing.flows)


def _reading(network, points, at, voltage_pu, generator_pu):
    if points.kind[at] != PointKind.CURRENT:
        is_voltage = points.kind[at] == PointKind.VOLTAGE
        return (
            voltage_pu[:, points.bus_position[at]]
            if is_voltage
            else generator_pu[:, points.generator_position[at]]
        )
    branch, y = points.branch_position[at], _admittances(network)
    start, end = (
        voltage_pu[:, ends[branch]] for ends in (network.branches.from_position, network.branches.to_position)
    )
    if points.at_from_end[at]:
        return y.from_from[branch] * start + y.from_to[branch] * end
    return y.to_from[branch] * start + y.to_to[branch] * end


@cache
def _admittances(network):
    return network.branch_admittances()


def high_voltage_buses(grid, count, seed=0):
    buses = grid.network.buses
    return np.sort(
        np.random.default_rng(seed).choice(buses.number[buses.base_kv >= 230], count, False)
    ).tolist()


class LinearPlant:
    """A run of a linear grid, for the simulator to serve or record."""

    nominal_hz = 60.0

    def __init__(self, grid, seed, duration_s, rate_hz, forces=()):
        self.network, self._rate_hz = grid.network, rate_hz
        self._voltage_pu, self._generator_pu = grid.swing(seed, duration_s + 1, forces, rate_hz)
        turns_rad = np.gradient(np.unwrap(np.angle(self._voltage_pu), axis=0), axis=0)
        self._frequency_hz = self.nominal_hz + turns_rad * rate_hz / (2 * np.pi)

    def advance(self, time_s):
        row = round(time_s * self._rate_hz)
        voltage_pu, frequency_hz = self._voltage_pu[row], self._frequency_hz[row]
        currents_pu = self.network.branch_currents(voltage_pu)
        return Truth(
            time_s,
            self.network,
            voltage_pu,
            *currents_pu,
            self._generator_pu[row],
            frequency_hz,
            0 * frequency_hz,
        )
