"""When to review the lasting rejections, and spreading that work over the sets."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from phasord.grid._core.incremental import LinearFit
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.weights import RowReadings
from phasord.grid.state._rejections import Rejections
from phasord.grid.state._review import Evidence, Review, Verdict
from phasord.kernels._jit import Bools

_LOOK_EVERY_NS = 100_000_000
_CLOCKS_EVERY_NS = 500_000_000
_FIRST_WAIT_NS, _LONGEST_WAIT_NS = 10**9, 60 * 10**9
_COLLAPSED_LOOKS = 3
_ROWS_PER_SET = 20_000
"""Trials on this many rows take a few milliseconds."""


class Reviewer:
    """Reviews each new lasting rejection at once, and old ones ever more rarely."""

    def __init__(self, live: LiveGrid, rejections: Rejections) -> None:
        self.turned_rad: dict[int, float] = {}
        """By PMU: the angle by which all of its phasors are off."""
        self.trusted_branches: frozenset[int] = frozenset()
        self._live, self._rejections = live, rejections
        count = len(rejections.is_out)
        self._trials_per_set = max(1, _ROWS_PER_SET // count)
        self._steps: Iterator[Verdict | None] | None = None
        self._reviewed = np.zeros(count, np.bool_)
        self._was_flowing = np.zeros(count, np.bool_)
        self._idle_looks = np.zeros(count, np.int8)
        self._look_ns = self._clocks_ns = self._again_ns = 0
        self._wait_ns = _FIRST_WAIT_NS
        self._first_ns: int | None = None

    def restart(self) -> None:
        """What was being tried, or has been, no longer applies."""
        self._steps = None
        self._reviewed[:] = False
        self._look_ns = 0

    def advance(self, time_ns: int, fit: LinearFit, readings: RowReadings, due: Bools) -> Verdict | None:
        """Run this set's share of the trials. Only a set that every source is due in starts a review."""
        if self._steps is None and time_ns >= self._look_ns and due.all():
            self._look_ns = time_ns + _LOOK_EVERY_NS
            self._steps = self._plan(time_ns, fit, readings)
        for _ in range(self._trials_per_set):
            if self._steps is None:
                break
            try:
                if verdict := next(self._steps):
                    return verdict
            except StopIteration:
                self._steps = None
        return None

    def _plan(self, time_ns: int, fit: LinearFit, readings: RowReadings) -> Iterator[Verdict | None] | None:
        rejections, model = self._rejections, fit.factor.model
        self._first_ns = time_ns if self._first_ns is None else self._first_ns
        size = np.abs(readings.value)
        is_barred = rejections.is_held | rejections.is_impossible
        is_current = readings.valid & ~is_barred & (model.structure.branch >= 0)
        reads_nothing = is_current & (size < readings.idle_pu)
        self._was_flowing |= is_current & (size > 2 * readings.idle_pu)
        is_collapsed = self._find_collapsed(reads_nothing & (model.far_bus >= 0))
        lasting = rejections.lasting()
        lasting = lasting[readings.valid[lasting] & ~is_barred[lasting]]
        is_found_open = np.append(self._live.contradicted & self._live.reported, False)
        is_revived = is_current & ~reads_nothing & is_found_open[model.structure.branch]
        collapsed, revived = np.flatnonzero(is_collapsed), np.flatnonzero(is_revived)
        puzzling = np.concatenate([lasting, collapsed, revived])
        self._reviewed &= rejections.is_out | is_collapsed | is_revived
        is_new = not self._reviewed[puzzling].all()
        searches = is_new or (len(puzzling) > 0 and time_ns >= self._again_ns)
        rechecks = bool(self.turned_rad) and time_ns >= self._clocks_ns
        if not (searches or rechecks):
            return None
        out = rejections.is_out.copy(), is_barred
        is_sudden = bool((rejections.since_ns[lasting] > self._first_ns).any())
        evidence = Evidence(
            model, readings, fit.unknowns, *out, lasting, reads_nothing, collapsed, revived, is_sudden
        )
        review = Review(evidence, self._live)
        if rechecks:
            self._clocks_ns = time_ns + _CLOCKS_EVERY_NS * (
                1 + len(self.turned_rad) // self._trials_per_set // 4
            )
        if searches:
            self._reviewed[puzzling] = True
            self._wait_ns = _FIRST_WAIT_NS if is_new else min(2 * self._wait_ns, _LONGEST_WAIT_NS)
            self._again_ns = time_ns + self._wait_ns
        return chain(
            review.recheck_clocks(dict(self.turned_rad)) if rechecks else (),
            review.search(self.trusted_branches) if searches else (),
        )

    def _find_collapsed(self, is_idle: Bools) -> Bools:
        """The currents on closed branches that used to flow, and have now read nothing for a while."""
        self._idle_looks = np.minimum(self._idle_looks + 1, _COLLAPSED_LOOKS) * (is_idle & self._was_flowing)
        collapsed: Bools = self._idle_looks == _COLLAPSED_LOOKS
        return collapsed
