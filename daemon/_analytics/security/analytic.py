"""The `security` topic: voltage stability, ranked outages and critical PMUs, studied in a worker."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from phasord.daemon._analytic import Context, GridState, Report, Sample, SwitchedOff
from phasord.daemon._analytics.security.alarms import SecurityAlarms
from phasord.daemon._analytics.security.output import (
    MESSAGE_FIELDS,
    Ranked,
    describe_metering,
    message,
    series,
)
from phasord.daemon._analytics.security.timing import RecentStates
from phasord.daemon._jobs import job
from phasord.daemon._metrics import Series
from phasord.daemon._signals import SignalTable
from phasord.daemon._table import AnalyticSettings, RelativePath
from phasord.daemon._windowed import Schedule, WindowedAnalytic
from phasord.grid import Network, solve_power_flow
from phasord.grid._core.uncertainty import Interval
from phasord.grid._hybrid.scan import Basis, ScadaReadings, Scan
from phasord.grid.placement import InstalledPmus
from phasord.grid.placement._installed import unobservable_to_estimator
from phasord.grid.security import Stability, read_outages
from phasord.grid.security._live import (
    Findings,
    Metering,
    Request,
    Weaknesses,
    planned_margin_percent,
    run_study,
)
from phasord.grid.security._sweep import Sweep, SweepRules

_BUSES_PER_SECOND = 1500
"""Studies of a large grid are spaced further apart, which leaves most of the worker to others."""
_LONGEST_WAIT_FOR_CALM_S = 3.0
_LEAST_RANKING_GAP_S = 5.0
_MOVED_PU = 0.005
_MARGINS = SignalTable(
    "security",
    "security",
    ["system"],
    (
        "load_margin_percent",
        "load_margin_mw",
        "reactive_margin_mvar",
        "l_index",
        "voltage_ratio",
        "eigenvalue",
    ),
)


class SecuritySettings(AnalyticSettings):
    interval_s: float = Field(
        10.0,
        ge=1,
        description="Between studies of a quiet grid; they come sooner when it moves or nears collapse",
    )
    ranking_interval_s: float = Field(
        60.0,
        ge=1,
        description="Between rankings of the outages; one also starts after switching or a large move",
    )
    outages: RelativePath | None = Field(
        None, description="A table of outages to rank beside the single ones, such as circuits on one tower"
    )
    most_outages: int | None = Field(
        None,
        ge=1,
        description="How many to study, the likeliest to hurt first; by default all up to about 1,400 buses, "
        "falling to 400 in the largest grids",
    )
    listed: int = Field(10, ge=1, le=200, description="How many outages of each status a message lists")
    reactive_limits: bool = Field(
        True, description="Keep generators within their reactive limits, for margins and violations"
    )
    assume_loads: bool = Field(
        True,
        description="Where neither PMUs nor SCADA fix a bus, let the file's loads stand in for the studies",
    )
    excuse_planned: bool = Field(
        True, description="Do not alarm on weaknesses that the network file's own case has too"
    )


@job("study_security")
def study_security(request: Request) -> Findings:
    return run_study(request)


class SecurityAnalytic(WindowedAnalytic):
    topic = "security"
    settings_table = SecuritySettings
    message_fields: ClassVar[Mapping[str, str]] = MESSAGE_FIELDS
    reads = ("grid", "state", "scada")
    needs: ClassVar = {"state": "it studies the state estimate, so enable [state]"}

    def __init__(self, context: Context, settings: SecuritySettings) -> None:
        if (grid := context.site.grid) is None:
            raise SwitchedOff("it needs a [grid] table, with a network file and a channel map")
        self._context, self._grid, self._settings = context, grid, settings
        self._rules = SweepRules(
            tuple(read_outages(settings.outages, grid.network)) if settings.outages else (),
            settings.most_outages,
            settings.listed,
            settings.reactive_limits,
            grid.network if settings.excuse_planned else None,
        )
        self._alarms = SecurityAlarms(context.alarms)
        self._recent = RecentStates(len(grid.network.buses), len(grid.channels.points))
        self._least_gap_s = max(1.0, len(grid.network.buses) / _BUSES_PER_SECOND)
        self._latest: GridState | None = None
        self._phasor_pu = np.zeros(0, np.complex128)
        self._margin: Interval | None = None
        self._swept_pu = np.zeros(0)
        """The magnitudes of the estimate from which the newest ranking began."""
        self.schedule = Schedule(max(settings.interval_s, self._least_gap_s), "steady")
        self._may_study = False
        self._studied_ns: int | None = None
        self._request: Request | None = None
        """Of the last study that ended."""
        self._stability: Stability | None = None
        self._limit_percent = math.nan
        self._working = self._recent.working()
        self._weaknesses = Weaknesses({}, {})
        self._sweep: Ranked | None = None
        """The newest, which may be under way."""
        self._ranked: Ranked | None = None
        """The one that is published."""

    def report(self) -> Report:
        grid = self._grid
        planned = planned_margin_percent(self._rules)
        limit = self._alarms.margin_limit_percent(planned)
        summary = f"voltage stability and outages; an alarm when the load margin is under {limit:g} %"
        if not math.isnan(planned):
            summary += f" (the network file's case has {planned:.1f} %)"
        installed = InstalledPmus(grid.network, grid.channels.points, grid.zero_injection)
        max_sigma_pu = getattr(self._context.site.analytics.get("state"), "max_sigma_pu", None)
        unseen = unobservable_to_estimator(grid.network, grid.channels, grid.zero_injection, max_sigma_pu)
        advice = installed.advise(unseen)
        stand_ins = ["SCADA"] * bool(self._context.site.settings.scada)
        stand_ins += ["assumed loads"] * self._settings.assume_loads
        stand_in = ", or else on ".join(stand_ins)
        notes, details = describe_metering(grid.channels, installed.critical_pmus(), advice, stand_in)
        details = {"planned_margin_percent": planned, "margin_limit_percent": limit, **details}
        if unseen.all():
            return Report("no bus can be observed", notes, details, can_compute=False)
        if advice.unobservable and not stand_in:
            summary = "only the indices of voltage stability, at the buses that can be observed"
        return Report(summary, notes, details)

    def warm_up(self) -> None:
        """A tolerance that cannot be met forces a step. Workers load what is compiled here."""
        solve_power_flow(self._grid.network, tolerance_pu=-1.0)

    def add(self, sample: Sample) -> None:
        state, self._may_study = sample.state, False
        if state is None or sample.measurements is None:
            return
        self._latest = state = self._filled_in(state)
        self._phasor_pu = sample.measurements.phasor_pu
        if self._recent.take(sample.time_ns, state, sample.measurements):
            is_explained = state.whole is None or state.whole.is_explained
            self._may_study = is_explained and not self._context.jobs.busy(study_security)
        if self._may_study and self._should_hurry(state):
            self.schedule.hurry(sample.time_ns)

    def may_fit(self) -> bool:
        has_waited = self.schedule.overdue_s(self.time_ns) >= _LONGEST_WAIT_FOR_CALM_S
        return self._may_study and (has_waited or self._recent.is_calm())

    def fit(self, parts: list[int], is_last: bool) -> None:
        if self._latest is not None and not (is_last and self._studied_ns):
            self._study(self._latest)

    def collect(self) -> Iterable[Series]:
        if self._stability is None or self._studied_ns is None:
            return ()
        is_stale = self._age_s(self._studied_ns) > 10 * max(self._settings.interval_s, self._least_gap_s)
        return () if is_stale else series(self._stability, self._margin, self._ranked, self._weaknesses)

    def _filled_in(self, state: GridState) -> GridState:
        """With the fill's voltages at every bus if the PMUs leave a gap, and otherwise with no fill."""
        if (whole := state.whole) is None:
            return state
        if (
            not Basis.PMU
            < whole.least_sure
            <= (Basis.ASSUMED if self._settings.assume_loads else Basis.SCADA)
        ):
            return state._replace(whole=None)
        voltage_pu = np.where(np.isnan(whole.voltage_pu), state.voltage_pu, whole.voltage_pu)
        return state._replace(voltage_pu=voltage_pu, sigma_pu=whole.sigma_pu)

    def _age_s(self, time_ns: int) -> float:
        """Rounded, because stamps at 60 frames/s are not whole nanoseconds apart."""
        return round((self.time_ns - time_ns) / 1e9, 3)

    def _should_hurry(self, state: GridState) -> bool:
        may_repeat = self._studied_ns is not None and self._age_s(self._studied_ns) >= self._least_gap_s
        return may_repeat and any(self._reasons_to_hurry(state))

    def _reasons_to_hurry(self, state: GridState) -> Iterator[bool]:
        if self._request is not None:
            yield self._alarms.is_in_doubt()
            yield self._sweep is not None and bool(self._sweep.sweep.pending)
            yield self._recent.differs(np.abs(self._request.voltage_pu), _MOVED_PU)
            yield self._metering_changed(state)

    def _metering_changed(self, state: GridState) -> bool:
        return (
            self._request is None
            or _has_switched(self._request.network, state.network)
            or not np.array_equal(self._recent.working(), self._working)
        )

    def _study(self, state: GridState) -> None:
        grid, voltage_pu = self._grid, state.voltage_pu.copy()
        self._studied_ns = self.time_ns
        metering = Metering(grid.channels.points, grid.zero_injection, self._recent.working())
        network, whole, scan = state.network, state.whole, None
        if whole:
            network = whole.anchor.changes.applied_to(network)
        elif self._settings.assume_loads and np.isnan(voltage_pu).any():
            phasor_pu = np.where(state.rejected, np.nan, self._phasor_pu)
            meters = grid.zero_injection, grid.channels.points, phasor_pu, ScadaReadings.none()
            scan = Scan(self.time_ns, network, *meters, grid.model_error)
        ranked = self._next_sweep(Sweep(network, voltage_pu))
        if ranked and ranked is not self._sweep:
            self._swept_pu = np.abs(voltage_pu)
        request = Request(
            network,
            voltage_pu,
            self._rules,
            ranked.sweep if ranked else None,
            metering if self._metering_changed(state) else None,
            needs_planned_margin=self._request is None,
            draws=whole.anchor.draws if whole else None,
            scan=scan,
        )
        sigma_pu = float(np.fmax.reduce(state.sigma_pu))
        basis = whole.least_sure if whole else Basis.PMU
        done = partial(self._take, request, self.time_ns, sigma_pu, basis, ranked.time_ns if ranked else 0)
        self._context.jobs.submit(study_security, request, done)

    def _next_sweep(self, fresh: Sweep) -> Ranked | None:
        last = self._sweep
        if last is None or _has_switched(last.sweep.network, fresh.network):
            return Ranked(self.time_ns, fresh)
        if last.sweep.pending:
            return last
        is_old = self._age_s(last.time_ns) >= self._settings.ranking_interval_s
        has_moved = self._recent.differs(self._swept_pu, 2 * _MOVED_PU)
        may_repeat = self._age_s(last.time_ns) >= _LEAST_RANKING_GAP_S or self._alarms.awaits_ranking()
        return Ranked(self.time_ns, fresh) if is_old or (has_moved and may_repeat) else None

    def _take(
        self,
        request: Request,
        estimate_ns: int,
        sigma_pu: float,
        basis: Basis,
        sweep_ns: int,
        found: Findings,
    ) -> None:
        if found.assumed_sigma_pu is not None:
            sigma_pu, basis = found.assumed_sigma_pu, Basis.ASSUMED
        self._margin, is_assumed = found.margin_percent, basis == Basis.ASSUMED
        if request.needs_planned_margin:
            self._limit_percent = self._alarms.margin_limit_percent(found.planned_margin_percent)
        if request.metering and found.weaknesses:
            self._working, self._weaknesses = request.metering.working, found.weaknesses
        self._request, self._stability = request, found.stability
        at_most_percent = self._margin.high if self._margin and is_assumed else None
        self._alarms.judge_stability(self.time_ns, found.stability, self._limit_percent, at_most_percent)
        if not found.is_observable:
            self._sweep = self._ranked = None
        elif found.sweep:
            self._keep(Ranked(sweep_ns, found.sweep))
        self._alarms.judge_outages(
            self.time_ns, self._sweep.sweep if self._sweep and not is_assumed else None
        )
        margins = [[getattr(found.stability, quantity)] for quantity in _MARGINS.quantities]
        self._context.signals.publish(_MARGINS, estimate_ns, np.array(margins, np.float64))
        publisher = self._context.publisher
        fields: dict[str, Any] = message(
            found.stability, self._ranked, self._weaknesses, self._grid.channels, publisher.format_time
        )
        trust = {
            "sigma_pu": sigma_pu,
            "basis": basis.name.lower(),
            "margin_limit_percent": self._limit_percent,
            "load_margin_interval_percent": self._margin and self._margin._asdict(),
        }
        publisher.publish(self.topic, estimate_ns, fields | trust)

    def _keep(self, ranked: Ranked) -> None:
        """A finished ranking stays published until the next is finished, unless the grid has switched."""
        self._sweep, shown = ranked, self._ranked
        is_current = (
            shown and not shown.sweep.pending and not _has_switched(shown.sweep.network, ranked.sweep.network)
        )
        if not (ranked.sweep.pending and is_current):
            self._ranked = ranked


def _has_switched(before: Network, after: Network) -> bool:
    return before is not after and not np.array_equal(before.branches.in_service, after.branches.in_service)
