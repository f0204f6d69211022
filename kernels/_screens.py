"""Finding values that are wrong under a good STAT: blocks that are idle or frozen, and single bad phases.

`daemon/_screens/blocks.py` and `grid/events/_phases.py` give the reasoning.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from phasord.kernels._events import MAX_DEVIATION_HZ
from phasord.kernels._jit import Bools, Complexes, Floats, Ints, kernel

Records: TypeAlias = NDArray[Any]

SOUND, FROZEN, IDLE = range(3)
BLOCK = np.dtype(
    [
        ("verdict", "i8"),
        # Three numbers stand for the last block: any change of a phasor changes one of the first two.
        ("size", "f8"),
        ("mix", "f8"),
        ("frequency_hz", "f8"),
        ("seen_ns", "i8"),
        ("changed_ns", "i8"),
        ("changes", "i8"),  # in a row, before any repeats
        ("repeats", "i8"),
        ("last_step", "f8"),
        ("jitter", "f8"),  # the recent share of blocks in which the phasors' size has turned back
        ("missed_rad", "f8"),  # how far the phasors should have turned while they stood
    ]
)
_JITTER_BLOCKS = 16
_NOISY = 0.25
"""White noise turns back in two blocks of three, and a swing that the rate resolves in far fewer."""
_LEAST_CHANGES = 8
_ODDS = 1000
"""Against a run of repeats being chance."""
_ROUNDING_STEPS = 2.0
_FLOAT_STEP = 1e-6
"""Ten times the relative step of a 32-bit float."""
_LEAST_STEPS = 100.0
"""A smaller phasor is the residue of a dead bus, and has no angle to speak of."""
_MOST_INTEGER_STEPS = 500_000.0
"""Only floats are finer."""
_FREQUENCY_ERROR_HZ = 0.005
"""What the standard allows a PMU in steady state."""
_LEAST_TURN_RAD = 0.01
_TURN_STEPS = 10.0

_TURN = complex(-0.5, math.sqrt(0.75))
PHASES = np.dtype(
    [
        ("looked_ns", "i8"),
        ("phase", "i8"),  # the one that is furthest from the other two
        ("departures", "c16", 3),  # of each from the mean of the other two, as a share of that mean
        ("disagreement", "f8"),  # between those other two, likewise
        ("others_pu", "f8"),  # the size of their mean
        ("positive_pu", "f8"),
        ("negative_pu", "f8"),
        ("zero_pu", "f8"),
        ("lost_ns", "i8"),  # since when one phase has been lost; 0 if none is
        ("is_left_out", "?"),
    ],
    align=True,
)
_LOOK_EVERY_NS = 100_000_000
_SMOOTHING, _MOST_NOISE = 0.2, 0.01
"""Departures are averaged over about five looks, unless they jump."""
_LOST_FOR_NS = 400_000_000
"""Longer than a short circuit lasts, and shorter than the state estimator takes to blame a channel."""
_LOST_VOLTAGE, _LOST_CURRENT = 0.55, 0.1
"""Of the other two. Behind a blown fuse, the burden between the phases may hold up half of the voltage."""
_ALIKE_VOLTAGES, _ALIKE_CURRENTS = 0.1, 0.5


@kernel
def _is_noisy(block: Any) -> bool:
    return bool(block["jitter"] > _NOISY and block["changes"] >= _LEAST_CHANGES)


@kernel
def _note_change(block: Any, size: float, mix: float, step: float, time_ns: int) -> None:
    """`step` is the least change that the block's numbers can show, in volts or amperes."""
    has_moved = size != block["size"] or mix != block["mix"]
    block["changes"] = 0 if not has_moved else 1 if block["repeats"] else block["changes"] + 1
    change = size - block["size"]
    change = change if abs(change) > _ROUNDING_STEPS * step else 0.0
    block["jitter"] += ((change * block["last_step"] < 0) - block["jitter"]) / _JITTER_BLOCKS
    block["size"], block["mix"], block["last_step"], block["changed_ns"] = size, mix, change, time_ns
    block["repeats"], block["missed_rad"], block["verdict"] = 0, 0.0, SOUND


@kernel
def _note_repeat(block: Any, own_hz: float, others_hz: float, steps: float, time_ns: int) -> None:
    """The frequencies are deviations from nominal. `steps` is the phasors' size in least changes."""
    block["repeats"] += 1
    has_witnesses = others_hz == others_hz
    was_turning = block["changes"] >= _LEAST_CHANGES and abs(own_hz) <= MAX_DEVIATION_HZ
    deviation_hz = max(abs(own_hz) if was_turning else 0.0, abs(others_hz) if has_witnesses else 0.0)
    elapsed_s = max(time_ns - block["seen_ns"], 0) * 1e-9
    block["missed_rad"] += 2 * math.pi * max(deviation_hz - _FREQUENCY_ERROR_HZ, 0.0) * elapsed_s
    was_noisy = _is_noisy(block) and block["repeats"] * math.log(block["changes"] + 2) >= math.log(_ODDS)
    should_have_turned = block["missed_rad"] > max(_LEAST_TURN_RAD, _TURN_STEPS / steps)
    is_alone_in_standing = (
        has_witnesses and steps > _MOST_INTEGER_STEPS and block["repeats"] >= _LEAST_CHANGES
    )
    if steps >= _LEAST_STEPS and (was_noisy or should_have_turned or is_alone_in_standing):
        block["verdict"] = FROZEN


@kernel
def screen_blocks(
    time_ns: int,
    phasors: Complexes,
    phasor_starts: Ints,
    integer_steps: Floats,
    frequency_hz: Floats,
    nominal_hz: Floats,
    others_hz: float,
    finds_frozen: bool,
    blocks: Records,
    trusted: Bools,
    synchronised: Bools,
    left_out: Ints,
) -> float:
    """Clear `trusted` and `synchronised` for idle and frozen blocks, and count those by verdict in `left_out`.

    Returns the mean deviation from nominal of the noisy PMUs that have changed, or NaN if there is none.
    The last such mean is `others_hz`.
    """
    total_hz, witnesses = 0.0, 0
    for pmu in range(len(blocks)):
        if not trusted[pmu]:
            continue
        block, power, mix, is_known = blocks[pmu], 0.0, 0.0, False
        for index in range(np.uint64(phasor_starts[pmu]), np.uint64(phasor_starts[pmu + 1])):
            real, imaginary = phasors[index].real, phasors[index].imag
            square = real * real + imaginary * imaginary
            if square == square:
                power, mix, is_known = power + square, mix + (real + 0.618 * imaginary), True
        own_hz = frequency_hz[pmu] - nominal_hz[pmu]
        has_frequency = abs(own_hz) <= MAX_DEVIATION_HZ
        reported_hz = frequency_hz[pmu] if own_hz == own_hz else 0.0
        size = math.sqrt(power)
        step = max(integer_steps[pmu], _FLOAT_STEP * size)
        is_same = size == block["size"] and mix == block["mix"] and reported_hz == block["frequency_hz"]
        if is_same and power > 0 and finds_frozen:
            _note_repeat(block, own_hz, others_hz, size / step, time_ns)
        else:
            _note_change(block, size, mix, step, time_ns)
            if is_known and power == 0 and not has_frequency:
                block["verdict"] = IDLE
            elif has_frequency and _is_noisy(block):
                total_hz, witnesses = total_hz + own_hz, witnesses + 1
        block["frequency_hz"], block["seen_ns"] = reported_hz, time_ns
        if block["verdict"] != SOUND:
            trusted[pmu] = synchronised[pmu] = False
            left_out[block["verdict"]] += 1
    return total_hz / witnesses if witnesses else np.nan


@kernel
def _size(value: complex) -> float:
    return math.sqrt(value.real * value.real + value.imag * value.imag)


@kernel
def _compare_phases(state: Any, a: complex, b: complex, c: complex) -> None:
    # Turned so, a balanced set is three equal numbers.
    turned = a, b * _TURN, c * _TURN.conjugate()
    state["positive_pu"] = _size(turned[0] + turned[1] + turned[2]) / 3
    state["negative_pu"] = _size(a + b * _TURN.conjugate() + c * _TURN) / 3
    state["zero_pu"] = _size(a + b + c) / 3
    for phase in range(3):
        one, other = turned[(phase + 1) % 3], turned[(phase + 2) % 3]
        mean = (one + other) * 0.5
        size = _size(mean) + 1e-12
        change = (turned[phase] - mean) * mean.conjugate() * (1 / size**2) - state["departures"][phase]
        is_noise = state["looked_ns"] != 0 and _size(change) < _MOST_NOISE
        state["departures"][phase] += change * (_SMOOTHING if is_noise else 1.0)
        disagreement = _size(one - other) / size
        if phase == 0 or disagreement < state["disagreement"]:
            state["phase"], state["disagreement"], state["others_pu"] = phase, disagreement, size


@kernel
def watch_phases(
    time_ns: int,
    points: Ints,
    is_voltage: Bools,
    least_pu: Floats,
    phases_pu: Complexes,
    states: Records,
    phasor_pu: Complexes,
) -> None:
    """Compare the phases of `points` ten times a second, and blank the phasor of one that has lost a phase.

    The other two phases must exceed `least_pu`.
    """
    stagger_ns = _LOOK_EVERY_NS // (len(points) + 1)
    for index in range(len(points)):
        state, point = states[index], points[index]
        shift_ns = index * stagger_ns  # so that no one set bears all of the work
        is_time = (time_ns + shift_ns) // _LOOK_EVERY_NS != (state["looked_ns"] + shift_ns) // _LOOK_EVERY_NS
        if is_time and phasor_pu[point] == phasor_pu[point]:
            _compare_phases(state, phases_pu[point, 0], phases_pu[point, 1], phases_pu[point, 2])
            lost, alike = (
                (_LOST_VOLTAGE, _ALIKE_VOLTAGES) if is_voltage[index] else (_LOST_CURRENT, _ALIKE_CURRENTS)
            )
            is_lost = _size(1 + state["departures"][state["phase"]]) < lost and state["disagreement"] < alike
            if not (is_lost and state["others_pu"] > least_pu[index]):
                state["lost_ns"] = 0
            elif not state["lost_ns"]:  # one that is lost from the first is hardly a short circuit
                state["lost_ns"] = time_ns if state["looked_ns"] else time_ns - _LOST_FOR_NS
            state["is_left_out"] = state["lost_ns"] != 0 and time_ns - state["lost_ns"] >= _LOST_FOR_NS
            state["looked_ns"] = time_ns
        if state["is_left_out"]:
            phasor_pu[point] = complex(np.nan, np.nan)
