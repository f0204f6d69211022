"""Numbers as spreadsheets spell them. Where "1,234" could be either of two, we ask, not guess."""

import cmath
import math
import re
from collections.abc import Iterable

ABSENT = frozenset({"", "nan", "null", "none", "n/a", "na", "#n/a", "-"})

_GROUPING_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_MARK = {
    ".": re.compile(r"[+-]?([1-9]\d{0,2}(,\d{3})+(\.\d*)?|\d*\.\d*([eE][+-]?\d+)?)"),
    ",": re.compile(r"[+-]?([1-9]\d{0,2}(\.\d{3})+(,\d*)?|\d*,\d*([eE][+-]?\d+)?)"),
}
_UNSIGNED = r"(?:[\d.,]+(?:e[+-]?\d+)?|nan)"
_RECTANGULAR = re.compile(
    rf"([+-]?{_UNSIGNED})(?:\+(?=-))?([+-])(?:({_UNSIGNED})\*?[ij]|[ij]\*?({_UNSIGNED}))"
)
_POLAR = re.compile(rf"({_UNSIGNED})[∠<]([+-]?{_UNSIGNED})(?:°|º|deg)?")


def decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """The decimal marks that some cell uses beyond doubt."""
    clear = [cell for cell in cells if any(map(str.isdigit, cell)) and not _EITHER.fullmatch(cell)]
    return frozenset(mark for mark, form in _WITH_MARK.items() if any(map(form.fullmatch, clear)))


def plain_number(cell: str, marks: frozenset[str]) -> str:
    """Respell a number as Python reads it, given the decimal marks that the rest of its table uses."""
    text = _GROUPING_SPACE.sub("", cell.replace("\u2212", "-")).removeprefix("'")
    if _EITHER.fullmatch(text):
        mark = "," if "," in text else "."
        if marks == {mark} or (mark == "." and not marks):
            return text.replace(",", ".")
        raise ValueError(
            f"{cell!r} could mean {text.replace(mark, '')} or {text.replace(',', '.')}; "
            "use one decimal mark throughout, and no thousands separator"
        )
    if _WITH_MARK["."].fullmatch(text):
        return text.replace(",", "")
    if _WITH_MARK[","].fullmatch(text):
        return text.replace(".", "").replace(",", ".")
    return text


def is_complex(cell: str) -> bool:
    return any(form.fullmatch(_packed(cell)) for form in (_RECTANGULAR, _POLAR))


def complex_number(cell: str) -> complex:
    """As Python, MATLAB and Excel write it, or as a magnitude and an angle in degrees."""
    text = _packed(cell).replace(",", ".")  # none of those groups the thousands
    if match := _POLAR.fullmatch(text):
        return cmath.rect(float(match[1]), math.radians(float(match[2])))
    if match := _RECTANGULAR.fullmatch(text):
        return complex(float(match[1]), float(match[2] + (match[3] or match[4])))
    return complex(text.replace("i", "j"))


def _packed(cell: str) -> str:
    return cell.casefold().replace(" ", "").replace("\u2212", "-").strip("()")
