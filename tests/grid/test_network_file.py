import io

import numpy as np
import powerio
import pytest

from phasord.grid import InputError, read_network
from tests.support.data import KUNDUR_SITE, ROOT, case, case_path

SMALL = (ROOT / "tests/data/small.raw").read_text()
KUNDUR = (KUNDUR_SITE / "kundur.m").read_text()


def read(folder, text, encoding="utf-8"):
    (folder / "network").write_bytes(text.encode(encoding))
    return read_network(folder / "network")


@pytest.mark.parametrize("name", ["case300", "case1354pegase", "case2736sp"])
def test_the_admittance_matrix_equals_pypowers(name):
    """Between them: taps, phase shifters, shunts, parallel circuits, gaps in the numbers and open branches."""
    from pandapower.pypower.idx_brch import branch_cols
    from pandapower.pypower.makeYbus import makeYbus

    text = case_path(name).read_text(encoding="latin-1")
    bus, branch = (
        np.loadtxt(io.StringIO(text.split(f"mpc.{key} = [")[1].split("];")[0].replace(";", "")), comments="%")
        for key in ("bus", "branch")
    )
    positions = {number: position for position, number in enumerate(bus[:, 0])}
    branch[:, :2] = np.vectorize(positions.get)(branch[:, :2])
    padded = np.pad(branch[:, :13], ((0, 0), (0, branch_cols - 13)))
    assert abs(case(name).bus_admittance() - makeYbus(100.0, bus, padded)[0]).max() < 1e-8


@pytest.mark.parametrize("form", ["psse", "psse34", "psse35"])
def test_a_case_reads_the_same_from_raw(tmp_path, form):
    raw = read(tmp_path, powerio.emit(powerio.parse(case_path("case1354pegase")), form).text)
    original = case("case1354pegase")
    assert abs(raw.bus_admittance() - original.bus_admittance()).max() < 1e-6
    np.testing.assert_array_equal(raw.zero_injection(), original.zero_injection())
    assert len(raw.branch_names) == len(set(raw.branch_names)) == len(original.branches)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_a_raw_file_is_read_whatever_its_comments_say(tmp_path, encoding):
    network = read(tmp_path, SMALL.replace("\n", "\r\n"), encoding)
    assert network.branch_names == ("1-2-A1", "2-1-1", "2-9-T1", "2-10-T3", "5-10-T3", "7-10-T3")
    assert (network.generator_names, network.buses.name[0], network.nominal_hz) == (
        ("1-G1", "7-2"),
        "Süd",
        50,
    )
    assert network.branches.in_service.tolist() == [True, False, True, True, True, True]
    assert network.buses.shunt_pu[1:3] == pytest.approx([0.01 + 0.2j, 0.1j])
    assert network.buses.number[network.zero_injection()].tolist() == [2, 9, 10]
    # The pairs are 0.1, 0.2 and 0.25 pu on the system base.
    assert network.branches.reactance_pu[3:] == pytest.approx([0.075, 0.025, 0.175])
    assert network.branches.tap[2:] == pytest.approx([1.05, 1.02, 1, 0.97])
    line = network.branch_admittances()
    assert (line.from_from[0] + line.from_to[0], line.to_to[0] + line.to_from[0]) == pytest.approx(
        (0.001 + 0.012j, 0.003 + 0.014j)
    )


def test_parallel_circuits_are_numbered_in_file_order_in_either_direction(tmp_path):
    network = read(tmp_path, KUNDUR.replace("7\t8\t0.02202", "8\t7\t0.02202"))
    assert network.branch_names[4:7] == ("7-8-1", "8-7-2", "7-8-3")
    assert network.find_named_branch("7-8-2") == network.find_branch(8, 7, "2") == 5


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (KUNDUR.replace("0.02201", "abc"), "line 27: .*abc"),
        (KUNDUR.replace("0.02201", "NaN"), "not a finite number|NaN"),
        (KUNDUR.replace("\t4\t10\t", "\t4\t11\t"), "11"),
        (KUNDUR.replace("\t4\t10\t", "\t4\t4\t"), "bus 4 to itself"),
        (KUNDUR.replace("\t10\t1\t0\t0", "\t9\t1\t0\t0"), "9"),
        (KUNDUR[:900], "branch|gen"),
        ("pmu,channel\n1,V\n", "neither a MATPOWER case"),
        (SMALL.replace("0 / vsc dc", "'V',1,0.7,1,1\n0"), "line 33: the vsc dc line record"),
        (
            SMALL.replace("5,'1',1,1,1,50,10", "6,'1',1,1,1,50,10"),
            "line 10: IBUS of the load record names bus 6",
        ),
        (SMALL.replace("0.001,0.1,100", "0.001,O.1,100"), "line 22: X1_2 of the transformer record .* 'O.1'"),
        (SMALL.replace("9,'E'", "7,'E'"), "repeats bus 7"),
        (SMALL.replace("33, 0, 1", "36, 0, 1"), "revision 36"),
        (KUNDUR + "mpc = scale_load(2, mpc);", "scale_load.*savecase"),
        (KUNDUR + "for k = 1:2\n mpc.bus(7, 3) = 2 * mpc.bus(7, 3);\nend", "line 40: cannot work out"),
        ("$$General;ID(a:40);Descr(a:40)\n1;Version;5.0\n", "PowerFactory DGS.*pypowsybl"),
        ("title\n!\nbus data [ 2] ty vsched\n", "PSLF.*RAW"),
        ('<rdf:RDF xmlns:cim="x"></rdf:RDF>', "one profile of a CGMES model.*zip"),
        ('{"network": {"bus": {"fields": 3}}}', "needs the lists"),
        (SMALL[: SMALL.index("1,2,'A1'")], "ends"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(tmp_path, text, reason):
    with pytest.raises(InputError, match=f"network.*({reason})"):
        read(tmp_path, text)
