"""The cells of a table as numbers, sorted into one track for each PMU.

A table has a column for each signal, or else a row for each signal and time. In the second form every signal
is a series of its own, and its name is read as a column's title would be.
"""

import logging
import math
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from datetime import tzinfo
from itertools import chain, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phasord.daemon._recordings.columns import MEASURED_ROLES, WORD_ROLES, Column, Columns
from phasord.daemon._recordings.spool import Series, SeriesSorter
from phasord.daemon._recordings.table_columns import (
    ColumnOptions,
    assign_columns,
    assign_signals,
    is_shared_part,
)
from phasord.daemon._recordings.table_header import Header, is_header, read_header
from phasord.daemon._recordings.table_times import RowTimes
from phasord.daemon._recordings.titles import FLAGS
from phasord.daemon._recordings.tracks import Part, PmuLabel, Track, gather_tracks
from phasord.grid._input.cells import check_line_count
from phasord.grid._input.errors import InputError, Problem, Problems
from phasord.grid._input.numbers import ABSENT
from phasord.grid._input.tables import Table, _unguarded, column_key, read_pieces
from phasord.grid._input.text import open_binary
from phasord.grid._wording import counted, listed
from phasord.kernels._jit import Bools, Floats, Ints

MAX_ROWS = 20_000_000

_log = logging.getLogger(__name__)
_TRUTH = {"true": 1, "closed": 1, "on": 1, "false": 0, "open": 0, "off": 0, "good": 0, "ok": 0}
_GOOD_QUALITY = ("good", "ok", "normal", "valid", "buen", "bo", *ABSENT - {""})


class _Owner(NamedTuple):
    """Whose a row is."""

    pmu: PmuLabel
    signal: str
    unit: str


def read_table_tracks(
    path: Path, idcode: int, station: str, options: ColumnOptions, zone: tzinfo | None
) -> list[Track]:
    with open_binary(path) as file:
        check_line_count(file, path, MAX_ROWS)
    pieces = read_pieces(path, is_header)
    header = read_header(first := next(pieces))
    pieces = (piece for raw in chain([first], pieces) if (piece := _under(header, raw)).rows)
    if (table := next(pieces, None)) is None:
        raise InputError(Problem("there are no rows under the header", path))
    assigned = assign_columns(table, options)
    _report_unused(path, header.titles, assigned)
    reader = _RowReader(assigned, RowTimes(table, assigned, zone), path)
    for piece in chain([table], pieces):
        reader.add(piece)
    series = reader.finish()
    if assigned.first("signal"):
        parts = list(_parts_of_signals(series, reader.slots, options, path))
    else:
        parts = [(owner.pmu, Part(each, reader.slots)) for owner, each in series.items()]
    return gather_tracks(path, parts, idcode, header.station or station)


def _under(header: Header, piece: Table) -> Table:
    """The piece with the header's titles, and without its other rows."""
    if not header.rows:
        return replace(piece, header=header.titles)
    kept = [place for place, row in enumerate(piece.rows) if row not in header.rows]
    rows, lines = [piece.rows[place] for place in kept], [piece.lines[place] for place in kept]
    return replace(piece, header=header.titles, rows=rows, lines=lines)


def _report_unused(path: Path, titles: list[str], columns: Columns) -> None:
    used = {column.position for column in columns.used}
    if unused := [title for position, title in enumerate(titles) if title and position not in used]:
        _log.info("%s: not using %s; --column can map them", path, listed(unused, 20))


class _RowReader:
    def __init__(self, columns: Columns, times: RowTimes, path: Path) -> None:
        self._columns, self._times, self._path = columns, times, path
        stored = columns.having(*MEASURED_ROLES, *WORD_ROLES, "magnitude", "value")
        self.slots = {column: slot for slot, column in enumerate(stored)}
        self._sorter: SeriesSorter[_Owner] = SeriesSorter(path, len(stored))
        self._quality_codes: set[str] = set()
        self._flagged_count = 0

    def add(self, piece: Table) -> None:
        problems = Problems(piece.path)
        values = np.empty((len(piece.rows), len(self.slots)))
        with problems.gathering():
            times_ns = self._times.read_ns(piece)
            owners, places = self._owners(piece)
            kept = ~self._flagged(piece)
        for column, slot in self.slots.items():
            with problems.gathering():
                values[:, slot] = _numbers(piece, column)
        problems.raise_any()
        self._flagged_count += int(np.count_nonzero(~kept))
        if kept.any():
            self._sorter.add(owners, places[kept], times_ns[kept], np.array(piece.lines)[kept], values[kept])

    def finish(self) -> dict[_Owner, Series]:
        if self._flagged_count:
            titles = " or ".join(repr(column.title) for column in self._columns.having("missing", "quality"))
            rows = counted(self._flagged_count, "row")
            _log.info("%s: leaving out %s that %s marks as not measured", self._path, rows, titles)
            if not self._sorter.row_count:
                cure = "map it with --column TITLE=quality::GOOD, or leave it out with --column TITLE=ignore"
                raise InputError(Problem(f"{titles} marks every row as not measured; {cure}", self._path))
        return self._sorter.finish()

    def _owners(self, piece: Table) -> tuple[list[_Owner], Ints]:
        """The distinct owners of the rows, and each row's place among them."""
        count = len(piece.rows)
        columns = [self._columns.first(role) for role in ("stream", "idcode", "station", "signal", "unit")]
        if not any(columns):
            return [_Owner(PmuLabel(), "", "")], np.zeros(count, np.int64)
        codes = [
            np.nan_to_num(_words(piece, column), nan=-1).astype(int).tolist() if column else [-1] * count
            for column in columns[:2]
        ]
        texts = [piece.texts(column.position) if column else [""] * count for column in columns[2:]]
        found: dict[tuple[int, int, str, str, str], int] = {}
        places = np.array([found.setdefault(key, len(found)) for key in zip(*codes, *texts, strict=True)])
        return [
            _Owner(PmuLabel(stream, idcode, _unguarded(station)), _unguarded(signal), unit)
            for stream, idcode, station, signal, unit in found
        ], places

    def _flagged(self, piece: Table) -> Bools:
        """The rows whose values were repeated from an earlier one, or made up, or are bad."""
        flagged = np.zeros(len(piece.rows), np.bool_)
        for column in self._columns.having("missing", "quality"):
            cells = piece.texts(column.position)
            meanings = {}
            for cell in dict.fromkeys(cells):
                is_missing = column.role == "missing"
                meanings[cell] = FLAGS.get(cell.casefold()) if is_missing else self._is_bad(cell, column)
                if meanings[cell] is None:
                    cure = (
                        ""
                        if is_missing
                        else f"name the good one, as in --column '{column.title}=quality::0', or "
                    )
                    message = (
                        f"{cell!r} may mark a good row or a bad one; {cure}"
                        f"leave the column out with --column '{column.title}=ignore'"
                    )
                    raise InputError(
                        Problem(message, piece.path, piece.lines[cells.index(cell)], column.title)
                    )
            flagged |= np.array([meanings[cell] for cell in cells])
        return flagged

    def _is_bad(self, cell: str, column: Column) -> bool | None:
        """Historians differ on the codes: 0 is good in one and bad in another. One code throughout is good."""
        text = cell.casefold()
        if column.unit:
            return text != column.unit.casefold()
        if text[:1].isdigit() or text in ("true", "false"):
            self._quality_codes.add(text)
            return None if len(self._quality_codes) > 1 else False
        return bool(text) and not text.startswith(_GOOD_QUALITY)


def _numbers(piece: Table, column: Column) -> Floats:
    if column.form == "complex":
        phasors = piece.complexes(column.position)
        return phasors.imag if column.is_imaginary else phasors.real
    if column.role in WORD_ROLES:
        return _words(piece, column)
    if column.role == "value":  # it holds the status words too
        cells = piece.texts(column.position)
        if words := {cell: str(word) for cell in set(cells) if (word := _spelt_word(cell)) is not None}:
            piece = replace(piece, header=[column.title], rows=[[words.get(cell, cell)] for cell in cells])
            return piece.numbers(0)
    return piece.numbers(column.position)


def _spelt_word(cell: str) -> int | None:
    """A truth value, or a number in hexadecimal."""
    text = cell.casefold()
    is_hex = text.startswith("0x") and len(text) > 2 and not text[2:].strip("0123456789abcdef")
    return int(text, 16) if is_hex else _TRUTH.get(text)


def _words(piece: Table, column: Column) -> Floats:
    """Sixteen-bit words, in decimal or hexadecimal, and truth values."""
    cells = piece.texts(column.position)
    meanings: dict[str, float] = {}
    for cell in dict.fromkeys(cells):
        try:
            word = math.nan if cell.casefold() in ABSENT else _spelt_word(cell)
            word = piece.number(cell) if word is None else word
            if word < 0 or word > 0xFFFF or word % 1 > 0:
                raise ValueError(cell)
        except ValueError:
            cure = f"leave the column out with --column '{column.title}=ignore'"
            message = f"{cell!r} is not a whole number from 0 to 65535; correct it, or {cure}"
            raise InputError(
                Problem(message, piece.path, piece.lines[cells.index(cell)], column.title)
            ) from None
        meanings[cell] = word
    return np.array([meanings[cell] for cell in cells], np.float64)


def _parts_of_signals(
    series: dict[_Owner, Series], slots: dict[Column, int], options: ColumnOptions, path: Path
) -> Iterator[tuple[PmuLabel, Part]]:
    shared = [column for column in slots if is_shared_part(column)]
    own = {column: slot for column, slot in slots.items() if not is_shared_part(column)}
    spellings: dict[str, str] = {}  # a signal that is typed in two ways is still one
    titles = {}
    for owner, column in product(series, shared):
        title = _title_of(owner, column)
        titles[owner, column] = spellings.setdefault(column_key(unicodedata.normalize("NFKC", title)), title)
    distinct = list(spellings.values())
    signals = assign_signals(distinct, options)
    _report_unused(path, distinct, signals)
    by_title = {column.title: column for column in signals.having(*MEASURED_ROLES, *WORD_ROLES)}
    for owner, each in series.items():
        named = {found: slots[column] for column in shared if (found := by_title.get(titles[owner, column]))}
        for column, slot in named.items():
            if column.role in WORD_ROLES and each.largest[slot] > 0xFFFF:
                cure = f"leave it out with --column '{column.title}=ignore'"
                raise InputError(Problem(f"its values do not fit 16 bits; {cure}", path, field=column.title))
        if named:
            yield owner.pmu, Part(each, own | named)


def _title_of(owner: _Owner, column: Column) -> str:
    """The title that a signal would have as a column. A `unit` column speaks of the magnitude."""
    if column.role == "value":
        words, unit = owner.signal, owner.unit or column.unit
    elif column.role == "angle" and not column.is_imaginary:
        words, unit = f"{owner.signal} angle", column.unit
    else:
        part = "magnitude" if column.form == "polar" else "imaginary" if column.is_imaginary else "real"
        words, unit = f"{owner.signal} {part}", owner.unit or column.unit
    return f"{words} [{unit}]" if unit else words
