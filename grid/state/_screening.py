"""From one set's readings to the fit of those that agree.

Each set goes through the same steps. Readings that are wrong on their face are barred. The rest are fitted,
but for the rows that are still out from earlier sets. Those of them that agree again are readmitted. The
laws' variances are brought up to the currents that now flow. Then the rows that disagree are removed, the
worst first. If that takes many rows while the grid is moving, the PMUs' filters are to blame, and the set is
fitted again with wider variances instead.
"""

from functools import partial

import numpy as np

from phasord.grid._core.equations import Equations
from phasord.grid._core.incremental import Factorisations, LinearFit
from phasord.grid._core.weights import RowReadings, Weigher
from phasord.grid.state._bad_data import find_worst, most_removals, remove_bad_rows
from phasord.grid.state._disturbance import Disturbance, have_jumped
from phasord.grid.state._rejections import Rejections
from phasord.grid.state._ties import Hints, Removal
from phasord.kernels._jit import Complexes

_FOLLOW_EVERY_NS = 100_000_000
"""How often the laws take up the currents while nothing fails. A set in which something does cannot wait."""
_WILD_PU = 2.0
"""A fit is tied to where it starts from, so it must not start from a state that garbage has thrown this far."""


class Screening:
    def __init__(self, model: Equations, weigher: Weigher, rejections: Rejections) -> None:
        structure = model.structure
        self.disturbance = Disturbance(structure, weigher.least_size)
        self.doubted_laws: frozenset[int] = frozenset()
        self.factors = Factorisations()
        self._weigher, self._rejections = weigher, rejections
        self._follow_ns = 0
        self._most_removals = most_removals(len(structure))
        self._start: LinearFit | Complexes = np.zeros(len(structure.pattern.order), np.complex128)

    def screen(
        self, time_ns: int, model: Equations, readings: RowReadings, phases_pu: Complexes
    ) -> tuple[LinearFit, RowReadings]:
        """The fit, and the readings with the variances that it was judged by. A set may be screened again."""
        rejections, disturbance = self._rejections, self.disturbance
        rejections.reopen_ties(readings)
        rejections.bar(time_ns, self._weigher.find_impossible(readings, phases_pu), readings)
        disturbance.follow(time_ns, readings, self._start)
        fit = self._readmit(self._fit(model, readings, self._start), readings)
        fit, readings = self._follow_currents(time_ns, fit, readings)
        removals: list[Removal] = []
        if disturbance.is_on and find_worst(fit) is None:
            disturbance.ends(int(rejections.is_recent(time_ns).sum()))
        if not disturbance.is_on:
            kept, removals = self._remove(fit, readings)
            if removals and disturbance.begins(len(removals) + int(rejections.is_recent(time_ns).sum())):
                rejections.release(np.flatnonzero(rejections.is_recent(time_ns)).tolist())
            else:
                fit = kept
        if disturbance.is_on:
            readings = disturbance.widened(readings)
            fit, removals = self._remove(self._readmit(self._fit(model, readings, fit), readings), readings)
            disturbance.note_state(fit)
        if removals:
            rejections.add(time_ns, removals, readings)
            self.factors.keep(fit.factor)
        if len(out := np.flatnonzero(rejections.is_out & readings.valid)):
            rejections.note(time_ns, out, fit, readings, phases_pu)
        is_wild = not np.abs(model.structure.voltages(fit.unknowns).view(np.float64)).max() < _WILD_PU
        self._start = np.zeros_like(fit.unknowns) if is_wild else fit
        return fit, readings

    def _remove(self, fit: LinearFit, readings: RowReadings) -> tuple[LinearFit, list[Removal]]:
        last = self.disturbance.last
        jumped = partial(have_jumped, readings, last) if last else None
        return remove_bad_rows(fit, readings, self._most_removals, Hints(jumped, self.doubted_laws))

    def _follow_currents(
        self, time_ns: int, fit: LinearFit, readings: RowReadings
    ) -> tuple[LinearFit, RowReadings]:
        """While some row disagrees, it may be pulling a current down, so none is let fall."""
        weigher, factor = self._weigher, fit.factor
        if (may_fall := find_worst(fit) is None) and time_ns < self._follow_ns:
            return fit, readings
        self._follow_ns = time_ns + _FOLLOW_EVERY_NS
        current_pu = weigher.followed_currents(factor.model, fit.unknowns, factor.unknown_variance, may_fall)
        if current_pu is weigher.current_pu:
            return fit, readings
        weigher.current_pu = current_pu
        readings = weigher.reweigh(readings, factor.model)
        return self._fit(factor.model, readings, fit), readings

    def _readmit(self, fit: LinearFit, readings: RowReadings) -> LinearFit:
        out = np.flatnonzero(self._rejections.is_out & readings.valid)
        if not (len(out) and len(back := self._rejections.recovered(out, fit, readings))):
            return fit
        self._rejections.release(back.tolist())
        return self._fit(fit.factor.model, readings, fit)

    def _fit(self, model: Equations, readings: RowReadings, start: LinearFit | Complexes) -> LinearFit:
        factor = self.factors.get(model, readings, readings.valid & ~self._rejections.is_out)
        return factor.fit(readings.value, start)
