"""Sites as they are before commissioning: PMUs with names as people type them, and a stale network file."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phasord.grid import PointKind, solve_power_flow
from phasord.grid._mapping.channel_sets import HeardPmu
from tests.support.field import FIELD, FieldRun


def no_vowels(name):
    return re.sub(r"\B[AEIOU]", "", name.upper())


def station_of(name):
    """Without the number of the bus within its station."""
    return re.sub(r"\s+V?\d+$", "", name)


# Each makes a station's name from a bus's name and its kV.
STYLES = (
    lambda name, kv: name,
    lambda name, kv: no_vowels(name),
    lambda name, kv: f"{station_of(name).replace(' ', '')[:8]}_{kv:.0f}",
    lambda name, kv: "".join(word[:4] for word in station_of(name).split()),
    lambda name, kv: f"{no_vowels(station_of(name)).replace(' ', '_')} PMU",
    lambda name, kv: station_of(name).title().replace(" ", ""),
)
# The scores were not chosen with these in view.
OTHER_STYLES = (
    lambda name, kv: f"TVA_{station_of(name)[:5].strip()}-{kv:.0f}KV",
    lambda name, kv: no_vowels(station_of(name)).replace(" ", "")[:4],
    lambda name, kv: f"{kv:.0f} {' '.join(station_of(name).split()[::-1]).lower()}",
    lambda name, kv: f"S/E {station_of(name)[0]}.{station_of(name)[-4:]}",
    lambda name, kv: re.sub(r"^(..)(.)(.)", r"\1\3\2", station_of(name)) + " 421",
)


def nameless(name, kv):
    return "RELAY"


def with_stale_loads(network, share, random, common=0.0):
    """Each load is off by `share` at one sigma, and all by `common`. The plants make up the difference."""
    load_pu = network.buses.load_pu * (1 + common + share * random.standard_normal(len(network.buses)))
    growth = load_pu.real.sum() / network.buses.load_pu.real.sum()
    stale = network.with_buses(load_pu=load_pu).with_generators(power_pu=network.generators.power_pu * growth)
    return stale.with_buses(voltage_pu=solve_power_flow(stale).voltage_pu)


class Score(NamedTuple):
    """Shares of the rows."""

    right: float
    doubtful: float
    silently_wrong: float


@dataclass
class UnmappedSite:
    file: object
    heard: list
    truth: dict
    """By PMU and channel name: kind, bus, far bus, circuit and phase."""

    def score(self, draft):
        numbers = np.append(self.file.buses.number, 0).tolist()
        right = doubtful = silent = 0
        for point in draft.points:
            for channel, phase, gain in zip(point.channels, "abc", point.gains, strict=False):
                place = point.kind, numbers[point.bus], numbers[point.to_bus], point.circuit
                found = (*place, phase if len(point.channels) > 1 else None, gain)
                is_right = found == self.truth[point.pmu, channel]
                right += is_right
                doubtful += bool(point.doubt)
                silent += not (is_right or point.doubt)
        return Score(*(count / len(self.truth) for count in (right, doubtful, silent)))


def unmapped_site(
    network,
    pmus,
    seed=0,
    *,
    styles=STYLES,
    stale=0.1,
    common=0.0,
    conditions=FIELD,
    is_ordered=False,
    is_shuffled=False,
    is_labelled=False,
    share=1.0,
    reversed_share=0.0,
):
    """Three-phase PMUs at `pmus`: bus numbers, or so many at random.

    Each measures `share` of its bus's branches, in no order unless `is_ordered`.
    Channels are numbered, unless `is_labelled`.
    With `is_shuffled` nothing says which phase is a, so the PMUs' zero of angle is then near the file's.
    """
    random = np.random.default_rng(seed)
    if isinstance(pmus, int):
        pmus = random.choice(network.buses.number, pmus, replace=False).tolist()
    run = FieldRun(network, seed, pmus=pmus, conditions=conditions, metering={"three_phase": True})
    points, rows = run.channels.points, run.channels.channels
    bases = np.where(
        points.kind == PointKind.VOLTAGE,
        *(each[points.bus_position] for each in (network.base_volts(), network.base_amperes())),
    )
    phases = (
        run.frame().measurements.phases_pu
        * bases[:, None]
        * np.exp(1j * random.uniform(-0.5, 0.5) * (1 if is_shuffled else 2 * np.pi))
    )
    of_pmu = defaultdict(list)
    for point in range(len(points)) if is_ordered else random.permutation(len(points)):
        if points.kind[point] == PointKind.VOLTAGE or random.random() < share:
            of_pmu[points.bus_position[point]].append(point)
    heard, truth = [], {}
    for index, (bus, own) in enumerate(of_pmu.items()):
        style = styles[index % len(styles)]
        channels = [(point, phase) for point in own for phase in range(3)]
        channels = random.permutation(channels).tolist() if is_shuffled else channels
        signs = {point: -1 if points.kind[point] and random.random() < reversed_share else 1 for point in own}
        names = []
        for number, (point, phase) in enumerate(channels, 1):
            row = rows[points.channel_rows[point, phase]]
            far = network.find_bus(row.to_bus or row.bus)
            label = f"{row.kind[0].replace('c', 'i').upper()}{'RYB'[phase]} {no_vowels(network.buses.name[far])[:6]}"
            names.append(
                f"{label} {'KLMNOPQRSTUVWXYZ'[own.index(point) % 16]}" if is_labelled else f"PH{number:02}"
            )
            circuit = row.circuit if row.to_bus else ""
            truth[index, names[-1]] = row.kind, row.bus, row.to_bus or 0, circuit, row.phase, signs[point]
        heard.append(
            HeardPmu(
                style(network.buses.name[bus], network.buses.base_kv[bus])[:16],
                index + 1,
                names,
                [bool(points.kind[point]) for point, _ in channels],
                [None] * len(channels),
                np.array([phases[point, phase] * signs[point] for point, phase in channels]),
            )
        )
    return UnmappedSite(with_stale_loads(network, stale, random, common), heard, truth)
