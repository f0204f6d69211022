"""The `[transformers]` table, whose units shape the live network."""

from pydantic import Field, field_validator

from phasord.daemon._table import AnalyticSettings, RelativePath, SettingsTable
from phasord.grid.transformers import TapChanger, Transformer, read_report


class ChangerSettings(SettingsTable):
    step_percent: float = Field(
        gt=-20, lt=20, description="Turns added per position; negative where a higher position has fewer"
    )
    neutral: float = Field(0.0, description="The position of the rated voltage")
    neutral_ratio: float = Field(
        1.0, gt=0, description="The winding's rated voltage over its bus's base voltage"
    )
    position: float | None = Field(
        None, description="Where it stands while no `tap` channel says; by default the file's ratio is kept"
    )

    @field_validator("step_percent")
    @classmethod
    def _moves(cls, step_percent: float) -> float:
        if step_percent == 0:
            raise ValueError("a step of 0 changes nothing; leave the tap changer out")
        return step_percent


class UnitSettings(SettingsTable):
    branches: tuple[str, ...] = Field(
        description="One branch, primary bus first; or the three arms of a star, each with the star bus second"
    )
    report: RelativePath | None = Field(
        None, description="A factory test report, whose impedances replace the network file's"
    )
    tap: ChangerSettings | None = Field(None, description="The primary's tap changer")
    ltc: ChangerSettings | None = Field(None, description="The secondary's tap changer")


class TransformersSettings(AnalyticSettings):
    window_s: float = Field(300.0, ge=10, le=86_400, description="How much data each estimate uses")
    interval_s: float = Field(30.0, ge=1, description="Time between estimates")
    step_percent: float = Field(
        0.625, gt=0, lt=20, description="The tap step of transformers that have no `[[transformers.unit]]`"
    )
    unit: tuple[UnitSettings, ...] = Field(
        (),
        description="Test reports and tap changers. They shape the live network even if `enabled` is false",
    )

    def read_units(self) -> list[Transformer]:
        return [
            Transformer(
                unit.branches,
                read_report(unit.report) if unit.report else None,
                *(
                    TapChanger(**changer.model_dump()) if changer else None
                    for changer in (unit.tap, unit.ltc)
                ),
            )
            for unit in self.unit
        ]
