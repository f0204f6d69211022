"""Gains phase by phase, and the instruments that need a visit.

The fit knows positive sequences, each of which has the mean error of three instruments. How the three differ
shows in how far each phase stands from a balanced set, but so does the grid's own unbalance. That is small in
voltages, and what all buses share of it is taken out. In currents it is larger than any instrument's class, so
there a phase is named only when it explains an error that the positive sequence shows.
"""

import warnings
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from phasord.grid._calibration.fit import JointFit
from phasord.grid._calibration.record import DAY_NS, PhasorRows
from phasord.grid._calibration.screening import LEAST_CHANGES, Change, best_changes
from phasord.grid._calibration.unknowns import gain_sigmas, present_mean
from phasord.grid._core.uncertainty import UNREPORTED_CLOCK_RAD, Gains
from phasord.kernels._jit import Complexes, Floats, Ints

Reason: TypeAlias = Literal["out_of_class", "drifting", "changed"]
REASONS: tuple[Reason, ...] = get_args(Reason)

_UNBALANCE_SIGMAS = 2e-3, 0.02
"""How far a phase may truly stand from a balanced set: a voltage beyond what all share, and a current."""
_UNBALANCE_WANDER = 3e-4
_LEAST_BUSES = 5
"""With fewer, their median says more of their instruments than of the grid."""
_CERTAIN_SIGMAS = 3.0
_STANDS_OUT = 2.5
"""A phase is to blame alone if its error is so many times either other's."""
_STEP_IS_NEWS_NS = 7 * DAY_NS


class Visit(NamedTuple):
    row: int
    """Of the channel map. Where three phases are wrong alike, the first."""
    is_all_phases: bool
    reason: Reason
    error: complex
    """The logarithm of the reading over the truth; or, for the other two reasons, how far that has moved."""
    since_ns: int | None = None
    rivals: tuple[int, ...] = ()
    """The rows that may be to blame instead."""


def gains_by_channel(
    fit: JointFit, rows: PhasorRows, gains: Gains, changes: dict[int, Change]
) -> tuple[Gains, Complexes]:
    """Also returns each channel's departure from its point, by block, less what all voltages share."""
    errors, meters = fit.readings.phase_errors.astype(complex), fit.model.meters
    is_loaded = np.abs(fit.readings.phasor_pu) > fit.size_pu[:, None] / 2
    errors[~is_loaded[rows.point] | ~np.isfinite(errors)] = np.nan
    is_phase = np.bincount(rows.point)[rows.point] > 1
    for phase in range(3):
        alike = np.flatnonzero(is_phase & meters.is_voltage[rows.point] & (rows.phase == phase))
        if len(alike) >= _LEAST_BUSES:
            with warnings.catch_warnings(action="ignore"):  # a block may have no voltage at all
                errors[alike] -= np.nanmedian(errors[alike].real, 0) + 1j * np.nanmedian(
                    errors[alike].imag, 0
                )
    now = _latest(errors, rows, changes)
    # Of an instrument's own error, two thirds of the variance is in its departure from the mean of three.
    own = 2 / 3 * gain_sigmas(meters, fit.size_pu)[rows.point] ** 2
    unbalance = _unbalance_sigma(fit, rows)[:, None] ** 2
    share, left = own / (own + unbalance), own * unbalance / (own + unbalance)
    whole = gains.select(rows.point)
    by_channel = whole._replace(
        log_gain=whole.log_gain - whole.is_fitted * (share[:, 0] * now.real + 1j * share[:, 1] * now.imag),
        sigma=np.sqrt(whole.sigma**2 + left),
        own_sigma=np.sqrt(whole.own_sigma**2 + left),
    )
    return by_channel, errors


def find_visits(
    fit: JointFit, rows: PhasorRows, gains: Gains, phase_errors: Complexes, changes: dict[int, Change]
) -> tuple[Visit, ...]:
    """At most one for each point. A change is the more useful news, so it stands before a mere size."""
    firsts = np.append(np.flatnonzero(rows.phase == 0), len(rows.row))
    visits = {}
    departures = _latest(phase_errors, rows, changes)
    for point in _out_of_class(fit, rows, gains, departures).tolist():
        own = slice(*firsts[point : point + 2])
        visits[point] = _blame(rows.row[own], departures[own] - gains.log_gain[point], "out_of_class")
    readings, moved = fit.readings, fit.complex_values(fit.unknowns.gain[:, 3])
    for point, change in (_phase_changes(fit, rows, phase_errors) | changes).items():
        own, since_ns = slice(*firsts[point : point + 2]), int(readings.start_ns[change.block])
        if change.kind == "drift" or readings.end_ns[-1] - since_ns < _STEP_IS_NEWS_NS:
            by_phase = -_slopes(phase_errors[own], change.shape(readings.time_s))
            # Where the phases alone show it, the two that kept still tell how far their mean has moved.
            mean = (
                moved[point] if point in changes else -np.delete(by_phase, np.abs(by_phase).argmax()).mean()
            )
            blamed = _blame(
                rows.row[own], by_phase + mean, "changed" if change.kind == "step" else "drifting"
            )
            rivals = tuple(rows.row[firsts[list(change.rivals)]].tolist())
            visits[point] = blamed._replace(since_ns=since_ns, rivals=rivals)
    return tuple(visits[point] for point in sorted(visits))


def _unbalance_sigma(fit: JointFit, rows: PhasorRows) -> Floats:
    is_phase = np.bincount(rows.point) > 1
    return np.asarray((is_phase * np.where(fit.model.meters.is_voltage, *_UNBALANCE_SIGMAS))[rows.point])


def _latest(errors: Complexes, rows: PhasorRows, changes: dict[int, Change]) -> Complexes:
    """The mean of each channel's, since its point's change if it has had one."""
    first = np.zeros(rows.point[-1] + 1, np.int64)
    first[list(changes)] = [change.block for change in changes.values()]
    is_recent = np.arange(errors.shape[1]) >= first[rows.point, None]
    return np.asarray(present_mean(np.where(is_recent, errors, np.nan)), complex)


def _out_of_class(fit: JointFit, rows: PhasorRows, gains: Gains, departures: Complexes) -> Ints:
    """The points that are beyond doubt, or that have such a phase."""
    errors = fit.model.meters.with_typical_ratings(fit.model.network).errors
    limit = np.sqrt(3) * np.array(errors.steady_sigmas(fit.size_pu)).T + [0, 2 * UNREPORTED_CLOCK_RAD]

    shared = _shared_errors(fit, gains)

    def is_beyond(error: Complexes, sigma: Floats, point: Ints) -> Ints:
        size = np.minimum(_parts(error), _parts(error - shared[point]))
        excess = size - _CERTAIN_SIGMAS * sigma - limit[point]
        return np.asarray(point[(excess > 0).any(axis=1) & gains.is_fitted[point]])

    phase_sigma = np.hypot(gains.sigma[rows.point], _unbalance_sigma(fit, rows)[:, None])
    by_phase = is_beyond(departures - gains.log_gain[rows.point], phase_sigma, rows.point)
    by_phase = by_phase[fit.model.meters.is_voltage[by_phase]]
    return np.union1d(is_beyond(-gains.log_gain, gains.sigma, np.arange(len(limit))), by_phase)


def _shared_errors(fit: JointFit, gains: Gains) -> Complexes:
    """Per point: for a current, the error that the fit gives to most.

    One factor on all currents fits as well as its inverse on all impedances, so it is no instrument's fault.
    """
    is_current = ~fit.model.meters.is_voltage[: len(gains.log_gain)]
    errors = -gains.log_gain[is_current & gains.is_fitted]
    typical = complex(np.median(errors.real), np.median(errors.imag)) if len(errors) >= _LEAST_BUSES else 0j
    return np.asarray(is_current * typical, complex)


def _parts(error: Complexes) -> Floats:
    return np.asarray(np.abs([error.real, error.imag]).T)


def _phase_changes(fit: JointFit, rows: PhasorRows, errors: Complexes) -> dict[int, Change]:
    """The voltages of which one phase has moved while the other two kept together, as no unbalance does."""
    chosen = np.flatnonzero(
        (np.bincount(rows.point) > 1)[rows.point] & fit.model.meters.is_voltage[rows.point]
    )
    weight, time_s = np.isfinite(errors[chosen]) / _UNBALANCE_WANDER**2, fit.readings.time_s
    best = best_changes(weight, np.nan_to_num(errors[chosen] * weight), time_s)
    changes = {}
    for index in np.flatnonzero(best.is_clear & (np.abs(best.size) > 2 * LEAST_CHANGES[0])).tolist():
        others = [chosen[index - index % 3 + phase] for phase in range(3) if phase != index % 3]
        first, second = _slopes(errors[others], best.change[index].shape(time_s))
        if _STANDS_OUT * abs(first - second) < abs(best.size[index]):
            changes[int(rows.point[chosen[index]])] = best.change[index]
    return changes


def _slopes(series: Complexes, shape: Floats) -> Complexes:
    """Of each series against the shape."""
    shapes = np.where(np.isfinite(series), shape, np.nan)
    shapes = np.nan_to_num(shapes - present_mean(shapes)[:, None])
    return np.asarray((shapes * np.nan_to_num(series)).sum(axis=1) / ((shapes**2).sum(axis=1) + 1e-12))


def _blame(rows: Ints, errors: Complexes, reason: Reason) -> Visit:
    *others, worst = np.argsort(np.abs(errors))
    if not others or abs(errors[worst]) > _STANDS_OUT * abs(errors[others[-1]]):
        return Visit(int(rows[worst]), False, reason, complex(errors[worst]))
    return Visit(int(rows[0]), True, reason, complex(errors.mean()))
