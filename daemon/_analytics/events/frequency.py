"""Frequency and ROCOF alarms: for the system when most PMUs agree, and for a PMU that stays apart."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from phasord.daemon._alarms.engine import AlarmEngine
from phasord.daemon._alarms.limits import Limits
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._concentrator.layout import Layout
from phasord.daemon._metrics import MAX_SERIES, Extremes, Labels, Metric, Series
from phasord.daemon._names import distinct_names
from phasord.grid.events._frequency import FrequencyTracker, Vote
from phasord.kernels._events import set_apart
from phasord.kernels._jit import Bools, Floats

FREQUENCY = AlarmKind(
    "frequency",
    "The frequency in hertz is out of its band, by default 0.2 Hz either side of nominal. The subject is "
    "`system` when most PMUs agree, or `channel:7/frequency` for a PMU that stays apart for a second.",
    hold_off_s=0.2,
    deadband=0.01,
)
ROCOF = AlarmKind(
    "rocof",
    "The frequency changes fast, in hertz per second; `low` defaults to minus `high`. The subject is "
    "`system` when most PMUs agree, or `channel:7/rocof` for a PMU that stays apart for a second.",
    hold_off_s=0.15,
    high=0.25,
)
_BAND_HZ = 0.2
_APART_S = 1.0
_APART = 0.05
"""In hertz, and in hertz per second: a PMU nearer than this to the system agrees with it."""

SYSTEM = Metric("phasord_system_frequency_hertz", "gauge", "The median frequency of the PMUs.")
LOWEST = Metric(
    "phasord_system_frequency_min_hertz", "gauge", "The least system frequency of the last 15 to 30 s."
)
HIGHEST = Metric(
    "phasord_system_frequency_max_hertz", "gauge", "The greatest system frequency of the last 15 to 30 s."
)
SLOPE = Metric("phasord_system_rocof_hertz_per_second", "gauge", "The median ROCOF of the PMUs.")
LEAST_SLOPE = Metric(
    "phasord_system_rocof_min_hertz_per_second", "gauge", "The least system ROCOF of the last 15 to 30 s."
)
MOST_SLOPE = Metric(
    "phasord_system_rocof_max_hertz_per_second", "gauge", "The greatest system ROCOF of the last 15 to 30 s."
)
PMU = Metric("phasord_pmu_frequency_hertz", "gauge", "The frequency that a PMU reports.", ("pmu",))
OUTLIERS = Metric(
    "phasord_frequency_outliers_total", "counter", "Frequencies reported over 0.05 Hz from the system's."
)


class _Quantity:
    """The alarms of one kind. Votes are deviations from an origin: the nominal frequency, or zero."""

    def __init__(self, alarms: AlarmEngine, kind: AlarmKind, owner: str, label: str, unit: str) -> None:
        self._kind, self._label, self._unit = kind, label, unit
        self._system_watch = alarms.watch(kind, owner)
        self._pmu_watch = alarms.watch(replace(kind, hold_off_s=_APART_S), f"{owner} per PMU")
        self.system = np.full(1, np.nan)
        self.outliers = 0

    def adopt(self, names: list[str], system_origin: float, origins: Floats, is_voter: Bools) -> None:
        self._names, self._system_origin, self._origins, self._is_voter = (
            names,
            system_origin,
            origins,
            is_voter,
        )
        self._apart = np.full(len(names), np.nan)
        subjects = [f"channel:{name}/{self._kind.name}" for name in names]
        self._system_limits = Limits(
            self._system_watch, ["system"], self._describe_system, *self._band(["system"], system_origin)
        )
        self._pmu_limits = Limits(
            self._pmu_watch, subjects, self._describe_pmu, *self._band(subjects, origins)
        )

    def check(self, time_ns: int, vote: Vote) -> None:
        self.system[0] = self._system_origin + vote.system
        self._system_limits.check(time_ns, self.system)
        self.outliers += set_apart(vote.pmus, vote.system, _APART, self._is_voter, self._origins, self._apart)
        if self._system_watch.subjects():  # in an event of the whole system, PMUs do swing apart
            self._pmu_limits.forget_pending()
        else:
            self._pmu_limits.check(time_ns, self._apart)

    def forget_pending(self) -> None:
        self._system_limits.forget_pending()
        self._pmu_limits.forget_pending()

    def _band(self, subjects: list[str], origin: Floats | float) -> tuple[Floats | float, Floats | float]:
        if self._kind is FREQUENCY:
            return origin - _BAND_HZ, origin + _BAND_HZ
        return -np.array([self._system_watch.rule(subject).high for subject in subjects], np.float64), np.nan

    def _describe_system(self, _: int, value: float, limit: float) -> str:
        return f"System {self._label} {self._beyond(value, limit)}"

    def _describe_pmu(self, index: int, value: float, limit: float) -> str:
        return (
            f"PMU {self._names[index]} alone has a {self._label} of {self._beyond(value, limit)}: "
            "it is in an island, or it is faulty"
        )

    def _beyond(self, value: float, limit: float) -> str:
        return f"{value:.3f} {self._unit}, {'under' if value < limit else 'over'} {limit:g}"


class FrequencyEvents:
    def __init__(self, alarms: AlarmEngine, owner: str, rocof_window_s: float) -> None:
        self._frequency = _Quantity(alarms, FREQUENCY, owner, "frequency", "Hz")
        self._rocof = _Quantity(alarms, ROCOF, owner, "ROCOF", "Hz/s")
        self._window_s = rocof_window_s
        self._nominal_hz = np.zeros(0)
        self._tracker = FrequencyTracker(self._nominal_hz, self._nominal_hz, 1.0, rocof_window_s)
        self._labels = Labels()
        self._extremes = Extremes(2)
        self.latest = np.full(2, np.nan)
        """The system's frequency and ROCOF."""
        self._heard_ns = 0
        self._gap_ns = 0

    def warm_up(self) -> None:
        nothing = np.zeros(0)
        FrequencyTracker(nothing, nothing, 1.0, 1.0).update(0.0, nothing)
        set_apart(nothing, 0.0, _APART, np.zeros(0, np.bool_), nothing, nothing)

    def adopt(self, layout: Layout, period_s: float) -> None:
        periods_s = [1 / float(source.configuration.rate_hz) for source in layout.sources]
        self._nominal_hz = layout.nominal_hz
        self._tracker = tracker = FrequencyTracker(
            layout.nominal_hz, np.repeat(periods_s, np.diff(layout.pmu_starts)), period_s, self._window_s
        )
        self._gap_ns = round(1e9 * tracker.stale_s.max(initial=0))
        names = list(distinct_names(str(pmu.configuration.idcode) for pmu in layout.pmus))
        self._labels = Labels(pmu=names[:MAX_SERIES])
        self._frequency.adopt(names, tracker.nominal_hz, layout.nominal_hz, tracker.is_voter)
        self._rocof.adopt(names, 0.0, np.zeros(len(names)), tracker.is_voter)

    def check(self, time_ns: int, deviation_hz: Floats) -> None:
        frequency, rocof = self._tracker.update(time_ns / 1e9, deviation_hz)
        if time_ns - self._heard_ns > self._gap_ns:
            self._frequency.forget_pending()
            self._rocof.forget_pending()
            self.latest[:] = np.nan
        self._frequency.check(time_ns, frequency)
        self._rocof.check(time_ns, rocof)
        if not math.isnan(frequency.system):
            self._heard_ns = time_ns
            self.latest[:] = self._frequency.system[0], self._rocof.system[0]
        self._extremes.add(time_ns, self.latest)

    def collect(self) -> Iterable[Series]:
        values = *self.latest, *self._extremes.lowest(), *self._extremes.highest()
        metrics = SYSTEM, SLOPE, LOWEST, LEAST_SLOPE, HIGHEST, MOST_SLOPE
        yield from (metric.one(value) for metric, value in zip(metrics, values, strict=True))
        yield PMU.many(self._labels, self._nominal_hz + self._tracker.held_hz)
        yield OUTLIERS.one(self._frequency.outliers)

    def status(self) -> Mapping[str, Any]:
        frequency_hz, rocof_hz_s = self.latest.tolist()
        return {
            "frequency_hz": frequency_hz,
            "rocof_hz_s": rocof_hz_s,
            "nominal_hz": self._tracker.nominal_hz,
        }
