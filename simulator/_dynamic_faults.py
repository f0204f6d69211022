"""A short circuit of any type at any point of a line, by symmetrical components.

The fault divides the line's series impedance, and the charging stays at its ends. A current that is drawn at
the share m of its length then comes as 1 - m from the one end and as m from the other.

The negative- and zero-sequence networks are passive, so each is one impedance as seen from the fault, and
the type of fault says how those two load the positive sequence. The machines are stepped on the positive
sequence alone; the other two follow from its current.

Network files hold no data for those two, so they are typical. A line has three times its impedance in the
zero sequence, and 0.6 of its charging. A machine shows its sub-transient admittance to both. A transformer
that shifts the phase, or steps down to a machine's voltage, has a delta on its lower side and a grounded
star on the other. Loads take no zero sequence.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from phasord.grid import Network
from phasord.kernels._jit import Complexes
from phasord.simulator._plant import Phasors

FaultedPhases: TypeAlias = Literal["AG", "BG", "CG", "AB", "BC", "CA", "ABG", "BCG", "CAG", "ABC"]

_ZERO_SEQUENCE_IMPEDANCE, _ZERO_SEQUENCE_CHARGING = 3.0, 0.6
_HIGHEST_DELTA_KV = 35.0
_LEAK_PU = 1e-6
"""To ground at every bus, so that a part with no other path to it has a solution."""


@dataclass(frozen=True)
class ShortCircuit:
    """As the `apply` of a `Change`, it leaves the network as it is, and the plant takes note of it."""

    branch: str
    distance: float
    phases: FaultedPhases | None
    """None ends the fault."""
    resistance_pu: float = 0.0

    def __call__(self, network: Network) -> Network:
        return network


class _Sequence(NamedTuple):
    """One of the two passive networks, while the fault draws a current of 1 pu from it."""

    impedance_pu: complex
    phasors: Phasors


class FaultedLine:
    """`loads_pu` is each bus's admittance, and `machines_pu` each generator's."""

    def __init__(
        self, network: Network, fault: ShortCircuit, loads_pu: Complexes, machines_pu: Complexes
    ) -> None:
        assert fault.phases
        branches, self._machines_pu = network.branches, machines_pu
        self.branch = branch = network.find_named_branch(fault.branch)
        self._ends = np.array([branches.from_position[branch], branches.to_position[branch]])
        self._shares = np.array([1 - fault.distance, fault.distance])
        negative = self._passive(network.with_branches(shift_rad=-branches.shift_rad), loads_pu)
        zero = self._passive(*_zero_sequence(network))
        impedance_pu, *ratios = _connection(fault, zero.impedance_pu, negative.impedance_pu)
        self._others = list(zip(ratios, (zero.phasors, negative.phasors), strict=True))
        self._admittance_pu = 1 / (impedance_pu + self._inner_impedance_pu(network))
        self._size = len(network.buses)

    def admittance(self) -> sparse.csr_array:
        """What the fault adds to the positive-sequence admittance matrix."""
        values = self._admittance_pu * np.outer(self._shares, self._shares).ravel()
        places = np.repeat(self._ends, 2), np.tile(self._ends, 2)
        return sparse.csr_array((values, places), shape=(self._size, self._size))

    def end_currents_pu(self, voltage_pu: Complexes) -> Complexes:
        """The positive-sequence currents that feed the fault from the line's two ends."""
        return np.asarray(self._shares * self._admittance_pu * (self._shares @ voltage_pu[self._ends]))

    def other_sequences(self, voltage_pu: Complexes) -> tuple[Phasors, ...]:
        """The zero and the negative sequence, at these positive-sequence voltages."""
        current_pu = self.end_currents_pu(voltage_pu).sum()
        return tuple(
            Phasors(*(ratio * current_pu * column for column in phasors)) for ratio, phasors in self._others
        )

    def _inner_impedance_pu(self, network: Network) -> complex:
        """That of the line's two parts in parallel."""
        branches = network.branches
        whole_pu = branches.resistance_pu[self.branch] + 1j * branches.reactance_pu[self.branch]
        return complex(self._shares.prod() * whole_pu)

    def _passive(self, network: Network, shunts_pu: Complexes) -> _Sequence:
        diagonal, drawn = shunts_pu + _LEAK_PU, np.zeros(len(shunts_pu), np.complex128)
        np.add.at(diagonal, network.generators.bus_position, self._machines_pu)
        drawn[self._ends] = self._shares
        voltage = spsolve((network.bus_admittance() + sparse.diags_array(diagonal)).tocsc(), -drawn)
        at_from, at_to = network.branch_currents(voltage)
        at_from[self.branch] += self._shares[0]
        at_to[self.branch] += self._shares[1]
        of_machines = -self._machines_pu * voltage[network.generators.bus_position]
        impedance_pu = self._inner_impedance_pu(network) - self._shares @ voltage[self._ends]
        return _Sequence(impedance_pu, Phasors(voltage, at_from, at_to, of_machines))


def _zero_sequence(network: Network) -> tuple[Network, Complexes]:
    """The network, and the admittance to ground that transformers with a delta add at each bus."""
    branches, kv = network.branches, network.buses.base_kv
    ends = np.array([branches.from_position, branches.to_position])
    higher = np.where(kv[ends[0]] >= kv[ends[1]], *ends)
    lower_kv = kv[ends].min(axis=0)
    has_delta = (branches.shift_rad != 0) | ((lower_kv <= _HIGHEST_DELTA_KV) & (lower_kv < kv[higher]))
    grounding_pu = np.zeros(len(kv), np.complex128)
    leakage_pu = branches.resistance_pu + 1j * branches.reactance_pu
    np.add.at(grounding_pu, higher, (has_delta & branches.in_service) / leakage_pu)
    factor = np.where(branches.is_transformer, 1.0, _ZERO_SEQUENCE_IMPEDANCE)
    zero = network.with_branches(
        resistance_pu=factor * branches.resistance_pu,
        reactance_pu=factor * branches.reactance_pu,
        charging_pu=_ZERO_SEQUENCE_CHARGING * branches.charging_pu,
        in_service=branches.in_service & ~has_delta,
    )
    return zero, grounding_pu


def _connection(
    fault: ShortCircuit, zero_pu: complex, negative_pu: complex
) -> tuple[complex, complex, complex]:
    """The impedance that the positive sequence sees; and the zero and negative sequences' currents over its."""
    letters, resistance_pu = (fault.phases or "").removesuffix("G"), fault.resistance_pu
    if len(letters) == 3:
        return resistance_pu + 1e-9j, 0, 0
    # The formulas are for phase A as the odd one out. Another phase turns the two sequences against each other.
    odd = letters if len(letters) == 1 else ({*"ABC"} - {*letters}).pop()
    turn = np.exp(2j * np.pi / 3 * "ABC".index(odd))
    ground_pu = zero_pu + 3 * resistance_pu
    if len(letters) == 1:
        return negative_pu + ground_pu, 1 / turn, turn
    if letters == fault.phases:
        return negative_pu + resistance_pu, 0, -turn
    to_ground = negative_pu / (negative_pu + ground_pu)
    return ground_pu * to_ground, -to_ground / turn, (to_ground - 1) * turn
