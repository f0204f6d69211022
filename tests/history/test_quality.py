"""Data quality, judged by the faults and the noise that the simulator was told to add."""

from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest

from phasord.daemon._loading import load_site
from phasord.daemon._metrics import render
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.merge import merge_recordings
from phasord.daemon._replay import Replay
from phasord.daemon._settings.root import AlignSettings
from phasord.grid import meter_buses, read_network
from phasord.simulator._plant import SteadyPlant
from phasord.simulator._scenario import DEMO_NETWORK
from phasord.simulator._simulation import START_S, Setup, Simulation
from tests.support.command import phasord, raised, replay
from tests.support.live import only

RATE, SECONDS, SIGMA = 30, 40, 0.002


def record(folder, *faults, **options):
    network = read_network(DEMO_NETWORK)
    setup = Setup(DEMO_NETWORK, SteadyPlant(network), meter_buses(network, sigma=SIGMA), list(faults))
    simulation = Simulation(setup, rate=RATE, **options)
    return simulation, simulation.write_site(folder, settings=only())


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """PMU 1 is invalid in 30 % of its frames and PMU 2 in 1 %; 3 is unlocked for 10 s; 4 freezes for the last 8 s.

    Every frame is lost for 4 s, across the end of an interval.
    """
    folder, held = tmp_path_factory.mktemp("site"), {}

    def spoil(time_s, readings):
        frame = round(time_s * RATE)
        readings.stat[0] |= 0x8000 * (frame % 10 < 3)
        readings.stat[1] |= 0x8000 * (frame % 100 == 0)
        readings.stat[2] |= 0x2000 * (time_s < 10)
        if time_s >= 32:
            own = [row for row, channel in enumerate(readings.channels.channels) if channel.pmu == "4"]
            readings.values[own] = held.setdefault("values", readings.values[own].copy())
            readings.frequency_hz[3] = held.setdefault("hz", readings.frequency_hz[3])

    simulation, config = record(folder, spoil)
    [path] = simulation.record(folder, SECONDS)
    content, size = path.read_bytes(), simulation.streams[0].configuration.data_frame_bytes
    path.write_bytes(content[: -size * RATE * 22] + content[-size * RATE * 18 :])
    alarms = replay([path], config, ["alarms"], ["--history", folder / "kept"])
    return SimpleNamespace(path=path, config=config, alarms=alarms, options=("--history", folder / "kept"))


def by_pmu(site, *options):
    return {row["pmu"]: row for row in phasord("quality", *site.options, "--json", *options).json()["pmus"]}


def test_each_pmu_has_its_own_counts(site):
    pmus = by_pmu(site)
    assert next(iter(pmus)) == "1"
    assert {(each["expected_frames"], each["availability_percent"]) for each in pmus.values()} == {(1200, 90)}
    assert [pmus[pmu]["invalid_percent"] for pmu in "125"] == pytest.approx([27, 100 * 11 / 1200, 0])
    assert [pmus[pmu]["unlocked_percent"] for pmu in "35"] == [25, 0]
    assert [pmus[pmu]["frozen_percent"] for pmu in "45"] == pytest.approx([20, 0], abs=0.4)
    assert [pmus[pmu]["longest_gap_s"] for pmu in "145"] == pytest.approx([4.1, 7.95, 4], abs=0.06)
    assert [pmus[pmu]["usable_percent"] for pmu in "135"] == pytest.approx([63, 90, 90])
    assert (pmus["8"]["name"], pmus["8"]["delay_ms"]) == ("Eastfield", None)


def test_the_noise_is_that_which_was_added(site):
    pmus = by_pmu(site).values()
    assert np.mean([each["noise_percent"] for each in pmus]) == pytest.approx(100 * SIGMA, rel=0.08)
    assert np.mean([each["noise_deg"] for each in pmus]) == pytest.approx(np.degrees(SIGMA), rel=0.08)


def test_a_span_has_only_its_own_frames(site):
    pmus = by_pmu(site, "--from", str(START_S + 10), "--to", "+10s")
    assert (
        pmus["3"]["expected_frames"],
        pmus["3"]["availability_percent"],
        pmus["3"]["unlocked_percent"],
    ) == (300, 80, 0)


def test_only_the_pmu_that_is_often_invalid_raises_an_alarm(site):
    [alarm] = raised(site.alarms, "data_quality")
    assert (alarm["subject"], alarm["value"]) == ("pmu:1", pytest.approx(30, abs=1))


@pytest.mark.parametrize(("loss", "count"), [(0.02, 0), (0.3, 1)])
def test_a_source_that_loses_many_frames_raises_one_alarm(tmp_path, loss, count):
    simulation, config = record(tmp_path, loss=loss)
    alarms = raised(replay(simulation.record(tmp_path, 20), config, ["alarms"]), "data_quality")
    assert [alarm["subject"] for alarm in alarms] == [f"source:{simulation.streams[0].name}"] * count


def test_the_metrics_have_each_pmu_and_go_on_counting_while_all_are_silent(site):
    run = Replay(load_site(site.config), (), lambda topic, message: None)
    for arrival in merge_recordings([site.path], TableOptions()):
        run.feed(arrival)
    run.pipeline.quality.review((START_S + SECONDS + 25) * 10**9, AlignSettings())
    page = b"".join(render(run.pipeline.collect())).decode()
    assert 'phasord_pmu_frames_total{pmu="1",quality="invalid"} 324.0' in page
    assert 'phasord_pmu_frames_total{pmu="1",quality="expected"} 1800.0' in page
    assert 'phasord_pmu_longest_gap_seconds{pmu="5"} 20.' in page


def test_the_table_and_the_workbook_keep_names_as_text(site, tmp_path):
    config = site.config.with_name("named.toml")
    config.write_text(site.config.read_text().replace('[[source]]\nname = "', '[[source]]\nname = "=1+1 [b]'))
    replay([site.path], config, ["alarms"], ["--history", tmp_path, "--to", "+2s"])
    result = phasord("quality", "--history", tmp_path, "--out", tmp_path / "quality.xlsx")
    assert "=1+1 [b]" in result.stdout and "Eastfield" in result.stdout
    titles, first, *others = openpyxl.load_workbook(tmp_path / "quality.xlsx")["pmus"].rows
    cells = {title.value: cell for title, cell in zip(titles, first, strict=True)}
    assert (cells["source"].value[:4], cells["source"].data_type) == ("=1+1", "s")
    assert (cells["invalid_percent"].value, cells["delay_ms"].value, len(others)) == (30, None, 9)
