"""The steps of an excerpt, put together: a fault has two, a switching one, and a breaker's report may have none."""

from typing import NamedTuple

import numpy as np

from phasord.grid._incidents._excerpt import Excerpt
from phasord.grid._incidents._explanations import is_likelier_a_trip
from phasord.grid._incidents._faults import MAIN_PROTECTION_S, Dip, find_dip
from phasord.grid._incidents._metered import Moment, breaker_times_s, find_switching, is_reported_with
from phasord.grid._incidents._steps import Step, find_steps
from phasord.grid._incidents._surroundings import surroundings_of
from phasord.grid._incidents._witnesses import is_of_the_grid

_ECHO_S, _ECHO_SHARE = 0.25, 0.15
"""A step this near to one that is so much larger is what its filter, or the machines' fast decay, left over."""


class Span(NamedTuple):
    """A moment, with the step that begins it and the one that ends it."""

    moment: Moment
    start: Step | None
    end: Step | None
    is_fault: bool = False


def find_spans(excerpt: Excerpt) -> list[Span]:
    """In order of time."""
    spans = _of_steps(excerpt, _without_echoes(excerpt, find_steps(excerpt)))
    for time_s, *_ in breaker_times_s(excerpt):
        if not any(is_reported_with(span.moment, time_s, excerpt.pace) for span in spans):
            spans.append(Span(Moment(time_s, time_s), None, None))
    spans.sort(key=lambda span: span.moment)
    ends_s = [-np.inf, *(span.moment.end_s for span in spans)]
    starts_s = [*(span.moment.start_s for span in spans), np.inf]
    return [
        span._replace(moment=span.moment._replace(previous_s=ends_s[index], next_s=starts_s[index + 1]))
        for index, span in enumerate(spans)
    ]


def _without_echoes(excerpt: Excerpt, steps: list[Step]) -> list[Step]:
    count = len(excerpt.pmu)
    sizes = [np.linalg.norm(step.change[:count][step.has_moved[:count]]) for step in steps]
    return [
        step
        for step, size in zip(steps, sizes, strict=True)
        if not any(
            abs(other.time_s - step.time_s) < _ECHO_S * excerpt.pace and size < _ECHO_SHARE * other_size
            for other, other_size in zip(steps, sizes, strict=True)
        )
    ]


def _of_steps(excerpt: Excerpt, steps: list[Step]) -> list[Span]:
    spans, index = list[Span](), 0
    while index < len(steps):
        start, fault = steps[index], _fault_from(excerpt, steps, index)
        if fault and fault.last is None:
            return [*spans, Span(Moment(start.time_s, np.inf), start, None, is_fault=True)]
        last = fault.last if fault and fault.last else index
        spans.append(Span(Moment(start.time_s, steps[last].time_s), start, steps[last], fault is not None))
        index = last + 1
    return spans


def _fault_from(excerpt: Excerpt, steps: list[Step], index: int) -> Dip | None:
    start = steps[index]
    if not (is_of_the_grid(excerpt, start) and (dip := find_dip(excerpt, steps, index))):
        return None
    is_brief = dip.last is not None and steps[dip.last].time_s - start.time_s < MAIN_PROTECTION_S
    return dip if is_brief or not _is_switching(excerpt, start) else None


def _is_switching(excerpt: Excerpt, step: Step) -> bool:
    """A heavy trip also takes the voltage down for long, but a meter or the network tells it from a fault."""
    if not (placement := excerpt.placement):
        return False
    metered = find_switching(excerpt, placement, Moment(step.time_s, step.time_s), step.before, None)
    if any(each.is_clear and not each.is_closing for each in metered):
        return True
    return is_likelier_a_trip(surroundings_of(excerpt, placement, step), step.change, step.sigma)
