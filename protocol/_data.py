"""A data frame's blocks, one Python object each (C37.118.2-2011, tables 5 and 6).

This is the readable form, for tools and tests. The daemon decodes whole sets with a kernel, and
writes them with `_packing`; both are tested against this.
"""

import cmath
import math
import struct
from dataclasses import dataclass
from enum import IntFlag
from typing import Any

from phasord.protocol._configuration import Configuration, Format, PhasorChannel, PmuConfiguration

ABSENT = -0x8000
COUNTS_PER_RADIAN, COUNTS_PER_HZ, COUNTS_PER_HZ_S = 10_000, 1000, 100
_NO_PHASOR = complex(math.nan, math.nan)


class Stat(IntFlag):
    """The one-bit flags of STAT. Bits 8 to 0 hold the clock's quality and the trigger's reason."""

    INVALID = 0x8000
    PMU_ERROR = 0x4000
    SYNC_LOST = 0x2000
    PLACED_BY_ARRIVAL = 0x1000
    TRIGGERED = 0x0800
    CONFIGURATION_CHANGE = 0x0400
    MODIFIED = 0x0200


@dataclass(frozen=True)
class PmuData:
    """One PMU's block, in volts, amperes and hertz. Absent values are NaN."""

    stat: int
    phasors: tuple[complex, ...]
    frequency_hz: float
    rocof_hz_s: float
    analogs: tuple[float, ...] = ()
    digitals: tuple[int, ...] = ()

    @classmethod
    def absent(cls, pmu: PmuConfiguration) -> "PmuData":
        """The filler that the standard asks for in place of a missing block."""
        phasors, analogs = (_NO_PHASOR,) * len(pmu.phasors), (math.nan,) * len(pmu.analogs)
        return cls(Stat.INVALID.value, phasors, math.nan, math.nan, analogs, (0,) * len(pmu.digitals))


def _layout(pmu: PmuConfiguration) -> str:
    phasor = "ff" if Format.FLOAT_PHASORS in pmu.format else "Hh" if Format.POLAR in pmu.format else "hh"
    frequency = "ff" if Format.FLOAT_FREQUENCY in pmu.format else "hh"
    analog = "f" if Format.FLOAT_ANALOGS in pmu.format else "h"
    return f">H{phasor * len(pmu.phasors)}{frequency}{len(pmu.analogs)}{analog}{len(pmu.digitals)}H"


def decode_blocks(body: bytes, configuration: Configuration) -> tuple[PmuData, ...]:
    blocks, position = [], 0
    for pmu in configuration.pmus:
        blocks.append(_decode_block(struct.unpack_from(_layout(pmu), body, position), pmu))
        position += pmu.block_bytes
    return tuple(blocks)


def _decode_block(numbers: tuple[Any, ...], pmu: PmuConfiguration) -> PmuData:
    fields = iter(numbers)
    stat = next(fields)
    polar = Format.POLAR in pmu.format
    phasors = tuple(_decode_phasor(next(fields), next(fields), channel, polar) for channel in pmu.phasors)
    frequency_hz, rocof_hz_s = _number(next(fields)), _number(next(fields))
    if Format.FLOAT_FREQUENCY not in pmu.format:
        frequency_hz, rocof_hz_s = pmu.nominal_hz + frequency_hz / COUNTS_PER_HZ, rocof_hz_s / COUNTS_PER_HZ_S
    analogs = tuple(
        _number(next(fields)) * (channel.scale or math.nan) + channel.offset for channel in pmu.analogs
    )
    return PmuData(stat, phasors, frequency_hz, rocof_hz_s, analogs, tuple(fields))


def _number(sent: float) -> float:
    is_absent = sent == ABSENT if isinstance(sent, int) else not math.isfinite(sent)
    return math.nan if is_absent else sent


def _decode_phasor(first: float, second: float, channel: PhasorChannel, polar: bool) -> complex:
    if math.isnan(_number(first) + _number(second)) or channel.scale == 0:
        return _NO_PHASOR
    if polar and isinstance(second, int):
        second /= COUNTS_PER_RADIAN
    sent = cmath.rect(first, second) if polar else complex(first, second)
    return sent * cmath.rect(channel.scale, -channel.offset_rad)


def encode_blocks(blocks: tuple[PmuData, ...], configuration: Configuration) -> bytes:
    return b"".join(_encode_block(block, pmu) for block, pmu in zip(blocks, configuration.pmus, strict=True))


def _encode_block(block: PmuData, pmu: PmuConfiguration) -> bytes:
    numbers: list[float] = [block.stat]
    for phasor, channel in zip(block.phasors, pmu.phasors, strict=True):
        numbers += _encode_phasor(
            phasor / cmath.rect(channel.scale or math.nan, -channel.offset_rad), pmu.format
        )
    if Format.FLOAT_FREQUENCY in pmu.format:
        numbers += block.frequency_hz, block.rocof_hz_s
    else:
        deviation_hz = block.frequency_hz - pmu.nominal_hz
        numbers += _count(deviation_hz * COUNTS_PER_HZ), _count(block.rocof_hz_s * COUNTS_PER_HZ_S)
    for value, analog in zip(block.analogs, pmu.analogs, strict=True):
        sent = (value - analog.offset) / (analog.scale or math.nan)
        numbers.append(sent if Format.FLOAT_ANALOGS in pmu.format else _count(sent))
    try:
        return struct.pack(_layout(pmu), *numbers, *block.digitals)
    except (struct.error, OverflowError) as error:
        raise ValueError(f"the data of {pmu.station!r} does not fit its configuration: {error}") from error


def _encode_phasor(sent: complex, form: Format) -> tuple[float, float]:
    first, second = cmath.polar(sent) if Format.POLAR in form else (sent.real, sent.imag)
    if Format.FLOAT_PHASORS in form:
        return first, second
    if Format.POLAR in form:
        return (round(first), _count(second * COUNTS_PER_RADIAN)) if first < 65535.5 else (0, ABSENT)
    counts = _count(first), _count(second)
    return (ABSENT, ABSENT) if ABSENT in counts else counts


def _count(value: float) -> int:
    """What 16 bits cannot hold is sent as absent: a clipped value would pass for a true one."""
    return round(value) if abs(value) < 32767.5 else ABSENT
