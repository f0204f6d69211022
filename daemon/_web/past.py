"""What the page reads from files. A worker process does it, which the first such request starts."""

import logging
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from phasord.daemon._messages import to_json
from phasord.daemon._web.recent import Buckets
from phasord.daemon._workers import JobError, WorkerProcess
from phasord.grid import InputError
from phasord.history import History, Traces

_log = logging.getLogger(__name__)
_LIMIT_S = 90.0
"""With the worker's start."""
_MOST_WAITING = 32


class Past:
    def __init__(self, history_folder: Callable[[], Path | None]) -> None:
        self._history_folder = history_folder
        self._worker = WorkerProcess(lambda failure: None)  # it is logged, and the page says so
        self._waiting = 0

    async def courses(self, signals: Sequence[str], buckets: Buckets) -> bytes:
        """The `courses` of some signals, as `RecentSignals` gives them, or the `trouble` that there was."""
        try:
            if (folder := self._history_folder()) is None:
                raise InputError("this daemon keeps no history")
            answer: bytes = await self.run(read_courses, folder, signals, buckets)
        except InputError as error:
            return to_json({"courses": [], "trouble": str(error)})
        return answer

    async def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Raises `InputError`, with a sentence for the reader."""
        if self._waiting >= _MOST_WAITING:
            raise InputError("the history is busy")
        self._waiting += 1
        try:
            return await self._worker.run("page", _LIMIT_S, function, *arguments)
        except JobError as error:
            _log.error("reading the past for the page failed: %s", error)
            raise InputError("the past cannot be read; see the daemon's log") from None
        finally:
            self._waiting -= 1

    async def stop(self) -> None:
        await self._worker.stop()


def read_courses(folder: Path, signals: Sequence[str], buckets: Buckets) -> bytes:
    """The course of a signal of which the history holds nothing is null."""
    exact = [signal for signal in signals if "*" not in signal]  # a pattern could ask for the whole grid
    found = _read(folder, exact, buckets)
    if not found and len(exact) > 1:  # one that is missing fails them all
        for signal in exact:
            found |= _read(folder, [signal], buckets)
    return to_json({"courses": [found.get(signal) for signal in signals], "trouble": ""})


def _read(folder: Path, signals: Sequence[str], buckets: Buckets) -> dict[str, dict[str, Any]]:
    start_ns, step_ns = (round(each_s * 1e3) * 10**6 for each_s in (buckets.start_s, buckets.step_s))
    end_ns = start_ns + buckets.length * step_ns
    try:
        held = _opened(folder).overview(signals, start_ns, end_ns, step_s=buckets.step_s) if signals else None
    except InputError:
        held = None
    if held is None:
        return {}
    places = (held.minimum.time_ns - start_ns) // step_ns
    is_wanted = (places >= 0) & (places < buckets.length)

    def spread(traces: Traces, signal: str) -> Any:
        values = np.full(buckets.length, np.nan, np.float32)
        values[places[is_wanted]] = traces.values[signal][is_wanted]
        return values

    return {
        signal: {"minimum": spread(held.minimum, signal), "maximum": spread(held.maximum, signal)}
        for signal in held.minimum.values
    }


@lru_cache(maxsize=1)
def _opened(folder: Path) -> History:
    """It remembers how far it has checked the spools."""
    return History(folder)
