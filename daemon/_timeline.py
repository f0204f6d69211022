"""One unbroken time axis for the pipeline, and its translation to UTC.

SOC does not count leap seconds: 23:59:60 and the following 00:00:00 share one, and only the
time-quality flags tell them apart. The pipeline needs a time that always rises, so it counts every
second that passes, and turns back into UTC only for publishing.

A leap second moves the axis for every source, so it takes a majority of them to announce one. The
vote can be held again and again during a month's last minute, because its outcome changes no time
before midnight. It is closed as soon as any voter has passed midnight.
"""

from collections import Counter
from collections.abc import Collection
from datetime import UTC, datetime
from functools import lru_cache
from weakref import WeakValueDictionary

from phasord.protocol._envelope import Leap, Stamp

_DAY_S = 86_400
_NOTICE_S = 60  # the standard lets the pending flag rise this long before a leap second
_ON_TIME_NS = 100_000  # in this time an angle turns by 0.04 degrees, 1 Hz off nominal
_MOST_REMEMBERED = 256
_PENDING, _OCCURRED, _DELETE = int(Leap.PENDING), int(Leap.OCCURRED), int(Leap.DELETE)


def slot_time_ns(second: int, fracsec: int, time_base: int, rate: int) -> int:
    """The nearest of a stream's reporting times. It is rounded in integers, so that any two TIME_BASEs agree."""
    index = (fracsec * rate + time_base // 2) // time_base
    return second * 10**9 + (index * 10**9 + rate // 2) // rate


def leap_midnight_soc(soc: int) -> int | None:
    """The midnight at which a leap second could be announced at `soc`. Leap seconds end a month."""
    until_s = -soc % _DAY_S
    if until_s <= _NOTICE_S and datetime.fromtimestamp(soc + until_s, UTC).day == 1:
        return soc + until_s
    return None


class Timeline:
    def __init__(self) -> None:
        self._midnight_soc = 0  # of the latest leap second
        self._step_s = 0  # +1 for an inserted second, -1 for a deleted one
        self._earlier_s = 0
        self._slot_times: WeakValueDictionary[tuple[int, int], SlotTimes] = WeakValueDictionary()

    def slot_times(self, time_base: int, rate: int) -> "SlotTimes":
        return self._slot_times.setdefault((time_base, rate), SlotTimes(self, time_base, rate))

    def second(self, soc: int, time_quality: int) -> int:
        """The second on the unbroken axis, for a stream that is read alone and so is its own majority."""
        self.vote_on_leap([Stamp(soc, 0, time_quality)])
        return soc + self.leaps_s(soc, time_quality)

    def leaps_s(self, soc: int, time_quality: int) -> int:
        """What to add to a frame's SOC to get its second on the unbroken axis."""
        is_after = soc > self._midnight_soc or (
            soc == self._midnight_soc and not (self._step_s > 0 and _announced_s(time_quality))
        )
        return self._earlier_s + (self._step_s if is_after else 0)

    def vote_on_leap(self, stamps: Collection[Stamp]) -> None:
        """`stamps` has the latest of each source whose clock agrees with the others'."""
        midnight_soc = leap_midnight_soc(max(stamp.soc for stamp in stamps)) if stamps else None
        if midnight_soc is None or midnight_soc < self._midnight_soc:
            return
        if any(soc == midnight_soc and _announced_s(quality) <= 0 for soc, _, quality in stamps):
            return
        [(step_s, votes)] = Counter(_announced_s(stamp.time_quality) for stamp in stamps).most_common(1)
        step_s = step_s if 2 * votes > len(stamps) else 0
        is_new = midnight_soc > self._midnight_soc
        if step_s != (0 if is_new else self._step_s):
            self._earlier_s += self._step_s if is_new else 0
            self._midnight_soc, self._step_s = midnight_soc, step_s
            for times in self._slot_times.values():
                times.clear()

    def stamp(self, time_ns: int, time_base: int) -> Stamp:
        """The way back, for frames that we send."""
        second, fraction, _ = Stamp.at(time_ns, time_base)
        since_leap_s = second - self._earlier_s - self._midnight_soc - self._step_s
        flags = _PENDING if -60 <= since_leap_s < 0 else _OCCURRED if 0 <= since_leap_s < _DAY_S else 0
        flags = (flags | _DELETE * (self._step_s < 0)) if flags and self._step_s else 0
        return Stamp(self._soc(second), fraction, flags)

    def format(self, time_ns: int) -> str:
        second, microsecond = divmod((time_ns + 500) // 1000, 10**6)
        if self._step_s > 0 and second - self._earlier_s == self._midnight_soc:
            return f"{_format_second(self._midnight_soc - 1)[:-2]}60.{microsecond:06d}Z"
        return f"{_format_second(self._soc(second))}.{microsecond:06d}Z"

    def from_unix_s(self, unix_s: float) -> float:
        return unix_s + self._earlier_s + (self._step_s if unix_s >= self._midnight_soc else 0)

    def _soc(self, second: int) -> int:
        second -= self._earlier_s
        return second - self._step_s if second >= self._midnight_soc + self._step_s else second


def _announced_s(time_quality: int) -> int:
    """The leap that a frame's flags say is pending: +1, -1 or 0."""
    if time_quality & (_PENDING | _OCCURRED) != _PENDING:
        return 0
    return -1 if time_quality & _DELETE else 1


class SlotTimes(dict[bytes, int | None]):
    """From a frame's eight bytes of time to its reporting time, or to None if they are not on one.

    Sources that share a TIME_BASE and a rate send the same bytes, so only the first has to work it out.
    """

    def __init__(self, timeline: Timeline, time_base: int, rate: int) -> None:
        self._timeline, self._time_base, self._rate = timeline, time_base, rate

    def __missing__(self, stamp: bytes) -> int | None:
        soc, fracsec = int.from_bytes(stamp[:4]), int.from_bytes(stamp[5:])
        if fracsec > self._time_base or not self._is_on_time(fracsec):
            return None
        if len(self) > _MOST_REMEMBERED:
            self.clear()
        second = soc + self._timeline.leaps_s(soc, stamp[4])
        time_ns = self[stamp] = slot_time_ns(second, fracsec, self._time_base, self._rate)
        return time_ns

    def _is_on_time(self, fracsec: int) -> bool:
        """As nearly as it can be written. Some devices write whole milliseconds, whatever their TIME_BASE."""
        stamp_ns, tick_ns = fracsec * 10**9 // self._time_base, 10**9 // self._time_base
        off_ns = abs(stamp_ns - slot_time_ns(0, fracsec, self._time_base, self._rate))
        if off_ns < max(_ON_TIME_NS, tick_ns):
            return True
        return off_ns < 10**6 - _ON_TIME_NS and (stamp_ns + tick_ns + 1) % 10**6 <= 2 * tick_ns + 2


@lru_cache(maxsize=8)
def _format_second(soc: int) -> str:
    return datetime.fromtimestamp(soc, UTC).strftime("%Y-%m-%dT%H:%M:%S")
