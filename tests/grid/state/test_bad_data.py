import numpy as np
import pytest

from phasord.grid import Channel, meter_buses
from phasord.simulator._faults import add_load, drop_pmus, misread, miswire, offset_clock
from tests.support.data import case
from tests.support.estimation import Bench
from tests.support.field import just_enough_pmus

SEEDS = [10, pytest.param(300, marks=pytest.mark.long)]


def diagnoses(bench):
    faults = bench.estimator.faults
    return [faults.diagnose(point) for point in faults.points()]


@pytest.mark.parametrize("seeds", SEEDS)
def test_clean_sets_reject_nothing(seeds):
    rows = meter_buses(case("case118"))
    benches = (Bench(case("case118"), rows, seed=seed) for seed in range(seeds))
    assert np.mean([bench.step().rejected.any() for bench in benches for _ in range(20)]) < 0.01


@pytest.mark.parametrize("seeds", SEEDS)
def test_a_reversed_current_and_a_high_voltage_together_are_exactly_what_is_rejected(seeds):
    rows, exact = meter_buses(case("case118")), []
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        current, voltage = (
            random.choice([f"{row.pmu}/{row.channel}" for row in rows if row.kind == kind])
            for kind in ("current", "voltage")
        )
        faults = [misread(current, -1), misread(voltage, random.uniform(1.03, 1.06))]
        bench = Bench(case("case118"), rows, seed=seed, faults=faults)
        exact += [bench.names(bench.step().rejected) == {current, voltage} for _ in range(20)]
    assert np.mean(exact) > 0.97


def test_a_lasting_fault_needs_no_new_factors_and_is_readmitted_in_the_set_in_which_it_ends():
    bench = Bench(case("case14"), faults=[misread("4/I 5/1", -1, 0.1, 0.5)])
    estimates = [bench.step() for _ in range(36)]
    assert [bool(estimate.rejected.any()) for estimate in estimates] == [False] * 6 + [True] * 24 + [
        False
    ] * 6
    assert len({estimate._factor for estimate in estimates[6:30]}) == 1


@pytest.mark.parametrize(
    ("fault", "cause", "cures"),
    [
        (misread("4/I 5/1", -1), "reversed_polarity", [(1, 180)] * 3),
        (misread("4/I 5/1 B", -1), "reversed_polarity", [(1, 180)]),
        (miswire("4/I 5/1", "bca"), "rotated_phases", [(1, 120)] * 3),
        (miswire("4/V", "acb"), "swapped_phases", [(1, 120), (1, -120)]),
        (misread("4/V", 3**0.5), "scale", [(0.57735, 0)] * 3),
        (misread("4/V", 3**-0.5 * np.exp(-1j * np.pi / 6)), "scale", [(1.7321, 30)] * 3),
        (misread("4/V", 1e-3), "scale", [(1000, 0)] * 3),
        (misread("4/I 5/1", 1e3), "scale", [(0.001, 0)] * 3),
        (misread("4/I 5/1", 0), "no_signal", []),
    ],
)
def test_a_wiring_mistake_is_named_with_its_cure(fault, cause, cures):
    bench = Bench(case("case14"), meter_buses(case("case14"), three_phase=True), faults=[fault], rate=20)
    estimate = bench.run(0.6)
    (diagnosis,) = diagnoses(bench)
    assert (diagnosis.cause, [cure[1:] for cure in diagnosis.cures]) == (cause, cures)
    assert bench.error_pu(estimate).max() < 0.004
    assert not bench.estimator.faults.branches()


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("offset_s", [200e-6, -2e-3])
def test_a_clock_offset_takes_its_whole_pmu_out_until_it_ends(offset_s, is_sparse):
    network = case("case118")
    buses = just_enough_pmus(network)
    rows, pmu = meter_buses(network, buses if is_sparse else None), str(buses[10])
    bench = Bench(network, rows, faults=[offset_clock(pmu, offset_s, 0, 1)], rate=20)
    estimate = bench.run(0.9)
    (diagnosis,) = diagnoses(bench)
    assert diagnosis.cause == "clock_offset"
    assert diagnosis.cures[0].shift_deg == pytest.approx(-360 * 60 * offset_s, abs=0.4)
    assert bench.names(estimate.rejected) == {f"{pmu}/{row.channel}" for row in rows if row.pmu == pmu}
    assert np.nanmax(bench.error_pu(estimate)) < 0.01
    assert not bench.run(1).rejected.any()


def two_voltage_channels(fault):
    rows = [*meter_buses(case("case9"), [4]), Channel(pmu="4", channel="V2", kind="voltage", bus=4)]
    bench = Bench(case("case9"), rows, faults=[fault], rate=20)
    return bench, bench.run(0.5)


def test_channels_that_cannot_be_told_apart_are_named_together_and_their_buses_withheld():
    bench, estimate = two_voltage_channels(misread("4/V2", 1.06))
    (diagnosis,) = diagnoses(bench)
    assert bench.names(estimate.rejected) | bench.names(list(diagnosis.rival_points)) == {"4/V", "4/V2"}
    assert np.isnan(estimate.voltage_pu).all()


@pytest.mark.parametrize("channel", ["4/V", "4/V2"])
@pytest.mark.parametrize(("factor", "start_s"), [(1.06, 0.1), (3**-0.5, 0)])
def test_of_two_such_channels_the_one_that_jumped_or_is_absurd_is_blamed(channel, factor, start_s):
    bench, estimate = two_voltage_channels(misread(channel, factor, start_s))
    assert bench.names(estimate.rejected) == {channel}
    assert bench.error_pu(estimate)[3] < 0.01


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (misread("4/V", 3**0.5), "scale"),
        (miswire("4/V", "acb"), "swapped_phases"),
        (miswire("4/I 5/1", "bac"), "swapped_phases"),
    ],
)
def test_an_impossible_reading_is_rejected_while_it_lasts_even_where_nothing_checks_it(fault, cause):
    bench = Bench(case("case9"), meter_buses(case("case9"), [4], three_phase=True), faults=[fault], rate=20)
    assert not (bench.error_pu(bench.run(0.8)) > 0.01).any()
    assert [diagnosis.cause for diagnosis in diagnoses(bench)] == [cause]
    assert not bench.estimator.faults.branches()
    bench.faults = []
    assert bench.error_pu(bench.step())[4] < 0.01


def test_instruments_at_the_edge_of_their_class_are_not_bad_data():
    rejecting = 0
    for seed in range(10):
        bench = Bench(case("case118"), seed=seed)
        errors = bench.instruments.steady_errors
        errors[:] = 1 + np.random.default_rng(seed).choice([-0.005, 0.005], (len(errors), 2)) @ [1, 1j]
        rejecting += bench.run(0.05).rejected.any()
    assert rejecting == 0


def test_a_bad_channel_stays_out_when_the_pmus_that_exposed_it_are_lost():
    network = case("case14")
    faults = [misread("6/V", 1.05), drop_pmus([2, 9, 13], 0.5)]
    bench = Bench(network, meter_buses(network, [2, 6, 9, 13]), faults=faults, rate=20)
    estimate = bench.run(1)
    assert bench.names(estimate.rejected) == {"6/V"}
    assert np.isnan(estimate.voltage_pu).all()


def test_a_zero_injection_that_is_wrong_is_rejected_in_place_of_the_channels():
    network = case("case14")
    bench = Bench(network, changes=[add_load(0.1, 7, 10)], rate=20)
    estimate = bench.run(0.6)
    assert network.buses.number[estimate.rejected_zero_injections].tolist() == [7]
    assert not estimate.rejected.any()
    (stray,) = bench.estimator.faults.injections()
    assert stray.current_pu == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("junk", [np.inf, 1e38, 1e300, 0])
def test_no_reading_can_spoil_the_sets_that_follow(junk):
    bench = Bench(case("case14"))
    bench.step()
    measurements = bench.measure()
    measurements.phasor_pu[::2] = junk
    bench.estimator.estimate(bench.time_ns, measurements)
    estimate = bench.run(0.1)
    assert not estimate.rejected.any()
    assert bench.error_pu(estimate).max() < 0.004
