"""The part of a rotor estimate's error that no filter can see, and so no covariance holds.

A steady error of an instrument, or a wrong reactance in the machine's data, leaves no innovation: the filter
explains it by a slightly different steady state. So its variance is worked out from the steady state's
equations, to first order, and added to what is reported. With E = V + j xq I the rotor lies along E, and

    e'q = vq + x'd Id      damper d = vq + xl Id      field = vq + xd Id + saturation
    e'd = vd - x'q Iq      damper q = vd - xl Iq

An error in xq turns the rotor by Iq dxq / |E|. That moves every state, since it turns the axes, and each
state also has the error of its own reactance. A wrong inertia shows only in a swing, as a share of the
accelerating power.
"""

import math

import numpy as np

from phasord.kernels._jit import Complexes, Floats, kernel
from phasord.kernels._machine import (
    ANGLE,
    DAMPER_D,
    DAMPER_Q,
    ED1,
    EQ1,
    FIELD,
    SIZE,
    SLIP,
    TORQUE,
    Record,
    Records,
    air_gap_torque,
    saturation_point,
    stator_current,
    to_rotor,
)
from phasord.kernels._scalars import squared

BIAS = np.dtype(
    [
        *((name, np.float64) for name in ("voltage", "current")),  # the instruments' relative sigmas
        ("data", np.float64),  # that of each machine constant
        ("step_up_x", np.float64),  # the part of each reactance that is a transformer's, and so well known
        ("per_2h", np.float64),
        *(
            (name, np.float64, SIZE) for name in ("variance", "of_data", "now")
        ),  # the result; and room to work in
    ]
)

_FADING_S, _SWING_FADING_S = 1.0, 0.2
"""Of a variance. An error lasts in the rotor's fluxes for a while after the load that caused it has gone,
and in the speed for the part of a swing in which the accelerating power passes through zero."""
_SPEED_MEMORY_S = 0.1
"""For about this long a filter takes the speed from the swing equation, before the voltage's angle tells."""
_WIDEST_ANGLE_VARIANCE = math.pi**2 / 3


@kernel
def _of_instruments(machine: Record, bias: Record, voltage: complex, current: complex, out: Record) -> None:
    by_voltage, by_current = bias.voltage**2 * squared(voltage), bias.current**2 * squared(current)
    behind_xq = squared(voltage + 1j * machine.xq * current)
    out[ANGLE] = min((by_voltage + machine.xq**2 * by_current) / (behind_xq + 1e-12), _WIDEST_ANGLE_VARIANCE)
    by_axis = by_current + out[ANGLE] * squared(current)
    out[SLIP] = 0.0
    out[EQ1] = out[DAMPER_D] = by_voltage + machine.xd1**2 * by_axis
    out[ED1] = (machine.xq - machine.xq1) ** 2 * by_axis
    out[DAMPER_Q] = (machine.xq - machine.xl) ** 2 * by_axis
    out[FIELD] = by_voltage + machine.xd**2 * by_current
    out[TORQUE] = by_voltage * squared(current) + by_current * squared(voltage)


@kernel
def _of_data(
    machine: Record, bias: Record, state: Record, voltage: complex, current: complex, out: Record
) -> None:
    """The phasors are in the rotor's frame."""
    v_d, v_q, i_d, i_q = -voltage.imag, voltage.real, -current.imag, current.real
    eq2, _, se, _ = saturation_point(machine, state, current)
    xq = machine.xq2 + (machine.xq - machine.xq2) / (1 + se * machine.saturation_q)
    behind_xq = squared(voltage + 1j * xq * current)
    turn = min((bias.data * (xq - bias.step_up_x) * i_q) ** 2 / (behind_xq + 1e-12), _WIDEST_ANGLE_VARIANCE)
    # With almost no field, an error of two sigmas in xq would reverse E, and the rotor with it.
    may_reverse = behind_xq < (2 * bias.data * (xq - bias.step_up_x)) ** 2 * squared(current)
    out[ANGLE] = _WIDEST_ANGLE_VARIANCE if may_reverse else turn
    for index, x in ((EQ1, machine.xd1), (DAMPER_D, machine.xl)):
        out[index] = turn * (x * i_q - v_d) ** 2 + (bias.data * (x - bias.step_up_x) * i_d) ** 2
    for index, x in ((ED1, machine.xq1), (DAMPER_Q, machine.xl)):
        out[index] = turn * (v_q + x * i_d) ** 2 + (bias.data * (x - bias.step_up_x) * i_q) ** 2
    own = ((machine.xd - bias.step_up_x) * i_d) ** 2 + (se * eq2) ** 2
    out[FIELD] = turn * (machine.xd * i_q - v_d) ** 2 + bias.data**2 * own
    out[TORQUE] = (bias.data * (state[TORQUE] - air_gap_torque(machine, voltage, current))) ** 2
    out[SLIP] = out[TORQUE] * (bias.per_2h * _SPEED_MEMORY_S) ** 2


@kernel
def follow_bias(
    machine: Record, bias: Record, state: Record, voltage: complex, current: complex, duration_s: float
) -> None:
    """Bring `bias.variance` up to date, at these terminal phasors and so long after the last."""
    _of_instruments(machine, bias, voltage, current, bias.variance)
    turn = to_rotor(1 + 0j, state[ANGLE])
    _of_data(machine, bias, state, voltage * turn, current * turn, bias.now)
    for i in range(SIZE):
        fading_s = _SWING_FADING_S if i in (SLIP, TORQUE) else _FADING_S
        bias.of_data[i] = max(bias.now[i], bias.of_data[i] / (1 + duration_s / fading_s))
        bias.variance[i] += bias.of_data[i]


@kernel
def follow_biases(
    machines: Records, biases: Records, states: Floats, voltages: Complexes, duration_s: float
) -> None:
    """The same for a row of `states` per machine, with the current that each gives at its bus's voltage."""
    for index in range(len(machines)):
        machine: Record = machines[index]
        state, voltage = states[index], voltages[index] * (1 / machine.ratio)
        current = to_rotor(stator_current(machine, state, to_rotor(voltage, state[ANGLE])), -state[ANGLE])
        follow_bias(machine, biases[index], state, voltage, current, duration_s)
