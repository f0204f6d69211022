"""Frames go into the record, and the record goes to the worker. The result goes to the live grid."""

import logging
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import orjson
from pydantic import Field

from phasord.daemon._alarms.alarm import Finding, Selector
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytic import Context, Report, Sample, SwitchedOff
from phasord.daemon._analytics.calibration import output
from phasord.daemon._analytics.calibration.output import ChannelRows
from phasord.daemon._channel_names import ChannelNames
from phasord.daemon._jobs import job
from phasord.daemon._messages import to_json
from phasord.daemon._metrics import MAX_SERIES, Labels, Metric, Series
from phasord.daemon._signals import SignalTable
from phasord.daemon._table import AnalyticSettings
from phasord.daemon._windowed import Schedule, WindowedAnalytic
from phasord.grid._calibration.calibrate import Calibration, CalibrationTask, calibrate
from phasord.grid._calibration.laws import LawKind, Laws
from phasord.grid._calibration.record import Record
from phasord.grid._calibration.visits import REASONS
from phasord.grid._core.learnt import Deferred, Learnt, fingerprints, point_keys
from phasord.grid._core.rows import parameter_values
from phasord.grid._core.uncertainty import Gains
from phasord.kernels._jit import Floats

_log = logging.getLogger(__name__)
_BYTES_PER_PHASOR = 70_000
_FIRST_FIT_NS = 420 * 10**9
"""A younger record could give only the priors."""

INSTRUMENT = AlarmKind(
    "instrument",
    "A voltage or current transformer needs a visit: it is outside its class, is drifting, or has changed "
    "within the last week. `value` is the error, or the change, of its ratio in per cent.",
    clear_after_s=0.0,
    most_subjects=50,
)

CHANNELS = Metric(
    "phasord_calibration_channels", "gauge", "Mapped phasors, by their status in the latest fit.", ("status",)
)
MISFIT = Metric("phasord_calibration_misfit_ratio", "gauge", "The latest fit's mean squared residual.")
SPAN = Metric("phasord_calibration_window_seconds", "gauge", "The time that the latest fit's record spans.")
APPLIED = Metric("phasord_calibration_applied", "gauge", "1 while the live estimate uses the calibration.")
VISITS = Metric("phasord_instrument_visits", "gauge", "Instruments that need a visit.", ("reason",))
RATIO_ERROR = Metric(
    "phasord_instrument_error_ratio",
    "gauge",
    "How much too high a channel reads, beyond what the map corrects.",
    ("channel",),
)
ANGLE_ERROR = Metric(
    "phasord_instrument_error_radians", "gauge", "How far a channel's angle leads, likewise.", ("channel",)
)
VISIT = Metric(
    "phasord_instrument_visit", "gauge", "1 for each instrument that needs a visit.", ("channel", "reason")
)


class CalibrationSettings(AnalyticSettings):
    window_days: float = Field(30.0, gt=0, le=366, description="How far back the record reaches")
    interval_s: float = Field(1800.0, ge=60, description="Time between fits; the first few come sooner")
    apply: bool = Field(
        False,
        description="Have the live estimate use the gains and the branches' values, while the status is `ok`. "
        "No file is changed",
    )
    max_phasors: int = Field(
        12_000,
        ge=1,
        description="With more in the channel map it is off, since a fit takes about 70 kB for each",
    )


class _Fitted(NamedTuple):
    """Ready to publish: thousands of entries would take many frame periods to build and serialise."""

    result: Calibration
    channels: bytes
    branches: bytes
    columns: Floats
    subjects: list[str]


@job("calibrate")
def calibrate_and_word(argument: tuple[CalibrationTask, ChannelRows]) -> _Fitted:
    task, mapped = argument
    result, network = calibrate(task), task.network
    columns = output.channel_columns(result, mapped)
    branches = output.branch_entries(result, network.branch_names, network.branches.is_transformer.tolist())
    channels = output.channel_entries(result, mapped, columns)
    subjects = [f"channel:{mapped.label(row)}" for row in mapped.rows.row.tolist()]
    return _Fitted(result, to_json(channels), to_json(branches), columns, subjects)


class CalibrationAnalytic(WindowedAnalytic):
    topic = "calibration"
    settings_table = CalibrationSettings
    message_fields = output.MESSAGE_FIELDS
    reads = ("grid",)
    proposes = fits_before_adding = outlasts_a_step_back = True

    def __init__(self, context: Context, settings: CalibrationSettings) -> None:
        if (grid := context.site.grid) is None or (live := context.live) is None:
            raise SwitchedOff("it needs a [grid] table, with a network and a channel map")
        if (count := len(grid.channels.points)) > settings.max_phasors:
            raise SwitchedOff(
                f"a fit of the map's {count:,} phasors would take about {count * _BYTES_PER_PHASOR / 1e9:.1f} GB; "
                "if there is room for that, raise `max_phasors` under [calibration]"
            )
        self._laws = Laws(grid.network, grid.channels.points, grid.zero_injection)
        if not len(self._laws.branches):
            raise SwitchedOff("no branch has a voltage mapped at both ends, and a current")
        self._context, self._settings, self._grid, self._live = context, settings, grid, live
        self._record = Record(live, settings.window_days * 86_400)
        self._names, self._mapped = ChannelNames(grid.channels), ChannelRows.of(grid.channels)
        self._watch = context.alarms.watch(INSTRUMENT, self.topic)
        self.schedule = Schedule(settings.interval_s)
        self._first_fit_ns: int | None = None
        self._latest: Calibration | None = None
        self._summary: dict[str, Any] = {}
        self._labels = Labels(channel=[])
        self._shared: Learnt = {}
        readings = point_keys(grid.network, grid.channels), grid.channels.points.accuracy_class
        self._files_key = fingerprints(
            [[each.tobytes() for each in (*readings, parameter_values(grid.network))]]
        )
        self._tables: tuple[SignalTable, SignalTable] | None = None

    def report(self) -> Report:
        laws, points = self._laws, len(self._grid.channels.points)
        tied, balanced = len(np.unique(laws.point)), len(laws.of_kind(LawKind.BUS))
        notes = [f"The result is {'used by' if self._settings.apply else 'not used by'} the live estimate."]
        if not laws.has_injection.any():
            notes.append("Mapping the currents of loads and generators would sharpen the currents' gains.")
        return Report(
            f"{tied:,} of {points:,} phasors and {len(laws.branches):,} branches, with the currents "
            f"balanced at {balanced:,} buses",
            tuple(notes),
            {"phasors": tied, "branches": len(laws.branches), "balanced_buses": balanced},
        )

    def warm_up(self) -> None:
        self._record.warm_up()

    def add(self, sample: Sample) -> None:
        assert sample.measurements
        self._names.follow(sample.frames)
        self._record.add(sample.time_ns, sample.measurements)
        if self._first_fit_ns is None:
            self._first_fit_ns = sample.time_ns + (0 if self._record.span_ns else _FIRST_FIT_NS)

    def may_fit(self) -> bool:
        is_old_enough = self._first_fit_ns is not None and self.time_ns >= self._first_fit_ns
        return is_old_enough and not self._context.jobs.busy(calibrate_and_word)

    def fit(self, parts: list[int], is_last: bool) -> None:
        live, grid, blocks = self._live, self._grid, self._record.blocks()
        network = live.network_without(self.topic)
        task = CalibrationTask(
            network, live.switched, grid.channels.points, grid.zero_injection, blocks, grid.model_error
        )
        mapped = self._mapped._replace(idcodes=self._names.pmus())
        done = partial(
            self._publish, self.time_ns, self._record.span_ns / 1e9, parameter_values(network), mapped
        )
        self._context.jobs.submit(calibrate_and_word, (task, mapped), done)

    def hand_over(self) -> Learnt:
        """The record; and the result in use, which serves until the next fit if the files are as they were."""
        record, shared = self._record.hand_over(), self._shared
        return Deferred(lambda: {**record, **shared}) if record else shared

    def take_back(self, learnt: Learnt) -> None:
        super().take_back(learnt)
        self._record.take_back(learnt)
        if np.array_equal(learnt.get("files_key", ()), self._files_key):
            self._share(
                Gains._make(learnt[f"gains_{name}"] for name in Gains._fields), learnt["branch_changes"]
            )

    def status(self) -> Mapping[str, Any]:
        return self._summary

    def collect(self) -> Iterable[Series]:
        if (result := self._latest) is None:
            return
        gains, visits = result.channel_gains, self._summary["visits"]
        fitted, left_out = int(gains.is_fitted.sum()), int(result.is_left_out[self._mapped.rows.point].sum())
        counts = fitted, left_out, len(gains.is_fitted) - fitted - left_out
        yield CHANNELS.many(Labels(status=["fitted", "left_out", "prior"]), counts)
        yield MISFIT.one(np.nan if result.misfit is None else result.misfit)
        yield SPAN.one(self._summary["window_s"])
        yield APPLIED.one(self._summary["applied"])
        reasons = [visit["reason"] for visit in visits]
        yield VISITS.many(Labels(reason=REASONS), list(map(reasons.count, REASONS)))
        channels = [f"{visit['pmu']}/{visit['channel']}" for visit in visits]
        yield VISIT.many(Labels(channel=channels, reason=reasons), np.ones(len(visits)))
        yield RATIO_ERROR.many(
            self._labels, np.where(gains.is_fitted, np.expm1(-gains.log_gain.real), np.nan)
        )
        yield ANGLE_ERROR.many(self._labels, np.where(gains.is_fitted, -gains.log_gain.imag, np.nan))

    def _publish(
        self, time_ns: int, span_s: float, modelled: Floats, mapped: ChannelRows, fitted: _Fitted
    ) -> None:
        self._latest = result = fitted.result
        publisher = self._context.publisher
        visits = [
            output.visit_entry(
                visit,
                self._grid.channels.channels[visit.row],
                mapped,
                publisher.format_time(visit.since_ns) if visit.since_ns else None,
            )
            for visit in result.visits
        ]
        common = result.common_sigma and {
            "sigma_percent": 100 * result.common_sigma[0],
            "sigma_deg": float(np.degrees(result.common_sigma[1])),
        }
        self._summary = {
            "status": result.verdict,
            "reason": result.reason,
            "misfit": result.misfit,
            "window_s": round(span_s, 3),
            "applied": self._settings.apply and result.verdict == "ok",
            "common": common,
            "visits": visits,
        }
        lists = {"channels": orjson.Fragment(fitted.channels), "branches": orjson.Fragment(fitted.branches)}
        publisher.publish(self.topic, time_ns, {**self._summary, **lists})
        self._publish_signals(time_ns, fitted)
        self._take_up(result, modelled)
        if result.verdict == "ok":
            self._raise_alarms(time_ns, fitted, visits)

    def _take_up(self, result: Calibration, modelled: Floats) -> None:
        """Give a sound result to the live grid, or take the last one back."""
        if result.verdict == "ok":
            changes, branches = np.zeros_like(modelled), result.branches
            changes[:, branches.position] = branches.value - modelled[:, branches.position]
            self._share(result.gains, changes)
            return
        self._shared = {}
        self._live.calibrate(self.topic, None)
        if self._settings.apply and result.verdict == "misfit":
            _log.warning("the calibration is not used: %s (misfit %.1f)", result.reason, result.misfit)

    def _share(self, gains: Gains, branch_changes: Floats) -> None:
        self._live.calibrate(self.topic, gains, branch_changes if self._settings.apply else None)
        columns = {f"gains_{name}": column for name, column in gains._asdict().items()}
        self._shared = {"files_key": self._files_key, "branch_changes": branch_changes, **columns}

    def _publish_signals(self, time_ns: int, fitted: _Fitted) -> None:
        subjects = fitted.subjects
        if not self._tables or self._tables[0].subjects != subjects:
            branches = [f"branch:{self._live.file.branch_names[k]}" for k in self._laws.branches.tolist()]
            self._labels = Labels(channel=[name.removeprefix("channel:") for name in subjects[:MAX_SERIES]])
            self._tables = (
                SignalTable(self.topic, "calibration", subjects, output.CHANNEL_QUANTITIES),
                SignalTable(self.topic, "calibrated_branches", branches, output.BRANCH_QUANTITIES),
            )
        branch_columns = output.branch_columns(fitted.result)[: len(output.BRANCH_QUANTITIES)]
        for table, columns in zip(self._tables, (fitted.columns, branch_columns), strict=True):
            self._context.signals.publish(table, time_ns, columns)

    def _raise_alarms(self, time_ns: int, fitted: _Fitted, entries: list[dict[str, Any]]) -> None:
        """An instrument that can no longer be judged keeps its alarm."""
        findings = {}
        for entry in sorted(entries, key=lambda entry: -abs(entry["error_percent"])):
            subject = f"channel:{entry['pmu']}/{entry['channel']}"
            details = {name: value for name, value in entry.items() if name != "message"}
            causes: list[Selector] = [("bad_data", subject), ("wiring_error", subject)]
            findings[subject] = Finding(
                entry["message"], entry["error_percent"], causes=causes, details=details
            )
        unknown = set(compress(fitted.subjects, (~fitted.result.channel_gains.is_fitted).tolist()))
        self._watch.report(time_ns, findings, unknown)
