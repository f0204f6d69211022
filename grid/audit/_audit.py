"""The audit of a network model against snapshots of measurements."""

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np

from phasord.grid._core.constrained import count_parameters, dense_column, start_at
from phasord.grid._core.rows import ADMITTANCE_PARAMETERS, PARAMETERS, auditable
from phasord.grid._core.snapshot_model import SnapshotModel
from phasord.grid._core.snapshots import Snapshots
from phasord.grid._network import Network
from phasord.grid.audit._estimate import SnapshotEstimate, estimate_states
from phasord.grid.audit._passing import PassingChange, find_passing_changes
from phasord.grid.audit._scores import CRITICAL_SHARE, Scores
from phasord.grid.audit._search import Blame, Outcome, Rules, Search, scaled_threshold
from phasord.grid.audit._suspects import BadMeter, Suspect, describe_suspect, name_hypothesis, name_rivals
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

MOST_FINDINGS = 100
LEVEL_THRESHOLD = 3.0
"""An error shows at a load level if its score there passes this."""
_FALSE_ALARM_SHARE = 0.01
_LEVELS = 3
_RANKED = 10


@dataclass(frozen=True, eq=False)
class Audit:
    """All but `estimates` comes from the snapshots that converged and agree, taken together."""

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


def audit_model(
    network: Network,
    snapshots: Snapshots,
    zero_injection: Bools | None = None,
    threshold: float | None = None,
) -> Audit:
    """Estimate the states, then find the wrong parameters and meters and their right values.

    By default `threshold` grows with the number of tests, so that 1 % of sound audits find anything.
    """
    estimates = estimate_states(network, snapshots, zero_injection)
    if not any(estimate.converged for estimate in estimates):
        return Audit(estimates, [], threshold or np.nan, {}, [], [], [], [], np.nan, 0, False)
    model, voltage = stack_snapshots(network, snapshots, estimates, set(), zero_injection)
    rules = Rules(threshold or scaled_threshold(int(model.allowed.sum()), _FALSE_ALARM_SHARE), MOST_FINDINGS)
    changes = []
    if len(voltage) > 1:
        single = SnapshotModel(network, model.snapshots.select([0]), zero_injection)
        with np.errstate(all="ignore"):
            changes = find_passing_changes(single, model.snapshots, voltage, rules)
    if changes:
        aside = {change.snapshot for change in changes}
        model, voltage = stack_snapshots(network, snapshots, estimates, aside, zero_injection)
    fit = start_at(model, voltage)
    scores = Scores(model, fit)
    testable, ranking = scores.testable(), _ranking(model, scores)
    multipliers = _multipliers(model, voltage, scores)
    blind = auditable(model.network) & ~testable[: count_parameters(network)].reshape(len(PARAMETERS), -1)
    with np.errstate(all="ignore"):
        outcome = Search(model, rules).run(fit)
    freedom = model.degrees_of_freedom() - outcome.scores.unit_count()
    return Audit(
        estimates,
        changes,
        rules.threshold,
        multipliers,
        ranking,
        [(network.branch_names[branch], PARAMETERS[kind]) for branch, kind in np.argwhere(blind.T).tolist()],
        *_findings(model, outcome, freedom),
        max(outcome.scores.objective, 0.0),
        freedom,
        outcome.complete,
    )


def stack_snapshots(
    network: Network,
    snapshots: Snapshots,
    estimates: list[SnapshotEstimate],
    set_aside: Container[str],
    zero_injection: Bools | None,
) -> tuple[SnapshotModel, Complexes]:
    """Those that converged and are not set aside; or, if that leaves none, the last that converged."""
    converged = [position for position, estimate in enumerate(estimates) if estimate.converged]
    used = [position for position in converged if snapshots.names[position] not in set_aside] or converged[
        -1:
    ]
    voltage = np.nan_to_num([estimates[position].voltage_pu for position in used], nan=1.0)
    return SnapshotModel(network, snapshots.select(used), zero_injection), voltage


def _ranking(model: SnapshotModel, scores: Scores) -> list[tuple[str, float]]:
    gains, name_meter = scores.gains(), _MeterHypotheses(model).name
    ranked: dict[str, float] = {}
    for k in np.argsort(-gains, kind="stable")[: 2 * _RANKED].tolist():
        if gains[k] > 0:
            ranked.setdefault(name_hypothesis(model.network, k, name_meter), float(np.sqrt(gains[k])))
    return list(ranked.items())[:_RANKED]


def _multipliers(model: SnapshotModel, voltage_pu: Complexes, scores: Scores) -> dict[str, Floats]:
    own = scores.normalised()[: count_parameters(model.network)].reshape(len(PARAMETERS), -1)
    columns = model.parameter_columns(model.network, voltage_pu, as_admittance=True)
    information, whole = scores.projection.unexplained(columns)
    spread = np.sqrt(np.where(information > CRITICAL_SHARE * whole + 1e-12, information, np.nan))
    published = (columns.T @ scores.remainder / spread).reshape(len(ADMITTANCE_PARAMETERS), -1)
    return dict(zip((*PARAMETERS, *ADMITTANCE_PARAMETERS), -np.vstack([own, published]), strict=True))


def _findings(model: SnapshotModel, outcome: Outcome, freedom: int) -> tuple[list[Suspect], list[BadMeter]]:
    network, meters = model.network, _MeterHypotheses(model)
    widening = np.sqrt(max(1.0, outcome.scores.objective / max(freedom, 1)))
    levels = _load_levels(network, outcome.fit.voltage_pu)
    suspects, bad_meters = [], []
    for blame in outcome.blames:
        index = blame.hypothesis - count_parameters(network)
        if index < 0:
            suspect = describe_suspect(
                network, outcome, blame._replace(sigma=blame.sigma * widening), meters.name
            )
            level_scores = () if suspect.status == "open" else _level_scores(outcome, blame, levels)
            suspects.append(replace(suspect, level_scores=level_scores))
        else:
            fault = meters.fault(index, outcome.fit.corrections[blame.hypothesis])
            rivals = name_rivals(network, blame, meters.name)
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


def _level_scores(outcome: Outcome, blame: Blame, levels: Ints) -> tuple[float, ...]:
    """The score that each level's snapshots would give alone, with all else corrected."""
    scores, change = outcome.scores, outcome.fit.corrections[blame.hypothesis]
    column = dense_column(scores.columns, blame.hypothesis)
    information, pull = (
        np.bincount(levels, (column * vector).reshape(len(levels), -1).sum(axis=1))
        for vector in (scores.projection.remainder(column), scores.remainder)
    )
    alone = np.sign(change) * (pull + information * change) / np.sqrt(np.maximum(information, 1e-12))
    return tuple(alone.tolist())


class _MeterHypotheses:
    """Words for the columns of `SnapshotModel.meter_columns`."""

    def __init__(self, model: SnapshotModel) -> None:
        self._model = model
        self._snapshots = model.snapshots
        self._first_held = self._snapshots.value_pu.size
        self._first_lasting = self._first_held + 2 * len(model.held_buses)

    def name(self, index: int) -> str:
        snapshots = self._snapshots
        if index < self._first_held:
            meter, snapshot = divmod(index, len(snapshots))
            when = f" in snapshot {snapshots.names[snapshot]}" if len(snapshots) > 1 else ""
            return snapshots.meters[meter] + when
        if index < self._first_lasting:
            bus = self._model.held_buses[(index - self._first_held) // 2]
            return f"zero injection at {self._model.network.buses.number[bus]}"
        return snapshots.meters[(index - self._first_lasting) % len(snapshots.meters)]

    def fault(self, index: int, correction: float) -> str:
        snapshots = self._snapshots
        if self._first_held <= index < self._first_lasting:
            unit = "Mvar" if (index - self._first_held) % 2 else "MW"
            return f"the bus takes {correction * self._model.network.base_mva:.4g} {unit}"
        is_gain, meter = divmod(index - self._first_lasting, len(snapshots.meters))
        if is_gain > 0:
            return (
                "reads zero"
                if abs(1 - correction) < 1e-3
                else f"reads {1 / (1 - correction):.4g} times the truth"
            )
        meter = index // len(snapshots) if index < self._first_held else meter
        unit = {"mw": "MW", "mvar": "Mvar", "kv": "kV", "a": "A", "deg": "deg", "pu": "pu"}[
            snapshots.kinds[meter].split("_")[1]
        ]
        return f"reads {abs(correction) / snapshots.unit_pu[meter]:.4g} {unit} {'high' if correction > 0 else 'low'}"
