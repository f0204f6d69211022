"""The two pictures of a report: where it happened, and what the PMUs saw."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from phasord.daemon._incidents.store import Record
from phasord.grid import InputError, Network
from phasord.grid._drawing import graph_coordinates
from phasord.grid._incidents._story import spoken
from phasord.grid._names import bus_name, with_names
from phasord.kernels._jit import Complexes, Floats, Ints

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BUSES, _MOST_NAMES, _MOST_LINES = 30, 16, 6
_CLOSE_UP_S = -0.4, 1.2
_SAME_FLOW = 0.03
_NAMED, _POSSIBLE, _PLAIN = "#c62828", "#ef8f00", "#9aa0a6"
_ISLAND_COLOURS = "#455a64", "#1e88e5", "#43a047", "#8e24aa"


def phasors_of(record: Record) -> tuple[Floats, list[Complexes]]:
    """The seconds from the incident's start, and each kept channel in volts or amperes."""
    channels = record["phasors"]["channels"]
    values = [
        np.array(each["real"], np.float64) + 1j * np.array(each["imaginary"], np.float64) for each in channels
    ]
    return np.array(record["phasors"]["after_us"]) / 1e6, values


def draw_signals(figure: "Figure", record: Record, network: Network | None) -> None:
    """Frequency, voltages and flows: the first second on the left, and the whole incident on the right."""

    def named(subject: str) -> str:
        return with_names(network, spoken(subject)) if network else spoken(subject)

    times_s, values = phasors_of(record)
    channels, frequency = record["phasors"]["channels"], record["frequency"]
    panels: dict[str, list[tuple[str, Floats, Floats]]] = {
        "Frequency (Hz)": [],
        "Voltage (pu)": [],
        "Flow (MW)": [],
    }
    for subject, series in frequency["frequency_hz"].items():
        label = subject if subject == "system" else f"island of {named(subject)}"
        panels["Frequency (Hz)"].append(
            (label, np.array(frequency["after_us"]) / 1e6, np.array(series, np.float64))
        )
    involved = {subject for event in record["incident"]["events"] for subject in event["candidates"][:1]}
    for channel, phasors in sorted(
        zip(channels, values, strict=True), key=lambda x: x[0]["subject"] not in involved
    ):
        if channel["unit"] == "V":
            panels["Voltage (pu)"].append((named(channel["at"]), times_s, np.abs(phasors) / channel["base"]))
        elif channel["voltage"] is not None:
            is_branch = channel["subject"].startswith("branch:")
            label = named(channel["subject"]) + f", at {spoken(channel['at'])}" * is_branch
            power_mw = 3e-6 * (values[channel["voltage"]] * phasors.conj()).real
            if not any(_is_same_flow(power_mw, drawn_mw) for *_, drawn_mw in panels["Flow (MW)"]):
                panels["Flow (MW)"].append((label, times_s, power_mw))
    panels = {title: lines[:_MOST_LINES] for title, lines in panels.items() if lines}
    rows = figure.subplots(len(panels), 2, sharex="col", squeeze=False, width_ratios=(1, 2))
    for (close_up, whole), (title, lines) in zip(rows, panels.items(), strict=True):
        for label, own_s, series in lines:
            is_own = own_s < (record.get("until_s") or np.inf)
            own_s, series = _with_gaps(own_s[is_own], series[is_own])
            is_near = (own_s >= _CLOSE_UP_S[0]) & (own_s <= _CLOSE_UP_S[1])
            close_up.plot(own_s[is_near], series[is_near], linewidth=1, marker=".", markersize=2.5)
            whole.plot(own_s, series, linewidth=1, label=label)
        close_up.set_ylabel(title)
        # Left to the layout, a wide legend would squeeze the axes. A blank title makes room for it instead.
        whole.set_title("\n" * ((len(lines) + 1) // 2 - 1) + " ", fontsize=8)
        legend = whole.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, fontsize=6.5, frameon=False)
        legend.set_in_layout(False)
        for axes in (close_up, whole):
            axes.ticklabel_format(axis="y", useOffset=False)
            axes.tick_params(labelsize=8)
    rows[0, 0].set_xlim(*_CLOSE_UP_S)
    for axes in rows[-1]:
        axes.set_xlabel("Seconds from the start")


def has_place(record: Record, network: Network | None) -> bool:
    return network is not None and len(_Marks(record, network).centres) > 0


def draw_map(figure: "Figure", record: Record, network: Network) -> None:
    """The buses nearest to what was involved. Distances follow the count of branches, not geography."""
    marks, branches = _Marks(record, network), network.branches
    ends, size = np.array([branches.from_position, branches.to_position]), len(network.buses)
    graph = sparse.csr_array((np.ones(len(branches)), tuple(ends)), (size, size))
    hops = csgraph.dijkstra(graph, False, marks.centres, unweighted=True, min_only=True)
    shown = np.sort(np.argsort(hops, kind="stable")[: min(_MOST_BUSES, np.isfinite(hops).sum())])
    drawn = np.flatnonzero(np.isin(ends, shown).all(axis=0))
    local = np.searchsorted(shown, ends[:, drawn])
    places = graph_coordinates(len(shown), *local) @ [1, 1j]
    axes = figure.subplots()
    pairs = [frozenset(pair) for pair in local.T.tolist()]
    for index, branch in enumerate(drawn.tolist()):
        start, end = places[local[:, index]]
        rank = pairs[:index].count(pairs[index]) - (pairs.count(pairs[index]) - 1) / 2
        side = 1j * np.exp(1j * np.angle(end - start)) * np.sign(local[1, index] - local[0, index])
        line = np.array([start, end]) + 0.012 * rank * side
        colour = marks.branches.get(branch, _PLAIN)
        style: dict[str, Any] = {
            "linewidth": 1 if colour == _PLAIN else 2.2,
            "linestyle": "--" if branch in marks.opened else "-",
        }
        axes.plot(line.real, line.imag, color=colour, zorder=1, **style)
        if branch in marks.faults:
            spot = line[0] + marks.faults[branch] * (line[1] - line[0])
            axes.plot(
                spot.real,
                spot.imag,
                marker="X",
                color=_NAMED,
                markeredgecolor="white",
                markersize=13,
                zorder=4,
            )
    has_plant = np.isin(shown, network.generators.bus_position[network.generators.in_service])
    for bus, place, is_plant in zip(shown.tolist(), places, has_plant, strict=True):
        colour = marks.buses.get(bus, _ISLAND_COLOURS[marks.islands.get(bus, 0) % len(_ISLAND_COLOURS)])
        axes.plot(
            place.real,
            place.imag,
            marker="s" if is_plant else "o",
            color=colour,
            markersize=9 if bus in marks.buses else 6,
            zorder=3,
        )
        name = bus_name(network, bus) if len(shown) <= _MOST_NAMES or not hops[bus] else None
        label = f"{network.buses.number[bus]} {name or ''}".strip()
        axes.annotate(
            label, (place.real, place.imag), (0, 7), textcoords="offset points", ha="center", fontsize=7
        )
    axes.set(aspect="equal", adjustable="datalim")
    axes.margins(0.08)
    axes.axis("off")


def map_key(record: Record, network: Network) -> str:
    """Of what this map shows."""
    marks = _Marks(record, network)
    colours = {*marks.buses.values(), *marks.branches.values()}
    sentences = {
        "Red is what was named.": _NAMED in colours,
        "Orange is what also fits." if _NAMED in colours else "Orange is what fits.": _POSSIBLE in colours,
        "The cross is the fault.": marks.faults,
        "A dashed branch has tripped.": marks.opened,
        "Each island has its own colour.": marks.islands,
        "A square is a plant. Distances are not geographic.": True,
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)


class _Marks:
    """What to highlight, by position in the network. Subjects that the file no longer has are passed over."""

    def __init__(self, record: Record, network: Network) -> None:
        self._network = network
        self.buses: dict[int, str] = {}
        self.branches: dict[int, str] = {}
        self.islands: dict[int, int] = {}
        self.faults: dict[int, float] = {}
        self.opened: set[int] = set()
        events = record["incident"]["events"]
        for event in events:
            for subject in event["candidates"]:
                self._mark(subject, _NAMED if subject == event["subject"] else _POSSIBLE, event)
            for number, island in enumerate(event["islands"] or ()):
                self.islands |= {
                    bus: number for bus in map(self._find, island["subjects"]) if bus is not None
                }
        lines, branches = list(self.branches), network.branches
        centres = [*self.buses, *branches.from_position[lines], *branches.to_position[lines]]
        seen = (self._find(event["seen_at"] or "") for event in events)
        self.centres: Ints = np.unique(
            centres or [bus for bus in seen if bus is not None] or list(self.islands)
        ).astype(np.int64)

    def _mark(self, subject: str, colour: str, event: dict[str, Any]) -> None:
        if (position := self._find(subject)) is None:
            return
        colours = self.branches if subject.startswith("branch:") else self.buses
        colours[position] = _NAMED if colours.get(position) == _NAMED else colour
        if colours is self.branches and colour == _NAMED:
            if event["kind"] == "branch_trip":
                self.opened.add(position)
            if event["kind"] == "fault":
                self.faults[position] = (
                    0.5 if event["distance_percent"] is None else event["distance_percent"] / 100
                )

    def _find(self, subject: str) -> int | None:
        """A branch's position, or a bus's, which also stands for its generators."""
        sort, _, name = subject.partition(":")
        try:
            if sort == "branch":
                return self._network.find_named_branch(name)
            return self._network.find_bus(name.partition("-")[0]) if sort in ("bus", "generator") else None
        except InputError:
            return None


def _is_same_flow(one_mw: Floats, other_mw: Floats) -> bool:
    """As at a branch's other end, or in a plant's transformer. Its line would only hide the other."""
    apart_mw = np.abs(np.abs(one_mw) - np.abs(other_mw))
    return bool(np.nansum(apart_mw) < _SAME_FLOW * np.nansum(np.abs(one_mw)))


def _with_gaps(times_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    """A slower PMU's readings are joined, and a gap is left open."""
    times_s, values = times_s[values == values], values[values == values]
    steps_s = np.diff(times_s)
    gaps = np.flatnonzero(steps_s > 2.5 * np.median(steps_s)) + 1 if len(steps_s) else np.zeros(0, np.int64)
    return np.insert(times_s, gaps, times_s[gaps]), np.insert(values, gaps, np.nan)
