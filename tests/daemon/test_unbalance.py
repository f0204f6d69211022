"""Three phases, watched one by one."""

import math
from dataclasses import replace

import numpy as np
import pytest

from phasord.daemon._loading import load_site
from phasord.daemon._metrics import render
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.merge import merge_recordings
from phasord.daemon._replay import Replay
from phasord.grid import meter_buses, read_network
from phasord.grid._core.mistakes import PHASE_TURNS
from phasord.grid.events._phases import PhaseWatch
from phasord.simulator import Setup, Simulation, SteadyPlant
from phasord.simulator._faults import misread, miswire
from phasord.simulator._scenario import DEMO_NETWORK, Stage
from phasord.simulator._scenarios import SCENARIOS
from tests.support.command import on_topic, raised, replay
from tests.support.field import FieldRun
from tests.support.live import only

NETWORK = read_network(DEMO_NETWORK)
DATA_ANALYTICS = only("state", "events", "lines", "parameters", "transformers")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def recorded(folder, faults, duration_s=5, settings=DATA_ANALYTICS, buses=None, rate=10):
    setup = Setup(DEMO_NETWORK, SteadyPlant(NETWORK), meter_buses(NETWORK, buses, three_phase=True), faults)
    simulation = Simulation(setup, rate=rate)
    return simulation.record(folder, duration_s), simulation.write_site(folder, settings=settings)


def alarms(folder, *faults, **options):
    return raised(replay(*recorded(folder, faults, **options), ["alarms"]))


def named(found):
    return [(alarm["kind"], alarm["subject"]) for alarm in found]


def negative_sequence(bus, share):
    def fault(time_s, readings):
        rows = [
            k for k, row in enumerate(readings.channels.channels) if (row.bus, row.kind) == (bus, "voltage")
        ]
        readings.values[rows] += share * readings.values[rows[0]] * PHASE_TURNS.conj()

    return fault


@pytest.mark.parametrize(
    ("factor", "words", "buses"),
    [
        (0.97, "% less than the other two", None),
        slow(1.03, "% more than", [7]),
        slow(np.exp(0.04j), "deg ahead of", None),
    ],
)
def test_a_voltage_transformer_that_is_off_on_one_phase_is_named_and_then_withdrawn(
    tmp_path, factor, words, buses
):
    messages = replay(*recorded(tmp_path, [misread("7/V B", factor, 1, 5)], 8, buses=buses), ["alarms"])
    [page] = [alarm for alarm in raised(messages) if not alarm["cause"]]
    assert named([page]) == [("unbalance", "channel:7/V B")] and words in page["message"]
    assert page["value"] == pytest.approx(100 * abs(factor - 1), abs=0.8)
    assert [alarm["state"] for alarm in messages if alarm["id"] == page["id"]] == ["raised", "cleared"]


@pytest.mark.parametrize(
    ("channel", "factor", "start_s"),
    [("7/V C", 0, 0), slow("7/V A", 0.4, 0), ("7/I 8/2 B", 0, 0), slow("7/I 8/2 A", 0, 3)],
)
def test_one_dead_phase_gets_one_diagnosis(tmp_path, channel, factor, start_s):
    messages = replay(*recorded(tmp_path, [misread(channel, factor, start_s)], 17, rate=5))
    [alarm] = raised(messages)
    assert named([alarm]) == [("unbalance", f"channel:{channel}")] and "is lost" in alarm["message"]
    assert not on_topic(messages, "state")[-1]["rejected"]
    assert not any(line["status"] == "wiring error" for line in on_topic(messages, "lines"))
    assert not on_topic(messages, "parameters")[-1]["bad_meters"]


def test_two_dead_phases_page_once(tmp_path):
    found = alarms(tmp_path, misread("7/V A", 0), misread("7/V B", 0))
    assert named(one for one in found if not one["cause"]) == [("unbalance", "bus:7")]


def test_a_fuse_that_blows_pages_once_and_a_short_sag_of_one_phase_is_not_lost(tmp_path):
    page, sag = alarms(tmp_path, misread("7/V A", 0, 2), duration_s=6)
    assert (page["kind"], page["cause"]) == ("unbalance", None)
    assert (sag["kind"], sag["cause"]) == ("voltage_sag", page["id"])
    [sag] = alarms(tmp_path, misread("7/V A", 0.3, 2, 2.2), settings=only("events"))
    assert (sag["kind"], sag["cause"], sag["time"]) == ("voltage_sag", None, sag["since"])


@pytest.mark.slow
def test_an_open_pole_pages_once_for_both_ends_and_a_reclosing_not_at_all(tmp_path):
    def open_pole(end_s):
        return [misread(name, 0, 1, end_s) for name in ("7/I 8/2 B", "8/I 7/2 B")]

    first, *others = alarms(tmp_path, *open_pole(math.inf))
    assert named([first, others[0]]) == [
        ("unbalance", "channel:7/I 8/2 B"),
        ("unbalance", "channel:8/I 7/2 B"),
    ]
    assert first["cause"] is None and {alarm["cause"] for alarm in others} == {first["id"]}
    assert alarms(tmp_path, *open_pole(2)) == []


def test_an_unbalance_that_a_neighbour_shares_is_not_blamed_on_an_instrument(tmp_path):
    assert alarms(tmp_path, misread("7/V B", 0.96), misread("6/V B", 0.97), settings=only()) == []


def test_negative_sequence_is_held_to_its_rule(tmp_path):
    assert alarms(tmp_path, negative_sequence(7, 0.02), settings=only(), buses=[7]) == []
    [alarm] = alarms(tmp_path, negative_sequence(7, 0.04), settings=only(), buses=[7])
    assert (alarm["subject"], alarm["value"]) == ("bus:7", pytest.approx(4, abs=0.5))
    rule = '[alarms.unbalance.subjects."bus:7"]\nhigh = 1'
    assert alarms(tmp_path, negative_sequence(7, 0.02), settings=only() + rule, buses=[7])[0]["limit"] == 1


@pytest.mark.slow
def test_a_wiring_mistake_keeps_its_own_alarm_and_cure(tmp_path):
    assert named(alarms(tmp_path, miswire("7/V", "acb"), settings=only("state"))) == [
        ("wiring_error", "channel:7/V B")
    ]
    [page] = [
        one for one in alarms(tmp_path, misread("7/V B", -1), settings=only("state")) if not one["cause"]
    ]
    assert (page["kind"], page["details"]["explanation"]) == ("wiring_error", "reversed_polarity")


def test_the_metrics_show_each_phase(tmp_path):
    files, config = recorded(tmp_path, [misread("7/V B", 0.97), misread("9/V A", 0)], 1, only())
    run = Replay(load_site(config), (), print)
    run.run(merge_recordings(files, TableOptions()))
    lines = b"".join(render(run.pipeline.collect())).decode().splitlines()
    values = {
        name: float(value) for name, _, value in (line.rpartition(" ") for line in lines if line[0] != "#")
    }
    assert values['phasord_phase_departure_ratio{channel="7/V B"}'] == pytest.approx(-0.03, abs=0.008)
    assert values['phasord_voltage_unbalance_ratio{channel="7/V A"}'] == pytest.approx(0.01, abs=0.005)
    assert values["phasord_phases_lost"] == 1


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 40))])
def test_an_untransposed_line_raises_nothing(tmp_path, seed):
    setup = SCENARIOS["untransposed"].build(Stage(DEMO_NETWORK, NETWORK, seed=seed))
    simulation = Simulation(replace(setup, settings=""), rate=1, seed=seed)
    files = simulation.record(tmp_path, 240)
    assert replay(files, simulation.write_site(tmp_path, settings=only()), ["alarms"]) == []


@pytest.mark.long
@pytest.mark.parametrize(("name", "pmus"), [("case118", "all"), ("case_ACTIVSg200", "fifth")])
def test_in_the_field_a_phase_3_percent_low_is_mostly_named_and_a_sound_one_never(name, pmus):
    """Half of the transformers are of class 1, whose phases may differ by 2 % when sound."""
    classes, named_rightly, false = [], [], 0
    for seed in range(10):
        run = FieldRun(name, seed, pmus=pmus, rate=10, metering={"three_phase": True})
        watch = PhaseWatch(run.file, run.channels.points)
        random = np.random.default_rng(seed)
        planted = watch.is_voltage & (random.random(len(watch.points)) < 0.1)
        phases, votes = random.integers(0, 3, planted.sum()), 0
        for frame in run.frames(2):
            frame.measurements.phases_pu[watch.points[planted], phases] *= 0.97
            watch.read(frame.time_ns, frame.measurements)
            votes = votes + watch.faulty()
        classes += run.channels.points.accuracy_class[watch.points[planted]].tolist()
        named_rightly += ((votes[planted] > 10) & (watch.states["phase"][planted] == phases)).tolist()
        false += np.count_nonzero(votes[~planted] > 10)
    shares = [np.mean(named_rightly, where=np.equal(classes, each)) for each in (0.5, 1)]
    print(f"of {len(classes)}, named at class 0.5 and 1: {shares}; falsely: {false}")
    assert false == 0 and shares[0] > 0.9 and shares[1] > 0.7
