"""The hypotheses that a branch's equipment is in another state than the file's.

A series capacitor may be bypassed. A line's reactors may be out where the file has them, or in where it has
none. What is adopted becomes a correction of the live network, and is itself under suspicion from then on:
when rows close by fail again, going back to the file is tried first, and needs no gain.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phasord.grid._core.corrections import BRANCH_ARRAYS, Correction, Parameter
from phasord.grid._core.live import LiveGrid
from phasord.grid.state._trials import Trial, Trials
from phasord.kernels._jit import Bools, Ints

PROPOSER = "state"
"""The name under which the live grid holds what the estimator has found."""
BYPASS_PU = 1e-8
_SHUNTS: tuple[Parameter, Parameter] = ("from_shunt", "to_shunt")
_MOST_BRANCHES = 6
_MOST_REACTOR_SHARE = 1.5
"""Of its line's charging, which a reactor is there to offset."""


class Amended(NamedTuple):
    corrections: tuple[Correction, ...]
    """One that has the file's own value withdraws what was adopted."""
    cleared: Ints
    is_withdrawal: bool = False


def file_value(live: LiveGrid, branch: int, parameter: Parameter) -> complex:
    return complex(getattr(live.file.branches, BRANCH_ARRAYS[parameter])[branch])


def adopted(live: LiveGrid) -> dict[int, list[Correction]]:
    """The estimator's own corrections, by branch."""
    found: dict[int, list[Correction]] = {}
    for correction in live.corrections(PROPOSER):
        found.setdefault(live.file.find_named_branch(correction.name), []).append(correction)
    return found


def adopt(live: LiveGrid, corrections: tuple[Correction, ...]) -> None:
    merged = {each[:2]: each for each in (*live.corrections(PROPOSER), *corrections)}
    live.propose(
        PROPOSER,
        (
            each
            for each in merged.values()
            if abs(each.value - file_value(live, live.file.find_named_branch(each.name), each.parameter))
            > 1e-12
        ),
    )


def try_equipment(trials: Trials, live: LiveGrid) -> Iterator[tuple[Trial, Amended]]:
    """A trial's cost includes its fee."""
    branches, own = trials.model.network.branches, adopted(live)
    is_at = trials.suspect_buses(0).astype(np.int64)
    closeness = (is_at[branches.from_position] + is_at[branches.to_position]) * branches.in_service
    has_equipment = (branches.reactance_pu < 0) | (branches.charging_pu > 0) | _has_shunts(live)
    is_suspect = (closeness > 0) & (
        (has_equipment & ~branches.is_transformer) | np.isin(np.arange(len(branches)), list(own))
    )
    rows = np.append(trials.evidence.lasting, trials.evidence.rivals)
    named = np.append(trials.structure.branch[rows], rows - trials.structure.first_law)
    closeness[named[named >= 0]] += 2
    suspects = np.flatnonzero(is_suspect)
    for branch in suspects[np.argsort(-closeness[suspects], kind="stable")][:_MOST_BRANCHES].tolist():
        pardoned = trials.rejected_around(
            np.array([branches.from_position[branch], branches.to_position[branch]])
        )
        for values, fee in _states(trials, live, branch, own.get(branch, []), pardoned):
            name = live.file.branch_names[branch]
            corrections = tuple(Correction(name, *each, is_switching=True) for each in values.items())
            trial = trials.run(pardoned, live.what_if(corrections=corrections))
            is_withdrawal = all(value == file_value(live, branch, key) for key, value in values.items())
            yield (
                trial._replace(cost=trial.cost + fee),
                Amended(corrections, np.flatnonzero(pardoned), is_withdrawal),
            )


def _has_shunts(live: LiveGrid) -> Bools:
    return np.asarray((live.file.branches.from_shunt_pu != 0) | (live.file.branches.to_shunt_pu != 0))


def _states(
    trials: Trials, live: LiveGrid, branch: int, own: list[Correction], pardoned: Bools
) -> Iterator[tuple[dict[Parameter, complex], float]]:
    """The other states that the branch could be in, each with its fee."""
    if own:
        yield {each.parameter: file_value(live, branch, each.parameter) for each in own}, 0.0
    branches = trials.model.network.branches
    if branches.is_transformer[branch]:
        return
    if branches.reactance_pu[branch] < 0:
        yield {"r": 0.0, "x": BYPASS_PU}, 0.0
    shunts = branches.from_shunt_pu[branch], branches.to_shunt_pu[branch]
    without = {end: complex(shunt.real) for end, shunt in zip(_SHUNTS, shunts, strict=True) if shunt.imag}
    yield from (({end: value}, 0.0) for end, value in without.items())
    if len(without) == 2:
        yield without, 0.0
    if (change_pu := _reactor_change_pu(trials, branch, pardoned)) is not None:
        values = {end: complex(shunt + 1j * change_pu) for end, shunt in zip(_SHUNTS, shunts, strict=True)}
        yield values, trials.penalty / 2


def _reactor_change_pu(trials: Trials, branch: int, pardoned: Bools) -> float | None:
    """The susceptance that would best be added at each end, if the rows can tell and a reactor could be so large."""
    branches, structure = trials.model.network.branches, trials.structure
    if not branches.charging_pu[branch] > 0:
        return None
    at_ends = np.zeros((len(branches), 2), np.complex128)
    buses = [branches.from_position[branch], branches.to_position[branch]]
    at_ends[branch] = 1j * trials.base.unknowns[structure.bus_column[buses]]
    drawn = np.pad(structure.rows.ends @ at_ends.ravel(), (0, len(branches)))
    multiple, strength = trials.best_multiple(trials.factor(pardoned), -drawn)
    is_shown = strength * multiple.real**2 > trials.penalty
    fits = 2 * abs(multiple.real) < _MOST_REACTOR_SHARE * branches.charging_pu[branch]
    return multiple.real if is_shown and fits else None
