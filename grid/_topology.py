"""Questions about how a network hangs together."""

import numpy as np

from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Ints


def around(network: Network, buses: Ints, hops: int) -> Bools:
    """The buses within `hops` branches of `buses`, whether those branches are closed or not."""
    start, end = network.branches.from_position, network.branches.to_position
    reached = np.zeros(len(network.buses), np.bool_)
    reached[buses] = True
    for _ in range(hops):
        touching = reached[start] | reached[end]
        reached[start[touching]] = reached[end[touching]] = True
    return reached


def zones(network: Network) -> Ints:
    """A label per bus, equal for buses that lines join, whether open or closed. Transformers divide them."""
    branches, kv = network.branches, network.buses.base_kv
    is_border = branches.is_transformer | (kv[branches.from_position] != kv[branches.to_position])
    return network.with_branches(in_service=~is_border).islands()


def radial_branches(network: Network) -> Bools:
    """The branches in service whose outage splits an island: the graph's bridges (Tarjan, 1974)."""
    branches = network.branches
    links: list[list[tuple[int, int]]] = [[] for _ in range(len(network.buses))]
    starts, ends = branches.from_position.tolist(), branches.to_position.tolist()
    for branch in np.flatnonzero(branches.in_service).tolist():
        links[starts[branch]].append((branch, ends[branch]))
        links[ends[branch]].append((branch, starts[branch]))
    radial = np.zeros(len(branches), np.bool_)
    depth = [-1] * len(links)
    highest = [0] * len(links)  # the least depth that a bus's subtree reaches by another branch
    for root in (bus for bus in range(len(links)) if depth[bus] < 0):
        depth[root] = 0
        path = [(root, -1, iter(links[root]))]
        while path:
            bus, entry, untried = path[-1]
            for branch, far in untried:
                if depth[far] < 0:
                    depth[far] = highest[far] = len(path)
                    path.append((far, branch, iter(links[far])))
                    break
                if branch != entry:
                    highest[bus] = min(highest[bus], depth[far])
            else:
                path.pop()
                if path:
                    radial[entry] = highest[bus] == depth[bus]
                    highest[path[-1][0]] = min(highest[path[-1][0]], highest[bus])
    return radial
