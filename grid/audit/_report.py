"""An audit as plain fields, which are the JSON of `phasord estimate`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from phasord.grid._core.snapshots import Snapshots
from phasord.grid._network import Network
from phasord.grid.audit._audit import Audit
from phasord.grid.audit._comparison import Difference
from phasord.grid.audit._estimate import SnapshotEstimate

Fields: TypeAlias = dict[str, Any]
_WORST_RESIDUALS = 10


def audit_fields(network: Network, snapshots: Snapshots, audit: Audit) -> Fields:
    return {
        "bus": network.buses.number,
        "snapshots": [
            _snapshot_fields(snapshots, *pair) for pair in zip(audit.estimates, audit.states, strict=True)
        ],
        "amendments": [
            {name: value for name, value in vars(one).items() if name != "positions"}
            for one in audit.amendments
        ],
        "model_error": audit.model_error and audit.model_error._asdict(),
        "passing_changes": [vars(change) for change in audit.passing_changes],
        "threshold": audit.threshold,
        "ranking": [{"name": name, "score": score} for name, score in audit.ranking],
        "suspects": [
            {**suspect.as_message(), "level_scores": suspect.level_scores} for suspect in audit.suspects
        ],
        "bad_meters": [vars(meter) for meter in audit.bad_meters],
        "untestable": [{"branch": branch, "parameter": parameter} for branch, parameter in audit.untestable],
        "multipliers": {"branch": network.branch_names, **audit.multipliers} if audit.multipliers else None,
        "corrected_objective": audit.objective,
        "corrected_degrees_of_freedom": audit.degrees_of_freedom,
        "complete": audit.complete,
    }


def _snapshot_fields(snapshots: Snapshots, estimate: SnapshotEstimate, mended: SnapshotEstimate) -> Fields:
    """The state is the `mended` one. The fit and the residuals are those of the model and the meters as given."""
    ranked = np.abs(estimate.normalised_residuals if estimate.converged else estimate.residuals)
    worst = [k for k in np.argsort(-ranked)[:_WORST_RESIDUALS].tolist() if not np.isnan(ranked[k])]
    critical = np.isnan(estimate.normalised_residuals) & ~np.isnan(estimate.residuals) & estimate.converged
    state = {
        "vm_pu": np.abs(mended.voltage_pu),
        "va_deg": np.angle(mended.voltage_pu, deg=True),
        "sigma_pu": mended.sigma_pu,
    }
    return {
        "snapshot": estimate.snapshot,
        "converged": mended.converged,
        "iterations": estimate.iterations,
        **(state if mended.converged else dict.fromkeys(state)),
        "objective": estimate.objective,
        "degrees_of_freedom": estimate.degrees_of_freedom,
        "probability": estimate.probability,
        "worst_residuals": [
            {
                "meter": snapshots.meters[k],
                "sigmas": float(estimate.residuals[k]),
                "normalised": float(estimate.normalised_residuals[k]),
            }
            for k in worst
        ],
        "critical_meters": [snapshots.meters[k] for k in np.flatnonzero(critical)],
    }


def comparison_fields(audits: Mapping[Path, Audit], differences: Sequence[Difference]) -> Fields:
    models = [
        {
            "network": str(path),
            "objective": sum(estimate.objective for estimate in audit.estimates),
            "degrees_of_freedom": sum(estimate.degrees_of_freedom for estimate in audit.estimates),
            "suspects": [f"{suspect.parameter} of {suspect.branch}" for suspect in audit.suspects],
            "bad_meters": [meter.meter for meter in audit.bad_meters],
        }
        for path, audit in audits.items()
    ]
    rows = [
        {**vars(one), "estimate_pu": one.estimate_pu and one.estimate_pu._asdict()} for one in differences
    ]
    return {"models": models, "differences": rows}
