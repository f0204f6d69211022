"""The mode meter: frequency, damping and shape from the grid's answer to the wandering of its loads.

The covariances R(k) of the signals decay as a ringdown does, and so hold the modes. This is stochastic
subspace identification, with the weights of canonical correlation analysis:

1. H holds R(i + j + 1) in its blocks, and its twin H1 holds R(i + j + 2).
2. H is whitened on both sides by the covariances of the future and of the past. Its singular values are then
   correlations, whose level in pure noise is known. Those above it give the order, so there is nothing to tune.
3. With the leading singular vectors L and M, the poles are the eigenvalues of (L H M)^-1 L H1 M.

A pole's variance has two parts: its scatter when one block of the window is left out (the jackknife), and its
shift when the order is raised. A pole that merely fits noise has a large variance, and is not reported.

A forced oscillation would come out as an undamped pole and hide the mode beside it, so lines are subtracted
first. A switching is no ambient data, so the seconds around it are left out.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import linalg, special

from phasord.grid._core.uncertainty import Interval
from phasord.grid.oscillations._conditioning import (
    USABLE_BAND,
    as_columns,
    completed_signals,
    leave_out_jumps,
    principal_directions,
    slowed,
    sudden_jumps,
)
from phasord.grid.oscillations._faint import faint_lines
from phasord.grid.oscillations._steady import steady_lines, subtract_sinusoid, subtract_steady
from phasord.grid.oscillations._sustained import LOWEST_HZ
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

LEAST_S = 240.0
"""In less, the damping of a mode at 0.5 Hz cannot be known to a point."""
_LAGS = 10
_MOST_COMPONENTS = 20
_SAMPLES_PER_ROW = 28
"""Of H. A short window gets fewer components."""
_NOISE_MARGIN = 1.1
_SPARE_ORDER, _SPARE_SHARE, _HIGHER_ORDERS = 2, 0.25, (2, 4)
"""Spare poles take up the modes that are too weak to be seen, which would otherwise pull on their neighbours."""
_BLOCK_S, _MOST_BLOCKS = 30.0, 24
_LOUDEST_BLOCK = 4.0
"""A block with more than this many times the usual power counts only as much as one that has just that."""
_BEFORE_JUMP_S, _AFTER_JUMP_S = 3.0, 15.0
_STEADY_PIECES_S, _FAINT_PIECE_S = (600.0, 240.0, 100.0, 40.0), 600.0
_MOST_DAMPING = 0.2
_MOST_FREQUENCY_SIGMA = 0.03
_MOST_DAMPING_SIGMA, _MOST_DAMPING_SHARE = 0.012, 0.12
"""A mode is reported if its damping is known to 1.2 points, or to 12 % of itself."""
_REMNANT_HZ, _REMNANT_DAMPING = 0.03, 0.01
"""So near to a subtracted line, a pole with less damping is what is left of that line."""
_CROWDING_BY_ORDER = (10, 30), (1.05, 1.5)
"""Modes that crowd together trade damping in a way that the jackknife does not see, so their sigmas are widened."""


@dataclass(frozen=True, eq=False)
class AmbientMode:
    """A natural mode of the grid. Intervals are of 95 %."""

    frequency_hz: Interval
    damping_percent: Interval
    shape: Complexes
    """Per signal: its amplitude and phase against those of the largest. NaN for a signal that took no part."""


@dataclass(frozen=True, eq=False)
class AmbientFit:
    """What one window of ambient data shows."""

    modes: tuple[AmbientMode, ...]
    """In rising order of frequency."""
    duration_s: float
    """Of the data that was used, without gaps and switchings. It is 0 if that was under four minutes."""


def estimate_modes(
    signals: ArrayLike, rate_hz: float, *, lowest_hz: float = 0.1, highest_hz: float = 2.0
) -> AmbientFit:
    """The modes in minutes of ambient data. Forced oscillations and switchings are taken out first.

    `signals` has a row per sample and a column per signal, with NaN for missing samples. The best signals are
    the differences of each voltage angle from one sample to the next; frequencies and power flows also serve.
    """
    values, rate_hz = slowed(as_columns(signals, rate_hz), rate_hz)
    if len(values) < LEAST_S * rate_hz:
        return AmbientFit((), 0.0)
    rest, columns, is_known, spans = completed_signals(values)
    if not len(columns):
        return AmbientFit((), 0.0)
    before, after = round(_BEFORE_JUMP_S * rate_hz), round(_AFTER_JUMP_S * rate_hz)
    leave_out_jumps(rest, sudden_jumps(rest, is_known), is_known, before, after)
    lines = _subtract_lines(rest, is_known, rate_hz)
    count = int(is_known.sum())
    if count < LEAST_S * rate_hz:
        return AmbientFit((), 0.0)
    most = int(np.clip(count // (_SAMPLES_PER_ROW * _LAGS), 3, _MOST_COMPONENTS))
    to_components, to_signals = principal_directions(rest, most)
    blocks = _block_covariances(rest @ to_components, is_known, rate_hz)
    modes = []
    for pole in _poles(blocks, count):
        frequency_hz = pole.frequency * rate_hz
        is_in_band = lowest_hz <= frequency_hz <= min(highest_hz, USABLE_BAND * rate_hz)
        if is_in_band and _is_well_known(pole) and not _is_remnant(pole, lines, rate_hz):
            shape = np.full(values.shape[1], np.nan, np.complex128)
            shape[columns] = pole.shape @ to_signals * spans
            modes.append(_mode(pole, shape / shape[np.nanargmax(np.abs(shape))], rate_hz, len(blocks.pairs)))
    return AmbientFit(tuple(sorted(modes, key=lambda mode: mode.frequency_hz.value)), count / rate_hz)


class _Blocks(NamedTuple):
    products: Floats
    """Block by lag by component by component: the sums of y(t) y(t - lag)'."""
    pairs: Floats
    """Block by lag: the number of terms in each sum."""

    def covariances(self) -> tuple[Floats, Floats]:
        """Of all blocks, and of all but each one."""
        products, pairs = self.products.sum(axis=0), self.pairs.sum(axis=0)[:, None, None]
        return products / pairs, (products - self.products) / (pairs - self.pairs[:, :, None, None])


class _Pole(NamedTuple):
    frequency: float
    """In cycles per sample."""
    frequency_sigma: float
    damping: float
    damping_sigma: float
    shape: Complexes


def _subtract_lines(values: Floats, is_known: Bools, rate_hz: float) -> list[tuple[float, bool]]:
    """Returns the frequency in hertz of each line that lasted for long, and whether it drifted.

    A line that drifts cannot be taken out cleanly, so if it is brief, the time that it lasts is left out instead.
    """

    def pieces(length_s: float, overlap: int = 1) -> list[slice]:
        parts = overlap * max(round(len(values) / rate_hz / length_s), 1)
        edges = np.linspace(0, len(values), parts + 1).astype(np.int64).tolist()
        return list(map(slice, edges[:-overlap], edges[overlap:]))

    lines, band = [], (LOWEST_HZ / rate_hz, 0.5)
    for piece in (piece for length_s in _STEADY_PIECES_S for piece in pieces(length_s, overlap=2)):
        for line in steady_lines(values[piece], is_known[piece], *band):
            rows, drifts = subtract_steady(values, is_known, line, piece.start)
            if drifts and len(values[rows]) < len(values) / 2:
                is_known[rows], values[rows] = False, 0
            elif len(values[rows]) >= len(values) / 2:
                lines.append((line.frequency * rate_hz, drifts))
    for piece in pieces(_FAINT_PIECE_S):
        for line in faint_lines(values[piece], is_known[piece], *band):
            subtract_sinusoid(values[piece], is_known[piece], line.phase_rad)
            lines.append((line.frequency * rate_hz, False))
    return lines


def _is_remnant(pole: _Pole, lines: list[tuple[float, bool]], rate_hz: float) -> bool:
    """A line whose drift had to be followed takes some of the mode beside it away, whatever its damping."""
    return any(
        abs(pole.frequency * rate_hz - line_hz) < _REMNANT_HZ and (drifts or pole.damping < _REMNANT_DAMPING)
        for line_hz, drifts in lines
    )


def _block_covariances(components: Floats, is_known: Bools, rate_hz: float) -> _Blocks:
    rows = np.flatnonzero(is_known)
    parts = np.array_split(rows, min(int(len(rows) / (_BLOCK_S * rate_hz)), _MOST_BLOCKS))
    power = np.array([(components[part] ** 2).mean(axis=0) for part in parts])
    loudness = (power / (np.median(power, axis=0) + 1e-300)).max(axis=1)
    weights = _LOUDEST_BLOCK / np.maximum(loudness, _LOUDEST_BLOCK)
    # The weights change slowly, so that they scale a pair of samples nearly alike whatever its lag.
    scale = np.sqrt(np.interp(np.arange(len(components)), [part.mean() for part in parts], weights))
    scaled = components * scale[:, None]
    reach = 2 * _LAGS
    past = sliding_window_view(np.pad(scaled, ((reach, 0), (0, 0))), reach + 1, axis=0)[:, :, ::-1]
    was_known = sliding_window_view(np.pad(is_known, (reach, 0)), reach + 1)[:, ::-1]
    products = [np.tensordot(scaled[part], past[part], (0, 0)).transpose(2, 0, 1) for part in parts]
    return _Blocks(np.array(products), np.array([was_known[part].sum(axis=0) + 1e-9 for part in parts]))


def _in_blocks(covariances: Floats, lags: Ints) -> Floats:
    """The matrix whose block (i, j) is R(lags[i, j]). A negative lag gives the transpose."""
    blocks = covariances[np.abs(lags)]
    blocks = np.where((lags < 0)[:, :, None, None], blocks.swapaxes(2, 3), blocks)
    return np.asarray(blocks.swapaxes(1, 2).reshape(len(lags) * covariances.shape[1], -1))


def _inverse_root(covariance: Floats) -> Floats:
    """Gaps can leave an estimated covariance a little short of positive."""
    power, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors / np.sqrt(np.maximum(power, max(1e-6 * power[-1], -2 * power[0])))).T)


def _poles(blocks: _Blocks, count: int) -> list[_Pole]:
    covariances, left_out = blocks.covariances()
    row, column = np.indices((_LAGS, _LAGS))
    lags = row + column + 1
    hankel, twin = _in_blocks(covariances, lags), _in_blocks(covariances, lags + 1)
    future, past = (_inverse_root(_in_blocks(covariances, each)) for each in (row - column, column - row))
    left, correlations, right = np.linalg.svd(future @ hankel @ past.T)
    left, right = left.T @ future, past.T @ right.T
    above_noise = int((correlations > _NOISE_MARGIN * 2 * math.sqrt(len(hankel) / count)).sum())
    if not above_noise:
        return []
    order = min(
        above_noise + max(_SPARE_ORDER, round(_SPARE_SHARE * above_noise)), len(hankel) - max(_HIGHER_ORDERS)
    )

    def pencil(hankel: Floats, twin: Floats, order: int) -> Floats:
        near, far = left[:order], right[:, :order]
        return np.asarray(linalg.lstsq(near @ hankel @ far, near @ twin @ far, lapack_driver="gelsy")[0])

    roots, vectors = np.linalg.eig(pencil(hankel, twin, order))
    is_swinging = roots.imag > 0
    exponents = np.log(roots[is_swinging].astype(np.complex128))
    shapes = (hankel[: covariances.shape[1]] @ right[:, :order] @ vectors[:, is_swinging]).T

    def shifts(matrices: list[Floats]) -> Complexes:
        others = [np.log(np.linalg.eigvals(matrix).astype(np.complex128) + 1e-300) for matrix in matrices]
        return np.array(
            [each[np.abs(each - exponents[:, None]).argmin(axis=1)] - exponents for each in others]
        )

    scatter = shifts([pencil(_in_blocks(each, lags), _in_blocks(each, lags + 1), order) for each in left_out])
    by_order = shifts([pencil(hankel, twin, order + more) for more in _HIGHER_ORDERS])
    # No estimator does better than this with a mode that noise excites.
    floor = np.abs(exponents.real) / count
    real, imaginary = (
        np.interp(order, *_CROWDING_BY_ORDER)
        * np.sqrt(
            np.maximum((len(scatter) - 1) * part(scatter).var(axis=0), floor)
            + (part(by_order) ** 2).mean(axis=0)
        )
        for part in (np.real, np.imag)
    )
    sizes = np.abs(exponents)
    columns = exponents.imag / (2 * np.pi), imaginary / (2 * np.pi), -exponents.real / sizes, real / sizes
    return list(map(_Pole, *(each.tolist() for each in columns), shapes))


def _is_well_known(pole: _Pole) -> bool:
    return (
        pole.damping < _MOST_DAMPING
        and pole.frequency_sigma < _MOST_FREQUENCY_SIGMA * pole.frequency
        and pole.damping_sigma < max(_MOST_DAMPING_SIGMA, _MOST_DAMPING_SHARE * pole.damping)
    )


def _mode(pole: _Pole, shape: Complexes, rate_hz: float, block_count: int) -> AmbientMode:
    """The variances come from few blocks, so the intervals are Student's."""
    widening = special.stdtrit(block_count - 1, 0.975) / special.ndtri(0.975)
    return AmbientMode(
        Interval.around(pole.frequency * rate_hz, widening * pole.frequency_sigma * rate_hz),
        Interval.around(100 * pole.damping, 100 * widening * pole.damping_sigma),
        shape,
    )
