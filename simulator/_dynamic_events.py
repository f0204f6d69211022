"""Things that happen to a swinging grid. Branches are switched by `switch_branch`."""

from collections.abc import Iterable
from typing import get_args

import numpy as np

from phasord.grid import InputError, Network
from phasord.simulator._dynamic_faults import FaultedPhases, ShortCircuit
from phasord.simulator._plant import Change, switch_branch


def fault(time_s: float, bus: int, duration_s: float = 0.1, impedance_pu: complex = 0.01j) -> list[Change]:
    """A three-phase fault at a bus, and its clearing."""

    def add_shunt(network: Network, admittance_pu: complex) -> Network:
        shunt_pu = network.buses.shunt_pu.copy()
        shunt_pu[network.find_bus(bus)] += admittance_pu
        return network.with_buses(shunt_pu=shunt_pu)

    return [
        Change(time_s, lambda network: add_shunt(network, 1 / impedance_pu)),
        Change(time_s + duration_s, lambda network: add_shunt(network, -1 / impedance_pu)),
    ]


def line_fault(
    time_s: float,
    branch: str,
    distance: float = 0.5,
    phases: FaultedPhases = "AG",
    duration_s: float = 0.08,
    *,
    resistance_pu: float = 0.0,
    trips: bool = True,
    dead_time_s: float | None = None,
    is_permanent: bool = False,
) -> list[Change]:
    """A fault on a line, at `distance` of its length from the bus that the file names first.

    After `duration_s` both ends open, or the fault goes out by itself if the line never `trips`. With
    a `dead_time_s` the line then recloses, and trips for good if the fault `is_permanent`.
    """
    if phases not in get_args(FaultedPhases):
        raise InputError(f"a fault's phases are one of {', '.join(get_args(FaultedPhases))}, not {phases!r}")
    if not 0 <= distance <= 1:
        raise InputError(f"a fault's distance is a share of the line, from 0 to 1, not {distance:g}")
    cleared_s = time_s + duration_s
    changes = [
        Change(time_s, ShortCircuit(branch, distance, phases, resistance_pu)),
        Change(cleared_s, ShortCircuit(branch, distance, None)),
    ]
    if trips:
        changes.append(switch_branch(cleared_s, branch))
    if trips and dead_time_s is not None:
        again_s = cleared_s + dead_time_s
        changes.append(switch_branch(again_s, branch, closed=True))
        if is_permanent:
            changes += line_fault(again_s, branch, distance, phases, duration_s, resistance_pu=resistance_pu)
    return changes


def split_off(time_s: float, buses: Iterable[int]) -> Change:
    """A change that makes an island of these buses, by opening every branch that joins them to the rest."""
    numbers = list(buses)

    def apply(network: Network) -> Network:
        branches, inside = network.branches, [network.find_bus(bus) for bus in numbers]
        is_tie = np.isin(branches.from_position, inside) != np.isin(branches.to_position, inside)
        return network.with_branches(in_service=branches.in_service & ~is_tie)

    return Change(time_s, apply)


def step_load(time_s: float, bus: int, power_mva: complex) -> Change:
    """Add load at a bus, or shed it with a negative power."""

    def apply(network: Network) -> Network:
        load_pu = network.buses.load_pu.copy()
        load_pu[network.find_bus(bus)] += power_mva / network.base_mva
        return network.with_buses(load_pu=load_pu)

    return Change(time_s, apply)


def trip_generator(time_s: float, bus: int, unit: str = "1") -> Change:
    """A change that takes a generator out of service."""

    def apply(network: Network) -> Network:
        in_service = network.generators.in_service.copy()
        in_service[network.find_generator(bus, unit)] = False
        return network.with_generators(in_service=in_service)

    return Change(time_s, apply)
