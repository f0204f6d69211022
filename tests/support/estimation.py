"""Feeding the state estimator from the simulator, without the frames in between."""

from functools import cache

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from phasord.grid import Measurements, ModelError, PointKind, map_channels, meter_buses
from phasord.grid.state import StateEstimator
from phasord.simulator._instruments import Instruments
from phasord.simulator._plant import SteadyPlant

EXACT = ModelError(0, 0, 0, 0)
TURNS = np.exp(2j * np.pi / 3 * np.arange(3))


class Bench:
    """A plant, its PMUs and an estimator. `model` is the network that the estimator gets."""

    def __init__(
        self,
        network,
        rows=None,
        *,
        seed=0,
        faults=(),
        changes=(),
        model=None,
        noisy=True,
        errors=True,
        rate=60,
        model_error=None,
    ):
        self.network = network
        self.channels = map_channels(rows or meter_buses(network), network)
        self.faults = list(faults)
        self.estimator = StateEstimator(model or network, self.channels, model_error=model_error)
        self._plant = SteadyPlant(network, seed=seed, changes=changes, solve_every_s=5.0)
        self._instruments = Instruments(network, self.channels, np.random.default_rng(seed), noisy)
        if not errors:
            self._instruments.steady_errors[:] = 1
        self._rate, self._sets = rate, 0
        points = self.channels.points
        bases = network.base_volts()[points.bus_position], network.base_amperes()[points.bus_position]
        self._base = np.where(points.kind == PointKind.VOLTAGE, *bases)

    def measure(self):
        self.time_s = self._sets / self._rate
        self.time_ns = 10**18 + round(self.time_s * 1e9)
        self._sets += 1
        self.truth = self._plant.advance(self.time_s)
        readings = self._instruments.read(self.truth)
        for fault in self.faults:
            fault(self.time_s, readings)
        points, measurements = self.channels.points, Measurements.absent(self.channels)
        phases = readings.values[points.channel_rows] / self._base[:, None]
        phases[~readings.present[points.pmu_position]] = np.nan
        has_phases = points.channel_rows[:, 1] >= 0
        measurements.phases_pu[has_phases] = phases[has_phases]
        measurements.phasor_pu[:] = np.where(has_phases, phases @ TURNS / 3, phases[:, 0])
        measurements.breaker_closed[:] = readings.values[self.channels.breakers.channel_row].real
        measurements.tap[:] = self.truth.network.branches.tap[self.channels.taps.position]
        return measurements

    def step(self):
        measurements = self.measure()
        return self.estimator.estimate(self.time_ns, measurements)

    def run(self, duration_s):
        """The last estimate."""
        for _ in range(round(duration_s * self._rate)):
            estimate = self.step()
        return estimate

    def error_pu(self, estimate):
        return np.abs(estimate.voltage_pu - self.truth.voltage_pu)

    def names(self, points):
        """Of points given by position or by mask, as "7/V"."""
        rows = [self.channels.channels[row] for row in self.channels.points.channel_rows[points, 0]]
        return {f"{row.pmu}/{row.channel}" for row in rows}


@cache
def just_enough_pmus(network):
    """A fewest-buses placement that puts every bus at or beside a PMU."""
    ones = np.ones(len(network.buses))
    reach = (abs(network.bus_admittance()) > 0).astype(float)
    result = milp(ones, constraints=LinearConstraint(reach, lb=1), integrality=ones, bounds=Bounds(0, 1))
    return network.buses.number[result.x > 0.5].tolist()


def dense_equations(network, points):
    """H for voltages and branch currents, then the zero injections, built apart from the estimator's."""
    identity = np.eye(len(network.buses))
    from_pu, to_pu = np.transpose([network.branch_currents(column) for column in identity], (1, 2, 0))
    currents = np.where(
        points.at_from_end[:, None], from_pu[points.branch_position], to_pu[points.branch_position]
    )
    rows = np.where((points.kind == PointKind.VOLTAGE)[:, None], identity[points.bus_position], currents)
    return np.vstack([rows, network.bus_admittance().toarray()[network.zero_injection()]])
