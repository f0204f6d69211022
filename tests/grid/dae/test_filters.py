"""Both filters against filterpy, given the same model."""

from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_allclose
from scipy.linalg import expm

from phasord.grid.dae._study_published import published_system

SYSTEMS = ("3bus-type-a", "3bus-type-b", "5bus-type-a", "3bus-full")


def trial(name):
    """Noise well above Newton's tolerance, so that the comparison is of the filters alone."""
    system = replace(published_system(name), steps=15, process_variance=1e-5, reading_variance=1e-5)
    return system, system.simulate()[1]


def assert_same(ours, states, covariance):
    count = ours.model.state_count
    assert_allclose(ours.point[:count], states[:count], rtol=0, atol=1e-7)
    assert_allclose(ours.covariance, covariance[:count, :count], rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_extended_filter_agrees_with_filterpy_run_on_states_and_voltages_together(name):
    system, readings = trial(name)
    ours, metering = system.start_filter("ekf"), system.metering
    model, count = ours.model, ours.model.state_count
    peer = ExtendedKalmanFilter(len(ours.point), len(metering))
    peer.x, peer.R = ours.point.copy(), system.reading_variance * np.eye(len(metering))
    peer.P[:count, :count], peer.Q = ours.covariance, np.zeros_like(peer.P)
    peer.Q[:count, :count] = system.process_variance * np.eye(count)
    peer.predict_x = lambda _: setattr(peer, "x", model.integrate(peer.x, system.step_s))

    def keep_to_the_constraint():
        linear = model.linearise(peer.x)
        peer.P = linear.tangent @ peer.P[:count, :count] @ linear.tangent.T
        return linear

    for reading in readings:
        linear = keep_to_the_constraint()
        peer.F = expm(linear.tangent @ linear.jacobian[:count] * system.step_s)
        peer.predict()
        keep_to_the_constraint()
        peer.update(reading, lambda at: metering.jacobian(model, at), lambda at: metering.read(model, at))
        peer.x = model.project(peer.x)
        ours.predict(system.step_s, system.process_variance)
        ours.update(metering, reading, system.reading_variance)
        assert_same(ours, peer.x, peer.P)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_unscented_filter_agrees_with_filterpy(name):
    system, readings = trial(name)
    ours, metering = system.start_filter("ukf"), system.metering
    model, count = ours.model, ours.model.state_count

    def completed(states):
        return model.project(np.concatenate([states, ours.point[count:]]))

    peer = UnscentedKalmanFilter(
        count,
        len(metering),
        system.step_s,
        hx=lambda states: metering.read(model, completed(states)),
        fx=lambda states, step_s: model.integrate(completed(states), step_s)[:count],
        points=MerweScaledSigmaPoints(count, *system.unscented),
    )
    peer.x, peer.P = ours.point[:count].copy(), ours.covariance.copy()
    peer.Q, peer.R = system.process_variance * np.eye(count), system.reading_variance * np.eye(len(metering))
    for reading in readings:
        peer.predict()
        # filterpy would reuse the points that it moved, which lack the process noise.
        peer.sigmas_f = peer.points_fn.sigma_points(peer.x, peer.P)
        peer.update(reading)
        ours.predict(system.step_s, system.process_variance)
        ours.update(metering, reading, system.reading_variance)
        assert_same(ours, peer.x, peer.P)


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_the_sigmas_match_the_errors_with_phasors_that_wrap_and_readings_that_are_lost(kind):
    system = replace(
        published_system("3bus-full-as-published"),
        measurements=("v:3", "theta:3", "phi:1-3", "ig:2", "pg:1"),
        steps=400,
        process_variance=1e-6,
        reading_variance=1e-6,
    )
    truth, readings = system.simulate()
    assert np.ptp(truth.points[:, 0]) > 4 * np.pi
    readings[::3, 1:] = np.nan
    estimate = system.estimate(kind, readings)
    scores = ((estimate.points - truth.points) / estimate.sigmas)[20:]
    assert_allclose(scores.std(axis=0), 1, atol=0.2)
