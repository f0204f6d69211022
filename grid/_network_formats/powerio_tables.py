"""powerio's serialised tables as a `Case`."""

import cmath
import math
from pathlib import Path
from typing import Any, TypeAlias

from phasord.grid._input.errors import Problems
from phasord.grid._network_formats.case import (
    BranchRecord,
    BusRecord,
    Case,
    DeviceRecord,
    GeneratorRecord,
    LoadRecord,
    ShuntRecord,
    star_arms,
)

Tables: TypeAlias = dict[str, Any]
_Row: TypeAlias = dict[str, Any]
_MUST_BE_FINITE = {
    "buses": ("vm", "va", "base_kv"),
    "branches": ("r", "x", "b", "tap", "shift"),
    "loads": ("p", "q"),
    "shunts": ("g", "b"),
    "generators": ("pg", "qg", "vg"),
}


def case_from_tables(tables: Tables, path: Path, must_balance: bool = False) -> Case:
    _check(tables, path)
    case = Case(float(tables["base_mva"]), must_balance=must_balance)
    case.buses = [_bus(row) for row in tables["buses"]]
    case.loads = [_load(row) for row in tables["loads"] if row["in_service"]]
    for row in tables["shunts"]:
        is_switched = bool(row["control"]) and row["control"]["mode"] != "locked"
        case.shunts.append(ShuntRecord(row["bus"], row["in_service"] * _pair(row, "g", "b"), is_switched))
    case.generators = [_generator(row) for row in tables["generators"]]
    case.branches = [_branch(row) for row in tables["branches"]]
    for row in tables["switches"]:
        if row["from"] != row["to"]:
            case.branches.append(BranchRecord(row["from"], row["to"], _circuit(row), 0j, row["closed"]))
    buses = {bus.number: bus for bus in case.buses}
    for row in tables["transformers_3w"]:
        _add_star(case, row, buses[row["windings"][0]["bus"]])
    _add_devices(case, tables)
    return case


def _check(tables: Tables, path: Path) -> None:
    problems = Problems(path)
    if not tables["buses"]:
        problems.add("the network has no bus")
    if not 0 < float(tables["base_mva"]) < math.inf:
        problems.add(f"the base power must be above zero, not {tables['base_mva']}")
    for kind, keys in _MUST_BE_FINITE.items():
        for row in tables[kind]:
            for key in keys:
                if not math.isfinite(float(row[key])):
                    problems.add(f"{key} of {row['uid']} among the {kind} is not a finite number")
    for branch in tables["branches"]:
        if branch["from"] == branch["to"]:
            problems.add(f"a branch joins bus {branch['from']} to itself; remove it")
    problems.raise_any()


def _pair(row: _Row, real: str, imaginary: str) -> complex:
    """0 for a value that is absent. powerio writes one that is not finite as text."""
    parts = (float(row.get(key) or 0) for key in (real, imaginary))
    return complex(*(part if math.isfinite(part) else 0.0 for part in parts))


def _circuit(row: _Row) -> str | None:
    extras = row.get("extras", {})
    return str(extras.get("id") or extras.get("LineCircuit") or "").strip() or None


def _bus(row: _Row) -> BusRecord:
    return BusRecord(
        row["id"],
        (row.get("name") or "").strip(),
        row["base_kv"],
        row["kind"] if row["kind"] in ("PQ", "PV", "REF") else "ISOLATED",
        cmath.rect(row["vm"], math.radians(row["va"])),
        float(row["vmin"]),
        float(row["vmax"]),
    )


def _load(row: _Row) -> LoadRecord:
    model = row["voltage_model"]
    if not model or model["kind"] != "zip":
        return LoadRecord(row["bus"], _pair(row, "p", "q"))
    parts = ("power", "current", "impedance")
    return LoadRecord(
        row["bus"], *(_pair(model, f"p_constant_{part}", f"q_constant_{part}") for part in parts)
    )


def _generator(row: _Row) -> GeneratorRecord:
    return GeneratorRecord(
        row["bus"],
        None,
        _pair(row, "pg", "qg"),
        float(row["qmin"]),
        float(row["qmax"]),
        float(row["pmax"]),
        row["vg"],
        float(row["mbase"]),
        row["in_service"],
        row.get("regulated_bus"),
        row.get("voltage_regulation_on", True),
    )


def _branch(row: _Row) -> BranchRecord:
    branch = BranchRecord(
        row["from"],
        row["to"],
        _circuit(row),
        _pair(row, "r", "x"),
        row["in_service"],
        row["b"],
        tap=row["tap"] or None,
        shift_deg=row["shift"],
        rating_mva=float(row["rate_a"]),
    )
    if ends := row.get("charging"):
        branch.from_shunt_pu = _pair(ends, "g_fr", "b_fr") - 0.5j * row["b"]
        branch.to_shunt_pu = _pair(ends, "g_to", "b_to") - 0.5j * row["b"]
    return branch


def _add_star(case: Case, row: _Row, primary: BusRecord) -> None:
    # powerio has already put the three pairs (1-2, 2-3, 3-1) on the system base.
    arms = star_arms(*(_pair(pair, "r", "x") for pair in row["z"]))
    windings = [
        BranchRecord(
            winding["bus"],
            0,
            _circuit(row),
            arm,
            row["in_service"],
            tap=winding["tap"] or 1.0,
            shift_deg=winding["shift"],
            rating_mva=float(winding["rate_a"]),
        )
        for winding, arm in zip(row["windings"], arms, strict=True)
    ]
    windings[0].from_shunt_pu = _pair(row, "mag_g", "mag_b")
    case.add_star(row.get("name") or row["uid"], primary, windings)


def _add_devices(case: Case, tables: Tables) -> None:
    lines = [row for row in tables["hvdc"] if row["in_service"]]
    for row in lines:
        # A converter that holds its voltage gives whatever reactive power the solution shows.
        leeways = [complex(0, math.inf if f"converter{k}" in row else 0) for k in (1, 2)]
        case.devices.append(DeviceRecord(row["from"], _pair(row, "pf", "qf").conjugate(), leeways[0]))
        case.devices.append(DeviceRecord(row["to"], -_pair(row, "pt", "qt"), leeways[1]))
    case.notice(
        "these DC lines become fixed injections, without their controls", [row["uid"] for row in lines]
    )
    for kind, title in (("static_var_compensators", "compensators"), ("storage", "batteries")):
        rows = [row for row in tables[kind] if row["in_service"]]
        case.devices += [
            DeviceRecord(row["bus"], _pair(row, "p", "q"), complex(math.inf, math.inf)) for row in rows
        ]
        case.notice(
            f"these {title} become fixed injections, without their controls", [row["uid"] for row in rows]
        )
