"""SCADA through the daemon: replayed from a table, dropped in a folder, and added to a real Redis."""

import csv
import subprocess
import sys
import time
from dataclasses import replace
from datetime import UTC

import numpy as np
import orjson
import pytest

from phasord.daemon._scada.folder import FolderFeed
from phasord.daemon._scada.stream import StreamFeed
from phasord.grid import InputError, meter_buses
from phasord.grid._hybrid.scada_points import ScadaPoints
from phasord.grid._hybrid.scada_rows import read_scada
from phasord.simulator import Setup, Simulation, SteadyPlant, switch_branch
from phasord.simulator._scada import ScadaConditions
from tests.support.command import on_topic, phasord, raised, replay
from tests.support.data import ROOT, case, case_path
from tests.support.live import ANY_PORT, Daemon, RedisServer, eventually, only, served
from tests.support.scada import scaled

HEADER = "time,kind,bus,to_bus,value,sigma\n"
NOON_NS = 1_767_614_400 * 10**9
SOUND = ScadaConditions(scan_s=2, bad_share=0, frozen_share=0)


def simulation(scada=SOUND, settings="", **plant):
    network = case("case14")
    setup = Setup(case_path("case14"), SteadyPlant(network, **plant), meter_buses(network, (2, 6)))
    return Simulation(
        replace(setup, grid_settings="default_base_kv = 100", settings=settings, scada=scada), rate=5
    )


def voltages(state):
    return np.array(state["vm_pu"], float) * np.exp(1j * np.radians(np.array(state["va_deg"], float)))


@pytest.mark.slow
def test_a_replayed_table_fills_the_state_opens_a_branch_and_goes_stale(tmp_path):
    played = simulation(replace(SOUND, silent_s=(12, 99)), only("state"), changes=[switch_branch(6, "9-14")])
    files, config = played.record(tmp_path, 44, truths := []), played.write_site(tmp_path)
    with (tmp_path / "scada.csv").open("a") as table:
        table.write("2026-01-05T12:00:03Z,p_mw,99,,,5,1,good\n" * 2)
    result = phasord("replay", *files, "--config", config, "--scada", tmp_path / "scada.csv")
    states = on_topic(result.lines(), "state")
    assert set(states[0]["basis"]) == {"pmu", None} and set(states[-1]["basis"]) == {"pmu", "scada"}
    assert states[-1]["switched"] == [{"branch": "9-14-1", "closed": False}]
    for index in (28, -1):
        assert np.abs(voltages(states[index]) - truths[index].voltage_pu).max() < 0.015
    (alarm,) = (
        one for one in raised(result.lines()) if one["kind"] != "voltage_limit"
    )  # the file's own are high
    assert alarm["kind"] == "scada_stale" and "30 s old" in alarm["message"]
    assert result.stderr.count("p_mw at bus 99 is not used") == 1
    assert "SCADA from the folder" in phasord("check", config).stdout


def test_loads_of_the_wrong_sign_and_a_bad_meter_are_named(tmp_path):
    played = simulation(settings=only("state"))
    files = played.record(tmp_path, 20)
    with (tmp_path / "scada.csv").open() as table:
        rows = list(csv.reader(table))
    for row in rows[1:]:
        if (row[1] == "p_mw" and not row[3] and float(row[5]) < 0) or row[1:4] == ["p_mw", "4", "9"]:
            row[5] = str(-float(row[5]))
    (tmp_path / "scada.csv").write_text("".join(",".join(row) + "\n" for row in rows))
    messages = replay(files, played.write_site(tmp_path), ["alarms"], ["--scada", tmp_path / "scada.csv"])
    assert "active loads are of the wrong sign" in raised(messages, "wiring_error")[0]["message"]
    bad = {alarm["subject"]: alarm["message"] for alarm in raised(messages, "bad_data")}
    assert "wrong sign" in bad["channel:scada/p_mw@4-9-1"]


@pytest.mark.slow
def test_the_audit_finds_a_wrong_reactance_that_no_pmu_sees(tmp_path):
    file, setup = case("case14"), simulation(settings=only("state", "parameters")).setup
    plant = SteadyPlant(scaled(file, "4-9-1", "reactance_pu", 1.6))
    played = Simulation(replace(setup, plant=plant, scada=replace(SOUND, voltage_percent=0.3)), rate=5)
    files = played.record(tmp_path, 17)
    messages = replay(files, played.write_site(tmp_path), options=["--scada", tmp_path / "scada.csv"])
    suspect = on_topic(messages, "parameters")[-1]["suspects"][0]
    assert (suspect["branch"], suspect["parameter"], suspect["basis"]) == ("4-9-1", "x", "scada")
    assert suspect["estimate_pu"]["value"] == pytest.approx(1.6 * suspect["model_pu"], rel=0.15)
    assert "SCADA's meters give" in raised(messages, "parameter_error")[0]["message"]


def test_assumed_loads_fill_the_state_when_asked(tmp_path):
    played = simulation(None, "[state]\nassume_loads = true\nflows = true", load_scale=lambda _: 0.7)
    state = replay(played.record(tmp_path, 3, truths := []), played.write_site(tmp_path), ["state"])[-1]
    assert set(state["basis"]) == {"pmu", "assumed"} and None not in state["flows"]["p_from_mw"]
    assert (np.abs(voltages(state) - truths[-1].voltage_pu) < 3 * np.array(state["sigma_pu"])).all()


def test_a_half_written_table_is_waited_for_and_a_malformed_one_is_set_aside(tmp_path):
    feed, row = FolderFeed(tmp_path, UTC), "2026-01-05 12:00:00,p_mw,4,5,-61.2,1.2\n"
    (tmp_path / "half.csv").write_text(HEADER + row[:-8])
    (tmp_path / "wrong.csv").write_text(HEADER + row + row.replace("-61.2", "lots"))
    (tmp_path / "good.csv").write_text(HEADER + row * 3)
    (tmp_path / "next.tmp").write_text(HEADER + row)
    assert [[len(rows.keys) for rows in feed.look(now_s)] for now_s in (0, 1)] == [[], [3]]
    (tmp_path / "half.csv").write_text(HEADER + row)
    assert [[rows.value.tolist() for rows in feed.look(now_s)] for now_s in (2, 2.5)] == [[], [[-61.2]]]
    (error,) = feed.look(4)
    assert "wrong.csv, line 3, value: 'lots' is not a number" in str(error)
    assert feed.look(9) == [] and len(list(tmp_path.iterdir())) == 4


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("kind,bus,value,sigma\np_mw,4,1,1\n", "'time' is missing"),
        ("time,kind,bus,tobus,value,sigma\n2026-01-05 12:00,p_mw,4,5,1,1\n", "did you mean 'to_bus'"),
        (HEADER + "2026-01-05 12:00,p_kw,4,5,1,1\n", "line 2, kind: there is no kind 'p_kw'"),
        (HEADER + "2026-01-05 12:00,p_mw,4,5,1,\n", "line 2, sigma"),
        (HEADER + "2026-01-05 12:00,p_mw,4,5,1,1\nsoon,p_mw,4,5,1,1\n", "line 3, time"),
    ],
)
def test_a_wrong_table_names_its_line_and_cause(tmp_path, text, words):
    (tmp_path / "scada.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_scada(tmp_path / "scada.csv")


def test_a_wrong_entry_spoils_no_other_and_late_future_and_bad_rows_are_not_used():
    def entry(offset_s, value, **fields):
        fields = {"kind": "p_mw", "bus": "4", "value": value, "sigma": "1", **fields}
        identifier = f"{NOON_NS // 10**6 + 1000 * offset_s}-0".encode()
        return identifier, {name.encode(): text.encode() for name, text in fields.items()}

    entries = [entry(0, "-40"), entry(0, "x"), entry(-5, "-30"), entry(3600, "-50")]
    entries.append(entry(0, "7", bus="5", quality="suspect"))
    points, refused = ScadaPoints(case("case14")), []
    for result in StreamFeed("s", UTC, None).read(entries):
        if isinstance(result[1], InputError):
            refused.append(result[0])
        else:
            points.take(NOON_NS, "stream", result)
    assert refused == [entries[1][0]]
    assert points.readings(NOON_NS).value_pu.tolist() == pytest.approx([-0.4, np.nan], nan_ok=True)


@pytest.mark.slow
def test_a_live_daemon_fed_by_the_folder_and_the_gateway_agrees_with_its_replay(tmp_path):
    played = simulation(settings=only("state"))
    (tmp_path / "points.csv").write_text("name,kind,bus,sigma\nTAG1,vm_pu,14,0.005\n")
    with RedisServer(tmp_path) as server, served(played) as devices:
        tables = f'{server.settings}{ANY_PORT}[recording]\nfolder = "recorded"\nfile_s = 5\n'
        config = played.write_site(tmp_path, devices.urls, tables)
        config.write_text(config.read_text().replace("[scada]", '[scada]\nstream = "phasord:scada"'))
        listener = server.client.pubsub(ignore_subscribe_messages=True)
        listener.subscribe("phasord:state")
        with Daemon(config) as daemon:
            devices.play(300)
            gateway = [sys.executable, ROOT / "deploy/scada_gateway.py", server.url, tmp_path / "points.csv"]
            subprocess.run(gateway, input=b"TAG1,1.036\nother,5\n", check=True, timeout=60)
            eventually(lambda: daemon.metric("phasord_slow_fits_total", outcome="converged") >= 6, 200)
            assert daemon.metric("phasord_scada_rows_total", feed="stream", outcome="used") == 1
            assert daemon.metric("phasord_scada_rows_total", feed="folder", outcome="used") > 50
            page = daemon.get("/metrics")
            for name in ("scada_age_seconds", "scada_points", "scada_unknown_points", "slow_fit_age_seconds"):
                assert f"\nphasord_{name}" in page
            time.sleep(1.5)
            assert daemon.stop() == 0
        live = {}
        for _ in range(5000):
            if message := listener.get_message(timeout=0.001):
                state = orjson.loads(message["data"])
                live[state["time"]] = state
    again = [state for state in replay([tmp_path / "recorded"], config, ["state"]) if state["time"] in live]
    filled = [state for state in again[-10:] if "scada" in state["basis"]]
    gaps = [np.abs(voltages(state) - voltages(live[state["time"]])) / state["sigma_pu"] for state in filled]
    print("largest gap, in sigmas:", np.max(gaps))
    # They are equal if the worker kept its pace. On a loaded machine the scans may have been fitted at other times.
    assert len(filled) == 10 and np.max(gaps) < 1
