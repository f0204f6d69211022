import math

import numpy as np
import orjson
import pytest

from phasord.daemon._alarms.engine import AlarmEngine, Finding
from phasord.daemon._alarms.journal import Journal
from phasord.daemon._alarms.limits import Limits
from phasord.daemon._alarms.rules import AlarmKind, KindSettings, matches
from phasord.daemon._timeline import Timeline
from phasord.grid import InputError
from tests.support.alarms import alarm
from tests.support.data import ROOT

S = 10**9
VOLTAGE = AlarmKind("voltage_limit", "", hold_off_s=2, clear_after_s=1, low=0.9, high=1.1, deadband=0.02)
DOWN = AlarmKind("source_down", "", clear_after_s=0)
BLIND = AlarmKind("unobservable", "", caused_by=("source_down",))


def make_engine(emit, **settings):
    return AlarmEngine(
        {kind: KindSettings(**table) for kind, table in settings.items()}, Timeline().format, emit
    )


def run_limits(series, standing=(), **settings):
    """One row of values a second, from second 1 on."""
    changes = []
    engine = make_engine(changes.append, **settings)
    engine.restore(standing)
    rows = np.array(series, float).reshape(len(series), -1)
    limits = Limits(
        engine.watch(VOLTAGE, "test"), [f"bus:{n}" for n in range(rows.shape[1])], lambda *_: "out"
    )
    for second, row in enumerate(rows, start=1):
        limits.check(second * S, row)
    return changes


def brief(changes):
    return [(alarm.state, int(alarm.time[17:19])) for alarm in changes]


def test_a_condition_is_raised_after_its_hold_off_and_keeps_its_id_until_cleared():
    changes = run_limits([1, 0.8, 0.8, 0.85, 1, 1])
    assert brief(changes) == [("raised", 4), ("cleared", 6)]
    assert {(alarm.id, alarm.since[17:19], alarm.value, alarm.limit) for alarm in changes} == {
        (changes[0].id, "02", 0.85, 0.9)
    }


def test_a_brief_excursion_raises_nothing():
    assert run_limits([1.2, 1.2, 1, 1.2, 1.2, 1]) == []


def test_a_value_that_hovers_at_the_limit_does_not_chatter():
    assert brief(run_limits([0.89] * 3 + [0.905, 0.91, 0.915, 0.89] * 3 + [0.93] * 2)) == [
        ("raised", 3),
        ("cleared", 17),
    ]


def test_an_unknown_value_neither_raises_nor_clears():
    assert brief(run_limits([0.8, math.nan, math.nan, math.nan, 0.8, math.nan, math.nan])) == [("raised", 5)]


def test_thresholds_are_set_per_kind_and_per_subject():
    subjects = {"bus:1": {"low": 0.8}, "bus:2": {"enabled": False}, "bus:3": {"severity": "critical"}}
    changes = run_limits([[0.93] * 4], voltage_limit={"low": 0.95, "hold_off_s": 0, "subjects": subjects})
    assert [(alarm.subject, alarm.severity) for alarm in changes] == [
        ("bus:0", "warning"),
        ("bus:3", "critical"),
    ]


def test_patterns_are_applied_in_their_order_and_the_subjects_own_rule_last():
    subjects = {
        "bus:11": {"low": 0.5},
        "bus:1*": {"low": 0.95, "severity": "info"},
        "*2": {"severity": "critical"},
    }
    changes = run_limits([[0.93] * 13], voltage_limit={"hold_off_s": 0, "subjects": subjects})
    assert {alarm.subject: alarm.severity for alarm in changes} == {
        "bus:1": "info",
        "bus:10": "info",
        "bus:12": "critical",
    }


def test_only_the_star_is_special_in_a_pattern():
    assert matches("channel:*/V[1]?", "channel:7/V[1]?")
    assert not matches("channel:*/V[1]?", "channel:7/V1A")


def test_a_restored_alarm_is_not_raised_again_and_clears_under_its_old_id():
    standing = run_limits([0.8] * 3)
    changes = run_limits([0.8] * 4 + [1, 1], standing)
    assert (brief(changes), changes[0].id) == ([("cleared", 6)], standing[0].id)


def test_a_flood_is_grouped_under_one_alarm_that_outlasts_its_members():
    changes = run_limits([[0.8] * 30] * 3 + [[1] * 30] * 2)
    head, *members = changes[:31]
    assert (head.subject, {alarm.cause for alarm in members}) == ("system", {head.id})
    assert (len(changes), changes[-1].id, changes[-1].state) == (62, head.id, "cleared")


def test_consequences_are_grouped_under_their_cause_and_acknowledged_with_it():
    changes = []
    engine = make_engine(changes.append)
    engine.watch(DOWN, "test").report(S, {"source:a": Finding("down")})
    engine.watch(BLIND, "test").report(S, {f"bus:{n}": Finding("blind") for n in range(20)})
    assert {alarm.cause for alarm in changes[1:]} == {changes[0].id}
    assert (engine.acknowledge("nothing", S), engine.acknowledge(changes[0].id, 2 * S)) == (False, True)
    assert [alarm.state for alarm in engine.standing()] == ["acknowledged"] * 21


def journalled(folder, count):
    journal = Journal(folder)
    watch = make_engine(journal.append).watch(DOWN, "test")
    for second in range(count):
        watch.report(second * S + S, {"source:é\n": Finding("stays"), f"source:{second}": Finding("passes")})
    return journal


def test_the_journal_gives_back_what_stands_and_what_is_undelivered(tmp_path):
    journal = journalled(tmp_path, 3)
    journal.mark_delivered(4)
    expected = journal.id, journal.standing(), list(journal.undelivered)
    for _ in range(2):  # opening compacts it
        journal.close()
        journal = Journal(tmp_path)
        assert (journal.id, journal.standing(), list(journal.undelivered)) == expected
    assert ([alarm.subject for alarm in expected[1]], [number for number, _ in expected[2]]) == (
        ["source:é\n", "source:2"],
        [5, 6],
    )
    journal.close()


def test_a_journal_cut_at_any_byte_keeps_every_whole_record(tmp_path):
    journal = journalled(tmp_path, 2)
    journal.close()
    content = journal.path.read_bytes()
    for length in range(content.index(b"\n") + 1, len(content), 37):
        journal.path.write_bytes(content[:length])
        reopened = Journal(tmp_path)
        whole_lines = content[: length + 1].split(b"\n")[:-1]
        assert len(reopened.undelivered) == sum(line.startswith(b'{"sequence"') for line in whole_lines)
        reopened.close()
    assert not list(tmp_path.glob("*damaged*"))


def test_a_damaged_journal_is_kept_aside_and_read_as_far_as_it_can_be(tmp_path):
    journal = journalled(tmp_path, 1)
    journal.close()
    journal.path.write_bytes(journal.path.read_bytes().replace(b'"sequence":2', b"\0\0\0"))
    reopened = Journal(tmp_path)
    assert (len(reopened.standing()), len(list(tmp_path.glob("*damaged*")))) == (1, 1)
    reopened.close()


@pytest.mark.parametrize(
    ("field", "damage"), [("kind", "source_dawn"), ("severity", 3), ("state", "razed"), ("details", [])]
)
def test_a_record_with_a_damaged_field_is_unreadable(tmp_path, field, damage):
    journal = Journal(tmp_path)
    journal.append(alarm(1))
    journal.append(alarm(2, **{field: damage}))
    journal.close()
    reopened = Journal(tmp_path)
    assert (reopened.standing(), len(list(tmp_path.glob("*damaged*")))) == ([alarm(1)], 1)
    reopened.close()


def test_restored_alarms_that_no_detector_would_ever_clear_are_cleared():
    engine = make_engine(lambda change: None)
    displaced, of_another_kind = alarm(2, subject="source:1"), alarm(3, kind="overload")
    engine.restore([displaced, alarm(1), of_another_kind, alarm(4, owner="flood", subject="system")])
    engine.watch(DOWN, "concentrator")
    engine.clear_others(lambda kind, owner: owner == "concentrator", S)
    assert engine.standing() == [alarm(1)]


def test_undelivered_changes_are_bounded_and_an_alarm_that_stands_is_never_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr("phasord.daemon._alarms.journal.MOST_WAITING", 500)
    monkeypatch.setattr("phasord.daemon._alarms.journal._COMPACT_AFTER_LINES", 100)
    journal = Journal(tmp_path, 500)
    journal.append(alarm(0))
    for number in range(1, 2000):
        journal.append(alarm(number))
        journal.append(alarm(number, "cleared"))
    waiting = [change for _, change in journal.undelivered]
    assert 450 <= len(waiting) == 3999 - journal.redis.dropped <= 500
    assert (waiting[0], waiting[-1]) == (alarm(0), alarm(1999, "cleared"))
    assert journal.path.read_bytes().count(b"\n") < 1200
    journal.close()


def test_catching_up_goes_through_each_change_once(tmp_path):
    class Counted(int):
        comparisons = 0

        def __lt__(self, other):
            Counted.comparisons += 1
            return int(self) < other

        def __ge__(self, other):
            return not self < other

    journal = journalled(tmp_path, 1000)
    for sequence in range(20, 2001, 20):
        journal.mark_delivered(Counted(sequence))
    assert (len(journal.undelivered), 2000 <= Counted.comparisons < 3000) == (0, True)
    journal.close()


def test_a_journal_of_version_1_opens(tmp_path):
    (tmp_path / "alarms.jsonl").write_bytes((ROOT / "tests/data/formats/alarms-v1.jsonl").read_bytes())
    journal = Journal(tmp_path)
    assert [(alarm.id, alarm.state) for alarm in journal.standing()] == [("3f1c0a9be2d4", "acknowledged")]
    assert [number for number, _ in journal.undelivered] == [2]
    journal.close()


def test_a_newer_journal_is_refused_untouched_and_a_folder_serves_one_daemon(tmp_path):
    journal = Journal(tmp_path)
    with pytest.raises(OSError, match="another phasord"):
        Journal(tmp_path)
    journal.close()
    newer = orjson.dumps({"format": "phasord-alarms", "version": 2, "id": "x"}) + b"\n"
    journal.path.write_bytes(newer)
    with pytest.raises(InputError, match="newer phasord"):
        Journal(tmp_path)
    assert journal.path.read_bytes() == newer
