"""From ranked explanations to what is said: one is named only if it is likelier than all others together."""

from collections.abc import Callable, Iterable

import numpy as np

from phasord.grid._incidents._event import Place, subject_of
from phasord.grid._incidents._explanations import Explanation
from phasord.grid._network import Network

MOST_CANDIDATES = 8
_POSSIBLE, _CLOSE = 0.002, 0.2
"""The probabilities at which an explanation is a candidate, and at which it is mentioned beside the one named."""
_SORTS = {"generator": "generator", "injection": "bus", "bus_fault": "bus"}


class Shortlist:
    def __init__(self, network: Network, explanations: Iterable[Explanation]) -> None:
        ranked = sorted(explanations, key=lambda each: each.cost)
        odds = np.exp([ranked[0].cost - each.cost for each in ranked])
        probabilities = (odds / odds.sum())[:MOST_CANDIDATES]
        self._network, self.best = network, ranked[0]
        self._possible = [
            (each, float(probability))
            for each, probability in zip(ranked, probabilities, strict=False)
            if probability >= _POSSIBLE or each is self.best
        ]

    def is_likely(self, holds: Callable[[Explanation], bool]) -> bool:
        """Whether the candidates of which this holds are likelier than the others."""
        return sum(probability * (1 if holds(each) else -1) for each, probability in self._possible) > 0

    def place(self) -> Place:
        """Tap steps are routine, so they are no candidates."""
        chances: dict[str, float] = {}
        for each, probability in self._possible:
            if each.what != "tap":
                subject = subject_of(self._network, _SORTS.get(each.what, "branch"), each.position)
                chances.setdefault(subject, probability)
        first, second, *_ = *chances.values(), 0.0, 0.0
        return Place(tuple(chances), first > 0.5, second >= _CLOSE)
