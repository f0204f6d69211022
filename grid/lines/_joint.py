"""The joint estimator: a line's parameters and its instruments' errors, by maximum a posteriori.

With Vs' = Vs / sqrt(dV), Vr' = Vr sqrt(dV), the currents likewise with dI, Ir leaving the line,
z = Z / k and y = Y k (see `_priors`), each block gives two complex residuals:

    e1 = (Vs' - Vr') (1 + z y / 4) - z (Is' + Ir') / 2
    e2 = Is' - Ir' - y (Vs' + Vr') / 2

No data can tell (Z, Y, k) from (c Z, Y / c, c k). The priors settle k, and so the covariance, which
is taken over all unknowns, holds what the instruments' classes leave open.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from phasord.grid.lines import _priors as priors
from phasord.grid.lines._line import Blocks, Line
from phasord.grid.lines._noise import Noise
from phasord.grid.lines._priors import DI, DV, K, Priors, Y, Z
from phasord.kernels._jit import Complexes, Floats

_MOST_STEPS = 20
_FIRST_LEARNING, _LAST_LEARNING = 2, 3
"""The steps at which the noise is learnt: once the fit is close, and not so late that it never settles."""
_SETTLED = 0.05
"""The length of the last step, in posterior sigmas."""
_DESIGN_SURPRISE, _CLASS_SURPRISE = 2.5, 3.5


@dataclass(frozen=True, eq=False)
class JointFit:
    priors: Priors
    unknowns: Floats
    covariance: Floats
    widths: Floats
    """Per unknown: by how much its prior had to be widened."""
    residuals: Floats
    """Shape (blocks, 4), in sigmas of the white noise."""
    misfit: float
    """The mean square of the residuals, made independent: about 1, or less, when the model holds."""
    converged: bool

    def sigma(self, row: Floats) -> float:
        """Of a linear function of the unknowns. A poor fit widens it."""
        return float(np.sqrt(max(float(row @ self.covariance @ row), 0.0) * max(self.misfit, 1.0)))


def fit_line(line: Line, blocks: Blocks, steady_errors: bool = False, reactors_us: float = 0.0) -> JointFit:
    """Gauss-Newton from the priors. Noise levels, and priors that the data refute, adapt on the way."""
    prior = priors.make_priors(line, blocks, steady_errors, reactors_us)
    phasors = line.without_end_shunts(blocks.phasors, blocks.frequency_pu)
    count = prior.columns.shape[2]
    unknowns, widths = np.zeros(count), np.ones(count)
    noise = Noise(line, blocks)
    converged = False
    for iteration in range(_MOST_STEPS):
        quantities = prior.mean + prior.columns @ unknowns
        errors, slopes = linearise(phasors, quantities)
        complex_slopes = slopes @ prior.columns
        by_unknown = np.concatenate([complex_slopes.real, complex_slopes.imag], axis=1)
        if _FIRST_LEARNING <= iteration <= _LAST_LEARNING:
            noise.learn_white(quantities, errors)
        if iteration == _LAST_LEARNING:
            with suppress(np.linalg.LinAlgError):  # wild readings; the fit will say so
                noise.learn_slow(quantities, errors, by_unknown)
        sigmas, share = noise.sigmas(quantities)
        residuals = noise.independent((errors / sigmas)[:, :, None])[:, :, 0]
        jacobian = noise.independent(by_unknown / sigmas[:, :, None]).reshape(-1, count)
        information = jacobian.T @ jacobian + np.diag(widths**-2)
        gradient = jacobian.T @ residuals.ravel() + unknowns / widths**2
        # The variance of e1 grows with |z|. Without this term, noise in the currents would shrink z.
        pull = share * np.minimum(residuals[:, ::2] ** 2, 9.0).sum(axis=1)
        gradient -= ((pull / quantities[:, Z]) @ prior.columns[:, Z]).real
        try:
            factor = cho_factor(information, check_finite=False)
        except np.linalg.LinAlgError:
            break
        step = cho_solve(factor, gradient, check_finite=False)
        if iteration >= _LAST_LEARNING and step @ gradient < _SETTLED**2 and not _widen(widths, unknowns):
            converged = True
            break
        # A step must not take the correction factors, which are exponents, out of all reason.
        unknowns = unknowns - step / max(1.0, 5 * np.abs(prior.columns[-1, K:] @ step).max())
    covariance = cho_solve(factor, np.eye(count), check_finite=False) if converged else np.diag(widths**2)
    return JointFit(
        prior, unknowns, covariance, widths, errors / sigmas, float(np.mean(residuals**2)), converged
    )


def linearise(phasors: Complexes, quantities: Complexes) -> tuple[Floats, Complexes]:
    """Per block: Re e1, Re e2, Im e1, Im e2; and the derivatives of e1 and e2 by the five quantities."""
    k = np.exp(quantities[:, K])
    half_dv, half_di = np.exp(quantities[:, DV] / 2), np.exp(quantities[:, DI] / 2)
    z, y = quantities[:, Z] / k, quantities[:, Y] * k
    vs, vr = phasors[:, 0] / half_dv, phasors[:, 1] * half_dv
    i_s, i_r = phasors[:, 2] / half_di, -phasors[:, 3] * half_di
    drop, voltage, current, leak = vs - vr, (vs + vr) / 2, (i_s + i_r) / 2, i_s - i_r
    a = 1 + z * y / 4
    e1, e2 = drop * a - z * current, leak - y * voltage
    slopes = np.array(
        [
            [(drop * y / 4 - current) / k, drop * z * k / 4, z * current, -voltage * a, z * leak / 4],
            [0 * k, -voltage * k, -y * voltage, y * drop / 4, -current],
        ]
    )
    return np.array([e1.real, e2.real, e1.imag, e2.imag]).T, slopes.transpose(2, 0, 1).copy()


def _widen(widths: Floats, unknowns: Floats) -> bool:
    """Give up the priors that the data refute, so that they neither bias nor narrow the result."""
    surprise = np.abs(unknowns) / widths
    # A wrong design value drags the instruments' errors along, so it is tried first.
    refuted = np.flatnonzero(surprise[: priors.HEATING_COLUMN + 1] > _DESIGN_SURPRISE)
    if len(refuted) and surprise[refuted].max() > surprise.max() / 2:
        widths[refuted] *= surprise[refuted]
        return True
    # The data show only that two transformers disagree, so either may hold the whole error.
    pair = max(priors.VOLTAGE_COLUMNS, priors.CURRENT_COLUMNS, key=lambda columns: surprise[columns].max())
    if surprise[pair].max() > _CLASS_SURPRISE:
        widths[pair] *= surprise[pair].max()
        return True
    return False
