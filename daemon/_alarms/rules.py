"""When a condition becomes an alarm: each kind's defaults, and the user's changes to them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Annotated, Literal, TypeAlias

import numpy as np
from pydantic import AfterValidator, Field

from phasord.daemon._table import SettingsTable
from phasord.kernels._jit import Floats

Severity: TypeAlias = Literal["info", "warning", "critical"]
KindName: TypeAlias = Literal[
    "source_down",
    "clock_error",
    "overrun",
    "frequency",
    "rocof",
    "voltage_sag",
    "voltage_swell",
    "voltage_limit",
    "angle_difference",
    "overload",
    "bad_data",
    "unobservable",
    "topology_error",
    "parameter_error",
    "wiring_error",
    "conductor_temperature",
    "loss_of_synchronism",
    "oscillation",
    "forced_oscillation",
    "voltage_stability",
    "contingency",
    "storage",
    "service_failure",
    "incident",
    "quantity_limit",
    "shelf",
    "frozen_data",
    "data_quality",
    "unbalance",
    "scada_stale",
    "instrument",
]
URGENCY: dict[Severity, int] = {"info": 0, "warning": 1, "critical": 2}


def to_ns(duration_s: float) -> int:
    return round(duration_s * 1e9)


def matches(pattern: str, text: str) -> bool:
    """`*` stands for any text. Nothing else is special, since a channel's name may hold any character."""
    if "*" not in pattern:
        return pattern == text
    return fnmatchcase(text, re.sub(r"[?\[]", r"[\g<0>]", pattern))


def check_subject(subject: str) -> str:
    if not re.fullmatch(
        r"system|\*.*|(source|pmu|channel|bus|branch|generator|mode|angle|corridor):.+", subject
    ):
        raise ValueError(
            "write a subject as system, source:north, pmu:7, channel:7/VA, bus:8, branch:7-8-2 or generator:3-1"
        )
    return subject


@dataclass(frozen=True)
class AlarmKind:
    """A kind of alarm with its default rule. Declare each at module level, beside what raises it."""

    name: KindName
    meaning: str
    """For the reference: the condition, its subject, and the unit of `value`, `low` and `high`."""
    severity: Severity = "warning"
    hold_off_s: float = 0.0
    clear_after_s: float = 1.0
    low: float | None = None
    high: float | None = None
    deadband: float = 0.0
    enabled: bool = True
    is_of_the_grid: bool = False
    """While one stands, the grid is not called healthy. The other kinds are about the data, the model or the
    daemon; or about the past, or an outage that may come."""
    caused_by: tuple[KindName, ...] = ()
    """While the condition of any alarm of these kinds holds, a new one of this kind is grouped under it."""
    found_within_s: float = 0.0
    """How long after its effects this condition may first be reported. They wait for it that long."""
    latch_s: float = 0.0
    """For an event: once it is over, its alarm stands until it is acknowledged, or for this long."""
    pause_s: float = 0.0
    """A condition that is missing from the reports for less than this has not gone."""
    most_subjects: int = 0
    """If set, at most this many subjects besides `system` are alarmed: those that stand, then the first."""
    flap_count: int = 5
    flap_window_s: float = 900.0


class RuleSettings(SettingsTable):
    enabled: bool | None = Field(None, description="When false, this alarm is never raised")
    severity: Severity | None = Field(None, description="Replaces the kind's own")
    low: float | None = Field(None, description="Raise below this value")
    high: float | None = Field(None, description="Raise above this value")
    deadband: float | None = Field(
        None, ge=0, description="How far back inside a limit the value must come to clear"
    )
    hold_off_s: float | None = Field(None, ge=0, description="How long the condition must last to be raised")
    clear_after_s: float | None = Field(None, ge=0, description="How long it must be gone to be cleared")
    latch_s: float | None = Field(
        None, ge=0, description="How long it then still stands, unless it is acknowledged"
    )
    flap_count: int | None = Field(
        None,
        ge=0,
        description="A condition that comes this often within `flap_window_s` is flapping, and becomes one "
        "alarm. 0 raises an alarm every time. By default 5, or 0 where you set `clear_after_s = 0`",
    )
    flap_window_s: float | None = Field(
        None, gt=0, description="Also how long a flapping condition must be gone to clear. By default 900"
    )

    def applied_to(self, kind: AlarmKind) -> AlarmKind:
        changes = self.model_dump(exclude_none=True, exclude={"subjects"})
        if self.clear_after_s == 0:  # whoever sets that wants to hear of every coming and going
            changes.setdefault("flap_count", 0)
        return replace(kind, **changes)


class KindSettings(RuleSettings):
    subjects: dict[Annotated[str, AfterValidator(check_subject)], RuleSettings] = Field(
        default_factory=dict,
        description='The same keys for one subject, such as `"bus:8"`, or for a pattern, such as `"channel:7/*"`',
    )


class SubjectRules:
    """One kind's rule for each subject.

    Over the kind's own settings go those of each pattern that fits, in the order written, and last those
    of the subject itself.
    """

    def __init__(self, kind: AlarmKind, settings: KindSettings) -> None:
        self._settings = settings
        self._patterns = [key for key in settings.subjects if "*" in key]
        self._rules: dict[tuple[str, ...], AlarmKind] = {(): settings.applied_to(kind)}
        self._known: dict[str, AlarmKind] = {}
        """By subject. Matching thousands against the patterns takes longer than a set may."""

    def of(self, subject: str) -> AlarmKind:
        if (rule := self._known.get(subject)) is None:
            rule = self._known[subject] = self._layered(self._keys(subject))
        return rule

    def limits(self, subjects: Sequence[str]) -> Floats:
        """Rows of `low`, `high` and `deadband`, with a column for each subject. NaN is no limit."""
        rules = list(map(self.of, subjects)) if self._settings.subjects else [self.of("")]
        rows = [
            [rule.low for rule in rules],
            [rule.high for rule in rules],
            [rule.deadband for rule in rules],
        ]
        return np.broadcast_to(np.array(rows, np.float64), (3, len(subjects)))

    def configured_severity(self, subject: str) -> Severity | None:
        tables = [self._settings, *(self._settings.subjects[key] for key in self._keys(subject))]
        return next((table.severity for table in reversed(tables) if table.severity), None)

    def _keys(self, subject: str) -> tuple[str, ...]:
        if not (subject and self._settings.subjects):
            return ()
        fitting = tuple(pattern for pattern in self._patterns if matches(pattern, subject))
        return (*fitting, subject) if subject in self._settings.subjects else fitting

    def _layered(self, keys: tuple[str, ...]) -> AlarmKind:
        if keys not in self._rules:
            self._rules[keys] = self._settings.subjects[keys[-1]].applied_to(self._layered(keys[:-1]))
        return self._rules[keys]
