"""Serving a simulation's streams as C37.118 devices, over TCP or UDP."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any

from phasord.protocol._responder import Responder
from phasord.simulator._scada import ScadaExport
from phasord.simulator._simulation import Simulation
from phasord.simulator._streams import Stream

_MAX_UNSENT_BYTES = 2**24
_MOST_CLIENTS = 64


class Device:
    """One stream on one port, for any number of clients."""

    def __init__(self, stream: Stream) -> None:
        self.url = ""
        self.stream = stream
        self._clients: dict[object, tuple[Responder, Callable[[bytes], None]]] = {}
        self._transports: set[Any] = set()

    async def listen(self, transport: str, host: str, port: int) -> None:
        loop = asyncio.get_running_loop()
        self._listener: Any
        if transport == "udp":
            self._listener, _ = await loop.create_datagram_endpoint(
                lambda: _Port(self), local_addr=(host, port)
            )
            port = self._listener.get_extra_info("sockname")[1]
        else:
            self._listener = await loop.create_server(lambda: _Port(self), host, port)
            port = self._listener.sockets[0].getsockname()[1]
        self.url = f"{transport}://{f'[{host}]' if ':' in host else host}:{port}"

    def send(self, frame: bytes) -> None:
        for responder, send in list(self._clients.values()):
            if responder.wants_data:
                send(frame)

    def close(self) -> None:
        self._listener.close()
        for transport in self._transports:
            transport.close()
        self._clients.clear()

    def _hear(self, client: object, data: bytes, send: Callable[[bytes], None]) -> None:
        if client not in self._clients:
            if len(self._clients) >= _MOST_CLIENTS:
                del self._clients[next(iter(self._clients))]
            self._clients[client] = (
                Responder(self.stream.idcode, f"phasord simulator, {self.stream.name}"),
                send,
            )
        for reply in self._clients[client][0].feed(data, self.stream.configuration, time.time_ns()):
            send(reply)


class _Port(asyncio.Protocol, asyncio.DatagramProtocol):
    def __init__(self, device: Device) -> None:
        self._device = device

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self._device._transports.add(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._device._transports.discard(self._transport)
        self._device._clients.pop(self, None)

    def data_received(self, data: bytes) -> None:
        self._device._hear(self, data, self._write)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        self._device._hear(addr, data, lambda frame: self._transport.sendto(frame, addr))

    def _write(self, frame: bytes) -> None:
        if self._transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
            self._transport.abort()
        elif not self._transport.is_closing():
            self._transport.write(frame)


class SimulatorServer:
    def __init__(self, simulation: Simulation) -> None:
        self.devices = [Device(stream) for stream in simulation.streams]
        self._simulation = simulation

    async def listen(self, host: str = "127.0.0.1", first_port: int = 0, transport: str = "tcp") -> list[str]:
        """One port per stream, counting up from `first_port`; any free ones if that is 0. Returns their URLs."""
        for number, device in enumerate(self.devices):
            await device.listen(transport, host, first_port and first_port + number)
        return [device.url for device in self.devices]

    async def play(self, duration_s: float | None = None, delay_s: float = 0.0) -> None:
        """Send each frame `delay_s` after its timestamp. Deadlines are absolute, so lateness never adds up."""
        start_s = math.ceil(time.time())
        offset_s = time.monotonic() - time.time()
        folder = self._simulation.scada_folder
        export = ScadaExport(folder, start_s) if folder else None
        for tick in self._simulation.ticks(duration_s, start_s):
            await asyncio.sleep(tick.time_ns / 1e9 + offset_s + delay_s - time.monotonic())
            for device, frame in zip(self.devices, tick.frames, strict=True):
                if frame:
                    device.send(frame)
            if export:
                export.add(tick.truth.time_s, tick.scada)

    def close(self) -> None:
        for device in self.devices:
            if device.url:
                device.close()
