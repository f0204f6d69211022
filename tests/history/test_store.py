"""The store under kills, damage, its cap, and readers that race with its upkeep."""

import os
import tracemalloc
from dataclasses import replace
from itertools import count
from pathlib import Path

import comtrade
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from phasord.grid import InputError
from phasord.history import History, _files, _view, export
from phasord.history._rows import Contents
from phasord.history._upkeep import keep_up
from phasord.history._writer import Policy, SpoolWriter
from tests.support.history import CHANNELS, START_S, VA, times_us, values_at, write_sets

RESULTS = Contents("lines", ["branch:1-2-1", "branch:2-3-1"], ["x_ohm"], False)


def assert_holds(folder, at_us):
    traces = History(folder).read(VA)
    np.testing.assert_array_equal(traces.time_ns, at_us * 1000)
    np.testing.assert_array_equal(traces.values[VA], values_at(at_us)[:, 0, 0])


def files(folder, kind):
    return sorted((folder / kind).rglob("*.parquet"))


def flip_byte(path, position):
    content = bytearray(path.read_bytes())
    content[position] ^= 0x10
    path.write_bytes(content)


@pytest.mark.parametrize("step_s", [0.25, 1, 7, 60, 7200])
def test_an_overview_is_that_of_the_values_across_files_spools_and_gaps(tmp_path, step_s):
    at_us = np.append(times_us(3500, 200, 10), times_us(3790, 50, 10))
    values = values_at(at_us)
    values[np.random.default_rng(0).random(len(values)) < 0.3] = np.nan
    write_sets(tmp_path, at_us[:2205], values[:2205], file_s=45)
    write_sets(tmp_path, at_us[2205:], values[2205:], seal=False)
    found = History(tmp_path).overview("channel:7/VA/*", step_s=step_s)
    table = pd.DataFrame(values[:, :, 0], pd.to_datetime(at_us, unit="us")).resample(
        f"{step_s}s", origin="epoch"
    )
    for part, expected in (
        (found.minimum, table.min()),
        (found.mean, table.mean()),
        (found.maximum, table.max()),
    ):
        np.testing.assert_allclose(part.values[VA], expected[0], 3e-7)
        np.testing.assert_array_equal(part.values["channel:7/VA/angle_deg"], table.last()[1])
    np.testing.assert_array_equal(found.mean.time_ns, table.min().index.as_unit("ns").asi8)


def test_an_absent_value_is_null_to_other_programs(tmp_path):
    at_us = times_us(0, 1, 3)
    write_sets(tmp_path, at_us, np.full((3, 2, 3), np.nan, np.float32))
    assert pq.read_table(files(tmp_path, "signals")[0])["magnitude"].null_count == 9
    export(History(tmp_path), VA, None, None, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == "2026-01-05T00:00:00.000000Z,"


@pytest.mark.parametrize(("subjects", "has_differences"), [(3, True), (100, False)])
def test_times_that_many_subjects_repeat_are_left_to_the_compressor(tmp_path, subjects, has_differences):
    contents = Contents("channels", [f"channel:7/{name}" for name in range(subjects)], ["magnitude"], True)
    at_us = times_us(0, 1, 60)
    write_sets(tmp_path, at_us, np.ones((len(at_us), 1, subjects)), contents=contents)
    [path] = files(tmp_path, "signals")
    encodings = pq.read_metadata(path).row_group(0).column(1).encodings
    assert ("DELTA_BINARY_PACKED" in encodings) == has_differences
    np.testing.assert_array_equal(pq.read_table(path)["time"].cast("int64"), np.tile(at_us, subjects))


def test_a_signal_goes_on_across_a_change_of_the_channels(tmp_path):
    at_us = times_us(0, 4, 10)
    write_sets(tmp_path, at_us[:20])
    other = replace(CHANNELS, subjects=["channel:9/VB", "channel:7/IA", "channel:7/VA"])
    write_sets(tmp_path, at_us[20:], values_at(at_us[20:])[:, :, ::-1], contents=other)
    assert_holds(tmp_path, at_us)
    added = History(tmp_path).read([VA, "channel:9/*"]).values["channel:9/VB/magnitude"]
    assert np.isnan(added).tolist() == [True] * 20 + [False] * 20


def test_where_time_has_stepped_back_each_time_comes_once(tmp_path):
    write_sets(tmp_path, np.append(times_us(0, 3, 10), times_us(1, 3, 10)))
    write_sets(tmp_path, times_us(3, 2, 10), seal=False)
    assert_holds(tmp_path, times_us(0, 5, 10))


def test_rounded_channels_are_within_what_the_setting_says(tmp_path):
    at_us = times_us(0, 10, 10)
    write_sets(tmp_path, at_us, round_channels=True)
    read = np.transpose(list(History(tmp_path).read("channel:7/VA/*").values.values()))
    errors = np.abs(read - values_at(at_us)[:, :, 0]).max(axis=0)
    assert 0 < errors[0] <= 100 * 2**-16 and 0 < errors[1] <= 2**-11


def test_a_torn_or_damaged_record_costs_only_itself(tmp_path):
    at_us = times_us(0, 2, 10)
    write_sets(tmp_path, at_us, seal=False)
    [spool] = (tmp_path / "spool").iterdir()
    flip_byte(spool, -5 * 40 - 8)  # records are 40 bytes
    spool.write_bytes(spool.read_bytes()[:-3])
    assert_holds(tmp_path, np.delete(at_us, [14, 19]))
    keep_up(tmp_path, Policy())
    assert_holds(tmp_path, np.delete(at_us, [14, 19]))
    assert (len(list(tmp_path.glob("damaged/*"))), list(tmp_path.glob("spool/*"))) == (1, [])


@pytest.mark.parametrize("damage", ["cut short", "emptied", "a page", "the footer"])
def test_a_damaged_file_is_set_aside_and_the_rest_is_served(tmp_path, damage, caplog):
    at_us = times_us(0, 30, 10)
    write_sets(tmp_path, at_us, file_s=10)
    path = files(tmp_path, "signals")[1]
    if damage in ("cut short", "emptied"):
        os.truncate(path, 500 * (damage == "cut short"))
    elif damage == "a page":
        flip_byte(path, pq.read_metadata(path).row_group(0).column(2).data_page_offset + 100)
    else:
        flip_byte(path, path.read_bytes().index(b"phasord.contents") + 40)
    assert_holds(tmp_path, np.delete(at_us, slice(100, 200)))
    assert len(list(tmp_path.glob("damaged/*"))) == 1 and "is damaged" in caplog.text
    with pytest.raises(InputError, match="has set 1 damaged file aside"):
        History(tmp_path).read(VA, "+11s", "+1s")


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "format.json").write_text('{"format": "phasord-history", "version": 2}')
    for use in (History, lambda folder: write_sets(folder, times_us(0, 1, 1))):
        with pytest.raises(InputError, match="newer phasord"):
            use(tmp_path)


@pytest.mark.slow
def test_the_cap_holds_at_every_moment_and_overviews_outlast_the_full_rate(tmp_path):
    wide = Contents("channels", [f"channel:7/{name}" for name in ("VA", *range(49))], ["magnitude"], True)
    writer, random = SpoolWriter(tmp_path, Policy(max_bytes=2e6)), np.random.default_rng(0)
    (tmp_path / "notes.txt").write_text("not ours")
    writer.add_message("alarms", START_S * 10**6, b'{"id":"first"}')
    for start_s in range(0, 300, 3):
        at_us, rounds = times_us(start_s, 3, 60), writer.rounds
        writer.add_sets(wide, at_us, random.random((len(at_us), 1, 50), np.float32))
        assert sum(path.stat().st_size for path in tmp_path.rglob("*.*")) < 2e6
        if writer.rounds != rounds:
            keep_up(tmp_path, writer.policy)
    history = History(tmp_path)
    assert history.span(full_rate=True)[0] > (START_S + 100) * 10**9
    assert np.isfinite(history.overview(VA, step_s=60).minimum.values[VA]).tolist() == [True] * 5
    assert history.messages("alarms") == [{"id": "first"}] and (tmp_path / "notes.txt").exists()
    with pytest.raises(
        InputError, match=r"It holds the full rate from .* and overviews and slow results from"
    ):
        history.read(VA, None, (START_S + 10) * 10**9)


def write_two_days(folder):
    """Two rounds in each of two hours of each day."""
    writer = SpoolWriter(folder, Policy())
    starts_s = [
        day * 86_400 + hour * 3600 + minute * 60 for day in (0, 1) for hour in (3, 4) for minute in (0, 20)
    ]
    for number, start_s in enumerate(starts_s):
        at_us = times_us(start_s, 1, 5)
        writer.add_sets(CHANNELS, at_us, values_at(at_us))
        writer.add_results(RESULTS, at_us[0], np.array([number % 2]), np.array([[number + 0.1]]))
        writer.add_message("incidents", at_us[0], b'{"id":%d}' % number)
    writer.end_spools()
    return np.concatenate([times_us(start_s, 1, 5) for start_s in starts_s])


def assert_holds_two_days(folder, at_us):
    history = History(folder)
    assert_holds(folder, at_us)
    assert history.messages("incidents") == [{"id": number} for number in range(8)]
    assert history.read("branch:2-3-1/x_ohm").values["branch:2-3-1/x_ohm"].tolist() == [1.1, 3.1, 5.1, 7.1]
    means = history.overview(VA, step_s=86_400).mean.values[VA]
    np.testing.assert_allclose(
        means, values_at(at_us)[:, 0, 0].reshape(2, -1).mean(axis=1, dtype=float), 2e-7
    )


def test_past_days_and_hours_are_merged(tmp_path):
    at_us = write_two_days(tmp_path)
    keep_up(tmp_path, Policy())
    assert_holds_two_days(tmp_path, at_us)
    assert [len(files(tmp_path, kind)) for kind in ("signals", "overview-1h", "results", "messages")] == [
        8,
        4,
        4,
        4,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("stop_at", [3, 11, 118, 130])
def test_upkeep_that_is_cut_short_loses_nothing_and_counts_nothing_twice(tmp_path, monkeypatch, stop_at):
    at_us, steps = write_two_days(tmp_path), count()

    def stopping(step):
        def stopped(*arguments, **options):
            if next(steps) >= stop_at:
                raise KeyboardInterrupt
            return step(*arguments, **options)

        return stopped

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        for name in ("unlink", "replace"):
            patch.setattr(Path, name, stopping(getattr(Path, name)))
        keep_up(tmp_path, Policy())
    assert_holds_two_days(tmp_path, at_us)
    keep_up(tmp_path, Policy())
    assert_holds_two_days(tmp_path, at_us)
    assert len(pd.read_parquet(tmp_path / "results/lines")) == 8 and not list(tmp_path.rglob("*.partial"))


def test_a_reader_survives_files_that_are_sealed_under_it(tmp_path, monkeypatch):
    at_us, read = write_two_days(tmp_path), _files._courses_in

    def after_an_upkeep(*arguments):
        keep_up(tmp_path, Policy())
        return read(*arguments)

    monkeypatch.setattr(_files, "_courses_in", after_an_upkeep)
    assert_holds(tmp_path, at_us)


def test_a_history_with_nothing_sealed_yet_has_overviews(tmp_path):
    write_sets(tmp_path, times_us(0, 2, 10), seal=False)
    assert np.isfinite(History(tmp_path).overview(VA, step_s=1).mean.values[VA]).tolist() == [True, True]


def test_a_spool_that_is_open_is_read_but_not_sealed(tmp_path):
    writer, at_us = SpoolWriter(tmp_path, Policy()), times_us(0, 2, 10)
    for part in (at_us[:10], at_us[10:]):
        writer.add_sets(CHANNELS, part, values_at(part))
        keep_up(tmp_path, Policy())
    assert_holds(tmp_path, at_us)
    assert not files(tmp_path, "signals")
    writer.end_spools()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.cfg"])
def test_an_export_needs_no_more_memory_for_a_longer_span(tmp_path, monkeypatch, name):
    monkeypatch.setattr(_view, "_VALUES_PER_WINDOW", 10_000)
    write_sets(tmp_path, times_us(0, 600, 50), file_s=60)
    peaks = []
    for seconds in (1, 100, 600):
        tracemalloc.start()
        assert (
            export(History(tmp_path), "*", None, (START_S + seconds) * 10**9, tmp_path / name) == 50 * seconds
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_comtrade_shows_a_gap_and_outlasts_its_32_bit_stamps(tmp_path):
    at_us = np.append(times_us(0, 1, 10), times_us(7200, 1, 10))
    write_sets(tmp_path, at_us)
    export(History(tmp_path), "channel:*", None, None, tmp_path / "a.cfg")
    record = comtrade.load(str(tmp_path / "a.cfg"), use_double_precision=True)
    np.testing.assert_allclose(record.time, (at_us - at_us[0]) / 1e6, 0, 2e-6)
    assert [channel.uu for channel in record.cfg.analog_channels[:4]] == ["V", "deg", "A", "deg"]
