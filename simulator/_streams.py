"""Packing readings into C37.118 streams: polar phasors and integer FREQ, as most PMUs send."""

from collections.abc import Sequence

import numpy as np

from phasord.grid import ChannelMap
from phasord.kernels._jit import Floats
from phasord.protocol import (
    AnalogChannel,
    Configuration,
    DigitalWord,
    Format,
    FrameType,
    PhasorChannel,
    PmuConfiguration,
    Stamp,
    Stat,
)
from phasord.protocol._configuration_codec import encode_configuration
from phasord.protocol._envelope import ENVELOPE_BYTES, MAX_FRAME_BYTES, wrap
from phasord.protocol._packing import Packer, Values
from phasord.protocol._places import spans
from phasord.simulator._instruments import Readings

_FIRST_STREAM_IDCODE = 60000
_ANALOG_KINDS = ("tap", "field_voltage", "mechanical_power")


class Stream:
    """Some of the map's PMUs, sent as one concentrator would send them."""

    def __init__(self, number: int, pmus: Sequence["_Block"], rate: int) -> None:
        self.name = f"stream-{number + 1}"
        self.idcode = _FIRST_STREAM_IDCODE + number
        self.configuration = Configuration(tuple(pmu.configuration for pmu in pmus), rate)
        self._pmus = np.array([pmu.position for pmu in pmus], np.int64)
        self._packer = Packer(self.configuration.pmus)
        self._phasor_rows = np.array([row for pmu in pmus for row in pmu.phasor_rows], np.int64)
        self._phasor_pmus = np.repeat(self._pmus, [len(pmu.phasor_rows) for pmu in pmus])
        self._analog_rows = np.array([row for pmu in pmus for row in pmu.analog_rows], np.int64)
        self._analog_pmus = np.repeat(self._pmus, [len(pmu.analog_rows) for pmu in pmus])
        self._bit_rows = np.array([row for pmu in pmus for row in pmu.bit_rows], np.int64)
        words = np.array([len(pmu.configuration.digitals) for pmu in pmus])
        self._word_count = words.sum()
        # Each PMU's bits begin a word of their own.
        bits = spans(16 * (np.cumsum(words) - words), np.array([len(pmu.bit_rows) for pmu in pmus]))
        self._bit_words, self._bit_masks = bits // 16, 1 << bits % 16

    def encode(self, time_ns: int, readings: Readings) -> bytes | None:
        present = readings.present[self._pmus]
        if not present.any():
            return None
        digitals = np.zeros(self._word_count, np.int64)
        is_set = readings.values[self._bit_rows].real > 0.5
        np.bitwise_or.at(digitals, self._bit_words, self._bit_masks * is_set)
        values = Values(
            np.where(present, readings.stat[self._pmus], Stat.INVALID.value),
            np.where(present, readings.frequency_hz[self._pmus], np.nan),
            np.where(present, readings.rocof_hz_s[self._pmus], np.nan),
            np.where(readings.present[self._phasor_pmus], readings.values[self._phasor_rows], np.nan),
            np.where(readings.present[self._analog_pmus], readings.values[self._analog_rows].real, np.nan),
            digitals,
        )
        body = self._packer.new_body()
        self._packer.pack(values, body)
        stamp = Stamp.at(time_ns, self.configuration.time_base)
        return wrap(FrameType.DATA, self.idcode, stamp, body.tobytes())


class _Block:
    """One PMU's rows of the channel map, in the order in which it sends them."""

    def __init__(
        self, channels: ChannelMap, position: int, rows: list[int], nominal_hz: int, scales: Floats | None
    ) -> None:
        self.position = position
        mapped = {row: channels.channels[row] for row in rows}
        self.analog_rows = [row for row in rows if mapped[row].kind in _ANALOG_KINDS]
        self.bit_rows = [row for row in rows if mapped[row].kind == "breaker"]
        self.phasor_rows = [row for row in rows if mapped[row].kind not in (*_ANALOG_KINDS, "breaker")]
        name = channels.pmus[position][1]
        bit_names = [mapped[row].channel for row in self.bit_rows] + [""] * (-len(self.bit_rows) % 16)
        self.configuration = PmuConfiguration(
            station=f"BUS {mapped[rows[0]].bus}" if name.isdecimal() else name,
            idcode=int(name) if name.isdecimal() else position + 1,
            format=Format.POLAR | Format.FLOAT_ANALOGS | (Format.FLOAT_PHASORS if scales is None else 0),
            phasors=tuple(
                PhasorChannel(
                    mapped[row].channel,
                    mapped[row].kind != "voltage",
                    1.0 if scales is None else float(scales[row]),
                )
                for row in self.phasor_rows
            ),
            analogs=tuple(AnalogChannel(mapped[row].channel) for row in self.analog_rows),
            digitals=tuple(
                DigitalWord(tuple(bit_names[at : at + 16])) for at in range(0, len(bit_names), 16)
            ),
            nominal_hz=nominal_hz,
        )


def make_streams(
    channels: ChannelMap, count: int, rate: int, nominal_hz: int, scales: Floats | None = None
) -> list[Stream]:
    """Share the PMUs among `count` streams, or among more if a CFG-2 would not fit in one frame.

    With `scales`, phasors are integers of those units.
    """
    rows: dict[tuple[str | None, str], list[int]] = {pmu: [] for pmu in channels.pmus}
    for row, channel in enumerate(channels.channels):
        rows[channel.source, channel.pmu].append(row)
    blocks = [
        _Block(channels, position, own, nominal_hz, scales) for position, own in enumerate(rows.values())
    ]
    overhead = ENVELOPE_BYTES + len(encode_configuration(Configuration((), rate), is_cfg3=False))
    groups: list[list[_Block]] = []
    for share in np.array_split(np.arange(len(blocks)), min(count, len(blocks))):
        room = 0
        for block in (blocks[position] for position in share):
            size = (
                ENVELOPE_BYTES
                + len(encode_configuration(Configuration((block.configuration,), rate), is_cfg3=False))
                - overhead
            )
            if size > room:
                groups.append([])
                room = MAX_FRAME_BYTES - overhead
            groups[-1].append(block)
            room -= size
    return [Stream(number, group, rate) for number, group in enumerate(groups)]
