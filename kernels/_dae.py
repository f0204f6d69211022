"""The equations of a whole grid, dx/dt = f(x, z) and 0 = g(x, z), and what its meters read.

Every quantity that could vary has a *slot*: eight per machine, then four per bus. A model frees some
of the slots as its *variables*, states first, and holds the others as data. Each slot also has a *term*,
which is weighted and added to one of the equations. A machine's first six terms are the rates of its
states, and its last two the active and reactive power that it gives. A bus's first two are the powers that
its network and load take, negated. The machine itself is that of `_machine`.

Each function fills its Jacobian only if that array has rows.
"""

import math
from typing import NamedTuple

import numpy as np

from phasord.kernels._jit import Complexes, Floats, Ints, kernel
from phasord.kernels._machine import (
    Record,
    Records,
    air_gap_torque,
    flux_rates_change,
    rates,
    saturation_point,
    stator_current,
    to_rotor,
)

DELTA, SPEED, EQ1, ED1, PSI_D, PSI_Q, FIELD, TORQUE = range(8)
"""As in `_machine`, but with the speed in rad/s."""
GIVEN_ACTIVE, GIVEN_REACTIVE = FIELD, TORQUE
"""The two inputs have no rate, so their terms are free for the powers."""
MACHINE_SLOTS = 8
_BY_BUS_ANGLE, _BY_BUS_MAGNITUDE, _DIRECTIONS = range(8, 11)
ANGLE, MAGNITUDE, EXTRA_ACTIVE, EXTRA_REACTIVE = range(4)
"""The last two are load of constant impedance on top of the ZIP load, as its power at 1 pu."""
BUS_SLOTS = 4
ACTIVE, REACTIVE, REAL, IMAGINARY, MODULUS, ARGUMENT, SLOT = range(7)
"""What a meter reads: a power, a part of a phasor, or a slot."""


class DaeArrays(NamedTuple):
    held: Floats
    """Per slot: its value, if it is not a variable."""
    column: Ints
    """Per slot: its variable, or -1."""
    row: Ints
    """Per slot: the equation that its term is added to, or -1."""
    weight: Floats
    """Per slot: multiplies its term."""
    starts: Ints
    neighbours: Ints
    admittance: Complexes
    """With `starts` and `neighbours`, Ybus in compressed rows."""
    load: Complexes
    """Shape (buses, 3): the load is the polynomial in V with these coefficients, constant first."""
    machine_bus: Ints
    machines: Records
    """On the network's base, and with an inertia of 1: the swing equation's `weight` holds it."""
    has_stators: bool
    """Without, no machine gives current or feels a torque from it."""
    synchronous_rad_s: float
    state_count: int


class MeterArrays(NamedTuple):
    """A meter sees a phasor: a machine's current, or a weighted sum of bus voltages."""

    part: Ints
    place: Ints
    """The bus whose voltage turns the phasor into a power; for `SLOT`, the slot."""
    machine: Ints
    """-1 for a sum of voltages."""
    starts: Ints
    buses: Ints
    weights: Complexes


@kernel
def _expand(model: DaeArrays, variables: Floats, slots: Floats, voltage: Complexes) -> None:
    for slot in range(len(slots)):
        slots[slot] = variables[model.column[slot]] if model.column[slot] >= 0 else model.held[slot]
    for bus in range(len(voltage)):
        at = MACHINE_SLOTS * len(model.machine_bus) + BUS_SLOTS * bus
        voltage[bus] = slots[at + MAGNITUDE] * complex(math.cos(slots[at]), math.sin(slots[at]))


@kernel
def _machine(model: DaeArrays, machine: int, slots: Floats, local: Floats, directions: int) -> None:
    """Row 0 of `local` gets the machine's eight terms.

    Rows 1 to `directions` get their derivatives by the machine's slots, its bus's angle and its bus's
    magnitude. The last row is working space.
    """
    record: Record = model.machines[machine]
    own = MACHINE_SLOTS * machine
    at = MACHINE_SLOTS * len(model.machine_bus) + BUS_SLOTS * model.machine_bus[machine]
    state, terms = local[-1], local[0]
    for slot in range(MACHINE_SLOTS):
        state[slot] = slots[own + slot]
    state[SPEED] = (state[SPEED] - model.synchronous_rad_s) / model.synchronous_rad_s
    per_magnitude = to_rotor(1 / record.ratio + 0j, state[DELTA] - slots[at + ANGLE])
    voltage = slots[at + MAGNITUDE] * per_magnitude
    current = stator_current(record, state, voltage) * model.has_stators
    rates(record, state, current, air_gap_torque(record, voltage, current), terms)
    power = voltage * current.conjugate()
    terms[GIVEN_ACTIVE], terms[GIVEN_REACTIVE] = power.real, power.imag
    if not directions:
        return
    point = saturation_point(record, state, current)
    for by in range(directions):
        for slot in range(MACHINE_SLOTS):
            state[slot] = slot == by
        turn = 1.0 * (by == _BY_BUS_ANGLE) - 1.0 * (by == DELTA)
        d_voltage = 1j * turn * voltage + per_magnitude * (by == _BY_BUS_MAGNITUDE)
        d_current = stator_current(record, state, d_voltage) * model.has_stators
        d_power = d_voltage * current.conjugate() + voltage * d_current.conjugate()
        d_torque = d_power.real + 2 * record.ra * (d_current * current.conjugate()).real
        k = by + 1
        local[k, DELTA] = state[SPEED]
        local[k, SPEED] = state[TORQUE] - d_torque - record.d / model.synchronous_rad_s * state[SPEED]
        changes = flux_rates_change(record, point, by, d_current)
        local[k, EQ1], local[k, ED1], local[k, PSI_D], local[k, PSI_Q] = changes
        local[k, GIVEN_ACTIVE], local[k, GIVEN_REACTIVE] = d_power.real, d_power.imag


@kernel
def _slot_of(direction: int, own: int, at: int) -> int:
    """For a machine whose slots start at `own`, and its bus's at `at`."""
    return own + direction if direction < MACHINE_SLOTS else at + direction - MACHINE_SLOTS


@kernel
def evaluate(model: DaeArrays, variables: Floats, values: Floats, jacobian: Floats) -> None:
    """Add f and g to `values`, and [A B; E F] to `jacobian`. Both should start as zeros."""
    slots, voltage = np.empty(len(model.held)), np.empty(len(model.load), np.complex128)
    _expand(model, variables, slots, voltage)
    row, column, weight = model.row, model.column, model.weight
    first_bus, directions = MACHINE_SLOTS * len(model.machine_bus), _DIRECTIONS if len(jacobian) else 0
    local = np.empty((directions + 2, MACHINE_SLOTS))
    for machine in range(len(model.machine_bus)):
        _machine(model, machine, slots, local, directions)
        own, at = MACHINE_SLOTS * machine, first_bus + BUS_SLOTS * model.machine_bus[machine]
        for slot in range(MACHINE_SLOTS):
            equation = row[own + slot]
            if equation >= 0:
                values[equation] += weight[own + slot] * local[0, slot]
                for by in range(directions):
                    variable = column[_slot_of(by, own, at)]
                    if variable >= 0:
                        jacobian[equation, variable] += weight[own + slot] * local[by + 1, slot]
    for bus in range(len(voltage)):
        at = first_bus + BUS_SLOTS * bus
        v, network = slots[at + MAGNITUDE], 0j
        for entry in range(model.starts[bus], model.starts[bus + 1]):
            network += voltage[bus] * (model.admittance[entry] * voltage[model.neighbours[entry]]).conjugate()
        square = model.load[bus, 2] + complex(slots[at + EXTRA_ACTIVE], slots[at + EXTRA_REACTIVE])
        drawn = network + model.load[bus, 0] + v * (model.load[bus, 1] + v * square)
        for part in range(2):
            # Re(pick S) is -P for the first equation and -Q for the second.
            equation, pick = row[at + part], weight[at + part] * (1j if part else -1.0 + 0j)
            if equation < 0:
                continue
            values[equation] += (pick * drawn).real
            if not directions:
                continue
            by_magnitude = network * (1 / v) + model.load[bus, 1] + 2 * v * square
            for by, change in enumerate((1j * network, by_magnitude, v * v + 0j, 1j * v * v)):
                if column[at + by] >= 0:
                    jacobian[equation, column[at + by]] += (pick * change).real
            for entry in range(model.starts[bus], model.starts[bus + 1]):
                far = first_bus + BUS_SLOTS * model.neighbours[entry]
                term = (
                    pick
                    * voltage[bus]
                    * (model.admittance[entry] * voltage[model.neighbours[entry]]).conjugate()
                )
                if column[far] >= 0:
                    jacobian[equation, column[far]] += term.imag
                if column[far + MAGNITUDE] >= 0:
                    jacobian[equation, column[far + MAGNITUDE]] += term.real / slots[far + MAGNITUDE]


@kernel
def _sensitivity(part: int, phasor: complex, voltage: complex) -> tuple[float, complex, complex]:
    """A reading, and p and q such that it changes by Re(p dI + q dV) with its phasor and its voltage."""
    if part == ACTIVE:
        return (voltage * phasor.conjugate()).real, voltage.conjugate(), phasor.conjugate()
    if part == REACTIVE:
        return (voltage * phasor.conjugate()).imag, 1j * voltage.conjugate(), -1j * phasor.conjugate()
    if part == REAL:
        return phasor.real, 1 + 0j, 0j
    if part == IMAGINARY:
        return phasor.imag, -1j, 0j
    unit = phasor.conjugate() * (1 / abs(phasor))
    if part == MODULUS:
        return abs(phasor), unit, 0j
    return math.atan2(phasor.imag, phasor.real), -1j * unit * (1 / abs(phasor)), 0j


@kernel
def measure(
    model: DaeArrays, meters: MeterArrays, points: Floats, readings: Floats, jacobian: Floats
) -> None:
    """h at each row of `points`. For a single point, add dh/ds to `jacobian`, which starts as zeros."""
    slots, voltage = np.empty(len(model.held)), np.empty(len(model.load), np.complex128)
    first_bus, directions = MACHINE_SLOTS * len(model.machine_bus), _DIRECTIONS if len(jacobian) else 0
    local, column = np.empty((directions + 2, MACHINE_SLOTS)), model.column
    for point in range(len(points)):
        _expand(model, points[point], slots, voltage)
        for meter in range(len(meters.part)):
            bus, machine = meters.place[meter], meters.machine[meter]
            if meters.part[meter] == SLOT:
                readings[point, meter] = slots[bus]
                if directions and column[bus] >= 0:
                    jacobian[meter, column[bus]] = 1.0
                continue
            at, phasor, per_power = first_bus + BUS_SLOTS * bus, 0j, 0j
            if machine >= 0:
                _machine(model, machine, slots, local, directions)
                per_power = voltage[bus] * (1 / slots[at + MAGNITUDE] ** 2)  # I = conj(S / V)
                phasor = per_power * complex(local[0, GIVEN_ACTIVE], -local[0, GIVEN_REACTIVE])
            for entry in range(meters.starts[meter], meters.starts[meter + 1]):
                phasor += meters.weights[entry] * voltage[meters.buses[entry]]
            readings[point, meter], p, q = _sensitivity(meters.part[meter], phasor, voltage[bus])
            if not directions:
                continue
            through_voltage = q * voltage[bus]
            if machine >= 0:
                through_voltage -= (p * phasor).conjugate()
                for by in range(directions):
                    variable = column[_slot_of(by, MACHINE_SLOTS * machine, at)]
                    if variable >= 0:
                        change = per_power * complex(
                            local[by + 1, GIVEN_ACTIVE], -local[by + 1, GIVEN_REACTIVE]
                        )
                        jacobian[meter, variable] += (p * change).real
            # dV = V (j dtheta + dmagnitude / magnitude). The first pass serves the meter's own bus.
            for entry in range(meters.starts[meter] - 1, meters.starts[meter + 1]):
                if entry >= meters.starts[meter]:
                    at = first_bus + BUS_SLOTS * meters.buses[entry]
                    through_voltage = p * meters.weights[entry] * voltage[meters.buses[entry]]
                if column[at] >= 0:
                    jacobian[meter, column[at]] -= through_voltage.imag
                if column[at + MAGNITUDE] >= 0:
                    jacobian[meter, column[at + MAGNITUDE]] += through_voltage.real / slots[at + MAGNITUDE]
