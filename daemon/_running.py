"""Making, keeping and guarding the analytics of a site.

A reload must end where a fresh start with the new files does, and yet lose nothing that they leave true:

1. The live grid, and each analytic, is kept as it is if nothing that it was made from has changed.
2. Otherwise it is made anew, by the code of a fresh start, and takes back what the old one has learnt.
3. What an analytic has proposed lapses if it is now off, or if a setting that it reads has changed.

All that can fail comes before anything old is touched, so a refused reload changes nothing.
"""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel

from phasord.daemon._alarms.rules import KindName
from phasord.daemon._analytic import Analytic, Context, Sample, SwitchedOff
from phasord.daemon._analytics import ANALYTICS
from phasord.daemon._jobs import Jobs, Runner
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._site import Site, file_digest
from phasord.grid._core.learnt import Learnt
from phasord.grid._core.live import LiveGrid
from phasord.grid._input.errors import Problems
from phasord.grid.transformers import TapFollower

_log = logging.getLogger(__name__)

ON = Metric("phasord_analytic_on", "gauge", "1 if the analytic is switched on.", ("analytic",))
BUSY = Metric(
    "phasord_analytic_busy_seconds_total",
    "counter",
    "Time that the analytic took on the frame path.",
    ("analytic",),
)
FAILURES = Metric("phasord_analytic_failures_total", "counter", "Exceptions in the analytic.", ("analytic",))


class Inputs(NamedTuple):
    """All that an analytic was made from, in a form that compares equal while none of it changes."""

    tables: list[object]
    files: list[bytes]
    alarm_rules: list[object]
    live: LiveGrid | None


@dataclass(eq=False)
class RunningAnalytic:
    """An analytic, timed, and fenced so that an exception in it leaves the rest running."""

    analytic: Analytic
    jobs: Jobs
    watches: list[tuple[KindName, str]]
    inputs: Inputs
    busy_s: float = 0.0
    failures: int = 0

    def timed(self, step: Callable[[Sample], None], sample: Sample) -> None:
        start_s = time.perf_counter()
        self.guarded(step, sample)
        self.busy_s += time.perf_counter() - start_s

    def hand_over(self) -> Learnt:
        return self.guarded(self.analytic.hand_over) or {}

    def succeed(self, old: "RunningAnalytic") -> None:
        if learnt := old.hand_over():
            self.guarded(self.analytic.take_back, learnt)

    def guarded(self, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except BrokenPipeError:  # the reader of a replay has left
            raise
        except Exception:
            self.failures += 1
            _log.exception("the analytic %s failed", self.analytic.topic)
            return None


@dataclass(frozen=True, eq=False)
class Analytics:
    running: Mapping[str, RunningAnalytic]
    """In the order in which they see each set."""
    off: Mapping[str, str]
    """Why each of the others is off."""
    live: LiveGrid | None
    live_inputs: object

    def collect(self) -> Iterable[Series]:
        for topic in self.off:
            yield ON.one(0, analytic=topic)
        for topic, running in self.running.items():
            yield ON.one(1, analytic=topic)
            yield BUSY.one(running.busy_s, analytic=topic)
            yield FAILURES.one(running.failures, analytic=topic)
            yield from running.guarded(list, running.guarded(running.analytic.collect) or ()) or ()


def in_order() -> list[type[Analytic]]:
    """Each after those that it declares, and otherwise as listed."""
    kinds = {kind.topic: kind for kind in ANALYTICS}
    sorter = TopologicalSorter({topic: (*kind.after, *kind.needs) for topic, kind in kinds.items()})
    sorter.prepare()
    ordered: list[type[Analytic]] = []
    ready: list[str] = []
    while ready := sorted([*ready, *sorter.get_ready()], key=list(kinds).index):
        ordered.append(kinds[ready[0]])
        sorter.done(ready.pop(0))
    return ordered


def with_feeders(topics: Collection[str]) -> set[str]:
    """These topics, and all whose work changes what they publish."""
    wanted = {*topics, *(kind.topic for kind in ANALYTICS if kind.proposes)}
    for kind in reversed(in_order()):
        if kind.topic in wanted:
            wanted |= {*kind.after, *kind.needs}
    return wanted


def start_analytics(context: Context, runner: Runner, earlier: Analytics | None = None) -> Analytics:
    """Raises `InputError` with the faults of all. `earlier` is what ran before a reload."""
    site, problems, digest = context.site, Problems(), cache(file_digest)
    units = site.transformers.unit
    live_inputs = site.grid and site.grid.made_from, units, list(map(digest, _files(units)))
    if earlier and earlier.live_inputs == live_inputs:
        live = earlier.live
    elif (live := _make_live_grid(site, problems)) and earlier and earlier.live:
        live.take_back(earlier.live.hand_over())
    running: dict[str, RunningAnalytic] = {}
    off = {}
    for kind in in_order():
        kept = earlier.running.get(kind.topic) if earlier else None
        inputs = partial(_inputs, kind, site, live, digest)
        try:
            if not site.analytics[kind.topic].enabled:
                raise SwitchedOff(f"not enabled; set `enabled = true` under [{kind.topic}]")
            with problems.gathering():
                if not (kept and kept.inputs == inputs(kept.watches)):
                    kept = _make(kind, replace(context, jobs=Jobs(runner), live=live), inputs)
                if lacking := kind.needs.keys() - running.keys():
                    raise SwitchedOff(kind.needs[min(lacking)])
                running[kind.topic] = kept
        except SwitchedOff as reason:
            off[kind.topic] = str(reason)
    context.alarms.watched = []
    problems.raise_any()
    analytics = Analytics(running, off, live, live_inputs)
    if earlier:
        _succeed(earlier, analytics)
    return analytics


def _make_live_grid(site: Site, problems: Problems) -> LiveGrid | None:
    if (grid := site.grid) is None:
        return None
    taps = TapFollower(grid.network, grid.channels)  # with a wrong unit, the other faults are still found
    with problems.gathering():
        taps = TapFollower(grid.network, grid.channels, site.transformers.read_units())
    return LiveGrid(grid.network, grid.channels, taps)


def _make(
    kind: type[Analytic], context: Context, inputs: Callable[[list[tuple[KindName, str]]], Inputs]
) -> RunningAnalytic:
    context.alarms.watched = []
    analytic = kind(context, context.site.analytics[kind.topic])
    watches = context.alarms.watched
    return RunningAnalytic(analytic, context.jobs, watches, inputs(watches))


def _succeed(earlier: Analytics, analytics: Analytics) -> None:
    for topic, old in earlier.running.items():
        new = analytics.running.get(topic)
        if analytics.live and not (new and new.inputs.tables == old.inputs.tables):
            analytics.live.withdraw(topic)
        if new and new is not old:
            new.succeed(old)


def _inputs(
    kind: type[Analytic],
    site: Site,
    live: LiveGrid | None,
    digest: Callable[[Path], bytes],
    watches: list[tuple[KindName, str]],
) -> Inputs:
    tables = [site.table(name) for name in (kind.topic, *kind.reads)]
    rules: list[object] = [site.settings.alarms.get(alarm) for alarm, _ in watches]
    return Inputs(tables, list(map(digest, _files(tables))), rules, live if "grid" in kind.reads else None)


def _files(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, BaseModel):
        yield from _files(dict(value))
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _files(item)
