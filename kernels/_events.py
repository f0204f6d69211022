"""The per-set work of the event detectors, over every PMU at once."""

import math

import numpy as np

from phasord.kernels._jit import Bools, Complexes, Floats, Ints, kernel

MAX_DEVIATION_HZ = 5.0
"""No grid runs further from nominal. Idle devices report such values as 0 and 65.536 Hz."""
_DEAD_PU = 0.3
_DEAD_VOLTS = 0.1
_ENERGISED_PU = 0.5
_ENERGISING_S = 1.0


@kernel
def screen_pmus(
    phasors: Complexes,
    nominal_volts: Floats,
    voltages: Ints,
    voltage_starts: Ints,
    trusted: Bools,
    frequency_hz: Floats,
    nominal_hz: Floats,
    voltage_pu: Floats,
    mean_volts: Floats,
    deviation_hz: Floats,
) -> None:
    """Fill the last three arrays, with NaN for what is no measurement of the grid.

    PMU `p` owns the phasors `voltages[voltage_starts[p]:voltage_starts[p + 1]]`.
    """
    for pmu in range(len(trusted)):
        deviation = frequency_hz[pmu] - nominal_hz[pmu]
        is_plausible = trusted[pmu] and abs(deviation) <= MAX_DEVIATION_HZ
        total, known, live = 0.0, 0, 0
        for index in range(voltage_starts[pmu], voltage_starts[pmu + 1]):
            phasor, nominal = phasors[voltages[index]], nominal_volts[voltages[index]]
            volts = math.sqrt(phasor.real**2 + phasor.imag**2) if trusted[pmu] else np.nan
            # An exact zero with no frequency beside it is a filler, not an interruption.
            voltage_pu[index] = volts / nominal if is_plausible or volts > 0 else np.nan
            if volts == volts:
                total += volts
                known += 1
                live += volts > (_DEAD_PU * nominal if nominal > 0 else _DEAD_VOLTS)
        mean_volts[pmu] = total / known if live else np.nan
        deviation_hz[pmu] = deviation if is_plausible and (live > 0 or known == 0) else np.nan


@kernel
def hide_unenergised(voltage_pu: Floats, time_s: float, watched_from_s: Floats) -> None:
    """Turn into NaN the channels that have not shown themselves to carry a phase voltage.

    One that is live when first seen counts at once. One that is dead counts after a second of life,
    which a fault does not give a zero- or negative-sequence channel. `watched_from_s` starts as NaN.
    """
    for index in range(len(voltage_pu)):
        value, start_s = voltage_pu[index], watched_from_s[index]
        if value != value or start_s == -np.inf:
            continue
        if value < _ENERGISED_PU:
            start_s = np.inf
        elif start_s == np.inf:
            start_s = time_s + _ENERGISING_S
        elif not start_s > time_s:
            start_s = -np.inf
        watched_from_s[index] = start_s
        if start_s != -np.inf:
            voltage_pu[index] = np.nan


@kernel
def track_frequency(
    deviation_hz: Floats,
    time_s: float,
    window_s: float,
    stale_s: Floats,
    latest: Floats,
    earlier: Floats,
    held_hz: Floats,
    rocof_hz_s: Floats,
    held_rocof_hz_s: Floats,
) -> None:
    """The mean slope of each PMU's frequency over a window; and both values held between its reports.

    `latest[p]` is PMU `p`'s last deviation and its time. `earlier` is a copy of it from one window
    ago, and is overwritten with the present one.
    """
    for pmu in range(len(deviation_hz)):
        value = deviation_hz[pmu]
        rocof_hz_s[pmu] = np.nan
        if value == value:
            span_s = time_s - earlier[pmu, 1]
            if span_s <= 1.5 * window_s + stale_s[pmu]:
                rocof_hz_s[pmu] = (value - earlier[pmu, 0]) / span_s
            latest[pmu, 0], latest[pmu, 1] = value, time_s
            held_hz[pmu], held_rocof_hz_s[pmu] = value, rocof_hz_s[pmu]
        elif not time_s - latest[pmu, 1] <= stale_s[pmu]:
            held_hz[pmu] = held_rocof_hz_s[pmu] = np.nan
        earlier[pmu, 0], earlier[pmu, 1] = latest[pmu, 0], latest[pmu, 1]


@kernel
def track_activity(values: Floats, period_s: float, state: Floats) -> None:
    """Each signal's recent power between about 0.1 and 3 Hz, in `state[2]`.

    Rows 0 and 1 are a fast and a slow running mean, which start as NaN.
    """
    fast, slow = period_s / (period_s + 0.05), period_s / (period_s + 1.5)
    memory = period_s / (period_s + 5.0)
    for index in range(len(values)):
        value = values[index]
        if value == value:
            if state[0, index] != state[0, index]:
                state[0, index] = state[1, index] = value
            state[0, index] += fast * (value - state[0, index])
            state[1, index] += slow * (value - state[1, index])
            state[2, index] += memory * (state[0, index] - state[1, index]) ** 2
        state[2, index] *= 1 - memory


@kernel
def set_apart(
    deviations: Floats, system: float, tolerance: float, is_voter: Bools, origins: Floats, apart: Floats
) -> int:
    """Give `apart` the whole value of each PMU that disagrees with the system, and count those.

    A PMU that agrees gets its origin, which is within any limits: its value is the system's affair.
    """
    count = 0
    for pmu in range(len(deviations)):
        agrees = is_voter[pmu] and abs(deviations[pmu] - system) <= tolerance
        apart[pmu] = origins[pmu] + (0.0 if agrees else deviations[pmu])
        count += is_voter[pmu] and abs(deviations[pmu] - system) > tolerance
    return count


@kernel
def track_drift(
    deviation_hz: Floats, islands_hz: Floats, labels: Ints, period_s: float, memory_s: float, turns: Floats
) -> None:
    """Add to each PMU's angle, which fades over `memory_s`. One that is silent goes with its island."""
    kept = 1 - period_s / (period_s + memory_s)
    for pmu in range(len(turns)):
        value = deviation_hz[pmu] if deviation_hz[pmu] == deviation_hz[pmu] else islands_hz[labels[pmu]]
        turns[pmu] = kept * (turns[pmu] + (period_s * value if value == value else 0.0))
