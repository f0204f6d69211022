"""`phasord validate` on the streams of an independent simulator, from recordings and from a history."""

import shutil

import pytest

from tests.support.command import phasord, replay
from tests.support.data import KUNDUR_SITE, KUNDUR_STREAMS

CONFIG = KUNDUR_SITE / "phasord.toml"


@pytest.mark.slow
def test_a_wrong_inertia_fails_and_the_plot_is_drawn(tmp_path):
    machines, plot = tmp_path / "machines.csv", tmp_path / "playback.svg"
    machines.write_text((KUNDUR_SITE / "machines.csv").read_text().replace("3,900.0,6.175", "3,900.0,7.4"))
    options = "--config", CONFIG, "--generator", "3-1", "--machines", machines, "--plot", plot
    result = phasord("validate", KUNDUR_SITE / "plants.c37", *options)
    assert result.status == 0, result.stderr
    print(result.stdout)
    assert "fails: the record contradicts its H" in result.stdout
    assert result.stdout.count("it needs the field voltage mapped") == 4
    assert "predicted, given data" in plot.read_text()


@pytest.mark.slow
def test_the_history_gives_what_the_recordings_give(tmp_path):
    site = shutil.copytree(KUNDUR_SITE, tmp_path / "site")
    replay(KUNDUR_STREAMS, CONFIG, ["alarms"], ["--history", tmp_path / "history"])
    common = "validate", "--config", site / "phasord.toml", "--generator", "1-1", "--json"
    (direct,) = phasord(*common, *KUNDUR_STREAMS).json()["generators"]
    (stored,) = phasord(*common, "--history", tmp_path / "history").json()["generators"]
    assert stored["verdict"] == direct["verdict"] == "not testable"
    assert stored["constants"]["h"]["estimate"] == pytest.approx(
        direct["constants"]["h"]["estimate"], rel=0.01
    )
    unknown = phasord(*common, "--history", tmp_path / "history", "--incident", "none")
    assert (unknown.status, "has no incident 'none'" in unknown.stderr) == (2, True)


def test_a_quiet_stretch_is_not_testable():
    arguments = KUNDUR_SITE / "plants.c37", "--config", CONFIG, "--to", "+1.9s", "--json"
    found = phasord("validate", *arguments).json()["generators"]
    assert [(each["verdict"], each["constants"]) for each in found] == [("not testable", {})] * 4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((), "give either recordings"),
        ((KUNDUR_STREAMS[0], "--incident", "a"), "give either recordings"),
        ((KUNDUR_STREAMS[0], "--generator", "7-1"), "bus 7 has no generator"),
        (("--incident", "a"), "no [history] table"),
    ],
)
def test_bad_input_is_named(arguments, words):
    result = phasord("validate", "--config", CONFIG, *arguments)
    assert (result.status, words in result.stderr) == (2, True), result.stderr
