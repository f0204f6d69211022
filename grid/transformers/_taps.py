"""Keeping a network's transformers at the positions that their `tap` channels report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phasord.grid._channels import ChannelMap
from phasord.grid._input.errors import InputError, Problems
from phasord.grid._network import Network
from phasord.grid.transformers._report import FactoryReport
from phasord.kernels._jit import Floats

_PLAUSIBLE_RATIOS = 0.7, 1.3
# A channel that gives the ratio itself may be noisy. The finest real steps are several times this.
_RATIO_DEADBAND = 1e-3
_POSITION_DEADBAND = 0.6


@dataclass(frozen=True)
class TapChanger:
    """One winding's turns, in per unit of its bus's base voltage, as a function of position."""

    step_percent: float
    """Negative where a higher position means fewer turns."""
    neutral: float = 0.0
    neutral_ratio: float = 1.0
    position: float | None = None
    """Where it stands while no channel says. None leaves the network's ratio as it is."""

    def ratio(self, position: float) -> float:
        return self.neutral_ratio * (1 + (position - self.neutral) * self.step_percent / 100)

    def position_at(self, ratio: float) -> float:
        return self.neutral + (ratio / self.neutral_ratio - 1) * 100 / self.step_percent


@dataclass(frozen=True)
class Transformer:
    """A transformer's branches in the network, with its test report and tap changers."""

    branches: tuple[str, ...]
    """One branch, named primary bus first; or the primary, secondary and tertiary arms, star bus last."""
    report: FactoryReport | None = None
    tap: TapChanger | None = None
    """On the primary."""
    ltc: TapChanger | None = None
    """On the secondary."""


class Winding(NamedTuple):
    """Where a tap changer sits in the network."""

    branch: int
    at_from_end: bool
    changer: TapChanger | None


def locate_windings(network: Network, unit: Transformer) -> list[Winding]:
    """The primary, the secondary and, if there is one, the tertiary."""
    if len(unit.branches) not in (1, 3):
        raise InputError("name one branch for a transformer with two windings, or three arms of a star")
    if unit.report and unit.report.has_tertiary != (len(unit.branches) == 3):
        raise InputError(
            f"{unit.branches[0]}: a report of three windings needs three branches, and one of two needs one"
        )
    positions = [network.find_named_branch(name) for name in unit.branches]
    numbered = map(network.numbered_branch, unit.branches)
    ends = [[network.find_bus(int(bus)) for bus in name.split("-")[:2]] for name in numbered]
    forward = [
        bool(network.branches.from_position[k] == at[0]) for k, at in zip(positions, ends, strict=True)
    ]
    if len(positions) == 1:
        return [Winding(positions[0], forward[0], unit.tap), Winding(positions[0], not forward[0], unit.ltc)]
    if len({far for _, far in ends}) != 1 or len(set(positions)) != 3:
        raise InputError(f"{', '.join(unit.branches)} are not three arms of a star; name the star bus second")
    return list(map(Winding, positions, forward, (unit.tap, unit.ltc, None)))


class TapFollower:
    """Applies test reports and tap positions to a network.

    A `tap` channel on a winding that has a `TapChanger` reads its position. Any other reads the
    branch's ratio in per unit. A reading that is absent or absurd leaves the last one in force.
    """

    def __init__(
        self, network: Network, channels: ChannelMap | None, units: Sequence[Transformer] = ()
    ) -> None:
        problems = Problems()
        self._units: list[tuple[Transformer, list[Winding]]] = []
        for unit in units:
            with problems.gathering():
                self._units.append((unit, locate_windings(network, unit)))
        problems.raise_any()
        self._from_position = network.branches.from_position
        self._changers = [winding for _, windings in self._units for winding in windings if winding.changer]
        self._channel_of: dict[Winding, int] = {}
        self._row_at: dict[tuple[int, int], int] = {}
        self._branch, self._reads_position = np.zeros(0, np.int64), np.zeros(0, np.bool_)
        self._lowest, self._highest, self._readings = np.zeros((3, 0))
        if channels:
            for branch, bus in zip(channels.taps.position, channels.taps.bus_position, strict=True):
                self._add_row(int(branch), int(bus))

    @property
    def readings(self) -> Floats:
        """Those in force: per `tap` channel, and then per further place that `report` was given."""
        return self._readings

    def read(self, taps: Floats) -> bool:
        """Take in `Measurements.tap`. True if a changer has moved, so that `apply` gives something new."""
        return bool(len(taps)) and self._take(slice(len(taps)), taps)

    def report(self, branch: int, bus: int, reading: float) -> bool:
        """The same for one reading from elsewhere, as if from a channel at these positions in the network."""
        if (branch, bus) not in self._row_at:
            self._add_row(branch, bus)
        row = self._row_at[branch, bus]
        return self._take(slice(row, row + 1), np.array([reading]))

    def apply(self, network: Network) -> Network:
        """`network` is the file's, with or without switching; never an earlier result of this method."""
        direct = ~self._reads_position & ~np.isnan(self._readings)
        if not (self._units or direct.any()):
            return network
        branches = network.branches
        tap, impedance = branches.tap.copy(), branches.resistance_pu + 1j * branches.reactance_pu
        for unit, windings in self._units:
            positions = [self._position(winding) for winding in windings]
            tested = _tested_impedances(unit.report, positions, network.base_mva)
            for index, branch in enumerate(dict.fromkeys(winding.branch for winding in windings)):
                turns = {
                    winding.at_from_end: _ratio(winding.changer, position)
                    for winding, position in zip(windings, positions, strict=True)
                    if winding.branch == branch and winding.changer
                }
                near, far = turns.get(True, 1.0), turns.get(False, 1.0)
                if turns and near and far:
                    tap[branch] = near / far
                if unit.report:
                    # The model's one ideal transformer is at the from end: the other's ratio moves across.
                    new = tested[index] * (far or 1.0) ** 2
                    resistance = new.real if unit.report.has_losses else impedance[branch].real
                    impedance[branch] = complex(resistance, new.imag or branches.reactance_pu[branch] * 1e-4)
        tap[self._branch[direct]] = self._readings[direct]
        return network.with_branches(
            tap=tap, resistance_pu=impedance.real.copy(), reactance_pu=impedance.imag.copy()
        )

    def _add_row(self, branch: int, bus: int) -> None:
        row = self._row_at[branch, bus] = len(self._branch)
        at_from_end = self._from_position[branch] == bus
        near_first = sorted(
            (winding for winding in self._changers if winding.branch == branch),
            key=lambda winding: winding.at_from_end != at_from_end,
        )
        lowest, highest = _PLAUSIBLE_RATIOS
        if near_first and (changer := near_first[0].changer):
            self._channel_of[near_first[0]] = row
            lowest, highest = sorted(
                changer.position_at(changer.neutral_ratio * ratio) for ratio in _PLAUSIBLE_RATIOS
            )
        self._branch = np.append(self._branch, branch)
        self._reads_position = np.append(self._reads_position, bool(near_first))
        self._lowest, self._highest = np.append(self._lowest, lowest), np.append(self._highest, highest)
        self._readings = np.append(self._readings, np.nan)

    def _take(self, rows: slice, taps: Floats) -> bool:
        held, reads_position = self._readings[rows], self._reads_position[rows]
        moved = (taps >= self._lowest[rows]) & (taps <= self._highest[rows])
        moved &= ~(np.abs(taps - held) < np.where(reads_position, _POSITION_DEADBAND, _RATIO_DEADBAND))
        held[moved] = np.where(reads_position, np.rint(taps), taps)[moved]
        return bool(moved.any())

    def _position(self, winding: Winding) -> float | None:
        row = self._channel_of.get(winding)
        if row is not None and not np.isnan(self._readings[row]):
            return float(self._readings[row])
        return winding.changer.position if winding.changer else None


def _ratio(changer: TapChanger, position: float | None) -> float | None:
    return None if position is None else changer.ratio(position)


def _tested_impedances(
    report: FactoryReport | None, positions: list[float | None], system_mva: float
) -> Sequence[complex]:
    if report is None:
        return ()
    tap, ltc = positions[:2]
    if report.has_tertiary:
        return report.star_pu(tap, ltc, system_mva)
    return (report.pair_pu("ps", tap, ltc, system_mva),)
