"""Which PMUs turn together.

The live network says so where its switching is known. Elsewhere the PMUs show it: the angles of one
synchronous grid swing against each other, but they do not keep drifting apart. So each PMU's frequency is
summed into an angle that slowly forgets, and a wide gap among those angles divides two islands. A difference
of 0.5 Hz shows within a second, and one under 0.07 Hz never does. One PMU that drifts alone is more
likely to be faulty, so it is no island unless the network says so.
"""

import numpy as np

from phasord.kernels._events import track_drift
from phasord.kernels._jit import Floats, Ints

MOST_ISLANDS = 8
_MEMORY_S = 5.0
_APART_TURNS, _TOGETHER_TURNS = 1 / 3, 1 / 9
"""No two groups of machines swing by 120 degrees and stay in step."""


class Islands:
    def __init__(self, pmu_count: int) -> None:
        self.labels: Ints = np.zeros(pmu_count, np.int64)
        """Per PMU. The island with the most PMUs is 0, which also takes those beyond `MOST_ISLANDS`."""
        self.deviation_hz: Floats = np.full(MOST_ISLANDS, np.nan)
        """Per island, for the caller to keep up to date. A silent PMU is taken to turn with its island."""
        self._turns = np.zeros(pmu_count)
        self._wired = self.labels
        self._is_rewired = False

    def follow(self, period_s: float, deviation_hz: Floats) -> None:
        track_drift(deviation_hz, self.deviation_hz, self.labels, period_s, _MEMORY_S, self._turns)

    def wire(self, labels: Ints) -> None:
        """Per PMU: the island of its bus in the network, or -1 if it has no bus."""
        known = labels[labels >= 0]
        self._wired = np.where(labels >= 0, labels, np.bincount(known, minlength=1).argmax())
        self._is_rewired = True

    def regroup(self) -> bool:
        """Bring `labels` up to date, and say whether they have changed."""
        is_calm = not len(self._turns) or (np.ptp(self._turns) < _APART_TURNS and not self.labels.any())
        if is_calm and not self._is_rewired:
            return False
        self._is_rewired = False
        _, groups = np.unique(self._wired * len(self._turns) + self._drifting_groups(), return_inverse=True)
        _, firsts, sizes = np.unique(groups, return_index=True, return_counts=True)
        ranks = np.argsort(np.lexsort((firsts, -sizes)))
        labels, before = np.where(ranks < MOST_ISLANDS, ranks, 0)[groups], self.labels
        self.labels = labels
        return not np.array_equal(labels, before)

    def _drifting_groups(self) -> Ints:
        groups = np.zeros(len(self._turns), np.int64)
        for island in np.flatnonzero(np.bincount(self._wired) > 1):
            members = np.flatnonzero(self._wired == island)
            members = members[np.argsort(self._turns[members])]
            least = np.where(np.diff(self.labels[members]) == 0, _APART_TURNS, _TOGETHER_TURNS)
            own = np.cumsum(np.append(False, np.diff(self._turns[members]) > least))
            sizes = np.bincount(own)
            groups[members] = np.where(sizes[own] > 1, own, sizes.argmax())
        return groups
