"""Modes and sustained oscillations followed from one window to the next."""

from dataclasses import dataclass

import numpy as np

from phasord.grid._core.learnt import Learnt, matching
from phasord.grid.oscillations._meter import AmbientMode
from phasord.kernels._jit import Complexes, Ints

_FREQUENCY_STEP = 0.04
_LEAST_LIKENESS = 0.7
_SIGHTINGS_TO_CONFIRM = 2
"""Pure noise gives a mode in about one window of thirty, and seldom the same one in the next."""
_FORGOTTEN_AFTER_NS = 3600 * 10**9


@dataclass(eq=False)
class ModeTrack:
    label: str
    """Its frequency when it was first seen, as `0.62Hz`. No two tracks have the same."""
    frequency_hz: float
    keys: Ints
    shape: Complexes
    """For each of the places in `keys`."""
    first_ns: int
    last_ns: int
    sightings: int = 1

    @property
    def is_confirmed(self) -> bool:
        return self.sightings >= _SIGHTINGS_TO_CONFIRM


class ModeTracker:
    """A mode continues the track whose frequency is near to its own, and whose shape is most like its own."""

    def __init__(self) -> None:
        self.tracks: list[ModeTrack] = []

    def follow(self, time_ns: int, modes: tuple[AmbientMode, ...], keys: Ints) -> list[ModeTrack]:
        """The track of each mode. `keys` names the places that the shapes are of."""
        self.tracks = [track for track in self.tracks if 0 <= time_ns - track.last_ns < _FORGOTTEN_AFTER_NS]
        pairs = [
            (_likeness(track, mode, keys), index, track)
            for index, mode in enumerate(modes)
            for track in self.tracks
        ]
        continued: dict[int, ModeTrack] = {}
        for likeness, index, track in sorted(pairs, key=lambda pair: -pair[0]):
            if likeness > _LEAST_LIKENESS and index not in continued and track not in continued.values():
                continued[index] = track
                track.sightings += 1
        self.tracks = [track for track in self.tracks if track.is_confirmed]
        for index, mode in enumerate(modes):
            frequency_hz = mode.frequency_hz.value
            if index not in continued:
                continued[index] = ModeTrack(
                    self._free_label(frequency_hz), 0.0, keys, mode.shape, time_ns, 0
                )
                self.tracks.append(continued[index])
            track, is_seen = continued[index], np.isfinite(mode.shape)
            track.frequency_hz, track.last_ns = frequency_hz, time_ns
            track.keys, track.shape = keys[is_seen], mode.shape[is_seen]
        return [continued[index] for index in range(len(modes))]

    def hand_over(self) -> Learnt:
        tracks = self.tracks
        return {
            "track_labels": np.array([track.label for track in tracks], np.str_),
            "track_frequencies_hz": np.array([track.frequency_hz for track in tracks], np.float64),
            "track_counts": np.array(
                [(track.first_ns, track.last_ns, track.sightings, len(track.keys)) for track in tracks],
                np.int64,
            ),
            "track_keys": np.concatenate([np.zeros(0, np.int64), *(track.keys for track in tracks)]),
            "track_shapes": np.concatenate([np.zeros(0, np.complex128), *(track.shape for track in tracks)]),
        }

    def take_back(self, learnt: Learnt) -> None:
        start = 0
        columns = (learnt[name].tolist() for name in ("track_labels", "track_frequencies_hz", "track_counts"))
        for label, frequency_hz, (*history, size) in zip(*columns, strict=True):
            keys, shape = (learnt[name][start : start + size] for name in ("track_keys", "track_shapes"))
            self.tracks.append(ModeTrack(label, frequency_hz, keys, shape, *history))
            start += size

    def _free_label(self, frequency_hz: float) -> str:
        taken, label = {track.label for track in self.tracks}, f"{frequency_hz:.2f}Hz"
        while label in taken:
            label += "'"
        return label


def _likeness(track: ModeTrack, mode: AmbientMode, keys: Ints) -> float:
    """The modal assurance criterion, over the places that both have: 1 for shapes that are alike."""
    if abs(mode.frequency_hz.value - track.frequency_hz) > _FREQUENCY_STEP * track.frequency_hz:
        return 0.0
    is_seen = np.isfinite(mode.shape)
    now, earlier = matching(keys[is_seen], track.keys)
    one, other = mode.shape[is_seen][now], track.shape[earlier]
    return float(
        abs(np.vdot(one, other)) ** 2 / (np.vdot(one, one).real * np.vdot(other, other).real + 1e-300)
    )
