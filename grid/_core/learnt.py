"""What an estimator has learnt, in a form that outlives it.

A reload, or a restart, makes new objects for files that may have been edited, so positions mean nothing
from one to the next. Each row of what was learnt therefore goes with a *key*: a fingerprint of all that the
row depends on. The new object takes back the rows whose keys it has too, and starts the others afresh.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from phasord.grid._channels import Channel, ChannelMap
from phasord.grid._network import Network
from phasord.kernels._jit import Ints

Learnt: TypeAlias = Mapping[str, NDArray[Any]]
"""Named arrays that hold no Python objects, so that `numpy.savez` can store them as they are."""


class Deferred(Mapping[str, NDArray[Any]]):
    """What is `Learnt`, put together when it is first read, which for a large window is not between two sets.

    `assemble` may run in another thread, so it must read nothing that changes, and give arrays that never do.
    """

    def __init__(self, assemble: Callable[[], Learnt]) -> None:
        self._assemble = cache(assemble)

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._assemble()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._assemble())

    def __len__(self) -> int:
        return len(self._assemble())

    def __bool__(self) -> bool:
        return True


def fingerprints(rows: Iterable[object]) -> Ints:
    """A key for each row of plain values, the same in every process."""
    digests = (hashlib.blake2b(repr(row).encode(), digest_size=8).digest() for row in rows)
    return np.frombuffer(b"".join(digests), "<i8").astype(np.int64)


def matching(keys: Ints, earlier_keys: Ints) -> tuple[Ints, Ints]:
    """Where the keys that both have stand now, and where they stood."""
    _, now, earlier = np.intersect1d(keys, earlier_keys, return_indices=True)
    return now, earlier


def describe_reading(channel: Channel) -> tuple[object, ...]:
    """All of a map's row that decides what is read. Its class and noise only say how far to trust that."""
    place = channel.kind, channel.bus, channel.to_bus, channel.circuit, channel.unit, channel.phase
    return channel.source, channel.pmu, channel.channel, *place, channel.gain, channel.shift_deg


@lru_cache(maxsize=2)
def point_keys(network: Network, channels: ChannelMap) -> Ints:
    """Per point: equal for as long as the same phasor gives the same per-unit reading."""
    points = channels.points
    base_kv = network.buses.base_kv[points.bus_position].tolist()
    return fingerprints(
        ([describe_reading(channels.channels[row]) for row in rows if row >= 0], kv, float(network.base_mva))
        for rows, kv in zip(points.channel_rows.tolist(), base_kv, strict=True)
    )
