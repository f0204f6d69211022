"""The events that an examination has found so far, and the network as they have left it."""

from typing import Any

import numpy as np

from phasord.grid._incidents._event import Event, Evidence, Island, Kind, Place, subject_of
from phasord.grid._incidents._excerpt import Excerpt
from phasord.grid._incidents._metered import Switching
from phasord.grid._incidents._separation import Part, cut_off, switched
from phasord.grid._incidents._shortlist import MOST_CANDIDATES
from phasord.grid._network import Network


class Account:
    def __init__(self, excerpt: Excerpt) -> None:
        self.excerpt, self.placement = excerpt, excerpt.placement
        self.events: list[Event] = []

    @property
    def network(self) -> Network:
        assert self.placement
        return self.placement.network

    def add(self, time_s: float, kind: Kind, evidence: Evidence, place: Place, **fields: Any) -> None:
        time_ns, subject = self.excerpt.nanoseconds(time_s), place.candidates[0] if place.is_sure else None
        self.events.append(
            Event(time_ns, kind, evidence, subject, place.candidates, place.is_close, **fields)
        )

    def switch(self, time_s: float, switching: list[Switching]) -> None:
        """Take down these trips and closings, and then the plants, loads and islands that they cut off."""
        if not (self.placement and switching):
            return
        opened = {each.position: each for each in switching if each.is_opening}
        units = [each.position for each in switching if each.is_generator]
        parts = cut_off(self.network, list(opened)) if opened else []
        feeders = [opened[part.ties[0]] for part in parts if self._has_only_lost_its_current(part, opened)]
        for each in switching:
            if each not in feeders:
                sort = "generator" if each.is_generator else "branch"
                place = each.place or self._place(sort, each.position)
                self.add(time_s, each.kind, each.evidence, place, power_mw=each.power_mw)
        for part in parts:
            powers_mw = [mw for tie in part.ties if (mw := opened[tie].power_mw) is not None]
            self._lose(time_s, part, sum(powers_mw) if len(powers_mw) == len(part.ties) else None, units)

        running = self.network.generators.in_service.copy()
        running[units] = False
        network = switched(self.network, [each.position for each in switching if each.is_closing], True)
        self.placement = self.placement._replace(
            network=switched(network, list(opened), False).with_generators(in_service=running),
            tripped=(*self.placement.tripped, *opened),
        )

    def _has_only_lost_its_current(self, part: Part, opened: dict[int, Switching]) -> bool:
        """A plant or a load that hangs on one branch takes the current with it, though the branch stays closed."""
        assert self.placement
        if len(part.ties) != 1 or opened[part.ties[0]].evidence != "current":
            return False
        return bool((len(part.generators) and not part.has_load) or self.placement.has_breaker[part.ties[0]])

    def _lose(self, time_s: float, part: Part, power_mw: float | None, told_units: list[int]) -> None:
        network = self.network
        if part.is_island:
            sides = (self._place("bus", *buses.tolist()).candidates for buses in (part.rest, part.buses))
            self.add(time_s, "islanding", "topology", Place(), islands=tuple(map(Island, sides)))
        elif part.has_load:
            by_load = part.buses[np.argsort(-network.buses.load_pu.real[part.buses], kind="stable")]
            place = self._place("bus", *by_load[:MOST_CANDIDATES].tolist())
            self.add(time_s, "load_loss", "topology", place, power_mw=power_mw)
        else:
            outputs_pu = np.abs(network.generators.power_pu.real[part.generators]) + 1e-9
            for unit, output_pu in zip(part.generators.tolist(), outputs_pu, strict=True):
                if unit not in told_units:
                    own_mw = power_mw and power_mw * (output_pu / outputs_pu.sum())
                    self.add(
                        time_s, "generator_trip", "topology", self._place("generator", unit), power_mw=own_mw
                    )

    def _place(self, sort: str, *positions: int) -> Place:
        return Place(tuple(subject_of(self.network, sort, each) for each in positions), is_sure=True)
