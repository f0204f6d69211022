"""Angle differences and corridors that the user defines. See docs/methods/incidents.md."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from phasord.daemon._alarms.limits import Limits
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytic import Analytic, Context, Report, Sample, SwitchedOff
from phasord.daemon._metrics import Labels, Metric, Series
from phasord.daemon._signals import SignalTable
from phasord.daemon._table import AnalyticSettings, SettingsTable
from phasord.grid import InputError, Network, PointKind, Points, Problem
from phasord.grid._wording import counted, listed
from phasord.kernels._jit import Complexes, Floats, Ints

QUANTITY_LIMIT = AlarmKind(
    "quantity_limit",
    "An angle or a corridor of `[quantities]` is beyond its limit, in degrees or MW. The subject is "
    "`angle:NAME` or `corridor:NAME`",
    hold_off_s=2.0,
    deadband=1.0,
    is_of_the_grid=True,
)
ANGLE = Metric(
    "phasord_angle_difference_degrees", "gauge", "An angle that `[quantities]` defines.", ("name",)
)
CORRIDOR = Metric(
    "phasord_corridor_power_watts", "gauge", "A corridor that `[quantities]` defines.", ("name",)
)

_MOST = 1000
_DEAD_PU = 0.3


class _QuantitySettings(SettingsTable):
    name: str = Field(
        pattern=r"^[^*/\x00-\x1f]+$",
        max_length=100,
        description="For its signal and its alarm; no `*` or `/`",
    )
    low: float | None = Field(None, description="Raise an alarm below this, in degrees or MW")
    high: float | None = Field(None, description="Raise an alarm above this")

    @model_validator(mode="after")
    def _limits_are_in_order(self) -> Self:
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError("low must be under high")
        return self


class AngleSettings(_QuantitySettings):
    from_bus: int | str = Field(
        description="The angle is positive when this bus leads: its number or its name"
    )
    to_bus: int | str = Field(description="Any other bus")


class CorridorSettings(_QuantitySettings):
    branches: tuple[str, ...] = Field(
        min_length=1,
        description='Such as `"7-8-2"`. Each counts the MW that enter it at the end written first',
    )


class QuantitiesSettings(AnalyticSettings):
    angle: tuple[AngleSettings, ...] = Field((), max_length=_MOST)
    corridor: tuple[CorridorSettings, ...] = Field((), max_length=_MOST)

    @model_validator(mode="after")
    def _names_are_distinct(self) -> Self:
        for sort, own in (("angle", self.angle), ("corridor", self.corridor)):
            if repeated := [name for name, count in Counter(each.name for each in own).items() if count > 1]:
                raise ValueError(f"more than one {sort} is named {repeated[0]!r}; give each its own name")
        return self


class QuantitiesAnalytic(Analytic):
    """Each voltage and flow is the state estimate's. Where that has none, it is what a PMU reads."""

    topic = "quantities"
    settings_table = QuantitiesSettings
    message_fields: ClassVar[Mapping[str, str]] = {
        "angle_deg": "By name: each angle difference, from -180 to 180, or `null` while a bus is not seen",
        "power_mw": "By name: each corridor's flow, or `null` while one of its closed branches is not seen",
    }
    reads = ("grid",)
    after = ("state",)
    is_per_set = True

    def __init__(self, context: Context, settings: QuantitiesSettings) -> None:
        if not (settings.angle or settings.corridor):
            raise SwitchedOff("none is defined; add a [[quantities.angle]] or a [[quantities.corridor]]")
        if not (live := context.live):
            raise SwitchedOff("it needs a [grid] table")
        self._context, self._settings, self._live = context, settings, live
        self._buses, (self._corridor, self._branch, near) = _locate(settings, live.file, context)
        branches, points = live.file.branches, live.channels.points
        self._is_from_end = branches.from_position[self._branch] == near
        far = branches.from_position[self._branch] + branches.to_position[self._branch] - near
        self._voltage_points = _points_at(points, self._buses.ravel(), -1).reshape(-1, 2)
        self._end_points = [
            (_points_at(points, bus, -1), _points_at(points, bus, self._branch)) for bus in (near, far)
        ]
        self._names = [each.name for each in settings.angle], [each.name for each in settings.corridor]
        self._tables = (
            SignalTable(
                self.topic, "angles", [f"angle:{name}" for name in self._names[0]], ("angle_deg",), True
            ),
            SignalTable(
                self.topic, "corridors", [f"corridor:{name}" for name in self._names[1]], ("power_mw",), True
            ),
        )
        subjects = [subject for table in self._tables for subject in table.subjects]
        bounds = np.array(
            [(each.low, each.high) for each in (*settings.angle, *settings.corridor)], np.float64
        )
        self._limits = Limits(
            context.alarms.watch(QUANTITY_LIMIT, self.topic), subjects, self._describe, *bounds.T
        )
        self._values = np.full(len(subjects), np.nan)

    def report(self) -> Report:
        is_read = [(voltage >= 0) & (current >= 0) for voltage, current in self._end_points]
        unread = {self._names[1][k] for k in self._corridor[~(is_read[0] | is_read[1])]}
        unread |= {self._names[0][k] for k in np.flatnonzero((self._voltage_points < 0).any(axis=1))}
        note = (
            f"Not metered directly, so known only where the state estimate reaches: {listed(sorted(unread))}"
        )
        return Report(
            f"{counted(len(self._names[0]), 'angle')} and {counted(len(self._names[1]), 'corridor')}",
            (note,) * bool(unread),
        )

    def warm_up(self) -> None:
        """`Limits` has compiled its own kernel."""

    def process(self, sample: Sample) -> None:
        assert sample.measurements
        phasor_pu, time_ns = sample.measurements.phasor_pu, sample.time_ns
        voltage_pu = _read(phasor_pu, self._voltage_points)
        if sample.state:
            estimated_pu = sample.state.voltage_pu[self._buses]
            voltage_pu = np.where(
                np.isfinite(estimated_pu).all(axis=1, keepdims=True), estimated_pu, voltage_pu
            )
        voltage_pu[np.abs(voltage_pu) < _DEAD_PU] = np.nan
        angles_deg = np.degrees(np.angle(voltage_pu[:, 0] * voltage_pu[:, 1].conj()))
        powers_mw = np.bincount(self._corridor, self._flows_mw(sample), len(self._names[1]))
        self._values = np.append(angles_deg, powers_mw)
        self._limits.check(time_ns, self._values)
        fields = {}
        for table, names, values in zip(self._tables, self._names, (angles_deg, powers_mw), strict=True):
            fields[table.quantities[0]] = dict(zip(names, values.round(3).tolist(), strict=True))
            if names:
                self._context.signals.publish(table, time_ns, [values])
        self._context.publisher.publish(self.topic, time_ns, fields)

    def collect(self) -> Iterable[Series]:
        angles_deg, powers_mw = np.split(self._values, [len(self._names[0])])
        yield ANGLE.many(Labels(name=self._names[0]), angles_deg)
        yield CORRIDOR.many(Labels(name=self._names[1]), 1e6 * powers_mw)

    def _flows_mw(self, sample: Sample) -> Floats:
        """The far end's reading is the last resort, since the branch's losses must be added to it."""
        assert sample.measurements
        phasor_pu, network = sample.measurements.phasor_pu, self._live.network
        near_mw, far_mw = (
            (_read(phasor_pu, voltage) * _read(phasor_pu, current).conj()).real * network.base_mva
            for voltage, current in self._end_points
        )
        far_pu = np.abs(_read(phasor_pu, self._end_points[1][1]))
        losses_mw = network.branches.resistance_pu[self._branch] * far_pu**2 * network.base_mva
        flows_mw = np.where(np.isnan(near_mw), losses_mw - far_mw, near_mw)
        flows = self._context.signals.latest.get("flows") if len(self._branch) else None
        if flows and flows.time_ns == sample.time_ns:
            ends_mw = flows.arrays["p_from_mw"][self._branch], flows.arrays["p_to_mw"][self._branch]
            estimated_mw = np.where(self._is_from_end, *ends_mw)
            flows_mw = np.where(np.isnan(estimated_mw), flows_mw, estimated_mw)
        return np.where(network.branches.in_service[self._branch], flows_mw, 0.0)

    def _describe(self, index: int, value: float, limit: float) -> str:
        side, angles = "below" if value < limit else "above", self._settings.angle
        if index >= len(angles):
            name = self._names[1][index - len(angles)]
            return f"The corridor {name} carries {value:,.0f} MW, {side} its limit of {limit:,g} MW"
        start, end = self._live.file.buses.number[self._buses[index]]
        place = f"{angles[index].name}, from bus {start} to bus {end}"
        return f"The angle {place}, is {value:.1f} deg, {side} its limit of {limit:g} deg"


def _locate(settings: QuantitiesSettings, network: Network, context: Context) -> tuple[Ints, Ints]:
    """Each angle's two buses; and of the corridors' branches: the corridor, the branch and its first bus."""
    buses, members, faults = [], list[tuple[int, int, int]](), []
    for angle in settings.angle:
        try:
            buses.append([network.find_bus(angle.from_bus), network.find_bus(angle.to_bus)])
        except InputError as error:
            faults.append(f"the angle {angle.name!r}: {error}")
    for index, corridor in enumerate(settings.corridor):
        for name in corridor.branches:
            try:
                branch, first_bus = (
                    network.find_named_branch(name),
                    network.numbered_branch(name).partition("-")[0],
                )
                if any(member[:2] == (index, branch) for member in members):
                    raise InputError(f"{name} is listed twice")
                members.append((index, branch, network.find_bus(first_bus)))
            except InputError as error:
                faults.append(f"the corridor {corridor.name!r}: {error}")
    if faults:
        raise InputError(*(Problem(fault, context.site.path) for fault in faults))
    return np.array(buses, np.int64).reshape(-1, 2), np.array(members, np.int64).reshape(-1, 3).T


def _points_at(points: Points, buses: Ints, branches: Ints | int) -> Ints:
    """The current into each branch at its bus, or the bus's voltage where the branch is -1. -1 where there is none."""
    own = np.flatnonzero((points.kind == PointKind.VOLTAGE) | (points.kind == PointKind.CURRENT))[::-1]
    places = zip(points.bus_position[own].tolist(), points.branch_position[own].tolist(), strict=True)
    found = dict(zip(places, own.tolist(), strict=True))
    wanted = zip(buses.tolist(), np.broadcast_to(branches, buses.shape).tolist(), strict=True)
    return np.array([found.get(place, -1) for place in wanted], np.int64)


def _read(phasor_pu: Complexes, points: Ints) -> Complexes:
    return np.where(points >= 0, phasor_pu[points], np.nan)
