"""What the settings of sources and outputs share: URLs, allow-lists and TLS."""

from collections.abc import Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import Annotated, Any, NamedTuple, Self, TypeAlias
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from phasord.daemon._systemd import readable_secret
from phasord.daemon._table import RelativePath, SettingsTable

SCHEMES = ("tcp", "udp", "tcp-listen", "udp-listen")
_DEFAULT_PORTS = {"tcp": 4712, "udp": 4713}


class Endpoint(NamedTuple):
    scheme: str
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.scheme}://{show_address(self.address)}"

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port

    @property
    def is_udp(self) -> bool:
        return self.scheme.startswith("udp")

    @property
    def listens(self) -> bool:
        return self.scheme.endswith("-listen")


def parse_url(url: str, schemes: Sequence[str] = SCHEMES) -> Endpoint:
    """Raises ValueError, which never repeats the URL: a mistyped one may hold a password."""
    forms = " or ".join(f"{scheme}://HOST:PORT" for scheme in schemes)
    try:
        parts = urlsplit(url.strip())
        port = parts.port
    except ValueError:
        raise ValueError(
            f"write it as {forms}, with a port from 1 to 65535 and an IPv6 address in [brackets]"
        ) from None
    host = parts.hostname or ("0.0.0.0" if parts.scheme.endswith("-listen") else "")
    if parts.scheme not in schemes or not host or port == 0:
        raise ValueError(f"write it as {forms}")
    if "@" in parts.netloc or parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError(f"C37.118 has no user, password, path or options; write it as {forms}")
    return Endpoint(parts.scheme, host, port or _DEFAULT_PORTS[parts.scheme[:3]])


def show_address(address: tuple[Any, ...]) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _networks(entries: Any) -> tuple[IPv4Network | IPv6Network, ...]:
    try:
        listed = [entries] if isinstance(entries, str) else entries
        return tuple(ip_network(str(entry).strip(), strict=False) for entry in listed)
    except (TypeError, ValueError):
        raise ValueError(
            f'list addresses or networks, as in ["10.1.2.3", "10.4.0.0/16"], not {entries!r:.80}'
        ) from None


AllowList: TypeAlias = Annotated[tuple[IPv4Network | IPv6Network, ...], BeforeValidator(_networks)]


def is_allowed(host: str, allow: AllowList) -> bool:
    """An empty list allows everyone."""
    return not allow or any(_address(host) in network for network in allow)


@lru_cache(maxsize=256)
def _address(host: str) -> IPv4Address | IPv6Address:
    address = ip_address(host)
    # A socket on [::] shows its IPv4 peers as ::ffff:10.1.2.3.
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address


_SecretPath: TypeAlias = Annotated[RelativePath, AfterValidator(readable_secret)]


class TlsSettings(SettingsTable):
    ca: RelativePath | None = Field(
        None,
        description="PEM file of the authorities that the peer's certificate must come from. "
        "Without it a listener asks for no certificate, and a client trusts the system's authorities",
    )
    certificate: _SecretPath | None = Field(
        None, description="PEM file of our own certificate and its chain. A listener needs one"
    )
    key: _SecretPath | None = Field(
        None, description="PEM file of its private key, unencrypted, unless `certificate` holds that too"
    )
    server_name: str | None = Field(
        None, description="The name that the server's certificate must bear. Default: the URL's host"
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.key and not self.certificate:
            raise ValueError("`key` needs its `certificate`")
        return self

    def check_against(self, endpoint: Endpoint) -> None:
        if endpoint.is_udp:
            raise ValueError("`tls` needs a tcp:// or tcp-listen:// URL")
        if endpoint.listens and not self.certificate:
            raise ValueError("a listener with `tls` needs `tls.certificate`")
