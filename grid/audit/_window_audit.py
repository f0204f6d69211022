"""The audit of a network model against a window of PMU data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from phasord.grid._core.constrained import Iterate, count_parameters, linearise, refine, start_at
from phasord.grid._core.meters import Meters
from phasord.grid._core.mistakes import fitting_mistake
from phasord.grid._core.rows import PARAMETERS, auditable, impedance_pu, with_jumpers_lengthened
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._core.vector_groups import Zones
from phasord.grid._core.windows import Block
from phasord.grid._network import Network
from phasord.grid.audit._file_error import search_with_prior
from phasord.grid.audit._scores import Scores
from phasord.grid.audit._search import Blame, Outcome, Rules, scaled_threshold
from phasord.grid.audit._suspects import BadMeter, Suspect, describe_shunt, describe_suspect, name_rivals
from phasord.grid.audit._window_data import WindowData, block_residuals, compress, select_data
from phasord.grid.audit._window_model import Components, WindowModel
from phasord.kernels._jit import Bools, Floats, Ints

MOST_FINDINGS = 60
# Audits follow one another for years, so each must be far less ready to cry wolf than a study is.
_FALSE_ALARM_SHARE = 1e-4
_MARGIN = 12.0
_MOST_ROUNDS = 3
_NOISE_ROUNDS, _SETTLED_FACTOR, _LEAST_WIDTH_FOR_ROWS = 4, 1.2, 4
_MOST_NOISE_SCALE = 30.0
"""Noise with a memory of 30 s is about this much more, in the mean of a window, than white noise of its size."""
_SHUNT_LOSS_SHARE = 0.2
"""What takes less active power than this share of its reactive power is a shunt, not a load."""
_MISFIT_FACTOR = 20.0
_NOTHING_SHARE, _MISTAKE_TOLERANCE = 0.1, 0.1
"""A truth under this share of the reading comes only from a mistake of the catalogue, such as a unit's."""
_TURNED_SHARE = 0.1
_LEAST_CHARGING_PU = 0.005


class Tolerances(NamedTuple):
    """The errors, as shares of the model's value, that a model may have and still be right."""

    r: float
    x: float
    b: float
    tap: float

    def applied_to(self, suspect: Suspect, network: Network) -> Suspect:
        """An error that may lie within its tolerance becomes `small`."""
        if suspect.status not in ("identified", "grouped"):
            return suspect
        # A resistance or a charging of about zero is judged against what would matter.
        least = {"r": 0.02 * abs(impedance_pu(network)[suspect.branch_position]), "b": _LEAST_CHARGING_PU}
        share = getattr(self, suspect.parameter)
        tolerance = max(share * abs(suspect.model_pu), least.get(suspect.parameter, 0.0))
        nearest = abs(suspect.estimate_pu.value - suspect.model_pu) - 2 * suspect.estimate_pu.sigma
        return suspect if nearest > tolerance else replace(suspect, status="small")


@dataclass(frozen=True, eq=False)
class WindowTask:
    network: Network
    """With the breakers and taps as they stand."""
    meters: Meters
    names: Sequence[str]
    """Of the window's points."""
    blocks: tuple[Block, ...]
    changed_ns: Ints
    """When each branch was last switched or tapped."""
    tolerances: Tolerances
    threshold: float | None = None
    model_error: ModelError | None = None
    """None finds it from the data."""
    standing: tuple[int, ...] = ()
    """The parameters that have an alarm, as places in the flattened `parameter_values`."""


@dataclass(frozen=True, eq=False)
class WindowAudit:
    suspects: list[Suspect]
    bad_meters: list[BadMeter]
    threshold: float
    sigma_pu: Floats
    """Shape (4, branches): how well the window fixes each parameter; NaN for one that it cannot test."""
    untestable: int
    blocks_used: int
    misfit: float
    """The objective over its degrees of freedom, after the corrections."""
    complete: bool
    model_error: ModelError | None = None
    """The prior on every parameter, as it was given or found."""
    shifts_deg: dict[str, float] = field(default_factory=dict)
    """By branch: the true shift of each transformer from which the network omits a multiple of 30 degrees."""


def audit_window(task: WindowTask) -> WindowAudit:
    network = with_jumpers_lengthened(task.network)
    with np.errstate(all="ignore"):
        meters = _with_ratings(network, task.meters)
        data = select_data(network, meters, task.blocks, task.changed_ns) if task.blocks else None
        if data is None or not data.meters.is_voltage.any():
            unknown = np.full((len(PARAMETERS), len(network.branches)), np.nan)
            return WindowAudit([], [], np.nan, unknown, int(auditable(network).sum()), 0, np.nan, True)
        components = compress(data, len(network.buses))
        network, shifts = _with_omitted_shifts(network, data)
        kept = np.ones(len(data.point), np.bool_)
        for _ in range(_MOST_ROUNDS):
            used = np.flatnonzero(kept)
            attempt = _Attempt(task, network, data.select(kept), components.select(kept))
            misfits = attempt.misfits()
            if not misfits.any():
                break
            kept[used[misfits]] = False
        audit = attempt.report(data.meters.branch_position[~kept])
    return replace(audit, shifts_deg=shifts)


def _with_omitted_shifts(network: Network, data: WindowData) -> tuple[Network, dict[str, float]]:
    """A turned zone is adopted if that leaves far less of the misfit at its transformers. Also their new shifts."""
    zones, voltages = Zones(network), data.meters.is_voltage
    turns = zones.turns(network, data.meters.bus_position[voltages], data.readings_pu[voltages, -1])
    if not turns.any():
        return network, {}

    def turned() -> Network:
        shift_rad = network.branches.shift_rad.copy()
        np.put(shift_rad, *zones.shifts(network, turns))
        return network.with_branches(shift_rad=shift_rad)

    before, after = (
        np.bincount(
            zones.of_bus[data.meters.bus_position], np.abs(block_residuals(one, data)[:, -1]) ** 2, len(turns)
        )
        for one in (network, turned())
    )
    rows = np.bincount(zones.of_bus[data.meters.bus_position], minlength=len(turns))
    is_refused = (turns != 0) & (after > _TURNED_SHARE * before + rows)
    turns = zones.without(turns, is_refused, data.meters.bus_position[voltages])
    branches, shifts_rad = zones.shifts(network, turns)
    names = (network.branch_names[branch] for branch in branches)
    return turned(), dict(zip(names, np.degrees(shifts_rad).round(6).tolist(), strict=True))


def _with_ratings(network: Network, meters: Meters) -> Meters:
    """A current of unknown rating is given a usual one, so that its error grows at a light load.

    At the rating it keeps the plain class that the map states, in angle as well as in ratio.
    """
    rated = meters.with_typical_ratings(network)
    widening = rated.errors.steady_sigma() / meters.errors.steady_sigma()
    classes = meters.errors.accuracy_class / np.nan_to_num(widening, nan=1.0)
    return replace(rated, errors=rated.errors._replace(accuracy_class=classes))


class _Attempt:
    """One search on one set of rows. It is made again without the channels that no gain can mend."""

    def __init__(self, task: WindowTask, network: Network, data: WindowData, components: Components) -> None:
        self._task = task
        self._data = data
        self._model = model = WindowModel(network, data.meters, components, task.model_error or ModelError())
        fit, seen = self._first_fit()
        redundancy = max(int(seen[data.meters.bus_position].sum() - seen.sum()), 1)
        fit = self._weigh_noise(fit, redundancy)
        branches = network.branches
        model.allowed[: count_parameters(network)] &= np.tile(
            seen[branches.from_position] & seen[branches.to_position], len(PARAMETERS)
        )
        scores = Scores(model, fit)
        tested = scores.testable() & model.allowed
        parameters = np.arange(count_parameters(network))
        sigma_pu = 1 / np.sqrt(np.where(tested, scores.information(), np.nan))[parameters]
        self._sigma_pu = scores.measured_sigma(sigma_pu, parameters)
        self._threshold = task.threshold or scaled_threshold(int(tested.sum()), _FALSE_ALARM_SHARE)
        self._freedom = 2.0 * model.width * redundancy
        rules = Rules(self._threshold, MOST_FINDINGS, _MARGIN, _MARGIN, self._freedom, standing=task.standing)
        self._outcome: Outcome = search_with_prior(model, fit, rules, task.model_error is None)
        squares = np.abs(self._outcome.scores.remainder.reshape(-1, model.width)) ** 2
        self._squares = np.where(data.meters.is_zero_injection, 0.0, squares.sum(axis=1))
        self._usual = max(
            2.0 * model.width, 2 * float(np.quantile(self._squares[~data.meters.is_zero_injection], 0.25))
        )

    def misfits(self) -> Bools:
        worst = self._squares.max()
        misfits = np.asarray((self._squares > _MISFIT_FACTOR * self._usual) & (self._squares > worst / 4))
        # Any row fits once its gain is so large that nothing is left of it. That explains nothing.
        cures = 1 - self._outcome.fit.corrections[count_parameters(self._model.network) :][: len(misfits)]
        for row in np.flatnonzero((np.abs(cures) < _NOTHING_SHARE) & (self._data.point >= 0)):
            is_voltage = bool(self._data.meters.is_voltage[row])
            misfits[row] |= not fitting_mistake(1 / cures[row], _MISTAKE_TOLERANCE, is_voltage)
        return misfits

    def report(self, discarded_branches: Ints) -> WindowAudit:
        network, outcome = self._model.network, self._outcome
        first_meter = count_parameters(network)
        meters = [blame for blame in outcome.blames if blame.hypothesis >= first_meter]
        rows = self._model.hypothesis_rows[[blame.hypothesis - first_meter for blame in meters]]
        distrusted = set(self._data.meters.branch_position[rows].tolist())
        # What a discarded channel's branch really carries is unknown, and with it both its parameters and
        # the balance at its ends. They stay free in the fit, so that nothing else is blamed in their place.
        discarded, branches = discarded_branches[discarded_branches >= 0], network.branches
        ends = np.append(branches.from_position[discarded], branches.to_position[discarded])
        is_trusted = ~(self._data.meters.is_injection & np.isin(self._data.meters.bus_position, ends))[rows]
        suspects = [
            self._judged(describe_suspect(network, outcome, blame, self._name), distrusted)
            for blame in outcome.blames
            if blame.hypothesis < first_meter and blame.hypothesis % len(branches) not in discarded
        ]
        sigma_pu = self._sigma_pu.reshape(len(PARAMETERS), -1)
        sigma_pu[:, discarded] = np.nan
        return WindowAudit(
            sorted(suspects, key=lambda suspect: suspect.status not in ("identified", "grouped")),
            [self._bad_meter(blame) for blame, is_kept in zip(meters, is_trusted, strict=True) if is_kept],
            self._threshold,
            sigma_pu,
            int(np.sum(auditable(network) & np.isnan(sigma_pu))),
            self._data.readings_pu.shape[1],
            outcome.scores.objective / self._freedom,
            outcome.complete,
            self._model.model_error,
        )

    def _first_fit(self) -> tuple[Iterate, Bools]:
        model = self._model
        nothing = np.zeros((len(model.network.buses), model.width), np.complex128)
        projection, residual = model.linearise(model.network, nothing, False)
        seen = np.asarray(~projection.undetermined().reshape(nothing.shape).any(axis=1))
        return start_at(model, model.advance(nothing, projection.fit(residual)))._replace(
            converged=True
        ), seen

    def _weigh_noise(self, fit: Iterate, redundancy: int) -> Iterate:
        """Noise with a memory averages out far less than the stated noise would. The variations show by how much:
        first for all rows together, and then for those whose memory is longer than most."""
        model, scale = self._model, 1.0
        is_measured = ~self._data.meters.is_zero_injection
        expected = 2 * redundancy / len(is_measured)
        own = np.ones(len(is_measured))
        for _ in range(_NOISE_ROUNDS):
            model.weigh(scale * own, fit.voltage_pu)
            fit = refine(model, fit, most_iterations=2)
            if model.width == 1:
                break
            projection, residual = linearise(model, fit)
            variations = np.abs(projection.remainder(residual).reshape(-1, model.width)[:, 1:]) ** 2
            # Rows differ in how much of their error shows, so it takes a mean; trimmed, for gross errors.
            squares = variations[is_measured].mean(axis=1)
            factor = np.sqrt(np.minimum(squares, 2 * np.quantile(squares, 0.7)).mean() / expected)
            if factor > _SETTLED_FACTOR:
                scale = min(scale * factor, _MOST_NOISE_SCALE)
            elif model.width >= _LEAST_WIDTH_FOR_ROWS:
                # A wrong parameter or gain shows in one or two variations, and noise in all of them.
                own *= np.sqrt(np.maximum(np.median(variations, axis=1) / (2 * np.log(2)), 1.0))
        model.weigh(np.minimum(scale * own, _MOST_NOISE_SCALE), fit.voltage_pu)
        return fit

    def _judged(self, suspect: Suspect, distrusted: set[int]) -> Suspect:
        if suspect.status not in ("identified", "grouped"):
            return suspect
        network, branch = self._model.network, suspect.branch_position
        ends = network.branches.from_position[branch], network.branches.to_position[branch]
        around = self._squares[np.isin(self._data.meters.bus_position, ends)]
        if np.sum(around - 2 * self._usual) > 0.1 * suspect.score**2:
            return replace(suspect, status="unexplained")
        if branch in distrusted:
            return replace(suspect, status="ambiguous")
        return self._task.tolerances.applied_to(suspect, network)

    def _bad_meter(self, blame: Blame) -> BadMeter:
        network = self._model.network
        index = blame.hypothesis - count_parameters(network)
        correction = complex(self._outcome.fit.corrections[blame.hypothesis])
        if index < len(self._data.point) and self._data.point[index] >= 0:
            fault = _describe_gain(1 - correction)
        elif abs(correction.real) < _SHUNT_LOSS_SHARE * abs(correction.imag):
            fault = describe_shunt(correction.imag * network.base_mva)
        else:
            fault = f"the bus takes {abs(correction) * network.base_mva:.3g} MVA"
        return BadMeter(self._name(index), blame.score, fault, name_rivals(network, blame, self._name))

    def _name(self, index: int) -> str:
        row = self._model.hypothesis_rows[index]
        bus = self._model.network.buses.number[self._data.meters.bus_position[row]]
        if index != row:
            return f"shunt at {bus}"
        point = int(self._data.point[row])
        return self._task.names[point] if point >= 0 else f"zero injection at {bus}"


def _describe_gain(cure: complex) -> str:
    """`cure` is the truth over the reading."""
    if abs(cure) < _NOTHING_SHARE and not fitting_mistake(1 / np.complex128(cure), _MISTAKE_TOLERANCE, False):
        return "does not fit at any gain"
    return f"reads {1 / abs(cure):.4g} times the truth, turned by {-np.angle(cure, deg=True):.2f} degrees"
