"""What the analytics have learnt outlives the daemon."""

import asyncio
import time

import numpy as np
import orjson
import pytest

from phasord.daemon._history import learnt
from phasord.daemon._history.learnt import LearntFiles
from phasord.daemon._loading import load_site
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.merge import merge_recordings
from phasord.daemon._replay import Replay
from phasord.grid import meter_buses, read_network
from phasord.simulator._plant import SteadyPlant, switch_branch
from phasord.simulator._scenario import DEMO_NETWORK
from phasord.simulator._simulation import Setup, Simulation
from tests.support.command import on_topic
from tests.support.devices import until
from tests.support.line_sites import record_site
from tests.support.lines import make_trial
from tests.support.live import ANY_PORT, Daemon, RedisServer, eventually, only, served

TOPICS = ("lines", "transformers", "parameters")


class Run:
    """The daemon's pipeline and its saving, on recorded frames."""

    def __init__(self, config, topics=TOPICS):
        self.messages = []
        self.replay = Replay(
            load_site(config), topics, lambda _, text: self.messages.append(orjson.loads(text))
        )
        self.files = LearntFiles(self.replay.pipeline, config.parent / "state", asyncio.Lock(), lambda: True)
        self.files.restore()

    def feed(self, arrivals):
        for arrival in arrivals:
            self.replay.feed(arrival)
        return self

    def last(self, topic):
        self.replay.finish()
        return on_topic(self.messages, topic)[-1]


def roughly(value):
    if isinstance(value, dict):
        return {key: roughly(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(roughly, value))
    return pytest.approx(value, rel=0.02, abs=1e-3) if isinstance(value, float) else value


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """A line trips halfway, so the audit must know which of its blocks belong together."""
    network, folder = read_network(DEMO_NETWORK), tmp_path_factory.mktemp("site")
    plant = SteadyPlant(network, changes=[switch_branch(30, "7-8-2")])
    simulation = Simulation(Setup(DEMO_NETWORK, plant, meter_buses(network, breakers=True)), rate=5)
    return simulation, list(merge_recordings(simulation.record(folder, 60), TableOptions()))


@pytest.fixture
def config(recording, tmp_path):
    return recording[0].write_site(tmp_path, settings=only("state", *TOPICS))


async def saved(config, arrivals, topics=TOPICS):
    first = Run(config, topics).feed(arrivals)
    await first.files.save_all()
    return first


@pytest.mark.slow
async def test_a_restart_gives_what_an_unbroken_run_does(recording, config):
    configuration, *frames = recording[1]
    unbroken = Run(config).feed([configuration, *frames])
    first = await saved(config, [configuration, *frames[:-10]])
    rest = [frame for frame in frames if frame.time_ns > first.replay.pipeline.latest_ns]
    second = Run(config).feed([replace_time(configuration, rest[0]), *rest])
    for topic in TOPICS:
        assert second.last(topic) == roughly(unbroken.last(topic))
    assert second.replay.pipeline.live.changed_ns.max() == unbroken.replay.pipeline.live.changed_ns.max() > 0


def replace_time(arrival, like):
    return arrival._replace(time_ns=like.time_ns)


async def test_an_hour_of_line_data_outlives_a_stop_that_saves_nothing(tmp_path, monkeypatch):
    """The saving task is cancelled as a kill would end it. The window is copied in slices, as a large one is."""
    monkeypatch.setattr(learnt, "_LOOK_EVERY_S", 0.01)
    monkeypatch.setattr(learnt, "_COPIED_AT_ONCE_BYTES", 1000)
    trial = make_trial(np.random.default_rng(0), "threefold", hours=1, rate=1, noise=0)
    # A start renews the calibration, which would move the line's estimate in its fourth digit.
    settings = "[calibration]\nenabled = false\n[lines]\nrefit_s = 1800\n"
    files, config = record_site(tmp_path, [trial], [trial.design()], settings=settings)
    configuration, *frames = merge_recordings(files, TableOptions())
    first = Run(config).feed([configuration, *frames[:-2]])
    saving = asyncio.create_task(first.files.run())
    await until((tmp_path / "state/learnt/lines.npz").exists)
    saving.cancel()
    rest = [frame for frame in frames if frame.time_ns > first.replay.pipeline.latest_ns]
    after = Run(config).feed([replace_time(configuration, rest[0]), *rest]).last("lines")
    assert after["status"] == "ok" and after["window_s"] > 3590
    assert after == first.feed(frames[-2:]).last("lines")


@pytest.mark.slow
async def test_every_analytic_takes_back_what_it_has_saved(recording, tmp_path, caplog):
    config, (configuration, *frames) = recording[0].write_site(tmp_path), recording[1]
    first = await saved(config, [configuration, *frames[:100]], ["alarms"])
    running = first.replay.pipeline.analytics.running
    learning = {topic for topic, each in running.items() if each.hand_over()}
    assert {path.stem for path in tmp_path.glob("state/learnt/*")} == {"grid", *learning} > set(TOPICS)
    Run(config, ["alarms"]).feed([replace_time(configuration, frames[100]), *frames[100:110]]).replay.finish()
    assert "afresh" not in caplog.text and "failed" not in caplog.text


async def test_data_from_before_what_is_saved_start_afresh(recording, config):
    await saved(config, recording[1][:200])
    assert Run(config).feed(recording[1][:51]).last("lines")["window_s"] < 11


@pytest.mark.parametrize("fault", ["cut short", "newer", "other arrays"])
async def test_a_file_that_cannot_be_used_is_set_aside_and_the_others_serve(recording, config, caplog, fault):
    configuration, *frames = recording[1]
    await saved(config, [configuration, *frames[:100]])
    path = config.parent / "state/learnt/lines.npz"
    with np.load(path) as file:
        arrays = dict(file)
    if fault == "cut short":
        path.write_bytes(path.read_bytes()[:-100])
    else:
        np.savez(
            path,
            **arrays | ({".about": np.array([2, 1, 0])} if fault == "newer" else {"blocks": np.zeros(1)}),
        )
    second = Run(config).feed([replace_time(configuration, frames[100]), *frames[100:110]])
    assert "lines starts afresh" in caplog.text and path.with_suffix(".unusable").exists()
    assert second.last("lines")["window_s"] < 3 and second.last("parameters")["window_s"] > 20


@pytest.mark.slow
def test_a_killed_daemon_carries_on_with_its_windows(tmp_path):
    network = read_network(DEMO_NETWORK)
    simulation = Simulation(Setup(DEMO_NETWORK, SteadyPlant(network), meter_buses(network)), rate=10)
    with served(simulation) as devices, RedisServer(tmp_path) as redis:
        settings = f'{ANY_PORT}{only("lines")}[redis]\nurl = "{redis.url}"\n'
        config = simulation.write_site(tmp_path, devices.urls, settings)
        devices.play(300)
        with Daemon(config) as daemon:
            eventually(lambda: daemon.metric("phasord_sets_total", outcome="complete") > 100, 60)
            saved_s = time.time()
            eventually(
                lambda: daemon.metric("phasord_learnt_saved_timestamp_seconds", part="lines") > saved_s, 60
            )
            daemon.kill()
        earlier = len(redis.messages("lines"))
        with Daemon(config):
            first = eventually(lambda: redis.messages("lines")[earlier:], 60)[0]
    assert first["frames"] > 70
