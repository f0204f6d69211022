from dataclasses import replace

import numpy as np

from phasord.grid import Channel, InputError, Network, map_channels, solve_power_flow
from phasord.grid._topology import around
from phasord.grid.state import Observability, StateEstimator
from phasord.kernels._jit import Floats
from phasord.simulator._faults import drop_pmus, misread, miswire, offset_clock
from phasord.simulator._instruments import Readings
from phasord.simulator._plant import SteadyPlant, switch_branch
from phasord.simulator._scenario import Scenario, Stage
from phasord.simulator._simulation import Setup

_CYCLE_S = 50.0
_TRIP_S, _RECLOSE_S = 8.0, 14.0
_CYCLES_WITH_TRIPS = 2000


def _build(stage: Stage) -> Setup:
    network, channels = stage.network, stage.meter()
    flow = solve_power_flow(network)
    if not flow.converged:
        raise InputError("the network's power flow has no solution")
    current_pu = np.abs(network.branch_currents(flow.voltage_pu)[0])
    currents = sorted(
        (row for row in channels if row.kind == "current"),
        key=lambda row: (
            -current_pu[_branch(network, row)] * abs(network.branches.reactance_pu[_branch(network, row)])
        ),
    )
    if not currents:
        raise InputError("this scenario needs a PMU at a bus that has a branch")
    first, middle, last = currents[0], currents[len(currents) // 4], currents[len(currents) // 2]
    channels = [row for row in channels if row.pmu != last.pmu]
    channels += replace(stage, buses=(last.bus,)).meter(three_phase=True)
    faults = (
        misread(f"{first.pmu}/{first.channel}", -1, 1, 6),
        misread(f"{middle.pmu}/V", 1.05, 2, 7),
        offset_clock(first.pmu, 300e-6, 16, 22),
        miswire(f"{last.pmu}/V", "acb", 24, 30),
        misread(f"{middle.pmu}/{middle.channel}", 3**0.5, 32, 38),
        drop_pmus(_pmus_to_blind(network, channels, first.bus), 40, 47),
    )

    def in_turn(time_s: float, readings: Readings) -> None:
        for fault in faults:
            fault(time_s % _CYCLE_S, readings)

    changes = [
        switch_branch(cycle * _CYCLE_S + time_s, name, closed)
        for name in _branch_to_trip(network, currents, current_pu)
        for cycle in range(_CYCLES_WITH_TRIPS)
        for time_s, closed in ((_TRIP_S, False), (_RECLOSE_S, True))
    ]
    plant = SteadyPlant(network, seed=stage.seed, nominal_hz=stage.nominal_hz, changes=changes)
    return Setup(stage.network_path, plant, channels, [in_turn])


def _branch(network: Network, current: Channel) -> int:
    return network.find_branch(current.bus, current.to_bus or 0, current.circuit)


def _branch_to_trip(network: Network, currents: list[Channel], current_pu: Floats) -> list[str]:
    """A metered branch of middling load that the grid can do without, if there is one."""
    metered = sorted({_branch(network, row) for row in currents}, key=lambda branch: -current_pu[branch])
    for branch in metered[len(metered) // 2 :: -1][:20]:
        opened = switch_branch(0, network.branch_names[branch]).apply(network)
        if opened.islands().max() == network.islands().max() and solve_power_flow(opened).converged:
            return [network.branch_names[branch]]
    return []


def _pmus_to_blind(network: Network, channels: list[Channel], bus: int) -> list[str]:
    """The PMUs of the smallest area around `bus` whose loss hides it."""
    position = network.find_bus(bus)
    for hops in range(5):
        area = set(network.buses.number[around(network, np.array([position]), hops)].tolist())
        rest = [row for row in channels if row.bus not in area]
        seen = StateEstimator(network, map_channels(rest, network)).coverage() if rest else None
        if seen is None or seen.observability[position] == Observability.UNOBSERVABLE:
            break
    return sorted({row.pmu for row in channels if row.bus in area})


SCENARIO = Scenario(
    "Wrong wiring, a bad instrument, an unreported trip, a wrong clock and lost PMUs, in turn", _build
)
