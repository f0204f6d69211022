"""The AC power flow, by Newton's method in polar form, with the generators' reactive limits.

The equations have a second, low-voltage solution, which no grid can run at. There, more reactive power lowers
the weakest bus's voltage instead of raising it. A solution that does so is thrown away, and the search begins
again from the voltages of the unloaded grid.

Newton's method holds each generator's own bus. One that regulates a remote bus has its terminal voltage
trimmed by `solve_power_flow`, in an outer loop, as a plant's controller does it. Studies that use
`FlowEquations` leave the terminal voltage where the intact grid had it.
"""

from dataclasses import dataclass, replace

import numpy as np

from phasord.grid._jacobian import Jacobian, as_pairs
from phasord.grid._network import Network
from phasord.grid._power_flow_start import ignores_ratios, level_jumpers, unloaded_voltages
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_SWITCH_BELOW_PU = 1e-3
"""Limits are judged only once the mismatch is this small."""
_LIMIT_SLACK_PU = 1e-7
_LONGEST_ANGLE_STEP_RAD = 1.0
_LONGEST_MAGNITUDE_STEP = 0.25
_SUSPECT_BELOW_PU = 0.85
"""A solution with every voltage above this is not tested for being the low one, which saves a factorisation."""
_COLLAPSED_PU = 0.01
"""A bus with no load balances at no voltage too, whatever current flows into it."""
_REMOTE_TOLERANCE_PU = 1e-6
_LONGEST_TRIM_PU = 0.05
_MOST_TRIMS = 12


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """The result of `solve_power_flow`."""

    converged: bool
    iterations: int
    voltage_pu: Complexes
    """Zero in an island that has no generator."""
    generator_power_pu: Complexes


def solve_power_flow(
    network: Network,
    start_pu: Complexes | None = None,
    tolerance_pu: float = 1e-9,
    *,
    reactive_limits: bool = False,
) -> PowerFlow:
    """Solve every island. One without a reference bus takes its largest generator as the slack.

    With `reactive_limits`, a bus whose generators reach theirs stops holding its voltage. A slack bus
    has no limits.
    """
    equations = FlowEquations(network)
    point = equations.start(start_pu)
    converged = equations.solve(point, reactive_limits, tolerance_pu)
    if converged:
        equations.hold_remote_buses(point, reactive_limits, tolerance_pu)
    return PowerFlow(converged, point.iterations, equations.voltage_pu(), equations.generator_power_pu())


@dataclass(eq=False)
class FlowPoint:
    """A solution, or a guess at one."""

    polar: Floats
    """A row (angle in radians, magnitude) per bus."""
    at_limit: Ints
    """Per bus: 1 at the upper reactive limit, -1 at the lower, and otherwise 0."""
    growth: float = 0.0
    """How many times `FlowEquations.direction_pu` is added to the schedule."""
    iterations: int = 0

    def copy(self) -> "FlowPoint":
        return replace(self, polar=self.polar.copy(), at_limit=self.at_limit.copy(), iterations=0)


class FlowEquations:
    """One network's equations, for the studies that solve them many times.

    Whatever is read from it belongs to the point that `solve` saw last.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.jacobian = Jacobian(network)
        buses, generators = network.buses, network.generators
        on = generators.in_service
        capacity = self.per_bus(np.maximum(generators.maximum_active_pu, 1e-9))
        self.alive, self.slack = _find_slack(network, capacity)
        self.held: Bools = (buses.holds_voltage & (capacity > 0)) | self.slack
        self._setpoint_pu = np.zeros(len(buses))
        self._setpoint_pu[generators.bus_position[on]] = generators.voltage_setpoint_pu[on]
        self._regulating = np.flatnonzero(self.held & ~self.slack)
        self._lowest_pu = self.per_bus(generators.minimum_reactive_pu)[self._regulating]
        self._highest_pu = self.per_bus(generators.maximum_reactive_pu)[self._regulating]
        self.generation_pu = self.per_bus(generators.power_pu.real)
        reactive_pu = self.per_bus(generators.power_pu.imag) * ~self.held
        self._scheduled_pu = self.generation_pu + 1j * reactive_pu - buses.load_pu
        self.most_steps = 25
        """Of Newton's method, between two changes of bus type."""
        self.most_releases = 8
        """Rounds in which a bus may leave its limit again. After them it stays, which ends any cycle."""
        self.direction_pu = np.zeros(len(buses), np.complex128)
        self._excess_pu = np.zeros(len(buses), np.complex128)
        # Beside a jumper, rounding alone leaves a mismatch.
        self._rounding_pu = np.abs(self.jacobian.self_admittance_pu)[:, None] * 1e-15

    def start(self, voltage_pu: Complexes | None = None) -> FlowPoint:
        guess = self.network.buses.voltage_pu if voltage_pu is None else voltage_pu
        guess = np.where(np.abs(guess) > 0.1, guess, 1.0)
        points = [self._point_at(guess)]
        if ignores_ratios(self.network, guess):
            points.append(self._unloaded_point(np.angle(guess)))
            points.sort(key=self._mismatch_size_pu)
        return points[0]

    def free(self, point: FlowPoint) -> Bools:
        """Which entries of `point.polar` are unknowns."""
        free = np.empty(point.polar.shape, np.bool_)
        free[:, 0] = self.alive & ~self.slack
        free[:, 1] = self.alive & (~self.held | (point.at_limit != 0))
        return free

    def solve(self, point: FlowPoint, limits: bool, tolerance_pu: float = 1e-8) -> bool:
        """Move `point` to the solution that a grid can run at."""
        converged = self.iterate(point, limits, tolerance_pu)
        if not converged or not self._is_low_solution(point):
            return converged
        point.polar[:] = self._unloaded_point(point.polar[:, 0]).polar
        return self.iterate(point, limits, tolerance_pu) and not self._is_low_solution(point)

    def iterate(
        self, point: FlowPoint, limits: bool, tolerance_pu: float = 1e-8, pinned: int | None = None
    ) -> bool:
        """Move `point` to a solution nearby, on either half of the PV curve.

        If entry `pinned` of its `polar` is to stay, `growth` moves instead.
        """
        steps = rounds = 0
        free, limit_pu = self.free(point), self._limit_pu(point)
        while True:
            self.jacobian.evaluate(point.polar)
            self._excess_pu = self.jacobian.power_pu - self._scheduled_pu
            if point.growth:
                self._excess_pu -= point.growth * self.direction_pu
            mismatch = as_pairs(limit_pu - self._excess_pu) * free
            worst_pu = (np.abs(mismatch) - self._rounding_pu).max()
            if limits and worst_pu < _SWITCH_BELOW_PU and self._switch(point, rounds < self.most_releases):
                steps, rounds = 0, rounds + 1
                free, limit_pu = self.free(point), self._limit_pu(point)
            elif worst_pu < tolerance_pu:
                return True
            elif steps == self.most_steps or not np.isfinite(worst_pu):
                return False
            else:
                self._step(point, free, mismatch, pinned)
                steps += 1

    def hold_remote_buses(self, point: FlowPoint, limits: bool, tolerance_pu: float) -> None:
        """Move a solution until remote buses are at their set points, or as near as their plants can get.

        Plants that hold one bus move their terminal voltages by the same amount.
        """
        generators = self.network.generators
        if generators.remote_bus_position is None or generators.remote_setpoint_pu is None:
            return
        remote, at = generators.remote_bus_position, generators.bus_position
        units = np.flatnonzero(generators.in_service & (remote >= 0) & (self.held & ~self.slack)[at])
        plants, first = np.unique(at[units], return_index=True)
        targets, wanted_pu = remote[units[first]], generators.remote_setpoint_pu[units[first]]
        for _ in range(_MOST_TRIMS):
            error_pu, side = wanted_pu - point.polar[targets, 1], point.at_limit[plants]
            able = self.free(point)[targets, 1] & (side * error_pu <= 0)
            if np.abs(error_pu[able]).max(initial=0) < _REMOTE_TOLERANCE_PU:
                return
            before = point.copy(), self._setpoint_pu.copy()
            point.at_limit[plants[able]] = 0
            moves_pu = self._terminal_moves_pu(point, plants[able], targets[able], error_pu[able])
            point.polar[plants[able], 1] += moves_pu
            self._setpoint_pu[plants[able]] = point.polar[plants[able], 1]
            if not self.solve(point, limits, tolerance_pu):
                point.polar, point.at_limit, self._setpoint_pu = (
                    before[0].polar,
                    before[0].at_limit,
                    before[1],
                )
                self.solve(point, limits, tolerance_pu)
                return

    def sensitivity(self, free: Bools) -> Floats:
        """How the unknowns move per unit of growth, by the Jacobian as it was last factorised."""
        return self.jacobian.solve(as_pairs(self.direction_pu) * free)

    def wrongly_limited(self, point: FlowPoint) -> Bools:
        """Per bus: it is on a limit, with its voltage on the side of the set point that would free it."""
        wrong = point.at_limit * (point.polar[:, 1] - self._setpoint_pu) > _LIMIT_SLACK_PU
        wrong[self._regulating] &= self._highest_pu > self._lowest_pu
        return wrong

    def voltage_pu(self) -> Complexes:
        return self.jacobian.voltage_pu.copy()

    def generator_power_pu(self) -> Complexes:
        """Units at one bus share a slack's power equally, and stand equally far up their reactive ranges."""
        generators = self.network.generators
        on, at = generators.in_service, generators.bus_position
        low, span = (
            generators.minimum_reactive_pu,
            generators.maximum_reactive_pu - generators.minimum_reactive_pu,
        )
        total_span = self.per_bus(span)[at]
        ranged = on & np.isfinite(total_span) & (total_span > 0)
        equal = 1 / np.maximum(self.per_bus(np.ones(len(on))), 1)[at]
        share = np.divide(span, total_span, out=equal.copy(), where=ranged)
        floor = np.where(ranged, low, 0.0)
        reactive = floor + share * (self._excess_pu.imag - self.per_bus(floor))[at]
        active = generators.power_pu.real + equal * self._excess_pu.real[at]
        power: Complexes = on * (active + 1j * np.where(self.held[at], reactive, generators.power_pu.imag))
        return power

    def reactive_output_pu(self) -> Floats:
        """Per bus: what the generators that hold its voltage supply."""
        return self._excess_pu.imag * self.held

    def per_bus(self, values: Floats) -> Floats:
        """Sum a value of each generator in service into its bus."""
        generators = self.network.generators
        on = generators.in_service
        return np.asarray(
            np.bincount(generators.bus_position[on], values[on], len(self.network.buses)), float
        )

    def _terminal_moves_pu(self, point: FlowPoint, plants: Ints, targets: Ints, error_pu: Floats) -> Floats:
        """One step of Newton's method, on the response of each remote bus to each group of plants."""
        buses, first, group = np.unique(targets, return_index=True, return_inverse=True)
        free, nudge_pu = self.free(point), 1e-6
        self.jacobian.evaluate(point.polar)
        self.jacobian.factorise(free)
        power_pu, response = self.jacobian.power_pu.copy(), np.empty((len(buses), len(buses)))
        for index in range(len(buses)):
            nudged = point.polar.copy()
            nudged[plants[group == index], 1] += nudge_pu
            self.jacobian.evaluate(nudged)
            step = self.jacobian.solve(as_pairs(power_pu - self.jacobian.power_pu) * free)
            response[:, index] = step[buses, 1] * point.polar[buses, 1] / nudge_pu
        moves_pu = np.linalg.lstsq(np.nan_to_num(response), error_pu[first], rcond=1e-4)[0]
        return np.asarray(np.clip(moves_pu[group], -_LONGEST_TRIM_PU, _LONGEST_TRIM_PU), float)

    def _point_at(self, guess_pu: Complexes) -> FlowPoint:
        magnitude = np.where(self.held, self._setpoint_pu, np.abs(guess_pu)) * self.alive
        polar = np.column_stack([np.angle(guess_pu), magnitude])
        return FlowPoint(level_jumpers(self.network, polar, self.held), np.zeros(len(guess_pu), np.int64))

    def _unloaded_point(self, angle_rad: Floats) -> FlowPoint:
        """Only the slack buses keep their angle."""
        by_slack = unloaded_voltages(self.network, np.exp(1j * angle_rad), self.slack | ~self.alive)
        held_pu = np.where(self.held, self._setpoint_pu, 1) * np.exp(1j * np.angle(by_slack))
        return self._point_at(unloaded_voltages(self.network, held_pu, self.held | ~self.alive))

    def _mismatch_size_pu(self, point: FlowPoint) -> float:
        self.jacobian.evaluate(point.polar)
        return float(np.abs(as_pairs(self.jacobian.power_pu - self._scheduled_pu) * self.free(point)).sum())

    def _is_low_solution(self, point: FlowPoint) -> bool:
        free = self.free(point)
        magnitude = np.where(free[:, 1], point.polar[:, 1], np.inf)
        weakest = magnitude.argmin()
        if not _COLLAPSED_PU < magnitude[weakest] < _SUSPECT_BELOW_PU:
            return bool(magnitude[weakest] <= _COLLAPSED_PU)
        reactive = np.zeros(free.shape)
        reactive[weakest, 1] = 1.0
        self.jacobian.factorise(free)
        return bool(self.jacobian.solve(reactive)[weakest, 1] < 0)

    def _limit_pu(self, point: FlowPoint) -> Complexes:
        side = point.at_limit[self._regulating]
        limit = np.zeros(len(point.at_limit), np.complex128)
        limit.imag[self._regulating] = np.where(
            side > 0, self._highest_pu, np.where(side, self._lowest_pu, 0)
        )
        return limit

    def _step(self, point: FlowPoint, free: Bools, mismatch: Floats, pinned: int | None) -> None:
        self.jacobian.factorise(free)
        step, growth = self.jacobian.solve(mismatch), 0.0
        with np.errstate(all="ignore"):  # a singular Jacobian gives NaN, which ends the iteration
            if pinned is not None:
                slope = self.sensitivity(free)
                growth = -step.flat[pinned] / slope.flat[pinned]
                step += growth * slope
            size = np.abs(step)
            excess = max(
                size[:, 0].max() / _LONGEST_ANGLE_STEP_RAD, size[:, 1].max() / _LONGEST_MAGNITUDE_STEP, 1.0
            )
            step[:, 1] *= point.polar[:, 1]
            point.polar += step / excess
            point.growth += float(growth / excess)
        point.iterations += 1

    def _switch(self, point: FlowPoint, may_release: bool) -> bool:
        """Put buses on their limits, and take off those whose voltage has come back. True if any changed."""
        buses = self._regulating
        side, output = point.at_limit[buses], self._excess_pu.imag[buses]
        beyond = (output > self._highest_pu + _LIMIT_SLACK_PU) * 1 - (
            output < self._lowest_pu - _LIMIT_SLACK_PU
        )
        released = self.wrongly_limited(point)[buses] & may_release
        wanted = np.where(side == 0, beyond, side * ~released)
        if np.array_equal(wanted, side):
            return False
        point.at_limit[buses] = wanted
        point.polar[buses[released], 1] = self._setpoint_pu[buses[released]]
        return True


def _find_slack(network: Network, capacity_pu: Floats) -> tuple[Bools, Bools]:
    """The buses in an island that has a generator, and the slack buses."""
    islands = network.islands()
    alive = np.isin(islands, islands[capacity_pu > 0])
    slack = network.buses.is_reference & (capacity_pu > 0)
    for island in np.setdiff1d(islands[alive], islands[slack]):
        slack[np.argmax(np.where(islands == island, capacity_pu, -1))] = True
    return alive, slack
