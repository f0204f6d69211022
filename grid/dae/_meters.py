"""What is measured on a grid's model: y = h(x, z), for any mix of powers and phasors."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from phasord.grid._arithmetic import wrapped_rad
from phasord.grid._core.meters import Meters, Quantity
from phasord.grid._core.rows import Rows
from phasord.grid._input.errors import InputError, Problems
from phasord.grid._network import Network
from phasord.grid.dae._model import GridModel
from phasord.kernels import _dae
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_AT_BUS = {"v": Quantity.VM, "theta": Quantity.VA}
_OF_CURRENT = {"p": Quantity.P, "q": Quantity.Q, "i": Quantity.IM, "phi": Quantity.IA}
_PARTS = {
    Quantity.VM: _dae.MODULUS,
    Quantity.VA: _dae.ARGUMENT,
    Quantity.P: _dae.ACTIVE,
    Quantity.Q: _dae.REACTIVE,
    Quantity.IM: _dae.MODULUS,
    Quantity.IA: _dae.ARGUMENT,
}
_NO_ENTRY = 1e-20
"""`Rows` keeps a vanishing entry for each row's own bus."""
_FORMS = (
    "v:BUS or theta:BUS; p, q, i or phi with :BUS for an injection or :FROM-TO[-CIRCUIT] for a flow; "
    "pg, qg, ig or phig with :BUS[-UNIT] for a generator"
)


@dataclass(frozen=True, eq=False)
class Metering:
    """The meters on one model. Make them with `place_meters`."""

    meters: _dae.MeterArrays

    def __len__(self) -> int:
        return len(self.meters.part)

    @property
    def is_angle(self) -> Bools:
        return np.asarray(self.meters.part == _dae.ARGUMENT)

    def read(self, model: GridModel, points: Floats) -> Floats:
        """The readings at one point, or a row of them for each row."""
        rows = model.as_points(points)
        readings = np.empty((len(rows), len(self)))
        _dae.measure(model.equations, self.meters, rows, readings, np.empty((0, 0)))
        return readings if np.ndim(points) > 1 else readings[0]

    def jacobian(self, model: GridModel, point: Floats) -> Floats:
        jacobian = np.zeros((len(self), len(point)))
        _dae.measure(model.equations, self.meters, model.as_points(point), np.empty((1, len(self))), jacobian)
        return jacobian

    def difference(self, readings: Floats, reference: Floats) -> Floats:
        """With angles taken the short way round."""
        change = readings - reference
        change[..., self.is_angle] = wrapped_rad(change[..., self.is_angle])
        return change


def place_meters(model: GridModel, names: Iterable[str]) -> Metering:
    """Meters named as "v:7", "theta:7", "p:7" (injection), "q:7-8-2" (leaving bus 7) or "pg:3-1".

    A bus's name serves as well as its number. Wherever there is a `p` and a `q`, `i` and `phi` are the
    current's magnitude and angle.
    """
    problems, places = Problems(), []
    for name in names:
        try:
            places.append(_parse(name, model.network))
        except InputError as error:
            problems.add(str(error), field=f"measurement {name!r:.40}")
    if not places and not problems:
        problems.add(f"nothing is measured; name some of {_FORMS}")
    problems.raise_any()
    quantity, bus, branch, generator = np.array(places, np.int64).T
    weights = voltage_weights(model.network, Meters.at(quantity, bus, branch), generator)
    machine = np.full(len(places), -1)
    for row in np.flatnonzero(generator >= 0):
        machine[row], weights[row] = _generator_current(model, generator[row])
    return make_metering(np.array([_PARTS[each] for each in quantity]), bus, machine, weights)


def make_metering(part: np.ndarray, place: np.ndarray, machine: np.ndarray, weights: Complexes) -> Metering:
    rows = sparse.csr_array(weights)
    indices = (
        np.ascontiguousarray(array, np.int64) for array in (part, place, machine, rows.indptr, rows.indices)
    )
    return Metering(_dae.MeterArrays._make((*indices, rows.data)))


def voltage_weights(network: Network, meters: Meters, generator_position: Ints) -> Complexes:
    """The meters' rows of H, dense. A generator's current has none: it follows from its machine."""
    weights: Complexes = Rows(network, meters).phasors(network).toarray()
    weights[(generator_position >= 0)[:, None] | (np.abs(weights) < _NO_ENTRY)] = 0
    return weights


def _generator_current(model: GridModel, generator: int) -> tuple[int, Complexes]:
    """The machine that gives it; or, where the model has no stator, the bus's injection plus its load."""
    equations, bus = model.equations, model.network.generators.bus_position[generator]
    weights = np.zeros(len(model.network.buses), np.complex128)
    found = np.flatnonzero(model.machines.generator_position == generator)
    if len(found) and equations.has_stators:
        return int(found[0]), weights
    magnitude = model.by_slot(equations.held)[1][bus, _dae.MAGNITUDE]
    if model.by_slot(equations.column)[1][bus, _dae.MAGNITUDE] >= 0 or magnitude == 0:
        name = model.network.generator_names[generator]
        raise InputError(
            f"generator {name} is out of service or has no machine data; measure its bus instead"
        )
    entries = slice(equations.starts[bus], equations.starts[bus + 1])
    weights[equations.neighbours[entries]] = equations.admittance[entries]
    weights[bus] += np.conj(equations.load[bus] @ magnitude ** np.arange(-2.0, 1))
    return -1, weights


def _parse(name: str, network: Network) -> tuple[Quantity, int, int, int]:
    """What is read, and the positions of its bus, its branch and its generator."""
    symbol, _, place = (part.strip() for part in name.partition(":"))
    symbol = symbol.lower()
    if place and symbol in _AT_BUS:
        return _AT_BUS[symbol], network.find_bus(place), -1, -1
    if place and symbol in _OF_CURRENT:
        return _OF_CURRENT[symbol], *_bus_and_branch(place, network), -1
    if place and symbol.removesuffix("g") in _OF_CURRENT:
        generator = network.find_named_generator(place)
        return _OF_CURRENT[symbol[:-1]], network.generators.bus_position[generator], -1, generator
    raise InputError(f"write it as {_FORMS}")


def _bus_and_branch(place: str, network: Network) -> tuple[int, int]:
    """A bus's name may hold a hyphen, so the place is a branch only if it is no bus."""
    try:
        return network.find_bus(place), -1
    except InputError:
        if "-" not in place:
            raise
    near_end = network.numbered_branch(place).partition("-")[0]
    return network.find_bus(near_end), network.find_named_branch(place)
