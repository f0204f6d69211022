import re
import subprocess

import pytest

from deploy.monitoring.files import generated_files
from deploy.monitoring.rule_cases import rule_tests
from deploy.monitoring.rules import ALERTS
from tests.support.data import tool
from tests.support.prometheus import DEPLOY, dashboards


def promtool(*arguments):
    result = subprocess.run(
        [tool("promtool"), *arguments], cwd=DEPLOY / "prometheus", capture_output=True, text=True, timeout=120
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_committed_rules_and_dashboards_are_current():
    files = generated_files()
    stale = [path.name for path, text in files.items() if not path.exists() or path.read_text() != text]
    assert not stale, "run `python -m deploy.monitoring`"
    assert set(DEPLOY.glob("grafana/dashboards/*")) <= files.keys()


def test_promtool_accepts_the_configuration_and_its_rules():
    promtool("check", "config", "--lint-fatal", "prometheus.yml")


def test_the_job_that_users_copy_brings_a_scrape_interval_that_the_rules_can_work_with():
    job = (DEPLOY / "prometheus/prometheus.yml").read_text().partition("- job_name: phasord")[2]
    ranges_min = re.findall(r"\[(\d+)m\]", (DEPLOY / "prometheus/rules.yml").read_text())
    assert 4 * int(re.search(r"(?m)^    scrape_interval: (\d+)s", job)[1]) <= 60 * min(map(int, ranges_min))


@pytest.mark.slow
def test_every_alert_is_shown_to_fire():
    checks = [check for case in rule_tests()["tests"] for check in case["alert_rule_test"]]
    assert {check["alertname"] for check in checks if check["exp_alerts"]} == {alert.name for alert in ALERTS}
    promtool("test", "rules", "rules.test.yml")


def test_each_dashboard_declares_its_variables_and_fills_its_rows():
    for name, board in dashboards().items():
        declared = {variable["name"] for variable in board["templating"]["list"]}
        used = {"datasource"}
        widths = {}
        for panel in board["panels"]:
            widths[panel["gridPos"]["y"]] = widths.get(panel["gridPos"]["y"], 0) + panel["gridPos"]["w"]
            used.update(*(re.findall(r"\$([a-z]+)", target["expr"]) for target in panel["targets"]))
        assert used == declared, name
        assert set(widths.values()) == {24}, name


def test_compose_mounts_folders_that_exist_where_grafana_looks_for_them():
    mounts = dict(re.findall(r"\./([\w/]+):([\w/]+):ro", (DEPLOY / "compose.yaml").read_text()))
    assert mounts
    assert all((DEPLOY / folder).is_dir() for folder in mounts)
    provider = (DEPLOY / "grafana/provisioning/dashboards/phasord.yml").read_text()
    assert f"path: {mounts['grafana/dashboards']}\n" in provider
