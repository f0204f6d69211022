"""Holding a network against the solution that its file stores.

A solved case is its own checksum: at the stored voltages, the power that the branches take from each bus must
be what the bus's equipment supplies. A mismatch means that the file was edited after it was solved, or that it
was misread. The same balance tells what a converter or a compensator was doing, which few formats store.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phasord.grid._input.errors import InputError, Problem
from phasord.grid._names import with_names
from phasord.grid._network import Network
from phasord.grid._network_formats.case import Case
from phasord.grid._power_flow import solve_power_flow
from phasord.grid._wording import counted, listed
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

SAME_VOLTAGE_PU = 1e-3
_TOLERATED_PU = 0.01
"""A mismatch this small moves a voltage by `SAME_VOLTAGE_PU` or less, unless the bus is very weak."""
_STORED_PRECISION_PU = 2e-5
"""Files keep five decimals of a voltage, and a strong branch turns that rounding into power."""
_JUMPER_PU = 1.001e-4
"""PSS/E solves a branch up to this impedance as none, so the voltages at its ends do not give its flow."""
_GROSS_PU, _GROSS_SHARE_OF_LOAD = 0.2, 0.02
"""A mismatch beyond both is no solver's tolerance and no small device left out, but a wrong model."""
_STRAINED_PU = 0.18
"""This far from 1 pu is beyond any operating range, and near the nose of the PV curve."""
_SOLVED_SHARE = 0.75
"""Of the buses must balance, for the voltages to count as a solution of this network."""


class _Balance(NamedTuple):
    """Buses that jumpers join are balanced together, at the first of them."""

    surplus_pu: Complexes
    """What is supplied but not accounted for. 0 where nothing can be said."""
    tolerance_pu: Floats
    is_judged: Bools
    lead: Ints
    """For each bus, the one at which it is balanced."""

    def failing(self) -> Ints:
        """Worst first."""
        size_pu = np.abs(self.surplus_pu)
        failing = np.flatnonzero(size_pu > self.tolerance_pu)
        return failing[np.argsort(-size_pu[failing], kind="stable")]


def reconciled(network: Network, case: Case, path: Path) -> Network:
    """Complete a network from its stored solution, and add a notice of where the two disagree."""
    stars = np.isin(network.buses.number, case.star_numbers)
    known = _stored(network, stars)
    network = _with_star_voltages(network, stars)
    balance = _balance(network, known)
    if not balance.is_judged.any():
        unchecked = (
            "it holds no solution against which to check how it was read; solve it, and export it again"
        )
        return _with_remote_buses_held(_noting(network, unchecked) if case.must_balance else network)
    if case.lacks_generator_status:
        network = _without_absent_generators(network, balance)
        balance = _balance(network, known)
    has_device = np.isin(network.buses.number, [device.bus for device in case.devices])
    ordinary = balance.is_judged & ~np.isin(np.arange(len(known)), balance.lead[has_device])
    is_solved = ordinary[balance.failing()].sum() <= (1 - _SOLVED_SHARE) * ordinary.sum()
    if is_solved and case.devices:
        network = _with_devices_as_solved(network, case, balance)
        balance = _balance(network, known)
    if len(balance.failing()):
        if case.must_balance and _is_gross(network, balance):
            cure = "it was not read correctly, or was changed after it was solved; export it as PSS/E RAW instead"
            raise InputError(Problem(f"{_imbalance(network, balance)}. Either {cure}", path))
        network = _noting(network, f"{_imbalance(network, balance)}; a power flow will differ from them")
    elif off := _split_jumpers(network, known) + _off_setpoint(network, known):
        network = _noting(
            network, f"a power flow will differ from the stored voltages: {listed(off, 3, '; ')}"
        )
    elif (strain_pu := np.abs(np.abs(network.buses.voltage_pu) - 1) * (known & ~stars)).max() > _STRAINED_PU:
        bus = strain_pu.argmax()
        stored = f"bus {network.buses.number[bus]} is stored at {abs(network.buses.voltage_pu[bus]):.2f} pu"
        network = _noting(
            network, f"{stored}; so strained a case has other solutions, and a power flow may find one"
        )
    return network if is_solved else _with_remote_buses_held(network)


def compare_with_stored(network: Network) -> str:
    """One sentence on the power flow, and how near it comes to the voltages in the file."""
    flow = solve_power_flow(network, reactive_limits=True)
    if not flow.converged:
        return "its power flow has no solution within the generators' reactive limits"
    compared = _stored(network, np.zeros(len(network.buses), np.bool_)) & (flow.voltage_pu != 0)
    if not compared.any():
        return "its power flow solves; the file stores no solution to compare"
    gap_pu = np.abs(flow.voltage_pu - network.buses.voltage_pu) * compared
    if gap_pu.max() <= SAME_VOLTAGE_PU:
        return f"its power flow comes within {max(gap_pu.max(), 1e-6):.1g} pu of the stored voltages"
    where = with_names(network, f"bus {network.buses.number[gap_pu.argmax()]}")
    return f"its power flow ends up to {gap_pu.max():.2g} pu from the stored voltages, at {where}"


def _noting(network: Network, notice: str) -> Network:
    return replace(network, notices=(*network.notices, with_names(network, notice)))


def _stored(network: Network, stars: Bools) -> Bools:
    """The buses whose voltage is a result: not 0, not the default of 1 pu at no angle, and not all in phase."""
    buses = network.buses
    known: Bools = buses.in_service & (buses.voltage_pu != 0) & ((buses.voltage_pu != 1) | buses.is_reference)
    angles = np.angle(buses.voltage_pu[known & ~stars])
    return (known | stars) & bool(len(angles) and np.ptp(angles) > 1e-9)


def _with_star_voltages(network: Network, stars: Bools) -> Network:
    """A star point draws no current, so its voltage follows from those of the windings' buses."""
    if not stars.any():
        return network
    admittance, voltage_pu = network.bus_admittance(), network.buses.voltage_pu * ~stars
    own = admittance.diagonal()
    np.divide(-(admittance @ voltage_pu), own, out=voltage_pu, where=stars & (own != 0))
    return network.with_buses(voltage_pu=voltage_pu)


def _balance(network: Network, known: Bools) -> _Balance:
    buses, branches, generators = network.buses, network.branches, network.generators
    size, on = len(buses), generators.in_service
    is_jumper = branches.jumpers(_JUMPER_PU)
    group = network.with_branches(in_service=is_jumper).islands()
    lead = np.unique(group, return_index=True)[1][group]

    def gathered(values: Bools | Floats, at: Ints = lead) -> Floats:
        return np.asarray(np.bincount(at, values, size), float)

    # A jumper keeps its charging, but carries nothing.
    reactance_pu = np.where(is_jumper, 1e12, branches.reactance_pu)
    admittance = network.with_branches(reactance_pu=reactance_pu).bus_admittance()
    drawn_pu = buses.voltage_pu * (admittance @ buses.voltage_pu).conj() + buses.load_pu
    at, output_pu = lead[generators.bus_position[on]], generators.power_pu[on]
    active_pu = gathered(output_pu.real, at) - gathered(drawn_pu.real)
    reactive_pu = gathered(output_pu.imag, at) - gathered(drawn_pu.imag)
    # Many files keep a plant's schedule, not its solved output, where the power flow is free to set it.
    has_plant = np.isin(np.arange(size), generators.bus_position[on])
    active_pu[gathered(has_plant & buses.is_reference) > 0] = 0
    reactive_pu[gathered(has_plant & buses.holds_voltage) > 0] = 0
    islands = network.islands()
    is_dark = ~np.isin(islands, islands[has_plant])
    beside_unknown = abs(admittance) @ ~known > 0
    is_judged = (lead == np.arange(size)) & (gathered(beside_unknown | ~known | is_dark) == 0)
    tolerance_pu = _TOLERATED_PU + _STORED_PRECISION_PU * gathered(np.abs(admittance.diagonal()))
    return _Balance((active_pu + 1j * reactive_pu) * is_judged, tolerance_pu, is_judged, lead)


def _with_devices_as_solved(network: Network, case: Case, balance: _Balance) -> Network:
    """A bus's surplus is put down to its devices, if it lies within what they could have done."""
    leeway_pu = np.zeros((len(network.buses), 2))
    host = {}
    for device in case.devices:
        position = network.find_bus(device.bus)
        host[balance.lead[position]] = position
        leeway_pu[balance.lead[position]] += (
            np.array([device.leeway_mva.real, device.leeway_mva.imag]) / case.base_mva
        )
    buses = network.buses
    load_pu = buses.load_pu.copy()
    for lead, position in host.items():
        surplus_pu = np.array([balance.surplus_pu[lead].real, balance.surplus_pu[lead].imag])
        load_pu[position] += complex(*surplus_pu * (np.abs(surplus_pu) <= leeway_pu[lead]))
    if (parts := buses.load_parts_pu()) is None:
        return network.with_buses(load_pu=load_pu)
    return replace(network, buses=buses.with_load_parts(load_pu, *parts))


def _without_absent_generators(network: Network, balance: _Balance) -> Network:
    """A unit is off if it has no output, or if its active power is just what its bus has too much of."""
    generators = network.generators
    output_pu, at = generators.power_pu, balance.lead[generators.bus_position]
    is_surplus = np.isclose(balance.surplus_pu[at].real, output_pu.real, rtol=0.02, atol=0) & (
        output_pu.real != 0
    )
    return network.with_generators(in_service=generators.in_service & (output_pu != 0) & ~is_surplus)


def _is_gross(network: Network, balance: _Balance) -> bool:
    """Judged away from the plants, among which a solver may have shared out the slack."""
    size_pu, generators = np.abs(balance.surplus_pu) - balance.tolerance_pu, network.generators
    size_pu[balance.lead[generators.bus_position[generators.in_service]]] = 0
    return bool(size_pu.max() > max(_GROSS_PU, _GROSS_SHARE_OF_LOAD * np.abs(network.buses.load_pu).sum()))


def _imbalance(network: Network, balance: _Balance) -> str:
    failing = balance.failing()
    worst = [
        f"{abs(balance.surplus_pu[bus]) * network.base_mva:,.4g} MVA at bus {network.buses.number[bus]}"
        for bus in failing[:3]
    ]
    text = f"the stored voltages leave power unbalanced at {counted(len(failing), 'bus', 'es')}"
    return with_names(network, f"{text}, most of all {', '.join(worst)}")


def _split_jumpers(network: Network, known: Bools) -> list[str]:
    branches, voltage_pu = network.branches, np.where(known, network.buses.voltage_pu, np.nan)
    ratio = branches.tap * np.exp(1j * branches.shift_rad)
    drop_pu = np.abs(voltage_pu[branches.from_position] / ratio - voltage_pu[branches.to_position])
    split = np.flatnonzero(branches.jumpers(_JUMPER_PU) & (drop_pu > 10 * SAME_VOLTAGE_PU))
    return [f"{network.branch_names[k]} has no impedance, but its ends differ" for k in split]


def _off_setpoint(network: Network, known: Bools) -> list[str]:
    """The plants that the file's solution neither leaves at their set point nor has at the proper limit."""
    buses, generators = network.buses, network.generators
    on, at, size = generators.in_service, generators.bus_position, len(buses)
    held, setpoint_pu = at, generators.voltage_setpoint_pu
    if generators.remote_bus_position is not None and generators.remote_setpoint_pu is not None:
        is_remote = generators.remote_bus_position >= 0
        held = np.where(is_remote, generators.remote_bus_position, at)
        setpoint_pu = np.where(is_remote, generators.remote_setpoint_pu, setpoint_pu)
    output_pu = (buses.voltage_pu * (network.bus_admittance() @ buses.voltage_pu).conj() + buses.load_pu).imag
    below_most_pu = np.bincount(at[on], generators.maximum_reactive_pu[on], size) - output_pu
    above_least_pu = output_pu - np.bincount(at[on], generators.minimum_reactive_pu[on], size)
    error_pu = np.abs(buses.voltage_pu[held]) - setpoint_pu
    has_room = np.where(error_pu < 0, below_most_pu[at], above_least_pu[at]) > _TOLERATED_PU
    is_off = (np.abs(error_pu) > SAME_VOLTAGE_PU / 2) & (has_room | buses.is_reference[at])
    is_beyond = (np.minimum(below_most_pu, above_least_pu)[at] < -_TOLERATED_PU) & ~buses.is_reference[at]
    return [
        f"generator {network.generator_names[k]} is beyond its reactive limit"
        if is_beyond[k]
        else f"generator {network.generator_names[k]} is set to {setpoint_pu[k]:.4f} pu, where the file stores "
        f"{setpoint_pu[k] + error_pu[k]:.4f}"
        for k in np.flatnonzero((is_off | is_beyond) & on & buses.holds_voltage[at] & known[at] & known[held])
    ]


def _with_remote_buses_held(network: Network) -> Network:
    """An unsolved file does not say what terminal voltage holds a remote bus, so a power flow must."""
    generators = network.generators
    if generators.remote_bus_position is None:
        return network
    flow = solve_power_flow(network, reactive_limits=True)
    terminal_pu = np.abs(flow.voltage_pu[generators.bus_position])
    is_found = flow.converged & (generators.remote_bus_position >= 0) & (terminal_pu > 0)
    return network.with_generators(
        voltage_setpoint_pu=np.where(is_found, terminal_pu, generators.voltage_setpoint_pu)
    )
