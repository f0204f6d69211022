"""The history in a running daemon: kills, a full or slow disk, reloads, `/history`, and the upload."""

import asyncio
import json
import os
import re
import signal
import subprocess
import threading
import time
import urllib.error
import urllib.parse
import urllib.request

import numpy as np
import pytest

from phasord.daemon._history import feed, keeper
from phasord.daemon._history.keeper import HistoryKeeper
from phasord.daemon._history.queries import read_answer
from phasord.daemon._history.reading import read_in_time
from phasord.daemon._loading import load_site
from phasord.daemon._metrics import render
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._settings.history import HistorySettings
from phasord.daemon._signals import SignalTable
from phasord.history import History
from phasord.history._writer import SpoolWriter
from tests.support.command import phasord
from tests.support.data import tool
from tests.support.devices import until
from tests.support.history import START_S, times_us, write_sets
from tests.support.live import (
    ANY_PORT,
    Daemon,
    RedisServer,
    eventually,
    free_port,
    only,
    phasord_process,
    served,
    steady_simulation,
)
from tests.support.prometheus import dashboards

TABLE = SignalTable("test", "wide", [f"bus:{number}" for number in range(1000)], ("a_pu", "b_pu"), True)


class Bench:
    """The daemon's history under a pipeline that has no source."""

    def __init__(self, folder):
        self.alarms, self.sets = [], 0
        self.pipeline = Pipeline(
            load_site(None).without_analytics(), lambda *_: None, self._on_alarm, topics=["lines"]
        )
        self.keeper = HistoryKeeper(self.pipeline, folder, print)

    def _on_alarm(self, alarm):
        self.alarms.append(alarm)
        self.keeper.on_alarm(alarm)

    def step(self):
        time_ns = START_S * 10**9 + self.sets * 10**8
        self.pipeline.signals.publish(TABLE, time_ns, np.full((2, 1000), self.sets))
        self.keeper.review(time_ns)
        self.pipeline.alarms.flush()
        self.sets += 1
        return self

    def values(self, outcome):
        page = b"".join(render(self.keeper.collect())).decode()
        return float(re.search(f'kind="values",outcome="{outcome}"}} (.*)', page)[1])


@pytest.fixture
def quick(monkeypatch):
    """With the upkeep in a thread, as a worker takes seconds to start."""

    async def in_a_thread(self, name, limit_s, function, *arguments):
        return await asyncio.to_thread(function, *arguments)

    monkeypatch.setattr(keeper.WorkerProcess, "run", in_a_thread)
    monkeypatch.setattr(keeper, "_WRITE_EVERY_S", 0.02)
    monkeypatch.setattr(keeper, "_RETRY_EVERY_S", 0.05)


async def test_a_full_disk_raises_an_alarm_and_the_history_resumes_once_there_is_room(
    tmp_path, small_disk, quick
):
    bench = Bench(tmp_path)
    await bench.keeper.apply(HistorySettings(folder=small_disk / "kept", signals=["bus:1/*", "bus:2?/*"]))
    await until(lambda: bench.step().values("written"))
    with (small_disk / "other").open("wb", buffering=0) as other:
        other.write(os.urandom(2**20))
    await until(lambda: bench.step().values("lost") and bench.alarms, 60)
    assert bench.alarms[0].kind == "storage" and "No space left" in bench.alarms[0].message
    (small_disk / "other").unlink()
    await until(lambda: bench.step().alarms[-1].state == "cleared")
    await until(lambda: bench.values("written") + bench.values("lost") == 2 * bench.sets)
    written = bench.values("written")
    await bench.keeper.close()
    read = History(small_disk / "kept").read("*").values
    assert list(read) == ["bus:1/a_pu", "bus:1/b_pu"] and len(read["bus:1/a_pu"]) >= written / 2
    assert read["bus:1/a_pu"][-1] == bench.sets - 1


async def test_a_disk_that_hangs_costs_counted_sets_and_neither_waiting_nor_memory(
    tmp_path, quick, monkeypatch
):
    is_working, write = threading.Event(), SpoolWriter._write
    monkeypatch.setattr(SpoolWriter, "_write", lambda *arguments: is_working.wait(60) and write(*arguments))
    monkeypatch.setattr(feed, "_MOST_QUEUED_BYTES", 100_000)
    bench = Bench(tmp_path)
    await bench.keeper.apply(HistorySettings())
    for _ in range(50):
        bench.step()
    assert "too slow" in bench.alarms[0].message and bench.values("lost") == 2000 * (50 - 13)
    is_working.set()
    await bench.keeper.close()
    history = History(tmp_path / "history")
    assert history.read("bus:5/a_pu").values["bus:5/a_pu"].tolist() == list(range(13))
    assert history.messages("alarms")[0]["id"] == bench.alarms[0].id


async def test_a_reload_changes_what_is_kept_and_loses_no_set(tmp_path, quick):
    bench = Bench(tmp_path)
    for settings in (HistorySettings(), HistorySettings(leave_out=["*/b_pu", "lines"])):
        await bench.keeper.apply(settings)
        bench.step().step().pipeline.publisher.publish("lines", START_S * 10**9, {"sets": bench.sets})
    await bench.keeper.apply(None)
    bench.step()
    history = History(tmp_path / "history")
    np.testing.assert_array_equal(
        list(history.read("bus:5/*").values.values()), [[0, 1, 2, 3], [0, 1, np.nan, np.nan]]
    )
    assert [message["sets"] for message in history.messages("lines")] == [2]
    assert not list(tmp_path.glob("history/spool/*"))


def test_check_says_how_many_days_the_caps_hold(tmp_path):
    simulation = steady_simulation()
    config = simulation.write_site(tmp_path, settings="[history]\nmax_gb = 10\n[recording]\n" + only("state"))
    report = phasord("check", config, "--json").json()
    [path] = simulation.record(tmp_path, 20)
    assert (
        phasord("replay", path, "--config", config, "--topic=alarms", "--history", tmp_path / "kept").status
        == 0
    )
    sizes = {
        "recording": path.stat().st_size,
        "history": sum(each.stat().st_size for each in tmp_path.glob("kept/signals/*/*/*")),
    }
    for name, size in sizes.items():
        assert report[name]["gb_per_day"] == pytest.approx(size / 20 * 86_400 / 1e9, rel=0.25), name
    assert (
        f"The history's 10 GB hold about {report['history']['days']:.2g} days"
        in phasord("check", config).stdout
    )


def test_a_query_that_runs_on_ends_itself(tmp_path):
    write_sets(tmp_path, times_us(0, 1, 10))
    slow = {"query": ['magnitude{subject=~"(((.*)*)*)*x"}'], "time": [str(START_S)]}
    handler, timer = signal.getsignal(signal.SIGALRM), signal.getitimer(signal.ITIMER_REAL)
    try:
        status, reason = read_in_time(0.2, read_answer, tmp_path, "query", slow)
    finally:
        signal.signal(signal.SIGALRM, handler)
        signal.setitimer(signal.ITIMER_REAL, *timer)
    assert (status, "took over 0.2 s" in reason) == (503, True)


@pytest.mark.slow
def test_kills_at_seeded_moments_lose_under_a_second_and_no_sealed_file(tmp_path):
    """Files are sealed every second, so that kills also fall on the worker's steps."""
    simulation, random, folder = (
        steady_simulation(rate=30),
        np.random.default_rng(0),
        tmp_path / "state/history",
    )
    with served(simulation) as devices, RedisServer(tmp_path) as redis:
        settings = f"{ANY_PORT}{only('state')}{redis.settings}[history]\nfile_s = 1\n"
        config, sealed, kept = simulation.write_site(tmp_path, devices.urls, settings), set(), 0
        devices.play(500)
        for _ in range(2):
            with Daemon(config) as daemon:
                eventually(lambda sealed=sealed: set(folder.glob("signals/*/*/*.parquet")) - sealed, 90)
                time.sleep(random.uniform(0.2, 1.5))
                sealed = set(folder.glob("signals/*/*/*.parquet"))
                daemon.kill()
            published = redis.messages("state")[kept:]
            traces, kept = History(folder).read("bus:8/vm_pu", published[0]["time"]), kept + len(published)
            count = min(len(traces.time_ns), len(published))
            assert count > len(published) - 30 and all(path.exists() for path in sealed)
            expected = [message["vm_pu"][message["bus"].index(8)] for message in published[:count]]
            np.testing.assert_allclose(traces.values["bus:8/vm_pu"][:count], expected, 0, 3e-6)
    assert not (folder / "damaged").exists()


def ask(url, route, **parameters):
    """By POST, as Grafana does."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        response = opener.open(f"{url}/api/v1/{route}", urllib.parse.urlencode(parameters).encode(), 120)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return json.load(response)


@pytest.mark.slow
def test_promtool_and_every_query_of_the_dashboards_read_the_demo(tmp_path):
    port = free_port()
    url, start_s = f"http://127.0.0.1:{port}/history", int(time.time())

    def found(query, step="1s"):
        query = re.sub(r'=~"\$\w+"', '=~".*"', query).replace("$__interval", step)
        answer = ask(url, "query_range", query=query, start=start_s, end=time.time() + 1, step=step)
        return answer.get("data", {}).get("result")

    def promtool(*arguments):
        done = subprocess.run(
            [tool("promtool"), "query", *map(str, arguments)], capture_output=True, text=True
        )
        return done.stdout + done.stderr

    with phasord_process(tmp_path / "demo.log", "demo", "--port", port) as demo:
        demo.wait_for_log("Status page")
        boards = dashboards(of_history=True).values()
        assert boards
        for board in boards:
            queries = [target["expr"] for panel in board["panels"] for target in panel["targets"]]
            for query in [*queries, *(each["expr"] for each in board["annotations"]["list"])]:
                series = eventually(lambda query=query: found(query), 120)
                assert all("name" in each["metric"] for each in series) or query not in queries, query
            for variable in board["templating"]["list"][1:]:
                selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
                assert ask(url, f"label/{label}/values", **{"match[]": selector})["data"], selector
        end_s = (
            int(found('vm_pu{bus="8"}')[0]["values"][-1][0]) - 1
        )  # on a busy machine the simulator falls behind
        instant = promtool("instant", f"--time={end_s}", url, 'vm_pu{bus="8"}')
        assert re.match(r'vm_pu\{bus="8", name="Eastfield", subject="bus:8"\} => [01]\.\d+', instant), instant
        fine = promtool(
            "range", f"--start={end_s - 2}", f"--end={end_s}", "--step=10ms", url, 'frequency_hz{pmu="7"}'
        )
        assert fine.count("@[") > 60, fine
        assert "Eastfield" in promtool("labels", url, "name") and "min_over_time" in promtool(
            "instant", url, "sum(vm_pu)"
        )
        assert demo.stop() == 0 and "Traceback" not in demo.log()
