"""Gross faults in how a line's channels are wired or mapped, and their likely causes.

Each mistake of the catalogue is undone in turn, and the result is held against the design values. The best
cure is reported, never applied. It is not offered if a voltage transformer that is a few per cent off, or a
clock, would explain the readings as well: on a short line either can turn the voltage drop around.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phasord.grid._core.mistakes import Mistake, mistakes_of, reversed_phase, turn_backwards
from phasord.grid.lines._line import CHANNELS, Line
from phasord.kernels._jit import Complexes, Floats

IMPLAUSIBLE = 25.0
_PLAUSIBLE = 10.0
_DEEP_SAG_PU = 0.65
"""A line in trouble may really run at such a voltage, so that its size alone shows no mistake."""
_SCALE_ADVICE: dict[complex, str] = {1e-3: " Set `gain` to 1000", 1e3: " Set `gain` to 0.001"}
_REVERSAL_ADVICE = "; set its `gain` to -1"


class WiringFault(NamedTuple):
    """The likely mistake in how a line's channels are wired or mapped."""

    cause: str
    advice: str = ""
    """What to set in the channel map, worded to follow the cause."""
    is_one_current_reversed: bool = False
    rival: "WiringFault | None" = None
    """Another mistake that explains the readings almost as well."""

    def describe(self, with_advice: bool = True) -> str:
        text = self.cause + (self.advice if with_advice else "")
        return f"{text}; or else {self.rival.describe(with_advice)}" if self.rival else text


BOTH_REVERSED = WiringFault(
    "both current transformers seem reversed", "; set `gain` to -1 for both, as currents count into the line"
)
_ENDS_SWAPPED = WiringFault(
    "the ends seem swapped: each current, or each voltage, is mapped to the other end's bus"
)


class _Trial(NamedTuple):
    channels: tuple[int, ...]
    ratio: complex
    """What the fault does to those channels' readings."""
    fault: WiringFault


def _fault(mistake: Mistake, place: str, unit: str) -> WiringFault:
    return WiringFault(mistake.symptom.format(place=place, unit=unit), _SCALE_ADVICE.get(mistake.ratio, ""))


def _trials() -> Iterator[_Trial]:
    """A voltage's scale is judged by itself, in `_voltage_fault`."""
    for channel, name in enumerate(CHANNELS):
        end, kind = name.split()
        cause = f"the {kind} transformer at the {end} end seems reversed"
        yield _Trial((channel,), -1, WiringFault(cause, _REVERSAL_ADVICE, kind == "current"))
    yield _Trial((2, 3), -1, BOTH_REVERSED)
    both = WiringFault("one end's voltage and current are both 180 degrees off; check its polarity")
    yield _Trial((0, 2), -1, both)
    places: dict[tuple[int, ...], str] = {(1, 3): "one end"}
    places |= {(channel,): f"the {name}" for channel, name in enumerate(CHANNELS)}
    places[2, 3] = "each current"
    for channels, place in places.items():
        is_voltage = channels[0] < 2
        for mistake in mistakes_of(is_voltage):
            # A like error of both currents passes for a wrong impedance, unless it is as gross as a unit's.
            is_tried = not is_voltage and (len(channels) == 1 or mistake.ratio in _SCALE_ADVICE)
            if mistake.cause == "rotated_phases" or (mistake.cause == "scale" and is_tried):
                yield _Trial(channels, mistake.ratio, _fault(mistake, place, "amperes"))


_TRIALS = tuple(_trials())
_FAULTS = (*(trial.fault for trial in _TRIALS), _ENDS_SWAPPED)
_CURES = np.array([[1 / trial.ratio if k in trial.channels else 1 for k in range(4)] for trial in _TRIALS])
_ORDINARY_FAULTS = np.array(
    [[1, ratio, 1, 1] for ratio in np.linspace(0.9, 1.1, 41)]
    + [[1, turn, 1, turn] for turn in np.exp(1j * np.radians(np.linspace(-15, 15, 121)))]
)
"""What would undo a voltage's ratio or one end's clock."""
_ALIKE = 2.0


def implausibility(line: Line, phasors: Complexes) -> Floats:
    """How far phasors are from the design values: a sum of squared sigmas, with generous sigmas."""
    vs, vr, i_s, i_r = np.moveaxis(line.without_end_shunts(phasors), -1, 0)
    z, y = line.impedance_ohm, 1e-6j * line.b_us
    _, x_sigma, b_sigma_us = line.prior_sigmas
    classes, volts = line.class_sigmas, line.nominal_volts
    current = np.maximum(np.abs(i_s), np.abs(i_r))
    series = (vs - vr) * (1 + z * y / 4) - z * (i_s - i_r) / 2
    series_sigma = np.hypot(min(2 * x_sigma, abs(z) / 4) * current, (classes[:2].sum() + 2e-3) * volts)
    shunt = i_s + i_r - y * (vs + vr) / 2
    shunt_sigma_us = min(2 * b_sigma_us, abs(line.b_us) / 3 or np.inf)
    shunt_sigma = np.hypot(1e-6 * shunt_sigma_us * volts, (classes[2:].sum() + 0.02) * current)
    return np.asarray(np.abs(series / series_sigma) ** 2 + np.abs(shunt / shunt_sigma) ** 2)


def wiring_fault(line: Line, phasors: Complexes, phases: Complexes | None = None) -> WiringFault | None:
    """The likely mistake behind one frame or block mean, or None if none explains it."""
    if phases is not None and (fault := _phase_fault(phases)):
        return fault
    if fault := _voltage_fault(line, phasors):
        return fault
    as_it_is = float(implausibility(line, phasors))
    if not as_it_is > IMPLAUSIBLE or np.abs(phasors[:2]).min() < 0.5 * line.nominal_volts:
        return None
    cured = implausibility(line, np.vstack([phasors * _CURES, phasors[[0, 1, 3, 2]]]))
    best = int(cured.argmin())
    if cured[best] > min(_PLAUSIBLE, as_it_is / 10):
        return None
    if implausibility(line, phasors * _ORDINARY_FAULTS).min() < cured[best] + _ALIKE:
        return None
    # On a short line some mistakes look alike.
    alike = [fault for fault, cost in zip(_FAULTS, cured, strict=True) if cost < cured[best] + _ALIKE]
    return _FAULTS[best]._replace(rival=next((fault for fault in alike if fault != _FAULTS[best]), None))


def _voltage_fault(line: Line, phasors: Complexes) -> WiringFault | None:
    sizes = np.abs(phasors[:2]) / line.nominal_volts
    for mistake in mistakes_of(is_voltage=True):
        scale = abs(mistake.ratio)
        ends = np.flatnonzero(np.abs(sizes / scale - 1) < 0.1)
        # A dead line's voltage may read anything small, but no current flows in it.
        is_shown = scale > 1 or np.abs(phasors[2:]).min() > 0.005
        if mistake.cause == "scale" and len(ends) and is_shown and not _DEEP_SAG_PU < scale < 1:
            return _fault(mistake, "each voltage" if len(ends) == 2 else f"the {CHANNELS[ends[0]]}", "volts")
    return None


def _phase_fault(phases: Complexes) -> WiringFault | None:
    for name, three in zip(CHANNELS, phases, strict=True):
        sizes = np.abs(three)
        if not sizes.min() > max(0.7 * sizes.max(), 5.0):
            continue
        if turn_backwards(three):
            return WiringFault(f"two phases of the {name} seem swapped, as its sequence is negative")
        if (phase := reversed_phase(three)) is not None:
            return WiringFault(f"phase {'abc'[phase]} of the {name} seems reversed", _REVERSAL_ADVICE)
    return None
