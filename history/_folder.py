"""Where things lie in a history's folder. docs/history.md describes it for those who read the files themselves.

    format.json
    spool/KIND.TABLE.START-END.TOKEN.spool          what is being written
    KIND/TABLE/DAY/FIRST-LAST-CONTENTS-TOKEN.parquet
    damaged/                                        what could not be read
    outbox/                                         links to the files that wait for their upload

A name gives the times that its file holds, so a reader opens only what it needs. No file crosses midnight,
and none changes once it has its name.
"""

import errno
import fcntl
import logging
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import date, timedelta
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import orjson

from phasord.grid._input.errors import InputError, Problem

_log = logging.getLogger(__name__)

FORMAT, VERSION = "phasord-history", 1
SECOND_US, MINUTE_US, HOUR_US, DAY_US = 10**6, 60 * 10**6, 3600 * 10**6, 86_400 * 10**6
SIGNALS, RESULTS, MESSAGES = "signals", "results", "messages"
OVERVIEWS = {SECOND_US: "overview-1s", MINUTE_US: "overview-1min", HOUR_US: "overview-1h"}
"""The kind of file for each length of bucket."""
KINDS = (SIGNALS, *OVERVIEWS.values(), RESULTS, MESSAGES)
SPOOL, DAMAGED, OUTBOX = "spool", "damaged", "outbox"

_MARKER = "format.json"
_EPOCH = date(1970, 1, 1)
_CLOCK = r"(\d\d)(\d\d)(\d\d)_(\d{6})"
_SEALED_NAME = re.compile(rf"{_CLOCK}-{_CLOCK}-([0-9a-f]+)-[0-9a-f]+\.parquet")
_SPOOL_NAME = re.compile(r"(\w+)\.([\w-]+)\.(\d+)-(\d+)\.[0-9a-f]+\.spool")
_LEAVE_FREE_BYTES = 100 * 10**6
_LEAVE_FREE_SHARE = 0.05


class DamagedFileError(Exception):
    """What a file holds makes no sense. A file that merely cannot be opened raises OSError."""


class Interval(NamedTuple):
    """Microseconds of UTC, from `start_us` up to but not including `end_us`."""

    start_us: int = 0
    end_us: int = 2**62

    def overlaps(self, file: "StoredFile") -> bool:
        return file.first_us < self.end_us and file.last_us >= self.start_us


class StoredFile(NamedTuple):
    """For a spool, the times are those that it may come to hold, and the digest is empty."""

    first_us: int
    last_us: int
    kind: str
    table: str
    digest: str
    """Of its `Contents`."""
    path: Path

    @property
    def is_spool(self) -> bool:
        return not self.digest


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def check(self, must_exist: bool = True) -> None:
        """Raises `InputError` unless it is a history that this release can read."""
        try:
            version = int(orjson.loads((self.path / _MARKER).read_bytes())["version"])
        except OSError as error:
            if not must_exist:
                return
            if not isinstance(error, FileNotFoundError | NotADirectoryError):
                raise
            message = (
                "there is no history here; [history] in the configuration, or replay --history, writes one"
            )
            raise InputError(Problem(message, self.path)) from None
        except (ValueError, KeyError, TypeError):
            _log.warning("%s is damaged; taking the history for version %d", self.path / _MARKER, VERSION)
            return
        if version > VERSION:
            raise InputError(Problem("this history is from a newer phasord; upgrade to use it", self.path))

    def create(self) -> None:
        (self.path / SPOOL).mkdir(parents=True, exist_ok=True)
        if not (self.path / _MARKER).exists():
            with whole_file(self.path / _MARKER) as partial:
                partial.write_bytes(orjson.dumps({"format": FORMAT, "version": VERSION}) + b"\n")
        self.check()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Several processes may write spools, but one at a time seals, merges and deletes."""
        with (self.path / ".lock").open("ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def tables(self, kind: str) -> list[str]:
        spooled = {file.table for file in self.spools() if file.kind == spooled_kind(kind)}
        return sorted({*_names(self.path / kind), *spooled})

    def spools(self) -> list[StoredFile]:
        matches = filter(None, map(_SPOOL_NAME.fullmatch, _names(self.path / SPOOL)))
        return sorted(
            StoredFile(int(name[3]), int(name[4]) - 1, name[1], name[2], "", self.path / SPOOL / name[0])
            for name in matches
        )

    def sealed(self, kind: str, table: str, interval: Interval) -> list[StoredFile]:
        """Oldest first."""
        days = range(interval.start_us // DAY_US, (interval.end_us - 1) // DAY_US + 1)
        files = (
            file for day in self.days(kind, table) if day in days for file in self.of_day(kind, table, day)
        )
        return list(filter(interval.overlaps, files))

    def days(self, kind: str, table: str) -> list[int]:
        """Counted from 1970."""
        return sorted(day for day in map(_day, _names(self.path / kind / table)) if day is not None)

    def of_day(self, kind: str, table: str, day: int) -> list[StoredFile]:
        folder = self._day_folder(kind, table, day)
        return sorted(filter(None, (_sealed_file(folder, name, day) for name in _names(folder))))

    def spool_path(self, kind: str, table: str, interval: Interval) -> Path:
        name = f"{kind}.{table}.{interval.start_us}-{interval.end_us}.{os.urandom(4).hex()}.spool"
        return self.path / SPOOL / name

    def sealed_path(
        self, kind: str, table: str, first_us: int, last_us: int, digest: str, token: str
    ) -> Path:
        name = f"{_clock(first_us)}-{_clock(last_us)}-{digest}-{token}.parquet"
        return self._day_folder(kind, table, first_us // DAY_US) / name

    def set_aside(self, path: Path, reason: object) -> None:
        """A reader that may not write there still skips the file."""
        _log.warning("%s is damaged (%s); it is set aside in %s", path, reason, self.path / DAMAGED)
        aside = self.path / DAMAGED / f"{_flat_name(path.relative_to(self.path))}.damaged"
        with suppress(OSError):
            aside.parent.mkdir(exist_ok=True)
            path.rename(aside)

    def loose(self, name: str) -> list[Path]:
        """The files in `DAMAGED` or `OUTBOX`, by day and time."""
        names = sorted(_names(self.path / name), key=lambda each: each.split("+")[-2:])
        return [self.path / name / each for each in names]

    def post(self, path: Path, is_lasting: bool) -> None:
        """Put a sealed file in the outbox. One that will be merged gets a hard link, which outlasts it."""
        relative = path.relative_to(self.path)
        (link := self.path / OUTBOX / _flat_name(relative)).parent.mkdir(exist_ok=True)
        with suppress(FileExistsError):
            if is_lasting:
                link.symlink_to(".." / relative)
            else:
                link.hardlink_to(path)

    def _day_folder(self, kind: str, table: str, day: int) -> Path:
        return self.path / kind / table / (_EPOCH + timedelta(day)).isoformat()


def spooled_kind(kind: str) -> str:
    """A spool of signals stands in for their overviews too."""
    return SIGNALS if kind in OVERVIEWS.values() else kind


def _flat_name(relative: Path) -> str:
    return "+".join(relative.parts)


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Write to the path that is given. It takes the name `path` only once all of it is on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        _sync(partial)
        partial.replace(path)
        _sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def check_room(folder: Path, size_bytes: int) -> None:
    """Raises OSError. Some room is always left, as the alarm journal and Redis may live on the same disk."""
    disk = shutil.disk_usage(folder)
    if disk.free - size_bytes < min(_LEAVE_FREE_BYTES, _LEAVE_FREE_SHARE * disk.total):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def size_bytes(path: Path) -> int:
    """0 for a file that has just been deleted."""
    try:
        return path.lstat().st_size
    except FileNotFoundError:
        return 0


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def _names(folder: Path) -> list[str]:
    try:
        return [name for name in os.listdir(folder) if not name.startswith(".")]  # noqa: PTH208 (it is quicker)
    except (FileNotFoundError, NotADirectoryError):
        return []


def _day(name: str) -> int | None:
    try:
        return (date.fromisoformat(name) - _EPOCH).days
    except ValueError:
        return None


def _clock(time_us: int) -> str:
    seconds, microseconds = divmod(time_us % DAY_US, SECOND_US)
    return f"{seconds // 3600:02}{seconds // 60 % 60:02}{seconds % 60:02}_{microseconds:06}"


@lru_cache(maxsize=8192)
def _sealed_file(folder: Path, name: str, day: int) -> StoredFile | None:
    if not (match := _SEALED_NAME.fullmatch(name)):
        return None
    parts = [int(part) for part in match.groups()[:8]]
    first_us, last_us = (
        day * DAY_US + hour * HOUR_US + minute * MINUTE_US + second * SECOND_US + microsecond
        for hour, minute, second, microsecond in (parts[:4], parts[4:])
    )
    return StoredFile(first_us, last_us, folder.parts[-3], folder.parts[-2], match[9], folder / name)
