"""Making a grid's model: which slots are free in each family, and their values at an operating point."""

from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from phasord.grid._input.errors import InputError
from phasord.grid._network import Network
from phasord.grid._power_flow import solve_power_flow
from phasord.grid.dae._machine_equations import circuit_matrices, machine_constants, on_base, resting_slots
from phasord.grid.dae._model import GridModel
from phasord.grid.generators import Machines
from phasord.kernels._dae import (
    ANGLE,
    BUS_SLOTS,
    DELTA,
    ED1,
    EQ1,
    MACHINE_SLOTS,
    MAGNITUDE,
    PSI_D,
    PSI_Q,
    SPEED,
    TORQUE,
    Equations,
)
from phasord.kernels._jit import Bools, Complexes

Family: TypeAlias = Literal["type-a", "type-b", "full"]
MAX_BUSES = 500


class ZipShares(NamedTuple):
    """The parts of every load, at its initial voltage, that are of constant impedance, current and power."""

    impedance: float = 1.0
    current: float = 0.0
    power: float = 0.0


class OperatingPoint(NamedTuple):
    voltage_pu: Complexes
    """Zero at a dead bus."""
    machine_power_pu: Complexes
    load_pu: Complexes
    """What each bus draws of the power that its machines and the network bring."""


def build_model(
    network: Network,
    machines: Machines,
    family: Family = "full",
    loads: ZipShares | tuple[float, float, float] = (1.0, 0.0, 0.0),
    nominal_hz: float | None = None,
) -> GridModel:
    """The grid's DAE, with `start` at the equilibrium that its power flow gives.

    In "type-a" and "type-b" the reference bus is infinite and the machines hold their terminal voltage;
    in "type-a" the terminal angle is also the rotor's. "full" holds nothing. `loads` gives the shares of
    constant impedance, current and power. A generator with no machine data is a negative impedance.
    """
    if len(network.buses) > MAX_BUSES:
        raise InputError(
            f"the whole-grid model is dense and takes {MAX_BUSES} buses, not {len(network.buses):,}"
        )
    if not (min(loads) >= 0 and abs(sum(loads) - 1) < 1e-6):
        raise InputError(
            f"the three shares of a ZIP load must be 0 or more and add up to 1, not {tuple(loads)}"
        )
    flow = solve_power_flow(network)
    if not flow.converged:
        raise InputError("the power flow does not converge, so the model has no point to start from")
    at = network.generators.bus_position
    infinite = network.buses.is_reference & (family != "full")
    moving = (network.generators.in_service & ~infinite[at])[machines.generator_position]
    machines = machines.take(np.flatnonzero(moving))
    if not len(machines):
        raise InputError(
            f"the {family} model has no machine to follow; describe one that is in service"
            + ("" if family == "full" else " and not at the reference bus")
        )
    power = flow.generator_power_pu[machines.generator_position]
    point = OperatingPoint(flow.voltage_pu, power, network.buses.load_at(np.abs(flow.voltage_pu)))
    model = assemble(network, machines, point, ZipShares(*loads), nominal_hz or network.nominal_hz or 60.0)
    others = np.setdiff1d(
        np.flatnonzero(~infinite[at] & (flow.voltage_pu[at] != 0)), machines.generator_position
    )
    as_impedance = -flow.generator_power_pu[others] / np.abs(flow.voltage_pu[at[others]]) ** 2
    np.add.at(model.equations.load[:, 2], at[others], as_impedance)
    free = free_slots(model)
    free_machine, free_bus = model.by_slot(free)
    free_bus[infinite] = False
    if family != "full":
        free_bus[model.equations.machine_bus, MAGNITUDE] = False
    if family == "type-a":
        free_machine[:, EQ1:] = False
        return _with_rotors_at_terminals(model, free, power)
    return with_variables(model, free)


def assemble(
    network: Network, machines: Machines, point: OperatingPoint, loads: ZipShares, nominal_hz: float
) -> GridModel:
    """A model at rest at `point`, with every slot held: `with_variables` frees some."""
    machines, synchronous = on_base(machines, network.base_mva), 2 * np.pi * nominal_hz
    at = network.generators.bus_position[machines.generator_position]
    voltage = point.voltage_pu
    rotors = resting_slots(machines, voltage[at], (point.machine_power_pu / voltage[at]).conj(), synchronous)
    buses = np.zeros((len(voltage), BUS_SLOTS))
    buses[:, ANGLE], buses[:, MAGNITUDE] = np.angle(voltage), np.abs(voltage)
    held = np.concatenate([rotors.ravel(), buses.ravel()])
    weight = np.ones(len(held))
    weight[SPEED : rotors.size : MACHINE_SLOTS] = synchronous / (2 * machines.h)
    magnitude = np.where(voltage == 0, 1.0, np.abs(voltage))
    load = point.load_pu[:, None] * np.array(loads[::-1]) / magnitude[:, None] ** np.arange(3)
    admittance, nowhere = network.bus_admittance(), np.full(len(held), -1)
    equations = Equations(
        held=held,
        column=nowhere,
        row=nowhere,
        weight=weight,
        starts=admittance.indptr.astype(np.int64),
        neighbours=admittance.indices.astype(np.int64),
        admittance=admittance.data,
        load=load,
        machine_bus=at,
        circuits=circuit_matrices(machines),
        constants=machine_constants(machines, synchronous),
        synchronous_rad_s=synchronous,
        state_count=0,
    )
    return GridModel(network, machines, equations, np.empty(0, np.int64), np.empty(0))


def free_slots(model: GridModel) -> Bools:
    """Those of the full model: the circuits that each machine has, and the voltage of each live bus."""
    free = np.zeros(len(model.equations.held), np.bool_)
    (of_machine, of_bus), machines = model.by_slot(free), model.machines
    of_machine[:, [DELTA, SPEED]] = True
    for slot, time_s in (
        (EQ1, machines.td10),
        (ED1, machines.tq10),
        (PSI_D, machines.td20),
        (PSI_Q, machines.tq20),
    ):
        of_machine[:, slot] = np.isfinite(time_s)
    of_bus[model.by_slot(model.equations.held)[1][:, MAGNITUDE] > 0, : MAGNITUDE + 1] = True
    return free


def with_variables(model: GridModel, free: Bools) -> GridModel:
    """Order the free slots: the states, then the bus angles, then the magnitudes."""
    rank = np.zeros(len(free), np.int64)
    model.by_slot(rank)[1][:, [ANGLE, MAGNITUDE]] = 1, 2
    slots = np.flatnonzero(free)
    slots = slots[np.argsort(rank[slots], kind="stable")]
    column = np.full(len(free), -1)
    column[slots] = np.arange(len(slots))
    row = column.copy()
    model.by_slot(row)[0][:, PSI_Q + 1 :] = -1
    equations = model.equations._replace(column=column, row=row, state_count=int(np.sum(rank[slots] == 0)))
    return replace(model, equations=equations, variable_slots=slots, start=equations.held[slots])


def _with_rotors_at_terminals(model: GridModel, free: Bools, power_pu: Complexes) -> GridModel:
    """Type A: a bus's power balance drives its rotor. The machines of one bus become the first of them."""
    equations, at = model.equations, model.equations.machine_bus
    buses, leaders = np.unique(at, return_index=True)
    free_machine, free_bus = model.by_slot(free)
    free_machine[np.setdiff1d(np.arange(len(at)), leaders)] = False
    free_bus[buses, ANGLE] = False
    (rotors, terminals), (rotor_weight, bus_weight) = map(model.by_slot, (equations.held, equations.weight))
    rotors[leaders, DELTA] = terminals[buses, ANGLE]
    rotors[leaders, TORQUE] = np.bincount(at, power_pu.real)[buses]
    equations.circuits[:] = 0
    equations.constants[leaders, 0] = np.bincount(at, equations.constants[:, 0])[buses]
    inertia = np.bincount(at, 1 / rotor_weight[:, SPEED])[buses]
    rotor_weight[leaders, SPEED] = bus_weight[buses, ANGLE] = 1 / inertia
    model = with_variables(model, free)
    for mapping, slot in ((model.equations.column, DELTA), (model.equations.row, SPEED)):
        of_machine, of_bus = model.by_slot(mapping)
        of_bus[buses, ANGLE] = of_machine[leaders, slot]
    return model
