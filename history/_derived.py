"""Flows and powers that are not stored, but follow from the stored state and the network of the same time.

The estimator's state is each bus's voltage and each branch's series current. The current is an unknown of its
own because the network file is uncertain, so that Ohm's law holds only roughly; see `grid/_core/equations.py`.
It is stored as the power that it brings into the from end, which does not turn with the frequency, and so
compresses and has overviews. All else follows from the two, by the estimator's own `series_form`.

Where a site leaves that power out, the current is taken from the voltages by Ohm's law. The flows are then only
as right as the file's impedances, and a jumper has none.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from phasord.grid._arithmetic import wrapped_deg
from phasord.grid._core.rows import JUMPER_PU, series_form
from phasord.grid._network import Branches, Network
from phasord.history._folder import MINUTE_US
from phasord.history._patterns import split_signal
from phasord.history._rows import Contents, Values
from phasord.kernels._jit import Complexes, Floats

Lookup: TypeAlias = Callable[[str], Values]
"""A stored signal's values at the times in question."""

_BRANCH = re.compile(r"branch:(\d+)-(\d+)-.*")
_VOLTAGE = ("vm_pu", "va_deg")
_FROM_END = ("p_from_mw", "q_from_mvar")
_OF_BRANCH = (*_FROM_END, "p_to_mw", "q_to_mvar", "loading_percent", "across_deg")
_OF_BUS = ("p_mw", "q_mvar")
BRANCH_MODEL = (
    "closed",
    "model_r_pu",
    "model_x_pu",
    "model_b_pu",
    "model_ratio",
    "model_shift_deg",
    "model_from_g_pu",
    "model_from_b_pu",
    "model_to_g_pu",
    "model_to_b_pu",
    "model_base_mva",
    "rating_mva",
    "rating_is_current",
)
BUS_MODEL = ("model_shunt_mw", "model_shunt_mvar")
"""The power that the shunt draws at 1 pu."""
BRANCH_MODEL_TABLE = "network"
MODEL_EVERY_US = MINUTE_US
"""The network is stored this often even if nothing changes, so that a reader need not look far back for it."""


def branch_model(network: Network) -> list[Floats]:
    """In the order of `BRANCH_MODEL`."""
    branches, ones = network.branches, np.ones(len(network.branches))
    return [
        ones * branches.in_service,
        branches.resistance_pu,
        branches.reactance_pu,
        branches.charging_pu,
        branches.tap,
        np.degrees(branches.shift_rad),
        branches.from_shunt_pu.real,
        branches.from_shunt_pu.imag,
        branches.to_shunt_pu.real,
        branches.to_shunt_pu.imag,
        ones * network.base_mva,
        branches.rating_mva,
        ones * (0 if branches.rating_is_current is None else branches.rating_is_current),
    ]


def bus_model(network: Network) -> list[Floats]:
    """In the order of `BUS_MODEL`."""
    drawn_mva = network.base_mva * network.buses.shunt_pu.conj()
    return [drawn_mva.real, drawn_mva.imag]


def _branch_over_time(branch: str, stored: Lookup) -> Branches:
    """With an entry for each time, where a network has one for each branch."""

    def model(name: str) -> Values:
        return stored(f"{branch}/model_{name}")

    closed = stored(f"{branch}/closed")
    unused = np.zeros(len(closed), np.int64)
    return Branches(
        from_position=unused,
        to_position=unused,
        circuit=(),
        resistance_pu=model("r_pu"),
        reactance_pu=model("x_pu"),
        charging_pu=model("b_pu"),
        from_shunt_pu=model("from_g_pu") + 1j * model("from_b_pu"),
        to_shunt_pu=model("to_g_pu") + 1j * model("to_b_pu"),
        tap=model("ratio"),
        shift_rad=np.radians(model("shift_deg")),
        is_transformer=unused > 0,
        rating_mva=stored(f"{branch}/rating_mva"),
        in_service=closed != 0,
        rating_is_current=stored(f"{branch}/rating_is_current") == 1,
    )


class _Ends(NamedTuple):
    """Of one branch over time. The arrays are times by ends, and the from end is the first."""

    branch: Branches
    voltage_pu: Complexes
    power_mva: Complexes

    def loading_percent(self) -> Values:
        at_ends_mva = map(self.branch.loading_mva, self.power_mva.T, self.voltage_pu.T)
        return np.asarray(100 * np.maximum(*at_ends_mva) / self.branch.rating_mva)


class Derivations:
    """What can be derived from the signals of some tables. A signal that is also stored is among them."""

    def __init__(self, stored: Sequence[Contents]) -> None:
        def having(quantities: Sequence[str]) -> list[Contents]:
            return [each for each in stored if set(quantities) <= set(each.quantities)]

        self._models, self._from_ends, voltages = having(BRANCH_MODEL), having(_FROM_END), having(_VOLTAGE)
        self.tables = [
            Contents("derived", each.subjects, quantities, True, each.attributes)
            for tables, quantities in ((self._models, _OF_BRANCH), (voltages, _OF_BUS))
            for each in (tables if self._models and voltages else ())
        ]

    def is_derived(self, signal: str) -> bool:
        subject, quantity = split_signal(signal)
        return any(quantity in each.quantities and subject in each.positions for each in self.tables)

    def inputs(self, signal: str) -> Iterator[str]:
        subject = split_signal(signal)[0]
        if subject.startswith("bus:"):
            yield from (f"{subject}/{name}" for name in (*_VOLTAGE, *BUS_MODEL))
        for branch in self._branches_at.get(subject, ()) if subject.startswith("bus:") else [subject]:
            yield from (f"{branch}/{name}" for name in (*_FROM_END, *BRANCH_MODEL))
            yield from (f"{bus}/{name}" for bus in _buses(branch) for name in _VOLTAGE)

    def values(self, signal: str, stored: Lookup) -> Values:
        subject, quantity = split_signal(signal)
        with np.errstate(divide="ignore", invalid="ignore"):
            if quantity == "across_deg":
                start, end = (stored(f"{bus}/va_deg") for bus in _buses(subject))
                values = wrapped_deg(start - end - stored(f"{subject}/model_shift_deg"))
            elif quantity == "loading_percent":
                values = self._ends(subject, stored).loading_percent()
            else:
                if quantity in _OF_BUS:
                    power_mva = self._injection_mva(subject, stored)
                else:
                    power_mva = self._ends(subject, stored).power_mva[:, int(quantity not in _FROM_END)]
                values = power_mva.real if quantity.endswith("_mw") else power_mva.imag
        return np.asarray(values, np.float32)

    def _ends(self, name: str, stored: Lookup) -> _Ends:
        branch, base_mva = _branch_over_time(name, stored), stored(f"{name}/model_base_mva")
        start, end = (
            stored(f"{bus}/vm_pu") * np.exp(1j * np.radians(stored(f"{bus}/va_deg"))) for bus in _buses(name)
        )
        by_current, by_voltage = series_form(branch)
        if any(name in each.positions for each in self._from_ends):
            from_pu = (stored(f"{name}/p_from_mw") + 1j * stored(f"{name}/q_from_mvar")) / base_mva
            current_pu = np.where(from_pu == 0, 0, from_pu / start).conj()  # a dead bus has no voltage
            series_pu = (current_pu - by_voltage[:, 0] * start) / by_current[:, 0]
        else:
            impedance_pu = branch.resistance_pu + 1j * branch.reactance_pu
            series_pu = (by_current[:, 0].conj() * start - end) / impedance_pu
            series_pu[np.abs(impedance_pu) <= JUMPER_PU] = np.nan
        voltage_pu = np.column_stack([start, end])
        power_pu = voltage_pu * (by_current * series_pu[:, None] + by_voltage * voltage_pu).conj()
        power_pu[~branch.in_service] = 0
        return _Ends(branch, voltage_pu, base_mva[:, None] * power_pu)

    def _injection_mva(self, bus: str, stored: Lookup) -> Values:
        shunt_mva = stored(f"{bus}/model_shunt_mw") + 1j * stored(f"{bus}/model_shunt_mvar")
        total_mva: Values = stored(f"{bus}/vm_pu") ** 2 * shunt_mva
        for branch in self._branches_at.get(bus, ()):
            flow_mva = self._ends(branch, stored).power_mva[:, _buses(branch).index(bus)]
            # A branch that the network file of that time did not have has no model.
            total_mva += np.where(np.isnan(stored(f"{branch}/closed")), 0, flow_mva)
        return total_mva

    @cached_property
    def _branches_at(self) -> Mapping[str, list[str]]:
        found = defaultdict(list)
        for branch in dict.fromkeys(subject for each in self._models for subject in each.subjects):
            for bus in _buses(branch):
                found[bus].append(branch)
        return found


def _buses(branch: str) -> list[str]:
    match = _BRANCH.fullmatch(branch)
    assert match
    return [f"bus:{match[1]}", f"bus:{match[2]}"]
