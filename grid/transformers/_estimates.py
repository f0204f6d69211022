"""Estimates of two-winding transformers, from a window of the PMU stream or from snapshots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from phasord.grid._channels import PointKind, Points
from phasord.grid._core.meters import Quantity
from phasord.grid._core.snapshots import Snapshots
from phasord.grid._core.uncertainty import (
    LEAST_ERROR,
    InstrumentErrors,
    Interval,
    class_sigma,
    rounding_sigma,
)
from phasord.grid._core.windows import Block
from phasord.grid._input.errors import InputError
from phasord.grid._network import Network
from phasord.grid.transformers._fit import Fitted, Sides, fit_transformers
from phasord.grid.transformers._taps import TapChanger, Transformer, locate_windings
from phasord.kernels._jit import Complexes, Floats, Ints

_WORST_MISFIT = 25.0
_VAGUEST_REACTANCE = 0.25
# Noise in the regressors biases a fit by the number of readings, so more than this are averaged.
_MOST_READINGS = 60


@dataclass(frozen=True)
class TransformerEstimate:
    """What cannot be known is None, and `reason` says why."""

    branch: str
    model_ratio: float
    model_x_pu: float
    ratio: Interval | None = None
    """Off-nominal, at the branch's from end, as the network file has it."""
    step: int | None = None
    """The tap position nearest to the ratio."""
    step_is_certain: bool = False
    """True if the ratio's whole interval is nearest to that position."""
    x_pu: Interval | None = None
    reason: str | None = None

    def as_message(self) -> dict[str, Any]:
        return {name: v._asdict() if isinstance(v, Interval) else v for name, v in vars(self).items()}


class Steps(NamedTuple):
    """A branch's ratio is `other` times the changer's; or, if that sits at the to end, over it."""

    changer: TapChanger
    at_from_end: bool = True
    other: float = 1.0

    def nearest(self, ratio: float) -> int:
        return round(self.changer.position_at(ratio / self.other if self.at_from_end else self.other / ratio))


@dataclass(frozen=True, eq=False)
class TransformerTask:
    network: Network
    positions: Ints
    points: Ints
    """Shape (4, transformers), in the order of `Sides`: places in the blocks, or -1."""
    errors: InstrumentErrors
    """Per point of the blocks."""
    blocks: tuple[Block, ...]
    steps: tuple[Steps, ...]


def find_metered(network: Network, points: Points) -> tuple[Ints, Ints]:
    """The transformers with a voltage at both sides and a current, and their points in the order of `Sides`."""
    branches = network.branches
    at_bus, at_end = np.full(len(network.buses), -1), np.full((2, len(branches)), -1)
    best_last = np.argsort(-points.accuracy_class, kind="stable")
    voltages = best_last[points.kind[best_last] == PointKind.VOLTAGE]
    currents = best_last[points.kind[best_last] == PointKind.CURRENT]
    at_bus[points.bus_position[voltages]] = voltages
    at_end[np.where(points.at_from_end[currents], 0, 1), points.branch_position[currents]] = currents
    table = np.vstack([at_bus[branches.from_position], at_bus[branches.to_position], at_end])
    positions = np.flatnonzero(
        branches.is_transformer & (table[:2] >= 0).all(axis=0) & (at_end >= 0).any(axis=0)
    )
    return positions, table[:, positions]


def find_steps(
    network: Network, positions: Ints, units: Sequence[Transformer], step_percent: float
) -> list[Steps]:
    """A unit's LTC if it has one, or else its tap. Others count steps of `step_percent` from a ratio of 1."""
    known: dict[int, Steps] = {}
    for unit in (unit for unit in units if len(unit.branches) == 1):
        primary, secondary = locate_windings(network, unit)
        if unit.ltc:
            fixed = unit.tap.ratio(unit.tap.position) if unit.tap and unit.tap.position is not None else 1.0
            known[primary.branch] = Steps(
                unit.ltc, secondary.at_from_end, fixed if primary.at_from_end else 1 / fixed
            )
        elif unit.tap:
            known[primary.branch] = Steps(unit.tap, primary.at_from_end)
    usual = Steps(TapChanger(step_percent))
    return [known.get(position, usual) for position in positions.tolist()]


def estimate_from_window(task: TransformerTask) -> list[TransformerEstimate]:
    shape = len(task.errors.noise) + 1, max(len(task.blocks), 1)  # the last row stands for no point
    phasor, variance = np.full(shape, np.nan, np.complex128), np.full(shape, np.nan)
    for column, block in enumerate(task.blocks):
        phasor[:-1, column], variance[:-1, column] = block.mean_pu, block.variance_pu
    errors, is_read = task.errors, np.isfinite(phasor[:-1])
    size = np.abs(phasor[:-1]).sum(axis=1, where=is_read) / np.maximum(is_read.sum(axis=1), 1)
    rounding = rounding_sigma(errors.rating_pu, np.hypot(errors.noise * size, errors.floor_pu))
    steady = np.append(np.hypot(errors.steady_sigmas(size)[0], rounding / np.maximum(size, 1e-9)), 0.0)
    sides = Sides(phasor[task.points], variance[task.points], steady[task.points])
    return _estimate(task.network, task.positions, sides, task.steps)


def estimate_transformers(
    network: Network, snapshots: Snapshots, accuracy_class: float = 0.5, step_percent: float = 0.625
) -> list[TransformerEstimate]:
    """Each transformer that has a voltage phasor at both sides, and a current phasor or P and Q at one.

    The result is for the tap position of the last snapshots; those taken at another are left out.
    """
    places = zip(
        snapshots.quantity.tolist(),
        snapshots.bus_position.tolist(),
        snapshots.branch_position.tolist(),
        strict=True,
    )
    meters = {place: meter for meter, place in enumerate(places)}
    found = {}
    for position in np.flatnonzero(network.branches.is_transformer).tolist():
        ends = int(network.branches.from_position[position]), int(network.branches.to_position[position])
        phasor, variance = _read_sides(snapshots, meters, ends, position)
        if (np.isfinite(phasor[0] + phasor[1]) & np.isfinite(phasor[2:]).any(axis=0)).any():
            found[position] = _averaged(phasor, variance)
    if not found:
        raise InputError(
            "no transformer has `vm` and `va_deg` at both sides, with a current phasor or P and Q at one"
        )
    positions = np.array(list(found))
    phasor, variance = (np.stack(arrays, axis=1) for arrays in zip(*found.values(), strict=True))
    sides = Sides(phasor, variance, class_sigma(np.full((4, len(found)), accuracy_class)))
    return _estimate(network, positions, sides, find_steps(network, positions, (), step_percent))


def _read_sides(
    snapshots: Snapshots, meters: Mapping[tuple[int, int, int], int], ends: tuple[int, int], branch: int
) -> tuple[Complexes, Floats]:
    def read(quantity: Quantity, bus: int, on: int) -> Floats:
        """The values and their sigmas."""
        if (meter := meters.get((quantity, bus, on))) is None:
            return np.full((2, len(snapshots)), np.nan)
        return np.array([snapshots.value_pu[:, meter], snapshots.sigma_pu[:, meter]])

    def polar(size: Floats, angle: Floats) -> tuple[Complexes, Floats]:
        return size[0] * np.exp(1j * angle[0]), (size[1] ** 2 + (size[0] * angle[1]) ** 2) / 2

    sides = [polar(read(Quantity.VM, bus, -1), read(Quantity.VA, bus, -1)) for bus in ends]
    for bus, (voltage, _) in zip(ends, sides[:2], strict=True):
        current, variance = polar(read(Quantity.IM, bus, branch), read(Quantity.IA, bus, branch))
        active, reactive = read(Quantity.P, bus, branch), read(Quantity.Q, bus, branch)
        with np.errstate(all="ignore"):
            by_power = (
                np.conj((active[0] + 1j * reactive[0]) / voltage),
                (active[1] ** 2 + reactive[1] ** 2) / 2,
            )
        absent = np.isnan(current)
        sides.append((np.where(absent, by_power[0], current), np.where(absent, by_power[1], variance)))
    phasor, variance = map(np.array, zip(*sides, strict=True))
    return phasor * np.exp(-1j * np.angle(phasor[0])), variance


def _averaged(phasor: Complexes, variance: Floats) -> tuple[Complexes, Floats]:
    """Runs of snapshots as one reading each. A snapshot counts if it has all that most of them have."""
    usual = 2 * np.isfinite(phasor).sum(axis=1) > np.isfinite(phasor).sum(axis=1).max()
    whole = np.isfinite(phasor[usual]).all(axis=0)
    starts = np.unique(np.linspace(0, phasor.shape[1], _MOST_READINGS, endpoint=False).astype(np.int64))
    counts = np.add.reduceat(whole.astype(np.float64), starts)
    counts[counts == 0] = np.nan
    sums = [np.add.reduceat(np.where(whole, array, 0), starts, axis=1) for array in (phasor, variance)]
    return np.asarray(sums[0] * (1 / counts), np.complex128), sums[1] / counts**2


def _estimate(
    network: Network, positions: Ints, sides: Sides, steps: Sequence[Steps]
) -> list[TransformerEstimate]:
    variance = sides.variance_pu + np.abs(LEAST_ERROR * sides.phasor_pu) ** 2
    steady = np.hypot(sides.steady, LEAST_ERROR)
    with np.errstate(all="ignore"):
        fitted = fit_transformers(network, positions, sides._replace(variance_pu=variance, steady=steady))
    each = (Fitted(*values) for values in zip(*fitted, strict=True))
    return [_judged(network, *unit) for unit in zip(positions.tolist(), each, steps, strict=True)]


def _judged(network: Network, position: int, fitted: Fitted, steps: Steps) -> TransformerEstimate:
    branches = network.branches
    model = (
        network.branch_names[position],
        float(branches.tap[position]),
        float(branches.reactance_pu[position]),
    )
    if not branches.in_service[position]:
        return TransformerEstimate(*model, reason="out of service")
    if not fitted.readings:
        return TransformerEstimate(*model, reason="no readings of both sides while energised")
    ratio = Interval.around(float(fitted.ratio), float(fitted.ratio_sigma))
    reactance = Interval.around(float(fitted.reactance_pu), float(fitted.reactance_sigma_pu))
    is_reversed = reactance.value * model[2] < 0 and not reactance.covers(0.0)
    if is_reversed or not (fitted.misfit < _WORST_MISFIT and 0.5 < ratio.low / model[1] < 2):
        return TransformerEstimate(*model, reason="the readings do not fit a transformer; check their wiring")
    step, lowest, highest = map(steps.nearest, ratio)
    if reactance.sigma > _VAGUEST_REACTANCE * abs(reactance.value):
        return TransformerEstimate(*model, ratio, step, lowest == highest, reason="too little load to show x")
    return TransformerEstimate(*model, ratio, step, lowest == highest, reactance)
