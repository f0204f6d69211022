"""Recordings as the estimators see them, for notebooks and scripts."""

import copy
from collections.abc import Iterator, Sequence
from datetime import datetime
from os import PathLike
from pathlib import Path

from phasord.daemon._analytic import Sample
from phasord.daemon._loading import load_site
from phasord.daemon._recordings.frames import table_options
from phasord.daemon._recordings.selection import select_arrivals
from phasord.daemon._replay import Replay
from phasord.grid import ChannelMap, InputError, Measurements, Network

__all__ = ["RecordedMeasurements"]


class RecordedMeasurements:
    """Recordings of any kind, or folders of them, read with a configuration's network and channel map.

    Iterating gives `(time_ns, measurements)` for each aligned set: Unix time, and `Measurements` that are yours
    to keep. The files are read as you go, and afresh each time. The keywords are the options of
    `phasord replay`, with `start` and `end` for `--from` and `--to`. Bad input raises `InputError`.
    """

    network: Network
    channels: ChannelMap

    def __init__(
        self,
        recordings: str | PathLike[str] | Sequence[str | PathLike[str]],
        config: str | PathLike[str],
        *,
        start: str | datetime | None = None,
        end: str | datetime | None = None,
        columns: Sequence[str] = (),
        nominal_hz: int | None = None,
        time_zone: str | None = None,
    ) -> None:
        site = load_site(Path(config))
        if not site.grid:
            raise InputError(f"{config} has no [grid] table, which names the network and the channel map")
        self.network, self.channels = site.grid.network, site.grid.channels
        self._site = site.without_analytics()
        self._paths = list(map(Path, [recordings] if isinstance(recordings, str | PathLike) else recordings))
        self._options = table_options(nominal_hz, columns, time_zone)
        self._start, self._end = (None if moment is None else str(moment) for moment in (start, end))

    def __iter__(self) -> Iterator[tuple[int, Measurements]]:
        ready: list[tuple[int, Measurements]] = []

        def keep(sample: Sample) -> None:
            assert sample.measurements
            second, fraction_ns = divmod(sample.time_ns, 10**9)
            soc = replay.pipeline.timeline.stamp(second * 10**9, 1).soc  # leap seconds are not counted
            ready.append((soc * 10**9 + fraction_ns, copy.deepcopy(sample.measurements)))

        replay = Replay(self._site, (), lambda topic, message: None, on_sample=keep)
        for arrival in select_arrivals(self._paths, self._options, self._start, self._end):
            replay.feed(arrival)
            yield from ready
            ready.clear()
        replay.finish()
        yield from ready
