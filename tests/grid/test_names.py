import numpy as np
import pytest

from phasord.grid import InputError, read_network
from phasord.grid._names import canonical_subject, subject_name, with_names
from tests.support.data import ROOT

NUMBERED = read_network(ROOT / "config/two-area.m").with_buses(name=("",) * 10)
# Buses 1 to 4 are at 20 kV, and the rest at 230 kV.
NAMED = NUMBERED.with_buses(
    name=("Dam", "", "Mill", "7", "DAM", "Aix-la-Chapelle", "West  End", "Süd", "Twin", "Twin"),
    identifier=("_0f-a1", *[""] * 9),
)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("bus:8", "bus:8"),
        ("bus:SÜD", "bus:8"),
        ("bus: west\u00a0end ", "bus:7"),
        ("bus:7", "bus:7"),
        ("bus:Dam 230 kV", "bus:5"),
        ("bus:dam 20.0", "bus:1"),
        ("bus:Twin (10)", "bus:10"),
        ("bus:0F-A1", "bus:1"),
        ("branch:8-7-2", "branch:7-8-2"),
        ("branch:Süd-West End", "branch:7-8-1"),
        ("branch:Süd - 7 - 3", "branch:7-8-3"),
        ("branch:West End-Aix-la-Chapelle-2", "branch:6-7-2"),
        ("branch:Aix-la-Chapelle-2", "branch:2-6-1"),
        ("branch:West End to Süd, circuit 2", "branch:7-8-2"),
        ("generator:Mill-1", "generator:3-1"),
        ("generator:Mill", "generator:3-1"),
        ("channel:7/VA", "channel:7/VA"),
    ],
)
def test_a_name_serves_as_well_as_a_number(written, meant):
    assert canonical_subject(NAMED, written) == meant


@pytest.mark.parametrize(
    ("written", "reason"),
    [
        ("bus:Dam", r"fits buses 1 \(Dam 20 kV\), 5 \(DAM 230 kV\)"),
        ("branch:Süd-Twin", "fits buses 9 .* 10 "),
        ("bus:Sud", "did you mean 'Süd'"),
        ("bus:Twin (8)", "no bus named"),
        ("branch:Süd-Westend-1", "no bus named 'Westend'; did you mean 'West End'"),
        ("branch:Süd-Mill", "no branch joins"),
        ("branch:Süd-7-4", "no circuit 4, only 1, 2, 3"),
        ("branch:7-99-1", "no bus 99"),
        ("branch:Süd", "FROM-TO-CIRCUIT"),
        ("generator:Mill-2", "no unit 2"),
    ],
)
def test_a_name_that_fits_two_things_or_none_is_refused_with_the_choices(written, reason):
    with pytest.raises(InputError, match=reason):
        canonical_subject(NAMED, written)


def test_a_text_that_can_be_cut_into_two_branches_is_refused():
    network = NUMBERED.with_buses(name=("", "", "", "", "A", "B-C", "A-B", "C", "", ""))
    with pytest.raises(InputError, match="fits 5-6-1, 7-8-1"):
        network.find_named_branch("A-B-C")


def test_every_name_that_is_said_can_be_typed_back_in():
    subjects = [f"bus:{number}" for number in np.delete(NAMED.buses.number, 1)]
    subjects += [f"branch:{name}" for name in NAMED.branch_names] + ["generator:1-1", "generator:4-1"]
    for subject in subjects:
        assert canonical_subject(NAMED, f"{subject.split(':')[0]}:{subject_name(NAMED, subject)}") == subject
        assert subject_name(NUMBERED, subject) is None
    assert subject_name(NAMED, "branch:7-8-2") == "West End to Süd, circuit 2"
    assert subject_name(NAMED, "branch:1-5-1") == "Dam 20 kV to DAM 230 kV"
    assert subject_name(NAMED, "bus:99") is subject_name(NAMED, "system") is None


@pytest.mark.parametrize(
    ("sentence", "named"),
    [
        ("Bus 8 is low; bus 8 was 0.9", "Bus 8 (Süd) is low; bus 8 was 0.9"),
        ("buses 2, 7 and 9 are lost", "buses 2, 7 (West End) and 9 (Twin) are lost"),
        ("at bus 8, 7 MW flow", "at bus 8 (Süd), 7 MW flow"),
        ("x of 7-8-2.", "x of 7-8-2 (West End to Süd)."),
        ("Generator 3-1 slips", "Generator 3-1 (Mill) slips"),
        (
            "on 2026-01-07, bus 99, branch:7-8-2 and bus 8.5",
            "on 2026-01-07, bus 99, branch:7-8-2 and bus 8.5",
        ),
    ],
)
def test_a_sentence_gains_each_name_once(sentence, named):
    assert with_names(NAMED, sentence) == with_names(NAMED, named) == named
    assert with_names(NUMBERED, sentence) == sentence
