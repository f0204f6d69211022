"""The factorised gain matrix of one set of rows, the variances that follow from it, and a cache of them.

Every unknown is also tied, with a sigma of 1 pu, to where the solution starts from. So the matrix is
definite whatever is missing, islands need no special care, and a blind bus shows as a large
variance. Solving for the step from the last state, and again if that step was long, takes out both
the pull of that tie and the rounding of the normal equations.
"""

from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phasord.grid._core.equations import Equations
from phasord.grid._core.weights import RowReadings
from phasord.kernels import _ldl, _wls
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_SHORT_STEP_PU = 0.02
_MOST_PASSES = 4
_WEIGHT_TOLERANCE = 1.5
"""A weight is refreshed once it is off by this factor, which is 22 % of the reading."""
_MOST_UPDATES_AT_ONCE = 5
"""Beyond this, factorising afresh is quicker."""
_MOST_UPDATES = 200
_SAFE_DETERMINANT_RATIOS = 1e-4, 1e2
"""An update that changes the determinant by more blinds or reveals a bus, and loses too many digits."""
_CACHED_FACTORS = 8


@dataclass(frozen=True, eq=False)
class LinearFit:
    factor: "Factorisation"
    readings: Complexes
    unknowns: Complexes
    predicted: Complexes
    """Per row. A fit that starts from this one needs it too, and so saves a pass over the matrix."""
    scores: Floats
    """Squared normalised residuals: exponential with mean 1 on healthy data, and 0 for rows not in use."""
    misfit: float
    """r^H W r. Twice this is chi-square."""

    def residuals(self, rows: Ints | int | slice = slice(None)) -> Complexes:
        return self.readings[rows] - self.predicted[rows]

    def errors(self, rows: Ints) -> tuple[Complexes, Floats]:
        """For rows in use: by how much each differs from what the others alone expect, and the variance of that."""
        weights = self.factor.weights[rows]
        redundancy = np.maximum(1 - weights * self.factor.estimate_variance[rows], 1e-8)
        return self.residuals(rows) / redundancy, 1 / (weights * redundancy)

    @property
    def deviance(self) -> float:
        """Minus the log-likelihood of the rows in use, with the state integrated out, less a constant."""
        weights = self.factor.weights
        return float(self.misfit - np.log(weights[weights > 0]).sum() + np.log(self.factor.diagonal).sum())

    @cached_property
    def worst_row(self) -> int:
        return int(self.scores.argmax())


@dataclass(frozen=True, eq=False)
class Factorisation:
    model: Equations
    weights: Floats
    lower: Complexes
    diagonal: Floats
    unknown_variance: Floats
    estimate_variance: Floats
    """Per row, in use or not: the variance of what the state says that it should read."""
    updates: int = 0

    @classmethod
    def build(cls, model: Equations, weights: Floats) -> "Factorisation":
        structure, pattern = model.structure, model.structure.pattern
        lower, diagonal = np.zeros(len(pattern.rows), np.complex128), np.ones(len(pattern.order))
        _wls.assemble(*model.matrix, structure.slots, weights, lower, diagonal)
        _ldl.factorise(pattern.starts, pattern.rows, lower, diagonal)
        inverse = np.empty_like(lower), np.empty_like(diagonal)
        _ldl.invert_selected(pattern.starts, pattern.rows, lower, diagonal, *inverse)
        estimate_variance = np.empty(len(structure.starts) - 1)
        _wls.propagate(*model.matrix, structure.slots, *inverse, estimate_variance)
        return cls(model, weights, lower, diagonal, inverse[1], estimate_variance)

    @cached_property
    def series_sigma_pu(self) -> Floats:
        """Of each branch's series current."""
        variance = self.unknown_variance[self.model.structure.branch_column]
        return np.asarray(self.model.current_unit_pu * np.sqrt(np.abs(variance)))

    def can_update(self, row: int, weight: float) -> bool:
        ratio = 1 + (weight - self.weights[row]) * self.estimate_variance[row]
        least, most = _SAFE_DETERMINANT_RATIOS
        return bool(self.updates < _MOST_UPDATES and least < ratio < most)

    def reweighed(self, row: int, weight: float) -> "Factorisation":
        """The factor with one weight changed, by a rank-one update and Sherman and Morrison's formula."""
        weights = self.weights.copy()
        weights[row] = weight
        if not self.can_update(row, weight):
            return Factorisation.build(self.model, weights)
        change = weight - self.weights[row]
        columns, values = self.model.row(row)
        influence = self.influence(row)
        ratio = 1 + change * (values @ influence[columns]).real
        lower, diagonal = self.lower.copy(), self.diagonal.copy()
        pattern, vector = self.model.structure.pattern, np.zeros_like(influence)
        vector[columns] = values.conj()
        _ldl.update(pattern.starts, pattern.rows, lower, diagonal, vector, int(columns[0]), change)
        estimate_variance = np.empty_like(self.estimate_variance)
        _wls.shift_variances(
            *self.model.matrix, influence, -change / ratio, self.estimate_variance, estimate_variance
        )
        unknown_variance = self.unknown_variance - change / ratio * (influence.real**2 + influence.imag**2)
        return Factorisation(
            self.model, weights, lower, diagonal, unknown_variance, estimate_variance, self.updates + 1
        )

    def divide(self, vector: Complexes) -> Complexes:
        """G^-1 times `vector`, in place."""
        _ldl.solve_by_entries(*self.model.structure.pattern.entries, self.lower, self.diagonal, vector)
        return vector

    def influence(self, row: int) -> Complexes:
        """G^-1 h^H: how the unknowns move with one row's weighted reading."""
        columns, values = self.model.row(row)
        vector = np.zeros(len(self.diagonal), np.complex128)
        vector[columns] = values.conj()
        return self.divide(vector)

    def response(self, change: Complexes) -> Complexes:
        """How the unknowns move with a change of the readings."""
        pull = np.zeros(len(self.diagonal), np.complex128)
        _wls.gradient(*self.model.entries, self.weights, change, np.zeros_like(change), pull)
        return self.divide(pull)

    def solve(self, readings: Complexes, start: LinearFit | Complexes) -> Complexes:
        unknowns = start.unknowns if isinstance(start, LinearFit) else start
        known = start.predicted if isinstance(start, LinearFit) and start.factor.model is self.model else None
        for count in range(_MOST_PASSES):
            predicted = self.model.predict(unknowns) if count or known is None else known
            step = np.zeros(len(unknowns), np.complex128)
            _wls.gradient(*self.model.entries, self.weights, readings, predicted, step)
            is_short, unknowns = _wls.take_step(unknowns, self.divide(step), _SHORT_STEP_PU), step
            if is_short:
                break
        return unknowns

    def fit(self, readings: Complexes, start: LinearFit | Complexes) -> LinearFit:
        unknowns = self.solve(readings, start)
        predicted, scores = self.model.predict(unknowns), np.empty_like(self.weights)
        misfit = _wls.judge(self.weights, self.estimate_variance, readings, predicted, scores)
        return LinearFit(self, readings, unknowns, predicted, scores, misfit)

    @cached_property
    def rows_in_use(self) -> int:
        return int(np.count_nonzero(self.weights > 0))

    @cached_property
    def rank(self) -> float:
        """Of H, as the sum of the rows' leverages. A barely observed direction counts in part."""
        return float(np.einsum("i,i", self.weights, self.estimate_variance))

    @property
    def redundancy(self) -> int:
        return max(round(self.rows_in_use - self.rank), 0)

    @cached_property
    def is_sound(self) -> bool:
        """A check with a known answer: the trace of G^-1 G is the number of unknowns."""
        trace = self.rank + self.unknown_variance.sum()
        return bool(self.diagonal.min() > 0.5 and abs(trace - len(self.diagonal)) < 0.25)


class Factorisations:
    """The most recently used factors, by model and rows in use."""

    def __init__(self) -> None:
        self._cache: OrderedDict[tuple[Equations, bytes], Factorisation] = OrderedDict()
        self._stale = np.zeros(_MOST_UPDATES_AT_ONCE + 1, np.int64)

    def get(self, model: Equations, readings: RowReadings, active: Bools) -> Factorisation:
        """A factor of the `active` rows whose weights suit `readings`, by the least work."""
        key = model, np.packbits(active).tobytes()
        nearest = self._cache.get(key) or next(
            (factor for factor in reversed(self._cache.values()) if factor.model is model), None
        )
        factor = self._updated(nearest, readings, active) if nearest else None
        return self._store(key, factor or Factorisation.build(model, active / readings.variance))

    def keep(self, factor: Factorisation) -> None:
        self._store((factor.model, np.packbits(factor.weights > 0).tobytes()), factor)

    def _updated(self, factor: Factorisation, readings: RowReadings, active: Bools) -> Factorisation | None:
        count = _wls.find_stale(factor.weights, readings.variance, active, _WEIGHT_TOLERANCE, self._stale)
        if count > _MOST_UPDATES_AT_ONCE:
            return None
        for row in self._stale[:count].tolist():
            weight = active[row] / readings.variance[row]
            if not factor.can_update(row, weight):
                return None
            factor = factor.reweighed(row, weight)
        return factor

    def _store(self, key: tuple[Equations, bytes], factor: Factorisation) -> Factorisation:
        self._cache[key] = factor
        self._cache.move_to_end(key)
        if len(self._cache) > _CACHED_FACTORS:
            self._cache.popitem(last=False)
        return factor
