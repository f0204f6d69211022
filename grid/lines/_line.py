"""What is known of a line beforehand, and what is measured on it.

Volts are line to neutral. Both currents flow into the line, as everywhere in phasord. The four
channels are always in the order of `CHANNELS`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from phasord.grid._core.mistakes import sequences
from phasord.grid._core.uncertainty import class_sigma, current_transformer_sigmas
from phasord.kernels._jit import Bools, Complexes, Floats

CHANNELS = ("sending voltage", "receiving voltage", "sending current", "receiving current")
TYPICAL_SURGE_OHM = 300.0
_UNRATED_FACTOR, _UNRATED_LIGHT_A = 1.3, 400.0
"""A current transformer of unknown rating errs by this much more than its class, and by more still below a
fifth of a usual rating."""


@dataclass(frozen=True, slots=True)
class Line:
    """A line's design values, as an equivalent pi of its whole length, and its instruments."""

    nominal_kv: float
    """Line to line."""
    r_ohm: float
    x_ohm: float
    b_us: float
    classes: tuple[float, float, float, float] = (0.5, 0.5, 0.5, 0.5)
    """Per channel: the bound on its steady error, in per cent and in centiradians."""
    sigmas: tuple[float, float, float, float] = (0.001, 0.001, 0.001, 0.001)
    """Per channel: the noise of one frame, as a fraction of the reading. The data correct it."""
    design_sigmas: tuple[float, float, float] = (0.10, 0.05, 0.10)
    """How far R, X and B may be from their design values, as fractions at one sigma."""
    dry: bool = False
    """No rain, so no corona. The shunt conductance is then nearly known, which narrows R."""
    end_shunts_us: tuple[complex, complex] = (0j, 0j)
    """Known admittances, such as reactors, between each end's current transformer and the line."""
    ratings_a: tuple[float | None, float | None] = (None, None)
    """The primary ratings of the two current transformers. Their errors grow as the load falls below them."""
    noise_floors_a: tuple[float, float] = (0.0, 0.0)
    """Of the two currents: a noise that does not shrink with the reading, as a protection core's."""

    @property
    def nominal_volts(self) -> float:
        return self.nominal_kv * 1e3 / 3**0.5

    @property
    def impedance_ohm(self) -> complex:
        return complex(self.r_ohm, self.x_ohm)

    @property
    def prior_sigmas(self) -> tuple[float, float, float]:
        """Of R and X in ohms, and of B in microsiemens. A design value of zero was merely left out."""
        r, x, b = self.design_sigmas
        size_ohm = abs(self.impedance_ohm)
        return (
            r * (abs(self.r_ohm) or size_ohm / 2),
            x * size_ohm,
            b * abs(self.b_us) or 1e6 * size_ohm / TYPICAL_SURGE_OHM**2,
        )

    @property
    def class_sigmas(self) -> Floats:
        """Of each channel's steady error, taken as spread evenly within its class."""
        return class_sigma(np.array(self.classes))

    def current_sigmas(self, currents_a: Floats) -> tuple[Floats, Floats]:
        """Of the two current transformers' steady errors in ratio and in angle. The last axis is the end."""
        is_rated = np.array([rating is not None for rating in self.ratings_a])
        load = currents_a / np.array([rating or _UNRATED_LIGHT_A for rating in self.ratings_a])
        ratio, angle = current_transformer_sigmas(np.array(self.classes[2:]), load)
        unrated = _UNRATED_FACTOR * ratio
        return np.where(is_rated, ratio, unrated), np.where(is_rated, angle, unrated)

    def without_end_shunts(self, phasors: Complexes, frequency_pu: Floats | float = 1.0) -> Complexes:
        """The phasors of the line itself. The last axis is the channel.

        A reactor's susceptance falls with frequency, where a capacitor's grows.
        """
        shunts = np.array(self.end_shunts_us, np.complex128) * 1e-6
        susceptance = shunts.imag * np.asarray(frequency_pu)[..., None] ** np.sign(shunts.imag)
        currents = phasors[..., 2:] - phasors[..., :2] * (shunts.real + 1j * susceptance)
        return np.concatenate([phasors[..., :2], currents], axis=-1)


@dataclass(frozen=True, eq=False)
class Recording:
    """Frames from both ends of a line. Whatever is missing is NaN."""

    time_s: Floats
    """Rising. Unix time, if weather is to be matched to it."""
    phasors: Complexes
    """Shape (frames, 4): the positive sequence of each channel, in volts and amperes."""
    phases: Complexes | None = None
    """Shape (frames, 4, 3)."""
    frequency_hz: Floats | None = None

    @classmethod
    def from_phases(cls, time_s: Floats, phases: Complexes, frequency_hz: Floats | None = None) -> Self:
        return cls(time_s, sequences(phases)[..., 1].copy(), phases, frequency_hz)


class Samples(NamedTuple):
    time_s: Floats
    phasors: Complexes


class Blocks(NamedTuple):
    """Means over stretches of time, each frame turned so that its sending voltage is real."""

    start_s: Floats
    end_s: Floats
    phasors: Complexes
    frames: Floats
    frequency_pu: Floats
    unbalance: Floats

    @property
    def time_s(self) -> Floats:
        return (self.start_s + self.end_s) / 2

    def select(self, chosen: slice | np.ndarray) -> "Blocks":
        return Blocks._make(values[chosen] for values in self)


def series_current(phasors: Complexes) -> Complexes:
    """The mean of the current that enters at one end and the current that leaves at the other."""
    return (phasors[..., 2] - phasors[..., 3]) / 2


def average_seconds(time_s: Floats, phasors: Complexes, used: Bools) -> Samples:
    """The mean of the used frames of each second, each turned so that its sending voltage is real."""
    time_s, phasors = time_s[used], phasors[used]
    if not len(time_s):
        return Samples(time_s, phasors)
    seconds = np.floor(time_s + 1e-3)
    starts = np.flatnonzero(np.diff(seconds, prepend=-np.inf))
    counts = np.diff(starts, append=len(time_s))
    turned: Complexes = phasors * (phasors[:, :1].conj() / np.abs(phasors[:, :1]))
    return Samples(
        np.add.reduceat(time_s, starts) / counts,
        np.asarray(np.add.reduceat(turned, starts) / counts[:, None]),
    )
