"""The page's plots of the past, as the reading worker takes them from the history."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phasord.daemon._history.reading import opened_history
from phasord.daemon._messages import to_json
from phasord.daemon._web.recent import Buckets
from phasord.grid import InputError
from phasord.history import Traces


def read_courses(folder: Path, signals: Sequence[str], buckets: Buckets) -> bytes:
    """As `RecentSignals` gives them. The course of a signal of which the history holds nothing is null."""
    exact = [signal for signal in signals if "*" not in signal]  # a pattern could ask for the whole grid
    found = _read(folder, exact, buckets) if exact else {}
    if not found and len(exact) > 1:  # one that is missing fails them all
        for signal in exact:
            found |= _read(folder, [signal], buckets)
    return to_json({"courses": [found.get(signal) for signal in signals], "trouble": ""})


def _read(folder: Path, signals: Sequence[str], buckets: Buckets) -> dict[str, dict[str, Any]]:
    start_ns, step_ns = (round(each_s * 1e3) * 10**6 for each_s in (buckets.start_s, buckets.step_s))
    end_ns = start_ns + buckets.length * step_ns
    try:
        held = opened_history(folder).overview(signals, start_ns, end_ns, step_s=buckets.step_s)
    except InputError:
        return {}
    places = (held.minimum.time_ns - start_ns) // step_ns
    is_wanted = (places >= 0) & (places < buckets.length)

    def spread(traces: Traces, signal: str) -> Any:
        values = np.full(buckets.length, np.nan, np.float32)
        values[places[is_wanted]] = traces.values[signal][is_wanted]
        return values

    return {
        signal: {"minimum": spread(held.minimum, signal), "maximum": spread(held.maximum, signal)}
        for signal in held.minimum.values
    }
