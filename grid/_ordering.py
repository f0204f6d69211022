"""The symbolic half of every sparse factorisation: an order that keeps fill low, and L's pattern."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from phasord.kernels import _ldl
from phasord.kernels._incidence import link_cliques
from phasord.kernels._jit import Indices, Ints


@dataclass(frozen=True, eq=False)
class Pattern:
    """Unknown `order[k]` is eliminated k-th, and `rank` is the inverse of `order`. See `kernels._ldl`."""

    order: Ints
    rank: Ints
    starts: Ints
    rows: Ints

    @cached_property
    def entries(self) -> tuple[Indices, Indices]:
        """The row and the column of each."""
        columns = np.repeat(np.arange(len(self.order), dtype=np.uint32), np.diff(self.starts))
        return self.rows.astype(np.uint32), columns


def minimum_degree_order(structure: sparse.sparray) -> Ints:
    links = _symmetric_ones(structure)
    return _superlu_order((links + sparse.diags_array(links.sum(axis=0) + 1.0)).tocsc())


def order_cliques(cliques: sparse.csr_array, nodes: int) -> Ints:
    """`minimum_degree_order` of the first `nodes`, where each row of `cliques` links all that it holds."""
    by_node = cliques.tocsc()
    layout = cliques.indptr, cliques.indices, by_node.indptr, by_node.indices
    clique_starts, members, node_starts, of_nodes = (np.asarray(each, np.int64) for each in layout)
    linked, starts = link_cliques(clique_starts, members, node_starts, of_nodes, nodes)
    return _superlu_order(sparse.csc_array((np.ones(len(linked)), linked, starts), (nodes, nodes)))


def analyse_cliques(cliques: sparse.csr_array, order: Ints) -> Pattern:
    """`analyse_pattern` of C^T C. Linking the first of each clique to the rest is enough: fill does the others."""
    rank = np.argsort(order).astype(np.int64)
    ranks, is_used = rank[cliques.indices], np.diff(cliques.indptr) > 0
    firsts = np.zeros(cliques.shape[0], np.int64)
    firsts[is_used] = np.minimum.reduceat(ranks, cliques.indptr[:-1][is_used])
    by_rank = sparse.csr_array((cliques.data, ranks, cliques.indptr), cliques.shape).tocsc()
    return Pattern(order, rank, *_ldl.analyse(by_rank.indptr.astype(np.int64), firsts[by_rank.indices]))


def analyse_pattern(structure: sparse.sparray, order: Ints | None = None) -> Pattern:
    """The pattern of a matrix with the stored entries of `structure`, whatever their values."""
    order = minimum_degree_order(structure) if order is None else order
    upper = sparse.triu(_symmetric_ones(structure)[order][:, order], k=1, format="csc")
    starts, rows = _ldl.analyse(upper.indptr.astype(np.int64), upper.indices.astype(np.int64))
    return Pattern(order, np.argsort(order).astype(np.int64), starts, rows)


def occurrences(labels: Ints) -> Ints:
    """For each label, how many equal ones stand before it."""
    order = np.argsort(labels, kind="stable")
    counts = np.empty(len(labels), np.int64)
    counts[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return counts


def _superlu_order(matrix: sparse.csc_array) -> Ints:
    """SuperLU's multiple minimum degree on A + A^T, which scipy exposes only through a factorisation.

    That must succeed without pivoting, as it does for a triangular matrix or a dominant diagonal.
    """
    options = {"SymmetricMode": True}
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options)
    return np.argsort(factors.perm_c).astype(np.int64)


def _symmetric_ones(structure: sparse.sparray) -> sparse.csr_array:
    stored = sparse.csr_array(structure)
    ones = sparse.csr_array((np.ones(len(stored.indices)), stored.indices, stored.indptr), shape=stored.shape)
    return ones + ones.T
