"""Recordings and clips, judged by replaying them."""

import os

import pytest

from phasord.daemon._alarms.engine import Finding
from phasord.daemon._alarms.rules import AlarmKind
from phasord.protocol import Framer
from tests.support.command import phasord, raised, replay
from tests.support.devices import until
from tests.support.frames import SOC, Device
from tests.support.live import (
    ANY_PORT,
    Daemon,
    RedisServer,
    eventually,
    only,
    served,
    steady_simulation,
    write_config,
)
from tests.support.outputs import Sets, WatchedOutputs, site_with
from tests.support.peers import tshark_decodes


@pytest.mark.slow
def test_a_recording_cut_short_by_a_kill_replays_to_the_states_of_the_live_run(tmp_path):
    simulation = steady_simulation(stream_count=3, rate=30, loss=0.05)
    with RedisServer(tmp_path) as server, served(simulation) as devices:
        settings = f"{ANY_PORT}{server.settings}{only('state')}[recording]\nfile_s = 2\nclip_before_s = 3\n"
        with Daemon(config := simulation.write_site(tmp_path, devices.urls, settings)) as daemon:
            eventually(lambda: daemon.metric("phasord_source_connected") == 3)
            devices.play()
            eventually(lambda: server.client.xlen("phasord:state") > 45)
            devices.call(devices.server.devices[2].close)
            eventually(lambda: len(server.messages("state")) > 150 and list(tmp_path.glob("state/*/clips/*")))
        live = {state["time"]: state for state in server.messages("state")}
        [down] = [alarm for alarm in server.standing() if alarm["kind"] == "source_down"]
    files = sorted(tmp_path.glob("state/recordings/*.c37"))
    assert len(files) >= 3
    replayed = replay(files, config, ["state"])
    assert len(replayed) > 100
    assert replayed[: len(live)] == list(live.values())[: len(replayed)]
    files[-1].write_bytes(files[-1].read_bytes()[:-7])
    assert replay(files, config, ["state"])[: len(replayed) - 1] == replayed[:-1]
    [clip] = tmp_path.glob(f"state/recordings/clips/*-source_down-{down['id']}.c37")
    assert [alarm["subject"] for alarm in raised(replay([clip], config, ["alarms"]), "source_down")] == [
        down["subject"]
    ]


class Bench(WatchedOutputs):
    async def record(self, devices, **keys):
        idcodes = {name: device.idcode for name, device in devices.items()}
        await self.apply(site := site_with(idcodes, recording=keys))
        self._devices = devices
        self._sets = Sets(site, **{name: device.configuration for name, device in devices.items()})

    def step(self, indices):
        for index in indices:
            aligned, sample = self._sets.make(
                index, [device.data(index) for device in self._devices.values()]
            )
            self.on_set(aligned, sample)
            self.tick(aligned.time_ns)


def readings(files, config=None):
    """Per set: each source's first phasor, less 1000, which is the number of its frame."""
    return [
        {pmu["source"]: round(pmu["phasors"][0]["magnitude"]) - 1000 for pmu in message["pmus"]}
        for message in replay(files, config, ["frames"])
    ]


async def test_each_file_stands_alone_and_the_oldest_go_to_keep_the_cap(tmp_path):
    (folder := tmp_path / "recordings").mkdir()
    (folder / "20200101T000000_000Z.c37").write_bytes(bytes(5000))
    (folder / "mine.c37").write_bytes(bytes(5000))
    bench = Bench(tmp_path)
    await bench.record({"a": Device(1), "b": Device(2)}, max_mb=0.04, file_s=1)
    bench.step(range(1000))
    await bench.close()
    files = sorted(folder.glob("2*.c37"))
    assert 35_000 < sum(path.stat().st_size for path in files) <= 40_000
    assert (files[-1].name, (folder / "mine.c37").exists()) == ("20260105T120019_000Z.c37", True)
    assert readings(files[-1:]) == [{"1": index, "2": index} for index in range(950, 1000)]
    first = phasord("decode", files[0]).lines()[:4]
    assert [frame["type"] for frame in first] == ["cfg2", "cfg2", "header", "data"]
    assert first[2]["text"] == "phasord recording, format 1"


async def test_a_change_of_configuration_is_recorded_where_it_happened(tmp_path):
    bench = Bench(tmp_path)
    for start, names in ((0, ("VA",)), (5, ("VA", "VB"))):
        await bench.record({"a": Device(names=names)})
        bench.step(range(start, start + 5))
    await bench.close()
    [path] = tmp_path.glob("recordings/*.c37")
    assert [len(each["pmus"][0]["phasors"]) for each in replay([path], topics=["frames"])] == [1] * 5 + [
        2
    ] * 5
    assert "VB" in tshark_decodes(Framer().feed(path.read_bytes()), tmp_path)


async def test_sources_that_share_an_idcode_are_kept_apart(tmp_path):
    devices = {
        "north": Device(7, station="N"),
        "../süd 1.5": Device(7, station="S"),
        "west": Device(8, station="W"),
        "変電所" * 33 + "1": Device(7, station="A"),  # 900 bytes when percent-encoded
        "変電所" * 33 + "2": Device(7, station="B"),
    }
    bench = Bench(tmp_path)
    await bench.record(devices)
    bench.step(range(5))
    await bench.close()
    sources = [(name, "tcp://127.0.0.1", device.idcode) for name, device in devices.items()]
    messages = replay(
        sorted(tmp_path.glob("recordings/*.c37")), write_config(tmp_path, sources=sources), ["frames"]
    )
    expected = list(zip(devices, "NSWAB", strict=True))
    assert [[(pmu["source"], pmu["station"]) for pmu in each["pmus"]] for each in messages] == [expected] * 5


async def test_a_clip_spans_the_seconds_around_critical_alarms_only(tmp_path):
    bench = Bench(tmp_path)
    await bench.record({"a": Device()}, continuous=False, clip_before_s=1, clip_after_s=2)
    for index in range(800):
        bench.step([index])
        if severity := {100: "critical", 150: "critical", 400: "warning", 600: "critical"}.get(index):
            watch = bench.engine.watch(AlarmKind("frequency", "", severity), str(index))
            watch.report(SOC * 10**9 + index * 20_000_000, {"system": Finding("low")})
    await bench.close()
    assert not list(tmp_path.glob("recordings/*.c37"))
    clips = sorted(tmp_path.glob("recordings/clips/*.c37"))
    spans = [list(range(50, 251)), list(range(550, 701))]
    assert [[each["7"] for each in readings([clip])] for clip in clips] == spans
    notes = [frame["text"] for frame in phasord("decode", clips[0]).lines() if frame["type"] == "header"]
    assert [note.split()[1] for note in notes[1:]] == [alarm.id for alarm in bench.changes[:2]]


async def test_a_full_disk_raises_an_alarm_and_recording_resumes_once_there_is_room(tmp_path, small_disk):
    bench, indices = Bench(tmp_path), iter(range(10**6))
    await bench.record({"a": Device()}, folder=small_disk)

    def metric_after_a_set(outcome):
        bench.step([next(indices)])
        return bench.metric("phasord_recording_sets_total", outcome)

    await until(lambda: metric_after_a_set("written"))
    with (small_disk / "other").open("wb", buffering=0) as other:
        other.write(os.urandom(2**20))
    await until(lambda: metric_after_a_set("lost") and bench.changes)
    assert (bench.changes[0].kind, bench.changes[0].subject) == ("storage", "system")
    assert "No space left" in bench.changes[0].message
    (small_disk / "other").unlink()
    await until(lambda: metric_after_a_set("written") and len(bench.changes) == 2)
    assert bench.changes[1].state == "cleared"
    count = next(indices)
    await until(lambda: bench.metric("phasord_recording_sets_total") == count)
    written = bench.metric("phasord_recording_sets_total", "written")
    await bench.close()
    assert len(readings(sorted(small_disk.glob("*.c37")))) == written
