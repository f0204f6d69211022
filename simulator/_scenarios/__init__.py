"""The scenarios of `phasord demo` and `phasord simulate`."""

from phasord.simulator._scenario import Scenario
from phasord.simulator._scenarios import (
    collapse,
    faults,
    field,
    heating,
    oscillation,
    scada,
    steady,
    swing,
    untransposed,
    wrong_model,
)

SCENARIOS: dict[str, Scenario] = {
    "swing": swing.SCENARIO,
    "steady": steady.SCENARIO,
    "faults": faults.SCENARIO,
    "heating": heating.SCENARIO,
    "untransposed": untransposed.SCENARIO,
    "wrong-model": wrong_model.SCENARIO,
    "collapse": collapse.SCENARIO,
    "oscillation": oscillation.SCENARIO,
    "field": field.SCENARIO,
    "scada": scada.SCENARIO,
}
