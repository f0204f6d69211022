"""Signals made fit for analysis: slowed down, with their holes closed, and reduced to a few components.

Arrays have a row per sample and a column per signal. A *gap* is a row in which most signals are missing.
The recorder's signals have 32 bits, and keep them here: a survey's time goes into passes over a thousand columns.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from phasord.grid._input.errors import InputError
from phasord.kernels._jit import Bools, Floats, Ints

SLOW_RATE_HZ = 5.0
"""Enough for the electromechanical modes, which end near 2 Hz."""
USABLE_BAND = 0.4
"""The share of a rate up to which nothing is folded in from above."""
_BRIDGED_S, _BRIDGED_FRAMES = 0.5, 4
_FILTER_REACH, _KAISER_BETA = 11, 6.8
"""In slow samples. The filter is flat to 0.4 of the slow rate, and 70 dB down from 0.6 of it."""
_LEAST_PRESENCE = 0.8
_JUMP_SIGMAS = 8.0
_JUMP_BLOCK = 50
_JUMPING_SHARE = 0.25
_MOST_EXACT_SIGNALS, _SUBSPACE_SIZE, _SUBSPACE_STEPS = 128, 32, 3
"""A component with twice the power of the noise's largest gains 64 times on it in these steps."""
_SPECTRUM_PIECES = 5
_SIGMA_PER_MEDIAN = 1.48


def slowing_factor(rate_hz: float) -> int:
    return max(1, math.floor(rate_hz / SLOW_RATE_HZ + 1e-6))


def longest_bridged_step(rate_hz: float) -> int:
    """In frames, from the last value before a hole to the first after it."""
    return max(round(_BRIDGED_S * rate_hz), _BRIDGED_FRAMES)


def low_pass_taps(factor: int) -> Floats:
    reach = _FILTER_REACH * factor
    taps = np.sinc(np.arange(-reach, reach + 1) / factor) * np.kaiser(2 * reach + 1, _KAISER_BETA)
    return np.asarray(taps / taps.sum())


def as_columns(signals: ArrayLike, rate_hz: float) -> Floats:
    """A caller's array as a copy of our own, with its short holes bridged."""
    values = np.array(signals, np.float64)
    if values.ndim not in (1, 2) or not 0 < rate_hz < math.inf:
        raise InputError("give the signals as a row per sample and a column per signal, and a rate above 0")
    values = values[:, None] if values.ndim == 1 else values
    values[np.isinf(values)] = np.nan
    for column in values.T:
        known, missing = np.flatnonzero(~np.isnan(column)), np.flatnonzero(np.isnan(column))
        if len(known) and len(missing):
            steps = np.diff(known, prepend=-np.inf, append=np.inf)[np.searchsorted(known, missing)]
            short = missing[steps <= longest_bridged_step(rate_hz)]
            column[short] = np.interp(short, known, column[known])
    return values


def slowed(values: Floats, rate_hz: float) -> tuple[Floats, float]:
    """At about five samples a second, and that rate."""
    factor = slowing_factor(rate_hz)
    if factor == 1:
        return values, rate_hz
    taps = low_pass_taps(factor)
    if len(values) < len(taps):
        return values[:0], rate_hz / factor
    return sliding_window_view(values, len(taps), axis=0)[::factor] @ taps, rate_hz / factor


class Present(NamedTuple):
    values: Floats
    """Less each signal's mean, and over its span, so that no square overflows; 0 in the gaps."""
    columns: Ints
    is_known: Bools
    """Per row: it is no gap."""
    spans: Floats
    """From each signal's lowest value to its highest."""


def present_signals(values: Floats, least_share: float) -> Present:
    """The signals that move, and are there for this share of the time. What they lack is 0."""
    is_finite = np.isfinite(values)
    counts = is_finite.sum(axis=1)
    is_known = counts > 0.5 * (np.median(counts[counts > 0]) if counts.any() else 0)
    is_finite[~is_known] = False
    samples = is_finite.sum(axis=0, dtype=np.int32)
    highest, lowest = (each.reduce(values, initial=np.nan) for each in (np.fmax, np.fmin))
    spans = np.subtract(highest, lowest, dtype=np.float64, where=highest > lowest, out=np.zeros(len(highest)))
    moves = (spans > 1e-9 * np.abs(highest)) & (spans < np.finfo(values.dtype).max)
    columns = np.flatnonzero(moves & (samples >= max(least_share * is_known.sum(), 1)))
    is_missing, centred = ~is_finite.take(columns, axis=1), values.take(columns, axis=1)
    centred -= highest[columns]  # so that the sum is not rounded at the size of the signal itself
    centred /= spans[columns].astype(values.dtype)
    centred[is_missing] = 0
    centred -= (centred.sum(axis=0) / samples[columns]).astype(values.dtype)
    centred[is_missing] = 0
    return Present(centred, columns, is_known, spans[columns])


def completed_signals(values: Floats) -> Present:
    """Like `present_signals`, but while a signal is missing, the others stand in for it by regression."""
    present = present_signals(values, _LEAST_PRESENCE)
    filled = present.values
    is_missing = ~np.isfinite(values[:, present.columns]) & present.is_known[:, None]
    if not is_missing.any():
        return present
    whole = filled[present.is_known & ~is_missing.any(axis=1)]
    sample = whole if len(whole) > 10 * filled.shape[1] else filled
    covariance = sample.T @ sample
    precision = np.linalg.inv(covariance + np.diag(1e-3 * covariance.diagonal() + 1e-30))
    changes = np.flatnonzero((is_missing[1:] != is_missing[:-1]).any(axis=1)) + 1
    for start, end in zip([0, *changes], [*changes, len(filled)], strict=True):
        if (lost := is_missing[start]).any():
            pull = precision[lost] @ filled[start:end].T
            filled[start:end, lost] = -np.linalg.solve(precision[np.ix_(lost, lost)], pull).T
    return present


def leave_out_jumps(values: Floats, jumps: Bools, is_known: Bools, before: int, after: int) -> None:
    """A jump in a few signals is their instruments', and costs only those samples.

    One in many is the grid's, and so many rows before and after it become a gap.
    """
    for column in np.flatnonzero(jumps.any(axis=0)):
        values[_widened(jumps[:, column], 2, 2), column] = 0
    is_known &= ~_widened(jumps.mean(axis=1) >= _JUMPING_SHARE, before, after)
    values[~is_known] = 0


def sudden_jumps(values: Floats, is_known: Bools) -> Bools:
    """Per sample and signal: it bends far more than the signal usually does, also in the seconds around."""
    bends = np.zeros_like(values)
    bends[1:-1] = np.abs(np.diff(values, 2, axis=0))
    bends[~(is_known & np.roll(is_known, 1) & np.roll(is_known, -1))] = 0
    padded = np.pad(bends, ((0, -len(bends) % _JUMP_BLOCK), (0, 0)), mode="symmetric")
    blocks = padded.reshape(-1, _JUMP_BLOCK, values.shape[1])
    local = np.sort(blocks, axis=1)[:, _JUMP_BLOCK // 2]
    usual = np.maximum(local, np.quantile(local, 0.75, axis=0))
    limit = np.where(usual > 0, _JUMP_SIGMAS * _SIGMA_PER_MEDIAN * usual, np.inf)
    return np.asarray((blocks > limit[:, None]).reshape(padded.shape)[: len(bends)])


def _widened(flags: Bools, before: int, after: int) -> Bools:
    """Each flagged row, with so many rows before and after it."""
    flagged = np.concatenate([[0], np.cumsum(flags)])
    rows = np.arange(len(flags))
    return np.asarray(
        flagged[np.minimum(rows + before + 1, len(flags))] > flagged[np.maximum(rows - after, 0)]
    )


def principal_directions(values: Floats, most: int) -> tuple[Floats, Floats]:
    """`values @ first` are the largest components, each of unit variance; `components @ second` leads back.

    Every signal counts alike, whatever its unit, so that a noisy one cannot take over.
    """
    sizes = np.sqrt(np.einsum("ij,ij->j", values, values) / len(values)) + 1e-15
    scaled = values / sizes
    basis = _leading_subspace(scaled)
    reduced = (scaled @ basis).astype(np.float64)
    power, vectors = np.linalg.eigh(reduced.T @ reduced / len(values))
    kept = np.flatnonzero(power > 1e-9 * power[-1])[::-1][:most]
    lengths, vectors = np.sqrt(power[kept]), basis @ vectors[:, kept]
    return vectors / lengths / sizes[:, None], (vectors * lengths * sizes[:, None]).T


def _leading_subspace(values: Floats) -> Floats:
    """Orthonormal columns that hold the largest components: of few signals all, and of many by iteration."""
    if values.shape[1] <= _MOST_EXACT_SIGNALS:
        return np.eye(values.shape[1], dtype=values.dtype)
    basis = np.random.default_rng(0).normal(size=(values.shape[1], _SUBSPACE_SIZE)).astype(values.dtype)
    for _ in range(_SUBSPACE_STEPS):
        basis = np.linalg.qr(values.T @ (values @ basis))[0]
    return basis


def mean_spectrum(values: Floats, rate_hz: float) -> tuple[Floats, Floats]:
    """Frequencies in the usable band, and the signals' mean amplitude density there, by Welch's method."""
    scaled = present_signals(values, _LEAST_PRESENCE)
    present = scaled.values * scaled.spans
    length = len(present) // _SPECTRUM_PIECES
    if length < 2 * _SPECTRUM_PIECES or not present.size:
        return np.zeros(0), np.zeros(0)
    taper, frequencies_hz = np.hanning(length), np.fft.rfftfreq(length, 1 / rate_hz)
    pieces = sliding_window_view(present, length, axis=0)[:: length // 2]
    power = (np.abs(np.fft.rfft(pieces * taper)) ** 2).mean(axis=(0, 1)) * 2 / (rate_hz * taper @ taper)
    is_usable = (frequencies_hz > frequencies_hz[1]) & (frequencies_hz <= USABLE_BAND * rate_hz)
    return frequencies_hz[is_usable], np.sqrt(power[is_usable])
