"""What the joint estimator believes before it sees data.

Each block has five complex quantities: the series impedance Z, the shunt admittance Y, and the
logarithms of three combinations of the correction factors (true = factor x measured; a for the
voltages, b for the currents):

    dV = a_r / a_s        dI = b_r / b_s        k = sqrt(a_s a_r / (b_s b_r))

Every prior is a linear map from independent unit normals to those quantities, so heating, drift
and the current transformers' curvature are all just columns of one array.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from phasord.grid._core.meters import TYPICAL_RATING_A
from phasord.grid._core.uncertainty import UNREPORTED_CLOCK_RAD, class_sigma, current_transformer_sigmas
from phasord.grid.lines._line import TYPICAL_SURGE_OHM, Blocks, Line, series_current
from phasord.kernels._jit import Complexes, Floats

Z, Y, K, DV, DI = range(5)
HEATING_COLUMN = 4  # after those of R, X, G and B
VOLTAGE_COLUMNS, CURRENT_COLUMNS = slice(5, 9), slice(9, 13)
REACTOR_COLUMN = -1
"""Where reactors were inferred."""
RESISTANCE_PER_K = 0.00373
"""Of aluminium near 40 C."""

_FACTOR_EFFECTS = np.array([[0, 0, 0.5, -1, 0], [0, 0, 0.5, 1, 0], [0, 0, -0.5, 0, -1], [0, 0, -0.5, 0, 1]])
_THERMAL_LAG_S = 600.0
_DRIFT = 1e-4
_MAGNETISING = -1 + 1.8j
"""The direction in which every current transformer errs at a light load: it reads low, and leads."""
_UNRATED_CLASSES, _PROTECTION_CLASS = 1.5, 1.0
"""A map without ratings may not say that a core is for protection either, so a class may be worse, up to that."""
_INFERRED_REACTOR_DOUBT = 0.3

_Term: TypeAlias = tuple[Floats | Complexes, Floats | Complexes]
"""An effect on the five quantities, and its shapes over the blocks, of which each has an unknown."""


class Priors(NamedTuple):
    """Quantities are `mean + columns @ unknowns`."""

    mean: Complexes
    """Shape (blocks, 5)."""
    columns: Complexes
    """Shape (blocks, 5, unknowns)."""
    sigmas: Floats
    """Of R, X, G and B, which are the first four unknowns, in ohms and siemens."""
    centres: Floats


def make_priors(line: Line, blocks: Blocks, steady_errors: bool = False, reactors_us: float = 0.0) -> Priors:
    """`blocks` are as they were measured, and `reactors_us` is what was inferred of the line's end shunts.

    With `steady_errors`, the instruments' errors depend neither on time nor on current.
    """
    time_s, frequency = blocks.time_s - blocks.time_s[0], blocks.frequency_pu
    weights = blocks.frames / blocks.frames.sum()
    r_sigma, x_sigma, b_sigma_us = line.prior_sigmas
    r, x, b = line.r_ohm, line.x_ohm, line.b_us * 1e-6
    g, g_sigma = _conductance(line)
    expected_k, heating_k = _heating(line, blocks, time_s)
    warming = 1 + RESISTANCE_PER_K * (expected_k - weights @ expected_k)
    heating_ohm = r * RESISTANCE_PER_K * (heating_k - weights @ heating_k)
    ones, unit = np.ones(len(time_s)), np.eye(5)

    terms: list[_Term] = [
        (unit[Z], r_sigma * warming),
        (1j * unit[Z], x_sigma * frequency),
        (unit[Y], g_sigma * ones),
        (1j * unit[Y], b_sigma_us * 1e-6 * frequency),
        (unit[Z], heating_ohm[:, 0]),
    ]
    terms += _steady_terms(line, blocks) if steady_errors else _instrument_terms(line, blocks, time_s)
    # The slopes against frequency are fitted too. A series capacitor's reactance falls with frequency, and
    # reactors that are folded into B make it move several times faster than in proportion.
    charging = max(abs(b), x / TYPICAL_SURGE_OHM**2)
    terms += [(unit[Z], heating_ohm[:, 1:]), (1j * x * unit[Z], frequency - 1)]
    terms += [(1j * (2 * charging - b) * unit[Y], frequency - 1)]
    if reactors_us:
        # More at one end and less at the other has the effect of a ratio between the ends' instruments.
        doubt = 1e-6j * _INFERRED_REACTOR_DOUBT * reactors_us
        terms += [(line.impedance_ohm * doubt / 2 * (unit[DV] - unit[DI]), ones)]
        terms += [(doubt * unit[Y], 1 / frequency)]

    shapes = [shape.reshape(len(time_s), -1) for _, shape in terms]
    effects = np.repeat([effect for effect, _ in terms], [shape.shape[1] for shape in shapes], axis=0)
    mean = np.zeros((len(time_s), 5), np.complex128)
    mean[:, Z], mean[:, Y] = r * warming + 1j * x * frequency, g + 1j * b * frequency
    return Priors(
        mean,
        np.asarray(np.hstack(shapes)[:, None, :] * np.ascontiguousarray(effects.T), np.complex128),
        np.array([r_sigma, x_sigma, g_sigma, b_sigma_us * 1e-6]),
        np.array([r, x, g, b]),
    )


def _steady_terms(line: Line, blocks: Blocks, sigmas: Floats | None = None) -> list[_Term]:
    """Each channel's error in ratio, and then in angle. `sigmas` has a row for each, and is else the class."""
    sigmas = np.tile(line.class_sigmas, (2, 1)) if sigmas is None else sigmas
    ones = np.ones(len(blocks.frames))
    return [
        (turn * effect, sigma * ones)
        for effect, pair in zip(_FACTOR_EFFECTS, sigmas.T, strict=True)
        for turn, sigma in zip((1, 1j), pair, strict=True)
    ]


def _instrument_terms(line: Line, blocks: Blocks, time_s: Floats) -> list[_Term]:
    """The steady errors at the mean load, and how they may change with the load and with time."""
    weights, currents_a = blocks.frames / blocks.frames.sum(), np.abs(blocks.phasors[:, 2:])
    voltages, unit = line.class_sigmas[:2], np.eye(5)
    ratio, angle = line.current_sigmas(weights @ currents_a)
    terms = _steady_terms(line, blocks, np.array([[*voltages, *ratio], [*voltages, *angle]]))
    levels = np.log(np.maximum(currents_a / (weights @ currents_a), 0.05))
    for end, effect in enumerate(_FACTOR_EFFECTS[2:]):
        is_rated, level = line.ratings_a[end] is not None, levels[:, end]
        # At a light load the standard's limits grow as the load to the power of -1/2.
        shape = np.stack([0.4 * level, 0.1 * level**2], axis=1) * (1.0 if is_rated else 0.55)
        terms += [(effect, ratio[end] * shape), (1j * effect, angle[end] * shape)]
        if not is_rated:  # its core may be as lightly loaded as most are. A changing load shows how far
            stated = line.classes[2 + end]
            classes = np.array(max(stated, min(_UNRATED_CLASSES * stated, _PROTECTION_CLASS)))
            typical, _ = current_transformer_sigmas(classes, currents_a[:, end] / TYPICAL_RATING_A)
            terms += [(_MAGNETISING * effect, typical - class_sigma(classes))]
    beyond_class = line.current_sigmas(currents_a)[0] - line.current_sigmas(np.full(2, np.inf))[0]
    terms += [(_MAGNETISING * _FACTOR_EFFECTS[2:].sum(axis=0), beyond_class.mean(axis=1))]
    drift = min(_DRIFT, voltages.max()) * _gauss_markov(time_s, 6 * 3600.0, 600.0, 25)
    clocks = min(UNREPORTED_CLOCK_RAD, 2 * voltages.max()) * np.sqrt(2) * np.ones(len(time_s))
    return [*terms, (unit[DV], drift), (1j * unit[DV], drift), (1j * (unit[DV] + unit[DI]), clocks)]


def _conductance(line: Line) -> tuple[float, float]:
    """Mean and sigma. Even without leakage, the pi of a distributed line has G = B^2 R / 12."""
    b = (abs(line.b_us) or line.prior_sigmas[2]) * 1e-6
    lossless = b**2 * line.r_ohm / 12
    return (lossless + 5e-4 * b, 6e-4 * b) if line.dry else (lossless + 0.01 * b, 0.03 * b)


def _heating(line: Line, blocks: Blocks, time_s: Floats) -> tuple[Floats, Floats]:
    """The expected rise in temperature, and the ways in which the real one may differ, in kelvin."""
    squared = np.abs(series_current(blocks.phasors)) ** 2
    rise_k = _typical_rise_k(line, float(squared.max()))
    load = squared / max(squared.max(), 1e-12)
    lagged = _lag(load, time_s)
    doubt_k = max(rise_k, min(2 + 4 * rise_k, 12.0))
    ways = [
        doubt_k * lagged,
        0.3 * doubt_k * (load - lagged),  # another time constant
        0.3 * rise_k * np.exp(-time_s / _THERMAL_LAG_S),  # the load before the window began
        0.3 * rise_k * lagged[:, None] * _gauss_markov(time_s, 1800.0, 300.0, 25),  # wind
        5.0 * _gauss_markov(time_s, 4 * 3600.0, 300.0, 25),  # air and sun
    ]
    return rise_k * lagged, np.column_stack(ways)


def _typical_rise_k(line: Line, current_squared: float) -> float:
    """In a light wind a conductor warms by 0.8 K per W/m. Length and bundle follow from X and kV."""
    length_m = abs(line.impedance_ohm) / 0.35e-3
    bundle = 1 if line.nominal_kv < 280 else 2 if line.nominal_kv < 450 else 3
    return min(0.8 * current_squared * abs(line.r_ohm) / length_m / bundle, 40.0)


def _lag(values: Floats, time_s: Floats) -> Floats:
    """The exact response of a first-order lag to values joined by straight lines."""
    steps = np.maximum(np.diff(time_s), 1e-6) / _THERMAL_LAG_S
    kept, behind = np.exp(-steps), -np.expm1(-steps) / steps * np.diff(values)
    gaps = [0.0]
    for keep, added in zip(kept.tolist(), behind.tolist(), strict=True):
        gaps.append(gaps[-1] * keep + added)
    return np.asarray(values - gaps)


def _gauss_markov(time_s: Floats, memory_s: float, spacing_s: float, most_knots: int) -> Floats:
    """Columns whose sum, with unit normal weights, is a unit Gauss-Markov process between knots."""
    count = int(min(2 + time_s[-1] // spacing_s, most_knots))
    step_s, knots = max(time_s[-1], 1.0) / (count - 1), np.arange(count)
    kept = np.exp(-step_s / memory_s)
    at_knots = np.tril(kept ** np.abs(knots[:, None] - knots))
    at_knots[:, 1:] *= np.sqrt(1 - kept**2)
    return np.asarray(np.maximum(1 - np.abs(time_s[:, None] / step_s - knots), 0) @ at_knots)
