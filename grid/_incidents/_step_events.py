"""What a step was that is no fault, and that no meter saw clearly on the spot.

Tap changes, switched shunts and small changes of load are routine, and make no event.
"""

from typing import NamedTuple

import numpy as np

from phasord.grid._incidents._account import Account
from phasord.grid._incidents._event import Kind, Place
from phasord.grid._incidents._explanations import Explanation, Ranking, explain_step
from phasord.grid._incidents._metered import Switching
from phasord.grid._incidents._shortlist import Shortlist
from phasord.grid._incidents._steps import Step
from phasord.grid._incidents._surroundings import surroundings_of
from phasord.grid._incidents._witnesses import largest_movement

_NEVER_ROUTINE = 0.05
"""Of a voltage, in size and angle."""
_OUTWEIGHS_A_METER = 12.0
"""The cost by which another explanation must beat that of a current which vanished."""
_KINDS: dict[str, Kind] = {
    "opening": "branch_trip",
    "closing": "branch_reclose",
    "generator": "generator_trip",
}


class Routine(NamedTuple):
    """What is too small to be told."""

    least_power_mw: float
    least_step: float
    """Of a voltage, when nothing explains it."""


def tell_step(account: Account, step: Step, routine: Routine) -> None:
    if not (movement := largest_movement(account.excerpt, step)):
        return
    if account.placement and (ranking := _explain(account, step)).is_adequate:
        is_told = _tell_explained(account, step, ranking, routine)
        if is_told or movement.size < _NEVER_ROUTINE:
            return
    if movement.size >= routine.least_step:
        account.add(
            step.time_s,
            "unknown",
            "phasors",
            Place(),
            seen_at=account.excerpt.places[movement.probe],
            voltage_step_percent=100 * movement.magnitude,
            angle_step_deg=float(np.degrees(movement.angle_rad)),
        )


def tell_doubtful_switching(
    account: Account, step: Step, doubtful: list[Switching], routine: Routine
) -> None:
    """Currents have vanished that may only have followed another trip, so the other phasors decide."""
    ranking = _explain(account, step)
    costs = {each.position: each.cost for each in ranking.explanations if each.what == "opening"}
    own = min(doubtful, key=lambda each: (costs.get(each.position, np.inf), -(each.power_mw or 0)))
    if ranking.is_adequate:
        best = ranking.explanations[0]
        is_rival = best.what == "opening" or own.position in costs  # a radial branch has no cost
        if is_rival and best.cost < costs.get(own.position, np.inf) - _OUTWEIGHS_A_METER:
            _tell_explained(account, step, ranking, routine)
            return
    account.switch(step.time_s, [own])


def _explain(account: Account, step: Step) -> Ranking:
    assert account.placement
    near = surroundings_of(account.excerpt, account.placement, step)
    return explain_step(near, step.change, step.sigma, account.placement.tripped)


def _tell_explained(account: Account, step: Step, ranking: Ranking, routine: Routine) -> bool:
    """False if it is routine."""
    assert account.placement
    tripped, shortlist = account.placement.tripped, Shortlist(account.network, ranking.explanations)

    def is_routine(each: Explanation) -> bool:
        power_mw, power_mvar = abs(each.power_mva.real), abs(each.power_mva.imag)
        if each.what == "closing" and each.position in tripped:
            return False
        is_shunt = each.what == "injection" and power_mw < power_mvar / 2
        return each.what == "tap" or is_shunt or power_mw < routine.least_power_mw

    if shortlist.is_likely(is_routine):
        return False
    best, place = shortlist.best, shortlist.place()
    power_mw = abs(best.power_mva.real)
    if place.is_sure and best.what in ("opening", "closing"):
        switching = Switching(_KINDS[best.what], best.position, "phasors", power_mw, place=place)
        account.switch(step.time_s, [switching])
    elif shortlist.is_likely(lambda each: each.what == best.what):
        kind = _KINDS.get(best.what, "load_loss" if best.power_mva.real > 0 else "unknown")
        account.add(step.time_s, kind, "phasors", place, power_mw=power_mw)
    else:
        account.add(step.time_s, "unknown", "phasors", place)
    return True
