"""From the findings of the security studies to their two kinds of alarm."""

import math
from collections.abc import Iterable

from phasord.daemon._alarms.engine import AlarmEngine, Finding
from phasord.daemon._alarms.rules import AlarmKind
from phasord.grid._wording import listed
from phasord.grid.security import Contingency, Stability
from phasord.grid.security._sweep import LEAST_CONCERN, Sweep

_USUAL_MARGIN_PERCENT = 10.0
_LEAST_MARGIN_PERCENT = 3.5
_PLANNED_ALLOWANCE_PERCENT = 3.0
_NEAR_LIMIT = 1.5
_L_INDEX_DEADBAND = 0.05

VOLTAGE_STABILITY = AlarmKind(
    "voltage_stability",
    "The load margin to the nose of the PV curve is under `low` per cent: by default 10, or less where the "
    "network file's own case is that tight (`phasord check` says). While it is unknown or assumed, an L index "
    "over `high` raises it. On assumed loads, the margin's whole interval must be under `low`. The "
    "subject is `system`.",
    severity="critical",
    hold_off_s=1.0,
    clear_after_s=2.0,
    high=0.7,
    deadband=2.0,
    is_of_the_grid=True,
)
CONTINGENCY = AlarmKind(
    "contingency",
    "An outage would leave no solution, or break a limit by 10 % of a rating or 0.03 pu more than in the "
    "network file's own case, or has a raw RSI under `low`. The subject is the branch and `value` its RSI. "
    "Outages with no solution in the file's case either share one `info` alarm on `system`. A "
    "ranking that rests on assumed loads raises none.",
    hold_off_s=2.0,
    clear_after_s=0.0,
    caused_by=("voltage_stability",),
    most_subjects=8,
)


class SecurityAlarms:
    def __init__(self, engine: AlarmEngine) -> None:
        self._stability = engine.watch(VOLTAGE_STABILITY, "security")
        self._contingency = engine.watch(CONTINGENCY, "security")
        self._margin_was_low = False
        self._near_ns: int | None = None
        """The time of the last study, if it found the margin near its limit."""

    def margin_limit_percent(self, planned_percent: float) -> float:
        if (configured := self._stability.rule("system").low) is not None:
            return configured
        if math.isnan(planned_percent):
            return _USUAL_MARGIN_PERCENT
        below_plan = round(planned_percent - _PLANNED_ALLOWANCE_PERCENT, 1)
        return min(max(below_plan, _LEAST_MARGIN_PERCENT), _USUAL_MARGIN_PERCENT)

    def is_in_doubt(self) -> bool:
        """Whether the margin is near its limit or an alarm is pending, so that studies should come often."""
        return bool(self._near_ns or self._stability.subjects()) or self.awaits_ranking()

    def awaits_ranking(self) -> bool:
        """Whether an outage's alarm is pending, and should be confirmed on a fresh estimate."""
        return bool(self._contingency.pending())

    def judge_stability(
        self, time_ns: int, stability: Stability, limit_percent: float, at_most_percent: float | None = None
    ) -> None:
        """A margin that rests on assumed loads comes with its upper bound, and alarms only if that is low too."""
        watch, margin, index = self._stability, stability.load_margin_percent, stability.l_index
        rule, stands, finding = watch.rule("system"), watch.stands("system"), None
        is_assumed = at_most_percent is not None
        is_doubtful = (
            at_most_percent is not None and margin < limit_percent and not at_most_percent < limit_percent
        )
        is_known = not math.isnan(margin) and (stands or not is_doubtful)
        # A margin that has slid through the limit is no transient, so that slide counts toward the hold-off.
        since_ns, self._near_ns = self._near_ns, time_ns if margin < _NEAR_LIMIT * limit_percent else None
        if is_known:
            self._margin_was_low = watch.is_below("system", margin, limit_percent)
        may_use_index = is_assumed or not is_known
        if is_known and self._margin_was_low:
            message = (
                f"Voltage collapse is {margin:.1f} % of load ({stability.load_margin_mw:,.0f} MW) away; "
                f"bus {stability.weakest_bus} is the weakest{'. This rests on assumed loads' * is_assumed}"
            )
            finding = Finding(
                message, margin, limit_percent, since_ns, details={"bus": stability.weakest_bus}
            )
        elif (
            may_use_index
            and rule.high is not None
            and watch.is_above("system", index, rule.high, _L_INDEX_DEADBAND)
        ):
            message = (
                f"The L index is {index:.2f} at bus {stability.l_index_bus}, and 1 means voltage collapse"
            )
            finding = Finding(message, index, rule.high, details={"bus": stability.l_index_bus})
        elif stands and not is_known and (self._margin_was_low or math.isnan(index)):
            return  # losing sight of the grid is no recovery
        watch.report(time_ns, {"system": finding} if finding else {})

    def judge_outages(self, time_ns: int, sweep: Sweep | None) -> None:
        watch = self._contingency
        if sweep is None or sweep.ranking is None:
            watch.forget_pending()
            return
        concerns = sorted(sweep.concerns, key=lambda concern: -concern.excess)
        grave = [
            result
            for result, excess in concerns
            if watch.is_above(_subject(result), excess, 2 * LEAST_CONCERN, deadband=LEAST_CONCERN)
        ]
        findings = {_subject(result): _finding(result, result.consequence()) for result in grave}
        findings |= self._low_indices(sweep.ranking.contingencies)
        if known := [result.outage.name for result, excess in concerns if not excess]:
            names = listed(known, 5)
            message = f"As in the network file's own case, there is no power flow solution without {names}"
            findings["system"] = Finding(message, len(known), severity="info")
        watch.report(time_ns, findings, unknown=watch.subjects() if sweep.pending else ())

    def _low_indices(self, results: Iterable[Contingency]) -> dict[str, Finding]:
        findings = {}
        for result in results:
            subject = _subject(result)
            rule = self._contingency.rule(subject)
            if rule.low is not None and self._contingency.is_below(subject, result.rsi, rule.low):
                findings[subject] = _finding(
                    result, f"a reactive support index of {result.rsi:.3g}", rule.low
                )
        return findings


def _subject(result: Contingency) -> str:
    return f"branch:{'+'.join(result.outage.branches)}"


def _finding(result: Contingency, consequence: str, limit: float | None = None) -> Finding:
    return Finding(f"The outage of {result.outage.name} would leave {consequence}", result.rsi, limit)
