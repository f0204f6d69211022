"""The `[[notify]]` tables."""

from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator

from phasord.daemon._alarms.rules import Severity
from phasord.daemon._table import RelativePath, SettingsTable


class NotifySettings(SettingsTable):
    url: SecretStr = Field(
        description="Alertmanager's own address, or the webhook's. It may hold `user:password@`; "
        "only its host and port are ever shown"
    )
    format: Literal["alertmanager", "json"] = Field(
        "alertmanager", description="Alertmanager's API, or each change's message as it is"
    )
    name: str | None = Field(
        None,
        pattern=r"^[\w.:-]{1,60}$",
        description="For logs and metrics. What waits for a receiver is kept by this name. Default: its host and port",
    )
    least_severity: Severity = Field("info", description="Lesser alarms are not sent")
    pages_only: bool = Field(
        False,
        description="For `json`: leave out grouped and shelved alarms, as is always done for Alertmanager",
    )
    labels: dict[Annotated[str, Field(pattern=r"^[a-zA-Z_][a-zA-Z0-9_]*$")], str] = Field(
        default_factory=dict, description="For Alertmanager: further labels on every alert"
    )
    least_firing_s: float = Field(
        5,
        ge=0,
        le=3600,
        description="For Alertmanager: an alarm that clears sooner still fires for this long",
    )
    token_file: RelativePath | None = Field(
        None, description="Holds a token, sent as `Authorization: Bearer`"
    )
    ca_file: RelativePath | None = Field(
        None, description="The authorities to trust for `https`. Default: the system's"
    )

    @field_validator("url")
    @classmethod
    def _usable(cls, url: SecretStr) -> SecretStr:
        """The message never repeats the URL."""
        try:
            parts = urlsplit(url.get_secret_value())
            is_usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_usable = False
        if not is_usable:
            raise ValueError(
                "write it as http://HOST:PORT/PATH or https://..., with any password percent-encoded"
            )
        return url


def receiver_names(tables: Sequence[NotifySettings]) -> list[str]:
    """Distinct, and apart from the history's."""
    seen = Counter(["history"])
    names = []
    for table in tables:
        name = table.name or urlsplit(table.url.get_secret_value()).netloc.rpartition("@")[2]
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return names
