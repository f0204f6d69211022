"""Sags and swells, on every voltage channel whose nominal is known."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import repeat

import numpy as np

from phasord.daemon._alarms.alarm import Selector
from phasord.daemon._alarms.engine import AlarmEngine, Finding
from phasord.daemon._alarms.limits import Limits
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._concentrator.layout import FrameSet
from phasord.daemon._metrics import MAX_SERIES, Extremes, Labels, Metric, Series
from phasord.grid._wording import unlike
from phasord.grid.events._screen import Screen
from phasord.kernels._events import hide_unenergised

SAG = AlarmKind(
    "voltage_sag",
    "A voltage channel is low, in per unit of its nominal. The subject is the channel.",
    low=0.9,
    caused_by=("incident",),
    deadband=0.02,
    clear_after_s=0.05,
    is_of_the_grid=True,
)
SWELL = AlarmKind(
    "voltage_swell",
    "A voltage channel is high, in per unit of its nominal. The subject is the channel.",
    high=1.1,
    caused_by=("incident",),
    deadband=0.02,
    clear_after_s=0.05,
    is_of_the_grid=True,
)
_LOST_PU = 0.6
"""Behind a blown fuse, a phase still reads up to half its voltage through the burden of the other two."""
_RINGING, _RINGING_REPORTS = 0.1, 2
"""An M filter overshoots by under a tenth of a step, before it and after it, for two reports at most."""

_LABELS = ("channel",)
VOLTAGE = Metric("phasord_channel_voltage_ratio", "gauge", "A voltage channel over its nominal.", _LABELS)
LOWEST = Metric(
    "phasord_channel_voltage_min_ratio", "gauge", "A channel's least voltage of the last 15 to 30 s.", _LABELS
)
HIGHEST = Metric(
    "phasord_channel_voltage_max_ratio",
    "gauge",
    "A channel's greatest voltage of the last 15 to 30 s.",
    _LABELS,
)

_log = logging.getLogger(__name__)


class VoltageEvents:
    def __init__(self, alarms: AlarmEngine, owner: str, phase_rows: Collection[int] = ()) -> None:
        """`phase_rows` are the rows of the channel map that are one phase of three."""
        self._phase_rows, self._rows = phase_rows, np.zeros(0, np.int64)
        self._watches = alarms.watch(SAG, owner), alarms.watch(SWELL, owner)
        self._subjects: list[str] = []
        self._watched_from_s = self._voltage_pu = np.zeros(0)
        self._limits: list[Limits] = []
        self._labels = Labels()
        self._extremes = Extremes(0)
        self._has_asked_for_nominal = False
        self._high_reports: Counter[str] = Counter()
        """Of each swell that may yet be a filter's ringing."""

    def warm_up(self) -> None:
        hide_unenergised(np.zeros(0), 0.0, np.zeros(0))

    def adopt(self, frames: FrameSet, screen: Screen) -> None:
        """Start on a new layout, keeping what is known of the channels that stay."""
        earlier = dict(zip(self._subjects, self._watched_from_s.tolist(), strict=True))
        self._subjects = frames.layout.naming.phasors.distinct(screen.voltages)
        self._watched_from_s = np.fromiter(map(earlier.get, self._subjects, repeat(np.nan)), np.float64)
        self._voltage_pu, self._rows = screen.voltage_pu, frames.phasor_row[screen.voltages]
        sags, swells = self._watches
        self._limits = [
            Limits(sags, self._subjects, self._describe_sag),
            Limits(swells, self._subjects, self._describe_swell),
        ]
        self._labels = Labels(channel=[name.removeprefix("channel:") for name in self._subjects[:MAX_SERIES]])
        self._extremes = Extremes(len(self._subjects))
        unknown = np.count_nonzero(np.isnan(frames.nominal_volts[screen.voltages]))
        if unknown and not self._has_asked_for_nominal:
            self._has_asked_for_nominal = True
            _log.info(
                "%d voltage channels have no nominal, so their sags and swells go unseen; "
                "map them to buses, or give the nominal volts",
                unknown,
            )

    def check(self, time_ns: int) -> None:
        hide_unenergised(self._voltage_pu, time_ns / 1e9, self._watched_from_s)
        self._extremes.add(time_ns, self._voltage_pu)
        for limits in self._limits:
            limits.check(time_ns, self._voltage_pu)
        for subject in self._high_reports.keys() - self._watches[1].pending():
            del self._high_reports[subject]

    def forget_pending(self) -> None:
        for limits in self._limits:
            limits.forget_pending()

    def collect(self) -> Iterable[Series]:
        yield VOLTAGE.many(self._labels, self._voltage_pu)
        yield LOWEST.many(self._labels, self._extremes.lowest())
        yield HIGHEST.many(self._labels, self._extremes.highest())

    def _describe_sag(self, index: int, value_pu: float, limit_pu: float) -> Finding:
        """One phase that is lost while no other voltage sags may be a blown fuse, so it waits for that verdict."""
        is_lost = value_pu < _LOST_PU and self._rows[index] in self._phase_rows
        may_be_fuse = is_lost and np.count_nonzero(self._voltage_pu < limit_pu) == 1
        causes: list[Selector] = [("unbalance", self._subjects[index])] if may_be_fuse else []
        return Finding(self._describe(index, value_pu, limit_pu), value_pu, limit_pu, causes=causes)

    def _describe_swell(self, index: int, value_pu: float, limit_pu: float) -> str | None:
        subject, watch = self._subjects[index], self._watches[1]
        if not (watch.stands(subject) or watch.rule(subject).hold_off_s) and value_pu < limit_pu + _RINGING:
            self._high_reports[subject] += 1
            if self._high_reports[subject] <= _RINGING_REPORTS:
                return None
        return self._describe(index, value_pu, limit_pu)

    def _describe(self, index: int, value_pu: float, limit_pu: float) -> str:
        event, side = ("sag", "under") if value_pu < limit_pu else ("swell", "over")
        channel = self._subjects[index].removeprefix("channel:")
        value = unlike(value_pu, limit_pu, 4 if value_pu < 1 else 3).rstrip("0").removesuffix(".")
        return f"Voltage {event} on {channel}: {value} pu, {side} {limit_pu:g}"
