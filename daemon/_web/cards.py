"""All that is known now of one bus, branch, generator or PMU."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from phasord.daemon._pipeline import Pipeline
from phasord.daemon._web.alarm_groups import standing_groups
from phasord.daemon._web.branch_readings import BranchReadings
from phasord.daemon._web.tables import line_rows, pmu_rows
from phasord.grid import Network
from phasord.grid._channels import PointKind
from phasord.kernels._jit import Ints

_NONE: Ints = np.zeros(0, np.int64)


def describe_card(pipeline: Pipeline, readings: BranchReadings, subject: str) -> dict[str, Any]:
    """A subject that does not exist gets an empty card."""
    phasors, pmus, branches = _NONE, _NONE, []
    with suppress(ValueError):
        branches = _branches(pipeline.live.file, subject) if pipeline.live else []
        phasors, pmus = _instruments(pipeline, subject)
    channels = [_channel(pipeline, phasor) for phasor in phasors.tolist()]
    related = {subject, *(channel["subject"] for channel in channels)}
    related |= {_subjects(pipeline, "pmus")[position] for position in pmus.tolist()}
    alarms = [
        alarm
        for alarm in pipeline.alarms.standing()
        if alarm.subject in related or alarm.subject.replace("channel:", "pmu:").startswith(f"{subject}/")
    ]
    return {
        "subject": subject,
        "values": _values(pipeline, subject),
        "channels": channels,
        "pmus": pmu_rows(pipeline, pmus.tolist()) if len(pmus) else [],
        "lines": line_rows(pipeline, readings, branches),
        "alarms": standing_groups(alarms, pipeline.alarms.present),
    }


def _values(pipeline: Pipeline, subject: str) -> dict[str, float]:
    """Its signals that come with every set. Slower results are shown from their messages, with their age."""
    found: dict[str, float] = {}
    for values in list(pipeline.signals.latest.values()):
        if values.table.is_per_set and subject in values.table.subjects:
            position = values.table.subjects.index(subject)
            found |= {quantity: float(array[position]) for quantity, array in values.arrays.items()}
    return found


def _branches(network: Network, subject: str) -> list[str]:
    kind, _, label = subject.partition(":")
    if kind != "bus":
        return [label] if kind == "branch" else []
    bus, branches = network.find_bus(int(label)), network.branches
    touching = np.flatnonzero((branches.from_position == bus) | (branches.to_position == bus))
    return [network.branch_names[position] for position in touching.tolist()]


def _instruments(pipeline: Pipeline, subject: str) -> tuple[Ints, Ints]:
    """The positions of the phasors that measure it, and of their PMUs."""
    kind, _, label = subject.partition(":")
    if not pipeline.sample or not _is_laid_out(pipeline):
        return _NONE, _NONE
    frames = pipeline.sample.frames
    if kind == "pmu":
        pmu = _subjects(pipeline, "pmus").index(subject)
        return np.arange(*frames.layout.phasor_starts[pmu : pmu + 2]), np.array([pmu])
    if not (live := pipeline.live):
        return _NONE, _NONE
    network, points = live.file, live.channels.points
    if kind == "bus":
        is_chosen = points.bus_position == network.find_bus(int(label))
    elif kind == "branch":
        is_chosen = points.branch_position == network.find_named_branch(label)
    else:
        is_chosen = points.generator_position == network.find_named_generator(label)
    rows = points.channel_rows[is_chosen]
    phasors = np.flatnonzero(np.isin(frames.phasor_row, rows[rows >= 0]))
    return phasors, np.unique(frames.layout.phasor_pmu[phasors])


def _channel(pipeline: Pipeline, phasor: int) -> dict[str, Any]:
    assert pipeline.sample
    frames = pipeline.sample.frames
    return {
        "subject": _subjects(pipeline, "channels")[phasor],
        "is_current": bool(frames.layout.is_current[phasor]),
        "magnitude": float(np.abs(frames.phasors[phasor])),
        "angle_deg": float(np.angle(frames.phasors[phasor], deg=True)),
        "nominal_volts": float(frames.nominal_volts[phasor]),
        **_use(pipeline, int(frames.phasor_row[phasor])),
    }


def _use(pipeline: Pipeline, row: int) -> dict[str, Any]:
    """What a row of the channel map measures, and whether the state leaves it out."""
    live, state = pipeline.live, pipeline.sample and pipeline.sample.state
    if not live or row < 0 or not len(found := np.nonzero(live.channels.points.channel_rows == row)[0]):
        return {"measures": None, "is_rejected": False}
    network, points, point = live.file, live.channels.points, found[0]
    if points.kind[point] == PointKind.CURRENT:
        subject = f"branch:{network.branch_names[points.branch_position[point]]}"
    elif points.kind[point] == PointKind.GENERATOR:
        subject = f"generator:{network.generator_names[points.generator_position[point]]}"
    else:
        subject = f"bus:{network.buses.number[points.bus_position[point]]}"
    return {"measures": subject, "is_rejected": bool(state and state.rejected[point])}


def _subjects(pipeline: Pipeline, table: str) -> Sequence[str]:
    return pipeline.signals.latest[table].table.subjects


def _is_laid_out(pipeline: Pipeline) -> bool:
    """False for the moment in which a set has brought new PMUs, and they have no subjects yet."""
    assert pipeline.sample
    layout = pipeline.sample.frames.layout
    if "pmus" not in pipeline.signals.latest:
        return False
    sizes = len(_subjects(pipeline, "pmus")), len(_subjects(pipeline, "channels"))
    return sizes == (len(layout.pmus), len(layout.phasor_pmu))
