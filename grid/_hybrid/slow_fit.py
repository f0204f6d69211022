"""The slow fit: one state from a scan of SCADA, the mean of the latest phasors, and what must be assumed.

`scan_fit` solves and finds the bad meters. This module deals with what is too gross for that to converge on:
where to start, whole classes of points in the wrong sign or unit, and branches that have opened unreported.
"""

from dataclasses import replace

import numpy as np

from phasord.grid._core.meters import Meters, Quantity
from phasord.grid._core.snapshot_model import SnapshotModel
from phasord.grid._core.uncertainty import InstrumentErrors, ModelError
from phasord.grid._hybrid.assumptions import typical_load_pu
from phasord.grid._hybrid.conventions import find_conventions
from phasord.grid._hybrid.scan import Anchor, ScadaReadings, Scan
from phasord.grid._hybrid.scan_fit import BAD_SCORE, ScanFit
from phasord.grid._hybrid.scan_model import as_snapshot, expected_readings
from phasord.grid._hybrid.start import smooth_start
from phasord.grid._network import Network
from phasord.grid._topology import around
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_ABSURD_FACTOR, _ABSURD_VOLTAGE_PU = 10.0, 0.3
_IDLE_SIGMAS, _LOADED_SIGMAS = 4.0, 10.0
_MOST_OPENINGS = 3
_OPENING_PRICE = 9.0


def fit_anchor(scan: Scan) -> Anchor | None:
    """None if there is no PMU voltage to give the angle, or the fit does not converge."""
    fit = _converged_fit(scan)
    return fit.anchor if fit else None


def warm_up_fit(network: Network) -> None:
    """Compile the fit's kernels, so that a worker need only load them."""
    meter, none = (
        Meters.at(Quantity.VM, np.zeros(1, np.int64), sigma_pu=1.0),
        np.zeros(len(network.buses), bool),
    )
    model = SnapshotModel(network, as_snapshot(meter, np.ones(1)), none, ModelError())
    projection, residual = model.linearise(network, model.flat_start(), False)
    projection.step(residual)
    projection.redundancies()


def kept_rows(scan: Scan) -> tuple[Meters, Floats, Ints] | None:
    """The rows that the fit rests on, less the zero injections: their meters, values and SCADA points, or -1."""
    if (fit := _converged_fit(scan)) is None:
        return None
    model = fit.model
    is_kept, points = ~(model.is_out | model.is_silent), np.full(len(model.meters), -1)
    is_kept[model.assumed], is_kept[model.idle] = ~model.is_silent[model.assumed], False
    points[model.scada] = model.scada_points
    meters = replace(model.meters, errors=InstrumentErrors.absolute(model.snapshots.sigma_pu[0]))
    return meters.select(is_kept), model.snapshots.value_pu[0, is_kept], points[is_kept]


def _converged_fit(scan: Scan) -> ScanFit | None:
    """From the last fit's state. Failing that, from a rough one that the phasors and the file give."""
    with np.errstate(all="ignore"):  # a diverging iteration overflows
        if scan.carried and (fit := _fit_from(scan, scan.carried.voltage_pu, scan.network)):
            return fit
        unread = scan.scada._replace(value_pu=scan.scada.value_pu + np.nan)
        flat_pu = smooth_start(scan)
        found = ScanFit(scan, unread).run(flat_pu) or ScanFit(scan, unread).run(scan.network.buses.voltage_pu)
        if np.isnan(scan.scada.value_pu).all():
            return found
        if found is None:
            return ScanFit(scan, scan.scada).run(flat_pu)
        return _fit_from(scan, found.anchor.voltage_pu, found.anchor.changes.applied_to(scan.network))


def _fit_from(scan: Scan, start_pu: Complexes, network: Network) -> ScanFit | None:
    """`network` is the one that `start_pu` obeys best."""
    expected_pu = expected_readings(network, scan.scada, start_pu)
    conventions = find_conventions(network, scan.scada, expected_pu)
    scada = scan.scada._replace(value_pu=scan.scada.value_pu.copy())
    for convention in conventions:
        scada.value_pu[convention.points] = np.nan
    # One reading in the wrong unit would throw the first step far beyond where the rows are linear.
    allowed_pu = _ABSURD_FACTOR * (np.abs(expected_pu) + typical_load_pu(network))
    allowed_pu[scada.meters.quantity == Quantity.VM] = _ABSURD_VOLTAGE_PU
    is_doubted = np.abs(scada.value_pu - expected_pu) > allowed_pu
    if scan.carried:
        is_doubted[: len(scan.carried.left_out)] |= scan.carried.left_out

    def fit_with(opened: list[int], is_out: Bools) -> ScanFit | None:
        closed = scan.network.branches.in_service.copy()
        closed[opened] = False
        fit = ScanFit(
            replace(scan, network=scan.network.with_branches(in_service=closed)), scada, conventions
        )
        fit.model.is_out[fit.model.scada] = is_out[fit.model.scada_points]
        return fit.run(start_pu)

    idle = _newly_idle(network, scada, expected_pu)
    opened = [branch for branch in idle if scan.carried and branch in scan.carried.open_branches]
    best = fit_with(opened, is_doubted)
    candidates = [k for k in idle if k not in opened and (best is None or best.is_strained_at(k))]
    for branch in candidates[:_MOST_OPENINGS]:
        ends = np.array([network.branches.from_position[branch], network.branches.to_position[branch]])
        is_far = ~around(network, ends, 2)[scada.meters.bus_position]
        trial = fit_with([*opened, branch], best.anchor.carried.left_out & is_far if best else is_doubted)
        if trial and (best is None or trial.cost() + _price(best, branch) < best.cost()):
            best, opened = trial, [*opened, branch]
    if best and opened:
        best.anchor = best.anchor.with_open(np.array(opened))
    return best


def _price(closed: ScanFit, branch: int) -> float:
    """What an opening must gain: more than taking back the branch's own meters, which may wrongly read zero."""
    own = closed.model.is_out & (closed.model.meters.branch_position == branch)
    return _OPENING_PRICE + BAD_SCORE**2 * int(own.sum())


def _newly_idle(network: Network, scada: ScadaReadings, expected_pu: Floats) -> list[int]:
    """The branches whose meters read nothing although they should not, the heaviest first.

    Up to half of a branch's meters may say otherwise, since they may be bad or frozen.
    """
    read = np.flatnonzero(~np.isnan(scada.value_pu + expected_pu) & (scada.meters.branch_position >= 0))
    branch, sigma_pu = scada.meters.branch_position[read], scada.meters.errors.floor_pu[read]
    is_idle = np.abs(scada.value_pu[read]) < _IDLE_SIGMAS * sigma_pu
    expected = np.zeros(len(network.branches))
    np.maximum.at(expected, branch, is_idle * np.abs(expected_pu[read]) / sigma_pu)
    votes = np.bincount(branch, np.where(is_idle, 1, -1), len(expected))
    idle = np.flatnonzero((votes >= 0) & (expected > _LOADED_SIGMAS))
    return list(idle[np.argsort(-expected[idle], kind="stable")].tolist())
