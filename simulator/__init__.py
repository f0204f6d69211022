"""A simulated grid, served as PMUs or written as raw files, with the truth beside it."""

from phasord.simulator._dynamic_events import fault, line_fault, split_off, step_load, trip_generator
from phasord.simulator._dynamic_machines import Controls
from phasord.simulator._dynamic_plant import DynamicPlant
from phasord.simulator._field_conditions import FieldConditions
from phasord.simulator._field_network import PlantedError
from phasord.simulator._field_site import FieldSite
from phasord.simulator._instruments import Readings
from phasord.simulator._plant import Change, Phasors, Plant, SteadyPlant, Truth, switch_branch
from phasord.simulator._scada import ScadaConditions, ScadaRow
from phasord.simulator._simulation import Setup, Simulation, Tick

__all__ = [
    "Change",
    "Controls",
    "DynamicPlant",
    "FieldConditions",
    "FieldSite",
    "Phasors",
    "Plant",
    "PlantedError",
    "Readings",
    "ScadaConditions",
    "ScadaRow",
    "Setup",
    "Simulation",
    "SteadyPlant",
    "Tick",
    "Truth",
    "fault",
    "line_fault",
    "split_off",
    "step_load",
    "switch_branch",
    "trip_generator",
]
