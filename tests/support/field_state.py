"""The state estimator on field-like data."""

import numpy as np

from phasord.grid import PointKind
from phasord.grid._topology import zones
from phasord.grid.state import StateEstimator
from tests.support.field import FieldRun


class FieldBench:
    """A `FieldRun` at 10 frames/s, with an estimator of default settings. `spoil` may change each set's phasors."""

    def __init__(self, network, seed=0, *, rate=10, spoil=None, **options):
        self.field = FieldRun(network, seed, rate=rate, **options)
        self.file, self.channels, self.spoil = self.field.file, self.field.channels, spoil
        self.points = points = self.channels.points
        self.estimator = StateEstimator(self.file, self.channels)
        self.faults = self.estimator.faults
        zone = zones(self.file)
        self.is_witnessed = np.isin(zone, zone[points.bus_position[points.kind == PointKind.VOLTAGE]])

    def step(self):
        self.frame = frame = self.field.frame()
        if self.spoil:
            self.spoil(frame.measurements.phasor_pu)
        self.estimate = self.estimator.estimate(frame.time_ns, frame.measurements)
        return self.estimate

    def run(self, duration_s):
        for _ in range(round(duration_s * self.field.rate)):
            self.step()
        return self.estimate

    def errors_pu(self):
        """At the buses that have a value, and their sigmas.

        No reading depends on a shift that no PMU stands behind, so there the truth is in the file's convention.
        """
        known = ~np.isnan(self.estimate.sigma_pu)
        voltage_pu, true_pu = self.estimate.voltage_pu[known], self.frame.truth.voltage_pu[known]
        steps = np.rint(np.angle(voltage_pu * true_pu.conj()) / (np.pi / 6)) * ~self.is_witnessed[known]
        return np.abs(voltage_pu - true_pu * np.exp(1j * np.pi / 6 * steps)), self.estimate.sigma_pu[known]

    def diagnoses(self):
        return [self.faults.diagnose(point) for point in self.faults.points()]

    def switched(self):
        return [self.file.branch_names[wrong.branch_position] for wrong in self.faults.branches()]

    def point(self, label):
        leads = (self.channels.channels[row] for row in self.points.channel_rows[:, 0])
        return [f"{lead.pmu}/{lead.channel}" for lead in leads].index(label)
