"""Each change of an alarm reaches a real Redis once, when the journal or Redis has lost something or is full."""

from contextlib import ExitStack

import pytest

from tests.support.alarms import alarm, delivering
from tests.support.live import Daemon, RedisServer, eventually, free_port, only, write_config


@pytest.fixture
def server(tmp_path):
    with RedisServer(tmp_path, "--repl-diskless-sync-delay", "0") as server:
        yield server


def heard(server):
    return [(int(message["id"]), message["state"]) for message in server.messages("alarms")]


@pytest.mark.parametrize("loss", ["cut", "backup", "deleted"])
def test_new_alarms_arrive_after_the_journal_has_fallen_behind_redis(tmp_path, server, loss):
    path = tmp_path / "alarms.jsonl"
    with delivering(tmp_path, server.url) as delivery:
        delivery.send(alarm(1))
        delivery.wait()
        backup = path.read_bytes()
        delivery.send(alarm(1, "cleared"), alarm(2), alarm(3))
        delivery.wait()
    if loss == "deleted":
        path.unlink()
    else:  # a full disk leaves the same as a cut
        path.write_bytes(backup if loss == "backup" else backup[: backup.rindex(b'{"delivered"') + 5])
    with delivering(tmp_path, server.url) as delivery:
        delivery.send(alarm(4))
        standing = [4] if loss == "deleted" else [1, 4]
        expected = [(number, "raised") for number in standing] + [(2, "cleared"), (3, "cleared")]
        eventually(lambda: sorted(heard(server)[4:]) == sorted(expected), 5)
        assert sorted(int(message["id"]) for message in server.standing()) == standing


def test_an_alarm_whose_record_is_damaged_is_cleared(tmp_path, server):
    with delivering(tmp_path, server.url) as delivery:
        delivery.send(alarm(1))
        delivery.wait()
    delivery.journal.path.write_bytes(delivery.journal.path.read_bytes().replace(b"_down", b"_dawn"))
    with delivering(tmp_path, server.url):
        eventually(lambda: heard(server) == [(1, "raised"), (1, "cleared")], 5)


@pytest.mark.parametrize("later", [[], [4]])
def test_what_redis_has_lost_is_sent_again(tmp_path, server, later):
    with delivering(tmp_path, server.url) as delivery:
        delivery.send(alarm(1))
        delivery.wait()
        snapshot = {key: server.client.dump(key) for key in server.client.scan_iter()}
        delivery.send(alarm(2), alarm(1, "cleared"), alarm(3))
        delivery.wait()
        with server.client.pipeline() as together:
            for key, content in snapshot.items():
                together.restore(key, 0, content, replace=True)
            together.execute()
        delivery.send(*map(alarm, later))
        expected = [(1, "raised"), (2, "raised"), (1, "cleared"), *((n, "raised") for n in [3, *later])]
        eventually(lambda: heard(server) == expected, 5)
        assert sorted(int(message["id"]) for message in server.standing()) == [2, 3, *later]


@pytest.mark.slow
@pytest.mark.parametrize("has_replicated", [True, False])
def test_a_planned_failover_is_followed_and_loses_nothing(tmp_path, server, has_replicated):
    with ExitStack() as stack:
        replica = stack.enter_context(RedisServer(tmp_path, "--replicaof", "127.0.0.1", server.port))
        eventually(lambda: replica.client.info()["master_link_status"] == "up")
        (tmp_path / "sentinel.conf").write_text(f"sentinel monitor grid 127.0.0.1 {server.port} 1\n")
        sentinel = stack.enter_context(
            RedisServer(tmp_path, "--sentinel", config=[tmp_path / "sentinel.conf"])
        )
        delivery = stack.enter_context(
            delivering(tmp_path, f"redis+sentinel://127.0.0.1:{sentinel.port}/grid")
        )
        eventually(
            lambda: [x for x in sentinel.client.sentinel_slaves("grid") if x["master-link-status"] == "ok"]
        )
        sent = []
        eventually(lambda: replica.client.exists("{phasord:alarms}:delivered"))

        def send_until_the_switch():
            sent.append((len(sent), "raised"))
            delivery.send(alarm(sent[-1][0]))
            return sentinel.client.sentinel_master("grid")["port"] == replica.port

        sentinel.client.execute_command("SENTINEL", "FAILOVER", "grid")
        if not has_replicated:
            eventually(lambda: replica.client.info()["role"] == "master")
            replica.client.flushall()
        eventually(send_until_the_switch)
        eventually(lambda: heard(replica) == sent, 6)
        assert server.client.info()["role"] == "master"  # so it was not its refusal that moved us
        assert len(replica.standing()) == len(sent)


def limit_memory(server, spare_bytes):
    server.client.config_set("maxmemory", server.client.info()["used_memory"] + spare_bytes)


def fill(server, key):
    for _ in range(2000):
        server.client.xadd(key, {"json": "x" * 2000})
    limit_memory(server, -1_000_000)


@pytest.mark.parametrize("stream", ["state", "alarms"])
def test_our_own_streams_give_way_to_alarms_in_a_full_redis(tmp_path, server, stream):
    fill(server, f"phasord:{stream}")
    with delivering(tmp_path, server.url) as delivery:
        delivery.send(alarm(1))
        eventually(lambda: not delivery.journal.undelivered, 5)
    assert (len(server.standing()), server.client.xlen(f"phasord:{stream}") >= 1000) == (1, True)


def test_a_clearing_that_a_full_redis_refused_is_published_although_the_journal_is_then_lost(
    tmp_path, server
):
    with delivering(tmp_path, server.url) as delivery:
        delivery.send(alarm(1))
        delivery.wait()
        server.client.config_set("maxmemory", 1)
        delivery.send(alarm(1, "cleared"))
        eventually(lambda: server.client.info("errorstats").get("errorstat_OOM"))
    (tmp_path / "alarms.jsonl").unlink()
    server.client.config_set("maxmemory", 0)
    with delivering(tmp_path, server.url):
        eventually(lambda: heard(server) == [(1, "raised"), (1, "cleared")], 10)


def test_states_go_on_in_a_small_redis_and_leave_room(tmp_path, server):
    limit_memory(server, 3_000_000)
    with delivering(tmp_path, server.url) as delivery:
        sink = delivery.publishing.sink
        for burst in range(20):
            for _ in range(20):
                delivery.call(sink.put, "state", b'{"burst":%d}' % burst + b" " * 20_000)
            eventually(lambda: sink.is_drained)
    assert [message["burst"] for message in server.messages("state")[-40:]] == [18] * 20 + [19] * 20
    assert server.client.info()["maxmemory"] - server.client.info()["used_memory"] > 500_000


@pytest.mark.slow
def test_one_of_a_standby_pair_becomes_active_on_a_full_redis(tmp_path, server):
    fill(server, "phasord:state")
    source = "dead", f"tcp://127.0.0.1:{free_port()}", 1
    with Daemon(
        write_config(tmp_path, server.settings, only(), "[cluster]\nstandby = true", sources=[source])
    ):
        eventually(server.standing)
