"""A window of PMU data as one linear least-squares problem, with the instruments' steady errors.

Each channel gives K *components*: combinations of the window's blocks that keep its mean and its main
variations. Each component has its own state. A channel's steady error e is one unknown complex number
for all of them, so its readings z have the covariance

    noise^2 I + steady^2 (z z^H + d d^H + c c^H)

in each part, where d and c are the shapes that the error's slope and curvature against the load would have.
Its rows are weighted by an inverse square root of that. Averaging therefore sharpens what the variations say,
and never takes the mean below the instrument's class.

The unknowns are complex, and so are the file's `deviations`: one of each branch's impedance, which has the
larger of the sigmas of R and X in both parts, one of its charging and one of its tap.

The hypotheses after the parameters are that a row's gain and phase are wrong, or that a zero injection has an
admittance behind it; and then that a bus whose injection is metered has one, which is a shunt.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from phasord.grid._core.deviations import deviation_sigmas, hidden_load_pu, plan_with_deviations
from phasord.grid._core.meters import Meters
from phasord.grid._core.projection import Elimination, Projection
from phasord.grid._core.rows import Rows, auditable
from phasord.grid._core.uncertainty import LEAST_ERROR, UNREPORTED_CLOCK_RAD, ModelError
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

# A row never counts as more exact than this error of voltage would make it. It bounds the condition number.
_FINEST_VOLTAGE_PU = 2e-7
_HIDDEN_LOAD_VARIATION = 0.1
"""Of a hidden load's size: how much of it may be in each component after the mean."""
_EXACT_SHARE = 0.01
"""Of a hidden load's size: what a zero injection is allowed in an exact file."""
_NO_ROWS = np.zeros(0, np.int64)


class Components(NamedTuple):
    readings_pu: Complexes
    """Shape (rows, components)."""
    drift_pu: Complexes
    """Shape (rows, components, shapes)."""
    noise_pu: Floats
    """Per row: the standard deviation of either part of each component."""
    rounding_pu: Floats
    """Per row: likewise, of what no averaging removes."""
    size_pu: Floats
    """Per row: the mean size of its reading."""

    def select(self, which: Bools) -> "Components":
        return Components._make(column[which] for column in self)


class WindowModel:
    tolerance = 0.02

    def __init__(
        self, network: Network, meters: Meters, components: Components, model_error: ModelError
    ) -> None:
        self.network, self.meters, self.components = network, meters, components
        self.model_error: ModelError | None = model_error
        self.rows = Rows(network, meters)
        count, self.width = components.readings_pu.shape
        self._stacked = np.arange(count * self.width).reshape(count, self.width)
        self._eliminations: dict[bool, Elimination] = {}
        self.hypothesis_rows: Ints = np.append(
            np.arange(count), np.flatnonzero(meters.is_injection & ~meters.is_zero_injection)
        )
        """The row of each hypothesis after the parameters."""
        self.allowed = np.append(auditable(network), np.ones(len(self.hypothesis_rows), np.bool_))
        self.is_complex = np.arange(len(self.allowed)) >= len(self.allowed) - len(self.hypothesis_rows)
        self.weigh(1.0, np.zeros((len(network.buses), self.width), np.complex128))

    def weigh(self, noise_scale: Floats | float, voltage_pu: Complexes) -> None:
        """Take the noise as so many times the stated one. An admittance draws in the shape of `voltage_pu`."""
        meters, (readings_pu, drift_pu, noise_pu, rounding_pu, size_pu) = self.meters, self.components
        phasors = self.rows.phasors(self.network)
        finest = _FINEST_VOLTAGE_PU * np.maximum.reduceat(np.abs(phasors.data), phasors.indptr[:-1])
        hidden_pu = hidden_load_pu(self.network) * (1.0 if any(self.model_error or ()) else _EXACT_SHARE)
        is_zero = meters.is_zero_injection
        noise = np.hypot(
            np.where(is_zero, _HIDDEN_LOAD_VARIATION * hidden_pu, noise_scale * noise_pu),
            np.hypot(finest, rounding_pu),
        )
        shapes = np.concatenate([readings_pu[:, :, None], drift_pu], axis=2)
        shapes[is_zero, 0, 0] = 1.0
        own = meters.errors.steady_sigma(size_pu)
        steady = np.hypot(np.hypot(own, np.minimum(own, UNREPORTED_CLOCK_RAD)), LEAST_ERROR)
        self._whitener = _whitener(noise, shapes, np.where(is_zero, hidden_pu, steady))
        rows = self.hypothesis_rows
        is_admittance = is_zero[rows] | (np.arange(len(rows)) >= len(meters))
        effects = np.where(is_admittance[:, None], voltage_pu[meters.bus_position[rows]], readings_pu[rows])
        values = np.einsum("rij,rj->ri", self._whitener[rows], effects)
        self.meter_columns = sparse.csc_array(
            (values.ravel(), self._stacked[rows].ravel(), self.width * np.arange(len(rows) + 1)),
            (self._stacked.size, len(rows)),
        )

    def whiten(self, readings_pu: Complexes) -> Complexes:
        return np.asarray(np.einsum("rij,rj->ri", self._whitener, readings_pu)).ravel()

    def linearise(
        self, network: Network, voltage_pu: Complexes, padded: bool
    ) -> tuple[Projection, Complexes]:
        """`voltage_pu` has the shape (buses, components)."""
        if padded not in self._eliminations:
            self._eliminations[padded] = plan_with_deviations(
                network, self.rows, self.width, 3, padded=padded
            )
        phasors = self.rows.phasors(network)
        blocks = phasors.data[:, None, None] * np.repeat(self._whitener, np.diff(phasors.indptr), axis=0)
        shape = self._stacked.size, voltage_pu.size
        jacobian = sparse.bsr_array((blocks, phasors.indices, phasors.indptr), shape).tocsr()
        sigmas = self.prior_sigmas(network)[1:, self.rows.entry_branches, None]
        deviations = self._columns(sigmas * self.rows.derivatives(network, voltage_pu)[1:])
        projection = Projection(jacobian, _NO_ROWS, self._eliminations[padded], deviations)
        return projection, self.whiten(self.components.readings_pu - phasors @ voltage_pu)

    def prior_sigmas(self, network: Network) -> Floats:
        sigmas = deviation_sigmas(network, self.model_error or ModelError(0, 0, 0, 0))
        sigmas[:2] = sigmas[:2].max(axis=0)
        return sigmas

    def parameter_columns(self, network: Network, voltage_pu: Complexes) -> sparse.csc_array:
        return self._columns(self.rows.derivatives(network, voltage_pu))

    def advance(self, voltage_pu: Complexes, step: Complexes) -> Complexes:
        return voltage_pu + step.reshape(voltage_pu.shape)

    def _columns(self, derivatives: Complexes) -> sparse.csc_array:
        rows = self.rows.entry_rows
        changes = np.einsum("eij,pej->pei", self._whitener[rows], derivatives)
        return self.rows.columns(changes, self._stacked[rows], self._stacked.size)


def _whitener(noise_pu: Floats, shapes_pu: Complexes, steady: Floats) -> Complexes:
    """For each row, W such that W^H W is the inverse of its covariance."""
    relative = shapes_pu * (steady / noise_pu)[:, None, None]
    covariance = np.eye(shapes_pu.shape[1]) + relative @ relative.conj().transpose(0, 2, 1)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)) / noise_pu[:, None, None])
