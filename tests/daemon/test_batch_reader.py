"""Connections that are read in batches give what the event loop's callbacks give."""

import asyncio
import random
import socket
import struct
import time
from collections import Counter

import pytest
import uvloop

from phasord.daemon._concentrator.aligner import Aligner
from phasord.daemon._concentrator.inlet import Inlet
from phasord.daemon._settings.root import AlignSettings
from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._sources import manager
from phasord.daemon._sources.batch_reader import BatchReader
from phasord.daemon._sources.client import Connection
from phasord.daemon._sources.link import Link
from phasord.daemon._timeline import Timeline
from phasord.protocol import (
    Command,
    Configuration,
    ConfigurationFrame,
    DataFrame,
    PhasorChannel,
    PmuConfiguration,
    PmuData,
    Stamp,
    encode,
)
from tests.support.devices import reading, udp_socket, until
from tests.support.live import free_port

RATE, START_S, DEVICES, ROUNDS = 60, 1_800_000_000, 8, 150
CHANGE_BIT, INVALID = 0x0400, 0x8000


class Device:
    """What it sends in each round: mostly the next frame, and now and then something that is not steady."""

    def __init__(self, idcode, seed):
        self.idcode, self.random, self.kept, self.stat = idcode, random.Random(f"{seed} {idcode}"), b"", 0
        self.time_base = 10**6 if idcode % 4 else 2**24 - 1

    def configure(self, phasors):
        channels = tuple(PhasorChannel(f"V{number}") for number in range(phasors))
        pmus = (PmuConfiguration("PMU", self.idcode, phasors=channels),)
        self.configuration = Configuration(pmus, RATE, self.time_base)
        return encode(ConfigurationFrame(self.idcode, Stamp(START_S), self.configuration))

    def frame(self, index, idcode=None):
        fraction = round(index % RATE * self.time_base / RATE)
        phasors = (complex(self.random.randrange(1000)),) * len(self.configuration.pmus[0].phasors)
        stamp, block = Stamp(START_S + int(index // RATE), fraction), PmuData(self.stat, phasors, 60.0, 0.0)
        return encode(DataFrame(idcode or self.idcode, stamp, (block,), self.configuration))

    def round(self, index):
        data, self.kept = self.kept, b""
        frame = self.frame(index)
        match self.random.randrange(60):
            case 0:  # lost
                frame = b""
            case 1:  # late, in whole or in part
                cut = self.random.choice([0, self.random.randrange(len(frame))])
                frame, self.kept = frame[:cut], frame[cut:]
            case 2:
                at = self.random.randrange(len(frame))
                frame = frame[:at] + bytes([frame[at] ^ 0x10]) + frame[at + 1 :]
            case 3:
                frame += self.random.randbytes(5)
            case 4:
                frame *= 2
            case 5:  # off the reporting times, far ahead, or old
                frame = self.frame(index + self.random.choice([0.3, 500, -500]))
            case 6:
                frame = self.frame(index, idcode=999)
            case 7:
                self.stat ^= self.random.choice([CHANGE_BIT, INVALID])
                frame = self.frame(index) + self.configure(len(self.configuration.pmus[0].phasors))
            case 8:
                frame = self.configure(self.random.randint(1, 3)) + self.frame(index)
        return data + frame


async def connect(connection, is_udp):
    """Returns the device's socket."""
    loop = asyncio.get_running_loop()
    if is_udp:
        device = udp_socket()
        transport, _ = await loop.create_datagram_endpoint(
            lambda: connection, remote_addr=device.getsockname()
        )
        device.connect(transport.get_extra_info("sockname"))
        return device
    with socket.create_server(("127.0.0.1", 0)) as server:
        await loop.create_connection(lambda: connection, *server.getsockname())
        device = server.accept()[0]
    device.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return device


async def play(seed, is_udp, is_batched, clock):
    """Each round is read whole before the clock moves on, so that both ways see the same times."""
    aligner, timeline, steady = Aligner(AlignSettings()), Timeline(), Counter()

    def deliver_all(inlets, *rest):
        steady.update(inlets)
        aligner.add_all(inlets, *rest)

    clock[0], sets = 0.0, []
    reader, devices = BatchReader(lambda: None, deliver_all), [Device(n + 1, seed) for n in range(DEVICES)]
    settings = [SourceSettings(name=f"s{n}", url="tcp://127.0.0.1", idcode=n + 1) for n in range(DEVICES)]
    inlets = [Inlet(each, timeline, aligner.add, aligner.reconfigured, 0.0) for each in settings]
    aligner.set_inlets(inlets)
    connections = [Connection(Link(inlet), lambda: None) for inlet in inlets]
    sockets = [await connect(connection, is_udp) for connection in connections]
    for index in range(ROUNDS):
        clock[0] = index / RATE
        for device, own in zip(devices, sockets, strict=True):
            if data := device.round(index) if index else device.configure(1) + device.frame(0):
                own.send(data)
        for _ in range(3):
            await asyncio.sleep(0)
            reader._read()
        for connection in connections:
            connection.poll(clock[0])
            connection.link.inlet.release(clock[0])
            if is_batched:
                connection.join(reader)
        aligner.review(clock[0], None)
        aligner.poll(clock[0], flush=index == ROUNDS - 1)
        sets += [(aligned.time_ns, aligned.frames, aligned.complete, index) for aligned in aligner.ready]
        aligner.ready.clear()
    fields = [
        "received",
        "used",
        "missing",
        "dropped",
        "moved",
        "skipped_bytes",
        "heard_s",
        "offset_s",
        "latest",
        "status",
    ]
    counts = [{name: getattr(inlet, name) for name in fields} for inlet in inlets]
    links = [(connection.link.data_s, connection.link.is_streaming) for connection in connections]
    for connection, own in zip(connections, sockets, strict=True):
        connection.close()
        own.close()
    reader.close()
    return sets, counts, links, steady.total()


@pytest.mark.parametrize("is_udp", [False, True], ids=["tcp", "udp"])
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(4, 60))]
)
def test_through_loss_damage_and_changes_batches_give_the_same_sets_and_counts(seed, is_udp, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    *singly, none = uvloop.run(play(seed, is_udp, False, clock))
    *batched, steady = uvloop.run(play(seed, is_udp, True, clock))
    assert batched == singly
    assert len(singly[0]) > 0.9 * ROUNDS
    assert (none, steady > 0.4 * ROUNDS * DEVICES) == (0, True)


def test_batched_sources_of_every_kind_stream_end_and_return(monkeypatch):
    async def story():
        async with reading() as reader:

            def batched():
                return reader.sources._batch_reader.count

            tcp, udp, caller, port = reader.pmu(1, 1), reader.pmu(2, 2), reader.pmu(3, 3), free_port()
            inlet = await reader.add("tcp", f"tcp://127.0.0.1:{await tcp.listen()}", 1)
            await reader.add("udp", f"udp://127.0.0.1:{await udp.listen_udp()}", 2)
            await reader.add("caller", f"tcp-listen://127.0.0.1:{port}", 3)
            await caller.call(port)
            await until(lambda: batched() == 3)
            # Longer than the watchdog allows, which must see the frames that bypass the link.
            assert [await reader.volts(name, 25) for name in reader.inlets] == [{1}, {2}, {3}]
            assert [each.connections for each in reader.inlets.values()] == [1, 1, 1]
            await reader.remove("udp")
            await until(lambda: udp.commands[-1] == Command.DATA_OFF)
            tcp.close()
            await until(lambda: not inlet.connected and batched() == 1)
            assert await reader.volts("caller") == {3}

    monkeypatch.setattr(manager, "PAYS_FROM_CONNECTIONS", 1)
    uvloop.run(story())


def test_a_reset_is_reported_as_that():
    async def story():
        settings = SourceSettings(name="a", url="tcp://127.0.0.1", idcode=1)
        inlet = Inlet(settings, Timeline(), lambda *_: None, lambda *_: None, time.monotonic())
        connection, device = Connection(Link(inlet), lambda: None), Device(1, 0)
        reader = BatchReader(lambda: None, lambda *_: None)
        with await connect(connection, is_udp=False) as own:
            own.send(device.configure(1) + device.frame(0))
            await until(lambda: connection.join(reader) or reader.count)
            own.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        await until(connection.ended.is_set)
        reader.close()
        return inlet.status

    assert uvloop.run(story()) == "Connection reset by peer"
