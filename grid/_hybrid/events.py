"""What an even spread of the injections explains badly: a change of all of them, and a change of just one.

**All together.** Every injection row may read (1 + a) times its value. With c that column, g = G^-1 H^H W c
and q = c - H g, the best a is -c^H W r / i, where i = c^H W q + 1 / sigma^2. The state then moves by a g.

**Just one.** A step of one load is an error of its injection's row, and a branch that has opened unreported
is an error of its law. If row k may be wrong by a sigma s, the log-likelihood gains

    s^2 |w r|^2 / d - ln d,        d = 1 + s^2 w (the row's redundancy).

To distant PMUs many events look alike. So the best few are averaged, with weights that are softer than their
likelihoods, and their disagreement is added to the variance. It is that which keeps the sigmas honest after
an unreported trip.
"""

from typing import NamedTuple

import numpy as np

from phasord.grid._core.incremental import Factorisation, LinearFit
from phasord.kernels._jit import Complexes, Floats, Ints

_GROWTH_SIGMA = 0.1
_LEAST_GAIN = 4.0
"""Beyond the logarithm of the number of candidates."""
_AVERAGED = 12
_MOST_KEPT = 48
_SOFTNESS, _SOFTNESS_PER_GAIN = 2.0, 0.01


class CommonFactor(NamedTuple):
    pull: Complexes
    """W c."""
    response: Complexes
    """g."""
    unexplained: Complexes
    """q."""
    information: float

    @classmethod
    def of(cls, factor: Factorisation, column: Complexes) -> "CommonFactor":
        response, pull = factor.response(column), factor.weights * column
        unexplained = column - factor.model.predict(response)
        known = float(factor.weights @ np.abs(unexplained) ** 2)
        return cls(pull, response, unexplained, known + _GROWTH_SIGMA**-2)


class Events(NamedTuple):
    rows: Ints
    gains: Floats
    errors: Complexes
    """By how much each row would be wrong."""


class EventSearch:
    """For one factorisation and one anchor. `sigma_pu` is per row, and 0 for those that are no candidates."""

    def __init__(self, factor: Factorisation, common: CommonFactor, sigma_pu: Floats) -> None:
        weights = factor.weights
        self._common = common
        self._variance = np.abs(factor.unknown_variance) + np.abs(common.response) ** 2 / common.information
        leverage = weights * (factor.estimate_variance + np.abs(common.unexplained) ** 2 / common.information)
        self._prior = sigma_pu**2 * (weights > 0)
        self._divisor = 1 + self._prior * weights * np.maximum(1 - leverage, 1e-8)
        self._threshold = _LEAST_GAIN + float(np.log(max(int(np.count_nonzero(self._prior)), 1)))
        self._constant = float(
            np.log(factor.diagonal).sum() - np.log(weights[weights > 0]).sum() + np.log(common.information)
        )
        self._influences: dict[int, Complexes] = {}

    def judge(self, fit: LinearFit) -> tuple[float, complex, Events | None]:
        """Minus the log-likelihood; the growth a; and the likeliest events, if there is one."""
        common, residuals = self._common, fit.residuals()
        growth = complex(-np.vdot(common.pull, residuals) / common.information)
        deviance = self._constant + fit.misfit - abs(growth) ** 2 * common.information
        if fit.scores[fit.worst_row] < self._threshold:
            return deviance, growth, None
        pulls = fit.factor.weights * (residuals + growth * common.unexplained)
        gains = self._prior * (pulls.real**2 + pulls.imag**2) / self._divisor
        rows = np.flatnonzero(gains > self._threshold / 2)
        gains = gains[rows] - np.log(self._divisor[rows])
        if gains.max(initial=0) < self._threshold:
            return deviance, growth, None
        best = np.argsort(-gains, kind="stable")[:_AVERAGED]
        rows, gains = rows[best], gains[best]
        events = Events(rows, gains, self._prior[rows] * pulls[rows] / self._divisor[rows])
        return deviance - (gains[0] - self._threshold), growth, events

    def conclude(self, fit: LinearFit, growth: complex, events: Events | None) -> tuple[Complexes, Floats]:
        """The unknowns and their variances."""
        unknowns = fit.unknowns + growth * self._common.response
        if events is None:
            return unknowns, self._variance
        gains = events.gains
        shares = np.exp((gains - gains[0]) / (_SOFTNESS + _SOFTNESS_PER_GAIN * gains[0]))
        kept = shares > 1e-3
        rows, errors, shares = events.rows[kept], events.errors[kept], shares[kept] / shares[kept].sum()
        influences = np.array([self._influence(fit.factor, row) for row in rows.tolist()])
        mean = (shares * errors) @ influences
        sizes = shares * (np.abs(errors) ** 2 + self._prior[rows] / self._divisor[rows])
        squares = sizes @ (influences.real**2 + influences.imag**2)
        return unknowns - mean, self._variance + np.maximum(squares - np.abs(mean) ** 2, 0)

    def _influence(self, factor: Factorisation, row: int) -> Complexes:
        """How the unknowns move with one row's reading. An event lasts many frames, so each is kept."""
        if row not in self._influences:
            if len(self._influences) >= _MOST_KEPT:
                del self._influences[next(iter(self._influences))]
            common = self._common
            through_growth = common.response * (common.unexplained[row].conjugate() / common.information)
            self._influences[row] = factor.weights[row] * (factor.influence(row) - through_growth)
        return self._influences[row]
