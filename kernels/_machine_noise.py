"""How far the machine filters trust their model and their readings, from one step to the next."""

import numpy as np

from phasord.kernels._jit import kernel
from phasord.kernels._machine import (
    ANGLE,
    DAMPER_D,
    DAMPER_Q,
    FIELD,
    SIZE,
    SLIP,
    TORQUE,
    Record,
    rates,
    to_rotor,
)
from phasord.kernels._scalars import squared

NOISE = np.dtype(
    [
        *((name, np.float64) for name in ("voltage_sigma", "current_sigma")),
        ("reactance", np.float64),  # through which the current's noise reaches the modelled voltage
        *((name, np.float64) for name in ("missing_d", "missing_q")),  # see `model_variance`
        ("start_variance", np.float64, SIZE),
        ("drift", np.float64, SIZE),  # variance per second
        # Recent averages, against which a disturbance stands out.
        ("mean_current", np.complex128),
        ("mean_voltage", np.float64),
        ("mean_slip", np.float64),
        ("mean_surprise", np.float64),
        ("disturbance", np.float64),  # the voltage's greatest recent departure from its mean
    ]
)

_FLOOR_PU = 1e-4
_AVERAGE_S, _SURPRISE_AVERAGE_S, _FADING_S = 0.5, 0.1, 0.4
_DAMPER_S = 0.05
_ORDINARY_SURPRISE, _GREATEST_SURPRISE = 4.0, 100.0
# An input's drift is multiplied by 1 + (gain * disturbance)^2, up to a limit, unless it is mapped.
_EXCITER_GAIN, _EXCITER_LIMIT = 300.0, 1e4
_GOVERNOR_GAIN, _GOVERNOR_LIMIT = 800.0, 200.0
_MAPPED_DRIFT = 0.01
_LEAST_JUMP_PU = 0.02
_TORQUE_BEND_PU_S2 = 0.5


@kernel
def reading_variance(noise: Record, voltage: complex, current: complex) -> float:
    """Of each part of the innovation, from the noise of both phasors."""
    by_voltage, by_current = noise.voltage_sigma * voltage, noise.current_sigma * noise.reactance * current
    return float(squared(by_voltage) + squared(by_current) + _FLOOR_PU**2)


@kernel
def model_variance(noise: Record, rotor_current: complex) -> float:
    """A circuit that the model lacks, or has slightly wrong, moves the voltage while the current changes."""
    change = rotor_current - noise.mean_current
    return float((noise.missing_q * change.real) ** 2 + (noise.missing_d * change.imag) ** 2)


@kernel
def add_drift(noise: Record, step: Record, has_field: bool, has_torque: bool) -> None:
    """The states wander, and the faster while the readings keep surprising the filter."""
    scale = step.duration_s * max(1.0, noise.mean_surprise / _ORDINARY_SURPRISE)
    for i in range(FIELD):
        step.covariance[i, i] += noise.drift[i] * scale
    # An exciter answers a change of voltage, and a governor one of speed.
    by_exciter = _EXCITER_GAIN * noise.disturbance
    by_governor = _GOVERNOR_GAIN * (step.state[SLIP] - noise.mean_slip)
    field = _MAPPED_DRIFT if has_field else min(1 + by_exciter * by_exciter, _EXCITER_LIMIT)
    torque = _MAPPED_DRIFT if has_torque else min(1 + by_governor * by_governor, _GOVERNOR_LIMIT)
    step.covariance[FIELD, FIELD] += noise.drift[FIELD] * scale * field
    step.covariance[TORQUE, TORQUE] += noise.drift[TORQUE] * scale * torque


@kernel
def add_input_error(machine: Record, noise: Record, step: Record) -> None:
    """The inputs were drawn as a straight line between two noisy readings.

    If they jumped, they did so at an unknown instant. The error is then the jump in the rates, times
    a time that is even over half the step either way, whose variance is a twelfth of its square.
    """
    duration_s = step.duration_s
    lever = 0.5 * duration_s * machine.nominal_rad_s  # from an error in the speed to one in the angle
    before = to_rotor(step.start_current, step.state[ANGLE] - step.turn_rad)
    after = to_rotor(step.end_current, step.state[ANGLE])
    rates(machine, step.state, before, step.start_torque, step.rate)
    rates(machine, step.state, after, step.end_torque, step.rate_ahead)
    jump = squared(after - before) + (step.end_torque - step.start_torque) ** 2
    variance_s2 = duration_s * duration_s / 12 * jump / (jump + _LEAST_JUMP_PU * _LEAST_JUMP_PU)
    for i in range(FIELD):
        step.rate[i] -= step.rate_ahead[i]
    step.rate[DAMPER_D] /= 1 + 0.5 * duration_s * machine.per_td20  # these forget during a long step
    step.rate[DAMPER_Q] /= 1 + 0.5 * duration_s * machine.per_tq20
    step.rate[ANGLE] = lever * step.rate[SLIP]
    # The fluxes tell when the jump came, and so correct the speed, only while they are linear in time.
    linked = 1 / (1 + (0.5 * duration_s / _DAMPER_S) ** 2)
    for i in range(FIELD):
        for j in range(FIELD):
            correlation = 1.0 if i == j or max(i, j) == SLIP else linked
            step.covariance[i, j] += correlation * variance_s2 * step.rate[i] * step.rate[j]
    # Across lost frames the torque may also have bent away from the line.
    by_noise = complex(noise.voltage_sigma, noise.current_sigma) * after
    by_bend = _TORQUE_BEND_PU_S2 * duration_s * duration_s
    slip_variance = (squared(by_noise) + by_bend * by_bend) * (machine.per_2h * duration_s) ** 2
    step.covariance[SLIP, SLIP] += slip_variance
    step.covariance[ANGLE, ANGLE] += slip_variance * lever * lever
    step.covariance[ANGLE, SLIP] += slip_variance * lever
    step.covariance[SLIP, ANGLE] += slip_variance * lever


@kernel
def follow(
    noise: Record, duration_s: float, rotor_current: complex, magnitude: float, slip: float, surprise: float
) -> None:
    """Bring the recent averages up to date. An infinite duration starts them."""
    noise.mean_current += (rotor_current - noise.mean_current) / (1 + _DAMPER_S / duration_s)
    share = 1 / (1 + _AVERAGE_S / duration_s)
    noise.mean_voltage += share * (magnitude - noise.mean_voltage)
    fading = noise.disturbance / (1 + duration_s / _FADING_S)
    noise.disturbance = max(fading, abs(magnitude - noise.mean_voltage))
    noise.mean_slip += share * (slip - noise.mean_slip)
    noise.mean_surprise += (min(surprise, _GREATEST_SURPRISE) - noise.mean_surprise) / (
        1 + _SURPRISE_AVERAGE_S / duration_s
    )
