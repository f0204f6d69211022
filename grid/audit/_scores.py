"""How strongly the residuals point at each hypothesis.

For a hypothesis with column b, the *pull* is b^H S r and the *information* is b^H S b. Their ratio is
the first-order correction, and pull / sqrt(information) is the normalised Lagrange multiplier of a
parameter (with the opposite sign) or the normalised residual of a meter. Its square is the fall in the
objective that the correction would bring.

Accepting a hypothesis projects its column out of S, by Gram-Schmidt. The information along a
direction u of the complex plane is then `mean - Re(conj(u)^2 skew)`.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from phasord.grid._core.constrained import (
    Iterate,
    MeasurementModel,
    corrected,
    dense_column,
    directions,
    hypothesis_columns,
    linearise,
)
from phasord.grid._core.deviations import deviation_sigmas
from phasord.kernels._jit import Bools, Floats, Ints
from phasord.kernels._ldl import Scalars

CRITICAL_SHARE = 1e-7
"""Information is a difference. Below this share of its first term it is rounding error."""
_LEAST_DISCOUNT = 0.4
"""A smaller gain could not be told from that of a meter which is merely near the edge of its class."""


class Sensitivities(NamedTuple):
    pull: Scalars
    mean: Floats
    skew: Scalars

    def without(self, overlap: Scalars, amount: float, sign: float = 1.0) -> "Sensitivities":
        """Project out one unit direction, or with a `sign` of -1 put it back."""
        return Sensitivities(
            self.pull - sign * amount * overlap,
            self.mean - sign / 2 * np.abs(overlap) ** 2,
            self.skew + sign / 2 * overlap**2,
        )


class Scores:
    def __init__(self, model: MeasurementModel, fit: Iterate) -> None:
        self.model = model
        self.voltage_pu, self._corrections = fit.voltage_pu, fit.corrections
        self.projection, residual = linearise(model, fit, padded=True)
        network = corrected(model.network, fit.corrections)
        self.prior_sigmas = model.prior_sigmas(network).ravel()
        """Per parameter."""
        own_sigmas = deviation_sigmas(network, model.model_error).ravel() if model.model_error else 0.0
        self._excess_variance = np.pad(
            self.prior_sigmas**2 - own_sigmas**2, (0, model.meter_columns.shape[1])
        )
        self.columns = hypothesis_columns(model, fit)
        self.remainder = self.projection.remainder(residual)
        self.objective = float(np.vdot(residual, self.remainder).real)
        """What would be left after the corrections accepted so far."""
        information, whole = self.projection.unexplained(self.columns)
        self._floor = CRITICAL_SHARE * whole + 1e-12
        self._sensitivities = Sensitivities(
            self._against_all(self.remainder), information, 0 * self._corrections
        )
        self._accepted: list[tuple[int, complex]] = []
        self._overlaps: list[Scalars] = []
        self._amounts: list[float] = []

    def testable(self) -> Bools:
        return self.information() > self._floor

    def information(self) -> Floats:
        return np.asarray(self._sensitivities.mean - self._sensitivities.skew.real)

    def normalised(self) -> Floats:
        """Signed, for real hypotheses; NaN for those that cannot be tested."""
        return np.asarray(
            self._sensitivities.pull.real / np.sqrt(np.where(self.testable(), self.information(), np.nan))
        )

    def gains(self) -> Floats:
        """The fall in the objective that each hypothesis would bring."""
        return self._gains(self._sensitivities)

    def accept(self, hypothesis: int) -> bool:
        """False, changing nothing, if an exact solve shows that those accepted already cover it."""
        if not self._sensitivities.mean[hypothesis] > 0:
            return False
        column = dense_column(self.columns, hypothesis)
        exact = self._against_all(self.projection.remainder(column))
        overlaps = list(self._overlaps)
        for turn in directions(self.model, hypothesis):
            overlap = exact * turn
            for earlier in overlaps:
                overlap -= earlier * _along(turn, earlier[hypothesis])
            information = _along(turn, overlap[hypothesis])
            if not information > self._floor[hypothesis]:
                return False
            overlaps.append(overlap / np.sqrt(information))
        added = overlaps[len(self._overlaps) :]
        for turn, overlap in zip(directions(self.model, hypothesis), added, strict=True):
            amount = _along(turn, self._sensitivities.pull[hypothesis]) / _along(turn, overlap[hypothesis])
            self._sensitivities = self._sensitivities.without(overlap, amount)
            self.objective -= amount**2
            self._amounts.append(amount)
            self._accepted.append((hypothesis, turn))
        self._overlaps = overlaps
        return True

    def supposing(self, *hypotheses: int) -> "Scores":
        """A copy in which these hypotheses are accepted too."""
        other = copy(self)
        other._accepted, other._amounts = list(self._accepted), list(self._amounts)
        for hypothesis in hypotheses:
            other.accept(hypothesis)
        return other

    def unit_count(self) -> int:
        """How many real unknowns have been accepted."""
        return len(self._accepted)

    def spreads(self) -> dict[int, Floats]:
        """For each accepted hypothesis, rows F such that F F^T is the covariance of its correction."""
        triangle = np.array(
            [[_along(turn, overlap[index]) for index, turn in self._accepted] for overlap in self._overlaps]
        )
        inverse = np.linalg.inv(np.triu(triangle)) if self._accepted else triangle
        owners = np.array([hypothesis for hypothesis, _ in self._accepted])
        return {hypothesis: inverse[owners == hypothesis] for hypothesis in dict.fromkeys(owners.tolist())}

    def rest(self, spread: Floats) -> float:
        """What a further step would add to an accepted, real correction: nothing, unless a limit held it back."""
        return float(spread[0] @ self._amounts)

    def measured_sigma(self, sigma: Floats, parameters: Ints | int) -> Floats:
        """Of parameters themselves, from the `sigma` of their corrections, which holds their own prior too."""
        return np.asarray(np.sqrt(np.maximum(sigma**2 - self.prior_sigmas[parameters] ** 2, 1e-4 * sigma**2)))

    def discount(self, variance: Floats | float, hypotheses: int | slice = slice(None)) -> Floats:
        """The share of the threshold's square that a gain must reach, from the `variance` of its correction.

        It is 1 unless the model's prior on a parameter is wider than the `ModelError`'s own.
        """
        return np.asarray(np.fmax(1 - self._excess_variance[hypotheses] / variance, _LEAST_DISCOUNT))

    def own_gain(self, given_up: dict[int, Floats]) -> float:
        """The rise in the objective without some accepted hypotheses, which are given with their `spreads`."""
        return float(np.sum(self._whitened(given_up)[0] ** 2))

    def gains_instead(self, given_up: dict[int, Floats]) -> Floats:
        """The fall in the objective that each hypothesis would bring in the place of those accepted ones."""
        sensitivities = self._sensitivities
        for amount, mixture in zip(*self._whitened(given_up), strict=True):
            overlap = sum(share * one for share, one in zip(mixture, self._overlaps, strict=True) if share)
            sensitivities = sensitivities.without(np.asarray(overlap), amount, -1.0)
        return self._gains(sensitivities)

    def _whitened(self, spreads: dict[int, Floats]) -> tuple[Floats, Floats]:
        spread = np.vstack(list(spreads.values()))
        root = np.linalg.cholesky(spread @ spread.T)
        parts = [_along(turn, self._corrections[k]) for k in spreads for turn in directions(self.model, k)]
        return np.linalg.solve(root, parts), np.linalg.solve(root, spread)

    def _gains(self, sensitivities: Sensitivities) -> Floats:
        pull, mean, skew = sensitivities
        information = mean - skew.real
        gains = pull.real**2 / np.where(information > self._floor, information, np.inf)
        if self.model.is_complex.any():
            determinant = np.where(mean - np.abs(skew) > self._floor, mean**2 - np.abs(skew) ** 2, np.inf)
            both = (mean * np.abs(pull) ** 2 + (skew.conj() * pull**2).real) / determinant
            gains = np.where(self.model.is_complex, both, gains)
        return np.where(self.model.allowed & np.isfinite(gains), gains, 0.0)

    def _against_all(self, vector: Scalars) -> Scalars:
        return np.asarray(self.columns.T @ vector.conj()).conj()


def _along(turn: complex, value: complex) -> float:
    return float((turn.conjugate() * value).real)
