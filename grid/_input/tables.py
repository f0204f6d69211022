"""The one table reader and writer. Every CSV or workbook that phasord reads comes through here.

`read_rows` checks each row against a pydantic model and suits tables that people type.
`read_table` gives whole columns as arrays, and `read_pieces` does so for recordings of any length.
"""

import csv
import io
import logging
import re
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from phasord.grid._input.cells import (
    ROWS_SNIFFED,
    WORKBOOK_DELIMITER,
    NumberedRow,
    check_length,
    check_line_count,
    read_cells,
)
from phasord.grid._input.errors import InputError, Problem, Problems, explain, nearest
from phasord.grid._input.numbers import ABSENT, complex_number, decimal_marks, plain_number
from phasord.grid._input.text import open_binary, read_bytes
from phasord.grid._input.times import TimeError, parse_times_ns
from phasord.kernels._jit import Complexes, Floats, Ints

MAX_ROWS = 5_000_000
PIECE_CELLS = 200_000
"""As text they take about 15 MB."""

_log = logging.getLogger(__name__)
_FEWEST_PIECE_ROWS = 20  # so that the first holds all the rows of a tall header, and some data
_UNIT = re.compile(r"[\[(].*[\])]|%|p\.?u\.?|s|deg(rees)?|°C?|[kM]?(V|A|W|VA|var)|ohms?", re.IGNORECASE)
# Columns that people keep for themselves, and those that `phasord map` adds for them.
_NOTES = ("note", "notes", "comment", "comments", "place", "confidence", "doubt")
_BUS_COLUMNS = ("bus", "to_bus")
_FORMULA = re.compile(r"[=+\-@\t\r]")


class Row(BaseModel):
    """Base of the row models. A field is a column; an empty cell takes the field's default."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, populate_by_name=True)


_Row = TypeVar("_Row", bound=Row)


@dataclass(frozen=True)
class Table:
    """Cells as trimmed text. `lines[k]` is the line of the file that `rows[k]` came from."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    above: Sequence[list[str]] = ()
    """The rows before the header."""
    earlier_marks: frozenset[str] = frozenset()
    """The decimal marks of the table's first piece."""

    def column(self, name: str) -> int | None:
        """Where a column is, whatever its letter case and spacing."""
        keys = [column_key(title) for title in self.header]
        return keys.index(column_key(name)) if column_key(name) in keys else None

    def texts(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def numbers(self, column: int) -> Floats:
        """A column of numbers, with NaN for empty cells."""
        cells = self.texts(column)
        if "," not in self._decimal_marks:
            try:
                return np.array(cells, dtype=np.float64)
            except ValueError:
                pass  # some cell is empty, or spelled another way
        problems = Problems(self.path)
        values = np.full(len(cells), np.nan)
        # Where the table has both decimal marks, each column may still keep to one.
        own_marks = decimal_marks(set(cells)) if len(self._decimal_marks) > 1 else None
        for row, cell in enumerate(cells):
            try:
                if cell.casefold() not in ABSENT:
                    values[row] = self.number(cell, own_marks)
            except ValueError as error:
                problems.add(str(error), self.lines[row], self.header[column])
        problems.raise_any()
        return values

    def complexes(self, column: int) -> Complexes:
        """A column of cells such as (277+0j) or 277∠-120°, with NaN for empty ones."""
        problems = Problems(self.path)
        values = np.full(len(self.rows), complex(np.nan, np.nan))
        for row, cell in enumerate(self.texts(column)):
            try:
                if cell.casefold() not in ABSENT:
                    values[row] = complex_number(cell)
            except ValueError:
                problems.add(f"{cell!r} is not a complex number", self.lines[row], self.header[column])
        problems.raise_any()
        return values

    def times_ns(self, column: int, day_first: bool | None = None, zone: tzinfo = UTC) -> Ints:
        try:
            return parse_times_ns(self.texts(column), day_first, zone)
        except TimeError as error:
            raise InputError(
                Problem(str(error), self.path, self.lines[error.row], self.header[column])
            ) from error

    def number(self, cell: str, marks: frozenset[str] | None = None) -> float:
        text = plain_number(cell, marks or self._decimal_marks)
        try:
            return float(text)
        except ValueError:
            raise ValueError(f"{cell!r} is not a number") from None

    @cached_property
    def _decimal_marks(self) -> frozenset[str]:
        step = max(1, len(self.rows) // 2000)
        marks = decimal_marks({cell for row in self.rows[::step] for cell in row}) | self.earlier_marks
        return marks or frozenset("," if self.delimiter == ";" else "")


def column_key(title: str) -> str:
    return re.sub(r"[\s_-]+", "_", title.strip().casefold())


def read_table(path: Path, is_header: Callable[[list[str]], bool] | None = None) -> Table:
    """Read a delimited file, space-aligned text, or the first sheet of a workbook.

    Titles above the header and empty rows are skipped. The header is the first row that
    `is_header` accepts, or else the first row about as wide as the table. A table that starts
    straight with data gets the column names "1", "2" and so on.
    """
    file = io.BytesIO(read_bytes(path))
    check_line_count(file, path, MAX_ROWS)  # on the text, as its cells take many times the memory
    file.seek(0)
    return next(_pieces(path, *read_cells(file, path, MAX_ROWS), is_header, None))


def read_pieces(path: Path, is_header: Callable[[list[str]], bool] | None = None) -> Iterator[Table]:
    """The same table a few rows at a time, so that its size does not matter. There is always a first piece."""
    with open_binary(path) as file:
        yield from _pieces(path, *read_cells(file, path, MAX_ROWS), is_header, PIECE_CELLS)


def _pieces(
    path: Path,
    delimiter: str,
    numbered: Iterator[NumberedRow],
    is_header: Callable[[list[str]], bool] | None,
    piece_cells: int | None,
) -> Iterator[Table]:
    head = list(islice(numbered, ROWS_SNIFFED))
    if not head:
        raise InputError(Problem("the file is empty", path))
    start = _header_position([cells for _, cells in head], is_header)
    header, above = head[start][1], [cells for _, cells in head[:start]]
    if _looks_like_data(header):
        header, start = [str(column + 1) for column in range(len(header))], start - 1
    numbered = chain(head[start + 1 :], numbered)
    row_count = piece_cells and max(_FEWEST_PIECE_ROWS, piece_cells // len(header))
    body = list(islice(numbered, row_count))
    # A row of a workbook ends with its last filled cell, and a last column may have no title.
    if delimiter == WORKBOOK_DELIMITER:
        header = header + [""] * (max((len(cells) for _, cells in body), default=0) - len(header))
    while not header[-1] and not any(cells[len(header) - 1 :] > [""] for _, cells in body):
        header = header[:-1]
    first = _filled(Table(path, header, [], [], delimiter, above), body)
    yield first
    while body := list(islice(numbered, row_count)):
        yield _filled(replace(first, earlier_marks=first._decimal_marks), body)


def _filled(table: Table, body: list[NumberedRow]) -> Table:
    header, problems = table.header, Problems(table.path)
    rows, lines = [], []
    for line, cells in body:
        if len(cells) != len(header):
            if any(cells[len(header) :]):
                cure = "leave no space in a cell" if table.delimiter == " " else "quote cells with a {!r}"
                message = (
                    f"{len(cells)} cells under a header of {len(header)}; {cure.format(table.delimiter)}"
                )
                problems.add(message, line)
            cells = (cells + [""] * len(header))[: len(header)]
        # Files joined end to end repeat the header, and some rule it off with dashes.
        if cells != header and (cells[0].strip("-") or "".join(cells).strip("-")):
            rows.append(cells)
            lines.append(line)
    problems.raise_any()
    return replace(table, rows=rows, lines=lines)


def read_rows(
    path: Path,
    model: type[_Row],
    problems: Problems,
    most_rows: int = MAX_ROWS,
    *,
    bus_number: Callable[[str], int] | None = None,
    leave_out: Callable[[int, dict[str, Any]], bool] = lambda line, values: False,
) -> list[tuple[int, _Row]]:
    """The good rows of a table with their line numbers; the faults of the others go to `problems`.

    With `bus_number`, the columns `bus` and `to_bus` may hold names. `leave_out` sees each row's filled cells.
    """
    fields = {column_key(field.alias or name): field for name, field in model.model_fields.items()}
    table = read_table(
        path, lambda cells: sum(column_key(cell) in fields for cell in cells) >= min(2, len(fields))
    )
    check_length(len(table.rows), path, most_rows)
    columns = _match_columns(table, {key: field.is_required() for key, field in fields.items()})
    numeric = {key for key, field in fields.items() if _is_numeric(field.annotation)}
    choices = {key for key, field in fields.items() if _words(field.annotation)}
    quantities = (numeric & columns.keys()) - set(_BUS_COLUMNS)  # a bus may well be named "A"
    if table.rows and _looks_like_units([table.rows[0][columns[key]] for key in quantities]):
        cure = "this looks like a row of units; check that they are those of the manual, then delete it"
        raise InputError(Problem(cure, path, table.lines[0]))
    rows = []
    for line, cells in zip(table.lines, table.rows, strict=True):
        values: dict[str, Any] = {}
        unreadable = set()
        for key, column in columns.items():
            cell = cells[column]
            try:
                if (
                    key in numeric
                    and key in choices
                    and cell.upper().startswith(_words(fields[key].annotation))
                ):
                    values[key] = cell  # a word where most rows have a number, such as class 5P
                elif bus_number and key in _BUS_COLUMNS and cell.casefold() not in ABSENT:
                    values[key] = _number_or_named(table, cell, bus_number)
                elif key in numeric and cell.casefold() not in ABSENT:
                    values[key] = table.number(cell)
                elif key not in numeric and cell:
                    values[key] = column_key(cell) if key in choices else _unguarded(cell)
            except ValueError as error:
                problems.add(str(error), line, key)
                unreadable.add(key)
        if not unreadable and leave_out(line, values):
            continue
        try:
            row = model.model_validate(values)
        except ValidationError as error:
            for detail in error.errors():
                key = str(detail["loc"][0]) if detail["loc"] else ""
                if key not in unreadable and (key or not unreadable):
                    problems.add(explain(detail), line, key)
        else:
            if not unreadable:
                rows.append((line, row))
    return rows


def _number_or_named(table: Table, cell: str, number_of: Callable[[str], int]) -> float:
    try:
        return table.number(cell)
    except ValueError:
        if re.fullmatch(r"[\d\s.,]+", cell):  # a number whose decimal mark is in doubt
            raise
    return number_of(_unguarded(cell))


def write_table(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV in which text stays text: an apostrophe keeps a spreadsheet from running "=..."."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_guarded, header))
    writer.writerows(map(_guarded, row) for row in rows)


def write_workbook(
    path: Path, sheets: Mapping[str, tuple[Sequence[str], Iterable[Sequence[object]]]]
) -> None:
    """A sheet for each header and its rows. Text stays text, even if it begins as a formula does."""
    import openpyxl  # slow to import, and rarely needed
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    def as_cell(value: object) -> object:
        if not isinstance(value, str):
            return None if value != value else value  # NaN
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", value))
        cell.data_type = "s"
        return cell

    workbook = openpyxl.Workbook(write_only=True)
    for title, (header, rows) in sheets.items():
        sheet = workbook.create_sheet(title)
        sheet.freeze_panes = "A2"
        for column, name in enumerate(header, 1):
            sheet.column_dimensions[openpyxl.utils.get_column_letter(column)].width = max(12, len(name) + 2)
        for row in (header, *rows):
            sheet.append(list(map(as_cell, row)))
    workbook.save(path)


def _guarded(cell: object) -> object:
    if isinstance(cell, str):
        return f"'{cell}" if _FORMULA.match(cell) else cell
    return "" if cell != cell else cell  # NaN


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell


def _match_columns(table: Table, required: dict[str, bool]) -> dict[str, int]:
    problems = Problems(table.path)
    keys = [column_key(title) for title in table.header]
    unknown = [key for key in keys if key and key not in required]
    for key, is_required in required.items():
        if keys.count(key) > 1:
            problems.add(f"the column {key!r} appears {keys.count(key)} times; keep one")
        elif is_required and key not in keys:
            problems.add(f"the column {key!r} is missing; the header has {', '.join(table.header)}")
    # People keep notes in their spreadsheets. But a misspelt column, ignored, would be a silent misread.
    for key in unknown:
        if hint := nearest(key, set(required) - set(keys), likeness=0.75):
            problems.add(f"unknown column {key!r}{hint}")
        elif key not in _NOTES:
            _log.warning("%s: ignoring the column %r", table.path, key)
    problems.raise_any()
    return {key: keys.index(key) for key in required if key in keys}


def _is_numeric(annotation: Any) -> bool:
    return annotation in (int, float) or any(map(_is_numeric, typing.get_args(annotation)))


def _words(annotation: Any) -> tuple[str, ...]:
    """Those that a column offers as choices."""
    if typing.get_origin(annotation) is typing.Literal:
        return typing.get_args(annotation)
    return tuple(word for inner in typing.get_args(annotation) for word in _words(inner))


def _looks_like_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(
        bool(re.fullmatch(r"[+-]?[\d.,:/ TZeE+-]*\d[\d.,:/ TZeE+-]*", cell)) for cell in filled
    ) >= len(filled)


def _looks_like_units(cells: list[str]) -> bool:
    return any(map(_UNIT.fullmatch, cells)) and not any(re.match(r"[+-]?[.,]?\d", cell) for cell in cells)


def _header_position(rows: list[list[str]], is_header: Callable[[list[str]], bool] | None) -> int:
    for position, cells in enumerate(rows):
        if is_header and is_header(cells):
            return position
    widths = [sum(map(bool, cells)) for cells in rows]
    usual = sorted(widths)[len(widths) // 2]
    return next(position for position, width in enumerate(widths) if width >= 0.75 * usual)
