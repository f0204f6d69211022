"""Output streams on real sockets, and as other programs read them."""

import asyncio
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from datetime import datetime

import numpy as np
import pytest
import uvloop

from phasord.protocol import Command, Decoder, Framer, Stat
from tests.support.data import ROOT, case_path
from tests.support.devices import Authority, free_udp_port, reading, unshared, until
from tests.support.frames import SOC, Device
from tests.support.live import (
    ANY_PORT,
    Daemon,
    RedisServer,
    eventually,
    free_port,
    only,
    served,
    steady_simulation,
)
from tests.support.outputs import PlainClient, Sets, WatchedOutputs, command, site_with
from tests.support.peers import pypmu_reads, tshark_decodes


@pytest.mark.slow
def test_118_pmus_go_on_to_a_plain_client_tshark_synchrophasor_and_a_second_phasord(tmp_path):
    simulation, port = steady_simulation(case_path("case118"), stream_count=6, rate=30), free_port()
    with RedisServer(tmp_path) as server, served(simulation) as devices, ThreadPoolExecutor() as threads:
        common = f"{ANY_PORT}{only('state')}[align]\nwait_ms = 2000\n{server.settings}"
        output = f'[[output]]\nurl = "tcp-listen://127.0.0.1:{port}"\nidcode = 900\n'
        config = simulation.write_site(tmp_path / "first", devices.urls, common + output)
        # Left to find the file's error, each daemon would find it from the set at which it joined.
        grid = "[grid]\nmodel_error = { r = 0, x = 0, b = 0, tap = 0 }\n"
        config.write_text(config.read_text().replace("[grid]\n", grid))
        (other := tmp_path / "first/second.toml").write_text(
            f'state_dir = "second"\n{grid}network = "network.m"\nchannels = "channels.csv"\n'
            f'[[source]]\nname = "first"\nurl = "tcp://127.0.0.1:{port}"\nidcode = 900\n{common}prefix = "second"\n'
        )
        with Daemon(config) as first, Daemon(other) as second:
            plain = threads.submit(PlainClient(port, 900).read_all)
            peer = threads.submit(pypmu_reads, port, 900, 3)
            eventually(lambda: first.metric("phasord_output_clients") == 3)
            eventually(lambda: first.metric("phasord_source_connected") == 6)
            devices.play(3).result(30)
            eventually(lambda: len(server.messages("state")) == 90)
            assert (first.stop(), second.stop()) == (0, 0)
            assert "Traceback" not in first.log() + second.log()
        states, seconds = server.messages("state"), server.messages("state", "second")
    frames, decoder = plain.result(), Decoder()
    configuration, *data = map(decoder.decode, frames)
    assert len(configuration.configuration.pmus) == 118
    times_s = [datetime.fromisoformat(state["time"]).timestamp() for state in states]
    np.testing.assert_allclose(
        [frame.stamp.time_ns(10**6) / 1e9 for frame in data], times_s, rtol=0, atol=1e-5
    )
    assert {block.stat for frame in data for block in frame.pmus} == {0}
    assert tshark_decodes(frames[:6], tmp_path).count('Station: "BUS 118') == 5
    by_fracsec = {round(frame.stamp.time_ns(10**6) / 1e9, 4): frame for frame in data}
    for read in peer.result():
        ours = by_fracsec[round(read["time"], 4)]
        magnitudes = [pmu["phasors"][0][0] for pmu in read["measurements"]]
        assert magnitudes == pytest.approx([abs(block.phasors[0]) for block in ours.pmus])
    assert len(seconds) >= 60
    expected = states[-len(seconds) :]
    assert [state["time"] for state in seconds] == [state["time"] for state in expected]
    # An estimator takes its weights from its first set, and the second daemon joins a set or two later.
    difference = np.abs(voltages_pu(seconds) - voltages_pu(expected))
    assert np.max(difference / np.array([state["sigma_pu"] for state in expected])) < 0.1


def voltages_pu(states):
    return np.array([state["vm_pu"] * np.exp(1j * np.radians(state["va_deg"])) for state in states])


class Bench(WatchedOutputs):
    """Outputs with one source, whose sets come when the test says."""

    def __init__(self, folder):
        super().__init__(folder)
        self.index = 0

    async def serve(self, *outputs):
        self.site = site_with({"a": 7}, output=[{"idcode": 900} | output for output in outputs])
        await self.apply(self.site)
        self.change(Device())

    def change(self, device):
        self.device, self._sets = device, Sets(self.site, a=device.configuration)

    def step(self, count=1):
        for _ in range(count):
            self.on_set(*self._sets.make(self.index, [self.device.data(self.index)]))
            self.index += 1

    async def run(self):
        while True:
            self.step()
            await asyncio.sleep(0.02)

    async def aclose(self):
        await self.close()


def on_bench(story):
    """Run a test on the daemon's own event loop."""

    def test(tmp_path):
        async def play():
            async with aclosing(Bench(tmp_path)) as bench, asyncio.timeout(60):
                await story(bench, tmp_path)

        uvloop.run(play())

    return test


async def client(port, *commands):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"".join(command(900, code) for code in commands))
    await asyncio.sleep(0.1)
    framer, decoder, frames = Framer(), Decoder(), []

    async def read(count):
        while len(frames) < count:
            data = await reader.read(65536)
            assert data
            frames.extend(map(decoder.decode, framer.feed(data)))
        return [frames.pop(0) for _ in range(count)]

    return read, writer


@on_bench
async def test_every_transport_of_an_output_feeds_the_matching_source(bench, folder):
    tls, ports = (
        Authority(folder).settings,
        [free_port(), free_udp_port(), free_port(), *(free_udp_port() for _ in "ab")],
    )
    group = {"interface": "lo"}
    pairs = [
        (f"tcp-listen://127.0.0.1:{ports[0]}", f"tcp://127.0.0.1:{ports[0]}", {"tls": tls}),
        (f"udp-listen://[::1]:{ports[1]}", f"udp://[::1]:{ports[1]}", {}),
        (f"tcp://127.0.0.1:{ports[2]}", f"tcp-listen://127.0.0.1:{ports[2]}", {"tls": tls}),
        (f"udp://127.0.0.1:{ports[3]}", f"udp-listen://127.0.0.1:{ports[3]}", {}),
        (f"udp://239.255.37.118:{ports[4]}", f"udp-listen://239.255.37.118:{ports[4]}", group),
    ]
    await bench.serve(
        *({"url": url, "configuration_every_s": 0.5, "multicast_hops": 0} | keys for url, _, keys in pairs)
    )
    running = asyncio.create_task(bench.run())
    async with reading() as reader:
        for _, url, keys in pairs:
            await reader.add(url, url, 900, **keys)
        for name in reader.inlets:
            assert min(await reader.volts(name)) > 999
    running.cancel()


def test_broadcast_ipv6_multicast_and_a_dual_stack_port_work_in_a_network_of_their_own():
    command = [*unshared("--net"), sys.executable, "-m", "tests.support.private_network"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=240, check=False)
    assert result.stdout.split() == ["broadcast", "multicast", "dual-stack"], result.stderr


@on_bench
async def test_a_client_is_served_from_before_the_first_set_through_a_reload_and_a_new_layout(bench, folder):
    await bench.serve(output := {"url": f"tcp-listen://127.0.0.1:{(port := free_port())}"})
    read, writer = await client(port, Command.SEND_HEADER, Command.SEND_CFG2, Command.DATA_ON)
    bench.step()
    header, configuration, data = await read(3)
    assert (header.text[:7], configuration.configuration, data.idcode) == (
        "phasord",
        bench.device.configuration,
        900,
    )
    await bench.serve(output | {"max_clients": 3})
    bench.step()
    assert abs((await read(1))[0].pmus[0].phasors[0]) == pytest.approx(1001)
    bench.change(Device(names=("VA", "VB")))
    bench.step(60)
    configuration, *data = await read(61)
    assert configuration.configuration == bench.device.configuration
    assert [data[0].pmus[0].stat, data[-1].pmus[0].stat] == [Stat.CONFIGURATION_CHANGE, 0]
    writer.write(command(900, Command.DATA_OFF) + command(901, Command.DATA_ON))
    await asyncio.sleep(0.1)
    bench.step()
    writer.write(command(900, Command.SEND_CFG3))
    assert (await read(1))[0].type.name == "CFG3"


@on_bench
async def test_a_reload_costs_a_stream_of_reduced_rate_no_frame(bench, folder):
    output = {"url": f"tcp-listen://127.0.0.1:{free_port()}", "rate": 10}
    for _ in range(2):
        await bench.serve(output)
        bench.step(50)
    assert bench.metric("phasord_output_frames_total") == 20 - 5  # five are still in the filter


@on_bench
async def test_synchrophasor_reads_converted_formats(bench, folder):
    formats = {"phasor_format": "float-rectangular", "frequency_format": "integer"}
    await bench.serve({"url": f"tcp-listen://127.0.0.1:{(port := free_port())}", **formats})
    running = asyncio.create_task(bench.run())
    [read] = await asyncio.to_thread(pypmu_reads, port, 900, 1)
    running.cancel()
    [pmu] = read["measurements"]
    assert [*pmu["phasors"][0], pmu["frequency"]] == pytest.approx(
        [1000 + round((read["time"] - SOC) * 50), 0.5, 60]
    )


@on_bench
async def test_a_slow_client_is_dropped_and_the_others_miss_nothing(bench, folder):
    await bench.serve({"url": f"tcp-listen://127.0.0.1:{(port := free_port())}"})
    bench.change(Device(names=("V",) * 500))
    read, _writer = await client(port, Command.SEND_CFG2, Command.DATA_ON)
    with socket.socket() as slow:
        slow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        slow.connect(("127.0.0.1", port))
        slow.sendall(command(900, Command.DATA_ON))
        await asyncio.sleep(0.1)
        for index in range(300):
            bench.step()
            assert abs((await read(1 if index else 2))[-1].pmus[0].phasors[0]) == pytest.approx(1000 + index)
    assert (
        bench.metric("phasord_output_clients_dropped_total", "slow")
        == bench.metric("phasord_output_clients")
        == 1
    )


@on_bench
async def test_clients_are_bounded_by_address_number_and_requests(bench, folder):
    await bench.serve(
        {"url": f"tcp-listen://127.0.0.1:{(port := free_port())}", "allow": "127.0.0.1", "max_clients": 1}
    )
    bench.step()
    stranger, _own = await asyncio.open_connection("127.0.0.1", port, local_addr=("127.0.0.2", 0))
    _, writer = await client(port)
    late, _other = await asyncio.open_connection("127.0.0.1", port)
    assert await stranger.read() == await late.read() == b""
    for _ in range(100):
        if not writer.is_closing():
            writer.write(b"".join(command(900, code) for code in (3, 4, 5, 6)))
            await asyncio.sleep(0.005)
    await until(lambda: bench.metric("phasord_output_clients") == 0)
    for cause in ("not_allowed", "too_many", "flooding"):
        assert bench.metric("phasord_output_clients_dropped_total", cause) == 1


@on_bench
async def test_a_reload_that_cannot_open_a_port_changes_nothing(bench, folder):
    await bench.serve({"url": f"tcp-listen://127.0.0.1:{(port := free_port())}"})
    read, _writer = await client(port, Command.SEND_CFG2, Command.DATA_ON)
    spare = free_port()
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(OSError, match="already in use"):
        urls = [f"tcp-listen://127.0.0.1:{each}" for each in (spare, taken.getsockname()[1])]
        await bench.serve(*({"url": url} for url in urls))
    socket.create_server(("127.0.0.1", spare)).close()
    bench.step()
    assert len(await read(2)) == 2


@on_bench
async def test_an_output_that_cannot_be_served_stops_no_other(bench, folder):
    urls = [f"tcp-listen://127.0.0.1:{free_port()}" for _ in range(2)]
    await bench.serve({"url": urls[0], "rate": 30}, {"url": urls[1]})
    bench.step(3)
    assert [bench.metric("phasord_output_up", url) for url in urls] == [0, 1]
    assert [bench.metric("phasord_output_frames_total", url) for url in urls] == [0, 3]
