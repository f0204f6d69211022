"""The linear equations z = H x that tie one set's readings to the state.

The unknowns are each bus's voltage and each branch's series current. The rows come in three runs:

1. the channel map's points, in order;
2. the zero injections, each of which reads 0;
3. one *law* per branch, which also reads 0: Ohm's law across it, V_from / N - V_to - Z I; or, if the branch
   is open, its current.

Writing the laws as rows, rather than putting them into the meters' rows, costs one unknown per branch and
keeps H sparse. It gives three things. An error of the file's impedance or tap is simply the variance of one
row. A branch that has opened, or has quite another impedance, is one bad row, which is found and left out
as a bad meter is. And no admittance is ever squared, so a jumper of no impedance loses no digits, and
couplers in parallel may share their current in any way.

The pattern is found once. Switching, taps and corrections change only the values.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from phasord.grid._channels import Points
from phasord.grid._core.meters import Meters, typical_rating_pu, usable_points
from phasord.grid._core.rows import Rows, impedance_pu, is_jumper, series_form
from phasord.grid._network import Network
from phasord.grid._ordering import analyse_pattern
from phasord.kernels import _wls
from phasord.kernels._jit import Bools, Complexes, Floats, Indices, Ints

_NO_BRANCHES = np.zeros(0, np.int64)
_JUMPER_CURRENT_PU = 10.0
_EXACT_INJECTION_PU = 1e-4
"""The sigma of a zero injection in an exact file."""
_EXACT_LAW_PU = 1e-5
"""Likewise of a law. It is far below any instrument's error, and keeps six digits in a blind region."""
_FINEST_UNKNOWN = 1e-6
"""No row may fix the unknowns more finely. This bounds the gain matrix's entries at about 1e12."""
_CHARGING_SIGMAS = 2.5
"""A line that is open at one end draws its charging current at the other. That is this many sigmas."""
_PICKUP_SHARE, _LEAST_PICKUP_PU = 0.0025, 2e-3
"""A channel on an open branch reads offsets, and induction from the circuits beside it: 5 A in 2,000."""


class Structure:
    """What holds for every position of the breakers and taps.

    The injections take the currents of the `lawful` branches from their voltages, so those laws cannot fail.
    """

    def __init__(
        self, network: Network, points: Points, zero_injection: Bools, lawful: Ints = _NO_BRANCHES
    ) -> None:
        self.points, self.lawful = points, lawful
        self.meters = meters = Meters.of_points(network, points).with_zero_injections(zero_injection)
        self.rows = Rows(network, meters)
        self.usable = usable_points(network, points)
        """Per point."""
        self.first_law = len(meters)
        count = len(network.branches)
        self.bus: Ints = np.append(meters.bus_position, network.branches.from_position)
        """Per row, as are the next five."""
        self.branch: Ints = np.append(meters.branch_position, np.full(count, -1))
        """Of a metered current; else -1."""
        self.is_voltage: Bools = np.pad(meters.is_voltage, (0, count))
        self.is_zero_injection: Bools = np.pad(meters.is_zero_injection, (0, count))
        self.is_balance: Bools = np.pad(meters.is_injection, (0, count))
        """It sums every current at its bus."""
        pickup_pu = np.maximum(_PICKUP_SHARE * typical_rating_pu(network), _LEAST_PICKUP_PU)
        self.pickup_pu: Floats = pickup_pu[self.bus] * (self.branch >= 0)
        """What a metered current may read while its branch is open."""
        self.branch_pickup_pu: Floats = pickup_pu[network.branches.from_position]
        self.voltage_rows: Ints = np.flatnonzero(self.is_voltage)
        self._lay_out(network)

    def __len__(self) -> int:
        return len(self.bus)

    def voltages(self, unknowns: Complexes) -> Complexes:
        return unknowns.take(self.bus_column)

    def involving(self, branches: Ints) -> Bools:
        """Per row: it holds a current of one of `branches`, or is the law of one."""
        involved = np.pad(self.rows.involving(branches), (0, len(self.branch_column)))
        involved[self.first_law + branches] = True
        return involved

    def _lay_out(self, network: Network) -> None:
        """Find H's pattern, and the matrix that turns the network's coefficients into its values."""
        buses, height = len(network.buses), len(self)
        size = buses + len(network.branches)
        row, unknown, coefficient = self._terms(network)
        touched = sparse.csr_array((np.ones(len(row)), (row, unknown)), (height, size))
        self.pattern = analyse_pattern(touched.T @ touched)
        self.bus_column, self.branch_column = np.split(self.pattern.rank, [buses])
        keys, entry = np.unique(row * size + self.pattern.rank[unknown], return_inverse=True)
        self.entry_row: Indices = (keys // size).astype(np.uint32)
        self.columns = (keys % size).astype(np.uint32)
        self.starts = np.searchsorted(self.entry_row, np.arange(height + 1)).astype(np.uint32)
        shape = len(keys), self.first_law + 7 * len(network.branches) + 4 * len(self.lawful)
        self.mixing = sparse.csr_array((np.ones(len(row)), (entry, coefficient)), shape)
        lengths = np.diff(self.starts).astype(np.int64)
        self.slots = np.empty((lengths * (lengths - 1) // 2).sum(), np.uint32)
        _wls.pair_slots(self.starts, self.columns, self.pattern.starts, self.pattern.rows, self.slots)

    def _terms(self, network: Network) -> tuple[Ints, Ints, Ints]:
        """Each product in H: its row, its unknown, and the place of its coefficient in `Equations`' list."""
        branches, count = network.branches, len(network.branches)
        current = len(network.buses) + np.arange(count)
        ends, metered, laws = self.rows.ends.tocoo(), np.arange(self.first_law), np.arange(count)
        own = metered[self.meters.branch_position < 0]
        branch, side = np.divmod(ends.col, 2)
        by_law = self.is_balance[ends.row] & np.isin(branch, self.lawful)
        first = (
            7 * count + self.first_law + 4 * np.searchsorted(self.lawful, branch[by_law]) + 2 * side[by_law]
        )
        parts = (
            (ends.row[~by_law], current[branch[~by_law]], ends.col[~by_law]),
            (ends.row, self.bus[ends.row], 2 * count + ends.col),
            (self.first_law + laws, branches.from_position, 4 * count + laws),
            (self.first_law + laws, branches.to_position, 5 * count + laws),
            (self.first_law + laws, current, 6 * count + laws),
            (own, self.bus[own], 7 * count + own),
            (ends.row[by_law], branches.from_position[branch[by_law]], first),
            (ends.row[by_law], branches.to_position[branch[by_law]], first + 1),
        )
        row, unknown, coefficient = (
            np.concatenate(part, dtype=np.int64) for part in zip(*parts, strict=True)
        )
        return row, unknown, coefficient


class Equations:
    """The equations at one position of the breakers and taps.

    `may_charge` marks the ends of open branches that are not known to be open themselves, from ends first.
    """

    def __init__(self, structure: Structure, network: Network, may_charge: Bools) -> None:
        self.structure, self.network = structure, network
        branches, impedance = network.branches, impedance_pu(network)
        closed = branches.in_service
        self.current_unit_pu: Floats = np.where(
            is_jumper(network), _JUMPER_CURRENT_PU, np.maximum(1 / np.abs(impedance), 1)
        )
        """Per branch: the unit of its unknown, which makes that about as large as a voltage."""
        self.ends = form = series_form(branches)
        lawful = form.by_current[structure.lawful]
        coefficients = (
            (form.by_current * self.current_unit_pu[:, None]).ravel(),
            form.by_voltage.ravel(),
            form.by_current[:, 0].conj(),
            form.by_current[:, 1],
            np.where(closed, -impedance * self.current_unit_pu, 1),
            structure.rows.own(network),
            (lawful[:, :, None] * lawful[:, None].conj() / impedance[structure.lawful, None, None]).ravel(),
        )
        values = structure.mixing @ np.concatenate(coefficients)
        self.matrix: tuple[Indices, Indices, Complexes] = structure.starts, structure.columns, values
        kept = values != 0  # most branches of a large grid have no charging
        self.entries = structure.entry_row[kept], structure.columns[kept], values[kept]
        """The row, column and value of each entry."""
        self.row_size: Floats = np.sqrt(np.bincount(structure.entry_row, np.abs(values) ** 2, len(structure)))
        self.variance = self._least_variance(may_charge)
        """Per row: what it has with an exact file and exact instruments."""

    @cached_property
    def far_bus(self) -> Ints:
        """Per row: a voltage's own bus, the other end of a closed branch for its currents and law, else -1."""
        structure, branches = self.structure, self.network.branches
        branch = np.append(structure.meters.branch_position, np.arange(len(branches)))
        both_ends = np.append(branches.from_position + branches.to_position, 0)[branch]
        is_closed = np.append(branches.in_service, False)[branch]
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

    def series_currents(self, unknowns: Complexes) -> Complexes:
        """Per branch, from its from end to its to end."""
        return unknowns.take(self.structure.branch_column) * self.current_unit_pu

    def row(self, row: int) -> tuple[Indices, Complexes]:
        """One row's columns and values."""
        starts, columns, values = self.matrix
        return columns[starts[row] : starts[row + 1]], values[starts[row] : starts[row + 1]]

    def _least_variance(self, may_charge: Bools) -> Floats:
        structure, branches = self.structure, self.network.branches
        charging = np.abs(1j * branches.charging_pu + branches.from_shunt_pu + branches.to_shunt_pu)
        at_ends = (may_charge.reshape(2, -1) * charging / _CHARGING_SIGMAS) ** 2
        variance = np.append(
            structure.rows.ends @ at_ends.T.ravel(), np.full(len(branches), _EXACT_LAW_PU**2)
        )
        variance[len(structure.points) : structure.first_law] += _EXACT_INJECTION_PU**2
        variance += (_FINEST_UNKNOWN * self.row_size) ** 2
        is_idle = self.row_size == 0
        variance[is_idle] += np.maximum(structure.pickup_pu[is_idle], _LEAST_PICKUP_PU) ** 2
        return variance
