"""The demo of a hunting governor, until it has enough ambient data for its modes: about seven minutes."""

import re

import pytest
from playwright.sync_api import expect

from tests.deploy.test_watching_the_demo import assert_all_return_data, queries_of, watched_demo
from tests.support.browser import assert_well_made, browser_page


@pytest.mark.long
def test_the_dashboard_and_the_page_show_the_source_and_then_the_mode(tmp_path):
    queries = queries_of("oscillation")
    with watched_demo(tmp_path, "--scenario", "oscillation") as prometheus, browser_page() as page:
        url = f"http://{prometheus.instance}/"
        page.goto(url)
        expect(page.locator("#alarms")).to_contain_text(re.compile("forced oscillation.*Dune Point"))
        assert_all_return_data(prometheus, {query: queries[query] for query in queries if "forced" in query})
        page.locator("nav").get_by_text("Dynamics").click()
        expect(page.locator("#forced")).to_contain_text("Dune Point")
        assert_well_made(page, url)
        assert_all_return_data(prometheus, {key: queries[key] for key in queries if "forced" not in key}, 900)
        expect(page.locator("#modes")).to_contain_text(re.compile(r"0\.\d\d Hz.*Damping.*against"))
        assert_well_made(page, url)
