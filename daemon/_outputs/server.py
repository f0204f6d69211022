"""The sockets of an output stream: its clients, their commands, and what is sent to them."""

import asyncio
import logging
import socket
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Literal, TypeAlias

from phasord.daemon._settings.endpoints import is_allowed, show_address
from phasord.daemon._settings.outputs import OutputSettings
from phasord.daemon._sources.sockets import (
    Backoff,
    TcpListener,
    connect,
    explain,
    listening_socket,
    sending_socket,
)
from phasord.daemon._tasks import keep_running
from phasord.protocol import Configuration, ConfigurationFrame, Stamp, encode
from phasord.protocol._responder import Responder

_log = logging.getLogger(__name__)

Dismissal: TypeAlias = Literal["slow", "flooding", "not_allowed", "too_many"]

_HEADER = "phasord: aligned sets"
_SOCKET_BUFFER_BYTES = 2**17  # left to itself, the kernel would queue minutes of stale data
_SLACK_BYTES = 2**17  # two of the largest frames
_MOST_BEHIND_S = 2
_MAY_IDLE_S = 10.0
_MOST_REPLIES_PER_S = 20
_MOST_UNANSWERED_BYTES = 4096


class _Client(asyncio.Protocol):
    """A TCP connection, or a UDP peer."""

    def __init__(self, server: "Server", peer: tuple[Any, ...]) -> None:
        self.peer = peer
        self.since_s = time.monotonic()
        self.responder = Responder(server.settings.idcode, _HEADER)
        self.is_configured = False
        """It may hold our configuration, and so must be told of a new one."""
        self.transport: Any = None
        self.write: Callable[[bytes], None] = lambda frame: None
        self.ended = asyncio.Event()
        self._server = server
        self._unanswered = b""
        self._second = self._replies = 0

    def connection_made(self, transport: Any) -> None:
        self.transport, self.write = transport, transport.write
        transport.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER_BYTES
        )
        if self.ended.is_set():
            transport.abort()

    def data_received(self, data: bytes) -> None:
        """Commands that come before there is a configuration are answered once there is one."""
        data, self._unanswered = self._unanswered + data, b""
        if not (configuration := self._server.configuration):
            self._unanswered = data[-_MOST_UNANSWERED_BYTES:]
            return
        replies = self.responder.feed(data, configuration, time.time_ns())
        self.is_configured |= bool(replies) or self.responder.wants_data
        second = int(time.monotonic())
        self._second, self._replies = second, self._replies * (second == self._second) + len(replies)
        if self._replies > _MOST_REPLIES_PER_S:
            self._server.dismiss(self, "flooding")
        for reply in replies:
            self.send(reply)

    def eof_received(self) -> bool:
        """A script may send its commands, close its own half, and go on reading."""
        return self.responder.wants_data and not self._server.settings.tls

    def connection_lost(self, exc: Exception | None) -> None:
        self.ended.set()
        if self._server.clients.get(self.peer) is self:
            del self._server.clients[self.peer]

    def send(self, frame: bytes) -> None:
        if self.ended.is_set() or (self.transport and self.transport.is_closing()):
            return
        if self.transport and self.transport.get_write_buffer_size() > self._server.most_unsent_bytes:
            self._server.dismiss(self, "slow")
        else:
            self.write(frame)

    def close(self) -> None:
        self.connection_lost(None)
        if self.transport:
            self.transport.abort()


class Server(asyncio.DatagramProtocol):
    def __init__(self, settings: OutputSettings) -> None:
        self.settings = settings
        self.name = settings.name
        self.configuration: Configuration | None = None
        self.clients: dict[tuple[Any, ...], _Client] = {}
        self.dismissed: Counter[Dismissal] = Counter()
        self.most_unsent_bytes = _SLACK_BYTES
        self._listener: TcpListener | None = None
        self._udp: Any = None
        self._calling: asyncio.Task[None] | None = None
        self._target: _Client | None = None
        self._cfg2 = b""
        self._announced_s = 0.0

    async def open(self) -> None:
        """Raises OSError."""
        settings, endpoint, loop = self.settings, self.settings.endpoint, asyncio.get_running_loop()
        if endpoint.scheme == "tcp-listen":
            self._listener = TcpListener(await listening_socket(endpoint), settings.tls, self._admit)
        elif endpoint.scheme == "udp-listen":
            self._udp, _ = await loop.create_datagram_endpoint(
                lambda: self, sock=await listening_socket(endpoint)
            )
        elif endpoint.scheme == "udp":
            udp, address = await sending_socket(endpoint, settings.interface, settings.multicast_hops)
            self._udp, _ = await loop.create_datagram_endpoint(asyncio.DatagramProtocol, sock=udp)
            self._target = self.clients[address] = _Client(self, address)
            self._target.write = partial(self._send_datagram, address)
            self._target.responder.wants_data = True
        else:
            self._calling = keep_running(f"output {self.name}", self._keep_calling)

    def close(self) -> None:
        for opened in (self._listener, self._udp):
            if opened:
                opened.close()
        if self._calling:
            self._calling.cancel()
        for client in list(self.clients.values()):
            client.close()

    def adopt(self, settings: OutputSettings) -> None:
        """New settings for the same socket. Clients stay unless they are no longer welcome."""
        old, self.settings = self.settings, settings
        if self._listener:
            self._listener.tls = settings.tls
        is_other_stream = (old.idcode, old.tls) != (settings.idcode, settings.tls)
        for client in list(self.clients.values()):
            if is_other_stream or not is_allowed(client.peer[0], settings.allow):
                client.close()

    def configure(self, configuration: Configuration | None) -> bool:
        """None while there is nothing to serve. True if a client held another configuration."""
        stamp, cfg2 = Stamp(int(time.time())), b""
        if configuration:
            cfg2 = encode(ConfigurationFrame(self.settings.idcode, stamp, configuration))
            behind_bytes = _MOST_BEHIND_S * configuration.rate_hz * configuration.data_frame_bytes
            self.most_unsent_bytes = _SLACK_BYTES + int(behind_bytes)
        is_new, self.configuration, self._cfg2 = configuration != self.configuration, configuration, cfg2
        if not (configuration and is_new):
            return False
        outdated = [client for client in self.clients.values() if client.is_configured]
        for client in outdated:
            client.send(cfg2)
        for client in list(self.clients.values()):
            client.data_received(b"")
        return bool(outdated)

    def send(self, frame: bytes) -> None:
        if self._target and time.monotonic() - self._announced_s >= self.settings.configuration_every_s:
            self._announced_s = time.monotonic()
            self._target.send(self._cfg2)
        for client in list(self.clients.values()):
            if client.responder.wants_data:
                client.send(frame)

    def dismiss(self, client: _Client, why: Dismissal) -> None:
        self._count(client.peer, why)
        client.close()

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        if addr not in self.clients:
            if not (admitted := self._admit(addr)):
                return
            admitted.write = partial(self._send_datagram, addr)
        self.clients[addr].data_received(data)

    def _has_room_for(self, peer: tuple[Any, ...]) -> bool:
        """A client that takes no data gives way. So does a UDP client to a successor on its own host,
        since one that dies sends no "data off".
        """
        if len(self.clients) < self.settings.max_clients:
            return True
        clients, settled_s = self.clients.values(), time.monotonic() - _MAY_IDLE_S
        idle = [
            client for client in clients if not client.responder.wants_data and client.since_s < settled_s
        ]
        succeeded = [client for client in clients if self._udp and client.peer[0] == peer[0]]
        for client in (idle or succeeded)[:1]:
            client.close()
        return bool(idle or succeeded)

    def _admit(self, peer: tuple[Any, ...]) -> _Client | None:
        if not is_allowed(peer[0], self.settings.allow):
            self._count(peer, "not_allowed")
        elif not self._has_room_for(peer):
            self._count(peer, "too_many")
        else:
            _log.info("output %s: a client has come from %s", self.name, show_address(peer))
            client = self.clients[peer] = _Client(self, peer)
            return client
        return None

    def _count(self, peer: tuple[Any, ...], why: Dismissal) -> None:
        self.dismissed[why] += 1
        _log.warning("output %s: turned away %s (%s)", self.name, show_address(peer), why.replace("_", " "))

    def _send_datagram(self, address: tuple[Any, ...], frame: bytes) -> None:
        if self._udp.get_write_buffer_size() <= self.most_unsent_bytes:
            with suppress(OSError):
                self._udp.sendto(frame, address)

    async def _keep_calling(self) -> None:
        endpoint, backoff = self.settings.endpoint, Backoff()
        while True:
            client = _Client(self, endpoint.address)
            try:
                await connect(endpoint, self.settings.tls, partial(lambda made: made, client))
            except OSError as error:
                _log.warning("output %s: cannot connect: %s", self.name, explain(error))
            else:
                if not client.ended.is_set():
                    self.clients[client.peer] = client
                await client.ended.wait()
                if client.is_configured:
                    backoff.reset()
            await backoff.wait()
