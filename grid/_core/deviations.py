"""The network file's ordinary errors, as unknowns of the nonlinear fit.

Every parameter of every branch is a little wrong. Its *deviation* is an unknown with a normal prior, whose
sigma `ModelError` gives. A `Projection` eliminates the deviations with the state, which is the same as adding
J Sigma J^H to the rows' covariance, but stays sparse. The rows are linear in a branch's admittance, so the
deviations need not be carried from one iteration to the next.

States that share their deviations are factorised together, at a cost that grows as the cube of their number.
So many snapshots go in *batches*. Each batch has deviations of its own, widened so that their mean over the
batches has the prior's sigma: no number of snapshots then makes an ordinary error look remarkable.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from phasord.grid._core.meters import Meters
from phasord.grid._core.projection import Elimination
from phasord.grid._core.rows import Rows, is_jumper, parameter_values
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._network import Network
from phasord.grid._ordering import analyse_pattern, occurrences
from phasord.grid._topology import around
from phasord.kernels._jit import Floats, Ints

_NO_ROWS = np.zeros(0, np.int64)
_JUMPER_DOUBT = 0.5
"""A jumper's impedance is a stand-in, so those in parallel may share their current in any way."""
_HIDDEN_LOAD_MVA, _HIDDEN_LOAD_SHARE = 0.6, 0.2
"""Station service and tapped loads at a zero injection; on a feeder, at most this share of a typical load."""


def deviation_sigmas(network: Network, error: ModelError) -> Floats:
    """Shape (4, branches), like `parameter_values`."""
    shares = np.tile(np.array(error)[:, None] / 100, len(network.branches))
    shares[:2, is_jumper(network)] = _JUMPER_DOUBT
    shares[3] *= network.branches.is_transformer
    return np.asarray(shares * np.abs(parameter_values(network)))


def hidden_load_pu(network: Network) -> float:
    """The sigma of what a bus draws although the file gives it no load."""
    loads = np.abs(network.buses.load_pu)
    typical_pu = float(np.median(loads[loads > 0])) if loads.any() else np.inf
    return min(_HIDDEN_LOAD_MVA / network.base_mva, _HIDDEN_LOAD_SHARE * typical_pu)


def unsquared_rows(network: Network, meters: Meters) -> Ints:
    """The injections, but for those beside a bus that has no flow or injection of its own to give it a pivot."""
    branches, metered = network.branches, meters.branch_position[meters.branch_position >= 0]
    is_bare = np.ones(len(network.buses), np.bool_)
    is_bare[meters.bus_position[meters.is_injection]] = False
    is_bare[branches.from_position[metered]] = is_bare[branches.to_position[metered]] = False
    is_beside = around(network, np.flatnonzero(is_bare), 1)
    return np.flatnonzero(meters.is_injection & ~is_beside[meters.bus_position])


def plan_with_deviations(
    network: Network,
    rows: Rows,
    width: int,
    kinds: int,
    batches: int = 1,
    *,
    padded: bool,
    held: Ints = _NO_ROWS,
    states: int = 1,
) -> Elimination:
    """For independent `batches` of `states`, with `width` unknowns per bus and `kinds` of deviation per branch.

    The unknowns are in the order batch, state, bus, width; then the deviations, by batch, kind and branch; and
    then a multiplier for each `held` row, by batch and state. `padded` is as for `plan_elimination`.
    """
    buses, nodes = len(network.buses), len(network.buses) + len(network.branches)
    of_branches, held_buses = rows.rows_of_branches(), rows.bus[held]
    touched = sparse.hstack([rows.buses_of_rows(network), of_branches.T], format="csr")
    # A held row links its own bus, where its multiplier stands, to all that it touches, but not those to each other.
    is_squared = np.ones(len(rows.bus))
    is_squared[held] = 0
    at_multipliers = sparse.csr_array((np.ones(len(held)), (held, held_buses)), touched.shape)
    sides = sparse.diags_array(is_squared) @ touched + at_multipliers
    links = sides.T @ touched + sparse.eye_array(nodes)
    if padded:
        moved = of_branches @ sides
        links += moved.T @ moved
    counts = np.bincount(held_buses, minlength=buses)
    before = states * counts + states * counts % 2  # a spare column keeps the voltages in pairs
    widths = np.append(before + states * width, np.full(nodes - buses, kinds))
    plan = Elimination.of(analyse_pattern(links), widths, batches)
    firsts, state = plan.position[:, None], np.arange(states)[:, None]
    unknowns = (firsts[..., :buses] + before + width * state)[..., None] + np.arange(width)
    deviations = firsts[..., buses:] + np.arange(kinds)[:, None]
    multipliers = firsts[..., held_buses] + counts[held_buses] * state + occurrences(held_buses)
    return replace(plan, position=np.concatenate([unknowns, deviations, multipliers], axis=None))
