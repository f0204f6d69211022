"""Frames for instants at which a source sent none.

An angle belongs to its own instant: 0.15 Hz off nominal, it turns by a degree in 19 ms. So a frame is
never just given another time. There are two ways to make one, and both set STAT's "data modified" bit:

- A frame stamped off its own stream's reporting times is moved to the nearest, and its angles are
  turned by its PMUs' own frequencies. That needs no other frame, so it suits stamps that wander.
- A stream whose reporting times are not the sets' is interpolated between two consecutive frames, in
  magnitude and unwrapped angle. A missing frame is never bridged.

What is made is a whole data frame in the source's own layout. Decoding, outputs and recordings treat
it as any other, and a replay of the recording gives the same sets.
"""

import logging
from dataclasses import replace

import numpy as np

from phasord.daemon._concentrator.layout import SourceLayout
from phasord.daemon._timeline import Timeline, slot_time_ns
from phasord.kernels._resample import resample
from phasord.protocol import Configuration, Format, PmuConfiguration
from phasord.protocol._envelope import HEAD, checksum, frame_stamp
from phasord.protocol._places import Places

_log = logging.getLogger(__name__)
_TIME_BASE = 1_000_000
_FRAMES_KEPT = 8  # so that a frame that was overtaken still finds its neighbours


class Moved(bytes):
    """A frame that came with a stamp off its reporting time."""


class Resampled(bytes):
    originals = 0
    """How many of the source's frames were first used for this one, so that each is counted once."""


def originals(frame: bytes) -> int:
    return frame.originals if isinstance(frame, Resampled) else 1


def warm_up() -> None:
    layout = SourceLayout("", Configuration((PmuConfiguration("", 1),), 1))
    _Maker(layout, Timeline()).make(0, layout.absent_frame, layout.absent_frame)


class _Maker:
    def __init__(self, layout: SourceLayout, timeline: Timeline) -> None:
        self._timeline, self._time_base = timeline, layout.configuration.time_base
        places = Places(layout.formats, layout.counts, layout.first_words)
        self._arrays = (
            places.stat,
            places.frequency,
            places.is_float_frequency,
            layout.nominal_hz - layout.frequency_origin_hz,
            layout.counts[:, 0].copy(),
            layout.formats & Format.POLAR > 0,
            places.phasors,
            places.is_float_phasor,
        )

    def make(self, time_ns: int, near: bytes, far: bytes, weight: float = 0.0, turn_s: float = 0.0) -> bytes:
        out = bytearray(near)
        near_data, far_data, out_data = (np.frombuffer(each, np.uint8) for each in (near, far, out))
        resample(near_data, far_data, weight, turn_s, *self._arrays, out_data)
        return self.stamped(time_ns, out, max(near[10] & 0xF, far[10] & 0xF))

    def stamped(self, time_ns: int, frame: bytes | bytearray, clock_quality: int) -> bytes:
        soc, fracsec, leap_flags = self._timeline.stamp(time_ns, self._time_base)
        leap_flags = leap_flags or frame[10] & 0xF0  # its source's vote on a leap second is read from it
        head = HEAD.pack(*HEAD.unpack_from(frame)[:4], soc, (leap_flags | clock_quality) << 24 | fracsec)
        unchecked = head + frame[HEAD.size : -2]
        return unchecked + checksum(unchecked).to_bytes(2)


class Mover:
    """For one configuration of a source whose stamps are off its reporting times."""

    def __init__(self, layout: SourceLayout, timeline: Timeline) -> None:
        self._layout, self._timeline = layout, timeline
        self._maker = _Maker(layout, timeline)
        self._last_ns = 0
        self._has_told_of_rate = self._has_told_of_stamps = False

    def move(self, frame: bytes, previous: bytes) -> tuple[int, Moved] | None:
        """None if the frame before or after it, at the pace that they come, is nearer the reporting time."""
        configuration = self._layout.configuration
        time_ns, slot_ns = self._times_ns(frame)
        if previous and not isinstance(previous, Moved):
            self._last_ns = max(self._last_ns, self._times_ns(previous)[0])
        step_ns, self._last_ns = time_ns - self._last_ns, time_ns
        if 0 < step_ns <= 2 * abs(time_ns - slot_ns):
            if not self._has_told_of_rate:
                self._has_told_of_rate = True
                _log.warning(
                    "source %s: it sends %.0f frames/s under a configuration of %s; using the nearest to each "
                    "reporting time",
                    self._layout.name,
                    1e9 / step_ns,
                    configuration.rate_hz,
                )
            return None
        if not self._has_told_of_stamps:
            self._has_told_of_stamps = True
            _log.warning(
                "source %s: a timestamp is %+.1f ms off its reporting time; moving such frames there",
                self._layout.name,
                (time_ns - slot_ns) / 1e6,
            )
        return slot_ns, Moved(self._maker.make(slot_ns, frame, frame, turn_s=(slot_ns - time_ns) / 1e9))

    def _times_ns(self, frame: bytes) -> tuple[int, int]:
        """Its own time, and the nearest reporting time."""
        time_base, rate = self._layout.configuration.time_base, max(self._layout.configuration.data_rate, 1)
        stamp = frame_stamp(frame)
        stamp = stamp._replace(soc=stamp.soc + self._timeline.leaps_s(stamp.soc, stamp.time_quality))
        return stamp.time_ns(time_base), slot_time_ns(stamp.soc, stamp.fracsec, time_base, rate)


class Resampler:
    """For one configuration of a source, and one rate of the sets."""

    def __init__(self, sent: SourceLayout, rate: int, timeline: Timeline) -> None:
        self.sent, self.rate = sent, rate
        self.layout = sent.described_as(replace(sent.configuration, data_rate=rate, time_base=_TIME_BASE))
        """That of the frames that are made."""
        self._own_rate = sent.configuration.data_rate
        self._maker = _Maker(self.layout, timeline)
        # Frames and sets are numbered from 1970, each at its own rate.
        self._frames: dict[int, bytes] = {}
        self._unused: set[int] = set()

    def has(self, time_ns: int) -> bool:
        return self._number(time_ns) in self._frames

    def add(self, time_ns: int, frame: bytes) -> list[tuple[int, Resampled]]:
        """The frames that can now be made, with their times."""
        if not self._frames:
            _log.info(
                "source %s: resampling its %d frames/s to %d", self.sent.name, self._own_rate, self.rate
            )
        number = self._number(time_ns)
        self._frames[number] = frame
        self._unused.add(number)
        first_set = (number - 1) * self.rate // self._own_rate + 1
        end_set = -(-(number + 1) * self.rate // self._own_rate)
        return list(filter(None, map(self._make, range(first_set, end_set))))

    def forget(self, everything: bool = False) -> int:
        """Let go of the oldest frames, and return how many of them served no set."""
        unused = len(self._unused)
        while len(self._frames) > (0 if everything else _FRAMES_KEPT):
            del self._frames[oldest := next(iter(self._frames))]
            self._unused.discard(oldest)
        return unused - len(self._unused)

    def _number(self, time_ns: int) -> int:
        return (time_ns * self._own_rate + 10**9 // 2) // 10**9

    def _make(self, set_number: int) -> tuple[int, Resampled] | None:
        before, beyond = divmod(set_number * self._own_rate, self.rate)
        after = before + bool(beyond)
        if before not in self._frames or after not in self._frames:
            return None
        time_ns, weight = (set_number * 10**9 + self.rate // 2) // self.rate, beyond / self.rate
        earlier, later = self._frames[before], self._frames[after]
        if not beyond:
            made = Resampled(self._maker.stamped(time_ns, earlier, earlier[10] & 0xF))
        elif weight <= 0.5:
            made = Resampled(self._maker.make(time_ns, earlier, later, weight))
        else:
            made = Resampled(self._maker.make(time_ns, later, earlier, 1 - weight))
        made.originals = len(self._unused & {before, after})
        self._unused -= {before, after}
        return time_ns, made
