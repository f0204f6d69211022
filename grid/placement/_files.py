"""The files of a placement study: a plain list of edges in place of a network, and a table of sites."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from phasord.grid._input.errors import InputError, Problem, Problems
from phasord.grid._input.tables import Row, Table, column_key, read_rows, read_table
from phasord.grid._network import Branches, Buses, Generators, Network
from phasord.grid._network_file import _identifiers, read_network
from phasord.grid._network_formats.case import MAX_BUSES
from phasord.grid.placement._study import Requirements

_log = logging.getLogger(__name__)
_END_TITLES = (
    ("bus", "to_bus"),
    ("from_bus", "to_bus"),
    ("from", "to"),
    ("fbus", "tbus"),
    ("bus1", "bus2"),
    ("source", "target"),
)


class SiteRow(Row):
    """One row of a table of sites."""

    bus: int = Field(description="The bus's number or name")
    cost: float | None = Field(None, ge=0, description="Of a PMU here; 1 if empty")
    status: Literal["installed", "forbidden"] | None = Field(None, description="Empty for a possible site")


def read_sites(path: Path | str, network: Network, requirements: Requirements | None = None) -> Requirements:
    """Add to `requirements` a table with the column `bus`, and `cost` or `status` or both."""
    wanted, problems = requirements or Requirements(), Problems(Path(path))
    rows: dict[int, SiteRow] = {}
    for line, row in read_rows(Path(path), SiteRow, problems, bus_number=network.bus_number):
        try:
            network.find_bus(row.bus)
        except InputError as error:
            problems.add(str(error), line)
        if rows.setdefault(row.bus, row) != row:
            problems.add(f"bus {row.bus} has an earlier row that differs; keep one", line)
    problems.raise_any()
    return replace(
        wanted,
        costs={**wanted.costs, **{bus: row.cost for bus, row in rows.items() if row.cost is not None}},
        installed=[*wanted.installed, *(bus for bus, row in rows.items() if row.status == "installed")],
        forbidden=[*wanted.forbidden, *(bus for bus, row in rows.items() if row.status == "forbidden")],
    )


def read_edges(path: Path | str) -> Network:
    """A network for placement alone, from two bus numbers a row. A column `kind` may say `transformer`.

    Its impedances are arbitrary and all different, so ranks are those of almost any grid of this shape.
    No bus counts as a zero injection.
    """
    path = Path(path)
    table = read_table(path, lambda cells: _titled_ends(cells) is not None or _is_edge(cells))
    first, second = _titled_ends(table.header) or (0, 1)
    if len(table.header) > 2 and not _titled_ends(table.header):
        _log.warning(
            "%s: taking the first two columns as the ends; title them `bus` and `to_bus` to be sure", path
        )
    kind = table.column("kind")
    problems, edges, transformers = Problems(path), [], []
    for line, cells in zip(table.lines, _cells(table), strict=True):
        ends = cells[first : first + 1] + cells[second : second + 1]
        if not _is_edge(ends):
            problems.add(f"expected two bus numbers, not {' '.join(cells)!r:.60}", line)
            continue
        start, end = (int(re.split("[.,]", cell)[0]) for cell in ends)
        if start == end:
            problems.add(f"an edge joins bus {start} to itself; remove it", line)
        edges.append((start, end))
        transformers.append(kind is not None and cells[kind].casefold() == "transformer")
    problems.raise_any()
    if not 0 < len({bus for edge in edges for bus in edge}) <= MAX_BUSES:
        raise InputError(Problem(f"a list of edges needs between 2 and {MAX_BUSES:,} buses", path))
    return _network(edges, transformers)


def read_network_or_edges(path: Path) -> tuple[Network, bool]:
    """The network, and whether it has impedances. Where the name does not tell its kind, its content does."""
    suffixes = {suffix.lower() for suffix in path.suffixes}
    if suffixes & {".csv", ".tsv", ".xlsx", ".edges"}:
        return read_edges(path), False
    try:
        return read_network(path), True
    except InputError as error:
        if path.is_dir() or suffixes & {".m", ".raw", ".rawx", ".aux", ".pwb", ".xiidm", ".xml", ".json"}:
            raise
        try:
            return read_edges(path), False
        except InputError as other:
            raise InputError(*dict.fromkeys([*error.problems, *other.problems[:5]])) from None


def _titled_ends(cells: list[str]) -> tuple[int, int] | None:
    keys = [column_key(title) for cell in cells for title in (cell.split() if len(cells) == 1 else [cell])]
    return next(((keys.index(a), keys.index(b)) for a, b in _END_TITLES if a in keys and b in keys), None)


def _is_edge(cells: list[str]) -> bool:
    words = cells[0].split() if len(cells) == 1 else cells
    return len(words) >= 2 and all(re.fullmatch(r"[0-9]{1,18}([.,]0*)?", word) for word in words[:2])


def _cells(table: Table) -> list[list[str]]:
    """Edge lists are often separated by spaces, which makes them tables of one column."""
    return [row[0].split() for row in table.rows] if len(table.header) == 1 else table.rows


def _network(edges: list[tuple[int, int]], transformers: list[bool]) -> Network:
    numbers, positions = np.unique(np.array(edges, np.int64).ravel(), return_inverse=True)
    size, count = len(numbers), len(edges)
    everywhere, nothing = np.ones(size, np.bool_), np.zeros(size, np.complex128)
    buses = Buses(
        number=numbers,
        name=("",) * size,
        base_kv=np.zeros(size),
        in_service=everywhere,
        is_reference=~everywhere,
        holds_voltage=~everywhere,
        load_pu=nothing,
        shunt_pu=nothing,
        voltage_pu=nothing + 1,
        minimum_voltage_pu=np.zeros(size),
        maximum_voltage_pu=np.zeros(size),
        has_other_injection=everywhere,
    )
    resistance, reactance, charging = np.random.default_rng(0).uniform(0.05, 0.15, (3, count))
    branches = Branches(
        from_position=positions[::2].copy(),
        to_position=positions[1::2].copy(),
        circuit=_identifiers([frozenset(edge) for edge in edges], [None] * count),
        resistance_pu=resistance / 10,
        reactance_pu=reactance,
        charging_pu=charging,
        from_shunt_pu=np.zeros(count, np.complex128),
        to_shunt_pu=np.zeros(count, np.complex128),
        tap=np.ones(count),
        shift_rad=np.zeros(count),
        is_transformer=np.array(transformers, np.bool_),
        rating_mva=np.full(count, np.nan),
        in_service=np.ones(count, np.bool_),
    )
    none = np.zeros(0)
    generators = Generators(positions[:0], (), nothing[:0], none, none, none, none, none, everywhere[:0])
    return Network(100.0, buses, branches, generators)
