"""Two products of incidence matrices, each of which takes scipy several passes and copies."""

import numpy as np

from phasord.kernels._jit import Complexes, Ints, kernel


@kernel
def sum_currents(
    row_starts: Ints, row_ends: Ints, end_buses: Ints, by_end: Complexes, own_bus: Ints, own: Complexes
) -> tuple[Complexes, Ints, Ints]:
    """By compressed rows: `own` at each row's own bus, plus the two coefficients `by_end` of each of its ends.

    An end whose coefficients are zero, as an open branch's are, makes no entry.
    """
    height = len(own)
    starts, buses = np.zeros(height + 1, np.int64), np.empty(height + len(row_ends), np.int64)
    values, used = np.empty(len(buses), np.complex128), 0
    for row in range(height):
        first = used
        buses[used], values[used] = own_bus[row], own[row]
        used += 1
        for entry in range(row_starts[row], row_starts[row + 1]):
            branch, near = divmod(row_ends[entry], 2)
            far_bus, of_far_bus = end_buses[branch, 1 - near], by_end[row_ends[entry], 1 - near]
            values[first] += by_end[row_ends[entry], near]
            at = first
            while at < used and buses[at] != far_bus:
                at += 1
            if at < used:
                values[at] += of_far_bus
            elif of_far_bus != 0:
                buses[used], values[used] = far_bus, of_far_bus
                used += 1
        starts[row + 1] = used
    return values[:used].copy(), buses[:used].copy(), starts


@kernel
def link_cliques(
    clique_starts: Ints, members: Ints, node_starts: Ints, cliques: Ints, nodes: int
) -> tuple[Ints, Ints]:
    """For each of the first `nodes`: the earlier ones that share a clique with it, and then itself."""
    starts, linked = np.zeros(nodes + 1, np.int64), np.empty(8 * nodes, np.int64)
    marks, found = np.full(nodes, -1), np.empty(nodes + 1, np.int64)
    for node in range(nodes):
        count = 0
        for entry in range(node_starts[node], node_starts[node + 1]):
            for member in range(clique_starts[cliques[entry]], clique_starts[cliques[entry] + 1]):
                found[count] = other = min(members[member], node)
                count += (other < node) & (marks[other] != node)
                marks[other] = node
        found[count] = node
        starts[node + 1] = starts[node] + count + 1
        if starts[node + 1] > len(linked):
            linked = np.concatenate((linked, linked))
        for k in range(count + 1):
            linked[starts[node] + k] = found[k]
    return linked[: starts[-1]], starts
