"""Shelves: alarms that an operator has put aside for a time.

A shelf is itself an alarm, acknowledged from the start, and what it covers is grouped under it. So shelved
alarms are still published but page nobody, what they explain is covered with them, and a shelf is journalled,
listed, mirrored by a standby and kept in the history like any other alarm.
"""

from typing import NamedTuple, Self, get_args

from phasord.daemon._alarms.alarm import Alarm
from phasord.daemon._alarms.rules import AlarmKind, KindName, check_subject, matches
from phasord.grid._input.errors import InputError, nearest

SHELF = AlarmKind(
    "shelf",
    "An operator has shelved alarms, which are grouped under this one. `details` has the patterns `kinds` and "
    "`subjects`, and `until`, by the host's clock. It is never `raised`, and no rule applies to it",
    "info",
    clear_after_s=0.0,
)
SHELF_OWNER = "operator"


class Selection(NamedTuple):
    """Some alarms, by patterns for their kind and their subject."""

    kinds: str = "*"
    subjects: str = "*"

    @classmethod
    def parse(cls, pattern: str, kinds: str | None = None) -> Self:
        """`pattern` is for subjects or for kinds; their forms differ. Raises `InputError`."""
        if ":" in pattern or "/" in pattern or pattern in ("system", "*"):
            try:
                selection = cls(kinds or "*", check_subject(pattern))
            except ValueError as error:
                raise InputError(f"{pattern!r}: {error}") from None
        elif kinds:
            raise InputError(f"{pattern!r} is not a subject such as source:north or bus:8")
        else:
            selection = cls(pattern)
        known = get_args(KindName)
        if not any(matches(selection.kinds, kind) for kind in known):
            hint = nearest(selection.kinds, known, 0.5 if kinds else 0.7)
            hint = hint or (
                f"; they are {', '.join(known)}" if kinds else "; write a subject as source:north or bus:8"
            )
            raise InputError(f"there is no kind of alarm {selection.kinds!r}{hint}")
        return selection

    @classmethod
    def of_shelf(cls, shelf: Alarm) -> Self:
        """A shelf whose record is damaged covers nothing."""
        return cls(str(shelf.details.get("kinds")), str(shelf.details.get("subjects")))

    def covers(self, kind: str, subject: str) -> bool:
        return matches(self.kinds, kind) and matches(self.subjects, subject)

    def __str__(self) -> str:
        kinds = "All alarms" if self.kinds == "*" else f"Alarms of the kind {self.kinds}"
        return kinds if self.subjects == "*" else f"{kinds} on {self.subjects}"
