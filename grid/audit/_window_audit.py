"""The audit of a network model against a window of PMU data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from phasord.grid._core.constrained import Iterate, count_parameters, start_at
from phasord.grid._core.meters import Meters
from phasord.grid._core.rows import PARAMETERS, auditable, impedance_pu, with_jumpers_lengthened
from phasord.grid._core.windows import Block
from phasord.grid._network import Network
from phasord.grid.audit._scores import Scores
from phasord.grid.audit._search import Blame, Outcome, Rules, Search, scaled_threshold
from phasord.grid.audit._suspects import BadMeter, Suspect, describe_suspect, name_rivals
from phasord.grid.audit._window_data import WindowData, compress, select_data
from phasord.grid.audit._window_model import Components, WindowModel
from phasord.kernels._jit import Bools, Floats, Ints

MOST_FINDINGS = 60
# Audits follow one another for years, so each must be far less ready to cry wolf than a study is.
_FALSE_ALARM_SHARE = 1e-4
_MARGIN = 12.0
_MOST_ROUNDS = 3
_MISFIT_FACTOR = 20.0
_LEAST_CHARGING_PU = 0.005


class Tolerances(NamedTuple):
    """The errors, as shares of the model's value, that a model may have and still be right."""

    r: float
    x: float
    b: float
    tap: float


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


def audit_window(task: WindowTask) -> WindowAudit:
    network = with_jumpers_lengthened(task.network)
    with np.errstate(all="ignore"):
        data = select_data(network, task.meters, task.blocks, task.changed_ns) if task.blocks else None
        if data is None or not data.meters.is_voltage.any():
            unknown = np.full((len(PARAMETERS), len(network.branches)), np.nan)
            return WindowAudit([], [], np.nan, unknown, int(auditable(network).sum()), 0, np.nan, True)
        components = compress(data, len(network.buses))
        kept = np.ones(len(data.point), np.bool_)
        for _ in range(_MOST_ROUNDS):
            used = np.flatnonzero(kept)
            attempt = _Attempt(task, network, data.select(kept), components.select(kept))
            misfits = attempt.misfits()
            if not misfits.any():
                break
            kept[used[misfits]] = False
        return attempt.report(data.meters.branch_position[~kept])


class _Attempt:
    """One search on one set of rows. It is made again without the channels that no gain can mend."""

    def __init__(self, task: WindowTask, network: Network, data: WindowData, components: Components) -> None:
        self._task = task
        self._data = data
        self._model = model = WindowModel(network, data.meters, components)
        fit, seen = self._first_fit()
        branches = network.branches
        model.allowed[: count_parameters(network)] &= np.tile(
            seen[branches.from_position] & seen[branches.to_position], len(PARAMETERS)
        )
        scores = Scores(model, fit)
        tested = scores.testable() & model.allowed
        self._sigma_pu = (
            1 / np.sqrt(np.where(tested, scores.information(), np.nan))[: count_parameters(network)]
        )
        self._threshold = task.threshold or scaled_threshold(int(tested.sum()), _FALSE_ALARM_SHARE)
        self._freedom = 2.0 * model.width * max(int(seen[data.meters.bus_position].sum() - seen.sum()), 1)
        rules = Rules(self._threshold, MOST_FINDINGS, _MARGIN, _MARGIN, self._freedom)
        self._outcome: Outcome = Search(model, rules).run(fit, scores)
        squares = np.abs(self._outcome.scores.remainder.reshape(-1, model.width)) ** 2
        self._squares = np.where(data.meters.is_zero_injection, 0.0, squares.sum(axis=1))
        self._usual = max(
            2.0 * model.width, 2 * float(np.quantile(self._squares[~data.meters.is_zero_injection], 0.25))
        )

    def misfits(self) -> Bools:
        worst = self._squares.max()
        return np.asarray((self._squares > _MISFIT_FACTOR * self._usual) & (self._squares > worst / 4))

    def report(self, discarded_branches: Ints) -> WindowAudit:
        network, outcome = self._model.network, self._outcome
        first_meter = count_parameters(network)
        meters = [blame for blame in outcome.blames if blame.hypothesis >= first_meter]
        distrusted = {*discarded_branches.tolist()}
        distrusted |= {
            int(self._data.meters.branch_position[blame.hypothesis - first_meter]) for blame in meters
        }
        suspects = [
            self._judged(describe_suspect(network, outcome, blame, self._name), distrusted)
            for blame in outcome.blames
            if blame.hypothesis < first_meter
        ]
        sigma_pu = self._sigma_pu.reshape(len(PARAMETERS), -1)
        return WindowAudit(
            sorted(suspects, key=lambda suspect: suspect.status not in ("identified", "grouped")),
            [self._bad_meter(blame) for blame in meters],
            self._threshold,
            sigma_pu,
            int(np.sum(auditable(network) & np.isnan(sigma_pu))),
            self._data.readings_pu.shape[1],
            outcome.scores.objective / self._freedom,
            outcome.complete,
        )

    def _first_fit(self) -> tuple[Iterate, Bools]:
        model = self._model
        nothing = np.zeros((len(model.network.buses), model.width), np.complex128)
        projection, residual = model.linearise(model.network, nothing, False)
        seen = np.asarray(~projection.undetermined().reshape(nothing.shape).any(axis=1))
        return start_at(model, model.advance(nothing, projection.fit(residual)))._replace(
            converged=True
        ), seen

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
        share = getattr(self._task.tolerances, suspect.parameter)
        # A resistance or a charging of about zero is judged against what would matter.
        least = {"r": 0.02 * abs(impedance_pu(network)[branch]), "b": _LEAST_CHARGING_PU}
        tolerance = max(share * abs(suspect.model_pu), least.get(suspect.parameter, 0.0))
        nearest = abs(suspect.estimate_pu.value - suspect.model_pu) - 2 * suspect.estimate_pu.sigma
        return suspect if nearest > tolerance else replace(suspect, status="small")

    def _bad_meter(self, blame: Blame) -> BadMeter:
        network = self._model.network
        row = blame.hypothesis - count_parameters(network)
        correction = complex(self._outcome.fit.corrections[blame.hypothesis])
        if self._data.point[row] < 0:
            fault = f"the bus takes {abs(correction) * network.base_mva:.3g} MVA"
        else:
            gain = 1 / np.complex128(1 - correction)
            fault = f"reads {abs(gain):.4g} times the truth, turned by {np.angle(gain, deg=True):.2f} degrees"
        return BadMeter(self._name(row), blame.score, fault, name_rivals(network, blame, self._name))

    def _name(self, row: int) -> str:
        if (point := int(self._data.point[row])) >= 0:
            return self._task.names[point]
        return f"zero injection at {self._model.network.buses.number[self._data.meters.bus_position[row]]}"
