"""From an excerpt of phasors to the events in it.

1. `_spans` finds the instants at which phasors jumped. A dip and its recovery are one *span*: a fault.
2. In each span, what a meter saw on the spot comes first (`_metered`): breakers, and vanished currents.
3. Otherwise the step must be the grid's and not an instrument's (`_witnesses`). It is then held against every
   explanation that the network offers: a fault in `_fault_events`, and any other step in `_step_events`.
4. The `Account` takes down the events, and adds what the opened branches have cut off. So each span is judged
   on the network as the earlier ones have left it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phasord.grid._incidents._account import Account
from phasord.grid._incidents._event import Event
from phasord.grid._incidents._excerpt import Excerpt
from phasord.grid._incidents._fault_events import tell_fault
from phasord.grid._incidents._metered import Switching, find_switching, without_followers
from phasord.grid._incidents._spans import Span, find_spans
from phasord.grid._incidents._step_events import Routine, tell_doubtful_switching, tell_step
from phasord.grid._incidents._witnesses import is_of_the_grid, is_only_wiring

LEAD_S, SETTLING_S = 0.55, 0.45
"""The data that a span needs before it and after it."""
_CLEAR_OF_S = 0.1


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


def examine(examination: Examination) -> Verdict:
    excerpt, spans = examination.excerpt, find_spans(examination.excerpt)
    from_s = excerpt.seconds(examination.from_ns)
    settled_s = excerpt.times_s[-1] - SETTLING_S * excerpt.pace
    until_s = _clear_of(spans, excerpt.times_s[-1] if examination.is_last else settled_s, examination.is_last)
    account, routine = Account(excerpt), Routine(examination.least_power_mw, examination.least_step)
    for span in spans:
        # A fault is told as soon as its start has settled, even if it must be told again.
        if from_s <= span.moment.start_s < (max(until_s, settled_s) if span.is_fault else until_s):
            _tell(account, span, routine)
    return Verdict(account.events, excerpt.nanoseconds(max(until_s, from_s)))


def _clear_of(spans: list[Span], time_s: float, is_last: bool) -> float:
    """The latest time up to this one at which the next examination could start without cutting a span."""
    for span in reversed(spans):
        start_s, end_s = span.moment.start_s - _CLEAR_OF_S, span.moment.end_s + _CLEAR_OF_S * (not is_last)
        if start_s < time_s < end_s:
            time_s = start_s
    return time_s


def _tell(account: Account, span: Span, routine: Routine) -> None:
    start, metered = span.start, _metered_switching(account, span)
    if start and span.is_fault:
        account.switch(start.time_s, [each for each in metered if each.is_closing])
        tell_fault(account, start, span.end, [each for each in metered if not each.is_closing])
    elif any(each.is_clear for each in metered):
        account.switch(span.moment.start_s, without_followers(account.network, metered))
    elif start and metered:
        tell_doubtful_switching(account, start, metered, routine)
    elif start and is_of_the_grid(account.excerpt, start):
        tell_step(account, start, routine)


def _metered_switching(account: Account, span: Span) -> list[Switching]:
    excerpt, start = account.excerpt, span.start
    if not account.placement or span.moment.end_s == np.inf:
        return []
    during_pu = start.midway[: len(excerpt.pmu)] if start and span.is_fault else None
    found = find_switching(excerpt, account.placement, span.moment, start and start.before, during_pu)
    trusts_currents = start is not None and not is_only_wiring(excerpt, start)
    return [each for each in found if trusts_currents or each.evidence == "breaker"]
