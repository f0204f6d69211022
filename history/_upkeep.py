"""Sealing spools, merging small files, and keeping within the cap. The daemon does this in a worker.

Any step may be cut short by a kill, and nothing is lost or counted twice:

1. A new file is written under another name, synced and renamed. Only then are its sources deleted.
2. Its name follows from its sources, so a step that is done again makes the same file.
3. It lists the files that it replaces. A reader that sees both skips those, and the next merge deletes them.
"""

import fcntl
import os
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phasord.history._folder import (
    DAMAGED,
    DAY_US,
    HOUR_US,
    KINDS,
    MESSAGES,
    MINUTE_US,
    OUTBOX,
    OVERVIEWS,
    RESULTS,
    SECOND_US,
    SIGNALS,
    DamagedFileError,
    Folder,
    Interval,
    StoredFile,
    check_room,
    size_bytes,
)
from phasord.history._parquet import (
    MessageFile,
    ParquetFile,
    SealedFile,
    group_rows,
    row_writer,
    write_messages,
)
from phasord.history._rows import batches, joined_rows, short_digest
from phasord.history._spool import Spool, spooled_messages
from phasord.history._summaries import coarser_overview, first_overview, overview_types
from phasord.history._writer import Policy

RAW_SHARE = 0.7
_SHARES = {SIGNALS: RAW_SHARE, OVERVIEWS[SECOND_US]: 0.15, OVERVIEWS[MINUTE_US]: 0.04, OUTBOX: 0.03}
_OTHER_SHARE = 0.015
"""For the hourly overviews, the damaged files, and each table of results and topic of messages."""
_MERGED_KINDS = (OVERVIEWS[MINUTE_US], OVERVIEWS[HOUR_US], RESULTS, MESSAGES)
_FINEST_FIRST = (SIGNALS, *OVERVIEWS.values())
_MOST_MERGED, _MOST_OF_NEWEST_HOUR = 80, 24
_MESSAGES_DIGEST = "0"
_UNBORN_S = 60.0


class Holdings(NamedTuple):
    """What the folder holds after an upkeep."""

    bytes_by_kind: dict[str, int]
    oldest_us: dict[str, int]
    not_uploaded: int
    """Files that the cap has just taken out of the outbox."""


def keep_up(path: Path, policy: Policy) -> Holdings:
    """Raises OSError, having left all that it could not do for the next time."""
    folder = Folder(path)
    folder.create()
    with folder.locked():
        for partial in path.glob("*/*/*/.*.partial"):
            partial.unlink()
        try:
            for spool in folder.spools():
                _seal_if_ended(folder, spool, policy)
            for kind in _MERGED_KINDS:
                for table in folder.tables(kind):
                    for files in _mergeable(folder.sealed(kind, table, Interval()), policy):
                        _merge(folder, files)
        finally:
            holdings = _prune(folder, policy)  # on a full disk too
    return holdings


def _seal_if_ended(folder: Folder, spool: StoredFile, policy: Policy) -> None:
    with spool.path.open("rb") as file:
        status = os.fstat(file.fileno())
        if not status.st_size and time.time() - status.st_mtime < _UNBORN_S:
            return  # its writer may be about to lock it
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return
        check_room(folder.path, status.st_size)
        with _setting_aside(folder, spool.path):
            seal = _seal_messages if spool.kind == MESSAGES else _seal_signals
            sealed, damaged = seal(folder, spool) if status.st_size else (None, 0)
            if sealed and policy.has_outbox:
                folder.post(sealed, is_lasting=spool.kind == SIGNALS)
            if damaged:
                raise DamagedFileError(f"{damaged} of its records are lost, and the rest are kept")
            spool.path.unlink()


def _seal_messages(folder: Folder, file: StoredFile) -> tuple[Path | None, int]:
    messages, damaged = spooled_messages(file.path)
    if not messages:
        return None, damaged
    times_us, token = [time_us for time_us, _ in messages], short_digest(file.path.read_bytes())
    path = folder.sealed_path(MESSAGES, file.table, min(times_us), max(times_us), _MESSAGES_DIGEST, token)
    write_messages(path, [messages], [file.path.name])
    return path, damaged


def _seal_signals(folder: Folder, file: StoredFile) -> tuple[Path | None, int]:
    spool = Spool(file.path)
    if not len(times_us := spool.times_us):
        return None, spool.damaged_records
    contents, counts, replaces = spool.contents, spool.row_counts(), [file.path.name]
    naming = file.table, int(times_us[0]), int(times_us[-1]), contents.digest, spool.token()
    path, columns = (
        folder.sealed_path(file.kind, *naming),
        dict.fromkeys(contents.quantities, contents.value_type),
    )
    with ExitStack() as stack:
        writer = stack.enter_context(row_writer(path, contents, columns, int(counts.sum()), replaces))
        overviews = {}
        for bucket_us, kind in OVERVIEWS.items() if contents.is_per_set else ():
            size = len(counts) * len(np.unique(times_us // bucket_us))
            overview = row_writer(
                folder.sealed_path(kind, *naming), contents, overview_types(contents), size, replaces
            )
            overviews[bucket_us] = stack.enter_context(overview)
        for rows in spool.rows(
            batches(counts, group_rows(int(counts.sum()))), contents.quantities, Interval()
        ):
            writer.add(rows)
            for bucket_us, overview_writer in overviews.items():
                if bucket_us == SECOND_US:
                    rows = first_overview(rows, len(times_us), bucket_us)
                else:
                    rows = coarser_overview(rows, contents.quantities, bucket_us)
                overview_writer.add(rows)
    return path, spool.damaged_records


def _mergeable(files: Sequence[StoredFile], policy: Policy) -> Iterator[list[StoredFile]]:
    """The files of each past day, and of each past hour of the newest day, so that a long span has few."""
    newest_us = max((file.last_us for file in files), default=0)

    def period(file: StoredFile) -> tuple[str, int, int]:
        length_us = DAY_US if file.first_us // DAY_US < newest_us // DAY_US else HOUR_US
        return file.digest, length_us, file.first_us // length_us

    past = [file for file in files if file.first_us // HOUR_US < newest_us // HOUR_US]
    is_crowded = len(files) - len(past) > _MOST_OF_NEWEST_HOUR
    for _, of_period in groupby(sorted(files if is_crowded else past, key=period), period):
        runs: list[list[StoredFile]] = [[]]
        run_bytes = 0
        for file in of_period:
            run_bytes += (size := size_bytes(file.path))
            if run_bytes > policy.spool_bytes / 2 or len(runs[-1]) == _MOST_MERGED:
                runs.append([])
                run_bytes = size
            runs[-1].append(file)
        yield from (run for run in runs if len(run) > 1)


def _merge(folder: Folder, files: list[StoredFile]) -> None:
    """A damaged file is set aside, and the others wait for the next time."""
    kind, table, digest = files[0].kind, files[0].table, files[0].digest
    check_room(folder.path, sum(size_bytes(file.path) for file in files))
    with suppress(DamagedFileError, FileNotFoundError):
        replaced = set()
        for file in files:
            with _setting_aside(folder, file.path, and_raise=True):
                replaced |= set(ParquetFile(file.path).replaces)
        sources = [file.path for file in files if file.path.name not in replaced]
        if len(sources) > 1:
            token = short_digest(" ".join(source.name for source in sources).encode())
            times_us = files[0].first_us, max(file.last_us for file in files)
            path = folder.sealed_path(kind, table, *times_us, digest, token)
            (_merge_messages if kind == MESSAGES else _merge_rows)(folder, sources, path)
            replaced |= {source.name for source in sources}
        for file in files:
            if file.path.name in replaced:
                file.path.unlink()


def _merge_messages(folder: Folder, sources: list[Path], path: Path) -> None:
    def runs() -> Iterator[list[tuple[int, bytes]]]:
        for source in sources:
            with _setting_aside(folder, source, and_raise=True):
                yield from MessageFile(source).runs(Interval())

    write_messages(path, runs(), [source.name for source in sources])


def _merge_rows(folder: Folder, sources: list[Path], path: Path) -> None:
    files = []
    for source in sources:
        with _setting_aside(folder, source, and_raise=True):
            files.append(SealedFile(source))
    contents, counts = files[0].contents, np.sum([file.row_counts() for file in files], axis=0)
    bucket_us = next((length for length, kind in OVERVIEWS.items() if kind == path.parts[-4]), 0)
    columns = (
        overview_types(contents) if bucket_us else dict.fromkeys(contents.quantities, contents.value_type)
    )
    subjects = list(batches(counts, group_rows(int(counts.sum()))))
    readers = {file.path: file.rows(subjects, list(columns), Interval()) for file in files}
    with row_writer(
        path, contents, columns, int(counts.sum()), [source.name for source in sources]
    ) as writer:
        for _ in subjects:
            parts = []
            for source, reader in readers.items():
                with _setting_aside(folder, source, and_raise=True):
                    parts.append(next(reader))
            rows = joined_rows(parts).sorted()
            writer.add(coarser_overview(rows, contents.quantities, bucket_us) if bucket_us else rows.latest())


@contextmanager
def _setting_aside(folder: Folder, path: Path, and_raise: bool = False) -> Iterator[None]:
    try:
        yield
    except DamagedFileError as error:
        folder.set_aside(path, error)
        if and_raise:
            raise


class _Entry(NamedTuple):
    last_us: int
    first_us: int
    path: Path
    size_bytes: int


def _prune(folder: Folder, policy: Policy) -> Holdings:
    """The shelf that is furthest over its share gives up its oldest file, so an unused share goes to the others.

    But no overview, result or message goes while finer data of its time remain.
    """
    shelves = _survey(folder)
    used = {key: sum(entry.size_bytes for entry in shelf) for key, shelf in shelves.items()}
    not_uploaded = 0

    def may_give(key: tuple[str, str]) -> bool:
        finer = _FINEST_FIRST[: _FINEST_FIRST.index(key[0])] if key[0] in _FINEST_FIRST else [SIGNALS]
        oldest = (shelves[kind, ""][0] for kind in finer if shelves[kind, ""])
        return bool(shelves[key]) and all(shelves[key][0].last_us <= entry.last_us for entry in oldest)

    while sum(used.values()) > policy.sealed_bytes:
        key = max(filter(may_give, shelves), key=lambda key: used[key] / _SHARES.get(key[0], _OTHER_SHARE))
        entry = shelves[key].popleft()
        entry.path.unlink(missing_ok=True)
        used[key] -= entry.size_bytes
        not_uploaded += key[0] == OUTBOX
        with suppress(OSError):
            entry.path.parent.rmdir()
    kinds = (*KINDS, DAMAGED, OUTBOX)
    firsts_us = {
        kind: [each.first_us for key in shelves if key[0] == kind for each in shelves[key]] for kind in KINDS
    }
    return Holdings(
        {kind: sum(size for key, size in used.items() if key[0] == kind) for kind in kinds},
        {kind: min(times_us) for kind, times_us in firsts_us.items() if times_us},
        not_uploaded,
    )


def _survey(folder: Folder) -> dict[tuple[str, str], deque[_Entry]]:
    """The files of each shelf, oldest first."""
    shelves: dict[tuple[str, str], list[_Entry]] = defaultdict(
        list, {(kind, ""): [] for kind in _FINEST_FIRST}
    )
    for kind in KINDS:
        for table in folder.tables(kind):
            shelves[kind, table if kind in (RESULTS, MESSAGES) else ""] += [
                _Entry(file.last_us, file.first_us, file.path, size_bytes(file.path))
                for file in folder.sealed(kind, table, Interval())
            ]
    for kind in (DAMAGED, OUTBOX):
        paths = folder.loose(kind)
        shelves[kind, ""] = [_Entry(0, order, path, size_bytes(path)) for order, path in enumerate(paths)]
    return {key: deque(sorted(entries)) for key, entries in shelves.items()}
