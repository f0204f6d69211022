"""Linear state estimation from phasors, which survives bad data, lost PMUs and switching."""

from phasord.grid.state._diagnosis import Cure, Diagnosis
from phasord.grid.state._estimate import Estimate, Flows, Injections
from phasord.grid.state._estimator import StateEstimator
from phasord.grid.state._observability import Coverage, Observability

__all__ = [
    "Coverage",
    "Cure",
    "Diagnosis",
    "Estimate",
    "Flows",
    "Injections",
    "Observability",
    "StateEstimator",
]
