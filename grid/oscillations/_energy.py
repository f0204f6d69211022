"""The dissipating energy flow of an oscillation through each terminal.

With the complex amplitudes of the active and reactive power, of the voltage's angle and of u = ln |V|, the flow is

    W = (omega / 2) Im(P conj(theta) + Q conj(u))

which is the mean slope of the integral of dP d(theta) + dQ du. It runs from the source of the oscillation to
whatever damps it, needs no network model, and is not moved by the steady errors of instrument transformers in
ratio. It is positive in the direction in which the current is measured.

The bins beside the line hold noise and ambient swings like those under it. Adding each to the amplitudes shows
how wrong W may be, and keeps what the errors of several terminals have in common.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phasord.grid._input.errors import InputError
from phasord.grid.oscillations._conditioning import as_columns
from phasord.kernels._jit import Complexes, Floats
from phasord.kernels._terminals import ACTIVE_MW, DEVIATION_HZ, REACTIVE_MVAR, SIGNALS, VOLTS

_BESIDE_BINS = np.array([sign * offset for offset in range(2, 12) for sign in (-1, 1)])
_LEAST_COVER = 0.5
_LEAST_CYCLES = 5
_SEEN_SIGMAS = 3.0


class Amplitudes(NamedTuple):
    """Signal by terminal, from the mean to the peak. Voltages are per unit of their means."""

    at_line: Complexes
    beside: Complexes
    """The same, for each of the bins beside the line."""
    means: Floats

    def seen(self) -> Floats:
        """The sizes that stand out of the noise; 0 for the others, and NaN where nothing is measured."""
        sizes = np.abs(self.at_line)
        return np.asarray(sizes * (sizes**2 > _SEEN_SIGMAS**2 * np.median(np.abs(self.beside) ** 2, axis=0)))


@dataclass(frozen=True, eq=False)
class EnergyFlows:
    """Per terminal, in megawatt-radians per second. NaN where too little was measured."""

    flow: Floats
    """Positive in the direction in which the current is measured."""
    errors: Floats
    """Rows of errors such as the flows may have. A sum of flows has the same sum of these."""

    @property
    def sigma(self) -> Floats:
        return np.asarray(np.sqrt((self.errors**2).mean(axis=0)))


def measure_amplitudes(signals: Floats, phase_rad: Floats) -> Amplitudes:
    """`signals` is row by signal by terminal, as the recorder keeps them, and the line has this phase."""
    count = len(signals)
    values = signals.reshape(count, -1)
    is_known, taper = np.isfinite(values), np.hanning(count + 2)[1:-1]
    cover = taper @ is_known
    cover[cover < _LEAST_COVER * taper.sum()] = np.nan
    means = taper @ np.where(is_known, values, 0) / cover
    ramp = np.linspace(-1, 1, count)
    centred = np.where(is_known, values - means, 0)
    centred -= np.outer(ramp, (taper * ramp) @ centred / (taper @ ramp**2)) * is_known
    cycles = (phase_rad[-1] - phase_rad[0]) / (2 * np.pi)
    # Neither the drifts far below the line, nor its second harmonic, nor its image above half of the rate.
    bins = _BESIDE_BINS[(np.abs(_BESIDE_BINS) < 0.7 * cycles) & (2 * cycles + _BESIDE_BINS < count - 2)]
    waves = taper * np.exp(-1j * (phase_rad + np.pi * np.outer([0, *bins], ramp)))
    amplitudes = ((waves.real @ centred + 1j * (waves.imag @ centred)) * (2 / cover)).reshape(
        len(waves), SIGNALS, -1
    )
    means = means.reshape(SIGNALS, -1)
    amplitudes[:, VOLTS] *= 1 / means[VOLTS]
    return Amplitudes(amplitudes[0], amplitudes[1:], means)


def energy_flows(amplitudes: Amplitudes, frequency_hz: float, frame_period_s: float) -> EnergyFlows:
    omega = 2 * np.pi * frequency_hz
    # The deviation of frequency is the turn of the angle over the frame period before.
    to_angle = 2 * np.pi * frame_period_s / (1 - np.exp(-1j * omega * frame_period_s))

    def flow(each: Complexes) -> Floats:
        active = each[..., ACTIVE_MW, :] * np.conj(to_angle * each[..., DEVIATION_HZ, :])
        return np.asarray(
            omega / 2 * (active + each[..., REACTIVE_MVAR, :] * each[..., VOLTS, :].conj()).imag
        )

    at_line = flow(amplitudes.at_line)
    # The phase of the noise against the line is chance, so each bin serves twice.
    beside = np.concatenate([amplitudes.beside, 1j * amplitudes.beside])
    return EnergyFlows(at_line, flow(amplitudes.at_line + beside) - at_line)


def measure_energy_flows(
    voltages: ArrayLike, powers_mva: ArrayLike, rate_hz: float, frequency_hz: float
) -> EnergyFlows:
    """The dissipating energy flow of an oscillation. It is positive out of the source.

    Both arrays are complex, with a row per sample and a column per terminal: the voltage phasor in any unit,
    and the power P + jQ that flows there. The oscillation must last through them, for five cycles or more.
    """
    voltage, power = (np.asarray(each, np.complex128) for each in (voltages, powers_mva))
    if voltage.shape != power.shape or voltage.ndim not in (1, 2):
        raise InputError("give the voltages and the powers in arrays of one shape, with a row per sample")
    if not (0 < frequency_hz < rate_hz / 2 and len(voltage) * frequency_hz >= _LEAST_CYCLES * rate_hz):
        raise InputError(
            "the frequency must be under half of the rate, and the data must hold five of its cycles"
        )
    deviation_hz = np.angle(voltage[1:] * voltage[:-1].conj()) * rate_hz / (2 * np.pi)
    parts = deviation_hz, np.abs(voltage[1:]), power[1:].real, power[1:].imag
    signals = np.stack([as_columns(part, rate_hz) for part in parts], axis=1)
    phase_rad = 2 * np.pi * frequency_hz * np.arange(len(signals)) / rate_hz
    return energy_flows(measure_amplitudes(signals, phase_rad), frequency_hz, 1 / rate_hz)
