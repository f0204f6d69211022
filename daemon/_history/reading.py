"""Reading the past for the HTTP port: the page's plots and reports, and `/history`.

Reads run one at a time in a worker process, which the first of them starts.
"""

import asyncio
import logging
import signal
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from aiohttp import web

from phasord.daemon._workers import JobError, WorkerProcess
from phasord.grid import InputError
from phasord.history import History

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_LIMIT_S = 20.0
_WORKER_MARGIN_S = 70.0
"""For the worker's start. A read ends itself before, unless it is stuck outside the interpreter."""
_MOST_WAITING = 64
"""A dashboard sends all its queries at once."""


class Refusal(NamedTuple):
    """Why there is no answer."""

    status: int
    """Of HTTP."""
    reason: str


NO_HISTORY = Refusal(404, "this daemon keeps no history; add a [history] table to its configuration")


class ReadingWorker:
    def __init__(self) -> None:
        self._worker = WorkerProcess(lambda failure: None)  # it is logged, and the client is told
        self._turn = asyncio.Lock()
        self._waiting = 0

    async def run(
        self, request: web.Request, read: Callable[..., _Result], *arguments: Any, limit_s: float = _LIMIT_S
    ) -> _Result | Refusal:
        if self._waiting >= _MOST_WAITING:
            return Refusal(503, "too many requests are waiting to read the history; try again")
        self._waiting += 1
        try:
            async with self._turn:
                if request.transport is None:  # as when its user has zoomed again
                    return Refusal(503, "the client has left")
                outcome: _Result | Refusal = await self._worker.run(
                    "reading", limit_s + _WORKER_MARGIN_S, read_in_time, limit_s, read, *arguments
                )
                return outcome
        except JobError as error:
            _log.error("reading the past for %s failed: %s", request.path, error)
            return Refusal(500, "the past cannot be read; see the daemon's log")
        finally:
            self._waiting -= 1

    async def stop(self) -> None:
        await self._worker.stop()


class _OutOfTime(BaseException):
    """Not an `Exception`, so that nothing on the way takes it for a failure of its own."""


def read_in_time(limit_s: float, read: Callable[..., _Result], *arguments: Any) -> _Result | Refusal:
    """Only for a worker's main thread."""

    def interrupt(*_: object) -> None:
        raise _OutOfTime

    signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, limit_s)
    try:
        return read(*arguments)
    except InputError as error:
        return Refusal(400, str(error))
    except OSError as error:
        return Refusal(500, f"the history cannot be read: {error.strerror}")
    except _OutOfTime:
        opened_history.cache_clear()  # it may have been stopped halfway through a change
        return Refusal(503, f"reading took over {limit_s:g} s; choose fewer signals or a shorter time")
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


@lru_cache(maxsize=1)
def opened_history(folder: Path) -> History:
    """For the reads. It remembers how far it has checked the spools."""
    return History(folder)
