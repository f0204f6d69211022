"""The live grid: its layers, and what outlives an edit of the files."""

import io

import numpy as np
import pytest

from phasord.grid import Channel, InputError, Measurements, map_channels, meter_buses, read_network
from phasord.grid._core.corrections import Correction
from phasord.grid._core.live import LiveGrid, nominal_frequency_hz
from phasord.grid.transformers import TapChanger, TapFollower, Transformer
from phasord.simulator._scenario import DEMO_NETWORK
from tests.support.scada import scaled

FILE = read_network(DEMO_NETWORK)
LINE, OTHER_LINE, STEP_UP = map(FILE.find_named_branch, ("7-8-2", "9-10-1", "2-6-1"))
BREAKER = Channel(pmu="7", channel="CB", kind="breaker", bus=7, to_bus=8, circuit="2")
TAP = Channel(pmu="6", channel="LTC", kind="tap", bus=6, to_bus=2)
ROWS = (*meter_buses(FILE), BREAKER, TAP)
SECOND_NS = 10**9


def live_grid(file=FILE, rows=ROWS, units=()):
    channels = map_channels(rows, file)
    return LiveGrid(file, channels, TapFollower(file, channels, units))


def show(live, time_s, breaker=np.nan, tap=np.nan, frequency_hz=np.nan):
    readings = Measurements.absent(live.channels)
    readings.breaker_closed[:], readings.tap[:], readings.frequency_hz[:] = breaker, tap, frequency_hz
    live.follow(time_s * SECOND_NS, readings)
    return live.network.branches


def reloaded(live, **edits):
    """By way of a file, as a restart would."""
    stored, successor = io.BytesIO(), live_grid(**edits)
    np.savez(stored, **live.hand_over())
    stored.seek(0)
    successor.take_back(dict(np.load(stored, allow_pickle=False)))
    return successor


def test_the_network_is_a_new_object_only_when_something_has_moved():
    live = live_grid()
    show(live, 1, breaker=1, tap=1.0)
    network = live.network
    show(live, 2, breaker=1, tap=1.0002)
    live.propose("audit", [])
    show(live, 3)
    assert live.network is network
    assert not show(live, 4, breaker=0).in_service[LINE]
    assert not show(live, 5).in_service[LINE]
    assert live.changed_ns.nonzero()[0].tolist() == [LINE] and live.changed_ns[LINE] == 4 * SECOND_NS


def test_corrections_start_with_the_next_set_and_lapse_with_their_proposer():
    live = live_grid()
    live.propose("audit", [Correction("8-7-2", "x", 0.3)])
    live.propose("state", [Correction("2-6-1", "shift", np.pi / 6), Correction("9", "shunt", 0.3j)])
    assert live.network.branches.reactance_pu[LINE] == FILE.branches.reactance_pu[LINE]
    branches = show(live, 1)
    assert (branches.reactance_pu[LINE], branches.shift_rad[STEP_UP]) == (0.3, np.pi / 6)
    assert live.network.buses.shunt_pu[FILE.find_bus(9)] == 0.3j
    judged = live.network_without("audit").branches
    assert judged.reactance_pu[LINE] != 0.3 and judged.shift_rad[STEP_UP] == np.pi / 6
    live.withdraw("state")
    assert (show(live, 2).reactance_pu[LINE], live.network.branches.shift_rad[STEP_UP]) == (0.3, 0)
    assert not live.changed_ns.any()
    with pytest.raises(InputError, match="no branch joins"):
        live.propose("audit", [Correction("1-9-1", "x", 0.1)])


def test_a_correction_that_is_switching_dates_its_branch():
    live = live_grid()
    live.propose("state", [Correction("7-8-2", "to_shunt", -0.2j, is_switching=True)])
    assert show(live, 7).to_shunt_pu[LINE] == -0.2j
    assert live.changed_ns[LINE] == 7 * SECOND_NS


def test_found_switching_ends_when_the_breaker_moves():
    live = live_grid()
    show(live, 1, breaker=1)
    live.contradict("state", LINE)
    assert not show(live, 2, breaker=1).in_service[LINE]
    assert not show(live, 3, breaker=0).in_service[LINE] and not live.found
    assert show(live, 4, breaker=1).in_service[LINE]


@pytest.mark.parametrize(("later_s", "stays"), [(4, False), (300, True)])
def test_a_fresh_guess_gives_way_when_scada_reports_its_neighbour_open(later_s, stays):
    live = live_grid()
    live.contradict("state", OTHER_LINE)
    show(live, 1)
    show(live, later_s)
    live.report_breaker(FILE.find_named_branch("8-9-1"), FILE.find_bus(9), False)
    assert (OTHER_LINE in live.found) == stays


def test_scada_counts_where_no_pmu_reports_the_same():
    live = live_grid(units=[Transformer(("1-5",), tap=TapChanger(1.25))])
    first_step_up, bus = FILE.find_named_branch("1-5"), FILE.find_bus

    def scan():
        live.report_breaker(LINE, bus(7), False)
        live.report_breaker(OTHER_LINE, bus(10), False)
        live.report_tap(STEP_UP, bus(6), 1.05)
        live.report_tap(first_step_up, bus(1), 2)
        live.settle()
        branches = live.network.branches
        return *branches.in_service[[LINE, OTHER_LINE]], *branches.tap[[STEP_UP, first_step_up]]

    show(live, 1, breaker=1, tap=1.0)
    assert scan() == (True, False, 1.0, 1.025)
    show(live, 40)
    assert scan() == (False, False, 1.05, 1.025)
    assert not reloaded(live).network.branches.in_service[OTHER_LINE]
    assert show(live, 41, breaker=1, tap=1.0).in_service[LINE]


def learned_grid():
    live = live_grid()
    live.propose("audit", [Correction("7-8-2", "x", 0.3)])
    live.doubt("audit", [LINE])
    live.contradict("state", OTHER_LINE, (OTHER_LINE + 1,))
    show(live, 5, breaker=0, tap=1.05)
    return live


def test_an_edit_elsewhere_keeps_everything():
    derated = FILE.with_branches(rating_mva=FILE.branches.rating_mva / 9)
    live = reloaded(learned_grid(), file=derated, rows=ROWS[1:])
    branches = live.network.branches
    assert (branches.reactance_pu[LINE], branches.tap[STEP_UP]) == (0.3, 1.05)
    assert branches.rating_mva[LINE] == derated.branches.rating_mva[LINE]
    assert np.flatnonzero(~branches.in_service).tolist() == [LINE, OTHER_LINE]
    assert live.doubted == {LINE} and live.found[OTHER_LINE].rivals == (OTHER_LINE + 1,)
    assert np.array_equal(live.changed_ns, learned_grid().changed_ns)


def test_a_proposal_lapses_when_the_files_say_something_new_about_its_buses():
    mended = scaled(FILE, "7-8-2", "reactance_pu", 1.2)
    live = reloaded(learned_grid(), file=mended)
    assert live.network.branches.reactance_pu[LINE] == mended.branches.reactance_pu[LINE]
    assert not live.doubted and live.found
    rewired = [row.model_copy(update={"gain": -1}) if row.bus == 10 else row for row in ROWS]
    assert not reloaded(learned_grid(), rows=rewired).found


def test_a_held_reading_goes_with_its_channel():
    branches = reloaded(learned_grid(), rows=ROWS[:-2]).network.branches
    assert branches.in_service[LINE] and branches.tap[STEP_UP] == FILE.branches.tap[STEP_UP]


@pytest.mark.parametrize(
    ("frequencies_hz", "file_hz", "nominal_hz"),
    [
        ([50, 50, 60], 60, 50),
        ([50, 60], 50, 60),
        ([49.9, np.nan, 0], None, 50),
        ([], 50, 50),
        ([0], None, 60),
    ],
)
def test_most_pmus_decide_the_nominal_frequency_and_else_the_file(frequencies_hz, file_hz, nominal_hz):
    assert nominal_frequency_hz(np.array(frequencies_hz, float), file_hz) == nominal_hz


def test_readings_decide_the_nominal_frequency_only_until_it_is_known():
    live = live_grid()
    show(live, 1, frequency_hz=50.02)
    show(live, 2, frequency_hz=55.5)
    assert live.nominal_hz == 50
    live.follow_nominal(np.array([60.0]))
    assert live.nominal_hz == 60
