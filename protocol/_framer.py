"""Cutting a stream of bytes into frames, and finding the way back after damage.

A *candidate* is a place that starts like a frame. It is a frame if its CRC holds; if not, the search
moves on by one byte, so no good frame behind damage is lost. A candidate whose end has not arrived
could be a false header that claims 64 KiB. So while one waits we look past it, and give it up as soon
as a whole good frame lies there.

Candidates are checked one by one, which is quickest while they are few. When many prove false, the
`Sieve` takes over and finds the same frames at a fixed cost for each byte, until no candidate waits.
"""

import heapq
import re
from collections import deque
from collections.abc import Callable, Iterator

from phasord.protocol._envelope import ENVELOPE_BYTES, SIZE_KNOWN_BYTES, TYPE_BYTES, checksum
from phasord.protocol._fragments import SingleCrcReader
from phasord.protocol._sieve import Sieve

_CANDIDATE = re.compile(b"\xaa(?:[%s]|\\Z)" % re.escape(TYPE_BYTES))
_MOST_FALSE_CANDIDATES = 32  # waiting, or met in one call; checking so many takes as long as the sieve does


class Framer:
    """Bytes in, whole frames with a good CRC out. It holds less than 64 KiB between calls.

    The exception is a fragmented CFG-3 with a single CRC, of up to 4 MiB. It comes out with one on each fragment.
    """

    def __init__(self, crc: Callable[[bytes], int] = checksum) -> None:
        self.damaged_frames = 0
        """Frames that failed their CRC or were cut short. Junk that looks like no frame is not one."""
        self.skipped_bytes = 0
        self.unsupported_frames = 0
        """Good frames of the 2024 edition."""
        self._crc = crc
        self._held = b""
        # Positions count from the start of the stream, except inside a call.
        self._held_from = self._searched_to = self._next_frame_at = 0
        self._waiting_by_start: deque[tuple[int, int]] = deque()
        self._waiting_by_end: list[tuple[int, int]] = []
        self._data_size, self._data_head = 0, b""
        self._sieve: Sieve | None = None
        self._single_crc = SingleCrcReader()
        # What is given up is not counted while it may yet prove to be such a configuration.
        self._uncounted_bytes = self._uncounted_frames = 0

    def feed(self, data: bytes) -> list[bytes]:
        # The usual read is a data frame like the last or, when the reader lags, several.
        size, head = self._data_size, self._data_head
        if not self._held and size:
            if len(data) == size and data[:SIZE_KNOWN_BYTES] == head and not self._crc(data):
                self._next_frame_at = self._held_from
                return [data]
            if len(data) > size and not len(data) % size:
                frames = [data[start : start + size] for start in range(0, len(data), size)]
                if all(frame[:SIZE_KNOWN_BYTES] == head for frame in frames) and not any(
                    map(self._crc, frames)
                ):
                    self._next_frame_at = self._held_from
                    return frames
        frames = []
        while configuration := self._single_crc.feed(data):
            fragments, sent_bytes, following = configuration
            frames += self._cut(data[: len(data) - following], final=True) + fragments
            self._uncounted_bytes, self._uncounted_frames = max(0, self._uncounted_bytes - sent_bytes), 0
            self._next_frame_at, data = self._held_from, data[len(data) - following :]
        frames += self._cut(data, final=False)
        if not self._single_crc.is_reading:
            self._count()
        return frames

    def _is_between_frames(self) -> bool:
        """Nothing is held or owed, so that a caller may cut the next whole frames by itself."""
        return not self._held and self._next_frame_at == self._held_from

    def flush(self) -> list[bytes]:
        """At the end of a file, a datagram or a connection: what is held will never be completed."""
        frames = self._cut(b"", final=True) if self._held else []
        self._count()
        return frames

    def _cut(self, data: bytes, final: bool) -> list[bytes]:
        frames = []
        buffer, origin = self._held + data, self._held_from
        done = 0  # everything before it is delivered or skipped
        for start, end in self._good_spans(buffer, data, final):
            if start < done:
                continue
            if start > done or self._uncounted_bytes:
                self._skip(buffer, done, start)
                self._count()
            done, self._next_frame_at = end, origin + end
            self._searched_to = max(self._searched_to, origin + end)
            frame = buffer[start:end]
            if frame[1] & 0x80:
                self.unsupported_frames += 1
                continue
            if frame[1] < 0x10:
                self._data_size, self._data_head = len(frame), frame[:SIZE_KNOWN_BYTES]
            frames.append(frame)
        if final:
            self._searched_to = origin + len(buffer)
        held_from = self._first_waiting(self._searched_to if final else origin + done, origin + len(buffer))
        self._skip(buffer, done, held_from - origin)
        self._held, self._held_from = buffer[held_from - origin :], held_from
        return frames

    def _first_waiting(self, from_position: int, fed_to: int) -> int:
        """Where the bytes begin that may yet be part of a frame."""
        if self._sieve:
            self._searched_to = max(self._sieve.searched_to, from_position)
            if (start := self._sieve.first_waiting(from_position)) is not None:
                return start
            self._sieve = None
        waiting = self._waiting_by_start
        while waiting and (waiting[0][0] < from_position or waiting[0][1] <= fed_to):
            waiting.popleft()
        if not waiting:
            self._waiting_by_end.clear()
        return waiting[0][0] if waiting else self._searched_to

    def _good_spans(self, buffer: bytes, data: bytes, final: bool) -> Iterator[tuple[int, int]]:
        """In order. `data` is what is new in the buffer."""
        origin = self._held_from
        if not self._sieve:
            false_count = 0
            for start, end in self._candidates(buffer, final):
                is_whole = start + ENVELOPE_BYTES <= end <= len(buffer)
                if is_whole and origin + start >= self._next_frame_at and not self._crc(buffer[start:end]):
                    yield start, end
                elif (false_count := false_count + 1) + len(self._waiting_by_end) > _MOST_FALSE_CANDIDATES:
                    break
            else:
                return
            self._waiting_by_start.clear()
            self._sieve = Sieve(max(origin, self._next_frame_at))
            data = buffer[self._sieve.searched_to - origin :]
        yield from ((start - origin, end - origin) for start, end in self._sieve.feed(data))

    def _candidates(self, buffer: bytes, final: bool) -> Iterator[tuple[int, int]]:
        """Those that were waiting for their end, then the new ones. One that is not complete is set to wait."""
        origin, by_end = self._held_from, self._waiting_by_end
        ended = []
        while by_end and by_end[0][0] <= origin + len(buffer):
            end, start = heapq.heappop(by_end)
            ended.append((start - origin, end - origin))
        yield from sorted(ended)
        while found := _CANDIDATE.search(buffer, self._searched_to - origin):
            start = found.start()
            size = int.from_bytes(buffer[start + 2 : start + SIZE_KNOWN_BYTES])
            is_cut_short = start + max(size, SIZE_KNOWN_BYTES) > len(buffer)
            is_next_data = origin + start == self._next_frame_at and size == self._data_size
            if is_cut_short and not final and (is_next_data or start + SIZE_KNOWN_BYTES > len(buffer)):
                self._searched_to = origin + start
                return
            self._searched_to = origin + start + 1
            if size >= ENVELOPE_BYTES and is_cut_short:
                self._waiting_by_start.append((origin + start, origin + start + size))
                heapq.heappush(by_end, (origin + start + size, origin + start))
            yield start, start + size
        self._searched_to = origin + len(buffer)

    def _skip(self, buffer: bytes, start: int, end: int) -> None:
        """Note the frames in a stretch that is given up: one where a frame was due, and look-alikes."""
        if start == end:
            return
        self._uncounted_bytes += end - start
        if self._data_head:
            self._uncounted_frames += buffer.count(self._data_head, start, end + SIZE_KNOWN_BYTES - 1)
        head = buffer[start : start + SIZE_KNOWN_BYTES]
        if self._held_from + start == self._next_frame_at and _CANDIDATE.match(buffer, start, end):
            is_long_enough = end - start >= ENVELOPE_BYTES or int.from_bytes(head[2:]) < ENVELOPE_BYTES
            self._uncounted_frames += is_long_enough and head != self._data_head

    def _count(self) -> None:
        self.skipped_bytes += self._uncounted_bytes
        self.damaged_frames += self._uncounted_frames
        self._uncounted_bytes = self._uncounted_frames = 0
