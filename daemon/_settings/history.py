"""The `[history]` table."""

import re

from pydantic import Field, field_validator

from phasord.daemon._table import RelativePath, SettingsTable


class UploadSettings(SettingsTable):
    endpoint: str = Field(description="The S3 store's address, such as `https://s3.example.org`")
    bucket: str = Field(pattern=r"^[\w.-]+$", description="It must exist")
    prefix: str = Field("", description="A folder in the bucket. Give each daemon its own")
    region: str = Field("us-east-1", min_length=1, description="The store's region, if it has regions")
    access_key: str = Field(min_length=1, description="No other keys are ever looked for")
    secret_key_file: RelativePath = Field(description="Holds the secret key")

    @field_validator("endpoint")
    @classmethod
    def _usable(cls, endpoint: str) -> str:
        if not re.fullmatch(r"https?://[^/@\s]+/?", endpoint):
            raise ValueError("write it as https://HOST or http://HOST:PORT, with no path or password")
        return endpoint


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
    upload: UploadSettings | None = None
