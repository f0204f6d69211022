"""The memory of rejected readings, so that a lasting fault is not found anew in every set."""

from collections.abc import Iterable

import numpy as np

from phasord.grid._core.incremental import LinearFit
from phasord.grid._core.weights import RowReadings
from phasord.grid.state._bad_data import agree
from phasord.grid.state._ties import Removal
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_LASTING_NS = 200_000_000
_PROVEN_NS = 2 * 10**9
"""A law that has failed for less may have done so through a channel that has since been screened out."""
_FORGET_NS = 500_000_000
_STEADY_SHARE = 0.05
"""A ratio to the truth that stays within this, and its noise, is steady."""


class Rejections:
    """The rows that are kept out, and what each last read against what the others expected of it."""

    def __init__(self, count: int) -> None:
        self.is_out: Bools = np.zeros(count, np.bool_)
        self.is_held: Bools = np.zeros(count, np.bool_)
        """Out whatever its own residual says, because it shares an error with other channels."""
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
        self.voltage: Complexes = np.zeros(count, np.complex128)
        """At the row's bus, which for a law is its from end."""
        self.current: Complexes = np.zeros(count, np.complex128)
        """Of a law's branch."""
        self.steady_ns: Ints = np.zeros(count, np.int64)
        """Since when the reading has been the same multiple of what is expected."""
        self._shown_ns: Ints = np.zeros(count, np.int64)
        self._steady_ratio: Complexes = np.zeros(count, np.complex128)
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
            impossible = impossible[~self.is_held[impossible]]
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

        A channel or a law with a lasting fault stays out while the rest are too few to show that fault.
        """
        variance = readings.variance[rows] + fit.factor.estimate_variance[rows]
        is_hidden = np.abs(self.reading[rows] - self.expected[rows]) ** 2 < 2 * variance
        structure = fit.factor.model.structure
        is_proven_law = (rows >= structure.first_law) & (
            self._shown_ns[rows] - self.since_ns[rows] >= _PROVEN_NS
        )
        is_hidden &= ((rows < len(structure.points)) & self.is_lasting(rows)) | is_proven_law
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
        self._shown_ns[shown] = time_ns
        self.reading[shown] = readings.value[shown]
        self.reading_variance[shown] = readings.variance[shown]
        self.expected[shown] = fit.predicted[shown]
        self.expected_variance[shown] = fit.factor.estimate_variance[shown]
        model, structure = fit.factor.model, fit.factor.model.structure
        self.voltage[shown] = fit.unknowns[structure.bus_column[structure.bus[shown]]]
        laws = shown[shown >= structure.first_law] - structure.first_law
        currents = fit.unknowns[structure.branch_column[laws]] * model.current_unit_pu[laws]
        self.current[laws + structure.first_law] = currents
        points = shown[shown < len(phases_pu)]
        self.phases[points] = phases_pu[points]
        self._follow_ratios(time_ns, points[self.expected[points] != 0])

    def is_recent(self, time_ns: int) -> Bools:
        """Per row: it has just been rejected for its residual."""
        return self.is_out & ~self.is_held & ~self.is_impossible & (time_ns - self.since_ns < _LASTING_NS)

    def is_steady(self, point: int) -> bool:
        """For most of its time out, its error has been one factor, which a gain could undo."""
        return bool(2 * self.steady_ns[point] <= self.since_ns[point] + self.last_ns[point])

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

    def _follow_ratios(self, time_ns: int, points: Ints) -> None:
        expected = self.expected[points]
        ratio = self.reading[points] / expected
        allowed = (_STEADY_SHARE + np.sqrt(self.expected_variance[points]) / np.abs(expected)) * np.abs(ratio)
        has_moved = np.abs(ratio - self._steady_ratio[points]) > allowed
        self._steady_ratio[points[has_moved]], self.steady_ns[points[has_moved]] = ratio[has_moved], time_ns
