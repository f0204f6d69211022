"""No single source decides the rate, the time or a leap second for the others."""

import random
from dataclasses import replace

import pytest

from phasord.daemon._concentrator.inlet import Received
from phasord.protocol import (
    Configuration,
    ConfigurationFrame,
    DataFrame,
    Decoder,
    Format,
    PhasorChannel,
    PmuConfiguration,
    PmuData,
    Stamp,
    encode,
)
from phasord.protocol._envelope import Leap
from tests.support.alignment import Bench, grid_s
from tests.support.frames import SOC, Device

MIDNIGHT = 1_483_228_800  # 2017-01-01


def indices(aligned):
    """Which of their frames the sources gave to a set."""
    return {
        round(abs(Decoder(source.configuration).decode(frame).pmus[0].phasors[0])) - 1000
        for source, frame in zip(aligned.sources, aligned.frames, strict=True)
        if frame
    }


@pytest.mark.parametrize("others", [1, 3])
@pytest.mark.parametrize("data_until_s", [3, 4])
def test_a_source_that_changes_its_rate_does_not_change_the_others(others, data_until_s):
    bench, changed = Bench(*(Device(n + 1, 30) for n in range(others + 1))), Device(1, 50)
    bench.stream(0, 0, 3)
    bench.send(0, 3.0, changed.cfg())
    for index in range(150, 50 * data_until_s):
        bench.send(0, index / 50 + 0.02, changed.data(index))
    for source in range(others):
        bench.stream(source + 1, 0, 7)
    assert bench.run(7.3).times_s() == grid_s(0, 7, 30)
    assert [inlet.used for inlet in bench.inlets[1:]] == [210] * others
    assert {aligned.period_s for aligned in bench.sets} == {1 / 30}


def test_a_slow_source_that_keeps_its_own_seconds_does_not_stand_in_for_another():
    bench = Bench(Device(1, -2), Device(2))
    bench.stream(0, 0, 4, delay_s=1.01, shift_s=1)
    bench.stream(1, 0, 4)
    assert [inlet.used for inlet in bench.run(4.2).inlets] == [2, 200]


def test_the_rate_leaves_with_its_source_at_once_if_it_suits_no_other_and_else_after_a_while():
    for rate, until_s in ((50, 4), (20, 32)):
        bench = Bench(Device(1, rate), Device(2, 12 if rate == 50 else 10))
        bench.stream(0, 0, 1)
        bench.stream(1, 0, until_s)
        bench.run(until_s)
        assert bench.concentrator.aligner.rate == bench.devices[1].configuration.data_rate
        assert bench.sets[-30].period_s == 1 / rate


@pytest.mark.parametrize(("host_error_s", "lag_s"), [(-3, 3), (-0.15, 0.6), (3, -3)])
@pytest.mark.parametrize("good", [2, 3])
def test_most_sources_outvote_one_that_agrees_with_a_wrong_host(host_error_s, lag_s, good):
    bench = Bench(*(Device(n + 1) for n in range(good + 1)), host_error_s=host_error_s)
    bench.stream(0, 1, 5, shift_s=-lag_s)
    for source in range(good):
        bench.stream(source + 1, 0, 5)
    assert bench.run(5.2).times_s() == grid_s(0, 5)
    assert [inlet.used for inlet in bench.inlets] == [0] + [250] * good
    assert all(subject == "source:s0" for _, subject, _ in bench.changes())


def test_a_backlog_of_most_sources_does_not_evict_the_one_that_is_on_time():
    bench = Bench(Device(1), Device(2), Device(3))
    bench.stream(0, 0, 8)
    for source in (1, 2):
        bench.stream(source, 0, 1)
        for index in range(50, 350):  # from 5 s they catch up, at three times their pace
            bench.send(source, 5.02 + (index - 50) / 150, bench.devices[source].data(index))
        bench.stream(source, 7, 8)
    bench.run(8.2)
    assert (bench.times_s(), bench.inlets[0].used) == (grid_s(0, 8), 400)


@pytest.mark.parametrize("host_error_s", [0, 1e6])
@pytest.mark.parametrize("pace", [1, 3])
@pytest.mark.parametrize("others", [0, 2])
def test_backfill_beside_live_data_costs_no_live_frame(others, pace, host_error_s):
    bench = Bench(*(Device(n + 1) for n in range(others + 1)), host_error_s=host_error_s)
    for source in range(others + 1):
        bench.stream(source, 0, 8)
    for index in range(320 * pace):
        bench.send(0, 1.025 + index / 50 / pace, bench.devices[0].data(index, shift_s=-600))
    assert bench.run(8.2).times_s() == grid_s(0, 8)
    assert (bench.inlets[0].used, bench.dropped()[0]) == (400, {"late": 320 * pace})
    assert [change for change in bench.changes() if change[1] != "system"] == []


@pytest.mark.parametrize("rate", [50, 30])
@pytest.mark.parametrize("outage_s", [0, 5])
def test_backfill_from_the_start_or_into_an_outage_of_all_does_not_hold_up_the_sets(outage_s, rate):
    bench = Bench(Device(1, rate), Device(2), Device(3))
    for source in range(3):
        bench.stream(source, 0, 1 if outage_s else 0)
        bench.stream(source, outage_s, outage_s + 3)
    for index in range(3 * rate):
        bench.send(0, outage_s + 0.021 + index / rate, bench.devices[0].data(index, shift_s=outage_s - 3.5))
    bench.run(outage_s + 3.3)
    assert [time_s for time_s in bench.times_s() if not 0 <= time_s < 1] == grid_s(
        outage_s or 1, outage_s + 3
    )
    assert max(each.ready_s - time_s for each, time_s in zip(bench.sets, bench.times_s(), strict=True)) < 0.2


def test_live_data_is_found_among_backfill_that_came_first():
    bench = Bench(Device())
    bench.stream(0, 0, 3, delay_s=0.01, shift_s=-600)
    bench.stream(0, 0, 3)
    assert [time_s for time_s in bench.run(3.2).times_s() if time_s >= 0] == grid_s(0, 3)


def test_backfill_that_holds_up_the_live_data_is_no_step_back_in_time():
    bench = Bench(Device())
    bench.stream(0, 0, 1)
    for index in range(600):
        bench.send(0, 1.02 + index / 200, bench.devices[0].data(index, shift_s=-600))
    bench.stream(0, 4, 5)
    assert bench.run(5.2).times_s() == grid_s(0, 1) + grid_s(4, 5)


def through_midnight(behaviours):
    """Each is a source's flags before midnight, and the step that its stamps then make."""
    bench = Bench(*(Device(n + 1, soc=MIDNIGHT - 2) for n in range(len(behaviours))), host_error_s=1e6)
    for source, (flags, step_s) in enumerate(behaviours):
        bench.stream(source, 0, 3, quality=flags)
        bench.stream(source, 3, 6, shift_s=step_s, quality=Leap.OCCURRED * bool(flags))
    return bench.run(6.3)


@pytest.mark.parametrize("others", [1, 2])
@pytest.mark.parametrize("false", [(Leap.PENDING, 0), (Leap.PENDING, -1), (Leap.PENDING | Leap.DELETE, 0)])
def test_one_false_leap_second_costs_the_others_nothing(false, others):
    bench = through_midnight([false] + [(0, 0)] * others)
    assert [indices(aligned) for aligned in bench.sets] == [{index} for index in range(300)]
    assert bench.times_s() == grid_s(0, 6)
    assert (bench.inlets[1].used, bench.inlets[1].missing) == (300, 0)


def test_a_source_that_misses_a_leap_second_puts_no_old_phasor_into_a_set():
    bench = through_midnight([(0, 0), (Leap.PENDING, -1), (Leap.PENDING, -1)])
    assert [indices(aligned) for aligned in bench.sets] == [{index} for index in range(300)]
    assert ("clock_error", "source:s0", "raised") in bench.changes()


@pytest.mark.parametrize("shift_s", [0.3, 0.6, 1])
@pytest.mark.parametrize("until_s", [1.2, 4])
def test_a_clock_that_steps_ahead_puts_no_old_phasor_into_a_set(shift_s, until_s):
    bench = Bench(Device(1), Device(2))
    bench.stream(0, 0, 1)
    bench.stream(0, 1, until_s, shift_s=shift_s)
    bench.stream(0, until_s, 4)
    bench.stream(1, 0, 4, delay_s=0.03)
    assert [indices(aligned) for aligned in bench.run(4.2).sets] == [{index} for index in range(200)]
    assert bench.inlets[0].used == 200 - round(50 * (until_s - 1))


@pytest.mark.parametrize("last_channels", [(1, 1), (3, 1)])
@pytest.mark.parametrize("stats", [(0x400, 0), (0, 0x400)])
def test_the_change_bit_of_any_pmu_holds_the_data_for_the_new_configuration(stats, last_channels):
    def concentrator(scale):
        channel = PhasorChannel("V", scale=1.0)
        pmus = [PmuConfiguration("P", 1, Format.POLAR, (channel,) * count) for count in (1, *last_channels)]
        return Configuration((*pmus[:2], replace(pmus[2], phasors=(replace(channel, scale=scale),))), 50)

    def data(index, configuration, stat):
        blocks = [PmuData(0, (1000,) * len(pmu.phasors), 60.0, 0.0) for pmu in configuration.pmus[:2]]
        stamp = Stamp(SOC, 20_000 * index)
        return encode(DataFrame(7, stamp, (*blocks, PmuData(stat, (1000,), 60.0, 0.0)), configuration))

    bench, old, new = Bench(Device()).run(0), concentrator(1.0), concentrator(2.0)
    inlet = bench.inlets[0]
    inlet.can_ask = True
    inlet.receive(encode(ConfigurationFrame(7, Stamp(), old)), 0.0)
    assert inlet.receive(data(0, old, stats[0]), 0.0) is Received.DATA
    assert inlet.receive(data(1, old, stats[0] | 0x800), 0.0) is Received.DATA  # a trigger is no change
    assert inlet.receive(data(2, new, stats[1]), 0.0) is Received.DOUBT
    inlet.receive(encode(ConfigurationFrame(7, Stamp(), new)), 0.0)
    bench.concentrator.flush(0.0)
    sets = bench.concentrator.aligner.ready
    assert [Decoder(s.sources[0].configuration).decode(s.frames[0]).pmus[2].phasors for s in sets] == [
        (1000,)
    ] * 3


def misbehave(bench, source, draw):
    """Until 8.5 s, a new fault every second or so."""
    time_s, device = draw.choice([0, 2.5]), bench.devices[source]
    bench.stream(source, 0, time_s)
    while time_s < 8.5:
        end_s = min(8.5, time_s + draw.choice([0.1, 0.5, 1, 2]))
        if draw.random() < 0.3:
            device = Device(
                device.idcode, draw.choice([1, 7, 10, 25, 30, 50]), names=("V",) * draw.randint(1, 2)
            )
            bench.send(source, time_s, device.cfg())
        shifts_s = draw.sample([0, 0, 0.007, 0.4, -0.6, 1, -1, -3, 600, -600, -SOC], draw.randint(0, 2))
        rate, delay_s = device.configuration.data_rate, draw.choice([0.02, 0.02, 0.3])
        for index in range(round(time_s * rate), round(end_s * rate)):
            for shift_s in shifts_s:
                bench.send(source, index / rate + delay_s, device.data(index, shift_s))
        time_s = end_s
    bench.send(source, 8.9, bench.devices[source].cfg())
    bench.stream(source, 9, 11)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.long) for n in range(4, 100))]
)
def test_whatever_two_sources_do_the_other_three_lose_nothing_and_the_two_come_back(seed):
    draw = random.Random(seed)
    bench = Bench(*(Device(n + 1, 30) for n in range(5)), host_error_s=draw.choice([0, -3, 1e6]))
    for source in range(2):
        misbehave(bench, source, draw)
    for source in range(2, 5):
        bench.stream(source, 0, 11, delay_s=0.01 * source)
    # At the start a source makes sets of its own if it lags by under a second, and a few if the host does too.
    assert [time_s for time_s in bench.run(11.3).times_s() if time_s >= 0] == grid_s(0, 11, 30)
    assert bench.times_s()[0] >= -3
    assert bench.times_s()[8] > -1
    assert [inlet.used for inlet in bench.inlets[2:]] == [330] * 3
    assert [indices(aligned) for aligned in bench.sets[-30:] if aligned.complete] == [
        {index} for index in range(300, 330)
    ]
    for aligned in bench.sets:
        for layout, frame in zip(aligned.sources, aligned.frames, strict=True):
            assert not frame or len(frame) == layout.configuration.data_frame_bytes
