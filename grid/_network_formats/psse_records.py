"""Cutting a PSS/E file, RAW or RAWX, into records whose fields go by the names that RAWX gives them.

A RAW file is a header, two lines of title, and sections in an order that its revision fixes. A record
that begins with 0 ends a section, and Q ends the file. Fields are parted by commas or blanks, a slash begins
a comment, and a field that is empty or left off takes its default. The layouts below name only the
fields that matter here.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from phasord.grid._input.errors import InputError, Problem
from phasord.grid._network_formats.case import check_bus_count

OLDEST_REVISION, NEWEST_REVISION = 29, 35
FIELD = re.compile(r"""\s*('.*?'(?=[\s,/]|$)|".*?"(?=[\s,/]|$)|/.*|[^,\s/]*)\s*,?""")

_LARGEST_NUMBER = 1e39
"""PSS/E's numbers are single precision."""
_TITLES = {
    "bus": "bus",
    "load": "load",
    "fixshunt": "fixed shunt",
    "generator": "generator",
    "acline": "branch",
    "sysswd": "system switching device",
    "transformer": "transformer",
    "area": "area",
    "twotermdc": "two-terminal dc",
    "vscdc": "vsc dc line",
    "impcor": "impedance correction",
    "ntermdc": "multi-terminal dc",
    "msline": "multi-section line",
    "zone": "zone",
    "iatrans": "inter-area transfer",
    "owner": "owner",
    "facts": "facts device",
    "swshunt": "switched shunt",
    "gne": "gne",
    "indmach": "induction machine",
}
_NEXT_SECTION = re.compile(r"END OF (.*) DATA, *BEGIN (.*) DATA", re.IGNORECASE)


class Record:
    """Raises `InputError`, with the line, for a field that is not what is asked for."""

    __slots__ = ("fields", "lines", "path", "section")

    def __init__(self, path: Path, section: str, fields: dict[str, Any] | None = None) -> None:
        self.path, self.section, self.fields = path, section, fields or {}
        self.lines: list[tuple[int, list[str]]] = []
        """In a RAW file: each line's number, and the names of its fields."""

    def text(self, name: str, default: str = "") -> str:
        value = self.fields.get(name)
        text = "" if value is None else str(value)
        is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
        return (text[1:-1] if is_quoted else text).strip() or default

    def number(self, name: str, default: float | None = 0.0) -> float:
        """With a default of None the field is required."""
        text = self.text(name)
        if not text and default is not None:
            return default
        try:
            value = float(text.upper().replace("D", "E"))  # Fortran writes 1.5D-2
        except ValueError:
            value = math.nan
        if not abs(value) < _LARGEST_NUMBER:
            raise self.error(f"should be a number, not {text!r:.40}" if text else "is missing", name)
        return value

    def integer(self, name: str, default: int | None = 0, allowed: range = range(-(10**9), 10**9)) -> int:
        value = self.number(name, default)
        if value % 1 or int(value) not in allowed:
            span = f" from {allowed[0]} to {allowed[-1]}" if allowed[0] >= 0 else ""
            raise self.error(f"should be a whole number{span}, not {self.text(name)}", name)
        return int(value)

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real), self.number(imaginary))

    def is_on(self, name: str = "stat") -> bool:
        return self.integer(name, 1) != 0

    def error(self, complaint: str, name: str | None = None) -> InputError:
        lines = [line for line, names in self.lines if name in names] or [line for line, _ in self.lines]
        what = f"{_TITLES.get(self.section, self.section)} record"
        if not lines:
            what += f" {list(self.fields.values())[:3]}"
        message = f"{name.upper()} of the {what} {complaint}" if name else f"the {what} {complaint}"
        return InputError(Problem(message, self.path, lines[0] if lines else None))


class PsseFile(NamedTuple):
    header: Record
    sections: defaultdict[str, list[Record]]
    notices: list[str]


class _Line(NamedTuple):
    number: int
    cells: list[str]
    comment: str


def is_raw(text: str) -> bool:
    """It opens with IC, which is 0 or 1, and the base power."""
    return re.match(r"(?:\s*@!.*\n)*\s*[01][ \t]*[, \t][ \t]*[-\d.,]", text[:10_000]) is not None


def read_rawx(document: dict[str, Any], path: Path) -> PsseFile:
    sections: defaultdict[str, list[Record]] = defaultdict(list)
    for section, table in document.items():
        if section not in (*_TITLES, "caseid", "ntermdcconv"):
            continue
        fields, rows = (
            (table.get("fields"), table.get("data", [])) if isinstance(table, dict) else (None, None)
        )
        if not (isinstance(fields, list) and isinstance(rows, list)):
            raise InputError(Problem(f"the table {section!r} needs the lists `fields` and `data`", path))
        names = [str(name).lower() for name in fields]
        for row in rows if all(isinstance(row, list) for row in rows) else [rows]:
            sections[section].append(Record(path, section, dict(zip(names, row, strict=False))))
    check_bus_count(len(sections["bus"]), path)
    return PsseFile(next(iter(sections["caseid"]), Record(path, "header")), sections, [])


def read_raw(text: str, path: Path) -> PsseFile:
    numbered = (
        (number, line) for number, line in enumerate(text.split("\n"), 1) if line.lstrip()[:2] != "@!"
    )
    first = _split(*next(item for item in numbered if item[1].strip()))
    header = Record(path, "header")
    _fill(header, first, "ic sbase rev xfrrat nxfrat basfrq")
    lines = (line for item in islice(numbered, 2, None) if (line := _split(*item)).cells)
    opening = list(islice(lines, 50))
    reader = _RawReader(chain(opening, lines), _revision(header, first.comment, opening), path)
    reader.read()
    return PsseFile(header, reader.sections, reader.notices)


def _split(number: int, line: str) -> _Line:
    cells = FIELD.findall(line)[:-1] if line.strip() else []
    comment = cells.pop() if cells and cells[-1].startswith("/") else ""
    return _Line(number, cells, comment)


def _fill(record: Record, line: _Line, layout: str) -> None:
    names = layout.split()
    record.fields.update(zip(names, line.cells, strict=False))
    record.lines.append((line.number, names))


def _revision(header: Record, comment: str, opening: list[_Line]) -> int:
    """Old files state none. Their bus records tell, having a shunt's G and B before the voltage."""
    buses = []
    for line in opening:
        if not line.cells[0].isdecimal() or line.cells[0] == "0":
            break
        buses.append(line.cells)
    old = sum(
        len(cells) in (10, 11)
        and cells[7].isdecimal()
        and bool(re.match(r"0?\.[5-9]|1(\.[0-4]|$)", cells[8]))
        for cells in buses
    )
    looks_old = 2 * old > len(buses)
    revision = int(header.number("rev"))
    if not revision and looks_old:
        written_by = re.search(r"PSS\S*E[- ](\d\d)", comment)
        revision = min(int(written_by[1]), 30) if written_by else 30
    elif not revision and opening and opening[0].cells[0].upper() == "GENERAL":
        raise header.error("is missing; write 34 or 35 as the third field", "rev")
    revision = revision or 33
    if not OLDEST_REVISION <= revision <= NEWEST_REVISION:
        raise header.error(
            f"is of revision {revision}, and phasord reads {OLDEST_REVISION} to {NEWEST_REVISION}; "
            "have PSS/E save the case as one of those"
        )
    if looks_old and revision > 30 and all(cells[4].strip("-+0.") == "" for cells in buses):
        raise header.error(f"says revision {revision}, but the buses are laid out as in revision 30")
    return revision


def _order(revision: int) -> list[str]:
    order = [section for section in _TITLES if section != "sysswd" or revision >= 34]
    if revision <= 30:
        order = [section for section in order if section not in ("fixshunt", "swshunt", "gne", "indmach")]
        order.insert(order.index("impcor"), "swshunt")
    return order


def _layouts(revision: int) -> dict[str, list[str]]:
    """The fields on each line of a record."""

    def since(first: int, fields: str, before: str = "") -> str:
        return fields if revision >= first else before

    other_ratings = "_ " * (11 if revision >= 34 else 2)
    windings = [
        f"windv{k} nomv{k} ang{k} wdg{k}rate1 {other_ratings} cod{k} _ {since(35, '_')} _ _ _ _ _ tab{k}"
        for k in "123"
    ]
    return {
        "bus": ["ibus name baskv ide " + since(31, "_ _ _ vm va nvhi nvlo", "gl bl _ _ vm va")],
        "load": ["ibus loadid stat _ _ pl ql ip iq yp yq " + since(34, "_ _ _ dgenp dgenq dgenm")],
        "fixshunt": ["ibus shntid stat gl bl"],
        "generator": [
            f"ibus machid pg qg qt qb vs ireg {since(35, '_')} mbase zr zx rt xt gtap stat _ pt _ "
            f"{since(35, '_')} _ _ _ _ _ _ _ _ wmod wpf"
        ],
        "acline": [f"ibus jbus ckt rpu xpu bpu {since(34, 'name')} rate1 {other_ratings} gi bi gj bj stat"],
        "sysswd": [f"ibus jbus ckt xpu rate1 {other_ratings} stat"],
        "transformer": [
            "ibus jbus kbus ckt cw cz cm mag1 mag2 _ name stat _ _ _ _ _ _ _ _ _ " + since(34, "zcod"),
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1",
            *windings,
        ],
        "twotermdc": [
            "name mdc rdc setvl vschd _ rcomp",
            *(f"ip{k} nb{k} anmx{k} anmn{k} rc{k} xc{k} ebas{k} tr{k} tap{k}" for k in "ri"),
        ],
        "vscdc": [
            "name mdc rdc",
            *(
                f"ibus{k} type{k} mode{k} dcset{k} acset{k} aloss{k} bloss{k} minloss{k} _ _ _ maxq{k} minq{k}"
                for k in "12"
            ),
        ],
        "ntermdc": ["name nconv ndcbs ndcln mdc vconv _ vconvn"],
        "ntermdcconv": ["ib _ _ _ _ _ _ _ _ _ _ _ setvl"],
        "facts": ["name ibus jbus mode pdes qdes vset shmx _ _ _ _ _ linx _ _ set1 set2"],
        "swshunt": [
            f"ibus {since(35, '_')} modsw {since(32, '_ stat')} _ _ _ {since(35, '_')} {since(30, '_')} _ binit"
        ],
        "gne": ["name model nterm " + " ".join(f"bus{k}" for k in range(1, 10))],
        "indmach": ["ibus imid stat _ _ _ _ _ _ _ mbase _ pcode pset"],
    }


class _RawReader:
    def __init__(self, lines: Iterator[_Line], revision: int, path: Path) -> None:
        self._lines, self._revision, self._path = lines, revision, path
        self._layouts = _layouts(revision)
        self.sections: defaultdict[str, list[Record]] = defaultdict(list)
        self.notices: list[str] = []

    def read(self) -> None:
        """What follows the last section, the substations' nodes, adds nothing to a bus-branch model."""
        if self._revision >= 34:
            self._skip_solver_settings()
        remaining = _order(self._revision)
        for line in self._lines:
            first = line.cells[0]
            if first.upper() == "Q":
                return
            if first == "0" and (remaining[0] != "gne" or len(line.cells) == 1):
                remaining = _after_terminator(remaining, line.comment)
                if not remaining:
                    return
            else:
                self._read_record(remaining[0], line)
        where = f"the file ends in its {_TITLES[remaining[0]]} data"
        if "transformer" in remaining:
            raise InputError(Problem(f"{where}; it is cut short", self._path))
        if "swshunt" in remaining:
            self.notices.append(f"{where}, with no closing Q; if it is cut short, equipment is missing")

    def _skip_solver_settings(self) -> None:
        for line in self._lines:
            if line.cells[0] == "0":
                return
            if not line.cells[0][:1].isalpha() or line.cells[0].upper() == "Q":
                self._lines = chain([line], self._lines)
                return

    def _read_record(self, section: str, line: _Line) -> None:
        if section == "impcor":
            self._read_correction_table(line)
        elif section == "gne" and not (line.cells[2:] and line.cells[2].isdecimal() and "'" in line.cells[0]):
            return  # a model's constants, on as many lines as it likes
        elif section in self._layouts:
            record = self._add(section, line)
            more = self._layouts[section][1:]
            if section == "transformer" and not record.integer("kbus"):
                more.pop()
            for layout in more:
                _fill(record, self._next_line(record), layout)
            if section == "bus":
                check_bus_count(len(self.sections["bus"]), self._path)
            elif section == "ntermdc":
                for _ in range(record.integer("nconv")):
                    self._add("ntermdcconv", self._next_line(record)).fields["name"] = record.text("name")
                for _ in range(record.integer("ndcbs") + record.integer("ndcln")):
                    self._next_line(record)

    def _read_correction_table(self, line: _Line) -> None:
        """A record for each point. From revision 34 factors are complex, and run on until a point of zeros."""
        names = ["tap", "refact", "imfact"] if self._revision >= 34 else ["tap", "refact"]
        table, cells = line.cells[0], line.cells[1:]
        while True:
            for start in range(0, len(cells), len(names)):
                point = Record(self._path, "impcor", {"itable": table})
                _fill(point, line._replace(cells=cells[start:]), " ".join(names))
                if not point.pair("refact", "imfact"):
                    return
                self.sections["impcor"].append(point)
            if self._revision < 34 or len(cells) < 6 * len(names):
                return
            line = self._next_line(point)
            cells = line.cells
            if len(cells) % len(names):  # a new table, or the section's end
                self._lines = chain([line], self._lines)
                return

    def _add(self, section: str, line: _Line) -> Record:
        record = Record(self._path, section)
        _fill(record, line, self._layouts[section][0])
        self.sections[section].append(record)
        return record

    def _next_line(self, record: Record) -> _Line:
        line = next(self._lines, None)
        if line is None:
            raise record.error("lacks lines, for the file ends in it; it is cut short")
        return line


def _after_terminator(remaining: list[str], comment: str) -> list[str]:
    """Some writers leave sections out. A comment is believed if it names this section and a later one."""
    titles = [_TITLES[section] for section in remaining]
    said = _NEXT_SECTION.search(comment)
    if said and said[1].lower() == titles[0] and said[2].lower() in titles[1:]:
        return remaining[titles.index(said[2].lower()) :]
    return remaining[1:]
