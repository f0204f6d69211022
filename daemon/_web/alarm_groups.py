"""Alarms as the status page lists them: each under its cause, and only as many as a person can read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from phasord.daemon._alarms.engine import Alarm
from phasord.daemon._alarms.rules import URGENCY
from phasord.daemon._alarms.shelves import SHELF
from phasord.daemon._web.tables import ROWS_PER_PAGE

_MOST_MEMBERS, _MOST_CLEARED = 20, 20


@dataclass
class _Group:
    head: Alarm | None = None
    members: list[Alarm] = field(default_factory=list)
    member_count: int = 0

    def add(self, alarm: Alarm) -> None:
        if alarm.cause is None:
            self.head = alarm
            return
        self.member_count += 1
        if len(self.members) < _MOST_MEMBERS:
            self.members.append(alarm)

    @property
    def is_shelf(self) -> bool:
        return bool(self.head and self.head.kind == SHELF.name)

    def urgency(self) -> tuple[bool, bool, int, str]:
        alarms = [self.head, *self.members] if self.head else self.members
        is_new = any(alarm.state == "raised" for alarm in alarms)
        return not self.is_shelf, is_new, max(URGENCY[alarm.severity] for alarm in alarms), alarms[0].since

    def fields(self) -> dict[str, Any]:
        if self.head:
            return {"head": self.head, "members": self.members, "member_count": self.member_count}
        # An alarm can outlast its cause, or clear before it.
        return {"head": self.members[0], "members": self.members[1:], "member_count": self.member_count - 1}


def standing_groups(
    alarms: Sequence[Alarm], present: Callable[[str], object] = lambda name: None, first: int = 0
) -> dict[str, Any]:
    """The unacknowledged first, then the most severe, then the newest. Shelves come last, and do not count."""
    shelves = {alarm.id for alarm in alarms if alarm.kind == SHELF.name}
    groups: dict[str, _Group] = {}
    counts = dict.fromkeys(URGENCY, 0)
    for alarm in alarms:
        key = alarm.cause or alarm.id
        (groups.get(key) or groups.setdefault(key, _Group())).add(alarm)
        counts[alarm.severity] += key not in shelves
    shown = sorted(groups.values(), key=_Group.urgency, reverse=True)[first : first + ROWS_PER_PAGE]
    listed = [group.fields() for group in shown]
    return {
        "counts": counts,
        "group_count": len(groups),
        "shelf_count": len(shelves),
        "groups": [fields | {"present": present(fields["head"].id)} for fields in listed],
    }


def alarmed_subjects(alarms: Sequence[Alarm]) -> dict[str, dict[str, str]]:
    """By kind and subject, the severity of every alarm that is not shelved, however many there are."""
    shelves = {alarm.id for alarm in alarms if alarm.kind == SHELF.name}
    found: dict[str, dict[str, str]] = {}
    for alarm in alarms:
        if (alarm.cause or alarm.id) not in shelves:
            found.setdefault(alarm.kind, {})[alarm.subject] = alarm.severity
    return found


class ClearedAlarms:
    """The latest to clear. A sag stands for a few cycles, and would otherwise never be seen."""

    def __init__(self) -> None:
        self._groups: dict[str, _Group] = {}

    def add(self, alarm: Alarm) -> None:
        if alarm.state != "cleared":
            return
        key = alarm.cause or alarm.id
        self._groups[key] = self._groups.pop(key, _Group())
        self._groups[key].add(alarm)
        if len(self._groups) > _MOST_CLEARED:
            del self._groups[next(iter(self._groups))]

    def groups(self) -> list[dict[str, Any]]:
        return [group.fields() for group in reversed(self._groups.values())]
