"""Feeding the state estimator from the simulator, without the frames in between."""

import numpy as np

from phasord.grid import ModelError, PointKind, map_channels, meter_buses
from phasord.grid.state import StateEstimator
from phasord.simulator import SteadyPlant
from phasord.simulator._instruments import Instruments
from tests.support.field import MeteredRun

EXACT = ModelError(0, 0, 0, 0)


class Bench(MeteredRun):
    """A steady plant, ideal PMUs and an estimator. `model` is the network that the estimator gets."""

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
        channels = map_channels(rows or meter_buses(network), network)
        plant = SteadyPlant(network, seed=seed, changes=changes, solve_every_s=5.0)
        instruments = Instruments(network, channels, np.random.default_rng(seed), noisy)
        if not errors:
            instruments.steady_errors[:] = 1
        super().__init__(model or network, channels, plant, instruments, rate, faults)
        self.estimator = StateEstimator(self.file, channels, model_error=model_error)

    def measure(self):
        self.time_s, self.time_ns, measurements, self.truth = self.frame()
        return measurements

    def step(self):
        measurements = self.measure()
        return self.estimator.estimate(self.time_ns, measurements)

    def run(self, duration_s):
        """The last estimate."""
        for _ in range(round(duration_s * self.rate)):
            estimate = self.step()
        return estimate

    def error_pu(self, estimate):
        return np.abs(estimate.voltage_pu - self.truth.voltage_pu)

    def names(self, points):
        """Of points given by position or by mask, as "7/V"."""
        rows = [self.channels.channels[row] for row in self.channels.points.channel_rows[points, 0]]
        return {f"{row.pmu}/{row.channel}" for row in rows}


def dense_equations(network, points):
    """H for voltages and branch currents, then the zero injections, built apart from the estimator's."""
    identity = np.eye(len(network.buses))
    from_pu, to_pu = np.transpose([network.branch_currents(column) for column in identity], (1, 2, 0))
    currents = np.where(
        points.at_from_end[:, None], from_pu[points.branch_position], to_pu[points.branch_position]
    )
    rows = np.where((points.kind == PointKind.VOLTAGE)[:, None], identity[points.bus_position], currents)
    return np.vstack([rows, network.bus_admittance().toarray()[network.zero_injection()]])
