"""The symbolic half of every sparse factorisation: an order that keeps fill low, and L's pattern."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from phasord.kernels import _ldl
from phasord.kernels._jit import Ints


@dataclass(frozen=True, eq=False)
class Pattern:
    """Unknown `order[k]` is eliminated k-th, and `rank` is the inverse of `order`. See `kernels._ldl`."""

    order: Ints
    rank: Ints
    starts: Ints
    rows: Ints


def minimum_degree_order(structure: sparse.sparray) -> Ints:
    """SuperLU's multiple minimum degree on A + A^T, which scipy exposes only through a factorisation."""
    links = _symmetric_ones(structure)
    dominant = links + sparse.diags_array(links.sum(axis=0) + 1.0)
    options = {"SymmetricMode": True}
    rank = splu(dominant.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).perm_c
    return np.argsort(rank).astype(np.int64)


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


def _symmetric_ones(structure: sparse.sparray) -> sparse.csr_array:
    stored = sparse.csr_array(structure)
    ones = sparse.csr_array((np.ones(len(stored.indices)), stored.indices, stored.indptr), shape=stored.shape)
    return ones + ones.T
