"""A scan as a problem for the nonlinear solver: its rows, and which of them are in use.

The rows come in four runs: the phasors, as sizes and then as angles; the zero injections; the SCADA points;
and the assumed injections. A row that is left out keeps a slight weight, so that what it should have read,
and how surely, still follows from the same factorisation.
"""

from dataclasses import replace

import numpy as np

from phasord.grid._core.deviations import hidden_load_pu
from phasord.grid._core.meters import Meters, Quantity, usable_points
from phasord.grid._core.snapshot_model import SnapshotModel
from phasord.grid._core.snapshots import Snapshots
from phasord.grid._core.uncertainty import LEAST_ERROR, UNREPORTED_CLOCK_RAD, ModelError
from phasord.grid._hybrid.assumptions import assume, typical_load_pu
from phasord.grid._hybrid.scan import ScadaReadings, Scan
from phasord.grid._network import Network
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

SCALE_SIGMAS = np.array([0.5, 0.5, 1.0])
"""Three *scales* move many readings at once: the growth of all assumed loads; that of all assumed generation;
and how far all current transformers read low and lead at a light load, as a multiple of what is usual."""
LEFT_OUT_FACTOR = 1e4
_DOUBTED_FACTOR = 4.0
"""An assumed injection that does not fit is only widened, since nothing else may hold its bus. A zero injection
that does not fit may be this many typical loads."""
_SILENT_SIGMA_PU = 100.0
"""Of an assumed injection that is not wanted. It keeps the variance of an unseen bus finite, and huge."""
_FREED_FACTOR = 20.0
"""Of the prior of a branch that is grossly wrong."""
_LEAST_PHASOR_PU = 0.1


class ScanModel(SnapshotModel):
    def __init__(self, scan: Scan, scada: ScadaReadings, model_error: ModelError) -> None:
        network, read = scan.network, np.flatnonzero(~np.isnan(scada.value_pu))
        self.scada_points = read
        self.phasor_points = np.flatnonzero(~np.isnan(scan.phasor_pu) & usable_points(network, scan.points))
        idle = np.repeat(np.flatnonzero(scan.zero_injection), 2)
        powers = np.resize([Quantity.P, Quantity.Q], len(idle))
        in_use = scada.meters.select(read)
        unread = ~(scan.zero_injection | _has_injection(network, in_use)) & network.buses.in_service
        self.assumptions = assume(network, unread, scan.carried.held if scan.carried else None, scan.time_ns)
        of_phasors, phasor_values, by_light_load = _polar(scan, self.phasor_points)
        runs = (
            (of_phasors, phasor_values),
            (Meters.at(powers, idle, sigma_pu=hidden_load_pu(network)), np.zeros(len(idle))),
            (in_use, scada.value_pu[read]),
            self.assumptions[:2],
        )
        ends = np.cumsum([len(meters) for meters, _ in runs]).tolist()
        self.phasors, self.idle, self.scada, self.assumed = map(slice, [0, *ends], ends)
        self.meters = runs[0][0] + runs[1][0] + runs[2][0] + runs[3][0]
        self._given_pu = np.concatenate([value for _, value in runs])
        self.is_out: Bools = np.zeros(len(self.meters), np.bool_)
        self.is_silent: Bools = np.zeros_like(self.is_out)
        """An assumed injection that the meters make needless."""
        self.is_freed: Bools = np.zeros(len(network.branches), np.bool_)
        self.scales: Floats = np.zeros(len(SCALE_SIGMAS))
        self.by_scale: Floats = np.zeros((len(SCALE_SIGMAS), len(self.meters)))
        """How each reading moves with each scale."""
        self.by_scale[:2, self.assumed], self.by_scale[2, self.phasors] = (
            self.assumptions.by_scale,
            by_light_load,
        )
        self.widening = 1.0
        """Of the assumed injections' sigmas."""
        none = np.zeros(len(network.buses), np.bool_)
        super().__init__(network, as_snapshot(self.meters, self._given_pu), none, model_error)

    def reload(self) -> None:
        """Call it after changing what is left out or assumed."""
        value_pu = self._given_pu + self.scales @ self.by_scale
        factors = np.where(self.is_out, LEFT_OUT_FACTOR, 1)
        factors[self.assumed] = self.widening * np.minimum(factors[self.assumed], _DOUBTED_FACTOR)
        sigma_pu = self.meters.errors.floor_pu * factors
        sigma_pu[self.idle][self.is_out[self.idle]] = _DOUBTED_FACTOR * typical_load_pu(self.network)
        sigma_pu[self.is_silent] = _SILENT_SIGMA_PU
        self.load(replace(self.snapshots, value_pu=value_pu[None], sigma_pu=sigma_pu[None]))

    def prior_sigmas(self, network: Network) -> Floats:
        sigmas = super().prior_sigmas(network)
        sigmas[:2, self.is_freed] = _FREED_FACTOR * sigmas[1, self.is_freed]
        sigmas[3, self.is_freed] *= _FREED_FACTOR**0.5
        return sigmas


def as_snapshot(meters: Meters, value_pu: Floats) -> Snapshots:
    blank = ("",) * len(meters)
    places = meters.quantity, meters.bus_position, meters.branch_position
    return Snapshots(
        ("",), blank, blank, np.ones(len(meters)), *places, value_pu[None], meters.errors.floor_pu[None]
    )


def expected_readings(network: Network, scada: ScadaReadings, voltage_pu: Complexes) -> Floats:
    """What each point that has a value would read at this state."""
    read = np.flatnonzero(~np.isnan(scada.value_pu))
    expected_pu = np.full(len(scada.value_pu), np.nan)
    if len(read):
        meters, none = scada.meters.select(read), np.zeros(len(network.buses), np.bool_)
        model = SnapshotModel(network, as_snapshot(meters, scada.value_pu[read]), none)
        misses = (
            model.weighted_residuals(np.where(voltage_pu == 0, 1e-9, voltage_pu)[None])[0]
            * meters.errors.floor_pu
        )
        expected_pu[read] = scada.value_pu[read] - misses
    return expected_pu


def _has_injection(network: Network, meters: Meters) -> Bools:
    active, reactive = (
        np.bincount(meters.bus_position, meters.is_injection & (meters.quantity == power), len(network.buses))
        for power in (Quantity.P, Quantity.Q)
    )
    return np.asarray((active > 0) & (reactive > 0))


def _polar(scan: Scan, chosen: Ints) -> tuple[Meters, Floats, Floats]:
    """The rows, their values, and the cure of their common error. A mean weighs by class, as its noise is gone."""
    meters = Meters.of_points(scan.network, scan.points).with_typical_ratings(scan.network).select(chosen)
    phasor_pu, errors = scan.phasor_pu[chosen], meters.errors
    size_pu = np.maximum(np.abs(phasor_pu), np.fmin(_LEAST_PHASOR_PU, 0.05 * errors.rating_pu))
    ratio, angle = errors.steady_sigmas(size_pu)
    noise = np.hypot(np.hypot(errors.noise / 2, errors.floor_pu / size_pu), LEAST_ERROR)
    places = meters.bus_position, meters.branch_position
    sizes = Meters.at(
        np.where(meters.is_voltage, Quantity.VM, Quantity.IM), *places, size_pu * np.hypot(ratio, noise)
    )
    across_pu = size_pu * np.sqrt(angle**2 + noise**2 + UNREPORTED_CLOCK_RAD**2)
    radius_pu = np.maximum(np.abs(phasor_pu), 10 * sizes.errors.floor_pu)
    angles = Meters.at(sizes.quantity + 1, *places, across_pu / radius_pu)
    bias = errors.light_load_bias(size_pu)
    values = np.append(np.abs(phasor_pu), np.angle(phasor_pu))
    return sizes + angles, values, -np.append(bias.real * np.abs(phasor_pu), bias.imag)
