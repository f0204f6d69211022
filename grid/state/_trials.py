"""Trying a hypothesis on one stored set.

A hypothesis changes the network, or the readings, or both. Its trial *pardons* the rejected rows close by,
fits, and removes again whatever still disagrees. Its cost is the misfit that is left, plus a *penalty*, the
rejection limit, for each row that is out. So a hypothesis gains by making rejections needless, and one that
brings a number of its own to fit pays a fee for it.

The pardon alone may lower the cost, by finding a better set of rows to reject. So a trial must beat both the
present explanation and that of the same pardon without the hypothesis.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from phasord.grid._core.equations import Equations
from phasord.grid._core.incremental import Factorisation, LinearFit
from phasord.grid._core.live import Arrangement
from phasord.grid._core.weights import RowReadings, Weigher
from phasord.grid._topology import around
from phasord.grid.state._bad_data import most_removals, remove_bad_rows, score_limit
from phasord.grid.state._ties import Hints
from phasord.kernels._jit import Bools, Complexes, Ints


class Evidence(NamedTuple):
    """One set, and what is known against its rows."""

    model: Equations
    readings: RowReadings
    unknowns: Complexes
    is_out: Bools
    is_held: Bools
    is_barred: Bools
    """Held, or wrong on its face: out for a reason that no change of the network can remove."""
    lasting: Ints
    """The rejections to explain."""
    rivals: Ints
    """The rows that could as well have been rejected in their place."""


class Trial(NamedTuple):
    cost: float
    fit: LinearFit
    pardoned: Bools


class Trials:
    def __init__(self, evidence: Evidence, weigher: Weigher) -> None:
        self.evidence, self._weigher = evidence, weigher
        self.model, self.readings = evidence.model, evidence.readings
        self.structure = evidence.model.structure
        self.is_out = evidence.is_out & evidence.readings.valid

    @cached_property
    def base(self) -> LinearFit:
        """The fit of the present explanation."""
        return self.factor().fit(self.readings.value, self.evidence.unknowns)

    @cached_property
    def penalty(self) -> float:
        return score_limit(self.base.factor)

    @cached_property
    def present_cost(self) -> float:
        return self.base.misfit + self.penalty * int(np.count_nonzero(self.is_out))

    def suspect_buses(self, hops: int) -> Bools:
        """Those within `hops` of the lasting rejections and their rivals."""
        rows = np.append(self.evidence.lasting, self.evidence.rivals)
        laws = rows[rows >= self.structure.first_law] - self.structure.first_law
        buses = np.append(self.structure.bus[rows], self.model.network.branches.to_position[laws])
        return around(self.model.network, buses, hops)

    def rejected_around(self, buses: Ints) -> Bools:
        is_bus_near = around(self.model.network, buses, 2)
        is_near = is_bus_near[self.structure.bus]
        is_near[self.structure.first_law :] |= is_bus_near[self.model.network.branches.to_position]
        return self.is_out & ~self.evidence.is_barred & is_near

    def factor(self, pardoned: Bools | bool = False) -> Factorisation:
        return Factorisation.build(self.model, self._in_use(pardoned) / self.readings.variance)

    def run(
        self, pardoned: Bools, arrangement: Arrangement | None = None, value: Complexes | None = None
    ) -> Trial:
        """With another network, or other readings."""
        model = Equations(self.structure, *arrangement) if arrangement else self.model
        readings = self.readings if value is None else self.readings._replace(value=value)
        readings = self._weigher.reweigh(readings, model)
        fit = self._fit(model, readings, pardoned, self.evidence.unknowns)
        current_pu = self._weigher.followed_currents(model, fit.unknowns, fit.factor.unknown_variance, False)
        if current_pu is not self._weigher.current_pu:
            readings = self._weigher.reweigh(readings, model, current_pu=current_pu)
            fit = self._fit(model, readings, pardoned, fit.unknowns)
        most = min(int(np.count_nonzero(pardoned)) + 1, most_removals(len(pardoned)))
        fit, removals = remove_bad_rows(fit, readings, most, Hints())
        still_out = len(removals) + int(np.count_nonzero(self.is_out & ~pardoned))
        return Trial(fit.misfit + self.penalty * still_out, fit, pardoned)

    def fit_without(self, left_out: Bools, value: Complexes) -> LinearFit:
        """Of other values, with every rejection pardoned but for those `left_out`."""
        readings = self._weigher.reweigh(self.readings._replace(value=value), self.model)
        in_use = readings.valid & ~self.evidence.is_barred & ~left_out
        return Factorisation.build(self.model, in_use / readings.variance).fit(value, self.evidence.unknowns)

    def gains(self, trial: Trial, least_gain: float) -> bool:
        """`least_gain` may be negative, for a hypothesis that has other evidence for it."""
        most = trial.cost + least_gain
        return most < self.present_cost and most < self.run(trial.pardoned).cost

    def best_multiple(self, factor: Factorisation, change: Complexes) -> tuple[complex, float]:
        """The multiple of `change` to add to the readings for the best fit, and the inverse of its variance."""
        start = self.evidence.unknowns
        together = factor.fit(self.readings.value, start).residuals()
        alone = factor.fit(change, np.zeros_like(start)).residuals()
        strength = float(np.sum(factor.weights * np.abs(alone) ** 2))
        return complex(-np.sum(factor.weights * alone.conj() * together) / max(strength, 1e-12)), strength

    def _in_use(self, pardoned: Bools | bool) -> Bools:
        return self.readings.valid & (~self.is_out | pardoned)

    def _fit(self, model: Equations, readings: RowReadings, pardoned: Bools, start: Complexes) -> LinearFit:
        return Factorisation.build(model, self._in_use(pardoned) / readings.variance).fit(
            readings.value, start
        )
