"""What the channels of a COMTRADE record hold, by the phasor schema that GSF's writer follows.

An analog's phase field has two letters: the phase, then `m` and `a` for magnitude and angle, or `r` and `i`.
`F` is frequency and `dF` ROCOF. The status channels `T1` to `T16` are the time quality, and each run from `S0`
to `SF` is a PMU's STAT, lowest bit first. Names may be `station:channel`. Where the phase fields say nothing,
the names and units are read as a table's titles are.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from phasord.daemon._recordings.columns import MEASURED_ROLES, PHASOR_ROLES, Column, Columns, role_of_unit
from phasord.daemon._recordings.table_columns import ColumnOptions, check_columns
from phasord.daemon._recordings.titles import kind_of_phasor, pair_leftovers, read_title
from phasord.grid._input.errors import InputError, Problem
from phasord.kernels._jit import Floats

_PARTS = {"m": ("a", "polar"), "r": ("i", "rectangular")}
_RATES = {"f": "frequency", "df": "rocof"}
_RATE_ENDING = re.compile(r"[-_:. ]*(?<![a-z])(fq|df|f|freq(uency)?|dfreq|rocof|df/?dt)$", re.IGNORECASE)
_TIME_QUALITY = [f"T{bit + 1}" for bit in range(16)]
_STAT = [f"S{bit:X}" for bit in range(16)]


class RecordChannels:
    def __init__(self, cfg: Any, options: ColumnOptions, path: Path) -> None:
        analogs = _analog_columns(cfg.analog_channels, options, path)
        words = list(_status_columns(cfg.status_channels, len(cfg.analog_channels)))
        self._analog_count = len(cfg.analog_channels)
        self.columns = _with_stations([*analogs, *words])

    def values(self, analogs: Floats, bits: Floats) -> Iterator[Floats]:
        """Those of each column, from the record's channels."""
        for column in self.columns:
            bit = column.position - self._analog_count
            if bit < 0:
                yield analogs[column.position]
            else:
                yield bits[bit] if column.role == "bit" else 2.0 ** np.arange(16) @ bits[bit : bit + 16]


def _analog_columns(channels: list[Any], options: ColumnOptions, path: Path) -> list[Column]:
    found = [_by_name(position, channel) for position, channel in enumerate(channels)]
    for first, second, form in _pairs_by_phase(channels):
        name = _phasor_name(found[first], found[second])
        kind = kind_of_phasor(name, channels[first].uu)
        unit = channels[second].uu or ("rad" if form == "polar" else "")
        found[first] = Column(first, channels[first].name, kind, name, channels[first].uu, form)
        found[second] = Column(second, channels[second].name, "angle", name, unit, form)
    told = options.apply(found)
    found = pair_leftovers(found, told)
    if not Columns(found).having("angle") and any(role_of_unit(each.uu) in PHASOR_ROLES for each in channels):
        message = (
            "this COMTRADE record holds waveforms, or magnitudes with no angles; phasord reads records of "
            "phasors. Export the synchrophasors from the recorder instead"
        )
        raise InputError(Problem(message, path))
    check_columns(Columns(found), [channel.name for channel in channels], options)
    return [
        column
        if column.role in (*MEASURED_ROLES, "stat", "digital", "bit")
        else replace(column, role="analog", name=column.title)
        for column in found
        if column.role != "ignore" or column.position not in told
    ]


def _by_name(position: int, channel: Any) -> Column:
    unit_role = role_of_unit(channel.uu)
    if role := _RATES.get(channel.ph.casefold(), unit_role if unit_role in _RATES.values() else None):
        return Column(position, channel.name, role, _RATE_ENDING.sub("", channel.name), channel.uu)
    return read_title(position, f"{channel.name} [{channel.uu}]" if channel.uu else channel.name)


def _pairs_by_phase(channels: list[Any]) -> Iterator[tuple[int, int, str]]:
    """The n-th magnitude of a phase goes with its n-th angle: their names need not be alike."""
    places: dict[tuple[str, str], list[int]] = {}
    for position, channel in enumerate(channels):
        if match := re.fullmatch(r"([A-Z0-2+-])([mari])", channel.ph, re.IGNORECASE):
            places.setdefault((match[1].upper(), match[2].lower()), []).append(position)
    for (phase, part), firsts in places.items():
        other, form = _PARTS.get(part, ("", ""))
        seconds = places.get((phase, other), [])
        first_names, second_names = ([_stem(channels[at]) for at in each] for each in (firsts, seconds))
        if len(firsts) == len(seconds):
            if sorted(first_names) == sorted(second_names):  # where they are alike, they know better
                firsts, seconds = (
                    sorted(each, key=lambda at: _stem(channels[at])) for each in (firsts, seconds)
                )
            yield from ((first, second, form) for first, second in zip(firsts, seconds, strict=True))


def _stem(channel: Any) -> str:
    return _by_name(0, channel).name.casefold()


def _phasor_name(first: Column, second: Column) -> str:
    pair = pair_leftovers([replace(first, position=0), replace(second, position=1)])
    return pair[0].name if pair[0].name.casefold() == pair[1].name.casefold() else first.name


def _status_columns(channels: list[Any], first_position: int) -> Iterator[Column]:
    phases = [channel.ph.upper() for channel in channels]
    bit = 0
    while bit < len(channels):
        name, run = channels[bit].name, phases[bit : bit + 16]
        if run in (_TIME_QUALITY, _STAT):
            role = "stat" if run == _STAT else "time_quality"
            owner = name.rpartition(":")[0] if run == _STAT else ""
            yield Column(first_position + bit, f"{run[0]} to {run[-1]}", role, owner)
            bit += 16
        else:
            # GSF gives all sixteen bits of a word its name.
            neighbours = [each.name for each in channels[max(0, bit - 1) : bit + 2]]
            is_of_word = re.fullmatch("B[0-9A-F]", run[0]) and neighbours.count(name) > 1
            yield Column(first_position + bit, name, "bit", f"{name} {run[0]}" if is_of_word else name)
            bit += 1


def _with_stations(columns: list[Column]) -> list[Column]:
    """If every phasor is named `station:channel`, those are the PMUs."""
    phasors = Columns(columns).having(*PHASOR_ROLES)
    if not phasors or not all(":" in column.name for column in phasors):
        return columns
    stations = list(dict.fromkeys(column.name.rpartition(":")[0].strip() for column in phasors))
    placed = []
    for column in columns:
        owners = [each for each in stations if re.match(rf"{re.escape(each)}\s*(:|$)", column.name)]
        peers = Columns(columns).having(column.role) if column.role in ("stat", *_RATES.values()) else []
        if owners:
            station = max(owners, key=len)
            column = replace(column, station=station, name=column.name.removeprefix(station).lstrip(": "))
        elif len(peers) == len(stations):  # they come in the order of the PMUs
            column = replace(column, station=stations[peers.index(column)])
        placed.append(column)
    return placed
