from dataclasses import replace

import numpy as np
import pytest

from phasord.grid import Measurements
from phasord.grid.generators import STATES, GeneratorFilters
from phasord.simulator import DynamicPlant
from tests.support.data import case
from tests.support.generators import (
    MODELS,
    estimate,
    faulted_run,
    kundur_run,
    record,
    terminal_channels,
    varied_machines,
)

KUNDUR_LIMITS, OTHER_LIMITS = (3.5e-3, 7e-5), (5e-3, 1.5e-4)
both_filters = pytest.mark.parametrize("kind", ["ukf", "ekf"])


def assert_tracks(outcome, limits, from_s=1.0, restarts=0):
    np.testing.assert_array_less(outcome.worst_rms(from_s), limits)
    assert outcome.restarts.sum() == restarts


def hide(first_s, last_s):
    def spoil(frame, measurements):
        if first_s <= frame / 60 < last_s:
            measurements.phasor_pu[:] = np.nan

    return spoil


@both_filters
@pytest.mark.parametrize("name", ["case9", "case14", "case39"])
def test_the_tuning_holds_with_saturation_fast_exciters_and_other_bases(kind, name):
    outcome = estimate(faulted_run(name), kind)
    assert_tracks(outcome, OTHER_LIMITS)
    assert outcome.bad_samples.sum() == 0


@both_filters
@pytest.mark.parametrize(("rate", "nominal_hz"), [(25, 50.0), (120, 60.0)])
def test_the_tuning_holds_at_other_rates(kind, rate, nominal_hz):
    assert_tracks(estimate(faulted_run("case9", rate, nominal_hz), kind), OTHER_LIMITS)


@both_filters
@pytest.mark.parametrize(
    ("model", "absent"),
    [
        ("classical", {"ed1_pu", "damper_d_pu", "damper_q_pu", "field_voltage_pu"}),
        ("one-axis", {"ed1_pu", "damper_d_pu", "damper_q_pu"}),
        ("two-axis", {"damper_d_pu", "damper_q_pu"}),
    ],
)
def test_each_simpler_model_tracks_its_own_kind_of_machine(kind, model, absent):
    outcome = estimate(faulted_run("case9", lacks=MODELS[model]), kind)
    assert_tracks(outcome, OTHER_LIMITS)
    assert {
        name for name, value in zip(STATES, outcome.states[-1, :, 0], strict=True) if np.isnan(value)
    } == absent


@pytest.mark.parametrize(("model", "limits"), [("two-axis", (6e-3, 1.5e-4)), ("one-axis", (0.025, 3e-4))])
def test_a_model_simpler_than_the_machine_rides_through_a_fault(model, limits):
    assert_tracks(estimate(kundur_run().without(*MODELS[model])), limits)


@both_filters
def test_a_bolted_fault_at_the_terminals_is_ridden_through(kind):
    run = faulted_run("case9", fault_bus=2, impedance_pu=1e-5j)
    assert np.abs(run.voltage).min() < 1e-3
    assert_tracks(estimate(run, kind), OTHER_LIMITS)


@both_filters
@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 22), marks=pytest.mark.long)])
def test_losing_a_tenth_of_the_frames_less_than_doubles_the_errors(kind, seeds):
    for seed in seeds:
        whole, lossy = (estimate(kundur_run(), kind, seed, loss=loss) for loss in (0.0, 0.1))
        assert_tracks(lossy, 2 * whole.worst_rms())
        assert np.mean(lossy.status[60:] == "predicting") == pytest.approx(0.1, abs=0.02)


@both_filters
def test_a_half_second_gap_that_hides_the_fault_ends_in_a_restart(kind):
    outcome = estimate(kundur_run(), kind, spoil=hide(1.8, 2.3))
    assert (outcome.status[108:138] == "predicting").all()
    assert np.isnan(outcome.states[137]).all()
    assert (outcome.status[138:198] == "restarted").all()
    assert (outcome.status[198:] == "tracking").all()
    assert outcome.restarts.tolist() == [[1] * 4, [0] * 4]
    assert_tracks(outcome, KUNDUR_LIMITS, from_s=3.3, restarts=4)


@pytest.mark.parametrize(
    "gap_s", [(1.99, 2.04), (2.01, 2.1), (1.99, 2.13), (1.95, 2.2), (1.8, 2.15), (2.05, 2.4), (5.0, 5.3)]
)
def test_a_shorter_gap_never_leaves_a_wrong_track(gap_s):
    outcome = estimate(kundur_run(), spoil=hide(*gap_s))
    tracking = outcome.status == "tracking"
    assert tracking[-60:].all()
    assert np.abs(outcome.angle_error[tracking]).max() < 0.05


@both_filters
def test_a_gap_of_a_third_of_a_second_in_a_calm_grid_is_bridged(kind):
    assert_tracks(estimate(kundur_run(), kind, spoil=hide(1.2, 1.53)), KUNDUR_LIMITS)


@both_filters
@pytest.mark.parametrize("accuracy_class", [0.0, 0.5])
@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 58), marks=pytest.mark.long)])
def test_the_intervals_cover_the_truth_in_quiet_conditions(kind, accuracy_class, seeds):
    network = case("case14")
    run = record(DynamicPlant(network, varied_machines(network)), 5)
    outcomes = [estimate(run, kind, seed, accuracy_class, machine_error_percent=0) for seed in seeds]
    for row, errors in (
        (0, [outcome.angle_error for outcome in outcomes]),
        (1, [outcome.speed_error for outcome in outcomes]),
        (6, [outcome.states[:, 6] - run.field_voltage for outcome in outcomes]),
        (7, [outcome.states[:, 7] - run.mechanical_power for outcome in outcomes]),
    ):
        scores = np.abs(np.array(errors) / [outcome.sigmas[:, row] for outcome in outcomes])[:, 60:]
        assert np.mean(scores < 1.96) >= 0.9, STATES[row]
        assert row > 1 or np.sqrt(np.mean(scores**2)) > 0.25, "the intervals are uselessly wide"
    assert 1.3 < np.mean([outcome.innovation[-1] for outcome in outcomes]) < 2.3


@pytest.mark.parametrize("inputs", [False, True])
def test_steady_instrument_errors_cause_no_restart(inputs):
    for seed in range(3):
        assert_tracks(estimate(kundur_run(), seed=seed, accuracy_class=0.5, inputs=inputs), (8e-3, 7e-5))


def test_mapped_field_voltage_and_power_sharpen_the_speed():
    unknown, known = (estimate(kundur_run(), inputs=inputs) for inputs in (False, True))
    assert known.worst_rms()[1] < 0.6 * unknown.worst_rms()[1]


def test_mapped_inputs_in_the_wrong_unit_are_ignored():
    run = kundur_run()
    run = replace(run, field_voltage=140 * run.field_voltage, mechanical_power=100 * run.mechanical_power)
    assert_tracks(estimate(run, inputs=True), KUNDUR_LIMITS)


@both_filters
@pytest.mark.parametrize("frequency_hz", [np.nan, 60.0])
def test_it_follows_a_grid_far_from_nominal_without_its_frequency(kind, frequency_hz):
    run, slip = kundur_run(), -1.5 / 60
    drift_rad = 2 * np.pi * 60 * slip * run.time_s[:, None]
    turned = {name: getattr(run, name) * np.exp(1j * drift_rad) for name in ("voltage", "current")}
    run = replace(run, delta_rad=run.delta_rad + drift_rad, speed_pu=run.speed_pu + slip, **turned)
    outcome = estimate(run, kind, spoil=lambda _, measurements: measurements.frequency_hz.fill(frequency_hz))
    assert_tracks(outcome, KUNDUR_LIMITS, restarts=4 * (frequency_hz == 60))
    assert np.abs(outcome.states[:, 0]).max() <= np.pi


@pytest.mark.parametrize("point", [0, 1])
@pytest.mark.parametrize("factor", [0, 1.3, -1, 1j, 1e30, np.inf])
def test_bad_samples_leave_the_track_alone(point, factor):
    def spoil(frame, measurements):
        if frame in (80, 300, 600):
            measurements.phasor_pu[point] = complex(measurements.phasor_pu[point]) * factor

    outcome = estimate(kundur_run(), "ekf", spoil=spoil)
    assert_tracks(outcome, KUNDUR_LIMITS)
    assert outcome.status[300].tolist() == ["predicting", "tracking", "tracking", "tracking"]


@both_filters
def test_one_filter_that_diverges_restarts_and_leaves_the_others_alone(kind):
    random = np.random.default_rng(1)

    def spoil(frame, measurements):
        if 400 <= frame < 460:
            measurements.phasor_pu[:2] = random.normal(0, 3, (2, 2)) @ [1, 1j]

    healthy, spoiled = estimate(kundur_run(), kind), estimate(kundur_run(), kind, spoil=spoil)
    np.testing.assert_array_equal(spoiled.states[:, :, 1:], healthy.states[:, :, 1:])
    assert spoiled.restarts[1, 0] > 0 == spoiled.restarts[:, 1:].sum()
    np.testing.assert_array_less(spoiled.worst_rms(from_s=9.5), KUNDUR_LIMITS)


def test_a_pmu_slower_than_the_sets_is_tracked_between_its_frames():
    def spoil(frame, measurements):
        measurements.due[:] = frame % 2 == 0
        measurements.phasor_pu[~measurements.due] = np.nan

    outcome = estimate(kundur_run(), spoil=spoil)
    assert_tracks(outcome, KUNDUR_LIMITS)
    assert (outcome.status[60:] == "tracking").all()


def test_a_wrong_xq_shifts_the_angle_unseen():
    run = kundur_run()
    outcome = estimate(replace(run, machines=replace(run.machines, xq=1.1 * run.machines.xq)))
    assert 0.03 < outcome.worst_rms()[0] < 0.05
    assert outcome.innovation[-1].max() < 2.5


def test_time_may_not_run_backwards():
    run = kundur_run()
    channels = terminal_channels(run.network)
    filters = GeneratorFilters(run.network, channels, run.machines)
    filters.update(1.0, Measurements.absent(channels))
    with pytest.raises(ValueError, match="time must rise"):
        filters.update(1.0, Measurements.absent(channels))
