"""A running daemon with its Redis, and the faults that can befall them. Each fault lasts for a `with` block."""

import os
import re
import resource
import shutil
import signal
import socket
import time
import urllib.error
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress

import redis

from tests.support.live import (
    OFF_THE_USUAL_PORT,
    START_TIMEOUT_S,
    Daemon,
    RedisServer,
    eventually,
    family,
    free_port,
    members_named,
    stream_messages,
)

_NO_LIMIT = resource.RLIM_INFINITY
_NOTICED_WITHIN_S = 30


@contextmanager
def paused(process, extra_s=0.0):
    process.signal(signal.SIGSTOP)
    time.sleep(extra_s)
    yield
    process.signal(signal.SIGCONT)


class Surroundings:
    """Subclasses bring a kind of Redis: its `settings`, a `client`, and the names of its `redis_faults`."""

    redis_faults = ("redis_full", "slow_subscriber")
    restarts = ("daemon_killed", "backup_restored")

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.http_port = free_port()
        self.daemon = None
        self.lives = 0
        self.on_death = lambda: None
        self.raised = Counter()
        """What the daemons that have ended said of their alarms, just before."""
        self.journals_lost = 0
        self.failed_parts = []
        """The owner of each `service_failure` that is due, and the time of its cause."""
        self._hung_workers = []
        self._file_limit = _NO_LIMIT

    @property
    def faults(self):
        """By the part that they befall. The daemon's are last, since the others need it to answer."""
        return {
            "worker": ["worker_killed", "worker_hung"],
            "redis": list(self.redis_faults),
            "disk": ["disk_full"],
            "daemon": ["daemon_paused", "empty_reload", "idle_clients", *self.restarts],
        }

    def start(self, config):
        """It is asked whether it is ready, since with a full disk it can write no log."""
        self.config, self.lives = config, self.lives + 1
        self.daemon = self.stack.enter_context(Daemon(config, wait=False, program=OFF_THE_USUAL_PORT))
        self.daemon.url = f"http://127.0.0.1:{self.http_port}"
        self._limit_files()

        def is_ready():
            assert self.daemon.process.poll() is None, self.daemon.log()
            with suppress(urllib.error.URLError, ConnectionError, TimeoutError):
                return self.daemon.get("/readyz")

        eventually(is_ready, START_TIMEOUT_S)
        if self.lives == 1:
            shutil.copytree(self.folder / "state", self.folder / "backup")

    def count_raised(self):
        for kind, count in re.findall(
            r'(?m)^phasord_alarms_raised_total\{kind="(\w+)"\} (\S+)', self.daemon.get("/metrics")
        ):
            self.raised[kind] += float(count)

    def streams(self):
        """The stream of alarms, on each server that has had one of its own."""
        return [stream_messages(self.client, "alarms")]

    def wait_for_workers(self):
        eventually(lambda: not set(self._hung_workers) & set(family(self.daemon.process.pid)), 90)

    @contextmanager
    def worker_killed(self):
        os.kill(self._worker(), signal.SIGKILL)
        self.failed_parts.append(("worker", time.time()))
        yield

    @contextmanager
    def worker_hung(self):
        """It stays so, through the faults that follow, until the daemon replaces it."""
        self._hung_workers.append(worker_id := self._worker())
        self.stack.callback(_kill_if_alive, os.pidfd_open(worker_id))
        os.kill(worker_id, signal.SIGSTOP)
        self.failed_parts.append(("worker", time.time()))
        yield

    @contextmanager
    def redis_full(self):
        self.client.config_set("maxmemory", 1)
        yield
        self.client.config_set("maxmemory", 0)

    @contextmanager
    def slow_subscriber(self):
        with self.client.pubsub() as subscriber:
            subscriber.psubscribe("phasord:*")
            yield

    @contextmanager
    def disk_full(self):
        self._file_limit = 1
        self._limit_files()
        yield
        self._file_limit = _NO_LIMIT
        self._limit_files()

    def daemon_paused(self):
        return paused(self.daemon, extra_s=1.0)  # past its own watchdogs

    @contextmanager
    def daemon_killed(self):
        yield
        self._kill(loses_journal=self._file_limit != _NO_LIMIT)
        self.start(self.config)

    @contextmanager
    def backup_restored(self):
        yield
        self._kill(loses_journal=True)
        shutil.copytree(self.folder / "backup", self.folder / "state", dirs_exist_ok=True)
        self.start(self.config)

    @contextmanager
    def empty_reload(self):
        """As when an editor has emptied the file and not yet written it again."""
        text, refused = (
            self.config.read_text(),
            self.daemon.metric("phasord_reloads_total", outcome="refused"),
        )
        self.config.write_text("")
        self.daemon.signal(signal.SIGHUP)
        yield
        eventually(lambda: self.daemon.metric("phasord_reloads_total", outcome="refused") > refused)
        self.config.write_text(text)
        self.daemon.signal(signal.SIGHUP)

    @contextmanager
    def idle_clients(self):
        with ExitStack() as clients:
            for _ in range(4):
                for _ in range(50):
                    clients.enter_context(socket.create_connection(("127.0.0.1", self.http_port), 20))
                assert self.daemon.metric("phasord_http_clients") <= 128
            yield

    def _worker(self):
        """One that has done a job, so that its end is a failure of its own."""
        self.wait_for_workers()
        done = self.daemon.metric("phasord_jobs_total", outcome="done")
        eventually(lambda: self.daemon.metric("phasord_jobs_total", outcome="done") > done, START_TIMEOUT_S)
        [worker_id] = members_named(self.daemon.process.pid, "spawn_main")
        return worker_id

    def _limit_files(self):
        for member in family(self.daemon.process.pid):  # a child that started meanwhile has the limit too
            with suppress(ProcessLookupError):
                resource.prlimit(member, resource.RLIMIT_FSIZE, (self._file_limit, _NO_LIMIT))

    def _kill(self, loses_journal):
        if loses_journal:  # and with it, whatever Redis did not have yet
            self.journals_lost += 1
        else:
            self.count_raised()
        self.daemon.kill()
        assert "Traceback" not in self.daemon.log()
        self.failed_parts = [part for part in self.failed_parts if part[1] < time.time() - _NOTICED_WITHIN_S]
        self.on_death()


class OneServer(Surroundings):
    redis_faults = (*Surroundings.redis_faults, "redis_killed", "redis_frozen")

    def __init__(self, folder, stack):
        super().__init__(folder, stack)
        self._start_redis(None)
        self.settings, self.client = self._server.settings, self._server.client

    @contextmanager
    def redis_killed(self):
        self._server.kill()
        yield
        self._start_redis(self._server.port)

    def redis_frozen(self):
        return paused(self._server)

    def _start_redis(self, port):
        lasting = "--appendonly", "yes", "--appendfsync", "always"
        self._server = self.stack.enter_context(RedisServer(self.folder, *lasting, port=port))


class UnderSentinel(Surroundings):
    redis_faults = ("failover",)

    def __init__(self, folder, stack):
        super().__init__(folder, stack)
        quick = "--repl-diskless-sync-delay", "0"
        first = stack.enter_context(RedisServer(folder, *quick))
        second = stack.enter_context(RedisServer(folder, *quick, "--replicaof", "127.0.0.1", first.port))
        self._pair = [first, second]
        """The primary is first."""
        self._wait_for_replica()
        (folder / "sentinel.conf").write_text(f"sentinel monitor grid 127.0.0.1 {first.port} 1\n")
        self._sentinel = stack.enter_context(
            RedisServer(folder, "--sentinel", config=[folder / "sentinel.conf"])
        )
        self.settings = f'[redis]\nurl = "redis+sentinel://127.0.0.1:{self._sentinel.port}/grid"\n'

    @property
    def client(self):
        return self._pair[0].client

    @contextmanager
    def failover(self):
        """A planned one, in which the old primary goes on taking writes that it will lose."""

        def has_begun():
            with suppress(redis.ResponseError):  # it does not know the replica yet
                return self._sentinel.client.execute_command("SENTINEL", "FAILOVER", "grid")

        eventually(has_begun, 60)
        yield
        self._pair.reverse()
        self._wait_for_replica()

    def _wait_for_replica(self):
        def is_linked():
            with suppress(
                redis.ConnectionError
            ):  # Sentinel disconnects the clients of a server that it changes
                return self._pair[1].client.info().get("master_link_status") == "up"

        eventually(is_linked, 60)


class Embedded(Surroundings):
    redis_faults = ("redis_hung",)
    restarts = ()  # its streams end with the daemon
    settings = ""

    def __init__(self, folder, stack):
        super().__init__(folder, stack)
        self._earlier_streams = []

    @property
    def client(self):
        return redis.Redis.from_url((self.folder / "state/redis.url").read_text(), protocol=2)

    def streams(self):
        return [*self._earlier_streams, *super().streams()]

    @contextmanager
    def redis_hung(self):
        [server_id] = members_named(self.daemon.process.pid, "valkey")
        self.client.client_pause(600_000, all=False)  # so that nothing is added to what we read
        self._earlier_streams = self.streams()
        os.kill(server_id, signal.SIGSTOP)
        self.failed_parts.append(("embedded_redis", time.time()))
        yield
        eventually(lambda: server_id not in family(self.daemon.process.pid), 60)
        eventually(lambda: self.daemon.metric("phasord_redis_up"))


def _kill_if_alive(handle):
    with suppress(ProcessLookupError):
        signal.pidfd_send_signal(handle, signal.SIGKILL)
    os.close(handle)
