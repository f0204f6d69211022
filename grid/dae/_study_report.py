"""A whole study of one case: stability, observability, and a trial of each filter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from phasord.grid.dae._analysis import RankTest, Stability, assess_stability, hidden_modes, rank_tests
from phasord.grid.dae._study_experiment import Experiment, FilterKind, Track
from phasord.kernels._jit import Complexes


@dataclass(frozen=True, eq=False)
class DynamicsStudy:
    experiment: Experiment
    stability: Stability
    rank_tests: list[RankTest]
    hidden_modes: Complexes
    truth: Track
    estimates: dict[FilterKind, Track]

    def report(self) -> dict[str, Any]:
        """Plain values. Each array of the length of `variables` is in their order."""
        experiment, stability, model = self.experiment, self.stability, self.experiment.model
        tests = [vars(test) | {"passes": test.passes} for test in self.rank_tests]
        modes = zip(stability.eigenvalues.tolist(), stability.leading_states, strict=True)
        return {
            "variables": model.names,
            "state_count": model.state_count,
            "measurements": experiment.measurements,
            "equilibrium": model.start,
            "stable": stability.is_stable,
            "reduced_jacobian": stability.reduced_jacobian,
            "eigenvalues": [_mode(value) | {"leading_state": state} for value, state in modes],
            "observable": not len(self.hidden_modes),
            "hidden_modes": [_mode(value) for value in self.hidden_modes.tolist()],
            "rank_tests": tests,
            "step_s": experiment.step_s,
            "steps": experiment.steps,
            "angle_reference": experiment.reference,
            "truth": self._ending(self.truth),
            "filters": {
                kind: self._ending(track) | {"rms_error": experiment.errors(self.truth, track)}
                for kind, track in self.estimates.items()
            },
        }

    def _ending(self, track: Track) -> dict[str, Any]:
        reached_s = np.isfinite(track.points[:, 0]).sum() * self.experiment.step_s
        failure = track.failure and f"after {reached_s:.3g} s, {track.failure}"
        return {"final": self.experiment.comparable(track.points[-1]), "failure": failure}


def run_study(
    experiment: Experiment,
    filters: Sequence[FilterKind],
    seed: int = 0,
    show_progress: Callable[[float, float], None] = lambda done, total: None,
) -> DynamicsStudy:
    model, metering = experiment.model, experiment.metering
    truth, readings = experiment.simulate(seed)

    def on_step(run: int, step: int) -> None:
        show_progress(run + step / experiment.steps, len(filters))

    return DynamicsStudy(
        experiment,
        assess_stability(model, model.start),
        rank_tests(model, metering, model.start),
        hidden_modes(model, metering, model.start),
        truth,
        {
            kind: experiment.estimate(kind, readings, seed, partial(on_step, run))
            for run, kind in enumerate(filters)
        },
    )


def _mode(value: complex) -> dict[str, float | None]:
    return {
        "real_per_s": value.real,
        "imaginary_rad_s": value.imag,
        "frequency_hz": abs(value.imag) / (2 * np.pi),
        "damping_percent": -100 * value.real / abs(value) if value else None,
    }
