"""Connections that are read in batches give what the event loop's callbacks give."""

import asyncio
import random
import socket
import struct
import time
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import uvloop

from phasord.daemon._concentrator.aligner import Aligner
from phasord.daemon._concentrator.inlet import Inlet
from phasord.daemon._settings.root import AlignSettings
from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._sources import batch_reader, manager
from phasord.daemon._sources.batch_reader import BatchReader
from phasord.daemon._sources.client import Connection
from phasord.daemon._sources.datagram_reader import DatagramReader
from phasord.daemon._sources.link import Link
from phasord.daemon._sources.udp_port import UdpPort
from phasord.daemon._timeline import Timeline
from phasord.kernels._crc import short_checksum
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
from phasord.protocol._envelope import checksum
from tests.support.devices import free_udp_port, reading, udp_socket, until
from tests.support.live import free_port

RATE, START_S, DEVICES, ROUNDS = 60, 1_800_000_000, 8, 150
SHARING = (0, 2, 4)
"""On a UDP port these have one sender. Damage is counted by the size of its last frame, so they keep one size."""
CHANGE_BIT, INVALID = 0x0400, 0x8000


class Device:
    """What it sends in each round: mostly the next frame, and now and then something that is not steady."""

    def __init__(self, idcode, seed, most_phasors=3):
        self.idcode, self.random, self.kept, self.stat = idcode, random.Random(f"{seed} {idcode}"), b"", 0
        self.most_phasors = most_phasors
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
                frame = self.configure(self.random.randint(1, self.most_phasors)) + self.frame(index)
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


class Connected:
    """A connection for each device."""

    def __init__(self, is_udp):
        self.is_udp = is_udp

    async def open(self, inlets, deliver_all, is_batched, seed):
        self.reader, self.is_batched = BatchReader(lambda: None, deliver_all), is_batched
        self.connections = [Connection(Link(inlet), lambda: None) for inlet in inlets]
        self.sockets = [await connect(connection, self.is_udp) for connection in self.connections]

    def send(self, device, data):
        self.sockets[device].send(data)

    def poll(self, now_s):
        for connection in self.connections:
            connection.poll(now_s)
            if self.is_batched:
                connection.join(self.reader)

    def close(self):
        links = [(connection.link.data_s, connection.link.is_streaming) for connection in self.connections]
        for each in (*self.connections, *self.sockets, self.reader):
            each.close()
        return links


class Listening:
    """Two UDP ports. Now and then another port or host speaks for one."""

    async def open(self, inlets, deliver_all, is_batched, seed):
        self.reader, self.random = DatagramReader(lambda: None, deliver_all), random.Random(seed)
        self.ports, self.addresses = [], []
        for served in (inlets[::2], inlets[1::2]):
            port = UdpPort(served[0].settings.listener, lambda: None, self.reader if is_batched else None)
            port.serve(dict.fromkeys(served))
            await port._open(listening := udp_socket())
            self.ports.append(port)
            self.addresses.append(listening.getsockname())
        self.sockets = [udp_socket() for _ in range(2 * DEVICES)] + [udp_socket("127.0.0.2")]
        self.senders = [0 if device in SHARING else device for device in range(DEVICES)]

    def send(self, device, data):
        stranger = self.random.choice([DEVICES + device, -1])
        if (chance := self.random.randrange(100)) == 0:
            self.senders[device] = stranger
        self.sockets[stranger if chance == 1 else self.senders[device]].sendto(
            data, self.addresses[device % 2]
        )

    def poll(self, now_s):
        for port in self.ports:
            port.poll(now_s)

    def close(self):
        for port in self.ports:
            port._close()
        for each in (*self.sockets, self.reader):
            each.close()
        return [port.refused for port in self.ports]


async def play(seed, transport, is_batched, clock):
    """Each round is read whole before the clock moves on, so that both ways see the same times."""
    aligner, timeline, steady = Aligner(AlignSettings()), Timeline(), Counter()

    def deliver_all(inlets, *rest):
        steady.update(inlets)
        aligner.add_all(inlets, *rest)

    clock[0], sets, of_one_size = 0.0, [], SHARING if transport == "udp-listen" else ()
    devices = [Device(n + 1, seed, 1 if n in of_one_size else 3) for n in range(DEVICES)]
    url = f"{transport}://127.0.0.1:4712"  # a label: the test opens the sockets
    settings = [SourceSettings(name=f"s{n}", url=url, idcode=n + 1) for n in range(DEVICES)]
    inlets = [Inlet(each, timeline, aligner.add, aligner.reconfigured, 0.0) for each in settings]
    aligner.set_inlets(inlets)
    wires = Listening() if transport == "udp-listen" else Connected(transport == "udp")
    await wires.open(inlets, deliver_all, is_batched, seed)
    for index in range(ROUNDS):
        clock[0] = index / RATE
        for number, device in enumerate(devices):
            if data := device.round(index) if index else device.configure(1) + device.frame(0):
                wires.send(number, data)
        for _ in range(3):
            await asyncio.sleep(0)
            wires.reader._read()
        wires.poll(clock[0])
        for inlet in inlets:
            inlet.release(clock[0])
        aligner.review(clock[0], None)
        aligner.poll(clock[0], flush=index == ROUNDS - 1)
        sets += [(aligned.time_ns, aligned.frames, aligned.complete, index) for aligned in aligner.ready]
        aligner.ready.clear()
    fields = "received used missing dropped moved skipped_bytes heard_s offset_s latest status connections"
    counts = [{name: getattr(inlet, name) for name in fields.split()} for inlet in inlets]
    return sets, counts, wires.close(), steady.total()


@pytest.mark.parametrize("transport", ["tcp", "udp", "udp-listen"])
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(4, 60))]
)
def test_through_loss_damage_and_changes_batches_give_the_same_sets_and_counts(seed, transport, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    *singly, none = uvloop.run(play(seed, transport, False, clock))
    *batched, steady = uvloop.run(play(seed, transport, True, clock))
    assert batched == singly
    assert len(singly[0]) > 0.9 * ROUNDS
    assert (none, steady > 0.4 * sum(counts["received"] for counts in singly[1])) == (0, True)


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_a_batched_port_is_told_of_a_sender_as_the_socket_would_tell_it(host):
    async def story():
        reader, peers = DatagramReader(lambda: None, lambda *_: None), []
        port = SimpleNamespace(inlets={}, take=lambda data, peer, now_s: peers.append((data, peer)) or ())
        with udp_socket(host) as listening, udp_socket(host) as sender:
            reader.add(listening.fileno(), port)
            for data in (b"", b"\xaa", bytes(60_000)):
                sender.sendto(data, listening.getsockname())
            await until(lambda: len(peers) == 3)
            reader.close()
            assert peers == [(data, sender.getsockname()) for data in (b"", b"\xaa", bytes(60_000))]

    uvloop.run(story())


@pytest.mark.parametrize("size", [*range(9), 58])
def test_the_kernels_checksum_of_a_short_frame_is_the_protocols(size):
    data = random.Random(size).randbytes(size)
    assert short_checksum(np.frombuffer(bytearray(data), np.uint8)) == checksum(data)


def test_batched_sources_of_every_kind_stream_end_and_return(monkeypatch):
    async def story():
        async with reading() as reader:

            def batched():
                return sum(each.count for each in reader.sources._readers())

            tcp, udp, caller, port = reader.pmu(1, 1), reader.pmu(2, 2), reader.pmu(3, 3), free_port()
            inlet = await reader.add("tcp", f"tcp://127.0.0.1:{await tcp.listen()}", 1)
            await reader.add("udp", f"udp://127.0.0.1:{await udp.listen_udp()}", 2)
            await reader.add("caller", f"tcp-listen://127.0.0.1:{port}", 3)
            await caller.call(port)
            await reader.add("pushed", f"udp-listen://127.0.0.1:{(udp_port := free_udp_port())}", 4)
            await until(lambda: batched() == 4)
            reader.pmu(4, 4).push(udp_port)
            # Longer than the watchdog allows, which must see the frames that bypass the link.
            assert [await reader.volts(name, 25) for name in reader.inlets] == [{1}, {2}, {3}, {4}]
            assert [each.connections for each in reader.inlets.values()] == [1, 1, 1, 1]
            await reader.remove("udp")
            await reader.remove("pushed")
            await until(lambda: udp.commands[-1] == Command.DATA_OFF)
            tcp.close()
            await until(lambda: not inlet.connected and batched() == 1)
            assert await reader.volts("caller") == {3}

    monkeypatch.setattr(manager, "PAYS_FROM_CONNECTIONS", 1)
    uvloop.run(story())


def test_what_one_batch_leaves_in_the_sockets_comes_with_the_next_and_so_does_their_end(monkeypatch):
    async def story():
        reader, pairs = BatchReader(lambda: None, lambda *_: None), [socket.socketpair() for _ in range(4)]
        sizes, heard = [100_000, 100_000, 10, 0], [[] for _ in pairs]
        for (own, ours), size, reads in zip(pairs, sizes, heard, strict=True):
            receiver = SimpleNamespace(link=SimpleNamespace(inlet=None, steady_signature=lambda: 0))
            receiver.take = lambda data, now_s, reads=reads: reads.append(len(data))
            receiver.reading_ended = lambda error, reads=reads: reads.append(0)
            reader.add(ours.fileno(), receiver, is_udp=False)
            with own:
                own.setblocking(False)
                own.sendall(bytes(size))
        for _ in range(12):
            reader._read()
        for each in (reader, *(ours for _, ours in pairs)):
            each.close()
        assert [(sum(reads), reads[-1]) for reads in heard] == [(size, 0) for size in sizes]

    monkeypatch.setattr(batch_reader, "_BUFFER_BYTES", 2**16 + 100)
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
