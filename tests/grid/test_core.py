"""The meters, their errors and their rows, judged by the standard's table and by finite differences."""

import io

import numpy as np
import pytest

from phasord.grid import Channel, InputError, map_channels, meter_buses, read_channels, solve_power_flow
from phasord.grid._channels import write_channels
from phasord.grid._core.meters import Meters, Quantity
from phasord.grid._core.mistakes import MISTAKES, PHASE_TURNS, fitting_mistake, reversed_phase, turn_backwards
from phasord.grid._core.rows import Rows, parameter_values, with_parameters
from phasord.grid._core.uncertainty import InstrumentErrors, current_transformer_sigmas
from tests.support.data import case


@pytest.mark.parametrize(
    ("load", "percent", "centiradians"), [(1, 0.5, 0.9), (0.2, 0.75, 1.35), (0.05, 1.5, 2.7)]
)
def test_the_curve_of_class_half_follows_the_limits_of_iec_61869_2(load, percent, centiradians):
    sigmas = current_transformer_sigmas(np.array(0.5), np.array(load))
    assert 100 * np.sqrt(3) * np.array(sigmas) == pytest.approx([percent, centiradians], rel=0.1)


def test_the_variance_law_is_the_sum_of_noise_floor_and_steady_errors():
    errors = InstrumentErrors(*np.array([[1e-3] * 2, [0.5, 1], [8, np.nan], [2e-3, 0]]))
    for size in np.array([[0.1, 0.1], [3, 3], [20, 20]]):
        relative = 2 * errors.noise**2 + np.sum(np.square(errors.steady_sigmas(size)), axis=0)
        np.testing.assert_allclose(
            errors.variance_law().at(size), relative * size**2 + 2 * errors.floor_pu**2
        )


def test_a_protection_core_and_a_rating_are_read_and_written_back(tmp_path):
    network, path = case("case14"), tmp_path / "channels.csv"
    path.write_text(
        "pmu;channel;kind;bus;to_bus;class;rating_a\n"
        "1;V;voltage;1;;0,2;\n1;I2;current;1;2;5p20;1200\n1;I5;current;1;5;5P;\n"
    )
    channels = read_channels(path, network)
    errors = Meters.of_points(network, channels.points).errors
    amperes = network.base_amperes()[0]
    assert errors.accuracy_class.tolist() == [0.2, 1, 1]
    np.testing.assert_allclose(errors.rating_pu * amperes, [np.nan, 1200, 2000])
    np.testing.assert_allclose(errors.floor_pu * amperes, [0, 0.24, 0.4])
    write_channels(text := io.StringIO(), channels.channels)
    path.write_text(text.getvalue())
    assert read_channels(path, network).channels == channels.channels


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("voltage,1,,5P,", "describe current transformers"),
        ("current,1,2,5Q,", "'5Q' is not a number"),
        ("current,1,2,25,", "20"),
    ],
)
def test_a_class_that_cannot_be_is_refused(tmp_path, row, words):
    (path := tmp_path / "channels.csv").write_text(f"pmu,channel,kind,bus,to_bus,class,rating_a\n1,X,{row}\n")
    with pytest.raises(InputError, match=words):
        read_channels(path, case("case14"))


def every_kind_of_row():
    network = case("case14")
    network = network.with_branches(shift_rad=0.1 * network.branches.is_transformer)
    channels = [*meter_buses(network, [4, 9]), Channel(pmu="9", channel="J", kind="injection", bus=9)]
    meters = Meters.of_points(network, map_channels(channels, network).points)
    return network, meters.with_zero_injections(network.zero_injection())


def test_the_rows_give_the_voltages_currents_and_injections_of_a_power_flow():
    network, meters = every_kind_of_row()
    voltage = solve_power_flow(network).voltage_pu
    bus, branch = meters.bus_position, meters.branch_position
    at_from, at_to = (current[branch] for current in network.branch_currents(voltage))
    expected = np.select(
        [meters.quantity == Quantity.VOLTAGE, branch < 0, network.branches.from_position[branch] == bus],
        [voltage[bus], (network.bus_admittance() @ voltage)[bus], at_from],
        at_to,
    )
    np.testing.assert_allclose(Rows(network, meters).phasors(network) @ voltage, expected, atol=1e-12)


def test_the_derivatives_by_the_parameters_match_finite_differences():
    network, meters = every_kind_of_row()
    rows, voltage = Rows(network, meters), solve_power_flow(network).voltage_pu
    columns = rows.columns(
        rows.derivatives(network, voltage[:, None]), rows.entry_rows, len(meters)
    ).toarray()
    values = parameter_values(network).ravel()
    for column, step in zip(columns.T, 1e-6 * np.eye(len(values)), strict=True):
        above, below = (rows.phasors(with_parameters(network, values + sign * step)) for sign in (1, -1))
        np.testing.assert_allclose(column, (above - below) @ voltage / 2e-6, atol=1e-6)


def test_each_mistake_is_told_from_the_others_but_a_vague_ratio_names_none():
    for mistake in MISTAKES:
        assert fitting_mistake(mistake.ratio * 1.02, 0.05, not mistake.of_current) == mistake
    assert fitting_mistake(1.85, 0.1, is_voltage=False) is None


def test_swapped_and_reversed_phases_are_told_apart():
    swapped, flipped = PHASE_TURNS[[0, 2, 1]], PHASE_TURNS * [1, -1, 1]
    assert turn_backwards(np.array([PHASE_TURNS, swapped, flipped])).tolist() == [False, True, False]
    assert [reversed_phase(three) for three in (PHASE_TURNS, swapped, flipped)] == [None, None, 1]
