"""The pipeline on recorded data, on a clock that jumps from frame to frame."""

import logging
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from phasord.daemon._alarms.engine import Alarm
from phasord.daemon._analytic import Sample
from phasord.daemon._concentrator.inlet import Inlet
from phasord.daemon._history.feed import stored_topics
from phasord.daemon._history.replaying import ReplayedHistory
from phasord.daemon._messages import Sink, to_json
from phasord.daemon._names import file_label
from phasord.daemon._pipeline import REVIEW_EVERY_S, Pipeline
from phasord.daemon._recordings.merge import Arrival, Stream
from phasord.daemon._running import with_feeders
from phasord.daemon._scada.replayed import ReplayedScada
from phasord.daemon._settings.history import HistorySettings
from phasord.daemon._settings.scada import ScadaSettings
from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._site import Site
from phasord.daemon._table import AnalyticSettings
from phasord.grid import InputError
from phasord.grid._hybrid.scada_rows import ScadaRows

_log = logging.getLogger(__name__)


class Replay:
    def __init__(
        self,
        site: Site,
        topics: Collection[str],
        sink: Sink,
        on_sample: Callable[[Sample], None] = lambda sample: None,
        history_folder: Path | None = None,
        scada: ScadaRows | None = None,
    ) -> None:
        def on_message(topic: str, message: bytes) -> None:
            if topic in topics:
                sink(topic, message)

        def on_alarm(alarm: Alarm) -> None:
            if "alarms" in topics:
                sink("alarms", to_json(alarm.as_message()))
            if self._history:
                self._history.feed.on_alarm(alarm)

        wanted = {*topics, *(stored_topics(HistorySettings()) if history_folder else ())}

        # A recording's timestamps have nothing to do with the host's clock.
        align = site.settings.align.model_copy(update={"wait": "relative", "backlog_s": float("inf")})
        tables: dict[str, object] = {"align": align}
        if scada:  # the table takes the place of the feeds
            tables["scada"] = ScadaSettings(stale_s=(site.settings.scada or ScadaSettings()).stale_s)
        site = replace(
            site, settings=site.settings.model_copy(update=tables), analytics=_needed(site, wanted)
        )
        self.pipeline = Pipeline(site, on_message, on_alarm, topics=wanted, is_replay=True)
        self._history: ReplayedHistory | None = (
            ReplayedHistory(self.pipeline, history_folder) if history_folder else None
        )
        self._scada = ReplayedScada(self.pipeline.scada, scada)
        self.set_count = 0
        self._on_sample = on_sample
        self._sources = list(site.settings.source)
        self._inlets: dict[tuple[Stream, object], Inlet] = {}
        self._claimed: dict[str, Stream] = {}
        self._origin_ns: int | None = None
        self._now_s = self._reviewed_s = 0.0

    def run(self, arrivals: Iterable[Arrival]) -> None:
        for arrival in arrivals:
            self.feed(arrival)
        self.finish()

    def feed(self, arrival: Arrival) -> None:
        if self._origin_ns is None and arrival.time_ns:
            self._origin_ns = arrival.time_ns
            self.pipeline.concentrator.aligner.clock.recorded_s = arrival.time_ns / 1e9
        now_s = (arrival.time_ns - self._origin_ns) / 1e9 if self._origin_ns else 0.0
        if now_s > self._now_s:
            self._advance(now_s)
        if self._scada.take(arrival):
            return
        inlet = self._inlets.get((arrival.stream, arrival.path)) or self._adopt(arrival)
        inlet.receive(arrival.frame, self._now_s)

    def finish(self) -> None:
        self.pipeline.concentrator.flush(self._now_s)
        self._process_ready()
        self.pipeline.finish()
        if self._history:
            self._history.finish()
        self._report()

    def _advance(self, until_s: float) -> None:
        """Do what the daemon would have done before the next frame came."""
        concentrator, aligner = self.pipeline.concentrator, self.pipeline.concentrator.aligner
        quiet_from_s = self._now_s
        while True:
            if self._now_s - self._reviewed_s >= REVIEW_EVERY_S or aligner.clock.offset_s is None:
                self._reviewed_s = self._now_s
                concentrator.review(self._now_s, None)
            aligner.poll(self._now_s)
            self._process_ready()
            if self._reviewed_s == self._now_s and aligner.clock.offset_s is not None:
                concentrator.raise_alarms(self._now_s)
            # Ever longer steps, so that a gap of a year costs little.
            next_s = min(aligner.next_deadline_s(), self._now_s + max(1.25, self._now_s - quiet_from_s))
            if next_s >= until_s:
                break
            self._now_s = next_s
        self._now_s = until_s

    def _process_ready(self) -> None:
        while aligned := self.pipeline.concentrator.take(self._now_s):
            self.set_count += 1
            for sample in self.pipeline.process(aligned):
                self._on_sample(sample)
            if self._history:
                self._history.follow()

    def _adopt(self, arrival: Arrival) -> Inlet:
        """Find a stream's source by its IDCODE, or make it one."""
        stream, concentrator = arrival.stream, self.pipeline.concentrator
        matching = [source.name for source in self._sources if source.idcode == stream.idcode]
        label = arrival.path.name.split(".")[0]
        named = [
            name
            for name in matching
            if name in (unquote(label), arrival.path.parent.name) or file_label(name) == label
        ]
        free = [name for name in matching if self._claimed.get(name, stream) == stream]
        if len(matching) == 1 and self.pipeline.site.settings.source:
            free = matching  # one device, though a capture may show it at several addresses
        if not (names := named or free):
            names = [f"{stream.idcode}@{stream.origin}" if matching else str(stream.idcode)]
            if self.pipeline.site.settings.source:
                _log.warning(
                    "%s: no [[source]] has the IDCODE %d; reading it as a source of its own",
                    arrival.path,
                    stream.idcode,
                )
            self._sources.append(SourceSettings.model_construct(name=names[0], url="", idcode=stream.idcode))
        self._claimed[names[0]] = stream
        if names[0] not in concentrator.inlets:
            concentrator.configure(self.pipeline.site.settings.align, self._sources, self._now_s)
        self._inlets[stream, arrival.path] = concentrator.inlets[names[0]]
        return concentrator.inlets[names[0]]

    def _report(self) -> None:
        inlets = self.pipeline.concentrator.inlets.values()
        for inlet in inlets:
            counts = [("missing", inlet.missing), *inlet.dropped.items()]
            counts += [(f"moved ({cause})", count) for cause, count in inlet.moved.items()]
            if trouble := ", ".join(f"{count} {cause.replace('_', ' ')}" for cause, count in counts if count):
                _log.info("source %s: %d frames used; %s", inlet.name, inlet.used, trouble)
        if not self.set_count:
            reason = (
                "no configuration fits the data frames"
                if any(inlet.received for inlet in inlets)
                else "there is no data frame"
            )
            raise InputError(f"nothing to replay: {reason}")


def _needed(site: Site, topics: Collection[str]) -> dict[str, AnalyticSettings]:
    """Switch `frames` on if it is asked for, and leave out the analytics that nobody would hear from."""
    tables, heard = {}, with_feeders(topics)
    for topic, table in site.analytics.items():
        is_heard = topic in heard or "alarms" in topics
        enabled = topic in topics if topic == "frames" else table.enabled and is_heard
        tables[topic] = table.model_copy(update={"enabled": enabled})
    return tables
