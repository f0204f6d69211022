"""When to examine the recent phasors, and with what network."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phasord.daemon._analytic import Context, Sample
from phasord.daemon._analytics.incidents.probes import MappedProbes, UnmappedProbes
from phasord.daemon._jobs import job
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.meters import Meters
from phasord.grid._incidents._event import Event
from phasord.grid._incidents._examination import LEAD_S, SETTLING_S, Examination, Verdict, examine
from phasord.grid._incidents._excerpt import BreakerReport, Excerpt, Placement, pace_of
from phasord.grid._incidents._recent import LENGTH_S, RecentPhasors
from phasord.kernels._jit import Bools, Ints

_FIRST_LOOK_S, _LOOK_EVERY_S = 0.8, 0.6
_LONGEST_UNCUT_S, _MOST_WAITING = 1.8, 30
_NOTICED_WITHIN_S = 0.3
"""A step begins no earlier than this before the set in which it is noticed."""


@job("examine_disturbance", is_urgent=True)
def examine_disturbance(examination: Examination) -> Verdict:
    return examine(examination)


class _Cut(NamedTuple):
    from_ns: int
    probes: Ints
    excerpt: Excerpt


class Examiner:
    """It examines each stretch of time once, from a movement until all is quiet again.

    While the worker is late, whatever moves is cut out of the ring before that forgets it, and waits its turn.
    """

    def __init__(self, context: Context, least_power_mw: float, least_step: float) -> None:
        self._jobs, self._least = context.jobs, (least_power_mw, least_step)
        self._switchgear = _Switchgear(context.live) if context.live else None
        self._mapped = MappedProbes(context.live.file, context.live.channels) if context.live else None
        self.watched: MappedProbes | UnmappedProbes | None = None
        self.recent: RecentPhasors
        self.from_ns = 0
        """What came earlier has been examined."""
        self._due_ns: int | None = None
        self._time_ns = self._wanted_ns = self._last_moved_ns = 0
        self._uncut_ns = 0
        """When the first movement came that no excerpt holds yet; 0 if there is none."""
        self._backlog: deque[_Cut] = deque(maxlen=_MOST_WAITING)
        self._is_examining_movement = False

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
        return self._due_ns is not None or self.is_behind

    @property
    def is_behind(self) -> bool:
        """Something has moved that waits for the worker, or is with it."""
        return bool(self._backlog) or self._is_examining_movement

    @property
    def behind_since_ns(self) -> int | None:
        return self.from_ns if self.is_behind else None

    def add(self, sample: Sample, is_alert: bool, nominal_hz: float) -> None:
        """While it `is_alert`, swings may hide a step from the cheap test, so all is examined."""
        assert self.watched
        self._time_ns = time_ns = sample.time_ns
        self._nominal_hz = nominal_hz
        has_moved = self.recent.add(time_ns, *self.watched.read(sample))
        if self._switchgear:
            oldest_ns = self._backlog[0].from_ns if self._backlog else time_ns
            has_moved |= self._switchgear.follow(time_ns, oldest_ns - self._ns(LENGTH_S))
        if has_moved:
            self._uncut_ns, self._last_moved_ns = self._uncut_ns or time_ns, time_ns
        if has_moved or is_alert:
            self._wanted_ns = time_ns
            if self._due_ns is None and not self._jobs.busy(examine_disturbance):
                if not self.is_behind:
                    self.from_ns = max(self.from_ns, time_ns - self._ns(_NOTICED_WITHIN_S))
                self._due_ns = time_ns + self._ns(_FIRST_LOOK_S)
        if self._uncut_ns and time_ns - self._uncut_ns >= self._ns(_LONGEST_UNCUT_S):
            self._backlog.append(self._cut(self._uncut_ns - self._ns(_NOTICED_WITHIN_S)))

    def is_due(self) -> bool:
        if self._jobs.busy(examine_disturbance):
            return False
        self._is_examining_movement = False  # also if the job has failed
        return bool(self._backlog) or (self._due_ns is not None and self._time_ns >= self._due_ns)

    def examine(
        self,
        switched: Callable[[int], Mapping[str, bool]],
        done: Callable[[int, Verdict], None],
        is_last: bool = False,
    ) -> None:
        """`switched` gives what the open incident has found before a time. `done` is told from when it looked."""
        self._is_examining_movement = bool(self._backlog or self._uncut_ns)
        oldest_ns = self._time_ns - self._ns(LENGTH_S - 2 * LEAD_S)
        cut = self._backlog.popleft() if self._backlog else self._cut(max(self.from_ns, oldest_ns))
        from_ns, cut_ns = max(self.from_ns, cut.from_ns), int(cut.excerpt.times_ns[-1])
        placement = (
            self._switchgear.placement(cut.probes, from_ns, switched(from_ns)) if self._switchgear else None
        )

        def conclude(verdict: Verdict) -> None:
            self.from_ns, self._is_examining_movement = verdict.until_ns, False
            if self._wanted_ns + self._ns(_NOTICED_WITHIN_S) > verdict.until_ns:
                self._due_ns = cut_ns + self._ns(_LOOK_EVERY_S)
            done(from_ns, verdict)

        self._due_ns = None
        examination = Examination(replace(cut.excerpt, placement=placement), from_ns, *self._least, is_last)
        self._jobs.submit(examine_disturbance, examination, conclude)

    def _cut(self, from_ns: int) -> _Cut:
        """Its last movements have not settled, so they remain to be cut again."""
        assert self.watched
        recent, settled_ns = self.recent, self._time_ns - self._ns(SETTLING_S)
        self._uncut_ns = settled_ns if self._last_moved_ns > settled_ns else 0
        probes, start_ns = recent.most_moved(), from_ns - self._ns(LEAD_S)
        times_ns, phasors = recent.since(start_ns, probes)
        excerpt = Excerpt(
            times_ns,
            recent.period_s,
            self._nominal_hz,
            phasors,
            recent.probes.pmu[probes],
            recent.probes.is_voltage[probes],
            self.watched.places(probes),
            *recent.unbalance_since(start_ns, probes),
        )
        return _Cut(from_ns, probes, excerpt)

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
