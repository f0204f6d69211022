"""A network's power injections, and the factors of their Jacobian, on a pattern that is analysed once."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from phasord.grid._network import Network, stored_magnitudes_pu
from phasord.grid._ordering import Pattern, analyse_pattern
from phasord.kernels import _power_flow
from phasord.kernels._jit import Bools, Complexes, Floats, Ints


class _Structure(NamedTuple):
    """What depends only on which buses the branches join, in service or not."""

    starts: Ints
    """With `columns`: Ybus in compressed rows."""
    columns: Ints
    entries: Ints
    """The entry of Ybus for each of the four admittances of each branch, then for each bus's shunt."""
    slots: Ints
    """The Jacobian's block for each entry of Ybus."""
    pattern: Pattern


@lru_cache(maxsize=4)
def _analyse(size: int, from_positions: bytes, to_positions: bytes) -> _Structure:
    start, end = np.frombuffer(from_positions, np.int64), np.frombuffer(to_positions, np.int64)
    own = np.arange(size)
    keys = np.concatenate([start, start, end, end, own]) * size + np.concatenate(
        [start, end, start, end, own]
    )
    keys, entries = np.unique(keys, return_inverse=True)
    rows, columns = np.divmod(keys, size)
    pattern = analyse_pattern(sparse.coo_array((np.ones(len(keys)), (rows, columns)), shape=(size, size)))
    row, column = pattern.rank[rows], pattern.rank[columns]
    below = size + entries_of(pattern, row, column)
    slots = np.where(row == column, row, below + len(pattern.rows) * (row < column))
    return _Structure(np.searchsorted(rows, np.arange(size + 1)), columns, entries, slots, pattern)


def entries_of(pattern: Pattern, row: Ints, column: Ints) -> Ints:
    """Where entries off the diagonal, or their mirror images, lie in L's arrays."""
    size = len(pattern.order)
    stored = np.repeat(np.arange(size), np.diff(pattern.starts)) * size + pattern.rows
    entries: Ints = np.searchsorted(stored, np.minimum(row, column) * size + np.maximum(row, column))
    return entries


class Jacobian:
    """Call `evaluate`, then `factorise`, then `solve` as often as needed.

    Vectors have a row per bus: (P, Q) for equations, and (angle, relative magnitude) for unknowns.
    `power_pu` is what a bus gives the network, plus what its load draws beyond `Buses.load_pu` at this voltage.
    """

    def __init__(self, network: Network) -> None:
        size, branches = len(network.buses), network.branches
        ends = (np.asarray(end, np.int64).tobytes() for end in (branches.from_position, branches.to_position))
        self._structure = structure = _analyse(size, *ends)
        self._terms = np.concatenate([*network.branch_admittances(), network.buses.shunt_pu])
        self._intact = np.zeros(len(structure.columns), np.complex128)
        np.add.at(self._intact, structure.entries, self._terms)
        self._admittance = self._intact
        self._branch_count = len(branches)
        self._blocks = np.zeros((size + 2 * len(structure.pattern.rows), 4))
        self.self_admittance_pu: Complexes = self._intact[structure.entries[-size:]]
        self.voltage_pu = np.zeros(size, np.complex128)
        self.power_pu = self._injected_pu = np.zeros(size, np.complex128)
        self._load_parts_pu = network.buses.load_parts_pu()
        self._stored_pu = stored_magnitudes_pu(network.buses.voltage_pu)

    def take_out(self, branches: Ints) -> None:
        """Open these branches, and close those of the last call."""
        terms = (branches + self._branch_count * np.arange(4)[:, None]).ravel()
        self._admittance = self._intact.copy()
        np.subtract.at(self._admittance, self._structure.entries[terms], self._terms[terms])

    def evaluate(self, polar: Floats) -> None:
        """Set `voltage_pu` and `power_pu` from a row (angle, magnitude) per bus."""
        starts, columns = self._structure[:2]
        _power_flow.inject(starts, columns, self._admittance, polar, self.voltage_pu, self._injected_pu)
        if self._load_parts_pu is not None:
            (by_current, by_admittance), ratio = self._load_parts_pu, polar[:, 1] / self._stored_pu
            self.power_pu = self._injected_pu + by_current * (ratio - 1) + by_admittance * (ratio**2 - 1)

    def factorise(self, free: Bools, transposed: bool = False) -> None:
        """`free` marks the unknowns that are not held."""
        starts, columns, _, slots, pattern = self._structure
        self._blocks.fill(0.0)
        _power_flow.fill_jacobian(
            starts, columns, slots, self._admittance, self.voltage_pu, self._injected_pu, free, self._blocks
        )
        if self._load_parts_pu is not None:
            (by_current, by_admittance), ratio = (
                self._load_parts_pu,
                np.abs(self.voltage_pu) / self._stored_pu,
            )
            slope = as_pairs(by_current * ratio + 2 * by_admittance * ratio**2)
            self._blocks[pattern.rank, 1::2] += slope * free * free[:, 1:]
        if transposed:
            diagonal, lower, upper = np.split(self._blocks, [len(free), len(free) + len(pattern.rows)])
            self._blocks[:] = np.concatenate([diagonal, upper, lower])[:, [0, 2, 1, 3]]
        _power_flow.factorise(pattern.starts, pattern.rows, self._blocks)

    def solve(self, vector: Floats) -> Floats:
        """In place. `vector` must be zero where the unknown is held."""
        pattern = self._structure.pattern
        _power_flow.solve(pattern.starts, pattern.rows, pattern.order, self._blocks, vector)
        return vector


def as_pairs(power_pu: Complexes) -> Floats:
    """A view with a row (P, Q) per bus."""
    return power_pu.view(np.float64).reshape(-1, 2)
