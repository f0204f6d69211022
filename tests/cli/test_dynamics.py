import pytest

from phasord.simulator._scenario import DEMO_NETWORK
from tests.support.command import phasord
from tests.support.data import KUNDUR_SITE

KUNDUR = (KUNDUR_SITE / "kundur.m", "--machines", KUNDUR_SITE / "machines.csv", "--duration", 0.5)


@pytest.mark.slow
def test_a_published_system_gives_tables_and_a_plot(tmp_path):
    result = phasord("dynamics", "3bus-type-b", "--plot", tmp_path / "trial.svg")
    assert result.status == 0
    for text in ("-0.5086 ± 0.96345j", "is stable", "is observable", "6 + 15", "UKF error"):
        assert text in result.stdout
    assert "eq1:2-1, pu" in (tmp_path / "trial.svg").read_text()


def test_an_unstable_and_unobservable_system_is_called_so():
    text = phasord("dynamics", "3bus-full-constant-power", "--filter", "none").stdout
    assert "UNSTABLE" in text
    assert "miss the modes at 0, -1" in text
    assert "against delta:1-1" in text


@pytest.mark.parametrize(("model", "states"), [("type-a", 6), ("type-b", 18), ("full", 24)])
def test_a_network_with_machine_data_is_studied_in_each_family(model, states):
    report = phasord("dynamics", *KUNDUR, "--model", model, "--zip", 0.8, 0.2, 0, "--json").json()
    assert report["state_count"] == states
    assert report["observable"]
    for run in report["filters"].values():
        errors = dict(zip(report["variables"], run["rms_error"], strict=True))
        assert errors["delta:3-1"] < 3e-3
    assert set(report["filters"]) == {"ekf", "ukf"}


def test_measurements_can_be_chosen():
    options = "--measure", "p:7-8-2, v:7", "--measure", "qg:3", "--filter", "ekf", "--json"
    report = phasord("dynamics", *KUNDUR, *options).json()
    assert report["measurements"] == ["p:7-8-2", "v:7", "qg:3"]
    assert not report["observable"]
    assert report["angle_reference"] == "delta:1-1"


def test_a_collapse_is_reported_with_the_rest_of_the_study():
    result = phasord("dynamics", "3bus-type-a", "--load-factor", 20)
    assert result.status == 1
    assert "is stable" in result.stdout
    assert "The truth stopped after 0 s" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (["3bus"], "3bus-type-a"),
        ([KUNDUR[0]], "--machines"),
        (["3bus-full", "--model", "type-a"], "leave out"),
        ([*KUNDUR, "--zip", 1, 1, 0], "add up to 1"),
        ([*KUNDUR, "--measure", "v:77"], "no bus 77"),
        ([*KUNDUR, "--rate", 1e9], "samples"),
        ([*KUNDUR, "--sigma", "inf"], "finite"),
    ],
)
def test_bad_input_is_refused_with_its_cure(arguments, cure):
    result = phasord("dynamics", *arguments)
    assert result.status == 2
    assert cure in result.stderr


def test_measurements_may_be_placed_by_name():
    def errors(names):
        options = "--measure", names, "--filter", "ekf", "--json"
        return phasord("dynamics", DEMO_NETWORK, *KUNDUR[1:], *options).json()["filters"]["ekf"]["rms_error"]

    by_number = errors("V : 7, p:8 - 7 - 2, q:8, pg:3")
    assert errors("v:Westfield, p:Eastfield-Westfield-2, q:eastfield, pg:3-1") == by_number
    assert errors("v:7, p:7-8-2, q:8, pg:3") != by_number
