"""The sources' inlets and their aligner, with the alarms and metrics on their health."""

import math
import typing
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from phasord.daemon._alarms.engine import AlarmEngine, Finding
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._concentrator.aligner import AlignedSet, Aligner
from phasord.daemon._concentrator.clock import silence_limit_s
from phasord.daemon._concentrator.inlet import Cause, Inlet, Move
from phasord.daemon._concentrator.layout import FrameSet, SourceLayout
from phasord.daemon._metrics import Labels, Metric, Series
from phasord.daemon._settings.root import AlignSettings
from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._timeline import Timeline, leap_midnight_soc
from phasord.grid._wording import listed
from phasord.protocol import PmuConfiguration
from phasord.protocol._envelope import frame_stamp

SOURCE_DOWN = AlarmKind(
    "source_down",
    "A source has sent no usable data for 2 s, or 2.5 of its periods; `value` is that time",
    "critical",
    clear_after_s=0.5,
    found_within_s=3.5,  # 2 s of silence, and the time to the next review, which is longest in a replay
)
CLOCK_ERROR = AlarmKind(
    "clock_error",
    "A source's timestamps are `value` seconds from the others', or its PMUs report an unlocked clock; "
    "on `system`, the sources agree but the host's clock does not",
    hold_off_s=1.0,
    clear_after_s=2.0,
)
OVERRUN = AlarmKind("overrun", "The daemon fell behind and dropped `value` sets", clear_after_s=5.0)
_HOST_TOLERANCE_S = 5.0

_SOURCE = ("source",)
UP = Metric("phasord_source_up", "gauge", "1 while the source delivers data.", _SOURCE)
CONNECTED = Metric("phasord_source_connected", "gauge", "1 while the source's transport is open.", _SOURCE)
CONNECTIONS = Metric("phasord_source_connections_total", "counter", "Connections made.", _SOURCE)
RECEIVED = Metric(
    "phasord_source_frames_received_total", "counter", "Data frames that arrived, damaged ones too.", _SOURCE
)
USED = Metric("phasord_source_frames_used_total", "counter", "Frames that went into a set.", _SOURCE)
MISSING = Metric(
    "phasord_source_frames_missing_total", "counter", "Frames that were due and not in their set.", _SOURCE
)
DROPPED = Metric(
    "phasord_source_frames_dropped_total",
    "counter",
    "Frames that arrived and were not used.",
    ("source", "cause"),
)
MOVED = Metric(
    "phasord_source_frames_moved_total",
    "counter",
    "Frames whose values were taken to another instant: `off_grid` or `resampled`.",
    ("source", "cause"),
)
SKIPPED = Metric(
    "phasord_source_skipped_bytes_total", "counter", "Bytes that were part of no good frame.", _SOURCE
)
DELAY = Metric(
    "phasord_source_delay_seconds",
    "gauge",
    "Arrival of the last frame by the host's clock, less its timestamp.",
    _SOURCE,
)
PMUS = Metric(
    "phasord_source_pmus",
    "gauge",
    "PMUs in the last set that were good, invalid or unsynchronised.",
    ("source", "quality"),
)
SETS = Metric(
    "phasord_sets_total",
    "counter",
    "Aligned sets that were complete, incomplete, or dropped under overload.",
    ("outcome",),
)
BACKLOG = Metric("phasord_backlog_sets", "gauge", "Aligned sets that wait to be processed.")
RATE = Metric("phasord_set_rate_hertz", "gauge", "The rate of the aligned sets.")


class Concentrator:
    """`patient` is for recordings: waiting costs nothing there, so a silent source is awaited all the same."""

    def __init__(
        self, settings: AlignSettings, timeline: Timeline, alarms: AlarmEngine, patient: bool = False
    ) -> None:
        self.aligner = Aligner(settings)
        self.inlets: dict[str, Inlet] = {}
        self.latest: FrameSet | None = None
        self._settings = settings
        self._timeline = timeline
        self._alarms = alarms
        self._patient = patient
        self._host_offset_s: float | None = None
        self._now_s = self._all_silent_s = 0.0
        self._configured_s: dict[Inlet, float] = {}
        self._outcomes = {"complete": 0, "incomplete": 0, "dropped": 0}
        self._dropped_lately = 0
        self._labels = Labels(source=[])
        self._detail_labels: dict[str, Labels] = {}

    def configure(self, settings: AlignSettings, sources: Sequence[SourceSettings], now_s: float) -> None:
        """A source whose settings are unchanged keeps its inlet."""
        if settings != self._settings:
            self._settings = settings
            self.aligner.configure(settings)
        self.inlets = {
            source.name: kept
            if (kept := self.inlets.get(source.name)) and kept.settings == source
            else Inlet(source, self._timeline, self.aligner.add, self._reconfigured, now_s)
            for source in sources
        }
        self.aligner.set_inlets(list(self.inlets.values()))
        self._labels, self._detail_labels = Labels(source=self.inlets), {}
        self._configured_s = {}
        self._now_s = now_s
        self.watch()

    def watch(self) -> None:
        self._down, self._clock_error, self._overrun = (
            self._alarms.watch(kind, "concentrator") for kind in (SOURCE_DOWN, CLOCK_ERROR, OVERRUN)
        )

    def time_ns(self, now_s: float) -> int:
        """The data's time now, even if no data comes."""
        offset_s = self.aligner.clock.offset_s
        return (
            round((now_s + (offset_s if offset_s is not None else self._host_offset_s or 0.0)) * 1e3) * 10**6
        )

    def take(self, now_s: float) -> AlignedSet | None:
        """The next set to process. Under overload the oldest are dropped."""
        ready = self.aligner.ready
        while len(ready) > 1 and now_s - ready[0].ready_s > self._settings.backlog_s:
            ready.popleft()
            self._outcomes["dropped"] += 1
            self._dropped_lately += 1
        if not ready:
            return None
        self._outcomes["complete" if ready[0].complete else "incomplete"] += 1
        return ready.popleft()

    def review(self, now_s: float, unix_s: float | None) -> None:
        """A few times a second. `unix_s` is the host's clock, or None for a recording."""
        self._now_s = now_s
        self._host_offset_s = None if unix_s is None else self._timeline.from_unix_s(unix_s) - now_s
        inlets = self.inlets.values()
        # When all fall silent together they return together, and each should be waited for.
        if all(now_s - inlet.heard_s > silence_limit_s(inlet) / 2 for inlet in inlets):
            self._all_silent_s = now_s
        for inlet in inlets:
            inlet.release(now_s)
            expected_s = max(inlet.heard_s, self._all_silent_s, self._configured_s.get(inlet, -math.inf))
            if not self._patient and now_s - expected_s > silence_limit_s(inlet):
                self.aligner.set_awaited(inlet, False)
        self.aligner.review(now_s, self._host_offset_s)
        self._vote_on_leap(now_s)

    def raise_alarms(self, now_s: float) -> None:
        time_ns = self.time_ns(now_s)
        silent = {}
        for inlet in self.inlets.values():
            if not self.is_up(inlet) and (silent_s := now_s - inlet.heard_s) > silence_limit_s(inlet):
                message = f"Source {inlet.name} is down: {inlet.status or 'no data comes'}"
                silent[f"source:{inlet.name}"] = Finding(
                    message, silent_s, silence_limit_s(inlet), self.time_ns(inlet.heard_s)
                )
        unheard = {f"source:{inlet.name}" for inlet in self.inlets.values() if inlet.offset_s is None}
        self._down.report(time_ns, silent, unknown=unheard)
        self._clock_error.report(time_ns, self._clock_findings(), unknown=unheard | silent.keys())
        overrun = Finding("Sets are dropped: the daemon cannot keep up", self._dropped_lately)
        self._overrun.report(time_ns, {"system": overrun} if self._dropped_lately else {})
        self._dropped_lately = 0

    def flush(self, now_s: float) -> None:
        for inlet in self.inlets.values():
            inlet.release(now_s, everything=True)
        self.aligner.poll(now_s, flush=True)

    def is_up(self, inlet: Inlet) -> bool:
        return inlet.offset_s is not None and self._now_s - inlet.heard_s <= silence_limit_s(inlet)

    def describe(self, inlet: Inlet) -> dict[str, Any]:
        """For the status page and the demo's summary."""
        configuration = inlet.layout.configuration if inlet.layout else None
        return {
            "name": inlet.name,
            "up": self.is_up(inlet),
            "status": "clock error"
            if inlet.quarantined
            else "streaming"
            if self.is_up(inlet)
            else inlet.status,
            "pmus": len(configuration.pmus) if configuration else 0,
            "rate_hz": float(configuration.rate_hz) if configuration else None,
            "delay_s": self._delay_s(inlet),
            "received": inlet.received,
            "missing": inlet.missing,
            "dropped": {cause: count for cause, count in inlet.dropped.items() if count},
            "moved": {cause: count for cause, count in inlet.moved.items() if count},
        }

    def delays_s(self, names: Iterable[str]) -> list[float]:
        """Of these sources, by the host's clock. NaN for one that is down, and in a replay."""
        return [self._delay_s(self.inlets[name]) if name in self.inlets else math.nan for name in names]

    def collect(self) -> Iterable[Series]:
        inlets = list(self.inlets.values())
        for metric, name in (
            (CONNECTED, "connected"),
            (CONNECTIONS, "connections"),
            (RECEIVED, "received"),
            (USED, "used"),
            (MISSING, "missing"),
            (SKIPPED, "skipped_bytes"),
        ):
            yield metric.many(self._labels, [getattr(inlet, name) for inlet in inlets])
        yield UP.many(self._labels, [self.is_up(inlet) for inlet in inlets])
        yield DELAY.many(self._labels, [self._delay_s(inlet) for inlet in inlets])
        for cause in typing.get_args(Cause):
            yield DROPPED.many(
                self._labels_with("cause", cause), [inlet.dropped.get(cause, 0) for inlet in inlets]
            )
        for move in typing.get_args(Move):
            yield MOVED.many(self._labels_with("cause", move), [inlet.moved.get(move, 0) for inlet in inlets])
        counts = self._pmu_counts()
        for column, quality in enumerate(("good", "invalid", "unsynchronised")):
            values = [counts[inlet.name][column] if inlet.name in counts else math.nan for inlet in inlets]
            yield PMUS.many(self._labels_with("quality", quality), values)
        yield SETS.many(Labels(outcome=self._outcomes), list(self._outcomes.values()))
        yield BACKLOG.one(len(self.aligner.ready))
        yield RATE.one(self.aligner.rate)

    def _vote_on_leap(self, now_s: float) -> None:
        if leap_midnight_soc(self._timeline.stamp(self.time_ns(now_s), 10**6).soc):
            voters = (inlet for inlet in self.inlets.values() if self.is_up(inlet) and not inlet.quarantined)
            self._timeline.vote_on_leap(
                [frame_stamp(inlet.latest) for inlet in voters if inlet.out_of_step_s is None]
            )

    def _labels_with(self, name: str, value: str) -> Labels:
        if value not in self._detail_labels:
            self._detail_labels[value] = Labels(source=self.inlets, **{name: [value] * len(self.inlets)})
        return self._detail_labels[value]

    def _reconfigured(self, inlet: Inlet, previous: SourceLayout | None) -> None:
        self.aligner.reconfigured(inlet, previous)
        if not inlet.quarantined:  # data is about to follow, and its first frame should not be late
            self._configured_s[inlet] = self._now_s
            self.aligner.set_awaited(inlet, True)

    def _delay_s(self, inlet: Inlet) -> float:
        if inlet.offset_s is None or self._host_offset_s is None or not self.is_up(inlet):
            return math.nan
        return self._host_offset_s - inlet.offset_s

    def _pmu_counts(self) -> dict[str, list[int]]:
        """Good, invalid and unsynchronised PMUs, for each source that was in the last set."""
        if not (frames := self.latest) or not frames.layout.sources:
            return {}
        kinds = frames.synchronised, frames.present & ~frames.trusted, frames.trusted & ~frames.synchronised
        counts = np.add.reduceat(
            np.column_stack(kinds).astype(np.int64), frames.layout.pmu_starts[:-1]
        ).tolist()
        return {
            source.name: row for source, row in zip(frames.layout.sources, counts, strict=True) if any(row)
        }

    def _clock_findings(self) -> dict[str, Finding]:
        findings, frames = {}, self.latest
        for name, pmus in (_unlocked_pmus(frames) if frames else {}).items():
            if name in self.inlets:
                which = listed(
                    [f"{pmu.idcode} ({pmu.station})" if pmu.station else pmu.idcode for pmu in pmus]
                )
                message = (
                    f"Source {name}: PMUs {which} report an unlocked clock, so their angles are not used"
                    if len(pmus) > 1
                    else f"Source {name}: PMU {which} reports an unlocked clock, so its angles are not used"
                )
                findings[f"source:{name}"] = Finding(message, details={"pmus": [pmu.idcode for pmu in pmus]})
        reference_s = self.aligner.clock.offset_s
        if reference_s is None:
            return findings
        for inlet in self.inlets.values():
            if inlet.out_of_step_s is not None and inlet.offset_s is not None and self.is_up(inlet):
                error_s = inlet.offset_s - reference_s
                how = "ahead of" if error_s > 0 else "behind"
                message = f"Source {inlet.name}: its timestamps are {abs(error_s):.1f} s {how} the reference"
                findings[f"source:{inlet.name}"] = Finding(
                    message, error_s, None, self.time_ns(inlet.out_of_step_s)
                )
        if (
            self._host_offset_s is not None
            and abs(error_s := self._host_offset_s - reference_s) > _HOST_TOLERANCE_S
        ):
            message = f"The host's clock is {error_s:+.1f} s from the sources' timestamps; phasord follows the sources"
            findings["system"] = Finding(message, error_s, _HOST_TOLERANCE_S, severity="info")
        return findings


def _unlocked_pmus(frames: FrameSet) -> dict[str, list[PmuConfiguration]]:
    """By source."""
    unlocked: dict[str, list[PmuConfiguration]] = {}
    for position in np.flatnonzero(frames.trusted & ~frames.synchronised).tolist():
        source, pmu = frames.layout.pmus[position]
        unlocked.setdefault(source, []).append(pmu)
    return unlocked
