"""Each metered transformer's ratio, tap step and reactance: the `transformers` topic."""

import logging
from collections.abc import Iterable, Mapping
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import orjson

from phasord.daemon._analytic import Analytic, Context, Report, Sample, SwitchedOff
from phasord.daemon._analytics.transformer_units import TransformersSettings, read_units
from phasord.daemon._analytics.window_schedule import WindowSchedule
from phasord.daemon._jobs import job
from phasord.daemon._messages import to_json
from phasord.daemon._metrics import Labels, Metric, Series
from phasord.grid._core.windows import BlockMeans
from phasord.grid.transformers._estimates import (
    TransformerTask,
    estimate_from_window,
    find_metered,
    find_steps,
)
from phasord.kernels._jit import Floats

_log = logging.getLogger(__name__)
_BLOCKS = 60

RATIO = Metric("phasord_transformer_ratio", "gauge", "The off-nominal ratio that the PMUs show.", ("branch",))
STEP = Metric("phasord_transformer_tap_step", "gauge", "The tap position nearest to that ratio.", ("branch",))
REACTANCE = Metric(
    "phasord_transformer_reactance_pu", "gauge", "The reactance that the PMUs show.", ("branch",)
)


class _Result(NamedTuple):
    """Ready to publish: thousands of estimates would take a frame period to unpack and serialise."""

    json: bytes
    gauges: Floats


@job
def measure_transformers(task: TransformerTask) -> _Result:
    estimates = estimate_from_window(task)
    gauges = [(e.ratio and e.ratio.value, e.step, e.x_pu and e.x_pu.value) for e in estimates]
    return _Result(to_json([estimate.as_message() for estimate in estimates]), np.array(gauges, np.float64).T)


class TransformersAnalytic(Analytic):
    topic = "transformers"
    settings_table = TransformersSettings
    message_fields: ClassVar[Mapping[str, str]] = {
        "transformers": "One for each with a voltage at both sides and a current: `branch`; `model_ratio` and "
        "`model_x_pu`, as the live network has them; the intervals `ratio` and `x_pu`; `step`, the nearest tap "
        "position; `step_is_certain`; and `reason`, which says why any of these is null",
    }

    def __init__(self, context: Context, settings: TransformersSettings) -> None:
        grid = context.site.grid
        if grid is None:
            raise SwitchedOff("needs a [grid] table with a network and a channel map")
        units = read_units(context.site)
        self._contradictions = tuple(
            f"{unit.branches[0]}: {text}"
            for unit in units
            if unit.report
            for text in unit.report.contradictions()
        )
        for contradiction in self._contradictions:
            _log.warning("transformer %s", contradiction)
        points = grid.channels.points
        self._positions, table = find_metered(grid.network, points)
        if not len(self._positions):
            raise SwitchedOff(
                "needs a transformer with a voltage channel at both sides and a current channel"
            )
        chosen = np.unique(table[table >= 0])
        self._context = context
        self._network = grid.network
        self._points = np.where(table >= 0, np.searchsorted(chosen, table), -1)
        self._classes = points.accuracy_class[chosen]
        self._steps = tuple(find_steps(grid.network, self._positions, units, settings.step_percent))
        self._window = BlockMeans(points, chosen, settings.window_s, settings.window_s / _BLOCKS)
        self._schedule = WindowSchedule(settings.interval_s)
        self._labels = Labels(branch=[grid.network.branch_names[position] for position in self._positions])
        self._gauges = np.full((3, len(self._positions)), np.nan)

    def report(self) -> Report:
        names = [self._network.branch_names[position] for position in self._positions]
        total = int(self._network.branches.is_transformer.sum())
        return Report(
            f"{len(names):,} of {total:,} transformers are metered at both sides",
            self._contradictions,
            {"branches": names},
        )

    def warm_up(self) -> None:
        self._window.warm_up()

    def process(self, sample: Sample) -> None:
        if sample.measurements is None:
            return
        if sample.state:
            self._network = sample.state.network
        if self._schedule.is_due(sample.time_ns):
            self._submit(sample.time_ns)
        self._window.add(sample.time_ns, sample.measurements)

    def finish(self) -> None:
        if self._schedule.last_ns is not None:
            self._submit(self._schedule.last_ns)

    def collect(self) -> Iterable[Series]:
        for metric, values in zip((RATIO, STEP, REACTANCE), self._gauges, strict=True):
            yield metric.many(self._labels, values)

    def _submit(self, time_ns: int) -> None:
        blocks = self._window.blocks(time_ns)
        task = TransformerTask(
            self._network, self._positions, self._points, self._classes, blocks, self._steps
        )
        self._context.jobs.submit(measure_transformers, task, partial(self._publish, time_ns))

    def _publish(self, time_ns: int, result: _Result) -> None:
        self._gauges = result.gauges
        self._context.publisher.publish(self.topic, time_ns, {"transformers": orjson.Fragment(result.json)})
