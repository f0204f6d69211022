"""`replay --history` and `export`, judged by the messages that the same replay printed."""

import csv
import shutil
from types import SimpleNamespace

import comtrade
import numpy as np
import pandas as pd
import pytest

from phasord.grid import InputError
from phasord.history import History
from phasord.history._writer import STATE_STEPS
from phasord.simulator._scenarios import SCENARIOS
from tests.support.command import on_topic, phasord, replay

TOPICS = ("frames", "state", "generators", "lines", "alarms")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A fault and a line trip in the two-area grid, in files of 5 s."""
    folder = tmp_path_factory.mktemp("site")
    options = "--scenario", "swing", "--duration", 14, "--rate", 30, "--record", "--out", folder
    assert phasord("simulate", SCENARIOS["swing"].demo_network, *options).status == 0
    config = folder / "phasord.toml"
    config.write_text(
        config.read_text() + '\n[state]\nflows = true\n[history]\nfolder = "kept"\nfile_s = 5\n'
    )
    files = sorted(folder.glob("*.c37"))
    messages = replay(files, config, TOPICS, ["--history", folder / "kept"])
    return SimpleNamespace(
        config=config,
        files=files,
        history=History(folder / "kept"),
        **{topic: on_topic(messages, topic) for topic in TOPICS},
    )


def export(site, path, *options):
    result = phasord("export", "--config", site.config, "--out", path, *options)
    assert result.status == 0, result.stderr
    return path


def times_ns(messages):
    return np.array([message["time"][:-1] for message in messages], "datetime64[ns]").astype(np.int64)


def channels(frames):
    """By signal, from `frames` messages."""
    found = {}
    for pmu in (pmu for frame in frames for pmu in frame["pmus"]):
        for quantity in ("frequency_hz", "rocof_hz_s", "stat"):
            found.setdefault(f"pmu:{pmu['idcode']}/{quantity}", []).append(pmu[quantity])
        for phasor in pmu["phasors"]:
            for quantity in ("magnitude", "angle_deg"):
                found.setdefault(f"channel:{pmu['idcode']}/{phasor['name']}/{quantity}", []).append(
                    phasor[quantity]
                )
    return {signal: np.array(values, np.float32) for signal, values in found.items()}


def test_channels_come_back_as_the_same_32_bit_floats(site):
    traces = site.history.read(["channel:*", "pmu:*"])
    np.testing.assert_array_equal(traces.time_ns, times_ns(site.frames))
    for signal, values in channels(site.frames).items():
        np.testing.assert_array_equal(traces.values[signal], values, signal)


@pytest.mark.parametrize("quantity", ["vm_pu", "va_deg"])
def test_states_come_back_to_their_stated_rounding(site, quantity):
    read = np.transpose(list(site.history.read(f"bus:*/{quantity}").values.values()))
    published = np.array([message[quantity] for message in site.state], float)
    float_and_text = 8e-6 if quantity == "va_deg" else 6e-7
    np.testing.assert_allclose(read, published, 0, STATE_STEPS[quantity] / 2 + float_and_text)


@pytest.mark.parametrize(
    ("kind", "field", "quantity"),
    [
        *(
            ("branch", "flows", name)
            for name in ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading_percent")
        ),
        *(("bus", "injections", name) for name in ("p_mw", "q_mvar")),
    ],
)
def test_flows_follow_the_topology_of_their_time(site, kind, field, quantity):
    assert not site.state[0]["switched"] and site.state[-1]["switched"]
    read = np.transpose(list(site.history.read(f"{kind}:*/{quantity}").values.values()))
    published = np.array([message[field][quantity] for message in site.state], float)
    np.testing.assert_allclose(read, published, 1e-4, 0.05)


def test_a_derived_flow_is_known_in_a_span_that_begins_after_the_network_was_stored(site):
    late = site.history.read("branch:7-8-1/p_to_mw", site.state[-9]["time"]).values["branch:7-8-1/p_to_mw"]
    np.testing.assert_array_equal(
        late, site.history.read("branch:7-8-1/p_to_mw").values["branch:7-8-1/p_to_mw"][-9:]
    )
    assert np.isfinite(late).all()


def test_slow_results_alarms_and_generators_are_kept(site):
    assert site.alarms and site.history.messages("alarms") == sorted(
        site.alarms, key=lambda each: each["time"]
    )
    assert site.lines and site.history.messages("lines") == site.lines
    assert "state" not in site.history.topics()
    speeds = site.history.read("generator:3-1/speed_pu").values["generator:3-1/speed_pu"]
    assert np.nanmax(speeds) > 1.001
    line = next(message for message in site.lines if message["status"] == "ok")
    signal = f"branch:{line['branch']}/x_ohm"
    assert site.history.read(signal).values[signal][0] == pytest.approx(line["x_ohm"]["value"], rel=1e-12)


def test_names_serve_as_well_as_numbers(site):
    assert site.history.signals("bus:eastfield/vm_pu") == ["bus:8/vm_pu"]
    assert site.history.signals("branch:Eastfield-Westfield-2/p_from_mw") == ["branch:7-8-2/p_from_mw"]
    assert site.history.signals("branch:8-7/p_to_mw") == ["branch:7-8-1/p_to_mw"]
    assert site.history.names("bus:8/*") == {"bus:8": "Eastfield"}


def test_bad_requests_say_what_there_is(site, tmp_path):
    def error(*options):
        result = phasord("export", "--history", site.history.folder, "--out", tmp_path / "a.csv", *options)
        assert result.status == 2 and not list(tmp_path.iterdir())
        return result.stderr

    assert "did you mean 'bus:8/vm_pu'" in error("--signal", "bus:8/vm")
    assert "'bus:Eastfield/vm_pu'" in error("--signal", "bus:Eastfeld/vm_pu")
    held = f"It holds data from {site.state[0]['time'][:19].replace('T', ' ')}"
    assert held in error("--signal", "bus:8/vm_pu", "--from", "2001-01-01", "--to", "2001-01-02")
    assert "is not a time" in error("--signal", "bus:8/vm_pu", "--from", "+soon")
    assert "end the name in .csv" in error("--signal", "bus:8/vm_pu", "--out", tmp_path / "a.txt")
    assert "is a folder" in error("--signal", "bus:8/vm_pu", "--out", tmp_path)
    assert "is a file and not a folder" in error("--signal", "bus:8/vm_pu", "--out", site.config / "a.csv")
    with pytest.raises(InputError, match="there is no history here"):
        History(tmp_path)


def test_csv_has_a_row_for_each_set_and_a_column_for_each_signal(site, tmp_path):
    span = "--from", site.frames[31]["time"], "--to", "+10s"
    path = export(site, tmp_path / "a.csv", *span, "--signal", "pmu:7/frequency_hz", "bus:*/vm_pu")
    titles, *rows = csv.reader(path.read_text().splitlines())
    assert titles == ["time", "pmu:7/frequency_hz", *(f"bus:{bus}/vm_pu" for bus in site.state[0]["bus"])]
    assert [row[0] for row in rows] == [frame["time"] for frame in site.frames[31:331]]
    read = np.array([row[1] for row in rows], np.float32)
    np.testing.assert_array_equal(read, channels(site.frames[31:331])["pmu:7/frequency_hz"])


def test_pandas_reads_an_export_and_the_files_themselves(site, tmp_path):
    expected = site.history.read("bus:8/vm_pu").values["bus:8/vm_pu"]
    exported = pd.read_parquet(export(site, tmp_path / "a.parquet", "--signal", "bus:8/vm_pu"))
    np.testing.assert_array_equal(exported["bus:8/vm_pu"], expected)
    direct = pd.read_parquet(site.history.folder / "signals/state", filters=[("subject", "==", "bus:8")])
    np.testing.assert_array_equal(direct["vm_pu"], expected)
    assert direct["time"].iloc[0] == exported["time"].iloc[0] == pd.Timestamp(site.state[0]["time"])


@pytest.mark.parametrize("name", ["a.cfg", "a.csv"])
def test_an_export_replays_to_the_same_values(site, tmp_path, name):
    signals = "channel:*/magnitude", "channel:*/angle_deg", "pmu:*/frequency_hz", "pmu:*/rocof_hz_s"
    path = export(site, tmp_path / name, "--to", site.frames[60]["time"], "--signal", *signals)
    frames = replay([path], topics=["frames"])
    assert [frame["time"] for frame in frames] == [frame["time"] for frame in site.frames[:60]]
    again, first = channels(frames), channels(site.frames[:60])
    assert again.keys() == first.keys()
    for signal, values in first.items():
        np.testing.assert_allclose(again[signal], values, 2e-7, 1e-9, err_msg=signal)


def test_the_comtrade_package_reads_an_export(site, tmp_path):
    path = export(site, tmp_path / "a.cfg", "--signal", "bus:8/vm_pu", "--signal", "pmu:7/frequency_hz")
    record = comtrade.load(str(path), use_double_precision=True)
    assert (record.rev_year, record.frequency, record.cfg.sample_rates) == (
        "2013",
        60,
        [[30, len(site.state)]],
    )
    assert record.analog_channel_ids == ["bus:8/vm_pu", "7:F"]
    assert f"{record.start_timestamp:%Y-%m-%dT%H:%M:%S.%fZ}" == site.state[0]["time"]
    np.testing.assert_array_equal(record.analog[1], channels(site.frames)["pmu:7/frequency_hz"])


def test_a_plot_has_the_names(site, tmp_path):
    path = export(site, tmp_path / "a.svg", "--signal", "bus:8/vm_pu", "branch:7-8-*/p_to_mw")
    assert "bus:8 (Eastfield)" in path.read_text()


@pytest.mark.slow
def test_loading_a_recording_twice_changes_nothing(site, tmp_path):
    folder = shutil.copytree(site.history.folder, tmp_path / "again")
    before = sorted(folder.rglob("*.parquet"))
    replay(site.files, site.config, ["alarms"], ["--history", folder])
    assert sorted(folder.rglob("*.parquet")) == before
