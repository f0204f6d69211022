"""Metrics in Prometheus's text format.

A scrape takes its values between two frames, so it must be quick: labels are rendered once, and values come
from whole arrays. prometheus-client's collectors take about a hundred times as long per series.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Literal, NamedTuple

import numpy as np
import orjson
from numpy.typing import ArrayLike

from phasord.grid._core.windows import Ring
from phasord.kernels._jit import Floats

MAX_SERIES = 2000
"""Per metric. Beyond it, buses and branches are in the messages only."""
_EXTREMES_WINDOW_NS = 15 * 10**9


class Labels:
    """The label sets of a metric's series. Make it once, not on every scrape."""

    def __init__(self, **columns: Iterable[object]) -> None:
        self._columns = {name: list(column) for name, column in columns.items()}

    @cached_property
    def rendered(self) -> list[bytes]:
        """Made by the first scrape, which unlike a set can take its time."""
        template = "{" + ",".join(f'{name}="%s"' for name in self._columns) + "} "
        rows = zip(*(map(_escaped, column) for column in self._columns.values()), strict=True)
        return [(template % row).encode(errors="replace") for row in rows]


class Series(NamedTuple):
    """Values of one instant. They are a copy, so their text can be made later."""

    metric: "Metric"
    suffix: str
    labels: Labels
    values: Floats

    def text(self) -> bytes:
        if not len(self.values):
            return b""
        name = (self.metric.name + self.suffix).encode()
        texts = orjson.dumps(self.values, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")
        series = zip(self.labels.rendered or [b" "], texts, strict=False)
        return b"".join([name + label + text + b"\n" for label, text in series if text != b"null"])


@dataclass(frozen=True)
class Metric:
    """Declare each at module level, where the generated reference finds it."""

    name: str
    type: Literal["counter", "gauge", "histogram"]
    help: str
    labels: tuple[str, ...] = ()

    def one(self, value: float, **labels: object) -> Series:
        return self.many(Labels(**{name: [text] for name, text in labels.items()}), [value])

    def many(self, labels: Labels, values: ArrayLike, suffix: str = "") -> Series:
        """One series per label set. An unknown value, which is NaN, is left out."""
        return Series(self, suffix, labels, np.asarray(values, np.float64)[:MAX_SERIES].copy())


class Histogram:
    def __init__(self, metric: Metric, bounds: Sequence[float]) -> None:
        self._metric = metric
        self._bounds = bounds
        self._labels = Labels(le=[*bounds, "+Inf"])
        self._counts = [0] * (len(bounds) + 1)
        self._sum = 0.0

    def observe(self, value: float) -> None:
        self._counts[bisect_left(self._bounds, value)] += 1
        self._sum += value

    def collect(self) -> Iterable[Series]:
        yield self._metric.many(self._labels, list(accumulate(self._counts)), "_bucket")
        yield self._metric.many(Labels(), [self._sum], "_sum")
        yield self._metric.many(Labels(), [sum(self._counts)], "_count")


class Extremes:
    """The least and greatest of each of some fast signals over the last 15 to 30 s of data.

    A scrape sees one frame in hundreds. Scraping does not reset these, so two scrapers agree.
    """

    def __init__(self, size: int) -> None:
        self._ring = Ring(2, 2, min(size, MAX_SERIES))
        self._lowest, self._highest = self._ring.newest
        self._window = 0

    def add(self, time_ns: int, values: Floats) -> None:
        if (window := time_ns // _EXTREMES_WINDOW_NS) != self._window:
            self._lowest, self._highest = self._ring.advance(1 if window == self._window + 1 else 2)
            self._window = window
        np.fmin(self._lowest, values[:MAX_SERIES], out=self._lowest)
        np.fmax(self._highest, values[:MAX_SERIES], out=self._highest)

    def lowest(self) -> Floats:
        return np.asarray(np.fmin(*self._ring.rows[:, 0]))

    def highest(self) -> Floats:
        return np.asarray(np.fmax(*self._ring.rows[:, 1]))


def render(series: Iterable[Series]) -> Iterator[bytes]:
    """The metrics page, in small parts. All values are taken before the first is given."""
    grouped: dict[Metric, list[Series]] = {}
    for one in series:
        grouped.setdefault(one.metric, []).append(one)
    for metric, parts in grouped.items():
        head = f"# HELP {metric.name} {metric.help}\n# TYPE {metric.name} {metric.type}\n".encode()
        for text in filter(None, map(Series.text, parts)):
            yield head + text
            head = b""


def _escaped(value: object) -> str:
    return str(value).replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
