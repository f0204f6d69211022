"""What the status page shows, as JSON. This runs between frames, so every list has a cap."""

import time
from collections.abc import Iterable
from itertools import chain, islice
from typing import Any

import numpy as np
import orjson

from phasord.daemon._concentrator.concentrator import Concentrator
from phasord.daemon._concentrator.layout import FrameSet
from phasord.daemon._messages import to_json
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._signals import SignalValues
from phasord.grid import Network
from phasord.grid._drawing import bus_coordinates
from phasord.kernels._jit import Ints
from phasord.kernels._screens import FROZEN, IDLE

_WITH_PANELS = ("state", "generators", "oscillations", "parameters", "security", "transformers")
"""The topics whose latest message the page's scripts draw."""
_DRAWN_OTHERWISE = ("lines", "events")
_MOST_SOURCES, _MOST_PMUS, _MOST_LINES, _MOST_SUBJECTS = 50, 50, 30, 30
_QUALITIES = ("absent", "invalid", "unsynchronised", "good")
_SCREENED = {FROZEN: "frozen", IDLE: "idle"}


def describe_pipeline(pipeline: Pipeline) -> dict[str, Any]:
    sample, latest, analytics = pipeline.sample, pipeline.publisher.latest, pipeline.analytics
    now_ns = pipeline.concentrator.time_ns(time.monotonic())
    return {
        "time": sample and pipeline.timeline.format(sample.time_ns),
        "age_s": sample and (now_ns - sample.time_ns) / 1e9,
        "period_s": sample and sample.period_s,
        "sources": _sources(pipeline.concentrator),
        "pmus": sample and _pmus(sample.frames, pipeline.screens.blocks.verdicts),
        "messages": {topic: orjson.Fragment(latest[topic][""]) for topic in _WITH_PANELS if topic in latest},
        "signals": [
            _signals(values)
            for values in pipeline.signals.latest.values()
            if values.table.topic in analytics.running.keys() - {*_WITH_PANELS, *_DRAWN_OTHERWISE}
        ],
        "on": {
            topic: {**(running.guarded(running.analytic.status) or {}), "failures": running.failures}
            for topic, running in analytics.running.items()
        },
        "off": analytics.off,
    }


def describe_lines(pipeline: Pipeline, bus: int | None) -> bytes:
    """The latest estimates of the lines at a bus; or else of those that most deserve a look."""
    latest, grid = pipeline.publisher.latest.get("lines", {}), pipeline.site.grid
    wanted: Iterable[str]
    if bus is not None and grid:
        branches, is_chosen = grid.network.branches, grid.network.buses.number == bus
        touching = np.flatnonzero(is_chosen[branches.from_position] | is_chosen[branches.to_position])
        wanted = (grid.network.branch_names[position] for position in touching)
    else:
        alarmed = (alarm.subject.removeprefix("branch:") for alarm in pipeline.alarms.standing())
        described = getattr(pipeline.site.analytics.get("lines"), "branch", ())
        wanted = chain(alarmed, described, latest)
    names = dict.fromkeys(islice((name for name in wanted if name in latest), 3 * _MOST_LINES))
    return to_json([orjson.Fragment(latest[name]) for name in islice(names, _MOST_LINES)])


def describe_network(network: Network) -> bytes:
    """Slow on a large grid: call it in a thread."""
    buses, branches, generators = network.buses, network.branches, network.generators
    x, y = bus_coordinates(network).T
    arrays = {
        "bus": buses.number,
        "x": x.astype(np.float32),
        "y": y.astype(np.float32),
        "base_kv": buses.base_kv,
        "minimum_pu": buses.minimum_voltage_pu,
        "maximum_pu": buses.maximum_voltage_pu,
        "generator_position": generators.bus_position[generators.in_service],
        "from_position": branches.from_position,
        "to_position": branches.to_position,
        "is_transformer": branches.is_transformer,
    }
    lists = {name: np.ascontiguousarray(values) for name, values in arrays.items()}
    return to_json({"name": buses.name, "branch": network.branch_names, **lists})


def _signals(values: SignalValues) -> dict[str, Any]:
    """A plain table, for an analytic that has no panel of its own."""
    table = values.table
    return {
        "name": table.name,
        "count": len(table.subjects),
        "subjects": list(table.subjects[:_MOST_SUBJECTS]),
        "columns": {quantity: array[:_MOST_SUBJECTS].tolist() for quantity, array in values.arrays.items()},
    }


def _sources(concentrator: Concentrator) -> dict[str, Any]:
    """Those that are down first."""
    inlets = concentrator.inlets.values()
    down = [inlet for inlet in inlets if inlet.quarantined or not concentrator.is_up(inlet)]
    shown = islice(dict.fromkeys(chain(down, inlets)), _MOST_SOURCES)
    return {
        "count": len(inlets),
        "up": len(inlets) - len(down),
        "shown": [concentrator.describe(inlet) for inlet in shown],
    }


def _pmus(frames: FrameSet, verdicts: Ints) -> dict[str, Any]:
    """Those in trouble first. One whose source is between two reports is not."""
    ranks = np.where(frames.due, frames.present.astype(np.int8) + frames.trusted + frames.synchronised, 3)
    shown = []
    for position in np.argsort(ranks, kind="stable")[:_MOST_PMUS].tolist():
        source, configuration = frames.layout.pmus[position]
        shown.append(
            {
                "station": configuration.station,
                "idcode": configuration.idcode,
                "source": source,
                "quality": (ranks[position] == 1 and _SCREENED.get(verdicts[position]))
                or _QUALITIES[ranks[position]],
                "frequency_hz": float(frames.frequency_hz[position]),
            }
        )
    return {"count": len(ranks), "good": int(np.count_nonzero(ranks == 3)), "shown": shown}
