"""The rotor filters on field-like data, through a fault and a trip. `-m long -s` prints the manual's figures."""

from copy import copy
from functools import cache

import numpy as np
import pytest

from phasord.grid import Measurements
from phasord.grid.dae import GridFilter
from phasord.grid.generators import STATES, GeneratorFilters
from phasord.simulator import fault, switch_branch
from tests.support.data import case
from tests.support.field import FIELD, FieldRun
from tests.support.generators import FAST_CONTROLS, terminal_channels, varied_machines

TRUTHS = {
    "delta_rad": "delta_rad",
    "speed_pu": "speed_pu",
    "eq1_pu": "eq1_pu",
    "ed1_pu": "ed1_pu",
    "field_voltage_pu": "field_voltage",
    "mechanical_power_pu": "mechanical_power",
}
EVENTS = {"case9": (8, "8-9"), "case14": (4, "2-4"), "case39": (16, "16-17"), "case30": (6, "6-8")}
FAULT_S = 2.0
long = pytest.mark.long


@cache
def play(name, seed, duration_s, machine_percent=20, pmus="all"):
    (bus, line), at_s = EVENTS[name], FAULT_S + 0.0037 * seed
    run = FieldRun(
        name,
        seed,
        pmus=pmus,
        conditions=FIELD.but(machine_percent=machine_percent),
        dynamic=True,
        machines=varied_machines(case(name), seed),
        changes=[*fault(at_s, bus, 0.08, 0.03j), switch_branch(at_s + 0.08, line)],
        controls=FAST_CONTROLS if seed % 2 else None,
    )
    return run, list(run.frames(duration_s))


def follow(run, frames, model, kind, shifts_found_s=0.0, **options):
    """Errors and sigmas after the first second, shaped (frames, states, machines), and whether it restarted."""
    inputs = run.file, run.channels, run.machines
    if model == "grid":
        filters = GridFilter(*inputs, filter=kind, rate=run.rate, **options)
    else:
        filters = GeneratorFilters(*inputs, filter=kind, **options)
    rows, errors, sigmas, live = [STATES.index(state) for state in TRUTHS], [], [], run.file
    for time_s, _, measurements, truth in frames:
        # The state estimator would report the omitted shifts and the switching.
        if live is run.file and time_s >= shifts_found_s:
            live = live.with_branches(shift_rad=run.network.branches.shift_rad)
        if np.any(truth.network.branches.in_service != live.branches.in_service):
            live = live.with_branches(in_service=truth.network.branches.in_service)
        found = filters.update(time_s, measurements, *[live] * (model == "grid"))
        error = found.states[rows] - [
            truth.signals[name][filters.generator_position] for name in TRUTHS.values()
        ]
        error[0] = np.angle(np.exp(1j * error[0]))
        errors.append(error)
        sigmas.append(found.sigmas[rows])
    return np.array(errors[run.rate :]), np.array(sigmas[run.rate :]), found.restarts.any()


def judge(plays, model, kind, **options):
    """By state: the coverage, and the RMS of the errors and of the sigmas. Then the share of runs that restarted."""
    errors, sigmas, restarted = zip(*(follow(*each, model, kind, **options) for each in plays), strict=True)
    errors, sigmas = np.concatenate(errors), np.concatenate(sigmas)
    assert np.isfinite(errors[:, 0]).mean() > 0.99
    figures = {}
    for row, state in enumerate(TRUTHS):
        error, sigma = (values[:, row][np.isfinite(errors[:, row])] for values in (errors, sigmas))
        figures[state] = (
            np.mean(np.abs(error) < 1.96 * sigma),
            *np.sqrt(np.mean([error**2, sigma**2], axis=1)),
        )
    print(
        model,
        kind,
        np.mean(restarted),
        *(f"{s} {c:.1%} {e:.2g}/{w:.2g}" for s, (c, e, w) in figures.items()),
        sep=" | ",
    )
    return figures, np.mean(restarted)


def assert_honest(figures):
    for state, (coverage, error, sigma) in figures.items():
        assert coverage >= 0.9, state
        assert sigma < (1.6 if state == "delta_rad" else 4) * error, state


@pytest.mark.parametrize(("model", "kind"), [("machine", "ekf"), ("machine", "ukf"), ("grid", "ekf")])
def test_the_sigmas_cover_the_errors_and_a_fault_causes_no_restart(model, kind):
    figures, restarted = judge([play("case9", seed, 3.5) for seed in (1, 2)], model, kind)
    assert_honest(figures)
    assert not restarted


def test_sigmas_that_take_the_machine_data_as_exact_do_not():
    figures, _ = judge(
        [play("case9", seed, 3.5) for seed in (1, 2)], "machine", "ekf", machine_error_percent=0
    )
    assert figures["delta_rad"][0] < 0.3


def test_the_whole_grid_filter_starts_afresh_when_an_omitted_shift_is_found():
    run, frames = play("case9", 1, 3.5)
    # The file has the 9-bus grid's step-up transformers as lines, so the field turns none by itself.
    shift_rad = np.radians(30) * (np.arange(len(run.file.branches)) == 0)
    misinformed = copy(run)
    misinformed.file = run.file.with_branches(shift_rad=shift_rad)
    told, late = (follow(each, frames[:55], "grid", "ekf", 0.7) for each in (run, misinformed))
    assert (told[2], late[2]) == (False, True)
    np.testing.assert_allclose(late[0][-1, 0], told[0][-1, 0], atol=3e-3)


@pytest.mark.parametrize(("absorbed_pu", "is_known"), [(0.2, True), (0.55, False)])
def test_the_angle_of_a_condenser_with_almost_no_field_is_unknown(absorbed_pu, is_known):
    network = case("case9")
    machines, channels = varied_machines(network).take([0]), terminal_channels(network)
    measurements = Measurements.absent(channels)
    measurements.phasor_pu[:2] = 1, 1j * absorbed_pu * machines.base_mva[0] / network.base_mva
    [sigma_rad] = GeneratorFilters(network, channels, machines).update(0.0, measurements).sigma("delta_rad")
    assert sigma_rad < 0.1 if is_known else sigma_rad > np.pi / 1.96


@long
@pytest.mark.parametrize(
    ("name", "model", "kind"),
    [
        *((name, "machine", kind) for name in EVENTS for kind in ("ekf", "ukf")),
        ("case9", "grid", "ekf"),
        ("case9", "grid", "ukf"),
        ("case14", "grid", "ekf"),
    ],
)
def test_over_many_seeds(name, model, kind):
    figures, restarted = judge([play(name, seed, 6) for seed in range(20, 40)], model, kind)
    assert_honest(figures)
    assert restarted <= (0.1 if model == "grid" else 0)


@long
def test_a_machine_with_no_pmu():
    plays = [play("case9", seed, 6, pmus=(1, 2, 6, 8)) for seed in range(20, 40)]
    assert_honest(judge(plays, "grid", "ekf")[0])


@long
@pytest.mark.parametrize("factor", [0, 0.5, 2])
def test_the_setting_follows_better_and_worse_data(factor):
    plays = [play("case9", seed, 6, 20 * factor) for seed in range(20, 40)]
    figures, _ = judge(plays, "machine", "ekf", machine_error_percent=15 * factor)
    assert min(coverage for coverage, *_ in figures.values()) >= 0.9
