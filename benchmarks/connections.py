"""What a frame costs from its socket to its set, with a connection for each PMU, beside a bare loop.

All the frames of an instant are sent before any is read, and the time is the processor's, so the sender's
work is not counted.
"""

import asyncio
import logging
import resource
import select
import socket
import statistics
import time
from collections.abc import Awaitable, Callable

import uvloop

from benchmarks._harness import duration, print_table
from phasord.daemon._concentrator.aligner import Aligner
from phasord.daemon._concentrator.inlet import Inlet
from phasord.daemon._settings.root import AlignSettings
from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._sources.batch_reader import BatchReader
from phasord.daemon._sources.client import Connection
from phasord.daemon._sources.link import Link
from phasord.daemon._timeline import Timeline
from phasord.protocol import (
    Configuration,
    ConfigurationFrame,
    DataFrame,
    PhasorChannel,
    PmuConfiguration,
    PmuData,
    Stamp,
    encode,
)

CONNECTIONS, RATE, SETS, START_S = 1000, 60, 60, 1_800_000_000
CONFIGURATION = Configuration(
    (PmuConfiguration("PMU", 1, phasors=tuple(PhasorChannel(name) for name in "VABC")),), RATE
)


def socket_pairs() -> list[tuple[socket.socket, socket.socket]]:
    with socket.create_server(("127.0.0.1", 0)) as server:
        pairs = [
            (socket.create_connection(server.getsockname()), server.accept()[0]) for _ in range(CONNECTIONS)
        ]
    for device, _ in pairs:
        device.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return pairs


def data_frame(index: int) -> bytes:
    stamp = Stamp.at(START_S * 10**9 + round(index * 1e9 / RATE))
    return encode(DataFrame(1, stamp, (PmuData(0, (1j, 2j, 3j, 4j), 60.0, 0.0),), CONFIGURATION))


Reading = tuple[list[socket.socket], Callable[[], Awaitable[None]]]
"""The devices' sockets, and what reads one frame from each."""


async def bare_loop() -> Reading:
    pairs, epoll = socket_pairs(), select.epoll()
    receivers = {ours.fileno(): ours for _, ours in pairs}
    for descriptor in receivers:
        epoll.register(descriptor, select.EPOLLIN)

    async def read() -> None:
        count = 0
        while count < CONNECTIONS:
            for descriptor, _ in epoll.poll(1):
                count += bool(receivers[descriptor].recv(2**16))

    return [device for device, _ in pairs], read


def concentrator() -> tuple[Aligner, list[Inlet]]:
    aligner, timeline = Aligner(AlignSettings()), Timeline()
    inlets = [
        Inlet(
            SourceSettings(name=f"pmu{number}", url="tcp://127.0.0.1", idcode=1),
            timeline,
            aligner.add,
            aligner.reconfigured,
            time.monotonic(),
        )
        for number in range(CONNECTIONS)
    ]
    aligner.set_inlets(inlets)
    return aligner, inlets


async def without_sockets() -> Reading:
    """What every frame costs however it comes, which a connection therefore does not add."""
    (aligner, inlets), frames = concentrator(), [data_frame(index) for index in reversed(range(1, SETS))]
    for inlet in inlets:
        inlet.receive(encode(ConfigurationFrame(1, Stamp(START_S), CONFIGURATION)), time.monotonic())

    async def read() -> None:
        frame, now_s = frames.pop(), time.monotonic()
        for inlet in inlets:
            inlet.receive(frame, now_s)
        aligner.poll(now_s)
        assert aligner.ready.pop().complete

    return [], read


async def daemons_way(is_batched: bool) -> Reading:
    pairs, (aligner, inlets), woken = socket_pairs(), concentrator(), asyncio.Event()

    def wake() -> None:
        if aligner.has_news:
            woken.set()

    connections = [Connection(Link(inlet), wake) for inlet in inlets]
    reader = BatchReader(wake, aligner.add_all)
    for connection, (_, ours) in zip(connections, pairs, strict=True):
        await asyncio.get_running_loop().connect_accepted_socket(lambda made=connection: made, ours)
        connection.data_received(encode(ConfigurationFrame(1, Stamp(START_S), CONFIGURATION)) + data_frame(0))
        if is_batched:
            connection.join(reader)
    aligner.poll(time.monotonic(), flush=True)

    async def read() -> None:
        aligner.ready.clear()
        while not aligner.ready:
            await woken.wait()
            woken.clear()
            aligner.poll(time.monotonic())
        assert aligner.ready[0].complete

    return [device for device, _ in pairs], read


async def measure() -> list[float]:
    """They take turns, so that a busy spell of the machine falls on all alike."""
    ways = [await bare_loop(), await daemons_way(is_batched=False), await daemons_way(is_batched=True)]
    ways.append(await without_sockets())
    times_s: list[list[float]] = [[] for _ in ways]
    for index in range(1, SETS):
        frame = data_frame(index)
        for (devices, read), own_s in zip(ways, times_s, strict=True):
            for device in devices:
                device.send(frame)
            start_s = time.thread_time()
            await read()
            own_s.append((time.thread_time() - start_s) / CONNECTIONS)
    return [statistics.median(own_s) for own_s in times_s]


def main() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    logging.disable()  # each connection would report its end
    costs_s = uvloop.run(measure())
    names = [
        "A bare Python loop of `epoll` and `recv`",
        "phasord, a callback for each",
        "phasord, in batches",
        "phasord, aligning alone, with no socket",
    ]
    rows = [
        [name, duration(cost_s), f"{cost_s / costs_s[0]:.2f}"]
        for name, cost_s in zip(names, costs_s, strict=True)
    ]
    print_table(
        f"A frame, over {CONNECTIONS:,} TCP connections", ["Read by", "Processor time", "Ratio"], rows
    )


if __name__ == "__main__":
    main()
