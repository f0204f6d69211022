"""The status page's routes. What is under /page/ is for the page alone, and may change with any release."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web

from phasord.daemon._messages import to_json
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._web.alarm_groups import ClearedAlarms, standing_groups
from phasord.daemon._web.snapshot import describe_lines, describe_network, describe_pipeline
from phasord.daemon._web.trends import Trends
from phasord.grid import Network

_SHARED_FOR_S = 0.2
"""So that many viewers cost little more than one."""
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    # Trusted Types make the browser refuse markup from any string, so a device's name can only be text.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class StatusPage:
    def __init__(self, pipeline: Pipeline, summary: Callable[[], str]) -> None:
        self.cleared = ClearedAlarms()
        self._pipeline = pipeline
        self._summary = summary
        self._trends = Trends(pipeline)
        self._status, self._status_until_s = b"", 0.0
        self._network: Network | None = None
        self._network_version: int | None = None
        self._drawing: asyncio.Future[bytes] | None = None

    def add_routes(self, router: web.UrlDispatcher) -> None:
        for file in (files(__package__) / "static").iterdir():
            if content_type := _TYPES.get(PurePath(file.name).suffix):
                path = "/" if file.name == "index.html" else f"/page/{file.name}"
                router.add_get(path, partial(_send_file, file.read_bytes(), content_type))
        router.add_get("/page/status", self._send_status)
        router.add_get("/page/trends", self._send_trends)
        router.add_get("/page/lines", self._send_lines)
        router.add_get("/page/network", self._send_network)

    async def stop(self) -> None:
        await self._trends.stop()

    async def _send_status(self, request: web.Request) -> web.Response:
        if time.monotonic() >= self._status_until_s:
            self._follow_network()
            status = {
                **describe_pipeline(self._pipeline),
                "summary": self._summary(),
                "network_version": self._network_version,
                "alarms": standing_groups(self._pipeline.alarms.standing(), self._pipeline.alarms.present),
                "cleared": self.cleared.groups(),
            }
            self._status, self._status_until_s = to_json(status), time.monotonic() + _SHARED_FOR_S
        return _response(self._status)

    async def _send_trends(self, request: web.Request) -> web.Response:
        return _response(self._trends.since(_whole_number(request, "after") or 0))

    async def _send_lines(self, request: web.Request) -> web.Response:
        return _response(describe_lines(self._pipeline, _whole_number(request, "bus")))

    async def _send_network(self, request: web.Request) -> web.Response:
        self._follow_network()
        if self._network is None:
            return _response(b"null")
        if self._drawing is None:
            self._drawing = asyncio.ensure_future(asyncio.to_thread(describe_network, self._network))
        return _response(await asyncio.shield(self._drawing))

    def _follow_network(self) -> None:
        """A reload may bring another network. Its version also differs from any earlier run's."""
        grid = self._pipeline.site.grid
        network = grid.network if grid else None
        if network is not self._network:
            self._network, self._drawing = network, None
            self._network_version = time.time_ns() // 1000 if network else None


async def _send_file(body: bytes, content_type: str, request: web.Request) -> web.Response:
    return _response(body, content_type)


def _response(body: bytes, content_type: str = "application/json") -> web.Response:
    return web.Response(body=body, content_type=content_type, charset="utf-8", headers=_HEADERS)


def _whole_number(request: web.Request, name: str) -> int | None:
    if not (text := request.query.get(name)):
        return None
    if not text.isdecimal() or len(text) > 18:
        raise web.HTTPBadRequest(text=f"`{name}` must be a whole number\n")
    return int(text)
