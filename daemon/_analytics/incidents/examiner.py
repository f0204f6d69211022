"""When to examine the recent phasors, and with what network."""

from collections import deque
from collections.abc import Callable, Mapping

import numpy as np

from phasord.daemon._analytic import Context, Sample
from phasord.daemon._analytics.incidents.probes import MappedProbes, UnmappedProbes
from phasord.daemon._jobs import job
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.meters import Meters
from phasord.grid._incidents._event import Event
from phasord.grid._incidents._examination import LEAD_S, Examination, Verdict, examine
from phasord.grid._incidents._excerpt import BreakerReport, Excerpt, Placement, pace_of
from phasord.grid._incidents._recent import LENGTH_S, RecentPhasors
from phasord.kernels._jit import Bools, Ints

_FIRST_LOOK_S, _LOOK_EVERY_S = 0.8, 0.6
_NOTICED_WITHIN_S = 0.3
"""A step begins no earlier than this before the set in which it is noticed."""


@job("examine_disturbance", is_urgent=True)
def examine_disturbance(examination: Examination) -> Verdict:
    return examine(examination)


class Examiner:
    """It examines each stretch of time once, from a movement until all is quiet again."""

    def __init__(self, context: Context, least_power_mw: float, least_step: float) -> None:
        self._jobs, self._least = context.jobs, (least_power_mw, least_step)
        self._switchgear = _Switchgear(context.live) if context.live else None
        self._mapped = MappedProbes(context.live.file, context.live.channels) if context.live else None
        self.watched: MappedProbes | UnmappedProbes | None = None
        self.recent: RecentPhasors
        self.from_ns = 0
        """What came earlier has been examined."""
        self._due_ns: int | None = None
        self._moved_ns = 0

    def adopt(self, sample: Sample) -> None:
        """Start on a new layout or rate. A channel map's points stay the same through any layout."""
        if self._mapped and self.watched and sample.period_s == self.recent.period_s:
            return
        self.watched = self._mapped or UnmappedProbes(sample.frames)
        self.recent = RecentPhasors(self.watched.probes, sample.period_s)
        self.pace = pace_of(sample.period_s)

    def probes_of(self, events: list[Event]) -> Ints:
        """Those that measure the subjects of these events."""
        subjects = [event.candidates[0] for event in events if event.candidates]
        return self._mapped.measuring(subjects) if self._mapped else np.zeros(0, np.int64)

    @property
    def is_pending(self) -> bool:
        return self._due_ns is not None

    def add(self, sample: Sample, is_alert: bool) -> None:
        """While it `is_alert`, swings may hide a step from the cheap test, so all is examined."""
        assert self.watched
        time_ns = sample.time_ns
        has_moved = self.recent.add(time_ns, *self.watched.read(sample))
        if self._switchgear:
            has_moved |= self._switchgear.follow(time_ns, time_ns - self._ns(LENGTH_S))
        if has_moved or is_alert:
            self._moved_ns = time_ns
            if self._due_ns is None:
                self.from_ns = max(self.from_ns, time_ns - self._ns(_NOTICED_WITHIN_S))
                self._due_ns = time_ns + self._ns(_FIRST_LOOK_S)

    def is_due(self, time_ns: int) -> bool:
        return (
            self._due_ns is not None and time_ns >= self._due_ns and not self._jobs.busy(examine_disturbance)
        )

    def examine(
        self,
        time_ns: int,
        nominal_hz: float,
        switched: Mapping[str, bool],
        done: Callable[[int, Verdict], None],
        is_last: bool = False,
    ) -> None:
        """`switched` is what the open incident has found. `done` is also given the time from which it looked."""
        assert self.watched
        recent, from_ns = self.recent, self.from_ns
        probes, start_ns = recent.most_moved(), from_ns - self._ns(LEAD_S)
        times_ns, phasors = recent.since(start_ns, probes)
        excerpt = Excerpt(
            times_ns,
            recent.period_s,
            nominal_hz,
            phasors,
            recent.probes.pmu[probes],
            recent.probes.is_voltage[probes],
            self.watched.places(probes),
            *recent.unbalance_since(start_ns, probes),
            self._switchgear.placement(probes, from_ns, switched) if self._switchgear else None,
        )

        def conclude(verdict: Verdict) -> None:
            self.from_ns = verdict.until_ns
            if self._moved_ns + self._ns(_NOTICED_WITHIN_S) > verdict.until_ns:
                self._due_ns = time_ns + self._ns(_LOOK_EVERY_S)
            done(from_ns, verdict)

        self._due_ns = None
        self._jobs.submit(examine_disturbance, Examination(excerpt, from_ns, *self._least, is_last), conclude)

    def _ns(self, duration_s: float) -> int:
        return round(duration_s * self.pace * 1e9)


class _Switchgear:
    """The live grid follows a trip at once, while an examination needs the network from before it."""

    def __init__(self, live: LiveGrid) -> None:
        self._live, self._meters = live, Meters.of_points(live.file, live.channels.points)
        self._reported, self._has_breaker = live.reported, live.has_breaker
        self._reports: deque[BreakerReport] = deque()
        self._network = live.network
        self._closed: deque[tuple[int, Bools]] = deque([(0, live.network.branches.in_service)])

    def follow(self, time_ns: int, keep_from_ns: int) -> bool:
        """True if a breaker has moved. Its first word only says where it stands."""
        live, moved = self._live, np.zeros(0, np.int64)
        if live.reported is not self._reported:
            moved = np.flatnonzero((live.reported != self._reported) & self._has_breaker)
            self._reports.extend(BreakerReport(time_ns, k, bool(live.reported[k])) for k in moved.tolist())
            self._reported, self._has_breaker = live.reported, live.has_breaker
        if live.network is not self._network:
            self._network = live.network
            self._closed.append((time_ns, live.network.branches.in_service))
        while self._reports and self._reports[0].time_ns < keep_from_ns:
            self._reports.popleft()
        while len(self._closed) > 1 and self._closed[1][0] < keep_from_ns:
            self._closed.popleft()
        return len(moved) > 0

    def placement(self, probes: Ints, from_ns: int, switched: Mapping[str, bool]) -> Placement:
        live, file = self._live, self._live.file
        closed = next(
            (x for time_ns, x in reversed(self._closed) if time_ns <= from_ns), self._closed[0][1]
        ).copy()
        running, tripped = file.generators.in_service.copy(), []
        for subject, is_on in switched.items():
            sort, _, name = subject.partition(":")
            if sort == "generator":
                running[file.find_named_generator(name)] = is_on
            else:
                closed[branch := file.find_named_branch(name)] = is_on
                tripped += [branch] * (not is_on)
        return Placement(
            live.network.with_branches(in_service=closed).with_generators(in_service=running),
            self._meters.select(probes),
            live.channels.points.generator_position[probes],
            live.has_breaker,
            tuple(self._reports),
            tuple(tripped),
        )
