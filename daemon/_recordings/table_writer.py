"""Data frames as a table with one row per PMU and frame, which `replay` reads back."""

import cmath
import math
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, TextIO

import orjson

from phasord.daemon._names import distinct_names
from phasord.daemon._timeline import Timeline
from phasord.grid._input.errors import InputError
from phasord.grid._input.tables import write_table
from phasord.protocol import Configuration, DataFrame, PmuConfiguration, PmuData

MAX_COLUMNS = 16_384
"""As many as a spreadsheet shows."""

_FIXED = (
    "time",
    "stream",
    "idcode",
    "station",
    "rate_hz",
    "nominal_hz",
    "time_quality",
    "stat",
    "frequency_hz",
    "rocof_hz_s",
)


def write_table_recording(file: TextIO, frames: Iterable[DataFrame]) -> None:
    """PMUs share the columns of channels that have the same name, and leave the others empty."""
    positions = {title: position for position, title in enumerate(_FIXED)}
    places: dict[int, tuple[Configuration, list[list[int]]]] = {}
    format_time = Timeline().format
    # The header must name every channel, and the last frame may bring a new one: the rows wait on disk.
    with tempfile.TemporaryFile() as spool:
        for frame in frames:
            configuration = frame.configuration
            if frame.idcode not in places or places[frame.idcode][0] is not configuration:
                places[frame.idcode] = configuration, [_place(pmu, positions) for pmu in configuration.pmus]
            time = format_time(frame.stamp.time_ns(configuration.time_base))
            rate_hz = configuration.data_rate if configuration.data_rate > 0 else float(configuration.rate_hz)
            for pmu, block, place in zip(
                configuration.pmus, frame.pmus, places[frame.idcode][1], strict=True
            ):
                labels = time, frame.idcode, pmu.idcode, pmu.station, rate_hz, pmu.nominal_hz
                cells = [*labels, frame.stamp.time_quality, *_cells(block)]
                spool.write(orjson.dumps((place, cells), option=orjson.OPT_APPEND_NEWLINE))
        spool.seek(0)
        write_table(file, list(positions), _rows(spool, len(positions)))


def _place(pmu: PmuConfiguration, positions: dict[str, int]) -> list[int]:
    """The column of each of a PMU's cells. New ones are added to `positions`."""
    titles = list(_FIXED)
    for name, phasor in zip(
        distinct_names(channel.name for channel in pmu.phasors), pmu.phasors, strict=True
    ):
        titles += f"{name} magnitude [{'A' if phasor.is_current else 'V'}]", f"{name} angle [deg]"
    titles += [f"{name} [analog]" for name in distinct_names(channel.name for channel in pmu.analogs)]
    for number, word in enumerate(pmu.digitals, 1):
        names = "|".join(name.translate(str.maketrans("[]|", "()/")) for name in word.names).rstrip("|")
        titles.append(f"digital_{number} [{names}]" if names else f"digital_{number}")
    place = [positions.setdefault(title, len(positions)) for title in titles]
    if len(positions) > MAX_COLUMNS:
        raise InputError(f"these streams need more than {MAX_COLUMNS:,} columns; decode them without --csv")
    return place


def _cells(block: PmuData) -> list[float]:
    measured = [block.frequency_hz, block.rocof_hz_s]
    for phasor in block.phasors:
        measured += abs(phasor), math.degrees(cmath.phase(phasor))
    # Nine digits hold all that a 32-bit float does.
    return [block.stat, *(float(f"{value:.9g}") for value in (*measured, *block.analogs)), *block.digitals]


def _rows(spool: IO[bytes], width: int) -> Iterator[list[object]]:
    for line in spool:
        row: list[object] = [None] * width
        for position, cell in zip(*orjson.loads(line), strict=True):
            row[position] = cell
        yield row
