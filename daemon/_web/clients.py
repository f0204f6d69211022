"""A bound on the HTTP port's connections, which share the daemon's files and memory with the sources.

A client is judged by its last answered request, so one that says nothing, one that trickles a request
and one that never reads its answer all go the same way. When the port is full the stalest client gives
way to the newcomer: refusing newcomers would let idle clients shut out Prometheus and the health checks.
"""

import asyncio
from collections.abc import Iterable

from aiohttp import web

from phasord.daemon._metrics import Metric, Series

_MOST_CLIENTS = 128  # a browser opens up to six
_MAY_IDLE_S = 30.0  # twice the longest scrape interval that the rules allow

HTTP_CLIENTS = Metric("phasord_http_clients", "gauge", "Open connections to the HTTP port.")
HTTP_DROPPED = Metric(
    "phasord_http_clients_dropped_total",
    "counter",
    "HTTP connections that were closed as `idle`, or as the stalest of `too_many`.",
    ("cause",),
)


class HttpClients:
    def __init__(self) -> None:
        self._deadlines: dict[asyncio.Transport, asyncio.TimerHandle] = {}
        """The stalest first."""
        self._dropped = {"idle": 0, "too_many": 0}

    def admit(self, server: web.Server) -> asyncio.Protocol:
        return _HttpConnection(server, self)

    def add(self, transport: asyncio.Transport) -> None:
        if len(self._deadlines) >= _MOST_CLIENTS:
            self._drop(next(iter(self._deadlines)), "too_many")
        loop = asyncio.get_running_loop()
        self._deadlines[transport] = loop.call_later(_MAY_IDLE_S, self._drop, transport, "idle")

    def remove(self, transport: asyncio.Transport) -> None:
        if deadline := self._deadlines.pop(transport, None):
            deadline.cancel()

    async def on_response(self, request: web.Request, response: web.StreamResponse) -> None:
        if (transport := request.transport) and transport in self._deadlines:
            self.remove(transport)
            self.add(transport)

    def collect(self) -> Iterable[Series]:
        yield HTTP_CLIENTS.one(len(self._deadlines))
        yield from (HTTP_DROPPED.one(count, cause=cause) for cause, count in self._dropped.items())

    def _drop(self, transport: asyncio.Transport, cause: str) -> None:
        self._dropped[cause] += 1
        self.remove(transport)
        transport.abort()  # a close would wait for the client to read what is unsent


class _HttpConnection(web.RequestHandler):
    def __init__(self, server: web.Server, clients: HttpClients) -> None:
        super().__init__(server, loop=asyncio.get_running_loop(), access_log=None)  # type: ignore[arg-type]
        self._clients = clients

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        assert self.transport
        self._opened = self.transport  # aiohttp forgets its own when it begins to close
        self._clients.add(self._opened)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._clients.remove(self._opened)
        super().connection_lost(exc)
