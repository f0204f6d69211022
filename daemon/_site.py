"""A site: the configuration, with the files that it names read and checked."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from phasord.daemon._alarms.engine import AlarmEngine
from phasord.daemon._alarms.subjects import idle_rules
from phasord.daemon._settings.root import Settings
from phasord.daemon._settings.transformers import TransformersSettings
from phasord.daemon._table import AnalyticSettings
from phasord.grid import ChannelMap, ModelError, Network
from phasord.kernels._jit import Bools


@dataclass(frozen=True, eq=False)
class Grid:
    network: Network
    channels: ChannelMap
    zero_injection: Bools
    """Per bus: the network file's, with the configuration's changes."""
    machines: Path | None
    model_error: ModelError | None = None
    """None leaves it to be found from the data."""
    made_from: object = None
    """It compares equal for as long as the table `[grid]` and its files say the same."""


@dataclass(frozen=True, eq=False)
class Site:
    settings: Settings
    analytics: Mapping[str, AnalyticSettings]
    """Each analytic's table, by topic."""
    grid: Grid | None
    """None without a `[grid]` table."""
    path: Path | None = None
    """Of the configuration file."""

    def table(self, name: str) -> object:
        """An analytic's table, or one of the daemon's own."""
        return self.analytics[name] if name in self.analytics else getattr(self.settings, name)

    @property
    def transformers(self) -> TransformersSettings:
        table = self.analytics.get("transformers")
        return table if isinstance(table, TransformersSettings) else TransformersSettings()

    def without_analytics(self) -> "Site":
        """For those who want only the aligned sets."""
        off = {topic: table.model_copy(update={"enabled": False}) for topic, table in self.analytics.items()}
        return replace(self, analytics=off)

    def idle_alarm_rules(self, alarms: AlarmEngine) -> list[str]:
        """A warning for each rule whose subject matches nothing."""
        sources = [source.name for source in self.settings.source]
        network, channels = (self.grid.network, self.grid.channels) if self.grid else (None, None)
        return list(idle_rules(alarms, sources, network, channels))


def file_digest(path: Path) -> bytes:
    """Of the content: a deployment tool may rewrite a file unchanged, or change it and keep its date."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except OSError:  # a folder; or missing, which its reader reports
        return b""
