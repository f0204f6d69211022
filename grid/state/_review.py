"""Looking for one cause behind lasting rejections: a branch that has switched, or a clock that is off.

Each idea is tried on one stored set. Its cost is the misfit that is left, plus the rejection limit for
every reading that must still be thrown out, and it is adopted if it costs clearly less than the
present explanation. A branch whose parameters are wrong still carries its current, so calling it
open explains nothing.
"""

from collections.abc import Generator, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from phasord.grid._core.equations import Equations
from phasord.grid._core.incremental import Factorisation, LinearFit
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.weights import RowReadings
from phasord.grid._topology import around
from phasord.grid.state._bad_data import READMIT_SCORE, TIE_SCORE, remove_bad_rows, score_limit
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_MOST_BRANCHES = 16
_MOST_PMUS = 8
_MOST_REMOVALS = 12
_LIVE_PU = 0.5
_BLIND_PU = 0.05
_SEEN_CHARGING_PU = 0.01
_UNMETERED_SCORE = 100.0
"""A smaller disagreement is too easily matched, by chance, by one of the unmetered branches around it."""


class Switched(NamedTuple):
    branch: int
    cleared: Ints
    """The rejected rows that it may explain."""
    rivals: tuple[int, ...] = ()
    """Branches that fit as well, such as an unmetered twin circuit."""


class Turned(NamedTuple):
    pmu: int
    angle_rad: float | None
    """By which its phasors lead the truth; None if they no longer do."""
    cleared: Ints


Verdict: TypeAlias = Switched | Turned
Steps: TypeAlias = Generator[Verdict | None, None, None]
"""Yields after each trial, so that the work can be spread over several sets."""


class Evidence(NamedTuple):
    """One set, and what is known against its rows."""

    model: Equations
    readings: RowReadings
    unknowns: Complexes
    is_out: Bools
    is_barred: Bools
    """Out for a reason that no trial can remove."""
    lasting: Ints
    """The rejections to explain."""
    reads_nothing: Bools
    """Per row: a valid current of about zero."""
    collapsed: Ints
    """The currents that have lately fallen to zero and stayed there."""
    revived: Ints
    """The currents that flow on branches which were found open."""
    is_sudden: bool
    """A rejection began while we watched. A wrong parameter would have shown from the start."""


class Review:
    def __init__(self, evidence: Evidence, live: LiveGrid) -> None:
        self._evidence = evidence
        self._live = live
        self._model, self._readings = evidence.model, evidence.readings
        self._structure = evidence.model.structure
        self._is_out = evidence.is_out & evidence.readings.valid
        self._pmu = np.full(len(self._is_out), -1)
        self._pmu[: len(self._structure.points)] = self._structure.points.pmu_position

    def recheck_clocks(self, angles_rad: dict[int, float]) -> Steps:
        """See whether the PMUs that were found to be turned still are."""
        for pmu, known_rad in angles_rad.items():
            own = (self._pmu == pmu) & self._readings.valid
            factor, strength = self._turn(self._factor(self._model, self._readings, own), own)
            if strength * abs(np.exp(1j * known_rad) - 1) ** 2 < READMIT_SCORE:
                yield None  # nothing that is in use could show it
            elif strength * np.angle(factor) ** 2 < READMIT_SCORE:
                yield Turned(pmu, None, np.flatnonzero(self._pmu == pmu))
            else:
                yield Turned(pmu, -float(np.angle(factor)), np.zeros(0, np.int64))

    def search(self, trusted_branches: frozenset[int]) -> Steps:
        """Ends at the first verdict. `trusted_branches` are opened only by their own current."""
        metered, unmetered = self._branch_suspects(trusted_branches)
        pmus = self._pmu_suspects()
        if not (len(metered) or len(unmetered) or len(pmus)):
            return
        base = self._factor(self._model, self._readings).fit(self._readings.value, self._evidence.unknowns)
        penalty = score_limit(base.factor)
        present = base.misfit + penalty * np.count_nonzero(self._is_out)
        yield None
        if switched := (yield from self._choose_metered(metered, base, present, penalty)):
            yield switched
            return
        trials: list[tuple[float, Verdict]] = []
        for cost, verdict in self._try_others(
            unmetered[self._are_near_large_residual(unmetered, base)], pmus, penalty
        ):
            trials.append((cost, verdict))
            yield None
        least, best = min(trials, key=lambda trial: trial[0], default=(np.inf, None))
        close = [other for cost, other in trials if cost < least + TIE_SCORE and other is not best]
        gain = penalty * (0.5 if self._evidence.is_sudden else 1.5)
        if isinstance(best, Switched) and self._beats(least, best, present, penalty, -gain):
            yield best._replace(rivals=tuple(other.branch for other in close if isinstance(other, Switched)))
        elif isinstance(best, Turned) and not close:
            allowance = TIE_SCORE if self._suggests_clock(best) else -penalty / 2
            yield best if self._beats(least, best, present, penalty, allowance) else None

    def _choose_metered(
        self, suspects: Ints, base: LinearFit, present: float, penalty: float
    ) -> Generator[None, None, Switched | None]:
        """The first suspect that explains enough, unless one close to it explains clearly more.

        Branches in series all fall idle when one opens, and opening the wrong one explains most of that.
        """
        branches = self._model.network.branches
        ends = np.column_stack([branches.from_position[suspects], branches.to_position[suspects]])
        chosen, least, waiting = None, np.inf, list(range(len(suspects)))
        while waiting:
            index = waiting.pop(0)
            cost, fit, switched = self._try_branch(int(suspects[index]), penalty)
            if cost < least - TIE_SCORE and self._beats(
                cost, switched, present, penalty, self._allowance(switched.branch, base, fit, penalty)
            ):
                chosen, least = switched, cost
                is_close = around(self._model.network, ends[index], 2)
                waiting = [other for other in waiting if is_close[ends[other]].any()]
            if waiting or not chosen:
                yield None
        return chosen

    def _allowance(self, branch: int, base: LinearFit, flipped: LinearFit, penalty: float) -> float:
        """How much more a metered branch's flip may cost. Going back to what is reported needs no gain."""
        if branch in self._structure.branch[self._evidence.revived] or self._has_vanished(
            branch, base, flipped
        ):
            return 2 * TIE_SCORE
        is_checked = flipped.factor.rank < base.factor.rank + 0.5
        return TIE_SCORE if self._live.contradicted[branch] and is_checked else -penalty / 2

    def _beats(self, cost: float, verdict: Verdict, present: float, penalty: float, allowance: float) -> bool:
        """A trial also gives the rejected readings a second chance, so compare it with that chance alone."""
        if not cost < present + allowance:
            return False
        pardoned = np.zeros_like(self._is_out)
        pardoned[verdict.cleared] = True
        factor = self._factor(self._model, self._readings, pardoned)
        return (
            cost
            < self._cost(factor, self._readings, self._evidence.unknowns, pardoned, penalty)[0] + allowance
        )

    def _are_near_large_residual(self, branches: Ints, base: LinearFit) -> Bools:
        """Per branch: a reading close by disagrees strongly."""
        rows, network = self._evidence.lasting, self._model.network
        variance = self._readings.variance[rows] + base.factor.estimate_variance[rows]
        rows = rows[np.abs(base.residuals(rows)) ** 2 > _UNMETERED_SCORE * variance]
        is_near = around(network, self._structure.bus[rows], 2)
        return (
            is_near[network.branches.from_position[branches]]
            | is_near[network.branches.to_position[branches]]
        )

    def _suggests_clock(self, turned: Turned) -> bool:
        """Its voltage is rejected for an angle that no wiring gives. Its currents may be unchecked."""
        rows = self._evidence.lasting
        sixths = (turned.angle_rad or 0.0) / (np.pi / 3)
        is_wiring = round(sixths) != 0 and abs(sixths - round(sixths)) < 0.03
        return not is_wiring and bool(
            (self._structure.is_voltage[rows] & (self._pmu[rows] == turned.pmu)).any()
        )

    def _branch_suspects(self, trusted: frozenset[int]) -> tuple[Ints, Ints]:
        """The branches whose own current speaks against their status, and the unmetered ones close by."""
        evidence, structure, branches = self._evidence, self._structure, self._model.network.branches
        rows = np.flatnonzero((structure.branch >= 0) & self._readings.valid & ~evidence.is_barred)
        branch, closed = structure.branch[rows], branches.in_service
        is_near = around(self._model.network, structure.bus[evidence.lasting], 1)
        is_near = is_near[branches.from_position] | is_near[branches.to_position]
        is_doubted = self._is_out[rows] | (self._live.contradicted & is_near)[branch]
        is_odd = np.where(closed[branch], evidence.reads_nothing[rows] & is_near[branch], is_doubted)
        odd = rows[is_odd][np.argsort(~self._is_out[rows[is_odd]], kind="stable")]
        metered = list(
            dict.fromkeys(
                structure.branch[np.concatenate([odd, evidence.collapsed, evidence.revived])].tolist()
            )
        )
        # A line that draws no charging current is surely open, and that may be why its neighbours are idle.
        is_sure = np.zeros(len(branches), np.bool_)
        is_sure[structure.branch[evidence.collapsed]] = True
        is_sure &= branches.charging_pu > _SEEN_CHARGING_PU
        metered.sort(key=lambda suspect: not is_sure[suspect])
        is_summed = np.zeros(len(self._model.network.buses), np.bool_)
        is_summed[structure.bus[structure.is_balance & self._readings.valid]] = True
        is_candidate = is_near & (is_summed[branches.from_position] | is_summed[branches.to_position])
        is_candidate[[*branch.tolist(), *trusted]] = False
        unmetered = np.flatnonzero(is_candidate)
        is_at = around(self._model.network, structure.bus[evidence.lasting], 0).astype(np.int64)
        closeness = is_at[branches.from_position[unmetered]] + is_at[branches.to_position[unmetered]]
        unmetered = unmetered[np.argsort(-closeness, kind="stable")]
        return np.array(metered[:_MOST_BRANCHES], np.int64), unmetered[:_MOST_BRANCHES]

    def _pmu_suspects(self) -> Ints:
        """The PMUs at the buses that the rejections touch, the most touched first. One current suggests none."""
        lasting, structure = self._evidence.lasting, self._structure
        far = self._model.far_bus[lasting]
        far = far[(far >= 0) & (far != structure.bus[lasting])]
        size = len(self._model.network.buses)
        touches = np.bincount(np.append(structure.bus[lasting], far), minlength=size).astype(np.float64)
        for bus in structure.bus[lasting[structure.is_balance[lasting]]][:_MOST_PMUS]:
            touches += 0.99 * around(self._model.network, np.array([bus]), 1)
        rows = np.flatnonzero((touches[structure.bus] > 0) & (self._pmu >= 0) & self._readings.valid)
        rows = rows[~self._evidence.is_barred[rows]]
        rows = rows[np.argsort(-touches[structure.bus[rows]], kind="stable")]
        pmus = list(dict.fromkeys(self._pmu[rows].tolist()))[:_MOST_PMUS]
        return np.array(pmus if len(lasting) > 1 or structure.is_voltage[lasting].any() else [], np.int64)

    def _try_others(self, branches: Ints, pmus: Ints, penalty: float) -> Iterator[tuple[float, Verdict]]:
        for branch in branches.tolist():
            cost, _, switched = self._try_branch(branch, penalty)
            yield cost, switched
        for pmu in pmus.tolist():
            yield self._try_clock(pmu, penalty)

    def _try_branch(self, branch: int, penalty: float) -> tuple[float, LinearFit, Switched]:
        branches = self._model.network.branches
        model = Equations(self._structure, *self._live.what_if(flipped=branch))
        readings = self._readings._replace(variance=self._variance(model))
        ends = np.array([branches.from_position[branch], branches.to_position[branch]])
        pardoned = self._rejected_around(ends)
        start = self._evidence.unknowns * (model.structure is self._structure)
        cost, fit = self._cost(self._factor(model, readings, pardoned), readings, start, pardoned, penalty)
        # Cutting a bus off would explain any error of its voltage channel, but then it would be dead.
        is_cut_off = model.unsupplied & ~self._model.unsupplied
        voltages = readings.value[self._structure.is_voltage & is_cut_off[self._structure.bus]]
        cost = np.inf if (np.abs(voltages) > _LIVE_PU).any() else cost
        return cost, fit, Switched(branch, np.flatnonzero(pardoned))

    def _has_vanished(self, branch: int, base: LinearFit, opened: LinearFit) -> bool:
        """A current that nothing checks has fallen to zero, where the branch would carry some if closed."""
        network, collapsed = self._model.network, self._evidence.collapsed
        rows = collapsed[self._structure.branch[collapsed] == branch]
        if not len(rows) or self._live.has_breaker[branch]:
            return False
        near, far = self._structure.bus[rows[0]], self._model.far_bus[rows[0]]
        islands = opened.factor.model.islands
        would_carry = (
            islands[near] == islands[far] or network.branches.charging_pu[branch] > _SEEN_CHARGING_PU
        )
        is_live = abs(self._structure.voltages(base.unknowns)[near]) > _LIVE_PU
        weights = base.factor.weights * ~self._structure.rows.involving(self._structure.branch[collapsed])
        variance = Factorisation.build(self._model, weights).unknown_variance[
            self._structure.pattern.rank[far]
        ]
        return bool(would_carry and is_live and variance > _BLIND_PU**2)

    def _try_clock(self, pmu: int, penalty: float) -> tuple[float, Turned]:
        own = (self._pmu == pmu) & self._readings.valid
        pardoned = self._rejected_around(self._structure.bus[own])
        factor = self._factor(self._model, self._readings, pardoned)
        angle_rad = float(np.angle(self._turn(factor, own)[0]))
        readings = self._readings._replace(
            value=self._readings.value * np.where(own, np.exp(1j * angle_rad), 1)
        )
        cost, fit = self._cost(factor, readings, self._evidence.unknowns, pardoned, penalty)
        is_common = np.count_nonzero(fit.factor.weights[own]) > max(1, 0.6 * np.count_nonzero(own))
        return cost + penalty if is_common else np.inf, Turned(pmu, -angle_rad, np.flatnonzero(pardoned))

    def _turn(self, factor: Factorisation, own: Bools) -> tuple[complex, float]:
        """The factor on the rows `own` that best fits them to the rest, and the inverse of its variance."""
        value, start = self._readings.value, self._evidence.unknowns
        together = factor.fit(value, start).residuals()
        alone = factor.fit(value * own, np.zeros_like(start)).residuals()
        strength = float(np.sum(factor.weights * np.abs(alone) ** 2))
        return 1 - np.sum(factor.weights * alone.conj() * together) / max(strength, 1e-12), strength

    def _variance(self, model: Equations) -> Floats:
        return np.maximum(self._readings.variance - self._model.variance, 0) + model.variance

    def _rejected_around(self, buses: Ints) -> Bools:
        return (
            self._is_out
            & ~self._evidence.is_barred
            & around(self._model.network, buses, 2)[self._structure.bus]
        )

    def _factor(
        self, model: Equations, readings: RowReadings, pardoned: Bools | bool = False
    ) -> Factorisation:
        return Factorisation.build(model, (readings.valid & (~self._is_out | pardoned)) / readings.variance)

    def _cost(
        self, factor: Factorisation, readings: RowReadings, start: Complexes, pardoned: Bools, penalty: float
    ) -> tuple[float, LinearFit]:
        most = min(int(np.count_nonzero(pardoned)), _MOST_REMOVALS)
        fit, removals = remove_bad_rows(factor.fit(readings.value, start), readings, most)
        return fit.misfit + penalty * (len(removals) + np.count_nonzero(self._is_out & ~pardoned)), fit
