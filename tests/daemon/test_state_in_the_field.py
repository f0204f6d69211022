"""Recorded sites that are easy to estimate wrongly, and the alarms of a healthy grid with a wrong file."""

from collections import Counter

import numpy as np
import pytest

from phasord.grid import meter_buses, read_network
from phasord.grid._core.vector_groups import Zones
from phasord.simulator import FieldSite, Setup, Simulation, SteadyPlant
from phasord.simulator._scenario import DEMO_NETWORK
from tests.support.command import on_topic, phasord, raised, replay
from tests.support.data import ROOT, case, case_path
from tests.support.field import FIELD, swinging_load
from tests.support.live import only

SITES = ROOT / "tests/data/estimation"
DATA_KINDS = (
    "bad_data",
    "wiring_error",
    "topology_error",
    "unobservable",
    "frozen_data",
    "data_quality",
    "instrument",
)


def replayed(name):
    """The states, the alarms that would page, and each state's errors against the independent truth."""
    folder = SITES / name
    messages = replay(sorted(folder.glob("*.c37")), folder / "phasord.toml", ["state", "alarms"])
    states, errors_pu = on_topic(messages, "state"), None
    if (folder / "truth.csv").exists():
        truth = np.genfromtxt(folder / "truth.csv", delimiter=",", names=True)
        vm, va = (np.array([state[key] for state in states], float) for key in ("vm_pu", "va_deg"))
        errors_pu = np.abs(
            vm * np.exp(1j * np.radians(va)) - truth["vm_pu"] * np.exp(1j * np.radians(truth["va_deg"]))
        )
    return (
        states,
        [alarm for alarm in raised(messages) if alarm["change"] == "raised" and not alarm["cause"]],
        errors_pu,
    )


def test_currents_that_all_count_into_the_bus_are_one_alarm_and_no_voltage_is_blamed():
    states, (alarm,), errors_pu = replayed("currents-all-reversed")
    assert (alarm["details"]["explanation"], len(alarm["details"]["cures"])) == ("reversed_polarity", 12)
    assert not any(entry["channel"] == "V" for state in states for entry in state["rejected"])
    assert errors_pu.max() < 0.01


def test_parallel_couplers_may_share_their_current_in_any_way():
    states, alarms, errors_pu = replayed("parallel-couplers")
    assert not alarms
    assert not any(state["rejected"] or state["rejected_zero_injections"] for state in states)
    assert errors_pu.max() < 0.005


def test_a_bypassed_capacitor_is_one_finding_on_its_branch():
    states, (alarm,), errors_pu = replayed("series-capacitor-bypassed")
    assert (alarm["subject"], alarm["details"]["explanation"]) == ("branch:2-3-1", "bypassed")
    assert not any(state["rejected"] for state in states)
    assert errors_pu[len(states) // 4 :].max() < 0.005  # the truth is that from 5 s of 20


def test_an_omitted_vector_group_is_said_once_and_followed_at_once():
    _, (alarm,), errors_pu = replayed("vector-group-missing/live")
    assert (alarm["subject"], alarm["details"]["shift_deg"]) == ("branch:4-5-1", 30)
    assert errors_pu.max() < 0.005


def test_a_few_amperes_on_an_open_line_are_no_fault():
    states, alarms, _ = replayed("open-line-crash")
    # The line's trip is in the recording, and is all that there is to tell.
    assert [(alarm["kind"], alarm["subject"]) for alarm in alarms] == [("incident", "branch:47-69-1")]
    assert not states[-1]["rejected"]


@pytest.mark.parametrize(
    ("name", "seed", "is_fifth", "duration_s", "rate"),
    [
        ("case118", 2, False, 30, 2),
        pytest.param("case_ACTIVSg200", 0, False, 3, 5, marks=pytest.mark.slow),
        pytest.param("case118", 1, False, 300, 30, marks=pytest.mark.long),
        *(
            pytest.param(name, seed, seed == 2, 3600, 1, marks=pytest.mark.long)
            for name in ("case118", "case_ACTIVSg200", "case_ACTIVSg500", "case89pegase")
            for seed in range(3)
        ),
    ],
)
def test_a_healthy_grid_in_the_field_raises_few_alarms_besides_those_of_its_planted_errors(
    tmp_path, name, seed, is_fifth, duration_s, rate
):
    site = FieldSite(case(name), FIELD.but(filter_sample_hz=rate), seed)
    plant = SteadyPlant(site.network, solve_every_s=30, load_scale=swinging_load(name, seed, 3600))
    channels = site.equip(meter_buses(site.file, site.pmu_buses() if is_fifth else None))
    simulation = Simulation(Setup(case_path(name), plant, channels, site=site), rate=rate, seed=seed)
    files = simulation.record(tmp_path, duration_s)
    topics = ["state", *["calibration"] * (name == "case118")]  # its fit is slow on the larger grids
    alarms = raised(replay(files, simulation.write_site(tmp_path, settings=only(*topics)), ["alarms"]))
    subjects = [
        alarm["subject"] for alarm in alarms if alarm["kind"] in DATA_KINDS and alarm["change"] == "raised"
    ]
    found = {error.subject for error in site.planted}.intersection(subjects)
    print(f"{name} {seed}: {len(found)} on planted errors, and", Counter(subjects) - Counter(found))
    assert found or duration_s > 30
    shifts = [one for one in alarms if one["details"].get("explanation") == "phase_shift"]
    assert len([one for one in shifts if not one["cause"]]) in ((1, 2) if shifts else (0,))
    assert len(subjects) - len(found) <= 5 * duration_s / 3600


def test_buses_behind_a_shift_that_no_pmu_could_see_are_marked_unless_the_file_has_vector_groups(tmp_path):
    file = read_network(DEMO_NETWORK)
    simulation = Simulation(Setup(DEMO_NETWORK, SteadyPlant(file), meter_buses(file, [1, 5, 6, 9])), rate=10)
    config = simulation.write_site(tmp_path, settings=only("state"))
    state = replay(simulation.record(tmp_path, 0.2), config, ["state"])[-1]
    assert state["unverified_angles"] == [2, 3, 4]  # the plants without a PMU
    assert "no vector groups" in " ".join(phasord("check", config).stdout.split())
    shift_rad = np.radians(30) * (np.arange(len(file.branches)) == file.find_named_branch("1-5-1"))
    witnesses = np.array([file.find_bus(5)])
    assert Zones(file).unwitnessed_deltas(witnesses).sum() == 4
    assert not Zones(file.with_branches(shift_rad=shift_rad)).unwitnessed_deltas(witnesses).any()
