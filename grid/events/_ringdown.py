"""The modes of a ringdown, on a grid that has many.

Such a grid has a mode every few hundredths of a hertz, so none stands clear of the spectrum beside it, and a
fit needs dozens of poles. That many will fit anything, so here a mode proves itself by staying where it is. The
signals are fitted five times, at three orders and over three stretches; a mode is the median of its five poles,
and their scatter is part of its standard deviation. Each fit starts from the matrix pencil, and then moves its
poles to the least squared error, which parts modes that the pencil merges. A mode that the pencil missed would
pull on its neighbour's damping, so a few more poles are added for as long as each explains more than noise would.

This is sound only while the swing is far above what the loads cause, which the caller must see to.
Time is counted in samples here.
"""

import math
from typing import NamedTuple

import numpy as np

from phasord.grid.events._pencil import SignalSubspace
from phasord.kernels._jit import Complexes, Floats

_MOST_COMPONENTS, _MOST_LAGS, _MOST_ORDER = 12, 150, 40
_NOISE_MARGIN, _NOISE_SCATTER = 1.2, 4.5
"""Over the median eigenvalue of the Hankel matrix, which is that of noise. The scatter is that with one signal."""
_FEW_POLES = 4
"""So few leave the fit no choice, and it is not repeated."""
_OTHER_ORDERS = -3, 4
_LATER_START, _EARLIER_END = 0.07, 0.75
_STEPS = 8
_CANDIDATE_DAMPINGS = np.array([0.05, 0.12, 0.3])
_MOST_ADDED, _ADDED_SIGMAS = 3, 2.5
_MOST_GROWTH = 10.0
_NEAR_BINS = 5
_CROWDING_BY_ORDER = (8, 16), (1.0, 2.0)
"""The Cramer-Rao bound takes the model for complete. With many poles it is not, and the bound is widened."""
_LOOSE_SIGMA = 0.012
_AMBIENT_SHARE = 1.0
"""The loads go on exciting a mode as it rings. This many times their share of its amplitude is its relative error."""


class RingingPole(NamedTuple):
    exponent: complex
    sigma: float
    """Of its real part, and likewise of its imaginary part."""
    residues: Complexes
    """Per signal: it holds `Re(residue * exp(exponent * n))`."""
    significance: Floats
    """Per signal: the pole's energy over the density of the noise."""


class _Fit(NamedTuple):
    poles: Complexes
    """With their conjugates."""
    residues: Complexes
    residual: Complexes
    information: Complexes
    gradient: Complexes

    @property
    def squared_error(self) -> float:
        return float(np.vdot(self.residual, self.residual).real)


def fit_ringdown(signals: Floats, drift_corner: float) -> list[RingingPole]:
    """The swinging poles, the strongest first. The columns of `signals` have noise of about 1.

    What is slower than `drift_corner`, in radians per sample, is mostly the loads' wandering, and is weakened.
    """
    high_pass = _HighPass(drift_corner)
    filtered = high_pass.applied(signals - signals[: round(2 / drift_corner) + 1].mean(axis=0))
    filtered -= filtered.mean(axis=0)
    components = filtered @ np.linalg.eigh(filtered.T @ filtered)[1][:, -_MOST_COMPONENTS:]
    count = len(components)
    subspace = _subspace(components)
    margin = _NOISE_MARGIN + _NOISE_SCATTER / math.sqrt(components.shape[1])
    order = min(subspace.order_above(margin), _MOST_ORDER, count // 5)
    if not order:
        return []
    main = _completed(components, subspace.poles(order))
    if not len(main.poles):
        return []
    others = _other_fits(components, subspace, order) if order > _FEW_POLES else []
    versions = np.array(
        [main.poles, *(each[np.abs(each - main.poles[:, None]).argmin(axis=1)] for each in others)]
    )
    exponents = np.median(versions.real, axis=0) + 1j * np.median(versions.imag, axis=0)
    sigmas = _cramer_rao_bounds(main) * np.interp(order, *_CROWDING_BY_ORDER)
    if others:
        sigmas = np.hypot(sigmas, versions.std(axis=0, ddof=1))
        sigmas = np.hypot(sigmas, _ambient_sigmas(main, sigmas))
    whole = _fitted(filtered, main.poles)
    significance = 2 * np.abs(whole.residues) ** 2 / ((np.abs(whole.residual) ** 2).mean(axis=0) + 1e-12)
    found = []
    for index in np.argsort(-(np.abs(main.residues) ** 2).sum(axis=1)).tolist():
        if (exponent := complex(exponents[index])).imag * count > 2 * math.pi:
            size = np.linalg.norm(np.exp(exponent * np.arange(count)))
            residues = 2 * whole.residues[index] / size / high_pass.gain(exponent)
            found.append(RingingPole(exponent, float(sigmas[index]), residues, significance[index]))
    return found


def _other_fits(components: Floats, subspace: SignalSubspace, order: int) -> list[Complexes]:
    count = len(components)
    fits = [
        _completed(components, subspace.poles(max(order + more, min(order, 2 * _FEW_POLES))))
        for more in _OTHER_ORDERS
    ]
    for part in (components[round(_LATER_START * count) :], components[: round(_EARLIER_END * count)]):
        fits.append(_completed(part, _subspace(part).poles(order)))
    return [fit.poles for fit in fits if len(fit.poles)]


class _HighPass:
    """Butterworth's, of the second order. It moves no pole, and adds two of its own that die quickly."""

    def __init__(self, corner: float) -> None:
        pole = np.exp(corner * np.exp(0.75j * np.pi))
        self._feedback = 2 * pole.real, -(abs(pole) ** 2)

    def applied(self, signals: Floats) -> Floats:
        output = np.diff(np.pad(signals, ((4, 0), (0, 0))), 2, axis=0)
        for row in range(2, len(output)):
            output[row] += self._feedback[0] * output[row - 1] + self._feedback[1] * output[row - 2]
        return output[2:]

    def gain(self, exponent: complex) -> complex:
        delay = np.exp(-exponent)
        return complex((1 - delay) ** 2 / (1 - self._feedback[0] * delay - self._feedback[1] * delay**2))


def _subspace(components: Floats) -> SignalSubspace:
    return SignalSubspace(components, min(len(components) // 2, _MOST_LAGS))


def _waves(poles: Complexes, count: int) -> Complexes:
    waves = np.exp(np.outer(np.arange(count), poles))
    return np.asarray(waves / np.linalg.norm(waves, axis=0))


def _fitted(signals: Floats, poles: Complexes) -> _Fit:
    """The best residues for these poles and a constant, and how the error changes as the poles move."""
    count = len(signals)
    basis = _waves(np.append(poles, 0), count)
    solver = np.linalg.solve(basis.conj().T @ basis + 1e-8 * np.eye(basis.shape[1]), basis.conj().T)
    weights = solver @ signals
    residual, residues = signals - basis @ weights, weights[:-1]
    slopes = basis[:, :-1] * np.arange(count)[:, None]
    slopes -= basis @ (solver @ slopes)
    information = (slopes.conj().T @ slopes) * (residues.conj() @ residues.T)
    return _Fit(
        poles, residues, residual, information, ((slopes.conj().T @ residual) * residues.conj()).sum(axis=1)
    )


def _refined(signals: Floats, poles: Complexes) -> _Fit:
    """By variable projection, with the damping of Levenberg and Marquardt."""
    fastest_growth = _MOST_GROWTH / len(signals)
    fit, restraint = _fitted(signals, poles[(np.abs(poles.imag) < 3) & (poles.real < fastest_growth)]), 1e-2
    for _ in range(_STEPS):
        scales = np.diag(fit.information.diagonal() + 1e-30)
        moved = fit.poles + np.linalg.solve(fit.information + restraint * scales, fit.gradient)
        trial = _fitted(signals, moved.real.clip(-3, fastest_growth) + 1j * moved.imag)
        gain = fit.squared_error - trial.squared_error
        fit, restraint = (trial, restraint / 5) if gain > 0 else (fit, restraint * 10)
        if 0 <= gain < 0.5:
            break
    return fit


def _completed(signals: Floats, poles: Complexes) -> _Fit:
    """The refined poles, and those that the pencil missed: each time the one that best explains the residual."""
    fit, (count, width) = _refined(signals, poles), signals.shape
    step = 2 * np.pi / count
    highest = min(fit.poles.imag.max(initial=0) + _NEAR_BINS * step, 3)
    candidates = np.outer(np.arange(step, highest, step), 1j - _CANDIDATE_DAMPINGS).ravel()
    waves = _waves(candidates, count)
    # In noise, a pair of poles gains a chi-squared variable with two degrees of freedom for each signal.
    least_gain = 2 * width + _ADDED_SIGMAS * math.sqrt(4 * width) + 2 * math.log(len(candidates))
    for _ in range(_MOST_ADDED):
        taken = np.linalg.qr(_waves(np.append(fit.poles, 0), count))[0]
        room = 1 - (np.abs(taken.conj().T @ waves) ** 2).sum(axis=0)
        gains = (np.abs(waves.conj().T @ fit.residual) ** 2).sum(axis=1) / (room + 1e-4)
        best = candidates[gains.argmax()]
        trial = _refined(signals, np.append(fit.poles, [best, best.conjugate()]))
        gain = (fit.squared_error - trial.squared_error) * signals.size / (trial.squared_error + 1e-30)
        if gain < least_gain:
            break
        fit = trial
    return fit


def _cramer_rao_bounds(fit: _Fit) -> Floats:
    """For the residual's density near each pole. Poles that crowd together widen each other's."""
    count, power = len(fit.residual), np.abs(fit.residues) ** 2 + 1e-30
    spectrum = np.abs(np.fft.fft(fit.residual, axis=0)) ** 2 / count
    is_near = np.abs(np.arange(count) - np.abs(fit.poles.imag[:, None]) * count / (2 * np.pi)) <= _NEAR_BINS
    density = np.maximum(
        is_near @ spectrum / np.maximum(is_near.sum(axis=1, keepdims=True), 1), spectrum.mean(axis=0)
    )
    inverse = np.linalg.inv(fit.information + np.diag(1e-9 * fit.information.diagonal() + 1e-30))
    return np.asarray(
        np.sqrt((density * power).sum(axis=1) / power.sum(axis=1) * np.abs(inverse.diagonal()) / 2)
    )


def _ambient_sigmas(fit: _Fit, sigmas: Floats) -> Floats:
    """Ambient swings do not die away, so the last third shows them: in the poles that do not stay where they are."""
    count = len(fit.residual)
    waves, is_loose = _waves(fit.poles, count), sigmas > _LOOSE_SIGMA * np.abs(fit.poles)
    ambient = np.linalg.norm(waves[-count // 3 :, is_loose] @ fit.residues[is_loose]) / math.sqrt(count / 3)
    peaks = np.abs(waves).max(axis=0) * np.linalg.norm(fit.residues, axis=1) + 1e-30
    return np.asarray(_AMBIENT_SHARE * ambient / peaks * np.maximum(np.abs(fit.poles.real), 1 / count))
