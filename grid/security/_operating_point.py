"""Power-flow cases to study: that of a state estimate, and one with more or less load."""

import numpy as np

from phasord.grid._network import Network
from phasord.grid._power_flow import FlowEquations
from phasord.kernels._jit import Bools, Complexes

_STOPPED_SHARE = 0.01
"""A plant with less than this share of the file's output, active and reactive together, has tripped."""


def unobserved_buses(network: Network, voltage_pu: Complexes) -> Bools:
    """The buses that a power flow needs, and that have no estimate."""
    return np.isnan(voltage_pu) & FlowEquations(_without_idle_islands(network)).alive


def _without_idle_islands(network: Network) -> Network:
    """A plant that is cut off from all load plays no part."""
    islands, generators = network.islands(), network.generators
    serves_load = np.isin(islands, islands[network.buses.load_pu != 0])
    return network.with_generators(in_service=generators.in_service & serves_load[generators.bus_position])


def case_from_estimate(network: Network, voltage_pu: Complexes) -> Network:
    """The network with the loads, generation and set points of a fully observable estimate.

    PMUs give only a bus's net injection. Where it has both load and generation, the load is the file's,
    scaled as the other loads are. A generator that is seen beyond a reactive limit is held where it is.
    """
    network = _without_idle_islands(network)
    equations, generators = FlowEquations(network), network.generators
    voltage_pu = np.where(equations.alive, voltage_pu, 0)
    injection_pu = voltage_pu * (network.bus_admittance() @ voltage_pu).conj()
    units = equations.per_bus(np.ones(len(generators)))
    planned_pu, only_load = network.buses.load_pu, equations.alive & (units == 0)
    planned_total_pu = planned_pu.real @ only_load
    level = max(-injection_pu.real @ only_load / planned_total_pu, 0.0) if planned_total_pu > 0 else 1.0
    load_pu = np.where(units > 0, level * planned_pu, np.where(equations.alive, -injection_pu, planned_pu))
    stopped = np.abs(injection_pu + load_pu) < _STOPPED_SHARE * equations.generation_pu
    load_pu = np.where(stopped, -injection_pu, load_pu)
    output_pu, at = injection_pu + load_pu, generators.bus_position
    share = 1 / np.maximum(units, 1)[at]
    above_pu = np.maximum(output_pu.imag - equations.per_bus(generators.maximum_reactive_pu), 0)
    below_pu = np.minimum(output_pu.imag - equations.per_bus(generators.minimum_reactive_pu), 0)
    return network.with_buses(load_pu=load_pu, voltage_pu=voltage_pu).with_generators(
        power_pu=share * output_pu[at],
        voltage_setpoint_pu=np.abs(voltage_pu[at]),
        remote_bus_position=None,
        maximum_reactive_pu=generators.maximum_reactive_pu + share * above_pu[at],
        minimum_reactive_pu=generators.minimum_reactive_pu + share * below_pu[at],
        in_service=generators.in_service & ~stopped[at],
    )


def scale_load(network: Network, factor: float) -> Network:
    """A scenario with every load, and all active generation, multiplied by `factor`."""
    power_pu = network.generators.power_pu
    scaled = network.with_buses(load_pu=network.buses.load_pu * factor)
    return scaled.with_generators(power_pu=power_pu.real * factor + 1j * power_pu.imag)
