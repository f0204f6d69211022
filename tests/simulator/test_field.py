"""The field's effects, each by what it does to the readings."""

import numpy as np
import orjson
import pytest
from numpy.testing import assert_allclose

from phasord.grid import PointKind, read_channels, read_network, solve_power_flow
from phasord.grid.generators import read_machines
from phasord.protocol import Decoder, Format, Framer
from phasord.simulator import Change, FieldConditions, FieldSite, Simulation, SteadyPlant, switch_branch
from phasord.simulator._field_filters import PmuFilters
from phasord.simulator._scenario import DEMO_NETWORK, Stage
from phasord.simulator._scenarios import SCENARIOS
from tests.support.command import phasord
from tests.support.data import case, case_path
from tests.support.field import FIELD, FieldRun

only = FieldConditions.only
STILL = {"load_scale": lambda time_s: 1.0, "frequency_swing_hz": 0.0}


def true_phasors(run, truth):
    points = run.channels.points
    currents = np.where(
        points.at_from_end,
        truth.from_current_pu[points.branch_position],
        truth.to_current_pu[points.branch_position],
    )
    return np.where(points.kind == PointKind.VOLTAGE, truth.voltage_pu[points.bus_position], currents)


def quiet(conditions, name="case118", **options):
    return FieldRun(name, conditions=conditions, metering={"sigma": 0}, **STILL, **options)


def amperes(run, phasors_pu):
    return np.abs(phasors_pu) * run.file.base_amperes()[run.channels.points.bus_position]


def test_with_every_effect_off_the_file_is_true_and_the_readings_are_exact():
    run = quiet(only())
    frame = run.frame()
    assert not run.planted
    assert_allclose(frame.truth.voltage_pu, solve_power_flow(run.file).voltage_pu, atol=1e-9)
    assert_allclose(frame.measurements.phasor_pu, true_phasors(run, frame.truth), atol=1e-12)


@pytest.mark.parametrize("factor", [0.5, 1, 2])
def test_the_branches_are_off_by_their_sigmas(factor):
    file = case("case_ACTIVSg200").branches
    true = FieldSite(case("case_ACTIVSg200"), FIELD.with_file_errors(factor)).network.branches
    for name, sigma in (("resistance_pu", 0.08), ("reactance_pu", 0.02), ("charging_pu", 0.04)):
        given = getattr(file, name) != 0
        ratios = getattr(true, name)[given] / getattr(file, name)[given]
        assert np.std(ratios) == pytest.approx(factor * sigma, rel=0.2)


def test_the_list_of_planted_errors_is_all_that_differs_from_the_file():
    file = case("case_ACTIVSg200")
    site = FieldSite(file, FIELD.with_file_errors(0), 3)
    (buses, branches), (file_buses, file_branches) = ((n.buses, n.branches) for n in (site.network, file))
    differences = {
        "tap": (branches.tap - file_branches.tap) / 0.00625,
        "bank": 100 * (buses.shunt_pu - file_buses.shunt_pu).imag,
        "reactors": 200 * (branches.to_shunt_pu - file_branches.to_shunt_pu).imag,
        "load": 100 * (buses.load_pu - file_buses.load_pu).real,
        "shift": np.degrees(branches.shift_rad - file_branches.shift_rad),
    }
    for kind, difference in differences.items():
        planted = {one.position: one.size for one in site.planted if one.kind == kind}
        assert planted
        assert planted == pytest.approx({at: difference[at] for at in np.flatnonzero(difference)})
    loads = differences["load"][file.zero_injection()]
    assert np.mean(loads > 0) == pytest.approx(0.5, abs=0.2)
    assert 0.1 <= loads[loads > 0].min() < loads.max() <= 1


def test_omitted_shifts_turn_buses_by_multiples_of_30_degrees_and_move_no_power():
    file = case("case_ACTIVSg200")
    turns = (
        solve_power_flow(FieldSite(file, only(omitted_shifts=0.5)).network).voltage_pu
        / solve_power_flow(file).voltage_pu
    )
    assert_allclose(turns**12, 1, atol=1e-6)
    assert 10 < np.sum(np.abs(turns - 1) > 0.1) < 50


def test_switching_one_effect_off_leaves_the_others_as_they_were():
    every, fewer = (
        FieldSite(case("case118"), conditions, 5) for conditions in (FIELD, FIELD.but(stale_taps=0))
    )
    assert [one for one in every.planted if one.kind != "tap"] == fewer.planted != every.planted


def test_transformers_fill_the_limits_of_their_class_and_a_light_load_reads_low_and_leads():
    run = quiet(only(voltage_transformers=1, current_transformers=1, protection_cores=0.5), "case300")
    frame, points = run.frame(), run.channels.points
    true = true_phasors(run, frame.truth)
    assert_allclose(frame.measurements.phasor_pu, true * run.point_errors(), atol=1e-12)
    percent = 100 * (np.abs(run.point_errors()) - 1) / points.accuracy_class
    crad = 100 * np.angle(run.point_errors()) / points.accuracy_class
    is_voltage, load = points.kind == PointKind.VOLTAGE, amperes(run, true) / points.rating_a
    assert set(points.accuracy_class[is_voltage]) == {0.5, 1}
    assert np.mean(points.is_protection[~is_voltage]) == pytest.approx(0.5, abs=0.1)
    assert np.nanmax(load) <= 0.8001
    for chosen, most_percent, most_crad in (
        (is_voltage, 1, 1.164),
        (load > 0.2, 1.5, 2.7),
        (load > 0.05, 3, 5.4),
    ):
        assert 0.7 * most_percent < np.abs(percent[chosen]).max() <= most_percent
        assert 0.7 * most_crad < np.abs(crad[chosen]).max() <= most_crad
    assert percent[load < 0.05].mean() < -1
    assert crad[load < 0.05].mean() > 2


def test_an_open_line_reads_a_few_amperes_and_a_protection_core_has_a_noise_floor():
    run = quiet(
        only(open_line_a=5, protection_cores=0.5, noise_floor=2e-4), changes=[switch_branch(0, "49-66")]
    )
    frames, points = list(run.frames(5)), run.channels.points
    errors = np.array([frame.measurements.phasor_pu for frame in frames]) - true_phasors(run, frames[0].truth)
    pickup_a = amperes(run, errors.mean(axis=0))
    is_open = points.branch_position == run.file.find_named_branch("49-66")
    assert np.all((pickup_a[is_open] > 0.9) & (pickup_a[is_open] < 5.1))
    assert pickup_a[~is_open].max() < 0.3
    floors = amperes(run, errors.real.std(axis=0)) / points.rating_a
    assert floors[points.is_protection].mean() == pytest.approx(2e-4, rel=0.05)
    assert np.nanmax(floors[~points.is_protection]) < 1e-12


def test_a_clock_turns_all_the_phasors_of_its_pmu_and_says_nothing():
    run = quiet(only(clock_us=4))
    frame, errors_s = run.frame(), run.instruments.clock_error_s
    turns_rad = np.angle(frame.measurements.phasor_pu / true_phasors(run, frame.truth))
    assert_allclose(turns_rad, 2 * np.pi * 60 * errors_s[run.channels.points.pmu_position], atol=1e-12)
    assert 3.5e-6 < np.abs(errors_s).max() <= 4e-6


def test_slow_noise_does_not_average_out():
    def spread_of_means(conditions):
        run = FieldRun("case118", conditions=conditions, **STILL)
        ratios = [frame.measurements.phasor_pu / true_phasors(run, frame.truth) for frame in run.frames(1)]
        return np.std(np.mean(ratios, axis=0).imag)

    assert spread_of_means(only()) == pytest.approx(1e-3 / 30**0.5, rel=0.1)
    assert spread_of_means(only(slow_noise=0.5)) == pytest.approx(0.5e-3, rel=0.1)


def step_responses(step_s, rate=30):
    plant = SteadyPlant(case("case9"), changes=[Change(step_s, lambda network: network.with_buses())])
    filters = PmuFilters(
        plant, lambda truth: np.full(2, truth.time_s >= step_s), np.array([False, True]), rate, 480
    )
    frames = [filters.at(index / rate) for index in range(rate)]
    assert [truth.time_s for truth, _ in frames] == pytest.approx(np.arange(rate) / rate)
    return np.array([signals.real for _, signals in frames]).T


def test_both_filters_are_half_way_at_the_time_of_a_step_and_only_the_m_filter_rings():
    p, m = step_responses(0.5)
    assert (p[15], m[15]) == pytest.approx((0.5, 0.5), abs=0.07)
    assert_allclose(np.delete(p, 15), np.delete(np.arange(30) > 15, 15), atol=1e-12)
    assert_allclose(m[:11], 0, atol=1e-12)
    assert_allclose(m[20:], 1)
    overshoots = [step_responses(0.5 + offset_s)[1].max() - 1 for offset_s in (0.008, 0.016, 0.024)]
    assert max(overshoots) == pytest.approx(0.07, abs=0.01)


def test_pmus_stand_at_the_highest_voltage_fifth():
    network = case("case118")
    has_pmu = np.isin(network.buses.number, FieldSite(network).pmu_buses())
    assert has_pmu.sum() == 24
    assert network.buses.base_kv[has_pmu].min() >= network.buses.base_kv[~has_pmu].max()


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_scenario_plays_in_the_field(name):
    setup = SCENARIOS[name].build(Stage(DEMO_NETWORK, read_network(DEMO_NETWORK), conditions=FIELD))
    assert setup.site.planted
    assert all(all(tick.frames) for tick in Simulation(setup, rate=30).ticks(0.2))


def test_the_command_writes_the_users_files_and_the_truth_that_explains_its_16_bit_frames(tmp_path):
    options = "--scenario", "swing", "--record", "--duration", 0.1, "--out", tmp_path, "--sigma", 0
    assert (
        phasord("simulate", case_path("case39"), "--field", "--effect", "pmu_share=1", *options).status == 0
    )
    assert (tmp_path / "network.m").read_bytes() == case_path("case39").read_bytes()
    network, truth = case("case39"), orjson.loads((tmp_path / "truth.json").read_bytes())
    assert len(read_channels(tmp_path / "channels.csv", network).pmus) == 39
    stated, true = (read_machines(tmp_path / f"{name}machines.csv", network) for name in ("", "true-"))
    for name in ("h", "xd", "xq", "xd1", "td10"):
        assert_allclose(np.abs(getattr(stated, name) / getattr(true, name) - 1), 0.15, atol=0.05)

    decoder = Decoder()
    frames = [decoder.decode(frame) for frame in Framer().feed((tmp_path / "stream-1.c37").read_bytes())]
    configuration = decoder.configuration
    assert (configuration.data_rate, Format.FLOAT_PHASORS in configuration.pmus[0].format) == (30, False)
    cures = [
        row["gain"] * np.exp(1j * np.radians(row["shift_deg"]))
        for row in truth["channels"]
        if row["channel"] == "V"
    ]
    voltage_pu = np.array([block.phasors[0] for block in frames[1].pmus]) * cures / network.base_volts()
    assert_allclose(voltage_pu, solve_power_flow(FieldSite(network).network).voltage_pu, atol=3e-4)


@pytest.mark.parametrize(
    ("effect", "words"),
    [("x_precent=4", "x_percent"), ("stale_taps=-1", "stale_taps"), ("clock_us=soon", "clock_us")],
)
def test_a_wrong_effect_is_named(tmp_path, effect, words):
    result = phasord(
        "simulate", DEMO_NETWORK, "--effect", effect, "--record", "--duration", 1, "--out", tmp_path
    )
    assert (result.status, words in result.stderr) == (2, True)
