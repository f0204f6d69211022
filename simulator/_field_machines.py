"""Machine data as a planning file has it."""

from itertools import pairwise

import numpy as np

from phasord.grid import Network
from phasord.grid.generators import Machine, Machines, map_machines

_ON_THE_NAMEPLATE = ("bus", "unit", "base_mva")
# Each must stay under the one before it. A model that lacks a circuit has two of them equal.
_CHAINS = (("xd", "xd1", "xd2"), ("xq", "xq1", "xq2"), ("td10", "td20"), ("tq10", "tq20"), ("s12", "s10"))
_MARGIN = 0.98


def misstate_machines(
    machines: Machines, network: Network, percent: float, random: np.random.Generator
) -> Machines:
    """Each constant is from half of `percent` to all of it too high or too low, as far as the others allow."""
    rows = []
    for machine in machines.rows(network):
        true = machine.model_dump(exclude_none=True)
        stated = {
            name: value * (1 + random.choice([-1, 1]) * random.uniform(0.5, 1.0) * percent / 100)
            for name, value in true.items()
            if name not in _ON_THE_NAMEPLATE
        }
        for chain in _CHAINS:
            for upper, lower in pairwise(chain):
                if upper in true and lower in true:
                    is_same = true[lower] == true[upper]
                    stated[lower] = stated[upper] if is_same else min(stated[lower], _MARGIN * stated[upper])
        stated["xl"] = min(stated["xl"], _MARGIN * stated["xd2"], _MARGIN * stated["xq2"])
        rows.append(Machine.model_validate(true | stated))
    return map_machines(rows, network)
