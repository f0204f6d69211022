"""The HTTP port. Everything on it is read-only."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from phasord.daemon._alarms.engine import Alarm
from phasord.daemon._metrics import Series, render
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._web.clients import HttpClients
from phasord.daemon._web.page import StatusPage

_log = logging.getLogger(__name__)
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SLICE_S = 0.001


@dataclass(frozen=True)
class View:
    """What the HTTP port may see of the daemon."""

    pipeline: Pipeline
    collect: Callable[[], Iterable[Series]]
    is_alive: Callable[[], bool]
    is_ready: Callable[[], bool]
    summary: Callable[[], str]
    """One line, as systemd shows it."""


class WebServer:
    def __init__(self, view: View) -> None:
        self.url = ""
        self._view = view
        self._process = CollectorRegistry()
        ProcessCollector(namespace="phasord", registry=self._process)
        self._page = StatusPage(view.pipeline, view.summary)
        self._clients = HttpClients()
        application = web.Application()
        application.on_response_prepare.append(self._clients.on_response)
        self._page.add_routes(application.router)
        application.router.add_get("/metrics", self._metrics)
        application.router.add_get("/healthz", self._health)
        application.router.add_get("/readyz", self._readiness)
        self._runner = web.AppRunner(application, shutdown_timeout=0.5)

    async def start(self, host: str, port: int, or_any_port: bool) -> None:
        await self._runner.setup()
        try:
            self._listener = await self._listen(host, port, or_any_port)
        except OSError as error:
            await self._runner.cleanup()
            raise OSError(
                f"cannot listen on {host}:{port} ({error.strerror}); set `listen` under [http]"
            ) from error
        self.url = (
            f"http://{f'[{host}]' if ':' in host else host}:{self._listener.sockets[0].getsockname()[1]}"
        )
        _log.info("status page and metrics at %s", self.url)

    async def stop(self) -> None:
        self._listener.close()
        await self._runner.cleanup()
        await self._page.stop()

    def on_alarm(self, alarm: Alarm) -> None:
        self._page.cleared.add(alarm)

    def collect(self) -> Iterable[Series]:
        return self._clients.collect()

    async def _listen(self, host: str, port: int, or_any_port: bool) -> asyncio.Server:
        assert self._runner.server
        loop, admit = asyncio.get_running_loop(), partial(self._clients.admit, self._runner.server)
        try:
            return await loop.create_server(admit, host, port)
        except OSError:
            if not or_any_port:
                raise
            return await loop.create_server(admit, host, 0)

    async def _metrics(self, request: web.Request) -> web.Response:
        parts, resumed_s = [generate_latest(self._process)], time.monotonic()
        for part in render(self._view.collect()):
            parts.append(part)
            if time.monotonic() - resumed_s > _SLICE_S:  # a large grid's page takes several frame periods
                await asyncio.sleep(_SLICE_S)
                resumed_s = time.monotonic()
        return web.Response(body=b"".join(parts), headers={"Content-Type": _METRICS_TYPE})

    async def _health(self, request: web.Request) -> web.Response:
        return (
            web.Response(text="ok\n")
            if self._view.is_alive()
            else web.Response(status=503, text="the pipeline is stuck\n")
        )

    async def _readiness(self, request: web.Request) -> web.Response:
        if self._view.is_ready():
            return web.Response(text=f"ready: {self._view.summary()}\n")
        return web.Response(status=503, text="not ready\n")
