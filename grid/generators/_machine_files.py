"""Machine data from a table or from a PSS/E dynamics file."""

import logging
import re
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import TextIO

import numpy as np
from pydantic import ValidationError

from phasord.grid._input.errors import InputError, Problems, explain
from phasord.grid._input.tables import read_rows, write_table
from phasord.grid._input.text import read_text
from phasord.grid._network import Network
from phasord.grid._wording import listed
from phasord.grid.generators._machines import Machine, Machines, gather_machines

_log = logging.getLogger(__name__)
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|/|[^\s,/'"]+""")
_ZERO = re.compile(r"[0.]+(E.*)?")
_INVERTER = re.compile(r"REGC|REGFM|WT[34]G|PVGU|DER_?A")
_ROUND_ROTOR = "td10 td20 tq10 tq20 h d xd xq xd1 xq1 xd2 xl s10 s12"
_SALIENT_POLE = "td10 td20 tq20 h d xd xq xd1 xd2 xl s10 s12"
_CONSTANTS = {
    "GENCLS": "h d",
    "GENROU": _ROUND_ROTOR,
    "GENROE": _ROUND_ROTOR,
    "GENSAL": _SALIENT_POLE,
    "GENSAE": _SALIENT_POLE,
    "GENTPJ1": "td10 td20 tq10 tq20 h d xd xq xd1 xq1 xd2 xq2 xl s10 s12 kis",
    "GENTRA": "td10 h d xd xq xd1 s10 s12 af",
}


def read_machines(path: Path | str, network: Network) -> Machines:
    """Read a table with the columns of `Machine`, or a PSS/E file whose name holds `.dyr`.

    Raises `InputError` with the line and field of every impossible value in a table. In a `.dyr` file
    such a machine is passed over, with a warning.
    """
    path = Path(path)
    if ".dyr" in path.name.lower():
        return _read_dyr(path, network)
    problems = Problems(path)
    return gather_machines(
        read_rows(path, Machine, problems, bus_number=network.bus_number), network, problems
    )


def write_machines(file: TextIO, machines: Machines, network: Network) -> None:
    write_table(
        file, list(Machine.model_fields), ([*row.model_dump().values()] for row in machines.rows(network))
    )


class _PassedOver(Exception):
    """A record that is not wrong, but of no use here."""


def _read_dyr(path: Path, network: Network) -> Machines:
    """Such a file often covers a whole interconnection, so one record that cannot be used does not spoil it.

    It is refused if it is cut short, or if no record can be read at all.
    """
    problems, faults = Problems(path), Problems(path)
    found: dict[int, tuple[int, Machine]] = {}
    passed_over, unfit, inverters = [], [], []
    for line, (bus, model, unit, *constants) in _records(read_text(path), problems):
        model = (constants[0] if model.upper() == "USRMDL" and constants else model).upper()
        if _INVERTER.match(model):
            inverters.append(f"{model} at bus {bus}")
        if not (model.startswith("GEN") and bus.isdecimal()):
            continue  # an exciter, a governor, a load or a relay
        try:
            machine = _machine(network, int(bus), unit, model, constants)
        except _PassedOver as reason:
            passed_over.append(f"line {line}: {reason}")
        except ValidationError as error:
            for detail in error.errors():
                faults.add(explain(detail), line, str(detail["loc"][0]))
        except ValueError as error:
            faults.add(str(error), line)
        else:
            position = network.find_generator(machine.bus, machine.unit)
            if contradiction := next(machine.contradictions(), None):
                unfit.append(f"line {line}, generator {bus}-{unit}, {': '.join(contradiction)}")
                continue
            if position in found:
                passed_over.append(f"line {found[position][0]}: line {line} describes {bus}-{unit} again")
            found[position] = line, machine
    if inverters:
        passed_over.append(f"these are inverters, which have no rotor to follow: {listed(inverters, 5)}")
    if not (found or unfit):
        problems.found += faults.found
        if not problems:
            first = f" ({listed(passed_over, 2, '; ')})" if passed_over else ""
            problems.add(f"no record of {', '.join(_CONSTANTS)} describes a generator of the network{first}")
    problems.raise_any()
    unfit += [str(replace(fault, path=None)) for fault in faults.found]
    if unfit:
        _log.warning("%s: passing over machines whose data cannot be right: %s", path, listed(unfit, 5, "; "))
    if inverters:
        _log.warning("%s: %s", path, passed_over.pop())
    if passed_over:
        _log.warning("%s: passing over %d machines; first, %s", path, len(passed_over), passed_over[0])
    if not found:
        return Machines(*np.zeros((2, 0), np.int64), *np.zeros((len(fields(Machines)) - 2, 0)))
    return gather_machines(list(found.values()), network, problems)


def _machine(network: Network, bus: int, unit: str, model: str, constants: list[str]) -> Machine:
    """PSS/E keeps a machine's base and its source impedance in the network file."""
    try:
        position = network.find_generator(bus, unit)
    except InputError:
        raise _PassedOver(f"the network has no generator {bus}-{unit}") from None
    if model not in _CONSTANTS:
        raise _PassedOver(f"{model} is not a model that phasord reads; describe the machine in a table")
    names = _CONSTANTS[model].split()
    if len(constants) != len(names):
        raise ValueError(f"{model} takes {len(names)} constants, not {len(constants)}; is a / missing?")
    numbers = (text.upper().replace("D", "E") for text in constants)  # Fortran writes 1.5D-2
    values: dict[str, str | float] = dict(zip(names, numbers, strict=True))
    impedances = network.generators.source_impedance_pu
    source = 0j if impedances is None else complex(np.nan_to_num(impedances[position]))
    if model == "GENTPJ1" and _ZERO.fullmatch(str(values["tq10"])):
        del values["tq10"]  # how this model describes salient poles
    if model == "GENCLS":
        if _ZERO.fullmatch(str(values["h"])):
            raise _PassedOver("GENCLS with no inertia is an infinite bus")
        if not source.imag:
            raise _PassedOver("GENCLS takes its reactance from a RAW file; describe the machine in a table")
        values["xd1"] = source.imag
    base_mva = float(network.generators.base_mva[position])
    return Machine.model_validate(
        values | {"bus": bus, "unit": unit, "base_mva": base_mva, "ra": source.real}
    )


def _records(text: str, problems: Problems) -> Iterator[tuple[int, list[str]]]:
    """Each record with its first line. A slash ends it, and the rest of that line is a comment."""
    first_line, cells = 0, list[str]()
    for line, content in enumerate(text.split("\n"), start=1):
        if content.lstrip().startswith(("@!", "//", "#")):
            continue
        for token in _TOKEN.findall(content):
            if token == "/":
                if len(cells) >= 3:
                    yield first_line, cells
                cells = []
                break
            first_line = first_line if cells else line
            cells.append(token.strip("'\" "))
    if len(cells) >= 3:
        problems.add("this record has no closing /; is the file cut short?", first_line)
