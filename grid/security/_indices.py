"""Voltage-stability indices of one operating point."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from phasord.grid._network import Network
from phasord.grid._power_flow import FlowEquations, solve_power_flow
from phasord.kernels._jit import Bools, Complexes, Floats

_AT_LIMIT_PU = 1e-6
_LARGEST_DENSE = 20


class LineIndices(NamedTuple):
    """Per branch; each is 1 at the limit. NaN for one that is open, capacitive or not observed.

    `lmn` and `fvsi` see only reactive power, and miss a collapse that active power drives.
    """

    lmn: Floats
    fvsi: Floats
    lqp: Floats
    vcpi: Floats


class Mode(NamedTuple):
    """The weakest mode of the reduced Jacobian dQ/dV."""

    eigenvalue: float
    """Per unit; 0 at the nose."""
    participation: Floats
    """Per bus, summing to 1; NaN where the voltage is held."""


def held_buses(network: Network, voltage_pu: Complexes, reactive_limits: bool = False) -> Bools:
    """The buses whose voltage a generator holds. With `reactive_limits`, not those at their upper limit."""
    equations = FlowEquations(network)
    if not reactive_limits:
        return equations.held
    load_pu = network.buses.load_at(np.abs(voltage_pu))
    output_pu = (voltage_pu * (network.bus_admittance() @ voltage_pu).conj() + load_pu).imag
    spent = output_pu >= equations.per_bus(network.generators.maximum_reactive_pu) - _AT_LIMIT_PU
    held: Bools = equations.slack | (equations.held & ~spent)
    return held


def l_index(network: Network, voltage_pu: Complexes, held: Bools | None = None) -> Floats:
    """Kessel and Glavitsch (1986), per bus: L = |1 - F V_G / V|, with F = -inv(Y_LL) Y_LG.

    NaN at the `held` buses, and where the voltage of the bus, or of a generator that feeds it, is NaN.
    """
    held = held_buses(network, voltage_pu) if held is None else held
    islands = network.islands()
    loads = np.flatnonzero(~held & np.isin(islands, islands[held]))
    index = np.full(len(held), np.nan)
    if not len(loads):
        return index
    rows = network.bus_admittance()[loads]
    rows.eliminate_zeros()
    among_loads, unknown = rows[:, loads], np.isnan(voltage_pu)
    try:
        factors = splu(among_loads.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    except RuntimeError:  # the load buses resonate
        return index
    open_circuit_pu = factors.solve(-(rows @ np.where(held & ~unknown, voltage_pu, 0)))
    area = csgraph.connected_components(abs(among_loads), directed=False)[1]
    fed_by_unknown = np.isin(area, area[abs(rows) @ (held & unknown) > 0])
    with np.errstate(all="ignore"):
        index[loads] = np.where(fed_by_unknown, np.nan, np.abs(1 - open_circuit_pu / voltage_pu[loads]))
    return index


def voltage_ratio(network: Network, voltage_pu: Complexes) -> Floats:
    """V/V0 per bus: the voltage over that of the same grid without load. NaN if that has no solution."""
    idle = network.with_buses(load_pu=0 * network.buses.load_pu)
    idle = idle.with_generators(power_pu=0 * network.generators.power_pu, remote_bus_position=None)
    flow = solve_power_flow(idle, np.ones(len(voltage_pu), np.complex128))
    known = flow.converged & (flow.voltage_pu != 0)
    return np.abs(voltage_pu) / np.where(known, np.abs(flow.voltage_pu), np.nan)


def line_indices(network: Network, voltage_pu: Complexes) -> LineIndices:
    """Of each branch's series impedance. The sending end is the one at which active power enters."""
    branches = network.branches
    start = voltage_pu[branches.from_position] / (branches.tap * np.exp(1j * branches.shift_rad))
    end = voltage_pu[branches.to_position]
    x = np.where(branches.in_service & (branches.reactance_pu > 0), branches.reactance_pu, np.nan)
    impedance = branches.resistance_pu + 1j * x
    z, theta = np.abs(impedance), np.angle(impedance)
    with np.errstate(all="ignore"):
        forward = ((start + end) * np.conj((start - end) / impedance)).real >= 0
        sending, receiving = np.where(forward, start, end), np.where(forward, end, start)
        current = (sending - receiving) / impedance
        sent, received = sending * current.conj(), receiving * current.conj()
        vs2, delta, phi = np.abs(sending) ** 2, np.angle(sending * receiving.conj()), np.angle(received)
        return LineIndices(
            lmn=4 * x * received.imag / (vs2 * np.sin(theta - delta) ** 2),
            fvsi=4 * z**2 * received.imag / (vs2 * x),
            lqp=4 * x / vs2 * (x * sent.real**2 / vs2 + received.imag),
            # Pr / Pmax with cos(phi) cancelled, so that it stays finite when Pr = 0.
            vcpi=4 * z * np.abs(received) * np.cos((theta - phi) / 2) ** 2 / vs2,
        )


def weakest_mode(network: Network, voltage_pu: Complexes, held: Bools | None = None) -> Mode | None:
    """Gao, Morison and Kundur (1992): the eigenvalue of J_R = J_QV - J_Qa inv(J_Pa) J_PV nearest to zero.

    None if every voltage is held, or the eigenvalue cannot be found.
    """
    equations = FlowEquations(network)
    held = equations.held if held is None else held
    free = np.column_stack([equations.alive & ~equations.slack, equations.alive & ~held])
    loads = np.flatnonzero(free[:, 1])
    magnitude = np.abs(voltage_pu)
    equations.jacobian.evaluate(np.column_stack([np.angle(voltage_pu), magnitude]))

    def respond(reactive: Floats) -> Floats:
        """inv(J_R) is the part of the whole Jacobian's inverse that takes Q to V."""
        vector = np.zeros(free.shape)
        vector[loads, 1] = reactive.ravel()
        return np.asarray(equations.jacobian.solve(vector)[loads, 1] * magnitude[loads])

    modes = []
    for transposed in (False, True):
        equations.jacobian.factorise(free, transposed)
        if not len(loads) or not np.isfinite(respond(np.ones(len(loads)))).all():
            return None
        try:
            modes.append(_dominant(LinearOperator((len(loads), len(loads)), respond, dtype=np.float64)))
        except ArpackError:
            return None
    (inverse, right), (_, left) = modes
    # Our unknown is log V, which leaves the left eigenvector multiplied by V.
    product = np.abs(right * left) / magnitude[loads]
    participation = np.full(len(held), np.nan)
    participation[loads] = product / product.sum()
    return Mode((1 / inverse).real, participation)


def _dominant(operator: LinearOperator) -> tuple[complex, Complexes]:
    size = operator.shape[0]
    if size <= _LARGEST_DENSE:
        values, vectors = np.linalg.eig(operator @ np.eye(size))
    else:
        values, vectors = eigs(operator, k=1, v0=np.linspace(1.0, 2.0, size), tol=1e-8, maxiter=50)
    largest = np.argmax(np.abs(values))
    return complex(values[largest]), vectors[:, largest].astype(np.complex128)
