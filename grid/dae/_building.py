"""A grid's model for a study, at its power flow: which slots are free in each family of equations."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from phasord.grid._input.errors import InputError
from phasord.grid._network import Network
from phasord.grid._power_flow import solve_power_flow
from phasord.grid.dae._assembly import OperatingPoint, ZipShares, assemble, free_slots, with_variables
from phasord.grid.dae._model import GridModel
from phasord.grid.generators import Machines
from phasord.kernels._dae import (
    ANGLE,
    DELTA,
    EQ1,
    MAGNITUDE,
    SPEED,
    TORQUE,
)
from phasord.kernels._jit import Bools, Complexes

Family: TypeAlias = Literal["type-a", "type-b", "full"]
MAX_BUSES = 500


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
    equations.machines["d"][leaders] = np.bincount(at, equations.machines["d"])[buses]
    inertia = np.bincount(at, 1 / rotor_weight[:, SPEED])[buses]
    rotor_weight[leaders, SPEED] = bus_weight[buses, ANGLE] = 1 / inertia
    model = with_variables(replace(model, equations=equations._replace(has_stators=False)), free)
    for mapping, slot in ((model.equations.column, DELTA), (model.equations.row, SPEED)):
        of_machine, of_bus = model.by_slot(mapping)
        of_bus[buses, ANGLE] = of_machine[leaders, slot]
    return model
