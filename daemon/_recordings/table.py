"""CSV recordings as C37.118 frames, so that they take the same way as any other stream."""

import heapq
import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from phasord.daemon._recordings.table_columns import Column, assign_columns, is_header, with_units_in_titles
from phasord.daemon._recordings.table_values import Track, read_tracks
from phasord.daemon._recordings.table_writer import write_table_recording
from phasord.grid._input.errors import InputError, Problem
from phasord.grid._input.tables import read_table
from phasord.grid._wording import listed
from phasord.grid.events._angles import deviation_from_angles
from phasord.kernels._jit import Floats, Ints
from phasord.protocol import (
    AnalogChannel,
    Configuration,
    ConfigurationFrame,
    DigitalWord,
    FrameType,
    PhasorChannel,
    PmuConfiguration,
    Stamp,
    Stat,
    encode,
)
from phasord.protocol._envelope import MAX_FRAME_BYTES, wrap
from phasord.protocol._packing import Packer, Words

__all__ = ["read_table_recording", "write_table_recording"]

_log = logging.getLogger(__name__)
_ROUNDING_NS = 10**6
_MAX_RATE = 1000
_MOST_DESCRIBED = 10


def read_table_recording(
    path: Path, *, idcode: int, nominal_hz: int | None = None, columns: Sequence[str] = ()
) -> Iterator[bytes]:
    """Whole frames: a CFG-3 for each stream in the file, then the data of all in time order.

    `idcode` serves a file that names none, and `columns` are the values of `replay --column`.
    """
    table = with_units_in_titles(read_table(path, is_header))
    assigned = assign_columns(table, columns)
    if not table.rows:
        raise InputError(Problem("there are no rows under the header", path))
    tracks = defaultdict(list)
    for track in read_tracks(table, assigned, idcode):
        tracks[track.stream].append(track)
    used = {column.position for column in assigned.used}
    if unused := [title for position, title in enumerate(table.header) if position not in used]:
        _log.info("%s: not using %s; --column can map them", path, _listed(unused))
    return _merged([_Stream(path, members, nominal_hz) for members in tracks.values()])


def _merged(streams: list["_Stream"]) -> Iterator[bytes]:
    for stream in streams:
        yield from stream.configuration_frames()
    for _, frame in heapq.merge(*(stream.data_frames() for stream in streams)):
        yield frame


class _Stream:
    def __init__(self, path: Path, tracks: list[Track], nominal_hz: int | None) -> None:
        self._idcode = tracks[0].stream
        stamps_ns = np.unique(np.concatenate([track.times_ns for track in tracks]))
        if stamps_ns[0] < 0 or stamps_ns[-1] >= 2**32 * 10**9:
            raise InputError(
                Problem("C37.118 holds only times from 1970 to 2105; check the time column", path)
            )
        rate = _data_rate(path, stamps_ns, tracks[0].first("rate_hz"))
        self._times_ns = np.unique(_snapped(stamps_ns, rate))
        self._time_quality = np.zeros(len(self._times_ns), np.int64)
        pmus, blocks = [], []
        for track in tracks:
            times_ns = _snapped(track.times_ns, rate)
            rows = np.searchsorted(self._times_ns, times_ns)
            block = _Block(track, times_ns, rate, nominal_hz)
            pmus.append(block.configuration)
            blocks.append(block.encoded(rows, len(self._times_ns)))
            if (quality := track.first("time_quality")) is not None:
                self._time_quality[rows] = np.nan_to_num(quality).astype(np.int64) & 0x7F
            level = logging.INFO if len(pmus) <= _MOST_DESCRIBED else logging.DEBUG
            _log.log(level, "%s: stream %d, %s", path, self._idcode, block.describe())
        self._configuration = Configuration(tuple(pmus), rate)
        self._bodies = np.hstack(blocks, dtype=">u2")
        if self._configuration.data_frame_bytes > MAX_FRAME_BYTES:
            raise InputError(Problem("more channels than one C37.118 frame holds; split the file", path))

    def configuration_frames(self) -> Iterator[bytes]:
        stamp = Stamp.at(int(self._times_ns[0]))
        fragments = encode(ConfigurationFrame(self._idcode, stamp, self._configuration, FrameType.CFG3))
        while fragments:
            size = int.from_bytes(fragments[2:4])
            yield fragments[:size]
            fragments = fragments[size:]

    def data_frames(self) -> Iterator[tuple[int, bytes]]:
        rows = zip(self._times_ns.tolist(), self._time_quality.tolist(), self._bodies, strict=True)
        for time_ns, quality, body in rows:
            stamp = Stamp.at(time_ns, time_quality=quality)
            yield time_ns, wrap(FrameType.DATA, self._idcode, stamp, body.tobytes(), version=2)


class _Block:
    """One PMU's part of its stream's frames."""

    def __init__(self, track: Track, times_ns: Ints, rate: int, nominal_hz: int | None) -> None:
        self._track, self._rate = track, rate
        columns = track.columns
        self._pairs = [
            (magnitude, angle)
            for magnitude in columns.having("voltage", "current")
            if (angle := columns.angle_of(magnitude))
        ]
        self._digitals = _digital_words(track)
        nominal_hz = nominal_hz or _nominal_hz(track, rate)
        self._frequency_hz = self._frequency(times_ns, nominal_hz)
        self.configuration = PmuConfiguration(
            track.station,
            track.idcode,
            phasors=tuple(
                PhasorChannel(column.name or column.role, column.role == "current")
                for column, _ in self._pairs
            ),
            analogs=tuple(AnalogChannel(column.name) for column in columns.having("analog")),
            digitals=tuple(DigitalWord(names) for names, _ in self._digitals),
            nominal_hz=nominal_hz,
        )

    def encoded(self, rows: Ints, row_count: int) -> Words:
        """One block per frame, all floats and polar. Where this PMU has no row, it is marked invalid."""
        track = self._track
        rocof_hz_s, given_stat = track.first("rocof"), track.first("stat")
        measured = [
            *(track.values[magnitude] for magnitude, _ in self._pairs),
            *((track.values[angle] + np.pi) % (2 * np.pi) - np.pi for _, angle in self._pairs),
            self._frequency_hz,
            np.full(len(rows), np.nan) if rocof_hz_s is None else rocof_hz_s,
            *(track.values[column] for column in track.columns.having("analog")),
        ]
        numbers = np.full((row_count, len(measured)), np.nan)
        numbers[rows] = np.transpose(measured)
        stat = np.full((row_count, 1), Stat.INVALID.value)
        stat[rows, 0] = 0 if given_stat is None else np.nan_to_num(given_stat)
        digitals = np.zeros((row_count, len(self._digitals)), np.int64)
        for position, (_, word) in enumerate(self._digitals):
            digitals[rows, position] = np.nan_to_num(word)
        packer = Packer([self.configuration])
        bodies = packer.new_body(row_count)
        packer.pack_numbers(stat, numbers, digitals, bodies)
        return bodies

    def describe(self) -> str:
        pmu, columns = self.configuration, self._track.columns
        parts = [
            f"{magnitude.role} {channel.name} from {_shown(magnitude)} and {_shown(angle)}"
            for channel, (magnitude, angle) in zip(pmu.phasors, self._pairs, strict=True)
        ]
        others = columns.having("frequency", "rocof", "stat", "analog", "digital", "bit")
        parts += [f"{column.role} from {column.title!r}" for column in others]
        if not columns.first("frequency"):
            parts.insert(0, "frequency derived from the angles")
        rate = f"{self._rate} frames/s" if self._rate > 0 else f"one frame in {-self._rate} s"
        return (
            f"PMU {pmu.idcode} ({pmu.station}), {len(self._track.times_ns):,} rows at {rate}, "
            f"{pmu.nominal_hz} Hz: {_listed(parts, '; ')}"
        )

    def _frequency(self, times_ns: Ints, nominal_hz: int) -> Floats:
        values = self._track.values
        if (given := self._track.first("frequency")) is not None:
            is_deviation = 0 < float(np.nanmax(np.abs(given))) < 10
            return given + nominal_hz * is_deviation
        pairs = [pair for pair in self._pairs if pair[0].role == "voltage"] or self._pairs
        phasors = np.array([values[magnitude] * np.exp(1j * values[angle]) for magnitude, angle in pairs])
        period_s = 1 / self._rate if self._rate > 0 else -self._rate
        return nominal_hz + deviation_from_angles(times_ns, phasors.reshape(-1, len(times_ns)).T, period_s)


def _digital_words(track: Track) -> list[tuple[tuple[str, ...], Floats]]:
    """The names of each word's bits, and its values. Single bits are packed sixteen to a word."""
    words = [
        (tuple(column.unit.split("|")), track.values[column]) for column in track.columns.having("digital")
    ]
    bits = track.columns.having("bit")
    for group in (bits[start : start + 16] for start in range(0, len(bits), 16)):
        packed = 2.0 ** np.arange(len(group)) @ np.array([track.values[column] > 0 for column in group])
        words.append((tuple(column.name for column in group), packed))
    return words


def _nominal_hz(track: Track, rate: int) -> int:
    for role in ("nominal_hz", "frequency"):
        values = track.first(role)
        if values is not None and len(plausible := values[(values > 45) & (values < 65)]):
            return 50 if np.median(plausible) < 55 else 60
    return 50 if rate > 0 and rate % 25 == 0 else 60


def _data_rate(path: Path, times_ns: Ints, stated_hz: Floats | None) -> int:
    """As DATA_RATE gives it: frames per second, or seconds per frame if negative."""
    if stated_hz is not None and np.nanmax(stated_hz) > 0:
        rate_hz = float(np.nanmax(stated_hz))
    elif len(times_ns) < 2:
        raise InputError(Problem("one row does not show the reporting rate; at least two are needed", path))
    else:
        rate_hz = _rate_hz(times_ns)
    if not 1 / 32767 <= rate_hz <= _MAX_RATE:
        message = f"the times give {rate_hz:.3g} rows a second, which is no PMU's rate; check the time column"
        raise InputError(Problem(message, path))
    return round(rate_hz) if rate_hz > 0.75 else -round(1 / rate_hz)


def _rate_hz(times_ns: Ints) -> float:
    """Of the whole rates near the mean step between gaps, the one whose beat the stamps keep best."""
    steps_ns = np.diff(times_ns)
    rough_hz = float(1e9 / steps_ns[steps_ns < 1.5 * np.quantile(steps_ns, 0.25)].mean())
    if not 10 < rough_hz <= _MAX_RATE:
        return rough_hz
    rates = np.arange(round(0.97 * rough_hz), round(1.03 * rough_hz) + 1)
    turns = np.outer(rates, (times_ns[:1000] - times_ns[0]) / 1e9)
    return float(rates[np.abs(np.exp(2j * np.pi * turns).sum(axis=1)).argmax()])


def _snapped(times_ns: Ints, rate: int) -> Ints:
    """Stamps that were rounded to a millisecond, back on their reporting times. Others stay."""
    rate = max(rate, 1)
    fraction_ns = times_ns % 10**9
    error_ns = np.rint(np.rint(fraction_ns * rate / 1e9) * 1e9 / rate).astype(np.int64) - fraction_ns
    return times_ns + np.where(np.abs(error_ns) <= _ROUNDING_NS, error_ns, 0)


def _shown(column: Column) -> str:
    assumed = {"voltage": " (as V)", "current": " (as A)"}.get(column.role, "")
    return f"{column.title!r}{'' if column.unit else assumed}"


def _listed(parts: list[str], separator: str = ", ") -> str:
    return listed(parts, 20, separator)
