"""One stream's new configuration costs nothing for the others' PMUs, and loses nothing of them."""

import gc
import sys
from dataclasses import replace

import numpy as np
import pytest

from phasord.daemon._analytics.events import voltage
from phasord.daemon._concentrator.aligner import AlignedSet
from phasord.daemon._concentrator.layout import SourceLayout
from phasord.daemon._jobs import Runner
from phasord.daemon._loading import load_site
from phasord.daemon._metrics import render
from phasord.daemon._names import Names, distinct_names
from phasord.daemon._pipeline import Pipeline
from phasord.grid import meter_buses, read_network
from phasord.simulator import Setup, Simulation, SteadyPlant
from tests.support.data import case_path
from tests.support.frames import Device


class Idle(Runner):
    def start(self, name, key, argument):
        """No job ever ends."""


class Site:
    """IEEE 118 with PMUs at its first buses, whose first stream can gain an unmapped PMU ahead of all others."""

    def __init__(self, folder, pmus=118, settings=""):
        network = read_network(path := case_path("case118"))
        channels = meter_buses(network, network.buses.number[:pmus].tolist())
        simulation = Simulation(Setup(path, SteadyPlant(network), channels), stream_count=6)
        site = load_site(simulation.write_site(folder, settings="[modes]\nmax_terminals = 32\n" + settings))
        self.states = []
        self.pipeline = Pipeline(
            site,
            lambda _, text: self.states.append(text),
            lambda alarm: None,
            topics={"state"},
            runner=Idle(),
        )
        self.pipeline.signals.readers.append(lambda values: None)
        self._ticks, self._is_enlarged = simulation.ticks(), False
        self.sources = tuple(SourceLayout(each.name, each.configuration) for each in simulation.streams)
        self._usual = self.sources[0].configuration

    def reconfigure(self, is_enlarged):
        pmus = (replace(self._usual.pmus[0], station="NEW", idcode=999),) * is_enlarged + self._usual.pmus
        first = SourceLayout(self.sources[0].name, replace(self._usual, pmus=pmus))
        self.sources, self._is_enlarged = (first, *self.sources[1:]), is_enlarged

    def next_set(self):
        time_ns, _, (first, *others), _ = next(self._ticks)
        first = first[: 14 + self._is_enlarged * self._usual.pmus[0].block_bytes] + first[14:]
        return AlignedSet(
            time_ns, 1 / 60, self.sources, [first, *others], np.ones(len(self.sources), bool), True, 0
        )

    def play(self, count):
        for _ in range(count):
            list(self.pipeline.process(self.next_set()))
        assert not any(each.failures for each in self.pipeline.analytics.running.values())

    @property
    def modes(self):
        return self.pipeline.analytics.running["modes"].analytic


def test_the_states_and_the_windows_are_those_of_a_site_where_nothing_changed(tmp_path):
    steady, changed = Site(tmp_path / "steady"), Site(tmp_path / "changed")
    steady.play(30)
    for is_enlarged in (False, True, False):
        changed.reconfigure(is_enlarged)
        changed.play(10)
    assert len(steady.states) == 30
    assert changed.states == steady.states
    np.testing.assert_equal(dict(changed.modes.hand_over()), dict(steady.modes.hand_over()))
    assert np.isfinite(changed.modes.recorder.fast().signals[-25:]).all()


def test_names_and_metrics_are_those_of_a_fresh_start_with_the_new_configuration(tmp_path):
    def named(site):
        tables = {name: values.table for name, values in site.pipeline.signals.latest.items()}
        lines = b"".join(render(site.pipeline.collect())).splitlines()
        return (
            {
                name: (tables[name].subjects, tables[name].attributes)
                for name in ("channels", "pmus", "pmu_islands")
            },
            [line.split()[0] for line in lines if line.startswith((b"phasord_pmu_fr", b"phasord_channel_"))],
        )

    fresh, changed = Site(tmp_path / "fresh"), Site(tmp_path / "changed")
    changed.play(3)
    for site in (fresh, changed):
        site.reconfigure(True)
        site.play(3)
    assert named(changed) == named(fresh)
    assert named(changed)[0]["pmus"][0][:2] == ["pmu:999", "pmu:1"]


def test_a_recorded_terminal_that_goes_gives_its_place_to_another_and_the_rest_keep_their_windows(tmp_path):
    site = Site(tmp_path)
    site.reconfigure(True)
    site.play(10)
    recorder, terminals = site.modes.recorder, site.modes.recorder.terminals
    is_going = terminals.pmu[recorder.held] == 0
    site.reconfigure(False)
    site.play(5)
    assert 0 < is_going.sum() < len(set(recorder.held)) == 32
    assert (np.isnan(site.modes.recorder.fast().signals[5]).all(axis=0) == is_going).all()


def test_a_new_stream_takes_no_python_for_the_pmus_of_the_others(tmp_path, monkeypatch):
    def calls(pmus):
        site = Site(tmp_path / str(pmus), pmus, "[state]\nenabled = false\n")
        site.play(3)
        aligned, events = site.next_set(), []
        sources = *aligned.sources, SourceLayout("new", Device(idcode=999).configuration)
        aligned = replace(
            aligned, sources=sources, frames=[*aligned.frames, None], due=np.ones(len(sources), bool)
        )
        gc.collect()  # or the finalisers of other tests' objects would be counted
        sys.setprofile(lambda frame, event, _: events.append(event))
        try:
            list(site.pipeline.process(aligned))
        finally:
            sys.setprofile(None)
        return events.count("call") + events.count("c_call")

    monkeypatch.setattr(voltage, "MAX_SERIES", 10)
    assert abs(calls(118) - calls(40)) < 118 - 40


@pytest.mark.parametrize("chosen", [[0, 1, 2, 3, 4, 5], [1, 2, 5], [1], []])
def test_joined_names_are_made_distinct_as_single_ones_are(chosen):
    texts = ["VA", "va", "IA", "Süd", "SÜD", "VA"]
    names = Names.joined([Names.of(texts[:2]), Names.of(texts[2:])])
    assert names.distinct(np.array(chosen, int)) == list(distinct_names(texts[k] for k in chosen))
    assert names.texts.tolist() == texts


def test_a_reload_reads_the_grid_again_only_if_its_files_have_changed(tmp_path):
    site, config = Site(tmp_path, 12), tmp_path / "phasord.toml"
    site.play(2)
    pipeline, layout = site.pipeline, site.pipeline.sample.frames.layout
    grid = pipeline.site.grid
    config.write_text(config.read_text() + "[alarms.clock_error]\nhold_off_s = 2\n")
    pipeline.reconfigure(load_site(config, grid), 0.0)
    site.play(1)
    assert pipeline.site.grid is grid
    assert pipeline.sample.frames.layout is layout
    *kept, _ = (tmp_path / "channels.csv").read_text().splitlines(keepends=True)
    (tmp_path / "channels.csv").write_text("".join(kept))
    pipeline.reconfigure(load_site(config, grid), 0.0)
    site.play(1)
    assert len(pipeline.sample.measurements.phasor_pu) == len(grid.channels.points) - 1
