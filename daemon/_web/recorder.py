"""What the page needs to have noted after each set. It runs once the set is through, never on its way."""

import asyncio
import time
from typing import Any

import numpy as np

from phasord.daemon._analytic import Sample
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._signals import SignalValues
from phasord.daemon._web.branch_readings import BranchReadings
from phasord.daemon._web.extremes import Extremes
from phasord.daemon._web.recent import RecentSignals

_MOST_SHARE_OF_LOOP = 0.03
"""On a large grid, record fewer sets rather than take the frames' time."""
_BURST_S = 2.0
"""That share of this much time may be spent at once."""
_REVIEW_EVERY_S = 1.0
_MOST_LINES = 10
"""In one plot. More signals are shown by their extremes."""


class Recorder:
    def __init__(self, pipeline: Pipeline) -> None:
        self.recent = RecentSignals(pipeline.signals)
        self.branches = BranchReadings()
        self.overview: dict[str, list[dict[str, Any]]] = {}
        """For each plot of the overview, its lines: a `signal`, and for a channel its `nominal_volts`."""
        self._pipeline = pipeline
        self._extremes = Extremes(pipeline)
        self._recorded: Sample | None = None
        self._spent_until_s = self._reviewed_s = 0.0

    def start(self) -> None:
        self._pipeline.signals.readers += self._extremes.on_values, self._on_values

    def stop(self) -> None:
        for reader in (self._extremes.on_values, self._on_values):
            self._pipeline.signals.readers.remove(reader)

    def _on_values(self, values: SignalValues) -> None:
        if values.table.name == "pmus" and time.monotonic() >= self._spent_until_s:
            asyncio.get_running_loop().call_soon(self._record)

    def _record(self) -> None:
        sample, now_s, began_s = self._pipeline.sample, time.monotonic(), time.thread_time()
        pmus = self._pipeline.signals.latest.get("pmus")
        if not sample or sample is self._recorded or not pmus or pmus.time_ns != sample.time_ns:
            return  # it is noted already, or the next set is half through
        self._recorded = sample
        if now_s - self._reviewed_s > _REVIEW_EVERY_S:
            self._reviewed_s, self.overview = now_s, self._choose_overview(sample)
            self.recent.watch((line["signal"] for plot in self.overview.values() for line in plot), now_s)
            self.recent.forget_unwatched(now_s)
        self.recent.record(sample.time_ns, unix_s(self._pipeline, sample.time_ns))
        if (live := self._pipeline.live) and sample.measurements:
            self.branches.note(sample.time_ns, live, sample.measurements)
        cost_s = time.thread_time() - began_s
        self._spent_until_s = max(self._spent_until_s, now_s - _BURST_S) + cost_s / _MOST_SHARE_OF_LOOP

    def _choose_overview(self, sample: Sample) -> dict[str, list[dict[str, Any]]]:
        tables = {name: values.table for name, values in self._pipeline.signals.latest.items()}

        def extremes(quantity: str) -> list[dict[str, Any]]:
            return [{"signal": f"system/{end}_{quantity}"} for end in ("lowest", "highest")]

        def each(table: str, quantity: str) -> list[dict[str, Any]]:
            subjects = tables[table].subjects
            return [{"signal": f"{x}/{quantity}"} for x in subjects] if len(subjects) <= _MOST_LINES else []

        plots = {"frequency": extremes("frequency_hz")}
        if "frequency" in tables:
            plots["frequency"].append({"signal": "system/frequency_hz"})
        voltages = each("state", "vm_pu") if "state" in tables else self._voltage_channels(sample)
        plots["voltage"] = voltages or extremes("voltage_pu")
        if "generators" in tables:
            plots["swing"] = each("generators", "swing_deg") or extremes("swing_deg")
        return plots

    def _voltage_channels(self, sample: Sample) -> list[dict[str, Any]]:
        """None where there are many, and their extremes are known per unit."""
        chosen, nominal_volts = sample.frames.layout.voltages, sample.frames.nominal_volts
        if len(chosen) > _MOST_LINES and np.isfinite(nominal_volts[chosen]).any():
            return []
        subjects = self._pipeline.signals.latest["channels"].table.subjects
        return [
            {"signal": f"{subjects[phasor]}/magnitude", "nominal_volts": float(nominal_volts[phasor])}
            for phasor in chosen[:_MOST_LINES].tolist()
        ]


def unix_s(pipeline: Pipeline, time_ns: int) -> float:
    second, microsecond, _ = pipeline.timeline.stamp(time_ns, 10**6)
    return second + microsecond / 1e6
