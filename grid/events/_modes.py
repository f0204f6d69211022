"""Oscillation modes in a window of signals: ringdowns, and sustained or growing oscillations.

Over twenty seconds, a mode that the loads excite looks like a sinusoid of any damping at all. So a mode is
reported on one of two grounds. Either the signals swing far more than they did before or do at the end, and
all the modes of that ringdown are fitted together (`_ringdown.py`). Or it stands so far out of the spectrum
beside it that no ambient swing would (`_pencil.py`).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from phasord.grid.events._pencil import PoleFit, fit_poles
from phasord.grid.events._ringdown import RingingPole, fit_ringdown
from phasord.grid.events._stretch import latest_stretch
from phasord.kernels._jit import Complexes, Floats, Ints

_LEAST_S = 4.0
_LEAST_SAMPLES = 16
_LEAST_CYCLES = 2.5
_MAX_DAMPING_PERCENT = 20.0
_SAMPLES_PER_CYCLE = 2.5
_MAX_GROWTH = 6.0
_SURE_CYCLES = 7.0
_QUIET = 2.0
_PROMINENT = 1500.0
"""The skirts of an ambient swing lie some hundred times under its peak."""
_CLEAR = 3e4
_SHORTER_COST = 4.0
_SEEN = 25.0
_BLOCK_S, _QUIET_BLOCKS = 2.0, 2
_LEAST_BEFORE = 8
"""Samples from before a jump, to show how quiet it was."""
_RINGING_POWER, _RINGING_POWER_AFTER_JUMP = 16.0, 4.0
"""A ringdown has this many times the power of the quietest seconds before it, or at its end."""
_NOISE_POWER = 1.3
"""That of white noise which is scaled by the median of its spectrum."""
_LOUDEST_WHITE, _AMBIENT_PEAK = 3 * _NOISE_POWER, 8.0
"""More than this beside a mode is the skirt of an ambient swing, whose peak the mode's own fit has taken up."""
_ONSET_SHARE = 0.3
_LATER_SHARE = 0.03
"""A later swing with less than this share of the largest one's power is no new disturbance."""
_DRIFT_CORNER_HZ = 0.2
_MOST_RINGING_SIGMA = 0.012
"""Of a pole, over its size. That is 1.2 points of damping."""
_LEAST_RINGING_SHARE = 0.01
"""Of the strongest mode's energy. Under it lie the harmonics that a large swing makes."""


@dataclass(frozen=True, eq=False)
class Mode:
    """One damped sinusoid. Negative damping means that it grows."""

    frequency_hz: float
    frequency_sigma_hz: float
    damping_percent: float
    damping_sigma_percent: float
    shape: Complexes
    """Per signal, in its unit: the amplitude and phase at the end of the window. NaN where it is not seen."""
    peak_ratio: float
    """The greatest amplitude in the fitted stretch, over that at the end."""


@dataclass(frozen=True, eq=False)
class ModeFit:
    """The modes found in one window."""

    modes: tuple[Mode, ...]
    """The strongest against the noise first."""
    duration_s: float
    """Of the stretch that was fitted. It is 0 if too little has come since the last gap or jump."""
    signal_count: int


def find_modes(
    signals: ArrayLike,
    rate_hz: float,
    *,
    lowest_hz: float = 0.1,
    highest_hz: float = 6.0,
    resolution: ArrayLike = 0.0,
) -> ModeFit:
    """The modes that stand out of the noise at the end of `signals`.

    `signals` has a row per sample and a column per signal, with NaN for missing samples. Only the
    stretch since the last gap or sudden jump is used. `resolution`, for all or per signal, is the
    least change that matters: a step under ten times as much is no jump.
    """
    values = np.asarray(signals, np.float64)
    values = values[:, None] if values.ndim == 1 else values
    resolutions = np.broadcast_to(np.asarray(resolution, np.float64), values.shape[1])
    factor = max(1, math.floor(rate_hz / (_SAMPLES_PER_CYCLE * highest_hz)))
    slow_hz = rate_hz / factor
    least = max(round(_LEAST_S * slow_hz), _LEAST_SAMPLES)
    if len(values) < least * factor:
        return ModeFit((), 0.0, 0)
    stretch = latest_stretch(values, rate_hz, 10 * resolutions)
    slow, delay = _decimated(stretch.values, factor)
    if len(slow) < least or not len(stretch.signals):
        return ModeFit((), 0.0, 0)
    noise = np.maximum(_noise(slow), resolutions[stretch.signals] / 100)
    band = 2 * np.pi * lowest_hz / slow_hz, 2 * np.pi * min(highest_hz / slow_hz, 1 / _SAMPLES_PER_CYCLE)
    before = None if stretch.before is None else _decimated(stretch.before, factor)[0] / noise
    poles, count = _ringdown_poles(slow / noise, before, slow_hz, least, band)
    if not poles:
        fit, chosen, count = _steady_fit(slow / noise, least, band)
        poles = [_lone_pole(fit, index, count) for index in chosen]
    end = count - 1 + delay / factor
    modes = (
        _mode(pole._replace(residues=pole.residues * noise), end, slow_hz, stretch.signals, values.shape[1])
        for pole in poles
    )
    return ModeFit(tuple(modes), count / slow_hz, len(stretch.signals))


def _decimated(values: Floats, factor: int) -> tuple[Floats, int]:
    """Every `factor`th row after a low-pass filter, and the rows by which the result ends early.

    A finite filter that never runs off the data leaves every pole exactly where it was.
    """
    half = 6 * factor if factor > 1 else 0
    if len(values) <= 2 * half:
        return values[:0], half
    taps = np.sinc(np.arange(-half, half + 1) / factor) * np.kaiser(2 * half + 1, 5.0)
    windows = sliding_window_view(values - np.nan_to_num(values[-1]), len(taps), axis=0)
    return windows[(len(windows) - 1) % factor :: factor] @ (taps / taps.sum()), half


def _noise(values: Floats) -> Floats:
    """Each signal's broadband level, which a few spectral peaks do not move."""
    taper = np.hanning(len(values))[:, None]
    spectrum = np.abs(np.fft.rfft((values - values.mean(axis=0)) * taper, axis=0))
    level = np.median(spectrum, axis=0) / np.linalg.norm(taper)
    return np.asarray(np.maximum(level, 1e-4 * values.std(axis=0)) + 1e-30)


def _block_powers(values: Floats, size: int) -> Floats:
    """Of the swing about a straight line and above the noise, in each block up to the last row."""
    blocks = values[len(values) % size :].reshape(-1, size, values.shape[1])
    trend = np.linalg.qr(np.vander(np.arange(size), 2))[0]
    return np.asarray(((blocks - trend @ (trend.T @ blocks)) ** 2).mean(axis=(1, 2)) - _NOISE_POWER)


def _ringdown_onset(values: Floats, before: Floats | None, rate_hz: float) -> int | None:
    """The row from which the signals ring, if they do. `before` is from before the jump that they follow."""
    size = max(round(_BLOCK_S * rate_hz), 4)
    power = _block_powers(values, size)
    # A triggered recording may begin only a second or two before its disturbance.
    known = values[:0] if before is None else before[np.isfinite(before).all(axis=1)]
    earlier = _block_powers(known, min(size, len(known))) if len(known) >= _LEAST_BEFORE else power[:0]
    calm = _latest_calm(power)
    first = calm + int(np.argmax(power[calm:] >= _ONSET_SHARE * power[calm:].max()))
    quiet = [
        earlier[-_QUIET_BLOCKS:],
        power[-_QUIET_BLOCKS:],
        power[calm : max(first - 1, calm + _QUIET_BLOCKS)],
    ]
    least = 2 * _NOISE_POWER * math.sqrt(2 / (_QUIET_BLOCKS * size * values.shape[1]))
    level = max(min(part.mean() for part in quiet if len(part)), least)
    ratio = _RINGING_POWER if before is None else _RINGING_POWER_AFTER_JUMP
    if power[first : first + _QUIET_BLOCKS].mean() <= ratio * level:
        return None
    # The block in which it begins holds the disturbance itself.
    return len(values) % size + (first + 1) * size if first else 0


def _latest_calm(power: Floats) -> int:
    """The block at which the calm before the last disturbance begins, or 0. Not every one makes a jump."""
    for calm in reversed(range(len(power) - _QUIET_BLOCKS)):
        level = max(power[calm : calm + _QUIET_BLOCKS].mean(), _NOISE_POWER)
        swing = power[calm + _QUIET_BLOCKS :][:_QUIET_BLOCKS].max()
        if swing > max(_RINGING_POWER * level, _LATER_SHARE * power.max()):
            return calm
    return 0


def _ringdown_poles(
    values: Floats, before: Floats | None, rate_hz: float, least: int, band: tuple[float, float]
) -> tuple[list[RingingPole], int]:
    """With the number of samples fitted."""
    onset = _ringdown_onset(values, before, rate_hz)
    if onset is None or (count := len(values) - onset) < least:
        return [], 0
    return _trusted(fit_ringdown(values[onset:], 2 * np.pi * _DRIFT_CORNER_HZ / rate_hz), count, band), count


def _trusted(poles: list[RingingPole], count: int, band: tuple[float, float]) -> list[RingingPole]:
    """Two poles of the main fit may stand for one mode of the others."""
    strongest = max((pole.significance.sum() for pole in poles), default=0.0)
    trusted: list[RingingPole] = []
    for pole in poles:
        if (
            _least_prominence(pole.exponent, count, band) < math.inf
            and pole.sigma < _MOST_RINGING_SIGMA * abs(pole.exponent)
            and pole.significance.max() > 2 * _SEEN
            and pole.significance.sum() > _LEAST_RINGING_SHARE * strongest
            and all(abs(pole.exponent - other.exponent) > pole.sigma for other in trusted)
        ):
            trusted.append(pole)
    return trusted


def _steady_fit(values: Floats, least: int, band: tuple[float, float]) -> tuple[PoleFit, list[int], int]:
    """A fit, its prominent poles with the strongest first, and the number of samples fitted.

    A swing that began within the stretch fits it badly, so shorter ones are tried until one is clear.
    """
    best, to_beat = None, 0.0
    count = len(values)
    while count >= least and to_beat < _CLEAR:
        fit = fit_poles(values[-count:])
        prominence = fit.prominence.max(axis=1)
        chosen = [
            int(index)
            for index in np.argsort(-fit.energy.max(axis=1))
            if prominence[index] >= _least_prominence(fit.poles[index], count, band)
        ]
        leading = prominence[chosen[0]] if chosen else 0.0
        if best is None or leading > to_beat:
            best, to_beat = (fit, chosen, count), _SHORTER_COST * max(leading, _PROMINENT)
        if values.std(axis=0).max() < _QUIET:
            break
        count = count * 3 // 5
    assert best is not None
    return best


def _least_prominence(pole: complex, count: int, band: tuple[float, float]) -> float:
    """Slow noise often looks like three cycles of a swing, and hardly ever like seven."""
    if not band[0] <= pole.imag <= band[1] or 100 * abs(pole.real) > _MAX_DAMPING_PERCENT * abs(pole):
        return math.inf
    if pole.real * count > _MAX_GROWTH:  # a burst in the last few samples
        return math.inf
    life = count / max(1, abs(pole.real) * count / 4)  # four time constants at most
    cycles = pole.imag * life / (2 * math.pi)
    return _PROMINENT * max(1, _SURE_CYCLES / cycles) ** 4 if cycles >= _LEAST_CYCLES else math.inf


def _lone_pole(fit: PoleFit, index: int, count: int) -> RingingPole:
    """With the Cramer-Rao bound from the clearest signal: the noise of the others may not be independent of it."""
    exponent, n = complex(fit.poles[index]), np.arange(count)
    spread = np.cov(n, aweights=np.exp(2 * exponent.real * n), ddof=0)
    clearest = index, fit.prominence[index].argmax()
    density = fit.energy[clearest] / fit.prominence[clearest]
    ambient = max(density - _LOUDEST_WHITE, 0.0)
    sigma = math.sqrt((density + _AMBIENT_PEAK * ambient) / (fit.energy[clearest] * spread))
    return RingingPole(exponent, sigma, fit.residues[index], fit.significance[index])


def _mode(pole: RingingPole, end: float, rate_hz: float, signals: Ints, width: int) -> Mode:
    exponent = pole.exponent
    shape = np.full(width, np.nan, np.complex128)
    shape[signals] = np.where(pole.significance > _SEEN, pole.residues * np.exp(exponent * end), np.nan)
    return Mode(
        frequency_hz=exponent.imag * rate_hz / (2 * math.pi),
        frequency_sigma_hz=pole.sigma * rate_hz / (2 * math.pi),
        damping_percent=-100 * exponent.real / abs(exponent),
        damping_sigma_percent=100 * pole.sigma / abs(exponent),
        shape=shape,
        peak_ratio=math.exp(min(max(-exponent.real * end, 0.0), 700.0)),
    )
