"""The currents in branches and the power into them, from the state estimate's unknowns."""

import numpy as np

from phasord.kernels._jit import Bools, Complexes, Floats, Ints, kernel


@kernel
def known_currents(
    voltage_pu: Complexes,
    from_position: Ints,
    to_position: Ints,
    unknowns: Complexes,
    sigma_pu: Floats,
    columns: Ints,
    current_unit_pu: Floats,
    most_sigma_pu: float,
    series_pu: Complexes,
) -> None:
    """Each branch's series current; NaN if it is too uncertain, or an end has no voltage."""
    for branch in range(len(series_pu)):
        start, end = voltage_pu[np.uint64(from_position[branch])], voltage_pu[np.uint64(to_position[branch])]
        current, unit_pu = unknowns[np.uint64(columns[branch])], current_unit_pu[branch]
        if np.isnan(start.real + end.real) or sigma_pu[branch] > most_sigma_pu:
            unit_pu = np.nan
        series_pu[branch] = complex(current.real * unit_pu, current.imag * unit_pu)


@kernel
def end_powers(
    side: int,
    voltage_pu: Complexes,
    position: Ints,
    in_service: Bools,
    series_pu: Complexes,
    by_current: Complexes,
    by_voltage: Complexes,
    base_mva: float,
    power_mva: Complexes,
) -> None:
    """At each branch's from end, which is side 0, or its to end. `position` is that end's bus."""
    for branch in range(len(power_mva)):
        voltage = voltage_pu[position[branch]]
        current = by_current[branch, side] * series_pu[branch] + by_voltage[branch, side] * voltage
        power_mva[branch] = base_mva * voltage * current.conjugate() if in_service[branch] else 0j
