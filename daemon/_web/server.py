"""The HTTP port. `access.py` says who may use it."""

import asyncio
import logging
import time
from collections.abc import Iterable
from functools import partial

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from phasord.daemon._alarms.engine import Alarm
from phasord.daemon._history.queries import HistoryQueries
from phasord.daemon._history.reading import ReadingWorker
from phasord.daemon._metrics import Series, render
from phasord.daemon._web.access import Access
from phasord.daemon._web.actions import AlarmActions
from phasord.daemon._web.clients import HttpClients
from phasord.daemon._web.page import StatusPage
from phasord.daemon._web.view import View

_log = logging.getLogger(__name__)
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SLICE_S = 0.001
_HANDSHAKE_S = 5.0
"""Short, since the bound on clients sees a connection only once its TLS stands."""


class WebServer:
    def __init__(self, view: View, access: Access) -> None:
        self.url = ""
        self._view, self._access = view, access
        self._process = CollectorRegistry()
        ProcessCollector(namespace="phasord", registry=self._process)
        self._worker = ReadingWorker()
        self._page = StatusPage(view, access, self._worker)
        self._clients = HttpClients()
        application = web.Application(middlewares=[access.require_login])
        application.on_response_prepare.append(self._clients.on_response)
        self._page.add_routes(application.router)
        AlarmActions(view.pipeline.alarms, view.handling, access).add_routes(application.router)
        self._history = HistoryQueries(view.history_folder, self._worker)
        self._history.add_routes(application.router)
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
        await self._page.start()
        scheme, port = "https" if self._access.tls else "http", self._listener.sockets[0].getsockname()[1]
        self.url = f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"
        for warning in self._access.warnings():
            _log.warning("%s", warning)
        _log.info("status page and metrics at %s", self.url)

    async def stop(self) -> None:
        self._listener.close()
        await self._runner.cleanup()
        self._page.stop()
        await self._worker.stop()

    def on_alarm(self, alarm: Alarm) -> None:
        self._page.cleared.add(alarm)

    def collect(self) -> Iterable[Series]:
        yield from self._clients.collect()
        yield from self._history.collect()

    async def _listen(self, host: str, port: int, or_any_port: bool) -> asyncio.Server:
        assert self._runner.server
        admit, tls = partial(self._clients.admit, self._runner.server), self._access.tls
        listen = partial(
            asyncio.get_running_loop().create_server,
            admit,
            host,
            ssl=tls,
            ssl_handshake_timeout=tls and _HANDSHAKE_S,
        )
        try:
            return await listen(port)
        except OSError:
            if not or_any_port:
                raise
            return await listen(0)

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
