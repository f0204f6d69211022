"""The changes that one reader of the journal has yet to take."""

import logging
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

from phasord.daemon._alarms.alarm import Alarm

_log = logging.getLogger(__name__)

MOST_WAITING = 100_000
"""About 60 MB. It is what the stream of alarms keeps by default, so older ones would be trimmed on arrival."""


class Change(NamedTuple):
    sequence: int
    alarm: Alarm


class Backlog:
    def __init__(self, reader: str, most: int = MOST_WAITING, remembered: int = 0) -> None:
        """`remembered` changes are kept after they are taken, for `rewind`."""
        self.waiting: deque[Change] = deque()
        self.position = 0
        """The reader has every change up to this one."""
        self.dropped = 0
        self.on_add: Callable[[], None] = lambda: None
        self._reader = reader
        self._most = self._shed_above = most
        self._taken: deque[Change] = deque(maxlen=remembered)

    def add(self, change: Change, standing: Mapping[str, Change]) -> None:
        if change.sequence <= self.position:
            return
        self.waiting.append(change)
        self.on_add()
        if len(self.waiting) > self._shed_above:
            self._shed(standing)

    def advance(self, sequence: int) -> None:
        self.position = max(self.position, sequence)
        while self.waiting and self.waiting[0].sequence <= sequence:
            self._taken.append(self.waiting.popleft())

    def rewind(self, sequence: int) -> None:
        """The reader has lost what followed this change. Offer again as much of that as is remembered."""
        while self._taken and self._taken[-1].sequence > sequence:
            self.waiting.appendleft(self._taken.pop())
            self.position = self.waiting[0].sequence - 1

    def restart_at(self, sequence: int) -> None:
        self.waiting.clear()
        self._taken.clear()
        self.position = sequence

    def _shed(self, standing: Mapping[str, Change]) -> None:
        """Drop the oldest tenth, but for the latest change of each alarm that stands."""
        oldest = [self.waiting.popleft() for _ in range(max(len(self.waiting) // 10, 1))]
        kept = [change for change in oldest if standing.get(change.alarm.id) is change]
        self.waiting.extendleft(reversed(kept))
        self.dropped += len(oldest) - len(kept)
        # What is kept would otherwise be gone through again at every change.
        self._shed_above = max(self._most, len(self.waiting) + len(kept))
        if len(kept) < len(oldest):
            _log.error("%s has been away for too long; its oldest alarm changes are dropped", self._reader)
