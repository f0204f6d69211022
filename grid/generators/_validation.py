"""Checking a machine's data against a recorded disturbance, and proposing better values.

The record is played back twice. The first time the machine's data are held, and only the instruments' steady
errors are fitted. The second time the data are free too, within a prior of 20 %. The data *fail* if the first
playback misfits, or if the second finds a constant that the record determines and that is not the given one.

What a record determines depends on what is mapped. Any error of xd, x'd or T'd0 can be explained by some field
voltage, and xq is then weakly known, so those need the field voltage. A governor's response at the swing's
frequency looks like less inertia, so without the mechanical power H has a wider interval.
"""

from dataclasses import fields, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.ndimage import binary_erosion
from scipy.optimize import least_squares

from phasord.grid._core.uncertainty import LEAST_ERROR, Interval
from phasord.grid._network import Network
from phasord.grid.generators._coefficients import machine_records
from phasord.grid.generators._disturbance import (
    TerminalRecord,
    busiest_stretch,
    frame_noise,
    swing_pu,
    usable_frames,
)
from phasord.grid.generators._machines import Machine, Machines
from phasord.kernels import _machine
from phasord.kernels._jit import Bools, Complexes, Floats
from phasord.kernels._playback import FRAME, play_back

PROPOSED = {"h": "H", "xq": "xq", "xd": "xd", "xd1": "x'd", "td10": "T'd0"}
_PRIOR_SIGMA = 0.2
_DATA_SIGMAS = {
    **dict.fromkeys((*PROPOSED, "xq1", "tq10", "td20", "tq20"), _PRIOR_SIGMA),
    "xd2": 0.05,
    "s10": 0.3,
}
"""Of the logarithms. Those that are not proposed are free so that their errors widen the others' intervals."""
_INPUT_SCALE_SIGMA = 0.02
_DAMPING_SIGMA = 1.0
_FIELD_WALK, _POWER_WALK = 1.0, 0.004
"""Of an input that is not mapped, in pu over the root of a second."""
_MAPPED_WALK = 3e-4
_MODEL_NOISE_PU = 3e-4
_INTERVAL_SIGMAS = 3.0
_MODEL_SIGMA = 0.01
"""No machine is its model more closely than this."""
_GOVERNOR_SHARE = 0.1
"""An ordinary governor makes H read 7 to 10 % low."""
_TOLERANCE = 0.05
"""A constant that is this near its estimate passes, however sharp that is."""
_MOST_MISFIT = 2.0
_LEAST_SWING = 0.02
"""Of the machine's rating. Fits to smaller swings do more harm than good."""
_LEAST_RATE = 19.0
_LEAST_FRAMES = 100
_SETTLING_FRAMES = 4
"""After a cut the state is loose, so the first predictions are poor whatever the data."""


class Constant(NamedTuple):
    name: str
    given: float
    estimate: Interval | None
    """Three sigmas either way. None where the record does not determine it."""
    reason: str | None = None
    """Why there is no estimate, or why it is wide."""

    @property
    def is_wrong(self) -> bool:
        found = self.estimate
        return bool(found and not found.covers(self.given) and abs(self.given / found.value - 1) > _TOLERANCE)


class Playback(NamedTuple):
    misfit: float
    """The mean squared innovation, in sigmas."""
    voltage_pu: Complexes
    """As predicted for each frame; NaN for those in or beside a cut."""


class Validation(NamedTuple):
    verdict: Literal["passes", "fails", "not testable"]
    reason: str
    record: TerminalRecord
    """The stretch that was used."""
    swing_percent: float | None = None
    constants: tuple[Constant, ...] = ()
    given: Playback | None = None
    fitted: Playback | None = None


def validate(
    machine: Machines, network: Network, nominal_hz: float, record: TerminalRecord, steady_sigmas: Floats
) -> Validation:
    """`machine` holds one. `steady_sigmas` are of the voltage's ratio, the current's, and the angle between."""
    record, rating_pu = busiest_stretch(record), float(machine.base_mva[0]) / network.base_mva
    if len(record.time_s) < _LEAST_FRAMES:
        return Validation("not testable", "the record has too few frames of its voltage and current", record)
    if record.period_s > 1 / _LEAST_RATE:
        return Validation("not testable", "a playback needs 20 frames a second or more", record)
    is_usable = usable_frames(record, rating_pu)
    swing = swing_pu(record, is_usable) / rating_pu
    if swing < _LEAST_SWING:
        reason = (
            f"its power swung by {100 * swing:.1f} % of its rating, and {100 * _LEAST_SWING:g} % is needed"
        )
        return Validation("not testable", reason, record, 100 * swing)
    player = _Player(machine, network, nominal_hz, record, is_usable, steady_sigmas)
    given, _, _ = player.fit(with_data=False)
    fitted, changes, sigmas = player.fit(with_data=True)
    constants = tuple(
        _constant(name, getattr(player.row, name), changes[name], sigmas[name], player, fitted.misfit)
        for name in PROPOSED
        if name in changes
    )
    return Validation(
        *_judge(constants, given, fitted, player), record, 100 * swing, constants, given, fitted
    )


def _constant(
    name: str, given: float, change: float, sigma: float, player: "_Player", misfit: float
) -> Constant:
    if not misfit <= _MOST_MISFIT:
        return Constant(name, given, None, "no values fit the record")
    if name != "h" and not player.has_field:
        return Constant(name, given, None, "it needs the field voltage mapped")
    sigma = float(np.hypot(sigma * np.sqrt(max(misfit, 1)), _MODEL_SIGMA))
    if sigma > _PRIOR_SIGMA / 3:
        return Constant(name, given, None, "this disturbance says too little of it")
    width, caution = _INTERVAL_SIGMAS * sigma, None
    if name == "h" and not player.has_power:
        width, caution = width + _GOVERNOR_SHARE, "without the mechanical power, a governor makes it read low"
    interval = Interval(*(given * np.exp(change + np.array([0, -width, width]))).tolist())
    return Constant(name, given, interval, caution)


def _judge(
    constants: tuple[Constant, ...], given: Playback, fitted: Playback, player: "_Player"
) -> tuple[Literal["passes", "fails", "not testable"], str]:
    if not fitted.misfit <= _MOST_MISFIT:
        return "fails", (
            "no values of its constants fit the record; check the channels' polarity and scale, `base_mva`, "
            "and whether a step-up transformer lies between the PMU and the machine"
        )
    if wrong := [PROPOSED[constant.name] for constant in constants if constant.is_wrong]:
        return "fails", f"the record contradicts its {', '.join(wrong)}"
    if not given.misfit <= _MOST_MISFIT:
        return "fails", "its data do not fit the record, which cannot tell which constant is wrong"
    if not player.has_field:
        return "not testable", "without the field voltage, wrong reactances fit as well as right ones"
    if not any(constant.estimate for constant in constants):
        return "not testable", "this disturbance determines none of its constants"
    return "passes", "its data fit the record"


class _Player:
    """The unknowns are in sigmas of their priors: six of the instruments and the damping, then the data."""

    def __init__(
        self,
        machine: Machines,
        network: Network,
        nominal_hz: float,
        record: TerminalRecord,
        is_usable: Bools,
        steady_sigmas: Floats,
    ) -> None:
        self._machine, self._network, self._nominal_hz = machine, network, nominal_hz
        self.row = _own_constants(machine, network)
        self._names = [name for name in _DATA_SIGMAS if getattr(self.row, name)]
        self.has_field = bool(np.isfinite(record.field_voltage_pu[0]))
        self.has_power = bool(np.isfinite(record.mechanical_power_pu[0]))
        instruments = (
            *np.maximum(steady_sigmas, LEAST_ERROR),
            _INPUT_SCALE_SIGMA,
            _INPUT_SCALE_SIGMA,
            _DAMPING_SIGMA,
        )
        self._first_datum = len(instruments)
        self._sigmas = np.array([*instruments, *(_DATA_SIGMAS[name] for name in self._names)])
        rating_pu = float(machine.base_mva[0]) / network.base_mva
        self._ratio = float(machine_records(machine, network, nominal_hz)["ratio"][0])
        self._frames = frames = np.zeros(len(is_usable), FRAME)
        frames["time_s"], frames["voltage"] = (
            record.time_s - record.time_s[0],
            record.voltage_pu / self._ratio,
        )
        frames["current"] = record.current_pu * self._ratio / rating_pu
        frames["field"] = np.nan_to_num(record.field_voltage_pu)
        frames["power"] = np.nan_to_num(record.mechanical_power_pu) / rating_pu
        frames["variance"] = np.where(is_usable, 0.0, np.nan)
        frames["is_after_cut"][1:] = is_usable[1:] & ~is_usable[:-1]
        self._noise = {
            name: frame_noise(frames[name][is_usable]) for name in ("voltage", "current", "field", "power")
        }
        self._period_s, self._is_usable = record.period_s, is_usable

    def fit(self, with_data: bool) -> tuple[Playback, dict[str, float], dict[str, float]]:
        """Also the change of each datum's logarithm, and its sigma, if they were free."""
        count = len(self._sigmas) if with_data else self._first_datum

        def residuals(unknowns: Floats) -> Floats:
            innovations = self._play(unknowns)[1].ravel()
            return np.append(np.clip(np.nan_to_num(innovations, nan=1e3), -1e3, 1e3), unknowns)

        found = least_squares(residuals, np.zeros(count), bounds=(-6, 6), ftol=1e-4, max_nfev=15)
        predicted, innovations = self._play(found.x)
        misfit = float(np.mean(innovations[self._is_usable] ** 2))
        is_settled = binary_erosion(self._is_usable, iterations=_SETTLING_FRAMES)
        playback = Playback(misfit, np.where(is_settled, predicted * self._ratio, np.nan))
        sigmas = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
        changes, sigmas = ((each * self._sigmas[:count])[self._first_datum :] for each in (found.x, sigmas))
        return (
            playback,
            dict(zip(self._names, changes, strict=False)),
            dict(zip(self._names, sigmas, strict=False)),
        )

    def _play(self, unknowns: Floats) -> tuple[Complexes, Floats]:
        values = np.pad(unknowns, (0, len(self._sigmas) - len(unknowns))) * self._sigmas
        voltage, current, angle, field, power, damping = values[: self._first_datum]
        records = self._records(
            dict(zip(self._names, np.exp(values[self._first_datum :]), strict=True)), damping
        )
        frames, machine, noise = self._frames.copy(), records[0], self._noise
        for name, change in (
            ("voltage", voltage),
            ("current", current + 1j * angle),
            ("field", field),
            ("power", power),
        ):
            frames[name] *= np.exp(change)
        # The current's noise counts through the reactance being tried, or the fit would shrink that to be rid of it.
        frames["variance"] += (
            noise["voltage"] ** 2 + (machine["xd2"] * noise["current"]) ** 2 + _MODEL_NOISE_PU**2
        )
        start, first = np.zeros(_machine.SIZE), frames[0]
        _machine.settle(machine, first["voltage"], first["current"], 0.0, start)
        start[_machine.FIELD] *= not self.has_field
        start[_machine.TORQUE] *= not self.has_power
        predicted, innovations = np.empty(len(frames), complex), np.empty((len(frames), 2))
        play_back(records, frames, start, self._state_sigmas(machine) ** 2, predicted, innovations)
        return predicted * np.exp(-voltage), innovations

    def _records(self, factors: dict[str, float], damping: float) -> _machine.Records:
        for name, follower in (("xd2", "xq2"), ("s10", "s12")):
            if name in factors:
                factors[follower] = factors[name]
        changed = {name: getattr(self.row, name) * factor for name, factor in factors.items()}
        values = self.row.model_copy(update={**changed, "d": self.row.d + damping}).completed()
        arrays = {field.name: np.array([values[field.name]]) for field in fields(Machines)[2:]}
        return machine_records(replace(self._machine, **arrays), self._network, self._nominal_hz)

    def _state_sigmas(self, machine: _machine.Record) -> Floats:
        """At the start, over the root of a second, and after a cut."""
        noise, root_s = self._noise, np.sqrt(self._period_s)
        power_noise = np.linalg.norm([noise["voltage"], noise["current"], noise["power"]])
        fluxes = 0.1 * np.array([1, machine["per_tq10"] > 0, 1, 1])
        after_cut = np.array([0.1, 0.005, *fluxes, 0, 0])
        after_cut[_machine.EQ1] *= machine["per_td10"] > 0
        start = [0.1, 0.01, *fluxes, 0.02 if self.has_field else 2.0, 0.02 if self.has_power else 0.2]
        walk = np.zeros(_machine.SIZE)
        walk[_machine.SLIP] = machine["per_2h"] * power_noise * root_s
        walk[_machine.EQ1] = (
            machine["per_td10"] * np.hypot(noise["field"], machine["xd"] * noise["current"]) * root_s
        )
        walk[_machine.ED1] = (
            machine["per_tq10"] * (machine["xq"] - machine["xq1"]) * noise["current"] * root_s
        )
        walk[_machine.FIELD] = _MAPPED_WALK if self.has_field else _FIELD_WALK
        walk[_machine.TORQUE] = _MAPPED_WALK if self.has_power else _POWER_WALK
        return np.array([start, walk, after_cut])


def _own_constants(machine: Machines, network: Network) -> Machine:
    """Without those that merely repeat another, for a circuit that the model lacks."""
    row = next(machine.rows(network))
    circuits = {"td10": ("xd", "xq"), "tq10": ("xq1",), "td20": ("xd2", "xq2")}
    lacking = [name for time, names in circuits.items() if not getattr(row, time) for name in names]
    return row.model_copy(update=dict.fromkeys(lacking))
