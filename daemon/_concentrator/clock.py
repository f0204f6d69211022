"""Deciding what time it is when the sources disagree.

Each source has an *offset*: its latest timestamp less our monotonic clock. Good sources differ only by
their delays. The reference is taken from the largest group that agrees with itself, and the host's
clock settles a tie. A source that stays outside it is quarantined, and readmitted as soon as it is back.

Delay can only lower an offset. So a majority that falls behind sources which agree with the host may
just be sending a backlog, and is given some time to catch up before the reference follows it.
"""

import logging
import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Sequence

from phasord.daemon._concentrator.inlet import Inlet

_log = logging.getLogger(__name__)

SETTLE_S = 1.0
"""How long a disagreement must last to be believed: a backlog after a stall looks the same at first."""
_HOST_ERROR_S = 0.02
_CATCH_UP_S = 3.0
_REVIEWS_REMEMBERED = 8


def silence_limit_s(inlet: Inlet) -> float:
    return max(2.0, 2.5 * inlet.period_s)


class Clock:
    def __init__(self, wait_s: float, follows_host: bool) -> None:
        self.offset_s: float | None = None
        """The reference: add it to the monotonic time to get the data's. None until it can be told."""
        self.recorded_s: float | None = None
        """In a replay, the offset of frames that arrive at their own time. It settles a tie."""
        self._follows_host = follows_host
        self._ahead_s = max(0.2, wait_s)
        self._behind_s = 0.8 + wait_s
        self._first_heard_s: float | None = None
        self._outvoted_s: float | None = None  # since when most sources have been behind the host's group
        self._recent_s: deque[float] = deque(maxlen=_REVIEWS_REMEMBERED)

    def agrees(self, offset_s: float) -> bool:
        return self.offset_s is None or -self._behind_s <= offset_s - self.offset_s <= self._ahead_s

    def is_behind(self, offset_s: float) -> bool:
        return self.offset_s is not None and offset_s - self.offset_s < -self._behind_s

    def early_before_s(self, time_ns: int) -> float:
        """A frame of this time that came earlier has a fast clock. A backlog lowers the reference for a
        moment, so this goes by its highest of late."""
        return time_ns / 1e9 - max(self._recent_s) - self._ahead_s if self._recent_s else math.inf

    def review(self, inlets: Sequence[Inlet], now_s: float, host_offset_s: float | None) -> list[Inlet]:
        """Elect the reference, and return the sources that have just been quarantined."""
        offsets = {
            inlet: inlet.offset_s
            for inlet in inlets
            if inlet.offset_s is not None and now_s - inlet.heard_s <= silence_limit_s(inlet)
        }
        if self._follows_host:
            self.offset_s = host_offset_s
        elif offsets:
            self._elect(offsets, len(inlets), now_s, host_offset_s)
        if self.offset_s is not None:
            self._recent_s.append(self.offset_s)
        quarantined = []
        for inlet, offset_s in offsets.items():
            if self.agrees(offset_s):
                inlet.out_of_step_s = None
            elif inlet.out_of_step_s is None:
                inlet.out_of_step_s = now_s
            elif inlet.heard_s - inlet.out_of_step_s >= SETTLE_S and not inlet.quarantined:
                _log.warning(
                    "source %s: its timestamps are %+.1f s off; leaving it out",
                    inlet.name,
                    offset_s - (self.offset_s or 0),
                )
                quarantined.append(inlet)
        return quarantined

    def _elect(
        self, offsets: dict[Inlet, float], source_count: int, now_s: float, host_s: float | None
    ) -> None:
        ordered = sorted(offsets.values())
        if host_s is not None and (near_host := ordered[(span := self._group(ordered, host_s))]):
            rivals = self._largest_group(ordered[: span.start] + ordered[span.stop :], host_s)
            if not self._outvote(rivals, near_host, now_s):
                # The quickest source that is not from the future, as no frame can arrive before its own
                # time. If most are from the future, it is the host that is slow.
                quickest = bisect_right(near_host, host_s + _HOST_ERROR_S) - 1
                self.offset_s = max(near_host[quickest], near_host[(len(near_host) - 1) // 2])
                return
        members = self._largest_group(ordered, host_s)
        is_majority = 2 * len(members) > source_count
        self._first_heard_s = now_s if self._first_heard_s is None else self._first_heard_s
        if self.offset_s is None and not is_majority and now_s - self._first_heard_s < SETTLE_S:
            return
        # A source known to be wrong does not become right because the others fall silent.
        if is_majority or any(
            members[0] <= offset <= members[-1] and not inlet.quarantined for inlet, offset in offsets.items()
        ):
            self.offset_s = members[len(members) // 2]

    def _outvote(self, rivals: list[float], near_host: list[float], now_s: float) -> bool:
        if len(rivals) <= len(near_host):
            self._outvoted_s = None
            return False
        if self.offset_s is None or rivals[0] > near_host[-1] or self.agrees(rivals[len(rivals) // 2]):
            return True
        self._outvoted_s = now_s if self._outvoted_s is None else self._outvoted_s
        return now_s - self._outvoted_s >= _CATCH_UP_S

    def _group(self, ordered: list[float], centre_s: float) -> slice:
        return slice(
            bisect_left(ordered, centre_s - self._behind_s), bisect_right(ordered, centre_s + self._ahead_s)
        )

    def _largest_group(self, ordered: list[float], host_s: float | None) -> list[float]:
        def merit(centre_s: float) -> tuple[int, bool, float]:
            span = self._group(ordered, centre_s)
            size = span.stop - span.start
            if self.recorded_s is not None:
                return size, True, -abs(centre_s - self.recorded_s)
            return size, self.agrees(centre_s), -abs(centre_s - (self.offset_s or host_s or 0))

        return ordered[self._group(ordered, max(ordered, key=merit))] if ordered else []
