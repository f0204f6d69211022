"""What a PMU should read at each place, by the network file and by the other PMUs.

The file's loads and generation are from another hour, so they are only a prior: each may be off by its own
error, and all by a common factor. The PMUs that have been placed are then weighed against that prior by least
squares, in the buses' angles and log magnitudes. Rows that disagree lose weight (Cauchy), so a PMU in the wrong
place, or a plant that the file has off, does little harm. A PMU at one end of a line thereby fixes what the
other end must read, and many PMUs together bring the whole case up to date.

A PMU must not be judged by its own readings. `without` therefore solves again with some left out, linearised
at the full fit. Its sigmas come from solving for random errors of all the rows, which costs the same however
many places there are.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from phasord.grid._arithmetic import wrapped_rad
from phasord.grid._core.meters import Meters, Quantity
from phasord.grid._core.rows import Rows, with_jumpers_lengthened
from phasord.grid._network import Network
from phasord.grid._power_flow import solve_power_flow
from phasord.kernels._jit import Complexes, Floats, Ints

# How far the file may be from the present, at one sigma.
_COMMON_FACTOR, _LOAD_SHARE, _GENERATION_SHARE, _SHUNT_SHARE = 0.2, 0.15, 0.15, 0.5
_HELD_VOLTAGE, _FREE_VOLTAGE = 0.015, 0.1
# How far a reading may be from the model's value at the true state: instruments and branch parameters together.
_POWER_SHARE, _MAGNITUDE, _ANGLE_RAD = 0.03, 0.007, 0.007
_FLOOR_SHARE, _REACTIVE_FLOOR_SHARE = 0.01, 0.04
"""Of the median flow. A stale tap drives reactive power round a loop."""
_CAUCHY_SIGMAS = 3.0
_STEPS, _STEPS_WITHOUT_ANGLES, _LONGEST_STEP = 8, 3, 0.5
_AGREEING_RAD, _AS_GOOD = 0.2, 0.55
_DRAWS = 64


class OutletKind(IntEnum):
    BRANCH = 0
    INJECTION = 1
    GENERATOR = 2


class Outlets(NamedTuple):
    """Every current that could be measured: branch ends, then each bus's injection, then the generators."""

    kind: Ints
    bus: Ints
    branch: Ints
    far_bus: Ints
    generator: Ints


class Expected(NamedTuple):
    """Sigmas include the reading's own error. Those of powers are complex: of the active and the reactive part."""

    voltage_pu: Complexes
    magnitude_sigma: Floats
    angle_sigma_rad: Floats
    power_pu: Complexes
    """Per outlet."""
    power_sigma_pu: Complexes


class Reading(NamedTuple):
    """Of a PMU that has been placed."""

    pmu: int
    quantity: Quantity
    """`VM`, `VA`, `P` or `Q`."""
    place: int
    """A bus, or for a power an outlet."""
    value: float
    size_pu: float = 0.0


def outlets_of(network: Network) -> Outlets:
    branches, generators = network.branches, network.generators
    ends = np.column_stack([branches.from_position, branches.to_position])
    counts = ends.size, len(network.buses), len(generators)
    return Outlets(
        np.repeat(list(OutletKind), counts),
        np.concatenate([ends.ravel(), np.arange(counts[1]), generators.bus_position]),
        np.pad(np.arange(ends.size) // 2, (0, sum(counts[1:])), constant_values=-1),
        np.pad(ends[:, ::-1].ravel(), (0, sum(counts[1:])), constant_values=-1),
        np.pad(np.arange(counts[2]), (sum(counts[:2]), 0), constant_values=-1),
    )


@dataclass(frozen=True)
class _Problem:
    """Linearised, with each row divided by its sigma."""

    rows: sparse.csr_array
    residuals: Floats
    pmus: Ints
    """Per row; -1 for the prior's."""


class Expectation:
    """The unknowns are the angles, the log magnitudes, and the common factors of load and of generation."""

    def __init__(self, network: Network, outlets: Outlets) -> None:
        self._network = network = with_jumpers_lengthened(network)
        self._outlets, self._size = outlets, len(network.buses)
        metered = outlets.kind != OutletKind.GENERATOR
        self._buses = outlets.bus[metered]
        meters = Meters.at(Quantity.CURRENT, self._buses, outlets.branch[metered])
        self._currents = Rows(network, meters).phasors(network)
        self._injections = np.flatnonzero(outlets.kind == OutletKind.INJECTION)
        self._islands = network.islands()
        self._start_pu, self._generator_pu, self.is_solved = _solved(network)
        self._state = self._start()
        flows_pu = np.abs(self._values()[0][: self._injections[0]])
        typical_pu = np.median(flows_pu[flows_pu > 1e-6]) if (flows_pu > 1e-6).any() else 1.0
        self.floor_pu = complex(_FLOOR_SHARE, _REACTIVE_FLOOR_SHARE) * typical_pu
        self.fit([])

    def fit(self, readings: list[Reading]) -> None:
        self._state = self._start()
        has_angles = any(reading.quantity == Quantity.VA for reading in readings)
        flows = [reading for reading in readings if reading.quantity != Quantity.VA]
        for step in range(_STEPS if readings else 0):
            if step == _STEPS_WITHOUT_ANGLES and has_angles:
                self._turn_to([reading for reading in readings if reading.quantity == Quantity.VA])
            problem = self._linearised(
                readings if step >= _STEPS_WITHOUT_ANGLES else flows, is_robust=step > 0
            )
            change = _solve(problem.rows, problem.residuals)
            self._state += change / max(1.0, np.abs(change).max() / _LONGEST_STEP)
        self._problem = self._linearised(readings, is_robust=True)
        self._power_pu, self._slopes = self._values()

    def without(self, pmus: list[int]) -> Expected:
        kept, size = ~np.isin(self._problem.pmus, pmus), self._size
        errors = np.random.default_rng(0).standard_normal((np.count_nonzero(kept), _DRAWS))
        changes = _solve(self._problem.rows[kept], np.column_stack([self._problem.residuals[kept], errors]))
        state, sigmas = self._state + changes[:, 0], _root_mean_square(changes[:, 1:])
        power_changes = self._slopes @ changes
        power_pu = self._power_pu + power_changes[:, 0]
        sigma_pu = _root_mean_square(power_changes[:, 1:].real) + 1j * _root_mean_square(
            power_changes[:, 1:].imag
        )
        power_pu, sigma_pu = self._with_generators(power_pu, sigma_pu)
        return Expected(
            np.exp(state[size : 2 * size] + 1j * state[:size]),
            np.hypot(sigmas[size : 2 * size], _MAGNITUDE),
            np.hypot(sigmas[:size], _ANGLE_RAD),
            power_pu,
            _in_quadrature(sigma_pu, self._reading_sigma_pu(np.abs(power_pu))),
        )

    def _start(self) -> Floats:
        return np.concatenate([np.angle(self._start_pu), np.log(np.abs(self._start_pu)), [0, 0]])

    def _values(self) -> tuple[Complexes, sparse.csr_array]:
        """The power into each branch end and of each injection, S = V conj(I), and its derivatives."""
        size, count = self._size, len(self._buses)
        voltage = np.exp(self._state[size : 2 * size] + 1j * self._state[:size])
        power = voltage[self._buses] * np.conj(self._currents @ voltage)
        by_own = sparse.csr_array((power, self._buses, np.arange(count + 1)), (count, size))
        by_current = (
            sparse.diags_array(voltage[self._buses]) @ (self._currents @ sparse.diags_array(voltage)).conj()
        )
        slopes = [1j * (by_own - by_current), by_own + by_current, sparse.csr_array((count, 2))]
        return power, sparse.hstack(slopes, format="csr")

    def _linearised(self, readings: list[Reading], is_robust: bool) -> _Problem:
        size, (power, slopes) = self._size, self._values()
        unit = sparse.eye_array(len(self._state), format="csr")
        # Every quantity that can be read, in the order of `Quantity`.
        starts = np.cumsum([0, size, size, len(power)])
        values = np.concatenate([self._state[size : 2 * size], self._state[:size], power.real, power.imag])
        all_rows = sparse.vstack([unit[size : 2 * size], unit[:size], slopes.real, slopes.imag], format="csr")
        pmus, kinds, places, read, sizes_pu = np.array(readings, np.float64).reshape(-1, 5).T
        quantities = kinds.astype(np.int64)
        chosen = starts[quantities] + places.astype(np.int64)
        residuals = np.where(
            quantities == Quantity.VA, wrapped_rad(read - values[chosen]), read - values[chosen]
        )
        power_sigmas = self._reading_sigma_pu(sizes_pu)
        sigmas = np.choose(quantities, [_MAGNITUDE, _ANGLE_RAD, power_sigmas.real, power_sigmas.imag])

        prior_rows, prior_residuals, prior_sigmas = self._prior(power, slopes, unit)
        residuals, sigmas = np.append(residuals, prior_residuals), np.append(sigmas, prior_sigmas)
        weights = 1 / (np.hypot(sigmas, residuals / _CAUCHY_SIGMAS) if is_robust else sigmas)
        rows = sparse.diags_array(weights) @ sparse.vstack([all_rows[chosen], prior_rows], format="csr")
        owners = np.pad(pmus.astype(np.int64), (0, len(prior_sigmas)), constant_values=-1)
        return _Problem(rows.tocsr(), weights * residuals, owners)

    def _prior(
        self, power: Complexes, slopes: sparse.csr_array, unit: sparse.csr_array
    ) -> tuple[sparse.csr_array, Floats, Floats]:
        network, size = self._network, self._size
        buses, generators = network.buses, network.generators
        generation, load = self._per_bus(self._generator_pu), buses.load_pu
        by_factors = np.column_stack([-load, generation.real])
        scheduled = generation - load + by_factors @ self._state[-2:]
        rows = slopes[self._injections] - sparse.hstack(
            [sparse.csr_array((size, 2 * size)), by_factors], format="csr"
        )
        residuals = scheduled - power[self._injections]

        ratings = np.maximum(
            np.minimum(generators.maximum_active_pu, 10 * abs(load.sum())), np.abs(self._generator_pu)
        )
        plant = self._per_bus(ratings * np.where(generators.in_service, 1, 0.2)).real
        unknown = abs(self.floor_pu) * (0.1 + 10 * buses.has_other_injection)
        active = (
            _LOAD_SHARE * np.abs(load) + _GENERATION_SHARE * plant * (1 + 4 * buses.is_reference) + unknown
        )
        reactive = (
            _LOAD_SHARE * np.abs(load) + 2 * _GENERATION_SHARE * plant + _SHUNT_SHARE * np.abs(buses.shunt_pu)
        )
        is_held = buses.holds_voltage & (self._per_bus(generators.in_service.astype(np.float64)).real > 0)
        # One angle in each island is barely held, so that they are all unknown until a PMU gives one.
        angles = np.full(size, 1e3)
        angles[np.unique(self._islands, return_index=True)[1]] = np.pi
        loose = np.concatenate(
            [angles, np.where(is_held, _HELD_VOLTAGE, _FREE_VOLTAGE), [_COMMON_FACTOR] * 2]
        )
        drift = np.concatenate([np.zeros(size), (self._start() - self._state)[size:]])
        return (
            sparse.vstack([rows.real, rows.imag, unit], format="csr"),
            np.concatenate([residuals.real, residuals.imag, drift]),
            np.concatenate([active, reactive + unknown, loose]),
        )

    def _turn_to(self, angles: list[Reading]) -> None:
        """The PMUs' zero of angle is not the file's. In each island, take the offset that most of them agree on."""
        buses = np.array([reading.place for reading in angles])
        offsets = np.array([reading.value for reading in angles]) - self._state[buses]
        for island in np.unique(self._islands[buses]):
            own = offsets[self._islands[buses] == island]
            agreement = np.exp(-0.5 * (wrapped_rad(own[:, None] - own) / _AGREEING_RAD) ** 2).sum(axis=1)
            # Where nothing says which phase is a, three offsets are equally good. The least is then taken.
            liked = wrapped_rad(own[agreement > _AS_GOOD * agreement.max()])
            nearby = np.abs(wrapped_rad(own - liked[np.abs(liked).argmin()])) < np.pi / 3
            self._state[: self._size][self._islands == island] += own[nearby][agreement[nearby].argmax()]

    def _with_generators(self, power_pu: Complexes, sigma_pu: Complexes) -> tuple[Complexes, Complexes]:
        """A bus's units share its injection and its load as they do in the file."""
        at, load = self._network.generators.bus_position, self._network.buses.load_pu
        sizes = np.abs(self._generator_pu)
        shares = sizes / np.maximum(self._per_bus(sizes).real[at], 1e-12)
        generator_pu = shares * (power_pu[self._injections] + load)[at]
        doubt_pu = shares * _LOAD_SHARE * np.abs(load[at]) + (1 - shares) * _GENERATION_SHARE * sizes
        sigmas_pu = _in_quadrature(shares * sigma_pu[self._injections][at], doubt_pu * (1 + 1j))
        return np.append(power_pu, generator_pu), np.append(sigma_pu, sigmas_pu)

    def _reading_sigma_pu(self, size_pu: Floats) -> Complexes:
        return _in_quadrature(_POWER_SHARE * size_pu * (1 + 1j), self.floor_pu)

    def _per_bus(self, of_generators: Floats | Complexes) -> Complexes:
        total = np.zeros(self._size, np.complex128)
        np.add.at(total, self._network.generators.bus_position, of_generators)
        return total


def _solved(network: Network) -> tuple[Complexes, Complexes, bool]:
    """The voltages and the generators' powers; the file's own, if it does not solve."""
    for reactive_limits in (True, False):
        if (flow := solve_power_flow(network, reactive_limits=reactive_limits)).converged:
            voltage_pu, generator_pu = flow.voltage_pu, flow.generator_power_pu
            break
    else:
        voltage_pu, generator_pu = (
            network.buses.voltage_pu,
            network.generators.power_pu * network.generators.in_service,
        )
    return np.where(np.abs(voltage_pu) > 0.1, voltage_pu, 1), generator_pu, flow.converged


def _solve(rows: sparse.csr_array, residuals: Floats) -> Floats:
    gain = (rows.T @ rows).tocsc()
    gain += sparse.diags_array(1e-14 * gain.diagonal())  # against rounding, beside a jumper
    factor = splu(gain.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return np.asarray(factor.solve(rows.T @ residuals))


def _root_mean_square(draws: Floats) -> Floats:
    return np.asarray(np.sqrt(np.mean(draws**2, axis=1)))


def _in_quadrature(one: ArrayLike, other: ArrayLike) -> Complexes:
    return np.asarray(np.hypot(np.real(one), np.real(other)) + 1j * np.hypot(np.imag(one), np.imag(other)))
