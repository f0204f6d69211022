"""From a set's last byte to its state at a Redis subscriber, with default settings, beside a bare relay.

python -m benchmarks.realtime [--seconds S] [--size PMUS]... [--field] [--off ANALYTIC]...

After the timed seconds, one stream changes its configuration a few times, and then the daemon reloads with a new
alarm rule. With no `--size`, the largest grid also runs in the field: a wrong network file and ordinary instruments.
"""

import argparse
import os
import signal
import tempfile
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import redis

from benchmarks._harness import case, case_path, duration, print_table
from benchmarks._wire import (
    RATE,
    Sender,
    delays_s,
    forked,
    processor_s,
    relay,
    resident_mb,
    shared_times,
)
from phasord.grid import meter_buses
from phasord.simulator import FieldConditions, FieldSite, Setup, Simulation, SteadyPlant
from tests.support.live import ANY_PORT, Daemon, RedisServer, family

# PMUs: the case, and the streams that they come in.
SIZES = {
    118: ("case118", 6),
    1354: ("case1354pegase", 6),
    9241: ("case9241pegase", 30),
    1000: ("case1354pegase", 1000),
}
SETTLE_S = 3.0
CHANGES, CHANGE_EVERY_S = 5, 1.0
"""The last is the reload."""
SCRAPE_EVERY_S = 5.0
DISTINCT_S = 5.0
TIME_AT = slice(25, 52)


@dataclass
class Run:
    delays_s: Any
    holds_s: Any = None
    """The longest delay after each change of configuration."""
    message_bytes: int = 0
    ready_s: float = 0.0
    load: float = 0.0
    peak_mb: float = 0.0
    daemon_mb: float = 0.0
    samples_mb: list[float] = field(default_factory=list)


def make_simulation(pmus: int, is_field: bool = False) -> Simulation:
    name, streams = SIZES[pmus]
    network = case(name)
    channels = meter_buses(network, network.buses.number[:pmus].tolist())
    if is_field:
        site = FieldSite(network, FieldConditions(filter_sample_hz=0))
        plant = SteadyPlant(site.network, solve_every_s=DISTINCT_S)
        setup = Setup(case_path(name), plant, site.equip(channels), site=site)
    else:
        setup = Setup(case_path(name), SteadyPlant(network), channels)
    return Simulation(setup, stream_count=streams)


def subscribe(port: int, sender: Sender, arrived_s: Any, size: Any) -> None:
    subscriber = redis.Redis("127.0.0.1", port, protocol=2, socket_timeout=None).pubsub(
        ignore_subscribe_messages=True
    )
    subscriber.subscribe("phasord:state")
    for message in subscriber.listen():
        now_s, data = time.monotonic(), message["data"]
        arrived_s[sender.index(datetime.fromisoformat(data[TIME_AT].decode()).timestamp())], size[0] = (
            now_s,
            len(data),
        )


def reload_near_the_end(sender: Sender, config: Path, process_id: int) -> None:
    while np.isnan(sender.sent_s[-round(CHANGE_EVERY_S * RATE)]):
        time.sleep(0.1)
    with config.open("a") as file:
        file.write("[alarms.clock_error]\nhold_off_s = 2\n")
    os.kill(process_id, signal.SIGHUP)


def run_daemon(
    simulation: Simulation, sender: Sender, server: RedisServer, folder: Path, settings: str
) -> Run:
    arrived_s, size = shared_times(len(sender.sent_s)), shared_times(1)
    config = simulation.write_site(folder, sender.urls, ANY_PORT + server.settings + settings)
    with forked(lambda: subscribe(server.port, sender, arrived_s, size)), forked(sender.run) as sending:
        began_s = time.monotonic()
        with Daemon(config) as daemon:
            run, process_id = Run(None, ready_s=time.monotonic() - began_s), daemon.process.pid
            began_s, used_s = time.monotonic(), processor_s(process_id)
            with forked(lambda: reload_near_the_end(sender, config, process_id)):
                while sending.is_alive():
                    sending.join(SCRAPE_EVERY_S)
                    daemon.get("/metrics")
                    run.samples_mb.append(
                        sum(resident_mb(member, "RssAnon") for member in family(process_id))
                    )
            daemon.wait_for_log("reloaded")
            run.load = (processor_s(process_id) - used_s) / (time.monotonic() - began_s)
            run.daemon_mb = resident_mb(process_id, "VmHWM")
            run.peak_mb = sum(resident_mb(member, "VmHWM") for member in family(process_id))
            assert daemon.stop() == 0
            assert "Traceback" not in daemon.log(), daemon.log()
    run.delays_s, run.message_bytes = delays_s(sender, arrived_s, SETTLE_S), int(size[0])
    return run


def run_relay(sender: Sender, server: RedisServer, message_bytes: int) -> Run:
    arrived_s, padding = shared_times(len(sender.sent_s)), bytes(message_bytes - TIME_AT.stop)
    head = b"*3\r\n$7\r\nPUBLISH\r\n$13\r\nphasord:state\r\n$%d\r\n" % message_bytes + bytes(TIME_AT.start)

    def message(index: int, _chunks: list[bytes]) -> bytes:
        stamp = datetime.fromtimestamp(sender.start_s + index / RATE, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        return b"".join([head, stamp.encode(), padding, b"\r\n"])

    with (
        forked(lambda: subscribe(server.port, sender, arrived_s, [0])),
        forked(lambda: relay(sender, server.port, message)),
        forked(sender.run) as sending,
    ):
        sending.join()
    return Run(delays_s(sender, arrived_s, SETTLE_S))


def measure(pmus: int, is_field: bool, seconds: float, settings: str) -> tuple[Run, Run]:
    simulation = make_simulation(pmus, is_field)
    sets = [[frame or b"" for frame in tick.frames] for tick in simulation.ticks(DISTINCT_S)]
    streams = [(stream.idcode, stream.configuration) for stream in simulation.streams]
    with tempfile.TemporaryDirectory() as folder, RedisServer(Path(folder)) as server:
        *changes_s, _, end_s = SETTLE_S + seconds + CHANGE_EVERY_S * np.arange(CHANGES + 1)
        sender = Sender(streams, sets, end_s, changes_s)
        ours = run_daemon(simulation, sender, server, Path(folder), settings)
        ours.delays_s, changing_s = np.split(ours.delays_s, [-round(CHANGES * CHANGE_EVERY_S * RATE)])
        ours.holds_s = changing_s.reshape(CHANGES, -1).max(axis=1)  # NaN if a set was lost
        sender.close()
        sender = Sender(streams, sets, SETTLE_S + min(seconds, 10))
        floor = run_relay(sender, server, ours.message_bytes)
        sender.close()
    return ours, floor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--size", type=int, choices=SIZES, action="append")
    parser.add_argument("--field", action="store_true")
    parser.add_argument("--off", action="append", default=[], metavar="ANALYTIC")
    arguments = parser.parse_args()
    settings = "".join(f"[{topic}]\nenabled = false\n" for topic in arguments.off)
    sites = [(pmus, arguments.field) for pmus in arguments.size or SIZES]
    if not (arguments.size or arguments.field):
        sites.append((max(SIZES), True))
    latency, cost = [], []
    for pmus, is_field in sites:
        ours, floor = measure(pmus, is_field, arguments.seconds, settings)
        median_s, worst_s, floor_s = *np.nanpercentile(ours.delays_s, [50, 99]), np.nanmedian(floor.delays_s)
        name = f"{pmus:,} in {SIZES[pmus][1]:,}" + ", field" * is_field
        published = f"{np.isfinite(ours.delays_s).mean():.1%}"
        timing = (
            duration(median_s),
            f"{median_s * RATE:.2f}",
            duration(worst_s),
            duration(np.nanmax(ours.delays_s)),
            duration(floor_s),
            f"{median_s / floor_s:.1f}",
            f"{ours.holds_s[:-1].max() * RATE:.1f}",
            f"{ours.holds_s[-1] * RATE:.1f}",
        )
        latency.append([name, published, *timing])
        tenths = " ".join(
            f"{np.median(part):.0f}" for part in np.array_split(ours.samples_mb, 10) if len(part)
        )
        cost.append(
            [
                name,
                duration(ours.ready_s),
                f"{ours.load:.0%}",
                f"{ours.daemon_mb:.0f}",
                f"{ours.peak_mb:.0f}",
                tenths,
            ]
        )
    columns = [
        "PMUs in streams",
        "Published",
        "Median",
        "In periods",
        "99th percentile",
        "Longest",
        "Relay's median",
        "Ratio",
        "Longest at a stream's change, in periods",
        "At a reload",
    ]
    print_table(f"Latency at {RATE} frames/s, over {arguments.seconds:g} s", columns, latency)
    columns = [
        "PMUs in streams",
        "Ready after",
        "Of one core",
        "Daemon's peak, MB",
        "With its worker",
        "Their own data, in each tenth of the run",
    ]
    print_table("What the same runs cost", columns, cost)


if __name__ == "__main__":
    main()
