"""The console on 2,000 buses: how soon it is usable, and what ten open pages add to the frame path.

python -m benchmarks.console [--seconds S]

The frame path is timed as in `realtime`, in alternating stretches with and without the pages. Ten browsers would
take the daemon's cores, so one Chromium opens each view, and a light client then repeats the requests that it made.
"""

import argparse
import http.client
import re
import tempfile
import time
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from benchmarks._harness import case, case_path, duration, print_table
from benchmarks._wire import RATE, Sender, forked, shared_times
from benchmarks.realtime import subscribe
from phasord.grid import meter_buses
from phasord.simulator import Setup, Simulation, SteadyPlant
from tests.support.browser import chromium, open_page, plotted
from tests.support.live import ANY_PORT, Daemon, RedisServer, eventually

CASE, STREAMS, DISTINCT_S = "case_ACTIVSg2000", 6, 1.0
MOST_BROWSING_S, STRETCH_S, REFRESH_S = 300.0, 4.0, 1.0
VIEWS = [
    *[""] * 4,
    *(f"view={name}" for name in ("dynamics", "equipment", "data")),
    *(f"view=card&subject=bus:{number}" for number in (1001, 5015, 7130)),
]
POLLED = re.compile(r"/page/(status|recent|card|lines|pmus|sources)\b")


def browse(url: str) -> tuple[list[float], list[list[str]]]:
    """How long the first page and a later one took, and the requests of one refresh of each view."""
    usable_s, refreshes = [], []
    with chromium() as browser:
        for _ in range(2):
            page, began_s = open_page(browser), time.monotonic()
            page.goto(url)
            page.locator("#map-legend").get_by_text("generator").wait_for()
            eventually(lambda page=page: plotted(page, "voltage"))
            page.get_by_role("searchbox").fill("5015")
            page.locator("#found a").first.wait_for()
            usable_s.append(time.monotonic() - began_s)
            assert page.errors == []
            page.goto("about:blank")
        for view in dict.fromkeys(VIEWS):
            page.goto(f"{url}/#{view}")
            page.requested.clear()
            while sum(each.endswith("/page/status") for each in page.requested) < 2:
                page.wait_for_timeout(50)
            paths = [each.removeprefix(url) for each in page.requested if POLLED.search(each)]
            refresh = {re.sub(r"&start=.*", "", path): path for path in paths}
            refreshes += [list(refresh.values())] * VIEWS.count(view)
    return usable_s, refreshes


def watch(url: str, refreshes: list[list[str]]) -> None:
    """For one stretch. Each page has a connection of its own, and they refresh in turn."""
    connections = [http.client.HTTPConnection(urlsplit(url).netloc, timeout=30) for _ in refreshes]
    began_s, pause_s = time.monotonic(), REFRESH_S / len(refreshes)
    for turn in range(round(STRETCH_S / pause_s)):
        connection, start_s = connections[turn % len(refreshes)], time.time() - 120
        for path in refreshes[turn % len(refreshes)]:
            connection.request("GET", re.sub(r"start=[\d.]+", f"start={start_s:.1f}", path))
            response = connection.getresponse()
            assert response.read() and response.status == 200
        time.sleep(max(0.0, began_s + (turn + 1) * pause_s - time.monotonic()))
    for connection in connections:
        connection.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=32)
    rounds = max(1, int(parser.parse_args().seconds / (2 * STRETCH_S)))
    network = case(CASE)
    setup = Setup(case_path(CASE), SteadyPlant(network), meter_buses(network))
    simulation = Simulation(setup, stream_count=STREAMS)
    sets = [[frame or b"" for frame in tick.frames] for tick in simulation.ticks(DISTINCT_S)]
    streams = [(stream.idcode, stream.configuration) for stream in simulation.streams]
    sender = Sender(streams, sets, MOST_BROWSING_S + 4 * rounds * STRETCH_S)
    arrived_s = shared_times(len(sender.sent_s))
    stretches: dict[bool, list[slice]] = {False: [], True: []}
    with tempfile.TemporaryDirectory() as folder, RedisServer(Path(folder)) as server:
        config = simulation.write_site(Path(folder), sender.urls, ANY_PORT + server.settings)
        with (
            forked(lambda: subscribe(server.port, sender, arrived_s, [0])),
            forked(sender.run) as sending,
            Daemon(config) as daemon,
        ):
            eventually(lambda: np.isfinite(arrived_s).sum() > 3 * RATE, 60)
            usable_s, refreshes = browse(daemon.url)
            for is_watched in [True, False] * rounds:
                first = sender.index(time.time())
                watch(daemon.url, refreshes) if is_watched else time.sleep(STRETCH_S)
                stretches[is_watched].append(slice(first, sender.index(time.time())))
            time.sleep(0.5)  # for the last sets to arrive
            sending.kill()
            assert daemon.stop() == 0
    delays_s = np.asarray(arrived_s) - np.asarray(sender.sent_s)
    alone_s, watched_s = (
        np.nanpercentile(np.concatenate([delays_s[each] for each in parts]), [50, 99])
        for parts in stretches.values()
    )
    title = f"The console at {len(network.buses):,} buses, until its map, plots and search work"
    print_table(title, ["The first page", "A later one"], [list(map(duration, usable_s))])
    rows = [
        [name, duration(alone), duration(watched), f"{watched / alone:.3f}"]
        for name, alone, watched in zip(("Median", "99th percentile"), alone_s, watched_s, strict=True)
    ]
    print_table("From a set's last byte to its state in Redis", ["", "No page", "Ten pages", "Ratio"], rows)


if __name__ == "__main__":
    main()
