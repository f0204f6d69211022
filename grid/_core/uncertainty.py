"""How wrong a healthy instrument, clock or network file may be, and the intervals that follow.

An instrument errs in two ways. Its *noise* is new in every frame, and averages out. Its *steady error*
does not, and is taken to lie evenly within its class, in ratio (per cent) and in angle (centiradians).

A current transformer keeps its class only near its rating. IEC 61869-2 allows class 0.5 a ratio error of
0.5, 0.75 and 1.5 % at 100, 20 and 5 % of the rating, and 1.8 times those figures in angle. The square of
that growth is close to 0.58 + 0.42 / load, so the variance of a reading is a polynomial in its size,
which `VarianceLaw` holds.

A `sigma` here is that of one part, real or imaginary. A `variance` is that of the complex error, E|e|^2.
"""

from typing import NamedTuple, Self

import numpy as np

from phasord.kernels._jit import Bools, Complexes, Floats, Ints

SIGMAS_AT_95 = 1.96
LEAST_ERROR = 1e-4
"""What no averaging removes, relative to a reading: drift, non-linearity and rounding."""
_LIGHT_LOAD_SHARE = 0.42
"""The share of a current transformer's variance at its rating that grows as the load falls."""
_ANGLE_OVER_RATIO = 1.8
_LIGHTEST_LOAD = 0.01
"""The standard says nothing below 5 % of the rating. The curve is followed down to here."""
_STEP_SHARE = 10 / 2**16
"""Of a current transformer's rating: the step of 16 bits that reach to ten times that."""
UNREPORTED_CLOCK_RAD = 9e-4
"""The sigma of the angle of a PMU that says it is locked: its clock may still be off by up to 4 us."""
PROTECTION_FLOOR = 2e-4
"""The noise of a protection core's channel, as a share of its rating: its range is made for faults."""


class Interval(NamedTuple):
    """An estimate with its 95 % interval."""

    value: float
    low: float
    high: float

    @classmethod
    def around(cls, value: float, sigma: float) -> Self:
        return cls(float(value), float(value - SIGMAS_AT_95 * sigma), float(value + SIGMAS_AT_95 * sigma))

    @property
    def sigma(self) -> float:
        return (self.high - self.low) / (2 * SIGMAS_AT_95)

    def covers(self, value: float) -> bool:
        return self.low <= value <= self.high


class ModelError(NamedTuple):
    """How wrong the network file's branches are: one sigma, in per cent. The defaults are ordinary sizes."""

    r: float = 8.0
    x: float = 2.0
    b: float = 4.0
    tap: float = 0.3


def class_sigma(accuracy_class: Floats) -> Floats:
    """The relative sigma of a steady error that lies evenly within its class."""
    return np.asarray(accuracy_class / (100 * np.sqrt(3)))


def current_transformer_sigmas(accuracy_class: Floats, load: Floats) -> tuple[Floats, Floats]:
    """Of the ratio and the angle, at a `load` that is a share of the rating. NaN gives the plain class."""
    growth = np.sqrt(1 + _LIGHT_LOAD_SHARE * (1 / np.clip(load, _LIGHTEST_LOAD, 1) - 1))
    plain, is_rated = class_sigma(accuracy_class), ~np.isnan(load)
    return plain * np.where(is_rated, growth, 1), plain * np.where(is_rated, _ANGLE_OVER_RATIO * growth, 1)


def rounding_sigma(rating: Floats, noise: Floats) -> Floats:
    """What a current's rounding leaves in any mean of frames, in the unit of `rating`, and of one frame's `noise`.

    A phasor of 16 bits has steps that matter at a light load. Noise of half a step makes them average out.
    """
    step = _STEP_SHARE * rating
    return np.asarray(np.nan_to_num(step / np.sqrt(12) * np.exp(-2 * (np.pi * noise / step) ** 2)))


def clock_variance(time_error_s: Floats, nominal_hz: float) -> Floats:
    """The relative variance from a clock whose error lies evenly within the bound that it reports."""
    return np.asarray(np.minimum(np.nan_to_num(time_error_s) * 2 * np.pi * nominal_hz, np.pi) ** 2 / 3)


class VarianceLaw(NamedTuple):
    """The variance of a reading of size s: `relative` s^2 + `light_load` s max(`rating_pu` - s, 0) + `floor`."""

    relative: Floats
    light_load: Floats
    rating_pu: Floats
    floor: Floats

    def at(self, size_pu: Floats) -> Floats:
        shortfall = np.maximum(self.rating_pu - size_pu, 0)
        return (self.relative * size_pu + self.light_load * shortfall) * size_pu + self.floor


class InstrumentErrors(NamedTuple):
    """The error model of each meter, as parallel arrays."""

    noise: Floats
    """The sigma of one frame, as a share of the reading."""
    accuracy_class: Floats
    rating_pu: Floats
    """A current transformer's primary rating; NaN for any other meter, and where it is not known."""
    floor_pu: Floats
    """The sigma of a noise that does not shrink with the reading. A SCADA meter has no other."""

    @classmethod
    def absolute(cls, sigma_pu: Floats) -> Self:
        none = np.zeros_like(sigma_pu)
        return cls(none, none, none + np.nan, sigma_pu)

    def select(self, which: Bools | Ints | slice) -> "InstrumentErrors":
        return InstrumentErrors(*(column[which] for column in self))

    def steady_sigmas(self, size_pu: Floats | None = None) -> tuple[Floats, Floats]:
        """Relative, in ratio and in angle, for readings of `size_pu`; by default at the rating."""
        load = (self.rating_pu if size_pu is None else size_pu) / self.rating_pu
        return current_transformer_sigmas(self.accuracy_class, load)

    def steady_sigma(self, size_pu: Floats | None = None) -> Floats:
        """The RMS of the two `steady_sigmas`, for an estimator that takes the error as round."""
        return np.asarray(np.hypot(*self.steady_sigmas(size_pu)) / np.sqrt(2))

    def light_load_bias(self, size_pu: Floats) -> Complexes:
        """The relative error that current transformers have in common: at a light load all read low and lead.

        It is taken as half of what the standard allows beyond the class. It is 0 for other meters.
        """
        (ratio, angle), (rated_ratio, rated_angle) = self.steady_sigmas(size_pu), self.steady_sigmas()
        return np.asarray(np.sqrt(3) / 2 * (rated_ratio - ratio + 1j * (angle - rated_angle)))

    def variance_law(self) -> VarianceLaw:
        """For one frame: noise and steady error together."""
        steady, rating_pu = 2 * self.steady_sigma() ** 2, np.nan_to_num(self.rating_pu)
        return VarianceLaw(
            2 * self.noise**2 + steady, _LIGHT_LOAD_SHARE * steady, rating_pu, 2 * self.floor_pu**2
        )


class Gains(NamedTuple):
    """What calibration has found of each meter: the truth is exp(`log_gain`) times its reading."""

    log_gain: Complexes
    sigma: Floats
    """Shape (meters, 2): of the ratio and of the angle."""
    own_sigma: Floats
    """Likewise, without the part that all meters share: one factor on all changes no law of the network."""
    remaining_class: Floats
    """The accuracy class that a corrected reading keeps, at any load and hour."""
    is_fitted: Bools
    """False where the class is all that is known."""

    def select(self, which: Bools | Ints) -> "Gains":
        return Gains._make(column[which] for column in self)
