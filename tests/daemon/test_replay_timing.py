"""Where a replay puts frames whose stamps are wrong."""

import json

import pytest

from phasord.daemon._loading import load_site
from phasord.daemon._recordings import merge
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._replay import Replay
from phasord.protocol._envelope import Leap
from tests.support.frames import SOC, Device

MIDNIGHT = 1_483_228_800  # 2017-01-01


def arrivals(folder, *contents):
    paths = [folder / f"{number}.c37" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    return merge.merge_recordings(paths, TableOptions())


def replayed(folder, *contents):
    """The sets, the alarms raised, and the inlets by IDCODE."""
    messages = []
    run = Replay(load_site(None), ["frames", "alarms"], lambda _, text: messages.append(json.loads(text)))
    run.run(arrivals(folder, *contents))
    sets = [message for message in messages if message["topic"] == "frames"]
    raised = [(each["kind"], each["subject"]) for each in messages if each.get("state") == "raised"]
    return sets, raised, {int(name): inlet for name, inlet in run.pipeline.concentrator.inlets.items()}


def indices(aligned):
    return {round(pmu["phasors"][0]["magnitude"]) - 1000 for pmu in aligned["pmus"]}


@pytest.mark.parametrize(("shift_s", "wrong"), [(-SOC, 90), (-SOC, 150), (-1024 * 7 * 86_400, 90), (3e8, 90)])
def test_a_source_that_boots_with_its_clock_unset_does_not_lead_the_replay(tmp_path, shift_s, wrong):
    booting = Device(1, 60)
    content = booting.cfg() + b"".join(booting.data(n, shift_s * (n < wrong)) for n in range(240))
    sets, raised, inlets = replayed(tmp_path, content, Device(2, 60).recording(240))
    assert [indices(each) for each in sets] == [{index} for index in range(240)]
    assert raised == [("clock_error", "source:1")]
    assert (inlets[1].used, inlets[2].used) == (240 - wrong, 240)


def through_midnight(idcode, flags, leaps):
    device = Device(idcode, 10, soc=MIDNIGHT - 3)
    before = (device.data(index, quality=Leap.PENDING * flags) for index in range(40))
    after = (device.data(index, -leaps, quality=Leap.OCCURRED * flags) for index in range(40, 70))
    return device.cfg() + b"".join([*before, *after])


@pytest.mark.parametrize("odd_one", [1, 3])
@pytest.mark.parametrize(
    ("is_true", "flags", "leaps"), [(False, True, False), (False, True, True), (True, False, False)]
)
def test_most_streams_decide_whether_there_is_a_leap_second(tmp_path, odd_one, is_true, flags, leaps):
    contents = (
        through_midnight(n, *((flags, leaps) if n == odd_one else (is_true, is_true))) for n in (1, 2, 3)
    )
    sets, _, inlets = replayed(tmp_path, *contents)
    assert [indices(each) for each in sets] == [{index} for index in range(70)]
    assert sets[30]["time"][11:19] == ("23:59:60" if is_true else "00:00:00")
    assert (inlets[2].used, inlets[2].missing) == (70, 0)


def test_old_frames_between_live_ones_take_no_time(tmp_path):
    device = Device()
    frames = (device.data(n) + device.data(3 * n, -60) + device.data(3 * n + 1, -60) for n in range(50))
    times_ns = [arrival.time_ns for arrival in arrivals(tmp_path, device.cfg() + b"".join(frames))]
    assert times_ns[1::3] == [SOC * 10**9 + index * 20_000_000 for index in range(50)]


def test_the_work_of_merging_grows_in_proportion_to_the_gaps(tmp_path, monkeypatch):
    looked_at = []
    time_ns = merge._Leaps.time_ns
    monkeypatch.setattr(merge._Leaps, "time_ns", lambda *args: looked_at.append(1) or time_ns(*args))
    device = Device()
    content = device.cfg() + b"".join(device.data(200 * gap) for gap in range(1000))
    times_ns = [arrival.time_ns for arrival in arrivals(tmp_path, content)]
    assert times_ns[1:] == [(SOC + 4 * gap) * 10**9 for gap in range(1000)]
    assert len(looked_at) < 30 * 1000  # searching all that follows each gap would take 500 for each
