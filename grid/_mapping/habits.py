"""How a site names and wires its PMUs, as probabilities that are learnt from the PMUs already placed."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

_PRIOR_CASES = 2.0
"""The starting values count as so many PMUs or channels."""


@dataclass(frozen=True)
class Habits:
    station_names_bus: float = 0.9
    station_numbers_bus: float = 0.1
    idcode_numbers_bus: float = 0.01
    label_names_far_bus: float = 0.3
    label_numbers_far_bus: float = 0.05
    branch_is_measured: float = 0.7
    injection_is_measured: float = 0.03
    generator_is_measured: float = 0.15
    has_stray_current: float = 0.1
    """A PMU has a current of something that is not in the file."""
    currents_follow_file: float = 0.6
    """Of two currents, the earlier is of the branch that comes first in the file."""
    pmu_is_reversed: float = 0.05
    """All its currents are positive into the bus."""
    current_is_reversed: float = 0.01
    named_set_is_rotated: float = 0.005
    unnamed_set_is_rotated: float = 0.2
    """Its first channel is not phase a."""


def learnt_habits(cases: Iterable[tuple[str, float]]) -> Habits:
    """Each case is the name of a habit, and how likely it is that it held there."""
    seen = defaultdict(list)
    for name, held in cases:
        seen[name].append(held)
    start = Habits()
    return replace(
        start,
        **{
            each.name: (sum(seen[each.name]) + _PRIOR_CASES * getattr(start, each.name))
            / (len(seen[each.name]) + _PRIOR_CASES)
            for each in fields(start)
        },
    )
