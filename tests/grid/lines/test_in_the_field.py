"""Lines with real instruments, reactors and series capacitors."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest

from phasord.grid import map_channels, meter_buses
from phasord.grid.lines import Line, Recording, estimate_line
from phasord.grid.lines._estimate import estimate_window
from phasord.grid.lines._metered import find_metered_lines
from phasord.grid.lines._windows import FrameLimits, Windows
from tests.support.command import phasord
from tests.support.data import ROOT
from tests.support.field import FieldRun, swinging_load

LONG = Line(500, 5.0, 80.0, 1800.0)
CAPACITOR = Line(230, 0.0, -10.0, 0.0)
TIME_S = np.arange(600.0)


def recording(r_ohm, x_ohm, b_us, reactors_us=(0, 0), kv=500, load_a=(300, 700), gains=1.0, noise=1e-4):
    """An exact pi, off nominal frequency. `x_ohm` may change with time."""
    frequency = 1 + 1e-3 * np.sin(TIME_S / 40)
    z, half = r_ohm + 1j * x_ohm * frequency, 0.5e-6j * b_us * frequency
    near, far = (half + 1e-6j * reactor / frequency for reactor in reactors_us)
    vr, leaving = (
        np.full(len(TIME_S), kv * 1e3 / 3**0.5 + 0j),
        np.interp(TIME_S, np.linspace(0, TIME_S[-1], len(load_a)), load_a),
    )
    series = leaving + far * vr
    vs = vr + z * series
    phasors = np.stack([vs, vr, series + near * vs, -leaving], axis=1) * gains
    scatter = np.random.default_rng(0).standard_normal((*phasors.shape, 2)) @ [noise, 1j * noise]
    return Recording(TIME_S, phasors * (1 + scatter), frequency_hz=60 * frequency)


def assert_covers(estimate, r_ohm, x_ohm, b_us):
    assert estimate.status in ("ok", "insufficient excitation")
    assert estimate.r_ohm.covers(r_ohm) and estimate.x_ohm.covers(x_ohm) and estimate.b_us.covers(b_us)


def test_a_line_with_reactors_in_its_file_gives_its_own_values():
    folder = ROOT / "tests/data/estimation/reactor-line"
    found = phasord("line", folder / "phasors.csv", "--config", folder / "phasord.toml", "--json").json()
    assert (found["status"], found["equipment"]) == ("ok", None)
    for name, truth in (("r_ohm", 5), ("x_ohm", 80), ("b_us", 1800)):
        assert found[name]["low"] < truth < found[name]["high"]
        assert found[name]["value"] == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize("reactors_us", [(-630, -630), (0, -900), (-400, -800), (-900, -900)])
def test_reactors_that_the_design_lacks_are_inferred(reactors_us):
    estimate = estimate_line(LONG, recording(5.2, 78, 1850, reactors_us))
    assert_covers(estimate, 5.2, 78, 1850)
    assert estimate.reactors_us.covers(sum(reactors_us)) and "seem to be in" in estimate.equipment
    assert estimate.x_ohm.value == pytest.approx(78, rel=0.01)


def test_reactors_that_are_folded_into_the_design_do_not_bias_the_reactance():
    estimate = estimate_line(replace(LONG, b_us=540.0), recording(5, 80, 1800, (-630, -630), noise=1e-5))
    assert_covers(estimate, 5, 80, 540)
    assert estimate.reactors_us is None


def test_reactors_of_the_design_may_be_out():
    estimate = estimate_line(replace(LONG, end_shunts_us=(-630j, -630j)), recording(5, 80, 1800))
    assert_covers(estimate, 5, 80, 1800)
    assert estimate.reactors_us is None and "seem to be out" in estimate.equipment


@pytest.mark.parametrize("load_a", [(60, 60), (300, 400), (1500, 1600)])
@pytest.mark.parametrize(("before", "after"), [(-10, -10), (0, 0), (-10, 0), (0, -10)])
def test_a_series_capacitor_is_given_as_it_now_stands(before, after, load_a):
    x_ohm = np.where(TIME_S < 200, before, after)
    data = recording(0, x_ohm, 0, kv=230, load_a=load_a, gains=[1, np.exp(0.003j), 1, 1])
    estimate = estimate_line(CAPACITOR, data)
    assert estimate.x_ohm.covers(after)
    assert estimate.x_ohm.covers(-10 - after) == (load_a[0] == 60)


@pytest.mark.parametrize("is_clock", [False, True])
def test_a_fault_that_turns_a_short_lines_drop_around_does_not_get_its_currents_reversed(is_clock):
    short = Line(230, 1.0, 8.0, 30.0)
    load_a = (500, 510) if is_clock else (-500j, -510j)
    turn = np.exp(0.06j)
    data = recording(
        1, 8, 30, kv=230, load_a=load_a, gains=[1, turn, 1, turn] if is_clock else [1, 1.06, 1, 1]
    )
    assert estimate_line(short, data).status == "model mismatch"


def test_a_mistake_that_has_passed_is_not_reported():
    gains = np.ones((len(TIME_S), 4))
    gains[100:160, 3], gains[250:300, 1] = 3**0.5, 1.03
    assert_covers(estimate_line(LONG, recording(5, 80, 1800, gains=gains)), 5, 80, 1800)


def test_a_voltage_that_was_off_for_a_while_is_left_out_though_the_load_has_stepped_since():
    load_a = np.where((TIME_S > 320) & (TIME_S < 560), 1500, 750)
    gains = np.ones((len(TIME_S), 4))
    gains[80:280, 1] = 1.05
    estimate = estimate_line(
        Line(230, 2.6, 26, 80), recording(2.6, 26, 80, kv=230, load_a=load_a, gains=gains)
    )
    assert_covers(estimate, 2.6, 26, 80)


@pytest.mark.parametrize(
    ("name", "seeds", "duration_s", "rate"),
    [
        ("case39", 2, 300, 1),
        *(
            pytest.param(name, 4, *span, marks=pytest.mark.long)
            for name in ("case118", "case_ACTIVSg200", "case300")
            for span in ((900, 1), (60, 30))
        ),
    ],
)
def test_the_intervals_hold_in_the_field(name, seeds, duration_s, rate):
    """Also with a plain map, which has no ratings and calls every transformer class 0.5."""
    covered, errors, statuses = defaultdict(list), defaultdict(list), defaultdict(Counter)
    for seed in range(seeds):
        run = FieldRun(name, seed, rate=rate, load_scale=swinging_load(name, seed), solve_every_s=30)
        metered, truth = find_metered_lines(run.file, run.channels), run.network.branches
        plain = find_metered_lines(run.file, map_channels(meter_buses(run.file), run.file))
        windows = Windows(metered.lines, metered.wiring, FrameLimits())
        for time_s, _, read, _ in run.frames(duration_s):
            arrays = read.phasor_pu, read.phases_pu, read.frequency_hz, read.time_error_s
            windows.add(np.array([time_s]), *(array[None] for array in arrays))
        for index, branch in enumerate(metered.branch_position):
            base_ohm = metered.lines[index].nominal_kv ** 2 / run.file.base_mva
            per_unit = truth.resistance_pu[branch], truth.reactance_pu[branch], truth.charging_pu[branch]
            true = np.array(per_unit) * [base_ohm, base_ohm, 1e6 / base_ohm]
            for kind, lines in (("full", metered.lines), ("plain", plain.lines)):
                estimate = estimate_window(lines[index], windows.copy(index, time_s))
                statuses[kind][estimate.status] += 1
                if estimate.x_ohm:
                    intervals = estimate.r_ohm, estimate.x_ohm, estimate.b_us
                    covered[kind].append(
                        [one.covers(value) for one, value in zip(intervals, true, strict=True)]
                    )
                    errors[kind].append(np.abs(np.array(intervals)[:, 0] / np.where(true, true, np.nan) - 1))
    for kind, counts in statuses.items():
        shares = np.mean(covered[kind], axis=0)
        print(name, rate, kind, dict(counts), shares.round(3), np.nanmedian(errors[kind], axis=0).round(4))
        assert shares.min() >= 0.9
        assert counts["ok"] + counts["insufficient excitation"] >= 0.97 * counts.total()
        assert not counts["wiring error"]
