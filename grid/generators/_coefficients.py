"""Machine data in the form that the kernels take."""

from dataclasses import replace

import numpy as np

from phasord.grid._network import Network
from phasord.grid.generators._machines import MachineModel, Machines
from phasord.kernels._jit import Complexes, Floats
from phasord.kernels._machine import MACHINE, SIZE, Records, settle

_REACTANCES = ("xl", "xd", "xq", "xd1", "xq1", "xd2", "xq2")


def on_base(machines: Machines, base_mva: float) -> Machines:
    ratio = machines.base_mva / base_mva
    impedances = {name: getattr(machines, name) / ratio for name in ("ra", *_REACTANCES)}
    bases = np.full(len(machines), base_mva)
    return replace(machines, base_mva=bases, h=machines.h * ratio, d=machines.d * ratio, **impedances)


def step_ups(machines: Machines, network: Network) -> tuple[Complexes, Floats]:
    """The impedance, on each machine's base, and the ratio of a transformer within its generator's record."""
    generators, at = network.generators, machines.generator_position
    if generators.step_up_impedance_pu is None or generators.step_up_ratio is None:
        return np.zeros(len(at), np.complex128), np.ones(len(at))
    impedance_pu, record_mva = generators.step_up_impedance_pu[at], generators.base_mva[at]
    rebased_pu = impedance_pu * machines.base_mva / np.where(record_mva > 0, record_mva, network.base_mva)
    return rebased_pu, generators.step_up_ratio[at]


def behind_step_ups(machines: Machines, network: Network) -> Machines:
    """The machines as their buses see them. A series impedance acts exactly as more stator leakage does."""
    impedance_pu, _ = step_ups(machines, network)
    reactances = {name: getattr(machines, name) + impedance_pu.imag for name in _REACTANCES}
    return replace(machines, ra=machines.ra + impedance_pu.real, **reactances)


def machine_records(machines: Machines, network: Network, nominal_hz: float) -> Records:
    records = np.zeros(len(machines), MACHINE)
    records["ratio"] = step_ups(machines, network)[1]
    machines = behind_step_ups(machines, network)
    for name in ("d", "ra", "xl", "xd", "xq", "xd1", "xq1", "xd2", "xq2"):
        records[name] = getattr(machines, name)
    for name in ("td10", "tq10", "td20", "tq20"):
        records[f"per_{name}"] = 1 / getattr(machines, name)
    records["nominal_rad_s"] = 2 * np.pi * nominal_hz
    records["per_2h"] = 0.5 / machines.h
    has_dampers = machines.model == MachineModel.SUB_TRANSIENT
    for axis, x1, x2 in (("d", machines.xd1, machines.xd2), ("q", machines.xq1, machines.xq2)):
        records[f"share_{axis}"] = has_dampers * (x1 - x2) / (x1 - machines.xl)
        records[f"feedback_{axis}"] = records[f"share_{axis}"] / (x1 - machines.xl)
    # The parabola B (psi - A)^2 passes through s10 at 1.0 pu and through 1.2 s12 at 1.2 pu.
    ratio = np.sqrt(machines.s10 / (1.2 * np.where(machines.s10 > 0, machines.s12, 1.0)))
    knee = (1 - 1.2 * ratio) / (1 - ratio)
    records["saturation_knee"] = knee
    records["saturation_gain"] = machines.s10 / np.where(machines.s10 > 0, 1 - knee, 1.0) ** 2
    round_rotor = np.isfinite(machines.tq10)
    records["saturation_q"] = round_rotor * (machines.xq - machines.xl) / (machines.xd - machines.xl)
    return records


def resting_states(records: Records, voltage_pu: Complexes, current_pu: Complexes) -> Floats:
    """A row per machine: the state in which it gives this current at this voltage of its bus, and stays so."""
    states = np.zeros((len(records), SIZE))
    for record, voltage, current, state in zip(records, voltage_pu, current_pu, states, strict=True):
        settle(record, voltage / record["ratio"], current * record["ratio"], 0.0, state)
    return states


def instant_reactances(machines: Machines) -> tuple[Floats, Floats]:
    """The reactances, d and q, with which each model meets a step of current."""
    has_dampers = machines.model == MachineModel.SUB_TRANSIENT
    return np.where(has_dampers, machines.xd2, machines.xd1), np.where(
        has_dampers, machines.xq2, machines.xq1
    )
