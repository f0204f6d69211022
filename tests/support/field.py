"""Ideal and field-like data for estimators, without the frames in between."""

from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from phasord.grid import Measurements, PointKind, map_channels, meter_buses
from phasord.simulator import DynamicPlant, FieldConditions, FieldSite, SteadyPlant, Truth
from phasord.simulator._field_instruments import FieldInstruments
from tests.support.data import case

FIELD = FieldConditions()
START_NS = 1_767_614_400 * 10**9
TURNS = np.exp(2j * np.pi / 3 * np.arange(3))


def swinging_load(name, seed, period_s=900):
    """A `load_scale` for a MATPOWER case: all loads swing by 7 % together, and each by half of that alone."""
    phase = np.random.default_rng(seed).uniform(0, 2 * np.pi, len(case(name).buses))

    def load_scale(time_s):
        turn = 2 * np.pi * time_s / period_s
        return 0.88 + 0.06 * np.sin(turn) + 0.03 * np.sin(2.3 * turn + phase)

    return load_scale


@cache
def just_enough_pmus(network):
    """A fewest-buses placement that puts every bus at or beside a PMU."""
    ones = np.ones(len(network.buses))
    reach = (abs(network.bus_admittance()) > 0).astype(float)
    result = milp(ones, constraints=LinearConstraint(reach, lb=1), integrality=ones, bounds=Bounds(0, 1))
    return network.buses.number[result.x > 0.5].tolist()


class Frame(NamedTuple):
    time_s: float
    time_ns: int
    measurements: Measurements
    truth: Truth


class MeteredRun:
    """A plant as its instruments read it, in per unit of the user's `file`. `faults` are data faults."""

    def __init__(self, file, channels, plant, instruments, rate, faults):
        self.file, self.channels, self.plant, self.instruments = file, channels, plant, instruments
        self.rate, self.faults = rate, list(faults)
        points = self.channels.points
        bases = self.file.base_volts()[points.bus_position], self.file.base_amperes()[points.bus_position]
        self._base = np.where(points.kind == PointKind.VOLTAGE, *bases)
        self._indices = count()

    def frame(self):
        """The next one. Its arrays are its own."""
        time_s = next(self._indices) / self.rate
        truth, readings = self.instruments.observe(self.plant, time_s)
        for fault in self.faults:
            fault(time_s, readings)
        return Frame(time_s, START_NS + round(time_s * 1e9), self._measurements(readings), truth)

    def frames(self, duration_s):
        """The next so many seconds."""
        return (self.frame() for _ in range(round(duration_s * self.rate)))

    def point_errors(self):
        """Per point: the factor by which it read wrong in the last frame, noise aside."""
        rows = self.channels.points.channel_rows
        return np.mean(self.instruments.steady_errors[rows], axis=1, where=rows >= 0)

    def _measurements(self, readings):
        channels, points = self.channels, self.channels.points
        read = Measurements.absent(channels)
        phases = readings.values[points.channel_rows] / self._base[:, None]
        phases[~readings.present[points.pmu_position]] = np.nan
        has_phases = points.channel_rows[:, 1] >= 0
        read.phases_pu[has_phases] = phases[has_phases]
        read.phasor_pu[:] = np.where(has_phases, phases @ TURNS / 3, phases[:, 0])
        read.frequency_hz[:] = np.where(readings.present, readings.frequency_hz, np.nan)
        for values, signals in (
            (read.breaker_closed, channels.breakers),
            (read.tap, channels.taps),
            (read.field_voltage, channels.field_voltages),
            (read.mechanical_power, channels.mechanical_powers),
        ):
            values[:] = readings.values[signals.channel_row].real
        return read


class FieldRun(MeteredRun):
    """One seed of the field on a network, or on the MATPOWER case of that name.

    The user has `file`, `channels` and, if `dynamic`, `machines`. The truth is in `network`, `planted`,
    `plant.machines`, `instruments`, `point_errors()` and each frame's `truth`.

    `pmus` is "all", "minimal", "fifth" or bus numbers. `metering` has options of `meter_buses`, and
    `faults` are data faults. `plant` makes another plant from the true network. The other options go to
    the plant, as `changes` and `load_scale` do. A steady plant's filters sample once a frame, for speed.
    """

    def __init__(
        self,
        network,
        seed=0,
        *,
        pmus="all",
        conditions=FIELD,
        rate=30,
        metering=None,
        faults=(),
        dynamic=False,
        plant=None,
        **options,
    ):
        self.file = case(network) if isinstance(network, str) else network
        if conditions.filter_sample_hz and not dynamic:
            conditions = conditions.but(filter_sample_hz=rate)
        self.site = site = FieldSite(self.file, conditions, seed)
        self.network, self.planted = site.network, site.planted
        if isinstance(pmus, str):
            fifth = FieldSite(self.file).pmu_buses
            pmus = {"all": lambda: None, "fifth": fifth, "minimal": lambda: just_enough_pmus(self.file)}[
                pmus
            ]()
        rows = meter_buses(self.file, pmus, **{"generators": dynamic, **(metering or {})})
        self.channels = map_channels(site.equip(rows), self.file)
        if plant:
            self.plant = plant(site.network)
        elif dynamic:
            self.plant = DynamicPlant(site.network, seed=seed, **options)
        else:
            self.plant = SteadyPlant(site.network, seed=seed, **{"solve_every_s": 5.0, **options})
        self.machines = site.machine_data(self.plant.machines) if dynamic else None
        random = np.random.default_rng(seed)
        instruments = FieldInstruments(self.plant, self.channels, random, True, conditions, seed, rate)
        super().__init__(self.file, self.channels, self.plant, instruments, rate, faults)
