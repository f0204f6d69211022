"""The `[[output]]` tables and the `[recording]` table."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from phasord.daemon._settings.endpoints import AllowList, Endpoint, TlsSettings, parse_url
from phasord.daemon._table import RelativePath, SettingsTable


class OutputSettings(SettingsTable):
    url: str = Field(
        description="`tcp-listen://HOST:PORT` or `udp-listen://` to serve clients that send commands, "
        "`udp://` to send unasked, or `tcp://` to call a client that listens"
    )
    idcode: int = Field(ge=1, le=65534, description="The stream's IDCODE")
    sources: tuple[str, ...] | None = Field(None, description="Serve only these sources' PMUs. Default: all")
    pmus: tuple[int | str, ...] | None = Field(
        None, description="Serve only these PMUs, by IDCODE or station name; `[]` for none. Default: all"
    )
    estimated_buses: Literal["all"] | tuple[int | str, ...] = Field(
        (), description='Buses whose estimated voltage is served as a virtual PMU, or `"all"`'
    )
    first_estimated_idcode: int = Field(
        50_001, ge=1, le=65534, description="The IDCODE of the first virtual PMU; the others count up from it"
    )
    rate: int | None = Field(
        None, ge=1, description="Frames per second, which must divide the sets' rate. Default: the sets' rate"
    )
    phasor_format: (
        Literal["float-polar", "float-rectangular", "integer-polar", "integer-rectangular"] | None
    ) = Field(None, description="Default: as each PMU sends them")
    frequency_format: Literal["float", "integer"] | None = Field(
        None, description="Of FREQ and DFREQ. Default: as each PMU sends them"
    )
    full_scale_volts: float | None = Field(
        None,
        ge=1,
        le=5e6,
        description="The largest voltage that an integer phasor holds. Default: twice its nominal, else 1 MV",
    )
    full_scale_amperes: float = Field(
        20_000, ge=1, le=5e6, description="The largest current that an integer phasor holds"
    )
    allow: AllowList = Field((), description="The addresses or networks that may be clients. Default: any")
    max_clients: int = Field(16, ge=1, le=1000, description="Further clients are refused")
    tls: TlsSettings | None = Field(None, description="Encrypts a TCP connection")
    interface: str | None = Field(None, description="Name or IPv4 address of the interface for multicast")
    multicast_hops: int = Field(1, ge=0, le=255, description="The time to live of multicast datagrams")
    configuration_every_s: float = Field(5, ge=0.1, description="How often `udp://` repeats its CFG-2")

    @field_validator("url")
    @classmethod
    def _usable(cls, url: str) -> str:
        parse_url(url)
        return url

    @field_validator("estimated_buses", mode="before")
    @classmethod
    def _buses(cls, buses: object) -> object:
        if buses != "all" and not (
            isinstance(buses, list | tuple) and all(type(bus) is int for bus in buses)
        ):
            raise ValueError(f'write "all" or a list of bus numbers, not {buses!r:.80}')
        return buses

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.tls:
            self.tls.check_against(self.endpoint)
        if self.allow and not self.endpoint.listens:
            raise ValueError("`allow` goes with a tcp-listen:// or udp-listen:// address")
        if self.interface and self.endpoint.scheme != "udp":
            raise ValueError("`interface` goes with a udp:// address")
        if () in (self.pmus, self.sources) and not self.estimated_buses:
            raise ValueError("nothing is left to serve; name some `pmus` or `estimated_buses`")
        return self

    @property
    def endpoint(self) -> Endpoint:
        return parse_url(self.url)

    @property
    def name(self) -> str:
        """In logs and metrics. Several streams may be sent to one address, but only one can listen on it."""
        return str(self.endpoint) if self.endpoint.listens else f"{self.endpoint}#{self.idcode}"


class RecordingSettings(SettingsTable):
    folder: RelativePath | None = Field(None, description="Default: `recordings` in the state folder")
    continuous: bool = Field(True, description="When false, only clips are kept")
    file_s: float = Field(
        600, ge=1, le=86_400, description="A new file is begun at each multiple of this time"
    )
    max_mb: float = Field(10_000, gt=0, description="The oldest files are deleted to stay within this size")
    clips: bool = Field(True, description="Keep the frames around each critical alarm, in the folder `clips`")
    clip_before_s: float = Field(10, ge=0, le=600, description="How long before its alarm a clip begins")
    clip_after_s: float = Field(10, ge=0, le=600, description="How long after its alarm a clip ends")
    clips_max_mb: float = Field(1000, gt=0, description="The same as `max_mb`, for the clips")
