"""Which buses the rows in use can see, judged by rank and by variance."""

from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np

from phasord.grid._core.equations import Equations
from phasord.grid._core.incremental import Factorisation
from phasord.grid._core.weights import DEAD_PU, IMPOSSIBLE_PU
from phasord.kernels import _wls
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_PROBE_STEPS = 4
_BLIND_SHARE = 1e-6


class Observability(IntEnum):
    """How a bus's voltage is known."""

    MEASURED = 0
    ADJACENT = 1
    """From a measured neighbour and the current between them."""
    INFERRED = 2
    """Through zero injections or a chain of currents."""
    UNOBSERVABLE = 3
    DEAD = 4
    """Its island has no voltage, or nothing that could give it one."""


class BusObservability(NamedTuple):
    """Per bus."""

    observability: Ints
    sigma_pu: Floats
    """NaN where unobservable."""


class Coverage(NamedTuple):
    """What a channel map can see when every channel works."""

    observability: Ints
    """Per bus: values of `Observability`."""
    sigma_pu: Floats
    critical: Bools
    """Per point: no other channel checks it, so its errors pass into the state unseen."""
    used: Bools
    """Per point. A generator's current is of use only if nothing else is connected at its bus."""


def assess_observability(
    factor: Factorisation, common_error: Complexes, max_sigma_pu: float
) -> BusObservability:
    """An inferred bus whose sigma exceeds `max_sigma_pu` counts as unobservable."""
    model, structure = factor.model, factor.model.structure
    measured, adjacent = np.zeros((2, len(structure.bus_column)), np.bool_)
    count = len(structure.points)
    # A current says nothing of its far bus while its branch's law is left out.
    has_law = np.append(factor.weights[structure.first_law :] > 0, True)[structure.branch[:count]]
    _wls.find_seen(factor.weights[:count] * has_law, structure.bus, model.far_bus[:count], measured, adjacent)
    bias_pu = structure.voltages(factor.response(common_error))
    sigma_pu = np.sqrt(np.abs(factor.unknown_variance[structure.bus_column]) + np.abs(bias_pu) ** 2)
    is_known = (adjacent & (sigma_pu < 10 * max_sigma_pu)) | (sigma_pu < max_sigma_pu)
    if (is_known & ~adjacent).any():
        is_known &= adjacent | ~_in_null_space(factor)
    # Charging alone gives a voltage's size only through the file's B, whose errors may all lean one way.
    is_known &= (np.bincount(model.islands, measured) > 0)[model.islands] & factor.is_sound
    observability = np.where(
        is_known, Observability.INFERRED - adjacent - measured, Observability.UNOBSERVABLE
    )
    return BusObservability(observability, np.where(is_known, sigma_pu, np.nan))


def find_implausible(observability: Ints, magnitude_pu: Floats) -> Bools:
    """The buses that come out too high to be true, or dead only because a dead PMU's currents are zero."""
    implausible = magnitude_pu > IMPOSSIBLE_PU
    if (is_low := magnitude_pu < DEAD_PU).any() and (observability[is_low] == Observability.MEASURED).any():
        implausible |= is_low & (observability != Observability.MEASURED)
    return implausible


def mark_dead(model: Equations, observability: Ints, magnitude_pu: Floats) -> Ints:
    """An island is dead if no voltage in it is seen to be live, and one is seen or nothing could feed it."""
    is_low = magnitude_pu < DEAD_PU
    if not (is_low.any() or model.unsupplied.any()):
        return observability
    is_live = np.bincount(model.islands, magnitude_pu >= DEAD_PU) > 0
    seems_dead = np.bincount(model.islands, is_low | model.unsupplied) > 0
    return np.where((seems_dead & ~is_live)[model.islands], Observability.DEAD, observability)


def find_critical(factor: Factorisation, max_sigma_pu: float) -> Bools:
    """Per row: it is in use, and the others cannot say within a few `max_sigma_pu` what it should read."""
    weights = factor.weights
    redundancy = 1 - weights * factor.estimate_variance
    # Without the row, its reading would be predicted with a variance of about 1 / (weight * redundancy).
    is_unchecked = weights * redundancy * (3 * max_sigma_pu * factor.model.row_size) ** 2 < 1
    critical: Bools = (weights > 0) & (factor.model.row_size > 0) & (redundancy < 0.1) & is_unchecked
    return critical


def _in_null_space(factor: Factorisation) -> Bools:
    """Per bus. Dividing by G keeps a vector's part in H's null space, where G is 1, and crushes the rest."""
    columns, probe = factor.model.structure.bus_column, np.zeros(len(factor.diagonal), np.complex128)
    probe[columns] = _random_phases(len(columns))
    for _ in range(_PROBE_STEPS):
        factor.divide(probe)
    blind: Bools = np.abs(factor.model.structure.voltages(probe)) > _BLIND_SHARE
    return blind


@cache
def _random_phases(size: int) -> Complexes:
    return np.asarray(np.exp(2j * np.pi * np.random.default_rng(0).random(size)))
