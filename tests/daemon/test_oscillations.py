import json
import math
import re
import subprocess

import pytest

from phasord.daemon._loading import load_site
from phasord.daemon._metrics import render
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.merge import merge_recordings
from phasord.daemon._replay import Replay
from phasord.protocol import PhasorChannel
from tests.support.command import on_topic, replay
from tests.support.data import KUNDUR, KUNDUR_SITE, KUNDUR_STREAMS, tool
from tests.support.events import NOMINAL_VOLTS, Device, grid_alarms, play, seconds, story, write_settings


def swing(amplitude, frequency_hz, start_s=0.0, end_s=math.inf, damping=0.0):
    def value(t):
        phase = 2 * math.pi * frequency_hz * (t - start_s)
        return amplitude * math.exp(-damping * phase) * math.sin(phase) if start_s <= t < end_s else 0.0

    return value


@pytest.mark.parametrize("has_network", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_inter_area_mode_of_the_kundur_system_is_found_after_each_trip(has_network):
    config = KUNDUR_SITE / "phasord.toml" if has_network else None
    messages = replay(KUNDUR_STREAMS, config, ["oscillations", "alarms"])
    windows = on_topic(messages, "oscillations")
    assert windows[4]["modes"], "the two seconds before the first trip show that it was quiet"
    for period in json.loads((KUNDUR / "system.json").read_text())["modes"][1:]:
        listed = period["electromechanical"][0]
        during = [
            window for window in windows if period["t_from"] < seconds(window["time"]) <= period["t_to"]
        ]
        assert during[-1]["modes"]
        for mode in (window["modes"][0] for window in during if window["modes"]):
            assert mode["frequency_hz"] == pytest.approx(listed["freq_hz"], abs=0.02)
            assert mode["damping_percent"] == pytest.approx(100 * listed["damping_ratio"], abs=1)
            angles_deg = {place["pmu"]: place["angle_deg"] for place in mode["where"]}
            assert math.cos(math.radians(angles_deg[1] - angles_deg[4])) < -0.8
    assert story(messages, "oscillation") == []


def test_a_sustained_oscillation_is_raised_located_and_cleared(tmp_path):
    devices = [Device(k, swing(amplitude, 0.8, 10, 40)) for k, amplitude in ((1, 0.004), (2, -0.02), (3, 0))]
    messages = play(tmp_path, devices, 70)
    assert story(messages) == [("oscillation", "system", "raised"), ("oscillation", "system", "cleared")]
    began, ended = grid_alarms(messages)
    assert 14 < seconds(began["time"]) <= 24
    assert 40 < seconds(ended["time"]) <= 60
    (mode,) = next(window for window in on_topic(messages, "oscillations") if seconds(window["time"]) == 36)[
        "modes"
    ]
    assert (mode["frequency_hz"], mode["amplitude"]) == pytest.approx((0.8, 0.02), rel=0.03)
    assert [(place["pmu"], round(abs(place["angle_deg"]), -1)) for place in mode["where"]] == [
        (2, 0),
        (1, 180),
    ]


def test_an_oscillation_in_voltage_alone_is_given_in_per_unit(tmp_path):
    flicker = swing(0.01, 4.5)
    messages = play(tmp_path, [Device(1, voltages_pu=lambda t: (1 + flicker(t),), rate=50)], 13)
    (alarm,) = grid_alarms(messages)
    mode = alarm["details"]
    assert (mode["frequency_hz"], mode["amplitude"]) == pytest.approx((4.5, 0.01), rel=0.05)
    assert mode["amplitude_unit"] == "pu"


def test_a_well_damped_ringdown_is_published_without_an_alarm(tmp_path):
    messages = play(tmp_path, [Device(1, swing(0.05, 0.6, 3, damping=0.06))], 15)
    mode = on_topic(messages, "oscillations")[-1]["modes"][0]
    assert mode["damping_percent"] == pytest.approx(6, abs=0.5)
    assert story(messages) == []


def test_an_oscillation_is_found_at_a_pmu_that_was_not_being_recorded(tmp_path):
    devices = [Device(k, swing(0.02 * (k == 2), 1.1), rate=10) for k in range(1, 11)]
    (alarm,) = grid_alarms(play(tmp_path, devices, 32, "[oscillations]\nmax_pmus = 4"))
    assert alarm["details"]["where"][0]["pmu"] == 2


def test_noise_gaps_and_slow_sources_give_no_mode(tmp_path):
    devices = [Device(1, silent=lambda t: t % 9 > 8), Device(2, rate=10), Device(3, swing(0.02, 0.3), rate=1)]
    messages = play(tmp_path, devices, 40)
    windows = on_topic(messages, "oscillations")
    assert (windows[0]["status"], windows[-1]["status"]) == ("waiting", "ok")
    assert not any(window["modes"] for window in windows)
    assert story(messages) == []


def test_a_change_of_configuration_keeps_the_window_and_the_standing_alarms(tmp_path):
    def low(t):
        return (0.8 if t > 1 else 1,)

    steady = Device(1, swing(0.02, 0.8), low).record(tmp_path, 17)
    changing = Device(2, silent=lambda t: t >= 14).record(tmp_path, 17)
    before = changing.read_bytes()
    Device(2, channels=(PhasorChannel("VB"),), silent=lambda t: t < 14).record(tmp_path, 17)
    changing.write_bytes(before + changing.read_bytes())
    messages = replay(
        [steady, changing], None, ["alarms", "oscillations"], ["--nominal-volts", NOMINAL_VOLTS]
    )
    assert on_topic(messages, "oscillations")[-1]["window_s"] > 14
    assert story(messages) == [("voltage_sag", "channel:1/VA", "raised"), ("oscillation", "system", "raised")]


def test_the_metrics_hold_the_mode_the_frequency_and_the_lowest_voltage(tmp_path):
    device = Device(7, swing(0.02, 0.8), lambda t: (0.7 if 1 < t < 1.2 else 1,))
    site = load_site(write_settings(tmp_path, [7], f"nominal_volts = {NOMINAL_VOLTS}"))
    run = Replay(site, {"alarms", "oscillations"}, lambda *_: None)
    run.run(merge_recordings([device.record(tmp_path, 10)], TableOptions()))
    page = b"".join(render(run.pipeline.collect())).decode()
    values = {name: float(value) for name, value in re.findall(r"^([^#].*) (\S+)$", page, re.MULTILINE)}
    assert values['phasord_oscillation_frequency_hertz{rank="1"}'] == pytest.approx(0.8, abs=0.01)
    assert values["phasord_system_frequency_min_hertz"] == pytest.approx(59.98, abs=0.004)
    assert values['phasord_channel_voltage_min_ratio{channel="7/VA"}'] == pytest.approx(0.7, abs=0.01)
    subprocess.run([tool("promtool"), "check", "metrics"], input=page, text=True, check=True, timeout=60)
