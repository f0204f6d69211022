"""Playing a recorded current through one machine, to see whether it gives the recorded voltage.

A plain simulation would drift off, as its rotor angle is the double integral of a noisy power. So an extended
Kalman filter keeps the state on track, with no more freedom than the noise and the unknown inputs call for.
What it cannot foresee, its innovations, is what the machine's data fail to explain.
"""

import cmath
import math

import numpy as np

from phasord.kernels._jit import Complexes, Floats, kernel
from phasord.kernels._machine import (
    ANGLE,
    FIELD,
    SIZE,
    TORQUE,
    Record,
    Records,
    air_gap_torque,
    rates,
    rates_jacobian,
    terminal_voltage,
    to_rotor,
    voltage_jacobian,
)

FRAME = np.dtype(
    [
        ("time_s", np.float64),
        ("voltage", np.complex128),
        ("current", np.complex128),
        ("field", np.float64),  # 0 if it is not mapped; the state holds what is to be added
        ("power", np.float64),  # likewise
        ("variance", np.float64),  # of either part of the voltage's residual; NaN if it is not to be used
        ("is_after_cut", np.bool_),
    ]
)
_LONGEST_STEP_S = 0.01


@kernel
def _rates_between(
    machine: Record, state: Floats, before: Record, after: Record, share: float, rate: Floats
) -> complex:
    """The rates at a `share` of the way between two frames. Returns the current in the rotor's frame."""
    turn_rad = cmath.phase(after.voltage * before.voltage.conjugate())
    current = (1 - share) * before.current + share * to_rotor(after.current, turn_rad)
    current = to_rotor(current, state[ANGLE] - share * turn_rad)
    torque = (1 - share) * (air_gap_torque(machine, before.voltage, before.current) - before.power)
    torque += share * (air_gap_torque(machine, after.voltage, after.current) - after.power)
    offset = state[FIELD]
    state[FIELD] += (1 - share) * before.field + share * after.field
    rates(machine, state, current, torque, rate)
    state[FIELD], rate[FIELD], rate[TORQUE] = offset, 0.0, 0.0
    return current


@kernel
def _predict(machine: Record, state: Floats, covariance: Floats, before: Record, after: Record) -> None:
    """By the midpoint rule, in steps that are short beside the dampers' time constants."""
    span_s = after.time_s - before.time_s
    fastest = max(1 / _LONGEST_STEP_S, 2 * machine.per_td20, 2 * machine.per_tq20)
    steps = math.ceil(span_s * fastest)
    rate, jacobian = np.zeros(SIZE), np.zeros((SIZE, SIZE))
    for step in range(steps):
        _rates_between(machine, state, before, after, step / steps, rate)
        middle = state + span_s / steps / 2 * rate
        current = _rates_between(machine, middle, before, after, (step + 0.5) / steps, rate)
        state += span_s / steps * rate
        rates_jacobian(machine, middle, current, jacobian)
        change = span_s / steps * jacobian
        transition = np.eye(SIZE) + change + change @ change / 2
        covariance[:] = transition @ covariance @ transition.T


@kernel
def play_back(
    machines: Records,
    frames: Records,
    start: Floats,
    variances: Floats,
    predicted: Complexes,
    innovations: Floats,
) -> None:
    """Fill in each frame's `predicted` voltage, and its two `innovations` in sigmas.

    `variances` has three rows for the states: at the `start`, added each second, and added after a cut.
    """
    machine, state, covariance = machines[0], start.copy(), np.diag(variances[0])
    slopes = np.zeros(SIZE, np.complex128)
    for index in range(len(frames)):
        frame = frames[index]
        if index:
            _predict(machine, state, covariance, frames[index - 1], frame)
            span_s = frame.time_s - frames[index - 1].time_s
            covariance += np.diag(span_s * variances[1] + frame.is_after_cut * variances[2])
        current = to_rotor(frame.current, state[ANGLE])
        voltage = terminal_voltage(machine, state, current)
        predicted[index], innovations[index] = to_rotor(voltage, -state[ANGLE]), 0.0
        if np.isnan(frame.variance):
            continue
        voltage_jacobian(machine, state, current, slopes)
        residual, correction = to_rotor(frame.voltage, state[ANGLE]) - voltage, np.zeros(SIZE)
        for part in range(2):
            slope = (slopes.imag if part else slopes.real).copy()
            gain = covariance @ slope
            variance = frame.variance + slope @ gain
            surprise = (residual.imag if part else residual.real) - slope @ correction
            innovations[index, part] = surprise / np.sqrt(variance)
            correction += gain * (surprise / variance)
            covariance -= np.outer(gain, gain) / variance
        state += correction
