from dataclasses import replace

import numpy as np
import pytest

from phasord.grid import InputError
from phasord.grid.lines import Recording, estimate_line
from phasord.grid.lines._joint import linearise
from tests.support.lines import RealLine, case_errors, class_errors, daily, make_trial, triangle

THESIS_NOISE = 3e-4 / 50**0.5
"""Of a second's mean of the thesis's frames."""
SHORT = RealLine(138, 0.6 + 3.5j, 30j, rise_k=20)


def sizes(few, many):
    return pytest.mark.parametrize("count", [few, pytest.param(many, marks=pytest.mark.long)])


def run(count, make, steady_errors=False, **fields):
    """Errors, coverage and half-widths of R, X and B by trial, and the estimates."""
    random = np.random.default_rng(1)
    trials = [make(random) for _ in range(count)]
    found = [
        estimate_line(trial.design(random, **fields), trial.recording, steady_errors=steady_errors)
        for trial in trials
    ]
    pairs = list(zip(trials, found, strict=True))
    return *np.array([(t.errors(e), t.covered(e), t.half_widths(e)) for t, e in pairs]).transpose(
        1, 0, 2
    ), pairs


def rms(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))


def test_the_derivatives_match_finite_differences():
    phasors = make_trial(np.random.default_rng(0), hours=0.002).recording.phasors
    point = np.tile([6 + 62j, 1e-6 + 1e-3j, 0.01 - 0.02j, 0.02 + 0.01j, -0.01j], (len(phasors), 1))
    slopes = linearise(phasors, point)[1]
    for quantity, step in enumerate([1e-4, 1e-9j, 1e-6, 1e-6j, 1e-6]):
        nudge = step * np.eye(5)[quantity]
        change = (linearise(phasors, point + nudge)[0] - linearise(phasors, point - nudge)[0]) / 2
        np.testing.assert_allclose(
            change[:, :2] + 1j * change[:, 2:], slopes[:, :, quantity] * step, 1e-5, 1e-9
        )


@sizes(6, 50)
@pytest.mark.parametrize(
    ("case", "profile", "classes", "r_ohm", "x_and_b"),
    [
        *(("1", profile, (3, 3, 3, 3), 0.15, 0.02) for profile in "PQ"),
        *(("2", profile, (3, 3, 3, 3), 0.1, 0.01) for profile in "PQ"),
        *((case, "P", (0, 3, 0, 3), 0.05, 0.0005) for case in "12"),
        ("constant", "P", (3, 3, 3, 3), 0.2, 0.03),
    ],
)
def test_the_thesis_cases_are_corrected(count, case, profile, classes, r_ohm, x_and_b):
    """Its cases 2, 3 and 4 have the same errors. R is judged by the worse of its mean and its last value."""
    errors, covered, _, pairs = run(
        count,
        lambda random: make_trial(random, profile, case_errors(case), noise=THESIS_NOISE),
        steady_errors=True,
        classes=classes,
        dry=True,
    )
    worst_ohm = [
        max(abs(e.r_ohm.value - t.r_ohm), abs(e.latest_r_ohm.value - t.r_by_frame_ohm[-1])) for t, e in pairs
    ]
    print(f"R {rms(worst_ohm):.3f} ohm, X and B {100 * rms(errors)[1:]} %")
    assert rms(worst_ohm) < r_ohm
    assert (rms(errors)[1:] < x_and_b).all()
    assert covered.mean() >= 0.9


@sizes(10, 50)
@pytest.mark.parametrize("accuracy_class", [0.2, 0.5, 3])
def test_a_constant_load_is_flagged_and_its_intervals_still_cover(count, accuracy_class):
    def make(random):
        errors = case_errors("constant") if accuracy_class == 3 else class_errors(random, accuracy_class)
        return make_trial(random, "constant", errors, noise=2 * THESIS_NOISE)

    _, covered, half_widths, pairs = run(count, make, classes=(accuracy_class,) * 4)
    assert {found.status for _, found in pairs} == {"insufficient excitation"}
    assert (covered.mean(axis=0) >= 0.9).all()
    assert half_widths[:, 0].min() > 0.1


@sizes(20, 200)
def test_a_day_with_drifting_class_half_instruments(count):
    def make(random):
        errors = class_errors(random, 0.5, np.radians([20, 20, 30, 30]) / 60)
        return make_trial(
            random, daily, errors, hours=24, rate=0.1, noise=THESIS_NOISE / 10**0.5, drifting=True
        )

    errors, covered, half_widths, _ = run(count, make, dry=True)
    print(100 * rms(errors), covered.mean(axis=0), 100 * half_widths.mean(axis=0))
    slack = 1.3 if count < 100 else 1.0  # two sigmas of an RMS over 20 trials
    assert (rms(errors) < slack * np.array([0.025, 0.004, 0.005])).all()
    assert (covered.mean(axis=0) >= 0.9).all()


@sizes(20, 200)
@pytest.mark.parametrize(
    ("profile", "line", "noise"),
    [
        ("threefold", RealLine(rise_k=40), 2e-4),
        ("threefold", RealLine(rise_k=30, lag_s=1), 0.0),
        ("threefold", RealLine(shunt_us=20 + 976j), 1e-3),
        ("threefold", RealLine(), 4e-3),
        ("threefold", SHORT, 1e-3),
        (triangle(-700, 700, 0), RealLine(), 1e-3),
    ],
    ids=["hot", "no lag, no noise", "corona", "noisier than stated", "short", "flow reverses"],
)
def test_the_intervals_are_honest(count, profile, line, noise):
    _, covered, _, pairs = run(
        count, lambda random: make_trial(random, profile, class_errors(random, 0.5), line=line, noise=noise)
    )
    assert {found.status for _, found in pairs} == {"ok"}
    assert (covered.mean(axis=0) >= 0.9).all()


def test_the_correction_factors_are_those_of_the_instruments():
    errors = case_errors("constant")
    trial = make_trial(np.random.default_rng(0), "P", errors, noise=THESIS_NOISE)
    found = estimate_line(trial.design(classes=(3,) * 4), trial.recording)
    for factor, true, most_sigma in (
        (found.voltage_factor, errors[0] / errors[1], 0.003),
        (found.current_factor, errors[2] / errors[3], 0.004),  # with no rating, they may follow the load
    ):
        assert factor.magnitude.covers(abs(true))
        assert factor.angle_deg.covers(np.angle(true, deg=True))
        assert factor.magnitude.sigma < most_sigma


def test_calibrated_instruments_need_no_change_of_load():
    trial = make_trial(np.random.default_rng(0), "constant")
    found = estimate_line(trial.design(classes=(0,) * 4), trial.recording)
    assert found.status == "ok"
    assert (np.abs(trial.errors(found)) < [0.005, 0.0005, 0.0005]).all()


@pytest.mark.parametrize(
    "wrong", [{"x_ohm": 45.0}, {"b_us": 600.0}, {"b_us": 0.0}, {"r_ohm": 0.0}, {"r_ohm": 3.0}]
)
def test_a_design_value_that_is_far_off_or_missing_is_overruled(wrong):
    random = np.random.default_rng(4)
    trial = make_trial(random, "P", class_errors(random, 0.5))
    found = estimate_line(replace(trial.design(), **wrong), trial.recording)
    assert found.status == "ok"
    assert trial.covered(found).all()


def test_instruments_outside_their_class_widen_the_intervals():
    trial = make_trial(np.random.default_rng(0), "P", [1, 1.03, 1, 1])
    found = estimate_line(trial.design(), trial.recording)
    assert (found.status, "voltage transformers" in found.reason) == ("model mismatch", True)
    assert trial.covered(found).all()


def test_a_wandering_clock_does_not_fit():
    trial = make_trial(np.random.default_rng(0), "P")
    wander = np.exp(0.01j * np.outer(np.sin(np.arange(3600) / 150), [0, 1, 0, 1]))
    assert (
        estimate_line(trial.design(), trial.with_phasors(trial.recording.phasors * wander)).status
        == "model mismatch"
    )


def test_a_minute_of_bad_angles_is_left_out():
    trial = make_trial(np.random.default_rng(0), "P", noise=2e-4)
    phasors = trial.recording.phasors.copy()
    phasors[1000:1060, 1::2] *= np.exp(0.02j)
    found = estimate_line(trial.design(), trial.with_phasors(phasors))
    assert (found.status, found.changed_at_s) == ("ok", None)
    assert (np.abs(trial.errors(found)) < [0.02, 0.002, 0.002]).all()


def test_after_a_reactor_is_switched_only_the_later_frames_count():
    trial = make_trial(np.random.default_rng(0), "P", noise=2e-4)
    phasors = trial.recording.phasors.copy()
    phasors[1200:, 2:] -= 100e-6j * phasors[1200:, :2]
    found = estimate_line(trial.design(), trial.with_phasors(phasors))
    assert 1200 <= found.changed_at_s - trial.recording.time_s[0] < 1400
    assert found.b_us.value == pytest.approx(trial.b_us - 200, rel=0.01)


def test_known_end_shunts_are_taken_off():
    trial = make_trial(np.random.default_rng(0), "P")
    phasors = trial.recording.phasors.copy()
    phasors[:, 3] -= 300e-6j * phasors[:, 1]
    found = estimate_line(trial.design(end_shunts_us=(0, -300j)), trial.with_phasors(phasors))
    assert found.status == "ok"
    assert trial.covered(found).all()


def test_x_and_b_are_given_at_nominal_frequency():
    random = np.random.default_rng(0)
    trial = make_trial(random, line=RealLine(series_ohm=6 + 62.7j * 0.99, shunt_us=976j * 0.99), noise=1e-4)
    found = estimate_line(
        trial.design(classes=(0,) * 4), replace(trial.recording, frequency_hz=np.full(3600, 49.5))
    )
    assert found.x_ohm.value == pytest.approx(trial.x_ohm / 0.99, rel=1e-3)
    assert found.b_us.value == pytest.approx(trial.b_us / 0.99, rel=1e-3)


@pytest.mark.parametrize("frames", [1, 2, 7])
def test_a_few_frames_give_no_confident_number(frames):
    trial = make_trial(np.random.default_rng(0), "constant", hours=frames / 3600)
    assert estimate_line(trial.design(), trial.recording).status == "insufficient excitation"


def test_times_must_rise():
    trial = make_trial(np.random.default_rng(0), hours=0.01)
    with pytest.raises(InputError, match="rise"):
        estimate_line(trial.design(), Recording(trial.recording.time_s[::-1], trial.recording.phasors))
