"""Finding the multiples of 30 degrees that the file omits from its transformers.

Planning files leave out the shift of a delta-wye transformer, since it changes no flow. PMUs see it. Often a
plant's PMU is the only witness behind its transformer, so that no residual shows the error, and every bus
that is inferred from that PMU is turned with it. So the shift is found from the angles themselves.
`_core/vector_groups.py` compares the *witnesses* in neighbouring *zones*.

A transformer does not change its vector group, so only a witness's first seconds count. A later turn is its
clock's. What the angles suggest is then tried on the readings, and adopted if none contradicts it.
"""

import numpy as np

from phasord.grid._core.corrections import Correction
from phasord.grid._core.equations import Structure
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.vector_groups import STEP_RAD, Zones
from phasord.grid._core.weights import RowReadings
from phasord.grid.state._equipment import Amended
from phasord.grid.state._ties import TIE_SCORE
from phasord.grid.state._trials import Trials
from phasord.kernels._jit import Bools, Floats, Ints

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
        self._zones = Zones(live.file)
        self._zone = self._zones.of_bus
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
            self._zones.file_voltage_pu  # noqa: B018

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
        suggested = np.count_nonzero(turns)
        while turns.any():
            amended, doubted = self._try(trials, turns)
            if not doubted.any():
                if amended and np.count_nonzero(turns) < suggested:
                    self._look_ns = time_ns  # for the rest by themselves, before they are taken for clocks
                return amended
            turns = self._zones.without(turns, doubted, self._structure.bus[self._rows[used]])
        return None

    def _try(self, trials: Trials, turns: Ints) -> tuple[Amended | None, Bools]:
        """The amendment, and the turned zones at whose borders some row still fails."""
        network, structure = self._live.network, self._structure
        changed, shifts_rad = self._zones.shifts(network, turns)
        corrections = tuple(
            Correction(network.branch_names[k], "shift", shift_rad)
            for k, shift_rad in zip(changed.tolist(), shifts_rad, strict=True)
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
        # A current or a zero injection may have its own fault. The turns must then explain more than they leave.
        are_currents = ~structure.is_voltage[failing] & (failing < structure.first_law)
        if are_currents.all() and (doubted == (turns != 0)).all():
            doubted &= not trials.gains(trial, trials.penalty / 2)
        is_no_worse = trial.cost < trials.present_cost + TIE_SCORE + trials.penalty
        return Amended(corrections, np.flatnonzero(pardoned)) if is_no_worse else None, doubted

    def _zone_turns(self, readings: RowReadings, rows: Ints, is_new: Bools, may_be_even: Bools) -> Ints:
        """Per zone: the steps by which it leads what the live network has."""
        buses, network, zones = self._structure.bus[rows], self._live.network, self._zones
        turns = zones.turns(network, buses, readings.value[rows], is_new)
        if not turns.any():
            return turns
        is_odd = (turns + zones.known_turns(network)) % 2 == 1
        is_odd[np.concatenate(zones.ends)[np.tile(is_odd[zones.ends[0]] | is_odd[zones.ends[1]], 2)]] = True
        waiting = self._zone[buses[~may_be_even]]
        turns[waiting[~is_odd[waiting]]] = 0
        return zones.with_unwitnessed(turns, np.unique(self._zone[buses]))


def _is_normal(readings: RowReadings, rows: Ints) -> Bools:
    return np.asarray(readings.valid[rows] & (np.abs(np.abs(readings.value[rows]) - 1) < _NORMAL_PU))


def _gross_error(trials: Trials, rows: Ints) -> Floats:
    """A tenth of what a turn of 30 degrees does to each row."""
    is_law = rows >= trials.structure.first_law
    return 0.1 * STEP_RAD * np.where(is_law, 1, np.abs(trials.readings.value[rows]))
