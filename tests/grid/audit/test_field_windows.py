"""The live audit and the transformers' estimates on field-like windows."""

from collections import Counter
from functools import cache

import numpy as np
import pytest

from phasord.grid import ModelError, solve_power_flow
from phasord.grid._core.meters import Meters
from phasord.grid._core.windows import BlockMeans
from phasord.grid.audit._window_audit import Tolerances, WindowTask, audit_window
from phasord.grid.transformers._estimates import (
    TransformerTask,
    estimate_from_window,
    find_metered,
    find_steps,
)
from tests.support.field import FIELD, FieldRun, swinging_load

GRIDS = ("case118", "case_ACTIVSg200", "case39")
WRONG_AT_ONCE, LEAST_DROP_PU = 3, 0.04


@cache
def window(name, seed, conditions=FIELD, pmus="all"):
    run = FieldRun(
        name,
        seed,
        pmus=pmus,
        conditions=conditions,
        rate=1,
        load_scale=swinging_load(name, seed),
        solve_every_s=30,
    )
    means = BlockMeans(run.channels.points, np.arange(len(run.channels.points)), 900)
    for _, time_ns, measurements, _ in run.frames(900):
        means.add(time_ns, measurements)
    return run, means.blocks(time_ns)


def audit(run, blocks, file, model_error=None):
    meters = Meters.of_points(file, run.channels.points).with_zero_injections(file.zero_injection())
    names = [f"{channel.pmu}/{channel.channel}" for channel in run.channels.channels]
    never_ns = np.zeros(len(file.branches), np.int64)
    tolerances = Tolerances(0.5, 0.05, 0.15, 0.009)
    return audit_window(WindowTask(file, meters, names, blocks, never_ns, tolerances, None, model_error))


def unplanted(run, result):
    planted = {one.subject for one in run.planted if one.kind != "load"}
    suspects = [one for one in result.suspects if one.status in ("identified", "grouped")]
    meters = [one for one in result.bad_meters if f"bus:{one.meter.split()[-1]}" not in planted]
    return [one for one in suspects if f"branch:{one.branch}" not in planted] + meters


def why_missed(result, name, branch, error_pu, reactance_pu):
    if any(f"x of {name}" in one.alternatives for one in result.bad_meters) or any(
        one.branch == name or f"x of {name}" in one.alternatives for one in result.suspects
    ):
        return "tied"
    score = abs(error_pu) / np.hypot(result.sigma_pu[1, branch], result.model_error.x / 100 * reactance_pu)
    return "untestable" if np.isnan(score) else "faint" if score < result.threshold + 2 else "overlooked"


@pytest.mark.parametrize(
    ("name", "seeds", "factor", "pmus"),
    [
        ("case118", 1, 1, "all"),
        *(pytest.param(name, 8, 1, "all", marks=pytest.mark.long) for name in GRIDS),
        *(pytest.param("case118", 4, factor, "all", marks=pytest.mark.long) for factor in (0.5, 2)),
        pytest.param("case118", 4, 1, "fifth", marks=pytest.mark.long),
    ],
)
def test_ordinary_errors_are_no_findings_and_wrong_reactances_are(name, seeds, factor, pmus):
    false, covered, outcomes = [], [], Counter()
    for seed in range(seeds):
        run, blocks = window(name, seed, FIELD.with_file_errors(factor), pmus)
        false += unplanted(run, audit(run, blocks, run.file))
        truth, random = run.network.branches, np.random.default_rng(seed)
        currents_pu = run.network.branch_currents(solve_power_flow(run.network).voltage_pu)[0]
        is_seen = np.isin(np.arange(len(truth)), run.channels.points.branch_position)
        is_loaded = np.abs(currents_pu * truth.reactance_pu) > LEAST_DROP_PU
        for _ in range(2):
            wrong = random.choice(np.flatnonzero(is_loaded & is_seen), WRONG_AT_ONCE, replace=False)
            reactance_pu = run.file.branches.reactance_pu.copy()
            reactance_pu[wrong] = truth.reactance_pu[wrong] * random.choice([0.8, 1.2], WRONG_AT_ONCE)
            result = audit(run, blocks, run.file.with_branches(reactance_pu=reactance_pu))
            suspects = {one.branch_position: one for one in result.suspects if one.parameter == "x"}
            covered += [one.estimate_pu.covers(truth.reactance_pu[k]) for k, one in suspects.items()]
            for k in wrong:
                sizes_pu = reactance_pu[k] - truth.reactance_pu[k], reactance_pu[k]
                is_found = k in suspects and suspects[k].status == "identified"
                outcomes[
                    "identified" if is_found else why_missed(result, run.file.branch_names[k], k, *sizes_pu)
                ] += 1
    print(f"{name} {factor} {pmus}: {dict(outcomes)}, {sum(covered)} of {len(covered)} cover; false: {false}")
    assert not outcomes["overlooked"]
    assert len(false) <= seeds // 4
    assert np.mean(covered) >= (0.9 if seeds > 4 else 0.8)
    assert outcomes["identified"] >= (0.7 if factor <= 1 and pmus == "all" else 0.2) * outcomes.total()


def test_the_file_taken_as_exact_would_raise_alarms_and_its_error_is_found():
    run, blocks = window("case118", 0, FIELD.with_file_errors(1), "all")
    assert audit(run, blocks, run.file).model_error.x == pytest.approx(2, rel=0.3)
    assert audit(run, blocks, run.network).model_error.x < 0.8
    assert len(audit(run, blocks, run.file, ModelError(0, 0, 0, 0)).suspects) > 10


def test_omitted_shifts_and_a_switched_bank_are_named():
    run, blocks = window("case39", 1)
    shifts = {one.subject.removeprefix("branch:"): one.size for one in run.planted if one.kind == "shift"}
    bus = run.file.find_bus(5)
    shunt_pu = run.network.buses.shunt_pu - 1.0j * (np.arange(len(run.file.buses)) == bus)
    result = audit(run, blocks, run.file.with_buses(shunt_pu=shunt_pu))
    assert shifts and result.shifts_deg == pytest.approx(shifts)
    (bank,) = result.bad_meters
    assert bank.meter == "zero injection at 5" and "a capacitor bank is in" in bank.fault


@pytest.mark.parametrize(
    ("names", "seeds"), [(["case118"], 1), pytest.param(GRIDS, 8, marks=pytest.mark.long)], ids=["one", "all"]
)
def test_the_transformers_intervals_hold(names, seeds):
    ratios, reactances = [], []
    for name in names:
        for seed in range(seeds):
            run, blocks = window(name, seed, FIELD.with_file_errors(1), "all")
            file, truth = run.file, run.network.branches
            positions, points = find_metered(file, run.channels.points)
            errors, steps = (
                Meters.of_points(file, run.channels.points).errors,
                find_steps(file, positions, (), 0.625),
            )
            task = TransformerTask(file, positions, points, errors, blocks[-60:], tuple(steps))
            for position, one in zip(positions, estimate_from_window(task), strict=True):
                ratios.append(one.ratio.covers(truth.tap[position]))
                reactances += [one.x_pu.covers(truth.reactance_pu[position])] if one.x_pu else []
    print(f"ratios {sum(ratios)} of {len(ratios)}, reactances {sum(reactances)} of {len(reactances)}")
    assert min(np.mean(ratios), np.mean(reactances)) >= (0.9 if seeds > 1 else 0.8)
