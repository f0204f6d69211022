"""The spool: what has come since the last file was sealed, in a form that can be cut short anywhere.

A Parquet file cannot be read until it is finished, so values are first appended here. A spool of signals has
a header with its `Contents`, and then records of one size, each with its time and a checksum: a whole set for
a table that comes with every set, and one subject's row for a slow one. So the file can be mapped as an array,
and a torn or damaged record costs only itself. A spool of messages has a line for each, with a CRC-32.

The checksum of a record is a sum of its 64-bit words, which numpy takes for many records at once without
holding the interpreter's lock. It starts from a constant, so that a page of zeros does not pass.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from phasord.history._folder import DamagedFileError, Interval
from phasord.history._rows import Contents, Rows, Values, short_digest, unpack_contents
from phasord.kernels._jit import Ints

Records: TypeAlias = NDArray[Any]

_MAGIC = b"phsdspl1"
_HEAD = struct.Struct("<8sQ")
_CHECKSUM_START = np.uint64(0x9E3779B97F4A7C15)


def header(contents: Contents) -> bytes:
    """Padded, so that the records' numbers are aligned."""
    return _HEAD.pack(_MAGIC, len(contents.packed)) + contents.packed + bytes(-len(contents.packed) % 8)


@lru_cache(maxsize=64)
def record_type(contents: Contents) -> np.dtype[Any]:
    shape = len(contents.quantities), len(contents.subjects)
    fields: list[Any] = [("checksum", "<u8"), ("time_us", "<i8")]
    if contents.is_per_set:
        return np.dtype([*fields, ("values", contents.value_type, shape)], align=True)
    return np.dtype([*fields, ("subject", "<i8"), ("values", contents.value_type, shape[:1])])


def checksums(records: Records) -> NDArray[np.uint64]:
    words = records.view("<u8").reshape(len(records), records.itemsize // 8)
    return np.asarray(words[:, 1:].sum(axis=1) + _CHECKSUM_START)


class Spool:
    """A spool of signals, which may still be growing. Only what is new is checked by each `refresh`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            magic, size = _HEAD.unpack(file.read(_HEAD.size).ljust(_HEAD.size))
            if magic != _MAGIC or size > path.stat().st_size:
                raise DamagedFileError("it does not begin as a spool does")
            try:
                self.contents = unpack_contents(file.read(size))
            except ValueError as error:
                raise DamagedFileError(str(error)) from error
        self._offset, self._type = len(header(self.contents)), record_type(self.contents)
        self._seen = 0
        self._sound: Ints = np.zeros(0, np.int64)
        """The numbers of the records that are whole, in order of time."""
        self.times_us: Ints = np.zeros(0, np.int64)
        self.refresh()

    @property
    def damaged_records(self) -> int:
        return self._seen - len(self._sound)

    def refresh(self) -> None:
        count = max(0, self.path.stat().st_size - self._offset) // self._type.itemsize
        if count > self._seen:
            records = self.records(count)[self._seen :]
            new = np.flatnonzero(checksums(records) == records["checksum"])
            times_us = np.append(self.times_us, records["time_us"][new])
            order = np.argsort(times_us, kind="stable")
            self._sound, self.times_us = np.append(self._sound, self._seen + new)[order], times_us[order]
            self._seen = count

    def records(self, count: int | None = None) -> Records:
        """Mapped anew each time: a map that was kept would hold the disk space of a deleted spool."""
        return np.asarray(np.memmap(self.path, self._type, "r", self._offset, count or self._seen))

    def token(self) -> str:
        """The same for the same values, so that a spool which is sealed twice makes one file."""
        return short_digest(self.records()["checksum"][self._sound].tobytes())

    def row_counts(self) -> Ints:
        size = len(self.contents.subjects)
        if self.contents.is_per_set:
            return np.full(size, len(self._sound))
        return np.bincount(self.records()["subject"][self._sound], minlength=size)

    def rows(self, batches: Iterable[Ints], quantities: Sequence[str], interval: Interval) -> Iterator[Rows]:
        """For each batch of subjects' positions, in rising order."""
        chosen = slice(*np.searchsorted(self.times_us, interval))
        numbers, times_us = self._sound[chosen], self.times_us[chosen]
        if not len(numbers):
            return
        records, places = self.records(), {name: self.contents.quantities.index(name) for name in quantities}
        for subjects in batches:
            if self.contents.is_per_set:
                values, which = records["values"], _index(numbers, subjects)
                columns = {name: _by_subject(values[:, place][which]) for name, place in places.items()}
                subject = np.repeat(subjects.astype(np.int32), len(numbers))
                yield Rows(subject, np.tile(times_us, len(subjects)), columns)
            else:
                found = records[numbers[np.isin(records["subject"][numbers], subjects)]]
                columns = {name: found["values"][:, place] for name, place in places.items()}
                yield Rows(found["subject"].astype(np.int32), found["time_us"], columns).sorted()


def _by_subject(values: Values) -> Values:
    """From sets by subjects. Copied first, as a subject's values lie a whole record apart in the file."""
    return np.ascontiguousarray(values).T.flatten()


def _index(numbers: Ints, subjects: Ints) -> Any:
    """Slices where they will do, as they are several times faster."""
    if (np.diff(numbers) == 1).all() and (np.diff(subjects) == 1).all():
        return np.s_[numbers[0] : numbers[-1] + 1, subjects[0] : subjects[-1] + 1]
    return np.ix_(numbers, subjects)


def message_line(time_us: int, message: bytes) -> bytes:
    body = b"%d %b" % (time_us, message)
    return b"%08x %b\n" % (zlib.crc32(body), body)


def spooled_messages(path: Path) -> tuple[list[tuple[int, bytes]], int]:
    """Each with its time, and the count of damaged lines. A last line that is not yet whole is neither."""
    lines = path.read_bytes().split(b"\n")[:-1]
    sound = [line[9:].split(b" ", 1) for line in lines if line[:9] == b"%08x " % zlib.crc32(line[9:])]
    return [(int(time_us), message) for time_us, message in sound], len(lines) - len(sound)
