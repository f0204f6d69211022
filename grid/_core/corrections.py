"""Corrections: values that an analytic has found, to stand in place of the network file's."""

from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias

from phasord.grid._network import Network

Parameter: TypeAlias = Literal["r", "x", "b", "tap", "shift", "from_shunt", "to_shunt", "shunt"]

BRANCH_ARRAYS: dict[Parameter, str] = {
    "r": "resistance_pu",
    "x": "reactance_pu",
    "b": "charging_pu",
    "tap": "tap",
    "shift": "shift_rad",
    "from_shunt": "from_shunt_pu",
    "to_shunt": "to_shunt_pu",
}


class Correction(NamedTuple):
    name: str
    """The branch's, such as "7-8-2"; for a `shunt`, the number of its bus."""
    parameter: Parameter
    value: complex
    """The whole value, not a change: per unit, or radians for a `shift`. Only shunts are complex."""
    is_switching: bool = False
    """The equipment has just changed, as when a capacitor is bypassed, so earlier data are of another
    network. Otherwise the file was wrong all along."""


def corrected(network: Network, corrections: Iterable[Correction]) -> Network:
    """Of two corrections of one parameter, the later holds."""
    arrays, shunt_pu = {}, None
    for name, parameter, value, _ in corrections:
        if parameter == "shunt":
            shunt_pu = network.buses.shunt_pu.astype(complex) if shunt_pu is None else shunt_pu
            shunt_pu[network.find_bus(int(name))] = value
            continue
        array, is_complex = BRANCH_ARRAYS[parameter], parameter in ("from_shunt", "to_shunt")
        if array not in arrays:
            arrays[array] = getattr(network.branches, array).astype(complex if is_complex else float)
        arrays[array][network.find_named_branch(name)] = value if is_complex else value.real
    network = network.with_branches(**arrays) if arrays else network
    return network if shunt_pu is None else network.with_buses(shunt_pu=shunt_pu)
