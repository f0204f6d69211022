"""The dashboards that every site has: the overview, and the sources."""

from grafana_foundation_sdk.builders.dashboard import Dashboard

from deploy.monitoring.panels import ANY_IS_BAD, RECENT, board, figure, graph, rate, recent, top
from deploy.monitoring.rules import MOST_BUSY_RATIO, MOST_DELAY_S, MOST_MISSING_RATIO

_SOURCE = '{source=~"$source"}'


def overview() -> Dashboard:
    return board(
        "overview",
        "Overview",
        [
            figure(
                "Frequency", "suffix: Hz", "phasord_system_frequency_hertz", "The median of the PMUs."
            ).decimals(3),
            figure(
                "Critical alarms",
                "none",
                'sum(phasord_alarms_standing{severity="critical"})',
                "Those that stand now.",
                {None: "text", 1: "red"},
            ),
            figure(
                "Warnings",
                "none",
                'sum(phasord_alarms_standing{severity="warning"})',
                "Those that stand now.",
                ANY_IS_BAD,
            ),
            figure("Sources down", "none", "sum(1 - phasord_source_up)", "They deliver no data.", ANY_IS_BAD),
            figure(
                "Complete sets",
                "percentunit",
                "instance:phasord_sets_complete:ratio_rate1m",
                "Those of the last minute that had every source's frame.",
                {None: "orange", 1 - MOST_MISSING_RATIO: "text"},
            ),
            figure(
                "Redis answers",
                "bool_yes_no",
                "phasord_redis_up",
                "If not, alarms wait.",
                {None: "red", 1: "text"},
            ),
        ],
        [
            graph("Frequency", "suffix: Hz", recent("phasord_system_frequency", "hertz"), RECENT).decimals(3),
            graph("ROCOF", "suffix: Hz/s", recent("phasord_system_rocof", "hertz_per_second"), RECENT),
            graph(
                "Voltage channels",
                "suffix: pu",
                {
                    "highest": "max(max_over_time(phasord_channel_voltage_max_ratio[$__rate_interval]))",
                    "median": "quantile(0.5, phasord_channel_voltage_ratio)",
                    "lowest": "min(min_over_time(phasord_channel_voltage_min_ratio[$__rate_interval]))",
                },
                RECENT,
            ),
        ],
        [
            graph(
                "Standing alarms",
                "none",
                {
                    "{{severity}}": "sum by (severity) (phasord_alarms_standing)",
                    "shelved": "phasord_alarms_shelved",
                },
                "The status page and `phasord alarms` say what and where.",
            ),
            graph(
                "Alarms raised",
                "none",
                {"{{kind}}": "increase(phasord_alarms_raised_total[$__rate_interval]) > 0"},
                "Also those that came and went between two scrapes.",
            ).fill_opacity(30),
            graph(
                "Alarm changes waiting",
                "none",
                {"Redis": "phasord_alarm_changes_undelivered", "{{receiver}}": "phasord_notices_waiting"},
                "They wait in the journal for Redis, the history, or a receiver of `[[notify]]`.",
            ),
        ],
        [
            graph(
                "Time to process a set",
                "s",
                {
                    "median": f"histogram_quantile(0.5, {rate('phasord_set_processing_seconds_bucket')})",
                    "99th percentile": "instance:phasord_set_processing_seconds:p99_rate1m",
                    "frame period": "1 / phasord_set_rate_hertz",
                },
                "From leaving the aligner to the end of the last analytic. It should stay under the frame period.",
            ),
            graph(
                "Share of the frame path",
                "percentunit",
                {
                    "{{analytic}}": rate("phasord_analytic_busy_seconds_total"),
                    "all": "instance:phasord_analytic_busy_seconds:rate1m",
                },
                "Near 100 % the daemon drops sets.",
                MOST_BUSY_RATIO,
            ),
            graph(
                "Slow jobs",
                "s",
                {"{{task}}": "phasord_job_duration_seconds"},
                "From submitting each to its result.",
            ),
        ],
        [
            graph(
                "Messages to Redis",
                "suffix:/s",
                {
                    "{{topic}}": rate("phasord_messages_published_total"),
                    "dropped: {{cause}}": rate("phasord_messages_dropped_total"),
                },
                "Alarms are not among the dropped: they wait in the journal.",
            ),
            graph(
                "Failures",
                "none",
                {
                    "analytics": "sum(increase(phasord_analytic_failures_total[$__rate_interval]))",
                    "jobs": 'sum(increase(phasord_jobs_total{outcome="failed"}[$__rate_interval]))',
                    "reloads": 'increase(phasord_reloads_total{outcome="refused"}[$__rate_interval])',
                },
                "The log has each one.",
            ),
            graph(
                "CPU",
                "percentunit",
                {"daemon": rate("phasord_process_cpu_seconds_total")},
                "Of one core; without workers.",
            ),
            graph(
                "Memory",
                "bytes",
                {"daemon": "phasord_process_resident_memory_bytes"},
                "Resident; without workers.",
            ),
        ],
    )


def sources() -> Dashboard:
    dropped = rate(f"phasord_source_frames_dropped_total{_SOURCE}")
    missing = rate(f"phasord_source_frames_missing_total{_SOURCE}")
    # Only these frames had a set to go to. A duplicate, or one between two sets, leaves no hole.
    arrived = rate('phasord_source_frames_dropped_total{source=~"$source",cause!~"duplicate|between_sets"}')
    return board(
        "sources",
        "Sources and data quality",
        [
            figure("Up", "none", f"sum(phasord_source_up{_SOURCE})", "They deliver data."),
            figure(
                "Not connected",
                "none",
                f"sum(1 - phasord_source_connected{_SOURCE})",
                "Check the address, the route and the firewall.",
                ANY_IS_BAD,
            ),
            figure(
                "Connected but silent",
                "none",
                f"sum(phasord_source_connected{_SOURCE} * (1 - phasord_source_up{_SOURCE}))",
                "Check the IDCODE; the status page gives the reason.",
                ANY_IS_BAD,
            ),
            figure(
                "Unbound channels",
                "none",
                "phasord_channels_unbound",
                "Mapped, but in no stream.",
                ANY_IS_BAD,
            ),
        ],
        [
            graph(
                "Missing frames",
                "percentunit",
                {"{{source}}": top(f"source:phasord_frames_missing:ratio_rate1m{_SOURCE}")},
                "Frames that were due and not in their set, at the worst sources.",
                MOST_MISSING_RATIO,
            ),
            graph(
                "Why frames are missing",
                "suffix:/s",
                {
                    "never arrived": f"sum(clamp_min({missing} - sum without (cause) ({arrived}), 0))",
                    "{{cause}}": f"sum by (cause) ({dropped})",
                },
                "Never arrived: the device or the network lost it. Late: raise `wait_ms`. Damaged: its checksum "
                "failed. Clock: its timestamp is far from the others'. Duplicates, and frames between the sets of "
                "a slower rate, leave no hole.",
            ),
            graph(
                "Frames moved in time",
                "suffix:/s",
                {"{{source}}: {{cause}}": top(rate(f"phasord_source_frames_moved_total{_SOURCE}"))},
                "Resampled: the source's rate does not divide the sets'. Off grid: its timestamps are not on its "
                "reporting times, so check the device.",
            ),
        ],
        [
            graph(
                "Delay",
                "s",
                {"{{source}}": top(f"phasord_source_delay_seconds{_SOURCE}")},
                "Arrival by the host's clock, less the timestamp, at the slowest sources.",
                MOST_DELAY_S,
            ),
            graph(
                "Frames received",
                "suffix:/s",
                {"{{source}}": top(rate(f"phasord_source_frames_received_total{_SOURCE}"), "bottomk")},
                "At the sources that send fewest.",
            ),
            graph(
                "PMUs by quality",
                "none",
                {"{{quality}}": f"sum by (quality) (phasord_source_pmus{_SOURCE})"},
                "From their status words. The angles of an unsynchronised PMU are not used. Frozen and "
                "idle ones count as invalid.",
            ),
        ],
        [
            graph(
                "Left out under a good STAT",
                "none",
                {
                    "{{cause}} PMUs": "phasord_pmus_left_out",
                    "phasors that lack a phase": "phasord_phases_lost",
                },
                "A frozen PMU repeats its values, and an idle one sends zeros with no frequency.",
            ),
            graph(
                "Phase voltages against the other two",
                "percentunit",
                {"{{channel}}": top("abs(phasord_phase_departure_ratio)")},
                "Where three phases are mapped. One that stands out alone points to its voltage transformer.",
            ),
            graph(
                "Voltage unbalance",
                "percentunit",
                {"{{channel}}": top("phasord_voltage_unbalance_ratio")},
                "Negative over positive sequence, where three phases are mapped.",
            ),
        ],
        [
            graph(
                "Connections made",
                "none",
                {"{{source}}": top(f"increase(phasord_source_connections_total{_SOURCE}[$__rate_interval])")},
                "A healthy source connects once.",
            ),
            graph(
                "Bytes skipped",
                "Bps",
                {"{{source}}": top(rate(f"phasord_source_skipped_bytes_total{_SOURCE}"))},
                "They were part of no good frame.",
            ),
            graph(
                "Aligned sets",
                "suffix:/s",
                {"{{outcome}}": rate("phasord_sets_total")},
                "Incomplete: a source's frame did not come in time. Dropped: the daemon fell behind.",
            ),
        ],
        choose=("source", "phasord_source_up", "source"),
    )
