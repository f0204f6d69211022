"""What a file of the history holds: a description of its table, and rows in long layout."""

import hashlib
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import orjson
from numpy.typing import NDArray

from phasord.kernels._jit import Ints

Values: TypeAlias = NDArray[Any]
"""float32 for what comes with every set, and float64 for slow results. What is absent is NaN."""


@dataclass(frozen=True, eq=False)
class Contents:
    """A table of subjects by quantities. Every file carries its own, so each can be read without any other."""

    table: str
    subjects: Sequence[str]
    quantities: Sequence[str]
    is_per_set: bool
    attributes: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """Lists parallel to `subjects`, such as `name` and `unit`."""

    @cached_property
    def packed(self) -> bytes:
        fields = ("table", "subjects", "quantities", "is_per_set", "attributes")
        return zlib.compress(orjson.dumps({name: getattr(self, name) for name in fields}), 1)

    @cached_property
    def digest(self) -> str:
        return short_digest(self.packed)

    @cached_property
    def positions(self) -> Mapping[str, int]:
        return {subject: position for position, subject in enumerate(self.subjects)}

    @property
    def value_type(self) -> str:
        return "<f4" if self.is_per_set else "<f8"


@lru_cache(maxsize=64)
def unpack_contents(packed: bytes) -> Contents:
    """Raises ValueError. Files mostly share their description, and that of a large site is slow to parse."""
    try:
        contents = Contents(**orjson.loads(zlib.decompress(packed)))
    except (zlib.error, TypeError) as error:
        raise ValueError("its description is damaged") from error
    vars(contents)["packed"] = packed  # another zlib may pack it otherwise, which would change the digest
    return contents


def short_digest(data: bytes) -> str:
    return hashlib.blake2s(data, digest_size=4).hexdigest()


class Rows(NamedTuple):
    """Sorted by subject, and then by time."""

    subject: NDArray[np.int32]
    """Positions in `Contents.subjects`."""
    time_us: Ints
    columns: dict[str, Values]

    def take(self, which: Any) -> "Rows":
        columns = {name: column[which] for name, column in self.columns.items()}
        return Rows(self.subject[which], self.time_us[which], columns)

    def sorted(self) -> "Rows":
        """Rows of one subject and time keep their order."""
        return self.take(np.lexsort((self.time_us, self.subject)))

    def latest(self) -> "Rows":
        """Only the last of the rows that have the same subject and time."""
        is_last = np.ones(len(self.subject), np.bool_)
        is_last[:-1] = (np.diff(self.subject) != 0) | (np.diff(self.time_us) != 0)
        return self.take(is_last)

    def by_subject(self) -> Iterator[tuple[int, "Rows"]]:
        starts = [0, *(np.flatnonzero(self.subject[1:] != self.subject[:-1]) + 1).tolist()]
        for start, end in zip(starts, [*starts[1:], len(self.subject)], strict=True):
            if end > start:
                yield int(self.subject[start]), self.take(slice(start, end))


def joined_rows(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    return Rows(
        np.concatenate([part.subject for part in parts]),
        np.concatenate([part.time_us for part in parts]),
        {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns},
    )


def batches(row_counts: Ints, most_rows: int) -> Iterator[Ints]:
    """The positions of the subjects that have rows, in runs of about `most_rows`. No subject is split."""
    present = np.flatnonzero(row_counts)
    batch = (np.cumsum(row_counts[present]) - 1) // most_rows
    yield from np.split(present, np.flatnonzero(np.diff(batch)) + 1) if len(present) else ()
