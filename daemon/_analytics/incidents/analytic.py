"""One disturbance, one incident, one page. See docs/methods/incidents.md."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, get_args

import numpy as np
import orjson
from pydantic import Field

from phasord.daemon._alarms.engine import Finding
from phasord.daemon._alarms.rules import AlarmKind, to_ns
from phasord.daemon._analytic import Analytic, Context, Report, Sample
from phasord.daemon._analytics.incidents.examiner import Examiner
from phasord.daemon._analytics.incidents.frequency import FrequencyFollower
from phasord.daemon._analytics.incidents.incident import MESSAGE_FIELDS, Incident
from phasord.daemon._analytics.incidents.traces import Traces
from phasord.daemon._messages import to_json
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._table import AnalyticSettings
from phasord.grid import solve_power_flow
from phasord.grid._core.learnt import Learnt
from phasord.grid._incidents._event import Event, Kind
from phasord.grid._incidents._examination import Verdict
from phasord.grid._incidents._frequency import frequency_response
from phasord.grid._incidents._recent import Probes, RecentPhasors
from phasord.grid._incidents._story import as_sentence, clause, summary
from phasord.grid._wording import counted
from phasord.kernels._incidents import gather_phasors, weighted_frequency

INCIDENT = AlarmKind(
    "incident",
    "A disturbance, told in a sentence. The subject is where it began, or `system`; `details.incident` is its "
    "`id` on the topic `incidents`. It is a warning if all that is known is a reclosing or an unexplained step",
    "critical",
    clear_after_s=0.0,
    found_within_s=1.5,
    latch_s=600.0,
)

INCIDENTS = Metric("phasord_incidents_total", "counter", "Incidents that have been opened.")
EVENTS = Metric(
    "phasord_incident_events_total", "counter", "Events of the incidents that have closed.", ("kind",)
)
OPEN = Metric("phasord_incident_open", "gauge", "1 while an incident is open.")
DELAY = Metric(
    "phasord_incident_delay_seconds", "gauge", "From the latest incident's start to its first verdict."
)

_REVIEW_EVERY_NS, _EXTEND_EVERY_NS, _REVISE_EVERY_NS = 200_000_000, 10**9, 5 * 10**9
_LONGEST_OPEN = 4
"""Times `open_s`, however many events follow."""
_STEP_FIRST_NS = 1_200_000_000
"""How long a fall of the frequency waits for the step that would say where it came from."""
_SHOWS_EARLY_S = 0.2
"""An M filter shows a step this long before it happens."""
_RINGDOWN_FROM_NS, _RINGDOWN_TO_NS = 4 * 10**9, 20 * 10**9


class IncidentsSettings(AnalyticSettings):
    least_power_mw: float = Field(
        20,
        ge=0,
        description="A smaller trip or change of load is routine, unless a breaker or a current shows it",
    )
    least_step_percent: float = Field(
        2,
        gt=0,
        description="The least jump of a voltage, in size and angle, that counts when nothing explains it",
    )
    least_frequency_step_hz: float = Field(
        0.05, gt=0, description="The least fall or rise of the frequency within 5 s that counts by itself"
    )
    open_s: float = Field(
        30, ge=5, le=120, description="How long an incident stays open after its last event"
    )


class IncidentsAnalytic(Analytic):
    topic = "incidents"
    settings_table = IncidentsSettings
    message_fields: ClassVar[Mapping[str, str]] = MESSAGE_FIELDS
    reads = ("grid",)
    after = ("state", "oscillations")
    needs: ClassVar[Mapping[str, str]] = {"events": "it reads the system's frequency, so enable [events]"}

    def __init__(self, context: Context, settings: IncidentsSettings) -> None:
        self._context, self._settings = context, settings
        self._network = context.live.file if context.live else None
        self._watch = context.alarms.watch(INCIDENT, self.topic)
        self._split_watch = context.alarms.watch(INCIDENT, f"{self.topic} of islands")
        self._examiner = Examiner(context, settings.least_power_mw, settings.least_step_percent / 100)
        self._frequency = FrequencyFollower(context)
        self._adopted: tuple[object, float] | None = None
        self._incident: Incident | None = None
        self._traces: Traces | None = None
        self._page: tuple[str, bool] | None = None
        """The subject of the open incident's alarm, and whether that has told of islands."""
        self._told: dict[str, Any] = {}
        self._interrupted: Learnt = {}
        self._time_ns = self._reviewed_ns = self._extended_ns = self._revised_ns = self._closed_ns = 0
        self._count, self._event_counts, self._delay_s = 0, Counter[str](), np.nan

    def report(self) -> Report:
        if not (live := self._context.live):
            return Report(
                "faults, steps and islands as the PMUs see them", ("With [grid], it also says where",)
            )
        points, branches = live.channels.points, len(live.file.branches)
        metered = {*points.branch_position.tolist(), *live.channels.breakers.position.tolist()} - {-1}
        return Report(
            f"faults, trips and islands, with {len(metered):,} of {counted(branches, 'branch', 'es')} metered",
            ("One PMU cannot tell a disturbance from a glitch of its own",) * (len(live.channels.pmus) < 2),
        )

    def warm_up(self) -> None:
        none, no_flags, phasors = np.zeros(0, np.int64), np.zeros(0, np.bool_), np.zeros(0, np.complex128)
        RecentPhasors(Probes(none, no_flags, no_flags, np.zeros(0)), 1.0).add(
            0, phasors, phasors.reshape(0, 3)
        )
        gather_phasors(phasors, none.reshape(0, 3), np.zeros(0), phasors, phasors.reshape(0, 3))
        weighted_frequency(np.zeros(0), np.zeros(0), no_flags, 0.0, 0.0)
        if self._network:  # so that the worker finds these kernels in the cache
            solve_power_flow(self._network)

    def process(self, sample: Sample) -> None:
        self._time_ns = time_ns = sample.time_ns
        if self._adopted != (sample.frames.layout, sample.period_s):
            self._adopt(sample)
        if self._incident and time_ns >= self._closing_ns(self._incident) and not self._examiner.is_behind:
            self._close()
        self._frequency.add(
            sample, self._incident.since_ns if self._incident else self._examiner.behind_since_ns
        )
        self._examiner.add(sample, self._incident is not None, self._frequency.nominal_hz)
        if self._examiner.is_due():
            self._examine()
        if time_ns - self._reviewed_ns >= _REVIEW_EVERY_NS:
            self._reviewed_ns = time_ns
            self._review()

    def finish(self) -> None:
        if self._examiner.is_pending:
            self._examine(is_last=True)
        if self._incident:
            self._measure(self._incident)
            self._publish(self._incident, is_open=False)

    def hand_over(self) -> Learnt:
        """An open incident cannot be carried on, so its successor closes it as it stands."""
        if not self._incident:
            return self._interrupted
        return {
            "record": np.frombuffer(to_json(self._record()), np.uint8),
            "time_ns": np.array(self._time_ns),
        }

    def take_back(self, learnt: Learnt) -> None:
        self._interrupted = learnt

    def collect(self) -> Iterable[Series]:
        yield INCIDENTS.one(self._count)
        yield OPEN.one(self._incident is not None)
        yield DELAY.one(self._delay_s)
        yield from (EVENTS.one(self._event_counts[kind], kind=kind) for kind in get_args(Kind))

    def _adopt(self, sample: Sample) -> None:
        self._adopted = sample.frames.layout, sample.period_s
        self._examiner.adopt(sample)
        self._frequency.adopt(sample.frames)
        learnt, self._interrupted = self._interrupted, {}
        # What was saved long before a restart may have been revised since.
        if learnt and 0 <= sample.time_ns - int(learnt["time_ns"]) < _REVISE_EVERY_NS:
            record = orjson.loads(learnt["record"].tobytes())
            record["incident"]["state"] = "closed"
            self._context.publisher.publish(self.topic, sample.time_ns, record["incident"])
            self._context.publisher.keep(self.topic, lambda: record)

    def _examine(self, is_last: bool = False) -> None:
        self._examiner.examine(
            self._incident.switched if self._incident else lambda _: {}, self._hear, is_last
        )

    def _hear(self, from_ns: int, verdict: Verdict) -> None:
        if self._incident and verdict.events:
            self._incident.withdraw(from_ns)
        self._add(verdict.events)

    def _add(self, events: list[Event]) -> None:
        for event in events:
            if self._incident and self._incident.takes(event):
                self._incident.add(event)
                continue
            if self._incident:
                self._close(event.time_ns)
            assert self._examiner.watched
            self._incident, self._traces = (
                Incident(event),
                Traces(self._examiner.watched, self._examiner.recent),
            )
            self._count, self._delay_s = self._count + 1, (self._time_ns - event.time_ns) / 1e9
        if events and self._incident and self._traces:
            self._traces.choose(self._examiner.probes_of(events))
            self._revise(self._incident)

    def _review(self) -> None:
        incident, time_ns = self._incident, self._time_ns
        self._add(self._found_by_frequency())
        if incident and self._traces and time_ns - self._extended_ns >= _EXTEND_EVERY_NS:
            self._extended_ns = time_ns
            self._traces.extend()
            self._follow_ringdown(incident)
        if self._incident and time_ns - self._revised_ns >= _REVISE_EVERY_NS:
            self._revise(self._incident)
        self._report()

    def _found_by_frequency(self) -> list[Event]:
        """What the phasors' steps may yet explain waits for them."""
        incident, examiner = self._incident, self._examiner
        excursion = self._frequency.excursion(self._settings.least_frequency_step_hz)
        may_split = not any(x.islands for x in incident.events) if incident else not examiner.is_pending
        if may_split and (islands := self._frequency.drifting_islands()):
            return [
                Event(
                    incident.last_ns if incident else self._time_ns, "islanding", "frequency", islands=islands
                )
            ]
        if incident or not excursion or excursion.time_ns <= self._closed_ns:
            return []
        may_be_explained = examiner.is_pending and self._time_ns - excursion.time_ns < _STEP_FIRST_NS
        return [] if may_be_explained or examiner.is_behind else [excursion]

    def _follow_ringdown(self, incident: Incident) -> None:
        """The surest fit of the seconds after the last event."""
        modes = self._context.signals.latest.get("oscillations")
        if modes and _RINGDOWN_FROM_NS <= modes.time_ns - incident.last_ns <= _RINGDOWN_TO_NS:
            mode = {
                key: float(modes.arrays[key][0])
                for key in ("frequency_hz", "damping_percent", "damping_sigma_percent")
            }
            if mode["damping_sigma_percent"] < (incident.ringdown or {}).get("damping_sigma_percent", np.inf):
                incident.ringdown = mode

    def _closing_ns(self, incident: Incident) -> int:
        open_ns = to_ns(self._settings.open_s)
        return min(incident.last_ns + open_ns, incident.since_ns + _LONGEST_OPEN * open_ns)

    def _measure(self, incident: Incident) -> None:
        times_s, frequency_hz = self._frequency.series(incident.since_ns)
        is_own = times_s < (np.inf if incident.until_s is None else incident.until_s)
        incident.response = frequency_response(times_s[is_own], frequency_hz[is_own], incident.imbalance_s)
        if incident.until_s is None:
            incident.events = [
                self._frequency.with_frequencies(x) if x.islands else x for x in incident.events
            ]

    def _revise(self, incident: Incident) -> None:
        self._revised_ns = self._time_ns
        self._measure(incident)
        self._publish(incident, is_open=True)
        self._report()

    def _close(self, until_ns: int | None = None) -> None:
        """`until_ns` is when the next incident began."""
        incident = self._incident
        assert incident
        if until_ns:
            incident.until_s = (until_ns - incident.since_ns) / 1e9 - _SHOWS_EARLY_S
        self._measure(incident)
        self._publish(incident, is_open=False)
        self._report()  # an incident that the next has followed within one examination pages too
        self._event_counts.update(event.kind for event in incident.events)
        self._incident = self._traces = self._page = None
        self._closed_ns = self._time_ns
        self._report()

    def _publish(self, incident: Incident, is_open: bool) -> None:
        message = incident.message(is_open, self._network, self._context.publisher.format_time)
        if message != self._told:
            self._told = message
            self._context.publisher.publish(self.topic, self._time_ns, message)
            self._context.publisher.keep(self.topic, self._record)

    def _record(self) -> dict[str, Any]:
        assert self._incident and self._traces
        since_ns = self._incident.since_ns
        return {
            "incident": self._told,
            "until_s": self._incident.until_s,
            "phasors": self._traces.stored(since_ns),
            "frequency": self._frequency.stored(since_ns),
        }

    def _report(self) -> None:
        """An island that forms after the alarm was raised is news, and pages once more."""
        pages: dict[str, Finding] = {}
        splits: dict[str, Finding] = {}
        if incident := self._incident:
            split = next((event for event in incident.events if event.islands), None)
            subject, has_told_of_islands = self._page = self._page or (
                incident.subject or "system",
                split is not None,
            )
            finding = Finding(
                summary(incident.events, incident.response),
                since_ns=incident.since_ns,
                severity=incident.severity,
                details={"incident": incident.id},
            )
            pages[subject] = finding
            if split and not has_told_of_islands:
                splits["system"] = finding._replace(
                    message=as_sentence(clause(split)), since_ns=split.time_ns
                )
        self._watch.report(self._time_ns, pages)
        self._split_watch.report(self._time_ns, splits)
