"""The linear equations z = H x that tie the readings to the bus voltages.

The rows are the channel map's points, in order; then one per zero injection; then one, never read,
per unmetered branch, which gives the variance of its flow. Their pattern is found once. Switching
and taps change only the values.

Squaring the admittance of a *jumper*, a branch of almost no impedance, would drown everything else
in rounding. So the unknown of the bus behind a jumper is not its voltage but the jumper's current.
That change of variables is exact: Kirchhoff's law across the jumper, and a meter on it, still count.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from phasord.grid._channels import Points
from phasord.grid._core.meters import Meters, Quantity, usable_points
from phasord.grid._core.rows import Rows, is_jumper
from phasord.grid._network import Network
from phasord.grid._ordering import analyse_pattern
from phasord.kernels import _wls
from phasord.kernels._jit import Bools, Complexes, Floats, Indices, Ints

_JUMPER_CURRENT_PU = 10.0
"""The unit of a jumper's unknown, which makes it about as large as a voltage."""
_LONGEST_CHAIN = 16
"""Of jumpers, since the work grows with its square. The one after it counts as an ordinary branch."""
_ZERO_INJECTION_SIGMA_PU = 1e-4
_IDLE_SIGMA_PU = 2e-3
"""What a channel on an open branch may read: offsets, and induction from the circuits beside it."""
_FINEST_VOLTAGE_PU = 1e-6
"""No row may fix the unknowns more finely. This bounds the gain matrix's entries at about 1e12."""
_CHARGING_SIGMAS = 2.5
"""A line that is open at one end draws its charging current at the other. That is this many sigmas."""


class Structure:
    """What holds for every position of the breakers and taps, as long as no jumper changes."""

    def __init__(self, network: Network, points: Points, zero_injection: Bools) -> None:
        self.points = points
        self.zero_injection = zero_injection
        self.jumpers = _jumpers(network)
        self.meters = meters = Meters.of_points(network, points).with_zero_injections(zero_injection)
        self.rows = Rows(network, meters)
        self.bus, self.branch, self.is_voltage = (
            meters.bus_position,
            meters.branch_position,
            meters.is_voltage,
        )
        """Per row that is read."""
        self.usable = usable_points(network, points)
        """Per point."""
        self.is_balance = meters.is_injection
        """The rows that sum every current at their bus."""
        currents = np.flatnonzero(self.branch >= 0)
        self.flow_row: Ints = np.full(len(network.branches), -1)
        """Per branch: a row that is the current at one of its ends."""
        self.flow_row[self.branch[currents]] = currents
        unmetered = np.flatnonzero(self.flow_row < 0)
        self.flow_row[unmetered] = len(self.bus) + np.arange(len(unmetered))
        unread = Meters.at(Quantity.CURRENT, network.branches.from_position[unmetered], unmetered)
        self.ends = Rows(network, meters + unread).ends
        self._lay_out(network)

    def suits(self, network: Network) -> bool:
        return all(map(np.array_equal, self.jumpers, _jumpers(network)))

    def voltages(self, unknowns: Complexes) -> Complexes:
        voltage_pu = np.zeros(len(unknowns), np.complex128)
        _wls.multiply(*self._basis_entries, unknowns, voltage_pu)
        return voltage_pu

    def _lay_out(self, network: Network) -> None:
        """Find H's pattern, and the matrix that turns the network's admittances into its values."""
        size, height = len(network.buses), self.ends.shape[0]
        row, bus, admittance = self._terms(network)
        basis = _basis(network, *self.jumpers)
        terms = basis[bus].tocoo()
        row, admittance = row[terms.row], admittance[terms.row]
        touched = _ones(row, terms.col, (height, size))
        self.pattern = analyse_pattern(touched.T @ touched)
        keys, entry = np.unique(row * size + self.pattern.rank[terms.col], return_inverse=True)
        self.entry_row: Indices = (keys // size).astype(np.uint32)
        self.columns = (keys % size).astype(np.uint32)
        self.starts = np.searchsorted(self.entry_row, np.arange(height + 1)).astype(np.uint32)
        self.mixing = sparse.csr_array(
            (terms.data, (entry, admittance)), shape=(len(keys), 4 * len(network.branches) + size + 1)
        )
        entries = basis[:, self.pattern.order].tocoo()
        self._basis_entries = entries.row.astype(np.uint32), entries.col.astype(np.uint32), entries.data
        self.is_bus_voltage: Bools = (basis.diagonal() == 1)[self.pattern.order]
        """Per unknown; the others are the currents of jumpers."""
        self.basis_sizes = abs(entries.tocsr())
        lengths = np.bincount(self.entry_row)
        self.slots = np.empty((lengths * (lengths - 1) // 2).sum(), np.uint32)
        _wls.pair_slots(self.starts, self.columns, self.pattern.starts, self.pattern.rows, self.slots)

    def _terms(self, network: Network) -> tuple[Ints, Ints, Ints]:
        """Each product of an admittance and a voltage: its row, its bus, and its place in `Equations`'s list."""
        branches, count = network.branches, len(network.branches)
        ends = self.ends.tocoo()
        branch, side = np.divmod(ends.col.astype(np.int64), 2)
        balances, voltages = np.flatnonzero(self.is_balance), np.flatnonzero(self.is_voltage)
        parts = (
            (ends.row, branches.from_position[branch], 2 * side * count + branch),
            (ends.row, branches.to_position[branch], (2 * side + 1) * count + branch),
            (balances, self.bus[balances], 4 * count + self.bus[balances]),
            (voltages, self.bus[voltages], np.full(len(voltages), 4 * count + len(network.buses))),
        )
        row, bus, admittance = (np.concatenate(column) for column in zip(*parts, strict=True))
        return row, bus, admittance


class Equations:
    """The equations at one position of the breakers and taps.

    `may_charge` marks the ends of open branches that are not known to be open themselves.
    """

    def __init__(self, structure: Structure, network: Network, may_charge: Bools) -> None:
        if not structure.suits(network):
            structure = Structure(network, structure.points, structure.zero_injection)
        self.structure = structure
        self.network = network
        self.admittances = network.branch_admittances()
        values = structure.mixing @ np.concatenate([*self.admittances, network.buses.shunt_pu, [1.0]])
        self.matrix: tuple[Indices, Indices, Complexes] = structure.starts, structure.columns, values
        height, read = structure.ends.shape[0], len(structure.bus)
        end = structure.starts[read]
        self.entries: tuple[Indices, Indices, Complexes] = (
            structure.entry_row[:end],
            structure.columns[:end],
            values[:end],
        )
        """The row, column and value of each entry in the rows that are read."""
        self.row_size: Floats = np.sqrt(np.bincount(structure.entry_row, np.abs(values) ** 2, height))[:read]
        branches = network.branches
        charging = np.abs(1j * branches.charging_pu + branches.from_shunt_pu + branches.to_shunt_pu)
        slack = structure.ends @ ((may_charge.reshape(2, -1) * charging / _CHARGING_SIGMAS) ** 2).T.ravel()
        self.variance: Floats = (_FINEST_VOLTAGE_PU * self.row_size) ** 2 + slack[:read]
        """Per row: the part of its variance that does not come from an instrument."""
        self.variance[len(structure.points) :] += _ZERO_INJECTION_SIGMA_PU**2
        self.variance[self.row_size == 0] += _IDLE_SIGMA_PU**2

    @cached_property
    def far_bus(self) -> Ints:
        """Per row: a voltage's own bus, the other end of a current on a closed branch, or else -1."""
        structure, branches = self.structure, self.network.branches
        both_ends = np.append(branches.from_position + branches.to_position, 0)[structure.branch]
        is_closed = np.append(branches.in_service, False)[structure.branch]
        far: Ints = np.select(
            [structure.is_voltage, is_closed], [structure.bus, both_ends - structure.bus], -1
        )
        return far

    @cached_property
    def islands(self) -> Ints:
        return self.network.islands()

    @cached_property
    def unsupplied(self) -> Bools:
        """The buses of the islands in which the network file has nothing that could feed them."""
        buses, generators = self.network.buses, self.network.generators
        feeds = buses.has_other_injection | (buses.load_pu.real < 0)
        feeds[generators.bus_position[generators.in_service]] = True
        unfed: Bools = np.bincount(self.islands, feeds)[self.islands] == 0
        return unfed

    def predict(self, unknowns: Complexes) -> Complexes:
        """What each row should read."""
        predicted = np.zeros(len(self.variance), np.complex128)
        _wls.multiply(*self.entries, unknowns, predicted)
        return predicted

    def row(self, row: int) -> tuple[Indices, Complexes]:
        """One row's columns and values."""
        starts, columns, values = self.matrix
        return columns[starts[row] : starts[row + 1]], values[starts[row] : starts[row + 1]]


def _ones(rows: Ints, columns: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def _jumpers(network: Network) -> tuple[Ints, Complexes, Complexes]:
    """The closed jumpers, with their impedances and ratios."""
    branches = network.branches
    chosen = np.flatnonzero(branches.in_service & is_jumper(network))
    impedance = branches.resistance_pu[chosen] + 1j * branches.reactance_pu[chosen]
    return chosen, impedance, branches.tap[chosen] * np.exp(1j * branches.shift_rad[chosen])


def _basis(network: Network, jumpers: Ints, impedance: Complexes, ratio: Complexes) -> sparse.csr_array:
    """Each bus voltage in terms of the unknowns, along the forest of the shortest jumpers."""
    size = len(network.buses)
    start, end = network.branches.from_position[jumpers], network.branches.to_position[jumpers]
    shortest = {frozenset((start[k], end[k])): k for k in np.argsort(-np.abs(impedance)).tolist()}
    chosen = np.array(list(shortest.values()), np.int64)
    # Ranks stand in for the impedances, as csgraph takes a tiny weight for a missing edge.
    ranks = np.argsort(np.argsort(np.abs(impedance[chosen]))) + 1.0
    graph = sparse.csr_matrix((ranks, (start[chosen], end[chosen])), shape=(size, size))
    forest = csgraph.minimum_spanning_tree(graph)
    voltages: dict[int, dict[int, complex]] = {}
    for root in np.unique(start).tolist():
        if root in voltages:
            continue
        voltages[root] = {root: 1.0}
        order, parents = csgraph.breadth_first_order(forest, root, directed=False)
        for bus in order[1:].tolist():
            if len(voltages[parents[bus]]) > _LONGEST_CHAIN:
                voltages[bus] = {bus: 1.0}
                continue
            jumper = shortest[frozenset((bus, parents[bus]))]
            turn = ratio[jumper] if start[jumper] == bus else 1 / ratio[jumper]
            voltages[bus] = {unknown: share * turn for unknown, share in voltages[parents[bus]].items()}
            voltages[bus][bus] = impedance[jumper] * _JUMPER_CURRENT_PU
    entries = [(bus, *term) for bus in range(size) for term in voltages.get(bus, {bus: 1.0}).items()]
    rows, columns, shares = zip(*entries, strict=True)
    return sparse.csr_array((np.array(shares, np.complex128), (rows, columns)), shape=(size, size))
