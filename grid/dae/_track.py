"""One unbroken run of the live filter, from a start to the next.

The published filters need every load and input to be right. Here each machine's field voltage and torque,
and a load admittance at every bus, are further states that wander. A fault, a load step or a switching
that nobody reported is a jump of some of those admittances: `_absorb_jumps` finds which, and moves them
before the update, so that the rotors are not blamed for it.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from phasord.grid._channels import ChannelMap, PointKind
from phasord.grid._core.meters import Meters
from phasord.grid._measurements import Measurements
from phasord.grid._network import Network
from phasord.grid.dae._assembly import OperatingPoint, ZipShares, assemble, free_slots, with_variables
from phasord.grid.dae._filters import DaeFilter, ExtendedFilter, Forecast, UnscentedFilter, cholesky
from phasord.grid.dae._jumps import SIGNIFICANT, Explanation, explain
from phasord.grid.dae._leeway import DataErrors, Leeway
from phasord.grid.dae._live_start import LOAD_DOUBT, point_machines, point_weights, unmodelled_power
from phasord.grid.dae._meters import Metering, make_metering
from phasord.grid.dae._model import Diverged, GridModel
from phasord.grid.generators import Machines
from phasord.kernels import _dae as slot
from phasord.kernels._jit import Bools, Complexes, Floats, Ints
from phasord.kernels._machine import Records
from phasord.kernels._machine_bias import follow_biases

# Per machine slot, in rad, rad/s and per unit of the machine's base.
_FIRST_SIGMA = np.array([0.05, 0.4, 0.05, 0.05, 0.05, 0.05, 0.6, 0.1])
_VARIANCE_PER_S = np.array([1e-8, 1e-4, 1e-6, 1e-6, 1e-6, 1e-6, 0.1, 1e-4])
_LOAD_VARIANCE_PER_S = 0.03**2
_CONTROL_GAINS = np.array([1e5, 200.0])
_MOST_CONTROL_VARIANCE_PER_S = np.array([300.0, 0.1])
_CONTROL_MEMORY_S = 1.0
"""Exciters answer voltage and governors answer speed. So the field voltage and the torque wander faster,
by these gains on the square, while the terminal voltage and the speed are away from their recent means."""
_BLAMED_VARIANCE_PER_S = 2e-3
"""For a machine whose current is set aside: the estimate may be what is wrong, and must be able to return."""
_WIDEST = 5.0
"""A state that no reading holds stops spreading at this many times its first sigma."""
_SIGNAL_SIGMA = 0.02
_WIDEST_JUMP_PU = 0.5
_JUMP_ROUNDS = 6
_MOST_SETS_ADRIFT = 2
"""In which many anchors are set aside, so that nothing vouches for any rotor. A close fault's edge may do that."""
_LONGEST_STEP_S = 1 / 50


class Tracker:
    """Every method may raise `Diverged`."""

    def __init__(
        self,
        network: Network,
        machines: Machines,
        channels: ChannelMap,
        point: OperatingPoint,
        frequency_hz: Floats,
        nominal_hz: float,
        unscented: bool,
        errors: DataErrors,
    ) -> None:
        """`frequency_hz` is per machine."""
        model = assemble(network, machines, point, ZipShares(), nominal_hz)
        self._channels, self._rating = channels, machines.base_mva / network.base_mva
        rotors, buses = model.by_slot(model.equations.held)
        slip = 2 * np.pi * (frequency_hz - nominal_hz)
        rotors[:, slot.SPEED] += slip
        rotors[:, slot.TORQUE] += slip * model.equations.machines["d"] / model.equations.synchronous_rad_s
        self._live = np.flatnonzero(buses[:, slot.MAGNITUDE] > 0)
        free = free_slots(model)
        free_machine, free_bus = model.by_slot(free)
        free_machine[:, slot.FIELD] = free_machine[:, slot.EQ1]
        free_machine[:, [slot.EQ1, slot.TORQUE]] = free_bus[self._live, slot.EXTRA_ACTIVE :] = True
        model = with_variables(model, free)
        self._rotor_columns, bus_columns = model.by_slot(model.equations.column)
        self._bus_columns = bus_columns[self._live]
        self._load_columns = self._bus_columns[:, slot.EXTRA_ACTIVE :]
        self._load_size = np.maximum(unmodelled_power(network, machines)[1], np.abs(point.load_pu))[
            self._live
        ]

        first, self._wander = self._first_and_wandering_variances(model)
        self._widest = _WIDEST**2 * first
        self.filter: DaeFilter
        if unscented:
            # Points a tenth of a sigma out: further, those of a fault's admittance leave g with no solution.
            self.filter = UnscentedFilter(model, model.start, np.diag(first), 0.1 * len(first) ** -0.5)
        else:
            self.filter = ExtendedFilter(model, model.start, np.diag(first))
        self.filter.longest_step_s = _LONGEST_STEP_S
        self._owner = point_machines(channels.points, machines)
        # Beside a machine whose current is not read, a new load could never be told from the machine again.
        self._may_jump = ~np.isin(
            self._live, np.delete(model.equations.machine_bus, self._owner[self._owner >= 0])
        )
        self._metering = self._place_meters()
        points = channels.points
        at_terminal = (points.kind == PointKind.VOLTAGE) & np.isin(
            points.bus_position, model.equations.machine_bus
        )
        self._is_anchor = at_terminal | self._witnesses.any(axis=1)
        self._leeway = Leeway(network, Meters.of_points(network, points), self._is_anchor, errors)
        self._sets_adrift = 0
        self._recent = self._controlled()
        self.set_aside: Bools = np.zeros(len(channels.points), np.bool_)
        """Per point: it disagreed with the rest in the last update."""
        self.jumped = False
        """The last update had to move a load."""

    def predict(self, duration_s: float) -> None:
        estimator = self.filter
        # Half of the wandering comes first, so that an input's reaches the fluxes within this step.
        half = self._wandering(duration_s) / 2
        estimator.covariance += np.diag(half)
        estimator.predict(duration_s, half)
        # Off nominal frequency the angles would grow for ever. The equations see each only modulo a turn.
        angles = np.append(self._rotor_columns[:, slot.DELTA], self._bus_columns[:, slot.ANGLE])
        estimator.point[angles] -= 2 * np.pi * np.round(estimator.point[angles] / (2 * np.pi))

    def rotors(self, biases: Records, since_s: float) -> tuple[Floats, Floats]:
        """The machines' slots and their sigmas, a column per machine; NaN where its model has none.

        It brings `biases` up to date, which it last did `since_s` ago.
        """
        model, point, columns = self.filter.model, self.filter.point, self._rotor_columns
        states, voltages = model.by_slot(model.slots(point))[0], self._voltages()[model.equations.machine_bus]
        follow_biases(model.equations.machines, biases, states, voltages, since_s)
        steady = biases["variance"].copy()
        steady[:, slot.SPEED] *= model.equations.synchronous_rad_s**2
        variances = np.append(self.filter.covariance.diagonal(), np.nan)[columns] + steady
        return np.append(point, np.nan)[columns.T], np.sqrt(variances.T)

    def blamed(self) -> Bools:
        """Per machine: its own current was set aside; or, if that is not read, a phasor that implies it.

        While many of those are, all machines are blamed.
        """
        return np.asarray(self.set_aside @ self._witnesses | (self._sets_adrift > 0))

    def is_in_doubt(self, surprise: float, count: int) -> bool:
        """The last update fitted badly, or blamed a machine that nothing else vouches for.

        A wrong current transformer leaves the load at its bus as it was; a wrong estimate invents one.
        """
        buses = np.searchsorted(self._live, self.filter.model.equations.machine_bus)
        invented = np.hypot(*self.filter.point[self._load_columns[buses]].T) - self._load_size[buses]
        unvouched = (invented > 0.05 * self._rating) | ~self._may_jump[buses]
        return bool(surprise > SIGNIFICANT + 5 * count or np.any(self.blamed() & unvouched))

    def switch(self, network: Network, since_s: float) -> None:
        """Carry on in a network that has changed at some time in the last `since_s`."""
        model, point = self.filter.model, self.filter.point
        admittance = network.bus_admittance().data
        rates = model.residuals(point)
        self.filter.move(
            point, replace(model, network=network, equations=model.equations._replace(admittance=admittance))
        )
        self._metering = self._place_meters()
        self._allow_for_timing(rates, since_s)

    def update(
        self, phasors_pu: Complexes, sigmas_pu: Floats, signals: Measurements, since_s: float
    ) -> tuple[float, int]:
        """Return the normalised innovation squared, and the number of real readings behind it."""
        estimator = self.filter
        of_file, of_change = self._leeway.variances(estimator.model.network, self._voltages(), phasors_pu)
        # A jump is located best without leeway for the change, so that is given only if channels disagree.
        readings, variances = self._readings(phasors_pu, sigmas_pu**2 + of_file, signals)
        point, covariance = estimator.point.copy(), estimator.covariance.copy()
        try:
            forecast, found = self._absorb_jumps(readings, variances, since_s)
            disagree = not self.set_aside[found[found < len(phasors_pu)]].all()
        except Diverged:
            disagree = True
        if disagree:
            estimator.move(point)
            estimator.covariance = covariance
            readings, variances = self._readings(phasors_pu, sigmas_pu**2 + of_file + of_change, signals)
            forecast, found = self._absorb_jumps(readings, variances, since_s)
        innovation = readings - forecast.readings
        innovation.reshape(-1, 2)[found] = np.nan
        self.set_aside[:] = False
        self.set_aside[found[found < len(phasors_pu)]] = True
        is_adrift = np.sum(self.set_aside & self._is_anchor) > max(2, self._is_anchor.sum() / 3)
        self._sets_adrift = self._sets_adrift + 1 if is_adrift else 0
        if self._sets_adrift > _MOST_SETS_ADRIFT:
            raise Diverged("too many of the machines' own readings disagree with the model")
        return self.filter.correct(forecast, innovation, variances), int(np.isfinite(innovation).sum())

    def _first_and_wandering_variances(self, model: GridModel) -> tuple[Floats, Floats]:
        """Per state: its variance at a start, and what it gains in a quiet second."""
        scale = np.ones(self._rotor_columns.shape)
        scale[:, slot.TORQUE] = self._rating
        first, wander = np.zeros((2, len(model.equations.held)))
        (first_of_machine, first_of_bus), (wander_of_machine, _) = model.by_slot(first), model.by_slot(wander)
        first_of_machine[:] = (_FIRST_SIGMA * scale) ** 2
        first_of_bus[self._live] = (LOAD_DOUBT * self._load_size[:, None]) ** 2
        wander_of_machine[:] = _VARIANCE_PER_S * scale**2
        # A classical machine's one voltage has to stand for its exciter too.
        wander_of_machine[self._rotor_columns[:, slot.FIELD] < 0, slot.EQ1] = 1e-3
        states = model.variable_slots[: model.state_count]
        return first[states], wander[states]

    def _wandering(self, duration_s: float) -> Floats:
        """The variance that each state gains in a step."""
        point, loads, rotors = self.filter.point, self._load_columns, self._rotor_columns
        wander = np.append(self._wander, 0.0)  # the last takes what is meant for a column of -1
        sizes = self._load_size**2 + np.sum(point[loads] ** 2, axis=1)
        wander[loads] = _LOAD_VARIANCE_PER_S * sizes[:, None]
        away = self._controlled() - self._recent
        self._recent += away * min(1.0, duration_s / _CONTROL_MEMORY_S)
        stirred = np.minimum(_CONTROL_GAINS * away**2, _MOST_CONTROL_VARIANCE_PER_S)
        stirred[:, 1] *= self._rating**2
        wander[rotors[:, slot.FIELD :]] += stirred
        wander[rotors[self.blamed(), : slot.FIELD]] += _BLAMED_VARIANCE_PER_S
        spreading = self.filter.covariance.diagonal() < self._widest
        spreading[loads] |= (sizes > 2 * self._load_size**2)[:, None]
        return np.asarray(wander[:-1] * duration_s * np.where(spreading, 1.0, 1e-6))

    def _voltages(self) -> Complexes:
        buses = self.filter.model.by_slot(self.filter.model.slots(self.filter.point))[1]
        return np.asarray(buses[:, slot.MAGNITUDE] * np.exp(1j * buses[:, slot.ANGLE]))

    def _controlled(self) -> Floats:
        """Each machine's terminal voltage and speed, per unit."""
        equations = self.filter.model.equations
        rotors, buses = self.filter.model.by_slot(self.filter.model.slots(self.filter.point))
        speed = rotors[:, slot.SPEED] / equations.synchronous_rad_s
        return np.column_stack([buses[equations.machine_bus, slot.MAGNITUDE], speed])

    def _place_meters(self) -> Metering:
        """Two rows per point, real and imaginary; then two per machine, field voltage and torque."""
        model, points = self.filter.model, self._channels.points
        weights, owner = point_weights(model.network, points), self._owner
        self._is_modelled = np.where(points.kind == PointKind.GENERATOR, owner >= 0, weights.any(axis=1))
        self._is_modelled &= np.isin(points.bus_position, self._live)
        own = owner[:, None] == np.arange(len(model.machines))
        self._witnesses = np.where(own.any(axis=0), own, weights[:, model.equations.machine_bus] != 0)
        inputs = model.by_slot(np.arange(len(model.equations.held)))[0][:, slot.FIELD :].ravel()
        return make_metering(
            np.append(np.tile([slot.REAL, slot.IMAGINARY], len(points)), np.full(len(inputs), slot.SLOT)),
            np.append(points.bus_position.repeat(2), inputs),
            np.append(owner.repeat(2), np.full(len(inputs), -1)),
            np.pad(weights.repeat(2, axis=0), ((0, len(inputs)), (0, 0))),
        )

    def _readings(
        self, phasors_pu: Complexes, variances: Floats, signals: Measurements
    ) -> tuple[Floats, Floats]:
        model, channels = self.filter.model, self._channels
        inputs = np.full((len(model.network.generators), 2), np.nan)
        inputs[channels.field_voltages.position, 0] = signals.field_voltage
        inputs[channels.mechanical_powers.position, 1] = signals.mechanical_power
        inputs = inputs[model.machines.generator_position]
        inputs[self._rotor_columns[:, slot.FIELD] < 0, 0] = np.nan
        phasors = np.where(self._is_modelled, phasors_pu, complex(np.nan, np.nan))
        input_sigmas = _SIGNAL_SIGMA * np.column_stack([np.ones(len(inputs)), self._rating])
        return np.append(phasors.view(np.float64), inputs), np.append(variances.repeat(2), input_sigmas**2)

    def _absorb_jumps(self, readings: Floats, variances: Floats, since_s: float) -> tuple[Forecast, Ints]:
        """The forecast once the loads that jumped are moved, and the pairs of rows that are simply wrong."""
        estimator, used, loads = self.filter, np.isfinite(readings), len(self._live)
        self.jumped = has_loosened = False
        for _ in range(_JUMP_ROUNDS):
            forecast = estimator.forecast(self._metering)
            spread = forecast.reading_spread[used]
            factor = cholesky(spread @ forecast.weights @ spread.T + np.diag(variances[used]))
            innovation = (readings - forecast.readings)[used]
            whitened = linalg.solve_triangular(factor, innovation, lower=True, check_finite=False)
            if whitened @ whitened < SIGNIFICANT + len(whitened):
                return forecast, np.empty(0, np.int64)
            found = self._explain(whitened, factor, used)
            is_load = found.causes < loads
            if not is_load.any():
                if found.is_complete:
                    return forecast, found.causes - loads
                break
            if not has_loosened and (has_loosened := self._loosen_machines(found.causes)):
                continue
            self.jumped = True
            self._move_loads(found, is_load, since_s)
        raise Diverged("no few loads or channels explain the readings")

    def _loosen_machines(self, causes: Ints) -> bool:
        """If the causes are only machines' own currents, each with a load at its bus, widen those machines.

        That pair of causes says that the machine gives another current than its estimate does. The likelier
        reason is that its exciter has moved faster than was allowed for.
        """
        loads = len(self._live)
        owners = np.append(self._owner, -1)[np.minimum(causes[causes >= loads] - loads, len(self._owner))]
        buses = self.filter.model.equations.machine_bus[owners]
        if np.any(owners < 0) or set(buses) != set(self._live[causes[causes < loads]]):
            return False
        columns = self._rotor_columns[owners][:, [slot.EQ1, slot.PSI_D, slot.FIELD]]
        columns = columns[columns >= 0]
        self.filter.covariance[columns, columns] += self._widest[columns] / _WIDEST**2
        return True

    def _explain(self, whitened: Floats, factor: Floats, used: Bools) -> Explanation:
        """The candidates are each live bus's load, then each pair of readings."""
        estimator = self.filter
        by_load = estimator.linearisation.tangent[:, self._load_columns.ravel()]
        of_loads = self._metering.jacobian(estimator.model, estimator.point) @ by_load
        signatures = np.hstack([of_loads, np.eye(len(used))])[used]
        found = explain(whitened, factor, signatures)
        barred = np.flatnonzero(~self._may_jump)
        if not np.isin(found.causes, barred).any():
            return found
        if found.causes[0] in barred and np.hypot(*found.sizes[0]) > 0.1 * self._rating.min():
            raise Diverged("a machine whose current is not read has tripped, or has a fault at its terminals")
        signatures[:, 2 * barred] = signatures[:, 2 * barred + 1] = 0
        return explain(whitened, factor, signatures)

    def _move_loads(self, found: Explanation, is_load: Bools, since_s: float) -> None:
        """The network is linear in the phasors, so the current that a jump draws gives them exactly."""
        estimator, buses = self.filter, found.causes[is_load]
        point, columns = estimator.point.copy(), self._load_columns[buses]
        angles, magnitudes = self._bus_columns[:, slot.ANGLE], self._bus_columns[:, slot.MAGNITUDE]
        change = estimator.linearisation.tangent[:, columns.ravel()] @ found.sizes[is_load].ravel()
        ratio = 1 + change[magnitudes] / point[magnitudes] + 1j * change[angles]
        rates = estimator.model.residuals(point)
        point[angles] += np.angle(ratio)
        point[magnitudes] *= np.abs(ratio)
        power = found.sizes[is_load] @ [1, 1j] / ratio[buses].conj()
        point[columns] += np.column_stack([power.real, power.imag])
        estimator.move(point)
        doubt = 25 * found.variances[is_load] / np.abs(ratio[buses]) ** 2
        estimator.covariance[columns, columns] += doubt[:, None]
        # The doubt that went with a fault's huge admittance must not outlive it. The next round mends any rest.
        widest = _WIDEST_JUMP_PU + LOAD_DOUBT * (self._load_size[buses] + np.hypot(*point[columns].T))
        shrink = np.ones(len(estimator.covariance))
        shrink[columns] = np.minimum(1, widest[:, None] / np.sqrt(estimator.covariance[columns, columns]))
        estimator.covariance *= np.outer(shrink, shrink)
        self._allow_for_timing(rates, since_s)

    def _allow_for_timing(self, rates_before: Floats, since_s: float) -> None:
        """A jump came at an unknown time since the last frame: take the middle, and the doubt about it."""
        estimator, states = self.filter, self.filter.model.state_count
        shift = (estimator.model.residuals(estimator.point) - rates_before)[:states] * min(since_s, 0.05) / 2
        estimator.covariance += np.outer(shift, shift) / 3 + np.diag(shift**2) / 100
        estimator.move(estimator.point + estimator.linearisation.tangent @ shift)
