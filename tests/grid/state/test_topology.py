import numpy as np
import pytest

from phasord.grid import Channel, meter_buses
from phasord.simulator._faults import misread, move_tap, stick
from phasord.simulator._plant import switch_branch
from tests.support.data import case
from tests.support.estimation import Bench
from tests.support.field import just_enough_pmus


def found(bench):
    return {
        bench.network.branch_names[x.branch_position]: x.is_closed for x in bench.estimator.faults.branches()
    }


def trip_and_reclose(network, rows, name, **options):
    changes = [switch_branch(0.2, name), switch_branch(1.2, name, closed=True)]
    return Bench(network, rows, changes=changes, rate=20, **options)


def test_breakers_and_taps_are_followed_in_the_set_that_reports_them():
    network = case("case14")
    rows = [*meter_buses(network, breakers=True), Channel(pmu="4", channel="T", kind="tap", bus=4, to_bus=9)]
    changes = [switch_branch(0.1, "2-4"), move_tap(0.2, "4-9", 1.02), switch_branch(0.3, "2-4", closed=True)]
    bench = Bench(network, rows, changes=changes, rate=20)
    for _ in range(10):
        estimate = bench.step()
        assert not estimate.rejected.any()
        assert (estimate.network.branches.in_service == bench.truth.network.branches.in_service).all()
        assert (estimate.network.branches.tap == bench.truth.network.branches.tap).all()


@pytest.mark.parametrize("every", [31, pytest.param(1, marks=pytest.mark.long)])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_metered_branch_that_opens_and_recloses_unreported_is_found_alone(every, is_sparse):
    network = case("case118")
    rows = meter_buses(network, just_enough_pmus(network) if is_sparse else None)
    for branch in sorted({network.find_branch(r.bus, r.to_bus, r.circuit) for r in rows if r.to_bus})[
        ::every
    ]:
        name = network.branch_names[branch]
        if switch_branch(0, name).apply(network).islands().max() > 0:
            continue
        bench = trip_and_reclose(network, rows, name, seed=branch)
        estimate = bench.run(1)
        assert found(bench) == {name: False} or (
            is_sparse and not found(bench) and not estimate.rejected.any()
        )
        assert np.nanmax(bench.error_pu(estimate)) < 0.01, name
        estimate = bench.run(1)
        assert not found(bench), name
        assert not estimate.rejected.any(), name


@pytest.mark.parametrize("name", ["63-59-1", "63-64-1"])
def test_of_a_line_and_a_transformer_in_series_the_one_that_opened_is_named(name):
    network = case("case118")
    bench = trip_and_reclose(network, meter_buses(network), name)
    estimate = bench.run(1)
    assert found(bench) == {name: False}
    assert np.nanmax(bench.error_pu(estimate)) < 0.01


def test_an_unmetered_branch_is_found_through_zero_injections():
    network = case("case118")
    rows = [row for row in meter_buses(network) if {row.bus, row.to_bus} != {30, 38}]
    bench = trip_and_reclose(network, rows, "30-38-1")
    bench.run(1)
    assert found(bench) == {"30-38-1": False}
    bench.run(1)
    assert not found(bench)


def test_a_branch_seen_only_by_its_own_current_leaves_its_far_bus_null_when_it_opens():
    network = case("case14")
    bench = trip_and_reclose(network, meter_buses(network, [2]), "2-3-1")
    assert np.isnan(bench.run(1).voltage_pu[2])
    assert found(bench) == {"2-3-1": False}
    assert bench.error_pu(bench.run(1))[2] < 0.01


def test_a_branch_that_the_file_has_out_of_service_is_found_closed():
    network = case("case14")
    bench = Bench(network, model=switch_branch(0, "2-4").apply(network), rate=20)
    assert not bench.run(0.6).rejected.any()
    assert found(bench) == {"2-4-1": True}


@pytest.mark.parametrize("bit", [0, 1])
def test_stuck_breaker_bits_are_overruled(bit):
    network = case("case14")
    faults = [stick(name, bit) for name in ("2/CB 4/1", "4/CB 2/1")]
    changes = [switch_branch(0.1, "2-4")] * bit
    bench = Bench(network, meter_buses(network, breakers=True), faults=faults, changes=changes, rate=20)
    assert not bench.run(0.8).rejected.any()
    assert found(bench) == {"2-4-1": not bit}


def test_currents_that_vanish_for_a_few_cycles_are_no_topology_error():
    bench = Bench(case("case14"), faults=[misread(name, 0, 0.1, 0.25) for name in ("2/I 4/1", "4/I 2/1")])
    for _ in range(40):
        bench.step()
        assert not found(bench)


@pytest.mark.parametrize("every", [23, pytest.param(1, marks=pytest.mark.long)])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_wrong_reactance_is_not_taken_for_an_open_branch(every, is_sparse):
    network = case("case118")
    rows = meter_buses(network, just_enough_pmus(network) if is_sparse else None)
    for branch in range(0, len(network.branches), every):
        reactance_pu = network.branches.reactance_pu.copy()
        reactance_pu[branch] *= (2, 0.5)[branch % 2]
        bench = Bench(
            network, rows, seed=branch, model=network.with_branches(reactance_pu=reactance_pu), rate=20
        )
        bench.run(0.6)
        assert not found(bench), network.branch_names[branch]


@pytest.mark.parametrize("bus", [4, 5, 7, 9])
def test_a_bus_that_is_cut_off_unreported_never_spoils_the_state(bus):
    network = case("case14")
    names = [name for name in network.branch_names if str(bus) in name.split("-")[:2]]
    bench = Bench(network, changes=[switch_branch(0.1, name) for name in names], rate=20)
    for _ in range(25):
        assert np.nanmax(bench.error_pu(bench.step())) < 0.01
    assert found(bench) == dict.fromkeys(names, False)
