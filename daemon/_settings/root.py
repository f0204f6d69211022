"""The configuration file's tables. Those of the analytics stand beside each analytic."""

from collections import Counter
from typing import Literal

from pydantic import Field, field_validator

from phasord.daemon._alarms.notify_settings import NotifySettings
from phasord.daemon._alarms.rules import KindName, KindSettings
from phasord.daemon._settings.cluster import ClusterSettings
from phasord.daemon._settings.history import HistorySettings
from phasord.daemon._settings.http import HttpSettings
from phasord.daemon._settings.outputs import OutputSettings, RecordingSettings
from phasord.daemon._settings.redis import RedisSettings
from phasord.daemon._settings.scada import ScadaSettings
from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._table import RelativePath, SettingsTable
from phasord.grid import ModelError

MAX_SOURCES = 10_000
_ORDINARY = ModelError()


class ModelErrorSettings(SettingsTable):
    r: float = Field(
        _ORDINARY.r,
        ge=0,
        le=100,
        description='One sigma of the error of each resistance, in per cent. `model_error = "auto"`, the '
        "default, scales these four defaults to suit the data. All 0 declares the file exact",
    )
    x: float = Field(_ORDINARY.x, ge=0, le=100, description="Likewise of each reactance")
    b: float = Field(_ORDINARY.b, ge=0, le=100, description="Of each branch's charging")
    tap: float = Field(_ORDINARY.tap, ge=0, le=20, description="Of each transformer's ratio")


class GridSettings(SettingsTable):
    network: RelativePath = Field(
        description="A file of MATPOWER, PSS/E, PowerWorld, CGMES, XIIDM or pandapower"
    )
    channels: RelativePath = Field(description="The channel map")
    machines: RelativePath | None = Field(None, description="Machine data: a table or a PSS/E `.dyr`")
    default_base_kv: float = Field(0, ge=0, description="For the buses to which the network file gives none")
    zero_injection: bool = Field(
        True, description="Take buses with no load and no generator as injecting nothing"
    )
    also_zero_injection: tuple[int | str, ...] = Field((), description="Further buses that inject nothing")
    not_zero_injection: tuple[int | str, ...] = Field(
        (), description="Buses that may inject, whatever the file says"
    )
    model_error: ModelErrorSettings | None = Field(None, description="How wrong the network file is")

    @field_validator("model_error", mode="before")
    @classmethod
    def _auto(cls, value: object) -> object:
        if isinstance(value, str | float | int) and value != "auto":
            raise ValueError('write "auto", or sigmas in per cent such as { r = 8, x = 2, b = 4, tap = 0.3 }')
        return None if value == "auto" else value


class AlignSettings(SettingsTable):
    rate: int | None = Field(
        None,
        ge=1,
        le=1000,
        description="Sets per second. Default: the fastest source's rate among those that suit most sources",
    )
    wait_ms: float = Field(100, ge=0, le=30_000, description="How long a set waits for its missing frames")
    wait: Literal["relative", "absolute"] = Field(
        "relative",
        description="The wait runs from the set's first frame, or from its timestamp by the host's clock",
    )
    max_time_error_us: float = Field(
        26, gt=0, description="A PMU that reports a larger clock error has its angles left out of estimates"
    )
    leave_out_frozen: bool = Field(
        True, description="Leave out a PMU that repeats its values while they should change, as `frozen_data`"
    )
    backlog_s: float = Field(
        2, gt=0, description="Under overload, sets that have queued this long are dropped"
    )


class Settings(SettingsTable):
    state_dir: RelativePath | None = Field(
        None,
        description="Default: `$STATE_DIRECTORY`, else a folder for this file in the user's state folder",
    )
    nominal_volts: float | None = Field(
        None, gt=0, description="Line-to-neutral nominal of the voltages that no network file covers"
    )
    grid: GridSettings | None = None
    scada: ScadaSettings | None = None
    align: AlignSettings = AlignSettings()
    source: tuple[SourceSettings, ...] = Field((), max_length=MAX_SOURCES)
    output: tuple[OutputSettings, ...] = ()
    recording: RecordingSettings | None = None
    history: HistorySettings | None = None
    redis: RedisSettings = RedisSettings()
    http: HttpSettings = HttpSettings()
    cluster: ClusterSettings = ClusterSettings()
    alarms: dict[KindName, KindSettings] = Field(default_factory=dict)
    notify: tuple[NotifySettings, ...] = ()

    @field_validator("source")
    @classmethod
    def _distinct(cls, sources: tuple[SourceSettings, ...]) -> tuple[SourceSettings, ...]:
        repeated = [name for name, count in Counter(source.name for source in sources).items() if count > 1]
        if repeated:
            raise ValueError(
                f"more than one source is named {' or '.join(map(repr, repeated))}; give each its own name"
            )
        return sources

    @property
    def prefix(self) -> str:
        """An edge keeps its own alarms apart from the central daemon's, unless told otherwise."""
        is_chosen = "prefix" in self.redis.model_fields_set
        return self.redis.prefix if is_chosen else self.cluster.forward_to or self.redis.prefix
