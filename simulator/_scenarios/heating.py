"""The load swings widely, so every line can be estimated, and the busiest one overheats."""

import math

import numpy as np

from phasord.grid import Channel, InputError, Network, map_channels
from phasord.grid.lines import Span, Weather, conductor_temperature, read_conductors
from phasord.grid.lines._metered import MeteredLines, find_metered_lines
from phasord.simulator._lines import Heating, HeatingPlant
from phasord.simulator._plant import SteadyPlant
from phasord.simulator._scenario import Scenario, Stage
from phasord.simulator._simulation import START_S, Setup

_LIGHTEST, _PERIOD_S = 0.55, 90.0
_AIR_C, _WIND_M_S = 35.0, 0.6
_AMPERES_PER_SUBCONDUCTOR = 1100.0
_MIDNIGHT_S = START_S - START_S % 86_400
# Dull in the sun, which then adds under 2 K.
_SURFACE = {"emissivity": 0.5, "absorptivity": 0.1}


def swinging_load(time_s: float) -> float:
    return _LIGHTEST + (1 - _LIGHTEST) * math.sin(math.pi * time_s / _PERIOD_S) ** 2


def metered_lines(network: Network, channels: list[Channel]) -> MeteredLines:
    metered = find_metered_lines(network, map_channels(channels, network))
    if not metered.lines:
        raise InputError("this scenario needs a line with a PMU at each end")
    return metered


def _currents_a(network: Network, load: float) -> np.ndarray:
    truth = SteadyPlant(network, load_scale=lambda _: load).advance(0.0)
    return np.asarray(np.abs(truth.from_current_pu) * network.base_amperes()[network.branches.from_position])


def _build(stage: Stage) -> Setup:
    network, channels = stage.network, stage.meter()
    metered = metered_lines(network, channels)
    light_a, full_a = (_currents_a(network, load)[metered.branch_position] for load in (_LIGHTEST, 1.0))
    index = int(np.argmax(full_a**2 * [line.r_ohm for line in metered.lines]))
    name, line = network.branch_names[metered.branch_position[index]], metered.lines[index]

    bundle = min(math.ceil(full_a[index] / _AMPERES_PER_SUBCONDUCTOR), 12) or 1
    span = Span(read_conductors()["drake"], 40.0, 0.0, bundle, 90.0, 0.0, *_SURFACE.values())
    weather = Weather.steady(_AIR_C, _WIND_M_S, 0.0)
    dark_c, cool_c, hot_c = (
        float(conductor_temperature(span, weather, np.array([time_s]), currents_a[[index]])[0, 0])
        for time_s, currents_a in ((_MIDNIGHT_S, light_a), (START_S, light_a), (START_S, full_a))
    )
    cool_c = round(cool_c, 1)
    rise_k = (hot_c - cool_c) / max(1 - (light_a[index] / full_a[index]) ** 2, 0.01)
    heating = Heating(rise_k, full_a[index], hot_c - rise_k, lag_s=800.0, design_c=cool_c)
    plant = HeatingPlant(
        network, {name: heating}, seed=stage.seed, nominal_hz=stage.nominal_hz, load_scale=swinging_load
    )
    table = {
        "conductor": '"Drake"',
        "bundle": bundle,
        "latitude_deg": span.latitude_deg,
        "longitude_deg": span.longitude_deg,
        **_SURFACE,
        # Reached in the first minute, also by a demo that runs at night.
        "max_temperature_c": round(dark_c + 0.025 * (hot_c - cool_c), 1),
        **({"reference_r_ohm": line.r_ohm, "reference_temperature_c": cool_c} if line.r_ohm > 0 else {}),
    }
    settings = (
        '[lines]\nrefit_s = 10\nweather_file = "weather.csv"\n'
        "weather_stale_s = 1e10  # the simulated weather never changes\n\n"
        f'[lines.branch."{name}"]\n' + "\n".join(f"{key} = {value}" for key, value in table.items())
    )
    observed = f"time,air_temperature_c,wind_speed_m_s,wind_direction_deg\n{START_S},{_AIR_C},{_WIND_M_S},0\n"
    return Setup(stage.network_path, plant, channels, settings=settings, files={"weather.csv": observed})


SCENARIO = Scenario("The load swings widely, and the busiest line overheats", _build)
