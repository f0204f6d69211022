"""The table of measurements: one row per reading, in one or several snapshots."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from phasord.grid._core.meters import Quantity
from phasord.grid._input.errors import InputError, Problems
from phasord.grid._input.tables import Row, read_rows
from phasord.grid._network import Network
from phasord.grid._ordering import occurrences
from phasord.kernels._jit import Bools, Floats, Ints

MAX_READINGS = 1_000_000
"""Snapshots times meters."""


class Reading(Row):
    """One row of a table of measurements."""

    kind: Literal["vm_pu", "vm_kv", "va_deg", "p_mw", "p_pu", "q_mvar", "q_pu", "im_a", "im_pu", "ia_deg"] = (
        Field(description="What is measured, and in which unit")
    )
    bus: int = Field(description="The bus at which it is measured")
    to_bus: int | None = Field(None, description="The far end of the branch; empty for an injection")
    circuit: str = Field("1", description="Which of several parallel branches")
    value: float | None = Field(None, description="Positive into the branch or the network; empty if lost")
    sigma: float = Field(gt=0, description="Standard deviation, in the unit of `value`")
    snapshot: str = Field("1", description="Any label, such as a time, shared by simultaneous readings")
    name: str | None = Field(None, description="The meter's name in reports; tells apart two at one place")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.kind.startswith("v") and self.to_bus is not None:
            raise ValueError("a voltage belongs to a bus; leave `to_bus` empty")
        if self.kind.startswith(("vm", "im")) and (self.value or 0) < 0:
            raise ValueError("a magnitude cannot be negative")
        return self


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Readings in per unit and radians. A *meter* is a column: one quantity at one place."""

    names: tuple[str, ...]
    meters: tuple[str, ...]
    kinds: tuple[str, ...]
    """Per meter, as in its first row."""
    unit_pu: Floats
    """Per meter: the size of the unit in `kinds`."""
    quantity: Ints
    bus_position: Ints
    branch_position: Ints
    """-1 for voltages and injections."""
    value_pu: Floats
    """Shape (snapshots, meters); NaN where a meter has no reading."""
    sigma_pu: Floats

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_angle(self) -> Bools:
        """Per meter."""
        return np.isin(self.quantity, (Quantity.VA, Quantity.IA))

    def select(self, positions: list[int]) -> "Snapshots":
        names = tuple(self.names[position] for position in positions)
        return replace(
            self, names=names, value_pu=self.value_pu[positions], sigma_pu=self.sigma_pu[positions]
        )

    def current_phasors(self) -> tuple[Ints, Ints]:
        """The meters of current magnitudes and of current angles that belong together."""
        places = self.branch_position * (self.bus_position.max(initial=0) + 1) + self.bus_position
        sizes, angles = (np.flatnonzero(self.quantity == kind) for kind in (Quantity.IM, Quantity.IA))
        # Of several at one place, the first magnitude goes with the first angle, and so on.
        one, other = (places[each] * len(places) + occurrences(places[each]) for each in (sizes, angles))
        _, of_sizes, of_angles = np.intersect1d(one, other, assume_unique=True, return_indices=True)
        return sizes[of_sizes], angles[of_angles]


def read_snapshots(path: Path | str, network: Network) -> Snapshots:
    """Read a table of SCADA and PMU readings. Raises `InputError` with all its faults."""
    problems = Problems(Path(path))
    return _build(read_rows(Path(path), Reading, problems, bus_number=network.bus_number), network, problems)


def gather_snapshots(readings: Iterable[Reading], network: Network) -> Snapshots:
    """The same as `read_snapshots`, for rows made in code."""
    return _build(list(enumerate(readings, start=1)), network, Problems())


class _Meter(NamedTuple):
    quantity: Quantity
    bus: int
    branch: int
    name: str | None


def _build(rows: list[tuple[int, Reading]], network: Network, problems: Problems) -> Snapshots:
    names: dict[str, int] = {}
    meters: dict[_Meter, int] = {}
    first_rows: list[tuple[int, Reading]] = []
    cells: dict[tuple[int, int], tuple[int, float, float]] = {}
    for line, reading in rows:
        try:
            meter = _locate(reading, network)
            unit = _unit_pu(reading.kind, meter.bus, network)
        except InputError as error:
            problems.add(str(error), line)
            continue
        cell = names.setdefault(reading.snapshot, len(names)), meters.setdefault(meter, len(meters))
        if len(meters) > len(first_rows):
            first_rows.append((line, reading))
        if cell in cells:
            problems.add(
                f"this reading is already on line {cells[cell][0]}; give it another `snapshot` or `name`",
                line,
            )
        elif reading.value is not None:
            cells[cell] = line, reading.value * unit, reading.sigma * unit
    if not cells and not problems:
        problems.add("there is no reading; add a row with a `value` for each")
    if len(names) * len(meters) > MAX_READINGS:
        problems.add(
            f"{len(names):,} snapshots of {len(meters):,} meters pass the limit of {MAX_READINGS:,} readings"
        )
    problems.raise_any()
    value, sigma = np.full((2, len(names), len(meters)), np.nan)
    where = tuple(np.array(list(cells)).T)
    _, value[where], sigma[where] = np.array(list(cells.values())).T
    kinds = tuple(reading.kind for _, reading in first_rows)
    quantity, bus, branch = np.array([meter[:3] for meter in meters], np.int64).T.copy()
    snapshots = Snapshots(
        tuple(names),
        tuple(meter.name or _named(meter, network) for meter in meters),
        kinds,
        np.array([_unit_pu(kind, meter.bus, network) for kind, meter in zip(kinds, meters, strict=True)]),
        quantity,
        bus,
        branch,
        value,
        sigma,
    )
    for lone in np.setdiff1d(np.flatnonzero(quantity == Quantity.IA), snapshots.current_phasors()[1]):
        problems.add("a current's angle needs its magnitude; add an `im_a` row", first_rows[lone][0])
    problems.raise_any()
    return snapshots


def _locate(reading: Reading, network: Network) -> _Meter:
    bus, branch = network.find_bus(reading.bus), -1
    if reading.to_bus is not None:
        circuit = reading.circuit.removesuffix(".0").removesuffix(",0")  # as spreadsheets write it
        branch = network.find_branch(reading.bus, reading.to_bus, circuit)
    return _Meter(Quantity[reading.kind.split("_")[0].upper()], bus, branch, reading.name)


def _unit_pu(kind: str, bus: int, network: Network) -> float:
    unit = kind.split("_")[1]
    if unit in ("kv", "a"):
        base_kv = float(network.buses.base_kv[bus])
        if base_kv <= 0:
            raise InputError(f"bus {network.buses.number[bus]} has no base kV; give this reading in per unit")
        return 1 / base_kv if unit == "kv" else math.sqrt(3) * base_kv / (1e3 * network.base_mva)
    return {"pu": 1.0, "deg": math.pi / 180}.get(unit, 1 / network.base_mva)


def _named(meter: _Meter, network: Network) -> str:
    branch = f" on {network.branch_names[meter.branch]}" if meter.branch >= 0 else ""
    return f"{meter.quantity.name.lower()} at {network.buses.number[meter.bus]}{branch}"
