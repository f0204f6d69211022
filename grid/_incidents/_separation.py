"""What the opening of some branches cuts off: a plant, a load, or an island that has both."""

from typing import NamedTuple

import numpy as np

from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Ints

_HOUSE_LOAD_SHARE = 0.1
"""A plant with no more load than this is not an island, but a lost plant with its auxiliaries."""


class Part(NamedTuple):
    buses: Ints
    generators: Ints
    """Those that ran."""
    has_load: bool
    ties: list[int]
    """The opened branches that joined it to the rest."""
    rest: Ints
    """The buses of the largest part, from which it has come away."""

    @property
    def is_island(self) -> bool:
        return self.has_load and len(self.generators) > 0


def switched(network: Network, branches: list[int], is_closed: bool) -> Network:
    in_service = network.branches.in_service.copy()
    in_service[branches] = is_closed
    return network.with_branches(in_service=in_service)


def cut_off(network: Network, opened: list[int]) -> list[Part]:
    """Of each island that falls apart, every part but the one with the most generation and load."""
    before, after = switched(network, opened, True).islands(), switched(network, opened, False).islands()
    generators, branches = network.generators, network.branches
    ends = after[np.array([branches.from_position[opened], branches.to_position[opened]], np.int64)]
    running = np.flatnonzero(generators.in_service)
    of_unit = after[generators.bus_position[running]]
    generation_pu = np.bincount(of_unit, np.abs(generators.power_pu.real[running]), after.max() + 1)
    load_pu = np.bincount(after, np.abs(network.buses.load_pu.real))
    parts = []
    for label in np.unique(ends[:, ends[0] != ends[1]]).tolist():
        buses = np.flatnonzero(after == label)
        siblings = np.unique(after[before == before[buses[0]]])
        largest = siblings[
            np.argmax((np.sqrt(generation_pu * load_pu) + 1e-3 * (generation_pu + load_pu))[siblings])
        ]
        if label != largest:
            ties = [opened[k] for k in np.flatnonzero((ends == label).sum(axis=0) == 1)]
            has_load = bool(load_pu[label] > _HOUSE_LOAD_SHARE * generation_pu[label])
            parts.append(
                Part(buses, running[of_unit == label], has_load, ties, np.flatnonzero(after == largest))
            )
    return parts


def in_series(network: Network) -> Bools:
    """Per branch: one of its buses has just one other branch, and neither load nor generation."""
    branches = network.branches
    ends = np.array([branches.from_position, branches.to_position])
    bays = np.bincount(ends[:, branches.in_service].ravel(), minlength=len(network.buses))
    return np.asarray(((bays == 2) & network.zero_injection())[ends].any(axis=0))
