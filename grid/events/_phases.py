"""Watching three phases one by one.

The estimators see only the positive sequence, in which the error of one phase is a third of its size. Set
side by side, the phases show it whole. Three things are told apart:

1. **A lost phase**: one voltage or current has gone while the other two are alike. Whether a fuse has blown
   or a pole is open, the positive sequence no longer fits the network's equations, so it is left out.
2. **A faulty voltage transformer**: one phase departs from the other two by more than the class allows, and
   those two agree. The grid can do that too, but then it shows elsewhere: another voltage nearby departs
   in the same way, or unbalanced currents make the drop along a branch differ by phase. So an instrument
   is blamed only if these leave most of the departure unexplained.
3. **An unbalanced voltage**: too much negative sequence, with no single phase to blame. Two swapped phases
   are not counted, since the state estimator and the lines name that mistake and its cure.
"""

from typing import NamedTuple

import numpy as np

from phasord.grid._channels import PointKind, Points
from phasord.grid._core.mistakes import BACKWARDS
from phasord.grid._measurements import Measurements
from phasord.grid._network import Network
from phasord.kernels import _screens
from phasord.kernels._jit import Bools, Floats, Ints

_LEAST_DEPARTURE = 0.02
"""Untransposed lines and uneven loads ordinarily stay below this."""
_LEAST_UNEXPLAINED = 0.016
"""The departures of two sound transformers of class 0.5 differ by 0.005 at one sigma."""
_ANGLE_BY_CLASS = 1.164
"""Class 0.5 allows 0.5 % and 20 minutes, which is 0.582 crad."""
_STANDING_SHARE = 0.85
"""Of the limit, for a phase that is blamed already."""
_LIVE_PU = 0.5
_LEAST_CURRENT_A = 20.0
"""An open line reads a few amperes, unevenly."""
_ZERO_SEQUENCE_IMPEDANCE = 3.0
"""That of an overhead line, over its positive-sequence impedance."""


class _Witnesses(NamedTuple):
    """A row for each way in which a voltage's unbalance may be real. Indices are into the watched points."""

    voltage: Ints
    other_voltage: Ints
    """At the same bus or across a branch, or -1."""
    current: Ints
    """On that branch, or -1."""
    impedance_pu: Floats


class PhaseWatch:
    """Arrays are per watched point: those of the map that have three phases."""

    def __init__(self, network: Network, points: Points) -> None:
        self.points: Ints = np.flatnonzero(points.channel_rows[:, 1] >= 0)
        self.is_voltage: Bools = points.kind[self.points] == PointKind.VOLTAGE
        self.states = np.zeros(len(self.points), _screens.PHASES)
        self._class = points.accuracy_class[self.points] / 100
        # Two sound phases differ by twice the class at most. A point's sigma is that of three averaged.
        noise = 2 * points.sigma[self.points] * 3**0.5
        self._size_limit = np.maximum(_LEAST_DEPARTURE, 2 * self._class + noise)
        self._angle_limit = np.maximum(_LEAST_DEPARTURE, 2 * _ANGLE_BY_CLASS * self._class + noise)
        base_amperes = network.base_amperes()[points.bus_position[self.points]]
        self._least_pu = np.where(self.is_voltage, _LIVE_PU, _LEAST_CURRENT_A / base_amperes)
        self._witnesses = _find_witnesses(network, points, self.points)
        self._is_blamed = np.zeros(len(self.points), np.bool_)

    def warm_up(self) -> None:
        phases_pu, phasor_pu = np.zeros((0, 3), np.complex128), np.zeros(0, np.complex128)
        _screens.watch_phases(
            0, self.points[:0], self.is_voltage, self._least_pu, phases_pu, self.states, phasor_pu
        )

    def read(self, time_ns: int, measurements: Measurements) -> None:
        """Blanks, in `measurements.phasor_pu`, the points that have lost a phase."""
        watched = self.points, self.is_voltage, self._least_pu
        _screens.watch_phases(time_ns, *watched, measurements.phases_pu, self.states, measurements.phasor_pu)

    def negative_sequence(self) -> Floats:
        """Over the positive sequence. NaN for currents, for a dead bus, and where two phases are swapped."""
        positive, negative, zero = (self.states[f"{name}_pu"] for name in ("positive", "negative", "zero"))
        is_live = np.maximum(positive, negative) + zero > _LIVE_PU
        is_shown = self.is_voltage & is_live & (negative <= BACKWARDS * np.maximum(positive, zero))
        return np.where(is_shown, negative / np.maximum(positive, 1e-3), np.nan)

    def faulty(self) -> Bools:
        """The points of which one phase is lost, or is read by a faulty voltage transformer."""
        states = self.states
        departure = np.take_along_axis(states["departures"], states["phase"][:, None], 1)[:, 0]
        size, share = np.abs(departure), np.where(self._is_blamed, _STANDING_SHARE, 1.0)
        is_odd = self.is_voltage & (states["others_pu"] > _LIVE_PU)
        is_odd &= (
            np.maximum(np.abs(departure.real) / self._size_limit, np.abs(departure.imag) / self._angle_limit)
            > share
        )
        is_odd &= share * states["disagreement"] < np.minimum(size / 2, 0.1) + 2 * self._class
        if is_odd.any():
            is_odd &= size - self._accounted_for(is_odd) > share * np.maximum(size / 2, _LEAST_UNEXPLAINED)
        self._is_blamed = is_odd
        faulty: Bools = is_odd | states["is_left_out"]
        return faulty

    def _accounted_for(self, chosen: Bools) -> Floats:
        """The largest part of each chosen voltage's departure that the grid around it could have made."""
        states, witnesses = self.states, self._witnesses
        rows = chosen[witnesses.voltage]
        voltage, other, current = (
            witnesses.voltage[rows],
            witnesses.other_voltage[rows],
            witnesses.current[rows],
        )
        phase = states["phase"][voltage]
        own, others = states["departures"][voltage, phase], states["departures"][other, phase]
        is_heard = (other >= 0) & (states["others_pu"][other] > _LIVE_PU)
        shared = is_heard * np.maximum((others * own.conj()).real / np.abs(own), 0)
        unbalanced_pu = states["negative_pu"][current] + _ZERO_SEQUENCE_IMPEDANCE * states["zero_pu"][current]
        # A sequence voltage lifts one phase and lowers the mean of the other two by half as much.
        dropped = (current >= 0) * 1.5 * witnesses.impedance_pu[rows] * unbalanced_pu
        accounted = np.zeros(len(chosen))
        np.maximum.at(accounted, voltage, shared + dropped)
        return accounted


def _find_witnesses(network: Network, points: Points, watched: Ints) -> _Witnesses:
    voltages: dict[int, list[int]] = {}
    currents: dict[int, int] = {}
    for index, point in enumerate(watched.tolist()):
        if points.kind[point] == PointKind.VOLTAGE:
            voltages.setdefault(int(points.bus_position[point]), []).append(index)
        elif points.kind[point] == PointKind.CURRENT:
            currents[int(points.branch_position[point])] = index
    rows = [
        (one, other, -1, 0.0) for own in voltages.values() for one in own for other in own if one != other
    ]
    branches = network.branches
    impedance_pu = np.hypot(branches.resistance_pu, branches.reactance_pu).tolist()
    for branch, ends in enumerate(
        zip(branches.from_position.tolist(), branches.to_position.tolist(), strict=True)
    ):
        for near, far in (ends, ends[::-1]):
            rows += [
                (one, other, currents.get(branch, -1), impedance_pu[branch])
                for one in voltages.get(near, ())
                for other in voltages.get(far, [-1])
            ]
    columns = np.array(rows, np.float64).reshape(-1, 4).T
    voltage, other_voltage, current = columns[:3].astype(np.int64)
    return _Witnesses(voltage, other_voltage, current, columns[3])
