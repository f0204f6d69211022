"""Sags, swells, frequency and ROCOF, from the frames alone. See docs/methods/events.md."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from phasord.daemon._analytic import Analytic, Context, Report, Sample
from phasord.daemon._analytics.events.frequency import FrequencyEvents
from phasord.daemon._analytics.events.screening import make_screen, read_frames, warm_up_screen
from phasord.daemon._analytics.events.voltage import VoltageEvents
from phasord.daemon._concentrator.layout import Layout
from phasord.daemon._metrics import Series
from phasord.daemon._signals import SignalTable
from phasord.daemon._table import AnalyticSettings

_GAP_S = 0.25


class EventsSettings(AnalyticSettings):
    rocof_window_s: float = Field(
        0.5, ge=0.02, le=2, description="ROCOF is the mean slope of the frequency over this time"
    )


class EventsAnalytic(Analytic):
    """It speaks through alarms, signals and metrics, and publishes no messages of its own."""

    topic = "events"
    settings_table = EventsSettings
    message_fields: ClassVar[Mapping[str, str]] = {}
    reads = ("grid",)

    def __init__(self, context: Context, settings: EventsSettings) -> None:
        self._has_grid = context.site.grid is not None
        rows = grid.channels.points.channel_rows if (grid := context.site.grid) else np.zeros((0, 3), int)
        self._voltages = VoltageEvents(
            context.alarms, self.topic, set(rows[rows[:, 1] >= 0].ravel().tolist())
        )
        self._frequency = FrequencyEvents(context, self.topic, settings.rocof_window_s)
        self._adopted: tuple[Layout, float] | None = None
        self._time_ns = 0
        self._signals = context.signals
        self._table = SignalTable(self.topic, "frequency", ["system"], ("frequency_hz", "rocof_hz_s"), True)

    def report(self) -> Report:
        notes = () if self._has_grid else ("Without [grid], sags and swells need the nominal volts",)
        return Report("sags, swells, frequency and ROCOF at every PMU", notes)

    def warm_up(self) -> None:
        warm_up_screen()
        self._voltages.warm_up()
        self._frequency.warm_up()

    def process(self, sample: Sample) -> None:
        frames = sample.frames
        if self._adopted != (frames.layout, sample.period_s):
            self._screen = make_screen(frames.layout)
            self._voltages.adopt(frames, self._screen)
            self._frequency.adopt(frames, sample.period_s)
            self._adopted = frames.layout, sample.period_s
        if sample.time_ns - self._time_ns > 1e9 * (sample.period_s + _GAP_S):
            self._voltages.forget_pending()
        self._time_ns = sample.time_ns
        read_frames(self._screen, frames)
        self._voltages.check(sample.time_ns)
        self._frequency.check(sample.time_ns, self._screen.deviation_hz)
        self._signals.publish(self._table, sample.time_ns, self._frequency.latest[:, None])

    def collect(self) -> Iterable[Series]:
        yield from self._voltages.collect()
        yield from self._frequency.collect()

    def status(self) -> Mapping[str, Any]:
        return self._frequency.status()
