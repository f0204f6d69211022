"""Building a `Network` from a file, whatever its format."""

import logging
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from phasord.grid._network import Branches, Buses, Generators, Network, stored_magnitudes_pu
from phasord.grid._network_formats.case import Case
from phasord.grid._network_formats.detection import read_case
from phasord.grid._network_solution import reconciled
from phasord.kernels._jit import Complexes

_log = logging.getLogger(__name__)
# Stands in for the zero impedance of a jumper, a closed switch, or a winding whose share is only rounding.
_JUMPER_REACTANCE_PU = 1e-8
_ROUNDING_PU = 1e-10


def read_network(path: Path | str, default_base_kv: float = 0.0) -> Network:
    """Read a network file. `default_base_kv` serves the buses for which the file gives none.

    A three-winding transformer becomes three branches that meet at a new bus, numbered after the
    file's last. Converters, compensators and motors become loads. What was approximated, and where the
    file's own solution does not balance, is logged and kept in `Network.notices`.
    """
    network = read_network_quietly(Path(path), default_base_kv)
    for notice in network.notices:
        _log.warning("%s: %s", path, notice)
    return network


def read_network_quietly(path: Path, default_base_kv: float = 0.0) -> Network:
    case = read_case(path)
    positions = {bus.number: position for position, bus in enumerate(case.buses)}
    buses = _buses(case, positions, default_base_kv)
    branches, generators = _branches(case, positions, buses), _generators(case, positions, buses)
    network = Network(case.base_mva, buses, branches, generators, case.nominal_hz, tuple(case.notices))
    return reconciled(network, case, path)


def _column(records: Sequence[object], name: str, kind: type = float) -> Any:
    return np.array([getattr(record, name) for record in records], kind)


def _buses(case: Case, positions: dict[int, int], default_base_kv: float) -> Buses:
    records = case.buses

    def per_bus_pu(equipment: Sequence[Any], name: str) -> Complexes:
        total = np.zeros(len(records), np.complex128)
        at = np.array([positions[item.bus] for item in equipment], np.int64)
        np.add.at(total, at, _column(equipment, name, complex))
        return total / case.base_mva

    # A switched shunt moves without telling us, so its bus cannot be held to zero.
    moving = [shunt.bus for shunt in case.shunts if shunt.is_switched] + [each.bus for each in case.devices]
    numbers, kinds = _column(records, "number", np.int64), _column(records, "kind", str)
    base_kv, voltage_pu = _column(records, "base_kv"), _column(records, "voltage_pu", complex)
    magnitude_pu = stored_magnitudes_pu(voltage_pu)
    by_current_pu = per_bus_pu(case.loads, "constant_current_mva") * magnitude_pu
    by_admittance_pu = per_bus_pu(case.loads, "constant_admittance_mva") * magnitude_pu**2
    constant_pu = per_bus_pu(case.loads, "constant_power_mva") + per_bus_pu(case.devices, "drawn_mva")
    buses = Buses(
        number=numbers,
        name=tuple(bus.name for bus in records),
        base_kv=np.where(base_kv > 0, base_kv, default_base_kv),
        in_service=kinds != "ISOLATED",
        is_reference=kinds == "REF",
        holds_voltage=np.isin(kinds, ("PV", "REF")),
        load_pu=constant_pu + by_current_pu + by_admittance_pu,
        shunt_pu=per_bus_pu(case.shunts, "admittance_mva"),
        voltage_pu=voltage_pu,
        minimum_voltage_pu=_column(records, "minimum_voltage_pu"),
        maximum_voltage_pu=_column(records, "maximum_voltage_pu"),
        has_other_injection=np.isin(numbers, moving),
        identifier=tuple(bus.identifier for bus in records) if records[0].identifier else (),
    )
    if by_current_pu.any() or by_admittance_pu.any():
        buses = buses.with_load_parts(buses.load_pu, by_current_pu, by_admittance_pu)
    # A unit that does not regulate holds no voltage, whatever its bus's type says.
    regulated = [unit.bus for unit in case.generators if unit.regulates or not unit.in_service]
    idle = np.isin(numbers, [unit.bus for unit in case.generators]) & ~np.isin(numbers, regulated)
    return replace(buses, holds_voltage=buses.holds_voltage & (~idle | buses.is_reference))


def _branches(case: Case, positions: dict[int, int], buses: Buses) -> Branches:
    records = case.branches
    start = np.array([positions[branch.bus] for branch in records], np.int64)
    end = np.array([positions[branch.to_bus] for branch in records], np.int64)
    impedance_pu, shift_deg = _column(records, "impedance_pu", complex), _column(records, "shift_deg")
    impedance_pu[np.abs(impedance_pu) < _ROUNDING_PU] = 1j * _JUMPER_REACTANCE_PU
    rating_mva, by_current = _column(records, "rating_mva"), _column(records, "rating_is_current", bool)
    has_ratio = np.array([branch.tap is not None for branch in records], np.bool_)
    pairs = [frozenset((branch.bus, branch.to_bus)) for branch in records]
    return Branches(
        from_position=start,
        to_position=end,
        circuit=_identifiers(pairs, [branch.circuit for branch in records]),
        resistance_pu=impedance_pu.real.copy(),
        reactance_pu=impedance_pu.imag.copy(),
        charging_pu=_column(records, "charging_pu"),
        from_shunt_pu=_column(records, "from_shunt_pu", complex),
        to_shunt_pu=_column(records, "to_shunt_pu", complex),
        tap=np.array([branch.tap or 1.0 for branch in records], np.float64),
        shift_rad=np.radians(shift_deg),
        is_transformer=has_ratio | (shift_deg != 0) | (buses.base_kv[start] != buses.base_kv[end]),
        rating_mva=np.where(rating_mva > 0, rating_mva, np.nan),
        in_service=_column(records, "in_service", bool) & buses.in_service[start] & buses.in_service[end],
        rating_is_current=by_current if by_current.any() else None,
    )


def _generators(case: Case, positions: dict[int, int], buses: Buses) -> Generators:
    records, base_mva = case.generators, case.base_mva
    bus = np.array([positions[generator.bus] for generator in records], np.int64)
    generators = Generators(
        bus_position=bus,
        unit=_identifiers(bus.tolist(), [generator.unit for generator in records]),
        power_pu=_column(records, "power_mva", complex) / base_mva,
        minimum_reactive_pu=_column(records, "minimum_mvar") / base_mva,
        maximum_reactive_pu=_column(records, "maximum_mvar") / base_mva,
        maximum_active_pu=_column(records, "maximum_mw") / base_mva,
        voltage_setpoint_pu=_column(records, "voltage_setpoint_pu"),
        base_mva=_column(records, "base_mva"),
        in_service=_column(records, "in_service", bool) & buses.in_service[bus],
        source_impedance_pu=_column(records, "source_impedance_pu", complex),
        step_up_impedance_pu=_column(records, "step_up_impedance_pu", complex),
        step_up_ratio=_column(records, "step_up_ratio"),
    )
    held = np.array([positions[each.regulated_bus or each.bus] for each in records], np.int64)
    is_remote = (held != bus) & buses.in_service[held] & ~buses.is_reference[bus]
    if not is_remote.any():
        return generators
    setpoint_pu = generators.voltage_setpoint_pu
    return replace(
        generators,
        voltage_setpoint_pu=np.where(is_remote, stored_magnitudes_pu(buses.voltage_pu)[bus], setpoint_pu),
        remote_bus_position=np.where(is_remote, held, -1),
        remote_setpoint_pu=np.where(is_remote, setpoint_pu, np.nan),
    )


def _identifiers(groups: Sequence[Hashable], own_ids: Sequence[str | None]) -> tuple[str, ...]:
    """The file's own id where it has one; otherwise 1, 2, 3 within each group, in file order."""
    given = [
        (group, str(own).strip().upper()) if own else None for group, own in zip(groups, own_ids, strict=True)
    ]
    reserved, used = set(given), set()
    counters: Counter[Hashable] = Counter()
    identifiers = []
    for group, key in zip(groups, given, strict=True):
        while key is None or key in used:
            counters[group] += 1
            key = (group, str(counters[group]))
            key = None if key in reserved else key
        used.add(key)
        identifiers.append(key[1])
    return tuple(identifiers)
