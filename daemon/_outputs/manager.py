"""The daemon's outputs, kept in step with its configuration."""

import asyncio
import logging
import typing
from collections.abc import Iterable
from pathlib import Path

from phasord.daemon._alarms.engine import Alarm, AlarmEngine, Finding, Watch
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytic import Sample
from phasord.daemon._concentrator.aligner import AlignedSet
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._outputs import decimation
from phasord.daemon._outputs.recorder import Recorder
from phasord.daemon._outputs.server import Dismissal, Server
from phasord.daemon._outputs.stream import OutputStream, check_outputs
from phasord.daemon._settings.outputs import OutputSettings, RecordingSettings
from phasord.daemon._site import Site
from phasord.daemon._sources.sockets import explain
from phasord.daemon._timeline import Timeline

_log = logging.getLogger(__name__)

RECORDING_FAILURE = AlarmKind(
    "storage", "Frames are not being recorded: the disk is full, too slow or not writable", clear_after_s=2.0
)
_OUTPUT = ("output",)
UP = Metric("phasord_output_up", "gauge", "1 while the output has a stream to serve.", _OUTPUT)
CLIENTS = Metric("phasord_output_clients", "gauge", "Clients of the output.", _OUTPUT)
FRAMES = Metric("phasord_output_frames_total", "counter", "Data frames that the output has made.", _OUTPUT)
DISMISSED = Metric(
    "phasord_output_clients_dropped_total",
    "counter",
    "Clients that were refused or dropped.",
    ("output", "cause"),
)
RECORDED = Metric(
    "phasord_recording_sets_total", "counter", "Sets that were written, or lost to the disk.", ("outcome",)
)
STORED = Metric(
    "phasord_recording_bytes", "gauge", "Size on disk of the `files` and of the `clips`.", ("kind",)
)
CLIPS = Metric("phasord_recording_clips_total", "counter", "Clips begun around critical alarms.")


class Outputs:
    def __init__(self, timeline: Timeline, alarms: AlarmEngine, state_folder: Path) -> None:
        self._timeline = timeline
        self._alarms = alarms
        self._state_folder = state_folder
        self._streams: dict[tuple[object, ...], OutputStream] = {}
        self._recorder: Recorder | None = None
        self._idcodes: dict[str, int] = {}
        self._watch: Watch | None = None

    async def apply(self, site: Site) -> None:
        """At the start and on each reload. Raises OSError or InputError, having changed nothing."""
        check_outputs(site)
        wanted = {_socket_key(settings): settings for settings in site.settings.output}
        opened = await _open({key: settings for key, settings in wanted.items() if key not in self._streams})
        if any(settings.rate for settings in wanted.values()):
            decimation.warm_up()
        for key in self._streams.keys() - wanted.keys():
            self._streams.pop(key).server.close()
        self._streams |= {key: OutputStream(server, self._timeline) for key, server in opened.items()}
        for key, settings in wanted.items():
            self._streams[key].adopt(settings, site)
        self._idcodes = {source.name: source.idcode for source in site.settings.source}
        await self._record(site.settings.recording)
        self._watch = None  # made anew once the reload has brought in its alarm rules

    def on_set(self, aligned: AlignedSet, sample: Sample) -> None:
        for stream in self._streams.values():
            stream.on_set(aligned, sample)
        if self._recorder:
            self._recorder.on_set(aligned, self._idcodes, sample.scada)

    def on_alarm(self, alarm: Alarm) -> None:
        if self._recorder:
            self._recorder.on_alarm(alarm)

    def tick(self, time_ns: int) -> None:
        self._watch = self._watch or self._alarms.watch(RECORDING_FAILURE, "recording")
        failure = self._recorder.failure if self._recorder else ""
        self._watch.report(
            time_ns, {"system": Finding(f"Frames are not recorded: {failure}")} if failure else {}
        )

    def collect(self) -> Iterable[Series]:
        for stream in self._streams.values():
            server = stream.server
            yield UP.one(server.configuration is not None, output=server.name)
            yield CLIENTS.one(len(server.clients), output=server.name)
            yield FRAMES.one(stream.frame_count, output=server.name)
            for cause in typing.get_args(Dismissal):
                yield DISMISSED.one(server.dismissed[cause], output=server.name, cause=cause)
        if recorder := self._recorder:
            track = recorder.files if recorder.settings.continuous else recorder.clips
            yield RECORDED.one(track.written, outcome="written")
            yield RECORDED.one(track.lost + recorder.overrun, outcome="lost")
            yield STORED.one(recorder.files.shelf.used_bytes, kind="files")
            yield STORED.one(recorder.clips.shelf.used_bytes, kind="clips")
            yield CLIPS.one(recorder.clip_count)

    async def close(self) -> None:
        while self._streams:
            self._streams.popitem()[1].server.close()
        await self._record(None)

    async def _record(self, settings: RecordingSettings | None) -> None:
        if self._recorder and self._recorder.settings != settings:
            old, self._recorder = self._recorder, None
            await asyncio.to_thread(old.close)
        if settings and not self._recorder:
            folder = settings.folder or self._state_folder / "recordings"
            self._recorder = Recorder(settings, folder, self._timeline.format)
            _log.info("recording to %s", folder)


def _socket_key(settings: OutputSettings) -> tuple[object, ...]:
    """An output keeps its socket, and so its clients, through any other change."""
    return settings.name, settings.interface, None if settings.endpoint.listens else settings.multicast_hops


async def _open(wanted: dict[tuple[object, ...], OutputSettings]) -> dict[tuple[object, ...], Server]:
    """All or none."""
    servers = {key: Server(settings) for key, settings in wanted.items()}
    for server in servers.values():
        try:
            await server.open()
        except OSError as error:
            for each in servers.values():
                each.close()
            raise OSError(f"output {server.name} cannot be opened: {explain(error)}") from None
        _log.info("output %s: serving the IDCODE %d", server.name, server.settings.idcode)
    return servers
