"""Gross faults in how a line's channels are wired or mapped, and their likely causes.

Each common mistake is undone in turn, and the result is held against the design values. The best
cure is reported, never applied.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phasord.grid.lines._line import CHANNELS, Line, sequences
from phasord.kernels._jit import Complexes, Floats

IMPLAUSIBLE = 25.0
_PLAUSIBLE = 10.0
_TURN = np.exp(2j * np.pi / 3)
_SCALES = {
    1e-3: "a thousandth of what it should: kilo{unit} taken for {unit}?",
    1e3: "a thousand times what it should: {unit} taken for kilo{unit}?",
    3**0.5: "1.73 times what it should: a line-to-line value taken for line-to-neutral?",
    3**-0.5: "0.58 of what it should: divided by the root of three twice?",
    2**0.5: "1.41 times what it should: a peak value taken for RMS?",
    3**0.5 * 1e-3: "in line-to-line kilo{unit}, where line-to-neutral {unit} are expected",
}
_SCALE_ADVICE = {1e-3: " Set `gain` to 1000", 1e3: " Set `gain` to 0.001"}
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


class _Mistake(NamedTuple):
    channels: tuple[int, ...]
    factor: complex
    """What it does to those channels' readings."""
    cause: str
    advice: str = ""


def _mistakes() -> Iterator[_Mistake]:
    for channel, name in enumerate(CHANNELS):
        kind = "voltage" if channel < 2 else "current"
        yield _Mistake(
            (channel,),
            -1,
            f"the {kind} transformer at the {name.split()[0]} end seems reversed",
            _REVERSAL_ADVICE,
        )
    yield _Mistake((2, 3), -1, BOTH_REVERSED.cause, BOTH_REVERSED.advice)
    places: dict[tuple[int, ...], str] = {(1, 3): "one end"}
    places |= {(channel,): f"the {name}" for channel, name in enumerate(CHANNELS)}
    places[2, 3] = "each current"
    for channels, place in places.items():
        for factor in (_TURN, _TURN.conjugate()):
            yield _Mistake(
                channels,
                factor,
                f"the phases of {place} seem rotated, as it is 120 degrees off; check which phase is a",
            )
        for sign in (1, -1) if channels[0] < 2 else ():
            yield _Mistake(
                channels,
                np.exp(sign * 1j * np.pi / 6),
                f"{place} is 30 degrees off: a line-to-line connection, or a wrong `shift_deg`?",
            )
    yield _Mistake((0, 2), -1, "one end's voltage and current are both 180 degrees off; check its polarity")
    for channels in ((2,), (3,), (2, 3)):
        for scale in (1e-3, 1e3):
            yield _Mistake(
                channels,
                scale,
                f"{places[channels]} reads {_SCALES[scale].format(unit='amperes')}",
                _SCALE_ADVICE[scale],
            )
    for ratio in (2**0.5, 3**0.5, 2, 2.5, 3, 4, 5):
        for channel in (2, 3):
            for factor in (ratio, 1 / ratio):
                yield _Mistake(
                    (channel,),
                    factor,
                    f"{places[channel,]} reads about {factor:.2g} times what it should; check the transformer's ratio",
                )


_MISTAKES = tuple(_mistakes())
_FAULTS = (
    *(WiringFault(m.cause, m.advice, m.factor == -1 and m.channels in ((2,), (3,))) for m in _MISTAKES),
    _ENDS_SWAPPED,
)
_CURES = np.array([[1 / item.factor if k in item.channels else 1 for k in range(4)] for item in _MISTAKES])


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
    # On a short line some mistakes look alike.
    alike = [fault for fault, cost in zip(_FAULTS, cured, strict=True) if cost < cured[best] + 2]
    return _FAULTS[best]._replace(rival=next((fault for fault in alike if fault != _FAULTS[best]), None))


def _voltage_fault(line: Line, phasors: Complexes) -> WiringFault | None:
    sizes = np.abs(phasors[:2]) / line.nominal_volts
    for scale, cause in _SCALES.items():
        ends = np.flatnonzero(np.abs(sizes / scale - 1) < 0.1)
        # A dead line's voltage may read anything small, but no current flows in it.
        if len(ends) and (scale > 1 or np.abs(phasors[2:]).min() > 0.005):
            place = "each voltage" if len(ends) == 2 else f"the {CHANNELS[ends[0]]}"
            return WiringFault(f"{place} reads {cause.format(unit='volts')}", _SCALE_ADVICE.get(scale, ""))
    return None


def _phase_fault(phases: Complexes) -> WiringFault | None:
    for name, three in zip(CHANNELS, phases, strict=True):
        sizes = np.abs(three)
        if not sizes.min() > max(0.7 * sizes.max(), 5.0):
            continue
        zero, positive, negative = np.abs(sequences(three))
        if negative > 3 * max(positive, zero):
            return WiringFault(f"two phases of the {name} seem swapped, as its sequence is negative")
        for phase, letter in enumerate("abc"):
            zero, positive, negative = np.abs(sequences(three * np.where(np.arange(3) == phase, -1, 1)))
            if positive > 5 * max(zero, negative):
                return WiringFault(f"phase {letter} of the {name} seems reversed", _REVERSAL_ADVICE)
    return None
