"""The tables that can be too long for one answer, a page at a time and with those in trouble first."""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
import orjson

from phasord.daemon._concentrator.concentrator import Concentrator
from phasord.daemon._concentrator.layout import FrameSet
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._web.branch_readings import BranchReadings
from phasord.kernels._jit import Ints
from phasord.kernels._screens import FROZEN, IDLE

ROWS_PER_PAGE = 50
_QUALITIES = ("absent", "invalid", "unsynchronised", "good")
_SCREENED = {FROZEN: "frozen", IDLE: "idle"}


def describe_sources(concentrator: Concentrator, first: int = 0) -> dict[str, Any]:
    inlets = concentrator.inlets.values()
    down = [inlet for inlet in inlets if inlet.quarantined or not concentrator.is_up(inlet)]
    shown = list(dict.fromkeys(chain(down, inlets)))[first : first + ROWS_PER_PAGE]
    return {
        "count": len(inlets),
        "up": len(inlets) - len(down),
        "shown": [concentrator.describe(inlet) for inlet in shown],
    }


def describe_pmus(pipeline: Pipeline, first: int = 0) -> dict[str, Any] | None:
    if not pipeline.sample:
        return None
    ranks = _ranks(pipeline.sample.frames)
    shown = np.argsort(ranks, kind="stable")[first : first + ROWS_PER_PAGE]
    return {
        "count": len(ranks),
        "good": int(np.count_nonzero(ranks == 3)),
        "usable": int(np.count_nonzero(ranks >= 2)),
        "shown": pmu_rows(pipeline, shown.tolist()),
    }


def pmu_rows(pipeline: Pipeline, positions: Iterable[int]) -> list[dict[str, Any]]:
    """Each PMU's `quality` in the latest set, and its counts and noise `lately`, over the last few seconds."""
    assert pipeline.sample
    frames, verdicts, rows = pipeline.sample.frames, pipeline.screens.blocks.verdicts, []
    ranks, tally = _ranks(frames), pipeline.signals.latest.get("quality")
    lately = tally.arrays if tally and len(tally.table.subjects) == len(ranks) else {}
    for position in positions:
        source, configuration = frames.layout.pmus[position]
        rank = ranks[position]
        rows.append(
            {
                "position": position,
                "station": configuration.station,
                "idcode": configuration.idcode,
                "source": source,
                "quality": (rank == 1 and _SCREENED.get(verdicts[position])) or _QUALITIES[rank],
                "frequency_hz": float(frames.frequency_hz[position]),
                "lately": {quantity: float(array[position]) for quantity, array in lately.items()},
            }
        )
    return rows


def describe_lines(pipeline: Pipeline, readings: BranchReadings, first: int = 0) -> dict[str, Any]:
    """Those with an alarm first, then those that the configuration describes."""
    latest = pipeline.publisher.latest.get("lines", {})
    alarmed = (alarm.subject.removeprefix("branch:") for alarm in pipeline.alarms.standing())
    described = getattr(pipeline.site.analytics.get("lines"), "branch", ())
    names = [name for name in dict.fromkeys(chain(alarmed, described, latest)) if name in latest]
    return {"count": len(names), "shown": line_rows(pipeline, readings, names[first : first + ROWS_PER_PAGE])}


def line_rows(pipeline: Pipeline, readings: BranchReadings, names: Iterable[str]) -> list[dict[str, Any]]:
    """The latest message of each that has one, and whether the line carries a current now."""
    latest, live = pipeline.publisher.latest.get("lines", {}), pipeline.live
    return [
        {
            "message": orjson.Fragment(latest[name]),
            "is_carrying": readings.is_carrying(live, live.file.find_named_branch(name)),
        }
        for name in names
        if name in latest and live
    ]


def _ranks(frames: FrameSet) -> Ints:
    """Places in `_QUALITIES`. A PMU whose source is between two reports is in no trouble."""
    return np.where(frames.due, frames.present.astype(np.int64) + frames.trusted + frames.synchronised, 3)
