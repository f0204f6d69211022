"""Tables as people save them give the same result, or a message that names the cause."""

import gzip
import io

import numpy as np
import openpyxl
import pytest

from phasord.grid import InputError, read_channels, read_network
from phasord.grid._input.tables import read_pieces, read_table, write_table
from phasord.grid._input.times import TimeError, parse_times_ns
from tests.support.data import KUNDUR_SITE, ROOT

NETWORK = read_network(KUNDUR_SITE / "kundur.m")
CLEAN = """pmu,channel,kind,bus,to_bus,circuit,phase,class,gain
Süd,V,voltage,7,,,,0.2,1.005
8,I 7/2,current,8,7,2,,0.5,-1
"""


def workbook(text):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Channels of 2026"])
    for line in text.splitlines():
        book.active.append(
            [
                float(cell) if cell.lstrip("-").replace(".", "").isdecimal() else cell or None
                for cell in line.split(",")
            ]
        )
    book.save(file)
    return file.getvalue()


FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "Windows code page": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": lambda text: text.replace("\n", "\r").encode(),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ",").encode(),
    "declared delimiter": lambda text: ("sep=|\n" + text.replace(",", "|")).encode(),
    "case and spaces": lambda text: (
        text.replace("to_bus", "To Bus")
        .replace("kind", "KIND")
        .replace("voltage", "Voltage")
        .replace(",", " , ")
        .encode()
    ),
    "title and empty rows": lambda text: (
        "Channels, as built\n,,,\n" + text.replace("\n", "\n\n,,\n")
    ).encode(),
    "notes and trailing commas": lambda text: (
        text.replace("gain\n", "gain,notes\n").replace("\n", ",,\n").encode()
    ),
    "whole numbers as floats": lambda text: (
        text.replace("7,2,", "7.0,2.0,").replace("\n8,", "\n8.0,").encode()
    ),
    "decomposed accents": lambda text: text.replace("ü", "u\u0308").encode(),
    "no-break spaces": lambda text: text.replace("I 7", "I\u00a07").replace("to_bus", "to\u00a0bus").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "workbook": workbook,
}


def channels(folder, content):
    (folder / "channels").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_channels(folder / "channels", NETWORK).channels


def faults(folder, content):
    with pytest.raises(InputError) as caught:
        channels(folder, content)
    return [(problem.line, problem.field, problem.message) for problem in caught.value.problems]


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    rows = channels(tmp_path, FORMS[form](CLEAN))
    assert rows[1].channel == "I 7/2"
    assert [(row.pmu, row.kind, row.to_bus, row.circuit, row.accuracy_class, row.gain) for row in rows] == [
        ("Süd", "voltage", None, "1", 0.2, 1.005),
        ("8", "current", 7, "2", 0.5, -1),
    ]


def test_every_fault_is_reported_at_once_with_its_line_and_cure(tmp_path):
    rows = [
        "1,V,volts,1",
        "1,W,voltage,99",
        "1,I,current,1",
        "1,J,current,1,5,2",
        "1,K,voltage,x",
        "7,A,voltage,7,,,a",
        "7,A,voltage,8",
        "1,G,generator,5",
        "1,L,voltage,1,,,,-1",
    ]
    found = faults(tmp_path, "pmu,channel,kind,bus,to_bus,circuit,phase,class\n" + "\n".join(rows))
    expected = [
        "'voltage', 'current'",
        "no bus 99",
        "needs `to_bus`",
        "no circuit 2, only 1",
        "'x' is not a number",
        "b and c",
        "already mapped on line 7",
        "no generator",
        "greater than or equal to 0",
    ]
    assert [(line, part in message) for (line, _, message), part in zip(found, expected, strict=True)] == [
        (line, True) for line in range(2, 11)
    ]


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("", "empty"),
        ("pmu,channel,kind\n1,V,voltage\n", "'bus' is missing"),
        ("pmu,channel,kind,bus\n", "no channel is mapped"),
        ("pmu,channel,kind,bus,bus\n1,V,voltage,1,2\n", "appears 2 times"),
        ("pmu,channel,kind,bus,class\n1,V,voltage,1,0,5\n", "6 cells under a header of 5"),
        ('pmu,channel,kind,bus,gain\n1,V,voltage,1,"1,234"\n', "could mean 1234 or 1.234"),
        ("pmu;channel;kind;bus;class;gain\n1;V;voltage;1;0,5;1.234\n", "could mean 1234 or 1.234"),
        ("pmu,channel,kind,bus,sigam\n1,V,voltage,1,0.01\n", "did you mean 'sigma'"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        (b"PAR1\x15\x04", "a Parquet file; convert"),
        (b"\x01\x00\x00\x02binary", "not a text file"),
    ],
)
def test_what_cannot_be_read_with_certainty_is_refused(tmp_path, content, reason):
    assert reason in faults(tmp_path, content)[0][2]


def test_each_column_may_have_its_own_decimal_mark_and_a_rule_of_dashes_is_no_row(tmp_path):
    (tmp_path / "t.csv").write_text("a;b\n---;---\n1,5;0.25\n97,978;1.125\n")
    table = read_table(tmp_path / "t.csv")
    assert [table.numbers(column).tolist() for column in (0, 1)] == [[1.5, 97.978], [0.25, 1.125]]


@pytest.mark.parametrize("name", ["dimension-a1", "stale-dimension"])
def test_the_extent_that_a_workbook_states_is_not_believed(name):
    folder = ROOT / "tests/data/recordings/stale-dimension"
    assert len(read_channels(folder / f"{name}.xlsx", read_network(folder / "two-bus.m")).channels) == 2


ALIGNED = """Made on a Monday
Time                      VA Mag    VA Ang   Flag
2026-01-05 12:00:00.0     100,25     -10,5
2026-01-05 12:00:00.1                -11,5      *
2026-01-05 12:00:00.2     100,75     -12,5
"""


def test_an_empty_cell_of_space_aligned_text_is_found_by_its_place(tmp_path):
    (tmp_path / "t.txt").write_text(ALIGNED)
    table = read_table(tmp_path / "t.txt")
    assert (table.header, table.texts(3)) == (["Time", "VA Mag", "VA Ang", "Flag"], ["", "*", ""])
    np.testing.assert_equal(
        [table.numbers(1), table.numbers(2)], [[100.25, np.nan, 100.75], [-10.5, -11.5, -12.5]]
    )


def test_a_short_row_of_text_that_is_not_aligned_is_refused(tmp_path):
    (tmp_path / "t.txt").write_text("t a b\n1 2 3\n2 3\n3 2 3\n")
    with pytest.raises(InputError, match="line 3: fewer cells than titles"):
        read_table(tmp_path / "t.txt")


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\r\n"), ("utf-16", "\r"), ("cp1252", "\n")])
def test_the_pieces_of_a_table_add_up_to_it(tmp_path, monkeypatch, encoding, ending):
    # Only the first row shows that the comma is a decimal mark.
    lines = ["name\tvalue", "é\t0,5", *(f"é{row}\t1,{row:03}" for row in range(100))]
    (tmp_path / "t.csv").write_bytes(ending.join(lines).encode(encoding))
    monkeypatch.setattr("phasord.grid._input.text._PIECE_BYTES", 7)
    monkeypatch.setattr("phasord.grid._input.tables.PIECE_CELLS", 1)
    pieces = list(read_pieces(tmp_path / "t.csv"))
    assert len(pieces) > 3
    assert [line for piece in pieces for line in piece.lines] == list(range(2, 103))
    assert pieces[-1].texts(0)[-1] == "é99"
    assert np.concatenate([piece.numbers(1) for piece in pieces])[1:] == pytest.approx(
        1 + np.arange(100) / 1000
    )


def test_a_row_of_units_is_named_as_such(tmp_path):
    (fault,) = faults(tmp_path, "pmu,channel,kind,bus,class,shift_deg\n,,,,[%],deg\n7,V,voltage,7,0.5,0\n")
    assert (fault[0], "row of units" in fault[2]) == (2, True)


def test_text_that_a_spreadsheet_would_run_is_written_as_text_and_read_back(tmp_path):
    file = io.StringIO()
    write_table(file, ["pmu", "channel", "kind", "bus", "gain"], [["@x", "=1+1", "voltage", 1, -1.0]])
    assert file.getvalue().splitlines()[1] == "'@x,'=1+1,voltage,1,-1.0"
    assert [(row.pmu, row.channel) for row in channels(tmp_path, file.getvalue())] == [("@x", "=1+1")]


def test_columns_of_numbers_take_grouping_and_gaps(tmp_path):
    (tmp_path / "table").write_text("a;b\n1.234,5;\u22121\n1 000,25;n/a\n")
    table = read_table(tmp_path / "table")
    np.testing.assert_equal([table.numbers(0), table.numbers(1)], [[1234.5, 1000.25], [-1, np.nan]])


@pytest.mark.parametrize(
    "cell",
    [
        "2026-01-15 12:00:00.25",
        "2026/01/15 12:00:00,250",
        "2026-01-15T13:00:00.25+01:00",
        "15.01.2026 12:00:00.25",
        "01/15/2026 12:00:00.25 PM",
        "15-Jan-2026 12:00:00.250",
        "1768478400.25",
        "1768478400250",
        "1768478400250000000",
        "46037.500002894",
    ],
)
def test_times_are_read_in_their_usual_spellings(cell):
    assert parse_times_ns([cell]).tolist() == [1_768_478_400_250_000_000]


@pytest.mark.parametrize(
    "cell", ["01/02/2026 12:00", "12:00:00", "2026-13-01 00:00", "soon", "2026-01-15 12:00 XYZ"]
)
def test_a_doubtful_time_is_refused(cell):
    with pytest.raises(TimeError):
        parse_times_ns([cell])
