"""One look at the recorded terminals: the sustained oscillations with their energy flows, and the modes."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phasord.grid.oscillations._conditioning import USABLE_BAND, as_columns, slowed
from phasord.grid.oscillations._energy import Amplitudes, EnergyFlows, energy_flows, measure_amplitudes
from phasord.grid.oscillations._meter import AmbientFit, estimate_modes
from phasord.grid.oscillations._recorder import Recorded
from phasord.grid.oscillations._sustained import (
    LONGEST_S,
    LOWEST_HZ,
    SHORTEST_S,
    Family,
    Sighting,
    families,
    sightings,
)
from phasord.kernels._jit import Complexes, Floats, Ints
from phasord.kernels._terminals import DEVIATION_HZ, SIGNALS, VOLTS

_BAND_OVERLAP = 0.9
_SLOWEST_MODE_HZ = 0.1
_LEAST_SIZE = 0.01
"""Of the size for an alarm. Under it lie the ripple and the rounding of the PMUs themselves."""
_MOST_METER_SITES = 96


class Sizes(NamedTuple):
    """The greatest amplitude at any terminal, in the order of the signals. NaN for what is not measured."""

    frequency_hz: float
    voltage_pu: float
    active_mw: float
    reactive_mvar: float


class Survey(NamedTuple):
    slow: Recorded
    fast: Recorded | None
    frame_period_s: float
    sites: Ints
    """Per terminal: equal for those that share a voltage."""
    alarm_sizes: Sizes
    mode_band_hz: tuple[float, float] | None
    """None for a quick look, which finds neither modes nor faint lines."""
    mode_window_s: float = math.inf


class Forcing(NamedTuple):
    frequency_hz: float
    harmonics_hz: tuple[float, ...]
    duration_s: float
    sizes: Sizes
    size: float
    """1 at the least amplitude for an alarm."""
    largest_signal: int
    amplitudes: Amplitudes
    flows: EnergyFlows


class Surveyed(NamedTuple):
    forcings: list[Forcing]
    """The largest first."""
    has_data: bool
    ambient: AmbientFit | None
    """Its shapes are per terminal, with NaN for all but one at each site."""


@dataclass(frozen=True, eq=False)
class SustainedOscillation:
    """A forced oscillation, or a limit cycle."""

    frequency_hz: float
    harmonics_hz: tuple[float, ...]
    duration_s: float
    """Of the stretch, up to the last sample, in which it stands out most."""
    shape: Complexes
    """Per signal, in its unit: the amplitude, and the phase against that of the other signals."""


def find_sustained(signals: ArrayLike, rate_hz: float) -> tuple[SustainedOscillation, ...]:
    """The oscillations that last to the end of `signals`, from 0.02 Hz to 0.4 of the rate.

    `signals` has a row per sample and a column per signal, in any units, with NaN for missing samples. The
    last ten minutes are used.
    """
    values = as_columns(signals, rate_hz)
    slow, slow_hz = slowed(values, rate_hz)
    by_rate = {slow_hz: slow, rate_hz: values}
    found = sightings(slow, slow_hz, LOWEST_HZ, is_thorough=True)
    if slow_hz < rate_hz:
        latest = values[-round(2 * SHORTEST_S * rate_hz) :]
        found += sightings(latest, rate_hz, _BAND_OVERLAP * USABLE_BAND * slow_hz, is_thorough=True)
    oscillations = []
    for family in families(found):
        line, own_hz = family.clearest
        stretch = by_rate[own_hz][-len(line.phase_rad) :]
        as_frequencies = np.repeat(stretch[:, None], SIGNALS, axis=1)
        as_frequencies[:, VOLTS] = 1
        shape = measure_amplitudes(as_frequencies, line.phase_rad).at_line[DEVIATION_HZ]
        harmonics_hz = tuple(each.clearest.frequency_hz for each in family.harmonics)
        oscillations.append(
            SustainedOscillation(
                family.clearest.frequency_hz, harmonics_hz, family.clearest.duration_s, shape
            )
        )
    return tuple(oscillations)


def run_survey(survey: Survey) -> Surveyed:
    first_at_site = np.sort(np.unique(survey.sites, return_index=True)[1])
    is_distinct = np.ones((SIGNALS, len(survey.sites)), np.bool_)
    is_distinct[[DEVIATION_HZ, VOLTS]] = np.isin(np.arange(len(survey.sites)), first_at_site)
    distinct = np.flatnonzero(is_distinct)
    found: list[Sighting] = []
    lowest_hz = LOWEST_HZ
    for recorded in filter(None, (survey.slow, survey.fast)):
        latest = recorded.signals[-round(LONGEST_S * recorded.rate_hz) :]
        values = _from_first_sample(latest.reshape(len(latest), is_distinct.size).take(distinct, axis=1))
        is_thorough = survey.mode_band_hz is not None
        found += sightings(values, recorded.rate_hz, lowest_hz, is_thorough, partial(_is_large, survey))
        lowest_hz = _BAND_OVERLAP * USABLE_BAND * recorded.rate_hz
    forcings = [_forcing(survey, family) for family in families(found)]
    forcings = sorted((each for each in forcings if each.size >= _LEAST_SIZE), key=lambda each: -each.size)
    recent = survey.slow.signals[-round(SHORTEST_S * survey.slow.rate_hz) :]
    has_data = (
        recent.size > 0
        and np.isfinite(recent).any(axis=(1, 2)).sum() > 0.9 * SHORTEST_S * survey.slow.rate_hz
    )
    return Surveyed(forcings, bool(has_data), _ambient(survey, first_at_site))


def _from_first_sample(values: Floats) -> Floats:
    is_known = np.isfinite(values).any(axis=1)
    return values[is_known.argmax() :] if is_known.any() else values[:0]


def _ambient(survey: Survey, terminals: Ints) -> AmbientFit | None:
    if survey.mode_band_hz is None:
        return None
    signals, rate_hz = survey.slow
    values = signals[-round(min(survey.mode_window_s * rate_hz, len(signals))) :, DEVIATION_HZ]
    counts = np.isfinite(values[:, terminals]).sum(axis=0)
    terminals = terminals[counts > 0.5 * counts.max(initial=0)]
    terminals = terminals[:: len(terminals) // (_MOST_METER_SITES + 1) + 1]
    lowest_hz, highest_hz = survey.mode_band_hz
    fit = estimate_modes(
        _from_first_sample(values[:, terminals]), rate_hz, lowest_hz=lowest_hz, highest_hz=highest_hz
    )
    modes = []
    for mode in fit.modes:
        shape = np.full(len(survey.sites), np.nan, np.complex128)
        shape[terminals] = mode.shape
        modes.append(type(mode)(mode.frequency_hz, mode.damping_percent, shape))
    return AmbientFit(tuple(modes), fit.duration_s)


def _amplitudes(survey: Survey, sighting: Sighting) -> Amplitudes:
    recorded = survey.fast if survey.fast and survey.fast.rate_hz == sighting.rate_hz else survey.slow
    return measure_amplitudes(recorded.signals[-len(sighting.line.phase_rad) :], sighting.line.phase_rad)


def _shares_of_alarm(survey: Survey, sighting: Sighting) -> tuple[Sizes, Floats]:
    """Above 1 Hz, the limit in frequency is one on the angle: a fast swing of a few millihertz is none at all.

    Below the slowest modes it is one on ROCOF, and so on the power that drives the swing. The whole grid moves as
    one there, and a healthy one wanders by tens of millihertz within its governors' dead bands.
    """
    sizes = np.fmax.reduce(_amplitudes(survey, sighting).seen(), axis=1)
    shares = np.nan_to_num(sizes / survey.alarm_sizes)
    shares[DEVIATION_HZ] /= max(sighting.frequency_hz, 1.0, _SLOWEST_MODE_HZ / sighting.frequency_hz)
    return Sizes(*sizes.tolist()), shares


def _is_large(survey: Survey, sighting: Sighting) -> bool:
    return bool(_shares_of_alarm(survey, sighting)[1].max() >= 1)


def _forcing(survey: Survey, family: Family) -> Forcing:
    """A harmonic that meets a mode may be larger than its fundamental, and then speaks for it."""
    parts = [(part, *_shares_of_alarm(survey, part.latest)) for part in (family, *family.harmonics)]
    largest, sizes, shares = max(parts, key=lambda each: each[2].max())
    amplitudes = _amplitudes(survey, largest.clearest)
    return Forcing(
        family.clearest.frequency_hz,
        tuple(each.clearest.frequency_hz for each in family.harmonics),
        family.clearest.duration_s,
        sizes,
        float(shares.max()),
        int(shares.argmax()),
        amplitudes,
        energy_flows(amplitudes, largest.clearest.frequency_hz, survey.frame_period_s),
    )
