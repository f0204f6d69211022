"""Frequency and ROCOF alarms: for each island when most of its PMUs agree, and for a PMU that stays apart."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from phasord.daemon._alarms.engine import AlarmEngine
from phasord.daemon._alarms.limits import Limits
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytic import Context
from phasord.daemon._concentrator.layout import FrameSet
from phasord.daemon._metrics import MAX_SERIES, Extremes, Labels, Metric, Series
from phasord.daemon._names import distinct_names
from phasord.daemon._signals import SignalTable
from phasord.grid._wording import unlike
from phasord.grid.events._frequency import FrequencyTracker, Vote
from phasord.grid.events._islands import Islands
from phasord.kernels._events import set_apart
from phasord.kernels._jit import Bools, Floats, Ints

FREQUENCY = AlarmKind(
    "frequency",
    "The frequency in hertz is out of its band, by default 0.2 Hz either side of nominal. The subject is "
    "`system` when most PMUs agree, the first metered bus or else PMU of a smaller island, or "
    "`channel:7/frequency` for a PMU that stays apart for a second.",
    caused_by=("incident",),
    hold_off_s=0.2,
    deadband=0.01,
    is_of_the_grid=True,
)
ROCOF = AlarmKind(
    "rocof",
    "The frequency changes fast, in hertz per second; `low` defaults to minus `high`. The subject is "
    "as for `frequency`, with `channel:7/rocof` for a single PMU.",
    caused_by=("incident",),
    hold_off_s=0.15,
    high=0.25,
    is_of_the_grid=True,
)
_BAND_HZ = 0.2
_APART_S = 1.0
_REGROUP_EVERY_NS = 100_000_000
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
ISLAND = Metric(
    "phasord_island_frequency_hertz",
    "gauge",
    "The median frequency of each island, under its alarms' subject. The largest is `system`.",
    ("island",),
)
OUTLIERS = Metric(
    "phasord_frequency_outliers_total", "counter", "Frequencies reported over 0.05 Hz from the system's."
)


class _Quantity:
    """The alarms of one kind. Votes are deviations from an origin: the nominal frequency, or zero."""

    def __init__(self, alarms: AlarmEngine, kind: AlarmKind, owner: str, label: str, unit: str) -> None:
        self._kind, self._label, self._unit = kind, label, unit
        self._system_watch = alarms.watch(kind, owner)
        self._pmu_watch = alarms.watch(replace(kind, hold_off_s=_APART_S), f"{owner} per PMU")
        self.islands = np.full(1, np.nan)
        """The system first."""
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
        self._pmu_limits = Limits(
            self._pmu_watch, subjects, self._describe_pmu, *self._band(subjects, origins)
        )

    def divide(self, subjects: list[str], titles: list[str], is_in_system: Bools) -> None:
        self._titles, self._is_in_system = titles, is_in_system
        self.islands = np.full(len(subjects), np.nan)
        band = self._band(subjects, self._system_origin)
        self._system_limits = Limits(self._system_watch, subjects, self._describe_island, *band)

    def check(self, time_ns: int, vote: Vote, other_islands: list[float]) -> None:
        self.islands[:] = vote.system, *other_islands
        self.islands += self._system_origin
        self._system_limits.check(time_ns, self.islands)
        pmus = np.where(self._is_in_system, vote.pmus, vote.system) if other_islands else vote.pmus
        self.outliers += set_apart(pmus, vote.system, _APART, self._is_voter, self._origins, self._apart)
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
        return -self._system_watch.rules.limits(subjects)[1], np.nan

    def _describe_island(self, index: int, value: float, limit: float) -> str:
        if len(self._titles) == 1:
            return f"System {self._label} {self._beyond(value, limit)}"
        return f"The island of {self._titles[index]} has a {self._label} of {self._beyond(value, limit)}"

    def _describe_pmu(self, index: int, value: float, limit: float) -> str:
        return (
            f"PMU {self._names[index]} alone has a {self._label} of {self._beyond(value, limit)}: "
            "it is in an island, or it is faulty"
        )

    def _beyond(self, value: float, limit: float) -> str:
        return f"{unlike(value, limit)} {self._unit}, {'under' if value < limit else 'over'} {limit:g}"


class FrequencyEvents:
    def __init__(self, context: Context, owner: str, rocof_window_s: float) -> None:
        alarms, self._live, self._signals, self._owner = context.alarms, context.live, context.signals, owner
        self._frequency = _Quantity(alarms, FREQUENCY, owner, "frequency", "Hz")
        self._rocof = _Quantity(alarms, ROCOF, owner, "ROCOF", "Hz/s")
        self._window_s = rocof_window_s
        self._nominal_hz = np.zeros(0)
        self._tracker = FrequencyTracker(self._nominal_hz, self._nominal_hz, 1.0, rocof_window_s)
        self._labels = Labels()
        self._extremes = Extremes(2)
        self.latest = np.full(2, np.nan)
        """The system's frequency and ROCOF."""
        self._island_table = SignalTable(owner, "islands", [], ())
        self._heard_ns = self._regrouped_ns = 0
        self._gap_ns = 0

    def warm_up(self) -> None:
        nothing = np.zeros(0)
        FrequencyTracker(nothing, nothing, 1.0, 1.0).update(0.0, nothing)
        set_apart(nothing, 0.0, _APART, np.zeros(0, np.bool_), nothing, nothing)
        Islands(0).follow(1.0, nothing)

    def adopt(self, frames: FrameSet, period_s: float) -> None:
        layout, self._period_s = frames.layout, period_s
        self._nominal_hz = layout.nominal_hz
        self._tracker = tracker = FrequencyTracker(
            layout.nominal_hz, layout.periods_s, period_s, self._window_s
        )
        self._gap_ns = round(1e9 * tracker.stale_s.max(initial=0))
        names = layout.pmu_labels
        self._labels = Labels(pmu=names[:MAX_SERIES])
        self._frequency.adopt(names, tracker.nominal_hz, layout.nominal_hz, tracker.is_voter)
        self._rocof.adopt(names, 0.0, np.zeros(len(names)), tracker.is_voter)
        self._names, self._islands, self._closed = names, Islands(len(names)), np.zeros(0, np.bool_)
        self._buses = frames.pmu_buses(self._live.channels.points) if self._live else np.full(len(names), -1)
        self._pmu_table = SignalTable(self._owner, "pmu_islands", layout.pmu_subjects, ("island",))
        self._members: list[Ints] = []
        """The PMUs of each island."""

    def check(self, time_ns: int, deviation_hz: Floats) -> None:
        if time_ns - self._regrouped_ns >= _REGROUP_EVERY_NS or not self._members:
            self._regroup(time_ns)
        frequency, rocof = self._tracker.update(time_ns / 1e9, deviation_hz)
        others = [self._tracker.vote_among(pmus) for pmus in self._members[1:]]
        others_hz = [deviation for deviation, _ in others]
        self._islands.deviation_hz[: len(self._members)] = frequency.system, *others_hz
        self._islands.follow(self._period_s, self._tracker.held_hz)
        if time_ns - self._heard_ns > self._gap_ns:
            self._frequency.forget_pending()
            self._rocof.forget_pending()
            self.latest[:] = np.nan
        self._frequency.check(time_ns, frequency, others_hz)
        self._rocof.check(time_ns, rocof, [slope for _, slope in others])
        if not math.isnan(frequency.system):
            self._heard_ns = time_ns
            self.latest[:] = self._frequency.islands[0], self._rocof.islands[0]
        self._extremes.add(time_ns, self.latest)
        if others:
            self._signals.publish(self._island_table, time_ns, [self._frequency.islands])

    def collect(self) -> Iterable[Series]:
        values = *self.latest, *self._extremes.lowest(), *self._extremes.highest()
        metrics = SYSTEM, SLOPE, LOWEST, LEAST_SLOPE, HIGHEST, MOST_SLOPE
        yield from (metric.one(value) for metric, value in zip(metrics, values, strict=True))
        yield PMU.many(self._labels, self._nominal_hz + self._tracker.held_hz)
        yield ISLAND.many(Labels(island=self._island_table.subjects), self._frequency.islands)
        yield OUTLIERS.one(self._frequency.outliers)

    def status(self) -> Mapping[str, Any]:
        frequency_hz, rocof_hz_s = self.latest.tolist()
        return {
            "frequency_hz": frequency_hz,
            "rocof_hz_s": rocof_hz_s,
            "nominal_hz": self._tracker.nominal_hz,
        }

    def _regroup(self, time_ns: int) -> None:
        self._regrouped_ns = time_ns
        if self._live and not np.array_equal(self._closed, self._live.network.branches.in_service):
            self._closed = self._live.network.branches.in_service
            self._islands.wire(np.append(self._live.network.islands(), -1)[self._buses])
        if not self._islands.regroup() and self._members:
            return
        labels = self._islands.labels
        self._members = [np.flatnonzero(labels == label) for label in range(labels.max(initial=0) + 1)]
        firsts = [self._first_place(pmus) for pmus in self._members] if labels.any() else ["system"]
        subjects = ["system", *distinct_names(firsts[1:])]
        titles = [first.replace("bus:", "bus ").replace("pmu:", "PMU ") for first in firsts]
        self._tracker.choose_voters(labels == 0)
        for quantity in (self._frequency, self._rocof):
            quantity.divide(subjects, titles, labels == 0)
        self._island_table = SignalTable(self._owner, "islands", subjects, ("island_frequency_hz",), True)
        self._signals.publish(self._pmu_table, time_ns, [labels * 1.0])

    def _first_place(self, pmus: Ints) -> str:
        buses = self._buses[pmus]
        if self._live and (buses >= 0).any():
            return f"bus:{self._live.file.buses.number[buses[buses >= 0].min()]}"
        return f"pmu:{self._names[pmus[0]]}"
