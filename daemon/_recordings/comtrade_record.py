"""COMTRADE records of phasors (IEEE C37.111, 1991 to 2013), read by the `comtrade` package behind our checks.

Left to itself, the package pads a short data file with zeros, believes any count, ignores the stamps where a
rate is stated (so a gap vanishes), applies neither the time zone nor the transformer ratios, and takes
FLOAT32's mark of a missing value for a number. So we count the records ourselves, and hand it a few at a
time with a configuration that states their true count and has it read the stamps.
"""

import logging
import re
from collections.abc import Iterator
from datetime import UTC, tzinfo
from itertools import islice
from pathlib import Path
from typing import IO, Any

import comtrade
import numpy as np

from phasord.daemon._recordings.columns import Column
from phasord.daemon._recordings.comtrade_channels import RecordChannels
from phasord.daemon._recordings.comtrade_files import COUNTS, MAX_CHANNELS, open_record
from phasord.daemon._recordings.spool import SeriesSorter
from phasord.daemon._recordings.table_columns import ColumnOptions
from phasord.daemon._recordings.tracks import Part, PmuLabel, Track, gather_tracks
from phasord.grid._input.cells import read_lines
from phasord.grid._input.errors import InputError, Problem
from phasord.grid._input.tables import PIECE_CELLS
from phasord.grid._input.times import parse_zone, unix_ns
from phasord.kernels._jit import Floats, Ints

_log = logging.getLogger(__name__)
_ANALOG_BYTES = {"ASCII": 0, "BINARY": 2, "BINARY32": 4, "FLOAT32": 4}
_FLOAT_MISSING = 3.4e38
_STEPS_FOR_RATE = 10
_RATE_TOLERANCE = 0.2  # stamps in whole milliseconds are an eighth off at 120 records a second


def read_comtrade_tracks(path: Path, idcode: int, columns: ColumnOptions, zone: tzinfo | None) -> list[Track]:
    with open_record(path) as (text, data, data_path):
        record = _Record(text, path)
        channels = RecordChannels(record.cfg, columns, path)
        stated = {"nominal_hz": record.cfg.frequency, "rate_hz": record.rate_hz}
        found = [*channels.columns, *(Column(-1, role, role) for role in stated)]
        sorter: SeriesSorter[None] = SeriesSorter(data_path, len(found))
        start_ns, count = record.start_ns(zone), 0
        for elapsed_ns, analogs, bits in record.pieces(data, data_path):
            values = [
                *channels.values(analogs, bits),
                *(np.full(len(elapsed_ns), each) for each in stated.values()),
            ]
            numbers = count + 1 + np.arange(len(elapsed_ns))
            sorter.add([None], 0 * numbers, start_ns + elapsed_ns, numbers, np.transpose(values))
            count += len(numbers)
    record.check_count(count, data_path)
    part = Part(sorter.finish()[None], {column: slot for slot, column in enumerate(found)})
    device = record.cfg.rec_dev_id
    stream = int(device) if device.isdecimal() and 0 < int(device) < 0xFFFF else idcode
    return gather_tracks(path, [(PmuLabel(stream), part)], stream, record.cfg.station_name or path.stem)


class _Record:
    def __init__(self, text: str, path: Path) -> None:
        self._path = path
        self._lines = lines = text.strip().split("\n")
        if not (counts := COUNTS.fullmatch("".join(lines[1:2]))):
            raise InputError(
                Problem("a COMTRADE configuration counts its channels here, as 44,12A,32D", path, 2)
            )
        channel_count = int(counts[1]) + int(counts[2])
        if channel_count > min(len(lines) - 8, MAX_CHANNELS):
            raise InputError(
                Problem(f"it counts {channel_count:,} channels, but has too few lines for them", path, 2)
            )
        lines[1] = f"{channel_count},{counts[1]}A,{counts[2]}D"
        self._rates_line = 3 + channel_count
        self.cfg = self._parsed()
        self._analog_bytes = _ANALOG_BYTES.get(self.cfg.ft.upper(), -1)
        if self._analog_bytes < 0:
            raise InputError(
                Problem(f"the data type {self.cfg.ft!r} is none of {', '.join(_ANALOG_BYTES)}", path)
            )
        rates = {rate for rate, _ in self.cfg.sample_rates}
        self.rate_hz = max(rates) if len(rates) == 1 and max(rates) > 0 else np.nan
        self._last_s, self._has_stamps = 0.0, False

    def _parsed(self) -> Any:
        """The package's errors name no line, so we count those that it has read."""
        cfg, source = comtrade.Cfg(ignore_warnings=True), _CountedLines(self._lines)
        try:
            cfg.read(source)
        except (ValueError, TypeError, IndexError, OverflowError) as error:
            message = f"not what a COMTRADE configuration holds here: {source.latest!r:.80}"
            raise InputError(Problem(message, self._path, source.count)) from error
        if not cfg.sample_rates or not 0 < cfg.timemult < np.inf:
            raise InputError(Problem("its count of rates or its time multiplier is not positive", self._path))
        return cfg

    def start_ns(self, zone: tzinfo | None) -> int:
        start = self.cfg.start_timestamp
        start_line = self._rates_line + 1 + self.cfg.nrates
        if not re.match(r"\s*\d\d?/\d\d?/\d", "".join(self._lines[start_line:][:1])):
            raise InputError(Problem("the start has no date such as 31/01/2026", self._path, start_line + 1))
        if start.year < 100:  # the 1991 edition has two digits
            start = start.replace(year=start.year + (1900 if start.year >= 70 else 2000))
        # The 2013 edition's offset from UTC, such as -5h30, stands two lines after the data type.
        code = "".join(self._lines[start_line + 4 :][:1]).split(",")[0].strip()
        stated = (
            parse_zone(code if code.startswith(("+", "-")) else f"+{code}")
            if self.cfg.rev_year == "2013"
            else None
        )
        if not (stated or zone):
            _log.warning("%s states no time zone; taking UTC. If that is wrong, give --time-zone", self._path)
        try:
            start_ns = unix_ns(start, stated or zone or UTC)
        except ValueError as error:
            raise InputError(Problem(f"its start: {error}", self._path)) from error
        if not 0 <= start_ns < 2**32 * 10**9:
            raise InputError(Problem(f"its start, {start}, is not between 1970 and 2105", self._path))
        return start_ns

    def pieces(self, data: IO[bytes], path: Path) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The times since the start, the analogs as primary values, and the status bits; a row per channel."""
        cfg, before = self.cfg, 0
        ratios = np.array([_primary_ratio(channel, self._path) for channel in cfg.analog_channels])
        multipliers = np.abs([channel.a for channel in cfg.analog_channels])
        for content, count in self._binary(data, path) if self._analog_bytes else self._ascii(data, path):
            try:
                read = self._read(content, count)
            except (ValueError, IndexError, OverflowError, comtrade.ComtradeError) as error:
                message = f"records {before + 1:,} to {before + count:,} cannot be read: {error}"
                raise InputError(Problem(message, path)) from error
            analogs = np.array(read.analog, np.float64).reshape(-1, count)
            analogs[np.abs(analogs) >= _FLOAT_MISSING * multipliers[:, None]] = np.nan
            elapsed_ns = self._elapsed_ns(read.time, before, path)
            yield elapsed_ns, analogs * ratios[:, None], np.array(read.status, np.float64).reshape(-1, count)
            before += count

    def check_count(self, count: int, path: Path) -> None:
        stated = self.cfg.sample_rates[-1][1]
        if not count:
            raise InputError(Problem("it holds no record", path))
        if count != stated:
            _log.warning(
                "%s holds %d records, and its configuration says %d; using them all", path, count, stated
            )

    def _read(self, content: bytes | list[str], count: int) -> Any:
        rate_hz = 0.0 if np.isnan(self.rate_hz) else self.rate_hz  # it serves a record with no stamp
        before, after = self._lines[: self._rates_line], self._lines[self._rates_line + 1 + self.cfg.nrates :]
        record = comtrade.Comtrade(use_numpy_arrays=True, use_double_precision=True, ignore_warnings=True)
        with np.errstate(all="ignore"):
            record.read(_CountedLines([*before, "0", f"{rate_hz},{count}", *after]), content)
        return record

    def _elapsed_ns(self, times_s: Floats, before: int, path: Path) -> Ints:
        """The stamps, which show gaps; but the stated rate where a writer left them all at 0."""
        self._has_stamps |= bool(times_s.any())
        if self.rate_hz > 0 and not self._has_stamps:
            times_s = (before + np.arange(len(times_s))) / self.rate_hz
        elif self._analog_bytes:
            times_s = self._unwrapped_s(times_s)
        if not (np.abs(times_s) < 1e8).all():
            raise InputError(Problem("a stamp lies years from the start", path))
        if not before and len(times_s) > _STEPS_FOR_RATE:
            step_s = np.median(np.diff(times_s))
            if abs(step_s * self.rate_hz - 1) > _RATE_TOLERANCE:
                message = (
                    f"the stamps are {1000 * step_s:.4g} ms apart, but the configuration says {self.rate_hz:g} "
                    "records a second; correct its rate or its time multiplier"
                )
                raise InputError(Problem(message, path))
        return np.rint(times_s * 1e9).astype(np.int64)

    def _unwrapped_s(self, times_s: Floats) -> Floats:
        """Thirty-two bits of microseconds run over after 71 minutes."""
        range_s = 2**32 * self.cfg.time_base * self.cfg.timemult
        has_wrapped = np.diff(times_s, prepend=self._last_s % range_s) < -range_s / 2
        unwrapped_s: Floats = times_s + range_s * (self._last_s // range_s + np.cumsum(has_wrapped))
        self._last_s = unwrapped_s[-1]
        return unwrapped_s

    def _binary(self, data: IO[bytes], path: Path) -> Iterator[tuple[bytes, int]]:
        size = 8 + self._analog_bytes * self.cfg.analog_count + 2 * -(-self.cfg.status_count // 16)
        rest = b""
        while chunk := data.read(size * self._piece_records()):
            count, over = divmod(len(content := rest + chunk), size)
            rest = content[len(content) - over :]
            if count:
                if (
                    count > 2
                    and np.median(np.diff(np.ndarray(count, "<u4", content, strides=size).astype(int))) != 1
                ):
                    message = f"its records are not numbered in order, taken as {size} bytes each"
                    raise InputError(
                        Problem(f"{message}; check the configuration's channels and data type", path)
                    )
                yield content, count
        if rest.strip(b"\r\n\x1a\x00"):
            _log.warning("%s ends in the middle of a record", path)

    def _ascii(self, data: IO[bytes], path: Path) -> Iterator[tuple[list[str], int]]:
        width, missing = 2 + self.cfg.channels_count, "" if self.cfg.rev_year == "1991" else "99999"
        numbered = enumerate(read_lines(data, path), 1)
        while piece := list(islice(numbered, self._piece_records())):
            rows = []
            for number, line in piece:
                cells = [cell.strip() for cell in line.split(",")]
                if len(cells) >= width and not any(cells[width:]) and any(cells):
                    rows.append(",".join(cells[:2] + [cell or missing for cell in cells[2:width]]))
                elif len(cells) < width and not line.endswith("\n") and number > 1 and any(cells):
                    _log.warning("%s ends in the middle of a record", path)
                elif any(cells):
                    message = f"{len(cells)} values, where the configuration has {width} with the number and the stamp"
                    raise InputError(Problem(message, path, number))
            if rows:
                yield rows, len(rows)

    def _piece_records(self) -> int:
        return max(20, PIECE_CELLS // (2 + self.cfg.channels_count))


class _CountedLines:
    """A file of these lines, which knows how far it has been read."""

    def __init__(self, lines: list[str]) -> None:
        self._lines = iter(lines)
        self.count, self.latest = 0, ""

    def readline(self) -> str:
        self.count, self.latest = self.count + 1, next(self._lines, "")
        return self.latest


def _primary_ratio(channel: Any, path: Path) -> float:
    """An angle or a frequency is the same on both sides of a transformer, whatever its line says."""
    if channel.pors.upper() != "S" or not re.fullmatch(
        r"k?(v|a)(olts?|mps?|rms)?", channel.uu, re.IGNORECASE
    ):
        return 1.0
    if not (channel.primary > 0 and channel.secondary > 0):
        raise InputError(Problem(f"{channel.name!r} holds secondary values, but has no ratio", path))
    return float(channel.primary / channel.secondary)
