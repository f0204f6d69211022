"""From a set's phasors to readings with variances."""

from typing import NamedTuple

import numpy as np

from phasord.grid._channels import PointKind
from phasord.grid._core.equations import Equations, Structure
from phasord.grid._core.mistakes import turn_backwards
from phasord.grid._core.uncertainty import clock_variance
from phasord.grid._measurements import Measurements
from phasord.grid._network import Network
from phasord.kernels import _wls
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

DEAD_PU = 0.05
IMPOSSIBLE_PU = 1.55
"""No grid holds this voltage, while a reading that is sqrt(3) too large exceeds it."""
_LEAST_READING_PU = 0.1
"""Errors stop shrinking with a reading below this, so that a current of zero has a finite weight."""
_IDLE_SHARE = 0.05
_LEAST_SIGMA = 2e-5
"""About the step of a 16-bit phasor."""


class RowReadings(NamedTuple):
    """One set, per row of the equations. A variance is that of the complex error, E|e|^2."""

    value: Complexes
    """0 where not valid."""
    valid: Bools
    variance: Floats
    idle_pu: Floats
    """Below this a branch current reads nothing; 0 for the other rows."""

    def read_nothing(self, rows: Ints) -> Bools:
        return self.valid[rows] & (np.abs(self.value[rows]) < self.idle_pu[rows])


class Weigher:
    """Knows how wrong a healthy channel may be, and so what each reading weighs."""

    def __init__(self, network: Network, structure: Structure) -> None:
        points = structure.points
        self._pmu = points.pmu_position
        self._voltages = np.flatnonzero(points.kind == PointKind.VOLTAGE).astype(np.uint32)
        self._three_phase = np.flatnonzero(points.channel_rows[:, 1] >= 0)
        errors = structure.meters.errors.select(slice(len(points)))
        self._law = errors._replace(noise=np.maximum(errors.noise, _LEAST_SIGMA)).variance_law()
        self.relative_variance = self._law.relative
        loads = np.abs(network.buses.load_pu[network.buses.load_pu != 0])
        # A feeder's currents may all be small on its file's base.
        least_current = min(_LEAST_READING_PU, np.median(loads) / 2) if len(loads) else _LEAST_READING_PU
        self.least_size: Floats = np.where(points.kind == PointKind.VOLTAGE, _LEAST_READING_PU, least_current)
        self._idle_pu: Floats = np.where(structure.branch >= 0, _IDLE_SHARE * least_current, 0.0)

    def read(self, model: Equations, measurements: Measurements, nominal_hz: float) -> RowReadings:
        relative = self.relative_variance
        if (measurements.time_error_s > 0).any():
            relative = relative + clock_variance(measurements.time_error_s, nominal_hz)[self._pmu]
        return self._weigh(model, measurements.phasor_pu, relative)

    def find_impossible(self, readings: RowReadings, phases_pu: Complexes) -> Ints:
        """The points that are wrong on their face, even if no other channel checks them."""
        too_high = _wls.find_larger(readings.value, self._voltages, IMPOSSIBLE_PU)
        if not len(rows := self._three_phase):
            return too_high
        least = np.maximum(3 * np.abs(readings.value[rows]), self.least_size[rows] / 2)
        rows = rows[readings.valid[rows] & (np.abs(phases_pu[rows, 0]) > least)]
        return np.union1d(too_high, rows[turn_backwards(phases_pu[rows])]) if len(rows) else too_high

    def nominal_readings(self, model: Equations, voltage_pu: Complexes | None) -> RowReadings:
        """Readings of the sizes that the channels would have at `voltage_pu`, or with no current at all."""
        structure, count = model.structure, len(self._pmu)
        sizes = structure.is_voltage[:count].astype(np.complex128)
        if voltage_pu is not None:
            sizes += (structure.ends @ np.column_stack(model.network.branch_currents(voltage_pu)).ravel())[
                :count
            ]
        return self._weigh(model, sizes, self.relative_variance)

    def _weigh(self, model: Equations, phasor_pu: Complexes, relative_variance: Floats) -> RowReadings:
        count = len(model.variance)
        arrays = np.empty(count, np.complex128), np.empty(count, np.bool_), np.empty(count)
        _wls.survey(
            phasor_pu,
            model.structure.usable,
            relative_variance,
            *self._law[1:],
            self.least_size,
            model.variance,
            *arrays,
        )
        return RowReadings(*arrays, self._idle_pu)
