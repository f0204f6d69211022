"""The `[history]` table."""

from pydantic import Field

from phasord.daemon._table import RelativePath, SettingsTable


class HistorySettings(SettingsTable):
    folder: RelativePath | None = Field(None, description="Default: `history` in the state folder")
    max_gb: float = Field(100, gt=0, description="The oldest files are deleted to stay within this size")
    signals: tuple[str, ...] = Field(("*",), description="Patterns of the signals that are kept")
    leave_out: tuple[str, ...] = Field(
        (), description="Patterns of signals, and names of topics, that are not kept"
    )
    round_channels: bool = Field(
        False, description="Round phasors to about 0.001 % and frequency to 0.03 mHz, which saves a third"
    )
    file_s: float = Field(
        600, ge=1, le=3600, description="Files are sealed at each multiple of this time, or sooner if large"
    )
