"""Frames from an edge daemon to a central one, through a Redis stream.

An entry holds what the edge read in one turn of its loop: the field `version`, and for each source
a field `frames:<name>` with its frames back to back. The hash `<stream>:configurations` has each
source's latest configuration, for a reader that starts later.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable
from functools import partial
from urllib.parse import parse_qs

from redis.exceptions import OutOfMemoryError

from phasord.daemon._concentrator.decoding import fast_checksum
from phasord.daemon._concentrator.inlet import Inlet, Received
from phasord.daemon._concentrator.layout import SourceLayout
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._outputs.files import configuration_frame
from phasord.daemon._redis.client import BLOCK_MS, Client, Server, configured_server, stay_connected
from phasord.daemon._redis.keys import STREAM_VERSION
from phasord.daemon._settings.redis import RedisSettings
from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._tasks import cancel, keep_running
from phasord.protocol import Framer
from phasord.protocol._envelope import is_data

_log = logging.getLogger(__name__)
_FIELD = b"frames:"
_MAX_QUEUED_BYTES = 32 * 2**20
_KEPT_S = 10
_REFRESH_EVERY_S = 1.0

FORWARDED = Metric(
    "phasord_forwarded_frames_total",
    "counter",
    "Frames that an edge sent on, or lost while Redis was away.",
    ("outcome",),
)


class Forwarder:
    """The edge's side. Frames go on unaligned, as they arrive."""

    def __init__(self, stream: str) -> None:
        self._stream = stream
        self._inlets: Collection[Inlet] = ()
        self._queue: deque[tuple[str, bytes]] = deque()
        self._queued_bytes = 0
        self._has_work = asyncio.Event()
        self._outcomes = {"sent": 0, "lost": 0}
        self._stored: dict[Inlet, SourceLayout] = {}
        self._has_configuration = False
        self._oldest_ms = 0

    def tap(self, inlets: Collection[Inlet]) -> None:
        self._inlets = inlets
        for inlet in inlets:
            inlet.tap = partial(self._put, inlet.name)

    async def session(self, client: Client) -> None:
        try:
            await self._forward(client)
        except OutOfMemoryError:
            # XADD does the trimming, and a full Redis refuses it: our old frames would keep Redis full for good.
            await client.call("XTRIM", self._stream, "MAXLEN", 0)
            raise

    def collect(self) -> Iterable[Series]:
        return (FORWARDED.one(count, outcome=outcome) for outcome, count in self._outcomes.items())

    async def _forward(self, client: Client) -> None:
        refreshed_s = 0.0
        while True:
            await self._has_work.wait()
            if time.monotonic() - refreshed_s > _REFRESH_EVERY_S or self._has_configuration:
                self._has_configuration = False
                await self._store_configurations(client)
                refreshed_s = time.monotonic()
            self._has_work.clear()
            by_source: dict[str, list[bytes]] = {}
            for name, frame in self._queue:
                by_source.setdefault(name, []).append(frame)
            count, self._queued_bytes = len(self._queue), 0
            self._queue.clear()
            fields = [
                part
                for name, frames in by_source.items()
                for part in (_FIELD + name.encode(), b"".join(frames))
            ]
            outcome = "lost"
            try:
                await self._append(client, fields)
                outcome = "sent"
            finally:
                self._outcomes[outcome] += count

    def _put(self, name: str, frame: bytes) -> None:
        self._queue.append((name, frame))
        self._queued_bytes += len(frame)
        self._has_configuration |= not is_data(frame)
        while self._queued_bytes > _MAX_QUEUED_BYTES:
            self._queued_bytes -= len(self._queue.popleft()[1])
            self._outcomes["lost"] += 1
        self._has_work.set()

    async def _append(self, client: Client, fields: list[bytes]) -> None:
        # Trim by the server's own clock, which the last id shows: ours may differ.
        entry = await client.call(
            "XADD", self._stream, "MINID", "~", self._oldest_ms, "*", "version", STREAM_VERSION, *fields
        )
        self._oldest_ms = int(entry.split(b"-")[0]) - 1000 * _KEPT_S

    async def _store_configurations(self, client: Client) -> None:
        """When one has changed, or Redis has lost them."""
        key = f"{self._stream}:configurations"
        layouts = {inlet: inlet.layout for inlet in self._inlets if inlet.layout}
        if await client.call("HLEN", key) < len(layouts):
            self._stored = {}
        for inlet, layout in layouts.items():
            if self._stored.get(inlet) is not layout:
                await client.call(
                    "HSET", key, inlet.name, configuration_frame(layout.configuration, inlet.settings.idcode)
                )
        self._stored = layouts


def locate_at_edge(source: SourceSettings, settings: RedisSettings) -> tuple[Server, str, str]:
    """A `redis://` source's server, its stream, and its name there. Raises `InputError`."""
    address, _, query = source.url.partition("?")
    options = parse_qs(query)
    shared = "&".join(pair for pair in query.split("&") if not pair.startswith("source="))
    server = configured_server(settings, f"{address}?{shared}")
    assert server
    return server, options["stream"][0], options.get("source", [source.name])[0]


class EdgeReaders:
    """The central daemon's side: one reader for each stream that its `redis://` sources name."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._readers: dict[tuple[Server, str], tuple[_Reader, asyncio.Task[None]]] = {}

    async def apply(self, inlets: Collection[Inlet], settings: RedisSettings) -> None:
        wanted: dict[tuple[Server, str], dict[bytes, Inlet]] = {}
        for inlet in inlets:
            server, stream, name = locate_at_edge(inlet.settings, settings)
            wanted.setdefault((server, stream), {})[name.encode()] = inlet
        await cancel(self._readers.pop(key)[1] for key in self._readers.keys() - wanted.keys())
        for (server, stream), own in wanted.items():
            if (server, stream) not in self._readers:
                reader = _Reader(stream, self._wake)
                self._readers[server, stream] = (
                    reader,
                    keep_running(stream, partial(stay_connected, server, stream, reader.session)),
                )
            self._readers[server, stream][0].inlets = own


class _Reader:
    def __init__(self, stream: str, wake: Callable[[], None]) -> None:
        self.inlets: dict[bytes, Inlet] = {}
        self._stream = stream
        self._wake = wake
        self._framer = Framer(fast_checksum)

    async def session(self, client: Client) -> None:
        # From now on: what passed while we were away is too late for its sets, and ids start afresh in a new server.
        newest = await client.call("XREVRANGE", self._stream, "+", "-", "COUNT", 1)
        last, asked_s = newest[0][0] if newest else b"0", 0.0
        self._set_connected(True, f"its edge writes nothing for it to {self._stream}")
        doubted = set(self.inlets)
        try:
            while True:
                if doubted and time.monotonic() - asked_s > _REFRESH_EVERY_S / 4:
                    stored = await client.call("HGETALL", f"{self._stream}:configurations")
                    for name in doubted & stored.keys():
                        self._feed(name, stored[name])
                    doubted, asked_s = set(), time.monotonic()
                for _, entries in (
                    await client.call("XREAD", "BLOCK", BLOCK_MS, "STREAMS", self._stream, last) or ()
                ):
                    for last, fields in entries:  # noqa: B007
                        doubted.update(self._take(fields))
                    self._wake()
        finally:
            self._set_connected(False, "its Redis cannot be reached")

    def _take(self, fields: dict[bytes, bytes]) -> list[bytes]:
        """Returns the sources that need their configuration."""
        if fields.get(b"version", b"1") != str(STREAM_VERSION).encode():
            _log.error("%s is written by a newer phasord; upgrade this one", self._stream)
            return []
        names = (
            (field.removeprefix(_FIELD), data) for field, data in fields.items() if field.startswith(_FIELD)
        )
        return [name for name, data in names if not self._feed(name, data)]

    def _feed(self, name: bytes, data: bytes) -> bool:
        if not (inlet := self.inlets.get(name)):
            return True
        now_s = time.monotonic()
        received = [inlet.receive(frame, now_s) for frame in self._framer.feed(data) + self._framer.flush()]
        if self._framer.skipped_bytes:
            inlet.count_damage(self._framer)
        return Received.DOUBT not in received or not inlet.holds_frames

    def _set_connected(self, connected: bool, status: str) -> None:
        for inlet in self.inlets.values():
            inlet.connected = connected
            inlet.set_status(status)
            inlet.connections += connected
