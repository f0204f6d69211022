"""Gauss-Newton on the state, augmented by the errors that are under suspicion.

A *hypothesis* says that one thing is wrong, by an amount to be found: its *correction*. The first
are each branch's r, x, b and tap; those after them blame a meter. Each is a column of the weighted
Jacobian. A hypothesis on a phasor's gain has a complex correction, and so two real *directions*.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from phasord.grid._core.projection import Projection
from phasord.grid._core.rows import PARAMETERS, impedance_pu, parameter_values, with_parameters
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats
from phasord.kernels._ldl import Scalars

_MOST_IMPEDANCE_FACTOR = 300.0
_LEAST_IMPEDANCE_SHARE, _STIFFEST_PU = 1 / 30, 1e-3
"""What the meters say of a smaller impedance would be lost in the rounding of its admittance."""


class MeasurementModel(Protocol):
    """Measurements of a network, as the search for errors sees them."""

    network: Network
    model_error: ModelError | None
    """The prior on every parameter; see `deviations`. None takes the network as exact."""
    allowed: Bools
    """Per hypothesis."""
    is_complex: Bools
    meter_columns: sparse.csc_array
    tolerance: float
    """Converged means that a step moves no fitted reading by more sigmas than this."""

    def linearise(self, network: Network, voltage_pu: Complexes, padded: bool) -> tuple[Projection, Scalars]:
        """The factorised Jacobian and the weighted residuals."""

    def parameter_columns(self, network: Network, voltage_pu: Complexes) -> sparse.csc_array: ...

    def prior_sigmas(self, network: Network) -> Floats:
        """Shape (4, branches): what `model_error` comes to in this model."""

    def advance(self, voltage_pu: Complexes, step: Scalars) -> Complexes: ...


class Iterate(NamedTuple):
    voltage_pu: Complexes
    corrections: Scalars
    """Per hypothesis; zero for those that are not chosen."""
    converged: bool = False
    iterations: int = 0


def count_parameters(network: Network) -> int:
    return len(PARAMETERS) * len(network.branches)


def corrected(network: Network, corrections: Scalars) -> Network:
    changes = corrections[: count_parameters(network)].real
    return with_parameters(network, parameter_values(network).ravel() + changes) if changes.any() else network


def start_at(model: MeasurementModel, voltage_pu: Complexes) -> Iterate:
    return Iterate(voltage_pu, np.zeros(len(model.allowed), model.meter_columns.dtype))


def linearise(model: MeasurementModel, fit: Iterate, padded: bool = False) -> tuple[Projection, Scalars]:
    projection, residual = model.linearise(corrected(model.network, fit.corrections), fit.voltage_pu, padded)
    return projection, residual - model.meter_columns @ fit.corrections[count_parameters(model.network) :]


def hypothesis_columns(model: MeasurementModel, fit: Iterate) -> sparse.csc_array:
    parameters = model.parameter_columns(corrected(model.network, fit.corrections), fit.voltage_pu)
    return sparse.hstack([parameters, model.meter_columns], format="csc")


def directions(model: MeasurementModel, hypothesis: int) -> tuple[complex, ...]:
    return (1.0, 1j) if model.is_complex[hypothesis] else (1.0,)


def refine(
    model: MeasurementModel, fit: Iterate, chosen: Sequence[int] = (), most_iterations: int = 50
) -> Iterate:
    """Iterate from `fit`, with the corrections of the `chosen` hypotheses free."""
    for iteration in range(1, most_iterations + 1):
        projection, residual = linearise(model, fit)
        corrections, moved = fit.corrections, 0 * residual
        if chosen:
            columns = hypothesis_columns(model, fit)
            wanted = _correction_step(model, projection, residual, columns, chosen)
            corrections = corrections + _limited(model.network, corrections, wanted)
            moved = columns @ (corrections - fit.corrections)
        step = projection.step(residual - moved)
        largest = np.abs(projection.jacobian @ step + moved).max(initial=0.0)
        if not np.isfinite(largest):
            break
        fit = Iterate(
            model.advance(fit.voltage_pu, step), corrections, bool(largest < model.tolerance), iteration
        )
        if fit.converged:
            break
    return fit


def _correction_step(
    model: MeasurementModel,
    projection: Projection,
    residual: Scalars,
    columns: sparse.csc_array,
    chosen: Sequence[int],
) -> Scalars:
    """Solve (B^H S B) step = B^H S r: the augmented normal equations with the state eliminated."""
    free = [(hypothesis, turn) for hypothesis in chosen for turn in directions(model, hypothesis)]
    hypotheses, turns = map(np.array, zip(*free, strict=True))
    picked = (columns[:, hypotheses] @ sparse.diags_array(turns)).tocsc()
    adjoint = picked.conj().T
    information = np.array(
        [(adjoint @ projection.remainder(dense_column(picked, k))).real for k in range(len(free))]
    )
    pull = (adjoint @ projection.remainder(residual)).real
    step = np.zeros(columns.shape[1], residual.dtype)
    if np.isfinite(information).all() and np.isfinite(pull).all():
        scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-300))
        balanced = np.linalg.lstsq(information * scale * scale[:, None], pull * scale, rcond=1e-10)[0]
        np.add.at(step, hypotheses, balanced * scale * turns)
    return step


def dense_column(columns: sparse.csc_array, index: int) -> Scalars:
    entries = slice(columns.indptr[index], columns.indptr[index + 1])
    column = np.zeros(columns.shape[0], columns.dtype)
    np.add.at(column, columns.indices[entries], columns.data[entries])
    return column


def _limited(network: Network, corrections: Scalars, wanted: Scalars) -> Scalars:
    """No impedance changes more than fourfold in a step, so none reaches zero, where the model has a pole.

    One that should be zero stops just short of it; `Scores.rest` has the remainder of the way.
    """
    step = wanted.copy()
    changes = step[: count_parameters(network)].reshape(len(PARAMETERS), -1)
    present = corrected(network, corrections)
    impedance = impedance_pu(present)
    relative = (changes[0].real + 1j * changes[1].real) / impedance
    share = 1 / np.maximum(1.0, np.maximum(np.abs(relative) / 3, -relative.real / 0.75))
    factor = np.abs(impedance * (1 + share * relative) / impedance_pu(network))
    filed = np.abs(impedance_pu(network))
    least = np.maximum(_LEAST_IMPEDANCE_SHARE, np.minimum(_STIFFEST_PU / filed, 0.25))
    before = np.abs(impedance) / filed
    is_too_small = (factor < least) & (factor < before)
    share[is_too_small] *= np.maximum(before - least, 0)[is_too_small] / (before - factor)[is_too_small]
    changes[:2] *= share * (factor < _MOST_IMPEDANCE_FACTOR)
    tap, file_tap = present.branches.tap, network.branches.tap
    changes[3] = np.where(
        changes[3] == 0, 0, np.clip(tap + changes[3].real, file_tap / 2, file_tap * 2) - tap
    )
    return step
