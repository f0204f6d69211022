"""The manual is current, its links lead somewhere, and its `sh` and `python` blocks run."""

import re
import sys
import tomllib
from pathlib import Path
from typing import get_args

import pytest

from deploy.monitoring.rules import ALERTS
from docs.generate import pages
from phasord.daemon._alarms.rules import KindName
from phasord.daemon._analytics import ANALYTICS
from phasord.daemon._settings.root import Settings
from tests.support.data import ROOT
from tests.support.manual import blocks, run_examples

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


def test_the_reference_is_what_the_code_declares():
    assert [path.name for path, text in pages().items() if path.read_text() != text] == [], "run `make docs`"


def test_every_link_leads_to_a_file_and_a_heading_and_every_page_is_linked():
    linked = set()
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = (page.parent / target).resolve() if target else page
            assert path.exists(), (page.name, target)
            assert not anchor or anchor in anchors(path), (page.name, anchor)
            linked.add(path)
    assert set(PAGES[1:]) <= linked


def test_the_guide_has_a_section_for_every_kind_of_alarm():
    explained = re.findall(r"(?m)^### `(\w+)`\n\n\w", (ROOT / "docs/alarm-guide.md").read_text())
    assert set(get_args(KindName)) - set(explained) == set()


def test_every_alert_leads_to_its_advice():
    for alert in ALERTS:
        page, anchor = alert.runbook.replace("{{ $labels.kind }}", "overload").split("#")
        assert anchor in anchors(ROOT / page), alert.name
        assert f"`{alert.name}`" in (ROOT / page).read_text()


def test_every_configuration_in_the_manual_is_valid():
    examples = [tomllib.loads(text) for page in PAGES for _, text in blocks(page, "toml")]
    assert len(examples) > 5
    for tables in examples:
        for analytic in ANALYTICS:
            analytic.settings_table.model_validate(tables.pop(analytic.topic, {}))
        if "grid" in tables:
            tables["grid"] = {"network": "grid.m", "channels": "channels.csv", **tables["grid"]}
        Settings.model_validate(tables)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if blocks(page, "sh", "python")], ids=lambda page: page.stem
)
def test_the_examples_run(tmp_path, page):
    status, printed = run_examples(page, tmp_path, Path(sys.executable).parent)
    assert (status, "Traceback" in printed) == (0, False), printed[-3000:]
