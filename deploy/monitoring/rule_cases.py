"""The cases for `promtool test rules`. In each, all is well for 20 minutes and then wrong for 20."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from deploy.monitoring.rules import ALERTS, Alert

_STEP_S, _STEPS = 15, 80
_TARGET = {"job": "phasord", "instance": "a:9712", "site": "main"}


def _gauge(well: float, wrong: float) -> str:
    return f"{well}+0x{_STEPS} {wrong}+0x{_STEPS}"


def _counter(well_per_s: float, wrong_per_s: float) -> str:
    well, wrong = well_per_s * _STEP_S, wrong_per_s * _STEP_S
    return f"0+{well:g}x{_STEPS} {well * _STEPS + wrong:g}+{wrong:g}x{_STEPS}"


class _Case(NamedTuple):
    series: dict[str, str]
    description: str | None
    """What the alert must say; None if it must stay silent."""
    labels: Mapping[str, str | None] = {}
    """Beyond the target's. None is for one of those that the alert lacks."""


_ACTIVE, _STANDBY = {"phasord_active": _gauge(1, 1)}, {"phasord_active": _gauge(1, 0)}
_NO_SETS = {'phasord_sets_total{outcome="complete"}': _counter(60, 0)}
_LOSSY = {
    'phasord_source_frames_used_total{source="north"}': _counter(60, 57),
    'phasord_source_frames_missing_total{source="north"}': _counter(0.2, 3),
}
_NORTH = {"source": "north"}

_CASES = {
    "PhasordDown": [_Case({"up": _gauge(1, 0)}, "a:9712 cannot be scraped.")],
    "PhasordAbsent": [
        _Case(
            {"up": f"1+0x{_STEPS} stale"},
            "The job phasord has no target, so every other alert is blind.",
            {"instance": None, "site": None},
        )
    ],
    "PhasordNoneActive": [
        _Case(
            _STANDBY, "No daemon of site main holds the lease, so nothing is estimated.", {"instance": None}
        ),
        _Case({**_STANDBY, 'phasord_active{instance="b:9712"}': _gauge(0, 1)}, None),
    ],
    "PhasordNoSets": [
        _Case(_NO_SETS | _ACTIVE, "a:9712 aligns no frames, so it is blind to the grid."),
        _Case(_NO_SETS | _STANDBY, None),
    ],
    "PhasordRedisDown": [
        _Case(
            {"phasord_redis_up": _gauge(1, 0), **_ACTIVE},
            "a:9712 cannot reach Redis. Its messages are lost, and its alarms wait in the journal.",
        ),
        _Case({"phasord_redis_up": _gauge(1, 0), **_STANDBY}, None),
    ],
    "PhasordAlarmsUndelivered": [
        _Case(
            {"phasord_alarm_changes_undelivered": _gauge(0, 3), "phasord_redis_up": _gauge(1, 1)},
            "3 alarm changes wait in the journal of a:9712.",
        )
    ],
    "PhasordReceiverDown": [
        _Case(
            {'phasord_notice_receiver_up{receiver="chat"}': _gauge(1, 0)},
            "a:9712 cannot reach chat. Its alarms wait in the journal.",
            {"receiver": "chat"},
        )
    ],
    "PhasordAlarmChangesLost": [
        *(
            _Case(
                {series: _counter(0, 1)},
                "A receiver of a:9712 has refused some, or it or Redis was away for too long; see the log.",
            )
            for series in (
                'phasord_notices_total{receiver="chat",outcome="refused"}',
                "phasord_alarm_changes_dropped_total",
            )
        ),
        _Case({'phasord_notices_total{receiver="chat",outcome="taken"}': _counter(0, 1)}, None),
    ],
    "PhasordMessagesDropped": [
        _Case(
            {'phasord_messages_dropped_total{cause="full"}': _counter(0, 60)},
            "a:9712 drops 60 messages a second; the cause is full.",
            {"cause": "full"},
        )
    ],
    "PhasordNearCapacity": [
        _Case(
            {
                'phasord_analytic_busy_seconds_total{analytic="state"}': _counter(0.4, 0.6),
                'phasord_analytic_busy_seconds_total{analytic="lines"}': _counter(0.3, 0.3),
            },
            "The analytics of a:9712 are busy for 90% of the time.",
        )
    ],
    "PhasordAnalyticFailing": [
        _Case(
            {'phasord_analytic_failures_total{analytic="lines"}': _counter(0, 1)},
            "The analytic lines of a:9712 has failed; see the log.",
            {"analytic": "lines"},
        )
    ],
    "PhasordJobFailing": [
        _Case(
            {
                'phasord_jobs_total{task="refit_lines",outcome="done"}': _counter(1, 0),
                'phasord_jobs_total{task="refit_lines",outcome="failed"}': _counter(0, 1),
            },
            "The job refit_lines of a:9712 has failed; see the log.",
            {"task": "refit_lines", "outcome": "failed"},
        )
    ],
    "PhasordReloadRefused": [
        _Case(
            {'phasord_reloads_total{outcome="refused"}': _gauge(0, 1)},
            "a:9712 kept its old configuration. Unless the file is mended, it will not start again.",
            {"outcome": "refused"},
        )
    ],
    "PhasordSourceDown": [
        _Case({'phasord_source_up{source="north"}': _gauge(1, 0)}, "Source north of a:9712 is down.", _NORTH)
    ],
    "PhasordSourceFlapping": [
        _Case(
            {'phasord_source_connections_total{source="north"}': _counter(0, 0.2)},
            "Source north of a:9712 connected 180 times in 15 minutes.",
            _NORTH,
        )
    ],
    "PhasordFramesMissing": [
        _Case(
            {**_LOSSY, 'phasord_source_up{source="north"}': _gauge(1, 1)},
            "Source north of a:9712 misses 5% of its frames.",
            _NORTH,
        ),
        _Case({**_LOSSY, 'phasord_source_up{source="north"}': _gauge(1, 0)}, None),
    ],
    "PhasordSourceLate": [
        _Case(
            {'phasord_source_delay_seconds{source="north"}': _gauge(0.08, 0.7)},
            "Source north of a:9712 is 700ms behind the host's clock.",
            _NORTH,
        )
    ],
    "PhasordChannelsUnbound": [
        _Case(
            {"phasord_channels_unbound": _gauge(0, 4)},
            "4 rows of the channel map of a:9712 match no channel.",
        )
    ],
    "PhasordPmusLeftOut": [
        _Case(
            {**_ACTIVE, 'phasord_pmus_left_out{cause="frozen"}': _gauge(0, 7)},
            "7 PMUs of a:9712 are frozen; its status page names them.",
            {"cause": "frozen"},
        )
    ],
    "PhasordPhasesLost": [
        _Case(
            {**_ACTIVE, "phasord_phases_lost": _gauge(0, 2)},
            "2 of those of a:9712 lack a phase; its unbalance alarms name them.",
        )
    ],
    "PhasordStateInconsistent": [
        _Case(
            {
                "phasord_state_inconsistent_sets_total": _counter(1, 30),
                "phasord_state_estimates_total": _counter(60, 60),
            },
            "50% of the estimates of a:9712 fail the bad-data test.",
        )
    ],
    "PhasordGeneratorModelMisfit": [
        _Case(
            {'phasord_generator_innovation_ratio{generator="3-1"}': _gauge(1.8, 12)},
            "The innovation of generator 3-1 is 12; check its machine data.",
            {"generator": "3-1"},
        )
    ],
    "PhasordOscillationPersists": [
        _Case(
            {'phasord_forced_oscillation_size_ratio{origin="generator:3-1",rank="1"}': _gauge(0.1, 0.5)},
            "An oscillation from generator:3-1 at a:9712 has 50% of the amplitude for an alarm.",
            {"origin": "generator:3-1", "rank": "1"},
        )
    ],
    "PhasordWeatherStale": [
        _Case(
            {'phasord_line_weather_stale{branch="7-8-2"}': _gauge(0, 1)},
            "Line 7-8-2 has no fresh weather for its heat balance.",
            {"branch": "7-8-2"},
        )
    ],
    "PhasordCriticalAlarm": [
        _Case(
            {
                'phasord_alarms_standing{kind="overload",severity="critical"}': _gauge(0, 2),
                'phasord_alarms_standing{kind="overload",severity="warning"}': _gauge(1, 1),
            },
            "2 alarms of kind overload stand at a:9712.",
            {"kind": "overload"},
        ),
        _Case(
            {'phasord_alarms_standing{kind="incident",severity="critical"}': _gauge(0, 1)},
            "1 alarms of kind incident stand at a:9712.",
            {"kind": "incident"},
        ),
    ],
    "PhasordWarningAlarm": [
        _Case(
            {'phasord_alarms_standing{kind="bad_data",severity="warning"}': _gauge(0, 3)},
            "3 alarms of kind bad_data stand at a:9712.",
            {"kind": "bad_data"},
        )
    ],
}


def rule_tests() -> dict[str, Any]:
    tests = [_test(alert, case) for alert in ALERTS for case in _CASES[alert.name]]
    return {"rule_files": ["rules.yml"], "evaluation_interval": "1m", "tests": tests}


def _test(alert: Alert, case: _Case) -> dict[str, Any]:
    labels = {**_TARGET, **case.labels, "severity": alert.severity}
    firing = {
        "exp_labels": {name: value for name, value in labels.items() if value},
        "exp_annotations": {
            "summary": alert.summary,
            "description": case.description,
            "runbook": alert.runbook.replace("{{ $labels.kind }}", labels.get("kind", "")),
        },
    }
    return {
        "name": f"{alert.name} {'fires' if case.description else 'stays silent'}",
        "interval": f"{_STEP_S}s",
        "input_series": [
            {"series": _scraped(name), "values": values} for name, values in case.series.items()
        ],
        "alert_rule_test": [
            {"eval_time": "20m", "alertname": alert.name, "exp_alerts": []},
            {"eval_time": "40m", "alertname": alert.name, "exp_alerts": [firing] if case.description else []},
        ],
    }


def _scraped(series: str) -> str:
    """With the labels that Prometheus would add."""
    name, _, own = series.removesuffix("}").partition("{")
    added = [f'{label}="{value}"' for label, value in _TARGET.items() if f"{label}=" not in own]
    return f"{name}{{{','.join(filter(None, [*added, own]))}}}"
