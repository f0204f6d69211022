"""The `[lines]` table."""

from pydantic import Field

from phasord.daemon._table import AnalyticSettings, RelativePath, SettingsTable
from phasord.grid.lines._baselines import Method
from phasord.grid.lines._temperature import ThermalDesign
from phasord.grid.lines._thermal_table import ThermalTable
from phasord.grid.lines._windows import FrameLimits


class LineSettings(ThermalTable, SettingsTable):
    dry: bool | None = Field(None, description="In place of `lines.dry`")
    use_ampacity: bool | None = Field(None, description="In place of `lines.use_ampacity`")
    weather_file: RelativePath | None = Field(None, description="In place of `lines.weather_file`")
    weather_key: str | None = Field(None, description="In place of `lines.weather_key`")


class LinesSettings(AnalyticSettings):
    window_s: float = Field(
        FrameLimits.window_s, ge=60, le=30 * 86_400, description="How much of the past is fitted"
    )
    refit_s: float = Field(
        60.0,
        ge=1,
        description="Between two messages on a line. With many lines, those that have no table of their own "
        "wait longer: 1.5 s for each line, up to 5 minutes",
    )
    voltage_band: float = Field(
        FrameLimits.voltage_band, gt=0, le=0.4, description="Refuse frames whose voltage is further from 1 pu"
    )
    max_unbalance: float = Field(
        FrameLimits.unbalance,
        gt=0,
        description="Refuse frames whose negative- or zero-sequence current is a larger share of the "
        "positive. Voltages get half of it",
    )
    max_time_error_s: float = Field(
        FrameLimits.time_error_s,
        ge=0,
        description="Refuse frames from a PMU that reports a larger clock error",
    )
    dry: bool = Field(
        False, description="Take the lines to be free of corona, which narrows R but biases it in rain"
    )
    baselines: tuple[Method, ...] = Field((), description="Published methods to report beside the estimate")
    conductors: RelativePath | None = Field(None, description="A table of further conductors")
    weather_file: RelativePath | None = Field(
        None, description="A table of observations; it is read again when it changes"
    )
    weather_key: str | None = Field(None, description="A Redis key that holds the latest observation as JSON")
    weather_stale_s: float = Field(
        ThermalDesign.weather_stale_s, gt=0, description="Older weather is flagged, and not used"
    )
    use_ampacity: bool = Field(
        False,
        description="Have `overload` hold a line's current against the low end of its `ampacity_a` while the "
        "weather is fresh, in place of the network file's rating",
    )
    branch: dict[str, LineSettings] = Field(
        default_factory=dict, description='A table for each line that has more to say, such as `"7-8-2"`'
    )

    def screen(self) -> FrameLimits:
        return FrameLimits(self.voltage_band, self.max_unbalance, self.max_time_error_s, self.window_s)
