"""The console in Chromium, on real daemons. One browser serves all, and one daemon most."""

import re
import signal
from types import SimpleNamespace

import orjson
import pytest
from playwright.sync_api import expect

from phasord.daemon._analytics import ANALYTICS
from phasord.grid import meter_buses, read_network
from phasord.simulator import Setup, Simulation, SteadyPlant
from phasord.simulator._plant import switch_branch
from tests.support.browser import TONES, assert_well_made, chromium, open_page, plotted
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
    write_config,
)

pytestmark = pytest.mark.slow

TOKEN = "0123456789abcdef"
PATIENCE_S = 90
HOT_LINE, SWITCHED_LINE, DARK_LINE = "8-9-1", "1-2-1", "110-112-1"
GRID_SETTINGS = f"""
[history]
[alarms.voltage_limit]
low = 0.98
hold_off_s = 0
[alarms.conductor_temperature]
high = -50
[lines.branch."{SWITCHED_LINE}"]
[lines.branch."{DARK_LINE}"]
[lines.branch."{HOT_LINE}"]
reference_r_ohm = 2.9
reference_temperature_c = 40
conductor = "Drake"
"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """IEEE 118 in two streams. Many of its buses are under a limit, and bus 49 has twelve branches."""
    path = case_path("case118")
    network = read_network(path)
    plant = SteadyPlant(network, solve_every_s=5)
    setup = Setup(path, plant, meter_buses(network, accuracy_class=0, breakers=True))
    simulation = Simulation(setup, rate=5, stream_count=2)
    topics = only("state", "events", "lines", "security", "modes", "calibration")
    topics = topics.replace("[lines]\n", "[lines]\nrefit_s = 1\n")
    with served(simulation) as devices:
        config = simulation.write_site(
            tmp_path_factory.mktemp("grid"), devices.urls, ANY_PORT + topics + GRID_SETTINGS
        )
        with Daemon(config) as daemon:
            devices.play(900)
            first_s = eventually(lambda: status_of(daemon)["time_s"], PATIENCE_S)
            eventually(lambda: status_of(daemon)["time_s"] > first_s + 6)  # enough to look back on
            yield SimpleNamespace(daemon=daemon, devices=devices, plant=plant)
            assert "Traceback" not in daemon.log()


@pytest.fixture
def page(browser, grid):
    page = open_page(browser)
    page.visit = lambda choices="": page.goto(f"{grid.daemon.url}/#{choices}")
    yield page
    assert_well_made(page, grid.daemon.url)
    page.close()


def status_of(daemon):
    return orjson.loads(daemon.get("/page/status"))


def amend(page, path, change):
    """Lets `change` edit the daemon's answers, for what it would take minutes to come to."""

    def answer(route):
        fields = route.fetch().json()
        route.fulfill(json=change(fields) or fields)

    page.route(f"**/page/{path}", answer)


def test_anything_is_found_by_name_and_a_search_says_when_it_finds_none_or_many(page):
    page.visit()
    expect(page.locator("#map-legend")).to_contain_text("generator")
    find, found = page.get_by_role("searchbox"), page.locator("#found")
    find.fill("Atlantis")
    expect(found).to_have_text("No bus, branch, generator or PMU matches “Atlantis”.")
    find.fill("54-49")
    expect(found).to_contain_text("2 match")
    expect(found.locator("a small")).to_have_text(["Branch 49-54-1", "Branch 49-54-2"])
    find.fill("pmu")
    expect(found).to_contain_text("118 match, of which these are the first 12")
    for text, title in [("generator 10", "Generator 10-1"), ("pmu 117", "PMU 117"), ("philo", "Bus 49")]:
        find.fill(text)
        find.press("Enter")
        expect(page.locator(".heading")).to_contain_text(title)
    assert page.url.endswith("#view=card&subject=bus:49")
    expect(page.locator("#branches tbody tr")).to_have_count(12)
    expect(page.locator("#values")).to_contain_text(re.compile(r"Voltage1\.0\d+.*Rests ona PMU at this bus"))
    expect(page.locator("#pmus")).to_contain_text("good")
    page.visit("view=card&subject=bus:<b>")
    expect(page.locator("#above")).to_contain_text("“bus:<b>” is not in the network file")


def test_long_lists_say_what_they_leave_out_and_the_map_rings_every_alarm(page, grid):
    page.visit("view=data")
    expect(page.locator("#pmus")).to_contain_text("1 to 50 of 118")
    for shown in ("51 to 100 of 118", "101 to 118 of 118"):
        page.locator("#pmus").get_by_text("Next").click()
        expect(page.locator("#pmus")).to_contain_text(shown)
    expect(page.locator("#pmus tbody tr")).to_have_count(18)
    expect(page.locator("#analytics code").first).to_be_visible()

    low = eventually(lambda: len(status_of(grid.daemon)["alarmed"].get("voltage_limit", ())))
    assert low > 40
    page.visit()
    expect(page.locator("#map-legend")).to_contain_text(re.compile(r"alarms at [4-9]\d places"))
    expect(page.locator("#health .verdict")).to_contain_text("The grid needs attention")
    expect(page.locator(".alarm .command").first).to_have_text(
        re.compile(r"phasord alarms --acknowledge \w{12}")
    )
    expect(page.get_by_role("button", name="Acknowledge")).to_have_count(0)


def test_the_map_answers_to_keys_and_no_text_needs_a_pointer(page):
    page.visit()
    canvas = page.locator("#map canvas")
    page.get_by_text("Rests on").click()
    expect(page.locator("#map-legend")).to_contain_text("118 own PMU")
    assert page.url.endswith("colouring=footing")
    for key in ("+", "ArrowRight"):
        before = canvas.evaluate("(canvas) => canvas.toDataURL()")
        canvas.press(key)
        eventually(lambda before=before: canvas.evaluate("(canvas) => canvas.toDataURL()") != before)
    for key in "nnnp":
        canvas.press(key)
    expect(page.locator("#tooltip")).to_contain_text("Bus 2 ")
    canvas.press("Enter")
    expect(page.locator(".heading")).to_contain_text("Bus 2")
    page.visit("view=equipment")
    expect(page.locator("#lines tbody tr").first).to_be_visible()
    assert page.locator("body [title], body title").count() == 0


def test_what_is_wrong_is_never_green_or_grey(page):
    page.visit("view=equipment")
    hot = page.locator("#lines tr", has=page.get_by_text(HOT_LINE, exact=True))
    expect(hot.locator(".badge")).to_have_text("overheated")
    expect(hot.locator(".badge")).to_have_css("color", TONES["warning"])

    def in_emergency(status):
        if (security := status["messages"].get("security")) and security["contingencies"]:
            violation = {"kind": "voltage", "subject": "bus:9", "value": 1.06002, "limit": 1.06}
            security.update(operating_state="emergency", violation_count=1, violations=[violation])
            security["contingencies"][0].update(status="solved", violation_count=1, violations=[violation])

    amend(page, "status", in_emergency)
    page.visit("view=security")
    expect(page.locator("#security .badge").first).to_have_css("color", TONES["critical"])
    expect(page.locator("#security")).to_contain_text("1.06002 against 1.06000")
    expect(page.locator("#outages .badge").first).to_have_text("insecure")
    expect(page.locator("#outages .badge").first).to_have_css("color", TONES["warning"])
    page.visit()
    expect(page.locator(".tile", has_text="emergency").locator("b")).to_have_css("color", TONES["critical"])
    page.unroute_all(behavior="ignoreErrors")


def test_every_view_fits_a_phone_with_the_alarms_above_the_map(page):
    views = {
        "": "#alarms .alarm",
        "view=incidents": "#incidents",
        "view=alarms": "#cleared",
        "view=dynamics": "#modes",
        "view=security": "#outages td",
        "view=equipment": "#lines td",
        "view=data": "#sources td",
        "view=card&subject=bus:49": "#channels td",
    }
    overflowing = """() => [...document.querySelectorAll("td, .body, .tile, .alarm, header")]
        .filter((one) => one.getBoundingClientRect().right > innerWidth || one.scrollWidth > one.clientWidth + 1)
        .map((one) => one.outerHTML.slice(0, 200))"""
    for choices, part in views.items():
        page.visit(choices)
        expect(page.locator(part).first).to_be_visible()
        for width in (390, 320):
            page.set_viewport_size({"width": width, "height": 700})
            eventually(lambda width=width: page.evaluate("document.documentElement.scrollWidth") == width)
            assert page.evaluate(overflowing) == []
            if not choices:
                assert (
                    page.locator("#alarms").bounding_box()["y"] < page.locator("#network").bounding_box()["y"]
                )


def test_plots_open_filled_and_zoom_from_weeks_to_frames(page, grid):
    """Nobody has asked for this flow before, so it comes from the history."""
    now_s = status_of(grid.daemon)["time_s"]
    page.visit(f"view=card&subject=branch:{HOT_LINE}&span=4&to={now_s}")
    flow = eventually(lambda: plotted(page, f"flow-branch:{HOT_LINE}"), PATIENCE_S)
    assert -470 < flow["low"] < -410
    expect(page.locator("#shown-span")).to_contain_text("The past")

    page.visit()
    expect(page.locator("#plot-voltage .legend")).to_contain_text("lowest")
    voltage = eventually(lambda: plotted(page, "voltage"))
    assert (voltage["low"], voltage["high"]) == pytest.approx((0.943, 1.05), abs=0.01)
    assert voltage["points"] > 10
    page.get_by_text("4 weeks").click()
    eventually(lambda: (plotted(page, "voltage") or {}).get("span_s") == pytest.approx(28 * 86400))
    page.locator("#spans").get_by_text("10 s").click()
    eventually(lambda: (plotted(page, "voltage") or {}).get("span_s") == pytest.approx(10))
    area = page.locator("#plot-voltage .u-over")
    area.scroll_into_view_if_needed()
    width = area.bounding_box()["width"]
    area.drag_to(
        area, source_position={"x": 0.7 * width, "y": 50}, target_position={"x": 0.8 * width, "y": 50}
    )
    page.wait_for_url(re.compile("to="))
    page.reload()
    frames = eventually(lambda: plotted(page, "voltage"))
    assert frames["span_s"] == pytest.approx(1, abs=0.1)
    assert 3 <= frames["points"] <= 6

    page.get_by_text("From and to").click()
    expect(page.get_by_label("From, UTC")).not_to_be_empty()
    page.get_by_label("From, UTC").fill("2020-01-05T03:00")
    page.get_by_label("To", exact=True).fill("2020-01-05T04:00")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#shown-span")).to_contain_text("2020-01-05 03:00:00 to 2020-01-05 04:00:00")
    expect(page.locator("#plot-voltage h2")).to_contain_text("nothing is held of this time")


def test_modes_sources_visits_and_footing_are_shown_with_their_age(page, grid):
    """Those results take many minutes to come, so their messages are made up, of the declared fields."""
    time = status_of(grid.daemon)["messages"]["state"]["time"]
    shape = [{"pmu": 10, "amplitude": 1, "angle_deg": 0}, {"pmu": 89, "amplitude": 0.7, "angle_deg": 175}]
    damping = {"value": 4.2, "low": 3.1, "high": 5.3}
    mode = {
        "subject": "mode:north",
        "name": "north",
        "frequency_hz": 0.62,
        "damping_percent": damping,
        "shape": shape,
    }
    forced = {
        "frequency_hz": 0.35,
        "since": time,
        "amplitude_mw": 12,
        "is_large": True,
        "source": "generator:10-1",
    }
    visit = {
        "pmu": 49,
        "channel": "V",
        "reason": "drifting",
        "error_percent": 0.9,
        "message": "<i>V</i> drifts",
    }
    messages = {
        "modes": {"status": "ok", "window_s": 1200, "modes": [mode], "forced": [forced]},
        "calibration": {"status": "ok", "window_s": 7200, "channels": [], "visits": [visit]},
    }
    declared = {kind.topic: kind.message_fields for kind in ANALYTICS}
    assert all(message.keys() <= declared[topic].keys() for topic, message in messages.items())
    assert {f"modes.{key}" for key in mode} | {f"forced.{key}" for key in forced} <= declared["modes"].keys()
    amend(page, "message?topic=modes", lambda _: messages["modes"] | {"time": time})
    amend(
        page,
        "message?topic=calibration",
        lambda _: messages["calibration"] | {"time": "2020-01-05T12:00:00.0Z"},
    )
    amend(
        page,
        "status",
        lambda status: status["messages"]["state"].update(basis=["scada"] * 100 + ["pmu"] * 18),
    )

    page.visit("view=dynamics")
    figure = page.locator("#modes figure")
    expect(figure).to_contain_text(re.compile(r"north, 0.62 HzDamping 4.2 \(3.1 to 5.3\).*against"))
    expect(page.locator("#modes .age")).to_have_text(re.compile(r"\d+ s ago"))
    expect(page.locator("#modes .body")).to_have_css("opacity", "1")
    expect(page.locator("#plot-damping")).to_be_visible()
    page.locator("#forced").get_by_role("link").click()
    expect(page.locator(".heading")).to_contain_text("Generator 10-1")
    page.visit("view=equipment")
    expect(page.locator("#visits")).to_contain_text("<i>V</i> drifts")
    expect(page.locator("#visits .age")).to_have_text(re.compile(r"stale: \d+ days ago"))
    expect(page.locator("#visits .body")).to_have_css("opacity", "0.45")
    page.visit("colouring=footing")
    expect(page.locator("#map-legend")).to_contain_text("18 own PMU100 SCADA")
    page.unroute_all(behavior="ignoreErrors")


def test_a_line_is_shown_as_it_is_now_and_not_as_at_its_last_fit(page, grid):
    def row(name):
        return page.locator("#lines tr", has=page.get_by_text(name, exact=True))

    def switch(closed):
        grid.devices.call(grid.plant._changes.append, switch_branch(0, SWITCHED_LINE, closed))

    def fitted_while_open(lines):
        for shown in lines["shown"]:
            if shown["message"]["branch"] == SWITCHED_LINE:
                shown["message"].update(status="switched out", reason="a breaker is open")

    page.visit("view=equipment")
    expect(row(SWITCHED_LINE)).to_contain_text(re.compile(r"\d+ s ago"))
    switch(closed=False)
    expect(row(SWITCHED_LINE)).to_contain_text("open now")
    amend(page, "lines?*", fitted_while_open)  # as it stays for a minute, with the default `refit_s`
    switch(closed=True)
    expect(row(SWITCHED_LINE)).to_contain_text("closed again")
    page.unroute_all(behavior="ignoreErrors")

    expect(row(DARK_LINE).locator("td").first).to_have_css("opacity", "1")
    grid.devices.call(grid.devices.server.devices[1].close)
    expect(row(DARK_LINE)).to_contain_text("no data now", timeout=20_000)
    expect(row(DARK_LINE).locator("td").nth(1)).to_have_css("opacity", "0.45")
    expect(row(SWITCHED_LINE)).not_to_contain_text("no data now")
    expect(page.locator("#health")).to_contain_text("1 source is down")


def test_a_site_without_a_grid_from_its_first_alarm_to_a_restart(browser, tmp_path):
    pmu = Pmu(7, station="<script>")
    with background_loop() as run:
        ports = run(pmu.listen()).result(10), free_port()
        sources = [
            ("north", f"tcp://127.0.0.1:{ports[0]}", 7),
            ("<b>south</b>", f"tcp://127.0.0.1:{ports[1]}", 8),
        ]
        config = write_config(tmp_path, only("events", "state"), sources=sources)
        (tmp_path / "token").write_text(f"{TOKEN}\n")
        http = f'[http]\nlisten = "127.0.0.1:{free_port()}"\ntoken_file = "token"\n'
        config.write_text(f"nominal_volts = 100\n{config.read_text().replace(ANY_PORT, http)}")
        page = open_page(browser)
        with Daemon(config) as daemon:
            response = page.goto(daemon.url)
            assert "default-src 'none'; script-src 'self';" in response.headers["content-security-policy"]
            assert not any(f":{port}" in daemon.get("/page/status") for port in ports)
            assert "redis://" not in daemon.get("/page/status")
            names_stay_text_and_voltages_are_found(page)
            an_alarm_gives_its_present_value(page, pmu)
            alarms_are_acknowledged_and_shelved(page, daemon)
            the_title_follows_while_hidden(page, pmu)
            old_data_is_dimmed(page, pmu)
            assert_well_made(page, daemon.url)
            page.get_by_role("link", name="7", exact=True).click()
            expect(page.locator(".heading")).to_have_text("<script>PMU 7")
            daemon.signal(signal.SIGKILL)
            expect(page.locator("#health")).to_contain_text("The daemon does not answer")
            expect(page).to_have_title("(daemon lost) phasord")
            for part in ("#clock", "#summary", "#alarms", "#pmus"):
                expect(page.locator(part)).to_have_css("opacity", "0.45")
        pmu.is_stalled = False
        with Daemon(config):
            expect(page.locator("#link")).to_have_text("live")
            expect(page.locator(".heading")).to_have_text("<script>PMU 7")
            expect(page.locator("#channels")).to_contain_text("100.00 V 1.000 pu")
        page.close()


def names_stay_text_and_voltages_are_found(page):
    expect(page.locator("#plot-voltage .legend")).to_have_text("<script> V1: 1.000")
    expect(page.locator(".alarm.raised.critical")).to_contain_text("Source <b>south</b> is down")
    expect(page.locator("#health")).to_contain_text(
        "healthy now, as far as it can be seen. 1 source is down."
    )
    expect(page.locator("#summary")).to_contain_text("1 alarm standing")
    expect(page.locator("#network")).to_be_hidden()
    page.get_by_role("searchbox").fill("scri")
    page.locator("#found a").click()
    expect(page.locator("#channels tbody")).to_contain_text("7/V1100.00 V 1.000 pu")
    expect(page.locator("#plot-voltage .legend")).to_have_text("V1: 1.000")
    assert page.locator("body script").count() == 0
    page.get_by_role("link", name="Overview").click()


def an_alarm_gives_its_present_value(page, pmu):
    sag = page.locator(".alarm.raised", has_text="Voltage sag")
    pmu.volts = 89.9999
    expect(sag).to_contain_text("Voltage sag on 7/V1 (<script>): 0.899999 pu, under 0.9")
    pmu.volts = 70.0
    expect(sag).to_contain_text(re.compile(r"0\.7 pu, under 0\.9When raised: .* 0\.899999 pu"))
    expect(page.locator("#health")).to_contain_text(re.compile(r"needs attention.* 0\.7 pu"))
    pmu.volts = 100.0
    expect(page.locator(".alarm.cleared", has_text="Voltage sag")).to_be_visible()


def alarms_are_acknowledged_and_shelved(page, daemon):
    dialog, down = page.locator("dialog"), page.locator(".alarm:not(.cleared)", has_text="source down")
    down.get_by_role("button", name="Acknowledge").click()
    dialog.get_by_label("Comment").fill("<i>called</i> the station")
    dialog.get_by_label("Your name").fill("night shift")
    dialog.get_by_label("Token").fill(TOKEN.upper())
    dialog.get_by_role("button", name="Acknowledge").click()
    expect(dialog).to_contain_text("Nothing was changed: the token is wrong.")
    assert status_of(daemon)["alarms"]["groups"][0]["head"]["state"] == "raised"
    assert ["403" in error for error in page.errors] == [True]
    page.errors.clear()
    dialog.get_by_label("Token").fill(TOKEN)
    dialog.get_by_role("button", name="Acknowledge").click()
    expect(down).to_contain_text(re.compile("acknowledged by night shift.*<i>called</i> the station"))

    down.get_by_role("button", name="Shelve").click()
    dialog.get_by_label("Reason").fill("works on the link")
    dialog.get_by_role("button", name="Shelve").click()
    shelf = page.locator(".alarm:not(.cleared)", has_text="are shelved until")
    expect(shelf).to_contain_text(re.compile("works on the link.*1 shelved alarm"))
    expect(page).to_have_title("phasord")
    shelf.get_by_role("button", name="End the shelf").click()
    dialog.get_by_role("button", name="End the shelf").click()
    expect(shelf).to_have_count(0)
    expect(page).to_have_title("(1) phasord")


def the_title_follows_while_hidden(page, pmu):
    """A headless browser hides no tab, so the page is only told that it is hidden."""
    hide = """(value) => {
      Object.defineProperty(document, "hidden", { value, configurable: true });
      document.dispatchEvent(new Event("visibilitychange"));
    }"""
    page.evaluate(hide, True)
    pmu.volts = 120.0
    expect(page).to_have_title("(2) phasord")
    assert "swell" not in page.locator("#alarms").inner_text()
    pmu.volts = 100.0
    page.evaluate(hide, False)


def old_data_is_dimmed(page, pmu):
    page.get_by_role("link", name="Data", exact=True).click()
    expect(page.locator("#pmus tbody")).to_contain_text("7 <script>north60.000")
    pmu.is_stalled = True
    expect(page.locator("#health")).to_contain_text("The grid cannot be seen: no data has come since")
    expect(page.locator("#pmus .badge")).to_have_text("no data")
    for part in ("#clock", "#pmus"):
        expect(page.locator(part)).to_have_css("opacity", "0.45")
