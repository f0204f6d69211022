"""The manual's example of an analytic, fed by the state and feeding another; and what any reader of signals gets."""

import sys
from collections import Counter

import numpy as np
import orjson
import pytest
from playwright.sync_api import expect

from phasord.daemon import _analytics, _loading, _running
from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.merge import merge_recordings
from phasord.daemon._replay import Replay
from phasord.daemon._web.snapshot import describe_pipeline
from tests.support.browser import browser_page
from tests.support.data import KUNDUR_SITE, KUNDUR_STREAMS, ROOT
from tests.support.live import ANY_PORT, Process, only, served, steady_simulation
from tests.support.manual import blocks

[(_, EXAMPLE)] = blocks(ROOT / "docs/architecture.md", "python")
CODE = f"""{EXAMPLE}

class WorstAnalytic(DeviationAnalytic):
    topic = "worst"
    needs = {{"deviation": "it reads the deviations"}}

    def process(self, sample):
        deviations = self._context.signals.latest["deviation"]
        assert deviations.time_ns == sample.time_ns
        worst = deviations.table.subjects[deviations.arrays["deviation_percent"].argmin()]
        self._context.publisher.publish(self.topic, sample.time_ns, {{"subject": worst}})


from phasord.daemon import _analytics
ANALYTICS = (WorstAnalytic, DeviationAnalytic, *_analytics.ANALYTICS)
"""
"""They are listed in the wrong order, which their declarations must put right."""


@pytest.fixture
def added(monkeypatch):
    names = {}
    exec(CODE, names)
    for module in (_analytics, _loading, _running):
        monkeypatch.setattr(module, "ANALYTICS", names["ANALYTICS"])


def replayed(config, files, topics, reader=None):
    messages = []
    run = Replay(_loading.load_site(config), topics, lambda _, text: messages.append(orjson.loads(text)))
    run.pipeline.signals.readers += [reader] if reader else []
    run.run(merge_recordings(files, TableOptions()))
    return run.pipeline, messages


def test_the_example_is_fed_by_the_state_feeds_another_and_is_given_to_the_page(tmp_path, added):
    simulation = steady_simulation(rate=5)
    files = simulation.record(tmp_path, 1)
    pipeline, messages = replayed(simulation.write_site(tmp_path), files, {"worst"})
    assert [message["subject"] for message in messages] == ["bus:8"] * 5
    [shown] = describe_pipeline(pipeline)["signals"]
    assert shown["columns"]["deviation_percent"][shown["subjects"].index("bus:8")] == pytest.approx(
        -4.6, abs=0.5
    )

    pipeline, messages = replayed(simulation.write_site(tmp_path, settings=only()), files, {"worst"})
    assert "enable [state]" in pipeline.analytics.off["deviation"]
    assert pipeline.analytics.off["worst"] == "it reads the deviations"


@pytest.mark.slow
def test_the_example_appears_on_the_page(tmp_path):
    simulation = steady_simulation(rate=5)
    program = f"{CODE}\n_analytics.ANALYTICS = ANALYTICS\nfrom phasord.cli import main\nmain()"
    with served(simulation) as devices:
        devices.play()
        config = simulation.write_site(tmp_path, devices.urls, ANY_PORT + only("state"))
        with Process([sys.executable, "-c", program, "run", config], tmp_path / "log") as daemon:
            url = daemon.wait_for_log(r"metrics at (\S+)")[1]
            with browser_page() as page:
                page.goto(f"{url}/#view=data")
                expect(page.locator("#signals-deviation th").last).to_have_text("deviation percent")
                expect(page.locator("#signals-deviation tr", has_text="Eastfield")).to_contain_text("-4.")
                assert page.errors == []


@pytest.mark.slow
def test_a_reader_that_knows_no_analytic_gets_every_signal_once_and_as_the_messages_have_it():
    latest, tables = {}, {}

    def reader(values):
        table = tables[values.table.name] = values.table
        subjects = table.subjects if values.rows is None else [table.subjects[row] for row in values.rows]
        if values.time_ns % 10**9 == 0 or not table.is_per_set:
            for quantity, array in values.arrays.items():
                latest.update(zip((f"{one}/{quantity}" for one in subjects), array.tolist(), strict=True))

    topics = {kind.topic for kind in _analytics.ANALYTICS} - {"frames"}
    pipeline, messages = replayed(KUNDUR_SITE / "phasord.toml", KUNDUR_STREAMS, topics, reader)
    # An incident is a message and no signal, and 20 s are too short for the mode meter to find a mode.
    with_signals = {"inputs", "quality", *pipeline.analytics.running} - {"incidents", "modes"}
    assert {table.topic for table in tables.values()} == with_signals
    names = Counter(
        (one, name) for table in tables.values() for one in table.subjects for name in table.quantities
    )
    assert max(names.values()) == 1
    last = {message.get("branch", message["topic"]): message for message in messages}
    assert latest["bus:8/vm_pu"] == pytest.approx(last["state"]["vm_pu"][7], abs=1e-6)
    assert latest["generator:3-1/speed_pu"] == pytest.approx(last["generators"]["speed_pu"][2])
    assert latest["branch:7-8-2/x_ohm_low"] == last["7-8-2"]["x_ohm"]["low"]
    assert (latest["branch:7-8-3/closed"], latest["branch:7-8-3/p_from_mw"]) == (0, 0)
    assert latest["branch:7-8-2/p_from_mw"] > 50
    frames = pipeline.sample.frames
    assert latest[f"{frames.layout.phasor_subject(0)}/magnitude"] == pytest.approx(
        np.abs(frames.phasors[0]), rel=1e-12
    )
    assert latest[f"pmu:{frames.layout.pmus[0].configuration.idcode}/frequency_hz"] == frames.frequency_hz[0]
