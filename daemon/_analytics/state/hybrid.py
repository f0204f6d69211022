"""The state's buses that no PMU sees: the slow fit as a job, and its alarms and metrics."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from phasord.daemon._alarms.engine import Finding
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytic import Context
from phasord.daemon._channel_names import ChannelNames
from phasord.daemon._jobs import job
from phasord.daemon._metrics import Metric, Series
from phasord.daemon._settings.scada import ScadaSettings
from phasord.daemon._site import Grid
from phasord.grid import Measurements
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.meters import Quantity
from phasord.grid._hybrid.conventions import explain_factor
from phasord.grid._hybrid.estimate import FilledEstimate
from phasord.grid._hybrid.scada_points import ScadaPoints, point_name
from phasord.grid._hybrid.scan import Anchor, Basis, Scan
from phasord.grid._hybrid.slow_fit import fit_anchor
from phasord.grid._hybrid.tracker import HybridTracker
from phasord.grid._wording import counted, listed
from phasord.grid.state import Estimate
from phasord.kernels._jit import Ints

BASES = np.array(["pmu", "scada", "assumed", None], object)
"""By the value of `Basis`."""
_OWNER = "scada_fit"
_ALARMED_SCORE = 6.0
"""A point is left out from 4 on, which a sound one among thousands reaches now and then."""
_MOST_LISTED = 50

BAD_SCADA = AlarmKind(
    "bad_data",
    "A SCADA point, with a subject such as `channel:scada/p_mw@7-8-1`, disagrees with the other meters and is "
    "left out; or SCADA contradicts a PMU's channel that no other PMU checks. `value` is its error in sigmas",
    "info",
    hold_off_s=10.0,
    clear_after_s=10.0,
    most_subjects=20,
)
SCADA_CONVENTION = AlarmKind(
    "wiring_error", "A whole class of SCADA points is in the wrong sign or unit, and is left out"
)
SCADA_TOPOLOGY = AlarmKind(
    "topology_error",
    "SCADA shows that a branch carries nothing, although it is taken as closed",
    hold_off_s=3.0,
)
BASIS = Metric("phasord_state_basis_buses", "gauge", "Buses by what their voltage rests on.", ("basis",))
POINTS = Metric(
    "phasord_scada_points", "gauge", "Measured SCADA points that the last fit used, or left out.", ("use",)
)
FIT_AGE = Metric("phasord_slow_fit_age_seconds", "gauge", "Of the fit that the frames are solved from.")
FITS = Metric(
    "phasord_slow_fits_total",
    "counter",
    "Slow fits that converged or failed, and those put off because their scan straddled an event.",
    ("outcome",),
)


@job("fit_scan", is_urgent=True)
def fit_scan(scan: Scan) -> Anchor | None:
    return fit_anchor(scan)


class HybridState:
    def __init__(
        self, context: Context, grid: Grid, live: LiveGrid, names: ChannelNames, **options: Any
    ) -> None:
        """`options` are those of `HybridTracker`."""
        self.tracker = HybridTracker(live, grid.zero_injection, model_error=grid.model_error, **options)
        self._context, self._network, self._names = context, grid.network, names
        self._watches = [
            context.alarms.watch(kind, _OWNER) for kind in (BAD_SCADA, SCADA_CONVENTION, SCADA_TOPOLOGY)
        ]
        self._findings: list[dict[str, Finding]] = []
        self._outcomes = {"converged": 0, "failed": 0}
        self._points = {"used": 0, "left_out": 0}
        self._time_ns = 0

    def fill(self, time_ns: int, measurements: Measurements, estimate: Estimate) -> Estimate:
        self._time_ns = time_ns
        return self.tracker.fill(time_ns, measurements, estimate)

    def follow_up(self) -> None:
        jobs, inbox = self._context.jobs, self._context.scada
        points = inbox.points if inbox else None
        may_start = not jobs.busy(fit_scan) and (inbox is None or inbox.is_drained)
        if scan := self.tracker.next_scan(self._time_ns, points, may_start):
            jobs.submit(fit_scan, scan, partial(self._take, scan, points))

    def check(self) -> None:
        for watch, findings in zip(self._watches, self._findings, strict=False):
            watch.report(self._time_ns, findings)

    def collect(self) -> Iterable[Series]:
        yield from (FITS.one(count, outcome=outcome) for outcome, count in self._outcomes.items())
        yield FITS.one(self.tracker.skipped_scans, outcome="put_off")
        yield from (POINTS.one(count, use=use) for use, count in self._points.items())
        if anchor := self.tracker.anchor:
            yield FIT_AGE.one((self._time_ns - anchor.time_ns) / 1e9)

    def status(self) -> dict[str, Any]:
        anchor = self.tracker.anchor
        messages = [finding.message for findings in self._findings for finding in findings.values()]
        return {
            "fit_age_s": round((self._time_ns - anchor.time_ns) / 1e9, 1) if anchor else None,
            "scada_points": dict(self._points),
            "scada_findings": messages[:_MOST_LISTED],
        }

    def _take(self, scan: Scan, points: ScadaPoints | None, anchor: Anchor | None) -> None:
        self.tracker.offer(scan, anchor)
        self._outcomes["converged" if anchor else "failed"] += 1
        if anchor is None:
            return
        is_read = ~np.isnan(scan.scada.value_pu)
        used = int(np.count_nonzero(~np.isnan(anchor.scores) & ~anchor.carried.left_out))
        self._points = {"used": used, "left_out": int(is_read.sum()) - used}
        if points is None:
            self._findings = [{}, {}, {}]
        elif is_read.any():  # what SCADA has not spoken of is neither raised nor cleared
            bad = self._bad_points(scan, points, anchor) | self._disputed_channels(anchor)
            self._findings = [bad, self._conventions(scan, points, anchor), self._open_branches(anchor)]

    def _bad_points(self, scan: Scan, points: ScadaPoints, anchor: Anchor) -> dict[str, Finding]:
        sizes, findings = np.nan_to_num(np.abs(anchor.scores)), {}
        bad = np.flatnonzero(anchor.carried.left_out & (sizes > _ALARMED_SCORE))
        meters = scan.scada.meters
        for point in bad[np.argsort(-sizes[bad], kind="stable")[:_MOST_LISTED]].tolist():
            kind, bus, to_bus, circuit, name = key = points.keys[point]
            read, expected = scan.scada.value_pu[point], anchor.expected_pu[point]
            unit_pu = points.unit_pu(point)
            message = (
                f"SCADA's {point_name(key)} reads {read / unit_pu:.4g} where the other meters give "
                f"{expected / unit_pu:.4g}"
            )
            is_clear = abs(expected) > _ALARMED_SCORE * abs(read - expected) / sizes[point] / max(
                abs(read / expected), 1
            )
            if is_clear and (
                cause := explain_factor(read / expected, meters.quantity[point], self._network.base_mva, 1.15)
            ):
                message += f": it is {cause}"
            elif meters.quantity[point] == Quantity.Q and meters.branch_position[point] < 0:
                # A bus's shunt is no part of its injection, so one in another state looks just the same.
                message += ", unless a shunt there is in another state than the network file's"
            place = f"{bus}-{to_bus}-{circuit or 1}" if to_bus else bus
            findings[f"channel:scada/{name or f'{kind}@{place}'}"] = Finding(
                message, round(float(sizes[point]), 1)
            )
        return findings

    def _disputed_channels(self, anchor: Anchor) -> dict[str, Finding]:
        labels = map(self._names.point_label, np.flatnonzero(anchor.disputed)[:_MOST_LISTED].tolist())
        return {
            f"channel:{label}": Finding(
                f"SCADA contradicts channel {label}, which no other PMU checks; the buses that rest on it may be wrong",
                severity="warning",
            )
            for label in labels
        }

    def _conventions(self, scan: Scan, points: ScadaPoints, anchor: Anchor) -> dict[str, Finding]:
        sentences = []
        for members, description, factor in anchor.conventions:
            quantity = scan.scada.meters.quantity[members[0]]
            cause = explain_factor(factor, quantity, self._network.base_mva)
            sentences.append(
                f"SCADA's {description} are {cause or f'about {factor:.3g} times the truth, so check their unit'}: "
                f"{counted(len(members), 'point')} left out, such as {point_name(points.keys[members[0]])}"
            )
        return {"system": Finding(listed(sentences, separator=". "))} if sentences else {}

    def _open_branches(self, anchor: Anchor) -> dict[str, Finding]:
        names = [self._network.branch_names[branch] for branch in anchor.carried.open_branches[:_MOST_LISTED]]
        return {
            f"branch:{name}": Finding(
                f"SCADA's meters show branch {name} open, but no breaker has reported that"
            )
            for name in names
        }


def bases(estimate: Estimate) -> Ints:
    """Per bus: values of `Basis`."""
    if isinstance(estimate, FilledEstimate):
        return estimate.basis
    return np.where(np.isnan(estimate.sigma_pu), Basis.NONE, Basis.PMU)


def basis_series(estimate: Estimate) -> Iterable[Series]:
    for name, count in zip(BASES, np.bincount(bases(estimate), minlength=len(BASES)), strict=True):
        yield BASIS.one(count, basis=name or "none")


def describe_fill(scada: ScadaSettings | None, assume_loads: bool, unseen: int) -> tuple[str, ...]:
    """For `phasord check`."""
    buses = counted(unseen, "unobservable bus", "es")
    if scada is None:
        if assume_loads:
            return (f"the network file's loads stand in at the {buses}",)
        return (f"a [scada] table or `assume_loads = true` would fill the {buses}",) * bool(unseen)
    places = " and ".join(scada.feeds.values()) or "a replay only, as [scada] has no `folder` or `stream`"
    rest = "the network file's loads stand in" if assume_loads else "they stay null"
    notes = [f"SCADA from {places} fills the {buses}; where it does not reach, {rest}"]
    if scada.folder and not scada.folder.is_dir():
        notes.append(f"the SCADA folder {scada.folder} does not exist yet")
    return tuple(notes)
