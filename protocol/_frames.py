"""Typed frames, and their way to bytes and back."""

import struct
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TypeAlias

from phasord.protocol._configuration import Configuration
from phasord.protocol._configuration_codec import (
    KnownBlocks,
    decode_configuration,
    decode_text,
    encode_configuration,
)
from phasord.protocol._data import PmuData, decode_blocks, encode_blocks
from phasord.protocol._envelope import (
    HEAD,
    FrameType,
    Stamp,
    frame_idcode,
    frame_stamp,
    frame_type,
    wrap,
)
from phasord.protocol._errors import ProtocolError
from phasord.protocol._fragments import FIRST_FRAGMENT, LAST_FRAGMENT, MAX_CONFIGURATION_BYTES, cfg3_frames


class Command(IntEnum):
    """The standard's codes for a `CommandFrame`."""

    DATA_OFF = 1
    DATA_ON = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6
    EXTENDED = 8


@dataclass(frozen=True)
class DataFrame:
    """One instant of a stream: a block for each PMU of its configuration."""

    idcode: int
    stamp: Stamp
    pmus: tuple[PmuData, ...]
    configuration: Configuration = field(repr=False)
    version: int = 1


@dataclass(frozen=True)
class HeaderFrame:
    """Free text in which a device describes itself."""

    idcode: int
    stamp: Stamp
    text: str
    version: int = 1


@dataclass(frozen=True)
class CommandFrame:
    """A request from a client to a device."""

    idcode: int
    stamp: Stamp
    command: int
    """A `Command`, or a code of the user's own."""
    extension: bytes = b""
    version: int = 1


@dataclass(frozen=True)
class ConfigurationFrame:
    """A CFG-1, CFG-2 or CFG-3."""

    idcode: int
    stamp: Stamp
    configuration: Configuration
    type: FrameType = FrameType.CFG2
    version: int = 1


Frame: TypeAlias = DataFrame | HeaderFrame | CommandFrame | ConfigurationFrame


def encode(frame: Frame) -> bytes:
    """A frame's bytes. A CFG-3 too large for one frame comes out as fragments, back to back."""
    match frame:
        case DataFrame():
            kind, body = FrameType.DATA, encode_blocks(frame.pmus, frame.configuration)
        case HeaderFrame():
            kind, body = FrameType.HEADER, frame.text.encode()
        case CommandFrame():
            kind, body = FrameType.COMMAND, struct.pack(">H", frame.command) + frame.extension
        case ConfigurationFrame(type=FrameType.CFG3):
            body = encode_configuration(frame.configuration, is_cfg3=True)
            return b"".join(cfg3_frames(frame.idcode, frame.stamp, body))
        case ConfigurationFrame():
            kind, body = frame.type, encode_configuration(frame.configuration, is_cfg3=False)
    return wrap(kind, frame.idcode, frame.stamp, body, frame.version)


class Decoder:
    """Turns one stream's whole frames, as a `Framer` cuts them, into typed ones.

    It keeps the latest CFG-2 or CFG-3, without which data cannot be read.
    """

    def __init__(self, configuration: Configuration | None = None) -> None:
        self.configuration = configuration
        self._fragments = bytearray()
        self._next_fragment = 0
        self._last_body = b""
        self._known_blocks: KnownBlocks = {}
        self._last_decoded: Configuration | None = None

    def decode(self, frame: bytes) -> Frame | None:
        """None for a fragment of a CFG-3 that is not its last."""
        kind, idcode, stamp, version = (
            frame_type(frame),
            frame_idcode(frame),
            frame_stamp(frame),
            frame[1] & 0xF,
        )
        body = frame[HEAD.size : -2]
        if kind is FrameType.DATA:
            if self.configuration is None:
                raise ProtocolError("a data frame came before any configuration")
            if len(frame) != (expected := self.configuration.data_frame_bytes):
                raise ProtocolError(
                    f"a data frame has {len(frame)} bytes, but its configuration says {expected}"
                )
            return DataFrame(
                idcode, stamp, decode_blocks(body, self.configuration), self.configuration, version
            )
        if kind is FrameType.HEADER:
            return HeaderFrame(idcode, stamp, decode_text(body), version)
        if len(body) < 2:
            raise ProtocolError(f"a {kind.name} frame has no body")
        if kind is FrameType.COMMAND:
            return CommandFrame(idcode, stamp, int.from_bytes(body[:2]), body[2:], version)
        if kind is FrameType.CFG3 and not (body := self._joined(int.from_bytes(body[:2]), body[2:])):
            return None
        return ConfigurationFrame(idcode, stamp, self._adopt(kind, body), kind, version)

    def _adopt(self, kind: FrameType, body: bytes) -> Configuration:
        if kind is FrameType.CFG1:  # what the device could send, not what it does
            return decode_configuration(body, is_cfg3=False)
        # Devices repeat their configuration, and a large one takes longer to parse than a frame lasts.
        if self._last_decoded is None or body != self._last_body:
            self._last_decoded = decode_configuration(body, kind is FrameType.CFG3, self._known_blocks)
            self._last_body = body
        if self._last_decoded != self.configuration:
            self.configuration = self._last_decoded
        return self._last_decoded

    def _joined(self, index: int, part: bytes) -> bytes:
        expected, self._next_fragment = self._next_fragment, 0
        if index <= FIRST_FRAGMENT:
            self._fragments.clear()
        elif not expected or index not in (expected, LAST_FRAGMENT):
            raise ProtocolError(f"fragment {index} of a CFG-3 came out of turn")
        self._fragments += part
        if len(self._fragments) > MAX_CONFIGURATION_BYTES:
            raise ProtocolError(f"a CFG-3 is over the limit of {MAX_CONFIGURATION_BYTES >> 20} MiB")
        if index in (0, LAST_FRAGMENT):
            return bytes(self._fragments)
        self._next_fragment = index + 1
        return b""
