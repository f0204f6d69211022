"""Real processes for the tests: the daemon, Redis, and devices on loopback. Each is ended by its own id."""

import asyncio
import re
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import orjson
import redis

from phasord.daemon._analytics import ANALYTICS
from phasord.daemon._tasks import cancel
from phasord.grid import meter_buses, read_network
from phasord.simulator import Setup, Simulation, SteadyPlant
from phasord.simulator._scenario import DEMO_NETWORK
from phasord.simulator._server import SimulatorServer
from tests.support.data import tool

START_TIMEOUT_S = 240  # the first process to start may have to compile every kernel


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def eventually(condition, timeout_s=20.0):
    """Wait for `condition()` to give something true, and return that."""
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"not true within {timeout_s} s"
        time.sleep(0.05)
    return result


def family(process_id):
    """A process and its descendants."""
    children = (path.read_text().split() for path in Path(f"/proc/{process_id}/task").glob("*/children"))
    return [process_id, *(member for ids in children for child in ids for member in family(int(child)))]


def members_named(process_id, word):
    """The descendants whose command line has this word."""

    def command(member):
        with suppress(OSError):
            return Path(f"/proc/{member}/cmdline").read_text()
        return ""

    return [member for member in family(process_id)[1:] if word in command(member)]


def dead_source(name="dead"):
    return name, f"tcp://127.0.0.1:{free_port()}", 1


class Process:
    """A child process whose output goes to a file. Leaving the `with` block kills it."""

    def __init__(self, command, log_path, **options):
        self.log_path = log_path
        with log_path.open("wb") as log:
            self.process = subprocess.Popen(
                list(map(str, command)), stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options
            )

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.kill()
        if failure:
            print(f"--- {self.log_path}\n{self.log()[-4000:]}")

    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_for_log(self, pattern, timeout_s=START_TIMEOUT_S):
        def found():
            has_ended = self.process.poll() is not None
            match = re.search(pattern, self.log())
            assert match or not has_ended, self.log()
            return match

        try:
            return eventually(found, timeout_s)
        except BaseException:
            self.kill()
            raise

    def signal(self, number):
        self.process.send_signal(number)

    def stop(self):
        """SIGTERM; returns the exit status."""
        self.process.terminate()
        return self.process.wait(30)

    def kill(self):
        self.process.kill()
        self.process.wait()


def phasord_process(log_path, *arguments, **options):
    return Process([sys.executable, "-m", "phasord.cli", *arguments], log_path, **options)


class Daemon(Process):
    """`phasord run`. Its configuration should listen on port 0: see `ANY_PORT`."""

    def __init__(self, config, wait=True, program=("-m", "phasord.cli"), **options):
        super().__init__([sys.executable, *program, "run", config], config.with_suffix(".log"), **options)
        if wait:
            self.wait_until_ready()

    def wait_until_ready(self):
        self.wait_for_log("ready, with")
        self.url = re.search(r"metrics at (\S+)", self.log())[1]

    def get(self, path):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            self.url + path, timeout=10
        ) as response:
            return response.read().decode()

    def metric(self, name, **labels):
        """The sum of the series that have these labels."""
        lines = re.findall(rf"(?m)^{name}(\{{.*\}})? (\S+)$", self.get("/metrics"))
        return sum(
            float(value)
            for found, value in lines
            if all(f'{key}="{text}"' in found for key, text in labels.items())
        )


ANY_PORT = '[http]\nlisten = "127.0.0.1:0"\n'
OFF_THE_USUAL_PORT = (
    "-c",
    "from phasord.daemon._redis import embedded; embedded._USUAL_PORT = 0x10000\n"
    "from phasord.cli import main; main()",
)
"""A daemon whose embedded Redis takes a free port. While it is replaced, another test's could take the usual one."""


class RedisServer(Process):
    """Debian's redis-server, keeping nothing on disk."""

    def __init__(self, folder, *options, port=None, config=()):
        self.port = port or free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.settings = f'[redis]\nurl = "{self.url}"\n'
        folder = folder / f"redis-{self.port}"
        folder.mkdir(exist_ok=True)
        command = [
            tool("redis-server"),
            *config,
            "--port",
            self.port,
            "--bind",
            "127.0.0.1",
            "--dir",
            folder,
            *options,
        ]
        super().__init__(command if config else [*command, "--save", ""], folder / "log")
        self.wait_for_log("Ready to accept|Sentinel ID", 30)
        self.client = redis.Redis("127.0.0.1", self.port, protocol=2, socket_timeout=10)

    def messages(self, topic, prefix="phasord"):
        return stream_messages(self.client, topic, prefix)

    def standing(self, prefix="phasord"):
        return standing_alarms(self.client, prefix)


def stream_messages(client, topic, prefix="phasord"):
    return [orjson.loads(fields[b"json"]) for _, fields in client.xrange(f"{prefix}:{topic}")]


def standing_alarms(client, prefix="phasord"):
    return [orjson.loads(message) for message in client.hvals(f"{prefix}:active_alarms")]


@contextmanager
def background_loop():
    """An event loop in a thread. Yields `run(coroutine)`, which returns a future."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    async def cancel_all():
        await cancel(asyncio.all_tasks() - {asyncio.current_task()})

    try:
        yield lambda coroutine: asyncio.run_coroutine_threadsafe(coroutine, loop)
    finally:
        asyncio.run_coroutine_threadsafe(cancel_all(), loop).result(10)
        loop.call_soon_threadsafe(loop.stop)
        thread.join(10)
        loop.close()


class Served:
    """A simulation on free ports. It listens at once, and sends from `play()` on."""

    def __init__(self, simulation, run, transport):
        self.server = SimulatorServer(simulation)
        self.urls = run(self.server.listen(transport=transport)).result(10)
        self.run = run

    def play(self, duration_s=120):
        return self.run(self.server.play(duration_s))

    def call(self, function, *arguments):
        async def in_loop():
            return function(*arguments)

        return self.run(in_loop()).result(10)


@contextmanager
def served(simulation, transport="tcp"):
    with background_loop() as run:
        devices = Served(simulation, run, transport)
        try:
            yield devices
        finally:
            devices.call(devices.server.close)


def steady_simulation(network_path=DEMO_NETWORK, **options):
    """A healthy grid with a calibrated PMU at every bus."""
    network = read_network(network_path)
    return Simulation(
        Setup(network_path, SteadyPlant(network), meter_buses(network, accuracy_class=0)), **options
    )


def only(*topics):
    """Settings that switch off every analytic but these, for a daemon that starts quickly and starts no worker."""
    return "".join(f"[{kind.topic}]\nenabled = {str(kind.topic in topics).lower()}\n" for kind in ANALYTICS)


def write_config(folder, *tables, sources=()):
    """A configuration without a grid. `sources` are (name, url, idcode)."""
    folder.mkdir(exist_ok=True)
    listed = (
        f'[[source]]\nname = "{name}"\nurl = "{url}"\nidcode = {idcode}\n' for name, url, idcode in sources
    )
    (folder / "phasord.toml").write_text("\n".join(['state_dir = "state"', *listed, ANY_PORT, *tables]))
    return folder / "phasord.toml"


@contextmanager
def serving_bytes(content):
    """A TCP server that sends these bytes to its first client, unasked, and stays open. Yields its URL."""
    done = asyncio.Event()

    async def send(reader, writer):
        if not done.is_set():
            done.set()
            writer.write(content)
        await reader.read()
        writer.close()

    with background_loop() as run:
        server = run(asyncio.start_server(send, "127.0.0.1", 0)).result(10)
        yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        server.get_loop().call_soon_threadsafe(server.close)
