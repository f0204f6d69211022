"""What a person is told of a disturbance."""

import numpy as np
import orjson
import pytest

from phasord.daemon._jobs import REGISTERED, Runner
from phasord.daemon._loading import load_site
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.merge import merge_recordings
from phasord.daemon._replay import Replay
from phasord.simulator import FieldConditions, fault, line_fault, step_load, switch_branch, trip_generator
from tests.support.command import on_topic, phasord, raised, replay
from tests.support.data import KUNDUR_SITE, KUNDUR_STREAMS, ROOT, outside
from tests.support.events import Device, play, seconds
from tests.support.field import FIELD
from tests.support.incidents import TOPICS, FieldGrid, incidents, pages, told
from tests.support.swings import Force, LinearPlant, sine, two_area

CASES = ROOT / "tests/data/incidents"


def replay_case(name, has_map=True):
    return replay([CASES / name / "s.c37"], CASES / name / "phasord.toml" if has_map else None, TOPICS)


def test_a_reported_trip_is_an_event_and_no_error():
    messages = replay_case("trip-with-breaker-bits")
    [incident] = incidents(messages)
    assert told(incident) == [("branch_trip", "branch:7-8-2")] and incident["state"] == "closed"
    assert incident["events"][0]["evidence"] == "breaker"
    [alarm] = raised(messages)
    assert (alarm["kind"], alarm["details"]["incident"]) == ("incident", incident["id"])
    assert seconds(alarm["time"]) - seconds(incident["since"]) < 1.5


@pytest.mark.parametrize("has_map", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_each_island_has_its_members_its_frequency_and_its_alarm(has_map):
    messages = replay_case("island", has_map)
    [incident] = incidents(messages)
    [islands] = [event["islands"] for event in incident["events"] if event["kind"] == "islanding"]
    found = {
        frozenset(int(x.partition(":")[2]) for x in each["subjects"]): each["frequency_hz"]
        for each in islands
    }
    expected = {frozenset({1, 2, 5, 6, 7}): 60.31, frozenset({3, 4, 8, 9, 10}): 59.77}
    assert found == pytest.approx(expected, abs=0.01)
    assert sorted(alarm["value"] > 60 for alarm in raised(messages, "frequency")) == [False, True]
    assert len(pages(messages)) <= 2


@pytest.mark.slow
def test_the_independent_simulators_fault_and_trips_are_told():
    messages = replay(KUNDUR_STREAMS, KUNDUR_SITE / "phasord.toml", TOPICS)
    first, second = incidents(messages)
    assert told(first) == [("fault", "bus:8"), ("branch_trip", "branch:7-8-3")]
    assert first["events"][0]["duration_s"] == pytest.approx(0.108, abs=0.02)
    assert first["events"][0]["phases"] == "ABC"
    assert first["ringdown"]["frequency_hz"] == pytest.approx(0.569, abs=0.01)
    assert told(second) == [("branch_trip", "branch:8-9-2")]
    assert [alarm["kind"] for alarm in pages(messages)] == ["voltage_sag", "incident", "incident"]


def test_a_fault_its_reclosing_and_a_lost_plant_are_one_incident(tmp_path):
    changes = [
        *line_fault(1.2, "7-8-2", 0.3, "CG", 0.08, dead_time_s=0.6, is_permanent=True),
        trip_generator(3, 2),
    ]
    messages = FieldGrid(three_phase=True).play(tmp_path, changes, 4)
    [incident] = incidents(messages)
    line = "branch:7-8-2"
    kinds = "fault", "branch_trip", "branch_reclose", "fault", "branch_trip"
    assert told(incident) == [*((kind, line) for kind in kinds), ("generator_trip", "generator:2-1")]
    first = incident["events"][0]
    assert (first["phases"], first["distance_percent"]) == ("CG", pytest.approx(30, abs=5))
    assert first["duration_s"] == pytest.approx(0.08, abs=0.02)
    assert incident["events"][-1]["power_mw"] == pytest.approx(700, rel=0.1)
    assert "Westfield to Eastfield" in incident["summary"]
    assert len(on_topic(messages, "incidents")) > 2 and len(raised(messages, "incident")) == 1


def test_an_m_filters_ringing_is_no_swell(tmp_path):
    grid = FieldGrid(conditions=FIELD.but(m_class=1))
    files, config = grid.record(tmp_path, fault(1.01, 5, 0.13, 1e-4j), 1.3)
    config.write_text(f"{config.read_text()}\n[alarms.voltage_swell]\nhigh = 1.025\n")
    messages = replay(files, config, ["alarms", "frames"])
    at_the_fault = [message["pmus"][4]["phasors"][0]["magnitude"] for message in on_topic(messages, "frames")]
    assert max(at_the_fault) > 1.025 * 230e3 / 3**0.5
    assert raised(messages, "voltage_sag") and not raised(messages, "voltage_swell")


def spoil(pmus, factor, from_s, to_s):
    def data_fault(time_s, readings):
        if from_s <= time_s < to_s:
            readings.values[[row.pmu in pmus for row in readings.channels.channels]] *= factor

    return data_fault


def silence(time_s, readings):
    readings.present[:] = not 1 <= time_s < 1.8


def lose_one_current(time_s, readings):
    readings.values[[(row.pmu, row.channel) == ("7", "I 8/1") for row in readings.channels.channels]] *= (
        time_s < 1
    )


NO_EVENTS = {
    "a glitch": spoil({"7"}, 0.4, 1, 1.07),
    "a shared clock that steps": spoil({"7", "8", "9"}, np.exp(0.3j), 1, 9),
    "a concentrator's zeros": pytest.param(spoil({"5", "6", "7"}, 0, 1, 1.07), marks=pytest.mark.slow),
    "a gap": pytest.param(silence, marks=pytest.mark.slow),
    "a broken wire": pytest.param(lose_one_current, marks=pytest.mark.slow),
}


@pytest.mark.parametrize("data_fault", NO_EVENTS.values(), ids=NO_EVENTS)
def test_what_is_wrong_with_the_data_is_no_incident(tmp_path, data_fault):
    assert incidents(FieldGrid().play(tmp_path, [], 2.6, faults=[data_fault])) == []


@pytest.mark.slow
def test_with_few_pmus_a_lost_load_is_placed_and_a_switched_bank_is_routine(tmp_path):
    changes = [step_load(1.5, 7, -40j), step_load(4, 8, -200)]
    [incident] = incidents(FieldGrid(pmus=[1, 3, 6, 9]).play(tmp_path, changes, 5))
    assert told(incident) == [("load_loss", "bus:8")]
    assert incident["events"][0]["power_mw"] == pytest.approx(200, rel=0.3)


@pytest.mark.slow
def test_a_fall_of_the_frequency_alone_is_an_incident(tmp_path):
    devices = [Device(idcode, lambda t: -0.03 * np.clip(t - 2, 0, 4)) for idcode in (1, 2, 3)]
    [alarm] = raised(play(tmp_path, devices, 7), "incident")
    assert (
        seconds(alarm["since"]) == pytest.approx(2, abs=0.4) and "frequency suddenly fell" in alarm["message"]
    )


@pytest.mark.slow
def test_a_slow_swing_of_the_frequency_is_one_incident_however_long_it_lasts(tmp_path):
    devices = [Device(idcode, lambda t: 0.1 * np.sin(max(t - 2, 0))) for idcode in (1, 2, 3)]
    assert len(raised(play(tmp_path, devices, 40), "incident")) == 1


@pytest.mark.slow
def test_the_flanks_of_a_fast_swing_are_no_steps(tmp_path):
    force = Force("governor", 1, sine(100, 1.8))
    grid = FieldGrid(pmus=[1, 2, 3, 4], conditions=FieldConditions.only(), rate=10)
    messages = grid.play(tmp_path, [], 30, plant=lambda *_, **__: LinearPlant(two_area(), 0, 30, 10, [force]))
    assert incidents(messages) == []


@pytest.mark.slow
@pytest.mark.parametrize(("line", "is_close"), [("186-109-1", False), ("25-64-1", True)])
def test_lines_in_series_are_told_apart_by_the_load_between_them(tmp_path, line, is_close):
    """Beyond the first, 5 MW are drawn before a metered line. Beyond the second, 1 MW before an unmetered one."""
    messages = FieldGrid("case_ACTIVSg200", "fifth and plants").play(
        tmp_path, [switch_branch(1.2, line)], 2.2
    )
    [incident] = incidents(messages)
    assert f"branch:{line}" in incident["events"][0]["candidates"][: 1 + is_close]
    assert ("fits nearly as well" in incident["summary"]) == is_close


@pytest.mark.slow
def test_the_gaps_of_the_oge_recordings_are_no_incidents():
    [incident] = incidents(replay(sorted(outside("recordings").glob("oge-*.csv")), topics=["incidents"]))
    assert incident["since"].startswith("2010-10-30T05:27:53.4")


@pytest.mark.slow
def test_the_default_demo_tells_its_own_story(tmp_path):
    options = "--scenario", "swing", "--duration", 48, "--rate", 30, "--record", "--out", tmp_path
    assert phasord("simulate", ROOT / "config/two-area.m", *options).status == 0
    found = incidents(replay(sorted(tmp_path.glob("*.c37")), tmp_path / "phasord.toml", ["incidents"]))
    assert [told(incident) for incident in found] == [
        [("fault", "bus:6"), ("branch_trip", "branch:5-6-1"), ("branch_reclose", "branch:5-6-1")],
        [("unknown", "bus:8")],
        [("load_loss", "bus:8")],
    ]
    assert "Birch" in found[0]["summary"] and "Eastfield" in found[2]["summary"]


class StalledRunner(Runner):
    """Its worker gives no answer until it is released."""

    def __init__(self):
        super().__init__()
        self.held = []

    def start(self, name, key, argument):
        if self.held is None:
            super().start(name, key, argument)
        else:
            self.held.append((name, key, argument))

    def release(self):
        held, self.held = self.held, None
        for name, key, argument in held:
            self.finish(name, key, lambda name=name, argument=argument: REGISTERED[name](argument))


@pytest.mark.slow
def test_a_late_worker_loses_no_event(tmp_path, monkeypatch):
    changes = [switch_branch(1.5, "8-9-2"), switch_branch(6, "8-9-2", closed=True)]
    files, config = FieldGrid(breakers=True).record(tmp_path, changes, 14)
    runner, messages = StalledRunner(), []
    monkeypatch.setattr(
        "phasord.daemon._replay.Pipeline", lambda *a, **options: Pipeline(*a, **options, runner=runner)
    )
    run = Replay(load_site(config), {"incidents"}, lambda _, text: messages.append(orjson.loads(text)))
    for index, arrival in enumerate(merge_recordings(files, TableOptions())):
        if index == 12 * 30:
            assert not messages
            runner.release()
        run.feed(arrival)
    run.finish()
    [incident] = incidents(messages)
    assert told(incident) == [("branch_trip", "branch:8-9-2"), ("branch_reclose", "branch:8-9-2")]
