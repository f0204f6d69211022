"""The correction-factor method of Curbelo, Montañés and Scoseria (2019), kept as a baseline.

It looks for four complex factors that make R, X, G and B flat in time. Its targets are the means of
the uncorrected values, so the curves come out flat and keep their bias.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy  # `scipy.optimize` is slow to import, and loads when first used

from phasord.grid._arithmetic import wrapped_rad
from phasord.grid._core.mistakes import sequences
from phasord.grid.lines._formulas import Pi, direct, per_sample
from phasord.grid.lines._line import Line, Recording, Samples, average_seconds
from phasord.kernels._correction_factors import flatness_cost, follow_angles
from phasord.kernels._jit import Bools, Complexes, Floats

_UNITY = np.array([1.0] * 4 + [0.0] * 4)
_BOUND = 0.1
_ROUNDS = 30
_BUDGET = {"maxfun": 12}
"""The published factors come out only if each round is cut short. G and B have next to no weight, so a
search that runs to its end pulls the two current factors far apart, merely to lessen the noise in Z."""
_FIRST_SUBWINDOW_S = 300.0
_LONGEST_HOLD_S = 0.4
_NEW_POINT_AFTER_S = 2.0
_LEAST_SWING = 0.1


class NotApplicable(Exception):
    """The method has no answer for these data. The message says why."""


@dataclass(frozen=True)
class CorrectionOptions:
    """Settings of the correction-factor method."""

    admissible_a: float | None = None
    """Frames above it are refused, and the current must vary by a tenth of it."""
    ct_primary_a: float | None = None
    """Frames below 5 % of it are refused."""
    weights: tuple[float, float, float, float] = (1.0, 1.0, 100.0, 100.0)
    """Of R, X, G and B, in ohms and siemens."""
    most_subwindows: int | None = None
    """Try an even choice of this many, to save time."""


class Correction(NamedTuple):
    factors: Complexes
    """Per channel: corrected = factor x measured."""
    pi: Pi
    r_at_25_c_ohm: float | None
    """From the regression of R on the conductor's temperature, where that is known."""


def filter_frames(line: Line, recording: Recording, options: CorrectionOptions) -> Samples:
    """The magnitude and angle filters, the holding of short bad runs, and the one-second means.

    The published angle limit, 1.1 times the mean jump, refuses 38 % of clean frames. Six robust
    sigmas are used instead.
    """
    phasors, time_s = recording.phasors, recording.time_s
    sizes = np.abs(phasors)
    good = np.asarray((np.abs(sizes[:, :2] / line.nominal_volts - 1) <= 0.05).all(axis=1))
    good &= (sizes[:, 2:] <= (options.admissible_a or np.inf)).all(axis=1)
    good &= (sizes[:, 2:] > 0.05 * (options.ct_primary_a or 0.0)).all(axis=1)
    if recording.phases is not None:
        good &= ~(np.abs(sequences(recording.phases)[..., 0]) > 0.05 * sizes).any(axis=1)
    if good.sum() < 2:
        raise NotApplicable("its magnitude filter, which allows the voltages 5 %, refuses every frame")
    angles = np.angle(phasors[:, ::2] * phasors[:, 1::2].conj())
    jumps = np.abs(wrapped_rad(np.diff(angles[good], axis=0)))
    follow_angles(time_s, angles, 6 * 1.4826 * np.median(jumps, axis=0) + 1e-6, _NEW_POINT_AFTER_S, good)
    return average_seconds(time_s, *_hold_short_runs(time_s, line.without_end_shunts(phasors), good))


def _hold_short_runs(time_s: Floats, phasors: Complexes, good: Bools) -> tuple[Complexes, Bools]:
    frames = np.arange(len(good))
    before = np.maximum.accumulate(np.where(good, frames, 0))
    after = np.minimum.accumulate(np.where(good, frames, frames[-1])[::-1])[::-1]
    run_s = time_s[after] - time_s[np.minimum(before + 1, frames[-1])]
    return phasors[before], good[before] & (run_s <= _LONGEST_HOLD_S + 1e-3)


def correct(
    samples: Samples,
    options: CorrectionOptions,
    *,
    bounded: bool,
    temperature_c: Floats | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Correction:
    """JointFit factors on each sub-window, and keep those that predict their whole window best."""
    current_a = np.abs(samples.phasors[:, 2])
    if not len(current_a) or np.ptp(current_a) < _LEAST_SWING * (options.admissible_a or 0.0):
        raise NotApplicable("the current varies by less than a tenth of the admissible current")
    parts = [
        (window, part)
        for window, part in _subwindows(samples.time_s)
        if np.ptp(current_a[part]) >= _LEAST_SWING * current_a[part].mean()
    ]
    if not parts:
        raise NotApplicable(
            "there is no unbroken stretch of five minutes in which the current varies by 10 %"
        )
    if options.most_subwindows and len(parts) > options.most_subwindows:
        parts = [parts[k] for k in np.linspace(0, len(parts) - 1, options.most_subwindows, dtype=int)]
    best_score, best = np.inf, None
    for done, (window, part) in enumerate(parts):
        progress(done, len(parts))
        factors = _fit_factors(samples.time_s[part], samples.phasors[part], options.weights, bounded)
        corrected = samples.phasors[window] * factors
        score, r_25 = _score(corrected, None if temperature_c is None else temperature_c[window])
        if score < best_score:
            best_score, best = score, Correction(factors, direct(samples.phasors * factors), r_25)
    if best is None:
        raise NotApplicable("no sub-window gave usable factors")
    return best


def _subwindows(time_s: Floats) -> Iterator[tuple[slice, slice]]:
    """Each unbroken window with each of its sub-windows, which slide by an eighth and then grow."""
    if len(time_s) < 2:
        return
    steps_s = np.diff(time_s)
    step_s = float(np.median(steps_s))
    # One lost second in a file of 1 frame/s should not end a window, nor should blocks of uneven length.
    edges = [0, *(np.flatnonzero(steps_s > 2.5 * step_s) + 1).tolist(), len(time_s)]
    for start, end in pairwise(edges):
        first = max(round(_FIRST_SUBWINDOW_S / step_s), 4)
        for length in range(first, end - start + 1, max((end - start) // 4, 1)):
            for offset in range(start, end - length + 1, max(length // 8, 1)):
                yield slice(start, end), slice(offset, offset + length)


def _fit_factors(time_s: Floats, phasors: Complexes, weights: tuple[float, ...], bounded: bool) -> Complexes:
    total = _UNITY.copy()
    centred_s = time_s - time_s.mean()
    for _ in range(_ROUNDS):
        corrected = phasors * total[:4] * np.exp(1j * total[4:])
        z, y = per_sample(corrected)
        z_targets = z.mean() + centred_s * (centred_s @ z.real) / (centred_s @ centred_s)
        bounds = np.stack([_UNITY - _BOUND, _UNITY + _BOUND], axis=1)
        if bounded:
            bounds[:4] /= total[:4, None]
            bounds[4:] -= total[4:, None]
        arguments = corrected, z_targets, 1j * y.imag.mean(), np.array(weights, np.float64)
        step = scipy.optimize.minimize(
            flatness_cost, _UNITY, arguments, method="TNC", jac=True, bounds=bounds, options=_BUDGET
        ).x
        total = np.concatenate([total[:4] * step[:4], total[4:] + step[4:]])
        if np.abs(step - _UNITY).max() < 1e-3 or (bounded and np.abs(total - _UNITY).max() > _BOUND - 1e-9):
            break
    return np.asarray(total[:4] * np.exp(1j * total[4:]))


def _score(corrected: Complexes, temperature_c: Floats | None) -> tuple[float, float | None]:
    """The product of the errors in predicting Vr, Ir and the temperature; and R at 25 C."""
    z_each, y_each = per_sample(corrected)
    z, y = z_each.mean(), y_each.mean()
    r_25, temperature_error = None, 1.0
    if temperature_c is not None and np.ptp(temperature_c) > 1e-3:
        slope, r_25 = np.polyfit(temperature_c - 25, z_each.real, 1).tolist()
        z = r_25 + slope * (temperature_c - 25) + 1j * z.imag
        temperature_error = _rms((z_each.real - z.real) / slope)
    vs, vr, i_s, into = corrected.T
    a = 1 + z * y / 2
    voltage_error, current_error = a * vs - z * i_s - vr, a * i_s - y * (1 + z * y / 4) * vs + into
    return _rms(voltage_error) * _rms(current_error) * temperature_error, r_25


def _rms(values: Complexes) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
