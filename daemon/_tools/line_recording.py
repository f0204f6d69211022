"""One line's frames out of a site's recordings, for `phasord line`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from phasord.daemon._analytic import Sample
from phasord.daemon._analytics.lines.settings import LinesSettings
from phasord.daemon._analytics.lines.site import SiteLines
from phasord.daemon._loading import load_site
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.merge import Arrival
from phasord.daemon._recordings.selection import select_arrivals
from phasord.daemon._replay import Replay
from phasord.daemon._site import Site
from phasord.grid import InputError, Network
from phasord.grid._wording import listed
from phasord.grid.lines import Line, Recording
from phasord.grid.lines._recorded import RecordedLine
from phasord.grid.lines._study import Plan
from phasord.grid.lines._windows import LineChannels

MAX_FRAMES = 2_000_000
_FRAME = np.dtype([("time_s", "f8"), ("hz", "f8"), ("phasors", "c16", 4), ("phases", "c16", (4, 3))])


class SiteLine:
    """The line of a configuration that `branch` names; with only one line, it may be None."""

    def __init__(self, config: Path, branch: str | None) -> None:
        self._site = site = load_site(config)
        settings = site.analytics["lines"]
        assert isinstance(settings, LinesSettings)
        lines = site.grid and SiteLines(site.grid, settings, site.path)
        if not (lines and lines.names):
            raise InputError(f"{site.path}: no line has its voltage and its current mapped at both ends")
        if not branch and len(lines.names) > 1:
            raise InputError(f"choose a line with --branch: {listed(lines.names, 20)}")
        self._settings, self._lines, self._index = settings, lines, lines.find(branch or lines.names[0])

    @property
    def network(self) -> Network:
        assert self._site.grid
        return self._site.grid.network

    def configure(self, plan: Plan) -> Plan:
        """With the site's screen, and what the configuration says of this line's conductor and weather."""
        plan = replace(plan, screen=replace(self._settings.screen(), window_s=math.inf))
        own = self._lines.described.get(self._index)
        return replace(plan, thermal=own.thermal, weather=own.weather.from_file) if own else plan

    def read(self, recordings: Sequence[Path]) -> RecordedLine:
        lines, index = self._lines, self._index
        arrivals = select_arrivals(recordings, TableOptions())
        line, most_error_s = lines.lines[index], self._settings.max_time_error_s
        recording = _record_line(self._site, line, lines.metered.wiring, index, most_error_s, arrivals)
        return RecordedLine(lines.names[index], line, recording)


def _record_line(
    site: Site,
    line: Line,
    wiring: LineChannels,
    index: int,
    max_time_error_s: float,
    arrivals: Iterable[Arrival],
) -> Recording:
    """A replay with no analytics, which keeps the readings of the line's four points."""
    points, pmus = wiring.points[index], wiring.pmus[index]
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

    Replay(site.without_analytics(), (), lambda topic, message: None, on_sample=keep).run(arrivals)
    if not kept:
        raise InputError("the recordings hold no instant at which both ends of the line can be used")
    frames = np.frombuffer(kept, _FRAME)
    frames = frames[np.unique(frames["time_s"], return_index=True)[1]]
    bases = np.repeat([line.nominal_volts, wiring.base_amperes[index]], 2)
    phases = frames["phases"] * bases[:, None] if wiring.has_phases[index].any() else None
    return Recording(frames["time_s"], frames["phasors"] * bases, phases, frames["hz"])
