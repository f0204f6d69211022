"""The daemon's sources, kept in step with its configuration."""

import asyncio
import logging
import time
import typing
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator

from phasord.daemon._concentrator.inlet import DeliverAll, Inlet
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._settings.endpoints import Endpoint
from phasord.daemon._sources.batch_reader import IS_AVAILABLE, PAYS_FROM_CONNECTIONS, BatchReader
from phasord.daemon._sources.checks import stored_configuration
from phasord.daemon._sources.client import Client, Connection
from phasord.daemon._sources.datagram_reader import DatagramReader
from phasord.daemon._sources.port import Port, Refusal, Take
from phasord.daemon._sources.tcp_port import TcpPort
from phasord.daemon._sources.udp_port import UdpPort
from phasord.daemon._tasks import cancel, keep_running
from phasord.grid import InputError

_log = logging.getLogger(__name__)
_POLL_EVERY_S = 0.25

REFUSED = Metric(
    "phasord_listener_refused_total",
    "counter",
    "Connections, datagrams and frames that came to a listening port and reached no source.",
    ("listener", "cause"),
)
BATCHED = Metric(
    "phasord_batched_connections",
    "gauge",
    "Connections, and sources on UDP ports, that are read together in one call.",
)


class Sources:
    """`wake` must be called after frames have been given to an inlet. It is cheap.

    With `deliver_all`, many connections are read in batches.
    """

    def __init__(self, wake: Callable[[], None], deliver_all: DeliverAll | None = None) -> None:
        self._wake = wake
        self._deliver_all = deliver_all if IS_AVAILABLE else None
        self._inlets: set[Inlet] = set()
        self._clients: dict[Inlet, Client] = {}
        self._ports: dict[tuple[Endpoint, str | None], Port] = {}
        self._tasks: dict[object, asyncio.Task[None]] = {}
        self._batch_reader: BatchReader | None = None
        self._datagram_reader: DatagramReader | None = None

    async def apply(self, inlets: Collection[Inlet]) -> None:
        """Connect the inlets that are new and disconnect those that are gone; the rest are not disturbed."""
        for inlet in inlets:
            if inlet not in self._inlets and inlet.settings.configuration_file:
                await _load_configuration(inlet)
        self._inlets = set(inlets)
        if self._deliver_all and len(inlets) >= PAYS_FROM_CONNECTIONS and not self._batch_reader:
            self._batch_reader = BatchReader(self._wake, self._deliver_all)
        self._clients = {
            inlet: self._clients.get(inlet) or Client(inlet, self._wake)
            for inlet in inlets
            if inlet.settings.called
        }
        self._share_ports(inlets)
        wanted: dict[object, tuple[str, Callable[[], Awaitable[None]]]] = {}
        wanted |= {port: (f"listener {port.endpoint}", port.run) for port in self._ports.values()}
        wanted |= {client: (f"source {inlet.name}", client.run) for inlet, client in self._clients.items()}
        if inlets:
            wanted[self] = "the sources' timer", self._poll
        await cancel(self._tasks.pop(gone) for gone in self._tasks.keys() - wanted.keys())
        if not inlets:
            for reader in self._readers():
                reader.close()
            self._batch_reader = self._datagram_reader = None
        for owner, (name, run) in wanted.items():
            if owner not in self._tasks:
                self._tasks[owner] = keep_running(name, run)

    def collect(self) -> Iterable[Series]:
        yield BATCHED.one(sum(reader.count for reader in self._readers()))
        for port in self._ports.values():
            for cause in typing.get_args(Refusal):
                yield REFUSED.one(port.refused[cause], listener=port.endpoint, cause=cause)

    def _share_ports(self, inlets: Collection[Inlet]) -> None:
        sharing: dict[tuple[Endpoint, str | None], dict[Inlet, Take | None]] = {}
        for inlet in inlets:
            if endpoint := inlet.settings.listener:
                take = self._clients[inlet].take if inlet in self._clients else None
                sharing.setdefault((endpoint, inlet.settings.interface), {})[inlet] = take
        self._ports = {key: self._ports.get(key) or self._make_port(key[0]) for key in sharing}
        for key, port in self._ports.items():
            port.serve(sharing[key])

    def _make_port(self, endpoint: Endpoint) -> Port:
        if not endpoint.is_udp:
            return TcpPort(endpoint, self._wake)
        if self._batch_reader and self._deliver_all and not self._datagram_reader:
            self._datagram_reader = DatagramReader(self._wake, self._deliver_all)
        return UdpPort(endpoint, self._wake, self._datagram_reader)

    def _readers(self) -> list[BatchReader | DatagramReader]:
        return [reader for reader in (self._batch_reader, self._datagram_reader) if reader]

    async def _poll(self) -> None:
        """One timer serves every connection."""
        while True:
            asleep_s = time.monotonic()
            await asyncio.sleep(_POLL_EVERY_S)
            now_s = time.monotonic()
            # After a pause of our own, what seems silence may be data that lies unread in the sockets.
            if now_s - asleep_s < 4 * _POLL_EVERY_S:
                for client in self._clients.values():
                    client.poll(now_s)
                for port in self._ports.values():
                    port.poll(now_s)
            if self._batch_reader:
                for connection in self._connections():
                    connection.join(self._batch_reader)

    def _connections(self) -> Iterator[Connection]:
        yield from filter(None, (client.connection for client in self._clients.values()))
        for port in self._ports.values():
            yield from port.connections.values() if isinstance(port, TcpPort) else ()


async def _load_configuration(inlet: Inlet) -> None:
    assert inlet.settings.configuration_file
    try:
        frames = await asyncio.to_thread(
            stored_configuration, inlet.settings.configuration_file, inlet.settings.idcode
        )
    except InputError as error:
        _log.error("source %s: %s", inlet.name, error)
        return
    for frame in frames:
        inlet.receive(frame, time.monotonic())
