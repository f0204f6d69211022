"""Messages: one JSON object each, with `topic` and `time`, serialised once for all sinks."""

from collections.abc import Callable, Container, Mapping
from typing import Any, TypeAlias

import numpy as np
import orjson

from phasord.daemon._timeline import Timeline
from phasord.kernels import _polar_text
from phasord.kernels._jit import Complexes, Floats

Sink: TypeAlias = Callable[[str, bytes], None]
"""Takes a topic and a message, and returns without waiting."""


def to_json(value: Any) -> bytes:
    """numpy arrays must be contiguous. NaN becomes null, and float32 is written as short as it is."""
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)


def constant(value: Any) -> orjson.Fragment:
    """Serialise once a field that is the same in every message, such as the list of buses."""
    return orjson.Fragment(to_json(value))


def four_digits(value: float) -> float:
    return float(f"{value:.4g}")


def to_polar(phasors: Complexes) -> tuple[Floats, Floats]:
    """Magnitudes, and angles in degrees that are still above -180 at six decimals."""
    magnitudes, angles_deg = np.empty((2, len(phasors)))
    _polar_text.to_polar(phasors, magnitudes, angles_deg, -180 + 1e-6)
    return magnitudes, angles_deg


def six_decimals(values: Floats) -> orjson.Fragment:
    text = np.empty(len(values) * _polar_text.MOST_BYTES_PER_NUMBER + 2, np.uint8)
    return orjson.Fragment(text[_polar_text.write_decimals(values, text) :].tobytes())


class Publisher:
    def __init__(self, timeline: Timeline, sink: Sink, topics: Container[str]) -> None:
        self.format_time = timeline.format
        self.topics = topics
        self.latest: dict[str, dict[str, bytes]] = {}
        """By topic and key, for the status page."""
        self.readers: list[Callable[[str, int, bytes], None]] = []
        """Each is given every message with its topic and time. It must neither wait nor raise."""
        self.keepers: list[Callable[[str, Mapping[str, Any]], None]] = []
        """Each is given the topic and the fields of what is to be kept for good. It must neither wait nor raise."""
        self._sink = sink

    def wants(self, topic: str) -> bool:
        """False if nobody will read the topic, so that a costly message need not be built."""
        return topic in self.topics

    def keep(self, topic: str, record: Callable[[], Mapping[str, Any]]) -> None:
        """For a record that holds more than a message can. It is built only if somebody keeps it."""
        for keeper in self.keepers:
            keeper(topic, record())

    def publish(self, topic: str, time_ns: int, fields: Mapping[str, Any], key: str = "") -> None:
        """`key` names what a message is about, where a topic has one per line or branch."""
        if topic in self.topics:
            message = to_json({"topic": topic, "time": self.format_time(time_ns), **fields})
            self.latest.setdefault(topic, {})[key] = message
            self._sink(topic, message)
            for reader in self.readers:
                reader(topic, time_ns, message)
