"""A line together with a recording of it, as `phasord line` studies them."""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

from phasord.grid.lines._line import Line, Recording
from phasord.grid.lines._study import guess_design

PerChannel: TypeAlias = tuple[float, float, float, float]


class RecordedLine(NamedTuple):
    name: str
    line: Line
    recording: Recording
    has_design: bool = True


def describe_recording(
    name: str,
    recording: Recording,
    kv: float,
    design: tuple[float, float, float] | None,
    classes: PerChannel,
    sigma: float | None,
) -> RecordedLine:
    """`design` is R and X in ohms and B in microsiemens. Without it, the recording suggests them."""
    line = Line(kv, *design) if design else guess_design(kv, recording)
    sigmas = line.sigmas if sigma is None else (sigma,) * 4
    return RecordedLine(name, replace(line, classes=classes, sigmas=sigmas), recording, design is not None)
