"""What stands in at a bus that no meter reads: its load's P and Q, or its generator's P and voltage.

They come from the last fit in which the bus rested on SCADA, or else from the network file. The grid's load
as a whole moves far more surely than any one bus's, so all loads share one free scale, and all generation
another.
"""

from typing import NamedTuple

import numpy as np

from phasord.grid._core.meters import Meters, Quantity
from phasord.grid._hybrid.scan import HeldInjections
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Floats

FILE_SPREAD = 0.3
"""One sigma of a load or a unit about the file's, as a share of it, until the phasors show otherwise."""
HELD_FOR_S = 3600.0
"""After this long, what SCADA last said is worth no more than the file."""
_METER_SPREAD = 0.03
_TEN_MINUTE_DRIFT, _DRIFT_EXPONENT = 0.05, 0.75
_VOLTAGE_SHARE = 0.05
"""A generator's voltage strays by this share of what its power does."""
_REACTIVE_SHARE = 0.3
_IDLE_UNIT_SHARE = 0.2
"""A unit that the file runs lightly may still give this share of its capacity."""
_SMALL_LOAD_SHARE = 0.1


def drift(age_s: Floats | float) -> Floats:
    """One sigma of an injection's change in that time, as a share of it: 5 % in ten minutes, 20 % in an hour."""
    return np.asarray(_TEN_MINUTE_DRIFT * (np.maximum(age_s, 0) / 600) ** _DRIFT_EXPONENT)


def typical_load_pu(network: Network) -> float:
    loads = np.abs(network.buses.load_pu)
    return float(np.median(loads[loads > 0])) if loads.any() else 0.1


def per_bus(network: Network, of_generators: Floats) -> Floats:
    """The sum over the generators in service."""
    generators = network.generators
    return np.bincount(
        generators.bus_position, np.where(generators.in_service, of_generators, 0), len(network.buses)
    ).astype(np.float64)


class Assumptions(NamedTuple):
    meters: Meters
    value_pu: Floats
    by_scale: Floats
    """Shape (2, meters): the parts of each value that are load, and generation."""
    is_held: Bools
    """Per bus: it comes from SCADA."""


def assume(network: Network, buses: Bools, held: HeldInjections | None, time_ns: int) -> Assumptions:
    """Two meters for each of `buses`."""
    generators, load = network.generators, network.buses.load_pu
    units = per_bus(network, np.ones(len(generators)))
    generation = per_bus(network, generators.power_pu.real)
    reactive = per_bus(network, generators.power_pu.imag) - load.imag
    magnitude = per_bus(network, generators.voltage_setpoint_pu) / np.maximum(units, 1)
    capacity = per_bus(network, np.nan_to_num(generators.maximum_active_pu, posinf=0))
    spread, is_held = np.full(len(load), FILE_SPREAD), np.zeros(len(load), np.bool_)
    if held is not None:
        age_s = (time_ns - held.time_ns) / 1e9
        is_held = age_s < HELD_FOR_S
        spread = np.where(is_held, np.hypot(_METER_SPREAD, drift(age_s)), spread)
        load = np.where(is_held & (units == 0), -held.power_pu, load)
        generation = np.where(is_held & (units > 0), held.power_pu.real + load.real, generation)
        reactive = np.where(is_held, held.power_pu.imag, reactive)
        magnitude = np.where(is_held, held.magnitude_pu, magnitude)
    # Where the file has a converter or an idle load, it says nothing of the size.
    least = typical_load_pu(network) * np.where(network.buses.has_other_injection, 10, _SMALL_LOAD_SHARE)
    output = np.clip(_IDLE_UNIT_SHARE * capacity, np.abs(generation), np.abs(generation) + 10 * least)
    active_size = np.hypot(np.hypot(load.real, output), least)
    reactive_size = np.hypot(np.hypot(reactive, _REACTIVE_SHARE * active_size), least)
    holds = (units > 0) & network.buses.holds_voltage
    at = np.flatnonzero(buses)
    second = np.where(holds, Quantity.VM, Quantity.Q)[at]
    meters = Meters.at(Quantity.P, at, sigma_pu=(spread * active_size)[at]) + Meters.at(
        second, at, sigma_pu=(spread * np.where(holds, _VOLTAGE_SHARE, reactive_size))[at]
    )
    value = np.append((generation - load.real)[at], np.where(holds, magnitude, reactive)[at])
    by_load = np.append(-load.real[at], np.where(holds, 0, -load.imag)[at])
    return Assumptions(meters, value, np.array([by_load, np.pad(generation[at], (0, len(at)))]), is_held)
