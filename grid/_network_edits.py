"""Writing a copy of a network file in which some branch parameters differ, and nothing else does."""

import math
import re
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

from phasord.grid._input.errors import InputError, Problem
from phasord.grid._input.text import read_text
from phasord.grid._network import Network
from phasord.grid._network_file import read_network_quietly
from phasord.grid._network_formats.detection import MATPOWER_BUSES
from phasord.grid._network_formats.matpower_statements import without_comments
from phasord.grid._network_formats.psse_records import FIELD, is_raw, read_raw

_Span: TypeAlias = tuple[int, int]
_ARRAYS = {"r": "resistance_pu", "x": "reactance_pu", "b": "charging_pu", "tap": "tap", "shift": "shift_rad"}
_MATPOWER_COLUMNS = {"r": 2, "x": 3, "b": 4, "tap": 8, "shift": 9}
_RAW_FIELDS = {"rpu": "r", "xpu": "x", "bpu": "b", "r1_2": "r", "x1_2": "x", "windv1": "tap", "ang1": "shift"}


class Edit(NamedTuple):
    branch_position: int
    parameter: str
    """r, x, b or tap; or shift, whose value is in degrees, as the files have it."""
    value_pu: float


def write_edited_network(source: Path, target: Path, edits: Sequence[Edit]) -> list[Edit]:
    """Write `source` to `target` with the edits made, and return those that its format cannot take.

    A number is scaled where it stands, so it keeps the file's own units. Each edit is then checked
    by reading the new text back.
    """
    if target.exists() and target.samefile(source):
        raise InputError(Problem("this is the network file itself; name a new file", target))
    network, text = read_network_quietly(source), ""
    with suppress(InputError):  # a format that is not text
        text = read_text(source)
    is_matpower = MATPOWER_BUSES.search(text) is not None
    if not (is_matpower or is_raw(text)):
        raise InputError(
            Problem("only a MATPOWER case or a RAW file can be written with corrections", source)
        )
    spans = _matpower_spans(text) if is_matpower else _raw_spans(text, source, network)
    placed = [edit for edit in edits if edit[:2] in spans]
    result = _read_back(_edited(text, spans, network, placed), source)
    made = [edit for edit in placed if math.isclose(_value(result, edit), edit.value_pu, rel_tol=1e-4)]
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(_edited(text, spans, network, made), encoding="utf-8")
    return [edit for edit in edits if edit not in made]


def _value(network: Network, edit: Edit) -> float:
    value = float(getattr(network.branches, _ARRAYS[edit.parameter])[edit.branch_position])
    return math.degrees(value) if edit.parameter == "shift" else value


def _read_back(text: str, source: Path) -> Network:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / source.name
        path.write_text(text, encoding="utf-8")
        return read_network_quietly(path)


def _edited(text: str, spans: dict[tuple[int, str], _Span], network: Network, edits: Sequence[Edit]) -> str:
    for edit in sorted(edits, key=lambda edit: spans[edit[:2]], reverse=True):
        start, end = spans[edit[:2]]
        try:
            written = float(text[start:end])
        except ValueError:  # an expression, or a field left to its default
            written = 0.0
        scale = written / old if written and (old := _value(network, edit)) else 1.0
        text = f"{text[:start]}{edit.value_pu * scale:.6g}{text[end:]}"
    return text


def _matpower_spans(text: str) -> dict[tuple[int, str], _Span]:
    """Where each parameter stands. The rows of the branch table are in the network's order."""
    blanked = without_comments(text)
    table = re.search(r"^\s*\w+\.branch\s*=\s*\[([^\]]*)", blanked, re.MULTILINE)
    rows = re.compile(r"[^;\s][^;\n]*").finditer(blanked, *table.span(1)) if table else ()
    spans: dict[tuple[int, str], _Span] = {}
    for position, row in enumerate(rows):
        cells = [cell.span() for cell in re.compile(r"[^,\s]+").finditer(blanked, *row.span())]
        spans |= {(position, name): cells[k] for name, k in _MATPOWER_COLUMNS.items() if k < len(cells)}
    return spans


def _raw_spans(text: str, source: Path, network: Network) -> dict[tuple[int, str], _Span]:
    """Lines and two-winding transformers. A star's arms have no fields of their own in the file."""
    spans: dict[tuple[int, str], _Span] = {}
    starts = [0, *(found.end() for found in re.finditer(r"\n|$", text))]
    sections = read_raw(text, source).sections
    for record in (record for section in ("acline", "transformer") for record in sections[section]):
        if record.integer("kbus"):
            continue
        try:
            ends = abs(record.integer("ibus")), abs(record.integer("jbus"))
            position = network.find_branch(*ends, record.text("ckt", "1"))
        except InputError:
            continue
        for line, names in record.lines:
            for name, cell in zip(names, FIELD.finditer(text, starts[line - 1], starts[line]), strict=False):
                if name in _RAW_FIELDS and name in record.fields:
                    spans[position, _RAW_FIELDS[name]] = cell.span(1)
    return spans
