"""The network file's ordinary errors, as unknowns of the nonlinear fit.

Every parameter of every branch is a little wrong. Its *deviation* is an unknown with a normal prior, whose
sigma `ModelError` gives. A `Projection` eliminates the deviations with the state, which is the same as adding
J Sigma J^H to the rows' covariance, but stays sparse. The rows are linear in a branch's admittance, so the
deviations need not be carried from one iteration to the next.

States that share their deviations are factorised together, at a cost that grows as the cube of their number.
So many snapshots go in *batches*. Each batch has deviations of its own, widened so that their mean over the
batches has the prior's sigma: no number of snapshots then makes an ordinary error look remarkable.
"""

import numpy as np
from scipy import sparse

from phasord.grid._core.projection import Elimination
from phasord.grid._core.rows import Rows, is_jumper, parameter_values
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._network import Network
from phasord.grid._ordering import analyse_pattern
from phasord.kernels._jit import Floats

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


def plan_with_deviations(
    network: Network, rows: Rows, width: int, kinds: int, batches: int = 1, *, padded: bool
) -> Elimination:
    """For `width` unknowns per bus and `kinds` of deviation per branch, in independent `batches`.

    The unknowns are in the order batch, bus, width; and after them the deviations, in the order batch, kind,
    branch. No row is exact. `padded` is as for `plan_elimination`.
    """
    buses, branches = len(network.buses), len(network.branches)
    of_branches = rows.rows_of_branches()
    cliques = sparse.hstack([rows.buses_of_rows(network), of_branches.T], format="csr")
    if padded:
        cliques = sparse.vstack([cliques, of_branches @ cliques], format="csr")
    pattern = analyse_pattern(cliques.T @ cliques + sparse.eye_array(buses + branches))
    widths = np.where(pattern.order < buses, width, kinds)
    firsts, size = np.append(0, np.cumsum(widths)), int(widths.sum())
    spread = sparse.csc_array((np.ones(size, np.bool_), np.arange(size), firsts))
    shape = buses + branches, buses + branches
    nodes = sparse.csc_array((np.ones(len(pattern.rows), np.bool_), pattern.rows, pattern.starts), shape)
    lower = sparse.tril(spread @ (nodes + sparse.eye_array(shape[0], dtype=np.bool_)) @ spread.T, -1, "csc")
    lower.sort_indices()
    offsets, places = np.arange(batches)[:, None], firsts[pattern.rank]
    unknowns = (places[:buses, None] + np.arange(width)).ravel() + size * offsets
    deviations = (places[buses:] + np.arange(kinds)[:, None]).ravel() + size * offsets
    starts = np.append(lower.indptr[:-1] + lower.nnz * offsets, lower.nnz * batches)
    in_pairs = width % 2 == 0 and kinds % 2 == 0
    return Elimination(
        np.append(unknowns, deviations),
        starts,
        (lower.indices + size * offsets).ravel(),
        2 if in_pairs else 1,
    )
