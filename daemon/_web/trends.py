"""The last minute of frequency, voltage and rotor swing, recorded only while somebody looks."""

import asyncio
import time
from collections.abc import Callable, Iterable
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from phasord.daemon._analytic import Sample
from phasord.daemon._analytics.events.screening import make_screen
from phasord.daemon._concentrator.layout import FrameSet, Layout
from phasord.daemon._messages import to_json
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._tasks import cancel, keep_running
from phasord.grid._core.windows import Ring
from phasord.grid._names import bus_name
from phasord.kernels._jit import Floats

_POINTS_PER_S, _KEPT_S = 30, 60
_LINGER_S = 10.0
_MOST_SHARE_OF_LOOP = 0.02
_MOST_NAMED = 10
_HEAD = 3
"""A point is its cursor, its time and whether its set was partial, and then the values of the traces."""


class _Trace(NamedTuple):
    unit: str
    names: list[str] | None
    """None if the values are the lowest, the median and the highest of many."""
    values: Floats


class Trends:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._points = Ring(1, _HEAD)
        self._columns: dict[str, slice] = {}
        self._legend: dict[str, object] = {}
        self._recording: asyncio.Task[None] | None = None
        self._looked_s = 0.0
        self._layout: Layout | None = None
        self._voltages = np.zeros(0, np.int64)

    def since(self, cursor: int) -> bytes:
        """The points that came after an earlier answer's `cursor`."""
        self._looked_s = time.monotonic()
        if self._recording is None or self._recording.done():
            self._recording = keep_running("the status page's plots", self._record)
        rows = self._points.latest(self._points.count)
        last = int(rows[-1, 0]) if len(rows) else 0
        rows = rows[rows[:, 0] > cursor] if cursor <= last else rows  # a later one is from another run
        points = [
            {
                "time_s": row[1],
                "partial": bool(row[2]),
                **{name: lean[at] for name, at in self._columns.items()},
            }
            for row, lean in zip(rows, rows.astype(np.float32), strict=True)
        ]
        return to_json({"cursor": last, "legend": self._legend, "points": points})

    async def stop(self) -> None:
        await cancel([self._recording] if self._recording else [])

    async def _record(self) -> None:
        recorded: Sample | None = None
        while time.monotonic() - self._looked_s < _LINGER_S:
            began_s = time.thread_time()
            if (sample := self._pipeline.sample) and sample is not recorded:
                self._add(recorded := sample)
            # On a large grid, record less often rather than take the frames' time.
            rest_s = min((time.thread_time() - began_s) / _MOST_SHARE_OF_LOOP, 0.5)
            await asyncio.sleep(max(1 / _POINTS_PER_S, rest_s))
        self._legend, self._points = {}, Ring(1, _HEAD)

    def _add(self, sample: Sample) -> None:
        traces = {
            "frequency": _frequency(sample.frames),
            "voltage": self._bus_voltage(sample) or self._channel_voltage(sample.frames),
            "swing": self._swing(),
        }
        legend: dict[str, object] = {
            name: {"unit": trace.unit, "names": trace.names} for name, trace in traces.items()
        }
        if legend != self._legend:
            ends = list(accumulate((len(trace.values) for trace in traces.values()), initial=_HEAD))
            self._columns = dict(zip(traces, map(slice, ends, ends[1:]), strict=True))
            self._legend, self._points = legend, Ring(_POINTS_PER_S * _KEPT_S, ends[-1])
        second, microsecond, _ = self._pipeline.timeline.stamp(sample.time_ns, 10**6)
        head = time.monotonic_ns() // 1000, second + microsecond / 1e6, not sample.frames.due.all()
        self._points.advance()[:] = np.concatenate([head, *(trace.values for trace in traces.values())])

    def _bus_voltage(self, sample: Sample) -> _Trace | None:
        if sample.state is None:
            return None
        network = sample.state.network
        names = (bus_name(network, k) or str(number) for k, number in enumerate(network.buses.number))
        return _trace("pu", np.abs(sample.state.voltage_pu), lambda: names)

    def _channel_voltage(self, frames: FrameSet) -> _Trace:
        layout = frames.layout
        if layout is not self._layout:
            self._layout, self._voltages = layout, make_screen(layout).voltages
        chosen, pmus = self._voltages, layout.phasor_pmu[self._voltages]
        volts = np.where(frames.trusted[pmus], np.abs(frames.phasors[chosen]), np.nan)

        def names() -> Iterable[str]:
            for pmu, phasor in zip(pmus, chosen, strict=True):
                yield f"{layout.pmus[pmu].configuration.station} {layout.phasor_names[phasor]}"

        if np.isfinite(nominal_volts := frames.nominal_volts[chosen]).any():
            return _trace("pu", volts / nominal_volts, names)
        return _trace("kV", volts / 1e3, names)

    def _swing(self) -> _Trace:
        if (rotors := self._pipeline.signals.latest.get("generators")) is None:
            return _Trace("degrees", [], np.zeros(0))
        swing_deg = rotors.arrays["swing_deg"]
        # The swings' reference jumps from rotor to rotor, which puts kinks in a plot. Their mean is smooth.
        swing_deg = swing_deg - np.nansum(swing_deg) / max(int(np.isfinite(swing_deg).sum()), 1)
        return _trace(
            "degrees", swing_deg, lambda: (name.partition(":")[2] for name in rotors.table.subjects)
        )


def _frequency(frames: FrameSet) -> _Trace:
    # A PMU on a dead bus reports zero, or noise.
    is_plausible = np.abs(frames.frequency_hz / frames.layout.nominal_hz - 1) < 0.1
    return _Trace("Hz", None, _spread(frames.frequency_hz[frames.trusted & is_plausible]))


def _trace(unit: str, values: Floats, names: Callable[[], Iterable[str]]) -> _Trace:
    if len(values) > _MOST_NAMED:
        return _Trace(unit, None, _spread(values))
    return _Trace(unit, list(names()), values)


def _spread(values: Floats) -> Floats:
    known = np.sort(values[np.isfinite(values)].astype(np.float32))
    return known[[0, len(known) // 2, -1]].astype(np.float64) if len(known) else np.full(3, np.nan)
