"""Reverse TCP: the device calls us, and is then commanded as if we had called it."""

import asyncio
import socket
import time
from collections.abc import Callable, Mapping
from typing import Any

from phasord.daemon._concentrator.decoding import fast_checksum
from phasord.daemon._concentrator.inlet import Inlet, Trouble
from phasord.daemon._settings.endpoints import Endpoint
from phasord.daemon._sources.client import Connection
from phasord.daemon._sources.link import Link, count_damage, opening_commands
from phasord.daemon._sources.port import Peer, Port, Take, is_quiet
from phasord.daemon._sources.sockets import TcpListener, explain
from phasord.protocol import Framer
from phasord.protocol._envelope import frame_idcode, is_data

_SPARE_CALLERS = 16
_HAIL_EVERY_S = 1.0
_MUST_SPEAK_WITHIN_S = 6.0
_MOST_KEPT_FRAMES = 4


class _Caller(asyncio.Protocol):
    """A connection whose source is not yet known. It is hailed under each IDCODE that it could have."""

    def __init__(self, port: "TcpPort", peer: Peer) -> None:
        self.peer = peer
        self.framer = Framer(fast_checksum)
        self.transport: Any = None
        self.hailed: list[Inlet] = []
        self._port = port
        self._since_s = self._hailed_s = time.monotonic()
        self._frames: list[bytes] = []
        self._stray_idcode: int | None = None
        self._connection: Connection | None = None

    def connection_made(self, transport: Any) -> None:
        self.transport = transport
        self._hail()

    def data_received(self, data: bytes) -> None:
        if self._connection:  # a TLS transport may go on calling its first protocol
            self._connection.data_received(data)
            return
        self._frames = self._frames[-_MOST_KEPT_FRAMES:] + self.framer.feed(data)
        for frame in self._frames:
            idcode = frame_idcode(frame)
            if inlet := self._port.find(idcode, self.peer):
                self._connection = self._port.adopt(self, inlet, self._frames)
                self._frames = []
                return
            if idcode or is_data(frame):
                self._stray_idcode = idcode

    def connection_lost(self, exc: Exception | None) -> None:
        self._port.callers.discard(self)
        if self._connection:
            self._connection.connection_lost(exc)
        elif exc and not self.transport:
            self._tell_hailed(self._port.free_for(self.peer), explain(exc))

    def poll(self, now_s: float) -> None:
        if not self.transport:
            return
        if self._stray_idcode is not None:
            self._port.hint_idcode(self.peer, self._stray_idcode, now_s)
        if len(self.hailed) == 1:
            count_damage(self.hailed[0], self.framer)
        if now_s - self._since_s > _MUST_SPEAK_WITHIN_S:
            if self._stray_idcode is None:
                self._port.refuse(self.peer, "unknown_idcode", "it answers to no source's IDCODE")
            else:
                self._port.refuse_idcode(self.peer, self._stray_idcode)
            self.close()
        elif now_s - self._hailed_s > _HAIL_EVERY_S:
            self._hailed_s = now_s
            if self._stray_idcode is None:
                self._tell_hailed(self.hailed, "it does not answer; check the IDCODE", "unanswered")
                self._hail()

    def close(self) -> None:
        self._port.callers.discard(self)
        if self.transport:
            self.transport.abort()

    def _hail(self) -> None:
        is_again, self.hailed = bool(self.hailed), self._port.free_for(self.peer)
        frames = [frame for inlet in self.hailed for frame in self._port.hail_for(inlet, is_again)]
        for data in frames if len(self.hailed) == 1 else [b"".join(frames)]:
            if not self.transport.is_closing():
                self.transport.write(data)

    def _tell_hailed(self, inlets: list[Inlet], what: str, *troubles: Trouble) -> None:
        status = f"{self.peer[0]} has called, but {what}"
        for inlet in inlets:
            if not inlet.connected:
                inlet.set_status(status, *troubles)


class TcpPort(Port):
    """It holds one connection per source, and a bounded number whose source is not yet known."""

    def __init__(self, endpoint: Endpoint, wake: Callable[[], None]) -> None:
        super().__init__(endpoint, wake)
        self.callers: set[_Caller] = set()
        self.connections: dict[Inlet, Connection] = {}
        self._listener: TcpListener | None = None
        self._hails: dict[tuple[Inlet, bool], list[bytes]] = {}

    def serve(self, inlets: Mapping[Inlet, Take | None]) -> None:
        super().serve(inlets)
        for inlet in self.connections.keys() - inlets.keys():
            self.connections.pop(inlet).close()
        if self._listener:
            self._listener.tls = next(iter(inlets)).settings.tls

    def poll(self, now_s: float) -> None:
        if not self.callers:
            self._hails.clear()
        for caller in list(self.callers):
            caller.poll(now_s)
        for connection in self.connections.values():
            if not connection.ended.is_set():
                connection.poll(now_s)

    def free_for(self, peer: Peer) -> list[Inlet]:
        return [inlet for inlet in self.open_to(peer) if not inlet.connected]

    def hail_for(self, inlet: Inlet, is_again: bool) -> list[bytes]:
        """They are kept a while: when a thousand devices call at once, each is hailed a thousand times."""
        if (inlet, is_again) not in self._hails:
            # Many devices ignore the request for a CFG-3.
            settings = inlet.settings.model_copy(update={"ask_cfg3": False}) if is_again else inlet.settings
            self._hails[inlet, is_again] = opening_commands(settings)
        return self._hails[inlet, is_again]

    def adopt(self, caller: _Caller, inlet: Inlet, frames: list[bytes]) -> Connection | None:
        now_s = time.monotonic()
        if (old := self.connections.get(inlet)) and not old.ended.is_set():
            if not is_quiet(inlet, old.link.data_s, now_s):
                reason = f"source {inlet.name} is already streaming; tell the two apart with `allow`"
                self.refuse(caller.peer, "second_sender", reason)
                caller.close()
                return None
            old.close("the device has called anew")
        self.callers.discard(caller)
        connection = self.connections[inlet] = Connection(Link(inlet, caller.framer), self.wake)
        connection.attach(caller.transport)
        caller.transport.set_protocol(connection)
        opening = connection.link.start(now_s)
        connection.send(([] if inlet in caller.hailed else opening) + connection.link.take(frames, now_s))
        self.wake()
        return connection

    async def _open(self, listening: socket.socket) -> None:
        self._listener = TcpListener(listening, next(iter(self.inlets)).settings.tls, self._admit)

    def _close(self) -> None:
        assert self._listener
        self._listener.close()
        for caller in list(self.callers):
            caller.close()
        for connection in self.connections.values():
            connection.close()

    def _admit(self, peer: Peer) -> _Caller | None:
        if not self.open_to(peer):
            self.refuse(peer, "not_allowed", "it is in no source's `allow`")
        elif len(self.callers) >= len(self.inlets) + _SPARE_CALLERS:
            self.refuse(peer, "too_many", f"{len(self.callers)} other connections have yet to speak")
        else:
            self.callers.add(caller := _Caller(self, peer))
            return caller
        return None
