"""The hypotheses that one mistake spoils several channels.

Such channels agree with each other, so that they can outvote the sound ones, and no test of single rows
finds them. These are tried:

- one angle on all of a PMU's phasors, as from its clock;
- one mistake of the catalogue on all of a PMU's currents, on those of several PMUs, or on all currents;
- one wrong scale on most voltages;
- two currents of a PMU that are mapped to each other's bays.

A trial mends the readings. If it is adopted, its channels are *held* out, whatever their own residuals say,
since nothing is applied for the user. They are let in again once they fit better as they are than mended.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from phasord.grid._core.incremental import Factorisation
from phasord.grid._core.mistakes import Mistake, fitting_mistake
from phasord.grid._topology import around
from phasord.grid.state._trials import Trial, Trials
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_MOST_PMUS = 8
_SHOWN_SCORE = 5.0
"""A difference of a lower score could be chance."""
_RATIO_TOLERANCE = 0.1
"""Of a ratio that is fitted to many channels, within which it names a mistake."""
_ROUGH_TOLERANCE = 0.7
_LEAST_SPREAD = 0.03
"""So that no one current decides for its PMU."""
_MOST_ROUNDS = 6
_SOUND_SHARE = 0.6
"""Of the mended channels, more than this share must then fit."""
_MOST_BAYS = 40
_LOWEST_SAG_PU, _HIGHEST_SWELL_PU = 0.65, 1.3
"""A grid in trouble may really run at any voltage between these."""


class SharedError(NamedTuple):
    scope: Literal["pmu", "currents", "voltages", "bays"]
    rows: Ints
    ratio: complex = 1
    """Their readings over the truth; of no meaning for two swapped bays."""
    mistake: Mistake | None = None

    def mended(self, value: Complexes) -> Complexes:
        mended = value.copy()
        mended[self.rows] = value[self.rows[::-1]] if self.scope == "bays" else value[self.rows] / self.ratio
        return mended


class Held(NamedTuple):
    error: SharedError
    cleared: Ints
    is_over: bool = False


def recheck(trials: Trials, error: SharedError) -> Held | None:
    """Whether a held error has ended, or, if it is a clock's, how far it has drifted."""
    own = _marked(trials, error.rows) & trials.readings.valid
    value = trials.readings.value
    if error.scope == "voltages":
        is_over = own.any() and not _is_abnormal(np.median(np.abs(value[own])))
        return Held(error, error.rows, is_over=True) if is_over else None
    if error.scope == "bays" and not own[error.rows].all():
        return None
    multiple, strength = trials.best_multiple(trials.factor(own), error.mended(value) - value)
    if strength < _SHOWN_SCORE:
        return None  # nothing that is in use could show it
    if error.scope == "pmu" and not error.mistake:
        angle_rad = -float(np.angle(1 + multiple * (1 / error.ratio - 1)))
        if strength * abs(multiple) ** 2 > _SHOWN_SCORE and abs(angle_rad) > abs(np.angle(error.ratio)) / 4:
            return Held(error._replace(ratio=complex(np.exp(1j * angle_rad))), error.rows[:0])
    elif abs(multiple - 1) < 0.5 + np.sqrt(1 / strength):
        return None
    return Held(error, error.rows, is_over=True)


def try_whole_grid(trials: Trials) -> Iterator[tuple[Trial, Held]]:
    """The errors of a convention, which the voltages or the currents of many PMUs share."""
    structure, readings = trials.structure, trials.readings
    if voltages := _wrong_scale_of_voltages(trials):
        yield _try(
            trials, voltages, trials.is_out & (~trials.evidence.is_barred | _marked(trials, voltages.rows))
        )
        return
    if len(trials.evidence.lasting) < 2:
        return
    pardoned = trials.is_out & ~trials.evidence.is_barred
    is_current = _is_point(trials) & ~structure.is_voltage & readings.valid & ~trials.evidence.is_barred
    if whole := _common_mistake(trials, trials.factor(pardoned), is_current):
        yield _try(trials, whole, pardoned)
    if some := _mistake_of_some_pmus(trials, is_current):
        yield _try(trials, some, pardoned)


def try_pmus(trials: Trials) -> Iterator[tuple[Trial, Held]]:
    structure, pmus = trials.structure, _pmu_of_rows(trials)
    for pmu in _suspect_pmus(trials):
        own = (pmus == pmu) & trials.readings.valid & ~trials.evidence.is_barred
        pardoned = trials.rejected_around(structure.bus[own])
        factor = trials.factor(pardoned)
        multiple, _ = trials.best_multiple(factor, trials.readings.value * own)
        ratio = complex(np.exp(-1j * np.angle(1 + multiple)))
        mistake = fitting_mistake(ratio, 0.02, is_voltage=False)
        rows = np.flatnonzero((pmus == pmu) & ~trials.evidence.is_barred)
        yield _try(trials, SharedError("pmu", rows, mistake.ratio if mistake else ratio, mistake), pardoned)
        currents = own & ~structure.is_voltage
        if np.count_nonzero(currents) > 1 and np.count_nonzero(pardoned) > 1:
            if common := _common_mistake(trials, factor, currents):
                yield _try(trials, common, pardoned)
            if swapped := _likeliest_swap(trials, factor, currents):
                yield _try(trials, swapped, pardoned)


def suggests_clock(trials: Trials, error: SharedError) -> bool:
    """Its voltage alone is to blame, for an angle that no wiring gives. Its currents may be unchecked."""
    lasting, structure = trials.evidence.lasting, trials.structure
    own = np.intersect1d(lasting[structure.is_voltage[lasting]], error.rows)
    laws = trials.evidence.rivals[trials.evidence.rivals >= structure.first_law]
    has_rival_law = np.isin(
        structure.bus[own], np.append(structure.bus[laws], trials.model.far_bus[laws])
    ).any()
    return error.scope == "pmu" and not error.mistake and len(own) > 0 and not has_rival_law


def _try(trials: Trials, error: SharedError, pardoned: Bools) -> tuple[Trial, Held]:
    """Its fee is that of one rejection, so that it must explain more than one."""
    trial = trials.run(pardoned, value=error.mended(trials.readings.value))
    rows = error.rows[trials.readings.valid[error.rows]]
    fits = np.count_nonzero(trial.fit.factor.weights[rows]) > max(1, _SOUND_SHARE * len(rows))
    return trial._replace(cost=trial.cost + trials.penalty if fits else np.inf), Held(
        error, np.flatnonzero(pardoned)
    )


def _wrong_scale_of_voltages(trials: Trials) -> SharedError | None:
    """Voltages are near 1 pu, so their scale shows on its face."""
    rows = np.flatnonzero(trials.structure.is_voltage & trials.readings.valid & ~trials.evidence.is_held)
    sizes = np.abs(trials.readings.value[rows])
    is_odd = _is_abnormal(sizes)
    rows, sizes = rows[is_odd], sizes[is_odd]
    mistake = (
        fitting_mistake(float(np.median(sizes)), _RATIO_TOLERANCE, is_voltage=True) if len(rows) > 1 else None
    )
    if mistake is None:
        return None
    rows = rows[np.abs(sizes / abs(mistake.ratio) - 1) < 2 * _RATIO_TOLERANCE]
    return SharedError("voltages", rows, mistake.ratio, mistake) if len(rows) > 1 else None


def _is_abnormal(size_pu: Floats) -> Bools:
    return (size_pu < _LOWEST_SAG_PU) | (size_pu > _HIGHEST_SWELL_PU)


def _common_mistake(trials: Trials, factor: Factorisation, currents: Bools) -> SharedError | None:
    multiple, _ = trials.best_multiple(factor, trials.readings.value * currents)
    ratio = 1 / (1 + multiple) if multiple != -1 else np.inf
    # Readings in the wrong unit have the wrong weights too, so their ratio comes out only roughly.
    tolerance = _RATIO_TOLERANCE if 0.01 < abs(ratio) < 100 else _ROUGH_TOLERANCE
    mistake = fitting_mistake(ratio, tolerance, is_voltage=False)
    return SharedError("currents", np.flatnonzero(currents), mistake.ratio, mistake) if mistake else None


def _mistake_of_some_pmus(trials: Trials, is_current: Bools) -> SharedError | None:
    """The PMUs whose currents are off by one mistake from those that the voltages alone would drive.

    Each PMU that is so found to be sound or wrong then helps to judge its neighbours.
    """
    pmus, mistake = _pmu_of_rows(trials), None
    undecided, wrong = is_current.copy(), np.zeros_like(is_current)
    for _ in range(_MOST_ROUNDS):
        value = trials.readings.value / np.where(wrong, mistake.ratio if mistake else 1, 1)
        ratios, spreads = _ratios_of_pmus(trials, value, undecided)
        if mistake is None:
            clear = np.flatnonzero(spreads < _ROUGH_TOLERANCE / 3)
            named = Counter(
                fitting_mistake(ratios[k], _RATIO_TOLERANCE + 2 * spreads[k], False) for k in clear
            )
            if (mistake := max(filter(None, named), key=named.__getitem__, default=None)) is None:
                return None
        odds = (np.abs(ratios - 1) ** 2 - np.abs(ratios - mistake.ratio) ** 2) / spreads**2
        wrong |= undecided & (odds > _SHOWN_SCORE)[pmus]
        if not (decided := undecided & (np.abs(odds) > _SHOWN_SCORE)[pmus]).any():
            break
        undecided &= ~decided
    assert mistake
    is_shared = len(np.unique(pmus[wrong])) > 1
    return SharedError("currents", np.flatnonzero(wrong), mistake.ratio, mistake) if is_shared else None


def _ratios_of_pmus(trials: Trials, value: Complexes, judged: Bools) -> tuple[Complexes, Floats]:
    """Per PMU: its `judged` rows over what the other rows expect of them, and the sigma of that."""
    fit = trials.fit_without(judged, value)
    rows, count = np.flatnonzero(judged), trials.structure.points.pmu_position.max() + 1
    pmus, expected = trials.structure.points.pmu_position[rows], fit.predicted[rows]
    weights = 1 / (fit.factor.estimate_variance[rows] + np.abs(_LEAST_SPREAD * expected) ** 2 + 1e-12)
    strengths, pulls = (
        np.bincount(pmus, weights * np.abs(expected) ** 2, count) + 1e-12,
        np.zeros(count, np.complex128),
    )
    np.add.at(pulls, pmus, weights * expected.conj() * value[rows])
    return pulls / strengths, 1 / np.sqrt(strengths)


def _likeliest_swap(trials: Trials, factor: Factorisation, currents: Bools) -> SharedError | None:
    """The two currents that best fit each other's bays, by what the other PMUs expect there."""
    rows, readings = np.flatnonzero(currents)[:_MOST_BAYS], trials.readings
    fit = Factorisation.build(trials.model, factor.weights * ~currents).fit(readings.value, trials.base)
    variance = fit.factor.estimate_variance[rows] + readings.variance[rows, None]
    costs = (
        np.abs(readings.value[rows, None] - fit.predicted[rows]) ** 2 / variance
    )  # by reading, then by bay
    gains = costs.diagonal() + costs.diagonal()[:, None] - costs - costs.T
    pair = np.array(np.unravel_index(gains.argmax(), gains.shape))
    return SharedError("bays", rows[np.sort(pair)]) if gains.max() > trials.penalty else None


def _suspect_pmus(trials: Trials) -> list[int]:
    """The PMUs at the buses that the rejections touch, the most touched first. One current suggests none."""
    lasting, structure, network = trials.evidence.lasting, trials.structure, trials.model.network
    if len(lasting) < 2 and not structure.is_voltage[lasting].any():
        return []
    far = trials.model.far_bus[lasting]
    far = far[(far >= 0) & (far != structure.bus[lasting])]
    touches = np.bincount(np.append(structure.bus[lasting], far), minlength=len(network.buses)).astype(
        np.float64
    )
    for bus in structure.bus[lasting[structure.is_balance[lasting]]][:_MOST_PMUS]:
        touches += 0.99 * around(network, np.array([bus]), 1)
    is_usable = _is_point(trials) & trials.readings.valid & ~trials.evidence.is_barred
    rows = np.flatnonzero((touches[structure.bus] > 0) & is_usable)
    rows = rows[np.argsort(-touches[structure.bus[rows]], kind="stable")]
    return list(dict.fromkeys(structure.points.pmu_position[rows].tolist()))[:_MOST_PMUS]


def _pmu_of_rows(trials: Trials) -> Ints:
    pmus = trials.structure.points.pmu_position
    return np.pad(pmus, (0, len(trials.structure) - len(pmus)), constant_values=-1)


def _is_point(trials: Trials) -> Bools:
    return np.arange(len(trials.structure)) < len(trials.structure.points)


def _marked(trials: Trials, rows: Ints) -> Bools:
    marked = np.zeros(len(trials.structure), np.bool_)
    marked[rows] = True
    return marked
