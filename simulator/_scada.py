"""SCADA as a control centre has it: slow, late, out of step, reported by exception, and partly wrong.

Each bus is a station. It reads its voltage and its injection, and the flows at one or both ends of each
branch. Like the field's other error models, this shares no code with the estimators'.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from phasord.grid import Network
from phasord.grid._input.tables import write_table
from phasord.kernels._jit import Floats, Ints
from phasord.simulator._field_conditions import random_for
from phasord.simulator._plant import Truth

_Place: TypeAlias = tuple[int, int | None, str | None]
_TABLES_KEPT = 120
_COLUMNS = ("time", "kind", "bus", "to_bus", "circuit", "value", "sigma", "quality")
_STEADY_SHARE = 0.9
"""Of a meter's sigma. The rest of its variance is new at each scan."""
_BAD_SIGMAS = 8.0, 25.0


@dataclass(frozen=True)
class ScadaConditions:
    scan_s: float = 4.0
    late_s: float = 1.0
    """A station's values arrive, and are stamped, up to this long after they were measured."""
    voltage_percent: float = 1.0
    power_percent: float = 2.0
    least_power_mw: float = 0.3
    deadband_sigmas: float = 0.5
    integrity_s: float = 60.0
    """Every value is sent this often, whether or not it has changed."""
    bad_share: float = 0.01
    frozen_share: float = 0.01
    has_breakers: bool = True
    silent_s: tuple[float, float] = (0.0, 0.0)
    """From when until when nothing arrives."""


class ScadaRow(NamedTuple):
    time_s: float
    kind: str
    bus: int
    to_bus: int | None
    circuit: str | None
    value: float
    sigma: float | None


class ScadaSystem:
    """Give it the truth at rising times, a few times a second or more."""

    def __init__(self, network: Network, conditions: ScadaConditions | None = None, seed: int = 0) -> None:
        self.conditions = conditions = conditions or ScadaConditions()
        self._random = random = random_for("scada", seed)
        buses, branches = network.buses, network.branches
        count, live = len(branches), np.flatnonzero(buses.in_service)
        ends = np.flatnonzero(np.append(np.ones(count), random.random(count) < 0.5))
        end_bus = np.append(branches.from_position, branches.to_position)
        far_bus = np.append(branches.to_position, branches.from_position)
        breakers = np.arange(count * conditions.has_breakers)
        self._live, self._ends, self._breakers = live, ends, breakers
        at_buses: list[_Place] = [(number, None, None) for number in buses.number[live].tolist()]
        at_ends: list[_Place] = [
            (int(buses.number[end_bus[end]]), int(buses.number[far_bus[end]]), branches.circuit[end % count])
            for end in ends.tolist()
        ]
        runs: tuple[tuple[str, list[_Place]], ...] = (
            ("vm_pu", at_buses),
            *((kind, at_buses + at_ends) for kind in ("p_mw", "q_mvar")),
            ("breaker", at_ends[: len(breakers)]),
        )
        self.points = [(kind, bus, far, circuit) for kind, places in runs for bus, far, circuit in places]
        """Each as its kind, bus, far bus and circuit."""
        self._station = np.concatenate([live, *[np.append(live, end_bus[ends])] * 2, end_bus[breakers]])
        self._analogs = analogs = len(self.points) - len(breakers)
        draw = random.random(analogs)
        self.is_bad = draw < conditions.bad_share
        self.is_frozen = ~self.is_bad & (draw < conditions.bad_share + conditions.frozen_share)
        gross = random.uniform(*_BAD_SIGMAS, analogs) * random.choice([-1, 1], analogs)
        self._steady = np.where(self.is_bad, gross, _STEADY_SHARE * random.standard_normal(analogs))
        self._due_s = random.uniform(0, conditions.scan_s, len(buses))
        self._late_s = random.uniform(0, conditions.late_s, len(buses))
        self._sent, self._sent_s = np.full(len(self.points), np.nan), np.full(len(self.points), -np.inf)
        self._on_the_way: list[ScadaRow] = []

    def observe(self, truth: Truth) -> list[ScadaRow]:
        """The rows that have reached the control centre since the last call, in order of time."""
        time_s, (silent_from_s, silent_until_s) = truth.time_s, self.conditions.silent_s
        if (is_due := self._due_s <= time_s).any():
            self._due_s[is_due] += self.conditions.scan_s * (
                1 + (time_s - self._due_s[is_due]) // self.conditions.scan_s
            )
            if silent_from_s <= time_s < silent_until_s:
                self._sent_s[:] = -np.inf  # a link that comes back is interrogated
            else:
                self._scan(truth, np.flatnonzero(is_due[self._station]))
        arrived = [row for row in self._on_the_way if row.time_s <= time_s]
        self._on_the_way = [row for row in self._on_the_way if row.time_s > time_s]
        return sorted(arrived, key=lambda row: row.time_s)

    def _scan(self, truth: Truth, points: Ints) -> None:
        value, sigma = self._read(truth)
        is_stuck = np.pad(self.is_frozen, (0, len(self._breakers))) & ~np.isnan(self._sent)
        value = np.where(is_stuck, self._sent, value)
        has_moved = np.abs(value - self._sent) > self.conditions.deadband_sigmas * sigma
        points = points[(has_moved | (truth.time_s - self._sent_s >= self.conditions.integrity_s))[points]]
        self._sent[points], self._sent_s[points] = value[points], truth.time_s
        stamps_s = np.round(truth.time_s + self._late_s[self._station[points]], 3)
        for point, stamp_s in zip(points.tolist(), stamps_s.tolist(), strict=True):
            kind, bus, far, circuit = self.points[point]
            written = float(f"{value[point]:.6g}"), float(f"{sigma[point]:.3g}") or None
            self._on_the_way.append(ScadaRow(stamp_s, kind, bus, far, circuit, *written))

    def _read(self, truth: Truth) -> tuple[Floats, Floats]:
        network, voltage_pu, conditions = truth.network, truth.voltage_pu, self.conditions
        end_bus = np.append(network.branches.from_position, network.branches.to_position)
        flows_pu = voltage_pu[end_bus] * np.append(truth.from_current_pu, truth.to_current_pu).conj()
        injections_pu = np.abs(voltage_pu) ** 2 * network.buses.shunt_pu.conj()
        np.add.at(injections_pu, end_bus, flows_pu)
        power_mva = network.base_mva * np.append(injections_pu[self._live], flows_pu[self._ends])
        powers = np.append(power_mva.real, power_mva.imag)
        sigma = np.append(
            np.full(len(self._live), conditions.voltage_percent / 100),
            np.maximum(conditions.power_percent / 100 * np.abs(powers), conditions.least_power_mw),
        )
        noise = np.sqrt(1 - _STEADY_SHARE**2) * self._random.standard_normal(self._analogs)
        value = np.append(np.abs(voltage_pu[self._live]), powers) + sigma * (self._steady + noise)
        closed = network.branches.in_service[self._breakers]
        return np.append(value, closed), np.pad(sigma, (0, len(closed)))


def write_scada(path: Path, rows: Iterable[ScadaRow], start_s: int) -> None:
    def cells(row: ScadaRow) -> list[object]:
        time = datetime.fromtimestamp(start_s + row.time_s, UTC).isoformat(timespec="milliseconds")
        return [time.replace("+00:00", "Z"), *row[1:], "good"]

    with path.open("w", encoding="utf-8") as file:
        write_table(file, _COLUMNS, map(cells, rows))


class ScadaExport:
    """Drops the rows in a folder as a control centre's export would: a table each second, renamed when whole."""

    def __init__(self, folder: Path, start_s: int) -> None:
        self._folder, self._start_s = folder, start_s
        self._rows: list[ScadaRow] = []
        self._second = 0

    def add(self, time_s: float, rows: Iterable[ScadaRow]) -> None:
        self._rows += rows
        if self._rows and int(time_s) > self._second:
            self._second = int(time_s)
            unfinished = self._folder / "scan.tmp"
            write_scada(unfinished, self._rows, self._start_s)
            unfinished.replace(self._folder / f"scan-{self._second % _TABLES_KEPT:03d}.csv")
            self._rows = []
