"""Rows of SCADA values, as they come from a table or a stream and before a network gives them a place."""

from collections.abc import Sequence
from datetime import UTC, tzinfo
from pathlib import Path
from typing import NamedTuple, TypeAlias, get_args

import numpy as np

from phasord.grid._core.snapshots import Reading
from phasord.grid._input.errors import Problems, nearest
from phasord.grid._input.tables import Table, column_key, read_table
from phasord.kernels._jit import Bools, Floats, Ints

PointKey: TypeAlias = tuple[str, str, str, str, str]
"""The cells of `KEY_COLUMNS`, as they were written."""

KEY_COLUMNS = ("kind", "bus", "to_bus", "circuit", "name")
COLUMNS = ("time", *KEY_COLUMNS, "value", "sigma", "quality")
SWITCH_KINDS = ("breaker", "tap")
KINDS: tuple[str, ...] = (*get_args(Reading.model_fields["kind"].annotation), *SWITCH_KINDS)

_REQUIRED = ("time", "kind", "bus", "value")
_GOOD = frozenset(("", "good", "ok", "valid", "normal", "0"))
_POSITIONS = {"closed": "1", "on": "1", "true": "1", "open": "0", "off": "0", "false": "0"}


class ScadaRows(NamedTuple):
    """Parallel columns. A value is in the unit of its kind, and NaN if it is lost or of bad quality."""

    keys: Sequence[PointKey]
    time_ns: Ints
    value: Floats
    sigma: Floats

    def select(self, rows: Ints | slice) -> "ScadaRows":
        keys = self.keys[rows] if isinstance(rows, slice) else [self.keys[row] for row in rows.tolist()]
        return ScadaRows(keys, self.time_ns[rows], self.value[rows], self.sigma[rows])


def is_scada_header(cells: list[str]) -> bool:
    return sum(column_key(cell) in COLUMNS for cell in cells) >= 2


def read_scada(path: Path, zone: tzinfo = UTC) -> ScadaRows:
    """Raises `InputError` with the line and the cause of each fault."""
    return scada_rows(read_table(path, is_scada_header), zone)


def scada_rows(table: Table, zone: tzinfo = UTC) -> ScadaRows:
    """It works on whole columns, as a large grid's scan has a hundred thousand rows."""
    columns, problems = _find_columns(table), Problems(table.path)
    count = len(table.rows)
    texts = {name: table.texts(columns[name]) if name in columns else [""] * count for name in COLUMNS}
    kinds = {text: column_key(text) for text in set(texts["kind"])}
    texts["kind"] = [kinds[text] for text in texts["kind"]]
    for kind in set(kinds.values()) - set(KINDS):
        hint = nearest(kind, KINDS) or f"; the kinds are {', '.join(KINDS)}"
        problems.add(f"there is no kind {kind!r}{hint}", table.lines[texts["kind"].index(kind)], "kind")
    if "breaker" in kinds.values():
        for cells, kind, text in zip(table.rows, texts["kind"], texts["value"], strict=True):
            if kind == "breaker":
                cells[columns["value"]] = _POSITIONS.get(text.casefold(), text)
    time_ns, value, sigma = np.zeros(count, np.int64), np.full(count, np.nan), np.full(count, np.nan)
    with problems.gathering():
        time_ns = _times_ns(table, columns["time"], zone)
    with problems.gathering():
        value = table.numbers(columns["value"])
        sigma = table.numbers(columns["sigma"]) if "sigma" in columns else sigma
    problems.raise_any()
    value[~(_is_good(texts["quality"]) & np.isfinite(value))] = np.nan
    for row in np.flatnonzero(~np.isnan(value) & ~(np.isfinite(sigma) & (sigma > 0))).tolist():
        if texts["kind"][row] not in SWITCH_KINDS:
            problems.add("a measured value needs a sigma above 0, in its own unit", table.lines[row], "sigma")
    if "" in texts["bus"]:
        problems.add("a value is required", table.lines[texts["bus"].index("")], "bus")
    problems.raise_any()
    return ScadaRows(
        list(zip(*(texts[column] for column in KEY_COLUMNS), strict=True)), time_ns, value, sigma
    )


def _find_columns(table: Table) -> dict[str, int]:
    problems = Problems(table.path)
    columns = {name: column for name in COLUMNS if (column := table.column(name)) is not None}
    for name in _REQUIRED:
        if name not in columns:
            problems.add(f"the column {name!r} is missing; the header has {', '.join(table.header)}")
    # A misspelt `to_bus`, ignored, would turn every flow into an injection.
    for key in {column_key(title) for title in table.header} - set(COLUMNS):
        if hint := nearest(key, set(COLUMNS) - set(columns), likeness=0.75):
            problems.add(f"unknown column {key!r}{hint}")
    problems.raise_any()
    return columns


def _times_ns(table: Table, column: int, zone: tzinfo) -> Ints:
    """Many rows share a time, so each is read once."""
    texts = table.texts(column)
    first_rows = {text: row for row, text in reversed(list(enumerate(texts)))}
    rows = sorted(first_rows.values())
    distinct = Table(
        table.path, table.header, [table.rows[row] for row in rows], [table.lines[row] for row in rows], ""
    )
    times_ns = dict(zip(distinct.texts(column), distinct.times_ns(column, zone=zone).tolist(), strict=True))
    return np.array([times_ns[text] for text in texts], np.int64)


def _is_good(qualities: list[str]) -> Bools:
    good = {text for text in set(qualities) if text.casefold() in _GOOD}
    return np.array([text in good for text in qualities], np.bool_)
