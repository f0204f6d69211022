"""Each metered transformer's ratio, tap step and reactance: the `transformers` topic."""

import logging
from collections.abc import Iterable, Mapping
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import orjson

from phasord.daemon._analytic import Context, Report, Sample, SwitchedOff
from phasord.daemon._jobs import job
from phasord.daemon._messages import to_json
from phasord.daemon._metrics import Labels, Metric, Series
from phasord.daemon._settings.transformers import TransformersSettings
from phasord.daemon._signals import SignalTable, with_bounds
from phasord.daemon._windowed import Schedule, WindowedAnalytic
from phasord.grid._core.calibrated import calibrated_blocks, calibrated_meters
from phasord.grid._core.learnt import Learnt, point_keys
from phasord.grid._core.meters import Meters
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
_QUANTITIES = (*with_bounds("ratio", "x_pu"), "step")

RATIO = Metric("phasord_transformer_ratio", "gauge", "The off-nominal ratio that the PMUs show.", ("branch",))
STEP = Metric("phasord_transformer_tap_step", "gauge", "The tap position nearest to that ratio.", ("branch",))
REACTANCE = Metric(
    "phasord_transformer_reactance_pu", "gauge", "The reactance that the PMUs show.", ("branch",)
)


class _Result(NamedTuple):
    """Ready to publish: thousands of estimates would take a frame period to unpack and serialise."""

    json: bytes
    columns: Floats


@job("measure_transformers")
def measure_transformers(task: TransformerTask) -> _Result:
    estimates = estimate_from_window(task)
    unknown = (np.nan,) * 3
    rows = [(*(one.ratio or unknown), *(one.x_pu or unknown), one.step) for one in estimates]
    return _Result(to_json([estimate.as_message() for estimate in estimates]), np.array(rows, np.float64).T)


class TransformersAnalytic(WindowedAnalytic):
    topic = "transformers"
    settings_table = TransformersSettings
    reads = ("grid",)
    fits_before_adding = True
    message_fields: ClassVar[Mapping[str, str]] = {
        "transformers": "One for each with a voltage at both sides and a current: `branch`; `model_ratio` and "
        "`model_x_pu`, as the live network has them; the intervals `ratio` and `x_pu`; `step`, the nearest tap "
        "position; `step_is_certain`; and `reason`, which says why any of these is null",
    }

    def __init__(self, context: Context, settings: TransformersSettings) -> None:
        grid, live = context.site.grid, context.live
        if grid is None or live is None:
            raise SwitchedOff("needs a [grid] table with a network and a channel map")
        units = settings.read_units()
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
        self._context, self._live = context, live
        self._points = np.where(table >= 0, np.searchsorted(chosen, table), -1)
        self._meters = (
            Meters.of_points(grid.network, points).with_typical_ratings(grid.network).select(chosen)
        )
        self._steps = tuple(find_steps(grid.network, self._positions, units, settings.step_percent))
        self._window = BlockMeans(points, chosen, settings.window_s, settings.window_s / _BLOCKS)
        self.schedule = Schedule(settings.interval_s)
        names = [grid.network.branch_names[position] for position in self._positions]
        self._labels = Labels(branch=names)
        self._table = SignalTable(self.topic, self.topic, [f"branch:{name}" for name in names], _QUANTITIES)

    def report(self) -> Report:
        names = [self._live.file.branch_names[position] for position in self._positions]
        total = int(self._live.file.branches.is_transformer.sum())
        return Report(
            f"{len(names):,} of {total:,} transformers are metered at both sides",
            self._contradictions,
            {"branches": names},
        )

    def warm_up(self) -> None:
        self._window.warm_up()

    def add(self, sample: Sample) -> None:
        assert sample.measurements
        self._window.add(sample.time_ns, sample.measurements)

    def hand_over(self) -> Learnt:
        return self._window.hand_over(point_keys(self._live.file, self._live.channels))

    def take_back(self, learnt: Learnt) -> None:
        super().take_back(learnt)
        self._window.take_back(point_keys(self._live.file, self._live.channels), learnt)

    def collect(self) -> Iterable[Series]:
        if latest := self._context.signals.latest.get(self._table.name):
            for metric, quantity in ((RATIO, "ratio"), (STEP, "step"), (REACTANCE, "x_pu")):
                yield metric.many(self._labels, latest.arrays[quantity])

    def fit(self, parts: list[int], is_last: bool) -> None:
        blocks = calibrated_blocks(self._window.blocks(self.time_ns), self._meters, self._live.gains)
        errors = calibrated_meters(self._meters, self._live.gains).errors
        task = TransformerTask(self._live.network, self._positions, self._points, errors, blocks, self._steps)
        self._context.jobs.submit(measure_transformers, task, partial(self._publish, self.time_ns))

    def _publish(self, time_ns: int, result: _Result) -> None:
        self._context.signals.publish(self._table, time_ns, result.columns)
        self._context.publisher.publish(self.topic, time_ns, {"transformers": orjson.Fragment(result.json)})
