"""SCADA that is in the wrong sign or unit.

Such a mistake is made for a whole class of points, which then agree with each other and would outvote the
sound ones. So each class is held against a state that does not rest on it, before the fit. That state may be
rough: the mistakes are far apart, and only the points that it makes large are asked.
"""

import math
from collections.abc import Iterator

import numpy as np

from phasord.grid._core.meters import Quantity
from phasord.grid._hybrid.assumptions import per_bus
from phasord.grid._hybrid.scan import Convention, ScadaReadings
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Floats

_FEWEST_POINTS = 3
_AGREEING_SHARE = 0.8
_POWER_TOLERANCE, _VOLTAGE_TOLERANCE = 5.0, 1.25
"""Factors. The file's loads may be several times the present ones, but its voltages are about right."""
_CLEAR_SIGMAS = 5.0


def find_conventions(network: Network, scada: ScadaReadings, expected_pu: Floats) -> tuple[Convention, ...]:
    found = []
    sigma_pu, is_read = scada.meters.errors.floor_pu, ~np.isnan(scada.value_pu + expected_pu)
    for description, members in _classes(network, scada):
        points = np.flatnonzero(members & is_read)
        if len(points) < _FEWEST_POINTS:
            continue
        size = np.abs(expected_pu[points])
        is_voltage = scada.meters.quantity[points[0]] == Quantity.VM
        is_clear = np.maximum(np.abs(scada.value_pu[points]), size) > _CLEAR_SIGMAS * sigma_pu[points]
        asked = points[is_clear & (size > 0) & (is_voltage | (size >= np.median(size)))]
        if len(asked) >= _FEWEST_POINTS:
            factor = _common_factor(scada.value_pu[asked] / expected_pu[asked], is_voltage)
            if factor != 1:
                found.append(Convention(points, description, factor))
    return tuple(found)


def explain_factor(factor: float, quantity: int, base_mva: float, tolerance: float = 2.5) -> str:
    """The mistake that makes a point read `factor` times the truth, or "" if none does."""
    if quantity == Quantity.VM:
        mistakes = {
            3**-0.5: "line to neutral, where line to line is expected",
            3**0.5: "multiplied by the square root of 3 once too often",
            1e3: "in volts, where kV are expected",
        }
        tolerance = min(tolerance, _VOLTAGE_TOLERANCE)
    else:
        unit = "A" if quantity == Quantity.IM else "MW" if quantity == Quantity.P else "Mvar"
        mistakes = {
            1e3: f"in a unit 1,000 times too small, where {unit} are expected",
            1e6: f"in a unit a million times too small, where {unit} are expected",
            1e-3: f"in a unit 1,000 times too large, where {unit} are expected",
        }
        if quantity != Quantity.IM and base_mva > tolerance**2:
            mistakes[base_mva] = f"in {unit}, under a kind that says per unit"
            mistakes[1 / base_mva] = f"in per unit, under a kind that says {unit}"
    size = abs(factor) or math.inf
    nearest = min(mistakes, key=lambda usual: abs(math.log(size / usual)))
    causes = ["of the wrong sign, which is positive into a branch or the network"] if factor < 0 else []
    if abs(math.log(size / nearest)) < math.log(tolerance):
        causes.append(mistakes[nearest])
    elif abs(math.log(size)) > math.log(tolerance):
        return ""
    return ", and ".join(causes)


def _classes(network: Network, scada: ScadaReadings) -> Iterator[tuple[str, Bools]]:
    meters = scada.meters
    generates = (per_bus(network, np.ones(len(network.generators))) > 0)[meters.bus_position]
    yield "voltages", meters.quantity == Quantity.VM
    yield "currents", meters.quantity == Quantity.IM
    for quantity, power in ((Quantity.P, "active"), (Quantity.Q, "reactive")):
        is_power = meters.quantity == quantity
        yield f"{power} flows", is_power & ~meters.is_injection
        yield f"{power} loads", is_power & meters.is_injection & ~generates
        yield f"{power} injections of generators", is_power & meters.is_injection & generates


def _common_factor(ratios: Floats, is_voltage: bool) -> float:
    """1, unless nearly all the ratios have the wrong sign, or are far from 1 on the same side."""
    logarithms = np.log(np.abs(ratios) + 1e-12)
    limit = np.log(_VOLTAGE_TOLERANCE if is_voltage else _POWER_TOLERANCE)
    middle = float(np.median(logarithms))
    is_reversed = np.mean(ratios < 0) >= _AGREEING_SHARE
    is_scaled = abs(middle) > limit + (not is_voltage) and (
        np.mean(np.sign(middle) * logarithms > limit) >= _AGREEING_SHARE
    )
    return (-1.0 if is_reversed else 1.0) * (math.exp(middle) if is_scaled else 1.0)
