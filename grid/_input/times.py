"""Times, however they are spelled, as Unix nanoseconds. No stated zone means UTC.

`parse_times_ns` reads a column of a table, and `parse_span` the `--from` and `--to` of a command.
"""

import re
import time
import warnings
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from dateutil import parser

from phasord.grid._input.errors import InputError
from phasord.kernels._jit import Ints

SPAN_FORMS = "2026-01-05 03:12, 03:12, yesterday 03:12, -2h, +10s or now"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SPREADSHEET_EPOCH_DAYS = 25569
# Counts of 100 ns, as .NET keeps them from the year 1 and Windows from 1601: their values in 1970.
# Taken for Unix nanoseconds they would fall before 1992, when there were no PMUs to record.
_TICK_EPOCHS = (621_355_968 * 10**9, 116_444_736 * 10**9)
_TICKS_TO_2106 = 2**32 * 10**7
_NUMBER = re.compile(r"\d+([.,]\d*)?([eE]\+?\d{1,2})?")
_YEAR_FIRST = re.compile(r"\d{4}[-/]\d\d[-/]\d\d[ T]\d\d:\d\d(:\d\d([.,]\d{1,9})?)?Z?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2\d{2}(\d{2})?(?!\d)")
_SECONDS = re.compile(r"(.*?(?<![\d:])\d\d?:\d\d):([0-5]\d)(?:[.,](\d+))?(?![\d:.,])(.*)")
_OFFSET = r"([+-])\s*(\d\d?)(?:[:h]?([0-5]\d))?"
_NAMED_OFFSET = re.compile(rf"\(?(?:UTC|GMT)\s*{_OFFSET}\)?", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d.*|\d\d?\s*[ap]m", re.IGNORECASE)
_DURATION_PART = re.compile(r"(\d+(?:[.,]\d+)?)\s*([a-z]+)\s*")
_UNITS_NS = {
    name: round(seconds * 10**9)
    for names, seconds in (
        ("ms", 1e-3),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86_400),
        ("w week weeks", 7 * 86_400),
    )
    for name in names.split()
}
_DAYS_BACK = {"today": 0, "yesterday": 1}
# "From 03:12" of a recording that begins at 03:12:30 means that day; "from 00:05" of one from 23:50, the next.
_EARLY_START_NS = 6 * _UNITS_NS["h"]
_LAST_NS = 2**63 - 1


class TimeError(ValueError):
    """The cell at `row` is not a time that can be read with certainty."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


class _ClockChange(ValueError):
    """A local time that came twice, or never, as the clocks were changed."""


class Span(NamedTuple):
    """From `start_ns` up to, but not including, `end_ns`. The defaults leave an end open."""

    start_ns: int = 0
    end_ns: int = _LAST_NS


def parse_times_ns(cells: Sequence[str], day_first: bool | None = None, zone: tzinfo = UTC) -> Ints:
    """Read ISO 8601 and its relatives, Unix time in any unit, .NET ticks, and spreadsheet serial days.

    `zone` is that of the dates and times which state none.
    """
    if zone is UTC and all(map(_YEAR_FIRST.fullmatch, cells)):
        iso = [cell.replace("/", "-").replace(",", ".").removesuffix("Z") for cell in cells]
        if all("1970" <= text < "2200" for text in iso):
            try:
                return np.array(iso, dtype="datetime64[ns]").astype(np.int64)
            except ValueError:
                pass  # the slow way below names the row
    if day_first is None:
        day_first = bool(day_comes_first(cells))
    times_ns = np.empty(len(cells), np.int64)
    for row, cell in enumerate(cells):
        try:
            is_number = _NUMBER.fullmatch(cell)
            times_ns[row] = _from_number(cell, zone) if is_number else _from_date(cell, day_first, zone)
        except _ClockChange as error:
            raise TimeError(row, f"{cell!r} falls in a change of the clocks in {zone}; use UTC") from error
        except (ValueError, ArithmeticError, parser.UnknownTimezoneWarning) as error:
            raise TimeError(
                row, f"{cell!r} is not a date and time; write it as 2026-01-05 12:00:00.017"
            ) from error
    return times_ns


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """By the first date that shows it. None if it makes no difference; `TimeError` if none shows it."""
    doubtful = None
    for row, cell in enumerate(cells):
        if match := _YEAR_LAST.match(cell):
            first, second = int(match[1]), int(match[3])
            if first > 12 or second > 12 or match[2] == ".":  # nobody writes month.day.year
                return second <= 12
            if first != second and doubtful is None:
                doubtful = TimeError(
                    row, f"{cell!r} may have the day or the month first; write the year first"
                )
    if doubtful:
        raise doubtful
    return None


def parse_zone(text: str) -> tzinfo | None:
    """`UTC`, an offset such as `UTC+02:00` or `-5h30`, or a name such as `Europe/Lisbon`; else None."""
    if text.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if match := _NAMED_OFFSET.fullmatch(text) or re.fullmatch(_OFFSET, text):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset) if offset < timedelta(hours=15) else None
    try:
        # Abbreviations are left out: the database's CET has summer time, and a file's CET may not.
        return ZoneInfo(text) if "/" in text else None
    except (KeyError, ValueError, OSError):
        return None


def unix_ns(moment: datetime, zone: tzinfo = UTC) -> int:
    """`zone` serves a moment that has none."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise _ClockChange(f"{moment:%Y-%m-%d %H:%M} falls in a change of the clocks in {zone}")
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def parse_span(
    start: str | None,
    end: str | None,
    *,
    now_ns: int | None = None,
    origin_ns: int | None = None,
    zone: tzinfo = UTC,
) -> Span:
    """The values of `--from` and `--to`, in any of `SPAN_FORMS`. Raises `InputError`.

    `-2h`, `today` and `yesterday` count back from now. A date alone is the midnight that begins it, and the
    same date at both ends is that whole day. At the end, `+10s` counts from the start, and `03:12` is the
    first such time after it. At the start, `03:12` is the latest such time that has passed; but given
    `origin_ns`, the time at which a recording begins, both forms count from there.
    """
    now_ns = time.time_ns() if now_ns is None else now_ns
    span = Span()
    if start is not None:
        span = Span(_moment_ns("--from", start, now_ns, origin_ns, zone, _EARLY_START_NS))
        origin_ns = span.start_ns
    if end is not None:
        end_ns = _moment_ns("--to", end, now_ns, origin_ns, zone, 0)
        if end_ns == span.start_ns and end_ns == _on_day_ns("00:00", end_ns, 0, zone):
            end_ns = _on_day_ns("00:00", end_ns, 1, zone)
        if end_ns <= span.start_ns:
            raise InputError(f"--to {end} is not after --from {start or 1970}")
        span = Span(span.start_ns, end_ns)
    return span


def parse_duration_s(flag: str, text: str) -> float:
    """As in `90min` or `1h 30min`. Raises `InputError`."""
    try:
        return _duration_ns(text.strip().casefold()) / 1e9
    except ValueError as error:
        raise InputError(f"{flag}: {text!r} is not a length of time such as 90min, 8h or 3d") from error


def _moment_ns(flag: str, text: str, now_ns: int, origin_ns: int | None, zone: tzinfo, early_ns: int) -> int:
    try:
        moment_ns = _relative_ns(text.strip(), now_ns, origin_ns, zone, early_ns)
        if moment_ns is None:
            moment_ns = int(parse_times_ns([text.strip()], zone=zone)[0])
    except (TimeError, _ClockChange) as error:
        raise InputError(f"{flag}: {error}. It takes forms such as {SPAN_FORMS}") from error
    except (ValueError, ArithmeticError, parser.UnknownTimezoneWarning) as error:
        raise InputError(f"{flag}: {text!r} is not a time. It takes forms such as {SPAN_FORMS}") from error
    return min(max(moment_ns, 0), _LAST_NS)


def _relative_ns(text: str, now_ns: int, origin_ns: int | None, zone: tzinfo, early_ns: int) -> int | None:
    """None for a time that needs no other to be understood."""
    words = text.casefold()
    day, _, clock = text.partition(" ")
    if words == "now":
        return now_ns
    if day.casefold() in _DAYS_BACK:
        return _on_day_ns(clock.strip() or "00:00", now_ns, -_DAYS_BACK[day.casefold()], zone)
    if match := re.fullmatch(r"(?:now\s*)?-\s*(.+)|(.+?)\s+ago", words):
        return now_ns - _duration_ns(match[1] or match[2])
    if words.startswith("+") and origin_ns is not None:
        return origin_ns + _duration_ns(words[1:].strip())
    if not _TIME_OF_DAY.fullmatch(text) or re.search(r"\d{4}[-/]|[-/.]\d+[-/.]\d{4}", text):
        return None
    choices_ns = [
        _on_day_ns(text, now_ns if origin_ns is None else origin_ns, day, zone) for day in (-1, 0, 1)
    ]
    if origin_ns is None:
        return max(choice_ns for choice_ns in choices_ns if choice_ns <= now_ns)
    return min(choice_ns for choice_ns in choices_ns if choice_ns >= origin_ns - early_ns)


def _duration_ns(text: str) -> int:
    parts = _DURATION_PART.findall(text)
    if not parts or _DURATION_PART.sub("", text) or any(unit not in _UNITS_NS for _, unit in parts):
        raise ValueError(text)
    return sum(round(Decimal(count.replace(",", ".")) * _UNITS_NS[unit]) for count, unit in parts)


def _on_day_ns(clock: str, day_ns: int, days_later: int, zone: tzinfo) -> int:
    if not _TIME_OF_DAY.fullmatch(clock):
        raise ValueError(clock)
    day = datetime.fromtimestamp(day_ns // 10**9, zone).date() + timedelta(days_later)
    return _from_date(f"{day} {clock}", False, zone)


def _from_number(cell: str, zone: tzinfo) -> int:
    value = Decimal(cell.replace(",", "."))
    if _SPREADSHEET_EPOCH_DAYS < value < 100_000:
        since_1970 = timedelta(milliseconds=round((value - _SPREADSHEET_EPOCH_DAYS) * 86_400_000))
        return unix_ns(datetime(1970, 1, 1) + since_1970, zone)
    for epoch in _TICK_EPOCHS:
        if epoch <= value < epoch + _TICKS_TO_2106:
            return round(value - epoch) * 100
    for units_per_second in (1, 10**3, 10**6, 10**9):
        if 10**8 * units_per_second <= value < 7 * 10**9 * units_per_second:
            return round(value * (10**9 // units_per_second))
    raise ValueError(cell)


def _from_date(cell: str, day_first: bool, zone: tzinfo) -> int:
    """The seconds are read apart, so that the slow parser sees each minute of a recording only once."""
    if not (match := _SECONDS.fullmatch(cell)):
        return _parsed_ns(cell, day_first, zone)
    minute, seconds, fraction, rest = match.groups("")
    return _parsed_ns(f"{minute}:00{rest}", day_first, zone) + int(seconds + fraction[:9].ljust(9, "0"))


@lru_cache(maxsize=1024)
def _parsed_ns(cell: str, day_first: bool, zone: tzinfo) -> int:
    # dateutil would take UTC+2 as POSIX does, for two hours behind.
    cell = _NAMED_OFFSET.sub(lambda match: f"{match[1]}{match[2]:0>2}:{match[3] or '00'}", cell)

    def read(default: datetime) -> datetime:
        with warnings.catch_warnings(action="error", category=parser.UnknownTimezoneWarning):
            moment: datetime = parser.parse(
                cell, default=default, dayfirst=day_first and not cell[:4].isdigit()
            )
        return moment

    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        moment = read(datetime(2000, 1, 1))
        if moment != read(datetime(2004, 3, 3)):  # the cell left part of the date to the default
            raise
    return unix_ns(moment, zone)
