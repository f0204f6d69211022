"""Grouping frames by timestamp.

A set leaves once, in time order, when every awaited source is in or its wait is over. The wait starts
at its first frame, but never before the reference clock has reached its timestamp: so a source with a
fast clock cannot make the others late. Every frame that is not used is counted under one cause.
"""

import heapq
import logging
import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from phasord.daemon._concentrator.clock import SETTLE_S, Clock
from phasord.daemon._concentrator.inlet import Inlet
from phasord.daemon._concentrator.layout import SourceLayout
from phasord.daemon._settings.root import AlignSettings
from phasord.kernels._jit import Bools

_log = logging.getLogger(__name__)
_MOST_PENDING_SETS = 20_000
_SETS_REMEMBERED = 1000  # to tell a duplicate from a late frame
_LONGEST_COUNTED_GAP_NS = 3600 * 10**9


@dataclass(frozen=True, eq=False)
class AlignedSet:
    time_ns: int
    period_s: float
    sources: tuple[SourceLayout, ...]
    """Those whose configuration is known. It is the same tuple from set to set until one changes."""
    frames: list[bytes | None]
    """Per source."""
    due: Bools
    complete: bool
    """Every configured source that was due is in."""
    ready_s: float
    """The monotonic time at which it left the aligner."""


@dataclass(slots=True)
class _Slot:
    opened_s: float
    waiting: int
    frames: dict[Inlet, bytes] = field(default_factory=dict)
    outdated: dict[Inlet, SourceLayout] = field(default_factory=dict)
    """The layouts of frames whose source has since changed its configuration."""


class _Roll(NamedTuple):
    """Who is expected at some instant."""

    due: Bools
    due_count: int
    awaited_count: int


class Aligner:
    def __init__(self, settings: AlignSettings) -> None:
        self.inlets: list[Inlet] = []
        self.ready: deque[AlignedSet] = deque()
        self.has_news = False
        """A set may have become ready, or the next deadline has moved: call `poll`."""
        self.rate = 1
        self._pending: dict[int, _Slot] = {}
        self._times: list[int] = []  # a heap of the pending
        self._last_ns: int | None = None
        self._absentees: dict[int, frozenset[Inlet]] = {}
        self._behind_since_s: float | None = None
        self.configure(settings)

    def configure(self, settings: AlignSettings) -> None:
        self._settings = settings
        self._wait_s = settings.wait_ms / 1000
        self._absolute = settings.wait == "absolute"
        self.clock = Clock(self._wait_s, self._absolute)
        self._stale = True

    def add(self, inlet: Inlet, time_ns: int, frame: bytes, now_s: float) -> None:
        if not inlet.awaited:
            if inlet.quarantined and not self.clock.agrees(time_ns / 1e9 - now_s):
                inlet.dropped["clock"] += 1
                return
            inlet.quarantined, inlet.out_of_step_s = False, None
            self.set_awaited(inlet, True)
        slot = self._pending.get(time_ns) or self._open(inlet, time_ns, now_s)
        if slot is None:
            return
        if inlet in slot.frames:
            inlet.dropped["duplicate"] += 1
            return
        slot.frames[inlet] = frame
        slot.waiting -= 1
        if slot.waiting <= 0 or self._stale:
            self.has_news = True

    def set_awaited(self, inlet: Inlet, awaited: bool) -> None:
        if inlet.awaited != awaited:
            inlet.awaited = awaited
            self._stale = self.has_news = True

    def set_inlets(self, inlets: list[Inlet]) -> None:
        for gone in set(self.inlets) - set(inlets):
            self._withdraw(gone)
        self.inlets = inlets
        self._stale = True

    def reconfigured(self, inlet: Inlet, previous: SourceLayout | None) -> None:
        if previous is not inlet.layout:
            self._stale = True
            for slot in self._pending.values():
                if previous and inlet in slot.frames:
                    slot.outdated.setdefault(inlet, previous)

    def review_clocks(self, now_s: float, host_offset_s: float | None) -> None:
        for inlet in self.clock.review(self.inlets, now_s, host_offset_s):
            inlet.quarantined = True
            inlet.dropped["clock"] += self._withdraw(inlet)
            self.set_awaited(inlet, False)
        self._drop_strays(now_s)
        offset_s, last_ns = self.clock.offset_s, self._last_ns
        if offset_s is None or last_ns is None or last_ns / 1e9 < now_s + offset_s + SETTLE_S:
            self._behind_since_s = None
        elif self._behind_since_s is None:
            self._behind_since_s = now_s
        elif now_s - self._behind_since_s >= SETTLE_S:
            _log.warning(
                "the sources' time has stepped back by %.1f s; following it", last_ns / 1e9 - now_s - offset_s
            )
            self._last_ns = None
            self._absentees.clear()
            for inlet in self.inlets:
                inlet.dropped["clock"] += self._withdraw(inlet)

    def next_deadline_s(self) -> float:
        time_ns = self._next_ns()
        return math.inf if time_ns is None else self._deadline_s(time_ns)

    def poll(self, now_s: float, flush: bool = False) -> None:
        """Move the sets that are complete or overdue, or with `flush` all of them, to `ready`."""
        self.has_news = False
        self._refresh()
        while (time_ns := self._next_ns()) is not None:
            slot = self._pending.get(time_ns)
            if slot is None:  # absolute wait sends empty sets too, but does not make up for a long stall
                if flush or self._deadline_s(time_ns) > now_s:
                    if not (flush and self._times):
                        return
                    self._last_ns = self._times[0] - 1
                elif now_s - self._deadline_s(time_ns) > self._settings.backlog_s:
                    self._last_ns = (
                        min(
                            [
                                round((now_s + (self.clock.offset_s or 0) - self._wait_s) * 1e9),
                                *self._times[:1],
                            ]
                        )
                        - 1
                    )
                else:
                    self._emit(time_ns, _Slot(now_s, 0), now_s)
                continue
            is_whole = slot.waiting <= 0 and not self._follows_gap(time_ns)
            if not (is_whole or flush or self._deadline_s(time_ns) <= now_s):
                return
            del self._pending[heapq.heappop(self._times)]
            if any(inlet.out_of_step_s is None for inlet in slot.frames) or (
                is_whole and not self._absolute and slot.frames
            ):
                self._emit(time_ns, slot, now_s)
            else:
                for inlet in slot.frames:
                    inlet.dropped["clock"] += 1

    def _open(self, inlet: Inlet, time_ns: int, now_s: float) -> _Slot | None:
        self._refresh()
        if not _coincides(time_ns, self.rate):
            inlet.dropped["between_sets"] += 1
        elif self._last_ns is not None and time_ns <= self._last_ns:
            was_in = time_ns in self._absentees and inlet not in self._absentees[time_ns]
            inlet.dropped["duplicate" if was_in else "late"] += 1
        elif self._absolute and not self.clock.agrees(time_ns / 1e9 - now_s):
            inlet.dropped["clock"] += 1
        elif len(self._pending) >= _MOST_PENDING_SETS and time_ns > self._times[0] + 10**10:
            inlet.dropped["overrun"] += 1
        else:
            heapq.heappush(self._times, time_ns)
            self.has_news |= self._times[0] == time_ns
            slot = self._pending[time_ns] = _Slot(now_s, self._roll(time_ns).awaited_count)
            return slot
        return None

    def _next_ns(self) -> int | None:
        if self._absolute and self._last_ns is not None:
            following_ns = ((self._last_ns + 1) * self.rate // 10**9 + 1) * 10**9
            return min([(following_ns + self.rate // 2) // self.rate, *self._times[:1]])
        return self._times[0] if self._times else None

    def _deadline_s(self, time_ns: int) -> float:
        if self.clock.offset_s is None:
            return math.inf
        stamped_s = time_ns / 1e9 - self.clock.offset_s
        return self._wait_s + (
            stamped_s if self._absolute else max(stamped_s, self._pending[time_ns].opened_s)
        )

    def _follows_gap(self, time_ns: int) -> bool:
        """The frames of the sets in between may only have been overtaken."""
        return self._last_ns is not None and time_ns - self._last_ns > 1.5e9 * self._awaited_period_s

    def _emit(self, time_ns: int, slot: _Slot, now_s: float) -> None:
        roll = self._roll(time_ns)
        absent = (
            frozenset(self._configured).difference(slot.frames)
            if len(slot.frames) < len(self._configured)
            else _NOBODY
        )
        for inlet in absent:
            inlet.missing += _reports_at(time_ns, inlet)
        self._count_gap(time_ns)
        self._last_ns = time_ns
        self._absentees[time_ns] = absent
        if len(self._absentees) > _SETS_REMEMBERED:
            del self._absentees[next(iter(self._absentees))]
        sources = self._sources
        if slot.outdated:
            sources = tuple(
                slot.outdated.get(inlet, now) for inlet, now in zip(self._configured, sources, strict=True)
            )
        for inlet in slot.frames:
            inlet.used += 1
        frames = list(map(slot.frames.get, self._configured))
        complete = len(slot.frames) >= roll.due_count
        self.ready.append(AlignedSet(time_ns, self._period_s, sources, frames, roll.due, complete, now_s))

    def _count_gap(self, time_ns: int) -> None:
        """Count as missing the frames of the sets that nobody sent anything for."""
        last_ns = self._last_ns
        if last_ns is None or not 1.5e9 / self.rate < time_ns - last_ns < _LONGEST_COUNTED_GAP_NS:
            return
        for inlet in self._configured:
            step_ns = max(inlet.period_s, 1 / math.gcd(self.rate, max(1, round(1 / inlet.period_s)))) * 1e9
            into_hour_ns = last_ns % _LONGEST_COUNTED_GAP_NS
            inlet.missing += int(
                (into_hour_ns + time_ns - last_ns - 1000) // step_ns - (into_hour_ns + 1000) // step_ns
            )

    def _drop_strays(self, now_s: float) -> None:
        """Frames from the future, of a clock that came back too soon to be quarantined.

        Left to wait, they would one day stand in for the true frames of their instant.
        """
        for time_ns, slot in self._pending.items():
            if now_s - slot.opened_s > SETTLE_S and self.clock.is_ahead(time_ns / 1e9 - now_s):
                for inlet in [inlet for inlet in slot.frames if inlet.out_of_step_s is None]:
                    del slot.frames[inlet]
                    inlet.dropped["clock"] += 1
                    self._stale = True
        if self._stale:
            self._forget_empty_slots()

    def _forget_empty_slots(self) -> None:
        self._pending = {time_ns: slot for time_ns, slot in self._pending.items() if slot.frames}
        self._times = sorted(self._pending)

    def _withdraw(self, inlet: Inlet) -> int:
        count = sum(slot.frames.pop(inlet, None) is not None for slot in self._pending.values())
        self._forget_empty_slots()
        self._stale = True
        return count

    def _roll(self, time_ns: int) -> _Roll:
        key = tuple(_reports_at(time_ns, inlet) for inlet in self._one_of_each_rate)
        if key not in self._rolls:
            due = [inlet for inlet in self.inlets if _reports_at(time_ns, inlet)]
            mask = np.array([_reports_at(time_ns, inlet) for inlet in self._configured], np.bool_)
            self._rolls[key] = _Roll(mask, len(due), sum(inlet.awaited for inlet in due))
        return self._rolls[key]

    def _refresh(self) -> None:
        """Work out again what follows from the sources' configurations and health."""
        if not self._stale:
            return
        self._stale = False
        self._configured = [inlet for inlet in self.inlets if inlet.layout]
        sources = tuple(inlet.layout for inlet in self._configured if inlet.layout)
        if sources != getattr(self, "_sources", None):
            self._sources: tuple[SourceLayout, ...] = sources
        self._one_of_each_rate = list({inlet.period_s: inlet for inlet in self._configured}.values())
        self._rolls: dict[tuple[bool, ...], _Roll] = {}
        fastest_s = min((inlet.period_s for inlet in self._configured), default=1.0)
        self.rate = self._settings.rate or max(1, round(1 / fastest_s))
        self._period_s = max(1 / self.rate, fastest_s)
        awaited_s = min((inlet.period_s for inlet in self._configured if inlet.awaited), default=0.0)
        self._awaited_period_s = max(self._period_s, awaited_s)
        for inlet in self._one_of_each_rate:
            if inlet.period_s < 1 and math.gcd(own := round(1 / inlet.period_s), self.rate) < min(
                own, self.rate
            ):
                _log.warning(
                    "source %s: only %d of its %d frames/s fall on the %d sets; [align] rate = %d would use all",
                    inlet.name,
                    math.gcd(own, self.rate),
                    own,
                    self.rate,
                    math.lcm(own, self.rate),
                )
        for time_ns, slot in self._pending.items():
            slot.waiting = self._roll(time_ns).awaited_count - sum(inlet.awaited for inlet in slot.frames)


_NOBODY: frozenset[Inlet] = frozenset()


def _coincides(time_ns: int, rate: int) -> bool:
    return (time_ns * rate + rate) % 10**9 <= 2 * rate


def _reports_at(time_ns: int, inlet: Inlet) -> bool:
    """A source whose rate is not yet known may report at any time."""
    if inlet.period_s > 1:  # from the top of the hour
        return time_ns % (3600 * 10**9) % (round(inlet.period_s) * 10**9) == 0
    return not inlet.period_s or _coincides(time_ns, round(1 / inlet.period_s))
