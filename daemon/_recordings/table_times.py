"""The time of each row of a table, from a time, a date and a time, SOC and FRACSEC, or elapsed seconds."""

import logging
import re
from dataclasses import replace
from datetime import UTC, tzinfo

import numpy as np

from phasord.daemon._recordings.columns import Column, Columns
from phasord.daemon._recordings.table_header import is_header
from phasord.grid._input.errors import InputError, Problem
from phasord.grid._input.tables import Table, read_pieces
from phasord.grid._input.times import TimeError, day_comes_first, parse_zone
from phasord.kernels._jit import Ints

_log = logging.getLogger(__name__)
_DATE_ORDERS = {"dmy": True, "mdy": False}
_TIME_BASES = (1, 1000, 10**6, 2**24 - 1)
_UNDATED_START_NS = 946_684_800 * 10**9  # 2000-01-01
_ELAPSED_UNITS_NS = {**dict.fromkeys(("", "s", "sec", "secs", "seconds", "seg"), 1e9), "ms": 1e6}
_LOCAL_ZONE = re.compile(r"(?i:.*local.*)|[A-Z]{1,3}T")


class RowTimes:
    """Settles the form on a table's first piece, so that all its pieces are read alike."""

    def __init__(self, first: Table, columns: Columns, zone: tzinfo | None) -> None:
        self._path = first.path
        parts = [column for role in ("date", "time") if (column := columns.first(role))]
        if len(parts) == 2 and not re.match(r"\d\d?:", first.rows[0][parts[1].position]):
            del parts[0]  # the time has its own date
        self._parts = parts
        self._elapsed_unit_ns = self._elapsed_unit(first.rows[0][parts[0].position])
        self._day_first = _DATE_ORDERS.get(parts[0].unit.casefold())
        self._zone = parse_zone(parts[-1].unit) or zone or UTC
        if (
            self._zone is UTC
            and not zone
            and _LOCAL_ZONE.fullmatch(parts[-1].unit)
            and parts[-1].unit != "GMT"
        ):
            _log.warning("%s: taking %r as UTC; if it is not, give --time-zone", first.path, parts[-1].title)
        self._fracsec = columns.first("fracsec")
        self._time_base = self._fracsec and self._find_time_base(self._fracsec)

    def read_ns(self, piece: Table) -> Ints:
        times_ns = self._elapsed_ns(piece) if self._elapsed_unit_ns else self._dated_ns(piece)
        if self._fracsec and self._time_base:
            counts = piece.numbers(self._fracsec.position)
            if not ((counts >= 0) & (counts < self._time_base)).all():
                raise self._no_fractions(self._fracsec)
            times_ns += np.rint(counts * 1e9 / self._time_base).astype(np.int64) * (times_ns % 10**9 == 0)
        return times_ns

    def _elapsed_unit(self, cell: str) -> float | None:
        column = self._parts[0]
        unit = column.unit.casefold() or ("ms" if column.title.casefold().endswith("ms") else "s")
        if not (re.fullmatch(r"-?\d{1,4}([.,]\d*)?([eE][+-]\d+)?", cell) and column.title):
            return None
        if unit not in _ELAPSED_UNITS_NS or (
            "e" in cell.casefold() and abs(float(cell.replace(",", "."))) >= 1e4
        ):
            return None
        _log.info("%s: the times have no date; counting them from 2000-01-01", self._path)
        return _ELAPSED_UNITS_NS[unit]

    def _elapsed_ns(self, piece: Table) -> Ints:
        column = self._parts[0]
        elapsed_ns = piece.numbers(column.position) * (self._elapsed_unit_ns or 0)
        if len(wrong := np.flatnonzero(~(np.abs(elapsed_ns) < 1e17))):
            message = f"{piece.rows[wrong[0]][column.position]!r} is not a time since the start"
            raise InputError(Problem(message, piece.path, piece.lines[wrong[0]], column.title))
        return _UNDATED_START_NS + np.rint(elapsed_ns).astype(np.int64)

    def _dated_ns(self, piece: Table) -> Ints:
        cells = map(" ".join, zip(*(piece.texts(part.position) for part in self._parts), strict=True))
        joined = replace(piece, header=[self._parts[-1].title], rows=[[cell] for cell in cells])
        if self._day_first is None and not joined.rows[0][0][:4].isdigit():
            try:
                self._day_first = day_comes_first(joined.texts(0))
            except TimeError:
                self._day_first = self._order_of_later_dates()
        return joined.times_ns(0, self._day_first, self._zone)

    def _order_of_later_dates(self) -> bool | None:
        pieces = read_pieces(self._path, is_header)
        dates = (cell for piece in pieces for cell in piece.texts(self._parts[0].position))
        try:
            return day_comes_first(dates)
        except TimeError:
            return None  # the piece in hand is then refused, with its line

    def _find_time_base(self, column: Column) -> int:
        """The column's unit, or the least usual TIME_BASE that holds every FRACSEC of the file."""
        if column.unit.isdecimal():
            return int(column.unit)
        largest = 0.0
        for piece in read_pieces(self._path, is_header):
            data = [row for row in piece.rows if row[column.position][:1].isdigit()]
            counts = replace(piece, rows=data).numbers(column.position)
            largest = np.fmax.reduce(counts, initial=largest)
        if not (base := next((base for base in _TIME_BASES if largest < base), None)):
            raise self._no_fractions(column)
        _log.info("%s: %s counts parts of %d", self._path, column.title, base)
        return base

    def _no_fractions(self, column: Column) -> InputError:
        cure = f"fill every row, and give the TIME_BASE as in --column '{column.title}=fracsec::1000000'"
        return InputError(
            Problem(f"these are not fractions of a second; {cure}", self._path, field=column.title)
        )
