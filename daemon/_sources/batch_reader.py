"""Reading many connections at once.

The event loop makes one callback for each read, which with a thousand PMUs at 60 frames/s fills a core.
So once there are many connections, those that stream are taken from the loop into an epoll of our own, and
one kernel call reads all that are ready. First handshakes, TLS and systems without epoll stay with the loop.

A second kernel picks out the *steady* frames: whole data frames of one PMU, with a good CRC, that begin as the
connection's last one did. Those go to their inlets and their set a whole instant at a time. Any other read, such
as damage, half a frame or a new configuration, goes the ordinary way through the framer and the handshake, and
the connection then says anew what its steady frames look like. So nothing but the cost differs.

The frames of one instant come spread over some milliseconds, and waking for each would cost more than
reading it. So while reads keep finding data the sockets are polled on a timer, and only a poll that finds
none goes back to waiting. That delays a set by at most one tick.
"""

import asyncio
import errno
import os
import select
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from phasord.daemon._concentrator.inlet import DeliverAll, Inlet
from phasord.daemon._sources.link import Link
from phasord.kernels import _sockets

PAYS_FROM_CONNECTIONS = 64
"""Fewer cost the loop under a millisecond a set, which is less than the timer's tick would add."""
IS_AVAILABLE = hasattr(select, "epoll")
_TICK_S = 0.001
MOST_READS, _MOST_FRAMES = 2048, 2**14
_BUFFER_BYTES = 16 * _sockets.MOST_READ_BYTES
_PASSING_ERRORS = (errno.EAGAIN, errno.EINTR)


class Receiver(Protocol):
    link: Link

    def take(self, data: bytes, now_s: float) -> None: ...

    def reading_ended(self, error: OSError | None) -> None: ...


class Batches(ABC):
    """An epoll of our own, its timer, and the way of its steady frames. `wake` is called after each batch."""

    _inlets: NDArray[np.object_]
    """By the number of their stream."""

    def __init__(self, wake: Callable[[], None], deliver: DeliverAll) -> None:
        self._wake, self._deliver = wake, deliver
        self._loop = asyncio.get_running_loop()
        self._epoll = select.epoll()
        self._events = np.empty(4 * _sockets.EVENT_WORDS * MOST_READS, np.uint8)
        self._buffer = np.empty(_BUFFER_BYTES, np.uint8)
        self._frames = np.empty((4, _MOST_FRAMES), np.int64)
        self._timer: asyncio.TimerHandle | None = None
        self._read()  # loads the kernels
        self._loop.add_reader(self._epoll.fileno(), self._start_polling)

    def close(self) -> None:
        self._loop.remove_reader(self._epoll.fileno())
        if self._timer:
            self._timer.cancel()
        self._epoll.close()

    @abstractmethod
    def _read(self) -> int:
        """Returns the count of reads."""

    def _start_polling(self) -> None:
        self._loop.remove_reader(self._epoll.fileno())
        self._poll()

    def _poll(self) -> None:
        self._timer = self._loop.call_later(_TICK_S, self._poll)
        if self._read():
            self._wake()
        else:
            self._timer.cancel()
            self._loop.add_reader(self._epoll.fileno(), self._start_polling)

    def _pass_on_steady(self, data: bytes, count: int, now_s: float) -> None:
        """The first `count` of `_frames`."""
        streams, starts, ends, stamps = self._frames.take(self._frames[3, :count].argsort(kind="stable"), 1)
        inlets = self._inlets.take(streams).tolist()
        frames = [data[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
        changes = [] if stamps[0] == stamps[-1] else ((stamps[1:] != stamps[:-1]).nonzero()[0] + 1).tolist()
        for first, last in pairwise([0, *changes, count]):
            Inlet.receive_steady(inlets[first:last], frames[first:last], now_s, self._deliver)

    def _report_failure(self, error: Exception) -> None:
        """As the loop would, so that the others' frames are not lost with it."""
        self._loop.call_exception_handler({"message": "a source's read failed", "exception": error})


class BatchReader(Batches):
    """For connections. A stream's number is its descriptor."""

    def __init__(self, wake: Callable[[], None], deliver: DeliverAll) -> None:
        self._receivers: dict[int, Receiver] = {}
        self._descriptors, self._sizes = np.empty((2, MOST_READS), np.int64)
        self._others = np.empty((3, MOST_READS), np.int64)
        self._inlets, self._steady_s = np.empty(0, object), np.empty(0)
        self._signatures, self._wanted = np.empty((2, 0), np.int64)
        super().__init__(wake, deliver)

    @property
    def count(self) -> int:
        return len(self._receivers)

    def add(self, descriptor: int, receiver: Receiver, is_udp: bool) -> None:
        """Nobody else may read the socket from now on."""
        # One read takes all that TCP has, but only one datagram.
        wanted = select.EPOLLIN if is_udp else _sockets.ON_ARRIVAL
        self._epoll.register(descriptor, wanted)
        self._receivers[descriptor] = receiver
        if descriptor >= len(self._inlets):
            size = 2 * descriptor + 1
            self._inlets, self._signatures = np.resize(self._inlets, size), np.resize(self._signatures, size)
            self._steady_s, self._wanted = np.resize(self._steady_s, size), np.resize(self._wanted, size)
        self._inlets[descriptor], self._signatures[descriptor] = receiver.link.inlet, 0
        self._steady_s[descriptor], self._wanted[descriptor] = -np.inf, wanted

    def steady_data_s(self, descriptor: int) -> float:
        """When the last steady frame came, of which its link knows nothing."""
        return float(self._steady_s[descriptor])

    def remove(self, descriptor: int, receiver: Receiver) -> None:
        # If the socket is closed already, its number may be another's by now.
        if self._receivers.get(descriptor) is receiver:
            del self._receivers[descriptor]
            with suppress(OSError):
                self._epoll.unregister(descriptor)

    def close(self) -> None:
        self._receivers.clear()
        super().close()

    def _read(self) -> int:
        count, used = _sockets.read_ready(
            self._epoll.fileno(), self._events, self._wanted, self._buffer, self._descriptors, self._sizes
        )
        frame_count, other_count = _sockets.cut_steady_frames(
            self._buffer, self._descriptors, self._sizes[:count], self._signatures, self._frames, self._others
        )
        data, now_s = self._buffer[:used].tobytes(), time.monotonic()
        if frame_count:
            self._steady_s[self._frames[0, :frame_count]] = now_s
            self._pass_on_steady(data, frame_count, now_s)
        for descriptor, start, size in self._others[:, :other_count].T.tolist():
            receiver = self._receivers[descriptor]
            try:
                if size > 0:
                    receiver.take(data[start : start + size], now_s)
                elif -size not in _PASSING_ERRORS:
                    receiver.reading_ended(OSError(-size, os.strerror(-size)) if size else None)
            except Exception as error:
                self._report_failure(error)
                receiver.reading_ended(OSError("its data could not be handled"))
            self._signatures[descriptor] = receiver.link.steady_signature()
        return count
