"""A Kalman filter for each generator, fed by its terminal PMU alone."""

from typing import Literal

import numpy as np

from phasord.grid._channels import ChannelMap
from phasord.grid._core.meters import Meters
from phasord.grid._measurements import Measurements
from phasord.grid._network import Network
from phasord.grid.generators._bias import MACHINE_ERROR_PERCENT, bias_records
from phasord.grid.generators._coefficients import behind_step_ups, instant_reactances, machine_records
from phasord.grid.generators._estimates import GeneratorEstimates
from phasord.grid.generators._machines import MachineModel, Machines
from phasord.grid.generators._terminals import find_terminals
from phasord.kernels._jit import Bools, Floats
from phasord.kernels._machine import DAMPER_D, DAMPER_Q, ED1, EQ1, FIELD, SIZE, SLIP, TORQUE, Records
from phasord.kernels._machine_filters import STEP
from phasord.kernels._machine_noise import NOISE
from phasord.kernels._machine_tracking import NO_DATA, READING, TRACK, track_machines

# For each state, in order: its standard deviation at a start, and the variance that it gains each second.
_START_SIGMA = np.array([0.05, 3e-3, 0.05, 0.05, 0.05, 0.05, 0.3, 0.05])
_DRIFT = np.array([1e-8, 1e-9, 1e-5, 1e-5, 1e-5, 1e-5, 0.1, 5e-5])
_CLASSICAL_VOLTAGE_DRIFT = 1e-4
_LONGEST_SUBSTEP_S = 0.0101


class GeneratorFilters:
    """Estimates each rotor's angle, speed and fluxes, and the field voltage and power that drive it.

    A machine gets a filter if `channels` maps its current and a voltage at its bus; `generator_position`
    lists those that do. The filters start, ride through gaps and restart by themselves. The sigmas allow
    for each of a machine's constants being wrong by `machine_error_percent`.
    """

    def __init__(
        self,
        network: Network,
        channels: ChannelMap,
        machines: Machines,
        *,
        filter: Literal["ukf", "ekf"] = "ukf",
        nominal_hz: float = 60.0,
        machine_error_percent: float = MACHINE_ERROR_PERCENT,
    ) -> None:
        if filter not in ("ukf", "ekf"):
            raise ValueError(f'the filter is "ukf" or "ekf", not {filter!r}')
        self._terminals = find_terminals(network, channels, machines)
        machines = self._terminals.machines
        self.generator_position = machines.generator_position
        self._is_unscented = filter == "ukf"
        self._nominal_hz = nominal_hz
        self._sizes = machines.base_mva / network.base_mva
        self._pmu = channels.points.pmu_position[self._terminals.voltage_point]
        self._records = machine_records(machines, network, nominal_hz)
        self._to_voltage, self._to_current = 1 / self._records["ratio"], self._records["ratio"] / self._sizes
        errors = Meters.of_points(network, channels.points).errors
        voltage_errors = errors.select(self._terminals.voltage_point)
        self._current_errors = errors.select(self._terminals.current_point)
        self._is_rated = bool(np.isfinite(self._current_errors.rating_pu).any())
        self._biases = bias_records(machines, network, machine_error_percent)
        self._biases["voltage"] = voltage_errors.steady_sigma()
        self._biases["current"] = self._current_errors.steady_sigma()
        seen = behind_step_ups(machines, network)
        self._noises = _noise_records(seen, voltage_errors.noise, self._current_errors.noise)
        self._tracks = _stopped_tracks(seen)
        self._steps = np.zeros(1, STEP)
        self._readings = np.zeros(len(machines), READING)
        self._readings["field"] = self._readings["torque"] = np.nan
        self._scales = np.where(_modelled_states(machines), 1.0, np.nan).T.copy()
        self._scales[TORQUE] = self._sizes
        self._estimates = GeneratorEstimates.unknown(len(machines))
        self._time_s = -np.inf

    def update(self, time_s: float, measurements: Measurements) -> GeneratorEstimates:
        """Take the next set, which must be later than the last."""
        if not time_s > self._time_s:
            raise ValueError(f"time must rise, but {time_s} s follows {self._time_s} s")
        self._time_s = time_s
        self._read(measurements)
        estimates, tracks = self._estimates, self._tracks
        track_machines(
            self._records,
            self._noises,
            self._biases,
            tracks,
            self._steps,
            self._readings,
            float(time_s),
            self._is_unscented,
            estimates.states,
            estimates.sigmas,
            estimates.innovation,
            estimates.status,
        )
        estimates.states[SLIP] += 1
        estimates.states[:] *= self._scales
        estimates.sigmas[:] *= self._scales
        estimates.reason[:] = tracks["reason"]
        estimates.restarts[:] = tracks["restarts"].T
        estimates.bad_samples[:] = tracks["bad_samples"]
        return estimates

    def _read(self, measurements: Measurements) -> None:
        readings, terminals = self._readings, self._terminals
        with np.errstate(invalid="ignore"):  # an infinite reading
            readings["voltage"] = measurements.phasor_pu[terminals.voltage_point] * self._to_voltage
            readings["current"] = measurements.phasor_pu[terminals.current_point] * self._to_current
        if self._is_rated:
            self._follow_load(np.abs(measurements.phasor_pu[terminals.current_point]))
        readings["due"] = (
            measurements.due[terminals.voltage_point] & measurements.due[terminals.current_point]
        )
        readings["slip"] = measurements.frequency_hz[self._pmu] / self._nominal_hz - 1
        if len(measurements.field_voltage):
            readings["field"] = np.append(measurements.field_voltage, np.nan)[terminals.field_signal]
        if len(measurements.mechanical_power):
            power_pu = np.append(measurements.mechanical_power, np.nan)[terminals.power_signal]
            readings["torque"] = power_pu / self._sizes

    def _follow_load(self, current_pu: Floats) -> None:
        """A lightly loaded current transformer errs more, and its noise floor counts for more."""
        errors, is_read = self._current_errors, current_pu > 0
        np.copyto(self._biases["current"], errors.steady_sigma(current_pu), where=is_read)
        floor = errors.floor_pu / np.where(is_read, current_pu, np.inf)
        self._noises["current_sigma"] = np.hypot(errors.noise, floor)


def _modelled_states(machines: Machines) -> Bools:
    modelled = np.ones((len(machines), SIZE), np.bool_)
    modelled[:, ED1] = np.isfinite(machines.tq10)
    modelled[:, DAMPER_D] = modelled[:, DAMPER_Q] = machines.model == MachineModel.SUB_TRANSIENT
    modelled[:, FIELD] = machines.model != MachineModel.CLASSICAL
    return modelled


def _subtransient_reactance(machines: Machines) -> Floats:
    """x'', or a typical share of x'd where the data has none."""
    is_given = (machines.model == MachineModel.SUB_TRANSIENT) | (machines.xd2 < machines.xd1)
    return np.where(is_given, machines.xd2, 0.75 * machines.xd1)


def _noise_records(machines: Machines, voltage_sigma: Floats, current_sigma: Floats) -> Records:
    noises = np.zeros(len(machines), NOISE)
    noises["voltage_sigma"], noises["current_sigma"] = voltage_sigma, current_sigma
    reactance_d, reactance_q = instant_reactances(machines)
    noises["reactance"] = np.maximum(reactance_d, reactance_q)
    # Dampers that are left out are missed in full; those that are modelled, by a few per cent.
    missed = np.where(machines.model == MachineModel.SUB_TRANSIENT, 0.07, 1.0)
    noises["missing_d"] = missed * (machines.xd1 - _subtransient_reactance(machines))
    noises["missing_q"] = missed * (machines.xq1 - _subtransient_reactance(machines))
    modelled = _modelled_states(machines)
    noises["start_variance"] = modelled * _START_SIGMA**2
    noises["drift"] = modelled * _DRIFT
    noises["drift"][machines.model == MachineModel.CLASSICAL, EQ1] = _CLASSICAL_VOLTAGE_DRIFT
    return noises


def _stopped_tracks(machines: Machines) -> Records:
    tracks = np.zeros(len(machines), TRACK)
    quickest_s = np.min([machines.td10, machines.tq10, machines.td20, machines.tq20], axis=0)
    tracks["longest_substep_s"] = np.minimum(_LONGEST_SUBSTEP_S, quickest_s / 2)
    tracks["subtransient_reactance"] = _subtransient_reactance(machines)
    tracks["time_s"], tracks["reason"] = -np.inf, NO_DATA
    return tracks
