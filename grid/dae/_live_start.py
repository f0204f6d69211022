"""The operating point from which the live filter starts: a first frame, eked out by the network file."""

import numpy as np
from scipy import linalg

from phasord.grid._channels import PointKind, Points
from phasord.grid._core.meters import Meters
from phasord.grid._network import Network
from phasord.grid.dae._assembly import OperatingPoint
from phasord.grid.dae._meters import voltage_weights
from phasord.grid.dae._model import Diverged
from phasord.grid.generators import Machines
from phasord.kernels._jit import Bools, Complexes, Floats

LOAD_DOUBT = 0.3
"""How far a load may be from the file's, as a share of it."""
_LEAST_LOAD_PU = 1e-3
_UNSTATED_INJECTION_PU = 0.5
_VOLTAGE_SIGMA_PU = 1e-3
_REWEIGHTINGS = 10


def point_weights(network: Network, points: Points) -> Complexes:
    """A row per point that gives its phasor from the bus voltages; zeros for a generator's current."""
    return voltage_weights(network, Meters.of_points(network, points), points.generator_position)


def point_machines(points: Points, machines: Machines) -> np.ndarray:
    """Per point, the machine whose current it is, or -1."""
    matches = points.generator_position[:, None] == machines.generator_position
    return np.asarray(matches @ np.arange(1, len(machines) + 1) - 1)


def unmodelled_power(network: Network, machines: Machines) -> tuple[Complexes, Floats]:
    """Per bus, by the file: the load less the generation that has no equations, and the size of both."""
    generators, buses = network.generators, network.buses
    power = generators.power_pu * generators.in_service
    power[machines.generator_position] = 0
    load = buses.load_pu.copy()
    np.subtract.at(load, generators.bus_position, power)
    size = np.abs(buses.load_pu) + np.bincount(generators.bus_position, np.abs(power), len(buses))
    return load, size + _UNSTATED_INJECTION_PU * buses.has_other_injection + _LEAST_LOAD_PU


def visible_machines(network: Network, points: Points, machines: Machines) -> Machines:
    """Those whose current is read, or follows from the readings because nothing else unread shares its bus.

    The split between any other machine and the loads around it is open. A filter would let it drift,
    and grow sure of the result, so such a machine is better counted among the loads.
    """
    generators, size = network.generators, len(network.buses)
    is_read = np.isin(np.arange(len(generators)), points.generator_position)
    unread = np.bincount(generators.bus_position[generators.in_service & ~is_read], minlength=size)
    is_bare = (network.buses.load_pu == 0) & ~network.buses.has_other_injection
    admittance = network.bus_admittance().toarray()
    known = np.vstack([point_weights(network, points), admittance[is_bare & (unread == 0)]])
    open_voltages = linalg.null_space(known, rcond=1e-10)
    is_fixed = np.linalg.norm(admittance @ open_voltages, axis=1) <= 1e-6 * np.linalg.norm(admittance, axis=1)
    follows = generators.in_service & (is_bare & (unread == 1) & is_fixed)[generators.bus_position]
    return machines.take(np.flatnonzero((is_read | follows)[machines.generator_position]))


def first_operating_point(
    network: Network,
    machines: Machines,
    is_live: Bools,
    points: Points,
    phasors_pu: Complexes,
    sigmas_pu: Floats,
    estimate: tuple[Complexes, Floats] | None,
) -> OperatingPoint:
    """Least squares on the phasors, on the state estimate if any, and on each bus's balance of current.

    In a balance, whatever is not measured is the admittance that takes the file's power at 1 pu.
    """
    admittance, size = network.bus_admittance().toarray(), len(network.buses)
    at, rating = (
        network.generators.bus_position[machines.generator_position],
        machines.base_mva / network.base_mva,
    )
    owner, current = point_machines(points, machines), np.full(len(machines), complex(np.nan))
    is_read = np.isfinite(phasors_pu)
    current[owner[is_read & (owner >= 0)]] = phasors_pu[is_read & (owner >= 0)]
    unread = np.isnan(current)
    scheduled = network.generators.power_pu[machines.generator_position]
    at_bus = (np.arange(size)[:, None] == at).astype(np.float64)
    load, load_size = unmodelled_power(network, machines)
    balances = admittance + np.diag(np.conj(load - at_bus @ (scheduled * unread)))
    doubt = LOAD_DOUBT * load_size + at_bus @ (rating * np.where(unread, 1.0, 0.01))
    used = is_read & (points.kind != PointKind.GENERATOR)
    blocks = [
        (point_weights(network, points)[used], phasors_pu[used], sigmas_pu[used]),
        (balances, at_bus @ np.nan_to_num(current), doubt),
    ]
    if estimate is not None:
        known = np.isfinite(estimate[0] + estimate[1])
        blocks.append(
            (np.eye(size, dtype=np.complex128)[known], estimate[0][known], estimate[1][known] + 1e-6)
        )
    rows, values, sigmas = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    voltage = np.zeros(size, np.complex128)
    voltage[is_live] = _robust_fit(rows[:, is_live], values, sigmas)
    injected = voltage * np.conj(admittance @ voltage)
    power = np.where(unread, scheduled, voltage[at] * current.conj())
    # The machines that no channel reads share, by rating, what their bus's balance still lacks.
    lacking = injected + load * np.abs(voltage) ** 2 - at_bus @ power
    power[unread] += lacking[at[unread]] * rating[unread] / (at_bus @ (rating * unread))[at[unread]]
    return OperatingPoint(voltage, power, at_bus @ power - injected)


def _robust_fit(rows: Complexes, values: Complexes, sigmas: Floats) -> Complexes:
    """Reweighted least squares, since a channel or a breaker's state may be wrong.

    No row counts for more than a voltage reading would: the zero current of a line that the model takes
    to be closed would otherwise outweigh everything.
    """
    sigmas = spreads = np.maximum(sigmas, _VOLTAGE_SIGMA_PU * np.abs(rows).max(axis=1))
    for _ in range(_REWEIGHTINGS):
        weighted = rows.conj().T / spreads**2
        try:
            fit = np.linalg.solve(weighted @ rows, weighted @ values)
        except np.linalg.LinAlgError as error:
            raise Diverged("the readings leave some bus's voltage open") from error
        spreads = np.maximum(sigmas, np.abs(values - rows @ fit) / 3)
        if np.array_equal(spreads, sigmas):
            break
    return np.asarray(fit, np.complex128)
