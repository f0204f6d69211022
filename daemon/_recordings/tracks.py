"""The series of a recording, gathered into one track for each PMU."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phasord.daemon._recordings.columns import PHASOR_ROLES, WORD_ROLES, Column, Columns
from phasord.daemon._recordings.spool import Series
from phasord.grid._input.errors import InputError, Problem
from phasord.kernels._jit import Bools, Floats, Ints

_log = logging.getLogger(__name__)
_ROWS_SAMPLED = 200
# Angles in radians stay within a turn, and jump by nearly one where they wrap round.
_TURN_RAD, _WRAP_RAD = 6.3, 5.5


class PmuLabel(NamedTuple):
    """What a recording says of a PMU; -1 stands for a number that it does not give."""

    stream: int = -1
    idcode: int = -1
    station: str = ""


class Part(NamedTuple):
    """The columns that a series holds, each with its slot."""

    series: Series
    slots: dict[Column, int]


@dataclass(frozen=True)
class Track:
    """One PMU. It has the columns in which it has any value."""

    label: PmuLabel
    parts: list[Part]

    @cached_property
    def columns(self) -> Columns:
        found = dict.fromkeys(column for part in self.parts for column in part.slots)
        return Columns(sorted(found, key=lambda column: column.position))

    def largest(self, role: str) -> float:
        """The greatest size of a value in the first such column; NaN if there is none."""
        column = self.columns.first(role)
        sizes = [
            series.largest[slots[column]] * column.scale
            for series, slots in self.parts
            if column in slots and column
        ]
        return float(max(sizes, default=np.nan))

    def sample(self, column: Column | None) -> Floats:
        """Some of its values, from all through the recording."""
        for series, slots in self.parts:
            if column and column in slots:
                rows = series.rows[:: max(1, len(series.rows) // _ROWS_SAMPLED)]
                return series.spool.take(rows, [slots[column]])[:, 0] * column.scale
        return np.zeros(0)

    def read(self, times_ns: Ints) -> tuple[Bools, dict[Column, Floats]]:
        """Whether it has a row at each of a run of its stream's times, and its values, in SI units and polar."""
        has_row = np.zeros(len(times_ns), np.bool_)
        values = {column: np.full(len(times_ns), np.nan) for column in self.columns.used}
        for series, slots in self.parts:
            own = slice(*np.searchsorted(series.times_ns, [times_ns[0], times_ns[-1] + 1]))
            places = np.searchsorted(times_ns, series.times_ns[own])
            has_row[places] = True
            taken = series.spool.take(series.rows[own], list(slots.values()))
            for column, cells in zip(slots, taken.T, strict=True):
                values[column][places] = cells if column.is_imaginary else cells * column.scale
        for first, second in self.columns.pairs():
            if second.is_imaginary:
                real, imaginary = values[first], values[second] * first.scale
                values[first], values[second] = np.hypot(real, imaginary), np.arctan2(imaginary, real)
        return has_row, values


def gather_tracks(
    path: Path, parts: Iterable[tuple[PmuLabel, Part]], default_idcode: int, default_station: str
) -> list[Track]:
    by_label: dict[PmuLabel, list[Part]] = defaultdict(list)
    for label, (series, slots) in parts:
        if filled := {column: slot for column, slot in slots.items() if not np.isnan(series.largest[slot])}:
            by_label[label].append(Part(series, filled))
    tracks = _with_angle_unit(path, _joined_if_renamed(by_label))
    if not any(track.columns.having(*PHASOR_ROLES, "frequency") for track in tracks):
        raise InputError(Problem("the magnitude and frequency columns hold no values", path))
    tracks = [each for track in tracks for each in _by_station(track)]
    return [
        replace(track, label=_completed(track.label, number, len(tracks), default_idcode, default_station))
        for number, track in enumerate(tracks, 1)
    ]


def _joined_if_renamed(by_label: dict[PmuLabel, list[Part]]) -> list[Track]:
    """A block that was renamed is still one PMU. Two that report at the same times are not."""
    pmus: dict[PmuLabel, list[Part]] = {}
    first_labels: dict[tuple[int, int], PmuLabel] = {}
    for label, parts in by_label.items():
        first = first_labels.setdefault((label.stream, label.idcode), label)
        is_renamed = label.idcode >= 0 and not any(
            np.isin(parts[0].series.times_ns, earlier.series.times_ns).any()
            for earlier in pmus.get(first, [])
        )
        pmus.setdefault(first if is_renamed else label, []).extend(parts)
    return [Track(label, parts) for label, parts in pmus.items()]


def _with_angle_unit(path: Path, tracks: list[Track]) -> list[Track]:
    """Angles with no unit are degrees, unless they wrap round at a radian's full turn."""
    unstated = [
        (column, series.largest[slot], series.largest_step[slot])
        for track in tracks
        for series, slots in track.parts
        for column, slot in slots.items()
        if column.role == "angle" and not (column.unit or column.is_imaginary)
    ]
    unit = "deg"
    if 0 < max((largest for _, largest, _ in unstated if np.isfinite(largest)), default=0) < _TURN_RAD:
        if any(step > _WRAP_RAD for *_, step in unstated):
            _log.info("%s: the angles wrap round at 2 pi, so they are radians", path)
            unit = "rad"
        else:
            _log.warning(
                "%s: taking the angles as degrees, though all are small; if not, give --column '%s=angle::rad'",
                path,
                unstated[0][0].title,
            )
    changes = {column: replace(column, unit=unit) for column, *_ in unstated}
    return [
        _with_columns(track, {old: changes.get(old, old) for old in track.columns.used}) for track in tracks
    ]


def _with_columns(track: Track, changes: dict[Column, Column]) -> Track:
    """With only these columns, each in its new form."""
    parts = [
        Part(series, {changes[old]: slot for old, slot in slots.items() if old in changes})
        for series, slots in track.parts
    ]
    return replace(track, parts=[part for part in parts if part.slots])


def _by_station(track: Track) -> list[Track]:
    """PMUs side by side: each column names its station, or its title starts like that of its PMU's frequency."""
    named = list(dict.fromkeys(column.station for column in track.columns.used if column.station))
    stations = named or list(dict.fromkeys(column.name for column in track.columns.having("frequency")))
    if not named and len(stations) < 2:
        return [track]
    owned: dict[str, dict[Column, Column]] = {station: {} for station in stations}
    for column in track.columns.used:
        owners = (
            [column.station] if column.station else [each for each in owned if column.name.startswith(each)]
        )
        shared = stations if column.role in (*WORD_ROLES, "nominal_hz", "rate_hz") else stations[:1]
        for station in [max(owners, key=len)] if owners else shared:
            name = column.name if column.station else column.name.removeprefix(station).lstrip("-_:. ")
            owned[station][column] = replace(column, name=name, station="")
    return [
        replace(_with_columns(track, changes), label=_of_station(track.label, station, bool(named)))
        for station, changes in owned.items()
    ]


def _of_station(label: PmuLabel, station: str, may_be_idcode: bool) -> PmuLabel:
    is_idcode = may_be_idcode and station.isdecimal() and int(station) <= 0xFFFF
    return label._replace(idcode=int(station) if is_idcode else -1, station=station)


def _completed(
    label: PmuLabel, number: int, count: int, default_idcode: int, default_station: str
) -> PmuLabel:
    """PMUs with no IDCODE share the file's stream; several of them are 101, 102 and so on in stream 1."""
    stream = next(code for code in (label.stream, label.idcode, default_idcode) if code >= 0)
    idcode = label.idcode if label.idcode >= 0 else stream if count == 1 else (100 * stream + number) % 65535
    return PmuLabel(stream, idcode, label.station or default_station)
