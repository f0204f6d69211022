"""Grouping frames by timestamp.

The rules:

1. A set leaves once, and sets leave in time order.
2. No single source decides anything for the others. The reference clock (`clock`), the sets' rate
   (`roster`) and leap seconds (`_timeline`) are each the choice of most sources.
3. Every frame that is not used is counted under one cause, and so is every frame that is moved in time.

Theory of operation. The first frame of an instant opens a *slot*, and the slots wait in a heap. Only
the oldest can leave: when every source that is due and awaited is in, or at its deadline. A whole slot
that follows a gap also waits for its deadline, as the frames before it may only have been overtaken.
A frame for an instant that has left is late. So is backfill, a frame far older than its own source's live
ones, even where no later set has left: a stream of it would keep the live slots from ever being the oldest.

The relative wait starts at a slot's first frame, but never before the reference clock has reached the
slot's time, so a source with a fast clock cannot make the others late. Such a source leaves frames in
slots of the future, where they would pass for measurements of that instant. So a slot notes the frames
that came *early*. They give way to their source's true frame, and are left out if others come on time.
They are kept if the reference follows them, which it does when most sources have stepped ahead.

The absolute wait starts at the slot's time by the host's clock, and sends empty sets too.

A source is not awaited while it is silent or quarantined, and is awaited again from its next good
frame. If the reference stays behind the last set and keeps a steady pace, the sources' time has stepped
back, and the order starts afresh. A backlog is behind too, but it catches up.

`add` runs for every frame, and does little for a *routine* source: one that is awaited, has delivered
under its present configuration and needs no resampling. Whatever changes who is expected only marks the
roster stale, and it is made anew when it is next needed. The time always comes in as an argument.
"""

import heapq
import logging
import math
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field

from phasord.daemon._concentrator.clock import SETTLE_S, Clock
from phasord.daemon._concentrator.inlet import OLD_STEP_S, Cause, Inlet
from phasord.daemon._concentrator.layout import SourceLayout
from phasord.daemon._concentrator.resampling import Moved, Resampled, originals
from phasord.daemon._concentrator.roster import Roster, coincides, elect_rate
from phasord.daemon._settings.root import AlignSettings
from phasord.kernels._jit import Bools

_log = logging.getLogger(__name__)
_MOST_PENDING_SETS = 20_000
_SETS_REMEMBERED = 1000  # to tell a duplicate from a late frame
_STARTING_S = 2.0  # after the first set, while the sources are still connecting
_STEADY_WITHIN_S = 0.5
_NOBODY: frozenset[Inlet] = frozenset()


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
    early_before_s: float = -math.inf
    frames: dict[Inlet, bytes] = field(default_factory=dict)
    early: dict[Inlet, float] = field(default_factory=dict)
    """When those frames came that were ahead of the reference clock."""
    outdated: dict[Inlet, SourceLayout] = field(default_factory=dict)
    """The layouts of frames whose source has since changed its configuration."""
    has_resampled: bool = False

    def drop(self, inlet: Inlet, cause: Cause) -> None:
        if (frame := self.frames.pop(inlet, None)) is not None:
            inlet.dropped[cause] += originals(frame)
            self.early.pop(inlet, None)
            self.outdated.pop(inlet, None)


class Aligner:
    def __init__(self, settings: AlignSettings) -> None:
        self.inlets: list[Inlet] = []
        self.ready: deque[AlignedSet] = deque()
        self.has_news = False
        """A set may have become ready, or the next deadline has moved: call `poll`."""
        self.rate = 1
        self._roster = Roster([], self.rate)
        self._routine: set[Inlet] = set()
        self._unproven: set[Inlet] = set()
        self._pending: dict[int, _Slot] = {}
        self._times: list[int] = []  # a heap of the pending
        self._last_ns: int | None = None
        self._absentees: dict[int, frozenset[Inlet]] = {}
        self._behind: tuple[float, float] | None = None  # since when, and the reference's offset then
        self._reviewed_s, self._first_set_s = 0.0, math.inf
        self.configure(settings)

    def configure(self, settings: AlignSettings) -> None:
        self._settings = settings
        self._wait_s = settings.wait_ms / 1000
        self._absolute = settings.wait == "absolute"
        self.clock = Clock(self._wait_s, self._absolute)
        self._stale = True

    def add(self, inlet: Inlet, time_ns: int, frame: bytes, now_s: float) -> None:
        if inlet not in self._routine and not self._admit(inlet, time_ns, frame, now_s):
            return
        slot = self._pending.get(time_ns) or self._open(inlet, time_ns, frame, now_s)
        if slot is None or (inlet in slot.frames and not self._displace(slot, inlet, frame, now_s)):
            return
        if now_s < slot.early_before_s:
            slot.early[inlet] = now_s
        slot.frames[inlet] = frame
        slot.waiting -= 1
        if slot.waiting <= 0 or self._stale:
            self.has_news = True

    def add_all(self, inlets: list[Inlet], time_ns: int, frames: list[bytes], now_s: float) -> None:
        """What `add` does for each inlet and its frame, in one step where all are routine and on time."""
        self.add(inlets[0], time_ns, frames[0], now_s)
        inlets, frames, slot = inlets[1:], frames[1:], self._pending.get(time_ns)
        is_on_time = slot and now_s >= slot.early_before_s
        if slot and is_on_time and self._routine.issuperset(inlets) and slot.frames.keys().isdisjoint(inlets):
            slot.frames.update(zip(inlets, frames, strict=True))
            slot.waiting -= len(inlets)
            self.has_news |= slot.waiting <= 0 or self._stale
        else:
            for inlet, frame in zip(inlets, frames, strict=True):
                self.add(inlet, time_ns, frame, now_s)

    def set_awaited(self, inlet: Inlet, awaited: bool) -> None:
        if inlet.awaited != awaited:
            inlet.awaited = awaited
            self._routine.discard(inlet)
            self._stale = self.has_news = True

    def set_inlets(self, inlets: list[Inlet]) -> None:
        self._withdraw(set(self.inlets) - set(inlets))
        self._routine.intersection_update(inlets)
        self._unproven.intersection_update(inlets)
        self.inlets = inlets

    def reconfigured(self, inlet: Inlet, previous: SourceLayout | None) -> None:
        if previous is not inlet.layout:
            self._routine.discard(inlet)
            self._unproven.add(inlet)
            self._stale = True
            if previous:  # its frames in the slots are marked now, before any of the new layout joins them
                self._mark_outdated({inlet: self._roster.layouts.get(inlet, previous)})
                self._refresh()

    def review(self, now_s: float, host_offset_s: float | None) -> None:
        """A few times a second: judge the sources' clocks, and whether the rate still suits them."""
        self._reviewed_s = now_s
        if quarantined := self.clock.review(self.inlets, now_s, host_offset_s):
            self._withdraw(quarantined)
        for inlet in quarantined:
            inlet.quarantined = True
            self.set_awaited(inlet, False)
        self._drop_strays(now_s)
        self._follow_step_back(now_s)
        if self._elected_rate() != self.rate:
            self._stale = self.has_news = True

    def next_deadline_s(self) -> float:
        time_ns = self._next_ns()
        return math.inf if time_ns is None else self._deadline_s(time_ns)

    def poll(self, now_s: float, flush: bool = False) -> None:
        """Move the sets that are complete or overdue, or with `flush` all of them, to `ready`."""
        self.has_news = False
        self._refresh()
        if flush:
            for inlet, resampler in self._roster.resamplers.items():
                inlet.dropped["between_sets"] += resampler.forget(everything=True)
        while (time_ns := self._next_ns()) is not None:
            slot = self._pending.get(time_ns)
            if slot is None:  # absolute wait sends empty sets too, but does not make up for a long stall
                if flush or self._deadline_s(time_ns) > now_s:
                    if not (flush and self._times):
                        return
                    self._last_ns = self._times[0] - 1
                elif now_s - self._deadline_s(time_ns) > self._settings.backlog_s:
                    overdue_ns = round((now_s + (self.clock.offset_s or 0) - self._wait_s) * 1e9)
                    self._last_ns = min([overdue_ns, *self._times[:1]]) - 1
                else:
                    self._emit(time_ns, _Slot(now_s, 0), now_s)
                continue
            waiting = slot.waiting + sum(inlet.awaited for inlet in self._not_due(slot, time_ns))
            is_whole = waiting <= 0 and not self._follows_gap(time_ns)
            if not (is_whole or flush or self._deadline_s(time_ns) <= now_s):
                return
            del self._pending[heapq.heappop(self._times)]
            if slot.early and len(early := self._still_early(slot, time_ns)) < len(slot.frames):
                for inlet in early:
                    slot.drop(inlet, "clock")
            if slot.frames and ((is_whole and not self._absolute) or self._is_credible(slot, time_ns)):
                self._emit(time_ns, slot, now_s)
            else:
                for inlet in list(slot.frames):
                    slot.drop(inlet, "clock")

    def _admit(self, inlet: Inlet, time_ns: int, frame: bytes, now_s: float) -> bool:
        """Whether a frame of a source that is not routine goes into its slot as it is."""
        if isinstance(frame, Resampled):
            return True
        if not inlet.awaited:
            if inlet.quarantined and not self.clock.agrees(time_ns / 1e9 - now_s):
                inlet.dropped["clock"] += 1
                return False
            inlet.quarantined, inlet.out_of_step_s = False, None
            self.set_awaited(inlet, True)
        if inlet in self._unproven:
            self._unproven.remove(inlet)
            self._stale = True
        if inlet.period_s == 1 / self.rate and inlet not in self._roster.resamplers:
            self._routine.add(inlet)  # with the roster left stale: a thousand sources may start in one set
            return True
        self._refresh()
        if not (resampler := self._roster.resamplers.get(inlet)):
            self._routine.add(inlet)
            return True
        if resampler.has(time_ns):
            inlet.dropped["duplicate"] += 1
            return False
        if self._is_backfill(inlet, time_ns, now_s):
            inlet.dropped["late"] += 1  # here, or it would push live frames out of the resampler
            return False
        for set_ns, made in resampler.add(time_ns, frame):
            inlet.moved["resampled"] += made.originals
            self.add(inlet, set_ns, made, now_s)
            if set_ns in self._pending:
                self._pending[set_ns].has_resampled = True
        inlet.dropped["between_sets"] += resampler.forget()
        return False

    def _open(self, inlet: Inlet, time_ns: int, frame: bytes, now_s: float) -> _Slot | None:
        self._refresh()
        if cause := self._refusal(inlet, time_ns, now_s):
            inlet.dropped[cause] += originals(frame)
            return None
        heapq.heappush(self._times, time_ns)
        self.has_news |= self._times[0] == time_ns
        awaited_count = self._roster.roll(time_ns).awaited_count
        slot = self._pending[time_ns] = _Slot(now_s, awaited_count, self.clock.early_before_s(time_ns))
        return slot

    def _refusal(self, inlet: Inlet, time_ns: int, now_s: float) -> Cause | None:
        if not coincides(time_ns, self.rate):
            return "between_sets"
        if self._last_ns is not None and time_ns <= self._last_ns:
            was_in = time_ns in self._absentees and inlet not in self._absentees[time_ns]
            return "duplicate" if was_in else "late"
        if self._is_backfill(inlet, time_ns, now_s):
            return "late"
        if self._absolute and not self.clock.agrees(time_ns / 1e9 - now_s):
            return "clock"
        if len(self._pending) >= _MOST_PENDING_SETS and time_ns > self._times[0] + 10**10:
            return "overrun"
        return None

    def _is_backfill(self, inlet: Inlet, time_ns: int, now_s: float) -> bool:
        offset_s = time_ns / 1e9 - now_s
        is_old = inlet.offset_s is not None and offset_s - inlet.offset_s < OLD_STEP_S - self._wait_s
        return is_old and (self.clock.offset_s is None or self.clock.is_behind(offset_s))

    def _displace(self, slot: _Slot, inlet: Inlet, frame: bytes, now_s: float) -> bool:
        """Of a source's two frames for one instant the first stays, unless it was early or had to be moved."""
        if inlet in slot.early and now_s >= slot.early_before_s:
            slot.drop(inlet, "clock")
        elif isinstance(slot.frames[inlet], Moved) and not isinstance(frame, Moved):
            slot.drop(inlet, "between_sets")
        else:
            inlet.dropped["duplicate"] += originals(frame)
            return False
        slot.waiting += 1
        return True

    def _next_ns(self) -> int | None:
        if self._absolute and self._last_ns is not None:
            following_ns = ((self._last_ns + 1) * self.rate // 10**9 + 1) * 10**9
            return min([(following_ns + self.rate // 2) // self.rate, *self._times[:1]])
        return self._times[0] if self._times else None

    def _deadline_s(self, time_ns: int) -> float:
        if self.clock.offset_s is None:
            return math.inf
        stamped_s = time_ns / 1e9 - self.clock.offset_s
        if self._absolute:
            return stamped_s + self._wait_s
        return max(stamped_s, self._pending[time_ns].opened_s) + self._wait_s + self._roster.resampling_s

    def _follows_gap(self, time_ns: int) -> bool:
        return self._last_ns is not None and time_ns - self._last_ns > 1.5e9 * self._roster.awaited_period_s

    def _emit(self, time_ns: int, slot: _Slot, now_s: float) -> None:
        roster = self._roster
        roll, layouts = roster.roll(time_ns), roster.layouts
        absent = frozenset(layouts).difference(slot.frames) if len(slot.frames) < len(layouts) else _NOBODY
        for inlet in absent:
            inlet.missing += roster.is_due(inlet, time_ns)
        if self._last_ns is not None:
            roster.count_gap(self._last_ns, time_ns)
        self._last_ns, self._first_set_s = time_ns, min(self._first_set_s, now_s)
        self._absentees[time_ns] = absent
        if len(self._absentees) > _SETS_REMEMBERED:
            del self._absentees[next(iter(self._absentees))]
        sources = tuple((layouts | slot.outdated).values()) if slot.outdated else roster.sources
        if slot.has_resampled:
            for inlet, frame in slot.frames.items():
                inlet.used += originals(frame)
        else:
            for inlet in slot.frames:
                inlet.used += 1
        frames = list(map(slot.frames.get, layouts))
        complete = len(slot.frames) - len(self._not_due(slot, time_ns)) >= roll.due_count
        self.ready.append(AlignedSet(time_ns, roster.period_s, sources, frames, roll.due, complete, now_s))

    def _is_credible(self, slot: _Slot, time_ns: int) -> bool:
        """Whether a slot that lacks frames should leave. Before the first set, none can be told to be late."""
        is_minority = 2 * len(slot.frames) <= len(self.inlets)
        if self._last_ns is None and is_minority and self.clock.is_behind(time_ns / 1e9 - slot.opened_s):
            return False
        return any(inlet.out_of_step_s is None for inlet in slot.frames)

    def _not_due(self, slot: _Slot, time_ns: int) -> list[Inlet]:
        """Frames that must not stand in for another source's: those from before a change of rate, and those
        of a slow source that does not count its seconds from the top of the hour."""
        if not (slot.outdated or self._roster.slow):
            return []
        unsure = slot.outdated.keys() | (slot.frames.keys() & self._roster.slow)
        return [inlet for inlet in unsure if not self._roster.is_due(inlet, time_ns)]

    def _still_early(self, slot: _Slot, time_ns: int) -> list[Inlet]:
        """The reference may have moved since these frames came."""
        before_s = self.clock.early_before_s(time_ns)
        return [inlet for inlet, came_s in slot.early.items() if came_s < before_s]

    def _drop_strays(self, now_s: float) -> None:
        """Early frames that the reference has not followed. Their slots may lie years ahead."""
        if self.clock.offset_s is None:
            return
        for time_ns, slot in self._pending.items():
            for inlet in self._still_early(slot, time_ns) if slot.early else ():
                if now_s - slot.early[inlet] > SETTLE_S and inlet.out_of_step_s is None:
                    slot.drop(inlet, "clock")
                    self._stale = True
        if self._stale:
            self._forget_empty_slots()

    def _follow_step_back(self, now_s: float) -> None:
        offset_s, last_ns = self.clock.offset_s, self._last_ns
        if offset_s is None or last_ns is None or last_ns / 1e9 < now_s + offset_s + SETTLE_S:
            self._behind = None
        elif self._behind is None or abs(offset_s - self._behind[1]) > _STEADY_WITHIN_S:
            self._behind = now_s, offset_s
        elif now_s - self._behind[0] >= SETTLE_S:
            _log.warning(
                "the sources' time has stepped back by %.1f s; following it", last_ns / 1e9 - now_s - offset_s
            )
            self._last_ns = None
            self._absentees.clear()
            self._withdraw(self.inlets)

    def _forget_empty_slots(self) -> None:
        self._pending = {time_ns: slot for time_ns, slot in self._pending.items() if slot.frames}
        self._times = sorted(self._pending)

    def _withdraw(self, inlets: Collection[Inlet]) -> None:
        for slot in self._pending.values():
            for inlet in slot.frames.keys() & inlets:
                slot.drop(inlet, "clock")
        self._forget_empty_slots()
        self._stale = True

    def _elected_rate(self) -> int:
        is_starting = self._reviewed_s < self._first_set_s + _STARTING_S
        return self._settings.rate or elect_rate(
            self.inlets, self._unproven, self._reviewed_s, self.rate, is_starting
        )

    def _refresh(self) -> None:
        if not self._stale:
            return
        self._stale = False
        previous, self.rate = self._roster, self._elected_rate()
        roster = self._roster = Roster(self.inlets, self.rate, previous)
        self._routine.difference_update(roster.resamplers)
        for inlet, resampler in previous.resamplers.items():
            if roster.resamplers.get(inlet) is not resampler:
                inlet.dropped["between_sets"] += resampler.forget(everything=True)
        self._mark_outdated(
            {inlet: old for inlet, old in previous.layouts.items() if roster.layouts.get(inlet) is not old}
        )
        for time_ns, slot in self._pending.items():
            slot.waiting = roster.roll(time_ns).awaited_count - sum(inlet.awaited for inlet in slot.frames)

    def _mark_outdated(self, old_layouts: dict[Inlet, SourceLayout]) -> None:
        for slot in self._pending.values():
            for inlet in old_layouts.keys() & slot.frames.keys():
                slot.outdated.setdefault(inlet, old_layouts[inlet])
