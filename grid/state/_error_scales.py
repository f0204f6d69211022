"""Finding from the residuals how wrong the file is.

The ordinary errors make the sigmas honest on an ordinary file, but waste an exact one, and are too small for
a poor one. So each of the `ErrorScales` climbs a ladder, a rung at a time, towards the greatest likelihood of
one stored set. Steady errors are what is being judged, so more sets would add little.

Each rung away from 1 has a price. Where few readings check each other, no gain can pay it, and the ordinary
sizes stay. Where many do, a scale falls only as far as the data could still have shown that error.

A row that is out counts by its likelihood too, up to the cost of rejecting it. Otherwise a scale that is too
small would hide the evidence against itself.
"""

from collections.abc import Generator, Sequence
from itertools import compress, islice
from math import log2

import numpy as np

from phasord.grid._core.equations import Equations
from phasord.grid._core.incremental import Factorisation, LinearFit
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._core.weights import ErrorScales, RowReadings, Weigher
from phasord.grid.state._bad_data import score_limit
from phasord.grid.state._rejections import Rejections
from phasord.grid.state._schedule import Backoff, sets_per_trial, trials_per_set
from phasord.kernels._jit import Ints

_LADDER = (1 / 32, 1 / 8, 1 / 4, 1 / 2, 0.7, 1.0, 1.4, 2.0, 3.0)
_PRICE_OF_HALVING, _PRICE_OF_DOUBLING = 1.0, 0.5
"""In log-likelihood. A sigma that is too small does more harm than one that is too large."""
_MARGIN = 1.25
"""The weights use this multiple of the likeliest scale. That is itself uncertain, and the error of a real
parameter lies along a line, so that it leaves a circle of given variance more often than a round error does."""
_LEAST_GAIN = 0.5
"""So that noise does not move a scale to and fro."""
_MORE_REDUNDANCY = 1.25
_FIRST_SET_SHARES = 6
"""The first set may take so many sets' time, which on all but the largest grids completes the search."""


class ScaleSearch:
    """Searches in the first set, again when many more channels arrive, and otherwise ever more rarely."""

    def __init__(self, model: Equations, weigher: Weigher, declared: ModelError | None) -> None:
        self._weigher = weigher
        is_exact = declared is not None and not any(declared)
        if is_exact:
            weigher.scales = ErrorScales(hidden_loads=0.0)
        are_free = (
            declared is None,
            declared is None and bool(model.network.branches.is_transformer.any()),
            bool(model.structure.is_zero_injection.any()) and not is_exact,
            weigher.has_unrated_currents,
        )
        self._free = list(compress(ErrorScales._fields, are_free))
        self._likeliest = weigher.scales
        self._steps: Generator[None, None, None] | None = None
        weigher.scales = self._with_margin()
        self._backoff = Backoff()
        self._redundancy = self._sets = 0

    def restart(self) -> None:
        """A cause has been found for what the scales may have been widened to cover."""
        self._steps = None
        self._backoff.reset()

    def advance(self, time_ns: int, fit: LinearFit, readings: RowReadings, rejections: Rejections) -> bool:
        """Run this set's share of the trials. True if a scale has moved."""
        scales, redundancy = self._weigher.scales, fit.factor.redundancy
        is_first = redundancy > _MORE_REDUNDANCY * self._redundancy
        # The rows that a short circuit fails say nothing of the file, nor does a set without the slower sources.
        is_due = self._steps is None and self._backoff.is_due(time_ns) and 2 * redundancy > self._redundancy
        if self._free and (is_first or (is_due and not rejections.is_recent(time_ns).any())):
            is_judged = readings.valid & rejections.is_out & ~rejections.is_held & ~rejections.is_impossible
            self._steps = self._search(fit, readings, np.flatnonzero(is_judged))
            self._backoff.start(time_ns, is_new=is_first)
            self._redundancy = max(self._redundancy, redundancy)
        self._sets = 0 if is_first else self._sets + 1
        if self._steps is not None and self._sets % sets_per_trial(len(readings.valid)) == 0:
            count = trials_per_set(len(readings.valid)) * (_FIRST_SET_SHARES if is_first else 1)
            if len(list(islice(self._steps, count))) < count:
                self._steps = None
            self._weigher.scales = self._with_margin()
        return self._weigher.scales != scales

    def _search(self, fit: LinearFit, readings: RowReadings, out: Ints) -> Generator[None, None, None]:
        weigher, model, in_use = self._weigher, fit.factor.model, fit.factor.weights > 0
        spread = readings.variance[out] + fit.factor.estimate_variance[out]
        rejection_costs = np.log(spread) + score_limit(fit.factor)

        def cost(scales: ErrorScales) -> float:
            variance = weigher.reweigh(readings, model, scales).variance
            trial = Factorisation.build(model, in_use / variance).fit(readings.value, fit)
            spread = variance[out] + trial.factor.estimate_variance[out]
            if_in_use = np.log(spread) + np.abs(trial.residuals(out)) ** 2 / spread
            return (
                trial.deviance
                + float(np.minimum(if_in_use, rejection_costs).sum())
                + _price(scales, self._free)
            )

        costs = {self._likeliest: cost(self._likeliest)}
        while True:
            start = self._likeliest
            for name, step in ((name, step) for name in self._free for step in (-1, 1)):
                while (scales := _moved(self._likeliest, name, step)) is not None:
                    if scales not in costs:
                        yield
                        costs[scales] = cost(scales)
                    if not costs[scales] < costs[self._likeliest] - _LEAST_GAIN:
                        break
                    self._likeliest = scales
            if self._likeliest == start:
                return

    def _with_margin(self) -> ErrorScales:
        return self._likeliest._replace(
            **{name: _MARGIN * getattr(self._likeliest, name) for name in self._free}
        )


def _moved(scales: ErrorScales, name: str, step: int) -> ErrorScales | None:
    rung = _LADDER.index(getattr(scales, name)) + step
    return scales._replace(**{name: _LADDER[rung]}) if 0 <= rung < len(_LADDER) else None


def _price(scales: ErrorScales, free: Sequence[str]) -> float:
    doublings = (log2(getattr(scales, name)) for name in free)
    return sum(max(_PRICE_OF_DOUBLING * each, -_PRICE_OF_HALVING * each) for each in doublings)
