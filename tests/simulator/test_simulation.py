import time

import numpy as np
import pytest

from phasord.grid import meter_buses, read_network
from phasord.protocol import Decoder, Framer
from phasord.protocol._envelope import frame_stamp
from phasord.simulator import Setup, Simulation, SteadyPlant, switch_branch
from phasord.simulator._scenario import DEMO_NETWORK
from tests.support.command import phasord, replay
from tests.support.data import case, case_path
from tests.support.live import served, steady_simulation

NETWORK = read_network(DEMO_NETWORK)


def decoded(path):
    decoder = Decoder()
    return [decoder.decode(frame) for frame in Framer().feed(path.read_bytes())][1:]


def test_the_truth_obeys_kirchhoff_and_turns_at_its_own_frequency():
    plant = SteadyPlant(NETWORK, changes=[switch_branch(0.5, "7-8-1")], load_scale=lambda time_s: 1.0)
    before, first, second = map(plant.advance, (0.25, 5.3, 5.31))
    assert (abs(before.from_current_pu[4]) > 0.5, first.from_current_pu[4]) == (True, 0)
    injected = first.network.bus_admittance() @ first.voltage_pu
    assert np.abs(injected[NETWORK.zero_injection()]).max() < 1e-7
    assert injected[:4] == pytest.approx(first.generator_current_pu)
    turning_hz = np.angle(second.voltage_pu[0] / first.voltage_pu[0]) / (2 * np.pi * 0.01)
    assert 60 + turning_hz == pytest.approx(first.frequency_hz[0], abs=1e-4)


def test_a_grid_returns_to_its_own_state_when_a_branch_recloses():
    # From the state of this outage, Newton's method finds a second solution with bus 1201 at 1.86 pu.
    changes = [switch_branch(0.2, "117-118-1"), switch_branch(1.2, "117-118-1", closed=True)]
    switched = SteadyPlant(case("case300"), changes=changes)
    for time_s in (0.0, 0.5, 1.1, 1.5):
        truth = switched.advance(time_s)
    assert truth.voltage_pu == pytest.approx(SteadyPlant(case("case300")).advance(1.5).voltage_pu, abs=1e-6)


def test_readings_carry_the_stated_noise_and_a_steady_error_within_class(tmp_path):
    simulation = Simulation(
        Setup(DEMO_NETWORK, SteadyPlant(NETWORK), meter_buses(NETWORK, [7], sigma=0.002, breakers=True)),
        loss=0.1,
    )
    truths = []
    frames = decoded(*simulation.record(tmp_path, 10, truths))
    assert len(frames) == pytest.approx(540, abs=25)
    true_volts = [
        truths[round((frame.stamp.soc % 60 + frame.stamp.fracsec / 1e6) * 60)].voltage_pu[6] * 230e3 / 3**0.5
        for frame in frames
    ]
    errors = np.log([frame.pmus[0].phasors[0] for frame in frames] / np.array(true_volts))
    assert errors.mean() == pytest.approx(np.log(simulation.steady_errors[0]), abs=4e-4)
    assert (errors.real.std(), errors.imag.std()) == pytest.approx((0.002, 0.002), rel=0.15)
    assert 0 < np.abs(np.log(simulation.steady_errors).view(float)).max() < 0.00502
    assert frames[0].pmus[0].digitals == (0b11111,)


def test_a_grid_too_large_for_one_configuration_frame_is_split():
    network = case("case1354pegase")
    streams = Simulation(
        Setup(case_path("case1354pegase"), SteadyPlant(network), meter_buses(network))
    ).streams
    assert (len(streams), sum(len(stream.configuration.pmus) for stream in streams)) == (3, 1354)


def test_no_frame_is_sent_before_its_timestamp_and_its_delay():
    delays_s = []
    with served(steady_simulation(rate=120)) as devices:
        devices.server.devices[0].send = lambda frame: delays_s.append(
            time.time() - frame_stamp(frame).time_ns(10**6) / 1e9
        )
        devices.run(devices.server.play(0.5, delay_s=0.05)).result(30)
    assert (len(delays_s), min(delays_s) > 0.048) == (60, True)


def test_the_command_writes_seeded_files_and_the_configuration_that_replays_them(tmp_path):
    def record(folder, seed):
        options = (
            "--record",
            "--duration",
            1,
            "--streams",
            2,
            "--rate",
            50,
            "--nominal-hz",
            50,
            "--seed",
            seed,
        )
        assert phasord("simulate", case_path("case14"), "--out", tmp_path / folder, *options).status == 0
        return (tmp_path / folder / "stream-1.c37").read_bytes()

    assert record("a", 1) == record("b", 1) != record("b", 2)
    states = replay(sorted(tmp_path.glob("a/*.c37")), tmp_path / "a/phasord.toml", ["state"])
    assert len(states) == 50
    assert states[-1]["vm_pu"] == pytest.approx(np.abs(case("case14").buses.voltage_pu), abs=0.01)


def test_the_command_never_overwrites_a_users_own_site(tmp_path):
    (tmp_path / "phasord.toml").write_text("mine")
    assert phasord("simulate", DEMO_NETWORK, "--out", tmp_path, "--record", "--duration", 1).status == 2
    assert (tmp_path / "phasord.toml").read_text() == "mine"
