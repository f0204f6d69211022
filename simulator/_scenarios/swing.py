"""Every minute: a fault that trips a line, its reclosing, and a load that comes and goes."""

import io
from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from phasord.grid import Network, solve_power_flow
from phasord.grid.generators import Machines, read_machines
from phasord.grid.generators._machine_files import write_machines
from phasord.kernels._jit import Complexes
from phasord.simulator._dynamic_events import fault, step_load
from phasord.simulator._dynamic_machines import with_typical_machines
from phasord.simulator._dynamic_plant import DynamicPlant
from phasord.simulator._plant import Change, switch_branch
from phasord.simulator._scenario import CONFIG_FOLDER, DEMO_NETWORK, Scenario, Stage
from phasord.simulator._simulation import Setup

_CYCLE_S = 60.0
_FAULT_S, _CLEARING_S, _RECLOSE_S, _LOAD_ON_S, _LOAD_OFF_S = 3.004, 0.1, 18.004, 32.004, 46.004
_RETAINED_VOLTAGE = 0.55
_MOST_LINES, _MOST_TRIED = 3, 12


def _build(stage: Stage) -> Setup:
    network, path = stage.network, stage.machines_path
    if path is None and stage.network_path.read_bytes() == DEMO_NETWORK.read_bytes():
        path = CONFIG_FOLDER / "two-area-machines.csv"
    flow = solve_power_flow(network)
    known = read_machines(path, network) if path else None
    machines = with_typical_machines(network, flow.generator_power_pu, known) if flow.converged else known
    changes = _story(network, flow.voltage_pu, machines) if machines and flow.converged else ()
    plant = DynamicPlant(network, machines, seed=stage.seed, nominal_hz=stage.nominal_hz, changes=changes)
    tables = {"machines.csv": plant.machines}
    if stage.site:
        tables = {
            "machines.csv": stage.site.machine_data(plant.machines),
            "true-machines.csv": plant.machines,
        }
    return Setup(
        stage.network_path,
        plant,
        stage.meter(breakers=True, generators=True),
        grid_settings='machines = "machines.csv"',
        files={name: _as_text(table, network) for name, table in tables.items()},
    )


def _as_text(machines: Machines, network: Network) -> str:
    write_machines(text := io.StringIO(), machines, network)
    return text.getvalue()


def _story(network: Network, voltage_pu: Complexes, machines: Machines) -> Iterator[Change]:
    """Each cycle ends with the grid as it began, so nothing drifts."""
    buses = network.buses
    load = int(np.argmax(buses.load_pu.real * np.abs(voltage_pu)))
    step_mva = complex(0.15 * buses.load_pu[load].real * network.base_mva)
    lines = _lines_to_spare(network, voltage_pu)
    places = [int(network.branches.to_position[line]) for line in lines] or [load]
    ratio = _RETAINED_VOLTAGE / (1 - _RETAINED_VOLTAGE)
    impedances_pu = [1j * ratio * _source_impedance_pu(network, machines, bus) for bus in places]
    for cycle in count():
        start_s, turn = cycle * _CYCLE_S, cycle % len(places)
        yield from fault(
            start_s + _FAULT_S, int(buses.number[places[turn]]), _CLEARING_S, impedances_pu[turn]
        )
        if lines:
            name = network.branch_names[lines[turn]]
            yield switch_branch(start_s + _FAULT_S + _CLEARING_S, name)
            yield switch_branch(start_s + _RECLOSE_S, name, closed=True)
        yield step_load(start_s + _LOAD_ON_S, int(buses.number[load]), step_mva)
        yield step_load(start_s + _LOAD_OFF_S, int(buses.number[load]), -step_mva)


def _lines_to_spare(network: Network, voltage_pu: Complexes) -> list[int]:
    """Stressed lines, one to a corridor, without which the grid stays whole and well within its limits."""
    branches = network.branches
    start, end = branches.from_position, branches.to_position
    stress = np.abs(np.angle(voltage_pu[start] * voltage_pu[end].conj()))
    stress *= branches.in_service & ~branches.is_transformer
    found: dict[frozenset[int], int] = {}
    for line in np.argsort(-stress, kind="stable")[: min(_MOST_TRIED, np.count_nonzero(stress))].tolist():
        corridor = frozenset((start[line], end[line]))
        without = switch_branch(0.0, network.branch_names[line]).apply(network)
        if (
            corridor in found
            or len(found) == _MOST_LINES
            or without.islands().max() > network.islands().max()
        ):
            continue
        after = solve_power_flow(without, voltage_pu)
        opening_rad = np.angle(after.voltage_pu[start[line]] * after.voltage_pu[end[line]].conj())
        sag_pu = np.max(np.abs(voltage_pu) - np.abs(after.voltage_pu))
        if after.converged and abs(opening_rad) < np.radians(30) and sag_pu < 0.1:
            found[corridor] = line
    return list(found.values())


def _source_impedance_pu(network: Network, machines: Machines, bus: int) -> float:
    """The size of the grid's Thevenin impedance at a bus position, in the first cycles of a fault."""
    diagonal = network.buses.load_pu.conj() + 1e-6
    admittance = network.generators.in_service * machines.base_mva / (1j * machines.xd1 * network.base_mva)
    np.add.at(diagonal, network.generators.bus_position, admittance)
    matrix = (network.bus_admittance() + sparse.diags_array(diagonal)).tocsc()
    return float(abs(spsolve(matrix, 1.0 * (np.arange(len(diagonal)) == bus))[bus]))


SCENARIO = Scenario(
    "A swinging grid: each minute a fault, a line trip, its reclosing and a load step", _build
)
