"""The 18 parameters of a three-phase line, transposed or not, after Garriazo et al. (2022).

Z = R + jX and Y = jB are symmetric 3 x 3 totals of a nominal pi. Frames have the shape (n, 4, 3).
The equations are linear in the phasors, so twelve combinations of the frames that have the same
sums of products give the same least-squares answer as all of them.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from phasord.grid._core.mistakes import PHASES_FROM_SEQUENCES
from phasord.grid._core.uncertainty import SIGMAS_AT_95, Interval
from phasord.grid._input.errors import InputError
from phasord.grid.lines._line import Line
from phasord.grid.lines._windows import PhaseProducts
from phasord.kernels._jit import Complexes, Floats

PhaseMethod: TypeAlias = Literal["admittance", "abcd", "hybrid"]
PHASE_METHODS: tuple[PhaseMethod, ...] = get_args(PhaseMethod)
PAIRS = ("a", "b", "c", "ab", "ac", "bc")

_ROWS, _COLUMNS = np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2])
_SYMMETRIC = np.zeros((6, 3, 3))
_SYMMETRIC[range(6), _ROWS, _COLUMNS] = _SYMMETRIC[range(6), _COLUMNS, _ROWS] = 1
_LEAST_SIGNAL_TO_NOISE = 5.0
_DRAWS = 48


@dataclass(frozen=True)
class PhaseEstimate:
    """Each mapping has the keys "a", "b", "c", "ab", "ac", "bc", "positive" and "zero"."""

    status: Literal["ok", "insufficient unbalance"]
    reason: str | None = None
    r_ohm: dict[str, Interval] | None = None
    x_ohm: dict[str, Interval] | None = None
    b_us: dict[str, Interval] | None = None


def admittance_matrices(frames: Complexes) -> tuple[Complexes, Floats]:
    """Z and B from Ir = Z^-1 (Vs - Vr) - jB Vr / 2 and Is - Ir = jB (Vs + Vr) / 2."""
    vs, vr, i_s, into = frames.transpose(1, 0, 2)
    drop, far, both = (np.einsum("kij,nj->nik", _SYMMETRIC, v).reshape(-1, 6) for v in (vs - vr, vr, vs + vr))
    design = np.block([[drop, 1j * drop, -0.5j * far], [0 * drop, 0 * drop, 0.5j * both]])
    target = np.concatenate([-into, i_s + into]).ravel()
    scales = np.linalg.norm(design, axis=0)
    design /= scales
    solution = np.linalg.lstsq(np.vstack([design.real, design.imag]), np.append(target.real, target.imag))[0]
    real, imaginary, b = np.tensordot((solution / scales).reshape(3, 6), _SYMMETRIC, 1)
    return np.linalg.inv(real + 1j * imaginary), b


def abcd_matrices(frames: Complexes) -> tuple[Complexes, Floats]:
    """Z and B from Vs = (I + Z Y / 2) Vr + Z Ir.

    The source has Y = 2 (A - I) Z^-1, which gives Z Y Z^-1 and the errors in B that it reports.
    """
    vs, vr, _, into = frames.transpose(1, 0, 2)
    regressors = np.hstack([vr, -into])
    scales = np.linalg.norm(regressors, axis=0)
    solution = (np.linalg.lstsq(regressors / scales, vs - vr)[0] / scales[:, None]).T
    z = solution[:, 3:]
    b = 2 * np.linalg.solve(z, solution[:, :3]).imag
    return (z + z.T) / 2, (b + b.T) / 2


def estimate_phases(line: Line, phases: Complexes) -> dict[PhaseMethod, PhaseEstimate]:
    """Estimate a line's phase and sequence parameters by each method, from frames of shape (n, 4, 3).

    Frames with a NaN are left out. The intervals hold the noise and the instruments' classes.
    """
    if phases.shape[1:] != (4, 3):
        raise InputError("three-phase frames need three phases of four channels")
    rows = phases[np.isfinite(phases).all(axis=(1, 2))].reshape(-1, 12)
    return _estimate(line, np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) else rows, len(rows))


def estimate_phase_products(line: Line, sums: PhaseProducts) -> dict[PhaseMethod, PhaseEstimate]:
    scales = np.sqrt(sums.products.diagonal().real) + 1e-30
    powers, directions = np.linalg.eigh(sums.products / np.outer(scales, scales))
    return _estimate(line, (directions * np.sqrt(np.maximum(powers, 1e-15))).T * scales, sums.samples)


def _estimate(line: Line, rows: Complexes, samples: int) -> dict[PhaseMethod, PhaseEstimate]:
    if samples < 3:
        return dict.fromkeys(PHASE_METHODS, PhaseEstimate("insufficient unbalance", "too few frames as yet"))
    frames = line.without_end_shunts(rows.reshape(-1, 4, 3).transpose(0, 2, 1)).transpose(0, 2, 1)
    sizes = np.repeat([np.linalg.norm(frames[:, :2]), np.linalg.norm(frames[:, 2:])], 2)[:, None] / 6**0.5
    unit = frames / (sizes + 1e-30)
    # A line has six inputs, so whatever lies in a seventh direction is noise.
    noise = max(_singular_value(unit.reshape(-1, 12), 6), 1e-12, 2 * max(line.sigmas) * (samples < 24))
    drop, both = (_singular_value(unit[:, 0] + sign * unit[:, 1], 2) / 2**0.5 for sign in (-1, 1))
    ratios = {"admittance": min(drop, both) / noise}
    ratios["abcd"] = _singular_value(unit[:, 1::2].reshape(-1, 6), 5) / noise
    ratios["hybrid"] = min(ratios.values())
    results = {
        method: PhaseEstimate(
            "insufficient unbalance",
            f"the weakest pattern of unbalance is {ratios[method]:.1f} times the noise, and "
            f"{_LEAST_SIGNAL_TO_NOISE:g} is needed",
        )
        for method in PHASE_METHODS
    }
    found = {}
    for name, solve in (("admittance", admittance_matrices), ("abcd", abcd_matrices)):
        if ratios[name] >= _LEAST_SIGNAL_TO_NOISE:
            values = _listed(*solve(frames))
            drawn = np.array(
                [_listed(*solve(copy)) for copy in _disturbed(line, frames, noise * sizes, samples)]
            )
            found[name] = values, np.sqrt(np.mean((drawn - values) ** 2, axis=0))
    if len(found) == 2:
        abcd, admittance = np.array(found["abcd"]), np.array(found["admittance"])
        found["hybrid"] = tuple(np.concatenate([abcd[:, :2], admittance[:, 2:]], axis=1))
    return {
        method: _result(*found[method]) if method in found else results[method] for method in PHASE_METHODS
    }


def _singular_value(matrix: Complexes, position: int) -> float:
    return float(np.linalg.svd(matrix, compute_uv=False)[position]) if len(matrix) > position else 0.0


def _disturbed(line: Line, frames: Complexes, noise: Floats, samples: int) -> list[Complexes]:
    """Copies with each phase's error drawn within its class, and with the noise doubled.

    Noise scatters the estimate, which the first rows show, and also biases it, which the added rows do.
    """
    random = np.random.default_rng(0)  # a replay must give the same output on every run
    extra = np.eye(12).reshape(12, 4, 3) * noise
    copies = []
    for _ in range(_DRAWS):
        gains = np.exp(line.class_sigmas[:, None] * (random.standard_normal((4, 3, 2)) @ [1, 1j]))
        scatter = noise / np.sqrt(2 * samples) * (random.standard_normal((*frames.shape, 2)) @ [1, 1j])
        copies.append(np.concatenate([frames * gains + scatter, extra], dtype=np.complex128))
    return copies


def _listed(z: Complexes, b: Floats) -> Floats:
    """Shape (3, 8): R, X and B in microsiemens, for each of `PAIRS` and then the two sequences."""
    matrices = np.array([z.real, z.imag, b * 1e6])
    by_sequence = (PHASES_FROM_SEQUENCES.conj() @ matrices @ PHASES_FROM_SEQUENCES / 3).real
    return np.hstack([matrices[:, _ROWS, _COLUMNS], by_sequence[:, [1, 0], [1, 0]]])


def _result(values: Floats, sigmas: Floats) -> PhaseEstimate:
    own = [0, 1, 2, 6, 7]
    if values[0, own].min() < 0:
        return PhaseEstimate("insufficient unbalance", "the instruments' errors outweigh the unbalance")
    lows, highs = values - SIGMAS_AT_95 * sigmas, values + SIGMAS_AT_95 * sigmas
    lows[0, own] = np.maximum(lows[0, own], 0.0)
    r, x, b = (
        {name: Interval(*bounds) for name, bounds in zip((*PAIRS, "positive", "zero"), row, strict=True)}
        for row in np.stack([values, lows, highs], axis=2).tolist()
    )
    return PhaseEstimate("ok", None, r, x, b)
