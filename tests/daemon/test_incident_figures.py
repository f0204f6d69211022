"""The figures of docs/methods/incidents.md: `pytest -m long -s tests/daemon/test_incident_figures.py` prints them."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pytest

from phasord.simulator import line_fault, step_load, switch_branch, trip_generator
from phasord.simulator._faults import move_tap
from tests.support import andes_runs
from tests.support.command import on_topic
from tests.support.events import seconds
from tests.support.incidents import QUICK, FieldGrid, incidents, pages

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]
ALONE = QUICK + "".join(
    f"[{topic}]\nenabled = false\n" for topic in ("oscillations", "modes", "calibration", "generators")
)
GRIDS = "case118", "case_ACTIVSg200"
TYPES = "AG", "AG", "BG", "CG", "AB", "BC", "CA", "ABG", "BCG", "CAG", "ABC"
SEEDS = range(1000, 1066)
LEAST_SHARES = {
    "seen": 0.9,
    "one incident": 1,
    "told within 1.5 s": 1,
    "one or two pages": 1,
    "duration": 0.95,
    "distance": 1,
    "fault named": 0.7,
    "fault among the candidates": 0.95,
    "phases": 0.95,
    "metered trip named, with its MW": 1,
    "unmetered trip named": 0.85,
    "unmetered trip among the candidates": 0.95,
}


class Disturbance(NamedTuple):
    kind: str
    subject: str
    time_s: float
    power_mw: float = 0.0
    distance: float = 0.0
    duration_s: float = 0.0
    phases: str = "ABC"


class Scores(defaultdict):
    """With `joins_circuits`, parallel circuits that no meter tells apart count as one line."""

    def __init__(self, grid, joins_circuits=False):
        super().__init__(list)
        self._file, self._ends, self._joins_circuits = grid.file, grid.metered_ends(), joins_circuits

    def add(self, truth, messages):
        found, sort_and_name = incidents(messages), truth.subject.split(":")
        is_branch = sort_and_name[0] == "branch"
        ends = self._ends[self._file.find_named_branch(sort_and_name[1])] if is_branch else 1
        self["seen"].append(bool(found))
        if not found:
            assert ends == 0 or (truth.kind == "fault" and ends == 1), truth
            return
        self["one incident"].append(len(found) == 1)
        self["told within 1.5 s"].append(
            seconds(on_topic(messages, "incidents")[0]["time"]) - truth.time_s < 1.5
        )
        # What was wrong before, such as the file, is not the disturbance's.
        own = [alarm["kind"] for alarm in pages(messages) if seconds(alarm["since"]) > truth.time_s - 0.2]
        self["one or two pages"].append(len(own) in (1, 2))
        if len(own) > 2:
            print(truth, own)
        event = found[0]["events"][0]
        is_named = event["kind"] == truth.kind and self._is_named(truth.subject, event, ends)
        if truth.kind == "fault":
            self._add_fault(truth, event, is_named, ends)
        elif ends:
            is_right = is_named and event["power_mw"] == pytest.approx(truth.power_mw, rel=0.05)
            self["metered trip named, with its MW"].append(is_right)
        else:
            self["unmetered trip named"].append(is_named)
            self["unmetered trip among the candidates"].append(truth.subject in event["candidates"])

    def check(self, name, *keys):
        """Those keys, or else all."""
        print(name, {key: f"{sum(self[key])}/{len(self[key])}" for key in keys or self})
        assert [key for key in keys or self if not np.mean(self[key]) >= LEAST_SHARES[key]] == []

    def _add_fault(self, truth, event, is_named, ends):
        self["duration"].append(abs((event["duration_s"] or 0) - truth.duration_s) <= 0.02)
        if ends == 2:
            self["distance"].append(is_named and abs(event["distance_percent"] - 100 * truth.distance) <= 5)
        else:
            self["fault named"].append(is_named)
            self["fault among the candidates"].append(truth.subject in event["candidates"])
        if event["phases"]:
            self["phases"].append(event["phases"] == truth.phases)

    def _is_named(self, subject, event, ends):
        if ends or not self._joins_circuits:
            return event["subject"] == subject
        line = subject.rpartition("-")[0]
        circuits = {
            f"branch:{name}" for name in self._file.branch_names if f"branch:{name}".startswith(f"{line}-")
        }
        is_whole_line = len(circuits) > 1 and set(event["candidates"][: len(circuits)]) == circuits
        return event["subject"] == subject or is_whole_line


def random_fault(grid, seed, after_s):
    """A third are on lines that are metered at both ends."""
    file, random = grid.file, np.random.default_rng(seed)
    line = random.choice(
        np.flatnonzero(grid.meshed_lines() & ((grid.metered_ends() == 2) == (seed % 3 == 0)))
    )
    time_s, distance, duration_s, ohm = random.uniform(
        [after_s, 0.05, 0.06, 0], [after_s + 0.04, 0.95, 0.12, 10]
    )
    base_ohm = file.buses.base_kv[file.branches.from_position[line]] ** 2 / file.base_mva
    phases, branch = random.choice(TYPES), file.branch_names[line]
    changes = line_fault(time_s, branch, distance, phases, duration_s, resistance_pu=ohm / base_ohm)
    return changes, Disturbance("fault", f"branch:{branch}", time_s, 0, distance, duration_s, phases)


def random_trip(grid, seed, after_s):
    """A sixth are of generators, and a sixth of metered lines."""
    file, random = grid.file, np.random.default_rng(seed)
    time_s = random.uniform(after_s, after_s + 0.04)
    if seed % 6 == 0:
        name = file.generator_names[random.choice(np.flatnonzero(grid.output_mw() > 30))]
        bus, unit = name.split("-")
        return [trip_generator(time_s, int(bus), unit)], Disturbance(
            "generator_trip", f"generator:{name}", time_s
        )
    lines = grid.meshed_lines() & (grid.flow_mw() > 25) & ((grid.metered_ends() > 0) == (seed % 3 == 0))
    name = file.branch_names[random.choice(np.flatnonzero(lines))]
    return [switch_branch(time_s, name)], Disturbance("branch_trip", f"branch:{name}", time_s)


def trial(grid, folder, disturb, seed, before_s, after_s, settings):
    """The disturbance, with the power that it truly cut, and the messages."""
    (changes, disturbance), truths = disturb(grid, seed, before_s), []
    messages = grid.play(folder, changes, before_s + after_s, seed, settings=settings, truths=truths)
    file, truth = grid.file, truths[int(before_s * grid.rate) - 1]
    sort, name = disturbance.subject.split(":")
    if sort == "generator":
        unit = file.find_named_generator(name)
        power_pu = (
            truth.voltage_pu[file.generators.bus_position[unit]] * truth.generator_current_pu[unit].conj()
        )
    else:
        # A long line loses a twentieth of what it carries, so the truth is that of its metered ends.
        line = file.find_named_branch(name)
        ends = [file.branches.from_position[line], file.branches.to_position[line]]
        power_pu = truth.voltage_pu[ends] * np.conj([truth.from_current_pu[line], truth.to_current_pu[line]])
        is_metered = np.isin(file.buses.number[ends], grid.buses)
        power_pu = power_pu[is_metered] if is_metered.any() else power_pu
    return disturbance._replace(power_mw=np.mean(np.abs(power_pu.real)) * file.base_mva), messages


@pytest.mark.parametrize("disturb", [random_fault, random_trip])
@pytest.mark.parametrize("name", GRIDS)
def test_disturbances_are_told_rightly(tmp_path, name, disturb):
    grid = FieldGrid(name, "fifth and plants", three_phase=(name, disturb) == ("case118", random_fault))
    scores = Scores(grid)
    for seed in SEEDS:
        scores.add(*trial(grid, tmp_path, disturb, seed, 1.5, 1.6, ALONE))
    scores.check(f"{name}, {disturb.__name__}")


@pytest.mark.parametrize("name", GRIDS)
def test_with_every_analytic_on_a_disturbance_pages_once_or_twice(tmp_path, name):
    """Until well after its incident has closed."""
    grid = FieldGrid(name, "fifth and plants")
    scores = Scores(grid)
    for seed in range(2000, 2008):
        scores.add(*trial(grid, tmp_path, random_fault if seed % 2 else random_trip, seed, 6, 45, ""))
    scores.check(name, "one incident", "one or two pages")


def test_the_independent_simulators_disturbances_are_told_rightly(tmp_path):
    """WECC 179 has many identical parallel circuits. Every analytic is on."""
    grid = FieldGrid("wecc179", "fifth and plants")
    scores = Scores(grid, joins_circuits=True)
    for run in andes_runs.runs():
        time_s = 3 + run["number"] % 4 / 120
        truth = Disturbance(time_s=time_s, **{key: run[key] for key in run.keys() & Disturbance._fields})
        scores.add(truth, grid.play_andes(tmp_path, run, time_s, run["number"], settings=""))
    scores.check("ANDES")


@pytest.mark.parametrize("name", GRIDS)
def test_a_quiet_hour_has_no_incident(tmp_path, name):
    """The loads wander. Each two minutes a tap steps and steps back, or a bank of 10 Mvar comes and goes."""
    grid, random, changes = FieldGrid(name, "fifth and plants"), np.random.default_rng(0), []
    branches, buses = grid.file.branches, grid.file.buses
    for time_s in np.arange(30, 3500, 240) + random.uniform(0, 1):
        transformer = random.choice(np.flatnonzero(branches.is_transformer))
        branch, tap = grid.file.branch_names[transformer], branches.tap[transformer]
        bus = int(random.choice(buses.number[buses.load_pu.real > 0.1]))
        changes += [move_tap(time_s, branch, tap + 0.00625), move_tap(time_s + 60, branch, tap)]
        changes += [step_load(time_s + 120, bus, -10j), step_load(time_s + 180, bus, 10j)]
    found = incidents(grid.play(tmp_path, changes, 3600, settings=ALONE + "[state]\nenabled = false\n"))
    assert [incident["summary"] for incident in found] == []
