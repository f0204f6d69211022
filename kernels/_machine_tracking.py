"""Keeping every machine's filter on a live stream: starting, screening, bridging gaps, restarting.

A track moves only when a reading is accepted. Between those, what is reported is a prediction that
is thrown away, because the next reading bridges the gap better than held inputs can.
"""

import math

import numpy as np

from phasord.kernels._jit import Floats, Ints, kernel, vector_kernel
from phasord.kernels._machine import (
    ANGLE,
    FIELD,
    SIZE,
    SLIP,
    TORQUE,
    Record,
    Records,
    air_gap_torque,
    settle,
    to_rotor,
)
from phasord.kernels._machine_bias import follow_bias
from phasord.kernels._machine_filters import (
    correct,
    observe_extended,
    observe_unscented,
    predict_extended,
    predict_unscented,
    surprise,
)
from phasord.kernels._machine_noise import (
    add_drift,
    add_input_error,
    follow,
    model_variance,
    reading_variance,
)
from phasord.kernels._scalars import squared, wrapped

SETTLING, TRACKING, PREDICTING, RESTARTED = range(4)
KNOWN, NO_DATA, NO_CURRENT = range(3)
AFTER_GAP, DIVERGED = range(2)
_ACCEPTED, _HELD_OUT, _LOST = range(3)
WINDOW = 60

LONGEST_GAP_S = 0.4
SETTLING_S = 1.0
_SHORT_GAP_S, _GREATEST_BRIDGED_PU = 0.135, 0.04
_GATE = 13.8  # the 99.9 % point of chi-square with two degrees of freedom
_LONGEST_GATED_S = 0.3
_MOST_HELD_OUT = 3
_TOLERATED_PU, _TOLERATED_PU_S = 0.01, 0.3  # of voltage, which an exciter at its ceiling could explain
_LEAST_CURRENT_PU, _GREATEST_PU = 0.003, 50.0
_GREATEST_STATE = 1e3
_UNKNOWN_SLIP, _GREATEST_START_SLIP, _GREATEST_SLIP = 0.015, 0.2, 0.5

READING = np.dtype(
    [
        *((name, np.complex128) for name in ("voltage", "current")),
        *((name, np.float64) for name in ("slip", "field", "torque")),
        ("due", np.int64),
    ]
)
"""On the machine's base; NaN where absent."""

TRACK = np.dtype(
    [
        *((name, np.float64) for name in ("longest_substep_s", "subtransient_reactance")),
        ("state", np.float64, SIZE),
        ("covariance", np.float64, (SIZE, SIZE)),
        # The last reading that was accepted. Its time is -inf while the filter is stopped.
        *((name, np.complex128) for name in ("voltage", "current")),
        *((name, np.float64) for name in ("time_s", "field", "torque")),
        *((name, np.float64) for name in ("started_s", "gated_s")),
        *((name, np.int64) for name in ("starts", "is_missing", "is_idle", "held_out", "reason")),
        ("surprises", np.float64, WINDOW),
        ("surprise_count", np.int64),
        ("restarts", np.int64, 2),
        ("bad_samples", np.int64),
    ]
)


@kernel
def _copy_estimate(source: Record, target: Record) -> None:
    for i in range(SIZE):
        target.state[i] = source.state[i]
        for j in range(SIZE):
            target.covariance[i, j] = source.covariance[i, j]


@kernel
def _set_out(
    machine: Record, track: Record, step: Record, reading: Record, time_s: float
) -> tuple[bool, bool]:
    """Fill in a step from the track to a reading. Says whether its field voltage and torque are of use."""
    _copy_estimate(track, step)
    step.duration_s = time_s - track.time_s
    step.substeps = max(1, math.ceil(step.duration_s / track.longest_substep_s))
    step.turn_rad = machine.nominal_rad_s * track.state[SLIP] * step.duration_s
    step.start_current, step.end_current = track.current, reading.current
    step.start_torque = air_gap_torque(machine, track.voltage, track.current)
    step.end_torque = air_gap_torque(machine, reading.voltage, reading.current)
    # A mapped input gives its changes, and the filter finds its steady error. One that is far from
    # the estimate is in other units, or has failed.
    field_change, torque_change = reading.field - track.field, reading.torque - track.torque
    has_field = (
        abs(track.field - track.state[FIELD]) < 0.5 + 0.2 * abs(track.field) and abs(field_change) < 20
    )
    has_torque = abs(track.torque - track.state[TORQUE]) < 0.1 and abs(torque_change) < 0.5
    step.field_change = field_change if has_field else 0.0
    step.torque_change = torque_change if has_torque else 0.0
    return has_field, has_torque


@kernel
def _hold_inputs(machine: Record, track: Record, reading: Record, time_s: float) -> None:
    """In place of a reading: the last one, turned with the rotor."""
    turn = to_rotor(1 + 0j, machine.nominal_rad_s * track.state[SLIP] * (track.time_s - time_s))
    reading.voltage, reading.current = track.voltage * turn, track.current * turn
    reading.field, reading.torque = track.field, track.torque


@kernel
def _is_usable(track: Record, reading: Record, time_s: float) -> bool:
    """Also stops a track that has gone too long without a reading, or whose machine is disconnected."""
    track.is_missing |= reading.due
    if time_s - track.time_s > LONGEST_GAP_S and track.reason == KNOWN:
        track.reason = NO_DATA
    if not squared(reading.voltage) + squared(reading.current) < _GREATEST_PU * _GREATEST_PU:
        return False
    if squared(reading.current) >= _LEAST_CURRENT_PU * _LEAST_CURRENT_PU:
        return True
    # Behind an open breaker the bus's voltage says nothing of the machine. One zero may be a glitch.
    track.reason = NO_CURRENT if track.is_idle else track.reason
    track.is_idle = 1
    return False


@kernel
def _is_bad_sample(
    noise: Record, track: Record, step: Record, voltage: complex, noise_variance: float
) -> bool:
    """Whatever happens in the network moves the voltage and the current together, by dV = -j x'' dI.

    When one moves without the other, a reading is wrong. A gate on the innovation could not do this
    job: it would refuse a real fault, and let a wrong current in through the inputs.
    """
    turn = to_rotor(1 + 0j, step.turn_rad)
    by_voltage = voltage * turn - track.voltage
    by_current = 1j * track.subtransient_reactance * (step.end_current * turn - track.current)
    unexplained = min(squared(voltage - step.voltage), squared(by_voltage + by_current))
    tolerated = _TOLERATED_PU + _TOLERATED_PU_S * step.duration_s + 0.5 * noise.disturbance
    spread = step.real_variance + step.imaginary_variance + 2 * noise_variance
    return unexplained > max(
        tolerated * tolerated + 25 * spread, 0.5 * max(squared(by_voltage), squared(by_current))
    )


@kernel
def _accept(noise: Record, track: Record, step: Record, reading: Record, time_s: float) -> None:
    _copy_estimate(step, track)
    track.state[ANGLE] = wrapped(step.state[ANGLE])
    current = to_rotor(reading.current, track.state[ANGLE])
    nis = track.surprises[(track.surprise_count - 1) % WINDOW] if track.surprise_count else 0.0
    follow(noise, time_s - track.time_s, current, math.sqrt(squared(reading.voltage)), step.state[SLIP], nis)
    track.voltage, track.current = reading.voltage, reading.current
    track.time_s, track.field, track.torque = time_s, reading.field, reading.torque
    track.is_missing = track.is_idle = track.held_out = 0
    track.reason = KNOWN


@kernel
def _start(
    machine: Record, noise: Record, track: Record, step: Record, reading: Record, time_s: float
) -> None:
    """Take the machine to be in a steady state, with a covariance that allows for a swing."""
    if track.starts:
        after_gap = track.reason != KNOWN or (time_s - track.time_s > _SHORT_GAP_S and not track.held_out)
        track.restarts[AFTER_GAP if after_gap else DIVERGED] += 1
    slip = reading.slip if abs(reading.slip) < _GREATEST_START_SLIP else 0.0
    settle(machine, reading.voltage, reading.current, slip, step.state)
    for i in range(SIZE):
        for j in range(SIZE):
            step.covariance[i, j] = noise.start_variance[i] * (i == j)
    if slip != reading.slip or (track.starts and time_s - track.started_s < LONGEST_GAP_S):
        step.covariance[SLIP, SLIP] = _UNKNOWN_SLIP**2  # no frequency, or one that has just misled us
    track.time_s, track.started_s, track.gated_s = -math.inf, time_s, 0.0
    track.starts += 1
    track.surprise_count = 0


@kernel
def _judge(noise: Record, track: Record, step: Record, reading: Record) -> int:
    """Correct the step by its reading, unless that is to be held out or the track is lost."""
    variance = reading_variance(noise, reading.voltage, reading.current)
    follows_gap = step.duration_s > _SHORT_GAP_S and not track.held_out
    if follows_gap and squared(reading.voltage - step.voltage) > _GREATEST_BRIDGED_PU * _GREATEST_BRIDGED_PU:
        return _LOST  # something happened in the gap
    if _is_bad_sample(noise, track, step, reading.voltage, variance):
        if track.held_out == _MOST_HELD_OUT:
            return _LOST
        track.bad_samples += 1
        track.held_out += 1
        return _HELD_OUT
    variance += model_variance(noise, to_rotor(reading.current, step.state[ANGLE]))
    nis = surprise(step, reading.voltage, variance)
    track.gated_s = track.gated_s + step.duration_s if nis > _GATE else 0.0
    if track.gated_s > _LONGEST_GATED_S:
        return _LOST
    # A surprising reading is believed less, never refused: after a fault, all would be.
    correct(step, reading.voltage, variance * max(1.0, nis / _GATE))
    for i in range(SIZE):
        if not (abs(step.state[i]) < _GREATEST_STATE and 0 <= step.covariance[i, i] < _GREATEST_STATE):
            return _LOST
    track.surprises[track.surprise_count % WINDOW] = nis
    track.surprise_count += 1
    return _ACCEPTED if abs(step.state[SLIP]) < _GREATEST_SLIP else _LOST


@kernel
def _status(track: Record, time_s: float) -> int:
    if track.starts and (track.is_missing or track.reason != KNOWN):
        return PREDICTING
    if track.starts and time_s - track.started_s > SETTLING_S - 1e-4:
        return TRACKING
    return RESTARTED if track.starts > 1 else SETTLING


@kernel
def track_machines(
    machines: Records,
    noises: Records,
    biases: Records,
    tracks: Records,
    steps: Records,
    readings: Records,
    time_s: float,
    unscented: bool,
    states: Floats,
    sigmas: Floats,
    innovations: Floats,
    statuses: Ints,
) -> None:
    """Take one set of readings. `states` and `sigmas` have a row per state and a column per machine."""
    step: Record = steps[0]
    for index in range(len(machines)):
        machine: Record = machines[index]
        noise: Record = noises[index]
        bias: Record = biases[index]
        track: Record = tracks[index]
        reading: Record = readings[index]
        is_usable, verdict = _is_usable(track, reading, time_s), _LOST
        while track.reason == KNOWN:  # a second time, without the reading, if that is held out
            if not is_usable:
                _hold_inputs(machine, track, reading, time_s)
            has_field, has_torque = _set_out(machine, track, step, reading, time_s)
            if unscented:
                predict_unscented(machine, step)
            else:
                predict_extended(machine, step)
            add_drift(noise, step, has_field, has_torque)
            add_input_error(machine, noise, step)
            if not is_usable:
                break
            if unscented:
                observe_unscented(machine, step)
            else:
                observe_extended(machine, step)
            verdict = _judge(noise, track, step, reading)
            if verdict != _HELD_OUT:
                break
            is_usable = False
        if is_usable:
            if verdict == _LOST:
                _start(machine, noise, track, step, reading, time_s)
            follow_bias(machine, bias, step.state, reading.voltage, reading.current, time_s - track.time_s)
            _accept(noise, track, step, reading, time_s)
        known = 1.0 if track.reason == KNOWN else math.nan
        for i in range(SIZE):
            states[i, index] = known * step.state[i]
            sigmas[i, index] = known * math.sqrt(step.covariance[i, i] + bias.variance[i])
        states[ANGLE, index] = wrapped(states[ANGLE, index])
        innovations[index] = known * _mean_surprise(track)
        statuses[index] = _status(track, time_s)


@vector_kernel
def _mean_surprise(track: Record) -> float:
    count, total = min(track.surprise_count, WINDOW), 0.0
    for i in range(count):
        total += track.surprises[i]
    return float(total / count)
