"""Looking for one cause behind the lasting rejections, and spreading that work over the sets.

A rejection keeps the state right, but says only that a row disagrees. Once it has outlasted a short circuit,
a *review* stores that set and tries on it each cause that could be behind it, in this order:

1. an error of convention that many PMUs share, since that spoils every local trial (`_shared_errors`);
2. the switching of a branch whose own current speaks for it (`_switching`);
3. all together, so that the cheapest wins: the switching of an unmetered branch, equipment in another state
   (`_equipment`), and an error that one PMU's channels share.

A review is a generator that yields after each trial, and each set runs a few steps of it. It ends at its first
*verdict*. That changes the network or holds channels out, and whatever is still rejected afterwards is
reviewed afresh. Rejections that no cause explains are reviewed ever more rarely.
"""

from collections.abc import Generator, Iterator
from itertools import chain
from typing import TypeAlias

import numpy as np

from phasord.grid._core.incremental import LinearFit
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.weights import RowReadings, Weigher
from phasord.grid.state._equipment import Amended, try_equipment
from phasord.grid.state._rejections import Rejections
from phasord.grid.state._schedule import Backoff, trials_per_set
from phasord.grid.state._shared_errors import (
    Held,
    SharedError,
    recheck,
    suggests_clock,
    try_pmus,
    try_whole_grid,
)
from phasord.grid.state._switching import Currents, Switched, Switching
from phasord.grid.state._ties import TIE_SCORE
from phasord.grid.state._trials import Evidence, Trial, Trials
from phasord.kernels._jit import Bools, Ints

Verdict: TypeAlias = Switched | Amended | Held

_LOOK_EVERY_NS = 100_000_000
_RECHECK_EVERY_NS = 500_000_000
_LONGEST_WAIT_NS = 600_000_000
"""For a set that the slower sources are due in. Then the others are reviewed without them."""
_COLLAPSED_LOOKS = 3
_COLLAPSE_FACTOR, _FLOW_KEPT = 8.0, 0.9
"""A current has collapsed only if it was lately so many times as large. The memory of that fades by the
second factor at each look, so that a flow which merely drifts through zero does not count."""


class Reviewer:
    def __init__(self, live: LiveGrid, rejections: Rejections, weigher: Weigher) -> None:
        self.held: dict[int, SharedError] = {}
        """By their first row."""
        self.trusted_branches: frozenset[int] = frozenset()
        self._live, self._rejections, self._weigher = live, rejections, weigher
        count = len(rejections.is_out)
        self._trials_per_set = trials_per_set(count)
        self._steps: Iterator[Verdict | None] | None = None
        self._reviewed = np.zeros(count, np.bool_)
        self._lately_pu = np.zeros(count)
        self._idle_looks = np.zeros(count, np.int8)
        self._is_zero = np.zeros(count, np.bool_)
        """Per row: a current that is not merely faint, but a clean zero."""
        self._look_ns = self._recheck_ns = self._whole_ns = 0
        self._backoff = Backoff()
        self._has_looked = False

    def restart(self) -> None:
        """What was being tried, or has been, no longer applies."""
        self._steps = None
        self._reviewed[:] = False
        self._look_ns = 0
        # A switching moves the flows, and may well have left one of them faint.
        self._lately_pu[~self._is_zero] = self._idle_looks[~self._is_zero] = 0

    def advance(self, time_ns: int, fit: LinearFit, readings: RowReadings, is_whole: bool) -> Verdict | None:
        """Run this set's share of the trials. A set that every source is due in, `is_whole`, is the best evidence."""
        has_waited = time_ns - self._whole_ns > _LONGEST_WAIT_NS
        self._whole_ns = time_ns if is_whole else self._whole_ns
        is_time = time_ns >= self._look_ns
        if self._steps is None and (is_time or has_waited if is_whole else is_time and has_waited):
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

    def first_look(self, fit: LinearFit, readings: RowReadings) -> Verdict | None:
        """An error of convention is there from the start, so the first set with any redundancy is tried for one."""
        if self._has_looked or not fit.factor.redundancy + self._rejections.is_out.sum():
            return None
        self._has_looked = True
        if not self._rejections.is_out.any():
            return None
        trials = self.trials(fit, readings, np.flatnonzero(self._rejections.is_out))
        return next(filter(None, _with_result(_choose(trials, try_whole_grid(trials)))), None)

    def trials(self, fit: LinearFit, readings: RowReadings, lasting: Ints | None = None) -> Trials:
        """On this set."""
        rejections = self._rejections
        is_barred = rejections.is_held | rejections.is_impossible
        lasting = rejections.lasting() if lasting is None else lasting
        lasting = lasting[readings.valid[lasting] & ~is_barred[lasting]]
        rivals = np.array(
            [rival for row in lasting.tolist() for rival in rejections.rivals.get(row, ())], np.int64
        )
        out = rejections.is_out.copy(), rejections.is_held.copy(), is_barred
        evidence = Evidence(fit.factor.model, readings, fit.unknowns, *out, lasting, rivals)
        return Trials(evidence, self._weigher)

    def _plan(self, time_ns: int, fit: LinearFit, readings: RowReadings) -> Iterator[Verdict | None] | None:
        rejections = self._rejections
        currents, lasting = self._watch_currents(fit, readings), rejections.lasting()
        lasting = lasting[readings.valid[lasting] & ~rejections.is_held[lasting]]
        puzzling = np.concatenate([lasting, currents.collapsed, currents.revived])
        is_new = not self._reviewed[puzzling].all()
        still_puzzling = self._reviewed[puzzling]
        self._reviewed &= rejections.is_out
        self._reviewed[puzzling] = still_puzzling
        searches = is_new or (len(puzzling) > 0 and self._backoff.is_due(time_ns))
        rechecks = bool(self.held) and time_ns >= self._recheck_ns
        if not (searches or rechecks):
            return None
        trials = self.trials(fit, readings)
        if rechecks:
            self._recheck_ns = time_ns + _RECHECK_EVERY_NS * (1 + len(self.held) // self._trials_per_set // 4)
        if searches:
            self._reviewed[puzzling] = True
            self._backoff.start(time_ns, is_new)
        return chain(
            (recheck(trials, error) for error in list(self.held.values())) if rechecks else (),
            self._review(trials, currents) if searches else (),
        )

    def _review(self, trials: Trials, currents: Currents) -> Iterator[Verdict | None]:
        switching = Switching(trials, currents, self._live)
        yield (
            (yield from _choose(trials, try_whole_grid(trials)))
            or (yield from switching.choose_metered())
            or (
                yield from _choose(
                    trials,
                    chain(
                        switching.try_unmetered(self.trusted_branches),
                        try_equipment(trials, self._live),
                        try_pmus(trials),
                    ),
                )
            )
        )

    def _watch_currents(self, fit: LinearFit, readings: RowReadings) -> Currents:
        model, rejections = fit.factor.model, self._rejections
        size, branch = np.abs(readings.value), model.structure.branch
        is_current = readings.valid & ~rejections.is_held & ~rejections.is_impossible & (branch >= 0)
        reads_nothing = is_current & (size < readings.idle_pu)
        has_returned = self._is_zero & (size > 2 * readings.idle_pu / _COLLAPSE_FACTOR)
        self._is_zero = reads_nothing & (_COLLAPSE_FACTOR * size < readings.idle_pu)
        has_fallen = (self._lately_pu > np.maximum(_COLLAPSE_FACTOR * size, readings.idle_pu / 2)) | (
            self._idle_looks > 0
        )
        is_idle: Bools = reads_nothing & has_fallen & (model.far_bus >= 0)
        # A slow filter may have had the current rejected, and reviewed, while it was still falling.
        self._reviewed[is_idle & (self._idle_looks == _COLLAPSED_LOOKS - 1)] = False
        self._idle_looks = np.minimum(self._idle_looks + 1, _COLLAPSED_LOOKS) * is_idle
        # One wild frame must not pass for a flow that has since collapsed.
        self._lately_pu = np.maximum(
            _FLOW_KEPT * self._lately_pu,
            np.minimum(size, 2 * _COLLAPSE_FACTOR * readings.idle_pu) * ~rejections.is_out,
        )
        is_found_open = np.append(self._live.contradicted & self._live.reported, False)[branch]
        revived = np.flatnonzero(is_current & (~reads_nothing | has_returned) & is_found_open)
        return Currents(reads_nothing, np.flatnonzero(self._idle_looks == _COLLAPSED_LOOKS), revived)


def _with_result(steps: Generator[None, None, Verdict | None]) -> Iterator[Verdict | None]:
    yield (yield from steps)


def _choose(trials: Trials, tried: Iterator[tuple[Trial, Verdict]]) -> Generator[None, None, Verdict | None]:
    """The cheapest of the hypotheses that gain enough, unless one that says something else comes close."""
    found: list[tuple[Trial, Verdict]] = []
    for trial, verdict in tried:
        if trial.cost + _least_gain(trials, verdict) < trials.present_cost:
            found = sorted([*found, (trial, verdict)], key=lambda each: each[0].cost)
            found = [each for each in found if each[0].cost < found[0][0].cost + TIE_SCORE]
        yield
    if not found:
        return None
    (trial, best), close = found[0], [verdict for _, verdict in found[1:]]
    if isinstance(best, Switched):
        best = best._replace(rivals=tuple(other.branch for other in close if isinstance(other, Switched)))
    elif not all(_is_alike(best, other) for other in close):
        return None
    return best if trials.gains(trial, _least_gain(trials, best)) else None


def _least_gain(trials: Trials, verdict: Verdict) -> float:
    """Going back to the file needs no gain, nor does a clock that one voltage's angle points to."""
    match verdict:
        case Amended(is_withdrawal=True):
            return -TIE_SCORE
        case Held(error) if suggests_clock(trials, error):
            return -TIE_SCORE
    return trials.penalty / 2


def _is_alike(one: Verdict, other: Verdict) -> bool:
    """They name the same branch, or the same mistake, so that to choose between them risks no wrong advice."""
    if isinstance(one, Amended) and isinstance(other, Amended):
        return one.corrections[0].name == other.corrections[0].name
    if isinstance(one, Held) and isinstance(other, Held):
        return one.error.scope == other.error.scope == "currents" and one.error.mistake == other.error.mistake
    return False
