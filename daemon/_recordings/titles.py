"""What a title says that its column holds, in English, Spanish or Portuguese.

A title is read twice. `read_title` knows the forms that mean one thing, such as `VA Magnitude`.
`pair_leftovers` then tries the rest in forms that could mean something else: `Real Voltage`, `MVa`, or `VA`
as the angle of `VM`. Such a reading counts only if another column supplies the phasor's other half.
"""

import re
from collections.abc import Container, Iterator
from dataclasses import replace
from typing import NamedTuple

from phasord.daemon._recordings.columns import PHASOR_ROLES, Column, Columns, role_of_unit
from phasord.grid._input.numbers import ABSENT
from phasord.grid._input.tables import column_key

RARER_TIMES = r"time_?stamps|ticks|_time|ti?empo|((fecha|data)[_/]?([ye]_)?)?hora|(marca|estampa)_de_ti?empo"
WHOLE_TITLES = {
    "time": rf"(utc_?)?(date_?)?time(_?stamp)?(_?utc|_[mun]?s)?|t|ts|utc|epoch|unix_?time|soc|{RARER_TIMES}",
    "fracsec": r"frac_?sec",
    "date": r"date|fecha",
    "stream": r"stream(_idcode)?",
    "idcode": r"id_?code|(pmu|term|terminal|device)_?id",
    "station": r"(station|pmu|device|terminal)(_?name)?|stn|(sub)?esta(ci[oó]n|[cç][aã]o)",
    "time_quality": r"time_quality",
    "nominal_hz": r"nominal_hz|fnom",
    "rate_hz": r"rate_hz",
    "digital": r"digitals?(_?\d+)?",
    "missing": r"(is_?)?(missing|repeated|filled|interpolated)|faltante|repetido",
}
FLAGS = {  # of a `missing` column
    **dict.fromkeys(("*", "x", "1", "1.0", "1,0", "true", "yes", "y", "sim", "sí", "si"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "false", "no", "n", "não", "nao", *ABSENT), False),
}
SIGNAL_TITLES = {  # of a table with one row per signal and time
    "signal": (
        r"(signal|tag|point|channel|measurement|phasor)(_?(name|id|tag|reference))?|name|variable|_field"
        r"|se[ñn]al|sinal|canal|medida"
    ),
    "value": r"_?value|val|valor|reading",
    "unit": r"units?|uom|unidade?",
    "quality": r"(data_)?quality|calidad|qualidade",
}
BRACKETED_UNIT = re.compile(r"(.*?)[\s_]*(?:\[([^\[\]]*)\]|\(([^()]*)\))")

_ENDINGS = {  # ROCOF before frequency, which ends "dfreq" too
    role: re.compile(rf"(.*?)(?: |[-_:. ]*)(?:{ending})", re.IGNORECASE)
    for role, ending in {
        "magnitude": r"magnitude|magn?|rms|amplitude|(?<=[vi]p)m|(?<=\b[vi])m|(?<=_[vi])m",
        "angle": r"(phase[ _]?|(?<![a-z])ph\.\s?)?(angle|ang)|phase|(?<=[vi]p)a",
        "rocof": r"rocof|df[/_ ]?dt|(?<![a-z])dfreq",
        "frequency": r"frequency|fre[cq]u[eê]ncia|freq|(?<![a-z])(f|frec)",
        "stat": r"(?<![a-z])stat(us)?([ _]?(word|flags))?",
    }.items()
}
_TRAILING_UNIT = re.compile(r"(.*)[ _](k?v|k?a|pu|deg|rad|m?hz|hz[_/]s)", re.IGNORECASE)
_PHASE_LETTER = r"[ _]?(?:[abcryst]|l?[123])(?![^\W_])"
_OF_A_PHASE = re.compile(rf"(.*?)[ _]*(?:phase|fase)(?=[ _\d]){_PHASE_LETTER}", re.IGNORECASE)
_EXPORTED = re.compile(r"(?:channel|pmu):(\d+)/(?:(.+)/)?(\w+)(.*)")  # a signal, as phasord names it
_KIND_BY_NAME = [  # the second pair is asked only where the first finds nothing
    [re.compile(pattern, re.IGNORECASE) for pattern in pair]
    for pair in (
        (r"volt|(?<![a-z])[vu]([abcnp]{0,2}|pos)(?![a-z])", r"curr|(?<![a-z])i([abcnp]?|pos)(?![a-z])"),
        (
            r"tens(i[oó]n|[aã]o)|(?<![a-z])[vu]([rystzl]n?|ph|neg|zero|[a-z]{1,3}pm)(?![a-z])",
            r"corri?ente|intensidad|(?<![a-z])i([rystzl]|ph|neg|zero|[a-z]{1,3}pm)(?![a-z])",
        ),
    )
]
_WORD_START, _WORD_END = r"(?:(?<![^\W\d_])|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]))", r"\.?(?![a-z])"
_PART_WORDS = {
    part: re.compile(rf"{_WORD_START}(?i:{words}){_WORD_END}")
    for part, words in {
        "magnitude": r"magnitude?|magn?|rms|amplitude?|m[oó]dulo|mod|abs",
        "angle": rf"((phase[ _]?|ph\.\s?)?angle|[aáâ]ngulo|ang|arg|(phase|fase)(?!{_PHASE_LETTER}))",
        "real": r"(parte?[ _])?real([ _]part)?|re",
        "imaginary": r"(parte?[ _])?imag(inary|in[aá]ri[ao])?([ _]part)?|im",
    }.items()
}
_PART_LETTERS = {"m": "magnitude", "a": "angle", "r": "real", "i": "imaginary"}
_HALVES = {"magnitude": "angle", "real": "imaginary"}
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # as East Asian keyboards type them
_PUNCTUATION = "-_:./| "


class _Reading(NamedTuple):
    part: str
    name: str
    unit: str


def read_title(position: int, title: str) -> Column:
    if match := _EXPORTED.fullmatch(title):
        station, channel, quantity, unit = match.groups("")
        return replace(
            read_title(position, f"{channel} {quantity}{unit}".strip()), title=title, station=station
        )
    text, unit = _without_brackets(title)
    if unit.casefold() in ("analog", "bit"):
        return Column(position, title, unit.casefold(), text)
    if role := whole_title_role(text, WHOLE_TITLES):
        return Column(position, title, role, text, unit)
    if match := _OF_A_PHASE.fullmatch(text):  # in `Freq phase A`, that is neither an angle nor amperes
        rest = read_title(position, match[1])
        role, name = (rest.role, rest.name) if rest.role in ("frequency", "rocof") else ("ignore", text)
        return Column(position, title, role, name, unit)
    if not unit and (match := _TRAILING_UNIT.fullmatch(text)):
        text, unit = match[1], match[2].replace("_", "/")
    for role, ending in _ENDINGS.items():
        if match := ending.fullmatch(text):
            role = kind_of_phasor(match[1], unit) if role == "magnitude" else role
            return Column(position, title, role, match[1], unit)
    return Column(position, title, "ignore", text, unit)


def whole_title_role(text: str, patterns: dict[str, str]) -> str | None:
    key = column_key(text)
    return next((role for role, pattern in patterns.items() if re.fullmatch(pattern, key)), None)


def kind_of_phasor(name: str, unit: str) -> str:
    """`voltage` or `current`; `magnitude` if neither the unit nor the name tells."""
    if (role := role_of_unit(unit)) in PHASOR_ROLES:
        return str(role)
    for voltage, current in _KIND_BY_NAME:
        is_voltage, is_current = bool(voltage.search(name)), bool(current.search(name))
        if is_voltage or is_current:
            return "magnitude" if is_voltage == is_current else "voltage" if is_voltage else "current"
    return "magnitude"


def pair_leftovers(found: list[Column], told: Container[int] = ()) -> list[Column]:
    """The same columns, with more phasors among them. `told` are the positions that the user has mapped."""
    paired = {half for pair in Columns(found).pairs(*PHASOR_ROLES, "magnitude") for half in pair}
    taken = {_name_key(column.name) for column in paired}
    left = {
        column.position: column
        for column in found
        if column not in paired
        and (
            column.role in PHASOR_ROLES
            or (column.role in ("magnitude", "angle", "ignore") and column.position not in told)
        )
    }
    readings = {position: list(_readings(column.title)) for position, column in left.items()}
    offers: dict[tuple[str, str], list[tuple[int, _Reading]]] = {}
    for position, own in readings.items():
        for reading in own:
            offers.setdefault((reading.part, _name_key(reading.name)), []).append((position, reading))
    has_content = bool(Columns(found).having("frequency") or paired)
    settled: dict[int, Column] = {}
    for position, own in readings.items():
        for reading in own:
            key = _name_key(reading.name)
            halves = offers.get((_HALVES.get(reading.part, ""), key), [])
            free = [half for half in halves if half[0] != position and half[0] not in settled]
            if position in settled or key in taken or not free:
                continue
            other, second = min(free, key=lambda half: abs(half[0] - position - 0.1))
            first = left[position]
            kind = first.role if position in told else kind_of_phasor(reading.name, reading.unit)
            if kind == "magnitude" and has_content and first.role == left[other].role == "ignore":
                continue  # such as the real and imaginary parts of a power
            form = "polar" if reading.part == "magnitude" else "rectangular"
            unit = first.unit if position in told else reading.unit
            settled[position] = replace(first, role=kind, name=reading.name, unit=unit, form=form)
            settled[other] = replace(
                left[other], role="angle", name=reading.name, unit=second.unit, form=form
            )
    return [settled.get(column.position, column) for column in found]


def _readings(title: str) -> Iterator[_Reading]:
    """Each way to take a title as half a phasor, the likeliest first."""
    text, unit = _without_brackets(title)
    splits = [(text, unit)]
    if unit and any(word.fullmatch(part) for word in _PART_WORDS.values() for part in (text, unit)):
        splits.insert(1 if role_of_unit(unit) else 0, (re.sub(r"[\[\]()]", " ", title), ""))  # `Re(VA)`
    elif not unit and (match := _TRAILING_UNIT.fullmatch(text)):
        # A single letter is more likely a phase: `Real V_A` is not in amperes.
        splits.insert(1 if len(match[2]) == 1 else 0, (match[1], match[2]))
    for text, unit in splits:
        for part, name in _parts(text.strip()):
            if role_of_unit(unit) in ((None, "angle") if part == "angle" else (None, *PHASOR_ROLES)):
                yield _Reading(part, name.strip(_PUNCTUATION), unit)
        if role_of_unit(unit) == "angle":
            yield _Reading("angle", text, unit)


def _parts(text: str) -> Iterator[tuple[str, str]]:
    has_word = False
    for part, word in _PART_WORDS.items():
        for match in word.finditer(text):
            has_word = True
            before, after = text[: match.start()], text[match.end() :]
            after = re.sub(r"^[\W_]*((de la|de|d[ao]|of)[ _])?", "", after, flags=re.IGNORECASE)
            yield part, before + after
    if len(text) > 1 and (letter := text[-1].casefold()) in _PART_LETTERS:
        yield _PART_LETTERS[letter], text[:-1]
    if re.match(r"[MA]_?[VUI]", text):
        yield _PART_LETTERS[text[0].casefold()], text[1:]
    if text and not has_word:
        yield "magnitude", text  # as `VA` beside `VA angle`


def _without_brackets(title: str) -> tuple[str, str]:
    title = title.translate(_FULL_WIDTH)
    if match := BRACKETED_UNIT.fullmatch(title):
        return match[1], (match[2] or match[3] or "").strip().removeprefix("-")
    return title, ""


def _name_key(name: str) -> str:
    return re.sub(r"[\s_:./|]", "", name.casefold())
