"""`phasord estimate` on small grids whose readings come from a power flow that shares no code with it."""

import csv

import numpy as np
import pytest

from phasord.grid import read_network
from tests.support.command import phasord
from tests.support.data import ROOT

CASES = ROOT / "tests/data/estimation"


def estimate(case, *options):
    return phasord("estimate", CASES / case / "grid.m", CASES / case / "scada.csv", *options)


def assert_state_is_true(case, found):
    (state,) = found["snapshots"]
    rows = list(csv.DictReader((CASES / case / "truth.csv").read_text().splitlines()))
    for row, size, angle in zip(rows, state["vm_pu"], state["va_deg"], strict=True):
        if float(row["vm_pu"]):
            assert (size, angle) == pytest.approx((float(row["vm_pu"]), float(row["va_deg"])), abs=2e-4)
        else:
            assert size is None


@pytest.mark.parametrize(
    ("case", "kind", "subject", "words"),
    [
        ("line-to-neutral-kv", "convention", "meters:vm_kv", "line to neutral"),
        ("currents-all-reversed/scada", "convention", "meters:injections", "sign of all injections"),
        ("vector-group-missing", "shift", "branch:4-5-1", "turns by 30 degrees"),
        ("snapshot-switching/closed-line", "closed", "branch:3-4-1", "3-4-1 is closed"),
        ("snapshot-switching/dead-bus", "dead_bus", "bus:6", "Bus 6 is dead, and 5-6-1 is open"),
    ],
)
def test_one_cause_is_named_and_nothing_sound_is_blamed(tmp_path, case, kind, subject, words):
    found = estimate(case, "--json", "--write-corrected", tmp_path / "fixed.m").json()
    assert [(one["kind"], one["subject"], one["alternatives"]) for one in found["amendments"]] == [
        (kind, subject, [])
    ]
    assert not found["bad_meters"] and all(one["status"] == "open" for one in found["suspects"])
    assert found["corrected"]["changed"] == (kind == "shift")
    assert_state_is_true(case, found)
    assert words in estimate(case).stdout


def test_an_omitted_shift_is_written_to_the_corrected_file(tmp_path):
    estimate("vector-group-missing", "--write-corrected", tmp_path / "fixed.m")
    assert np.degrees(read_network(tmp_path / "fixed.m").branches.shift_rad) == pytest.approx(
        [0, 0, 0, 0, 30, 0]
    )
    again = phasord(
        "estimate", tmp_path / "fixed.m", CASES / "vector-group-missing/scada.csv", "--json"
    ).json()
    assert not again["amendments"] and again["snapshots"][0]["objective"] < 0.01


def test_the_state_is_given_without_the_meter_that_was_condemned():
    found = estimate("state-keeps-bad-meter", "--json").json()
    assert [one["meter"] for one in found["bad_meters"]] == ["vm at 3"]
    assert not found["amendments"] and found["snapshots"][0]["probability"] < 1e-9
    assert_state_is_true("state-keeps-bad-meter", found)


def test_the_files_ordinary_error_can_be_stated():
    def stated(text):
        return estimate("state-keeps-bad-meter", "--json", "--model-error", text)

    assert stated("0").json()["model_error"] is None
    assert stated("4,1,2,0").json()["model_error"] == {"r": 4, "x": 1, "b": 2, "tap": 0}
    assert stated("4,1").status == 2 and "four percentages" in stated("nan,1,1,1").stderr
