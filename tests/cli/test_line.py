import numpy as np
import pytest

from tests.support.command import phasord, replay
from tests.support.line_sites import record_site
from tests.support.lines import (
    START_S,
    balanced,
    class_errors,
    make_trial,
    unbalanced_frames,
    write_phasor_file,
)

DESIGN = ("--kv", 500, "--r-ohm", 6.3, "--x-ohm", 61, "--b-us", 1000)
RANDOM = np.random.default_rng(1)
TRIAL = make_trial(RANDOM, "P", class_errors(RANDOM, 0.5), hours=0.25, noise=1e-4)
TIME_S, PHASES = TRIAL.recording.time_s, balanced(TRIAL.recording.phasors)


@pytest.fixture
def path(tmp_path):
    return write_phasor_file(tmp_path / "phasors.csv", TIME_S, PHASES)


def covers(report):
    truths = {"r_ohm": TRIAL.r_ohm, "x_ohm": TRIAL.x_ohm, "b_us": TRIAL.b_us}
    return all(report[name]["low"] < true < report[name]["high"] for name, true in truths.items())


def test_all_methods_stand_side_by_side_with_the_weather_and_a_plot(path, tmp_path):
    weather = []
    for flag, value, unit in (
        ("air-temperature", 24, "°C"),
        ("wind-speed", 7, "km/h"),
        ("wind-direction", 30, "°"),
    ):
        rows = (f"PALMAR,{value + hour},{unit},2026/01/05 {11 + hour}:27:10.000\n" for hour in range(3))
        (tmp_path / flag).write_text("".join(rows))
        weather += [f"--{flag}", tmp_path / flag]
    heat = (
        "--conductor",
        "dove",
        "--bundle",
        4,
        "--length-km",
        225,
        "--latitude-deg",
        -34,
        "--longitude-deg",
        -56,
    )
    arguments = "line", path, *DESIGN, *heat, *weather, "--subwindows", 4
    shown = phasord(*arguments, "--plot", tmp_path / "line.svg").stdout
    for words in (
        "joint",
        "95 % high",
        "two-sample",
        "correction-30-rounds",
        "R at 25 C",
        "Ampacity",
        "unbalance",
    ):
        assert words in shown
    assert (tmp_path / "line.svg").read_text().count('id="axes_') == 6
    report = phasord(*arguments, "--json").json()
    assert covers(report)
    assert (
        report["temperature_from_r_c"]["low"]
        < TRIAL.temperature_c[-1]
        < report["temperature_from_r_c"]["high"]
    )
    assert 24.5 < report["mean_temperature_c"] < 35
    assert len(report["baselines"]["correction-bounded"]["factors"]["magnitude"]) == 4


def test_design_values_are_optional(path):
    report = phasord("line", path, "--kv", 500, "--method", "none", "--json").json()
    assert (report["status"], report["design"], report["baselines"]) == ("ok", None, {})
    assert covers(report)


def test_the_other_layout_gives_the_same_answer(path, tmp_path):
    other = write_phasor_file(
        tmp_path / "other.csv", TIME_S, PHASES[:, [1, 0, 3, 2]] * [[1], [1], [-1], [1]], ";", False
    )
    layout = "--first-end", "receiving", "--receiving-current", "leaving"
    first, second = (
        phasord("line", *given, *DESIGN, "--method=direct", "--json").json()
        for given in ([path], [other, *layout])
    )
    assert second["r_ohm"] == pytest.approx(first["r_ohm"])
    assert second["voltage_factor"]["magnitude"] == pytest.approx(first["voltage_factor"]["magnitude"])


def test_six_clean_frames_give_the_phase_parameters(tmp_path):
    path = write_phasor_file(
        tmp_path / "six.csv", START_S + np.arange(6), unbalanced_frames(np.random.default_rng(0), 6)
    )
    report = phasord("line", path, "--kv", 230, "--class", 0, "--sigma", 0, "--json").json()
    assert report["three_phase"]["hybrid"]["x_ohm"]["ac"]["value"] == pytest.approx(6.5341, rel=1e-8)


@pytest.mark.parametrize("design", [DESIGN, DESIGN[:2]], ids=["with design", "without"])
@pytest.mark.parametrize(
    ("phases", "words"),
    [
        (PHASES * [[1], [1], [1], [-1]], "seems reversed; see --receiving-current"),
        (PHASES * [[1], [1], [-1], [-1]], "both current transformers"),
        (PHASES * [[1e-3], [1e-3], [1], [1]], "kilovolts taken for volts"),
        (PHASES[:, :, [0, 2, 1]], "two phases"),
        (PHASES[:, [2, 3, 0, 1]], "voltages seem to come before the currents"),
        (np.abs(PHASES) * np.exp(1j * np.radians(np.angle(PHASES))), "radians"),
    ],
    ids=["reversed", "both reversed", "kV", "swapped phases", "columns", "radians"],
)
def test_a_mistake_in_the_file_is_named(tmp_path, design, phases, words):
    result = phasord("line", write_phasor_file(tmp_path / "wrong.csv", TIME_S, phases), *design)
    assert (result.status, result.stdout) == (2, "")
    assert words in result.stderr


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ((), "with --kv"),
        (("--kv", 500, "--x-ohm", 60), "together"),
        (("--kv", 500, "--class", "1,2"), "one number or four"),
        (("--kv", 500, "--method", "drect"), "did you mean 'direct'"),
        (("--kv", 500, "--conductor", "Dove"), "needs the line's length"),
        (("--kv", 500, "--bundle", 0), "--bundle"),
        (("--kv", "nan"), "--kv"),
    ],
)
def test_bad_options_are_refused(path, options, words):
    result = phasord("line", path, *options)
    assert result.status == 2
    assert words in result.stderr


@pytest.mark.slow
def test_a_sites_recording_gives_what_replay_gives(tmp_path):
    trial = make_trial(np.random.default_rng(0), hours=0.1, noise=0)
    files, config = record_site(tmp_path, [trial] * 2, [trial.design()] * 2)
    assert "--branch: 1-2-1, 3-4-1" in phasord("line", *files, "--config", config).stderr
    report = phasord(
        "line", tmp_path, "--config", config, "--branch", "2-1", "--method=direct", "--json"
    ).json()
    live = replay(files, config, ["lines"])[-2]
    assert (report["branch"], report["frames"]) == (live["branch"], live["frames"])
    assert report["x_ohm"] == pytest.approx(live["x_ohm"], rel=1e-5)
