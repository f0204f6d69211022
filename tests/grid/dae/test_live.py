"""The live whole-grid filter, on our simulator's swinging grids."""

import shutil
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from phasord.grid import Channel, InputError, Measurements, ModelError, PointKind, map_channels, meter_buses
from phasord.grid.dae import GridFilter
from phasord.grid.generators._estimates import REASONS, STATUSES
from phasord.simulator import DynamicPlant, fault, step_load, switch_branch, trip_generator
from tests.support.command import on_topic, raised, replay
from tests.support.data import KUNDUR_SITE, KUNDUR_STREAMS, case
from tests.support.generators import FAST_CONTROLS, Outcome, kundur_run, lacking, varied_machines

LIMITS = (5e-3, 1.5e-4)
EXACT_DATA = {"machine_error_percent": 0, "model_error": ModelError(0, 0, 0, 0)}
UKF_IF_LONG = ("ekf", pytest.param("ukf", marks=pytest.mark.long))
FAULT = (*fault(1.504, 8, 0.08), switch_branch(1.584, "8-9"), step_load(3.01, 5, 30))


class Recording:
    def __init__(self, changes=FAULT, name="case9", rate=60, duration_s=4, nominal_hz=60.0, lacks=()):
        self.network, self.rate, self.nominal_hz = case(name), rate, nominal_hz
        self.machines = lacking(varied_machines(self.network), self.network, lacks)
        plant = DynamicPlant(
            self.network, self.machines, nominal_hz=nominal_hz, changes=changes, controls=FAST_CONTROLS
        )
        self.time_s = np.arange(round(duration_s * rate)) / rate
        self.truths = [plant.advance(time_s) for time_s in self.time_s]
        self.delta_rad, self.speed_pu = (
            np.array([truth.signals[name] for truth in self.truths]) for name in ("delta_rad", "speed_pu")
        )


recording = cache(Recording)


def phasors(truth, points):
    branch = points.branch_position
    flows = np.where(points.at_from_end, truth.from_current_pu[branch], truth.to_current_pu[branch])
    return np.select(
        [points.kind == PointKind.VOLTAGE, points.kind == PointKind.CURRENT],
        [truth.voltage_pu[points.bus_position], flows],
        truth.generator_current_pu[points.generator_position],
    )


def follow(
    run,
    kind="ekf",
    *,
    buses=None,
    spoil=None,
    told=True,
    model=None,
    accuracy_class=0.0,
    inputs=False,
    **options,
):
    """If `told`, the filter learns of switching, but never of a fault or a load."""
    network, random = model or run.network, np.random.default_rng(0)
    rows = meter_buses(network, buses, generators=True, accuracy_class=accuracy_class)
    for signal in ("field_voltage", "mechanical_power") * inputs:
        rows += [Channel(pmu=str(bus), channel=signal, kind=signal, bus=bus) for bus in (1, 2, 3)]
    channels = map_channels(rows, network)
    bank = GridFilter(
        network, channels, run.machines, filter=kind, nominal_hz=run.nominal_hz, rate=run.rate, **options
    )
    measurements, kept, count = Measurements.absent(channels), [], len(channels.points)
    bias = random.uniform(-1, 1, (count, 2)) * accuracy_class / 100
    for time_s, truth in zip(run.time_s, run.truths, strict=True):
        error = (bias + random.normal(0, 1e-3, (count, 2))) @ [1, 1j]
        measurements.phasor_pu[:] = phasors(truth, channels.points) * np.exp(error)
        measurements.frequency_hz[:] = truth.frequency_hz.mean()
        if inputs:
            measurements.field_voltage[:] = truth.signals["field_voltage"]
            measurements.mechanical_power[:] = truth.signals["mechanical_power"]
        if spoil:
            spoil(time_s, measurements)
        closed = truth.network.branches.in_service
        if told and np.any(closed != network.branches.in_service):
            network = network.with_branches(in_service=closed)
        found = bank.update(time_s, measurements, network)
        kept.append([array.copy() for array in (found.states, found.sigmas, found.innovation, found.status)])
    states, sigmas, innovation, status = map(np.array, zip(*kept, strict=True))
    columns = np.searchsorted(run.machines.generator_position, bank.generator_position)
    run = SimpleNamespace(
        time_s=run.time_s, delta_rad=run.delta_rad[:, columns], speed_pu=run.speed_pu[:, columns]
    )
    outcome = Outcome(
        run, states, sigmas, innovation, np.array(STATUSES)[status], found.restarts, found.bad_samples
    )
    return outcome, found


def assert_followed(outcome, limits=LIMITS):
    assert np.all(outcome.worst_rms() < limits)
    assert not outcome.restarts.any()


def blank(start_s, end_s):
    def spoil(time_s, measurements):
        if start_s < time_s < end_s:
            measurements.phasor_pu[:] = np.nan

    return spoil


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_it_rides_through_a_fault_a_trip_and_a_load_step(kind):
    outcome, _ = follow(recording(), kind)
    assert_followed(outcome)
    assert not outcome.bad_samples.any()
    assert set(outcome.status[:59].flat) == {"settling"}
    assert set(outcome.status[60:].flat) == {"tracking"}


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
@pytest.mark.parametrize(
    ("rate", "nominal_hz"), [(25, 50.0), pytest.param(120, 60.0, marks=pytest.mark.long)]
)
def test_it_works_at_other_rates_and_at_fifty_hertz(kind, rate, nominal_hz):
    outcome, _ = follow(recording(rate=rate, nominal_hz=nominal_hz), kind)
    assert_followed(outcome, max(1, 60 / rate) * np.array(LIMITS))


def test_a_trip_that_no_breaker_reports_is_absorbed():
    assert_followed(follow(recording(), told=False)[0])


def test_the_files_loads_may_be_far_out():
    network = recording().network
    stale = network.with_buses(load_pu=network.buses.load_pu * np.linspace(0.3, 1.8, 9))
    assert_followed(follow(recording(), model=stale, buses=[1, 2, 3])[0])


def test_a_machine_with_no_pmu_is_followed_through_the_network():
    outcome, _ = follow(recording(), buses=[1, 2, 6, 8])
    assert_followed(outcome)
    assert np.mean(np.abs(outcome.angle_error[60:, 2]) < 1.96 * outcome.sigmas[60:, 0, 2]) > 0.9


@pytest.mark.long
def test_a_generator_with_no_machine_data_counts_as_a_load():
    run = Recording()
    run.machines, run.delta_rad, run.speed_pu = (
        run.machines.take([0, 1]),
        run.delta_rad[:, :2],
        run.speed_pu[:, :2],
    )
    assert_followed(follow(run)[0])


@pytest.mark.parametrize("lacks", [("td20", "tq20", "xd2", "xq2"), ("td10", "tq10", "td20", "tq20")])
def test_states_that_a_simpler_machine_lacks_are_unknown(lacks):
    outcome, found = follow(recording(lacks=lacks))
    assert_followed(outcome)
    assert np.isnan(found.value("damper_d_pu")).all()
    assert np.isnan(found.value("field_voltage_pu")).all() == ("td10" in lacks)


@pytest.mark.long
def test_mapped_inputs_sharpen_the_field_voltage():
    run = recording()
    field = np.array([truth.signals["field_voltage"] for truth in run.truths])
    without, mapped = (follow(run, inputs=inputs)[0] for inputs in (False, True))
    assert_followed(mapped)
    assert np.abs(mapped.states[:, 6] - field).mean() < 0.5 * np.abs(without.states[:, 6] - field).mean()


def test_angles_wrap_off_nominal_frequency():
    run = Recording(())
    turns = np.exp(2j * np.pi * 0.8 * run.time_s)
    names = "voltage_pu", "from_current_pu", "to_current_pu", "generator_current_pu"
    run.truths = [
        replace(
            truth,
            frequency_hz=truth.frequency_hz + 0.8,
            **{name: getattr(truth, name) * turn for name in names},
        )
        for truth, turn in zip(run.truths, turns, strict=True)
    ]
    run.delta_rad, run.speed_pu = run.delta_rad + np.angle(turns)[:, None], run.speed_pu + 0.8 / 60
    outcome, _ = follow(run, "ukf")
    assert_followed(outcome)
    assert np.abs(outcome.states[:, 0]).max() <= np.pi


@pytest.mark.parametrize("accuracy_class", [0.0, 0.5])
def test_the_intervals_cover_the_truth_on_a_quiet_grid(accuracy_class):
    outcome, _ = follow(recording(()), accuracy_class=accuracy_class, **EXACT_DATA)
    assert np.mean(np.abs(outcome.angle_error[60:]) < 1.96 * outcome.sigmas[60:, 0]) > 0.9
    assert np.mean(np.abs(outcome.speed_error[60:]) < 1.96 * outcome.sigmas[60:, 1]) > 0.9
    assert not outcome.bad_samples.any()
    assert 0.5 < outcome.innovation[-1, 0] < 2.5


def test_lost_frames_less_than_double_the_errors():
    random = np.random.default_rng(1)

    def lose(time_s, measurements):
        measurements.phasor_pu[
            random.random(len(measurements.phasor_pu)) < (1 if random.random() < 0.1 else 0.1)
        ] = np.nan

    outcome, _ = follow(recording(), spoil=lose)
    assert_followed(outcome, 2 * follow(recording())[0].worst_rms())
    assert "predicting" in outcome.status[60:]


@pytest.mark.parametrize("gap_s", [(1.4, 1.9), (1.45, 1.7)])
def test_a_gap_that_hides_the_fault_ends_in_a_restart(gap_s):
    outcome, _ = follow(recording(), spoil=blank(*gap_s))
    assert outcome.restarts.tolist() == [[1, 1, 1], [0, 0, 0]]
    assert (outcome.status[95, 0], outcome.status[120, 0]) == ("predicting", "restarted")
    assert np.all(outcome.worst_rms(3.0) < 2 * np.array(LIMITS))
    assert np.mean(np.abs(outcome.angle_error[120:]) < 1.96 * outcome.sigmas[120:, 0]) > 0.9


def test_bad_samples_are_set_aside_and_counted():
    def spike(time_s, measurements):
        if round(time_s * 60) % 40 == 30:
            measurements.phasor_pu[[0, 2]] *= 1.5j, np.inf if time_s > 2 else -1

    outcome, _ = follow(recording(), spoil=spike)
    assert_followed(outcome)
    assert outcome.bad_samples[0] >= 6


@pytest.mark.parametrize("kind", UKF_IF_LONG)
def test_it_restarts_after_nonsense_and_recovers(kind):
    random = np.random.default_rng(2)

    def scramble(time_s, measurements):
        if 1.2 < time_s < 1.4:
            measurements.phasor_pu[:] *= np.exp(
                random.normal(0, 1, (len(measurements.phasor_pu), 2)) @ [1, 1j]
            )

    outcome, _ = follow(recording(()), kind, spoil=scramble)
    assert outcome.restarts.sum(axis=0).all()
    assert "tracking" not in outcome.status[74:120]
    assert np.all(outcome.worst_rms(3.0) < LIMITS)


def test_a_machine_that_trips_becomes_unknown_and_the_rest_go_on():
    outcome, found = follow(recording((trip_generator(1.304, 3),)))
    assert [REASONS[reason] for reason in found.reason] == [None, None, "no_current"]
    assert np.isnan(found.states[:, 2]).all()
    assert np.abs(outcome.angle_error[-60:, :2]).max() < 0.012


@pytest.mark.parametrize(
    ("name", "kind", "cure"), [("case30", "ukf", "the EKF, or"), ("case118", "ekf", "use a filter")]
)
def test_a_grid_too_large_for_real_time_is_refused(name, kind, cure):
    network = case(name)
    with pytest.raises(InputError, match=cure):
        GridFilter(
            network, map_channels(meter_buses(network), network), varied_machines(network), filter=kind
        )


def test_sets_too_far_apart_to_show_a_swing_are_refused():
    run = recording()
    with pytest.raises(InputError, match="needs 10 sets a second"):
        GridFilter(run.network, map_channels(meter_buses(run.network), run.network), run.machines, rate=2)


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
@pytest.mark.long
def test_it_rides_through_a_bolted_fault(kind):
    assert_followed(follow(recording(tuple(fault(1.504, 8, 0.08, 1e-4j)), duration_s=2.5), kind)[0])


@pytest.mark.long
def test_an_island_that_loses_its_machines_is_left_out():
    outcome, _ = follow(recording((switch_branch(1.1, "4-5"), switch_branch(1.51, "5-6"))))
    assert outcome.restarts.tolist() == [[1, 1, 1], [0, 0, 0]]
    assert np.all(outcome.worst_rms(3.0) < LIMITS)


@pytest.mark.long
def test_it_follows_a_rotor_that_slips_poles():
    run = recording(tuple(fault(1.204, 8, 0.5, 1e-3j)), duration_s=2.8)
    assert np.ptp(np.unwrap(run.delta_rad, axis=0)[-1]) > 4 * np.pi
    assert_followed(follow(run)[0], (5e-3, 3e-4))


@pytest.mark.long
@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_what_no_reading_holds_does_not_spread_without_end(kind):
    assert_followed(follow(Recording((), "case14", rate=30, duration_s=120), kind, buses=[1, 2])[0], LIMITS)


@pytest.mark.parametrize("kind", UKF_IF_LONG)
def test_the_daemon_follows_an_independent_simulators_fault_and_trips(kind, tmp_path):
    config = shutil.copytree(KUNDUR_SITE, tmp_path / "site") / "phasord.toml"
    config.write_text(f'{config.read_text()}\n[generators]\nmodel = "grid"\nfilter = "{kind}"\n')
    messages = replay(KUNDUR_STREAMS, config, ["generators", "alarms"])
    late, truth = on_topic(messages, "generators")[60:], kundur_run()
    angle = np.radians([message["delta_deg"] for message in late]) - truth.delta_rad[60:]
    speed = np.array([message["speed_pu"] for message in late]) - truth.speed_pu[60:]
    worst = [np.sqrt(np.mean(error**2, axis=0)).max() for error in (np.angle(np.exp(1j * angle)), speed)]
    print(kind, "worst RMS errors of angle and speed:", *worst)
    assert np.all(np.less(worst, (1e-3, 3e-5)))
    assert {status for message in late for status in message["status"]} == {"tracking"}
    assert not raised(messages, "loss_of_synchronism")


@pytest.mark.long
def test_machines_whose_current_the_readings_leave_open_count_as_loads():
    changes = (*fault(1.504, 4, 0.08), switch_branch(1.584, "2-4"))
    outcome, found = follow(Recording(changes, "case14"), buses=[1, 2])
    assert found.states.shape[1] == 2
    assert_followed(outcome)


def test_a_machine_with_no_pmu_is_not_called_tracking_once_it_has_tripped():
    outcome, found = follow(recording((trip_generator(1.304, 3),)), buses=[1, 2, 6, 8])
    assert "tracking" not in outcome.status[80:, 2]
    assert REASONS[found.reason[2]] == "no_current"
    assert np.abs(outcome.angle_error[-30:, :2]).max() < 0.01


@pytest.mark.long
def test_a_fault_at_a_machine_with_no_pmu_ends_in_a_restart_whose_sigmas_cover_its_error():
    outcome, _ = follow(recording(tuple(fault(1.504, 3, 0.08)), duration_s=5.5), buses=[1, 2, 6, 8])
    assert outcome.restarts.any()
    assert np.mean(np.abs(outcome.angle_error[120:]) < 1.96 * outcome.sigmas[120:, 0]) > 0.9
    assert np.all(outcome.worst_rms(4.5) < LIMITS)
