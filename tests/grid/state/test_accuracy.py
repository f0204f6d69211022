from dataclasses import replace

import numpy as np
import pytest

from phasord.grid import Channel, ModelError, PointKind, meter_buses
from phasord.grid._core.incremental import Factorisation
from phasord.grid.state import StateEstimator
from phasord.simulator._faults import drop_pmus, misread
from phasord.simulator._plant import switch_branch
from tests.support.data import case
from tests.support.estimation import EXACT, Bench, dense_equations
from tests.support.field import just_enough_pmus


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def dense_problem():
    """Readings with the variances of class 0.5, and H in the bus voltages alone. The ratings are exceeded."""
    network = case("case30")
    rows = meter_buses(network, just_enough_pmus(network))
    rows = [row.model_copy(update={"rating_a": 1e-3}) if row.kind == "current" else row for row in rows]
    bench = Bench(network, rows)
    measurements, idle = bench.measure(), np.zeros(network.zero_injection().sum())
    is_voltage = bench.channels.points.kind == PointKind.VOLTAGE
    least = np.where(
        is_voltage, 0.1, np.median(np.abs(network.buses.load_pu[network.buses.load_pu != 0])) / 2
    )
    steady = np.where(is_voltage, 2 * 1.1**2, 1 + 1.8**2) * 0.005**2 / 3
    variances = np.maximum(np.abs(measurements.phasor_pu), least) ** 2 * (2 * 0.001**2 + steady)
    return bench, measurements, np.append(measurements.phasor_pu, idle), np.append(variances, idle + 1e-8)


def test_on_an_exact_file_the_estimate_and_its_sigmas_are_those_of_dense_least_squares():
    bench, measurements, readings, variances = dense_problem()
    network, sigmas = bench.network, np.sqrt(variances)
    estimator = StateEstimator(network, bench.channels, model_error=EXACT)
    estimate = estimator.estimate(0, measurements)
    scaled = dense_equations(network, bench.channels.points) / sigmas[:, None]
    expected, misfit, *_ = np.linalg.lstsq(scaled, readings / sigmas)
    np.testing.assert_allclose(estimate.voltage_pu, expected, atol=2e-5)
    np.testing.assert_allclose(estimate.sigma_pu, np.linalg.norm(np.linalg.pinv(scaled), axis=1), rtol=0.01)
    assert estimate.objective == pytest.approx(2 * misfit[0], rel=0.05)
    assert estimate.degrees_of_freedom == 2 * (len(readings) - len(network.buses))


def test_the_laws_carry_the_errors_of_r_and_x_as_a_dense_covariance_of_the_rows_would():
    bench, measurements, readings, variances = dense_problem()
    network, points, voltage_pu = bench.network, bench.channels.points, bench.truth.voltage_pu
    zero_injection = np.zeros(len(network.buses), bool)
    estimator = StateEstimator(
        network, bench.channels, zero_injection=zero_injection, model_error=ModelError(16, 8, 0, 0)
    )
    estimate, count = estimator.estimate(0, measurements), len(points)
    equations, covariance = (
        dense_equations(network, points)[:count],
        np.diag(variances[:count]).astype(complex),
    )
    for name, sigma in (("resistance_pu", 0.16), ("reactance_pu", 0.08)):
        for step in 1e-6 * np.eye(len(network.branches)):
            moved = network.with_branches(**{name: getattr(network.branches, name) * (1 + step)})
            column = sigma * (dense_equations(moved, points)[:count] - equations) @ voltage_pu / 1e-6
            covariance += np.outer(column, column.conj())
    weighted = equations.conj().T @ np.linalg.inv(covariance)
    inverse = np.linalg.inv(weighted @ equations)
    assert np.abs(estimate.voltage_pu - inverse @ weighted @ readings[:count]).max() < 3e-4
    np.testing.assert_allclose(estimate.sigma_pu, np.sqrt(inverse.diagonal().real), rtol=0.1)


def test_just_enough_calibrated_pmus_see_1354_buses_to_three_ten_thousandths():
    network = case("case1354pegase")
    bench = Bench(
        network, meter_buses(network, just_enough_pmus(network), accuracy_class=0), model_error=EXACT
    )
    estimates = [(estimate := bench.step(), bench.error_pu(estimate)) for _ in range(200)]
    errors = np.array([error for _, error in estimates])
    assert rms(errors) < 3e-4
    assert rms(errors / [estimate.sigma_pu for estimate, _ in estimates]) == pytest.approx(1, abs=0.1)


def test_the_sigmas_match_the_steady_errors_of_many_sets_of_instruments():
    network = case("case14")
    rows = meter_buses(network, [2, 6, 9])
    ratios = []
    for seed in range(60):
        estimate = (bench := Bench(network, rows, seed=seed, model_error=EXACT)).step()
        ratios.append(bench.error_pu(estimate) / estimate.sigma_pu)
    # These voltage transformers keep within 0.5 centiradians, where their class allows 0.6.
    assert 1.1 * rms(ratios) == pytest.approx(1, abs=0.15)


def with_reactances(network, reactance_pu, names):
    branches = network.branches
    chosen = np.isin(network.branch_names, names)
    assert chosen.sum() == len(names)
    return network.with_branches(
        reactance_pu=np.where(chosen, reactance_pu, branches.reactance_pu),
        resistance_pu=branches.resistance_pu * ~chosen,
    )


@pytest.mark.parametrize("reactance_pu", [1e-8, 1e-6, 9e-5, 1.1e-4])
@pytest.mark.parametrize("buses", [None, [2, 4, 6, 9, 13]])
def test_branches_of_almost_no_reactance_give_the_right_answer(reactance_pu, buses):
    # A transformer to a bus of zero injection, a chain, and a loop.
    names = ["4-7-1", "9-10-1", "10-11-1", "6-12-1", "6-13-1", "12-13-1"]
    network = case("case14")
    start_pu = np.where(network.buses.number == 7, 1.07 / 0.978, 1.07 + 0j)
    network = with_reactances(network.with_buses(voltage_pu=start_pu), reactance_pu, names)
    exact = Bench(network, meter_buses(network, buses), noisy=False, errors=False)
    estimate = exact.run(0.05)
    assert exact.error_pu(estimate).max() < 1e-5
    true_mva = (
        100 * exact.truth.voltage_pu[network.branches.from_position] * exact.truth.from_current_pu.conj()
    )
    jumper = network.find_named_branch("4-7-1")
    assert estimate.flows.from_mva[jumper] == pytest.approx(true_mva[jumper], abs=0.01)
    noisy = Bench(network, meter_buses(network, buses), faults=[misread("4/I 5/1", -1)])
    estimate = noisy.run(0.05)
    assert noisy.names(estimate.rejected) == {"4/I 5/1"}
    assert (noisy.error_pu(estimate) < 3 * estimate.sigma_pu).all()


def test_a_jumper_in_a_loop_can_open_and_close():
    network = with_reactances(case("case14"), 1e-8, ["6-12-1", "6-13-1", "12-13-1"])
    changes = [
        switch_branch(0.1, "6-12-1"),
        switch_branch(0.2, "12-13-1"),
        switch_branch(0.2, "6-12-1", True),
    ]
    bench = Bench(network, meter_buses(network, breakers=True), changes=changes)
    for _ in range(20):
        estimate = bench.step()
        assert bench.error_pu(estimate).max() < 0.004
        assert not estimate.rejected.any()


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 30))]
)
def test_after_any_history_the_updated_factors_give_the_state_of_fresh_ones(seed):
    network, random = case("case118"), np.random.default_rng(seed)
    rows = meter_buses(network, network.buses.number[random.random(118) < 0.6].tolist(), breakers=True)
    phasors = [f"{row.pmu}/{row.channel}" for row in rows if row.kind != "breaker"]
    spans = random.uniform(0, 2, (30, 1)) + np.array([0, 0.3])
    faults = [drop_pmus([random.choice([row.pmu for row in rows])], *span) for span in spans[:14]]
    faults += [misread(random.choice(phasors), random.choice([-1, 0, 1.2]), *span) for span in spans[14:27]]
    changes = [
        switch_branch(time_s, name, closed)
        for name, span in zip(["49-66-1", "23-25-1", "77-80-2"], spans[27:], strict=True)
        for time_s, closed in zip(span, (False, True), strict=True)
    ]
    bench, updated = Bench(network, rows, seed=seed, faults=faults, changes=changes), 0
    for _ in range(140):
        measurements = bench.measure()
        estimate = bench.estimator.estimate(bench.time_ns, measurements)
        factor, known = estimate._factor, ~np.isnan(estimate.sigma_pu)
        fresh = Factorisation.build(factor.model, factor.weights)
        readings = np.pad(
            np.nan_to_num(measurements.phasor_pu), (0, len(factor.weights) - len(measurements.phasor_pu))
        )
        voltage_pu = factor.model.structure.voltages(
            fresh.solve(readings, np.zeros(len(factor.diagonal), complex))
        )
        np.testing.assert_allclose(estimate.voltage_pu[known], voltage_pu[known], atol=1e-4)
        np.testing.assert_allclose(factor.unknown_variance, fresh.unknown_variance, rtol=1e-3)
        updated += factor.updates > 0
    assert updated > 30


def test_flows_and_injections_match_the_truth_within_their_sigmas_on_unmetered_branches_too():
    network = case("case118")
    bench = Bench(network, meter_buses(network, just_enough_pmus(network)), model_error=EXACT)
    estimate, truth = bench.step(), bench.truth
    true_mva = 100 * truth.voltage_pu[network.branches.from_position] * truth.from_current_pu.conj()
    assert len(set(bench.channels.points.branch_position)) < len(true_mva) - 30
    assert 0.4 < rms(np.abs(estimate.flows.from_mva - true_mva) / estimate.flows.sigma_mva) < 1.3
    true_mva = 100 * truth.voltage_pu * np.conj(network.bus_admittance() @ truth.voltage_pu)
    assert (np.abs(estimate.injections.power_mva - true_mva) < 4 * estimate.injections.sigma_mva).all()


def test_injection_and_generator_currents_reach_buses_that_nothing_else_does():
    network = case("case9")
    rows = [
        Channel(pmu="1", channel="V", kind="voltage", bus=1),
        Channel(pmu="1", channel="I", kind="generator", bus=1),
        Channel(pmu="2", channel="V", kind="voltage", bus=2),
        Channel(pmu="2", channel="I", kind="injection", bus=2),
    ]
    bench = Bench(network, rows)
    error_pu = bench.error_pu(bench.step())
    assert network.buses.number[error_pu < 0.01].tolist() == [1, 2, 4, 8]


def test_a_clock_that_admits_to_being_poor_is_weighted_down_and_not_rejected():
    bench = Bench(case("case14"))
    measurements = bench.measure()
    measurements.phasor_pu[bench.channels.points.pmu_position == 3] *= np.exp(2j * np.pi * 60 * 80e-6)
    admitted = replace(measurements, time_error_s=np.where(np.arange(14) == 3, 100e-6, 0))
    assert not bench.estimator.estimate(0, admitted).rejected.any()
    assert bench.estimator.estimate(1, measurements).rejected.any()
