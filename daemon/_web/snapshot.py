"""What every view of the page needs, as JSON. This runs between frames, so every list has a cap."""

import time
from typing import Any

import numpy as np
import orjson

from phasord.daemon._analytic import Analytic
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._signals import SignalValues
from phasord.daemon._web.health import Circumstances, Health, judge
from phasord.daemon._web.recorder import unix_s
from phasord.daemon._web.tables import describe_pmus, describe_sources
from phasord.daemon._windowed import WindowedAnalytic
from phasord.grid._names import branch_name

_ALWAYS_SENT = ("state", "generators", "oscillations", "security")
"""The topics whose latest message goes with every status. A view asks for any other that it draws."""
_WITH_PANELS = (
    *_ALWAYS_SENT,
    "parameters",
    "transformers",
    "lines",
    "events",
    "incidents",
    "modes",
    "calibration",
)
_MOST_SUBJECTS = 30
_LEAST_SILENCE_S, _SILENT_PERIODS = 3.0, 3
_INTERVAL_KEYS = ("interval_s", "refit_s", "every_s")
_USUAL_INTERVAL_S, _JOB_ALLOWANCE_S = 60.0, 10.0


def describe_pipeline(pipeline: Pipeline, is_active: bool = True) -> dict[str, Any]:
    sample, latest, analytics = pipeline.sample, pipeline.publisher.latest, pipeline.analytics
    now_ns = pipeline.concentrator.time_ns(time.monotonic())
    sources, pmus = describe_sources(pipeline.concentrator), describe_pmus(pipeline)
    on = {
        topic: {
            **(running.guarded(running.analytic.status) or {}),
            "failures": running.failures,
            "stale_after_s": _stale_after_s(pipeline, running.analytic),
            "version": None if topic in _ALWAYS_SENT else str(hash(latest.get(topic, {}).get(""))),
        }
        for topic, running in analytics.running.items()
    }
    if not is_active:
        link, health = "standby", Health("unknown", "This daemon stands by. The active one watches the grid.")
    elif not (sample and pmus):
        link, health = "waiting", Health("unknown", "The grid cannot be seen: no data has come yet.")
    elif (now_ns - sample.time_ns) / 1e9 > max(_LEAST_SILENCE_S, _SILENT_PERIODS * sample.period_s):
        since = pipeline.timeline.format(sample.time_ns)[11:19]
        link, health = (
            "stale",
            Health("critical", f"The grid cannot be seen: no data has come since {since} UTC."),
        )
    elif not pmus["usable"]:
        link, health = "live", Health("critical", "The grid cannot be seen: no PMU gives usable data.")
    else:
        known = _circumstances(pipeline, on, now_ns)._replace(
            sources_down=sources["count"] - sources["up"], pmus_unusable=pmus["count"] - pmus["usable"]
        )
        alarms = pipeline.alarms
        link, health = "live", judge(alarms.standing(), alarms.kinds_of_the_grid, known, alarms.present)
    return {
        "link": link,
        "health": health._asdict(),
        "now_s": unix_s(pipeline, now_ns),
        "time_s": sample and unix_s(pipeline, sample.time_ns),
        "period_s": sample and sample.period_s,
        "sources": sources,
        "pmus": pmus,
        "messages": {topic: orjson.Fragment(latest[topic][""]) for topic in _ALWAYS_SENT if topic in latest},
        "signals": [
            _signals(pipeline, values)
            for values in pipeline.signals.latest.values()
            if values.table.topic in analytics.running.keys() - _WITH_PANELS
        ],
        "on": on,
        "off": analytics.off,
    }


def _stale_after_s(pipeline: Pipeline, analytic: Analytic) -> float:
    """A result is stale once two that should have followed it have not. A large grid stretches the intervals."""
    settings = pipeline.site.analytics[analytic.topic]
    set_s = (getattr(settings, key) for key in _INTERVAL_KEYS if hasattr(settings, key))
    scheduled_s = analytic.schedule.longest_interval_s if isinstance(analytic, WindowedAnalytic) else 0.0
    return 2 * max(next(set_s, _USUAL_INTERVAL_S), scheduled_s) + _JOB_ALLOWANCE_S


def _circumstances(pipeline: Pipeline, on: dict[str, Any], now_ns: int) -> Circumstances:
    """What rests on assumed loads counts as not seen."""
    security, studied = {}, pipeline.signals.latest.get("security")
    if studied and (now_ns - studied.time_ns) / 1e9 < on["security"]["stale_after_s"]:
        security = orjson.loads(pipeline.publisher.latest.get("security", {}).get("", b"{}"))
    opened, bases = [], on.get("state", {}).get("basis", [])
    if live := pipeline.live:
        positions = np.flatnonzero(live.file.branches.in_service & ~live.network.branches.in_service).tolist()
        opened = [branch_name(live.file, k) or f"Branch {live.file.branch_names[k]}" for k in positions]
    return Circumstances(
        is_judged="events" in on or "state" in on,
        operating_state=None if security.get("basis") == "assumed" else security.get("operating_state"),
        insecure_outages=security.get("contingencies_insecure") or 0,
        opened=opened,
        buses_unseen=bases.count(None) + bases.count("assumed"),
    )


def _signals(pipeline: Pipeline, values: SignalValues) -> dict[str, Any]:
    """A plain table, for an analytic that has no panel of its own."""
    table = values.table
    return {
        "topic": table.topic,
        "name": table.name,
        "time": pipeline.timeline.format(values.time_ns),
        "count": len(table.subjects),
        "subjects": list(table.subjects[:_MOST_SUBJECTS]),
        "columns": {quantity: array[:_MOST_SUBJECTS].tolist() for quantity, array in values.arrays.items()},
    }
