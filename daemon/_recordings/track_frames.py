"""Tracks as C37.118 frames, so that a table or a COMTRADE record takes the same way as any other stream."""

import heapq
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from phasord.daemon._recordings.columns import Column, Columns
from phasord.daemon._recordings.tracks import Track
from phasord.grid._arithmetic import wrapped_rad
from phasord.grid._input.errors import InputError, Problem
from phasord.grid._phase_names import named_components
from phasord.grid._wording import listed
from phasord.grid.events._angles import deviation_from_angles
from phasord.kernels._jit import Bools, Floats, Ints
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

MAX_RATE = 1000
BATCH_VALUES = 1_000_000
"""So many are turned into frames at a time, over all the streams of a file."""

_log = logging.getLogger(__name__)
_ROUNDING_NS = 10**6
_MOST_DESCRIBED = 10
_STAMPS_FOR_RATE = 100_000
_LARGEST_DEVIATION_HZ = 10


def track_frames(path: Path, tracks: list[Track], nominal_hz: int | None) -> Iterator[bytes]:
    """Whole frames: a CFG-3 for each stream, then the data of all in time order."""
    by_stream = defaultdict(list)
    for track in tracks:
        by_stream[track.label.stream].append(track)
    streams = [_TrackStream(path, members, nominal_hz) for members in by_stream.values()]
    batch_rows = max(2, BATCH_VALUES // sum(len(track.columns.used) + 8 for track in tracks))
    return _merged(streams, batch_rows)


def _merged(streams: list["_TrackStream"], batch_rows: int) -> Iterator[bytes]:
    for stream in streams:
        yield from stream.configuration_frames()
    for _, frame in heapq.merge(*(stream.data_frames(batch_rows) for stream in streams)):
        yield frame


class _TrackStream:
    def __init__(self, path: Path, tracks: list[Track], nominal_hz: int | None) -> None:
        self._idcode = tracks[0].label.stream
        # PMUs side by side share a series.
        stamps = list(
            {id(part.series): part.series.times_ns for track in tracks for part in track.parts}.values()
        )
        if any(times_ns[0] < 0 or times_ns[-1] >= 2**32 * 10**9 for times_ns in stamps):
            raise InputError(
                Problem("C37.118 holds only times from 1970 to 2105; check the time column", path)
            )
        first_stamps_ns = _union(times_ns[:_STAMPS_FOR_RATE] for times_ns in stamps)
        rate = _data_rate(path, first_stamps_ns, tracks[0].largest("rate_hz"))
        for times_ns in stamps:
            _snap(times_ns, rate)
        self._times_ns = _union(stamps)
        self._blocks = [_TrackBlock(track, rate, nominal_hz) for track in tracks]
        for number, block in enumerate(self._blocks):
            level = logging.INFO if number < _MOST_DESCRIBED else logging.DEBUG
            _log.log(level, "%s: stream %d, %s", path, self._idcode, block.describe())
        self._configuration = Configuration(tuple(block.configuration for block in self._blocks), rate)
        if self._configuration.data_frame_bytes > MAX_FRAME_BYTES:
            raise InputError(Problem("more channels than one C37.118 frame holds; split the file", path))

    def configuration_frames(self) -> Iterator[bytes]:
        stamp = Stamp.at(int(self._times_ns[0]))
        fragments = encode(ConfigurationFrame(self._idcode, stamp, self._configuration, FrameType.CFG3))
        while fragments:
            size = int.from_bytes(fragments[2:4])
            yield fragments[:size]
            fragments = fragments[size:]

    def data_frames(self, batch_rows: int) -> Iterator[tuple[int, bytes]]:
        for start in range(0, len(self._times_ns), batch_rows):
            lead = min(start, 1)  # a frequency that is derived needs the row before
            times_ns = self._times_ns[start - lead : start + batch_rows]
            qualities = np.zeros(len(times_ns), np.int64)
            bodies = np.hstack([block.encoded(times_ns, qualities) for block in self._blocks], dtype=">u2")
            rows = zip(times_ns[lead:].tolist(), qualities[lead:].tolist(), bodies[lead:], strict=True)
            for time_ns, quality, body in rows:
                stamp = Stamp.at(time_ns, time_quality=quality)
                yield time_ns, wrap(FrameType.DATA, self._idcode, stamp, body.tobytes(), version=2)


class _TrackBlock:
    """One PMU's part of its stream's frames."""

    def __init__(self, track: Track, rate: int, nominal_hz: int | None) -> None:
        self._track, self._rate = track, rate
        self._pairs = track.columns.pairs()
        self._words = _digital_words(track.columns)
        names = [column.name or column.role for column, _ in self._pairs]
        components = named_components(names, [_typical_size(track, *pair) for pair in self._pairs])
        self.configuration = PmuConfiguration(
            track.label.station,
            track.label.idcode,
            phasors=tuple(
                PhasorChannel(name, column.role == "current", component=component)
                for name, (column, _), component in zip(names, self._pairs, components, strict=True)
            ),
            analogs=tuple(AnalogChannel(column.name) for column in track.columns.having("analog")),
            digitals=tuple(DigitalWord(_bit_names(word)) for word in self._words),
            nominal_hz=nominal_hz or _nominal_hz(track, rate),
        )
        self._packer = Packer([self.configuration])

    def encoded(self, times_ns: Ints, time_qualities: Ints) -> Words:
        """One block per frame, all floats and polar. Where this PMU has no row, it is marked invalid.

        Its time qualities, if it has any, are written into `time_qualities`.
        """
        columns, count = self._track.columns, len(times_ns)
        has_row, values = self._track.read(times_ns)

        def given(role: str) -> Floats:
            column = columns.first(role)
            return values[column] if column else np.full(count, np.nan)

        with np.errstate(invalid="ignore"):
            numbers = [
                *(values[magnitude] for magnitude, _ in self._pairs),
                *(wrapped_rad(values[angle]) for _, angle in self._pairs),
                self._frequency_hz(times_ns, values),
                given("rocof"),
                *(values[column] for column in columns.having("analog")),
            ]
        stat = np.where(has_row, np.nan_to_num(given("stat")), Stat.INVALID.value).astype(np.int64)
        digitals = np.zeros((count, len(self._words)), np.int64)
        for position, word in enumerate(self._words):
            digitals[:, position] = _word_values(word, values)
        is_told: Bools = np.isfinite(quality := given("time_quality"))
        time_qualities[is_told] = quality[is_told].astype(np.int64) & 0x7F
        bodies = self._packer.new_body(count)
        self._packer.pack_numbers(stat[:, None], np.transpose(numbers), digitals, bodies)
        return bodies

    def describe(self) -> str:
        pmu, columns = self.configuration, self._track.columns
        parts = [
            f"{first.role} {channel.name} from {_shown(first, second)}"
            for channel, (first, second) in zip(pmu.phasors, self._pairs, strict=True)
        ]
        others = columns.having("frequency", "rocof", "stat", "analog", "digital", "bit")
        parts += [f"{column.role} from {column.title!r}" for column in others]
        if not columns.first("frequency"):
            parts.insert(0, "frequency derived from the angles")
        rate = f"{self._rate} frames/s" if self._rate > 0 else f"one frame in {-self._rate} s"
        row_count = max(len(part.series.rows) for part in self._track.parts)
        return (
            f"PMU {pmu.idcode} ({pmu.station}), {row_count:,} rows at {rate}, "
            f"{pmu.nominal_hz} Hz: {listed(parts, 20, '; ')}"
        )

    def _frequency_hz(self, times_ns: Ints, values: dict[Column, Floats]) -> Floats:
        nominal_hz = self.configuration.nominal_hz
        if column := self._track.columns.first("frequency"):
            is_deviation = 0 < self._track.largest("frequency") < _LARGEST_DEVIATION_HZ
            return values[column] + nominal_hz * is_deviation
        pairs = [pair for pair in self._pairs if pair[0].role == "voltage"] or self._pairs
        phasors = np.array([values[magnitude] * np.exp(1j * values[angle]) for magnitude, angle in pairs])
        period_s = 1 / self._rate if self._rate > 0 else -self._rate
        return nominal_hz + deviation_from_angles(times_ns, phasors.reshape(-1, len(times_ns)).T, period_s)


def _digital_words(columns: Columns) -> list[list[Column]]:
    """The columns behind each word: one that holds it whole, or up to sixteen single bits."""
    bits = columns.having("bit")
    whole = [[column] for column in columns.having("digital")]
    return whole + [bits[start : start + 16] for start in range(0, len(bits), 16)]


def _bit_names(word: list[Column]) -> tuple[str, ...]:
    return tuple(word[0].unit.split("|") if word[0].role == "digital" else (bit.name for bit in word))


def _word_values(word: list[Column], values: dict[Column, Floats]) -> Floats:
    if word[0].role == "digital":
        return np.nan_to_num(values[word[0]])
    return np.asarray(2.0 ** np.arange(len(word)) @ np.array([values[bit] > 0 for bit in word]))


def _typical_size(track: Track, first: Column, second: Column) -> float:
    parts = [track.sample(first), *([track.sample(second) * first.scale] if second.is_imaginary else [])]
    return float(np.linalg.norm([np.median(np.abs(np.nan_to_num(part))) for part in parts]))


def _nominal_hz(track: Track, rate: int) -> int:
    for role in ("nominal_hz", "frequency"):
        values = track.sample(track.columns.first(role))
        if len(plausible := values[(values > 45) & (values < 65)]):
            return 50 if np.median(plausible) < 55 else 60
    return 50 if rate > 0 and rate % 25 == 0 else 60


def _union(stamps: Iterable[Ints]) -> Ints:
    """Of arrays that are sorted. Most often they are all alike, and then no copy is made."""
    union, *others = stamps
    for times_ns in others:
        union = union if np.array_equal(union, times_ns) else np.union1d(union, times_ns)
    is_new = np.append(True, union[1:] != union[:-1])
    return union if is_new.all() else union[is_new]


def _data_rate(path: Path, times_ns: Ints, stated_hz: float) -> int:
    """As DATA_RATE gives it: frames per second, or seconds per frame if negative."""
    if stated_hz > 0:
        rate_hz = stated_hz
    elif len(times_ns) < 2:
        raise InputError(Problem("one row does not show the reporting rate; at least two are needed", path))
    else:
        rate_hz = _rate_hz(times_ns)
    if not 1 / 32767 <= rate_hz <= MAX_RATE:
        message = f"the times give {rate_hz:.3g} rows a second, which is no PMU's rate; check the time column"
        raise InputError(Problem(message, path))
    return round(rate_hz) if rate_hz > 0.75 else -round(1 / rate_hz)


def _rate_hz(times_ns: Ints) -> float:
    """Of the whole rates near the mean step between gaps, the one whose beat the stamps keep best."""
    steps_ns = np.diff(times_ns)
    rough_hz = float(1e9 / steps_ns[steps_ns < 1.5 * np.quantile(steps_ns, 0.25)].mean())
    if not 10 < rough_hz <= MAX_RATE:
        return rough_hz
    rates = np.arange(round(0.97 * rough_hz), round(1.03 * rough_hz) + 1)
    turns = np.outer(rates, (times_ns[:1000] - times_ns[0]) / 1e9)
    return float(rates[np.abs(np.exp(2j * np.pi * turns).sum(axis=1)).argmax()])


def _snap(times_ns: Ints, rate: int) -> None:
    """Put stamps that were rounded to a millisecond back on their reporting times. Others stay."""
    rate = max(rate, 1)
    for batch_ns in np.array_split(times_ns, 1 + len(times_ns) // BATCH_VALUES):
        fraction_ns = batch_ns % 10**9
        error_ns = np.rint(np.rint(fraction_ns * rate / 1e9) * 1e9 / rate).astype(np.int64) - fraction_ns
        batch_ns += np.where(np.abs(error_ns) <= _ROUNDING_NS, error_ns, 0)


def _shown(first: Column, second: Column) -> str:
    assumed = "" if first.unit else " (as V)" if first.role == "voltage" else " (as A)"
    joint = "and the imaginary" if second.is_imaginary else "and"
    return f"{first.title!r}{assumed}" + ("" if first.form == "complex" else f" {joint} {second.title!r}")
