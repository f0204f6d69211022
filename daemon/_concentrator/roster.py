"""The sets' rate, and which source is expected in which set.

Unless the user sets it, the rate is that one of the sources' own which takes the frames of the most
sources as they come. Only sources that deliver data have a say. Between equals the present rate stays,
because a change starts the analytics' windows afresh; at the start, the fastest is taken.

A source whose rate divides the sets' is due in some of them. One whose rate is a multiple gives each
set the frame of its instant. Any other is resampled, and is then due in every set.
"""

import logging
import math
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from phasord.daemon._concentrator.clock import silence_limit_s
from phasord.daemon._concentrator.inlet import Inlet
from phasord.daemon._concentrator.layout import SourceLayout
from phasord.daemon._concentrator.resampling import Resampler
from phasord.kernels._jit import Bools

_log = logging.getLogger(__name__)
_HOUR_NS = 3600 * 10**9
_SLOWEST_RESAMPLED = 10  # frames/s; every set would have to wait too long for a slower source's next frame
_RATE_OUTLASTS_SOURCE_S = 30.0  # where it costs the others nothing, so that a reconnection changes nothing


class Roll(NamedTuple):
    """Who is expected at some instant."""

    due: Bools
    due_count: int
    awaited_count: int


def coincides(time_ns: int, rate: int) -> bool:
    return (time_ns * rate + rate) % 10**9 <= 2 * rate


def elect_rate(
    inlets: Sequence[Inlet], unproven: Collection[Inlet], now_s: float, present: int, is_starting: bool
) -> int:
    """`unproven` are the sources that have sent no data since their configuration changed."""
    if all(inlet.period_s in (1 / present, 0) for inlet in inlets):
        return present
    votes: Counter[int] = Counter()
    candidates = set()
    for inlet in inlets:
        if inlet.layout and not inlet.quarantined and (is_starting or inlet not in unproven):
            silent_s = now_s - inlet.heard_s
            if silent_s <= silence_limit_s(inlet) or (is_starting and inlet.awaited):
                votes[_own_rate(inlet.layout)] += 1
            elif silent_s < _RATE_OUTLASTS_SOURCE_S and _own_rate(inlet.layout) == present:
                candidates.add(present)

    def merit(rate: int) -> tuple[int, bool, int]:
        served = sum(count for own, count in votes.items() if rate % own == 0)
        return served, rate == present and not is_starting, rate

    return max(candidates | votes.keys(), key=merit, default=present)


class Roster:
    """What follows from the rate and the sources' configurations and health. It is made anew when they change."""

    def __init__(self, inlets: Sequence[Inlet], rate: int, previous: "Roster | None" = None) -> None:
        self.rate = rate
        self.resamplers: dict[Inlet, Resampler] = {}
        self.layouts: dict[Inlet, SourceLayout] = {}
        """Of the sources whose configuration is known, as their frames are in the sets."""
        self._inlets = inlets
        self._periods_s: dict[Inlet, float] = {}
        for inlet in inlets:
            if inlet.layout:
                self._enter(inlet, inlet.layout, previous)
        self.sources: tuple[SourceLayout, ...] = tuple(self.layouts.values())
        if previous and (previous.sources, previous.rate) == (self.sources, rate):
            self.sources = previous.sources
        self.period_s = max(1 / rate, min(self._periods_s.values(), default=1.0))
        awaited_s = (period_s for inlet, period_s in self._periods_s.items() if inlet.awaited)
        self.awaited_period_s = max(self.period_s, min(awaited_s, default=0.0))
        self.resampling_s = max((inlet.period_s for inlet in self.resamplers if inlet.awaited), default=0.0)
        """How much later than its own time a resampled frame can be made."""
        self.slow = {inlet for inlet, period_s in self._periods_s.items() if period_s > 1}
        self._one_of_each_rate = list({period: inlet for inlet, period in self._periods_s.items()}.values())
        self._rolls: dict[tuple[bool, ...], Roll] = {}

    def roll(self, time_ns: int) -> Roll:
        key = tuple(self.is_due(inlet, time_ns) for inlet in self._one_of_each_rate)
        if key not in self._rolls:
            due = [inlet for inlet in self._inlets if self.is_due(inlet, time_ns)]
            mask = np.array([self.is_due(inlet, time_ns) for inlet in self.layouts], np.bool_)
            self._rolls[key] = Roll(mask, len(due), sum(inlet.awaited for inlet in due))
        return self._rolls[key]

    def is_due(self, inlet: Inlet, time_ns: int) -> bool:
        """A source whose rate is not yet known may report at any time."""
        period_s = self._periods_s.get(inlet, 0.0)
        if period_s > 1:  # from the top of the hour
            return time_ns % _HOUR_NS % (round(period_s) * 10**9) == 0
        return not period_s or coincides(time_ns, round(1 / period_s))

    def count_gap(self, last_ns: int, time_ns: int) -> None:
        """Count as missing the frames of the sets that nobody sent anything for, up to an hour's."""
        if not 1.5e9 / self.rate < time_ns - last_ns < _HOUR_NS:
            return
        for inlet, period_s in self._periods_s.items():
            step_ns = max(period_s, 1 / math.gcd(self.rate, max(1, round(1 / period_s)))) * 1e9
            into_hour_ns = last_ns % _HOUR_NS
            inlet.missing += int(
                (into_hour_ns + time_ns - last_ns - 1000) // step_ns - (into_hour_ns + 1000) // step_ns
            )

    def _enter(self, inlet: Inlet, layout: SourceLayout, previous: "Roster | None") -> None:
        self.layouts[inlet], self._periods_s[inlet] = layout, inlet.period_s
        own = _own_rate(layout)
        shared = math.gcd(own, self.rate)
        if shared == min(own, self.rate):
            return
        if own >= _SLOWEST_RESAMPLED:
            resampler = previous.resamplers.get(inlet) if previous else None
            if not resampler or (resampler.sent, resampler.rate) != (layout, self.rate):
                resampler = Resampler(layout, self.rate, inlet.timeline)
            self.resamplers[inlet] = resampler
            self.layouts[inlet], self._periods_s[inlet] = resampler.layout, 1 / self.rate
        elif not previous or (previous.layouts.get(inlet), previous.rate) != (layout, self.rate):
            _log.warning(
                "source %s: only %d of its %d frames/s fall on the %d sets; [align] rate = %d would use all",
                inlet.name,
                shared,
                own,
                self.rate,
                math.lcm(own, self.rate),
            )


def _own_rate(layout: SourceLayout) -> int:
    return max(layout.configuration.data_rate, 1)
