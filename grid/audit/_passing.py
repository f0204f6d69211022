"""Changes that pass: a tap or a breaker that stood otherwise in some snapshots than in the rest.

One value cannot fit them all, and a joint search would bend the neighbours' parameters to try. So each
snapshot is first searched alone, and those that disagree with the majority are set aside.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from phasord.grid._core.constrained import count_parameters, start_at
from phasord.grid._core.rows import PARAMETERS, Parameter, parameter_values
from phasord.grid._core.snapshot_model import SnapshotModel
from phasord.grid._core.snapshots import Snapshots
from phasord.grid.audit._search import Outcome, Rules, Search
from phasord.kernels._jit import Bools, Complexes, Floats


@dataclass(frozen=True)
class PassingChange:
    """A parameter whose value in one snapshot is not the one that most snapshots show."""

    snapshot: str
    branch: str
    parameter: Parameter
    here_pu: float
    """A huge reactance stands for an open branch."""
    usual_pu: float


def estimate_errors(outcome: Outcome, parameters: int) -> tuple[Floats, Floats]:
    """Every parameter's correction and its sigma, to first order unless it was blamed. NaN if untestable."""
    scores = outcome.scores
    sigma = 1 / np.sqrt(np.where(scores.testable(), scores.information(), np.nan))[:parameters]
    error = scores.normalised()[:parameters] * sigma
    sigma = scores.measured_sigma(sigma, np.arange(parameters))
    for blame in outcome.blames:
        if blame.hypothesis < parameters:
            error[blame.hypothesis], sigma[blame.hypothesis] = (
                outcome.fit.corrections[blame.hypothesis] + blame.rest,
                blame.sigma,
            )
    return error, sigma


def find_passing_changes(
    model: SnapshotModel, snapshots: Snapshots, voltage_pu: Complexes, rules: Rules
) -> list[PassingChange]:
    """`model` is that of any one of the `snapshots`."""
    network, count = model.network, count_parameters(model.network)
    errors, sigmas = np.zeros((2, len(snapshots), count))
    blamed: set[int] = set()
    for position in range(len(snapshots)):
        alone = copy(model)
        alone.load(snapshots.select([position]))
        fit = start_at(alone, voltage_pu[[position]])
        outcome = Search(alone, rules).run(fit)
        errors[position], sigmas[position] = estimate_errors(outcome, count)
        for blame in (b for b in outcome.blames if max((b.hypothesis, *b.rivals)) < count):
            blamed.add(blame.hypothesis)
            # As a branch opens its sigma explodes, while its score stays true.
            sigmas[position, blame.hypothesis] = abs(errors[position, blame.hypothesis]) / blame.score
    values, changes = parameter_values(network).ravel(), []
    for hypothesis in sorted(blamed):
        error, sigma = errors[:, hypothesis], sigmas[:, hypothesis]
        disagree = _disagreements(error, sigma, rules.threshold)
        usual = np.lexsort((np.abs(error), disagree.sum(axis=1), np.isnan(error)))[0]
        kind, branch = divmod(hypothesis, len(network.branches))
        changes += [
            PassingChange(
                snapshots.names[position],
                network.branch_names[branch],
                PARAMETERS[kind],
                *(values[hypothesis] + error[[position, usual]]).tolist(),
            )
            for position in np.flatnonzero(disagree[usual]).tolist()
        ]
    return changes


def _disagreements(error: Floats, sigma: Floats, threshold: float) -> Bools:
    """Between each two snapshots."""
    gap = np.abs(error - error[:, None])
    is_large = gap > 0.5 * np.maximum(np.abs(error), np.abs(error[:, None]))
    return np.asarray(is_large & (gap > threshold * np.hypot(sigma, sigma[:, None])))
