"""The real demo, watched by a real browser and a real Prometheus."""

import re
import subprocess
import time
import urllib.request
import zipfile
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from deploy.monitoring.rules import ALERTS, RECORDS
from tests.support.browser import assert_well_made, browser_page, expect_to_change, plotted
from tests.support.data import tool
from tests.support.live import eventually, free_port, phasord_process
from tests.support.prometheus import Prometheus, dashboard_queries

# The default scenario has no conductor data and a sound model, so these series need another.
ONLY_IN = {
    "scada": "phasord_scada_|phasord_slow_fit",
    "untransposed": "phase_departure|voltage_unbalance",
    "heating": r"phasord_line_(temperature|ampacity|weather)",
    "hours of load": r"phasord_(calibration|instrument)_",  # see tests/daemon/test_calibration.py
    "oscillation": "phasord_mode_|phasord_forced_oscillation",  # see test_watching_oscillations.py
    "wrong-model": r"phasord_parameter_(score|correction)",
}


@contextmanager
def watched_demo(folder, *options):
    port = free_port()
    with (
        Prometheus(folder, port) as prometheus,
        phasord_process(folder / "demo.log", "demo", "--port", port, *options) as demo,
    ):
        demo.wait_for_log("Status page")
        try:
            yield prometheus
        finally:
            demo.stop()


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    with watched_demo(tmp_path_factory.mktemp("demo")) as prometheus:
        yield prometheus


def queries_of(scenario):
    """The dashboards' queries, the recorded series, and each series that an alert reads."""
    selector = r"\b(?:up|(?:\w+:)?phasord_[\w:]+)(?:\{[^}]*\})?"
    read = [found for alert in ALERTS for found in re.findall(selector, alert.expression)]
    queries = {query: set() for query in (*RECORDS, *read)} | dashboard_queries()
    return {
        query: labels
        for query, labels in queries.items()
        if scenario == next((name for name, series in ONLY_IN.items() if re.search(series, query)), "swing")
    }


def assert_all_return_data(prometheus, queries, timeout_s=240):
    assert queries
    deadline_s = time.monotonic() + timeout_s
    while queries := {
        query: labels
        for query, labels in queries.items()
        if not any(labels <= series.keys() for series in prometheus.series(query))
    }:
        assert time.monotonic() < deadline_s, "\n".join(["no data, or not the legend's labels:", *queries])
        time.sleep(1)


def test_the_status_page_follows_the_demo(prometheus):
    url = f"http://{prometheus.instance}/"
    with browser_page() as page:
        page.goto(url)
        expect(page.locator("#link")).to_have_text("live")
        expect_to_change(page.locator(".tile", has_text="Frequency").locator("b"))
        expect_to_change(page.locator("#plot-swing .legend"))
        page.locator("nav").get_by_text("Incidents").click()
        # A busy machine may spoil the first verdicts, but a fault comes each minute.
        told = re.compile(r"A fault at bus \d+ \(\w+\).* \(\w+ to \w+.*\) tripped.*reclosed")
        story = page.locator("a.incident", has_text=told).first
        expect(story).to_be_visible(timeout=300_000)
        expect(page.locator("#health")).to_contain_text("The grid is healthy now")
        story.click()
        expect(page.locator("#timeline")).to_contain_text(re.compile("Fault.*Branch trip.*Branch reclose"))
        assert eventually(lambda: plotted(page, "voltage"), 90)["low"] < 0.7
        assert eventually(lambda: plotted(page, "swing"), 90)["high"] > 2
        saved = {}
        for label in ("Report", "Phasors as COMTRADE"):
            with page.expect_download() as download:
                page.get_by_role("link", name=label, exact=True).click()
            saved[label] = download.value.path()
        assert "A fault at bus" in saved["Report"].read_text()
        assert [name[-4:] for name in zipfile.ZipFile(saved["Phasors as COMTRADE"]).namelist()] == [
            ".cfg",
            ".dat",
        ]
        page.get_by_text("Angle", exact=True).click()
        expect(page.locator("#map-legend")).to_contain_text("from the mean")

        page.get_by_role("searchbox").fill("Alder")
        page.get_by_role("searchbox").press("Enter")
        expect(page.locator("#lines tbody td:first-child")).to_have_text(
            ["5-6-1 Alder to Birch, circuit 1", "5-6-2 Alder to Birch, circuit 2"]
        )
        expect(page.locator("#lines")).to_contain_text(re.compile(r"\d+\.\d+ to \d+\.\d+"))
        for view, part in [
            ("Dynamics", "#generators td"),
            ("Security", "#outages td"),
            ("Equipment", "#transformers td"),
            ("Equipment", "#parameters >> text=parameters tested"),
            ("Data", "#sources >> text=streaming"),
        ]:
            page.locator("nav").get_by_text(view).click()
            expect(page.locator(part).first).to_be_visible()
            assert_well_made(page, url)


def test_every_dashboard_query_and_every_rule_has_data(prometheus):
    assert_all_return_data(prometheus, queries_of("swing"))
    rules = [rule for group in prometheus.ask("rules")["groups"] for rule in group["rules"]]
    assert len(rules) == len(RECORDS) + len(ALERTS)
    assert [rule["name"] for rule in rules if rule["health"] != "ok"] == []


def test_the_metrics_pass_promtool_and_keep_their_labels(prometheus):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{prometheus.instance}/metrics", timeout=30) as response:
        result = subprocess.run(
            [tool("promtool"), "check", "metrics"], input=response.read(), capture_output=True
        )
    assert result.returncode == 0, result.stderr.decode()
    assert [name for name in prometheus.ask("labels") if name.startswith("exported_")] == []


@pytest.mark.long
@pytest.mark.parametrize(
    ("scenario", "alarm", "view", "panel", "shown"),
    [
        ("heating", "conductor temperature", "Equipment", "lines", "Conductor"),
        ("wrong-model", "parameter error", "Equipment", "parameters", "identified"),
        ("untransposed", "", "Equipment", "lines", "7-8-1"),
        ("scada", "bad data", "Data", "scada", "where the other meters give"),
    ],
)
def test_the_other_queries_have_data_in_their_scenario(tmp_path, scenario, alarm, view, panel, shown):
    with watched_demo(tmp_path, "--scenario", scenario) as prometheus:
        assert_all_return_data(prometheus, queries_of(scenario))
        with browser_page() as page:
            page.goto(f"http://{prometheus.instance}/")
            expect(page.locator("#alarms")).to_contain_text(alarm)
            page.locator("nav").get_by_text(view).click()
            expect(page.locator(f"#{panel}")).to_contain_text(shown)
            assert page.errors == []
