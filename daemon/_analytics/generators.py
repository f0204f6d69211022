"""The `generators` topic: each rotor's state on every set, and the alarm when one falls out of step."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from phasord.daemon._alarms.limits import Limits
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytic import Analytic, Context, GridState, Report, Sample, SwitchedOff
from phasord.daemon._messages import constant
from phasord.daemon._metrics import Extremes, Labels, Metric, Series
from phasord.daemon._signals import Columns, SignalTable, SignalValues
from phasord.daemon._table import AnalyticSettings
from phasord.grid import Measurements, Network
from phasord.grid._wording import listed
from phasord.grid.dae import GridFilter
from phasord.grid.generators import (
    STATUSES,
    GeneratorEstimates,
    GeneratorFilters,
    MachineModel,
    read_machines,
)
from phasord.grid.generators._bias import MACHINE_ERROR_PERCENT
from phasord.grid.generators._estimates import REASONS, RESTART_CAUSES
from phasord.grid.generators._synchronism import RotorSwings
from phasord.grid.generators._terminals import find_terminals
from phasord.kernels._jit import Ints

LOSS_OF_SYNCHRONISM = AlarmKind(
    "loss_of_synchronism",
    "A generator's rotor has moved this many degrees against the others of its island, in about 10 s",
    severity="critical",
    high=180.0,
    deadband=30.0,
    is_of_the_grid=True,
)

_BY_GENERATOR = ("generator",)
SPEED = Metric("phasord_generator_speed_ratio", "gauge", "Rotor speed over nominal.", _BY_GENERATOR)
SPEED_MIN = Metric("phasord_generator_speed_min_ratio", "gauge", "Least recent rotor speed.", _BY_GENERATOR)
SPEED_MAX = Metric(
    "phasord_generator_speed_max_ratio", "gauge", "Greatest recent rotor speed.", _BY_GENERATOR
)
SWING = Metric(
    "phasord_generator_swing_radians",
    "gauge",
    "How far the rotor has lately moved against the others of its island.",
    _BY_GENERATOR,
)
SWING_MAX = Metric(
    "phasord_generator_swing_max_radians", "gauge", "Greatest recent swing, either way.", _BY_GENERATOR
)
ANGLE_SIGMA = Metric(
    "phasord_generator_angle_sigma_radians", "gauge", "Standard deviation of the rotor angle.", _BY_GENERATOR
)
FIELD_VOLTAGE = Metric(
    "phasord_generator_field_voltage_ratio", "gauge", "Field voltage, per unit.", _BY_GENERATOR
)
POWER = Metric("phasord_generator_mechanical_power_watts", "gauge", "Mechanical power.", _BY_GENERATOR)
INNOVATION = Metric(
    "phasord_generator_innovation_ratio",
    "gauge",
    "Mean normalised innovation squared; up to about 2 when the model fits.",
    _BY_GENERATOR,
)
RESTARTS = Metric(
    "phasord_generator_restarts_total", "counter", "Restarts of the filter.", ("generator", "cause")
)
BAD_SAMPLES = Metric(
    "phasord_generator_bad_samples_total", "counter", "Readings held out of the filter.", _BY_GENERATOR
)
FILTERS = Metric("phasord_generator_filters", "gauge", "Generators by their filter's status.", ("status",))

_STATE_FIELDS = (
    ("delta", "deg", "The rotor's angle, in the frame of the PMUs' angles"),
    ("speed", "pu", "The rotor's speed; 1 is nominal"),
    ("eq1", "pu", "e'q; for a classical machine, the voltage behind x'd"),
    ("ed1", "pu", "e'd; null in a model without it"),
    ("damper_d", "pu", "The flux of the d-axis damper; null in a model without it"),
    ("damper_q", "pu", "The flux of the q-axis damper; null in a model without it"),
    ("field_voltage", "pu", "The field voltage; null for a classical machine"),
    ("mechanical_power", "mw", "The mechanical power"),
)
"""In the order of the filters' states."""
_VALUE_FIELDS = tuple(f"{name}_{unit}" for name, unit, _ in _STATE_FIELDS)
_SIGMA_FIELDS = tuple(f"{name}_sigma_{unit}" for name, unit, _ in _STATE_FIELDS)
_STATUS_NAMES, _REASON_NAMES = np.array(STATUSES, object), np.array(REASONS, object)
_NO_CURRENT = REASONS.index("no_current")
_MOST_NAMED = 10


class GeneratorsSettings(AnalyticSettings):
    filter: Literal["ukf", "ekf"] = Field("ukf", description="The unscented or the extended Kalman filter")
    model: Literal["machine", "grid"] = Field(
        "machine",
        description="A filter for each machine, fed by its terminal PMU; or one for all of a small grid",
    )
    machine_error_percent: float = Field(
        MACHINE_ERROR_PERCENT,
        ge=0,
        le=100,
        description="How wrong each constant of the machine data may be, at one sigma. It widens the sigmas",
    )


class GeneratorsAnalytic(Analytic):
    topic = "generators"
    is_per_set = True
    settings_table = GeneratorsSettings
    reads = ("grid", "align")
    after = ("state",)
    message_fields: ClassVar[Mapping[str, str]] = {
        "generator": "Bus and unit; the other fields are arrays parallel to this one",
        "status": "`settling` for a second after the first start and `restarted` after any other; then "
        "`tracking`, or `predicting` while readings are lost",
        "reason": "Why a generator's values are null: `no_data` or `no_current`; otherwise null",
        **{field: meaning for field, (*_, meaning) in zip(_VALUE_FIELDS, _STATE_FIELDS, strict=True)},
        **{
            sigma: f"The standard deviation of `{field}`"
            for sigma, field in zip(_SIGMA_FIELDS, _VALUE_FIELDS, strict=True)
        },
        "swing_deg": "How far the rotor has moved against the others of its island, in about the last 10 s",
        "innovation": "The mean normalised innovation squared of the last 60 readings: up to about 2 when "
        "the machine's data and the channels' `sigma` fit",
    }

    def __init__(self, context: Context, settings: GeneratorsSettings) -> None:
        grid, live = context.site.grid, context.live
        if grid is None or live is None or grid.machines is None:
            raise SwitchedOff("it needs machine data: name a table or a .dyr file as `machines` in [grid]")
        self._grid, self._settings, self._publisher = grid, settings, context.publisher
        self._live, self._signals = live, context.signals
        self._machines = read_machines(grid.machines, grid.network)
        self._nominal_hz = live.nominal_hz
        self._rate = context.site.settings.align.rate or 60
        self._filters = self._make_filters()
        self._positions = self._filters.generator_position
        if not len(self._positions):
            raise SwitchedOff(
                "no machine with data has a `generator` channel, and a `voltage` one at its bus"
            )
        machines = self._machines.take(np.searchsorted(self._machines.generator_position, self._positions))
        self._models = [MachineModel(model).name.lower().replace("_", "-") for model in machines.model]
        self._names = [grid.network.generator_names[position] for position in self._positions]
        self._names_json = constant(self._names)
        self._labels = Labels(generator=self._names)
        self._cause_labels = [
            Labels(generator=self._names, cause=[c] * len(self._names)) for c in RESTART_CAUSES
        ]
        self._scales = np.ones((len(_STATE_FIELDS), 1))
        self._scales[0], self._scales[-1] = 180 / np.pi, grid.network.base_mva
        self._network = grid.network
        self._swings = RotorSwings(machines.h * machines.base_mva, self._islands(grid.network))
        self._estimates = GeneratorEstimates.unknown(len(self._names))
        self._swing_rad = np.full(len(self._names), np.nan)
        self._recent_speed, self._recent_swing = Extremes(len(self._names)), Extremes(len(self._names))
        self._origin_ns: int | None = None
        watch = context.alarms.watch(LOSS_OF_SYNCHRONISM, self.topic)
        subjects = [f"generator:{name}" for name in self._names]
        self._limits = Limits(watch, subjects, self._describe)
        quantities = *_VALUE_FIELDS, *_SIGMA_FIELDS, "swing_deg", "innovation"
        self._table = SignalTable(self.topic, self.topic, subjects, quantities, is_per_set=True)

    def report(self) -> Report:
        names, notes = self._grid.network.generator_names, []
        if self._settings.model == "machine":
            needs = find_terminals(self._grid.network, self._grid.channels, self._machines).left_out
        else:
            unseen = np.setdiff1d(self._machines.generator_position, self._positions).tolist()
            needs = dict.fromkeys(unseen, "a `generator` channel, or phasors that imply its current")
        for need in sorted(set(needs.values())):
            lacking = [names[position] for position in needs if needs[position] == need]
            notes.append(f"no filter for {listed(lacking, _MOST_NAMED)}: each needs {need}")
        if len(self._names) == 1:
            notes.append("loss_of_synchronism compares rotors, so it needs a second generator")
        counts = ", ".join(f"{count} {model}" for model, count in Counter(self._models).items())
        scope = "each machine" if self._settings.model == "machine" else "the whole grid"
        return Report(
            f"one {self._settings.filter.upper()} for {scope}: {counts}",
            tuple(notes),
            {"models": dict(zip(self._names, self._models, strict=True))},
        )

    def warm_up(self) -> None:
        if isinstance(self._filters, GridFilter):
            self._filters.warm_up()
        else:
            self._make_filters().update(0.0, Measurements.absent(self._grid.channels))

    def process(self, sample: Sample) -> None:
        if sample.measurements is None:
            return
        self._follow_the_grid()
        self._origin_ns = sample.time_ns if self._origin_ns is None else self._origin_ns
        time_s = (sample.time_ns - self._origin_ns) * 1e-9
        estimates = self._estimates = self._update(time_s, sample.measurements, sample.state)
        self._swing_rad = self._swings.update(time_s, estimates.value("delta_rad"))
        size_rad = np.abs(self._swing_rad)
        self._recent_speed.add(sample.time_ns, estimates.value("speed_pu"))
        self._recent_swing.add(sample.time_ns, size_rad)
        values = self._signals.publish(self._table, sample.time_ns, self._columns)
        if self._publisher.wants(self.topic):
            self._publisher.publish(self.topic, sample.time_ns, self._message(values))
        # A machine that has been tripped is no longer out of step.
        self._limits.check(sample.time_ns, np.where(estimates.reason == _NO_CURRENT, 0, np.degrees(size_rad)))

    def collect(self) -> Iterable[Series]:
        estimates = self._estimates
        for metric, values in (
            (SPEED, estimates.value("speed_pu")),
            (SPEED_MIN, self._recent_speed.lowest()),
            (SPEED_MAX, self._recent_speed.highest()),
            (SWING, self._swing_rad),
            (SWING_MAX, self._recent_swing.highest()),
            (ANGLE_SIGMA, estimates.sigma("delta_rad")),
            (FIELD_VOLTAGE, estimates.value("field_voltage_pu")),
            (POWER, estimates.value("mechanical_power_pu") * (1e6 * self._grid.network.base_mva)),
            (INNOVATION, estimates.innovation),
            (BAD_SAMPLES, estimates.bad_samples),
        ):
            yield metric.many(self._labels, values)
        for labels, restarts in zip(self._cause_labels, estimates.restarts, strict=True):
            yield RESTARTS.many(labels, restarts)
        yield FILTERS.many(Labels(status=STATUSES), np.bincount(estimates.status, minlength=len(STATUSES)))

    def status(self) -> Mapping[str, Any]:
        return {
            "filter": self._settings.filter,
            "model": self._settings.model,
            "machine_models": self._models,
        }

    def _make_filters(self) -> GeneratorFilters | GridFilter:
        inputs = self._grid.network, self._grid.channels, self._machines
        options = self._settings.model_dump(include={"filter", "machine_error_percent"})
        options["nominal_hz"] = self._nominal_hz
        if self._settings.model == "grid":
            return GridFilter(*inputs, rate=self._rate, model_error=self._grid.model_error, **options)
        return GeneratorFilters(*inputs, **options)

    def _update(
        self, time_s: float, measurements: Measurements, state: GridState | None
    ) -> GeneratorEstimates:
        if isinstance(self._filters, GridFilter):
            voltages = (state.voltage_pu, state.sigma_pu) if state else None
            return self._filters.update(time_s, measurements, self._live.network, voltages)
        return self._filters.update(time_s, measurements)

    def _follow_the_grid(self) -> None:
        if self._live.nominal_hz != self._nominal_hz:
            self._nominal_hz = self._live.nominal_hz
            self._filters = self._make_filters()
        if self._live.network is not self._network:
            self._network = self._live.network
            self._swings.island = self._islands(self._network)

    def _islands(self, network: Network) -> Ints:
        return network.islands()[network.generators.bus_position[self._positions]]

    def _columns(self) -> Columns:
        estimates = self._estimates
        values = (estimates.states * self._scales).astype(np.float32)
        values[0, values[0] == -180] = 180
        rest = np.vstack([estimates.sigmas * self._scales, np.degrees(self._swing_rad), estimates.innovation])
        return *values, *rest.astype(np.float32)

    def _message(self, values: SignalValues) -> dict[str, Any]:
        return {
            "generator": self._names_json,
            "status": _STATUS_NAMES[self._estimates.status].tolist(),
            "reason": _REASON_NAMES[self._estimates.reason].tolist(),
            **values.arrays,
        }

    def _describe(self, index: int, swing_deg: float, _limit_deg: float) -> str:
        way = "ahead of" if self._swing_rad[index] > 0 else "behind"
        speed_pu = self._estimates.value("speed_pu")[index]
        return (
            f"Generator {self._names[index]} is out of step: its rotor has moved {swing_deg:.0f}° {way} the "
            f"others, and turns at {speed_pu * self._nominal_hz:.2f} Hz"
        )
