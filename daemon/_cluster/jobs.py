"""Slow jobs shared among `phasord worker` processes, through a consumer group.

A job stays pending until a worker acknowledges it, which it does after writing the result. While it
works it keeps claiming the job; when it dies the claims stop, and another worker takes the job over.
Whatever went wrong on the way comes back with the result, in the field `failure`, for the daemon's alarm.
"""

import asyncio
import logging
import math
import os
import socket
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

from redis import ResponseError

from phasord.daemon._cluster.codec import pack, unpack
from phasord.daemon._jobs import REGISTERED, Runner, build_name
from phasord.daemon._redis.client import BLOCK_MS, REDIS_ERRORS, Client, Server
from phasord.daemon._redis.keys import STREAM_VERSION, Keys
from phasord.daemon._workers import JobError, WorkerProcess

_log = logging.getLogger(__name__)
_GROUP = "workers"
_CLAIM_EVERY_S = 0.5
_ABANDONED_AFTER_MS = 3000
_CHECK_EVERY_S = 2.0
_RESULTS_KEPT_S = 600
_MOST_QUEUED = 1000
_GONE_AFTER_S = 10.0  # a live worker reads or claims twice a second
_UNATTENDED_AFTER_S = 10.0  # time for workers to start beside the daemon, or to find a Redis that is back

# Drops the workers that have long been silent and hold no job, and returns the number of live ones.
# It is a script so that none can take a job between the look and its removal, which would strand that job.
_ROLL_CALL = """
local workers, live = redis.pcall('XINFO', 'CONSUMERS', KEYS[1], ARGV[1]), 0
for _, fields in ipairs(workers) do
    local name, pending, idle = fields[2], fields[4], fields[6]
    if idle < tonumber(ARGV[2]) then
        live = live + 1
    elseif pending == 0 then
        redis.call('XGROUP', 'DELCONSUMER', KEYS[1], ARGV[1], name)
    end
end
return live
"""
# A job in hand is deleted, so that its daemon sends it again.
_LEAVE = """
for _, job in ipairs(redis.call('XPENDING', KEYS[1], ARGV[1], '-', '+', 1000, ARGV[2])) do
    redis.call('XDEL', KEYS[1], job[1])
end
redis.call('XGROUP', 'DELCONSUMER', KEYS[1], ARGV[1], ARGV[2])
"""


async def _count_live_workers(client: Client, keys: Keys) -> int:
    return int(await client.call("EVAL", _ROLL_CALL, 1, keys.jobs, _GROUP, round(_GONE_AFTER_S * 1000)))


class SharedRunner(Runner):
    """The daemon's side. It keeps each job until its result is in, and sends it again if Redis has lost it."""

    def __init__(self, keys: Keys, limit_s: float, on_failure: Callable[[str], None]) -> None:
        super().__init__()
        self._limit_s = limit_s
        self._on_failure = on_failure
        self._keys, self._build = keys, build_name()
        self._results = keys.results(uuid.uuid4().hex)
        self._open: dict[str, tuple[str, str, Any]] = {}
        self._entries: dict[str, bytes] = {}
        self._has_work = asyncio.Event()

    def start(self, name: str, key: str, argument: Any) -> None:
        self._open[uuid.uuid4().hex] = name, key, argument
        self._has_work.set()

    async def send(self, client: Client) -> None:
        loop, attended_s = asyncio.get_running_loop(), time.monotonic()
        while True:
            self._has_work.clear()
            for token, (name, key, argument) in list(self._open.items()):
                if token in self._open and not await self._is_known(client, token):
                    await self._enqueue(client, token, name, key, argument)
            if await _count_live_workers(client, self._keys) or not self._open:
                attended_s = time.monotonic()
            elif time.monotonic() - attended_s > _UNATTENDED_AFTER_S:
                self._on_failure(f"No worker takes the jobs in {self._keys.jobs}; start a `phasord worker`")
            timer = loop.call_later(_CHECK_EVERY_S, self._has_work.set)
            await self._has_work.wait()
            timer.cancel()

    async def receive(self, client: Client) -> None:
        while True:
            for _, entries in (
                await client.call("XREAD", "BLOCK", BLOCK_MS, "STREAMS", self._results, "0") or ()
            ):
                for entry, fields in entries:
                    self._take_result(fields)
                    await client.call("XDEL", self._results, entry)

    async def _is_known(self, client: Client, token: str) -> bool:
        """Queued, being worked on, or perhaps among the results."""
        entry = self._entries.get(token)
        if entry and (
            await client.call("XRANGE", self._keys.jobs, entry, entry)
            or await client.call("XLEN", self._results)
        ):
            return True
        return token not in self._open

    async def _enqueue(self, client: Client, token: str, name: str, key: str, argument: Any) -> None:
        packing = asyncio.ensure_future(asyncio.to_thread(pack, argument))
        await asyncio.wait([packing])
        if packing.exception():
            del self._open[token]
            self.finish(name, key, packing.result)
            return
        fields = (
            "version",
            STREAM_VERSION,
            "release",
            self._build,
            "job",
            name,
            "token",
            token,
            "reply_to",
            self._results,
            "limit_s",
            self._limit_s,
        )
        self._entries[token] = await client.call(
            "XADD", self._keys.jobs, "MAXLEN", _MOST_QUEUED, "*", *fields, "argument", packing.result()
        )

    def _take_result(self, fields: dict[bytes, bytes]) -> None:
        def result() -> Any:
            if b"error" in fields:
                raise JobError(fields[b"error"].decode(errors="replace"))
            return unpack(fields[b"result"])

        if failure := fields.get(b"failure"):
            self._on_failure(failure.decode(errors="replace"))
        token = fields.get(b"token", b"").decode(errors="replace")
        self._entries.pop(token, None)
        if job := self._open.pop(token, None):  # a job that was taken over may be answered twice
            self.finish(job[0], job[1], result)


class Worker:
    """A `phasord worker`. Jobs run in a child process, so that the claims go on however busy it is."""

    def __init__(self, keys: Keys) -> None:
        self._process = WorkerProcess(self._note_failure)
        self._failure = ""
        self._keys, self._build = keys, build_name()
        self._name = f"{socket.gethostname()}-{os.getpid()}"

    async def session(self, client: Client) -> None:
        jobs = self._keys.jobs
        try:
            await client.call("XGROUP CREATE", jobs, _GROUP, "0", "MKSTREAM")
        except ResponseError as error:
            if "BUSYGROUP" not in str(error):
                raise
        _log.info("worker %s is taking jobs from %s", self._name, jobs)
        counted_s = -math.inf
        while True:
            if time.monotonic() - counted_s > _CHECK_EVERY_S:
                counted_s = time.monotonic()
                await client.call("XGROUP CREATECONSUMER", jobs, _GROUP, self._name)
                await _count_live_workers(client, self._keys)
            entries = (
                await client.call(
                    "XAUTOCLAIM", jobs, _GROUP, self._name, _ABANDONED_AFTER_MS, "0", "COUNT", 1
                )
            )[1]
            if entries:
                _log.warning("taking over a job from a worker that has died or hung")
                self._note_failure("A job was taken over from a worker that has died or hung")
            else:
                read = (
                    "XREADGROUP",
                    "GROUP",
                    _GROUP,
                    self._name,
                    "COUNT",
                    1,
                    "BLOCK",
                    BLOCK_MS,
                    "STREAMS",
                    jobs,
                    ">",
                )
                entries = [entry for _, found in await client.call(*read) or () for entry in found]
            for entry, fields in entries:
                if entry:
                    await self._do(client, entry, fields)

    async def stop(self, server: Server) -> None:
        """After the session has ended. If Redis is away, the others remove us from the group later."""
        await self._process.stop()
        with suppress(*REDIS_ERRORS):
            async with server.open() as client:
                await client.call("EVAL", _LEAVE, 1, self._keys.jobs, _GROUP, self._name)

    def _note_failure(self, failure: str) -> None:
        self._failure = f"{failure} (worker {self._name})"

    async def _do(self, client: Client, entry: bytes, fields: dict[bytes, bytes]) -> None:
        jobs, began_s = self._keys.jobs, time.monotonic()
        reply_to = fields.get(b"reply_to", b"").decode(errors="replace")
        if reply_to.startswith(self._keys.results("")):
            work = asyncio.ensure_future(self._answer(fields))
            try:
                while not (await asyncio.wait([work], timeout=_CLAIM_EVERY_S))[0]:
                    await client.call(
                        "XCLAIM", jobs, _GROUP, self._name, 0, entry, "JUSTID", parse_justid=True
                    )
            finally:
                work.cancel()
            await client.call(
                "XADD",
                reply_to,
                "*",
                "version",
                STREAM_VERSION,
                "token",
                fields.get(b"token", b""),
                "failure",
                self._failure,
                *work.result(),
            )
            self._failure = ""
            await client.call("EXPIRE", reply_to, _RESULTS_KEPT_S)
            _log.debug("job %r took %.2f s", fields.get(b"job"), time.monotonic() - began_s)
        await client.call("XACK", jobs, _GROUP, entry)
        await client.call("XDEL", jobs, entry)

    async def _answer(self, fields: dict[bytes, bytes]) -> tuple[str, bytes | str]:
        try:
            if (build := fields[b"release"].decode()) != self._build:
                refusal = (
                    f"The worker {self._name} refuses jobs: it is phasord {self._build} and the daemon is "
                    f"{build}. Install the same on both, and restart the older"
                )
                _log.error("%s", refusal)
                self._note_failure(refusal)
                return "error", refusal
            name, limit_s = fields[b"job"].decode(), float(fields.get(b"limit_s", math.inf))
            return "result", await self._process.run(name, limit_s, _run_packed, name, fields[b"argument"])
        except Exception as error:
            _log.exception("a job failed")
            return "error", f"{type(error).__name__}: {error}"


def _run_packed(name: str, argument: bytes) -> bytes:
    import_module("phasord.daemon._analytics")  # which registers the jobs
    return pack(REGISTERED[name](unpack(argument)))
