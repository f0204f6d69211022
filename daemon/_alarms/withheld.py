"""Alarms that wait for a cause which may be on its way.

A cause may be on its way while it is in its hold-off, or its kind's `found_within_s` has not passed. An effect
that only knows the *kind* of its cause may well have none, so the first of a burst does not wait, and only those
that are no graver do. Such a burst pages twice at most.
"""

from collections.abc import Callable

from phasord.daemon._alarms.links import Conditions, Entry
from phasord.daemon._alarms.rules import URGENCY, KindName

_LONGEST_WAIT_NS = 30 * 10**9
"""For a cause that stays in its hold-off. A longer one is the user's way of not hearing of it."""


class Withheld:
    def __init__(self, conditions: Conditions, has_its_cause: Callable[[Entry], bool]) -> None:
        self._conditions, self._has_its_cause = conditions, has_its_cause
        self.entries: dict[str, Entry] = {}
        self._lots: dict[tuple[object, ...], list[Entry]] = {}
        """The same, in lots that wait for the same causes, so that ten thousand sags cost one look."""
        self._bursts: dict[KindName, Entry] = {}
        """By the kind of cause that may be on its way: the effect that did not wait for it."""

    def takes(self, entry: Entry, is_explained: Callable[[Entry], object]) -> bool:
        """Withhold a new alarm if it should wait."""
        if not self._must_wait(entry, entry.raised_ns) or is_explained(entry) or self._leads_burst(entry):
            return False
        self.entries[entry.alarm.id] = entry
        self._lots.setdefault((entry.raised_ns, entry.since_ns, *entry.links.causes), []).append(entry)
        return True

    def release(self, time_ns: int | None) -> list[Entry]:
        """Those whose cause has come or can no longer come; with no time, all."""
        due = [
            key for key, lot in self._lots.items() if time_ns is None or not self._must_wait(lot[0], time_ns)
        ]
        return [self.entries.pop(entry.alarm.id) for key in due for entry in self._lots.pop(key)]

    def _must_wait(self, entry: Entry, time_ns: int) -> bool:
        if abs(time_ns - entry.raised_ns) >= _LONGEST_WAIT_NS or self._has_its_cause(entry):
            return False
        age_ns = max(time_ns - entry.since_ns, 0)
        return any(
            age_ns < self._conditions.found_within_ns(kind) or self._conditions.is_pending((kind, subject))
            for kind, subject in entry.links.causes
        )

    def _leads_burst(self, entry: Entry) -> bool:
        if any(
            subject != "*" and self._conditions.found_within_ns(kind) for kind, subject in entry.links.causes
        ):
            return False  # it names a cause that takes time to find
        for kind, subject in entry.links.causes:
            if subject == "*" and (within_ns := self._conditions.found_within_ns(kind)):
                first = self._bursts.get(kind)
                is_new = not first or abs(entry.raised_ns - first.raised_ns) >= within_ns
                if is_new or (first and URGENCY[entry.alarm.severity] > URGENCY[first.alarm.severity]):
                    self._bursts[kind] = entry
                    return True
        return False
