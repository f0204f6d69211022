"""Sources that we call and command, over TCP or UDP."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any

from phasord.daemon._concentrator.inlet import Inlet, Trouble
from phasord.daemon._settings.endpoints import Endpoint
from phasord.daemon._sources.link import Link
from phasord.daemon._sources.sockets import Backoff, connect, explain

_log = logging.getLogger(__name__)


class Connection(asyncio.Protocol, asyncio.DatagramProtocol):
    """A `Link` on a socket."""

    def __init__(self, link: Link, wake: Callable[[], None]) -> None:
        self.link = link
        self.ended = asyncio.Event()
        self._wake = wake

    def attach(self, transport: Any) -> None:
        self._transport = transport
        self._write = transport.sendto if hasattr(transport, "sendto") else transport.write

    def connection_made(self, transport: Any) -> None:
        self.attach(transport)
        self.send(self.link.start(time.monotonic()))

    def data_received(self, data: bytes) -> None:
        link = self.link
        if commands := link.take(link.framer.feed(data), time.monotonic()):
            self.send(commands)
        self._wake()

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
        self._connection: Connection | None = None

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
        if connection := self._connection:
            connection.send(connection.link.take(frames, now_s))
        else:
            for frame in frames:
                self._inlet.receive(frame, now_s)

    def poll(self, now_s: float) -> None:
        if self._connection and not self._connection.ended.is_set():
            self._connection.poll(now_s)

    async def _converse(self, endpoint: Endpoint) -> bool:
        """One connection, to its end. True if data came over it."""
        inlet = self._inlet
        connection = Connection(Link(inlet), self._wake)
        try:
            self._connection = await connect(endpoint, inlet.settings.tls, lambda: connection)
        except OSError as error:
            inlet.set_status(f"cannot connect: {explain(error)}")
            _log.warning("source %s: %s (%s)", inlet.name, inlet.status, endpoint)
            return False
        try:
            await connection.ended.wait()
        finally:
            self._connection = None
            connection.close()
        return connection.link.is_streaming
