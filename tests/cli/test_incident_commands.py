import re
import shutil

import comtrade
import numpy as np
import pytest

from phasord.cli._incidents import IncidentOptions
from phasord.cli._recording_options import RecordingOptions
from phasord.daemon._incidents import store as store_module
from phasord.daemon._incidents.store import IncidentStore, IncidentWriter
from tests.support.command import phasord
from tests.support.data import ROOT

CASE = ROOT / "tests/data/incidents/trip-with-breaker-bits"


@pytest.fixture(scope="module")
def record():
    [found] = IncidentOptions(CASE / "phasord.toml").replayed([CASE / "s.c37"], RecordingOptions()).values()
    return found


def keep(folder, *records):
    writer = IncidentWriter(IncidentStore(folder))
    for each in records:
        writer.keep("incidents", each)
    writer.close()
    return writer


def changed(record, **fields):
    return {**record, "incident": {**record["incident"], **fields}}


def test_the_list_has_each_incident_once_and_passes_over_a_damaged_file(tmp_path, record):
    earlier = changed(record, id="0123456789ab", since="2020-01-01T00:00:00.000000Z")
    keep(tmp_path, changed(record, state="open"), earlier, record)
    (tmp_path / "incidents/20210101T000000Z-abc.jsonl").write_text('{"version": 2}')
    result = phasord("incidents", "--state-dir", tmp_path, "--json")
    assert [(x["id"], x["state"]) for x in result.json()["incidents"]] == [
        ("0123456789ab", "closed"),
        (record["incident"]["id"], "closed"),
    ]
    assert "newer phasord" in result.stderr
    table = phasord("incidents", "--state-dir", tmp_path, "--to", "2021-01-01").stdout
    assert "0123456789ab" in table and record["incident"]["id"] not in table and "7-8-2 tripped" in table


def test_the_oldest_go_when_the_folder_is_full_and_a_failure_is_told(tmp_path, record, monkeypatch):
    monkeypatch.setattr(store_module, "_MOST_BYTES", 1)
    keep(tmp_path, changed(record, id="0123456789ab", since="2020-01-01T00:00:00.000000Z"), record)
    assert [x["id"] for x in IncidentStore(tmp_path).messages()] == [record["incident"]["id"]]
    (tmp_path / "file").touch()
    assert "cannot be kept" in keep(tmp_path / "file", record).failure


@pytest.mark.slow
def test_a_report_keeps_text_as_text_and_has_its_phasors_beside_it(tmp_path, record):
    keep(tmp_path, changed(record, summary="<script>alert(1)</script>"))
    out = tmp_path / "reports/trip.html"
    options = "--state-dir", tmp_path, "--config", CASE / "phasord.toml", "--out", out
    assert phasord("report", record["incident"]["id"][:5], *options).status == 0
    html = out.read_text()
    assert "<script" not in html and "Reported by a breaker" in html and html.count("data:image/png") == 2
    read = comtrade.load(str(out.with_suffix(".cfg")))
    tripped = next(x for x in record["phasors"]["channels"] if x["subject"] == "branch:7-8-2")
    amperes = np.array(read.analog[read.analog_channel_ids.index(tripped["channel"][8:].replace("/", ":"))])
    assert amperes[0] == pytest.approx(190, rel=0.2) and amperes[-1] < 1


@pytest.mark.slow
def test_both_commands_work_on_a_recording_without_a_configuration(tmp_path):
    recording = shutil.copy(CASE.with_name("island") / "s.c37", tmp_path)
    [incident_id] = re.findall(r"\b[0-9a-f]{12}\b", phasord("incidents", recording).stdout)
    assert phasord("report", incident_id, recording, "--out", tmp_path / "split.pdf").status == 0
    assert (tmp_path / "split.pdf").read_bytes().startswith(b"%PDF") and (tmp_path / "split.dat").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("ffff", "--out", "a.html"), "there is no incident 'ffff'"),
        (("last", "--out", "a.docx"), ".html or .pdf"),
    ],
)
def test_what_cannot_be_reported_is_refused(tmp_path, record, arguments, words):
    keep(tmp_path, record)
    result = phasord("report", *arguments, "--state-dir", tmp_path)
    assert result.status == 2 and words in result.stderr
