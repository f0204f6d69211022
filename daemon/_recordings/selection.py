"""Which files, and which stretch of time, a command is to read: folders, `--from` and `--to`."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import chain, islice
from pathlib import Path

from phasord.daemon._recordings.comtrade_files import configuration_of
from phasord.daemon._recordings.frames import TableOptions, holds_recording
from phasord.daemon._recordings.merge import Arrival, merge_recordings
from phasord.daemon._timeline import Timeline
from phasord.grid._input.errors import InputError, Problem
from phasord.grid._input.times import Span, parse_span, unix_ns
from phasord.grid._wording import listed
from phasord.protocol._envelope import is_data

_log = logging.getLogger(__name__)
_RECORDER_NAME = re.compile(r"([^.]+\.)?(\d{8}T\d{6}_\d{3})Z(-\d+)?\.c37")
_DATE_IN_NAME = re.compile(
    r"(?<!\d)(19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d([-_ T.:h]?\d)*Z?|(?<!\d)1\d{9}(?!\d)"
)
_CLIPS = "clips"


def select_arrivals(
    paths: Sequence[Path], options: TableOptions, start: str | None = None, end: str | None = None
) -> Iterator[Arrival]:
    """The frames of files and folders in time order, from `start` up to `end`, as a person writes those."""
    zone = options.zone or UTC
    parse_span(start, None, origin_ns=0, zone=zone)  # a mistake is told before any file is read
    files, options = _with_folders(paths, options)
    if start is None and end is None:
        return merge_recordings(files, options)
    starts_ns = {file: start_ns for file in files if (start_ns := _start_in_name_ns(file)) is not None}
    if len(starts_ns) == len(files):
        span = parse_span(start, end, origin_ns=min(starts_ns.values()), zone=zone)
        return _within(merge_recordings(_overlapping(starts_ns, span), options), span)
    arrivals = merge_recordings(files, options)
    first = list(islice(arrivals, 1))
    span = parse_span(start, end, origin_ns=first[0].time_ns if first else 0, zone=zone)
    return _within(chain(first, arrivals), span)


def _with_folders(paths: Sequence[Path], options: TableOptions) -> tuple[list[Path], TableOptions]:
    """Tables of one folder whose names differ only in a date are one PMU's, and share its IDCODE and name."""
    files: list[Path] = []
    identities: dict[Path, tuple[int, str]] = {}
    idcodes: dict[tuple[Path, str], int] = {}
    for path in _once_each(paths):
        for file in _recordings_in(path, bool(options.columns)) if path.is_dir() else [path]:
            stem = file.name.split(".")[0]
            name = file.name if file is path else _DATE_IN_NAME.sub("", file.name)
            idcode = idcodes.setdefault((file.parent, name), options.idcode + len(idcodes))
            station = stem if file is path else name.split(".")[0].strip("-_ ") or file.resolve().parent.name
            identities[file] = idcode, station
            files.append(file)
    return files, replace(options, identities=identities)


def _once_each(files: Sequence[Path]) -> list[Path]:
    """A COMTRADE record is read by its configuration, so its other files are left out beside that."""
    given = set(files)
    return [file for file in files if configuration_of(file) not in given]


def _recordings_in(folder: Path, has_mapped_columns: bool) -> list[Path]:
    """With those of its subfolders, but not a recorder's clips, which repeat its files."""
    files = [
        file
        for file in sorted(folder.rglob("*"))
        if file.is_file() and not any(part.startswith((".", "~$")) for part in file.relative_to(folder).parts)
    ]
    recorders = {file.parent for file in files if _RECORDER_NAME.fullmatch(file.name)}
    files = _once_each(
        [file for file in files if not (file.parent.name == _CLIPS and file.parent.parent in recorders)]
    )
    found = [file for file in files if holds_recording(file, has_mapped_columns)]
    if others := [str(file.relative_to(folder)) for file in sorted(set(files) - set(found))]:
        _log.warning("%s: passing over %s, in which no recording was found", folder, listed(others))
    if not found:
        raise InputError(Problem("this folder holds no recording", folder))
    return found


def _start_in_name_ns(file: Path) -> int | None:
    if not (match := _RECORDER_NAME.fullmatch(file.name)):
        return None
    try:
        return unix_ns(datetime.strptime(match[2], "%Y%m%dT%H%M%S_%f"))
    except ValueError:  # in a leap second
        return None


def _overlapping(starts_ns: dict[Path, int], span: Span) -> list[Path]:
    """A recorder's file ends where its next begins, so most of a long folder need not be opened."""

    def run_of(file: Path) -> tuple[Path, str]:
        return file.parent, "".join(file.name.split(".")[:-2])

    latest_ns: dict[tuple[Path, str], int] = {}
    for file, start_ns in starts_ns.items():
        if start_ns <= span.start_ns - 10**6:  # a name is cut to the millisecond
            latest_ns[run_of(file)] = max(start_ns, latest_ns.get(run_of(file), 0))
    files = [
        file
        for file, start_ns in starts_ns.items()
        if latest_ns.get(run_of(file), 0) <= start_ns < span.end_ns
    ]
    return files or [min(starts_ns, key=lambda file: starts_ns[file])]


def _within(arrivals: Iterable[Arrival], span: Span) -> Iterator[Arrival]:
    """Configurations from before the span come at its start."""
    earlier: list[Arrival] = []
    has_data, nearest_ns = False, 0
    for arrival in arrivals:
        nearest_ns = arrival.time_ns
        if arrival.time_ns >= span.end_ns:
            break
        if arrival.time_ns >= span.start_ns:
            yield from (each._replace(time_ns=arrival.time_ns) for each in earlier)
            earlier.clear()
            has_data = True
            yield arrival
        elif not is_data(arrival.frame):
            earlier.append(arrival)
    if not has_data:
        side = "next" if nearest_ns >= span.end_ns else "last"
        nearest = f"; the {side} is at {Timeline().format(nearest_ns)}" if nearest_ns else ""
        raise InputError(f"the recordings hold no frame between --from and --to{nearest}")
