"""First guesses for a power flow. Newton's method converges only from voltages that respect every ratio."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats

_JUMPER_IMPEDANCE_PU = 1e-6
_LARGEST_DROP_PU = 0.25
"""More than this across a transformer's impedance, 14 degrees or so, is seldom load."""


def ignores_ratios(network: Network, guess_pu: Complexes) -> bool:
    """Whether a guess seems blind to a vector group's shift or a large tap, as a flat start is."""
    branches = network.branches
    ratio = _ratios(network)
    drop_pu = guess_pu[branches.from_position] / ratio - guess_pu[branches.to_position]
    is_strained = (
        branches.in_service & (branches.is_transformer | (ratio != 1)) & (np.abs(drop_pu) > _LARGEST_DROP_PU)
    )
    return bool(is_strained.any())


def unloaded_voltages(network: Network, voltage_pu: Complexes, fixed: Bools) -> Complexes:
    """Those of the grid with no load, charging or shunt, when the `fixed` buses have `voltage_pu`.

    Each impedance counts by its size alone, so nothing resonates. Where ratios around a loop disagree, as
    with a phase shifter, the difference is spread over the loop. Every island needs a fixed bus.
    """
    branches, nothing = network.branches, np.zeros(len(network.branches))
    size_pu = np.maximum(np.hypot(branches.resistance_pu, branches.reactance_pu), _JUMPER_IMPEDANCE_PU)
    bare = network.with_buses(shunt_pu=0 * network.buses.shunt_pu).with_branches(
        resistance_pu=size_pu,
        reactance_pu=nothing,
        charging_pu=nothing,
        from_shunt_pu=nothing,
        to_shunt_pu=nothing,
    )
    free, result = np.flatnonzero(~fixed), voltage_pu * fixed
    if len(free):
        rows = bare.bus_admittance()[free]
        result[free] = spsolve(sparse.csc_array(rows[:, free]), -(rows @ result))
    return result


def level_jumpers(network: Network, polar: Floats, held: Bools) -> Floats:
    """Start with no drop across a jumper: it would drive a current that wrecks the first step."""
    is_jumper = network.branches.jumpers(_JUMPER_IMPEDANCE_PU)
    if not is_jumper.any():
        return polar
    jumpers = network.with_branches(in_service=is_jumper)
    group = jumpers.islands()
    by_lead = np.lexsort((~held, ~network.buses.is_reference))
    leads = by_lead[np.unique(group[by_lead], return_index=True)[1]]
    levelled = polar[leads[group]]
    if (_ratios(network)[is_jumper] != 1).any():  # a transformer's winding that has no impedance of its own
        is_lead = np.isin(np.arange(len(group)), leads)
        factor = unloaded_voltages(jumpers, np.ones(len(group), np.complex128), is_lead)
        levelled[:, 0] += np.angle(factor)
        levelled[:, 1] *= np.abs(factor)
    levelled[held, 1] = polar[held, 1]
    return levelled


def _ratios(network: Network) -> Complexes:
    return np.asarray(network.branches.tap * np.exp(1j * network.branches.shift_rad))
