"""A listening port, which any number of sources may share."""

import asyncio
import logging
import socket
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

from phasord.daemon._concentrator.inlet import Inlet
from phasord.daemon._settings.endpoints import Endpoint, is_allowed, show_address
from phasord.daemon._sources.sockets import Backoff, explain, listening_socket

_log = logging.getLogger(__name__)

Peer: TypeAlias = tuple[Any, ...]
Take: TypeAlias = Callable[[list[bytes], float], None]
Refusal: TypeAlias = Literal["not_allowed", "too_many", "unknown_idcode", "second_sender"]

_QUIET_S = 1.0
_MOST_HOSTS_REMEMBERED = 256


class Port(ABC):
    """A stream finds its source by its IDCODE and, among sources that share one, by their `allow`."""

    def __init__(self, endpoint: Endpoint, wake: Callable[[], None]) -> None:
        self.endpoint = endpoint
        self.refused: Counter[Refusal] = Counter()
        self.wake = wake
        self.inlets: Mapping[Inlet, Take | None] = {}
        self._by_idcode: dict[int, list[Inlet]] = {}
        self._by_host: dict[str, list[Inlet]] = {}
        self._failure = ""
        self._hinted_s = 0.0

    def serve(self, inlets: Mapping[Inlet, Take | None]) -> None:
        """With each source, where its frames go if not straight to it."""
        for inlet in inlets.keys() - self.inlets.keys():
            self._tell(inlet)
        self.inlets, self._by_idcode, self._by_host = inlets, {}, {}
        for inlet in inlets:
            self._by_idcode.setdefault(inlet.settings.idcode, []).append(inlet)

    async def run(self) -> None:
        backoff = Backoff()
        while True:
            try:
                listening = await listening_socket(self.endpoint, next(iter(self.inlets)).settings.interface)
                break
            except OSError as error:
                self._tell_all(f"cannot listen on {self.endpoint}: {explain(error)}")
                _log.error("%s", self._failure)
                await backoff.wait()
        self._tell_all("")
        await self._open(listening)
        _log.info("listening on %s", self.endpoint)
        try:
            await asyncio.Event().wait()
        finally:
            self._close()

    @abstractmethod
    def poll(self, now_s: float) -> None:
        """A few times a second."""

    def open_to(self, peer: Peer) -> list[Inlet]:
        if (host := peer[0]) not in self._by_host:
            if len(self._by_host) >= _MOST_HOSTS_REMEMBERED:
                self._by_host.clear()
            self._by_host[host] = [inlet for inlet in self.inlets if is_allowed(host, inlet.settings.allow)]
        return self._by_host[host]

    def find(self, idcode: int, peer: Peer) -> Inlet | None:
        sharing = self._by_idcode.get(idcode, ())
        return next((inlet for inlet in sharing if is_allowed(peer[0], inlet.settings.allow)), None)

    def refuse(self, peer: Peer, refusal: Refusal, reason: str) -> None:
        self.refused[refusal] += 1
        if (
            self.refused[refusal] & (self.refused[refusal] - 1) == 0
        ):  # ever more rarely: it may be every frame
            _log.warning("%s: refused %s, as %s", self.endpoint, show_address(peer), reason)

    def refuse_idcode(self, peer: Peer, idcode: int) -> None:
        self.refuse(peer, "unknown_idcode", f"no source that allows it has the IDCODE {idcode}")

    def hint_idcode(self, peer: Peer, idcode: int, now_s: float) -> None:
        """Tell the silent sources what came in their stead. One sender in each round of polling is enough."""
        if now_s == self._hinted_s:
            return
        self._hinted_s = now_s
        for inlet in self.open_to(peer):
            if inlet.offset_s is None or is_quiet(inlet, inlet.heard_s, now_s):
                status = f"frames from {peer[0]} carry the IDCODE {idcode}, not {inlet.settings.idcode}"
                inlet.set_status(status, "other_idcode")

    @abstractmethod
    async def _open(self, listening: socket.socket) -> None: ...

    @abstractmethod
    def _close(self) -> None: ...

    def _tell(self, inlet: Inlet) -> None:
        if self._failure:
            inlet.set_status(self._failure, "cannot_listen")
        else:
            inlet.set_status(f"nothing comes to {self.endpoint}")

    def _tell_all(self, failure: str) -> None:
        self._failure = failure
        for inlet, take in self.inlets.items():
            if failure or not take:
                self._tell(inlet)


def is_quiet(inlet: Inlet, heard_s: float, now_s: float) -> bool:
    """Whether a source's sender has been silent so long that another may take its place."""
    return now_s - heard_s > _QUIET_S + inlet.period_s
