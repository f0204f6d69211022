"""Spontaneous UDP: unicast, multicast or broadcast, from any number of senders."""

import asyncio
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain

from phasord.daemon._concentrator.decoding import fast_checksum
from phasord.daemon._concentrator.inlet import Inlet
from phasord.daemon._settings.endpoints import Endpoint
from phasord.daemon._sources.datagram_reader import DatagramReader
from phasord.daemon._sources.link import count_damage
from phasord.daemon._sources.port import Peer, Port, Take, is_quiet
from phasord.protocol import Framer
from phasord.protocol._envelope import frame_idcode, is_data

_SPARE_SENDERS = 256
_FORGET_AFTER_S = 120.0
_MOST_KEPT_FRAMES = 4


@dataclass(eq=False)
class _Sender:
    """One address and port. Its bytes are kept apart, as a frame may span datagrams."""

    peer: Peer
    since_s: float = field(default_factory=time.monotonic)
    heard_s: float = 0.0
    """Steady frames that are read in a batch leave their time only with their inlet."""
    framer: Framer = field(default_factory=lambda: Framer(fast_checksum))
    feeds: dict[int, Inlet] = field(default_factory=dict)
    """By IDCODE: the sources for which it speaks."""
    has_sent_data: bool = False
    kept: deque[bytes] = field(default_factory=lambda: deque(maxlen=_MOST_KEPT_FRAMES))
    """Its latest configurations, to be given to the source for which it comes to speak."""
    stray_idcode: int | None = None

    @property
    def is_settled(self) -> bool:
        return not self.kept and self.framer._is_between_frames()

    def has_left(self, inlet: Inlet, now_s: float) -> bool:
        """Whether it has been silent for so long that another may speak for `inlet`."""
        heard_s = chain([self.heard_s], (fed.heard_s for fed in self.feeds.values()))
        return all(is_quiet(inlet, each_s, now_s) for each_s in heard_s)


class UdpPort(Port, asyncio.DatagramProtocol):
    """One sender at a time speaks for a source, so that two devices with one IDCODE are never mixed."""

    def __init__(self, endpoint: Endpoint, wake: Callable[[], None], reader: DatagramReader | None) -> None:
        """With a `reader`, the reading is left to it."""
        super().__init__(endpoint, wake)
        self._reader = reader
        self._senders: dict[Peer, _Sender] = {}
        self._speakers: dict[Inlet, _Sender] = {}
        self._socket: socket.socket | None = None

    def serve(self, inlets: Mapping[Inlet, Take | None]) -> None:
        super().serve(inlets)
        for inlet in self._speakers.keys() - inlets.keys():
            self._speakers.pop(inlet).feeds.pop(inlet.settings.idcode)
        if self._reader and self._socket:
            self._reader.add(self._socket.fileno(), self)
        self._show_connected()

    def datagram_received(self, data: bytes, addr: Peer) -> None:
        self.take(data, addr, time.monotonic())
        self.wake()

    def take(self, data: bytes, peer: Peer, now_s: float) -> Iterable[Inlet]:
        """Returns the sources whose `steady_signature` this may have changed."""
        if not (sender := self._senders.get(peer) or self._admit(peer)):
            return ()
        sender.heard_s, touched = now_s, []
        for frame in sender.framer.feed(data):
            inlet = sender.feeds.get(frame[4] << 8 | frame[5]) or self._route(sender, frame, now_s)
            if not inlet:
                continue
            touched.append(inlet)
            if sender.kept or self.inlets[inlet]:
                self._deliver(inlet, sender, frame, now_s)
            else:
                inlet.receive(frame, now_s)
        return touched if sender.is_settled else chain(touched, sender.feeds.values())

    def steady_signature(self, inlet: Inlet, peer: Peer) -> int:
        """The inlet's, while `peer` speaks for it and its frames can bypass `take`; else 0."""
        sender = self._speakers.get(inlet)
        is_plain = sender and sender.peer == peer and sender.is_settled and not self.inlets[inlet]
        return inlet.steady_signature() if is_plain else 0

    def poll(self, now_s: float) -> None:
        for sender in list(self._senders.values()):
            if sender.stray_idcode is not None:
                self.hint_idcode(sender.peer, sender.stray_idcode, now_s)
                sender.stray_idcode = None
            if sender.framer.skipped_bytes or sender.framer.unsupported_frames:
                owners = list(sender.feeds.values()) or self.open_to(sender.peer)
                if sender.feeds or len(owners) == 1:
                    count_damage(owners[0], sender.framer)
                else:
                    self.refuse(sender.peer, "unknown_idcode", "it sends no frame of C37.118-2005 or -2011")
                    sender.framer.skipped_bytes = sender.framer.unsupported_frames = 0
            if not sender.feeds and now_s - sender.heard_s > _FORGET_AFTER_S:
                del self._senders[sender.peer]

    async def _open(self, listening: socket.socket) -> None:
        if self._reader:
            self._reader.add(listening.fileno(), self)
        else:
            loop = asyncio.get_running_loop()
            self._transport, _ = await loop.create_datagram_endpoint(lambda: self, sock=listening)
        self._socket = listening
        self._show_connected()

    def _close(self) -> None:
        if self._reader and self._socket:
            self._reader.remove(self._socket.fileno())
            self._socket.close()
        else:
            self._transport.close()
        self._socket = None
        self._show_connected()

    def _show_connected(self) -> None:
        for inlet, take in self.inlets.items():
            if not take:
                inlet.connected = self._socket is not None

    def _admit(self, peer: Peer) -> _Sender | None:
        if not self.open_to(peer):
            self.refuse(peer, "not_allowed", "it is in no source's `allow`")
            return None
        if len(self._senders) >= len(self.inlets) + _SPARE_SENDERS:
            del self._senders[next(sender.peer for sender in self._senders.values() if not sender.feeds)]
        return self._senders.setdefault(peer, _Sender(peer))

    def _route(self, sender: _Sender, frame: bytes, now_s: float) -> Inlet | None:
        """The source for a frame of a stream for which its sender does not yet speak."""
        idcode = frame_idcode(frame)
        inlet = self.find(idcode, sender.peer)
        if not is_data(frame):
            return self._route_other(sender, frame, inlet, now_s)
        is_new, sender.has_sent_data = not sender.has_sent_data, True
        if not inlet:
            self.refuse_idcode(sender.peer, idcode)
            sender.stray_idcode = idcode
            return None
        speaker = self._speakers.get(inlet)
        if not speaker or speaker.has_left(inlet, now_s):
            if not self.inlets[inlet]:
                inlet.connections += 1
                inlet.set_status("")
        elif speaker.peer[0] == sender.peer[0] and (is_new or sender.since_s < speaker.since_s):
            # A new port of the same host is the same device, unless the older port speaks again.
            sender.kept.clear()
        else:
            reason = f"source {inlet.name} already gets the IDCODE {idcode} from {speaker.peer[0]}"
            self.refuse(sender.peer, "second_sender", f"{reason}; tell the two apart with `allow`")
            return None
        if speaker:
            speaker.heard_s = max(speaker.heard_s, speaker.feeds.pop(idcode).heard_s)
        self._speakers[inlet], sender.feeds[idcode] = sender, inlet
        return inlet

    def _route_other(self, sender: _Sender, frame: bytes, inlet: Inlet | None, now_s: float) -> Inlet | None:
        if frame_idcode(frame) == 0 and len(sender.feeds) == 1:  # some devices put 0 on all but data
            return next(iter(sender.feeds.values()))
        if inlet or frame_idcode(frame) == 0:
            sender.kept.append(frame)
        if not inlet:
            return None
        speaker = self._speakers.get(inlet)
        if not speaker or speaker.has_left(inlet, now_s):
            return inlet
        # A device may send its configuration from another port than its data.
        is_wanted = inlet.layout is None or inlet.holds_frames
        return inlet if is_wanted and speaker.peer[0] == sender.peer[0] and not sender.has_sent_data else None

    def _deliver(self, inlet: Inlet, sender: _Sender, frame: bytes, now_s: float) -> None:
        frames = [frame]
        if sender.kept and is_data(frame):
            frames[:0] = [kept for kept in sender.kept if frame_idcode(kept) in (0, inlet.settings.idcode)]
            sender.kept.clear()
        if take := self.inlets[inlet]:
            take(frames, now_s)
        else:
            for each in frames:
                inlet.receive(each, now_s)
