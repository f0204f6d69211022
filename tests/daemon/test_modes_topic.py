import math

import numpy as np
import orjson
import pytest

from phasord.daemon._loading import load_site
from phasord.daemon._metrics import render
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.merge import merge_recordings
from phasord.daemon._replay import Replay
from phasord.grid import InputError, meter_buses
from phasord.simulator import Setup, Simulation
from tests.support.command import on_topic, phasord, replay
from tests.support.data import ROOT
from tests.support.events import Device, play, seconds, story
from tests.support.swings import Force, LinearPlant, sine, two_area

OTHERS_OFF = "".join(
    f"[{topic}]\nenabled = false\n" for topic in ("state", "lines", "parameters", "security")
)


def record(folder, duration_s, rate, forces=(), settings="", **metering):
    grid = two_area()
    channels = meter_buses(grid.network, [1, 2, 3, 4], generators=True, **metering)
    plant = LinearPlant(grid, 0, duration_s, rate, forces)
    simulation = Simulation(Setup(grid.path, plant, channels), rate=rate)
    return simulation.record(folder, duration_s), simulation.write_site(
        folder, settings=OTHERS_OFF + settings
    )


@pytest.fixture(scope="module")
def hunting(tmp_path_factory):
    force = Force("governor", 2, sine(10, 0.6, 10))
    return record(tmp_path_factory.mktemp("hunting"), 65, 10, [force], three_phase=True)


def test_a_hunting_governor_raises_one_alarm_that_names_it_within_a_minute(hunting):
    messages = []
    run = Replay(
        load_site(hunting[1]), {"modes", "alarms"}, lambda _, text: messages.append(orjson.loads(text))
    )
    run.run(merge_recordings(hunting[0], TableOptions()))
    page = b"".join(render(run.pipeline.collect())).decode()
    for name in ("frequency_hertz", "amplitude_watts", "size_ratio"):
        assert f'phasord_forced_oscillation_{name}{{rank="1",origin="generator:3-1"}}' in page
    alarm, ringdown = (each for each in on_topic(messages, "alarms") if each["state"] == "raised")
    assert (alarm["kind"], alarm["subject"], alarm["cause"]) == ("forced_oscillation", "generator:3-1", None)
    assert (ringdown["kind"], ringdown["cause"]) == ("oscillation", alarm["id"])
    assert "Cedar Falls" in alarm["message"]
    (forced,) = on_topic(messages, "modes")[-1]["forced"]
    assert (forced["frequency_hz"], forced["source"]) == (pytest.approx(0.6, abs=0.005), "generator:3-1")


@pytest.mark.slow
def test_the_command_names_a_channel_without_a_network_and_draws(hunting, tmp_path):
    (forced,) = phasord("oscillations", *hunting[0], "--json", "--plot", tmp_path / "plot.svg").json()[
        "forced"
    ]
    assert forced["source"].startswith("channel:3/I")
    assert "Energy flow at 0." in (tmp_path / "plot.svg").read_text()


def test_a_slow_oscillation_of_voltage_at_one_frame_a_second_raises_one_alarm_within_ten_cycles():
    messages = replay([ROOT / "tests/data/events/slow_oscillation.csv"], None, ["modes", "alarms"])
    (alarm,) = on_topic(messages, "alarms")
    assert alarm["details"]["frequency_hz"] == pytest.approx(0.1, abs=0.002)
    assert "00:01:00" < alarm["time"][11:19] <= "00:02:40"


def test_a_fast_oscillation_is_found_through_lost_frames_and_clears_when_it_ends(tmp_path):
    device = Device(
        1,
        voltages_pu=lambda t: (1 + 0.02 * (t < 40) * math.sin(2 * math.pi * 3.7 * t),),
        silent=lambda t: round(10 * t) % 47 == 3,
        rate=10,
    )
    settings = "[oscillations]\nenabled = false\n[alarms.forced_oscillation]\nclear_after_s = 10"
    messages = play(tmp_path, [device], 75, settings)
    assert [state for *_, state in story(messages, "forced_oscillation")] == ["raised", "cleared"]


def test_a_swing_that_grows_pages_at_once_and_is_regrouped_when_it_has_settled(tmp_path):
    device = Device(1, lambda t: sine(0.01 * math.exp(0.1 * min(t, 14)), 0.8)(t), rate=10)
    first, forced, regrouped = on_topic(play(tmp_path, [device], 45), "alarms")
    assert (first["kind"], first["cause"], seconds(first["time"]) < 14) == ("oscillation", None, True)
    assert (regrouped["id"], regrouped["cause"]) == (first["id"], forced["id"])


def test_a_forced_oscillation_does_not_hide_a_swing_at_another_frequency(tmp_path):
    forced, other = sine(0.02, 0.5), sine(0.05, 1.3, 32)
    settings = "[oscillations]\nalarm_amplitude_hz = 0.03"
    messages = play(tmp_path, [Device(1, lambda t: forced(t) + other(t), rate=10)], 48, settings)
    assert [(alarm["kind"], alarm["cause"]) for alarm in on_topic(messages, "alarms")] == [
        ("forced_oscillation", None),
        ("oscillation", None),
    ]


def test_an_oscillation_is_found_at_a_pmu_that_was_not_being_recorded(tmp_path):
    devices = [Device(k, sine(0.05 * (k == 3), 0.9), rate=5) for k in range(1, 11)]
    messages = play(tmp_path, devices, 55, "[oscillations]\nenabled = false\n[modes]\nmax_terminals = 4")
    (alarm,) = on_topic(messages, "alarms")
    assert alarm["details"]["largest_at"] == "channel:3/VA"


@pytest.mark.slow
def test_a_named_mode_is_tracked_over_a_hand_over_and_raises_an_alarm_under_its_own_limit(tmp_path):
    settings = (
        "[oscillations]\nenabled = false\n"
        '[[modes.band]]\nname = "East-West"\nlow_hz = 0.5\nhigh_hz = 0.8\n'
        '[alarms.oscillation.subjects."mode:East-West"]\nlow = 8\n'
    )
    files, config = record(tmp_path, 430, 5, settings=settings)
    arrivals, messages, learnt = list(merge_recordings(files, TableOptions())), [], None
    for part in (arrivals[:1700], [arrivals[0], *arrivals[1750:]]):
        run = Replay(
            load_site(config), {"modes", "alarms"}, lambda _, text: messages.append(orjson.loads(text))
        )
        analytic = run.pipeline.analytics.running["modes"].analytic
        if learnt:
            analytic.take_back(dict(np.load(tmp_path / "learnt.npz")))
        run.run(part)
        np.savez(tmp_path / "learnt.npz", **(learnt := analytic.hand_over()))
    last = on_topic(messages, "modes")[-1]
    (mode,) = last["modes"]
    assert last["window_s"] > 400
    assert (mode["name"], seconds(mode["since"]) <= 300) == ("East-West", True)
    assert mode["damping_percent"]["low"] < 3.43 < mode["damping_percent"]["high"]
    assert story(messages, "oscillation")[-1] == ("oscillation", "mode:East-West", "raised")
    assert b'phasord_mode_damping_ratio{mode="East-West",bound="low"}' in b"".join(
        render(run.pipeline.collect())
    )


def test_bands_that_overlap_are_refused(tmp_path):
    bands = (f'[[modes.band]]\nname = "{name}"\nlow_hz = 0.2\nhigh_hz = 0.4\n' for name in "ab")
    (tmp_path / "phasord.toml").write_text("".join(bands))
    with pytest.raises(InputError, match="'a' and 'b' overlap"):
        load_site(tmp_path / "phasord.toml")
