"""Alarms of one kind that come thick and fast with no cause are a flood, and get a head of their own.

A flood takes members only while it lasts, however long its head then stands for the last of them.
"""

import math
from collections import deque
from collections.abc import Callable

from phasord.daemon._alarms.alarm import Alarm, alarm_id
from phasord.daemon._alarms.rules import URGENCY, KindName

FLOOD_OWNER = "flood"
FLOOD_SIZE = 10
_FLOOD_WINDOW_NS = 5 * 10**9


class Floods:
    def __init__(self, format_time: Callable[[int], str], standing: Callable[[str], Alarm | None]) -> None:
        self._format_time, self._standing = format_time, standing
        self._recent_ns: dict[KindName, deque[int]] = {}
        self._names: deque[str] = deque(maxlen=100)
        self._latest: dict[KindName, tuple[str, int]] = {}
        """The latest head of each kind, and when it last took a member."""

    def count_lately(self, kind: KindName, new: int, time_ns: int) -> int:
        recent = self._recent_ns.setdefault(kind, deque(maxlen=FLOOD_SIZE))
        count = new + sum(abs(time_ns - raised_ns) < _FLOOD_WINDOW_NS for raised_ns in recent)
        recent.extend([time_ns] * min(new, FLOOD_SIZE))
        return count

    def head(self, alarm: Alarm, count: int, time_ns: int) -> Alarm | None:
        """For an alarm that is one of `count` of its kind, if they are a flood. It may be new, and yet to be raised."""
        if count < FLOOD_SIZE or alarm.subject == "system":
            return None
        name, joined_ns = self._latest.get(alarm.kind, ("", -math.inf))
        head = self._standing(name)
        is_open = abs(time_ns - joined_ns) < _FLOOD_WINDOW_NS
        # Whoever is paged for critical alarms alone would not hear of one under a lesser head.
        if not (head and is_open and URGENCY[alarm.severity] <= URGENCY[head.severity]):
            head = self._new_head(alarm, count, time_ns)
        self._latest[alarm.kind] = head.id, time_ns
        return head

    def _new_head(self, first: Alarm, count: int, time_ns: int) -> Alarm:
        time = self._format_time(time_ns)
        name = alarm_id(first.kind, FLOOD_OWNER, "system", first.since, time)
        if name in self._names:  # another flood of this kind began in the same instant
            name = alarm_id(first.kind, FLOOD_OWNER, first.id, first.since, time)
        self._names.append(name)
        return Alarm(
            time=time,
            id=name,
            kind=first.kind,
            subject="system",
            state="raised",
            severity=first.severity,
            since=first.since,
            message=f"A flood of {first.kind} alarms, grouped under this one",
            value=float(count),
            limit=float(FLOOD_SIZE),
            cause=None,
            details={},
            owner=FLOOD_OWNER,
        )
