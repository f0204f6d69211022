"""`phasord run`, between real sockets and a real Redis."""

import re
import subprocess
import time
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

import numpy as np
import orjson
import pytest
import redis

from phasord.daemon._recordings.frames import read_recording
from phasord.protocol._envelope import FrameType, frame_type
from tests.support.command import replay
from tests.support.data import ROOT, case_path, outside, tool
from tests.support.frames import rough_stream
from tests.support.live import (
    ANY_PORT,
    Daemon,
    Process,
    RedisServer,
    eventually,
    free_port,
    only,
    served,
    serving_bytes,
    steady_simulation,
    write_config,
)
from tests.support.peers import PYPMU, pypmu_reads


def slots(messages, rate):
    return [round(datetime.fromisoformat(message["time"]).timestamp() * rate) for message in messages]


@pytest.mark.slow
def test_118_pmus_on_six_streams_all_reach_redis_and_one_stream_may_stop(tmp_path):
    simulation = steady_simulation(case_path("case118"), stream_count=6)
    with RedisServer(tmp_path) as server, served(simulation) as devices:
        # The wait is generous because the other tests compete for the processor.
        settings = f"{ANY_PORT}{server.settings}[align]\nwait_ms = 500\n"
        with Daemon(simulation.write_site(tmp_path, devices.urls, settings)) as daemon:
            subscriber = server.client.pubsub(ignore_subscribe_messages=True)
            subscriber.subscribe("phasord:state", "phasord:alarms:source_down")
            assert daemon.get("/healthz") == "ok\n"
            assert daemon.get("/readyz").startswith("ready")
            eventually(lambda: daemon.metric("phasord_source_connected") == 6)
            playing = devices.play(6)
            eventually(lambda: server.client.xlen("phasord:state") > 90)
            devices.call(devices.server.devices[2].close)
            playing.result(30)
            checked = subprocess.run(
                [tool("promtool"), "check", "metrics"],
                input=daemon.get("/metrics"),
                text=True,
                capture_output=True,
            )
            assert (checked.returncode, checked.stderr) == (0, "")
            assert daemon.stop() == 0
            assert "Traceback" not in daemon.log()
        states = server.messages("state")
        assert np.diff(slots(states, 60)).tolist() == [1] * 359
        assert None not in states[60]["vm_pu"]
        assert 100 < sum(value is not None for value in states[-1]["vm_pu"]) < 118
        heard = [message for _ in range(400) if (message := subscriber.get_message(timeout=0.001))]
        assert [orjson.loads(each["data"]) for each in heard if each["channel"] == b"phasord:state"] == states
        [down] = [orjson.loads(each["data"]) for each in heard if each["channel"] != b"phasord:state"]
        assert (down["subject"], down["state"]) == ("source:stream-3", "raised")
        assert down in server.standing()


def test_the_bytes_of_real_devices_and_of_a_rough_stream_reach_redis_as_replay_reads_them(tmp_path):
    streams = {"rough": (7, rough_stream())}
    for path in sorted([*outside("captures").glob("*.pcap"), *outside("captures").glob("*.bin")]):
        frames = [each for each in read_recording(path) if frame_type(each.frame) is not FrameType.COMMAND]
        streams[path.stem] = frames[0].idcode, b"".join(each.frame for each in frames)
    with RedisServer(tmp_path) as server, ExitStack() as stack:
        daemons = {}
        for name, (idcode, content) in streams.items():
            sources = [(str(idcode), stack.enter_context(serving_bytes(content)), idcode)]
            config = write_config(
                tmp_path / name,
                f'{server.settings}prefix = "{name}"',
                only("frames"),
                "[align]\nbacklog_s = 30",
                sources=sources,
            )
            daemons[name] = stack.enter_context(Daemon(config, wait=False))
        for name, daemon in daemons.items():
            (tmp_path / "bytes").write_bytes(streams[name][1])
            expected = replay([tmp_path / "bytes"], topics=["frames"])
            daemon.wait_until_ready()
            eventually(lambda name=name, wanted=expected: server.client.xlen(f"{name}:frames") >= len(wanted))
            assert server.messages("frames", name) == expected
        rough = daemons["rough"]
        eventually(lambda: rough.metric("phasord_source_frames_dropped_total", cause="damaged") == 1)
        assert rough.metric("phasord_source_frames_dropped_total") == 2  # and the duplicate


def test_synchrophasor_is_our_source_and_with_no_url_the_daemon_brings_its_own_redis(tmp_path):
    port = free_port()
    with Process([*PYPMU, "device", port, 30], tmp_path / "peer.log", cwd=ROOT) as peer:
        peer.wait_for_log("listening")
        with Daemon(
            write_config(tmp_path, only("frames"), sources=[("peer", f"tcp://127.0.0.1:{port}", 7734)])
        ) as daemon:
            client = redis.Redis.from_url(re.search(r"redis://\S+", daemon.log())[0], retry=None)
            eventually(lambda: client.xlen("phasord:frames") == 30)
            pmus = [orjson.loads(fields[b"json"])["pmus"][0] for _, fields in client.xrange("phasord:frames")]
            assert [pmu["phasors"][0]["magnitude"] for pmu in pmus] == pytest.approx(range(1000, 1030))
            assert (pmus[0]["frequency_hz"], pmus[0]["phasors"][1]["angle_deg"]) == pytest.approx(
                (60.025, np.degrees(-0.25))
            )
            server_id = client.info()["process_id"]
            assert daemon.stop() == 0
            assert not Path(f"/proc/{server_id}").exists()
        peer.process.wait(20)


def test_synchrophasor_is_a_client_of_our_simulator():
    simulation = steady_simulation()
    with served(simulation) as devices:
        devices.play(30)
        frames = pypmu_reads(int(devices.urls[0].rpartition(":")[2]), simulation.streams[0].idcode, 5)
    assert [len(frame["measurements"]) for frame in frames] == [10] * 5
    assert frames[0]["measurements"][0]["phasors"][0][0] == pytest.approx(20e3 / 3**0.5, rel=0.01)


@pytest.mark.parametrize("transport", ["tcp", "udp"])
@pytest.mark.slow
def test_a_source_that_goes_away_is_reconnected_and_its_alarm_clears(tmp_path, transport):
    simulation = steady_simulation(rate=25)
    with RedisServer(tmp_path) as server, served(simulation, transport) as devices:
        [device], port = devices.server.devices, int(devices.urls[0].rpartition(":")[2])
        devices.play()
        with Daemon(
            simulation.write_site(tmp_path, devices.urls, ANY_PORT + server.settings + only("state"))
        ):
            eventually(lambda: server.client.xlen("phasord:state"))
            devices.call(device.close)
            stopped_s = time.time()
            [alarm] = eventually(server.standing)
            assert datetime.fromisoformat(alarm["time"]).timestamp() - stopped_s < 3
            devices.run(device.listen(transport, "127.0.0.1", port)).result(10)
            eventually(lambda: len(server.messages("alarms")) == 2)
            assert [(each["id"], each["state"]) for each in server.messages("alarms")] == [
                (alarm["id"], "raised"),
                (alarm["id"], "cleared"),
            ]
            assert server.standing() == []
