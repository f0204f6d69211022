"""What the grouping of alarms (groups.py) knows of each alarm, and what it may ask of the detectors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from phasord.daemon._alarms.alarm import Alarm, Selector
from phasord.daemon._alarms.rules import KindName


class Links(NamedTuple):
    """What a detector has said of one alarm's place among the others."""

    causes: Sequence[Selector] = ()
    explains: Sequence[Selector] = ()


class Conditions(Protocol):
    """What the detectors see now."""

    def holding(self, selector: Selector) -> Iterable[str]:
        """The ids of the alarms whose condition holds, the newest first."""

    def is_pending(self, selector: Selector) -> bool: ...

    def found_within_ns(self, kind: KindName) -> int:
        """0 if nothing looks for that kind."""

    def present_links(self, alarm: Alarm) -> Links | None:
        """None unless its condition is seen to hold just now."""


@dataclass
class Entry:
    alarm: Alarm
    links: Links = field(default_factory=Links)
    since_ns: int = 0
    raised_ns: int = 0
    cleared_ns: int | None = None
    """Of one that came and went while it was withheld."""
