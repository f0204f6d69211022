"""A window of PMU data as one linear least-squares problem, with the instruments' steady errors.

Each channel gives K *components*: combinations of the window's blocks that keep its mean and its main
variations. Each component has its own state. A channel's steady error e is one unknown complex number
for all of them, so its readings z have the covariance

    noise^2 I + steady^2 (z z^H + d d^H)

in each part, where d is the shape that the error's drift with the load would have. Its rows are weighted
by an inverse square root of that. Averaging therefore sharpens what the variations say, and never takes
the mean below the instrument's class. The hypotheses after the parameters are that a row's gain and
phase are wrong, or that a zero injection is not zero.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from phasord.grid._core.meters import Meters
from phasord.grid._core.projection import Elimination, Projection, plan_elimination
from phasord.grid._core.rows import Rows, auditable
from phasord.grid._core.uncertainty import LEAST_ERROR
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats

# A row never counts as more exact than this error of voltage would make it. It bounds the condition number.
_FINEST_VOLTAGE_PU = 2e-7
_CONSTRAINT_SIGMA_PU = 1e-3


class Components(NamedTuple):
    readings_pu: Complexes
    """Shape (rows, components)."""
    drift_pu: Complexes
    noise_pu: Floats
    """Per row: the standard deviation of either part of each component."""

    def select(self, which: Bools) -> "Components":
        return Components(self.readings_pu[which], self.drift_pu[which], self.noise_pu[which])


class WindowModel:
    tolerance = 0.02

    def __init__(self, network: Network, meters: Meters, components: Components) -> None:
        readings_pu, drift_pu, noise_pu = components
        self.network = network
        self.meters = meters
        self.rows = Rows(network, meters)
        self._readings = readings_pu
        count, self.width = readings_pu.shape
        self._stacked = np.arange(count * self.width).reshape(count, self.width)
        self._eliminations: dict[bool, Elimination] = {}
        phasors = self.rows.phasors(network)
        finest = _FINEST_VOLTAGE_PU * np.maximum.reduceat(np.abs(phasors.data), phasors.indptr[:-1])
        noise = np.where(
            meters.is_zero_injection, _CONSTRAINT_SIGMA_PU + 100 * finest, np.hypot(noise_pu, finest)
        )
        steady = np.hypot(meters.errors.steady_sigma(), LEAST_ERROR) * ~meters.is_zero_injection
        self._whitener = _whitener(noise, np.stack([readings_pu, drift_pu], axis=2), steady)
        steady_shape = np.where(meters.is_zero_injection[:, None], np.eye(1, self.width), readings_pu)
        self.meter_columns = sparse.csc_array(
            (self.whiten(steady_shape), self._stacked.ravel(), self.width * np.arange(count + 1)),
            (self._stacked.size, count),
        )
        self.allowed = np.append(auditable(network), np.ones(count, np.bool_))
        self.is_complex = np.arange(len(self.allowed)) >= len(self.allowed) - count

    def whiten(self, readings_pu: Complexes) -> Complexes:
        return np.asarray(np.einsum("rij,rj->ri", self._whitener, readings_pu)).ravel()

    def linearise(
        self, network: Network, voltage_pu: Complexes, padded: bool
    ) -> tuple[Projection, Complexes]:
        """`voltage_pu` has the shape (buses, components)."""
        if padded not in self._eliminations:
            held = np.flatnonzero(self.meters.is_zero_injection)
            self._eliminations[padded] = plan_elimination(network, self.rows, held, self.width, padded=padded)
        phasors = self.rows.phasors(network)
        blocks = phasors.data[:, None, None] * np.repeat(self._whitener, np.diff(phasors.indptr), axis=0)
        shape = self._stacked.size, voltage_pu.size
        jacobian = sparse.bsr_array((blocks, phasors.indices, phasors.indptr), shape).tocsr()
        projection = Projection(
            jacobian, self._stacked[self.meters.is_zero_injection].ravel(), self._eliminations[padded]
        )
        return projection, self.whiten(self._readings - phasors @ voltage_pu)

    def parameter_columns(self, network: Network, voltage_pu: Complexes) -> sparse.csc_array:
        rows = self.rows.entry_rows
        changes = np.einsum("eij,pej->pei", self._whitener[rows], self.rows.derivatives(network, voltage_pu))
        return self.rows.columns(changes, self._stacked[rows], self._stacked.size)

    def advance(self, voltage_pu: Complexes, step: Complexes) -> Complexes:
        return voltage_pu + step.reshape(voltage_pu.shape)


def _whitener(noise_pu: Floats, shapes_pu: Complexes, steady: Floats) -> Complexes:
    """For each row, W such that W^H W is the inverse of its covariance."""
    relative = shapes_pu * (steady / noise_pu)[:, None, None]
    covariance = np.eye(shapes_pu.shape[1]) + relative @ relative.conj().transpose(0, 2, 1)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)) / noise_pu[:, None, None])
