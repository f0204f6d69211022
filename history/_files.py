"""Reading stored signals from whichever files hold them now, while a daemon seals, merges and deletes.

A reader takes no lock. It lists the spools before the sealed files, so what is sealed meanwhile is in one list
or both; it skips a file that another replaces; and if a file has vanished, it lists again.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from phasord.history._folder import (
    KINDS,
    MESSAGES,
    OVERVIEWS,
    DamagedFileError,
    Folder,
    Interval,
    StoredFile,
    size_bytes,
    spooled_kind,
)
from phasord.history._parquet import MessageFile, SealedFile
from phasord.history._patterns import split_signal
from phasord.history._rows import Contents, Values
from phasord.history._spool import Spool, spooled_messages
from phasord.history._summaries import Summary, is_turning, overview_columns, run_starts, stored_summary
from phasord.kernels._jit import Ints

_Result = TypeVar("_Result")
_MOST_LISTINGS = 5


class Course(NamedTuple):
    """One signal over time: its values, or its buckets by their starts."""

    times_us: Ints
    summary: Summary

    @classmethod
    def of_values(cls, times_us: Ints, values: Values) -> "Course":
        return cls(times_us, Summary.of_values(values))

    @property
    def values(self) -> Values:
        return self.summary.mean

    def take(self, which: Ints | slice) -> "Course":
        return Course(self.times_us[which], Summary(*(array[which] for array in self.summary)))

    def bucketed(self, signal: str, bucket_us: int, origin_us: int = 0) -> "Course":
        buckets = (self.times_us - origin_us) // bucket_us
        starts = run_starts(buckets)
        return Course(
            origin_us + buckets[starts] * bucket_us, self.summary.gathered(starts, is_turning(signal))
        )


def joined_courses(parts: Sequence[Course]) -> Course:
    """In order of time."""
    if len(parts) < 2:
        return parts[0] if parts else Course.of_values(np.zeros(0, np.int64), np.zeros(0, np.float32))
    times_us = np.concatenate([part.times_us for part in parts])
    if all(part.summary.minimum is part.summary.maximum for part in parts):
        values = np.concatenate([part.values for part in parts])
        summary = Summary(values, values, values, np.concatenate([part.summary.samples for part in parts]))
    else:
        summary = Summary(*map(np.concatenate, zip(*(part.summary for part in parts), strict=True)))
    course = Course(times_us, summary)
    return course if (np.diff(times_us) >= 0).all() else course.take(np.argsort(times_us, kind="stable"))


class StoredSignals:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._contents: dict[str, Contents] = {}
        self._spools: dict[Path, Spool] = {}

    def files(self, kind: str, table: str, interval: Interval) -> list[StoredFile]:
        """Sealed files and then spools, with the times that they hold now."""
        spools = self.folder.spools()
        self._spools = {each.path: self._spools[each.path] for each in spools if each.path in self._spools}
        spooled = [
            self._as_it_stands(file)
            for file in spools
            if (file.kind, file.table) == (spooled_kind(kind), table) and interval.overlaps(file)
        ]
        sealed = self.folder.sealed(kind, table, interval)
        return [*sealed, *(file for file in spooled if file and interval.overlaps(file))]

    def tables(self, interval: Interval, kinds: Sequence[str], only: str = "") -> list[Contents]:
        """Each version of each table, or `only` one, that has rows of these kinds in the interval, the newest last."""
        found: dict[str, tuple[int, Contents]] = {}
        for kind in kinds:
            for table in [only] if only else self.folder.tables(kind):
                for file in self.files(kind, table, interval):
                    if contents := self.contents(file):
                        newest_us = max(file.last_us, found.get(contents.digest, (0,))[0])
                        found[contents.digest] = newest_us, contents
        ranked = sorted(found.values(), key=lambda each: (not each[1].is_per_set, each[1].table, each[0]))
        return [contents for _, contents in ranked]

    def contents(self, file: StoredFile) -> Contents | None:
        if file.is_spool:
            return self._spools[file.path].contents if file.path in self._spools else None
        if file.digest not in self._contents:
            with suppress(FileNotFoundError):
                if sealed := self._unless_damaged(file, partial(SealedFile, file.path)):
                    self._contents[file.digest] = sealed.contents
        return self._contents.get(file.digest)

    def extent(self, kinds: Sequence[str] = KINDS) -> Interval | None:
        """From the first time that files of these kinds hold to just after the last."""
        files = list(
            filter(None, (self._as_it_stands(each) for each in self.folder.spools() if each.kind in kinds))
        )
        for kind in kinds:
            for table in self.folder.tables(kind):
                days = self.folder.days(kind, table)
                for order in (days, days[::-1]):
                    files += next(filter(None, (self.folder.of_day(kind, table, day) for day in order)), [])
        if not files:
            return None
        return Interval(min(file.first_us for file in files), max(file.last_us for file in files) + 1)

    def sets_per_s(self, file: StoredFile) -> float:
        """How densely a file's subjects have rows; 0 if it cannot be read."""
        with suppress(FileNotFoundError):
            if source := self._unless_damaged(file, partial(self._open, file)):
                return 1e6 * (int(source.row_counts().max()) - 1) / max(file.last_us - file.first_us, 1)
        return 0.0

    def courses(
        self, kind: str, table: str, signals: Sequence[str], interval: Interval
    ) -> dict[str, list[Course]]:
        """Each signal's part from each file. Those of other tables are passed over."""

        def read(file: StoredFile) -> tuple[Sequence[str], list[tuple[str, Course]]]:
            if (contents := self.contents(file)) and not _wanted(contents, signals):
                return (), []
            source = self._open(file)
            parts = list(_courses_in(source, kind, signals, interval))
            return source.replaces if isinstance(source, SealedFile) else (), parts

        found = defaultdict(list)
        for signal, course in self._gather(partial(self.files, kind, table, interval), read):
            found[signal].append(course)
        return found

    def messages(self, topic: str, interval: Interval) -> list[tuple[int, bytes]]:
        def read(file: StoredFile) -> tuple[Sequence[str], list[tuple[int, bytes]]]:
            if file.is_spool:
                spooled = spooled_messages(file.path)[0]
                return (), [each for each in spooled if interval.start_us <= each[0] < interval.end_us]
            sealed = MessageFile(file.path)
            return sealed.replaces, [message for run in sealed.runs(interval) for message in run]

        found = self._gather(partial(self.files, MESSAGES, topic, interval), read)
        return sorted(dict.fromkeys(found), key=lambda message: message[0])

    def _gather(
        self,
        listing: Callable[[], list[StoredFile]],
        read: Callable[[StoredFile], tuple[Sequence[str], list[_Result]]],
    ) -> list[_Result]:
        done: dict[Path, tuple[Sequence[str], list[_Result]]] = {}
        for _ in range(_MOST_LISTINGS):
            files, has_vanished = listing(), False
            for file in files:
                try:
                    if file.path not in done:
                        done[file.path] = self._unless_damaged(file, partial(read, file)) or ((), [])
                except FileNotFoundError:
                    has_vanished = True
            if not has_vanished:
                break
        read_files = [file.path for file in files if file.path in done]
        replaced = {name for path in read_files for name in done[path][0]}
        return [item for path in read_files if path.name not in replaced for item in done[path][1]]

    def _open(self, file: StoredFile) -> Spool | SealedFile:
        return (self._spools.get(file.path) or Spool(file.path)) if file.is_spool else SealedFile(file.path)

    def _as_it_stands(self, file: StoredFile) -> StoredFile | None:
        """None for a spool that holds nothing yet. One that is damaged is left for the upkeep to set aside."""
        with suppress(FileNotFoundError, DamagedFileError):
            if file.kind == MESSAGES:
                times_us = sorted(time_us for time_us, _ in spooled_messages(file.path)[0])
            elif size_bytes(file.path):
                spool = self._spools[file.path] = self._spools.get(file.path) or Spool(file.path)
                spool.refresh()
                times_us = spool.times_us[:1].tolist() + spool.times_us[-1:].tolist()
            else:
                return None
            if times_us:
                return file._replace(first_us=times_us[0], last_us=times_us[-1])
        return None

    def _unless_damaged(self, file: StoredFile, read: Callable[[], _Result]) -> _Result | None:
        try:
            return read()
        except DamagedFileError as error:
            self.folder.set_aside(file.path, error)
            return None


def _wanted(contents: Contents, signals: Sequence[str]) -> dict[int, list[str]]:
    """The quantities that are asked of each subject, by its position."""
    wanted = defaultdict(list)
    for subject, quantity in map(split_signal, signals):
        if quantity in contents.quantities and subject in contents.positions:
            wanted[contents.positions[subject]].append(quantity)
    return wanted


def _courses_in(
    source: Spool | SealedFile, kind: str, signals: Sequence[str], interval: Interval
) -> Iterator[tuple[str, Course]]:
    wanted = _wanted(source.contents, signals)
    bucket_us = next((length for length, name in OVERVIEWS.items() if name == kind), 0)
    is_overview = bucket_us and isinstance(source, SealedFile)
    quantities = list(dict.fromkeys(quantity for each in wanted.values() for quantity in each))
    columns = overview_columns(quantities) if is_overview else quantities
    for rows in source.rows([np.array(sorted(wanted), np.int64)] if wanted else [], columns, interval):
        for position, own in rows.by_subject():
            for quantity in wanted[position]:
                signal = f"{source.contents.subjects[position]}/{quantity}"
                if is_overview:
                    yield signal, Course(own.time_us, stored_summary(own, quantity))
                else:
                    course = Course.of_values(own.time_us, own.columns[quantity])
                    yield signal, course.bucketed(signal, bucket_us) if bucket_us else course
