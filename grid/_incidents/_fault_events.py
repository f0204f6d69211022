"""Where a fault was, and what its clearing has left open.

The voltages during the fault rank the places. What followed is further evidence: a faulted line usually trips,
which a meter shows, or else the lasting change of the phasors.
"""

from typing import NamedTuple

import numpy as np

from phasord.grid._incidents._account import Account
from phasord.grid._incidents._event import Place
from phasord.grid._incidents._excerpt import Excerpt, Placement
from phasord.grid._incidents._explanations import Explanation, explain_clearing, explain_fault
from phasord.grid._incidents._faults import dips, faulted_phases, lowest_voltages_pu
from phasord.grid._incidents._metered import Switching
from phasord.grid._incidents._separation import switched
from phasord.grid._incidents._shortlist import Shortlist
from phasord.grid._incidents._steps import Step
from phasord.grid._incidents._surroundings import surroundings_of
from phasord.grid._network import Network
from phasord.kernels._jit import Complexes

_TRIPS_ITS_LINE = 0.85
"""The share of faults on a line after which it is open."""
_AT_ITS_END, _ELSEWHERE = 1.0, 12.0
"""Costs of a fault at a bus of the branch that tripped, and of one that has nothing to do with that branch."""
_AS_BEFORE = -6.0
"""The cost of a fault on a line that has just tripped, and so may have reclosed onto it."""
_SHOWS_OPEN = -1.0
"""The cost of a line's opening, against that of no change, below which it is told to have tripped."""


class _Location(NamedTuple):
    place: Place = Place()
    bus: int | None = None
    """One near it."""
    line: int | None = None
    """The faulted branch, if it is named."""
    distance_percent: float | None = None
    has_reclosed: bool = False
    has_tripped: bool = False
    """Both as far as only the phasors of other places show it."""
    power_mw: float | None = None


def tell_fault(account: Account, start: Step, end: Step | None, opened: list[Switching]) -> None:
    """`end` is None while it lasts. `opened` is what the meters saw trip."""
    excerpt, clear = account.excerpt, [each for each in opened if each.is_clear]
    found = _locate(excerpt, account.placement, start, end, clear) if account.placement else _Location()
    if found.line is not None and found.has_reclosed:
        account.switch(start.time_s, [Switching("branch_reclose", found.line, "phasors")])
    lowest_pu = np.where(dips(excerpt, start) > 0, lowest_voltages_pu(excerpt, start), np.inf)
    deepest = int(np.nanargmin(lowest_pu))
    account.add(
        start.time_s,
        "fault",
        "phasors",
        found.place,
        duration_s=end.time_s - start.time_s if end else None,
        distance_percent=found.distance_percent,
        phases=faulted_phases(excerpt, start, found.bus),
        seen_at=excerpt.places[deepest],
        voltage_pu=float(lowest_pu[deepest]),
    )
    if not end:
        return
    tripped = [each for each in opened if each.is_clear or each.position == found.line]
    if found.has_tripped and len(tripped) == len(clear):
        lines = tuple(subject for subject in found.place.candidates if subject.startswith("branch:"))
        if found.line is None:
            account.add(end.time_s, "branch_trip", "phasors", Place(lines))
        else:
            place = Place(lines, is_sure=True)
            tripped.append(Switching("branch_trip", found.line, "phasors", found.power_mw, place=place))
    account.switch(end.time_s, tripped)


def _locate(
    excerpt: Excerpt, placement: Placement, start: Step, end: Step | None, opened: list[Switching]
) -> _Location:
    unwatched = _unwatched_open_lines(placement)
    network = switched(placement.network, unwatched, True)
    near = surroundings_of(excerpt, placement._replace(network=network), start)
    ranking = explain_fault(near, start.midway - start.before, start.sigma)
    if not ranking.is_adequate:
        return _Location()
    lines, openings = [each.position for each in opened if each.is_opening], {}
    if lines:
        costs = _costs_beside_metered_trips(network, ranking.explanations, lines)
    else:
        if end:
            change_pu, sigma_pu = _lasting_change(excerpt, start, end), np.hypot(start.sigma, end.sigma)
            clearing = explain_clearing(near, change_pu, sigma_pu, ranking)
            openings = {each.position: each for each in clearing.explanations}
        costs = [_cost_of_clearing(each, openings, unwatched) for each in ranking.explanations]
    shortlist = Shortlist(
        network,
        (
            each._replace(cost=each.cost + cost)
            for each, cost in zip(ranking.explanations, costs, strict=True)
        ),
    )
    best, place = shortlist.best, shortlist.place()
    if best.what == "bus_fault":
        return _Location(place, best.position)
    line, opening = best.position, openings.get(best.position)
    bus, shows_open = int(network.branches.from_position[line]), bool(opening and opening.cost < _SHOWS_OPEN)
    if not place.is_sure:
        return _Location(place, bus, has_tripped=shows_open)
    has_reclosed = line in unwatched
    return _Location(
        place,
        bus,
        line,
        None if network.branches.is_transformer[line] else 100 * best.distance,
        has_reclosed,
        has_reclosed or shows_open,
        abs(opening.power_mva.real) if opening and not has_reclosed else None,
    )


def _unwatched_open_lines(placement: Placement) -> list[int]:
    """Those that have just tripped, and whose reclosing no meter would show."""
    is_open, metered = ~placement.network.branches.in_service, placement.meters.branch_position
    return [k for k in placement.tripped if is_open[k] and k not in metered and not placement.has_breaker[k]]


def _costs_beside_metered_trips(network: Network, faults: list[Explanation], lines: list[int]) -> list[float]:
    ends = {*network.branches.from_position[lines].tolist(), *network.branches.to_position[lines].tolist()}
    costs = {("line_fault", line): 0.0 for line in lines} | {("bus_fault", bus): _AT_ITS_END for bus in ends}
    return [costs.get((each.what, each.position), _ELSEWHERE) for each in faults]


def _cost_of_clearing(fault: Explanation, openings: dict[int, Explanation], unwatched: list[int]) -> float:
    """Its line has either tripped or not, and the lasting change says how likely each is."""
    if fault.what != "line_fault" or fault.position not in openings:
        return 0.0
    odds = np.logaddexp(np.log(_TRIPS_ITS_LINE) - openings[fault.position].cost, np.log(1 - _TRIPS_ITS_LINE))
    return float(_AS_BEFORE * (fault.position in unwatched) - odds)


def _lasting_change(excerpt: Excerpt, start: Step, end: Step) -> Complexes:
    voltages = np.flatnonzero(excerpt.is_voltage)
    turn = np.nansum(end.after[voltages] * start.before[voltages].conj())
    return np.asarray(end.after * np.exp(-1j * np.angle(turn)) - start.before)
