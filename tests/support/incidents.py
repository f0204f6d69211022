"""Disturbances on a swinging grid in the field, played through the whole pipeline."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from phasord.grid import meter_buses, read_network, solve_power_flow
from phasord.grid._topology import radial_branches
from phasord.simulator import DynamicPlant, FieldSite, Setup, Simulation
from phasord.simulator._scenario import DEMO_NETWORK
from tests.support import andes_runs
from tests.support.command import on_topic, raised, replay
from tests.support.data import case, case_path
from tests.support.field import FIELD

TOPICS = ["incidents", "alarms"]
QUICK = "".join(f"[{topic}]\nenabled = false\n" for topic in ("lines", "parameters", "security"))


@dataclass
class FieldGrid:
    """`pmus` is "all", "fifth", "fifth and plants" or bus numbers."""

    name: str = "two-area"
    pmus: object = "all"
    conditions: object = FIELD
    rate: int = 30
    three_phase: bool = False
    breakers: bool = False

    def __post_init__(self):
        own = {"two-area": DEMO_NETWORK, "wecc179": andes_runs.NETWORK_PATH}.get(self.name)
        self.path = own or case_path(self.name)
        self.file = file = read_network(own) if own else case(self.name)
        plants = file.buses.number[file.generators.bus_position[self.output_mw() > 1]].tolist()
        fifth = FieldSite(file).pmu_buses()
        named = {"all": file.buses.number.tolist(), "fifth": fifth, "fifth and plants": {*fifth, *plants}}
        self.buses = sorted(named[self.pmus] if isinstance(self.pmus, str) else self.pmus)

    def output_mw(self):
        return solve_power_flow(self.file).generator_power_pu.real * self.file.base_mva

    def flow_mw(self):
        voltage = solve_power_flow(self.file).voltage_pu
        power = voltage[self.file.branches.from_position] * self.file.branch_currents(voltage)[0].conj()
        return np.abs(power.real) * self.file.base_mva

    def metered_ends(self):
        """Per branch."""
        branches, numbers = self.file.branches, self.file.buses.number
        return np.isin(numbers[[branches.from_position, branches.to_position]], self.buses).sum(axis=0)

    def meshed_lines(self):
        branches, kv = self.file.branches, self.file.buses.base_kv
        is_line = ~branches.is_transformer & (kv[branches.from_position] == kv[branches.to_position])
        return branches.in_service & is_line & ~radial_branches(self.file) & (branches.reactance_pu > 0.002)

    def record(
        self, folder, changes, seconds, seed=0, faults=(), settings=QUICK, truths=None, plant=DynamicPlant
    ):
        site = FieldSite(self.file, self.conditions, seed)
        plant = plant(site.network, seed=seed, changes=list(changes))
        simulation = self.simulation(self.path, site, plant, faults, settings)
        return simulation.record(Path(folder), seconds, truths), simulation.write_site(Path(folder))

    def play(self, folder, changes, seconds, *arguments, **options):
        return replay(*self.record(folder, changes, seconds, *arguments, **options), TOPICS)

    def play_andes(self, folder, run, start_s, seed, settings=QUICK):
        """Here the truth is given, so it is the file that takes the field's errors."""
        andes_runs.write_wrong_file(path := folder / "wrong.m", seed)
        site, plant = FieldSite(self.file, self.conditions, seed), andes_runs.AndesPlant(run, start_s)
        simulation = self.simulation(path, site, plant, (), settings)
        files = simulation.record(folder, start_s + andes_runs.LENGTH_S)
        return replay(files, simulation.write_site(folder), TOPICS)

    def simulation(self, path, site, plant, faults, settings):
        options = {"generators": True, "three_phase": self.three_phase, "breakers": self.breakers}
        channels = site.equip(meter_buses(self.file, self.buses, **options))
        setup = Setup(path, plant, channels, faults, "default_base_kv = 100", settings, site=site)
        return Simulation(setup, rate=self.rate, stream_count=1 + len(channels) // 1500, seed=site.seed)


def incidents(messages):
    """The last revision of each."""
    return list({message["id"]: message for message in on_topic(messages, "incidents")}.values())


def told(incident):
    return [(event["kind"], event["subject"]) for event in incident["events"]]


def pages(messages):
    return [alarm for alarm in raised(messages) if alarm["cause"] is None]
