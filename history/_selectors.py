"""The part of Prometheus's query language that the history answers: a selector, alone or under a function."""

import ast
import re
from collections.abc import Mapping
from typing import NamedTuple

from phasord.grid._input.errors import InputError

FUNCTIONS = ("min_over_time", "avg_over_time", "max_over_time", "last_over_time")
_WHAT_WORKS = (
    'The history answers a quantity with matchers, such as vm_pu{bus="8"} or magnitude{pmu=~"7|8"}, and '
    f"{', '.join(FUNCTIONS)} of one, such as min_over_time(vm_pu[20ms])"
)
_NAME = r"[a-zA-Z_:][\w:]*"
_STRING = r""""(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|`[^`]*`"""
_MATCHER = re.compile(rf"\s*(?:({_NAME})\s*(=~|!~|!=|=)\s*)?({_STRING})\s*(?:,|$)")
_SELECTOR = re.compile(rf"({_NAME})?\s*(?:\{{(.*)\}})?", re.DOTALL)
_CALL = re.compile(rf"({_NAME})\s*\((.*)\[([^\[\]]*)\]\s*\)", re.DOTALL)
_SUM = re.compile(r"(\d+(?:\.\d+)?)(?:\s*\+\s*(\d+(?:\.\d+)?))?")
_DURATION_PART = re.compile(r"(\d{1,12})(ms|[smhdwy])")
_UNITS_MS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
_UNITS_MS["y"] = 365 * _UNITS_MS["d"]
_LONGEST_MS = 100 * _UNITS_MS["y"]


class Matcher(NamedTuple):
    label: str
    pattern: re.Pattern[str]
    is_negated: bool

    def fits(self, labels: Mapping[str, str]) -> bool:
        """A label that is absent counts as empty."""
        return bool(self.pattern.fullmatch(labels.get(self.label, ""))) != self.is_negated


class Expression(NamedTuple):
    matchers: list[Matcher]
    function: str = ""
    window_ms: int = 0


def parse_expression(text: str) -> Expression | float:
    """A number stands for itself. Grafana tests a data source with `1+1`."""
    if numbers := _SUM.fullmatch(text := text.strip()):
        return float(numbers[1]) + float(numbers[2] or 0)
    if not (call := _CALL.fullmatch(text)):
        return Expression(parse_selector(text))
    if call[1] not in FUNCTIONS:
        raise InputError(f"there is no function {call[1]!r:.80} here. {_WHAT_WORKS}")
    return Expression(parse_selector(call[2]), call[1], parse_duration_ms("the window", call[3]))


def parse_selector(text: str) -> list[Matcher]:
    refusal = InputError(f"{text!r:.200} is not understood. {_WHAT_WORKS}")
    if not (selector := _SELECTOR.fullmatch(text.strip())):
        raise refusal
    matchers = [_matcher("__name__", "=", selector[1])] if selector[1] else []
    inside, position = (selector[2] or "").strip(), 0
    while position < len(inside):
        if not (found := _MATCHER.match(inside, position)):
            raise refusal
        matchers.append(_matcher(found[1] or "__name__", found[2] or "=", _unquoted(found[3])))
        position = found.end()
    if not matchers:
        raise refusal
    return matchers


def parse_duration_ms(what: str, text: str) -> int:
    """Decimal seconds, or a duration such as `1m30s`."""
    text = text.strip()
    if re.fullmatch(r"\d{1,12}(\.\d*)?(e-?\d\d?)?", text):
        duration_ms = round(float(text) * 1000)
    else:
        parts = [] if _DURATION_PART.sub("", text) else _DURATION_PART.findall(text)
        duration_ms = sum(int(count) * _UNITS_MS[unit] for count, unit in parts)
    if not 0 < duration_ms <= _LONGEST_MS:
        raise InputError(f"{what} must be a duration of 1ms or more, such as 20ms or 5m, not {text!r:.80}")
    return duration_ms


def _unquoted(literal: str) -> str:
    if literal[0] == "`":
        return literal[1:-1]
    try:
        if set(re.findall(r"\\(.)", literal)) - set("\\\"'abfnrtvxuU01234567"):
            raise ValueError(literal)
        return str(ast.literal_eval(literal))  # its escapes are those of Python's strings
    except (ValueError, SyntaxError):
        raise InputError(f"{literal:.200} has an unknown escape; write a backslash as \\\\") from None


def _matcher(label: str, operator: str, value: str) -> Matcher:
    try:
        pattern = re.compile(value if "~" in operator else re.escape(value), re.DOTALL)
    except (re.error, RecursionError, OverflowError) as error:
        raise InputError(f"{value!r:.200} is not a regular expression: {error}") from None
    return Matcher(label, pattern, operator.startswith("!"))
