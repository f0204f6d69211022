"""The table `[scada]`."""

from datetime import UTC, tzinfo

from pydantic import Field, field_validator

from phasord.daemon._table import RelativePath, SettingsTable
from phasord.grid._input.times import parse_zone


class ScadaSettings(SettingsTable):
    folder: RelativePath | None = Field(None, description="Tables of SCADA values are dropped here")
    stream: str | None = Field(
        None, min_length=1, description="Rows of SCADA values are added to this stream of the daemon's Redis"
    )
    time_zone: str = Field(
        "UTC", description="Of the times that state none, such as `UTC-3` or `Europe/Madrid`"
    )
    stale_s: float | None = Field(
        None,
        gt=0,
        description="A feed whose newest row is this old has stopped; by default 30 s, or three of its usual "
        "gaps if that is more",
    )

    @field_validator("time_zone")
    @classmethod
    def _known(cls, text: str) -> str:
        if parse_zone(text) is None:
            raise ValueError(
                f"write UTC, an offset such as UTC-3, or a name such as Europe/Madrid, not {text!r}"
            )
        return text

    @property
    def zone(self) -> tzinfo:
        return parse_zone(self.time_zone) or UTC

    @property
    def feeds(self) -> dict[str, str]:
        """By name: where each comes from."""
        places = {
            "folder": self.folder and f"the folder {self.folder}",
            "stream": self.stream and f"the stream {self.stream}",
        }
        return {name: place for name, place in places.items() if place}
