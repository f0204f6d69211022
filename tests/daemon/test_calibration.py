"""The `calibration` topic, through `phasord replay`."""

import numpy as np
import pytest

from phasord.grid import meter_buses, read_network
from phasord.simulator._plant import SteadyPlant
from phasord.simulator._scenario import DEMO_NETWORK
from phasord.simulator._simulation import Setup, Simulation
from tests.support.command import on_topic, raised, replay
from tests.support.live import only
from tests.support.scada import scaled

TWO_AREA = read_network(DEMO_NETWORK)
WRONG = scaled(scaled(TWO_AREA, "7-8-2", "reactance_pu", 1.04), "7-8-1", "charging_pu", 0.9)
DURATION_S = 600
TOPICS = "calibration", "state", "lines", "transformers", "parameters"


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

    def play(settings="", topics=TOPICS):
        config = simulation.write_site(folder, settings=only(*topics) + settings)
        return replay(files, config, [*topics, "alarms"])

    return play, folder, files, simulation


@pytest.fixture(scope="module")
def messages(site):
    return site[0]()


def test_a_replay_ends_with_the_gains_and_the_branches(messages):
    last = on_topic(messages, "calibration")[-1]
    assert (last["status"], last["applied"]) == ("ok", False)
    assert entry(last, "8/V")["gain"]["value"] == pytest.approx(1 / 1.02, abs=0.007)
    branches = {branch["branch"]: branch for branch in last["branches"]}
    for name, field, array in (("7-8-2", "x_pu", "reactance_pu"), ("7-8-1", "b_pu", "charging_pu")):
        position = WRONG.find_named_branch(name)
        assert covers(branches[name][field], getattr(WRONG.branches, array)[position])
        assert not covers(branches[name][field], getattr(TWO_AREA.branches, array)[position])


def test_a_reversed_current_is_left_out_and_not_taken_for_a_gain(messages):
    last = on_topic(messages, "calibration")[-1]
    assert [f"{one['pmu']}/{one['channel']}" for one in last["channels"] if one["status"] == "left_out"] == [
        "9/I 10/1"
    ]
    assert entry(last, "9/I 10/1")["gain"]["value"] == 1


def test_an_instrument_outside_its_class_raises_one_alarm(messages):
    (alarm,) = raised(messages, "instrument")
    assert (alarm["subject"], alarm["details"]["reason"]) == ("channel:8/V", "out_of_class")
    assert alarm["value"] == pytest.approx(2, abs=0.7)
    assert "Eastfield" in alarm["message"]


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
