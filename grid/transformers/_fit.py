"""A transformer's ratio and reactance from the phasors at its two sides.

With the phase shift removed, V_to = a V_from - z I, where a is one over the ratio and I is the series
current. The instruments' steady errors turn a and z into complex numbers A and Z that are near them.
The unknowns (Re A, Im A, Re Z, Im Z, a) are fitted to all readings together with what else is known:
A is a within the voltage transformers' class, Re Z is about the model's resistance, and the currents
at the two sides are in the ratio a within their class.

Noise with a memory averages out more slowly than the readings' variances say. So the fit is made twice, the
second time with the noise that the first one's residuals show, by their size and by their correlation.
"""

from typing import NamedTuple

import numpy as np

from phasord.grid._core.vector_groups import STEP_RAD
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

# Readings whose ratio differs from the latest by more than this share come from another tap, or a fault.
_SAME_TAP = 0.003
_UNMODELLED_MAGNETISING_PU = 0.003
_MOST_NOISE_FACTOR = 50.0
"""Of the variance. What is beyond this counts as a misfit."""
_MOST_CORRELATION = 0.9


class Sides(NamedTuple):
    """Along the first axis: the voltage at the from end and at the to end, then the two currents."""

    phasor_pu: Complexes
    """Shape (4, transformers, readings), oldest first; NaN where absent."""
    variance_pu: Floats
    steady: Floats
    """Shape (4, transformers): the standard deviation of each instrument's steady error of ratio."""


class Fitted(NamedTuple):
    ratio: Floats
    ratio_sigma: Floats
    reactance_pu: Floats
    reactance_sigma_pu: Floats
    misfit: Floats
    """The objective over its degrees of freedom."""
    readings: Ints


def fit_transformers(network: Network, positions: Ints, sides: Sides) -> Fitted:
    branches = network.branches
    tap = branches.tap[positions, None]
    z = (branches.resistance_pu + 1j * branches.reactance_pu)[positions, None]
    charging = 0.5j * branches.charging_pu[positions, None]
    v_from, v_to, i_from, i_to = sides.phasor_pu
    by_to = (charging + branches.to_shunt_pu[positions, None]) * v_to - i_to
    turn = np.exp(-1j * branches.shift_rad[positions, None])
    by_from = (tap * i_from - (charging + branches.from_shunt_pu[positions, None]) * v_from / tap) * turn
    # Network files often leave out the multiple of 30 degrees that the windings' connection adds.
    lead = np.angle(v_from * turn / v_to) - np.angle(1 + z * np.where(np.isnan(by_to), 0, by_to) / v_to)
    lead = np.angle(np.nansum(np.exp(1j * lead), axis=1, keepdims=True))
    group = np.exp(-1j * STEP_RAD * np.rint(lead / STEP_RAD))
    v_from, by_from = v_from * turn * group, by_from * group
    has_to = 2 * np.isfinite(by_to).sum(axis=1) >= np.maximum(np.isfinite(by_from).sum(axis=1), 1)
    current = np.where(has_to[:, None], by_to, by_from)
    variance = sides.variance_pu[0] + sides.variance_pu[1]
    variance = variance + np.abs(z) ** 2 * np.where(
        has_to[:, None], sides.variance_pu[3], sides.variance_pu[2]
    )
    used = _at_latest_tap(np.abs(v_from / (v_to + z * current)), np.sqrt(variance), np.abs(v_to))
    current_steady = np.where(has_to, sides.steady[3], sides.steady[2])

    equations = np.stack([v_from, 1j * v_from, -current, -1j * current, 0 * current, v_to], axis=-1)
    equations = np.where(used[..., None], equations / np.sqrt(variance)[..., None], 0)
    priors = _priors(z[:, 0], np.hypot(*sides.steady[:2]), current_steady)
    balance = _current_balance(by_from / tap, by_to, used, np.hypot(*sides.steady[2:]))
    known, readings = np.concatenate([priors, balance[:, None]], axis=1), used.sum(axis=1)
    *_, residuals = _solve(equations, known)
    noise, memory = _noise_factors(residuals, readings)
    unknowns, sigma, objective, residuals = _solve(equations / np.sqrt(noise * memory)[:, None, None], known)
    misfit = (objective + (memory - 1) * np.sum(np.abs(residuals) ** 2, axis=1)) / np.maximum(
        2 * readings - 1, 1
    )
    sigma *= np.sqrt(np.maximum(misfit, 1.0))[:, None]
    ratio = 1 / unknowns[:, 4]
    reactance = unknowns[:, 3] * np.where(has_to, 1.0, tap[:, 0] / ratio)
    spread = np.hypot(sigma[:, 3], reactance * np.hypot(current_steady, sides.steady[1]))
    return Fitted(ratio, sigma[:, 4] * ratio**2, reactance, spread, misfit, readings)


def _solve(equations: Complexes, known: Floats) -> tuple[Floats, Floats, Floats, Complexes]:
    """The unknowns, their sigmas, the objective, and the readings' residuals."""
    rows = np.concatenate([equations.real, equations.imag, known], axis=1)
    inverse = np.linalg.pinv(rows[..., :-1])
    unknowns = np.einsum("nij,nj->ni", inverse, rows[..., -1])
    objective = np.sum((rows[..., -1] - np.einsum("nij,nj->ni", rows[..., :-1], unknowns)) ** 2, axis=1)
    residuals = equations[..., -1] - np.einsum("nij,nj->ni", equations[..., :-1], unknowns)
    return unknowns, np.linalg.norm(inverse, axis=2), objective, residuals


def _noise_factors(residuals: Complexes, readings: Ints) -> tuple[Floats, Floats]:
    """By how much each reading's variance is more than stated; and by how much more again in a mean."""
    squares, count = np.sum(np.abs(residuals) ** 2, axis=1), np.maximum(readings, 1)
    noise = np.clip(squares / np.maximum(2 * count - 3, 1), 1.0, _MOST_NOISE_FACTOR)
    correlation = np.sum(residuals[:, 1:] * residuals[:, :-1].conj(), axis=1).real / np.maximum(
        squares, 1e-12
    )
    # The fit has taken the slowest part of the noise for itself, which leaves the correlation too small.
    correlation = np.clip(correlation + (2 + 3 * correlation) / count, 0.0, _MOST_CORRELATION)
    # Readings that scatter far less than stated already have room for a memory.
    memory = (1 + correlation) / (1 - correlation) * np.minimum(squares / count, 1.0)
    return noise, np.maximum(memory, 1.0)


def _at_latest_tap(ratio: Floats, noise: Floats, voltage_pu: Floats) -> Bools:
    """The readings that agree with the median of the last three."""
    valid = np.isfinite(ratio + noise) & (voltage_pu > 0.5)
    is_recent = valid & (np.cumsum(valid[:, ::-1], axis=1)[:, ::-1] <= 3)
    recent = np.sort(np.where(is_recent, ratio, np.inf), axis=1)
    latest = np.take_along_axis(recent, is_recent.sum(axis=1, keepdims=True) // 2, axis=1)
    return np.asarray(valid & (np.abs(ratio / latest - 1) < _SAME_TAP + 4 * noise))


def _priors(impedance_pu: Complexes, voltage_steady: Floats, current_steady: Floats) -> Floats:
    """Weighted rows, each with its right-hand side last."""
    resistance, reactance, size = impedance_pu.real, impedance_pu.imag, np.abs(impedance_pu)
    rows = np.zeros((len(size), 4, 6))
    rows[:, 0, 0], rows[:, 0, 4] = 1 / voltage_steady, -1 / voltage_steady
    rows[:, 1, 1] = 1 / voltage_steady
    # Files often give a transformer no resistance, where it has a fiftieth of the reactance.
    doubt = np.hypot(0.3 * resistance, size * np.hypot(0.02, current_steady))
    rows[:, 2, 2], rows[:, 2, 5] = 1 / doubt, resistance / doubt
    rows[:, 3, 3], rows[:, 3, 5] = 0.1 / size, 0.1 * reactance / size
    return rows


def _current_balance(primary_pu: Complexes, secondary_pu: Complexes, used: Bools, steady: Floats) -> Floats:
    """The weighted row that says a = |I_from| / |I_to|; all zero unless both are metered."""
    both = used & np.isfinite(primary_pu + secondary_pu)
    primary, secondary = (np.sum(np.abs(side), axis=1, where=both) for side in (primary_pu, secondary_pu))
    sigma = np.hypot(steady, _UNMODELLED_MAGNETISING_PU * both.sum(axis=1) / secondary)
    row = np.zeros((len(primary), 6))
    row[:, 4], row[:, 5] = 1 / sigma, primary / secondary / sigma
    return np.where(np.isfinite(row).all(axis=1, keepdims=True), row, 0.0)
