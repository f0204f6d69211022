"""A line's present temperature, from its resistance and from the weather, and which to believe."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from phasord.grid._core.uncertainty import Interval
from phasord.grid.lines._conductors import Conductor
from phasord.grid.lines._estimate import LineEstimate
from phasord.grid.lines._formulas import distributed
from phasord.grid.lines._heat_balance import Span, ampacity, conductor_temperature
from phasord.grid.lines._line import Blocks
from phasord.grid.lines._weather import Weather

THERMAL_MEMORY_S = 7200.0
_ALUMINIUM_ZERO_C = -228.1
"""Where aluminium's resistance, extended in a straight line, would vanish."""


class Reference(NamedTuple):
    """A phase's resistance per length, times the length, at a known temperature."""

    r_ohm: float
    temperature_c: float
    sigma: float = 0.01
    """As a fraction. Each per cent is 2.7 K."""
    zero_c: float = _ALUMINIUM_ZERO_C

    @classmethod
    def of(cls, conductor: Conductor, bundle: int, length_km: float) -> "Reference":
        """Sag, tolerances and ageing leave a catalogue's value good to about 2 %."""
        zero_c = 25 - 50 / (conductor.r75_ohm_km / conductor.r25_ohm_km - 1)
        return cls(conductor.r25_ohm_km * length_km / bundle, 25.0, 0.02, zero_c)


@dataclass(frozen=True)
class ThermalDesign:
    span: Span | None = None
    reference: Reference | None = None
    max_temperature_c: float = 75.0
    weather_stale_s: float = 3600.0


@dataclass(frozen=True)
class Temperature:
    """Of the line as a whole: its hottest span is hotter."""

    temperature_c: Interval | None = None
    temperature_reason: str | None = None
    temperature_from_r_c: Interval | None = None
    temperature_from_weather_c: Interval | None = None
    ampacity_a: Interval | None = None
    weather: Literal["fresh", "stale", "none"] = "none"
    weather_age_s: float | None = None


def temperature_from_resistance(estimate: LineEstimate, reference: Reference) -> Interval | None:
    """The line's mean temperature at the end of the window, if the estimate can be trusted."""
    r, x, g, b = estimate.latest_r_ohm, estimate.x_ohm, estimate.g_us, estimate.b_us
    if estimate.status != "ok" or not (r and x and g and b and r.value > 0):
        return None
    # The pi of a 220 km line has 2 % less resistance than its conductors have, which is 5 K.
    conductor_ohm = distributed(complex(r.value, x.value), 1e-6j * b.value)[0].real
    above_zero_k = conductor_ohm / reference.r_ohm * (reference.temperature_c - reference.zero_c)
    sigma = np.hypot(r.sigma / r.value, reference.sigma)
    return Interval.around(reference.zero_c + above_zero_k, above_zero_k * sigma)


def assess_temperature(
    design: ThermalDesign, estimate: LineEstimate, blocks: Blocks, weather: Weather, time_s: float
) -> Temperature:
    from_r = design.reference and temperature_from_resistance(estimate, design.reference)
    age_s = weather.age_s(time_s)
    is_fresh = age_s <= design.weather_stale_s
    from_weather = rating = None
    if design.span and is_fresh:
        rating = ampacity(design.span, weather, time_s, design.max_temperature_c)
        if estimate.x_ohm:
            recent = blocks.select(blocks.end_s >= blocks.end_s[-1] - THERMAL_MEMORY_S)
            current_a = np.sqrt(np.mean(np.abs(recent.phasors[:, 2:]) ** 2, axis=1))
            series_c = conductor_temperature(design.span, weather, recent.end_s, current_a)
            from_weather = Interval(*series_c[:, -1].tolist())
    known = [interval for interval in (from_r, from_weather) if interval]
    best = min(known, key=lambda interval: interval.sigma, default=None)
    reason = None if best else _why_unknown(design, estimate, age_s)
    if best and max(interval.low for interval in known) > min(interval.high for interval in known):
        best = Interval(best.value, min(item.low for item in known), max(item.high for item in known))
        reason = "the resistance and the weather disagree, so the interval spans both"
    if np.isinf(age_s):
        return Temperature(best, reason, from_r)
    return Temperature(best, reason, from_r, from_weather, rating, "fresh" if is_fresh else "stale", age_s)


def _why_unknown(design: ThermalDesign, estimate: LineEstimate, age_s: float) -> str:
    reasons = []
    if design.span and age_s > design.weather_stale_s:
        reasons.append("no weather is known" if np.isinf(age_s) else "the weather is stale")
    if design.reference or (design.span and not reasons):
        reasons.append(f"the line's status is {estimate.status!r}")
    return ", and ".join(reasons) or "no conductor or reference resistance is given for this line"
