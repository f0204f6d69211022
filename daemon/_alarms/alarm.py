"""What a detector reports, and what the engine publishes."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple, Self, TypeAlias

from phasord.daemon._alarms.rules import KindName, Severity

State: TypeAlias = Literal["raised", "acknowledged", "cleared"]
Selector: TypeAlias = tuple[KindName, str]
"""The alarms of a kind on a subject, in which `*` stands for any text."""

MESSAGE_FIELDS = {
    "id": "The same from raise to clear, also across a restart",
    "kind": "One of those below",
    "subject": "`system`, `source:north`, `pmu:7`, `channel:7/VA`, `bus:8`, `branch:7-8-2` or `generator:3-1`",
    "name": "What the network file or the PMU calls the subject, such as `Westfield to Eastfield, circuit 2`; "
    "or `null`",
    "state": "`raised`, `acknowledged` or `cleared`",
    "change": "What this message tells: the new `state`, `regrouped` if only `cause` has changed, "
    "`commented` for a further comment, or `shelved` for a new or prolonged shelf",
    "severity": "`info`, `warning` or `critical`",
    "since": "When the condition began",
    "message": "What is wrong and where, as it was when the alarm was raised",
    "value": "What was measured then, or `null`",
    "limit": "What it was held against, or `null`",
    "cause": "The `id` of the alarm under which this one is grouped, or `null`",
    "details": "Further findings of this kind of alarm, such as a proposed correction",
    "owner": "The detector that raised it",
    "by": "Who acknowledged or shelved it, as they gave their name; or `null`",
    "comment": "What they wrote, or `null`",
}


class Finding(NamedTuple):
    """A condition that holds now."""

    message: str
    value: float | None = None
    limit: float | None = None
    since_ns: int | None = None
    """When it began, if that was before it was first reported."""
    severity: Severity | None = None
    causes: Sequence[Selector] = ()
    """The alarms that would explain this one, the likeliest first. They need not stand."""
    details: Mapping[str, Any] | None = None
    explains: Sequence[Selector] = ()
    """The alarms that this one explains, whether they come before it or after."""


@dataclass(frozen=True)
class Alarm:
    """One change of one alarm; its fields are those of the message."""

    time: str
    id: str
    kind: KindName
    subject: str
    state: State
    severity: Severity
    since: str
    message: str
    value: float | None
    limit: float | None
    cause: str | None
    details: Mapping[str, Any]
    owner: str
    by: str | None = None
    comment: str | None = None
    change: str = ""
    name: str | None = None

    def __post_init__(self) -> None:
        if not self.change:
            object.__setattr__(self, "change", self.state)

    @property
    def is_flapping(self) -> bool:
        return bool(self.details.get("flapping"))

    def but(self, **changes: Any) -> Self:
        """Like `dataclasses.replace`, at a fifth of its cost: a sag can raise ten thousand alarms in one set."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy

    def entering(self, state: State, time: str) -> Self:
        return self.but(state=state, change=state, time=time)

    def as_message(self) -> dict[str, Any]:
        return {"topic": "alarms", **vars(self)}


def utc_text(unix_s: float) -> str:
    """A time by the host's clock, written as those of messages are."""
    return datetime.fromtimestamp(unix_s, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def alarm_id(kind: KindName, owner: str, subject: str, since: str, time: str) -> str:
    """Made from the data alone, so that a replay gives the ids that the live run gave."""
    return hashlib.blake2s(f"{kind} {owner} {subject} {since} {time}".encode(), digest_size=6).hexdigest()
