"""The search for single errors in one case, and the choice among amendments of the case.

A *study* estimates every snapshot, sets aside those in which the grid stood otherwise, and searches the rest.
Its *cost* is what is left of the objective, plus the square of the threshold for every error that it had to
assume. An amendment is adopted if the study of the amended case costs less by more than one error does. So a
switching wins over the eight meters that it would take to explain it, and loses to a single one.
"""

from collections.abc import Container, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from phasord.grid._core.constrained import count_parameters, start_at
from phasord.grid._core.deviations import deviation_sigmas
from phasord.grid._core.snapshot_model import SnapshotModel
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._input.errors import InputError
from phasord.grid._topology import around
from phasord.grid.audit._amendments import Amendment, Case, propose
from phasord.grid.audit._estimate import SnapshotEstimate, estimate_states
from phasord.grid.audit._file_error import search_with_prior
from phasord.grid.audit._passing import PassingChange, find_passing_changes
from phasord.grid.audit._scores import Scores
from phasord.grid.audit._search import Blame, Outcome, Rules, Search, scaled_threshold
from phasord.grid.audit._suspects import describe_suspect
from phasord.kernels._jit import Bools, Complexes, Floats

MOST_FINDINGS = 100
UNLIKELY = 0.01
"""The share of sound audits that find anything, and of sound snapshots that fail the chi-square test."""
_MOST_AMENDMENTS = 10
_FEW_ERRORS, _MOST_FAVOURED = 10, 2
"""The search that takes the file as exact gives up at the first."""
_SCREENED_SNAPSHOTS = 3
_TROUBLE_HOPS = 1
_FAILED_COST = 1e15
"""Of a snapshot that does not converge: more than any that does."""


class Study(NamedTuple):
    case: Case
    estimates: list[SnapshotEstimate]
    changes: list[PassingChange]
    rules: Rules
    model: SnapshotModel
    """Of the snapshots that were used, with the prior on the parameters if one was needed."""
    first_scores: Scores
    """Before any correction, and with no prior."""
    outcome: Outcome

    def of_branches(self) -> list[Blame]:
        return [
            blame for blame in self.outcome.blames if blame.hypothesis < count_parameters(self.model.network)
        ]

    def troubled_buses(self) -> Bools:
        """Those near an error that it had to assume. Nothing is to be gained by a switching elsewhere."""
        blamed = np.array([blame.hypothesis for blame in self.outcome.blames], np.int64)
        return around(self.model.network, self.model.buses_of(blamed), _TROUBLE_HOPS)

    def cost(self, rival: "Study | None" = None) -> float:
        """A prior would lower any objective, so a file that fits as an exact one is not held to fit worse than a
        `rival` that has one."""
        aside = {change.snapshot for change in self.changes}
        unused = sum(one.degrees_of_freedom for one in self.estimates if one.snapshot in aside)
        # However many parameters it took to open a branch, that is one error.
        described = (
            describe_suspect(self.model.network, self.outcome, blame, str) for blame in self.of_branches()
        )
        opened = [suspect.branch for suspect in described if suspect.status == "open"]
        errors = len(self.outcome.blames) - len(opened) + len(set(opened)) + len(self.changes)
        failed = sum(not one.converged for one in self.estimates)
        left = self.outcome.scores.objective
        if rival and rival.model.model_error and not self.model.model_error:
            left = min(left, rival.outcome.scores.objective)
        left += _unread(self.case, self.estimates)
        return float(
            np.nan_to_num(left, nan=_FAILED_COST)
            + unused
            + self.rules.threshold**2 * errors
            + _FAILED_COST * failed
        )


def study_case(
    case: Case, estimates: list[SnapshotEstimate], threshold: float | None, model_error: ModelError | None
) -> Study | None:
    """None if no snapshot has converged. With no `model_error`, a file that fits is taken as exact."""
    if not any(estimate.converged for estimate in estimates):
        return None
    model, voltage = _stack(case, estimates, set())
    rules = Rules(threshold or scaled_threshold(int(model.allowed.sum()), UNLIKELY), MOST_FINDINGS)
    prior = ModelError() if model_error is None else model_error if any(model_error) else None
    changes = []
    if len(voltage) > 1:
        # The file's ordinary errors can feign a change but not hide one, so the cheaper exact search goes first.
        for error in (None, prior) if prior else (None,):
            single = SnapshotModel(case.network, model.snapshots.select([0]), case.zero_injection, error)
            if not (changes := find_passing_changes(single, model.snapshots, voltage, rules)):
                break
    if changes:
        model, voltage = _stack(case, estimates, {change.snapshot for change in changes})
    fit = start_at(model, voltage)
    scores = Scores(model, fit)
    exact_rules = replace(rules, most_findings=_FEW_ERRORS, gives_up=True) if prior else rules
    exact = Search(model, exact_rules).run(fit, scores)
    fits = model_error is None and _fits(model, exact)
    if not prior or (fits and (not exact.blames or _shows_ordinary_errors(model, exact))):
        return Study(case, estimates, changes, rules, model, scores, exact)
    if fits and len(exact.blames) <= _MOST_FAVOURED:
        rules = replace(rules, favoured=tuple(blame.hypothesis for blame in exact.blames))
    model = SnapshotModel(case.network, model.snapshots, case.zero_injection, prior)
    outcome = search_with_prior(model, fit, rules, is_scaled=model_error is None)
    return Study(case, estimates, changes, rules, model, scores, outcome)


def amend_and_study(
    case: Case, estimates: list[SnapshotEstimate], threshold: float | None, model_error: ModelError | None
) -> tuple[list[Amendment], Study | None]:
    adopted: list[Amendment] = []
    study = study_case(case, estimates, threshold, model_error)
    for _ in range(_MOST_AMENDMENTS):
        is_explained = study and study.outcome.complete and all(one.converged for one in estimates)
        troubled = (
            study.troubled_buses() if study and is_explained else np.ones(len(case.network.buses), bool)
        )
        if not troubled.any():
            break
        price = (study.rules.threshold if study else 0.0) ** 2
        if not (proposal := _best_proposal(case, estimates, troubled, price)):
            break
        amended = case.amended(proposal)
        try:
            new_estimates = estimate_states(*amended)
        except InputError:  # some snapshot no longer determines the state
            break
        new = study_case(amended, new_estimates, threshold, model_error)
        if not new or (
            study and new.cost(study) + _errors_to_save(study, proposal[0]) * price >= study.cost()
        ):
            break
        adopted += proposal
        case, estimates, study = amended, new_estimates, new
    return adopted, study


def _errors_to_save(study: Study, amendment: Amendment) -> float:
    """More than one; unless the search itself blames the branch, whose opening is then the simpler account."""
    count = len(study.model.network.branches)
    is_blamed = any(blame.hypothesis % count in amendment.positions for blame in study.of_branches())
    return 0.5 if is_blamed and amendment.kind in ("open", "dead_bus") else 1.5


def _fits(model: SnapshotModel, outcome: Outcome) -> bool:
    freedom = model.degrees_of_freedom() - outcome.scores.unit_count()
    return outcome.complete and not chdtrc(freedom, outcome.scores.objective) < UNLIKELY


def _shows_ordinary_errors(model: SnapshotModel, outcome: Outcome) -> bool:
    """Whether even a quarter of the ordinary errors would have failed the chi-square test."""
    sigmas = deviation_sigmas(model.network, ModelError()).ravel() / 4
    # No single parameter may carry the verdict.
    rises = np.clip(sigmas**2 * outcome.scores.information()[: len(sigmas)], 0, 25)
    return bool(rises.sum() > 3 * np.sqrt(2 * model.degrees_of_freedom()))


def _best_proposal(
    case: Case, estimates: list[SnapshotEstimate], troubled: Bools, price: float
) -> Sequence[Amendment]:
    """The one with which a few snapshots fit best, if that is better by its `price`."""
    chosen = np.unique(np.linspace(0, len(estimates) - 1, _SCREENED_SNAPSHOTS).round().astype(int)).tolist()
    case, estimates = case._replace(snapshots=case.snapshots.select(chosen)), [estimates[k] for k in chosen]
    residuals: Floats = np.median(np.abs(np.nan_to_num([one.residuals for one in estimates])), axis=0)
    ranked = []
    for proposal in propose(case, residuals, troubled):
        amended = case.amended(proposal)
        try:
            ranked.append((_objective(amended, estimate_states(*amended)), proposal))
        except InputError:
            continue
    ranked.sort(key=lambda each: each[0])
    if not ranked or not ranked[0][0] < _objective(case, estimates) - price:
        return []
    least, (first, *others) = ranked[0]
    close = (rival for cost, rival in ranked if cost < least + Rules.margin and len(rival) == 1)
    rivals = tuple(rival.message for (rival,) in close if rival.positions != first.positions)
    return [replace(first, alternatives=rivals), *others]


def _objective(case: Case, estimates: list[SnapshotEstimate]) -> float:
    fitted = sum(one.objective if one.converged else _FAILED_COST for one in estimates)
    return fitted + _unread(case, estimates)


def _unread(case: Case, estimates: list[SnapshotEstimate]) -> float:
    """The fit leaves out the meters at dead buses, which should all read nothing."""
    snapshots = case.snapshots
    is_dead = np.array([np.isnan(one.voltage_pu) & one.converged for one in estimates])
    is_counted = is_dead[:, snapshots.bus_position] & ~snapshots.is_angle
    return float(np.nansum((snapshots.value_pu / snapshots.sigma_pu)[is_counted] ** 2))


def _stack(
    case: Case, estimates: list[SnapshotEstimate], set_aside: Container[str]
) -> tuple[SnapshotModel, Complexes]:
    """Those that converged and are not set aside; or, if that leaves none, the last that converged."""
    converged = [position for position, estimate in enumerate(estimates) if estimate.converged]
    used = [position for position in converged if estimates[position].snapshot not in set_aside] or converged[
        -1:
    ]
    voltage = np.nan_to_num([estimates[position].voltage_pu for position in used], nan=1.0)
    return SnapshotModel(case.network, case.snapshots.select(used), case.zero_injection), voltage
