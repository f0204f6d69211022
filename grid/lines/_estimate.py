"""From a line's window to what is published: the wiring checks, the fit, and a verdict on the fit."""

from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias, get_args

import numpy as np

from phasord.grid._core.uncertainty import Interval
from phasord.grid.lines import _priors as priors
from phasord.grid.lines._equipment import Equipped, as_it_stands, blocks_before_bypass_moved
from phasord.grid.lines._joint import JointFit, fit_line, linearise
from phasord.grid.lines._line import Blocks, Line, series_current
from phasord.grid.lines._windows import LineWindow
from phasord.grid.lines._wiring import BOTH_REVERSED, IMPLAUSIBLE, WiringFault, implausibility, wiring_fault
from phasord.kernels._jit import Floats

Status: TypeAlias = Literal[
    "ok", "insufficient excitation", "model mismatch", "wiring error", "switched out", "no data"
]
STATUSES: tuple[Status, ...] = get_args(Status)

_MOST_MISFIT = 2.5
_MOST_CUTS = 3
_LEAST_LAPSE, _ALIKE_SHARE = 0.01, 0.3
"""A block has lapsed if it is off by this share of a reading, and by this share of what the worst is."""
_LEAST_LOAD_SPREAD = 0.02
_SEQUENCE_COUPLING = 0.07
"""Between the sequences of an untransposed line, as a fraction of its impedance, at one sigma."""
_IMPOSSIBLE = "no real line would give these readings; check the channel map, the ratios and the clocks"
_REFUSALS = {
    "incomplete": "no frame has arrived from both ends together",
    "clock": "a PMU reports too large an error in its clock",
    "voltage": "a voltage is too far from nominal: swapped phases, a blown fuse, or a wrong base voltage?",
    "jump": "the readings jump too much from frame to frame",
    "unbalance": "the phases are too unbalanced for a positive-sequence model",
}


@dataclass(frozen=True)
class Factor:
    """A ratio of two correction factors, where true = factor x measured."""

    magnitude: Interval
    angle_deg: Interval


def logarithmic_factor(logarithm: complex, ratio_sigma: float, angle_sigma: float) -> Factor:
    size, angle = Interval.around(logarithm.real, ratio_sigma), Interval.around(logarithm.imag, angle_sigma)
    return Factor(Interval(*np.exp(size).tolist()), Interval(*np.degrees(angle).tolist()))


@dataclass(frozen=True)
class LineEstimate:
    """The equivalent pi of the whole line at nominal frequency. What cannot be known is None."""

    status: Status
    reason: str | None = None
    r_ohm: Interval | None = None
    """The mean over the window."""
    x_ohm: Interval | None = None
    b_us: Interval | None = None
    g_us: Interval | None = None
    latest_r_ohm: Interval | None = None
    temperature_change_k: Interval | None = None
    """How much warmer the line is now than on average over the window."""
    voltage_factor: Factor | None = None
    """The receiving end's over the sending end's."""
    current_factor: Factor | None = None
    sigma_ratio: dict[str, float] = field(default_factory=dict)
    """For "r", "x" and "b": posterior over prior sigma. Near 1, the design value was merely repeated."""
    misfit: float | None = None
    common_factor: complex = 1
    """The voltages' factors over the currents'. It comes from the priors, not from the data."""
    changed_at_s: float | None = None
    """The line or its instruments changed: what came before this time is of no use."""
    wiring: WiringFault | None = None
    """With the status "wiring error": what `reason` says, as values."""
    reactors_us: Interval | None = None
    """Reactors that the design lacks, at both ends together. `b_us` is then the line's own, without them."""
    equipment: str | None = None
    """Says so if reactors or a series capacitor seem to stand otherwise than the design has them."""


def estimate_window(line: Line, window: LineWindow, steady_errors: bool = False) -> LineEstimate:
    if window.refusal or not len(window.blocks.frames):
        return _without_frames(line, window)
    blocks = window.blocks
    if stale := blocks_before_bypass_moved(line, blocks):
        since = window._replace(blocks=blocks.select(slice(stale, None)))
        return replace(estimate_window(line, since, steady_errors), changed_at_s=float(blocks.start_s[stale]))
    equipped = as_it_stands(line, blocks)
    line = equipped.line
    oddness = implausibility(line, blocks.phasors)
    if oddness[-1] > IMPLAUSIBLE:
        latest_s = float(blocks.start_s[-1])
        if fault := wiring_fault(line, blocks.phasors[-1]):
            return _miswired(fault, changed_at_s=latest_s)
        if _carries_too_little(line, blocks):
            reason = "far less current flows than the voltages would drive"
            return LineEstimate("switched out", reason, changed_at_s=latest_s)
        return _fit_and_judge(equipped, blocks, steady_errors)
    sound = oddness < 4 * IMPLAUSIBLE
    estimate = _fit_and_judge(equipped, blocks.select(sound), steady_errors)
    # At a light load, the latest block may hide a mistake that a heavier one shows. At a like load, it is over.
    worst = blocks.phasors[oddness.argmax()]
    may_hide = (
        np.abs(blocks.phasors[-1, 2:]).max() < np.abs(worst[2:]).min() / 2 or oddness[-1] > IMPLAUSIBLE / 4
    )
    if estimate.status == "model mismatch" and may_hide and (fault := wiring_fault(line, worst)):
        return _miswired(fault)
    if not sound[0] and estimate.changed_at_s is None:  # a mistake has been mended
        return replace(estimate, changed_at_s=float(blocks.start_s[sound.argmax()]))
    return estimate


def _miswired(fault: WiringFault, changed_at_s: float | None = None) -> LineEstimate:
    return LineEstimate("wiring error", fault.describe(), changed_at_s=changed_at_s, wiring=fault)


def _fit_and_judge(equipped: Equipped, blocks: Blocks, steady_errors: bool) -> LineEstimate:
    line = equipped.line
    fit = whole = fit_line(line, blocks, steady_errors, equipped.reactors_us)
    kept, cut_at_s = blocks, None
    # A large step hides the smaller ones after it.
    for _ in range(_MOST_CUTS):
        ways = [] if _fits(fit) else _ways_to_mend(kept, fit)
        changed_at_s = None
        for kept, changed_at_s in ways:
            if _fits(fit := fit_line(line, kept, steady_errors, equipped.reactors_us)):
                return replace(_judge(equipped, kept, fit), changed_at_s=changed_at_s or cut_at_s)
        if (cut_at_s := changed_at_s) is None:
            break
    if (kept := _without_lapses(line, blocks, whole)) is not blocks and _fits(
        fit := fit_line(line, kept, steady_errors, equipped.reactors_us)
    ):
        return _judge(equipped, kept, fit)
    return _judge(equipped, blocks, whole)


def _without_frames(line: Line, window: LineWindow) -> LineEstimate:
    cause = window.refusal or "incomplete"
    if cause == "open":
        return LineEstimate("switched out", "a breaker is open")
    if cause in ("voltage", "idle", "unbalance"):
        if fault := wiring_fault(line, window.refused_phasors, window.refused_phases):
            return _miswired(fault)
        if cause == "idle" or np.abs(window.refused_phasors[2:]).max() < 1:
            return LineEstimate(
                "switched out", "no current flows at one end, or at both", changed_at_s=np.inf
            )
    return LineEstimate("no data", _REFUSALS[cause])


def _carries_too_little(line: Line, blocks: Blocks) -> bool:
    vs, vr, i_s, i_r = blocks.phasors[-1]
    return bool(min(abs(i_s), abs(i_r)) < 0.03 * abs((vs - vr) / line.impedance_ohm))


def _fits(fit: JointFit) -> bool:
    return fit.converged and fit.misfit <= _MOST_MISFIT


def _ways_to_mend(blocks: Blocks, fit: JointFit) -> list[tuple[Blocks, float | None]]:
    """Where the residuals step: leave out a passing disturbance, or else all before a lasting change."""
    count = len(blocks.frames)
    steps = np.linalg.norm(np.diff(fit.residuals, axis=0), axis=1)
    large = np.flatnonzero(steps > max(8.0, _ALIKE_SHARE * steps.max(initial=0.0)))
    if not len(large):
        return []
    first, after = large[0], large[-1] + 2
    ways: list[tuple[Blocks, float | None]] = []
    if after - first < count / 3:
        ways.append((blocks.select(np.r_[:first, after:count]), None))
    if count - after >= 3:
        ways.append((blocks.select(slice(after, None)), float(blocks.start_s[after])))
    return ways


def _without_lapses(line: Line, blocks: Blocks, fit: JointFit) -> Blocks:
    """Without the stretches in which an instrument or a clock was far from where it stands now, if they are few.

    They are found against the design values, since a fit that they have bent steps with the load as well.
    """
    errors, _ = linearise(line.without_end_shunts(blocks.phasors), fit.priors.mean)
    sizes = np.tile([line.nominal_volts, np.abs(blocks.phasors[:, 2:]).max()], 2)
    departures = np.linalg.norm((errors - errors[-1]) / sizes, axis=1)
    is_alike = departures < max(_LEAST_LAPSE, _ALIKE_SHARE * departures.max())
    return blocks.select(is_alike) if 0.5 < is_alike.mean() < 1 else blocks


def _judge(equipped: Equipped, blocks: Blocks, fit: JointFit) -> LineEstimate:
    line, prior = equipped.line, fit.priors
    values = prior.centres + prior.sigmas * fit.unknowns[:4]
    unit = np.eye(len(fit.unknowns))
    sigmas = prior.sigmas * np.array([fit.sigma(row) for row in unit[:4]])
    has_wrong_sign = values[1] * line.x_ohm < 0 and not Interval.around(values[1], sigmas[1]).covers(0.0)
    if has_wrong_sign and _fits(fit) and abs(values[1] + line.x_ohm) < abs(line.x_ohm) / 2:
        return _miswired(BOTH_REVERSED._replace(rival=WiringFault("the ends are swapped")))
    if not fit.converged or has_wrong_sign or (values[0] <= 0 and line.r_ohm > 0):
        return LineEstimate("model mismatch", _IMPOSSIBLE, misfit=fit.misfit)
    weights = blocks.frames / blocks.frames.sum()
    coupling_ohm = _SEQUENCE_COUPLING * (weights @ blocks.unbalance) * abs(line.impedance_ohm)
    sigmas[:2] = np.hypot(sigmas[:2], coupling_ohm)
    quantities = prior.mean + prior.columns @ fit.unknowns
    columns, means = np.tensordot(weights, prior.columns, 1), weights @ quantities
    latest_row, latest_ohm = prior.columns[-1, priors.Z].real, quantities[-1, priors.Z].real
    change = None
    if line.r_ohm > 0:
        per_k = priors.RESISTANCE_PER_K * values[0]
        change_sigma = fit.sigma(latest_row - columns[priors.Z].real)
        change = Interval.around((latest_ohm - values[0]) / per_k, change_sigma / per_k)

    def factor(quantity: int) -> Factor:
        return logarithmic_factor(
            means[quantity], fit.sigma(columns[quantity].real), fit.sigma(columns[quantity].imag)
        )

    ratios = sigmas / (prior.sigmas * fit.widths[:4])
    status, reason = _status(line, blocks, fit, columns[priors.Z] / means[priors.Z] - columns[priors.K])
    return LineEstimate(
        status,
        reason,
        r_ohm=_resistance(values[0], sigmas[0]),
        x_ohm=_reactance(values[1], sigmas[1], equipped.other_x_ohm),
        g_us=Interval.around(values[2] * 1e6, sigmas[2] * 1e6),
        b_us=Interval.around(values[3] * 1e6, sigmas[3] * 1e6),
        latest_r_ohm=_resistance(latest_ohm, np.hypot(fit.sigma(latest_row), coupling_ohm)),
        temperature_change_k=change,
        voltage_factor=factor(priors.DV),
        current_factor=factor(priors.DI),
        sigma_ratio={"r": float(ratios[0]), "x": float(ratios[1]), "b": float(ratios[3])},
        misfit=fit.misfit,
        common_factor=complex(np.exp(means[priors.K])),
        reactors_us=_reactors(equipped.reactors_us, fit) if equipped.reactors_us else None,
        equipment=equipped.note,
    )


def _reactance(value_ohm: float, sigma_ohm: float, other_ohm: float | None) -> Interval:
    """It reaches as far as any other state of the equipment that the data allow."""
    own, other = (
        Interval.around(x, sigma_ohm) for x in (value_ohm, value_ohm if other_ohm is None else other_ohm)
    )
    return Interval(own.value, min(own.low, other.low), max(own.high, other.high))


def _reactors(guess_us: float, fit: JointFit) -> Interval:
    row = np.zeros(len(fit.unknowns))
    row[priors.REACTOR_COLUMN] = 1e6 * fit.priors.columns[-1, priors.Y, priors.REACTOR_COLUMN].imag
    return Interval.around(guess_us + float(row @ fit.unknowns), fit.sigma(row))


def _resistance(value_ohm: float, sigma_ohm: float) -> Interval:
    return Interval(*(max(bound, 0.0) for bound in Interval.around(value_ohm, sigma_ohm)))


def _status(line: Line, blocks: Blocks, fit: JointFit, apparent_row: np.ndarray) -> tuple[Status, str | None]:
    """`apparent_row` gives ln(Z / k), the part of the impedance that data can show."""
    if fit.misfit > _MOST_MISFIT:
        return "model mismatch", (
            f"the residuals are {fit.misfit**0.5:.1f} times their noise, and the intervals are widened to "
            "match: a drifting clock, a tap on the line, or a faulty transformer?"
        )
    for pair, kind in ((priors.VOLTAGE_COLUMNS, "voltage"), (priors.CURRENT_COLUMNS, "current")):
        if fit.widths[pair].max() > 1:
            return "model mismatch", (
                f"the two {kind} transformers disagree by more than their `class` allows, and the "
                "intervals are widened to match"
            )
    current = series_current(blocks.phasors)
    weights: Floats = blocks.frames / blocks.frames.sum()
    mean_a = np.sqrt(weights @ np.abs(current) ** 2)
    spread = np.sqrt(weights @ np.abs(current - weights @ current) ** 2) / mean_a
    # At a steady load, the voltage transformers' errors would leave this much of the impedance open.
    drop_pu = mean_a * abs(line.impedance_ohm) / line.nominal_volts
    steady_sigma = min(float(np.hypot(*line.class_sigmas[:2]) / drop_pu), line.design_sigmas[1])
    sigma = fit.sigma(apparent_row.real)
    is_calibrated = steady_sigma < 5e-4 and sigma < line.design_sigmas[1] / 3
    if is_calibrated or (sigma < max(steady_sigma / 3, 1e-3) and spread > _LEAST_LOAD_SPREAD):
        return "ok", None
    return "insufficient excitation", (
        f"the current has varied by {spread:.1%} (RMS): too little, or for too short a time, to tell "
        "the line from its instruments' errors"
    )
