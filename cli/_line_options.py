"""The options of `phasord line`, by group, and their way to the values that a study takes."""

from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from phasord.cli._options import flag, option

if TYPE_CHECKING:
    from phasord.grid.lines._recorded import PerChannel, RecordedLine
    from phasord.grid.lines._study import Plan
    from phasord.grid.lines._weather import Weather

_FILE, _BASE, _HEAT = "A 25-column phasor file", "Published methods", "Temperature"
_ONE_QUANTITY = "file with the columns name, value, unit and time."


class FirstEnd(StrEnum):
    SENDING = "sending"
    RECEIVING = "receiving"


class Direction(StrEnum):
    INTO = "into"
    LEAVING = "leaving"


@dataclass(frozen=True)
class FileOptions:
    kv: Annotated[float | None, option(_FILE, "Nominal line-to-line voltage.", min=0.1, max=2000)] = None
    r_ohm: Annotated[float | None, option(_FILE, "Design resistance of the whole line.", min=0)] = None
    x_ohm: Annotated[float | None, option(_FILE, "Design reactance.", min=1e-3)] = None
    b_us: Annotated[float | None, option(_FILE, "Design susceptance, both ends together.")] = None
    accuracy_class: Annotated[
        str | None,
        option(_FILE, "The instruments' class: one number, or four as Vs,Vr,Is,Ir. Default 0.5.", "--class"),
    ] = None
    sigma: Annotated[
        float | None, option(_FILE, "Noise as a fraction of a reading. Default 0.001.", min=0, max=0.5)
    ] = None
    first_end: Annotated[FirstEnd, option(_FILE, "Whose columns come first.")] = FirstEnd.SENDING
    receiving_current: Annotated[
        Direction, option(_FILE, "Whether it is counted into the line or leaving it.")
    ] = Direction.INTO
    utc_offset_h: Annotated[
        float,
        option(_FILE, "How far it, and the one-quantity weather files, are ahead of UTC.", min=-14, max=14),
    ] = 0.0

    def refuse_beside_config(self) -> None:
        from phasord.grid import InputError

        for name in ("kv", "r_ohm", "x_ohm", "b_us", "accuracy_class", "sigma"):
            if getattr(self, name) is not None:
                raise InputError(
                    f"with --config, {flag(name)} comes from the network file and the channel map"
                )

    def read(self, path: Path, kv: float) -> "RecordedLine":
        from phasord.grid import InputError
        from phasord.grid.lines import read_phasor_file
        from phasord.grid.lines._recorded import describe_recording

        design = None
        if self.r_ohm is not None and self.x_ohm is not None and self.b_us is not None:
            design = self.r_ohm, self.x_ohm, self.b_us
        elif (self.r_ohm, self.x_ohm, self.b_us) != (None, None, None):
            raise InputError("give --r-ohm, --x-ohm and --b-us together, or none of them")
        classes = _four_numbers("--class", self.accuracy_class or "0.5", 20)
        recording = read_phasor_file(
            path,
            receiving_first=self.first_end is FirstEnd.RECEIVING,
            receiving_leaves=self.receiving_current is Direction.LEAVING,
            utc_offset_s=self.utc_offset_h * 3600,
        )
        return describe_recording(path.name, recording, kv, design, classes, self.sigma)


@dataclass(frozen=True)
class MethodOptions:
    method: Annotated[
        list[str] | None,
        option(
            _BASE,
            "Run only this beside the joint estimator: direct, one-sample, two-sample, least-squares, "
            "two-port, powers, correction-bounded, correction-30-rounds, or none. Repeatable.",
        ),
    ] = None
    admissible_a: Annotated[float | None, option(_BASE, "The line's admissible current.", min=1)] = None
    ct_primary_a: Annotated[float | None, option(_BASE, "The current transformers' rating.", min=1)] = None
    weights: Annotated[str, option(_BASE, "The correction factors' weights on R,X,G,B.")] = "1,1,100,100"
    subwindows: Annotated[int | None, option(_BASE, "Try at most this many sub-windows.", min=1)] = None

    def plan(self) -> "Plan":
        from phasord.grid._input.errors import InputError, nearest
        from phasord.grid.lines import METHODS, CorrectionOptions
        from phasord.grid.lines._study import Plan

        weights = _four_numbers("--weights", self.weights, 1e9)
        if unknown := [name for name in self.method or () if name not in (*METHODS, "none")]:
            hint = nearest(unknown[0], METHODS) or f"; the methods are {', '.join(METHODS)}"
            raise InputError(f"there is no method {unknown[0]!r}{hint}")
        methods = [method for method in METHODS if not self.method or method in self.method]
        return Plan(
            methods, CorrectionOptions(self.admissible_a, self.ct_primary_a, weights, self.subwindows)
        )


@dataclass(frozen=True)
class HeatOptions:
    conductor: Annotated[str | None, option(_HEAT, "Hawk, Dove, Drake, Finch, or one of your own.")] = None
    conductors: Annotated[Path | None, option(_HEAT, "A table of further conductors.")] = None
    bundle: Annotated[int | None, option(_HEAT, "Subconductors per phase. Default 1.")] = None
    length_km: Annotated[float | None, option(_HEAT, "For the temperature from R.")] = None
    latitude_deg: Annotated[float | None, option(_HEAT, "North is positive.")] = None
    longitude_deg: Annotated[float | None, option(_HEAT, "East is positive.")] = None
    azimuth_deg: Annotated[float | None, option(_HEAT, "The line's direction from north. Default 90.")] = None
    altitude_m: Annotated[float | None, option(_HEAT, "Above sea level. Default 0.")] = None
    emissivity: Annotated[float | None, option(_HEAT, "Default 0.8.")] = None
    absorptivity: Annotated[float | None, option(_HEAT, "Default 0.8.")] = None
    max_temperature_c: Annotated[float | None, option(_HEAT, "For the ampacity. Default 75.")] = None
    reference_r_ohm: Annotated[float | None, option(_HEAT, "A known resistance of a phase.")] = None
    reference_temperature_c: Annotated[float | None, option(_HEAT, "At which it holds. Default 25.")] = None
    reference_sigma: Annotated[float | None, option(_HEAT, "Its relative sigma. Default 0.01.")] = None
    weather: Annotated[
        Path | None, option(_HEAT, "A table of time, air_temperature_c, wind_speed_m_s, wind_direction_deg.")
    ] = None
    air_temperature: Annotated[Path | None, option(_HEAT, f"Or a {_ONE_QUANTITY}")] = None
    wind_speed: Annotated[Path | None, option(_HEAT, f"A {_ONE_QUANTITY}")] = None
    wind_direction: Annotated[Path | None, option(_HEAT, f"A {_ONE_QUANTITY}")] = None
    weather_stale_s: Annotated[
        float | None, option(_HEAT, "Weather further off in time is not used. Default 3600.", min=1)
    ] = None

    def apply(self, plan: "Plan", utc_offset_h: float) -> "Plan":
        """Options about the conductor replace all that a configuration says of it."""
        from pydantic import ValidationError

        from phasord.grid._input.errors import InputError, explain
        from phasord.grid.lines import read_conductors
        from phasord.grid.lines._thermal_table import ThermalTable

        stale_s = self.weather_stale_s or plan.thermal.weather_stale_s
        thermal = replace(plan.thermal, weather_stale_s=stale_s)
        table = {name: getattr(self, name) for name in ThermalTable.model_fields}
        if given := {name: value for name, value in table.items() if value is not None}:
            try:
                thermal = ThermalTable(**given).design(read_conductors(self.conductors), stale_s)
            except ValidationError as error:
                faults = (
                    ": ".join([*(flag(str(name)) for name in item["loc"]), explain(item)])
                    for item in error.errors()
                )
                raise InputError(*faults) from error
        weather = self._read_weather(utc_offset_h)
        if weather and not thermal.span:
            raise InputError("weather is of use only with --conductor, --latitude-deg and --longitude-deg")
        return replace(plan, thermal=thermal, weather=weather or plan.weather)

    def _read_weather(self, utc_offset_h: float) -> "Weather | None":
        from phasord.grid import InputError
        from phasord.grid.lines._weather import AIR, DIRECTION, WIND, read_weather, read_weather_files

        named = {AIR: self.air_temperature, WIND: self.wind_speed, DIRECTION: self.wind_direction}
        paths = {quantity: path for quantity, path in named.items() if path}
        if paths and (self.weather or not {AIR, WIND} <= paths.keys()):
            raise InputError("give either --weather, or both --air-temperature and --wind-speed")
        if paths:
            return read_weather_files(paths, utc_offset_h * 3600)
        return read_weather(self.weather) if self.weather else None


def _four_numbers(name: str, text: str, most: float) -> "PerChannel":
    from phasord.grid import InputError

    try:
        numbers = [float(part) for part in text.split(",")]
        a, b, c, d = numbers * 4 if len(numbers) == 1 else numbers
    except ValueError:
        raise InputError(f"{name} takes one number or four, such as 0.2,0.2,0.5,0.5; not {text!r}") from None
    if not all(0 <= number <= most for number in numbers):
        raise InputError(f"{name} takes numbers from 0 to {most:g}, not {text!r}")
    return a, b, c, d
