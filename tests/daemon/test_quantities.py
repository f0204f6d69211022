import numpy as np
import pytest

from phasord.simulator import switch_branch
from tests.support.command import on_topic, phasord, raised, replay
from tests.support.field import FIELD
from tests.support.incidents import QUICK, FieldGrid

DEFINED = """
[[quantities.angle]]
name = "Across the grid"
from_bus = "Alder"
to_bus = 9
high = 24

[[quantities.corridor]]
name = "Westward"
branches = ["Eastfield-Westfield-1", "8-7-2", "8-7-3"]
low = -600
"""


@pytest.mark.parametrize("state", ["true", pytest.param("false", marks=pytest.mark.slow)])
def test_an_angle_and_a_corridor_follow_the_truth_and_have_limits(tmp_path, state):
    grid, truths = FieldGrid(pmus=[5, 7, 9], conditions=FIELD.but(omitted_shifts=0)), []
    settings = f"{QUICK}{DEFINED}[state]\nenabled = {state}\n[alarms.quantity_limit]\nhold_off_s = 0.1\n"
    changes = [switch_branch(0.5, "7-8-1"), switch_branch(0.5, "7-8-2")]
    messages = replay(
        *grid.record(tmp_path, changes, 1.6, settings=settings, truths=truths), ["quantities", "alarms"]
    )
    last, truth = on_topic(messages, "quantities")[-1], truths[-1]
    angle_deg = np.angle(truth.voltage_pu[4] / truth.voltage_pu[8], deg=True)
    assert last["angle_deg"] == {"Across the grid": pytest.approx(angle_deg, abs=1)}
    power_mw = 100 * (truth.voltage_pu[7] * truth.to_current_pu[4:7].conj()).real.sum()
    assert last["power_mw"] == {"Westward": pytest.approx(power_mw, rel=0.08)}
    [alarm] = raised(messages, "quantity_limit")
    assert alarm["subject"] == "angle:Across the grid" and "bus 5 (Alder)" in alarm["message"]


@pytest.mark.parametrize(
    ("wrong", "right", "words"),
    [("Aldre", "Alder", "the angle 'Across the grid'"), ("8-7-2", "8-7-3", "8-7-2 is listed twice")],
)
def test_a_wrong_definition_is_named(tmp_path, wrong, right, words):
    _, config = FieldGrid().record(tmp_path, [], 0, settings=DEFINED.replace(right, wrong))
    result = phasord("check", config)
    assert result.status == 2 and words in result.stderr
