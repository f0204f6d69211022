"""Which phase or sequence each of a PMU's channels is, as far as their names say."""

import re
from collections import defaultdict
from collections.abc import Sequence
from enum import IntEnum


class Component(IntEnum):
    """Numbered as a CFG-3 does."""

    ZERO = 0
    POSITIVE = 1
    NEGATIVE = 2
    A = 4
    B = 5
    C = 6


PHASES = (Component.A, Component.B, Component.C)
_SEQUENCES = (Component.ZERO, Component.POSITIVE, Component.NEGATIVE)
_LIKE_PHASES = 0.5
# The three marks, what they mean, and what must stand before one: a digit may as well number a feeder.
_CONVENTIONS = [
    *((letters, PHASES, re.compile("$")) for letters in ("abc", "ryb", "rst", "uvw")),
    ("123", PHASES, re.compile(r"((?<![a-z])([vui]|[vui]?l|c)|ph|phase|fase)[ _]?$")),
    *((marks, _SEQUENCES, re.compile(r"(?<![a-z])[vui][ _]?$")) for marks in ("012", "zpn", "0+-")),
]


def named_components(names: Sequence[str], sizes: Sequence[float] = ()) -> list[Component | None]:
    """A name counts only beside the two that differ from it in its mark alone, as `VY` beside `VR` and `VB`.

    Given the channels' magnitudes, three of about one size are not taken for sequences: V0, V1 and V2 may be phases.
    """
    families: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for index, name in enumerate(map(str.casefold, names)):
        for place, mark in enumerate(name):
            if not name[place : place + 2].isdecimal() or place + 1 == len(name):  # not the 1 of `PH10`
                families[name[:place], name[place + 1 :]][mark] = index
    components: list[Component | None] = [None] * len(names)
    related = [(before, members) for (before, _), members in families.items() if len(members) > 2]
    for marks, meanings, lead in _CONVENTIONS:
        # The marks that follow a V or an I first: `BAY A VB` is phase b.
        for before, members in sorted(related, key=lambda family: not family[0].endswith(("v", "u", "i"))):
            indices = [members[mark] for mark in marks if mark in members]
            if marks in ("123", "abc") and chr(ord(marks[-1]) + 1) in members:
                continue  # a count that goes on
            own_sizes = [sizes[at] for at in indices] if len(sizes) and meanings is _SEQUENCES else []
            if own_sizes and min(own_sizes) > _LIKE_PHASES * max(own_sizes):
                continue
            if len(indices) == 3 and lead.search(before) and all(components[at] is None for at in indices):
                for index, meaning in zip(indices, meanings, strict=True):
                    components[index] = meaning
    return components
