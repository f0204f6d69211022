"""How the probes would answer a current that is drawn or injected anywhere near them.

For the first tenth of a second the grid is linear: loads are admittances, and machines are sources behind
their transient reactances. Every change is then a few added currents, and the probes change by those times
the impedance matrix. A *response* is the column of the probes' changes for 1 pu of one such current.

That model is wrong, most of all in its machines and loads, of which a network file says little. Each error is
itself an unknown current, whose size follows from how far the voltage there has moved. These make the
covariance against which an explanation is judged. So a plant whose current is metered needs no model at all.

The same errors also move the current that passes through each branch, metered or not. So the probes say, within
an uncertainty that is kept, what each branch carried before, and what the errors have added to that since.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from phasord.grid._core.rows import Rows, impedance_pu, with_jumpers_lengthened
from phasord.grid._incidents._excerpt import Excerpt, Placement
from phasord.grid._incidents._steps import Step
from phasord.grid._network import Network
from phasord.grid._power_flow import solve_power_flow
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_MOST_BUSES, _MOST_PROBES, _CENTRES = 500, 300, 3
_MACHINE_REACTANCE_PU = 0.27
"""On the machine's base: between the usual sub-transient and transient ones."""
_MACHINE_ERROR, _LOAD_ERROR, _BRANCH_ERROR = 0.5, 0.7, 0.04
"""Of the change of each one's current."""
_DISPATCH_ERROR = 0.4
"""How far each load and each plant's output may be from the file's."""
_STRAY_PU = 0.02
"""What may be drawn at any bus, whatever the file says."""
_READING_ERROR = 0.02
"""Of a reading or of its change: instrument transformers, and what is left of the filter."""
_TURN_ERROR = 0.1
"""In radians per pu that the voltages have moved: by how much all phasors may have turned together."""
_MISWIRED_SIGMAS, _MOST_MISWIRED = 8.0, 30


def typical_ratings_pu(network: Network) -> Floats:
    """Of each machine that runs. Files often give 100 MVA for every base, and 9999 MW for "no limit"."""
    generators = network.generators
    least_pu = np.maximum(1.1 * np.abs(generators.power_pu), 0.2)
    stated_pu = generators.base_mva / network.base_mva
    is_stated = (stated_pu != 1) & (stated_pu >= 0.9 * least_pu) & (stated_pu < 10 * least_pu)
    guessed_pu = np.clip(np.nan_to_num(1.15 * generators.maximum_active_pu), least_pu, 3 * least_pu)
    return np.where(is_stated, stated_pu, guessed_pu) * generators.in_service


def electrical_graph(network: Network) -> sparse.csr_array:
    """The closed branches, each as long as its impedance."""
    branches, size = network.branches, len(network.buses)
    ends = branches.from_position[branches.in_service], branches.to_position[branches.in_service]
    lengths = np.abs(impedance_pu(network))[branches.in_service] + 1e-6
    return sparse.csr_array((1 / lengths, ends), (size, size)).power(-1.0)


class Whitened(NamedTuple):
    """A change and the responses, in units in which the errors are independent and of size 1."""

    change: Complexes
    to_buses: Complexes
    """Shape (probes, buses): for a current that is injected."""
    to_generators: Complexes
    to_ends: Complexes
    """Shape (probes, branches, 2): for a further current into the from and the to end."""
    to_passing: Complexes
    """Shape (branches, probes): what the errors have added to the current through each, per error of a probe."""
    passing_sigma: Floats
    """Of what they have added unseen."""


class _Responses(NamedTuple):
    """Of some rows, to a current at each bus, from each generator, and through each branch."""

    to_buses: Complexes
    to_generators: Complexes
    to_series: Complexes

    def to_errors(self, at_buses: Floats, at_generators: Floats, in_series: Floats) -> Complexes:
        """A column for each of the currents, at these sizes."""
        return np.hstack(
            [self.to_buses * at_buses, self.to_generators * at_generators, self.to_series * in_series]
        )


class Surroundings:
    """The part of the network around the probes that moved most. The voltages beyond it are taken to stay.

    `buses`, `branches` and `generators` are positions in the network. All other arrays follow their order.
    """

    def __init__(self, placement: Placement, before_pu: Complexes, moves: Floats) -> None:
        """`moves` ranks the probes, and is NaN for one that cannot be used."""
        network, meters = placement.network, placement.meters
        self.network = network
        lengthened = with_jumpers_lengthened(network)
        self.buses = _nearest_buses(network, meters.bus_position[np.argsort(-moves)[:_CENTRES]])
        local = np.full(len(network.buses), -1)
        local[self.buses] = np.arange(len(self.buses))
        ends = local[np.column_stack([network.branches.from_position, network.branches.to_position])]
        self.branches: Ints = np.flatnonzero((ends >= 0).all(axis=1))
        self.ends: Ints = ends[self.branches]
        generators = network.generators
        self.generators: Ints = np.flatnonzero(generators.in_service & (local[generators.bus_position] >= 0))
        self.generator_buses: Ints = local[generators.bus_position[self.generators]]
        self.machines_pu = typical_ratings_pu(network)[self.generators] / (1j * _MACHINE_REACTANCE_PU)

        flow = solve_power_flow(network)
        voltage_pu = flow.voltage_pu if flow.converged else network.buses.voltage_pu
        power_pu = flow.generator_power_pu if flow.converged else generators.power_pu
        self.voltage_pu: Complexes = np.where(np.abs(voltage_pu) > 0.1, voltage_pu, 1)[self.buses]
        self.generator_current_pu = np.conj(power_pu[self.generators] / self.voltage_pu[self.generator_buses])
        self.loads_pu = network.buses.load_pu[self.buses].conj() / np.abs(self.voltage_pu) ** 2
        whole = lengthened.bus_admittance()[self.buses]
        self._outward_pu = np.abs(whole) @ (local < 0)
        diagonal = self.loads_pu + 1e-6
        np.add.at(diagonal, self.generator_buses, self.machines_pu)
        matrix = (whole[:, self.buses] + sparse.diags_array(diagonal)).tocsc()
        self.impedance_pu: Complexes = splu(matrix).solve(np.eye(len(self.buses), dtype=np.complex128))
        closed = lengthened.with_branches(in_service=np.ones(len(network.branches), np.bool_))
        self.two_ports_pu = np.column_stack(closed.branch_admittances()).reshape(-1, 2, 2)[self.branches]
        """As they are when closed."""
        self.is_closed = network.branches.in_service[self.branches]

        is_inside = (local[meters.bus_position] >= 0) & np.isfinite(moves) & np.isfinite(before_pu)
        is_inside &= (meters.branch_position < 0) | np.isin(meters.branch_position, self.branches)
        is_inside &= (placement.generator < 0) | np.isin(placement.generator, self.generators)
        usable = np.flatnonzero(is_inside)
        self.probes: Ints = usable[np.argsort(-moves[usable])[:_MOST_PROBES]]
        self._respond(lengthened, placement, local)
        self._fit_operating_point(before_pu[self.probes])
        carrying = self.probes[np.abs(before_pu[self.probes]) > _STRAY_PU]
        self.is_seen_carrying = np.isin(self.branches, meters.branch_position[carrying])

    def whiten(self, change_pu: Complexes, sigma_pu: Floats, moved_pu: Floats, flowed_pu: Floats) -> Whitened:
        """`moved_pu` is about how far each bus's voltage has moved, and `flowed_pu` each branch's current."""
        change_pu, sigma_pu = change_pu[self.probes] * self._turn, sigma_pu[self.probes]
        errors_pu = (
            (_LOAD_ERROR * np.abs(self.loads_pu) + self._outward_pu + _STRAY_PU) * moved_pu,
            _MACHINE_ERROR * np.abs(self.machines_pu) * moved_pu[self.generator_buses],
            _BRANCH_ERROR * flowed_pu,
        )
        of_probes, of_passing = self._probes.to_errors(*errors_pu), self._passing.to_errors(*errors_pu)
        turned_pu = self._expected_pu * _TURN_ERROR * np.median(moved_pu)
        own = sigma_pu**2 + (_READING_ERROR * np.abs(change_pu)) ** 2 + 1e6 * self._is_miswired + 1e-10
        covariance = of_probes @ of_probes.conj().T + np.outer(turned_pu, turned_pu.conj()) + np.diag(own)
        factor = linalg.cholesky(covariance, lower=True, check_finite=False)

        def whitened(columns: Complexes) -> Complexes:
            flat = columns.reshape(len(columns), -1)
            solved = linalg.solve_triangular(factor, flat, lower=True, check_finite=False)
            return np.asarray(solved).reshape(columns.shape)

        to_passing = whitened(of_probes @ of_passing.conj().T).conj().T
        return Whitened(
            whitened(change_pu),
            whitened(self._probes.to_buses),
            whitened(self._probes.to_generators),
            whitened(self._to_ends),
            to_passing,
            _unexplained_sigma(of_passing, np.sum(np.abs(to_passing) ** 2, axis=1)),
        )

    def typical_move_pu(self, change_pu: Complexes) -> float:
        moves_pu = np.abs(change_pu[self.probes][self._is_voltage])
        return float(np.sqrt(np.mean(moves_pu**2))) if len(moves_pu) else _STRAY_PU

    def series_currents_pu(self, voltage_pu: Complexes) -> Complexes:
        return np.asarray(np.sum(self.two_ports_pu[:, 1] * voltage_pu[self.ends], axis=1) * self.is_closed)

    def end_impedances_pu(self) -> Complexes:
        """Shape (branches, 2, 2)."""
        return self.impedance_pu[self.ends[:, :, None], self.ends[:, None, :]]

    def _respond(self, network: Network, placement: Placement, local: Ints) -> None:
        meters, unit = placement.meters.select(self.probes), placement.generator[self.probes]
        rows, of_network = Rows(network, meters), (unit < 0)[:, None]
        reads_unit = unit[:, None] == self.generators
        by_voltage = rows.phasors(network)[:, self.buses].toarray() * of_network
        self._expected_pu = by_voltage @ self.voltage_pu + reads_unit @ self.generator_current_pu
        by_voltage[np.arange(len(unit)), local[meters.bus_position]] -= reads_unit @ self.machines_pu
        to_buses = sparse.csr_array(by_voltage) @ self.impedance_pu
        reads_end = rows.ends[:, (2 * self.branches[:, None] + [0, 1]).ravel()].toarray() * of_network
        self._to_ends = reads_end.reshape(len(unit), -1, 2) - to_buses[:, self.ends]
        self._is_voltage = meters.is_voltage
        branches = network.branches
        ratio = (branches.tap * np.exp(1j * branches.shift_rad))[self.branches]
        self.through = np.column_stack([1 / ratio.conj(), -np.ones(len(ratio))])
        """Shape (branches, 2): the currents into the ends when 1 pu passes through."""
        self._probes = _Responses(
            to_buses,
            to_buses[:, self.generator_buses] + reads_unit,
            np.sum(self._to_ends * self.through, axis=2),
        )
        by_end = np.mean(self.two_ports_pu / self.through[:, :, None], axis=1)
        to_buses = np.einsum("be,ben->bn", by_end, self.impedance_pu[self.ends])
        self._passing = _Responses(
            to_buses,
            to_buses[:, self.generator_buses],
            np.eye(len(ratio)) - np.sum(to_buses[:, self.ends] * self.through, axis=2),
        )

    def _fit_operating_point(self, read_pu: Complexes) -> None:
        """Move the file's power flow to the readings, and leave out those that nothing could explain."""
        agreement = np.sum((self._expected_pu * read_pu.conj())[self._is_voltage])
        self._turn = np.exp(1j * np.angle(agreement))
        read_pu = read_pu * self._turn
        at_buses = _DISPATCH_ERROR * (np.abs(self.loads_pu) + self._outward_pu / 10) + _STRAY_PU
        at_generators = _DISPATCH_ERROR * (np.abs(self.generator_current_pu) + np.abs(self.machines_pu) / 10)
        in_series = _BRANCH_ERROR * np.abs(self.series_currents_pu(self.voltage_pu)) + _STRAY_PU
        errors_pu = at_buses, at_generators, in_series
        of_probes, of_passing = self._probes.to_errors(*errors_pu), self._passing.to_errors(*errors_pu)
        own_pu = np.hypot(_READING_ERROR * np.abs(read_pu) / np.where(self._is_voltage, 2, 1), _STRAY_PU / 10)
        misfit_pu = read_pu - self._expected_pu
        covariance = of_probes @ of_probes.conj().T + np.diag(own_pu**2)
        weights, self._is_miswired = _without_miswired(np.linalg.inv(covariance), misfit_pu)
        shared = of_passing @ of_probes.conj().T
        self.passing_sigma_pu = _unexplained_sigma(
            of_passing, np.sum(shared @ weights * shared.conj(), axis=1).real
        )
        """Per branch: how well the current through it is known."""
        injected, generated, passing = (
            size_pu**2 * (responses.conj().T @ (weights @ misfit_pu))
            for size_pu, responses in zip(errors_pu, self._probes, strict=True)
        )
        np.add.at(injected, self.generator_buses, generated)
        np.add.at(injected, self.ends, -passing[:, None] * self.through)
        shift_pu = self.impedance_pu @ injected
        self.voltage_pu = self.voltage_pu + shift_pu
        self.generator_current_pu += generated - self.machines_pu * shift_pu[self.generator_buses]
        self.end_currents_pu = np.einsum("bij,bj->bi", self.two_ports_pu, self.voltage_pu[self.ends])
        """Shape (branches, 2). For an open branch, what it would carry if closing it moved no voltage."""
        self.end_currents_pu += passing[:, None] * self.through
        self._expected_pu = read_pu


def surroundings_of(excerpt: Excerpt, placement: Placement, step: Step) -> Surroundings:
    """The probes rank by how far the voltage beside them has moved."""
    count = len(excerpt.pmu)
    change_pu = np.abs(step.change[:count])
    voltage_moves = np.append(change_pu, 0)[excerpt.voltage_of]
    moves = np.where(np.isfinite(change_pu), np.nan_to_num(voltage_moves) + 1e-3 * change_pu, np.nan)
    return Surroundings(placement, step.before[:count], moves)


def _without_miswired(weights: Complexes, misfit: Complexes) -> tuple[Complexes, Bools]:
    """The inverse covariance once the readings that the others contradict are left out; and which those are."""
    is_miswired = np.zeros(len(misfit), np.bool_)
    for _ in range(min(_MOST_MISWIRED, len(misfit) // 4)):
        scores = np.abs(weights @ misfit) / np.sqrt(np.abs(weights.diagonal()) + 1e-12) * ~is_miswired
        if scores[worst := scores.argmax()] < _MISWIRED_SIGMAS:
            break
        is_miswired[worst] = True
        weights = weights - np.outer(weights[:, worst], weights[worst]) / weights[worst, worst]
    return weights, is_miswired


def _unexplained_sigma(to_errors: Complexes, explained_variance: Floats) -> Floats:
    return np.asarray(np.sqrt(np.maximum(np.sum(np.abs(to_errors) ** 2, axis=1) - explained_variance, 0)))


def _nearest_buses(network: Network, centres: Ints) -> Ints:
    if len(network.buses) <= _MOST_BUSES:
        return np.arange(len(network.buses))
    distances = csgraph.dijkstra(electrical_graph(network), False, np.unique(centres), min_only=True)
    return np.sort(np.argsort(distances)[:_MOST_BUSES])
