"""One thing that happened."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from phasord.grid._network import Network

Kind: TypeAlias = Literal[
    "fault", "branch_trip", "branch_reclose", "generator_trip", "load_loss", "islanding", "unknown"
]
LOSSES: tuple[Kind, ...] = ("generator_trip", "load_loss", "islanding")
"""They leave generation and load unequal."""
Evidence: TypeAlias = Literal["breaker", "current", "topology", "phasors", "frequency"]


class Island(NamedTuple):
    subjects: tuple[str, ...]
    """Its buses; or, where only their frequency sets them apart, the buses or PMUs that were seen in it."""
    frequency_hz: float | None = None


class Place(NamedTuple):
    candidates: tuple[str, ...] = ()
    """The subjects that fit, the likeliest first."""
    is_sure: bool = False
    """The first is named."""
    is_close: bool = False
    """The second fits nearly as well."""


@dataclass(frozen=True)
class Event:
    """Whatever does not apply, or is not known, is None."""

    time_ns: int
    kind: Kind
    evidence: Evidence
    subject: str | None = None
    candidates: tuple[str, ...] = ()
    """All that fit, the likeliest first."""
    is_close: bool = False
    """The second candidate fits nearly as well as the first."""
    duration_s: float | None = None
    power_mw: float | None = None
    distance_percent: float | None = None
    """Of the faulted line's length, from the first bus in its name."""
    phases: str | None = None
    seen_at: str | None = None
    """The bus or PMU whose voltage moved most, of which the next three speak."""
    voltage_pu: float | None = None
    """During a fault."""
    voltage_step_percent: float | None = None
    angle_step_deg: float | None = None
    frequency_step_hz: float | None = None
    islands: tuple[Island, ...] = ()


def subject_of(network: Network, sort: str, position: int) -> str:
    if sort == "bus":
        return f"bus:{network.buses.number[position]}"
    return f"{sort}:{(network.branch_names if sort == 'branch' else network.generator_names)[position]}"
