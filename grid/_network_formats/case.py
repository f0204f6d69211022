"""What a network file says, in one form for every format.

Powers are in MW and Mvar, impedances in per unit on the case's base, and buses go by their numbers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple

from phasord.grid._input.errors import InputError, Problem
from phasord.grid._wording import listed

MAX_BUSES = 100_000


def check_bus_count(count: int, path: Path) -> None:
    if count > MAX_BUSES:
        raise InputError(Problem(f"more than the limit of {MAX_BUSES:,} buses", path))


@dataclass(slots=True)
class BusRecord:
    number: int
    name: str
    base_kv: float
    kind: Literal["PQ", "PV", "REF", "ISOLATED"]
    voltage_pu: complex
    minimum_voltage_pu: float
    maximum_voltage_pu: float
    identifier: str = ""


class LoadRecord(NamedTuple):
    """The three parts, each as the power that it draws at 1 pu."""

    bus: int
    constant_power_mva: complex
    constant_current_mva: complex = 0j
    constant_admittance_mva: complex = 0j


class ShuntRecord(NamedTuple):
    bus: int
    admittance_mva: complex
    is_switched: bool = False


class DeviceRecord(NamedTuple):
    """One terminal of a converter, a compensator or a motor, which the model knows only as a load."""

    bus: int
    drawn_mva: complex = 0j
    """By its set points."""
    leeway_mva: complex = 0j
    """How far from that its controls may have taken it in the file's solution: MW, and Mvar."""


@dataclass(slots=True)
class BranchRecord:
    bus: int
    to_bus: int
    circuit: str | None
    impedance_pu: complex
    in_service: bool
    charging_pu: float = 0.0
    from_shunt_pu: complex = 0j
    to_shunt_pu: complex = 0j
    tap: float | None = None
    """None for a line."""
    shift_deg: float = 0.0
    rating_mva: float = 0.0
    rating_is_current: bool = False


@dataclass(slots=True)
class GeneratorRecord:
    bus: int
    unit: str | None
    power_mva: complex
    minimum_mvar: float
    maximum_mvar: float
    maximum_mw: float
    voltage_setpoint_pu: float
    base_mva: float
    in_service: bool
    regulated_bus: int | None = None
    regulates: bool = True
    source_impedance_pu: complex = complex(0, math.nan)
    step_up_impedance_pu: complex = 0j
    step_up_ratio: float = 1.0


@dataclass
class Case:
    base_mva: float
    nominal_hz: float | None = None
    buses: list[BusRecord] = field(default_factory=list)
    loads: list[LoadRecord] = field(default_factory=list)
    shunts: list[ShuntRecord] = field(default_factory=list)
    devices: list[DeviceRecord] = field(default_factory=list)
    branches: list[BranchRecord] = field(default_factory=list)
    generators: list[GeneratorRecord] = field(default_factory=list)
    star_numbers: list[int] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    """What was approximated or passed over."""
    lacks_generator_status: bool = False
    must_balance: bool = False
    """The format's reader is trusted only so far as the file's own solution bears it out."""

    def notice(self, what: str, places: Sequence[object]) -> None:
        """One notice for all the equipment of a kind, if there is any."""
        if places:
            self.notices.append(f"{what}: {listed(places, 5)}")

    def add_star(self, name: str, primary: BusRecord, windings: Sequence[BranchRecord]) -> None:
        """A three-winding transformer: its windings get a new bus to meet at, numbered after the last."""
        number = 1 + (self.star_numbers[-1] if self.star_numbers else max(bus.number for bus in self.buses))
        is_live = any(winding.in_service for winding in windings)
        kind: Literal["PQ", "ISOLATED"] = "PQ" if is_live else "ISOLATED"
        self.star_numbers.append(number)
        self.buses.append(BusRecord(number, f"{name} star", primary.base_kv, kind, 1, 0.0, math.inf))
        self.branches += [replace(winding, to_bus=number) for winding in windings]


def star_arms(z12: complex, z23: complex, z31: complex) -> tuple[complex, complex, complex]:
    """Each winding's impedance, from those measured between pairs."""
    return (z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2
