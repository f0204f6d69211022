"""Screening the frames of many lines, and keeping each line's window as a few block means.

A line's equations are linear, so they hold for the mean of any frames. A window is therefore at
most `BLOCKS` means. When it is full, the two shortest neighbours are merged: blocks lengthen as the
window fills, and its cost depends neither on the frame rate nor on the hours that it covers.

Everything is per unit. A line's channels are in the order: sending voltage, receiving voltage,
sending current, receiving current. Both currents flow into the line.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from phasord.kernels._jit import Bytes, Complexes, Floats, kernel
from phasord.kernels._scalars import squared

Records: TypeAlias = NDArray[Any]

BLOCKS = 64
_NEVER_MERGED = 8
"""The newest blocks stay short, so that the present current and resistance can be read from them."""
_SHORTEST_BLOCK_S, _LONGEST_NEW_BLOCK_S = 1.0, 60.0
_LEARNING_FRAMES = 8
_JUMP_LIMIT = 25.0
"""Times the mean squared jump: 5 to 7 sigma, as the noise lies in one component or in both."""
_LEAST_JUMP = 1e-4
_LONGEST_TRANSIENT_S = 1.0

USED, INCOMPLETE, CLOCK, OPEN, VOLTAGE, IDLE, JUMP, UNBALANCE = range(8)

LINE = np.dtype(
    [
        ("points", "u4", 4),
        ("pmus", "u4", 4),
        ("half_impedance", "c8"),
        ("half_admittance", "c8"),
        ("least_current", "f4"),
        ("has_phases", "?"),
        ("is_open", "?"),
        ("phase_slot", "i4"),
        # The jump screen follows the design model's two residuals.
        ("series_level", "c8"),
        ("shunt_level", "c8"),
        ("series_scatter", "f4"),
        ("shunt_scatter", "f4"),
        ("frames_learned", "i4"),
        ("jumps", "i4"),
        ("steady_at_s", "f8"),
        # The block that is filling.
        ("sums", "c16", 4),
        ("frequency", "f4"),
        ("unbalance", "f4"),
        ("frames", "i4"),
        ("blocks", "i4"),
        ("start_s", "f8"),
        ("end_s", "f8"),
        ("close_at_s", "f8"),
    ],
    align=True,
)
BLOCK = np.dtype(
    [
        ("start_s", "f8"),
        ("end_s", "f8"),
        ("means", "c8", 4),
        ("frequency", "f4"),
        ("unbalance", "f4"),
        ("frames", "i8"),
    ]
)
REFUSED = np.dtype(
    [("frames", "i8", 8), ("cause", "i8"), ("at_s", "f8"), ("phasors", "c8", 4), ("phases", "c8", (4, 3))]
)
"""Counts by cause, and the latest whole frame that was refused, from which wiring is diagnosed."""
PHASE_SUMS = np.dtype(
    [
        ("sums", "c16", 12),
        ("frames", "i8"),
        ("close_at_s", "f8"),
        ("turn_at_s", "f8"),
        ("half", "i8"),
        ("means", "i8", 2),
        ("products", "f8", (2, 12, 12)),
    ]
)
"""For each half of the window, the sum of v v^H over one-second means v of the twelve phasors. It is
Hermitian, so the real part is kept on and above the diagonal and the imaginary part below."""
LIMITS = np.dtype([("voltage_band", "f8"), ("unbalance", "f8"), ("time_error_s", "f8"), ("window_s", "f8")])


@kernel
def _scaled(value: complex, factor: float) -> complex:
    """numba would make the factor complex, and multiply four times."""
    return complex(value.real * factor, value.imag * factor)


@kernel
def _stagger(index: int) -> float:
    """From 0.5 to 1.5, so that lines which start together do not close their blocks in one frame."""
    return 0.5 + (0.5 + index * 0.618034) % 1.0


@kernel
def _make_room(blocks: Records, count: int, oldest_s: float) -> int:
    """Drop a block that has left the window, or else merge two if the window is full."""
    gone = 0
    if count == 0 or blocks[0]["end_s"] >= oldest_s:
        if count < BLOCKS:
            return count
        shortest_s = np.inf
        for k in range(1, BLOCKS - _NEVER_MERGED):
            if blocks[k]["end_s"] - blocks[k - 1]["start_s"] < shortest_s:
                gone, shortest_s = k, blocks[k]["end_s"] - blocks[k - 1]["start_s"]
        first, second = blocks[gone - 1], blocks[gone]
        first["frames"] += second["frames"]
        share = second["frames"] / first["frames"]
        for channel in range(4):
            first["means"][channel] += share * (second["means"][channel] - first["means"][channel])
        first["frequency"] += share * (second["frequency"] - first["frequency"])
        first["unbalance"] += share * (second["unbalance"] - first["unbalance"])
        first["end_s"] = second["end_s"]
    for k in range(gone, count - 1):
        blocks[k] = blocks[k + 1]
    return count - 1


@kernel
def _close_block(line: Any, blocks: Records, window_s: float) -> None:
    count = _make_room(blocks, np.int64(line["blocks"]), line["end_s"] - window_s)  # type: ignore[arg-type]
    block, weight = blocks[count], 1.0 / line["frames"]
    for channel in range(4):
        block["means"][channel] = line["sums"][channel] * weight
        line["sums"][channel] = 0.0
    block["frequency"], block["unbalance"] = line["frequency"] * weight, line["unbalance"] * weight
    block["start_s"], block["end_s"], block["frames"] = line["start_s"], line["end_s"], line["frames"]
    line["frequency"], line["unbalance"], line["frames"], line["blocks"] = 0.0, 0.0, 0, count + 1


@kernel
def _close_second(sums: Any, time_s: float, window_s: float) -> None:
    if time_s >= sums["turn_at_s"]:
        sums["half"], sums["turn_at_s"] = 1 - sums["half"], time_s + window_s / 2
        sums["means"][sums["half"]] = 0
    half, weight = sums["half"], 1.0 / sums["frames"] ** 2
    kept = 1.0 if sums["means"][half] else 0.0
    for row in range(12):
        for column in range(12):
            product = sums["sums"][row] * sums["sums"][column].conjugate()
            part = weight * (product.real if row <= column else product.imag)
            sums["products"][half, row, column] = kept * sums["products"][half, row, column] + part
    for row in range(12):
        sums["sums"][row] = 0.0
    sums["means"][half] += 1
    sums["frames"] = 0


@kernel
def _jumps(line: Any, series: complex, shunt: complex, current_squared: float, time_s: float) -> bool:
    """Whether the residuals have left their recent level. A lasting change becomes the new level."""
    series_jump, shunt_jump = series - line["series_level"], shunt - line["shunt_level"]
    learned = line["frames_learned"]
    if learned >= _LEARNING_FRAMES and (
        squared(series_jump) > _JUMP_LIMIT * line["series_scatter"] + _LEAST_JUMP**2
        or squared(shunt_jump) > _JUMP_LIMIT * line["shunt_scatter"] + _LEAST_JUMP**2 * current_squared
    ):
        if line["jumps"] == 0:
            line["steady_at_s"] = time_s + _LONGEST_TRANSIENT_S
        line["jumps"] += 1
        if line["jumps"] <= 3 or time_s < line["steady_at_s"]:
            return True
        learned, line["close_at_s"] = 0, time_s
    if learned == 0:
        line["series_level"], line["shunt_level"] = series, shunt
    else:
        gain = 1.0 / learned
        line["series_scatter"] += gain * (squared(series_jump) - line["series_scatter"])
        line["shunt_scatter"] += gain * (squared(shunt_jump) - line["shunt_scatter"])
        line["series_level"] += _scaled(series_jump, 0.25)
        line["shunt_level"] += _scaled(shunt_jump, 0.25)
    line["frames_learned"], line["jumps"] = min(learned + 1, 32), 0
    return False


@kernel
def add_frames(
    times_s: Floats,
    phasors: Complexes,
    phases: Complexes,
    frequency_hz: Floats,
    time_error_s: Floats,
    limits: Records,
    lines: Records,
    blocks: Records,
    refused: Records,
    phase_sums: Records,
    verdicts: Bytes,
) -> None:
    """The first axis of the readings, and of `verdicts`, is the frame. Then come points or PMUs."""
    lowest, highest = (1 - limits[0]["voltage_band"]) ** 2, (1 + limits[0]["voltage_band"]) ** 2
    most_unbalance, most_time_error_s = limits[0]["unbalance"], limits[0]["time_error_s"]
    window_s = limits[0]["window_s"]
    for frame in range(len(times_s)):
        time_s = times_s[frame]
        some_clock_is_off = False
        for pmu in range(time_error_s.shape[1]):
            some_clock_is_off |= time_error_s[frame, pmu] > most_time_error_s
        for index in range(len(lines)):
            line = lines[index]
            points, pmus = line["points"], line["pmus"]
            vs, vr = phasors[frame, points[0]], phasors[frame, points[1]]
            i_s, i_r = phasors[frame, points[2]], phasors[frame, points[3]]
            vs2, vr2, is2, ir2 = squared(vs), squared(vr), squared(i_s), squared(i_r)
            # Off nominal frequency the phasors turn, and a plain mean would shrink them.
            turn = _scaled(vs.conjugate(), 1.0 / np.sqrt(vs2))
            vs, vr, i_s, i_r = vs * turn, vr * turn, i_s * turn, i_r * turn
            clock_s, unbalance = 0.0, 0.0
            for channel in range(4 if some_clock_is_off else 0):
                clock_s = max(clock_s, time_error_s[frame, pmus[channel]])
            if not vs2 + vr2 + is2 + ir2 < np.inf:
                verdict = INCOMPLETE
            elif clock_s > most_time_error_s:
                verdict = CLOCK
            elif line["is_open"]:
                verdict = OPEN
            elif min(vs2, vr2) < lowest or max(vs2, vr2) > highest:
                verdict = VOLTAGE
            elif min(is2, ir2) < line["least_current"] ** 2:
                verdict = IDLE
            else:
                z, y = line["half_impedance"], line["half_admittance"]
                series = vs - vr - z * (i_s - i_r - y * (vs - vr))
                shunt = i_s + i_r - y * (vs + vr)
                verdict = JUMP if _jumps(line, series, shunt, max(is2, ir2), time_s) else USED

            if verdict == USED and line["phase_slot"] >= 0:
                sums = phase_sums[line["phase_slot"]]
                if time_s >= sums["close_at_s"] and sums["frames"]:
                    _close_second(sums, time_s, window_s)
                if sums["frames"] == 0:
                    sums["close_at_s"] = time_s + _stagger(index) - 1e-3
                for channel in range(4):
                    for phase in range(3):
                        sums["sums"][3 * channel + phase] += phases[frame, points[channel], phase] * turn
                sums["frames"] += 1
            if verdict == USED and line["has_phases"]:
                # A voltage's unbalance counts double. Phase a is the sum of the three sequences.
                # A channel without phases gives NaN, and passes.
                for channel in range(4):
                    point = points[channel]
                    a, b, c = phases[frame, point, 0], phases[frame, point, 1], phases[frame, point, 2]
                    zero = _scaled(a + b + c, 1 / 3)
                    other = max(squared(zero), squared(a - zero - phasors[frame, point]))
                    ratio = other * 4 if channel < 2 else other / max(is2, ir2)
                    if ratio > unbalance:
                        unbalance = ratio
                unbalance = np.sqrt(unbalance)
                if unbalance > most_unbalance:
                    verdict = UNBALANCE

            verdicts[frame, index] = verdict
            if verdict != USED:
                refused[index]["frames"][verdict] += 1
                if verdict == INCOMPLETE:  # as is every set between the frames of a slow source
                    continue
                refused[index]["cause"], refused[index]["at_s"] = verdict, time_s
                for channel in range(4):
                    refused[index]["phasors"][channel] = phasors[frame, points[channel]]
                    for phase in range(3 if line["has_phases"] else 0):
                        refused[index]["phases"][channel, phase] = phases[frame, points[channel], phase]
                continue

            if time_s >= line["close_at_s"] and line["frames"]:
                _close_block(line, blocks[index], window_s)
            if line["frames"] == 0:
                length_s = _SHORTEST_BLOCK_S * _stagger(index)
                if line["blocks"]:
                    span_s = time_s - blocks[index, 0]["start_s"]
                    length_s = max(length_s, min(span_s / BLOCKS, _LONGEST_NEW_BLOCK_S))
                line["start_s"], line["close_at_s"] = time_s, time_s + length_s - 1e-3
            line["sums"][0] += vs
            line["sums"][1] += vr
            line["sums"][2] += i_s
            line["sums"][3] += i_r
            hz = frequency_hz[frame, pmus[0]]
            if 45 < hz < 65:
                line["frequency"] += hz * (1 / 50 if hz < 55 else 1 / 60) - 1
            line["unbalance"] += unbalance
            line["frames"] += 1
            line["end_s"] = time_s
