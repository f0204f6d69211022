"""Small C37.118 devices on loopback, for every transport, and the sources that read them in the same event loop."""

import asyncio
import socket
import ssl
import subprocess
import time
from contextlib import asynccontextmanager, suppress

import pytest
import trustme

from phasord.daemon._concentrator.inlet import Inlet
from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._sources.manager import Sources
from phasord.daemon._timeline import Timeline
from phasord.protocol import (
    Configuration,
    ConfigurationFrame,
    DataFrame,
    Decoder,
    Framer,
    PhasorChannel,
    PmuConfiguration,
    PmuData,
    Stamp,
    encode,
)
from phasord.protocol._responder import Responder
from tests.support.data import tool

RATE = 20


async def until(condition, timeout_s=20.0):
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"not true within {timeout_s} s"
        await asyncio.sleep(0.02)
    return result


class Pmu:
    """One PMU whose only phasor reads `volts`. It sends only to the test's own ports."""

    def __init__(self, idcode, volts=100.0, station="TEST"):
        self.idcode = idcode
        self.volts = volts
        self.configuration = Configuration(
            (PmuConfiguration(station, idcode, phasors=(PhasorChannel("V1"),)),), RATE
        )
        self.commands = []
        self.ignores = lambda command: False
        self.streams_unasked = False
        self.is_stalled = False
        """It keeps its frames, and sends them in a burst afterwards."""
        self.send_data = None
        """Where its data goes, if not over the connection that commands it."""
        self.calls = 0
        self._tasks = []
        self._servers = []

    def configuration_frame(self, idcode=None):
        return encode(
            ConfigurationFrame(self.idcode if idcode is None else idcode, Stamp(), self.configuration)
        )

    def data_frame(self, slot=None):
        slot = int(time.time() * RATE) if slot is None else slot
        block = PmuData(0, (complex(self.volts),), 60.0, 0.0)
        return encode(DataFrame(self.idcode, Stamp.at(slot * 10**9 // RATE), (block,), self.configuration))

    async def listen(self, host="127.0.0.1", ssl=None):
        """As a TCP server; returns its port."""
        self._servers.append(server := await asyncio.start_server(self._converse, host, 0, ssl=ssl))
        return server.sockets[0].getsockname()[1]

    async def listen_udp(self, host="127.0.0.1"):
        """Commanded over UDP; returns its port."""
        pmu, responder, peers = self, Responder(self.idcode), []

        class Port(asyncio.DatagramProtocol):
            def datagram_received(self, data, peer):
                peers[:] = [peer]
                for reply in pmu._hear(responder, data):
                    udp.sendto(reply, peer)

        udp, _ = await asyncio.get_running_loop().create_datagram_endpoint(Port, local_addr=(host, 0))
        self._servers.append(udp)
        self._start(self._stream(lambda data: udp.sendto(data, peers[0]), lambda: responder.wants_data))
        return udp.get_extra_info("sockname")[1]

    async def call(self, port, host="127.0.0.1", from_host=None, ssl=None):
        """Reverse TCP. Returns the task, which ends with the connection."""
        local = (from_host, 0) if from_host else None
        return self._start(
            self._converse(*await asyncio.open_connection(host, port, local_addr=local, ssl=ssl))
        )

    def push(self, port, host="127.0.0.1", from_host="127.0.0.1", configuration=True):
        """Spontaneous UDP. Returns the task."""
        send = self.sender(port, host, from_host)
        if configuration:
            send(self.configuration_frame())
        return self._start(self._stream(send, lambda: True))

    def sender(self, port, host="127.0.0.1", from_host="127.0.0.1"):
        self._servers.append(udp := udp_socket(from_host))
        return lambda data: udp.sendto(data, (host, port))

    def close(self):
        for task in self._tasks:
            task.cancel()
        for server in self._servers:
            server.close()

    def _start(self, coroutine):
        self._tasks.append(task := asyncio.create_task(coroutine))
        return task

    def _hear(self, responder, data):
        replies = []
        for frame in Framer().feed(data):
            command = Decoder().decode(frame)
            self.commands += [command.command] * (command.idcode == self.idcode)
            if not self.ignores(command.command):
                replies += responder.feed(frame, self.configuration, time.time_ns())
        return replies

    async def _converse(self, reader, writer):
        self.calls += 1
        self._tasks.append(asyncio.current_task())
        responder = Responder(self.idcode)
        self.write = writer.write
        send = self.send_data or (lambda data: writer.is_closing() or writer.write(data))
        streaming = self._start(self._stream(send, lambda: responder.wants_data or self.streams_unasked))
        try:
            with suppress(OSError, asyncio.CancelledError):
                while data := await reader.read(65536):
                    for reply in self._hear(responder, data):
                        writer.write(reply)
        finally:
            streaming.cancel()
            writer.close()

    async def _stream(self, send, is_on):
        slot, unsent = int(time.time() * RATE), []
        while True:
            slot += 1
            await asyncio.sleep(slot / RATE - time.time())
            unsent += [self.data_frame(slot)] * is_on()
            if unsent and not self.is_stalled:
                send(b"".join(unsent))
                unsent.clear()


class Authority:
    def __init__(self, folder, name="ca"):
        self._ca, self._folder = trustme.CA(), folder / name
        self._folder.mkdir()
        self._ca.cert_pem.write_to_path(self._folder / "ca.pem")
        self._ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
            self._folder / "own.pem"
        )
        self.settings = {"ca": self._folder / "ca.pem", "certificate": self._folder / "own.pem"}

    def context(self, is_server, name="127.0.0.1"):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
        context.verify_mode = ssl.CERT_REQUIRED
        self._ca.configure_trust(context)
        if name:
            self._ca.issue_cert(name).configure_cert(context)
        return context


def unshared(kind):
    """The start of a command that runs in a new namespace of this kind."""
    command = [tool("unshare"), "--map-root-user", kind]
    if subprocess.run([*command, "true"], check=False).returncode:
        pytest.skip("user namespaces are not available")
    return command


def udp_socket(host="127.0.0.1"):
    """On a free port. Multicast from it stays on loopback."""
    udp = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    udp.bind((host, 0))
    udp.setblocking(False)
    if ":" not in host:
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
    return udp


def free_udp_port():
    with udp_socket() as udp:
        return udp.getsockname()[1]


class Reader:
    """The daemon's sources, with each data frame kept instead of aligned."""

    def __init__(self):
        self.sources = Sources(lambda: None, self._keep_all)
        self.inlets = {}
        self.frames = {}
        self._pmus = []

    def pmu(self, *arguments, **options):
        self._pmus.append(pmu := Pmu(*arguments, **options))
        return pmu

    async def add(self, name, url, idcode, **keys):
        settings = SourceSettings(name=name, url=url, idcode=idcode, **keys)
        self.frames[name] = []
        self.inlets[name] = Inlet(settings, Timeline(), self._keep, lambda *_: None, time.monotonic())
        await self.sources.apply(list(self.inlets.values()))
        if settings.listener:
            await asyncio.sleep(0.2)
        return self.inlets[name]

    async def remove(self, name):
        del self.inlets[name]
        await self.sources.apply(list(self.inlets.values()))

    async def volts(self, name, count=3):
        """What the next frames of a source read."""
        start = len(self.frames[name])
        await until(lambda: len(self.frames[name]) >= start + count)
        return {abs(frame.pmus[0].phasors[0]) for frame in self.frames[name][start:]}

    def refused(self, cause):
        lines = (series.text().decode() for series in self.sources.collect())
        return sum(float(line.split()[-1]) for line in lines if f'cause="{cause}"' in line)

    def _keep_all(self, inlets, time_ns, frames, now_s):
        for inlet, frame in zip(inlets, frames, strict=True):
            self._keep(inlet, time_ns, frame, now_s)

    def _keep(self, inlet, time_ns, frame, now_s):
        self.frames[inlet.name].append(Decoder(inlet.layout.configuration).decode(frame))


@asynccontextmanager
async def reading():
    reader = Reader()
    try:
        yield reader
    finally:
        await reader.sources.apply([])
        for pmu in reader._pmus:
            pmu.close()
        await asyncio.sleep(0.01)
