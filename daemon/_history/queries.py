"""`/history` on the HTTP port. Queries run one at a time in a worker process, which the first of them starts."""

import asyncio
import logging
import signal
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from urllib.parse import parse_qs

from aiohttp import web

from phasord.daemon._messages import to_json
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._workers import JobError, WorkerProcess
from phasord.grid import InputError
from phasord.history import History
from phasord.history._prometheus import Parameters, answer

_log = logging.getLogger(__name__)
_PREFIX = "/history/api/v1/"
_ROUTES = ("query", "query_range", "series", "labels", "label/{name}/values")
_EMPTY = {"metadata": {}, "rules": {"groups": []}, "query_exemplars": []}
_LIMIT_S = 20.0
_WORKER_LIMIT_S = 90.0
"""With the worker's start. A query ends itself long before, unless it is stuck outside the interpreter."""
_MOST_WAITING = 64
"""A dashboard sends all its queries at once."""
_CHUNK_BYTES = 2**18
_ERROR_TYPES = {400: "bad_data", 404: "not_found", 500: "internal", 503: "unavailable"}

QUERIES = Metric(
    "phasord_history_queries_total", "counter", "Requests to `/history`, by their HTTP status.", ("status",)
)


class _OutOfTime(Exception):
    pass


def answer_in_time(folder: Path, route: str, parameters: Parameters, limit_s: float) -> tuple[int, bytes]:
    """The HTTP status and the body. Only for a worker's main thread."""

    def interrupt(*_: object) -> None:
        raise _OutOfTime

    signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, limit_s)
    try:
        return 200, answer(_opened(folder), route, parameters)
    except InputError as error:
        return _refusal(400, str(error))
    except OSError as error:
        return _refusal(500, f"the history cannot be read: {error.strerror}")
    except _OutOfTime:
        _opened.cache_clear()  # it may have been stopped halfway through a change
        return _refusal(503, f"the query took over {limit_s:g} s; choose fewer series or a shorter time")
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


@lru_cache(maxsize=1)
def _opened(folder: Path) -> History:
    """It remembers how far it has checked the spools."""
    return History(folder)


def _refusal(status: int, message: str) -> tuple[int, bytes]:
    text = message.encode(errors="replace").decode()
    return status, to_json({"status": "error", "errorType": _ERROR_TYPES[status], "error": text})


class HistoryQueries:
    """`folder` gives the history's, or None while there is none."""

    def __init__(self, folder: Callable[[], Path | None]) -> None:
        self._folder = folder
        self._worker = WorkerProcess(lambda failure: None)  # it is logged, and the client is told
        self._turn = asyncio.Lock()
        self._waiting = 0
        self._statuses = Counter(dict.fromkeys((200, *_ERROR_TYPES), 0))

    def add_routes(self, router: web.UrlDispatcher) -> None:
        for route in (*_ROUTES, *_EMPTY):
            router.add_get(_PREFIX + route, self._serve, allow_head=False)
            router.add_post(_PREFIX + route, self._serve)

    async def close(self) -> None:
        await self._worker.stop()

    def collect(self) -> Iterable[Series]:
        yield from (QUERIES.one(count, status=status) for status, count in self._statuses.items())

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        status, body = await self._answer(request)
        self._statuses[status] += 1
        response = web.StreamResponse(status=status, headers={"Content-Type": "application/json"})
        response.content_length = len(body)
        with suppress(ConnectionError):
            await response.prepare(request)
            for start in range(0, len(body), _CHUNK_BYTES):  # so that sets are processed in between
                await response.write(body[start : start + _CHUNK_BYTES])
                await asyncio.sleep(0)
        return response

    async def _answer(self, request: web.Request) -> tuple[int, bytes]:
        if (folder := self._folder()) is None:
            return _refusal(404, "this daemon keeps no history; add a [history] table to its configuration")
        if (route := request.path.removeprefix(_PREFIX)) in _EMPTY:
            return 200, to_json({"status": "success", "data": _EMPTY[route]})
        try:
            form = (await request.read()).decode(errors="replace")
            parameters = parse_qs(f"{form}&{request.rel_url.raw_query_string}", max_num_fields=100)
        except ValueError:
            return _refusal(400, "there are too many parameters")
        if self._waiting >= _MOST_WAITING:
            return _refusal(503, "too many queries are waiting; try again")
        self._waiting += 1
        try:
            async with self._turn:
                if request.transport is None:  # as when Grafana's user has zoomed again
                    return _refusal(503, "the client has left")
                arguments = folder, route, parameters, _LIMIT_S
                outcome: tuple[int, bytes] = await self._worker.run(
                    "query", _WORKER_LIMIT_S, answer_in_time, *arguments
                )
                return outcome
        except JobError as error:
            _log.error("a query of the history failed: %s", error)
            return _refusal(500, "the query failed; see the daemon's log")
        finally:
            self._waiting -= 1
