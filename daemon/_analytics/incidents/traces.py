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
        self._pieces: list[tuple[Ints, Complexes]] = []

    def choose(self, wanted: Ints) -> None:
        """Add these probes, those that have just moved most, and the voltage beside each current."""
        probes, movement = self._recent.probes, self._recent.movement()
        chosen = wanted[:_NEW_OF_A_KIND].tolist()
        for is_kind in (probes.is_voltage, ~probes.is_voltage):
            own = np.flatnonzero(is_kind & self._recent.has_read())
            chosen += own[np.argsort(-movement[own], kind="stable")[:_NEW_OF_A_KIND]].tolist()
        for probe in chosen:
            if len(self._described) < _MOST_PROBES:
                self._add(probe)

    def extend(self) -> None:
        """Call it before the ring has forgotten what came since the last call."""
        from_ns = int(self._pieces[-1][0][-1]) + 1 if self._pieces else 0
        times_ns, phasors = self._recent.since(from_ns, np.array(list(self._described), np.int64))
        if len(times_ns):
            self._pieces.append((times_ns, phasors))

    def stored(self, origin_ns: int) -> dict[str, Any]:
        """Plain fields. Phasors are positive-sequence, in volts or amperes; what was not kept is NaN."""
        self.extend()
        times_ns = np.concatenate([np.zeros(0, np.int64), *(times_ns for times_ns, _ in self._pieces)])
        phasors, row = (
            np.full((len(self._described), len(times_ns)), complex(np.nan, np.nan), np.complex64),
            0,
        )
        for _, piece in self._pieces:
            phasors[: piece.shape[1], row : row + len(piece)] = piece.T
            row += len(piece)
        channels = [
            described
            | {"real": values.real * described["base"], "imaginary": values.imag * described["base"]}
            for described, values in zip(self._described.values(), phasors, strict=True)
        ]
        return {"after_us": (times_ns - origin_ns) // 1000, "channels": channels}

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
