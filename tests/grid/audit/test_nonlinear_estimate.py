import numpy as np
import pytest

from phasord.grid import InputError
from phasord.grid._core.constrained import hypothesis_columns, linearise, start_at
from phasord.grid._core.snapshot_model import SnapshotModel
from phasord.grid.audit import Reading, estimate_states, gather_snapshots
from tests.support.data import case
from tests.support.scada import pmu_readings, scada_readings, scaled, true_voltage
from tests.support.scada_peers import newton_estimate, power_grid_model


def estimate(network, readings):
    (only,) = estimate_states(network, gather_snapshots(readings, network))
    return only


def with_shift(network, name, degrees):
    shift = network.branches.shift_rad.copy()
    shift[network.find_named_branch(name)] = np.radians(degrees)
    return network.with_branches(shift_rad=shift)


@pytest.mark.parametrize("name", ["case14", "case118", "case300", "case1354pegase"])
def test_the_state_agrees_with_power_grid_models(name):
    network = case(name)
    snapshots = gather_snapshots(scada_readings(network, np.random.default_rng(1)), network)
    (ours,) = estimate_states(network, snapshots)
    reference = network.buses.voltage_pu[network.buses.is_reference][0]
    theirs = newton_estimate(power_grid_model(network, snapshots)) * reference / abs(reference)
    assert np.abs(ours.voltage_pu - theirs).max() < 1e-6


def test_zero_injections_hold_exactly_in_spite_of_noise():
    network = case("case118")
    voltage = estimate(network, scada_readings(network, np.random.default_rng(0))).voltage_pu
    assert np.abs((network.bus_admittance() @ voltage)[network.zero_injection()]).max() < 1e-9


@pytest.mark.parametrize("with_scada", [False, True])
@pytest.mark.parametrize("turn_deg", [0, -170])
def test_pmu_phasors_give_the_state_in_their_own_frame(with_scada, turn_deg):
    network = case("case30")
    readings = pmu_readings(network, turn_deg=turn_deg)
    readings += [r for r in scada_readings(network) if with_scada and r.kind != "vm_pu"]
    truth = true_voltage(network) * np.exp(1j * np.radians(turn_deg))
    assert np.abs(estimate(network, readings).voltage_pu - truth).max() < 1e-5


def test_the_objective_and_the_sigmas_match_the_noise():
    network, random = case("case14"), np.random.default_rng(2)
    truth = true_voltage(network)
    readings = [r for k in range(60) for r in scada_readings(network, random, str(k), truth)]
    estimates = estimate_states(network, gather_snapshots(readings, network))
    assert np.mean([e.objective / e.degrees_of_freedom for e in estimates]) == pytest.approx(1, abs=0.06)
    assert np.nanstd([e.normalised_residuals for e in estimates]) == pytest.approx(1, abs=0.04)
    errors = [np.abs(e.voltage_pu - truth) / e.sigma_pu for e in estimates]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.2)


def test_every_derivative_matches_finite_differences():
    network = with_shift(case("case14"), "4-9", 5)
    readings = [r for r in scada_readings(network) if r.kind != "vm_pu"] + pmu_readings(network)
    readings.append(Reading(kind="im_pu", bus=2, value=0.3, sigma=0.01))
    model = SnapshotModel(network, gather_snapshots(readings, network))
    fit, step = start_at(model, true_voltage(network)[None] * 1.01), 1e-6
    projection, _ = linearise(model, fit)
    random = np.random.default_rng(0)

    def slope(ahead, behind):
        return (linearise(model, behind)[1] - linearise(model, ahead)[1]) / (2 * step)

    way = random.standard_normal(28)
    moved = (fit._replace(voltage_pu=model.advance(fit.voltage_pu, sign * step * way)) for sign in (1, -1))
    assert slope(*moved) == pytest.approx(projection.jacobian @ way, rel=1e-5, abs=1e-3)
    way = random.standard_normal(len(fit.corrections))
    moved = (fit._replace(corrections=sign * step * way) for sign in (1, -1))
    assert slope(*moved) == pytest.approx(hypothesis_columns(model, fit) @ way, rel=1e-5, abs=1e-3)


def test_a_flat_start_passes_a_vector_groups_150_degrees():
    network = case("case9")
    truth = true_voltage(network)
    shifted = with_shift(network, "3-6", 150)
    truth[2] *= np.exp(1j * np.radians(150))
    assert np.abs(estimate(shifted, scada_readings(shifted, voltage=truth)).voltage_pu - truth).max() < 1e-7


def test_a_jumper_does_not_spoil_the_estimate():
    network = scaled(scaled(case("case14"), "4-5", "reactance_pu", 1e-7), "4-5", "resistance_pu", 0)
    assert np.abs(estimate(network, scada_readings(network)).voltage_pu - true_voltage(network)).max() < 1e-5


def test_a_dead_bus_has_no_state_and_needs_no_meter():
    network = case("case14")
    cut = network.with_branches(in_service=network.branches.to_position != 13)
    readings = [r for r in scada_readings(cut) if r.bus != 14]
    voltage = estimate(cut, readings).voltage_pu
    assert np.isnan(voltage[13])
    assert np.abs(voltage - true_voltage(cut))[:13].max() < 1e-7


def test_an_unobservable_set_names_the_buses_that_lack_measurements():
    network = case("case14")
    flows = [r for r in scada_readings(network) if r.to_bus or r.kind == "vm_pu"]
    readings = [r for r in flows if ({r.bus, r.to_bus} & {12, 13}) in (set(), {12, 13})]
    with pytest.raises(InputError, match="the voltage at buses 12, 13; measure"):
        estimate(network, readings)


def test_units_are_converted_by_the_networks_bases():
    network = case("case9")
    rows = [("vm_kv", 345.0), ("p_mw", 100.0), ("im_a", 167.35), ("ia_deg", 57.2958)]
    readings = [Reading(kind=kind, bus=4, value=value, sigma=value / 100) for kind, value in rows]
    snapshots = gather_snapshots(readings, network)
    assert snapshots.value_pu[0] == pytest.approx(1, rel=1e-4)
    assert snapshots.sigma_pu[0] == pytest.approx(0.01, rel=1e-4)
