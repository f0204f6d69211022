"""What the HTTP port may see of the daemon, and do to it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from phasord.daemon._alarms.handling import AlarmHandling
from phasord.daemon._incidents.store import IncidentStore
from phasord.daemon._metrics import Series
from phasord.daemon._pipeline import Pipeline


@dataclass(frozen=True)
class View:
    pipeline: Pipeline
    collect: Callable[[], Iterable[Series]]
    is_alive: Callable[[], bool]
    is_ready: Callable[[], bool]
    summary: Callable[[], str]
    """One line, as systemd shows it."""
    handling: AlarmHandling
    is_active: Callable[[], bool]
    """False while it stands by for another."""
    history_folder: Callable[[], Path | None]
    incidents: IncidentStore
