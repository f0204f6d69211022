"""The two forms of a CFG-3 that is too large for one frame.

By the standard's general rule each fragment is a frame with its own CRC. openPDC instead cuts one
image into pieces of 65,535 bytes, puts a header and CONT_IDX before each later piece, and has a single
CRC at the very end, over the first piece and the later ones' payloads (`BinaryImageFrames` in
`ConfigurationFrame3.cs` of the Grid Protection Alliance's GSF). That form is turned into the first.
"""

import re

from phasord.protocol._envelope import (
    ENVELOPE_BYTES,
    HEAD,
    MAX_FRAME_BYTES,
    FrameType,
    Stamp,
    checksum,
    frame_idcode,
    frame_stamp,
    wrap,
)

MAX_CONFIGURATION_BYTES = 2**22
FIRST_FRAGMENT, LAST_FRAGMENT = 1, 65535
_HEAD_BYTES = HEAD.size + 2  # with CONT_IDX
_FIRST_HEAD = re.compile(b"\xaa[\x51\x52]\xff\xff.{10}\x00\x01", re.DOTALL)


def cfg3_frames(idcode: int, stamp: Stamp, body: bytes) -> list[bytes]:
    """One frame or several, each with its own CRC. `body` starts at TIME_BASE."""
    room = MAX_FRAME_BYTES - ENVELOPE_BYTES - 2
    parts = [body[start : start + room] for start in range(0, len(body), room)]
    indices = [0] if len(parts) == 1 else [*range(FIRST_FRAGMENT, len(parts)), LAST_FRAGMENT]
    return [
        wrap(FrameType.CFG3, idcode, stamp, index.to_bytes(2) + part, version=2)
        for index, part in zip(indices, parts, strict=True)
    ]


class SingleCrcReader:
    """Watches a stream for fragments with a single CRC. It only looks on, so a false start holds nothing up."""

    def __init__(self) -> None:
        self._tail = b""  # in which a first header may have begun
        self._pieces = bytearray()
        self._next_at = 0  # where in the pieces the next header is

    @property
    def is_reading(self) -> bool:
        return bool(self._pieces)

    def feed(self, data: bytes) -> tuple[list[bytes], int, int] | None:
        """If a configuration ends in `data`: its frames, its length as sent, and how much of `data` follows it."""
        while True:
            if not self._pieces:
                data = self._tail + data
                if not (found := _FIRST_HEAD.search(data)):
                    self._tail = data[1 - _HEAD_BYTES :]
                    return None
                data, self._tail, self._next_at = data[found.start() :], b"", MAX_FRAME_BYTES
            pieces = self._pieces
            pieces += data
            end = self._end()
            if end is None:
                return None
            self._pieces = bytearray()
            if end and not checksum(image := _image(pieces, end)):
                frames = cfg3_frames(frame_idcode(image), frame_stamp(image), image[_HEAD_BYTES:-2])
                return frames, end, len(pieces) - end
            data = bytes(pieces[self._next_at :])

    def _end(self) -> int | None:
        """That of the last piece; None while it is still to come, and 0 if the pieces are no such chain."""
        pieces = self._pieces
        while len(head := pieces[self._next_at : self._next_at + _HEAD_BYTES]) == _HEAD_BYTES:
            size, index = int.from_bytes(head[2:4]), int.from_bytes(head[HEAD.size :])
            if (head[:2], head[4:6]) != (pieces[:2], pieces[4:6]) or self._next_at > MAX_CONFIGURATION_BYTES:
                return 0
            if index == LAST_FRAGMENT and size > _HEAD_BYTES:
                return self._next_at + size if self._next_at + size <= len(pieces) else None
            if (size, index) != (MAX_FRAME_BYTES, FIRST_FRAGMENT + self._next_at // MAX_FRAME_BYTES):
                return 0
            self._next_at += size
        return None


def _image(pieces: bytearray, end: int) -> bytes:
    starts = range(0, end, MAX_FRAME_BYTES)
    payloads = (pieces[start + _HEAD_BYTES : min(end, start + MAX_FRAME_BYTES)] for start in starts)
    return b"".join([pieces[:_HEAD_BYTES], *payloads])
