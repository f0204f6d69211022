"""The one catalogue of mistakes in wiring and settings, each by what it does to a reading.

The state estimator compares one reading with what the other channels imply, and a line's estimator tries
each mistake on its four channels. Both take their mistakes and their words from here.
"""

from math import sqrt
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from phasord.kernels._jit import Bools, Complexes

Cause: TypeAlias = Literal[
    "reversed_polarity",
    "rotated_phases",
    "swapped_phases",
    "swapped_channels",
    "scale",
    "clock_offset",
    "no_signal",
    "unexplained",
]

PHASE_TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
"""Phases a, b and c of a balanced set."""
PHASES_FROM_SEQUENCES = np.column_stack([np.ones(3), PHASE_TURNS, PHASE_TURNS.conj()])
"""Phases a, b and c from the zero, positive and negative sequences."""
BACKWARDS = 3.0
"""No fault gives so many times more negative sequence than positive."""
_BALANCED = 5.0
"""Mended phases must have so many times more positive sequence than any other."""


class Mistake(NamedTuple):
    ratio: complex
    """The reading over the truth."""
    cause: Cause
    words: str
    """A noun phrase."""
    symptom: str
    """A sentence about a `{place}` that is measured in a `{unit}`."""
    of_voltage: bool = True
    of_current: bool = True


def _turned(angle_deg: float, size: float = 1.0) -> complex:
    return complex(size * np.exp(1j * np.radians(angle_deg)))


def _scale(ratio: complex, words: str, symptom: str, *, of_current: bool = True) -> Mistake:
    return Mistake(ratio, "scale", words, "{place} reads " + symptom, of_current=of_current)


REVERSED = Mistake(-1, "reversed_polarity", "reversed polarity", "{place} seems reversed")
_ROTATED = "the phases of {place} seem rotated, as it is 120 degrees off; check which phase is a"
_ROTATED_AND_REVERSED = "the phases of {place} seem rotated and reversed, as it is 60 degrees off"
_BETWEEN_PHASES = "{place} is 30 degrees off: a line-to-line connection, or a wrong `shift_deg`?"
_ROOT_3 = "a factor of sqrt(3), as between line-to-line and line-to-neutral values"
_TOO_HIGH = "1.73 times what it should: a line-to-line value taken for line-to-neutral?"
_TOO_LOW = "0.58 of what it should: divided by the root of three twice?"
_KILO = "a factor of 1000, as between V and kV or A and kA"
_ROOT_2 = "a factor of sqrt(2), as between peak and RMS"

MISTAKES = (
    REVERSED,
    *(Mistake(_turned(turn), "rotated_phases", "rotated phases", _ROTATED) for turn in (120, -120)),
    *(
        Mistake(
            _turned(turn), "rotated_phases", "rotated phases and reversed polarity", _ROTATED_AND_REVERSED
        )
        for turn in (60, -60)
    ),
    *(
        Mistake(
            _turned(turn),
            "rotated_phases",
            "a turn of 30 degrees, as from a line-to-line connection",
            _BETWEEN_PHASES,
            of_current=False,
        )
        for turn in (30, -30)
    ),
    *(_scale(_turned(turn, sqrt(3)), _ROOT_3, _TOO_HIGH) for turn in (0, 30, -30)),
    *(_scale(_turned(turn, 1 / sqrt(3)), _ROOT_3, _TOO_LOW) for turn in (0, 30, -30)),
    _scale(1e3, _KILO, "a thousand times what it should: {unit} taken for kilo{unit}?"),
    _scale(1e-3, _KILO, "a thousandth of what it should: kilo{unit} taken for {unit}?"),
    _scale(
        sqrt(3) * 1e-3,
        "line-to-line kV where line-to-neutral V are expected",
        "in line-to-line kilo{unit}, where line-to-neutral {unit} are expected",
        of_current=False,
    ),
    _scale(sqrt(2), _ROOT_2, "1.41 times what it should: a peak value taken for RMS?"),
    _scale(1 / sqrt(2), _ROOT_2, "0.71 of what it should: an RMS value taken for a peak?"),
    *(
        Mistake(
            ratio,
            "scale",
            f"a factor of {factor:g}, as from a wrong current transformer ratio",
            f"{{place}} reads about {ratio:.2g} times what it should; check the transformer's ratio",
            of_voltage=False,
        )
        for factor in (2, 2.5, 3, 4, 5)
        for ratio in (factor, 1 / factor)
    ),
)


def mistakes_of(is_voltage: bool) -> list[Mistake]:
    return [mistake for mistake in MISTAKES if (mistake.of_voltage if is_voltage else mistake.of_current)]


def fitting_mistake(ratio: complex, tolerance: float, is_voltage: bool) -> Mistake | None:
    """The mistake within a relative `tolerance` of a reading's `ratio` to the truth, if there is just one."""
    fitting = [mistake for mistake in mistakes_of(is_voltage) if abs(ratio / mistake.ratio - 1) < tolerance]
    return fitting[0] if len(fitting) == 1 else None


def sequences(phases: Complexes) -> Complexes:
    """Zero, positive and negative sequence, from phases a, b and c on the last axis."""
    return np.asarray(phases @ PHASES_FROM_SEQUENCES.conj() / 3)


def turn_backwards(phases: Complexes) -> Bools:
    """Per three phases: they are mostly negative sequence, which is what swapping two of them gives."""
    zero, positive, negative = np.moveaxis(np.abs(sequences(phases)), -1, 0)
    return np.asarray(negative > BACKWARDS * np.maximum(positive, zero))


def reversed_phase(phases: Complexes) -> int | None:
    """The one of three phases whose reversal would make them a balanced set."""
    zero, positive, negative = np.abs(sequences(phases * (1 - 2 * np.eye(3)))).T
    mended = np.flatnonzero(positive > _BALANCED * np.maximum(zero, negative))
    return int(mended[0]) if len(mended) else None
