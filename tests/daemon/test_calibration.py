"""The `calibration` topic, through `phasord replay`."""

import asyncio
import csv
import re

import numpy as np
import orjson
import pytest

from phasord.daemon._cluster.codec import pack, unpack
from phasord.daemon._history.learnt import LearntFiles
from phasord.daemon._jobs import REGISTERED
from phasord.daemon._loading import load_site
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.merge import merge_recordings
from phasord.daemon._replay import Replay
from phasord.grid import meter_buses, read_network, solve_power_flow
from phasord.simulator import FieldConditions, FieldSite
from phasord.simulator._plant import SteadyPlant
from phasord.simulator._scenario import DEMO_NETWORK
from phasord.simulator._simulation import Setup, Simulation
from tests.support.command import on_topic, phasord, raised, replay
from tests.support.data import case, case_path
from tests.support.field import swinging_load
from tests.support.live import only
from tests.support.prometheus import dashboard_queries
from tests.support.scada import scaled

TWO_AREA = read_network(DEMO_NETWORK)
WRONG = scaled(scaled(TWO_AREA, "7-8-2", "reactance_pu", 1.04), "7-8-1", "charging_pu", 0.9)
DURATION_S = 600
TOPICS = "calibration", "state", "lines", "transformers", "parameters"


def with_keys(topics, table, keys):
    return only(*topics).replace(f"[{table}]\nenabled = true\n", "") + f"[{table}]\n{keys}"


def moving(network, period_s=DURATION_S):
    phase = np.random.default_rng(0).uniform(0, 2 * np.pi, len(network.buses))

    def load_scale(time_s):
        turn = 2 * np.pi * time_s / period_s
        return 0.8 + 0.12 * np.sin(turn) + 0.04 * np.sin(2.3 * turn + phase)

    return SteadyPlant(network, load_scale=load_scale, solve_every_s=period_s / 60)


def reading(label, factor):
    def fault(time_s, readings):
        for row, channel in enumerate(readings.channels.channels):
            readings.values[row] *= factor if f"{channel.pmu}/{channel.channel}" == label else 1

    return fault


def entry(message, label):
    return next(one for one in message["channels"] if f"{one['pmu']}/{one['channel']}" == label)


def covers(interval, value):
    return interval["low"] <= value <= interval["high"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """8/V reads 2 % high, and 9/I 10/1 is reversed."""
    folder, faults = tmp_path_factory.mktemp("calibration"), [reading("8/V", 1.02), reading("9/I 10/1", -1)]
    setup = Setup(DEMO_NETWORK, moving(WRONG), meter_buses(WRONG, generators=True), faults=faults)
    simulation = Simulation(setup, rate=1)
    files = simulation.record(folder, DURATION_S)

    def play(keys="", topics=TOPICS):
        config = simulation.write_site(folder, settings=with_keys(topics, "calibration", keys))
        return replay(files, config, [*topics, "alarms"])

    return play, folder, files, simulation


@pytest.fixture(scope="module")
def messages(site):
    return site[0]()


@pytest.mark.slow
def test_a_replay_ends_with_the_gains_and_the_branches(messages):
    last = on_topic(messages, "calibration")[-1]
    assert (last["status"], last["applied"]) == ("ok", False)
    assert entry(last, "8/V")["gain"]["value"] == pytest.approx(1 / 1.02, abs=0.007)
    branches = {branch["branch"]: branch for branch in last["branches"]}
    for name, field, array in (("7-8-2", "x_pu", "reactance_pu"), ("7-8-1", "b_pu", "charging_pu")):
        position = WRONG.find_named_branch(name)
        assert covers(branches[name][field], getattr(WRONG.branches, array)[position])
        assert not covers(branches[name][field], getattr(TWO_AREA.branches, array)[position])


@pytest.mark.slow
def test_a_reversed_current_is_left_out_and_not_taken_for_a_gain(messages):
    last = on_topic(messages, "calibration")[-1]
    assert [f"{one['pmu']}/{one['channel']}" for one in last["channels"] if one["status"] == "left_out"] == [
        "9/I 10/1"
    ]
    assert entry(last, "9/I 10/1")["gain"]["value"] == 1


@pytest.mark.slow
def test_an_instrument_outside_its_class_raises_one_alarm(messages):
    (alarm,) = raised(messages, "instrument")
    assert (alarm["subject"], alarm["details"]["reason"]) == ("channel:8/V", "out_of_class")
    assert alarm["value"] == pytest.approx(2, abs=0.7)
    assert "Eastfield" in alarm["message"]


def test_a_map_too_large_for_the_usual_memory_leaves_it_off_and_says_what_to_set(tmp_path):
    simulation = Simulation(Setup(DEMO_NETWORK, SteadyPlant(TWO_AREA), channels := meter_buses(TWO_AREA)))

    def off(most):
        site = load_site(simulation.write_site(tmp_path, settings=f"[calibration]\nmax_phasors = {most}"))
        return Replay(site, (), lambda *_: None).pipeline.analytics.off

    assert "calibration" not in off(len(channels))
    assert "raise `max_phasors`" in off(len(channels) - 1)["calibration"]


@pytest.mark.slow
def test_in_an_hour_of_little_movement_noise_does_not_pass_for_the_currents_curves(tmp_path):
    site = FieldSite(case("case118"), FieldConditions(filter_sample_hz=0), seed=4)
    plant = SteadyPlant(site.network, solve_every_s=30, load_scale=swinging_load("case118", 4, 3600))
    channels = site.equip(meter_buses(site.file))
    simulation = Simulation(Setup(case_path("case118"), plant, channels, site=site), rate=1, seed=4)
    files, config = (
        simulation.record(tmp_path, 3600),
        simulation.write_site(tmp_path, settings=only("calibration")),
    )
    fit = replay(files, config, ["calibration"])[-1]
    held = [
        covers(entry(fit, f"{channel.pmu}/{channel.channel}")["gain"], 1 / abs(error))
        for channel, error in zip(channels, simulation.steady_errors, strict=True)
        if channel.kind == "current"
    ]
    assert (fit["status"], fit["visits"]) == ("ok", [])
    assert np.mean(held) > 0.9


def test_constant_load_gives_the_priors_back(tmp_path):
    simulation = Simulation(
        Setup(DEMO_NETWORK, SteadyPlant(WRONG, solve_every_s=600), meter_buses(WRONG)), rate=1
    )
    config = simulation.write_site(tmp_path, settings=only("calibration"))
    (message,) = replay(simulation.record(tmp_path, 360), config, ["calibration"])
    assert message["status"] == "prior"
    assert "load has not moved" in message["reason"]
    assert {(one["status"], one["gain"]["value"]) for one in message["channels"]} == {("prior", 1)}
    assert [one["x_pu"]["value"] for one in message["branches"]] == TWO_AREA.branches.reactance_pu.tolist()


def test_clocks_that_step_back_cost_the_record_only_the_time_that_comes_twice(tmp_path):
    plant = SteadyPlant(WRONG, solve_every_s=600)
    simulation = Simulation(Setup(DEMO_NETWORK, plant, meter_buses(WRONG)), rate=1, stream_count=1)
    site, messages = load_site(simulation.write_site(tmp_path, settings=only("calibration"))), []
    run = Replay(site, ["calibration"], lambda _, message: messages.append(orjson.loads(message)))
    arrivals = list(merge_recordings(simulation.record(tmp_path, 200), TableOptions()))
    again = [each._replace(time_ns=each.time_ns + 70 * 10**9) for each in arrivals[-70:]]
    run.run([*arrivals, *again])
    assert run.set_count > 260
    assert messages[-1]["window_s"] == pytest.approx(200, abs=2)


@pytest.mark.slow
def test_the_lines_give_the_calibrations_gains_and_the_audit_reads_corrected_meters(messages):
    fit = next(message for message in on_topic(messages, "calibration") if message["status"] == "ok")
    later = messages[messages.index(fit) :]
    line = next(message for message in on_topic(later, "lines") if message["branch"] == "7-8-1")
    ratio = entry(fit, "8/V")["gain"]["value"] / entry(fit, "7/V")["gain"]["value"]
    assert line["voltage_factor"]["magnitude"]["value"] == pytest.approx(ratio, abs=1e-9)
    before, after = (on_topic(part, "parameters")[-1] for part in (messages[: messages.index(fit)], later))
    assert ["8/V" in {meter["meter"] for meter in audit["bad_meters"]} for audit in (before, after)] == [
        True,
        False,
    ]


@pytest.mark.slow
def test_the_state_uses_the_calibration_only_when_asked(site, messages):
    applied = site[0]("apply = true\n", ("calibration", "state"))
    assert on_topic(applied, "calibration")[-1]["applied"]
    rejected = [
        {"pmu": 8, "channel": "V"} in on_topic(run, "state")[-1]["rejected"] for run in (messages, applied)
    ]
    assert rejected == [True, False]


@pytest.mark.slow
def test_a_misfit_is_not_used(tmp_path):
    def wandering(time_s, readings):
        readings.values[:] *= 1 + 0.01 * np.random.default_rng(int(time_s // 30)).standard_normal(
            len(readings.values)
        )

    setup = Setup(DEMO_NETWORK, moving(WRONG), meter_buses(WRONG), faults=[wandering])
    simulation = Simulation(setup, rate=1)
    files = simulation.record(tmp_path, DURATION_S)
    config = simulation.write_site(
        tmp_path, settings=with_keys(["calibration"], "calibration", "apply = true\n")
    )
    last = replay(files, config, ["calibration"])[-1]
    assert (last["status"], last["applied"], last["visits"]) == ("misfit", False, [])
    result = phasord("calibrate", *files, "--config", config, "--write-corrected", tmp_path / "new")
    assert (result.status, (tmp_path / "new").exists()) == (2, False)


@pytest.mark.slow
def test_the_command_writes_new_files_that_need_no_more_correction(site, tmp_path):
    _, folder, files, simulation = site
    config, new = simulation.write_site(folder, settings=only("calibration")), tmp_path / "new"
    given = {path: path.read_bytes() for path in folder.iterdir()}
    result = phasord("calibrate", *files, "--config", config, "--write-corrected", new)
    print(result.stdout)
    assert "Left out, as they seem wrongly wired or mapped: 9/I 10/1" in result.stdout
    assert given == {path: path.read_bytes() for path in folder.iterdir()}
    with (new / "changes.csv").open() as file:
        changes = {(row["subject"], row["field"]): row for row in csv.DictReader(file)}
    reactance_pu = read_network(new / "network.m").branches.reactance_pu[WRONG.find_named_branch("7-8-2")]
    assert reactance_pu == float(changes["branch:7-8-2", "x"]["new"]) == pytest.approx(0.22 * 1.04, rel=0.01)
    assert ("channel:9/I 10/1", "gain") not in changes
    (new / "phasord.toml").write_text('[grid]\nnetwork = "network.m"\nchannels = "channels.csv"\n')
    again = phasord("calibrate", *files, "--config", new / "phasord.toml", "--json").json()
    assert again["visits"] == []
    assert entry(again, "8/V")["gain"]["value"] == pytest.approx(
        float(changes["channel:8/V", "gain"]["new"]), abs=2e-3
    )
    refused = phasord("calibrate", *files, "--config", config, "--write-corrected", new)
    assert (refused.status, "exists already" in refused.stderr) == (2, True)


@pytest.mark.slow
async def test_a_saved_record_serves_the_command_and_the_visits_reach_quality_and_the_dashboard(
    site, tmp_path
):
    _, folder, files, simulation = site
    config = simulation.write_site(folder, settings=only("calibration"))
    config.write_text(re.sub(r"state_dir = .*", f'state_dir = "{tmp_path}"', config.read_text()))
    assert "has saved no record" in phasord("calibrate", "--config", config).stderr
    run = Replay(load_site(config), ["calibration"], lambda *_: None, history_folder=tmp_path / "history")
    run.run(merge_recordings(files, TableOptions()))
    await LearntFiles(run.pipeline, tmp_path, asyncio.Lock(), lambda: True).save_all()
    saved = phasord("calibrate", "--config", config, "--json").json()
    live = orjson.loads(run.pipeline.publisher.latest["calibration"][""])
    assert entry(saved, "8/V")["gain"] == pytest.approx(entry(live, "8/V")["gain"], abs=1e-3)
    (visit,) = phasord("quality", "--history", tmp_path / "history", "--json").json()["instruments"]
    assert (visit["pmu"], visit["channel"], visit["reason"]) == (8, "V", "out_of_class")
    shown = set(re.findall(r"phasord_(?:calibration|instrument)_\w+", " ".join(dashboard_queries())))
    assert shown <= {
        series.metric.name for series in run.pipeline.collect() if np.isfinite(series.values).any()
    }


@pytest.mark.parametrize(
    ("setting", "weather_at"), [("true", "12:00"), ("false", "12:00"), ("true", "09:00")]
)
def test_overload_uses_the_ampacity_if_asked_and_while_the_weather_is_fresh(tmp_path, setting, weather_at):
    (tmp_path / "weather.csv").write_text(
        f"time,air_temperature_c,wind_speed_m_s\n2026-01-05 {weather_at},40,0.3\n"
    )
    lines = (
        f'refit_s = 1\nweather_file = "weather.csv"\nuse_ampacity = {setting}\n[lines.branch."7-8-1"]\n'
        'conductor = "Dove"\nlatitude_deg = 40\nlongitude_deg = 0\nmax_temperature_c = 60\n'
    )
    simulation = Simulation(Setup(DEMO_NETWORK, SteadyPlant(TWO_AREA), meter_buses(TWO_AREA)), rate=2)
    config = simulation.write_site(tmp_path, settings=with_keys(["state", "lines"], "lines", lines))
    messages = replay(simulation.record(tmp_path, 8), config, ["alarms", "lines", "state"])
    if (setting, weather_at) != ("true", "12:00"):
        assert raised(messages, "overload") == []
        return
    (alarm,) = raised(messages, "overload")
    ampacity_a = next(
        line["ampacity_a"] for line in on_topic(messages, "lines") if line["branch"] == "7-8-1"
    )["low"]
    branch = TWO_AREA.find_named_branch("7-8-1")
    currents_pu = np.abs(TWO_AREA.branch_currents(solve_power_flow(TWO_AREA).voltage_pu))[:, branch]
    current_a = currents_pu.max() * TWO_AREA.base_amperes()[TWO_AREA.find_bus(7)]
    assert alarm["value"] == pytest.approx(100 * current_a / ampacity_a, rel=0.03)
    assert f"weather-based ampacity of {ampacity_a:.0f} A" in alarm["message"]


def test_a_fit_can_go_to_a_worker_on_another_host(site, monkeypatch):
    _, folder, files, simulation = site
    fit, sent = REGISTERED["calibrate"], []

    def remotely(argument):
        sent.append(argument)
        return unpack(pack(fit(unpack(pack(argument)))))

    monkeypatch.setitem(REGISTERED, "calibrate", remotely)
    config = simulation.write_site(folder, settings=only("calibration"))
    assert replay(files, config, ["calibration"])[-1]["status"] == "ok"
    assert sent
