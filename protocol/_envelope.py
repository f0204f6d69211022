"""What every frame has in common (C37.118.2-2011, table 2): 14 bytes in front and a CRC behind."""

import struct
from binascii import crc_hqx
from enum import IntEnum, IntFlag
from typing import NamedTuple

SYNC = 0xAA
HEAD = struct.Struct(">BBHHII")
ENVELOPE_BYTES = HEAD.size + 2
MAX_FRAME_BYTES = 65535
SIZE_KNOWN_BYTES = 4
TYPE_BYTES = bytes(
    [kind << 4 | version for kind in range(6) for version in (1, 2)]
    + [kind << 4 | 3 for kind in range(8, 16)]
)
"""The types of 2005 and 2011 in either version, and those of 2024, which set bit 7 and version 3."""


class FrameType(IntEnum):
    """The type in a frame's second byte."""

    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Leap(IntFlag):
    """The upper bits of the time-quality byte."""

    PENDING = 0x10
    OCCURRED = 0x20
    DELETE = 0x40


class Stamp(NamedTuple):
    """The time is `soc + fracsec / TIME_BASE` in Unix seconds."""

    soc: int = 0
    fracsec: int = 0
    time_quality: int = 0

    @classmethod
    def at(cls, time_ns: int, time_base: int = 1_000_000, time_quality: int = 0) -> "Stamp":
        return cls(*divmod((time_ns * time_base + 500_000_000) // 10**9, time_base), time_quality)

    def time_ns(self, time_base: int) -> int:
        return self.soc * 10**9 + (self.fracsec * 10**9 + time_base // 2) // time_base


def checksum(data: bytes) -> int:
    """CRC-CCITT, which is 0 over a whole undamaged frame."""
    return crc_hqx(data, 0xFFFF)


def frame_type(frame: bytes) -> FrameType:
    return FrameType(frame[1] >> 4)


def frame_idcode(frame: bytes) -> int:
    return frame[4] << 8 | frame[5]


def frame_stamp(frame: bytes) -> Stamp:
    soc, fraction = HEAD.unpack_from(frame)[4:]
    return Stamp(soc, fraction & 0xFFFFFF, fraction >> 24)


def is_data(frame: bytes) -> bool:
    return frame[1] < 0x10


def wrap(kind: FrameType, idcode: int, stamp: Stamp, body: bytes, version: int = 1) -> bytes:
    """Put a body in its envelope."""
    size = ENVELOPE_BYTES + len(body)
    if size > MAX_FRAME_BYTES:
        raise ValueError(f"a {kind.name} frame of {size:,} bytes is over the limit of {MAX_FRAME_BYTES:,}")
    frame = HEAD.pack(
        SYNC, kind << 4 | version, size, idcode, stamp.soc, stamp.time_quality << 24 | stamp.fracsec
    )
    frame += body
    return frame + checksum(frame).to_bytes(2)
