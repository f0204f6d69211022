"""What an operator can do with alarms, as plain methods for whichever way the request came."""

import time
from collections.abc import Callable
from typing import Any

from phasord.daemon._alarms.alarm import Alarm, alarm_id, utc_text
from phasord.daemon._alarms.engine import AlarmEngine
from phasord.daemon._alarms.shelves import SHELF, SHELF_OWNER, Selection
from phasord.daemon._alarms.subjects import numbered
from phasord.grid import InputError, Network

USUAL_SHELVING_S = 8 * 3600.0
"""One shift."""
_LONGEST_SHELVING_S = 366 * 86_400.0
_LONGEST_NAME, _LONGEST_COMMENT = 100, 1000


class AlarmHandling:
    """Each method raises `InputError`, having changed nothing, if it cannot do what is asked.

    A shelf expires by the host's clock. The operator means hours of their own, and the data's time may be
    years off, or unknown while no source speaks.
    """

    def __init__(
        self,
        engine: AlarmEngine,
        data_time_ns: Callable[[], int],
        network: Callable[[], Network | None] = lambda: None,
        is_active: Callable[[], bool] = lambda: True,
        host_time_s: Callable[[], float] = time.time,
    ) -> None:
        self._engine = engine
        self._data_time_ns = data_time_ns
        self._network = network
        self._is_active = is_active
        self._host_time_s = host_time_s

    def now(self) -> str:
        return self._engine.format_time(self._data_time_ns())

    def acknowledge(self, alarm_id: str, by: str | None = None, comment: str | None = None) -> None:
        """An alarm and its group. On one that is acknowledged already, a comment replaces the last."""
        by, comment = self._signed(by, comment)
        if not self._engine.acknowledge(alarm_id, self._data_time_ns(), by, comment):
            raise InputError(f"no alarm {alarm_id!r} stands")

    def shelve(self, selection: Selection, duration_s: float, by: str | None, reason: str | None) -> Alarm:
        """Returns the shelf. Shelving the same selection again changes its expiry and its reason."""
        by, reason = self._signed(by, reason)
        check_shelving(duration_s, reason)
        selection = self._numbered(selection)
        now, until = self.now(), utc_text(self._host_time_s() + duration_s)
        earlier = self._shelf_of(selection)
        shelf = Alarm(
            time=now,
            id=earlier.id if earlier else alarm_id(SHELF.name, SHELF_OWNER, str(selection), until, now),
            kind=SHELF.name,
            subject=selection.subjects,
            state="acknowledged",
            severity=SHELF.severity,
            since=earlier.since if earlier else now,
            message=f"{selection} are shelved until {until[:10]} {until[11:16]} UTC: {reason}",
            value=None,
            limit=None,
            cause=None,
            details={**selection._asdict(), "until": until},
            owner=SHELF_OWNER,
            change="shelved",
            by=by,
            comment=reason,
        )
        self._engine.groups.shelve(shelf, self._data_time_ns())
        return shelf

    def unshelve(self, selection: Selection, by: str | None = None, comment: str | None = None) -> None:
        """What it covered and still stands unacknowledged pages now."""
        by, comment = self._signed(by, comment)
        if not (shelf := self._shelf_of(self._numbered(selection))):
            raise InputError(f"there is no shelf for: {selection}")
        self._engine.groups.unshelve(shelf.but(by=by, comment=comment), self._data_time_ns())

    def end_expired_shelves(self) -> None:
        now = utc_text(self._host_time_s())
        for shelf in self._engine.groups.shelves():
            until = str(shelf.details.get("until"))
            if not now < until <= utc_text(self._host_time_s() + 2 * _LONGEST_SHELVING_S):  # or it is damaged
                self._engine.groups.unshelve(
                    shelf.but(by=None, comment="It has expired"), self._data_time_ns()
                )

    def present(self, alarm_id: str) -> dict[str, Any] | None:
        """The `time`, `value` and `message` of an alarm's condition now; None if no detector has told."""
        return self._engine.present(alarm_id)

    def _signed(self, by: str | None, comment: str | None) -> tuple[str | None, str | None]:
        if not self._is_active():
            raise InputError("this daemon stands by; ask the active one")
        return signature(by, comment)

    def _numbered(self, selection: Selection) -> Selection:
        return selection._replace(subjects=numbered(selection.subjects, self._network()))

    def _shelf_of(self, selection: Selection) -> Alarm | None:
        return next((x for x in self._engine.groups.shelves() if Selection.of_shelf(x) == selection), None)


def signature(by: str | None, comment: str | None) -> tuple[str | None, str | None]:
    """Both as one line of plain text, or None if empty."""
    return _one_line("name", by, _LONGEST_NAME), _one_line("comment", comment, _LONGEST_COMMENT)


def check_shelving(duration_s: float, reason: str | None) -> None:
    if not reason:
        raise InputError("shelving needs a reason, given as the comment")
    if not 0 < duration_s <= _LONGEST_SHELVING_S:
        raise InputError("shelve for some time up to a year; to stop an alarm for good, use a rule")


def _one_line(what: str, text: str | None, longest: int) -> str | None:
    line = "".join(filter(str.isprintable, " ".join((text or "").split())))
    if len(line) > longest:
        raise InputError(f"the {what} has {len(line)} characters, and may have {longest}")
    return line or None
