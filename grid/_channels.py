"""The channel map: which channel of which PMU measures what, and where.

The map's rows name *channels*. Estimators see *points*: a point is one positive-sequence phasor,
given by a single channel or combined from three phases.
"""

import logging
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TextIO

import numpy as np
from pydantic import Field, field_validator, model_validator

from phasord.grid._input.errors import InputError, Problems
from phasord.grid._input.tables import Row, read_rows, write_table
from phasord.grid._network import Network
from phasord.grid._wording import counted, listed
from phasord.kernels._jit import Bools, Floats, Ints

MAX_CHANNELS = 500_000

_log = logging.getLogger(__name__)
_ON_A_BRANCH = ("current", "breaker", "tap")


class Channel(Row):
    """One row of `channels.csv`."""

    pmu: str = Field(description="The PMU block's IDCODE, or its station name")
    channel: str = Field(description="The channel's name in the PMU's configuration")
    kind: Literal[
        "voltage", "current", "injection", "generator", "breaker", "tap", "field_voltage", "mechanical_power"
    ] = Field(description="What it measures")
    bus: int = Field(description="The bus at which it measures: its number or its name")
    to_bus: int | None = Field(
        None, description="The far end of the branch, for `current`, `breaker` and `tap`"
    )
    circuit: str = Field("1", description="Which of several parallel branches")
    unit: str = Field("1", description="Which of a bus's generators")
    phase: Literal["a", "b", "c"] | None = Field(None, description="Empty for positive sequence")
    accuracy_class: float | Literal["5P"] = Field(
        0.5,
        alias="class",
        ge=0,
        le=20,
        description="Bound on the steady error, in per cent and in centiradians; `5P` for a protection core",
    )
    sigma: float = Field(0.001, ge=0, lt=1, description="Random noise as a fraction of the reading")
    gain: float = Field(1.0, description="Multiplies the reading")
    shift_deg: float = Field(0.0, description="Is added to the reading's angle")
    source: str | None = Field(
        None, description="The source's name, where two have a PMU of this IDCODE or name"
    )
    rating_a: float | None = Field(
        None, gt=0, description="A current transformer's primary rating. Its errors grow at a lighter load"
    )

    @property
    def class_percent(self) -> float:
        """The class as a number. A 5P core may err by 1 % at its rating."""
        return 1.0 if self.accuracy_class == "5P" else self.accuracy_class

    @field_validator("accuracy_class", mode="wrap")
    @classmethod
    def _number_or_protection(cls, value: object, as_number: Callable[[object], float]) -> float | str:
        """A nameplate adds the accuracy limit factor, as in 5P20, which matters only in a fault."""
        return "5P" if isinstance(value, str) and re.fullmatch(r"5P\d*", value.upper()) else as_number(value)

    @field_validator("pmu", "circuit", "unit")
    @classmethod
    def _as_typed(cls, text: str) -> str:
        """Spreadsheets turn 7 into 7.0 in a column that has empty cells."""
        whole = text.removesuffix(".0").removesuffix(",0")
        return str(int(whole)) if whole.isdecimal() and whole != text else text

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.kind in _ON_A_BRANCH and self.to_bus is None:
            raise ValueError(f"a {self.kind} channel needs `to_bus`, the far end of its branch")
        if self.phase and self.kind.upper() not in PointKind.__members__ and self.kind != "breaker":
            raise ValueError(f"a {self.kind} channel has no phase; leave `phase` empty")
        is_current = self.kind in ("current", "injection", "generator")
        if not is_current and (self.rating_a or self.accuracy_class == "5P"):
            raise ValueError(
                f"`rating_a` and class 5P describe current transformers, not a {self.kind} channel"
            )
        if self.gain == 0:
            raise ValueError("a gain of 0 erases the reading; leave `gain` empty for none")
        return self


class PointKind(IntEnum):
    """What a mapped phasor measures."""

    VOLTAGE = 0
    CURRENT = 1
    """Into the branch."""
    INJECTION = 2
    """Into the network."""
    GENERATOR = 3
    """Out of the machine."""


@dataclass(frozen=True, eq=False)
class Points:
    """The phasor measurements, as parallel arrays. Positions are -1 where they do not apply."""

    kind: Ints
    bus_position: Ints
    branch_position: Ints
    at_from_end: Bools
    generator_position: Ints
    accuracy_class: Floats
    sigma: Floats
    """Of the positive-sequence phasor: three phases average their noise down by sqrt(3)."""
    channel_rows: Ints
    """Shape (points, 3): the rows of `ChannelMap.channels` for phases a, b, c; or one row, -1, -1."""
    pmu_position: Ints
    """Into `ChannelMap.pmus`."""
    rating_a: Floats | None = None
    """NaN where the map gives none."""
    is_protection: Bools | None = None
    """It comes from a core of class 5P."""

    def __len__(self) -> int:
        return len(self.kind)


class Signals(NamedTuple):
    """The mapped channels of one kind that are not phasors."""

    channel_row: Ints
    position: Ints
    """Of the branch (breakers, taps) or the generator."""
    bus_position: Ints


@dataclass(frozen=True, eq=False)
class ChannelMap:
    """The rows of a channel map, placed in a network."""

    channels: tuple[Channel, ...]
    pmus: tuple[tuple[str | None, str], ...]
    """Each distinct (`source`, `pmu`) of the rows."""
    points: Points
    breakers: Signals
    taps: Signals
    field_voltages: Signals
    mechanical_powers: Signals
    unfilled: tuple[str, ...] = ()
    """The channels whose rows were left out for want of a `bus` or a `to_bus`, as in "7/VA"."""


def read_channels(path: Path | str, network: Network) -> ChannelMap:
    """Read a channel map. Raises `InputError` with all its faults.

    Buses may be given by name. Rows whose place is not filled in yet are left out, with a warning.
    """
    problems = Problems(Path(path))
    rows, unfilled = read_channel_rows(Path(path), problems, network.bus_number)
    if unfilled and not rows and not problems:
        problems.add("no row is filled in; give each channel its `bus`, and each current its `to_bus`")
    try:
        channels = _build(rows, network, problems)
    except InputError:
        # The file has to be edited anyway, so the rows that lack only their far end are worth a line each.
        for row in (row for row in unfilled if row.has_bus):
            problems.add("this channel needs `to_bus`, the far end of its branch", row.line)
        problems.raise_any()
        raise
    if unfilled:
        where = listed([f"{row.label} on line {row.line}" for row in unfilled], 5)
        _log.warning(
            "%s: leaving out %s with no `bus` or `to_bus`: %s", path, counted(len(unfilled), "row"), where
        )
    return replace(channels, unfilled=tuple(row.label for row in unfilled))


class _Unfilled(NamedTuple):
    line: int
    label: str
    has_bus: bool


def read_channel_rows(
    path: Path, problems: Problems, bus_number: Callable[[str], int]
) -> tuple[list[tuple[int, Channel]], list[_Unfilled]]:
    unfilled = []

    def leave_out(line: int, values: dict[str, Any]) -> bool:
        lacks_end = values.get("kind") in _ON_A_BRANCH and "to_bus" not in values
        if is_unfilled := {"pmu", "channel"} <= values.keys() and ("bus" not in values or lacks_end):
            unfilled.append(_Unfilled(line, f"{values['pmu']}/{values['channel']}", "bus" in values))
        return is_unfilled

    rows = read_rows(path, Channel, problems, MAX_CHANNELS, bus_number=bus_number, leave_out=leave_out)
    return rows, unfilled


def map_channels(channels: Iterable[Channel], network: Network) -> ChannelMap:
    """The same as `read_channels`, for rows made in code."""
    rows = list(enumerate(channels, start=1))
    if len(rows) > MAX_CHANNELS:
        raise InputError(f"more than the limit of {MAX_CHANNELS:,} channels")
    return _build(rows, network, Problems())


def write_channels(file: TextIO, channels: Sequence[Channel]) -> None:
    """Write the required columns, and those that some row sets."""
    fields = {
        name: field.alias or name
        for name, field in Channel.model_fields.items()
        if field.is_required() or any(name in channel.model_fields_set for channel in channels)
    }
    cells = (
        [getattr(row, name) if name in row.model_fields_set else None for name in fields] for row in channels
    )
    write_table(file, list(fields.values()), cells)


def repeated_points(channels: ChannelMap, network: Network) -> list[str]:
    """A warning for each place that one PMU measures twice, as by three phases and their positive sequence."""
    points, places = channels.points, dict[tuple[int, ...], list[int]]()
    columns = (
        points.pmu_position,
        points.kind,
        points.bus_position,
        points.branch_position,
        points.generator_position,
    )
    for point, place in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        places.setdefault(place, []).append(point)
    warnings = []
    for (*_, branch, _), found in places.items():
        if len(found) > 1:
            leads = [channels.channels[row] for row in points.channel_rows[found, 0].tolist()]
            on_branch = f" on {network.branch_names[branch]}" if branch >= 0 else ""
            warnings.append(
                f"PMU {leads[0].pmu} measures the {leads[0].kind} at bus {leads[0].bus}{on_branch} more than "
                f"once: {listed([lead.channel for lead in leads])}. Unless each has its own instrument "
                "transformer, map only one, or a shared error passes for agreement; or check `to_bus` and `circuit`"
            )
    return warnings


class _Place(NamedTuple):
    bus: int
    branch: int
    generator: int


def _locate(channel: Channel, network: Network) -> _Place:
    bus = network.find_bus(channel.bus)
    if channel.kind.upper() in PointKind.__members__ and network.buses.base_kv[bus] <= 0:
        raise InputError(
            f"bus {channel.bus} has no base kV; set it in the network file, or set `default_base_kv`"
        )
    if channel.kind in _ON_A_BRANCH and channel.to_bus is not None:
        return _Place(bus, network.find_branch(channel.bus, channel.to_bus, channel.circuit), -1)
    if channel.kind in ("generator", "field_voltage", "mechanical_power"):
        return _Place(bus, -1, network.find_generator(channel.bus, channel.unit))
    return _Place(bus, -1, -1)


def _build(rows: list[tuple[int, Channel]], network: Network, problems: Problems) -> ChannelMap:
    if not rows and not problems:
        problems.add("no channel is mapped; add a row for each channel to use")
    places: dict[int, _Place] = {}
    first_lines: dict[tuple[object, ...], int] = {}
    for row, (line, channel) in enumerate(rows):
        # One breaker bit may serve two branches, but one phasor cannot be two measurements.
        identity = (channel.source, channel.pmu, channel.channel.casefold())
        if channel.kind.upper() in PointKind.__members__ and first_lines.setdefault(identity, line) != line:
            problems.add(
                f"{channel.pmu}/{channel.channel} is already mapped on line {first_lines[identity]}", line
            )
            continue
        try:
            places[row] = _locate(channel, network)
        except InputError as error:
            problems.add(str(error), line)
    groups = _group_phases(rows, places, problems)
    problems.raise_any()
    channels = tuple(channel for _, channel in rows)
    pmus = tuple(dict.fromkeys((channel.source, channel.pmu) for channel in channels))

    def signals(kind: str) -> Signals:
        found = [
            (row, max(place[1:]), place.bus) for row, place in places.items() if channels[row].kind == kind
        ]
        return Signals(*np.array(found, np.int64).reshape(-1, 3).T.copy())

    points = _points(groups, channels, places, pmus, network)
    return ChannelMap(
        channels,
        pmus,
        points,
        signals("breaker"),
        signals("tap"),
        signals("field_voltage"),
        signals("mechanical_power"),
    )


def _group_phases(
    rows: list[tuple[int, Channel]], places: dict[int, _Place], problems: Problems
) -> list[list[int]]:
    """The rows behind each point. A PMU's second set of three phases at one place is a second point."""
    groups: list[list[int]] = []
    phased: dict[tuple[object, ...], list[list[int]]] = {}
    for row, place in places.items():
        channel = rows[row][1]
        if channel.kind.upper() not in PointKind.__members__:
            continue
        if channel.phase is None:
            groups.append([row, -1, -1])
            continue
        phase = "abc".index(channel.phase)
        sets = phased.setdefault((channel.source, channel.pmu, channel.kind, place), [])
        if all(group[phase] >= 0 for group in sets):
            sets.append([-1, -1, -1])
            groups.append(sets[-1])
        next(group for group in sets if group[phase] < 0)[phase] = row
    for group in (group for sets in phased.values() for group in sets if -1 in group):
        line, channel = rows[max(group)]
        missing = " and ".join(phase for phase, row in zip("abc", group, strict=True) if row < 0)
        problems.add(
            f"phase {missing} of this {channel.kind} is missing; map all three, or leave `phase` empty and "
            "use `shift_deg` to let one phase stand for the positive sequence",
            line,
        )
    return groups


def _points(
    groups: list[list[int]],
    channels: tuple[Channel, ...],
    places: dict[int, _Place],
    pmus: tuple[tuple[str | None, str], ...],
    network: Network,
) -> Points:
    rows = np.array(groups, np.int64).reshape(-1, 3)
    leads = [channels[row] for row in rows[:, 0].tolist()]
    bus, branch, generator = (
        np.array([places[row] for row in rows[:, 0].tolist()], np.int64).reshape(-1, 3).T.copy()
    )
    used = rows >= 0
    classes = np.array([channel.class_percent for channel in channels])[rows] * used
    sigmas = np.array([channel.sigma for channel in channels])[rows] * used
    ratings_a = np.array([channel.rating_a or np.nan for channel in channels])[rows]
    pmu_positions = {pmu: position for position, pmu in enumerate(pmus)}
    return Points(
        kind=np.array([PointKind[lead.kind.upper()] for lead in leads], np.int64),
        bus_position=bus,
        branch_position=branch,
        at_from_end=np.append(network.branches.from_position, -1)[branch] == bus,
        generator_position=generator,
        accuracy_class=classes.max(axis=1),
        sigma=np.linalg.norm(sigmas, axis=1) / used.sum(axis=1),
        channel_rows=rows,
        pmu_position=np.array([pmu_positions[lead.source, lead.pmu] for lead in leads], np.int64),
        rating_a=np.fmax.reduce(np.where(used, ratings_a, np.nan), axis=1),
        is_protection=(np.array([channel.accuracy_class == "5P" for channel in channels])[rows] & used).any(
            axis=1
        ),
    )
