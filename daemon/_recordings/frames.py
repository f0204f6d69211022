"""The C37.118 frames of any recording, each with the stream that it belongs to."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

from phasord.daemon._recordings.capture import Flow, is_capture, read_capture
from phasord.daemon._recordings.comtrade_files import configuration_of, is_comtrade
from phasord.grid._input.cells import is_binary_table
from phasord.grid._input.errors import InputError, Problem
from phasord.grid._input.numbers import is_complex
from phasord.grid._input.tables import read_pieces
from phasord.grid._input.text import open_binary
from phasord.grid._input.times import parse_zone
from phasord.protocol import Framer
from phasord.protocol._envelope import frame_idcode, is_data

_log = logging.getLogger(__name__)
_CHUNK_BYTES = 2**18
_MOST_FLOWS = 20_000


@dataclass(frozen=True)
class TableOptions:
    """For tables and COMTRADE records: what the file itself may not say."""

    idcode: int = 1
    nominal_hz: int | None = None
    columns: Sequence[str] = ()
    """The values of `replay --column`."""
    zone: tzinfo | None = None
    identities: Mapping[Path, tuple[int, str]] = field(default_factory=dict)
    """For some files, the IDCODE and the station's name, instead of `idcode` and the file's name."""


def table_options(
    nominal_hz: int | None, columns: Sequence[str] | None, time_zone: str | None
) -> TableOptions:
    """From the options of a command. Raises `InputError`."""
    if nominal_hz not in (None, 50, 60):
        raise InputError(f"--nominal-hz is 50 or 60, not {nominal_hz}")
    zone = parse_zone(time_zone) if time_zone else None
    if time_zone and not zone:
        raise InputError(
            f"--time-zone takes an offset such as UTC-3, or a name such as Europe/Madrid; not {time_zone!r}"
        )
    return TableOptions(nominal_hz=nominal_hz, columns=columns or (), zone=zone)


class Recorded(NamedTuple):
    flow: Flow | None
    """None outside a capture."""
    idcode: int
    """The stream's, also for a configuration that its device sent with the IDCODE 0."""
    frame: bytes


def read_recording(path: Path, table: TableOptions | None = None) -> Iterator[Recorded]:
    """A capture, a raw file or, if `table` is given, a table or a COMTRADE record. The content decides which."""
    if not (start := _start_of(path)):
        raise InputError(Problem("the file is empty, and so holds no frame", path))
    if table and not _begins_with_frames(start):
        if (configuration := configuration_of(path)) and is_comtrade(beside := _start_of(configuration)):
            path, start = configuration, beside
        if is_comtrade(start) or _looks_like_table(start):
            frames = _frames_of_values(path, table, is_comtrade(start))
            yield from (Recorded(None, frame_idcode(frame), frame) for frame in frames)
            return
    found = False
    for recorded in _with_streams(_cut(path, is_capture(start))):
        found = True
        yield recorded
    if not found:
        raise InputError(
            Problem("holds no frame of C37.118-2005 or -2011; expected pcap, pcapng or raw frames", path)
        )


def holds_recording(path: Path, has_mapped_columns: bool) -> bool:
    """Whether a file found in a folder is meant as a recording, be it sound or not."""
    try:
        start = _start_of(path)
        if _begins_with_frames(start) or is_comtrade(start):
            return True
        from phasord.daemon._recordings.table_header import is_header, read_header

        first = next(read_pieces(path, is_header))
        titles = read_header(first).titles
        cells = [cell for row in first.rows[:1] for cell in row[1:]]
        has_numbers = any(is_complex(cell) or (has_mapped_columns and cell[:1].isdigit()) for cell in cells)
        return has_numbers or is_header(first.header) or is_header(titles)
    except InputError:
        return path.suffix.lower() in (".csv", ".tsv", ".xlsx") and path.stat().st_size > 0


def holds_frames(path: Path) -> bool:
    """Whether it is a capture or a raw file, and so has the devices' own IDCODEs."""
    return _begins_with_frames(_start_of(path))


def _start_of(path: Path) -> bytes:
    with open_binary(path) as file:
        return file.read(_CHUNK_BYTES)


def _begins_with_frames(start: bytes) -> bool:
    probe = Framer()
    return is_capture(start) or (not is_comtrade(start) and bool(probe.feed(start) or probe.flush()))


def _looks_like_table(start: bytes) -> bool:
    return is_binary_table(start) or sum(0 < byte < 9 for byte in start[:4096]) < 4


def _frames_of_values(path: Path, options: TableOptions, is_record: bool) -> Iterator[bytes]:
    # Imported here, as the daemon reads only frames.
    from phasord.daemon._recordings.comtrade_record import read_comtrade_tracks
    from phasord.daemon._recordings.table_columns import ColumnOptions
    from phasord.daemon._recordings.table_values import read_table_tracks
    from phasord.daemon._recordings.track_frames import track_frames

    idcode, station = options.identities.get(path, (options.idcode, path.name.split(".")[0]))
    columns = ColumnOptions(options.columns, path)
    if is_record:
        tracks = read_comtrade_tracks(path, idcode, columns, options.zone)
    else:
        tracks = read_table_tracks(path, idcode, station, columns, options.zone)
    return track_frames(path, tracks, options.nominal_hz)


def _cut(path: Path, from_capture: bool) -> Iterator[tuple[Flow | None, bytes]]:
    framers: dict[Flow | None, Framer] = {}
    fruitful = set()
    with open_binary(path) as file:
        raw = ((None, chunk) for chunk in iter(lambda: file.read(_CHUNK_BYTES), b""))
        for flow, data in read_capture(file, path) if from_capture else raw:
            if flow not in framers:
                if len(framers) >= _MOST_FLOWS:
                    raise InputError(
                        Problem(f"over the limit of {_MOST_FLOWS:,} conversations; filter the capture", path)
                    )
                framers[flow] = Framer()
            for frame in framers[flow].feed(data):
                fruitful.add(flow)
                yield flow, frame
    for flow, framer in framers.items():
        yield from ((flow, frame) for frame in framer.flush())
    # The other conversations of a capture are other protocols, not damage.
    _report_damage(
        path, [framer for flow, framer in framers.items() if flow in fruitful or framer.unsupported_frames]
    )


def _with_streams(frames: Iterator[tuple[Flow | None, bytes]]) -> Iterator[Recorded]:
    """Give a frame of IDCODE 0 to the stream of the next data frame on its flow."""
    unowned: dict[Flow | None, list[bytes]] = {}
    for flow, frame in frames:
        idcode = frame_idcode(frame)
        if idcode == 0 and not is_data(frame) and len(unowned.get(flow, ())) < 100:
            unowned.setdefault(flow, []).append(frame)
            continue
        if unowned and is_data(frame):
            yield from (Recorded(flow, idcode, earlier) for earlier in unowned.pop(flow, ()))
        yield Recorded(flow, idcode, frame)
    for flow, rest in unowned.items():
        yield from (Recorded(flow, 0, frame) for frame in rest)


def _report_damage(path: Path, framers: list[Framer]) -> None:
    if skipped := sum(framer.skipped_bytes for framer in framers):
        damaged = sum(framer.damaged_frames for framer in framers)
        _log.warning("%s: skipped %d bytes, with %d damaged frames among them", path, skipped, damaged)
    if unsupported := sum(framer.unsupported_frames for framer in framers):
        _log.warning("%s: skipped %d frames of C37.118.2-2024, an unsupported version", path, unsupported)
