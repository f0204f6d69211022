"""The `[[source]]` tables."""

from typing import Self
from urllib.parse import parse_qs, urlsplit

from pydantic import Field, ValidationInfo, field_validator, model_validator

from phasord.daemon._settings.endpoints import AllowList, Endpoint, TlsSettings, parse_url
from phasord.daemon._settings.redis import REDIS_SCHEMES
from phasord.daemon._table import RelativePath, SettingsTable

_SCHEMES_OF = {"backup_url": ("tcp", "udp"), "data_url": ("udp-listen",)}


class SourceSettings(SettingsTable):
    name: str = Field(
        min_length=1, max_length=100, description="Names the source in alarms, metrics and logs"
    )
    url: str = Field(
        repr=False,
        description="Where its frames come from: `tcp://HOST:PORT` or `udp://` to call the device, "
        "`tcp-listen://` or `udp-listen://` to wait for it, or `redis://` for an edge daemon's stream",
    )
    idcode: int = Field(ge=0, le=65535, description="The stream's IDCODE, which may differ from its PMUs'")
    backup_url: str | None = Field(
        None, description="A second `tcp://` or `udp://` address of the same stream, tried when `url` fails"
    )
    data_url: str | None = Field(
        None,
        description="`udp-listen://HOST:PORT`, for a device that takes commands at `url` and sends its data here",
    )
    allow: AllowList = Field(
        (), description="The addresses or networks that may send to a listening source. Default: any"
    )
    interface: str | None = Field(
        None, description="Name or IPv4 address of the interface on which to join a multicast group"
    )
    tls: TlsSettings | None = Field(None, description="Encrypts a TCP connection")
    configuration_file: RelativePath | None = Field(
        None, description="A raw file or a capture with the CFG-2 or CFG-3 of a device that sends none"
    )
    data_off_first: bool = Field(
        True,
        description='Send "data off" before asking for the configuration. Turn it off on a shared stream',
    )
    ask_cfg3: bool = Field(False, description="Ask for a CFG-3 first, and fall back to CFG-2")
    frequency_is_deviation: bool = Field(
        False, description="For a device that sends floating-point FREQ as a deviation from nominal"
    )
    nominal_volts: float | None = Field(
        None,
        gt=0,
        description="Line-to-neutral nominal of this source's voltages that no network file covers",
    )

    @field_validator("url")
    @classmethod
    def _usable(cls, url: str) -> str:
        if url.partition("://")[0].lower() not in REDIS_SCHEMES:
            parse_url(url)
        elif "stream" not in parse_qs(url.partition("?")[2]):
            raise ValueError("name the edge's stream, as in redis://HOST:6379/0?stream=phasord:edge:north")
        return url

    @field_validator("backup_url", "data_url")
    @classmethod
    def _of_its_kind(cls, url: str | None, info: ValidationInfo) -> str | None:
        if url is not None:
            parse_url(url, _SCHEMES_OF[info.field_name or ""])
        return url

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.backup_url or self.data_url) and not self.called:
            raise ValueError("`backup_url` and `data_url` go with a tcp:// or udp:// `url`")
        if (self.allow or self.interface) and not self.listener:
            raise ValueError("`allow` and `interface` go with a tcp-listen:// or udp-listen:// address")
        if self.is_from_redis and (self.tls or self.configuration_file):
            raise ValueError(
                "set `tls` and `configuration_file` at the edge; for Redis itself, use rediss://"
            )
        for url in filter(None, (self.url, self.backup_url)):
            if self.tls:
                self.tls.check_against(parse_url(url))
        return self

    @property
    def is_from_redis(self) -> bool:
        return urlsplit(self.url).scheme in REDIS_SCHEMES

    @property
    def called(self) -> list[Endpoint]:
        """The addresses at which we call the device, in order of preference."""
        if self.is_from_redis or parse_url(self.url).listens:
            return []
        return [parse_url(url) for url in (self.url, self.backup_url) if url]

    @property
    def listener(self) -> Endpoint | None:
        """Where we wait for the device, or for its data."""
        endpoint = None if self.is_from_redis else parse_url(self.data_url or self.url)
        return endpoint if endpoint and endpoint.listens else None
