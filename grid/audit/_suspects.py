"""What an audit finds, in the engineer's terms."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from phasord.grid._core.constrained import corrected, count_parameters
from phasord.grid._core.rows import PARAMETERS, Parameter, impedance_pu, parameter_values, with_parameters
from phasord.grid._core.uncertainty import Interval
from phasord.grid._network import Network
from phasord.grid.audit._search import Blame, Outcome

Status: TypeAlias = Literal["identified", "grouped", "ambiguous", "small", "open", "unexplained"]

# Beyond this factor an impedance no longer differs from an open breaker's. A slipped digit gives 10.
_OPEN_FACTOR = 30.0
# A reactance under this share of the model's is a bypassed capacitor or reactor, whichever its sign.
_SHORTED_SHARE = 0.02


@dataclass(frozen=True)
class Suspect:
    """A parameter that disagrees with the measurements. Its `status` is one of:

    - `identified`: nothing else explains them.
    - `grouped`: another parameter, among `alternatives`, explains them as well.
    - `ambiguous`: so does a bad meter.
    - `small`: real, but within the tolerance of a live audit.
    - `open`: the branch seems to carry no current at all, so the estimate is NaN.
    - `unexplained`: the correction is absurd, or the measurements around it still do not fit.
    """

    branch: str
    branch_position: int
    parameter: Parameter
    score: float
    """The error in standard deviations."""
    model_pu: float
    estimate_pu: Interval
    status: Status
    alternatives: tuple[str, ...]
    level_scores: tuple[float, ...] = ()
    """The score within each load level, from the lightest, signed so that agreement is positive."""

    def as_message(self) -> dict[str, Any]:
        fields = {**vars(self), "estimate_pu": self.estimate_pu._asdict()}
        return {
            name: value for name, value in fields.items() if name not in ("branch_position", "level_scores")
        }


@dataclass(frozen=True)
class BadMeter:
    """A meter that disagrees with the rest."""

    meter: str
    score: float
    fault: str
    """In words, such as "reads 12 MW high"."""
    alternatives: tuple[str, ...]


def name_hypothesis(network: Network, hypothesis: int, name_meter: Callable[[int], str]) -> str:
    """`name_meter` takes the place of a hypothesis among the meters'."""
    if hypothesis >= count_parameters(network):
        return name_meter(hypothesis - count_parameters(network))
    kind, branch = divmod(hypothesis, len(network.branches))
    return f"{PARAMETERS[kind]} of {network.branch_names[branch]}"


def name_rivals(network: Network, blame: Blame, name_meter: Callable[[int], str]) -> tuple[str, ...]:
    own, *rivals = (name_hypothesis(network, k, name_meter) for k in (blame.hypothesis, *blame.rivals))
    return tuple(name for name in dict.fromkeys(rivals) if name != own)


def describe_suspect(
    network: Network, outcome: Outcome, blame: Blame, name_meter: Callable[[int], str]
) -> Suspect:
    kind, branch = divmod(blame.hypothesis, len(network.branches))
    model_pu = float(parameter_values(network)[kind, branch])
    change = float(outcome.fit.corrections[blame.hypothesis].real)
    before, after = (
        impedance_pu(one)[branch] for one in (network, corrected(network, outcome.fit.corrections))
    )
    factor, estimate = abs(after / before), Interval.around(model_pu + change + blame.rest, blame.sigma)
    is_shorted = kind == 1 and abs(estimate.value) < _SHORTED_SHARE * abs(model_pu) + 3 * blame.sigma
    has_turned = kind == 1 and estimate.value * model_pu < 0 and not is_shorted
    is_absurd = has_turned or (kind == 0 and estimate.high < 0 <= model_pu)
    status: Status = "identified"
    if factor > _OPEN_FACTOR or (kind < 2 and factor > 2 and blame.sigma > abs(change) / 3):
        status, estimate = "open", Interval(np.nan, np.nan, np.nan)
    elif not outcome.fit.converged or is_absurd:
        status = "unexplained"
    elif blame.rivals:
        status = "ambiguous" if max(blame.rivals) >= count_parameters(network) else "grouped"
    return Suspect(
        network.branch_names[branch],
        branch,
        PARAMETERS[kind],
        blame.score,
        model_pu,
        estimate,
        status,
        name_rivals(network, blame, name_meter),
    )


def describe_shunt(surplus_mvar: float) -> str:
    """For a bus that has so much more capacitive shunt than the model."""
    state = (
        "a capacitor bank is in, or a reactor out" if surplus_mvar > 0 else "a reactor is in, or a bank out"
    )
    return f"a shunt of {abs(surplus_mvar):.3g} Mvar is in another state than the model's: {state}"


def apply_corrections(network: Network, suspects: Iterable[Suspect]) -> Network:
    """The network with the estimate of each of `suspects` in place of its model value."""
    values = np.array(parameter_values(network))
    for suspect in suspects:
        values[PARAMETERS.index(suspect.parameter), suspect.branch_position] = suspect.estimate_pu.value
    return with_parameters(network, values)
