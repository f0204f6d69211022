"""The daemon as a service: systemd's protocol, reloads, and alarms that outlive Redis and the daemon."""

import os
import random
import re
import resource
import signal
import socket
import ssl
import subprocess
import sys
import time

import orjson
import pytest
import redis
import trustme

from phasord.grid import meter_buses, read_network
from phasord.simulator import Setup, Simulation, SteadyPlant
from phasord.simulator._scenario import DEMO_NETWORK
from tests.support.command import phasord
from tests.support.data import ROOT, tool
from tests.support.live import (
    ANY_PORT,
    START_TIMEOUT_S,
    Daemon,
    Process,
    RedisServer,
    dead_source,
    eventually,
    free_port,
    only,
    phasord_process,
    served,
    steady_simulation,
    write_config,
)
from tests.support.manual import manuals_acl


@pytest.mark.parametrize("unit", ["phasord.service", "phasord-worker@.service"])
def test_the_units_are_valid_and_hardened(tmp_path, unit):
    path = tmp_path / unit.replace("@", "@1")
    text = (ROOT / "deploy/systemd" / unit).read_text().replace("/opt/phasord", sys.prefix)
    path.write_text(re.sub(r"(?m)^#(?=\w+=)", "", text))  # with the optional lines too
    verified = subprocess.run([tool("systemd-analyze"), "verify", path], capture_output=True, text=True)
    assert (verified.returncode, path.name in verified.stderr) == (0, False), verified.stderr
    report = subprocess.run(
        ["systemd-analyze", "security", "--offline=true", path], capture_output=True, text=True
    )
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report.stdout)[1]) < 2.5


# The pipeline's coroutine stops for good on SIGUSR1, while the event loop and HTTP live on.
HANGING = """
import asyncio, signal
from phasord.daemon import _driver
from phasord.cli import main
signal.signal(signal.SIGUSR1, lambda *_: setattr(_driver, "_yield_turns", lambda count: asyncio.Event().wait()))
main()
"""


@pytest.mark.slow
def test_systemd_hears_ready_pings_and_a_reload_and_the_pings_stop_when_the_pipeline_hangs(tmp_path):
    config = write_config(tmp_path, only(), sources=[dead_source()])
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0phasord-test-{os.getpid()}")
        listener.settimeout(START_TIMEOUT_S)

        def until(wanted):
            return [*iter(lambda: listener.recv(999).decode(), wanted)]

        environment = {
            **os.environ,
            "NOTIFY_SOCKET": f"@phasord-test-{os.getpid()}",
            "WATCHDOG_USEC": "600000",
        }
        with Process(
            [sys.executable, "-c", HANGING, "run", config], tmp_path / "log", env=environment
        ) as daemon:
            assert "WATCHDOG=1" not in until("READY=1")
            listener.settimeout(20)
            assert any(
                line.startswith("STATUS=0 of 1 sources up") for _ in range(3) for line in until("WATCHDOG=1")
            )
            daemon.signal(signal.SIGHUP)
            heard = "\n".join(until("READY=1"))
            assert re.search(r"(?s)RELOADING=1\nMONOTONIC_USEC=\d+\n.*EXTEND_TIMEOUT_USEC=\d+", heard)
            until("WATCHDOG=1")
            daemon.signal(signal.SIGUSR1)
            listener.settimeout(1.5)
            with pytest.raises(TimeoutError):
                for _ in range(3):
                    until("WATCHDOG=1")
            assert daemon.stop() == 0
            assert until("STOPPING=1") == []


def test_the_watchdogs_signal_leaves_a_traceback_in_the_log(tmp_path):
    with Daemon(write_config(tmp_path, only(), sources=[dead_source()])) as daemon:
        resource.prlimit(daemon.process.pid, resource.RLIMIT_CORE, (0, 0))
        daemon.signal(signal.SIGABRT)
        assert daemon.process.wait(20) == -signal.SIGABRT
        assert "in run_until_stopped" in daemon.log()


def test_a_state_folder_that_cannot_be_written_is_named_with_its_key(tmp_path):
    config = write_config(tmp_path, only(), sources=[dead_source()])
    (tmp_path / "state").write_text("a file in its place")
    result = phasord("run", config)
    assert result.status == 1
    assert re.search(r"(?s)state folder.*cannot be\s+written.*`state_dir`", result.stderr)


def test_a_reload_keeps_unchanged_sources_connected_and_a_wrong_one_changes_nothing(tmp_path):
    simulation = steady_simulation(stream_count=2, rate=25)
    with RedisServer(tmp_path) as server, served(simulation) as devices:
        devices.play()
        config = simulation.write_site(tmp_path, devices.urls, ANY_PORT + server.settings + only("state"))
        with Daemon(config) as daemon:
            eventually(lambda: server.client.xlen("phasord:state"))
            good = config.read_text()
            config.write_text(good + "[align]\nwiat_ms = 5\n")
            daemon.signal(signal.SIGHUP)
            daemon.wait_for_log("did you mean 'wait_ms'.*keeping the old configuration")
            no_source = re.sub(r"\[\[source\]\]\n(.+\n)+", "", good)
            wrong_edge = good.replace(devices.urls[0], "redis://127.0.0.1:port/0?stream=edge")
            for text, words in ((no_source, "nothing to read"), (wrong_edge, "URL cannot be used")):
                config.write_text(text)
                daemon.signal(signal.SIGHUP)
                daemon.wait_for_log(f"{words}.*keeping the old configuration", 20)
                assert "2 of 2 sources up" in daemon.get("/readyz")
            config.write_text(
                good.replace('"stream-2"', '"renamed"')
                + '[alarms.voltage_limit.subjects."bus:8"]\nlow = 0.99\nhold_off_s = 0\n'
            )
            daemon.signal(signal.SIGHUP)
            eventually(lambda: daemon.metric("phasord_source_frames_used_total", source="renamed") > 5)
            assert daemon.metric("phasord_source_connections_total", source="stream-1") == 1
            assert "stream-2" not in daemon.get("/metrics")
            eventually(lambda: [alarm["subject"] for alarm in server.standing()] == ["bus:8"])
            config.write_text(good.replace("[state]\nenabled = true", "[state]\nenabled = false"))
            daemon.signal(signal.SIGHUP)
            eventually(lambda: not server.standing())


def test_the_daemon_starts_without_redis_and_an_alarm_raised_while_it_is_away_arrives(tmp_path):
    simulation, port = steady_simulation(stream_count=2, rate=25), free_port()
    with served(simulation) as devices:
        devices.play()
        settings = f'{ANY_PORT}[redis]\nurl = "redis://127.0.0.1:{port}"\n{only("state")}'
        settings += "[alarms.unobservable]\nenabled = false\n"
        with Daemon(simulation.write_site(tmp_path, devices.urls, settings)) as daemon:
            eventually(lambda: daemon.metric("phasord_sets_total") > 10)
            with RedisServer(tmp_path, port=port) as server:
                eventually(lambda: server.client.xlen("phasord:state"))
            devices.call(devices.server.devices[1].close)
            eventually(lambda: daemon.metric("phasord_alarm_changes_undelivered"))
            assert daemon.metric("phasord_redis_up") == 0
            with RedisServer(tmp_path, port=port) as server:
                [alarm] = eventually(lambda: server.messages("alarms"))
                assert (alarm["subject"], server.standing()) == ("source:stream-2", [alarm])
                server.client.flushall()
                eventually(lambda: server.standing() == [alarm] and server.client.xlen("phasord:state"))


@pytest.mark.slow
def test_after_kill_9_standing_alarms_keep_their_ids_and_acknowledgements(tmp_path):
    with RedisServer(tmp_path) as server:
        config = write_config(
            tmp_path, server.settings, only(), sources=[dead_source("a"), dead_source("<b>")]
        )
        example = Process(
            [sys.executable, "-u", ROOT / "deploy/subscriber.py", server.url, tmp_path / "place"],
            tmp_path / "example",
        )
        with (
            Daemon(config),
            phasord_process(tmp_path / "followed", "alarms", "-f", "--json", "--url", server.url) as follower,
            example,
        ):
            eventually(lambda: len(server.standing()) == 2)
            first, second = phasord("alarms", "--config", config, "--json").json()["alarms"]
            eventually(lambda: follower.log().count("\n") == example.log().count("\n") == 2)
            example.kill()
            assert (
                "acknowledged" in phasord("alarms", "--config", config, "--acknowledge", first["id"]).stdout
            )
            assert phasord("alarms", "--config", config, "--acknowledge", "nothing").status == 2
            follower.wait_for_log('"acknowledged"', 20)
            assert follower.stop() == 0
        with Process(example.process.args, tmp_path / "example") as example:
            example.wait_for_log("acknowledged", 20)
            assert example.log().count("\n") == 1
        server.client.flushall()
        with Daemon(config) as daemon:
            eventually(lambda: daemon.metric("phasord_redis_up") and server.standing())
            time.sleep(2.5)  # long enough to have raised them anew
            assert {alarm["id"]: alarm["state"] for alarm in server.standing()} == {
                first["id"]: "acknowledged",
                second["id"]: "raised",
            }
            assert server.messages("alarms") == []
    assert phasord("alarms", "--url", server.url).status == 1


@pytest.mark.parametrize("kills", [3, pytest.param(25, marks=pytest.mark.long)])
@pytest.mark.slow
def test_kill_9_at_seeded_moments_loses_and_doubles_no_journalled_alarm(tmp_path, kills):
    network, moments, journalled = read_network(DEMO_NETWORK), random.Random(kills), {}
    # The load steps ten times a second, and takes several voltages across the limit each time.
    plant = SteadyPlant(
        network, load_scale=lambda time_s: 0.7 + round(time_s * 20) // 2 % 2 * 0.3, solve_every_s=0.05
    )
    simulation = Simulation(Setup(DEMO_NETWORK, plant, meter_buses(network, accuracy_class=0)))
    chatter = "[alarms.voltage_limit]\nlow = 0.99\ndeadband = 0\nhold_off_s = 0\nclear_after_s = 0\n"
    with RedisServer(tmp_path) as server, served(simulation) as devices:
        devices.play(1200)
        config = simulation.write_site(
            tmp_path, devices.urls, ANY_PORT + server.settings + only("state") + chatter
        )
        for _ in range(kills):
            with Daemon(config):
                eventually(lambda: server.client.xlen("phasord:alarms") > len(journalled) + 10)
                time.sleep(moments.uniform(0.1, 0.6))
            records = map(orjson.loads, (tmp_path / "state/alarms.jsonl").read_bytes().split(b"\n")[:-1])
            journalled.update(
                (record["sequence"], record["alarm"]) for record in records if "alarm" in record
            )
        with Daemon(config):
            eventually(lambda: server.client.xlen("phasord:alarms") >= len(journalled))
        assert len(journalled) > 10 * kills
        assert server.messages("alarms")[: len(journalled)] == [
            {"topic": "alarms", **journalled[n + 1]} for n in range(len(journalled))
        ]


@pytest.mark.parametrize("place", ["url", "environment", "credential"])
@pytest.mark.slow
def test_tls_and_a_password_from_any_place_work_and_are_never_shown(tmp_path, place):
    authority, port, secret = trustme.CA(), free_port(), "hunter2-secret"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    (tmp_path / "redis-password").write_text(secret + "\n")
    tls = [
        "--tls-port",
        port,
        "--tls-cert-file",
        tmp_path / "server.pem",
        "--tls-key-file",
        tmp_path / "server.pem",
    ]
    user = ["--user", "pmu", "on", f">{secret}", *manuals_acl()]
    url = f"rediss://{f'pmu:{secret}@' * (place == 'url')}127.0.0.1:{port}/0?ssl_ca_certs={tmp_path}/ca.pem"
    variables = {
        "url": {},
        "environment": {"PHASORD_REDIS_URL": url, "PHASORD_REDIS_PASSWORD": secret},
        "credential": {"CREDENTIALS_DIRECTORY": str(tmp_path)},
    }[place]
    config = write_config(
        tmp_path, "" if place == "environment" else f'[redis]\nurl = "{url}"', only(), sources=[dead_source()]
    )
    with Daemon(config, env={**os.environ, **variables}) as daemon:
        daemon.wait_for_log("cannot be used")
        with RedisServer(
            tmp_path, *tls, *user, "--tls-auth-clients", "no", "--requirepass", secret
        ) as server:
            eventually(lambda: daemon.metric("phasord_redis_up"))
            eventually(lambda: redis.Redis("127.0.0.1", server.port, password=secret).xlen("phasord:alarms"))
            with pytest.raises(redis.AuthenticationError):
                server.client.ping()
        assert secret not in daemon.log() + daemon.get("/metrics") + daemon.get("/readyz")


def test_tls_keys_that_the_service_cannot_read_come_from_its_credentials(tmp_path):
    authority, ports, credentials = trustme.CA(), (free_port(), free_port()), tmp_path / "credentials"
    credentials.mkdir()
    ca, pem = tmp_path / "ca.pem", credentials / "site.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    hidden = tmp_path / "private/site.pem"  # absent, since root could read it whatever its mode
    config = write_config(
        tmp_path,
        f'[[source]]\nname = "a"\nidcode = 1\nurl = "tcp-listen://127.0.0.1:{ports[0]}"',
        f'tls.certificate = "{hidden}"',
        f'[redis]\nurl = "rediss://127.0.0.1:{ports[1]}/0?ssl_ca_certs={ca}&ssl_certfile={hidden}"',
        only(),
    )
    tls = ["--tls-port", ports[1], "--tls-cert-file", pem, "--tls-key-file", pem, "--tls-ca-cert-file", ca]
    with (
        RedisServer(tmp_path, *tls) as server,
        Daemon(config, env={**os.environ, "CREDENTIALS_DIRECTORY": str(credentials)}),
    ):
        eventually(server.standing)
        assert ssl.get_server_certificate(("127.0.0.1", ports[0]), ca_certs=ca, timeout=20) in pem.read_text()


def test_a_port_that_is_taken_is_a_clear_failure(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        config = write_config(tmp_path, only(), sources=[dead_source()])
        config.write_text(config.read_text().replace("127.0.0.1:0", f"127.0.0.1:{taken.getsockname()[1]}"))
        with Daemon(config, wait=False) as daemon:
            assert daemon.process.wait(START_TIMEOUT_S) == 1
            assert re.fullmatch(r"error: cannot listen on .*set `listen` under \[http\]\n", daemon.log())
