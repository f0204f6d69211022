"""The audit of snapshots on a grid whose file is a little wrong everywhere, and causes that many readings share."""

import numpy as np
import pytest

from phasord.grid import ModelError
from phasord.grid._core.constrained import linearise, start_at
from phasord.grid._core.snapshot_model import SnapshotModel
from phasord.grid.audit import audit_model, estimate_states, gather_snapshots
from phasord.simulator import FieldSite
from tests.support.data import case
from tests.support.field import FIELD
from tests.support.scada import at_load, pmu_readings, scada_readings, scaled, true_voltage

ORDINARY = FIELD.but(switched_banks=0, switched_reactors=0, omitted_shifts=0)


def audit(network, readings):
    return audit_model(network, gather_snapshots(readings, network))


@pytest.mark.parametrize(("count", "unmetered"), [(1, ()), (3, ()), (7, ()), (1, (2, 3))])
def test_the_sparse_deviations_give_what_the_dense_covariance_does(count, unmetered):
    """Seven snapshots make two batches, of which the second is not full.

    The unmetered buses are fixed by their neighbours' injections alone.
    """
    network, random = case("case9"), np.random.default_rng(0)
    readings = [r for k in range(count) for r in scada_readings(network, random, str(k))]
    readings = [r for r in readings if r.bus not in unmetered and r.to_bus not in unmetered]
    model = SnapshotModel(network, gather_snapshots(readings, network), model_error=ModelError())
    fit = start_at(model, np.tile(true_voltage(network), (count, 1)))
    projection, residual = linearise(model, fit, padded=True)
    columns = model.parameter_columns(network, fit.voltage_pu)
    spread = columns.toarray() * model.prior_sigmas(network).ravel()
    batch = np.repeat(np.arange(count) // 4, len(residual) // count)
    shared = (batch.max() + 1) * (batch == batch[:, None])
    weight = np.linalg.inv(np.eye(len(residual)) + shared * (spread @ spread.T))
    pulled = weight @ projection.jacobian.toarray()
    dense = weight - pulled @ np.linalg.solve(projection.jacobian.T @ pulled, pulled.T)
    assert projection.remainder(residual) == pytest.approx(dense @ residual, abs=1e-5)
    information = np.diag(columns.T @ dense @ columns)
    assert projection.unexplained(columns)[0] == pytest.approx(information, rel=1e-4, abs=1e-3)


def test_a_bus_that_has_lost_all_its_readings_is_fixed_by_its_neighbours():
    network = case("case9")
    readings = [
        reading.model_copy(update={"value": None}) if 2 in (reading.bus, reading.to_bus) else reading
        for reading in scada_readings(network)
    ]
    (estimate,) = estimate_states(network, gather_snapshots(readings, network), model_error=ModelError())
    assert np.abs(estimate.voltage_pu - true_voltage(network)).max() < 1e-6


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("case39", 2),
        *(
            pytest.param(name, 30, marks=pytest.mark.long)
            for name in ("case118", "case_ACTIVSg200", "case39")
        ),
    ],
)
def test_ordinary_errors_are_no_findings_and_a_wrong_reactance_is(name, seeds):
    file, found, covered, others, states = case(name), 0, [], 0, []
    for seed in range(seeds):
        site = FieldSite(file, ORDINARY, seed)
        truth, random = site.network, np.random.default_rng(seed)
        drop_pu = np.abs(truth.branch_currents(true_voltage(truth))[0] * truth.branches.reactance_pu)
        is_line = ~file.branches.is_transformer
        wrong = file.branch_names[random.choice(np.argsort(-drop_pu * is_line)[:8])]
        truth = scaled(truth, wrong, "reactance_pu", random.choice([0.8, 1.2]))
        levels = [at_load(truth, load) for load in (0.8, 0.9, 1.0)]
        readings = [r for k, level in enumerate(levels) for r in scada_readings(level, random, str(k))]
        # Angles at every bus, as good as those of class 0.5.
        for k, level in enumerate(levels):
            angles = (r for r in pmu_readings(level, None, str(k)) if r.kind == "va_deg")
            readings += [
                r.model_copy(update={"value": random.normal(r.value, 0.2), "sigma": 0.2}) for r in angles
            ]
        result = audit(file, readings)
        for suspect in result.suspects:
            if (suspect.branch, suspect.parameter) == (wrong, "x"):
                found += 1
                covered.append(
                    suspect.estimate_pu.covers(truth.branches.reactance_pu[suspect.branch_position])
                )
        stale = {one.position for one in site.planted if one.kind == "tap"}
        others += sum(one.parameter != "tap" or one.branch_position not in stale for one in result.suspects)
        others += len(result.bad_meters) + len(result.amendments)
        state = result.states[-1]
        states.append(np.abs(state.voltage_pu - true_voltage(levels[-1])) < 1.96 * state.sigma_pu)
    print(f"{name}: found {found} of {seeds}, covered {sum(covered)}, others {others - found}")
    print(f"the state's coverage is {np.mean(states):.3f}")
    assert found >= 0.8 * seeds and np.mean(covered) >= 0.9 and others - found <= 0.2 * seeds
    assert np.mean(states) >= (0.9 if seeds > 10 else 0.8)


@pytest.mark.parametrize(
    ("chosen", "factor", "subject"),
    [
        (lambda r: r.kind == "q_pu", -1, "reactive powers"),
        (lambda r: r.to_bus, -1, "flows"),
        (
            lambda r: r.kind != "vm_pu" and not r.to_bus and r.bus in (4, 5, 9, 10, 11, 12, 13, 14),
            -1,
            "loads",
        ),
        (lambda r: r.to_bus, 1 / 3, "flows"),
        (lambda r: r.kind != "vm_pu", 1000, "powers"),
    ],
)
def test_a_convention_is_found_beside_a_bad_meter(chosen, factor, subject):
    network = case("case14")
    readings = [
        r.model_copy(update={"value": r.value * factor, "sigma": r.sigma * abs(factor)}) if chosen(r) else r
        for r in scada_readings(network, np.random.default_rng(0))
    ]
    snapshots = gather_snapshots(readings, network)
    snapshots.value_pu[0, snapshots.meters.index("vm at 9")] += 0.08
    result = audit_model(network, snapshots)
    assert [(one.subject, one.value) for one in result.amendments] == [(f"meters:{subject}", factor)]
    assert [one.meter for one in result.bad_meters] == ["vm at 9"] and not result.suspects
    assert np.abs(result.states[0].voltage_pu - true_voltage(network)).max() < 0.01


def test_two_openings_are_found_of_which_one_has_no_meters():
    network = case("case30")
    truth = scaled(scaled(network, "2-6", "in_service", False), "12-15", "in_service", False)
    readings = scada_readings(truth, np.random.default_rng(0))
    for reading in scada_readings(network):
        if {reading.bus, reading.to_bus} == {12, 15}:
            readings.append(reading.model_copy(update={"value": 0.0}))
    result = audit(network, readings)
    assert {(one.kind, one.subject) for one in result.amendments} == {
        ("open", "branch:2-6-1"),
        ("open", "branch:12-15-1"),
    }
    assert not result.bad_meters


def test_one_flow_that_reads_nothing_is_a_bad_meter_and_no_opening():
    network = case("case14")
    snapshots = gather_snapshots(scada_readings(network, np.random.default_rng(0)), network)
    snapshots.value_pu[0, snapshots.meters.index("p at 2 on 2-4-1")] = 0
    result = audit_model(network, snapshots)
    assert not result.amendments and [one.meter for one in result.bad_meters] == ["p at 2 on 2-4-1"]


def test_every_omitted_shift_of_a_field_is_found():
    file = case("case39")
    site = FieldSite(file, FIELD.only(omitted_shifts=0.5), 1)
    result = audit(file, pmu_readings(site.network, np.random.default_rng(0)))
    assert {one.subject: one.value for one in result.amendments} == pytest.approx(
        {one.subject: one.size for one in site.planted}
    )
    assert len(site.planted) > 2 and not result.suspects


@pytest.mark.parametrize(
    ("bus", "meter", "alternatives"), [(7, "zero injection at 7", ()), (10, "q at 10", ("shunt at 10",))]
)
def test_a_shunt_in_another_state_is_named(bus, meter, alternatives):
    network = case("case14")
    shunt_pu = network.buses.shunt_pu + 0.2j * (network.buses.number == bus)
    truth = network.with_buses(shunt_pu=shunt_pu)
    (found,) = audit(network, scada_readings(truth)).bad_meters
    assert (found.meter, found.alternatives) == (meter, alternatives)
    assert bool(alternatives) or "a capacitor bank is in" in found.fault


def test_a_bypassed_capacitor_has_a_reactance_of_zero():
    network = scaled(case("case9"), "8-9", "resistance_pu", 0)
    network = network.with_branches(
        reactance_pu=np.where(np.arange(9) == 7, -0.03, network.branches.reactance_pu)
    )
    truth = scaled(network, "8-9", "reactance_pu", 1e-3)
    (suspect,) = audit(network, pmu_readings(truth, np.random.default_rng(0))).suspects
    assert (suspect.branch, suspect.parameter, suspect.status) == ("8-9-1", "x", "identified")
    assert abs(suspect.estimate_pu.value) < 3 * suspect.estimate_pu.sigma < 0.01
