"""Equipment that may stand otherwise than the design values say: reactors, and a series capacitor's bypass.

Reactors inside the current transformers take back much of a long line's charging. Files often lack them, or
have them in when they are out. So where the net susceptance is far from the design's, and reactors of a usual
size would explain it, the line is fitted with those. Which end holds how much shows in the voltage drop.

A bypassed capacitor drops no voltage. At a light load that is within the voltage transformers' class, so the
design value cannot simply be trusted until the data refute it: the two states are weighed as equals.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phasord.grid.lines._line import Blocks, Line, series_current
from phasord.kernels._jit import Complexes

_LEAST_REACTOR_KV, _LEAST_REACTOR_MVAR = 100.0, 5.0
_MOST_COMPENSATION = 1.3
"""Reactors take back at most this share of the design's charging."""
_DESIGN_SIGMAS, _INSTRUMENT_SIGMAS = 2.5, 4.0
"""By how much the net susceptance must differ from the design's, in the sigmas of each."""
_DECISIVE = 9.0
"""Twice the log of the likelihood ratio at which one state of a capacitor is taken as known."""


class Equipped(NamedTuple):
    """A line as it seems to stand."""

    line: Line
    reactors_us: float = 0.0
    """Of both ends together, and negative, if they were inferred. They are then among the line's end shunts."""
    note: str | None = None
    """How it differs from the design, as a clause."""
    other_x_ohm: float | None = None
    """The reactance in another state that the data do not rule out."""


def as_it_stands(line: Line, blocks: Blocks) -> Equipped:
    """The latest blocks decide."""
    recent = blocks.select(slice(-3, None))
    phasors = np.average(recent.phasors, axis=0, weights=recent.frames)
    return _with_capacitor(line, phasors) if line.x_ohm < 0 else _with_reactors(line, phasors)


def blocks_before_bypass_moved(line: Line, blocks: Blocks) -> int:
    """How many blocks are from before a series capacitor was last bypassed or inserted.

    The load steps too, so a fit would take the step for that of a far larger reactance.
    """
    if line.x_ohm >= 0:
        return 0
    drop, current = blocks.phasors[:, 0] - blocks.phasors[:, 1], series_current(blocks.phasors)
    # The instruments' steady errors drop out of a difference. It spans the block that holds the step.
    steps = np.abs((drop[2:] - drop[:-2]) / (line.x_ohm * current[2:]))
    loads = np.abs(current[2:] - current[:-2]) / np.abs(current[2:])
    noise = (
        np.hypot(*line.sigmas[:2])
        * line.nominal_volts
        * np.sqrt(1 / blocks.frames[2:] + 1 / blocks.frames[:-2])
    )
    moved = np.flatnonzero(
        steps > loads + 0.4 + _INSTRUMENT_SIGMAS * noise / np.abs(line.x_ohm * current[2:])
    )
    return int(moved[-1]) + 2 if len(moved) else 0


def _with_reactors(line: Line, phasors: Complexes) -> Equipped:
    vs, vr, i_s, i_r = phasors
    voltage = (vs + vr) / 2
    filed_us = [min(shunt.imag, 0.0) for shunt in line.end_shunts_us]
    others_us = [shunt - 1j * reactor for shunt, reactor in zip(line.end_shunts_us, filed_us, strict=True)]
    surplus_us = 1e6 * (i_s + i_r) / voltage - 1j * line.b_us - sum(others_us)
    design_us = _DESIGN_SIGMAS * line.prior_sigmas[2]
    ratio, angle = line.current_sigmas(np.abs(phasors[2:]))
    error_a = np.linalg.norm(np.maximum(ratio, angle) * phasors[2:])
    instruments_us = _INSTRUMENT_SIGMAS * 1e6 * error_a / abs(voltage)
    least_us = max(np.hypot(design_us, instruments_us), _LEAST_REACTOR_MVAR / line.nominal_kv**2 * 1e6)
    reactors_us = surplus_us.imag
    if not (
        line.nominal_kv >= _LEAST_REACTOR_KV
        and abs(reactors_us - sum(filed_us)) > least_us
        and abs(surplus_us.real) < np.hypot(design_us / 2, instruments_us)
        and -_MOST_COMPENSATION * line.b_us < reactors_us < least_us
    ):
        return Equipped(line)
    bare = replace(line, end_shunts_us=(others_us[0], others_us[1]))
    if reactors_us > -least_us:
        return Equipped(bare, note="the reactors that the design has seem to be out")
    # A reactor at the sending end alone takes half of its current from the mean series current.
    vs, vr, i_s, i_r = bare.without_end_shunts(phasors)
    z, y = line.impedance_ohm, 1e-6j * (line.b_us + reactors_us)
    residual = (vs - vr) * (1 + z * y / 4) - z * (i_s - i_r) / 2
    lopsided = float(np.clip((-2 * residual / (z * voltage * 1e-6j * reactors_us)).real, -1, 1))
    sending, receiving = 0.5j * reactors_us * np.array([1 + lopsided, 1 - lopsided]) + others_us
    note = (
        f"reactors of about {-reactors_us * line.nominal_kv**2 / 1e6:.3g} Mvar seem to be in, "
        "or else the design's B is far too high"
    )
    return Equipped(replace(line, end_shunts_us=(sending, receiving)), reactors_us, note)


def _with_capacitor(line: Line, phasors: Complexes) -> Equipped:
    drop, current = phasors[0] - phasors[1], series_current(line.without_end_shunts(phasors))
    sigma = np.hypot(
        np.hypot(*line.class_sigmas[:2]) * line.nominal_volts, line.prior_sigmas[1] * abs(current)
    )
    inserted, bypassed = np.abs((drop - np.array([line.impedance_ohm, line.r_ohm]) * current) / sigma) ** 2
    is_open_question = abs(inserted - bypassed) < _DECISIVE
    if inserted <= bypassed:
        return Equipped(line, other_x_ohm=0.0 if is_open_question else None)
    # The priors keep their widths, which are shares of the impedance.
    x_ohm = 1e-3 * line.x_ohm
    r, x, b = line.design_sigmas
    stretch = abs(line.impedance_ohm / complex(line.r_ohm, x_ohm))
    shorted = replace(line, x_ohm=x_ohm, design_sigmas=(r if line.r_ohm else r * stretch, x * stretch, b))
    if is_open_question:
        return Equipped(shorted, other_x_ohm=line.x_ohm)
    return Equipped(shorted, note="the series capacitor seems to be bypassed")
