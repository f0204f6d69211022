"""Drafting a channel map from what the PMUs read."""

import cmath
from dataclasses import replace

import numpy as np
import pytest

from phasord.grid import read_network
from phasord.grid._mapping.channel_sets import HeardPmu, channel_sets
from phasord.grid._mapping.draft import draft_map
from phasord.grid._mapping.likeness import BusLikeness
from phasord.grid._phase_names import named_components
from phasord.simulator._scenario import DEMO_NETWORK
from tests.support.data import case
from tests.support.field import FIELD
from tests.support.unmapped import nameless, unmapped_site

LAG = cmath.rect(1, -2 * np.pi / 3)
UNSHIFTED = FIELD.but(omitted_shifts=0)


def heard(**phasors):
    names = list(phasors)
    is_current = [name.startswith(("I", "C")) for name in names]
    return HeardPmu("", 1, names, is_current, [None] * len(names), np.array(list(phasors.values()), complex))


def grouped(pmu):
    sets, spare = channel_sets(pmu)
    found = {" ".join(pmu.names[channel] for channel in each.channels): each.doubt for each in sets}
    return found, [pmu.names[channel] for channel in spare]


def test_phases_are_grouped_by_their_angles_in_whatever_order_they_come():
    pmu = heard(C1=100, C2=50j * LAG, C3=100 * LAG**2, C4=50j, C5=100 * LAG, C6=50j * LAG**2, C7=70)
    assert grouped(pmu) == ({"C1 C5 C3": "", "C2 C6 C4": "", "C7": ""}, [])


def test_numbered_channels_are_not_taken_for_named_phases():
    assert set(named_components([f"PH{number}" for number in range(1, 31)])) == {None}
    assert named_components(["UL1", "UL2", "UL3", "LINE1", "LINE2", "LINE3"]) == [4, 5, 6, None, None, None]


def test_other_sequences_and_a_repeat_of_the_positive_one_are_left_out():
    pmu = heard(VA=1e5, VB=1e5 * LAG, VC=1e5 * LAG**2, V1=1.0001e5, V2=300, V0=200)
    assert grouped(pmu) == ({"VA VB VC": ""}, ["V1", "V2", "V0"])


@pytest.mark.parametrize(
    ("phasors", "channels", "doubt"),
    [
        ((100, 100 * LAG**2, 100 * LAG), "IA IC IB", "another order"),
        ((100, -100 * LAG, 100 * LAG**2), "IA IB IC", "IB alone is reversed"),
        ((100, 0, 100 * LAG**2), "IA IB IC", "not balanced"),
    ],
)
def test_names_that_the_angles_contradict_are_doubted(phasors, channels, doubt):
    found, _ = grouped(heard(**dict(zip(("IA", "IB", "IC"), phasors, strict=True))))
    assert list(found) == [channels] and doubt in found[channels]


def test_parallel_circuits_are_parted_by_their_order_and_doubted_without_it():
    values = [100, 100 * LAG, 100 * LAG**2, 100.5, 100.4 * LAG, 99.9 * LAG**2]
    names = [f"C{number}" for number in range(6)]
    assert grouped(heard(**dict(zip(names, values, strict=True))))[0] == {"C0 C1 C2": "", "C3 C4 C5": ""}
    by_phase = [values[place] for place in (0, 3, 1, 4, 2, 5)]
    assert all(grouped(heard(**dict(zip(names, by_phase, strict=True))))[0].values())


@pytest.mark.parametrize(
    ("station", "name"),
    [
        ("SPRTNBRG_5 PMU", "SPARTANBURG 5"),
        ("HoneaPath2", "HONEA PATH 2"),
        ("N AUGUSTA 2 138", "NORTH AUGUSTA 2"),
        ("SE COLU11", "COLUMBIA 11"),
        ("Calhoún F.", "CALHOUN FALLS"),
    ],
)
def test_an_abbreviation_fits_its_own_station_best(station, name):
    network = case("case_ACTIVSg500")
    odds = BusLikeness(network).odds(station)
    assert network.buses.name[odds.argmax()].startswith(f"{name} ") and odds.max() > 30


def test_a_name_that_means_nothing_favours_no_bus():
    assert BusLikeness(case("case_ACTIVSg500")).odds("QXZ-7731").max() < 0.1


def test_a_site_with_stale_loads_is_mapped_and_its_mistakes_are_marked():
    site = unmapped_site(case("case118"), 25, seed=1, reversed_share=0.1)
    score = site.score(draft_map(site.file, site.heard))
    assert score.right > 0.9 and score.silently_wrong == 0 and score.doubtful < 0.25


def demo_site(**options):
    return unmapped_site(read_network(DEMO_NETWORK), [5, 6, 7, 8, 9, 10], conditions=UNSHIFTED, **options)


def at_bus(site, number):
    return next(pmu for (pmu, _), (_, bus, *_) in site.truth.items() if bus == number)


def changed(site, number, **changes):
    """The draft's points of the PMU at that bus, once it has been changed."""
    index = at_bus(site, number)
    site.heard[index] = replace(
        site.heard[index], **{key: change(site.heard[index]) for key, change in changes.items()}
    )
    return [point for point in draft_map(site.file, site.heard).points if point.pmu == index]


def test_flows_and_neighbours_place_pmus_with_no_names_in_a_file_from_another_hour():
    site = demo_site(styles=[nameless], stale=0.02, common=-0.25)
    draft = draft_map(site.file, site.heard)
    assert [site.file.buses.number[draft.buses[at_bus(site, bus)][0]] for bus in range(5, 11)] == [
        *range(5, 11)
    ]
    assert site.score(draft).silently_wrong == 0


def test_readings_overrule_a_name_that_is_wrong_and_the_rows_say_so():
    site = demo_site()
    points = changed(site, 6, station=lambda pmu: "Eastfield")
    assert {site.file.buses.number[point.bus] for point in points} == {6}
    assert all("name suggests Eastfield" in point.doubt for point in points)


def test_a_pmu_most_of_whose_currents_fit_nothing_is_doubted():
    points = changed(
        unmapped_site(read_network(DEMO_NETWORK), [1, 5, 6], conditions=UNSHIFTED),
        1,
        names=lambda pmu: [*pmu.names, "X", "Y"],
        is_current=lambda pmu: [*pmu.is_current, True, True],
        components=lambda pmu: [*pmu.components, None, None],
        phasors=lambda pmu: np.append(pmu.phasors, [900, 400j]),
    )
    assert [point.is_placed for point in points] == [True, True, False, False]
    assert all(point.doubt for point in points)


def test_a_pmu_whose_currents_all_flow_into_the_bus_gets_a_gain():
    points = changed(demo_site(), 6, phasors=lambda pmu: pmu.phasors * np.where(pmu.is_current, -1, 1))
    assert {(point.kind, point.gains) for point in points} == {
        ("voltage", (1, 1, 1)),
        ("current", (-1, -1, -1)),
    }


def test_a_pmu_behind_a_shift_that_the_file_omits_is_turned_back():
    points = changed(demo_site(), 6, phasors=lambda pmu: pmu.phasors * cmath.rect(1, np.radians(30)))
    assert {(point.shift_deg, "30 degrees" in point.doubt) for point in points} == {(-30, True)}


def test_a_pmu_whose_phase_a_is_the_others_b_gets_their_letters():
    points = changed(demo_site(is_labelled=True), 6, phasors=lambda pmu: pmu.phasors * LAG)
    assert {"".join(name[1] for name in point.channels) for point in points} == {"BRY"}
    assert all("phase a" in point.doubt for point in points)


def test_a_pmu_with_no_clock_is_placed_without_its_angle():
    site = demo_site()
    points = changed(site, 6, phasors=lambda pmu: pmu.phasors * 1j, is_synchronised=lambda pmu: False)
    assert {(site.file.buses.number[point.bus], point.shift_deg) for point in points} == {(6, 0)}


def test_a_pmu_at_a_voltage_that_the_file_lacks_is_left_unplaced():
    points = changed(demo_site(), 6, phasors=lambda pmu: pmu.phasors / 1000)
    assert not any(point.is_placed for point in points)
    assert all("no bus" in point.doubt for point in points)


def test_a_pmu_of_currents_alone_and_one_with_two_voltage_levels_are_placed():
    site = unmapped_site(read_network(DEMO_NETWORK), [1, 5, 6, 7, 9, 10], conditions=UNSHIFTED)
    low, high, blind = (site.heard[at_bus(site, bus)] for bus in (1, 5, 10))
    both = replace(
        high,
        names=[*high.names, *(f"LV {name}" for name in low.names)],
        is_current=high.is_current + low.is_current,
        components=high.components + low.components,
        phasors=np.append(high.phasors, low.phasors),
    )
    kept = np.flatnonzero(blind.is_current)
    currents = HeardPmu(
        blind.station,
        99,
        np.array(blind.names)[kept].tolist(),
        [True] * len(kept),
        [None] * len(kept),
        blind.phasors[kept],
    )
    others = [pmu for pmu in site.heard if pmu not in (low, high, blind)]
    points = draft_map(site.file, [both, currents, *others]).points
    numbers = np.append(site.file.buses.number, 0)
    places = [
        {(numbers[point.bus], numbers[point.to_bus]) for point in points if point.pmu == pmu}
        for pmu in (0, 1)
    ]
    assert places == [{(5, 0), (5, 1), (5, 6), (1, 0), (1, 5)}, {(10, 4), (10, 9)}]


@pytest.mark.slow
def test_a_hundred_pmus_of_a_grid_of_five_hundred_buses():
    site = unmapped_site(case("case_ACTIVSg500"), 100, seed=11)
    score = site.score(draft_map(site.file, site.heard))
    assert score.right >= 0.9 and score.silently_wrong < 0.01
