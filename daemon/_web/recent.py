"""The last few minutes of the signals that the page plots, in memory.

Those of the overview are always recorded, so that its plots open filled. Any other is recorded from when a
page first asks for it until none has for a minute. What came before is the history's to give.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from phasord.daemon._signals import SignalBoard, SignalTable
from phasord.kernels._jit import Ints

_MOST_SIGNALS, _MOST_SETS = 160, 18_000
"""Five minutes at 60 frames/s, in 12 MB."""
_LINGER_S = 60.0


class Buckets(NamedTuple):
    """Equal spans of Unix time, which a plot draws as one point each."""

    start_s: float
    step_s: float
    length: int


@dataclass
class _Track:
    row: int
    since_s: float
    until_s: float
    """By the host's monotonic clock, unlike `since_s`."""


class _Source(NamedTuple):
    """Some tracks, and where in one of the board's arrays their values are."""

    table: SignalTable
    quantity: str
    positions: Ints
    rows: Ints


class RecentSignals:
    def __init__(self, board: SignalBoard) -> None:
        self._board = board
        self._times_s = np.zeros(_MOST_SETS)
        self._values = np.empty((_MOST_SIGNALS, _MOST_SETS), np.float32)
        self._count = 0
        self._tracks: dict[str, _Track] = {}
        self._tables: list[SignalTable] | None = None
        self._sources: list[_Source] = []

    def watch(self, signals: Iterable[str], now_s: float) -> None:
        """When there is no room left, a signal goes unrecorded."""
        for signal in signals:
            if signal not in self._tracks and len(self._tracks) < _MOST_SIGNALS:
                row = min(set(range(_MOST_SIGNALS)) - {track.row for track in self._tracks.values()})
                self._values[row], self._tables = np.nan, None
                self._tracks[signal] = _Track(row, self._latest_s, now_s)
            if track := self._tracks.get(signal):
                track.until_s = now_s + _LINGER_S

    def forget_unwatched(self, now_s: float) -> None:
        for signal in [signal for signal, track in self._tracks.items() if track.until_s < now_s]:
            del self._tracks[signal]
            self._tables = None

    def record(self, time_ns: int, unix_s: float) -> None:
        """Call it after a set, whose time is given in both ways."""
        if unix_s <= self._latest_s:  # time has stepped back
            self._count = 0
            for track in self._tracks.values():
                track.since_s = -math.inf
        latest = self._board.latest
        tables = [values.table for values in latest.values() if values.table.is_per_set]
        if tables != self._tables:
            self._tables, self._sources = tables, self._find_sources(tables)
        column = np.full(_MOST_SIGNALS, np.nan, np.float32)
        for table, quantity, positions, rows in self._sources:
            if (values := latest[table.name]).time_ns == time_ns:
                column[rows] = values.arrays[quantity][positions]
        place = self._count % _MOST_SETS
        self._times_s[place], self._values[:, place] = unix_s, column
        self._count += 1

    def read(self, signals: Sequence[str], buckets: Buckets) -> list[dict[str, Any] | None]:
        """Each signal's `minimum` and `maximum` in each bucket, and the time `since_s` which they are whole."""
        places = np.arange(max(0, self._count - _MOST_SETS), self._count) % _MOST_SETS
        times_s = self._times_s[places]
        # Half a microsecond early, or rounding would put a set that is on an edge to either side of it.
        edges = np.searchsorted(
            times_s, buckets.start_s - 5e-7 + buckets.step_s * np.arange(buckets.length + 1)
        )
        filled = np.flatnonzero(np.diff(edges))
        places, starts = places[edges[0] : edges[-1]], edges[filled] - edges[0]

        def course(track: _Track) -> dict[str, Any]:
            values, ends = self._values[track.row, places], np.full((2, buckets.length), np.nan, np.float32)
            ends[:, filled] = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
            return {"since_s": max(track.since_s, times_s[0]), "minimum": ends[0], "maximum": ends[1]}

        tracks = map(self._tracks.get, signals)
        return [course(track) if track and self._count else None for track in tracks]

    @property
    def _latest_s(self) -> float:
        return float(self._times_s[(self._count - 1) % _MOST_SETS]) if self._count else -math.inf

    def _find_sources(self, tables: Sequence[SignalTable]) -> list[_Source]:
        found: dict[tuple[SignalTable, str], list[tuple[int, int]]] = {}
        for signal, track in self._tracks.items():
            subject, _, quantity = signal.rpartition("/")
            for table in tables:
                if quantity in table.quantities and subject in table.subjects:
                    found.setdefault((table, quantity), []).append((table.subjects.index(subject), track.row))
        return [_Source(*key, *np.transpose(pairs)) for key, pairs in found.items()]
