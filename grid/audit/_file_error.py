"""Searching with a prior on all parameters at once, and finding how wide that prior should be.

With the pull p and the information i of a parameter whose prior sigma is s (see `_scores`), s^2 i is the share
of its deviation that the data determine, and p^2 / i has a mean of 1 if the prior is as wide as the file's
errors. Their weighted mean over all parameters therefore says how to scale the prior (MacKay's fixed point).
It is taken after the search has freed the gross errors, and the search then goes on from where it stood.
"""

import numpy as np

from phasord.grid._core.constrained import Iterate, MeasurementModel, count_parameters
from phasord.grid._core.uncertainty import ModelError
from phasord.grid.audit._scores import Scores
from phasord.grid.audit._search import Outcome, Rules, Search

_MOST_SCALINGS = 5
_SETTLED_FACTOR = 1.15
_SCALES = 0.1, 4.0
"""Of the ordinary sizes. No file is taken as exact, and one that is worse than this deserves its alarms."""
_ORDINARY_WEIGHT = 1.0
"""The ordinary sizes count as much as this many well-measured parameters."""
_MOST_SQUARED_SCORE = 9.0
"""An error that is not quite gross enough to be freed must not widen the prior of all the others."""


def search_with_prior(model: MeasurementModel, fit: Iterate, rules: Rules, is_scaled: bool) -> Outcome:
    """With `is_scaled`, `model.model_error` starts at the ordinary sizes and is left at those that fit."""
    search, scale = Search(model, rules), 1.0
    outcome = search.run(fit)
    for _ in range(_MOST_SCALINGS if is_scaled else 0):
        better = float(np.clip(_better_scale(model, outcome.scores, scale), *_SCALES))
        if not max(better / scale, scale / better) > _SETTLED_FACTOR:
            break
        scale = better
        model.model_error = ModelError(*(scale * size for size in ModelError()))
        outcome = search.run(outcome.fit)
    return outcome


def _better_scale(model: MeasurementModel, scores: Scores, scale: float) -> float:
    count, gains = count_parameters(model.network), scores.gains()
    # On a small grid, one error that the prior hides would itself keep the prior wide.
    if gains.max() > _MOST_SQUARED_SCORE:
        scores = scores.supposing(int(gains.argmax()))
    is_known = (scores.testable() & model.allowed)[:count]
    shares = (scores.prior_sigmas**2 * scores.information()[:count])[is_known]
    squares = np.minimum(scores.normalised()[:count][is_known] ** 2, _MOST_SQUARED_SCORE)
    return float(
        np.sqrt((scale**2 * shares @ squares + _ORDINARY_WEIGHT) / (shares.sum() + _ORDINARY_WEIGHT))
    )
