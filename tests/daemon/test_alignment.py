"""The concentrator on a made-up clock."""

import random

import pytest

from phasord.daemon._concentrator.inlet import Received
from phasord.protocol._envelope import Leap
from tests.support.alignment import Bench, grid_s
from tests.support.frames import SOC, Device


def test_different_time_bases_and_rates_meet_in_one_set_and_a_slow_source_is_not_missed_in_between():
    bench = Bench(Device(1, 60, 16_777_215), Device(2, 30), Device(3, -2))
    for source in range(3):
        bench.stream(source, 0, 4)
    bench.run(4.2)
    assert bench.times_s() == grid_s(0, 4, 60)
    assert all(aligned.complete for aligned in bench.sets)
    assert [sum(map(bool, aligned.frames)) for aligned in bench.sets[:3]] == [3, 1, 2]
    assert (
        max(aligned.ready_s - time_s for aligned, time_s in zip(bench.sets, bench.times_s(), strict=True))
        < 0.03
    )
    assert ([inlet.missing for inlet in bench.inlets], bench.alarms) == ([0, 0, 0], [])


def test_frames_of_a_faster_source_or_of_one_too_slow_to_resample_fall_between_sets_and_are_counted():
    bench = Bench(Device(1, 50), Device(2, 4), rate=10)
    bench.stream(0, 0, 1)
    bench.stream(1, 0, 1)
    assert bench.run(1.3).dropped() == [{"between_sets": 40}, {"between_sets": 2}]


def test_late_duplicate_and_missing_frames_are_each_counted_for_their_source():
    bench = Bench(Device(1), Device(2))
    bench.stream(0, 0, 1)
    for index in set(range(50)) - {10, 20}:
        bench.send(1, index / 50 + 0.03, bench.devices[1].data(index))
    bench.send(1, 0.2 + 0.3, bench.devices[1].data(10))
    bench.send(0, 0.025, bench.devices[0].data(0))  # while its set waits
    bench.send(0, 0.9, bench.devices[0].data(1))  # and long after
    bench.run(1.3)
    assert bench.dropped() == [{"duplicate": 2}, {"late": 1}]
    assert [inlet.missing for inlet in bench.inlets] == [0, 2]
    assert [aligned.ready_s for aligned in bench.sets if not aligned.complete] == pytest.approx(
        [0.32, 0.52], abs=0.011
    )


def test_reordered_and_uneven_stamps_come_out_in_order():
    bench, jitter = Bench(Device()), random.Random(1)
    for index in range(100):
        bench.send(
            0,
            index / 50 + jitter.uniform(0.01, 0.07) * bool(index),
            bench.devices[0].data(index, jitter.uniform(-0.004, 0.004)),
        )
    assert bench.run(2.3).times_s() == grid_s(0, 2)


def test_a_source_delayed_beyond_the_wait_is_late_and_a_longer_wait_takes_it_in():
    for wait_ms, late in ((100, 50), (400, 0)):
        bench = Bench(Device(1), Device(2), wait_ms=wait_ms)
        bench.stream(0, 0, 1)
        bench.stream(1, 0, 1, delay_s=0.3)
        assert bench.run(1.6).inlets[1].dropped["late"] == late


def test_absolute_wait_runs_from_the_timestamp_and_sends_empty_sets_too():
    bench = Bench(Device(1), wait="absolute")
    bench.stream(0, 0, 0.2)
    bench.stream(0, 0.2, 0.4, delay_s=0.15)
    bench.stream(0, 0.4, 0.6, delay_s=0.09)
    assert bench.run(0.69).times_s() == grid_s(0, 0.6)
    assert [aligned.complete for aligned in bench.sets] == [True] * 10 + [False] * 10 + [True] * 10
    assert bench.dropped() == [{"late": 10}]


@pytest.mark.parametrize("host_error_s", [0, 86_400 * 4.8])
@pytest.mark.parametrize("shift_s", [0.5, 1, -1, 37, 3600, -3600, -SOC + 1000, 3e8])
@pytest.mark.parametrize("from_s", [0, 1])
def test_one_wrong_clock_never_disturbs_the_others_and_is_readmitted(from_s, shift_s, host_error_s):
    bench = Bench(Device(1), Device(2), Device(3), host_error_s=host_error_s)
    bench.stream(0, 0, from_s, delay_s=0.01)
    bench.stream(0, from_s, 4, delay_s=0.01, shift_s=shift_s)
    bench.stream(0, 4, 7, delay_s=0.01)
    bench.stream(1, 0, 7)
    bench.stream(2, 0, 7, delay_s=0.04)
    bench.run(7.2)
    assert bench.times_s() == grid_s(0, 7)
    assert all(all(aligned.frames[1:]) for aligned in bench.sets)
    assert all(aligned.complete for aligned in bench.sets[205:])
    own = [change for change in bench.changes() if change[1] != "system"]
    assert own == [("clock_error", "source:s0", "raised"), ("clock_error", "source:s0", "cleared")]
    assert (("clock_error", "system", "raised") in bench.changes()) == bool(host_error_s)


def test_of_two_sources_that_disagree_the_hosts_clock_decides():
    bench = Bench(Device(1), Device(2))
    bench.stream(0, 0, 3, delay_s=0.01, shift_s=3600)
    bench.stream(1, 0, 3)
    assert bench.run(3.2).times_s() == grid_s(0, 3)


def test_a_quarantined_source_does_not_take_over_when_the_good_one_falls_silent():
    bench = Bench(Device(1), Device(2))
    bench.stream(0, 0, 8, shift_s=3600)
    bench.stream(1, 0, 3)
    bench.stream(1, 7, 8)
    assert bench.run(8.2).times_s() == grid_s(0, 3) + grid_s(7, 8)


def test_one_wild_stamp_from_the_only_source_costs_that_frame_alone():
    bench = Bench(Device())
    bench.stream(0, 0, 1)
    bench.send(0, 0.5, bench.devices[0].data(25, shift_s=3e8))
    assert (bench.run(1.2).times_s(), bench.dropped()) == (grid_s(0, 1), [{"clock": 1}])


def test_a_clock_that_runs_ahead_for_a_moment_leaves_no_frame_behind_for_later():
    bench = Bench(Device(1), Device(2))
    bench.stream(0, 0, 7)
    bench.stream(1, 0, 1)
    bench.stream(1, 1, 1.4, shift_s=5)
    bench.stream(1, 1.4, 7)
    assert (bench.run(7.2).times_s(), bench.dropped()) == (grid_s(0, 7), [{}, {"clock": 20}])


@pytest.mark.parametrize(("shift_s", "most_lost"), [(3600, 0), (-3600, 70)])
def test_when_all_sources_step_together_the_sets_follow(shift_s, most_lost):
    bench = Bench(Device(1), Device(2), host_error_s=1e6)
    for source in range(2):
        bench.stream(source, 0, 1)
        bench.stream(source, 1, 4, shift_s=shift_s)
    assert len(bench.run(4.2).sets) >= 200 - most_lost
    assert bench.times_s()[-1] == 3.98 + shift_s


def test_a_backlog_that_arrives_in_a_burst_is_all_used():
    bench = Bench(Device(1), Device(2))
    for source in range(2):
        bench.stream(source, 0, 1)
        for index in range(50, 200):
            bench.send(source, 4.02 + 0.03 * source, bench.devices[source].data(index))
        bench.stream(source, 4, 5, delay_s=0.06)
    assert bench.run(5.3).times_s() == grid_s(0, 5)
    assert bench.dropped() == [{}, {}]


def test_a_silent_source_is_reported_within_three_seconds_and_then_no_longer_waited_for():
    bench = Bench(Device(1), Device(2))
    bench.stream(0, 0, 7)
    bench.stream(1, 0, 1)
    bench.send(1, 4.99, bench.devices[1].cfg())
    bench.stream(1, 5, 7, delay_s=0.05)
    bench.run(7.2)
    assert bench.changes() == [
        ("source_down", "source:s1", "raised"),
        ("source_down", "source:s1", "cleared"),
    ]
    assert (bench.alarms[0].since[17:21], bench.alarms[0].time[17:19]) == ("00.9", "03")
    assert bench.sets[200].ready_s == pytest.approx(4.02)
    assert (bench.inlets[1].missing, bench.dropped()) == (200, [{}, {}])


def test_under_overload_the_oldest_sets_are_dropped_and_counted():
    bench = Bench(Device())
    bench.stream(0, 0, 3)
    concentrator = bench.run(3.01, drain=False).concentrator
    assert concentrator.take(3.01).time_ns == SOC * 10**9 + 10**9
    concentrator.raise_alarms(3.01)
    assert [(alarm.kind, alarm.value) for alarm in bench.alarms] == [("overrun", 50)]


@pytest.mark.parametrize("lags", [False, True])
def test_an_inserted_leap_second_is_told_from_the_second_with_the_same_soc(lags):
    midnight = 1_483_228_800  # 2017-01-01
    bench = Bench(*(Device(n, rate=10, soc=midnight - 2) for n in (1, 2, 3)), host_error_s=1e6)
    for source in range(3):
        bench.stream(source, 0, 3, quality=0 if lags and source == 2 else Leap.PENDING)
        bench.stream(
            source, 3, 6, **({} if lags and source == 2 else {"shift_s": -1, "quality": Leap.OCCURRED})
        )
    labels = [bench.timeline.format(aligned.time_ns)[11:21] for aligned in bench.run(6.3).sets]
    assert labels[::10] == [
        "23:59:58.0",
        "23:59:59.0",
        "23:59:60.0",
        "00:00:00.0",
        "00:00:01.0",
        "00:00:02.0",
    ]
    assert len(set(labels)) == 60
    assert [bench.timeline.stamp(aligned.time_ns, 10)[::2] for aligned in bench.sets[20:40:10]] == [
        (midnight, Leap.PENDING),
        (midnight, Leap.OCCURRED),
    ]


def test_a_deleted_leap_second_leaves_no_gap():
    bench = Bench(Device(rate=10, soc=1_483_228_800 - 3), host_error_s=1e6)
    bench.stream(0, 0, 2, quality=Leap.PENDING | Leap.DELETE)
    bench.stream(0, 2, 3, shift_s=1, quality=Leap.OCCURRED | Leap.DELETE)
    labels = [bench.timeline.format(aligned.time_ns)[11:19] for aligned in bench.run(3.2).sets]
    assert (labels[::10], bench.inlets[0].missing) == (["23:59:57", "23:59:58", "00:00:00"], 0)


def test_frames_of_a_new_configuration_wait_for_it_and_those_in_flight_keep_the_old():
    old, new = Device(1), Device(1, names=("VA", "VB"))
    bench = Bench(old, Device(2))
    bench.stream(1, 0, 1, delay_s=0.09)
    bench.stream(0, 0, 0.5)
    for index in range(25, 50):
        bench.send(0, index / 50 + 0.02, new.data(index))
    bench.send(0, 0.55, new.cfg(idcode=0))
    bench.run(1.2)
    assert [aligned.sources[0].configuration for aligned in bench.sets] == [old.configuration] * 25 + [
        new.configuration
    ] * 25
    assert all(aligned.complete for aligned in bench.sets)


def test_both_edges_of_the_change_bit_ask_for_the_configuration_which_may_keep_its_size():
    old, new = Device(), Device(names=("VB",))
    bench = Bench(old).run(0)
    inlet = bench.inlets[0]
    inlet.can_ask = True
    frames = [
        old.data(0),
        old.data(1, stat=0x400),
        old.cfg(),
        old.data(2, stat=0x400),
        new.data(3),
        new.cfg(),
    ]
    answers = [inlet.receive(frame, 0.0) for frame in frames]
    assert [index for index, answer in enumerate(answers) if answer is Received.DOUBT] == [1, 4]
    bench.concentrator.flush(0.0)
    assert [aligned.sources[0].configuration for aligned in bench.concentrator.aligner.ready] == [
        old.configuration
    ] * 3 + [new.configuration]


def test_another_streams_frames_and_frames_that_fit_nothing_are_counted_and_explained():
    bench = Bench(Device(1), Device(2))
    for index in range(150):
        bench.send(0, index / 50, Device(9).data(index))
        bench.send(1, index / 50, Device(2, names=()).data(index))
    assert bench.run(4.5).dropped() == [{"wrong_idcode": 150}, {"no_configuration": 150}]
    assert ["IDCODE 9, not 1" in bench.alarms[0].message, "no configuration" in bench.alarms[1].message] == [
        True,
        True,
    ]
