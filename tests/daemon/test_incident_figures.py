"""The figures of docs/methods/incidents.md: `pytest -m long -s tests/daemon/test_incident_figures.py` prints them."""

from collections import defaultdict

import numpy as np
import pytest

from phasord.simulator import line_fault, switch_branch, trip_generator
from tests.support.events import seconds
from tests.support.incidents import QUICK, FieldGrid, incidents, pages

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]
ALONE = QUICK + "".join(
    f"[{topic}]\nenabled = false\n" for topic in ("oscillations", "modes", "calibration", "generators")
)
TYPES = "AG", "AG", "BG", "CG", "AB", "BC", "CA", "ABG", "BCG", "CAG", "ABC"
SEEDS = range(1000, 1024)


def trial(grid, folder, changes, seed, scores):
    """The events of the one incident."""
    messages = grid.play(folder, changes, 2.5, seed, settings=ALONE)
    found = incidents(messages)
    own_pages = [alarm for alarm in pages(messages) if seconds(alarm["since"]) > 1.3]  # not the file's errors
    scores["seen"].append(bool(found))
    if found:
        scores["one incident"].append(len(found) == 1)
        scores["at most two pages"].append(len(own_pages) <= 2)
    return found[0]["events"] if found else []


def shares(name, scores):
    print(name, {key: f"{sum(values)}/{len(values)}" for key, values in scores.items()})
    return {key: np.mean(values) for key, values in scores.items()}


@pytest.mark.parametrize("name", ["case118", "case_ACTIVSg200"])
def test_faults(tmp_path, name):
    grid, scores = FieldGrid(name, "fifth and plants", three_phase=name == "case118"), defaultdict(list)
    file, lines, ends = grid.file, grid.meshed_lines(), grid.metered_ends()
    for seed in SEEDS:
        random, has_both_ends = np.random.default_rng(seed), seed % 3 == 0
        line = random.choice(np.flatnonzero(lines & ((ends == 2) == has_both_ends)))
        time_s, distance, duration_s, ohm = random.uniform([1.5, 0.05, 0.06, 0], [1.54, 0.95, 0.12, 10])
        base_ohm = file.buses.base_kv[file.branches.from_position[line]] ** 2 / file.base_mva
        phases, branch = random.choice(TYPES), file.branch_names[line]
        changes = line_fault(time_s, branch, distance, phases, duration_s, resistance_pu=ohm / base_ohm)
        if not (events := trial(grid, tmp_path, changes, seed, scores)):
            continue
        fault = next((event for event in events if event["kind"] == "fault"), defaultdict(tuple))
        scores["duration"].append(abs((fault["duration_s"] or 0) - duration_s) <= 0.02)
        is_named = fault["subject"] == f"branch:{branch}"
        if has_both_ends:
            scores["distance"].append(is_named and abs(fault["distance_percent"] - 100 * distance) <= 5)
        else:
            scores["named"].append(is_named)
            scores["candidate"].append(f"branch:{branch}" in fault["candidates"])
        if fault["phases"]:
            scores["phases"].append(fault["phases"] == phases)
    found = shares(name, scores)
    assert found["seen"] >= 0.95 and found["one incident"] == 1 and found["named"] >= 0.7
    assert min(found["duration"], found["distance"], found["candidate"]) >= 0.95


@pytest.mark.parametrize("name", ["case118", "case_ACTIVSg200"])
def test_trips(tmp_path, name):
    grid, scores = FieldGrid(name, "fifth and plants"), defaultdict(list)
    file, lines, ends = grid.file, grid.meshed_lines() & (grid.flow_mw() > 25), grid.metered_ends()
    for seed in SEEDS:
        random, is_metered = np.random.default_rng(seed), seed % 3 == 0
        time_s, truths = random.uniform(1.5, 1.54), []
        if is_generator := seed % 6 == 0:
            position = random.choice(np.flatnonzero(grid.output_mw() > 30))
            bus, unit = file.generator_names[position].split("-")
            change, subject = trip_generator(time_s, int(bus), unit), f"generator:{bus}-{unit}"
        else:
            position = random.choice(np.flatnonzero(lines & ((ends > 0) == is_metered)))
            change = switch_branch(time_s, file.branch_names[position])
            subject = f"branch:{file.branch_names[position]}"
        events = trial(grid, tmp_path, [change], seed, scores)
        is_named = [event["subject"] for event in events] == [subject]
        if is_metered:
            grid.record(tmp_path, [], 1.5, seed, truths=truths)
            voltage, truth = truths[-1].voltage_pu, truths[-1]
            if is_generator:
                power = voltage[file.generators.bus_position] * truth.generator_current_pu.conj()
            else:
                power = voltage[file.branches.from_position] * truth.from_current_pu.conj()
            true_mw = abs(power[position].real) * file.base_mva
            scores["metered"].append(is_named and events[0]["power_mw"] == pytest.approx(true_mw, rel=0.05))
        elif events:
            scores["named"].append(is_named)
            scores["candidate"].append(subject in events[0]["candidates"])
    found = shares(name, scores)
    assert found["one incident"] == found["metered"] == 1 and found["candidate"] >= 0.8


@pytest.mark.parametrize(("name", "minutes"), [("two-area", 2)])
def test_a_quiet_grid_has_no_incident(tmp_path, name, minutes):
    messages = FieldGrid(name, "fifth and plants").play(tmp_path, [], 60 * minutes, settings=ALONE)
    assert incidents(messages) == []
