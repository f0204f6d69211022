"""Carrying out the statements that follow a MATPOWER case's tables, such as a change from kW to MW.

A case file is a program. This works out the little that cases use: arithmetic on scalars and on rows and
columns of the tables, and `if`. MATLAB's expressions are respelt as Python's, parsed, and walked; nothing is
executed. A statement that is beyond this refuses the file only if it would change a table.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from phasord.grid._input.errors import InputError, Problem
from phasord.kernels._jit import Floats

_TABLES = ("baseMVA", "bus", "gen", "branch", "dcline")
_COLUMNS = (
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "PQ PV REF NONE",
)
_CONSTANTS = {name: float(k) for names in _COLUMNS for k, name in enumerate(names.split(), 1)}
_CONSTANTS |= {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "true": 1.0, "false": 0.0}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.MULTILINE | re.DOTALL)
_TEXT_OR_COMMENT = re.compile(r"(?<![\w)\]}.'])'[^'\n]*'|\"[^\"\n]*\"|%.*|\.\.\..*\n")
_STATEMENT = re.compile(r"(?=[^\s;,])(?:\[[^\]]*\]?|\{[^}]*\}?|\((?:[^()\n]|\([^()\n]*\))*+\)|[^;,\n])+")
_ASSIGNMENT = re.compile(r"([^=]*?)\s*=(?!=)\s*(.*)", re.DOTALL)
_BEYOND_US = (ValueError, KeyError, IndexError, TypeError, SyntaxError, RecursionError, MemoryError)


def without_comments(text: str) -> str:
    """Comments, quoted text and the marks that continue a line become blanks, so that positions stay."""
    return _TEXT_OR_COMMENT.sub(lambda found: " " * len(found[0]), _without_block_comments(text))


def _without_block_comments(text: str) -> str:
    if "%}" not in text:
        return text
    return _BLOCK_COMMENT.sub(lambda found: re.sub(r".", " ", found[0]), text)


def worked_out(text: str, case_name: str, path: Path) -> str:
    """The case with its tables as the statements leave them, and without the statements."""
    program, text = _Program(case_name), _without_block_comments(text)
    replacements: list[tuple[tuple[int, int], str]] = []
    for statement, is_certain in _statements_that_run(without_comments(text), program):
        try:
            if not program.run(statement, is_certain):
                replacements.append((statement.span(), ""))
        except _BEYOND_US:
            raise InputError(
                Problem(
                    f"cannot work out {' '.join(statement[0].split())!r:.80}, which changes the case; load the "
                    "case in MATPOWER and write it out with savecase",
                    path,
                    text.count("\n", 0, statement.start()) + 1,
                )
            ) from None
    if not program.changed:
        return text
    for name in program.changed:
        rows = ";\n".join(" ".join(f"{cell:.17g}" for cell in row) for row in program.table(name).tolist())
        value = rows if name == "baseMVA" else f"[\n{rows};\n]"
        replacements.append((program.literals[name].span(), f"{case_name}.{name} = {value}"))
    for (start, end), replacement in sorted(replacements, reverse=True):
        text = text[:start] + replacement + text[end:]
    return text


def _statements_that_run(code: str, program: "_Program") -> Iterator[tuple[re.Match[str], bool]]:
    """Each, with whether it runs exactly once."""
    blocks: list[bool | None] = []  # for each open block: whether it runs, or None if that is not known
    for statement in _STATEMENT.finditer(code):
        word = re.split(r"\W", statement[0][:12])[0]
        if word in ("if", "for", "while", "switch"):
            blocks.append(program.holds(statement[0][2:]) if word == "if" else None)
        elif word in ("else", "elseif") and blocks:
            blocks[-1] = not blocks[-1] if word == "else" and blocks[-1] is not None else None
        elif word in ("end", "endif", "endfor") and blocks:
            blocks.pop()
        elif word == "return" and all(blocks):
            return
        elif word != "function" and False not in blocks:
            yield statement, None not in blocks


class _Program:
    def __init__(self, case_name: str) -> None:
        self._case_name = case_name
        self._variables: dict[str, Any] = dict(_CONSTANTS)
        self._tables: dict[str, Floats] = {}
        self.literals: dict[str, re.Match[str]] = {}
        """The statement that first gave each table."""
        self.changed: set[str] = set()

    def run(self, statement: re.Match[str], is_certain: bool) -> bool:
        """True if it stays in the text, as it gives a field of the case its first value."""
        parts = _ASSIGNMENT.match(statement[0])
        if not parts:
            return False
        target, value = parts.groups()
        field = re.match(rf"{self._case_name}\b(?:\.(\w+))?", target)
        if not field:
            if re.search(rf"{self._case_name}\.(?:{'|'.join(_TABLES)})\b", target.partition("(")[0]):
                raise ValueError  # one of several results
            self._set_variable(target, value if is_certain else "")
            return False
        name, is_whole = field[1], field[0] == target
        if name is None and not self.literals and value.startswith("struct"):
            return False
        if name is not None and name not in _TABLES:
            return is_whole
        if name is None or not is_certain:
            raise ValueError
        if is_whole and name not in self.literals:
            self.literals[name] = statement
            if re.search(r"[/*^(]", value):  # powerio takes only numbers
                self.table(name)
                self.changed.add(name)
            return True
        with np.errstate(all="ignore"):
            if is_whole:
                self._tables[name] = np.array(self._literal(value), float, ndmin=2)
            else:
                self.table(name)[self._cells(_parsed(target), self.table(name))] = self._evaluate(value)
        self.changed.add(name)
        return False

    def holds(self, condition: str) -> bool | None:
        with suppress(*_BEYOND_US):
            return bool(self._evaluate(condition))
        return None

    def table(self, name: str) -> Floats:
        if name not in self._tables:
            value = self.literals[name][0].partition("=")[2].strip()
            self._tables[name] = np.array(self._literal(value), float, ndmin=2)
        return self._tables[name]

    def _set_variable(self, target: str, value: str) -> None:
        if value.startswith("idx_"):
            return  # the names of the columns, which are known already
        try:
            result = self._evaluate(value) if target.isidentifier() else None
        except _BEYOND_US:
            result = None
        for name in re.findall(r"[A-Za-z]\w*", target.partition("(")[0]):
            self._variables.pop(name, None)
        if result is not None:
            self._variables[target] = result

    def _literal(self, value: str) -> Any:
        if not value.startswith("["):
            return self._evaluate(value)
        rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", value.strip("[] "))]
        return [[self._cell(cell) for cell in row] for row in rows if row]

    def _cell(self, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            return float(self._evaluate(text))

    def _evaluate(self, text: str) -> Any:
        with np.errstate(all="ignore"):
            return self._value(_parsed(text))

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name(id=name):
                return np.float64(self._variables[name])
            case ast.List(elts=items):
                return np.array([self._value(item) for item in items])
            case ast.UnaryOp(op=sign, operand=operand):
                return _OPERATORS[type(sign)](self._value(operand))
            case ast.BinOp(left=left, op=operation, right=right):
                return _OPERATORS[type(operation)](self._value(left), self._value(right))
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                return _FUNCTIONS[name](self._value(argument))
            case ast.Attribute(value=ast.Name(id=self._case_name), attr=name):
                return self.table(name).squeeze().copy()
            case ast.Call(func=ast.Attribute(value=ast.Name(id=self._case_name), attr=name)):
                cells = self.table(name)[self._cells(node, self.table(name))]
                return cells.squeeze() if cells.size == 1 else cells
        raise ValueError

    def _cells(self, node: ast.expr, table: Floats) -> Any:
        """The index that `mpc.bus(rows, columns)` means."""
        if not isinstance(node, ast.Call):
            raise ValueError
        axes = []
        for argument, size in zip(node.args, table.shape, strict=True):
            is_all = isinstance(argument, ast.Constant) and argument.value is Ellipsis
            places = np.arange(size) if is_all else np.ravel(self._value(argument)) - 1
            if (places < 0).any() or (places % 1).any():
                raise ValueError
            axes.append(places.astype(np.int64))
        return np.ix_(*axes)


def _parsed(text: str) -> ast.expr:
    text = re.sub(r"\.([*/^])", r"\1", text.strip()).replace("^", "**")
    text = re.sub(r"(?<=[(,])\s*:\s*(?=[,)])", "...", text)
    text = re.sub(r"\[([\w\s,.]*)\]", lambda row: f"[{','.join(row[1].replace(',', ' ').split())}]", text)
    return ast.parse(text, mode="eval").body
