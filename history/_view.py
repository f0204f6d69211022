"""The signals of one span of a history, stored and derived alike, at full rate or in buckets."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property

import numpy as np

from phasord.history._derived import BRANCH_MODEL_TABLE, MODEL_EVERY_US, Derivations
from phasord.history._files import Course, StoredSignals, joined_courses
from phasord.history._folder import HOUR_US, MINUTE_US, OVERVIEWS, RESULTS, SIGNALS, Interval, StoredFile
from phasord.history._patterns import Catalogue, split_signal
from phasord.history._rows import Contents, Values
from phasord.kernels._jit import Ints

EVERY_KIND = (SIGNALS, *OVERVIEWS.values(), RESULTS)
_VALUES_PER_WINDOW = 4_000_000
"""With their times and copies, about 150 MB."""


class SignalView:
    """`kinds` are the kinds of file in which the signals are looked for."""

    def __init__(self, stored: StoredSignals, interval: Interval, kinds: Sequence[str]) -> None:
        self.interval = interval
        self._stored, self._kinds = stored, kinds
        # The coarse overviews name all that the finer kinds do, in far fewer files.
        naming = [kind for kind in kinds if kind in (OVERVIEWS[MINUTE_US], OVERVIEWS[HOUR_US], RESULTS)]
        self._tables = stored.tables(interval, naming if OVERVIEWS[HOUR_US] in naming else kinds)
        networks = stored.tables(_with_last_model(interval), [RESULTS], BRANCH_MODEL_TABLE)
        self._derivations = Derivations(list(dict.fromkeys([*networks, *self._tables])))
        self.catalogue = Catalogue([*self._tables, *self._derivations.tables])

    def held(self) -> Interval:
        """The part of the span from the first time that the history holds to the last."""
        extent = self._stored.extent(self._kinds) or self.interval
        return Interval(
            max(extent.start_us, self.interval.start_us), min(extent.end_us, self.interval.end_us)
        )

    def held_s(self, interval: Interval) -> float:
        held = self.held()
        return max(0, min(held.end_us, interval.end_us) - max(held.start_us, interval.start_us)) / 1e6

    def is_per_set(self, signal: str) -> bool:
        contents = self._table_of(signal)
        return contents is None or contents.is_per_set

    def is_derived(self, signal: str) -> bool:
        return self._derivations.is_derived(signal) and not self._table_of(signal)

    def count_values(self, signals: Sequence[str], interval: Interval) -> float:
        """About how many stored values must be read for these signals at full rate."""
        return self._values_per_s(signals, interval) * self.held_s(interval) if signals else 0.0

    def _values_per_s(self, signals: Sequence[str], interval: Interval) -> float:
        """How many stored values must be read for each second of these signals at full rate."""
        return sum(
            len(own) * self._stored.sets_per_s(max(files, key=lambda file: file.last_us - file.first_us))
            for own, files in self._files(signals, interval)
        )

    def windows(self, signals: Sequence[str], interval: Interval) -> Iterator[Interval]:
        """Parts of the interval that are small enough to read at once. They leave out its gaps."""
        files = sorted(file for _, of_table in self._files(signals, interval) for file in of_table)
        length_us = 1 + round(1e6 * _VALUES_PER_WINDOW / max(self._values_per_s(signals, interval), 1.0))
        starts_us, start_us = np.array([file.first_us for file in files]), interval.start_us
        for file in files:
            start_us = max(start_us, file.first_us)
            while start_us < min(file.last_us + 1, interval.end_us):
                # End where a file begins, if one does, so that it is not read for two windows.
                edge_us = int(starts_us[np.searchsorted(starts_us, start_us + length_us, "right") - 1])
                is_last = edge_us == starts_us[-1] or edge_us <= start_us + length_us // 4
                end_us = min(start_us + length_us if is_last else edge_us, interval.end_us)
                yield Interval(start_us, end_us)
                start_us = end_us

    def values(self, signals: Sequence[str], interval: Interval) -> dict[str, Course]:
        """At full rate, with one value for each time."""
        derived = {name: list(self._derivations.inputs(name)) for name in signals if self.is_derived(name)}
        inputs = list(dict.fromkeys(name for names in derived.values() for name in names))
        found = self._stored_values([*signals, *inputs], interval)
        if derived:
            earlier = _with_last_model(interval)
            models = SignalView(self._stored, earlier, [RESULTS])._stored_values(inputs, earlier)
            found |= {name: self._derived(name, names, found, models) for name, names in derived.items()}
        for signal in set(signals) - found.keys():
            nothing = np.zeros(0, np.float32 if self.is_per_set(signal) else np.float64)
            found[signal] = Course.of_values(np.zeros(0, np.int64), nothing)
        return {signal: found[signal] for signal in signals}

    def finest(self, signals: Sequence[str], interval: Interval) -> dict[str, Course]:
        """At full rate; but where the cap has deleted that, from the finest overview that remains."""
        per_set = [signal for signal in signals if self.is_per_set(signal)]
        stand_ins, values = self._overviews(per_set, interval, 0), self.values(signals, interval)
        return {signal: joined_courses([*stand_ins.get(signal, ()), values[signal]]) for signal in signals}

    def buckets(self, signals: Sequence[str], interval: Interval, bucket_us: int) -> dict[str, Course]:
        """In buckets that begin at multiples of their length; those with no rows are left out.

        They come from the coarsest overview that divides them. Where the cap has deleted that, or the full rate,
        a coarser overview stands in.
        """
        level_us = max((length for length in OVERVIEWS if bucket_us % length == 0), default=0)
        summarised = [name for name in signals if self.is_per_set(name) and not self.is_derived(name)]
        parts: dict[str, list[Course]] = {signal: [] for signal in signals}
        exact = sorted(set(signals) - set(summarised if level_us else ()))
        for window in self.windows(exact, interval):
            for signal, course in self.values(exact, window).items():
                parts[signal].append(course.bucketed(signal, bucket_us))
        for signal, courses in self._overviews(summarised, interval, level_us).items():
            parts[signal] += courses
        return {name: joined_courses(each).bucketed(name, bucket_us) for name, each in parts.items()}

    def _overviews(
        self, signals: Sequence[str], interval: Interval, level_us: int
    ) -> dict[str, list[Course]]:
        """From the overview of that length, and before it begins from coarser ones. 0 gives only the latter."""
        found: dict[str, list[Course]] = defaultdict(list)
        for (table, _), own in self._by_table(signals).items():
            end_us = interval.end_us
            for length_us, kind in {0: SIGNALS, **OVERVIEWS}.items():
                if length_us < level_us or end_us <= interval.start_us:
                    continue
                part = Interval(interval.start_us, end_us)
                if length_us:
                    for signal, courses in self._stored.courses(kind, table, own, part).items():
                        found[signal] += courses
                end_us = min([end_us, *(file.first_us for file in self._stored.files(kind, table, part))])
                end_us -= end_us % min((each for each in OVERVIEWS if each > length_us), default=1)
        return found

    def _files(
        self, signals: Sequence[str], interval: Interval
    ) -> Iterator[tuple[list[str], list[StoredFile]]]:
        """For each table, the stored signals that these need, and its files at full rate."""
        inputs = [
            each for name in signals if self.is_derived(name) for each in self._derivations.inputs(name)
        ]
        for (table, kind), own in self._by_table([*signals, *inputs]).items():
            if files := self._stored.files(kind, table, interval):
                yield own, files

    def _stored_values(self, signals: Sequence[str], interval: Interval) -> dict[str, Course]:
        found = {}
        for (table, kind), own in self._by_table(signals).items():
            for signal, parts in self._stored.courses(kind, table, own, interval).items():
                found[signal] = _one_for_each_time(joined_courses(parts))
        return found

    def _derived(
        self, signal: str, inputs: list[str], sets: Mapping[str, Course], models: Mapping[str, Course]
    ) -> Course:
        axes = [sets[name].times_us for name in inputs if name in sets and name not in models]
        times_us = max(axes, key=len, default=np.zeros(0, np.int64))

        @cache
        def stored(name: str) -> Values:
            if name in models:
                return _at(models[name], times_us, 2 * MODEL_EVERY_US)
            return _at(sets[name], times_us, 0) if name in sets else np.full(len(times_us), np.nan)

        return Course.of_values(times_us, self._derivations.values(signal, stored))

    def _by_table(self, signals: Sequence[str]) -> dict[tuple[str, str], list[str]]:
        found = defaultdict(list)
        for signal in dict.fromkeys(signals):
            if contents := self._table_of(signal):
                found[contents.table, SIGNALS if contents.is_per_set else RESULTS].append(signal)
        return found

    def _table_of(self, signal: str) -> Contents | None:
        subject, quantity = split_signal(signal)
        return next((each for each in self._by_quantity.get(quantity, ()) if subject in each.positions), None)

    @cached_property
    def _by_quantity(self) -> Mapping[str, list[Contents]]:
        found = defaultdict(list)
        for contents in self._tables:
            for quantity in contents.quantities:
                found[quantity].append(contents)
        return found


def _with_last_model(interval: Interval) -> Interval:
    """The network of a span's start was stored before it."""
    return Interval(max(0, interval.start_us - 2 * MODEL_EVERY_US), interval.end_us)


def _one_for_each_time(course: Course) -> Course:
    """Where a time was stored twice, the last value that is not absent."""
    if (is_last := np.diff(course.times_us, append=2**62) > 0).all():
        return course
    order = np.lexsort((course.summary.samples, course.times_us))
    return course.take(order[is_last])


def _at(course: Course, times_us: Ints, hold_us: int) -> Values:
    """The latest value at each time, if it is no older than `hold_us`."""
    places = np.searchsorted(course.times_us, times_us, "right") - 1
    is_held = (places >= 0) & (times_us - course.times_us[places] <= hold_us)
    return np.where(is_held, course.values[places], np.nan).astype(np.float64)
