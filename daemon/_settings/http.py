"""The `[http]` table."""

import ipaddress

from pydantic import Field, field_validator

from phasord.daemon._settings.endpoints import TlsSettings
from phasord.daemon._table import RelativePath, SettingsTable


class HttpSettings(SettingsTable):
    listen: str = Field(
        "127.0.0.1:9712", description="`HOST:PORT` of the metrics, health checks and status page"
    )
    token_file: RelativePath | None = Field(
        None,
        description="Holds the token with which the page may acknowledge and shelve. Without it, it only reads",
    )
    login_file: RelativePath | None = Field(
        None,
        description="Lines of `NAME:PASSWORD`. With it, all but the health checks need one of those logins",
    )
    tls: TlsSettings | None = Field(None, description="Serve HTTPS, with this certificate")

    @field_validator("listen")
    @classmethod
    def _usable(cls, listen: str) -> str:
        host, _, port = listen.rpartition(":")
        if not (host and port.isdecimal() and int(port) < 65536):
            raise ValueError(f"write it as HOST:PORT, such as 127.0.0.1:9712, not {listen!r}")
        return listen

    @field_validator("tls")
    @classmethod
    def _has_certificate(cls, tls: TlsSettings | None) -> TlsSettings | None:
        if tls and not tls.certificate:
            raise ValueError("it needs `certificate`")
        return tls

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]"), int(port)

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.address[0]).is_loopback
        except ValueError:
            return self.address[0].lower() == "localhost"
