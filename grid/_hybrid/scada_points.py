"""The latest value of each SCADA point, and how fresh it is.

A *point* is one quantity at one place. It gets its position when it is first heard of, and keeps it. Many
systems report a point only when it changes, so a value is as fresh as the *feed* that brought it, and not as
its own last row.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from phasord.grid._core.meters import Meters, Quantity
from phasord.grid._core.snapshots import _unit_pu
from phasord.grid._hybrid.assumptions import drift
from phasord.grid._hybrid.scada_rows import PointKey, ScadaRows
from phasord.grid._hybrid.scan import ScadaReadings
from phasord.grid._input.errors import InputError
from phasord.grid._network import Network
from phasord.kernels._jit import Ints

LATENESS_S = 1.5
"""A value may be stamped this long after it was measured."""
MOST_AHEAD_S = 60.0
"""A row from further in the future has a wrong clock or time zone, and would shut out the rows after it."""
_USUAL_SCAN_S, _SCANS_S = 4.0, (1.0, 900.0)
_LEAST_STALE_S, _STALE_GAPS = 30.0, 3
_MOST_POINTS, _MOST_UNKNOWN = 1_000_000, 100_000
_BREAKER, _TAP, _UNKNOWN = -1, -2, -1
_POINT = np.dtype(
    [(name, np.int64) for name in ("quantity", "bus", "branch", "feed", "time_ns")]
    + [(name, np.float64) for name in ("unit_pu", "value", "sigma", "shortest_gap_s")]
)


class SwitchReport(NamedTuple):
    is_tap: bool
    branch: int
    bus: int
    value: float


@dataclass
class Feed:
    number: int
    newest_ns: int = 0
    """The latest time among its rows."""
    ahead_s: float = 0.0
    """By how much its last rows lay in the future, if they were refused for that."""
    outcomes: Counter[str] = field(default_factory=Counter)
    gaps_s: deque[float] = field(default_factory=lambda: deque(maxlen=5))
    """How old its newest row had become, each time that a newer one came."""


class ScadaPoints:
    """`stale_s` is how long a feed may be silent; by default 30 s, or three of its usual gaps."""

    def __init__(self, network: Network, stale_s: float | None = None) -> None:
        self.network, self.stale_s = network, stale_s
        self.feeds: dict[str, Feed] = {}
        self.keys: list[PointKey] = []
        self.unknown: dict[PointKey, str] = {}
        """Why each of these has no place in the network."""
        self.taken = 0
        """It rises whenever a measured value comes."""
        self._positions: dict[PointKey, int] = {}
        self._points = np.zeros(0, _POINT)

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, now_ns: int, feed_name: str, rows: ScadaRows) -> list[SwitchReport]:
        """Returns the breakers and taps among the rows. A row that a newer one has overtaken is passed over."""
        feed = self.feeds.setdefault(feed_name, Feed(len(self.feeds)))
        position = self._place(rows)
        is_known, is_timely = position >= 0, rows.time_ns <= now_ns + MOST_AHEAD_S * 1e9
        feed.ahead_s = 0.0 if is_timely.any() else (rows.time_ns.max(initial=now_ns) - now_ns) / 1e9
        chosen = np.flatnonzero(is_known & is_timely)
        chosen = chosen[rows.time_ns[chosen] >= self._points["time_ns"][position[chosen]]]
        chosen = chosen[np.argsort(rows.time_ns[chosen], kind="stable")]
        lost = int(np.isnan(rows.value[chosen]).sum())
        feed.outcomes.update(
            used=len(chosen) - lost,
            bad_quality=lost,
            unknown_point=int((~is_known).sum()),
            future=int((is_known & ~is_timely).sum()),
            overtaken=int((is_known & is_timely).sum()) - len(chosen),
        )
        if not len(chosen):
            return []
        at, points = position[chosen], self._points
        time_ns = np.minimum(rows.time_ns[chosen], now_ns)
        gap_s = (time_ns - points["time_ns"][at]) / 1e9
        np.minimum.at(points["shortest_gap_s"], at, np.where(gap_s > 0, gap_s, np.inf))
        points["time_ns"][at], points["feed"][at] = time_ns, feed.number
        points["value"][at], points["sigma"][at] = rows.value[chosen], rows.sigma[chosen]
        if time_ns[-1] > feed.newest_ns:
            if feed.newest_ns and (gap := (now_ns - feed.newest_ns) / 1e9) > _SCANS_S[0]:
                feed.gaps_s.append(gap)
            feed.newest_ns = int(time_ns[-1])
        is_switch = points["quantity"][at] < 0
        self.taken += int((~is_switch).sum())
        switches = points[np.unique(at[is_switch])][["quantity", "branch", "bus", "value"]].tolist()
        return [
            SwitchReport(kind == _TAP, branch, bus, value)
            for kind, branch, bus, value in switches
            if value in (0, 1) or (kind == _TAP and not math.isnan(value))
        ]

    def age_s(self, feed: Feed, now_ns: int) -> float:
        return (now_ns - feed.newest_ns) / 1e9 if feed.newest_ns else math.inf

    def stale_after_s(self, feed: Feed | None) -> float:
        gap_s = float(np.median(feed.gaps_s)) if feed and feed.gaps_s else 0.0
        return self.stale_s or max(_LEAST_STALE_S, _STALE_GAPS * min(gap_s, _SCANS_S[1]))

    def fresh_feeds(self, now_ns: int) -> list[Feed]:
        return [feed for feed in self.feeds.values() if self.age_s(feed, now_ns) < self.stale_after_s(feed)]

    def scan_s(self) -> float:
        """How long it takes to read every station once. A point that changes often shows that."""
        gaps_s = self._points["shortest_gap_s"][: len(self)]
        gaps_s = gaps_s[gaps_s < _SCANS_S[1]]
        return max(float(np.quantile(gaps_s, 0.25)), _SCANS_S[0]) if len(gaps_s) else _USUAL_SCAN_S

    def is_read_since(self, time_ns: int, now_ns: int) -> bool:
        """Every fresh value was measured after `time_ns`, or would have been reported had it changed."""
        points, since_ns = self._points[: len(self)], time_ns + LATENESS_S * 1e9
        return all(
            feed.newest_ns > since_ns + self.scan_s() * 1e9
            or (
                points["time_ns"][(points["feed"] == feed.number) & (points["quantity"] >= 0)] > since_ns
            ).all()
            for feed in self.fresh_feeds(now_ns)
        )

    def readings(self, now_ns: int) -> ScadaReadings:
        """One for each point. It is NaN for a breaker or a tap, and where the feed is stale."""
        points = self._points[: len(self)]
        spread = np.full(len(self.feeds), np.nan)
        for feed in self.fresh_feeds(now_ns):
            spread[feed.number] = drift(self.age_s(feed, now_ns))
        spread = np.where(points["quantity"] >= 0, spread[points["feed"]], np.nan)
        value_pu = np.where(np.isnan(spread), np.nan, points["value"] * points["unit_pu"])
        moved_pu = spread * value_pu * (points["quantity"] != Quantity.VM)
        sigma_pu = np.hypot(points["sigma"] * points["unit_pu"], moved_pu)
        meters = Meters.at(points["quantity"], points["bus"].copy(), points["branch"], sigma_pu)
        return ScadaReadings(meters, value_pu)

    def standing(self) -> dict[str, ScadaRows]:
        """By feed: the rows that would bring new points to where these are."""
        points = self._points[: len(self)]
        whole = ScadaRows(self.keys, points["time_ns"], points["value"], points["sigma"])
        return {
            name: whole.select(np.flatnonzero((points["feed"] == feed.number) & (points["time_ns"] > 0)))
            for name, feed in self.feeds.items()
        }

    def unit_pu(self, point: int) -> float:
        return float(self._points["unit_pu"][point])

    def _place(self, rows: ScadaRows) -> Ints:
        positions = self._positions
        for key in [key for key in rows.keys if key not in positions]:
            if key not in positions:
                self._add(key)
        return np.array([positions.get(key, _UNKNOWN) for key in rows.keys], np.int64)

    def _add(self, key: PointKey) -> None:
        try:
            place = _locate(key, self.network)
        except InputError as error:
            if len(self.unknown) < _MOST_UNKNOWN:
                self.unknown[key], self._positions[key] = str(error), _UNKNOWN
            return
        if (count := len(self)) < _MOST_POINTS:
            if count == len(self._points):
                self._points = np.append(self._points, np.zeros(max(count, 64), _POINT))
            self._points[count] = (*place[:3], 0, 0, place[3], np.nan, np.nan, np.inf)
            self._positions[key] = count
            self.keys.append(key)


def point_name(key: PointKey) -> str:
    kind, bus, to_bus, circuit, name = key
    place = f"{kind} at bus {bus}" + (f" on {bus}-{to_bus}-{circuit or 1}" if to_bus else "")
    return f"{name} ({place})" if name else place


def _locate(key: PointKey, network: Network) -> tuple[int, int, int, float]:
    """Its quantity, the positions of its bus and branch, and its unit."""
    kind = key[0]
    bus_text, to_bus, circuit = (text.removesuffix(".0").removesuffix(",0") for text in key[1:4])
    bus = network.find_bus(bus_text)
    branch = network.find_branch(bus_text, to_bus, circuit or "1") if to_bus else -1
    if kind in ("breaker", "tap"):
        if branch < 0:
            raise InputError(f"a {kind} belongs to a branch; give its `to_bus`")
        if kind == "tap" and not network.branches.is_transformer[branch]:
            raise InputError(f"{network.branch_names[branch]} is not a transformer")
        return _BREAKER if kind == "breaker" else _TAP, bus, branch, 1.0
    quantity = Quantity[kind.split("_")[0].upper()]
    if quantity in (Quantity.VA, Quantity.IA):
        raise InputError("an angle turns too fast to be used from SCADA; connect its PMU as a source")
    if quantity == Quantity.VM and branch >= 0:
        raise InputError("a voltage belongs to a bus; leave `to_bus` empty")
    return quantity, bus, branch, _unit_pu(kind, bus, network)
