"""Where to draw each bus, so that distances on the page follow the number of branches between buses.

Pivot MDS gives the rough shape (Brandes and Pich, 2006), and sparse stress majorisation refines it
(Ortmann, Klimenta and Brandes, 2016): a bus heeds its near neighbours and a few far pivots. In a
small grid every bus is a pivot. The same network always gives the same picture.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from phasord.grid._network import Network
from phasord.kernels._jit import Complexes, Floats, Ints

_PIVOT_TERMS = 160_000
_LEAST_PIVOTS = 30
_ROUNDS = 120
_MOMENTUM = 0.8
_MOST_NEIGHBOURS = 60
"""Through a bus with more, neighbours of neighbours are not paired: there would be too many."""


def bus_coordinates(network: Network) -> Floats:
    """A row (x, y) per bus, from 0 to at most 1, to one scale and wider than tall. Open branches count."""
    return graph_coordinates(len(network.buses), network.branches.from_position, network.branches.to_position)


def graph_coordinates(size: int, start: Ints, end: Ints) -> Floats:
    """The same for any part of a network, given as the count of its buses and the ends of its branches."""
    if size < 3:
        return np.column_stack([np.arange(size, dtype=np.float64), np.zeros(size)])
    links = _connected_links(size, start, end)
    pivots, hops = _choose_pivots(links, min(size, max(_LEAST_PIVOTS, _PIVOT_TERMS // size)))
    place = _refine(_rough_places(hops, pivots), links, pivots, hops)
    place -= place.mean()
    place *= np.exp(-0.5j * np.angle(np.sum(place**2)))  # lay the longest axis flat
    coordinates = np.column_stack([place.real - place.real.min(), place.imag - place.imag.min()])
    return np.asarray(coordinates / coordinates.max(), np.float64)


def _connected_links(size: int, start: Ints, end: Ints) -> sparse.csr_array:
    """The adjacency matrix, with each island tied to the next so that they lie side by side."""

    def adjacency(start: Ints, end: Ints) -> sparse.csr_array:
        one_way = sparse.coo_array((np.ones(len(start)), (start, end)), shape=(size, size))
        return ((one_way + one_way.T) > 0).astype(np.float64).tocsr()

    islands = csgraph.connected_components(adjacency(start, end))[1]
    first = np.unique(islands, return_index=True)[1]
    last = size - 1 - np.unique(islands[::-1], return_index=True)[1]
    return adjacency(np.concatenate([start, last[:-1]]), np.concatenate([end, first[1:]]))


def _choose_pivots(links: sparse.csr_array, count: int) -> tuple[Ints, Floats]:
    """Each pivot is the bus farthest from those before it. Also the hops from each pivot to every bus."""
    pivots, hops = np.zeros(count, np.int64), np.zeros((count, links.shape[0]))
    nearest = np.full(links.shape[0], np.inf)
    for index in range(count):
        pivots[index] = np.argmax(nearest)
        hops[index] = csgraph.dijkstra(links, indices=pivots[index])
        nearest = np.minimum(nearest, hops[index])
    return pivots, hops


def _rough_places(hops: Floats, pivots: Ints) -> Complexes:
    centred = hops**2 - np.mean(hops**2, axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(centred @ centred.T)[1][:, -2:].T @ centred
    axes /= np.sqrt(np.linalg.norm(axes, axis=1, keepdims=True)) + 1e-12
    place = axes[1] + 1j * axes[0]
    place *= hops.sum() / np.abs(place - place[pivots, None]).sum()
    # Buses with the same neighbours start on one spot, and would never part.
    jitter = np.random.default_rng(0).normal(0.0, 0.1, (2, len(place)))
    return np.asarray(place + jitter[0] + 1j * jitter[1])


def _refine(place: Complexes, links: sparse.csr_array, pivots: Ints, hops: Floats) -> Complexes:
    size = len(place)
    through = sparse.diags_array((links.sum(axis=0) <= _MOST_NEIGHBOURS).astype(np.float64))
    near = sparse.coo_array(2 * links + ((links @ through @ links) > 0))
    apart = near.row != near.col
    bus, other, length = near.row[apart], near.col[apart], np.where(near.data[apart] >= 2, 1.0, 2.0)
    pulls = sparse.csr_array((length**-2, (bus, np.arange(len(bus)))), shape=(size, len(bus)))
    # A pivot stands for the buses nearest to it, as far as they are nearer to it than to the bus it moves.
    region = np.bincount(hops.argmin(axis=0), minlength=len(pivots))[:, None]
    weight = np.where(hops > 2, np.minimum(region, hops**2 / 4) / np.maximum(hops, 1) ** 2, 0.0)
    weight, hops = weight.astype(np.float32), hops.astype(np.float32)
    total = pulls.sum(axis=1) + weight.sum(axis=0)
    move = np.zeros(size, np.complex128)
    for _ in range(_ROUNDS):
        short = place[bus] - place[other]
        single = place.astype(np.complex64)
        long = single - single[pivots, None]
        force = pulls @ (short * (length / (np.abs(short) + 1e-6) - 1))
        force += (long * (weight * (hops / (np.abs(long) + 1e-6) - 1))).sum(axis=0)
        move = _MOMENTUM * move + force / total
        place = place + move
    return place
