"""Whether a branch is being read now.

A line's or a transformer's estimate is a fit of the past, and comes once a minute or less. It stays `ok` for
a time after its PMU has gone, and `switched out` for a time after a reclosing. The page must know better.
"""

import numpy as np

from phasord.grid import ChannelMap, Measurements
from phasord.grid._core.live import LiveGrid
from phasord.kernels._jit import Ints

_UNREAD_AFTER_NS = 2 * 10**9
"""So that a lost frame or two do not make a table flicker."""
_LEAST_CURRENT_PU = 0.01
"""Above an instrument's noise on a dead line."""


class BranchReadings:
    def __init__(self) -> None:
        self._channels: ChannelMap | None = None
        self._latest: Measurements | None = None
        self._due_ns: Ints = np.zeros(0, np.int64)
        self._read_ns: Ints = np.zeros(0, np.int64)

    def note(self, time_ns: int, live: LiveGrid, measurements: Measurements) -> None:
        if live.channels is not self._channels:
            self._channels = live.channels
            self._due_ns, self._read_ns = np.full((2, len(live.channels.points)), time_ns)
        self._latest = measurements
        self._due_ns[measurements.due] = time_ns
        self._read_ns[~np.isnan(measurements.phasor_pu.real)] = time_ns

    def unread(self, live: LiveGrid) -> list[str]:
        """The branches that have a metered end at which no current is read."""
        if live.channels is not self._channels:
            return []
        points = live.channels.points
        ends = 2 * points.branch_position + points.at_from_end
        is_lost, is_on_branch = self._due_ns - self._read_ns > _UNREAD_AFTER_NS, points.branch_position >= 0
        if not is_lost.any():
            return []
        lost_ends = np.setdiff1d(ends[is_on_branch & is_lost], ends[is_on_branch & ~is_lost])
        return [live.file.branch_names[position] for position in np.unique(lost_ends // 2).tolist()]

    def is_carrying(self, live: LiveGrid, position: int) -> bool:
        """Whether it is closed, with a current at every end that is read."""
        if live.channels is not self._channels or not self._latest:
            return False
        currents_pu = np.abs(self._latest.phasor_pu[live.channels.points.branch_position == position])
        least_pu = np.fmin.reduce(currents_pu, initial=np.nan)
        return bool(live.network.branches.in_service[position] and least_pu > _LEAST_CURRENT_PU)
