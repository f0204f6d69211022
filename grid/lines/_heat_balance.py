"""Conductor temperature and ampacity from the weather, by IEEE 738-2012 as linerate implements it.

Weather at one station says only so much about a whole line. Each result is therefore computed three
times: as observed, with the weather at the kind end of its doubt, and at the harsh end.
"""

from dataclasses import dataclass

import linerate
import numpy as np

from phasord.grid._core.uncertainty import Interval
from phasord.grid.lines._conductors import Conductor
from phasord.grid.lines._weather import Weather
from phasord.kernels._jit import Floats

# The rows: as observed, kind, harsh.
_AIR_K = np.array([[0.0], [-2.0], [2.0]])
_WIND_GAIN, _WIND_M_S = np.array([[1.0], [1.3], [1 / 1.3]]), np.array([[0.0], [0.3], [-0.3]])
_ATTACK_DEG = np.array([[0.0], [20.0], [-20.0]])
_SUN = np.array([[1.0], [0.2], [1.0]])
_HOTTEST_C = 600.0
_MOST_AMPERES = 20_000.0
_TOLERANCE_A = 0.05


@dataclass(frozen=True)
class Span:
    """The conductor of one phase, and where it hangs."""

    conductor: Conductor
    latitude_deg: float
    longitude_deg: float
    bundle: int = 1
    """Subconductors per phase. They share the current."""
    azimuth_deg: float = 90.0
    altitude_m: float = 0.0
    emissivity: float = 0.8
    absorptivity: float = 0.8


def conductor_temperature(span: Span, weather: Weather, time_s: Floats, current_a: Floats) -> Floats:
    """The temperature through a series of Unix times, starting from the steady state.

    Each current holds over the step that ends at its time. The result has three rows: the value, and
    the low and the high end of its interval.
    """
    model = _model(span, weather, time_s)
    each_a, air_c = np.tile(current_a, 3) / span.bundle, model.weather.air_temperature

    def balance(temperature_c: Floats) -> Floats:
        return np.asarray(model.compute_heat_balance(temperature_c, each_a))

    steady_c = linerate.solver.bisect(balance, air_c, _HOTTEST_C, 0.005, accept_invalid_values=True)
    steady_c = np.nan_to_num(steady_c, nan=_HOTTEST_C)
    # Near its steady state the conductor is a first-order lag.
    cooling_w_m_k = np.maximum(balance(steady_c) - balance(steady_c + 1), 1e-6)
    capacity_j_m_k = model.compute_heat_capacity_per_unit_length(steady_c)
    kept = np.exp(-np.diff(time_s, prepend=-np.inf) * (cooling_w_m_k / capacity_j_m_k).reshape(3, -1))
    steady_c = steady_c.reshape(3, -1)
    temperature_c: Floats = steady_c.copy()
    for step in range(1, len(time_s)):
        temperature_c[:, step] += kept[:, step] * (temperature_c[:, step - 1] - steady_c[:, step])
    return temperature_c


def ampacity(span: Span, weather: Weather, time_s: float, max_temperature_c: float) -> Interval:
    """The steady current of a phase, in amperes, that would hold the conductor at a temperature."""
    model = _model(span, weather, np.array([time_s]))
    limit_c = np.maximum(max_temperature_c, model.weather.air_temperature)
    found = model.compute_steady_state_ampacity(limit_c, max_ampacity=_MOST_AMPERES, tolerance=_TOLERANCE_A)
    # With no sun the root lies at zero itself, and bisection stops just short of it.
    value, kind, harsh = np.where(found < _TOLERANCE_A, 0.0, found).tolist()
    return Interval(value, harsh, kind)


def _model(span: Span, weather: Weather, time_s: Floats) -> linerate.IEEE738:
    """linerate takes arrays of one dimension only, so the three rows lie end to end."""
    air_c, wind_m_s, direction_deg = weather.at(time_s)
    attack_deg = np.abs((direction_deg - span.azimuth_deg + 90) % 180 - 90) + _ATTACK_DEG
    attack_deg = np.where(np.isnan(attack_deg), 45 + 2.25 * _ATTACK_DEG, np.clip(attack_deg, 0, 90))
    conditions = linerate.Weather(
        air_temperature=(air_c + _AIR_K).ravel(),
        wind_direction=np.radians(span.azimuth_deg + attack_deg).ravel(),
        wind_speed=np.maximum(wind_m_s * _WIND_GAIN + _WIND_M_S, 0.0).ravel(),
        ground_albedo=0.0,
    )
    # linerate takes the azimuth from two towers.
    azimuth, latitude = np.radians(span.azimuth_deg), np.radians(span.latitude_deg)
    north_deg, east_deg = 1e-3 * np.cos(azimuth), 1e-3 * np.sin(azimuth) / np.cos(latitude)
    towers = (
        linerate.Tower(
            span.longitude_deg + side * east_deg, span.latitude_deg + side * north_deg, span.altitude_m
        )
        for side in (-1, 1)
    )
    when = np.tile(np.round(time_s).astype(np.int64).astype("datetime64[s]"), 3)
    conductor = _conductor(span, np.repeat(_SUN, len(time_s)))
    return linerate.IEEE738(linerate.Span(conductor, *towers, span.bundle), conditions, when)


def _conductor(span: Span, sun: Floats) -> linerate.ConductorWithHeatCapacity:
    """IEEE 738 has no use for the core's or the strands' diameters, nor for magnetic losses."""
    conductor = span.conductor
    return linerate.ConductorWithHeatCapacity(
        core_diameter=np.nan,
        conductor_diameter=conductor.diameter_mm / 1e3,
        outer_layer_strand_diameter=np.nan,
        emissivity=span.emissivity,
        solar_absorptivity=span.absorptivity * sun,
        temperature1=25.0,
        temperature2=75.0,
        resistance_at_temperature1=conductor.r25_ohm_km / 1e3,
        resistance_at_temperature2=conductor.r75_ohm_km / 1e3,
        aluminium_cross_section_area=conductor.aluminium_mm2 / 1e6,
        constant_magnetic_effect=None,
        current_density_proportional_magnetic_effect=None,
        max_magnetic_core_relative_resistance_increase=1.0,
        aluminium_mass_per_unit_length=conductor.aluminium_mm2 * 2.77e-3,
        aluminium_specific_heat_capacity_at_20_celsius=897.0,
        aluminium_specific_heat_capacity_temperature_coefficient=3.8e-4,
        steel_mass_per_unit_length=conductor.steel_mm2 * 7.81e-3,
        steel_specific_heat_capacity_at_20_celsius=481.0,
        steel_specific_heat_capacity_temperature_coefficient=1e-4,
    )
