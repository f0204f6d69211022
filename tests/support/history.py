"""Histories of made-up signals, written through the store's own writer."""

import numpy as np

from phasord.history._rows import Contents
from phasord.history._upkeep import keep_up
from phasord.history._writer import Policy, SpoolWriter

START_S = 1_767_571_200  # the midnight that begins 2026-01-05
CHANNELS = Contents(
    "channels",
    ["channel:7/VA", "channel:7/IA", 'channel:8/"V" \\ [1]'],
    ["magnitude", "angle_deg"],
    True,
    {"name": ["VA at West", "IA at West", None], "unit": ["V", "A", "V"]},
)
VA = "channel:7/VA/magnitude"


def times_us(start_s, seconds, rate):
    return START_S * 10**6 + np.rint((start_s + np.arange(round(seconds * rate)) / rate) * 1e6).astype(
        np.int64
    )


def values_at(at_us):
    """Times by quantities by subjects: noise that follows from the time alone, so that any reader can check it."""
    noise = (at_us[:, None, None] // 1000 * 2654435761 + np.arange(6).reshape(2, 3) * 40503) % 1009 / 1009
    return (np.array([[100.0], [0.0]]) + noise).astype(np.float32)


def write_sets(folder, at_us, values=None, *, seal=True, contents=CHANNELS, **policy):
    writer = SpoolWriter(folder, Policy(**policy))
    writer.add_sets(contents, at_us, values_at(at_us) if values is None else values)
    writer.end_spools()
    return keep_up(folder, writer.policy) if seal else None
