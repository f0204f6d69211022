"""One source's way in: it follows the configuration, and gives each data frame its time."""

import logging
from collections import Counter, deque
from collections.abc import Callable
from enum import Enum, auto
from typing import Literal, TypeAlias

from phasord.daemon._concentrator.layout import SourceLayout
from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._timeline import Timeline
from phasord.protocol import ConfigurationFrame, Decoder, Framer, FrameType, ProtocolError
from phasord.protocol._envelope import SYNC, frame_idcode, is_data

_log = logging.getLogger(__name__)

Cause: TypeAlias = Literal[
    "late",
    "duplicate",
    "damaged",
    "clock",
    "between_sets",
    "no_configuration",
    "wrong_idcode",
    "unsupported",
    "overrun",
]
"""Why a frame that reached us was not used."""
Trouble: TypeAlias = Literal["cannot_listen", "other_idcode", "bad_configuration", "unanswered", "closed"]
"""What a status says, for code that must tell one from another."""

_TIME = slice(6, 14)
_CHANGE_BIT = 0x04  # STAT's bit 10, in its first byte
_HOLD_S = 1.0
_MOST_HELD = 256
_JUMP_S = 1.0


class Received(Enum):
    """What a frame means for the handshake."""

    DATA = auto()
    CONFIGURATION = auto()
    DOUBT = auto()
    """The configuration is unknown or has changed: ask for it."""
    NOTHING = auto()


DATA = Received.DATA
"""Looked up once: on the path of every frame, an enum's attribute is slow."""


class Inlet:
    # With this many attributes, CPython would give each inlet a dictionary of its own, which slows every frame.
    __slots__ = (
        "_change_bit", "_decoder", "_deliver", "_heads", "_held", "_idcode", "_jumped", "_reconfigured",
        "_size", "_timeline", "_times", "awaited", "can_ask", "connected", "connections", "dropped",
        "heard_s", "layout", "missing", "name", "offset_s", "out_of_step_s", "period_s", "quarantined",
        "received", "settings", "skipped_bytes", "status", "tap", "troubles", "used",
    )  # fmt: skip

    def __init__(
        self,
        settings: SourceSettings,
        timeline: Timeline,
        deliver: Callable[["Inlet", int, bytes, float], None],
        reconfigured: Callable[["Inlet", SourceLayout | None], None],
        now_s: float,
    ) -> None:
        self.settings = settings
        self.name = settings.name
        self.layout: SourceLayout | None = None
        self.status = ""
        """The transport's word on why no data comes. Set it with `set_status`."""
        self.troubles: tuple[Trouble, ...] = ()
        self.connected = False
        self.can_ask = False
        """Whether a request for the configuration can reach the device."""
        self.tap: Callable[[bytes], None] | None = None
        """Sees every frame of this stream, as it arrives."""
        self.received = self.used = self.missing = self.skipped_bytes = self.connections = 0
        self.dropped: Counter[Cause] = Counter()
        self.heard_s = now_s
        """When the last data frame came, or else when we began to listen."""
        self.offset_s: float | None = None
        """The last frame's time less our monotonic time on its arrival."""
        self.period_s = 0.0
        self.awaited = True
        self.out_of_step_s: float | None = None
        """Since when its clock has disagreed with the others'."""
        self.quarantined = False
        self._timeline = timeline
        self._deliver = deliver
        self._reconfigured = reconfigured
        self._decoder = Decoder()
        self._idcode = settings.idcode
        self._size = self._change_bit = 0
        self._heads: tuple[bytes, ...] = ()
        self._times = timeline.slot_times(1, 1)
        self._held: deque[tuple[float, bytes]] = deque()
        self._jumped: tuple[int, bytes, float] | None = None

    @property
    def holds_frames(self) -> bool:
        """Data waits for a configuration that fits it."""
        return bool(self._held)

    def set_status(self, text: str, *troubles: Trouble) -> None:
        self.status, self.troubles = text, troubles

    def receive(self, frame: bytes, now_s: float) -> Received:
        """Take one whole frame with a good CRC."""
        if not frame.startswith(self._heads) or frame[14] & _CHANGE_BIT != self._change_bit or self._held:
            return self._receive_unusual(frame, now_s)
        self.received += 1
        if self.tap:
            self.tap(frame)
        self._place(frame, now_s)
        return DATA

    def count_damage(self, framer: Framer) -> None:
        """Take over what the stream's framer has counted."""
        if framer.unsupported_frames:
            self.set_status(
                "it sends frames of C37.118.2-2024, which is not supported; set it to the 2011 edition"
            )
            _log.warning("source %s: %s", self.name, self.status)
        self.received += framer.damaged_frames + framer.unsupported_frames
        self.dropped["damaged"] += framer.damaged_frames
        self.dropped["unsupported"] += framer.unsupported_frames
        self.skipped_bytes += framer.skipped_bytes
        framer.damaged_frames = framer.unsupported_frames = framer.skipped_bytes = 0

    def release(self, now_s: float, everything: bool = False) -> None:
        """Stop holding frames for a configuration, or for a confirmation, that has not come."""
        if self._held and (everything or now_s - self._held[0][0] > _HOLD_S):
            self._release_held(now_s)
        if self._jumped and (everything or now_s - self._jumped[2] > _HOLD_S + 2 * self.period_s):
            self._jumped = None
            self.dropped["clock"] += 1

    def _place(self, frame: bytes, now_s: float) -> None:
        self.heard_s = now_s
        if (time_ns := self._times[frame[_TIME]]) is None:
            self.dropped["clock"] += 1
            return
        offset_s = time_ns / 1e9 - now_s
        if self._jumped:
            jumped, self._jumped = self._jumped, None
            if 0 < (time_ns - jumped[0]) / 1e9 < _JUMP_S + 2 * self.period_s:
                self.offset_s = offset_s
                self._deliver(self, *jumped)
            else:
                self.dropped["clock"] += 1
        is_in_step = self.out_of_step_s is None
        if is_in_step and self.offset_s is not None and offset_s - self.offset_s > _JUMP_S + self.period_s:
            # One wild stamp must not move time on. Believe it when the next frame follows it.
            self._jumped = time_ns, frame, now_s
            return
        self.offset_s = offset_s
        self._deliver(self, time_ns, frame, now_s)

    def _receive_unusual(self, frame: bytes, now_s: float) -> Received:
        idcode = frame_idcode(frame)
        if idcode != self._idcode and (is_data(frame) or idcode):  # some devices put 0 on all but data
            self.set_status(f"its frames carry the IDCODE {idcode}, not {self._idcode}", "other_idcode")
            self.received += is_data(frame)
            self.dropped["wrong_idcode"] += is_data(frame)
            return Received.NOTHING
        if self.tap:
            self.tap(frame)
        if not is_data(frame):
            return self._receive_other(frame, now_s)
        self.received += 1
        was_changing, self._change_bit = self._change_bit, frame[14] & _CHANGE_BIT
        # When the bit falls, the new layout has begun, and it may be of the same size as the old.
        if len(frame) != self._size or self._held or (was_changing and self.can_ask):
            self._held.append((now_s, frame))
            if len(self._held) > _MOST_HELD:
                self._release_held(now_s)
        else:
            self._place(frame, now_s)
        if len(frame) == self._size and self._held and len(self._held[0][1]) != self._size:
            self._release_held(now_s)  # a stray frame, and no change after all
        return Received.DOUBT

    def _receive_other(self, frame: bytes, now_s: float) -> Received:
        try:
            decoded = self._decoder.decode(frame)
        except ProtocolError as error:
            self.set_status(str(error), "bad_configuration")
            _log.warning("source %s: %s", self.name, error)
            return Received.NOTHING
        if not isinstance(decoded, ConfigurationFrame) or decoded.type is FrameType.CFG1:
            return Received.NOTHING
        configuration, previous = self._decoder.configuration, self.layout
        if configuration and (previous is None or previous.configuration is not configuration):
            self.layout = SourceLayout(self.name, configuration, self.settings.frequency_is_deviation)
            self._size, self.period_s = configuration.data_frame_bytes, float(1 / configuration.rate_hz)
            self._times = self._timeline.slot_times(configuration.time_base, max(configuration.data_rate, 1))
            self._heads = _data_heads(self._size, self._idcode)
            what = "a new configuration" if previous else "configured"
            _log.info(
                "source %s: %s, %d PMUs at %s frames/s",
                self.name,
                what,
                len(configuration.pmus),
                configuration.rate_hz,
            )
        self._reconfigured(self, previous)
        self._release_held(now_s)
        return Received.CONFIGURATION

    def _release_held(self, now_s: float) -> None:
        while self._held:
            _, frame = self._held.popleft()
            if len(frame) == self._size:
                self._place(frame, now_s)
            else:
                self.dropped["no_configuration"] += 1
                self.set_status("data comes, but no configuration that fits it")


def _data_heads(size: int, idcode: int) -> tuple[bytes, ...]:
    """How a data frame starts, in either edition. A CFG-3 can describe one too large to exist."""
    versions = (2, 1) if size <= 0xFFFF else ()
    return tuple(bytes([SYNC, version]) + size.to_bytes(2) + idcode.to_bytes(2) for version in versions)
