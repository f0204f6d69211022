"""The `[modes]` table."""

from itertools import pairwise
from typing import Self

from pydantic import Field, model_validator

from phasord.daemon._table import AnalyticSettings, SettingsTable


class BandSettings(SettingsTable):
    name: str = Field(
        pattern=r"^[^*/\x00-\x1f]{1,60}$", description="The mode's name, and its subject as `mode:NAME`"
    )
    low_hz: float = Field(gt=0, description="A mode from this frequency")
    high_hz: float = Field(gt=0, description="And under this one bears the name")

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        if self.low_hz >= self.high_hz:
            raise ValueError("low_hz must be under high_hz")
        return self


class ModesSettings(AnalyticSettings):
    window_s: float = Field(
        1200, ge=300, le=3600, description="The ambient data in a fit. Half as much errs 1.4 times as far"
    )
    lowest_hz: float = Field(0.1, ge=0.02, description="The lowest frequency of a natural mode")
    highest_hz: float = Field(2, gt=0, le=2, description="The highest. Sustained oscillations need no band")
    band: list[BandSettings] = Field(default_factory=list, description="Names for the modes that you know")
    max_terminals: int = Field(
        256, ge=4, le=2048, description="The most currents, or lone voltages, that are recorded together"
    )
    alarm_amplitude_mw: float = Field(
        10, gt=0, description="The least sustained swing in active or reactive power for an alarm"
    )
    alarm_amplitude_pu: float = Field(0.005, gt=0, description="Or the least in voltage")
    alarm_amplitude_hz: float = Field(
        0.01,
        gt=0,
        description="Or the least in frequency. Above 1 Hz it grows with the oscillation's frequency, "
        "and below 0.1 Hz with its period",
    )

    @model_validator(mode="after")
    def _bands_are_distinct(self) -> Self:
        if self.lowest_hz >= self.highest_hz:
            raise ValueError("lowest_hz must be under highest_hz")
        if len({band.name for band in self.band}) < len(self.band):
            raise ValueError("each band needs a name of its own")
        for lower, higher in pairwise(sorted(self.band, key=lambda band: band.low_hz)):
            if higher.low_hz < lower.high_hz:
                raise ValueError(f"the bands {lower.name!r} and {higher.name!r} overlap")
        for band in self.band:
            if band.high_hz <= self.lowest_hz or band.low_hz >= self.highest_hz:
                raise ValueError(f"the band {band.name!r} lies outside lowest_hz to highest_hz")
        return self
