"""Folders, stretches of time, and the reader for notebooks."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from phasord.daemon.recordings import RecordedMeasurements
from phasord.grid import InputError, PointKind
from tests.support.command import phasord, replay
from tests.support.data import KUNDUR_SITE, KUNDUR_STREAMS, kundur_truth

START = datetime(2026, 1, 5, 23, 59, 58)


def second_of_rows(path, second, frequency_hz=50):
    path.parent.mkdir(exist_ok=True)
    times = (START + timedelta(seconds=second + slot / 10) for slot in range(10))
    path.write_text("time,freq\n" + "".join(f"{time:%F %T.%f},{frequency_hz}\n" for time in times))
    return path


def clock_times(messages):
    return [message["time"][11:21] for message in messages]


def test_the_dated_tables_of_a_folder_are_one_pmu_for_each_name(tmp_path):
    for second in range(3):
        date = f"{START + timedelta(seconds=second):%Y-%m-%d_%H%M%S}"
        second_of_rows(tmp_path / f"pmu1_{date}.csv", second, 50.25)
        second_of_rows(tmp_path / f"South/{date}.csv", second, 49.75)
    (tmp_path / "channels.csv").write_text("pmu,channel,kind,bus\n1,V,voltage,1\n")
    (tmp_path / "plot.png").write_bytes(b"\x89PNG\x00\x00\x01\x02\x03\x04")
    result = phasord("replay", tmp_path, "--topic=frames")
    pmus = [{(pmu["station"], pmu["frequency_hz"]) for pmu in message["pmus"]} for message in result.lines()]
    assert pmus == [{("pmu1", 50.25), ("South", 49.75)}] * 30
    assert "passing over channels.csv, plot.png" in result.stderr


def test_a_faulty_table_in_a_folder_is_not_passed_over(tmp_path):
    second_of_rows(tmp_path / "a.csv", 0)
    second_of_rows(tmp_path / "b.csv", 0, "50,1")
    assert "b.csv, line 2" in phasord("replay", tmp_path).stderr


@pytest.mark.parametrize(
    ("options", "first", "count"),
    [
        (["--from", "23:59:58.5", "--to", "+0.3s"], "23:59:58.5", 3),
        (["--from", "+0.8s"], "23:59:58.8", 2),
        (["--to", "2026-01-05T23:59:58.2Z"], "23:59:58.0", 2),
        (["--from", "23:59:58.5", "--time-zone", "UTC+1"], "22:59:58.5", 5),
    ],
)
def test_from_and_to_choose_the_sets(tmp_path, options, first, count):
    times = clock_times(replay([second_of_rows(tmp_path / "t.csv", 0)], topics=["frames"], options=options))
    assert (times[0], len(times)) == (first, count)


def test_a_span_with_no_data_says_where_the_data_is(tmp_path):
    result = phasord("replay", second_of_rows(tmp_path / "t.csv", 0), "--from", "2026-02-01")
    assert (result.status, "the last is at 2026-01-05T23:59:58.9" in result.stderr) == (2, True)


def test_of_a_recorders_folder_only_the_files_in_the_span_are_opened(tmp_path):
    for second in range(4):
        name = f"{START + timedelta(seconds=second):%Y%m%dT%H%M%S}_000Z.c37"
        second_of_rows(tmp_path / name, second, "unreadable" if second in (0, 3) else 50)
    second_of_rows(tmp_path / "clips/20260105T235959_000Z-voltage_sag-1.c37", 1, "unreadable")
    times = clock_times(replay([tmp_path], topics=["frames"], options=["--from=23:59:59.5", "--to=00:00:01"]))
    assert (times[0], times[-1], len(times)) == ("23:59:59.5", "00:00:00.9", 15)


def test_a_notebook_gets_the_measurements_of_each_set_to_keep():
    recorded = RecordedMeasurements(KUNDUR_STREAMS, KUNDUR_SITE / "phasord.toml", start="+1.9s", end="+0.2s")
    times_ns, sets = zip(*recorded, strict=True)
    points = recorded.channels.points
    at_bus_7 = (points.kind == PointKind.VOLTAGE) & (points.bus_position == recorded.network.find_bus(7))
    magnitudes_pu = np.abs([measurements.phasor_pu[at_bus_7][0] for measurements in sets])
    assert magnitudes_pu == pytest.approx(kundur_truth()["bus7_vm"][114:126], abs=0.01)
    start = datetime.fromtimestamp(times_ns[6] / 1e9, UTC)
    again = RecordedMeasurements(KUNDUR_STREAMS, KUNDUR_SITE / "phasord.toml", start=start, end="+0.1s")
    assert [time_ns for time_ns, _ in again] == list(times_ns[6:])


def test_a_notebook_is_told_that_it_needs_a_grid(tmp_path):
    (tmp_path / "site.toml").write_text("")
    with pytest.raises(InputError, match=r"has no \[grid\] table"):
        RecordedMeasurements(KUNDUR_STREAMS, tmp_path / "site.toml")
