"""About how long the caps of the history and of the recordings will hold, before any source has been heard."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from phasord.daemon._history.feed import kept_part, policy_of
from phasord.daemon._settings.history import HistorySettings
from phasord.daemon._signals import SignalTable
from phasord.daemon._site import Site
from phasord.history._upkeep import RAW_SHARE

_ASSUMED_RATE = 60
_ASSUMED_PHASORS = 6
"""Of a PMU that no map describes: three voltages and three currents."""
_EXACT_BYTES, _ROUNDED_BYTES = 2.4, 1.5
"""For each value, as measured on field recordings."""
_GENERATOR_QUANTITIES = 16
_FRAME_BYTES, _BLOCK_BYTES, _PHASOR_BYTES = 16, 10, 8
"""Of C37.118 frames in floats."""


class Capacity(NamedTuple):
    cap_gb: float
    gb_per_day: float
    days: float | None
    """None if nothing that comes with every set is kept."""
    basis: str

    def sentence(self, name: str) -> str:
        if self.days is None:
            return f"The {name} keeps nothing that comes with every set."
        days = f"{self.days:,.0f}" if self.days >= 10 else f"{self.days:.2g}"
        hours = f" ({24 * self.days:.2g} hours)" if self.days < 1 else ""
        return (
            f"The {name}'s {self.cap_gb:g} GB hold about {days} days{hours} at full rate: "
            f"{self.gb_per_day:,.2f} GB a day, for {self.basis}."
        )


def capacities(site: Site, topics: Collection[str]) -> dict[str, Capacity]:
    """For each of `history` and `recording` that is on. `topics` are the analytics that run."""
    settings, found = site.settings, {}
    rate = settings.align.rate or _ASSUMED_RATE
    pmus, channels = _inputs(site)
    what = "the mapped channels" if site.grid else f"one PMU of {_ASSUMED_PHASORS} phasors for each source"
    basis = f"{what} at {rate} frames/s"

    def capacity(cap_bytes: float, usable_bytes: float, set_bytes: float) -> Capacity:
        day_bytes = 86_400 * rate * set_bytes
        return Capacity(
            cap_bytes / 1e9, day_bytes / 1e9, usable_bytes / day_bytes if day_bytes else None, basis
        )

    if history := settings.history:
        policy, set_bytes = policy_of(history), sum(_table_bytes(site, history, topics, pmus, channels))
        found["history"] = capacity(policy.max_bytes, RAW_SHARE * policy.sealed_bytes, set_bytes)
    if (recording := settings.recording) and recording.continuous:
        set_bytes = (
            _FRAME_BYTES * len(settings.source) + _BLOCK_BYTES * len(pmus) + _PHASOR_BYTES * len(channels)
        )
        found["recording"] = capacity(recording.max_mb * 1e6, recording.max_mb * 1e6, set_bytes)
    return found


def _inputs(site: Site) -> tuple[list[str], list[str]]:
    """The subjects of the PMUs and of their channels."""
    if site.grid:
        rows = site.grid.channels.channels
        pmus = [f"pmu:{pmu}" for _, pmu in dict.fromkeys((row.source, row.pmu) for row in rows)]
        points = site.grid.channels.points.channel_rows
        return pmus, [f"channel:{rows[row].pmu}/{rows[row].channel}" for row in points[points >= 0].tolist()]
    idcodes = [source.idcode for source in site.settings.source]
    return [f"pmu:{each}" for each in idcodes], [
        f"channel:{each}/{k}" for each in idcodes for k in range(_ASSUMED_PHASORS)
    ]


def _table_bytes(
    site: Site, settings: HistorySettings, topics: Collection[str], pmus: list[str], channels: list[str]
) -> Iterator[float]:
    """Of one set. Quantities that hardly change, such as STAT, take no room."""

    def values(topic: str, subjects: list[str], *quantities: str) -> int:
        kept = kept_part(SignalTable(topic, topic, subjects, quantities), settings)
        return len(kept[0]) * len(kept[1]) if topic in ("inputs", *topics) else 0

    input_bytes = _ROUNDED_BYTES if settings.round_channels else _EXACT_BYTES
    yield input_bytes * values("inputs", channels, "magnitude", "angle_deg")
    yield input_bytes * values("inputs", pmus, "frequency_hz", "rocof_hz_s")
    if site.grid:
        network = site.grid.network
        buses, branches = (
            [f"bus:{n}" for n in network.buses.number],
            [f"branch:{n}" for n in network.branch_names],
        )
        yield _ROUNDED_BYTES * values("state", buses, "vm_pu", "va_deg")
        yield _ROUNDED_BYTES * values("state", branches, "p_from_mw", "q_from_mvar")
        generators = [f"generator:{name}" for name in network.generator_names]
        yield _EXACT_BYTES * _GENERATOR_QUANTITIES * values("generators", generators, "speed_pu")
