import numpy as np
import pytest

from phasord.grid._core.meters import Quantity
from phasord.grid.audit import Reading, gather_snapshots
from phasord.grid.transformers import estimate_transformers
from tests.support.data import case
from tests.support.scada import at_load, pmu_readings, scaled

TRUTH = case("case14")
BRANCH = TRUTH.find_named_branch("5-6")
MODEL = scaled(scaled(TRUTH, "5-6", "tap", 1.05), "5-6", "reactance_pu", 1.2)


def snapshots_of(networks):
    rows = [r for k, network in enumerate(networks) for r in pmu_readings(network, None, str(k), 40 * k)]
    return gather_snapshots([r for r in rows if r.bus in (5, 6)], MODEL)


def test_the_published_formula_holds_on_p_q_and_voltages():
    a, x, angle = 1 / 0.95, 0.25, 0.1
    p, q = a * 1.02 * np.sin(angle) / x, ((a * 1.02) ** 2 - a * 1.02 * np.cos(angle)) / x
    rows = [
        ("vm_pu", 5, None, 1.02),
        ("va_deg", 5, None, np.degrees(angle)),
        ("vm_pu", 6, None, 1),
        ("va_deg", 6, None, 0),
    ]
    rows += [("p_pu", 5, 6, p), ("q_pu", 5, 6, q)]
    readings = [Reading(kind=k, bus=bus, to_bus=far, value=value, sigma=1e-4) for k, bus, far, value in rows]
    (found,) = estimate_transformers(MODEL, gather_snapshots(readings, MODEL), 0, step_percent=2.5)
    assert (found.ratio.value, found.x_pu.value) == pytest.approx((0.95, x), rel=1e-4)
    assert (found.step, found.step_is_certain) == (-2, True)


def test_intervals_cover_the_truth_with_instruments_of_class_half():
    random, covered = np.random.default_rng(0), 0
    snapshots = snapshots_of([at_load(TRUTH, load) for load in np.linspace(0.6, 1.1, 6)])
    exact = snapshots.value_pu.copy()
    is_angle = np.isin(snapshots.quantity, (Quantity.VA, Quantity.IA))
    for _ in range(60):
        steady = random.uniform(-0.005, 0.005, len(is_angle))
        snapshots.value_pu[:] = random.normal(
            exact + steady * np.where(is_angle, 1, exact), snapshots.sigma_pu
        )
        (found,) = estimate_transformers(MODEL, snapshots)
        covered += found.ratio.covers(TRUTH.branches.tap[BRANCH])
        covered += found.x_pu.covers(TRUTH.branches.reactance_pu[BRANCH])
    assert covered >= 108
    assert found.ratio.sigma < 0.005 and found.x_pu.sigma < 0.04 * found.x_pu.value


def test_the_latest_tap_counts_and_a_vector_group_is_removed():
    snapshots = snapshots_of([scaled(TRUTH, "5-6", "tap", 1.025)] * 4 + [TRUTH] * 3)
    turned = np.isin(snapshots.quantity, (Quantity.VA, Quantity.IA)) & (snapshots.bus_position == 5)
    snapshots.value_pu[:, turned] -= np.radians(150)
    (found,) = estimate_transformers(MODEL, snapshots)
    assert found.ratio.value == pytest.approx(TRUTH.branches.tap[BRANCH], rel=1e-4)


def test_reversed_currents_give_a_reason_and_no_numbers():
    snapshots = snapshots_of([TRUTH] * 2)
    snapshots.value_pu[:, snapshots.quantity == Quantity.IA] += np.pi
    (found,) = estimate_transformers(MODEL, snapshots)
    assert found.ratio is found.x_pu is None and "wiring" in found.reason


def test_an_idle_transformer_shows_its_ratio_but_not_its_reactance():
    rows = [("vm_pu", 5, None, 0.95), ("va_deg", 5, None, 0), ("vm_pu", 6, None, 1), ("va_deg", 6, None, 0)]
    rows += [("im_pu", 6, 5, 0.001), ("ia_deg", 6, 5, 0)]
    readings = [Reading(kind=k, bus=bus, to_bus=far, value=value, sigma=1e-3) for k, bus, far, value in rows]
    (found,) = estimate_transformers(MODEL, gather_snapshots(readings, MODEL))
    assert found.ratio.covers(0.95) and found.x_pu is None and "load" in found.reason
