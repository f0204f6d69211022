"""The live model audit and the transformer estimates, through `phasord replay`."""

from dataclasses import replace

import numpy as np
import pytest

from phasord.grid import Channel, meter_buses, read_network
from phasord.simulator._plant import Change, SteadyPlant, switch_branch
from phasord.simulator._scenario import DEMO_NETWORK, Stage
from phasord.simulator._scenarios import SCENARIOS
from phasord.simulator._simulation import Setup, Simulation
from tests.support.command import on_topic, raised, replay
from tests.support.data import case, case_path
from tests.support.scada import scaled

TWO_AREA = read_network(DEMO_NETWORK)
WRONG = scaled(TWO_AREA, "7-8-2", "reactance_pu", 1.2)
TOPICS = ["parameters", "transformers", "alarms"]
OTHERS_OFF = "".join(
    f"[{name}]\nenabled = false\n" for name in ("security", "lines", "events", "oscillations")
)


def varied(network, seed=0, period_s=120, **options):
    phase = np.random.default_rng(seed).uniform(0, 2 * np.pi, len(network.buses))

    def load_scale(time_s):
        turn = 2 * np.pi * time_s / period_s
        return 0.88 + 0.06 * np.sin(turn) + 0.03 * np.sin(2.3 * turn + phase)

    return SteadyPlant(network, load_scale=load_scale, solve_every_s=period_s / 30, **options)


def play(folder, setup, duration_s=90, topics=TOPICS, settings=OTHERS_OFF, **options):
    simulation = Simulation(setup, **{"rate": 1, **options})
    return replay(
        simulation.record(folder, duration_s), simulation.write_site(folder, settings=settings), topics
    )


def two_area(truth, changes=(), **options):
    return Setup(DEMO_NETWORK, varied(truth, changes=changes), meter_buses(truth), **options)


def alarmed(messages):
    return {alarm["subject"].removeprefix("branch:") for alarm in raised(messages, "parameter_error")}


def scaling(chosen, factor, start_s=0.0, end_s=np.inf):
    def fault(time_s, readings):
        rows = [k for k, channel in enumerate(readings.channels.channels) if chosen(channel)]
        readings.values[rows] *= factor if start_s <= time_s < end_s else 1

    return fault


def named(*names):
    return lambda channel: f"{channel.pmu}/{channel.channel}" in names


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 6))])
@pytest.mark.parametrize("errors", [0, 2])
@pytest.mark.slow
def test_on_118_buses_alarms_name_exactly_the_wrong_branches(tmp_path, errors, seed):
    truth, random = case("case118"), np.random.default_rng(seed)
    drop_pu = np.abs(truth.branch_currents(truth.buses.voltage_pu)[0] * truth.branches.reactance_pu)
    wrong = [truth.branch_names[k] for k in random.choice(np.flatnonzero(drop_pu > 0.04), errors, False)]
    for name in wrong:
        truth = scaled(truth, name, "reactance_pu", 1 / random.choice([0.8, 1.2]))
    setup = Setup(case_path("case118"), varied(truth, seed, 900), meter_buses(truth))
    messages = play(tmp_path, setup, 900, settings="" if seed else OTHERS_OFF, seed=seed)
    assert alarmed(messages) == set(wrong)
    leading = on_topic(messages, "parameters")[-1]["suspects"][:errors]
    assert {(one["branch"], one["parameter"]) for one in leading} == {(name, "x") for name in wrong}
    for one in leading:
        right = truth.branches.reactance_pu[truth.find_named_branch(one["branch"])]
        print(f"{one['branch']}: {one['estimate_pu']['value'] / right - 1:+.2%}")
        assert one["estimate_pu"]["value"] == pytest.approx(right, rel=0.02)


def test_the_scenario_shows_both_errors_in_half_a_minute_and_they_replace_the_bad_data_alarms(tmp_path):
    messages = play(tmp_path, SCENARIOS["wrong-model"].build(Stage(DEMO_NETWORK, TWO_AREA)), 30, rate=5)
    assert {alarm["details"]["parameter"] for alarm in raised(messages, "parameter_error")} == {"x", "tap"}
    assert raised(messages, "bad_data")
    last = {alarm["id"]: alarm for alarm in on_topic(messages, "alarms")}.values()
    assert all(alarm["state"] == "cleared" for alarm in last if alarm["kind"] == "bad_data")


@pytest.mark.parametrize(
    ("chosen", "factor"),
    [
        (named("7/I 8/2"), -1),
        (named("7/I 8/2", "8/I 7/2"), -1),
        (named("7/I 8/2"), 0),
        (named("1/V"), 1.04),
        (named("8/V"), 0.96),
        (lambda channel: channel.bus == 1, np.exp(0.03j)),
        (lambda channel: channel.bus == 7, np.exp(0.03j)),
    ],
    ids=["reversed CT", "both reversed", "dead CT", "VT at a spur", "VT", "clock at a spur", "clock"],
)
def test_a_bad_meter_is_not_blamed_on_a_parameter(tmp_path, chosen, factor):
    assert not alarmed(play(tmp_path, two_area(TWO_AREA, faults=[scaling(chosen, factor)])))


def test_a_bad_meter_is_named_beside_a_wrong_parameter(tmp_path):
    messages = play(tmp_path, two_area(WRONG, faults=[scaling(named("9/V"), 1.04)]))
    assert alarmed(messages) == {"7-8-2"}
    assert [one["meter"] for one in on_topic(messages, "parameters")[-1]["bad_meters"]] == ["9/V"]


def fault_on_line(start_s):
    def shunted(admittance):
        def apply(network):
            shunt = network.branches.to_shunt_pu.copy()
            shunt[network.find_named_branch("6-7-1")] = admittance
            return network.with_branches(to_shunt_pu=shunt)

        return apply

    return [Change(start_s, shunted(-1.5j)), Change(start_s + 1, shunted(0))]


@pytest.mark.parametrize("start_s", [3, 45, 87])
@pytest.mark.parametrize("event", [fault_on_line, lambda start_s: [switch_branch(start_s, "9-10-1")]])
def test_a_fault_or_a_switching_neither_hides_an_error_nor_makes_one(tmp_path, event, start_s):
    messages = play(tmp_path, two_area(WRONG, event(start_s)))
    assert alarmed(messages) == {"7-8-2"}
    (suspect,) = on_topic(messages, "parameters")[-1]["suspects"]
    assert suspect["estimate_pu"]["value"] == pytest.approx(0.264, rel=0.02)


def test_lost_frames_and_a_lost_pmu_do_not_disturb_it(tmp_path):
    def outage(time_s, readings):
        readings.present[3] = not 20 < time_s < 50

    messages = play(tmp_path, two_area(WRONG, faults=[outage]), 70, rate=5, stream_count=5, loss=0.05)
    assert alarmed(messages) == {"7-8-2"}


@pytest.mark.parametrize("truth", [TWO_AREA, WRONG])
def test_instruments_that_are_worse_than_declared_raise_no_false_alarm(tmp_path, truth):
    setup = replace(two_area(truth), channels=meter_buses(truth, accuracy_class=1.0, sigma=0.004))
    simulation = Simulation(setup, rate=1)
    site = Simulation(two_area(truth)).write_site(tmp_path, settings=OTHERS_OFF)
    assert alarmed(replay(simulation.record(tmp_path, 60), site, TOPICS)) == (
        {"7-8-2"} if truth is WRONG else set()
    )


def test_an_alarm_clears_once_the_window_holds_only_sound_data(tmp_path):
    setup = two_area(
        WRONG, [Change(40, lambda _: TWO_AREA)], settings="[parameters]\nwindow_s = 30\ninterval_s = 20"
    )
    alarms = [
        one for one in on_topic(play(tmp_path, setup, 180), "alarms") if one["kind"] == "parameter_error"
    ]
    assert [(one["subject"], one["state"]) for one in alarms] == [
        ("branch:7-8-2", s) for s in ("raised", "cleared")
    ]


@pytest.mark.parametrize("apply", [False, True])
def test_corrections_reach_the_estimator_only_when_asked(tmp_path, apply):
    setup = two_area(WRONG, settings=f"[parameters]\napply_corrections = {str(apply).lower()}")
    messages = play(tmp_path, setup, 70, [*TOPICS, "state"])
    assert on_topic(messages, "state")[-1]["rejected_branches"] == ([] if apply else ["7-8-2"])
    assert on_topic(messages, "parameters")[-1]["suspects"][0]["model_pu"] == 0.22002


def test_a_transformer_follows_its_tap_channel_and_its_report(tmp_path):
    """The plant's LTC, on the 230 kV side of 2-6, moves from position 17 to 25 after a minute."""
    (tmp_path / "report.csv").write_text(
        "pair,ltc,impedance_percent,base_mva\nps,1,10,900\nps,17,12,900\nps,33,14,900\n"
    )

    def at(ratio, percent):
        return scaled(
            scaled(TWO_AREA, "2-6", "tap", 1 / ratio), "2-6", "reactance_pu", percent / 10.8 * ratio**2
        )

    def position(time_s, readings):
        readings.values[-1] = 17 if time_s < 60 else 25

    setup = Setup(
        DEMO_NETWORK,
        varied(at(1, 12), changes=[Change(60, lambda _: at(1.05, 13))]),
        [
            *meter_buses(TWO_AREA, accuracy_class=0.1),
            Channel(pmu="6", channel="LTC", kind="tap", bus=6, to_bus=2),
        ],
        [position],
        settings='[[transformers.unit]]\nbranches = ["2-6"]\nreport = "report.csv"\n'
        "ltc = {neutral = 17, step_percent = 0.625}",
    )
    messages = play(tmp_path, setup, 150)
    assert not alarmed(messages) and not raised(messages, "bad_data")
    first, *_, last = (
        {one["branch"]: one for one in m["transformers"]}["2-6-1"] for m in on_topic(messages, "transformers")
    )
    assert (first["step"], last["step"], last["step_is_certain"]) == (17, 25, True)
    assert last["model_ratio"] == pytest.approx(1 / 1.05)
    assert last["x_pu"]["value"] == pytest.approx(last["model_x_pu"], rel=0.03)


def test_errors_that_drift_with_the_load_raise_no_alarm(tmp_path):
    setup = replace(SCENARIOS["untransposed"].build(Stage(DEMO_NETWORK, TWO_AREA)), settings="")
    assert not alarmed(play(tmp_path, setup, 180))
