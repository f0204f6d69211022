"""Each demo scenario replays to its stored messages.

New fields and topics may appear, and sentences may change. After any other change that is meant,
`python -m tests.test_released_replays` stores the messages again; say why in the commit.
"""

import tempfile
from pathlib import Path

import orjson
import pytest

from phasord.simulator._scenarios import SCENARIOS
from tests.support.command import on_topic, phasord, replay
from tests.support.data import ROOT

FOLDER = ROOT / "tests/data/released/replays"
SECONDS_AND_RATE = {
    "steady": (10, 30),
    "swing": (30, 30),
    "faults": (90, 10),
    "heating": (60, 10),
    "untransposed": (60, 10),
    "wrong-model": (60, 10),
    "collapse": (55, 10),
}
KEPT_OF_A_TOPIC = 4
SENTENCES = ("message", "summary")


def replayed(scenario, folder):
    seconds, rate = SECONDS_AND_RATE[scenario]
    options = ["--scenario", scenario, "--duration", seconds, "--rate", rate, "--streams", 3, "--record"]
    assert phasord("simulate", SCENARIOS[scenario].demo_network, "--out", folder, *options).status == 0
    messages = replay(sorted(folder.glob("*.c37")), folder / "phasord.toml")
    topics = {}
    for topic in sorted({message["topic"] for message in messages}):
        own = on_topic(messages, topic)
        stride = 1 if topic == "alarms" else max(1, len(own) // KEPT_OF_A_TOPIC)
        topics[topic] = own[::-stride][::-1]
    return topics


def differences(stored, new, place=""):
    if isinstance(stored, dict) and isinstance(new, dict):
        for key in stored.keys() - SENTENCES:
            yield from differences(stored[key], new.get(key, "absent"), f"{place}.{key}")
    elif isinstance(stored, list) and isinstance(new, list) and len(stored) == len(new):
        for index, pair in enumerate(zip(stored, new, strict=True)):
            yield from differences(*pair, f"{place}[{index}]")
    elif new != (pytest.approx(stored, rel=1e-3, abs=1e-5) if isinstance(stored, float) else stored):
        yield f"{place}: {stored!s:.200} became {new!s:.200}"


@pytest.mark.slow
@pytest.mark.parametrize("scenario", SECONDS_AND_RATE)
def test_a_scenario_replays_to_its_stored_messages(tmp_path, scenario):
    messages = list(map(orjson.loads, (FOLDER / f"{scenario}.jsonl").read_bytes().splitlines()))
    stored = {message["topic"]: on_topic(messages, message["topic"]) for message in messages}
    assert sorted(differences(stored, replayed(scenario, tmp_path)))[:20] == []


if __name__ == "__main__":
    for name in SECONDS_AND_RATE:
        with tempfile.TemporaryDirectory() as scratch:
            kept = [message for own in replayed(name, Path(scratch)).values() for message in own]
        (FOLDER / f"{name}.jsonl").write_bytes(b"".join(orjson.dumps(message) + b"\n" for message in kept))
