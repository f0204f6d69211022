"""The memory of rejected readings, so that a lasting fault is not found anew in every set."""

from collections.abc import Iterable

import numpy as np

from phasord.grid._core.incremental import LinearFit
from phasord.grid._core.weights import RowReadings
from phasord.grid.state._bad_data import Removal, agree
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_LASTING_NS = 200_000_000
_FORGET_NS = 500_000_000


class Rejections:
    """The rows that are kept out, and what each last read against what the others expected of it."""

    def __init__(self, count: int) -> None:
        self.is_out: Bools = np.zeros(count, np.bool_)
        self.is_held: Bools = np.zeros(count, np.bool_)
        """Out whatever its own residual says, because its PMU's angles are all turned."""
        self.is_impossible: Bools = np.zeros(count, np.bool_)
        """Out whatever its residual says, because its reading is wrong on its face."""
        self.since_ns: Ints = np.zeros(count, np.int64)
        self.last_ns: Ints = np.zeros(count, np.int64)
        self.sets: Ints = np.zeros(count, np.int64)
        """In how many sets it has been out since `since_ns`."""
        self.reading: Complexes = np.zeros(count, np.complex128)
        self.phases: Complexes = np.full((count, 3), complex(np.nan, np.nan))
        self.expected: Complexes = np.zeros(count, np.complex128)
        self.expected_variance: Floats = np.zeros(count)
        self.reading_variance: Floats = np.zeros(count)
        self.rivals: dict[int, tuple[int, ...]] = {}
        self._doubts: dict[int, tuple[Ints, Floats]] = {}
        self._valid_at_tie = 0

    def add(self, time_ns: int, removals: Iterable[Removal], readings: RowReadings) -> None:
        for row, rivals, doubt_pu in removals:
            is_new = not self.is_out[row] and time_ns - self.last_ns[row] > _FORGET_NS
            if is_new or not self.sets[row]:
                self.since_ns[row], self.sets[row] = time_ns, 0
            self.release([row])
            self.is_out[row] = True
            if doubt_pu is not None:
                buses = np.flatnonzero(doubt_pu > 1e-4)
                self.rivals[row], self._doubts[row] = rivals, (buses, doubt_pu[buses])
                self._valid_at_tie = int(np.count_nonzero(readings.valid))

    def release(self, rows: Iterable[int]) -> None:
        for row in rows:
            self.is_out[row] = self.is_held[row] = self.is_impossible[row] = False
            self.rivals.pop(row, None)
            self._doubts.pop(row, None)

    def bar(self, time_ns: int, impossible: Ints, readings: RowReadings) -> None:
        """Keep out the `impossible` rows, and no longer those that have stopped being so."""
        if len(impossible) or self.is_impossible.any():
            barred = np.flatnonzero(self.is_impossible & readings.valid)
            self.release(np.setdiff1d(barred, impossible, assume_unique=True).tolist())
            self.add(time_ns, map(Removal, impossible[~self.is_impossible[impossible]].tolist()), readings)
            self.is_impossible[impossible] = True

    def reopen_ties(self, readings: RowReadings) -> None:
        """With more channels than there were, a tie may now be settled."""
        if self.rivals and np.count_nonzero(readings.valid) > self._valid_at_tie:
            self.release(list(self.rivals))

    def recovered(self, rows: Ints, fit: LinearFit, readings: RowReadings) -> Ints:
        """Those of `rows` that agree with the rest again.

        A channel with a lasting fault stays out while the rest are too few to show that fault.
        """
        variance = readings.variance[rows] + fit.factor.estimate_variance[rows]
        is_hidden = np.abs(self.reading[rows] - self.expected[rows]) ** 2 < 2 * variance
        is_hidden &= (rows < len(fit.factor.model.structure.points)) & self.is_lasting(rows)
        is_hidden &= fit.factor.estimate_variance[rows] > readings.variance[rows]
        recovered: Ints = rows[
            agree(fit, readings, rows) & ~is_hidden & ~self.is_held[rows] & ~self.is_impossible[rows]
        ]
        return recovered

    def note(
        self, time_ns: int, rows: Ints, fit: LinearFit, readings: RowReadings, phases_pu: Complexes
    ) -> None:
        """Record that `rows` were left out of `fit`, and the evidence against those whose fault showed."""
        self.last_ns[rows] = time_ns
        self.sets[rows] += 1
        shown = rows[~agree(fit, readings, rows) | (self.sets[rows] == 1)]
        self.reading[shown] = readings.value[shown]
        self.reading_variance[shown] = readings.variance[shown]
        self.expected[shown] = fit.predicted[shown]
        self.expected_variance[shown] = fit.factor.estimate_variance[shown]
        points = shown[shown < len(phases_pu)]
        self.phases[points] = phases_pu[points]

    def is_lasting(self, rows: Ints) -> Bools:
        """Out for longer than a short circuit takes to clear."""
        return self.last_ns[rows] - self.since_ns[rows] >= _LASTING_NS

    def lasting(self) -> Ints:
        rows = np.flatnonzero(self.is_out)
        return rows[self.is_lasting(rows)]

    def doubt_pu(self, bus_count: int) -> Floats | None:
        """Per bus: the error that it has if the wrong member of a group was rejected."""
        if not self._doubts:
            return None
        doubt_pu = np.zeros(bus_count)
        buses, sizes = map(np.concatenate, zip(*self._doubts.values(), strict=True))
        np.maximum.at(doubt_pu, buses, sizes)
        return doubt_pu
