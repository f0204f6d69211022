import io
from dataclasses import fields

import numpy as np
import pytest

from phasord.grid import InputError
from phasord.grid.generators import MachineModel, read_machines
from phasord.grid.generators._machine_files import write_machines
from tests.support.generators import kundur_run

HEADER = "bus,base_mva,h,xl,xd,xq,xd1,xq1,xd2,xq2,td10,tq10,td20,tq20,s10,s12"
ROW = "1,900,6.5,.06,1.8,1.7,.3,.55,.25,.25,8,.4,.03,.05,,"
FULL = dict(zip(HEADER.split(","), ROW.split(","), strict=True))
GENROU = "1 'GENROU' 1  8.0 0.3D-1 0.4 0.05\n  6.5 0 1.8 1.7 0.3\n  0.55 0.25 0.06 0 1 / Zürich 1\n"


@pytest.fixture
def read(tmp_path):
    def read(text, name="machines.csv", network=None):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return read_machines(tmp_path / name, network or kundur_run().network)

    return read


def table(*changes):
    return "\n".join([HEADER, *(",".join((FULL | change).values()) for change in changes)])


def assert_same(ours, theirs):
    for field in fields(ours):
        np.testing.assert_array_equal(getattr(ours, field.name), getattr(theirs, field.name), field.name)


def every_model():
    empty = [("td20", "tq20", "tq10", "td10"), ("td20", "tq20", "tq10"), ("td20", "tq20"), ("tq10", "xq1")]
    return table(*({"bus": str(bus), **dict.fromkeys(names, "")} for bus, names in enumerate(empty, start=1)))


def test_the_filled_columns_choose_the_model(read):
    machines = read(every_model())
    assert machines.model.tolist() == list(MachineModel)
    assert machines.xq.tolist() == [0.3, 1.7, 1.7, 1.7]
    assert machines.xq1.tolist() == [0.3, 1.7, 0.55, 1.7]


def test_written_machines_read_back_the_same(read):
    machines, file = read(every_model()), io.StringIO()
    write_machines(file, machines, kundur_run().network)
    assert_same(read(file.getvalue()), machines)


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        ({"td10": "0"}, "td10", "leave it empty"),
        ({"xd1": "1.9"}, "xd1", "above `xd`"),
        ({"xq2": "0.6"}, "xq2", "above `xq1`"),
        ({"base_mva": ""}, "base_mva", "required"),
        ({"h": "-1"}, "h", "greater than 0"),
        ({"xl": "0.25"}, "xl", "below `xd2`"),
        ({"td20": "9"}, "td20", "above `td10`"),
        ({"xd2": ""}, "xd2", "since `td20` is filled"),
        ({"s10": "0.3", "s12": "0.1"}, "s12", "above `s10`"),
        ({"bus": "7"}, "bus", "no generator"),
        ({"bus": "2"}, "unit", "already described on line 2"),
    ],
)
def test_impossible_data_is_refused_with_its_row_and_field(read, change, field, words):
    with pytest.raises(InputError, match=words) as refusal:
        read(table({"bus": "2"}, change))
    assert [(problem.line, problem.field) for problem in refusal.value.problems] == [(3, field)]


def test_all_faults_are_reported_at_once(read):
    with pytest.raises(InputError) as refusal:
        read(table({"td10": "0"}, {"bus": "2", "xd1": "2"}, {"bus": "99"}))
    assert [problem.line for problem in refusal.value.problems] == [2, 3, 4]


def test_a_dyr_file_gives_what_the_table_gives(read, caplog):
    others = "1 'SEXS' 1 0.1 10 100 0.05 0 4 /\n@! a comment\n99 'GENROU' 1 1 2 3 /\n"
    salient = "2,'GENSAL','1 ',8,0.03,0.05,6.5,0,1.8,1.7,0.3,0.25,0.06,0.1,0.3/\n"
    expected = table({"s12": "1"}, {"bus": "2", "tq10": "", "xq1": "", "s10": "0.1", "s12": "0.3"})
    assert_same(read(GENROU + others + salient, "case.DYR"), read(expected))
    assert "no generator 99-1" in caplog.text


def test_one_odd_record_does_not_spoil_a_dyr_file(read, caplog):
    odd = [
        GENROU.replace("1 'G", f"{bus} 'G").replace(*change)
        for bus, change in ((2, ("0.06", "0.25")), (3, ("8.0", "0")))
    ]
    inverter = "4 'REGCA1' 1 1 0.02 10 0.9 /\n4 'USRMDL' 2 'REGCAU1' 101 1 /\n"
    assert_same(read(GENROU + "".join(odd) + inverter, "case.dyr"), read(GENROU, "case.dyr"))
    assert "line 4, generator 2-1, xl: 0.25 must be below" in caplog.text
    assert "line 7, td10" in caplog.text
    assert "inverters, which have no rotor to follow: REGCA1 at bus 4, REGCAU1 at bus 4" in caplog.text


def test_a_classical_record_takes_its_impedance_from_the_network_file(read):
    network = kundur_run().network.with_generators(source_impedance_pu=np.full(4, 0.002 + 0.28j))
    machines = read("1 'GENCLS' 1 0.0 0.0 /\n2 'GENCLS' 1 4.5 2.0 /", "case.dyr", network)
    (machine,) = machines.rows(network)
    assert (machine.bus, machine.model, machine.h, machine.ra, machine.xd1) == (2, 0, 4.5, 0.002, 0.28)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (GENROU.replace("8.0", "0"), "line 1, td10"),
        (GENROU.replace("6.5", "six"), "line 1, h"),
        (GENROU.replace("/ Zürich 1", "") + GENROU, "is a / missing"),
        (GENROU + GENROU[:40], "line 4: this record has no closing"),
        ("1 'GENDCO' 1 5 0 /", "GENDCO is not a model"),
        ("1 'GENCLS' 1 5 0 /", "reactance from a RAW file"),
        ("1 'REGCA1' 1 5 0 /", "inverters"),
        ("", "no record"),
    ],
)
def test_a_faulty_dyr_file_is_refused(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text, "case.dyr")
