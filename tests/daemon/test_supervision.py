"""The daemon's own parts, when they die, hang or overstay: workers, the embedded Redis and HTTP clients."""

import asyncio
import operator
import os
import signal
import socket
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pytest
import redis

from phasord.daemon import _workers
from phasord.daemon._cluster import jobs as shared
from phasord.daemon._jobs import Jobs, build_name
from phasord.daemon._redis import embedded
from phasord.daemon._redis.client import Server, stay_connected
from phasord.daemon._redis.keys import Keys
from phasord.daemon._tasks import cancel
from phasord.daemon._workers import JobError, LocalRunner, WorkerProcess
from tests.support.data import ROOT
from tests.support.jobs import WORKER, report_process
from tests.support.live import (
    OFF_THE_USUAL_PORT,
    Daemon,
    Process,
    RedisServer,
    background_loop,
    dead_source,
    eventually,
    members_named,
    only,
    write_config,
)


def soon(condition, timeout_s=60):
    return asyncio.to_thread(eventually, condition, timeout_s)


def ids_in(mark):
    """Of the worker and of its child, once `report_process` has begun."""
    return mark.exists() and [int(word) for word in mark.read_text().split()]


async def test_the_local_worker_is_replaced_when_it_dies_and_ends_with_the_runner(tmp_path):
    failures, results, mark = [], [], tmp_path / "mark"
    runner = LocalRunner(60, failures.append)
    try:
        submitted = [Jobs(runner).submit(report_process, (str(mark), 1.0), results.append) for _ in range(2)]
        assert submitted == [True, False]
        os.kill((await soon(lambda: ids_in(mark)))[1], signal.SIGKILL)
        assert await soon(lambda: results) == [os.getpid()]
        assert ["has died" in failure for failure in failures] == [True]
    finally:
        await runner.close()
    with pytest.raises(ProcessLookupError):
        os.kill(ids_in(mark)[1], 0)


@pytest.mark.slow
async def test_a_hung_worker_is_replaced_a_busy_one_runs_to_its_limit_and_a_failing_job_harms_none(
    monkeypatch,
):
    monkeypatch.setattr(_workers, "_HUNG_AFTER_S", 1.5)
    failures = []
    worker = WorkerProcess(failures.append)
    try:
        first_id = await worker.run("id", 60, os.getpid)
        with pytest.raises(JobError, match="ZeroDivisionError"):
            await worker.run("divide", 60, divmod, 1, 0)
        assert (await worker.run("id", 60, os.getpid), failures) == (first_id, [])
        os.kill(first_id, signal.SIGSTOP)
        assert await worker.run("measure", 60, len, bytes(2**22)) == 2**22  # more than its pipe holds
        assert failures == ["The worker process has hung with the job measure, and is replaced"]
        endless, queued = await asyncio.gather(
            worker.run("add", 2, sum, range(2**60)), worker.run("queued", 60, abs, -1), return_exceptions=True
        )
        assert (type(endless), queued) == (JobError, 1)
        assert failures[1:] == ["The job add was ended after 2 s, the `job_limit_s` under [cluster]"]
    finally:
        await worker.stop()


@pytest.mark.slow
def test_shared_workers_that_stop_hang_or_die_leave_the_group_and_their_job_is_done(tmp_path, monkeypatch):
    monkeypatch.setattr(shared, "_UNATTENDED_AFTER_S", 1.0)
    with RedisServer(tmp_path) as server, background_loop() as run, ExitStack() as stack:
        failures, results = [], []
        runner = shared.SharedRunner(Keys("phasord"), 600, failures.append)

        def submit(name, duration_s):
            async def in_loop():
                Jobs(runner).submit(report_process, (str(tmp_path / name), duration_s), results.append)

            run(in_loop()).result()

        def group():
            consumers = server.client.xinfo_consumers("phasord:jobs", "workers")
            return {int(consumer["name"].rpartition(b"-")[2]) for consumer in consumers}

        def next_to_take(name):
            return workers.pop(
                eventually(lambda: set(ids_in(tmp_path / name) or ()) & set(workers), 60).pop()
            )

        for session in (runner.send, runner.receive):
            run(session(Server(server.url).open()))
        submit("first", 3.0)
        assert "No worker takes the jobs" in eventually(lambda: failures)[0]
        server.client.flushall()
        command = [sys.executable, *WORKER, "worker", "--url", server.url]
        started = [
            stack.enter_context(Process(command, tmp_path / f"worker-{n}", cwd=ROOT)) for n in range(3)
        ]
        workers = {worker.process.pid: worker for worker in started}
        stopped = next_to_take("first")
        assert stopped.stop() == 0
        assert stopped.process.pid not in group()
        next_to_take("first").signal(signal.SIGSTOP)
        assert eventually(lambda: results, 60) == list(workers)
        assert any("taken over from a worker" in failure for failure in failures)
        runner._limit_s = 4  # only now, since on a busy machine a child takes longer than this to start
        submit("endless", 600.0)
        eventually(lambda: runner.outcomes["report_process", "failed"], 60)
        assert "ended after 4 s" in failures[-1]
        eventually(lambda: group() == set(workers) and server.client.xlen("phasord:jobs") == 0)
        workers.popitem()[1].kill()
        eventually(lambda: not group())


async def test_the_embedded_redis_outlasts_a_stall_and_is_replaced_when_it_hangs_or_dies(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(embedded, "_USUAL_PORT", 0x10000)  # no such port, so it takes a free one
    monkeypatch.setattr(embedded, "_HUNG_AFTER_S", 3.0)
    failures = []
    server = embedded.EmbeddedRedis(tmp_path, failures.append)
    client = redis.Redis.from_url((await server.start()).url, protocol=2, retry=None)

    def process_id():
        with suppress(redis.ConnectionError):
            return client.info()["process_id"]

    try:
        os.kill(first_id := process_id(), signal.SIGSTOP)
        await asyncio.sleep(1.0)
        os.kill(first_id, signal.SIGCONT)
        assert (process_id(), failures) == (first_id, [])
        for count, (number, word) in enumerate([(signal.SIGSTOP, "hung"), (signal.SIGKILL, "died")]):
            os.kill(old_id := process_id(), number)
            assert f"has {word}" in (await soon(lambda count=count: failures[count:]))[0]
            await soon(lambda old_id=old_id: process_id() not in (None, old_id))
    finally:
        await server.stop()
    assert process_id() is None


IMPATIENT = """
from phasord.daemon._web import clients
from phasord.cli import main
clients._MAY_IDLE_S = 3.0
main()
"""


@pytest.mark.slow
def test_idle_http_clients_are_capped_and_timed_out_and_shut_nobody_out(tmp_path):
    config = write_config(tmp_path, only(), sources=[dead_source()])
    with Daemon(config, program=["-c", IMPATIENT]) as daemon, ExitStack() as stack:
        address = "127.0.0.1", int(daemon.url.rpartition(":")[2])

        def connect(request=b""):
            client = stack.enter_context(socket.create_connection(address, timeout=20))
            client.sendall(request)
            return client

        def open_files():
            return len(list(Path(f"/proc/{daemon.process.pid}/fd").iterdir()))

        eventually(lambda: daemon.metric("phasord_redis_up"))
        before = open_files()
        for _ in range(6):
            for _ in range(50):
                connect()
            assert daemon.get("/healthz") == "ok\n"
        assert open_files() < before + 140
        assert daemon.metric("phasord_http_clients_dropped_total", cause="too_many")
        trickling = connect(b"GET /metrics HTTP/1.1\r\nX: ")
        connect(b"GET /page/uPlot.iife.min.js HTTP/1.1\r\nHost: a\r\n\r\n" * 200)  # and never reads
        steady = connect()
        for _ in range(16):
            steady.sendall(b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n")
            answer = b""
            while not answer.endswith(b"ok\n"):
                part = steady.recv(999)
                assert part
                answer += part
            with suppress(ConnectionError):
                trickling.sendall(b"x")
            time.sleep(0.25)
        steady.close()
        eventually(lambda: daemon.metric("phasord_http_clients") == 1, 2.5)  # the one that asks
        assert "Traceback" not in daemon.log()


@pytest.mark.slow
def test_a_replaced_embedded_redis_is_told_of_its_own_failure(tmp_path):
    with Daemon(
        write_config(tmp_path, only(), sources=[dead_source()]), program=OFF_THE_USUAL_PORT
    ) as daemon:
        client = redis.Redis.from_url((tmp_path / "state/redis.url").read_text(), protocol=2)

        def standing():
            with suppress(redis.ConnectionError):  # until the new server listens
                return b"".join(client.hvals("phasord:active_alarms"))

        [server_id] = members_named(daemon.process.pid, "valkey")
        os.kill(server_id, signal.SIGKILL)
        eventually(lambda: b"embedded Redis has died" in (standing() or b""))
        assert daemon.metric("phasord_alarms_raised_total", kind="service_failure") == 1


async def test_a_worker_of_another_build_refuses_the_job_and_says_what_to_do(tmp_path, monkeypatch):
    failures, results, keys = [], [], Keys("phasord")
    worker = shared.Worker(keys)
    monkeypatch.setattr(shared, "build_name", lambda: "0.1.0")  # as the first release names itself
    runner = shared.SharedRunner(keys, 60, failures.append)
    with RedisServer(tmp_path) as server:
        sessions = worker.session, runner.send, runner.receive
        tasks = [asyncio.create_task(stay_connected(Server(server.url), "test", one)) for one in sessions]
        Jobs(runner).submit(report_process, (str(tmp_path / "ran"), 0), results.append)
        await asyncio.to_thread(eventually, lambda: runner.outcomes["report_process", "failed"])
        await cancel(tasks)
    [failure] = failures
    assert f"it is phasord {build_name()} and the daemon is 0.1.0. Install the same on both" in failure
    assert not results and not (tmp_path / "ran").exists()


async def test_a_worker_gets_large_and_small_arrays_whole_and_may_write_to_them():
    large = np.arange(60_000.0).reshape(300, 200)
    worker = WorkerProcess(pytest.fail)
    try:
        for array in (large, large.T, large[::2, 1:], large[0]):
            doubled = await worker.run("double", 120, operator.imul, array, 2)
            np.testing.assert_array_equal(doubled, 2 * array)
    finally:
        await worker.stop()
