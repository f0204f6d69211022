"""The four systems of Vieyra (2016), against figures that were recomputed independently."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from phasord.grid.dae import assess_stability, hidden_modes, rank_test
from phasord.grid.dae._study_published import published_system
from phasord.kernels._dae import FIELD
from tests.support.data import PUBLISHED

SYSTEMS = {
    "3bus-type-a": ("3bus-type-a", "high_voltage"),
    "3bus-type-a-as-published": ("3bus-type-a", "low_voltage"),
    "3bus-type-b": ("3bus-type-b", "lossless"),
    "5bus-type-a": ("5bus-type-a", "complete_model"),
    "5bus-type-a-as-published": ("5bus-type-a", "as_published"),
    "3bus-full": ("3bus-full", "physical_q_sign_constant_impedance"),
    "3bus-full-constant-power": ("3bus-full", "physical_q_sign_constant_power"),
    "3bus-full-as-published": ("3bus-full", "published_q_sign_constant_power"),
}
# The RMS errors of machine 2's angle and speed that an independent implementation had in one run.
CONVERGED = {
    "3bus-type-a": (2e-3, 8e-3),
    "3bus-type-a-as-published": (9e-3, 1.2e-2),
    "3bus-type-b": (4e-3, 7e-3),
    "5bus-type-a": (9e-4, 5e-3),
    "5bus-type-a-as-published": (9e-4, 5e-3),
    "3bus-full": (2e-6, 2e-6),
    "3bus-full-as-published": (2e-6, 2e-6),
}


def source(name):
    return json.loads((PUBLISHED / f"vieyra-{SYSTEMS[name][0]}.json").read_text())


def recomputed(name):
    return source(name)["recomputed"][SYSTEMS[name][1]]


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_equilibrium_and_its_eigenvalues_are_the_recomputed_ones(name):
    model, expected = published_system(name).model, recomputed(name)
    stability = assess_stability(model, model.start)
    assert_allclose(model.start, expected["equilibrium"], rtol=0, atol=1e-5)
    assert_allclose(model.residuals(model.start), 0, atol=1e-9)
    assert_allclose(stability.eigenvalues, np.array(expected["eigenvalues_re_im"]) @ [1, 1j], atol=2e-5)
    assert stability.is_stable == (name != "3bus-full-constant-power")
    if "EF" in expected:
        assert_allclose(model.by_slot(model.equations.held)[0][:, FIELD], expected["EF"], atol=1e-5)
    else:
        assert_allclose(stability.reduced_jacobian, expected["reduced_jacobian"], atol=2e-5)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_ranks_are_the_recomputed_ones_and_the_cheaper_test_agrees(name):
    system = published_system(name)
    subject = system.model, system.metering, system.model.start
    for expected in recomputed(name)["observability"]:
        test = rank_test(*subject, expected["k"])
        assert test.is_solvable
        assert list(test.shape) == expected["shape"]
        assert (test.rank, test.rank_of_derivatives) == (expected["rank"], expected["rank_without_x_columns"])
    assert test.passes == ("full" not in name)
    assert len(hidden_modes(*subject)) == test.variable_count + test.rank_of_derivatives - test.rank


@pytest.mark.parametrize("name", ["3bus-full", "3bus-full-as-published"])
def test_the_full_model_settles_at_the_recomputed_point_after_the_load_step(name):
    system = published_system(name)
    model = system.model.with_loads_scaled(system.load_factor)
    settled = system.comparable(model.integrate(model.project(model.start), 60.0))
    assert_allclose(
        settled, recomputed(name)["steady_state_after_step_relative_to_delta1"], rtol=0, atol=2e-5
    )


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_tuning_is_the_published_one(name):
    system, tuning = published_system(name), source(name)["filter"]
    assert (system.step_s, system.steps, system.initial_variance) == (
        tuning["dt"],
        tuning["steps"],
        tuning["P0"],
    )
    assert (system.process_variance, system.reading_variance) == (tuning["Q"], tuning["R"])
    assert system.unscented == tuple(tuning["ukf"].values())
    if name.endswith(("published", "type-b")):
        assert_allclose(system.guess, tuning["x0"])


@pytest.mark.parametrize("runs", [3, pytest.param(100, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", CONVERGED)
def test_both_filters_converge_and_agree(name, runs):
    system, errors = published_system(name), {"ekf": [], "ukf": []}
    watched = [system.model.names.index(variable) for variable in ("delta:2-1", "omega:2-1")]
    for seed in range(runs):
        truth, readings = system.simulate(seed)
        for kind, found in errors.items():
            estimate = system.estimate(kind, readings)
            found.append(system.errors(truth, estimate)[watched])
    ekf, ukf = (np.sqrt(np.mean(np.square(found), axis=0)) for found in errors.values())
    print(name, "EKF", ekf, "UKF", ukf, "own sigma", estimate.sigmas[-1, watched])
    assert_allclose(ekf, ukf, rtol=0.05)
    # One short run is a rough guide: on the collapsed branch it lies under the filter's own sigma.
    assert np.all(ekf < 2 * np.array(CONVERGED[name]))
    if system.reference is None:
        assert_allclose(ekf, estimate.sigmas[-1, watched], rtol=0.6 / runs**0.5)
