"""Line parameters and conductor temperature: frames go into windows, and windows go to the worker."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from phasord.daemon._analytic import Analytic, Context, Report, Sample, SwitchedOff
from phasord.daemon._analytics.lines.output import MESSAGE_FIELDS, REFUSED, LineAlarms, LineMetrics
from phasord.daemon._analytics.lines.settings import LinesSettings
from phasord.daemon._analytics.lines.site import SiteLines
from phasord.daemon._jobs import job
from phasord.daemon._metrics import Series
from phasord.grid import Measurements, Network
from phasord.grid._core.uncertainty import Interval
from phasord.grid.lines._assessment import Inquiry, assess
from phasord.grid.lines._windows import CAUSES, EVERY_LINE, Windows

_FIRST_REFIT_S = 15.0
_PATIENCE_S = 30.0
_BATCH = 8
_LINES_PER_S = 32.0
"""Copying and publishing happen between frames, so they are spread out."""
_PERIOD_PER_LINE_S, _LONGEST_PERIOD_S = 1.5, 300.0
_KEPT = ("r_ohm", "x_ohm", "b_us")


@job
def refit_lines(inquiries: list[Inquiry]) -> list[tuple[dict[str, Any], float | None]]:
    """Each line's message, and the time before which its window should be dropped."""
    return [(found.as_json(), found.estimate.changed_at_s) for found in map(assess, inquiries)]


class LinesAnalytic(Analytic):
    topic = "lines"
    settings_table = LinesSettings
    message_fields = MESSAGE_FIELDS

    def __init__(self, context: Context, settings: LinesSettings) -> None:
        if (grid := context.site.grid) is None:
            raise SwitchedOff("it needs a [grid] table, with a network and a channel map")
        self._context, self._settings, self._channels = context, settings, grid.channels
        self._site = site = SiteLines(grid, settings, context.site.path, context.read_key)
        if not site.lines:
            raise SwitchedOff("no line has its voltage and its current mapped at both ends")
        count = len(site.lines)
        self._windows = Windows(site.lines, site.metered.wiring, settings.screen())
        self._metrics = LineMetrics(site.names, site.described)
        self._alarms = LineAlarms(context.alarms, site.names)
        self._last_ok: dict[int, tuple[int, np.ndarray]] = {}

        line_of_branch = np.full(len(grid.network.branches), -1)
        line_of_branch[site.metered.branch_position] = np.arange(count)
        self._breaker_lines = line_of_branch[grid.channels.breakers.position]
        self._open_breakers = np.zeros(len(self._breaker_lines), np.bool_)
        self._network: Network | None = None

        crowded_s = min(_PERIOD_PER_LINE_S * count, _LONGEST_PERIOD_S)
        self._period_s = np.full(count, max(settings.refit_s, crowded_s))
        self._period_s[list(site.described)] = settings.refit_s
        self._due_s = np.zeros(count)
        self._next_batch_s = 0.0
        self._began_s: float | None = None
        self._time_ns = 0

    def report(self) -> Report:
        site = self._site
        three_phase = int(site.metered.wiring.has_phases.all(axis=1).sum())
        thermal = [
            site.names[index]
            for index, own in site.described.items()
            if own.thermal.span or own.thermal.reference
        ]
        left_out = [f"{name} is left out: {reason}" for name, reason in site.metered.left_out.items()]
        return Report(
            f"{len(site.names)} metered at both ends; {three_phase} in three phases, {len(thermal)} with a temperature",
            (*left_out[:5], *([f"{len(left_out) - 5} more are left out"] if left_out[5:] else [])),
            {"lines": site.names, "with_temperature": thermal, "left_out": site.metered.left_out},
        )

    def warm_up(self) -> None:
        self._add(Measurements.absent(self._channels), [], EVERY_LINE)

    def process(self, sample: Sample) -> None:
        assert sample.measurements
        self._time_ns, time_s = sample.time_ns, sample.time_ns / 1e9
        if self._began_s is None:
            self._began_s = time_s
            self._due_s[:] = self._next_batch_s = time_s + min(_FIRST_REFIT_S, self._settings.refit_s)
        self._follow_switching(sample.measurements, sample.state.network if sample.state else None)
        self._add(sample.measurements, [time_s], self._windows.next_part(sample.period_s))
        while time_s >= self._next_batch_s and not self._context.jobs.busy(refit_lines):
            self._refit_next(time_s, sample.period_s)
        self._alarms.advance(sample.time_ns)

    def finish(self) -> None:
        if self._began_s is not None:
            indices = list(range(len(self._site.lines)))
            for start in range(0, len(indices), _BATCH):
                self._submit(indices[start : start + _BATCH], np.inf)

    def collect(self) -> Iterable[Series]:
        yield from self._metrics.collect()
        for cause, count in zip(CAUSES, self._windows.refused_frames().tolist(), strict=True):
            yield REFUSED.one(count, cause=cause)

    def status(self) -> Mapping[str, Any]:
        return {"statuses": self._metrics.counts()}

    def _add(self, readings: Measurements, times_s: list[float], part: slice) -> None:
        self._windows.add(
            np.array(times_s, np.float64),
            readings.phasor_pu[None],
            readings.phases_pu[None],
            readings.frequency_hz[None],
            readings.time_error_s[None],
            part,
        )

    def _follow_switching(self, readings: Measurements, network: Network | None) -> None:
        """Mapped breakers bar a line's frames. Switching that the state shows only empties its window."""
        if len(self._breaker_lines):
            closed = readings.breaker_closed
            is_open = (closed == 0) | (self._open_breakers & np.isnan(closed))
            if (is_open != self._open_breakers).any():
                self._open_breakers = is_open
                self._windows.set_open(np.isin(np.arange(len(self._due_s)), self._breaker_lines[is_open]))
        if network is not None and network is not self._network:
            before, self._network = self._network or network, network
            moved = network.branches.in_service != before.branches.in_service
            for index in np.flatnonzero(moved[self._site.metered.branch_position]).tolist():
                self._windows.forget(index)

    def _refit_next(self, time_s: float, period_s: float) -> None:
        """Take the lines that have waited longest. Young windows change quickly, and are refitted sooner."""
        assert self._began_s is not None
        due = np.flatnonzero(self._due_s <= time_s)
        if len(due) > _BATCH:
            # A line with a conductor must not queue behind thousands that have none.
            urgency = (time_s - self._due_s[due] + 1) / self._period_s[due] ** 3
            due = np.sort(due[np.argpartition(-urgency, _BATCH)[:_BATCH]])
        self._due_s[due] = time_s + np.minimum(self._period_s[due], time_s - self._began_s)
        paced_s = max(self._next_batch_s, time_s - period_s) + len(due) / _LINES_PER_S
        self._next_batch_s = max(paced_s, float(self._due_s.min()))
        self._submit(due.tolist(), _PATIENCE_S)

    def _submit(self, indices: list[int], patience_s: float) -> None:
        time_s, inquiries = self._time_ns / 1e9, []
        for index in indices:
            own = self._site.described.get(index)
            window = self._windows.copy(index, time_s, patience_s)
            thermal = (own.thermal, own.weather.recent(time_s)) if own else ()
            inquiries.append(
                Inquiry(self._site.lines[index], window, time_s, self._settings.baselines, *thermal)
            )
        self._context.jobs.submit(refit_lines, inquiries, partial(self._publish, self._time_ns, indices))

    def _publish(
        self, time_ns: int, indices: list[int], results: list[tuple[dict[str, Any], float | None]]
    ) -> None:
        for index, (fields, changed_at_s) in zip(indices, results, strict=True):
            if changed_at_s is not None:
                self._windows.forget(index, min(changed_at_s, time_ns / 1e9))
            name, own = self._site.names[index], self._site.described.get(index)
            message = {"branch": name, **fields, "last_ok": self._remember(index, time_ns, fields)}
            self._context.publisher.publish(self.topic, time_ns, message, key=name)
            self._metrics.update(index, message)
            self._alarms.update(time_ns, message, own.thermal.max_temperature_c if own else None)
        self._alarms.advance(self._time_ns)

    def _remember(self, index: int, time_ns: int, fields: Mapping[str, Any]) -> dict[str, Any] | None:
        """Keep a good estimate; or else return the last good one."""
        if fields["status"] == "ok":
            self._last_ok[index] = time_ns, np.array([list(fields[name].values()) for name in _KEPT])
            return None
        if index not in self._last_ok:
            return None
        then_ns, rows = self._last_ok[index]
        kept = {name: Interval(*row)._asdict() for name, row in zip(_KEPT, rows.tolist(), strict=True)}
        return {"time": self._context.publisher.format_time(then_ns), **kept}
