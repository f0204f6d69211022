"""Sustained oscillations at the end of some signals: each once, with its harmonics.

A large line must be found within seconds of its start, and a faint one needs minutes. So stretches of many
lengths are tried, all of which end at the last sample. The shortest in which a line is found tells its size
now, and the one in which it stands out most is the best for finding its source.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from phasord.grid.oscillations._conditioning import USABLE_BAND, present_signals
from phasord.grid.oscillations._faint import faint_lines
from phasord.grid.oscillations._steady import LEAST_CYCLES, Line, steady_lines, subtract_steady
from phasord.kernels._jit import Floats

LOWEST_HZ = 0.02
SHORTEST_S, LONGEST_S = 24.0, 600.0
QUICK_S = 400.0
"""Enough for a line of the lowest frequency to show its least number of cycles."""
_LENGTH_RATIO = math.sqrt(2)
"""A line is then found within 8.5 of its cycles."""
_MOST_QUICK_CYCLES = 300
_FAINT_FROM_S, _FAINT_FROM_HZ = 240.0, 1.5
"""In less time a lightly damped mode has not shown that it is one, unless it is fast."""
_LEAST_PRESENCE = 0.98
_SURE_SPREAD, _SURE_CYCLES = 0.5, 200
"""A line that is too small to matter is worth no risk. It needs half the spread, or this many cycles."""
DRIFT = 0.03
"""Lines whose frequencies differ by less than this share are taken for one that drifts."""
_SAME_HZ = 0.02
_HIGHEST_HARMONIC = 9
_RECENT_SHARE = 6


class Sighting(NamedTuple):
    """A line in the last rows of the signals at one rate."""

    line: Line
    rate_hz: float

    @property
    def frequency_hz(self) -> float:
        return self.line.frequency * self.rate_hz

    @property
    def duration_s(self) -> float:
        return len(self.line.phase_rad) / self.rate_hz


class Family(NamedTuple):
    """One oscillation."""

    clearest: Sighting
    latest: Sighting
    harmonics: tuple["Family", ...] = ()


def sightings(
    values: Floats,
    rate_hz: float,
    lowest_hz: float,
    is_thorough: bool,
    is_large: Callable[[Sighting], bool] = lambda sighting: False,
) -> list[Sighting]:
    """Unless it `is_thorough`, it looks only for the lines that are large enough to be found quickly."""
    lowest, found = lowest_hz / rate_hz, []
    for count in _lengths(len(values), rate_hz):
        highest = USABLE_BAND
        if not is_thorough and count > _LENGTH_RATIO * SHORTEST_S * rate_hz:
            highest = min(highest, _MOST_QUICK_CYCLES / count)
        present = present_signals(values[-count:], _LEAST_PRESENCE)
        if not present.is_known[-count // _RECENT_SHARE :].any():
            continue
        for line in steady_lines(present.values, present.is_known, lowest, highest):
            is_sure = line.spread < _SURE_SPREAD or line.frequency * count > _SURE_CYCLES
            if is_sure or is_large(Sighting(line, rate_hz)):
                found.append(Sighting(line, rate_hz))
    if is_thorough:
        longest = min(len(values), round(LONGEST_S * rate_hz))
        for count in (longest, longest // 2):
            if count >= _FAINT_FROM_S * rate_hz or (count == longest and lowest_hz >= _FAINT_FROM_HZ):
                found += _faint_sightings(values[-count:], rate_hz, lowest, found)
    return found


def families(found: list[Sighting]) -> list[Family]:
    """In rising order of frequency."""
    groups: list[list[Sighting]] = []
    for sighting in sorted(found, key=lambda each: (math.isnan(each.line.spread), -each.line.strength)):
        group = next((group for group in groups if _is_same(group, sighting)), None)
        if group is None:
            groups.append([sighting])
        else:
            group.append(sighting)
    single = [Family(group[0], min(group, key=lambda each: each.duration_s)) for group in groups]
    joined: list[Family] = []
    for family in sorted(single, key=lambda each: each.clearest.frequency_hz):
        index = next((at for at, lower in enumerate(joined) if _is_harmonic(lower, family)), None)
        if index is None:
            joined.append(family)
        else:
            joined[index] = joined[index]._replace(harmonics=(*joined[index].harmonics, family))
    return joined


def is_same_frequency(one_hz: float, other_hz: float) -> bool:
    """Whether one oscillation could have shown both, at different times or to different methods."""
    return abs(one_hz - other_hz) < max(2 * DRIFT * one_hz, min(_SAME_HZ, 0.2 * one_hz))


def _lengths(available: int, rate_hz: float) -> Iterator[int]:
    longest, length = min(available, round(LONGEST_S * rate_hz)), SHORTEST_S * rate_hz
    while length * math.sqrt(_LENGTH_RATIO) < longest:
        yield fft.next_fast_len(round(length))
        length *= _LENGTH_RATIO
    if longest >= max(SHORTEST_S * rate_hz / 2, LEAST_CYCLES / USABLE_BAND):
        yield longest


def _faint_sightings(values: Floats, rate_hz: float, lowest: float, found: list[Sighting]) -> list[Sighting]:
    """What is left beside the steady lines, and has not ended."""
    present = present_signals(values, _LEAST_PRESENCE)
    rest, is_known = present.values, present.is_known
    for family in families([sighting for sighting in found if not math.isnan(sighting.line.spread)]):
        for part in (family, *family.harmonics):
            count = min(len(part.clearest.line.phase_rad), len(rest))
            frequency = part.clearest.line.frequency
            band = frequency * (1 - DRIFT), frequency * (1 + DRIFT)
            for line in steady_lines(rest[-count:], is_known[-count:], *band):
                subtract_steady(rest, is_known, line, len(rest) - count)
    lines = faint_lines(rest, is_known, lowest, USABLE_BAND)
    return [
        Sighting(line, rate_hz) for line in lines if not _has_ended(rest[is_known], line.phase_rad[is_known])
    ]


def _has_ended(values: Floats, phase_rad: Floats) -> bool:
    """Whether the last part has less than half of the line, and less than any of the parts before it."""
    demodulated = np.diff(values, axis=0) * np.exp(-1j * phase_rad[1:, None])
    parts = np.array([part.mean(axis=0) for part in np.array_split(demodulated, _RECENT_SHARE)])
    mean = parts.mean(axis=0)
    shares = (parts @ (mean.conj() / (parts.var(axis=0) + 1e-300))).real
    return bool(shares[-1] < 0.3 * shares.mean())


def _is_same(group: list[Sighting], sighting: Sighting) -> bool:
    """Two steady lines that one stretch shows side by side are two, however near."""
    first = group[0]
    is_same_stretch = (sighting.duration_s, sighting.rate_hz) == (first.duration_s, first.rate_hz)
    if is_same_stretch and not math.isnan(sighting.line.spread):
        return sighting.frequency_hz == first.frequency_hz
    resolution_hz = 1 / min(first.duration_s, sighting.duration_s)
    return abs(first.frequency_hz - sighting.frequency_hz) < max(resolution_hz, DRIFT * first.frequency_hz)


def _is_harmonic(lower: Family, higher: Family) -> bool:
    """Each is compared over its clearest and its latest stretch, since a drift makes the two differ."""
    for low, high in ((lower.clearest, higher.clearest), (lower.latest, higher.latest)):
        order = round(high.frequency_hz / low.frequency_hz)
        tolerance_hz = 0.2 * (order / low.duration_s + 1 / high.duration_s) + 0.002 * high.frequency_hz
        if (
            2 <= order <= _HIGHEST_HARMONIC
            and abs(high.frequency_hz - order * low.frequency_hz) < tolerance_hz
        ):
            return True
    return False
