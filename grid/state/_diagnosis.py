"""Naming the cause of a lasting rejection, from the ratio of a reading to what the others expect.

Wrong advice is worse than none. So a mistake is named only if it alone fits that ratio, and a cure is
proposed only if nothing else could be at fault: see `Faults.diagnose`.
"""

from dataclasses import dataclass
from math import degrees, sqrt
from typing import NamedTuple

import numpy as np

from phasord.grid._arithmetic import wrapped_deg
from phasord.grid._channels import ChannelMap, PointKind
from phasord.grid._core.mistakes import PHASE_TURNS, REVERSED, Cause, fitting_mistake, turn_backwards
from phasord.grid.state._rejections import Rejections
from phasord.grid.state._shared_errors import SharedError
from phasord.kernels._jit import Complexes

_UNBALANCE = 0.1
"""How far a healthy phase may lie from the balanced set."""
_USEFUL_SPREAD = 0.25
"""A ratio that is known less well than this says nothing."""
_SPREADS, _LEAST_TOLERANCE = 2.0, 0.01
"""A mistake fits if it is within so many complex sigmas of the ratio, and a little more."""
_WIDEST_TOLERANCE = 0.2
"""A vaguer ratio may fit a mistake by chance. It can still show a reversal, which nothing else is near."""
_NO_SIGNAL = 0.02


class Cure(NamedTuple):
    """What one row of the channel map should say."""

    channel_row: int
    gain: float
    shift_deg: float


@dataclass(frozen=True)
class Diagnosis:
    """What is wrong with a point, or with several that share one error."""

    channel_row: int
    """The row of the channel map to look at first."""
    cause: Cause
    explanation: str
    cures: tuple[Cure, ...]
    """Empty if no gain and shift would help, or if the other channels cannot tell which."""
    normalised_residual: float
    since_ns: int
    last_ns: int
    """Of the latest set in which it was rejected."""
    rival_points: tuple[int, ...] = ()
    """The points that could be at fault instead."""
    rival_buses: tuple[int, ...] = ()
    """Likewise the positions of the buses whose zero injection could."""
    rival_branches: tuple[int, ...] = ()
    """And of the branches whose impedance, tap or state could."""
    points: tuple[int, ...] = ()
    """All that it is about."""

    @property
    def is_wiring(self) -> bool:
        return self.cause not in ("no_signal", "unexplained")


class Attribution(NamedTuple):
    cause: Cause
    words: str
    ratios: dict[int, complex]
    """By row of the channel map: the reading over the truth; 0 where it reads nothing."""


def explain_point(channels: ChannelMap, rejections: Rejections, point: int) -> Attribution:
    rows = rows_of(channels, [point])
    reading, expected = complex(rejections.reading[point]), complex(rejections.expected[point])
    spread = sqrt(rejections.expected_variance[point]) / abs(expected) if expected else np.inf
    is_voltage = bool(channels.points.kind[point] == PointKind.VOLTAGE)
    phases = rejections.phases[point]
    if len(rows) == 3 and turn_backwards(phases):
        return _swapped(rows, phases / (expected * PHASE_TURNS) if spread < _USEFUL_SPREAD else None)
    if spread >= _USEFUL_SPREAD:
        return _explain_alone(rows, reading, is_voltage)
    if len(rows) == 3:
        ratios, tolerance = phases / (expected * PHASE_TURNS), _UNBALANCE + _SPREADS * spread
        faulty = np.flatnonzero(np.abs(ratios - 1) > tolerance).tolist()
        if 0 < len(faulty) < 3 and np.abs(ratios - ratios.mean()).max() > _UNBALANCE:
            parts = [_explain_ratio([rows[phase]], ratios[phase], tolerance, is_voltage) for phase in faulty]
            words = "; ".join(
                f"phase {'abc'[k]}: {part.words}" for k, part in zip(faulty, parts, strict=True)
            )
            return Attribution(
                parts[0].cause, words, {k: x for part in parts for k, x in part.ratios.items()}
            )
    # Its variance is that of its own size, which a wrong scale would make too large a share of the truth.
    own_spread = sqrt(rejections.reading_variance[point]) / max(abs(reading), abs(expected))
    tolerance = _LEAST_TOLERANCE + _SPREADS * float(np.hypot(spread, own_spread))
    return _explain_ratio(rows, reading / expected, tolerance, is_voltage)


def explain_shared(channels: ChannelMap, error: SharedError, nominal_hz: float) -> Attribution:
    rows = rows_of(channels, error.rows.tolist())
    if error.scope == "bays":
        one, other = (
            channels.channels[channels.points.channel_rows[point, 0]].channel for point in error.rows
        )
        words = f"the currents {one} and {other} of its PMU are swapped: each fits the other's bay"
        return Attribution("swapped_channels", words, {})
    ratios = dict.fromkeys(rows, error.ratio)
    if error.mistake:
        pmus = len(np.unique(channels.points.pmu_position[error.rows]))
        kind = "channels" if error.scope == "pmu" else error.scope
        whose = "its PMU" if pmus == 1 else f"{pmus:,} PMUs"
        return Attribution(error.mistake.cause, f"{error.mistake.words} on all {kind} of {whose}", ratios)
    angle_rad = float(np.angle(error.ratio))
    offset_us = 1e6 * angle_rad / (2 * np.pi * nominal_hz)
    words = (
        f"all angles of its PMU are turned by {degrees(angle_rad):+.2f} deg, "
        f"as by a clock that is {abs(offset_us):.0f} us {'slow' if offset_us > 0 else 'fast'}"
    )
    return Attribution("clock_offset", words, ratios)


def rows_of(channels: ChannelMap, points: list[int]) -> list[int]:
    """Of the channel map."""
    rows = channels.points.channel_rows[points]
    return list(rows[rows >= 0].tolist())


def propose_cures(channels: ChannelMap, ratios: dict[int, complex]) -> tuple[Cure, ...]:
    """The readings already hold the map's own gain and shift, so the proposals include them."""
    cures = []
    for row, ratio in ratios.items():
        if ratio:
            channel = channels.channels[row]
            factor = channel.gain * np.exp(1j * np.radians(channel.shift_deg)) / ratio
            shift_deg = float(wrapped_deg(np.angle(factor, deg=True).round(2)))
            cures.append(Cure(row, float(f"{abs(factor):.5g}"), round(shift_deg, 2) + 0.0))
    return tuple(cures)


def _swapped(rows: list[int], ratios: Complexes | None) -> Attribution:
    if ratios is None or np.abs(ratios - 1).min() > 2 * _UNBALANCE:
        return Attribution("swapped_phases", "two swapped phases", {})
    swapped = [phase for phase in range(3) if phase != np.abs(ratios - 1).argmin()]
    turns = {
        rows[own]: complex(PHASE_TURNS[other] / PHASE_TURNS[own]) for own, other in (swapped, swapped[::-1])
    }
    return Attribution(
        "swapped_phases", f"phases {'abc'[swapped[0]]} and {'abc'[swapped[1]]} are swapped", turns
    )


def _explain_alone(rows: list[int], reading: complex, is_voltage: bool) -> Attribution:
    """The others say too little, but a voltage should be near 1 pu."""
    if is_voltage and abs(reading) > 1.5 and (mistake := fitting_mistake(abs(reading), 0.12, is_voltage)):
        return Attribution(mistake.cause, mistake.words, dict.fromkeys(rows, mistake.ratio))
    return Attribution(
        "unexplained", f"it reads {abs(reading):.4g} pu, which the other channels rule out", {}
    )


def _explain_ratio(rows: list[int], ratio: complex, tolerance: float, is_voltage: bool) -> Attribution:
    mistake = fitting_mistake(ratio, tolerance, is_voltage)
    if mistake and (tolerance < _WIDEST_TOLERANCE or mistake is REVERSED):
        return Attribution(mistake.cause, mistake.words, dict.fromkeys(rows, mistake.ratio))
    if abs(ratio) < _NO_SIGNAL:
        words = "it reads almost nothing, as with a dead circuit, or two phases swapped inside the PMU"
        return Attribution("no_signal", words, dict.fromkeys(rows, 0j))
    words = f"it reads {abs(ratio):.4g} times what the other channels imply, at {np.angle(ratio, deg=True):+.2f} deg"
    return Attribution("unexplained", words, dict.fromkeys(rows, ratio))
