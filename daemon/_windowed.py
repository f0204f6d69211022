"""The analytics that gather sets into a window, and now and then give it to a job."""

import math
from abc import abstractmethod
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from phasord.daemon._analytic import Analytic, Sample
from phasord.grid._core.learnt import Learnt
from phasord.kernels._jit import Ints

_FIRST_WAIT_S = 15.0
_SLACK_NS = 500_000
"""Stamps at 60 frames/s are not whole nanoseconds apart, so a set that is this early counts as on time."""


class Schedule:
    """When each part of a window is next fitted. There is a part for each of `intervals_s`; mostly one.

    The `pace` is one of:

    - `doubling`: after 15 s or `first_wait_s`, and then after ever longer waits up to the interval, since
      a young window changes quickly;
    - `steady`: at once, and then an interval after each fit;
    - `on the clock`: at whole multiples of the interval, whenever the data began.

    Copying and publishing happen between frames, so many parts are taken `batch` at a time, and no more
    than `parts_per_s`.
    """

    def __init__(
        self,
        intervals_s: ArrayLike,
        pace: Literal["doubling", "steady", "on the clock"] = "doubling",
        *,
        first_wait_s: float = math.inf,
        batch: int = 1,
        parts_per_s: float = math.inf,
    ) -> None:
        self._intervals_ns: Ints = np.rint(np.atleast_1d(intervals_s) * 1e9).astype(np.int64)
        self._pace, self._batch, self._parts_per_s = pace, batch, parts_per_s
        self._first_wait_ns = round(min(_FIRST_WAIT_S, first_wait_s) * 1e9)
        self._due_ns = np.zeros_like(self._intervals_ns)
        self._began_ns: int | None = None
        self._next_ns = 0
        self._starts_at_once = pace == "steady"

    @property
    def longest_interval_s(self) -> float:
        return float(self._intervals_ns.max()) / 1e9

    def is_due(self, time_ns: int) -> bool:
        if self._began_ns is None:
            self._began_ns = time_ns
            self._next_ns = time_ns if self._starts_at_once else int(self._after(time_ns).min())
            self._due_ns[:] = self._next_ns
        return time_ns + _SLACK_NS >= self._next_ns

    def overdue_s(self, time_ns: int) -> float:
        return (time_ns + _SLACK_NS - self._next_ns) / 1e9

    def hurry(self, time_ns: int) -> None:
        """Make every part due, now or at the first set."""
        self._starts_at_once = True
        self._due_ns = np.minimum(self._due_ns, time_ns)
        self._next_ns = min(self._next_ns, time_ns)

    def bring_forward(self, part: int, time_ns: int) -> None:
        """Make one part due no later than this."""
        self._due_ns[part] = min(self._due_ns[part], time_ns)
        self._next_ns = min(self._next_ns, time_ns)

    def take(self, time_ns: int, period_s: float) -> list[int]:
        """The parts to fit now, which are then no longer due."""
        due = np.flatnonzero(self._due_ns <= time_ns + _SLACK_NS)
        if len(due) > self._batch:
            # A part with a short interval must not queue behind thousands that have long ones.
            urgency = ((time_ns - self._due_ns[due]) / 1e9 + 1) / (self._intervals_ns[due] / 1e9) ** 3
            due = np.sort(due[np.argpartition(-urgency, self._batch)[: self._batch]])
        self._due_ns[due] = self._after(time_ns)[due]
        paced_ns = max(self._next_ns, time_ns - round(period_s * 1e9)) + round(
            1e9 * len(due) / self._parts_per_s
        )
        self._next_ns = max(paced_ns, int(self._due_ns.min()))
        return list(due.tolist())

    def batches(self) -> list[list[int]]:
        """Every part."""
        parts = list(range(len(self._due_ns)))
        return [parts[start : start + self._batch] for start in parts[:: self._batch]]

    def _after(self, time_ns: int) -> Ints:
        intervals_ns = self._intervals_ns
        if self._pace == "on the clock":
            return ((time_ns + _SLACK_NS) // intervals_ns + 1) * intervals_ns
        if self._pace == "doubling" and self._began_ns is not None:
            intervals_ns = np.minimum(intervals_ns, max(time_ns - self._began_ns, self._first_wait_ns))
        return time_ns + intervals_ns


class WindowedAnalytic(Analytic):
    """The constructor sets `schedule`. What the window holds is also fitted when a recording ends."""

    schedule: Schedule
    time_ns = 0
    """Of the latest set."""
    fits_before_adding: ClassVar[bool] = False
    """For a window of blocks: the set at which a fit is due opens the next block."""

    @abstractmethod
    def add(self, sample: Sample) -> None:
        """Put a set into the window."""

    @abstractmethod
    def fit(self, parts: list[int], is_last: bool) -> None:
        """Give a copy of the window, or of these parts of it, to a job."""

    def may_fit(self) -> bool:
        """While False, a fit that is due waits. Otherwise one that finds the last still running is skipped."""
        return True

    def process(self, sample: Sample) -> None:
        self.time_ns = sample.time_ns
        if not self.fits_before_adding:
            self.add(sample)
        while self.schedule.is_due(sample.time_ns) and self.may_fit():
            self.fit(self.schedule.take(sample.time_ns, sample.period_s), is_last=False)
        if self.fits_before_adding:
            self.add(sample)

    def finish(self) -> None:
        for parts in self.schedule.batches() if self.time_ns else ():
            self.fit(parts, is_last=True)

    def take_back(self, learnt: Learnt) -> None:
        """A subclass fills its window too. One that starts full is worth fitting at once."""
        self.schedule.hurry(self.time_ns)
