"""Choosing the part of a window that one model of the network must fit, and compressing it.

A lost source, a switching, a tap step and a fault all spoil some rows for some blocks. What is kept
is a rectangle: either those blocks go, or those rows do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phasord.grid._core.meters import Meters
from phasord.grid._core.rows import Rows
from phasord.grid._core.uncertainty import LEAST_ERROR, ModelError, rounding_sigma
from phasord.grid._core.windows import Block
from phasord.grid._network import Network
from phasord.grid.audit._window_model import Components, WindowModel
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

# Shares of a typical current: noise stops falling with the reading below the first; the second is none at all.
_SMALL_CURRENT = 0.1
_NO_CURRENT = 0.003
# An instrument's error grows as its load falls: by this share of its class for each factor of e.
_DRIFT_SHARE = 0.5
_MOST_SIFTINGS = 3
_MOST_COMPONENTS = 8
_MOST_WORK = 3e5
"""Buses times the cube of the components, which sets the cost of a factorisation."""


class WindowData(NamedTuple):
    meters: Meters
    point: Ints
    """Per row: its place among the window's points, or -1 for a zero injection."""
    readings_pu: Complexes
    """Shape (rows, blocks)."""
    variance_pu: Floats

    def select(self, rows: Bools, blocks: Bools | slice = slice(None)) -> "WindowData":
        readings, variance = self.readings_pu[rows][:, blocks], self.variance_pu[rows][:, blocks]
        return WindowData(self.meters.select(rows), self.point[rows], readings, variance)


def select_data(network: Network, meters: Meters, blocks: Sequence[Block], changed_ns: Ints) -> WindowData:
    """`changed_ns` is when each branch was last switched or tapped."""
    points = len(blocks[0].mean_pu)
    readings = np.zeros((len(meters.bus_position), len(blocks)), np.complex128)
    variance = np.zeros(readings.shape)
    readings[:points] = np.transpose([block.mean_pu for block in blocks])
    variance[:points] = np.transpose([block.variance_pu for block in blocks])
    floor = meters.errors.floor_pu[:, None] ** 2 / [block.frames for block in blocks]
    size = np.abs(readings)
    currents = size[~meters.is_voltage & (size > 0).any(axis=1)]
    typical = float(np.nanmedian(currents)) if currents.size else 1.0
    least = np.maximum(size, _SMALL_CURRENT * typical * ~meters.is_voltage[:, None])
    variance = variance * (least / np.maximum(size, 1e-3 * least + 1e-300)) ** 2 + (LEAST_ERROR * least) ** 2
    variance += floor
    rows = Rows(network, meters)
    starts_ns = np.array([block.start_ns for block in blocks])
    doubtful = (starts_ns < changed_ns[:, None]) | _contradicted(network, meters, size / typical)
    spoilt = np.isnan(size) | (rows.rows_of_branches().T @ doubtful > 0)
    spoilt |= (
        (meters.branch_position >= 0) & ~np.append(network.branches.in_service, True)[meters.branch_position]
    )[:, None]
    spoilt |= meters.is_voltage[:, None] & (size < 0.5)
    point = np.where(meters.is_zero_injection, -1, np.arange(len(meters.bus_position)))
    data = WindowData(meters, point, readings, variance).select(*_rectangle(spoilt))
    # One disturbance can hide another, or the rest of itself, until its worst rows have gone.
    for _ in range(_MOST_SIFTINGS):
        if not (data.point >= 0).any() or not (disturbed := _disturbed(network, data)).any():
            break
        data = data.select(*_rectangle(disturbed))
    return data


def compress(data: WindowData, buses: int) -> Components:
    """The principal components that stand clear of the noise."""
    measured = data.point >= 0
    shares = data.variance_pu[measured] / data.variance_pu[measured].mean(axis=1, keepdims=True)
    weights = 1 / np.sqrt(shares.mean(axis=0))  # a short block counts for less
    noise = np.sqrt(np.mean(data.variance_pu * weights**2, axis=1))
    white = data.readings_pu[measured] * weights / noise[measured, None]
    powers, vectors = np.linalg.eigh(white.conj().T @ white)
    # Pure noise reaches this power by chance (Marchenko and Pastur).
    chance = 2 * np.sum(np.sqrt(white.shape)) ** 2
    most = min(_MOST_COMPONENTS, max(2, int(np.cbrt(_MOST_WORK / buses))))
    count = int(np.clip(np.sum(powers > 2 * chance), 1, most))
    norm = np.linalg.norm(weights)
    mixture = weights[:, None] * vectors[:, ::-1][:, :count] / norm
    load = np.log(np.abs(data.readings_pu) + 1e-9)
    level = _DRIFT_SHARE * (load - load.mean(axis=1, keepdims=True))
    drift = np.stack([(data.readings_pu * shape) @ mixture for shape in (level, level**2 / 2)], axis=2)
    errors, size = data.meters.errors, np.abs(data.readings_pu)
    frame_noise = np.hypot(errors.noise * size.min(axis=1), errors.floor_pu)
    rounding = rounding_sigma(errors.rating_pu, frame_noise)
    return Components(data.readings_pu @ mixture, drift, noise / norm, rounding, size.mean(axis=1))


def block_residuals(network: Network, data: WindowData) -> Complexes:
    """Shape (rows, blocks), in sigmas: of each block fitted alone, with the branches taken as exact."""
    size = np.median(np.abs(data.readings_pu), axis=1, keepdims=True) + 0j
    noise = np.sqrt(np.median(data.variance_pu, axis=1))
    rounding = rounding_sigma(data.meters.errors.rating_pu, 0 * noise)
    model = WindowModel(
        network,
        data.meters,
        Components(size, 0 * size[:, :, None], noise, rounding, size[:, 0].real),
        ModelError(),
    )
    projection, _ = model.linearise(network, np.zeros((len(network.buses), 1), np.complex128), False)
    return np.transpose([projection.remainder(model.whiten(block[:, None])) for block in data.readings_pu.T])


def _contradicted(network: Network, meters: Meters, size: Floats) -> Bools:
    """Shape (branches, blocks): a closed branch reads no current at some end, or an open one reads some."""
    flows = np.flatnonzero(meters.branch_position >= 0)
    closed = network.branches.in_service[meters.branch_position[flows], None]
    is_none, is_some = size[flows] < _NO_CURRENT, size[flows] > _SMALL_CURRENT
    # A branch that hovers about zero is given up whole, so that it costs the others no blocks.
    is_idle = is_none.any(axis=1, keepdims=True) & ~is_some.any(axis=1, keepdims=True)
    row, block = np.nonzero(np.where(closed, is_none | is_idle, is_some))
    found = np.zeros((len(network.branches), size.shape[1]), np.bool_)
    found[meters.branch_position[flows[row]], block] = True
    return found


def _rectangle(spoilt: Bools) -> tuple[Bools, Bools]:
    """The rows and blocks to keep. Up to half of the blocks are given up to keep a row."""
    blocks = spoilt.shape[1]
    counts = spoilt[2 * spoilt.sum(axis=1) <= blocks].sum(axis=0)
    kept = counts == 0
    kept[np.lexsort((-np.arange(blocks), counts))[: (blocks + 1) // 2]] = True
    return np.asarray(~spoilt[:, kept].any(axis=1)), kept


def _disturbed(network: Network, data: WindowData) -> Bools:
    """Where a block's residual departs from the usual one. A wrong parameter's follows the load smoothly."""
    if data.readings_pu.shape[1] < 3:
        return np.zeros(data.readings_pu.shape, np.bool_)
    residuals = block_residuals(network, data)
    usual = np.median(residuals.real, axis=1, keepdims=True) + 1j * np.median(residuals.imag, axis=1)[:, None]
    departure = np.abs(residuals - usual)
    limit = 2.5 + 0.5 * np.abs(usual) + 5 * np.median(departure, axis=1, keepdims=True)
    return np.asarray(departure > limit)
