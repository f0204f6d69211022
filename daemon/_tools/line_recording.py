"""One line's frames out of a site's recordings, for `phasord line`."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from phasord.daemon._analytic import Sample
from phasord.daemon._recordings.merge import Arrival
from phasord.daemon._replay import Replay
from phasord.daemon._site import Site
from phasord.grid import InputError
from phasord.grid.lines import Line, Recording
from phasord.grid.lines._windows import Hookup

MAX_FRAMES = 2_000_000
_FRAME = np.dtype([("time_s", "f8"), ("hz", "f8"), ("phasors", "c16", 4), ("phases", "c16", (4, 3))])


def record_line(
    site: Site, line: Line, hookup: Hookup, index: int, max_time_error_s: float, arrivals: Iterable[Arrival]
) -> Recording:
    """A replay with no analytics, which keeps the readings of the line's four points."""
    points, pmus = hookup.points[index], hookup.pmus[index]
    kept = bytearray()

    def keep(sample: Sample) -> None:
        read = sample.measurements
        assert read
        phasors = read.phasor_pu[points]
        if np.isnan(phasors.sum()) or read.time_error_s[pmus].max() > max_time_error_s:
            return
        if len(kept) >= MAX_FRAMES * _FRAME.itemsize:
            raise InputError(f"more than the limit of {MAX_FRAMES:,} frames; use `phasord replay`")
        frame = sample.time_ns / 1e9, read.frequency_hz[pmus[0]], phasors, read.phases_pu[points]
        kept.extend(np.array(frame, _FRAME).tobytes())

    off = {topic: table.model_copy(update={"enabled": False}) for topic, table in site.analytics.items()}
    Replay(replace(site, analytics=off), (), lambda topic, message: None, on_sample=keep).run(arrivals)
    if not kept:
        raise InputError("the recordings hold no instant at which both ends of the line can be used")
    frames = np.frombuffer(kept, _FRAME)
    frames = frames[np.unique(frames["time_s"], return_index=True)[1]]
    bases = np.repeat([line.nominal_volts, hookup.base_amperes[index]], 2)
    phases = frames["phases"] * bases[:, None] if hookup.has_phases[index].any() else None
    return Recording(frames["time_s"], frames["phasors"] * bases, phases, frames["hz"])
