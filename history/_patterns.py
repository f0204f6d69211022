"""Finding signals by what a person wrote: a pattern with `*`, in numbers or in the site's own names."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import translate
from functools import cached_property
from itertools import product
from typing import Any

from phasord.grid._input.errors import InputError, nearest
from phasord.grid._wording import listed
from phasord.history._rows import Contents

_MOST_COMPARED = 5000
"""Finding the nearest of more names than this takes seconds."""


def compile_patterns(patterns: Iterable[str]) -> re.Pattern[str]:
    """`*` stands for any text. Nothing else is special, since a channel's name may hold any character."""
    return re.compile("|".join(translate(re.sub(r"[?\[]", r"[\g<0>]", each)) for each in patterns) or "(?!)")


def split_signal(signal: str) -> tuple[str, str]:
    """Its subject and its quantity."""
    subject, _, quantity = signal.rpartition("/")
    return subject, quantity


class Catalogue:
    """The signals of some tables."""

    def __init__(self, tables: Sequence[Contents]) -> None:
        self.tables = tables

    @cached_property
    def quantities(self) -> Mapping[str, Sequence[str]]:
        """Of each subject."""
        found: dict[str, dict[str, None]] = {}
        for contents in self.tables:
            quantities = dict.fromkeys(contents.quantities)
            for subject in contents.subjects:
                found[subject] = found[subject] | quantities if subject in found else quantities
        return {subject: list(quantities) for subject, quantities in found.items()}

    def attribute(self, subject: str, name: str) -> Any:
        """As the newest table has it; None if none has."""
        for contents in reversed(self.tables):
            if name in contents.attributes and (position := contents.positions.get(subject)) is not None:
                return contents.attributes[name][position]
        return None

    def has(self, signal: str) -> bool:
        subject, quantity = split_signal(signal)
        return any(quantity in each.quantities and subject in each.positions for each in self.tables)

    def find(self, patterns: Iterable[str]) -> list[str]:
        """In the order of the patterns, each signal once. Raises `InputError` for one that fits nothing."""
        found: dict[str, None] = {}
        unknown = []
        for pattern in patterns:
            fits = self.fitting(pattern)
            found |= dict.fromkeys(fits)
            unknown += [] if fits else [f"no signal fits {pattern!r}{self._hint(pattern)}"]
        if unknown:
            raise InputError(*unknown)
        return list(found)

    def fitting(self, pattern: str) -> list[str]:
        if self.has(pattern):
            return [pattern]
        return list(filter(compile_patterns([pattern]).match, self._signals())) or self._fitting_by_name(
            pattern
        )

    def _signals(self) -> Iterator[str]:
        return (f"{subject}/{name}" for subject, names in self.quantities.items() for name in names)

    def _fitting_by_name(self, pattern: str) -> list[str]:
        fits = compile_patterns([" ".join(pattern.casefold().split())]).match
        kind = pattern.casefold().partition(":")[0] if ":" in pattern and pattern[0] != "*" else ""
        return [
            f"{subject}/{quantity}"
            for subject, quantities in self.quantities.items()
            if subject.startswith(kind) and (spellings := self._spellings(subject))
            for quantity in quantities
            if any(fits(f"{spelling}/{quantity}") for spelling in spellings)
        ]

    def _spellings(self, subject: str) -> list[str]:
        """All that may be written for it, in lower case."""
        kind, _, label = subject.partition(":")
        parts = label.split("-", 2 if kind == "branch" else 1)
        forms = [label, self.attribute(subject, "name")]
        if kind == "branch" and len(parts) == 3:
            ends = [self._bus_forms(bus) for bus in parts[:2]]
            for one, other in (*product(*ends), *product(*reversed(ends))):
                forms += [f"{one}-{other}-{parts[2]}", f"{one} to {other}, circuit {parts[2]}"]
                forms += [f"{one}-{other}", f"{one} to {other}"] if parts[2] == "1" else []
        elif kind == "generator" and len(parts) == 2:
            for bus in self._bus_forms(parts[0]):
                forms += [f"{bus}-{parts[1]}", *([bus] if parts[1] == "1" else [])]
        elif station := self.attribute(subject, "station"):
            forms.append(re.sub(r"^\d+", lambda _: station, label))
        return [subject.casefold(), *(f"{kind}:{form}".casefold() for form in forms if form)]

    def _bus_forms(self, number: str) -> list[str]:
        return [number, *filter(None, [self.attribute(f"bus:{number}", "name")])]

    def _hint(self, pattern: str) -> str:
        subject, quantity = split_signal(pattern) if "/" in pattern else (pattern, "")
        if known := self.quantities.get(subject) or self.quantities.get(pattern):
            subject = subject if subject in self.quantities else pattern
            close = nearest(f"{subject}/{quantity}", [f"{subject}/{name}" for name in known])
            return f"{close or '.'} The quantities of {subject} are {listed(known, 30)}"
        kind = subject.partition(":")[0]
        signals = [
            name for name in self._signals() if name.startswith(kind) and name.endswith(f"/{quantity}")
        ]
        signals = (signals or list(self._signals()))[:_MOST_COMPARED]
        named = [
            f"{each.partition(':')[0]}:{name}/{split_signal(each)[1]}"
            for each in signals
            if each.startswith("bus:") and (name := self.attribute(split_signal(each)[0], "name"))
        ]
        return nearest(pattern, signals + named) or f"; the history has signals such as {listed(signals, 3)}"
