"""The whole-grid filter on a live stream: when it starts and restarts, and what it reports."""

import logging
from collections import deque
from contextlib import suppress
from typing import Literal

import numpy as np

from phasord.grid._arithmetic import wrapped_rad
from phasord.grid._channels import ChannelMap, PointKind
from phasord.grid._core.meters import Meters
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._input.errors import InputError
from phasord.grid._measurements import Measurements
from phasord.grid._network import Network
from phasord.grid.dae._assembly import OperatingPoint, ZipShares, assemble, free_slots, with_variables
from phasord.grid.dae._leeway import DataErrors
from phasord.grid.dae._live_start import first_operating_point, point_machines, visible_machines
from phasord.grid.dae._meters import place_meters
from phasord.grid.dae._model import Diverged
from phasord.grid.dae._track import Tracker
from phasord.grid.generators import GeneratorEstimates, Machines
from phasord.grid.generators._bias import MACHINE_ERROR_PERCENT, bias_records
from phasord.grid.generators._coefficients import on_base
from phasord.kernels._dae import DELTA, SPEED
from phasord.kernels._jit import Bools, Complexes, Floats
from phasord.kernels._machine_tracking import (
    AFTER_GAP,
    DIVERGED,
    KNOWN,
    LONGEST_GAP_S,
    NO_CURRENT,
    NO_DATA,
    PREDICTING,
    RESTARTED,
    SETTLING,
    SETTLING_S,
    TRACKING,
    WINDOW,
)

_log = logging.getLogger(__name__)
MOST_UNKNOWNS = {"ekf": 180, "ukf": 100}
"""At 60 sets a second. The work of a step grows as about their cube."""
_LEAST_RATE = 10
_SHORT_GAP_S = 0.11
_LONGEST_DOUBT_S = 0.5
_RESTART_SIGMA_RAD, _LEAST_FADING_S = 0.12, 0.8
_LEAST_SIGMA_PU, _GREATEST_PU = 1e-4, 1e4
_MOST_SHIFT_STEP_RAD = np.radians(15)
"""No phase shifter steps so far at once; an omitted multiple of 30 degrees, once found, does."""
_STARTING_VOLTAGE_PU = 0.7, 1.4
_OPEN_CURRENT_PU, _CLOSED_CURRENT_PU, _OPEN_READINGS = 0.003, 0.02, 3


class GridFilter:
    """One filter for all the machines of a small grid, fed by every mapped phasor.

    It reports as `GeneratorFilters` does, and also on machines with no PMU whose current the others imply.
    `model_error` says how wrong the branches are; by default, as in an ordinary file.
    Raises `InputError` for a grid too large to follow at `rate` sets a second.
    """

    def __init__(
        self,
        network: Network,
        channels: ChannelMap,
        machines: Machines,
        *,
        filter: Literal["ukf", "ekf"] = "ukf",
        nominal_hz: float = 60.0,
        rate: float = 60.0,
        machine_error_percent: float = MACHINE_ERROR_PERCENT,
        model_error: ModelError | None = None,
    ) -> None:
        if filter not in MOST_UNKNOWNS:
            raise ValueError(f'the filter is "ukf" or "ekf", not {filter!r}')
        _check_size(network, channels, machines, filter, rate)
        machines = visible_machines(network, channels.points, machines)
        self.generator_position = machines.generator_position
        self._network, self._channels, self._machines = network, channels, machines
        self._is_unscented, self._nominal_hz = filter == "ukf", nominal_hz
        self._machine_bus = network.generators.bus_position[machines.generator_position]
        self._owner = point_machines(channels.points, machines)
        self._has_current = np.flatnonzero(self._owner >= 0)
        self._is_closed = network.generators.in_service[machines.generator_position]
        self._open_readings = np.zeros(len(machines), np.int64)
        self._meters = Meters.of_points(network, channels.points)
        self._errors = DataErrors(model_error or ModelError(), machine_error_percent / 100)
        self._variance_law = self._meters.errors.variance_law()
        self._biases = bias_records(on_base(machines, network.base_mva), network, machine_error_percent)
        self._islands, self._modelled = network.islands(), network
        self._is_live = np.zeros(len(network.buses), np.bool_)
        self._followed = np.empty(0, np.int64)
        self._tracker: Tracker | None = None
        self._estimates = GeneratorEstimates.unknown(len(machines))
        self._surprises: deque[tuple[float, int]] = deque(maxlen=WINDOW)
        self._time_s = self._read_s = self._started_s = self._calm_s = -np.inf
        self._starts, self._stop_cause, self._is_missing = 0, AFTER_GAP, False

    def warm_up(self) -> None:
        """Compile the kernels, which otherwise happens in the first update."""
        flat = np.ones(len(self._network.buses), np.complex128)
        idle = OperatingPoint(flat, np.zeros(len(self._machines), np.complex128), 0 * flat)
        model = assemble(self._network, self._machines, idle, ZipShares(), self._nominal_hz)
        model = with_variables(model, free_slots(model))
        place_meters(model, [f"v:{self._network.buses.number[0]}"]).read(model, model.start)
        model.residuals(model.start)
        with suppress(Diverged):
            model.project(model.start)

    def update(
        self,
        time_s: float,
        measurements: Measurements,
        network: Network | None = None,
        voltages: tuple[Complexes, Floats] | None = None,
    ) -> GeneratorEstimates:
        """Take the next set, which must be later than the last.

        `network` has the breakers and taps as they stand, and is a new object when one has moved.
        `voltages` is a state estimate with its sigmas, NaN where unobservable; it helps a start.
        """
        if not time_s > self._time_s:
            raise ValueError(f"time must rise, but {time_s} s follows {self._time_s} s")
        step_s, self._time_s = time_s - self._time_s, time_s
        phasors = np.where(np.abs(measurements.phasor_pu) < _GREATEST_PU, measurements.phasor_pu, np.nan * 1j)
        sigmas = np.sqrt(self._variance_law.at(np.abs(phasors)) / 2 + _LEAST_SIGMA_PU**2)
        is_read = bool(np.isfinite(phasors).any())
        self._is_missing = not is_read and (self._is_missing or bool(measurements.due.any()))
        if network is not None and network is not self._network:
            turned_rad = np.abs(network.branches.shift_rad - self._network.branches.shift_rad)
            if self._tracker and np.any(turned_rad > _MOST_SHIFT_STEP_RAD):
                self._stop(DIVERGED, "a transformer's shift was wrong, and so is the estimate")
            self._network, self._islands = network, network.islands()
        self._watch_breakers(phasors)
        self._follow_load(phasors)
        if self._tracker and (time_s - self._read_s > LONGEST_GAP_S or self._has_other_members(phasors)):
            self._stop(AFTER_GAP, "a gap, or a change in what is connected")
        with np.errstate(all="ignore"):  # what goes wrong ends in `Diverged`
            if self._tracker:
                try:
                    self._follow(self._tracker, step_s, phasors, sigmas, measurements)
                except (Diverged, np.linalg.LinAlgError) as error:
                    self._stop(AFTER_GAP if time_s - self._read_s > _SHORT_GAP_S else DIVERGED, error)
            if is_read and not self._tracker:
                try:
                    self._start(phasors, sigmas, measurements, voltages)
                except (Diverged, np.linalg.LinAlgError) as error:
                    _log.debug("the whole-grid filter cannot start: %s", error)
        self._read_s = time_s if is_read else self._read_s
        return self._report(step_s)

    def _watch_breakers(self, phasors: Complexes) -> None:
        """No channel maps a generator's breaker, but its current tells."""
        machine = self._owner[self._has_current]
        current = (
            np.abs(phasors[self._has_current]) * self._network.base_mva / self._machines.base_mva[machine]
        )
        self._open_readings[machine[current < _OPEN_CURRENT_PU]] += 1
        self._open_readings[machine[current >= _OPEN_CURRENT_PU]] = 0
        self._is_closed[self._open_readings >= (_OPEN_READINGS if self._tracker else 1)] = False
        self._is_closed[machine[current > _CLOSED_CURRENT_PU]] = True

    def _follow_load(self, phasors: Complexes) -> None:
        """A machine has the steady errors of the instruments at its bus, or without any, the grid's typical ones."""
        meters = self._meters
        steady = meters.errors.steady_sigma(np.abs(phasors))
        at_terminal = self._machine_bus[:, None] == meters.bus_position
        for name, is_kind in (("voltage", meters.is_voltage), ("current", ~meters.is_voltage)):
            if (is_read := is_kind & np.isfinite(phasors)).any():
                own = np.where(at_terminal & is_read, steady, -1.0).max(axis=1)
                self._biases[name] = np.where(own >= 0, own, np.median(steady[is_read]))

    def _live_buses(self, phasors: Complexes, already: Bools) -> Bools:
        """Those of the islands that have a machine, and a voltage that is read or was when we started."""
        points, islands = self._channels.points, self._islands
        has_machine, is_seen = np.zeros((2, len(islands)), np.bool_)
        has_machine[islands[self._machine_bus[self._is_closed]]] = True
        is_seen[
            islands[points.bus_position[(points.kind == PointKind.VOLTAGE) & (np.abs(phasors) > 0.1)]]
        ] = True
        is_seen[islands[already]] = True
        return np.asarray((has_machine & is_seen)[islands])

    def _has_other_members(self, phasors: Complexes) -> bool:
        is_live = self._live_buses(phasors, self._is_live)
        followed = np.flatnonzero(self._is_closed & is_live[self._machine_bus])
        return not (np.array_equal(is_live, self._is_live) and np.array_equal(followed, self._followed))

    def _stop(self, cause: int, reason: object) -> None:
        _log.debug("the whole-grid filter stops: %s", reason)
        self._tracker, self._stop_cause = None, cause

    def _start(
        self,
        phasors: Complexes,
        sigmas: Floats,
        measurements: Measurements,
        voltages: tuple[Complexes, Floats] | None,
    ) -> None:
        is_unread = ~np.isin(np.arange(len(self._machines)), self._owner)
        self._is_closed |= is_unread
        while True:
            is_live = self._live_buses(phasors, np.zeros_like(self._is_live))
            followed = np.flatnonzero(self._is_closed & is_live[self._machine_bus])
            if not len(followed):
                raise Diverged("no voltage is read in any machine's island")
            in_service = self._network.generators.in_service.copy()
            in_service[self.generator_position] = self._is_closed
            network, machines = (
                self._network.with_generators(in_service=in_service),
                self._machines.take(followed),
            )
            point = first_operating_point(
                network, machines, is_live, self._channels.points, phasors, sigmas, voltages
            )
            output = np.abs(point.machine_power_pu) * network.base_mva / machines.base_mva
            idle = followed[is_unread[followed] & (output < _CLOSED_CURRENT_PU)]
            if not len(idle):
                break
            self._is_closed[idle] = False
        terminal, (lowest, highest) = (
            np.abs(point.voltage_pu[self._machine_bus[followed]]),
            _STARTING_VOLTAGE_PU,
        )
        if not np.all((lowest < terminal) & (terminal < highest)):
            raise Diverged("a machine's voltage is too far from normal to take it as being at rest")
        frequency_hz = np.array(
            [self._frequency_hz(measurements, bus) for bus in self._machine_bus[followed]]
        )
        tracker = Tracker(
            network,
            machines,
            self._channels,
            point,
            frequency_hz,
            self._nominal_hz,
            self._is_unscented,
            self._errors,
        )
        tracker.update(phasors, sigmas, measurements, 0.0)
        self._tracker, self._is_live, self._followed, self._modelled = (
            tracker,
            is_live,
            followed,
            self._network,
        )
        self._estimates.restarts[self._stop_cause, followed] += self._starts > 0
        self._starts += 1
        self._started_s = self._calm_s = self._time_s
        self._surprises.clear()

    def _frequency_hz(self, measurements: Measurements, bus: int) -> float:
        """The median of what the PMUs of a bus's island report."""
        points = self._channels.points
        pmus = points.pmu_position[self._islands[points.bus_position] == self._islands[bus]]
        reported = measurements.frequency_hz[np.unique(pmus)]
        reported = reported[np.abs(reported / self._nominal_hz - 1) < 0.1]
        return float(np.median(reported)) if len(reported) else self._nominal_hz

    def _follow(
        self, tracker: Tracker, step_s: float, phasors: Complexes, sigmas: Floats, measurements: Measurements
    ) -> None:
        tracker.predict(step_s)
        since_s = self._time_s - self._read_s
        has_switched = self._modelled is not self._network
        if has_switched:
            tracker.switch(self._network, since_s)
            self._modelled = self._network
        if not np.isfinite(phasors).any():
            return
        surprise, count = tracker.update(phasors, sigmas, measurements, since_s)
        if since_s > _SHORT_GAP_S and (tracker.jumped or has_switched or tracker.set_aside.any()):
            raise Diverged("something happened during a gap")
        if not tracker.is_in_doubt(surprise, count):
            self._calm_s = self._time_s
        elif self._time_s - self._calm_s > _LONGEST_DOUBT_S:
            raise Diverged("the readings have long disagreed with the model")
        self._surprises.append((surprise, count))
        at_terminal = self._machine_bus[:, None] == self._channels.points.bus_position
        self._estimates.bad_samples[:] += at_terminal @ tracker.set_aside

    def _report(self, step_s: float) -> GeneratorEstimates:
        estimates, followed = self._estimates, self._followed
        estimates.states[:] = estimates.sigmas[:] = estimates.innovation[:] = np.nan
        estimates.reason[:] = np.where(self._is_closed, NO_DATA, NO_CURRENT)
        estimates.status[:] = PREDICTING if self._starts else SETTLING
        if not self._tracker:
            return estimates
        biases = self._biases[followed]
        states, sigmas = self._tracker.rotors(biases, step_s)
        self._biases[followed] = biases
        states[DELTA] = wrapped_rad(states[DELTA])
        if self._starts > 1:
            # A restart in mid-swing leaves an error that the linearised covariance forgets too soon. It
            # fades only as the q axis's flux does.
            fading_s = np.maximum(np.nan_to_num(self._machines.tq10[followed], posinf=0.0), _LEAST_FADING_S)
            left_rad = _RESTART_SIGMA_RAD * np.exp((self._started_s - self._time_s) / fading_s)
            sigmas[DELTA] = np.hypot(sigmas[DELTA], left_rad)
        for values in (states, sigmas):
            values[SPEED] /= 2 * np.pi * self._nominal_hz
        estimates.states[:, followed], estimates.sigmas[:, followed] = states, sigmas
        estimates.reason[followed] = KNOWN
        if count := sum(count for _, count in self._surprises):
            estimates.innovation[followed] = 2 * sum(surprise for surprise, _ in self._surprises) / count
        if not self._is_missing:
            is_settled = self._time_s - self._started_s > SETTLING_S - 1e-4
            estimates.status[followed] = (
                TRACKING if is_settled else RESTARTED if self._starts > 1 else SETTLING
            )
        estimates.status[followed[self._tracker.blamed()]] = PREDICTING
        return estimates


def _check_size(network: Network, channels: ChannelMap, machines: Machines, kind: str, rate: float) -> None:
    """Each phasor costs about as much as one more unknown would, once they outnumber the unknowns."""
    if not rate >= _LEAST_RATE:
        raise InputError(
            f"the whole-grid filter needs {_LEAST_RATE} sets a second to follow a swing, not {rate:g}"
        )
    unknowns = 8 * len(machines) + 4 * len(network.buses)
    most = {name: int(size * (60 / rate) ** (1 / 3)) for name, size in MOST_UNKNOWNS.items()}
    size = max(unknowns, len(channels.points))
    if size > most[kind]:
        raise InputError(
            f"this grid is too large for the whole-grid {kind.upper()} at {rate:g} sets a second: it has "
            f"{unknowns:,} unknowns (8 a machine, 4 a bus) and {len(channels.points):,} phasors, and the limit on "
            f"each is {most[kind]}; use {'the EKF, or ' if size <= most['ekf'] else ''}a filter per generator"
        )
