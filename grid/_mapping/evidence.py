"""How much each thing that a PMU says or reads speaks for each place.

Every score is a log likelihood ratio against "it is something else", so scores add. Readings follow Student's t,
whose long tails keep one stale figure of the file from ruling a place out. A hint, such as a name, counts by how
often such hints have been true at this site.
"""

import re
from typing import NamedTuple

import numpy as np

from phasord.grid._mapping.channel_sets import ChannelSet, HeardPmu
from phasord.grid._mapping.expectation import Expected, OutletKind, Outlets
from phasord.grid._mapping.habits import Habits
from phasord.grid._mapping.likeness import BusLikeness, numbers_in
from phasord.grid._network import Network
from phasord.kernels._jit import Complexes, Floats, Ints

SHIFTS_DEG = np.array([0, 30, -30, 150, -150, 180])
"""By which a PMU may stand from the file: delta-wye transformers that it omits, or a reversed voltage."""
ROTATIONS = np.exp(2j * np.pi / 3 * np.arange(3))
"""What we took for phase a is a, c or b: it leads by 0, 120 or 240 degrees."""
SIGNS = np.array([1, -1])

_DEGREES_OF_FREEDOM = 4
_LEVEL_TOLERANCE = 0.2
_LOW_VOLTAGE_KV = 70.0
_SHIFTED_AT_LOW_VOLTAGE, _SHIFTED_ELSEWHERE = 0.03, 0.001
_POWER_DECADES = 4.0
"""Over which the power of an unknown current may range."""
_IS_OPEN = 0.005
"""A branch that the file has in service."""
_OPEN_LINE_A = 3.0
_WRONG_ID, _WORD_ODDS = 0.02, 50.0
_GENERATOR_WORD = re.compile(r"(?i)(?<![a-z])(gen\w*|unit|unidade?|gerador|g(?=[ _]?\d))")
_INJECTION_WORD = re.compile(r"(?i)(?<![a-z])(load|ld|carga|inj\w*|feeder)(?![a-z])")


class Hint(NamedTuple):
    habit: str
    odds: Floats
    """Per place: how much likelier the hint is there, if the habit holds."""


def mixed(hints: list[Hint], habits: Habits) -> Floats:
    """The score of each place."""
    shares = [getattr(habits, hint.habit) for hint in hints]
    return np.asarray(
        sum(np.log(1 - share + share * hint.odds) for hint, share in zip(hints, shares, strict=True))
    )


def hint_cases(hints: list[Hint], habits: Habits, place: int) -> list[tuple[str, float]]:
    """How likely it is that each hint was true, now that the place is known."""
    cases = []
    for hint in hints:
        share = getattr(habits, hint.habit)
        cases.append((hint.habit, float(share * hint.odds[place] / (1 - share + share * hint.odds[place]))))
    return cases


class Evidence:
    def __init__(self, network: Network, outlets: Outlets, floor_pu: complex) -> None:
        self._network, self._outlets, self._floor_pu = network, outlets, floor_pu
        self.likeness = BusLikeness(network)
        self._base_volts = network.base_volts()
        may_be_shifted = network.buses.base_kv <= _LOW_VOLTAGE_KV
        may_be_shifted[network.generators.bus_position] = True
        shifted = np.where(may_be_shifted, _SHIFTED_AT_LOW_VOLTAGE, _SHIFTED_ELSEWHERE)
        self._shift_priors = np.where(
            SHIFTS_DEG == 0, 1 - shifted[:, None] * (len(SHIFTS_DEG) - 1), shifted[:, None]
        )
        circuits, units = (
            np.array([*ids, ""]) for ids in (network.branches.circuit, network.generators.unit)
        )
        self._ids = np.where(outlets.branch >= 0, circuits[outlets.branch], units[outlets.generator])
        twins = np.column_stack([outlets.kind, outlets.bus, outlets.far_bus])
        _, groups, counts = np.unique(twins, axis=0, return_inverse=True, return_counts=True)
        self._has_twin = counts[groups] > 1

    def station_hints(self, pmu: HeardPmu) -> list[Hint]:
        """Per bus."""
        numbers = self._network.buses.number
        return [
            Hint("station_names_bus", self.likeness.odds(pmu.station)),
            Hint("station_numbers_bus", self._is_among(numbers, numbers_in(pmu.station))),
            Hint("idcode_numbers_bus", self._is_among(numbers, [pmu.idcode])),
        ]

    def label_hints(self, current: ChannelSet, outlets: Ints) -> list[Hint]:
        """Per one of `outlets`. After the far bus, a last number is the circuit."""
        far, numbers = self._outlets.far_bus[outlets], numbers_in(current.label)
        of_circuit = (far >= 0) * self._id_odds(numbers, outlets)
        far_numbers = self._network.buses.number[far]
        return [
            Hint("label_names_far_bus", self.likeness.odds(current.label)[far] * of_circuit),
            Hint("label_numbers_far_bus", self._is_among(far_numbers, numbers[:-1] or numbers) * of_circuit),
        ]

    def label_words(self, current: ChannelSet, outlets: Ints) -> Floats:
        kinds, scores = self._outlets.kind[outlets], np.zeros(len(outlets))
        if _GENERATOR_WORD.search(current.label):
            odds = _WORD_ODDS * self._id_odds(numbers_in(current.label), outlets)
            scores += np.log(odds) * (kinds == OutletKind.GENERATOR)
        if _INJECTION_WORD.search(current.label):
            scores += np.log(_WORD_ODDS) * (kinds == OutletKind.INJECTION)
        return scores

    def voltage(self, voltage: ChannelSet, has_angle: bool, expected: Expected, habits: Habits) -> Floats:
        """Shape (buses, shifts, rotations), with the priors of those. It is -inf at another voltage level."""
        with np.errstate(divide="ignore"):
            level = np.log(abs(voltage.phasor) / self._base_volts)
        error = np.nan_to_num(level, posinf=1) - np.log(np.abs(expected.voltage_pu))
        by_size = np.where(
            np.abs(level) < _LEVEL_TOLERANCE, _student(error, expected.magnitude_sigma), -np.inf
        )
        scores = by_size[:, None, None] + np.log(
            self._shift_priors[:, :, None] * _rotation_priors(voltage, habits)
        )
        if has_angle:
            turns = np.exp(1j * np.radians(SHIFTS_DEG))[:, None] * ROTATIONS
            error_rad = np.angle(voltage.phasor / expected.voltage_pu[:, None, None] / turns)
            sigma_rad = expected.angle_sigma_rad[:, None, None]
            scores += np.where(sigma_rad < 1, _student(error_rad, sigma_rad) + np.log(2 * np.pi), 0)
        return np.asarray(scores)

    def power_pu(self, volts: Complexes | complex, amperes: complex) -> Complexes:
        return np.asarray(3 * volts * np.conj(amperes) / (self._network.base_mva * 1e6))

    def current(
        self, current: ChannelSet, volts: complex | None, outlets: Ints, expected: Expected, habits: Habits
    ) -> Floats:
        """Shape (outlets, signs, rotations), with the prior of the rotation. `volts` is the PMU's, if it has one."""
        if np.isnan(current.phasor):
            return np.broadcast_to(np.log(_rotation_priors(current, habits)), (len(outlets), len(SIGNS), 3))
        buses = self._outlets.bus[outlets]
        at_bus = (
            expected.voltage_pu[buses] * self._base_volts[buses]
            if volts is None
            else np.full(len(buses), volts)
        )
        power_pu = self.power_pu(at_bus, current.phasor)[:, None, None] * SIGNS[:, None] * ROTATIONS
        floor_pu = np.abs(self.power_pu(at_bus, _OPEN_LINE_A)).clip(0, abs(self._floor_pu))[:, None, None]
        slack_pu = floor_pu + (volts is None) * np.abs(power_pu) * expected.angle_sigma_rad[
            buses, None, None
        ].clip(0, 1)
        sigma_pu = expected.power_sigma_pu[outlets, None, None]
        sigmas = np.hypot(sigma_pu.real, slack_pu), np.hypot(sigma_pu.imag, slack_pu)
        flowing = _student_of_pair(power_pu - expected.power_pu[outlets, None, None], *sigmas)
        is_open = _student_of_pair(power_pu, floor_pu + self._floor_pu.real, floor_pu + self._floor_pu.real)
        stray = 1 / (
            2 * np.pi * _POWER_DECADES * np.log(10) * (np.abs(power_pu) ** 2 + abs(self._floor_pu) ** 2)
        )
        return np.asarray(np.log((flowing + _IS_OPEN * is_open) / stray * _rotation_priors(current, habits)))

    def _is_among(self, bus_numbers: Ints, numbers: list[int]) -> Floats:
        known = [number for number in numbers if number < 2**63]
        return np.isin(bus_numbers, known) * len(self._network.buses) / max(len(numbers), 1)

    def _id_odds(self, numbers: list[int], outlets: Ints) -> Floats:
        is_other = self._has_twin[outlets] & (self._ids[outlets] != str(numbers[-1] if numbers else 1))
        return np.where(is_other, _WRONG_ID if numbers else 1, 1.0)


def _rotation_priors(channels: ChannelSet, habits: Habits) -> Floats:
    rotated = habits.named_set_is_rotated if channels.is_named else habits.unnamed_set_is_rotated
    return np.array([1 - rotated, rotated / 2, rotated / 2])


def _student(error: Floats, sigma: Floats) -> Floats:
    """The log density."""
    return np.asarray(
        np.log(0.375 / sigma)
        - (_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p((error / sigma) ** 2 / _DEGREES_OF_FREEDOM)
    )


def _student_of_pair(error: Complexes, real_sigma: Floats, imaginary_sigma: Floats) -> Floats:
    """The density itself."""
    squared = (error.real / real_sigma) ** 2 + (error.imag / imaginary_sigma) ** 2
    return np.asarray(
        (1 + squared / _DEGREES_OF_FREEDOM) ** -(_DEGREES_OF_FREEDOM / 2 + 1)
        / (2 * np.pi * real_sigma * imaginary_sigma)
    )
