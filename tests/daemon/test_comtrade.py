"""COMTRADE records of phasors, and the guards around the package that reads them."""

import cmath
import math
import shutil
import struct

import pytest

from phasord.grid import InputError
from phasord.grid._input.times import parse_zone
from tests.support.command import phasord, replay
from tests.support.recordings import SAMPLES, read

START_S = 1_767_614_400  # 2026-01-05 12:00
# Name, phase, unit and multiplier, with the count in every record.
VOLTAGE = [("VA", "Am", "kV", 0.01, 6640), ("VA", "Aa", "", 1e-3, 500), ("Freq", "F", "Hz", 0.01, 5001)]
CODES = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}
EXPECTED = pytest.approx(cmath.rect(66_400, 0.5), rel=1e-6)


def record(folder, analogs=VOLTAGE, bits=(), kind="BINARY", year=2013, slots=range(20), zone="0", **changes):
    """`bits` are (name, phase, value). Returns the configuration's path."""
    parts = {
        "ratio": "1,1,P",
        "count": len(slots),
        "rate": 50,
        "step_us": 20_000,
        "combined": False,
    } | changes
    start = f"{'01/05/26' if year == 1991 else '05/01/2026'},12:00:00.000000"
    lines = [
        "North,Recorder" + f",{year}" * (year > 1991),
        f"{len(analogs) + len(bits)},{len(analogs)}A,{len(bits)}D",
        *(
            f"{n},{name},{phase},,{unit},{scale},0,0,-32767,32767" + f",{parts['ratio']}" * (year > 1991)
            for n, (name, phase, unit, scale, _) in enumerate(analogs, 1)
        ),
        *(f"{n},{name},{phase},,0" for n, (name, phase, _) in enumerate(bits, 1)),
        *("50", "1", f"{parts['rate']},{parts['count']}", start, start, kind),
        *["1"] * (year > 1991),
        *[f"{zone},{zone}", "0,0"] * (year == 2013),
    ]
    counts, states = [analog[-1] for analog in analogs], [bit[-1] for bit in bits]
    packed = sum(state << n for n, state in enumerate(states)).to_bytes(
        2 * math.ceil(len(bits) / 16), "little"
    )
    data = b"".join(
        (",".join(map(str, [n, slot * parts["step_us"], *counts, *states])) + "\r\n").encode()
        if kind == "ASCII"
        else struct.pack(f"<II{len(counts)}{CODES[kind]}", n, slot * parts["step_us"] % 2**32, *counts)
        + packed
        for n, slot in enumerate(slots, 1)
    )
    text = "\r\n".join([*lines, ""]).encode()
    if parts["combined"]:
        sections = b"--- file type: CFG ---\r\n%b--- file type: HDR ---\r\nA note\r\n" % text
        (folder / "r.cff").write_bytes(
            sections + b"--- file type: DAT %b: %d ---\r\n" % (kind.encode(), len(data)) + data
        )
        return folder / "r.cff"
    (folder / "r.DAT").write_bytes(data)
    (folder / "r.cfg").write_bytes(text)
    return folder / "r.cfg"


def slots_of(frames):
    return [(frame.stamp.soc - START_S) * 50 + frame.stamp.fracsec // 20_000 for frame in frames]


@pytest.mark.parametrize(
    ("year", "kind", "combined"),
    [
        *((year, kind, False) for year in (1991, 1999) for kind in ("ASCII", "BINARY")),
        *((2013, kind, combined) for kind in ("ASCII", *CODES) for combined in (False, True)),
    ],
)
def test_every_edition_and_data_type_gives_the_same_frames_with_their_gap(tmp_path, year, kind, combined):
    slots = [*range(12), *range(30, 40)]
    frames = read(record(tmp_path, kind=kind, year=year, slots=slots, combined=combined))
    (pmu,) = frames[0].configuration.pmus
    assert (pmu.station, pmu.nominal_hz, pmu.phasors[0].name, slots_of(frames)) == ("North", 50, "VA", slots)
    assert (frames[-1].pmus[0].phasors, frames[-1].pmus[0].frequency_hz) == (
        (EXPECTED,),
        pytest.approx(50.01),
    )


def test_a_record_replays_by_either_of_its_files_or_by_its_folder(tmp_path):
    files = [shutil.copy(SAMPLES / f"comtrade_phasors.{suffix}", tmp_path) for suffix in ("cfg", "dat")]
    for given in (files[:1], files[1:], files, [tmp_path]):
        messages = replay(given, topics=["frames"])
        assert [len(message["pmus"]) for message in messages] == [1] * 30
        assert messages[0]["time"] == "2026-01-05T12:00:00.000000Z"


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
@pytest.mark.parametrize("count", [5, 4_000_000_000])
def test_the_stated_count_is_not_believed(tmp_path, caplog, kind, count):
    assert len(read(record(tmp_path, kind=kind, count=count))) == 20
    assert "holds 20 records" in caplog.text


def test_stamps_keep_their_microseconds_and_run_on_past_32_bits(tmp_path, monkeypatch):
    monkeypatch.setattr("phasord.daemon._recordings.comtrade_record.PIECE_CELLS", 1)
    slots = [*range(20), *range(214_730, 214_780)]
    assert slots_of(read(record(tmp_path, slots=slots))) == slots


def test_the_rate_serves_where_the_stamps_were_left_at_zero(tmp_path):
    assert slots_of(read(record(tmp_path, step_us=0))) == list(range(20))


def test_the_zone_of_2013_is_applied_and_that_of_older_editions_is_asked_for(tmp_path, caplog):
    assert read(record(tmp_path, zone="-5h30"), zone=parse_zone("+1"))[0].stamp.soc == START_S + 19_800
    assert read(record(tmp_path, year=1999), zone=parse_zone("+1"))[0].stamp.soc == START_S - 3600
    assert "--time-zone" not in caplog.text
    assert read(record(tmp_path, year=1999))[0].stamp.soc == START_S
    assert "--time-zone" in caplog.text


def test_secondary_magnitudes_become_primary_and_nothing_else_changes(tmp_path):
    (block,) = read(record(tmp_path, [("VA", "Am", "V", 0.01, 6640), *VOLTAGE[1:]], ratio="115000,115,S"))[
        0
    ].pmus
    assert (block.phasors, block.frequency_hz) == ((EXPECTED,), pytest.approx(50.01))


@pytest.mark.parametrize(
    ("kind", "mark"), [("ASCII", 99999), ("ASCII", ""), ("BINARY", -32768), ("FLOAT32", -3.4028e38)]
)
def test_a_missing_value_is_absent(tmp_path, kind, mark):
    (block,) = read(record(tmp_path, [*VOLTAGE[:2], ("Freq", "F", "Hz", 0.01, mark)], kind=kind))[0].pmus
    assert math.isnan(block.frequency_hz) and block.phasors == (EXPECTED,)


def test_the_schema_gives_stations_status_words_and_other_channels(tmp_path):
    analogs = [
        ("East:I1", "Pr", "A", 1, 3), ("East:I1", "Pi", "A", 1, 4), ("East:Freq", "F", "Hz", 1, 50),
        ("West:V1", "Pm", "V", 1, 100), ("West:V1", "Pa", "Degrees", 1, 90), ("West:Freq", "F", "Hz", 1, 49),
        ("West:dF", "dF", "Hz/s", 0.5, 1), ("West:Tap", "", "", 1, 7),
    ]  # fmt: skip
    bits = [
        *((f"TQ{bit}", f"T{bit + 1}", bit == 2) for bit in range(16)),
        *(
            (f"{pmu}:S", f"S{bit:X}", bit == on)
            for pmu, on in (("East", 11), ("West", 13))
            for bit in range(16)
        ),
        ("East:CB1", "", 1),
    ]
    frame = read(record(tmp_path, analogs, bits))[0]
    east, west = frame.configuration.pmus
    assert (east.station, east.phasors[0].name, east.phasors[0].is_current) == ("East", "I1", True)
    assert (east.digitals[0].names[0], west.analogs[0].name, west.digitals) == ("CB1", "Tap", ())
    assert [(block.stat, block.frequency_hz) for block in frame.pmus] == [(0x0800, 50), (0x2000, 49)]
    assert [block.phasors[0] for block in frame.pmus] == pytest.approx([3 + 4j, 100j])
    assert (frame.stamp.time_quality, frame.pmus[1].rocof_hz_s, frame.pmus[0].digitals) == (4, 0.5, (1,))


def test_names_and_units_serve_where_the_phase_fields_do_not(tmp_path):
    analogs = [("Bus 1 ANG", "A", "rad", 1e-3, 500), ("Bus 1 MAG", "A", "kV", 0.01, 6640)]
    assert read(record(tmp_path, analogs))[0].pmus[0].phasors == (EXPECTED,)


def test_a_record_of_waveforms_is_refused_by_name(tmp_path):
    analogs = [(f"{kind}{phase}", phase, unit, 1, 5) for kind, unit in ("VV", "IA") for phase in "ABC"]
    result = phasord("replay", record(tmp_path, analogs, rate=1000, step_us=1000))
    assert (result.status, "holds waveforms" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("kind", "old", "new", "expected"),
    [
        ("ASCII", "3,3A", "900000000,900000000A", "too few lines"),
        ("ASCII", ",0.001,", ",small,", "line 4: not what a COMTRADE configuration holds"),
        ("ASCII", "05/01/2026", "2026-01-05", "the start has no date"),
        ("ASCII", "50,20", "25,20", "the stamps are 20 ms apart"),
        ("ASCII", "ASCII", "BINARY", "not numbered in order"),
        ("BINARY", "BINARY", "FLOAT32", "not numbered in order"),
        ("BINARY", "BINARY", "ASCII", "r.DAT: not (a text|valid)|where the configuration has 5"),
        ("BINARY", "BINARY", "FLOAT64", "is none of"),
    ],
)
def test_a_configuration_that_does_not_fit_is_refused(tmp_path, kind, old, new, expected):
    path = record(tmp_path, kind=kind)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=expected):
        read(path)


def test_a_configuration_alone_is_refused(tmp_path):
    path = record(tmp_path)
    (tmp_path / "r.DAT").unlink()
    with pytest.raises(InputError, match="is not beside it"):
        read(path)
