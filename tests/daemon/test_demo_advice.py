"""What the demos advise, against what each has really spoilt."""

from dataclasses import replace

import numpy as np
import pytest

from phasord.grid import read_network
from phasord.simulator import FieldConditions, Simulation
from phasord.simulator._scenario import Stage
from phasord.simulator._scenarios import SCENARIOS
from tests.support.command import on_topic, raised, replay

ADVISING_KINDS = ("bad_data", "wiring_error", "topology_error", "parameter_error", "unbalance", "instrument")
FAULTS_CYCLE_S = 50


class Demo:
    """A scenario's messages, and the subjects that are `unsound` in it."""

    def __init__(self, folder, name, is_field, seed, duration_s, rate=10):
        scenario, self.unsound = SCENARIOS[name], set()
        self.file = read_network(scenario.demo_network)
        conditions = FieldConditions() if is_field else None
        setup = scenario.build(Stage(scenario.demo_network, self.file, seed, conditions=conditions))
        # The drifts of `untransposed` stay within a class.
        faults = setup.faults if name == "untransposed" else [self._watched(one) for one in setup.faults]
        simulation, truths = Simulation(replace(setup, faults=faults), rate=rate, seed=seed), []
        files = simulation.record(folder, duration_s, truths)
        self.messages = replay(
            files,
            simulation.write_site(folder, settings="[security]\nenabled = false"),
            ["alarms", "parameters"],
        )
        self.unsound |= (
            {one.subject for one in setup.site.planted if one.kind != "load"} if setup.site else set()
        )
        told = self.file.branches
        for true in {truth.network.branches for truth in truths}:
            differs = (true.in_service != told.in_service) | (true.tap != told.tap)
            differs |= np.abs(true.reactance_pu / told.reactance_pu - 1) > 0.1
            self.unsound |= {f"branch:{self.file.branch_names[k]}" for k in np.flatnonzero(differs)}

    def pages(self, *kinds):
        return [one for one in raised(self.messages) if not one["cause"] and one["kind"] in kinds]

    def advice(self):
        """Each finding that asks for a change, with the subjects of which it says that one is wrong."""
        for alarm in self.pages(*ADVISING_KINDS):
            yield alarm["message"], {alarm["subject"], *alarm["details"].get("group", ())}
        for audit in on_topic(self.messages, "parameters"):
            for one in (one for one in audit["suspects"] if one["status"] != "small"):
                yield one, {f"branch:{one['branch']}", *map(subject_of, one["alternatives"])}
            for one in audit["bad_meters"]:
                yield one, set(map(subject_of, [one["meter"], *one["alternatives"]]))

    def wrong_advice(self):
        # The audit calls a point by its first phase.
        unsound = self.unsound | {name[:-1] + "A" for name in self.unsound if name.endswith((" B", " C"))}
        return [finding for finding, subjects in self.advice() if not subjects & unsound]

    def _watched(self, fault):
        def watched(time_s, readings):
            before = readings.values.copy()
            fault(time_s, readings)
            rows = (readings.channels.channels[row] for row in np.flatnonzero(readings.values != before))
            self.unsound |= {f"channel:{row.pmu}/{row.channel}" for row in rows}

        return watched


def subject_of(words):
    """Of what the audit calls "tap of 3-9-1", "zero injection at 5" or "3/V"."""
    kind = "branch" if " of " in words else "bus" if " at " in words else "channel"
    return f"{kind}:{words if kind == 'channel' else words.split()[-1]}"


@pytest.mark.long
@pytest.mark.parametrize("is_field", [False, True], ids=["ideal", "field"])
@pytest.mark.parametrize("name", [name for name in SCENARIOS if name not in ("field", "scada")])
def test_no_demo_advises_changing_anything_that_is_sound(tmp_path, name, is_field):
    for seed in range(4 if name in ("faults", "wrong-model", "untransposed") else 2):
        assert Demo(tmp_path / str(seed), name, is_field, seed, 65).wrong_advice() == [], seed


@pytest.mark.slow
@pytest.mark.parametrize("is_field", [False, True], ids=["ideal", "field"])
def test_each_cause_of_the_faults_demo_pages_once(tmp_path, is_field):
    demo = Demo(tmp_path, "faults", is_field, 0, FAULTS_CYCLE_S + 12)
    assert demo.wrong_advice() == []
    explanations = [one["details"]["explanation"] for one in demo.pages("bad_data", "wiring_error")]
    assert explanations[:5] == ["reversed_polarity", "unexplained", "clock_offset", "swapped_phases", "scale"]
    assert len(explanations) == 7  # the next cycle has begun
    assert len(demo.pages("unobservable", "data_quality")) == 1


@pytest.mark.slow
def test_a_stale_tap_is_not_blamed_on_the_plants_voltage_and_current(tmp_path):
    demo = Demo(tmp_path, "wrong-model", False, 0, 61)
    assert (
        {one["subject"] for one in raised(demo.messages)} == {"branch:5-6-1", "branch:3-9-1"} == demo.unsound
    )
    assert "as if its ratio were 1.02" in demo.pages("bad_data")[1]["message"]
    assert not any(audit["bad_meters"] for audit in on_topic(demo.messages, "parameters"))


def test_a_line_whose_current_fits_no_model_is_not_given_another_charging(tmp_path):
    assert list(Demo(tmp_path, "untransposed", False, 0, 15.1).advice()) == []
