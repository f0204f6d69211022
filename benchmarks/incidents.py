"""What watching for incidents costs a set, beside a plain copy of the set's phasors."""

from itertools import count

import numpy as np

from benchmarks._harness import case, duration, median_s, print_table
from benchmarks.events import RATE, made_up_frames
from phasord.daemon._alarms.engine import AlarmEngine
from phasord.daemon._analytic import Context, Sample
from phasord.daemon._analytics.events.analytic import EventsAnalytic, EventsSettings
from phasord.daemon._analytics.incidents.analytic import IncidentsAnalytic, IncidentsSettings
from phasord.daemon._jobs import Jobs
from phasord.daemon._loading import load_site
from phasord.daemon._messages import Publisher
from phasord.daemon._timeline import Timeline
from phasord.grid import Measurements, PointKind, map_channels, meter_buses
from phasord.grid._core.live import LiveGrid
from phasord.grid.transformers import TapFollower

_SETS = 3
"""Of noise, in turn. They are few, since the daemon has just written the one that it reads."""


def _row(name: str) -> tuple[object, ...]:
    network, timeline = case(name), Timeline()
    channels = map_channels(meter_buses(network), network)
    live = LiveGrid(network, channels, TapFollower(network, channels))
    alarms = AlarmEngine({}, timeline.format, lambda _: None)
    context = Context(load_site(None), Publisher(timeline, lambda *_: None, ()), alarms, Jobs(), live=live)
    incidents = IncidentsAnalytic(context, IncidentsSettings())
    frames, sets = made_up_frames(len(channels.pmus)), []
    random, level = np.random.default_rng(0), np.where(channels.points.kind == PointKind.VOLTAGE, 1, 0.5)
    for _ in range(_SETS):
        sets.append(Measurements.absent(channels))
        sets[-1].phasor_pu[:] = level * (1 + 1e-3 * random.standard_normal(2 * len(level)).view(complex))
    EventsAnalytic(context, EventsSettings()).process(Sample(10**9, 1 / RATE, frames, None))
    incidents.warm_up()
    indices, copy = count(RATE), np.empty(len(level), complex)

    def process() -> None:
        index = next(indices)
        incidents.process(Sample(index * 10**9 // RATE, 1 / RATE, frames, sets[index % _SETS]))

    own_s = median_s(process, least_runs=600)
    copy_s = median_s(lambda: np.copyto(copy, sets[next(indices) % _SETS].phasor_pu), least_runs=200)
    return len(channels.pmus), len(level), duration(own_s), duration(copy_s), f"{own_s / copy_s:.1f}"


def main() -> None:
    rows = [_row(name) for name in ("case118", "case1354pegase", "case9241pegase")]
    print_table("Incidents, per set", ("PMUs", "Phasors", "Frame path", "A copy", "Ratio"), rows)


if __name__ == "__main__":
    main()
