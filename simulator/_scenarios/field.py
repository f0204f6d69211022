from dataclasses import replace

from phasord.simulator._field_conditions import FieldConditions
from phasord.simulator._scenarios import steady

SCENARIO = replace(
    steady.SCENARIO,
    description="A healthy grid as it really is: a wrong network file and ordinary instruments",
    conditions=FieldConditions(),
)
