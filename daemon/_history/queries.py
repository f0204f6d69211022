"""`/history` on the HTTP port: the part of Prometheus's query API that Grafana needs."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from urllib.parse import parse_qs

from aiohttp import web

from phasord.daemon._history.reading import NO_HISTORY, ReadingWorker, Refusal, opened_history
from phasord.daemon._messages import to_json
from phasord.daemon._metrics import Metric, Series
from phasord.history._prometheus import Parameters, answer

_PREFIX = "/history/api/v1/"
_ROUTES = ("query", "query_range", "series", "labels", "label/{name}/values")
_EMPTY = {"metadata": {}, "rules": {"groups": []}, "query_exemplars": []}
_CHUNK_BYTES = 2**18
_ERROR_TYPES = {400: "bad_data", 404: "not_found", 500: "internal", 503: "unavailable"}

QUERIES = Metric(
    "phasord_history_queries_total", "counter", "Requests to `/history`, by their HTTP status.", ("status",)
)


def read_answer(folder: Path, route: str, parameters: Parameters) -> bytes:
    return answer(opened_history(folder), route, parameters)


def _error_body(refusal: Refusal) -> bytes:
    text = refusal.reason.encode(errors="replace").decode()
    return to_json({"status": "error", "errorType": _ERROR_TYPES[refusal.status], "error": text})


class HistoryQueries:
    """`folder` gives the history's, or None while there is none."""

    def __init__(self, folder: Callable[[], Path | None], worker: ReadingWorker) -> None:
        self._folder, self._worker = folder, worker
        self._statuses = Counter(dict.fromkeys((200, *_ERROR_TYPES), 0))

    def add_routes(self, router: web.UrlDispatcher) -> None:
        for route in (*_ROUTES, *_EMPTY):
            router.add_get(_PREFIX + route, self._serve, allow_head=False)
            router.add_post(_PREFIX + route, self._serve)

    def collect(self) -> Iterable[Series]:
        yield from (QUERIES.one(count, status=status) for status, count in self._statuses.items())

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        found = await self._answer(request)
        status, body = (found.status, _error_body(found)) if isinstance(found, Refusal) else (200, found)
        self._statuses[status] += 1
        response = web.StreamResponse(status=status, headers={"Content-Type": "application/json"})
        response.content_length = len(body)
        with suppress(ConnectionError):
            await response.prepare(request)
            for start in range(0, len(body), _CHUNK_BYTES):  # so that sets are processed in between
                await response.write(body[start : start + _CHUNK_BYTES])
                await asyncio.sleep(0)
        return response

    async def _answer(self, request: web.Request) -> bytes | Refusal:
        if (folder := self._folder()) is None:
            return NO_HISTORY
        if (route := request.path.removeprefix(_PREFIX)) in _EMPTY:
            return to_json({"status": "success", "data": _EMPTY[route]})
        try:
            form = (await request.read()).decode(errors="replace")
            parameters = parse_qs(f"{form}&{request.rel_url.raw_query_string}", max_num_fields=100)
        except ValueError:
            return Refusal(400, "there are too many parameters")
        return await self._worker.run(request, read_answer, folder, route, parameters)
