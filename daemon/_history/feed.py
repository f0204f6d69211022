"""From the pipeline to the history's spools.

The frame path only copies what is published into a bounded queue. `write_queued` does the rest: in a thread in
the daemon, so that a disk that is slow or full costs stored sets, which are counted, and nothing else; and in
line in a replay, which loses none.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phasord.daemon._alarms.alarm import Alarm
from phasord.daemon._analytics import ANALYTICS
from phasord.daemon._messages import to_json
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._settings.history import HistorySettings
from phasord.daemon._signals import SignalTable, SignalValues
from phasord.daemon._site_names import SiteNames
from phasord.history._derived import BRANCH_MODEL, BUS_MODEL
from phasord.history._patterns import compile_patterns
from phasord.history._reader import message_time_us
from phasord.history._rows import Contents, Values
from phasord.history._writer import Policy, SpoolWriter
from phasord.kernels._jit import Ints

_MOST_QUEUED_BYTES = 128 * 2**20
"""Over two seconds of 9,241 PMUs."""
_MESSAGE_ALLOWANCE = 1.25
"""Alarms and slow results may go on filling the queue when sets no longer do."""
_ITEM_OVERHEAD_BYTES = 300
_BATCH_BYTES = 2**19
"""Sets are rounded, summed and written in batches that stay in the processor's cache."""
_MOST_SPARES = 128
"""Of each shape: half a second at 240 frames/s."""


class _Published(NamedTuple):
    table: SignalTable
    time_ns: int
    values: Values
    rows: Ints | None


class _Message(NamedTuple):
    topic: str
    time_ns: int
    text: bytes


class _Kept(NamedTuple):
    """The part of a table that the settings keep."""

    table: SignalTable
    contents: Contents
    subjects: Ints
    quantities: Ints

    def of(self, values: Values, rows: Ints | None) -> Values:
        if rows is not None:
            values, part = np.full((len(values), len(self.table.subjects)), np.nan, values.dtype), values
            values[:, rows] = part
        is_all = values.shape == (len(self.quantities), len(self.subjects))
        return values if is_all else values[np.ix_(self.quantities, self.subjects)]


def policy_of(settings: HistorySettings) -> Policy:
    return Policy(settings.max_gb * 1e9, settings.file_s, settings.round_channels, bool(settings.upload))


def stored_topics(settings: HistorySettings) -> frozenset[str]:
    """The messages of every set are left out: their values are stored as signals."""
    slow = {"alarms", *(kind.topic for kind in ANALYTICS if not kind.is_per_set)}
    return frozenset(slow - set(settings.leave_out))


def kept_part(table: SignalTable, settings: HistorySettings) -> tuple[Ints, Ints]:
    """The positions of the subjects and of the quantities that have any signal to keep."""
    quantities = table.quantities[: table.stored]
    is_kept = np.full((len(table.subjects), len(quantities)), table.topic not in settings.leave_out)
    is_network = tuple(quantities) in (BRANCH_MODEL, BUS_MODEL)  # it is small, and any flow may need it
    if is_kept.any() and not is_network and (settings.signals != ("*",) or settings.leave_out):
        wanted, unwanted = (
            compile_patterns(settings.signals).match,
            compile_patterns(settings.leave_out).match,
        )
        signals = (f"{subject}/{quantity}" for subject in table.subjects for quantity in quantities)
        is_kept.flat[:] = [bool(wanted(signal)) and not unwanted(signal) for signal in signals]
    return np.flatnonzero(is_kept.any(axis=1)), np.flatnonzero(is_kept.any(axis=0))


class HistoryFeed:
    def __init__(self, pipeline: Pipeline, settings: HistorySettings, folder: Path, policy: Policy) -> None:
        self.writer = SpoolWriter(folder, policy)
        self.failure = ""
        """Why the latest write failed; empty once one has succeeded."""
        self.written: Counter[str] = Counter()
        self.lost: Counter[str] = Counter()
        """Both count `values` and `messages`, and belong to the thread that writes."""
        self.overrun: Counter[str] = Counter()
        self.is_behind = False
        self._pipeline, self._settings, self._topics = pipeline, settings, stored_topics(settings)
        self._queue: deque[tuple[_Published | _Message | Alarm, int]] = deque()
        self._put_bytes = self._taken_bytes = 0  # each is written by one thread only
        self._kept: dict[str, _Kept] = {}
        self._spares: dict[tuple[int, ...], list[Values]] = {}
        """Arrays whose sets are written, by shape. On a large site, fresh memory costs more than the copying."""
        self._naming: tuple[SiteNames, Callable[[str], str | None]] | None = None

    @property
    def queued_bytes(self) -> int:
        return self._put_bytes - self._taken_bytes

    def attach(self) -> None:
        self._pipeline.signals.readers.append(self._on_values)
        self._pipeline.publisher.readers.append(self._on_message)

    def detach(self) -> None:
        self._pipeline.signals.readers.remove(self._on_values)
        self._pipeline.publisher.readers.remove(self._on_message)

    def on_alarm(self, alarm: Alarm) -> None:
        if "alarms" in self._topics:
            self._put(alarm, len(alarm.message), "messages", 1)

    def write_queued(self) -> None:
        """It blocks. What cannot be written is counted, and dropped."""
        items = [self._queue.popleft() for _ in range(len(self._queue))]
        sets: dict[SignalTable, list[_Published]] = defaultdict(list)
        self.failure, failure_before = "", self.failure
        try:
            for item, _ in items:
                if not isinstance(item, _Published):
                    self._write_message(item)
                elif item.table.is_per_set:
                    sets[item.table].append(item)
                else:
                    self._write_results(item)
            for table, published in sets.items():
                length = max(1, _BATCH_BYTES // published[0].values.nbytes)
                for start in range(0, len(published), length):
                    self._write_sets(table, published[start : start + length])
            self._keep_as_spares([item.values for published in sets.values() for item in published])
            self.writer.end_if_idle()
        finally:
            self._taken_bytes += sum(size for _, size in items)
        self.failure = self.failure if items else failure_before

    def _on_values(self, published: SignalValues) -> None:
        table = published.table
        if table.stored == 0 or ((kept := self._kept.get(table.name)) and _is_left_out(kept, table)):
            return
        if not (size := len(table.subjects if published.rows is None else published.rows)):
            return
        columns = published.stored()
        if table.is_per_set:
            shape = len(columns), size
            values = spares.pop() if (spares := self._spares.get(shape)) else np.empty(shape, np.float32)
            for place, column in enumerate(columns):
                values[place] = column
        else:
            values = np.array(columns, np.float64)
        rows = None if published.rows is None else published.rows.copy()
        item = _Published(table, published.time_ns, values, rows)
        self._put(item, values.nbytes, "values", values.size, table.is_per_set)

    def _on_message(self, topic: str, time_ns: int, text: bytes) -> None:
        if topic in self._topics:
            self._put(_Message(topic, time_ns, text), len(text), "messages", 1)

    def _put(
        self, item: _Published | _Message | Alarm, size: int, what: str, count: int, is_set: bool = False
    ) -> None:
        self.is_behind = self.queued_bytes > _MOST_QUEUED_BYTES
        if self.is_behind and (is_set or self.queued_bytes > _MESSAGE_ALLOWANCE * _MOST_QUEUED_BYTES):
            self.overrun[what] += count
        else:
            self._put_bytes += size + _ITEM_OVERHEAD_BYTES
            self._queue.append((item, size + _ITEM_OVERHEAD_BYTES))

    def _write_sets(self, table: SignalTable, published: list[_Published]) -> None:
        if not _is_left_out(kept := self._kept_of(table), table):
            times_us = self._utc_times_us([item.time_ns for item in published])
            values = [kept.of(item.values, item.rows) for item in published]
            with self._counting("values", len(values) * values[0].size):
                self.writer.add_sets(kept.contents, times_us, values)

    def _keep_as_spares(self, written: list[Values]) -> None:
        """Those of a shape that no longer comes are let go."""
        spares = {values.shape: self._spares.get(values.shape, []) for values in written}
        for values in written:
            if len(spares[values.shape]) < _MOST_SPARES:
                spares[values.shape].append(values)
        self._spares = spares

    def _write_results(self, item: _Published) -> None:
        if not _is_left_out(kept := self._kept_of(item.table), item.table):
            places = np.flatnonzero(np.isin(kept.subjects, kept.subjects if item.rows is None else item.rows))
            values = kept.of(item.values, item.rows)[:, places]
            with self._counting("values", values.size):
                self.writer.add_results(kept.contents, self._utc_us(item.time_ns), places, values)

    def _write_message(self, item: _Message | Alarm) -> None:
        with self._counting("messages", 1):
            if isinstance(item, Alarm):
                self.writer.add_message("alarms", message_time_us(item.time), to_json(item.as_message()))
            else:
                self.writer.add_message(item.topic, self._utc_us(item.time_ns), item.text)

    @contextmanager
    def _counting(self, what: str, count: int) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = f"{self.writer.folder.path}: {error.strerror}"
            self.lost[what] += count
        else:
            self.written[what] += count

    def _utc_us(self, time_ns: int) -> int:
        second, microsecond, _ = self._pipeline.timeline.stamp(time_ns, 10**6)
        return second * 10**6 + microsecond

    def _utc_times_us(self, times_ns: list[int]) -> Ints:
        times_us = (np.array(times_ns) + 500) // 1000
        first_us, last_us = self._utc_us(times_ns[0]), self._utc_us(times_ns[-1])
        if last_us - first_us != times_us[-1] - times_us[0]:  # a leap second lies between
            return np.array(list(map(self._utc_us, times_ns)))
        return np.asarray(times_us + (first_us - times_us[0]))

    def _kept_of(self, table: SignalTable) -> _Kept:
        if (kept := self._kept.get(table.name)) and kept.table is table:
            return kept
        places, quantities = kept_part(table, self._settings)
        subjects = [table.subjects[place] for place in places.tolist()]
        attributes = {
            name: [each[place] for place in places.tolist()] for name, each in table.attributes.items()
        }
        if not self._naming or self._naming[0] is not self._pipeline.names:
            self._naming = self._pipeline.names, cache(partial(_name, self._pipeline.names))
        attributes["name"] = list(map(self._naming[1], subjects))
        names = [table.quantities[place] for place in quantities.tolist()]
        contents = Contents(table.name, subjects, names, table.is_per_set, attributes)
        self._kept[table.name] = _Kept(table, contents, places, quantities)
        return self._kept[table.name]


def _is_left_out(kept: _Kept, table: SignalTable) -> bool:
    return kept.table is table and not len(kept.subjects)


def _name(names: SiteNames, subject: str) -> str | None:
    return names.said(subject, "")[0]
