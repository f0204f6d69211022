"""A site's lines, each with what the configuration adds: its conductor and its weather."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phasord.daemon._analytics.lines.settings import LinesSettings
from phasord.daemon._site import Grid
from phasord.grid import InputError
from phasord.grid._core.learnt import Learnt
from phasord.grid._input.errors import Problems
from phasord.grid.lines._conductors import read_conductors
from phasord.grid.lines._metered import find_metered_lines
from phasord.grid.lines._temperature import THERMAL_MEMORY_S, ThermalDesign
from phasord.grid.lines._weather import Observations, Weather, parse_observation, read_weather

_log = logging.getLogger(__name__)


class WeatherFeed:
    """A file, a Redis key, or both. If either goes bad the last good weather stays, and grows stale."""

    def __init__(self, path: Path | None, key: str | None, read_key: Callable[[str], bytes | None]) -> None:
        self._path, self._key, self._read_key = path, key, read_key
        self._modified_ns = self._stamp()
        self.from_file = read_weather(path) if path else Weather()
        self._from_key = Weather()
        self._text: bytes | None = None
        if key:
            read_key(key)  # from now on it is watched

    def recent(self, time_s: float) -> Weather:
        try:
            self._refresh()
        except InputError as error:
            _log.warning("keeping the last good weather: %s", error)
        span_s = time_s - 2 * THERMAL_MEMORY_S, time_s
        self._from_key = self._from_key.between(*span_s)
        return self.from_file.between(*span_s).joined(self._from_key)

    def hand_over(self) -> Learnt:
        """A key holds only the latest observation, so the earlier ones are nowhere else."""
        seen = vars(self._from_key) if self._key else {}
        return {f"weather {name} {self._key}": np.array(values) for name, values in seen.items()}

    def take_back(self, learnt: Learnt) -> None:
        if (names := list(self.hand_over())) and names[0] in learnt:
            self._from_key = Weather(*(Observations(*learnt[name]) for name in names))

    def _refresh(self) -> None:
        if self._key and (text := self._read_key(self._key)) and text != self._text:
            self._text = text
            try:
                self._from_key = self._from_key.joined(parse_observation(text))
            except InputError as error:
                raise InputError(f"the Redis key {self._key}: {error}") from error
        if self._path and (modified_ns := self._stamp()) != self._modified_ns:
            self._modified_ns = modified_ns
            self.from_file = read_weather(self._path)

    def _stamp(self) -> int | None:
        try:
            return self._path.stat().st_mtime_ns if self._path else None
        except OSError:
            return None


class Described(NamedTuple):
    thermal: ThermalDesign
    weather: WeatherFeed
    use_ampacity: bool


class SiteLines:
    """Raises `InputError` for a table that names no metered line, or a file that is wrong."""

    def __init__(
        self,
        grid: Grid,
        settings: LinesSettings,
        path: Path | None,
        read_key: Callable[[str], bytes | None] = lambda key: None,
    ) -> None:
        self._network = grid.network
        self.metered = find_metered_lines(grid.network, grid.channels)
        self.lines = [replace(line, dry=True) if settings.dry else line for line in self.metered.lines]
        self.names = [grid.network.branch_names[branch] for branch in self.metered.branch_position.tolist()]
        self._indices = {name: index for index, name in enumerate(self.names)}
        self.described: dict[int, Described] = {}
        """For the lines that have a table of their own, by index."""
        problems = Problems(path)
        conductors = read_conductors(settings.conductors)
        feeds: dict[tuple[Path | None, str | None], WeatherFeed | None] = {}
        for name, table in settings.branch.items():
            source = table.weather_file, table.weather_key
            source = source if any(source) else (settings.weather_file, settings.weather_key)
            if source not in feeds:
                feeds[source] = None
                with problems.gathering():
                    feeds[source] = WeatherFeed(*source, read_key)
            try:
                index, thermal = self.find(name), table.design(conductors, settings.weather_stale_s)
                if thermal.span and not any(source):
                    raise InputError("the heat balance needs a `weather_file` or a `weather_key`")
            except InputError as error:
                problems.add(str(error), field=f"lines.branch.{name}")
                continue
            if table.dry is not None:
                self.lines[index] = replace(self.lines[index], dry=table.dry)
            if feed := feeds[source]:
                use_ampacity = settings.use_ampacity if table.use_ampacity is None else table.use_ampacity
                self.described[index] = Described(thermal, feed, use_ampacity)
        problems.raise_any()
        self._feeds = list(filter(None, feeds.values()))

    def hand_over_weather(self) -> Learnt:
        return {name: values for feed in self._feeds for name, values in feed.hand_over().items()}

    def take_back_weather(self, learnt: Learnt) -> None:
        for feed in self._feeds:
            feed.take_back(learnt)

    def find(self, name: str) -> int:
        """A line's index, whichever way round its ends are given."""
        name = self._network.branch_names[self._network.find_named_branch(name)]
        if name not in self._indices:
            reason = self.metered.left_out.get(name, "it is a transformer, or its currents are not mapped")
            raise InputError(f"{name} cannot be estimated as a line: {reason}")
        return self._indices[name]
