"""The joint fit on simulated days, whose truth is not of the fit's form."""

import numpy as np
import pytest

from phasord.grid import map_channels
from phasord.grid._calibration.calibrate import CalibrationTask, calibrate
from phasord.grid._calibration.fit import JointFit
from phasord.grid._calibration.record import Record
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.rows import parameter_values
from phasord.grid.state import StateEstimator
from phasord.grid.transformers import TapFollower
from phasord.kernels._calibration import LawErrors, judge_laws
from tests.support.calibration import DAY_S, Days
from tests.support.field import START_NS

STEADY = {"vt": 0.06, "ct": 0.08, "r": 1.5, "x": 0.25, "b": 0.15}
CURVED = {"vt": 0.08, "ct": 0.2, "r": 2.5, "x": 0.5, "b": 0.6}


def labels(days, rows):
    return {f"{days.channels.channels[row].pmu}/{days.channels.channels[row].channel}" for row in rows}


def visits(days, result):
    return {(*labels(days, [visit.row]), visit.reason) for visit in result.visits}


def next_days_state_error_pu(days, result):
    changes, found = np.zeros((4, len(days.file.branches))), result.branches
    changes[:, found.position] = found.value - parameter_values(days.file)[:, found.position]
    days.live.calibrate("calibration", result.gains, changes)
    days.live.settle()
    estimator, errors = StateEstimator(days.file, days.channels, _live=days.live), []
    for _ in range(12):
        readings = days.live.calibrated(days.measurements(days.noisy(days.advance(7200))))
        errors.append(
            estimator.estimate(START_NS + round(days.time_s * 1e9), readings).voltage_pu - days.voltage_pu
        )
    return np.sqrt(np.mean(np.abs(errors) ** 2))


@pytest.mark.parametrize(
    ("seeds", "curved", "load_memory_h", "limits"),
    [
        ([2], False, 2, STEADY),
        pytest.param([2], True, 0.1, CURVED, marks=pytest.mark.slow),
        *(
            pytest.param(range(8), *conditions, marks=pytest.mark.long)
            for conditions in ((False, 2, STEADY), (True, 0.1, CURVED), (True, 2, CURVED))
        ),
    ],
)
def test_a_day_on_118_buses(seeds, curved, load_memory_h, limits):
    scores = []
    for seed in seeds:
        days = Days("case118", seed, curved=curved, load_memory_h=load_memory_h).run(DAY_S)
        result = days.calibrate()
        assert (result.verdict, result.visits, result.is_left_out.any()) == ("ok", (), False)
        errors, covered = days.score(result)
        scores.append([[*errors.values(), next_days_state_error_pu(days, result)], [*covered.values(), 1]])
    errors, covered = np.sqrt(np.mean(np.square(scores)[:, 0], axis=0)), np.mean(scores, axis=0)[1]
    print(errors.round(5), covered.round(3))
    assert (errors < [*limits.values(), 1e-3]).all()
    assert covered.min() >= 0.85


@pytest.mark.parametrize(
    "seeds", [pytest.param([0], marks=pytest.mark.slow), pytest.param(range(4), marks=pytest.mark.long)]
)
def test_a_day_squeezed_into_48_minutes_of_one_frame_a_second(seeds):
    errors = []
    for seed in seeds:
        days = Days("case118", seed)
        for second in range(48 * 60):
            if second % 30 == 0:
                readings = days.advance(900)
            turned = days.noisy(readings) * np.exp(0.1j * second)
            days.record.add(START_NS + second * 10**9, days.measurements(turned))
        errors.append(days.score(days.calibrate())[0]["vt"])
    print(np.sqrt(np.mean(np.square(errors))))
    assert max(errors) < 0.12


@pytest.mark.long
def test_a_week_with_restarts_switching_and_a_new_transformer_is_no_worse_than_a_clean_day():
    days = Days("case118").run(DAY_S)
    clean = days.score(days.calibrate())[0]
    for day in range(1, 7):
        days.restart()
        if day in (2, 3):
            days.switch("8-30-1", is_closed=day == 3)
            days.switch("49-54-1", is_closed=day == 3)
        if day == 4:
            days.errors[days.channel("30/V")] *= -0.8
        days.run(DAY_S)
    result = days.calibrate()
    errors, covered = days.score(result)
    print(*(np.round(list(each.values()), 4) for each in (clean, errors)))
    assert all(errors[name] <= clean[name] for name in ("ct", "r", "x", "b"))
    # What all voltages share is unknowable, and is most of their error on any day.
    assert errors["vt"] < clean["vt"] + 0.003
    assert min(covered.values()) >= 0.85
    assert visits(days, result) == {("30/V", "changed")}
    assert result.visits[0].since_ns == START_NS + 4 * DAY_S * 10**9


def test_wiring_errors_are_left_out_and_instruments_outside_their_class_are_named():
    days = Days("case57", 1)
    miswired = {"12/V": -1, "9/I 10/1": 2, "8/I INJ": -1, "38/V": 3**0.5, "1/I 15/1": -1, "15/I 1/1": -1}
    worn = {"3/V": 1.03, "6/I 8/1": 1.05}

    def spoil(readings):
        for label, factor in (miswired | worn).items():
            readings[days.channel(label)] *= factor

    result = days.run(DAY_S, spoil=spoil).calibrate()
    left_out = labels(days, days.rows[result.is_left_out])
    assert miswired.keys() <= left_out <= {*miswired, "1/I INJ", "15/I INJ"}
    assert not result.gains.log_gain[result.is_left_out].any()
    assert visits(days, result) == {(label, "out_of_class") for label in worn}
    healthy = np.delete(result.gains.log_gain - days.mean_gains(), list(map(days.channel, miswired | worn)))
    assert np.median(np.abs(healthy)) < 2e-3


def test_the_phase_that_steps_or_drifts_is_named():
    days = Days("case30", 1, curved=True, three_phase=True)
    days.errors[days.channel("15/V C")] = 0.025
    days.run(DAY_S / 2)
    days.errors[days.channel("12/V B")] += 0.015
    days.errors[days.channel("2/I 6/1 C")] += 0.03
    for _ in range(24):
        days.errors[days.channel("6/V A")] += 4e-4
        days.run(1800)
    found = {
        ("12/V B", "changed"),
        ("2/I 6/1 C", "changed"),
        ("6/V A", "drifting"),
        ("15/V C", "out_of_class"),
    }
    assert visits(days, days.calibrate()) == found


def test_an_instrument_that_drifts_and_is_then_replaced_starts_afresh():
    days = Days("case30", 2)
    worn = days.channel("6/V")
    for _ in range(36):
        days.errors[worn] += 4e-4
        days.run(1800)
    days.errors[worn] = -0.002
    result = days.run(DAY_S / 2).calibrate()
    assert visits(days, result) == {("6/V", "changed")}
    assert result.gains.log_gain[worn] == pytest.approx(0.002, abs=1.5e-3)


def test_a_tap_that_moves_unreported_is_not_blamed_on_an_instrument():
    days = Days("case14", 1).run(DAY_S / 2)
    branch, tap = days.file.find_named_branch("5-6-1"), days.network.branches.tap.copy()
    tap[branch] += 0.0125
    days.network = days.network.with_branches(tap=tap)
    result = days.run(DAY_S / 2).calibrate()
    assert result.visits == ()
    assert result.branches.position[~result.branches.is_fitted].tolist() == [branch]


def test_readings_that_no_model_explains_are_a_misfit():
    days = Days("case14")

    def spoil(readings):
        readings *= 1 + 0.01 * days.random.standard_normal(len(readings))

    result = days.run(DAY_S, spoil=spoil).calibrate()
    assert (result.verdict, result.visits) == ("misfit", ())


@pytest.mark.slow
def test_the_record_is_bounded_and_outlives_edits_of_the_map_and_the_file():
    days = Days("case9").run(DAY_S / 4, block_s=120)
    assert len(days.record.blocks()) == 64
    days.run(9 * DAY_S)
    blocks = days.record.blocks()
    assert (len(blocks), blocks[0].start_ns) == (360, START_NS)
    before = days.calibrate()
    rows = list(days.channels.channels[::-1][:-1])
    rows[0] = rows[0].model_copy(update={"gain": 1.002})
    file = days.file.with_branches(reactance_pu=1.01 * days.file.branches.reactance_pu)
    channels = map_channels(rows, file)
    live = LiveGrid(file, channels, TapFollower(file, channels))
    record = Record(live, 30 * DAY_S)
    record.take_back(days.record.hand_over())
    after = calibrate(CalibrationTask(file, file, channels.points, file.zero_injection(), record.blocks()))
    assert after.gains.log_gain[0] + 0.002 == pytest.approx(before.gains.log_gain[-1], abs=5e-4)
    assert after.branches.value[1] == pytest.approx(before.branches.value[1, 1:], rel=2e-3)


def test_the_filter_agrees_with_a_dense_covariance():
    random, count = np.random.default_rng(0), 7
    residual, drift, warmth = random.standard_normal((3, 1, 2 * count)).view(complex)
    variance, time_s, memories = (
        random.uniform(0.5, 1, (1, count)),
        np.cumsum(random.random(count)),
        np.array([1, 3]),
    )
    kept = np.exp(-np.diff(time_s, prepend=-np.inf)[:, None] / memories)
    squares, determinants = np.empty((2, 1))
    judge_laws(residual, LawErrors(variance, drift, warmth, kept), squares, determinants)
    drifting, warming = (np.exp(-np.abs(time_s[:, None] - time_s) / memory) for memory in memories)
    warming -= np.outer(warming.sum(0), warming.sum(0)) / warming.sum()  # given that its mean is zero
    covariance = np.diag(np.repeat(variance, 2))
    for loading, course in ((drift, drifting), (1j * drift, drifting), (warmth, warming)):
        covariance += np.outer(loading.view(float), loading.view(float)) * np.kron(course, np.ones((2, 2)))
    flat = residual.view(float)[0]
    assert squares[0] == pytest.approx(flat @ np.linalg.solve(covariance, flat), rel=1e-5)


def test_the_jacobian_agrees_with_finite_differences(monkeypatch):
    fits, step = [], JointFit.step
    monkeypatch.setattr(JointFit, "step", lambda fit: (fits.append(fit), step(fit)))
    Days("case14", curved=True).run(DAY_S / 2).calibrate()
    fit = fits[0]
    (columns, pattern), before = fit.unknowns.columns(), fit.now
    change = 1e-7 * np.random.default_rng(0).standard_normal(fit.unknowns.count)
    fit.values[:-1] += change
    fit.evaluate()
    slopes = columns.factor[:, None] * before.slopes[columns.slope] * fit.shapes.table()[columns.shape]
    expected = np.add.reduceat(slopes * change[pattern.order][columns.unknown, None], columns.starts[:-1])
    assert fit.now.residual - before.residual == pytest.approx(expected, abs=1e-11)
