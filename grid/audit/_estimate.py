"""The state of each snapshot, by weighted least squares with exact zero injections."""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from phasord.grid._core.constrained import refine, start_at
from phasord.grid._core.projection import Projection
from phasord.grid._core.snapshot_model import SnapshotModel
from phasord.grid._core.snapshots import Snapshots
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._input.errors import InputError, Problems
from phasord.grid._network import Network
from phasord.grid._wording import listed
from phasord.grid.audit._scores import CRITICAL_SHARE
from phasord.kernels._jit import Bools, Complexes, Floats

MAX_STATES = 200_000
"""Snapshots times buses."""
_BUSES_NAMED = 30


@dataclass(frozen=True, eq=False)
class SnapshotEstimate:
    """One snapshot's state. If it has not converged, all but `residuals` is NaN."""

    snapshot: str
    converged: bool
    iterations: int
    voltage_pu: Complexes
    """NaN at dead buses."""
    objective: float
    degrees_of_freedom: int
    residuals: Floats
    """Per meter: its reading less the fitted one, in sigmas."""
    _model: SnapshotModel = field(repr=False)

    @property
    def sigma_pu(self) -> Floats:
        """The expected RMS size of each voltage's complex error."""
        return self._spreads[0]

    @property
    def normalised_residuals(self) -> Floats:
        """Per meter; NaN for one that is critical, so that no error of its own could show."""
        return self.residuals / self._spreads[1]

    @property
    def probability(self) -> float:
        """The chi-square test: how often sound meters and a sound model would fit this badly."""
        return float(chdtrc(self.degrees_of_freedom, self.objective)) if self.degrees_of_freedom else np.nan

    def withheld(self) -> "SnapshotEstimate":
        """As if it had not converged."""
        return replace(self, converged=False, voltage_pu=self.voltage_pu * np.nan, objective=np.nan)

    @cached_property
    def _spreads(self) -> tuple[Floats, Floats]:
        """Of the voltages and of the residuals. They cost as much as the state, so they wait to be asked for."""
        if not self.converged:
            return np.abs(self.voltage_pu), self.residuals * np.nan
        model = self._model
        projection, _ = model.linearise(model.network, np.nan_to_num(self.voltage_pu, nan=1.0)[None], False)
        unexplained, whole = projection.unexplained(model.meter_columns[:, : len(self.residuals)])
        share = np.where(unexplained > CRITICAL_SHARE * whole, unexplained, np.nan) / np.where(
            whole > 0, whole, 1
        )
        variances = projection.variances().reshape(-1, 2).sum(axis=1)
        return np.abs(self.voltage_pu) * np.sqrt(variances), np.sqrt(share)


def estimate_states(
    network: Network,
    snapshots: Snapshots,
    zero_injection: Bools | None = None,
    model_error: ModelError | None = None,
) -> list[SnapshotEstimate]:
    """Estimate each snapshot from a flat start. Raises `InputError` if one leaves buses unobservable.

    `zero_injection` marks buses; by default, those with no load and no generator. By default the network
    is taken as exact; with a `model_error`, every parameter and zero injection may be a little wrong.
    """
    if len(snapshots) * len(network.buses) > MAX_STATES:
        raise InputError(
            f"{len(snapshots):,} snapshots of {len(network.buses):,} buses pass the limit of "
            f"{MAX_STATES:,} states; use fewer snapshots"
        )
    problems = Problems()
    model = SnapshotModel(network, snapshots.select([0]), zero_injection, model_error)
    estimates = []
    for position in range(len(snapshots)):
        if position:
            model = copy(model)
            model.load(snapshots.select([position]))
        with problems.gathering(), np.errstate(all="ignore"):  # a diverging iteration overflows
            estimates.append(_estimate(model))
    problems.raise_any()
    return estimates


def _estimate(model: SnapshotModel) -> SnapshotEstimate:
    flat = model.flat_start()
    projection, residual = model.linearise(model.network, flat, False)
    _require_observable(model, projection)
    first = model.advance(flat, projection.step(residual))
    fit = refine(model, start_at(model, first))
    fit = fit._replace(iterations=fit.iterations + 1)
    stored = model.network.buses.voltage_pu
    if not fit.converged and (np.abs(stored) > 0.1).all():
        turn = np.exp(1j * np.angle(np.vdot(stored, flat[0])))
        retry = refine(model, start_at(model, stored[None] * turn))
        fit = retry if retry.converged else fit
    residuals = (
        model.weighted_residuals(fit.voltage_pu)[0]
        if fit.converged
        else _clues(model, flat, first, fit.voltage_pu)
    )
    return SnapshotEstimate(
        model.snapshots.names[0],
        fit.converged,
        fit.iterations,
        np.where(model.energised & fit.converged, fit.voltage_pu[0], complex(np.nan, np.nan)),
        _objective(model, fit.voltage_pu, residuals) if fit.converged else np.nan,
        model.degrees_of_freedom(),
        residuals,
        model,
    )


def _objective(model: SnapshotModel, voltage_pu: Complexes, residuals: Floats) -> float:
    if not model.model_error:
        return float(np.nansum(residuals**2))
    projection, residual = model.linearise(model.network, voltage_pu, False)
    return float(residual @ projection.remainder(residual))


def _require_observable(model: SnapshotModel, projection: Projection) -> None:
    blind = projection.undetermined().reshape(-1, 2).any(axis=1) & model.energised
    if not model.energised.any():
        raise InputError("the network has no generator, and no meter shows a voltage; add a `vm_pu` row")
    if blind.any():
        numbers = model.network.buses.number[blind].tolist()
        raise InputError(
            f"snapshot {model.snapshots.names[0]} does not determine the voltage at "
            f"{'bus' if len(numbers) == 1 else 'buses'} {listed(numbers, _BUSES_NAMED)}; "
            "measure P and Q of an injection or a flow there, or a voltage phasor"
        )


def _clues(model: SnapshotModel, *iterates_pu: Complexes) -> Floats:
    """The residuals of a failed estimate. Its last iterate may be far off, so take the one that fits best."""
    tried: list[Floats] = [model.weighted_residuals(voltage)[0] for voltage in iterates_pu]
    return min(tried, key=lambda sizes: np.nansum(np.abs(sizes)) if np.isfinite(sizes).any() else np.inf)
