"""What a report plots: the few phasors that moved most, kept at full rate for as long as an incident is open."""

from typing import Any

import numpy as np

from phasord.daemon._analytics.incidents.probes import MappedProbes, UnmappedProbes
from phasord.grid._incidents._recent import RecentPhasors
from phasord.kernels._jit import Complexes, Ints

_NEW_OF_A_KIND, _MOST_PROBES = 4, 24


class Traces:
    def __init__(self, watched: MappedProbes | UnmappedProbes, recent: RecentPhasors) -> None:
        self._watched, self._recent = watched, recent
        self._described: dict[int, dict[str, Any]] = {}
        """By probe, in the order of the pieces' columns."""
        self._pieces: list[tuple[int, Ints, Complexes]] = []
        """Each has its first column, its times and its phasors."""
        self._kept_ns = 0

    def choose(self, wanted: Ints) -> None:
        """Add these probes, those that have just moved most, and the voltage beside each current."""
        probes, movement = self._recent.probes, self._recent.movement()
        chosen = wanted[:_NEW_OF_A_KIND].tolist()
        for is_kind in (probes.is_voltage, ~probes.is_voltage):
            own = np.flatnonzero(is_kind & self._recent.has_read())
            chosen += own[np.argsort(-movement[own], kind="stable")[:_NEW_OF_A_KIND]].tolist()
        self.extend()
        known = len(self._described)
        for probe in chosen:
            if len(self._described) < _MOST_PROBES:
                self._add(probe)
        self._keep(known, 0)

    def extend(self) -> None:
        """Call it before the ring has forgotten what came since the last call."""
        self._keep(0, self._kept_ns + 1)

    def stored(self, origin_ns: int) -> dict[str, Any]:
        """Plain fields. Phasors are positive-sequence, in volts or amperes; what was not kept is NaN."""
        self.extend()
        times_ns = np.unique(np.concatenate([np.zeros(0, np.int64), *(x[1] for x in self._pieces)]))
        phasors = np.full((len(self._described), len(times_ns)), complex(np.nan, np.nan), np.complex64)
        for first, own_ns, piece in self._pieces:
            phasors[first : first + piece.shape[1], np.searchsorted(times_ns, own_ns)] = piece.T
        channels = [
            described
            | {"real": values.real * described["base"], "imaginary": values.imag * described["base"]}
            for described, values in zip(self._described.values(), phasors, strict=True)
        ]
        return {"after_us": (times_ns - origin_ns) // 1000, "channels": channels}

    def _keep(self, first: int, from_ns: int) -> None:
        """The columns from `first` on."""
        times_ns, phasors = self._recent.since(from_ns, np.array(list(self._described)[first:], np.int64))
        if phasors.size:
            self._pieces.append((first, times_ns, phasors))
            self._kept_ns = int(times_ns[-1])

    def _add(self, probe: int) -> int:
        """Its column."""
        probes = self._recent.probes
        if probe not in self._described:
            (place,), voltage = self._watched.places(np.array([probe])), None
            if not probes.is_voltage[probe]:
                beside = np.flatnonzero(
                    (probes.pmu == probes.pmu[probe]) & probes.is_voltage & self._recent.has_read()
                )
                beside = (
                    beside[[other == place for other in self._watched.places(beside)]]
                    if len(beside)
                    else beside
                )
                voltage = self._add(int(beside[0])) if len(beside) else None
            channel, subject, base = self._watched.describe(probe)
            unit = "V" if probes.is_voltage[probe] else "A"
            self._described[probe] = {
                "channel": channel,
                "subject": subject,
                "at": place,
                "unit": unit,
                "base": base,
                "voltage": voltage,
            }
        return list(self._described).index(probe)
