"""The equations, their Jacobians and the integrator."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from phasord.grid import InputError, read_network, solve_power_flow
from phasord.grid.dae import Diverged, assess_stability, build_model, hidden_modes, place_meters
from phasord.grid.dae._assembly import with_variables
from phasord.grid.dae._study_published import PUBLISHED_SYSTEMS, published_system
from phasord.grid.generators import Machine, map_machines, read_machines
from tests.support.data import KUNDUR, KUNDUR_SITE, case, kundur_truth

FAMILIES = ("type-a", "type-b", "full")
CLASSICAL = {"base_mva": 150, "h": 4, "d": 1.5, "ra": 0.01, "xl": 0.1, "xd1": 0.3}
ONE_AXIS = CLASSICAL | {"xd": 1.8, "xq": 1.7, "td10": 6, "s10": 0.1, "s12": 0.4}
TWO_AXIS = ONE_AXIS | {"xq1": 0.5, "tq10": 0.6, "xd2": 0.22}
DAMPERS = {"xd2": 0.22, "xq2": 0.25, "td20": 0.03, "tq20": 0.05}
MEASUREMENTS = [
    "v:4",
    "theta:4",
    "theta:2",
    *(f"{symbol}:{place}" for symbol in ("p", "q", "i", "phi") for place in ("4", "2", "4-7", "7-4", "2-1")),
    *(f"{symbol}:{bus}" for symbol in ("pg", "qg", "ig", "phig") for bus in (1, 2, 3, 6, 8)),
]


def mixed_model(family):
    """Every kind of machine and of load, with taps and a phase shifter."""
    network = case("case14")
    network = network.with_branches(shift_rad=0.05 * network.branches.is_transformer)
    kinds = {1: TWO_AXIS | DAMPERS, 2: ONE_AXIS | DAMPERS, 3: TWO_AXIS, 6: ONE_AXIS, 8: CLASSICAL}
    machines = map_machines([Machine(bus=bus, **data) for bus, data in kinds.items()], network)
    return build_model(network, machines, family, (0.5, 0.3, 0.2), 50.0)


def kundur_model():
    network = read_network(KUNDUR_SITE / "kundur.m")
    return build_model(network, read_machines(KUNDUR_SITE / "machines.csv", network))


def assert_jacobians_match(model, metering):
    point = model.start + np.random.default_rng(0).normal(0, 0.02, len(model.start))
    for function, jacobian in (
        (model.residuals, model.linearise(point).jacobian),
        (lambda at: metering.read(model, at), metering.jacobian(model, point)),
    ):
        slopes = [
            (function(point + step) - function(point - step)) / 2e-6 for step in 1e-6 * np.eye(len(point))
        ]
        assert_allclose(jacobian, np.transpose(slopes), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_jacobians_match_finite_differences(family):
    model = mixed_model(family)
    assert_jacobians_match(model, place_meters(model, MEASUREMENTS))


@pytest.mark.parametrize("name", PUBLISHED_SYSTEMS)
def test_the_published_systems_jacobians_match_finite_differences(name):
    system = published_system(name)
    assert_jacobians_match(system.model, system.metering)


def test_the_jacobians_hold_for_inputs_loads_and_rectangular_readings_too():
    model = mixed_model("full")
    model = with_variables(model, np.ones(len(model.equations.held), bool))
    metering = place_meters(model, MEASUREMENTS)
    metering.meters.part[:] = 2 + np.arange(len(metering)) % 2
    metering.meters.part[0] = 6
    assert_jacobians_match(model, metering)


def test_the_reduced_jacobian_matches_finite_differences_along_the_constraint():
    model = mixed_model("full")
    states = model.state_count

    def rates(point):
        return model.residuals(model.project(point))[:states]

    steps = 1e-4 * np.eye(states, len(model.start))
    slopes = [(rates(model.start + step) - rates(model.start - step)) / 2e-4 for step in steps]
    assert_allclose(model.linearise(model.start).reduced_jacobian, np.transpose(slopes), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_model_starts_at_rest_and_its_meters_read_the_power_flow(family):
    model = mixed_model(family)
    network, flow = model.network, solve_power_flow(model.network)
    assert_allclose(model.residuals(model.start), 0, atol=1e-7)
    current = network.branch_currents(flow.voltage_pu)[1][network.find_branch(4, 7)]
    expected = {
        "v:4": abs(flow.voltage_pu[3]),
        "p:4": -network.buses.load_pu[3].real,
        "q:7-4": (flow.voltage_pu[6] * current.conjugate()).imag,
        "phi:7-4": np.angle(current),
        "pg:1": flow.generator_power_pu[0].real,
        "qg:2": flow.generator_power_pu[1].imag,
        "ig:3": abs(flow.generator_power_pu[2] / flow.voltage_pu[2]),
    }
    assert_allclose(
        place_meters(model, expected).read(model, model.start), list(expected.values()), atol=1e-7
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_shared_buses_idle_units_dead_buses_and_generators_without_data_start_at_rest(family):
    network = case("case24_ieee_rts")
    generators, branches = network.generators, network.branches
    network = network.with_generators(in_service=np.arange(len(generators)) != 1)
    network = network.with_branches(in_service=(branches.from_position != 3) & (branches.to_position != 3))
    places = [name.split("-") for name in network.generator_names[:-2]]
    rows = [Machine(bus=bus, unit=unit, **TWO_AXIS | {"base_mva": 400}) for bus, unit in places]
    model = build_model(network, map_machines(rows, network), family)
    assert_allclose(model.integrate(model.start, 0.1), model.start, rtol=0, atol=1e-7)
    assert not {"v:4", "delta:1-2"} & set(model.names)


def test_kundurs_system_starts_where_an_independent_simulator_does_and_has_its_modes():
    model, truth = kundur_model(), kundur_truth()
    start = dict(zip(model.names, model.start, strict=True))
    for symbol in ("delta", "eq1", "ed1"):
        expected = [truth[f"gen{bus}_{symbol}"][0] for bus in range(1, 5)]
        assert_allclose([start[f"{symbol}:{bus}-1"] for bus in range(1, 5)], expected, atol=1e-5)
    modes = json.loads((KUNDUR / "system.json").read_text())["modes"][0]["electromechanical"]
    values = assess_stability(model, model.start).eigenvalues
    # Theirs has exciters and governors, which move the modes a little.
    assert_allclose(
        values[values.imag > 1], [complex(mode["real"], mode["imag"]) for mode in modes], rtol=0.02
    )


def test_the_integrator_closes_on_an_independent_one_at_second_order():
    model = published_system("3bus-type-b").model
    start = model.project(model.start + np.array([0.2, 0.3, 0, 0, 0, 0]))

    def rates(_, states):
        return model.residuals(model.project(np.concatenate([states, start[3:]])))[:3]

    exact = solve_ivp(rates, (0, 2), start[:3], rtol=1e-11, atol=1e-11).y[:, -1]
    coarse, fine = (np.abs(model.integrate(start, 2.0, step)[:3] - exact).max() for step in (0.02, 0.01))
    assert fine < 1e-5
    assert coarse / fine == pytest.approx(4, rel=0.05)


def test_powers_hide_the_common_angle_and_one_phasor_shows_it():
    system = published_system("3bus-full")
    model = system.model
    assert_allclose(hidden_modes(model, system.metering, model.start), [0, -1], atol=1e-9)
    with_phasor = replace(system, measurements=(*system.measurements, "theta:3"))
    assert not len(hidden_modes(model, with_phasor.metering, model.start))


def test_a_load_that_the_network_cannot_carry_is_reported_not_solved():
    model = published_system("3bus-type-a").model
    with pytest.raises(Diverged, match="no solution"):
        model.with_loads_scaled(20).project(model.start)


def test_every_wrong_measurement_is_named_at_once():
    with pytest.raises(InputError) as caught:
        place_meters(kundur_model(), ["v:99", "P:7-8-2", "p:1-9", "speed:1", "pg:7"])
    assert [problem.field.split()[1] for problem in caught.value.problems] == [
        "'v:99'",
        "'p:1-9'",
        "'speed:1'",
        "'pg:7'",
    ]
