"""The `modes` analytic on a recording: what it knows at the end, and every sustained oscillation on the way."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import orjson

from phasord.daemon._analytics.modes.analytic import ModesAnalytic
from phasord.daemon._recordings.merge import Arrival
from phasord.daemon._replay import Replay
from phasord.daemon._site import Site
from phasord.grid.oscillations._conditioning import mean_spectrum
from phasord.grid.oscillations._sustained import is_same_frequency
from phasord.kernels._jit import Floats
from phasord.kernels._terminals import ACTIVE_MW, DEVIATION_HZ, VOLTS

_SIGNALS = {"frequency": DEVIATION_HZ, "voltage": VOLTS, "power": ACTIVE_MW}


class OscillationStudy(NamedTuple):
    report: dict[str, Any]
    """The last message. Its `forced` has each oscillation of the recording, with `until` it was last seen."""
    spectra: dict[str, list[tuple[Floats, Floats]]]
    """Of the last window, by kind of signal: frequencies and densities, for the slow and the fast samples."""


def study_oscillations(site: Site, arrivals: Iterable[Arrival]) -> OscillationStudy:
    topic = ModesAnalytic.topic
    switched_on = site.analytics[topic].model_copy(update={"enabled": True})
    messages: list[dict[str, Any]] = []
    replay = Replay(
        replace(site, analytics={**site.analytics, topic: switched_on}),
        {topic},
        lambda _, message: messages.append(orjson.loads(message)),
    )
    replay.run(arrivals)
    running = replay.pipeline.analytics.running[topic]
    analytic = running.analytic
    if running.failures or not messages or not isinstance(analytic, ModesAnalytic) or not analytic.recorder:
        raise OSError("the analysis failed; the log above says why")
    spectra: dict[str, list[tuple[Floats, Floats]]] = {name: [] for name in _SIGNALS}
    for signals, rate_hz in filter(None, (analytic.recorder.slow(1e6), analytic.recorder.fast())):
        for name, signal in _SIGNALS.items():
            values = signals[:, signal]
            if signal == VOLTS:
                values = values / np.fmax.reduce(values, axis=0, initial=1e-9)
            spectra[name].append(mean_spectrum(values, rate_hz))
    return OscillationStudy({**messages[-1], "forced": _episodes(messages)}, spectra)


def _episodes(messages: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """An oscillation keeps its `since` for as long as it lasts. The report that tells most stands for it."""

    def tells(fields: dict[str, Any]) -> tuple[bool, bool, bool]:
        return fields["is_large"], fields["source"] is not None, bool(fields["region"])

    episodes: list[dict[str, Any]] = []
    for message in messages:
        for fields in message["forced"]:
            same = (
                each
                for each in episodes
                if each["since"] == fields["since"]
                and is_same_frequency(each["frequency_hz"], fields["frequency_hz"])
            )
            if (episode := next(same, None)) is None:
                episodes.append(episode := dict(fields))
            episode.update(fields if tells(fields) >= tells(episode) else {}, until=message["time"])
    return sorted(episodes, key=lambda each: (not each["is_large"], -(each["amplitude_mw"] or 0)))
