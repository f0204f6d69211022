import numpy as np
import pytest

from benchmarks._filterpy_machine import SUBSTEPS, Extended, Model, Unscented
from phasord.grid.generators._coefficients import machine_records
from phasord.kernels import _machine, _machine_filters
from phasord.kernels._machine import ANGLE, FIELD, SIZE
from tests.support.data import case
from tests.support.generators import MODELS, kundur_run, lacking, varied_machines

VOLTAGE, CURRENT = 1.05 * np.exp(0.7j), 0.9 * np.exp(0.3j)


@pytest.fixture(params=MODELS)
def machines(request):
    """Saturated, with round rotors and salient poles."""
    network = case("case9")
    return machine_records(lacking(varied_machines(network), network, MODELS[request.param]), network, 50.0)


def rates(machine, state):
    rate, torque = np.zeros(SIZE), _machine.air_gap_torque(machine, VOLTAGE, CURRENT)
    _machine.rates(machine, state, CURRENT * np.exp(-1j * state[ANGLE]), torque, rate)
    return rate


def voltage(machine, state):
    turn = np.exp(1j * state[ANGLE])
    return _machine.terminal_voltage(machine, state, CURRENT / turn) * turn


def settled(machine):
    state = np.zeros(SIZE)
    _machine.settle(machine, VOLTAGE, CURRENT, 0.0, state)
    return state


def differences(function, machine, state):
    steps = 1e-6 * np.eye(SIZE)
    return (
        np.array([function(machine, state + step) - function(machine, state - step) for step in steps]).T
        / 2e-6
    )


def test_a_settled_machine_stays_still_and_gives_its_terminal_voltage(machines):
    for machine in machines:
        np.testing.assert_allclose(rates(machine, settled(machine)), 0, atol=1e-8)
        assert voltage(machine, settled(machine)) == pytest.approx(VOLTAGE, abs=1e-8)


def test_the_jacobians_match_finite_differences(machines):
    for machine in machines:
        state = settled(machine) + np.random.default_rng(0).normal(0, 0.05, SIZE)
        turn = np.exp(1j * state[ANGLE])
        of_rates, of_voltage = np.zeros((SIZE, SIZE)), np.zeros(SIZE, complex)
        _machine.rates_jacobian(machine, state, CURRENT / turn, of_rates)
        _machine.voltage_jacobian(machine, state, CURRENT / turn, of_voltage)
        np.testing.assert_allclose(of_rates, differences(rates, machine, state), atol=1e-6)
        np.testing.assert_allclose(of_voltage * turn, differences(voltage, machine, state), atol=1e-8)


def test_saturation_follows_its_definition_on_open_circuit():
    machines, state = varied_machines(case("case9")), np.zeros(SIZE)
    for flux, factor in ((1.0, machines.s10[0]), (1.2, machines.s12[0])):
        _machine.settle(machine_records(machines, case("case9"), 60.0)[0], flux + 0j, 0j, 0.0, state)
        assert state[FIELD] == pytest.approx(flux * (1 + factor))


@pytest.mark.parametrize(("kind", "peer_class"), [("extended", Extended), ("unscented", Unscented)])
def test_each_filter_agrees_with_filterpy_through_a_fault(kind, peer_class):
    run, period_s, variance = kundur_run().frames(slice(110, 200)), 1 / 60, 1e-6
    random = np.random.default_rng(0)
    voltages = run.voltage[:, 2] * (1 + 1e-3 * random.standard_normal((90, 2)) @ [1, 1j])
    currents = run.current[:, 2] / 9
    machine, step = machine_records(run.machines, run.network, 60.0)[2], np.zeros(1, _machine_filters.STEP)[0]
    _machine.settle(machine, voltages[0], currents[0], 0.0, step["state"])
    step["covariance"], step["duration_s"], step["substeps"] = 1e-4 * np.eye(SIZE), period_s, SUBSTEPS
    peer = peer_class(Model(list(run.machines.rows(run.network))[2], period_s))
    peer.x, peer.P = step["state"].copy(), step["covariance"].copy()
    peer.Q, peer.R = np.diag([1e-9, 1e-9, 1e-7, 1e-7, 1e-7, 1e-7, 1e-2, 1e-6]), variance * np.eye(2)
    torques = (voltages * currents.conj()).real
    for frame in range(1, 90):
        step["start_current"], step["end_current"] = currents[frame - 1 : frame + 1]
        step["start_torque"], step["end_torque"] = torques[frame - 1 : frame + 1]
        step["turn_rad"] = 2 * np.pi * 60 * step["state"][1] * period_s
        getattr(_machine_filters, f"predict_{kind}")(machine, step)
        step["covariance"] += peer.Q
        getattr(_machine_filters, f"observe_{kind}")(machine, step)
        _machine_filters.correct(step, voltages[frame], variance)
        peer.step(list(voltages[frame - 1 : frame + 1]), list(currents[frame - 1 : frame + 1]))
        np.testing.assert_allclose(step["state"], peer.x, rtol=0, atol=1e-9)
        np.testing.assert_allclose(step["covariance"], peer.P, rtol=1e-7, atol=1e-15)
    assert abs(peer.x[ANGLE] - run.delta_rad[-1, 2]) < 0.01
