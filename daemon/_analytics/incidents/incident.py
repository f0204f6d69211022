"""One incident as it grows: which events belong to it, and its message."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from phasord.daemon._alarms.rules import Severity
from phasord.grid import Network
from phasord.grid._incidents._event import LOSSES, Event
from phasord.grid._incidents._frequency import FrequencyResponse
from phasord.grid._incidents._story import as_sentence, clause, summary
from phasord.grid._names import subject_name, with_names

MESSAGE_FIELDS = {
    "id": "The same in every revision, and in the `details` of its alarm",
    "state": "`open`, or `closed` in its last message",
    "since": "The time of its first event",
    "summary": "What happened, in a sentence",
    "subject": "That of the first event which has one, or `null`",
    "name": "What the network file calls that subject, or `null`",
    "events": "In order of time. Whatever does not apply or is not known is `null`",
    "events.time": "When it began",
    "events.kind": "`fault`, `branch_trip`, `branch_reclose`, `generator_trip`, `load_loss`, `islanding` or `unknown`",
    "events.subject": "The branch, generator or bus, if it is likelier than all others together; `name` is its name",
    "events.candidates": "The subjects that fit, the likeliest first",
    "events.evidence": "A `breaker` bit, a `current` that vanished or came back, the `topology` that other events "
    "left, the `phasors` of other places, or the `frequency`",
    "events.duration_s": "Of a fault. It is `null` while the fault lasts",
    "events.power_mw": "What was lost, or what the branch carried, at its metered ends if it has any",
    "events.distance_percent": "Of a faulted line's length, from the first bus in its subject",
    "events.phases": "Of a fault, such as `AG`, `BC`, `CAG` or `ABC`, if a voltage nearby has three phases",
    "events.voltage_pu": "The lowest that a PMU saw in a fault, which was at `seen_at`",
    "events.islands": "Each island's `subjects` (its first 500 buses), `bus_count` and latest `frequency_hz`",
    "events.text": "The event in a sentence",
    "frequency": "Of the centre of inertia: `before_hz`, `extreme_hz` (the nadir or peak), `extreme_after_s`, "
    "`rocof_hz_s` just after the event, and `settling_hz` once 10 s have passed",
    "ringdown": "The largest mode that followed: `frequency_hz`, `damping_percent` and `damping_sigma_percent`",
}

_JOIN_NS = 5 * 10**9
"""Protection and its reclosing, and whatever they set off, act within this."""
_MOST_EVENTS, _MOST_BUSES = 200, 500
_SWITCHING = ("branch_trip", "branch_reclose")
_ROUTINE = ("branch_reclose", "unknown")


class Incident:
    def __init__(self, first: Event) -> None:
        self.events = [first]
        self.id = hashlib.blake2s(f"incident {first.time_ns}".encode(), digest_size=6).hexdigest()
        """Made from the data alone, so that a replay of the same frames gives it again."""
        self.since_ns = first.time_ns
        self.until_s: float | None = None
        """How long after its start the next incident began to show, if that has cut it short."""
        self.response: FrequencyResponse | None = None
        self.ringdown: dict[str, float] | None = None

    @property
    def last_ns(self) -> int:
        return max((event.time_ns for event in self.events), default=self.since_ns)

    @property
    def subject(self) -> str | None:
        return next((event.subject for event in self.events if event.subject), None)

    @property
    def severity(self) -> Severity:
        return "warning" if all(event.kind in _ROUTINE for event in self.events) else "critical"

    @property
    def imbalance_s(self) -> float:
        """How long after its start generation and load became unequal: at a loss, or else when a fault was over."""
        losses = [x for x in self.events if x.kind in LOSSES]
        event = (losses or self.events)[0]
        return (event.time_ns - self.since_ns) / 1e9 + (event.duration_s or 0)

    def takes(self, event: Event) -> bool:
        """What comes soon after, and the later switching of a branch that is part of it already."""
        is_about_ours = event.kind in _SWITCHING and self._last_switching(event) is not None
        is_soon = event.time_ns - self.last_ns < _JOIN_NS
        return len(self.events) < _MOST_EVENTS and (is_soon or is_about_ours)

    def add(self, event: Event) -> None:
        """A breaker's late word names a trip that is known already, and a fault that has ended replaces itself."""
        earlier = self._last_switching(event) if event.kind in _SWITCHING else None
        if earlier is not None and self.events[earlier].kind == event.kind and event.subject:
            known = self.events[earlier]
            self.events[earlier] = replace(
                known,
                subject=event.subject,
                candidates=event.candidates,
                is_close=event.is_close,
                evidence=event.evidence,
            )
        else:
            self.events = sorted([*self.events, event], key=lambda each: each.time_ns)

    def withdraw(self, from_ns: int) -> None:
        """The provisional events, which the next examination has found anew."""
        self.events = [x for x in self.events if x.time_ns < from_ns or x.evidence == "frequency"]

    def switched(self, before_ns: int) -> dict[str, bool]:
        """By subject: whether it is closed, or running, as the events have left it."""
        kinds = (*_SWITCHING, "generator_trip")
        earlier = [event for event in self.events if event.time_ns < before_ns and event.kind in kinds]
        return {event.subject: event.kind == "branch_reclose" for event in earlier if event.subject}

    def message(
        self, is_open: bool, network: Network | None, format_time: Callable[[int], str]
    ) -> dict[str, Any]:
        def named(sentence: str) -> str:
            return with_names(network, sentence) if network else sentence

        def name(subject: str | None) -> str | None:
            return subject_name(network, subject) if network and subject else None

        return {
            "id": self.id,
            "state": "open" if is_open else "closed",
            "since": format_time(self.since_ns),
            "summary": named(summary(self.events, self.response)),
            "subject": self.subject,
            "name": name(self.subject),
            "events": [
                {
                    "time": format_time(x.time_ns),
                    "name": name(x.subject),
                    **_fields(x),
                    "text": named(as_sentence(clause(x))),
                }
                for x in self.events
            ],
            "frequency": self.response
            and {key: _rounded(value, 3) for key, value in self.response._asdict().items()},
            "ringdown": self.ringdown,
        }

    def _last_switching(self, event: Event) -> int | None:
        """The position of the latest trip or reclosing that may be of this event's branch."""
        fitting = (
            [
                position
                for position, known in enumerate(self.events)
                if known.kind in _SWITCHING
                and (event.subject or event.candidates[0])
                in ((known.subject,) if known.subject and known.evidence != "phasors" else known.candidates)
            ]
            if event.candidates
            else []
        )
        return fitting[-1] if fitting else None


def _fields(event: Event) -> dict[str, Any]:
    islands = [
        {
            "subjects": x.subjects[:_MOST_BUSES],
            "bus_count": len(x.subjects),
            "frequency_hz": _rounded(x.frequency_hz, 3),
        }
        for x in event.islands
    ]
    return {
        "kind": event.kind,
        "subject": event.subject,
        "candidates": event.candidates,
        "evidence": event.evidence,
        "duration_s": _rounded(event.duration_s, 3),
        "power_mw": _rounded(event.power_mw, 2),
        "distance_percent": _rounded(event.distance_percent, 1),
        "phases": event.phases,
        "seen_at": event.seen_at,
        "voltage_pu": _rounded(event.voltage_pu, 3),
        "islands": islands or None,
    }


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(float(value), digits)
