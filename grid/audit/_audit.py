"""The audit of a network model against snapshots of measurements."""

from dataclasses import dataclass, field, replace

import numpy as np

from phasord.grid._core.constrained import corrected, count_parameters, dense_column
from phasord.grid._core.rows import (
    ADMITTANCE_PARAMETERS,
    PARAMETERS,
    auditable,
    parameter_values,
    with_parameters,
)
from phasord.grid._core.snapshot_model import SnapshotModel
from phasord.grid._core.snapshots import Snapshots
from phasord.grid._core.uncertainty import Interval, ModelError
from phasord.grid._input.errors import InputError
from phasord.grid._network import Network
from phasord.grid.audit._amendments import Amendment, Case
from phasord.grid.audit._estimate import SnapshotEstimate, estimate_states
from phasord.grid.audit._meter_hypotheses import MeterHypotheses
from phasord.grid.audit._passing import PassingChange
from phasord.grid.audit._scores import CRITICAL_SHARE, Scores
from phasord.grid.audit._search import Blame, Outcome
from phasord.grid.audit._study import Study, amend_and_study
from phasord.grid.audit._suspects import BadMeter, Suspect, describe_suspect, name_hypothesis, name_rivals
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

LEVEL_THRESHOLD = 3.0
"""An error shows at a load level if its score there passes this."""
_LEVELS = 3
_RANKED = 10


@dataclass(frozen=True, eq=False)
class Audit:
    """The findings come from the snapshots that converged and agree, taken together, after the `amendments`."""

    estimates: list[SnapshotEstimate]
    """With the model and the meters as they were given."""
    passing_changes: list[PassingChange]
    """The snapshots named here were set aside."""
    threshold: float
    multipliers: dict[str, Floats]
    """Each branch's normalised Lagrange multiplier before any correction; NaN where untestable.

    The keys are r, x, b and tap, and the published form's g, b_series and bs.
    """
    ranking: list[tuple[str, float]]
    """The largest of the multipliers and the residuals before any correction, significant or not."""
    untestable: list[tuple[str, str]]
    """The branch and the parameter of each error that these meters could never show."""
    suspects: list[Suspect]
    """Those that persist over most load levels first, and then the worst."""
    bad_meters: list[BadMeter]
    objective: float
    """After the corrections."""
    degrees_of_freedom: int
    complete: bool
    """False if more was wrong than one audit follows up."""
    amendments: list[Amendment] = field(default_factory=list)
    states: list[SnapshotEstimate] = field(default_factory=list)
    """With all that was found corrected, and without the bad meters. These are the states to use."""
    model_error: ModelError | None = None
    """The ordinary error of every parameter that was allowed for; None if the file was taken as exact."""
    _study: Study | None = field(default=None, repr=False)


def audit_model(
    network: Network,
    snapshots: Snapshots,
    zero_injection: Bools | None = None,
    threshold: float | None = None,
    model_error: ModelError | None = None,
) -> Audit:
    """Estimate the states, then find the wrong parameters and meters and their right values.

    By default `threshold` grows with the number of tests, so that 1 % of sound audits find anything.
    By default `model_error`, the ordinary error of every parameter, is found from the residuals.
    """
    estimates = estimate_states(network, snapshots, zero_injection)
    with np.errstate(all="ignore"):
        case = Case(network, snapshots, zero_injection)
        amendments, study = amend_and_study(case, estimates, threshold, model_error)
    if study is None:
        return Audit(
            estimates, [], threshold or np.nan, {}, [], [], [], [], np.nan, 0, False, states=estimates
        )
    model, outcome = study.model, study.outcome
    testable = study.first_scores.testable()[: count_parameters(network)].reshape(len(PARAMETERS), -1)
    blind = auditable(model.network) & ~testable
    freedom = model.degrees_of_freedom() - outcome.scores.unit_count()
    suspects, bad_meters = _findings(study, freedom)
    return Audit(
        estimates,
        study.changes,
        study.rules.threshold,
        _multipliers(study),
        _ranking(study),
        [(network.branch_names[branch], PARAMETERS[kind]) for branch, kind in np.argwhere(blind.T).tolist()],
        [*_opened(network, estimates, amendments, study), *suspects],
        bad_meters,
        max(outcome.scores.objective, 0.0),
        freedom,
        outcome.complete,
        amendments,
        _mended_states(study),
        model.model_error,
        study,
    )


def _opened(
    network: Network, estimates: list[SnapshotEstimate], amendments: list[Amendment], study: Study
) -> list[Suspect]:
    """An open branch is a suspect too. Its score is from what the amendments took off the objective."""
    before, after = (np.nansum([one.objective for one in each]) for each in (estimates, study.estimates))
    score, unknown = float(np.sqrt(max(before - after, 0.0))), Interval(np.nan, np.nan, np.nan)
    return [
        Suspect(
            network.branch_names[k],
            k,
            "x",
            score,
            float(network.branches.reactance_pu[k]),
            unknown,
            "open",
            (),
        )
        for amendment in amendments
        if amendment.kind in ("open", "dead_bus")
        for k in amendment.positions
    ]


def _mended_states(study: Study) -> list[SnapshotEstimate]:
    model, outcome = study.model, study.outcome
    if not (outcome.blames or study.changes or model.model_error):
        return study.estimates
    first_meter = count_parameters(model.network)
    condemned = [
        blame.hypothesis - first_meter for blame in outcome.blames if blame.hypothesis >= first_meter
    ]
    case = MeterHypotheses(model).without(study.case, condemned)
    corrections = outcome.fit.corrections.copy()
    for blame in outcome.blames:
        corrections[blame.hypothesis] += blame.rest
    network = corrected(model.network, corrections)
    own_values: dict[str, Floats] = {}
    for change in study.changes:
        values = own_values.setdefault(change.snapshot, parameter_values(network))
        values[PARAMETERS.index(change.parameter), network.find_named_branch(change.branch)] = change.here_pu
    names = case.snapshots.names
    states: dict[int, SnapshotEstimate] = {}
    groups = [(with_parameters(network, values), [names.index(name)]) for name, values in own_values.items()]
    groups.append((network, [position for position, name in enumerate(names) if name not in own_values]))
    for own, positions in (group for group in groups if group[1]):
        try:
            found = estimate_states(
                own, case.snapshots.select(positions), case.zero_injection, model.model_error
            )
        except InputError:  # what is left does not determine the state
            found = [study.estimates[position].withheld() for position in positions]
        states.update(zip(positions, found, strict=True))
    return [states[position] for position in range(len(names))]


def _ranking(study: Study) -> list[tuple[str, float]]:
    model, gains, name_meter = study.model, study.first_scores.gains(), MeterHypotheses(study.model).name
    ranked: dict[str, float] = {}
    for k in np.argsort(-gains, kind="stable")[: 2 * _RANKED].tolist():
        if gains[k] > 0:
            ranked.setdefault(name_hypothesis(model.network, k, name_meter), float(np.sqrt(gains[k])))
    return list(ranked.items())[:_RANKED]


def _multipliers(study: Study) -> dict[str, Floats]:
    model, scores = study.first_scores.model, study.first_scores
    assert isinstance(model, SnapshotModel)
    own = scores.normalised()[: count_parameters(model.network)].reshape(len(PARAMETERS), -1)
    columns = model.parameter_columns(model.network, scores.voltage_pu, as_admittance=True)
    information, whole = scores.projection.unexplained(columns)
    spread = np.sqrt(np.where(information > CRITICAL_SHARE * whole + 1e-12, information, np.nan))
    published = (columns.T @ scores.remainder / spread).reshape(len(ADMITTANCE_PARAMETERS), -1)
    return dict(zip((*PARAMETERS, *ADMITTANCE_PARAMETERS), -np.vstack([own, published]), strict=True))


def _findings(study: Study, freedom: int) -> tuple[list[Suspect], list[BadMeter]]:
    network, outcome, meters = study.model.network, study.outcome, MeterHypotheses(study.model)
    widening = np.sqrt(max(1.0, outcome.scores.objective / max(freedom, 1)))
    levels = _load_levels(network, outcome.fit.voltage_pu)
    # The levels share the parameters' deviations, so only the exact model can be split by level.
    exact = study.first_scores.model
    scores = (
        Scores(exact, outcome.fit) if study.of_branches() and exact is not study.model else outcome.scores
    )
    suspects, bad_meters = [], []
    for blame in outcome.blames:
        index = blame.hypothesis - count_parameters(network)
        if index < 0:
            suspect = describe_suspect(
                network, outcome, blame._replace(sigma=blame.sigma * widening), meters.name
            )
            level_scores = () if suspect.status == "open" else _level_scores(scores, outcome, blame, levels)
            suspects.append(replace(suspect, level_scores=level_scores))
        else:
            fault = meters.fault(index, outcome.fit.corrections[blame.hypothesis])
            rivals = name_rivals(network, blame, meters.name) + meters.shunts(index)
            bad_meters.append(BadMeter(meters.name(index), blame.score, fault, rivals))
    return sorted(suspects, key=_is_passing), bad_meters


def _is_passing(suspect: Suspect) -> bool:
    scores = suspect.level_scores
    return bool(scores) and 2 * sum(score > LEVEL_THRESHOLD for score in scores) <= len(scores)


def _load_levels(network: Network, voltage_pu: Complexes) -> Ints:
    """Each snapshot's third by total generation: 0 is light load, and 2 is the peak."""
    injection = (voltage_pu * (network.bus_admittance() @ voltage_pu.T).T.conj()).real
    ranks = np.argsort(np.argsort(np.maximum(injection, 0).sum(axis=1)))
    return ranks * min(_LEVELS, len(ranks)) // len(ranks)


def _level_scores(scores: Scores, outcome: Outcome, blame: Blame, levels: Ints) -> tuple[float, ...]:
    """The score that each level's snapshots would give alone, with all else corrected."""
    change = outcome.fit.corrections[blame.hypothesis]
    column = dense_column(scores.columns, blame.hypothesis)
    information, pull = (
        np.bincount(levels, (column * vector).reshape(len(levels), -1).sum(axis=1))
        for vector in (scores.projection.remainder(column), scores.remainder)
    )
    alone = np.sign(change) * (pull + information * change) / np.sqrt(np.maximum(information, 1e-12))
    return tuple(alone.tolist())
