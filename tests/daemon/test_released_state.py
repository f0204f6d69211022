"""A state folder that release 0.1.0 wrote opens whole.

That daemon raised a flood of voltage alarms, which were acknowledged. Then it lost Redis, and after that one
of its two sources. The figures are those of its own replay.
"""

import shutil

import orjson
import pytest

from phasord.daemon._alarms.journal import Journal
from tests.support.alarms import delivering
from tests.support.command import replay
from tests.support.data import ROOT
from tests.support.live import RedisServer, eventually

FOLDER = ROOT / "tests/data/formats/state-0.1.0"
HEADER, *RECORDS = map(orjson.loads, (FOLDER / "alarms.jsonl").read_bytes().splitlines())
LATEST = {record["alarm"]["id"]: record["alarm"] for record in RECORDS if "alarm" in record}


def test_its_journal_keeps_every_field_of_every_alarm(tmp_path):
    shutil.copy(FOLDER / "alarms.jsonl", tmp_path)
    for _ in range(2):  # the second time, as this release has rewritten it
        journal = Journal(tmp_path)
        journal.close()
        assert (journal.id, len(journal.standing())) == (HEADER["id"], 12)
        assert all(LATEST[alarm.id].items() <= alarm.as_message().items() for alarm in journal.standing())
    assert not list(tmp_path.glob("*damaged*"))


@pytest.mark.parametrize(("arrived", "expected"), [(22, ["source_down"]), (23, [])])
def test_its_undelivered_change_arrives_unless_redis_has_it(tmp_path, arrived, expected):
    shutil.copy(FOLDER / "alarms.jsonl", tmp_path)
    with RedisServer(tmp_path) as server:
        server.client.hset("{phasord:alarms}:delivered", HEADER["id"], arrived)
        with delivering(tmp_path, server.url):
            eventually(lambda: len(server.standing()) == 12)
        assert [message["kind"] for message in server.messages("alarms")] == expected


@pytest.mark.parametrize(
    ("pattern", "sets", "phasors", "magnitudes", "angles_deg"),
    [("*.c37", 68, 1320, 30001921.11, -9631.487037), ("clips/*.c37", 21, 252, 5551026.856, 7532.931824)],
)
def test_its_recording_and_its_clip_replay_as_they_did(pattern, sets, phasors, magnitudes, angles_deg):
    messages = replay((FOLDER / "recordings").glob(pattern), topics=["frames"])
    read = [phasor for message in messages for pmu in message["pmus"] for phasor in pmu["phasors"]]
    assert (len(messages), len(read)) == (sets, phasors)
    sums = [sum(phasor[name] for phasor in read) for name in ("magnitude", "angle_deg")]
    assert sums == pytest.approx([magnitudes, angles_deg], rel=1e-8)
