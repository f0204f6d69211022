"""The last few seconds of every probe, and a cheap test of whether any of them has just moved.

That test only asks for an examination, so it may well be fooled by a glitch. Each phasor is compared with
its own running mean, turned by what all voltages have turned. Its threshold follows its own noise.
"""

import math
from typing import NamedTuple

import numpy as np

from phasord.grid._core.windows import Ring
from phasord.grid._incidents._excerpt import pace_of
from phasord.kernels import _incidents
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

LENGTH_S = 3.5
_MOST_GUIDES = 64
_MOST_MOVED_PMUS, _MOST_OTHER_PMUS = 100, 20
_MOST_PROBES = 800


class Probes(NamedTuple):
    pmu: Ints
    is_voltage: Bools
    has_phases: Bools
    least_change: Floats
    """A smaller one asks for no examination."""


class RecentPhasors:
    def __init__(self, probes: Probes, period_s: float) -> None:
        self.probes, self.period_s = probes, period_s
        count, length = len(probes.pmu), math.ceil(LENGTH_S * pace_of(period_s) / period_s)
        self._phased = np.flatnonzero(probes.is_voltage & probes.has_phases)
        # Each cell of these rings holds a phasor in single precision, which halves a large site's memory.
        self._phasors = Ring(length, count, is_lazy=True)
        self._unbalance = Ring(length, 2 * len(self._phased), is_lazy=True)
        self._times_ns = np.zeros(length, np.int64)
        voltages = np.flatnonzero(probes.is_voltage)
        self._guides = voltages[:: len(voltages) // _MOST_GUIDES + 1].copy()
        self._previous = np.zeros(len(self._guides), np.complex128)
        self._state = np.zeros((5, count), np.float32)
        self._state[[_incidents.REAL, _incidents.IMAGINARY]] = np.nan
        self._state[_incidents.FLOOR] = probes.least_change**2 + 1e-12

    def add(self, time_ns: int, phasor_pu: Complexes, phases_pu: Complexes) -> bool:
        """True if something has moved."""
        self._times_ns[self._phasors.count % len(self._times_ns)] = time_ns
        row = self._phasors.recycle().view(np.float32)
        _incidents.keep_unbalance(phases_pu, self._phased, self._unbalance.recycle().view(np.complex64))
        turn = _incidents.common_turn(phasor_pu, self._guides, self._previous)
        return (
            _incidents.keep_and_compare(phasor_pu.view(np.float64), turn, self.period_s, self._state, row) > 0
        )

    def movement(self) -> Floats:
        """Per probe: how far it has moved of late, where 1 is its threshold."""
        return np.asarray(np.sqrt(self._state[_incidents.PEAK]), np.float64)

    def has_read(self) -> Bools:
        return np.asarray(np.isfinite(self._state[_incidents.REAL]))

    def most_moved(self) -> Ints:
        """All probes of the PMUs that have moved most, and of a few others from all over the grid."""
        pmu = self.probes.pmu
        if len(pmu) <= _MOST_PROBES and pmu.max(initial=0) < _MOST_MOVED_PMUS:
            return np.arange(len(pmu))
        peaks = np.zeros(pmu.max() + 1, np.float32)
        np.maximum.at(peaks, pmu, self._state[_incidents.PEAK])
        moved = np.argpartition(-peaks, min(_MOST_MOVED_PMUS, len(peaks) - 1))[:_MOST_MOVED_PMUS]
        is_chosen = np.zeros(len(peaks), np.bool_)
        is_chosen[moved] = is_chosen[:: len(peaks) // _MOST_OTHER_PMUS + 1] = True
        chosen = np.flatnonzero(is_chosen[pmu])
        return np.sort(chosen[np.argsort(-peaks[pmu[chosen]], kind="stable")[:_MOST_PROBES]])

    def since(self, from_ns: int, probes: Ints) -> tuple[Ints, Complexes]:
        """The times from then on, and a row of these probes for each."""
        rows = self._rows(from_ns)
        return self._times_ns[rows], self._phasors.rows.view(np.complex64)[np.ix_(rows, probes)].astype(
            np.complex128
        )

    def unbalance_since(self, from_ns: int, probes: Ints) -> tuple[Ints, Complexes]:
        """Which of these probes are voltages with three phases, and their zero and negative sequences."""
        phased = np.flatnonzero(self.probes.is_voltage[probes] & self.probes.has_phases[probes])
        pairs = self._unbalance.rows.view(np.complex64).reshape(len(self._times_ns), len(self._phased), 2)
        columns = np.searchsorted(self._phased, probes[phased])
        return phased, pairs[np.ix_(self._rows(from_ns), columns)].astype(np.complex128)

    def _rows(self, from_ns: int) -> Ints:
        count, length = self._phasors.count, len(self._times_ns)
        rows = np.arange(max(count - length, 0), count) % length
        return np.asarray(rows[self._times_ns[rows] >= from_ns])
