"""Reading UDP ports in batches, as `batch_reader` does connections.

Any number of senders may share a port, so a *stream* here is a port and an IDCODE. A datagram is steady if it is one
steady frame of its stream, from the address that speaks for that stream. Any other goes the ordinary way through its
port, which then says anew what is steady for the sources that it has touched. Since one datagram can change that for
the next, they are taken in order: a run of steady ones, then one that is not, and so on.

One count may differ from the ordinary way's. How many damaged frames lie in a stretch of junk is guessed from the
sender's last frame that its framer saw, which matters only if it sends streams of several sizes.
"""

import select
import socket
import struct
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

import numpy as np

from phasord.daemon._concentrator.inlet import DeliverAll, Inlet
from phasord.daemon._sources.batch_reader import MOST_READS, Batches
from phasord.daemon._sources.port import Peer
from phasord.kernels import _sockets


class SharedPort(Protocol):
    @property
    def inlets(self) -> Mapping[Inlet, object]: ...

    def take(self, data: bytes, peer: Peer, now_s: float) -> Iterable[Inlet]: ...

    def steady_signature(self, inlet: Inlet, peer: Peer) -> int: ...


class DatagramReader(Batches):
    def __init__(self, wake: Callable[[], None], deliver: DeliverAll) -> None:
        self._ports: dict[int, SharedPort] = {}
        self._datagrams = np.empty((3, MOST_READS), np.int64)
        self._senders = np.empty((MOST_READS, _sockets.ADDRESS_WORDS), np.int64)
        self._is_stale = True
        super().__init__(wake, deliver)

    @property
    def count(self) -> int:
        """Of the sources that are read here."""
        return sum(len(port.inlets) for port in self._ports.values())

    def add(self, descriptor: int, port: SharedPort) -> None:
        """Nobody else may read the socket. Call it again when the port's sources have changed."""
        if descriptor not in self._ports:
            self._epoll.register(descriptor, select.EPOLLIN)
        self._ports[descriptor], self._is_stale = port, True

    def remove(self, descriptor: int) -> None:
        self._epoll.unregister(descriptor)
        del self._ports[descriptor]
        self._is_stale = True

    def _read(self) -> int:
        if self._is_stale:
            self._number_streams()
        count, used = _sockets.read_datagrams(
            self._epoll.fileno(), self._events, self._buffer, self._datagrams, self._senders
        )
        data, now_s, done = self._buffer[:used].tobytes(), time.monotonic(), 0
        batch = self._buffer, self._datagrams, self._senders[:count]
        streams = self._keys, self._signatures, self._speakers, self._stamps
        while done <= count:
            if steady := _sockets.count_steady_datagrams(*batch, done, *streams, self._frames):
                self._pass_on_steady(data, steady, now_s)
            if done + steady < count:
                self._pass_on_other(data, done + steady, now_s)
            done += steady + 1
        return count

    def _pass_on_other(self, data: bytes, datagram: int, now_s: float) -> None:
        descriptor, start, end = self._datagrams[:, datagram].tolist()
        port, peer = self._ports[descriptor], _peer(self._senders[datagram].tobytes())
        try:
            touched = port.take(data[start:end], peer, now_s)
        except Exception as error:
            self._report_failure(error)
            self._signatures[:] = 0
            return
        for inlet in touched:
            stream = self._numbers[_key(descriptor, inlet)]
            self._signatures[stream] = signature = port.steady_signature(inlet, peer)
            if signature:
                self._inlets[stream], self._speakers[stream], self._stamps[stream] = (
                    inlet,
                    self._senders[datagram],
                    0,
                )

    def _number_streams(self) -> None:
        """Each is then steady again from its second frame."""
        keys = sorted(
            {_key(descriptor, inlet) for descriptor, port in self._ports.items() for inlet in port.inlets}
        )
        self._numbers = {key: number for number, key in enumerate(keys)}
        self._keys, self._inlets = np.array(keys, np.int64), np.empty(len(keys), object)
        self._signatures, self._stamps = np.zeros((2, len(keys)), np.int64)
        self._speakers = np.zeros((len(keys), _sockets.ADDRESS_WORDS), np.int64)
        self._is_stale = False


def _key(descriptor: int, inlet: Inlet) -> int:
    return descriptor << 16 | inlet.settings.idcode


def _peer(address: bytes) -> Peer:
    """From a `struct sockaddr_in` or `sockaddr_in6`, as `socket.recvfrom` would give it."""
    (family,), port = struct.unpack_from("=H", address), int.from_bytes(address[2:4])
    if family == socket.AF_INET:
        return socket.inet_ntop(family, address[4:8]), port
    flow, (scope,) = int.from_bytes(address[4:8]), struct.unpack_from("=I", address, 24)
    return socket.inet_ntop(family, address[8:24]), port, flow, scope
