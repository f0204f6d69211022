"""The daemon's life: start, reload, stand by, and stop without losing what is in hand."""

import asyncio
import gc
import logging
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from importlib.metadata import version

import numpy as np

from phasord.daemon._alarms.engine import Alarm, Finding
from phasord.daemon._alarms.handling import AlarmHandling
from phasord.daemon._alarms.history import AlarmHistory
from phasord.daemon._alarms.journal import Journal
from phasord.daemon._alarms.notices import Notices
from phasord.daemon._alarms.parts import PartAlarm
from phasord.daemon._alarms.receivers import make_receivers
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._cluster.edge import EdgeReaders, Forwarder, locate_at_edge
from phasord.daemon._cluster.jobs import SharedRunner
from phasord.daemon._cluster.lease import Lease
from phasord.daemon._compiling import compiling
from phasord.daemon._driver import Driver
from phasord.daemon._history.keeper import HistoryKeeper
from phasord.daemon._history.learnt import LearntFiles
from phasord.daemon._incidents.store import IncidentStore, IncidentWriter
from phasord.daemon._loading import load_site, state_folder
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._outputs.manager import Outputs
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._redis.client import Client, Server, configured_server, stay_connected
from phasord.daemon._redis.embedded import EmbeddedRedis
from phasord.daemon._redis.publishing import Publishing
from phasord.daemon._scada.feeds import ScadaFeeds
from phasord.daemon._site import Site
from phasord.daemon._sources.checks import check_sources
from phasord.daemon._sources.manager import Sources
from phasord.daemon._systemd import Notifier
from phasord.daemon._tasks import cancel, keep_running
from phasord.daemon._web.access import Access
from phasord.daemon._web.server import WebServer
from phasord.daemon._web.view import View
from phasord.daemon._workers import LocalRunner
from phasord.grid._input.errors import InputError, Problem
from phasord.grid._wording import counted

_log = logging.getLogger(__name__)
_NEED_A_RESTART = ("state_dir", "redis", "http", "cluster")
_RETRY_JOURNAL_EVERY_S = 2.0
_LONGEST_COMPILE_S = 600
_SWITCH_INTERVAL_S = 0.0002

JOURNAL_FAILURE = AlarmKind(
    "storage", "The alarm journal cannot be written, so alarms would not outlive a restart", "critical"
)
INFO = Metric("phasord_build_info", "gauge", "The running release.", ("version",))
ACTIVE = Metric("phasord_active", "gauge", "1 unless the daemon stands by for another.")
RELOADS = Metric("phasord_reloads_total", "counter", "Reloads that were applied or refused.", ("outcome",))


class Daemon:
    def __init__(self, site: Site, on_alarm: Callable[[Alarm], None] = lambda alarm: None) -> None:
        """Raises `InputError` for a wrong file. Nothing is connected until `running`."""
        settings = self._first_settings = site.settings
        self._check(site)
        self._first_receivers = make_receivers(settings.notify, settings.prefix)
        access = Access(settings.http)
        self._server = configured_server(settings.redis)
        self._also_on_alarm = on_alarm
        self._notifier = Notifier()
        self._folder = state_folder(settings, site.path)
        self._journal = Journal(self._folder, settings.redis.alarm_history)
        self._redis = Publishing(
            settings,
            self._journal,
            lambda: self.pipeline.concentrator.aligner.rate,
            lambda: self.handling,
            lambda: self.pipeline.names,
        )
        self._notices = Notices(self._journal, self._is_active)
        self._notices_alarm, self._incidents_alarm = PartAlarm("notices"), PartAlarm("incident_files")
        self._worker_alarm, self._embedded_alarm = PartAlarm("worker"), PartAlarm("embedded_redis")
        self._runner = (
            SharedRunner(self._redis.keys, settings.cluster.job_limit_s, self._worker_alarm.note)
            if settings.cluster.shared_workers
            else LocalRunner(settings.cluster.job_limit_s, self._worker_alarm.note)
        )
        try:
            self.pipeline: Pipeline = Pipeline(
                site,
                self._redis.sink.put,
                self._on_alarm,
                topics=site.analytics.keys(),
                runner=self._runner,
                standing=self._journal.standing(),
                read_key=self._redis.read_key,
            )
        except InputError:
            self._journal.close()
            raise
        self.handling: AlarmHandling = AlarmHandling(
            self.pipeline.alarms,
            lambda: self.pipeline.concentrator.time_ns(time.monotonic()),
            lambda: grid.network if (grid := self.pipeline.site.grid) else None,
            self._is_active,
        )
        self._outputs = Outputs(self.pipeline.timeline, self.pipeline.alarms, self._folder)
        self.history = HistoryKeeper(self.pipeline, self._folder, self._worker_alarm.note)
        self._incidents = IncidentWriter(IncidentStore(self._folder))
        self.pipeline.publisher.keepers.append(self._incidents.keep)
        self._driver = Driver(self.pipeline, self._outputs.on_set, self._on_review)
        self._learnt = LearntFiles(self.pipeline, self._folder, self._driver.between_sets, self._is_active)
        self._scada = ScadaFeeds(self.pipeline.scada)
        self._sources = Sources(self._driver.wake, self.pipeline.concentrator.aligner.add_all)
        self._edges = EdgeReaders(self._driver.wake)
        self._forwarder = Forwarder(stream) if (stream := settings.cluster.forward_to) else None
        self._watch_own_parts()
        self._journal_tried_s = 0.0
        self._has_orphans = True
        self._is_ready = False
        self._reloads = {"applied": 0, "refused": 0}
        self._version = version("phasord")
        view = View(
            self.pipeline,
            self._collect,
            self._driver.is_alive,
            lambda: self._is_ready,
            self.summary,
            self.handling,
            self._is_active,
            lambda: self.history.folder,
            IncidentStore(self._folder),
        )
        self.web = WebServer(view, access)

    @property
    def server(self) -> Server:
        assert self._server
        return self._server

    @asynccontextmanager
    async def running(self, or_any_port: bool = False) -> AsyncIterator[None]:
        """Ready on entry. On exit the parts stop in reverse order, each draining into the next."""
        async with AsyncExitStack() as stack:
            stack.callback(self._journal.close)
            self.history.check(self._first_settings.history)
            _tune_process()
            self._notifier.status("Compiling kernels")
            with compiling(self.pipeline.site.path, self._notifier.status):
                self.pipeline.warm_up()
            self._learnt.restore()
            await self.web.start(*self._first_settings.http.address, or_any_port)
            stack.push_async_callback(self.web.stop)
            await self._notices.apply([AlarmHistory(self._folder), *self._first_receivers])
            stack.push_async_callback(self._notices.close)
            await self._start_redis(stack)
            stack.push_async_callback(self._runner.close)
            stack.push_async_callback(asyncio.to_thread, self._incidents.close)
            stack.push_async_callback(self._outputs.close)
            await self._outputs.apply(self.pipeline.site)
            stack.push_async_callback(self.history.close)
            await self.history.apply(self._first_settings.history)
            # What exists now lasts for good. Left out of collections, it cannot lengthen their pauses.
            gc.collect()
            gc.freeze()
            settings = self.pipeline.site.settings
            self.pipeline.concentrator.configure(settings.align, settings.source, time.monotonic())
            stack.push_async_callback(self._learnt.save_all)
            stack.push_async_callback(cancel, [keep_running("saving what is learnt", self._learnt.run)])
            stack.push_async_callback(self._stop_frames, keep_running("the pipeline", self._driver.run))
            await self._connect_sources()
            self._is_ready = True
            self._notifier.ready()
            _log.info("ready, with %s", ", ".join(self.pipeline.analytics.running) or "no analytic")
            try:
                yield
            finally:
                self._is_ready = False
                self._notifier.stopping()
                _log.info("stopping")

    async def reload(self) -> None:
        """Read the configuration again. If it is wrong, the old one stays."""
        self._notifier.reloading()
        try:
            site = self.pipeline.site
            await self._apply(await asyncio.to_thread(load_site, site.path, site.grid))
        except (InputError, OSError) as error:
            self._reloads["refused"] += 1
            for line in str(error).splitlines():
                _log.error("%s; keeping the old configuration", line)
        else:
            self._reloads["applied"] += 1
            _log.info("reloaded %s", self.pipeline.site.path)
        finally:
            self._notifier.ready()

    def summary(self) -> str:
        concentrator = self.pipeline.concentrator
        inlets = concentrator.inlets.values()
        sources = f"{sum(map(concentrator.is_up, inlets))} of {len(inlets)} sources up"
        if self._driver.is_standing_by:
            return f"Standing by, {sources}"
        redis = "up" if self._redis.sink.is_up else "away"
        return f"{sources}, {counted(len(self._journal.standing()), 'alarm')} standing, Redis {redis}"

    def _check(self, site: Site) -> None:
        """A reload refuses all that a start would, and does so before it changes anything."""
        if not (sources := site.settings.source):
            raise InputError(
                Problem(
                    "there is nothing to read; add a [[source]] with `name`, `url` and `idcode`", site.path
                )
            )
        check_sources(sources, site.path)
        for source in sources:
            if source.is_from_redis:
                locate_at_edge(source, self._first_settings.redis)

    def _watch_own_parts(self) -> None:
        self._journal_watch = self.pipeline.alarms.watch(JOURNAL_FAILURE, "journal")
        self._learnt.watch()
        for part in (self._worker_alarm, self._embedded_alarm, self._notices_alarm, self._incidents_alarm):
            part.watch(self.pipeline.alarms)
        for warning in self.pipeline.site.idle_alarm_rules(self.pipeline.alarms):
            _log.warning("%s", warning)

    async def _start_redis(self, stack: AsyncExitStack) -> None:
        if not self._server:
            embedded = EmbeddedRedis(self._folder, self._embedded_alarm.note)
            self._server = await embedded.start()
            stack.push_async_callback(embedded.stop)
        sessions: dict[str, Callable[[Client], Awaitable[None]]] = {}
        cluster = self._first_settings.cluster
        if cluster.standby:
            lease = Lease(self._redis.keys, cluster.lease_s, self._journal, self._on_lease)
            self._driver.is_standing_by = True
            self._redis.write_only_while(lease.is_certain)
            sessions["lease"] = lease.session
            stack.push_async_callback(lease.release, self.server)
        else:
            self._redis.start(self.server)
        if isinstance(self._runner, SharedRunner):
            sessions |= {"jobs": self._runner.send, "results": self._runner.receive}
        if self._forwarder:
            sessions["forwarding"] = self._forwarder.session
        tasks = [
            keep_running(name, partial(stay_connected, self.server, name, session))
            for name, session in sessions.items()
        ]
        stack.push_async_callback(self._redis.stop)
        stack.push_async_callback(cancel, tasks)
        stack.push_async_callback(self._redis.drain)

    async def _connect_sources(self) -> None:
        inlets = list(self.pipeline.concentrator.inlets.values())
        if self._forwarder:
            self._forwarder.tap(inlets)
        await self._scada.apply(self.pipeline.site.settings.scada, self.server)
        await self._sources.apply([inlet for inlet in inlets if not inlet.settings.is_from_redis])
        await self._edges.apply(
            [inlet for inlet in inlets if inlet.settings.is_from_redis], self._first_settings.redis
        )

    async def _stop_frames(self, driving: asyncio.Task[None]) -> None:
        await self._scada.apply(None, self.server)
        await self._sources.apply([])
        await self._edges.apply([], self._first_settings.redis)
        async with self._driver.between_sets:
            await cancel([driving])
        await self._driver.drain()
        self.pipeline.quality.finish()

    async def _apply(self, site: Site) -> None:
        self._check(site)
        self.history.check(site.settings.history)
        receivers = make_receivers(site.settings.notify, self._first_settings.prefix)
        for name in _NEED_A_RESTART:
            if getattr(site.settings, name) != getattr(self._first_settings, name):
                _log.warning("the change to `%s` takes effect at the next start", name)
        async with self._driver.between_sets:
            old = self.pipeline.site
            await self._outputs.apply(site)
            self._notifier.may_pause(_LONGEST_COMPILE_S)  # an analytic that is switched on may be new here
            try:
                self.pipeline.reconfigure(site, time.monotonic())
            except InputError:
                await self._outputs.apply(old)
                raise
            self._watch_own_parts()
            self._has_orphans = True
        await self.history.apply(site.settings.history)
        await self._notices.apply([AlarmHistory(self._folder), *receivers])
        await self._connect_sources()

    async def _on_lease(self, is_held: bool) -> None:
        async with self._driver.between_sets:
            self._driver.is_standing_by = not is_held
            if is_held:
                self.pipeline.alarms.restore(self._journal.standing())
                self.pipeline.concentrator.watch()
                self._watch_own_parts()
                self.pipeline.restart_analytics()
                self.pipeline.quality.finish()
                self._learnt.restore()
                self._redis.start(self.server)
                return
            for running in self.pipeline.analytics.running.values():
                running.jobs.disown()
            self.pipeline.alarms.restore([])
        await self._redis.stop()

    def _on_alarm(self, alarm: Alarm) -> None:
        self._journal.append(alarm)
        self._outputs.on_alarm(alarm)
        self.history.on_alarm(alarm)
        self.web.on_alarm(alarm)
        self._also_on_alarm(alarm)
        level = logging.WARNING if alarm.state == "raised" and alarm.severity != "info" else logging.INFO
        _log.log(level, "%s %s: %s", f"alarm {alarm.kind}", alarm.change, alarm.message)

    def _is_active(self) -> bool:
        return not self._driver.is_standing_by

    def _on_review(self, now_s: float) -> None:
        self._notifier.alive(now_s)
        self._notifier.status(self.summary())
        if self._driver.is_standing_by:
            return
        time_ns = self.pipeline.concentrator.time_ns(now_s)
        if self._has_orphans:
            self._has_orphans = False
            self.pipeline.clear_orphaned_alarms(time_ns)
        self._outputs.tick(time_ns)
        self.history.review(time_ns)
        self._learnt.review(time_ns)
        self.pipeline.quality.review(time_ns, self.pipeline.site.settings.align)
        self._worker_alarm.review(time_ns)
        self._embedded_alarm.review(time_ns)
        self._notices_alarm.note(self._notices.lasting_failure())
        self._notices_alarm.review(time_ns)
        self._incidents_alarm.note(self._incidents.failure)
        self._incidents_alarm.review(time_ns)
        self.handling.end_expired_shelves()
        journal = self._journal
        if journal.failure and now_s - self._journal_tried_s > _RETRY_JOURNAL_EVERY_S:
            self._journal_tried_s = now_s
            journal.rewrite()
        finding = Finding(f"The alarm journal cannot be written: {journal.failure}")
        self._journal_watch.report(time_ns, {"system": finding} if journal.failure else {})

    def _collect(self) -> Iterable[Series]:
        yield INFO.one(1, version=self._version)
        yield ACTIVE.one(not self._driver.is_standing_by)
        yield from (RELOADS.one(count, outcome=outcome) for outcome, count in self._reloads.items())
        yield from self.web.collect()
        yield from self._notices.collect()
        yield from self.history.collect()
        yield from self._learnt.collect()
        for part in (self.pipeline, self._driver, self._sources, self._redis, self._outputs, self._forwarder):
            yield from part.collect() if part else ()


def _tune_process() -> None:
    # numpy asks Linux for huge pages under large arrays. The first write to each then waits for 2 MB to be found
    # and cleared, which can hold a set for tens of milliseconds while the windows fill.
    np._core.multiarray._set_madvise_hugepage(False)  # type: ignore[attr-defined]
    # A set lets go of the interpreter's lock at every kernel. While another thread runs Python, it would by
    # default wait 5 ms to get it back each time.
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
