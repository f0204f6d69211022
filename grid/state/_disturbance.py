"""Widening the variances while the PMUs' filters disagree about a fast change.

A P filter follows a step within two cycles. An M filter spreads it over as much as 0.3 s, starting before
it, and overshoots. For that long no state fits both kinds, and rejecting what disagrees would leave a small
sigma on the view of whichever kind is in the majority.

How far a reading is from the truth is then about as large as its change between sets. So each variance gains
the square of that change, which is held and let fade, since a reading also stands still at the top of an
overshoot. The sigma of each bus gains the change of its own estimate, because PMUs of one kind err together.

This begins only when several rows fail while several PMUs have been moving for two sets running. A bad
channel moves alone, and a switching that all filters see alike fails few rows, so those are still rejected.
It ends as soon as the plain variances fit again.
"""

from collections import deque

import numpy as np

from phasord.grid._core.equations import Structure
from phasord.grid._core.incremental import LinearFit
from phasord.grid._core.weights import RowReadings
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_JUMP_SCORE = 10.0
_LEAST_FAILING_ROWS = 3
_LEAST_MOVING_PMUS = 2
_NOISE_SIGMAS, _LEAST_MOVE = 8.0, 0.003
"""A reading has moved if it has changed by so many sigmas of its noise, and by this share of itself."""
_FADE_S = 0.06
_LONGEST_S = 1.0
"""No filter rings for longer, so what still disagrees after this is wrong."""


class Disturbance:
    def __init__(self, structure: Structure, least_size_pu: Floats) -> None:
        self.variance_pu: Floats | None = None
        """Per bus: what its sigma gains, while the variances are widened."""
        self._structure, self._least_size_pu = structure, least_size_pu
        errors = structure.meters.errors.select(slice(len(structure.points)))
        self._least_move = np.hypot(_NOISE_SIGMAS * errors.noise, _LEAST_MOVE)
        self._least_move_pu = _NOISE_SIGMAS * errors.floor_pu
        self._sets: deque[RowReadings] = deque(maxlen=3)
        self._added: Floats | None = None
        self._last_unknowns: Complexes = np.zeros(0, np.complex128)
        self._time_ns, self._began_ns = -1, 0

    @property
    def is_on(self) -> bool:
        return self._added is not None

    @property
    def last(self) -> RowReadings | None:
        """The set before the present one."""
        return self._sets[-2] if len(self._sets) > 1 else None

    def follow(self, time_ns: int, readings: RowReadings, last_fit: LinearFit | Complexes) -> None:
        if time_ns == self._time_ns:
            return
        step_s, self._time_ns = (time_ns - self._time_ns) / 1e9, time_ns
        self._sets.append(readings)
        self._last_unknowns = last_fit.unknowns if isinstance(last_fit, LinearFit) else last_fit
        if self._added is not None and self.variance_pu is not None:
            kept = np.exp(-2 * step_s / _FADE_S)
            self._added = np.maximum(kept * self._added, self._moves(readings, self._sets[-2]))
            self.variance_pu = kept * self.variance_pu
            if time_ns - self._began_ns > _LONGEST_S * 1e9:
                self.ends(0)

    def begins(self, failing_rows: int) -> bool:
        if failing_rows < _LEAST_FAILING_ROWS or len(self._sets) < 3:
            return False
        oldest, last, now = self._sets
        moves = self._moves(now, last), self._moves(last, oldest)
        pmus = self._structure.points.pmu_position
        if all(len(np.unique(pmus[move > 0])) >= _LEAST_MOVING_PMUS for move in moves):
            self._added, self._began_ns = np.maximum(*moves), self._time_ns
            self.variance_pu = np.zeros(len(self._structure.bus_column))
        return self.is_on

    def ends(self, failing_rows: int) -> None:
        """The plain variances fit all but so many rows."""
        if failing_rows < _LEAST_FAILING_ROWS:
            self._added = self.variance_pu = None

    def widened(self, readings: RowReadings) -> RowReadings:
        assert self._added is not None
        added = np.pad(self._added, (0, len(readings.variance) - len(self._added)))
        return readings._replace(variance=readings.variance + added)

    def note_state(self, fit: LinearFit) -> None:
        assert self.variance_pu is not None
        now, last = map(self._structure.voltages, (fit.unknowns, self._last_unknowns))
        change = now - _common_turn(self._sets[-1], self._sets[-2]) * last
        self.variance_pu = np.maximum(self.variance_pu, np.abs(change) ** 2)

    def _moves(self, now: RowReadings, before: RowReadings) -> Floats:
        """Per point: the square of its change, or 0 if that could be noise."""
        points = slice(len(self._least_move))
        value = now.value[points]
        change = np.abs(value - _common_turn(now, before) * before.value[points])
        least = self._least_move * np.maximum(np.abs(value), self._least_size_pu) + self._least_move_pu
        return np.where(now.valid[points] & before.valid[points] & (change > least), change**2, 0.0)


def have_jumped(now: RowReadings, before: RowReadings, rows: Ints) -> Bools:
    """Whether each of `rows` has changed since `before`, beyond the turn that all phasors share."""
    change = np.abs(now.value[rows] - _common_turn(now, before) * before.value[rows]) ** 2
    variance = np.minimum(now.variance[rows], before.variance[rows])
    jumped: Bools = before.valid[rows] & (change > _JUMP_SCORE * variance)
    return jumped


def _common_turn(now: RowReadings, before: RowReadings) -> complex:
    """What an off-nominal frequency does to every phasor. The median is deaf to the few that jump."""
    sample = slice(None, None, len(now.value) // 400 + 1)
    products = now.value[sample] * before.value[sample].conj()
    if not len(products := products[products != 0]):
        return 1
    mean = np.exp(1j * np.angle(np.sum(products / np.abs(products))))
    return complex(mean * np.exp(1j * np.median(np.angle(products / mean))))
