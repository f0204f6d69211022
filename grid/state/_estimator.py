"""The linear state estimator: one set of phasors in, the grid's state out.

Every set is weighed (`_core.weights`), screened for the rows that disagree (`_screening`), and concluded with
each bus's sigma and observability. Three searches run beside that, each a few trials at a time: for omitted
shifts of 30 degrees (`_vector_groups`), for the size of the file's errors (`_error_scales`), and for the
causes of lasting rejections (`_reviewer`). What they can find at the start acts on the set in hand, which is
then screened again, so that even the first estimate is honest.
"""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

import numpy as np

from phasord.grid._channels import ChannelMap
from phasord.grid._core.equations import Equations, Structure
from phasord.grid._core.incremental import Factorisation, Factorisations, LinearFit
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._core.weights import RowReadings, Weigher
from phasord.grid._measurements import Measurements
from phasord.grid._network import Network
from phasord.grid.state._bad_data import find_worst, passes_chi_square
from phasord.grid.state._equipment import PROPOSER, Amended, adopt
from phasord.grid.state._error_scales import ScaleSearch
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
from phasord.grid.state._reviewer import Reviewer, Verdict
from phasord.grid.state._screening import Screening
from phasord.grid.state._shared_errors import Held
from phasord.grid.state._switching import Switched
from phasord.grid.state._ties import Removal
from phasord.grid.state._vector_groups import VectorGroups
from phasord.grid.transformers import TapFollower
from phasord.kernels import _wls
from phasord.kernels._jit import Bools, Complexes

_MAX_SIGMA_PU = 0.009


class StateEstimator:
    """Estimates the bus voltages from each set of phasors, in order of time.

    It follows breakers and taps, leaves out readings that disagree with the rest until they recover,
    and finds branches that have switched unreported. `faults` says what it has found.

    `zero_injection` marks the buses that inject nothing; by default those with no load or generator.
    A bus that is seen only by inference is unobservable if its sigma exceeds `max_sigma_pu`; by default
    0.009, or more if the voltage channels are worse than class 0.5. `taps` turns `tap` channels into
    ratios; by default they read the ratio itself. `model_error` says how wrong the network's parameters
    may be; by default the residuals decide, starting from the ordinary sizes.
    """

    def __init__(
        self,
        network: Network,
        channels: ChannelMap,
        *,
        zero_injection: Bools | None = None,
        max_sigma_pu: float | None = None,
        taps: TapFollower | None = None,
        model_error: ModelError | None = None,
        _live: LiveGrid | None = None,
    ) -> None:
        points = channels.points
        zero_injection = network.zero_injection() if zero_injection is None else zero_injection
        # The daemon shares one live grid among its analytics, and gives it each set itself.
        self._live = live = _live or LiveGrid(network, channels, taps or TapFollower(network, channels))
        self._owns_live = _live is None
        structure = Structure(network, points, zero_injection)
        self._model = Equations(structure, live.network, live.may_charge)
        self._weigher = Weigher(network, structure, model_error or ModelError())
        self._rejections = Rejections(len(structure))
        self._screening = Screening(self._model, self._weigher, self._rejections)
        self._vector_groups = VectorGroups(structure, live)
        self._scale_search = ScaleSearch(self._model, self._weigher, model_error)
        self._reviewer = Reviewer(live, self._rejections, self._weigher)
        self._observabilities: WeakKeyDictionary[Factorisation, BusObservability] = WeakKeyDictionary()
        self._max_sigma_pu = max_sigma_pu or max(_MAX_SIGMA_PU, 1.5 * self._weigher.typical_voltage_sigma_pu)
        self.faults = Faults(channels, structure, self._rejections, live, self._reviewer.held)

    @property
    def model_error(self) -> ModelError:
        """The errors that the network's parameters are now taken to have."""
        return self._weigher.model_error

    def estimate(self, time_ns: int, measurements: Measurements) -> Estimate:
        """The state at `time_ns`, which must rise from call to call."""
        if self._owns_live:
            self._live.follow(time_ns, measurements)
        self._follow_network()
        readings = self._weigher.read(self._model, measurements, self._live.nominal_hz)
        fit, screened = self._screening.screen(time_ns, self._model, readings, measurements.phases_pu)
        for learn in (self._find_vector_groups, self._find_conventions, self._find_scales):
            if learn(time_ns, fit, screened):
                readings = self._weigher.reweigh(readings, self._model)
                fit, screened = self._screening.screen(time_ns, self._model, readings, measurements.phases_pu)
        estimate = self._conclude(fit, screened)
        if self._screening.disturbance.is_on:
            return estimate  # a set with widened variances is poor evidence
        if verdict := self._reviewer.advance(time_ns, fit, screened, bool(measurements.due.all())):
            self._act(time_ns, verdict, screened)
        return estimate

    def coverage(self, voltage_pu: Complexes | None = None) -> Coverage:
        """What all the channels together can see. Without `voltage_pu`, as if the grid were lightly loaded."""
        readings = self._weigher.nominal_readings(self._model, voltage_pu)
        factor = Factorisation.build(self._model, readings.valid / readings.variance)
        seen, count = (
            assess_observability(factor, self._weigher.common_error(readings), self._max_sigma_pu),
            len(self._model.structure.points),
        )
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
        fit = factor.fit(readings.value, np.zeros(len(factor.diagonal), np.complex128))
        self._weigher.find_impossible(readings, self._rejections.phases)
        self._weigher.followed_currents(self._model, fit.unknowns, factor.unknown_variance, True)
        self._vector_groups.warm_up()
        self._conclude(fit, readings)._power_mva(0)

    def use_parameters(self, network: Network) -> None:
        """From now on take the impedances and taps from `network`, which has the same buses and branches."""
        self._live.use_file(network)
        self._live.settle()
        self._follow_network()

    def excuse_branches(self, branches: Iterable[int]) -> None:
        """These branches are known to have wrong parameters, so a poor fit must not be taken for an opening."""
        self._reviewer.trusted_branches = doubted = frozenset(branches)
        self._screening.doubted_laws = laws = frozenset(
            self._model.structure.first_law + each for each in doubted
        )
        self._rejections.release(
            [row for row, rivals in self._rejections.rivals.items() if laws.intersection(rivals)]
        )

    def _find_vector_groups(self, time_ns: int, fit: LinearFit, readings: RowReadings) -> bool:
        if not self._vector_groups.is_due(time_ns, readings):
            return False
        if amended := self._vector_groups.look(time_ns, self._reviewer.trials(fit, readings)):
            self._act(time_ns, amended, readings)
            # The live grid takes a proposal up with the next set, which is too late for this one.
            self._model = Equations(self._model.structure, *self._live.what_if())
        return amended is not None

    def _find_conventions(self, time_ns: int, fit: LinearFit, readings: RowReadings) -> bool:
        if verdict := self._reviewer.first_look(fit, readings):
            self._act(time_ns, verdict, readings)
        return verdict is not None

    def _find_scales(self, time_ns: int, fit: LinearFit, readings: RowReadings) -> bool:
        if self._screening.disturbance.is_on:
            return False
        return self._scale_search.advance(time_ns, fit, readings, self._rejections)

    def _conclude(self, fit: LinearFit, readings: RowReadings) -> Estimate:
        factor, structure = fit.factor, self._model.structure
        if factor not in self._observabilities:
            self._observabilities[factor] = assess_observability(
                factor, self._weigher.common_error(readings), self._max_sigma_pu
            )
        observability, sigma_pu = self._observabilities[factor]
        voltage_pu, magnitude_pu = structure.voltages(fit.unknowns), np.empty_like(sigma_pu)
        _wls.find_magnitudes(sigma_pu, voltage_pu, magnitude_pu)
        is_doubtful = find_implausible(observability, magnitude_pu)
        if (doubt_pu := self._rejections.doubt_pu(len(sigma_pu))) is not None:
            sigma_pu = np.sqrt(sigma_pu**2 + doubt_pu**2 / 2)
            is_doubtful |= doubt_pu > 1.5 * self._max_sigma_pu
        if (variance_pu := self._screening.disturbance.variance_pu) is not None:
            sigma_pu = np.sqrt(sigma_pu**2 + variance_pu)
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
            rejected_zero_injections=structure.bus[count : structure.first_law][
                out[count : structure.first_law]
            ],
            rejected_branches=np.flatnonzero(out[structure.first_law :]),
            _factor=factor,
            _unknowns=fit.unknowns,
        )

    def _follow_network(self) -> None:
        if self._live.network is not self._model.network:
            self._model = Equations(self._model.structure, self._live.network, self._live.may_charge)
            self._reviewer.restart()

    def _act(self, time_ns: int, verdict: Verdict, readings: RowReadings) -> None:
        since_ns = self._rejections.since_ns[verdict.cleared].min(initial=time_ns)
        self._rejections.release(verdict.cleared.tolist())
        match verdict:
            case Switched(branch, _, rivals):
                self._live.contradict(PROPOSER, branch, rivals)
            case Amended(corrections):
                adopt(self._live, corrections)
            case Held(error, is_over=True):
                del self._reviewer.held[int(error.rows[0])]
            case Held(error):
                if error.rows[0] not in self._reviewer.held:
                    self._rejections.add(time_ns, map(Removal, error.rows.tolist()), readings)
                    self._rejections.is_held[error.rows], self._rejections.since_ns[error.rows] = (
                        True,
                        since_ns,
                    )
                    self._reviewer.restart()
                self._reviewer.held[int(error.rows[0])] = error
        if len(verdict.cleared):
            self._scale_search.restart()
