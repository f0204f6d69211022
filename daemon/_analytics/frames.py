"""The `frames` topic: each aligned set, as the PMUs sent it."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from phasord.daemon._analytic import Analytic, Context, Report, Sample
from phasord.daemon._concentrator.fields import pmu_fields, polar
from phasord.daemon._table import AnalyticSettings


class FramesSettings(AnalyticSettings):
    enabled: bool = Field(
        False, description="Publish every aligned set. It is costly: about 10 µs per PMU and set"
    )


class FramesAnalytic(Analytic):
    topic = "frames"
    settings_table = FramesSettings
    is_per_set = True
    message_fields: ClassVar = {
        "complete": "Whether every source that was due is in the set",
        "pmus": "Those that arrived, flagged or not. Each has `source`, `idcode` (the block's), `station`, `stat`, "
        "`frequency_hz`, `rocof_hz_s`, `phasors` (`name`, `magnitude` in V or A, `angle_deg`), and the numbers "
        "`analogs` and `digitals` (16-bit words) in the order of its configuration",
    }

    def __init__(self, context: Context, settings: FramesSettings) -> None:
        self._publisher = context.publisher

    def report(self) -> Report:
        return Report("every aligned set is published")

    def warm_up(self) -> None:
        """It has no kernel."""

    def process(self, sample: Sample) -> None:
        frames, layout = sample.frames, sample.frames.layout
        phasors, analogs, digitals = polar(frames.phasors), frames.analogs.tolist(), frames.digitals.tolist()
        scalars = list(
            zip(frames.stat.tolist(), frames.frequency_hz.tolist(), frames.rocof_hz_s.tolist(), strict=True)
        )
        starts = layout.phasor_starts.tolist(), layout.analog_starts.tolist(), layout.digital_starts.tolist()
        pmus = []
        for index in np.flatnonzero(frames.present).tolist():
            own: list[Any] = [
                values[at[index] : at[index + 1]]
                for values, at in zip((phasors, analogs, digitals), starts, strict=True)
            ]
            source, pmu = layout.pmus[index]
            pmus.append({"source": source, **pmu_fields(pmu, *scalars[index], *own)})
        self._publisher.publish(self.topic, sample.time_ns, {"complete": sample.complete, "pmus": pmus})
