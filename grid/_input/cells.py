"""A file cut into rows of trimmed cells: delimited text, space-aligned text or a workbook."""

import csv
import io
import logging
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import IO, TypeAlias

from phasord.grid._input.errors import InputError, Problem
from phasord.grid._input.text import check_size, decode_pieces, plain_text, read_rest

MAX_LINE_CHARACTERS = 2**22
ROWS_SNIFFED = 200
WORKBOOK_DELIMITER = ""

NumberedRow: TypeAlias = tuple[int, list[str]]

_log = logging.getLogger(__name__)
_DELIMITERS = ",;\t|"
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#)")  # but not a spreadsheet's #DIV/0! and its kin
_PLAIN_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?")
_DATE_OR_TIME = re.compile(r"\d+[-/.:]\w+[-/.:][\dT:Z+-]+([.,]\d+Z?)?")
_WORD = re.compile(r"\S+")
_CELL_OR_MOMENT = re.compile(r"\d+[-/.]\w+[-/.]\d+ \d\d?:\S+(?: [AP]M\b)?|\S+")
_TITLE_WITH_UNIT = re.compile(r"\S+(?: [\[(]\S*[\])])?")
_SPACED_TITLE = re.compile(r"\S+(?: \S+)*")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook; save it as .xlsx or CSV",
    b"PAR1\x15": "a Parquet file; convert it to CSV, as with pandas.read_parquet(FILE).to_csv(NEW)",
    b"\x89HDF": "an HDF5 file; export the table in it as CSV",
    b"MATLAB 5": "a MATLAB .mat file; export the table in it as CSV, with writetable",
    b"MATLAB 7": "a MATLAB .mat file; export the table in it as CSV, with writetable",
    b"SQLite format 3": "an SQLite database; export the table in it, with sqlite3 -header -csv",
}
_WORKBOOK = b"PK\x03\x04"


def is_binary_table(start: bytes) -> bool:
    """A workbook, or a format that `read_cells` refuses by its name."""
    return start.startswith((_WORKBOOK, *_OTHER_FORMATS))


def read_cells(file: IO[bytes], path: Path, most_workbook_rows: int) -> tuple[str, Iterator[NumberedRow]]:
    """The delimiter, and each row that is neither empty nor a comment, with its line."""
    file = io.BufferedReader(file, 2**16)  # type: ignore[type-var]
    start = file.peek(16)
    for magic, refusal in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InputError(Problem(refusal, path))
    if start.startswith(_WORKBOOK):
        return WORKBOOK_DELIMITER, _workbook_rows(read_rest(file, path), path, most_workbook_rows)
    lines = read_lines(file, path)
    head = list(islice(lines, ROWS_SNIFFED))
    if head and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*\n', head[0], re.IGNORECASE)):
        return declared[1], _uncommented(_delimited(chain("\n", head[1:], lines), declared[1], path), path)
    filled = [line[:100_000] for line in head if line.strip()]
    if 2 * sum(map(_is_spaced_data, filled)) >= len(filled) > 0:
        return " ", _uncommented(_aligned(head, lines, path), path)
    delimiter = _sniff_delimiter(filled)
    return delimiter, _uncommented(_delimited(chain(head, lines), delimiter, path), path)


def read_lines(file: IO[bytes], path: Path) -> Iterator[str]:
    return chain.from_iterable(map(io.StringIO, decode_pieces(file, path, MAX_LINE_CHARACTERS)))


def check_line_count(file: IO[bytes], path: Path, most_rows: int) -> None:
    """Quickly, before any cell is cut."""
    count = 0
    while chunk := file.read(2**22):
        count += (chunk.count(b"\n") - chunk.count(b"\n\n")) or chunk.count(b"\r")
        check_length(count, path, most_rows)
        if len(chunk) == 2**22 and b"\n" not in chunk and b"\r" not in chunk:
            return  # `read_cells` refuses so long a line


def check_length(row_count: int, path: Path, most_rows: int) -> None:
    if row_count > most_rows:
        raise InputError(Problem(f"more than the limit of {most_rows:,} rows", path))


def _uncommented(rows: Iterable[NumberedRow], path: Path) -> Iterator[NumberedRow]:
    has_begun = False
    for line, cells in rows:
        if any(cells) and not _COMMENT.match(cells[0]):
            has_begun = True
            yield line, cells
        elif has_begun and any(cells[1:]):  # it could be a name that begins that way
            _log.warning("%s, line %d: skipped as a comment", path, line)


def _delimited(lines: Iterable[str], delimiter: str, path: Path) -> Iterator[NumberedRow]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, list(map(str.strip, cells))
    except csv.Error as error:
        raise InputError(Problem(f"not readable as a table: {error}", path, reader.line_num)) from error


def _sniff_delimiter(lines: list[str]) -> str:
    """The delimiter that gives the most rows one width. A comma wins least: it may be a decimal mark."""

    def score(delimiter: str) -> tuple[int, bool]:
        widths = Counter(re.sub(r'"[^"]*"', "", line).count(delimiter) for line in lines)
        return sum(count for width, count in widths.items() if width), delimiter != ","

    best = max(_DELIMITERS, key=score)
    return best if score(best)[0] else ","


def _is_spaced_data(line: str) -> bool:
    """Numbers with only spaces between them. A comma may stand inside one, as its decimal mark."""
    if re.search(r"[;\t|]|(?<!\d),|,(?!\d)", line):
        return False
    words = line.split()
    numbers = sum(bool(_PLAIN_NUMBER.fullmatch(word)) for word in words)
    others = [word for word in words if not (_PLAIN_NUMBER.fullmatch(word) or _DATE_OR_TIME.fullmatch(word))]
    return numbers > 0 and len(words) - len(others) > max(1, len(others)) and "," not in "".join(others)


def _aligned(head: list[str], rest: Iterable[str], path: Path) -> Iterator[NumberedRow]:
    """Spaces part the cells, so an empty cell shows only by where the others stand under the titles."""
    first = next(number for number, line in enumerate(head) if _is_spaced_data(line))
    width = len(_CELL_OR_MOMENT.findall(head[first]))
    above = [list(_SPACED_TITLE.finditer(line)) for line in head[:first]]
    if all(len(found) < width for found in above):  # then single spaces part the titles too
        above = [list(_TITLE_WITH_UNIT.finditer(line)) for line in head[:first]]
    titles: list[tuple[int, int]] = []
    for number, found in enumerate(above, 1):
        if len(found) >= width and not _COMMENT.match(found[0][0]):
            titles = [title.span() for title in found]
        yield number, _under_titles(found, titles) or [title[0] for title in found]
    # A date and its time are one cell, unless each has a title.
    words = list(_WORD.finditer(head[first]))
    has_each = _under_titles(words[:2], titles) if "  " in head[first] else len(words) == len(titles)
    cell = _WORD if has_each and len(words) <= len(titles) else _CELL_OR_MOMENT
    for number, line in enumerate(chain(head[first:], rest), first + 1):
        cells = cell.findall(line)
        if cells and len(cells) < len(titles) and not _COMMENT.match(cells[0]):
            cells = _under_titles(list(cell.finditer(line)), titles) if "  " in line else []
            if not cells:
                message = "fewer cells than titles, and not under them; write NaN in the empty ones"
                raise InputError(Problem(message, path, number))
        yield number, cells


def _under_titles(found: list[re.Match[str]], titles: list[tuple[int, int]]) -> list[str]:
    """A cell for each title; none unless each of those found stands under one title, and alone."""
    cells = [""] * len(titles)
    for cell in found:
        over = [
            place for place, (start, end) in enumerate(titles) if start < cell.end() and cell.start() < end
        ]
        if len(over) != 1 or cells[over[0]]:
            return []
        cells[over[0]] = cell[0]
    return cells


def _workbook_rows(content: bytes, path: Path, most_rows: int) -> Iterator[NumberedRow]:
    import openpyxl  # slow to import, and rarely needed

    try:
        check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()), path)
        for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # the extent that a sheet states may be wrong
            has_rows = False
            for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
                cells = ["" if value is None else plain_text(str(value)).strip() for value in values]
                if any(cells):
                    has_rows = True
                    yield line, cells
                check_length(line, path, most_rows)
            if has_rows:
                break
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise InputError(Problem(f"not a readable .xlsx workbook: {error}", path)) from error
