"""Weeks of readings in bounded memory.

Frames are averaged into blocks of half a minute. Once there are enough of those, neighbours are merged, up to
half an hour; the network's laws are linear, so a mean obeys them as each frame does. Once the record is full,
older blocks are thinned out rather than merged, since it is the difference between blocks that calibrates.

The record holds readings and not conclusions, so it stays true whatever is later learnt about the network.
Each block notes how the branches were switched and tapped. What is handed over is free of the map's `gain`
and `shift_deg`, and so outlives an edit of those.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasord.grid._channels import Channel, PointKind, Points
from phasord.grid._core.learnt import Deferred, Learnt, describe_reading, fingerprints, matching
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.windows import Block, BlockMeans
from phasord.grid._measurements import Measurements
from phasord.grid._network import Network
from phasord.kernels._jit import Complexes, Floats, Ints

DAY_NS = 86_400 * 10**9
_SHORTEST_NS, _LONGEST_NS = 30 * 10**9, 1800 * 10**9
_BLOCK_COUNTS = 64, 360
_MOST_VALUES = 750_000
"""Channels times blocks. With the branches' settings, they take about 15 MB."""
_MOST_MISSED = 0.25
"""A channel that missed more of a merged block is absent from it."""
_MOVEMENT = 0.02
"""How far a phasor may have stood from a block's mean while it was absent."""


class LongBlock(NamedTuple):
    start_ns: int
    end_ns: int
    frames: int
    mean_pu: NDArray[np.complex64]
    """Per phasor channel, in the order of `PhasorRows`."""
    variance_pu: NDArray[np.float32]
    settings: NDArray[np.float32]
    """See `branch_settings`. NaN for a branch that changed during the block."""


class PhasorRows(NamedTuple):
    """The map's rows that are phasors, point by point."""

    row: Ints
    point: Ints
    phase: Ints
    """0 also for a positive sequence."""

    @classmethod
    def of(cls, points: Points) -> "PhasorRows":
        point, phase = np.nonzero(points.channel_rows >= 0)
        return cls(points.channel_rows[point, phase], point, phase)


def branch_settings(network: Network) -> NDArray[np.float32]:
    """Shape (5, branches): closed, ratio, reactance, and the reactors at either end."""
    branches = network.branches
    reactors = branches.from_shunt_pu.imag, branches.to_shunt_pu.imag
    return np.array([branches.in_service, branches.tap, branches.reactance_pu, *reactors], np.float32)


def _map_factors(rows: Sequence[Channel]) -> Complexes:
    """What the map multiplies each reading by."""
    return np.array([row.gain * cmath.exp(1j * math.radians(row.shift_deg)) for row in rows])


class Record:
    """Holds up to `length_s` of every mapped phasor."""

    def __init__(self, live: LiveGrid, length_s: float) -> None:
        self._live, self._length_ns = live, round(length_s * 1e9)
        points, rows = live.channels.points, PhasorRows.of(live.channels.points)
        self._rows = rows
        self._channels = [live.channels.channels[row] for row in rows.row.tolist()]
        self._factors = _map_factors(self._channels)
        self._is_phase = points.channel_rows[rows.point, 1] >= 0
        self._is_voltage = points.kind[rows.point] == PointKind.VOLTAGE
        by_row = replace(
            points, kind=points.kind[rows.point], sigma=np.array([row.sigma for row in self._channels])
        )
        # Its blocks are closed from here, before it would close them itself.
        longer_s = 2e-9 * _SHORTEST_NS
        self._means = BlockMeans(by_row, np.arange(len(rows.row)), longer_s, longer_s)
        self._capacity = int(np.clip(_MOST_VALUES // len(rows.row), *_BLOCK_COUNTS))
        self._blocks: list[LongBlock] = []
        self._start_ns: int | None = None
        self._last_ns = 0

    @property
    def span_ns(self) -> int:
        return self._blocks[-1].end_ns - self._blocks[0].start_ns if self._blocks else 0

    def warm_up(self) -> None:
        self._means.warm_up()
        _ = self._keys  # slow to make, and first needed with the first block

    def add(self, time_ns: int, measurements: Measurements) -> None:
        if self._start_ns is not None and time_ns - self._start_ns >= _SHORTEST_NS:
            self._close_block()
        if self._start_ns is None:
            self._start_ns = time_ns
        if len(self._rows.row) > len(measurements.phasor_pu):
            whole = measurements.phasor_pu[self._rows.point]
            phases = measurements.phases_pu[self._rows.point, self._rows.phase]
            measurements = replace(
                measurements, phasor_pu=np.where(self._is_phase & (whole == whole), phases, whole)
            )
        self._means.add(time_ns, measurements)
        self._last_ns = time_ns

    def blocks(self) -> tuple[LongBlock, ...]:
        """Oldest first. They never change afterwards."""
        self._close_block()
        return tuple(self._blocks)

    def append(self, block: Block, end_ns: int) -> None:
        """Add a block of means, which the live grid has been following."""
        settings = branch_settings(self._live.switched)
        settings[:, self._live.changed_ns > block.start_ns] = np.nan
        oldest_ns = end_ns - self._length_ns
        blocks = self._blocks = [old for old in self._blocks if oldest_ns <= old.end_ns <= block.start_ns]
        blocks.append(
            LongBlock(block.start_ns, end_ns, block.frames, block.mean_pu, block.variance_pu, settings)
        )
        if len(blocks) > _BLOCK_COUNTS[0]:
            spans_ns = [second.end_ns - first.start_ns for first, second in pairwise(blocks)]
            if spans_ns[at := int(np.argmin(spans_ns))] <= _LONGEST_NS:
                blocks[at : at + 2] = [self._merged(blocks[at], blocks[at + 1])]
        while len(blocks) > self._capacity:
            starts_ns = np.array([old.start_ns for old in blocks])
            gaps = (starts_ns[2:] - starts_ns[:-2]) / (end_ns - starts_ns[1:-1] + DAY_NS)
            del blocks[1 + int(np.argmin(gaps[:-1]))]

    def hand_over(self) -> Learnt:
        """All but the block that is still open."""
        if not (blocks := tuple(self._blocks)):
            return {}
        factors, (keys, branch_keys), file = self._factors, self._keys, self._live.file

        def assemble() -> Learnt:
            columns = dict(zip(LongBlock._fields, map(np.array, zip(*blocks, strict=True)), strict=True))
            columns["mean_pu"] /= factors.astype(np.complex64)
            columns["variance_pu"] /= np.abs(factors).astype(np.float32) ** 2
            return {
                "keys": keys,
                "branch_keys": branch_keys,
                "file_settings": branch_settings(file),
                **columns,
            }

        return Deferred(assemble)

    def take_back(self, learnt: Learnt) -> None:
        """A channel or a branch that is new is absent from the earlier blocks."""
        factors, (keys, branch_keys) = self._factors, self._keys
        count, file = len(learnt["frames"]), branch_settings(self._live.file)
        means = np.full((count, len(keys)), np.nan, np.complex64)
        variances = np.full(means.shape, np.nan, np.float32)
        now, earlier = matching(keys, learnt["keys"])
        means[:, now] = learnt["mean_pu"][:, earlier] * factors[now]
        variances[:, now] = learnt["variance_pu"][:, earlier] * np.abs(factors[now]) ** 2
        settings = np.full((count, *file.shape), np.nan, np.float32)
        now, earlier = matching(branch_keys, learnt["branch_keys"])
        old = learnt["settings"][..., earlier]
        # A value that was only ever the file's follows an edit of the file. Switching is history.
        is_the_files = old == learnt["file_settings"][:, earlier]
        is_the_files[:, 0] = False
        settings[..., now] = np.where(is_the_files, file[:, now], old)
        times = (learnt[name].tolist() for name in ("start_ns", "end_ns", "frames"))
        self._blocks = list(map(LongBlock, *times, means, variances, settings))

    @cached_property
    def _keys(self) -> tuple[Ints, Ints]:
        file = self._live.file
        base_kv = file.buses.base_kv[self._live.channels.points.bus_position[self._rows.point]].tolist()
        readings = (describe_reading(row)[:-2] for row in self._channels)  # all but the gain and the shift
        base_mva = float(file.base_mva)
        return (
            fingerprints((*each, base_mva) for each in zip(readings, base_kv, strict=True)),
            fingerprints(file.branch_names),
        )

    def _close_block(self) -> None:
        if self._start_ns is not None:
            closed = self._means.blocks(self._last_ns)
            if closed and closed[-1].start_ns >= self._start_ns:
                self.append(closed[-1], self._last_ns)
            self._start_ns = None

    def _merged(self, first: LongBlock, second: LongBlock) -> LongBlock:
        frames = first.frames + second.frames
        agreement = np.nansum((first.mean_pu * second.mean_pu.conj())[self._is_voltage])
        means = np.array([first.mean_pu, second.mean_pu * np.exp(1j * np.angle(agreement))])
        shares = np.array([[first.frames], [second.frames]]) / frames * (means == means)
        missed = 1 - shares.sum(axis=0)
        shares /= np.where(missed <= _MOST_MISSED, 1 - missed, np.nan)
        mean = (shares * np.nan_to_num(means)).sum(axis=0)
        variance = (shares**2 * np.nan_to_num([first.variance_pu, second.variance_pu])).sum(axis=0)
        variance += np.abs(_MOVEMENT * missed * mean) ** 2
        settings = np.where(first.settings == second.settings, first.settings, np.float32(np.nan))
        return LongBlock(
            first.start_ns,
            second.end_ns,
            frames,
            mean.astype(np.complex64),
            variance.astype(np.float32),
            settings,
        )


class Readings(NamedTuple):
    """A record as arrays, with the blocks along the last axis."""

    start_ns: Ints
    end_ns: Ints
    frames: Ints
    phasor_pu: Complexes
    """Per point."""
    variance_pu: Floats
    """Of either part."""
    phase_errors: NDArray[np.complex64]
    """Per phasor channel: the logarithm of its reading over what its point's positive sequence implies."""
    settings: NDArray[np.float32]

    @classmethod
    def of(cls, rows: PhasorRows, blocks: Sequence[LongBlock]) -> "Readings":
        starts, ends, frames, means, variances, settings = (
            np.stack(column, axis=-1) for column in zip(*blocks, strict=True)
        )
        firsts, counts = np.flatnonzero(rows.phase == 0), np.bincount(rows.point)[:, None]
        upright = means * np.exp(2j * np.pi / 3 * rows.phase)[:, None]
        phasor_pu = np.asarray(np.add.reduceat(upright, firsts) / counts, complex)
        with np.errstate(all="ignore"):
            phase_errors = np.log((upright / phasor_pu[rows.point]).astype(np.complex64))
        variance_pu = np.add.reduceat(variances.astype(float), firsts) / counts**2
        return cls(starts, ends, frames, phasor_pu, variance_pu, phase_errors, settings)

    @property
    def time_s(self) -> Floats:
        """Of each block's middle, since the first began."""
        return np.asarray((self.start_ns - self.start_ns[0] + (self.end_ns - self.start_ns) / 2) / 1e9)
