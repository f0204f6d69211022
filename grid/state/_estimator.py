"""The linear state estimator: one set of phasors in, the grid's state out."""

from collections.abc import Iterable
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from phasord.grid._channels import ChannelMap, PointKind
from phasord.grid._core.equations import Equations, Structure
from phasord.grid._core.incremental import Factorisation, Factorisations, LinearFit
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.weights import RowReadings, Weigher
from phasord.grid._measurements import Measurements
from phasord.grid._network import Network
from phasord.grid.state._bad_data import Removal, find_worst, have_jumped, passes_chi_square, remove_bad_rows
from phasord.grid.state._estimate import Estimate
from phasord.grid.state._faults import Faults
from phasord.grid.state._observability import (
    BusObservability,
    Coverage,
    Observability,
    assess_observability,
    find_critical,
    find_implausible,
    mark_dead,
)
from phasord.grid.state._rejections import Rejections
from phasord.grid.state._review import Switched, Turned
from phasord.grid.state._reviewer import Reviewer
from phasord.grid.transformers import TapFollower
from phasord.kernels import _wls
from phasord.kernels._jit import Bools, Complexes

PROPOSER = "state"
"""The name under which the live grid holds what the estimator has found."""
_MAX_SIGMA_PU = 0.009
_REMOVAL_ROWS = 300_000
"""Over the number of rows: how many removals fit into a frame period. The next set takes up the rest."""


class StateEstimator:
    """Estimates the bus voltages from each set of phasors, in order of time.

    It follows breakers and taps, leaves out readings that disagree with the rest until they recover,
    and finds branches that have switched unreported. `faults` says what it has found.

    `zero_injection` marks the buses that inject nothing; by default those with no load or generator.
    A bus that is seen only by inference is unobservable if its sigma exceeds `max_sigma_pu`; by default
    0.009, or more if the voltage channels are worse than class 0.5. `taps` turns `tap` channels into
    ratios; by default they read the ratio itself.
    """

    def __init__(
        self,
        network: Network,
        channels: ChannelMap,
        *,
        zero_injection: Bools | None = None,
        max_sigma_pu: float | None = None,
        taps: TapFollower | None = None,
        _live: LiveGrid | None = None,
    ) -> None:
        points = channels.points
        zero_injection = network.zero_injection() if zero_injection is None else zero_injection
        # The daemon shares one live grid among its analytics, and gives it each set itself.
        self._live = live = _live or LiveGrid(network, channels, taps or TapFollower(network, channels))
        self._owns_live = _live is None
        self._model = Equations(Structure(network, points, zero_injection), live.network, live.may_charge)
        self._weigher = Weigher(network, self._model.structure)
        self._factors = Factorisations()
        self._observabilities: WeakKeyDictionary[Factorisation, BusObservability] = WeakKeyDictionary()
        self._rejections = Rejections(len(self._model.variance))
        self._reviewer = Reviewer(self._live, self._rejections)
        self._most_removals = int(np.clip(_REMOVAL_ROWS // max(len(self._model.variance), 1), 4, 100))
        self._start: LinearFit | Complexes = np.zeros(len(network.buses), np.complex128)
        self._last: RowReadings | None = None
        variances = self._weigher.relative_variance[points.kind == PointKind.VOLTAGE]
        typical_sigma_pu = float(np.sqrt(np.median(variances))) if len(variances) else 0.0
        self._max_sigma_pu = max_sigma_pu or max(_MAX_SIGMA_PU, 1.5 * typical_sigma_pu)
        self.faults = Faults(
            channels,
            self._model.structure.bus,
            self._rejections,
            self._live,
            self._reviewer,
        )

    def estimate(self, time_ns: int, measurements: Measurements) -> Estimate:
        """The state at `time_ns`, which must rise from call to call."""
        if self._owns_live:
            self._live.follow(time_ns, measurements)
        self._follow_network()
        readings = self._weigher.read(self._model, measurements, self._live.nominal_hz)
        fit = self._screen(time_ns, readings, measurements.phases_pu)
        self._start, self._last = fit, readings
        estimate = self._conclude(fit, readings)
        match self._reviewer.advance(time_ns, fit, readings, measurements.due):
            case Switched() as switched:
                self._switch(switched)
            case Turned() as turned:
                self._hold(time_ns, turned, readings)
        return estimate

    def coverage(self, voltage_pu: Complexes | None = None) -> Coverage:
        """What all the channels together can see. Without `voltage_pu`, as if the grid were lightly loaded."""
        readings = self._weigher.nominal_readings(self._model, voltage_pu)
        factor = Factorisation.build(self._model, readings.valid / readings.variance)
        seen, count = assess_observability(factor, self._max_sigma_pu), len(self._model.structure.points)
        magnitude_pu = np.where(np.isnan(seen.sigma_pu) | self._model.unsupplied, np.nan, 1.0)
        observability = mark_dead(self._model, seen.observability, magnitude_pu)
        critical = find_critical(factor, self._max_sigma_pu)[:count]
        return Coverage(observability, seen.sigma_pu, critical, readings.valid[:count])

    def warm_up(self) -> None:
        """Compile or load the kernels now, so that the first sets need not wait for them."""
        readings, factors = self._weigher.nominal_readings(self._model, None), Factorisations()
        for _ in range(2):  # built, then found in the cache
            factor = factors.get(self._model, readings, readings.valid)
        for row in np.flatnonzero(readings.valid)[:1].tolist():
            factor = factor.reweighed(row, factor.weights[row])
        fit = factor.fit(readings.value, self._start)
        self._weigher.find_impossible(readings, self._rejections.phases)
        self._conclude(fit, readings)

    def use_parameters(self, network: Network) -> None:
        """From now on take the impedances and taps from `network`, which has the same buses and branches."""
        self._live.use_file(network)
        self._live.settle()
        self._follow_network()

    def excuse_branches(self, branches: Iterable[int]) -> None:
        """These branches are known to have wrong parameters, so a poor fit must not be taken for an opening."""
        self._reviewer.trusted_branches = frozenset(branches)

    def _screen(self, time_ns: int, readings: RowReadings, phases_pu: Complexes) -> LinearFit:
        """LinearFit the readings that agree: readmit those that have recovered, then remove those that are bad."""
        rejections = self._rejections
        rejections.reopen_ties(readings)
        rejections.bar(time_ns, self._weigher.find_impossible(readings, phases_pu), readings)
        fit = self._readmit(self._fit(readings, self._start), readings)
        jumped = partial(have_jumped, readings, self._last) if self._last else None
        fit, removals = remove_bad_rows(fit, readings, self._most_removals, jumped)
        if removals:
            rejections.add(time_ns, removals, readings)
            self._factors.keep(fit.factor)
        if len(out := np.flatnonzero(rejections.is_out & readings.valid)):
            rejections.note(time_ns, out, fit, readings, phases_pu)
        return fit

    def _readmit(self, fit: LinearFit, readings: RowReadings) -> LinearFit:
        out = np.flatnonzero(self._rejections.is_out & readings.valid)
        if not (len(out) and len(back := self._rejections.recovered(out, fit, readings))):
            return fit
        self._rejections.release(back.tolist())
        return self._fit(readings, fit)

    def _fit(self, readings: RowReadings, start: LinearFit | Complexes) -> LinearFit:
        factor = self._factors.get(self._model, readings, readings.valid & ~self._rejections.is_out)
        return factor.fit(readings.value, start)

    def _conclude(self, fit: LinearFit, readings: RowReadings) -> Estimate:
        factor, structure = fit.factor, self._model.structure
        if factor not in self._observabilities:
            self._observabilities[factor] = assess_observability(factor, self._max_sigma_pu)
        observability, sigma_pu = self._observabilities[factor]
        voltage_pu, magnitude_pu = structure.voltages(fit.unknowns), np.empty_like(sigma_pu)
        _wls.find_magnitudes(sigma_pu, voltage_pu, magnitude_pu)
        is_doubtful = find_implausible(observability, magnitude_pu)
        if (doubt_pu := self._rejections.doubt_pu(len(sigma_pu))) is not None:
            sigma_pu = np.sqrt(sigma_pu**2 + doubt_pu**2 / 2)
            is_doubtful |= doubt_pu > 1.5 * self._max_sigma_pu
        if is_doubtful.any():
            voltage_pu[is_doubtful] = magnitude_pu[is_doubtful] = np.nan
            sigma_pu = np.where(is_doubtful, np.nan, sigma_pu)
            observability = np.where(is_doubtful, Observability.UNOBSERVABLE, observability)
        out, count = self._rejections.is_out & readings.valid, len(structure.points)
        return Estimate(
            voltage_pu=voltage_pu,
            sigma_pu=sigma_pu,
            observability=mark_dead(self._model, observability, magnitude_pu),
            objective=2 * fit.misfit,
            degrees_of_freedom=2 * factor.redundancy,
            consistent=factor.is_sound and passes_chi_square(fit) and find_worst(fit) is None,
            rejected=out[:count],
            rejected_zero_injections=structure.bus[count:][out[count:]],
            _factor=factor,
        )

    def _follow_network(self) -> None:
        if self._live.network is self._model.network:
            return
        model = Equations(self._model.structure, self._live.network, self._live.may_charge)
        if model.structure is not self._model.structure:
            self._start = np.zeros(len(model.network.buses), np.complex128)
        self._model = model
        self._reviewer.restart()

    def _switch(self, switched: Switched) -> None:
        self._live.contradict(PROPOSER, switched.branch, switched.rivals)
        self._rejections.release(switched.cleared.tolist())

    def _hold(self, time_ns: int, turned: Turned, readings: RowReadings) -> None:
        """Keep all of a turned PMU's phasors out, or let them in again."""
        rejections, turned_rad = self._rejections, self._reviewer.turned_rad
        since_ns = rejections.since_ns[turned.cleared].min(initial=time_ns)
        rejections.release(turned.cleared.tolist())
        if turned.angle_rad is None:
            del turned_rad[turned.pmu]
            return
        if turned.pmu not in turned_rad:
            rows = np.flatnonzero(self._model.structure.points.pmu_position == turned.pmu)
            rejections.add(time_ns, map(Removal, rows.tolist()), readings)
            rejections.is_held[rows], rejections.since_ns[rows] = True, since_ns
            self._reviewer.restart()
        turned_rad[turned.pmu] = turned.angle_rad
