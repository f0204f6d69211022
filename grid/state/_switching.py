"""The hypothesis that a branch has switched unreported.

A *metered* branch is suspected when its own current speaks against its status: it reads nothing beside a
rejection, or has collapsed, or flows though the branch is open. A branch whose parameters are wrong still
carries its current, so calling it open explains nothing. An *unmetered* branch is suspected when it is close
to a rejection and a sum of currents at one of its ends could show its absence.

Each suspect is tried the other way round. Metered ones come first, as their evidence is direct.
"""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from phasord.grid._core.incremental import Factorisation
from phasord.grid._core.live import LiveGrid
from phasord.grid._topology import around
from phasord.grid.state._ties import TIE_SCORE
from phasord.grid.state._trials import Trial, Trials
from phasord.kernels._jit import Bools, Ints

_MOST_BRANCHES = 16
_LIVE_PU = 0.5
_BLIND_PU = 0.05
_ENDS_APART_PU, _ISLANDS_APART_PU = 0.015, 0.1
"""The least voltage across a branch that shows it to be open; and if no other joins its ends, so that they drift."""
_CHARGING_IDLES = 5.0
"""A line with more charging, over what reads as nothing, would read some even behind its reactors."""
_SEEN_CHARGING_PU = 0.01


class Switched(NamedTuple):
    branch: int
    cleared: Ints
    """The rejected rows that it may explain."""
    rivals: tuple[int, ...] = ()
    """Branches that fit as well, such as an unmetered twin circuit."""


class Currents(NamedTuple):
    """What the metered currents have been doing."""

    reads_nothing: Bools
    """Per row: a valid current of about zero."""
    collapsed: Ints
    """The currents that have lately fallen to zero and stayed there."""
    revived: Ints
    """The currents that flow on branches which were found open."""


class Switching:
    def __init__(self, trials: Trials, currents: Currents, live: LiveGrid) -> None:
        self._trials, self._currents, self._live = trials, currents, live
        self._structure, self._network = trials.structure, trials.model.network
        evidence, branches = trials.evidence, self._network.branches
        self._rows = np.flatnonzero(
            (self._structure.branch >= 0) & trials.readings.valid & ~evidence.is_barred
        )
        is_near = trials.suspect_buses(1)
        self._is_near = is_near[branches.from_position] | is_near[branches.to_position]

    def choose_metered(self) -> Generator[None, None, Switched | None]:
        """The first suspect that explains enough, unless one close to it explains clearly more.

        Branches in series all fall idle when one opens, and opening the wrong one explains most of that.
        """
        branches, waiting = self._network.branches, self._metered_suspects()
        chosen, least = None, np.inf
        while waiting:
            branch = waiting.pop(0)
            trial = self._try(branch)
            if trial.cost < least - TIE_SCORE and self._trials.gains(trial, self._least_gain(branch, trial)):
                chosen, least = Switched(branch, np.flatnonzero(trial.pardoned)), trial.cost
                is_close = around(self._network, self._ends(branch), 2)
                is_close = is_close[branches.from_position] | is_close[branches.to_position]
                waiting = [other for other in waiting if is_close[other]]
            if waiting or not chosen:
                yield None
        return chosen

    def try_unmetered(self, trusted: frozenset[int]) -> Iterator[tuple[Trial, Switched]]:
        """`trusted` branches are opened only by their own current."""
        trials, structure, branches = self._trials, self._structure, self._network.branches
        is_summed = np.zeros(len(self._network.buses), np.bool_)
        is_summed[structure.bus[structure.is_balance & trials.readings.valid]] = True
        is_candidate = self._is_near & (is_summed[branches.from_position] | is_summed[branches.to_position])
        is_candidate[[*structure.branch[self._rows].tolist(), *trusted]] = False
        suspects = np.flatnonzero(is_candidate)
        is_at = trials.suspect_buses(0).astype(np.int64)
        closeness = is_at[branches.from_position[suspects]] + is_at[branches.to_position[suspects]]
        for branch in suspects[np.argsort(-closeness, kind="stable")][:_MOST_BRANCHES].tolist():
            trial = self._try(branch)
            yield trial, Switched(branch, np.flatnonzero(trial.pardoned))

    def _metered_suspects(self) -> list[int]:
        structure, branches, currents = self._structure, self._network.branches, self._currents
        rows, is_out = self._rows, self._trials.is_out
        branch = structure.branch[rows]
        is_failing = is_out[rows] | is_out[structure.first_law + branch]
        is_doubted = is_failing | (self._live.contradicted & self._is_near)[branch]
        is_idle = currents.reads_nothing[rows] & self._is_near[branch]
        is_odd = np.where(branches.in_service[branch], is_idle, is_doubted)
        odd = rows[is_odd][np.argsort(~is_failing[is_odd], kind="stable")]
        suspects = dict.fromkeys(
            structure.branch[np.concatenate([odd, currents.collapsed, currents.revived])].tolist()
        )
        return list(suspects)[:_MOST_BRANCHES]

    def _least_gain(self, branch: int, flipped: Trial) -> float:
        """Going back to what is reported needs no gain, nor does a current that has vanished or returned."""
        trials = self._trials
        if branch in self._structure.branch[self._currents.revived] or self._has_vanished(branch, flipped):
            return -2 * TIE_SCORE
        is_checked = flipped.fit.factor.rank < trials.base.factor.rank + 0.5
        return -TIE_SCORE if self._live.contradicted[branch] and is_checked else trials.penalty / 2

    def _try(self, branch: int) -> Trial:
        trials, structure = self._trials, self._structure
        trial = trials.run(trials.rejected_around(self._ends(branch)), self._live.what_if(flipped=branch))
        # Cutting a bus off would explain any error of its voltage channel, but then it would be dead.
        is_cut_off = trial.fit.factor.model.unsupplied & ~trials.model.unsupplied
        voltages = trials.readings.value[structure.is_voltage & is_cut_off[structure.bus]]
        is_refuted = (np.abs(voltages) > _LIVE_PU).any() or self._stays_in_step(branch, trial)
        return trial._replace(cost=np.inf) if is_refuted else trial

    def _stays_in_step(self, branch: int, opened: Trial) -> bool:
        """No current was seen to collapse, and the voltage across the open branch is one that errors could give.

        That is an idle step-up with a stale tap, or a faint or unmetered branch beside a wrong reactance.
        """
        structure, branches, readings = self._structure, self._network.branches, self._trials.readings
        if (
            not branches.in_service[branch]
            or self._live.contradicted[branch]
            or branch in structure.branch[self._currents.collapsed]
        ):
            return False
        ends, islands = self._ends(branch), opened.fit.factor.model.islands
        start, end = opened.fit.unknowns[structure.bus_column[ends]]
        is_seen = opened.fit.factor.unknown_variance[structure.bus_column[ends]].max() < _BLIND_PU**2
        if not (is_seen and abs(end) > _LIVE_PU):
            return False
        across_pu = abs(start / (branches.tap[branch] * np.exp(1j * branches.shift_rad[branch])) - end)
        if islands[ends[0]] != islands[ends[1]]:
            return bool(across_pu < _ISLANDS_APART_PU)
        idle_pu = readings.idle_pu[self._rows[structure.branch[self._rows] == branch]]
        lacks_charging = (branches.charging_pu[branch] > _CHARGING_IDLES * idle_pu).any()
        return bool(across_pu < _ENDS_APART_PU and not lacks_charging)

    def _has_vanished(self, branch: int, opened: Trial) -> bool:
        """A current that nothing checks has fallen to zero, where the branch would carry some if closed."""
        structure, collapsed, base = self._structure, self._currents.collapsed, self._trials.base
        rows = collapsed[structure.branch[collapsed] == branch]
        if not len(rows) or self._live.has_breaker[branch]:
            return False
        near, far = structure.bus[rows[0]], self._trials.model.far_bus[rows[0]]
        islands = opened.fit.factor.model.islands
        would_carry = (
            islands[near] == islands[far] or self._network.branches.charging_pu[branch] > _SEEN_CHARGING_PU
        )
        is_live = abs(base.unknowns[structure.bus_column[near]]) > _LIVE_PU
        weights = base.factor.weights * ~structure.involving(structure.branch[collapsed])
        variance = Factorisation.build(self._trials.model, weights).unknown_variance[
            structure.bus_column[far]
        ]
        return bool(would_carry and is_live and variance > _BLIND_PU**2)

    def _ends(self, branch: int) -> Ints:
        branches = self._network.branches
        return np.array([branches.from_position[branch], branches.to_position[branch]])
