"""A grid that swings: machines and their controls, joined by the network's algebraic equations.

Heun's method steps the machines, and the network is solved at each of its two stages. Steps end
exactly on each change. Loads are constant admittances, so the network has a solution through any fault.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from phasord.grid import InputError, Network, solve_power_flow
from phasord.grid.generators import Machines
from phasord.grid.generators._coefficients import instant_reactances, machine_records, resting_states
from phasord.kernels import _machine
from phasord.kernels._jit import Complexes, Floats
from phasord.kernels._power_plants import PLANT_SIZE, VALVE, add_sources, plant_rates
from phasord.simulator._dynamic_faults import FaultedLine, ShortCircuit
from phasord.simulator._dynamic_machines import Controls, plant_records, with_typical_machines
from phasord.simulator._plant import Change, Truth

_LONGEST_STEP_S = 1 / 120
_FREQUENCY_LAG_S = 0.04
_NOISE_KNOT_S, _NOISE_MEMORY_S = 0.1, 20.0
_SALIENCY_TOLERANCE_PU, _SALIENCY_ROUNDS = 1e-7, 200


class DynamicPlant:
    """A grid that starts from its power flow, and swings when `changes` disturb it.

    Generators that `machines` leaves out get typical data; `self.machines` has them all. `changes`
    may be an endless iterator, in order of time. Each load wanders at random by `load_noise` of its
    size. `inputs(time_s)`, if given, takes the place of the controls: it returns each generator's field
    voltage, and its mechanical power on the network's base. `forcing(time_s)` leaves the controls at work, and
    returns what is added to each generator's voltage set point, and to its mechanical power.

    `Truth.signals` holds, per generator, `delta_rad` (not wrapped), `speed_pu`, `eq1_pu`, `ed1_pu`,
    `field_voltage` and `mechanical_power`.
    """

    def __init__(
        self,
        network: Network,
        machines: Machines | None = None,
        *,
        seed: int = 0,
        nominal_hz: float | None = None,
        changes: Iterable[Change] = (),
        controls: Controls | None = None,
        load_noise: float = 0.005,
        inputs: Callable[[float], tuple[Floats, Floats]] | None = None,
        forcing: Callable[[float], tuple[Floats, Floats]] | None = None,
    ) -> None:
        flow = solve_power_flow(network)
        if not flow.converged or not network.generators.in_service.any():
            raise InputError("the network's power flow has no solution, so there is no state to start from")
        controls = controls or Controls()
        self.network = self._now = network
        self.nominal_hz = nominal_hz or network.nominal_hz or 60.0
        self.machines = with_typical_machines(network, flow.generator_power_pu, machines)
        self._records = machine_records(self.machines, network, self.nominal_hz)
        self._sizes = self.machines.base_mva / network.base_mva
        self._voltage = flow.voltage_pu
        self._start_magnitude = np.where(self._voltage == 0, 1.0, np.abs(self._voltage))
        self._states = self._steady_states(flow.generator_power_pu)
        self._plants = plant_records(network, self.machines, controls, self._states, self._voltage)
        self._currents = np.zeros(len(self.machines), np.complex128)
        self._is_salient = not np.array_equal(*instant_reactances(self.machines))
        self._step_s = min(_LONGEST_STEP_S, controls.exciter_s / 2, _quickest_circuit_s(self.machines) / 2)
        self._inputs, self._forcing = inputs, forcing
        self._noise = _LoadNoise(len(network.buses), load_noise, seed)
        in_order = changes if isinstance(changes, Iterator) else sorted(changes, key=lambda c: c.time_s)
        self._changes = iter(in_order)
        self._next_change = next(self._changes, None)
        self._short_circuit: ShortCircuit | None = None
        self._time_s = 0.0
        self._offset_hz, self._rocof_hz_s = np.zeros((2, len(network.buses)))
        self._connect()

    def advance(self, time_s: float) -> Truth:
        while self._next_change and self._next_change.time_s <= time_s:
            self._run_until(self._next_change.time_s)
            self._now = self._next_change.apply(self._now)
            if isinstance(self._next_change.apply, ShortCircuit):
                self._short_circuit = self._next_change.apply
            self._next_change = next(self._changes, None)
            self._connect()
        self._run_until(time_s)
        states, voltage, y = self._states, self._voltage, self._branch_admittances
        start, end = voltage[self._now.branches.from_position], voltage[self._now.branches.to_position]
        at_from, at_to = y.from_from * start + y.from_to * end, y.to_from * start + y.to_to * end
        if line := self._faulted:
            feeding_pu = line.end_currents_pu(voltage)
            at_from[line.branch] += feeding_pu[0]
            at_to[line.branch] += feeding_pu[1]
        forced_pu = self._forcing(time_s)[1] if self._forcing else 0.0
        signals = {
            "delta_rad": states[:, _machine.ANGLE],
            "speed_pu": 1 + states[:, _machine.SLIP],
            "eq1_pu": states[:, _machine.EQ1],
            "ed1_pu": states[:, _machine.ED1],
            "field_voltage": states[:, _machine.FIELD],
            "mechanical_power": states[:, _machine.TORQUE] * self._sizes + forced_pu,
        }
        return Truth(
            time_s,
            self._now,
            voltage,
            at_from,
            at_to,
            self._currents.copy(),
            self.nominal_hz + self._offset_hz,
            self._rocof_hz_s,
            signals,
            other_sequences=line.other_sequences(voltage) if line else (),
        )

    def _steady_states(self, power_pu: Complexes) -> Floats:
        states = np.zeros((len(self.machines), PLANT_SIZE))
        voltages = [complex(self._voltage[bus] or 1) for bus in self.network.generators.bus_position]
        currents = np.conj(power_pu / self._sizes / voltages)
        states[:, : _machine.SIZE] = resting_states(self._records, np.array(voltages), currents)
        states[:, VALVE] = states[:, _machine.TORQUE]
        return states

    def _connect(self) -> None:
        """Factorise the network as it now stands, and let the voltages jump."""
        network, plants = self._now, self._plants
        plants["size"] = self._sizes * network.generators.in_service
        self._load_admittance = network.buses.load_at(self._start_magnitude).conj() / self._start_magnitude**2
        islands = network.islands()
        is_dead = ~np.isin(islands, islands[plants["bus"][network.generators.in_service]])
        diagonal = self._load_admittance + is_dead
        np.add.at(diagonal, plants["bus"], plants["size"] * plants["admittance"])
        matrix = network.bus_admittance() + sparse.diags_array(diagonal)
        self._faulted, fault = None, self._short_circuit
        if fault and fault.phases and network.branches.in_service[network.find_named_branch(fault.branch)]:
            machines_pu = plants["size"] * plants["admittance"]
            self._faulted = FaultedLine(network, fault, self._load_admittance, machines_pu)
            matrix += self._faulted.admittance()
        self._solve = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}).solve
        self._branch_admittances = network.branch_admittances()
        self._load_admittance[is_dead] = 0
        self._states = self._states.copy()
        for _ in range(3):  # the loads' wandering follows the voltage of the solution before
            self._rates = self._evaluate(self._states, self._time_s)

    def _run_until(self, time_s: float) -> None:
        span_s = time_s - self._time_s
        if span_s < 1e-9:
            return
        count = math.ceil(span_s / self._step_s - 1e-6)
        step_s = span_s / count
        for _ in range(count):
            before = self._voltage
            self._time_s += step_s
            ahead = self._evaluate(self._states + step_s * self._rates, self._time_s)
            self._states = self._states + (step_s / 2) * (self._rates + ahead)
            self._rates = self._evaluate(self._states, self._time_s)
            # A jump at a change falls between steps, so it leaves no spike in the frequency.
            offset_hz = np.angle(self._voltage * before.conj()) / (2 * np.pi * step_s)
            self._rocof_hz_s = (offset_hz - self._offset_hz) / _FREQUENCY_LAG_S
            self._offset_hz = self._offset_hz + step_s * self._rocof_hz_s
        self._time_s = time_s

    def _evaluate(self, states: Floats, time_s: float) -> Floats:
        """Solve the network for these states, and return their rates."""
        if self._inputs:
            states[:, _machine.FIELD], power_pu = self._inputs(time_s)
            states[:, _machine.TORQUE] = power_pu / self._sizes
        wandering = self._noise.at(time_s) * self._load_admittance
        for _ in range(_SALIENCY_ROUNDS):
            guess = self._voltage
            injections = wandering * guess
            add_sources(self._records, self._plants, states, guess, injections)
            self._voltage = self._solve(injections)
            if not self._is_salient or np.abs(self._voltage - guess).max() < _SALIENCY_TOLERANCE_PU:
                break
        rates = np.empty_like(states)
        plant_rates(self._records, self._plants, states, self._voltage, rates, self._currents)
        if self._forcing:
            setpoint_pu, power_pu = self._forcing(time_s)
            rates[:, _machine.FIELD] += setpoint_pu * self._plants["exciter_gain"] / self._plants["exciter_s"]
            rates[:, _machine.SLIP] += power_pu / (2 * self.machines.h * self._sizes)
        return rates


class _LoadNoise:
    """An Ornstein-Uhlenbeck process per bus, drawn at fixed knots, whatever the frame rate."""

    def __init__(self, size: int, sigma: float, seed: int) -> None:
        self._random = np.random.default_rng(seed)
        self._kick = sigma * math.sqrt(2 * _NOISE_KNOT_S / _NOISE_MEMORY_S)
        self._knot = 0
        self._level, self._change = np.zeros((2, size))

    def at(self, time_s: float) -> Floats:
        while time_s > (self._knot + 1) * _NOISE_KNOT_S:
            self._knot += 1
            self._level += self._change
            kicks = self._kick * self._random.standard_normal(len(self._level))
            self._change = kicks - self._level * (_NOISE_KNOT_S / _NOISE_MEMORY_S)
        return np.asarray(self._level + (time_s / _NOISE_KNOT_S - self._knot) * self._change)


def _quickest_circuit_s(machines: Machines) -> float:
    """The least short-circuit time constant, which bounds the step of an explicit method."""
    return float(
        np.min(
            [
                machines.td10 * machines.xd1 / machines.xd,
                machines.tq10 * machines.xq1 / machines.xq,
                machines.td20 * machines.xd2 / machines.xd1,
                machines.tq20 * machines.xq2 / machines.xq1,
            ]
        )
    )
