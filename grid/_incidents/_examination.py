"""From an excerpt of phasors to the events in it.

1. `_steps` finds the instants at which phasors jumped. A dip and its recovery are one *moment*: a fault.
2. At each moment, what a meter saw on the spot comes first (`_metered`): breakers, and vanished currents.
3. Otherwise the step must be the grid's and not an instrument's (`_witnesses`), and is then held against every
   explanation that the network offers (`_explanations`). One is named only if it is likelier than all others
   together, and those that remain possible are given as candidates.
4. What the opened branches cut off follows from the network (`_separation`).

Tap changes, switched shunts and small changes of load are routine, and make no event. Each moment is judged
on the network as the earlier ones have left it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from phasord.grid._incidents._event import Event, Evidence, Island, Kind
from phasord.grid._incidents._excerpt import Excerpt, Placement
from phasord.grid._incidents._explanations import (
    Explanation,
    Ranking,
    explain_clearing,
    explain_fault,
    explain_step,
    is_likelier_a_trip,
)
from phasord.grid._incidents._faults import (
    MAIN_PROTECTION_S,
    dips,
    faulted_phases,
    find_dip,
    lowest_voltages_pu,
    two_ended_distance,
)
from phasord.grid._incidents._metered import (
    Moment,
    Switching,
    breaker_times_s,
    find_switching,
    is_reported_with,
)
from phasord.grid._incidents._separation import cut_off, switched
from phasord.grid._incidents._steps import Step, find_steps
from phasord.grid._incidents._surroundings import Surroundings
from phasord.grid._incidents._witnesses import is_of_the_grid, largest_movement, moved_probes
from phasord.grid._network import Network

LEAD_S, SETTLING_S = 0.55, 0.45
"""The data that a moment needs before it and after it."""
_CLEAR_OF_S = 0.1
_ECHO_S, _ECHO_SHARE = 0.25, 0.15
"""A step this near to one that is so much larger is what its filter, or the machines' fast decay, left over."""
_NAMED, _POSSIBLE, _MOST_CANDIDATES = 0.5, 0.002, 8
"""Probabilities."""
_LEAST_EXPLAINED = 0.6
_TRIPS_ITS_LINE = 0.85
"""The share of faults on a line after which it is open."""
_AT_ITS_END, _ELSEWHERE = 1.0, 12.0
"""Costs of a fault at a bus of the branch that tripped, and of one that has nothing to do with that branch."""
_NEVER_ROUTINE = 0.05


@dataclass(frozen=True, eq=False)
class Examination:
    excerpt: Excerpt
    from_ns: int
    """What came earlier has been examined."""
    least_power_mw: float
    least_step: float
    is_last: bool = False


class Verdict(NamedTuple):
    events: list[Event]
    until_ns: int
    """The next examination starts here. An event from then on is provisional."""


class _Span(NamedTuple):
    """A moment, with the step that begins it and the one that ends it."""

    moment: Moment
    start: Step | None
    end: Step | None
    is_fault: bool = False


def examine(examination: Examination) -> Verdict:
    excerpt, pace = examination.excerpt, examination.excerpt.pace
    from_s = excerpt.seconds(examination.from_ns)
    until_s = excerpt.times_s[-1] - (0 if examination.is_last else SETTLING_S * pace)
    spans = _spans(excerpt, _without_echoes(excerpt, find_steps(excerpt)))
    for span in reversed(spans):
        if (
            span.moment.start_s - _CLEAR_OF_S
            < until_s
            < span.moment.end_s + _CLEAR_OF_S * (not examination.is_last)
        ):
            until_s = span.moment.start_s - _CLEAR_OF_S
    examiner, settled_s = _Examiner(examination), excerpt.times_s[-1] - SETTLING_S * pace
    for span in spans:
        is_due = span.moment.start_s < until_s or (span.is_fault and span.moment.start_s < settled_s)
        if span.moment.start_s >= from_s and is_due:
            examiner.judge(span)
    return Verdict(examiner.events, excerpt.nanoseconds(max(until_s, from_s)))


def _without_echoes(excerpt: Excerpt, steps: list[Step]) -> list[Step]:
    sizes = [np.sqrt(np.nansum(np.abs(step.after - step.before)[: len(excerpt.pmu)] ** 2)) for step in steps]
    return [
        step
        for step, size in zip(steps, sizes, strict=True)
        if not any(
            abs(other.time_s - step.time_s) < _ECHO_S * excerpt.pace and size < _ECHO_SHARE * other_size
            for other, other_size in zip(steps, sizes, strict=True)
        )
    ]


def _spans(excerpt: Excerpt, steps: list[Step]) -> list[_Span]:
    spans, index = [], 0
    while index < len(steps):
        start = steps[index]
        dip = find_dip(excerpt, steps, index) if is_of_the_grid(excerpt, start) else None
        is_brief = dip and dip.last and steps[dip.last].time_s - start.time_s < MAIN_PROTECTION_S
        if dip and not is_brief and _is_switching(excerpt, start):
            dip = None
        if dip and dip.last is None:
            spans.append(_Span(Moment(start.time_s, np.inf), start, None, True))
            break
        index = dip.last if dip and dip.last else index
        spans.append(_Span(Moment(start.time_s, steps[index].time_s), start, steps[index], dip is not None))
        index += 1
    for time_s, *_ in breaker_times_s(excerpt):
        if not any(is_reported_with(span.moment, time_s, excerpt.pace) for span in spans):
            spans.append(_Span(Moment(time_s, time_s), None, None))
    spans.sort(key=lambda span: span.moment)
    ends_s, starts_s = (
        [-np.inf, *(x.moment.end_s for x in spans)],
        [*(x.moment.start_s for x in spans), np.inf],
    )
    return [
        span._replace(moment=span.moment._replace(previous_s=ends_s[k], next_s=starts_s[k + 1]))
        for k, span in enumerate(spans)
    ]


def _is_switching(excerpt: Excerpt, step: Step) -> bool:
    """A heavy trip also takes the voltage down for long, but a meter or the network tells it from a fault."""
    if not (placement := excerpt.placement):
        return False
    metered = find_switching(excerpt, placement, Moment(step.time_s, step.time_s), step.before, None)
    if any(each.is_clear and not each.is_closing for each in metered):
        return True
    near = _surroundings(excerpt, placement, placement.network, step)
    return is_likelier_a_trip(near, step.after - step.before, step.sigma)


def _surroundings(excerpt: Excerpt, placement: Placement, network: Network, step: Step) -> Surroundings:
    count = len(excerpt.pmu)
    change_pu = np.abs(step.after - step.before)[:count]
    voltage_moves = np.append(change_pu, 0)[excerpt.voltage_of]
    moves = np.where(np.isfinite(change_pu), np.nan_to_num(voltage_moves) + 1e-3 * change_pu, np.nan)
    return Surroundings(network, placement, step.before[:count], moves)


class _Examiner:
    def __init__(self, examination: Examination) -> None:
        self._examination, self._excerpt = examination, examination.excerpt
        self._placement = examination.excerpt.placement
        self.events: list[Event] = []

    def judge(self, span: _Span) -> None:
        excerpt, start, switching = self._excerpt, span.start, []
        if self._placement and span.moment.end_s < np.inf:
            during_pu = start.midway[: len(excerpt.pmu)] if start and span.is_fault else None
            switching = find_switching(
                excerpt, self._placement, span.moment, start and start.before, during_pu
            )
            switching = [
                each for each in switching if each.evidence == "breaker" or self._is_borne_out(each, start)
            ]
        if start and span.is_fault:
            self._switch(span.moment.start_s, [each for each in switching if each.is_closing])
            self._fault(start, span.end, [each for each in switching if not each.is_closing])
        elif any(each.is_clear for each in switching):
            self._switch(span.moment.start_s, _without_followers(self._placement, switching))
        elif start and switching:
            self._settle(start, switching)
        elif start and is_of_the_grid(excerpt, start):
            self._step(start)

    def _settle(self, step: Step, doubtful: list[Switching]) -> None:
        """A current has vanished that may only have followed another trip, so the other phasors decide."""
        assert self._placement
        near = _surroundings(self._excerpt, self._placement, self._placement.network, step)
        ranking = explain_step(near, step.after - step.before, step.sigma, self._placement.tripped)
        costs = {each.position: each.cost for each in ranking.explanations if each.what == "opening"}
        own = min(doubtful, key=lambda each: (costs.get(each.position, np.inf), -(each.power_mw or 0)))
        best = ranking.explanations[0] if ranking.explained >= _LEAST_EXPLAINED else None
        is_rival = best and (best.what == "opening" or own.position in costs)  # a radial branch has no cost
        if best and is_rival and best.cost < costs.get(own.position, np.inf) - _ELSEWHERE:
            self._name_step(step, ranking, 0.0)
        else:
            self._switch(step.time_s, [own])

    def _is_borne_out(self, switching: Switching, step: Step | None) -> bool:
        """A current that vanishes while nothing else moves has lost its wiring."""
        return step is not None and moved_probes(self._excerpt, step) > 1 and not self._is_blanked(step)

    def _is_blanked(self, step: Step) -> bool:
        """All that has moved are currents of one PMU that have fallen to nothing."""
        count = len(self._excerpt.pmu)
        has_moved = np.abs(step.after - step.before)[:count] > 5 * step.sigma[:count]
        has_gone = np.abs(step.after[:count]) < 0.05 * np.abs(step.before[:count])
        return bool(has_gone[has_moved].all()) and len(set(self._excerpt.pmu[has_moved].tolist())) < 2

    def _add(
        self,
        time_s: float,
        kind: Kind,
        evidence: Evidence,
        subjects: list[str],
        is_sure: bool = True,
        **fields: object,
    ) -> None:
        subject = subjects[0] if subjects and is_sure else None
        time_ns = self._excerpt.nanoseconds(time_s)
        self.events.append(Event(time_ns, kind, evidence, subject, tuple(subjects), **fields))  # type: ignore[arg-type]

    def _switch(self, time_s: float, switching: list[Switching]) -> None:
        if not (placement := self._placement) or not switching:
            return
        network = placement.network
        closed = [each.position for each in switching if each.is_closing]
        opened = {each.position: each for each in switching if not (each.is_closing or each.is_generator)}
        units = {each.position for each in switching if each.is_generator}
        parts = cut_off(network, list(opened)) if opened else []
        for part in parts:  # the current of a plant or a load that hangs on one branch vanishes when it trips
            is_unreported = all(opened[tie].evidence == "current" for tie in part.ties)
            is_plant = len(part.generators) and not part.has_load
            if is_unreported and len(part.ties) == 1 and (is_plant or placement.has_breaker[part.ties[0]]):
                switching = [each for each in switching if each != opened[part.ties[0]]]
        for each in switching:
            kind: Kind = (
                "generator_trip"
                if each.is_generator
                else "branch_reclose"
                if each.is_closing
                else "branch_trip"
            )
            subject = _subject(network, "generator" if each.is_generator else "branch", each.position)
            self._add(time_s, kind, each.evidence, [subject], power_mw=each.power_mw)
        for part in parts:
            powers_mw = [opened[tie].power_mw for tie in part.ties]
            power_mw = None if None in powers_mw else float(np.sum(powers_mw))  # type: ignore[arg-type]
            buses = [_subject(network, "bus", bus) for bus in part.buses.tolist()]
            if len(part.generators) and part.has_load:
                rest = tuple(_subject(network, "bus", bus) for bus in part.rest.tolist())
                self._add(time_s, "islanding", "topology", [], islands=(Island(rest), Island(tuple(buses))))
            elif len(part.generators):
                self._lose_plant(time_s, part.generators.tolist(), units, power_mw)
            elif part.has_load:
                loads = np.argsort(-network.buses.load_pu.real[part.buses], kind="stable")[:_MOST_CANDIDATES]
                self._add(time_s, "load_loss", "topology", [buses[k] for k in loads], power_mw=power_mw)
        in_service = network.generators.in_service & ~np.isin(np.arange(len(network.generators)), list(units))
        network = switched(switched(network, closed, True), list(opened), False).with_generators(
            in_service=in_service
        )
        self._placement = placement._replace(network=network, tripped=(*placement.tripped, *opened))

    def _lose_plant(self, time_s: float, units: list[int], told: set[int], power_mw: float | None) -> None:
        assert self._placement
        network = self._placement.network
        outputs_pu = np.abs(network.generators.power_pu.real[units]) + 1e-9
        for unit, share in zip(units, outputs_pu / outputs_pu.sum(), strict=True):
            if unit not in told:
                subjects = [_subject(network, "generator", unit)]
                self._add(
                    time_s, "generator_trip", "topology", subjects, power_mw=power_mw and power_mw * share
                )

    def _fault(self, start: Step, end: Step | None, opened: list[Switching]) -> None:
        excerpt = self._excerpt
        lowest_pu = np.where(dips(excerpt, start) > 0, lowest_voltages_pu(excerpt, start), np.inf)
        deepest = int(np.nanargmin(lowest_pu))
        clear = [each for each in opened if each.is_clear]
        place = self._locate_fault(start, end, clear) if self._placement else _FaultPlace()
        opened = [
            each for each in opened if each.is_clear or (place.is_sure and each.position == place.branch)
        ]
        if place.has_reclosed:
            self._switch(start.time_s, [Switching(False, place.branch, True, "phasors", None)])
        self._add(
            start.time_s,
            "fault",
            "phasors",
            list(place.subjects),
            place.is_sure,
            duration_s=end.time_s - start.time_s if end else None,
            distance_percent=place.distance_percent,
            phases=faulted_phases(excerpt, start, place.bus),
            seen_at=excerpt.places[deepest],
            voltage_pu=float(lowest_pu[deepest]),
        )
        if end and place.has_tripped and place.is_sure and len(opened) == len(clear):
            opened = [*opened, Switching(False, place.branch, False, "phasors", place.power_mw)]
        elif end and place.has_tripped and not place.is_sure:
            lines = [subject for subject in place.subjects if subject.startswith("branch:")]
            self._add(end.time_s, "branch_trip", "phasors", lines, False)
        if end:
            self._switch(end.time_s, opened)

    def _locate_fault(self, start: Step, end: Step | None, opened: list[Switching]) -> "_FaultPlace":
        placement = self._placement
        assert placement
        # A line that has just tripped is the likeliest place: it has reclosed onto the fault.
        reopened = [k for k in placement.tripped if not placement.network.branches.in_service[k]]
        reopened = [
            k for k in reopened if k not in placement.meters.branch_position and not placement.has_breaker[k]
        ]
        network = switched(placement.network, reopened, True)
        near = _surroundings(self._excerpt, placement, network, start)
        ranking = explain_fault(near, start.midway - start.before, start.sigma)
        if ranking.explained < _LEAST_EXPLAINED:
            return _FaultPlace()
        branches, lines = network.branches, [each.position for each in opened if not each.is_generator]
        openings: dict[int, Explanation] = {}
        if end and not lines:
            clearing = explain_clearing(
                near, _lasting_change(self._excerpt, start, end), np.hypot(start.sigma, end.sigma), ranking
            )
            openings = {each.position: each for each in clearing.explanations}
        ends = {*branches.from_position[lines].tolist(), *branches.to_position[lines].tolist()}

        def further_cost(each: Explanation) -> float:
            if lines:
                is_line = each.what == "line_fault"
                return (
                    0
                    if is_line and each.position in lines
                    else _AT_ITS_END
                    if not is_line and each.position in ends
                    else _ELSEWHERE
                )
            if each.what != "line_fault" or each.position not in openings:
                return 0.0
            odds = np.logaddexp(
                np.log(_TRIPS_ITS_LINE) - openings[each.position].cost, np.log(1 - _TRIPS_ITS_LINE)
            )
            return float(-odds - _ELSEWHERE / 2 * (each.position in reopened))

        weighed = [each._replace(cost=each.cost + further_cost(each)) for each in ranking.explanations]
        likely, is_sure = _likely(weighed)
        best, subjects = likely[0], tuple(_subject_of(network, each) for each in likely)
        if best.what == "bus_fault":
            return _FaultPlace(subjects, is_sure, best.position)
        distance = two_ended_distance(self._excerpt, placement, start, best.position)
        distance = best.distance if distance is None else distance
        opening = openings.get(best.position)
        has_reclosed = is_sure and best.position in reopened
        return _FaultPlace(
            subjects,
            is_sure,
            int(branches.from_position[best.position]),
            best.position,
            100 * distance if is_sure and not branches.is_transformer[best.position] else None,
            has_reclosed,
            has_reclosed or bool(opening and opening.cost < -_AT_ITS_END),
            abs(opening.power_mva.real) if opening and not has_reclosed else None,
        )

    def _step(self, step: Step) -> None:
        if not (movement := largest_movement(self._excerpt, step)):
            return
        if placement := self._placement:
            near = _surroundings(self._excerpt, placement, placement.network, step)
            ranking = explain_step(near, step.after - step.before, step.sigma, placement.tripped)
            if ranking.explained >= _LEAST_EXPLAINED and self._name_step(step, ranking, movement.size):
                return
        if movement.size >= self._examination.least_step:
            self._add(
                step.time_s,
                "unknown",
                "phasors",
                [],
                seen_at=self._excerpt.places[movement.probe],
                voltage_step_percent=100 * movement.magnitude,
                angle_step_deg=float(np.degrees(movement.angle_rad)),
            )

    def _name_step(self, step: Step, ranking: Ranking, size: float) -> bool:
        """False if it is too large for the routine change that would explain it."""
        assert self._placement
        network = self._placement.network
        likely, is_sure = _likely(ranking.explanations)
        best, power_mw = likely[0], likely[0].power_mva.real
        is_reactive = best.what == "injection" and abs(power_mw) < abs(best.power_mva.imag) / 2
        if (
            best.what == "tap"
            or is_reactive
            or (
                abs(power_mw) < self._examination.least_power_mw
                and not (best.what == "closing" and best.position in self._placement.tripped)
            )
        ):
            return size < _NEVER_ROUTINE
        if is_sure and best.what in ("opening", "closing"):
            self._switch(
                step.time_s,
                [Switching(False, best.position, best.what == "closing", "phasors", abs(power_mw))],
            )
            return True
        kinds: dict[str, Kind] = {
            "opening": "branch_trip",
            "closing": "branch_reclose",
            "generator": "generator_trip",
        }
        kind = kinds.get(best.what, "load_loss" if power_mw > 0 else "unknown")
        if _probabilities(likely)[[each.what == best.what for each in likely]].sum() < _NAMED:
            kind, power_mw = "unknown", np.nan
        subjects = list(dict.fromkeys(_subject_of(network, each) for each in likely if each.what != "tap"))
        self._add(
            step.time_s,
            kind,
            "phasors",
            subjects,
            is_sure,
            power_mw=abs(power_mw) if power_mw == power_mw else None,
        )
        return True


class _FaultPlace(NamedTuple):
    subjects: tuple[str, ...] = ()
    is_sure: bool = False
    bus: int | None = None
    """One near it."""
    branch: int = -1
    distance_percent: float | None = None
    has_reclosed: bool = False
    has_tripped: bool = False
    """Both as far as only the phasors of other places show it."""
    power_mw: float | None = None


def _without_followers(placement: Placement | None, switching: list[Switching]) -> list[Switching]:
    """The clear ones; or all, if together they cut off an island."""
    opened = [each.position for each in switching if not (each.is_closing or each.is_generator)]
    parts = cut_off(placement.network, opened) if placement and opened else []
    ties = {tie for part in parts if len(part.generators) and part.has_load for tie in part.ties}
    return [each for each in switching if each.is_clear or each.position in ties]


def _lasting_change(excerpt: Excerpt, start: Step, end: Step) -> np.ndarray:
    voltages = np.flatnonzero(excerpt.is_voltage)
    turn = np.nansum(end.after[voltages] * start.before[voltages].conj())
    return np.asarray(end.after * np.exp(-1j * np.angle(turn)) - start.before)


def _probabilities(explanations: list[Explanation]) -> np.ndarray:
    costs = np.array([each.cost for each in explanations])
    odds = np.exp(costs.min() - costs)
    return np.asarray(odds / odds.sum())


def _likely(explanations: list[Explanation]) -> tuple[list[Explanation], bool]:
    """Those that remain possible, the likeliest first; and whether that one may be named."""
    ranked = sorted(explanations, key=lambda each: each.cost)
    probabilities = _probabilities(ranked)
    count = np.count_nonzero(probabilities[:_MOST_CANDIDATES] >= min(_POSSIBLE, probabilities[0]))
    return ranked[:count], bool(probabilities[0] > _NAMED)


def _subject(network: Network, sort: str, position: int) -> str:
    names: dict[str, Any] = {
        "branch": network.branch_names,
        "generator": network.generator_names,
        "bus": network.buses.number,
    }
    return f"{sort}:{names[sort][position]}"


def _subject_of(network: Network, explanation: Explanation) -> str:
    sort = {"generator": "generator", "injection": "bus", "bus_fault": "bus"}.get(explanation.what, "branch")
    return _subject(network, sort, explanation.position)
