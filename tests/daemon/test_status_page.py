"""What the daemon works out for the console. `test_console.py` has the page itself."""

import signal
import urllib.error
import urllib.request
from dataclasses import replace

import numpy as np
import orjson
import pytest

from phasord.daemon._alarms.engine import Alarm, AlarmEngine
from phasord.daemon._analytics.events.voltage import SAG
from phasord.daemon._analytics.incidents.analytic import INCIDENT
from phasord.daemon._analytics.quantities import QUANTITY_LIMIT
from phasord.daemon._analytics.state.faults import BAD_DATA
from phasord.daemon._signals import SignalBoard, SignalTable
from phasord.daemon._web import recent
from phasord.daemon._web.alarm_groups import ClearedAlarms, alarmed_subjects, standing_groups
from phasord.daemon._web.health import Circumstances, judge
from phasord.daemon._web.recent import Buckets, RecentSignals
from phasord.grid._wording import unlike
from tests.support.data import case_path
from tests.support.live import ANY_PORT, Daemon, eventually, only, served, steady_simulation, write_config


def alarm(number, severity="warning", cause=None, state="raised"):
    time = f"2026-01-05T12:00:00.{number:06d}Z"
    return Alarm(
        time, str(number), "voltage_sag", f"bus:{number}", state, severity, time, "", 1, 1, cause, {}, ""
    )


def test_the_pages_data_stays_small_and_follows_a_reload(tmp_path):
    simulation = steady_simulation(case_path("case118"), rate=10)
    with served(simulation) as devices:
        config = simulation.write_site(tmp_path, devices.urls, ANY_PORT + only("state"))
        with Daemon(config) as daemon:

            def get(path):
                return orjson.loads(daemon.get(f"/page/{path}"))

            devices.play()
            eventually(lambda: "state" in get("status")["messages"])
            status, network = get("status"), get("network")
            assert network["bus"] == status["messages"]["state"]["bus"]
            assert (status["pmus"]["count"], len(status["pmus"]["shown"])) == (118, 50)

            lines = eventually(lambda: get("status")["overview"].get("voltage"))
            asked = "&".join(f"signal={line['signal']}" for line in lines)
            start_s = status["time_s"] - 5
            lowest, highest = get(f"recent?{asked}&start={start_s}&step=1000&length=1")
            known = status["messages"]["state"]["vm_pu"]
            assert lowest["minimum"] + highest["maximum"] == pytest.approx(
                [min(known), max(known)], abs=0.005
            )
            for subject in ("bus:north", "branch:1-1-1", "generator:", "pmu:0", "%00"):
                assert get(f"card?subject={subject}")["channels"] == []
            for path in (
                "lines?first=north",
                "recent?start=nan&step=1&length=1",
                "past?start=0&step=1&length=1e9",
            ):
                with pytest.raises(urllib.error.HTTPError, match="400"):
                    get(path)
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with pytest.raises(urllib.error.HTTPError, match="403"):  # it has no token file
                opener.open(f"{daemon.url}/page/alarms", b"{}")

            write_config(tmp_path, only(), sources=[("north", devices.urls[0], simulation.streams[0].idcode)])
            daemon.signal(signal.SIGHUP)
            eventually(lambda: get("status")["network_version"] is None)
            assert get("network") is None
            eventually(lambda: get("status")["overview"]["voltage"][0]["signal"].startswith("channel:"))
            assert "Traceback" not in daemon.log()


def test_standing_alarms_are_nested_under_their_cause_and_the_most_urgent_come_first():
    flood = [alarm(number, cause="1") for number in range(100, 5100)]
    alarms = [
        *flood,
        alarm(1),
        alarm(2, "critical", state="acknowledged"),
        alarm(3, "critical"),
        alarm(4, cause="gone"),
    ]
    listed = standing_groups(alarms)
    assert [(group["head"].id, group["member_count"]) for group in listed["groups"]] == [
        ("3", 0),
        ("4", 0),
        ("1", 5000),
        ("2", 0),
    ]
    assert len(listed["groups"][2]["members"]) == 20
    assert listed["counts"] == {"critical": 2, "warning": 5002, "info": 0}
    assert len(alarmed_subjects(alarms)["voltage_sag"]) == 5004


def test_a_cleared_flood_takes_one_place_among_the_recent():
    cleared = ClearedAlarms()
    for one in (
        *map(alarm, range(2, 100)),
        *(alarm(number, cause="1") for number in range(100, 600)),
        alarm(1),
    ):
        cleared.add(one)
        cleared.add(replace(one, state="cleared"))
    groups = cleared.groups()
    assert [(group["head"].id, group["member_count"]) for group in groups[:2]] == [("1", 500), ("99", 0)]
    assert len(groups) == 20


@pytest.mark.parametrize(
    ("alarms", "known", "tone", "said"),
    [
        ([], {}, "good", "The grid is healthy now."),
        ([replace(alarm(1, "critical"), kind="incident")], {}, "good", "The grid is healthy now."),
        ([alarm(1, state="acknowledged")], {}, "warning", "The grid needs attention. It is low now."),
        ([alarm(1), alarm(2, "critical")], {}, "critical", "is in danger. At 12:00:00 UTC"),
        ([replace(alarm(1), kind="quantity_limit")], {}, "warning", "The grid needs attention."),
        ([replace(alarm(1), kind="bad_data")], {}, "good", "1 alarm about the data"),
        ([], {"operating_state": "emergency"}, "critical", "a limit of the network file is broken"),
        ([], {"operating_state": "alert", "insecure_outages": 2}, "good", "would not be after"),
        ([], {"sources_down": 1}, "warning", "as far as it can be seen. 1 source is down."),
        ([], {"buses_unseen": 2}, "good", "as far as it can be seen. 2 buses are not observed."),
        ([], {"is_judged": False}, "unknown", "no analytic that judges the grid is on"),
    ],
)
def test_the_grid_is_called_healthy_only_as_far_as_it_is_seen(alarms, known, tone, said):
    engine = AlarmEngine({}, str, print)
    for kind in (SAG, QUANTITY_LIMIT, BAD_DATA, INCIDENT):
        engine.watch(kind, "test")
    present = {"1": {"message": "It is low now"}}.get
    health = judge(alarms, engine.kinds_of_the_grid, Circumstances(**known), present)
    assert health.tone == tone
    assert said in " ".join([health.sentence, *health.remarks])


def test_a_dip_of_one_frame_shows_in_buckets_of_any_size_and_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(recent, "_MOST_SETS", 500)
    monkeypatch.setattr(recent, "_MOST_SIGNALS", 2)
    board, table = SignalBoard(), SignalTable("state", "state", ["bus:1", "bus:2"], ["vm_pu"], True)
    signals = RecentSignals(board)
    signals.watch(["bus:2/vm_pu", "no such", "bus:1/vm_pu"], now_s=0)
    for frame in range(1000):
        board.publish(table, frame, [[0, 0.5 if frame == 777 else 1]])
        signals.record(frame, 1e9 + frame / 50)

    for step_s in (0.001, 0.02, 1, 3600):
        course, unknown, without_room = signals.read(
            ["bus:2/vm_pu", "no such", "bus:1/vm_pu"], Buckets(1e9, step_s, int(20 / step_s) + 1)
        )
        assert np.flatnonzero(course["minimum"] == 0.5).tolist() == [int(15.54 / step_s + 1e-6)]
        assert course["since_s"] == 1e9 + 10
        assert np.isnan(unknown["maximum"]).all() and without_room is None
    assert np.isnan(signals.read(["bus:2/vm_pu"], Buckets(5.0, 1, 3))[0]["minimum"]).all()

    signals.forget_unwatched(now_s=61)
    signals.watch(["bus:1/vm_pu"], now_s=61)
    signals.record(999, 1e9)  # time steps back
    assert signals.read(["bus:1/vm_pu"], Buckets(1e9, 10, 2))[0]["maximum"].tolist() == pytest.approx(
        [0, np.nan], nan_ok=True
    )


def test_a_value_just_beyond_its_limit_does_not_read_as_the_limit():
    assert [unlike(1.10004, 1.1), unlike(1.2, 1.1), unlike(100.2, 100, 0)] == ["1.10004", "1.200", "100.2"]
