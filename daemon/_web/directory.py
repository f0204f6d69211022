"""What there is to find and to draw: the network, and the PMUs. Both change seldom, and are slow to list."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from phasord.daemon._concentrator.layout import Layout
from phasord.daemon._messages import to_json
from phasord.daemon._site import Grid
from phasord.grid import Network
from phasord.grid._drawing import bus_coordinates
from phasord.kernels._jit import Ints


class Listing:
    """The answer of a slow function, made in a thread and kept for as long as its subject is the same."""

    def __init__(self) -> None:
        self.version: int | None = None
        """It also differs from any earlier run's. None while there is nothing to list."""
        self._subject: object = None
        self._describe: Callable[[], bytes] = lambda: b"null"
        self._answer: asyncio.Future[bytes] | None = None

    def follow(self, subject: object, describe: Callable[[], bytes]) -> None:
        if subject is not self._subject:
            self._subject, self._describe, self._answer = subject, describe, None
            self.version = None if subject is None else time.time_ns() // 1000

    async def answer(self) -> bytes:
        if self._subject is None:
            return b"null"
        self._answer = self._answer or asyncio.ensure_future(asyncio.to_thread(self._describe))
        return await asyncio.shield(self._answer)


def describe_network(network: Network) -> bytes:
    buses, branches, generators = network.buses, network.branches, network.generators
    x, y = bus_coordinates(network).T
    arrays = {
        "bus": buses.number,
        "x": x.astype(np.float32),
        "y": y.astype(np.float32),
        "base_kv": buses.base_kv,
        "minimum_pu": buses.minimum_voltage_pu,
        "maximum_pu": buses.maximum_voltage_pu,
        "generator_position": generators.bus_position,
        "generator_in_service": generators.in_service,
        "from_position": branches.from_position,
        "to_position": branches.to_position,
        "is_transformer": branches.is_transformer,
        "rating_mva": branches.rating_mva,
    }
    lists = {name: np.ascontiguousarray(values) for name, values in arrays.items()}
    names = {"name": buses.name, "branch": network.branch_names, "generator": network.generator_names}
    return to_json(names | lists)


def describe_directory(layout: Layout, phasor_row: Ints, grid: Grid | None) -> bytes:
    """Each PMU's subject, station and source, and the bus of its first channel that is mapped."""
    buses: list[Any] = [None] * len(layout.pmus)
    for phasor in np.flatnonzero(phasor_row >= 0)[::-1].tolist() if grid else ():
        assert grid
        buses[layout.phasor_pmu[phasor]] = grid.channels.channels[phasor_row[phasor]].bus
    return to_json(
        {
            "pmu": layout.pmu_labels,
            "station": layout.naming.stations.texts.tolist(),
            "source": [pmu.source for pmu in layout.pmus],
            "bus": buses,
        }
    )
