"""The `[cluster]` table."""

from pydantic import Field

from phasord.daemon._table import SettingsTable


class ClusterSettings(SettingsTable):
    forward_to: str | None = Field(
        None,
        pattern=r"^[^{}\s]+$",
        description="Be an edge: write every source's frames to this stream. It is also the default `[redis] prefix`",
    )
    shared_workers: bool = Field(
        False, description="Give slow jobs to `phasord worker` processes, through Redis"
    )
    job_limit_s: float = Field(
        600, gt=0, description="A slow job, local or shared, is ended once it has run for this long"
    )
    standby: bool = Field(
        False, description="Publish only while holding the lease. Set it on both daemons of a pair"
    )
    lease_s: float = Field(3, ge=1, description="How long the lease outlives its holder")
