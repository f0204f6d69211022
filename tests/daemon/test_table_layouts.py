"""The layouts in which historians, vendors and notebooks export phasors."""

import cmath
import math
import random

import pytest

from phasord.grid import InputError
from tests.support.command import phasord, raised, replay
from tests.support.recordings import SAMPLES, read

START_S = 1_767_614_400  # 2026-01-05 12:00


def polar(magnitude, angle_deg):
    return cmath.rect(magnitude, math.radians(angle_deg))


def phasors(frame):
    """By PMU: each channel's kind and value."""
    return [
        [
            ("I" if channel.is_current else "V", pytest.approx(value, rel=1e-5))
            for channel, value in zip(pmu.phasors, block.phasors, strict=True)
        ]
        for pmu, block in zip(frame.configuration.pmus, frame.pmus, strict=True)
    ]


def table(folder, header, *rows, count=4):
    """Each of `rows` at each time. `{}` stands for the time, which otherwise comes first."""
    times = [f"2026-01-05 12:00:{slot / 10:06.3f}" for slot in range(count)]
    lines = [(row if "{}" in row else "{}," + row).format(time) for time in times for row in rows]
    (folder / "t.csv").write_text("\n".join([header, *lines]), encoding="utf-8")
    return folder / "t.csv"


MEDFASEE = [[("V", polar(288e3, angle)) for angle in (10, -110, 130)]]
INDIA = [(231e3, 0), (231e3, -120), (231e3, 120), (231e3, 0), (900, 10), (700, 20)]
SAMPLE_VALUES = {
    "medfasee_columns.csv": (MEDFASEE, 59.98),
    "medfasee.txt": (MEDFASEE, 59.98),
    "isone_four_header_rows.csv": (
        [[("V", polar(205e3, 10)), ("I", polar(300, 5))], [("V", polar(204e3, 7)), ("I", polar(301, -178))]],
        60,
    ),
    "india_ryb_phases.csv": ([[*(("V", polar(*each)) for each in INDIA), ("I", polar(300, -15))]], 50),
    "sel_names.csv": ([[("V", polar(66_400, 10))] * 2], 60),
    "prefix_m_and_a.csv": ([[("V", polar(72e3, 95)), ("I", polar(51, 116))]], math.nan),
    "phase_letter_titles.csv": ([[("V", polar(230.1, 10))]], 50),
    "real_imaginary.csv": ([[("V", 120e3 - 160e3j), ("I", 60 - 80j)]], 60),
    "complex_text.csv": ([[("V", polar(277, angle)) for angle in (0, -120, 120)]], math.nan),
    "comtrade_phasors.cfg": ([[("V", polar(66_400, 10))]], 60),
}


@pytest.mark.parametrize("name", SAMPLE_VALUES)
def test_each_sample_gives_its_phasors_and_frequency(name):
    first = read(SAMPLES / name)[0]
    expected, frequency_hz = SAMPLE_VALUES[name]
    assert phasors(first) == expected
    assert first.pmus[0].frequency_hz == pytest.approx(frequency_hz, nan_ok=True)


def test_medfasee_has_its_rocof_its_station_and_a_missing_row():
    frames = read(SAMPLES / "medfasee.txt")
    assert frames[0].configuration.pmus[0].station == "EXAMPLE 500 A"
    assert frames[1].pmus[0].rocof_hz_s == pytest.approx(0.0748)
    assert [round(frame.stamp.fracsec * 30e-6) for frame in frames[:7]] == [0, 1, 2, 3, 4, 6, 7]
    assert not raised(replay([SAMPLES / "medfasee_columns.csv"], topics=["alarms"]))


def test_phases_and_sequences_are_labelled_by_their_names():
    (pmu,) = read(SAMPLES / "india_ryb_phases.csv")[0].configuration.pmus
    assert [channel.component for channel in pmu.phasors[:6]] == [4, 5, 6, 1, 2, 0]


@pytest.mark.parametrize(
    ("name", "soc", "rate"),
    [("dotnet_ticks.csv", START_S, 10), ("utc_offset.csv", START_S + 20 * 86_400 - 3600, 50)],
)
def test_ticks_and_named_offsets_give_the_true_time(name, soc, rate):
    first = read(SAMPLES / name)[0]
    assert (first.stamp.soc, first.configuration.data_rate) == (soc, rate)


@pytest.mark.parametrize("name", ["cooked-vlan", "erspan", "hsr"])
def test_frames_are_found_under_the_tags_and_tunnels_of_a_capture(name):
    assert len(phasord("decode", SAMPLES / f"capture-{name}.pcap").lines()) == 6


VOLTS, AMPERES = ("V", polar(2000, 30)), ("I", polar(2000, 30))


@pytest.mark.parametrize(
    ("titles", "cells", "expected"),
    [
        ("Fecha y hora,Magnitud de tensión (kV),Ángulo de tensión (grados)", "2,30", VOLTS),
        ("Tempo,Módulo corrente fase A,Ângulo corrente fase A", "2000,30", AMPERES),
        ("t,UL1 [kV],UL1 [deg]", "2,30", VOLTS),
        ("t,IL2,IL2 angle", "2000,30", AMPERES),
        ("t,VA_mod_\uff08kV\uff09,VA_ang_\uff08graus\uff09", "2,30", VOLTS),
        ("t,VAM,VAA", "2000,30", VOLTS),
        ("t,Voltage (Magnitude),Voltage (Angle)", "2000,30", VOLTS),
        ("t,Im(VA),Re(VA)", "1000,1732.051", VOLTS),
        ("t,Real V_A,Imag V_A", "1732.051,1000", VOLTS),
        ("t,va_re_kv,va_im_kv", "1.732051,1", VOLTS),
        ("t,IA_real,IA_imag", "1732.051,1000", AMPERES),
        ("t,IB_r,IB_i", "1732.051,1000", AMPERES),
        ("t,IA [kA]", "1.732051 + 1i", AMPERES),
        ("t,VA", "2000∠30°", VOLTS),
        ("t,V mag,V ang,Real power,Imag power,S", "2000,30,1,2,(1+2j)", VOLTS),
    ],
)
def test_the_halves_of_a_phasor_are_found_in_other_words_and_forms(tmp_path, titles, cells, expected):
    assert phasors(read(table(tmp_path, titles, cells))[0]) == [[expected]]


def test_the_user_maps_rectangular_and_complex_columns(tmp_path):
    columns = ["x=real:VA:kV", "y=imaginary:VA", "z=complex:Feeder:A"]
    frame = read(table(tmp_path, "t,x,y,z", "1.732051,1,1732.051+1000j"), columns=columns)[0]
    assert phasors(frame) == [[VOLTS, AMPERES]]


def test_merged_cells_above_the_header_name_the_stations_and_channels(tmp_path):
    header = "Export\nTime,North,,,South,,\n,VA,,Freq,VA,,Freq\n,Mag,Ang,,Mag,Ang,\n,kV,deg,Hz,V,deg,Hz"
    frame = read(table(tmp_path, header, "2,30,50.1,2000,30,49.9"))[0]
    assert [(pmu.station, pmu.phasors[0].name) for pmu in frame.configuration.pmus] == [
        ("North", "VA"),
        ("South", "VA"),
    ]
    assert phasors(frame) == [[VOLTS], [VOLTS]]
    assert [block.frequency_hz for block in frame.pmus] == pytest.approx([50.1, 49.9])


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        (
            "Time,Tag,Value",
            [f"{pmu}:{signal}" for pmu in "AB" for signal in ("V Mag,2000", "V Ang,30", "Freq,50")],
        ),
        (
            "PMU,Signal,Time,Value,Unit",
            [f"{pmu},{row}" for pmu in "AB" for row in ("V,{},2,kV", "V,{},30,deg", "F,{},50,Hz")],
        ),
        ("time,station,channel,magnitude,angle,frequency", ["A,V,2000,30,50", "B,V,2000,30,50"]),
        ("time,station,phasor,real,imag,frequency", ["A,V,1732.051,1000,50", "B,V,1732.051,1000,50"]),
    ],
)
def test_a_row_for_each_signal_and_time(tmp_path, header, rows):
    frames = read(table(tmp_path, header, *rows))
    assert [pmu.station for pmu in frames[0].configuration.pmus] == ["A", "B"]
    assert [phasors(frame) for frame in frames] == [[[VOLTS], [VOLTS]]] * 4
    assert frames[-1].pmus[1].frequency_hz == 50


def test_signals_are_mapped_like_columns_and_their_bad_values_are_absent(tmp_path):
    path = table(
        tmp_path, "Time,Point ID,Value,Quality", "2,2000,Good", "3,30,Good", "4,0x0800,Good", "5,7,Good"
    )
    path.write_text(path.read_text().replace("00.100,2,2000,Good", "00.100,2,0,Bad"))
    frames = read(path, columns=["2=voltage:VA", "3=angle:VA", "4=stat"])
    assert [cmath.isnan(frame.pmus[0].phasors[0]) for frame in frames] == [False, True, False, False]
    assert (phasors(frames[0]), frames[0].pmus[0].stat) == ([[VOLTS]], 0x0800)


def test_a_signal_that_is_typed_in_two_ways_is_one(tmp_path):
    path = table(tmp_path, "Time,Tag,Value", "VA Mag,2000", "VA Ang,30")
    path.write_text(path.read_text().replace("VA Mag", "\uff56a_mag", 1), encoding="utf-8")
    assert [phasors(frame) for frame in read(path)] == [[[VOLTS]]] * 4


def test_signals_named_as_phasord_names_them_keep_their_pmus(tmp_path):
    header = "time,channel:7/VA/magnitude,channel:7/VA/angle_deg,pmu:7/frequency_hz,pmu:8/frequency_hz"
    first, second = sorted(read(table(tmp_path, header, "2000,30,60,59.9"))[:2], key=lambda each: each.idcode)
    assert (first.idcode, phasors(first), second.idcode) == (7, [[VOLTS]], 8)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Ticks,Time,Freq", "7,{},60"),
        ("Date,Hora,Freq", "12,60"),
        ("Time,Freq,Repeated", "60,3"),
        ("Data,Hora,Freq", None),
    ],
)
def test_a_title_that_the_cells_do_not_bear_out_is_passed_over(tmp_path, header, row):
    path = table(tmp_path, header, row or "60")
    path.write_text(path.read_text() if row else path.read_text().replace(" ", ","))
    assert [frame.stamp.soc for frame in read(path)] == [START_S] * 4


def test_three_voltages_of_one_size_are_not_taken_for_sequences(tmp_path):
    header = "t," + ",".join(f"V{number} mag,V{number} ang" for number in range(3))
    for cells, expected in (("100,0,100,-120,100,120", [1, 1, 1]), ("1,0,100,-120,2,120", [0, 1, 2])):
        (pmu,) = read(table(tmp_path, header, cells))[0].configuration.pmus
        assert [channel.component for channel in pmu.phasors] == expected


def test_a_zone_in_the_title_is_applied_and_an_abbreviation_is_questioned(tmp_path, caplog):
    assert read(table(tmp_path, "Time (UTC-3),Freq", "60"))[0].stamp.soc == START_S + 3 * 3600
    assert read(table(tmp_path, "Time (EST),Freq", "60"))[0].stamp.soc == START_S
    assert "give --time-zone" in caplog.text


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("t,X re,X im", ["1,2"], "a voltage or a current?"),
        ("t,V re [kV],V im [V]", ["1,2"], "its unit differs"),
        ("t,V mag,V ang\nUTC,mV,gon", ["1,20"], "the unit 'mV'"),
        ("t,tag,value,quality", ["F,60,0", "DFDT,0,192"], "--column 'quality=quality::0'"),
        ("t,tag,value,quality", ["F,60,Gut"], "marks every row as not measured"),
        ("t,tag,value", ["A,1", "B,2"], "no phasor or frequency among the columns A, B"),
        ("t,tag,value", ["F,60", "F,59"], "different rows share one time"),
    ],
)
def test_a_layout_that_is_unclear_is_refused_with_the_cure(tmp_path, header, rows, expected):
    with pytest.raises(InputError) as caught:
        read(table(tmp_path, header, *rows))
    assert expected in str(caught.value)


def test_small_pieces_and_any_order_of_rows_give_the_same_frames(tmp_path, monkeypatch):
    """Only the last day shows that the day comes first, and only the last turn that the angles are radians."""
    rows = [
        f"{12 + slot // 50}/01/2026 00:00:{slot % 50 / 10:04.1f},{pmu},{100 + slot},{slot / 15 % math.tau}"
        for slot in range(100)
        for pmu in "AB"
    ]
    path = tmp_path / "t.csv"
    path.write_text("\n".join(["time,pmu,V mag,V ang", *rows]))
    whole = read(path)
    assert (whole[0].stamp.soc, cmath.phase(whole[15].pmus[0].phasors[0])) == (
        START_S + 6.5 * 86_400,
        pytest.approx(1),
    )
    monkeypatch.setattr("phasord.grid._input.tables.PIECE_CELLS", 1)
    monkeypatch.setattr("phasord.daemon._recordings.track_frames.BATCH_VALUES", 100)
    assert repr(read(path)) == repr(whole)
    shuffled = rows[2:]
    random.Random(1).shuffle(shuffled)
    path.write_text("\n".join(["time,pmu,V mag,V ang [rad]", *rows[:2], *shuffled]))
    assert repr(read(path)) == repr(whole)
