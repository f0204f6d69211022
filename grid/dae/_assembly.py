"""Putting a grid's model together: its slots at an operating point, and which of them are variables."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phasord.grid._network import Network
from phasord.grid.dae._model import GridModel
from phasord.grid.generators import Machines
from phasord.grid.generators._coefficients import machine_records, on_base, resting_states
from phasord.kernels._dae import (
    ANGLE,
    BUS_SLOTS,
    DELTA,
    ED1,
    EQ1,
    GIVEN_ACTIVE,
    MACHINE_SLOTS,
    MAGNITUDE,
    PSI_D,
    PSI_Q,
    SPEED,
    DaeArrays,
)
from phasord.kernels._jit import Bools, Complexes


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


def assemble(
    network: Network, machines: Machines, point: OperatingPoint, loads: ZipShares, nominal_hz: float
) -> GridModel:
    """A model at rest at `point`, with every slot held: `with_variables` frees some."""
    machines, synchronous = on_base(machines, network.base_mva), 2 * np.pi * nominal_hz
    at = network.generators.bus_position[machines.generator_position]
    voltage = point.voltage_pu
    records = machine_records(machines, network, nominal_hz)
    records["per_2h"] = 1.0
    rotors = resting_states(records, voltage[at], (point.machine_power_pu / voltage[at]).conj())
    rotors[:, SPEED] = synchronous
    buses = np.zeros((len(voltage), BUS_SLOTS))
    buses[:, ANGLE], buses[:, MAGNITUDE] = np.angle(voltage), np.abs(voltage)
    held = np.concatenate([rotors.ravel(), buses.ravel()])
    weight = np.ones(len(held))
    weight[SPEED : rotors.size : MACHINE_SLOTS] = synchronous / (2 * machines.h)
    magnitude = np.where(voltage == 0, 1.0, np.abs(voltage))
    load = point.load_pu[:, None] * np.array(loads[::-1]) / magnitude[:, None] ** np.arange(3)
    admittance, nowhere = network.bus_admittance(), np.full(len(held), -1)
    equations = DaeArrays(
        held=held,
        column=nowhere,
        row=nowhere,
        weight=weight,
        starts=admittance.indptr.astype(np.int64),
        neighbours=admittance.indices.astype(np.int64),
        admittance=admittance.data,
        load=load,
        machine_bus=at,
        machines=records,
        has_stators=True,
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
    of_machine, of_bus = model.by_slot(row)
    of_machine[:, GIVEN_ACTIVE:] = of_bus[model.equations.machine_bus, : MAGNITUDE + 1]
    equations = model.equations._replace(column=column, row=row, state_count=int(np.sum(rank[slots] == 0)))
    return replace(model, equations=equations, variable_slots=slots, start=equations.held[slots])
