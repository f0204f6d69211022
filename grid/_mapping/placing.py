"""Where one PMU stands, and what each of its currents measures.

A rough score of every bus picks the candidates. At each of those the currents are matched to the outlets as an
assignment problem, since no two measure the same one, and an outlet that is left over counts against the bus as
far as this site usually measures its like. The scores of the candidates give the chance that the best is right.
That of a current comes from matching again with its choice forbidden.
"""

from dataclasses import dataclass, field
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.special import expit, logit, logsumexp

from phasord.grid._mapping.channel_sets import FAINT_V, ChannelSet, HeardPmu, channel_sets
from phasord.grid._mapping.evidence import SHIFTS_DEG, SIGNS, Evidence, hint_cases, mixed
from phasord.grid._mapping.expectation import Expected, OutletKind, Outlets
from phasord.grid._mapping.habits import Habits
from phasord.grid._network import Network
from phasord.kernels._jit import Floats, Ints

_CANDIDATES = 16
_IS_ELSEWHERE = 0.02
"""A PMU stands at no bus of the file."""
_SAME_BUS = 0.03
"""Two voltages of one PMU that differ by less are of one bus."""
_SHARES_ITS_BUS = 0.1
_NEAR_TIE = 0.2, 2.0
"""The least and the most score that is given up to have two currents in the file's order."""
_IS_CLEAR = 0.9
_MEASURED = ("branch_is_measured", "injection_is_measured", "generator_is_measured")


class PlacedVoltage(NamedTuple):
    """Some voltage sets of a PMU that read alike. `bus` is -1 if none fits."""

    sets: list[ChannelSet]
    bus: int
    confidence: float
    rival_bus: int = -1
    shift_deg: int = 0
    rotation: int = 0
    turn_confidence: float = 1.0


class PlacedCurrent(NamedTuple):
    """`outlet` is -1 if none fits. The confidences take the bus as given."""

    channels: ChannelSet
    outlet: int
    confidence: float
    rival_outlet: int = -1
    voltage: int = 0
    """Which of the PMU's is at its bus."""
    sign: int = 1
    rotation: int = 0
    """From that voltage's."""
    turn_confidence: float = 1.0


@dataclass
class Placement:
    voltages: list[PlacedVoltage]
    """The first is the one by which the PMU was found. It has no sets if the PMU reads no voltage."""
    currents: list[PlacedCurrent]
    cases: list[tuple[str, float]] = field(default_factory=list)
    """What it shows of the site's habits."""


class Pmu:
    """With its channels sorted."""

    def __init__(self, heard: HeardPmu) -> None:
        self.heard = heard
        sets, self.spare_channels = channel_sets(heard)
        self.currents = [each for each in sets if each.is_current]
        voltages = [each for each in sets if not each.is_current]
        self.dead_voltages = [each for each in voltages if not abs(each.phasor) > FAINT_V]
        self.voltages: list[list[ChannelSet]] = []
        for voltage in sorted(set(voltages) - set(self.dead_voltages), key=voltages.index):
            alike = (each for each in self.voltages if abs(each[0].phasor / voltage.phasor - 1) < _SAME_BUS)
            if group := next(alike, None):
                group.append(voltage)
            else:
                self.voltages.append([voltage])


class _Terminal(NamedTuple):
    """The scores of one of a PMU's voltages, and of every current if it flows there."""

    sets: list[ChannelSet]
    by_turn: Floats
    by_bus: Floats
    outlets: Ints
    """Those at its voltage level."""
    by_variant: Floats
    """Shape (polarities, currents, outlets, signs, rotations)."""
    by_outlet: Floats
    rough: Floats
    """Per bus: as if each current could take its best outlet."""


class _Match(NamedTuple):
    score: float
    buses: list[int]
    columns: list[tuple[int, int]]
    """The outlets on offer, each as a terminal and a place among its outlets."""
    weights: Floats
    """Shape (polarities, currents, columns)."""
    by_polarity: Floats


class Placer:
    def __init__(self, network: Network, outlets: Outlets, evidence: Evidence) -> None:
        self._network, self._outlets, self._evidence = network, outlets, evidence
        size, is_end = len(network.buses), outlets.kind == OutletKind.BRANCH
        ends = outlets.bus[is_end], outlets.far_bus[is_end]
        self.neighbours = sparse.csr_array((np.ones(len(ends[0])), ends), (size, size))
        self._near = (self.neighbours + self.neighbours @ self.neighbours).tocsr()
        has_injection = (network.buses.load_pu != 0) | network.buses.has_other_injection
        self._can_be_measured = (outlets.kind != OutletKind.INJECTION) | has_injection[outlets.bus]

    def place(self, pmu: Pmu, expected: Expected, habits: Habits, taken: Floats) -> Placement:
        """`taken` is, per bus, the chance that another PMU stands there."""
        shares = (
            np.array([getattr(habits, name) for name in _MEASURED])[self._outlets.kind]
            * self._can_be_measured
        )
        size = len(self._network.buses)
        if_unmeasured = np.asarray(np.bincount(self._outlets.bus, np.log1p(-shares), size), np.float64)
        terminals = [self._terminal(pmu, sets, expected, habits, shares) for sets in pmu.voltages]
        strangers = [PlacedVoltage(each.sets, -1, 0.0) for each in terminals if not len(each.outlets)]
        terminals = sorted(
            (each for each in terminals if len(each.outlets)), key=lambda each: -abs(each.sets[0].phasor)
        )
        if not terminals and strangers:
            return Placement(strangers, [PlacedCurrent(each, -1, 0.0) for each in pmu.currents])
        terminals = terminals or [self._terminal(pmu, [], expected, habits, shares)]

        hints = self._evidence.station_hints(pmu.heard)
        priors = mixed(hints, habits) - np.log(size)
        crowding = np.log1p(-(1 - _SHARES_ITS_BUS) * taken)
        rough = priors + terminals[0].rough + if_unmeasured
        candidates = [
            bus for bus in np.argsort(-rough, kind="stable")[:_CANDIDATES] if np.isfinite(rough[bus])
        ]
        matches = [self._match(terminals, bus, habits, if_unmeasured) for bus in candidates]
        scores = np.array([match.score for match in matches]) + (priors + crowding)[candidates]
        # The buses that were not tried can score no more than their rough scores.
        untried = np.delete(rough + crowding, candidates) + min(
            0, (scores - (rough + crowding)[candidates]).max()
        )
        elsewhere = np.log(_IS_ELSEWHERE) + sum(np.log1p(-getattr(habits, hint.habit)) for hint in hints)
        order = np.argsort(-scores, kind="stable")
        confidence = float(np.exp(scores[order[0]] - logsumexp([*scores, *untried, elsewhere])))
        is_rivalled = len(order) > 1 and scores[order[1]] > elsewhere
        best = matches[order[0]]

        voltages = [
            self._placed_voltage(
                terminals[0], best.buses[0], confidence, candidates[order[1]] if is_rivalled else -1
            )
        ]
        for terminal, bus in zip(terminals[1:], best.buses[1:], strict=True):
            near = terminal.rough[self._near[[best.buses[0]]].indices]
            share = np.exp(terminal.rough[bus] - logsumexp([*near, 0])) if bus >= 0 else 0.0
            voltages.append(self._placed_voltage(terminal, bus, confidence * share, -1))
        placement = Placement([*voltages, *strangers], self._placed_currents(pmu, terminals, best, habits))
        placement.cases = [
            *hint_cases(hints, habits, best.buses[0]),
            *self._cases(placement, terminals, best, habits),
        ]
        return placement

    def _terminal(
        self, pmu: Pmu, sets: list[ChannelSet], expected: Expected, habits: Habits, shares: Floats
    ) -> _Terminal:
        evidence, size = self._evidence, len(self._network.buses)
        if sets:
            by_turn = evidence.voltage(sets[0], pmu.heard.is_synchronised, expected, habits)
        else:
            by_turn = np.where(self._network.buses.base_kv > 0, 0.0, -np.inf).reshape(-1, 1, 1)
        by_bus = np.logaddexp.reduce(by_turn.reshape(size, -1), axis=1)
        outlets = np.flatnonzero(np.isfinite(by_bus)[self._outlets.bus] & self._can_be_measured)
        odds = np.log(shares[outlets] / (1 - shares[outlets]) / habits.has_stray_current)
        by_variant = np.empty((len(pmu.currents), len(outlets), len(SIGNS), 3))
        for row, current in zip(by_variant, pmu.currents, strict=True):
            labelled = mixed(evidence.label_hints(current, outlets), habits) + evidence.label_words(
                current, outlets
            )
            row[:] = evidence.current(current, sets[0].phasor if sets else None, outlets, expected, habits)
            row += (odds + labelled)[:, None, None]
        sign_priors = np.log(np.where(np.eye(2), 1 - habits.current_is_reversed, habits.current_is_reversed))
        by_variant = by_variant + sign_priors[:, None, None, :, None]
        by_outlet = np.log(np.exp(by_variant).sum(axis=(3, 4)))
        best_at_bus = np.zeros((size, 2, len(pmu.currents)))
        np.maximum.at(best_at_bus, self._outlets.bus[outlets], np.moveaxis(by_outlet, 2, 0))
        rough = by_bus + np.logaddexp.reduce(best_at_bus.sum(axis=2) + _polarity_priors(habits), axis=1)
        return _Terminal(sets, by_turn, by_bus, outlets, by_variant, by_outlet, rough)

    def _match(self, terminals: list[_Terminal], bus: int, habits: Habits, if_unmeasured: Floats) -> _Match:
        """A PMU's other voltages are sought within two branches of its first."""
        buses = [int(bus)]
        for terminal in terminals[1:]:
            near = np.setdiff1d(self._near[[bus]].indices, buses)
            buses.append(int(near[terminal.rough[near].argmax()]) if (terminal.rough[near] > 0).any() else -1)
        columns = [
            (index, int(place))
            for index, (terminal, at) in enumerate(zip(terminals, buses, strict=True))
            for place in np.flatnonzero(self._outlets.bus[terminal.outlets] == at)
        ]
        weights = np.zeros((*terminals[0].by_outlet.shape[:2], len(columns)))
        for column, (index, place) in enumerate(columns):
            weights[:, :, column] = terminals[index].by_outlet[:, :, place]
        by_polarity = np.array([_assigned(each)[0] for each in weights]) + _polarity_priors(habits)
        of_voltages = sum(
            terminal.by_bus[at] for terminal, at in zip(terminals, buses, strict=True) if at >= 0
        )
        score = of_voltages + if_unmeasured[bus] + np.logaddexp.reduce(by_polarity)
        return _Match(float(score), buses, columns, weights, by_polarity)

    def _placed_voltage(self, terminal: _Terminal, bus: int, confidence: float, rival: int) -> PlacedVoltage:
        if bus < 0:
            return PlacedVoltage(terminal.sets, -1, 0.0)
        turns = terminal.by_turn[bus]
        shift, rotation = np.unravel_index(turns.argmax(), turns.shape)
        turn_confidence = float(np.exp(turns.max() - terminal.by_bus[bus]))
        return PlacedVoltage(
            terminal.sets,
            bus,
            float(confidence),
            int(rival),
            int(SHIFTS_DEG[shift]),
            int(rotation),
            turn_confidence,
        )

    def _placed_currents(
        self, pmu: Pmu, terminals: list[_Terminal], match: _Match, habits: Habits
    ) -> list[PlacedCurrent]:
        polarity = int(match.by_polarity.argmax())
        of_polarity = float(expit(match.by_polarity[polarity] - match.by_polarity[1 - polarity]))
        weights = match.weights[polarity]
        chosen = _in_file_order(weights, _assigned(weights)[1], habits)
        score = _total(weights, chosen)

        def outlet(column: int) -> int:
            index, place = match.columns[column] if column >= 0 else (0, -1)
            return int(terminals[index].outlets[place]) if column >= 0 else -1

        placed = []
        for row, (current, column) in enumerate(zip(pmu.currents, chosen, strict=True)):
            if column < 0:
                placed.append(PlacedCurrent(current, -1, 0.0))
                continue
            rivals: list[tuple[float, int]] = []
            forbidden = weights.copy()
            forbidden[row, column] = -1.0
            while not rivals or rivals[-1][1] >= 0:
                rival_score, others = _assigned(forbidden)
                rivals.append((rival_score, others[row] if rival_score > score - 10 or not rivals else -1))
                forbidden[row, others[row]] = -1.0
            confidence = float(np.exp(score - logsumexp([score, *(each for each, _ in rivals)])))
            index, place = match.columns[column]
            variants = terminals[index].by_variant[polarity, row, place]
            sign, rotation = np.unravel_index(variants.argmax(), variants.shape)
            of_turn = float(np.exp(variants.max() - weights[row, column])) * of_polarity
            placed.append(
                PlacedCurrent(
                    current,
                    outlet(column),
                    confidence,
                    outlet(rivals[0][1]),
                    index,
                    int(SIGNS[sign]),
                    int(rotation),
                    of_turn,
                )
            )
        return placed

    def _cases(
        self, placement: Placement, terminals: list[_Terminal], match: _Match, habits: Habits
    ) -> list[tuple[str, float]]:
        polarity = int(match.by_polarity.argmax())
        measured = {current.outlet for current in placement.currents}
        cases = [("pmu_is_reversed", float(polarity)), ("has_stray_current", float(-1 in measured))]
        for outlet in (terminals[0].outlets[place] for index, place in match.columns if index == 0):
            cases.append((_MEASURED[self._outlets.kind[outlet]], float(outlet in measured)))
        clear = [current.outlet for current in placement.currents if current.confidence > _IS_CLEAR]
        cases += [("currents_follow_file", float(first < second)) for first, second in pairwise(clear)]
        for current in placement.currents:
            if current.outlet >= 0:
                hints = self._evidence.label_hints(current.channels, np.array([current.outlet]))
                rotated = "named_set_is_rotated" if current.channels.is_named else "unnamed_set_is_rotated"
                cases += hint_cases(hints, habits, 0)
                cases += (
                    ("current_is_reversed", float(current.sign != SIGNS[polarity])),
                    (rotated, float(current.rotation > 0)),
                )
        return cases


def _polarity_priors(habits: Habits) -> Floats:
    return np.log([1 - habits.pmu_is_reversed, habits.pmu_is_reversed])


def _assigned(weights: Floats) -> tuple[float, list[int]]:
    """The best total, and each row's column. A row that would lower the total gets -1."""
    gains = np.maximum(weights, 0)
    chosen = [-1] * len(weights)
    for row, column in zip(*linear_sum_assignment(gains, maximize=True), strict=True):
        chosen[row] = int(column) if gains[row, column] > 0 else -1
    return _total(weights, chosen), chosen


def _total(weights: Floats, chosen: list[int]) -> float:
    return float(sum(weights[row, column] for row, column in enumerate(chosen) if column >= 0))


def _in_file_order(weights: Floats, chosen: list[int], habits: Habits) -> list[int]:
    """Of twins such as parallel circuits, the first current is more likely the first circuit's."""
    tolerance = np.clip(logit(habits.currents_follow_file), *_NEAR_TIE)
    for first, second in combinations(range(len(chosen)), 2):
        swapped = list(chosen)
        swapped[first], swapped[second] = chosen[second], chosen[first]
        if (
            chosen[first] > chosen[second] >= 0
            and _total(weights, swapped) > _total(weights, chosen) - tolerance
        ):
            chosen = swapped
    return chosen
