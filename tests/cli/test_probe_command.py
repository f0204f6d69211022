import asyncio
import tomllib
from dataclasses import replace

import orjson
import pytest

from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._tools.probe import draft_channels
from phasord.protocol import Command, PhasorChannel
from tests.support.command import phasord
from tests.support.devices import RATE, Pmu, free_udp_port
from tests.support.frames import Device
from tests.support.live import background_loop, free_port, serving_bytes


@pytest.fixture
def pmu():
    async def call(function, *arguments, **options):
        result = function(*arguments, **options)
        return await result if asyncio.iscoroutine(result) else result

    with background_loop() as run:
        pmu = Pmu(7, 132_790.0, "Süd \x1b[31m")
        pmu.do = lambda *arguments, **options: run(call(*arguments, **options)).result(10)
        yield pmu
        pmu.do(pmu.close)


def fault(url, *options, idcode=7):
    result = phasord("probe", url, "--idcode", idcode, "--json", "--timeout", 1, *options)
    report = orjson.loads(result.stdout)
    assert (result.status, report["pmus"], report["message"] in result.stderr) == (1, None, True)
    return report["fault"], report["message"]


def test_the_report_has_values_timing_and_drafts_that_work(pmu, tmp_path):
    url = f"tcp://127.0.0.1:{pmu.do(pmu.listen)}"
    report = phasord(
        "probe", url, "--idcode", 7, "--duration", 0.5, "--json", "--channels", tmp_path / "c.csv"
    ).json()
    assert (report["fault"], report["missing"], report["clock"]["locked"]) == (None, 0, True)
    assert report["rate_hz"] == pytest.approx(RATE)
    assert report["delay_ms"]["median"] > -5
    assert report["pmus"][0]["phasors"] == [
        {"name": "V1", "magnitude": pytest.approx(132_790), "angle_deg": 0}
    ]
    source = SourceSettings(**tomllib.loads(report["source"])["source"][0])
    assert (source.name, source.url, source.idcode) == ("süd-31m", url, 7)
    assert (tmp_path / "c.csv").read_text() == "pmu,channel,kind,bus,to_bus,phase\n7,V1,voltage,,,\n"
    assert phasord("probe", url, "--idcode", 7, "--channels", tmp_path / "c.csv").status == 2


def test_a_configuration_saved_over_tcp_reads_a_udp_stream_that_has_none(pmu, tmp_path):
    stored, port = tmp_path / "stored.c37", free_udp_port()
    options = "--idcode", 7, "--duration", 0.2
    shown = phasord("probe", f"127.0.0.1:{pmu.do(pmu.listen)}", *options, "--save-configuration", stored)
    assert (shown.status, "132790.0" in shown.stdout, "\x1b" in shown.stdout) == (0, True, False)
    pmu.do(pmu.push, port, configuration=False)
    url = f"udp-listen://127.0.0.1:{port}"
    assert fault(url)[0] == "configuration"
    assert fault(url, idcode=8) == ("idcode", "frames from 127.0.0.1 carry the IDCODE 7, not 8")
    assert phasord("probe", url, *options, "--configuration-file", stored, "--json").json()["frames"] > 0


def test_when_nothing_comes_it_says_whether_the_connection_the_idcode_or_the_data_is_at_fault(pmu):
    assert fault(f"tcp://127.0.0.1:{free_port()}") == ("connection", "cannot connect: Connection refused")
    assert fault(f"udp://127.0.0.1:{free_udp_port()}") == ("connection", "cannot connect: Connection refused")
    assert fault(f"udp-listen://127.0.0.1:{free_udp_port()}")[0] == "connection"
    url = f"tcp://127.0.0.1:{pmu.do(pmu.listen)}"
    assert fault(url, idcode=8)[0] == "idcode"
    pmu.ignores = lambda command: command == Command.DATA_ON
    assert fault(url)[0] == "data"
    with serving_bytes(b"220 this is not a PMU\r\n") as other:
        assert fault(other) == ("data", "23 bytes came that are no frames of C37.118, or are damaged")


def test_a_wrong_clock_and_flags_are_pointed_out():
    device = Device()
    with serving_bytes(device.cfg() + device.data(0) + device.data(2, stat=0x2000, quality=11)) as url:
        report = phasord("probe", url, "--idcode", 7, "--duration", 0.1, "--json").json()
    assert (report["missing"], report["clock"]["locked"], report["pmus"][0]["flags"]) == (
        1,
        False,
        ["sync_lost"],
    )
    assert "clocks is wrong" in report["notes"][0]


def test_a_wrong_url_is_bad_usage_and_its_password_is_not_shown():
    result = phasord("probe", "tcp://user:secret@127.0.0.1", "--idcode", 7)
    assert (result.status, "secret" in result.stdout + result.stderr) == (2, False)


def test_draft_rows_take_phases_from_names_or_a_cfg3_and_leave_out_other_sequences():
    named = Device(names=("Bay A VA", "Bay A VB", "Bay A VC", "Bay A V1")).configuration
    assert [row.phase for row in draft_channels(named)] == ["a", "b", "c", None]
    typed = tuple(PhasorChannel(f"I{code}", True, component=code) for code in (0, 1, 2, 5))
    rows = draft_channels(replace(named, pmus=(replace(named.pmus[0], phasors=typed),)))
    assert [(row.channel, row.kind, row.phase) for row in rows] == [
        ("I1", "current", None),
        ("I5", "current", "b"),
    ]
