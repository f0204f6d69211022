"""Recording rules and alerts.

The daemon judges the grid on every frame, and the alerts here only pass its verdicts on. What
Prometheus adds is a watch on the daemon itself, and on troubles too slow for it to notice.
"""

from typing import Any, Literal, NamedTuple

JOB = 'job="phasord"'
MOST_MISSING_RATIO = 0.01
MOST_DELAY_S = 0.5
MOST_BUSY_RATIO = 0.8
MOST_INCONSISTENT_RATIO = 0.2
LEAST_PERSISTENT_OSCILLATION = 0.3
"""Of the amplitude for an alarm. One that is too small for that may still wear a machine out."""
MOST_INNOVATION = 5
"""A generator's model fits up to about 2."""
_GUIDE = "docs/alarm-guide.md"


class Alert(NamedTuple):
    name: str
    expression: str
    hold: str
    severity: Literal["info", "warning", "critical"]
    summary: str
    description: str
    runbook: str = f"{_GUIDE}#the-alerts-of-prometheus"
    """Where the manual says what to do."""


RECORDS = {
    "source:phasord_frames_missing:ratio_rate1m": "rate(phasord_source_frames_missing_total[1m]) / "
    "(rate(phasord_source_frames_missing_total[1m]) + rate(phasord_source_frames_used_total[1m]) > 0)",
    "instance:phasord_sets_complete:ratio_rate1m": "sum without (outcome) "
    '(rate(phasord_sets_total{outcome="complete"}[1m])) / '
    "(sum without (outcome) (rate(phasord_sets_total[1m])) > 0)",
    "instance:phasord_analytic_busy_seconds:rate1m": "sum without (analytic) "
    "(rate(phasord_analytic_busy_seconds_total[1m]))",
    "instance:phasord_set_processing_seconds:p99_rate1m": "histogram_quantile(0.99, "
    "rate(phasord_set_processing_seconds_bucket[1m]))",
}

_WHERE = "{{ $labels.instance }}"
_SOURCE = "Source {{ $labels.source }} of " + _WHERE
_PERCENT = "{{ $value | humanizePercentage }}"
# A standby has no alarms and need not have data, so rules on either would be noise there.
_IS_ACTIVE = "and on (job, instance) phasord_active == 1"

ALERTS = (
    Alert(
        "PhasordDown",
        f"up{{{JOB}}} == 0",
        "1m",
        "critical",
        "phasord does not answer.",
        f"{_WHERE} cannot be scraped.",
    ),
    Alert(
        "PhasordAbsent",
        f"absent(up{{{JOB}}})",
        "5m",
        "critical",
        "Prometheus knows of no phasord.",
        "The job phasord has no target, so every other alert is blind.",
    ),
    Alert(
        "PhasordNoneActive",
        "max by (job, site) (phasord_active) == 0",
        "1m",
        "critical",
        "Every daemon of a site stands by.",
        "No daemon of site {{ $labels.site }} holds the lease, so nothing is estimated.",
    ),
    Alert(
        "PhasordNoSets",
        f"sum without (outcome) (rate(phasord_sets_total[1m])) == 0 {_IS_ACTIVE}",
        "1m",
        "critical",
        "No data is processed.",
        f"{_WHERE} aligns no frames, so it is blind to the grid.",
    ),
    Alert(
        "PhasordRedisDown",
        f"phasord_redis_up == 0 {_IS_ACTIVE}",
        "1m",
        "critical",
        "Redis is away.",
        f"{_WHERE} cannot reach Redis. Its messages are lost, and its alarms wait in the journal.",
    ),
    Alert(
        "PhasordAlarmsUndelivered",
        "min_over_time(phasord_alarm_changes_undelivered[1m]) > 0 and phasord_redis_up == 1",
        "1m",
        "critical",
        "Redis answers, but alarms do not reach it.",
        "{{ $value }} alarm changes wait in the journal of " + _WHERE + ".",
    ),
    Alert(
        "PhasordReceiverDown",
        "phasord_notice_receiver_up == 0",
        "2m",
        "critical",
        "A receiver of alarms does not take them.",
        _WHERE + " cannot reach {{ $labels.receiver }}. Its alarms wait in the journal.",
    ),
    Alert(
        "PhasordAlarmChangesLost",
        'sum without (receiver, outcome) (increase(phasord_notices_total{outcome!="taken"}[10m])) > 0 '
        "or increase(phasord_alarm_changes_dropped_total[10m]) > 0",
        "0s",
        "warning",
        "Changes of alarms were given up.",
        f"A receiver of {_WHERE} has refused some, or it or Redis was away for too long; see the log.",
    ),
    Alert(
        "PhasordMessagesDropped",
        "rate(phasord_messages_dropped_total[5m]) > 0",
        "10m",
        "warning",
        "Messages are lost on the way to Redis.",
        _WHERE + " drops {{ $value | humanize }} messages a second; the cause is {{ $labels.cause }}.",
    ),
    Alert(
        "PhasordNearCapacity",
        f"instance:phasord_analytic_busy_seconds:rate1m > {MOST_BUSY_RATIO}",
        "10m",
        "warning",
        "The frame path has little time to spare.",
        f"The analytics of {_WHERE} are busy for {_PERCENT} of the time.",
    ),
    Alert(
        "PhasordAnalyticFailing",
        "increase(phasord_analytic_failures_total[10m]) > 0",
        "1m",
        "warning",
        "An analytic raises exceptions.",
        "The analytic {{ $labels.analytic }} of " + _WHERE + " has failed; see the log.",
    ),
    Alert(
        "PhasordJobFailing",
        'increase(phasord_jobs_total{outcome="failed"}[10m]) > 0',
        "1m",
        "warning",
        "A worker's job fails.",
        "The job {{ $labels.task }} of " + _WHERE + " has failed; see the log.",
    ),
    Alert(
        "PhasordReloadRefused",
        'increase(phasord_reloads_total{outcome="refused"}[1h]) > 0',
        "1m",
        "warning",
        "A new configuration was refused.",
        f"{_WHERE} kept its old configuration. Unless the file is mended, it will not start again.",
    ),
    Alert(
        "PhasordSourceDown",
        "phasord_source_up == 0",
        "1m",
        "warning",
        "A source delivers no data.",
        f"{_SOURCE} is down.",
    ),
    Alert(
        "PhasordSourceFlapping",
        "increase(phasord_source_connections_total[15m]) > 5",
        "1m",
        "warning",
        "A source keeps reconnecting.",
        _SOURCE + ' connected {{ $value | printf "%.0f" }} times in 15 minutes.',
    ),
    Alert(
        "PhasordFramesMissing",
        f"source:phasord_frames_missing:ratio_rate1m > {MOST_MISSING_RATIO} and phasord_source_up == 1",
        "10m",
        "warning",
        "A source loses frames.",
        f"{_SOURCE} misses {_PERCENT} of its frames.",
    ),
    Alert(
        "PhasordSourceLate",
        f"phasord_source_delay_seconds > {MOST_DELAY_S}",
        "10m",
        "warning",
        "A source's frames are old when they arrive.",
        _SOURCE + " is {{ $value | humanizeDuration }} behind the host's clock.",
    ),
    Alert(
        "PhasordChannelsUnbound",
        "phasord_channels_unbound > 0",
        "15m",
        "warning",
        "The channel map names channels that no stream has.",
        "{{ $value }} rows of the channel map of " + _WHERE + " match no channel.",
    ),
    Alert(
        "PhasordPmusLeftOut",
        f"phasord_pmus_left_out > 0 {_IS_ACTIVE}",
        "15m",
        "info",
        "PMUs send frozen or idle blocks under a good STAT.",
        "{{ $value }} PMUs of " + _WHERE + " are {{ $labels.cause }}; its status page names them.",
    ),
    Alert(
        "PhasordPhasesLost",
        f"phasord_phases_lost > 0 {_IS_ACTIVE}",
        "15m",
        "warning",
        "Voltages or currents are left out, as one of their phases is lost.",
        "{{ $value }} of those of " + _WHERE + " lack a phase; its unbalance alarms name them.",
    ),
    Alert(
        "PhasordStateInconsistent",
        "rate(phasord_state_inconsistent_sets_total[5m]) / rate(phasord_state_estimates_total[5m]) "
        f"> {MOST_INCONSISTENT_RATIO}",
        "10m",
        "warning",
        "The readings do not fit the network model.",
        f"{_PERCENT} of the estimates of {_WHERE} fail the bad-data test.",
    ),
    Alert(
        "PhasordGeneratorModelMisfit",
        f"phasord_generator_innovation_ratio > {MOST_INNOVATION}",
        "15m",
        "info",
        "A generator does not behave as its data say.",
        "The innovation of generator {{ $labels.generator }} is {{ $value | humanize }}; check its machine data.",
    ),
    Alert(
        "PhasordOscillationPersists",
        f"phasord_forced_oscillation_size_ratio > {LEAST_PERSISTENT_OSCILLATION}",
        "15m",
        "info",
        "A sustained oscillation does not go away.",
        f"An oscillation from {{{{ $labels.origin }}}} at {_WHERE} has {_PERCENT} of the amplitude for an alarm.",
    ),
    Alert(
        "PhasordWeatherStale",
        "phasord_line_weather_stale == 1",
        "15m",
        "warning",
        "A line's weather is out of date.",
        "Line {{ $labels.branch }} has no fresh weather for its heat balance.",
    ),
    *(
        Alert(
            f"Phasord{severity.title()}Alarm",
            f'phasord_alarms_standing{{severity="{severity}"}} > 0',
            hold,
            severity,
            f"A {severity} alarm stands.",
            "{{ $value }} alarms of kind {{ $labels.kind }} stand at " + _WHERE + ".",
            _GUIDE + "#{{ $labels.kind }}",
        )
        for severity, hold in (("critical", "0s"), ("warning", "5m"))
    ),
)


def rule_groups() -> dict[str, Any]:
    records = [{"record": name, "expr": expression} for name, expression in RECORDS.items()]
    alerts = [
        {
            "alert": alert.name,
            "expr": alert.expression,
            "for": alert.hold,
            "labels": {"severity": alert.severity},
            "annotations": {
                "summary": alert.summary,
                "description": alert.description,
                "runbook": alert.runbook,
            },
        }
        for alert in ALERTS
    ]
    # One group, so that an alert sees this round's records.
    return {"groups": [{"name": "phasord", "rules": records + alerts}]}
