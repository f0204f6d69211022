"""The console's routes. What is under /page/ is for the page alone, and may change with any release."""

import math
import time
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import PurePath
from typing import Any

from aiohttp import web

from phasord.daemon._history.reading import NO_HISTORY, ReadingWorker, Refusal
from phasord.daemon._messages import to_json
from phasord.daemon._web.access import Access
from phasord.daemon._web.alarm_groups import ClearedAlarms, alarmed_subjects, standing_groups
from phasord.daemon._web.cards import describe_card
from phasord.daemon._web.directory import Listing, describe_directory, describe_network
from phasord.daemon._web.incidents import DOWNLOADS, Incidents, download
from phasord.daemon._web.past import read_courses
from phasord.daemon._web.recent import Buckets
from phasord.daemon._web.recorder import Recorder
from phasord.daemon._web.snapshot import describe_pipeline
from phasord.daemon._web.tables import ROWS_PER_PAGE, describe_lines, describe_pmus, describe_sources
from phasord.daemon._web.view import View

_SHARED_FOR_S = 0.2, 1.0
"""An answer serves all who ask the same within this time, so that many viewers cost little more than one."""
_MOST_SHARE_OF_LOOP = 0.003
"""An answer that was costly to make is shared for longer, within those bounds."""
_LATEST_INCIDENTS = 3
_REPORT_LIMIT_S = 90.0
_MOST_SIGNALS, _MOST_BUCKETS = 60, 2000
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    # Trusted Types make the browser refuse markup from any string, so a device's name can only be text.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class StatusPage:
    def __init__(self, view: View, access: Access, worker: ReadingWorker) -> None:
        self.cleared = ClearedAlarms()
        self._view, self._pipeline, self._access = view, view.pipeline, access
        self._recorder = Recorder(view.pipeline)
        self._worker, self._incidents = worker, Incidents(view.incidents)
        self._network, self._directory = Listing(), Listing()
        self._shared: dict[str, tuple[float, bytes]] = {}

    def add_routes(self, router: web.UrlDispatcher) -> None:
        for file in (files(__package__) / "static").iterdir():
            if content_type := _TYPES.get(PurePath(file.name).suffix):
                path = "/" if file.name == "index.html" else f"/page/{file.name}"
                router.add_get(path, partial(_send_file, file.read_bytes(), content_type))
        pipeline, readings = self._pipeline, self._recorder.branches
        answers: dict[str, Callable[[web.Request], object]] = {
            "status": self._status,
            "recent": self._recent,
            "card": lambda request: describe_card(pipeline, readings, request.query.get("subject", "")),
            "lines": lambda request: describe_lines(pipeline, readings, _first_row(request)),
            "pmus": lambda request: describe_pmus(pipeline, _first_row(request)),
            "sources": lambda request: describe_sources(pipeline.concentrator, _first_row(request)),
            "incidents": lambda request: self._incidents.listed(_first_row(request), ROWS_PER_PAGE),
            "incident": lambda request: self._incidents.get(request.query.get("id", "")),
            "standing": lambda request: self._standing(_first_row(request)),
        }
        for name, answer in answers.items():
            router.add_get(f"/page/{name}", partial(self._send_shared, answer))
        router.add_get("/page/past", self._send_past)
        router.add_get("/page/incident-{id:[0-9a-f]+}.{kind:html|pdf|zip}", self._send_download)
        router.add_get("/page/message", self._send_message)
        router.add_get("/page/network", partial(self._send_listing, self._network))
        router.add_get("/page/directory", partial(self._send_listing, self._directory))

    async def start(self) -> None:
        await self._incidents.recall()
        self._recorder.start()
        self._pipeline.publisher.readers.append(self._incidents.on_message)

    def stop(self) -> None:
        self._recorder.stop()

    async def _send_past(self, request: web.Request) -> web.Response:
        plotted, folder = _plotted(request), self._view.history_folder()
        found = await self._worker.run(request, read_courses, folder, *plotted) if folder else NO_HISTORY
        if isinstance(found, Refusal):
            return _response(to_json({"courses": [], "trouble": found.reason}))
        return _response(found)

    async def _send_download(self, request: web.Request) -> web.Response:
        incident_id, kind, grid = (
            request.match_info["id"],
            request.match_info["kind"],
            self._pipeline.site.grid,
        )
        arguments = self._view.incidents, incident_id, grid and grid.network, kind
        body = await self._worker.run(request, download, *arguments, limit_s=_REPORT_LIMIT_S)
        if isinstance(body, Refusal):
            return web.Response(status=body.status, text=f"{body.reason}\n")
        headers = _HEADERS | {"Content-Disposition": "attachment"}
        return web.Response(body=body, content_type=DOWNLOADS[kind], headers=headers)

    async def _send_shared(
        self, answer: Callable[[web.Request], object], request: web.Request
    ) -> web.Response:
        now_s, began_s = time.monotonic(), time.thread_time()
        self._shared = {asked: kept for asked, kept in self._shared.items() if kept[0] > now_s}
        if request.path_qs not in self._shared:
            body, (shortest_s, longest_s) = to_json(answer(request)), _SHARED_FOR_S
            shared_s = min(max(shortest_s, (time.thread_time() - began_s) / _MOST_SHARE_OF_LOOP), longest_s)
            self._shared[request.path_qs] = now_s + shared_s, body
        return _response(self._shared[request.path_qs][1])

    async def _send_message(self, request: web.Request) -> web.Response:
        return _response(
            self._pipeline.publisher.latest.get(request.query.get("topic", ""), {}).get("", b"null")
        )

    async def _send_listing(self, listing: Listing, request: web.Request) -> web.Response:
        self._follow_site()
        return _response(await listing.answer())

    def _status(self, request: web.Request) -> dict[str, Any]:
        pipeline = self._pipeline
        self._follow_site()
        return {
            **describe_pipeline(pipeline, self._view.is_active()),
            "summary": self._view.summary(),
            "takes_changes": self._access.takes_changes,
            "has_history": self._view.history_folder() is not None,
            "incidents": self._incidents.listed(0, _LATEST_INCIDENTS),
            "network_version": self._network.version,
            "directory_version": self._directory.version,
            "overview": self._recorder.overview,
            "unread_branches": self._recorder.branches.unread(pipeline.live) if pipeline.live else [],
            "alarms": self._standing(0),
            "alarmed": alarmed_subjects(pipeline.alarms.standing()),
            "cleared": self.cleared.groups(),
        }

    def _standing(self, first: int) -> dict[str, Any]:
        return standing_groups(self._pipeline.alarms.standing(), self._pipeline.alarms.present, first)

    def _recent(self, request: web.Request) -> object:
        signals, buckets = _plotted(request)
        self._recorder.recent.watch(signals, time.monotonic())
        return self._recorder.recent.read(signals, buckets)

    def _follow_site(self) -> None:
        """A reload may bring another network, and any source other PMUs."""
        grid, sample = self._pipeline.site.grid, self._pipeline.sample
        self._network.follow(grid and grid.network, lambda: describe_network(grid.network) if grid else b"")
        if sample:
            layout, rows = sample.frames.layout, sample.frames.phasor_row
            self._directory.follow(rows, partial(describe_directory, layout, rows, grid))


async def _send_file(body: bytes, content_type: str, request: web.Request) -> web.Response:
    return _response(body, content_type)


def _response(body: bytes, content_type: str = "application/json") -> web.Response:
    return web.Response(body=body, content_type=content_type, charset="utf-8", headers=_HEADERS)


def _number(request: web.Request, name: str, least: float, most: float, default: str = "") -> float:
    try:
        number = float(request.query.get(name, default))
    except ValueError:
        number = math.nan
    if not least <= number <= most:
        raise web.HTTPBadRequest(text=f"`{name}` must be a number from {least:g} to {most:g}\n")
    return number


def _first_row(request: web.Request) -> int:
    return int(_number(request, "first", 0, 1e9, "0"))


def _plotted(request: web.Request) -> tuple[list[str], Buckets]:
    if len(signals := request.query.getall("signal", [])) > _MOST_SIGNALS:
        raise web.HTTPBadRequest(text=f"ask for at most {_MOST_SIGNALS} signals\n")
    start_s, step_s = _number(request, "start", 0, 2**33), _number(request, "step", 1e-3, 1e6)
    return signals, Buckets(start_s, step_s, int(_number(request, "length", 1, _MOST_BUCKETS)))
