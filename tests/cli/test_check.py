import shutil

import pytest

from phasord.simulator._scenario import CONFIG_FOLDER
from tests.support.command import phasord
from tests.support.data import KUNDUR_SITE


@pytest.fixture
def site(tmp_path):
    shutil.copytree(KUNDUR_SITE, tmp_path, dirs_exist_ok=True)
    return tmp_path / "phasord.toml"


def replace(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_check_says_what_is_on_what_is_off_and_why(site):
    replace(site, 'machines = "machines.csv"\n', "")
    report = phasord("check", site, "--json").json()
    assert (report["buses"], report["pmus"], report["analytics"]["state"]["on"]) == (10, 7, True)
    assert (
        report["analytics"]["generators"]["on"],
        "machines" in report["analytics"]["generators"]["summary"],
    ) == (False, True)
    assert "lines is on" in phasord("check", site).stdout


@pytest.mark.parametrize(
    ("kind", "subject", "warning"),
    [
        ("voltage_limit", "bus:8", None),
        ("voltage_limit", "bus:1*", None),
        ("overload", "branch:8-7-2", None),
        ("contingency", "branch:7-8-1+7-8-2", None),
        ("frequency", "system", None),
        ("voltage_limit", "bus:88", "88"),
        ("voltage_limit", "bus:x*", "matches nothing"),
        ("overload", "bus:8", "are like 'branch:"),
        ("source_down", "source:wets", "did you mean 'west'"),
    ],
)
def test_an_alarm_rule_that_matches_nothing_is_warned_of(site, kind, subject, warning):
    site.write_text(f'{site.read_text()}\n[alarms.{kind}.subjects."{subject}"]\nseverity = "info"\n')
    warnings = phasord("check", site, "--json").json()["warnings"]
    assert [warning in text for text in warnings] == [True] * bool(warning), warnings


def test_the_example_configuration_is_valid_with_every_commented_key_in_use(tmp_path):
    shutil.copytree(CONFIG_FOLDER, tmp_path, dirs_exist_ok=True)
    assert phasord("check", tmp_path / "phasord.toml", "--json").json()["analytics"]["generators"]["on"]
    (tmp_path / "phasord.toml").write_text(
        (CONFIG_FOLDER / "phasord.toml").read_text().replace("\n#: ", "\n")
    )
    assert phasord("check", tmp_path / "phasord.toml", "--json").json()["outputs"] == 1


@pytest.mark.parametrize("command", ["check", "run"])
def test_the_faults_of_every_file_are_reported_at_once(site, command):
    replace(site, "idcode = 60001", 'idcode = "west"')
    replace(site, "tcp://127.0.0.1:4714", "http://host")
    site.write_text(
        site.read_text()
        + '[align]\nwiat_ms = 5\n[genrators]\n[alarms.frequncy]\n[state]\nenabled = "perhaps"\n'
    )
    replace(site.parent / "channels.csv", "9,V,voltage,9", "9,V,voltage,99")
    replace(site.parent / "machines.csv", "2,900.0,6.5", "2,900.0,-6.5")
    result = phasord(command, site)
    assert (result.status, result.stdout, "Traceback" in result.stderr) == (2, "", False)
    for part in (
        "phasord.toml, source[2].idcode: should be a valid integer",
        "phasord.toml, source[3].url",
        "align.wiat_ms: unknown key; did you mean 'wait_ms'",
        "genrators: unknown key; did you mean 'generators'",
        "alarms.frequncy",
        "state.enabled",
        "channels.csv, line 48: the network has no bus 99",
        "machines.csv, line 3, h",
    ):
        assert part in result.stderr


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("[grid]", "[grid", "line 1"),
        ("kundur.m", "gone.m", "gone.m: cannot be read: No such file"),
        ("machines.csv", "gone.csv", "gone.csv"),
        ('"west"', '"east"', "more than one source is named 'east'"),
        ("[grid]", '[http]\nlisten = "9712"\n[grid]', "HOST:PORT"),
        ("[grid]", '[redis]\nurl = "http://:secret@host"\n[grid]', "starts with one of redis://"),
        ("[grid]", "[grid]\nalso_zero_injection = [11]", "no bus 11"),
        ("[grid]", '[alarms.overload.subjects."7-8-1"]\n[grid]', "branch:"),
    ],
)
def test_a_wrong_configuration_exits_2_with_its_cause(site, old, new, reason):
    replace(site, old, new)
    result = phasord("check", site)
    assert (result.status, reason in result.stderr, "secret" in result.stderr) == (2, True, False), (
        result.stderr
    )


def test_a_configuration_saved_on_windows_is_read(site):
    site.write_bytes(site.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert phasord("check", site, "--json").json()["sources"] == 4
