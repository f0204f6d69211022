"""Lists of outages: what `phasord contingencies` studies and writes, and `phasord place` must survive."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
from pydantic import Field

from phasord.grid._input.errors import InputError, Problems
from phasord.grid._input.tables import Row, read_rows, write_table
from phasord.grid._network import Network


class Outage(NamedTuple):
    """Branches that open together, each named as "7-8-2"."""

    name: str
    branches: tuple[str, ...]


class OutageRow(Row):
    """One row of an outage list. Branch names are not used here: spreadsheets turn 7-8-2 into a date."""

    outage: str | None = Field(None, description="Rows that share this name open together")
    bus: int = Field(description="One end of the branch")
    to_bus: int = Field(description="Its other end")
    circuit: str = Field("1", description="Which of several parallel branches")


def single_outages(network: Network) -> list[Outage]:
    """N-1: each branch in service."""
    names = (network.branch_names[branch] for branch in np.flatnonzero(network.branches.in_service))
    return [Outage(name, (name,)) for name in names]


def with_single_outages(network: Network, listed: Iterable[Outage]) -> list[Outage]:
    """N-1 and the listed outages, each once. A listed name is kept."""
    return list({frozenset(one.branches): one for one in [*single_outages(network), *listed]}.values())


def gather_outages(network: Network, texts: Iterable[str], path: Path | None) -> list[Outage]:
    """Those written as "7-8-1+7-8-2", and those of a table."""
    problems, outages = Problems(), []
    for text in texts:
        names = []
        for part in text.split("+"):
            with problems.gathering():
                names.append(network.branch_names[network.find_named_branch(part)])
        outages.append(_outage(None, names))
    if path:
        with problems.gathering():
            outages += read_outages(path, network)
    problems.raise_any()
    return outages


def read_outages(path: Path | str, network: Network) -> list[Outage]:
    """Read a table with the columns `bus` and `to_bus`, and perhaps `circuit` and `outage`."""
    problems = Problems(Path(path))
    groups: dict[str | int, list[str]] = {}
    for line, row in read_rows(Path(path), OutageRow, problems, bus_number=network.bus_number):
        try:
            branch = network.find_branch(row.bus, row.to_bus, row.circuit.removesuffix(".0"))
            groups.setdefault(row.outage or line, []).append(network.branch_names[branch])
        except InputError as error:
            problems.add(str(error), line)
    if not groups and not problems:
        problems.add("no outage is listed; add a row for each branch")
    problems.raise_any()
    return [_outage(key if isinstance(key, str) else None, names) for key, names in groups.items()]


def write_outages(file: TextIO, outages: Iterable[Outage]) -> None:
    rows = (
        [outage.name if outage.branches != (outage.name,) else "", *branch.split("-", 2)]
        for outage in outages
        for branch in outage.branches
    )
    write_table(file, list(OutageRow.model_fields), rows)


def _outage(name: str | None, branches: Iterable[str]) -> Outage:
    distinct = tuple(dict.fromkeys(branches))
    return Outage(name or "+".join(distinct), distinct)
