import bz2
import gzip
import json
import lzma
import math
import random
import zipfile
from collections import Counter
from datetime import datetime

import dpkt
import pytest
import zstandard

from phasord.protocol import Format
from tests.support.command import phasord, raised, replay
from tests.support.data import KUNDUR_SITE, KUNDUR_STREAMS, outside
from tests.support.frames import SOC, Device, rough_stream
from tests.support.peers import capture, tcp_packet

CAPTURES = [
    "C37.118_1PMU_TCP.pcap",
    "C37.118_1PMU_UDP.pcap",
    "C37.118_4in1PMU_TCP.pcap",
    "annex_d_example.bin",
]


def written(folder, content, name="recording"):
    (folder / name).write_bytes(content)
    return folder / name


def indices(messages, source=0):
    return [round(message["pmus"][source]["phasors"][0]["magnitude"]) - 1000 for message in messages]


def assert_same_as_tshark(ours, theirs):
    close = {"abs": 1e-3, "rel": 2e-6}
    for pmu, expected in zip(ours["pmus"], theirs["pmus"], strict=True):
        assert (pmu["stat"], pmu["digitals"]) == (expected["stat"], expected["digitals"])
        assert [pmu["frequency_hz"], pmu["rocof_hz_s"], *pmu["analogs"]] == pytest.approx(
            [expected["freq_hz"], expected["rocof_hz_s"], *expected["analogs"]], **close
        )
        for phasor, wanted in zip(pmu["phasors"], expected["phasors"], strict=True):
            assert phasor["magnitude"] == pytest.approx(wanted["mag"], **close)
            assert not wanted["mag"] or abs((phasor["angle_deg"] - wanted["deg"] + 180) % 360 - 180) < 1e-3


@pytest.mark.parametrize("name", CAPTURES)
def test_real_captures_decode_as_tshark_decodes_them_and_replay_into_their_slots(name):
    path = outside("captures") / name
    [expected] = json.loads(path.with_suffix(".expected.json").read_text())["streams"]
    frames = phasord("decode", path).lines()
    assert Counter(frame["type"] for frame in frames) == +Counter(expected["frame_counts"])
    assert [
        {"idcode": each["idcode"], "cmd": each["command"]} for each in frames if each["type"] == "command"
    ] == expected["commands"]
    config = next(frame for frame in frames if frame["type"] == "cfg2")
    assert (config["time_base"], config["data_rate"]) == (
        expected["config"]["time_base"],
        expected["config"]["data_rate"],
    )
    for pmu, wanted in zip(config["pmus"], expected["config"]["pmus"], strict=True):
        assert [pmu[key] for key in ("station", "idcode", "format", "nominal_hz", "change_count")] == [
            wanted["station"],
            wanted["idcode"],
            wanted["format"]["word"],
            wanted["fnom"],
            wanted["cfgcnt"],
        ]
        assert [each["name"] for each in pmu["phasors"] + pmu["analogs"]] == wanted["phasor_names"] + wanted[
            "analog_names"
        ]
        assert [name for word in pmu["digitals"] for name in word["names"]] == wanted["digital_names"]
    data = [frame for frame in frames if frame["type"] == "data"]
    assert (
        Counter(f"{pmu['stat']:#06x}" for frame in data for pmu in frame["pmus"]) == expected["stat_counts"]
    )
    messages = replay([path])
    sets = [message for message in messages if message["topic"] == "frames"]
    for index, wanted in ((0, expected["first_data"]), (-1, expected["last_data"])):
        assert (data[index]["soc"], data[index]["fracsec"]) == (wanted["soc"], wanted["fracsec"])
        assert_same_as_tshark(data[index], wanted)
        if not name.startswith("annex"):  # the standard's example is stamped between two reporting times
            assert_same_as_tshark(sets[index], wanted)
    rate = config["data_rate"]
    slots = [frame["soc"] * rate + round(frame["fracsec"] / config["time_base"] * rate) for frame in data]
    assert [datetime.fromisoformat(each["time"]).timestamp() for each in sets] == pytest.approx(
        [slot / rate for slot in slots], abs=2e-6, rel=0
    )
    assert {alarm["kind"] for alarm in raised(messages)} <= {"source_down"} or name.startswith("annex")


def test_a_rough_stream_loses_only_its_damaged_frame(tmp_path):
    result = phasord("replay", written(tmp_path, rough_stream()), "--topic", "frames")
    messages = result.lines()
    assert [message["time"][17:22] for message in messages] == [
        f"00.{2 * index:02}" for index in range(1, 30) if index != 9
    ]
    by_index = dict(
        zip(
            [index for index in range(1, 30) if index != 9],
            (each["pmus"][0] for each in messages),
            strict=True,
        )
    )
    assert by_index[1]["station"] == "Süd"
    assert by_index[14]["phasors"][0] == {"name": "VA", "magnitude": None, "angle_deg": None}
    assert by_index[16]["stat"] == 0x2000
    assert [len(by_index[index]["phasors"]) for index in (19, 20)] == [1, 2]
    assert "1 duplicate" in result.stderr


def test_replay_gives_the_same_output_every_time_and_in_any_order_of_files(tmp_path):
    files = [
        written(tmp_path, path.read_bytes()[: path.stat().st_size // 6], path.name) for path in KUNDUR_STREAMS
    ]
    first, second = (
        phasord("replay", *each, "--config", KUNDUR_SITE / "phasord.toml") for each in (files, files[::-1])
    )
    assert {"frames", "state", "alarms"} <= {message["topic"] for message in first.lines()}
    assert first.stdout == second.stdout


def test_files_that_follow_each_other_are_one_source(tmp_path):
    device = Device()
    files = [
        written(tmp_path, device.cfg() + b"".join(map(device.data, range(start, start + 5))), str(start))
        for start in range(0, 100, 5)
    ]
    assert indices(replay(files[::-1], topics=["frames"])) == list(range(100))


def test_streams_in_one_file_are_aligned_whether_interleaved_or_one_after_another(tmp_path):
    messages = replay(
        [written(tmp_path, Device(1).recording(200) + Device(2, format=Format(1)).recording(200))],
        topics=["frames"],
    )
    assert indices(messages, 0) == indices(messages, 1) == list(range(200))


def test_data_that_comes_before_its_configuration_is_read_with_it(tmp_path):
    device = Device()
    content = b"".join(map(device.data, range(400))) + device.cfg(idcode=0) + device.data(400)
    assert indices(replay([written(tmp_path, content)], topics=["frames"])) == list(range(401))


@pytest.mark.parametrize("shift_s", [3600, -3600])
def test_a_clock_that_goes_wrong_in_one_recording_leaves_the_others_alone(tmp_path, shift_s):
    wrong = Device(3)
    content = wrong.cfg() + b"".join(
        wrong.data(index, shift_s * (100 <= index < 300)) for index in range(500)
    )
    files = [
        written(tmp_path, each, str(n))
        for n, each in enumerate([Device(1).recording(500), Device(2).recording(500), content])
    ]
    messages = replay(files, topics=["frames", "alarms"])
    sets = [message for message in messages if message["topic"] == "frames"]
    assert indices(sets) == list(range(500))
    assert [len(each["pmus"]) for each in sets] == [3] * 100 + [2] * 200 + [3] * 200
    assert [(alarm["kind"], alarm["subject"]) for alarm in raised(messages)] == [("clock_error", "source:3")]


def test_an_unlocked_clock_raises_clock_error(tmp_path):
    device = Device()
    content = device.cfg() + b"".join(device.data(index, stat=0x2000) for index in range(100))
    assert "unlocked" in raised(replay([written(tmp_path, content)]), "clock_error")[0]["message"]


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_a_capture_is_reassembled_through_reordering_resending_and_a_wrapping_sequence(tmp_path, writer):
    data = Device().recording(100)
    packets = [tcp_packet(2**32 - 500 + start, data[start : start + 90]) for start in range(0, len(data), 60)]
    rest = packets[1:] + packets[5:9] + [b"\0" * 20, tcp_packet(1, b"GET / HTTP/1.1", port=80)]
    random.Random(1).shuffle(rest)
    assert indices(
        replay([written(tmp_path, capture(packets[:1] + rest, writer))], topics=["frames"])
    ) == list(range(100))


def test_a_fragmented_datagram_and_a_capture_cut_short_are_read(tmp_path):
    device = Device(names=[f"V{n}" for n in range(100)])
    packets = []
    for number, frame in enumerate([device.cfg(), *map(device.data, range(3))]):
        datagram = bytes(dpkt.udp.UDP(sport=4713, dport=4713, ulen=8 + len(frame), data=frame))
        for start in range(0, len(datagram), 1480):
            ip = dpkt.ip.IP(src=bytes(4), dst=bytes(4), id=number, p=17, data=datagram[start : start + 1480])
            ip.offset, ip.mf = start // 8, start + 1480 < len(datagram)
            packets.append(bytes(ip))
    result = phasord("replay", written(tmp_path, capture(packets, linktype=101)[:-9]), "--topic", "frames")
    assert (indices(result.lines()), "cut short" in result.stderr) == ([0, 1], True)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zstandard.compress, None])
def test_compressed_recordings_are_known_by_their_content(tmp_path, compress):
    content = capture([tcp_packet(1, Device().recording(3))])
    path = written(tmp_path, compress(content) if compress else b"")
    if not compress:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("inner.pcap", content)
    assert indices(replay([path], topics=["frames"])) == [0, 1, 2]


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"", "holds no frame"),
        (random.Random(1).randbytes(5000), "holds no frame"),
        (Device().data(0), "no configuration"),
        (gzip.compress(Device().recording(50), mtime=0)[:-30], "cannot be read"),
    ],
)
def test_a_file_that_cannot_be_replayed_exits_2_and_says_why(tmp_path, content, reason):
    result = phasord("replay", written(tmp_path, content))
    assert (result.status, reason in result.stderr, "Traceback" in result.stderr) == (2, True, False)


def test_decode_gives_the_time_and_values_of_each_frame(tmp_path):
    _, first = phasord("decode", written(tmp_path, Device().recording(1))).lines()
    assert (first["time"], first["soc"]) == ("2026-01-05T12:00:00.000000Z", SOC)
    assert first["pmus"][0]["phasors"][0]["angle_deg"] == pytest.approx(math.degrees(0.5))
