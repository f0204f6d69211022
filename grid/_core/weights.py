"""From a set's phasors to readings with variances: the instruments' errors, and the network file's.

A branch's errors of R, X and tap add to the variance of its law, the first two in proportion to the square
of its current. Its errors of B and tap add to the rows that hold its currents. A zero injection may draw a
little. A current transformer of unknown rating may be as lightly loaded as most are.

How large those errors are differs from site to site, so each of four groups has a *scale*, which is 1 for
the ordinary sizes. The currents that the laws' variances follow are held until they have clearly changed,
so that a steady grid keeps its factorisation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phasord.grid._core.deviations import hidden_load_pu
from phasord.grid._core.equations import Equations, Structure
from phasord.grid._core.mistakes import turn_backwards
from phasord.grid._core.rows import impedance_pu, is_jumper
from phasord.grid._core.uncertainty import (
    InstrumentErrors,
    ModelError,
    VarianceLaw,
    clock_variance,
)
from phasord.grid._measurements import Measurements
from phasord.grid._network import Network
from phasord.kernels import _wls
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

DEAD_PU = 0.05
IMPOSSIBLE_PU = 1.55
"""No grid holds this voltage, while a reading that is sqrt(3) too large exceeds it."""
_LEAST_READING_PU = 0.1
"""Errors stop shrinking with a reading below this, so that a current of zero has a finite weight."""
_IDLE_SHARE, _IDLE_PICKUPS = 0.05, 1.5
"""A current reads nothing if it is under this share of the least reading, or this many times its pickup."""
_LEAST_SIGMA = 2e-5
"""About the step of a 16-bit phasor."""
_VOLTAGE_CLASS_FACTOR = 1.1
"""IEC 61869-3 allows class 0.5 an angle of 0.6 centiradians, not 0.5. This is the RMS over both parts."""
_CURRENT_TOLERANCE = 0.3
"""A held current is renewed once it is off by this share."""
_MOST_CURRENT_PU = 1e3


class ErrorScales(NamedTuple):
    """Multiples of the ordinary sigmas."""

    impedances: float = 1.0
    """Of R, X and B."""
    taps: float = 1.0
    hidden_loads: float = 1.0
    unrated_currents: float = 1.0
    """Of what the curve of an ordinary rating adds to the class of a current transformer that has none."""

    def applied_to(self, error: ModelError) -> ModelError:
        r, x, b = (self.impedances * percent for percent in error[:3])
        return ModelError(r, x, b, self.taps * error.tap)


class RowReadings(NamedTuple):
    """One set, per row of the equations. A variance is that of the complex error, E|e|^2."""

    value: Complexes
    """0 where not valid."""
    valid: Bools
    variance: Floats
    idle_pu: Floats
    """Below this a branch current reads nothing; 0 for the other rows."""
    clock_variance: Floats | None = None
    """Per point, and relative: what its PMU admits to."""

    def read_nothing(self, rows: Ints) -> Bools:
        return self.valid[rows] & (np.abs(self.value[rows]) < self.idle_pu[rows])


class _Errors(NamedTuple):
    """All that the variances depend on besides the readings, and what follows from it."""

    model: Equations
    scales: ErrorScales
    current_pu: Floats
    law: VarianceLaw
    own_variance: Floats


class Weigher:
    """Knows how wrong a healthy channel and the file may be, and so what each row weighs."""

    def __init__(self, network: Network, structure: Structure, model_error: ModelError) -> None:
        self.scales = ErrorScales()
        self._structure, self._model_error = structure, model_error
        points, count = structure.points, len(structure.points)
        self._voltages = structure.voltage_rows.astype(np.uint32)
        self._three_phase = np.flatnonzero(points.channel_rows[:, 1] >= 0)
        declared, self._typical_errors = _instrument_errors(network, structure)
        self._is_unrated = np.isnan(declared.rating_pu)
        self._declared, self._typical = declared.variance_law(), self._typical_errors.variance_law()
        loads = np.abs(network.buses.load_pu[network.buses.load_pu != 0])
        typical_load_pu = float(np.median(loads)) if len(loads) else np.inf
        # A feeder's currents may all be small on its file's base.
        self._least_current = min(_LEAST_READING_PU, typical_load_pu / 2)
        self._hidden_load_pu = hidden_load_pu(network)
        self.least_size: Floats = np.where(
            structure.is_voltage[:count], _LEAST_READING_PU, self._least_current
        )
        idle_pu = np.maximum(_IDLE_SHARE * self._least_current, _IDLE_PICKUPS * structure.pickup_pu)
        self._idle_pu: Floats = idle_pu * (structure.branch >= 0)
        self.current_pu: Floats = np.full(len(network.branches), self._least_current)
        """Per branch: the size that its law's variance follows. It is a new array whenever it has changed."""
        self._errors: _Errors | None = None

    @property
    def model_error(self) -> ModelError:
        return self.scales.applied_to(self._model_error)

    @property
    def typical_voltage_sigma_pu(self) -> float:
        variances = self._declared.relative[self._voltages]
        return float(np.sqrt(np.median(variances))) if len(variances) else 0.0

    @property
    def has_unrated_currents(self) -> bool:
        return bool((self._typical.relative > self._declared.relative).any())

    def read(self, model: Equations, measurements: Measurements, nominal_hz: float) -> RowReadings:
        clocks = None
        if (measurements.time_error_s > 0).any():
            clocks = clock_variance(measurements.time_error_s, nominal_hz)[
                self._structure.points.pmu_position
            ]
        errors = self._errors = self._errors_of(model, self.scales, self.current_pu)
        return self._weigh(measurements.phasor_pu, clocks, errors)

    def reweigh(
        self,
        readings: RowReadings,
        model: Equations,
        scales: ErrorScales | None = None,
        current_pu: Floats | None = None,
    ) -> RowReadings:
        """The same values, weighed for these equations, and for other scales or currents if they are given."""
        count = len(self._structure.points)
        phasor_pu = np.where(readings.valid[:count], readings.value[:count], np.nan)
        errors = self._errors_of(
            model, scales or self.scales, self.current_pu if current_pu is None else current_pu
        )
        if scales is None and current_pu is None and self._errors and model is self._errors.model:
            self._errors = errors
        return self._weigh(phasor_pu, readings.clock_variance, errors)

    def followed_currents(
        self, model: Equations, unknowns: Complexes, unknown_variance: Floats, may_fall: bool
    ) -> Floats:
        """`current_pu` itself, unless a state has currents that differ from it by more than their errors."""
        limits = _CURRENT_TOLERANCE, self._least_current, _MOST_CURRENT_PU
        columns = self._structure.branch_column
        return _wls.follow_sizes(
            self.current_pu, unknowns, unknown_variance, columns, model.current_unit_pu, *limits, may_fall
        )

    def common_error(self, readings: RowReadings) -> Complexes:
        """Per row: an error that many may have at once, so that it does not average out as weights suppose."""
        value = readings.value[: len(self._structure.points)]
        share = np.where(self._is_unrated, min(self.scales.unrated_currents, 1), 1)
        error = share * value * self._typical_errors.light_load_bias(np.abs(value))
        return np.pad(error, (0, len(self._structure) - len(error)))

    def find_impossible(self, readings: RowReadings, phases_pu: Complexes) -> Ints:
        """The points that are wrong on their face, even if no other channel checks them."""
        too_high = _wls.find_larger(readings.value, self._voltages, IMPOSSIBLE_PU)
        if not len(rows := self._three_phase):
            return too_high
        least = np.maximum(3 * np.abs(readings.value[rows]), self.least_size[rows] / 2)
        rows = rows[
            readings.valid[rows] & (np.abs(phases_pu[rows, 0]) > np.maximum(least, 2 * self._idle_pu[rows]))
        ]
        return np.union1d(too_high, rows[turn_backwards(phases_pu[rows])]) if len(rows) else too_high

    def nominal_readings(self, model: Equations, voltage_pu: Complexes | None) -> RowReadings:
        """Readings of the sizes that the channels would have at `voltage_pu`, or with no current at all."""
        structure, count = self._structure, len(self._structure.points)
        sizes, current_pu = structure.is_voltage[:count].astype(np.complex128), self.current_pu
        if voltage_pu is not None:
            at_ends = np.column_stack(model.network.branch_currents(voltage_pu))
            sizes += (structure.rows.ends @ at_ends.ravel())[:count]
            current_pu = np.maximum(np.abs(at_ends).mean(axis=1), self._least_current)
        return self._weigh(sizes, None, self._errors_of(model, self.scales, current_pu))

    def _weigh(self, phasor_pu: Complexes, clocks: Floats | None, errors: _Errors) -> RowReadings:
        count, law = len(self._structure), errors.law
        law = law if clocks is None else law._replace(relative=law.relative + clocks)
        arrays = np.empty(count, np.complex128), np.empty(count, np.bool_), np.empty(count)
        _wls.survey(phasor_pu, self._structure.usable, *law, self.least_size, errors.own_variance, *arrays)
        return RowReadings(*arrays, self._idle_pu, clocks)

    def _errors_of(self, model: Equations, scales: ErrorScales, current_pu: Floats) -> _Errors:
        last = self._errors
        if last and last.model is model and last.scales == scales and last.current_pu is current_pu:
            return last
        share, structure = scales.unrated_currents**2, self._structure
        declared, typical = self._declared, self._typical
        law = (
            last.law
            if last and last.scales == scales
            else VarianceLaw(
                declared.relative + share * (typical.relative - declared.relative),
                declared.light_load + share * (typical.light_load - declared.light_load),
                typical.rating_pu,
                declared.floor + share * (typical.floor - declared.floor),
            )
        )
        sigmas = np.array(scales.applied_to(self._model_error)) / 100
        variance = model.variance + _file_variance(model, current_pu, *sigmas)
        variance[len(structure.points) : structure.first_law] += (
            scales.hidden_loads * self._hidden_load_pu
        ) ** 2
        return _Errors(model, scales, current_pu, law, variance)


def _instrument_errors(network: Network, structure: Structure) -> tuple[InstrumentErrors, InstrumentErrors]:
    """Of the points as the map declares them, and as they would be if the unrated were ordinary."""
    points = structure.meters.select(slice(len(structure.points)))
    classes = points.errors.accuracy_class * np.where(points.is_voltage, _VOLTAGE_CLASS_FACTOR, 1)
    points = replace(points, errors=points.errors._replace(accuracy_class=classes))
    declared, typical = points.errors, points.with_typical_ratings(network).errors
    typical = typical._replace(floor_pu=points.typical_floors_pu(network))
    noise = np.maximum(declared.noise, _LEAST_SIGMA)
    return declared._replace(noise=noise), typical._replace(noise=noise)


def _file_variance(model: Equations, current_pu: Floats, r: float, x: float, b: float, tap: float) -> Floats:
    """Per row, at voltages of 1 pu, from the relative sigmas of the branches' parameters."""
    network, rows = model.network, model.structure.rows
    branches, impedance = network.branches, impedance_pu(network)
    closed, tapped = branches.in_service, (tap * branches.is_transformer) ** 2
    # A jumper's impedance is a stand-in, even in an exact file.
    of_impedance = np.where(
        is_jumper(network), np.abs(impedance) ** 2, (r * impedance.real) ** 2 + (x * impedance.imag) ** 2
    )
    # An error of B is the same at both ends. Doubling its variance at each gives their sum the right one.
    at_ends = 2 * np.abs(b * model.ends.by_voltage) ** 2
    at_ends[:, 0] += closed * tapped * current_pu**2
    of_shunts = (
        np.abs(b * network.buses.shunt_pu[rows.bus]) ** 2 * model.structure.is_balance[: len(rows.bus)]
    )
    return np.append(
        rows.ends @ at_ends.ravel() + of_shunts, closed * (of_impedance * current_pu**2 + tapped)
    )
