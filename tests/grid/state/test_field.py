"""The estimator with default settings, on wrong files and real instruments."""

import numpy as np
import pytest

from phasord.grid import ModelError, PointKind, meter_buses
from phasord.grid._topology import radial_branches
from phasord.simulator import FieldConditions
from phasord.simulator._dynamic_events import fault
from phasord.simulator._plant import switch_branch
from tests.support.data import case
from tests.support.estimation import EXACT, Bench
from tests.support.field import FIELD, FieldRun, just_enough_pmus
from tests.support.field_state import FieldBench

LONG = pytest.mark.long
GRIDS = ["case118", "case_ACTIVSg200"]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def pooled(name, seeds, duration_s=1.2, **options):
    """The errors, the sigmas, and the share of channels that is rejected."""
    found, rejected = [], []
    for seed in range(seeds):
        rejected.append((bench := FieldBench(name, seed, **options)).run(duration_s).rejected.mean())
        found.append(bench.errors_pu())
    return *np.concatenate(found, axis=1), np.mean(rejected)


def coverage(errors, sigmas):
    return np.mean(errors < 1.73 * sigmas)


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("case118", 6),
        *(pytest.param(name, 40, marks=LONG) for name in [*GRIDS, "case_ACTIVSg500", "case1354pegase"]),
    ],
)
def test_the_state_is_accurate_and_its_sigmas_are_honest(name, seeds):
    errors, sigmas, rejected = pooled(name, seeds)
    print(
        f"{name}: {rms(errors):.2e} pu, sigma {rms(sigmas):.2e}, {coverage(errors, sigmas):.1%}, {rejected:.2%} out"
    )
    assert coverage(errors, sigmas) >= 0.9
    assert rms(errors) < 2e-3
    assert rms(sigmas) < 2 * rms(errors)
    assert rejected < 0.01


@pytest.mark.parametrize(
    ("name", "seeds"), [("case118", 8), *(pytest.param(name, 40, marks=LONG) for name in GRIDS)]
)
@pytest.mark.parametrize(("pmus", "factor"), [("all", 0.5), ("all", 2), ("fifth", 1), ("fifth", 2)])
def test_the_first_set_is_honest_with_few_pmus_and_with_a_better_or_worse_file(name, seeds, pmus, factor):
    errors, sigmas, rejected = pooled(name, seeds, 0.1, pmus=pmus, conditions=FIELD.with_file_errors(factor))
    print(f"{name}, {pmus}, {factor}: {rms(errors):.2e} pu, {coverage(errors, sigmas):.1%}")
    assert coverage(errors, sigmas) >= 0.9
    assert rejected < 0.01


@pytest.mark.parametrize("factor", [0, 0.5, 2])
def test_the_size_of_the_files_error_is_found_from_the_residuals(factor):
    (bench := FieldBench("case118", conditions=FIELD.with_file_errors(factor))).step()
    assert factor * 0.7 <= bench.estimator.model_error.x / 2 <= max(2 * factor, 0.35)


def test_where_nothing_checks_the_file_its_errors_keep_their_ordinary_sizes():
    bench = Bench(case("case14"), meter_buses(case("case14"), [2]))
    bench.run(0.1)
    assert all(
        found >= ordinary for found, ordinary in zip(bench.estimator.model_error, ModelError(), strict=True)
    )


@pytest.mark.parametrize("name", ["case118", pytest.param("case_ACTIVSg200", marks=LONG)])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_an_exact_file_loses_little_by_not_being_declared_exact(name, is_sparse):
    network = case(name)
    rows = meter_buses(network, just_enough_pmus(network) if is_sparse else None)

    def error_pu(model_error):
        benches = (Bench(network, rows, seed=seed, model_error=model_error) for seed in range(4))
        return rms([bench.error_pu(bench.step()) for bench in benches])

    assert error_pu(None) < 1.2 * error_pu(EXACT)


def test_current_transformers_of_unknown_rating_are_allowed_their_curve():
    conditions = FieldConditions.only(current_transformers=1, protection_cores=0.5, noise_floor=2e-4)
    field = FieldRun("case118", conditions=conditions)
    plain = Bench(field.file)  # its map has neither ratings nor class 5P
    for frame in field.frames(0.1):
        estimate = plain.estimator.estimate(frame.time_ns, frame.measurements)
    assert estimate.rejected.mean() < 0.01
    assert coverage(np.abs(estimate.voltage_pu - frame.truth.voltage_pu), estimate.sigma_pu) > 0.9


@pytest.mark.parametrize(
    ("name", "seeds"), [("case118", 3), *(pytest.param(name, 100, marks=LONG) for name in GRIDS)]
)
@pytest.mark.parametrize("kind", [PointKind.CURRENT, PointKind.VOLTAGE])
def test_a_reversed_current_or_a_voltage_4_percent_off_is_named(name, seeds, kind):
    named = []
    for seed in range(seeds):
        bench, random = FieldBench(name, seed), np.random.default_rng(seed)
        sizes_pu = np.abs(bench.field.frame().measurements.phasor_pu)
        point = random.choice(np.flatnonzero((bench.points.kind == kind) & (sizes_pu > 0.1)))
        factor = -1 if kind == PointKind.CURRENT else random.choice([0.96, 1.04])
        bench.spoil = lambda phasor_pu, point=point, factor=factor: np.multiply.at(phasor_pu, point, factor)
        bench.run(1)
        cause = "reversed_polarity" if kind == PointKind.CURRENT else "unexplained"
        named.append(any(point in found.points and found.cause == cause for found in bench.diagnoses()))
    print(f"{name}, {kind.name}: {np.mean(named):.0%}")
    assert np.mean(named) >= 0.95


@pytest.mark.parametrize(
    ("name", "seeds"), [("case118", 2), *(pytest.param(name, 30, marks=LONG) for name in GRIDS)]
)
@pytest.mark.parametrize("pmus", ["all", "fifth"])
def test_unreported_openings_are_found_and_none_wrongly(name, seeds, pmus):
    found, file = [], case(name)
    for seed in range(seeds):
        probe = FieldRun(name, seed, pmus=pmus)
        is_loaded = np.abs(probe.frame().measurements.phasor_pu) > 0.1
        metered = np.setdiff1d(probe.channels.points.branch_position[is_loaded], -1)
        branch = file.branch_names[
            np.random.default_rng(seed).choice(metered[~radial_branches(file)[metered]])
        ]
        changes = [switch_branch(0.5, branch), switch_branch(1.7, branch, closed=True)]
        (bench := FieldBench(name, seed, pmus=pmus, changes=changes)).run(1.5)
        assert set(bench.switched()) <= {branch}
        found.append(bool(bench.switched()))
        bench.run(1.5)
        assert not bench.switched()
    print(f"{name}, {pmus}: {sum(found)} of {seeds}")
    assert np.mean(found) >= 28 / 30


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("case_ACTIVSg200", 1),
        *(pytest.param(name, 20, marks=LONG) for name in [*GRIDS, "case300", "case_ACTIVSg500"]),
    ],
)
@pytest.mark.parametrize("plants", [1, 0.3])
def test_no_omitted_shift_that_a_pmu_stands_behind_leaves_a_bus_turned(name, seeds, plants):
    file, shifts = case(name), 0
    for seed in range(seeds):
        at_plants = file.buses.number[file.generators.bus_position]
        at_plants = at_plants[np.random.default_rng(seed).random(len(at_plants)) < plants]
        pmus = sorted({*FieldRun(file, seed, pmus="fifth").channels.points.bus_position.tolist()})
        bench = FieldBench(file, seed, pmus=np.union1d(file.buses.number[pmus], at_plants).tolist())
        bench.run(2)
        assert bench.errors_pu()[0].max() < 0.05, seed
        shifts += sum(found[0].parameter == "shift" for found in bench.faults.equipment().values())
    assert shifts


@pytest.mark.parametrize("trips", [False, True])
def test_the_sigmas_stay_honest_while_p_and_m_filters_disagree_about_a_fault(trips):
    changes = [*fault(0.5, 16, 0.1, 0.02j), *[switch_branch(0.6, "16-17-1")] * trips]
    bench, ratios = FieldBench("case39", 1, rate=30, dynamic=True, changes=changes), []
    for _ in range(42):
        bench.step()
        ratios.append(np.divide(*bench.errors_pu()).max())
    assert max(ratios) < 4
    assert bench.switched() == ["16-17-1"] * trips
    assert bench.estimate.sigma_pu.max() < 0.009
    assert not bench.diagnoses()
