"""Line parameters and conductor temperature: frames go into windows, and windows go to the worker."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from phasord.daemon._analytic import Context, Report, Sample, SwitchedOff
from phasord.daemon._analytics.lines.output import MESSAGE_FIELDS, REFUSED, LineAlarms, LineMetrics
from phasord.daemon._analytics.lines.settings import LinesSettings
from phasord.daemon._analytics.lines.site import SiteLines
from phasord.daemon._jobs import job
from phasord.daemon._metrics import Series
from phasord.daemon._signals import SignalTable, with_bounds
from phasord.daemon._windowed import Schedule, WindowedAnalytic
from phasord.grid import Measurements, Network
from phasord.grid._core.learnt import Learnt, fingerprints, matching, point_keys
from phasord.grid._core.uncertainty import Interval
from phasord.grid.lines._assessment import Inquiry, assess
from phasord.grid.lines._windows import CAUSES, EVERY_LINE, Windows
from phasord.kernels._jit import Floats, Ints

_PATIENCE_S = 30.0
_MISWIRED_REFIT_NS, _MOST_WATCHED = 5 * 10**9, 40
"""A wiring alarm must go soon after its cause, or it would outlast the state's and page on its own."""
_BATCH = 8
_LINES_PER_S = 32.0
_PERIOD_PER_LINE_S, _LONGEST_PERIOD_S = 1.5, 300.0
_KEPT = ("r_ohm", "x_ohm", "b_us")
_SIGNALS = (*_KEPT, "g_us", "latest_r_ohm", "temperature_c", "ampacity_a")


@job("refit_lines")
def refit_lines(inquiries: list[Inquiry]) -> list[tuple[dict[str, Any], float | None]]:
    """Each line's message, and the time before which its window should be dropped."""
    return [(found.as_json(), found.estimate.changed_at_s) for found in map(assess, inquiries)]


class LinesAnalytic(WindowedAnalytic):
    topic = "lines"
    settings_table = LinesSettings
    message_fields = MESSAGE_FIELDS
    reads = ("grid",)

    def __init__(self, context: Context, settings: LinesSettings) -> None:
        if (grid := context.site.grid) is None or (live := context.live) is None:
            raise SwitchedOff("it needs a [grid] table, with a network and a channel map")
        self._context, self._settings, self._live = context, settings, live
        self._site = site = SiteLines(grid, settings, context.site.path, context.read_key)
        if not site.lines:
            raise SwitchedOff("no line has its voltage and its current mapped at both ends")
        count = len(site.lines)
        self._windows = Windows(site.lines, site.metered.wiring, settings.screen())
        self._metrics = LineMetrics(site.names, site.described)
        self._alarms = LineAlarms(context.alarms, site.names)
        self._table = SignalTable(
            self.topic, self.topic, [f"branch:{name}" for name in site.names], with_bounds(*_SIGNALS)
        )
        self._last_ok_ns = np.zeros(count, np.int64)
        self._last_ok = np.full((count, len(_KEPT), 3), np.nan)
        self._network: Network | None = None
        crowded_s = min(_PERIOD_PER_LINE_S * count, _LONGEST_PERIOD_S)
        intervals_s = np.full(count, max(settings.refit_s, crowded_s))
        intervals_s[list(site.described)] = settings.refit_s
        self.schedule = Schedule(
            intervals_s, first_wait_s=settings.refit_s, batch=_BATCH, parts_per_s=_LINES_PER_S
        )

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
        self._add_frames(Measurements.absent(self._live.channels), [], EVERY_LINE)

    def add(self, sample: Sample) -> None:
        assert sample.measurements
        if self._live.network is not self._network:
            self._follow_switching()
        self._add_frames(
            sample.measurements, [sample.time_ns / 1e9], self._windows.next_part(sample.period_s)
        )

    def may_fit(self) -> bool:
        return not self._context.jobs.busy(refit_lines)

    def fit(self, parts: list[int], is_last: bool) -> None:
        time_s, inquiries = self.time_ns / 1e9, []
        for index in parts:
            own = self._site.described.get(index)
            window = self._windows.copy(index, time_s, np.inf if is_last else _PATIENCE_S)
            thermal = (own.thermal, own.weather.recent(time_s)) if own else ()
            inquiry = Inquiry(self._site.lines[index], window, time_s, self._settings.baselines, *thermal)
            gains = self._live.gains and self._live.gains.select(self._site.metered.wiring.points[index])
            inquiries.append(replace(inquiry, gains=gains))
        self._context.jobs.submit(refit_lines, inquiries, partial(self._publish, self.time_ns, parts))

    def follow_up(self, sample: Sample) -> None:
        self._alarms.advance(sample.time_ns)

    def hand_over(self) -> Learnt:
        last_ok = {"last_ok_ns": self._last_ok_ns, "last_ok": self._last_ok}
        return {**self._windows.hand_over(self._keys), **last_ok, **self._site.hand_over_weather()}

    def take_back(self, learnt: Learnt) -> None:
        super().take_back(learnt)
        keys = self._keys
        self._windows.take_back(keys, learnt)
        now, earlier = matching(keys, learnt["keys"])
        self._last_ok_ns[now], self._last_ok[now] = learnt["last_ok_ns"][earlier], learnt["last_ok"][earlier]
        self._site.take_back_weather(learnt)

    def collect(self) -> Iterable[Series]:
        yield from self._metrics.collect()
        for cause, count in zip(CAUSES, self._windows.refused_frames().tolist(), strict=True):
            yield REFUSED.one(count, cause=cause)

    def status(self) -> Mapping[str, Any]:
        return {"statuses": self._metrics.counts()}

    def _add_frames(self, readings: Measurements, times_s: list[float], part: slice) -> None:
        self._windows.add(
            np.array(times_s, np.float64),
            readings.phasor_pu[None],
            readings.phases_pu[None],
            readings.frequency_hz[None],
            readings.time_error_s[None],
            part,
        )

    @cached_property
    def _keys(self) -> Ints:
        """Per line: equal for as long as the same frames of the same four readings go into its window."""
        settings, live = self._settings, self._live
        screen = settings.voltage_band, settings.max_unbalance, settings.max_time_error_s
        readings = point_keys(live.file, live.channels)[self._site.metered.wiring.points].tolist()
        return fingerprints((points, screen) for points in readings)

    def _follow_switching(self) -> None:
        """An open breaker bars a line's frames. It keeps its window: the fit finds any change that has come since."""
        live, lines = self._live, self._site.metered.branch_position
        before, self._network = self._network or live.network, live.network
        closed = live.network.branches.in_service
        # The network file's word alone is not enough, but that of a breaker or of the phasors is.
        is_known = (live.has_breaker & ~live.reported) | live.contradicted
        self._windows.set_open((is_known & ~closed)[lines])
        for index in np.flatnonzero((closed & ~before.branches.in_service)[lines]).tolist():
            self._windows.forget_if_long_out(index, self.time_ns / 1e9)

    def _publish(
        self, time_ns: int, indices: list[int], results: list[tuple[dict[str, Any], float | None]]
    ) -> None:
        for index, (fields, changed_at_s) in zip(indices, results, strict=True):
            if changed_at_s == np.inf:  # no current flows
                self._windows.forget_if_long_out(index, time_ns / 1e9)
            elif changed_at_s is not None:
                self._windows.forget(index, min(changed_at_s, time_ns / 1e9))
            name, own = self._site.names[index], self._site.described.get(index)
            message = {"branch": name, **fields, "last_ok": self._remember(index, time_ns, fields)}
            self._context.publisher.publish(self.topic, time_ns, message, key=name)
            self._metrics.update(index, message)
            if own and own.use_ampacity:
                ampacity_a = fields["ampacity_a"]["low"] if fields["ampacity_a"] else np.nan
                self._live.rate(self.topic, int(self._site.metered.branch_position[index]), ampacity_a)
            if fields["status"] == "wiring error" and self._alarms.miswired_count() < _MOST_WATCHED:
                self.schedule.bring_forward(index, time_ns + _MISWIRED_REFIT_NS)
            self._alarms.update(time_ns, message, own.thermal.max_temperature_c if own else None)
        columns = np.transpose([_intervals(fields, _SIGNALS).ravel() for fields, _ in results])
        self._context.signals.publish(self._table, time_ns, columns, np.array(indices))
        self._alarms.advance(self.time_ns)

    def _remember(self, index: int, time_ns: int, fields: Mapping[str, Any]) -> dict[str, Any] | None:
        """Keep a good estimate; or else return the last good one."""
        if fields["status"] == "ok":
            self._last_ok_ns[index], self._last_ok[index] = time_ns, _intervals(fields, _KEPT)
            return None
        if not (then_ns := int(self._last_ok_ns[index])):
            return None
        rows = self._last_ok[index].tolist()
        kept = {name: Interval(*row)._asdict() for name, row in zip(_KEPT, rows, strict=True)}
        return {"time": self._context.publisher.format_time(then_ns), **kept}


def _intervals(fields: Mapping[str, Any], names: Iterable[str]) -> Floats:
    """A row of value, low and high for each."""
    return np.array(
        [[(fields[name] or {}).get(bound) for bound in Interval._fields] for name in names], float
    )
