import numpy as np
import pytest

from phasord.grid import InputError, read_network, solve_power_flow
from phasord.grid.security import (
    Tracing,
    assess_stability,
    case_from_estimate,
    l_index,
    line_indices,
    pv_curve,
    qv_curve,
    scale_load,
    voltage_ratio,
    weakest_mode,
)
from tests.support.data import case

UNLIMITED = Tracing(reactive_limits=False)


@pytest.fixture
def two_buses(tmp_path):
    """400 kV behind 100 ohm, feeding 100 MW at a given Q/P."""

    def build(ratio):
        path = tmp_path / "two.m"
        path.write_text(
            "function mpc = two\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
            f"mpc.bus = [\n1 3 0 0 0 0 1 1 0 400 1 1.1 0.9;\n2 1 100 {100 * ratio} 0 0 1 1 0 400 1 1.1 0.9;\n];\n"
            "mpc.gen = [\n1 100 0 9999 -9999 1 100 1 9999 0;\n];\n"
            "mpc.branch = [\n1 2 0 0.0625 0 0 0 0 0 0 1 -360 360;\n];\n"
        )
        return read_network(path)

    return build


@pytest.mark.parametrize(
    ("ratio", "nose_mw", "nose_kv", "lmn", "fvsi"),
    [
        (0.0, 800.0, 282.84, 0.0, 0.0),
        (0.4, 541.63, 241.53, 0.790, 0.542),
        (-0.4, 1181.63, 356.74, None, None),
    ],
)
def test_the_two_bus_noses_and_their_indices(two_buses, ratio, nose_mw, nose_kv, lmn, fvsi):
    network = two_buses(ratio)
    curve = pv_curve(network)
    assert 100 * curve.load_factor == pytest.approx(nose_mw, abs=0.01)
    assert 400 * curve.vm_pu[curve.nose, 1] == pytest.approx(nose_kv, abs=0.02)
    lines = line_indices(network, curve.nose_voltage_pu)
    assert [l_index(network, curve.nose_voltage_pu)[1], *lines.lqp, *lines.vcpi] == pytest.approx(
        [1] * 3, abs=1e-3
    )
    if lmn is not None:
        assert [*lines.lmn, *lines.fvsi] == pytest.approx([lmn, fvsi], abs=1e-3)


def test_both_halves_of_the_pv_curve_lie_on_the_closed_form(two_buses):
    curve = pv_curve(two_buses(0.4), Tracing(whole_curve=True))
    p, x = 1 + curve.added_mva / 100, 0.0625
    sign = np.where(np.arange(len(p)) <= curve.nose, 1, -1)
    expected = np.sqrt((1 - 0.8 * p * x + sign * np.sqrt(1 - 1.6 * p * x - 4 * (p * x) ** 2)) / 2)
    assert curve.vm_pu[:, 1] == pytest.approx(expected, abs=1e-4)
    assert curve.vm_pu[-1, 1] < 0.25


def test_the_qv_margin_and_voltage_ratio_of_two_buses(two_buses):
    network, x = two_buses(0.4), 0.0625
    assert qv_curve(network, 2).margin_mva == pytest.approx(100 * (1 / (4 * x) - x - 0.4), abs=0.01)
    voltage = solve_power_flow(network).voltage_pu
    assert voltage_ratio(network, voltage) == pytest.approx(np.abs(voltage))
    with pytest.raises(InputError, match="bus 1 holds its voltage"):
        qv_curve(network, 1)


@pytest.mark.parametrize(
    ("name", "index", "bus", "eigenvalue", "factor", "index_at_nose"),
    [("case14", 0.0768, 14, 2.706, 4.060, 0.65), ("case39", 0.2010, 15, 9.646, 2.136, 0.85)],
)
def test_the_known_figures_of_meshed_grids(name, index, bus, eigenvalue, factor, index_at_nose):
    network = case(name)
    stability = assess_stability(network, solve_power_flow(network).voltage_pu, UNLIMITED)
    assert (stability.l_index, stability.l_index_bus) == (pytest.approx(index, abs=5e-5), bus)
    assert stability.eigenvalue == pytest.approx(eigenvalue, abs=6e-4)
    assert 1 + stability.load_margin_percent / 100 == pytest.approx(factor, abs=5e-4)
    nose = pv_curve(network, UNLIMITED).nose_voltage_pu
    assert np.nanmax(l_index(network, nose)) == pytest.approx(index_at_nose, abs=0.025)
    assert weakest_mode(network, nose).eigenvalue == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("name", ["case14", "case57"])
def test_the_weakest_mode_is_that_of_the_dense_reduced_jacobian(name):
    network = case(name)
    v, y = solve_power_flow(network).voltage_pu, network.bus_admittance().toarray()
    by_angle = 1j * v[:, None] * (np.diag(y @ v) - y * v).conj()
    by_size = v[:, None] * (y * v / abs(v)).conj() + np.diag((y @ v).conj() * v / abs(v))
    a, q = ~network.buses.is_reference, ~network.buses.holds_voltage
    reduced = by_size.imag[q][:, q] - by_angle.imag[q][:, a] @ np.linalg.solve(
        by_angle.real[a][:, a], by_size.real[a][:, q]
    )
    values, right = np.linalg.eig(reduced)
    weakest, mode = np.argmin(abs(values)), weakest_mode(network, v)
    assert mode.eigenvalue == pytest.approx(values[weakest].real)
    assert mode.participation[q] == pytest.approx(
        (right[:, weakest] * np.linalg.inv(right)[weakest]).real, abs=1e-6
    )


@pytest.mark.parametrize("name", ["case14", "case39", "case118"])  # in the last, a limit ends the curve
def test_the_nose_within_reactive_limits_is_the_same_from_any_start(name):
    noses = [factor * pv_curve(scale_load(case(name), factor)).load_factor for factor in (0.9, 1.0, 1.013)]
    assert noses == pytest.approx([noses[0]] * 3, abs=1e-4)
    assert solve_power_flow(scale_load(case(name), noses[0] - 0.01), reactive_limits=True).converged
    assert not solve_power_flow(scale_load(case(name), noses[0] + 0.1), reactive_limits=True).converged


def test_an_estimate_brings_its_own_load():
    network = case("case39")
    voltage = solve_power_flow(scale_load(network, 1.2), reactive_limits=True).voltage_pu
    assert solve_power_flow(
        case_from_estimate(network, voltage), reactive_limits=True
    ).voltage_pu == pytest.approx(voltage)
    margin = assess_stability(network, voltage, is_estimate=True).load_margin_percent
    assert 1.2 * (1 + margin / 100) == pytest.approx(pv_curve(network).load_factor, abs=0.01)


def test_an_estimate_on_the_lower_half_has_no_margin(two_buses):
    lower = np.array([1, 0.5 - np.sqrt(0.0875) - 0.25j])  # the other root at four times the load
    assert assess_stability(two_buses(0.4), lower, is_estimate=True).load_margin_percent == 0


def test_nothing_is_given_for_what_depends_on_an_unobserved_bus():
    network = case("case14")
    voltage = solve_power_flow(network).voltage_pu
    whole = l_index(network, voltage)
    voltage[13] = np.nan
    assert l_index(network, voltage) == pytest.approx(np.append(whole[:13], np.nan), nan_ok=True)
    stability = assess_stability(network, voltage, is_estimate=True, most_listed=99)
    assert np.isnan([stability.load_margin_percent, stability.eigenvalue, stability.voltage_ratio]).all()
    assert "1 of 14 buses" in stability.reason
    assert len(stability.weak_branches) == 18
    voltage[7] = np.nan  # a generator that feeds every load bus
    assert np.isnan(l_index(network, voltage)).all()
