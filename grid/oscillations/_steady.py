"""Oscillations whose amplitude holds steady, however their frequency drifts.

A natural mode that the loads excite is a peak in the spectrum too, and over a few cycles it looks like a
sinusoid. But its amplitude wanders, and that of a forced oscillation or a limit cycle does not. So each peak
is followed in time, and is accepted if its envelope's standard deviation is a small share of its mean. The
chance that a mode of damping ratio z stays within a share c for n cycles falls as exp(-sqrt(pi z n) / c),
so the share that is allowed grows with the square root of the number of cycles.

The envelope is that of the combination of signals in which the peak stands out most. A forced machine swings
against its neighbours in a way that no load makes it, so this cancels much of the ambient noise.

Frequencies are in cycles per sample here.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from phasord.kernels._jit import Bools, Complexes, Floats, Ints

LEAST_CYCLES = 5.8
_SPREAD_PER_ROOT_CYCLE, _MOST_SPREAD = 0.02, 0.26
"""Over ten minutes the envelope of a mode with 0.3 % damping spreads by 0.36 or more."""
_LEAST_PROMINENCE = 50.0
"""Over the median of the spectrum nearby. Among a million bins of noise the highest reaches about 20."""
_BAND_BINS = 24
_MOST_PEAKS = 6
_PEAK_BINS = 3
"""A peak hides those that are this near, as far as a Hann window's main lobe and a little drift reach."""
_MOST_COMBINED = 6
_NOISE_BINS = np.arange(2, 18)
_LOADING = 0.1
_LEAST_BLOCKS, _HOPS_PER_BLOCK = 4, 4
_DRIFT_RATIO = 25.0
"""By chance, one of a window's hundred terms reaches 8 about once in seven windows."""


class Line(NamedTuple):
    """An oscillation that lasts through a stretch of signals."""

    frequency: float
    phase_rad: Floats
    """Per sample of the stretch."""
    strength: float
    """Its power over that of the spectrum beside it."""
    spread: float = math.nan
    """That of its envelope, as a share of what is allowed. NaN for a line too faint to have one."""
    weights: Complexes | None = None
    """Per signal: those of a combination in which its amplitude is 1."""


def steady_lines(values: Floats, is_known: Bools, lowest: float, highest: float) -> list[Line]:
    """Those that last through all of `values`, the strongest first. They are as `present_signals` gives."""
    count = len(values)
    first, last = math.ceil(max(lowest * count - 0.5, LEAST_CYCLES)), math.floor(highest * count + 0.5)
    if last < first or not values.size or is_known.mean() < 0.7:
        return []
    ramp = np.linspace(-1, 1, count) * is_known
    ramp = (ramp / np.linalg.norm(ramp)).astype(np.float32)
    values = values.astype(np.float32, copy=False)
    values = values - np.outer(ramp, ramp @ values)
    spectra = fft.rfft(values * np.hanning(count).astype(np.float32)[:, None], axis=0)
    power = np.square(spectra.real) + np.square(spectra.imag)
    prominence = power / _background(power)
    peaks = _peaks(prominence.max(axis=1), power, prominence.argmax(axis=1), first, last)
    lines: list[Line] = []
    for peak in peaks:
        columns = np.argsort(-prominence[peak])[:_MOST_COMBINED]
        weights = np.zeros(values.shape[1], np.complex128)
        weights[columns] = _clearest_combination(spectra[:, columns].astype(np.complex128), peak)
        others = [other for other in peaks if other != peak]
        line = _followed(values[:, columns] @ weights[columns], is_known, peak, others, weights)
        if line.spread < 1 and all(abs(line.frequency - other.frequency) * count > 1.5 for other in lines):
            lines.append(line._replace(strength=float(prominence[peak].max())))
    return lines


def subtract_steady(values: Floats, is_known: Bools, line: Line, start: int) -> tuple[slice, bool]:
    """Take out a line that was found from row `start` on, for as long before and after as it lasts.

    Its beginning and its end, which no sinusoid fits, become gaps. Returns the rows through which it lasted,
    and whether its frequency drifted.
    """
    assert line.weights is not None
    count, length = len(values), min(_block_length(len(line.phase_rad), line.frequency), len(values) // 4)
    turning = 2 * np.pi * line.frequency * np.arange(count)
    used = np.flatnonzero(line.weights)
    combined = _around(values[:, used] @ line.weights[used], line.frequency) * np.exp(-1j * turning)
    centres, envelope = _block_means(2 * combined, is_known, length)
    is_outside = (centres < start) | (centres >= start + len(line.phase_rad))
    ends = centres[is_outside & (np.abs(np.abs(envelope) - 1) > 0.5)]
    first, last = ends[ends < start].max(initial=-1), ends[ends >= start].min(initial=count)
    lasts = (centres > first) & (centres < last)
    if lasts.sum() < _LEAST_BLOCKS:
        return slice(0), False
    wander_rad, drifts = _wander(centres[lasts], envelope[lasts], count)
    for edge in (first, last):
        if 0 <= edge < count:
            is_known[max(edge - length, 0) : edge + length] = False
    values[~is_known] = 0
    rows = slice(first + 1, last)
    subtract_sinusoid(values[rows], is_known[rows], (turning + wander_rad)[rows])
    return rows, drifts


def subtract_sinusoid(values: Floats, is_known: Bools, phase_rad: Floats) -> None:
    basis = np.column_stack([np.cos(phase_rad), np.sin(phase_rad)]) * is_known[:, None]
    solver = np.linalg.solve(basis.T @ basis + 1e-9 * np.eye(2), basis.T)
    values -= basis.astype(values.dtype) @ (solver.astype(values.dtype) @ values)


def refined_frequency(values: Floats | Complexes, near_bin: float) -> float:
    """Where the summed periodograms of the columns peak, within a bin of this one."""
    count = len(values)
    offsets = np.linspace(-1, 1, 9)
    turning = -2j * np.pi * np.arange(count) / count
    shifted = values * np.exp(turning * (near_bin - 1))[:, None]
    step, power = np.exp(turning * (offsets[1] - offsets[0]))[:, None], np.empty(len(offsets))
    for index in range(len(offsets)):
        power[index] = (np.abs(shifted.sum(axis=0)) ** 2).sum()
        shifted *= step
    best = int(np.clip(power.argmax(), 1, len(offsets) - 2))
    before, at, after = np.log(power[best - 1 : best + 2] + 1e-300)
    vertex = np.clip((before - after) / min(2 * (before - 2 * at + after), -1e-12), -1, 1)
    return float(near_bin + offsets[best] + vertex * (offsets[1] - offsets[0])) / count


def _background(power: Floats) -> Floats:
    """The median of each band of bins, joined by straight lines on a logarithmic scale."""
    width = min(_BAND_BINS, len(power))
    starts = np.unique(np.append(np.arange(0, len(power) - width, width), len(power) - width))
    bands = np.sort(sliding_window_view(power, width, axis=0)[starts], axis=2)
    # No signal is purer than its 32 bits, which would otherwise show lines of their own.
    levels = np.log(bands[:, :, width // 2] + 1e-11 * power.max(axis=0) + 1e-30)
    place = np.interp(np.arange(len(power)), starts + width / 2, np.arange(len(starts)))
    below, share = place.astype(np.int64), (place % 1).astype(power.dtype)[:, None]
    slopes = np.diff(levels, axis=0, append=levels[-1:])
    return np.asarray(np.exp(levels[below] + share * slopes[below]))


def _peaks(prominence: Floats, power: Floats, clearest: Ints, first: int, last: int) -> list[int]:
    """The most prominent bins that are also the highest around them, in the signal that shows them best."""
    bins = np.arange(first, min(last + 1, len(prominence)))
    bins = bins[prominence[bins] > _LEAST_PROMINENCE]
    around = np.clip(bins[:, None] + np.arange(-2, 3), 0, len(power) - 1)
    bins = bins[power[bins, clearest[bins]] >= power[around, clearest[bins, None]].max(axis=1, initial=0)]
    peaks: list[int] = []
    for candidate in bins[np.argsort(-prominence[bins])].tolist():
        if len(peaks) < _MOST_PEAKS and all(abs(candidate - peak) > _PEAK_BINS for peak in peaks):
            peaks.append(candidate)
    return peaks


def _clearest_combination(spectra: Complexes, peak: int) -> Complexes:
    """The weights that keep the peak and leave the least of the bins beside it (Capon's filter)."""
    beside = np.concatenate([peak - _NOISE_BINS, peak + _NOISE_BINS])
    noise = spectra[beside[(beside > peak / 2) & (beside < len(spectra))]]
    covariance = noise.T @ noise.conj()
    covariance += np.diag(_LOADING * covariance.diagonal().real + 1e-12 * np.abs(spectra[peak]) ** 2 + 1e-300)
    return np.asarray(np.linalg.solve(covariance, spectra[peak]).conj())


def _followed(combined: Complexes, is_known: Bools, peak: int, others: list[int], weights: Complexes) -> Line:
    """The peak's sinusoid is fitted first, since a filter would bend it at the ends of the stretch."""
    count = len(combined)
    near = [other for other in others if 0.5 * peak < other < 1.5 * peak and abs(other - peak) * 4 < count]
    is_leaking = [abs(other - peak) < 2 * count / _block_length(count, peak / count) for other in near]
    bins = [peak, *(other for other, leaks in zip(near, is_leaking, strict=True) if leaks)][:2]
    frequencies = [refined_frequency((combined * np.hanning(count))[:, None], each) for each in bins]
    waves = np.exp(2j * np.pi * np.outer(np.arange(count), frequencies)) * is_known[:, None]
    basis = np.hstack([waves, waves.conj()])
    amplitudes = np.linalg.solve(
        basis.T.conj() @ basis + 1e-9 * np.eye(basis.shape[1]), combined @ basis.conj()
    )
    rest = _around(combined - basis @ amplitudes, frequencies[0]) * waves[:, 0].conj()
    centres, envelope = _block_means(rest, is_known, _block_length(count, frequencies[0]))
    if len(centres) < 2 * _LEAST_BLOCKS:
        return Line(frequencies[0], np.zeros(0), 0.0, math.inf)
    envelope += amplitudes[0]
    size, wander_rad = np.abs(envelope), np.unwrap(np.angle(envelope))
    slope, _ = np.polyfit(centres, wander_rad, 1)
    frequency, rows = frequencies[0] + slope / (2 * np.pi), np.arange(count)
    phase_rad = 2 * np.pi * frequency * rows + np.interp(rows, centres, wander_rad - slope * centres)
    allowed = min(_SPREAD_PER_ROOT_CYCLE * math.sqrt(peak), _MOST_SPREAD)
    return Line(frequency, phase_rad, 0.0, size.std() / size.mean() / allowed, weights / (2 * size.mean()))


def _block_length(count: int, frequency: float) -> int:
    """As many blocks as each has cycles, so that both its noise and the count of blocks improve with time."""
    return round(count / max(math.sqrt(count * frequency), _LEAST_BLOCKS))


def _around(signal: Complexes, frequency: float) -> Complexes:
    """Without the drifts below half of the frequency, and the harmonics above it."""
    terms = fft.dct(signal)
    terms[np.abs(np.arange(len(signal)) / (2 * len(signal)) - frequency) > frequency / 2] = 0
    return np.asarray(fft.idct(terms))


def _block_means(signal: Complexes, is_known: Bools, length: int) -> tuple[Ints, Complexes]:
    """The middle row of each overlapping block that is mostly known, and its mean under a Hann window."""
    taper, hop = np.hanning(length + 2)[1:-1], max(length // _HOPS_PER_BLOCK, 1)
    skipped = (len(signal) - length) % hop
    sums, totals = (
        sliding_window_view(each[skipped:], length)[::hop] @ taper
        for each in (signal * is_known, 1.0 * is_known)
    )
    whole = np.flatnonzero(totals > 0.7 * taper.sum())
    return skipped + whole * hop + length // 2, np.asarray(sums[whole] / totals[whole], np.complex128)


def _wander(centres: Ints, envelope: Complexes, count: int) -> tuple[Floats, bool]:
    """The phase of the envelope at every row, as far as it is the line's own; and whether it is not straight.

    Ambient noise moves the phase and the logarithm of the amplitude alike. Following it would take the natural
    mode out with the line, so only the slow terms in which the phase moves far more than the amplitude are kept.
    """
    phase_rad, rows = np.unwrap(np.angle(envelope)), np.arange(count)
    straight = np.polyfit(centres, phase_rad, 1)
    terms = fft.dct(phase_rad - np.polyval(straight, centres))
    ambient = np.convolve(
        np.pad(fft.dct(np.log(np.abs(envelope)))[1:] ** 2, (8, 7), "reflect"), np.ones(15) / 15, "valid"
    )
    own = np.flatnonzero(np.convolve(terms**2, np.ones(3) / 3, "same") > _DRIFT_RATIO * ambient)
    terms[own.max(initial=-1) + 1 :] = 0
    return np.polyval(straight, rows) + np.interp(rows, centres, fft.idct(terms)), bool(len(own))
