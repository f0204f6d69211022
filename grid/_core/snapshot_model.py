"""Snapshots of SCADA and PMU readings as one nonlinear least-squares problem.

Each snapshot has its own state and the same rows: the meters, then P and Q of each zero-injection
bus, then one angle per island that serves as its reference unless a PMU does. A row without a reading
has no weight. The hypotheses after the parameters are: each reading is wrong; each zero injection is
not zero; and, over several snapshots, each meter has a lasting offset, or a lasting gain.

With a `model_error`, every parameter has its `deviations`, and a zero injection may draw a little.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from phasord.grid._core.constrained import count_parameters
from phasord.grid._core.deviations import (
    deviation_sigmas,
    hidden_load_pu,
    plan_with_deviations,
    unsquared_rows,
)
from phasord.grid._core.meters import Meters, Quantity
from phasord.grid._core.projection import Elimination, Projection, compressed, plan_elimination
from phasord.grid._core.rows import PARAMETERS, Rows, auditable, with_jumpers_lengthened
from phasord.grid._core.snapshots import Snapshots
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats, Ints
from phasord.kernels._meter_readings import ANGLE, COMPONENT, MAGNITUDE, POWER, linearise_readings

_FUNCTIONS = np.array([MAGNITUDE, ANGLE, POWER, POWER, MAGNITUDE, COMPONENT])
_LARGEST_MAGNITUDE_STEP = 0.5
_BATCH_WORK, _LARGEST_BATCH = 3e4, 6
"""Buses times the cube of the snapshots in a batch, which sets the cost of its factorisation."""


class SnapshotModel:
    tolerance = 1e-4

    def __init__(
        self,
        network: Network,
        snapshots: Snapshots,
        zero_injection: Bools | None = None,
        model_error: ModelError | None = None,
    ) -> None:
        self.model_error = model_error
        """Its sizes may be changed later, but not whether it is None."""
        self.network = with_jumpers_lengthened(network)
        self.snapshots = snapshots
        self._islands = network.islands()
        self.energised = self._energised()
        zero_injection = network.zero_injection() if zero_injection is None else zero_injection
        self.held_buses = np.flatnonzero(zero_injection & self.energised)
        self._references = self._reference_buses()
        extra = np.concatenate([np.repeat(self.held_buses, 2), self._references])
        powers = np.tile([Quantity.P, Quantity.Q], len(self.held_buses))
        quantity = np.concatenate([snapshots.quantity, powers, np.full(len(self._references), Quantity.VA)])
        read = Meters.at(snapshots.quantity, snapshots.bus_position, snapshots.branch_position)
        meters = read + Meters.at(quantity[len(read) :], extra)
        self._rows = Rows(self.network, meters)
        self._exact = len(snapshots.meters) + np.arange(len(powers))
        self._held = unsquared_rows(network, meters) if model_error else self._exact
        """The rows that have a multiplier."""
        self._eliminations: dict[bool, Elimination] = {}
        self._file_phasors = compressed(self._rows.phasors(self.network))
        self._layout: tuple[object, tuple[Ints, Ints]] | None = None
        self._quantity = quantity.astype(np.int64)
        self.load(snapshots)

    def load(self, snapshots: Snapshots) -> None:
        """Take other readings of the same meters, in as many snapshots, and keep the symbolic work."""
        self.snapshots = snapshots
        count, meters = snapshots.value_pu.shape
        shape = count, len(self._quantity)
        self._function = np.tile(_FUNCTIONS[self._quantity], (count, 1))
        self._turn = np.tile(np.where(self._quantity == Quantity.Q, 1j, 1), (count, 1))
        self._reading, self._weight = np.zeros(shape), np.zeros(shape)
        usable = ~np.isnan(snapshots.value_pu) & self.energised[snapshots.bus_position]
        self._reading[:, :meters] = np.where(usable, snapshots.value_pu, 0.0)
        self._weight[:, :meters] = np.where(usable, 1 / snapshots.sigma_pu, 0.0)
        self._weight[:, self._exact] = np.repeat(self._constraint_weights(count), 2)
        self._fix_references()
        self.row_weights = self._weight.copy()
        """Shape (snapshots, rows): one over the sigma of the quantity as it was given."""
        self._resolve_current_phasors()
        self.meter_columns = self._meter_columns()
        self.allowed = np.append(auditable(self.network), np.ones(self.meter_columns.shape[1], np.bool_))
        self.is_complex = np.zeros_like(self.allowed)

    def degrees_of_freedom(self) -> int:
        return int(np.count_nonzero(self._weight) - 2 * len(self.snapshots) * self.energised.sum())

    def flat_start(self) -> Complexes:
        """Shape (snapshots, buses): 1 pu, at the nearest known angle less the phase shifts on the way."""
        is_known = (self._quantity == Quantity.VA) & (self._weight > 0)
        angles = [
            _spread_angles(self.network, self._rows.bus[known], reading[known])
            for known, reading in zip(is_known, self._reading, strict=True)
        ]
        return np.asarray(np.exp(1j * np.array(angles)))

    def linearise(self, network: Network, voltage_pu: Complexes, padded: bool) -> tuple[Projection, Floats]:
        padded |= bool(self.model_error)  # it then adds next to nothing, so one plan serves
        if padded not in self._eliminations:
            self._eliminations[padded] = self._plan(padded)
        phasors, (values, residual, sensitivity) = self._evaluate(network, voltage_pu)
        copies = np.arange(len(voltage_pu))[:, None]
        if self._layout is None or self._layout[0] is not phasors:
            self._layout = phasors, _jacobian_layout(*phasors[:2], *voltage_pu.shape)
        jacobian = sparse.csr_array((values.ravel(), *self._layout[1]), (residual.size, 2 * voltage_pu.size))
        held = (self._held + residual.shape[1] * copies).ravel()
        deviations = self._deviation_columns(network, voltage_pu, sensitivity) if self.model_error else None
        return Projection(jacobian, held, self._eliminations[padded], deviations), residual.ravel()

    def prior_sigmas(self, network: Network) -> Floats:
        if self.model_error:
            return deviation_sigmas(network, self.model_error)
        return np.zeros((len(PARAMETERS), len(network.branches)))

    def weighted_residuals(self, voltage_pu: Complexes) -> Floats:
        """Shape (snapshots, meters), in sigmas; NaN for a meter with no reading."""
        _, (_, residuals, _) = self._evaluate(self.network, voltage_pu)
        return np.where(self._weight > 0, residuals, np.nan)[:, : len(self.snapshots.meters)]

    def parameter_columns(
        self, network: Network, voltage_pu: Complexes, as_admittance: bool = False
    ) -> sparse.csc_array:
        _, (_, _, sensitivity) = self._evaluate(network, voltage_pu)
        changes = self._parameter_changes(network, voltage_pu, sensitivity, as_admittance)
        stacked_rows = self._rows.entry_rows[:, None] + sensitivity.shape[1] * np.arange(len(voltage_pu))
        return self._rows.columns(changes, stacked_rows, sensitivity.size)

    def buses_of(self, hypotheses: Ints) -> Ints:
        """Both ends of each parameter's branch, and the bus of each meter."""
        branches, first_meter = self.network.branches, count_parameters(self.network)
        branch = hypotheses[hypotheses < first_meter] % len(branches)
        rows = self.meter_columns[:, hypotheses[hypotheses >= first_meter] - first_meter].indices
        of_meters = self._rows.bus[rows % len(self._quantity)]
        return np.concatenate([branches.from_position[branch], branches.to_position[branch], of_meters])

    def advance(self, voltage_pu: Complexes, step: Floats) -> Complexes:
        angle, magnitude = np.moveaxis(step.reshape(*voltage_pu.shape, 2), -1, 0)
        growth = 1 + np.clip(magnitude, -_LARGEST_MAGNITUDE_STEP, _LARGEST_MAGNITUDE_STEP)
        return np.asarray(voltage_pu * growth * np.exp(1j * angle))

    def _batches(self) -> tuple[int, int]:
        """How many there are, and the most snapshots in one."""
        largest = int(np.clip(np.cbrt(_BATCH_WORK / len(self.network.buses)), 1, _LARGEST_BATCH))
        batches = -(-len(self.snapshots) // largest)
        return batches, -(-len(self.snapshots) // batches)

    def _plan(self, padded: bool) -> Elimination:
        network, count = self.network, len(self.snapshots)
        if not self.model_error:
            return plan_elimination(network, self._rows, self._exact[::2], 2, count, padded=padded)
        batches, size = self._batches()
        plan = plan_with_deviations(
            network, self._rows, 2, len(PARAMETERS), batches, padded=padded, held=self._held, states=size
        )
        # The last batch may not be full.
        ends = batches * np.cumsum([2 * size * len(network.buses), count_parameters(network)])
        unknowns, deviations, multipliers = np.split(plan.position, ends)
        used = unknowns[: 2 * count * len(network.buses)], deviations, multipliers[: count * len(self._held)]
        return replace(plan, position=np.concatenate(used))

    def _parameter_changes(
        self, network: Network, voltage_pu: Complexes, sensitivity: Complexes, as_admittance: bool = False
    ) -> Floats:
        """Of the weighted readings, shaped like `Rows.derivatives`."""
        derivatives = self._rows.derivatives(network, voltage_pu.T, as_admittance)
        return np.asarray((derivatives * sensitivity.T[self._rows.entry_rows]).real)

    def _deviation_columns(
        self, network: Network, voltage_pu: Complexes, sensitivity: Complexes
    ) -> sparse.csc_array:
        (batches, size), rows = self._batches(), self._rows
        sigmas = np.sqrt(batches) * self.prior_sigmas(network)[:, rows.entry_branches, None]
        changes = sigmas * self._parameter_changes(network, voltage_pu, sensitivity)
        stacked_rows = rows.entry_rows[:, None] + sensitivity.shape[1] * np.arange(len(voltage_pu))
        blocks = [
            rows.columns(changes[..., batch], stacked_rows[:, batch], sensitivity.size)
            for batch in (slice(first, first + size) for first in range(0, batches * size, size))
        ]
        return sparse.hstack(blocks, format="csc") if batches > 1 else blocks[0]

    def _evaluate(
        self, network: Network, voltage_pu: Complexes
    ) -> tuple[tuple[Ints, Ints, Complexes], tuple[Floats, Floats, Complexes]]:
        phasors = self._file_phasors if network is self.network else compressed(self._rows.phasors(network))
        rows = self._rows.bus, self._function, self._turn, self._reading, self._weight
        return phasors, linearise_readings(phasors, *rows, voltage_pu)

    def _energised(self) -> Bools:
        """An island is dead if it has neither a generator nor a meter that shows a voltage."""
        snapshots, generators = self.snapshots, self.network.generators
        live = (snapshots.quantity == Quantity.VM) & (snapshots.value_pu > 0.1).any(axis=0)
        sources = np.concatenate(
            [generators.bus_position[generators.in_service], snapshots.bus_position[live]]
        )
        return np.isin(self._islands, self._islands[sources]) & self.network.buses.in_service

    def _reference_buses(self) -> Ints:
        candidates = np.flatnonzero(self.energised)
        candidates = candidates[np.argsort(~self.network.buses.is_reference[candidates], kind="stable")]
        return candidates[np.unique(self._islands[candidates], return_index=True)[1]]

    def _constraint_weights(self, count: int) -> Floats:
        """For exact rows any weight gives the same answer; these keep them about as large as the meters'."""
        if self.model_error:  # a hidden load is in every snapshot, so it must not average out
            return np.full(len(self.held_buses), 1 / (hidden_load_pu(self.network) * np.sqrt(count)))
        starts, _, coefficients = self._file_phasors
        largest = np.maximum.reduceat(np.abs(coefficients), starts[:-1])[self._exact[::2]]
        return np.asarray(np.minimum(1e3, 1e5 / largest))

    def _fix_references(self) -> None:
        first = len(self._quantity) - len(self._references)
        snapshot, row = np.nonzero((self._quantity == Quantity.VA) & (self._weight > 0))
        has_pmu = np.zeros((len(self._weight), self._islands.max() + 1), np.bool_)
        has_pmu[snapshot, self._islands[self._rows.bus[row]]] = True
        self._reading[:, first:] = np.angle(self.network.buses.voltage_pu[self._references])
        self._weight[:, first:] = 1e4 * ~has_pmu[:, self._islands[self._references]]
        self._has_pmu = has_pmu[:, self._islands[self.snapshots.bus_position]]

    def _resolve_current_phasors(self) -> None:
        """Read a current phasor along and across itself: in polar form it has no derivative at zero."""
        sizes, angles = self.snapshots.current_phasors()
        whole = (self._weight[:, sizes] > 0) & (self._weight[:, angles] > 0) & self._has_pmu[:, angles]
        along = np.exp(-1j * self._reading[:, angles])
        self._function[:, sizes] = np.where(whole, COMPONENT, MAGNITUDE)
        self._turn[:, sizes], self._turn[:, angles] = along, -1j * along
        # A current no larger than its noise says nothing by its angle.
        radius = np.fmax(self._reading[:, sizes], 10 * self.snapshots.sigma_pu[:, sizes])
        self._weight[:, angles] *= whole / np.where(whole, radius, 1.0)
        self.row_weights[:, angles] *= whole
        self._reading[:, angles] = 0.0

    def _meter_columns(self) -> sparse.csc_array:
        count, rows = self._weight.shape
        meters = len(self.snapshots.meters)
        stacked = np.arange(count * rows).reshape(count, rows).T

        def spanning(weights: Floats, where: Ints) -> sparse.csc_array:
            starts = weights.shape[1] * np.arange(len(weights) + 1)
            return sparse.csc_array((weights.ravel(), where.ravel(), starts), (count * rows, len(weights)))

        weights = self.row_weights.T
        blocks = [
            spanning(weights[:meters].reshape(-1, 1), stacked[:meters]),
            spanning(weights[self._exact], stacked[self._exact]),
        ]
        if count > 1:
            has_gain = ~self.snapshots.is_angle[:, None]
            blocks.append(spanning(weights[:meters], stacked[:meters]))
            blocks.append(spanning(weights[:meters] * self._reading.T[:meters] * has_gain, stacked[:meters]))
        return sparse.hstack(blocks, format="csc")


def _jacobian_layout(starts: Ints, buses: Ints, snapshots: int, bus_count: int) -> tuple[Ints, Ints]:
    """Its columns and the starts of its rows, from those of one snapshot's phasors."""
    copies = np.arange(snapshots)[:, None]
    columns = np.repeat(2 * (buses + bus_count * copies), 2)
    columns[1::2] += 1
    return columns, 2 * np.append(starts[:-1] + len(buses) * copies, len(buses) * snapshots)


def _spread_angles(network: Network, known_buses: Ints, known_rad: Floats) -> Floats:
    branches, root = network.branches, len(network.buses)
    on = branches.in_service
    start = np.concatenate(
        [branches.from_position[on], branches.to_position[on], np.full(len(known_buses), root)]
    )
    end = np.concatenate([branches.to_position[on], branches.from_position[on], known_buses])
    rise = np.concatenate([-branches.shift_rad[on], branches.shift_rad[on], known_rad])
    # A phase shifter's few degrees are better left to the iteration; a vector group's 30 are not.
    rise[: 2 * on.sum()] *= np.abs(rise[: 2 * on.sum()]) > np.radians(25)
    graph = sparse.csr_array((np.ones(len(start)), (start, end)), (root + 1, root + 1))
    parent = csgraph.breadth_first_order(graph, root)[1]
    angle, in_tree = np.zeros(root + 1), parent[end] == start
    angle[end[in_tree]] = rise[in_tree]
    parent = np.where(parent < 0, root, parent)
    while (parent != root).any():  # sum along the paths to the root, by doubling
        angle, parent = angle + angle[parent], parent[parent]
    return angle[:root]
