"""What must not be absorbed as a steady gain: wiring errors, and instruments that have changed."""

from typing import Literal, NamedTuple

import numpy as np

from phasord.grid._calibration.fit import JointFit
from phasord.grid._calibration.unknowns import X, gain_sigmas
from phasord.kernels._jit import Bools, Complexes, Floats

_LARGEST_ERROR = 0.12
"""No instrument errs by more, and the smallest wiring mistake, a factor of the root of two, is well beyond it."""
_LARGEST_VOLTAGE_GAP_PU = 0.08
_IDLE_CURRENT_PU = 0.02
_LARGEST_REACTANCE_ERROR = 0.9
"""A reactance that comes out as nothing, or less, is how two reversed currents look."""
LEAST_CHANGES = 1.5e-3, 3e-3
"""Of a voltage's gain and of a current's. Healthy instruments wander by a tenth of that."""
_LEAST_EXPLAINED = 0.6
"""The share of a point's apparent wandering that a step or a ramp must explain."""
_LEAST_SCORE = 60.0
LEAST_BLOCKS = 3
"""On either side of a change."""
_RIVAL_SHARE = 0.9


class Change(NamedTuple):
    kind: Literal["step", "drift"]
    block: int
    """The first after the step, or the last before the drift began."""
    rivals: tuple[int, ...] = ()
    """The other points whose change would explain the data as well."""
    drifting_from: int | None = None
    """For a step that ends a drift, as when a failing instrument is replaced: the block at which that began."""

    def shape(self, time_s: Floats) -> Floats:
        """1 before the change, and 0 now."""
        if self.kind == "step":
            is_before = np.asarray(np.arange(len(time_s)) < self.block, float)
            if self.drifting_from is None:
                return is_before
            return np.asarray(is_before * np.interp(time_s, time_s[[self.drifting_from, self.block]], [0, 1]))
        return np.asarray(np.minimum((time_s[-1] - time_s) / (time_s[-1] - time_s[self.block]), 1))


def leave_out_gross_errors(fit: JointFit) -> None:
    """Exclude each law where no instrument or file could be so wrong, and blank the readings to blame.

    Those are its main terms that no sound law vouches for, and of these the ones in the most such laws.
    """
    laws, now = fit.model.laws, fit.now
    sizes = now.sizes
    main = np.maximum.reduceat(sizes * laws.is_main[:, None], laws.first_term)
    rest = laws.by_law @ (sizes * ~laws.is_main[:, None])
    # The rest is a drop or a shunt's current, which the file may have quite wrong.
    allowed = np.where(
        laws.is_of_voltages[:, None],
        _LARGEST_VOLTAGE_GAP_PU + rest / 2,
        _LARGEST_ERROR * main + rest + _IDLE_CURRENT_PU,
    )
    is_gross, is_sound = np.abs(now.residual) > allowed, np.abs(now.residual) <= allowed
    would_show = laws.is_main[:, None] & (sizes > allowed[laws.law] / 2)
    is_vouched = laws.by_point @ (would_show & is_sound[laws.law]) > 0
    is_accused = laws.is_main[:, None] & is_gross[laws.law] & ~is_vouched[laws.point]
    accusations = (laws.by_point @ is_accused)[laws.point] * is_accused
    is_worst = accusations == np.maximum.reduceat(accusations, laws.first_term)[laws.law]
    is_blamed: Bools = laws.by_point @ (is_accused & is_worst) > 0
    fit.excluded |= is_gross
    fit.readings.phasor_pu[is_blamed] = np.nan
    fit.evaluate()


def leave_out_absorbed_errors(fit: JointFit) -> Bools:
    """Blank the points that the fit has had to correct by more than an instrument errs, and return them."""
    laws, unknowns = fit.model.laws, fit.unknowns
    # A current transformer that carries a hundredth of its rating may honestly be further off.
    limit = _LARGEST_ERROR + 3 * gain_sigmas(fit.model.meters, fit.size_pu).max(axis=1)
    is_blamed: Bools = np.abs(fit.complex_values(unknowns.gain[:, 0])) > limit
    reactance_pu = fit.model.network.branches.reactance_pu[laws.branches]
    is_reversed = (
        -fit.values[unknowns.branch[:, X]] * reactance_pu > _LARGEST_REACTANCE_ERROR * reactance_pu**2
    )
    is_blamed[laws.branch_points[is_reversed & (np.abs(reactance_pu) > 1e-3), 2:]] = True
    if is_blamed.any():
        fit.readings.phasor_pu[is_blamed] = np.nan
        fit.values[:] = 0
        fit.evaluate()
    return is_blamed


class BestChanges(NamedTuple):
    """For each of some series: the step or the drift that best explains it."""

    change: list[Change]
    size: Complexes
    """The series before the change, less the series now."""
    score: Floats
    """The weighted squares that it explains."""
    is_clear: Bools


def best_changes(weight: Floats, weighted: Complexes, time_s: Floats) -> BestChanges:
    """`weighted` is each series times its `weight`, and both are zero where it is absent."""
    blocks = range(len(time_s) - LEAST_BLOCKS + 1)
    trials = [Change("step", block) for block in blocks[LEAST_BLOCKS:]]
    trials += [
        step._replace(drifting_from=int(share * step.block))
        for step in trials[LEAST_BLOCKS:]
        for share in (0, 0.7)
    ]
    trials += [Change("drift", block) for block in blocks[: -2 * LEAST_BLOCKS]]
    shapes = np.array([trial.shape(time_s) for trial in trials]).T
    total = weight.sum(axis=1, keepdims=True) + 1e-9
    weighted = weighted - weight * weighted.sum(axis=1, keepdims=True) / total
    spread = weight @ shapes**2 - (weight @ shapes) ** 2 / total + 1e-6 * total
    sizes = weighted @ shapes / spread
    counts = (weight > 0) @ (shapes > 0.5).astype(float)
    is_seen = np.minimum(counts, (weight > 0).sum(axis=1, keepdims=True) - counts) >= LEAST_BLOCKS
    scores = np.abs(sizes) ** 2 * spread * is_seen
    best = np.arange(len(scores)), scores.argmax(axis=1)
    wandering = (np.abs(weighted) ** 2 / np.maximum(weight, 1e-9)).sum(axis=1)
    is_clear = scores[best] > np.maximum(_LEAST_SCORE, _LEAST_EXPLAINED * wandering)
    return BestChanges([trials[index] for index in best[1].tolist()], sizes[best], scores[best], is_clear)


def find_changes(fit: JointFit) -> dict[int, Change]:
    """By point: the steps and drifts that the residuals show, and that no neighbour's would explain better.

    A point's *apparent error* in a block is the change of its gain that would best mend its laws. Laws with a tap
    or a bus's shunt have no say, since one that moves unreported looks just like an instrument that does.
    """
    laws, now = fit.model.laws, fit.now
    weights = np.nan_to_num(~laws.has_moving_part[:, None] / fit.variances())[laws.law]
    slopes = np.nan_to_num(now.slopes[: len(laws.law)])
    weight = laws.by_point @ (weights * np.abs(slopes) ** 2)
    weighted = laws.by_point @ (weights * slopes.conj() * np.nan_to_num(now.residual)[laws.law])
    best, size, score, is_clear = best_changes(weight, weighted, fit.readings.time_s)
    is_clear &= np.abs(size) > np.where(fit.model.meters.is_voltage, *LEAST_CHANGES)
    incidence = laws.by_point @ laws.by_law.T
    neighbours = (incidence @ incidence.T).tocsr()
    changes, taken = {}, set[int]()
    for point in np.flatnonzero(is_clear)[np.argsort(-score[is_clear])].tolist():
        near = neighbours.indices[neighbours.indptr[point] : neighbours.indptr[point + 1]]
        if point not in taken and score[near].max() <= score[point]:
            rivals = near[(score[near] > _RIVAL_SHARE * score[point]) & is_clear[near] & (near != point)]
            changes[point] = best[point]._replace(rivals=tuple(rivals.tolist()))
            taken.update(near.tolist())
    return changes


def load_movement(fit: JointFit) -> float:
    """How far the currents have moved beyond their noise, as a share of their size: the upper quartile."""
    laws, readings = fit.model.laws, fit.readings
    points = np.unique(laws.point)
    points = points[~fit.model.meters.is_voltage[points] & (fit.size_pu[points] > _IDLE_CURRENT_PU)]
    if not len(points):
        return 0.0
    shares = np.abs(readings.phasor_pu[points]) / fit.size_pu[points, None]
    is_present = np.isfinite(shares)
    count = np.maximum(is_present.sum(axis=1), 1)
    spread = np.nansum((shares - (np.nansum(shares, axis=1) / count)[:, None]) ** 2, axis=1)
    noise = np.nansum(readings.variance_pu[points], axis=1) / fit.size_pu[points] ** 2
    return float(np.sqrt(max(np.quantile((spread - noise) / count, 0.75), 0)))
