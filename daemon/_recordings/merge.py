"""Putting the frames of several recordings on one timeline, as if each had arrived at its own timestamp.

A recording does not say when a frame came, so a wrong stamp would put it at a wrong place in the
replay. Each stream is therefore read some way ahead, and where its stamps jump, what follows tells why:

- A jump ahead that is never undone is a gap. One that is undone was a wrong clock.
- A jump back is a wrong clock, or old data sent between live frames.
- A short first stretch that lies years from the rest was stamped before the clock was set.
- Stamps that run straight through a leap second, which most streams announced, have missed it.

Frames with a wrong stamp arrive a period apart, as they did live, and the concentrator judges them.
"""

import heapq
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

from phasord.daemon._recordings.frames import Recorded, TableOptions, read_recording
from phasord.daemon._timeline import Timeline, leap_midnight_soc, slot_time_ns
from phasord.protocol import Decoder, FrameType, ProtocolError, Stamp
from phasord.protocol._envelope import Leap, frame_stamp, frame_type

_LOOK_AHEAD_BYTES = 2**25
_OVERHEAD_BYTES = 150  # of the Python objects that hold a frame
_MOST_UNTIMED = 20_000
_MOST_OPEN = 16
_JUMP_NS = 10**9
_JUMPS_SEARCHED = 16  # for the one that undoes a jump; searching all would be quadratic in the gaps
_LONGEST_GAP_NS = 365 * 86_400 * 10**9
_SET_CLOCKS_FROM_NS = 10**18  # in 2001; a clock that was never set counts from 1970, 1980 or 2000


class Stream(NamedTuple):
    """Who sent a frame. A device that a capture shows reconnecting stays the same stream."""

    idcode: int
    origin: str
    """The sender's address in a capture; empty otherwise."""


class Arrival(NamedTuple):
    time_ns: int
    stream: Stream
    frame: bytes
    path: Path


class _Timed(NamedTuple):
    slot_ns: int
    """Without leap seconds, which are not yet decided when a frame is read ahead."""
    stamp: Stamp
    frame: bytes


class _Leaps:
    """The streams' vote on leap seconds, held as their frames are released."""

    def __init__(self) -> None:
        self._timeline = Timeline()
        self._midnight_soc = 0
        self._stamps: dict[Stream, Stamp] = {}

    def time_ns(self, timed: _Timed) -> int:
        return timed.slot_ns + self._timeline.leaps_s(timed.stamp.soc, timed.stamp.time_quality) * 10**9

    def hear(self, stream: Stream, stamp: Stamp, midnight_soc: int) -> None:
        if midnight_soc != self._midnight_soc:
            self._midnight_soc, self._stamps = midnight_soc, {}
        if self._stamps.get(stream) != stamp:
            self._stamps[stream] = stamp
            self._timeline.vote_on_leap(self._stamps.values())


@dataclass
class _Progress:
    """One stream of one file, read some way ahead."""

    decoder: Decoder = field(default_factory=Decoder)
    untimed: list[bytes] = field(default_factory=list)
    """Frames that wait for a configuration, or for a data frame to take their time from."""
    timed: deque[_Timed] = field(default_factory=deque)
    jumps: deque[tuple[int, _Timed]] = field(default_factory=deque)
    """The frames in `timed` whose stamp jumps, each with its position in the stream."""
    position: int = 0
    """That of the first frame in `timed`."""
    period_ns: int = 0
    last_ns: int | None = None
    """When the last frame arrived."""
    last_slot_ns: int = 0
    wrong_until: int = 0
    """The position up to which the stamps are known to be wrong."""
    missed_leap_ns: int = 0


def merge_recordings(paths: Sequence[Path], table: TableOptions) -> Iterator[Arrival]:
    """Files that follow each other, such as a day's rotated ones, are opened only when their time comes."""
    leaps = _Leaps()

    def opened(number: int) -> Iterator[Arrival]:
        options = replace(table, idcode=table.idcode + number)
        return _arrivals(paths[number], read_recording(paths[number], options), leaps)

    order = count()
    heap: list[tuple[int, int, int, Arrival | None, Iterator[Arrival] | None]] = []
    for number in range(len(paths)):
        arrivals = opened(number)
        if first := next(arrivals, None):
            is_kept_open = len(paths) <= _MOST_OPEN
            heap.append(
                (
                    first.time_ns,
                    number,
                    next(order),
                    first if is_kept_open else None,
                    arrivals if is_kept_open else None,
                )
            )
    heapq.heapify(heap)
    while heap:
        _, number, _, arrival, rest = heap[0]
        if arrival:
            yield arrival
        rest = rest or opened(number)
        if following := next(rest, None):
            heapq.heapreplace(heap, (following.time_ns, number, next(order), following, rest))
        else:
            heapq.heappop(heap)


def _arrivals(path: Path, recorded: Iterator[Recorded], leaps: _Leaps) -> Iterator[Arrival]:
    """One file's frames in time order. Streams that lie one after another in it are interleaved,
    as far as the look-ahead reaches."""
    streams: dict[Stream, _Progress] = {}
    held_bytes = 0
    for flow, idcode, frame in recorded:
        kind = frame_type(frame)
        if kind is FrameType.COMMAND:
            continue
        progress = streams.get(stream := Stream(idcode, flow.sender if flow else "")) or streams.setdefault(
            stream, _Progress()
        )
        _read_ahead(progress, kind, frame)
        held_bytes += len(frame) + _OVERHEAD_BYTES
        if held_bytes > _LOOK_AHEAD_BYTES:
            for arrival in _release(path, streams, leaps):
                yield arrival
                held_bytes -= len(arrival.frame) + _OVERHEAD_BYTES
                if held_bytes < _LOOK_AHEAD_BYTES // 2:
                    break
            else:
                held_bytes = 0
    yield from _release(path, streams, leaps)
    for stream, progress in streams.items():
        yield from (Arrival(progress.last_ns or 0, stream, frame, path) for frame in progress.untimed)


def _read_ahead(progress: _Progress, kind: FrameType, frame: bytes) -> None:
    configuration = progress.decoder.configuration
    if kind is FrameType.DATA and configuration and len(frame) == configuration.data_frame_bytes:
        stamp, timed = frame_stamp(frame), progress.timed
        slot_ns = slot_time_ns(*stamp[:2], configuration.time_base, max(configuration.data_rate, 1))
        if timed and abs(slot_ns - timed[-1].slot_ns - progress.period_ns) > _JUMP_NS / 2:
            progress.jumps.append((progress.position + len(timed), _Timed(slot_ns, stamp, frame)))
        if progress.untimed:
            timed.extend(_Timed(slot_ns, stamp, earlier) for earlier in progress.untimed)
            progress.untimed.clear()
        timed.append(_Timed(slot_ns, stamp, frame))
        return
    if kind is FrameType.DATA:
        if len(progress.untimed) < _MOST_UNTIMED:
            progress.untimed.append(frame)
        return
    with suppress(ProtocolError):  # the inlet reports it
        progress.decoder.decode(frame)
    if configuration := progress.decoder.configuration:
        progress.period_ns = round(10**9 / configuration.rate_hz)
    # A recording may begin between two configurations: the data before one is read with it.
    early = [earlier for earlier in progress.untimed if frame_type(earlier) is FrameType.DATA]
    progress.untimed = [
        *(earlier for earlier in progress.untimed if frame_type(earlier) is not FrameType.DATA),
        frame,
    ]
    for earlier in early:
        _read_ahead(progress, FrameType.DATA, earlier)


def _release(path: Path, streams: dict[Stream, _Progress], leaps: _Leaps) -> Iterator[Arrival]:
    queues = list(streams.items())
    heap = [(_arrival_ns(each, leaps), index) for index, (_, each) in enumerate(queues) if each.timed]
    heapq.heapify(heap)
    while heap:
        time_ns, index = heap[0]
        stream, progress = queues[index]
        slot_ns, stamp, frame = timed = progress.timed.popleft()
        if (midnight_soc := leap_midnight_soc(stamp.soc)) and time_ns == leaps.time_ns(timed):
            leaps.hear(stream, stamp._replace(fracsec=0), midnight_soc)
        progress.last_ns, progress.last_slot_ns = time_ns, slot_ns
        progress.position += 1
        if progress.jumps and progress.jumps[0][0] <= progress.position:
            progress.jumps.popleft()
        if progress.timed:
            heapq.heapreplace(heap, (_arrival_ns(progress, leaps), index))
        else:
            heapq.heappop(heap)
        yield Arrival(time_ns, stream, frame, path)


def _arrival_ns(progress: _Progress, leaps: _Leaps) -> int:
    """The next frame's own time, unless its stamp is wrong."""
    timed, last_ns, period_ns = progress.timed[0], progress.last_ns, progress.period_ns
    time_ns = leaps.time_ns(timed)
    if last_ns is None:
        return _first_arrival_ns(progress, leaps)
    if progress.position < progress.wrong_until:
        return last_ns + period_ns * (timed.slot_ns != progress.last_slot_ns)
    if abs(time_ns - last_ns - period_ns) <= max(_JUMP_NS / 2, period_ns):
        progress.missed_leap_ns = 0
        return max(time_ns, last_ns)  # it may have been overtaken, or sent twice
    step_ns = timed.slot_ns - progress.last_slot_ns
    runs_on = 0 < step_ns < 1.5 * period_ns and not timed.stamp.time_quality & Leap.OCCURRED
    if runs_on and time_ns - last_ns - step_ns == 10**9:  # the axis has jumped, and the stamps have not
        progress.missed_leap_ns = 10**9
    time_ns -= progress.missed_leap_ns
    returns = (
        (position, later_ns)
        for position, later in islice(progress.jumps, _JUMPS_SEARCHED)
        if (later_ns := leaps.time_ns(later)) > last_ns
    )
    if time_ns < last_ns:  # no more time passes than the next good stamp allows
        _, return_ns = next(returns, (0, last_ns + 2 * period_ns))
        return max(last_ns, min(last_ns + period_ns, return_ns - period_ns))
    for position, later_ns in returns:
        if later_ns < time_ns + (position - progress.position) * period_ns - _JUMP_NS:
            progress.wrong_until = position
            return last_ns + period_ns
    return time_ns


def _first_arrival_ns(progress: _Progress, leaps: _Leaps) -> int:
    time_ns = leaps.time_ns(progress.timed[0])
    for position, later in progress.jumps:
        if abs(later.slot_ns - time_ns) > _LONGEST_GAP_NS:
            is_unset = time_ns < _SET_CLOCKS_FROM_NS < later.slot_ns
            is_shorter = 2 * position < len(progress.timed) and later.slot_ns > _SET_CLOCKS_FROM_NS
            comes_back = abs(progress.timed[-1].slot_ns - time_ns) < _LONGEST_GAP_NS
            if comes_back or not (is_unset or is_shorter):
                break
            progress.wrong_until = position
            periods = len({timed.slot_ns for timed in islice(progress.timed, position)})
            # Just after the other streams' frames of that instant, however the period was rounded.
            return leaps.time_ns(later) - periods * (progress.period_ns - 1)
    return time_ns
