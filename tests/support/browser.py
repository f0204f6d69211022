"""Headless Chromium, kept from every host but loopback."""

import re
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.data import tool

_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
DESKTOP = {"width": 1440, "height": 900}
TONES = {"good": "rgb(76, 195, 138)", "warning": "rgb(255, 178, 36)", "critical": "rgb(255, 99, 105)"}


@contextmanager
def chromium():
    expect.set_options(timeout=90_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium"), args=_QUIET)
        try:
            yield browser
        finally:
            browser.close()


def open_page(browser, **options):
    """Its `errors` and `requested` list its console's complaints and the URLs it asked for."""
    page = browser.new_page(viewport=DESKTOP, **options)
    page.set_default_timeout(90_000)
    page.errors, page.requested = [], []
    page.on("console", lambda message: page.errors.append(message.text))
    page.on("pageerror", lambda error: page.errors.append(error.stack))
    page.on("request", lambda request: page.requested.append(request.url))
    return page


@contextmanager
def browser_page():
    with chromium() as browser:
        yield open_page(browser)


def expect_to_change(locator):
    """From one number to another."""
    expect(locator).to_contain_text(".")
    expect(locator).not_to_have_text(locator.text_content())
    expect(locator).to_contain_text(".")


def assert_well_made(page, url):
    """No complaint, no outside request, and nothing shown that was meant for a program."""
    assert page.errors == []
    assert [requested for requested in page.requested if not requested.startswith(url)] == []
    assert not re.search(r"undefined|NaN|null|\[object|`", page.locator("body").inner_text())


def plotted(page, plot):
    """What a plot has drawn: `low`, `high`, the `points` of a line, and `span_s`. Nothing while it is empty."""
    return page.evaluate(
        """(id) => {
          const { data, scales } = document.getElementById(id)?.chart ?? { data: [[]], scales: { x: {} } };
          const values = data.slice(1).flat().filter((value) => value != null);
          return values.length && {
            low: Math.min(...values), high: Math.max(...values), points: values.length / (data.length - 1),
            span_s: scales.x.max - scales.x.min,
          };
        }""",
        f"plot-{plot}",
    )
