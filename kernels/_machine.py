"""The synchronous machine, per unit on its own base, for every filter and the simulator alike.

These are the equations of GENROU (model 2.2 of IEEE Std 1110): two rotor circuits on each axis, no
stator transients, and quadratic saturation of the air-gap flux. The simpler models are the same
equations with some coefficients zero. A phasor "in the rotor's frame" is X e^(-j delta), which is
Xq - j Xd. Current leaves the machine.

A step-up transformer that the network does not have as a branch is part of the machine: its impedance is
added to the stator's, and the terminal voltage is the bus's over `ratio`.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from phasord.kernels._jit import Complexes, Floats, kernel

Record: TypeAlias = Any
"""One element of a structured array."""
Records: TypeAlias = NDArray[np.void]
Quadruple: TypeAlias = tuple[float, float, float, float]

SIZE = 8
ANGLE, SLIP, EQ1, ED1, DAMPER_D, DAMPER_Q, FIELD, TORQUE = range(SIZE)
"""A state. The slip is the speed less 1. Field voltage and mechanical torque are inputs, held here."""

MACHINE = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("nominal_rad_s", "per_2h", "d", "ra", "xl", "xd", "xq", "xd1", "xq1", "xd2", "xq2"),
            *("per_td10", "per_tq10", "per_td20", "per_tq20"),  # 0 for a circuit that the model lacks
            *("share_d", "share_q"),  # the damper's part in the air-gap flux: (x' - x'') / (x' - xl)
            *("feedback_d", "feedback_q"),  # its pull on the slower circuit: (x' - x'') / (x' - xl)^2
            *("saturation_knee", "saturation_gain", "saturation_q"),
            "ratio",
        )
    ]
)


@kernel
def to_rotor(phasor: complex, angle_rad: float) -> complex:
    return phasor * complex(math.cos(angle_rad), -math.sin(angle_rad))


@kernel
def air_gap_torque(machine: Record, voltage: complex, current: complex) -> float:
    return float(((voltage + machine.ra * current) * current.conjugate()).real)


@kernel
def _air_gap(
    machine: Record, eq1: float, ed1: float, damper_d: float, damper_q: float, current: complex
) -> Quadruple:
    """What drives each damper, and e''q and e''d. It is linear, so it is also its own derivative."""
    i_d, i_q = -current.imag, current.real
    a = eq1 - damper_d - (machine.xd1 - machine.xl) * i_d
    b = ed1 - damper_q + (machine.xq1 - machine.xl) * i_q
    eq2 = eq1 - (machine.xd1 - machine.xd2) * i_d - machine.share_d * a
    ed2 = ed1 + (machine.xq1 - machine.xq2) * i_q - machine.share_q * b
    return a, b, eq2, ed2


@kernel
def _saturation(machine: Record, eq2: float, ed2: float) -> tuple[float, float]:
    """Se = B (psi - A)^2 / psi, and (dSe / dpsi) / psi."""
    if machine.saturation_gain == 0:
        return 0.0, 0.0
    flux = max(math.sqrt(eq2 * eq2 + ed2 * ed2), 1e-6)
    excess = max(flux - machine.saturation_knee, 0.0) / flux
    return machine.saturation_gain * excess * excess * flux, (
        machine.saturation_gain * excess * (2 - excess) / flux
    )


@kernel
def _stator(machine: Record, eq2: float, ed2: float, current: complex) -> complex:
    i_d, i_q = -current.imag, current.real
    return complex(eq2 - machine.xd2 * i_d - machine.ra * i_q, -(ed2 + machine.xq2 * i_q - machine.ra * i_d))


@kernel
def _reaction(machine: Record, a: float, b: float, current: complex) -> tuple[float, float]:
    """The armature reaction on e'q and on e'd."""
    i_d, i_q = -current.imag, current.real
    return (
        (machine.xd - machine.xd1) * (i_d + machine.feedback_d * a),
        (machine.xq - machine.xq1) * (machine.feedback_q * b - i_q),
    )


@kernel
def terminal_voltage(machine: Record, state: Floats, current: complex) -> complex:
    """Both phasors are in the rotor's frame."""
    _, _, eq2, ed2 = _air_gap(machine, state[EQ1], state[ED1], state[DAMPER_D], state[DAMPER_Q], current)
    return _stator(machine, eq2, ed2, current)


@kernel
def stator_current(machine: Record, state: Floats, voltage: complex) -> complex:
    """In the rotor's frame. The stator's equations are linear, so three trials invert them.

    For the same reason, changes of the state and the voltage give the change of the current.
    """
    no_load = terminal_voltage(machine, state, 0j)
    by_real = terminal_voltage(machine, state, 1 + 0j) - no_load
    by_imaginary = terminal_voltage(machine, state, 1j) - no_load
    drop = voltage - no_load
    determinant = (by_real.conjugate() * by_imaginary).imag
    return complex((drop.conjugate() * by_imaginary).imag, (by_real.conjugate() * drop).imag) / determinant


@kernel
def rates(machine: Record, state: Floats, current: complex, torque: float, rate: Floats) -> None:
    """The time derivative of all but the two inputs. `current` is in the rotor's frame."""
    a, b, eq2, ed2 = _air_gap(machine, state[EQ1], state[ED1], state[DAMPER_D], state[DAMPER_Q], current)
    se, _ = _saturation(machine, eq2, ed2)
    reaction_d, reaction_q = _reaction(machine, a, b, current)
    rate[ANGLE] = machine.nominal_rad_s * state[SLIP]
    rate[SLIP] = machine.per_2h * (state[TORQUE] - torque - machine.d * state[SLIP])
    rate[EQ1] = machine.per_td10 * (state[FIELD] - state[EQ1] - reaction_d - se * eq2)
    rate[ED1] = machine.per_tq10 * (-state[ED1] - reaction_q - se * ed2 * machine.saturation_q)
    rate[DAMPER_D] = machine.per_td20 * a
    rate[DAMPER_Q] = machine.per_tq20 * b


@kernel
def saturation_point(machine: Record, state: Floats, current: complex) -> Quadruple:
    """What `flux_rates_change` needs to know of the state."""
    _, _, eq2, ed2 = _air_gap(machine, state[EQ1], state[ED1], state[DAMPER_D], state[DAMPER_Q], current)
    se, se_slope = _saturation(machine, eq2, ed2)
    return eq2, ed2, se, se_slope


@kernel
def flux_rates_change(machine: Record, point: Quadruple, by: int, d_current: complex) -> Quadruple:
    """The derivative of the four fluxes' rates by state `by`, which also moves the current by `d_current`."""
    eq2, ed2, se, se_slope = point
    d_eq1, d_ed1 = 1.0 * (by == EQ1), 1.0 * (by == ED1)
    d_a, d_b, d_eq2, d_ed2 = _air_gap(
        machine, d_eq1, d_ed1, 1.0 * (by == DAMPER_D), 1.0 * (by == DAMPER_Q), d_current
    )
    d_se = se_slope * (eq2 * d_eq2 + ed2 * d_ed2)
    d_reaction_d, d_reaction_q = _reaction(machine, d_a, d_b, d_current)
    return (
        machine.per_td10 * (1.0 * (by == FIELD) - (d_eq1 + d_reaction_d + se * d_eq2 + d_se * eq2)),
        -machine.per_tq10 * (d_ed1 + d_reaction_q + (se * d_ed2 + d_se * ed2) * machine.saturation_q),
        machine.per_td20 * d_a,
        machine.per_tq20 * d_b,
    )


@kernel
def rates_jacobian(machine: Record, state: Floats, current: complex, jacobian: Floats) -> None:
    """The entries of d(rates)/d(state) that can be nonzero, with the network's current held still.

    Turning the rotor then turns `current` by -j.
    """
    point = saturation_point(machine, state, current)
    for by in range(FIELD):
        changes = flux_rates_change(machine, point, by, -1j * current * (by == ANGLE))
        jacobian[EQ1, by], jacobian[ED1, by], jacobian[DAMPER_D, by], jacobian[DAMPER_Q, by] = changes
    jacobian[ANGLE, SLIP] = machine.nominal_rad_s
    jacobian[SLIP, SLIP] = -machine.per_2h * machine.d
    jacobian[SLIP, TORQUE] = machine.per_2h
    jacobian[EQ1, FIELD] = machine.per_td10


@kernel
def voltage_jacobian(machine: Record, state: Floats, current: complex, jacobian: Complexes) -> None:
    """How the terminal voltage moves in the network with each state, seen from the rotor's frame."""
    for by in range(SIZE):
        d_current = -1j * current * (by == ANGLE)
        _, _, d_eq2, d_ed2 = _air_gap(
            machine,
            1.0 * (by == EQ1),
            1.0 * (by == ED1),
            1.0 * (by == DAMPER_D),
            1.0 * (by == DAMPER_Q),
            d_current,
        )
        jacobian[by] = _stator(machine, d_eq2, d_ed2, d_current)
    jacobian[ANGLE] += 1j * terminal_voltage(machine, state, current)


@kernel
def settle(machine: Record, voltage: complex, current: complex, slip: float, state: Floats) -> None:
    """The steady state with these terminal phasors, which are in the network's frame."""
    se = eq2 = ed2 = i_d = i_q = 0.0
    for _ in range(12):  # saturation lowers xq, which moves the angle, on which saturation depends
        xq = machine.xq2 + (machine.xq - machine.xq2) / (1 + se * machine.saturation_q)
        behind_xq = voltage + complex(machine.ra, xq) * current
        state[ANGLE] = math.atan2(behind_xq.imag, behind_xq.real)
        own = to_rotor(current, state[ANGLE])
        i_d, i_q = -own.imag, own.real
        eq2, ed2 = abs(behind_xq) - (xq - machine.xd2) * i_d, (xq - machine.xq2) * i_q
        se, _slope = _saturation(machine, eq2, ed2)
    state[SLIP] = slip
    state[EQ1] = eq2 + (machine.xd1 - machine.xd2) * i_d
    state[ED1] = ed2 - (machine.xq1 - machine.xq2) * i_q
    state[DAMPER_D] = state[EQ1] - (machine.xd1 - machine.xl) * i_d
    state[DAMPER_Q] = state[ED1] + (machine.xq1 - machine.xl) * i_q
    state[FIELD] = state[EQ1] + (machine.xd - machine.xd1) * i_d + se * eq2
    state[TORQUE] = air_gap_torque(machine, voltage, current) + machine.d * slip
