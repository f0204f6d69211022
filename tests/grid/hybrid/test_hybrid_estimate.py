"""The hybrid estimate against the simulator's truth, on IEEE 118 with PMUs at a fifth of the buses."""

from dataclasses import replace

import numpy as np
import pytest

from phasord.daemon._cluster.codec import pack, unpack
from phasord.grid import PointKind
from phasord.grid._core.equations import Structure
from phasord.grid._core.rows import impedance_pu
from phasord.grid._hybrid.conventions import explain_factor
from phasord.grid._hybrid.fill import FillEquations
from phasord.grid._hybrid.scan import Basis
from phasord.grid._hybrid.slow_fit import fit_anchor
from phasord.grid._hybrid.start import smooth_start
from phasord.simulator import switch_branch
from phasord.simulator._scada import ScadaConditions
from tests.support.data import case
from tests.support.hybrid import (
    EVENT_S,
    HybridRun,
    heavy_branch,
    margin_trial,
    rms_and_cover,
    trial,
)

SOUND = ScadaConditions(bad_share=0, frozen_share=0)
LIMITS = {
    "quiet": 2.5,
    "wrong file": 3.5,
    "step": 8,
    "metered trip": 10,
    "reported trip": 10,
    "unreported trip": np.inf,
    "silent": 6,
    "assumed": 20,
}


@pytest.fixture(scope="module")
def quiet():
    run = HybridRun("case118", 2, rate=5)
    return run, run.steps(18)


def test_every_bus_has_a_value_and_the_pmus_keep_theirs(quiet):
    run, steps = quiet
    for step in steps[-40:]:
        is_measured = ~np.isnan(step.measured.voltage_pu)
        assert not np.isnan(step.filled.voltage_pu).any()
        assert np.array_equal(step.filled.voltage_pu[is_measured], step.measured.voltage_pu[is_measured])
        assert np.array_equal(step.filled.basis, np.where(is_measured, Basis.PMU, Basis.SCADA))
    error, cover = rms_and_cover(steps[-40:], run.unseen)
    assert run.unseen.sum() == 42 and error < 2 and cover > 0.9


def test_every_flow_is_known_within_its_sigma(quiet):
    run, (*_, step) = quiet
    true_mva = (
        100 * step.truth.voltage_pu[run.file.branches.from_position] * step.truth.from_current_pu.conj()
    )
    flows, is_new = step.filled.flows, np.isnan(step.measured.flows.from_mva)
    errors = np.abs(flows.from_mva - true_mva)[is_new]
    assert is_new.sum() > 50 and errors.max() < 8
    assert 0.3 < np.sqrt(np.mean((errors / flows.sigma_mva[is_new]) ** 2)) < 1.5


def test_the_bad_meters_are_left_out_and_hardly_any_other(quiet):
    run, _ = quiet
    bad = {point for point, is_bad in zip(run.system.points, run.system.is_bad, strict=False) if is_bad}
    keys = [run.points.keys[point] for point in np.flatnonzero(run.tracker.carried.left_out)]
    left_out = {
        (kind, int(bus), int(far) if far else None, circuit or None) for kind, bus, far, circuit, _ in keys
    }
    assert len(bad) >= 5 and len(bad ^ left_out) <= 3


@pytest.mark.slow
def test_a_run_whose_worker_started_late_falls_into_step_with_its_replay(quiet):
    replayed, steps = quiet
    run = HybridRun("case118", 2, rate=5)
    run.is_worker_free = False
    run.steps(5.4)
    run.is_worker_free = True
    late, again = run.steps(12.6)[-1].filled, steps[-1].filled
    assert run.scans[-1].time_ns == replayed.scans[-1].time_ns
    # A meter near the threshold may stay out in one and not in the other.
    assert np.max(np.abs(late.voltage_pu - again.voltage_pu) / again.sigma_pu) < 0.1


def test_a_new_anchor_takes_over_without_a_jump():
    """Without noise, all that could move a voltage between two frames is the hand-over."""
    options = {"metering": {"sigma": 0.0}, "load_scale": lambda _: 1.0, "frequency_swing_hz": 0.0}
    run = HybridRun("case118", scada=replace(SOUND, deadband_sigmas=0), **options)
    run.steps(9)
    first = run.tracker.anchor
    voltages = np.array([step.filled.voltage_pu[run.unseen] for step in run.steps(6)])
    assert run.tracker.anchor is not first
    assert np.abs(np.diff(voltages, axis=0)).max() < 0.15 * np.abs(voltages - voltages[0]).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["step", "metered trip", "unreported trip"])
def test_unseen_buses_follow_an_event_in_its_first_frame(name):
    """The branch that trips unreported has a bad meter, which goes on reading a flow."""
    steps, run = trial(case("case118"), name, 0)
    held_pu = run.tracker.anchor.voltage_pu
    held_pu = held_pu * np.exp(1j * np.angle(np.vdot(held_pu, steps[0].truth.voltage_pu)))
    held_error = 1e3 * np.sqrt(np.mean(np.abs(held_pu - steps[0].truth.voltage_pu)[run.unseen] ** 2))
    error, cover = rms_and_cover(steps[:1], run.unseen)
    assert cover > 0.85
    assert error < (LIMITS[name] if name == "unreported trip" else min(LIMITS[name], held_error / 2))
    assert max(scan.time_ns for scan in run.scans) <= steps[0].time_ns, "a scan straddled the event"
    assert rms_and_cover(run.steps(6)[-5:], run.unseen)[0] < 2.5
    if name == "unreported trip":
        opened = np.flatnonzero(~steps[0].truth.network.branches.in_service)
        assert run.tracker.carried.open_branches.tolist() == opened.tolist()


@pytest.mark.slow
def test_a_breaker_that_scada_reports_opens_its_branch():
    name = heavy_branch(HybridRun("case118"), 1, is_metered=False)
    run = HybridRun("case118", 1, rate=5, changes=[switch_branch(EVENT_S - 8, name)])
    steps = run.steps(EVENT_S - 2.5)
    assert not run.live.network.branches.in_service[run.file.find_named_branch(name)]
    assert rms_and_cover(steps[-1:], run.unseen)[0] < 5


@pytest.mark.slow
def test_buses_that_scada_does_not_reach_stay_null_unless_loads_are_assumed():
    def western(rows):
        return [row for row in rows if row.bus < 70 and (row.to_bus or 0) < 70]

    for assume_loads, basis in ((False, Basis.NONE), (True, Basis.ASSUMED)):
        run = HybridRun("case118", rate=2, edit=western, assume_loads=assume_loads)
        filled, numbers = run.steps(11)[-1].filled, run.file.buses.number
        assert set(filled.basis[run.unseen & (numbers < 60)]) == {Basis.SCADA}
        assert set(filled.basis[run.unseen & (numbers > 104) & (numbers < 112)]) == {basis}
        assert np.array_equal(np.isnan(filled.voltage_pu), filled.basis == Basis.NONE)


def test_sigmas_grow_while_scada_is_silent_and_its_word_lapses_after_an_hour(quiet):
    run, _ = quiet
    silent = run.points.readings(run.scans[-1].time_ns + 60 * 10**9)
    assert np.isnan(silent.value_pu).all()
    anchors = [
        fit_anchor(replace(run.scans[-1], time_ns=run.scans[-1].time_ns + age_s * 10**9, scada=silent))
        for age_s in (60, 1800, 4000)
    ]
    sigmas = [np.sqrt(anchor.variance_pu[run.unseen].mean()) for anchor in anchors]
    assert 1.3 * sigmas[0] < sigmas[1] < sigmas[2] / 1.3
    assert [set(anchor.basis[run.unseen]) for anchor in anchors] == [{Basis.SCADA}] * 2 + [{Basis.ASSUMED}]


def _scaled(factor, is_chosen):
    return lambda rows: [row._replace(value=row.value * factor) if is_chosen(row) else row for row in rows]


@pytest.mark.parametrize(
    ("factor", "is_chosen", "description", "cause"),
    [
        (-1, lambda row: row.kind == "p_mw" and not row.to_bus, "active loads", "wrong sign"),
        (1e3, lambda row: row.kind == "q_mvar" and row.to_bus, "reactive flows", "1,000 times too small"),
        (0.01, lambda row: row.kind == "p_mw" and row.to_bus, "active flows", "in per unit"),
        (3**-0.5, lambda row: row.kind == "vm_pu", "voltages", "line to neutral"),
    ],
)
@pytest.mark.slow
def test_a_class_in_the_wrong_sign_or_unit_is_named_and_does_no_harm(factor, is_chosen, description, cause):
    run = HybridRun("case118", rate=2, scada=SOUND, edit=_scaled(factor, is_chosen))
    steps = run.steps(11)
    found = {each.description: each for each in run.tracker.anchor.conventions}
    quantity = run.scans[-1].scada.meters.quantity[found[description].points[0]]
    assert cause in explain_factor(found[description].factor, quantity, 100.0)
    assert all(name.split()[0] == description.split()[0] for name in found)
    assert rms_and_cover(steps[-2:], run.unseen)[0] < 3


def _with_reversed_current(scan, run):
    """One that alone fixes its far bus, so that no other PMU can check it."""
    critical = run.estimator.coverage().critical & (scan.points.kind == PointKind.CURRENT)
    point = np.argmax(critical * np.abs(scan.phasor_pu))
    return point, replace(scan, phasor_pu=np.where(np.arange(len(critical)) == point, -1, 1) * scan.phasor_pu)


def test_scada_can_contradict_a_phasor_but_assumed_loads_cannot(quiet):
    run, _ = quiet
    point, scan = _with_reversed_current(run.scans[-1], run)
    assert np.flatnonzero(fit_anchor(scan).disputed).tolist() == [point]
    unread = scan.scada._replace(value_pu=scan.scada.value_pu + np.nan)
    assert not fit_anchor(replace(scan, scada=unread, carried=None)).disputed.any()


def test_a_scan_and_its_anchor_can_travel_to_a_shared_worker(quiet):
    scan = quiet[0].scans[-1]
    anchor = unpack(pack(fit_anchor(unpack(pack(scan)))))
    assert np.array_equal(anchor.voltage_pu, fit_anchor(scan).voltage_pu)


def test_the_start_spreads_the_angle_between_two_pmus_over_the_branches_between_them(quiet):
    run, (*_, step) = quiet
    start_pu = smooth_start(run.scans[-1])
    branches = run.file.branches
    across, true_across = (
        np.abs(np.angle(voltage_pu[branches.from_position] / voltage_pu[branches.to_position]))
        for voltage_pu in (start_pu, step.truth.voltage_pu)
    )
    assert (across / branches.reactance_pu).max() < (true_across / branches.reactance_pu).max()
    assert np.abs(np.vdot(start_pu, step.truth.voltage_pu)) > 0.99 * np.abs(step.truth.voltage_pu).sum()


def test_an_equivalents_branches_leave_the_factor_and_the_injections_stay_right():
    """PEGASE 89 is the smallest case with a reduced neighbour."""
    run = HybridRun("case89pegase", scada=None)
    network, points, everywhere = run.file, run.field.channels.points, np.ones(89, bool)
    fill = FillEquations(network, points, network.zero_injection())
    plain = Structure(network, points, everywhere)
    assert len(fill.structure.pattern.rows) < 0.8 * len(plain.pattern.rows)

    model, voltage_pu = fill.at(network, run.live.may_charge), network.buses.voltage_pu
    unknowns = np.zeros(len(plain.pattern.order), complex)
    unknowns[fill.structure.bus_column] = voltage_pu
    ends_pu = voltage_pu[np.column_stack([network.branches.from_position, network.branches.to_position])]
    series_pu = (model.ends.by_current.conj() * ends_pu).sum(axis=1) / impedance_pu(network)
    series_pu[fill.structure.lawful] = 0  # the injections must not need these
    unknowns[fill.structure.branch_column] = series_pu / model.current_unit_pu
    injections_pu = model.predict(unknowns)[len(points) : plain.first_law]
    assert injections_pu == pytest.approx(network.bus_admittance() @ voltage_pu, abs=1e-9)


def _over_seeds(network, name, count):
    pooled = []
    for seed in range(count):
        steps, run = trial(case(network), name, seed)
        assert run.failed_fits == 0
        pooled += [step.errors(run.unseen) for step in steps]
    errors, sigmas = np.concatenate(pooled, axis=1)
    error, cover = 1e3 * np.sqrt(np.mean(errors**2)), np.mean(errors < 2 * sigmas)
    print(f"{network}, {name}: {error:.2f}, {cover:.0%}")
    return error, cover


@pytest.mark.long
@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.parametrize("network", ["case118", "case_ACTIVSg500"])
def test_errors_and_their_sigmas_over_eight_seeds(network, name):
    error, cover = _over_seeds(network, name, 8)
    assert error < LIMITS[name] and cover > 0.85


@pytest.mark.long
@pytest.mark.parametrize("name", ["wrong file", "assumed"])
@pytest.mark.parametrize("network", ["case_RTS_GMLC", "case89pegase", "case300", "case1354pegase"])
def test_the_fit_converges_on_other_grids_and_its_sigmas_hold(network, name):
    assert _over_seeds(network, name, 4)[1] > 0.85


@pytest.mark.long
@pytest.mark.parametrize("network", ["case118", "case_ACTIVSg500"])
def test_the_margins_interval_holds_the_truth_on_assumed_loads(network):
    truths, intervals = zip(*(margin_trial(case(network), seed) for seed in range(40)), strict=True)
    held = np.mean([interval.covers(truth) for truth, interval in zip(truths, intervals, strict=True)])
    print(f"{network}: {held:.0%}", np.round(np.column_stack([truths, intervals]), 1).tolist())
    assert held >= 0.85
