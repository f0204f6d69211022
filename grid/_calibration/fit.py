"""The joint fit: Gauss-Newton on the laws and the priors, with weights that the residuals choose.

Each step is followed by a new choice of weights, since none of these can be known beforehand:

- how much slow noise, drift and change of resistance there is, by likelihood over all laws;
- how curved the current transformers are, by MacKay's rule for the size of a prior;
- which blocks of a law are outliers, as after a fault or an unreported switching;
- which laws fit worse than the rest, and count for less;
- which unknowns lie far outside their priors, and are let go. An instrument that is out of its class, or a
  stale tap, then keeps its error instead of spreading it over its neighbours.

A current transformer's curve is a function of its own reading, noise included. A falling curve shrinks that noise,
so plain least squares would find one in every channel whose load moves little. The pull that the noise alone gives
is known, and is taken out of the gradient.

The laws share noise, which is ignored. The intervals hold all the same; see docs/methods/calibration.md.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from phasord.grid._calibration.laws import BranchValues, LawKind, Laws
from phasord.grid._calibration.record import Readings
from phasord.grid._calibration.unknowns import HEATING, TAP, B, G, R, Shapes, Unknowns, X, present_mean
from phasord.grid._core.meters import Meters
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._network import Network
from phasord.kernels import _ldl
from phasord.kernels._calibration import LawErrors, add_laws, judge_laws
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_MEMORIES_S = np.array([2 * 3600.0, 6 * 3600.0])
"""Of an instrument's drift, and of a conductor's own warmth."""
_SLOW_NOISE_S = 10.0
_LEAST_NOISE = 1e-5
_UNLISTED_SWING_MW = 0.05
"""How much the small load at a bus that should inject nothing may move."""
_OUTLIER_SIGMAS = 5.0
_PRIOR_SIGMAS = 2.5
"""An unknown that lies further from its centre has its prior widened to keep it there."""
_ORDINARY_MISFIT = 1.5
_MOST_LAW_MISFIT = 25.0
"""One law counts for no more than this in the misfit of the whole."""
_CURVATURES = 0.01, 3.0
_PROBES = 6
_MOST_JUDGED_LAWS = 600


class Wander(NamedTuple):
    """One sigma of each, as a share of the reading or of the resistance."""

    slow_noise: float = 0.1
    """As a multiple of each channel's declared noise."""
    voltage_drift: float = 1.2e-4
    current_drift: float = 1.2e-4
    warmth: float = 0.025


_LEAST_WANDER = Wander(0.01, 2e-5, 5e-6, 0.01)
_MOST_WANDER = Wander(2.0, 5e-4, 1e-3, 0.08)
"""Beyond these the data are not what the model takes them for, which must show as misfit."""


class CalibrationModel(NamedTuple):
    network: Network
    meters: Meters
    laws: Laws
    error: ModelError
    branch_values: BranchValues
    """As the network has them."""


class Evaluation(NamedTuple):
    residual: Complexes
    """Shape (laws, blocks); NaN where a term is absent."""
    coefficients: Floats
    """The size of each term's coefficient."""
    sizes: Floats
    """Of the terms."""
    slopes: Complexes
    """By each term's gain, and then `Laws.parameter_slopes`."""


class JointFit:
    """`readings` may be blanked, and `excluded` changed, between steps."""

    def __init__(self, model: CalibrationModel, readings: Readings) -> None:
        self.model, self.readings = model, readings
        laws, size_pu = model.laws, np.abs(readings.phasor_pu)
        self.size_pu: Floats = np.sqrt(present_mean(size_pu**2))
        """Per point: its RMS."""
        self.shapes = Shapes.of(laws, size_pu, readings.start_ns[0] / 1e9, readings.time_s)
        self.excluded: Bools = np.zeros((len(laws), size_pu.shape[1]), np.bool_)
        self.wander, self.curvature = Wander(), 1.0
        self.law_misfit: Floats = np.ones(len(laws))
        self._is_outlier = self.excluded.copy()
        self._shares = laws.main_shares(self.size_pu)
        self._kept = np.exp(-np.diff(readings.time_s, prepend=-np.inf)[:, None] / _MEMORIES_S)
        self._lay_out()
        self.values: Floats = np.zeros(self.unknowns.count + 1)
        """The last is always zero, and stands for the unknowns that do not exist."""
        self.evaluate()

    def allow_changes(self, shapes: dict[int, Floats]) -> None:
        """Give these points a further shape."""
        old, values = self.unknowns, self.values
        for point, shape in shapes.items():
            self.shapes.gain[point, 3] = shape
        self._lay_out()
        self.values = np.zeros(self.unknowns.count + 1)
        for name in ("gain", "branch", "bus_shunt", "heating"):
            self.values[getattr(self.unknowns, name)] = values[getattr(old, name)]
        self.law_misfit[:], self._is_outlier[:] = np.minimum(self.law_misfit, _MOST_LAW_MISFIT), False
        self.evaluate()

    def complex_values(self, indices: Ints) -> Complexes:
        return np.asarray(self.values[indices[..., 0]] + 1j * self.values[indices[..., 1]])

    def evaluate(self) -> None:
        laws, unknowns = self.model.laws, self.unknowns
        gains = np.einsum("ps,psb->pb", self.complex_values(unknowns.gain), self.shapes.gain)
        phasor_pu, values = self.readings.phasor_pu * np.exp(gains), self._branch_values()
        shunt_pu = self.model.network.buses.shunt_pu[laws.buses] + self.complex_values(unknowns.bus_shunt)
        scale = np.exp(-(laws.by_law @ (self._shares[:, None] * gains[laws.point])))
        slopes = np.empty((len(laws.law) + 3 * len(laws), gains.shape[1]), complex)
        by_gain, by_parameters = slopes[: len(laws.law)], slopes[len(laws.law) :].reshape(3, *scale.shape)
        with np.errstate(invalid="ignore"):
            np.multiply(laws.parameter_slopes(values, phasor_pu), scale, out=by_parameters)
            by_gain[:] = laws.coefficients(values, shunt_pu)
        coefficients = np.abs(by_gain)
        by_gain *= phasor_pu[laws.point]
        by_gain *= scale[laws.law]
        residual, sizes = laws.by_law @ by_gain, np.abs(by_gain)
        by_gain -= self._shares[:, None] * residual[laws.law]
        self.now = Evaluation(residual, coefficients, sizes, slopes)

    def step(self) -> None:
        """One step of Gauss-Newton, and then new weights."""
        self._find_loadings()
        pattern, prior = self._pattern, self.unknowns.prior(self.model.error, self.curvature)
        departures = prior.matrix()
        departure = departures @ self.values[:-1]
        self.prior_sigma: Floats = np.maximum(prior.sigma, np.abs(departure) / _PRIOR_SIGMAS)
        precision = departures.T @ sparse.diags_array(self.prior_sigma**-2) @ departures
        precision = precision.tocsr()[pattern.order][:, pattern.order]
        self._lower, self._diagonal = np.zeros(len(pattern.rows)), precision.diagonal()
        links = sparse.tril(precision, k=-1, format="coo")
        places = np.searchsorted(
            self._entry_keys, links.col.astype(np.int64) * len(pattern.order) + links.row
        )
        self._lower[places] = links.data
        gradient = precision @ self.values[pattern.order] - self._pull_of_noise()[pattern.order]
        add_laws(
            self.now.residual,
            self._errors(self.wander),
            1 / np.maximum(self.law_misfit, 1),
            self._columns,
            self.now.slopes,
            self.shapes.table(),
            (pattern.starts, pattern.rows),
            self._lower,
            self._diagonal,
            gradient,
        )
        _ldl.factorise(pattern.starts, pattern.rows, self._lower, self._diagonal)
        self.values[:-1] -= self.covariance_times(gradient[pattern.rank])
        self.evaluate()
        self._choose_curvature(departures, prior.sigma)
        self._choose_weights()

    def covariance_times(self, vector: Floats) -> Floats:
        pattern = self._pattern
        permuted = vector[pattern.order]
        _ldl.solve(pattern.starts, pattern.rows, self._lower, self._diagonal, permuted)
        return np.asarray(permuted[pattern.rank])

    def sigmas(self) -> Floats:
        """Parallel to `values`."""
        pattern, variances = self._pattern, np.empty_like(self._diagonal)
        _ldl.invert_selected(
            pattern.starts, pattern.rows, self._lower, self._diagonal, np.empty_like(self._lower), variances
        )
        return np.append(np.sqrt(variances[pattern.rank]), 0.0)

    def variances(self) -> Floats:
        """Of either part of each residual, with all that wanders. NaN where it is absent or excluded."""
        errors = self._errors(self.wander, with_outliers=True)
        return np.asarray(errors.variance + np.abs(errors.drift) ** 2 + np.abs(errors.warmth) ** 2 / 2)

    def misfit(self) -> float:
        """The mean squared residual, in sigmas."""
        counts = self.used_blocks()
        return float(np.minimum(self.law_misfit, _MOST_LAW_MISFIT) @ counts / max(counts.sum(), 1))

    def used_blocks(self) -> Ints:
        """Per law."""
        return np.asarray((np.isfinite(self.now.residual) & ~self.excluded & ~self._is_outlier).sum(axis=1))

    def _lay_out(self) -> None:
        model, has_changed = self.model, np.asarray(self.shapes.gain[:, 3].any(axis=1))
        self.unknowns = Unknowns(model.network, model.meters, model.laws, self.size_pu, has_changed)
        self._columns, self._pattern = self.unknowns.columns()
        count = self.unknowns.count
        self._entry_keys = np.repeat(count * np.arange(count), np.diff(self._pattern.starts))
        self._entry_keys += self._pattern.rows

    def _branch_values(self) -> BranchValues:
        model, own, shared = self.model, self.values[self.unknowns.branch], self.values[self.unknowns.heating]
        impedance, from_shunt, to_shunt, ratio = model.branch_values
        heating = (own[:, [HEATING]] + shared[0]) * self.shapes.load + shared[1:] @ self.shapes.weather
        half_shunt = (own[:, [G]] + 1j * own[:, [B]]) / 2
        return BranchValues(
            impedance + own[:, [R]] + 1j * own[:, [X]] + impedance.real * heating,
            from_shunt + half_shunt,
            to_shunt + half_shunt,
            ratio * np.exp(own[:, [TAP]]),
        )

    def _find_loadings(self) -> None:
        """How each source of error enters each law."""
        laws, readings, errors, now = self.model.laws, self.readings, self.model.meters.errors, self.now
        squares = now.sizes**2
        declared = readings.variance_pu + errors.floor_pu[:, None] ** 2 / readings.frames
        self._term_noise = now.coefficients**2 * declared[laws.point]
        self._noise = laws.by_law @ self._term_noise
        size = np.sqrt(laws.by_law @ squares)
        self._noise += (_LEAST_NOISE * np.fmax.reduce(size, axis=1, keepdims=True)) ** 2 + 1e-14
        slow_share = _SLOW_NOISE_S / (_SLOW_NOISE_S + (readings.end_ns - readings.start_ns) / 1e9)
        self._term_slow = slow_share * errors.noise[laws.point, None] ** 2 * squares
        self._slow = laws.by_law @ self._term_slow
        largest = np.lexsort((-self._shares, laws.law))[laws.first_term]
        self._direction = np.exp(1j * np.angle(now.slopes[largest]))
        self._size, self._unlisted = size, np.zeros((len(laws), 1))
        idle = laws.of_kind(LawKind.BUS)[~laws.has_injection]
        self._unlisted[idle] = _UNLISTED_SWING_MW / self.model.network.base_mva
        self._warmth, series = np.zeros_like(now.residual), laws.of_kind(LawKind.SERIES)
        self._warmth[series] = now.slopes[len(laws.law) + series] * self.model.branch_values.impedance_pu.real

    def _pull_of_noise(self) -> Floats:
        """Per unknown: the gradient's expected value at the truth.

        For the slope of a curve, each block of each law adds that current's share of the law's variance.
        """
        laws, wander, pull = self.model.laws, self.wander, np.zeros(self.unknowns.count + 1)
        own = self._term_noise + wander.slow_noise**2 * self._term_slow
        own += (wander.current_drift * self.now.sizes) ** 2
        weights = np.minimum(self.law_misfit, 1)[:, None] * ~self._is_outlier / self.variances()
        shares = laws.by_point @ np.nan_to_num(own * weights[laws.law])
        pull[self.unknowns.gain[:, 1:3, 0]] = np.einsum("pb,psb->ps", shares, self.shapes.steepness)
        return pull[:-1]

    def _errors(self, wander: Wander, which: slice = slice(None), with_outliers: bool = False) -> LawErrors:
        is_out = self.excluded[which] | (self._is_outlier[which] & (not with_outliers))
        variance = self._noise[which] + wander.slow_noise**2 * self._slow[which]
        drift = np.where(self.model.laws.is_of_voltages[which], wander.voltage_drift, wander.current_drift)
        return LawErrors(
            np.where(is_out | np.isnan(self.now.residual[which]), np.nan, variance),
            self._direction[which] * np.hypot(drift[:, None] * self._size[which], self._unlisted[which]),
            wander.warmth * self._warmth[which],
            self._kept,
        )

    def _judge(self, wander: Wander, which: slice = slice(None)) -> tuple[Floats, float]:
        """Each law's misfit, and -2 log likelihood if each that fits poorly has its variances scaled to suit."""
        errors, residual = self._errors(wander, which), np.ascontiguousarray(self.now.residual[which])
        squares, determinants = np.empty((2, len(residual)))
        judge_laws(residual, errors, squares, determinants)
        counts = np.maximum(2 * np.isfinite(errors.variance).sum(axis=1), 1)
        excess = np.maximum(squares / counts / _ORDINARY_MISFIT, 1)
        deviance = determinants + squares / excess + _ORDINARY_MISFIT * counts * np.log(excess)
        return squares / counts, float(deviance.sum())

    def _choose_weights(self) -> None:
        scores = np.abs(self.now.residual) / np.sqrt(self.variances())
        ranked, counts = np.sort(scores, axis=1), np.isfinite(scores).sum(axis=1, keepdims=True)
        self._is_outlier = scores > _OUTLIER_SIGMAS * np.fmax(np.take_along_axis(ranked, counts // 2, 1), 1)
        sample = slice(None, None, len(scores) // _MOST_JUDGED_LAWS + 1)
        best = self._judge(self.wander, sample)[1]
        for name, least, most in zip(Wander._fields, _LEAST_WANDER, _MOST_WANDER, strict=True):
            for factor in (1.6, 1 / 1.6):
                while True:
                    size = float(np.clip(getattr(self.wander, name) * factor, least, most))
                    trial = self.wander._replace(**{name: size})
                    if trial == self.wander or not (deviance := self._judge(trial, sample)[1]) < best:
                        break
                    self.wander, best = trial, deviance
        self.law_misfit = self._judge(self.wander)[0]

    def _choose_curvature(self, departures: sparse.csr_array, sigma: Floats) -> None:
        """The squares of the curves' terms should add up to the number of them that the data determine."""
        curves = self.unknowns.gain[:, 1:3][self.unknowns.gain[:, 1:3] >= 0]
        scaled = sparse.diags_array(1 / sigma[curves]) @ departures[curves]
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(curves))) @ scaled
        determined = len(curves) - np.mean([probe @ self.covariance_times(probe) for probe in probes])
        if determined > 1:
            squares = np.minimum((scaled @ self.values[:-1]) ** 2, _OUTLIER_SIGMAS**2).sum()
            self.curvature = float(np.clip(self.curvature * np.sqrt(squares / determined), *_CURVATURES))
