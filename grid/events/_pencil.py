"""Damped sinusoids that several signals share, by the matrix pencil method (Hua and Sarkar, 1990).

The pencil finds poles in anything, so each must pass two tests. It must be *significant*: explain
far more of some signal than the residual around its frequency could. But enough poles side by side
fit coloured noise too, and leave little residual. So it must also be *prominent*: stand out of the
spectrum that is left with its neighbours still in. Time is counted in samples here.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from phasord.kernels._jit import Complexes, Floats

_SIGNIFICANT = 30.0
_MAX_COMPONENTS = 6
_MAX_ORDER = 20
_MAX_LAGS = 100
_NOISE_MARGIN = 4.0
_NEIGHBOURS = 4
_TREND_TERMS = 2
_SLOW_CYCLES = 1.0
_CROWDED_CYCLES = 3.5
_TRANSIENT_DAMPING = 0.3
_MODEL_ERROR = 3e-5
"""No grid is so linear that less than this share of the strongest mode's energy means anything."""


class PoleFit(NamedTuple):
    poles: Complexes
    """Per sample, as exponents; of a conjugate pair, the upper one."""
    residues: Complexes
    """Pole by signal: the signal holds `Re(residue * exp(pole * n))`."""
    energy: Floats
    """Pole by signal: the sum of squares that this pole alone explains."""
    significance: Floats
    """Pole by signal: `energy` over the residual's density. For noise it is chi-squared, of mean 2."""
    prominence: Floats
    """Pole by signal: `energy` over the density with the neighbouring poles left in."""


def fit_poles(signals: Floats) -> PoleFit:
    """The significant poles of `signals`, which has one column each, scaled to about equal noise."""
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, len(signals)), _TREND_TERMS))[0]
    signals = signals - trend @ (trend.T @ signals)
    poles = _pencil_poles(signals)
    while True:
        fit, residual = _fit_residues(signals, trend, poles)
        significance = fit.significance.max(axis=1)
        if not len(poles) or significance.min() >= _SIGNIFICANT:
            prominence = fit.energy / (_density_with_neighbours(fit, residual) + 1e-12)
            return fit._replace(prominence=np.minimum(fit.significance, prominence))
        poles = np.delete(poles, significance.argmin())


class SignalSubspace:
    """The directions in which `lags` successive samples of the signals vary."""

    def __init__(self, signals: Floats, lags: int) -> None:
        hankel = sliding_window_view(signals, lags, axis=0).reshape(-1, lags)
        self._power, self._vectors = np.linalg.eigh(hankel.T @ hankel)

    def order_above(self, noise_margin: float) -> int:
        floor = max(noise_margin * np.median(self._power), 1e-10 * self._power[-1])
        return min(int((self._power > floor).sum()), len(self._power) // 2)

    def poles(self, order: int) -> Complexes:
        """As exponents, with their conjugates."""
        if not order:
            return np.zeros(0, np.complex128)
        subspace = self._vectors[:, -order:]
        z = np.linalg.eigvals(np.linalg.lstsq(subspace[:-1], subspace[1:])[0]).astype(np.complex128)
        return np.asarray(np.log(z[np.abs(z) > 0.1]))


def _pencil_poles(signals: Floats) -> Complexes:
    directions = np.linalg.eigh(signals.T @ signals)[1][:, -_MAX_COMPONENTS:]
    subspace = SignalSubspace(signals @ directions, min(len(signals) // 2, _MAX_LAGS))
    poles = subspace.poles(min(subspace.order_above(_NOISE_MARGIN), _MAX_ORDER))
    is_upper = poles.imag >= 0
    return np.asarray(
        poles[is_upper & (poles.real * len(signals) < 20)]
    )  # faster growth fits only the last samples


def _fit_residues(signals: Floats, trend: Floats, poles: Complexes) -> tuple[PoleFit, Floats]:
    count, width = signals.shape
    waves = np.exp(np.outer(np.arange(count), poles))
    norms = np.linalg.norm(waves, axis=0)
    basis = (waves / norms).view(np.float64)  # a cosine and a sine column per pole
    basis = basis - trend @ (trend.T @ basis)
    # The ridge carries the empty sine column of a real pole, and poles that merely repeat the trend.
    inverse = np.linalg.inv(basis.T @ basis + 1e-10 * np.eye(basis.shape[1]))
    weights = inverse @ (basis.T @ signals)
    residual = signals - basis @ weights

    # Leaving out the columns k would add w_k' inv(inverse_kk) w_k to the squared residual.
    pairs = weights.reshape(len(poles), 2, width)
    own = np.arange(len(poles))
    blocks = inverse.reshape(len(poles), 2, len(poles), 2)[own, :, own, :]
    energy = (pairs * np.linalg.solve(blocks, pairs)).sum(axis=1)

    spectrum = np.abs(np.fft.rfft(residual, axis=0)) ** 2 / count
    distance = np.abs(np.arange(len(spectrum)) - poles.imag[:, None] * count / (2 * np.pi))
    near = distance <= _NEIGHBOURS
    density = np.maximum(near @ spectrum / near.sum(axis=1, keepdims=True), spectrum.mean(axis=0))
    residues = (pairs[:, 0] - 1j * pairs[:, 1]) / norms[:, None]
    significance = energy / (density + 1e-12)
    return PoleFit(poles, residues, energy, significance, significance), residual


def _density_with_neighbours(fit: PoleFit, residual: Floats) -> Floats:
    """The mean spectrum on the noisier side of each pole, of the residual and the poles around it.

    Neighbours count only if there are several and one is close: two modes may lie side by side, but
    poles that fit noise come in crowds.
    """
    count = len(residual)
    cycles = fit.poles.imag * count / (2 * np.pi)
    swings = (cycles > _SLOW_CYCLES) & (fit.poles.real > -_TRANSIENT_DAMPING * np.abs(fit.poles))
    waves = np.exp(np.outer(np.arange(count), fit.poles))
    taper = np.sin(np.pi * (np.arange(count) + 0.5) / count)[:, None] * np.sqrt(2 / count)
    density: Floats = np.zeros_like(fit.energy) + _MODEL_ERROR * fit.energy[swings].max(axis=0, initial=0)
    for index in np.flatnonzero(swings):
        distance = np.abs(cycles - cycles[index])
        others = swings & (distance <= _NEIGHBOURS + 1)
        others[index] = False
        others &= others.sum() > 1 and distance[others].min() < _CROWDED_CYCLES
        background = residual + (waves[:, others] @ fit.residues[others]).real
        spectrum = np.abs(np.fft.rfft(background * taper, axis=0)) ** 2
        centre = min(round(cycles[index]), len(spectrum) - 1)
        for side in (spectrum[max(centre - 3, 0) : centre + 1], spectrum[centre : centre + 4]):
            density[index] = np.maximum(density[index], side.mean(axis=0))
    return density
