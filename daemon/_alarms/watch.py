"""From a detector's reports to conditions that hold: hold-off, hysteresis and clearing.

    (nothing) -> pending -(for `hold_off_s`)-> holds -(gone for `clear_after_s`)-> (nothing)
                    +-(gone)-> (nothing)

A subject that cannot be seen stays where it is: not knowing neither raises nor clears.
"""

import math
from collections.abc import Callable, Collection, Container, Mapping
from typing import Protocol, TypeAlias

from phasord.daemon._alarms.alarm import Finding
from phasord.daemon._alarms.rules import AlarmKind, KindSettings, SubjectRules, to_ns

Describe: TypeAlias = Callable[[str], Finding | None]
"""A subject's condition in words, or None if it does not hold or cannot be seen just now."""
Due: TypeAlias = list[tuple[str, AlarmKind, Finding]]
"""Subjects whose hold-off is over, each with its rule."""


class Listener(Protocol):
    def conditions_began(self, watch: "Watch", due: Due, time_ns: int) -> None: ...
    def condition_ended(self, watch: "Watch", subject: str, time_ns: int) -> None: ...
    def reported(self, watch: "Watch", time_ns: int) -> None: ...


class Watch:
    """One detector's line to the engine, for one kind of alarm."""

    def __init__(
        self, engine: Listener, kind: AlarmKind, owner: str, settings: KindSettings, holding: Collection[str]
    ) -> None:
        """`holding` is the engine's own, ever current, record of the subjects whose condition holds."""
        self.kind, self.owner = kind.name, owner
        self.rules = SubjectRules(kind, settings)
        self.describe: Describe = lambda subject: None
        self.reported_ns: int | None = None
        """The time of the latest report, as of which `describe` speaks."""
        self.value_of: Callable[[str], float | None] = lambda subject: None
        """For a detector that knows a subject's value even where `describe` has nothing to say."""
        self.possible_subjects: Collection[str] | None = None
        """All that it can report on, if the detector has said so."""
        self._engine = engine
        self._holding = holding
        self._began_ns: dict[str, int] = {}
        self._seen_ns: dict[str, int] = {}
        self._gone_ns: dict[str, int] = {}
        self._retired: set[str] = set()
        self._next_due_ns = math.inf

    def rule(self, subject: str = "") -> AlarmKind:
        """The kind's defaults with the user's settings applied, for a detector that needs the limits."""
        return self.rules.of(subject)

    def subjects(self) -> set[str]:
        """Those that are pending or standing."""
        return {*self._began_ns, *self._holding}

    def pending(self) -> Collection[str]:
        return self._began_ns.keys()

    def stands(self, subject: str) -> bool:
        """Whether the condition holds. Its alarm may stand for longer, as one that flaps does."""
        return subject in self._holding

    def is_going(self, subject: str) -> bool:
        """Whether a condition that holds has been seen to be gone, but not yet for long enough."""
        return subject in self._gone_ns

    def is_below(self, subject: str, value: float, limit: float, deadband: float | None = None) -> bool:
        """With hysteresis: while the condition holds, the limit lies higher by the rule's deadband."""
        deadband = self.rule(subject).deadband if deadband is None else deadband
        return value < limit + (deadband if self.stands(subject) else 0.0)

    def is_above(self, subject: str, value: float, limit: float, deadband: float | None = None) -> bool:
        return self.is_below(subject, -value, -limit, deadband)

    def keep_only(self, subjects: Collection[str]) -> None:
        """Say what the detector can report on. Any other subject, from an earlier configuration, is well."""
        self.possible_subjects = subjects
        if inherited := self.subjects():
            self._retired = inherited.difference(subjects)

    def report(self, time_ns: int, findings: Mapping[str, Finding], unknown: Container[str] = ()) -> None:
        """State each subject whose condition holds, the worst first.

        The `unknown` stay as they are; the rest are well.
        """
        began_ns = {subject: finding.since_ns or time_ns for subject, finding in findings.items()}
        self._report(time_ns, began_ns, findings.get, unknown)

    def report_subjects(
        self, time_ns: int, subjects: Collection[str], describe: Describe, unknown: Container[str] = ()
    ) -> None:
        """Like `report`, where wording a finding is costly: `describe` is called only when it is needed."""
        self._report(time_ns, dict.fromkeys(subjects, time_ns), describe, unknown)

    def forget_pending(self) -> None:
        """After a gap in the data: nobody saw these conditions last through their hold-off."""
        self._began_ns.clear()

    def begin(self, subject: str, time_ns: int) -> None:
        rule = self.rule(subject)
        if not rule.enabled:
            self.end(subject, 0)
            return
        self._gone_ns.pop(subject, None)
        if subject not in self._holding and subject not in self._began_ns:
            self._began_ns[subject] = time_ns
            self._next_due_ns = min(self._next_due_ns, time_ns + to_ns(rule.hold_off_s))

    def end(self, subject: str, time_ns: int) -> None:
        self._began_ns.pop(subject, None)
        self._seen_ns.pop(subject, None)
        if subject in self._holding and subject not in self._gone_ns:
            self._gone_ns[subject] = time_ns
            self._next_due_ns = min(self._next_due_ns, time_ns + to_ns(self.rule(subject).clear_after_s))

    def advance(self, time_ns: int, describe: Describe, unknown: Container[str] = ()) -> None:
        """Raise and clear what is due."""
        self.describe, self.reported_ns = describe, time_ns
        while self._retired:
            self.end(self._retired.pop(), time_ns)
        if time_ns >= self._next_due_ns:
            self._next_due_ns = math.inf
            self._end_what_is_due(time_ns, unknown)
            self._begin_what_is_due(time_ns)
        self._engine.reported(self, time_ns)

    def _report(
        self, time_ns: int, began_ns: dict[str, int], describe: Describe, unknown: Container[str]
    ) -> None:
        rule = self.rule()
        if rule.most_subjects and len(began_ns) > rule.most_subjects:
            places = (subject for subject in began_ns if subject != "system")
            standing_first = sorted(places, key=lambda subject: not self.stands(subject))
            for subject in standing_first[rule.most_subjects :]:
                del began_ns[subject]
        for subject in self.subjects() - began_ns.keys():
            is_pausing = 0 <= time_ns - self._seen_ns.get(subject, -math.inf) < to_ns(rule.pause_s)
            if not (subject in unknown or is_pausing):
                self.end(subject, time_ns)
        for subject, since_ns in began_ns.items():
            self._seen_ns[subject] = time_ns
            self.begin(subject, since_ns)
        self.advance(time_ns, describe, unknown)

    def _end_what_is_due(self, time_ns: int, unknown: Container[str]) -> None:
        for subject, gone_ns in sorted(self._gone_ns.items()):
            due_ns = gone_ns + to_ns(self.rule(subject).clear_after_s)
            if self._is_due(due_ns, time_ns, subject not in unknown):
                del self._gone_ns[subject]
                if subject in self._holding:
                    self._engine.condition_ended(self, subject, time_ns)

    def _begin_what_is_due(self, time_ns: int) -> None:
        due = []
        for subject, began_ns in list(self._began_ns.items()):
            rule = self.rule(subject)
            due_ns = began_ns + to_ns(rule.hold_off_s)
            finding = self.describe(subject) if time_ns >= due_ns else None
            if self._is_due(due_ns, time_ns, finding is not None) and finding:
                del self._began_ns[subject]
                severity = self.rules.configured_severity(subject) or finding.severity
                due.append((subject, rule, finding._replace(since_ns=began_ns, severity=severity)))
        if due:
            self._engine.conditions_began(self, due, time_ns)

    def _is_due(self, due_ns: int, time_ns: int, is_known: bool) -> bool:
        if time_ns >= due_ns and is_known:
            return True
        self._next_due_ns = min(self._next_due_ns, due_ns)
        return False
