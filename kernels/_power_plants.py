"""Machines under their exciters, stabilisers and governors, as the dynamic simulator steps them.

The network sees each machine as a current source beside a fixed admittance. Where the rotor's two
axes differ, that source depends on the terminal voltage, and the caller iterates.
"""

import numpy as np

from phasord.kernels._jit import Complexes, Floats, kernel
from phasord.kernels._machine import (
    ANGLE,
    FIELD,
    SIZE,
    SLIP,
    TORQUE,
    Record,
    Records,
    air_gap_torque,
    rates,
    stator_current,
    terminal_voltage,
    to_rotor,
)

PLANT_SIZE = SIZE + 3
VALVE, WASHOUT, LEAD = range(SIZE, PLANT_SIZE)
"""The states of the controls, after the machine's."""

PLANT = np.dtype(
    [
        ("bus", np.int64),
        ("admittance", np.complex128),  # on the machine's base
        *(
            (name, np.float64)
            for name in (
                "size",  # the machine's base over the network's; 0 while it is disconnected
                "voltage_setpoint",
                "exciter_gain",
                "exciter_s",
                "lowest_field",
                "highest_field",
                "stabiliser_gain",
                "torque_setpoint",
                "governor_gain",
                "lowest_valve",
                "highest_valve",
            )
        ),
    ]
)

_WASHOUT_S, _LEAD_S, _LAG_S, _STABILISER_LIMIT = 3.0, 0.25, 0.04, 0.05
_VALVE_S, _REHEATER_S, _HIGH_PRESSURE_SHARE = 0.3, 6.0, 0.3


@kernel
def add_sources(
    machines: Records, plants: Records, states: Floats, voltages: Complexes, injections: Complexes
) -> None:
    """Add each machine's source current to its bus, on the network's base."""
    for index in range(len(machines)):
        plant: Record = plants[index]
        machine: Record = machines[index]
        angle, voltage = states[index, ANGLE], voltages[plant.bus]
        terminal = to_rotor(voltage * (1 / machine.ratio), angle)
        current = stator_current(machine, states[index], terminal) * (1 / machine.ratio)
        injections[plant.bus] += plant.size * (to_rotor(current, -angle) + plant.admittance * voltage)


@kernel
def plant_rates(
    machines: Records,
    plants: Records,
    states: Floats,
    voltages: Complexes,
    all_rates: Floats,
    currents: Complexes,
) -> None:
    """The time derivatives, and the machines' currents on the network's base."""
    for index in range(len(machines)):
        machine: Record = machines[index]
        plant: Record = plants[index]
        state, rate = states[index], all_rates[index]
        voltage = to_rotor(voltages[plant.bus] * (1 / machine.ratio), state[ANGLE])
        current = stator_current(machine, state, voltage) if plant.size else 0j
        currents[index] = plant.size / machine.ratio * to_rotor(current, -state[ANGLE])
        rates(machine, state, current, air_gap_torque(machine, voltage, current), rate)

        swing = state[SLIP] - state[WASHOUT]
        rate[WASHOUT] = swing / _WASHOUT_S
        rate[LEAD] = (swing - state[LEAD]) / _LAG_S
        signal = plant.stabiliser_gain * (state[LEAD] + _LEAD_S * rate[LEAD])
        signal = min(max(signal, -_STABILISER_LIMIT), _STABILISER_LIMIT)
        error = (
            plant.voltage_setpoint + signal - machine.ratio * abs(terminal_voltage(machine, state, current))
        )
        field = min(max(plant.exciter_gain * error, plant.lowest_field), plant.highest_field)
        rate[FIELD] = (field - state[FIELD]) / plant.exciter_s

        valve = (plant.torque_setpoint if plant.size else 0.0) - plant.governor_gain * state[SLIP]
        rate[VALVE] = (min(max(valve, plant.lowest_valve), plant.highest_valve) - state[VALVE]) / _VALVE_S
        rate[TORQUE] = _HIGH_PRESSURE_SHARE * rate[VALVE] + (state[VALVE] - state[TORQUE]) / _REHEATER_S
