"""The same network and SCADA readings, as power-grid-model takes them."""

import numpy as np
from power_grid_model import MeasuredTerminalType, PowerGridModel, initialize_array

from phasord.grid._core.meters import Quantity

VOLTS = 1e5
"""Every bus gets this base, so that the branches' ratios stay the per-unit ones."""


def network_input(network):
    """The input data without sensors, and a function that adds a kind of component to it."""
    watts = network.base_mva * 1e6
    ohms = VOLTS**2 / watts
    buses, branches, data = network.buses, network.branches, {}

    def add(component, count, **columns):
        first = sum(map(len, data.values()))
        data[component] = initialize_array("input", component, count)
        for name, values in {"id": first + np.arange(count), **columns}.items():
            data[component][name] = values

    add("node", len(buses), u_rated=VOLTS)
    add(
        "generic_branch",
        len(branches),
        from_node=branches.from_position,
        to_node=branches.to_position,
        from_status=branches.in_service,
        to_status=branches.in_service,
        r1=branches.resistance_pu * ohms,
        x1=branches.reactance_pu * ohms,
        g1=0.0,
        b1=branches.charging_pu / ohms,
        k=branches.tap,
        theta=branches.shift_rad,
        sn=watts,
    )
    shunts, loads = np.flatnonzero(buses.shunt_pu), np.flatnonzero(~network.zero_injection())
    siemens = buses.shunt_pu[shunts] / ohms
    add("shunt", len(shunts), node=shunts, status=1, g1=siemens.real, b1=siemens.imag, g0=0.0, b0=0.0)
    add("sym_load", len(loads), node=loads, status=1, type=0)
    add("source", 1, node=np.argmax(buses.is_reference), status=1, u_ref=1.0)
    return data, add


def power_grid_model(network, snapshots):
    """For a snapshot in which each P is followed by its Q. A node with no appliance injects exactly zero."""
    buses, branches, watts = network.buses, network.branches, network.base_mva * 1e6
    data, add = network_input(network)
    value, sigma = snapshots.value_pu[0], snapshots.sigma_pu[0]
    volts, active = (np.flatnonzero(snapshots.quantity == kind) for kind in (Quantity.VM, Quantity.P))
    add(
        "sym_voltage_sensor",
        len(volts),
        measured_object=snapshots.bus_position[volts],
        u_measured=value[volts] * VOLTS,
        u_sigma=sigma[volts] * VOLTS,
    )
    bus, branch = snapshots.bus_position[active], snapshots.branch_position[active]
    side = np.where(
        branches.from_position[branch] == bus,
        MeasuredTerminalType.branch_from,
        MeasuredTerminalType.branch_to,
    )
    add(
        "sym_power_sensor",
        len(active),
        measured_object=np.where(branch < 0, bus, len(buses) + branch),
        measured_terminal_type=np.where(branch < 0, MeasuredTerminalType.node, side),
        p_measured=value[active] * watts,
        q_measured=value[active + 1] * watts,
        p_sigma=sigma[active] * watts,
        q_sigma=sigma[active + 1] * watts,
    )
    return PowerGridModel(data)


def newton_estimate(model, tolerance=1e-8):
    """The voltages, with the reference bus at angle zero."""
    nodes = model.calculate_state_estimation(
        calculation_method="newton_raphson",
        error_tolerance=tolerance,
        max_iterations=50,
        output_component_types=["node"],
    )["node"]
    return nodes["u_pu"] * np.exp(1j * nodes["u_angle"])
