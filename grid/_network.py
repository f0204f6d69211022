"""The bus-branch model of a grid, as parallel arrays.

Positive sequence, per unit on `Network.base_mva`. Currents and powers are positive into a branch at
both ends, and injections are positive into the network. A *bus number* is the file's; a *position*
is an index into the arrays. A network never changes: `with_branches` and its kin make a new one.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from phasord.grid._bus_names import AmbiguousNameError, BusNames
from phasord.grid._input.errors import InputError
from phasord.grid._wording import listed
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_BETWEEN_ENDS = re.compile(r"[-\u2013]|\sto\s", re.IGNORECASE)
_WITH_ID = re.compile(r"(.+)(?:-|,\s*(?:circuit|unit)\s)\s*([^-]+)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Buses:
    number: Ints
    name: tuple[str, ...]
    base_kv: Floats
    """Line to line; 0 where the file gives none."""
    in_service: Bools
    is_reference: Bools
    holds_voltage: Bools
    """The file's reference and PV buses."""
    load_pu: Complexes
    """At the voltage in `voltage_pu`."""
    shunt_pu: Complexes
    """Admittance to ground."""
    voltage_pu: Complexes
    """The solution, or the starting point, that the file holds."""
    minimum_voltage_pu: Floats
    maximum_voltage_pu: Floats
    has_other_injection: Bools
    """A converter, a compensator or an idle load is connected, so the injection need not be zero."""
    identifier: tuple[str, ...] = ()
    """The file's own key for each bus, such as a CIM mRID, in formats that have no bus numbers."""
    current_load_share: Complexes | None = None
    """The share of `load_pu` that is a constant current: of its active power, and (as the imaginary part) of its
    reactive power. None if all loads are constant powers."""
    admittance_load_share: Complexes | None = None
    """Likewise, the share that is a constant admittance."""

    def __len__(self) -> int:
        return len(self.number)

    def load_at(self, magnitude_pu: Floats) -> Complexes:
        """What the loads draw at these voltages."""
        if (parts := self.load_parts_pu()) is None:
            return self.load_pu
        ratio = magnitude_pu / stored_magnitudes_pu(self.voltage_pu)
        return np.asarray(self.load_pu + parts[0] * (ratio - 1) + parts[1] * (ratio**2 - 1), complex)

    def load_parts_pu(self) -> tuple[Complexes, Complexes] | None:
        """The constant currents and the constant admittances within `load_pu`."""
        if self.current_load_share is None or self.admittance_load_share is None:
            return None
        by_current, by_admittance = (
            np.asarray(self.load_pu.real * share.real + 1j * self.load_pu.imag * share.imag, np.complex128)
            for share in (self.current_load_share, self.admittance_load_share)
        )
        return by_current, by_admittance

    def with_load_parts(self, load_pu: Complexes, current_pu: Complexes, admittance_pu: Complexes) -> "Buses":
        """The parts are kept as shares, so that they grow with a load that a study scales."""
        whole = load_pu.view(np.float64)
        by_current, by_admittance = (
            np.divide(part.view(np.float64), whole, out=np.zeros_like(whole), where=whole != 0).view(
                np.complex128
            )
            for part in (current_pu, admittance_pu)
        )
        return replace(
            self, load_pu=load_pu, current_load_share=by_current, admittance_load_share=by_admittance
        )


def stored_magnitudes_pu(voltage_pu: Complexes) -> Floats:
    """1 at a bus that is stored as dead."""
    return np.where(np.abs(voltage_pu) > 0.1, np.abs(voltage_pu), 1.0)


@dataclass(frozen=True, eq=False)
class Branches:
    """Pi sections, each behind an ideal transformer of ratio `tap` and `shift_rad` at its from end."""

    from_position: Ints
    to_position: Ints
    circuit: tuple[str, ...]
    resistance_pu: Floats
    reactance_pu: Floats
    charging_pu: Floats
    """Shunt susceptance of the whole branch, half at each end."""
    from_shunt_pu: Complexes
    """Any further admittance at this end of the pi section."""
    to_shunt_pu: Complexes
    tap: Floats
    shift_rad: Floats
    is_transformer: Bools
    rating_mva: Floats
    """NaN where the file gives none."""
    in_service: Bools
    rating_is_current: Bools | None = None
    """The rating is a current, written as its MVA at 1 pu. None if no rating is."""

    def __len__(self) -> int:
        return len(self.circuit)

    def jumpers(self, below_pu: float) -> Bools:
        """The branches in service whose impedance is less than this."""
        return self.in_service & (np.hypot(self.resistance_pu, self.reactance_pu) < below_pu)

    def loading_mva(
        self, power_mva: Complexes, voltage_pu: Complexes, which: Ints | slice = slice(None)
    ) -> Floats:
        """What to hold against `rating_mva`, from the power and the voltage at one end of the branches `which`."""
        loading_mva = np.abs(power_mva)
        if self.rating_is_current is not None:
            by_current = self.rating_is_current[which] & (voltage_pu != 0)
            np.divide(loading_mva, np.abs(voltage_pu), out=loading_mva, where=by_current)
        return loading_mva


@dataclass(frozen=True, eq=False)
class Generators:
    bus_position: Ints
    unit: tuple[str, ...]
    power_pu: Complexes
    minimum_reactive_pu: Floats
    maximum_reactive_pu: Floats
    maximum_active_pu: Floats
    voltage_setpoint_pu: Floats
    """At the generator's own bus. For one that holds a remote bus, what does so in the file's case."""
    base_mva: Floats
    in_service: Bools
    source_impedance_pu: Complexes | None = None
    """PSS/E's ZSORCE, on the machine's base; NaN where the file gives none."""
    step_up_impedance_pu: Complexes | None = None
    """Of a transformer that lies between the machine and its bus, and is not among the branches.

    PSS/E's RT + jXT, on the machine's base; 0 where there is none.
    """
    step_up_ratio: Floats | None = None
    """That transformer's off-nominal ratio (GTAP), which stands on the bus's side; 1 where there is none."""
    remote_bus_position: Ints | None = None
    """The other bus whose voltage a generator holds, or -1. None if all hold their own."""
    remote_setpoint_pu: Floats | None = None

    def __len__(self) -> int:
        return len(self.unit)


class BranchAdmittances(NamedTuple):
    """I_from = from_from V_from + from_to V_to, and likewise I_to."""

    from_from: Complexes
    from_to: Complexes
    to_from: Complexes
    to_to: Complexes


@dataclass(frozen=True, eq=False)
class Network:
    """Buses, branches and generators as parallel arrays, per unit on `base_mva`."""

    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    nominal_hz: float | None = None
    """None where the format does not say, as in MATPOWER."""
    notices: tuple[str, ...] = ()
    """What the reader approximated, and where the file's own solution does not balance."""

    def with_buses(self, **arrays: Any) -> "Network":
        return replace(self, buses=replace(self.buses, **arrays))

    def with_branches(self, **arrays: Any) -> "Network":
        return replace(self, branches=replace(self.branches, **arrays))

    def with_generators(self, **arrays: Any) -> "Network":
        return replace(self, generators=replace(self.generators, **arrays))

    @cached_property
    def branch_names(self) -> tuple[str, ...]:
        """As in messages: "7-8-2" is from bus 7 to bus 8, circuit 2."""
        numbers, branches = self.buses.number, self.branches
        ends = numbers[branches.from_position].tolist(), numbers[branches.to_position].tolist()
        return tuple(f"{a}-{b}-{circuit}" for a, b, circuit in zip(*ends, branches.circuit, strict=True))

    @cached_property
    def generator_names(self) -> tuple[str, ...]:
        """As in messages: "3-1" is unit 1 at bus 3."""
        numbers = self.buses.number[self.generators.bus_position].tolist()
        return tuple(f"{bus}-{unit}" for bus, unit in zip(numbers, self.generators.unit, strict=True))

    def find_bus(self, number: int | str) -> int:
        """The position of a bus, given by its number or its name."""
        return self._bus_names.find(number)

    def find_branch(self, bus: int | str, to_bus: int | str, circuit: str = "1") -> int:
        """The position of a branch, whichever way round its ends are given."""
        circuits = self._circuits.get(frozenset((self.find_bus(bus), self.find_bus(to_bus))))
        if circuits is None:
            raise InputError(f"no branch joins buses {bus} and {to_bus}")
        if circuit.upper() not in circuits:
            raise InputError(
                f"buses {bus} and {to_bus} have no circuit {circuit}, only {', '.join(circuits)}"
            )
        return circuits[circuit.upper()]

    def find_named_branch(self, name: str) -> int:
        """The position of the branch "7-8-2", "West-East-2" or "West to East, circuit 2".

        Without a circuit it is circuit 1.
        """
        return self.find_branch(*self._branch_reading(name))

    def bus_number(self, bus: int | str) -> int:
        """Of a bus that is given by its number or its name."""
        return int(self.buses.number[self.find_bus(bus)])

    def numbered_branch(self, name: str) -> str:
        """In numbers, but with the ends in the order written: "East-West-2" becomes "8-7-2"."""
        bus, to_bus, circuit = self._branch_reading(name)
        return f"{self.bus_number(bus)}-{self.bus_number(to_bus)}-{circuit}"

    def _branch_reading(self, name: str) -> tuple[str, ...]:
        # A bus's name may hold a hyphen itself, so every way to cut the text is tried.
        readings = [
            (ends[: cut.start()].strip(), ends[cut.end() :].strip(), circuit)
            for ends, circuit in _with_and_without_id(name)
            for cut in _BETWEEN_ENDS.finditer(ends)
        ]
        readings = [reading for reading in readings if all(reading)]
        if not readings:
            raise InputError(f"{name!r} is not a branch; write it as FROM-TO-CIRCUIT, such as 7-8-2")
        return self._only_reading(name, readings, self.find_branch, self.branch_names)

    def find_generator(self, bus: int | str, unit: str = "1") -> int:
        units = self._units.get(self.find_bus(bus))
        if units is None:
            raise InputError(f"bus {bus} has no generator")
        if unit.upper() not in units:
            raise InputError(f"bus {bus} has no unit {unit}, only {', '.join(units)}")
        return units[unit.upper()]

    def find_named_generator(self, name: str) -> int:
        """The position of the generator "3-1", "Dam-1" or "Dam, unit 1". Without a unit it is unit 1."""
        readings = _with_and_without_id(name)
        return self.find_generator(
            *self._only_reading(name, readings, self.find_generator, self.generator_names)
        )

    def _only_reading(
        self, text: str, readings: Sequence[tuple[str, ...]], find: Callable[..., int], names: Sequence[str]
    ) -> tuple[str, ...]:
        """Each reading is some buses and an id. Those whose buses exist must agree on what is meant."""

        def unknown_buses(reading: tuple[str, ...]) -> int:
            return sum(not self._bus_names.fitting(bus) for bus in reading[:-1])

        fewest = min(map(unknown_buses, readings))
        found, errors = {}, []
        for reading in (reading for reading in readings if unknown_buses(reading) == fewest):
            try:
                found[find(*reading)] = reading
            except AmbiguousNameError:
                raise
            except InputError as error:
                errors.append(error)
        if len(found) > 1:
            choices = listed([names[position] for position in sorted(found)])
            raise AmbiguousNameError(f"{text!r} fits {choices}; write one of those")
        if not found:
            raise errors[0]
        return found.popitem()[1]

    def base_volts(self) -> Floats:
        """Line-to-neutral volts of 1 pu at each bus."""
        return self.buses.base_kv * (1e3 / 3**0.5)

    def base_amperes(self) -> Floats:
        with np.errstate(divide="ignore"):
            return self.base_mva * (1e6 / 3) / self.base_volts()

    def zero_injection(self) -> Bools:
        """The buses with no load and no generator in service. Shunts are part of the network."""
        generating = np.zeros(len(self.buses), np.bool_)
        generating[self.generators.bus_position[self.generators.in_service]] = True
        idle: Bools = self.buses.load_pu == 0
        return idle & ~generating & ~self.buses.has_other_injection & self.buses.in_service

    def branch_admittances(self) -> BranchAdmittances:
        """Each branch as a two-port; all zero for one that is out of service."""
        branches = self.branches
        on = branches.in_service
        series = on / (branches.resistance_pu + 1j * branches.reactance_pu)
        half_charging = 0.5j * branches.charging_pu
        ratio = branches.tap * np.exp(1j * branches.shift_rad)
        from_end = np.asarray(series + on * (half_charging + branches.from_shunt_pu), complex)
        to_end = np.asarray(series + on * (half_charging + branches.to_shunt_pu), complex)
        return BranchAdmittances(from_end / branches.tap**2, -series / ratio.conj(), -series / ratio, to_end)

    def bus_admittance(self) -> sparse.csr_array:
        """Ybus. Open branches keep their entries, as zeros, so switching leaves the pattern alone."""
        start, end, own = self.branches.from_position, self.branches.to_position, np.arange(len(self.buses))
        values = np.concatenate([*self.branch_admittances(), self.buses.shunt_pu])
        rows, columns = (
            np.concatenate([start, start, end, end, own]),
            np.concatenate([start, end, start, end, own]),
        )
        return sparse.coo_array((values, (rows, columns)), shape=(len(own), len(own))).tocsr()

    def branch_currents(self, voltage_pu: Complexes) -> tuple[Complexes, Complexes]:
        """The currents into each branch at its from end and at its to end."""
        y = self.branch_admittances()
        start, end = voltage_pu[self.branches.from_position], voltage_pu[self.branches.to_position]
        return y.from_from * start + y.from_to * end, y.to_from * start + y.to_to * end

    def islands(self) -> Ints:
        """A label per bus, equal for buses that branches in service connect."""
        on, size = self.branches.in_service, len(self.buses)
        ends = self.branches.from_position[on], self.branches.to_position[on]
        graph = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(size, size))
        return np.asarray(csgraph.connected_components(graph, directed=False)[1], np.int64)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the look-up tables behind when a network is sent to a worker."""
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}

    @cached_property
    def _bus_names(self) -> BusNames:
        buses = self.buses
        return BusNames(buses.number.tolist(), buses.name, buses.base_kv.tolist(), buses.identifier)

    @cached_property
    def _circuits(self) -> dict[frozenset[int], dict[str, int]]:
        found: dict[frozenset[int], dict[str, int]] = {}
        ends = zip(self.branches.from_position.tolist(), self.branches.to_position.tolist(), strict=True)
        for position, pair in enumerate(ends):
            found.setdefault(frozenset(pair), {})[self.branches.circuit[position].upper()] = position
        return found

    @cached_property
    def _units(self) -> dict[int, dict[str, int]]:
        found: dict[int, dict[str, int]] = {}
        for position, bus in enumerate(self.generators.bus_position.tolist()):
            found.setdefault(bus, {})[self.generators.unit[position].upper()] = position
        return found


def _with_and_without_id(text: str) -> list[tuple[str, str]]:
    """The text cut before a circuit or a unit at its end, if it may have one; and whole, with the id 1."""
    parts = _WITH_ID.fullmatch(text := text.strip())
    return [(parts[1].strip(), parts[2].strip()), (text, "1")] if parts else [(text, "1")]
