"""Causes that are not one channel's, and the rules that keep a wrong one from being named."""

from dataclasses import replace

import numpy as np
import pytest

from phasord.grid import PointKind, meter_buses
from phasord.simulator._faults import add_load, drop_pmus, misread, move_tap, offset_clock
from phasord.simulator._plant import Change, SteadyPlant, switch_branch
from tests.support.data import case
from tests.support.estimation import Bench
from tests.support.field import FIELD, just_enough_pmus
from tests.support.field_state import FieldBench
from tests.support.hybrid import WRONG_FILE, off_the_file

ORDINARY = FIELD.but(stale_taps=0, switched_banks=0, switched_reactors=0, omitted_shifts=0)


def diagnoses(bench):
    faults = bench.estimator.faults
    return [faults.diagnose(point) for point in faults.points()]


def equipment(bench):
    found = bench.estimator.faults.equipment().values()
    return {(each.name, each.parameter): each.value for own in found for each in own}


def with_branch(network, name, **values):
    is_chosen = np.arange(len(network.branches)) == network.find_named_branch(name)
    arrays = {
        key: np.where(is_chosen, value, getattr(network.branches, key)) for key, value in values.items()
    }
    return network.with_branches(**arrays)


def turned(network, name, bus, shift_deg):
    voltage_pu = network.buses.voltage_pu * np.exp(1j * np.radians(shift_deg) * (network.buses.number == bus))
    sign = 1 if name.startswith(f"{bus}-") else -1
    return with_branch(network, name, shift_rad=sign * np.radians(shift_deg)).with_buses(
        voltage_pu=voltage_pu
    )


@pytest.mark.parametrize("buses", [None, [30, 16]], ids=["checked", "unchecked"])
@pytest.mark.parametrize("shift_deg", [30, -150])
def test_an_omitted_shift_is_followed_from_the_first_set(buses, shift_deg):
    file = case("case39")
    bench = Bench(turned(file, "2-30-1", 30, shift_deg), meter_buses(file, buses), model=file)
    estimate = bench.step()
    assert np.nanmax(bench.error_pu(estimate)) < 0.02
    assert not estimate.rejected.any()
    assert equipment(bench) == {("2-30-1", "shift"): pytest.approx(-np.radians(shift_deg))}


@pytest.mark.parametrize(("start_s", "angle_deg"), [(0, 22), (2, 30)], ids=["another angle", "later"])
def test_a_plants_clock_is_not_taken_for_a_vector_group(start_s, angle_deg):
    bench = Bench(case("case39"), faults=[offset_clock("30", angle_deg / 360 / 60, start_s)], rate=10)
    bench.run(start_s + 2)
    assert [found.cause for found in diagnoses(bench)] == ["clock_offset"]
    assert not equipment(bench)


def test_a_plants_rotated_phases_are_not_taken_for_a_vector_group():
    bench = Bench(case("case39"), faults=[offset_clock("30", 1 / 180)], rate=10)
    bench.run(2)
    assert [found.cause for found in diagnoses(bench)] == ["rotated_phases"]
    assert not equipment(bench)


def test_a_shift_is_found_beside_a_reversed_current_on_the_same_transformer():
    file = case("case39")
    bench = Bench(turned(file, "2-30-1", 30, 30), model=file, faults=[misread("2/I 30/1", -1)], rate=10)
    assert bench.names(bench.run(1).rejected) == {"2/I 30/1"}
    assert list(equipment(bench)) == [("2-30-1", "shift")]


def test_a_bypassed_capacitor_is_followed_and_withdrawn_when_it_returns():
    network = with_branch(case("case14"), "4-5-1", resistance_pu=0, reactance_pu=-0.03)
    bypassed = with_branch(network, "4-5-1", reactance_pu=1e-7)
    bench = Bench(network, changes=[Change(0.2, lambda _: bypassed), Change(1, lambda _: network)], rate=20)
    for duration_s, found in ((0.9, {("4-5-1", "x")}), (0.9, set())):
        for _ in range(round(20 * duration_s)):
            estimate = bench.step()
            assert bench.error_pu(estimate).max() < 0.005
            assert not estimate.rejected.any()
        assert equipment(bench).keys() == found


@pytest.mark.parametrize("is_in_file", [True, False])
def test_a_lines_reactors_in_another_state_are_followed_and_withdrawn(is_in_file):
    plain = case("case118")
    states = [plain, with_branch(plain, "38-65-1", from_shunt_pu=-0.3j, to_shunt_pu=-0.3j)]
    file, true = states[::-1] if is_in_file else states
    bench = Bench(true, model=file, changes=[Change(1, lambda _: file)], rate=10)
    assert not bench.run(0.9).rejected.any()
    assert list(equipment(bench).values()) == pytest.approx([0 if is_in_file else -0.3j] * 2, abs=0.01)
    assert not bench.run(1).rejected.any()
    assert not equipment(bench)


def test_a_bank_in_another_state_is_named_as_a_shunt_and_no_channel_is_blamed():
    file = case("case118")
    true = file.with_buses(shunt_pu=file.buses.shunt_pu + 0.3j * (file.buses.number == 71))
    bench = Bench(true, meter_buses(file, [*just_enough_pmus(file), 70, 72, 73]), model=file, rate=10)
    assert not bench.run(0.5).rejected.any()
    (stray,) = bench.estimator.faults.injections()
    assert (file.buses.number[stray.bus_position], stray.shunt_pu) == (71, pytest.approx(0.3, abs=0.03))


def test_small_loads_at_zero_injections_are_no_fault():
    network = case("case118")
    changes = [add_load(0, bus, 1 + 0.3j) for bus in network.buses.number[network.zero_injection()][::2]]
    assert not len(Bench(network, changes=changes).run(0.1).rejected_zero_injections)


def test_a_wrong_reactance_is_the_branchs_fault_and_spoils_no_voltage():
    file = case("case118")
    bench = Bench(with_branch(file, "8-9-1", reactance_pu=0.04), model=file, rate=10)
    estimate = bench.run(0.6)
    (law,) = bench.estimator.faults.laws()
    assert (file.branch_names[law.branch_position], law.reactance_pu) == (
        "8-9-1",
        pytest.approx(0.04, rel=0.05),
    )
    assert not estimate.rejected.any()
    assert bench.error_pu(estimate).max() < 0.006


def test_a_plants_voltage_or_its_tap_gets_no_cure_until_the_audit_decides():
    network = case("case39")
    bench = Bench(network, changes=[move_tap(0, "2-30-1", 1.05)], rate=10, errors=False)
    bench.run(0.6)
    (found,), branch = diagnoses(bench), network.find_named_branch("2-30-1")
    assert (found.cures, found.rival_branches) == ((), (branch,))
    bench.estimator.excuse_branches([branch])
    estimate = bench.step()
    assert (estimate.rejected.any(), estimate.rejected_branches.tolist()) == (False, [branch])


def spoil_currents(factor, share=1):
    def spoiler(points):
        chosen = (points.kind == PointKind.CURRENT) & (
            points.pmu_position <= share * points.pmu_position.max()
        )
        return chosen, factor

    return spoiler


@pytest.mark.parametrize(
    ("spoiler", "pmus", "cause"),
    [
        (spoil_currents(-1), "all", "reversed_polarity"),
        (spoil_currents(-1), "minimal", "reversed_polarity"),
        (spoil_currents(-1, share=0.5), "all", "reversed_polarity"),
        (spoil_currents(1e-3), "minimal", "scale"),
        (
            lambda points: ((points.kind == PointKind.CURRENT) & (points.pmu_position == 48), -1),
            "all",
            "reversed_polarity",
        ),
        (lambda points: (points.kind == PointKind.VOLTAGE, 3**-0.5), "all", "scale"),
        (lambda points: (points.kind == PointKind.VOLTAGE, 3**0.5), "minimal", "scale"),
    ],
)
def test_an_error_that_many_channels_share_is_one_diagnosis_until_it_ends(spoiler, pmus, cause):
    bench = FieldBench("case118", pmus=pmus, conditions=ORDINARY)
    chosen, factor = spoiler(bench.points)
    bench.spoil = lambda phasor_pu: np.multiply(phasor_pu, factor, out=phasor_pu, where=chosen)
    bench.run(1)
    (found,) = bench.diagnoses()
    assert (found.cause, found.cures[0].gain) == (cause, pytest.approx(1 / abs(factor), rel=1e-3))
    assert chosen[list(found.points)].all()
    assert len(found.points) > 0.95 * chosen.sum()
    assert bench.errors_pu()[0].max(initial=0) < 0.025
    bench.spoil = None
    assert not bench.run(1).rejected.any()


def test_two_swapped_bays_are_one_diagnosis_with_no_gain_to_set():
    bench = FieldBench("case118", conditions=ORDINARY)
    pair = [bench.point("49/I 45/1"), bench.point("49/I 66/1")]
    bench.spoil = lambda phasor_pu: np.put(phasor_pu, pair, phasor_pu[pair[::-1]])
    bench.run(1)
    (found,) = bench.diagnoses()
    assert (found.cause, found.points, found.cures) == ("swapped_channels", tuple(pair), ())
    bench.spoil = None
    assert not bench.run(1).rejected.any()


@pytest.mark.parametrize("factor", [65_536, 1e30])
def test_one_wild_frame_of_an_unchecked_current_blinds_no_bus_afterwards(factor):
    bench = Bench(
        case("case14"),
        meter_buses(case("case14"), [2]),
        faults=[misread("2/I 3/1", factor, 0.1, 0.15)],
        rate=10,
    )
    estimate = bench.run(0.3)
    assert bench.error_pu(estimate)[2] < 0.01
    assert not estimate.rejected.any()


@pytest.mark.parametrize(("amperes", "is_rejected"), [(5, False), (200, True)])
def test_a_current_on_an_open_line_is_pickup_or_bad_data(amperes, is_rejected):
    network = switch_branch(0, "1-2").apply(case("case118"))
    bench = Bench(network, rate=10)
    for _ in range(6):
        measurements = bench.measure()
        measurements.phasor_pu[1] = amperes / network.base_amperes()[0]
        estimate = bench.estimator.estimate(bench.time_ns, measurements)
    assert bench.names(estimate.rejected) == ({"1/I 2/1"} if is_rejected else set())
    assert [(found.cause, found.cures) for found in diagnoses(bench)] == [("unexplained", ())] * is_rejected


def test_a_channel_whose_error_keeps_changing_gets_no_cure():
    bench = Bench(case("case14"), rate=10)
    for index in range(15):
        bench.faults = [misread("4/V", 1.1 * np.exp(0.04j * index))]
        bench.step()
    assert [(found.cause, found.cures) for found in diagnoses(bench)] == [("unexplained", ())]


def test_a_voltage_far_outside_its_class_is_rejected_though_its_variance_would_allow_it():
    network = case("case118")
    bench = Bench(
        network,
        meter_buses(network, accuracy_class=1),
        faults=[misread("49/V", 1.03)],
        errors=False,
        noisy=False,
    )
    assert bench.names(bench.step().rejected) == {"49/V"}


def test_a_turned_voltage_whose_currents_nothing_checks_is_put_down_to_its_clock():
    network = case("case14")
    rows = [row for row in meter_buses(network, [2, 4, 5]) if row.bus != 4 or row.to_bus in (None, 7)]
    bench = Bench(network, rows, faults=[offset_clock("4", 1e-3)], rate=10)
    bench.run(1)
    assert [found.cause for found in diagnoses(bench)] == ["clock_offset"]


def test_a_turned_voltage_that_a_wrong_reactance_could_give_is_not_put_down_to_its_clock():
    file = case("case39")
    rows = [row for row in meter_buses(file) if (row.bus, row.to_bus) != (25, 37)]
    true = with_branch(file, "25-37-1", reactance_pu=0.0275)
    (bench := Bench(true, rows, model=file, errors=False, noisy=False, rate=10)).run(0.6)
    assert [(found.cause, found.cures) for found in diagnoses(bench)] == [("unexplained", ())]


def test_a_wrong_voltage_at_an_idle_bus_is_not_explained_by_cutting_that_bus_off():
    network = case("case14")
    network = network.with_generators(in_service=network.buses.number[network.generators.bus_position] != 8)
    bench = Bench(network, faults=[misread("8/V", 1.2)], rate=10)
    assert bench.names(bench.run(1).rejected) == {"8/V"}
    assert not bench.estimator.faults.branches()


def test_an_idle_step_up_with_a_stale_tap_is_not_taken_for_open():
    file = case("case39")
    is_idle = file.buses.number[file.generators.bus_position] == 30
    generators = {"power_pu": file.generators.power_pu * ~is_idle}
    generators |= {
        f"{end}imum_reactive_pu": getattr(file.generators, f"{end}imum_reactive_pu") * ~is_idle
        for end in ("min", "max")
    }
    file = file.with_generators(**generators).with_buses(
        holds_voltage=file.buses.holds_voltage & (file.buses.number != 30)
    )
    bench = Bench(file, meter_buses(file, accuracy_class=0.1), changes=[move_tap(0, "2-30-1", 1.06)], rate=10)
    estimate = bench.run(1)
    assert estimate.rejected.any() or len(estimate.rejected_branches)
    assert not bench.estimator.faults.branches()


def test_a_turn_that_the_readings_refute_is_not_left_on_the_zones_behind_it():
    """Far from the file's flows, buses 157 and 158 lead by 18 degrees. No PMU stands at buses 116 to 121."""
    bench = FieldBench(
        "case300",
        2,
        pmus="fifth",
        conditions=WRONG_FILE,
        plant=lambda true: SteadyPlant(off_the_file(true, 2), load_scale=lambda _: 1.0, reactive_limits=True),
    )
    bench.run(0.2)
    assert equipment(bench) == {}


def test_a_faint_line_whose_reactors_are_in_is_not_taken_for_open():
    (bench := FieldBench("case_ACTIVSg200", 24)).run(0.6)
    assert [each.subject for each in bench.field.planted if each.kind == "reactors"] == ["branch:93-191-1"]
    assert not bench.switched()


def test_a_faint_line_beside_a_wrong_reactance_is_not_taken_for_open():
    network = case("case118")
    bench = Bench(network, seed=179, model=with_branch(network, "32-114-1", reactance_pu=0.03), rate=20)
    bench.run(0.6)
    assert bench.estimator.faults.laws()
    assert not bench.estimator.faults.branches()


def test_a_line_that_was_open_from_the_start_is_found_by_its_missing_charging():
    file = with_branch(case("case14"), "12-13-1", charging_pu=0.1)
    (bench := Bench(switch_branch(0, "12-13-1").apply(file), model=file, rate=10)).run(0.6)
    assert [file.branch_names[wrong.branch_position] for wrong in bench.estimator.faults.branches()] == [
        "12-13-1"
    ]


def test_a_law_that_failed_briefly_returns_when_its_currents_go_missing():
    file = case("case9")
    bench = Bench(
        with_branch(file, "4-5-1", reactance_pu=0.3),
        model=file,
        faults=[drop_pmus([4, 5, 1, 6, 9], 0.5)],
        rate=10,
    )
    assert len(bench.run(0.5).rejected_branches)
    assert not len(bench.run(0.2).rejected_branches)


def test_a_source_that_is_seldom_due_does_not_hold_up_the_search_for_an_opening():
    bench = Bench(
        case("case14"), changes=[switch_branch(0.3, "2-4")], faults=[drop_pmus([14], 0.05)], rate=10
    )
    for _ in range(15):
        measurements = bench.measure()
        bench.estimator.estimate(bench.time_ns, replace(measurements, due=~np.isnan(measurements.phasor_pu)))
    assert len(bench.estimator.faults.branches()) == 1
