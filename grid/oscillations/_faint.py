"""Lines that are too faint to have a steady envelope, found in the spectrum of minutes of data.

Against its running median, the peak of a natural mode would pass for a line. So the signals are first whitened
by a vector autoregression, which learns the modes. It would learn a line too, and hide it, so the likeliest
line is subtracted before the fit. The whitened periodograms of m components then sum to a gamma variable of
shape m wherever there is no line, and a threshold follows from the number of bins.

Frequencies are in cycles per sample here.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from phasord.grid._arithmetic import running_median
from phasord.grid.oscillations._conditioning import leave_out_jumps, principal_directions, sudden_jumps
from phasord.grid.oscillations._steady import Line, refined_frequency, subtract_sinusoid
from phasord.kernels._jit import Bools, Floats

_MOST_COMPONENTS, _ORDER = 8, 12
_SAMPLES_PER_COEFFICIENT = 12
_LEAST_SAMPLES, _LEAST_CYCLES = 200, 10
_PADDING = 2
_MEDIAN_BINS = 80
_FALSE_LINES_PER_WINDOW = 2e-4
_MARGIN = 1.35
"""Over the gamma distribution's quantile, for the errors of the autoregression and of the running median."""
_MOST_LINES = 4
_SAME_BINS = 4


def faint_lines(values: Floats, is_known: Bools, lowest: float, highest: float) -> list[Line]:
    """The strongest first. Gaps hold 0."""
    count = len(values)
    bins = np.arange(count * _PADDING // 2 + 1) / _PADDING
    in_band = (bins >= max(lowest * count - 1, _LEAST_CYCLES)) & (bins <= highest * count + 1)
    if is_known.sum() < _LEAST_SAMPLES or not values.size or not in_band.any():
        return []
    components, is_known = _components(values, is_known)
    if is_known.sum() < _LEAST_SAMPLES or not components.size:
        return []
    width = components.shape[1]
    chance = _FALSE_LINES_PER_WINDOW * _PADDING / in_band.sum()
    threshold = _MARGIN * special.gammainccinv(width, chance)
    lines: list[Line] = []
    while len(lines) < _MOST_LINES:
        power = _periodograms(components)
        likeliest = ((power / _background(power)).sum(axis=1) * in_band).argmax()
        rest = components.copy()
        subtract_sinusoid(rest, is_known, _phase_rad(components, bins[likeliest]))
        whitened = _whitened(components, rest, is_known)
        summed = _periodograms(whitened).sum(axis=1, keepdims=True)
        score = (summed / _background(summed))[:, 0] * special.gammainccinv(width, 0.5) * in_band
        if score.max() < threshold:
            break
        phase_rad = _phase_rad(whitened, bins[score.argmax()])
        lines.append(Line(phase_rad[1] / (2 * math.pi), phase_rad, float(score.max()) / width))
        subtract_sinusoid(components, is_known, phase_rad)
        in_band &= np.abs(bins - bins[score.argmax()]) > _SAME_BINS
    return lines


def _components(values: Floats, is_known: Bools) -> tuple[Floats, Bools]:
    """Of the signals without their slow drifts, and without the switchings, which would drown a faint line."""
    lagged, power = np.einsum("ij,ij->j", values[1:], values[:-1]), np.einsum("ij,ij->j", values, values)
    changes = values.copy()
    changes[1:] -= (lagged / (power + 1e-30)).clip(0, 1) * values[:-1]
    is_known = is_known & np.roll(is_known, 1) & (np.arange(len(values)) > 0)
    leave_out_jumps(changes, sudden_jumps(values, is_known), is_known, _ORDER, _ORDER)
    most = int(np.clip(is_known.sum() // (_SAMPLES_PER_COEFFICIENT * _ORDER), 1, _MOST_COMPONENTS))
    to_components = principal_directions(changes, most)[0].astype(values.dtype)
    return (changes @ to_components).astype(np.float64), is_known


def _phase_rad(components: Floats, near_bin: float) -> Floats:
    return np.asarray(2 * np.pi * refined_frequency(components, near_bin) * np.arange(len(components)))


def _periodograms(components: Floats) -> Floats:
    return np.asarray(np.abs(fft.rfft(components, _PADDING * len(components), axis=0)) ** 2)


def _background(power: Floats) -> Floats:
    medians = [running_median(column, _MEDIAN_BINS * _PADDING // 2) for column in power.T]
    return np.asarray(np.column_stack(medians) + 1e-300)


def _whitened(components: Floats, rest: Floats, is_known: Bools) -> Floats:
    """What an autoregression that is fitted to `rest` cannot predict of `components`, with unit covariance."""
    width = components.shape[1]
    rows = np.flatnonzero(sliding_window_view(is_known, _ORDER + 1).all(axis=1))

    def with_past(values: Floats) -> Floats:
        return sliding_window_view(values.ravel(), (_ORDER + 1) * width)[::width][rows]

    lagged = with_past(rest)
    products = lagged.T @ lagged
    factor = np.linalg.cholesky(products + (1e-9 * products.trace() + 1e-30) * np.eye(len(products)))
    whitened = np.zeros_like(components)
    whitened[rows + _ORDER] = with_past(components) @ np.linalg.inv(factor)[-width:].T
    return whitened
