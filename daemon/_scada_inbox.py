"""Where SCADA's rows wait for the next set, whether a feed or a replay brought them.

Rows take effect only at the start of a set, and a recording keeps that set's time with them. So a replay
gives each row to the same set as the live run did.
"""

import logging
from collections import Counter, deque
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from phasord.daemon._alarms.engine import AlarmEngine, Finding
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._settings.scada import ScadaSettings
from phasord.grid._core.live import LiveGrid
from phasord.grid._hybrid.scada_points import Feed, ScadaPoints, SwitchReport, point_name
from phasord.grid._hybrid.scada_rows import ScadaRows

OWNER = "scada"
_log = logging.getLogger(__name__)
_ROWS_PER_SECOND = 150_000
"""A large scan is spread over several sets, so that it delays none of them much."""
_MOST_WAITING_ROWS = 1_000_000
_PIECE_ROWS = 500
_MOST_NAMED = 200
_CHECK_EVERY_NS = 250_000_000
_RESTATE_EVERY_NS = 20 * 10**9
_OUTCOMES = ("used", "bad_quality", "unknown_point", "future", "overtaken")

SCADA_STALE = AlarmKind(
    "scada_stale",
    "A SCADA feed has stopped, or its rows are too old to use. `value` is the age of its newest row, in seconds",
)
ROWS = Metric(
    "phasord_scada_rows_total",
    "counter",
    "SCADA rows that were used, or else were of bad quality, of an unknown point, from the future, overtaken by "
    "a newer row, or dropped from a full queue.",
    ("feed", "outcome"),
)
REFUSED = Metric(
    "phasord_scada_refused_total", "counter", "Tables and stream entries that could not be read.", ("feed",)
)
AGE = Metric("phasord_scada_age_seconds", "gauge", "Of the newest row of the feed.", ("feed",))
UNKNOWN = Metric("phasord_scada_unknown_points", "gauge", "SCADA points that have no place in the network.")


class Delivery(NamedTuple):
    time_ns: int
    """Of the set that takes it; 0 for the next."""
    feed: str
    rows: ScadaRows


class ScadaLog(NamedTuple):
    """What a recording needs of one set."""

    earlier: tuple[Delivery, ...] = ()
    """Enough to bring a recording that starts here up to date."""
    new: tuple[Delivery, ...] = ()


class ScadaInbox:
    def __init__(self, alarms: AlarmEngine) -> None:
        self.points: ScadaPoints | None = None
        """None without a `[scada]` table and a grid."""
        self._log = ScadaLog()
        self._alarms = alarms
        self._settings = ScadaSettings()
        self._live: LiveGrid | None = None
        self._waiting: deque[Delivery] = deque()
        self._waiting_rows = self._named = 0
        self._dropped: Counter[str] = Counter()
        self._refused: Counter[str] = Counter()
        self._troubles: dict[str, str] = {}
        self._time_ns = self._first_ns = self._checked_ns = self._restated_ns = 0

    def configure(self, settings: ScadaSettings | None, live: LiveGrid | None) -> None:
        """At the start and after a reload. A new live grid is given the values that stand."""
        self._watch = self._alarms.watch(SCADA_STALE, OWNER)
        if settings is None or live is None:
            self.points, self._log = None, ScadaLog()
            self._waiting.clear()
            self._waiting_rows = 0
            return
        if self.points is None or live is not self._live or settings.feeds != self._settings.feeds:
            standing = {} if self.points is None else self.points.standing()
            for feed, rows in standing.items():
                if feed in settings.feeds or feed not in self._settings.feeds:
                    self._waiting.appendleft(Delivery(0, feed, rows))
                    self._waiting_rows += len(rows.keys)
            self.points, self._named, self._first_ns = ScadaPoints(live.file), 0, 0
        self._settings, self._live, self.points.stale_s = settings, live, settings.stale_s

    def put(self, feed: str, rows: ScadaRows, time_ns: int = 0) -> None:
        """With `time_ns`, the rows wait for the set of that time, and go into it whole."""
        if self.points is None:
            return
        count = len(rows.keys)
        self._waiting += (
            Delivery(time_ns, feed, rows.select(slice(at, at + _PIECE_ROWS)))
            for at in range(0, count, _PIECE_ROWS)
        )
        self._waiting_rows += count
        self._troubles.pop(feed, None)
        while self._waiting_rows > _MOST_WAITING_ROWS:  # no set comes, or the daemon stands by
            oldest = self._next()
            self._dropped[oldest.feed] += len(oldest.rows.keys)

    def note_trouble(self, feed: str, trouble: str, is_refusal: bool = True) -> None:
        """The alarm gives it as the cause, should the feed go stale."""
        self._refused[feed] += is_refusal
        self._troubles[feed] = trouble

    @property
    def is_drained(self) -> bool:
        """False while a scan is only partly taken in."""
        return not self._waiting or self._waiting[0].time_ns > self._time_ns

    def deliver(self, time_ns: int, period_s: float) -> ScadaLog:
        """Before the live grid follows the set."""
        self._time_ns, self._first_ns = time_ns, self._first_ns or time_ns
        if (points := self.points) is None:
            return self._log
        earlier, new, room = self._log.earlier + self._log.new, [], _ROWS_PER_SECOND * period_s
        if self._log.new and time_ns - self._restated_ns > _RESTATE_EVERY_NS:
            self._restated_ns = time_ns
            earlier = tuple(Delivery(time_ns - 1, *standing) for standing in points.standing().items())
        while not self.is_drained and (room > 0 or self._waiting[0].time_ns):
            delivery = self._next()._replace(time_ns=time_ns)
            room -= len(delivery.rows.keys)
            new.append(delivery)
            self._report_switches(points.take(time_ns, delivery.feed, delivery.rows))
        if new or self._log.new:
            self._log = ScadaLog(earlier, tuple(new))
            self._name_unknown_points(points)
        return self._log

    def check(self, time_ns: int) -> None:
        if abs(time_ns - self._checked_ns) < _CHECK_EVERY_NS:
            return
        self._checked_ns = time_ns
        stale = self._stale_feeds(self.points, time_ns) if self.points is not None else {}
        finding = Finding("; ".join(stale), max(stale.values(), default=None))
        self._watch.report(time_ns, {"system": finding} if stale else {})

    def collect(self) -> Iterable[Series]:
        if (points := self.points) is None:
            return
        yield UNKNOWN.one(len(points.unknown))
        for name in {**self._settings.feeds, **points.feeds}:
            feed = points.feeds.get(name) or Feed(-1)
            yield from (ROWS.one(feed.outcomes[outcome], feed=name, outcome=outcome) for outcome in _OUTCOMES)
            yield ROWS.one(self._dropped[name], feed=name, outcome="dropped")
            yield REFUSED.one(self._refused[name], feed=name)
            if feed.newest_ns:
                yield AGE.one(points.age_s(feed, self._time_ns), feed=name)

    def _next(self) -> Delivery:
        self._waiting_rows -= len(self._waiting[0].rows.keys)
        return self._waiting.popleft()

    def _report_switches(self, reports: list[SwitchReport]) -> None:
        assert self._live
        for is_tap, branch, bus, value in reports:
            if is_tap:
                self._live.report_tap(branch, bus, value)
            elif not (
                value and self._live.reported[branch]
            ):  # thousands say at each scan that they are closed
                self._live.report_breaker(branch, bus, bool(value))

    def _name_unknown_points(self, points: ScadaPoints) -> None:
        for key, reason in islice(points.unknown.items(), self._named, _MOST_NAMED):
            _log.warning("the SCADA point %s is not used: %s", point_name(key), reason)
        if self._named <= _MOST_NAMED < len(points.unknown):
            _log.warning("further unknown SCADA points are only counted, in %s", UNKNOWN.name)
        self._named = len(points.unknown)

    def _stale_feeds(self, points: ScadaPoints, time_ns: int) -> dict[str, float]:
        """A sentence for each, and its age. A replay has only the feeds that its rows name."""
        stale, places = {}, self._settings.feeds
        for name in {**places, **points.feeds} or ["table"]:
            feed = points.feeds.get(name)
            is_heard = feed is not None and feed.newest_ns > 0
            age_s = (time_ns - (feed.newest_ns if feed and is_heard else self._first_ns)) / 1e9
            if age_s < points.stale_after_s(feed):
                continue
            cause = f"its newest row is {_spoken(age_s)} old" if is_heard else "no usable row has come"
            if feed and feed.ahead_s:
                cause += f", and its times lie {_spoken(feed.ahead_s)} ahead, so check `time_zone`"
            elif is_heard and feed and feed.gaps_s and min(feed.gaps_s) > age_s / 2 > 900:
                cause += " although rows still come, so check `time_zone`"
            trouble = f" ({self._troubles[name]})" if name in self._troubles else ""
            stale[f"SCADA from {places.get(name, 'the replay')} is stale: {cause}{trouble}"] = round(age_s, 1)
        return stale


def _spoken(duration_s: float) -> str:
    return f"{duration_s:.0f} s" if duration_s < 600 else f"{duration_s / 3600:.1f} h"
