"""Frames made for instants at which a source sent none, judged by the signal that was sampled."""

import asyncio
import cmath
import math
import random
import time
from functools import partial

import pytest

from phasord.daemon._outputs.files import RecordedSet, Shelf, Take
from phasord.protocol import Decoder, Format, Framer
from tests.support.alignment import Bench, grid_s
from tests.support.command import replay
from tests.support.frames import Device
from tests.support.live import Daemon, RedisServer, background_loop, eventually, only, write_config

MODIFIED = 0x0200


def volts(time_s):
    """0.15 Hz off nominal, with a swing of 2 % at 1 Hz; its angle wraps at 0.15 s."""
    return cmath.rect(20_000 * (1 + 0.02 * math.sin(2 * math.pi * time_s)), 3 + 2 * math.pi * 0.15 * time_s)


def send(bench, source, times_s, delay_s=lambda: 0.02, **options):
    for time_s in times_s:
        frame = bench.devices[source].data(0, time_s, phasor=volts(time_s), frequency_hz=60.15, **options)
        bench.send(source, time_s + delay_s(), frame)


def instants_s(rate, duration_s=1, late_s=0.0):
    return [index / rate + late_s for index in range(round(duration_s * rate) + 1)]


def blocks(bench, source):
    """By the set's time. They go through a framer, which checks their CRC."""
    return {
        (each.time_ns - bench.devices[0].soc * 10**9) / 1e9: Decoder(each.sources[source].configuration)
        .decode(*Framer().feed(each.frames[source]))
        .pmus[0]
        for each in bench.sets
        if each.frames[source]
    }


@pytest.mark.parametrize("form", [0, 1, 2, 3, 15])
@pytest.mark.parametrize(("rate", "own", "error"), [(60, 50, 1e-4), (60, 25, 3e-4), (25, 10, 1.1e-3)])
def test_a_source_whose_rate_does_not_divide_the_sets_is_in_every_set(rate, own, error, form):
    bench = Bench(Device(1, rate), Device(2, own, 2**24 - 1, format=Format(form)))
    send(bench, 0, instants_s(rate))
    send(bench, 1, instants_s(own), lambda: 0.05)
    made = blocks(bench.run(1.4), 1)
    assert bench.times_s() == grid_s(0, 1 + 1 / rate, rate)
    assert (len(made), bench.dropped(), bench.inlets[1].missing) == (rate + 1, [{}, {}], 0)
    assert bench.inlets[1].used == bench.inlets[1].moved["resampled"] == own + 1
    for time_s, block in made.items():
        assert block.phasors[0] == pytest.approx(volts(time_s), rel=error)
        assert block.frequency_hz == pytest.approx(60.15)
        assert block.stat == (0 if abs(time_s * own - round(time_s * own)) < 1e-6 else MODIFIED)


def test_a_faster_source_is_resampled_to_the_rate_of_most_also_when_its_frames_overtake_each_other():
    bench, jitter = Bench(Device(1, 50), Device(2, 50), Device(3, 120)), random.Random(1)
    send(bench, 0, instants_s(50))
    send(bench, 1, instants_s(50))
    send(bench, 2, instants_s(120), lambda: jitter.uniform(0.02, 0.05))
    made = blocks(bench.run(1.3), 2)
    assert list(made) == pytest.approx(instants_s(50))
    assert [block.phasors[0] for block in made.values()] == pytest.approx(list(map(volts, made)), rel=1e-5)


def test_a_missing_frame_is_not_bridged_and_a_bad_one_spoils_what_is_made_from_it():
    bench = Bench(Device(1, 60), Device(2, 50))
    send(bench, 0, instants_s(60))
    send(bench, 1, [time_s for time_s in instants_s(50) if time_s not in (0.24, 0.64)] + [0.8])
    bench.send(1, 0.66, bench.devices[1].data(32, stat=0x8000, phasor=complex("nan")))
    made = {round(time_s * 60): block for time_s, block in blocks(bench.run(1.3), 1).items()}
    assert (set(range(61)) - made.keys(), bench.inlets[1].missing) == ({14, 15}, 2)
    assert [index for index, block in made.items() if block.stat & 0x8000] == [38, 39]
    assert [index for index, block in made.items() if cmath.isnan(block.phasors[0])] == [38, 39]
    assert bench.dropped() == [{}, {"duplicate": 1}]


@pytest.mark.parametrize("form", [1, 15])
@pytest.mark.parametrize("late_s", [0.007, -0.007, 0.0005])
def test_a_frame_stamped_off_its_reporting_time_is_turned_to_it_and_counted(late_s, form):
    bench = Bench(Device(1, 25), Device(2, 25, format=Format(form)))
    send(bench, 0, instants_s(25))
    send(bench, 1, instants_s(25, late_s=late_s))
    made = blocks(bench.run(1.3), 1)
    assert (len(made), bench.inlets[1].moved, bench.dropped()) == (26, {"off_grid": 26}, [{}, {}])
    for time_s, block in made.items():
        assert cmath.phase(block.phasors[0] / volts(time_s)) == pytest.approx(0, abs=1.1e-4)
        assert block.stat == MODIFIED


@pytest.mark.parametrize("time_base", [1000, 10**6, 2**24 - 1])
def test_stamps_in_whole_milliseconds_are_on_time(time_base):
    bench = Bench(Device(1, 60, time_base))
    send(bench, 0, [math.floor(time_s * 1000 + 1e-6) / 1000 for time_s in instants_s(60)])
    assert (len(bench.run(1.2).sets), bench.inlets[0].moved) == (61, {})


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("sent", [50, 100])
def test_of_a_source_faster_than_it_says_the_exact_frames_are_used(caplog, sent, first):
    bench = Bench(Device(1, 25), Device(2, 25))
    send(bench, 0, instants_s(25)[first:], lambda: 0.03)
    send(bench, 1, instants_s(sent)[first * sent // 50 :])
    made = blocks(bench.run(1.3), 1)
    assert [block.phasors[0] for block in made.values()] == pytest.approx(list(map(volts, made)), rel=1e-6)
    assert (len(made), bench.dropped()[1].keys()) == (26 - first, {"between_sets"})
    assert f"sends {sent} frames/s under a configuration of 25" in caplog.text


def test_a_recording_of_moved_and_resampled_frames_replays_to_the_same_sets(tmp_path):
    bench = Bench(Device(1, 60), Device(2, 50, 1000), Device(3, 60))
    for source, times_s in enumerate([instants_s(60), instants_s(50), instants_s(60, late_s=0.003)]):
        send(bench, source, times_s)
    take = Take(Shelf(tmp_path, 1e6), "20260105T120000_000Z")
    for each in bench.run(1.3).sets:
        take.add(RecordedSet(each.time_ns, each.sources, each.frames, {"s0": 1, "s1": 2, "s2": 3}, 0))
    take.write()
    take.close()
    replayed = replay(list(tmp_path.glob("*.c37")), topics=["frames"])
    for source in range(3):
        assert [each["pmus"][source]["phasors"][0]["angle_deg"] for each in replayed] == pytest.approx(
            [math.degrees(cmath.phase(block.phasors[0])) for block in blocks(bench, source).values()]
        )


def test_backfill_does_not_keep_a_source_from_being_resampled():
    bench = Bench(Device(1, 60), Device(2, 50))
    send(bench, 0, instants_s(60))
    send(bench, 1, instants_s(50))
    for index in range(500):
        bench.send(1, 0.3 + index / 1000, bench.devices[1].data(index, shift_s=-600))
    assert (len(blocks(bench.run(1.3), 1)), bench.dropped()) == (61, [{}, {"late": 500}])


@pytest.mark.slow
def test_the_daemon_publishes_one_phasor_from_sources_of_other_rates_stamps_and_ages(tmp_path):
    async def stream(device, late_s, backfills, _, writer):
        rate = device.configuration.data_rate
        first = round((time.time() - device.soc) * rate)
        writer.write(device.cfg())
        for index in range(first, first + 30 * rate):
            time_s = index / rate + late_s
            await asyncio.sleep(device.soc + time_s - time.time())
            if writer.is_closing():
                break
            writer.write(device.data(index, late_s, phasor=volts(time_s), frequency_hz=60.15))
            writer.write(device.data(index, -600) * backfills)
        writer.close()

    def whole_sets():
        return [each["pmus"] for each in server.messages("frames") if len(each["pmus"]) == 3]

    kinds = {1: (60, 0, False), 2: (50, 0, True), 3: (60, 0.005, False)}
    with RedisServer(tmp_path) as server, background_loop() as run:
        sources = []
        for idcode, (rate, *faults) in kinds.items():
            serve = partial(stream, Device(idcode, rate, soc=int(time.time())), *faults)
            port = run(asyncio.start_server(serve, "127.0.0.1", 0)).result(10).sockets[0].getsockname()[1]
            sources.append((f"s{idcode}", f"tcp://127.0.0.1:{port}", idcode))
        tables = server.settings, only("frames"), "[align]\nwait_ms = 1000"
        with Daemon(write_config(tmp_path, *tables, sources=sources)) as daemon:
            eventually(lambda: len(whole_sets()) > 180)
            assert daemon.metric("phasord_set_rate_hertz") == 60
            for source, cause in (("s2", "resampled"), ("s3", "off_grid")):
                assert daemon.metric("phasord_source_frames_moved_total", source=source, cause=cause) > 140
            assert daemon.metric("phasord_source_frames_dropped_total", source="s2", cause="late") > 100
        for pmus in whole_sets():
            exact, *made = (each["phasors"][0]["angle_deg"] for each in pmus)
            assert [(angle - exact + 180) % 360 for angle in made] == pytest.approx([180, 180], abs=1e-3)
