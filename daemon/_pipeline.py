"""A frame's way from socket to Redis, the same for live, replayed and simulated data.

1. A source (`_sources`) or a recording (`_replay`) cuts bytes into frames and hands each to its
   `Inlet`, which reads the timestamp and nothing else.
2. The `Aligner` groups the frames of one instant into an `AlignedSet`.
3. `Pipeline.process` decodes the set into arrays, and reads the mapped channels in per unit. The
   `Screens` take out what is wrong under a good STAT: frozen and idle blocks, and phasors that lack a phase.
4. The `LiveGrid` takes in the set's breakers and taps, SCADA's, and what analytics have proposed since the last.
5. Each analytic sees the set in turn. Slow work leaves this path as jobs.
6. Analytics hand arrays to the `SignalBoard`, messages to the `Publisher`, and conditions to the
   `AlarmEngine`.
7. The sink queues the messages for Redis (`_redis.sink`), or prints them (`_replay`).

Nothing here waits or opens a socket, and the time comes in as an argument.
"""

from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import replace

from phasord.daemon._alarms.engine import Alarm, AlarmEngine
from phasord.daemon._analytic import Context, Sample
from phasord.daemon._concentrator.aligner import AlignedSet
from phasord.daemon._concentrator.concentrator import Concentrator
from phasord.daemon._concentrator.decoding import SetDecoder
from phasord.daemon._concentrator.layout import Layout
from phasord.daemon._input_signals import InputSignals
from phasord.daemon._jobs import Jobs, Runner
from phasord.daemon._messages import Publisher, Sink
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._running import Analytics, start_analytics
from phasord.daemon._scada_inbox import OWNER as SCADA
from phasord.daemon._scada_inbox import ScadaInbox
from phasord.daemon._screens.quality import QualityMonitor
from phasord.daemon._screens.screens import OWNER as SCREENS
from phasord.daemon._screens.screens import Screens
from phasord.daemon._signals import SignalBoard
from phasord.daemon._site import Site
from phasord.daemon._site_names import SiteNames
from phasord.daemon._timeline import Timeline
from phasord.grid._core.live import LiveGrid

REVIEW_EVERY_S = 0.25
_OWN_PARTS = (
    "concentrator",
    "journal",
    "recording",
    "history",
    "learnt",
    "worker",
    "embedded_redis",
    "notices",
    "incident_files",
    SCADA,
    SCREENS,
)

UNBOUND = Metric("phasord_channels_unbound", "gauge", "Rows of the channel map that no stream has.")


class Pipeline:
    def __init__(
        self,
        site: Site,
        sink: Sink,
        on_alarm: Callable[[Alarm], None],
        *,
        topics: Container[str],
        runner: Runner | None = None,
        standing: Iterable[Alarm] = (),
        read_key: Callable[[str], bytes | None] = lambda key: None,
        is_replay: bool = False,
    ) -> None:
        self.site = site
        self.timeline = Timeline()
        self.publisher = Publisher(self.timeline, sink, topics)
        self.alarms = AlarmEngine(site.settings.alarms, self.timeline.format, on_alarm)
        self.names = SiteNames(site.grid)
        self.alarms.say = lambda subject, message: self.names.said(subject, message)
        self.alarms.restore(standing)
        self.concentrator = Concentrator(site.settings.align, self.timeline, self.alarms, patient=is_replay)
        self.runner = runner or Runner()
        self.sample: Sample | None = None
        """The latest set."""
        self.latest_ns = -1
        """The time of the latest set that the analytics know of, which may have come before a restart."""
        self.signals = SignalBoard()
        self._input_signals = InputSignals(self.signals)
        self._layout: Layout | None = None
        self.scada = ScadaInbox(self.alarms)
        self._context = Context(
            site, self.publisher, self.alarms, Jobs(), read_key, self.signals, scada=self.scada
        )
        self._decoder = SetDecoder(site)
        self.screens = Screens(site, self.alarms)
        self.quality = QualityMonitor(self.signals, self.concentrator.delays_s)
        self.quality.configure(self.alarms, SCREENS)
        self.analytics: Analytics = start_analytics(self._context, self.runner)
        self.scada.configure(site.settings.scada, self.live)

    @property
    def live(self) -> LiveGrid | None:
        """None without a grid. A reload may bring a new one."""
        return self.analytics.live

    def warm_up(self) -> None:
        """Compile or load every kernel, so that no frame has to wait for one."""
        self._decoder.warm_up()
        self.screens.warm_up()
        self.quality.warm_up()
        self._input_signals.warm_up()
        self.names.warm_up()
        for running in self.analytics.running.values():
            running.guarded(running.analytic.warm_up)

    def process(self, aligned: AlignedSet) -> Iterator[Sample]:
        """Take one set through the analytics.

        It yields once, after the urgent analytics, so that the caller can send their messages off before
        the others run.
        """
        if aligned.time_ns <= self.latest_ns:
            self._follow_step_back()
        self.latest_ns = aligned.time_ns
        frames, measurements = self._decoder.decode(aligned, self.screens.blocks.screen)
        if self.screens.phases and measurements:
            self.screens.phases.screen(aligned.time_ns, frames, measurements)
        sample = Sample(aligned.time_ns, aligned.period_s, frames, measurements, complete=aligned.complete)
        self.sample, self.concentrator.latest = sample, frames
        self.names.layout = frames.layout
        self._follow_grid(sample)
        for running in self.analytics.running.values():
            if running.analytic.is_urgent:
                running.timed(running.analytic.process, sample)
        yield sample
        self.screens.check(sample.time_ns)
        self.scada.check(sample.time_ns)
        self.quality.add(sample.time_ns, sample.period_s, frames, self.screens.blocks.verdicts)
        self._input_signals.publish(
            sample, self.screens.blocks.verdicts, self.live.network if self.live else None
        )
        for running in self.analytics.running.values():
            if not running.analytic.is_urgent:
                running.timed(running.analytic.process, sample)
            running.timed(running.analytic.follow_up, sample)

    def finish(self) -> None:
        self.quality.finish()
        for running in self.analytics.running.values():
            running.guarded(running.analytic.finish)
        self.alarms.flush()

    def reconfigure(self, site: Site, now_s: float) -> None:
        """Raises `InputError`, having changed nothing, if an analytic's own files are wrong."""
        self.alarms.settings = site.settings.alarms
        context = replace(self._context, site=site)
        try:
            analytics = start_analytics(context, self.runner, self.analytics)
        except BaseException:
            self.alarms.settings = self.site.settings.alarms
            raise
        if not self._decoder.serves(site):
            self._decoder = SetDecoder(site, self._decoder)
        if site.grid is not self.site.grid:
            self.names = SiteNames(site.grid)
        self.site, self._context = site, context
        self.concentrator.configure(site.settings.align, site.settings.source, now_s)
        self._replace(analytics)

    def restart_analytics(self) -> None:
        """Start every window afresh: time has stepped back, or another daemon's alarms are now ours."""
        self.latest_ns = -1
        self._replace(start_analytics(self._context, self.runner))

    def clear_orphaned_alarms(self, time_ns: int) -> None:
        """Those of analytics that are now off. The daemon's own parts look after theirs."""
        watched = {watch for running in self.analytics.running.values() for watch in running.watches}
        self.alarms.clear_others(lambda kind, owner: (kind, owner) in watched or owner in _OWN_PARTS, time_ns)

    def collect(self) -> Iterable[Series]:
        yield from self.concentrator.collect()
        if self._decoder.binding:
            yield UNBOUND.one(self._decoder.binding.unbound_rows)
        yield from self.screens.collect()
        yield from self.scada.collect()
        yield from self.quality.collect()
        yield from self.analytics.collect()
        yield from self.runner.collect()
        yield from self.alarms.collect()
        yield from self.names.collect()

    def _follow_step_back(self) -> None:
        earlier = self.analytics.running
        self.restart_analytics()
        for topic, running in self.analytics.running.items():
            if running.analytic.outlasts_a_step_back and topic in earlier:
                running.succeed(earlier[topic])

    def _follow_grid(self, sample: Sample) -> None:
        if (live := self.live) and sample.measurements:
            if sample.frames.layout is not self._layout:
                self._layout = sample.frames.layout
                live.follow_nominal(self._layout.nominal_hz)
            sample.scada = self.scada.deliver(sample.time_ns, sample.period_s)
            live.follow(sample.time_ns, sample.measurements)

    def _replace(self, analytics: Analytics) -> None:
        for topic, running in self.analytics.running.items():
            if analytics.running.get(topic) is not running:
                running.jobs.disown()
                self.publisher.latest.pop(topic, None)
                self.signals.forget(topic)
        fresh = [
            running
            for running in analytics.running.values()
            if running not in self.analytics.running.values()
        ]
        self.analytics, self._layout = analytics, None
        self.screens.configure(self.site)
        self.scada.configure(self.site.settings.scada, self.live)
        self.quality.configure(self.alarms, SCREENS)
        for running in fresh:
            running.guarded(running.analytic.warm_up)
