"""PSS/E's converters, compensators and motors, each as a load at its terminals.

A RAW file holds their set points, but not what they drew in its solution. So each gets an estimate and a
leeway, within which the power balance at the stored voltages then corrects it.
"""

import math
from collections.abc import Callable, Mapping, Sequence

from phasord.grid._input.errors import Problems
from phasord.grid._network_formats.case import BranchRecord, BusRecord, Case, DeviceRecord
from phasord.grid._network_formats.psse_buses import BusIndex
from phasord.grid._network_formats.psse_records import Record

_LOSS_LEEWAY = 0.1
"""The share of its power by which losses and margins may move a device from its set point."""
_TYPICAL_MVAR_PER_MW = 0.5
"""Of a line-commutated converter or an induction machine, where the file does not say enough."""
_UNKNOWN_MVA = complex(math.inf, math.inf)


def add_devices(
    case: Case, buses: BusIndex, sections: Mapping[str, Sequence[Record]], problems: Problems
) -> None:
    converters = sections["ntermdcconv"]
    kinds: list[tuple[str, str, str, Callable[[Record], list[DeviceRecord]]]] = [
        ("twotermdc", "mdc", "DC lines", lambda record: _dc_line(record, buses)),
        ("vscdc", "mdc", "VSC links", lambda record: _vsc_link(record, buses)),
        ("ntermdc", "mdc", "multi-terminal DC lines", lambda record: _dc_grid(record, converters, buses)),
        ("facts", "mode", "FACTS devices", lambda record: _facts_device(record, buses, case)),
        ("indmach", "stat", "induction machines", lambda record: _induction_machine(record, buses)),
        ("gne", "stat", "user-written (GNE) devices", lambda record: _user_written(record, buses)),
    ]
    for section, switch, title, terminals_of in kinds:
        names = []
        for record in sections[section]:
            with problems.gathering():
                if record.integer(switch, int(switch != "mdc")) and (terminals := terminals_of(record)):
                    case.devices += terminals
                    names.append(record.text("name") or f"{record.text('ibus')}-{record.text('imid', '1')}")
        case.notice(f"these {title} become fixed injections, without their controls", names)


def _absorbing(bus: BusRecord, active_mw: float, reactive_mvar: float | None = None) -> DeviceRecord:
    """A terminal that draws reactive power whichever way its active power flows."""
    mvar = _TYPICAL_MVAR_PER_MW * abs(active_mw) if reactive_mvar is None else reactive_mvar
    return DeviceRecord(bus.number, complex(active_mw, mvar), abs(active_mw) * complex(_LOSS_LEEWAY, 0.5))


def _current_ka(power_mw: float, voltage_kv: float, resistance_ohm: float) -> float:
    """The I for which (V + R I) I is the power."""
    return 2 * power_mw / (voltage_kv + math.sqrt(max(voltage_kv**2 + 4 * resistance_ohm * power_mw, 0.0)))


def _dc_line(record: Record, buses: BusIndex) -> list[DeviceRecord]:
    """VSCHD is held at the point RCOMP ohms up the line from the inverter.

    SETVL is amperes if MDC is 2. Otherwise it is MW: at the rectifier if positive, and else at the inverter.
    """
    demand, scheduled_kv = record.number("setvl"), record.number("vschd")
    line_ohm, compounding_ohm = record.number("rdc"), record.number("rcomp")
    ends = buses.at(record, "ipr"), buses.at(record, "ipi")
    if record.integer("mdc") == 2:
        current_ka = abs(demand) / 1e3
    elif scheduled_kv > 0:
        current_ka = _current_ka(abs(demand), scheduled_kv, line_ohm * (demand > 0) - compounding_ohm)
    else:
        return [_absorbing(ends[0], abs(demand)), _absorbing(ends[1], -abs(demand))]
    inverter_kv = scheduled_kv - compounding_ohm * current_ka
    return [
        _bridge(record, "r", ends[0], inverter_kv + line_ohm * current_ka, current_ka),
        _bridge(record, "i", ends[1], inverter_kv, current_ka),
    ]


def _bridge(record: Record, end: str, bus: BusRecord, direct_kv: float, current_ka: float) -> DeviceRecord:
    """A line-commutated converter, by the usual equations of the six-pulse bridge.

    With the no-load voltage V0, the delay (or extinction) angle a, and the overlap u:
    V = V0 cos a - D = V0 cos(a + u) + D, where D = 3 X I / pi for each bridge, and
    Q / P = (2u + sin 2a - sin 2(a + u)) / (cos 2a - cos 2(a + u)).
    Where the stored tap would put `a` out of its range, the tap changer is taken to have moved.
    """
    bridges, sign = record.number(f"nb{end}", 1.0), 1 if end == "r" else -1
    ideal_kv = direct_kv + sign * 2 * bridges * record.number(f"rc{end}") * current_ka
    drop_kv = 3 / math.pi * bridges * record.number(f"xc{end}") * current_ka
    valve_kv = abs(bus.voltage_pu) * record.number(f"ebas{end}") * record.number(f"tr{end}", 1.0)
    no_load_kv = 3 * math.sqrt(2) / math.pi * bridges * valve_kv / (record.number(f"tap{end}") or 1.0)
    if not (no_load_kv > 0 and ideal_kv > drop_kv >= 0):
        return _absorbing(bus, sign * ideal_kv * current_ka)
    least, most = (math.radians(record.number(f"{limit}{end}")) for limit in ("anmn", "anmx"))
    delay = max(min(math.acos(min((ideal_kv + drop_kv) / no_load_kv, 1.0)), most or math.inf), least)
    finish = math.acos(math.cos(delay) * (ideal_kv - drop_kv) / (ideal_kv + drop_kv))
    mvar_per_mw = math.tan(delay)
    if (swing := math.cos(2 * delay) - math.cos(2 * finish)) > 1e-9:
        mvar_per_mw = (2 * (finish - delay) + math.sin(2 * delay) - math.sin(2 * finish)) / swing
    return _absorbing(bus, sign * ideal_kv * current_ka, ideal_kv * current_ka * mvar_per_mw)


def _vsc_link(record: Record, buses: BusIndex) -> list[DeviceRecord]:
    """The converter of TYPE 2 feeds DCSET MW into its AC bus. That of TYPE 1 holds DCSET kV, and balances."""
    types = [record.integer(f"type{k}", 1) for k in (1, 2)]
    if 0 in types:
        return []
    if 2 not in types:
        raise record.error("needs a converter of type 2, which sets the power")
    feeding, holding = (1, 2) if types[0] == 2 else (2, 1)
    fed_mw, direct_kv = record.number(f"dcset{feeding}"), record.number(f"dcset{holding}") * (1 in types)
    current_ka = abs(fed_mw / direct_kv) if direct_kv else 0.0
    lost_mw = record.number("rdc") * current_ka * current_ka
    for k in (1, 2):
        lost_kw = record.number(f"aloss{k}") + record.number(f"bloss{k}") * 1e3 * current_ka
        lost_mw += max(lost_kw, record.number(f"minloss{k}")) / 1e3
    terminals = []
    for k, drawn_mw in ((feeding, -fed_mw), (holding, fed_mw + lost_mw)):
        factor, drawn_mvar = record.number(f"acset{k}", 1.0), 0.0
        if record.integer(f"mode{k}", 1) == 2 and 0 < abs(factor) <= 1:  # it holds a power factor
            drawn_mvar = drawn_mw * math.sqrt(1 - factor**2) / factor
        range_mvar = record.number(f"maxq{k}", 9999.0) - record.number(f"minq{k}", -9999.0)
        leeway_mva = complex(_LOSS_LEEWAY * abs(drawn_mw) + lost_mw, range_mvar)
        terminals.append(
            DeviceRecord(buses.at(record, f"ibus{k}").number, complex(drawn_mw, drawn_mvar), leeway_mva)
        )
    return terminals


def _dc_grid(record: Record, converters: Sequence[Record], buses: BusIndex) -> list[DeviceRecord]:
    """SETVL is kV at the converters that hold a pole's voltage, and MW or amperes at the rest."""
    own = [converter for converter in converters if converter.text("name") == record.text("name")]
    holding = [
        each for each in own if each.integer("ib") in (record.integer("vconv"), record.integer("vconvn"))
    ]
    if not holding:
        raise record.error("names no converter of this line", "vconv")
    mw_per_unit = abs(holding[0].number("setvl")) / 1e3 if record.integer("mdc") == 2 else 1.0
    terminals = [
        _absorbing(buses.at(each, "ib"), mw_per_unit * each.number("setvl"))
        for each in own
        if each not in holding
    ]
    balance_mw = -sum(terminal.drawn_mva.real for terminal in terminals) / len(holding)
    return terminals + [_absorbing(buses.at(each, "ib"), balance_mw) for each in holding]


def _facts_device(record: Record, buses: BusIndex, case: Case) -> list[DeviceRecord]:
    """A shunt element at I, and perhaps a series element that delivers PDES and QDES to J."""
    bus, mode = buses.at(record, "ibus").number, record.integer("mode", 1)
    shunt = DeviceRecord(bus, 0j, 1.5j * record.number("shmx", 9999.0))  # SHMX is a current, in MVA at 1 pu
    if not record.integer("jbus"):
        return [shunt]
    to_bus = buses.ends(record, "ibus", "jbus")[1].number
    if mode in (2, 3):  # the series element is bypassed, or is a constant impedance
        impedance_pu = record.pair("set1", "set2") if mode == 3 else 0j
        case.branches.append(BranchRecord(bus, to_bus, None, impedance_pu, True))
        return [shunt]
    delivered_mva = record.pair("pdes", "qdes")
    return [
        DeviceRecord(bus, delivered_mva, _UNKNOWN_MVA),
        DeviceRecord(to_bus, -delivered_mva, _UNKNOWN_MVA),
    ]


def _induction_machine(record: Record, buses: BusIndex) -> list[DeviceRecord]:
    """PSET is positive for a motor. One that idles still draws its magnetising current."""
    terminal = _absorbing(buses.at(record, "ibus"), record.number("pset"))
    return [terminal._replace(leeway_mva=terminal.leeway_mva + 1j * record.number("mbase"))]


def _user_written(record: Record, buses: BusIndex) -> list[DeviceRecord]:
    """What it does is in another file, so only a solved case can tell what it draws."""
    numbers = (record.integer(f"bus{k}") for k in range(1, record.integer("nterm", 1, range(10)) + 1))
    return [
        DeviceRecord(buses.at(record, f"bus{k}").number, 0j, _UNKNOWN_MVA)
        for k, bus in enumerate(numbers, 1)
        if bus
    ]
