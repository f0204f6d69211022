"""The state estimator as users meet it: recorded frames in, messages and alarms out."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from phasord.grid import meter_buses, read_network
from phasord.simulator._faults import drop_pmus, misread
from phasord.simulator._plant import SteadyPlant, switch_branch
from phasord.simulator._scenario import DEMO_NETWORK, Stage
from phasord.simulator._scenarios.faults import SCENARIO
from phasord.simulator._simulation import Setup, Simulation
from tests.support.command import on_topic, phasord, raised, replay
from tests.support.data import KUNDUR_SITE, KUNDUR_STREAMS, case, case_path, kundur_truth

OTHERS_OFF = "".join(
    f"[{topic}]\nenabled = false\n"
    for topic in ("generators", "events", "oscillations", "lines", "parameters", "security")
)
TWO_AREA = read_network(DEMO_NETWORK)


def play(folder, setup, duration_s, settings="", rate=10, **options):
    simulation = Simulation(setup, rate=rate, **options)
    files = simulation.record(folder, duration_s)
    return replay(files, simulation.write_site(folder, settings=OTHERS_OFF + settings), ["state", "alarms"])


def two_area(channels=None, faults=(), **plant):
    return Setup(DEMO_NETWORK, SteadyPlant(TWO_AREA, **plant), channels or meter_buses(TWO_AREA), faults)


def alarms(messages):
    return [(alarm["kind"], alarm["subject"]) for alarm in raised(messages)]


@pytest.mark.parametrize("breakers", [True, False])
def test_kundurs_system_is_followed_through_a_fault_and_two_trips(tmp_path, breakers):
    shutil.copy(KUNDUR_SITE / "kundur.m", tmp_path)
    shutil.copy(KUNDUR_SITE / "machines.csv", tmp_path)
    rows = (KUNDUR_SITE / "channels.csv").read_text().splitlines()
    (tmp_path / "channels.csv").write_text("\n".join(row for row in rows if breakers or "breaker" not in row))
    (tmp_path / "phasord.toml").write_text((KUNDUR_SITE / "phasord.toml").read_text() + OTHERS_OFF)
    messages = replay(KUNDUR_STREAMS, tmp_path / "phasord.toml", ["state", "alarms"])
    states, truth = on_topic(messages, "state"), kundur_truth()
    true_pu = np.transpose(
        [truth[f"bus{bus}_vm"] * np.exp(1j * truth[f"bus{bus}_va"]) for bus in range(1, 11)]
    )
    error_pu = np.abs([x["vm_pu"] * np.exp(1j * np.radians(x["va_deg"])) for x in states] - true_pu)
    assert len(states) == 1201
    assert np.sqrt(np.mean(error_pu[:120] ** 2)) < 1e-3
    assert error_pu.max() < 0.01
    tripped = ["7-8-3", "8-9-2"]
    assert alarms(messages) == [("topology_error", f"branch:{name}") for name in tripped if not breakers]
    assert states[-1]["switched"] == [{"branch": name, "closed": False} for name in tripped]


@pytest.mark.parametrize(
    ("duration_s", "rate"), [(10, 10), (400, 1), pytest.param(600, 60, marks=pytest.mark.long)]
)
def test_a_healthy_grid_raises_no_alarm(tmp_path, duration_s, rate):
    network = case("case118")
    simulation = Simulation(
        Setup(case_path("case118"), SteadyPlant(network), meter_buses(network)), rate=rate
    )
    files = simulation.record(tmp_path, duration_s)
    assert replay(files, simulation.write_site(tmp_path, settings=OTHERS_OFF), ["alarms"]) == []


def test_each_fault_of_the_demo_raises_its_own_alarm_and_all_clear(tmp_path):
    messages = play(tmp_path, SCENARIO.build(Stage(DEMO_NETWORK, TWO_AREA)), 50)
    messages = [alarm for alarm in on_topic(messages, "alarms") if alarm["owner"] == "state"]
    found = [(alarm["kind"], alarm["details"].get("explanation")) for alarm in raised(messages)]
    assert list(dict.fromkeys(found)) == [
        ("wiring_error", "reversed_polarity"),
        ("bad_data", "unexplained"),
        ("topology_error", None),
        ("wiring_error", "clock_offset"),
        ("wiring_error", "swapped_phases"),
        ("wiring_error", "scale"),
        ("unobservable", None),
    ]
    assert len(on_topic(messages, "alarms")) == 2 * len(found)


def test_the_proposed_gain_and_shift_cure_the_fault(tmp_path):
    def mapped(**columns):
        rows = meter_buses(TWO_AREA)
        rows = [
            row.model_copy(update=columns) if (row.pmu, row.channel) == ("7", "V") else row for row in rows
        ]
        return two_area(rows, [misread("7/V", 0.9j)])

    messages = play(tmp_path / "before", mapped(gain=1.2, shift_deg=-80.0), 3)
    (alarm,) = raised(messages)
    assert (alarm["kind"], alarm["subject"], alarm["since"]) == (
        "bad_data",
        "channel:7/V",
        messages[0]["time"],
    )
    assert on_topic(messages, "state")[-1]["rejected"] == [{"pmu": 7, "channel": "V"}]
    cure = {name: alarm["details"][name] for name in ("gain", "shift_deg")}
    assert cure == {"gain": pytest.approx(1 / 0.9, abs=0.01), "shift_deg": pytest.approx(-90, abs=0.5)}
    assert f"gain = {cure['gain']}" in alarm["message"]
    assert not any(state["rejected"] for state in play(tmp_path / "after", mapped(**cure), 1))


def test_a_pmu_that_is_mapped_by_station_is_reported_by_idcode(tmp_path):
    rows = [row.model_copy(update={"pmu": f"Station {row.pmu}"}) for row in meter_buses(TWO_AREA)]
    messages = play(tmp_path, two_area(rows, [misread("Station 3/V", -1)]), 3)
    assert on_topic(messages, "state")[0]["rejected"] == [{"pmu": 3, "channel": "V"}]
    assert alarms(messages) == [("wiring_error", "channel:3/V")]


def test_buses_lost_with_a_source_are_null_and_their_alarms_grouped_under_its_own(tmp_path):
    setup = two_area(meter_buses(TWO_AREA, [1, 4]), [drop_pmus([4], 1, 5)])
    messages = play(tmp_path, setup, 7, stream_count=2)
    states = on_topic(messages, "state")
    before, during = (
        {f"bus:{bus}" for bus, vm in zip(state["bus"], state["vm_pu"], strict=True) if vm is None}
        for state in (states[0], states[30])
    )
    (down,), lost = raised(messages, "source_down"), raised(messages, "unobservable")
    assert before, "buses that no PMU ever sees must raise no alarm"
    assert {alarm["subject"] for alarm in lost} == during - before == {"bus:4", "bus:9", "bus:10"}
    assert all(alarm["cause"] == down["id"] and alarm["details"]["missing_pmus"] == [4] for alarm in lost)
    assert len(on_topic(messages, "alarms")) == 2 * (1 + len(lost))


def test_a_slower_source_raises_no_alarm_and_its_faults_are_still_found(tmp_path):
    network = case("case14")
    setup = Setup(
        case_path("case14"), SteadyPlant(network), meter_buses(network, [2, 6, 7, 9]), [misread("9/V", 1.06)]
    )
    setup = replace(setup, grid_settings="default_base_kv = 100")
    fast, slow = (Simulation(setup, rate=rate, stream_count=2) for rate in (30, 2))
    files = [fast.record(tmp_path / "fast", 6)[0], slow.record(tmp_path / "slow", 6)[1]]
    settings = OTHERS_OFF + "[alarms.voltage_limit]\nenabled = false"
    messages = replay(files, fast.write_site(tmp_path, settings=settings), ["state", "alarms"])
    assert {None in state["vm_pu"] for state in on_topic(messages, "state")} == {True, False}
    assert alarms(messages) == [("bad_data", "channel:9/V")]


def test_limits_on_voltage_loading_and_angle_hold_for_what_no_pmu_measures(tmp_path):
    changes = [switch_branch(1, "5-6-1"), switch_branch(4, "5-6-1", closed=True)]
    settings = "[alarms.angle_difference]\nhigh = 18\n[alarms.voltage_limit.subjects.'bus:6']\nlow = 0.98\n"
    channels = meter_buses(TWO_AREA, [1, 2, 3, 4, 7, 8])
    channels += [row for row in meter_buses(TWO_AREA, [5], breakers=True) if row.kind == "breaker"]
    settings += "[alarms.overload]\nhigh = 80"
    messages = play(tmp_path, two_area(channels, changes=changes), 6, settings)
    expected = {
        ("angle_difference", "branch:5-6-2"),
        ("overload", "branch:5-6-2"),
        ("voltage_limit", "bus:6"),
    }
    assert {x for x in alarms(messages) if x[1] in ("branch:5-6-2", "bus:6")} == expected
    assert [x["state"] for x in on_topic(messages, "alarms") if x["subject"] == "branch:5-6-2"].count(
        "cleared"
    ) == 2


def test_flows_and_injections_are_published_on_request(tmp_path):
    state = play(tmp_path, two_area(load_scale=lambda _: 1.0), 0.1, "[state]\nflows = true")[0]
    flows, transformer = state["flows"], state["flows"]["branch"].index("2-6-1")
    assert flows["p_from_mw"][transformer] == pytest.approx(700, abs=3 * flows["sigma_mva"][transformer])
    assert flows["loading_percent"][transformer] == pytest.approx(73.6, abs=1)
    assert state["injections"]["p_mw"][6] == pytest.approx(-1159, abs=3 * state["injections"]["sigma_mva"][6])


def test_check_reports_observability_and_critical_channels(tmp_path):
    config = Simulation(two_area(meter_buses(TWO_AREA, [1]))).write_site(tmp_path, settings=OTHERS_OFF)
    text = " ".join(phasord("check", config).stdout.split())
    assert "10 buses: 1 measured, 1 adjacent, 1 inferred, 7 unobservable" in text
    assert "no other channel would show: 1/V, 1/I 5/1" in text
