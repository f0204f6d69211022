"""A transformer inside a generator's record acts as the same transformer does as a branch."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from phasord.grid import solve_power_flow
from phasord.grid.dae import build_model
from phasord.simulator import Controls, DynamicPlant, fault
from tests.support.command import on_topic, replay
from tests.support.data import ROOT, case
from tests.support.generators import estimate, record, varied_machines

RATIO, IMPEDANCE_PU, RECORD_MVA = 1.04, 0.003 + 0.0576j, 250.0
GENERATOR_BUS, HIGH_BUS = 0, 3


def with_first(values, first):
    return np.concatenate([[first], values[1:]])


@cache
def both_ways():
    """The 9-bus grid with its first transformer as a branch, and then inside its generator's record."""
    network = case("case9")
    branches, generators, buses = network.branches, network.generators, network.buses
    as_branch = network.with_branches(
        from_position=with_first(branches.from_position, HIGH_BUS),
        to_position=with_first(branches.to_position, GENERATOR_BUS),
        resistance_pu=with_first(branches.resistance_pu, IMPEDANCE_PU.real),
        tap=with_first(branches.tap, RATIO),
    )
    voltage_pu, is_high = solve_power_flow(as_branch).voltage_pu, np.arange(len(buses)) == HIGH_BUS
    in_record = (
        as_branch.with_branches(in_service=with_first(branches.in_service, False))
        .with_buses(is_reference=is_high, holds_voltage=buses.holds_voltage | is_high, voltage_pu=voltage_pu)
        .with_generators(
            bus_position=with_first(generators.bus_position, HIGH_BUS),
            voltage_setpoint_pu=with_first(generators.voltage_setpoint_pu, abs(voltage_pu[HIGH_BUS])),
            base_mva=with_first(generators.base_mva, RECORD_MVA),
            step_up_impedance_pu=np.array([IMPEDANCE_PU * RECORD_MVA / network.base_mva, 0, 0]),
            step_up_ratio=np.array([RATIO, 1, 1]),
        )
    )
    return as_branch, in_record, varied_machines(as_branch)


def swing(network, machines):
    """With the exciters all but off, since they hold different buses."""
    controls = Controls(exciter_gain=1e-6, stabiliser_gain=0)
    return DynamicPlant(network, machines, changes=fault(1.204, 8, 0.06), controls=controls, load_noise=0)


def test_the_simulator_swings_alike():
    *networks, machines = both_ways()
    first, second = (swing(network, machines).advance(2.0).signals for network in networks)
    for name in ("delta_rad", "speed_pu", "eq1_pu", "mechanical_power"):
        assert_allclose(second[name], first[name], atol=1e-5)


def test_the_whole_grid_model_rests_alike_and_has_the_same_modes():
    *networks, machines = both_ways()
    models = [build_model(network, machines) for network in networks]
    first, second = (model.linearise(model.start).reduced_jacobian for model in models)
    assert_allclose(second, first, atol=1e-5)
    assert_allclose(*(model.start[: model.state_count] for model in models), atol=1e-7)


@pytest.mark.parametrize("kind", ["ukf", "ekf"])
def test_a_filter_follows_the_rotor_from_the_high_side(kind):
    as_branch, in_record, machines = both_ways()
    run = record(swing(as_branch, machines), 3)
    voltage, current = run.voltage.copy(), run.current.copy()
    voltage[:, 0] = RATIO * (voltage[:, 0] - IMPEDANCE_PU * current[:, 0])
    current[:, 0] /= RATIO
    outcome = estimate(replace(run, network=in_record, voltage=voltage, current=current), kind)
    assert np.all(outcome.worst_rms() < (2e-3, 1e-4))


def test_a_raw_files_step_up_reaches_the_daemon():
    folder = ROOT / "tests/data/estimation/step-up"
    messages = on_topic(replay([folder / "step-up.c37"], folder / "step-up.toml"), "generators")
    assert messages[-1]["delta_deg"] == [pytest.approx(42.73, abs=0.05)]
