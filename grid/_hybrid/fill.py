"""One frame's state at every bus, from its phasors and the latest anchor.

The anchor's injection currents are carried over as pseudo-measurements, and its voltages are not, since those
would not follow a trip. The equations are the state estimator's own, with a row for the injection of every
bus. Each row reads what it did at the anchor, and the phasors are divided by the errors that they had there.
So the solve finds only what has changed, and the steady errors of instruments and file drop out.

How far the injections have moved is not known. There is a factorisation for each *rung* of a ladder of
spreads, and the likeliest rung is used. On each, all injections may also grow and turn together, by one
complex factor that is eliminated outside the factorisation. `events` then looks for a single cause.

This solve rejects nothing. It is told which phasors the estimate from the PMUs alone has rejected.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from phasord.grid._channels import Points
from phasord.grid._core.deviations import hidden_load_pu
from phasord.grid._core.equations import Equations, Structure
from phasord.grid._core.incremental import Factorisation, Factorisations, LinearFit
from phasord.grid._core.rows import impedance_pu
from phasord.grid._core.uncertainty import LEAST_ERROR
from phasord.grid._core.weights import RowReadings
from phasord.grid._hybrid.assumptions import drift, per_bus, typical_load_pu
from phasord.grid._hybrid.events import CommonFactor, Events, EventSearch
from phasord.grid._hybrid.scan import Anchor
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

RUNGS = (0.003, 0.012, 0.05, 0.2, 0.8)
"""One sigma of each injection's change, as a share of its size."""
_SMALL_INJECTION_SHARE = 0.15
"""Of a typical load: what any injection may change by besides, in units of the rung."""
_GENERATOR_SHARE = 0.5
"""Likewise of a generator's rating, since its current moves as it holds its voltage."""
_IMPEDANCE_ERROR = 0.03
_LEAST_LAW_PU, _LEAST_LOOP_CURRENT_PU = 1e-4, 0.01
_LEAST_PHASOR_PU = 0.1
_LOAD_STEP_LOADS, _OUTAGE_CURRENTS = 1.5, 3.0
"""The prior sizes of single events: in typical loads, and in the current that the branch carried."""
_CROWDED_BRANCHES, _WEAK_FACTOR = 8, 5.0
"""A branch of an equivalent has more than so many at each end, and so many times the median impedance."""
_LOOK_EVERY = 8
"""Frames between looks at the neighbouring rungs, while the likelihood stays as it is."""


class Filled(NamedTuple):
    """Per unknown of the equations, in the anchor's frame of reference."""

    unknowns: Complexes
    variance: Floats
    """Without the anchor's own. It is the same array for as long as it is unchanged."""
    factor: Factorisation
    spread: float
    has_event: bool


class _Trial(NamedTuple):
    deviance: float
    rung: int
    fit: LinearFit
    search: EventSearch
    growth: complex
    events: Events | None


def _equivalent_branches(network: Network) -> Ints:
    """A reduced neighbouring grid leaves weak branches between nearly all pairs of its border buses.

    They cannot trip, and with their currents in the injections' rows the factor would be twice as large.
    """
    ends = np.array([network.branches.from_position, network.branches.to_position])
    size_pu = np.abs(impedance_pu(network))
    is_crowded = (np.bincount(ends.ravel())[ends] > _CROWDED_BRANCHES).all(axis=0)
    return np.flatnonzero(is_crowded & (size_pu > _WEAK_FACTOR * np.median(size_pu)))


class FillEquations:
    """What lasts from one anchor to the next: the equations, and each rung's factorisations."""

    def __init__(self, network: Network, points: Points, zero_injection: Bools) -> None:
        everywhere = np.ones(len(network.buses), np.bool_)
        self.structure = Structure(network, points, everywhere, _equivalent_branches(network))
        self.zero_injection = zero_injection
        self.factors = [Factorisations() for _ in RUNGS]
        self.errors = self.structure.meters.select(slice(len(points))).with_typical_ratings(network).errors
        self._model: Equations | None = None

    def at(self, network: Network, may_charge: Bools) -> Equations:
        if self._model is None or self._model.network is not network:
            self._model = Equations(self.structure, network, may_charge)
        return self._model


class Fill:
    """Solves frames from one anchor. `model` has the network on which that was fitted."""

    def __init__(self, equations: FillEquations, model: Equations, anchor: Anchor, rung: int = 0) -> None:
        self.anchor, self.rung = anchor, rung
        self._equations, self._first_model = equations, model
        structure, count = model.structure, len(anchor.phasor_pu)
        self._origin = np.zeros(len(structure.pattern.order), np.complex128)
        self._origin[structure.bus_column] = anchor.voltage_pu
        self._origin[structure.branch_column] = anchor.series_current_pu / model.current_unit_pu
        self._at_anchor = model.predict(self._origin)
        self.reference_pu: Complexes = self._at_anchor[:count]
        """Per point: its true value at the anchor."""
        self._is_known = ~np.isnan(anchor.phasor_pu)
        # An instrument's error is a factor. Of a current near zero, only the offset can be known.
        read = np.where(self._is_known, anchor.phasor_pu, self.reference_pu)
        error = (read - self.reference_pu) / (np.abs(read) ** 2 + _LEAST_PHASOR_PU**2)
        self._gain, self._offset = 1 - error * read.conj(), error * _LEAST_PHASOR_PU**2
        self._growth_column = np.zeros_like(self._at_anchor)
        self._growth_column[count : structure.first_law] = self._at_anchor[count : structure.first_law]
        self._is_usable = structure.usable & ~anchor.disputed
        self._searches: WeakKeyDictionary[Factorisation, EventSearch] = WeakKeyDictionary()
        self._frames, self._deviance = 0, np.inf
        self._start: LinearFit | Complexes
        self._follow(model)

    def solve(self, time_ns: int, model: Equations, phasor_pu: Complexes, lapsed_rows: Ints) -> Filled:
        """The phasors are turned to the anchor's angle. `lapsed_rows` are injections and laws that do not hold."""
        if model is not self._model:
            self._follow(model)
        count = len(phasor_pu)
        values, active = self._values.copy(), np.ones(len(self._values), np.bool_)
        active[:count] = self._is_usable & (phasor_pu == phasor_pu)
        active[lapsed_rows] = False
        np.copyto(values[:count], phasor_pu * self._gain - self._offset, where=active[:count])
        lowest = min(int(np.searchsorted(RUNGS, drift((time_ns - self.anchor.time_ns) / 1e9) / 2)), 3)
        best = self._try(max(self.rung, lowest), values, active)
        self._frames += 1
        if self._frames % _LOOK_EVERY == 0 or abs(best.deviance - self._deviance) > 5 * np.sqrt(count):
            first = best.rung
            for direction in (1, -1):
                while lowest <= best.rung + direction < len(RUNGS):
                    if (trial := self._try(best.rung + direction, values, active)).deviance >= best.deviance:
                        break
                    best = trial
                if best.rung != first:
                    break
            self._deviance = best.deviance
        self.rung, self._start = best.rung, best.fit
        unknowns, variance = best.search.conclude(best.fit, best.growth, best.events)
        return Filled(unknowns, variance, best.fit.factor, RUNGS[best.rung], best.events is not None)

    def _try(self, rung: int, values: Complexes, active: Bools) -> _Trial:
        if rung not in self._variances:
            self._variances[rung] = self._variance(RUNGS[rung])
        readings = RowReadings(values, active, self._variances[rung], self._variances[rung])
        factor = self._equations.factors[rung].get(self._model, readings, active)
        if (search := self._searches.get(factor)) is None:
            common = CommonFactor.of(factor, self._growth_column)
            search = self._searches[factor] = EventSearch(factor, common, self._event_sigma_pu)
        fit = factor.fit(values, self._start)
        deviance, growth, events = search.judge(fit)
        return _Trial(deviance, rung, fit, search, growth, events)

    def _follow(self, model: Equations) -> None:
        """A switching changes the equations at once. The injections stay as they were."""
        structure, network = model.structure, model.network
        closed = network.branches.in_service
        switched = closed != self._first_model.network.branches.in_service
        self._model, self._values = model, self._at_anchor.copy()
        self._values[structure.first_law :][switched] = 0
        self._start = self._origin
        self._variances: dict[int, Floats] = {}
        load_pu, generators = typical_load_pu(network), network.generators
        rating_pu = np.fmax(generators.base_mva / network.base_mva, np.abs(generators.power_pu))
        size_pu = np.abs(self._at_anchor)
        injection_pu = size_pu[len(structure.points) : structure.first_law]
        is_idle = self._equations.zero_injection & (injection_pu < 4 * hidden_load_pu(network))
        own_pu = (
            injection_pu + _SMALL_INJECTION_SHARE * load_pu + _GENERATOR_SHARE * per_bus(network, rating_pu)
        )
        self._injection_size_pu = np.where(is_idle, hidden_load_pu(network), own_pu)
        self._drop_pu = (
            closed * np.abs(impedance_pu(network)) * (np.abs(self.anchor.series_current_pu) + load_pu)
        )
        steps_pu = ~is_idle * np.hypot(_LOAD_STEP_LOADS * load_pu, injection_pu)
        sizes_pu = np.concatenate(
            [np.zeros(len(structure.points)), steps_pu, _OUTAGE_CURRENTS * self._drop_pu]
        )
        sizes_pu[structure.first_law + structure.lawful] = 0
        # A switching that is known explains the jump, and a search for another cause would only do harm.
        self._event_sigma_pu = np.where(switched.any(), 0.0, sizes_pu)

    def _variance(self, spread: float) -> Floats:
        model, errors = self._model, self._equations.errors
        size_pu = np.maximum(np.abs(self.reference_pu), _LEAST_PHASOR_PU)
        size_pu = size_pu + ~model.structure.is_voltage[: len(size_pu)] * spread * typical_load_pu(
            model.network
        )
        steady = errors.steady_sigma(size_pu) * np.where(self._is_known, min(2 * spread, 1), 2)
        of_points = 2 * (size_pu**2 * (errors.noise**2 + steady**2 + LEAST_ERROR**2) + errors.floor_pu**2)
        least_pu = np.minimum(_LEAST_LAW_PU, _LEAST_LOOP_CURRENT_PU * np.abs(impedance_pu(model.network)))
        of_laws = (min(3 * spread, 1) * _IMPEDANCE_ERROR * self._drop_pu) ** 2 + least_pu**2
        return (
            np.concatenate([of_points, 2 * (spread * self._injection_size_pu) ** 2, of_laws]) + model.variance
        )
