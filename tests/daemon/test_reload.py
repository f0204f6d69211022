"""A reload ends where a fresh start does, and what an edit does not touch keeps what it has learnt."""

import io
import json
import signal
import tomllib
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import orjson
import pytest

from phasord.daemon._analytics import ANALYTICS
from phasord.daemon._loading import load_site
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.merge import merge_recordings
from phasord.daemon._replay import Replay
from phasord.grid import InputError, meter_buses, read_network
from phasord.grid._channels import write_channels
from phasord.simulator._plant import SteadyPlant, switch_branch
from phasord.simulator._scenario import DEMO_NETWORK
from phasord.simulator._simulation import Setup, Simulation
from tests.support.live import ANY_PORT, Daemon, RedisServer, eventually, only, served
from tests.support.scada import scaled

FILE = read_network(DEMO_NETWORK)
TRUTH = scaled(FILE, "7-8-2", "reactance_pu", 1.2)
ROWS = meter_buses(FILE, accuracy_class=0.2)
RATE, RELOAD_S, END_S = 2, 35, 75
TOPICS = {kind.topic for kind in ANALYTICS} - {"frames"}
PERIODIC = TOPICS - {"incidents"}
"""An incident that has closed is not published again."""
SETTINGS = """
[parameters]
apply_corrections = true
interval_s = 20
[lines.branch."5-6-1"]
dry = false
[alarms.parameter_error]
clear_after_s = 0
"""


def simulation(rate=RATE, changes=()):
    def load_scale(time_s):
        return 0.88 + 0.06 * np.sin(time_s / 5) + 0.03 * np.sin(time_s / 3 + np.arange(10))

    plant = SteadyPlant(TRUTH, load_scale=load_scale, solve_every_s=1, changes=changes)
    files = {
        "machines.csv": DEMO_NETWORK.with_name("two-area-machines.csv").read_text(),
        "report.csv": "pair,impedance_percent,base_mva\nps,10.9,900\n",
        "outages.csv": "outage,bus,to_bus,circuit\ntower,7,8,1\ntower,7,8,3\n",
    }
    setup = Setup(DEMO_NETWORK, plant, ROWS, (), 'machines = "machines.csv"', SETTINGS, files)
    return Simulation(setup, rate=rate)


def as_toml(value):
    if isinstance(value, dict):
        return f"{{{', '.join(f'{json.dumps(key)} = {as_toml(item)}' for key, item in value.items())}}}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def setting(path, value):
    def edit(folder):
        tables = tomllib.loads((folder / "phasord.toml").read_text())
        *parents, key = path.split(".")
        reduce(lambda table, name: table.setdefault(name, {}), parents, tables)[key] = value
        (folder / "phasord.toml").write_text("".join(f"{k} = {as_toml(v)}\n" for k, v in tables.items()))

    return edit


def replacing(name, old, new):
    def edit(folder):
        text = (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new, 1))

    return edit


def mapping(change):
    def edit(folder):
        rows = load_site(folder / "phasord.toml").grid.channels.channels
        with (folder / "channels.csv").open("w") as file:
            write_channels(file, change(rows))

    return edit


def is_named(row, name):
    return f"{row.pmu}/{row.channel}" == name


def without(name):
    return mapping(lambda rows: [row for row in rows if not is_named(row, name)])


def updating(name, **values):
    return mapping(
        lambda rows: [row.model_copy(update=values) if is_named(row, name) else row for row in rows]
    )


UNIT = {"branches": ["2-6"], "report": "report.csv", "tap": {"step_percent": 0.1, "position": 1}}
EDITS = {
    "derate a line": replacing("network.m", "0.05\t0.075\t900", "0.05\t0.075\t100"),
    "mend the reactance": replacing("network.m", "0.22002", "0.264024"),
    "add a branch": replacing(
        "network.m", "branch = [\n", "branch = [\n5 10 0.1 1 0 0 0 0 0 0 0 -360 360;\n"
    ),
    "add a bus": replacing("network.m", "bus = [\n", "bus = [\n11 4 0 0 0 0 1 1 0 230 1 1.1 0.9;\n"),
    "delete a row": without("6/I 7/1"),
    "reverse a current": updating("8/I 9/2", gain=-1.0),
    "declare a worse class": updating("5/V", accuracy_class=1.0, sigma=0.002),
    "reorder the map": mapping(lambda rows: rows[::-1]),
    "change a machine": replacing("machines.csv", "1,900,6.5", "1,900,6.4"),
    "add a unit": setting("transformers.unit", [UNIT]),
    "change a report": replacing("report.csv", "10.9", "10.7"),
    "list outages": setting("security.outages", "outages.csv"),
    "change the outages": replacing("outages.csv", "7,8,3", "7,8,2"),
    "stop correcting": setting("parameters.apply_corrections", False),
    "shorten the audit's window": setting("parameters.window_s", 600),
    "add flows": setting("state.flows", True),
    "limit sigma": setting("state.max_sigma_pu", 0.02),
    "change filter": setting("generators.filter", "ekf"),
    "change ROCOF": setting("events.rocof_window_s", 1),
    "shorten the modes' window": setting("oscillations.window_s", 10),
    "take lines as dry": setting("lines.dry", True),
    "let a bus inject": setting("grid.not_zero_injection", [6]),
    "raise a limit": setting("alarms.voltage_limit.low", 0.999),
    "allow worse clocks": setting("align.max_time_error_us", 50),
    "give a nominal": setting("nominal_volts", 1000),
    **{f"switch off {topic}": setting(f"{topic}.enabled", False) for topic in sorted(TOPICS)},
}
LINES_TOUCHED = {"delete a row": "6-7-1", "reverse a current": "8-9-2"}


@pytest.fixture(scope="module")
def arrivals(tmp_path_factory):
    """The file has one reactance wrong, and a line opens with no breaker to say so."""
    files = simulation(changes=[switch_branch(3, "9-10-1")]).record(tmp_path_factory.mktemp("data"), END_S)
    return list(merge_recordings(files, TableOptions()))


@dataclass
class Run:
    folder: object
    edits: tuple

    def __post_init__(self):
        self.replay = Replay(self.site(self.edits), {*TOPICS, "alarms"}, lambda *_: None)
        self.pipeline = self.replay.pipeline

    def site(self, edits, earlier=None):
        config = simulation().write_site(self.folder)
        for name in edits:
            EDITS[name](self.folder)
        return load_site(config, earlier)

    def play(self, arrivals, edits=None):
        for index, arrival in enumerate(arrivals):
            if index == RELOAD_S * RATE and edits is not None:
                self.pipeline.reconfigure(self.site(edits, self.pipeline.site.grid), RELOAD_S)
                self.pipeline.clear_orphaned_alarms(arrival.time_ns)
            self.replay.feed(arrival)
        self.replay.finish()
        running = self.pipeline.analytics.running.values()
        assert not any(each.failures for each in running)
        assert not any(outcome == "failed" for _, outcome in self.pipeline.runner.outcomes)
        return self

    def latest(self, topic):
        return {
            key: orjson.loads(text) for key, text in self.pipeline.publisher.latest.get(topic, {}).items()
        }

    def exact(self):
        analytics, live = self.pipeline.analytics, self.pipeline.live
        branches = live.network_without("parameters").branches
        return {
            "off": analytics.off,
            "reports": {topic: each.analytic.report()[:2] for topic, each in analytics.running.items()},
            "branches": {name: repr(np.array(values).tolist()) for name, values in vars(branches).items()},
            "corrected": [correction[:2] for correction in live.corrections("parameters")],
            "alarms": sorted((alarm.kind, alarm.subject) for alarm in self.pipeline.alarms.standing()),
            "fields": {topic: {k: list(m) for k, m in self.latest(topic).items()} for topic in PERIODIC},
            "rejected": [
                (one["rejected"], one["rejected_branches"]) for one in self.latest("state").values()
            ],
            "lines": {name: message["design"] for name, message in self.latest("lines").items()},
            "outages": [
                sorted(one["branches"] for one in message["contingencies"] or () if one["outage"] == "tower")
                for message in self.latest("security").values()
            ],
        }


def drawn(seed):
    """The edits in force before and after. Each four seeds make every edit of a file or a value once."""
    random = np.random.default_rng(seed // 4)
    switches = [name for name in EDITS if name.startswith("switch off")]
    share = random.permutation([name for name in EDITS if name not in switches])[seed % 4 :: 4].tolist()
    random = np.random.default_rng([1, seed])
    share += random.choice(switches, 1).tolist()
    is_undone = random.random(len(share)) < 0.5
    standing = [name for name in EDITS if name not in share and random.random() < 0.1]
    return [
        [name for name in EDITS if name in standing or name in np.array(share)[chosen]]
        for chosen in (is_undone, ~is_undone)
    ]


def check_reload(folder, arrivals, before, after):
    reloaded = Run(folder / "reloaded", before).play(arrivals, after)
    fresh = Run(folder / "fresh", after).play(arrivals)
    expected = fresh.exact()
    if "switch off incidents" in before:  # the line opens long before the reload, and nobody saw it do so
        expected["alarms"] = [alarm for alarm in expected["alarms"] if alarm[0] != "incident"]
    assert reloaded.exact() == expected
    networks = [run.pipeline.live.network.branches for run in (reloaded, fresh)]
    assert networks[0].reactance_pu == pytest.approx(networks[1].reactance_pu, rel=0.02)
    for ours, theirs in zip(reloaded.latest("state").values(), fresh.latest("state").values(), strict=True):
        assert ours["vm_pu"] == pytest.approx(theirs["vm_pu"], abs=1e-3)

    def ran_throughout(topic):
        return not {f"switch off {topic}", "switch off state"} & {*before, *after}

    touched = {LINES_TOUCHED.get(name) for name in {*before} ^ {*after}}
    for name, message in reloaded.latest("lines").items() if ran_throughout("lines") else ():
        if name in touched:
            assert message["window_s"] <= END_S - RELOAD_S + 1
        elif message["status"] not in ("switched out", "wiring error"):  # those are emptied at each fit
            assert message["frames"] == pytest.approx(fresh.latest("lines")[name]["frames"], abs=2)
    if ran_throughout("parameters"):
        assert reloaded.latest("parameters")[""]["window_s"] == fresh.latest("parameters")[""]["window_s"]
    return reloaded


@pytest.mark.parametrize(
    "seed",
    [
        0,
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4)),
        *(pytest.param(seed, marks=pytest.mark.long) for seed in range(4, 40)),
    ],
)
def test_a_reload_ends_where_a_fresh_start_does(tmp_path, arrivals, seed):
    before, after = drawn(seed)
    print(f"from {before}\nto {after}")
    check_reload(tmp_path, arrivals, before, after)


@pytest.mark.parametrize(
    ("edits", "is_corrected"),
    [
        (["derate a line", "add a branch", "add a unit", "delete a row"], True),
        pytest.param(["stop correcting"], False, marks=pytest.mark.slow),
    ],
)
def test_a_standing_correction_neither_hides_an_edit_nor_outlives_its_setting(
    tmp_path, arrivals, edits, is_corrected
):
    live = check_reload(tmp_path, arrivals, [], edits).pipeline.live
    reactance_pu = live.network.branches.reactance_pu[live.file.find_named_branch("7-8-2")]
    assert reactance_pu == pytest.approx(0.264 if is_corrected else 0.22, rel=0.02)


def test_only_what_an_edit_touches_is_made_anew_and_a_refused_one_changes_nothing(tmp_path, arrivals):
    run = Run(tmp_path, []).play(arrivals[: RELOAD_S * RATE])
    pipeline, earlier = run.pipeline, run.pipeline.analytics
    site = run.site(["stop correcting", "list outages", "derate a line"])
    (tmp_path / "outages.csv").write_text("bus,to_bus\n1,2\n")
    with pytest.raises(InputError, match="no branch joins"):
        pipeline.reconfigure(site, RELOAD_S)
    assert pipeline.analytics is earlier and pipeline.live.corrections("parameters")

    pipeline.reconfigure(run.site(["shorten the modes' window", "limit sigma"]), RELOAD_S)
    renewed = {
        topic for topic, each in pipeline.analytics.running.items() if each is not earlier.running[topic]
    }
    assert renewed == {"oscillations", "state", "security"}
    assert pipeline.live is earlier.live and pipeline.live.corrections("parameters")

    for topic, running in earlier.running.items():
        stored = io.BytesIO()
        np.savez(stored, **running.analytic.hand_over())
        stored.seek(0)
        successor = Run(tmp_path, []).pipeline.analytics.running[topic].analytic
        successor.take_back(learnt := dict(np.load(stored, allow_pickle=False)))
        assert {name: array.shape for name, array in successor.hand_over().items()} == {
            name: array.shape for name, array in learnt.items()
        }


@pytest.mark.slow
def test_the_installed_daemon_takes_up_edits_under_a_standing_correction(tmp_path):
    simulated = simulation(rate=10)
    with RedisServer(tmp_path) as server, served(simulated) as devices:
        config = simulated.write_site(tmp_path, devices.urls, ANY_PORT + server.settings)
        for topic, table in tomllib.loads(only("state", "lines", "parameters", "transformers")).items():
            setting(f"{topic}.enabled", table["enabled"])(tmp_path)
        for key in ("parameters.interval_s", "transformers.interval_s", "lines.refit_s"):
            setting(key, 2)(tmp_path)

        def last(topic):
            entries = server.client.xrevrange(f"phasord:{topic}", count=1)
            return orjson.loads(entries[0][1][b"json"]) if entries else {}

        def frames():
            return [one["frames"] for one in server.messages("lines") if one["branch"] == "5-6-1"]

        def reload(*edits):
            applied = partial(daemon.metric, "phasord_reloads_total", outcome="applied")
            earlier = applied()
            for name in edits:
                EDITS[name](tmp_path)
            daemon.signal(signal.SIGHUP)
            eventually(lambda: applied() > earlier, 60)

        def is_corrected():
            return last("parameters").get("suspects") and not last("state")["rejected_branches"]

        with Daemon(config) as daemon:
            devices.play(300)
            eventually(lambda: is_corrected() and frames(), 120)
            reload("derate a line", "add a branch", "add a unit", "delete a row")
            fitted = len(frames())
            eventually(
                lambda: ("overload", "branch:5-6-1") in [(a["kind"], a["subject"]) for a in server.standing()]
            )
            eventually(
                lambda: last("transformers")["transformers"][1]["model_ratio"] == pytest.approx(1.001), 60
            )
            eventually(lambda: is_corrected() and len(frames()) > fitted, 60)
            assert frames() == sorted(frames())
            reload("stop correcting")
            eventually(lambda: last("state")["rejected_branches"])
            assert "Traceback" not in daemon.log()
