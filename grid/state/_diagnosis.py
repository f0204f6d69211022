"""Naming the cause of a lasting rejection, from the ratio of a reading to what the others expect."""

from dataclasses import dataclass
from math import degrees, sqrt
from typing import NamedTuple

import numpy as np

from phasord.grid._channels import ChannelMap, PointKind
from phasord.grid._core.mistakes import PHASE_TURNS, Cause, fitting_mistake, turn_backwards
from phasord.grid._core.uncertainty import class_sigma
from phasord.grid.state._rejections import Rejections
from phasord.kernels._jit import Complexes

_UNBALANCE = 0.1
"""How far a healthy phase may lie from the balanced set."""
_USEFUL_SPREAD = 0.15
"""A ratio that is known less well than this proposes nothing."""


class Cure(NamedTuple):
    """What one row of the channel map should say."""

    channel_row: int
    gain: float
    shift_deg: float


@dataclass(frozen=True)
class Diagnosis:
    """What is wrong with a point, or with all the points of a PMU."""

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

    @property
    def is_wiring(self) -> bool:
        return self.cause not in ("no_signal", "unexplained")


class Attribution(NamedTuple):
    cause: Cause
    words: str
    ratios: dict[int, complex]
    """By row of the channel map: the reading over the truth; 0 where it reads nothing."""


def explain_point(channels: ChannelMap, rejections: Rejections, point: int) -> Attribution:
    rows = [row for row in channels.points.channel_rows[point].tolist() if row >= 0]
    reading, expected = complex(rejections.reading[point]), complex(rejections.expected[point])
    spread = sqrt(rejections.expected_variance[point]) / max(abs(expected), 1e-12)
    is_voltage = bool(channels.points.kind[point] == PointKind.VOLTAGE)
    phases = rejections.phases[point]
    if len(rows) == 3 and turn_backwards(phases):
        return _swapped(rows, phases / (expected * PHASE_TURNS) if spread < _USEFUL_SPREAD else None)
    if spread >= _USEFUL_SPREAD:
        return _explain_alone(rows, reading, is_voltage)
    if len(rows) == 3:
        ratios = phases / (expected * PHASE_TURNS)
        faulty = np.flatnonzero(np.abs(ratios - 1) > _UNBALANCE + 3 * spread).tolist()
        if 0 < len(faulty) < 3 and np.abs(ratios - ratios.mean()).max() > _UNBALANCE:
            parts = [
                _explain_ratio([rows[phase]], ratios[phase], _UNBALANCE + 3 * spread, is_voltage)
                for phase in faulty
            ]
            words = "; ".join(
                f"phase {'abc'[k]}: {part.words}" for k, part in zip(faulty, parts, strict=True)
            )
            return Attribution(
                parts[0].cause, words, {k: x for part in parts for k, x in part.ratios.items()}
            )
    own_spread = channels.points.sigma[point] + float(class_sigma(channels.points.accuracy_class[point]))
    return _explain_ratio(rows, reading / expected, 0.01 + 3 * (spread + own_spread), is_voltage)


def explain_turn(rows: list[int], angle_rad: float, nominal_hz: float) -> Attribution:
    """All the phasors of one PMU lead the truth by `angle_rad`."""
    ratio = complex(np.exp(1j * angle_rad))
    if mistake := fitting_mistake(ratio, 0.02, is_voltage=True):
        return Attribution(
            mistake.cause, f"{mistake.words} on all channels of its PMU", dict.fromkeys(rows, mistake.ratio)
        )
    offset_us = 1e6 * angle_rad / (2 * np.pi * nominal_hz)
    words = (
        f"all angles of its PMU are turned by {degrees(angle_rad):+.2f} deg, "
        f"as by a clock that is {abs(offset_us):.0f} us {'slow' if offset_us > 0 else 'fast'}"
    )
    return Attribution("clock_offset", words, dict.fromkeys(rows, ratio))


def propose_cures(channels: ChannelMap, ratios: dict[int, complex]) -> tuple[Cure, ...]:
    """The readings already hold the map's own gain and shift, so the proposals include them."""
    cures = []
    for row, ratio in ratios.items():
        if ratio:
            channel = channels.channels[row]
            factor = channel.gain * np.exp(1j * np.radians(channel.shift_deg)) / ratio
            shift_deg = 180 - (180 - round(float(np.angle(factor, deg=True)), 2)) % 360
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
    if mistake := fitting_mistake(ratio, min(tolerance, 0.15), is_voltage):
        return Attribution(mistake.cause, mistake.words, dict.fromkeys(rows, mistake.ratio))
    if abs(ratio) < 0.02:
        words = "it reads almost nothing, as with a dead circuit, or two phases swapped inside the PMU"
        return Attribution("no_signal", words, dict.fromkeys(rows, 0j))
    words = f"it reads {abs(ratio):.4g} times what the other channels imply, at {np.angle(ratio, deg=True):+.2f} deg"
    return Attribution("unexplained", words, dict.fromkeys(rows, ratio))
