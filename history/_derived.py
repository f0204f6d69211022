"""Flows and powers that are not stored, but follow from the stored state and the network of the same time.

The state is each bus's voltage and the power into each branch at its from end. That power is stored because
the estimator does not take it from the voltages alone: the network file's impedance is itself uncertain. With
it, the series current is known, and the other end follows from the branch's ratio and shunts with no impedance.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from phasord.history._folder import MINUTE_US
from phasord.history._patterns import split_signal
from phasord.history._rows import Contents, Values

Lookup: TypeAlias = Callable[[str], Values]
"""A stored signal's values at the times in question."""

_BRANCH = re.compile(r"branch:(\d+)-(\d+)-.*")
_OF_BRANCH = ("p_to_mw", "q_to_mvar", "loading_percent", "across_deg")
_OF_BUS = ("p_mw", "q_mvar")
_FLOW = ("p_from_mw", "q_from_mvar")
_VOLTAGE = ("vm_pu", "va_deg")
BRANCH_MODEL = (
    "closed",
    "model_ratio",
    "model_shift_deg",
    "model_from_shunt_mw",
    "model_from_shunt_mvar",
    "model_to_shunt_mw",
    "model_to_shunt_mvar",
    "rating_mva",
    "rating_is_current",
)
"""A shunt is the power that it draws at 1 pu. Those of a branch include its charging."""
BUS_MODEL = ("model_shunt_mw", "model_shunt_mvar")
MODEL_EVERY_US = MINUTE_US
"""The network is stored this often even if nothing changes, so that a reader need not look far back for it."""


class Derivations:
    """What can be derived from the signals of some tables."""

    def __init__(self, stored: Sequence[Contents]) -> None:
        self._flows = [each for each in stored if set(_FLOW) <= set(each.quantities)]
        voltages = [each for each in stored if set(_VOLTAGE) <= set(each.quantities)]
        self.tables = [
            Contents("derived", each.subjects, quantities, True)
            for tables, quantities in ((self._flows, _OF_BRANCH), (voltages, _OF_BUS))
            for each in (tables if self._flows and voltages else ())
        ]

    def is_derived(self, signal: str) -> bool:
        subject, quantity = split_signal(signal)
        return any(quantity in each.quantities and subject in each.positions for each in self.tables)

    def inputs(self, signal: str) -> Iterator[str]:
        subject = split_signal(signal)[0]
        if subject.startswith("bus:"):
            yield from (f"{subject}/{name}" for name in (*_VOLTAGE, *BUS_MODEL))
        for branch in self._branches_at.get(subject, ()) if subject.startswith("bus:") else [subject]:
            yield from (f"{branch}/{name}" for name in (*_FLOW, *BRANCH_MODEL))
            yield from (f"{bus}/{name}" for bus in _ends(branch) for name in _VOLTAGE)

    def values(self, signal: str, stored: Lookup) -> Values:
        subject, quantity = split_signal(signal)
        with np.errstate(divide="ignore", invalid="ignore"):
            if quantity == "across_deg":
                start, end = (stored(f"{bus}/va_deg") for bus in _ends(subject))
                values = (start - end - stored(f"{subject}/model_shift_deg") + 180) % 360 - 180
            elif quantity == "loading_percent":
                values = _loading_percent(subject, stored)
            else:
                is_bus = quantity in _OF_BUS
                power_mva = self._injection_mva(subject, stored) if is_bus else _flows_mva(subject, stored)[1]
                values = power_mva.real if quantity.endswith("_mw") else power_mva.imag
        return np.asarray(values, np.float32)

    def _injection_mva(self, bus: str, stored: Lookup) -> Values:
        total_mva: Values = stored(f"{bus}/vm_pu") ** 2 * _power_mva(f"{bus}/model_shunt", stored)
        for branch in self._branches_at.get(bus, ()):
            flow_mva = _flows_mva(branch, stored)[_ends(branch).index(bus)]
            # A branch that the network file of that time did not have has no model.
            total_mva += np.where(np.isnan(stored(f"{branch}/closed")), 0, flow_mva)
        return total_mva

    @cached_property
    def _branches_at(self) -> Mapping[str, list[str]]:
        found = defaultdict(list)
        for branch in dict.fromkeys(subject for each in self._flows for subject in each.subjects):
            for bus in _ends(branch):
                found[bus].append(branch)
        return found


def _ends(branch: str) -> list[str]:
    match = _BRANCH.fullmatch(branch)
    assert match
    return [f"bus:{match[1]}", f"bus:{match[2]}"]


def _power_mva(stem: str, stored: Lookup) -> Values:
    return np.asarray(stored(f"{stem}_mw") + 1j * stored(f"{stem}_mvar"))


def _flows_mva(branch: str, stored: Lookup) -> tuple[Values, Values]:
    """Into the branch at its from end and at its to end."""
    start, end = (
        stored(f"{bus}/vm_pu") * np.exp(1j * np.radians(stored(f"{bus}/va_deg"))) for bus in _ends(branch)
    )
    ratio = stored(f"{branch}/model_ratio") * np.exp(1j * np.radians(stored(f"{branch}/model_shift_deg")))
    inner = start / ratio
    from_mva = stored(f"{branch}/p_from_mw") + 1j * stored(f"{branch}/q_from_mvar")
    series_mva = from_mva - np.abs(inner) ** 2 * _power_mva(f"{branch}/model_from_shunt", stored)
    to_mva = np.abs(end) ** 2 * _power_mva(f"{branch}/model_to_shunt", stored) - series_mva * end / inner
    is_idle = (from_mva == 0) & ((stored(f"{branch}/closed") == 0) | (start == 0))
    return from_mva, np.where(is_idle, 0, to_mva)


def _loading_percent(branch: str, stored: Lookup) -> Values:
    by_current = stored(f"{branch}/rating_is_current") == 1
    voltages_pu = [stored(f"{bus}/vm_pu") for bus in _ends(branch)]
    at_ends_mva = [
        np.abs(flow_mva) / np.where(by_current & (voltage_pu > 0), voltage_pu, 1)
        for flow_mva, voltage_pu in zip(_flows_mva(branch, stored), voltages_pu, strict=True)
    ]
    return np.asarray(100 * np.maximum(*at_ends_mva) / stored(f"{branch}/rating_mva"))
