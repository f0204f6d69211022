"""What every PMU of some recordings, or of the live sources, reads at one moment, for `phasord map`.

Off the nominal frequency all phasors turn together, so they cannot simply be averaged. Each PMU's phasors are
taken relative to its own strongest, and that one's angle relative to the other PMUs' in the same set. The
medians of those over a few seconds are free of noise, and of a passing event.
"""

import asyncio
import logging
import time
import warnings
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from phasord.daemon._analytic import Sample
from phasord.daemon._concentrator.layout import Layout
from phasord.daemon._driver import Driver
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._recordings.frames import holds_frames
from phasord.daemon._recordings.merge import Arrival
from phasord.daemon._replay import Replay
from phasord.daemon._site import Site
from phasord.daemon._sources.manager import Sources
from phasord.daemon._tasks import cancel
from phasord.grid import InputError
from phasord.grid._mapping.channel_sets import HeardPmu
from phasord.grid._wording import listed
from phasord.kernels._jit import Complexes
from phasord.protocol import PmuConfiguration

_log = logging.getLogger(__name__)
_MOST_SETS = 100
_STEADY_RAD = 0.05
"""A PMU whose angle wanders more against the others' is in another island, or its clock is."""
_CONNECTING_S = 10.0


@dataclass
class _Readings:
    source: str
    configuration: PmuConfiguration
    times_ns: list[int] = field(default_factory=list)
    phasors: list[Complexes] = field(default_factory=list)
    is_synchronised: list[bool] = field(default_factory=list)
    words: list[int] = field(default_factory=list)


class Survey:
    def __init__(self, site: Site, duration_s: float) -> None:
        self._site, self._duration_s = site.without_analytics(), duration_s
        self._pmus: dict[tuple[str, int, str], _Readings] = {}
        self._heard_s = 0.0
        self._are_idcodes_real = True

    def read(self, arrivals: Iterable[Arrival]) -> None:
        replay = Replay(self._site, (), lambda topic, message: None, on_sample=self._add)
        paths: set[Path] = set()
        for arrival in arrivals:
            paths.add(arrival.path)
            replay.feed(arrival)
            if self._heard_s >= self._duration_s:
                break
        replay.finish()
        self._are_idcodes_real = any(map(holds_frames, paths))

    async def listen(self, stop: asyncio.Event) -> None:
        settings = self._site.settings
        direct = [source for source in settings.source if not source.is_from_redis]
        if not direct:
            raise InputError(
                f"{self._site.path} has no [[source]] that is a device; add one, or give a recording"
            )
        # The host's clock need not be right.
        align = settings.align.model_copy(update={"wait": "relative"})
        site = replace(self._site, settings=settings.model_copy(update={"align": align}))
        pipeline = Pipeline(site, lambda topic, message: None, lambda alarm: None, topics=())
        pipeline.warm_up()
        pipeline.concentrator.configure(align, direct, time.monotonic())
        driver = Driver(pipeline, lambda aligned, sample: self._add(sample), lambda now_s: None)
        sources, running = Sources(driver.wake), asyncio.create_task(driver.run())
        try:
            await sources.apply(list(pipeline.concentrator.inlets.values()))
            until_s = time.monotonic() + self._duration_s + _CONNECTING_S
            while self._heard_s < self._duration_s and time.monotonic() < until_s and not stop.is_set():
                with suppress(TimeoutError):
                    await asyncio.wait_for(asyncio.shield(running), 0.05)
        finally:
            await sources.apply([])
            await cancel([running])

    def heard(self) -> tuple[list[HeardPmu], list[tuple[str, str]]]:
        """The PMUs that have phasors, and for each the `source` and `pmu` by which a channel map finds it."""
        sources = {pmu.source for pmu in self._pmus.values()}
        if silent := [source.name for source in self._site.settings.source if source.name not in sources]:
            _log.warning("nothing was heard from %s", listed(silent))
        if unusable := [pmu.configuration.station for pmu in self._pmus.values() if not pmu.phasors]:
            _log.warning("no usable phasor came from %s", listed(unusable))
        pmus = [pmu for pmu in self._pmus.values() if pmu.phasors]
        if not pmus:
            raise InputError(
                "no PMU gave a usable phasor, so there is nothing to map; `phasord probe` may say why"
            )
        with warnings.catch_warnings(
            action="ignore", category=RuntimeWarning
        ):  # of channels that are all NaN
            return _averaged(pmus), self._identities(pmus)

    def _add(self, sample: Sample) -> None:
        step_s = self._duration_s / _MOST_SETS
        is_kept = self._heard_s // step_s != (self._heard_s + sample.period_s) // step_s
        self._heard_s += sample.period_s
        frames, layout = sample.frames, sample.frames.layout
        for index, pmu in enumerate(self._of(layout)):
            own = frames.phasors[layout.phasor_starts[index] : layout.phasor_starts[index + 1]]
            # A slow PMU might never fall on a set that is kept.
            if (is_kept or len(pmu.phasors) < 3) and frames.trusted[index] and np.isfinite(own).any():
                pmu.times_ns.append(sample.time_ns)
                pmu.phasors.append(own.copy())
                pmu.is_synchronised.append(bool(frames.synchronised[index]))
                pmu.words = frames.digitals[
                    layout.digital_starts[index] : layout.digital_starts[index + 1]
                ].tolist()

    def _of(self, layout: Layout) -> list[_Readings]:
        """A PMU whose channels have changed starts again."""
        found = []
        for source, configuration in layout.pmus:
            key = source, configuration.idcode, configuration.station
            known = self._pmus.get(key)
            if not known or (
                known.configuration is not configuration and known.configuration != configuration
            ):
                self._pmus[key] = _Readings(source, configuration)
            found.append(self._pmus[key])
        return found

    def _identities(self, pmus: list[_Readings]) -> list[tuple[str, str]]:
        """A table's IDCODEs depend on the order of the files, so there the station's name is the safer."""
        configurations = [pmu.configuration for pmu in self._pmus.values()]
        idcodes = Counter(each.idcode for each in configurations)
        stations = Counter(each.station.casefold() for each in configurations)
        identities = []
        for pmu in pmus:
            idcode, station = pmu.configuration.idcode, pmu.configuration.station
            is_name_good = stations[station.casefold()] == 1 and not station.isdecimal() and station.strip()
            if is_name_good and (idcodes[idcode] > 1 or not self._are_idcodes_real):
                identities.append(("", station))
            else:
                identities.append((pmu.source if idcodes[idcode] > 1 else "", str(idcode)))
        return identities


def _averaged(pmus: list[_Readings]) -> list[HeardPmu]:
    times_ns = np.unique(np.concatenate([pmu.times_ns for pmu in pmus]))
    turns = np.full((len(pmus), len(times_ns)), complex(np.nan))
    relative = []
    for turn, pmu in zip(turns, pmus, strict=True):
        phasors = np.array(pmu.phasors)
        strongest = phasors[:, np.nan_to_num(np.abs(phasors)).sum(axis=0).argmax()]
        unit = np.exp(1j * np.angle(strongest))
        relative.append(_median(phasors / unit[:, None], axis=0))
        turn[np.searchsorted(times_ns, pmu.times_ns)] = np.where(pmu.is_synchronised, unit, np.nan)
    # Against the set that has the most PMUs, each other set has turned by what most of them say.
    fullest = turns[:, [np.isfinite(turns).sum(axis=0).argmax()]]
    turns /= np.exp(1j * np.angle(_median(turns / fullest, axis=0)))
    angles = np.exp(1j * np.angle(_median(turns, axis=1)))
    is_steady = np.nanmedian(np.abs(np.angle(turns / angles[:, None])), axis=1) < _STEADY_RAD
    return [
        HeardPmu(
            pmu.configuration.station,
            pmu.configuration.idcode,
            [channel.name for channel in pmu.configuration.phasors],
            [channel.is_current for channel in pmu.configuration.phasors],
            [channel.component for channel in pmu.configuration.phasors],
            phasors * (angle if steady else 1),
            bool(steady),
            {
                name: bool(value >> bit & 1)
                for word, value in zip(pmu.configuration.digitals, pmu.words, strict=True)
                for bit, name in enumerate(word.names)
                if name
            },
        )
        for pmu, phasors, angle, steady in zip(pmus, relative, angles, is_steady, strict=True)
    ]


def _median(phasors: Complexes, axis: int) -> Complexes:
    known = np.where(np.isfinite(phasors), phasors, complex(np.nan, np.nan))
    return np.asarray(np.nanmedian(known.real, axis) + 1j * np.nanmedian(known.imag, axis))
