"""Telling which bus a person means, and what to call a bus when speaking to one.

A number always means the bus of that number. Any other text is compared, without regard to case or
spacing, with the file's names and identifiers. Stations often give one name to several buses, so a name
may be followed by the base voltage, as in "EAST 230 kV", or by the number, as in "EAST (8)". A bus's
*label* is the shortest of these forms that fits it alone, so a label can always be typed back in.
"""

import re
from collections.abc import Sequence

from phasord.grid._input.errors import InputError, nearest
from phasord.grid._wording import listed

_MOST_HINTS = 20
_WITH_VOLTAGE = re.compile(r"(.+?) (\d+(?:\.\d*)?) ?(?:kv)?")
_WITH_NUMBER = re.compile(r"(.+?) ?\((\d{1,18})\)")
_NUMBER = re.compile(r"[+-]?\d{1,18}")


class AmbiguousNameError(InputError):
    """A name fits more than one bus or branch."""


def _folded(text: str) -> str:
    return " ".join(text.casefold().split())


class BusNames:
    def __init__(
        self,
        numbers: Sequence[int],
        names: Sequence[str],
        base_kv: Sequence[float],
        identifiers: Sequence[str],
    ) -> None:
        self._numbers, self._base_kv = numbers, base_kv
        self._names = [" ".join(name.split()) for name in names]
        self._by_number = {number: position for position, number in enumerate(numbers)}
        self._hints: dict[str, str] = {}
        self._by_name: dict[str, list[int]] = {}
        for position, name in enumerate(self._names):
            if name:
                self._by_name.setdefault(_folded(name), []).append(position)
        # CIM writes an mRID with or without a leading underscore.
        self._by_identifier = {_folded(text).lstrip("_"): k for k, text in enumerate(identifiers) if text}

    def find(self, bus: int | str) -> int:
        """The position of the one bus that fits."""
        fits = self.fitting(bus)
        if len(fits) == 1:
            return fits[0]
        if fits:
            choices = [f"{self._numbers[position]} ({self.label(position)})" for position in fits]
            raise AmbiguousNameError(
                f"{bus!r} fits buses {listed(choices)}; write the number, or the longer name"
            )
        if not isinstance(bus, str) or _NUMBER.fullmatch(bus.strip()):
            raise InputError(f"the network has no bus {bus}")
        if not self._by_name:
            raise InputError(f"{bus!r:.80} is not a number, and the network file gives its buses no names")
        raise InputError(f"the network has no bus named {bus!r:.80}{self._hint(bus)}")

    def fitting(self, bus: int | str) -> list[int]:
        if isinstance(bus, str) and not _NUMBER.fullmatch(bus.strip()):
            return self._fitting_name(_folded(bus))
        position = self._by_number.get(int(bus) if isinstance(bus, str) else bus)
        return [] if position is None else [position]

    def label(self, position: int) -> str | None:
        """None for a bus that has no name beyond its number."""
        name, number = self._names[position], self._numbers[position]
        if _folded(name) in ("", str(number)):
            return None
        forms = name, f"{name} {self._base_kv[position]:g} kV"
        return next((form for form in forms if self.fitting(form) == [position]), f"{name} ({number})")

    def _hint(self, text: str) -> str:
        """The search takes a second on a large grid, and a table made for another file fails in every row."""
        if text not in self._hints and len(self._hints) < _MOST_HINTS:
            self._hints[text] = nearest(text, self._names, 0.6)
        return self._hints.get(text, "")

    def _fitting_name(self, text: str) -> list[int]:
        if text in self._by_name:
            return self._by_name[text]
        if text.lstrip("_") in self._by_identifier:
            return [self._by_identifier[text.lstrip("_")]]
        if parts := _WITH_NUMBER.fullmatch(text):
            return [k for k in self._by_name.get(parts[1], ()) if self._numbers[k] == int(parts[2])]
        if parts := _WITH_VOLTAGE.fullmatch(text):
            wanted = f"{float(parts[2]):g}"
            return [k for k in self._by_name.get(parts[1], ()) if f"{self._base_kv[k]:g}" == wanted]
        return []
