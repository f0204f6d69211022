from datetime import datetime

import numpy as np
import pytest

from phasord.grid import read_network
from phasord.grid.placement import place_pmus
from phasord.grid.security import pv_curve, rank_contingencies, scale_load
from phasord.simulator._plant import SteadyPlant, switch_branch
from phasord.simulator._scenario import DEMO_NETWORK, Stage
from phasord.simulator._scenarios import collapse
from phasord.simulator._simulation import START_S, Setup, Simulation
from tests.support.command import on_topic, phasord, raised, replay
from tests.support.data import case, case_path
from tests.support.rank import blind_buses, without

KINDS = "voltage_stability", "contingency"


def setup_of(name, buses=None, faults=(), settings="", files=None, **plant):
    channels = Stage(case_path(name), case(name), buses=buses).meter(breakers=True)
    plant = SteadyPlant(case(name), **plant)
    return Setup(case_path(name), plant, channels, faults, "default_base_kv = 100", settings, files or {})


def play(folder, setup, duration_s, rate=10, truths=None):
    simulation = Simulation(setup, rate=rate, stream_count=1 + len(setup.plant.network.buses) // 300)
    files = simulation.record(folder, duration_s, truths)
    return replay(files, simulation.write_site(folder), ["security", "alarms"])


def seconds(text):
    return datetime.fromisoformat(text).timestamp() - START_S


def our_alarms(messages):
    return [alarm for alarm in raised(messages) if alarm["kind"] in KINDS]


def test_the_studies_follow_the_estimate_and_not_the_file(tmp_path):
    setup = setup_of("case39", load_scale=lambda _: 1.1)
    first = on_topic(messages := play(tmp_path, setup, 2), "security")[0]
    truth = scale_load(case("case39"), 1.1)
    expected = rank_contingencies(truth).contingencies[:2]
    assert seconds(first["time"]) == seconds(first["contingencies_time"]) < 1
    assert first["load_margin_percent"] == pytest.approx(100 * (pv_curve(truth).load_factor - 1), abs=1.5)
    assert [one["outage"] for one in first["contingencies"][:2]] == [one.outage.name for one in expected]
    assert [one["rsi"] for one in first["contingencies"][:2]] == pytest.approx(
        [one.rsi for one in expected], rel=0.05
    )
    assert (first["reason"], first["critical_pmus"]) == (None, [])
    assert replay([*tmp_path.glob("*.c37")], tmp_path / "phasord.toml", ["security", "alarms"]) == messages


@pytest.mark.parametrize(
    "path",
    [
        DEMO_NETWORK,
        pytest.param(case_path("case39"), marks=pytest.mark.long),
        pytest.param(case_path("case118"), marks=pytest.mark.long),
    ],
)
def test_rising_load_raises_the_alarm_with_more_than_five_per_cent_to_spare_and_shedding_clears_it(
    tmp_path, path
):
    network = read_network(path)
    setup, truths = collapse.SCENARIO.build(Stage(path, network)), []
    messages = play(tmp_path, setup, 76, rate=2, truths=truths)
    changes = [alarm for alarm in on_topic(messages, "alarms") if alarm["kind"] == "voltage_stability"]
    assert [alarm["state"] for alarm in changes] == ["raised", "cleared"]
    voltage = truths[round(2 * seconds(changes[0]["time"]))].voltage_pu
    only_load = ~network.buses.holds_voltage
    level = (
        -(voltage * (network.bus_admittance() @ voltage).conj()).real
        @ only_load
        / (network.buses.load_pu.real @ only_load)
    )
    assert 0.05 < pv_curve(network).load_factor / level - 1 < 0.12
    assert raised(messages, "contingency")


@pytest.mark.parametrize("name", ["case14", "case39", "case118"])
def test_a_healthy_grid_raises_no_alarm(tmp_path, name):
    assert our_alarms(play(tmp_path, setup_of(name), 12, rate=2)) == []


def test_a_fault_of_a_few_cycles_is_not_studied(tmp_path):
    def sag(time_s, readings):
        if 0.45 <= time_s % 1.5 < 0.6:
            readings.values[[row.kind != "breaker" for row in readings.channels.channels]] *= 0.5

    messages = play(
        tmp_path, setup_of("case39", faults=[sag], settings="[security]\ninterval_s = 1"), 6, rate=20
    )
    assert our_alarms(messages) == []
    assert min(message["load_margin_percent"] for message in on_topic(messages, "security")) > 25


def test_switching_is_followed_by_a_new_ranking_and_an_alarm_that_clears_on_reclosing(tmp_path):
    changes = [switch_branch(2.0, "21-22"), switch_branch(7.0, "21-22", closed=True)]
    messages = play(tmp_path, setup_of("case39", changes=changes), 10)
    during = next(one for one in on_topic(messages, "security") if seconds(one["contingencies_time"]) >= 2)
    expected = rank_contingencies(without(case("case39"), ["21-22"]))
    assert seconds(during["time"]) < 3.5
    assert during["contingencies"][0]["outage"] == expected.contingencies[0].outage.name
    states = [alarm["state"] for alarm in on_topic(messages, "alarms") if alarm["kind"] == "contingency"]
    assert states.count("raised") == states.count("cleared") > 0


def test_losing_a_critical_pmu_leaves_nulls_with_a_reason(tmp_path):
    def drop(time_s, readings):
        readings.present[3] = time_s < 2

    buses = 2, 6, 7, 9
    studies = on_topic(
        play(tmp_path, setup_of("case14", buses, [drop], "[security]\nassume_loads = false"), 5), "security"
    )
    expected = {lost: sorted(blind_buses(case("case14"), [*{*buses} - {lost}], [7])) for lost in buses}
    assert {one["pmu"]: one["blinds"] for one in studies[0]["critical_pmus"]} == {
        k: v for k, v in expected.items() if v
    }
    assert next(one for one in studies[0]["contingencies"] if one["outage"] == "1-2-1")["blinds"] == [1]
    last = studies[-1]
    assert [
        last[name] for name in ("load_margin_percent", "eigenvalue", "contingencies", "operating_state")
    ] == [None] * 4
    assert "2 of 14 buses cannot be observed" in last["reason"]
    assert not {10, 14} & {one["bus"] for one in last["weak_buses"]}
    assert 7 in [one["pmu"] for one in last["critical_pmus"]]


def test_by_default_the_files_loads_stand_in_for_the_studies_and_not_for_the_state(tmp_path):
    messages = play(tmp_path, setup_of("case39", (2, 6, 16, 26), load_scale=lambda _: 0.85), 2)
    study = on_topic(messages, "security")[0]
    margin, truth = study["load_margin_interval_percent"], pv_curve(scale_load(case("case39"), 0.85))
    assert (study["basis"], study["reason"], margin["value"]) == (
        "assumed",
        None,
        study["load_margin_percent"],
    )
    assert margin["low"] < 100 * (truth.load_factor - 1) < margin["high"] < margin["low"] + 50
    assert study["contingencies_studied"] > 40 and our_alarms(messages) == []
    state = replay([*tmp_path.glob("*.c37")], tmp_path / "phasord.toml", ["state"])[-1]
    assert None in state["vm_pu"] and "basis" not in state


def test_listed_outages_and_a_limit_on_the_raw_index(tmp_path):
    settings = '[security]\noutages = "towers.csv"\n[alarms.contingency]\nlow = -1.0'
    files = {"towers.csv": "outage,bus,to_bus\nriver,2,3\nriver,26,27\n"}
    messages = play(tmp_path, setup_of("case39", settings=settings, files=files), 3)
    assert "river" in [one["outage"] for one in on_topic(messages, "security")[0]["contingencies"]]
    alarm = next(one for one in our_alarms(messages) if one["subject"] == "branch:21-22-1")
    assert (alarm["value"], alarm["limit"]) == (pytest.approx(-1.44, abs=0.1), -1)


@pytest.mark.parametrize(
    ("excused", "subject", "severity"), [("true", "system", "info"), ("false", "branch:35-36-1", "warning")]
)
def test_an_outage_with_no_solution_in_the_file_either_is_only_noted(tmp_path, excused, subject, severity):
    alarms = our_alarms(
        play(tmp_path, setup_of("case57", settings=f"[security]\nexcuse_planned = {excused}"), 3)
    )
    assert (alarms[0]["subject"], alarms[0]["severity"]) == (subject, severity)
    assert (len(alarms) == 1) == (excused == "true")


def test_the_l_index_stands_in_while_the_margin_is_unknown(tmp_path):
    settings = "[alarms.voltage_stability]\nhigh = 0.15"
    setup = setup_of(
        "case14", (2, 6, 7), settings=settings, load_scale=lambda time_s: np.interp(time_s, [2, 6], [1, 3])
    )
    (alarm,) = raised(play(tmp_path, setup, 10), "voltage_stability")
    assert seconds(alarm["since"]) > 2
    assert "L index" in alarm["message"]


@pytest.mark.parametrize(
    ("buses", "words"),
    [
        ((2, 6), "add the next PMU at bus 9 (Bus 9 LV): it makes 5 more buses observable"),
        ((2, 6, 9), "3 critical PMUs"),
        (None, "no further PMU"),
    ],
)
def test_check_says_which_pmu_to_add_next(tmp_path, buses, words):
    assert words in phasord("check", Simulation(setup_of("case14", buses)).write_site(tmp_path)).stdout


def test_check_also_covers_a_bus_that_has_full_rank_but_is_too_noisy_to_publish(tmp_path):
    network = case("case_ieee30")
    buses = place_pmus(network).buses
    report = phasord("check", Simulation(setup_of("case_ieee30", buses)).write_site(tmp_path)).stdout
    assert not blind_buses(network, buses, network.buses.number[network.zero_injection()])
    assert "would cover the grid" in report


def test_load_that_rises_by_three_per_cent_a_second_is_still_caught_in_time(tmp_path):
    nose = pv_curve(case("case14")).load_factor

    def load_scale(time_s):
        return min(1.2 * 1.03**time_s, 0.99 * nose)

    setup = setup_of("case14", load_scale=load_scale, reactive_limits=True)
    (alarm,) = raised(play(tmp_path, setup, 14, rate=4), "voltage_stability")
    assert nose / load_scale(seconds(alarm["time"])) > 1.05
