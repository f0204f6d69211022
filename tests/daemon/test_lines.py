import os
import time
from functools import partialmethod

import numpy as np
import orjson
import pytest

from phasord.daemon._analytics.lines.analytic import refit_lines
from phasord.daemon._analytics.lines.output import MESSAGE_FIELDS
from phasord.daemon._analytics.lines.site import WeatherFeed
from phasord.daemon._cluster.codec import pack, unpack
from phasord.daemon._jobs import REGISTERED
from phasord.daemon._loading import load_site
from phasord.daemon._metrics import render
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.merge import merge_recordings
from phasord.daemon._replay import Replay
from phasord.grid import meter_buses, read_network
from phasord.grid.lines import Interval, LineEstimate
from phasord.simulator._lines import UntransposedPlant
from phasord.simulator._plant import SteadyPlant, switch_branch
from phasord.simulator._scenario import DEMO_NETWORK, Stage
from phasord.simulator._scenarios import heating, untransposed
from phasord.simulator._simulation import Setup, Simulation
from tests.support.command import on_topic, phasord, raised, replay
from tests.support.data import KUNDUR_SITE, KUNDUR_STREAMS
from tests.support.line_sites import record_site
from tests.support.lines import START_S, RealLine, make_trial
from tests.support.live import ANY_PORT, Daemon, RedisServer, eventually, served

NETWORK = read_network(DEMO_NETWORK)
OTHERS_OFF = "".join(
    f"[{topic}]\nenabled = false\n" for topic in ("state", "parameters", "security", "oscillations")
)


def latest(messages):
    return {message["branch"]: message for message in on_topic(messages, "lines")}


def recorded(folder, setup, duration_s, rate=5, truths=None, **options):
    simulation = Simulation(setup, rate=rate, **options)
    return simulation.record(folder, duration_s, truths), simulation.write_site(folder, settings=OTHERS_OFF)


def one_line(folder, profile="threefold", hours=0.1, **options):
    trial = make_trial(np.random.default_rng(0), profile, hours=hours, noise=0)
    return record_site(folder, [trial], [trial.design()], **options)


@pytest.mark.parametrize(
    ("count", "rate", "three_phase"),
    [
        (15, 1, False),
        *(pytest.param(*case, marks=pytest.mark.long) for case in ((200, 1, False), (40, 10, True))),
    ],
)
def test_one_hour_of_threefold_load_with_class_half_instruments(tmp_path, count, rate, three_phase):
    random = np.random.default_rng(0)
    kinds = RealLine(), RealLine(rise_k=0, weather_k=0, shunt_us=976j), RealLine(rise_k=30)
    trials = [make_trial(random, "threefold", line=kinds[k % 3], rate=rate, noise=0) for k in range(count)]
    designs = [trial.design(random, off=(0.05, 0.03, 0.03)) for trial in trials]
    site = record_site(tmp_path, trials, designs, rate=rate, three_phase=three_phase, base_mva=250)
    messages = latest(replay(*site, ["lines"])).values()
    assert [message["status"] for message in messages] == ["ok"] * count
    by_line = sorted(messages, key=lambda message: int(message["branch"].split("-")[0]))
    found = [
        LineEstimate("ok", None, *(Interval(**message[name]) for name in ("r_ohm", "x_ohm", "b_us")))
        for message in by_line
    ]
    pairs = zip(trials, found, strict=True)
    errors, covered, half_widths = np.array(
        [(t.errors(e), t.covered(e), t.half_widths(e)) for t, e in pairs]
    ).transpose(1, 0, 2)
    rms = np.sqrt(np.mean(errors**2, axis=0))
    print(100 * rms, covered.mean(axis=0), 100 * half_widths.max(axis=0))
    assert (rms < [0.045, 0.005, 0.005]).all()
    assert (covered.mean(axis=0) >= 0.9).all()
    assert (half_widths.max(axis=0) < [0.15, 0.015, 0.02]).all()


def test_a_constant_load_never_gives_a_confident_number(tmp_path):
    messages = replay(*one_line(tmp_path, "constant"), ["lines"])
    assert messages[0]["time"] == "2026-01-05T12:00:15.000000Z"
    assert messages[-1]["time"] == "2026-01-05T12:05:59.000000Z"
    assert {message["status"] for message in messages} == {"insufficient excitation"}
    assert set(messages[0]) == {"topic", "time", *MESSAGE_FIELDS}
    assert (messages[0]["temperature_c"], "no conductor" in messages[0]["temperature_reason"]) == (None, True)


def test_a_reversed_transformer_raises_an_alarm_that_clears_once_it_is_mended(tmp_path):
    def reverse(time_s, readings):
        readings.values[3] *= -1 if 300 <= time_s < 500 else 1

    messages = replay(*one_line(tmp_path, hours=0.25, faults=[reverse]), ["lines", "alarms"])
    alarms = [alarm for alarm in on_topic(messages, "alarms") if alarm["owner"] == "lines"]
    assert [(alarm["kind"], alarm["state"]) for alarm in alarms] == [
        ("wiring_error", "raised"),
        ("wiring_error", "cleared"),
    ]
    assert "receiving end seems reversed" in alarms[0]["message"]
    wrong = [message for message in on_topic(messages, "lines") if message["status"] == "wiring error"]
    assert wrong[0]["r_ohm"] is None
    assert wrong[0]["last_ok"]["x_ohm"]["value"] == pytest.approx(62.07, rel=0.015)
    assert latest(messages)["1-2-1"]["status"] == "ok"
    assert latest(messages)["1-2-1"]["window_s"] < 400


def test_frames_with_a_doubtful_clock_are_not_used(tmp_path):
    def doubt(time_s, readings):
        readings.stat[1] |= 4 << 6  # within 100 microseconds

    last = replay(*one_line(tmp_path, hours=0.01, faults=[doubt]), ["lines"])[-1]
    assert (last["status"], last["frames"]) == ("no data", 0)


@pytest.mark.parametrize(("breakers", "is_long"), [(True, False), (False, False), (True, True)])
def test_a_line_keeps_its_window_over_a_reclose_but_not_over_a_long_outage(
    tmp_path, monkeypatch, breakers, is_long
):
    if is_long:
        monkeypatch.setattr("phasord.grid.lines._windows._LONGEST_RECLOSE_S", 30)
    changes = [switch_branch(20, "7-8-2"), switch_branch(80, "7-8-2", closed=True)]
    setup = Setup(
        DEMO_NETWORK, SteadyPlant(NETWORK, changes=changes), meter_buses(NETWORK, breakers=breakers)
    )
    messages = replay(*recorded(tmp_path, setup, 100), ["lines", "alarms"])
    statuses = [each["status"] for each in on_topic(messages, "lines") if each["branch"] == "7-8-2"]
    assert "switched out" in statuses
    switched, other = latest(messages)["7-8-2"], latest(messages)["7-8-1"]
    assert switched["frames"] / other["frames"] == pytest.approx(0.2 if is_long else 0.4, abs=0.03)
    assert switched["x_ohm"]["low"] < switched["design"]["x_ohm"] < switched["x_ohm"]["high"]
    assert not raised(messages, "wiring_error")


def test_another_simulators_fault_and_trips_raise_no_line_alarm():
    messages = replay(KUNDUR_STREAMS, KUNDUR_SITE / "phasord.toml", ["lines"])
    assert latest(messages)
    for message in latest(messages).values():
        assert message["status"] in ("ok", "insufficient excitation", "switched out")
        for name in ("r_ohm", "x_ohm", "b_us") if message["r_ohm"] else ():
            assert message[name]["low"] < message["design"][name] < message[name]["high"]


def test_the_heating_scenario_raises_the_temperature_alarm(tmp_path, monkeypatch):
    def as_a_worker_would(inquiries):
        return unpack(pack(refit_lines(unpack(pack(inquiries)))))

    monkeypatch.setitem(REGISTERED, "refit_lines", as_a_worker_would)
    truths, messages = [], []
    files, config = recorded(tmp_path, heating.SCENARIO.build(Stage(DEMO_NETWORK, NETWORK)), 200, 2, truths)
    run = Replay(load_site(config), {"lines", "alarms"}, lambda _, text: messages.append(orjson.loads(text)))
    run.run(merge_recordings(files, TableOptions()))
    (alarm,) = raised(messages, "conductor_temperature")
    name = alarm["subject"].removeprefix("branch:")
    hot, true_c = latest(messages)[name], np.nanmax(truths[-1].signals["temperature_c"])
    assert hot["temperature_c"]["value"] == pytest.approx(true_c, abs=1.0)
    assert Interval(**hot["temperature_from_r_c"]).covers(true_c)
    page = b"".join(render(run.pipeline.collect())).decode()
    assert (
        f'phasord_line_temperature_celsius{{branch="{name}",bound="value"}} {hot["temperature_c"]["value"]}'
        in page
    )
    assert 'phasord_lines{status="ok"} 11' in page


def test_the_heating_scenario_alarms_within_a_minute_at_night_too(tmp_path, monkeypatch):
    midnight_s = 1_767_657_600
    monkeypatch.setattr(Simulation, "ticks", partialmethod(Simulation.ticks, start_s=midnight_s))
    files, config = recorded(tmp_path, heating.SCENARIO.build(Stage(DEMO_NETWORK, NETWORK)), 65, 2)
    (alarm,) = raised(replay(files, config, ["alarms"]), "conductor_temperature")
    assert alarm["time"].startswith("2026-01-06T00:00")


def test_an_untransposed_line_gives_its_phase_parameters_live(tmp_path):
    plant = UntransposedPlant(SteadyPlant(NETWORK), "7-8-1")
    channels = meter_buses(NETWORK, [7, 8], three_phase=True, accuracy_class=0, sigma=1e-5)
    setup = Setup(DEMO_NETWORK, plant, channels, settings='[lines]\nbaselines = ["direct"]')
    found = latest(replay(*recorded(tmp_path, setup, 150), ["lines"]))
    hybrid = found["7-8-1"]["three_phase"]["hybrid"]
    for pair, place in (("a", (0, 0)), ("ab", (0, 1)), ("ac", (0, 2))):
        assert hybrid["x_ohm"][pair]["value"] == pytest.approx(plant.impedance_pu[place].imag * 529, rel=0.01)
        assert hybrid["b_us"][pair]["value"] == pytest.approx(plant.susceptance_pu[place] / 529e-6, rel=0.05)
    assert hybrid["x_ohm"]["positive"]["value"] == pytest.approx(0.22001 * 529, rel=1e-3)
    assert found["7-8-2"]["baselines"]["direct"]["x_ohm"] == pytest.approx(0.22002 * 529, rel=1e-3)


def test_drifting_instruments_leave_the_intervals_honest(tmp_path):
    setup = untransposed.SCENARIO.build(Stage(DEMO_NETWORK, NETWORK))
    found = latest(replay(*recorded(tmp_path, setup, 120, 10), ["lines"])).values()
    assert {message["status"] for message in found} == {"ok"}
    assert (
        np.mean(
            [Interval(**each[name]).covers(value) for each in found for name, value in each["design"].items()]
        )
        > 0.9
    )
    assert {each["three_phase"]["admittance"]["status"] for each in found} == {"ok", "insufficient unbalance"}


def test_every_fault_in_the_lines_tables_is_reported(tmp_path):
    tables = (
        '[lines.branch."1-2"]\nconductor = "Drak"\nlength_km = 10\n[lines.branch."1-9"]\n'
        '[lines.branch."2-1-1"]\nconductor = "Dove"\nlatitude_deg = 1\nlongitude_deg = 1\n'
    )
    result = phasord("check", one_line(tmp_path, hours=0.001, settings=tables)[1])
    assert result.status == 2
    for words in ("did you mean 'Drake'", "no bus 9", "needs a `weather_file`"):
        assert words in result.stderr


def test_weather_follows_its_key_and_its_file_and_outlives_a_bad_value(tmp_path, caplog):
    path, keys = tmp_path / "weather.csv", {}
    header = "time,air_temperature_c,wind_speed_m_s\n"
    path.write_text(f"{header}2026-01-05 10:00,5,1\n")
    feed = WeatherFeed(path, "weather:north", keys.get)
    assert feed.recent(START_S).age_s(START_S) == 7200
    path.write_text(f"{header}2026-01-05 11:00,5,1\n")
    os.utime(path, (1, 1))
    assert feed.recent(START_S).age_s(START_S) == 3600
    keys["weather:north"] = b'{"time": "2026-01-05T11:59:00Z", "air_temperature_c": 7, "wind_speed_m_s": 2}'
    assert feed.recent(START_S).age_s(START_S) == 60
    keys["weather:north"] = b"sunny"
    assert feed.recent(START_S).at(np.array([START_S]))[0] == 7
    assert "weather:north" in caplog.text


@pytest.mark.slow
def test_the_daemon_rates_a_line_from_the_weather_in_redis(tmp_path):
    table = (
        '[lines]\nrefit_s = 1\nweather_key = "weather"\n[lines.branch."7-8-1"]\nconductor = "Drake"\n'
        "latitude_deg = 40\nlongitude_deg = 0\nmax_temperature_c = 30\n"
    )
    simulation = Simulation(Setup(DEMO_NETWORK, SteadyPlant(NETWORK), meter_buses(NETWORK, [7, 8])), rate=10)
    with RedisServer(tmp_path) as server, served(simulation) as devices:
        observation = {"time": round(time.time()), "air_temperature_c": 45, "wind_speed_m_s": 1}
        server.client.set("weather", orjson.dumps(observation))
        settings = f"{ANY_PORT}{server.settings}{OTHERS_OFF}{table}"
        with Daemon(simulation.write_site(tmp_path, devices.urls, settings)) as daemon:
            eventually(lambda: daemon.metric("phasord_source_connected") == 1)
            devices.play()
            eventually(
                lambda: (
                    server.client.xlen("phasord:alarms")
                    and raised(server.messages("alarms"), "conductor_temperature")
                ),
                60,
            )
            message = latest(server.messages("lines"))["7-8-1"]
            assert (message["weather"], message["ampacity_a"]["value"]) == ("fresh", 0)
            assert 45 < message["temperature_c"]["value"] < 65
