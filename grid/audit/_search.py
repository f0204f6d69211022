"""Finding what is wrong: take the largest score, free that error, fit again, and repeat.

This is the loop of Zhu and Abur (2006) with two steps added from stepwise regression. The search keeps a
list of *chosen* hypotheses, whose corrections are free in the fit. Each pass refits, scores every
hypothesis at the new state, and then does the first of these that changes the list:

1. *Release.* An error smears onto its neighbours, so an early choice may be innocent. One whose correction
   is no longer significant goes. Of two that stand for one error both look weak, so only one goes at a time.
2. *Add.* The best hypothesis is accepted and projected out of the scores, then the next best, and so on.
   One pass so takes many errors for one factorisation, as far down as first-order scores can be trusted.
3. *Exchange.* A chosen hypothesis gives way to a rival that explains more in its place. Where meters are
   favoured, two may stand for one parameter, as a voltage and a current do for a tap. They give way to it together.

The search ends when a pass changes nothing. A hypothesis that has been released twice is barred, which
ends any cycle. An impedance that runs away belongs to an open branch, which the iteration would never
reach, so that branch is opened outright. At the end, each chosen hypothesis is reported with the rivals
that would have explained the data almost as well.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from phasord.grid._core.constrained import Iterate, MeasurementModel, corrected, count_parameters, refine
from phasord.grid._core.rows import PARAMETERS, impedance_pu, parameter_values
from phasord.grid.audit._scores import Scores
from phasord.kernels._jit import Floats

_LEAST_THRESHOLD = 3.0
_MOST_PASSES = 25
_MOST_RIVALS = 8
# Scores are first-order, so they are trusted only down to this share of a pass's largest gain.
_BATCH_SHARE = 0.02
# Nor can they tell apart two hypotheses whose gains differ by less than this share.
_RESOLUTION = 1e-3
# Factors of a branch's impedance: past the first it may be running away, and the second stands for open.
_RUNAWAY, _OPEN = 10.0, 1e6


@dataclass(frozen=True)
class Rules:
    threshold: float
    """The least score that counts, in standard deviations."""
    most_findings: int
    margin: float = 9.0
    """A rival whose gain in the objective is within this of a suspect's cannot be told from it."""
    meter_favour: float = 0.0
    """A parameter is blamed only if its gain beats every meter's by this."""
    degrees_of_freedom: float | None = None
    """If given, scores shrink wherever the fit shows more noise than was declared."""
    favoured: tuple[int, ...] = ()
    """These need a score of only 3, since without the prior on the parameters they explain everything."""
    standing: tuple[int, ...] = ()
    """Parameters that an earlier audit has blamed. They are favoured as meters are, or the verdict would waver."""
    gives_up: bool = False
    """The search ends with no blames as soon as it holds `most_findings`, rather than improve on them."""


class Blame(NamedTuple):
    hypothesis: int
    score: float
    sigma: float
    """Of the correction; NaN for a branch that is open."""
    rivals: tuple[int, ...]
    rest: float = 0.0
    """To be added to the correction in the fit."""


class Outcome(NamedTuple):
    blames: list[Blame]
    """Worst first."""
    fit: Iterate
    scores: Scores
    """At `fit`, with the blamed hypotheses accepted."""
    complete: bool
    """False if the search stopped at a limit."""


def scaled_threshold(tests: int, false_alarm_share: float) -> float:
    """The score that healthy data exceeds, in any of so many tests, in only this share of audits."""
    return max(_LEAST_THRESHOLD, float(-ndtri(false_alarm_share / (2 * max(tests, 1)))))


class Search:
    def __init__(self, model: MeasurementModel, rules: Rules) -> None:
        self._model = model
        self._rules = rules
        self._is_meter = np.arange(len(model.allowed)) >= count_parameters(model.network)
        self._least_gains = np.full(len(model.allowed), rules.threshold**2)
        self._least_gains[list(rules.favoured)] = min(rules.threshold, _LEAST_THRESHOLD) ** 2
        self._has_favour = self._is_meter.copy()
        self._has_favour[list(rules.standing)] = True
        self._chosen: list[int] = []
        self._releases: Counter[int] = Counter()
        self._first_scores: dict[int, float] = {}
        self._opened: dict[int, float] = {}
        """The score of each branch that was found open."""

    def run(self, fit: Iterate, scores: Scores | None = None) -> Outcome:
        """From a fit with no corrections; or, after the model's prior has changed, from the last outcome's.

        The `scores` of a fit that has no prior may be given, and are left as they are.
        """
        chosen = self._chosen
        self._releases.clear()
        if self._model.model_error:
            fit = self._refit(fit, chosen)
        scores = scores.supposing() if scores else Scores(self._model, fit)
        for _ in range(_MOST_PASSES):
            revised = self._revise(chosen, fit, scores)
            if self._rules.gives_up and len(revised) >= self._rules.most_findings:
                return Outcome([], fit, scores, False)
            if revised == chosen:
                return self._outcome(fit, scores, len(chosen) < self._rules.most_findings)
            self._releases.update(set(chosen) - set(revised))
            chosen = revised
            fit = self._refit(fit, chosen)
            if opened := self._opening(fit, chosen):
                chosen = [hypothesis for hypothesis in chosen if self._branch(hypothesis) not in opened]
                fit = self._refit(fit, chosen)
            scores = Scores(self._model, fit)
        for hypothesis in chosen:
            scores.accept(hypothesis)
        return self._outcome(fit, scores, False)

    def _refit(self, fit: Iterate, chosen: list[int]) -> Iterate:
        kept, branches = np.zeros_like(fit.corrections), list(self._opened)
        kept[chosen] = fit.corrections[chosen]
        changes = kept[: count_parameters(self._model.network)].reshape(len(PARAMETERS), -1)
        changes[:3, branches] = parameter_values(self._model.network)[:3, branches] * [[_OPEN], [_OPEN], [-1]]
        return refine(self._model, Iterate(fit.voltage_pu, kept), chosen, most_iterations=12)

    def _opening(self, fit: Iterate, chosen: list[int]) -> dict[int, float]:
        """An impedance that runs away belongs to an open branch: the iteration would never reach infinity."""
        found: dict[int, float] = {}
        for hypothesis in () if fit.converged else chosen:
            if (branch := self._branch(hypothesis)) >= 0 and self._growth(fit, branch) > _RUNAWAY:
                found[branch] = max(found.get(branch, 0.0), self._first_scores.get(hypothesis, 0.0))
        self._opened |= found
        return found

    def _branch(self, hypothesis: int) -> int:
        return -1 if self._is_meter[hypothesis] else hypothesis % len(self._model.network.branches)

    def _growth(self, fit: Iterate, branch: int) -> float:
        network = self._model.network
        return float(
            abs(impedance_pu(corrected(network, fit.corrections))[branch] / impedance_pu(network)[branch])
        )

    def _revise(self, chosen: list[int], fit: Iterate, scores: Scores) -> list[int]:
        """The next set of suspects: release, or else add, or else exchange."""
        covered = [hypothesis for hypothesis in chosen if not scores.accept(hypothesis)]
        if covered:
            return [hypothesis for hypothesis in chosen if hypothesis not in covered]
        spreads = scores.spreads()
        least = self._least_gains * self._noise(scores)
        strengths = {k: self._strength(k, fit, scores, spread) for k, spread in spreads.items()}
        if weak := sorted((k for k in chosen if strengths[k] < least[k]), key=strengths.__getitem__):
            released = _unrelated(weak, spreads)
            return [hypothesis for hypothesis in chosen if hypothesis not in released]
        return chosen + added if (added := self._pick(chosen, scores)) else self._exchanged(chosen, scores)

    def _pick(self, chosen: list[int], scores: Scores) -> list[int]:
        picked: list[int] = []
        passed_over = [*chosen, *self._barred()]
        largest = 0.0
        while len(chosen) + len(picked) < self._rules.most_findings:
            gains = scores.gains()
            gains[passed_over] = 0.0
            noise = self._noise(scores, gains.max())
            least = self._least_gains * noise * scores.discount(1 / scores.information())
            significant = gains > np.maximum(least, _BATCH_SHARE * largest)
            if not significant.any():
                break
            best = int(np.argmax(self._merits(gains, noise) * significant))
            passed_over.append(best)
            if scores.accept(best):
                picked.append(best)
                self._first_scores[best] = float(np.sqrt(gains[best] / noise))
                largest = max(largest, gains[best])
        return picked

    def _exchanged(self, chosen: list[int], scores: Scores) -> list[int]:
        noise, spreads = self._noise(scores), scores.spreads()
        by_rival: dict[int, dict[int, Floats]] = {}
        for hypothesis, spread in spreads.items():
            gains = scores.gains_instead({hypothesis: spread})
            gains[[*chosen, *self._barred()]] = 0.0
            if self._rules.meter_favour and self._is_meter[hypothesis] and gains.any():
                by_rival.setdefault(int(gains.argmax()), {})[hypothesis] = spread
            gains[hypothesis] = scores.own_gain({hypothesis: spread}) * (1 + _RESOLUTION / 10) + 0.1
            best = int(np.argmax(self._merits(gains, noise)))
            if best != hypothesis and gains[best] > self._rules.threshold**2 * noise:
                return [best if other == hypothesis else other for other in chosen]
        # The loss must be one that could not bring a favoured meter back, or the search would go round.
        most_loss = (self._rules.threshold**2 - self._rules.meter_favour) * noise
        for rival, group in by_rival.items():
            if len(group) > 1 and scores.own_gain(group) - scores.gains_instead(group)[rival] < most_loss:
                return [*(other for other in chosen if other not in group), rival]
        return chosen

    def _outcome(self, fit: Iterate, scores: Scores, complete: bool) -> Outcome:
        noise, left = self._noise(scores), scores.gains()
        spreads = scores.spreads()
        self._chosen = list(spreads)
        reactances = PARAMETERS.index("x") * len(self._model.network.branches)
        blames = [Blame(reactances + branch, score, np.nan, ()) for branch, score in self._opened.items()]
        for hypothesis, spread in spreads.items():
            own, gains = scores.own_gain({hypothesis: spread}), scores.gains_instead({hypothesis: spread})
            gains[list(spreads)] = 0.0
            close = gains > own * (1 - _RESOLUTION) - self._rules.margin * noise
            rivals = np.flatnonzero(close & (gains - left > own / 2))
            rivals = rivals[np.argsort(-gains[rivals], kind="stable")][:_MOST_RIVALS]
            score = float(np.sqrt(self._strength(hypothesis, fit, scores, spread) / noise))
            sigma = np.array(np.linalg.norm(spread[0]))
            if not self._is_meter[hypothesis]:
                sigma = scores.measured_sigma(sigma, hypothesis)
            widened = float(sigma * np.sqrt(noise))
            blames.append(Blame(hypothesis, score, widened, tuple(rivals.tolist()), scores.rest(spread)))
        return Outcome(sorted(blames, key=lambda blame: -blame.score), fit, scores, complete)

    def _strength(self, hypothesis: int, fit: Iterate, scores: Scores, spread: Floats) -> float:
        """The squared score. As a branch opens, its impedance grows vague while its admittance does not."""
        is_impedance = hypothesis < 2 * len(self._model.network.branches)
        growth = self._growth(fit, self._branch(hypothesis)) if is_impedance else 1.0
        discount = scores.discount(spread[0] @ spread[0], hypothesis)
        return float(scores.own_gain({hypothesis: spread}) / discount * (growth**2 if growth > 2 else 1.0))

    def _noise(self, scores: Scores, explained: float = 0.0) -> float:
        """The variance that the fit shows, over the declared one."""
        if self._rules.degrees_of_freedom is None:
            return 1.0
        freedom = max(self._rules.degrees_of_freedom - scores.unit_count(), 1.0)
        return max(1.0, (scores.objective - explained) / freedom)

    def _merits(self, gains: Floats, noise: float) -> Floats:
        """Where a meter and a parameter explain exactly the same, the meter is the likelier."""
        return gains + self._has_favour * (self._rules.meter_favour * noise + 1e-6 * gains)

    def _barred(self) -> list[int]:
        """Those released twice are not taken up again, which ends any cycle; nor are open branches."""
        count = len(self._model.network.branches)
        opened = [kind * count + branch for kind in range(len(PARAMETERS)) for branch in self._opened]
        return opened + [hypothesis for hypothesis, releases in self._releases.items() if releases >= 2]


def _unrelated(weak: list[int], spreads: dict[int, Floats]) -> list[int]:
    """Two suspects that stand for one error both look weak, and only one of them may go."""
    released: list[int] = []
    units = {k: spreads[k] / np.linalg.norm(spreads[k], axis=1, keepdims=True) for k in weak}
    for hypothesis in weak:
        if all(np.abs(units[hypothesis] @ units[other].T).max() < 0.3 for other in released):
            released.append(hypothesis)
    return released
