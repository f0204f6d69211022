"""The four test systems of Vieyra (2016), with the source's measurements, tunings and first guesses.

A plain name is the system as its data describes it. Where the source's own figures come from other
equations or another solution, a variant gives those.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from importlib import resources

import numpy as np

from phasord.grid._input.errors import InputError, nearest
from phasord.grid._network import Network
from phasord.grid._network_file import read_network
from phasord.grid.dae._assembly import ZipShares
from phasord.grid.dae._building import Family, build_model
from phasord.grid.dae._model import GridModel
from phasord.grid.dae._study_experiment import Experiment
from phasord.grid.generators import Machine, map_machines
from phasord.grid.generators._coefficients import resting_states
from phasord.kernels._dae import FIELD, GIVEN_REACTIVE, SPEED

_SPEED = 2 * np.pi * 60
_CONSTANT_POWER = ZipShares(0.0, 0.0, 1.0)
# M = 2 H / ws = 1 and D = 1, with the speed in rad/s.
_MACHINE = {"base_mva": 100, "h": _SPEED / 2, "d": _SPEED, "xd": 2.06, "xd1": 0.37, "xq": 1.21, "td10": 0.13}
_INITIAL_VARIANCE = 0.005


def _network(name: str) -> Network:
    with resources.as_file(resources.files("phasord.config") / f"dynamics-{name}.m") as path:
        return read_network(path)


def _model(network: Network, family: Family, loads: ZipShares = _CONSTANT_POWER) -> GridModel:
    machines = [Machine.model_validate({"bus": bus, **_MACHINE}) for bus in (1, 2)]
    return build_model(network, map_machines(machines, network), family, loads, 60.0)


def _at_equilibrium(model: GridModel, near: Sequence[float]) -> GridModel:
    return replace(model, start=model.equilibrium(np.array(near)))


def _three_bus_type_a(collapsed: bool) -> Experiment:
    model, guess = _model(_network("3bus-type-a"), "type-a"), np.array([1, 377, -0.2078, 0.1155])
    if collapsed:
        model = _at_equilibrium(model, [0.1201, _SPEED, -0.9042, 0.103])
    else:
        guess[2:] = model.start[2:]
    return Experiment(model, ("p:2-3",), guess, 0.2273, 88, 1.0, 7e-5, 3e-5, _INITIAL_VARIANCE)


def _three_bus_type_b() -> Experiment:
    network = _network("3bus-type-b")
    r, x = network.branches.resistance_pu, network.branches.reactance_pu
    model = _model(network.with_branches(resistance_pu=0 * r, reactance_pu=(r**2 + x**2) / x), "type-b")
    model.equations.held[FIELD] = 2.8
    model = _at_equilibrium(model, model.start.tolist())
    guess = np.array([0.5763, 376.9911, 0.8881, -0.0045, -0.1132, 0.956])
    return Experiment(model, ("pg:2", "p:3", "q:3"), guess, 0.2353, 68, 1.0, 2e-5, 1e-5, _INITIAL_VARIANCE)


def _five_bus_type_a(as_published: bool) -> Experiment:
    model = _model(_network("5bus-type-a"), "type-a")
    if as_published:
        equations = model.equations
        equations.admittance[equations.starts[1]] = 0  # bus 2's mutual term to bus 1
        equations.load[4, 0] = 1.5 + 1.01j
        model = _at_equilibrium(model, [0.8031, _SPEED, 0.3089, 0.3305, 0.5309, 0.7626, 0.7445, 0.7168])
    guess = np.array([0.4, 376.9993, 0.03, 0.03, 0.1628, 0.8185, 0.8, 0.76])
    return Experiment(
        model, ("pg:2",), guess, 0.283, 53, 1.0, 2.5e-5, 9e-6, _INITIAL_VARIANCE, (1.0, 2.1, 0.0)
    )


def _three_bus_full(loads: ZipShares, as_published: bool = False) -> Experiment:
    model = _model(_network("3bus-full"), "full", loads)
    if as_published:
        model = _with_reactive_power_reversed(model)
    measurements = ("p:2-3", "pg:1", "pg:2", "qg:1", "qg:2", "p:3", "q:3", "p:2-1", "p:1-3")
    tuning = 1.96e-12, 2.5e-12, _INITIAL_VARIANCE, (1.0, 2.0, 0.123)
    return Experiment(model, measurements, model.start.round(4), 0.5556, 45, 0.85, *tuning)


def _with_reactive_power_reversed(model: GridModel) -> GridModel:
    """The source's machines absorb the reactive power that its balances say they generate."""
    equations = model.equations
    rotors, buses = model.by_slot(equations.held)
    voltage = buses[:, 1] * np.exp(1j * buses[:, 0])
    power = (voltage * np.conj(model.network.bus_admittance() @ voltage))[equations.machine_bus]
    terminal = voltage[equations.machine_bus]
    rotors[:] = resting_states(equations.machines, terminal, power / terminal.conj())
    rotors[:, SPEED] = _SPEED
    model.by_slot(equations.weight)[0][:, GIVEN_REACTIVE] = -1
    return replace(model, start=equations.held[model.variable_slots])


_SYSTEMS: dict[str, Callable[[], Experiment]] = {
    "3bus-type-a": partial(_three_bus_type_a, collapsed=False),
    "3bus-type-a-as-published": partial(_three_bus_type_a, collapsed=True),
    "3bus-type-b": _three_bus_type_b,
    "5bus-type-a": partial(_five_bus_type_a, as_published=False),
    "5bus-type-a-as-published": partial(_five_bus_type_a, as_published=True),
    "3bus-full": partial(_three_bus_full, ZipShares()),
    "3bus-full-constant-power": partial(_three_bus_full, _CONSTANT_POWER),
    "3bus-full-as-published": partial(_three_bus_full, _CONSTANT_POWER, as_published=True),
}
PUBLISHED_SYSTEMS = tuple(_SYSTEMS)


def published_system(name: str) -> Experiment:
    """One of `PUBLISHED_SYSTEMS`."""
    if name not in _SYSTEMS:
        raise InputError(f"there is no published system {name!r}{nearest(name, _SYSTEMS)}")
    return _SYSTEMS[name]()
