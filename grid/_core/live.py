"""The grid as it stands now.

The live network is built in layers, each over the last:

1. the network file, with the calibration's changes to its branches if the user has asked for those;
2. the *corrections* that analytics propose, such as a reactance or an omitted shift of 30 degrees;
3. the breakers as they are reported, by PMUs or by SCADA;
4. the *found switching*: branches that the phasors show to be the opposite of that;
5. the transformers' test reports and tap positions.

These rules hold it together:

- Analytics only propose. A proposal takes effect at the start of the next set, so that all of them see one
  network in a set. `network` is a new object whenever it has changed, and only then.
- A proposal belongs to its proposer, and lapses when that is withdrawn. It also lapses when the files are
  read again and say anything new about the buses that it touches, since its evidence is then out of date.
- Found switching ends when the branch's breakers report a change.
- A reading that is absent keeps its last value. SCADA is seconds late, so it counts for a branch only if no
  PMU reports the same thing.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from phasord.grid._channels import Channel, ChannelMap, Signals
from phasord.grid._core.breakers import Breakers
from phasord.grid._core.corrections import BRANCH_ARRAYS, Correction, corrected
from phasord.grid._core.learnt import Learnt, describe_reading, fingerprints, matching
from phasord.grid._core.rows import parameter_values, with_parameters
from phasord.grid._core.uncertainty import Gains
from phasord.grid._input.errors import InputError
from phasord.grid._measurements import Measurements
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_SILENT_NS = 30 * 10**9
"""A channel that has said nothing for this long gives way to SCADA. The slowest PMUs report every 10 s."""
_NEVER_NS = -(2**62)


def nominal_frequency_hz(frequencies_hz: Floats, otherwise_hz: float | None = None) -> float:
    """50 or 60, whichever more PMUs are configured for, or read; 60 if they are evenly split.

    The PMUs outrank a network file, which is `otherwise_hz`: their phasors turn against their own nominal,
    and files are often left at the format's default.
    """
    known = frequencies_hz[frequencies_hz > 0]
    if not len(known):
        return otherwise_hz or 60.0
    return 50.0 if 2 * np.count_nonzero(known < 55) > len(known) else 60.0


class Taps(Protocol):
    """What turns tap readings into ratios and impedances: `phasord.grid.transformers.TapFollower`."""

    @property
    def readings(self) -> Floats: ...

    def read(self, taps: Floats) -> bool: ...

    def report(self, branch: int, bus: int, reading: float) -> bool: ...

    def apply(self, network: Network) -> Network: ...


class Arrangement(NamedTuple):
    network: Network
    may_charge: Bools
    """Per branch end, the from ends first: its branch has opened, but this end may still be live."""


class FoundSwitching(NamedTuple):
    proposer: str
    rivals: tuple[int, ...]
    """The other branches that would have explained the phasors as well."""


class LiveGrid:
    """The one follower of the live network. Branches and buses are given by their positions in `file`."""

    def __init__(self, file: Network, channels: ChannelMap, taps: Taps) -> None:
        self.file, self.channels = file, channels
        self.nominal_hz = nominal_frequency_hz(np.zeros(0), file.nominal_hz)
        count = len(file.branches)
        self.contradicted: Bools = np.zeros(count, np.bool_)
        """Per branch: the phasors show the opposite of `reported`."""
        self.found: dict[int, FoundSwitching] = {}
        """By contradicted branch."""
        self.changed_ns: Ints = np.zeros(count, np.int64)
        """Per branch: when it was last switched or tapped. Earlier data are of another network."""
        self.doubted: frozenset[int] = frozenset()
        """The branches whose parameters are known to be wrong, whether corrected or not."""
        self.ampacity_a: dict[int, float] = {}
        """By branch: the current that it may carry in the present weather, where that is to be its rating."""
        self._rater = ""
        self.gains: Gains | None = None
        """Per point: the one answer on the instruments' errors, once the calibration has a sound one."""
        self._calibrator = ""
        self._factors: Complexes | None = None
        self._branch_changes: Floats | None = None
        self._taps, self._breakers = taps, Breakers(file, channels.breakers)
        self._heard_ns = [np.full(len(kind.position), _NEVER_NS) for kind in self._switch_channels()]
        self._from_scada: dict[tuple[bool, int, int], float] = {}
        """By whether it is a tap, its branch, and its bus."""
        self._corrections: dict[str, tuple[Correction, ...]] = {}
        self._doubts: dict[str, frozenset[int]] = {}
        self._is_metered = np.isin(np.arange(count), channels.points.branch_position)
        self._was_closed = file.branches.in_service.copy()
        self._knows_nominal = self._is_stale = False
        self._time_ns = 0
        self.network, self.may_charge = self.what_if()
        self.switched = self.network
        """With no corrections but those that are switching."""

    @property
    def reported(self) -> Bools:
        """Per branch: closed, by its breakers or else by the file."""
        return self._breakers.closed

    @property
    def has_breaker(self) -> Bools:
        """Per branch: `reported` comes from a breaker."""
        return self._breakers.has_breaker

    def follow(self, time_ns: int, measurements: Measurements) -> None:
        """Start a set: take in its breakers and taps, and what has been proposed since the last."""
        self._time_ns = time_ns
        if not self._knows_nominal:
            self.follow_nominal(measurements.frequency_hz)
        bits, taps = measurements.breaker_closed, measurements.tap
        if len(bits):
            self._heard_ns[0][bits == bits] = time_ns
            self._note_breakers(self.reported, self._breakers.read(bits))
        if len(taps):
            self._heard_ns[1][taps == taps] = time_ns
            self._is_stale |= self._taps.read(taps)
        self.settle()

    def follow_nominal(self, frequencies_hz: Floats) -> None:
        """Give it what the PMUs are configured for. Until then, what they first read decides."""
        self.nominal_hz = nominal_frequency_hz(frequencies_hz, self.nominal_hz)
        self._knows_nominal |= bool((frequencies_hz > 0).any())

    def report_breaker(self, branch: int, bus: int, is_closed: bool) -> None:
        """From SCADA, for the end of `branch` at `bus`."""
        mapped = self.channels.breakers
        if not self._is_heard(self._heard_ns[0][(mapped.position == branch) & (mapped.bus_position == bus)]):
            self._from_scada[False, branch, bus] = is_closed
            before = self.reported
            self._note_breakers(before, self._breakers.report(branch, bus, is_closed))
            if self.reported[branch] != before[branch]:
                self._drop_guesses_at(branch)

    def report_tap(self, branch: int, bus: int, reading: float) -> None:
        """From SCADA. It means what a `tap` channel at `bus` would: a position, or else the ratio."""
        mapped = self.channels.taps
        is_heard = self._is_heard(
            self._heard_ns[1][(mapped.position == branch) & (mapped.bus_position == bus)]
        )
        if not is_heard and self._taps.report(branch, bus, reading):
            self._from_scada[True, branch, bus], self._is_stale = reading, True

    def contradict(self, proposer: str, branch: int, rivals: tuple[int, ...] = ()) -> None:
        """The phasors show the branch to be the opposite of what the live network has."""
        self.contradicted[branch] ^= True
        if self.found.pop(branch, None) is None:
            self.found[branch] = FoundSwitching(proposer, rivals)
        self._was_closed[branch] = self._is_stale = True

    def propose(self, proposer: str, corrections: Iterable[Correction]) -> None:
        """These replace all of the proposer's earlier corrections. Raises `InputError` for an unknown name."""
        if (proposed := tuple(corrections)) != self.corrections(proposer):
            corrected(self.file, proposed)
            self._corrections[proposer], self._is_stale = proposed, True

    def corrections(self, proposer: str) -> tuple[Correction, ...]:
        return self._corrections.get(proposer, ())

    def doubt(self, proposer: str, branches: Iterable[int]) -> None:
        """Wrong parameters of these branches explain a poor fit around them. It holds at once."""
        self._doubts[proposer] = frozenset(branches)
        if (doubted := frozenset[int]().union(*self._doubts.values())) != self.doubted:
            self.doubted = doubted

    def rate(self, proposer: str, branch: int, ampacity_a: float) -> None:
        """NaN gives the branch its file's rating back."""
        self._rater, self.ampacity_a[branch] = proposer, ampacity_a
        if np.isnan(ampacity_a):
            del self.ampacity_a[branch]

    def calibrate(self, proposer: str, gains: Gains | None, branch_changes: Floats | None = None) -> None:
        """Give `branch_changes`, shaped like `parameter_values`, to have the live estimate use both."""
        self._is_stale |= branch_changes is not None or self._branch_changes is not None
        self._calibrator, self.gains, self._branch_changes = proposer, gains, branch_changes
        self._factors = np.exp(gains.log_gain) if gains and branch_changes is not None else None

    def calibrated(self, measurements: Measurements) -> Measurements:
        """The readings that go with `network`: corrected by the gains, if its branches are calibrated."""
        if (factors := self._factors) is None:
            return measurements
        phasor_pu, phases_pu = measurements.phasor_pu * factors, measurements.phases_pu * factors[:, None]
        return replace(measurements, phasor_pu=phasor_pu, phases_pu=phases_pu)

    def withdraw(self, proposer: str) -> None:
        """Let all that it has proposed lapse."""
        if proposer == self._rater:
            self.ampacity_a.clear()
        if proposer == self._calibrator:
            self.calibrate(proposer, None)
        self.propose(proposer, ())
        self.doubt(proposer, ())
        for branch in [branch for branch, found in self.found.items() if found.proposer == proposer]:
            self.contradict(proposer, branch)

    def use_file(self, file: Network) -> None:
        """Take other values for the same buses and branches. The file's switching stays as it was."""
        self.file = file.with_branches(in_service=self.file.branches.in_service)
        self._is_stale = True

    def settle(self) -> None:
        """Bring `network` up to date now, which `follow` does at the start of each set."""
        if not self._is_stale:
            return
        self._is_stale = False
        self.network, self.may_charge = self.what_if()
        before, corrections = self.switched, self._all_corrections()
        switching = [correction for correction in corrections if correction.is_switching]
        is_all_switching = len(switching) == len(corrections) and self._branch_changes is None
        self.switched = self.network if is_all_switching else self._arrange(switching).network
        self.changed_ns = np.where(_differing(before, self.switched), self._time_ns, self.changed_ns)

    def what_if(self, flipped: int | None = None, corrections: Sequence[Correction] = ()) -> Arrangement:
        """The grid as it would stand with one branch switched, or with further corrections."""
        return self._arrange([*self._all_corrections(), *corrections], flipped, self._branch_changes)

    def network_without(self, proposer: str) -> Network:
        """For an analytic that judges the file, and so must not be shown its own corrections or the calibration's."""
        if not self.corrections(proposer) and self._branch_changes is None:
            return self.network
        others = (each for name, own in self._corrections.items() if name != proposer for each in own)
        return self._arrange(list(others)).network

    def hand_over(self) -> Learnt:
        """All that `take_back` needs to carry on, with these files or with edited ones."""
        names, numbers = self.file.branch_names, self.file.buses.number
        proposals: list[tuple[str, str, str, complex, bool]] = []
        proposals += [(proposer, *each) for proposer, own in self._corrections.items() for each in own]
        proposals += [(found.proposer, names[k], "found", 0, True) for k, found in self.found.items()]
        proposals += [(who, names[k], "doubted", 0, False) for who, own in self._doubts.items() for k in own]
        rivals = [(names[k], names[rival]) for k, found in self.found.items() for rival in found.rivals]
        scada = [
            (is_tap, names[k], numbers[bus], value) for (is_tap, k, bus), value in self._from_scada.items()
        ]
        return {
            "time_ns": np.array(self._time_ns),
            "branch_keys": _name_keys(names),
            "changed_ns": self.changed_ns,
            "was_closed": self._was_closed & ~self.file.branches.in_service,
            "breaker_keys": self._keys(self.channels.breakers),
            "breakers": self._breakers.bits.copy(),
            "tap_keys": self._keys(self.channels.taps),
            "taps": self._taps.readings.copy(),
            "scada": np.array(np.rec.fromrecords(scada) if scada else []),
            "proposals": np.array(np.rec.fromrecords(proposals) if proposals else []),
            "evidence": self._evidence_keys(proposals),
            "rivals": np.array(rivals, np.str_),
        }

    def take_back(self, learnt: Learnt) -> None:
        """For a new `LiveGrid`, before its first set."""
        self._time_ns = int(learnt["time_ns"])
        positions = {name: position for position, name in enumerate(self.file.branch_names)}
        for is_tap, name, number, value in learnt["scada"].tolist():
            if name in positions:
                report = self.report_tap if is_tap else self.report_breaker
                report(positions[name], self.file.find_bus(number), value)
        bits, taps = (
            _carried(self._keys(mapped), learnt[f"{kind}_keys"], learnt[f"{kind}s"])
            for kind, mapped in zip(("breaker", "tap"), self._switch_channels(), strict=True)
        )
        self._note_breakers(self.reported, self._breakers.read(bits))
        self._is_stale |= self._taps.read(taps)
        self._take_back_proposals(learnt, positions)
        self.settle()
        now, earlier = matching(_name_keys(self.file.branch_names), learnt["branch_keys"])
        self.changed_ns = np.zeros_like(self.changed_ns)
        self.changed_ns[now] = learnt["changed_ns"][earlier]
        self._was_closed[now] |= learnt["was_closed"][earlier]
        self.network, self.may_charge = self.what_if()

    def _take_back_proposals(self, learnt: Learnt, positions: dict[str, int]) -> None:
        proposals = learnt["proposals"].tolist()
        still_holds = self._evidence_keys(proposals) == learnt["evidence"]
        for index in np.flatnonzero(still_holds).tolist():
            proposer, name, what, value, is_switching = proposals[index]
            if what == "found":
                rivals = (rival for branch, rival in learnt["rivals"].tolist() if branch == name)
                known = tuple(positions[rival] for rival in rivals if rival in positions)
                self.contradict(proposer, positions[name], known)
            elif what == "doubted":
                self.doubt(proposer, {*self._doubts.get(proposer, ()), positions[name]})
            else:
                self._corrections[proposer] = (
                    *self.corrections(proposer),
                    Correction(name, what, value, is_switching),
                )
                self._is_stale = True

    def _evidence_keys(self, proposals: Sequence[tuple[str, str, str, complex, bool]]) -> Ints:
        file = self._taps.apply(self.file) if proposals else self.file
        return fingerprints(self._evidence(file, name) for _, name, *_ in proposals)

    def _evidence(self, file: Network, name: str) -> object:
        """What the files say of a bus, or of the two buses of a branch. Ratings and limits are no part."""
        branches = self.file.branches
        try:
            if name.isdecimal():
                buses = [file.find_bus(int(name))]
            else:
                branch = self.file.find_named_branch(name)
                buses = [int(branches.from_position[branch]), int(branches.to_position[branch])]
        except InputError:  # it is no longer there
            return None
        near = np.flatnonzero(np.isin(branches.from_position, buses) | np.isin(branches.to_position, buses))
        values = [
            getattr(file.branches, array)[near].tolist() for array in ("in_service", *BRANCH_ARRAYS.values())
        ]
        return (
            sorted(zip([self.file.branch_names[k] for k in near], *values, strict=True)),
            [array[buses].tolist() for array in (file.buses.base_kv, file.buses.shunt_pu)],
            [
                sorted(map(_described, self._rows_at.get(number, ())))
                for number in file.buses.number[buses].tolist()
            ],
            float(file.base_mva),
        )

    @cached_property
    def _rows_at(self) -> dict[int, list[Channel]]:
        rows: dict[int, list[Channel]] = {}
        for channel in self.channels.channels:
            rows.setdefault(channel.bus, []).append(channel)
        return rows

    def _keys(self, mapped: Signals) -> Ints:
        return fingerprints(describe_reading(self.channels.channels[row]) for row in mapped.channel_row)

    def _switch_channels(self) -> tuple[Signals, Signals]:
        return self.channels.breakers, self.channels.taps

    def _is_heard(self, heard_ns: Ints) -> bool:
        return bool((self._time_ns - heard_ns < _SILENT_NS).any())

    def _note_breakers(self, reported_before: Bools, have_moved: bool) -> None:
        if have_moved:
            self.contradicted &= self.reported == reported_before
            self.found = {branch: found for branch, found in self.found.items() if self.contradicted[branch]}
            self._was_closed |= self._breakers.has_closed_end
            self._is_stale = True

    def _drop_guesses_at(self, switched: int) -> None:
        """SCADA is late, so the phasors may have blamed a neighbour meanwhile. If rightly, they will do so again."""
        ends = np.column_stack([self.file.branches.from_position, self.file.branches.to_position])
        for branch, found in list(self.found.items()):
            is_alike = switched in found.rivals or np.isin(ends[branch], ends[switched]).any()
            if is_alike and self._time_ns - self.changed_ns[branch] < _SILENT_NS:
                self.contradict(found.proposer, branch)

    def _all_corrections(self) -> Collection[Correction]:
        return [correction for own in self._corrections.values() for correction in own]

    def _arrange(
        self, corrections: Iterable[Correction], flipped: int | None = None, changes: Floats | None = None
    ) -> Arrangement:
        file = (
            self.file
            if changes is None
            else with_parameters(self.file, parameter_values(self.file) + changes)
        )
        closed = self.reported ^ self.contradicted
        if flipped is not None:
            closed[flipped] ^= True
        network = self._taps.apply(corrected(file, corrections).with_branches(in_service=closed))
        # Where only the fit says that a branch is open, leeway at its ends would let it explain anything.
        has_opened = self._was_closed & ~closed & (self._is_metered | ~self.reported)
        return Arrangement(network, np.tile(has_opened, 2) & ~self._breakers.end_is_open)


def _described(channel: Channel) -> str:
    return repr((*describe_reading(channel), channel.accuracy_class, channel.sigma))


@lru_cache(maxsize=1)
def _name_keys(names: tuple[str, ...]) -> Ints:
    return fingerprints(names)


def _carried(keys: Ints, earlier_keys: Ints, earlier_values: Floats) -> Floats:
    values = np.full(len(keys), np.nan)
    now, earlier = matching(keys, earlier_keys)
    values[now] = earlier_values[earlier]
    return values


def _differing(before: Network, after: Network) -> Bools:
    """Per branch: it differs, or the shunt of one of its buses does."""
    shunts = before.buses.shunt_pu != after.buses.shunt_pu
    differs: Bools = shunts[after.branches.from_position] | shunts[after.branches.to_position]
    for array in ("in_service", *BRANCH_ARRAYS.values()):
        differs |= getattr(before.branches, array) != getattr(after.branches, array)
    return differs
