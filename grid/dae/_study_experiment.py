"""A trial of a filter: simulate the truth with noise, measure it with noise, and estimate it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from phasord.grid.dae._filters import DaeFilter, ExtendedFilter, UnscentedFilter
from phasord.grid.dae._meters import Metering, place_meters
from phasord.grid.dae._model import Diverged, GridModel
from phasord.kernels._dae import ANGLE, DELTA
from phasord.kernels._jit import Floats

FilterKind: TypeAlias = Literal["ekf", "ukf"]


class Track(NamedTuple):
    """A row per sample. If the run broke down, the rows from there on are NaN and `failure` says why."""

    points: Floats
    sigmas: Floats
    failure: str | None = None


@dataclass(frozen=True, eq=False)
class Experiment:
    """The truth starts at `model.start`. Each variance applies to every state, or to every reading."""

    model: GridModel
    measurements: tuple[str, ...]
    """As `place_meters` takes them."""
    guess: Floats | None = None
    """Where the filters start; by default, at a draw from `initial_variance` about the truth."""
    step_s: float = 1 / 60
    steps: int = 300
    load_factor: float = 1.0
    """Multiplies every load from the start. The filters know of it."""
    process_variance: float = 1e-8
    """Per sample."""
    reading_variance: float = 1e-6
    initial_variance: float = 1e-4
    unscented: tuple[float, float, float] = (1.0, 2.0, 0.0)
    """alpha, beta and kappa."""

    @cached_property
    def metering(self) -> Metering:
        return place_meters(self.model, self.measurements)

    @property
    def times_s(self) -> Floats:
        return self.step_s * np.arange(1.0, self.steps + 1)

    def simulate(self, seed: int = 0) -> tuple[Track, Floats]:
        """The truth, and the readings of it."""
        random, model = np.random.default_rng(seed), self.model.with_loads_scaled(self.load_factor)
        points = np.full((self.steps, len(model.start)), np.nan)
        failure = None
        try:
            point = model.project(model.start)
            for step in range(self.steps):
                point = model.integrate(point, self.step_s)
                point[: model.state_count] += random.normal(0, self.process_variance**0.5, model.state_count)
                points[step] = point = model.project(point)
        except Diverged as error:
            failure = str(error)
        readings = self.metering.read(model, points)
        readings += random.normal(0, self.reading_variance**0.5, readings.shape)
        return Track(points, np.zeros_like(points), failure), readings

    def start_filter(self, kind: FilterKind, seed: int = 0) -> DaeFilter:
        model, guess = self.model.with_loads_scaled(self.load_factor), self.guess
        states = model.state_count
        if guess is None:
            guess = model.start.copy()
            guess[:states] += np.random.default_rng([seed, 1]).normal(0, self.initial_variance**0.5, states)
        covariance = self.initial_variance * np.eye(states)
        if kind == "ekf":
            return ExtendedFilter(model, guess, covariance)
        return UnscentedFilter(model, guess, covariance, *self.unscented)

    def estimate(
        self, kind: FilterKind, readings: Floats, seed: int = 0, on_step: Callable[[int], None] | None = None
    ) -> Track:
        points, sigmas = np.full((2, self.steps, len(self.model.start)), np.nan)
        try:
            estimator = self.start_filter(kind, seed)
            for step in range(int(np.isfinite(readings).any(axis=1).sum())):
                estimator.predict(self.step_s, self.process_variance)
                estimator.update(self.metering, readings[step], self.reading_variance)
                points[step], sigmas[step] = estimator.point, estimator.sigmas()
                if on_step:
                    on_step(step)
        except Diverged as error:
            return Track(points, sigmas, str(error))
        return Track(points, sigmas)

    @property
    def reference(self) -> str | None:
        """The rotor angle that others are taken against, if no bus and no meter fixes the common angle."""
        angles = self.model.by_slot(self.model.equations.column)[1][:, ANGLE]
        is_live = self.model.by_slot(self.model.equations.held)[1].any(axis=1)
        return (
            None if self.metering.is_angle.any() or np.any(angles[is_live] < 0) else self.model.names[DELTA]
        )

    def comparable(self, points: Floats) -> Floats:
        """`points`, with their angles taken against `reference`."""
        if self.reference is None:
            return points
        is_angle = np.array([name.startswith(("delta:", "theta:")) for name in self.model.names])
        return np.asarray(points - points[..., [DELTA]] * is_angle)

    def errors(self, truth: Track, estimate: Track) -> Floats:
        """The RMS error of each variable over the second half of the run."""
        error = self.comparable(estimate.points - truth.points)[self.steps // 2 :]
        return np.asarray(np.sqrt(np.mean(error**2, axis=0)))


def terminal_measurements(model: GridModel) -> tuple[str, ...]:
    """What a PMU at each machine would give: the voltage phasor and the powers."""
    names = [model.network.generator_names[at] for at in model.machines.generator_position]
    buses = dict.fromkeys(name.split("-")[0] for name in names)
    voltages = [f"{symbol}:{bus}" for bus in buses for symbol in ("v", "theta")]
    return (*voltages, *(f"{symbol}:{name}" for name in names for symbol in ("pg", "qg")))
