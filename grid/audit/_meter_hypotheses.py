"""The hypotheses of a study that blame a meter or a zero injection: their words, and what they condemn."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from phasord.grid._core.meters import Quantity
from phasord.grid._core.snapshot_model import SnapshotModel
from phasord.grid.audit._amendments import Case
from phasord.grid.audit._suspects import describe_shunt

_UNITS = {"mw": "MW", "mvar": "Mvar", "kv": "kV", "a": "A", "deg": "deg", "pu": "pu"}


class MeterHypotheses:
    """An `index` is a place among the columns of `SnapshotModel.meter_columns`."""

    def __init__(self, model: SnapshotModel) -> None:
        self._model = model
        self._snapshots = model.snapshots
        self._first_held = self._snapshots.value_pu.size
        self._first_lasting = self._first_held + 2 * len(model.held_buses)

    def name(self, index: int) -> str:
        snapshots = self._snapshots
        if (bus := self._held_bus(index)) is not None:
            return f"zero injection at {self._model.network.buses.number[bus]}"
        meter, snapshot = self._reading(index)
        when = f" in snapshot {snapshot}" if snapshot is not None and len(snapshots) > 1 else ""
        return snapshots.meters[meter] + when

    def fault(self, index: int, correction: float) -> str:
        snapshots, power = self._snapshots, correction * self._model.network.base_mva
        if self._held_bus(index) is not None:
            if (index - self._first_held) % 2:
                return f"the bus takes {power:.4g} Mvar, as if {describe_shunt(-power)}"
            return f"the bus takes {power:.4g} MW"
        if index >= self._first_lasting + len(snapshots.meters):
            if abs(1 - correction) < 1e-3:
                return "reads something where there is next to nothing"
            return f"reads {1 / (1 - correction):.4g} times the truth"
        meter, _ = self._reading(index)
        amount = (
            f"{abs(correction) / snapshots.unit_pu[meter]:.4g} {_UNITS[snapshots.kinds[meter].split('_')[1]]}"
        )
        return f"reads {amount} {'high' if correction > 0 else 'low'}"

    def shunts(self, index: int) -> tuple[str, ...]:
        """A bus's shunt is left out of its injection, so one in another state looks just like an offset of Q."""
        snapshots = self._snapshots
        if self._held_bus(index) is not None or index >= self._first_lasting + len(snapshots.meters):
            return ()
        meter, _ = self._reading(index)
        if snapshots.quantity[meter] != Quantity.Q or snapshots.branch_position[meter] >= 0:
            return ()
        return (f"shunt at {self._model.network.buses.number[snapshots.bus_position[meter]]}",)

    def without(self, case: Case, indices: Iterable[int]) -> Case:
        """The case without the readings and the zero injections that these hypotheses blame."""
        held = case.network.zero_injection() if case.zero_injection is None else case.zero_injection.copy()
        value_pu = case.snapshots.value_pu.copy()
        for index in indices:
            if (bus := self._held_bus(index)) is not None:
                held[bus] = False
            else:
                meter, snapshot = self._reading(index)
                value_pu[slice(None) if snapshot is None else case.snapshots.names.index(snapshot), meter] = (
                    np.nan
                )
        return Case(case.network, replace(case.snapshots, value_pu=value_pu), held)

    def _held_bus(self, index: int) -> int | None:
        if self._first_held <= index < self._first_lasting:
            return int(self._model.held_buses[(index - self._first_held) // 2])
        return None

    def _reading(self, index: int) -> tuple[int, str | None]:
        """The meter, and the snapshot unless its error lasts."""
        snapshots = self._snapshots
        if index >= self._first_lasting:
            return (index - self._first_lasting) % len(snapshots.meters), None
        meter, snapshot = divmod(index, len(snapshots))
        return meter, snapshots.names[snapshot]
