"""Power-flow cases to study: that of a state estimate, and one with more or less load."""

import numpy as np

from phasord.grid._hybrid.assumptions import per_bus
from phasord.grid._network import Network
from phasord.grid._power_flow import FlowEquations
from phasord.kernels._jit import Bools, Complexes

_STOPPED_SHARE = 0.01
"""A plant with less than this share of the file's output, active and reactive together, has tripped."""
_LOAD_FACTORS = 0.25, 2.0
"""Beyond these, a unit that has started or stopped is the likelier cause."""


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
    level = _load_level(planned_pu, injection_pu, only_load)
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


def with_likely_loads(network: Network, voltage_pu: Complexes) -> Network:
    """At each generator's bus, the load takes its likely share of what the net injection differs from the file by.

    Load and generation each stray in proportion to their size. So at a synchronous condenser it is all the load's.
    """
    generators, load_pu, voltage_pu = network.generators, network.buses.load_pu, np.nan_to_num(voltage_pu)
    injection_pu = voltage_pu * (network.bus_admittance() @ voltage_pu).conj()
    has_unit, generation_pu = (
        per_bus(network, each) for each in (np.ones(len(generators)), generators.power_pu.real)
    )
    level = _load_level(load_pu, injection_pu, (has_unit == 0) & (voltage_pu != 0)) or 1.0
    surplus_pu = (has_unit > 0) * (injection_pu.real / level - generation_pu + load_pu.real)
    share = load_pu.real / np.maximum(load_pu.real**2 + generation_pu**2, 1e-12)
    return network.with_buses(load_pu=load_pu * np.clip(1 - share * surplus_pu, *_LOAD_FACTORS))


def _load_level(planned_pu: Complexes, injection_pu: Complexes, only_load: Bools) -> float:
    planned_total_pu, total_pu = float(planned_pu.real @ only_load), float(-injection_pu.real @ only_load)
    return max(total_pu / planned_total_pu, 0.0) if planned_total_pu > 0 else 1.0


def scale_load(network: Network, factor: float) -> Network:
    """A scenario with every load, and all active generation, multiplied by `factor`."""
    power_pu = network.generators.power_pu
    scaled = network.with_buses(load_pu=network.buses.load_pu * factor)
    return scaled.with_generators(power_pu=power_pu.real * factor + 1j * power_pu.imag)
