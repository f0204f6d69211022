"""A grid as a differential-algebraic equation of index 1: dx/dt = f(x, z), 0 = g(x, z).

A *point* is x followed by z. Units are rad, rad/s and per unit on the network's base.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from phasord.grid._network import Network
from phasord.grid.generators import Machines
from phasord.kernels._dae import BUS_SLOTS, MACHINE_SLOTS, MAGNITUDE, DaeArrays, evaluate
from phasord.kernels._dae_newton import advance
from phasord.kernels._jit import Floats, Ints

_MACHINE_SYMBOLS = ("delta", "omega", "eq1", "ed1", "psi_d", "psi_q", "efd", "pm")
_BUS_SYMBOLS = ("theta", "v", "load_p", "load_q")


class Diverged(ArithmeticError):
    """The network's equations have no solution near the point, or a covariance has broken down."""


class Linearisation(NamedTuple):
    """With A = df/dx, B = df/dz, E = dg/dx and F = dg/dz."""

    jacobian: Floats
    """[A B; E F]."""
    tangent: Floats
    """[I; -F^-1 E]: how a point moves with its states, if it keeps to g = 0."""

    @property
    def reduced_jacobian(self) -> Floats:
        """A - B F^-1 E."""
        return self.jacobian[: self.tangent.shape[1]] @ self.tangent


@dataclass(frozen=True, eq=False)
class GridModel:
    """The equations of one grid. Make one with `build_model`."""

    network: Network
    machines: Machines
    """Those that have equations, on the network's base."""
    equations: DaeArrays
    variable_slots: Ints
    start: Floats
    """The point that the model was initialised at."""

    @property
    def state_count(self) -> int:
        return self.equations.state_count

    @property
    def names(self) -> list[str]:
        """Of the variables: "delta:3-1" is generator 3-1's rotor angle, and "v:7" bus 7's voltage."""
        generators = [self.network.generator_names[at] for at in self.machines.generator_position]
        slots = [f"{symbol}:{name}" for name in generators for symbol in _MACHINE_SYMBOLS]
        slots += [f"{symbol}:{bus}" for bus in self.network.buses.number for symbol in _BUS_SYMBOLS]
        return [slots[slot] for slot in self.variable_slots]

    def by_slot(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of an array that has an entry per slot: a row per machine, and a row per bus."""
        split = MACHINE_SLOTS * len(self.machines)
        return values[:split].reshape(-1, MACHINE_SLOTS), values[split:].reshape(-1, BUS_SLOTS)

    def slots(self, point: Floats) -> Floats:
        """The point's variables, and the data that the model holds, in the order of the slots."""
        return np.where(self.equations.column >= 0, point[self.equations.column], self.equations.held)

    def with_loads_scaled(self, factor: float) -> Self:
        return replace(self, equations=self.equations._replace(load=self.equations.load * factor))

    def residuals(self, point: Floats) -> Floats:
        """f followed by g."""
        values = np.zeros(len(self.start))
        evaluate(self.equations, self.as_points(point)[0], values, np.empty((0, 0)))
        return values

    def linearise(self, point: Floats) -> Linearisation:
        size, states = len(self.start), self.state_count
        jacobian = np.zeros((size, size))
        evaluate(self.equations, self.as_points(point)[0], np.zeros(size), jacobian)
        tangent = np.eye(size, states)
        try:
            tangent[states:] = -np.linalg.solve(jacobian[states:, states:], jacobian[states:, :states])
        except np.linalg.LinAlgError as error:
            raise Diverged("the network's equations are singular at this point") from error
        return Linearisation(jacobian, tangent)

    def project(self, points: Floats) -> Floats:
        """Solve g = 0 for z, at one point or at each row. The z given chooses among the solutions."""
        return self._advance(points, 0.0, 1)

    def integrate(self, points: Floats, duration_s: float, longest_step_s: float = 0.02) -> Floats:
        """Where points that satisfy g = 0 are after `duration_s`, by the implicit trapezoidal rule."""
        steps = max(1, math.ceil(duration_s / longest_step_s - 1e-3))
        return self._advance(points, duration_s / steps, steps)

    def equilibrium(self, near: Floats) -> Floats:
        """Solve f = g = 0. Least squares copes with the common angle, which no equation fixes."""
        point = np.array(near, np.float64)
        for _ in range(50):
            residuals = self.residuals(point)
            if np.abs(residuals).max() < 1e-10:
                return point
            step = np.linalg.lstsq(self.linearise(point).jacobian, residuals)[0]
            point -= step / max(1.0, np.abs(step).max() / 0.2)
        raise Diverged("there is no equilibrium near this point")

    def as_points(self, points: Floats) -> Floats:
        """A copy with a row per point, checked: the kernels do not check bounds."""
        rows = np.array(points, np.float64, order="C", ndmin=2)
        if rows.shape[1:] != self.start.shape or not len(rows):
            raise ValueError(
                f"a point of this model has {len(self.start)} values, not shape {rows.shape[1:]}"
            )
        return rows

    @cached_property
    def _magnitudes(self) -> Ints:
        columns = self.by_slot(self.equations.column)[1][:, MAGNITUDE]
        return np.asarray(columns[columns >= 0])

    def _advance(self, points: Floats, step_s: float, steps: int) -> Floats:
        moved = self.as_points(points)
        # A voltage of zero balances the power of any impedance, so Newton's method can be drawn to it.
        if not advance(self.equations, moved, step_s, steps) or np.any(moved[:, self._magnitudes] < 1e-8):
            raise Diverged(
                "the network's equations have no solution near this point, as in a voltage collapse"
            )
        return moved.reshape(np.shape(points))
