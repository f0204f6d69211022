"""Building a `Network` from a MATPOWER case or a PSS/E RAW file."""

from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phasord.grid._input.errors import Problems
from phasord.grid._input.network_text import parse_network_text
from phasord.grid._network import Branches, Buses, Generators, Network
from phasord.kernels._jit import Bools, Floats

_Record = dict[str, Any]
# Stands in for the zero impedance of a jumper or a closed switch.
_JUMPER_REACTANCE_PU = 1e-8


def read_network(path: Path | str, default_base_kv: float = 0.0) -> Network:
    """Read a network file. `default_base_kv` serves the buses for which the file gives none.

    A three-winding transformer becomes three branches that meet at a new bus, numbered after the
    file's last. A DC line becomes a load at each end.
    """
    path = Path(path)
    tables = parse_network_text(path)
    _check(tables, path)
    base_mva = float(tables["base_mva"])
    tables["branches"] += [_switch_as_branch(switch) for switch in tables["switches"]]
    last_number = max(bus["id"] for bus in tables["buses"])
    for number, transformer in enumerate(tables["transformers_3w"], start=last_number + 1):
        _add_star(tables, transformer, number)
    positions = {bus["id"]: position for position, bus in enumerate(tables["buses"])}
    buses = _buses(tables, positions, default_base_kv)
    return Network(
        base_mva,
        buses,
        _branches(tables, positions, buses),
        _generators(tables, positions, buses),
        float(tables["base_frequency"]) if tables["source_format"] == "psse" else None,
    )


def _check(tables: _Record, path: Path) -> None:
    problems = Problems(path)
    if not tables["buses"]:
        problems.add("the network has no bus")
    if not 0 < float(tables["base_mva"]) < np.inf:
        problems.add(f"the base power must be above zero, not {tables['base_mva']}")
    for kind, keys in (
        ("buses", ("vm", "va", "base_kv")),
        ("branches", ("r", "x", "b", "tap", "shift")),
        ("loads", ("p", "q")),
        ("shunts", ("g", "b")),
        ("generators", ("pg", "qg", "vg")),
    ):
        for key in keys:
            for row in np.flatnonzero(~np.isfinite(_column(tables[kind], key))):
                problems.add(f"{key} of {tables[kind][row]['uid']} among the {kind} is not a finite number")
    for branch in tables["branches"]:
        if branch["from"] == branch["to"]:
            problems.add(f"a branch joins bus {branch['from']} to itself; remove it")
    problems.raise_any()


def _column(records: Sequence[_Record], key: str) -> Floats:
    return np.array([float(record[key]) for record in records], np.float64)


def _flags(records: Sequence[_Record]) -> Bools:
    return np.array([record["in_service"] for record in records], np.bool_)


def _buses(tables: _Record, positions: dict[int, int], default_base_kv: float) -> Buses:
    records = tables["buses"]
    load_mva, shunt_mva = np.zeros((2, len(records)), np.complex128)
    other = np.zeros(len(records), np.bool_)
    for load in tables["loads"]:
        load_mva[positions[load["bus"]]] += load["in_service"] * complex(load["p"], load["q"])
    for shunt in tables["shunts"]:
        shunt_mva[positions[shunt["bus"]]] += shunt["in_service"] * complex(shunt["g"], shunt["b"])
        # A switched shunt moves without telling us, so its bus cannot be held to zero.
        other[positions[shunt["bus"]]] |= bool(shunt["control"]) and shunt["control"]["mode"] != "locked"
    for line in tables["hvdc"]:
        if line["in_service"]:
            load_mva[positions[line["from"]]] += complex(line["pf"], -line["qf"])
            load_mva[positions[line["to"]]] -= complex(line["pt"], line["qt"])
            other[[positions[line["from"]], positions[line["to"]]]] = True
    for device in (*tables["static_var_compensators"], *tables["storage"]):
        other[positions[device["bus"]]] = True
    kinds = np.array([bus["kind"] for bus in records])
    base_kv = _column(records, "base_kv")
    return Buses(
        number=np.array(list(positions), np.int64),
        name=tuple((bus.get("name") or "").strip() for bus in records),
        base_kv=np.where(base_kv > 0, base_kv, default_base_kv),
        in_service=np.isin(kinds, ("PQ", "PV", "REF")),
        is_reference=kinds == "REF",
        holds_voltage=np.isin(kinds, ("PV", "REF")),
        load_pu=load_mva / tables["base_mva"],
        shunt_pu=shunt_mva / tables["base_mva"],
        voltage_pu=np.asarray(_column(records, "vm") * np.exp(1j * np.radians(_column(records, "va")))),
        minimum_voltage_pu=_column(records, "vmin"),
        maximum_voltage_pu=_column(records, "vmax"),
        has_other_injection=other,
    )


def _branches(tables: _Record, positions: dict[int, int], buses: Buses) -> Branches:
    records = tables["branches"]
    start = np.array([positions[branch["from"]] for branch in records], np.int64)
    end = np.array([positions[branch["to"]] for branch in records], np.int64)
    resistance, reactance, charging, tap, shift_deg, rating = (
        _column(records, key) for key in ("r", "x", "b", "tap", "shift", "rate_a")
    )
    shunts = np.zeros((2, len(records)), np.complex128)
    for row, branch in enumerate(records):
        if ends := branch.get("charging"):
            shunts[:, row] = complex(ends["g_fr"], ends["b_fr"]), complex(ends["g_to"], ends["b_to"])
            shunts[:, row] -= 0.5j * charging[row]
    pairs = [frozenset((branch["from"], branch["to"])) for branch in records]
    return Branches(
        from_position=start,
        to_position=end,
        circuit=_identifiers(pairs, [branch["extras"].get("id") for branch in records]),
        resistance_pu=resistance,
        reactance_pu=np.where((resistance == 0) & (reactance == 0), _JUMPER_REACTANCE_PU, reactance),
        charging_pu=charging,
        from_shunt_pu=shunts[0],
        to_shunt_pu=shunts[1],
        tap=np.where(tap == 0, 1.0, tap),
        shift_rad=np.radians(shift_deg),
        is_transformer=(tap != 0) | (shift_deg != 0) | (buses.base_kv[start] != buses.base_kv[end]),
        rating_mva=np.where(rating > 0, rating, np.nan),
        in_service=_flags(records) & buses.in_service[start] & buses.in_service[end],
    )


def _generators(tables: _Record, positions: dict[int, int], buses: Buses) -> Generators:
    records, base_mva = tables["generators"], tables["base_mva"]
    extras = {
        item["component"]["local_id"]: item["properties"]
        for item in (tables.get("detailed_connectivity") or {}).get("component_metadata", ())
        if item["component"]["component_type"] == "generator"
    }
    own = [extras.get(generator["uid"], {}) for generator in records]
    bus = np.array([positions[generator["bus"]] for generator in records], np.int64)
    return Generators(
        bus_position=bus,
        unit=_identifiers(bus.tolist(), [each.get("psse_eqid") for each in own]),
        power_pu=(_column(records, "pg") + 1j * _column(records, "qg")) / base_mva,
        minimum_reactive_pu=_column(records, "qmin") / base_mva,
        maximum_reactive_pu=_column(records, "qmax") / base_mva,
        maximum_active_pu=_column(records, "pmax") / base_mva,
        voltage_setpoint_pu=_column(records, "vg"),
        base_mva=_column(records, "mbase"),
        in_service=_flags(records) & buses.in_service[bus],
        source_impedance_pu=np.array(
            [complex(float(each.get("psse_zr", 0)), float(each.get("psse_zx", "nan"))) for each in own],
            np.complex128,
        ),
        step_up_impedance_pu=np.array(
            [complex(float(each.get("psse_rt", 0)), float(each.get("psse_xt", 0))) for each in own], complex
        ),
        step_up_ratio=np.array([float(each.get("psse_gtap", 1)) or 1.0 for each in own]),
    )


def _identifiers(groups: Sequence[Hashable], own_ids: Sequence[str | None]) -> tuple[str, ...]:
    """The file's own id where it has one; otherwise 1, 2, 3 within each group, in file order."""
    given = [
        (group, str(own).strip().upper()) if own else None for group, own in zip(groups, own_ids, strict=True)
    ]
    reserved, used = set(given), set()
    counters: Counter[Hashable] = Counter()
    identifiers = []
    for group, key in zip(groups, given, strict=True):
        while key is None or key in used:
            counters[group] += 1
            key = (group, str(counters[group]))
            key = None if key in reserved else key
        used.add(key)
        identifiers.append(key[1])
    return tuple(identifiers)


def _branch_record(start: int, end: int, **values: Any) -> _Record:
    blank = {"r": 0.0, "x": 0.0, "b": 0.0, "tap": 0.0, "shift": 0.0, "rate_a": 0.0, "extras": {}}
    return {**blank, "from": start, "to": end, **values}


def _switch_as_branch(switch: _Record) -> _Record:
    return _branch_record(
        switch["from"], switch["to"], in_service=switch["closed"], extras=switch.get("extras", {})
    )


def _add_star(tables: _Record, transformer: _Record, number: int) -> None:
    windings, on = transformer["windings"], transformer["in_service"]
    primary = next(bus for bus in tables["buses"] if bus["id"] == windings[0]["bus"])
    star = {"vm": transformer["star_vm"], "va": transformer["star_va"], "vmin": 0.0, "vmax": np.inf}
    name = f"{transformer.get('name') or transformer['uid']} star"
    tables["buses"].append(
        {**primary, **star, "id": number, "name": name, "kind": "PQ" if on else "ISOLATED"}
    )
    # powerio has already put the three pairs (1-2, 2-3, 3-1) on the system base.
    z12, z23, z31 = (complex(pair["r"], pair["x"]) for pair in transformer["z"])
    arms = (z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2
    for winding, arm in zip(windings, arms, strict=True):
        settings = {key: winding[key] for key in ("tap", "shift", "rate_a")}
        extras = {"id": transformer["extras"].get("id")}
        tables["branches"].append(
            _branch_record(
                winding["bus"], number, r=arm.real, x=arm.imag, in_service=on, extras=extras, **settings
            )
        )
    magnetising = {key: transformer[f"mag_{key}"] * tables["base_mva"] for key in "gb"}
    tables["shunts"].append({"bus": number, "in_service": on, "control": None, **magnetising})
