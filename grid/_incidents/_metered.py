"""Switching that a meter saw on the spot: a breaker that moved, or a current that vanished or came back.

These go by the readings themselves, once the filters have settled. A breaker's word counts unless a current
still carries power through the branch. A current that vanishes counts unless its PMU has lost its voltage too,
since then the cause lies further up.
"""

from typing import NamedTuple

import numpy as np

from phasord.grid._arithmetic import known_median
from phasord.grid._incidents._event import Evidence, Kind, Place
from phasord.grid._incidents._excerpt import Excerpt, Placement
from phasord.grid._incidents._separation import cut_off, in_series
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats

RINGING_S = 0.15
"""How long before and after a step an M filter shows it."""
_SETTLED_FOR_S = 0.25
_PICKUP_A = 8.0
"""An open line reads a few amperes."""
_VANISHED_SHARE, _RINGING_SHARE, _CHARGING_ERROR = 0.02, 0.01, 0.1
_LEAST_FALL, _CLEAR_FALL = 3.0, 20.0
DEAD_PU = 0.3
_BIT_LEADS_S, _BIT_LAGS_S = 0.1, 0.3
"""An auxiliary contact may move a little before the arc goes out, and is often reported late."""
_SHORTEST_DEAD_TIME_S = 0.15


class Moment(NamedTuple):
    """A step, or a fault from its start to its end; and when the one before ended and the next begins."""

    start_s: float
    end_s: float
    previous_s: float = -np.inf
    next_s: float = np.inf


class Switching(NamedTuple):
    kind: Kind
    position: int
    evidence: Evidence
    power_mw: float | None = None
    is_clear: bool = True
    """False if another trip could have made this current vanish: it was small, or its branch is in series."""
    place: Place | None = None
    """With the other candidates, if it was only inferred."""

    @property
    def is_generator(self) -> bool:
        return self.kind == "generator_trip"

    @property
    def is_opening(self) -> bool:
        return self.kind == "branch_trip"

    @property
    def is_closing(self) -> bool:
        return self.kind == "branch_reclose"


class _Level(NamedTuple):
    """Per probe, on one side of a moment."""

    size_pu: Floats
    """Nearly the greatest, so that a flow which only swings through zero has not vanished."""
    power_pu: Floats
    charging_only: Bools
    voltage_pu: Floats


def breaker_times_s(excerpt: Excerpt) -> list[tuple[float, int, bool]]:
    """Each report's time, branch and position, but for those that are taken back at once."""
    reports = (
        [(excerpt.seconds(x.time_ns), *x[1:]) for x in excerpt.placement.reports] if excerpt.placement else []
    )
    return [
        (time_s, branch, is_closed)
        for time_s, branch, is_closed in reports
        if not any(
            k == branch
            and 0 < abs(other_s - time_s) < _SHORTEST_DEAD_TIME_S
            and (other_s > time_s) != is_closed
            for other_s, k, _ in reports
        )
    ]


def is_reported_with(moment: Moment, time_s: float, pace: float) -> bool:
    until_s = min(moment.end_s + _BIT_LAGS_S * pace, moment.next_s - _BIT_LEADS_S / 4)
    return moment.start_s - _BIT_LEADS_S * pace <= time_s < until_s


def find_switching(
    excerpt: Excerpt,
    placement: Placement,
    moment: Moment,
    before_pu: Complexes | None,
    during_pu: Complexes | None,
) -> list[Switching]:
    """The closings first. `before_pu` are the probes at the instant, if they stepped; `during_pu` in a fault."""
    network, meters = placement.network, placement.meters
    reach_s, span_s = RINGING_S * excerpt.pace, _SETTLED_FOR_S * excerpt.pace
    before = _level(
        excerpt,
        placement,
        max(moment.previous_s + reach_s, moment.start_s - reach_s - span_s),
        moment.start_s - reach_s,
    )
    after = _level(
        excerpt,
        placement,
        moment.end_s + reach_s,
        min(moment.next_s - reach_s, moment.end_s + reach_s + span_s),
    )
    fault_pu = np.zeros(len(meters)) if during_pu is None else np.nan_to_num(np.abs(during_pu))
    is_hurried = min(moment.start_s - moment.previous_s, moment.next_s - moment.end_s) < 2 * reach_s
    floor_pu = _PICKUP_A / network.base_amperes()[meters.bus_position] + 3 * meters.errors.floor_pu
    floor_pu += is_hurried * _RINGING_SHARE * np.nan_to_num(np.fmax.reduce(np.abs(excerpt.phasors)))
    # In a fault, only a line that feeds it can be seen to have closed and opened again.
    was_open = ~np.append(network.branches.in_service, True)[meters.branch_position]
    feeds_pu = np.where(was_open & (fault_pu > _CLEAR_FALL * floor_pu), fault_pu, 0)
    vanished = _is_idle(after, np.maximum(before.size_pu, feeds_pu), before, floor_pu) & ~excerpt.is_voltage
    appeared = _is_idle(before, np.maximum(after.size_pu, feeds_pu), after, floor_pu) & ~excerpt.is_voltage
    vanished &= ~(after.voltage_pu < DEAD_PU)
    appeared &= ~(before.voltage_pu < DEAD_PU) & was_open
    carries = np.abs(after.power_pu) > np.maximum(_LEAST_FALL * floor_pu, 0.2 * after.size_pu)
    is_large = np.maximum(before.size_pu, feeds_pu) > _CLEAR_FALL * np.maximum(after.size_pu, floor_pu / 2)
    was_pu = before.power_pu
    if before_pu is not None:
        at_instant_pu = (
            np.append(before_pu, np.nan)[excerpt.voltage_of] * before_pu[: len(meters)].conj()
        ).real
        was_pu = np.where(np.isnan(at_instant_pu) | (excerpt.voltage_of < 0), was_pu, at_instant_pu)

    def power_mw(probes: Bools, is_closing: bool) -> float | None:
        powers_pu = np.abs((after.power_pu if is_closing else was_pu)[probes])
        known_pu = powers_pu[powers_pu == powers_pu]
        return float(known_pu.mean() * network.base_mva) if len(known_pu) else None

    found: list[Switching] = []
    for branch in set(meters.branch_position[appeared].tolist()) - {-1}:
        found.append(
            Switching("branch_reclose", branch, "current", power_mw(meters.branch_position == branch, True))
        )
    for branch in set(meters.branch_position[vanished].tolist()) - {-1}:
        if not carries[own := meters.branch_position == branch].any():
            is_clear = bool(is_large[own].any() and not in_series(network)[branch])
            found.append(Switching("branch_trip", branch, "current", power_mw(own, False), is_clear))
    for unit in set(placement.generator[vanished].tolist()) - {-1}:
        found.append(
            Switching("generator_trip", unit, "current", power_mw(placement.generator == unit, False))
        )
    for time_s, branch, is_closing in breaker_times_s(excerpt):
        own = meters.branch_position == branch
        if is_reported_with(moment, time_s, excerpt.pace) and (is_closing or not carries[own].any()):
            kind: Kind = "branch_reclose" if is_closing else "branch_trip"
            found.append(Switching(kind, branch, "breaker", power_mw(own, is_closing)))
    surest = {(each.kind, each.position): each for each in found}  # the breakers come last
    return sorted(surest.values(), key=lambda each: (not each.is_closing, each.is_generator, each.position))


def without_followers(network: Network, switching: list[Switching]) -> list[Switching]:
    """The clear ones, and those that together with them cut off an island."""
    opened = [each.position for each in switching if each.is_opening]
    parts = cut_off(network, opened) if opened else []
    ties = {tie for part in parts if part.is_island for tie in part.ties}
    return [each for each in switching if each.is_clear or each.position in ties]


def _is_idle(level: _Level, other_pu: Floats, other: _Level, floor_pu: Floats) -> Bools:
    """On this side it carries nothing, or only its own charging, while on the other it did carry."""
    is_none = (level.size_pu < floor_pu + _VANISHED_SHARE * other.size_pu) & (
        other_pu > _LEAST_FALL * floor_pu
    )
    has_lost_power = np.abs(other.power_pu) > _LEAST_FALL * np.maximum(
        floor_pu, _CHARGING_ERROR * level.size_pu
    )
    is_idle: Bools = is_none & (other_pu > _LEAST_FALL * level.size_pu)
    return is_idle | (level.charging_only & ~other.charging_only & has_lost_power)


def _level(excerpt: Excerpt, placement: Placement, from_s: float, to_s: float) -> _Level:
    """If the steps are too close for the filters to settle, it takes the frames half way between them."""
    half_s = max((to_s - from_s) / 2, excerpt.period_s * 0.75)
    phasors = excerpt.phasors[np.abs(excerpt.times_s - (from_s + to_s) / 2) <= half_s]
    voltages = np.column_stack([phasors, np.full(len(phasors), np.nan)])[:, excerpt.voltage_of]
    powers, voltage_pu = voltages * phasors.conj(), known_median(np.abs(voltages))
    charging_pu = _open_end_charging_pu(placement.network)[placement.meters.branch_position]
    charging_pu = np.where(placement.meters.branch_position >= 0, charging_pu, 0) * voltage_pu**2
    is_charging = _greatest(np.abs(powers + 1j * charging_pu)) < _CHARGING_ERROR * charging_pu
    is_charging &= _greatest(np.abs(powers.real)) < _CHARGING_ERROR / 2 * charging_pu
    return _Level(_greatest(np.abs(phasors)), known_median(powers.real), is_charging, voltage_pu)


def _greatest(values: Floats) -> Floats:
    """Twice the median bounds it, so that one wild frame decides nothing."""
    return np.asarray(np.minimum(np.fmax.reduce(values, initial=-np.inf), 2 * known_median(values)))


def _open_end_charging_pu(network: Network) -> Floats:
    branches = network.branches
    half_pu = branches.charging_pu / 2
    return np.append(half_pu + half_pu / (1 - half_pu * branches.reactance_pu), 0.0)
