import cmath
import logging
import math
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest

from phasord.daemon._recordings.table_writer import write_table_recording
from phasord.grid import InputError
from phasord.protocol import (
    AnalogChannel,
    Configuration,
    DataFrame,
    PhasorChannel,
    PmuConfiguration,
    PmuData,
    Stamp,
)
from tests.support.command import phasord, replay
from tests.support.data import KUNDUR_STREAMS, outside
from tests.support.recordings import read

START = datetime(2026, 1, 15, 12)
START_S = 1_768_478_400


def iso(t):
    return (START + timedelta(seconds=t)).isoformat(" ", "milliseconds")


def table(folder, header, row, rate=30, slots=range(60)):
    path = folder / "recording.csv"
    path.write_text("\n".join([header, *(row(slot / rate) for slot in slots)]) + "\n")
    return path


@pytest.mark.parametrize(
    ("titles", "cells", "name"),
    [
        ("VoltageMag,VoltageAng", "2000,30", "Voltage"),
        ("L1-Ang [Deg],L1-Mag [Vrms]", "30,2000", "L1"),
        ("Bus 4 Magnitude (kV),Bus 4 Phase Angle (rad)", "2,0.52359878", "Bus 4"),
        ("va_mag_kv,va_ang_deg", "2,390", "va"),
        ("V1VPM,V1VPA", "2000,30", "V1VP"),
        ("VA.MAG,VA.ANG", "2000,30", "VA"),
    ],
)
def test_phasors_are_recognised_by_their_titles(tmp_path, titles, cells, name):
    frame = read(table(tmp_path, f"Timestamp,{titles}", lambda t: f"{iso(t)},{cells}"))[0]
    assert frame.configuration.pmus[0].phasors == (PhasorChannel(name, component=1),)
    assert frame.pmus[0].phasors[0] == pytest.approx(cmath.rect(2000, math.pi / 6))


@pytest.mark.parametrize("rate", [1, 10, 25, 30, 50, 60, 120, 240])
def test_the_rate_and_the_slots_survive_rounded_stamps_and_gaps(tmp_path, rate):
    slots = [slot for slot in range(200) if slot % 7 and not 50 < slot < 90]
    frames = read(table(tmp_path, "time,Frequency", lambda t: f"{iso(t)},50.01", rate, slots[::-1]))
    assert (frames[0].configuration.data_rate, frames[0].configuration.pmus[0].nominal_hz) == (rate, 50)
    times_s = [frame.stamp.soc - START_S + frame.stamp.fracsec / 1e6 for frame in frames]
    assert times_s == pytest.approx(np.divide(slots, rate), abs=1e-6)


@pytest.mark.parametrize(
    ("titles", "cell", "columns"),
    [
        ("", lambda t: str(START_S * 10**9 + round(t * 1e9)), []),
        ("Date,Time", lambda t: iso(t).replace(" ", ","), []),
        ("Zeit", lambda t: f"15/01/26 {iso(t)[11:]}", ["Zeit=time::dmy"]),
        ("SOC,FRACSEC", lambda t: f"{START_S + int(t)},{round(t % 1 * 1e6)}", []),
    ],
)
def test_times_are_read_however_they_are_laid_out(tmp_path, titles, cell, columns):
    frames = read(table(tmp_path, f"{titles},Freq", lambda t: f"{cell(t)},60"), columns=columns)
    assert frames[31].stamp == Stamp(START_S + 1, 33333)


@pytest.mark.parametrize(("turn", "rate", "nominal_hz"), [(360, 30, 60), (2 * math.pi, 50, 50)])
def test_frequency_is_derived_from_the_angle_but_not_across_a_gap(tmp_path, turn, rate, nominal_hz):
    slots = [*range(40), *range(70, 200)]
    path = table(tmp_path, "t,V mag,V ang", lambda t: f"{t},100,{-0.4 * t % 1 * turn}", rate, slots)
    frequency_hz = np.array([frame.pmus[0].frequency_hz for frame in read(path)])
    assert np.flatnonzero(np.isnan(frequency_hz)).tolist() == [0, 40]
    assert np.delete(frequency_hz, [0, 40]) == pytest.approx(nominal_hz - 0.4, abs=1e-4)


def test_the_user_maps_what_is_not_recognised_and_is_told_the_result(tmp_path, caplog):
    path = table(tmp_path, "when,U1,Phi1,Q1,P,note", lambda t: f"{iso(t)},63.5,0.5,closed,12.5,x")
    columns = ["U1=voltage:VA:kV", "phi1=angle:VA:rad", "Q1=bit:CB", "5=analog"]
    with caplog.at_level(logging.INFO):
        (block,) = read(path, columns=columns)[0].pmus
    assert (block.phasors[0], block.analogs, block.digitals) == (
        pytest.approx(cmath.rect(63_500, 0.5)),
        (12.5,),
        (1,),
    )
    assert "voltage VA from 'U1' and 'Phi1'" in caplog.text
    assert "not using note" in caplog.text


def test_a_row_of_units_is_read_and_per_unit_values_take_a_factor(tmp_path):
    header = "Time,VA mag,VA ang,IA mag,IA ang\nUTC,pu,rad,kA,deg"
    path = table(tmp_path, header, lambda t: f"{iso(t)},0.5,1,2,90")
    (block,) = read(path, columns=["VA mag=voltage::x63500"])[0].pmus
    assert block.phasors == pytest.approx((cmath.rect(31_750, 1), 2000j))


def test_a_renamed_station_is_still_one_pmu(tmp_path):
    path = table(tmp_path, "time,idcode,station,freq", lambda t: f"{iso(t)},4,{'Old' if t < 1 else 'New'},60")
    frames = read(path)
    assert [pmu.station for pmu in frames[0].configuration.pmus] == ["Old"]
    assert [frame.pmus[0].frequency_hz for frame in frames] == [60] * 60


def test_rows_of_several_idcodes_become_streams_in_time_order(tmp_path):
    path = table(tmp_path, "Timestamp,TermID,Frequency", lambda t: f"{iso(t)},9,60.1\n{iso(t)},3,59.9")
    frames = read(path)
    assert [(frame.idcode, round(frame.pmus[0].frequency_hz, 1)) for frame in frames] == [
        (3, 59.9),
        (9, 60.1),
    ] * 60


@pytest.mark.parametrize(
    ("header", "row"), [("note,V mag,V ang,", "x,100,20,{}"), ("Zeit,,V mag,V ang", "{},,100,20")]
)
def test_an_unrecognised_time_is_the_filled_column_without_a_title_or_else_the_first(tmp_path, header, row):
    frames = read(table(tmp_path, header, lambda t: row.format(iso(t))))
    assert [abs(frame.pmus[0].phasors[0]) for frame in frames] == pytest.approx([100] * 60)


def test_pmus_side_by_side_are_told_apart_by_their_titles(tmp_path):
    header = "Time," + ",".join(f"{name}:Freq,{name}:VA Mag,{name}:VA Ang" for name in ("North", "North 2"))
    frame = read(table(tmp_path, header, lambda t: f"{iso(t)},60,100,20,60,200,20"))[0]
    pmus = [(pmu.idcode, pmu.station, pmu.phasors[0].name) for pmu in frame.configuration.pmus]
    assert pmus == [(501, "North", "VA"), (502, "North 2", "VA")]
    assert [abs(block.phasors[0]) for block in frame.pmus] == pytest.approx([100, 200])


@pytest.mark.parametrize(
    ("header", "row", "columns", "expected"),
    [
        ("time,a,b", lambda t: f"{iso(t)},1,2", [], "no phasor or frequency"),
        ("time,X mag,X ang", lambda t: f"{iso(t)},1,20", [], "--column 'X mag=voltage'"),
        ("time,V mag [pu],V ang", lambda t: f"{iso(t)},1,20", [], "the unit 'pu'"),
        ("time,V mag,freq", lambda t: f"{iso(t)},1,60", [], "has no angle"),
        ("time,freq", lambda t: f"{iso(t)},{'sixty' if t == 1 else 60}", [], "line 32, freq: 'sixty'"),
        ("time,freq", lambda t: f"{iso(t)[:19]},{60 + t / 100}", [], "fractions of a second"),
        ("time,freq", lambda t: f"{iso(t)},", [], "no values"),
        ("time,freq,status", lambda t: f"{iso(t)},60,-1", [], "from 0 to 65535"),
        ("time,freq", lambda t: f"{iso(t)},60", ["fraq=frequency"], "did you mean 'freq'"),
        ("time,freq", lambda t: f"{iso(t)},60", ["freq=frequncy"], "did you mean 'frequency'"),
        ("time,freq", lambda t: "", [], "no rows"),
    ],
)
def test_a_table_that_cannot_be_read_with_certainty_is_refused_with_the_cure(
    tmp_path, header, row, columns, expected
):
    with pytest.raises(InputError) as caught:
        read(table(tmp_path, header, row), columns=columns)
    assert expected in str(caught.value)


def test_awkward_names_and_a_change_of_configuration_come_back(tmp_path):
    channels = PhasorChannel("=1+1"), PhasorChannel("X [a], é"), PhasorChannel("X [a], é", True)
    pmu = PmuConfiguration("@Süd", 8, phasors=channels)
    before, after = (
        Configuration((each,), -5) for each in (pmu, replace(pmu, analogs=(AnalogChannel("f"),)))
    )
    frames = [
        DataFrame(2, Stamp(START_S, 0, 5), (PmuData(0x2000, (1j, 2, math.nan), 60, 0),), before),
        DataFrame(2, Stamp(START_S + 5), (PmuData(0, (1j, 2, -3), 60, 0, (7.5,)),), after),
    ]
    path = tmp_path / "out.csv"
    with path.open("w", encoding="utf-8") as file:
        write_table_recording(file, frames)
    assert ",=" not in path.read_text() and ",@" not in path.read_text()
    first, second = read(path)
    (back,) = second.configuration.pmus
    assert (back.station, back.idcode, second.idcode, second.configuration.data_rate) == ("@Süd", 8, 2, -5)
    assert [(each.name, each.is_current) for each in back.phasors] == [
        ("=1+1", False),
        ("X [a], é", False),
        ("X [a], é #2", True),
    ]
    assert (first.stamp, first.pmus[0].stat) == (frames[0].stamp, 0x2000)
    assert cmath.isnan(first.pmus[0].phasors[2])
    assert [*second.pmus[0].phasors, *second.pmus[0].analogs] == pytest.approx([1j, 2, -3, 7.5], abs=1e-6)


def decoded_tables(folder, files):
    paths = [folder / f"{file.stem}.csv" for file in files]
    for file, path in zip(files, paths, strict=True):
        path.write_text(phasord("decode", file, "--csv").stdout, encoding="utf-8")
    return paths


def assert_same_frames(direct, by_table):
    assert [message["time"] for message in direct] == [message["time"] for message in by_table]
    for one, other in zip(direct[::25], by_table[::25], strict=True):
        for pmu, back in zip(one["pmus"], other["pmus"], strict=True):
            labels = ("source", "idcode", "station", "stat", "digitals")
            assert [pmu[label] for label in labels] == [back[label] for label in labels]
            assert back["frequency_hz"] == pytest.approx(pmu["frequency_hz"])
            values, values_back = (
                {
                    phasor["name"]: cmath.rect(phasor["magnitude"], math.radians(phasor["angle_deg"]))
                    for phasor in block["phasors"]
                }
                for block in (pmu, back)
            )
            assert values_back == pytest.approx(values, rel=1e-5)


def test_a_site_replays_the_same_from_its_decoded_tables(tmp_path):
    tables = decoded_tables(tmp_path, KUNDUR_STREAMS)
    assert_same_frames(*(replay(files, topics=["frames"]) for files in (KUNDUR_STREAMS, tables)))
    assert "V magnitude [V]" in tables[0].read_text()[:200]


@pytest.mark.parametrize("name", ["1PMU_TCP", "1PMU_UDP", "4in1PMU_TCP"])
def test_a_real_capture_replays_the_same_from_its_decoded_table(tmp_path, name):
    files = [outside("captures") / f"C37.118_{name}.pcap"]
    assert_same_frames(
        *(replay(each, topics=["frames"]) for each in (files, decoded_tables(tmp_path, files)))
    )
