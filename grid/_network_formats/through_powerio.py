"""The formats that the powerio library parses, each with the corrections that its reading needs."""

import cmath
import io
import math
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import orjson
import powerio

from phasord.grid._input.errors import InputError, Problem, Problems
from phasord.grid._network_formats.case import Case, DeviceRecord, check_bus_count
from phasord.grid._network_formats.matpower_statements import without_comments, worked_out
from phasord.grid._network_formats.powerio_tables import Tables, case_from_tables
from phasord.grid._wording import listed

_POWERWORLD_EQUIPMENT = re.compile(r"\b(DCTransmissionLine|VSCDCLine|MTDC\w+|3WXFormer|LineShunt|DFACTS)\b")
_PANDAPOWER_BOOKKEEPING = re.compile(
    r"res_.*|.*(_cost|geodata|geo)|measurement|controller|group|output_writer"
)
_MODELLED_AT_TERMINALS = (
    *("branch", "transformer", "switch", "busbar_section", "junction", "load", "generator", "shunt"),
    *("static_var_compensator", "storage", "hvdc_converter", "boundary_line", "tie_line"),
)


class _Parsed(NamedTuple):
    tables: Tables
    findings: list[Any]


def read_matpower(text: str, case_name: str, path: Path) -> Case:
    # Counted in the text, because powerio takes kilobytes for each bus that it reads.
    rows = re.search(rf"{case_name}\.bus\s*=([^\]]*)", text)
    check_bus_count(len(re.findall(r"[\[;\n][ \t]*\d", rows[1])) if rows else 0, path)
    worked = worked_out(text, case_name, path)
    try:
        tables, findings = _parse(worked, "matpower", path)
    except InputError as error:
        raise InputError(_located(error.problems[0].message, text, path)) from error
    problems = Problems(path)
    for finding in findings:
        if re.search("UNSUPPORTED|DROPPED", finding.code):
            problems.add(
                f"{finding.message.split(':')[0]}; remove that equipment, or replace it by loads and branches"
            )
    problems.raise_any()
    return case_from_tables(tables, path)


def read_powerworld(text: str, path: Path) -> Case:
    tables, findings = _parse(text, "powerworld", path)
    case = case_from_tables(tables, path, must_balance=True)
    left_out = [kind for finding in findings for kind in _POWERWORLD_EQUIPMENT.findall(finding.message)]
    case.notice("these kinds of equipment are left out; save the case as PSS/E RAW to keep them", left_out)
    return case


def read_powerworld_binary(content: bytes, path: Path) -> Case:
    case = case_from_tables(_parse(content, "pwb", path).tables, path, must_balance=True)
    case.lacks_generator_status = True
    case.notices.append(
        "a .pwb file's generators are read without their status, so it is judged from the stored solution; "
        "an .aux file is exact"
    )
    return case


def read_cgmes(profiles: list[bytes], path: Path) -> Case:
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for index, profile in enumerate(profiles):
            # powerio would drop a merged model's solution, for coming from another authority than its equipment.
            unattributed = re.sub(rb"(Model\.modelingAuthoritySet>)[^<]+(?=</)", rb"\1urn:merged", profile)
            packed.writestr(f"profile{index + 1}.xml", unattributed)
    try:
        tables = _parse(archive.getvalue(), "cgmes", path).tables
    except InputError as error:
        hint = "a CGMES model needs its EQ, TP, SSH and SV profiles and its boundary files, each once"
        raise InputError(*error.problems, Problem(hint, path)) from error
    case = _with_identifiers(tables, path)
    _refer_tie_lines(case)
    return case


def read_xiidm(text: str, path: Path) -> Case:
    # The text is UTF-8 by now, whatever its declaration says.
    return _with_identifiers(_parse(re.sub(r"^\s*<\?xml[^>]*>", "", text), "xiidm", path).tables, path)


def _with_identifiers(tables: Tables, path: Path) -> Case:
    """For the formats that have no bus numbers, and that list every terminal of every device."""
    case = case_from_tables(tables, path, must_balance=True)
    for bus, row in zip(case.buses, tables["buses"], strict=False):
        bus.identifier = row["uid"]
    by_identifier = {bus.identifier: bus for bus in case.buses}
    names = []
    for terminal in (tables.get("detailed_connectivity") or {}).get("terminals", ()):
        equipment = terminal["equipment"]
        if equipment["component_type"] in _MODELLED_AT_TERMINALS or not terminal.get("connected"):
            continue
        names.append(equipment["local_id"])
        if at := by_identifier.get((terminal.get("bus") or {}).get("local_id", "")):
            flows = (float(terminal.get(key) or 0) for key in ("active_power_mw", "reactive_power_mvar"))
            case.devices.append(DeviceRecord(at.number, complex(*flows)))
    case.notice(
        "these motors, converters and other devices become the fixed injections of the solution", names
    )
    return case


def _refer_tie_lines(case: Case) -> None:
    """A line may join bases such as 380 and 400 kV. powerio refers it to the first, and gives it no ratio."""
    base_kv = {bus.number: bus.base_kv for bus in case.buses}
    for branch in case.branches:
        start_kv, end_kv = base_kv[branch.bus], base_kv[branch.to_bus]
        if branch.tap is None and start_kv != end_kv and min(start_kv, end_kv) > 0:
            branch.tap = end_kv / start_kv
            branch.impedance_pu /= branch.tap**2
            branch.charging_pu *= branch.tap**2
            branch.from_shunt_pu *= branch.tap**2
            branch.to_shunt_pu *= branch.tap**2


def read_pandapower(text: str, document: dict[str, Any], path: Path) -> Case:
    tables, findings = _parse(text, "pandapower-json", path)
    unsupported = (finding.message for finding in findings if finding.code.endswith("TABLE_UNSUPPORTED"))
    dropped = [name for message in unsupported for name in re.findall(r"`(\w+)`", message)[:1]]
    if dropped := [name for name in dropped if not _PANDAPOWER_BOOKKEEPING.fullmatch(name)]:
        raise InputError(
            Problem(
                f"the tables {listed(dropped)} would be left out; write the network as a MATPOWER case, with "
                "pandapower.converter's to_mpc and then MATPOWER's savecase",
                path,
            )
        )
    case = case_from_tables(tables, path, must_balance=True)
    case.nominal_hz = float(tables["base_frequency"])
    solution = dict(_pandapower_solution(document))
    for bus in case.buses:
        bus.voltage_pu = solution.get(bus.number, bus.voltage_pu)
    return case


def _pandapower_solution(document: dict[str, Any]) -> Iterator[tuple[int, complex]]:
    """powerio reads no results, and numbers each bus one above its index."""
    try:
        results = orjson.loads(document["_object"]["res_bus"]["_object"])
        for index, cells in zip(results["index"], results["data"], strict=True):
            row = dict(zip(results["columns"], cells, strict=True))
            if row["vm_pu"] is not None and row["va_degree"] is not None:
                yield index + 1, cmath.rect(row["vm_pu"], math.radians(row["va_degree"]))
    except (KeyError, TypeError, ValueError):
        return  # it counts as unsolved, and is reported so


def _parse(content: str | bytes, form: str, path: Path) -> _Parsed:
    source = io.StringIO(content) if isinstance(content, str) else content
    try:
        module = powerio.parse(source, format=form, name=f"{path.name}.zip" if form == "cgmes" else path.name)
        tables = orjson.loads(powerio.serialize(module).text or "")["value"]["data"]
    except powerio.PowerIOError as error:
        raise InputError(Problem(re.sub(r"^[A-Z_.]+: ", "", str(error)), path)) from error
    problems = Problems(path)
    for finding in module.diagnostics:
        if finding.severity == "error":
            problems.add(finding.message)
    problems.raise_any()
    check_bus_count(len(tables["buses"]), path)
    return _Parsed(tables, list(module.diagnostics))


def _located(message: str, text: str, path: Path) -> Problem:
    """powerio names a MATPOWER table and a row, or quotes a value; find the line that it means."""
    position, code = -1, without_comments(text)
    if (row := re.search(r"`(\w+)` row (\d+)", message)) and (
        table := re.search(rf"\.{row[1]}\s*=\s*\[?", code)
    ):
        starts = [found.start(1) for found in re.finditer(r"(?m)^[ \t]*(\S)", code[table.end() :])]
        position = table.end() + starts[int(row[2])] if int(row[2]) < len(starts) else -1
        message = message.replace(row[0], f"the {row[1]} table's").replace("as f64", "as a number")
    elif (value := re.search(r'"([^"]+)"', message)) and text.count(value[1]) == 1:
        position = text.find(value[1])
    return Problem(message, path, text.count("\n", 0, position) + 1 if position >= 0 else None)
