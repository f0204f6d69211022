"""Sources that we call and command, over TCP or UDP."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any

from phasord.daemon._concentrator.inlet import Inlet, Trouble
from phasord.daemon._settings.endpoints import Endpoint
from phasord.daemon._sources.batch_reader import BatchReader
from phasord.daemon._sources.link import Link
from phasord.daemon._sources.sockets import Backoff, SendingTransport, connect, explain

_log = logging.getLogger(__name__)


class Connection(asyncio.Protocol, asyncio.DatagramProtocol):
    """A `Link` on a socket."""

    def __init__(self, link: Link, wake: Callable[[], None]) -> None:
        self.link = link
        self.ended = asyncio.Event()
        self._wake = wake
        self._batch: tuple[BatchReader, int] | None = None

    def attach(self, transport: Any) -> None:
        self._transport = transport
        self._is_udp = hasattr(transport, "sendto")
        self._write = transport.sendto if self._is_udp else transport.write

    def connection_made(self, transport: Any) -> None:
        self.attach(transport)
        self.send(self.link.start(time.monotonic()))

    def data_received(self, data: bytes) -> None:
        self.take(data, time.monotonic())
        self._wake()

    def take(self, data: bytes, now_s: float) -> None:
        link = self.link
        if commands := link.take(link.framer.feed(data), now_s):
            self.send(commands)

    def join(self, reader: BatchReader) -> None:
        """Leave the reading to `reader`, if the stream is under way and plain."""
        transport = self._transport
        if (
            self._batch
            or not self.link.is_streaming
            or self.link.inlet.settings.tls
            or transport.is_closing()
        ):
            return
        if self._is_udp:
            # A datagram transport cannot pause, so it gives way to a copy of its socket.
            self.attach(SendingTransport(transport.get_extra_info("socket").dup()))
            transport.set_protocol(asyncio.DatagramProtocol())
            transport.close()
        else:
            transport.pause_reading()
        self._batch = reader, self._transport.get_extra_info("socket").fileno()
        reader.add(self._batch[1], self, self._is_udp)

    def reading_ended(self, error: OSError | None) -> None:
        if not self._is_udp:
            self.connection_lost(error)
        elif error:  # otherwise it was an empty datagram
            self.error_received(error)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        self.data_received(data)

    def error_received(self, exc: Exception) -> None:
        self.close(f"cannot connect: {explain(exc)}")

    def connection_lost(self, exc: Exception | None) -> None:
        if exc:
            self.close(explain(exc))
        else:
            self.close("the device closed the connection", "closed")

    def poll(self, now_s: float) -> None:
        if self._batch:
            self.link.data_s = max(self.link.data_s, self._batch[0].steady_data_s(self._batch[1]))
        if commands := self.link.poll(now_s):
            self.send(commands)
        if self.link.failure:
            self.close(self.link.failure, *self.link.troubles)

    def send(self, frames: list[bytes]) -> None:
        for frame in frames:
            if not self._transport.is_closing():
                self._write(frame)

    def close(self, reason: str = "", *troubles: Trouble) -> None:
        if self.ended.is_set():
            return
        self.ended.set()
        if self._batch:
            self._batch[0].remove(self._batch[1], self)
        self.send(self.link.close(time.monotonic()))
        self._transport.close()
        inlet = self.link.inlet
        inlet.set_status("; ".join(filter(None, [reason, inlet.status])), *troubles, *inlet.troubles)
        if reason:
            _log.warning("source %s: %s", inlet.name, inlet.status)


class Client:
    """Keeps one source connected, at its address or else at its backup."""

    def __init__(self, inlet: Inlet, wake: Callable[[], None]) -> None:
        self._inlet = inlet
        self._wake = wake
        self.connection: Connection | None = None

    async def run(self) -> None:
        endpoints, backoff = self._inlet.settings.called, Backoff()
        while True:
            for endpoint in endpoints:
                if endpoint is not endpoints[0]:
                    _log.info("source %s: trying its backup, %s", self._inlet.name, endpoint)
                if await self._converse(endpoint):
                    backoff.reset()
            await backoff.wait()

    def take(self, frames: list[bytes], now_s: float) -> None:
        """Frames from the source's `data_url`. They are used even while its commands cannot get through."""
        if connection := self.connection:
            connection.send(connection.link.take(frames, now_s))
        else:
            for frame in frames:
                self._inlet.receive(frame, now_s)

    def poll(self, now_s: float) -> None:
        if self.connection and not self.connection.ended.is_set():
            self.connection.poll(now_s)

    async def _converse(self, endpoint: Endpoint) -> bool:
        """One connection, to its end. True if data came over it."""
        inlet = self._inlet
        connection = Connection(Link(inlet), self._wake)
        try:
            self.connection = await connect(endpoint, inlet.settings.tls, lambda: connection)
        except OSError as error:
            inlet.set_status(f"cannot connect: {explain(error)}")
            _log.warning("source %s: %s (%s)", inlet.name, inlet.status, endpoint)
            return False
        try:
            await connection.ended.wait()
        finally:
            self.connection = None
            connection.close()
        return connection.link.is_streaming
