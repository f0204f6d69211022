"""Faults are judged by what must hold at the fault itself, phase by phase, as seen from the line's two ends."""

import numpy as np
import pytest

from phasord.grid import InputError, read_network
from phasord.grid._core.mistakes import PHASES_FROM_SEQUENCES
from phasord.simulator import DynamicPlant, line_fault, split_off
from phasord.simulator._scenario import DEMO_NETWORK

NETWORK = read_network(DEMO_NETWORK)
LINE = NETWORK.find_named_branch("7-8-2")


def at_the_fault(truth, distance):
    """The phase voltages there as each end sees them, and the phase currents that flow into it."""
    branches = NETWORK.branches
    impedance = (branches.resistance_pu[LINE] + 1j * branches.reactance_pu[LINE]) * np.array([3, 1, 1])
    half_charging = 0.5j * branches.charging_pu[LINE] * np.array([0.6, 1, 1])
    sequences = truth.other_sequences[0], truth, truth.other_sequences[1]
    voltages, currents = [], []
    for bus, end, share in ((6, "from", distance), (7, "to", 1 - distance)):
        voltage = np.array([sequence.voltage_pu[bus] for sequence in sequences])
        current = np.array([getattr(sequence, f"{end}_current_pu")[LINE] for sequence in sequences])
        currents.append(current - half_charging * voltage)
        voltages.append(PHASES_FROM_SEQUENCES @ (voltage - share * impedance * currents[-1]))
    return voltages, PHASES_FROM_SEQUENCES @ sum(currents)


@pytest.mark.parametrize("phases", ["AG", "BG", "CG", "AB", "BC", "CA", "ABG", "BCG", "CAG", "ABC"])
def test_a_fault_meets_its_conditions_in_every_phase(phases):
    changes = line_fault(0.02, "7-8-2", 0.3, phases, resistance_pu=0.01)
    (voltage, from_far_end), current = at_the_fault(DynamicPlant(NETWORK, changes=changes).advance(0.05), 0.3)
    np.testing.assert_allclose(voltage, from_far_end, atol=1e-6)
    is_faulted = np.array([phase in phases for phase in "ABC"])
    assert np.abs(current[is_faulted]).min() > 3
    np.testing.assert_allclose(current[~is_faulted], 0, atol=1e-6)
    if phases.endswith("G"):
        np.testing.assert_allclose(voltage[is_faulted], 0.01 * current.sum(), atol=1e-6)
    elif phases == "ABC":
        np.testing.assert_allclose(voltage, 0.01 * current, atol=1e-6)
    else:
        assert abs(current.sum()) < 1e-6
        np.testing.assert_allclose(-np.diff(voltage[is_faulted]), 0.01 * current[is_faulted][0], atol=1e-6)


@pytest.mark.parametrize("is_permanent", [False, True])
def test_a_line_recloses_and_trips_again_if_the_fault_is_still_there(is_permanent):
    plant = DynamicPlant(
        NETWORK, changes=line_fault(0.1, "7-8-2", dead_time_s=0.3, is_permanent=is_permanent)
    )
    truths = [plant.advance(time_s) for time_s in (0.15, 0.3, 0.5, 0.6)]
    assert [bool(truth.other_sequences) for truth in truths] == [True, False, is_permanent, False]
    assert [truth.network.branches.in_service[LINE] for truth in truths] == [1, 0, 1, not is_permanent]


def test_an_island_with_a_surplus_speeds_up_and_the_rest_slows_down():
    truth = DynamicPlant(NETWORK, changes=[split_off(0.1, [1, 2, 5, 6, 7])]).advance(2)
    assert truth.frequency_hz[6] > 60.1 > 59.9 > truth.frequency_hz[7]


@pytest.mark.parametrize("wrong", [{"phases": "AX"}, {"distance": 30}])
def test_a_fault_that_cannot_be_is_refused(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        line_fault(1, "7-8-2", **wrong)
