"""The `[redis]` table."""

from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator

from phasord.daemon._table import RelativePath, SettingsTable

REDIS_SCHEMES = (
    "redis",
    "rediss",
    "redis+sentinel",
    "rediss+sentinel",
    "redis+cluster",
    "rediss+cluster",
    "unix",
)


def check_url(url: str) -> None:
    """The message never repeats the URL, which may hold a password."""
    if urlsplit(url).scheme not in REDIS_SCHEMES:
        raise ValueError(
            f"a Redis URL starts with one of {', '.join(f'{scheme}://' for scheme in REDIS_SCHEMES)}"
        )


class RedisSettings(SettingsTable):
    url: SecretStr | None = Field(
        None, description="The server. Default: `$PHASORD_REDIS_URL`, else an embedded server on loopback"
    )
    prefix: str = Field(
        "phasord", pattern=r"^[^{}\s]+$", description="Starts every key and channel. Give each site its own"
    )
    password_file: RelativePath | None = Field(
        None,
        description="Holds the password. Default: `$PHASORD_REDIS_PASSWORD`, "
        "else the systemd credential `redis-password`",
    )
    stream_seconds: float = Field(
        60, gt=0, description="Each stream keeps as many messages as there are sets in this time"
    )
    stream_memory_mb: float = Field(128, gt=0, description="...but no more than fit in this")
    alarm_history: int = Field(100_000, gt=0, description="The changes that the stream of alarms keeps")

    @field_validator("url")
    @classmethod
    def _usable(cls, url: SecretStr | None) -> SecretStr | None:
        if url:
            check_url(url.get_secret_value())
        return url
