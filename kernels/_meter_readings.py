"""What meters would read at a state, with the derivatives that the nonlinear estimator needs.

Every meter looks at one phasor u = sum(c_k V_k), a voltage or a current. Its reading h changes by
Re(g du), where g is its *sensitivity*:

    |u|                   g = conj(u) / |u|
    angle of u            g = -j / u
    Re(t u)               g = t              (one component of a phasor)
    Re(t conj(V_i) u)     g = t conj(V_i)    (P for t = 1, Q for t = j; V_i adds a term of its own)

The unknowns of bus k are its angle and its relative magnitude: dV_k = V_k (dm + j dtheta).
"""

import math

import numpy as np

from phasord.kernels._jit import Complexes, Floats, Ints, kernel
from phasord.kernels._scalars import wrapped

MAGNITUDE, ANGLE, COMPONENT, POWER = range(4)


@kernel
def linearise_readings(
    phasors: tuple[Ints, Ints, Complexes],
    own_bus: Ints,
    function: Ints,
    turn: Complexes,
    reading: Floats,
    weight: Floats,
    voltage: Complexes,
) -> tuple[Floats, Floats, Complexes]:
    """The Jacobian's values, the residuals and the sensitivities, each times its row's weight.

    `phasors` holds the c_k by rows. The other arrays, and the results, have the snapshots first.
    """
    starts, buses, coefficients = phasors
    snapshots, rows = reading.shape
    jacobian = np.zeros((snapshots, len(buses), 2))
    residual, sensitivity = np.zeros((snapshots, rows)), np.zeros((snapshots, rows), np.complex128)
    for snapshot in range(snapshots):
        for row in range(rows):
            u = 0j
            for entry in range(starts[row], starts[row + 1]):
                u += coefficients[entry] * voltage[snapshot, buses[entry]]
            kind, g, own = function[snapshot, row], turn[snapshot, row], 0j
            if kind == POWER:
                own = voltage[snapshot, own_bus[row]] * np.conj(g * u)
                g *= np.conj(voltage[snapshot, own_bus[row]])
            elif kind == MAGNITUDE:
                g = np.conj(u) * (1 / abs(u)) if abs(u) > 1e-9 else 0j
            miss = reading[snapshot, row] - (g * u).real
            if kind == ANGLE:
                g = -1j * np.conj(u) * (1 / abs(u) ** 2)
                miss = wrapped(reading[snapshot, row] - math.atan2(u.imag, u.real))
            scale = weight[snapshot, row]
            residual[snapshot, row], sensitivity[snapshot, row] = miss * scale, g * scale
            for entry in range(starts[row], starts[row + 1]):
                change = g * coefficients[entry] * voltage[snapshot, buses[entry]]
                if buses[entry] == own_bus[row]:
                    change += own
                jacobian[snapshot, entry, 0] = -change.imag * scale
                jacobian[snapshot, entry, 1] = change.real * scale
    return jacobian, residual, sensitivity
