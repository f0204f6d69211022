"""Debian's Prometheus, with the configuration and the dashboards of deploy/."""

import json
import re
import shutil
import time
import urllib.parse
import urllib.request

from tests.support.data import ROOT, tool
from tests.support.live import Process, free_port

DEPLOY = ROOT / "deploy"


class Prometheus(Process):
    """Only the target's port and the intervals differ from the shipped configuration."""

    def __init__(self, folder, target_port):
        self.address, self.instance = f"127.0.0.1:{free_port()}", f"127.0.0.1:{target_port}"
        shipped = (DEPLOY / "prometheus/prometheus.yml").read_text()
        config = folder / "prometheus.yml"
        config.write_text(shipped.replace("127.0.0.1:9712", self.instance).replace(": 5s", ": 1s"))
        shutil.copy(DEPLOY / "prometheus/rules.yml", folder)
        options = [f"--config.file={config}", f"--storage.tsdb.path={folder / 'tsdb'}"]
        super().__init__(
            [tool("prometheus"), *options, f"--web.listen-address={self.address}"], folder / "prometheus.log"
        )
        self.wait_for_log("ready to receive", 60)
        self._started_s = int(time.time())

    def ask(self, path, **parameters):
        url = f"http://{self.address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as response:
            return json.load(response)["data"]

    def series(self, query):
        """The labels of each series that has had a number since the start. Variables are as Grafana fills them."""
        query = query.replace("$instance", self.instance).replace("$__rate_interval", "20s")
        query = re.sub(r'=~"\$\w+"', '=~".*"', query)
        found = self.ask("query_range", query=query, start=self._started_s, end=time.time(), step=1)["result"]
        return [one["metric"] for one in found if any(value != "NaN" for _, value in one["values"])]


def dashboards(of_history=False):
    """Those that read Prometheus, or those that read the history."""
    return {
        path.stem: json.loads(path.read_text())
        for path in sorted(DEPLOY.glob("grafana/dashboards/*.json"))
        if path.stem.startswith("history") == of_history
    }


def dashboard_queries():
    """Each query of each panel and variable, with the labels that its series must have."""
    queries = {}
    for board in dashboards().values():
        for target in (target for panel in board["panels"] for target in panel["targets"]):
            queries[target["expr"]] = set(re.findall(r"\{\{(\w+)\}\}", target["legendFormat"]))
        for variable in board["templating"]["list"]:
            if variable["type"] == "query":
                selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
                queries[selector] = {label}
    return queries
