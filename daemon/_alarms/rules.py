"""When a condition becomes an alarm: each kind's defaults, and the user's changes to them."""

import re
from dataclasses import dataclass, replace
from typing import Annotated, Literal, TypeAlias

from pydantic import AfterValidator, Field

from phasord.daemon._table import SettingsTable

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
    "voltage_stability",
    "contingency",
    "storage",
    "service_failure",
]


def _check_subject(subject: str) -> str:
    if not re.fullmatch(r"system|(source|channel|bus|branch|generator):.+", subject):
        raise ValueError(
            "write a subject as system, source:north, channel:7/VA, bus:8, branch:7-8-2 or generator:3-1"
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
    caused_by: tuple[KindName, ...] = ()
    """If an alarm of one of these kinds stands, a new one of this kind is grouped under it."""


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

    def applied_to(self, kind: AlarmKind) -> AlarmKind:
        return replace(kind, **self.model_dump(exclude_none=True, exclude={"subjects"}))


class KindSettings(RuleSettings):
    subjects: dict[Annotated[str, AfterValidator(_check_subject)], RuleSettings] = Field(
        default_factory=dict, description='The same keys for one subject, such as `"bus:8"`'
    )
