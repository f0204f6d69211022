import signal
import time
import urllib.error
from dataclasses import replace

import orjson
import pytest
from playwright.sync_api import expect

from phasord.daemon._alarms.engine import Alarm
from phasord.daemon._web.alarm_groups import ClearedAlarms, standing_groups
from tests.support.browser import browser_page
from tests.support.data import case_path
from tests.support.devices import Pmu
from tests.support.live import (
    ANY_PORT,
    Daemon,
    background_loop,
    eventually,
    free_port,
    only,
    served,
    steady_simulation,
    write_config,
)


def alarm(number, severity="warning", cause=None, state="raised"):
    time = f"2026-01-05T12:00:00.{number:06d}Z"
    return Alarm(
        time, str(number), "voltage_sag", f"bus:{number}", state, severity, time, "", 1, 1, cause, {}, ""
    )


def test_a_site_without_a_grid_shows_names_as_text_and_says_when_it_is_not_current(tmp_path):
    pmu = Pmu(7, station="<script>")
    with background_loop() as run:
        ports = run(pmu.listen()).result(10), free_port()
        sources = [
            ("north", f"tcp://127.0.0.1:{ports[0]}", 7),
            ("<b>south</b>", f"tcp://127.0.0.1:{ports[1]}", 8),
        ]
        config = write_config(tmp_path, only("events", "state"), sources=sources)
        config.write_text(f"nominal_volts = 100\n{config.read_text()}")
        with Daemon(config) as daemon, browser_page() as page:
            response = page.goto(daemon.url)
            assert "default-src 'none'; script-src 'self';" in response.headers["content-security-policy"]
            expect(page.locator("#pmus td").first).to_have_text("<script>")
            expect(page.locator("#voltage .legend")).to_have_text("<script> V1: 1.000")
            expect(page.locator("#sources tbody tr").first).to_contain_text("<b>south</b>")
            expect(page.locator(".alarm.raised.critical")).to_contain_text("Source <b>south</b> is down")
            expect(page.locator("#analytics")).to_contain_text("it needs a [grid] table")
            expect(page.locator("#network")).to_be_hidden()
            assert page.locator("body script").count() == 0
            assert not any(f":{port}" in daemon.get("/page/status") for port in ports)
            assert "redis://" not in daemon.get("/page/status")

            assert "sag" not in page.locator("#alarms").inner_text()
            pmu.volts = 80.0
            expect(
                page.locator(".alarm.raised", has_text="Voltage sag on 7/V1 (<script>): 0.8 pu")
            ).to_be_visible()
            expect(page.locator("#voltage .legend")).to_have_text("<script> V1: 0.800")
            pmu.volts = 100.0
            expect(page.locator(".alarm.cleared", has_text="Voltage sag")).to_be_visible()

            expect(page.locator("#banner")).to_be_hidden()
            pmu.is_stalled = True
            expect(page.locator("#banner")).to_contain_text("No data since")
            assert page.errors == []
            assert daemon.stop() == 0
            expect(page.locator("#banner")).to_contain_text("does not answer")


def test_the_pages_data_stays_small_and_follows_a_reload(tmp_path):
    simulation = steady_simulation(case_path("case118"), rate=10)
    with served(simulation) as devices:
        config = simulation.write_site(tmp_path, devices.urls, ANY_PORT + only("state"))
        with Daemon(config) as daemon:

            def get(path):
                return orjson.loads(daemon.get(f"/page/{path}"))

            devices.play()
            eventually(lambda: "state" in get("status")["messages"])
            status, network = get("status"), get("network")
            assert network["bus"] == status["messages"]["state"]["bus"]
            assert (status["pmus"]["count"], len(status["pmus"]["shown"])) == (118, 50)

            time.sleep(0.3)
            assert get("trends")["points"] == [], "nothing is recorded before somebody looks"
            first = eventually(lambda: (answer := get("trends"))["points"] and answer)
            known = sorted(status["messages"]["state"]["vm_pu"])
            assert first["points"][0]["voltage"] == pytest.approx([known[0], known[59], known[-1]], abs=0.005)
            later = eventually(lambda: get(f"trends?after={first['cursor']}")["points"])
            assert later[0]["time_s"] > first["points"][-1]["time_s"]
            with pytest.raises(urllib.error.HTTPError, match="400"):
                get("lines?bus=north")

            write_config(tmp_path, only(), sources=[("north", devices.urls[0], simulation.streams[0].idcode)])
            daemon.signal(signal.SIGHUP)
            eventually(lambda: get("status")["network_version"] is None)
            assert get("network") is None
            eventually(lambda: get("trends")["legend"]["voltage"]["unit"] == "kV")
            assert "Traceback" not in daemon.log()


def test_standing_alarms_are_nested_under_their_cause_and_the_most_urgent_come_first():
    flood = [alarm(number, cause="1") for number in range(100, 5100)]
    alarms = [
        *flood,
        alarm(1),
        alarm(2, "critical", state="acknowledged"),
        alarm(3, "critical"),
        alarm(4, cause="gone"),
    ]
    listed = standing_groups(alarms)
    assert [(group["head"].id, group["member_count"]) for group in listed["groups"]] == [
        ("3", 0),
        ("4", 0),
        ("1", 5000),
        ("2", 0),
    ]
    assert len(listed["groups"][2]["members"]) == 20
    assert listed["counts"] == {"critical": 2, "warning": 5002, "info": 0}


def test_a_cleared_flood_takes_one_place_among_the_recent():
    cleared = ClearedAlarms()
    for one in (
        *map(alarm, range(2, 100)),
        *(alarm(number, cause="1") for number in range(100, 600)),
        alarm(1),
    ):
        cleared.add(one)
        cleared.add(replace(one, state="cleared"))
    groups = cleared.groups()
    assert [(group["head"].id, group["member_count"]) for group in groups[:2]] == [("1", 500), ("99", 0)]
    assert len(groups) == 20
