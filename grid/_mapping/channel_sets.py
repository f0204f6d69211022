"""A PMU's phasors as the things that it measures: sets of three phases, and single channels.

Three phases are of one size and 120 degrees apart, so the angles say which channels belong together and in
which order. Names are believed where the angles bear them out, and stand in where there is no angle to go by,
as on an open line. Which of a set is phase a cannot be seen here; the placement decides that.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from phasord.grid._core.mistakes import PHASE_TURNS
from phasord.grid._phase_names import PHASES, Component, named_components
from phasord.kernels._jit import Complexes

_MOST_UNBALANCE = 0.2
"""Of negative and zero sequence together. Lightly loaded lines reach half of this."""
_RIVAL_UNBALANCE = 0.02
"""Phases of parallel circuits that differ by less cannot be told apart by their readings."""
_FAINT_A, FAINT_V = 6.0, 20.0
"""An open circuit reads up to so much, of noise and induction. Such a reading's angle may mean nothing."""
_SAME_READING = 0.003
"""A PMU's own positive sequence differs by less from the one that we compute from its phases."""


@dataclass(frozen=True, eq=False)
class HeardPmu:
    """What one PMU read, in volts and amperes, with all PMUs' angles taken at the same instant."""

    station: str
    idcode: int
    names: Sequence[str]
    is_current: Sequence[bool]
    components: Sequence[int | None]
    """As a CFG-3 states them."""
    phasors: Complexes
    """NaN where a channel gave nothing."""
    is_synchronised: bool = True
    """Whether its angles can be compared with the others'."""
    bits: Mapping[str, bool] = field(default_factory=dict)


@dataclass(frozen=True)
class ChannelSet:
    channels: tuple[int, ...]
    """One, or three in the order a, b, c."""
    is_current: bool
    phasor: complex
    """The positive sequence."""
    label: str
    """What the names have in common."""
    is_named: bool
    """The names say which is phase a."""
    reversed_channel: int | None = None
    doubt: str = ""


def channel_sets(pmu: HeardPmu) -> tuple[list[ChannelSet], list[int]]:
    """The sets in the order of their channels, and the channels that would add nothing to a map."""
    components = [
        stated if stated not in (None, Component.POSITIVE) else named  # a table's CFG-3 calls all positive
        for stated, named in zip(
            pmu.components, named_components(pmu.names, np.abs(pmu.phasors).tolist()), strict=True
        )
    ]
    keys = [" ".join(name.casefold().split()) for name in pmu.names]
    usable = [
        channel
        for channel, key in enumerate(keys)
        if key
        and keys.index(key) == channel
        and components[channel] not in (Component.ZERO, Component.NEGATIVE)
    ]
    voltages, currents = ([each for each in usable if pmu.is_current[each] == kind] for kind in (False, True))
    sets = _Grouping(pmu, voltages, components, FAINT_V).sets(has_phases=False)
    sets += _Grouping(pmu, currents, components, _FAINT_A).sets(any(len(each.channels) == 3 for each in sets))
    used = {channel for each in sets for channel in each.channels}
    return sorted(sets, key=lambda each: min(each.channels)), sorted(set(range(len(keys))) - used)


class _Grouping:
    """Of one PMU's voltages, or of its currents."""

    def __init__(
        self, pmu: HeardPmu, channels: list[int], components: Sequence[int | None], faint: float
    ) -> None:
        self._pmu, self._free, self._components = pmu, channels, components
        self._values = np.nan_to_num(pmu.phasors)
        self._faint = faint
        self._found: list[ChannelSet] = []

    def sets(self, has_phases: bool) -> list[ChannelSet]:
        """`has_phases`: the PMU is known to send three phases of something."""
        families = list(self._families())
        for family in families:
            self._take_if_balanced(family)
        self._take_by_angles(self._faint)
        for family in families:
            if set(family) <= set(self._free):
                self._take(family, True, "its phases are not balanced")
        if has_phases or self._found:
            self._take_faint_neighbours()
        self._take_by_angles(0.0)
        singles = [channel for channel in self._free if not self._repeats_a_set(channel)]
        for channel in singles:
            self._take((channel,), True)
        return self._found

    def _families(self) -> Iterator[tuple[int, ...]]:
        """Three channels that are said to be phases a, b and c, and whose names are otherwise most alike."""
        of_phase = defaultdict(list)
        for channel in self._free:
            of_phase[self._components[channel]].append(channel)
        for first in of_phase[Component.A]:
            others = [of_phase[phase] for phase in PHASES[1:]]
            if all(others):
                family = [min(each, key=lambda other: self._distance(first, other)) for each in others]
                for each, taken in zip(others, family, strict=True):
                    each.remove(taken)
                yield first, *family

    def _distance(self, one: int, other: int) -> tuple[int, int]:
        first, second = self._pmu.names[one], self._pmu.names[other]
        differing = sum(a != b for a, b in zip(first, second, strict=False)) + abs(len(first) - len(second))
        return differing, abs(one - other)

    def _take_if_balanced(self, family: tuple[int, ...]) -> None:
        a, b, c = family
        if self._unbalance(family) < _MOST_UNBALANCE or self._is_faint(family):
            self._take(family, True)
        elif self._unbalance((a, c, b)) < _MOST_UNBALANCE:
            self._take(
                (a, c, b), False, "by the angles, its phases are in another order than their names say"
            )
        else:
            for channel in family:
                if self._unbalance(family, channel) < _MOST_UNBALANCE:
                    self._take(family, True, f"{self._pmu.names[channel]} alone is reversed", channel)
                    break

    def _take_by_angles(self, above: float) -> None:
        """Neighbours first, as PMUs send the phases together; then the best balanced."""
        live = [channel for channel in self._free if abs(self._values[channel]) > above]
        lagging = {
            first: [
                second
                for second in live
                if abs(self._values[second] / self._values[first] / PHASE_TURNS[1] - 1) < 2 * _MOST_UNBALANCE
            ]
            for first in live
        }
        unbalances = {
            (a, b, c): unbalance
            for a in live
            for b in lagging[a]
            for c in lagging[b]
            if a < min(b, c) and (unbalance := self._unbalance((a, b, c))) < _MOST_UNBALANCE
        }
        # Of parallel circuits side by side, the run that begins first is the true one.
        order = sorted(
            unbalances, key=lambda trio: (0, trio[0]) if self._are_neighbours(trio) else (1, unbalances[trio])
        )
        for trio in order:
            if set(trio) <= set(self._free):
                rivals = [
                    other
                    for other, unbalance in unbalances.items()
                    if len(set(other) & set(trio)) == 2
                    and unbalance < unbalances[trio] + _RIVAL_UNBALANCE
                    and not self._are_neighbours(trio)
                ]
                self._take(trio, False, "another channel fits as well among its phases" * bool(rivals))

    def _take_faint_neighbours(self) -> None:
        for a, b, c in zip(self._free, self._free[1:], self._free[2:], strict=False):
            if self._are_neighbours((a, b, c)) and self._is_faint((a, b, c)) and {a, b, c} <= set(self._free):
                trio = (a, c, b) if self._unbalance((a, c, b)) < _MOST_UNBALANCE else (a, b, c)
                is_balanced = self._unbalance(trio) < _MOST_UNBALANCE
                self._take(
                    trio, False, "" if is_balanced else "it reads next to nothing, so its phases are a guess"
                )

    def _is_faint(self, channels: tuple[int, ...]) -> bool:
        """All of them; or one, and the others not much more."""
        sizes = np.abs(self._values[list(channels)])
        return bool(sizes.min() <= self._faint and sizes.max() <= 1.5 * self._faint)

    def _are_neighbours(self, trio: tuple[int, ...]) -> bool:
        return max(trio) - min(trio) == 2

    def _repeats_a_set(self, channel: int) -> bool:
        return any(
            len(each.channels) == 3
            and abs(self._values[channel] - each.phasor) <= _SAME_READING * abs(each.phasor)
            for each in self._found
        )

    def _phases(self, channels: tuple[int, ...], reversed_channel: int | None) -> Complexes:
        """Each turned onto phase a."""
        signs = np.where(np.array(channels) == reversed_channel, -1, 1)
        return np.asarray(self._values[list(channels)] * signs / PHASE_TURNS[: len(channels)])

    def _unbalance(self, trio: tuple[int, ...], reversed_channel: int | None = None) -> float:
        positive, *others = np.abs(np.fft.fft(self._phases(trio, reversed_channel)))
        return float(sum(others) / positive) if positive > 0 else np.inf

    def _take(
        self, channels: tuple[int, ...], is_named: bool, doubt: str = "", reversed_channel: int | None = None
    ) -> None:
        phasor = complex(self._phases(channels, reversed_channel).mean())
        if np.isnan(self._pmu.phasors[list(channels)]).all():
            phasor, doubt = complex(np.nan), "it gave no reading"
        label = _common_part([self._pmu.names[channel] for channel in channels])
        is_current = self._pmu.is_current[channels[0]]
        self._found.append(ChannelSet(channels, is_current, phasor, label, is_named, reversed_channel, doubt))
        self._free = [channel for channel in self._free if channel not in channels]


def _common_part(names: list[str]) -> str:
    """`BREED 2` of `IA BREED 2`, `IB BREED 2` and `IC BREED 2`."""
    start = os.path.commonprefix(names)  # noqa: RUF071
    end = os.path.commonprefix([name[len(start) :][::-1] for name in names])[::-1]  # noqa: RUF071
    return re.sub(r"(?i)(?<![a-z\d])(i[1p+]?|ph|phase)(?![a-z\d])", " ", f"{start} {end}").strip()
