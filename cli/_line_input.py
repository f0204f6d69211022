"""From the options of `phasord line` to a line, its recording, and what to do with them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from pydantic import ValidationError

from phasord.grid import InputError
from phasord.grid._input.errors import explain, nearest
from phasord.grid.lines import (
    METHODS,
    CorrectionOptions,
    Line,
    Recording,
    read_conductors,
    read_phasor_file,
    read_weather,
)
from phasord.grid.lines._baselines import Method
from phasord.grid.lines._study import Plan, guess_design
from phasord.grid.lines._thermal_table import ThermalTable
from phasord.grid.lines._weather import AIR, DIRECTION, WIND, Weather, read_weather_files

Options: TypeAlias = Mapping[str, Any]
_DESIGN = ("r_ohm", "x_ohm", "b_us")


class Subject(NamedTuple):
    name: str
    line: Line
    recording: Recording
    plan: Plan
    has_design: bool = True


def load(options: Options) -> Subject:
    """The options are checked before the recording is read, which takes a while."""
    if unreal := [
        name for name, value in options.items() if isinstance(value, float) and not math.isfinite(value)
    ]:
        raise InputError(f"{_flag(unreal[0])} must be a number")
    weights = _four_numbers("--weights", options["weights"], 1e9)
    correction = CorrectionOptions(
        options["admissible_a"], options["ct_primary_a"], weights, options["subwindows"]
    )
    plan = Plan(_methods(options["method"]), correction)
    subject = (
        _from_site(options, plan) if options["config"] else _from_file(options, _with_heat(options, plan))
    )
    return subject._replace(line=replace(subject.line, dry=True)) if options["dry"] else subject


def _from_file(options: Options, plan: Plan) -> Subject:
    if options["kv"] is None or options["branch"] or len(options["files"]) > 1:
        raise InputError(
            "give one 25-column phasor file with --kv, or else recordings with --config and --branch"
        )
    design = [options[name] for name in _DESIGN]
    if None in design and design != [None] * 3:
        raise InputError("give --r-ohm, --x-ohm and --b-us together, or none of them")
    classes = _four_numbers("--class", options["accuracy_class"] or "0.5", 20)
    path = options["files"][0]
    recording = read_phasor_file(
        path,
        receiving_first=options["first_end"] == "receiving",
        receiving_leaves=options["receiving_current"] == "leaving",
        utc_offset_s=options["utc_offset_h"] * 3600,
    )
    line = guess_design(options["kv"], recording) if None in design else Line(options["kv"], *design)
    sigmas = line.sigmas if options["sigma"] is None else (options["sigma"],) * 4
    return Subject(
        path.name, replace(line, classes=classes, sigmas=sigmas), recording, plan, None not in design
    )


def _from_site(options: Options, plan: Plan) -> Subject:
    from phasord.daemon._analytics.lines.settings import LinesSettings
    from phasord.daemon._analytics.lines.site import SiteLines
    from phasord.daemon._loading import load_site
    from phasord.daemon._recordings.frames import TableOptions
    from phasord.daemon._recordings.merge import merge_recordings
    from phasord.daemon._tools.line_recording import record_line

    if given := [name for name in ("kv", *_DESIGN, "accuracy_class", "sigma") if options[name] is not None]:
        raise InputError(f"with --config, {_flag(given[0])} comes from the network file and the channel map")
    site = load_site(options["config"])
    settings = site.analytics["lines"]
    assert isinstance(settings, LinesSettings)
    lines = site.grid and SiteLines(site.grid, settings, site.path)
    if not (lines and lines.names):
        raise InputError(f"{site.path}: no line has its voltage and its current mapped at both ends")
    if not options["branch"] and len(lines.names) > 1:
        more = ", ..." if lines.names[20:] else ""
        raise InputError(f"choose a line with --branch: {', '.join(lines.names[:20])}{more}")
    index = lines.find(options["branch"] or lines.names[0])
    plan = replace(plan, screen=replace(settings.screen(), window_s=math.inf))
    if own := lines.described.get(index):
        plan = replace(plan, thermal=own.thermal, weather=own.weather.from_file)
    plan, line = _with_heat(options, plan), lines.lines[index]
    arrivals = merge_recordings(options["files"], TableOptions())
    recording = record_line(site, line, lines.metered.hookup, index, settings.max_time_error_s, arrivals)
    return Subject(lines.names[index], line, recording, plan)


def _with_heat(options: Options, plan: Plan) -> Plan:
    """Options about the conductor replace all that a configuration says of it."""
    stale_s = options["weather_stale_s"] or plan.thermal.weather_stale_s
    thermal = replace(plan.thermal, weather_stale_s=stale_s)
    if given := {name: options[name] for name in ThermalTable.model_fields if options[name] is not None}:
        try:
            thermal = ThermalTable(**given).design(read_conductors(options["conductors"]), stale_s)
        except ValidationError as error:
            faults = (
                ": ".join([*(_flag(str(name)) for name in item["loc"]), explain(item)])
                for item in error.errors()
            )
            raise InputError(*faults) from error
    weather = _weather(options)
    if weather and not thermal.span:
        raise InputError("weather is of use only with --conductor, --latitude-deg and --longitude-deg")
    return replace(plan, thermal=thermal, weather=weather or plan.weather)


def _weather(options: Options) -> Weather | None:
    flags = {AIR: "air_temperature", WIND: "wind_speed", DIRECTION: "wind_direction"}
    paths = {name: options[flag] for name, flag in flags.items() if options[flag]}
    if paths and (options["weather"] or not {AIR, WIND} <= paths.keys()):
        raise InputError("give either --weather, or both --air-temperature and --wind-speed")
    if paths:
        return read_weather_files(paths, options["utc_offset_h"] * 3600)
    return read_weather(options["weather"]) if options["weather"] else None


def _methods(names: list[str] | None) -> list[Method]:
    if unknown := [name for name in names or () if name not in (*METHODS, "none")]:
        hint = nearest(unknown[0], METHODS) or f"; the methods are {', '.join(METHODS)}"
        raise InputError(f"there is no method {unknown[0]!r}{hint}")
    return [method for method in METHODS if not names or method in names]


def _four_numbers(flag: str, text: str, most: float) -> tuple[float, float, float, float]:
    try:
        numbers = [float(part) for part in text.split(",")]
        a, b, c, d = numbers * 4 if len(numbers) == 1 else numbers
    except ValueError:
        raise InputError(f"{flag} takes one number or four, such as 0.2,0.2,0.5,0.5; not {text!r}") from None
    if not all(0 <= number <= most for number in numbers):
        raise InputError(f"{flag} takes numbers from 0 to {most:g}, not {text!r}")
    return a, b, c, d


def _flag(name: str) -> str:
    return "--" + name.removeprefix("accuracy_").replace("_", "-")
