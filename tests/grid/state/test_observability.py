import numpy as np
import pytest
from scipy.linalg import null_space

from phasord.grid import meter_buses
from phasord.grid.state import Observability
from phasord.simulator._faults import drop_pmus
from phasord.simulator._plant import switch_branch
from tests.support.data import case
from tests.support.estimation import Bench, dense_equations
from tests.support.field import just_enough_pmus


def blind_buses(equations):
    scaled = equations / np.linalg.norm(equations, axis=1, keepdims=True)
    return np.linalg.norm(null_space(scaled), axis=1) > 1e-8


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 40))])
def test_as_pmus_come_and_go_blind_buses_are_null_and_the_rest_are_right(seed):
    network, random = case("case300"), np.random.default_rng(seed)
    buses = just_enough_pmus(network)
    bench = Bench(network, meter_buses(network, buses), seed=seed)
    points, linked = bench.channels.points, abs(network.bus_admittance()) > 0
    equations = dense_equations(network, points)
    for lost in (1, 3, 0, 10, 40):
        gone = random.choice(buses, lost, replace=False)
        bench.faults = [drop_pmus(gone)]
        estimate = bench.step()
        is_null, is_working = (
            np.isnan(estimate.voltage_pu),
            np.isin(network.buses.number, np.setdiff1d(buses, gone)),
        )
        in_use = np.append(is_working[points.bus_position], np.ones(len(equations) - len(points), bool))
        assert is_null[blind_buses(equations[in_use])].all()
        assert not is_null[linked @ is_working > 0].any()
        assert np.nanmax(bench.error_pu(estimate)) < 0.02


def test_each_bus_is_measured_adjacent_inferred_or_unobservable():
    network = case("case14")
    estimate = Bench(network, meter_buses(network, [2, 9])).step()
    found = {
        level.name: network.buses.number[estimate.observability == level].tolist() for level in Observability
    }
    assert found == {
        "MEASURED": [2, 9],
        "ADJACENT": [1, 3, 4, 5, 7, 10, 14],
        "INFERRED": [8],
        "UNOBSERVABLE": [6, 11, 12, 13],
        "DEAD": [],
    }


def test_a_bus_that_only_line_charging_reveals_has_rank_but_is_unobservable():
    network = case("case14")
    rows = [row for row in meter_buses(network, [1, 2]) if {row.bus, row.to_bus} == {1, 2}]
    bench = Bench(network, rows)
    assert not blind_buses(dense_equations(network, bench.channels.points))[:2].any()
    assert np.isnan(bench.step().voltage_pu).all()


def test_critical_channels_are_those_whose_loss_lowers_the_rank():
    network = case("case30")
    bench = Bench(network, meter_buses(network, just_enough_pmus(network)))
    equations = dense_equations(network, bench.channels.points)
    lowers = [blind_buses(np.delete(equations, row, 0)).any() for row in range(len(bench.channels.points))]
    assert any(lowers)
    assert bench.estimator.coverage(bench.step().voltage_pu).critical.tolist() == lowers


@pytest.mark.parametrize("breakers", [True, False])
def test_islands_are_estimated_side_by_side_and_a_dead_one_is_called_dead(breakers):
    network = case("case9")
    changes = [switch_branch(0.1, name) for name in ("4-5", "5-6", "6-7")]
    bench = Bench(network, meter_buses(network, breakers=breakers), changes=changes, rate=20)
    estimate = bench.run(1.5)
    assert network.buses.number[estimate.observability == Observability.DEAD].tolist() == [5]
    assert bench.error_pu(estimate).max() < 0.01
    assert not estimate.rejected.any()


def test_with_no_data_every_bus_is_null():
    bench = Bench(case("case9"), faults=[drop_pmus(range(1, 10))])
    estimate = bench.step()
    assert np.isnan(estimate.voltage_pu).all()
    assert np.isnan(estimate.flows.from_mva).all()
    assert estimate.degrees_of_freedom == 0


def test_channels_that_alternate_reuse_their_factors_and_the_cache_stays_bounded():
    bench, factors = Bench(case("case30")), set()
    for index in range(20):
        bench.faults = [drop_pmus(range(1, 15))] * (index % 2)
        factors.add(bench.step()._factor)
    assert len(factors) == 2
    for pmu in range(1, 31):
        bench.faults = [drop_pmus([pmu])]
        bench.step()
    assert len(bench.estimator._screening.factors._cache) <= 8
