"""Telling a network file's format by its content, and handing it to that format's reader."""

import re
from pathlib import Path

import orjson

from phasord.grid._input.errors import InputError, Problem
from phasord.grid._input.text import decode_text, read_bytes
from phasord.grid._network_formats import through_powerio
from phasord.grid._network_formats.case import Case
from phasord.grid._network_formats.cgmes_archive import cgmes_profiles
from phasord.grid._network_formats.psse import psse_case
from phasord.grid._network_formats.psse_records import is_raw, read_raw, read_rawx

MATPOWER_BUSES = re.compile(r"^[ \t]*(\w+)\.bus\s*=", re.MULTILINE)

_POWERWORLD_MARK = (15000).to_bytes(8, "little")
_POWERWORLD_BUSES = re.compile(r"^\s*(DATA\s*\w*\s*\(\s*BUS\s*,|BUS\s*\()", re.MULTILINE | re.IGNORECASE)
_THROUGH_PYPOWSYBL = (
    "convert it to XIIDM with pypowsybl: pypowsybl.network.load(FILE).save('grid.xiidm', 'XIIDM', "
    "{'iidm.export.xml.version': '1.17'})"
)
_AS_RAW = "export it as a PSS/E RAW file"
# Formats that are not read: a pattern that their text holds, their name, and the way to convert them.
_OTHER_TEXTS = (
    (r"^\$\$General;", "a PowerFactory DGS file", _THROUGH_PYPOWSYBL),
    (r"^##Z", "a UCTE-DEF file", _THROUGH_PYPOWSYBL),
    (r"^BUS DATA FOLLOWS", "in the IEEE common format", "convert it with MATPOWER's cdf2mpc"),
    (r"^bus data\s*\[", "a PSLF file", _AS_RAW),
    (r"^\s*new\s+(object=)?\"?circuit\.", "an OpenDSS circuit", "phasord needs a positive-sequence model"),
    (
        r"<rdf:RDF",
        "one profile of a CGMES model",
        "name a folder or a zip that holds EQ, TP, SSH, SV and the boundary",
    ),
    (r"^\s*\d+[\s,]+'GEN\w+'", "a PSS/E dynamics file", "it belongs under `machines`, beside its RAW file"),
)
_OTHER_ENDINGS = {
    ".sav": ("a binary case of PSS/E or PSLF", _AS_RAW),
    ".pfd": ("a PowerFactory project", f"{_AS_RAW} or as CGMES"),
    ".mat": ("a binary MATLAB file", "write it as a .m file with MATPOWER's savecase"),
    ".p": ("a pickled pandapower network", "write it with pandapower.to_json"),
}


def read_case(path: Path) -> Case:
    if profiles := cgmes_profiles(path):
        return through_powerio.read_cgmes(profiles, path)
    content = read_bytes(path)
    if content.startswith(_POWERWORLD_MARK) or path.suffix.lower() == ".pwb":
        return through_powerio.read_powerworld_binary(content, path)
    try:
        text = decode_text(content, path)
    except InputError:
        _refuse_by_ending(path)
        raise
    if matpower := MATPOWER_BUSES.search(text):
        return through_powerio.read_matpower(text, matpower[1], path)
    if is_raw(text):
        return psse_case(read_raw(text, path))
    if text.lstrip().startswith("{"):
        return _read_json(text, path)
    if re.search(r"<(\w+:)?network\s[^>]*schema/iidm", text[:10_000]):
        return through_powerio.read_xiidm(text, path)
    if _POWERWORLD_BUSES.search(text):
        return through_powerio.read_powerworld(text, path)
    for pattern, name, cure in _OTHER_TEXTS:
        if re.search(pattern, text[:100_000], re.MULTILINE | re.IGNORECASE):
            raise _not_read(name, cure, path)
    _refuse_by_ending(path)
    raise InputError(
        Problem(
            "neither a MATPOWER case (no mpc.bus table) nor a file of PSS/E (RAW, RAWX), PowerWorld, CGMES, "
            "XIIDM or pandapower",
            path,
        )
    )


def _read_json(text: str, path: Path) -> Case:
    try:
        document = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        raise InputError(Problem(f"not valid JSON: {error.msg}", path, error.lineno)) from error
    if isinstance(document.get("network"), dict):
        return psse_case(read_rawx(document["network"], path))
    if document.get("_class") == "pandapowerNet":
        return through_powerio.read_pandapower(text, document, path)
    raise _not_read("JSON, but neither RAWX nor pandapower's", f"{_AS_RAW} or a MATPOWER case", path)


def _refuse_by_ending(path: Path) -> None:
    if path.suffix.lower() in _OTHER_ENDINGS:
        raise _not_read(*_OTHER_ENDINGS[path.suffix.lower()], path)


def _not_read(name: str, cure: str, path: Path) -> InputError:
    return InputError(Problem(f"this is {name}, which phasord does not read as a network; {cure}", path))
