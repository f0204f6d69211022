"""One cause pages once, and every cause pages, in whatever order the detectors speak."""

import random

import pytest

from phasord.daemon._alarms.engine import Finding
from phasord.daemon._alarms.rules import AlarmKind
from tests.support.alarms import Desk

DOWN = AlarmKind("source_down", "", "critical", clear_after_s=0, found_within_s=2.5)
BLIND = AlarmKind("unobservable", "")
INCIDENT = AlarmKind("incident", "", "critical", clear_after_s=0, found_within_s=1.5, latch_s=60)
SAG = AlarmKind("voltage_sag", "", clear_after_s=0, caused_by=("incident",))
FREQUENCY = AlarmKind("frequency", "", hold_off_s=0.2, caused_by=("incident",))
WIRING = AlarmKind("wiring_error", "")
BAD_DATA = AlarmKind("bad_data", "")

BLINDED = Finding("blind", causes=[("source_down", "source:a")])
CHANNELS = [f"channel:{number}/VA" for number in range(30)]


@pytest.mark.parametrize("effect_hold_off_s", [0, 2.4, 8])
@pytest.mark.parametrize("cause_hold_off_s", [0, 5, 20])
def test_an_effect_is_grouped_under_its_cause_whatever_their_hold_offs(cause_hold_off_s, effect_hold_off_s):
    desk = Desk(source_down={"hold_off_s": cause_hold_off_s}, unobservable={"hold_off_s": effect_hold_off_s})
    desk.holds(BLIND, ["bus:1", "bus:2"], 1, 30, BLINDED)
    desk.holds(DOWN, ["source:a"], 3.2, 30)
    desk.run(40)
    (down,) = desk.pages()
    assert [alarm.cause for alarm in desk.raised("unobservable")] == [down.id] * 2
    assert not desk.engine.standing()


def test_an_effect_pages_once_its_cause_can_no_longer_come():
    desk = Desk()
    desk.holds(BLIND, ["bus:1"], 1, 30, BLINDED)
    desk.holds(DOWN, ["source:elsewhere"], 0.5, 30)
    desk.run(3.6)
    assert [alarm.subject for alarm in desk.pages()] == ["source:elsewhere", "bus:1"]


def test_an_effect_does_not_wait_out_a_very_long_hold_off():
    desk = Desk(source_down={"hold_off_s": 3600})
    desk.holds(BLIND, ["bus:1"], 1, 99, BLINDED)
    desk.holds(DOWN, ["source:a"], 1, 99)
    desk.run(32)
    assert [alarm.subject for alarm in desk.pages()] == ["bus:1"]


def test_an_effect_that_outlasts_its_cause_pages():
    desk = Desk()
    desk.holds(DOWN, ["source:a"], 1, 5)
    desk.holds(BLIND, ["bus:1"], 2, 7, BLINDED)
    desk.holds(BLIND, ["bus:2"], 2, 99, BLINDED)
    desk.run(20)
    assert [(x.subject, x.change) for x in desk.pages()] == [("source:a", "raised"), ("bus:2", "regrouped")]


def disturbed(verdict_s, **settings):
    desk = Desk(**settings)
    desk.holds(SAG, CHANNELS, 1, 1.1)
    desk.holds(FREQUENCY, ["system"], 1.2, 6)
    desk.holds(INCIDENT, ["system"], verdict_s, 10, Finding("A fault", since_ns=10**9))
    return desk


@pytest.mark.parametrize("verdict_s", [1.1, 1.8, 2.45])
def test_a_disturbance_pages_at_once_and_once_more_with_its_verdict(verdict_s):
    desk = disturbed(verdict_s)
    desk.run(1)
    assert len(desk.pages()) == 1
    desk.run(20)
    first, incident = desk.pages()
    effects = [alarm for alarm in desk.raised() if alarm not in (first, incident)]
    assert (incident.kind, len(effects), {x.cause for x in effects}) == ("incident", 30, {incident.id})
    assert {alarm.time[17:21] for alarm in effects} == {"01.0", "01.4"}
    assert desk.engine.standing() == [incident]


def test_without_a_verdict_the_effects_are_published_after_all():
    desk = disturbed(99)
    desk.run(3)
    assert [(x.kind, x.owner) for x in desk.pages()] == [
        ("voltage_sag", "test"),
        ("voltage_sag", "flood"),
        ("frequency", "test"),
    ]
    assert (len(desk.raised()), [alarm.kind for alarm in desk.engine.standing()]) == (32, ["frequency"])


def test_nothing_waits_for_a_detector_that_is_off_or_past_the_end_of_the_data():
    off, ended = disturbed(99, incident={"enabled": False}), disturbed(99)
    off.run(1)
    ended.run(1)
    ended.engine.flush()
    assert len(off.raised()) == len(ended.raised()) == 31


def test_a_graver_effect_does_not_wait():
    desk = disturbed(99, frequency={"severity": "critical"})
    desk.run(1.5)
    assert [alarm.kind for alarm in desk.pages()] == ["voltage_sag", "frequency"]


def test_an_event_stands_until_it_is_acknowledged_or_its_time_is_up_and_explains_nothing_later():
    waited, seen = disturbed(2), disturbed(2)
    waited.holds(SAG, ["channel:later"], 30, 31)
    waited.run(69)
    assert (waited.pages()[-1].subject, len(waited.engine.standing())) == ("channel:later", 1)
    waited.run(72)
    seen.run(20)
    seen.engine.acknowledge(seen.pages()[-1].id, seen.time_ns)
    assert waited.engine.standing() == seen.engine.standing() == []


def test_an_event_does_not_adopt_an_older_alarm():
    desk = Desk()
    desk.holds(FREQUENCY, ["system"], 1, 30)
    desk.holds(INCIDENT, ["system"], 10, 30)
    desk.run(12)
    assert [alarm.cause for alarm in desk.engine.standing()] == [None, None]


@pytest.mark.parametrize(("lines_s", "pages"), [(1, ["branch:1-2-1"]), (9, ["channel:1/IA", "branch:1-2-1"])])
def test_a_diagnosis_takes_in_what_it_explains(lines_s, pages):
    desk = Desk()
    desk.holds(BAD_DATA, ["channel:1/IA"], 5, 30)
    desk.holds(WIRING, ["branch:1-2-1"], lines_s, 30, Finding("", explains=[("bad_data", "channel:1/*")]))
    desk.run(10)
    assert [alarm.subject for alarm in desk.pages()] == pages
    assert [alarm.subject for alarm in desk.engine.standing() if not alarm.cause] == ["branch:1-2-1"]


@pytest.mark.parametrize("lines_s", [1, 9])
def test_two_detectors_of_one_fault_page_once_whichever_is_first(lines_s):
    channel = [("wiring_error", "channel:1/IA")]
    desk = Desk()
    desk.holds(WIRING, ["channel:1/IA"], 5, 30)
    desk.holds(WIRING, ["branch:1-2-1"], lines_s, 30, Finding("", causes=channel, explains=channel), "lines")
    desk.run(10)
    (head,) = desk.pages()
    assert {alarm.cause for alarm in desk.engine.standing()} == {None, head.id}


def test_a_later_outage_pages_though_one_member_of_the_first_flood_still_stands():
    sources = [f"source:{number}" for number in range(11)]
    desk = Desk()
    desk.holds(DOWN, ["source:under repair"], 1, 99)
    desk.holds(DOWN, sources, 1, 5)
    desk.holds(DOWN, sources, 20, 25)
    desk.run(30)
    first, second = desk.pages()
    assert (first.subject, second.subject, second.time[17:19]) == ("system", "system", "20")
    assert [alarm.subject for alarm in desk.engine.standing()] == ["system", "source:under repair"]


def test_a_critical_alarm_is_not_hidden_in_a_flood_of_warnings():
    desk = Desk(bad_data={"subjects": {CHANNELS[20]: {"severity": "critical"}}})
    desk.holds(BAD_DATA, CHANNELS, 1, 3)
    desk.run(5)
    assert [alarm.severity for alarm in desk.pages()] == ["warning", "critical"]
    assert not desk.engine.standing()


def flaky(until_s, **settings):
    desk = Desk(step_s=1, **settings)
    for start_s in range(10, until_s, 37):
        desk.holds(DOWN, ["source:a"], start_s, start_s + 5)
        desk.holds(BLIND, ["bus:1"], start_s, start_s + 5, BLINDED)
    return desk


def test_a_flapping_condition_becomes_one_alarm_that_says_so():
    desk = flaky(2000)
    desk.run(2800)
    assert ["flapping" in alarm.message for alarm in desk.pages()] == [False] * 4 + [True]
    assert (len(desk.raised()), len(desk.engine.standing())) == (10, 2)
    desk.run(2900)
    assert (len(desk.pages()), desk.engine.standing()) == (5, [])


def test_a_flapping_condition_that_comes_to_stay_pages_again():
    desk = flaky(300)
    desk.holds(DOWN, ["source:a"], 400, 999)
    desk.run(710)
    last = desk.pages()[-1]
    assert (len(desk.pages()), last.since[14:19], last.details) == (6, "06:40", {})


def test_flapping_outlives_a_restart_and_can_be_switched_off():
    before, after, every = flaky(300), flaky(300), flaky(300, source_down={"flap_count": 0})
    before.run(300)
    after.engine.restore(before.engine.standing())
    after.run(300)
    every.run(300)
    assert after.changes == []
    assert [alarm.kind for alarm in every.pages()].count("source_down") == 8
    assert [alarm.kind for alarm in every.pages()].count("unobservable") == 1


def test_a_rule_that_clears_at_once_hears_of_every_time():
    desk = flaky(300, source_down={"clear_after_s": 0})
    desk.run(300)
    assert len(desk.raised("source_down")) == 8


def test_a_condition_that_pauses_briefly_is_one_condition():
    desk = Desk()
    kind = AlarmKind("bad_data", "", hold_off_s=2, pause_s=0.5)
    for start_s in range(1, 5):
        desk.holds(kind, ["channel:brief pauses"], start_s, start_s + 0.7)
        desk.holds(kind, ["channel:long pauses"], start_s, start_s + 0.3)
    desk.run(6)
    assert [alarm.subject for alarm in desk.raised()] == ["channel:brief pauses"]


@pytest.mark.parametrize("seed", range(8))
def test_every_alarm_has_one_life_and_ends_under_a_head_that_paged(seed):
    draw = random.Random(seed)
    kinds = DOWN, BLIND, INCIDENT, SAG, FREQUENCY, WIRING
    desk = Desk(step_s=0.5)
    for _ in range(25):
        start_s, first = draw.uniform(1, 40), draw.randrange(15)
        causes, explains = ([(draw.choice(kinds).name, f"bus:{draw.choice('123*')}")] for _ in range(2))
        subjects = [f"bus:{number}" for number in range(first, first + draw.choice([1, 1, 12]))]
        finding = Finding("", causes=causes, explains=explains)
        desk.holds(draw.choice(kinds), subjects, start_s, start_s + draw.choice([1, 5, 99]), finding)
    desk.run(100)
    paged = {alarm.id for alarm in desk.pages()}
    assert all((alarm.cause or alarm.id) in paged for alarm in desk.engine.standing())
    desk.step_ns *= 100
    desk.run(2000)
    lives = {}
    for alarm in desk.changes:
        lives.setdefault(alarm.id, []).append(alarm.change)
    assert {(life[0], *set(life[1:-1]) - {"regrouped"}, life[-1]) for life in lives.values()} == {
        ("raised", "cleared")
    }
