"""Both ends of an end-to-end benchmark, each in a process of its own, on loopback.

All of them read one monotonic clock, so a time taken in one compares with a time taken in another.
"""

import asyncio
import math
import multiprocessing
import re
import resource
import select
import socket
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import uvloop

from phasord.daemon._concentrator.decoding import fast_checksum
from phasord.protocol import Command, CommandFrame, Configuration, ConfigurationFrame, Stamp, encode
from phasord.protocol._responder import Responder

RATE = 60
_STAMPING_S = 0.003
_FORK = multiprocessing.get_context("fork")


@contextmanager
def forked(work: Callable[[], object]) -> Iterator[multiprocessing.process.BaseProcess]:
    process = _FORK.Process(target=work, daemon=True)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def shared_times(count: int) -> Any:
    times = np.frombuffer(_FORK.RawArray("d", count))
    times[:] = np.nan
    return times


class Sender:
    """Devices that send pre-encoded sets, there and back again so that no value jumps, under fresh stamps.

    At each of `changes_s` the first stream gains a PMU, or loses it again, and sends its new configuration.
    """

    def __init__(
        self,
        streams: Sequence[tuple[int, Configuration]],
        sets: Sequence[Sequence[bytes]],
        duration_s: float,
        changes_s: Sequence[float] = (),
    ) -> None:
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        self.streams = streams
        self.sent_s = shared_times(round(duration_s * RATE))
        """When each set's last byte was handed to the kernel."""
        self._start = shared_times(1)
        self._sets = [*sets, *sets[-2:0:-1]]
        self._changes = [round(time_s * RATE) for time_s in changes_s]
        self._listeners = [socket.create_server(("127.0.0.1", 0)) for _ in streams]
        self.ports = [listener.getsockname()[1] for listener in self._listeners]
        self.urls = [f"tcp://127.0.0.1:{port}" for port in self.ports]
        fast_checksum(bytes(10_000))

    @property
    def start_s(self) -> float:
        return float(self._start[0])

    def index(self, unix_s: float) -> int:
        return round((unix_s - self.start_s) * RATE)

    def run(self) -> None:
        idcode, usual = self.streams[0]
        enlarged = replace(usual, pmus=(*usual.pmus, replace(usual.pmus[-1], station="NEW", idcode=65_000)))
        announcements = [encode(ConfigurationFrame(idcode, Stamp(), each)) for each in (usual, enlarged)]
        clients = self._accept()
        start_s = self._start[0] = math.ceil(time.time() + 0.2)
        offset_s, is_enlarged = time.monotonic() - time.time(), False
        for index in range(len(self.sent_s)):
            # Not straight after the last set, or the receiver could wait for this core.
            time.sleep(max(0.0, start_s + index / RATE + offset_s - _STAMPING_S - time.monotonic()))
            stamp = struct.pack(">II", start_s + index // RATE, round(index % RATE * 1e6 / RATE))
            bodies = [frame[:6] + stamp + frame[14:-2] for frame in self._sets[index % len(self._sets)]]
            is_enlarged ^= index in self._changes
            if is_enlarged:
                body = bodies[0] + bodies[0][-usual.pmus[-1].block_bytes :]
                bodies[0] = body[:2] + enlarged.data_frame_bytes.to_bytes(2) + body[4:]
            frames = [body + fast_checksum(body).to_bytes(2) for body in bodies]
            if index in self._changes:
                frames[0] = announcements[is_enlarged] + frames[0]
            time.sleep(max(0.0, start_s + index / RATE + offset_s - time.monotonic()))
            for client, frame in zip(clients[:-1], frames, strict=False):
                client.sendall(frame)
            # Stamped before the call: the receiver may run, and finish, before it returns.
            self.sent_s[index] = time.monotonic()
            clients[-1].sendall(frames[-1])
        time.sleep(0.5)

    def close(self) -> None:
        for listener in self._listeners:
            listener.close()

    def _accept(self) -> list[socket.socket]:
        clients: dict[int, tuple[socket.socket, Responder]] = {}
        numbers = {listener.fileno(): number for number, listener in enumerate(self._listeners)}
        watched = select.poll()
        for descriptor in numbers:
            watched.register(descriptor, select.POLLIN)
        while len(clients) < len(self.streams) or not all(
            responder.wants_data for _, responder in clients.values()
        ):
            for descriptor, _ in watched.poll(1000):
                number = numbers[descriptor]
                idcode, configuration = self.streams[number]
                if descriptor == self._listeners[number].fileno():
                    if number in clients:
                        watched.unregister(clients[number][0])
                    client, _ = self._listeners[number].accept()
                    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    clients[number], numbers[client.fileno()] = (client, Responder(idcode)), number
                    watched.register(client, select.POLLIN)
                elif descriptor == (client := clients[number][0]).fileno():
                    with suppress(OSError):
                        client.sendall(b"".join(clients[number][1].feed(client.recv(4096), configuration, 0)))
        return [clients[number][0] for number in range(len(clients))]


def relay(sender: Sender, port: int, message: Callable[[int, list[bytes]], bytes]) -> None:
    """The floor: read the same bytes, look at none, and write `message(index, chunks)` to `port` per set."""
    set_bytes = sum(configuration.data_frame_bytes for _, configuration in sender.streams)
    chunks: list[bytes] = []
    total = 0

    async def main() -> None:
        loop = asyncio.get_running_loop()
        output, _ = await loop.create_connection(asyncio.Protocol, "127.0.0.1", port)

        class Reader(asyncio.Protocol):
            def data_received(self, data: bytes) -> None:
                nonlocal total
                chunks.append(data)
                done, total = total // set_bytes, total + len(data)
                for index in range(done, total // set_bytes):
                    output.write(message(index, chunks))
                    chunks.clear()

        for source_port, (idcode, _) in zip(sender.ports, sender.streams, strict=True):
            transport, _ = await loop.create_connection(Reader, "127.0.0.1", source_port)
            transport.write(data_on(idcode))
        await asyncio.sleep(len(sender.sent_s) / RATE + 10)

    uvloop.run(main())


def data_on(idcode: int) -> bytes:
    return encode(CommandFrame(idcode, Stamp(), Command.DATA_ON))


def delays_s(sender: Sender, arrived_s: Any, skip_s: float) -> Any:
    """Per set after the first `skip_s`; NaN for one that never came."""
    return (arrived_s - sender.sent_s)[round(skip_s * RATE) :]


def resident_mb(process_id: int, field: str = "VmRSS") -> float:
    found = re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{process_id}/status").read_text())
    return int(found[1]) / 1000 if found else 0.0


def processor_s(process_id: int) -> float:
    return sum(map(int, Path(f"/proc/{process_id}/stat").read_text().rpartition(")")[2].split()[11:13])) / 100
