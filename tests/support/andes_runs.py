"""Faults and trips on WECC 179 as ANDES simulated them, for the simulator's PMUs to read.

Each run holds the voltages at the 29 machines, in pieces between its switchings. ANDES takes loads as
impedances, so all other phasors follow from the network. `checked_pu` is its own last voltage of every bus.
"""

import json
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

from phasord.grid import read_network
from phasord.grid._network_edits import Edit, write_edited_network
from phasord.simulator import FieldSite, Truth
from tests.support.data import ROOT
from tests.support.field import FIELD
from tests.support.swings import FOLDER

NETWORK_PATH = FOLDER / "wecc179.m"
LENGTH_S = 5.0
"""After a run's first event."""
_SAMPLE_HZ = 120


@cache
def _stored():
    return dict(np.load(ROOT / "tests/data/incidents/wecc179.npz"))


def runs():
    """Each has `kind`, `subject` and `number`; a fault also `distance`, `duration_s` and `reactance_pu`."""
    return json.loads(str(_stored()["runs"]))


def write_wrong_file(path, seed):
    """The network as a user would have it, with the field's errors in its branches."""
    branches = FieldSite(read_network(NETWORK_PATH), FIELD, seed).network.branches
    columns = {"r": branches.resistance_pu, "x": branches.reactance_pu, "b": branches.charging_pu}
    edits = [
        Edit(at, name, each[at]) for name, each in columns.items() for at in np.flatnonzero(each).tolist()
    ]
    assert not write_edited_network(NETWORK_PATH, path, edits)


class AndesPlant:
    """It stands still until `start_s`."""

    nominal_hz = 60.0

    def __init__(self, run, start_s):
        self.network, self._run = read_network(NETWORK_PATH), run
        stored, number = _stored(), run["number"]
        self._loads_pu = self.network.buses.load_pu.conj() / np.abs(stored["steady_pu"]) ** 2
        after = self.network
        if run["kind"] != "generator_trip":
            self._line = after.find_named_branch(run["subject"].removeprefix("branch:"))
            after = after.with_branches(in_service=np.arange(len(after.branches)) != self._line)
        times_s = np.arange(round((start_s + LENGTH_S + 0.2) * _SAMPLE_HZ)) / _SAMPLE_HZ - start_s
        before_s, cleared_s = times_s[times_s < 0], run.get("duration_s", 0)
        steady_pu = np.tile(stored["steady_pu"][self.network.generators.bus_position], (len(before_s), 1))
        pieces = [self._solve(self.network, steady_pu)]
        if cleared_s:
            during = CubicSpline(stored[f"{number}/during_s"], stored[f"{number}/during_pu"])
            pieces.append(
                self._solve(self.network, during(times_s[(times_s >= 0) & (times_s < cleared_s)]), True)
            )
        later = CubicSpline(stored[f"{number}/after_s"], stored[f"{number}/after_pu"])
        pieces.append(self._solve(after, later(times_s[times_s >= cleared_s])))
        self._networks = [self.network if time_s < cleared_s else after for time_s in times_s]
        self._phasors = [np.vstack(each) for each in zip(*pieces, strict=True)]
        angles_rad = np.unwrap(np.angle(self._phasors[0]), axis=0)
        self._offset_hz = np.gradient(angles_rad, axis=0) * _SAMPLE_HZ / (2 * np.pi)
        self._rocof_hz_s = np.gradient(self._offset_hz, axis=0) * _SAMPLE_HZ
        last_pu = self._solve(after, later([later.x[-1]]))[0][0]
        assert np.abs(last_pu - stored[f"{number}/checked_pu"]).max() < 1e-3

    def advance(self, time_s):
        row = round(time_s * _SAMPLE_HZ)
        phasors, frequency_hz = (each[row] for each in self._phasors), self.nominal_hz + self._offset_hz[row]
        return Truth(time_s, self._networks[row], *phasors, frequency_hz, self._rocof_hz_s[row])

    def _solve(self, network, at_machines_pu, is_faulted=False):
        """The voltages, and the currents of the from ends, the to ends and the machines. A row for each time."""
        branches, machines = network.branches, network.generators.bus_position
        matrix = network.bus_admittance().toarray() + np.diag(self._loads_pu)
        if is_faulted:
            ends = [branches.from_position[self._line], branches.to_position[self._line]]
            matrix[np.ix_(ends, ends)] += self._added_by_fault()
        others = np.setdiff1d(np.arange(len(matrix)), machines)
        voltage_pu = np.zeros((len(at_machines_pu), len(matrix)), np.complex128)
        voltage_pu[:, machines] = at_machines_pu
        drawn_pu = matrix[np.ix_(others, machines)] @ at_machines_pu.T
        voltage_pu[:, others] = -np.linalg.solve(matrix[np.ix_(others, others)], drawn_pu).T
        y = network.branch_admittances()
        start, end = voltage_pu[:, branches.from_position], voltage_pu[:, branches.to_position]
        currents_pu = np.array([y.from_from * start + y.from_to * end, y.to_from * start + y.to_to * end])
        if is_faulted:
            currents_pu[:, :, self._line] += self._added_by_fault() @ voltage_pu[:, ends].T
        return voltage_pu, *currents_pu, voltage_pu @ matrix[machines].T

    def _added_by_fault(self):
        """To the line's two-port."""
        branches, distance = self.network.branches, self._run["distance"]
        line_pu = branches.resistance_pu[self._line] + 1j * branches.reactance_pu[self._line]
        shares = np.array([1 - distance, distance])
        return np.outer(shares, shares) / (1j * self._run["reactance_pu"] + shares.prod() * line_pu)
