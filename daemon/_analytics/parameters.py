"""The live audit of the network model: the `parameters` topic and `parameter_error` alarms."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from phasord.daemon._alarms.engine import Finding
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytic import Context, Report, Sample, SwitchedOff
from phasord.daemon._jobs import job
from phasord.daemon._metrics import Labels, Metric, Series
from phasord.daemon._signals import SignalTable
from phasord.daemon._table import AnalyticSettings
from phasord.daemon._windowed import Schedule, WindowedAnalytic
from phasord.grid import InputError, PointKind
from phasord.grid._core.calibrated import calibrated_blocks, calibrated_meters
from phasord.grid._core.corrections import Correction
from phasord.grid._core.learnt import Learnt, point_keys
from phasord.grid._core.meters import Meters, usable_points
from phasord.grid._core.rows import PARAMETERS, parameter_values, with_parameters
from phasord.grid._core.windows import BlockMeans
from phasord.grid._hybrid.scan import Scan
from phasord.grid._hybrid.scan_audit import ScanAudit, ScanTask, audit_scan
from phasord.grid.audit import Suspect
from phasord.grid.audit._window_audit import Tolerances, WindowAudit, WindowTask, audit_window
from phasord.grid.state import StateEstimator
from phasord.kernels._jit import Floats

PARAMETER_ERROR = AlarmKind(
    "parameter_error",
    "A branch's r, x, b or tap disagrees with the PMUs or SCADA, and no bad meter explains it. "
    "`value` is the score and `limit` its threshold, in standard deviations.",
    clear_after_s=60.0,
)

SUSPECTS = Metric("phasord_parameter_suspects", "gauge", "Parameters found wrong by the latest audit.")
SCORE = Metric(
    "phasord_parameter_score", "gauge", "A suspect's error in standard deviations.", ("branch", "parameter")
)
CORRECTION = Metric(
    "phasord_parameter_correction_pu",
    "gauge",
    "A suspect's estimate less its model.",
    ("branch", "parameter"),
)
UNTESTABLE = Metric(
    "phasord_parameters_untestable", "gauge", "Parameters that the latest audit could not test."
)
MISFIT = Metric(
    "phasord_parameter_misfit_ratio", "gauge", "The latest audit's objective over its degrees of freedom."
)

# A group of parameters often comes apart as the load moves, so it waits for most of a window.
_GROUP_WINDOW_SHARE = 0.8
_QUANTITIES = tuple(f"suspect_{name}_{what}" for name in PARAMETERS for what in ("pu", "score"))


class ParametersSettings(AnalyticSettings):
    window_s: float = Field(900.0, ge=10, le=7 * 86_400, description="How much data each audit uses")
    interval_s: float = Field(60.0, ge=1, description="Time between audits; the first few come sooner")
    threshold: float | None = Field(
        None, ge=3, description="The least score that counts; by default 4.5 to 6, by the number of tests"
    )
    r_tolerance_percent: float = Field(
        50.0, ge=0, description="A smaller error of resistance raises no alarm; a hot conductor makes 40"
    )
    x_tolerance_percent: float = Field(5.0, ge=0, description="A smaller error of reactance raises no alarm")
    b_tolerance_percent: float = Field(15.0, ge=0, description="A smaller error of charging raises no alarm")
    tap_tolerance_percent: float = Field(0.9, ge=0, description="A smaller error of ratio raises no alarm")
    apply_corrections: bool = Field(
        False, description="Give identified corrections to the live estimator. No file is changed"
    )


@job("audit_parameters")
def audit_parameters(task: WindowTask) -> WindowAudit:
    return audit_window(task)


@job("audit_scada")
def audit_scada(task: ScanTask) -> ScanAudit | None:
    return audit_scan(task)


class ParametersAnalytic(WindowedAnalytic):
    topic = "parameters"
    settings_table = ParametersSettings
    reads = ("grid", "scada")
    after = ("state",)
    proposes = fits_before_adding = True
    message_fields: ClassVar[Mapping[str, str]] = {
        "suspects": "Worst first, those fit for an alarm before the rest. Each has `branch`; `parameter` (`r`, "
        "`x`, `b` or `tap`); `score`, in standard deviations; `model_pu`; the interval `estimate_pu`, null "
        "throughout for an open branch; `status` "
        "(`identified`, `grouped`, `ambiguous`, `small`, `open` or `unexplained`); `alternatives`, which "
        "would explain the data as well; and `basis`, which is `pmu` or `scada`",
        "bad_meters": "Channels beyond their class, and buses with a hidden load or shunt: "
        "`meter`, `score`, `fault` and `alternatives`",
        "shifts_deg": "By transformer: its true phase shift, where the live network omits a multiple of 30 degrees",
        "threshold": "The least score that counts; null if the window held no usable data",
        "window_s": "How much time the audited data spans",
        "used_percent": "The share of the window left after removing faults, switchings and gaps",
        "tested": "How many parameters were tested",
        "untestable": "How many the channels could not test; their absence from `suspects` says nothing",
        "misfit": "The objective over its degrees of freedom after the corrections; about 1 or less is sound",
        "model_error": "The ordinary error of every `r`, `x`, `b` and `tap` that the audit allowed for: one "
        "sigma, in per cent",
        "complete": "False if more was wrong than one audit follows up",
    }

    def __init__(self, context: Context, settings: ParametersSettings) -> None:
        grid, live = context.site.grid, context.live
        if grid is None or live is None:
            raise SwitchedOff("needs a [grid] table with a network and a channel map")
        points = grid.channels.points
        chosen = np.flatnonzero(usable_points(grid.network, points))
        if not 0 < np.sum(points.kind == PointKind.VOLTAGE) < len(points):
            raise SwitchedOff("needs both voltage and current channels")
        self._context = context
        self._settings = settings
        self._live = live
        meters = Meters.of_points(grid.network, points)
        self._meters = meters.select(chosen).with_zero_injections(grid.zero_injection)
        self._model_error = grid.model_error
        leads = (grid.channels.channels[row] for row in points.channel_rows[chosen, 0].tolist())
        self._names = tuple(f"{channel.pmu}/{channel.channel}" for channel in leads)
        self._window = BlockMeans(points, chosen, settings.window_s)
        self.schedule = Schedule(settings.interval_s)
        self._watch = context.alarms.watch(PARAMETER_ERROR, self.topic)
        self._latest: WindowAudit | None = None
        self._scan: Scan | None = None
        """The one that the state rests on."""
        self._of_scada: ScanAudit | None = None
        subjects = [f"branch:{name}" for name in grid.network.branch_names]
        self._table = SignalTable(self.topic, self.topic, subjects, _QUANTITIES)

    def report(self) -> Report:
        metered = len(np.unique(self._meters.branch_position[self._meters.branch_position >= 0]))
        grid = self._context.site.grid
        assert grid
        coverage = StateEstimator(grid.network, grid.channels, zero_injection=grid.zero_injection).coverage()
        has_scada = self._context.site.settings.scada is not None
        if coverage.critical[coverage.used].all() and not has_scada:
            reason = "no channel can be checked against another; map the far end of a metered branch"
            return Report(reason, details={"metered_branches": metered}, can_compute=False)
        applied = "applied to the live estimator" if self._settings.apply_corrections else "proposals only"
        return Report(
            f"{len(self._live.file.branches):,} branches, {metered:,} with a current channel, "
            f"over windows of {self._settings.window_s:g} s"
            + "; and all that SCADA meters, on its latest scan"
            * has_scada,
            (f"Corrections are {applied}.",),
            {"metered_branches": metered},
        )

    def warm_up(self) -> None:
        self._window.warm_up()

    def add(self, sample: Sample) -> None:
        assert sample.measurements
        self._window.add(sample.time_ns, sample.measurements)
        if sample.state and (whole := sample.state.whole):
            self._scan = whole.scan

    def hand_over(self) -> Learnt:
        return self._window.hand_over(point_keys(self._live.file, self._live.channels))

    def take_back(self, learnt: Learnt) -> None:
        super().take_back(learnt)
        self._window.take_back(point_keys(self._live.file, self._live.channels), learnt)

    def collect(self) -> Iterable[Series]:
        if (audit := self._latest) is None:
            return
        suspects = audit.suspects
        labels = Labels(branch=[s.branch for s in suspects], parameter=[s.parameter for s in suspects])
        yield SUSPECTS.one(sum(suspect.status in ("identified", "grouped") for suspect in suspects))
        yield SCORE.many(labels, [suspect.score for suspect in suspects])
        yield CORRECTION.many(labels, [suspect.estimate_pu.value - suspect.model_pu for suspect in suspects])
        yield UNTESTABLE.one(audit.untestable)
        yield MISFIT.one(audit.misfit)

    def fit(self, parts: list[int], is_last: bool) -> None:
        time_ns, settings, network = self.time_ns, self._settings, self._live.network_without(self.topic)
        blocks = calibrated_blocks(self._window.blocks(time_ns), self._meters, self._live.gains)
        tolerances = Tolerances(
            *(getattr(settings, f"{name}_tolerance_percent") / 100 for name in PARAMETERS)
        )
        task = WindowTask(
            network,
            calibrated_meters(self._meters, self._live.gains),
            self._names,
            blocks,
            self._live.changed_ns,
            tolerances,
            settings.threshold,
            self._model_error,
            self._standing(),
        )
        self._audit_scan(tolerances)
        span_s = (time_ns - blocks[0].start_ns) / 1e9 if blocks else 0.0
        is_full = is_last or span_s >= _GROUP_WINDOW_SHARE * settings.window_s
        done = partial(self._publish, time_ns, span_s, len(blocks), is_full)
        self._context.jobs.submit(audit_parameters, task, done)

    def _audit_scan(self, tolerances: Tolerances) -> None:
        """Its findings join the next audit of the PMUs that ends."""
        scan, inbox = self._scan, self._context.scada
        if scan is None or inbox is None or not inbox.points or np.isnan(scan.scada.value_pu).all():
            return
        # The branches stand as they did for the scan, but without this analytic's own corrections.
        own = parameter_values(self._live.network) - parameter_values(self._live.network_without(self.topic))
        scan = replace(scan, network=with_parameters(scan.network, parameter_values(scan.network) - own))
        task = ScanTask(scan, inbox.points.keys[:], tolerances, self._settings.threshold, self._model_error)
        self._context.jobs.submit(audit_scada, task, partial(setattr, self, "_of_scada"))

    def _publish(self, time_ns: int, span_s: float, blocks: int, is_full: bool, audit: WindowAudit) -> None:
        of_pmus = {suspect.branch for suspect in audit.suspects}
        audit = self._of_scada.added_to(audit) if self._of_scada else audit
        self._latest = audit
        self._context.signals.publish(self._table, time_ns, self._columns(audit.suspects))
        fields: dict[str, Any] = {
            "suspects": [
                suspect.as_message() | {"basis": "pmu" if suspect.branch in of_pmus else "scada"}
                for suspect in audit.suspects
            ],
            "bad_meters": audit.bad_meters,
            "shifts_deg": audit.shifts_deg,
            "threshold": audit.threshold,
            "window_s": round(span_s, 3),
            "used_percent": round(100 * audit.blocks_used / max(blocks, 1), 1),
            "tested": int(
                np.sum(np.isfinite(audit.sigma_pu) | (self._of_scada.is_tested if self._of_scada else False))
            ),
            "untestable": audit.untestable,
            "misfit": audit.misfit,
            "model_error": audit.model_error and audit.model_error._asdict(),
            "complete": audit.complete,
        }
        self._context.publisher.publish(self.topic, time_ns, fields)
        self._raise_alarms(time_ns, audit, is_full, of_pmus)
        doubted = set(self._alarmed().values())
        self._live.doubt(self.topic, doubted)
        if self._settings.apply_corrections:
            self._apply(audit.suspects, doubted)

    def _raise_alarms(
        self, time_ns: int, audit: WindowAudit, is_full: bool, of_pmus: Collection[str]
    ) -> None:
        findings: dict[str, Finding] = {}
        for suspect in audit.suspects:
            own = all(other.endswith(f" of {suspect.branch}") for other in suspect.alternatives)
            if suspect.status == "identified" or (suspect.status == "grouped" and (own or is_full)):
                subject = f"branch:{suspect.branch}"
                finding = Finding(
                    _worded(suspect, "the PMUs" if suspect.branch in of_pmus else "SCADA's meters"),
                    suspect.score,
                    audit.threshold,
                    causes=[("topology_error", subject)],
                    details=suspect.as_message(),
                )
                findings.setdefault(subject, finding)
        doubted = {f"branch:{suspect.branch}" for suspect in audit.suspects if suspect.status != "small"}
        blind = {subject for subject, branch in self._alarmed().items() if self._cannot_clear(branch, audit)}
        self._watch.report(time_ns, findings, (doubted | blind) - findings.keys())

    def _alarmed(self) -> dict[str, int]:
        """The branch of each pending or standing alarm."""
        branches = {}
        for subject in self._watch.subjects():
            with suppress(InputError):  # it stood under another network file
                branches[subject] = self._live.file.find_named_branch(subject.removeprefix("branch:"))
        return branches

    def _standing(self) -> tuple[int, ...]:
        """What the latest audit blamed on the branches that have an alarm."""
        alarmed, count = set(self._alarmed().values()), len(self._live.file.branches)
        return tuple(
            PARAMETERS.index(suspect.parameter) * count + suspect.branch_position
            for suspect in (self._latest.suspects if self._latest else ())
            if suspect.branch_position in alarmed
        )

    def _cannot_clear(self, branch: int, audit: WindowAudit) -> bool:
        """An open or idle branch looks sound whatever its reactance is."""
        if self._of_scada and self._of_scada.is_tested[PARAMETERS.index("x"), branch]:
            return False
        reactance = abs(self._live.file.branches.reactance_pu[branch])
        return not audit.sigma_pu[PARAMETERS.index("x"), branch] * audit.threshold < 0.25 * reactance

    def _apply(self, suspects: list[Suspect], doubted: Collection[int]) -> None:
        """A new network costs the estimator a factorisation, so a correction stays while it is plausible."""
        live = self._live
        applied = {(one.name, one.parameter): one for one in live.corrections(self.topic)}
        is_followed = (parameter_values(live.network_without(self.topic)) != parameter_values(live.file)).any(
            0
        )
        for suspect in suspects:
            key = suspect.branch, suspect.parameter
            is_current = key in applied and suspect.estimate_pu.covers(applied[key].value.real)
            if suspect.status == "identified" and not (is_current or is_followed[suspect.branch_position]):
                applied[key] = Correction(*key, suspect.estimate_pu.value)
        standing = (one for one in applied.values() if live.file.find_named_branch(one.name) in doubted)
        live.propose(self.topic, standing)

    def _columns(self, suspects: list[Suspect]) -> Floats:
        columns = np.full((len(PARAMETERS), 2, len(self._table.subjects)), np.nan)
        for suspect in suspects:
            found = suspect.estimate_pu.value, suspect.score
            columns[PARAMETERS.index(suspect.parameter), :, suspect.branch_position] = found
        return columns.reshape(len(_QUANTITIES), -1)


def _worded(suspect: Suspect, meters: str) -> str:
    estimate = suspect.estimate_pu
    rivals = f"; or else the error is in {' or '.join(suspect.alternatives)}" if suspect.alternatives else ""
    return (
        f"The model's {suspect.parameter} of branch {suspect.branch} is {suspect.model_pu:.4g} pu, but {meters} "
        f"give {estimate.value:.4g} ({estimate.low:.4g} to {estimate.high:.4g}){rivals}"
    )
