"""One run of the nonlinear solver on a scan of SCADA, the mean of the latest phasors, and what must be assumed.

Every branch's R, X, B and tap is an unknown too, with the file's error as its prior. With the file taken as
exact, sound meters are thrown out and the sigmas are several times too small.

Each Gauss-Newton step also sizes what nobody knows beforehand, by MacKay's fixed point: the file's error, and
the spread of the assumed injections. Once the steps are short, the rows and branches are judged by their
normalised residuals. Those that are the worst within two branches are dealt with together: a row is left
out, and a branch is freed of its prior. A row that fits again comes back. A phasor can be left out only where
real meters alone contradict it, and then only from this fit.
"""

from typing import NamedTuple, Self

import numpy as np

from phasord.grid._core.meters import Quantity
from phasord.grid._core.projection import Projection
from phasord.grid._core.rows import impedance_pu
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._hybrid.assumptions import FILE_SPREAD
from phasord.grid._hybrid.scan import (
    Anchor,
    Basis,
    BranchChanges,
    Carried,
    Convention,
    Draws,
    HeldInjections,
    ScadaReadings,
    Scan,
)
from phasord.grid._hybrid.scan_model import LEFT_OUT_FACTOR, SCALE_SIGMAS, ScanModel, expected_readings
from phasord.grid._network import Network
from phasord.grid._topology import around
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

BAD_SCORE = 4.0
_GOOD_AGAIN_SCORE = 3.0
_FREED_SCORE, _FREED_HANDICAP = 5.0, 0.9
"""Where a bad meter explains the residuals as well as a wrong branch does, the meter is the likelier."""
_DRAWS, _DRAWN_BUSES = (12, 32), 4000
"""A small grid can afford more draws, and needs them, as its margin hangs on a few loads."""
_MOST_STEPS = 40
_LAST_JUDGED_STEP = 34
_SHORT_STEP_PU, _SETTLED_STEP_PU = 0.02, 3e-4
_SEEN_SIGMA_PU = 0.03
"""A bus that the meters alone fix this well rests on them."""
_CRITICAL_SHARE = 1e-4
_WIDENINGS, _ERROR_SCALES = (0.5, 4.0), (0.3, 4.0)
_PRIOR_WEIGHT = 3.0
"""The ordinary sizes count as much as this many redundant readings."""
_SETTLED_FACTOR = 1.15


class _Judged(NamedTuple):
    """What one linearisation leaves unexplained."""

    residuals: Floats
    """Per row, in sigmas, as are the next two."""
    redundancy: Floats
    scores: Floats
    deviations: Floats
    """Shape (4, branches), in sigmas of their priors."""
    determined: Floats
    """The share of each deviation that the rows determine."""


class ScanFit:
    anchor: Anchor
    """Once `run` has converged."""

    def __init__(self, scan: Scan, scada: ScadaReadings, conventions: tuple[Convention, ...] = ()) -> None:
        self._scan, self._conventions = scan, conventions
        self._may_free = True
        self._error_scale = scan.carried.error_scale if scan.carried else 1.0
        self.model = ScanModel(scan, scada, self._model_error())
        self._is_seen: Bools = np.ones(len(scan.network.buses), np.bool_)

    def run(self, start_pu: Complexes) -> Self | None:
        model, meters = self.model, self.model.meters
        start_pu = np.where(start_pu == 0, 1, start_pu)
        is_angle = meters.quantity == Quantity.VA
        if not is_angle.any():
            return None
        angles = model.snapshots.value_pu[0, is_angle]
        turn = np.vdot(start_pu[meters.bus_position[is_angle]], np.exp(1j * angles))
        voltage_pu = start_pu[None] * np.exp(1j * np.angle(turn))
        self._silence_needless(voltage_pu)
        model.reload()
        for count in range(_MOST_STEPS):
            projection, residual = model.linearise(model.network, voltage_pu, False)
            residual, scale_columns, scale_covariance = self._move_scales(projection, residual)
            step = projection.step(residual)
            if not np.isfinite(length := np.abs(step).max()):
                return None
            voltage_pu = model.advance(voltage_pu, step)
            if count == _MOST_STEPS // 2 and model.is_freed.any() and length > _SETTLED_STEP_PU:
                # A branch far from its file is beyond what the rows' derivatives can follow. Its meters go instead.
                model.is_freed[:] = self._may_free = False
                model.reload()
                continue
            if length < _SHORT_STEP_PU:
                judged = self._judge(projection, residual)
                has_changed = count < _LAST_JUDGED_STEP and (self._sort_out(judged) | self._resize(judged))
                if (length < _SETTLED_STEP_PU and not has_changed) or count == _MOST_STEPS - 1:
                    spread = scale_columns @ np.linalg.cholesky(scale_covariance)
                    self.anchor = self._conclude(voltage_pu[0], projection, judged, spread)
                    return self
            model.reload()
        return None

    def cost(self) -> float:
        """The objective, and a price for all that had to be set aside to reach it."""
        model = self.model
        return float(
            self.anchor.objective + BAD_SCORE**2 * model.is_out.sum() + _FREED_SCORE**2 * model.is_freed.sum()
        )

    def is_strained_at(self, branch: int) -> bool:
        """Whether more was set aside at the branch's ends than a bad meter or two would account for."""
        model, branches = self.model, self.model.network.branches
        ends = branches.from_position[branch], branches.to_position[branch]
        freed_ends = branches.from_position[model.is_freed], branches.to_position[model.is_freed]
        left_out = np.isin(model.meters.bus_position[model.is_out], ends)
        return bool(left_out.sum() > 2 or np.isin(freed_ends, ends).any())

    def _model_error(self) -> ModelError:
        return self._scan.model_error or ModelError(*(self._error_scale * size for size in ModelError()))

    def _silence_needless(self, voltage_pu: Complexes) -> None:
        """Find the buses that the meters fix alone. An assumption stays only where it bears on another."""
        model = self.model
        if not len(model.assumptions.meters):
            return
        model.is_silent[model.assumed] = True
        model.reload()
        variance = model.linearise(model.network, voltage_pu, False)[0].variances().reshape(-1, 2).sum(axis=1)
        self._is_seen = (variance > 0) & (variance < _SEEN_SIGMA_PU**2)
        is_needed = around(model.network, np.flatnonzero(~self._is_seen & model.energised), 1)
        model.is_silent[model.assumed] = ~is_needed[model.assumptions.meters.bus_position]

    def _move_scales(self, projection: Projection, residual: Floats) -> tuple[Floats, Floats, Floats]:
        """Take the best step in the scales. Returns the residuals then, and the scales' columns and covariance."""
        model, count = self.model, len(self.model.meters)
        columns = np.zeros((len(residual), len(SCALE_SIGMAS)))
        columns[:count] = (model.by_scale * model.row_weights[0, :count] * ~model.is_silent).T
        unexplained = np.array(
            [projection.remainder(column) if column.any() else column for column in columns.T]
        )
        covariance = np.linalg.inv(unexplained @ columns + np.diag(SCALE_SIGMAS**-2))
        change = -covariance @ (unexplained @ residual + model.scales / SCALE_SIGMAS**2)
        model.scales = model.scales + change
        return residual + columns @ change, columns, (covariance + covariance.T) / 2

    def _judge(self, projection: Projection, residual: Floats) -> _Judged:
        model, count = self.model, len(self.model.meters)
        residuals = projection.remainder(residual)[:count]
        redundancy = projection.redundancies()[:count]
        is_judged = (model.row_weights[0, :count] > 0) & ~model.is_silent
        scores = np.where(redundancy > _CRITICAL_SHARE, residuals / np.sqrt(redundancy), 0)
        # A row that is out differs from what the others expect by its own error and by theirs.
        apart = LEFT_OUT_FACTOR * residuals / np.sqrt(1 + LEFT_OUT_FACTOR**2 * np.abs(1 - redundancy))
        scores = np.where(is_judged, np.where(model.is_out, apart, scores), 0)
        deviations, variances = (values.reshape(4, -1) for values in projection.deviations(residual))
        return _Judged(residuals, redundancy * is_judged, scores, deviations, np.maximum(1 - variances, 0))

    def _sort_out(self, judged: _Judged) -> bool:
        model, network = self.model, self.model.network
        bus, sizes = model.meters.bus_position, np.abs(judged.scores)
        is_back = model.is_out & (sizes < _GOOD_AGAIN_SCORE)
        is_back[model.phasors] = is_back[model.idle] = is_back[model.assumed] = False
        is_assuming = ~model.is_silent[model.assumed]
        near_assumed = around(network, bus[model.assumed][is_assuming], 2)
        row_scores = np.where(model.is_out | (sizes < BAD_SCORE), 0, sizes)
        row_scores[model.phasors] *= ~near_assumed[bus[model.phasors]] & (len(model.scada_points) > 0)
        of_parameters = np.abs(judged.deviations) / np.sqrt(np.maximum(judged.determined, _CRITICAL_SHARE))
        branch_scores = of_parameters[[0, 1, 3]].max(axis=0)
        is_checked = (
            self._is_seen[network.branches.from_position] & self._is_seen[network.branches.to_position]
        )
        branch_scores[model.is_freed | ~is_checked | (branch_scores < _FREED_SCORE)] = 0
        is_bad, is_wrong = _worst_nearby(
            network, bus, row_scores, _FREED_HANDICAP * self._may_free * branch_scores
        )
        is_bad[model.phasors] = np.tile(is_bad[model.phasors].reshape(2, -1).any(axis=0), 2)
        model.is_out = (model.is_out & ~is_back) | is_bad
        model.is_freed |= is_wrong
        return bool(is_back.any() or is_bad.any() or is_wrong.any())

    def _resize(self, judged: _Judged) -> bool:
        """Gross errors are capped, so that those which are yet to be found do not widen everything."""
        model = self.model
        redundancy = (judged.redundancy * ~model.is_out)[model.assumed]
        widening = _better_scale(model.widening, judged.residuals[model.assumed], redundancy, _WIDENINGS)
        scale = self._error_scale
        if self._scan.model_error is None:
            scale = _better_scale(
                scale, judged.deviations, judged.determined * ~model.is_freed, _ERROR_SCALES
            )
        has_changed = (widening, scale) != (model.widening, self._error_scale)
        model.widening, self._error_scale = widening, scale
        model.model_error = self._model_error()
        return has_changed

    def _conclude(
        self, voltage_pu: Complexes, projection: Projection, judged: _Judged, spread: Floats
    ) -> Anchor:
        """`spread` says how the weighted readings move with one sigma of each scale."""
        scan, model, network = self._scan, self.model, self.model.network
        voltage_pu = np.where(model.energised, voltage_pu, 0)
        priors = model.prior_sigmas(network)
        changes = BranchChanges.of(network, judged.deviations * priors)
        fitted = changes.applied_to(network)
        variance = projection.variances() + sum(projection.step(column) ** 2 for column in spread.T)
        is_known = model.energised & self._has_angle()
        variance_pu = np.where(
            is_known, np.abs(voltage_pu) ** 2 * variance.reshape(-1, 2).sum(axis=1), np.nan
        )
        draws = _draw(projection, spread, voltage_pu, priors)
        current_pu = _series_currents(fitted, voltage_pu)
        scores, left_out = np.full(len(scan.scada.value_pu), np.nan), np.zeros(len(scan.scada.value_pu), bool)
        scores[model.scada_points], left_out[model.scada_points] = (
            judged.scores[model.scada],
            model.is_out[model.scada],
        )
        disputed = np.zeros(len(scan.phasor_pu), np.bool_)
        disputed[model.phasor_points] = model.is_out[: len(model.phasor_points)]
        is_used = ~(model.is_out | model.is_silent)
        return Anchor(
            time_ns=scan.time_ns,
            voltage_pu=voltage_pu,
            variance_pu=variance_pu,
            basis=np.where(is_known, self._basis(), Basis.NONE),
            series_current_pu=current_pu,
            current_variance_pu=_current_variances(fitted, voltage_pu, current_pu, draws),
            changes=changes,
            phasor_pu=scan.phasor_pu,
            disputed=disputed,
            expected_pu=expected_readings(fitted, scan.scada, voltage_pu),
            scores=scores,
            conventions=self._conventions,
            assumed_spread=FILE_SPREAD * model.widening,
            objective=float(np.sum(judged.residuals[is_used] ** 2)),
            degrees_of_freedom=round(float(judged.redundancy[is_used].sum())),
            draws=draws,
            carried=Carried(
                voltage_pu, left_out, self._held(fitted, voltage_pu), self._error_scale, np.zeros(0, np.int64)
            ),
        )

    def _has_angle(self) -> Bools:
        islands, meters = self.model.network.islands(), self.model.meters
        return np.isin(islands, islands[meters.bus_position[meters.quantity == Quantity.VA]])

    def _basis(self) -> Ints:
        """An unseen bus rests on SCADA still if all that is assumed around it was last read by SCADA."""
        model = self.model
        at = model.assumptions.meters.bus_position[~model.is_silent[model.assumed]]
        is_held = model.assumptions.is_held
        near_file = around(model.network, at[~is_held[at]], 1)
        has_scada = len(model.scada_points) > 0 or is_held.any()
        return np.where(has_scada & (self._is_seen | (is_held & ~near_file)), Basis.SCADA, Basis.ASSUMED)

    def _held(self, fitted: Network, voltage_pu: Complexes) -> HeldInjections:
        scan, model = self._scan, self.model
        is_read = ~around(fitted, np.flatnonzero(~self._is_seen & model.energised), 1) & model.energised
        is_read &= len(model.scada_points) > 0
        power_pu = voltage_pu * (fitted.bus_admittance() @ voltage_pu).conj()
        now = HeldInjections(power_pu, np.abs(voltage_pu), np.full(len(is_read), scan.time_ns) * is_read)
        if scan.carried is None:
            return now
        return HeldInjections(
            *(np.where(is_read, *pair) for pair in zip(now, scan.carried.held, strict=True))
        )


def _worst_nearby(network: Network, bus: Ints, of_rows: Floats, of_branches: Floats) -> tuple[Bools, Bools]:
    """The rows and branches whose score is above 0, and the highest within two branches."""
    start, end = network.branches.from_position, network.branches.to_position
    # Rows that only check each other tie. Just one of them may go.
    scores = np.append(of_rows, of_branches)
    ranks = np.where(scores > 0, np.argsort(np.argsort(scores, kind="stable")) + 1, 0)
    of_rows, of_branches = np.split(ranks, [len(bus)])
    highest = np.zeros(len(network.buses), np.int64)
    for places, values in ((bus, of_rows), (start, of_branches), (end, of_branches)):
        np.maximum.at(highest, places, values)
    for _ in range(2):
        np.maximum.at(highest, np.append(start, end), highest[np.append(end, start)])
    return (of_rows > 0) & (of_rows == highest[bus]), (of_branches > 0) & (
        of_branches == np.maximum(highest[start], highest[end])
    )


def _better_scale(scale: float, residuals: Floats, shares: Floats, limits: tuple[float, float]) -> float:
    """Each residual's square should be its share. The scale stays as it is unless it is clearly off."""
    squares = np.minimum(residuals**2, _GOOD_AGAIN_SCORE**2 * shares).sum()
    better = np.clip(np.sqrt((scale**2 * squares + _PRIOR_WEIGHT) / (shares.sum() + _PRIOR_WEIGHT)), *limits)
    return float(better) if max(better / scale, scale / better) > _SETTLED_FACTOR else scale


def _draw(projection: Projection, spread: Floats, voltage_pu: Complexes, priors: Floats) -> Draws:
    random, count = np.random.default_rng(0), int(np.clip(_DRAWN_BUSES // len(voltage_pu), *_DRAWS))
    pairs = [
        projection.draw(random, spread @ random.standard_normal(len(SCALE_SIGMAS))) for _ in range(count)
    ]
    steps, deviations = (np.array(part) for part in zip(*pairs, strict=True))
    return Draws(
        (voltage_pu * (steps[:, 1::2] + 1j * steps[:, ::2])).astype(np.complex64),
        (deviations.reshape(count, *priors.shape) * priors).astype(np.float32),
    )


def _series_currents(network: Network, voltage_pu: Complexes) -> Complexes:
    branches = network.branches
    behind_tap = voltage_pu[..., branches.from_position] / (branches.tap * np.exp(1j * branches.shift_rad))
    return np.asarray(
        branches.in_service * (behind_tap - voltage_pu[..., branches.to_position]) / impedance_pu(network)
    )


def _current_variances(
    network: Network, voltage_pu: Complexes, current_pu: Complexes, draws: Draws
) -> Floats:
    resistance, reactance, _, tap = np.moveaxis(draws.parameters, 1, 0)
    branches = network.branches
    by_tap = tap * voltage_pu[branches.from_position] / (branches.tap**2 * np.exp(1j * branches.shift_rad))
    by_branch = ((resistance + 1j * reactance) * current_pu + by_tap) / impedance_pu(network)
    errors = _series_currents(network, draws.voltage_pu) - branches.in_service * by_branch
    return np.asarray(np.mean(np.abs(errors) ** 2, axis=0))
