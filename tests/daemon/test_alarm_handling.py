"""Acknowledging, shelving, present values and the history: in the engine, and through `phasord alarms`."""

import asyncio
import signal

import numpy as np
import pytest

from phasord.daemon._alarms.engine import Finding
from phasord.daemon._alarms.handling import AlarmHandling
from phasord.daemon._alarms.history import AlarmHistory, Search, read_history
from phasord.daemon._alarms.limits import Limits
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._alarms.shelves import Selection
from phasord.daemon._web.alarm_groups import standing_groups
from phasord.grid import InputError
from tests.support.alarms import Desk, alarm
from tests.support.command import phasord
from tests.support.live import Daemon, RedisServer, eventually, free_port, only, write_config

DOWN = AlarmKind("source_down", "", "critical", clear_after_s=0)
BLIND = AlarmKind("unobservable", "")
HOST_S = 1_800_000_000


def outage(*spans_s):
    """Source a goes down, and takes bus 1 with it."""
    desk = Desk(step_s=0.5)
    for span_s in spans_s:
        desk.holds(DOWN, ["source:a"], *span_s)
        desk.holds(BLIND, ["bus:1"], *span_s, Finding("blind", causes=[("source_down", "source:a")]))
    return desk, AlarmHandling(
        desk.engine, lambda: desk.time_ns, host_time_s=lambda: HOST_S + desk.time_ns / 1e9
    )


def test_an_acknowledgement_says_who_and_why_and_a_comment_can_follow():
    desk, handling = outage((1, 99))
    desk.run(2)
    name = desk.pages()[0].id
    handling.acknowledge(name, "control 1", "Crew\nsent\x1b")
    handling.acknowledge(name, "control 2")
    handling.acknowledge(name, "control 2", "Fuse blown")
    assert [(x.subject, x.change, x.by, x.comment) for x in desk.changes[2:]] == [
        ("source:a", "acknowledged", "control 1", "Crew sent"),
        ("bus:1", "acknowledged", "control 1", "Crew sent"),
        ("source:a", "commented", "control 2", "Fuse blown"),
    ]


@pytest.mark.parametrize("shelved_s", [0.5, 3])
def test_a_shelf_covers_what_its_alarms_explain_and_they_page_when_it_expires(shelved_s):
    desk, handling = outage((1, 5), (10, 99))
    desk.holds(DOWN, ["source:b"], 12, 99)
    desk.run(shelved_s)
    before = len(desk.pages())
    shelf = handling.shelve(Selection.parse("source:a"), 30, "control 1", "Under repair")
    assert {x.cause for x in desk.engine.standing() if x is not shelf} <= {shelf.id}
    desk.run(29)
    handling.end_expired_shelves()
    assert [x.subject for x in desk.pages()[before:]] == ["source:b"]
    page = standing_groups(desk.engine.standing())
    assert (page["counts"]["critical"], page["groups"][-1]["member_count"]) == (1, 2)
    desk.run(34)
    handling.end_expired_shelves()
    again = desk.pages()[-1]
    assert [x.subject for x in desk.pages()[before:]] == ["source:b", "source:a"]
    assert {x.subject: x.cause for x in desk.engine.standing()} == {
        "source:a": None,
        "source:b": None,
        "bus:1": again.id,
    }


def test_a_shelf_outlives_a_restart_and_its_alarms_are_grouped_as_before_when_it_ends():
    (first, handling), (second, later) = outage((1, 99)), outage((0, 99))
    handling.shelve(Selection.parse("source_down"), 60, None, "Network work")
    first.run(2)
    second.engine.restore(first.engine.standing())
    second.run(20)
    second.engine.clear_others(lambda kind, owner: True, second.time_ns)
    later.end_expired_shelves()
    assert second.changes == []
    later.unshelve(Selection.parse("source_down"), "control 1")
    (down,) = second.pages()
    assert [x.cause for x in second.engine.standing()] == [None, down.id]


def test_shelving_one_member_of_a_flood_takes_its_effects_and_no_others():
    desk, handling = outage((2, 99))
    desk.holds(DOWN, [f"source:{number}" for number in range(12)], 1, 99)
    desk.run(3)
    shelf = handling.shelve(Selection.parse("source:a"), 60, None, "Under repair")
    assert [x.subject for x in desk.engine.groups.members(shelf.id)] == ["source:a", "bus:1"]


@pytest.mark.parametrize("head", ["shelf", "flood"])
def test_an_effect_that_outlasts_its_cause_does_not_stay_hidden_under_a_head_that_stands(head):
    desk, handling = outage((2, 5))
    desk.holds(BLIND, ["bus:1"], 5, 99)
    if head == "shelf":
        handling.shelve(Selection.parse("source:a"), 600, None, "Under repair")
    else:
        desk.holds(DOWN, [f"source:{number}" for number in range(12)], 1, 99)
    desk.run(20)
    assert [(x.subject, x.change) for x in desk.pages() if x.owner != "flood"] == [("bus:1", "regrouped")]


def test_a_flapping_source_on_a_shelf_pages_nobody():
    desk, handling = outage(*((start_s, start_s + 5) for start_s in range(10, 400, 37)))
    shelf = handling.shelve(Selection.parse("source:*", "source_down"), 60, None, "Flaky")
    assert (
        handling.shelve(Selection.parse("source:*", "source_down"), 900, None, "Still flaky").id == shelf.id
    )
    desk.run(400)
    handling.end_expired_shelves()
    assert (desk.pages(), len(desk.engine.standing())) == ([], 3)


@pytest.mark.parametrize(
    ("pattern", "duration_s", "reason", "complaint"),
    [
        ("source_dwon", 60, "Why", "did you mean 'source_down'"),
        ("north", 60, "Why", "write a subject as source:north"),
        ("7/VA", 60, "Why", "channel:7/VA"),
        ("bus:8", 60, " ", "needs a reason"),
        ("bus:8", float("nan"), "Why", "up to a year"),
        ("bus:8", 1e12, "Why", "up to a year"),
        ("bus:8", 60, "x" * 2000, "may have 1000"),
    ],
)
def test_a_wrong_shelf_is_refused(pattern, duration_s, reason, complaint):
    desk, handling = outage()
    with pytest.raises(InputError, match=complaint):
        handling.shelve(Selection.parse(pattern), duration_s, None, reason)
    assert desk.changes == []


def test_the_present_value_follows_the_condition_while_the_alarm_keeps_the_first():
    engine = Desk().engine
    watch = engine.watch(AlarmKind("voltage_limit", "", low=0.9, deadband=0.02, clear_after_s=9), "test")
    limits = Limits(watch, ["bus:1"], lambda _, value, limit: f"At {value}")
    seen = []
    for second, value in enumerate([0.85, 0.7, 0.91, np.nan, 1.0], start=1):
        limits.check_within(second * 10**9, np.array([value]), np.zeros(1))
        (standing,) = engine.standing()
        seen.append(tuple(map(engine.present(standing.id).get, ("value", "message", "holds"))))
    assert standing.value == 0.85
    assert seen[1:] == [(0.7, "At 0.7", True), (0.91, None, True), (None, None, True), (1.0, None, False)]


def test_the_history_is_bounded_and_skips_torn_and_doubled_lines(tmp_path, monkeypatch):
    monkeypatch.setattr("phasord.daemon._alarms.history._FILE_BYTES", 1000)
    monkeypatch.setattr("phasord.daemon._alarms.history._MOST_FILES", 3)
    history = AlarmHistory(tmp_path)
    for number in range(30):
        asyncio.run(history.send([alarm(number)]))
        with max((tmp_path / "alarm-history").iterdir()).open("ab") as file:
            file.write(b'{"topic":"al')
        asyncio.run(history.send([alarm(number)]))
    numbers = [int(change["id"]) for change in Search().latest(read_history(tmp_path), 99)]
    assert (numbers, len(list((tmp_path / "alarm-history").iterdir()))) == (list(range(numbers[0], 30)), 3)
    assert len(numbers) >= 3


def test_a_history_from_a_newer_release_is_refused(tmp_path):
    (tmp_path / "alarm-history").mkdir()
    (tmp_path / "alarm-history/00000001.jsonl").write_text('{"format":"phasord-alarm-history","version":2}\n')
    result = phasord("alarms", "--history", "--state-dir", tmp_path)
    assert (result.status, "newer phasord" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("options", "numbers"),
    [
        ([], [1, 2, 3]),
        (["FUSE", "blown"], [2]),
        (["--by", "Control 1"], [2]),
        (["--kind", "voltage_*"], [3]),
        (["--subject", "source:*", "--limit", 1], [2]),
        (["--from", "2026-01-06", "--to", "2026-01-06"], [2]),
    ],
)
def test_the_history_is_searched_without_a_daemon(tmp_path, options, numbers):
    changes = [
        alarm(1),
        alarm(2, "acknowledged", time="2026-01-06T23:59:59.000000Z", by="control 1", comment="Fuse blown"),
        alarm(3, kind="voltage_sag", subject="channel:7/VA", time="2026-01-07T00:00:00.000000Z"),
    ]
    asyncio.run(AlarmHistory(tmp_path).send(changes))
    found = phasord("alarms", "--history", "--state-dir", tmp_path, "--json", *options).json()["alarms"]
    assert [int(change["id"]) for change in found] == numbers


@pytest.mark.slow
def test_an_operator_acknowledges_shelves_and_searches_across_a_restart(tmp_path):
    sources = [(name, f"tcp://127.0.0.1:{free_port()}", 1) for name in ("north", "south")]
    with RedisServer(tmp_path) as server:
        config = write_config(tmp_path, server.settings, only(), sources=sources)

        def alarms(*options):
            return phasord("alarms", "--config", config, "--json", *options).json()["alarms"]

        with Daemon(config) as daemon:
            eventually(
                lambda: [x["present"] and x["present"]["value"] > x["value"] for x in alarms()] == [True] * 2
            )
            (south,) = alarms("south")
            alarms("--acknowledge", south["id"], "--by", "control 1", "--comment", "Crew [b]sent")
            listed = alarms("--shelve", "source:n*", "--for", "2h", "--comment", "Under repair")
            assert [x["cause"] for x in listed if x["subject"] == "source:north"] == [listed[-2]["id"]]
            assert "control 1: Crew [b]sent" in phasord("alarms", "--config", config).stdout
            assert daemon.metric("phasord_alarms_shelved") == daemon.metric("phasord_alarms_standing") == 1
            assert daemon.stop() == 0
        server.client.flushall()
        with Daemon(config) as daemon:
            eventually(lambda: len(alarms()) == 3)
            daemon.signal(signal.SIGHUP)
            daemon.wait_for_log("reloaded")
            server.client.xadd("phasord:acknowledgements", {"shelve": "*", "duration_s": "soon"})
            daemon.wait_for_log("is ignored", 20)
            assert server.messages("alarms") == []
            assert phasord("alarms", "--config", config, "--unshelve", "source:south").status == 2
            alarms("--unshelve", "source:n*")
            alarms("--shelve", south["id"], "--for", "1s", "--comment", "Briefly")
            eventually(lambda: len(alarms()) == 2)
        life = [(x["change"], bool(x["cause"])) for x in alarms("--history", "--subject", "source:north")]
        assert life == [("raised", False), ("regrouped", True), ("regrouped", False)]
        assert "only what Redis holds" in phasord("alarms", "--history", "--url", server.url).stderr
    assert alarms("--history", "--by", "control 1")[0]["comment"] == "Crew [b]sent"
