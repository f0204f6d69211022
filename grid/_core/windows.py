"""Sliding windows: a ring of the latest rows, and the means of blocks of frames.

Both are bounded in memory, and both can hand over what they hold and take it back; see `learnt`.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from phasord.grid._channels import PointKind, Points
from phasord.grid._core.learnt import Deferred, Learnt, matching
from phasord.grid._measurements import Measurements
from phasord.kernels._jit import Floats, Ints
from phasord.kernels._phasor_blocks import add_frame, average_block

_MOST_VALUES = 1_500_000
"""Twelve bytes each, so 18 MB: a large grid gets fewer and longer blocks."""
_BLOCK_COUNTS = 24, 180
_MOST_GUIDES = 500
"""This many voltages give the angle by which a whole frame has turned as well as all of them do."""
_LONGEST_WAIT_NS = 2 * 10**9
"""For a set in which every source is due."""


class Ring:
    """The latest `length` rows of one shape. What is missing is NaN."""

    def __init__(
        self, length: int, *shape: int, dtype: DTypeLike = np.float64, is_lazy: bool = False
    ) -> None:
        """One that `is_lazy` starts as zeros, which take neither time nor memory until they are written."""
        size = length, *shape
        self.rows: Floats = np.zeros(size, dtype) if is_lazy else np.full(size, np.nan, dtype)
        """In no particular order."""
        self.count = 0
        """How many rows have been started, whether or not they are still held."""

    @property
    def newest(self) -> Floats:
        row: Floats = self.rows[(self.count - 1) % len(self.rows)]
        return row

    def advance(self, steps: int = 1) -> Floats:
        """Start as many empty rows, and return the newest for filling."""
        if steps > 1:
            self.rows[(self.count + np.arange(min(steps, len(self.rows)))) % len(self.rows)] = np.nan
        self.count += steps
        if steps == 1:
            self.newest.fill(np.nan)
        return self.newest

    def recycle(self) -> Floats:
        """Start a row that still holds the oldest, for a caller that reads it as it overwrites it."""
        self.count += 1
        return self.newest

    def latest(self, count: int | None = None) -> Floats:
        """A copy of the last `count` rows, or of all, oldest first."""
        count = len(self.rows) if count is None else min(count, len(self.rows))
        return self.rows[np.arange(self.count - count, self.count) % len(self.rows)]

    def hand_over(self, keys: Ints) -> Learnt:
        """`keys` has one for each signal, which is the last axis."""
        return {"keys": keys, "rows": self.latest()}

    def take_back(self, keys: Ints, learnt: Learnt) -> None:
        """The ring may be longer or shorter than it was."""
        now, earlier = matching(keys, learnt["keys"])
        rows = learnt["rows"][-len(self.rows) :]
        self.count = len(rows)
        self.rows[: len(rows), ..., now] = rows[..., earlier]


class Block(NamedTuple):
    start_ns: int
    frames: int
    mean_pu: NDArray[np.complex64]
    """Per point; NaN for one that was absent for most of the block."""
    variance_pu: NDArray[np.float32]


class BlockMeans:
    """Holds `length_s` of the `chosen` points. Each frame costs one pass over them."""

    def __init__(self, points: Points, chosen: Ints, length_s: float, least_block_s: float = 1.0) -> None:
        count = int(np.clip(_MOST_VALUES // max(len(chosen), 1), *_BLOCK_COUNTS))
        self.length_ns = round(length_s * 1e9)
        self.block_ns = max(self.length_ns // count, round(least_block_s * 1e9))
        self._chosen = chosen
        self._sigma = points.sigma[chosen]
        voltages = chosen[points.kind[chosen] == PointKind.VOLTAGE]
        self._guides = voltages[:: len(voltages) // _MOST_GUIDES + 1].copy()
        self._previous = np.zeros(len(self._guides), np.complex128)
        self._sums = np.zeros((len(chosen), 4))
        self._blocks: deque[Block] = deque()
        self._frames = 0
        self._start_ns = self._last_ns = 0

    def warm_up(self) -> None:
        none = self._chosen[:0]
        add_frame(self._previous, none, none, self._previous, self._sums)
        average_block(self._sums[:0], 1, self._sigma, np.zeros(0, np.complex64), np.zeros(0, np.float32))

    def add(self, time_ns: int, measurements: Measurements) -> None:
        """With sources of several rates, only the sets for which all are due count, if there are any."""
        if time_ns - self._last_ns < _LONGEST_WAIT_NS and not measurements.due.all():
            return
        if time_ns - self._start_ns >= self.block_ns:
            self.close_block()
        if not self._frames:
            self._start_ns = time_ns
        add_frame(measurements.phasor_pu, self._chosen, self._guides, self._previous, self._sums)
        self._frames += 1
        self._last_ns = time_ns

    def close_block(self) -> None:
        if self._frames:
            self._blocks.append(self._open_block())
            self._sums.fill(0.0)
            self._frames = 0
            self._forget(self._last_ns)

    def blocks(self, time_ns: int) -> tuple[Block, ...]:
        """All that the window holds at `time_ns`, oldest first. They never change afterwards."""
        self.close_block()
        self._forget(time_ns)
        return tuple(self._blocks)

    def hand_over(self, point_keys: Ints) -> Learnt:
        """`point_keys` has one for each point of the map."""
        blocks, width = [*self._blocks, *([self._open_block()] if self._frames else [])], len(self._chosen)
        return Deferred(
            lambda: {
                "keys": point_keys[self._chosen],
                "sigma": self._sigma,
                "start_ns": np.array([block.start_ns for block in blocks], np.int64),
                "frames": np.array([block.frames for block in blocks], np.int64),
                "mean_pu": np.array([block.mean_pu for block in blocks], np.complex64).reshape(-1, width),
                "variance_pu": np.array([block.variance_pu for block in blocks], np.float32).reshape(
                    -1, width
                ),
            }
        )

    def take_back(self, point_keys: Ints, learnt: Learnt) -> None:
        """A point that is new, or is read differently now, is absent from the earlier blocks."""
        now, earlier = matching(point_keys[self._chosen], learnt["keys"])
        if not len(now):
            return
        means = np.full((len(learnt["frames"]), len(self._chosen)), np.nan, np.complex64)
        variances = np.full(means.shape, np.nan, np.float32)
        means[:, now], variances[:, now] = learnt["mean_pu"][:, earlier], learnt["variance_pu"][:, earlier]
        # The part of a variance that is the declared noise follows the declaration.
        more_noise = (self._sigma[now] ** 2 - learnt["sigma"][earlier] ** 2) / learnt["frames"][:, None]
        variances[:, now] = np.maximum(variances[:, now] + more_noise * np.abs(means[:, now]) ** 2, 0)
        self._blocks = deque(
            map(Block, learnt["start_ns"].tolist(), learnt["frames"].tolist(), means, variances)
        )

    def _open_block(self) -> Block:
        mean, variance = np.empty(len(self._chosen), np.complex64), np.empty(len(self._chosen), np.float32)
        average_block(self._sums, self._frames, self._sigma, mean, variance)
        return Block(self._start_ns, self._frames, mean, variance)

    def _forget(self, time_ns: int) -> None:
        while self._blocks and time_ns - self._blocks[0].start_ns > self.length_ns:
            self._blocks.popleft()
