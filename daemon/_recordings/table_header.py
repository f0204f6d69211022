"""A header of several rows, such as station, quantity and unit, as one title for each column."""

import re
from typing import NamedTuple

from phasord.daemon._recordings.columns import PHASOR_ROLES, Columns, role_of_unit
from phasord.daemon._recordings.titles import (
    BRACKETED_UNIT,
    SIGNAL_TITLES,
    WHOLE_TITLES,
    pair_leftovers,
    read_title,
    whole_title_role,
)
from phasord.grid._input.numbers import ABSENT
from phasord.grid._input.tables import Table, _unguarded

_MOST_ROWS_BESIDE = 6
_NUMBER = re.compile(r"\(?[+\-\u2212]?[.,]?\d[\d.,\s'eEij+\-∠<°x]*\)?")
_MOMENT = re.compile(r"\d:\d\d|^[\d.,]+$")
_STATION_NOTE = re.compile(r"(?:terminal|station|pmu)\s*:\s*(.+)", re.IGNORECASE)


class Header(NamedTuple):
    titles: list[str]
    rows: list[list[str]]
    """Its other rows, which are no data wherever they stand."""
    station: str
    """From a note above space-aligned text."""


def is_header(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    is_title = len(filled) < 2 and bool(cells[0])
    if is_title or 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) >= len(filled):
        return False
    found = [read_title(position, cell) for position, cell in enumerate(cells)]
    roles = {column.role for column in found} | {whole_title_role(cell, SIGNAL_TITLES) for cell in cells}
    has_time = bool(roles & {"time", "date"}) or not cells[0]
    return "angle" in roles or (
        has_time
        and (
            "frequency" in roles
            or {"signal", "value"} <= roles
            or bool(Columns(pair_leftovers(found)).pairs())
        )
    )


def read_header(table: Table) -> Header:
    """From the first piece of a table. Rows of names join the titles only until these tell the columns apart."""
    below = _rows_below(table)
    units = next((row for row in below if _holds_units(row)), [""] * len(table.header))
    stack = [table.header, *(row for row in below if row is not units and _holds_parts(row))]
    others = [row for row in below if row is not units and row not in stack]
    for row in _rows_above(table):
        stack = stack if _are_distinct(_joined(stack, units)) else [row, *stack]
    for row in others:
        if not _are_distinct(_joined(stack, units)):
            stack.append(row)
        elif not any(units) and not re.search(r"\d", "".join(row)):
            units = row  # of units that we do not know, which must not be passed over
    notes = (_STATION_NOTE.fullmatch(" ".join(row).strip()) for row in table.above if table.delimiter == " ")
    station = next((note[1] for note in notes if note), "")
    return Header(_joined(stack, units), [*map(list, table.above[-_MOST_ROWS_BESIDE:]), *below], station)


def _rows_above(table: Table) -> list[list[str]]:
    """The nearest first, up to a title that stands alone in the first column."""
    rows = []
    for row in table.above[: -_MOST_ROWS_BESIDE - 1 : -1]:
        if not any(row[1:]):
            break
        rows.append((row + [""] * len(table.header))[: len(table.header)])
    return rows


def _rows_below(table: Table) -> list[list[str]]:
    """A row of data has a number somewhere, or at least a time."""
    rows = []
    for row in table.rows[:_MOST_ROWS_BESIDE]:
        words = [cell for cell in row[1:] if cell.casefold() not in ABSENT]
        has_digit = re.search(r"\d", "".join(row))
        if has_digit and (not words or any(map(_NUMBER.fullmatch, words)) or _MOMENT.search(row[0])):
            break
        rows.append(row)
    return rows


def _holds_units(row: list[str]) -> bool:
    units = [cell.strip("[]()") for cell in row[1:] if cell]
    known = sum(bool(role_of_unit(unit)) or unit.casefold() in ("pu", "p.u.") for unit in units)
    is_bracketed = all(cell.startswith(("[", "(")) for cell in row if cell)
    # `V` and `A` may be names too, but not beside degrees or hertz.
    return (
        is_bracketed
        or 2 * known > len(units)
        or any(role_of_unit(unit) in ("angle", "frequency") for unit in units)
    )


def _holds_parts(row: list[str]) -> bool:
    """Such as `Mag` and `Ang`, under the name of their channel."""
    found = pair_leftovers([read_title(position, cell) for position, cell in enumerate(row)])
    return any(not angle.name for angle in Columns(found).having("angle"))


def _joined(stack: list[list[str]], units: list[str]) -> list[str]:
    rows = [*map(_spread, stack[:-1]), stack[-1]]
    titles = []
    for cells, unit in zip(zip(*rows, strict=True), units, strict=True):
        parts = [_unguarded(cell) for cell in dict.fromkeys(cells) if cell]
        whole = [part for part in parts if read_title(0, part).role in ("time", "date")]
        title = whole[0] if whole else ":".join(parts)
        unit = unit.strip("[]()")
        titles.append(f"{title} [{unit}]" if unit and not BRACKETED_UNIT.fullmatch(title) else title)
    return titles


def _spread(row: list[str]) -> list[str]:
    """A spreadsheet's merged cell has its text in the first column alone."""
    spread = row[:1]
    for cell in row[1:]:
        may_spread = len(spread) > 1 and not whole_title_role(spread[-1], WHOLE_TITLES)
        spread.append(cell or (spread[-1] if may_spread else ""))
    return spread


def _are_distinct(titles: list[str]) -> bool:
    """Whether each phasor and frequency is known by its title alone."""
    columns = Columns(pair_leftovers([read_title(position, title) for position, title in enumerate(titles)]))
    if {"signal", "value"} <= {whole_title_role(title, SIGNAL_TITLES) for title in titles}:
        return True
    measured = [column.title for column in columns.having(*PHASOR_ROLES, "frequency")]
    others = [column.title for column in columns.having("ignore") if column.title]
    is_unclear = columns.having("magnitude") or (not measured and len(set(others)) < len(titles) - 1)
    return len(set(measured)) == len(measured) and not is_unclear
