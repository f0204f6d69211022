"""The public reader: signals by pattern and time, at full rate or in buckets, and stored messages."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import orjson

from phasord.grid._input.errors import InputError
from phasord.grid._input.times import Span, parse_span, unix_ns
from phasord.grid._wording import counted
from phasord.history._files import StoredSignals
from phasord.history._folder import DAMAGED, KINDS, MESSAGES, RESULTS, SIGNALS, Folder, Interval
from phasord.history._parquet import time_array, value_array
from phasord.history._patterns import split_signal
from phasord.history._rows import Values
from phasord.history._view import EVERY_KIND, SignalView
from phasord.kernels._jit import Ints

Moment: TypeAlias = str | datetime | int | None
Patterns: TypeAlias = str | Sequence[str]

_MOST_BUCKETS = 10**7


@dataclass(frozen=True, eq=False)
class Traces:
    """Signals on one axis of time, which has an entry for each set and for each slow result."""

    time_ns: Ints
    """Unix nanoseconds, rising. The history keeps whole microseconds."""
    values: Mapping[str, Values]
    """An array for each signal, with NaN where it has no value."""

    def to_arrow(self) -> Any:
        """A `pyarrow.Table` with the column `time`, and one for each signal. What is absent is null."""
        import pyarrow as pa

        arrays = [time_array(self.time_ns // 1000), *map(value_array, self.values.values())]
        return pa.Table.from_arrays(arrays, ["time", *self.values])


@dataclass(frozen=True, eq=False)
class Overview:
    """Signals in buckets, each at the time when it begins. An angle that turns has its last value in all three."""

    minimum: Traces
    mean: Traces
    maximum: Traces


class History:
    """A history's folder, which a daemon may be writing to.

    Signals are given as patterns, such as `bus:8/vm_pu` or `channel:7/*/magnitude`. A time is a `datetime`, Unix
    nanoseconds, or text as commands take it, such as `yesterday 03:12` or `-2h`; with no zone, it is UTC. A span
    includes its start but not its end, and None leaves an end open. A pattern that fits nothing, and a span in
    which nothing is held, raise `InputError`.
    """

    def __init__(self, folder: Path | str) -> None:
        self.folder = Path(folder)
        self._stored = StoredSignals(Folder(self.folder))
        self._stored.folder.check()

    def span(self, full_rate: bool = False) -> tuple[int, int] | None:
        """The start and the end of what is held, in Unix nanoseconds. Overviews outlast the full rate."""
        extent = self._stored.extent([SIGNALS] if full_rate else KINDS)
        return extent and (extent.start_us * 1000, extent.end_us * 1000)

    def signals(self, patterns: Patterns = "*", start: Moment = None, end: Moment = None) -> list[str]:
        """The signals that fit."""
        return self._find(patterns, start, end, EVERY_KIND)[1]

    def names(self, patterns: Patterns = "*", start: Moment = None, end: Moment = None) -> dict[str, str]:
        """What the site calls the subjects of these signals, as in `{"bus:8": "Eastfield"}`."""
        view, signals = self._find(patterns, start, end, EVERY_KIND)
        subjects = dict.fromkeys(split_signal(signal)[0] for signal in signals)
        return {subject: name for subject in subjects if (name := view.catalogue.attribute(subject, "name"))}

    def read(self, patterns: Patterns, start: Moment = None, end: Moment = None) -> Traces:
        """Every value in the span. For more than fits in memory, use `pieces`."""
        pieces = list(self.pieces(patterns, start, end))
        return Traces(
            np.concatenate([piece.time_ns for piece in pieces]),
            {
                signal: np.concatenate([piece.values[signal] for piece in pieces])
                for signal in pieces[0].values
            },
        )

    def pieces(self, patterns: Patterns, start: Moment = None, end: Moment = None) -> Iterator[Traces]:
        """The same as `read`, in consecutive pieces of bounded size."""
        return self._pieces(*self._find(patterns, start, end, (SIGNALS, RESULTS)))

    def overview(
        self, patterns: Patterns, start: Moment = None, end: Moment = None, *, step_s: float
    ) -> Overview:
        """Buckets that begin at multiples of `step_s`. Whole seconds, minutes and hours are the quickest."""
        view, signals = self._find(patterns, start, end, EVERY_KIND)
        held, step_us = view.held(), round(step_s * 1e6) if 0 < step_s < math.inf else 0
        if held.end_us - held.start_us > step_us * _MOST_BUCKETS:
            raise InputError(f"a step of {step_s} s is too short for this span; give a longer one")
        starts_us = np.arange(held.start_us - held.start_us % step_us, held.end_us, step_us)
        whole = Interval(int(starts_us[0]), int(starts_us[-1]) + step_us)
        parts: list[dict[str, Values]] = [{}, {}, {}]
        for signal, course in view.buckets(signals, whole, step_us).items():
            for part, values in zip(parts, course.summary, strict=False):
                part[signal] = _spread(starts_us, course.times_us, values)
        return Overview(*(Traces(starts_us * 1000, part) for part in parts))

    def topics(self) -> list[str]:
        """Those whose messages are held."""
        return self._stored.folder.tables(MESSAGES)

    def messages(self, topic: str, start: Moment = None, end: Moment = None) -> list[dict[str, Any]]:
        """As they were published, oldest first: of `alarms`, `incidents`, `lines` or any other slow topic."""
        if topic not in self.topics():  # which also keeps a path out of it
            return []
        return [orjson.loads(text) for _, text in self._stored.messages(topic, self._interval(start, end))]

    def _find(
        self, patterns: Patterns, start: Moment, end: Moment, kinds: Sequence[str]
    ) -> tuple[SignalView, list[str]]:
        view = SignalView(self._stored, self._interval(start, end), kinds)
        patterns = [patterns] if isinstance(patterns, str) else patterns
        if not view.catalogue.tables:
            raise self._nothing_held(view.interval, "nothing")
        try:
            return view, view.catalogue.find(patterns)
        except InputError:
            # This raises in its turn if the history has never had them.
            SignalView(self._stored, Interval(), EVERY_KIND).catalogue.find(patterns)
            missing = [pattern for pattern in patterns if not view.catalogue.fitting(pattern)]
            raise self._nothing_held(view.interval, f"nothing of {missing[0]}") from None

    def _pieces(self, view: SignalView, signals: list[str]) -> Iterator[Traces]:
        is_empty = True
        for window in view.windows(signals, view.interval):
            courses = view.values(signals, window)
            times_us = _union([course.times_us for course in courses.values()])
            if len(times_us):
                is_empty = False
                values = {
                    name: _spread(times_us, each.times_us, each.values) for name, each in courses.items()
                }
                yield Traces(times_us * 1000, values)
        if is_empty:
            raise self._nothing_held(view.interval, f"nothing of {signals[0]}")

    def _interval(self, start: Moment, end: Moment) -> Interval:
        start_ns, end_ns = (unix_ns(each) if isinstance(each, datetime) else each for each in (start, end))
        if isinstance(start_ns, str) or isinstance(end_ns, str):
            start_ns, end_ns = self._parsed(_as_text(start_ns), _as_text(end_ns))
        interval = Interval((int(start_ns or 0) + 500) // 1000)
        return interval if end_ns is None else interval._replace(end_us=(int(end_ns) + 500) // 1000)

    def _parsed(self, start: str | None, end: str | None) -> Span:
        """In a history that has ended, such as a replay's, `03:12` and `+10s` count from its beginning."""
        held = self.span()
        with suppress(InputError):
            span = parse_span(start, end)
            if not held or span.start_ns < held[1]:
                return span
        return parse_span(start, end, origin_ns=held[0] if held else None)

    def _nothing_held(self, interval: Interval, what: str) -> InputError:
        if not (everything := self._stored.extent()):
            message = f"the history in {self.folder} is empty"
        else:
            message = f"the history has {what} {_worded(interval)}. It holds {self._held(everything)}"
        if damaged := len(self._stored.folder.loose(DAMAGED)):
            message += f". It has set {counted(damaged, 'damaged file')} aside in {self.folder / DAMAGED}"
        return InputError(message)

    def _held(self, everything: Interval) -> str:
        full_rate = self._stored.extent([SIGNALS])
        if full_rate and full_rate.start_us - everything.start_us < 10**6:
            return f"data {_worded(everything)}"
        first = f"the full rate {_worded(full_rate)}, and" if full_rate else "only"
        return f"{first} overviews and slow results {_worded(everything)}"


def utc_text(time_us: int) -> str:
    moment = datetime.fromtimestamp(min(time_us // 10**6, 2**34), UTC)
    return f"{moment:%Y-%m-%d %H:%M:%S}.{time_us % 10**6:06}".rstrip("0").removesuffix(".")


def message_time_us(text: str) -> int:
    """Of a time as messages write it, which may be in a leap second."""
    minute, _, seconds = text.removesuffix("Z").rpartition(":")
    return unix_ns(datetime.fromisoformat(minute)) // 1000 + round(float(seconds) * 1e6)


def _as_text(moment: str | int | None) -> str | None:
    return moment if moment is None or isinstance(moment, str) else utc_text((int(moment) + 500) // 1000)


def _worded(interval: Interval) -> str:
    start = f"from {utc_text(interval.start_us)}" if interval.start_us else ""
    end = f"to {utc_text(interval.end_us // 1000 * 1000)}" if interval.end_us < 2**53 else ""
    if not end:
        return f"{start} UTC onwards" if start else "at all"
    return f"{start or 'up'} {end} UTC"


def _union(axes: list[Ints]) -> Ints:
    times_us = max(axes, key=len)
    others = [axis for axis in axes if not np.array_equal(axis, times_us)]
    for axis in others:
        if not np.isin(axis, times_us, assume_unique=True).all():
            times_us = np.union1d(times_us, axis)
    return times_us


def _spread(times_us: Ints, own_times_us: Ints, values: Values) -> Values:
    if len(values) == len(times_us):
        return values
    spread = np.full(len(times_us), np.nan, values.dtype)
    spread[np.searchsorted(times_us, own_times_us)] = values
    return spread
