"""More than one machine, played by processes on one."""

import asyncio
import signal
import time
from contextlib import ExitStack, contextmanager
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest
import redis

from phasord.daemon._cluster.codec import pack, unpack
from phasord.daemon._cluster.edge import Forwarder
from phasord.daemon._redis.client import Server, stay_connected
from phasord.daemon._redis.keys import Keys
from phasord.daemon._redis.sink import RedisSink
from phasord.daemon._settings.redis import RedisSettings
from phasord.daemon._tasks import cancel
from phasord.grid import Channel, PointKind, read_network
from phasord.simulator._scenario import DEMO_NETWORK
from tests.support.command import phasord
from tests.support.live import (
    ANY_PORT,
    START_TIMEOUT_S,
    Daemon,
    RedisServer,
    background_loop,
    eventually,
    free_port,
    only,
    phasord_process,
    served,
    standing_alarms,
    steady_simulation,
    stream_messages,
    write_config,
)
from tests.support.manual import manuals_acl

PATIENT = "[align]\nwait_ms = 1500\n"  # a dozen processes share two cores


@contextmanager
def one_server(folder):
    with RedisServer(folder) as server:
        yield server.url, server.client


@contextmanager
def three_node_cluster(folder):
    with ExitStack() as stack:
        buses = [free_port() for _ in range(3)]
        nodes = [
            stack.enter_context(RedisServer(folder, "--cluster-enabled", "yes", "--cluster-port", bus))
            for bus in buses
        ]
        for number, node in enumerate(nodes):
            node.client.execute_command(
                "CLUSTER ADDSLOTSRANGE", number * 5462, min(16383, number * 5462 + 5461)
            )
            node.client.execute_command("CLUSTER SET-CONFIG-EPOCH", number + 1)
        for node in nodes[1:]:
            node.client.execute_command("CLUSTER MEET", "127.0.0.1", nodes[0].port, buses[0])
        eventually(lambda: all(node.client.cluster("info")["cluster_state"] == "ok" for node in nodes))
        hosts = ",".join(f"127.0.0.1:{node.port}" for node in nodes)
        yield f"redis+cluster://{hosts}", redis.RedisCluster("127.0.0.1", nodes[0].port, protocol=2)


@pytest.mark.parametrize("servers", [one_server, pytest.param(three_node_cluster, marks=pytest.mark.long)])
async def test_large_and_small_messages_reach_the_channel_and_the_stream_whole_and_in_order(
    tmp_path, servers
):
    messages = [np.random.default_rng(size).bytes(size) for size in (300_000, 10, 2**16, 5_000_000, 20)]
    with servers(tmp_path) as (url, client), client.pubsub() as subscriber:
        subscriber.subscribe("phasord:state")
        assert subscriber.get_message(timeout=5)["type"] == "subscribe"
        sink = RedisSink(RedisSettings(), Keys("phasord"), lambda: 60)
        for message in messages:
            sink.put("state", message)
        async with Server(url).open() as connection:
            session = asyncio.create_task(sink.session(connection))
            await asyncio.to_thread(eventually, lambda: sink.is_drained)
            await cancel([session])
        assert [subscriber.get_message(timeout=5)["data"] for _ in messages] == messages
        assert [entry[b"json"] for _, entry in client.xrange("phasord:state")] == messages


def test_an_edge_that_has_filled_redis_makes_room_and_goes_on(tmp_path):
    with RedisServer(tmp_path) as server, background_loop() as run:
        for _ in range(40):
            newest = server.client.xadd("edge", {"frames:a": bytes(100_000)})
        server.client.config_set("maxmemory", server.client.info()["used_memory"] - 10**6)
        forwarder, inlet = Forwarder("edge"), SimpleNamespace(name="a", layout=None)
        forwarder.tap([inlet])
        run(stay_connected(Server(server.url), "forwarding", forwarder.session))

        async def forward():
            inlet.tap(b"\xaa\x01")

        eventually(lambda: run(forward()).result() or server.client.xread({"edge": newest}))


def newest_state_s(client):
    entries = client.xrevrange("phasord:state", count=1)
    return datetime.fromisoformat(entries[0][1][b"json"][25:52].decode()).timestamp() if entries else 0


@pytest.mark.parametrize("servers", [one_server, pytest.param(three_node_cluster, marks=pytest.mark.long)])
@pytest.mark.slow
def test_three_edges_a_centre_and_two_workers_give_the_states_of_one_daemon(tmp_path, servers):
    simulation = steady_simulation(stream_count=3, rate=25)
    with servers(tmp_path) as (url, client), served(simulation) as devices, ExitStack() as stack:
        common = f'{ANY_PORT}{PATIENT}[redis]\nurl = "{url}"\n'
        configs = [
            simulation.write_site(
                tmp_path / "alone", devices.urls, f'{common}prefix = "alone"\n{only("state")}'
            ),
            simulation.write_site(
                tmp_path / "centre",
                [f"{url}?stream=phasord:edge:{number}" for number in range(3)],
                f"{common}{only('state', 'security')}[cluster]\nshared_workers = true\n",
            ),
        ]
        for number, (stream, address) in enumerate(zip(simulation.streams, devices.urls, strict=True)):
            tables = f'[redis]\nurl = "{url}"', only(), f'[cluster]\nforward_to = "phasord:edge:{number}"'
            configs.append(
                write_config(
                    tmp_path / f"edge-{number}", *tables, sources=[(stream.name, address, stream.idcode)]
                )
            )
        daemons = [stack.enter_context(Daemon(config, wait=False)) for config in configs]
        workers = [
            stack.enter_context(phasord_process(tmp_path / f"worker-{n}", "worker", "--url", url))
            for n in range(2)
        ]
        for daemon in daemons:
            daemon.wait_until_ready()
        eventually(lambda: all(daemon.metric("phasord_source_connected") for daemon in daemons))
        devices.play(600)

        def states_of_both():
            central, alone = (stream_messages(client, "state", prefix) for prefix in ("phasord", "alone"))
            by_time = {state["time"]: state for state in alone}
            both = [(state, by_time[state["time"]]) for state in central if state["time"] in by_time]
            return len(both) > 100 and both[-50:]

        # The weights depend a little on which set each saw first.
        for state, expected in eventually(states_of_both, 60):
            assert state["vm_pu"] + state["va_deg"] == pytest.approx(
                expected["vm_pu"] + expected["va_deg"], abs=1e-4
            )
        eventually(lambda: daemons[1].metric("phasord_jobs_total", outcome="done"), 240)
        assert daemons[1].metric("phasord_jobs_total", outcome="failed") == 0
        devices.call(devices.server.devices[0].close)
        for prefix in ("phasord", "phasord:edge:0"):
            eventually(
                lambda prefix=prefix: (
                    "source:stream-1" in {alarm["subject"] for alarm in standing_alarms(client, prefix)}
                )
            )
        assert [process.stop() for process in (*daemons, *workers)] == [0] * 7


@pytest.mark.parametrize("is_cluster", [False, True])
@pytest.mark.slow
def test_the_manuals_acl_allows_all_that_a_standby_an_edge_and_a_worker_do(tmp_path, is_cluster):
    simulation = steady_simulation(rate=25)
    options = ["--cluster-enabled", "yes"] if is_cluster else []
    # A Cluster's own port is 10,000 above the clients', and Redis 6.2 cannot be told otherwise.
    port = next(port for port in iter(free_port, None) if port < 55536)
    with RedisServer(tmp_path, *options, port=port) as server, served(simulation) as devices:
        client = server.client
        if is_cluster:
            client.execute_command("CLUSTER ADDSLOTS", *range(16384))
            client.execute_command("CLUSTER MEET", "127.0.0.1", port)  # from which it learns its address
            eventually(lambda: client.cluster("info")["cluster_state"] == "ok")
        client.execute_command("ACL SETUSER", "phasord", "on", ">secret", *manuals_acl())
        url = f"redis{'+cluster' * is_cluster}://phasord:secret@127.0.0.1:{port}"
        settings = f'{ANY_PORT}[redis]\nurl = "{url}"\nprefix = "phasord"\n{only("state", "security")}'
        settings += '[cluster]\nstandby = true\nshared_workers = true\nforward_to = "phasord:edge"\n'
        settings += '[alarms.voltage_limit.subjects."bus:8"]\nlow = 0.99\nhold_off_s = 0\n'
        devices.play(600)
        with (
            phasord_process(tmp_path / "worker", "worker", "--url", url) as worker,
            Daemon(simulation.write_site(tmp_path, devices.urls, settings)) as daemon,
        ):
            alarm, *_ = eventually(server.standing)
            assert phasord("alarms", "--url", url, "--acknowledge", alarm["id"]).status == 0
            eventually(lambda: daemon.metric("phasord_jobs_total", outcome="done"), START_TIMEOUT_S)
            assert client.xlen("phasord:state") and client.xlen("phasord:edge")
            assert (daemon.stop(), worker.stop()) == (0, 0)
        # redis-py gives its name and version with CLIENT SETINFO, and minds no refusal.
        assert [entry for entry in client.acl_log() if not entry["object"].startswith("client")] == []
        assert client.xinfo_consumers("phasord:jobs", "workers") == []


@contextmanager
def standby_pair(folder, url, client):
    """Two daemons on one simulated grid, with one standing alarm. Yields the active one and the standby."""
    simulation = steady_simulation(rate=25)
    low = '[alarms.voltage_limit.subjects."bus:8"]\nlow = 0.99\nhold_off_s = 0\n'
    settings = f'{ANY_PORT}[redis]\nurl = "{url}"\n[cluster]\nstandby = true\n{only("state")}{low}'
    with served(simulation) as devices, ExitStack() as stack:
        devices.play(600)
        configs = [simulation.write_site(folder / name, devices.urls, settings) for name in "ab"]
        pair = [stack.enter_context(Daemon(config, wait=False)) for config in configs]
        for daemon in pair:
            daemon.wait_until_ready()
        [alarm] = eventually(lambda: standing_alarms(client))
        client.xadd("phasord:acknowledgements", {"id": alarm["id"]})
        eventually(lambda: standing_alarms(client)[0]["state"] == "acknowledged")
        assert sorted(daemon.metric("phasord_active") for daemon in pair) == [0, 1]
        yield sorted(pair, key=lambda daemon: -daemon.metric("phasord_active"))


def assert_states_return_with_alarms_intact(client, upset):
    before = standing_alarms(client), stream_messages(client, "alarms")
    upset()
    upset_s = time.time()

    def has_returned():
        try:
            return newest_state_s(client) > upset_s + 0.5
        except redis.RedisError:
            return False

    eventually(has_returned, 30)
    assert int(client.xrevrange("phasord:state", count=1)[0][0].split(b"-")[0]) / 1000 - upset_s < 10
    time.sleep(1.5)  # long enough to have raised or cleared them wrongly
    assert (standing_alarms(client), stream_messages(client, "alarms")) == before


@pytest.mark.parametrize("servers", [one_server, pytest.param(three_node_cluster, marks=pytest.mark.long)])
@pytest.mark.slow
def test_the_standby_takes_over_from_a_paused_and_from_a_killed_daemon(tmp_path, servers):
    with servers(tmp_path) as (url, client), standby_pair(tmp_path, url, client) as (first, second):
        assert_states_return_with_alarms_intact(client, lambda: first.signal(signal.SIGSTOP))
        first.signal(signal.SIGCONT)
        first.wait_for_log("standing by", 20)
        assert_states_return_with_alarms_intact(client, second.kill)
        times = [state["time"] for state in stream_messages(client, "state")]
        assert len(set(times)) == len(times)


@pytest.mark.slow
def test_states_return_when_sentinel_replaces_a_killed_primary(tmp_path):
    with ExitStack() as stack:
        primary = stack.enter_context(RedisServer(tmp_path, "--repl-diskless-sync-delay", "0"))
        replica = stack.enter_context(RedisServer(tmp_path, "--replicaof", "127.0.0.1", primary.port))
        eventually(lambda: replica.client.info()["master_link_status"] == "up")
        (tmp_path / "sentinel.conf").write_text(
            f"sentinel monitor grid 127.0.0.1 {primary.port} 1\nsentinel down-after-milliseconds grid 2000\n"
        )
        sentinel = stack.enter_context(
            RedisServer(tmp_path, "--sentinel", config=[tmp_path / "sentinel.conf"])
        )
        client = redis.Sentinel([("127.0.0.1", sentinel.port)], protocol=2, retry=None).master_for("grid")
        stack.enter_context(
            standby_pair(tmp_path, f"redis+sentinel://127.0.0.1:{sentinel.port}/grid", client)
        )
        eventually(
            lambda: replica.standing() == primary.standing() and sentinel.client.sentinel_slaves("grid")
        )
        assert_states_return_with_alarms_intact(replica.client, primary.kill)


def test_a_job_crosses_redis_as_data_alone():
    network = read_network(DEMO_NETWORK)
    plain = {
        1: (None, True, 2.5, float("inf"), 1j, b"\0", "é"),
        "set": frozenset([2**70]),
        "kind": PointKind.CURRENT,
    }
    row = Channel(pmu="7", channel="V", kind="voltage", bus=1, accuracy_class=0.2)
    copy, *rest = unpack(pack([network, plain, np.float32(1.5), row, np.zeros((0, 3))]))
    assert (rest[:3], rest[3].shape) == ([plain, 1.5, row], (0, 3))
    assert (copy.bus_admittance() != network.bus_admittance()).nnz == 0
    with pytest.raises(TypeError, match="cannot carry"):
        pack(print)
    for name in ("subprocess:Popen", "phasord.daemon._service:Daemon", "phasord.daemon._loading:Path"):
        head = f'["record", "{name}", {{}}]'.encode()
        with pytest.raises(ValueError, match="not"):
            unpack(len(head).to_bytes(4) + head)
