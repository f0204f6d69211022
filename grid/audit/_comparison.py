"""Two models of one grid, judged by the same measurements."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from phasord.grid._core.rows import PARAMETERS, Parameter, parameter_values
from phasord.grid._core.snapshots import Snapshots
from phasord.grid._core.uncertainty import Interval
from phasord.grid._input.errors import InputError
from phasord.grid._network import Network
from phasord.grid.audit._audit import Audit
from phasord.grid.audit._passing import estimate_errors
from phasord.kernels._jit import Bools, Floats

_SAME = 1e-4
# Twice the log of the likelihood ratio at which one value is preferred: three standard deviations.
_DECISIVE = 9.0


@dataclass(frozen=True)
class Difference:
    """A parameter on which two models disagree."""

    branch: str
    parameter: Parameter
    first_pu: float
    second_pu: float
    estimate_pu: Interval | None
    """None where the meters cannot test it."""
    favours: Literal["first", "second", "neither", "undecided"]


def compare_models(
    first: Network, second: Network, snapshots: Snapshots, audit: Audit, zero_injection: Bools | None = None
) -> list[Difference]:
    """Which value the measurements support, wherever the models differ. `audit` is that of `first`.

    Each value is estimated with all the errors that the audit found corrected. Most decisive first.
    The estimates come from the audit itself, so `snapshots` and `zero_injection` are those that it was given.
    """
    ours, theirs = parameter_values(first).ravel(), _values_in_order_of(first, second).ravel()
    differing = np.flatnonzero(np.abs(theirs - ours) > _SAME * np.abs(ours) + 1e-9)
    if audit._study is None:
        raise InputError("no snapshot converged on the first model, so its parameters cannot be estimated")
    error, sigma = estimate_errors(audit._study.outcome, len(ours))
    value = ours + error
    misses = ((np.array([ours, theirs]) - value) / sigma) ** 2
    differences = []
    for k in differing[np.argsort(-np.nan_to_num(np.abs(misses[0] - misses[1]))[differing], kind="stable")]:
        kind, branch = divmod(int(k), len(first.branches))
        differences.append(
            Difference(
                first.branch_names[branch],
                PARAMETERS[kind],
                float(ours[k]),
                float(theirs[k]),
                Interval.around(value[k], sigma[k]) if np.isfinite(sigma[k]) else None,
                _verdict(misses[0, k], misses[1, k], audit.threshold),
            )
        )
    return differences


def _verdict(
    first: float, second: float, threshold: float
) -> Literal["first", "second", "neither", "undecided"]:
    """From the squared distances of the two values from the estimate, in standard deviations."""
    if min(first, second) > threshold**2:
        return "neither"
    if abs(first - second) > _DECISIVE:
        return "first" if first < second else "second"
    return "undecided"


def _values_in_order_of(first: Network, second: Network) -> Floats:
    """Branches that the second model lacks take the first's values, so that they do not differ."""
    values, others = parameter_values(first), parameter_values(second)
    for branch, name in enumerate(first.branch_names):
        try:
            other = second.find_named_branch(name)
        except InputError:
            continue
        values[:, branch] = others[:, other]
        if second.branch_names[other].split("-")[0] != name.split("-")[0]:
            # Written the other way round: move its ideal transformer across the impedance.
            tap = others[3, other]
            values[:, branch] *= tap**2, tap**2, tap**-2, tap**-2
    values[:2] *= first.base_mva / second.base_mva
    values[2] /= first.base_mva / second.base_mva
    return values
