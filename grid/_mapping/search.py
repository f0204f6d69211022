"""Placing all of a site's PMUs, each with the help of the others.

At first each PMU has only its names and the file's own power flow to go by. Those that are sure of their place
then correct that power flow, fix the zero of angle, and show the site's habits; and all are placed again, each
by what the others read. This goes on until none moves.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from phasord.grid._core.meters import Quantity
from phasord.grid._mapping.evidence import ROTATIONS, Evidence
from phasord.grid._mapping.expectation import Expectation, OutletKind, Reading, outlets_of
from phasord.grid._mapping.habits import Habits, learnt_habits
from phasord.grid._mapping.placing import Placement, Placer, Pmu
from phasord.grid._network import Network
from phasord.kernels._jit import Floats

_MOST_ROUNDS = 7
_FOLDS = 12
"""So many groups of PMUs are left out in turn, as leaving out each alone would cost a factorisation apiece."""
_TRUSTED = 0.8
_MAY_BE_TAKEN = 0.4


class Search:
    def __init__(self, network: Network, pmus: Sequence[Pmu]) -> None:
        self._network, self._pmus = network, pmus
        self.outlets = outlets_of(network)
        self._expectation = Expectation(network, self.outlets)
        self.is_file_solved = self._expectation.is_solved
        self.evidence = Evidence(network, self.outlets, self._expectation.floor_pu)
        self._placer = Placer(network, self.outlets, self.evidence)
        self.habits = Habits()
        self._placements: dict[int, Placement] = {}

    def run(self) -> list[Placement]:
        outcomes = []
        for _ in range(_MOST_ROUNDS):
            for fold in self._folds():
                expected = self._expectation.without(fold)
                for index in fold:
                    taken = self._taken_by_others(index)
                    self._placements[index] = self._placer.place(
                        self._pmus[index], expected, self.habits, taken
                    )
            placements = [self._placements[index] for index in range(len(self._pmus))]
            readings = [
                each for index, placed in enumerate(placements) for each in self._readings(index, placed)
            ]
            outcomes.append([reading[:3] for reading in readings])
            if outcomes[-1] in outcomes[1:-1]:
                break
            trusted = (placed for placed in placements if placed.voltages[0].confidence > _TRUSTED)
            self.habits = learnt_habits(case for placed in trusted for case in placed.cases)
            self._expectation.fit(readings)
        return placements

    def _folds(self) -> list[list[int]]:
        """Neighbours go into different folds, so that each is judged with the other's readings."""
        if not self._placements:
            return [list(range(len(self._pmus)))]
        folds: list[list[int]] = [[] for _ in range(min(_FOLDS, len(self._pmus)))]
        buses: list[set[int]] = [set() for _ in folds]
        for index, placed in sorted(self._placements.items()):
            bus = max(placed.voltages[0].bus, 0)
            near = {bus, *self._placer.neighbours[[bus]].indices.tolist()}
            choice = min(range(len(folds)), key=lambda fold: (len(near & buses[fold]), len(folds[fold])))
            folds[choice].append(index)
            buses[choice].add(bus)
        return [fold for fold in folds if fold]

    def _taken_by_others(self, index: int) -> Floats:
        taken = np.zeros(len(self._network.buses))
        for other, placed in self._placements.items():
            first = placed.voltages[0]
            # An unsure PMU only tips the scale, or two that fit the same two buses would confirm each other.
            if other != index and first.bus >= 0:
                taken[first.bus] = max(
                    taken[first.bus], first.confidence if first.confidence > _TRUSTED else _MAY_BE_TAKEN
                )
        return taken

    def _readings(self, index: int, placed: Placement) -> Iterator[Reading]:
        for voltage in placed.voltages:
            if voltage.sets and voltage.confidence > _TRUSTED:
                turn = np.exp(1j * np.radians(voltage.shift_deg)) * ROTATIONS[voltage.rotation]
                voltage_pu = voltage.sets[0].phasor / turn / self._network.base_volts()[voltage.bus]
                yield Reading(index, Quantity.VM, voltage.bus, np.log(abs(voltage_pu)))
                if self._pmus[index].heard.is_synchronised:
                    yield Reading(index, Quantity.VA, voltage.bus, np.angle(voltage_pu))
        for current in placed.currents:
            voltage = placed.voltages[current.voltage]
            is_sure = voltage.confidence * current.confidence * current.turn_confidence > _TRUSTED
            is_usable = voltage.sets and np.isfinite(current.channels.phasor)
            if is_sure and is_usable and self.outlets.kind[current.outlet] != OutletKind.GENERATOR:
                power_pu = complex(self.evidence.power_pu(voltage.sets[0].phasor, current.channels.phasor))
                power_pu *= current.sign * ROTATIONS[current.rotation]
                yield Reading(index, Quantity.P, current.outlet, power_pu.real, abs(power_pu))
                yield Reading(index, Quantity.Q, current.outlet, power_pu.imag, abs(power_pu))
