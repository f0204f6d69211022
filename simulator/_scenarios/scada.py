"""PMUs at a fifth of the buses and SCADA at all. Among the buses that no PMU sees, a load steps and a line trips."""

import numpy as np

from phasord.grid import Network, solve_power_flow
from phasord.grid._topology import around, radial_branches
from phasord.simulator._field_conditions import FieldConditions
from phasord.simulator._plant import Change, SteadyPlant, switch_branch
from phasord.simulator._scada import ScadaConditions
from phasord.simulator._scenario import CONFIG_FOLDER, Scenario, Stage
from phasord.simulator._simulation import Setup

_STEP_S, _TRIP_S, _SILENT_S = 20.0, 40.0, (70.0, 130.0)
_STEP_SHARE = 0.01
"""Of the whole load."""
_MOST_TRIED = 5


def _build(stage: Stage) -> Setup:
    network = stage.network
    metered = [network.find_bus(bus) for bus in stage.buses or ()]
    is_far = ~around(network, np.array(metered, np.int64), 1)
    bus = int(np.argmax(network.buses.load_pu.real * np.where(is_far, 1, 1e-6)))
    changes = [Change(_STEP_S, lambda now: _with_step(now, bus)), *_trip(network, metered)]
    plant = SteadyPlant(network, seed=stage.seed, nominal_hz=stage.nominal_hz, changes=changes)
    return Setup(stage.network_path, plant, stage.meter(), scada=ScadaConditions(silent_s=_SILENT_S))


def _with_step(network: Network, bus: int) -> Network:
    load_pu = network.buses.load_pu.copy()
    load_pu[bus] += _STEP_SHARE * load_pu.real.sum() * (1 + 0.3j)
    return network.with_buses(load_pu=load_pu)


def _trip(network: Network, metered: list[int]) -> list[Change]:
    """Of the heaviest line that the grid can lose, and if possible one that has no PMU."""
    branches = network.branches
    has_pmu = np.isin(branches.from_position, metered) | np.isin(branches.to_position, metered)
    current_pu = np.abs(network.branch_currents(solve_power_flow(network).voltage_pu)[0])
    weights = current_pu * np.where(has_pmu, 1e-6, 1) * ~(radial_branches(network) | branches.is_transformer)
    for branch in np.argsort(-weights)[:_MOST_TRIED]:
        change = switch_branch(_TRIP_S, network.branch_names[branch])
        if weights[branch] > 0 and solve_power_flow(change.apply(network)).converged:
            return [change]
    return []


SCENARIO = Scenario(
    "PMUs at a fifth of the buses and SCADA at all: a load steps at 20 s, a line trips at 40 s, and SCADA "
    "is silent from 70 to 130 s",
    _build,
    CONFIG_FOLDER / "illinois-200.m",
    FieldConditions(),
)
