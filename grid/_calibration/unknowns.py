"""What the fit solves for, and what is believed of each before any data.

A point's true phasor is exp(g) times its reading. The complex g is a sum of four *shapes* over the blocks: a
constant; for a current transformer, the logarithm of the current and its square; and, for an instrument that
was seen to change, a step or a ramp. A branch's resistance has shapes too, for its heating. The curves and the
heating have zero mean over the record, and a change is zero now, so the constants are what is published.

Each unknown's prior is centred on zero, or on a multiple of a *parent*: an unknown that a whole class of
instruments shares.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from phasord.grid._calibration.laws import LawKind, Laws
from phasord.grid._core.meters import Meters
from phasord.grid._core.uncertainty import LEAST_ERROR, ModelError, class_sigma
from phasord.grid._network import Network
from phasord.grid._ordering import Pattern, analyse_pattern, minimum_degree_order
from phasord.kernels._calibration import JacobianColumns
from phasord.kernels._jit import Bools, Floats, Ints
from phasord.kernels._ldl import Scalars

FILE_ERROR = ModelError(r=10.0, x=5.0, b=10.0, tap=0.4)
"""Wider than the ordinary sizes, since the fit is to measure these rather than lean on them."""
GAIN_SHAPES = 4
R, X, G, B, TAP, HEATING = range(6)
_LEAST_R_PERCENT = 5.0
"""Even an exact file holds a resistance for one temperature."""
_CURVE_SIGMAS = 0.35, 0.12
"""As shares of the class, for the logarithm of the current and for its square."""
_CURVED_WIDENING = 0.3
_LIGHTEST_SHARE = 0.03
"""Of a current's peak. Below it the curve is taken as flat."""
_CHANGE_SIGMA = 0.03
_SHARED_SIGMAS = 7.5e-4, 1.5e-3
"""What all voltage transformers, and all current transformers, may have in common: one make, one burden."""
_ANCHOR_CLASS = 0.15
"""A better instrument has been calibrated, and shares no error with the rest."""
_OWN_HEATING = 0.02
"""How far a branch's rise of resistance at its peak load may be from that of the others."""
_SHARED_HEATING = np.array([0.05, 0.03, 0.03, 0.02, 0.02, 0.02])
"""By the square of the load, the time of day (two) and the weather's slow course over the record (three)."""
_UNLISTED_SHUNT_PU = 1e-3
"""The magnetising current or the charging that a file leaves at zero."""
_UNLISTED_LOAD_MW = 0.5
"""What a bus that should inject nothing may draw, as for the station's own supply."""


class Prior(NamedTuple):
    """Per unknown: it lies within `sigma` of `loading` times its `parent`."""

    sigma: Floats
    parent: Ints
    loading: Floats

    def matrix(self) -> sparse.csr_array:
        """It gives each unknown's departure from its centre."""
        count, children = len(self.sigma), np.flatnonzero(self.parent >= 0)
        links = sparse.csr_array((self.loading[children], (children, self.parent[children])), (count, count))
        return sparse.eye_array(count, format="csr") - links


def branch_sigmas(network: Network, error: ModelError) -> Floats:
    """Shape (6, branches), in the order R, X, G, B, TAP, HEATING."""
    branches = network.branches
    r, x, b = np.abs([branches.resistance_pu, branches.reactance_pu, branches.charging_pu])
    reactors = np.abs(branches.from_shunt_pu) + np.abs(branches.to_shunt_pu)
    unlisted = _UNLISTED_SHUNT_PU * (b == 0)
    sigmas = [
        max(error.r, _LEAST_R_PERCENT) / 100 * np.maximum(r, x / 50),
        error.x / 100 * x,
        0.03 * b + unlisted,
        error.b / 100 * (b + reactors) + unlisted,
        error.tap / 100 * branches.is_transformer,
        np.full(len(r), _OWN_HEATING),
    ]
    return np.maximum(sigmas, 1e-7)


def gain_sigmas(meters: Meters, size_pu: Floats | None, curvature: float = 1.0) -> Floats:
    """Shape (points, 2): of the ratio and the angle, apart from what instruments share."""
    is_unrated = ~meters.is_voltage & np.isnan(meters.errors.rating_pu)
    widening = 1 + _CURVED_WIDENING * curvature * is_unrated
    return np.maximum(np.array(meters.errors.steady_sigmas(size_pu)) * widening, LEAST_ERROR).T


class Unknowns:
    """The index arrays hold -1 for an unknown that does not exist, and complex ones end in an axis of two."""

    def __init__(
        self, network: Network, meters: Meters, laws: Laws, size_pu: Floats, has_changed: Bools
    ) -> None:
        self._network, self._meters, self._laws, self._size_pu = network, meters, laws, size_pu
        self.count = 0
        is_curved = ~meters.is_voltage & np.isin(np.arange(len(meters)), laws.point)
        exists = np.column_stack([np.ones_like(is_curved), is_curved, is_curved, has_changed])
        self.gain = self._new(np.repeat(exists[..., None], 2, axis=2))
        """Shape (points, shapes, 2)."""
        exists = np.ones((len(laws.branches), 6), np.bool_)
        exists[:, TAP] = network.branches.is_transformer[laws.branches]
        self.branch = self._new(exists)
        self.bus_shunt = self._new(np.ones((len(laws.buses), 2), np.bool_))
        self._first_shared = self.count
        self.heating = self._new(np.ones(len(_SHARED_HEATING), np.bool_))
        self._shared_gain = self._new(np.ones((2, 2), np.bool_))
        self._shared_slope = self._new(np.ones(2, np.bool_))

    def prior(self, error: ModelError, curvature: float) -> Prior:
        """`curvature` scales all that comes from the current transformers' curves."""
        meters, laws, network = self._meters, self._laws, self._network
        # The last place takes what is written for the unknowns that do not exist.
        sigma, parent, loading = np.ones(self.count + 1), np.full(self.count + 1, -1), np.ones(self.count + 1)
        own = gain_sigmas(meters, self._size_pu, curvature)
        sigma[self.gain[:, 0]] = own
        rated = np.sqrt(3) * own * np.where(np.isnan(meters.errors.rating_pu), 1, 0.7)[:, None]
        for shape, share in enumerate(_CURVE_SIGMAS, start=1):
            sigma[self.gain[:, shape]] = share * curvature * rated
        sigma[self.gain[:, 3]] = _CHANGE_SIGMA
        is_ordinary = meters.errors.accuracy_class > _ANCHOR_CLASS
        parent[self.gain[is_ordinary, 0]] = self._shared_gain[1 - meters.is_voltage[is_ordinary]]
        sigma[self._shared_gain[0]] = _SHARED_SIGMAS[0]
        plain = class_sigma(meters.errors.accuracy_class)[:, None]
        lightness = np.median((own - plain)[~meters.is_voltage], axis=0) if not meters.is_voltage.all() else 0
        sigma[self._shared_gain[1]] = np.hypot(_SHARED_SIGMAS[1], curvature * lightness)
        parent[self.gain[:, 1]], loading[self.gain[:, 1]] = self._shared_slope, rated
        sigma[self._shared_slope] = _CURVE_SIGMAS[0] * curvature
        sigma[self.branch] = branch_sigmas(network, error).T[laws.branches]
        unlisted_pu = np.where(laws.has_injection, 1e-6, _UNLISTED_LOAD_MW / network.base_mva)
        sigma[self.bus_shunt] = (0.03 * np.abs(network.buses.shunt_pu[laws.buses]) + unlisted_pu)[:, None]
        sigma[self.heating] = _SHARED_HEATING
        return Prior(sigma[:-1], parent[:-1], loading[:-1])

    def columns(self) -> tuple[JacobianColumns, Pattern]:
        """With the unknowns in the pattern's order. For the rows of slopes and of shapes, see `shapes`."""
        laws, parts = self._laws, np.array([1, 1j])
        terms, first_shape = len(laws.law), GAIN_SHAPES * len(self._meters)
        by_impedance, by_shunt, by_ratio = terms + len(laws) * np.arange(3)
        series, bus = laws.of_kind(LawKind.SERIES)[:, None], laws.of_kind(LawKind.BUS)[:, None]
        either = np.flatnonzero(laws.kind <= LawKind.SHUNT)[:, None]
        of_either = self.branch[np.append(series, laws.two_ended)]
        resistance = self._network.branches.resistance_pu[laws.branches, None]
        weather = first_shape + len(series) + np.arange(len(self.heating) - 1)
        point_shapes = (GAIN_SHAPES * laws.point[:, None] + np.arange(GAIN_SHAPES))[..., None]
        groups: list[tuple[ArrayLike, ...]] = [  # law, unknown, slope, shape, factor
            (laws.law[:, None, None], self.gain[laws.point], np.arange(terms)[:, None, None], point_shapes, parts),
            (series, self.branch[:, [R, X]], by_impedance + series, 0, parts),
            (either, of_either[:, [G, B]], by_shunt + either, 0, parts),
            (either, of_either[:, [TAP]], by_ratio + either, 0, 1),
            (bus, self.bus_shunt, by_shunt + bus, 0, parts),
            (series, self.branch[:, [HEATING]], by_impedance + series, first_shape + series, resistance),
            (series, self.heating[0], by_impedance + series, first_shape + series, resistance),
            (series, self.heating[1:], by_impedance + series, weather, resistance),
        ]  # fmt: skip
        flat = [[column.ravel() for column in np.broadcast_arrays(*group)] for group in groups]
        law, unknown, slope, shape, factor = map(np.concatenate, zip(*flat, strict=True))
        kept = np.flatnonzero(unknown >= 0)
        pattern = self._pattern(law[kept], unknown[kept])
        kept = kept[np.lexsort((pattern.rank[unknown[kept]], law[kept]))]
        starts = np.searchsorted(law[kept], np.arange(len(laws) + 1))
        ranks = pattern.rank[unknown[kept]]
        return JacobianColumns(starts, ranks, slope[kept], shape[kept], factor[kept]), pattern

    def _new(self, exists: Bools) -> Ints:
        index = np.full(exists.shape, -1)
        index[exists] = self.count + np.arange(exists.sum())
        self.count += int(exists.sum())
        return index

    def _pattern(self, law: Ints, unknown: Ints) -> Pattern:
        """The unknowns of a point or a branch are ordered as one, and the shared ones come last."""
        owners = self.gain.reshape(len(self.gain), -1), self.branch, self.bus_shunt
        owner, first = np.empty(self.count + 1, np.int64), 0
        for indices in owners:
            owner[indices] = first + np.arange(len(indices))[:, None]
            first += len(indices)
        is_own = unknown < self._first_shared
        entries = np.ones(is_own.sum()), (law[is_own], owner[unknown[is_own]])
        coarse = sparse.csr_array(entries, (len(self._laws), first))
        rank = np.argsort(minimum_degree_order(coarse.T @ coarse))
        order = np.argsort(rank[owner[: self._first_shared]], kind="stable")
        touched = sparse.csr_array((np.ones(len(law)), (law, unknown)), (len(self._laws), self.count))
        touched = sparse.vstack([touched, abs(self.prior(FILE_ERROR, 1.0).matrix())], format="csr")
        return analyse_pattern(touched.T @ touched, np.append(order, np.arange(len(order), self.count)))


class Shapes(NamedTuple):
    """Functions of the block. `table` holds them all, in this order."""

    gain: Floats
    """Shape (points, 4, blocks)."""
    load: Floats
    """Per branch with a law: the square of its current over its peak."""
    weather: Floats
    steepness: Floats
    """Shape (points, 2, blocks): the two curves' derivatives by the logarithm of the reading. Not in `table`."""

    @classmethod
    def of(cls, laws: Laws, size_pu: Floats, start_s: float, time_s: Floats) -> "Shapes":
        """`size_pu` is per point and block, and NaN where absent."""
        share = size_pu / np.fmax(np.fmax.reduce(size_pu, axis=1, keepdims=True), 1e-12)
        logarithm = _centred(np.log(np.maximum(share, _LIGHTEST_SHARE)))
        curve = logarithm, _centred(np.where(np.isnan(share), np.nan, logarithm**2))
        gain = np.stack([np.ones_like(share), *curve, np.zeros_like(share)], axis=1)
        day_rad, course_rad = 2 * np.pi * (start_s + time_s) / 86_400, np.pi * time_s / time_s[-1]
        weather: Sequence[Floats] = (
            np.sin(day_rad),
            np.cos(day_rad),
            *np.cos(np.outer([1, 2, 3], course_rad)),
        )
        steepness = (
            np.stack([np.ones_like(share), 2 * logarithm], axis=1) * (share > _LIGHTEST_SHARE)[:, None]
        )
        load = _centred(share[laws.branch_points[:, 2]] ** 2)
        return cls(gain, load, _centred(np.array(weather)), steepness)

    def table(self) -> Floats:
        return np.concatenate([self.gain.reshape(-1, self.weather.shape[1]), self.load, self.weather])


def present_mean(values: Scalars) -> Scalars:
    """Along the last axis, of those that are not NaN; 0 if all are."""
    return np.asarray(np.nansum(values, axis=-1) / np.maximum((values == values).sum(axis=-1), 1))


def _centred(values: Floats) -> Floats:
    return np.nan_to_num(values - present_mean(values)[:, None])
