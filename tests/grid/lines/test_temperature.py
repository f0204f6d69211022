from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from phasord.grid import InputError
from phasord.grid.lines import (
    Conductor,
    Span,
    Weather,
    ampacity,
    conductor_temperature,
    read_conductors,
    read_weather,
)
from phasord.grid.lines._assessment import Inquiry, assess
from phasord.grid.lines._heat_balance import _model
from phasord.grid.lines._study import screen_recording
from phasord.grid.lines._temperature import Reference, ThermalDesign
from phasord.grid.lines._weather import AIR, WIND, parse_observation, read_weather_files
from tests.support.lines import START_S, RealLine, class_errors, make_trial

EXAMPLE = Span(Conductor("Drake", 28.14, 402.6, 65.44, 0.07283, 0.08688), 30.0, 0.0)
EXAMPLE_S = datetime(2025, 6, 10, 11, tzinfo=UTC).timestamp()
EXAMPLE_WEATHER = Weather.steady(40.0, 0.61, 0.0)
REFERENCE = Reference(6.141, 40.0, 0.0)


def steady_c(span, current_a, weather=EXAMPLE_WEATHER):
    return conductor_temperature(span, weather, np.array([EXAMPLE_S]), np.array([current_a]))[:, 0]


def test_the_worked_example_of_ieee_738():
    value, low, high = steady_c(EXAMPLE, 1025.0)
    rating = ampacity(EXAMPLE, EXAMPLE_WEATHER, EXAMPLE_S, 100.0)
    print(value, rating)
    assert value == pytest.approx(100, abs=0.1)
    assert rating.value == pytest.approx(1025, abs=1)
    assert low < value < high
    assert rating.low < rating.value < rating.high


def test_a_bundle_shares_the_current():
    bundle = replace(EXAMPLE, bundle=4)
    assert steady_c(bundle, 4100.0)[0] == pytest.approx(100, abs=0.1)
    assert ampacity(bundle, EXAMPLE_WEATHER, EXAMPLE_S, 100.0).value == pytest.approx(4100, abs=4)


def test_wind_along_the_line_cools_least_and_an_unknown_direction_spans_both():
    across, along = (steady_c(EXAMPLE, 1000.0, Weather.steady(40, 2.0, angle))[0] for angle in (180, 270))
    _, low, high = steady_c(EXAMPLE, 1000.0, Weather.steady(40, 2.0, np.nan))
    assert low < across < along - 20 < along < high


def test_extremes_stay_finite():
    calm = Weather.steady(45.0, 0.0, 0.0)
    assert conductor_temperature(EXAMPLE, calm, np.zeros(1), np.zeros(1))[0, 0] == pytest.approx(45, abs=0.01)
    assert np.isfinite(steady_c(EXAMPLE, 30_000.0, calm)).all()
    for time_s in (EXAMPLE_S, EXAMPLE_S + 12 * 3600):  # by day and by night
        assert ampacity(EXAMPLE, calm, time_s, 40.0).value == 0


def test_a_step_in_current_follows_the_integrated_heat_equation():
    time_s = EXAMPLE_S + np.arange(0.0, 601, 60)
    found = conductor_temperature(
        EXAMPLE, EXAMPLE_WEATHER, time_s, np.where(time_s > EXAMPLE_S, 1200.0, 800.0)
    )[0]
    model = _model(EXAMPLE, EXAMPLE_WEATHER, time_s[:1])
    expected = model.compute_temperature_after_heating(
        np.full(3, found[0]), np.timedelta64(600, "s"), 1200.0
    )[0]
    assert found[-1] == pytest.approx(expected, abs=1.0)
    assert found[-1] < steady_c(EXAMPLE, 1200.0)[0] - 10


def assessed(trial, thermal, weather=None, **fields):
    line = trial.design(**fields)
    window = screen_recording(line, trial.recording).window
    return assess(Inquiry(line, window, trial.recording.time_s[-1], (), thermal, weather or Weather()))


def test_the_temperature_from_r_allows_for_the_lines_length():
    trial = make_trial(np.random.default_rng(0), line=RealLine(rise_k=30), noise=5e-5)
    found = assessed(trial, ThermalDesign(reference=REFERENCE), classes=(0,) * 4)
    assert found.temperature.temperature_c.value == pytest.approx(trial.temperature_c[-1], abs=1.0)
    change_k = trial.temperature_c[-1] - trial.temperature_c.mean()
    assert found.estimate.temperature_change_k.value == pytest.approx(change_k, abs=1.0)


@pytest.mark.parametrize(("count", "least"), [(30, 0.8), pytest.param(200, 0.9, marks=pytest.mark.long)])
def test_its_interval_covers_the_truth_on_a_line_far_hotter_than_usual(count, least):
    random, covered = np.random.default_rng(0), []
    for _ in range(count):
        trial = make_trial(random, "P", class_errors(random, 0.5), line=RealLine(rise_k=30))
        found = assessed(trial, ThermalDesign(reference=REFERENCE)).temperature.temperature_c
        covered.append(found.covers(trial.temperature_c[-1]))
    print(np.mean(covered))
    assert np.mean(covered) >= least


def test_stale_weather_and_a_steady_load_leave_the_temperature_unknown():
    trial = make_trial(np.random.default_rng(0), "constant")
    found = assessed(
        trial, ThermalDesign(EXAMPLE, REFERENCE), Weather.steady(20, 1, 0, START_S - 60)
    ).temperature
    assert (found.weather, found.temperature_c, found.ampacity_a) == ("stale", None, None)
    assert (
        found.temperature_reason == "the weather is stale, and the line's status is 'insufficient excitation'"
    )


def test_where_resistance_and_weather_disagree_the_interval_spans_both():
    trial = make_trial(np.random.default_rng(0))
    found = assessed(
        trial, ThermalDesign(EXAMPLE, REFERENCE), Weather.steady(-30, 9, 0, START_S + 3000)
    ).temperature
    assert found.temperature_c.low == found.temperature_from_weather_c.low
    assert found.temperature_c.high == found.temperature_from_r_c.high
    assert "disagree" in found.temperature_reason


def test_a_weather_table_is_sorted_and_interpolated_the_short_way_round(tmp_path):
    path = tmp_path / "weather.csv"
    path.write_text(
        "Time;Air temperature C;Wind speed m s;Wind direction deg\n"
        "2026-01-05 13:00;22,0;3,0;10\n2026-01-05 12:00;20,0;1,0;350\n2026-01-05 12:45;;;\n"
    )
    air, wind, direction = read_weather(path).at(np.array([START_S + 1800]))
    assert (air[0], wind[0], direction[0] % 360) == (21, 2, 0)


def test_a_weather_table_in_other_units_is_refused(tmp_path):
    path = tmp_path / "weather.csv"
    path.write_text(
        "time,air_temperature_c,wind_speed_m_s\n2026-01-05 12:00,293.1,1\n2026-01-05 13:00,20,-999\n"
    )
    with pytest.raises(InputError, match=r"line 2: air_temperature_c is 293.1.*\n.*line 3: wind_speed_m_s"):
        read_weather(path)


def test_the_one_quantity_files_are_converted_by_their_unit(tmp_path):
    (tmp_path / "air.csv").write_text("PAL_T,68,°F,2026/01/05 09:00:00.000\n")
    (tmp_path / "wind.csv").write_text("name,value,unit,time\nPAL_V,36,km/h,2026/01/05 09:00:00.000\n")
    weather = read_weather_files({AIR: tmp_path / "air.csv", WIND: tmp_path / "wind.csv"}, -3 * 3600)
    assert weather.age_s(START_S) == 0
    assert np.ravel(weather.at(np.array([START_S]))[:2]) == pytest.approx([20, 10])


@pytest.mark.parametrize(
    "text",
    [b"", b"[]", b'{"time": "soon"}', b'{"time": 1767614400, "air_temperature_c": 300, "wind_speed_m_s": 1}'],
)
def test_a_bad_observation_is_refused(text):
    with pytest.raises(InputError):
        parse_observation(text)


def test_a_users_conductors_join_the_catalogue(tmp_path):
    path = tmp_path / "conductors.csv"
    path.write_text("name,diameter_mm,aluminium_mm2,r25_ohm_km,r75_ohm_km\nOwn,20,240,0.12,0.144\n")
    assert set(read_conductors(path)) == {"hawk", "dove", "drake", "finch", "own"}
    path.write_text("name,diameter_mm,aluminium_mm2,r25_ohm_km,r75_ohm_km\nOwn,20,240,0.12,0.32\n")
    with pytest.raises(InputError, match=r"line 2.*1\.2 times"):
        read_conductors(path)
