"""Finding the multiples of 30 degrees that the file omits from its transformers.

Planning files leave out the shift of a delta-wye transformer, since it changes no flow. PMUs see it. Often a
plant's PMU is the only witness behind its transformer, so that no residual shows the error, and every bus
that is inferred from that PMU is turned with it. So the shift is found from the angles themselves.

A *zone* is what lines join. It turns as a whole, since the shifts around a loop must add up to none. Each
measured voltage is compared with the file's own power flow. That difference changes slowly across a grid, so
between two *witnesses* that are close to each other it should be about the same. If they stand in different
zones and it is about a multiple of 30 degrees, that multiple lies between the zones.

A zone without a witness goes with its neighbour of the highest voltage, which puts the shift on the
transformer that faces the lower one, where delta windings are. A shift that no witness stands behind cannot
be seen, and the buses there keep the file's convention.

A transformer does not change its vector group, so only a witness's first seconds count. A later turn is its
clock's. What the angles suggest is then tried on the readings, and adopted if none contradicts it.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from phasord.grid._core.corrections import Correction
from phasord.grid._core.equations import Structure
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.rows import impedance_pu
from phasord.grid._core.weights import RowReadings
from phasord.grid._power_flow import solve_power_flow
from phasord.grid._topology import zones
from phasord.grid.state._bad_data import TIE_SCORE
from phasord.grid.state._equipment import Amended
from phasord.grid.state._trials import Trials
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_STEP_RAD, _STEPS = np.pi / 6, 12
_TOLERANCE_STEPS = 0.4
"""12 degrees, for a plant that runs at another output than the file's."""
_NORMAL_PU = 0.2
_LOOK_EVERY_NS, _NEW_NS = 500_000_000, 1_600_000_000
_PENDING_NS = 30 * 10**9
"""Another fault may hide a shift until that has been found, so a turn that was refused is tried again."""
_WIRING_NS = 10**9
"""Rotated or reversed phases give the even multiples, so those wait until the wiring has been reviewed."""
_NEVER_NS = np.iinfo(np.int64).max


class VectorGroups:
    def __init__(self, structure: Structure, live: LiveGrid) -> None:
        self._structure, self._live = structure, live
        branches, self._zone = live.file.branches, zones(live.file)
        self._ends = self._zone[branches.from_position], self._zone[branches.to_position]
        self._borders = np.flatnonzero(self._ends[0] != self._ends[1])
        self._rows = structure.voltage_rows
        if len(np.unique(self._zone[structure.bus[self._rows]])) < 2:
            self._rows = self._rows[:0]
        self._first_ns = np.full(len(self._rows), _NEVER_NS)
        self._is_pending = np.zeros(len(self._rows), np.bool_)
        """Per witness: its zone seemed turned at the last look."""
        self._unseen = self._rows
        self._look_ns = _NEVER_NS

    def warm_up(self) -> None:
        if len(self._rows):
            self._file_voltage_pu  # noqa: B018

    def is_due(self, time_ns: int, readings: RowReadings) -> bool:
        """When a witness is first seen, and a few times after."""
        if len(self._unseen) and (is_seen := _is_normal(readings, self._unseen)).any():
            self._first_ns[np.searchsorted(self._rows, self._unseen[is_seen])] = time_ns
            self._unseen, self._look_ns = self._unseen[~is_seen], time_ns
        return time_ns >= self._look_ns

    def look(self, time_ns: int, trials: Trials) -> Amended | None:
        age_ns = time_ns - self._first_ns
        is_new = (age_ns >= 0) & (age_ns < np.where(self._is_pending, _PENDING_NS, _NEW_NS))
        self._look_ns = time_ns + _LOOK_EVERY_NS if is_new.any() else _NEVER_NS
        used = _is_normal(trials.readings, self._rows) & ~trials.evidence.is_barred[self._rows]
        if not (is_new & used).any():
            return None
        turns = self._zone_turns(trials.readings, self._rows[used], is_new[used], age_ns[used] >= _WIRING_NS)
        self._is_pending = turns[self._zone[self._structure.bus[self._rows]]] != 0
        while turns.any():
            amended, doubted = self._try(trials, turns)
            if not doubted.any():
                return amended
            turns[doubted] = 0
        return None

    def _try(self, trials: Trials, turns: Ints) -> tuple[Amended | None, Bools]:
        """The amendment, and the turned zones at whose borders some row still fails."""
        network, structure = self._live.network, self._structure
        steps = (turns[self._ends[0]] - turns[self._ends[1]]) % _STEPS
        changed = np.flatnonzero(steps)
        shift_rad = np.angle(np.exp(1j * (network.branches.shift_rad + _STEP_RAD * steps)))
        corrections = tuple(
            Correction(network.branch_names[k], "shift", shift_rad[k]) for k in changed.tolist()
        )
        pardoned = trials.is_out & ~trials.evidence.is_barred
        trial = trials.run(pardoned, self._live.what_if(corrections=corrections))
        failing = np.flatnonzero(
            trials.readings.valid & ~trials.evidence.is_barred & (trial.fit.factor.weights == 0)
        )
        # A stale tap may fail the same rows, but by far less than a wrong turn does.
        is_gross = np.abs(trial.fit.residuals(failing)) > _gross_error(trials, failing)
        failing = failing[is_gross & (structure.involving(changed)[failing] | structure.is_voltage[failing])]
        doubted = np.zeros(len(turns), np.bool_)
        far = trials.model.far_bus[failing]
        doubted[self._zone[np.append(structure.bus[failing], far[far >= 0])]] = True
        doubted &= turns != 0
        # A current may have a fault of its own. Then the turns in doubt must explain more than they leave.
        if (structure.branch[failing] >= 0).all() and (doubted == (turns != 0)).all():
            doubted &= not trials.gains(trial, trials.penalty / 2)
        is_no_worse = trial.cost < trials.present_cost + TIE_SCORE + trials.penalty
        return Amended(corrections, np.flatnonzero(pardoned)) if is_no_worse else None, doubted

    def _zone_turns(self, readings: RowReadings, rows: Ints, is_new: Bools, may_be_even: Bools) -> Ints:
        """Per zone: the steps by which it leads what the live network has."""
        buses, shift_rad = self._structure.bus[rows], self._live.network.branches.shift_rad
        known_steps = np.rint((shift_rad - self._live.file.branches.shift_rad) / _STEP_RAD).astype(np.int64)
        links = zip(*(each[self._borders].tolist() for each in (*self._ends, known_steps)), strict=True)
        known = _spread(len(self._zone_kv), list(links), np.argsort(-self._zone_kv))
        lead = (
            np.angle(readings.value[rows] / self._file_voltage_pu[buses]) / _STEP_RAD
            - known[self._zone[buses]]
        )
        votes: dict[tuple[int, int], Floats] = {}
        for one, other, distance in self._neighbours(buses):
            pair = int(self._zone[buses[one]]), int(self._zone[buses[other]])
            difference = lead[one] - lead[other] if is_new[one] or is_new[other] else 0.0
            if pair[0] != pair[1] and abs(difference - (steps := round(difference))) < _TOLERANCE_STEPS:
                steps = steps if pair[0] < pair[1] else -steps
                votes.setdefault((min(pair), max(pair)), np.zeros(_STEPS))[steps % _STEPS] += 1 / distance
        strongest = sorted(votes, key=lambda pair: -votes[pair].max())
        witnessed = np.unique(self._zone[buses])
        roots = witnessed[np.argsort(-self._zone_kv[witnessed], kind="stable")]
        turns = _spread(len(known), [(*pair, int(votes[pair].argmax())) for pair in strongest], roots)
        if not turns.any():
            return turns
        turns = self._with_unwitnessed(turns, witnessed)
        is_odd = (turns + known) % 2 == 1
        is_odd[np.concatenate(self._ends)[np.tile(is_odd[self._ends[0]] | is_odd[self._ends[1]], 2)]] = True
        waiting = self._zone[buses[~may_be_even]]
        turns[waiting[~is_odd[waiting]]] = 0
        return self._with_unwitnessed(turns, witnessed)

    def _neighbours(self, buses: Ints) -> list[tuple[int, int, float]]:
        """The witnesses whose surroundings touch, as places in `buses`, and the impedance between them."""
        network = self._live.network
        closed, size = network.branches.in_service, len(network.buses)
        start, end = network.branches.from_position[closed], network.branches.to_position[closed]
        length = np.abs(impedance_pu(network))[closed] + 1e-6
        graph = sparse.csr_array((length, (start, end)), (size, size))
        distance, _, nearest = csgraph.dijkstra(graph, False, np.unique(buses), True, min_only=True)
        place = np.zeros(size, np.int64)
        place[buses] = np.arange(len(buses))
        meets = np.flatnonzero(
            (nearest[start] >= 0) & (self._zone[nearest[start].clip(0)] != self._zone[nearest[end].clip(0)])
        )
        apart = distance[start[meets]] + length[meets] + distance[end[meets]]
        return list(
            zip(
                place[nearest[start[meets]]].tolist(),
                place[nearest[end[meets]]].tolist(),
                apart.tolist(),
                strict=True,
            )
        )

    def _with_unwitnessed(self, turns: Ints, witnessed: Ints) -> Ints:
        is_settled = np.isin(np.arange(len(turns)), witnessed)
        start, end = (each[self._borders] for each in self._ends)
        giver, taker = np.append(start, end), np.append(end, start)
        while len(open_links := np.flatnonzero(is_settled[giver] & ~is_settled[taker])):
            kv = self._zone_kv[giver[open_links]]
            chosen = open_links[kv == kv.max()]
            turns[taker[chosen]], is_settled[taker[chosen]] = turns[giver[chosen]], True
        return turns

    @cached_property
    def _zone_kv(self) -> Floats:
        kv = np.zeros(self._zone.max() + 1)
        np.maximum.at(kv, self._zone, self._live.file.buses.base_kv)
        # Where the file gives one base to all, the largest zone is the transmission grid.
        return np.asarray(kv + 1e-6 * np.bincount(self._zone))

    @cached_property
    def _file_voltage_pu(self) -> Complexes:
        flow = solve_power_flow(self._live.file)
        voltage_pu = flow.voltage_pu if flow.converged else self._live.file.buses.voltage_pu
        return np.where(np.abs(voltage_pu) > 0, voltage_pu, 1)


def _is_normal(readings: RowReadings, rows: Ints) -> Bools:
    return np.asarray(readings.valid[rows] & (np.abs(np.abs(readings.value[rows]) - 1) < _NORMAL_PU))


def _gross_error(trials: Trials, rows: Ints) -> Floats:
    """A tenth of what a turn of 30 degrees does to each row."""
    is_law = rows >= trials.structure.first_law
    return 0.1 * _STEP_RAD * np.where(is_law, 1, np.abs(trials.readings.value[rows]))


def _spread(count: int, links: list[tuple[int, int, int]], roots: Ints) -> Ints:
    """Each zone's steps from the first root that reaches it. A link says by how many its first zone leads its
    second; of links that close a loop, the earlier hold."""
    group, steps = np.arange(count), np.zeros(count, np.int64)
    for one, other, lead in links:
        if group[one] != group[other]:
            joined = group == group[other]
            steps[joined] += steps[one] - lead - steps[other]
            group[joined] = group[one]
    firsts = roots[np.unique(group[roots], return_index=True)[1]]
    of_root = np.zeros(count, np.int64)
    of_root[group[firsts]] = steps[firsts]
    return np.asarray((steps - of_root[group]) % _STEPS)
