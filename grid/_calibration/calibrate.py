"""From a record to what is known of every gain and metered branch."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from phasord.grid._calibration.fit import CalibrationModel, JointFit, Wander
from phasord.grid._calibration.laws import BranchValues, LawKind, Laws
from phasord.grid._calibration.record import LongBlock, PhasorRows, Readings, branch_settings
from phasord.grid._calibration.screening import (
    LEAST_BLOCKS,
    Change,
    find_changes,
    leave_out_absorbed_errors,
    leave_out_gross_errors,
    load_movement,
)
from phasord.grid._calibration.unknowns import FILE_ERROR, TAP, B, R, X, branch_sigmas, gain_sigmas
from phasord.grid._calibration.visits import Visit, find_visits, gains_by_channel
from phasord.grid._channels import Points
from phasord.grid._core.meters import Meters
from phasord.grid._core.rows import parameter_values
from phasord.grid._core.uncertainty import Gains, ModelError
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Floats, Ints

Verdict: TypeAlias = Literal["ok", "prior", "misfit"]

MOST_MISFIT = 2.0
"""Sound data give 1. Curved current transformers that are fitted as straight give over 20."""
_MOST_BRANCH_MISFIT = 4.0
_FINEST_CLASS = 0.1
"""A corrected instrument still drifts."""
_REUSE_WIDENING = 2.0
"""Whoever takes up the gains fits some of the same frames again, and must not count them twice."""
_FEWEST_BLOCKS = 10
_LEAST_MOVEMENT = 0.01
_STEPS = 4
_STEPS_AFTER_SCREENING = 2
_SCREENING_ROUNDS = 3
_BRANCH_UNKNOWNS = [R, X, B, TAP]


class CalibrationTask(NamedTuple):
    network: Network
    """The live network, without the calibration's own corrections."""
    switched: Network
    """`LiveGrid.switched`, against which the blocks' settings are read."""
    points: Points
    zero_injection: Bools
    blocks: Sequence[LongBlock]
    model_error: ModelError | None = None


class BranchEstimates(NamedTuple):
    position: Ints
    value: Floats
    """Shape (4, branches): r, x, b and the ratio."""
    sigma: Floats
    is_fitted: Bools
    """False for one that has the network's own values, for want of data that fit."""


class Calibration(NamedTuple):
    verdict: Verdict
    reason: str | None
    gains: Gains
    """Per point."""
    channel_gains: Gains
    """Per phasor channel, in the order of `PhasorRows`."""
    is_left_out: Bools
    """Per point: it reads what no instrument error explains."""
    branches: BranchEstimates
    visits: tuple[Visit, ...] = ()
    misfit: float | None = None
    wander: Wander | None = None
    curvature: float | None = None
    common_sigma: tuple[float, float] | None = None
    """In ratio and in angle, of the error that all gains share. No data reveal it."""


def calibrate(task: CalibrationTask) -> Calibration:
    network, rows = task.network, PhasorRows.of(task.points)
    meters, laws = Meters.of_points(network, task.points), Laws(network, task.points, task.zero_injection)
    error = task.model_error or FILE_ERROR
    if len(task.blocks) < _FEWEST_BLOCKS:
        return _priors(network, meters, laws, rows, error, "there are too few minutes of data so far")
    readings = Readings.of(rows, task.blocks)
    fit = JointFit(CalibrationModel(network, meters, laws, error, _values(task, laws, readings)), readings)
    was_present = np.isfinite(readings.phasor_pu)
    leave_out_gross_errors(fit)
    if load_movement(fit) < _LEAST_MOVEMENT:
        reason = "the load has not moved enough to tell the instruments' errors from the branches'"
        return _priors(network, meters, laws, rows, error, reason, fit.size_pu)
    changes = _solve(fit)
    is_left_out = 2 * np.isfinite(readings.phasor_pu).sum(axis=1) < was_present.sum(axis=1)
    is_left_out[list(changes)] = False
    sigmas, misfit = fit.sigmas(), fit.misfit()
    (gains, common_sigma), is_sound = _gains(fit, sigmas, is_left_out), misfit <= MOST_MISFIT
    channel_gains, phase_errors = gains_by_channel(fit, rows, gains, changes)
    return Calibration(
        "ok" if is_sound else "misfit",
        None if is_sound else "the readings scatter more than instruments and heating can explain",
        gains,
        channel_gains,
        is_left_out,
        _branches(fit, sigmas),
        find_visits(fit, rows, gains, phase_errors, changes) if is_sound else (),
        misfit,
        fit.wander,
        fit.curvature,
        common_sigma,
    )


def _values(task: CalibrationTask, laws: Laws, readings: Readings) -> BranchValues:
    """The network's values, moved as each block's settings differ from today's."""
    chosen, branches = laws.branches, task.network.branches
    settings = readings.settings[:, chosen]
    _, tap, reactance, from_reactor, to_reactor = settings - branch_settings(task.switched)[:, chosen, None]
    resistance_pu, reactance_pu, charging_pu, ratio = parameter_values(task.network)[:, chosen, None]
    return BranchValues(
        resistance_pu + 1j * (reactance_pu + reactance),
        branches.from_shunt_pu[chosen, None] + 1j * (charging_pu / 2 + from_reactor),
        branches.to_shunt_pu[chosen, None] + 1j * (charging_pu / 2 + to_reactor),
        np.where(settings[0] == 1, ratio + tap, np.nan) * np.exp(1j * branches.shift_rad[chosen, None]),
    )


def _solve(fit: JointFit) -> dict[int, Change]:
    """Fit, and fit again for as long as the screens find something. Returns the changes, by point."""
    changes: dict[int, Change] = {}
    for _ in range(_STEPS):
        fit.step()
    for _ in range(_SCREENING_ROUNDS):
        if leave_out_absorbed_errors(fit).any():
            fit.step()
        elif found := find_changes(fit):
            changes |= _allow_for(fit, found, changes)
        else:
            break
        for _ in range(_STEPS_AFTER_SCREENING):
            fit.step()
    return changes


def _allow_for(fit: JointFit, found: dict[int, Change], known: dict[int, Change]) -> dict[int, Change]:
    """A point has room for one change. If it drifted and was then replaced, the old instrument's data go,
    but for the last few blocks, which give the size of the step."""
    allowed = {}
    for point, change in found.items():
        steps = [one for one in (change, known.get(point)) if one and one.kind == "step"]
        change = max(steps, key=lambda step: step.block, default=change)
        if steps and (point in known or change.drifting_from is not None):
            fit.readings.phasor_pu[point, : change.block - LEAST_BLOCKS] = np.nan
        allowed[point] = change._replace(drifting_from=None)
    fit.allow_changes({point: change.shape(fit.readings.time_s) for point, change in allowed.items()})
    return allowed


def _gains(fit: JointFit, sigmas: Floats, is_left_out: Bools) -> tuple[Gains, tuple[float, float]]:
    """The common part of a gain's error is what it shares with the mean of the voltages' gains."""
    laws, index = fit.model.laws, fit.unknowns.gain[:, 0]
    is_fitted = (laws.by_point @ (fit.used_blocks() >= _FEWEST_BLOCKS)[laws.law] > 0) & ~is_left_out
    sigma, own_sigma, common_sigma = sigmas[index], np.empty(index.shape), np.empty(2)
    voltages = index[fit.model.meters.is_voltage & (is_fitted | ~is_fitted.any())]
    for part in range(2):
        mean = np.zeros(fit.unknowns.count)
        mean[voltages[:, part]] = 1 / len(voltages)
        covariance = fit.covariance_times(mean)
        common_sigma[part] = np.sqrt(mean @ covariance)
        shared = covariance[index[:, part]] / common_sigma[part]
        own_sigma[:, part] = np.sqrt(np.maximum(sigma[:, part] ** 2 - shared**2, 0))
    meters = fit.model.meters
    declared = meters.errors.accuracy_class
    from_curve = 2 * fit.curvature * declared * ~meters.is_voltage
    remaining = np.maximum(
        np.hypot(_REUSE_WIDENING * 100 * np.sqrt(3) * sigma.max(axis=1), from_curve), _FINEST_CLASS
    )
    remaining = np.where(is_fitted, np.minimum(remaining, declared), declared)
    gains = Gains(fit.complex_values(index) * is_fitted, sigma, own_sigma, remaining, is_fitted)
    return gains, (float(common_sigma[0]), float(common_sigma[1]))


def _branches(fit: JointFit, sigmas: Floats) -> BranchEstimates:
    laws, network = fit.model.laws, fit.model.network
    series, index = laws.of_kind(LawKind.SERIES), fit.unknowns.branch[:, _BRANCH_UNKNOWNS].T
    misfit = fit.law_misfit[series]
    misfit[laws.two_ended] = np.maximum(misfit[laws.two_ended], fit.law_misfit[laws.of_kind(LawKind.SHUNT)])
    is_fitted = (fit.used_blocks()[series] >= _FEWEST_BLOCKS) & (misfit < _MOST_BRANCH_MISFIT)
    value, change = parameter_values(network)[:, laws.branches], fit.values[index] * is_fitted
    value[:3] += change[:3]
    value[3] *= np.exp(change[3])
    prior = branch_sigmas(network, fit.model.error)[_BRANCH_UNKNOWNS][:, laws.branches]
    return BranchEstimates(laws.branches, value, np.where(is_fitted, sigmas[index], prior), is_fitted)


def _priors(
    network: Network,
    meters: Meters,
    laws: Laws,
    rows: PhasorRows,
    error: ModelError,
    reason: str,
    size_pu: Floats | None = None,
) -> Calibration:
    sigma, none = gain_sigmas(meters, size_pu), np.zeros(len(meters), np.bool_)
    gains = Gains(np.zeros(len(meters), complex), sigma, sigma, meters.errors.accuracy_class, none)
    branches = BranchEstimates(
        laws.branches,
        parameter_values(network)[:, laws.branches],
        branch_sigmas(network, error)[_BRANCH_UNKNOWNS][:, laws.branches],
        np.zeros(len(laws.branches), np.bool_),
    )
    return Calibration("prior", reason, gains, gains.select(rows.point), none, branches)
