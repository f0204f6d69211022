"""The physics behind the simulated PMUs, and the simplest kind: a power flow with moving load."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from phasord.grid import InputError, Network, solve_power_flow
from phasord.kernels._jit import Complexes, Floats


class Phasors(NamedTuple):
    """One sequence of the whole grid, per unit."""

    voltage_pu: Complexes
    from_current_pu: Complexes
    to_current_pu: Complexes
    generator_current_pu: Complexes


@dataclass(frozen=True, eq=False)
class Truth:
    """The grid at one instant, per unit. Phasors turn against the nominal frequency, as a PMU's do."""

    time_s: float
    network: Network
    """With the breakers and taps as they stand."""
    voltage_pu: Complexes
    from_current_pu: Complexes
    to_current_pu: Complexes
    generator_current_pu: Complexes
    frequency_hz: Floats
    """Per bus."""
    rocof_hz_s: Floats
    signals: dict[str, Floats] = field(default_factory=dict)
    """Whatever else a plant knows. Channels read `field_voltage` and `mechanical_power` (per generator)
    and `tap` (per branch) from here."""
    unbalance: dict[tuple[str, int], Complexes] = field(default_factory=dict)
    """Phases a, b and c where unbalanced, by ("voltage", bus), ("from", branch) or ("to", branch)."""
    other_sequences: tuple[Phasors, ...] = ()
    """The zero and the negative sequence, while an unbalanced fault lasts."""


class Plant(Protocol):
    @property
    def network(self) -> Network: ...

    @property
    def nominal_hz(self) -> float: ...

    def advance(self, time_s: float) -> Truth:
        """The truth at a time no earlier than the last one asked for."""


class Change(NamedTuple):
    """Something that happens to the network at an instant, such as a trip or a tap step."""

    time_s: float
    apply: Callable[[Network], Network]


def switch_branch(time_s: float, name: str, closed: bool = False) -> Change:
    """A change that opens or closes a branch."""

    def apply(network: Network) -> Network:
        in_service = network.branches.in_service.copy()
        in_service[network.find_named_branch(name)] = closed
        return network.with_branches(in_service=in_service)

    return Change(time_s, apply)


class SteadyPlant:
    """A grid that passes from one power flow to the next.

    `load_scale(time_s)` multiplies the loads, as one number or one per bus, and generation follows;
    by default each load wanders by about 2 %. Voltages are interpolated between power flows
    `solve_every_s` apart. Currents come from those voltages, so Kirchhoff's laws hold at every frame.
    """

    def __init__(
        self,
        network: Network,
        *,
        seed: int = 0,
        nominal_hz: float | None = None,
        load_scale: Callable[[float], Floats | float] | None = None,
        changes: Sequence[Change] = (),
        frequency_swing_hz: float = 0.02,
        solve_every_s: float = 1.0,
        reactive_limits: bool = False,
    ) -> None:
        self.network = network
        self.nominal_hz = nominal_hz or network.nominal_hz or 60.0
        random = np.random.default_rng(seed)
        self._load_scale = load_scale or _wandering(random, len(network.buses))
        self._changes = sorted(changes, key=lambda change: change.time_s)
        self._swing_hz = frequency_swing_hz * np.array([0.7, 0.3])
        self._swing_rad_s = 2 * np.pi / np.array([47.0, 13.0])
        self._solve_every_s = solve_every_s
        self._reactive_limits = reactive_limits
        self._now = network
        self._guesses_pu = [network.buses.voltage_pu]
        self._solved: dict[int, tuple[Complexes, Complexes]] = {}

    def advance(self, time_s: float) -> Truth:
        while self._changes and self._changes[0].time_s <= time_s:
            self._now = self._changes.pop(0).apply(self._now)
            self._solved.clear()
            # From an outage's state, Newton's method may reach a solution that no grid would hold.
            self._guesses_pu = [self.network.buses.voltage_pu, self._guesses_pu[-1]]
        whole, fraction = divmod(time_s / self._solve_every_s, 1.0)
        knot = int(whole)
        self._solved.pop(knot - 1, None)
        voltage, current = self._solution(knot)
        if fraction > 0:
            next_voltage, next_current = self._solution(knot + 1)
            voltage, current = (
                voltage + fraction * (next_voltage - voltage),
                current + fraction * (next_current - current),
            )
        phase = self._swing_rad_s * time_s
        turn = np.exp(2j * np.pi * np.sum(self._swing_hz / self._swing_rad_s * (1 - np.cos(phase))))
        frequency_hz = np.full(len(voltage), self.nominal_hz + self._swing_hz @ np.sin(phase))
        rocof_hz_s = np.full(len(voltage), self._swing_hz * self._swing_rad_s @ np.cos(phase))
        voltage = voltage * turn
        return Truth(
            time_s,
            self._now,
            voltage,
            *self._now.branch_currents(voltage),
            current * turn,
            frequency_hz,
            rocof_hz_s,
        )

    def _solution(self, knot: int) -> tuple[Complexes, Complexes]:
        """Bus voltages and generator currents."""
        if knot not in self._solved:
            time_s, network = knot * self._solve_every_s, self._now
            load = network.buses.load_pu * self._load_scale(time_s)
            growth = load.real.sum() / total if (total := network.buses.load_pu.real.sum()) else 1.0
            power = network.generators.power_pu
            loaded = network.with_buses(load_pu=load).with_generators(
                power_pu=power.real * growth + 1j * power.imag
            )
            for guess_pu in self._guesses_pu:
                flow = solve_power_flow(loaded, guess_pu, reactive_limits=self._reactive_limits)
                if flow.converged:
                    break
            else:
                raise InputError(
                    f"the power flow has no solution at {time_s:g} s, with the load at {growth:.0%}"
                )
            self._guesses_pu = [flow.voltage_pu]
            terminal = flow.voltage_pu[network.generators.bus_position]
            self._solved[knot] = (
                flow.voltage_pu,
                np.conj(flow.generator_power_pu / np.where(terminal == 0, 1, terminal)),
            )
        return self._solved[knot]


def _wandering(random: np.random.Generator, size: int) -> Callable[[float], Floats]:
    rad_s = 2 * np.pi / random.uniform(30.0, 180.0, size)
    phase = random.uniform(0.0, 2 * np.pi, size)
    return lambda time_s: 1 + 0.01 * np.sin(2 * np.pi * time_s / 300) + 0.01 * np.sin(rad_s * time_s + phase)
