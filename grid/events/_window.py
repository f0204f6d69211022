"""A sliding window of frequency and voltage at a bounded number of PMUs."""

from typing import NamedTuple

import numpy as np

from phasord.grid._core.activity import displacements
from phasord.grid._core.learnt import Learnt
from phasord.grid._core.windows import Ring
from phasord.kernels._events import track_activity
from phasord.kernels._jit import Floats, Ints


class Recorded(NamedTuple):
    """Row by row to the latest set, with NaN for what is missing."""

    pmus: Ints
    deviation_hz: Floats
    volts: Floats


class SignalWindow:
    """Records at most `capacity` of `count` PMUs; `_core/activity.py` says which."""

    def __init__(self, count: int, capacity: int, period_s: float, window_s: float) -> None:
        self.period_s = period_s
        self.pmus: Ints = np.linspace(0, count - 1, min(count, capacity)).round().astype(np.int64)
        self._ring = Ring(round(window_s / period_s) + 1, 2, len(self.pmus))
        self._activity = np.full((2, 3, count if count > capacity else 0), np.nan)
        self._activity[:, 2] = 0
        self._time_ns: int | None = None

    def add(self, time_ns: int, deviation_hz: Floats, volts: Floats) -> None:
        steps = 1 if self._time_ns is None else round((time_ns - self._time_ns) / 1e9 / self.period_s)
        self._time_ns, row = time_ns, self._ring.advance(steps)
        row[0], row[1] = deviation_hz[self.pmus], volts[self.pmus]
        if self._activity.size:
            track_activity(deviation_hz, self.period_s, self._activity[0])
            track_activity(volts, self.period_s, self._activity[1])

    def recorded(self) -> Recorded:
        rows = self._ring.latest()
        return Recorded(self.pmus.copy(), rows[:, 0], rows[:, 1])

    def hand_over(self, pmu_keys: Ints) -> Learnt:
        """`pmu_keys` has one for each PMU, recorded or not."""
        timing = {"period_s": np.array(self.period_s), "time_ns": np.array(self._time_ns or 0)}
        return {**self._ring.hand_over(pmu_keys[self.pmus]), **timing}

    def take_back(self, pmu_keys: Ints, learnt: Learnt) -> None:
        """Rows of another rate are of no use."""
        if learnt["period_s"] == self.period_s:
            self._ring.take_back(pmu_keys[self.pmus], learnt)
            self._time_ns = int(learnt["time_ns"]) or None

    def follow_activity(self) -> None:
        """Give the movable places to PMUs that swing at least twice as far as those that have them."""
        if not self._activity.size:
            return
        power = self._activity[:, 2].copy()
        power[1] = np.nan_to_num(power[1] / np.maximum(self._activity[1, 1], 1e-3) ** 2)
        score = (power / (np.median(power, axis=1, keepdims=True) + 1e-12)).max(axis=0)
        places, newcomers = displacements(self.pmus, score)
        self.pmus[places] = newcomers
        self._ring.rows[:, :, places] = np.nan
