"""One source's way in: it follows the configuration, and gives each data frame its time.

It also keeps the source's *offset*, by which the clocks are compared, true to the source's live data:

- A frame far ahead of the last is held until another follows it, so one wild stamp moves nothing.
- A frame far older than the last is passed on, but says nothing of the clock while live frames keep
  coming. A concentrator may send what it stored during an outage beside its live data.
"""

import logging
import math
from collections import Counter, deque
from collections.abc import Callable
from enum import Enum, auto
from operator import itemgetter
from typing import Literal, TypeAlias

import numpy as np

from phasord.daemon._concentrator.layout import SourceLayout
from phasord.daemon._concentrator.resampling import Mover
from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._timeline import Timeline
from phasord.protocol import ConfigurationFrame, Decoder, Framer, FrameType, ProtocolError
from phasord.protocol._envelope import SYNC, frame_idcode, frame_stamp, is_data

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
Move: TypeAlias = Literal["off_grid", "resampled"]
"""Why a frame's values were taken to another instant."""
Trouble: TypeAlias = Literal["cannot_listen", "other_idcode", "bad_configuration", "unanswered", "closed"]
"""What a status says, for code that must tell one from another."""

_TIME = slice(6, 14)
_CHANGE_BIT = bytes(byte & 0x04 for byte in range(256))  # from STAT's first byte to its bit 10
_HOLD_S = 1.0
_MOST_HELD = 256
_JUMP_S = 1.0
OLD_STEP_S = -0.5  # further back than a frame that was only overtaken
_LIVE_JITTER_S = 0.1  # short, as a clock that has truly stepped back is seen only after it
_OLD_BECOMES_LIVE_S = 5.0  # a source that has sent only old frames for so long has no others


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
        "_decoder", "_deliver", "_flags", "_heads", "_held", "_idcode", "_is_jump_passed", "_jumped",
        "_live_offset_s", "_live_s", "_mover", "_read_flags", "_reconfigured", "_size", "_times", "awaited",
        "can_ask", "connected", "connections", "dropped", "heard_s", "latest", "layout", "missing", "moved",
        "name", "offset_s", "out_of_step_s", "period_s", "quarantined", "received", "settings",
        "skipped_bytes", "status", "tap", "timeline", "troubles", "used",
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
        self.moved: Counter[Move] = Counter()
        self.heard_s = now_s
        """When the last data frame came, or else when we began to listen."""
        self.offset_s: float | None = None
        """The last live frame's time less our monotonic time on its arrival."""
        self.latest = b""
        """That frame."""
        self.period_s = 0.0
        self.awaited = True
        self.out_of_step_s: float | None = None
        """Since when its clock has disagreed with the others'."""
        self.quarantined = False
        self.timeline = timeline
        self._deliver = deliver
        self._reconfigured = reconfigured
        self._decoder = Decoder()
        self._idcode = settings.idcode
        self._size = 0
        self._read_flags: Callable[[bytes], bytes] = bytes
        self._flags = b""  # the first byte of each PMU's STAT, in the last frame
        self._mover: Mover | None = None
        self._live_offset_s = self._live_s = math.nan
        self._heads: tuple[bytes, ...] = ()
        self._times = timeline.slot_times(1, 1)
        self._held: deque[tuple[float, bytes]] = deque()
        self._jumped: tuple[int, bytes, float] | None = None
        self._is_jump_passed = False

    @property
    def holds_frames(self) -> bool:
        """Data waits for a configuration that fits it."""
        return bool(self._held)

    def set_status(self, text: str, *troubles: Trouble) -> None:
        self.status, self.troubles = text, troubles

    def receive(self, frame: bytes, now_s: float) -> Received:
        """Take one whole frame with a good CRC."""
        if not frame.startswith(self._heads) or self._read_flags(frame) != self._flags or self._held:
            return self._receive_unusual(frame, now_s)
        self.received += 1
        if self.tap:
            self.tap(frame)
        self._place(frame, now_s)
        return DATA

    def steady_signature(self) -> int:
        """What marks the frames that `receive_steady` may take, as `kernels._sockets` reads it; else 0."""
        if len(self._flags) != 1 or self._held or not self.latest.startswith(self._heads):
            return 0
        return int.from_bytes(self.latest[: _TIME.start] + self._flags)

    @staticmethod
    def receive_steady(
        inlets: list["Inlet"], frames: list[bytes], now_s: float, deliver: "DeliverAll"
    ) -> None:
        """What `receive` does, for one frame from each of many inlets, with its signature and all of one stamp.

        With a thousand sources, the time goes into fetching each one's objects from memory. This touches the
        inlets alone, and makes no call for any.
        """
        times, unusual = inlets[0]._times, []
        time_ns = times[frames[0][_TIME]]
        offset_s = math.nan if time_ns is None else time_ns / 1e9 - now_s
        for inlet, frame in zip(inlets, frames, strict=True):
            follows_last = OLD_STEP_S < offset_s - inlet._live_offset_s < _JUMP_S and not inlet._jumped
            if follows_last and inlet._times is times and not inlet.tap:
                inlet.received += 1
                inlet.heard_s = inlet._live_s = now_s
                inlet.offset_s = inlet._live_offset_s = offset_s
                inlet.latest = frame
            else:
                unusual.append(inlet)
        if unusual:
            by_inlet = dict(zip(inlets, frames, strict=True))
            for inlet in unusual:
                inlet.receive(by_inlet.pop(inlet), now_s)
            inlets, frames = list(by_inlet), list(by_inlet.values())
        if inlets and time_ns is not None:
            deliver(inlets, time_ns, frames, now_s)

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
            self._drop_jumped()

    def _place(self, frame: bytes, now_s: float) -> None:
        self.heard_s = now_s
        if (time_ns := self._times[frame[_TIME]]) is None:
            if not (moved := self._move(frame)):
                return
            time_ns, frame = moved
        offset_s = time_ns / 1e9 - now_s
        follows_last = OLD_STEP_S < offset_s - self._live_offset_s < _JUMP_S and not self._jumped
        if follows_last or self._is_live(time_ns, frame, now_s):
            self.offset_s = self._live_offset_s = offset_s
            self._live_s = now_s
            self.latest = frame
            self._deliver(self, time_ns, frame, now_s)

    def _is_live(self, time_ns: int, frame: bytes, now_s: float) -> bool:
        """A frame that is not live is held or passed on here."""
        offset_s, paused_s = time_ns / 1e9 - now_s, now_s - self._live_s
        step_s, next_within_s = offset_s - self._live_offset_s, _LIVE_JITTER_S + 2.5 * self.period_s
        if self._jumped:
            jumped_ns, _, jumped_s = jumped = self._jumped
            # With other frames in between, only the very next of its kind bears it out.
            reach_s = 1.5 * self.period_s if self._is_jump_passed else _JUMP_S + 2 * self.period_s
            if step_s > _JUMP_S / 2 and 0 < (time_ns - jumped_ns) / 1e9 < reach_s:
                self._jumped, self.offset_s, self.latest = None, offset_s, frame
                self._deliver(self, *jumped)
                return True
            if now_s - jumped_s > next_within_s:
                self._drop_jumped()
        if step_s > _JUMP_S + self.period_s and self.out_of_step_s is None:
            self._drop_jumped()
            self._jumped, self._is_jump_passed = (time_ns, frame, now_s), False
            return False
        self._is_jump_passed = True
        is_live_wrong = self.out_of_step_s is not None and self.offset_s == self._live_offset_s
        if step_s + paused_s < OLD_STEP_S and paused_s < _OLD_BECOMES_LIVE_S and not is_live_wrong:
            if paused_s > next_within_s:
                self.offset_s, self.latest = offset_s, frame
            self._deliver(self, time_ns, frame, now_s)
            return False
        return True

    def _drop_jumped(self) -> None:
        self.dropped["clock"] += self._jumped is not None
        self._jumped = None

    def _move(self, frame: bytes) -> tuple[int, bytes] | None:
        """A frame whose stamp is on no reporting time."""
        if not self.layout or frame_stamp(frame).fracsec > self.layout.configuration.time_base:
            self.dropped["clock"] += 1
            return None
        self._mover = self._mover or Mover(self.layout, self.timeline)
        if moved := self._mover.move(frame, self.latest):
            self.moved["off_grid"] += 1
        else:
            self.dropped["between_sets"] += 1
        return moved

    def _announces_change(self, frame: bytes) -> bool:
        """Whether any PMU's change bit has risen or fallen. The new layout, which may be of the old one's
        size, begins at the rise in the edition of 2005 and at the fall in that of 2011."""
        before, self._flags = self._flags, self._read_flags(frame)
        bits = self._flags.translate(_CHANGE_BIT)
        return len(before) == len(bits) and before.translate(_CHANGE_BIT) != bits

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
        fits = len(frame) == self._size
        is_changing = fits and self._announces_change(frame)
        if fits and not (is_changing or self._held):
            self._place(frame, now_s)
            return DATA
        if not fits or self._held or self.can_ask:
            self._held.append((now_s, frame))
            if len(self._held) > _MOST_HELD:
                self._release_held(now_s)
        else:
            self._place(frame, now_s)
        if fits and self._held and len(self._held[0][1]) != self._size:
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
            self._times = self.timeline.slot_times(configuration.time_base, max(configuration.data_rate, 1))
            self._heads = _data_heads(self._size, self._idcode)
            self._read_flags, self._mover = _flag_reader(self.layout), None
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


DeliverAll: TypeAlias = Callable[[list[Inlet], int, list[bytes], float], None]
"""Takes one frame from each of the inlets, their time, and the time of their arrival."""


def _flag_reader(layout: SourceLayout) -> Callable[[bytes], bytes]:
    """From a data frame to the first byte of each PMU's STAT, with no Python for each."""
    starts, sizes = 2 * layout.first_words, set(layout.words[:-1].tolist())
    if len(sizes) <= 1:
        return itemgetter(slice(int(starts[0]), int(starts[-1]) + 1, 2 * max(sizes, default=1)))
    return lambda frame: np.frombuffer(frame, np.uint8).take(starts).tobytes()


def _data_heads(size: int, idcode: int) -> tuple[bytes, ...]:
    """How a data frame starts, in either edition. A CFG-3 can describe one too large to exist."""
    versions = (2, 1) if size <= 0xFFFF else ()
    return tuple(bytes([SYNC, version]) + size.to_bytes(2) + idcode.to_bytes(2) for version in versions)
