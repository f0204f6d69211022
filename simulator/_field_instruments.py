"""What PMUs in service read: the way from the primary phasor to the number that is sent.

    PMU filter -> an open line's pickup -> transformer and clock -> noise -> 16 bits

A transformer's steady error is drawn evenly within its class. A current transformer's limits are those
of IEC 61869-2, which widen as its load falls. The part that comes with a light load is its magnetising
current, so that part always reads low and leads. A core of class 5P is taken for one of class 1.
"""

from typing import Any

import numpy as np

from phasord.grid import ChannelMap, PointKind
from phasord.kernels._jit import Bools, Complexes, Floats
from phasord.simulator._field_conditions import FieldConditions, random_for
from phasord.simulator._field_filters import PmuFilters
from phasord.simulator._instruments import Instruments, Readings
from phasord.simulator._plant import Plant, Truth

_VT_RAD_PER_CLASS = np.radians(40 / 60)
# The limits of class 1 by the share of the rating. The standard's end at 5 %; we go on at their slope.
_CT_LOG_LOADS = np.log([0.01, 0.05, 0.2, 1.0])
_CT_RATIO_LIMITS = np.array([6.7, 3.0, 1.5, 1.0]) / 100
_CT_PHASE_LIMITS_RAD = np.array([12.0, 5.4, 2.7, 1.8]) / 100
_NOISE_MEMORIES_S = 0.3, 30.0
_VOLTAGE_FULL_SCALE_PU = 2.0
_MAGNITUDE_COUNTS, _ANGLE_COUNTS_PER_RAD, _SCALE_STEPS = 65535, 10_000, 100_000
_MOST_SCALE_STEPS = 2**24 - 1


class FieldInstruments(Instruments):
    """`steady_errors` follows the load: it holds each row's factor in the last frame, with its PMU's clock."""

    def __init__(
        self,
        plant: Plant,
        channels: ChannelMap,
        random: np.random.Generator,
        noisy: bool,
        conditions: FieldConditions,
        seed: int,
        rate: int,
    ) -> None:
        super().__init__(plant.network, channels, random, noisy)
        self._conditions, self._seed = conditions, seed
        points, point, count = channels.points, self._point, len(self._rows)
        rows = [channels.channels[row] for row in self._rows.tolist()]
        pmu, pmus = points.pmu_position[point], len(channels.pmus)
        self.clock_error_s: Floats = 1e-6 * conditions.clock_us * self._uniform("clocks", -1, 1, pmus)
        """Per PMU: how much later it samples than it says."""
        self.is_m_class: Bools = self._uniform("filters", 0, 1, pmus) < conditions.m_class
        """Per PMU."""
        self._is_current = points.kind[point] != PointKind.VOLTAGE
        self._rating_a = np.array([row.rating_a or np.inf for row in rows])
        sizes = np.where(self._is_current, conditions.current_transformers, conditions.voltage_transformers)
        self._class = sizes * np.array([row.class_percent for row in rows])
        self._at_rating = self._uniform("transformers", -1, 1, 2, count)
        self._magnetising = self._uniform("cores", 0.2, 1, 2, count)
        self._clock_rad = 2 * np.pi * plant.nominal_hz * self.clock_error_s[pmu]

        self._branch = np.where(points.kind == PointKind.CURRENT, points.branch_position, -1)[point]
        self._bus = points.bus_position[point]
        pickup_a = conditions.open_line_a * self._uniform("pickup", 0.2, 1, count)
        self._pickup_a = pickup_a * np.exp(1j * self._uniform("pickup angle", -np.pi, np.pi, count))

        is_protection = np.array([row.accuracy_class == "5P" for row in rows], np.bool_)
        self._floor_a = conditions.noise_floor * np.where(is_protection, self._rating_a, 0.0)
        memory_s = np.exp(self._uniform("memories", *np.log(_NOISE_MEMORIES_S), count))
        self._kept = np.exp(-1 / (rate * memory_s))
        self._slow = self._draw()
        if conditions.full_scale:
            ends = conditions.full_scale * self._rating_a, _VOLTAGE_FULL_SCALE_PU * self._base[point]
            steps = np.ceil(np.where(self._is_current, *ends) / _MAGNITUDE_COUNTS * _SCALE_STEPS)
            self.scales = np.ones(len(channels.channels))
            self.scales[self._rows] = np.minimum(steps, _MOST_SCALE_STEPS) / _SCALE_STEPS

        self._filters = None
        if conditions.filter_sample_hz:
            is_m_class = np.concatenate([self.is_m_class[pmu], self.is_m_class])
            self._filters = PmuFilters(plant, self._signals, is_m_class, rate, conditions.filter_sample_hz)
        self.steady_errors[self._rows] = self._factors(np.abs(self._signals(plant.advance(0.0))[:count]))

    def observe(self, plant: Plant, time_s: float) -> tuple[Truth, Readings]:
        if self._filters:
            truth, signals = self._filters.at(time_s)
        else:
            signals = self._signals(truth := plant.advance(time_s))
        primary, frequency = np.split(signals, [len(self._rows)])
        is_open = ~np.append(truth.network.branches.in_service, True)[self._branch]
        primary[is_open] += self._pickup_a[is_open] * truth.voltage_pu[self._bus[is_open]]
        self.steady_errors[self._rows] = factors = self._factors(np.abs(primary))
        phasors = self._rounded(self._with_noise(primary * factors))
        return truth, self._readings(truth, phasors, frequency.real, frequency.imag)

    def _signals(self, truth: Truth) -> Complexes:
        """Each phasor in volts or amperes; then each PMU's frequency, with its rate of change as the j part."""
        frequency = truth.frequency_hz[self._pmu_bus] + 1j * truth.rocof_hz_s[self._pmu_bus]
        return np.concatenate([self._true_pu(truth) * self._base[self._point], frequency])

    def _factors(self, magnitudes: Floats) -> Complexes:
        log_load = np.log(np.where(self._is_current, magnitudes / self._rating_a, 1.0) + 1e-12)
        more_ratio = np.interp(log_load, _CT_LOG_LOADS, _CT_RATIO_LIMITS - _CT_RATIO_LIMITS[-1])
        more_phase_rad = np.interp(log_load, _CT_LOG_LOADS, _CT_PHASE_LIMITS_RAD - _CT_PHASE_LIMITS_RAD[-1])
        rated_phase_rad = np.where(self._is_current, _CT_PHASE_LIMITS_RAD[-1], _VT_RAD_PER_CLASS)
        ratio = self._at_rating[0] / 100 - self._magnetising[0] * more_ratio
        phase_rad = self._at_rating[1] * rated_phase_rad + self._magnetising[1] * more_phase_rad
        return np.asarray(
            (1 + self._class * ratio) * np.exp(1j * (self._class * phase_rad + self._clock_rad))
        )

    def _with_noise(self, phasors: Complexes) -> Complexes:
        if not self._noisy:
            return phasors
        self._slow = self._kept * self._slow + np.sqrt(1 - self._kept**2) * self._draw()
        relative = self._sigma * (self._draw() + self._conditions.slow_noise * self._slow)
        return np.asarray(phasors * (1 + relative) + self._floor_a * self._draw())

    def _rounded(self, phasors: Complexes) -> Complexes:
        if self.scales is None:
            return phasors
        scales = self.scales[self._rows]
        angles_rad = np.rint(np.angle(phasors) * _ANGLE_COUNTS_PER_RAD) / _ANGLE_COUNTS_PER_RAD
        return np.asarray(scales * np.rint(np.abs(phasors) / scales) * np.exp(1j * angles_rad))

    def _draw(self) -> Complexes:
        """Noise with a sigma of 1 in each part."""
        return self._random.standard_normal(2 * len(self._rows)).view(np.complex128)

    def _uniform(self, effect: str, low: float, high: float, *shape: Any) -> Floats:
        return random_for(effect, self._seed).uniform(low, high, shape)
