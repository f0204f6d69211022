"""Derived flows, judged by the network's admittances."""

import numpy as np
import pytest

from phasord.daemon._history.feed import kept_part
from phasord.daemon._settings.history import HistorySettings
from phasord.daemon._signals import SignalTable
from phasord.grid import read_network
from phasord.history import History
from phasord.history._derived import BRANCH_MODEL, BUS_MODEL, branch_model, bus_model
from phasord.history._rows import Contents
from phasord.history._writer import Policy, SpoolWriter
from tests.support.data import ROOT
from tests.support.history import times_us

JUMPER, OPENED = 2, 5


def flows_mva(network, voltage_pu):
    branches, two_port = network.branches, network.branch_admittances()
    start, end = voltage_pu[branches.from_position], voltage_pu[branches.to_position]
    return (
        network.base_mva * start * np.conj(two_port.from_from * start + two_port.from_to * end),
        network.base_mva * end * np.conj(two_port.to_from * start + two_port.to_to * end),
    )


@pytest.mark.parametrize("has_from_ends", [True, False])
def test_flows_follow_from_the_state_and_the_network_of_their_time(tmp_path, has_from_ends):
    network, random = read_network(ROOT / "config/two-area.m"), np.random.default_rng(0)
    count, at_us = len(network.branches), times_us(0, 2, 1)
    before = network.with_branches(
        tap=random.uniform(0.9, 1.1, count),
        shift_rad=random.uniform(-0.1, 0.1, count),
        from_shunt_pu=random.uniform(0, 0.1, count) * (1 - 2j),
        to_shunt_pu=random.uniform(0, 0.1, count) * (1 + 3j),
    )
    after = before.with_branches(in_service=np.arange(count) != OPENED, tap=before.branches.tap + 0.02)
    # In steps that the store's rounding leaves alone.
    vm_pu, va_deg = random.integers([[240], [-1000]], [[270], [1000]], (2, len(network.buses))) / 256
    expected = np.array(
        [flows_mva(each, vm_pu * np.exp(1j * np.radians(va_deg))) for each in (before, after)]
    )

    writer = SpoolWriter(tmp_path, Policy())
    buses = [f"bus:{number}" for number in network.buses.number]
    branches = [f"branch:{name}" for name in network.branch_names]
    writer.add_sets(Contents("state", buses, ["vm_pu", "va_deg"], True), at_us, [[vm_pu, va_deg]] * 2)
    if has_from_ends:
        from_ends = [[power_mva.real, power_mva.imag] for power_mva in expected[:, 0]]
        writer.add_sets(Contents("flows", branches, ["p_from_mw", "q_from_mvar"], True), at_us, from_ends)
    for time_us, each in zip(at_us, (before, after), strict=True):
        scale = np.where(np.arange(count) == JUMPER, 1e-4, 1)
        filed = each.with_branches(
            resistance_pu=scale * each.branches.resistance_pu, reactance_pu=scale * each.branches.reactance_pu
        )
        for contents, model in (
            (Contents("network", branches, BRANCH_MODEL, False), branch_model(filed)),
            (Contents("shunts", buses, BUS_MODEL, False), bus_model(filed)),
        ):
            writer.add_results(contents, time_us, np.arange(len(contents.subjects)), np.array(model))
    writer.end_spools()

    def read(quantity):
        return np.transpose(list(History(tmp_path).read(f"branch:*/{quantity}").values.values()))

    if not has_from_ends:
        expected[:, :, JUMPER] = np.nan
    for side, end in enumerate(("from", "to")):
        found_mva = read(f"p_{end}_mw") + 1j * read(f"q_{end}_mvar")
        np.testing.assert_allclose(found_mva, expected[:, side], 1e-6, 2e-3)
        assert found_mva[0, OPENED] != 0 and found_mva[1, OPENED] == 0


def test_the_network_is_kept_whatever_signals_are_chosen():
    settings, branches = HistorySettings(signals=["bus:*"]), ["branch:1-2-1"]
    for quantities, kept in ((BRANCH_MODEL, 1), (("p_from_mw",), 0)):
        assert len(kept_part(SignalTable("inputs", "any", branches, quantities), settings)[0]) == kept
