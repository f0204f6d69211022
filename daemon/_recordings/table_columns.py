"""What each column of a table holds: told by the user, or else read from its title and its cells."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from phasord.daemon._recordings.columns import FACTOR, PHASOR_ROLES, UNITS, Column, Columns, role_of_unit
from phasord.daemon._recordings.titles import (
    FLAGS,
    RARER_TIMES,
    SIGNAL_TITLES,
    WHOLE_TITLES,
    kind_of_phasor,
    pair_leftovers,
    read_title,
    whole_title_role,
)
from phasord.grid._input.errors import Problems, nearest
from phasord.grid._input.numbers import is_complex
from phasord.grid._input.tables import Table, column_key

_log = logging.getLogger(__name__)
_FORMS = {"real": "rectangular", "imaginary": "rectangular", "complex": "complex"}
_ROLES = (*UNITS, *_FORMS, *WHOLE_TITLES, *SIGNAL_TITLES, "stat", "analog", "bit", "ignore")
_PARTS = (*PHASOR_ROLES, "magnitude", "angle")


class ColumnOptions:
    """The values of `replay --column`. They apply to the titles of a file, and to the signals in its rows."""

    def __init__(self, options: Sequence[str], path: Path) -> None:
        self.problems = Problems(path)
        self._meanings: dict[str, tuple[str, str, str, str]] = {}
        self._known: list[str] = []
        for option in options:
            title, equals, meaning = option.rpartition("=")
            role, name, unit = (part.strip() for part in [*meaning.split(":", 2), "", ""][:3])
            if equals and role.casefold() in _ROLES:
                self._meanings[option] = title, role.casefold(), name, unit
            else:
                cure = nearest(role, _ROLES) if equals else ""
                self.problems.add(
                    f"--column {option!r} is not TITLE=ROLE with a role of {', '.join(_ROLES)}{cure}"
                )
        self._unused = {option: title for option, (title, *_) in self._meanings.items() if "*" not in title}

    def apply(self, found: list[Column], by_number: bool = True) -> set[int]:
        """Change the columns that the options name, and return their positions."""
        told = set()
        self._known += [column.title for column in found]
        for option, (title, role, name, unit) in self._meanings.items():
            pattern = re.compile(".*".join(map(re.escape, column_key(title).split("*"))) + r"(_\[.*\])?")
            matching = [column for column in found if pattern.fullmatch(column_key(column.title))]
            if not matching and by_number and title.isdecimal():
                matching = found[int(title) - 1 : int(title)]
            for column in matching:
                if role in ("time", "date", *SIGNAL_TITLES):  # the user's choice replaces ours
                    found[:] = [replace(old, role="ignore") if old.role == role else old for old in found]
                found[column.position] = _with_role(column, role, name or column.name, unit or column.unit)
                told.add(column.position)
                self._unused.pop(option, None)
        return told

    def check_all_used(self) -> None:
        for option, title in self._unused.items():
            self.problems.add(f"--column {option!r} names no column{nearest(title, self._known)}")


def _with_role(column: Column, role: str, name: str, unit: str) -> Column:
    form = _FORMS.get(role, "polar")
    if role in _FORMS:
        role = "angle" if role == "imaginary" else kind_of_phasor(name, unit)
    return replace(column, role=role, name=name, unit=unit, form=form)


def assign_columns(table: Table, options: ColumnOptions) -> Columns:
    """From a table's first piece. If it has a `signal` column, `assign_signals` must follow."""
    found = _with_rocof([read_title(position, title) for position, title in enumerate(table.header)])
    found = _borne_out(found, table)
    offered = {column.position: whole_title_role(column.name, SIGNAL_TITLES) for column in found}
    told = options.apply(found, by_number=not {"signal", "value"} <= set(offered.values()))
    # pandas gives its index no title. Nor has a spacer, but that is empty.
    untitled = (place for place, title in enumerate(table.header) if not title and any(table.texts(place)))
    index = next(untitled, 0)
    if found[index].role == "ignore" and not Columns(found).having("time", "date"):
        found[index] = replace(found[index], role="time")
    found = pair_leftovers(found, told)
    columns = _used(_with_signals(found, offered, told) or _with_complex(found, table, told))
    if not columns.having("time", "date"):
        options.problems.add(f"no time column among {_shown(table.header)}; name it with --column TITLE=time")
    if not columns.first("signal"):
        check_columns(columns, table.header, options)
    options.problems.raise_any()
    return columns


def assign_signals(titles: list[str], options: ColumnOptions) -> Columns:
    """The signals that a table names in its rows, as if each were a column."""
    found = [read_title(position, title) for position, title in enumerate(titles)]
    told = options.apply(found, by_number=False)
    columns = _used(pair_leftovers(found, told))
    check_columns(columns, titles, options)
    return columns


def is_shared_part(column: Column) -> bool:
    """Such as `Magnitude`: in a table with a `signal` column, it holds that part of every phasor."""
    return column.role == "value" or (column.role in _PARTS and not column.name)


def _used(found: list[Column]) -> Columns:
    return Columns([column for column in found if column.role != "ignore"])


def _borne_out(found: list[Column], table: Table) -> list[Column]:
    """Some titles have their meaning only where the cells agree: `Hora` may be just the hour, and `Data` a date."""
    first = table.rows[0]
    rarer = [
        each for each in Columns(found).having("time") if re.fullmatch(RARER_TIMES, column_key(each.name))
    ]
    has_time = any(
        column not in rarer and (column.role == "time" or ":" in first[column.position])
        for column in Columns(found).having("time", "date")
    )

    def role_of(column: Column) -> str:
        if column in rarer and has_time:
            return "ignore"
        if column.role == "missing":
            return (
                "missing"
                if all(cell.casefold() in FLAGS for cell in table.texts(column.position))
                else "ignore"
            )
        is_date = column_key(column.title) == "data" and re.match(
            r"\d+[-/.]\d+[-/.]\d", first[column.position]
        )
        return "date" if is_date and not Columns(found).first("date") else column.role

    return [replace(column, role=role_of(column)) for column in found]


def _with_rocof(found: list[Column]) -> list[Column]:
    """MedFasee's `Delta_Freq` is ROCOF. With no frequency beside it, it is taken as the deviation."""
    frequencies = Columns(found).having("frequency")
    for column in frequencies:
        if column.name.casefold() == "delta" and len(frequencies) > 1:
            is_rate = role_of_unit(column.unit) != "frequency"
            found[column.position] = replace(column, role="rocof" if is_rate else "ignore", name="")
    return found


def _with_signals(found: list[Column], offered: dict[int, str | None], told: set[int]) -> list[Column] | None:
    """Titles such as `Name` and `Value` mean nothing beside phasors that have columns of their own."""
    renamed = list(found)
    for column in found:
        role = offered[column.position]
        if (
            role
            and column.role == "ignore"
            and column.position not in told
            and not Columns(renamed).first(role)
        ):
            renamed[column.position] = replace(column, role=role)
    columns = Columns(renamed)
    own = [column for column in columns.having(*_PARTS) if column.name]
    has_values = any(map(is_shared_part, renamed)) and not (
        columns.first("value") and columns.first("frequency")
    )
    return renamed if columns.first("signal") and has_values and not own else None


def _with_complex(found: list[Column], table: Table, told: set[int]) -> list[Column]:
    """A column of cells such as (277+0j) is a phasor by itself, and stands for its own angle too."""
    has_content = bool(Columns(found).having(*_PARTS))
    columns = []
    for column in found:
        may_be = column.role in PHASOR_ROLES or (column.role == "ignore" and column.position not in told)
        if may_be and any(is_complex(row[column.position]) for row in table.rows[:100]):
            kind = kind_of_phasor(column.name, column.unit) if column.role == "ignore" else column.role
            if kind == "magnitude" and not (has_content or column.unit):
                cure = f"--column '{column.title}=current'"
                _log.warning(
                    "%s: taking %r as a voltage; if it is none, give %s", table.path, column.title, cure
                )
                kind = "voltage"
            column = column if kind == "magnitude" else replace(column, role=kind, form="complex")
        columns.append(column)
        if column.form == "complex":
            columns.append(replace(column, role="angle"))
    return columns


def check_columns(columns: Columns, titles: list[str], options: ColumnOptions) -> None:
    """Raises `InputError` unless every phasor is whole and of a known kind, and every unit is known."""
    problems = options.problems
    options.check_all_used()
    magnitudes = {angle: magnitude for magnitude, angle in columns.pairs(*PHASOR_ROLES, "magnitude")}
    for column in columns.used:
        if fault := _fault(column, columns, magnitudes.get(column)):
            problems.add(fault, field=column.title)
    if not columns.having(*_PARTS, "frequency"):
        problems.add(
            f"no phasor or frequency among the columns {_shown(titles)}; name them, "
            "as in --column 'U1=voltage:VA:kV' --column 'Phi1=angle:VA:deg'"
        )
    problems.raise_any()


def _fault(column: Column, columns: Columns, magnitude: Column | None) -> str | None:
    title, name, units = column.title, column.name, UNITS.get(column.role, {})
    leave_out = f"or leave it out with --column '{title}=ignore'"
    if column.role == "magnitude":
        return f"a voltage or a current? Say which, as in --column '{title}=voltage'"
    if column.is_imaginary and magnitude:
        is_alike = not column.unit or replace(magnitude, unit=column.unit).scale == magnitude.scale
        return None if is_alike else f"its unit differs from that of {magnitude.title!r}; give both one unit"
    if units and column.unit and column.unit.casefold() not in units and not FACTOR.fullmatch(column.unit):
        return (
            f"the unit {column.unit!r} is none of {', '.join(units)}; give a factor to the first of "
            f"them, as in --column '{title}={column.role}::x1000', {leave_out}"
        )
    first, second = ("voltage", "angle") if column.form == "polar" else ("real", "imaginary")
    if column.role in PHASOR_ROLES and not columns.angle_of(column):
        lack = "magnitude has no angle" if column.form == "polar" else "real part has no imaginary one"
        return f"this {lack}; name one with --column 'TITLE={second}:{name}', {leave_out}"
    if column.role == "angle" and not magnitude:
        lack = "angle has no magnitude" if column.form == "polar" else "imaginary part has no real one"
        return f"this {lack}; name one with --column 'TITLE={first}:{name}', {leave_out}"
    return None


def _shown(titles: list[str]) -> str:
    return f"{', '.join(title for title in titles[:30] if title):.500}"
