"""The bodies of CFG-1, CFG-2 and CFG-3 frames (C37.118.2-2011, tables 8 to 11)."""

import logging
import math
import struct
from typing import Any, TypeAlias

from phasord.protocol._configuration import (
    AnalogChannel,
    Configuration,
    DigitalWord,
    Format,
    PhasorChannel,
    PmuConfiguration,
    PmuDetails,
)
from phasord.protocol._errors import ProtocolError

_log = logging.getLogger(__name__)
_NAME_BYTES = 16
_IDENTITY_BYTES = _NAME_BYTES + 2  # STN and IDCODE
_COUNTS_PER_UNIT = 100_000  # PHUNIT is in 1e-5 V or A


def decode_text(raw: bytes) -> str:
    """Devices pad with spaces or NULs, and not all keep to ASCII."""
    raw = raw.partition(b"\0")[0]
    try:
        return raw.decode().strip()
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip()


class _Reader:
    def __init__(self, body: bytes, is_cfg3: bool) -> None:
        self._body = body
        self._is_cfg3 = is_cfg3
        self.position = 0

    def take(self, layout: str) -> tuple[Any, ...]:
        try:
            values = struct.unpack_from(layout, self._body, self.position)
        except struct.error:
            raise ProtocolError("the configuration's counts run past the end of its frame") from None
        self.position += struct.calcsize(layout)
        return values

    def name(self) -> str:
        length = self.take(">B")[0] if self._is_cfg3 else _NAME_BYTES
        return decode_text(self.take(f">{length}s")[0])


KnownBlocks: TypeAlias = dict[tuple[bool, bytes], tuple[bytes, PmuConfiguration]]
"""PMUs' parts of a configuration, as sent and as read, by whether it was a CFG-3 and by their first bytes."""


def decode_configuration(body: bytes, is_cfg3: bool, known: KnownBlocks | None = None) -> Configuration:
    """`body` starts at TIME_BASE; the fragments of a CFG-3 are already joined.

    A concentrator's new configuration is mostly its old one, so the `known` blocks are not read again. They are
    then replaced by this configuration's.
    """
    reader, known = _Reader(body, is_cfg3), {} if known is None else known
    time_base, pmu_count = reader.take(">IH")
    earlier, pmus = known.copy(), []
    known.clear()
    for _ in range(pmu_count):
        start = reader.position
        key = is_cfg3, body[start : start + _IDENTITY_BYTES]
        if key in earlier and body.startswith(earlier[key][0], start):
            known[key] = earlier[key]
            reader.position += len(earlier[key][0])
        else:
            pmu = _decode_pmu(reader, is_cfg3)
            known[key] = body[start : reader.position], pmu
        pmus.append(known[key][1])
    (data_rate,) = reader.take(">h")
    time_base &= 0xFFFFFF
    if reader.position != len(body):
        raise ProtocolError(
            f"the configuration's counts leave {len(body) - reader.position} bytes unexplained"
        )
    for name, value in (("TIME_BASE", time_base), ("DATA_RATE", data_rate), ("NUM_PMU", pmu_count)):
        if value == 0:
            raise ProtocolError(f"the configuration's {name} is 0")
    return Configuration(tuple(pmus), data_rate, time_base)


def _decode_pmu(reader: _Reader, is_cfg3: bool) -> PmuConfiguration:
    station = reader.name()
    (idcode,) = reader.take(">H")
    (global_id,) = reader.take(">16s") if is_cfg3 else (b"",)
    word, phasor_count, analog_count, digital_count = reader.take(">4H")
    form = Format(word & 0xF)
    phasor_names = [reader.name() for _ in range(phasor_count)]
    analog_names = [reader.name() for _ in range(analog_count)]
    bit_names = [tuple(reader.name() for _ in range(16)) for _ in range(digital_count)]
    phasor, analog = (_cfg3_phasor, _cfg3_analog) if is_cfg3 else (_cfg2_phasor, _cfg2_analog)
    float_phasors, float_analogs = Format.FLOAT_PHASORS in form, Format.FLOAT_ANALOGS in form
    phasors = tuple(phasor(reader, name, float_phasors) for name in phasor_names)
    analogs = tuple(analog(reader, name, float_analogs) for name in analog_names)
    digitals = tuple(DigitalWord(names, *reader.take(">HH")) for names in bit_names)
    details = None
    if is_cfg3:
        *place, service_class, window_us, delay_us = reader.take(">3fcii")
        latitude, longitude, elevation = (value if math.isfinite(value) else None for value in place)
        details = PmuDetails(
            global_id, latitude, longitude, elevation, decode_text(service_class), window_us, delay_us
        )
    nominal, change_count = reader.take(">HH")
    nominal_hz = 50 if nominal & 1 else 60
    return PmuConfiguration(
        station, idcode, form, phasors, analogs, digitals, nominal_hz, change_count, details
    )


def _cfg2_phasor(reader: _Reader, name: str, is_float: bool) -> PhasorChannel:
    kind, factor = divmod(reader.take(">I")[0], 1 << 24)
    if is_float:
        return PhasorChannel(name, bool(kind & 1), unused_factor=factor)
    return PhasorChannel(name, bool(kind & 1), factor / _COUNTS_PER_UNIT)


def _cfg2_analog(reader: _Reader, name: str, is_float: bool) -> AnalogChannel:
    kind, factor = reader.take(">B3s")
    return AnalogChannel(name, kind, int.from_bytes(factor, signed=True))


def _cfg3_phasor(reader: _Reader, name: str, is_float: bool) -> PhasorChannel:
    modifications, kind, user_byte, *adjustment = reader.take(">HBBff")
    scale, offset_rad = _usable(name, is_float, *adjustment)
    return PhasorChannel(name, bool(kind & 8), scale, offset_rad, kind & 7, modifications, user_byte)


def _cfg3_analog(reader: _Reader, name: str, is_float: bool) -> AnalogChannel:
    scale, offset = _usable(name, is_float, *reader.take(">ff"))
    return AnalogChannel(name, scale=scale, offset=offset)


def _usable(name: str, is_float: bool, scale: float, offset: float) -> tuple[float, float]:
    """Senders of floats often leave the scale unset. An integer without one has no value."""
    if scale != 0 and math.isfinite(scale):
        return scale, offset if math.isfinite(offset) else 0.0
    if not is_float:
        return 0.0, 0.0
    _log.warning("channel %r has the scale %s in its CFG-3; using 1", name, scale)
    return 1.0, offset if math.isfinite(offset) else 0.0


def encode_configuration(configuration: Configuration, is_cfg3: bool) -> bytes:
    """The body from TIME_BASE on."""
    return b"".join(
        [
            struct.pack(">IH", configuration.time_base, len(configuration.pmus)),
            *(_encode_pmu(pmu, is_cfg3) for pmu in configuration.pmus),
            struct.pack(">h", configuration.data_rate),
        ]
    )


def _encode_name(name: str, is_cfg3: bool) -> bytes:
    # Cut between characters, never inside one.
    raw = name.encode()[: 255 if is_cfg3 else _NAME_BYTES].decode(errors="ignore").encode()
    return bytes([len(raw)]) + raw if is_cfg3 else raw.ljust(_NAME_BYTES)


def _encode_pmu(pmu: PmuConfiguration, is_cfg3: bool) -> bytes:
    details = pmu.details or PmuDetails()
    names = [channel.name for channel in pmu.phasors] + [channel.name for channel in pmu.analogs]
    for word in pmu.digitals:
        names += [*word.names, *[""] * 16][:16]
    parts = [
        _encode_name(pmu.station, is_cfg3),
        struct.pack(">H16s", pmu.idcode, details.global_id) if is_cfg3 else struct.pack(">H", pmu.idcode),
        struct.pack(">4H", pmu.format, len(pmu.phasors), len(pmu.analogs), len(pmu.digitals)),
        *(_encode_name(name, is_cfg3) for name in names),
        *(_cfg3_units(pmu) if is_cfg3 else _cfg2_units(pmu)),
        *(struct.pack(">HH", word.normal_mask, word.valid_mask) for word in pmu.digitals),
    ]
    if is_cfg3:
        place = (details.latitude_deg, details.longitude_deg, details.elevation_m)
        parts.append(struct.pack(">3f", *(math.inf if value is None else value for value in place)))
        parts.append(
            struct.pack(">1sii", details.service_class.encode(), details.window_us, details.group_delay_us)
        )
    parts.append(struct.pack(">HH", pmu.nominal_hz == 50, pmu.change_count))
    return b"".join(parts)


def _cfg2_units(pmu: PmuConfiguration) -> list[bytes]:
    is_float = Format.FLOAT_PHASORS in pmu.format
    units = []
    for phasor in pmu.phasors:
        factor = phasor.unused_factor if is_float else round(phasor.scale * _COUNTS_PER_UNIT)
        if phasor.offset_rad or (is_float and phasor.scale != 1) or not 0 <= factor < 1 << 24:
            raise ValueError(f"the scale or offset of phasor {phasor.name!r} needs a CFG-3")
        units.append(struct.pack(">I", phasor.is_current << 24 | factor))
    for analog in pmu.analogs:
        if (analog.scale, analog.offset) != (1, 0):
            raise ValueError(f"the scale or offset of analog {analog.name!r} needs a CFG-3")
        units.append(struct.pack(">I", analog.type_code << 24 | analog.user_factor & 0xFFFFFF))
    return units


def _cfg3_units(pmu: PmuConfiguration) -> list[bytes]:
    units = []
    for phasor in pmu.phasors:
        kind = phasor.is_current << 3 | (1 if phasor.component is None else phasor.component)
        units.append(
            struct.pack(
                ">HBBff", phasor.modifications, kind, phasor.user_byte, phasor.scale, phasor.offset_rad
            )
        )
    return units + [struct.pack(">ff", analog.scale, analog.offset) for analog in pmu.analogs]
