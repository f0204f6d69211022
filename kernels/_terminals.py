"""The per-set work of the oscillation monitor: from phasors to the four signals of each terminal."""

import math

import numpy as np

from phasord.kernels._events import MAX_DEVIATION_HZ
from phasord.kernels._jit import Bools, Complexes, Floats, Ints, kernel

SIGNALS = 4
DEVIATION_HZ, VOLTS, ACTIVE_MW, REACTIVE_MVAR = range(SIGNALS)
_LEAST_TURN_RAD = 1e-6
"""More than the rounding of a 32-bit phasor whose angle stands still."""
_MEGAWATTS_OF_THREE_PHASES = 3e-6


@kernel
def read_terminals(
    phasors: Complexes,
    phasor_pmu: Ints,
    trusted: Bools,
    parts: Ints,
    weights: Complexes,
    voltages: Complexes,
    signals: Floats,
) -> None:
    """Fill `voltages`, and all of `signals` but the frequency. A voltage of zero is taken as missing.

    Terminal `t` has the voltage `sum(weights[t, 0] * phasors[parts[t, 0]])`, and at `[t, 1]` its current.
    """
    for terminal in range(len(parts)):
        # No views and no calls in this loop: counting their references would cost ten times the sums.
        voltage = current = 0j
        for side in range(2):
            total = 0j if parts[terminal, side, 0] >= 0 else complex(np.nan, np.nan)
            for part in range(parts.shape[2]):
                phasor = parts[terminal, side, part]
                if phasor < 0:
                    break
                is_trusted = trusted[phasor_pmu[phasor]]
                total += weights[terminal, side, part] * phasors[phasor] if is_trusted else np.nan
            voltage, current = (voltage, total) if side else (total, current)
        if voltage == 0:
            voltage = complex(np.nan, np.nan)
        power = _MEGAWATTS_OF_THREE_PHASES * voltage * current.conjugate()
        voltages[terminal] = voltage
        signals[VOLTS, terminal] = math.sqrt(voltage.real**2 + voltage.imag**2)
        signals[ACTIVE_MW, terminal], signals[REACTIVE_MVAR, terminal] = power.real, power.imag


@kernel
def measure_frequency(
    voltages: Complexes,
    reported_hz: Floats,
    row: int,
    period_s: float,
    longest_step: int,
    earlier: Complexes,
    earlier_rows: Ints,
    has_turned: Bools,
    deviation_hz: Floats,
) -> None:
    """The mean deviation from nominal since each voltage was last seen, from the turning of its angle.

    Unlike the frequency that a PMU reports, this has the same filter as the powers. The reported one stands
    in where no angle has ever moved, as in a table that holds none.
    """
    for terminal in range(len(voltages)):
        voltage, steps = voltages[terminal], row - earlier_rows[terminal]
        deviation = np.nan
        if voltage == voltage:
            if steps <= longest_step:
                turn = voltage * earlier[terminal].conjugate()
                turn_rad = math.atan2(turn.imag, turn.real)
                has_turned[terminal] |= abs(turn_rad) > _LEAST_TURN_RAD
                deviation = turn_rad / (2 * math.pi * steps * period_s)
            earlier[terminal], earlier_rows[terminal] = voltage, row
        if not has_turned[terminal]:
            deviation = reported_hz[terminal]
        deviation_hz[terminal] = deviation if abs(deviation) <= MAX_DEVIATION_HZ else np.nan


@kernel
def store_bridging(signals: Floats, ring: Floats, row: int, longest_step: int, known_rows: Ints) -> None:
    """Put `signals` into the ring, and fill each short hole that they end.

    A frequency is the mean over its hole, and so fills it level. The others are joined by a straight line.
    """
    for signal in range(SIGNALS):
        for terminal in range(signals.shape[1]):
            value, known = signals[signal, terminal], known_rows[signal, terminal]
            ring[row % len(ring), signal, terminal] = value
            if value != value:
                continue
            if 1 < row - known <= longest_step:
                start = value if signal == DEVIATION_HZ else ring[known % len(ring), signal, terminal]
                for step in range(1, row - known):
                    between = start + (value - start) * step / (row - known)
                    ring[(known + step) % len(ring), signal, terminal] = between
            known_rows[signal, terminal] = row
