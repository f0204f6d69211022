"""Machine data against an independent simulator's run of Kundur's grid."""

import numpy as np
import pytest

from tests.support.generators import MODELS, faulted_run, kundur_run
from tests.support.validation import recorded, validated, wrong_data

ONE_AND_ALL = [([0], [2]), pytest.param(range(4), range(4), marks=pytest.mark.long)]


def results(seeds, indices, is_wrong, **mapped):
    run = kundur_run()
    for random in map(np.random.default_rng, seeds):
        machines = wrong_data(run.machines, random) if is_wrong else run.machines
        for index in indices:
            result = validated(run, index, machines, recorded(run, index, random, **mapped))
            yield result, {each.name: getattr(run.machines, each.name)[index] for each in result.constants}


@pytest.mark.parametrize(("seeds", "indices"), ONE_AND_ALL)
@pytest.mark.slow
def test_wrong_data_fail_and_the_true_ones_are_found(seeds, indices):
    errors = []
    for result, true in results(seeds, indices, is_wrong=True):
        assert result.verdict == "fails"
        assert list(true) == ["h", "xq", "xd", "xd1", "td10"]
        assert all(each.estimate.covers(true[each.name]) for each in result.constants)
        errors.append([100 * (each.estimate.value / true[each.name] - 1) for each in result.constants])
    print(np.sqrt(np.mean(np.square(errors), axis=0)), np.abs(errors).max(axis=0))
    assert (np.abs(errors) < [5, 5, 5, 5, 8]).all()


@pytest.mark.parametrize(("seeds", "indices"), ONE_AND_ALL)
def test_true_data_pass(seeds, indices):
    assert {result.verdict for result, _ in results(seeds, indices, is_wrong=False)} == {"passes"}


@pytest.mark.parametrize(
    ("seeds", "indices"),
    [pytest.param([0], [2], marks=pytest.mark.slow), pytest.param([0], range(4), marks=pytest.mark.long)],
)
@pytest.mark.parametrize("is_wrong", [False, True])
def test_with_nothing_mapped_only_the_inertia_is_judged(seeds, indices, is_wrong):
    for result, true in results(seeds, indices, is_wrong, field=False, power=False):
        inertia, *others = result.constants
        assert inertia.estimate.covers(true["h"])
        assert not any(each.estimate for each in others)
        assert result.verdict == "not testable" or (is_wrong and result.verdict == "fails")


def test_a_small_swing_is_not_testable_and_gives_no_value():
    run, random = kundur_run(), np.random.default_rng(0)
    record = recorded(run, 0, random)
    size, power = np.abs(record.voltage_pu), record.power_pu
    voltage, power = size[0] + (size - size[0]) / 10 + 0j, power[0] + (power - power[0]) / 10
    record = record._replace(voltage_pu=voltage, current_pu=(power / voltage).conj())
    result = validated(run, 0, wrong_data(run.machines, random), record)
    assert (result.verdict, result.constants) == ("not testable", ())
    assert 0 < result.swing_percent < 2


@pytest.mark.slow
def test_a_reversed_current_gives_no_value():
    run = kundur_run()
    record = recorded(run, 0, np.random.default_rng(0))
    result = validated(run, 0, run.machines, record._replace(current_pu=-record.current_pu))
    assert result.verdict == "fails"
    assert not any(each.estimate for each in result.constants)


def test_lost_and_bad_frames_do_not_fail_true_data():
    run, random = kundur_run(), np.random.default_rng(0)
    record = recorded(run, 1, random)
    record.voltage_pu[random.random(len(record.time_s)) < 0.03] = np.nan
    record.current_pu[200:215] = np.nan
    record.voltage_pu[300] *= 1.2
    assert validated(run, 1, run.machines, record).verdict == "passes"


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_true_data_of_saturated_machines_of_every_model_pass(model):
    run = faulted_run("case9", lacks=MODELS[model])
    result = validated(run, 2, run.machines, recorded(run, 2, np.random.default_rng(0)))
    assert result.verdict == "passes"
    assert all(each.estimate.covers(each.given) for each in result.constants if each.estimate)
