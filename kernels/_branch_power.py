"""The power into branches, from the state estimate's unknowns."""

import numpy as np

from phasord.kernels._jit import Bools, Complexes, Floats, Ints, kernel


@kernel
def end_powers(
    side: int,
    voltage_pu: Complexes,
    from_position: Ints,
    to_position: Ints,
    in_service: Bools,
    unknowns: Complexes,
    unknown_variance: Floats,
    columns: Ints,
    current_unit_pu: Floats,
    by_current: Complexes,
    by_voltage: Complexes,
    most_sigma_pu: float,
    base_mva: float,
    power_mva: Complexes,
) -> None:
    """At each branch's from end, which is side 0, or its to end. 0 if it is open, and NaN if it is unknown."""
    for branch in range(len(power_mva)):
        start, end = voltage_pu[from_position[branch]], voltage_pu[to_position[branch]]
        column, unit_pu = columns[branch], current_unit_pu[branch]
        if not in_service[branch]:
            power_mva[branch] = 0
        elif unit_pu**2 * abs(unknown_variance[column]) > most_sigma_pu**2 or np.isnan(start + end):
            power_mva[branch] = complex(np.nan, np.nan)
        else:
            voltage = end if side else start
            current = (
                by_current[branch, side] * unknowns[column] * unit_pu + by_voltage[branch, side] * voltage
            )
            power_mva[branch] = base_mva * voltage * current.conjugate()
