"""The numbers of a recording, kept on disk so that its size does not matter.

A table's rows may come in any order, and its frames cannot be described before all have been seen. So they
are read once, piece by piece, into a temporary file. Memory holds only each row's time and place.
"""

import logging
import tempfile
import weakref
from array import array
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from phasord.grid._input.errors import InputError, Problem
from phasord.kernels._jit import Floats, Ints

MAX_SERIES = 100_000

_log = logging.getLogger(__name__)
_REPEATS_COMPARED = 1000
_Key = TypeVar("_Key", bound=Hashable)


class Spool:
    """Rows of numbers. Each has the line that it came from, and `width` slots."""

    def __init__(self, path: Path, width: int) -> None:
        self.path = path
        self.width = width
        self.row_count = 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, lines: Ints, values: Floats) -> None:
        self._file.write(np.column_stack([values, lines]).astype(np.float64, order="C", copy=False).data)
        self._file.flush()
        self.row_count += len(values)

    def take(self, rows: Ints, slots: Sequence[int]) -> Floats:
        # Mapped afresh each time, or every page that was ever read would stay in our memory.
        mapped = np.memmap(self._file, np.float64, "r", shape=(self.row_count, self.width + 1))
        return np.asarray(mapped[np.ix_(rows, np.array(slots, np.int64))])

    def line(self, row: int) -> int:
        return int(self.take(np.array([row]), [self.width])[0, 0])


@dataclass
class Series:
    """The rows of one PMU, or of one of its signals, in time order."""

    spool: Spool
    times_ns: Ints
    rows: Ints
    largest: Floats
    """Per slot: the greatest size of a value; NaN if there is none."""
    largest_step: Floats
    """Per slot: the greatest change from one row of the file to the next."""


class SeriesSorter(Generic[_Key]):
    """Sorts the rows of a file, as they come, by the PMU or signal that they belong to."""

    def __init__(self, path: Path, width: int) -> None:
        self._spool = Spool(path, width)
        self._found: dict[_Key, tuple[array[int], array[int], Floats]] = {}

    @property
    def row_count(self) -> int:
        return self._spool.row_count

    def add(self, keys: Sequence[_Key], owners: Ints, times_ns: Ints, lines: Ints, values: Floats) -> None:
        """`owners` gives each row's place in `keys`."""
        order = np.argsort(owners, kind="stable")
        first_row, times_ns, values = self._spool.row_count, times_ns[order], values[order]
        self._spool.append(lines[order], values)
        with np.errstate(invalid="ignore"):
            steps = np.abs(np.diff(values, axis=0, prepend=np.nan))
        present, starts = np.unique(owners[order], return_index=True)
        steps[starts] = np.nan
        sizes = np.stack([np.fmax.reduceat(np.abs(values), starts), np.fmax.reduceat(steps, starts)], axis=1)
        for owner, start, end, size in zip(present, starts, [*starts[1:], len(order)], sizes, strict=True):
            times, rows, largest = self._found.setdefault(keys[owner], (array("q"), array("i"), size.copy()))
            times.frombytes(times_ns[start:end].tobytes())
            rows.frombytes(np.arange(first_row + start, first_row + end, dtype=np.intc).tobytes())
            np.fmax(largest, size, out=largest)
        if len(self._found) > MAX_SERIES:
            raise InputError(
                Problem(f"more than the limit of {MAX_SERIES:,} PMUs or signals", self._spool.path)
            )

    def finish(self) -> dict[_Key, Series]:
        return {
            key: _in_time_order(Series(self._spool, np.asarray(times), np.asarray(rows), *largest))
            for key, (times, rows, largest) in self._found.items()
        }


def _in_time_order(series: Series) -> Series:
    times_ns, rows, spool = series.times_ns, series.rows, series.spool
    if (times_ns[1:] > times_ns[:-1]).all():
        return series
    order = np.argsort(times_ns, kind="stable")
    times_ns[:], rows[:] = times_ns[order], rows[order]
    is_repeat = np.append(False, times_ns[1:] == times_ns[:-1])
    if not len(repeats := np.flatnonzero(is_repeat)):
        return series
    line, compared = spool.line(rows[repeats].min()), repeats[:_REPEATS_COMPARED]
    earlier, later = (spool.take(rows[each], range(spool.width)) for each in (compared - 1, compared))
    differing = ((earlier != later) & ~(np.isnan(earlier) & np.isnan(later))).any(axis=1).mean() * len(
        repeats
    )
    if differing > (len(rows) - len(repeats)) / 2:
        message = (
            "different rows share one time. If a spreadsheet dropped the fractions of a second, export the "
            "file again; if they are different PMUs, name their column with --column TITLE=station"
        )
        raise InputError(Problem(message, spool.path, line))
    _log.warning("%s: skipping %d rows that repeat a time, from line %d", spool.path, len(repeats), line)
    series.times_ns, series.rows = times_ns[~is_repeat], rows[~is_repeat]
    return series
