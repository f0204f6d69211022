"""The worker process, which runs slow jobs at a low priority, and is replaced when it fails.

A worker can fail in three ways. It dies, which closes its pipe. It hangs, stopped or waiting for
something that never comes, which shows within seconds as a process that uses no CPU time. Or its job
runs on and on, which only the time limit can tell from honest work. The first two may be the process's
fault, so the job is tried once more in a new one; a job that ran out of time would only do so again.
"""

import asyncio
import logging
import multiprocessing
import os
import pickle
import signal
import threading
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from phasord.daemon._jobs import REGISTERED, URGENT, Runner
from phasord.daemon._tasks import cancel

_log = logging.getLogger(__name__)
_NICENESS = 10
_LOOK_EVERY_S = 0.5
_BRIEF_S = 0.3
_LARGE_BYTES = 2**16
_HUNG_AFTER_S = 10.0  # jobs only compute, so nothing but a slow disk makes a sound one wait


class JobError(Exception):
    """A job gave no result."""


class _WorkerLostError(JobError):
    """The process died or hung."""


class _Child:
    """A process, and the pipe that takes work to it and brings the outcome back."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        with far_end:
            self.process.start()
        self._ticks = 0

    def exchange(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """It blocks until the work is done or the process has ended."""
        try:
            _send(self._pipe, (function, arguments))
            result, failure = self._pipe.recv()
        except (EOFError, OSError):
            raise _WorkerLostError("has died") from None
        if failure:
            raise JobError(failure)
        return result

    def is_busy(self) -> bool:
        """Whether it has used the CPU since the last call, or is waiting for its turn to."""
        try:
            state, *fields = Path(f"/proc/{self.process.pid}/stat").read_bytes().rpartition(b")")[2].split()
        except OSError:  # not Linux: the time limit remains
            return True
        ticks_before, self._ticks = self._ticks, int(fields[10]) + int(fields[11])  # utime and stime
        return state == b"R" or self._ticks != ticks_before


class WorkerProcess:
    """Runs one function at a time. `on_failure` is given a sentence each time that the process is replaced."""

    def __init__(self, on_failure: Callable[[str], None], waits: bool = False) -> None:
        """One that `waits` for a network or a disk is not taken for hung when it uses no CPU time."""
        self._on_failure, self._waits = on_failure, waits
        self._child: _Child | None = None
        self._turn = asyncio.Lock()

    async def run(self, name: str, limit_s: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """Raises `JobError`. The limit does not count the time spent waiting behind other jobs."""
        async with self._turn:
            try:
                return await self._attempt(name, limit_s, function, arguments)
            except _WorkerLostError:
                return await self._attempt(name, limit_s, function, arguments)

    @property
    def is_started(self) -> bool:
        return self._child is not None

    async def stop(self) -> None:
        if child := self._child:
            self._child = None
            child.process.kill()
            await asyncio.to_thread(child.process.join, _HUNG_AFTER_S)

    async def _attempt(
        self, name: str, limit_s: float, function: Callable[..., Any], arguments: tuple[Any, ...]
    ) -> Any:
        try:
            child = self._child = self._child or _Child()
        except OSError as error:
            self._report(f"No worker process can be started for the job {name}: {error}")
            raise JobError("there is no worker") from error
        work = asyncio.ensure_future(asyncio.to_thread(child.exchange, function, arguments))
        try:
            if await _ends_in_time(work, child, limit_s, self._waits):
                return work.result()
            self._report(f"The job {name} was ended after {limit_s:g} s, the `job_limit_s` under [cluster]")
            raise JobError("it ran out of time")
        except _WorkerLostError as error:
            self._report(f"The worker process {error} with the job {name}, and is replaced")
            await self.stop()
            raise
        finally:
            if work.cancel():  # its late answer must not be taken for the next job's
                await self.stop()

    def _report(self, message: str) -> None:
        _log.error("%s", message)
        self._on_failure(message)


async def _ends_in_time(work: asyncio.Future[Any], child: _Child, limit_s: float, may_wait: bool) -> bool:
    """Time is counted in looks, so that a pause of the whole host is not held against the worker."""
    taken_s = idle_s = 0.0
    while not (await asyncio.wait([work], timeout=_LOOK_EVERY_S))[0]:
        taken_s += _LOOK_EVERY_S
        idle_s = 0.0 if may_wait or child.is_busy() else idle_s + _LOOK_EVERY_S
        if idle_s >= _HUNG_AFTER_S:
            raise _WorkerLostError("has hung")
        if taken_s >= limit_s:
            return False
    return True


class LocalRunner(Runner):
    """One worker runs the jobs. Where they prove long, a second is started for the urgent ones."""

    def __init__(self, limit_s: float, on_failure: Callable[[str], None]) -> None:
        super().__init__()
        self._limit_s = limit_s
        self._worker, self._urgent_worker = WorkerProcess(on_failure), WorkerProcess(on_failure)
        self._tasks: set[asyncio.Task[None]] = set()

    def start(self, name: str, key: str, argument: Any) -> None:
        task = asyncio.create_task(self._run(name, key, argument))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def close(self) -> None:
        await cancel(self._tasks)
        await self._worker.stop()
        await self._urgent_worker.stop()

    async def _run(self, name: str, key: str, argument: Any) -> None:
        worker = self._urgent_worker if name in URGENT and self._has_long_jobs() else self._worker
        work = asyncio.ensure_future(worker.run(name, self._limit_s, REGISTERED[name], argument))
        try:
            await asyncio.wait([work])
        except asyncio.CancelledError:
            await cancel([work])
            raise
        self.finish(name, key, work.result)

    def _has_long_jobs(self) -> bool:
        waits_s = [
            time.monotonic() - began_s
            for (name, _), (began_s, _) in self.running.items()
            if name not in URGENT
        ]
        return self._urgent_worker.is_started or max(waits_s, default=0.0) > _BRIEF_S


def _serve(pipe: Connection) -> None:
    # The daemon decides when we stop: a signal to the whole group must not end a job under it.
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    os.nice(_NICENESS)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    while True:
        try:
            _answer(pipe, *_receive(pipe))
        except (EOFError, OSError):  # the daemon has gone
            return


def _send(pipe: Connection, request: object) -> None:
    """Large arrays are written as they lie. Pickling would copy them, and no set can run while it does."""
    arrays: list[memoryview] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if (view := buffer.raw()).nbytes < _LARGE_BYTES:
            return True
        arrays.append(view)
        return False

    pipe.send((pickle.dumps(request, protocol=5, buffer_callback=is_small), len(arrays)))
    for array in arrays:
        pipe.send_bytes(array)


def _receive(pipe: Connection) -> tuple[bytes, list[bytearray]]:
    request, count = pipe.recv()
    return request, [bytearray(pipe.recv_bytes()) for _ in range(count)]


def _answer(pipe: Connection, request: bytes, arrays: list[bytearray]) -> None:
    try:
        function, arguments = pickle.loads(request, buffers=arrays)
        answer = pickle.dumps((function(*arguments), ""))
    except Exception:
        answer = pickle.dumps((None, traceback.format_exc().rstrip()))
    pipe.send_bytes(answer)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)
