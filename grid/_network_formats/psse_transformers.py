"""PSS/E's transformers as pi sections behind one ideal ratio.

PSS/E puts an ideal ratio at each winding, the impedance between them, and the magnetising admittance at the
first winding's bus. Moving the second ratio t2 across the impedance leaves t1 / t2 at the from end, and
multiplies the impedance by t2 squared. The codes CW, CZ and CM give the units of the ratios, the impedances
and the magnetising admittance. A correction table multiplies an impedance by a factor that depends on the
winding's ratio, or on its angle if it is a phase shifter.
"""

import math
from collections import defaultdict

import numpy as np

from phasord.grid._network_formats.case import BranchRecord, BusRecord, Case, star_arms
from phasord.grid._network_formats.psse_buses import BusIndex
from phasord.grid._network_formats.psse_records import Record

_WINDING_OUT = {4: 1, 2: 2, 3: 3}
"""The one winding that each of these values of STAT takes out of service."""
_LEAST_RATIO = 1e-3
_CONTROLS_ANGLE = (3, 5)
"""Values of COD."""


class Transformers:
    def __init__(self, case: Case, buses: BusIndex, rated_by_current: bool) -> None:
        self._case, self._buses, self._rated_by_current = case, buses, rated_by_current
        self._tables: defaultdict[int, dict[float, complex]] = defaultdict(dict)
        self.lacking_table: list[str] = []

    def correction_point(self, record: Record) -> None:
        if factor := record.pair("refact", "imfact"):
            self._tables[record.integer("itable")][record.number("tap")] = factor

    def two_winding(self, record: Record) -> None:
        if record.integer("kbus") or not self._buses.matter(record, "ibus", "jbus"):
            return
        start, end = self._buses.ends(record, "ibus", "jbus")
        second = _ratio(record, 2, end)
        impedance_pu = self._impedance_pu(record, "1_2") * self._correction(record, 1, start) * second**2
        branch = self._winding(record, 1, start, impedance_pu, _ratio(record, 1, start) / second)
        branch.to_bus = end.number
        self._case.branches.append(branch)

    def three_winding(self, record: Record) -> None:
        if not record.integer("kbus") or not self._buses.matter(record, "ibus", "jbus", "kbus"):
            return
        ends = self._buses.ends(record, "ibus", "jbus", "kbus")
        pairs = np.array([self._impedance_pu(record, pair) for pair in ("1_2", "2_3", "3_1")])
        factors = np.array([self._correction(record, k, bus) for k, bus in enumerate(ends, 1)])
        # ZCOD says whether the tables apply to the impedances between buses, or to the windings' own.
        arms = star_arms(*(pairs * factors)) if record.integer("zcod") else star_arms(*pairs) * factors
        windings = [
            self._winding(record, k, bus, complex(arm), _ratio(record, k, bus))
            for k, (bus, arm) in enumerate(zip(ends, arms, strict=True), 1)
        ]
        if out := _WINDING_OUT.get(record.integer("stat", 1, range(5))):
            windings[out - 1].in_service = False
        name = record.text("name") or "-".join(str(bus.number) for bus in ends)
        self._case.add_star(name, ends[0], windings)

    def _winding(
        self, record: Record, k: int, bus: BusRecord, impedance_pu: complex, tap: float
    ) -> BranchRecord:
        return BranchRecord(
            bus.number,
            0,
            record.text("ckt") or None,
            impedance_pu,
            record.is_on(),
            from_shunt_pu=self._magnetising_pu(record, bus) * tap**2 if k == 1 else 0j,
            tap=tap,
            shift_deg=record.number(f"ang{k}"),
            rating_mva=record.number(f"wdg{k}rate1"),
            rating_is_current=self._rated_by_current,
        )

    def _own_base_mva(self, record: Record, pair: str) -> float:
        return record.number(f"sbase{pair}") or self._case.base_mva

    def _impedance_pu(self, record: Record, pair: str) -> complex:
        code, own_mva = record.integer("cz", 1, range(1, 4)), self._own_base_mva(record, pair)
        resistance, reactance = record.number(f"r{pair}"), record.number(f"x{pair}", None)
        if code == 3:  # the load loss in watts, and the impedance's magnitude
            resistance /= 1e6 * own_mva
            reactance = math.copysign(_other_side(record, f"x{pair}", resistance), reactance)
        return complex(resistance, reactance) * (1 if code == 1 else self._case.base_mva / own_mva)

    def _magnetising_pu(self, record: Record, bus: BusRecord) -> complex:
        if record.integer("cm", 1, range(1, 3)) == 1:
            return record.pair("mag1", "mag2")
        # The no-load loss in watts and the exciting current, at the winding's own base and voltage.
        own_mva = self._own_base_mva(record, "1_2")
        conductance = record.number("mag1") / (1e6 * own_mva)
        susceptance = -_other_side(record, "mag2", conductance) if record.number("mag2") else 0.0
        return (
            complex(conductance, susceptance)
            * own_mva
            / self._case.base_mva
            / _nominal_pu(record, 1, bus) ** 2
        )

    def _correction(self, record: Record, k: int, bus: BusRecord) -> complex:
        number = record.integer(f"tab{k}")
        if number not in self._tables:
            if number:
                self.lacking_table.append(f"{record.text('ibus')}-{record.text('jbus')} (table {number})")
            return 1
        points, factors = zip(*sorted(self._tables[number].items()), strict=True)
        # A table whose points cannot be ratios is one of angles, whatever the winding controls.
        by_angle = abs(record.integer(f"cod{k}")) in _CONTROLS_ANGLE or points[0] <= 0 or points[-1] > 2
        setting = (
            record.number(f"ang{k}") if by_angle else _ratio(record, k, bus) / _nominal_pu(record, k, bus)
        )
        return complex(np.interp(setting, points, factors))


def _other_side(record: Record, magnitude_field: str, real_part: float) -> float:
    magnitude = abs(record.number(magnitude_field))
    if magnitude < abs(real_part) * (1 - 1e-3):  # beyond what rounding explains
        raise record.error(f"is less than its losses alone need, {real_part:.3g} pu", magnitude_field)
    return math.sqrt(max((magnitude - real_part) * (magnitude + real_part), 0.0))


def _nominal_pu(record: Record, k: int, bus: BusRecord) -> float:
    """The winding's rated voltage over its bus's base."""
    nominal_kv = record.number(f"nomv{k}")
    return nominal_kv / bus.base_kv if nominal_kv > 0 and bus.base_kv > 0 else 1.0


def _ratio(record: Record, k: int, bus: BusRecord) -> float:
    """In per unit of the bus's base voltage."""
    code, written = record.integer("cw", 1, range(1, 4)), record.number(f"windv{k}")
    if written and written < _LEAST_RATIO:
        raise record.error(f"is no ratio: {written:g}", f"windv{k}")
    if code == 3:
        return (written or 1.0) * _nominal_pu(record, k, bus)
    if code == 1 or not written:
        return written or 1.0
    if bus.base_kv <= 0:
        raise record.error(f"is in kV, but bus {bus.number} has no base voltage", f"windv{k}")
    return written / bus.base_kv
